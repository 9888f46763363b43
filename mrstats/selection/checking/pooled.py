"""Pearson's test of the m-array, with new and marked animals apart and sparse cells pooled.

Given all that is known of an animal when it is released, its next encounter is a multinomial draw. The cells are pooled
by their expected counts alone, so the statistic is close to chi-square however rare the whole histories are. A model
that says when animals should first be caught is tested on that too.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from mrstats.common.errors import DataError
from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.design.units import distinct
from mrstats.selection.checking.releases import ArrayTable, Forecast, first_capture_forecast
from mrstats.selection.checking.setting import Setting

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
    total = np.cumsum(expected)
    run = np.full(len(expected), -1)
    start = 0
    for n in itertools.count():
        before = total[start - 1] if start else 0.0
        end = int(np.searchsorted(total, SMALLEST + before))
        if end == len(total):
            break
        run[start:] = n
        start = end + 1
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
    cell = np.zeros(expected.shape, int)
    blocks: list[int] = []
    for own in np.split(np.lexsort([occasion, series]), np.bincount(series).cumsum()[:-1]):
        run = _runs(besides_largest[own])
        for lines in np.split(own, np.flatnonzero(np.diff(run)) + 1):
            by_lag = np.zeros(expected.shape[1:])
            np.add.at(by_lag, lag[lines], expected[lines])
            pooled = _pool_cells(by_lag)
            cell[lines] = len(blocks) + pooled[lag[lines]]
            blocks += [int(lines[0])] * (pooled.max() + 1)
    return Pools(cell, np.unique(blocks, return_inverse=True)[1])


class Part(NamedTuple):
    """Pooled cells of some multinomials. With a `forecast`, `cell` has the pooled cell of each of its entries."""

    observed: Array
    expected: Array
    block: Array
    forecast: Forecast | None = None
    cell: Array = np.zeros(0, int)

    @classmethod
    def of(cls, pools: Pools, counts: Array, means: Array) -> Part:
        """Pool observed and expected counts."""
        expected = np.maximum(pools.sum(means), TINY)  # nothing is observed against an expected count of 0
        return cls(pools.sum(counts), expected, pools.block)

    @property
    def statistic(self) -> float:
        """Pearson's."""
        return float(np.sum((self.observed - self.expected) ** 2 / self.expected))

    def mean(self, theta: Array) -> float:
        """Return the mean of the statistic at known coefficients. Animals that differ vary less than a multinomial."""
        if self.forecast is None:
            return float(len(self.block) - self.block.max() - 1)
        share, leaders = distinct([self.forecast.release, self.cell], len(self.cell))
        chance = np.bincount(share, self.forecast.chances(theta))
        variance = self.forecast.animals[leaders] * chance * (1 - chance)
        return float(np.sum(variance / self.expected[self.cell[leaders]]))

    @property
    def excess_variance(self) -> float:
        """How much more the statistic varies than a chi-square does, through small counts (Haldane 1937)."""
        k = np.bincount(self.block)
        animals = np.bincount(self.block, self.expected)
        tested = k > 1
        inverses = np.bincount(self.block, 1 / self.expected)
        return float(np.sum(inverses[tested] - (k**2 + 2 * k - 2)[tested] / animals[tested]))

    def information(self, theta: Array, direction: Array) -> float:
        """Return what the cells tell about the coefficients in one direction."""
        assert self.forecast is not None
        animals = self.forecast.animals * self.forecast.chances(theta + STEP * direction)
        slopes = (np.bincount(self.cell, animals, len(self.expected)) - self.expected) / STEP
        return float(np.sum(slopes**2 / self.expected))


