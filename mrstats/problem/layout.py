"""One data set as a family's kernel sees it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np

from mrstats.common.typing import Array
from mrstats.design.calendar.occasions import Occasions
from mrstats.design.design import Design
from mrstats.design.units import Units
from mrstats.problem.fieldwork.effort import Effort
from mrstats.problem.fieldwork.groups import groups_in_use
from mrstats.problem.fieldwork.losses import Losses
from mrstats.problem.fieldwork.records import Records
from mrstats.problem.specification import Specification


class Layout:
    """The histories, sorted into units for some variables. Problems that differ only in their designs share one.

    A family's subclass adds whatever else no formula changes, such as its kernel, as cached properties.

    Attributes
    ----------
    spec : Specification
    occasions : Occasions
    effort : Effort
    units : Units
    data : CaptureHistories
    records : Records
        For each row of `data`.
    stated_groups : list of str
        The covariates that form groups whatever the formulas.
    variants : dict
        Layouts of histories that the same animals could have had, kept by `mrstats.problem.counting`.
    """

    def __init__(
        self, spec: Specification, occasions: Occasions, effort: Effort, units: Units, stated_groups: Sequence[str] = ()
    ) -> None:
        self.spec = spec
        self.occasions = occasions
        self.effort = effort
        self.units = units
        self.data = effort.data
        self.records = effort.records
        self.stated_groups = list(stated_groups)
        self.variants: dict[Hashable, object] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"variants": {}}  # another process makes its own faster than it could be sent these

    @cached_property
    def unit_records(self) -> Records:
        """The records of the units."""
        return self.records.take(self.units.source)

    @property
    def study_end(self) -> Array:
        """The last occasion, for each unit: where a simulated animal's cells stop."""
        return np.full(len(self.units), self.occasions.n - 1)

    @cached_property
    def losses(self) -> Losses:
        """The animals that were not released."""
        return Losses(self.data, self.records)

    def groups_in_use(self, designs: Iterable[Design]) -> list[str]:
        """Return the covariates by which a model with these designs tells groups of animals apart."""
        return sorted({*groups_in_use(self.data, designs), *self.stated_groups})
