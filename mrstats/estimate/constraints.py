"""Keeping probabilities between 0 and 1 under the log and identity links, which do not do that themselves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from mrstats._limits import MAX_DESIGN_ENTRIES, check_limit
from mrstats._typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.estimate.curvature import Spectrum
from mrstats.estimate.likelihood import Likelihood

MARGIN = 1e-10


def is_constrained(coefficients: Coefficients) -> bool:
    """Whether any estimated parameter has such a link."""
    return any(design.link.constrained and design.size for design in coefficients.designs.values())


def extreme_cells(coefficients: Coefficients, theta: Array) -> tuple[Array, Array]:
    """Return `rows @ theta <= limits` for the animals with the highest and lowest value in each distinct cell."""
    rows, limits = [np.zeros((0, coefficients.size))], [np.zeros(0)]
    for name, design in coefficients.designs.items():
        if not (design.link.constrained and design.size):
            continue
        cells = design.cells
        slot, unit = cells.free_cells()
        cell = design.index[cells.units.stratum[unit], slot]
        order = np.lexsort([design.linear_predictor(theta[coefficients.slices[name]])[slot, unit], cell])
        ends = np.flatnonzero(np.diff(cell[order], append=-1))
        for sign, chosen, edge in ((1, ends, design.link.high), (-1, np.append(0, ends[:-1] + 1), design.link.low)):
            if np.isfinite(limit := design.link(edge)):
                frame = cells.values(design.variables, unit[order[chosen]], slot[order[chosen]])
                rows.append(sign * coefficients.embed(name, design.rows(frame, len(chosen))[0]))
                limits.append(np.full(len(chosen), sign * limit - MARGIN))
    return np.vstack(rows), np.concatenate(limits)


def walls(coefficients: Coefficients) -> tuple[Array, Array]:
    """Return `rows @ theta <= limits` for every distinct cell. A sin link is held to the branch where it increases."""
    found = [np.zeros((0, coefficients.size + 1))]
    for name, design in coefficients.designs.items():
        if not ((design.link.constrained or design.link.name == "sin") and design.size):
            continue
        slot, unit = design.cells.free_cells()
        check_limit(len(slot) * coefficients.size, MAX_DESIGN_ENTRIES // 10, f"cells of {name}", "Use the logit link.")
        matrix = design.rows(design.cells.values(design.variables, unit, slot), len(slot))[0]
        rows = coefficients.embed(name, np.unique(matrix, axis=0))
        for sign, edge in ((1, design.link.high), (-1, design.link.low)):
            if np.isfinite(limit := design.link(edge)):
                found.append(sign * np.column_stack([rows, np.full(len(rows), limit)]))
    table = np.vstack(found)
    return table[:, :-1], table[:, -1]


def in_range(coefficients: Coefficients, theta: Array) -> bool:
    """Whether every cell has a possible value."""
    if not is_constrained(coefficients):
        return True
    rows, limits = extreme_cells(coefficients, theta)
    return bool((rows @ theta <= limits + 1e-7).all())


def maximise_in_range(
    likelihood: Likelihood, penalty: Array, start: Array, max_steps: int
) -> tuple[Array, Array | None, Callable[[Array], bool]]:
    """Maximise by sequential quadratic programming, adding constraints for the cells that leave the range.

    Returns the point, the directions that its active constraints leave free (None if all), and a test of whether a
    polished point is in range and still presses against those constraints.
    """
    coefficients = likelihood.coefficients
    spectrum = Spectrum.of(4 * coefficients.gram, penalty)
    root = spectrum.vectors / np.sqrt(np.maximum(spectrum.values, 1e-3))
    if not np.isfinite(likelihood.objective(start)[0]):
        start = coefficients.start

    def loss(x: Array) -> tuple[float, Array]:
        theta = start + root @ x
        value, gradient = likelihood.objective(theta)
        if not np.isfinite(value):
            return 1e12, np.zeros_like(x)
        return float(0.5 * penalty @ theta**2 - value), root.T @ (penalty * theta - gradient)

    probes = [start, *(start + sign * step for step in np.eye(len(start)) for sign in (1, -1))]
    if all(design.columns.width == 1 or not design.link.constrained for design in coefficients.designs.values()):
        probes = probes[:1]
    table = np.unique(np.vstack([np.column_stack(extreme_cells(coefficients, theta)) for theta in probes]), axis=0)
    for _ in range(30):
        rows, limits = table[:, :-1], table[:, -1]
        constraint = optimize.LinearConstraint(rows @ root, ub=limits - rows @ start)
        options = {"maxiter": min(max_steps, 500), "ftol": 1e-11}
        x = optimize.minimize(loss, 0 * start, jac=True, method="SLSQP", constraints=constraint, options=options).x
        theta = start + root @ x
        more = np.column_stack(extreme_cells(coefficients, theta))
        more = more[more[:, :-1] @ theta > more[:, -1] + 1e-9]
        if not len(more):
            break
        table = np.vstack([table, more])
    active = rows[rows @ theta > limits - 1e-7]

    def feasible(point: Array) -> bool:
        if not len(active):
            return in_range(coefficients, point)
        gradient = likelihood.objective(point)[1] - penalty * point
        return in_range(coefficients, point) and optimize.nnls((active @ root).T, gradient @ root)[1] < 1e-3

    return theta, linalg.null_space(active) if len(active) else None, feasible
