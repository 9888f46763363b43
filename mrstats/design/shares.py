"""Probabilities that sum to 1, by a multinomial logit.

The design of such a parameter gives log odds against a reference cell. In an array of *odds*, whose last axis is one
distribution, a positive number is an odds and any other is minus a fixed probability; the odds share what the fixed
cells leave. `ShareKernel` reads the same coding.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from mrstats.common.errors import FormulaError
from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.design.cells import Cells
from mrstats.design.links import LOGIT, Link
from mrstats.design.quantity import Quantity

ROUNDING = 1e-9  # by which fixed shares may miss a sum of 1, and equal rows of a design may differ
EMPTY = 1e-6  # an estimated share below this counts as 0


def shares(odds: Array) -> Array:
    """Return the probabilities that an array of odds stands for."""
    free = np.maximum(odds, 0.0)
    fixed = np.abs(np.minimum(odds, 0.0))
    rest = np.maximum(1 - fixed.sum(axis=-1, keepdims=True), 0.0)
    return fixed + rest * free / np.maximum(free.sum(axis=-1, keepdims=True), TINY)


def known_odds(fixed: Array, reference: Array | int, name: str, stand_in: bool = True) -> Array:
    """Return the odds of the cells that are not estimated, and NaN for the rest.

    `fixed` (..., k) has probabilities or NaN. The cell `reference` (...) of each distribution has odds 1; where it is
    fixed or -1, the first cell that is not fixed takes its place, or without `stand_in` all of those are estimated.
    """
    rest = 1 - np.nansum(fixed, axis=-1, keepdims=True)
    free = np.isnan(fixed) & (rest > ROUNDING)
    n_free = free.sum(axis=-1, keepdims=True)
    too_little = (rest > ROUNDING) & (n_free == 0)
    bad = too_little | (rest < -ROUNDING)
    if bad.any():
        values = ", ".join(f"{v:g}" for v in fixed[bad[..., 0]][0] if not np.isnan(v))
        raise FormulaError(f"fixed= gives {name} the probabilities {values} for outcomes that must sum to 1.")
    cell = np.arange(fixed.shape[-1])
    own = free & (cell == np.asarray(reference)[..., None])
    lacking = ~own.any(axis=-1, keepdims=True) & (stand_in | (n_free == 1))
    own |= lacking & (cell == free.argmax(axis=-1)[..., None])
    return np.where(free, np.where(own, 1.0, np.nan), -np.nan_to_num(fixed))


@dataclass
class ShareCells(Cells):
    """Cells in which each run of `n_outcomes` slots is one distribution, and the kernel gets odds.

    `reference` is the position in each run of the cell that has no coefficient; `stand_in` is as for `known_odds`.
    """

    n_outcomes: int = 1
    reference: Array | int = 0
    stand_in: bool = True

    @cached_property
    def held(self) -> Array:
        """The odds of each (stratum, slot) that is not estimated, and NaN for the rest."""
        given = self.stated().reshape(self.shape[0], -1, self.n_outcomes)
        return known_odds(given, self.reference, self.parameter, self.stand_in).reshape(self.shape)

    @cached_property
    def fixed(self) -> Array:
        """The probability of each (stratum, slot) that `rules` fix, or that they leave nothing for; otherwise NaN."""
        return np.where(self.held <= 0, np.abs(self.held), np.nan)

    def listed(self) -> tuple[Array, Array]:
        """Return the cells that are estimated or fixed; the reference is neither."""
        unit, slot = self.needed()
        shown = self.held[self.units.stratum[unit], slot] != 1
        return unit[shown], slot[shown]


@dataclass(frozen=True)
class _ShareOfRest(Link):
    """The logit of each value's share of its own `high`."""

    def __call__(self, value: Array | float) -> Array:
        return LOGIT(value / self.high)

    def inverse(self, eta: Array | float) -> Array:
        return self.high * LOGIT.inverse(eta)

    def slope(self, eta: Array) -> Array:
        return self.high * LOGIT.slope(eta)


def _split_evenly(matrix: Array, odds: Array) -> Array:
    """Return whether each distribution has no reference, and a formula that treats its estimated cells alike."""
    even = np.asarray((odds != 1).all(axis=1))
    estimated = np.isnan(odds[even])
    first = matrix[even, estimated.argmax(axis=1)]
    alike = np.isclose(matrix[even], first[:, None], rtol=ROUNDING, atol=0.0).all(axis=2)
    even[even.copy()] = (alike | ~estimated).all(axis=1)
    return even


class ShareQuantity(Quantity):
    """Multinomial-logit probabilities, the reference cell's included.

    Each has its interval on its own logit scale, so one cell at 0 leaves the others their errors.

    Parameters
    ----------
    labels : DataFrame
    matrix : ndarray, shape (n_distributions, k, size)
        The log odds of the estimated cells, as linear functions of the coefficients.
    odds : ndarray, shape (n_distributions, k)
        As `known_odds` returns them.
    distribution, outcome : ndarray, shape (n,)
        The cell of each row of `labels`.
    """

    def __init__(self, labels: pd.DataFrame, matrix: Array, odds: Array, distribution: Array, outcome: Array) -> None:
        self.matrix = matrix * np.isnan(odds)[..., None]
        self.distribution = distribution
        free = ~(odds <= 0)[distribution]
        own = self.own = np.arange(odds.shape[1]) == outcome[:, None]
        takes_the_rest = free.sum(axis=1) == 1
        known = ~free[own] | takes_the_rest | _split_evenly(matrix, odds)[distribution]
        fixed = np.where(known, shares(np.nan_to_num(odds, nan=1.0))[distribution, outcome], np.nan)
        self.rivals = np.where(known[:, None], own, free & ~own)  # a known value has log odds 0 against itself
        rest = np.where(known, 1.0, 1 + np.where(odds < 0, odds, 0.0).sum(axis=1)[distribution])
        link = LOGIT if (rest == 1).all() else _ShareOfRest("logit", 0.0, rest)  # type: ignore[arg-type]
        super().__init__(labels, link, fixed)

    def _logs(self, theta: Array, cells: Array) -> Array:
        """Return the log odds of some `cells` (n, k) of each row's distribution, and -infinity for the others."""
        return np.where(cells, (self.matrix @ theta)[self.distribution], -np.inf)

    def _slope(self, theta: Array, cells: Array, rivals: Array) -> Array:
        """Return the derivatives of the log odds of `cells` together against `rivals` together."""
        weights = special.softmax(self._logs(theta, cells), axis=1) - special.softmax(self._logs(theta, rivals), axis=1)
        n_distributions, k, size = self.matrix.shape
        columns = self.distribution[:, None] * k + np.arange(k)
        starts = k * np.arange(len(weights) + 1)
        by_cell = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), n_distributions * k))
        return np.asarray(by_cell @ self.matrix.reshape(n_distributions * k, size))

    def eta(self, theta: Array) -> Array:
        """Return the logit of each cell's share of what the fixed cells leave."""
        return self._logs(theta, self.own).max(axis=1) - np.logaddexp.reduce(self._logs(theta, self.rivals), axis=1)

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`."""
        return self._slope(theta, self.own, self.rivals)

    def needs_identified(self, theta: Array, generic: Array) -> Array:
        """Return the derivatives at `generic`, with the cells that are 0 at `theta` pooled: their sum pins each."""
        empty = special.softmax(self._logs(theta, self.own | self.rivals), axis=1) < EMPTY
        pooled = empty & (empty & self.own).any(axis=1, keepdims=True)
        return self._slope(generic, self.own | (pooled & self.rivals), self.rivals & ~pooled)
