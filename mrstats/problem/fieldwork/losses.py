"""How often something is done to an animal that is caught: it is not released, or it is measured.

No likelihood models these. They happen at the rates seen in the data, which may differ between occasions, groups and
states, and between new and marked animals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ZERO
from mrstats.design.units import distinct
from mrstats.problem.fieldwork.groups import Groups, possible_groups
from mrstats.problem.fieldwork.records import Records

CLEAR = 1e-3  # the level at which the rates of groups that no model names are taken to differ


class Captures(NamedTuple):
    """The live captures of the data, each with its row, and whether the event `happened` to its animals."""

    data: CaptureHistories
    row: Array
    occasion: Array
    marked: Array
    happened: Array

    @classmethod
    def of(cls, data: CaptureHistories, records: Records, events: Array) -> Captures:
        """List the captures, given where the event happened, shape (n_rows, n_occasions)."""
        alive = np.arange(data.n_occasions) <= records.last[:, None]
        row, occasion = np.nonzero((data.codes > ZERO) & alive & (data.freq > 0)[:, None])
        return cls(data, row, occasion, occasion > records.first[row], events[row, occasion])

    def tally(self, cell: Array, n_cells: int = 0) -> tuple[Array, Array]:
        """Return the number of events and of captures in each cell, given the cell of each capture."""
        animals = self.data.freq[self.row]
        return np.bincount(cell, animals * self.happened, n_cells), np.bincount(cell, animals, n_cells)

    def overlooked(self, groups: Sequence[str]) -> list[str]:
        """Return the covariates besides `groups` between whose levels the rates clearly differ."""
        found: list[str] = []
        names = [name for name in possible_groups(self.data) if name not in groups]
        for name in names:
            if self.pvalue([*groups, *found], name) * len(names) < CLEAR:
                found.append(name)
        return found

    def pvalue(self, groups: Sequence[str], name: str) -> float:
        """Test whether any level of `name` has too many events or too few, in all or at one occasion.

        Binomial tails and Bonferroni's bound both err on the side of no difference.
        """
        data = self.data
        n = len(self.row)
        code = data.codes[self.row, self.occasion]
        cell = distinct([Groups.of_rows(data, groups).index[self.row], self.occasion, self.marked, code], n)[0]
        events, captures = self.tally(cell)
        expected = data.freq[self.row] * (events / captures)[cell]
        level = Groups.of_rows(data, [name]).index[self.row]
        tails = []
        for keys in ([level], [level, self.occasion]):
            part = distinct(keys, n)[0]
            events, captures = self.tally(part)
            chance = np.minimum(np.bincount(part, expected) / captures, 1.0)
            tails += [_at_least(events, captures, chance), _at_least(captures - events, captures, 1 - chance)]
        every = np.concatenate(tails)
        return float(every.min() * len(every))


def _at_least(k: Array, n: Array, chance: Array) -> Array:
    """Return the binomial probability of `k` or more."""
    return np.where(k > 0, special.betainc(np.maximum(k, 1), n - k + 1, chance), 1.0)


@dataclass
class Rates:
    """The chance of an event at a capture.

    Attributes
    ----------
    groups : list of str
        The covariates that form the groups.
    group : ndarray, shape (n_rows,)
    state : ndarray, shape (256,)
        The position in `table` of each ASCII code.
    table : ndarray, shape (n_groups, 2, n_occasions, n_states)
        For new animals and for marked ones.
    n_estimated : int
        The rates that the data put strictly between 0 and 1.
    """

    groups: list[str]
    group: Array
    state: Array
    table: Array
    n_estimated: int

    @classmethod
    def of(cls, captures: Captures, groups: Sequence[str]) -> Rates:
        """Return the rates by `groups`, and by any other covariate that clearly changes them."""
        data = captures.data
        names = [*groups, *captures.overlooked(groups)]
        group = Groups.of_rows(data, names).index
        codes, place = np.unique(data.codes[captures.row, captures.occasion], return_inverse=True)
        state = np.zeros(256, int)
        state[codes] = np.arange(len(codes))
        shape = (group.max() + 1, 2, data.n_occasions, len(codes))
        cell = np.ravel_multi_index((group[captures.row], captures.marked, captures.occasion, place), shape)
        events, caught = (counts.reshape(shape) for counts in captures.tally(cell, int(np.prod(shape))))
        # Where none like it was caught, an animal has the usual rate of its kind, if the event happened then at all.
        usual = events.sum(axis=2, keepdims=True) / np.maximum(caught.sum(axis=2, keepdims=True), 1)
        ever = events.any(axis=(0, 1, 3), keepdims=True)
        table = np.where(caught > 0, events / np.maximum(caught, 1), usual * ever)
        return cls(names, group, state, table, int(((events > 0) & (events < caught)).sum()))

    @classmethod
    def never(cls, n_rows: int, n_occasions: int) -> Rates:
        """Return the rates of an event that does not happen."""
        return cls([], np.zeros(n_rows, int), np.zeros(256, int), np.zeros((1, 2, n_occasions, 1)), 0)

    def like(self, rows: Array) -> Rates:
        """Return the rates for animals like the data's `rows`."""
        return Rates(self.groups, self.group[rows], self.state, self.table, self.n_estimated)

    def at(self, occasion: int, rows: Array, marked: Array, codes: Array | int = 0) -> Array:
        """Return the chance for each of `rows` if it is caught at an occasion, with one of the ASCII `codes`."""
        return np.asarray(self.table[self.group[rows], marked.astype(int), occasion, self.state[codes]])

    def along(self, codes: Array, dead: int | None = None) -> Array:
        """Return the chance at each position of a history for each row, which is 0 where it was not caught alive."""
        caught = (codes > ZERO) & (codes != dead)
        occasion = np.arange(codes.shape[1])
        marked = occasion > caught.argmax(axis=1)[:, None]
        return np.asarray(caught * self.table[self.group[:, None], marked.astype(int), occasion, self.state[codes]])


