"""Pearson's test of the m-array, with new and marked animals apart and sparse cells pooled.

Given all that is known of an animal when it is released, its next encounter is a multinomial draw. The cells are pooled
by their expected counts alone, so the statistic is close to chi-square however rare the whole histories are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.design.units import distinct
from mrstats.selection.releases import ArrayTable, Forecast, Lines

SMALLEST = 3.0  # expected count of a pooled cell: the test then holds its size, and keeps most of its cells
FEWEST_DF = 0.5  # with less, the model is saturated
STEP = 1e-5  # of the working coefficients, for the slopes of the expected counts
MOST_WORK = 10**9  # cells of histories to evaluate for those slopes; past this, each parameter takes a whole df


class PooledTest(NamedTuple):
    """The statistic, its mean `df` under the model, and its p-value."""

    statistic: float
    df: float
    pvalue: float

    @property
    def c_hat(self) -> float:
        """The statistic over its degrees of freedom."""
        return self.statistic / self.df

    def least_c_hat(self, alpha: float) -> float:
        """Return the lower confidence limit of c-hat."""
        return float(self.statistic / special.chdtri(self.df, alpha))


class Pools(NamedTuple):
    """The pooled cell of each (line, next occasion, next code), and the block of lines that each cell belongs to."""

    cell: Array
    block: Array

    def sum(self, counts: Array) -> Array:
        """Return the total of an array of counts in each pooled cell."""
        return np.bincount(self.cell.ravel(), counts.ravel(), len(self.block))


def _runs(expected: Array) -> Array:
    """Return the run of each count, where each run just reaches SMALLEST; a remainder joins the last, or is -1."""
    total, run, start, n = np.cumsum(expected), np.full(len(expected), -1), 0, 0
    while (end := int(np.searchsorted(total, SMALLEST + (total[start - 1] if start else 0.0)))) < len(total):
        run[start:] = n
        start = end + 1
        n += 1
    return run


def _pool_cells(expected: Array) -> Array:
    """Return the pooled cell of each (lag, code) of one block, where lag 0 is no encounter."""
    cell = np.full(expected.shape, -1)
    cell[0] = 0 if expected[0].sum() >= SMALLEST else -1
    for code in range(expected.shape[1]):
        run = _runs(expected[1:, code])
        cell[1:, code] = np.where(run < 0, -1, run + cell.max() + 1)
    rest = cell < 0
    if expected[rest].sum() >= SMALLEST or rest.all():
        cell[rest] = cell.max() + 1
    else:
        cell[rest] = np.bincount(cell[~rest], expected[~rest]).argmin()
    return cell


def pool(expected: Array, occasion: Array, series: Array) -> Pools:
    """Pool the lines of each series that are too small, in order of their `occasion`, and then their cells by lag."""
    n_occasions = expected.shape[1]
    then = np.arange(n_occasions)
    lag = np.where(then > occasion[:, None], then - occasion[:, None], 0)
    flat = expected.reshape(len(expected), -1)
    besides_largest = flat.sum(axis=1) - flat.max(axis=1)
    cell, blocks = np.zeros(expected.shape, int), list[int]()
    for own in np.split(np.lexsort([occasion, series]), np.bincount(series).cumsum()[:-1]):
        run = _runs(besides_largest[own])
        for lines in np.split(own, np.flatnonzero(np.diff(run)) + 1):
            by_lag = np.zeros(expected.shape[1:])
            np.add.at(by_lag, lag[lines], expected[lines])
            pooled = _pool_cells(by_lag)
            cell[lines] = len(blocks) + pooled[lag[lines]]
            blocks += [int(lines[0])] * (pooled.max() + 1)
    return Pools(cell, np.unique(blocks, return_inverse=True)[1])


def _pools_of(table: ArrayTable, lines: Lines, expected: Array) -> Pools:
    setting, releases = table.setting, table.releases
    row, occasion = releases.row[lines.leaders], releases.occasion[lines.leaders]
    keys = [key[row] for key in setting.keys(setting.groups)]
    series = distinct([*keys, releases.past[lines.leaders], setting.data.codes[row, occasion]], len(row))[0]
    return pool(expected, occasion, series)


def _variances(forecast: Forecast, cell: Array, theta: Array, n_cells: int) -> Array:
    """Return the variance of each pooled count, which is less than a multinomial's if its animals differ."""
    share, leaders = distinct([forecast.release, cell], len(cell))
    chance = np.bincount(share, forecast.chances(theta))
    return np.bincount(cell[leaders], forecast.animals[leaders] * chance * (1 - chance), n_cells)


def _fitted_df(forecast: Forecast, cell: Array, expected: Array, theta: Array, covariance: Array) -> float:
    """Return what estimating the coefficients takes from the mean of the statistic (Chernoff and Lehmann 1954).

    That is the share of the information about them that these cells hold. An abundance or a covariate takes little.
    """
    total = 0.0
    variances, directions = np.linalg.eigh(covariance)
    for variance, direction in zip(variances, directions.T, strict=True):
        moved = np.bincount(cell, forecast.animals * forecast.chances(theta + STEP * direction), len(expected))
        information = np.sum(((moved - expected) / STEP) ** 2 / expected)
        total += float(np.clip(np.nan_to_num(variance * information, nan=1.0), 0.0, 1.0))
    return total


def pooled_test(table: ArrayTable, covariance: Array, edf: float, n_sets: int, rng: np.random.Generator) -> PooledTest:
    """Test the fit, given the covariance of its working coefficients.

    Where the chances are not known they come from `n_sets` simulated data sets, and `edf` parameters each take a df.
    """
    lines, forecast, theta = table.lines(by_past=True), table.forecast, table.setting.theta
    counts = table.observed(lines)
    released = counts.sum(axis=(1, 2), keepdims=True)
    if forecast is None:
        drawn = table.simulated_counts(lines, n_sets, rng)
        n_drawn = drawn.sum(axis=(1, 2), keepdims=True)
        counts = counts * (n_drawn > 0)  # nothing is known of a kind of release that was never simulated
        means = drawn * released / np.maximum(n_drawn, 1)
    else:
        means = table.forecast_counts(lines, forecast)
    pools = _pools_of(table, lines, means)
    observed, expected = pools.sum(counts), np.maximum(pools.sum(means), np.finfo(float).tiny)
    animals = np.bincount(pools.block, expected)
    if forecast is None:
        df = float(len(expected) - len(animals)) - edf
        noise = 1 + 1 / n_sets
    else:
        cell = pools.cell[lines.of_release[forecast.release], forecast.then, table.column(forecast.code)]
        df, noise = float(np.sum(_variances(forecast, cell, theta, len(expected)) / expected)), 1.0
        if forecast.cost * len(theta) <= MOST_WORK:
            edf = _fitted_df(forecast, cell, expected, theta, covariance)
        df -= edf
    if df < FEWEST_DF:
        raise DataError(
            "The m-array has too few well-filled cells for this many parameters, so it gives no test and no c-hat. "
            "That is no evidence of fit."
        )
    statistic = float(np.sum((observed - expected) ** 2 / expected)) / noise
    # Small counts make the statistic vary more than a chi-square does (Haldane 1937), so match its variance too.
    k, tested = np.bincount(pools.block), np.bincount(pools.block) > 1
    excess = np.bincount(pools.block, 1 / expected)[tested] - (k**2 + 2 * k - 2)[tested] / animals[tested]
    spread = max(1 + excess.sum() / (2 * df), 1.0)
    return PooledTest(statistic, df, float(special.chdtrc(df / spread, statistic / spread)))
