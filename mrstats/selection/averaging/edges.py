"""Intervals for averages that are on a boundary, where there is no variance to build one from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.fitting.information import BOUNDARY, CONFOUNDED, OK
from mrstats.results.findings import Findings
from mrstats.results.inference.boundary import with_boundary_intervals
from mrstats.results.prediction import Inferred
from mrstats.selection.averaging.rows import Rows, Solution

CONFIDENCE_SET = 0.95  # the best models that hold this much of the weight give the interval
MOST_MODELS = 30  # if it takes more than this, their profiles would be too slow for a table


def lacks_interval(found: Inferred) -> bool:
    """Return whether some row is on a boundary and has no interval yet."""
    return bool(_bare_rows(found).any())


def _bare_rows(found: Inferred) -> Array:
    return np.asarray((found.status == BOUNDARY) & np.isnan(found.lower))


def with_spanning_intervals(
    found: Inferred, rows: Rows, solutions: Sequence[Solution], c_hat: float, alpha: float
) -> Inferred:
    """Give each such row the interval that spans those of `solutions`, which are profiles where they must be."""
    wanted = _bare_rows(found)
    lower = found.estimate.copy()
    upper = found.estimate.copy()
    for solution in solutions:
        quantity, pick, power, sign = rows.values(solution)
        findings = Findings(solution.problem, solution.fit(), c_hat)
        own = findings.infer(quantity, alpha)
        asked = np.zeros(len(own.status), bool)
        asked[pick] = wanted
        own = with_boundary_intervals(findings, quantity, own._replace(status=np.where(asked, own.status, OK)), alpha)
        with np.errstate(invalid="ignore"):
            limits = sign * np.array([own.lower[pick], own.upper[pick]]) ** power
        counts = own.status[pick] != CONFOUNDED
        lower = np.where(counts, np.minimum(lower, limits.min(axis=0)), lower)
        upper = np.where(counts, np.maximum(upper, limits.max(axis=0)), upper)
    return found._replace(lower=np.where(wanted, lower, found.lower), upper=np.where(wanted, upper, found.upper))
