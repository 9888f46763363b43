"""Estimators of abundance that need little more than how often each animal was caught."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mrstats._ext import Callback, ascend
from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning, suggest, warn
from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ZERO
from mrstats.data.readers.tables.counts import Counts, read_counts
from mrstats.design.formulas.formula import Formula, parse
from mrstats.design.formulas.scope import caller_namespace, engine_names
from mrstats.design.terms.plain import plain_matrix
from mrstats.estimate.abundance import log_normal_spread
from mrstats.estimate.fitting.curvature import FLAT, Spectrum, observed_information
from mrstats.estimate.fitting.information import BOUNDARY, CONFOUNDED, OK
from mrstats.estimate.parallel import check_count
from mrstats.problem.fieldwork.pairs import check_for_pairs
from mrstats.problem.fieldwork.records import check_codes
from mrstats.results.prediction import Inferred, check_alpha

NONE_MISSED = 1e-6  # an estimate below this many animals is at its boundary
FEW_MISSED = 1e-3  # so few animals that a flat direction takes their number to 0, and not to infinity
FLAT_SHARE = 1e-3  # of a gradient; less along the flat directions is the error of differencing
ALIASED = 1e-10  # a singular value, relative to the largest, that is only rounding
LARGEST_LOG_RATE = 200.0  # whose rate can still be squared

# The search for a maximum takes some steps, measures the information again, and goes on until no step gains.
ROUNDS = 50
STEPS_IN_A_ROUND = 30
LEAST_CURVATURE = 1e-8  # keeps a step along a flat direction finite
LEAST_GAIN = 1e-14  # twice the predicted gain of a step that is worth taking


class Missed(NamedTuple):
    """An estimate of the number of animals missed, with the variance of its error."""

    number: float
    variance: float


UNBOUNDED = Missed(np.inf, np.nan)


def count_estimators(
    data: object, formula: str | None = None, *, n_occasions: int | None = None, alpha: float = 0.05, **options: object
) -> pd.DataFrame:
    """Return the classical estimators of the size of a closed population with unequal catchability.

    All assume that capture does not change an animal's behaviour. Chao's is a lower bound.

    Parameters
    ----------
    data : CaptureHistories, DataFrame, path or open file
        Capture histories; or a table or file with no ``ch``, whose column ``captures`` says how often each animal
        was caught. It may have ``freq`` and covariates.
    formula : str, optional
        Individual covariates for the generalised estimators, such as ``"sex + age"``.
    n_occasions : int, optional
        The number of occasions behind a column ``captures``, if it is finite.
    alpha : float
        One minus the coverage of the intervals, which are log-normal and stay above the number seen.
    **options
        Those of `mrstats.read`, such as ``freq="n"`` or ``sheet=``.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower``, ``upper`` and ``status``, indexed by estimator: ``Chao``, ``Zelterman`` and
        ``Turing``; ``Chao (T occasions)`` if their number is known; ``Darroch Mth`` for histories of three occasions
        or more; and ``generalised Chao`` and ``generalised Zelterman`` with a formula.

    Raises
    ------
    DataError
        If there is no ``freq``, but another column looks like frequencies.

    Warns
    -----
    IdentifiabilityWarning
        If an estimate is infinite, as when no animal was caught exactly twice.

    Examples
    --------
    >>> import mrstats as mr
    >>> table = mr.count_estimators({"captures": [1, 2, 3], "freq": [40, 10, 2]})
    >>> float(table.loc["Chao", "estimate"])
    132.0
    """
    z = -special.ndtri(check_alpha(alpha) / 2)
    caught = None
    parsed = None if formula is None else _right_side(formula)
    data = read_counts(data, options, parsed.names() if parsed else ())
    if isinstance(data, CaptureHistories):
        caught = _equal_effort(data)
        if n_occasions not in (None, caught.shape[1]):
            raise DataError(f"n_occasions is {n_occasions}, but the histories have {caught.shape[1]}. Leave it out.")
        captures = caught.sum(axis=1)
        freq = data.freq
        table = data.covariates
        n_occasions = caught.shape[1]
    else:
        _check_captures(data, n_occasions)
        captures, freq, table, _ = data
    if not freq.any():
        raise DataError("The data hold no animals.")
    rows = np.flatnonzero(freq)
    captures = captures[rows]
    freq = freq[rows].astype(float)
    chao, zelterman = _from_ones_and_twos(captures, freq, np.ones((len(freq), 1)))
    found = {"Chao": chao}
    if n_occasions is not None:
        share = 1 - 1 / n_occasions
        found["Chao (T occasions)"] = Missed(
            share * chao.number, share * (share * chao.variance + chao.number / n_occasions)
        )
    found |= {"Zelterman": zelterman, "Turing": _turing(captures, freq)}
    if caught is not None and caught.shape[1] > 2:
        found["Darroch Mth"] = _darroch(caught[rows], freq)
    if parsed is not None:
        pair = _from_ones_and_twos(captures, freq, _columns(parsed, table, rows, caller_namespace()))
        found |= dict(zip(("generalised Chao", "generalised Zelterman"), pair, strict=True))

    missed, variance = np.array(list(found.values())).T
    status = np.select([~np.isfinite(missed), missed < NONE_MISSED], [CONFOUNDED, BOUNDARY], OK).astype(object)
    if unbounded := [name for name, value in found.items() if not np.isfinite(value.number)]:
        reason = "too few animals were caught again, in all or at some level of a covariate"
        warn(f"There is no finite estimate from {', '.join(unbounded)}: {reason}.", IdentifiabilityWarning)
    with np.errstate(all="ignore"):
        factor = np.exp(z * log_normal_spread(np.sqrt(variance) / missed))
        n = freq.sum()
        columns = Inferred(n + missed, np.sqrt(variance), n + missed / factor, n + missed * factor, status)
    return columns.honest().beside(pd.DataFrame(index=pd.Index(list(found), name="estimator")))


def _equal_effort(data: CaptureHistories) -> Array:
    """Return the captures at the occasions that were surveyed."""
    check_for_pairs(data)
    check_codes(data, "count_estimators", "1")
    codes = data.codes[:, (data.codes[data.freq > 0] != DOT).any(axis=0)]
    if codes.shape[1] < 2:
        raise DataError("The histories need at least two occasions.")
    removed_early = data.lost & (codes[:, -1] <= ZERO)
    short = int(data.freq @ ((codes == DOT).any(axis=1) | removed_early))
    if short:
        warn(
            f"{short:,} animals could not be caught at every occasion (a '.', or a loss on capture). These estimators "
            "take that for low catchability and come out too high; mr.Closed allows for it."
        )
    return codes > ZERO


def _check_captures(counts: Counts, n_occasions: int | None) -> None:
    most = np.inf if n_occasions is None else check_count("n_occasions", n_occasions, 2)
    captures = counts.captures
    bad = ((captures < 1) | (captures > most)) & (counts.freq > 0)
    if bad.any():
        row = int(bad.argmax())
        reason = f"more than the {most} occasions" if captures[row] else "but only animals that were caught belong here"
        where = counts.origin.describe(row)
        raise DataError(f"In {where}, captures is {captures[row]}, {reason}. Correct or remove it.")


def _right_side(formula: str) -> Formula:
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string such as 'sex + age', not {formula!r}.")
    return parse(formula.rpartition("~")[2])


def _columns(parsed: Formula, table: pd.DataFrame, rows: Array, namespace: Mapping[str, object]) -> Array:
    """Return orthonormal columns that span a formula at some rows."""
    known = [str(name) for name in table]
    own = engine_names("patsy")
    for name in parsed.names():
        if name in known and (gaps := table[name].iloc[rows].isna().to_numpy()).any():
            raise DataError(f"{name!r} is missing in row {rows[gaps.argmax()] + 1}. Fill it in, or leave out the term.")
        if name not in known and name not in own:
            raise FormulaError(f"{name!r} is not a covariate that is constant for each animal. {suggest(name, known)}")
    used = table.iloc[rows].rename(columns=str)[[name for name in parsed.names() if name in known]]
    matrix = plain_matrix(parsed, used, namespace)
    if not (matrix.size and np.isfinite(matrix).all()):
        raise FormulaError(f"'{parsed.text.strip()}' must give at least one column, and only finite numbers.")
    left, singular, _ = np.linalg.svd(matrix / np.maximum(np.abs(matrix).max(axis=0), TINY), full_matrices=False)
    left = left[:, singular > ALIASED * singular[0]]
    return left / np.abs(left).max(axis=0)


def _maximum(function: Callable[[Array], tuple[float, Array]], size: int, n: float) -> tuple[Array, Spectrum]:
    """Return the maximum of a concave log-likelihood of `n` animals, and its information."""
    objective = Callback(function, size)
    theta = np.zeros(size)
    zero = np.zeros(size)
    spectrum = Spectrum(np.full(size, n), np.eye(size))
    for _ in range(ROUNDS):
        theta, _, _, steps, _ = ascend(
            objective, theta, zero, spectrum.inverse(LEAST_CURVATURE), LEAST_GAIN, STEPS_IN_A_ROUND
        )
        spectrum = Spectrum.of(observed_information(objective, theta), zero)
        if not steps:
            break
    return theta, spectrum


def _estimated(number: float, gradient: Array, squares: float, spectrum: Spectrum) -> Missed:
    """Add up the variance from the coefficients, from which animals were seen, and of the number missed itself."""
    runs_away = np.linalg.norm(gradient @ spectrum.flat) > FLAT_SHARE * np.linalg.norm(gradient)
    if runs_away and number > FEW_MISSED:
        return UNBOUNDED
    return Missed(number, float(gradient @ spectrum.inverse(FLAT) @ gradient + squares + number))


def _from_ones_and_twos(captures: Array, freq: Array, columns: Array) -> tuple[Missed, Missed]:
    """Return the estimates of Chao and of Zelterman, from a logistic regression of "twice" against "once".

    With covariates these are the generalised estimators of Böhning et al. (2013) and of Böhning and van der Heijden
    (2009).
    """
    once = freq * (captures == 1)
    twice = freq * (captures == 2)
    if not once.any():
        return Missed(0.0, 0.0), Missed(0.0, 0.0)
    if not twice.any():
        return UNBOUNDED, UNBOUNDED

    def loglike(theta: Array) -> tuple[float, Array]:
        eta = columns @ theta
        value = twice @ eta - (once + twice) @ np.logaddexp(0, eta)
        return value, (twice - (once + twice) * special.expit(eta)) @ columns

    if columns.shape[1] == 1 and np.ptp(columns) == 0:
        theta = np.log([twice.sum() / once.sum()]) / columns[0]
        spectrum = Spectrum(columns[0] ** 2 / (1 / once.sum() + 1 / twice.sum()), np.eye(1))
    else:
        theta, spectrum = _maximum(loglike, columns.shape[1], freq.sum())
    rate = 2 * np.exp(np.clip(columns @ theta, -LARGEST_LOG_RATE, LARGEST_LOG_RATE))
    found = []
    # The animals that each one stands for, and the derivative of their log by the log of its rate.
    for weights, odds, slope in (
        (once + twice, 1 / (rate + rate**2 / 2), -(1 + rate) / (1 + rate / 2)),
        (freq, np.exp(-rate) / -np.expm1(-rate), rate / np.expm1(-rate)),
    ):
        found.append(_estimated(weights @ odds, weights * odds * slope @ columns, weights @ odds**2, spectrum))
    return found[0], found[1]


def _turing(captures: Array, freq: Array) -> Missed:
    """Return Turing's estimate, with the delta method's variance for Poisson frequencies."""
    once = captures == 1
    n = freq.sum()
    f1 = freq @ once
    rest = freq @ (captures * ~once)
    if not rest:
        return UNBOUNDED
    missed = n * f1 / rest
    slopes = (f1 + np.where(once, n, -missed * captures)) / rest
    return Missed(missed, freq @ slopes**2 + missed)


def _darroch(caught: Array, freq: Array) -> Missed:
    """Return the estimate of Darroch et al. (1993): a history's log-frequency is its occasions' effects + tau k^2 / 2.

    The sum over all histories runs through the number of captures k so far, so it costs T^2 and not 2^T.
    """
    n = freq.sum()
    n_occasions = caught.shape[1]
    captures = caught.sum(axis=1)
    bend = np.arange(n_occasions + 1) ** 2 / (2 * n_occasions)
    observed = np.append(freq @ caught, freq @ bend[captures])

    def total(theta: Array) -> tuple[float, Array]:
        """Return the log of the sum over the histories that can be seen, and its gradient."""
        before, after = np.full((2, n_occasions + 1, n_occasions + 2), -np.inf)
        before[0, 0] = 0.0
        after[-1, 1:-1] = theta[-1] * bend[1:]
        for t in range(n_occasions):
            before[t + 1] = np.logaddexp(before[t], np.append(-np.inf, before[t, :-1] + theta[t]))
            after[-2 - t] = np.logaddexp(after[-1 - t], np.append(after[-1 - t, 1:] + theta[-2 - t], -np.inf))
        log_sum = after[0, 0]
        by_occasion = np.exp(before[:-1, :-1] + theta[:-1, None] + after[1:, 1:] - log_sum).sum(axis=1)
        return log_sum, np.append(by_occasion, np.exp(before[-1] + after[-1] - log_sum)[:-1] @ bend)

    def loglike(theta: Array) -> tuple[float, Array]:
        log_sum, expected = total(theta)
        return observed @ theta - n * log_sum, observed - n * expected

    theta, spectrum = _maximum(loglike, n_occasions + 1, n)
    log_sum, expected = total(theta)
    missed = n * np.exp(-log_sum)
    return _estimated(missed, -missed * expected, missed**2 / n, spectrum)