def _releases_part(table: ArrayTable, n_sets: int, rng: np.random.Generator) -> Part:
    """Return the m-array, with a series of lines for each group, past and state."""
    setting = table.setting
    releases = table.releases
    forecast = table.forecast
    lines = table.lines(by_past=True)
    counts = table.observed(lines)
    if forecast is None:
        drawn = table.simulated_counts(lines, n_sets, rng)
        n_drawn = drawn.sum(axis=(1, 2), keepdims=True)
        counts = counts * (n_drawn > 0)  # nothing is known of a kind of release that was never simulated
        means = drawn * counts.sum(axis=(1, 2), keepdims=True) / np.maximum(n_drawn, 1)
    else:
        means = table.forecast_counts(lines, forecast)
    row = releases.row[lines.leaders]
    occasion = releases.occasion[lines.leaders]
    keys = [key[row] for key in setting.keys(setting.groups)]
    series = distinct([*keys, releases.past[lines.leaders], setting.data.codes[row, occasion]], len(row))[0]
    pools = pool(means, occasion, series)
    part = Part.of(pools, counts, means)
    if forecast is None:
        return part
    cell = pools.cell[lines.of_release[forecast.release], forecast.then, table.column(forecast.code)]
    return part._replace(forecast=forecast, cell=cell)


def _first_captures_part(setting: Setting) -> Part | None:
    """Return a line of first captures for each group, if the model says when they should happen."""
    data = setting.data
    rows = np.flatnonzero(setting.data.freq)
    forecast = first_capture_forecast(setting, rows)
    if forecast is None:
        return None
    group, leaders = distinct([key[rows] for key in setting.keys(setting.groups)], len(rows))
    counts, means = np.zeros((2, len(leaders), data.n_occasions))
    entries = group[forecast.release], forecast.then
    np.add.at(counts, (group, setting.records.first[rows]), data.freq[rows])
    np.add.at(means, entries, forecast.animals * forecast.chances(setting.theta))
    pools = pool(means[:, :, None], np.zeros(len(leaders), int), np.arange(len(leaders)))
    return Part.of(pools, counts, means)._replace(forecast=forecast, cell=pools.cell[:, :, 0][entries])


def _fitted_df(parts: list[Part], theta: Array, covariance: Array) -> float:
    """Return what estimating the coefficients takes from the mean of the statistic (Chernoff and Lehmann 1954).

    That is the share of the information about them that these cells hold. An abundance or a covariate takes little.
    """
    total = 0.0
    variances, directions = np.linalg.eigh(covariance)
    for variance, direction in zip(variances, directions.T, strict=True):
        share = variance * sum(part.information(theta, direction) for part in parts)
        total += float(np.clip(np.nan_to_num(share, nan=1.0), 0.0, 1.0))
    return total


def pooled_test(table: ArrayTable, covariance: Array, edf: float, n_sets: int, rng: np.random.Generator) -> PooledTest:
    """Test the fit, given the covariance of its working coefficients.

    Where the chances are not known they come from `n_sets` simulated data sets, and `edf` parameters each take a df.
    """
    theta = table.setting.theta
    parts: list[Part] = []
    noise = 1.0
    if len(table.releases.row):  # a removal study has none
        parts.append(_releases_part(table, n_sets, rng))
    forecasts = [part.forecast for part in parts if part.forecast is not None]
    if len(forecasts) < len(parts):
        noise = 1 + 1 / n_sets
    elif sum(forecast.cost for forecast in forecasts) * len(theta) <= MOST_WORK:
        parts += filter(None, [_first_captures_part(table.setting)])
        edf = _fitted_df(parts, theta, covariance)
    df = sum(part.mean(theta) for part in parts) - edf
    if df < FEWEST_DF:
        raise DataError(
            "The m-array has too few well-filled cells for this many parameters, so it gives no test and no c-hat. "
            "That is no evidence of fit."
        )
    statistic = sum(part.statistic for part in parts) / noise
    spread = max(1 + sum(part.excess_variance for part in parts) / (2 * df), 1.0)
    return PooledTest(statistic, df, float(special.chdtrc(df / spread, statistic / spread)))
