"""Multistate histories, cut at each capture in a known state.

What happens after such a capture does not depend on what went before. So a history's probability is the product of its
pieces', and if the animals of a stratum are alike, the number of each distinct piece is sufficient. Where every state
is recorded, these numbers are the multistate m-array.
"""

from __future__ import annotations

import numpy as np

from mrstats.common.typing import Array
from mrstats.design.units import Units, distinct
from mrstats.models.parts.chains import ENDED, FOUND, GONE, SEEN, UNKNOWN
from mrstats.problem.fieldwork.records import Records

ENTRY = -1  # the origin of a piece that begins with the first capture itself


class Pieces:
    """The distinct pieces of some units' `events`. `with_entries` says that first captures have a probability too.

    Attributes
    ----------
    stratum, begin, end : ndarray, shape (n,)
        A piece follows an animal that is alive from the occasion `begin` to `end`.
    origin : ndarray, shape (n,)
        The state in which it was released at `begin`, or ENTRY.
    closing : ndarray, shape (n,)
        ``SEEN + state`` if it is caught in that state at `end`; otherwise what follows: GONE, FOUND or ENDED.
    leader : ndarray, shape (n,)
        A unit that has the piece, whose `events` say where it was missed and where caught in an unknown state.
    """

    def __init__(self, events: Array, records: Records, units: Units, with_entries: bool) -> None:
        self.events = events
        cuts = np.column_stack([np.full(len(units), with_entries), events.T >= SEEN])
        unit, column = np.nonzero(cuts)
        is_entry = column == 0
        begin = np.where(is_entry, records.first[unit], column - 1)
        origin = np.where(is_entry, ENTRY, events[begin, unit].astype(int) - SEEN)
        goes_on = np.append(unit[1:] == unit[:-1], False)
        end = np.where(goes_on, np.roll(begin, -1), records.last[unit])
        fate = np.select([records.found, records.stop > records.last], [FOUND, GONE], ENDED)
        closing = np.where(goes_on, events[end, unit], fate[unit])
        keys = [units.stratum[unit], begin, origin - ENTRY, end, closing]
        if (events == UNKNOWN).any():
            keys.append(np.where(end > begin, _doubts(events)[end, unit], 0))
        self._unit = unit
        self._piece, first = distinct(keys, len(unit))
        self.leader = unit[first]
        self.stratum = units.stratum[self.leader]
        self.begin = begin[first]
        self.end = end[first]
        self.origin = origin[first]
        self.closing = closing[first]
        self._own_weights = units.weights
        self._own_counts = self._count(units.weights)

    def __len__(self) -> int:
        return len(self.leader)

    def _count(self, weights: Array) -> Array:
        return np.bincount(self._piece, weights[self._unit], len(self))

    def counts(self, weights: Array) -> Array:
        """Return the number of each piece, for these weights of the units."""
        return self._own_counts if weights is self._own_weights else self._count(weights)

    def occur(self, weights: Array) -> Array:
        """Return whether each piece is in some unit that has a weight."""
        return self.counts(weights if weights is self._own_weights else np.abs(weights)) > 0


def _doubts(events: Array) -> Array:
    """Return a number for the set of occasions at which each unit was caught in an unknown state, by (occasion, unit).

    The set goes back to the unit's latest capture in a known state before that occasion.
    """
    numbers = np.zeros(events.shape, np.int32)
    latest = np.zeros(events.shape[1], np.int32)
    n_taken = 1
    for occasion, codes in enumerate(events):
        doubtful = np.flatnonzero(codes == UNKNOWN)
        number, leaders = distinct([latest[doubtful]], len(doubtful))
        latest[doubtful] = n_taken + number
        n_taken += len(leaders)
        numbers[occasion] = latest
        latest[codes >= SEEN] = 0
    return numbers
