"""Profile intervals for the rows of a table: all of them, or those on a boundary, which have no other interval."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mrstats.common.errors import warn
from mrstats.common.typing import Array
from mrstats.design.computed import Computed
from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.information import BOUNDARY, OK
from mrstats.estimate.fitting.ruler import ruler_of
from mrstats.estimate.parallel import one_blas_thread
from mrstats.estimate.profiling.limits import Limits, distinct_rows, has_profile
from mrstats.problem.abilities import HasLatentCovariate
from mrstats.results.prediction import Inferred, check_alpha

if TYPE_CHECKING:
    from mrstats.results.findings import Findings

# Work is counted in cells: one parameter of one distinct history at one occasion, which takes a few nanoseconds.
MOST_WORK = 5e8  # that a table does unasked: a few seconds
CALL = 2e4  # what a call of the likelihood, or of a function of its parameters, costs however small the data
CALLS_FOR_A_ROW = 200  # in the searches; their curvatures take a few more for each coefficient
CALLS_FOR_A_COEFFICIENT = 5
NODES = 25  # about as many as an individual effect is integrated over
FAR = 3.0  # natural units, which take a probability of a half most of the way to either edge


def profile_limits(
    findings: Findings, quantity: Quantity, rows: Array, alpha: float, widen: Array | float = 1.0
) -> tuple[Array, Array]:
    """Return the profile limits of `rows`, with each deviance divided by c-hat and by `widen`."""
    limits = Limits(findings.problem.likelihood, findings.fit, quantity)
    with one_blas_thread():
        return limits.of(rows, check_alpha(alpha), findings.c_hat * widen)


def smoothing_allowance(findings: Findings, quantity: Quantity, status: Array) -> Array:
    """Return the factor by which the choice of smoothing, which a profile holds, multiplies each row's variance."""
    jacobian = quantity.jacobian(findings.theta)
    held = (jacobian @ findings.fit.information.covariance * jacobian).sum(axis=1)
    chosen = (jacobian @ findings.band_covariance * jacobian).sum(axis=1)
    return np.divide(chosen, held, out=np.ones_like(held), where=(status == OK) & (held > 0))


def _work_of_a_row(findings: Findings, quantity: Quantity) -> float:
    """Return about what both limits of one row cost. It follows from sizes alone, so a table is the same anywhere."""
    problem = findings.problem
    size = len(findings.theta)
    designs = problem.coefficients.designs.values()
    cells = len(problem.likelihood.weights) * sum(design.cells.n_slots for design in designs)
    if problem.heterogeneity:
        cells *= NODES
    latent = problem.family.ability(HasLatentCovariate)
    if latent is not None and latent.bins is not None:
        cells *= latent.bins[0]
    call = CALL + cells + size * (size + len(quantity.fixed))
    if quantity.composite:  # its derivatives are differences
        call += size * CALL
    return float(call * (CALLS_FOR_A_ROW + CALLS_FOR_A_COEFFICIENT * size))


def with_constants(findings: Findings, quantity: Quantity, found: Inferred) -> Inferred:
    """Return `found` with an error of 0 for functions that no estimate moves, such as a total less its parts.

    Their lack of a slope looks like a boundary, but they keep their value far from it too.
    """
    rows = found.status == BOUNDARY
    if not (rows.any() and isinstance(quantity, Computed)):
        return found
    ends = np.array([findings.theta, findings.fit.information.generic])
    rows &= quantity.is_level(ends)
    if not rows.any():
        return found
    steps = FAR * np.diag(ruler_of(findings.problem.coefficients).units)
    rows &= quantity.is_level(np.vstack([end + sign * steps for end in ends for sign in (1, -1)]))
    constant = Inferred(
        found.estimate, np.zeros(len(rows)), found.estimate, found.estimate, np.full(len(rows), OK, object)
    )
    return Inferred(*(np.where(rows, new, old) for new, old in zip(constant, found, strict=True)))


def with_boundary_intervals(findings: Findings, quantity: Quantity, found: Inferred, alpha: float) -> Inferred:
    """Return `found` with a profile interval for each row on a boundary, or say how to ask if that would be slow."""
    wanted = found.status == BOUNDARY
    if not (wanted.any() and findings.converged):
        return found
    if quantity.composite and not ruler_of(findings.problem.coefficients).at_edge(findings.theta).any():
        return found  # no estimate is on a boundary: it is the function that has no slope here
    rows = np.flatnonzero(wanted & has_profile(quantity, findings.theta))
    if not len(rows):
        return found
    if len(distinct_rows(quantity, rows)[0]) * _work_of_a_row(findings, quantity) > MOST_WORK:
        warn(
            f"{len(rows)} of these estimates are on a boundary, and in a problem of this size their profile intervals "
            "would be slow, so they have none. To get them, make the same call on results.profile()."
        )
        return found
    lower = found.lower.copy()
    upper = found.upper.copy()
    lower[rows], upper[rows] = profile_limits(findings, quantity, rows, alpha)
    return found._replace(lower=lower, upper=upper)
