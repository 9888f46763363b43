"""The sufficient statistics of the Jolly-Seber models: each stratum's m-array, and its numbers first caught."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mrstats._ext import ArrayKernel, EntryKernel, Kernel
from mrstats.common.typing import Array
from mrstats.design.units import Units
from mrstats.models.parts.tally import Counter, stratum_blocks
from mrstats.problem.fieldwork.records import Records


class Counts(NamedTuple):
    """The numbers first caught, shape (n_strata, n_occasions), and the counts of an `ArrayKernel` after that."""

    firsts: Array
    after: Array

    def released(self) -> Array:
        """Return whether any animal was let go at the start of each (stratum, interval), if the counts are whole."""
        just_missed = np.pad(self.after[:, :-1, 1], ((0, 0), (1, 0)))
        return np.asarray(self.after.sum(axis=2) > just_missed)


class Form(NamedTuple):
    """How new animals arrive: the arguments that a model's EntryKernels on the same rows share."""

    name: str
    lost: Array
    intervals: Array
    seen: Array
    given: Array | None

    def take(self, rows: Array) -> Form:
        """Return the form for some of the rows."""
        lost = self.lost if self.lost.ndim == 1 else self.lost[rows]
        given = None if self.given is None else self.given[rows]
        return Form(self.name, lost, self.intervals, self.seen[rows], given)

    def kernel(self, after: Kernel | None, joint: bool = False, firsts: Array | None = None) -> EntryKernel:
        """Return an EntryKernel."""
        return EntryKernel(self.name, after, self.lost, self.intervals, self.seen, self.given, joint, firsts)

    def kernel_of(self, counts: Counts, joint: bool = False) -> EntryKernel:
        """Return the kernel of some counts, whose strata are the rows."""
        return self.kernel(ArrayKernel(None, counts.after), joint, counts.firsts)


class EntryTally:
    """Sums weighted histories into `Counts`.

    Attributes
    ----------
    blocks : ndarray
        For a kernel of the counts.
    first_units, animals, recaptures : ndarray, shape (n_strata,)
        Each stratum's first unit, its animals seen, and their captures after the first.
    removed : ndarray, shape (n_strata, n_occasions)
        The animals lost on capture.
    always_released : bool
        Whether some of each stratum's new animals, and some of its marked ones, were let go whenever it had any.
    """

    def __init__(self, units: Units, records: Records, sign: Array) -> None:
        self.shape = (units.n_strata, len(sign) + 1)
        self.blocks = stratum_blocks(np.zeros(units.n_strata, int))
        self.first_units = np.searchsorted(units.stratum, np.arange(units.n_strata))
        self._first = np.ravel_multi_index((units.stratum, records.first), self.shape)
        self._last = np.ravel_multi_index((units.stratum, records.last), self.shape)
        self._counter = Counter(units.stratum, units.n_strata, records, sign)
        self._own_weights = units.weights
        self._own = self._count(units.weights)

        firsts, after = self._own
        lost = units.weights * units.data.lost[units.source]
        self.animals = firsts.sum(axis=1)
        self.recaptures = after[:, :, 0].sum(axis=1)
        self.removed = self._by_occasion(self._last, lost)
        new_removed = self._by_occasion(self._last, lost * (records.last == records.first))
        marked = np.pad(after[:, :, 0], ((0, 0), (1, 0)))
        caught = np.stack([firsts, marked])
        kept = np.stack([new_removed, self.removed - new_removed])
        self.always_released = not ((caught > 0) & (kept == caught))[:, :, :-1].any()

    def _by_occasion(self, cell: Array, weights: Array) -> Array:
        return np.bincount(cell, weights, self.shape[0] * self.shape[1]).reshape(self.shape)

    def _count(self, weights: Array) -> Counts:
        return Counts(self._by_occasion(self._first, weights), self._counter(weights))

    def counts(self, weights: Array) -> Counts:
        """Return the counts for these weights of the units."""
        return self._own if weights is self._own_weights else self._count(weights)

    def present(self, weights: Array) -> Counts:
        """Return whole counts that are positive wherever a unit with a weight adds to them, whatever its sign."""
        return self._own if weights is self._own_weights else self._count((weights != 0).astype(float))
