"""What a model remembers of an animal's earlier captures, and the cells that this gives.

A slot is an occasion with one value of each of these variables. Only the slots that some animal reaches exist, so
their number never grows like 2**n_occasions, and animals with different histories still share a block of the kernel.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.limits import MAX_DESIGN_ENTRIES, MAX_PARTIAL_HISTORIES, check_limit
from mrstats.common.typing import Array
from mrstats.design.cells import Cells
from mrstats.design.formulas.expression import Frame
from mrstats.design.units import Variable, distinct
from mrstats.models.closed.partition import OTHERS, UNLISTED, Partition

PARTITION = "partition"
CELLS_AT_ONCE = 200_000  # counted in one call: enough to repay the call, and few enough for the cache


def past_variables(n_occasions: int) -> tuple[str, ...]:
    """Return the names of the variables that describe earlier captures."""
    return ("b", "prev", "count", "since", "history", *(f"prev{k}" for k in range(2, max(n_occasions, 3))))


class Past:
    """Follows `n` animals through the occasions, keeping the variables `names` up to date."""

    def __init__(self, names: Collection[str], n: int, partition: Partition | None) -> None:
        self.names = sorted(names)
        self.partition = partition
        self.caught: list[Array] = []
        self.count = np.zeros(n, np.int16)
        self.since = np.zeros(n, np.int16)
        self.history = np.zeros(n, np.intp)
        self.node = np.zeros(n, np.intp)
        self.histories = [""]

    def advance(self, caught: Array) -> None:
        """Record one occasion."""
        self.caught.append(caught)
        self.count = self.count + caught
        self.since = np.where(caught, 1, self.since + (self.since > 0))
        if self.partition is not None:
            self.node = self.partition.children[self.node, caught.view(np.uint8)]
        if "history" in self.names:
            new, leaders = distinct([self.history, caught], len(caught))
            advice = "Use b, prev, count, since or partition= in place of history."
            check_limit(len(self.histories) + len(leaders), MAX_PARTIAL_HISTORIES, "partial histories", advice)
            longer = [self.histories[self.history[i]] + "01"[int(caught[i])] for i in leaders]
            self.history = new + len(self.histories)
            self.histories += longer

    def codes(self, rows: Array | slice = slice(None)) -> list[Array]:
        """Return each variable for some animals, as numbers from 0 up."""
        return [self._code(name, rows) for name in self.names]

    def _code(self, name: str, rows: Array | slice) -> Array:
        if name == PARTITION:
            assert self.partition is not None
            classes = self.partition.of_node[self.node[rows]]
            if (classes == UNLISTED).any():
                animal = np.arange(len(self.node))[rows][classes.argmin()]
                history = "".join("01"[int(caught[animal])] for caught in self.caught)
                raise FormulaError(
                    f"The partition has no class for the partial history {history!r}. It needs every one that occurs, "
                    f"and those made only of zeros; {OTHERS!r} in a class stands for all that are not listed."
                )
            return classes
        if name == "b":
            return (self.count[rows] > 0).view(np.int8)
        if name.startswith("prev"):
            lag = int(name[4:] or 1)
            return self.caught[-lag][rows].view(np.int8) if lag <= len(self.caught) else 0 * self.count[rows]
        return getattr(self, name)[rows]

    def variable(self, name: str, codes: Array) -> Variable:
        """Return the variable that `codes` stand for."""
        if name == PARTITION:
            assert self.partition is not None
            return Variable(codes, self.partition.labels, True)
        if name == "history":
            return Variable(codes, np.array(self.histories, object), True)
        return Variable(codes, np.arange(int(codes.max(initial=0)) + 1), False)

    def frame(self, rows: Array) -> dict[str, Array]:
        """Return the variables' values for some animals."""
        pairs = zip(self.names, self.codes(rows), strict=True)
        return {name: self.variable(name, codes).levels[codes] for name, codes in pairs}


