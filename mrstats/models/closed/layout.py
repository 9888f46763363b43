"""The histories of a closed population, as its kernel sees them."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cached_property, partial

import numpy as np

from mrstats._ext import ClosedKernel, Kernel
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ZERO
from mrstats.design.calendar.occasions import Occasions
from mrstats.design.cells import Cells
from mrstats.design.units import Units
from mrstats.models.closed.partition import Partition
from mrstats.models.closed.past import PastCells, Slots
from mrstats.problem.effects import Event
from mrstats.problem.fieldwork.effort import Effort, Gaps, unsurveyed
from mrstats.problem.fieldwork.records import Records, first_and_last
from mrstats.problem.layout import Layout
from mrstats.problem.specification import Specification

PADDED_LOSSES = (
    "It takes the padding after a loss on capture for the effort that was made, so those animals have a wrong chance "
    "of being caught at all. Build the model again from its formula."
)
MISSING_ADVICE = "A closed model needs it at every occasion, even those before the first capture."
RUN = 64  # units that repay a block of their own
M0_STEPS = 50  # of the fixed-point iteration for a start; it need not converge


def _effort(data: CaptureHistories, legacy: Legacy) -> Effort:
    """Return the effort, of which every occasion matters to every animal's chance of being seen."""
    records = Records.of(data, None)
    n_rows, n_occasions = data.codes.shape
    counted = data.freq > 0
    before = np.full(n_rows, -1)
    written = data.codes == DOT
    dots = unsurveyed(data, records, before)
    if (dots != written)[counted].any() and legacy.keeps(PADDED_LOSSES):
        dots = written
    return Effort.throughout(data, records, Gaps.of(dots, before, np.full(n_rows, n_occasions), counted))


def _early(data: CaptureHistories) -> Array:
    """Return a number for each row that sorts them by first capture, and then by the first eight occasions."""
    caught = data.codes > ZERO
    return caught.argmax(axis=1) * 256 + np.packbits(caught[:, :8], axis=1)[:, 0]


class ClosedLayout(Layout):
    """The layout of Closed. `past` has the names of the variables that describe earlier captures.

    The engine works out every slot that a stratum needs for each of its units. With `by_history` the strata are cut
    into runs of like histories, which need few slots; the units and their order stay the same.
    """

    def __init__(
        self,
        data: CaptureHistories,
        spec: Specification,
        occasions: Occasions,
        past: Collection[str],
        partition: Partition | None,
        by_history: bool = False,
    ) -> None:
        effort = _effort(data, spec.legacy)
        start = np.zeros(len(data.freq), np.int16)
        early = _early(data)
        units = Units(data, start, spec.covariates, spec.categorical, effort.keys, early)
        if by_history:
            counts = np.bincount(early[units.source], minlength=early.max() + 1)
            run = (counts.cumsum() - counts) // (RUN * units.n_strata)
            units = Units(data, start, spec.covariates, spec.categorical, [*effort.keys, run[early]], early)
        super().__init__(spec, occasions, effort, units)
        self.past = past
        self.partition = partition
        self.slots = self._slots(spec.variables & set(past))
        self._events: dict[str, Event] = {}

    def _slots(self, names: Collection[str]) -> Slots:
        rows = self.units.source
        caught = np.ascontiguousarray(self.data.codes.take(rows, axis=0).T > ZERO)
        stop = np.full(len(rows), self.occasions.n)
        lost = self.data.lost[rows]
        if lost.any():
            stop[lost] = first_and_last(caught[:, lost].T)[1] + 1
        return Slots.of(caught, stop, names, self.partition)

    def p_cells(self) -> Cells:
        """Return the cells of p: those on each unit's own path, and those of an animal that is never caught."""
        slots = self.slots
        uncaught = self._cells(Cells, np.arange(self.occasions.n))
        own = partial(PastCells, slots=slots, uncaught=uncaught, partition=self.partition)
        return self._cells(partial(own, discrete=slots.variables, rules=self.spec.rules["p"]), slots.occasion)

    def _cells(self, kind: Callable[..., Cells], occasion: Array) -> Cells:
        units = self.units
        gaps = self.effort.live.by_stratum(units.leaders, occasion)
        stop = units.start + len(occasion)
        cells = kind(
            "p", units, self.occasions, occasion, units.start, stop, unsurveyed=gaps, missing_advice=MISSING_ADVICE
        )
        return cells.add_standard_variables(units.start, self.spec.variables)

    def f0_cells(self) -> Cells:
        """Return the cells of the number missed: one for each unit."""
        units = self.units
        rules = self.spec.rules["f0"]
        cells = Cells("f0", units, self.occasions, np.zeros(1, int), units.start, units.start + 1, rules=rules)
        return cells.add_standard_variables(units.start, ())

    @cached_property
    def start_values(self) -> dict[str, float]:
        """Values near the estimates of M0."""
        data = self.data
        n = data.n_animals
        caught = (data.freq @ (data.codes > ZERO).sum(axis=1) + 0.5) / (n * data.n_occasions + 1)
        p = caught
        for _ in range(M0_STEPS):
            p = caught * -np.expm1(data.n_occasions * np.log1p(-p))
        return {"p": float(p), "f0": float(max(n * (caught / p - 1), 0.5) / self.units.n_strata)}

    @cached_property
    def _blocks(self) -> Array:
        return self.units.blocks(len(self.slots.occasion))

    def event(self, name: str) -> Event:
        """Return one of a ClosedKernel's events: "history", "seen", "missed", or "conditional" on being seen."""
        if name not in self._events:
            kernel = ClosedKernel(name, self.slots.path, len(self.slots.occasion))
            self._events[name] = Event(kernel, ["p"], self._blocks)
        return self._events[name]

    def undivided(self) -> tuple[Event, Kernel]:
        """Return the `ratio` of the conditional event."""
        return self.event("history"), self.event("seen").kernel