class Losses:
    """The animals of a study that were caught and not released. Each answer is worked out once."""

    def __init__(self, data: CaptureHistories, records: Records) -> None:
        self.data = data
        self.records = records
        self.exist = bool(data.lost.any())
        self._rates: dict[tuple[str, ...], Rates] = {}
        self._pvalues: dict[str, float] = {}

    @cached_property
    def _captures(self) -> Captures:
        at_last = np.arange(self.data.n_occasions) == self.records.last[:, None]
        return Captures.of(self.data, self.records, at_last & self._removed[:, None])

    @property
    def _removed(self) -> Array:
        """Whether each row was lost on capture. One found dead was not, whatever the sign of its frequency."""
        return np.asarray(self.data.lost & ~self.records.found)

    def rates(self, groups: Sequence[str]) -> Rates:
        """Return the chance that an animal is not released, by `groups` and by whatever else clearly changes it."""
        key = tuple(groups)
        if key not in self._rates:
            happens = self._removed[self.data.freq > 0].any()
            self._rates[key] = Rates.of(self._captures, groups) if happens else Rates.never(*self.data.codes.shape)
        return self._rates[key]

    def share_removed(self, groups: Sequence[str]) -> Array:
        """Return, for each row and occasion, the share of the animals caught in its group that were not released."""
        captures = self._captures
        own = Groups.of_rows(self.data, groups)
        n_occasions = self.data.n_occasions
        cell = own.index[captures.row] * n_occasions + captures.occasion
        lost, caught = captures.tally(cell, len(own) * n_occasions)
        return (lost / np.maximum(caught, 1)).reshape(-1, n_occasions)[own.index]

    @cached_property
    def clear_differences(self) -> list[str]:
        """The covariates between whose levels the share lost clearly differs."""
        return self._captures.overlooked([]) if self.exist else []

    def pvalue(self, name: str) -> float:
        """Test whether the share lost is the same at each level of a covariate."""
        if name not in self._pvalues:
            self._pvalues[name] = self._captures.pvalue([], name)
        return self._pvalues[name]


def remove_losses(codes: Array, blank: Array, rates: Rates, rng: np.random.Generator, dead: int | None = None) -> Array:
    """Draw whether each simulated animal is lost on capture, and end its history in `codes` with `blank` if it is."""
    if not rates.table.any():
        return np.zeros(len(codes), bool)
    removed = np.logical_or.accumulate(rng.random(codes.shape) < rates.along(codes, dead), axis=1)
    np.copyto(codes[:, 1:], blank[:, 1:].astype(np.uint8), where=removed[:, :-1])
    return removed[:, -1]
