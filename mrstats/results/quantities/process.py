"""The variance of a parameter over time, less what sampling adds (Burnham and White 2002)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning, warn
from mrstats.common.typing import Array
from mrstats.design.computed import Computed
from mrstats.design.links import REAL
from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.information import BOUNDARY, OK
from mrstats.problem.problem import Problem
from mrstats.problem.quantities import timed_columns
from mrstats.results.display.notes import cell_names
from mrstats.results.display.summary import listing
from mrstats.results.prediction import Inferred, check_alpha

Infer: TypeAlias = Callable[[Quantity, float, bool], Inferred]  # given alpha, and whether a band is simultaneous

FEWEST = 3  # estimates from which a variance is worth giving
TIED = 1e-8  # rows of the design, of length 1, that differ by less than this differ only by rounding
PRECISION = 1e-12  # of a variance, as a share of the largest that it could be


def variance_components(estimates: Array, covariance: Array, alpha: float) -> dict[str, float]:
    """Return the mean, and the variance at which the weighted residual sum of squares has its expected value."""
    from scipy.optimize import brentq

    sampling, vectors = np.linalg.eigh(covariance)
    y = estimates @ vectors
    x = vectors.sum(axis=0)
    df = len(estimates) - 1

    def fit(variance: float) -> tuple[float, float, float]:
        weight = 1 / (sampling + variance)
        mean = (weight * x) @ y / (weight @ x**2)
        return weight @ (y - mean * x) ** 2, mean, (weight @ x**2) ** -0.5

    def solve(target: float) -> float:
        most = 2 * df * estimates.var(ddof=1) / target
        if fit(0.0)[0] > target:
            return brentq(lambda v: fit(v)[0] - target, 0, most, xtol=PRECISION * most)
        return 0.0

    variance = solve(df)
    lower, upper = (solve(special.chdtri(df, tail)) for tail in (alpha / 2, 1 - alpha / 2))
    _, mean, se = fit(variance)
    return {"mean": mean, "mean_se": se, "estimate": variance, "lower": lower, "upper": upper, "sd": variance**0.5}


def _covariance(infer: Infer, quantity: Quantity, rows: Array) -> Array:
    """Return the covariance of some rows from the errors of their sums in pairs, which any kind of result gives."""
    i, j = np.triu_indices(len(rows))
    sums = Computed(pd.DataFrame(index=pd.RangeIndex(len(i))), REAL, [quantity], lambda v: v[rows[i]] + v[rows[j]])
    variance = np.empty((len(rows), len(rows)))
    variance[i, j] = variance[j, i] = infer(sums, 0.05, False).se ** 2
    own = np.diag(variance) / 4
    return (variance - own - own[:, None]) / 2


def _separate(slopes: Array, rows: Array, name: str) -> Array:
    """Return one of each set of `rows` that share a value, refusing rows that are tied together in any other way."""
    own = slopes[rows] / np.linalg.norm(slopes[rows], axis=1, keepdims=True)
    apart = np.linalg.norm(own[:, None] - own, axis=2)
    first = ~np.tril(apart < TIED, -1).any(axis=1)
    if first.any() and np.linalg.matrix_rank(own[first], tol=TIED) < first.sum():
        raise FormulaError(
            f"The formula for {name} ties its values at different times together, and the process variance needs a "
            "free estimate for each. Put time itself in the formula."
        )
    return rows[first]


def process_variance(problem: Problem, infer: Infer, name: str, alpha: float) -> pd.DataFrame:
    """Do what `Reporting.process_variance` describes."""
    name = problem.parameter(name)
    design = problem.designs[name]
    quantity = problem.quantity(name)
    labels = quantity.labels.reset_index(drop=True)
    timed = timed_columns(design, labels)
    factors = design.basis.encoding.factors.values()
    free = [f for f in factors if set(f.variables) & {"time", *design.cells.clock}]
    if not free or any(factor.penalties is not None for factor in free):
        raise FormulaError(
            f"The process variance needs an unshrunk estimate for each occasion: put time in the formula for {name}. "
            "With re(time), the summary gives the SD on the link scale."
        )
    found = infer(quantity, check_alpha(alpha), False)
    if edge := cell_names(name, labels[found.status == BOUNDARY]):
        message = f"{listing(edge)} on a boundary had to be left out, so the process variance is too small."
        warn(message, IdentifiabilityWarning)
    others = [column for column in labels if column not in timed]
    slopes = quantity.jacobian(problem.coefficients.start)
    table = []
    groups = labels.groupby(others, sort=False, observed=True) if others else [((), labels)]
    for key, group in groups:
        rows = _separate(slopes, group.index[found.status[group.index] == OK].to_numpy(), name)
        parts = {}
        if len(rows) >= FEWEST:
            covariance = _covariance(infer, quantity, rows)
            if not np.isfinite(covariance).all() or np.linalg.eigvalsh(covariance)[0] <= 0:
                raise DataError(f"This result gives no covariance for the estimates of {name}. Use that of fit().")
            parts = variance_components(found.estimate[rows], covariance, alpha)
        table.append(dict(zip(others, key, strict=True)) | {"n_times": len(rows)} | parts)
    if not any("estimate" in row for row in table):
        raise DataError(f"The process variance needs at least three separate estimates of {name}, each with an error.")
    return pd.DataFrame(table)
