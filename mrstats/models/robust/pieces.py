"""The sufficient statistics of the conditional likelihood, where the animals of a stratum are alike.

An animal that is seen is known to be inside, so the probability of its history is a product of *pieces* that do not
depend on one another. Each is a row of a `PeriodKernel` that starts in a period in which the animal was seen.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrstats._ext import PeriodKernel
from mrstats.common.typing import Array
from mrstats.design.units import Units, distinct
from mrstats.models.robust.chain import Chain

# The kinds of piece, and what tells apart those of one period:
GAP = 0  # being unseen until a later period, or to the end: that period, or their number
CAUGHT = 1  # one occasion's outcome in the period itself: the slot of p
MISSED = 2
DIVISOR = 3  # the inverse of the chance of being seen in the first period
SIGNS = {CAUGHT: 1, MISSED: -1}  # among the kernel's outcomes
BLOCK_COST = 12  # in rows: what starting its loops costs a block at each slot


class _Runs(NamedTuple):
    """Runs of units that have the same piece. Every field but `unit` has an entry for each run."""

    unit: Array  # the runs, end to end
    length: Array
    stratum: Array
    start: Array
    kind: Array
    detail: Array


class Pieces:
    """The distinct pieces of the units' histories. `p_cell` (n_strata, slots of p) is equal only where p is.

    Attributes
    ----------
    blocks : ndarray
        The engine's: one for each stratum and start.
    """

    def __init__(self, chain: Chain, units: Units, caught: Array, stop: Array, p_cell: Array) -> None:
        periods = chain.periods
        seen = periods.any_in_primary(caught)
        period_of = periods.primary[chain.p_occasion]
        outcomes = chain.outcomes(caught, stop) * seen.T[period_of]
        found = [_outcomes(kind, outcomes == sign, units, period_of, p_cell) for kind, sign in SIGNS.items()]
        found.append(_gaps(units, seen, stop == periods.n - 1))
        found.append(_singly(DIVISOR, units, np.arange(len(units)), units.start, np.zeros(len(units), int)))

        self._unit, length, stratum, start, kind, detail = map(np.concatenate, zip(*found, strict=True))
        self._run_at = np.cumsum(length) - length
        self._piece, leaders = distinct([stratum, start, kind, detail], len(stratum))
        self._chain = chain
        self._start = start[leaders]
        self._kind = kind[leaders]
        self._detail = detail[leaders]
        stratum = stratum[leaders]
        block, first = distinct([stratum, self._start], len(leaders))
        self.blocks = np.column_stack([first, np.bincount(block), stratum[first], self._start[first]])

    def cost_less_than(self, blocks: Array) -> bool:
        """Return whether the kernel has less to do on the pieces than on other `blocks`."""
        return self._cost(self.blocks) < self._cost(blocks)

    def _cost(self, blocks: Array) -> int:
        _, rows, _, start = blocks.T
        slots = self._chain.p_slot[-1] - self._chain.p_slot[self._chain.periods.edges[start]]
        return int((rows + BLOCK_COST) @ slots)

    def counts(self, weights: Array) -> Array:
        """Return how often each piece occurs, given the weights of the units."""
        return np.bincount(self._piece, np.add.reduceat(weights.take(self._unit), self._run_at))

    @cached_property
    def kernel(self) -> PeriodKernel:
        """The kernel with a row for each piece."""
        chain = self._chain
        is_gap = self._kind == GAP
        end = np.where(is_gap, self._detail, self._start)
        period_of = chain.periods.primary[chain.p_occasion, None]
        unseen = chain.is_first[:, None] & (period_of > self._start) & (period_of < end)
        outcomes = -unseen.astype(np.int8)
        for kind, sign in SIGNS.items():
            row = np.flatnonzero(self._kind == kind)
            outcomes[self._detail[row], row] = sign
        seen = np.arange(chain.periods.n_primaries) == end[:, None]
        return chain.period_kernel(outcomes, seen, self._kind == DIVISOR)


def _singly(kind: int, units: Units, unit: Array, start: Array, detail: Array) -> _Runs:
    return _Runs(unit, np.ones_like(unit), units.stratum[unit], start, np.full_like(unit, kind), detail)


def _gaps(units: Units, seen: Array, is_followed: Array) -> _Runs:
    """Return the gap after each period in which a unit was seen; the last only if it `is_followed` to the end."""
    n_primaries = seen.shape[1]
    unit, start = np.nonzero(seen)
    is_last = np.diff(unit, append=-1) != 0
    end = np.where(is_last, n_primaries, np.roll(start, -1))
    kept = ~is_last | (is_followed[unit] & (start < n_primaries - 1))
    return _singly(GAP, units, unit[kept], start[kept], end[kept])


def _outcomes(kind: int, happened: Array, units: Units, period_of: Array, p_cell: Array) -> _Runs:
    """Return a run for each slot and stratum in which an outcome `happened`, shape (slots of p, n_units).

    A row costs all the slots from its period on, so those with the same p are one piece, at the latest of their slots.
    """
    n_slots, n = happened.shape
    at = np.flatnonzero(happened)
    edges = n * np.arange(n_slots)[:, None] + units.stratum.searchsorted(np.arange(units.n_strata))
    length = np.diff(at.searchsorted(edges.ravel()), append=len(at))
    run = np.flatnonzero(length)
    cell = p_cell.T.ravel()[run]
    latest = np.zeros(p_cell.max() + 1, int)
    np.maximum.at(latest, cell, run)
    slot, stratum = np.divmod(latest[cell], units.n_strata)
    return _Runs(at % n, length[run], stratum, period_of[slot], np.full_like(run, kind), slot)
