"""What a family is made from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypedDict, Unpack

from mrstats.common.errors import DataError
from mrstats.common.legacy import Legacy
from mrstats.data import CaptureHistories, DArray, MArray
from mrstats.design.calendar.occasions import AgeClasses, Intervals, Occasions, OccasionTable
from mrstats.design.formulas.formula import split_formulas
from mrstats.problem.specification import Parameter, name_table

Dataset: TypeAlias = CaptureHistories | MArray | DArray | tuple[MArray, DArray]


class Calendar(TypedDict, total=False):
    """The options that say when the occasions were, and how old the animals."""

    intervals: Intervals
    occasions: OccasionTable
    age_classes: AgeClasses
    initial_age: float | str


def first_part(dataset: Dataset) -> CaptureHistories | MArray | DArray:
    """Return the container, or the m-array of a pair, which has the occasions and the groups of both."""
    return dataset[0] if isinstance(dataset, tuple) else dataset


def histories_only(dataset: Dataset, refusal: str) -> CaptureHistories:
    """Return the data if they are histories, and otherwise refuse them with the message `refusal`."""
    if not isinstance(dataset, CaptureHistories):
        raise DataError(refusal)
    return dataset


@dataclass(frozen=True)
class Setup:
    """All that the user gave a model class called `name`. A family keeps none of it but what it learns."""

    name: str
    dataset: Dataset
    formula: str | Sequence[str]
    options: Mapping[str, object]
    legacy: Legacy

    def occasions(self, **calendar: Unpack[Calendar]) -> Occasions:
        """Return the occasions of the data under some options."""
        data = first_part(self.dataset)
        return Occasions(data.n_occasions, labels=data.labels, legacy=self.legacy, **calendar)

    def named(self, parameters: Mapping[str, Parameter]) -> set[str]:
        """Return those of `parameters` that have a formula, a link or a fixed value."""
        names = name_table(parameters)
        found = set(split_formulas(self.formula, names, strict=False))
        for given in (self.options["links"], self.options["fixed"]):
            if isinstance(given, Mapping):
                found |= {names[name] for name in given if name in names}
        return found
