"""The study's calendar, and the design variables that follow from it."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, suggest
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.design.calendar.occasion_table import OccasionRows, OccasionTable
from mrstats.design.calendar.spacing import intervals_in, refuse_intervals_of_rows, unevenness
from mrstats.design.formulas.advice import Caution
from mrstats.design.units import Units, Variable

# What ``intervals=`` and ``age_classes=`` accept. Text names the unit in which to take intervals from the dates.
Intervals: TypeAlias = Sequence[float] | Array | pd.Series | str | None
AgeClasses: TypeAlias = Sequence[float] | Array | pd.Series | None

TIME_VARIABLES = ("time", "Time")
AGE_VARIABLES = ("age", "Age", "cohort", "Cohort")
YIELDING_VARIABLES = ("Cohort", "session")  # RMark's, which give way to a user's column or constant of the same name
DECIMALS = 9  # kept of a time: more than any calendar states, and fewer than a sum of intervals gets right
LARGEST_INTEGER = 1e15  # beyond this a float may be whole only for lack of digits


def tidy(values: Array) -> Array:
    """Remove the rounding error of summed intervals, and return integers if all values are whole."""
    values = np.round(np.asarray(values, float), DECIMALS)
    is_whole = (np.abs(values) < LARGEST_INTEGER) & (values == np.round(values))
    return values.astype(np.int64) if np.all(is_whole) else values


def _numbers(name: str, values: object) -> Array:
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise DataError(f"{name} must be a list of finite numbers, not {values!r}.")
    return numbers


def _checked_age_classes(age_classes: AgeClasses) -> Array | None:
    if age_classes is None:
        return None
    bounds = tidy(_numbers("age_classes", age_classes))
    if not len(bounds) or (np.diff(bounds) <= 0).any():
        raise DataError(f"age_classes must be the classes' lower bounds in rising order, not {age_classes!r}.")
    return bounds


def _checked_initial_age(initial_age: float | str | None) -> float | str:
    if initial_age is None:
        return 0
    is_number = isinstance(initial_age, Real) and np.isfinite(initial_age)
    if not (is_number or isinstance(initial_age, str)):
        raise DataError(f"initial_age must be a number or the name of a column, not {initial_age!r}.")
    return initial_age


class Occasions:
    """Labels, intervals, covariates and age classes of `n` occasions. `noun` is what messages call one.

    Attributes
    ----------
    table : dict of Series
        The covariates of the occasions. Those in `built_in` are not the user's.
    dates : list or None
        The year or the date of each occasion, if any source has them.
    cautions : list of Caution
        How ``occasions=`` and ``intervals=`` were understood.
    uneven : Caution or None
        What to say wherever the intervals matter, if they were taken as equal against the evidence of the labels.
    """

    def __init__(
        self,
        n: int,
        *,
        labels: Sequence[Hashable] | None = None,
        intervals: Intervals = None,
        occasions: OccasionTable = None,
        age_classes: AgeClasses = None,
        initial_age: float | str | None = 0,
        noun: str = "occasion",
        legacy: Legacy | None = None,
    ) -> None:
        self.n = n
        self.legacy = legacy or Legacy()
        given = OccasionRows(occasions, n, labels, noun, self.legacy)
        self.cautions = given.cautions
        self.table = given.columns
        self.labels = np.asarray(self.table.pop("time"))
        self.built_in: list[str] = []
        self.dates = given.dates
        self.uneven: Caution | None = None
        self.intervals = self.space(intervals, self.dates or self.labels.tolist(), noun)
        self.elapsed = np.concatenate([[0.0], np.cumsum(self.intervals)])
        if given.kept_out_of_order:  # which the old file's own warning says
            self.uneven = None
        if given.sorted_by is not None and not isinstance(intervals, str | None):
            refuse_intervals_of_rows(self.intervals, given.sorted_by)
            self.cautions.append(
                Caution("intervals= runs from the earliest occasion, not down the rows of occasions=.")
            )
        self.age_classes = _checked_age_classes(age_classes)
        self.initial_age = _checked_initial_age(initial_age)

    def space(self, intervals: Intervals, dates: Sequence[Hashable], noun: str) -> Array:
        """Return the time between the `noun`s that have these dates or other labels, and set `uneven`."""
        n = len(dates)
        self.uneven = unevenness(dates, noun) if intervals is None else None
        if intervals is None:
            return np.ones(n - 1)
        if isinstance(intervals, str):
            return intervals_in(intervals, dates, noun)
        steps = _numbers("intervals", intervals)
        if len(steps) != n - 1:
            raise DataError(f"intervals has {len(steps)} entries, but {n} {noun}s need {n - 1}: one between each pair.")
        if (steps <= 0).any():
            raise DataError(f"Each interval must be positive, and number {np.argmin(steps > 0) + 1} is not.")
        return steps

    def keys(self, data: CaptureHistories, first: Array, names: Collection[str]) -> list[Array]:
        """Return what must be equal within a stratum, for the rows of `data`, if the variables `names` are used."""
        if not set(names) & set(AGE_VARIABLES):
            return []
        if not isinstance(self.initial_age, str):
            return [first]
        return [first, Variable.of(self._initial_ages(data, slice(None))).codes]

    def _initial_ages(self, data: CaptureHistories, rows: Array | slice) -> Array:
        name = str(self.initial_age)
        if name not in data.covariates and name in data.left_out:
            raise DataError(f"initial_age={name!r} was left out when the data were read: {data.left_out[name]}.")
        if name not in data.covariates:
            raise DataError(f"initial_age={name!r} is not a column of the data. {suggest(name, data.covariates)}")
        ages = pd.to_numeric(data.covariates[name], errors="coerce").to_numpy(float, na_value=np.nan)
        bad = ~np.isfinite(ages) & (data.freq > 0)
        if bad.any():
            row = int(bad.argmax())
            found = data.covariates[name].iloc[row]
            raise DataError(f"The initial age {name!r} must be a number, but is {found!r} in {data.describe_row(row)}.")
        return ages[rows]

    def variables(self, units: Units, first: Array, occasion: Array, names: Collection[str]) -> dict[str, Variable]:
        """Return `time`, `Time` and those of `names` that the calendar defines, on (stratum, slot).

        `first` is the first capture of each row of the data, and `occasion` the occasion that each slot carries.
        """
        origin = self.elapsed[occasion].min(initial=self.elapsed[-1])
        found = {
            "time": Variable(occasion[None, :], self.labels, True),
            "Time": Variable(occasion[None, :], tidy(self.elapsed - origin), False),
        }
        for name in self.table.keys() & set(names):
            variable = Variable.of(self.table[name])
            found[name] = variable._replace(codes=variable.codes[None, occasion])
        own = self._own_columns(units, names)
        if set(names) & (set(AGE_VARIABLES) - own):
            aged = self._age_variables(units, first, occasion, names)
            found |= {name: variable for name, variable in aged.items() if name not in own}
        return found

    def _age_variables(
        self, units: Units, first: Array, occasion: Array, names: Collection[str]
    ) -> dict[str, Variable]:
        cohort = first[units.leaders][:, None]
        since_first = np.maximum(self.elapsed[occasion] - self.elapsed[cohort], 0)
        if isinstance(self.initial_age, str):
            age = tidy(self._initial_ages(units.data, units.leaders)[:, None] + since_first)
        else:
            age = tidy(self.initial_age + since_first)
        found = {"cohort": Variable(cohort, self.labels, True), "Age": Variable.of(age, False)}
        if "Cohort" in names:
            found["Cohort"] = Variable.of(tidy(self.elapsed[cohort]), False)
        if "age" in names:
            reached = occasion >= cohort + occasion.min(initial=self.n)
            classes = age_class(np.where(reached, age, age.max()), self.age_classes)
            found["age"] = Variable.of(classes, True)
        return found

    def _own_columns(self, units: Units, names: Collection[str]) -> set[str]:
        """Return the user's columns that are named like a variable of age, in a model that has no such variable."""
        own = set(names) & set(AGE_VARIABLES) & {*units.discrete, *units.continuous, *self.table}
        for name in sorted(own - set(YIELDING_VARIABLES)):
            fault = f"The column {name!r} was replaced by a design variable of that name. Fit the model again."
            if self.legacy.keeps(fault):
                own.remove(name)
        return own


def age_class(age: Array, classes: Array | None) -> Array:
    """Return the lower bound of each age's class."""
    age = tidy(age)
    if classes is None:
        return age
    if (age < classes[0]).any():
        raise DataError(
            f"An animal has Age {age.min()}, below the first of age_classes ({classes[0]}). These are the classes' "
            "lower bounds, so start them at the youngest age, as in [0, 1]."
        )
    return classes[np.searchsorted(classes, age, side="right") - 1]
