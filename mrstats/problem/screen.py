"""The screen for a model from an untrusted file: what its data and its family say that each variable holds."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from typing import Protocol, cast, runtime_checkable

import pandas as pd

from mrstats.common.legacy import OPTION as LEGACY_OPTION
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.design.calendar.occasion_table import as_table
from mrstats.design.calendar.occasions import YIELDING_VARIABLES, OccasionTable
from mrstats.design.formulas import gate
from mrstats.design.formulas.screening import Screen
from mrstats.problem.family import Family
from mrstats.problem.setup import Dataset, Setup, first_part


class Holds(enum.Enum):
    """What a built-in variable holds."""

    NUMBERS = enum.auto()
    LABELS = enum.auto()  # those of the occasions, which may be numbers
    TEXT = enum.auto()


CALENDAR_HOLDS = {
    "time": Holds.LABELS,
    "cohort": Holds.LABELS,
    "Time": Holds.NUMBERS,
    "Cohort": Holds.NUMBERS,
    "age": Holds.NUMBERS,
    "Age": Holds.NUMBERS,
}
# Names that no saved constant may have, whatever the model. They are part of the format, so add none.
RESERVED = ("state", "to_state", "history", "partition")


@runtime_checkable
class HasNumericVariables(Protocol):
    """An ability: it has built-in variables of its own that may hold numbers. Any that it leaves out counts as text."""

    @property
    def variables_hold(self) -> Mapping[str, Holds]:
        """What each holds."""


def _built_in(family: Family | None) -> dict[str, Holds]:
    found = dict(CALENDAR_HOLDS)
    if family is None:
        return found
    for layer in family.abilities(HasNumericVariables):
        found |= layer.variables_hold
    return dict.fromkeys(family.variables, Holds.TEXT) | found


def _is_numeric(values: pd.Series | Array) -> bool:
    return values.dtype.kind in "iuf" or values.dtype == bool


def _columns(dataset: Dataset, occasions: OccasionTable) -> list[tuple[str, pd.Series | Array]]:
    """Return the user's variables. A name may come twice."""
    data = first_part(dataset)
    columns: list[tuple[str, pd.Series | Array]] = [(str(name), column) for name, column in data.covariates.items()]
    if isinstance(data, CaptureHistories):
        columns += data.varying.items()
    return columns + [(str(name), column) for name, column in as_table(occasions).items() if name != "time"]


def _possible_labels(dataset: Dataset, occasions: OccasionTable) -> list[pd.Series]:
    """Return each list of labels that the occasions may have."""
    data = first_part(dataset)
    calendar = as_table(occasions)
    found = [calendar["time"]] if "time" in calendar else []
    # Only a column `time` with a row for each occasion is sure to replace the data's labels, under every rule.
    if len(calendar) != data.n_occasions or "time" not in pd.DataFrame(occasions):
        found.append(pd.Series(data.labels or [1]))
    return found


def screen_for(
    dataset: Dataset, options: Mapping[str, object], constants: Mapping[str, object], family: Family | None = None
) -> Screen:
    """Return the screen for the texts of a model. With no `family`, it knows only the data and the calendar."""
    occasions = cast(OccasionTable, options.get("occasions"))
    columns = _columns(dataset, occasions)
    labels = _possible_labels(dataset, occasions)
    names = {name for name, _ in columns}
    numeric = set(names)
    other = {name for name, values in columns if not _is_numeric(values)}
    plain_labels = all(own.dtype.kind in "iuf" for own in labels)
    for name, holds in _built_in(family).items():
        gives_way = name in YIELDING_VARIABLES and (name in names or (name in constants and plain_labels))
        if holds is Holds.NUMBERS:
            numeric.add(name)
        elif not gives_way:
            names.add(name)
            if holds is Holds.LABELS and all(map(_is_numeric, labels)):
                numeric.add(name)
            elif holds is Holds.LABELS:
                other.add(name)
    engine = cast(str, options.get("engine", "patsy"))
    return Screen(engine, {*names, *RESERVED}, numeric - other, constants, bool(options.get(LEGACY_OPTION)))


def screen_family(family: Family, setup: Setup, constants: Mapping[str, object]) -> None:
    """If a screen is in force, tell it of the family's variables, and show it what `parse` will not see as it is.

    That is each formula as it was written, since it is tidied first; and each default, which may hold the text of an
    option, and which a model that is built later from the same options may use.
    """
    if not gate.is_screening():
        return
    gate.replace_screen(screen_for(setup.dataset, setup.options, constants, family))
    lines = [setup.formula] if isinstance(setup.formula, str) else setup.formula
    for line in lines:
        gate.admit_formula(line.partition(" ~ ")[2])
    for parameter in family.parameters.values():
        gate.admit_formula(parameter.default)
