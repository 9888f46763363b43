"""What a fit says about each penalised term: a test of no effect, and its line in the summary."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg, special

from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.terms.encoding import Curve
from mrstats.estimate.fitting.fit import Fit
from mrstats.results.display.summary import Table

if TYPE_CHECKING:
    from mrstats.results.findings import Findings

NEARLY_WHOLE = 0.05  # a rank this little above a whole number is rounded down, and any other up (Wood 2013)
NO_VARIANCE = 1e-20  # relative to the largest: a direction that the data do not have, and not one that is smoothed away
UNINFORMED = 1e-18  # a random effect whose levels have less edf than this, even at the most smoothing, has no data


def _root_of_values(coefficients: Coefficients, curve: Curve) -> Array:
    """Return `R` such that ``|R b|`` is the size of the curve over the data, less what unpenalised terms could fit."""
    gram = coefficients.gram
    plain = np.asarray(~coefficients.penalties.any(axis=0))
    plain[curve.columns] = False
    gram = gram - gram[:, plain] @ np.linalg.pinv(gram[np.ix_(plain, plain)], hermitian=True) @ gram[plain]
    columns = linalg.solve_triangular(coefficients.transform, np.eye(coefficients.size)[:, curve.columns])
    values, vectors = np.linalg.eigh(columns.T @ gram @ columns)
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T


def _wald(fit: Fit, coefficients: Coefficients, curve: Curve, values: Array, covariance: Array) -> tuple[float, float]:
    """Return the statistic and the rank of a Wald test on the curve's leading directions (Wood 2013)."""
    on = curve.columns
    taken = fit.information.covariance * fit.optimum.penalty
    rank = len(on) - np.trace(taken[on] @ taken[:, on])  # the curve's share of tr(2F - F F), with F = I - V S
    root = _root_of_values(coefficients, curve)
    variances, vectors = np.linalg.eigh(root @ covariance @ root.T)
    available = int((variances > NO_VARIANCE * variances[-1]).sum())
    if not available:
        return np.nan, np.nan
    df = min(max(math.ceil(rank - NEARLY_WHOLE), 1), available)
    along = (root @ values) @ vectors[:, -df:]
    return float(along**2 @ (1 / variances[-df:])), df


def _variance_score(fit: Fit, curve: Curve, c_hat: float) -> tuple[float, float]:
    """Return the statistic and the df of the score test that a random effect has no variance.

    The sum of the levels' squared scores is a weighted sum of chi-squares, which does not depend on the smoothing. It
    is shifted and scaled to the chi-square with the same three moments; for equally measured levels that is exact.
    """
    on = curve.columns
    optimum = fit.optimum
    root = np.sqrt(optimum.penalty[on])
    covariance = fit.information.covariance[on]
    if optimum.subspace is None:  # this form keeps its digits however large the smoothing
        assert optimum.information is not None
        shares = root[:, None] * (covariance @ optimum.information[:, on]) / root
    else:
        shares = np.eye(len(on)) - root[:, None] * covariance[:, on] * root
    edf, vectors = np.linalg.eigh((shares + shares.T) / 2)
    if edf[-1] < UNINFORMED:
        return np.nan, np.nan
    shrinkage = np.maximum(1 - edf, np.finfo(float).eps)
    weights = np.maximum(edf, 0.0) / shrinkage
    scores = (root * optimum.theta[on]) @ vectors / shrinkage
    total = scores @ scores / c_hat / weights[-1]
    first, second, third = (float(((weights / weights[-1]) ** power).sum()) for power in (1, 2, 3))
    df = second**3 / third**2
    return max(float(total - first) * second / third + df, 0.0), df


def smooth_tests(findings: Findings) -> pd.DataFrame:
    """Return what `Results.smooth_tests` describes."""
    fit = findings.fit
    coefficients = findings.problem.coefficients
    rows = []
    for curve in coefficients.curves:
        covariance = findings.covariance(np.eye(coefficients.size)[curve.columns])
        if np.isnan(covariance).any():
            rows.append((np.nan, np.nan))
        elif curve.random and fit.optimum.penalty[curve.columns].all():
            rows.append(_variance_score(fit, curve, findings.c_hat))
        else:
            rows.append(_wald(fit, coefficients, curve, findings.params.to_numpy()[curve.columns], covariance))
    statistic, df = np.array(rows, float).reshape(-1, 2).T
    return findings.smooth_edf.to_frame().assign(statistic=statistic, df=df, pvalue=special.chdtrc(df, statistic))


def curve_table(findings: Findings) -> Table:
    """Return the summary's line for each penalised term."""
    fit = findings.fit
    curves = findings.problem.coefficients.curves
    header = ["Smooth terms", "columns", "edf", "P>chi2", "smoothing"]
    if not curves:
        return Table(header, [])
    if any(curve.random for curve in curves):
        header.append("SD")
    # Chosen smoothing goes with the overdispersion that it was chosen for, which may not be that of the errors.
    c_hat = fit.c_hat if fit.criterion else findings.c_hat
    rows = []
    for curve, test in zip(curves, smooth_tests(findings).itertuples(), strict=True):
        h = findings.smoothing[list(curve.penalty_labels)].to_numpy()
        pvalue = "" if np.isnan(test.pvalue) else f"{test.pvalue:.3f}"
        sd = f"{np.sqrt(c_hat / h[0]):.3g}" if curve.random and h[0] else ""
        row = [curve.label, str(len(curve.columns)), f"{test.edf:.2f}", pvalue, ", ".join(f"{v:.4g}" for v in h), sd]
        rows.append(row[: len(header)])
    return Table(header, rows)


def stale_smoothing(fit: Fit, c_hat: float) -> str | None:
    """Return a note if the smoothing was chosen with another overdispersion than the errors have."""
    if fit.criterion is None or fit.c_hat == c_hat:
        return None
    return (
        f"The smoothing was chosen with c_hat={fit.c_hat:g}, but the errors have c_hat={c_hat:g}, so curves and random "
        f"effects follow {'noise' if fit.c_hat < c_hat else 'the data too loosely'}. Fit again with c_hat={c_hat:g}."
    )
