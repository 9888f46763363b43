"""The covariates that sort animals into groups, which may differ in how they were looked for and handled."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.design.design import Design
from mrstats.design.units import Variable, distinct

SMALLEST_MEAN_GROUP = 5  # with fewer animals to a level, a covariate describes individuals
MOST_NUMBERED_GROUPS = 20  # a number with more values than this is a measurement


def group_of_rows(data: CaptureHistories, names: Sequence[str]) -> Array:
    """Return each row's combination of the constant covariates `names`, numbered from 0."""
    return distinct((Variable.of(data.covariates[name]).codes for name in names), len(data.freq))[0]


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


def sum_by_group(group: Array, flags: Array) -> Array:
    """Return the number of rows of each group that have each column of `flags`."""
    return np.column_stack([np.bincount(group, column) for column in flags.T])
