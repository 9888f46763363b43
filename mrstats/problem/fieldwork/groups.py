"""The covariates that sort animals into groups, which may differ in how they were looked for and handled."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrstats.common.errors import FormulaError, suggest
from mrstats.common.limits import MAX_DESIGN_ENTRIES, check_limit
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.design.design import Design
from mrstats.design.units import Units, Variable, distinct

SMALLEST_MEAN_GROUP = 5  # with fewer animals to a level, a covariate describes individuals
MOST_NUMBERED_GROUPS = 20  # a number with more values than this is a measurement


@dataclass(frozen=True)
class Groups:
    """The combinations of some constant covariates, among the rows of the data or among the units.

    Attributes
    ----------
    index : ndarray
        The group of each member, from 0.
    leaders : ndarray
        The first member of each group.
    """

    index: Array
    leaders: Array

    @classmethod
    def of_rows(cls, data: CaptureHistories, names: Iterable[str], rows: Array | slice = slice(None)) -> Groups:
        """Sort the rows of the data, or some of them."""
        keys = (Variable.of(data.covariates[name].iloc[rows]).codes for name in names)
        return cls(*distinct(keys, len(data.freq[rows])))

    @classmethod
    def of_units(cls, units: Units, names: Iterable[str]) -> Groups:
        """Sort the units, by discrete covariates that they were laid out for."""
        keys = (units.discrete[name].codes[units.stratum, 0] for name in names)
        return cls(*distinct(keys, len(units)))

    def __len__(self) -> int:
        return len(self.leaders)

    def total(self, values: Array) -> Array:
        """Return each group's sum of a value for each member, or of each column of such values."""
        if values.ndim == 1:
            return np.bincount(self.index, values)
        return np.column_stack([np.bincount(self.index, column) for column in values.T])

    def any(self, flags: Array) -> Array:
        """Return whether some member of each group has a flag, or each column of flags."""
        return self.total(flags) > 0

    def split(self, values: Array) -> list[Array]:
        """Return, for each group, `values` with 0 for the members of the others."""
        return [values * (self.index == group) for group in range(len(self))]

    def on_leaders(self, values: Array) -> Array:
        """Return a value for each member: its group's if it is the leader, and otherwise 0."""
        return np.bincount(self.leaders, values, len(self.index))


def animals_by(units: Units, by: Sequence[str]) -> tuple[pd.DataFrame, list[Array]]:
    """Return the combinations of the covariates `by`, and how many of each unit's animals have each."""
    data = units.data
    if not by:
        return pd.DataFrame(index=range(1)), [units.weights]
    for name in by:
        if name not in data.covariates:
            hint = suggest(name, data.covariates) if len(data.covariates.columns) else ""
            raise FormulaError(f"by={name!r} is not a covariate that is constant for each animal. {hint}".strip())
    rows = np.flatnonzero(data.freq)
    groups = Groups.of_rows(data, by, rows)
    check_limit(len(groups) * len(units), MAX_DESIGN_ENTRIES // 10, "groups times animals", "Pool the levels.")
    unit = units.of_row[rows]
    weights = [np.bincount(unit, animals, len(units)) for animals in groups.split(data.freq[rows])]
    labels = data.covariates[list(dict.fromkeys(by))].iloc[rows[groups.leaders]]
    return labels.reset_index(drop=True), weights


def _n_levels(data: CaptureHistories, name: str) -> int:
    return len(Variable.of(data.covariates[name][data.freq > 0]).levels)


def _has_few_levels(data: CaptureHistories, name: str) -> bool:
    return _n_levels(data, name) * SMALLEST_MEAN_GROUP <= data.n_animals


def possible_groups(data: CaptureHistories) -> list[str]:
    """Return the covariates that could name groups, whether or not a model uses them, with the coarsest first."""
    sizes = {}
    for name, column in data.covariates.items():
        n_levels = _n_levels(data, name)
        measured = column.dtype.kind in "iuf" and n_levels > MOST_NUMBERED_GROUPS
        if n_levels > 1 and not measured and _has_few_levels(data, name):
            sizes[name] = n_levels
    return sorted(sizes, key=sizes.__getitem__)


def groups_in_use(data: CaptureHistories, designs: Iterable[Design]) -> list[str]:
    """Return the covariates that these designs treat as groups: their factors, indicators and conditions.

    The answer depends on the formulas and not on how the units are laid out, so it is the same in a search.
    """
    used: set[str] = set()
    as_factor: set[str] = set()
    for design in designs:
        used.update(design.used_variables)
        as_factor.update(name for rule in design.cells.rules for name in rule.variables)
        for factor in design.basis.encoding.factors.values():
            if factor.levels is not None:
                as_factor.update(factor.variables)
    found = []
    for name in sorted(used & set(data.covariates)):
        discrete = name in as_factor or data.covariates[name].dtype.kind not in "iuf"
        if _n_levels(data, name) <= 2 or (discrete and _has_few_levels(data, name)):
            found.append(name)
    return found
