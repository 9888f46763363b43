"""The histories of a robust design, as its trellis sees them.

The records count secondary occasions, and a unit starts at a primary period.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mrstats._ext import HMMKernel, Kernel, Predictor, RecruitKernel
from mrstats.common.errors import DataError
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ZERO
from mrstats.design.calendar.occasions import AGE_VARIABLES
from mrstats.design.cells import Cells
from mrstats.design.design import Design, constant_predictor
from mrstats.design.units import Units, Variable
from mrstats.models.parts.marked import per_unit_of_time
from mrstats.models.robust.augmented import AugmentedUnits
from mrstats.models.robust.chain import Chain
from mrstats.models.robust.likelihoods import Patterns
from mrstats.models.robust.periods import Periods
from mrstats.models.robust.pieces import Pieces
from mrstats.problem.counting.variants import PossibleHistories
from mrstats.problem.effects import Event
from mrstats.problem.fieldwork.effort import Effort, Gaps, leading_dots, unsurveyed
from mrstats.problem.fieldwork.records import Records, first_and_last
from mrstats.problem.layout import Layout
from mrstats.problem.specification import Specification

CONDITIONAL = "conditional"
FULL = "full"
FULL_CAPTURE = "full-capture"
WIDER_BLOCKS = 3  # a PeriodKernel gains more from longer loops than it loses from leaving the nearest cache
DOTS_AFTER_A_LOSS = (
    "It ignores the dots that follow a loss on capture in the same primary period, so those animals count for too few "
    "in the abundance. Build the model again from its formula."
)


@dataclass(frozen=True)
class Choices:
    """The options of a robust design. `size` is M, which the groups share as they do the `original` data."""

    kind: str
    movement: str
    recruitment: str
    size: int
    original: CaptureHistories


def _gaps(data: CaptureHistories, records: Records, periods: Periods, kind: str, legacy: Legacy) -> Gaps:
    """Return where nobody looked. The rest of its period matters to an animal that is lost, through its p*."""
    first = periods.primary[records.first]
    counted = data.freq > 0
    begin = periods.edges[first] if kind == CONDITIONAL else np.zeros_like(first)
    until_lost = Gaps.of(data.codes == DOT, begin - 1, records.stop, counted)
    if kind == FULL_CAPTURE or (kind == FULL and until_lost.own is None):
        return until_lost
    dots = unsurveyed(data, records, begin) | until_lost.common
    gaps = Gaps.of(dots, begin - 1, np.full_like(begin, periods.n), counted)
    changed = gaps.by_row(len(first)) != until_lost.by_row(len(first))
    in_likelihood = counted[:, None] & (periods.primary == first[:, None])
    if (changed & in_likelihood).any() and legacy.keeps(DOTS_AFTER_A_LOSS):
        return until_lost
    return gaps


def _effort(data: CaptureHistories, periods: Periods, kind: str, legacy: Legacy) -> Effort:
    records = Records.of(data, None)
    first = periods.primary[records.first]
    if not data.freq[periods.primary[records.stop] > first].any():
        raise DataError("No animal was released before the last primary period, so nothing tells of survival.")
    if data.codes.min() > DOT:
        return Effort.throughout(data, records, Gaps.none(periods.n))
    gaps = _gaps(data, records, periods, kind, legacy)
    if kind == CONDITIONAL:
        return Effort.throughout(data, records, gaps, leading_dots(data, periods.edges[first]))
    if kind == FULL_CAPTURE and gaps.own is not None:
        row = int(gaps.own.any(axis=1).argmax())
        raise DataError(
            f"The dots of the history in {data.describe_row(row)} are not those of all the others, and the effort for "
            "animals never seen is unknown. Use likelihood='conditional'."
        )
    return Effort.throughout(data, records, gaps)


def _units(effort: Effort, spec: Specification, periods: Periods, choices: Choices) -> Units:
    data = effort.data
    if choices.kind == FULL_CAPTURE:
        size = choices.size
        if isinstance(data, PossibleHistories):  # so many that the smallest group's share is enough for them
            size = (data.n_animals + 1) * choices.original.n_animals
        return AugmentedUnits(data, choices.original, size, spec.covariates, spec.categorical)
    first = periods.primary[effort.records.first]
    keys = periods.keys(data, first, spec.variables) + effort.keys
    return Units(data, first, spec.covariates, spec.categorical, keys, periods.primary[effort.records.last])


class RobustLayout(Layout):
    """The layout of RobustDesign.

    Attributes
    ----------
    choices : Choices
    chain : Chain
    caught : ndarray of bool, shape (n_units, n_occasions)
    stop : ndarray, shape (n_units,)
        The occasion at which each unit's record ends.
    latest_census : tuple or None
        The counts that a `Census` drew last, with what it drew them from.
    """

    occasions: Periods

    def __init__(self, data: CaptureHistories, spec: Specification, periods: Periods, choices: Choices) -> None:
        effort = _effort(data, periods, choices.kind, spec.legacy)
        units = _units(effort, spec, periods, choices)
        super().__init__(spec, periods, effort, units)
        self.choices = choices
        self.caught = units.data.codes.take(units.source, axis=0) > ZERO
        self.stop = np.where(units.data.lost[units.source], first_and_last(self.caught)[1], periods.n - 1)
        entry = choices.kind == FULL_CAPTURE
        lead_in = entry and "inside" not in spec.parameters
        self.chain = Chain(periods, choices.movement != "none", "b" in spec.variables, entry, lead_in)
        self.latest_census: tuple[tuple[object, ...], Array] | None = None

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"latest_census": None}

    @cached_property
    def seen(self) -> Array:
        """Whether each unit was caught in each primary period."""
        return self.occasions.any_in_primary(self.caught)

    @property
    def aged(self) -> bool:
        """Whether a formula counts from first capture."""
        return bool(self.spec.variables & set(AGE_VARIABLES))

    @property
    def n_detections(self) -> int:
        """The number of captures."""
        return round(self.units.weights @ self.caught.sum(axis=1))

    # Cells.

    def cells_until(self, name: str, last: Array) -> Cells:
        """Return the cells of animals that are followed up to the primary period `last`."""
        units = self.units
        periods = self.occasions
        start = units.start
        if name == "f0" or (name == "p" and self.choices.kind == FULL):  # these are needed for the animals missed, too
            start = np.zeros_like(start)
            last = np.full_like(last, periods.n_primaries - 1)
        cells = self._p_cells(start, last) if name == "p" else self._period_cells(name, start, last)
        first = start
        if self.aged:
            first = periods.edges[periods.primary[(units.data.codes > ZERO).argmax(axis=1)]]
        cells.add_standard_variables(first, self.spec.variables)
        if name != "p" and "session" in cells.discrete and "session" in periods.built_in:
            cells.discrete["session"] = cells.discrete["time"]  # which has a level for the interval before the study
        if "cohort" in cells.discrete:
            cohort = periods.primary[first[units.leaders, None]]
            cells.discrete["cohort"] = Variable(cohort, periods.primary_labels, True)
        return cells

    def _p_cells(self, start: Array, last: Array) -> Cells:
        periods = self.occasions
        occasion = self.chain.p_occasion
        slot = self.chain.p_slot[periods.edges].astype(np.int32)
        own = periods.secondary_variables(occasion)
        own["b"] = Variable(np.append(0, np.diff(occasion) == 0)[None], np.arange(2), False)
        cells = Cells("p", self.units, periods, occasion, slot[start], slot[last + 1], own, rules=self.spec.rules["p"])
        gaps = self.effort.live.by_stratum(self.units.leaders, occasion)
        return replace(cells, unsurveyed=gaps, clock=("primary", "secondary", "time"))

    def _period_cells(self, name: str, start: Array, last: Array) -> Cells:
        periods = self.occasions
        lead = int(self.chain.lead_in and name.startswith("gamma"))
        late = int(name == "gamma1" and not self.chain.entry)  # no marked animal is outside at its first capture
        by_period = int(name in ("f0", "entry", "inside"))
        primary = np.arange(-lead, periods.n_primaries - 1 + by_period)
        own = periods.primary_variables(primary, late - lead)
        start = np.minimum(start + late, len(primary))
        stop = (last + lead + by_period).astype(np.int32)
        cells = Cells(name, self.units, periods, periods.edges[np.maximum(primary, 0)], start, stop, own)
        power = periods.intervals if name == "phi" else None
        return replace(cells, rules=self.spec.rules[name], power=power, clock=("primary", "time"))

    @cached_property
    def start_values(self) -> dict[str, float]:
        """Rough values of the parameters."""
        periods = self.occasions
        sizes = np.diff(periods.edges)
        seen = self.units.weights @ self.seen
        again = (self.n_detections - seen.sum() + 1) / (seen @ (sizes - 1) + 2)
        p = float(np.clip(0.8 * again, 0.02, 0.8))
        missed = (1 - p) ** sizes.mean()
        return dict.fromkeys(("gamma", "gamma1", "gamma2"), 0.3) | {
            "phi": per_unit_of_time(0.85, periods.intervals),
            "p": p,
            "f0": float(max(seen.mean() / self.units.n_strata * missed / (1 - missed), 0.5)),
            "entry": min(1.3 * self.choices.original.n_animals / self.choices.size, 0.9) / periods.n_primaries,
            "inside": 0.6,
        }

    # Kernels.

    @cached_property
    def sources(self) -> dict[str, str | float]:
        """The design behind each of the kernel's parameters, or its constant value."""
        gamma: str | float = "gamma" if self.choices.movement == "random" else 0.0
        stand_ins: dict[str, str | float] = {"gamma1": gamma, "gamma2": gamma, "inside": 1.0}
        return {name: name if name in self.spec.parameters else stand_ins[name] for name in self.chain.n_slots}

    @property
    def wrap(self) -> Callable[[Kernel], Kernel] | None:
        """What works out where recruits start, if the gammas decide it."""
        one_step = self.choices.recruitment == "one-step-back"
        return partial(RecruitKernel, one_step=one_step) if self.chain.lead_in else None

    @cached_property
    def codes(self) -> Array:
        """The codes of the trellis."""
        return self.chain.codes(self.caught, self.stop)

    @cached_property
    def trellis_kernel(self) -> HMMKernel:
        """The histories on the trellis, without `wrap`."""
        return self.chain.trellis.kernel(self.codes)

    @cached_property
    def blocks(self) -> Array:
        """The engine's blocks."""
        return self.units.blocks(sum(self.chain.n_slots.values()))

    @cached_property
    def _names(self) -> list[str | Predictor]:
        shapes = {name: (self.units.n_strata, n_slots) for name, n_slots in self.chain.n_slots.items()}
        return [
            own if isinstance(own, str) else constant_predictor(own, shapes[name]) for name, own in self.sources.items()
        ]

    def event(self, kernel: Kernel) -> Event:
        """Return the event of a kernel that has the parameters of the trellis."""
        return Event(self.wrap(kernel) if self.wrap else kernel, self._names, self.blocks)

    @property
    def histories(self) -> Event:
        """Each unit's history. Without entry, that is given that it was seen in the period in which it starts."""
        if self.chain.entry:
            return self.event(self.trellis_kernel)
        return replace(self._divided, ratio=self._history_over_seen)

    @cached_property
    def seen_at_start(self) -> Event:
        """Being seen, if inside, in the period at which a unit's block starts."""
        return self.event(self.chain.seen_kernel(len(self.units)))

    def seen_in(self, period: int) -> Event:
        """Return being seen in a period, if inside. Where animals differ, each one's history tells its chance."""
        blocks = self.blocks.copy()
        blocks[:, 3] = period
        return replace(self.seen_at_start, blocks=blocks, ratio=partial(self._history_over_each_chance, period))

    @cached_property
    def _divided(self) -> Event:
        event = self.event(self.chain.histories_kernel(self.caught, self.stop, divided=True))
        return replace(event, blocks=self.units.blocks(sum(self.chain.n_slots.values()) // WIDER_BLOCKS))

    @cached_property
    def _undivided(self) -> Event:
        return self.event(self.chain.histories_kernel(self.caught, self.stop, divided=False))

    def _history_over_seen(self) -> tuple[Event, Kernel]:
        return self._undivided, self.seen_at_start.kernel

    def _history_over_each_chance(self, period: int) -> tuple[Event, Kernel]:
        """Return the ratio that is the harmonic mean of p* in a period, over an animal's effects given its history."""
        return self._undivided, self.chain.trellis_given(period).kernel(self.codes)

    @cached_property
    def patterns(self) -> Patterns:
        """The units in the groups of a GroupedKernel."""
        return Patterns(self.chain, self.units, self.caught, self.wrap)

    def pieces(self, p: Design) -> Pieces:
        """Return the sufficient statistics of the conditional likelihood, given a design for p with no covariates."""
        return Pieces(self.chain, self.units, self.caught, self.stop, p.index)
