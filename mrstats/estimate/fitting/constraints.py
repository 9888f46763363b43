"""Keeping probabilities between 0 and 1 under the log and identity links, which do not do that themselves."""

from __future__ import annotations

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, optimize

from mrstats.common.limits import MAX_DESIGN_ENTRIES, check_limit
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.design import Design
from mrstats.design.links import Link
from mrstats.estimate.fitting.curvature import LEAST_GUESSED, LOGIT_CURVATURE, Spectrum
from mrstats.estimate.fitting.ruler import ruler_of
from mrstats.estimate.likelihood import Likelihood

# Distances from the edge of a link's range, in natural units.
MARGIN = 2e-10  # kept, so that no log of a probability is infinite
CROSSED = 2e-9  # a cell further out than this needs a constraint of its own
TOUCHING = 2e-7  # one this near is at the edge, as far as the search can tell
MOST_ROUNDS = 30  # of adding constraints, or of halving a step
UNBALANCED = 1e-3  # the gradient, in standard errors, that the edges may leave unexplained at an optimum
IMPOSSIBLE = 1e12  # a finite loss, which SLSQP needs, for a point with no likelihood
MOST_KEPT = 32  # sets of extreme cells for a design; each individual covariate gives it a few
MOST_SLSQP_STEPS = 500  # in one round; this only bounds the time, as the result is polished and checked
SLSQP_STOP = 1e-11  # the change in log-likelihood at which it ends, below that of the search that then polishes it

_ROWS: WeakKeyDictionary[Design, dict[bytes, Array]] = WeakKeyDictionary()


def has_walls(link: Link) -> bool:
    """Whether a link reaches the edge of its range at a finite linear predictor, where nothing need be flat."""
    return link.constrained or link.name == "sin"


def is_constrained(coefficients: Coefficients) -> bool:
    """Whether any estimated parameter has such a link."""
    return any(design.link.constrained and design.size for design in coefficients.designs.values())


def _rows_at(design: Design, unit: Array, slot: Array) -> Array:
    """Return the design's rows at some cells. The searches of a profile ask for the same ones again and again."""
    kept = _ROWS.setdefault(design, {})
    key = unit.tobytes() + slot.tobytes()
    if key not in kept:
        if len(kept) >= MOST_KEPT:
            kept.clear()
        kept[key] = design.rows(design.cells.values(design.variables, unit, slot), len(slot))[0]
    return kept[key]


def extreme_cells(coefficients: Coefficients, theta: Array) -> tuple[Array, Array]:
    """Return `rows @ theta <= limits`, in natural units, for each distinct cell's highest and lowest animal."""
    rows = [np.zeros((0, coefficients.size))]
    limits = [np.zeros(0)]
    for name, design in coefficients.designs.items():
        if not (design.link.constrained and design.size):
            continue
        cells = design.cells
        natural = ruler_of(coefficients).units[coefficients.slices[name].start]
        slot, unit = cells.free_cells()
        cell = design.index[cells.units.stratum[unit], slot]
        order = np.lexsort([design.linear_predictor(theta[coefficients.slices[name]])[slot, unit], cell])
        ends = np.flatnonzero(np.diff(cell[order], append=-1))
        starts = np.append(0, ends[:-1] + 1)
        for sign, chosen, edge in ((1, ends, design.link.high), (-1, starts, design.link.low)):
            limit = design.link(edge)
            if np.isfinite(limit):
                own = _rows_at(design, unit[order[chosen]], slot[order[chosen]])
                rows.append(sign / natural * coefficients.embed(name, own))
                limits.append(np.full(len(chosen), sign * limit / natural - MARGIN))
    return np.vstack(rows), np.concatenate(limits)


