"""Histories with one live state, as the kernels of survival see them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mrstats._ext import FidelityKernel, Kernel, Predictor
from mrstats.common.typing import Array
from mrstats.design.calendar.occasions import Occasions
from mrstats.design.cells import Cells
from mrstats.design.design import constant_predictor
from mrstats.design.units import Units
from mrstats.models.parts.marked import AfterCapture, interval_cells
from mrstats.models.parts.tally import Tally
from mrstats.problem.effects import Event
from mrstats.problem.fieldwork.effort import Effort
from mrstats.problem.layout import Layout
from mrstats.problem.specification import Specification

KERNEL_ORDER = ("phi", "p", "r", "f", "F")


class SurvivalLayout(Layout):
    """The layout of CJS, MRR and DeadRecovery. `names` are those of the kernel's parameters that the model has."""

    def __init__(
        self,
        spec: Specification,
        occasions: Occasions,
        effort: Effort,
        units: Units,
        recovery: str | None,
        missing_advice: str,
    ) -> None:
        super().__init__(spec, occasions, effort, units)
        self.recovery = recovery
        self.missing_advice = missing_advice
        self.names = [name for name in KERNEL_ORDER if name in spec.parameters]
        self.after = AfterCapture(units, self.unit_records, occasions.intervals)

    def cells_until(self, name: str, stop: Array) -> Cells:
        """Return a parameter's cells, for units that are followed until the occasion `stop`."""
        gaps = {"p": self.effort.live, "r": self.effort.unsearched, "f": self.effort.unsearched}.get(name)
        cells = interval_cells(self, name, stop, at_end=name == "p", per_time=name in ("phi", "F"), unsurveyed=gaps)
        cells.missing_advice = self.missing_advice
        return cells

    @cached_property
    def known_stop(self) -> Array:
        """Where each unit's record ends. An animal missed where p is fixed at 1 is dead from then on."""
        records = self.unit_records
        if "F" in self.names or not any(rule.value == 1 for rule in self.spec.rules.get("p", ())):
            return records.stop
        certain = self.cells_until("p", records.stop).fixed == 1
        n_slots = certain.shape[1]
        ends = np.where(np.pad(certain, ((0, 0), (0, 1))), np.arange(1, n_slots + 2), n_slots)
        ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
        return np.minimum(records.stop, ends[self.units.stratum, records.last])

    @cached_property
    def histories(self) -> Event:
        """Each unit's history, given its first capture."""
        records = self.unit_records
        kernel: Kernel
        if "F" in self.names:
            kernel = FidelityKernel(self.after.sign, records.last, records.stop, records.found)
        else:
            kernel = self.after.kernel(self.recovery)
        names: list[str | Predictor] = list(self.names)
        if "p" not in self.names:
            names.insert(1, constant_predictor(0.0, (self.units.n_strata, self.occasions.n - 1)))
        return Event(kernel, names, self.units.blocks(sum(kernel.n_slots)))

    @cached_property
    def tally(self) -> Tally:
        """What sums the histories into arrays."""
        return Tally(self.recovery, self.units, self.unit_records, self.after.sign)
