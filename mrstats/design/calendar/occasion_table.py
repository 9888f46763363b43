"""The option ``occasions=``: which of its rows belongs to which occasion."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import DataError
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.data.times import Times, label_times
from mrstats.design.formulas.advice import Caution

# Of a column that dates the rows without labelling them, in capitals or not.
_CALENDAR_NAMES = ("year", "years", "yr", "date", "dates", "time", "occasion", "season")
_AGAIN = "Fit the model again."


class ForeignTable(Protocol):
    """A table of another library, such as polars or pyarrow."""

    def to_pandas(self) -> pd.DataFrame:
        """Return the same table in pandas."""


# What ``occasions=`` accepts: a table, its columns by name, its rows, or the labels alone.
OccasionTable: TypeAlias = (
    pd.DataFrame
    | ForeignTable
    | Mapping[str, ArrayLike | Iterable[Hashable]]
    | Iterable[Mapping[str, Hashable]]
    | Iterable[Hashable]
    | None
)


def as_table(occasions: OccasionTable, noun: str = "occasion") -> pd.DataFrame:
    """Return ``occasions=`` as a table. A plain list, or an index called ``time``, becomes its column ``time``."""
    frame = _as_given(occasions, noun)
    if _is_list(occasions, frame):
        return frame.set_axis(["time"], axis=1).reset_index(drop=True)
    if frame.index.name == "time" and "time" not in frame:
        return frame.reset_index()
    return frame


def _as_given(occasions: object, noun: str) -> pd.DataFrame:
    if isinstance(occasions, str | int):
        raise DataError(
            f"A model's occasions= is a list of labels, or a table with a row for each {noun}. "
            f"occasions={occasions!r} is for mr.read."
        )
    try:
        return pd.DataFrame(occasions.to_pandas() if hasattr(occasions, "to_pandas") else occasions)
    except (TypeError, ValueError) as error:
        raise DataError(f"occasions must be a list of labels, or a table with a row for each {noun}: {error}") from None


def _is_list(occasions: OccasionTable, frame: pd.DataFrame) -> bool:
    if isinstance(occasions, Mapping) or list(frame.columns) != [0]:
        return False
    return np.asarray(occasions).ndim == 1


class OccasionRows:
    """The user's table, with a row for each of `n` occasions in the order of the histories.

    Attributes
    ----------
    columns : dict of Series
        The covariates, and the labels as ``time``.
    dates : list or None
        The years or dates of the occasions, from the table or else from the data's `labels`.
    sorted_by : Times or None
        The times of the rows as they were given, if they had to be put in order.
    kept_out_of_order : bool
        Whether they were left out of order, for a model from an old file.
    cautions : list of Caution
    """

    def __init__(
        self, occasions: OccasionTable, n: int, labels: Sequence[Hashable] | None, noun: str, legacy: Legacy
    ) -> None:
        self._n = n
        self._labels = None if labels is None else list(labels)
        self._noun = noun
        self._legacy = legacy
        self.sorted_by: Times | None = None
        self.kept_out_of_order = False
        self.cautions: list[Caution] = []
        self.columns = {"time": pd.Series(self._labels or np.arange(1, n + 1))}
        frame = pd.DataFrame() if occasions is None else self._arranged(self._read(occasions))
        for name, column in frame.items():
            self.columns[str(name)] = self._trimmed(column.reset_index(drop=True))
        if occasions is not None:
            self._refuse_repeats(self.columns["time"])
        candidates = (self.columns["time"].tolist(), self._labels, _calendar(frame))
        self.dates = next((values for values in candidates if values and label_times(values)), None)

    def _read(self, occasions: OccasionTable) -> pd.DataFrame:
        frame = as_table(occasions, self._noun)
        given = _as_given(occasions, self._noun)
        gained_labels = "time" in frame and "time" not in given
        relabels = gained_labels and _texts(frame["time"]) != _texts(self.columns["time"])
        if relabels and self._legacy.keeps(f"The labels in occasions= were ignored, and time is not those. {_AGAIN}"):
            return given.reset_index(drop=True)
        return frame

    def _refuse_repeats(self, labels: pd.Series) -> None:
        if labels.isna().any() or not labels.is_unique:
            raise DataError(
                f"The labels in occasions= (a plain list, or its column 'time') must give each {self._noun} a label of "
                "its own. Give a covariate a name, as in occasions={'flood': [0, 1, 1]}."
            )

    def _arranged(self, frame: pd.DataFrame) -> pd.DataFrame:
        labelled = "time" in frame
        if labelled:
            self._refuse_repeats(frame["time"])
            keys = frame["time"].tolist()
        else:
            keys = self._own_labels(frame) or _calendar(frame)
        only_labels = list(frame.columns) == ["time"]  # then more or fewer could be meant to choose occasions
        may_match = len(frame) == self._n or not only_labels
        if keys and self._labels is not None and may_match:
            rows = _rows_of(self._labels, keys)
            n_matched = (rows >= 0).sum()
            if n_matched == min(self._n, len(keys)):
                return self._matched(frame, rows)
            if n_matched:
                self._report_partial_match(keys, self._labels, labelled)
        if len(frame) != self._n:
            raise DataError(
                f"occasions has {len(frame)} rows, and the data have {self._n} {self._noun}s. Give a row for each; a "
                "value that no parameter uses may be missing."
            )
        return frame if keys is None else self._in_order(frame, keys)

    def _report_partial_match(self, keys: list[Hashable], labels: list[Hashable], labelled: bool) -> None:
        """Refuse a column ``time`` that has only some of the data's labels, or warn of such years or dates."""
        if not labelled:
            message = (
                f"The years or dates in occasions=, {_texts(keys)}, are not the data's, {_texts(labels)}, so "
                "its rows were not matched by label. Put the data's labels in a column 'time'."
            )
            self.cautions.append(Caution(message, True))
        elif labels != list(range(1, self._n + 1)):
            problem = f"The 'time' labels of occasions, {_texts(keys)}, do not line up with the data's"
            if not self._legacy.keeps(f"{problem}, and were taken by position."):
                raise DataError(f"{problem}, {_texts(labels)}. Give a row for each of the data's labels.")

    def _own_labels(self, frame: pd.DataFrame) -> list[Hashable] | None:
        """Return a column, or else the index, that has each of the data's labels once, unless those are numbers."""
        labels = self._labels or []
        if all(isinstance(label, Real) for label in labels) and not label_times(labels):
            return None
        columns = [column.tolist() for _, column in frame.items()]
        columns.append(frame.index.tolist())
        found = [keys for keys in columns if sorted(_texts(keys)) == sorted(_texts(labels))]
        in_order = [keys for keys in found if _texts(keys) == _texts(labels)]
        return next(iter(in_order or found), None)

    def _matched(self, frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
        """Return the row for each of the data's labels. Rows for other times are not needed; absent ones are blank."""
        if np.array_equal(rows, np.arange(len(frame))):
            return frame
        if self._legacy.keeps(f"The rows of occasions= were taken by position, and not by their labels. {_AGAIN}"):
            return frame
        if _is_round_of_months(frame.get("time", [])) and self._labels == list(range(1, 13)):
            message = (
                "The rows of occasions= were matched to the data's labels, 1 to 12. If its labels are months in the "
                "order of the histories, write them as names, such as 'Jul'."
            )
            self.cautions.append(Caution(message, True))
        else:
            self.cautions.append(Caution("The rows of occasions= were matched to the data's occasions by label."))
        matched = frame.reset_index(drop=True).reindex(rows)
        return matched.drop(columns="time", errors="ignore") if (rows < 0).any() else matched

    def _in_order(self, frame: pd.DataFrame, keys: list[Hashable]) -> pd.DataFrame:
        """Put years and dates in order of time, and leave other labels as they are."""
        possible = label_times(keys)
        readings = [times for times in possible if len(np.unique(times.days)) == len(keys)]
        repeats = bool(possible) and not readings
        if repeats and all((np.diff(times.days) < 0).any() for times in possible):
            message = (
                "The years or dates in occasions= are not in order, and some repeat, so its rows were taken as given. "
                f"List them from the first {self._noun} of the histories to the last."
            )
            self.cautions.append(Caution(message, True))
        if not readings or any(times.rising for times in readings):
            return frame
        if self._legacy.keeps(f"The rows of occasions= were taken by position, not in order of time. {_AGAIN}"):
            self.kept_out_of_order = True
            return frame
        self.sorted_by = _agreed_reading(readings)
        order = self.sorted_by.order
        texts = _texts(keys)
        message = (
            f"The rows of occasions= were put in order of time, so that the first {self._noun} of the histories is "
            f"{texts[order[0]]} and the last {texts[order[-1]]}."
        )
        if "time" in frame:
            self.cautions.append(Caution(message))
        else:
            message += " If that is meant, put the years or dates in a column 'time'."
            self.cautions.append(Caution(message, True))
        return frame.iloc[order]

    def _trimmed(self, column: pd.Series) -> pd.Series:
        """Return a column without the spaces around its text."""
        if column.dtype.kind != "O":
            return column
        padded = {value: value.strip() for value in column if isinstance(value, str) and value != value.strip()}
        if not padded:
            return column
        trimmed = column.astype(object).replace(padded)
        if self._legacy.active:
            if trimmed.nunique() < column.nunique():
                self._legacy.keeps(f"Spaces make levels of their own in {column.name!r} of occasions=. {_AGAIN}")
            return column  # even where no level is split, the coefficients keep their names
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = dict.fromkeys(padded.get(level, level) for level in column.dtype.categories)
            return trimmed.astype(pd.CategoricalDtype(list(levels), column.dtype.ordered))
        return trimmed.mask(trimmed == "")


def _agreed_reading(readings: list[Times]) -> Times:
    """Return the reading by which to sort dates that are out of order. One that runs backwards is preferred."""
    backwards = [times for times in readings if (np.diff(times.days) < 0).all()]
    first, *others = backwards or readings
    if any(not np.array_equal(times.order, first.order) for times in others):
        raise DataError(
            "The dates in occasions= are not in order, and their order depends on whether the day or the month "
            "comes first. Write them as year-month-day."
        )
    return first


def _calendar(frame: pd.DataFrame) -> list[Hashable] | None:
    """Return the years or dates in a column that is named for them, or in the index."""
    named = [column for name, column in frame.items() if str(name).casefold() in _CALENDAR_NAMES]
    found = [values.tolist() for values in (*named, frame.index) if label_times(values)]
    return max(found, key=lambda values: len(set(values)), default=None)


def _texts(labels: Iterable[Hashable]) -> list[str]:
    return [str(label).strip().removesuffix(".0").removesuffix(" 00:00:00") for label in labels]


def _rows_of(labels: Sequence[Hashable], keys: Sequence[Hashable]) -> Array:
    """Return the place of each label among `keys`, or -1. They match as text, or as the same year or day."""
    pairs: list[tuple[ArrayLike, ArrayLike]] = [(_texts(labels), _texts(keys))]
    pairs += [(own.days, given.days) for own in label_times(labels) for given in label_times(keys)]
    found = [pd.Index(given).get_indexer(own) for own, given in pairs if pd.Index(given).is_unique]
    return max(found, key=lambda rows: (rows >= 0).sum(), default=np.full(len(labels), -1))


def _is_round_of_months(labels: Iterable[Hashable]) -> bool:
    return any(list(labels) == [*range(first, 13), *range(1, first)] for first in range(2, 13))
