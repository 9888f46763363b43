"""Multistate histories as their trellis sees them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from mrstats._ext import HMMKernel, ShareKernel
from mrstats.common.typing import Array
from mrstats.design.calendar.occasions import Occasions
from mrstats.design.cells import Cells
from mrstats.design.shares import ShareCells, shares
from mrstats.design.units import Variable
from mrstats.models.multistate.codes import StateCodes
from mrstats.models.multistate.pieces import Pieces
from mrstats.models.parts.chains import SEEN, UNKNOWN, event_codes, multistate_kernel
from mrstats.models.parts.marked import marked_units, rough_values
from mrstats.problem.effects import Event
from mrstats.problem.fieldwork.effort import Effort
from mrstats.problem.layout import Layout
from mrstats.problem.specification import Specification

AT_CAPTURES = ("delta", "pi")  # whose slots run by occasion and observable state; the others', by interval and state
SHARES = ("psi", "pi")  # whose values over the states sum to 1


class StateLayout(Layout):
    """The layout of MultiState. `names` are the parameters of its kernel."""

    def __init__(
        self, spec: Specification, occasions: Occasions, effort: Effort, codes: StateCodes, names: Sequence[str]
    ) -> None:
        super().__init__(spec, occasions, effort, marked_units(effort, spec, occasions, effort.keys))
        self.codes = codes
        self.names = list(names)

    def states_of(self, name: str) -> Array:
        """Return the states in which a parameter has values."""
        return np.array(self.codes.observable if name in AT_CAPTURES else self.codes.states, object)

    def cells_until(self, name: str, stop: Array, last: Array) -> Cells:
        """Return the cells of animals followed until the occasion `stop`, and caught until `last`."""
        units = self.units
        states = self.states_of(name)
        width = len(states) ** (2 if name == "psi" else 1)
        start = units.start
        n_steps = self.occasions.n - 1
        if name in AT_CAPTURES:
            stop = (start if name == "pi" else last) + 1
            start = start if "pi" in self.names else start + 1
            n_steps += 1
        step, place = np.divmod(np.arange(n_steps * width), width)
        discrete = {"state": Variable(place[None, :] // (width // len(states)), states, True)}
        if name == "psi":
            discrete["to_state"] = Variable(place[None, :] % len(states), states, True)
        reference = np.tile(np.arange(len(states)), n_steps) if name == "psi" else -1
        kind = partial(ShareCells, n_outcomes=len(states), reference=reference) if name in SHARES else partial(Cells)
        gaps = {"p": self.effort.live, "r": self.effort.unsearched}.get(name)
        cells = kind(
            name,
            units,
            self.occasions,
            step + (name == "p"),
            start * width,
            stop.astype(np.int32) * width,
            discrete,
            unsurveyed=None if gaps is None else gaps.by_stratum(units.leaders, step + 1),
            power=self.occasions.intervals[step] if name == "phi" else None,
        )
        cells.add_standard_variables(self.records.first, self.spec.variables)
        cells.rules = self.codes.rules(cells, self.spec.rules[name])
        return cells

    @cached_property
    def events(self) -> Array:
        """The codes of the kernel."""
        captures = self.codes.events()[self.data.codes.take(self.units.source, axis=0)]
        return event_codes(captures, self.unit_records)

    @cached_property
    def captures(self) -> Array:
        """How often each unit was caught alive."""
        return (self.events >= UNKNOWN).sum(axis=0, dtype=np.int16)

    @cached_property
    def n_releases(self) -> int:
        """The number of releases before the last occasion, first or repeated."""
        records = self.unit_records
        return round(self.units.weights @ (self.captures - (records.stop == records.last)))

    @cached_property
    def start_values(self) -> dict[str, float]:
        """Rough values of the parameters; those of psi and pi are odds."""
        weights = self.units.weights
        events = self.events
        pairs = (events[1:] >= SEEN) & (events[:-1] >= SEEN)
        changed = events[1:] != events[:-1]
        moved = (pairs & changed).sum(axis=0) @ weights + 2
        stayed = (pairs & ~changed).sum(axis=0) @ weights + 2
        psi = float(np.clip(moved / stayed, 0.05, 2)) / max(len(self.codes.states) - 1, 1)
        delta = float(((events >= SEEN).sum(axis=0) @ weights + 1) / (self.captures @ weights + 2))
        rough = rough_values(self.unit_records, weights, self.captures - 1, self.occasions.intervals)
        return rough | {"psi": psi, "delta": delta, "pi": 1.0}

    @cached_property
    def chain(self) -> HMMKernel:
        """The kernel that takes probabilities."""
        return multistate_kernel(self.events, len(self.codes.states), self.names, len(self.codes.observable))

    @property
    def share_sizes(self) -> list[int]:
        """The `sizes` of a ShareKernel."""
        return [len(self.states_of(name)) if name in SHARES else 0 for name in self.names]

    @cached_property
    def histories(self) -> Event:
        """Each unit's history."""
        return self._event(self.chain)

    @cached_property
    def steady_histories(self) -> Event:
        """Each unit's history, if the slots of psi are those of one interval, which serve for all."""
        codes = self.codes
        return self._event(
            multistate_kernel(self.events, len(codes.states), self.names, len(codes.observable), steady=True)
        )

    def _event(self, chain: HMMKernel) -> Event:
        kernel = ShareKernel(chain, self.share_sizes)
        # Each edge of the trellis is a short loop of its own, so longer blocks pay though they leave the cache.
        return Event(kernel, self.names, self.units.blocks(sum(kernel.n_slots) // 2))

    @cached_property
    def pieces(self) -> Pieces:
        """The histories, cut at each capture in a known state."""
        return Pieces(self.events, self.unit_records, self.units, with_entries="pi" in self.names)

    def probabilities(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Return the designs' `values`, each of shape (n_slots, m), with probabilities in place of odds."""
        found = dict(values)
        for name in found.keys() & SHARES:
            m = found[name].shape[1]
            odds = found[name].T.reshape(m, -1, len(self.states_of(name)))
            found[name] = shares(odds).reshape(m, -1).T
        return found
