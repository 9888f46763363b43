"""The sufficient statistics of the conditional likelihood, where the animals of a stratum are alike.

An animal that is seen is known to be inside, so the probability of its history is a product of *pieces* that do not
depend on one another. Each is a row of a `PeriodKernel` that starts in a period in which the animal was seen.
"""

from __future__ import annotations

from functools import cached_property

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


class Pieces:
    """The distinct pieces of the units' histories.

    Attributes
    ----------
    blocks : ndarray
        The engine's: one for each stratum and start.
    """

    def __init__(self, chain: Chain, units: Units, caught: Array, stop: Array) -> None:
        periods = chain.periods
        seen = periods.any_in_primary(caught)
        period_of = periods.primary[chain.p_occasion]
        found = [_gaps(seen, stop == periods.n - 1)]
        outcomes = chain.outcomes(caught, stop) * seen.T[period_of]
        for kind, outcome in ((CAUGHT, 1), (MISSED, -1)):
            slot, unit = np.nonzero(outcomes == outcome)
            found.append((unit, period_of[slot], np.full(len(unit), kind), slot))
        n = len(units)
        found.append((np.arange(n), units.start, np.full(n, DIVISOR), np.zeros(n, int)))

        self._unit, start, kind, detail = map(np.concatenate, zip(*found, strict=True))
        stratum = units.stratum[self._unit]
        self._piece, leaders = distinct([stratum, start, kind, detail], len(stratum))
        self._chain = chain
        self._start = start[leaders]
        self._kind = kind[leaders]
        self._detail = detail[leaders]
        stratum = stratum[leaders]
        block, first = distinct([stratum, self._start], len(leaders))
        self.blocks = np.column_stack([first, np.bincount(block), stratum[first], self._start[first]])

    def __len__(self) -> int:
        return len(self._start)

    def counts(self, weights: Array) -> Array:
        """Return how often each piece occurs, given the weights of the units."""
        return np.bincount(self._piece, weights[self._unit])

    @cached_property
    def kernel(self) -> PeriodKernel:
        """The kernel with a row for each piece."""
        chain = self._chain
        is_gap = self._kind == GAP
        end = np.where(is_gap, self._detail, self._start)
        period_of = chain.periods.primary[chain.p_occasion, None]
        unseen = chain.is_first[:, None] & (period_of > self._start) & (period_of < end)
        outcomes = -unseen.astype(np.int8)
        for kind, outcome in ((CAUGHT, 1), (MISSED, -1)):
            row = np.flatnonzero(self._kind == kind)
            outcomes[self._detail[row], row] = outcome
        seen = np.arange(chain.periods.n_primaries) == end[:, None]
        return chain.period_kernel(outcomes, seen, self._kind == DIVISOR)


def _gaps(seen: Array, is_followed: Array) -> tuple[Array, Array, Array, Array]:
    """Return the unit, start, kind and end of each gap. The last is there only if the unit `is_followed` to the end."""
    n_primaries = seen.shape[1]
    unit, start = np.nonzero(seen)
    is_last = np.diff(unit, append=-1) != 0
    end = np.where(is_last, n_primaries, np.roll(start, -1))
    kept = ~is_last | (is_followed[unit] & (start < n_primaries - 1))
    return unit[kept], start[kept], np.full(kept.sum(), GAP), end[kept]
