"""The study's calendar, and the design variables that follow from it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrstats._errors import DataError, suggest
from mrstats._typing import Array
from mrstats.design.units import Units, Variable

TIME_VARIABLES = ("time", "Time")
AGE_VARIABLES = ("age", "Age", "cohort")


def tidy(values: Array) -> Array:
    """Remove the rounding error of summed intervals, and return integers if all values are whole."""
    values = np.round(np.asarray(values, float), 9)
    return values.astype(np.int64) if np.all((np.abs(values) < 1e15) & (values == np.round(values))) else values


def _numbers(name: str, values: Any) -> Array:
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise DataError(f"{name} must be a list of finite numbers, not {values!r}.")
    return numbers


class Occasions:
    """Labels, intervals, covariates and age classes of `n` occasions. `noun` is what messages call one."""

    def __init__(
        self,
        n: int,
        *,
        labels: Sequence[Any] | None = None,
        intervals: Any = None,
        occasions: Any = None,
        age_classes: Any = None,
        initial_age: float | str | None = 0,
        noun: str = "occasion",
    ) -> None:
        self.n = n
        self.intervals = np.ones(n - 1) if intervals is None else _numbers("intervals", intervals)
        if len(self.intervals) != n - 1:
            raise DataError(
                f"intervals has {len(self.intervals)} entries, but {n} {noun}s need {n - 1}: one between each pair."
            )
        if (self.intervals <= 0).any():
            raise DataError(f"Each interval must be positive, and number {np.argmin(self.intervals > 0) + 1} is not.")
        self.elapsed = np.concatenate([[0.0], np.cumsum(self.intervals)])
        self.table = self._table(occasions, labels, noun)
        self.labels = np.asarray(self.table.pop("time"))
        self.age_classes = None if age_classes is None else tidy(_numbers("age_classes", age_classes))
        if self.age_classes is not None and (not len(self.age_classes) or (np.diff(self.age_classes) <= 0).any()):
            raise DataError(f"age_classes must be the classes' lower bounds in rising order, not {age_classes!r}.")
        self.initial_age = 0 if initial_age is None else initial_age
        if not isinstance(self.initial_age, str) and not (
            isinstance(self.initial_age, Real) and np.isfinite(self.initial_age)
        ):
            raise DataError(f"initial_age must be a number or the name of a column, not {initial_age!r}.")

    def _table(self, occasions: Any, labels: Sequence[Any] | None, noun: str) -> dict[str, pd.Series]:
        default = pd.Series(np.arange(1, self.n + 1) if labels is None else list(labels))
        if occasions is None:
            return {"time": default}
        try:
            frame = pd.DataFrame(occasions.to_pandas() if hasattr(occasions, "to_pandas") else occasions)
        except (TypeError, ValueError) as error:
            raise DataError(f"occasions must be a table with a row for each {noun}: {error}") from None
        if len(frame) != self.n:
            raise DataError(
                f"occasions has {len(frame)} rows, and the data have {self.n} {noun}s. Give a row for each; a value "
                "that no parameter uses may be missing."
            )
        table = {"time": default} | {str(name): column.reset_index(drop=True) for name, column in frame.items()}
        if table["time"].isna().any() or not table["time"].is_unique:
            raise DataError(f"The column 'time' of occasions must give each {noun} a label of its own.")
        if labels is not None and list(labels) != list(range(1, self.n + 1)):
            own, given = list(map(str, labels)), list(table["time"].astype(str))
            if own != given and set(own) & set(given):
                raise DataError(f"The 'time' labels of occasions, {given}, do not line up with the data's, {own}.")
        return table

    def keys(self, data: Any, first: Array, names: Collection[str]) -> list[Array]:
        """Return what must be equal within a stratum, for the rows of `data`, if the variables `names` are used."""
        if not set(names) & set(AGE_VARIABLES):
            return []
        if not isinstance(self.initial_age, str):
            return [first]
        return [first, Variable.of(self._initial_ages(data, slice(None))).codes]

    def _initial_ages(self, data: Any, rows: Array | slice) -> Array:
        name = str(self.initial_age)
        if name not in data.covariates:
            raise DataError(f"initial_age={name!r} is not a column of the data. {suggest(name, data.covariates)}")
        ages = pd.to_numeric(data.covariates[name], errors="coerce").to_numpy(float, na_value=np.nan)
        if (bad := ~np.isfinite(ages) & (data.freq > 0)).any():
            row = int(bad.argmax())
            found = data.covariates[name].iloc[row]
            raise DataError(f"The initial age {name!r} must be a number, but is {found!r} in {data.describe_row(row)}.")
        return ages[rows]

    def variables(self, units: Units, first: Array, occasion: Array, names: Collection[str]) -> dict[str, Variable]:
        """Return `time`, `Time` and those of `names` that the calendar defines, on (stratum, slot).

        `first` is the first capture of each row of the data, and `occasion` the occasion that each slot carries.
        """
        elapsed = self.elapsed[occasion]
        found = {
            "time": Variable(occasion[None, :], self.labels, True),
            "Time": Variable(occasion[None, :], tidy(self.elapsed - elapsed.min(initial=self.elapsed[-1])), False),
        }
        for name in self.table.keys() & set(names):
            variable = Variable.of(self.table[name])
            found[name] = variable._replace(codes=variable.codes[None, occasion])
        if set(names) & set(AGE_VARIABLES):
            cohort = first[units.leaders][:, None]
            initial: Any = self.initial_age
            if isinstance(initial, str):
                initial = self._initial_ages(units.data, units.leaders)[:, None]
            age = tidy(initial + np.maximum(elapsed - self.elapsed[cohort], 0))
            found["cohort"] = Variable(cohort, self.labels, True)
            found["Age"] = Variable.of(age, False)
            if "age" in names:
                reached = occasion >= cohort + occasion.min(initial=self.n)
                found["age"] = Variable.of(age_class(np.where(reached, age, age.max()), self.age_classes), True)
        return found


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