class Slots(NamedTuple):
    """The occasion and the variables of each slot, and the `path` of a ClosedKernel through them."""

    occasion: Array
    variables: dict[str, Variable]
    path: Array

    @classmethod
    def of(cls, caught: Array, stop: Array, names: Collection[str], partition: Partition | None) -> Slots:
        """Lay out the histories `caught` (n_occasions, n), of which each takes part in the occasions before `stop`."""
        n_occasions, n = caught.shape
        past = Past(names, n + 1, partition)
        removals = bool((stop < n_occasions).any())
        path = np.full((n_occasions, n), -1, np.int32)
        found = []
        n_slots = 0
        for t in range(n_occasions):
            # An animal that is never caught goes first, so that it leads its group.
            rows = np.flatnonzero(np.append(True, stop > t)) if removals else slice(None)
            codes = past.codes(rows)
            group, leaders = distinct(codes, 1 + int((stop > t).sum()))
            found.append(np.array([np.full(len(leaders), t), *(code[leaders] for code in codes), leaders > 0]))
            path[t, stop > t if removals else slice(None)] = n_slots + group[1:]
            n_slots += len(leaders)
            if t + 1 < n_occasions:
                past.advance(np.append(False, caught[t]))
        advice = "Use fewer of the variables that describe earlier captures."
        check_limit(n_slots * n, 5 * MAX_DESIGN_ENTRIES, "combinations of an animal and a partial history", advice)
        table = np.hstack(found)
        # Slots that differ only in time become neighbours, which lets the engine share their values.
        order = np.lexsort([table[0], *(table[1:-1] * table[-1]), table[-1]])
        place = np.append(2 * np.argsort(order), -1).astype(np.int32)
        for t in range(n_occasions):
            path[t] = place[path[t]] + caught[t]
        variables = {name: past.variable(name, table[1 + k, order][None]) for k, name in enumerate(past.names)}
        return cls(table[0, order], variables, path)


@dataclass
class PastCells(Cells):
    """Cells in which a unit needs the slots on its own `path`, and those of an animal that is never caught.

    `uncaught` holds those last slots alone, and so has every variable that does not describe earlier captures once
    for each occasion.
    """

    slots: Slots = field(kw_only=True)
    uncaught: Cells = field(kw_only=True)
    partition: Partition | None = field(kw_only=True)

    def outcomes(self, weights: Array) -> Array:
        """Return the total weight of the misses and of the captures in each cell, shape (n_strata, n_slots, 2)."""
        width = 2 * self.n_slots + 1
        base = self.units.stratum * np.int64(width) + 1
        size = self.units.n_strata * width
        total = np.zeros(size)
        step = max(1, max(size, CELLS_AT_ONCE) // len(base))
        for t in range(0, len(self.slots.path), step):
            cell = base + self.slots.path[t : t + step]
            total += np.bincount(cell.ravel(), np.tile(weights, len(cell)), size)
        return total.reshape(-1, width)[:, 1:].reshape(*self.shape, 2)

    def count(self, weights: Array) -> Array:
        """Return the total weight of the units that need each (stratum, slot)."""
        counts = self.outcomes(weights).sum(axis=2)
        counts[:, : self.occasions.n] = np.bincount(self.units.stratum, weights)[:, None]
        return counts

    def needed(self) -> tuple[Array, Array]:
        """Return the unit and the slot of every cell that a unit needs."""
        n_occasions = self.occasions.n
        slots = np.hstack([np.tile(np.arange(n_occasions), (len(self.units), 1)), self.slots.path.T // 2])
        row, column = np.nonzero((slots >= n_occasions) | (np.arange(2 * n_occasions) < n_occasions))
        return row, slots[row, column]

    def observed(self, names: Sequence[str]) -> tuple[dict[str, Array], Array]:
        """Return the complete values of `names` and their weights, counting each occasion once where that will do."""
        return super().observed(names) if self.slots.variables.keys() & set(names) else self.uncaught.observed(names)

    def complete(self, frame: Frame) -> dict[str, Array]:
        """Return a user's table with what follows from it; a partial `history` settles the time and all the past."""
        if "history" not in frame:
            return super().complete(frame)
        histories = [str(history) for history in frame["history"]]
        for history in histories:
            if history.strip("01") or len(history) >= self.occasions.n:
                raise DataError(f"history must be at most {self.occasions.n - 1} zeros and ones, not {history!r}.")
        length = np.array([len(history) for history in histories], int)
        past = Past(self.slots.variables.keys() - frame.keys(), len(length), self.partition)
        known = {"time": self.occasions.labels[length]}
        known |= {name: np.zeros(len(length), self.discrete[name].levels.dtype) for name in past.names}
        for t in range(length.max(initial=0) + 1):
            rows = np.flatnonzero(length == t)
            for name, values in past.frame(rows).items():
                known[name][rows] = values
            past.advance(np.array([history[t : t + 1] == "1" for history in histories], bool))
        return super().complete(known | dict(frame))