def walls(coefficients: Coefficients) -> tuple[Array, Array]:
    """Return `rows @ theta <= limits` for every distinct cell. A sin link is held to the branch where it increases."""
    found = [np.zeros((0, coefficients.size + 1))]
    for name, design in coefficients.designs.items():
        if not (has_walls(design.link) and design.size):
            continue
        slot, unit = design.cells.free_cells()
        check_limit(len(slot) * coefficients.size, MAX_DESIGN_ENTRIES // 10, f"cells of {name}", "Use the logit link.")
        matrix = design.rows(design.cells.values(design.variables, unit, slot), len(slot))[0]
        rows = coefficients.embed(name, np.unique(matrix, axis=0))
        for sign, edge in ((1, design.link.high), (-1, design.link.low)):
            limit = design.link(edge)
            if np.isfinite(limit):
                found.append(sign * np.column_stack([rows, np.full(len(rows), limit)]))
    table = np.vstack(found)
    return table[:, :-1], table[:, -1]


def in_range(coefficients: Coefficients, theta: Array) -> bool:
    """Whether every cell has a possible value."""
    if not is_constrained(coefficients):
        return True
    rows, limits = extreme_cells(coefficients, theta)
    return bool((rows @ theta <= limits + TOUCHING).all())


def scattered(likelihood: Likelihood, noise: Array) -> Array:
    """Return the start moved by `noise`, in natural units, or by as much of it as leaves every history possible."""
    coefficients = likelihood.coefficients
    step = noise * ruler_of(coefficients).units
    for name, design in coefficients.designs.items():
        where = coefficients.slices[name]
        step[where] /= np.sqrt(max(1, len(set(design.terms))))
        if design.link.constrained:  # its limits are no reason to hold the other parameters back
            alone = np.zeros(coefficients.size)
            alone[where] = step[where]
            step[where] = _shortened(likelihood, alone)[where]
    return coefficients.start + _shortened(likelihood, step)


def _shortened(likelihood: Likelihood, step: Array) -> Array:
    for _ in range(MOST_ROUNDS):
        theta = likelihood.coefficients.start + step
        if in_range(likelihood.coefficients, theta) and np.isfinite(likelihood.objective(theta)[0]):
            break
        step = step / 2
    return step


def _first_constraints(coefficients: Coefficients, start: Array) -> Array:
    """Return the `extreme_cells` near `start`, as distinct rows that each end in their limit."""
    probes = [start]
    # With an individual covariate, the extreme animal of a cell depends on the signs of the slopes.
    if any(design.link.constrained and design.columns.width > 1 for design in coefficients.designs.values()):
        for step in np.diag(ruler_of(coefficients).units):
            probes += [start + step, start - step]
    tables = [np.column_stack(extreme_cells(coefficients, theta)) for theta in probes]
    return np.unique(np.vstack(tables), axis=0)


def maximise_in_range(
    likelihood: Likelihood, penalty: Array, start: Array, max_steps: int
) -> tuple[Array, Array | None, Callable[[Array], bool]]:
    """Maximise by sequential quadratic programming, adding constraints for the cells that leave the range.

    Returns the point, the directions that its active constraints leave free (None if all), and a test of whether a
    polished point is in range and still presses against those constraints.
    """
    coefficients = likelihood.coefficients
    ruler = ruler_of(coefficients)
    guess = LOGIT_CURVATURE * coefficients.gram / ruler.units / ruler.units[:, None]
    spectrum = Spectrum.of(guess, penalty, root=ruler.root)
    root = spectrum.vectors / np.sqrt(np.maximum(spectrum.values, LEAST_GUESSED))
    if not np.isfinite(likelihood.objective(start)[0]):
        start = coefficients.start

    def loss(x: Array) -> tuple[float, Array]:
        theta = start + root @ x
        value, gradient = likelihood.objective(theta)
        if not np.isfinite(value):
            return IMPOSSIBLE, np.zeros_like(x)
        return float(0.5 * penalty @ theta**2 - value), root.T @ (penalty * theta - gradient)

    table = _first_constraints(coefficients, start)
    options = {"maxiter": min(max_steps, MOST_SLSQP_STEPS), "ftol": SLSQP_STOP}
    for _ in range(MOST_ROUNDS):
        rows = table[:, :-1]
        limits = table[:, -1]
        constraint = optimize.LinearConstraint(rows @ root, ub=limits - rows @ start)
        x = optimize.minimize(loss, 0 * start, jac=True, method="SLSQP", constraints=constraint, options=options).x
        theta = start + root @ x
        more = np.column_stack(extreme_cells(coefficients, theta))
        more = more[more[:, :-1] @ theta > more[:, -1] + CROSSED]
        if not len(more):
            break
        table = np.vstack([table, more])
    active = rows[rows @ theta > limits - TOUCHING]

    def feasible(point: Array) -> bool:
        if not len(active):
            return in_range(coefficients, point)
        gradient = likelihood.objective(point)[1] - penalty * point
        unexplained = optimize.nnls((active @ root).T, gradient @ root)[1]
        return in_range(coefficients, point) and unexplained < UNBALANCED

    subspace = linalg.null_space(active) if len(active) else None
    return theta, subspace, feasible
