"""A layout of survival, with the recorded values of a latent covariate."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mrstats.common.typing import Array
from mrstats.data.codes import ZERO
from mrstats.design.cells import MISSING_ADVICE, Cells
from mrstats.models.survival.layout import SurvivalLayout
from mrstats.models.wrappers.latent.covariate import Covariate, LatentCells, at_captures
from mrstats.models.wrappers.latent.likelihood import Histories
from mrstats.problem.fieldwork.losses import Captures, Rates


class LatentLayout(SurvivalLayout):
    """The units of `plain`, whose cells have a stand-in for each missing value of the `covariate`."""

    def __init__(self, plain: SurvivalLayout, covariate: Covariate) -> None:
        super().__init__(plain.spec, plain.occasions, plain.effort, plain.units, plain.recovery, MISSING_ADVICE)
        self.covariate = covariate
        self._measurement_rates: dict[tuple[str, ...], Rates] = {}

    @cached_property
    def recorded(self) -> Array:
        """The covariate by (occasion, unit)."""
        values = at_captures(self.covariate.name, self.data, self.records)
        return np.ascontiguousarray(values[self.units.source].T)

    @cached_property
    def record(self) -> Histories:
        """All that the likelihood needs of each unit."""
        records = self.unit_records
        seen = self.data.codes[self.units.source].T > ZERO
        return Histories(records.first, records.last, self.known_stop, records.found, seen, self.recorded)

    def cells_until(self, name: str, stop: Array) -> Cells:
        """Return a parameter's cells. One of the value at first capture has a single cell for each unit."""
        if name not in self.covariate.initial:
            return LatentCells.of(super().cells_until(name, stop), self.covariate, self.recorded)
        units = self.units
        occasion = np.arange(self.occasions.n)
        cells = Cells(name, units, self.occasions, occasion, units.start, units.start + 1, rules=self.spec.rules[name])
        return cells.add_standard_variables(self.records.first, self.spec.variables)

    def measurement_rates(self, groups: Sequence[str]) -> Rates:
        """Return the chance that the covariate is recorded at a capture."""
        key = tuple(groups)
        if key not in self._measurement_rates:
            recorded = ~np.isnan(at_captures(self.covariate.name, self.data, self.records))
            self._measurement_rates[key] = Rates.of(Captures.of(self.data, self.records, recorded), groups)
        return self._measurement_rates[key]
