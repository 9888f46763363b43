"""The part of a history after its first capture: its units, its cells and its kernel."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mrstats._ext import HistoryKernel
from mrstats.common.typing import Array
from mrstats.data.codes import ZERO
from mrstats.design.calendar.occasions import Occasions
from mrstats.design.cells import Cells
from mrstats.design.units import Units
from mrstats.models.parts.marking import marking_in_use, marking_keys, marking_variables
from mrstats.problem.fieldwork.effort import Effort, Gaps
from mrstats.problem.fieldwork.records import Records
from mrstats.problem.layout import Layout
from mrstats.problem.specification import Parameter, Specification

PHI = Parameter("Survival", ("Phi", "S"))
P = Parameter("Capture probability")
# Survival for a unit of time starts within these, so that its link is finite whatever the unit.
LEAST_SURVIVAL = 1e-6
MOST_SURVIVAL = 1 - 1e-9
CODES_AT_ONCE = 2**18  # so that the steps from codes to signs need no copies of a whole study


def marked_units(effort: Effort, spec: Specification, occasions: Occasions, keys: Sequence[Array] = ()) -> Units:
    """Return units that start at first capture. `keys` is whatever else must be equal within a stratum."""
    data = effort.data
    records = effort.records
    by_age = occasions.keys(data, records.first, spec.variables)
    by_marking = marking_keys(data.codes, records.first, marking_in_use(spec))
    every = [*by_age, *by_marking, *keys]
    return Units(data, records.first, spec.covariates, spec.categorical, every, records.last, spec.by_row)


def interval_cells(
    layout: Layout,
    name: str,
    stop: Array,
    *,
    at_end: bool = False,
    per_time: bool = False,
    unsurveyed: Gaps | None = None,
    unfollowed: Gaps | None = None,
) -> Cells:
    """Return cells whose slot t is the interval from occasion t to t + 1, from each unit's start until its `stop`.

    A slot carries the occasion that starts it or, with `at_end`, the one that ends it. The gaps are by that end. With
    `per_time`, the parameter is for a unit of time.
    """
    units = layout.units
    spec = layout.spec
    first = layout.records.first
    end = np.arange(1, layout.occasions.n)
    cells = Cells(
        name,
        units,
        layout.occasions,
        end if at_end else end - 1,
        units.start,
        stop.astype(np.int32),
        discrete=marking_variables(units, first, marking_in_use(spec) & set(spec.available(name))),
        rules=spec.rules[name],
        unsurveyed=None if unsurveyed is None else unsurveyed.by_stratum(units.leaders, end),
        unfollowed=None if unfollowed is None else unfollowed.by_stratum(units.leaders, end),
        power=layout.occasions.intervals if per_time else None,
    )
    return cells.add_standard_variables(first, spec.variables)


def per_unit_of_time(survival: float, intervals: Array) -> float:
    """Return a start for survival over a unit of time, given that over an interval of the mean length."""
    return float(np.clip(survival ** (1 / intervals.mean()), LEAST_SURVIVAL, MOST_SURVIVAL))


def rough_values(records: Records, weights: Array, recaptures: Array, intervals: Array) -> dict[str, float]:
    """Return values of phi, p, r and f at which every history is possible."""
    survived = weights @ (records.last - records.first) + 1
    ended = weights @ (records.stop > records.last) + 1
    found = weights @ records.found + 0.5
    seen = weights @ recaptures + 0.5
    by_interval = (1.3 * survived + 0.3 * ended) / (1.3 * survived + ended)
    phi = per_unit_of_time(np.clip(by_interval, 0.5, 1 - 0.3 / (len(intervals) + 1)), intervals)
    p = np.clip(0.85 * seen / survived, 0.02, 0.8)
    r = np.clip(found / ended, 0.01, 0.8)
    f = r * (1 - phi ** intervals.min())  # Brownie's f must leave room for survival in the shortest interval
    return {"phi": phi, "p": float(p), "r": float(r), "f": float(f)}


class AfterCapture:
    """What happened to each unit after its first capture, for a model with one live state."""

    def __init__(self, units: Units, records: Records, intervals: Array) -> None:
        self.units = units
        self.records = records
        self.intervals = intervals

    @cached_property
    def sign(self) -> Array:
        """The `sign` of a HistoryKernel."""
        codes = self.units.data.codes
        sign = np.empty((codes.shape[1] - 1, len(self.units)), np.int8)
        interval = np.arange(len(sign), dtype=np.int16)[:, None]
        followed = self.records.stop - self.records.found
        step = max(1, CODES_AT_ONCE // codes.shape[1])
        for start in range(0, len(self.units), step):
            run = slice(start, start + step)
            seen = codes.take(self.units.source[run], axis=0)[:, 1:] > ZERO
            sign[:, run] = seen.T.view(np.int8) * np.int8(2) - np.int8(1)
            sign[:, run] *= interval < followed[run]
        return sign

    @cached_property
    def recaptures(self) -> Array:
        """How often each unit was seen alive after its first capture."""
        count = -(self.units.start > 0).astype(np.int16)
        for interval in self.sign:
            count += interval > 0
        return count

    @cached_property
    def start_values(self) -> dict[str, float]:
        """Values of phi, p, r and f at which every history is possible."""
        return rough_values(self.records, self.units.weights, self.recaptures, self.intervals)

    def kernel(self, recovery: str | None = None) -> HistoryKernel:
        """Return the kernel of phi, p and the parameter `recovery`, which is "r" or "f" if there is one."""
        return HistoryKernel(recovery, self.sign, self.records.last, self.records.stop, self.records.found)

    def notes(self) -> list[str]:
        """Return a note for a summary, if no animal was encountered again."""
        if (self.records.last > self.records.first).any() or self.records.found.any():
            return []
        return ["No animal was ever encountered again, so survival cannot be told from detection."]
