"""Wald tests of a fit's coefficients, in the forms that statsmodels gives them.

The arithmetic is done in the natural units of `mrstats.estimate.fitting.ruler`, so that no test depends on the
user's units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import linalg, special
from statsmodels.stats.contrast import ContrastResults

from mrstats.common.errors import FormulaError
from mrstats.common.typing import Array
from mrstats.estimate.fitting.fit import Fit
from mrstats.estimate.fitting.information import FLAT_LEAK

REDUNDANT = 1e-10  # a hypothesis with less than this share of its length outside the others follows from them
SINGULAR = 1e-10  # an eigenvalue of a correlation matrix below this is zero

# The forms that statsmodels takes: text, values by name, rows, or rows with their values.
Hypotheses: TypeAlias = (
    str | Sequence[str] | Mapping[str, float] | Array | Sequence[ArrayLike] | pd.Series | pd.DataFrame
)


class Wald(NamedTuple):
    """A chi-squared statistic on `df` degrees of freedom, out of the `asked` that the hypothesis has."""

    statistic: float
    df: float
    asked: float

    @property
    def pvalue(self) -> float:
        """The upper tail, or NaN if there was nothing to test."""
        return float(special.chdtrc(self.df, self.statistic)) if self.df else np.nan

    def as_statsmodels(self, df_resid: float | None, *, scalar: bool = True) -> ContrastResults:
        """Return it as a chi-squared test, or as an F test if `df_resid` is given."""
        statistic = self.statistic if scalar else np.array([[self.statistic]])
        if df_resid is not None:
            return ContrastResults(F=statistic / (self.df or np.nan), df_denom=df_resid, df_num=self.df)
        return ContrastResults(statistic=statistic, df_denom=self.df, distribution="chi2")


@dataclass(frozen=True)
class Estimated:
    """Coefficients in natural units, with their covariance; `unsure` has the directions in which they have none."""

    theta: Array
    transform: Array
    covariance: Array
    unsure: Array

    @classmethod
    def of(cls, fit: Fit, transform: Array, c_hat: float) -> Estimated:
        """Take them from a fit whose coefficients users see as ``transform @ theta``."""
        information = fit.information
        subspace = fit.optimum.subspace
        unsure = [information.flat, information.null]
        if subspace is not None:
            unsure.append(information.ruler.orthonormal(linalg.null_space(subspace.T)))
        root = information.ruler.root
        inverse = np.linalg.inv(root)
        covariance = c_hat * inverse @ information.covariance @ inverse.T
        return cls(inverse @ fit.optimum.theta, transform @ root, covariance, inverse @ np.hstack(unsure))

    def wald(self, rows: Array, values: Array | None = None) -> Wald:
        """Test ``rows @ params = values``, or as much of that as the data can tell about."""
        rows, values = _without_repeats(rows, np.zeros(len(rows)) if values is None else values)
        if not len(rows):
            return Wald(np.nan, 0, 0)
        basis, triangle = np.linalg.qr((rows @ self.transform).T)
        effects = self.theta @ basis - linalg.solve_triangular(triangle, values, trans="T")
        vectors, lengths, _ = np.linalg.svd(basis.T @ self.unsure)
        sure = vectors[:, int((lengths > FLAT_LEAK).sum()) :]
        basis = basis @ sure
        return _quadratic_form(effects @ sure, basis.T @ self.covariance @ basis)._replace(asked=len(rows))


def _quadratic_form(effects: Array, covariance: Array) -> Wald:
    sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    varies = sd > 0
    correlation = covariance[np.ix_(varies, varies)] / np.outer(sd[varies], sd[varies])
    values, vectors = np.linalg.eigh(correlation)
    used = values > SINGULAR
    scores = (effects[varies] / sd[varies]) @ vectors[:, used]
    statistic = float(np.sum(scores**2 / values[used])) if used.any() else np.nan
    return Wald(statistic, int(used.sum()), len(effects))


def _without_repeats(rows: Array, values: Array) -> tuple[Array, Array]:
    """Return the hypotheses that do not follow from the others, refusing any that contradict them."""
    largest = np.abs(rows).max(axis=0, initial=0.0)
    scaled = rows / np.where(largest > 0, largest, 1.0)
    lengths = np.linalg.norm(scaled, axis=1)
    lengths[lengths == 0] = 1.0
    scaled /= lengths[:, None]
    kept = np.zeros(0, int)
    if scaled.size:
        triangle, order = linalg.qr(scaled.T, mode="r", pivoting=True)
        kept = np.sort(order[: int((np.abs(np.diag(triangle)) > REDUNDANT).sum())])
    if len(kept) < len(rows):
        wanted = values / lengths
        implied = scaled @ np.linalg.lstsq(scaled, wanted, rcond=REDUNDANT)[0]
        if np.abs(implied - wanted).max() > np.sqrt(REDUNDANT) * np.abs(wanted).max():
            raise ValueError("The hypotheses contradict each other, so no coefficients could meet them all.")
    return rows[kept], values[kept]


def parse_hypotheses(given: Hypotheses, names: list[str]) -> tuple[Array, Array]:
    """Return the rows and the values of hypotheses in any of statsmodels' forms."""
    if isinstance(given, pd.Series) and set(given.index) <= set(names):
        given = given.to_frame().T
    if isinstance(given, pd.DataFrame) and set(given.columns) <= set(names):
        given = given.reindex(columns=names, fill_value=0.0).to_numpy()
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(given)
    except (patsy.PatsyError, ValueError) as error:
        parts = [given] if isinstance(given, str) else given
        texts = [text for text in parts if isinstance(text, str)]
        if not texts:
            raise ValueError(
                f"A hypothesis needs a number for each of the {len(names)} coefficients: {error}"
            ) from None
        bare = [name for name in names if any(name.partition(":")[2] in text for text in texts)]
        example = max(bare, key=len, default=names[-1])
        raise _Unreadable(
            f"Cannot read the hypothesis {given!r}. Name each coefficient as params does, with its parameter first: "
            f"'{example} = 0'."
        ) from None
    return parsed.coefs, parsed.constants.ravel()


class _Unreadable(FormulaError, patsy.PatsyError):
    """A hypothesis that cannot be parsed. Programs written for statsmodels catch patsy's error."""

    def __init__(self, message: str) -> None:
        patsy.PatsyError.__init__(self, message)


def joint_test(
    estimated: Estimated, rows: Array, values: Array, cov_p: ArrayLike | None = None, invcov: ArrayLike | None = None
) -> Wald:
    """Test all of ``rows @ params = values``. The user may give the covariance, or the inverse of that of `rows`."""
    if invcov is not None:
        effects = rows @ estimated.transform @ estimated.theta - values
        return Wald(float(effects @ np.asarray(invcov, float) @ effects), len(rows), len(rows))
    if cov_p is None:
        found = estimated.wald(rows, values)
    else:
        rows, values = _without_repeats(rows, values)
        used = rows.any(axis=0)  # the user's covariance may be NaN for the others
        covariance = rows[:, used] @ np.asarray(cov_p, float)[np.ix_(used, used)] @ rows[:, used].T
        found = _quadratic_form(rows @ estimated.transform @ estimated.theta - values, covariance)
    if not found.df or (found.df < found.asked and cov_p is None):
        raise ValueError(
            "The hypothesis involves a coefficient that is confounded or on a boundary, and so has no error. Leave it "
            "out, use wald_test_terms(), which tests what the data can estimate, or use mr.lr_test."
        )
    return found
