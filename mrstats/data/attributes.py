"""Assigning to the attributes of a container, so that no row is given the values of another."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.aliases import Tabular
from mrstats.data.origin import Source, quote
from mrstats.data.readers.cells.values import trimmed
from mrstats.data.readers.tables.columns import as_frame

NEW_DATA = "To sort or filter the data, do that to data.to_frame() and give the result to mr.read."
_Values = TypeVar("_Values")


class _Seen(NamedTuple):
    """A table of covariates as it was when its rows were last known to be in place."""

    table: pd.DataFrame
    labels: pd.Index
    contents: pd.DataFrame


class RowCovariates:
    """A table `covariates` with a row for each row of a container, which stays in step with those rows."""

    _source: Source

    @property
    def _n_rows(self) -> int:
        raise NotImplementedError

    def _check(self) -> None:
        raise NotImplementedError

    @property
    def covariates(self) -> pd.DataFrame:
        """The groups and constant covariates, with a row for each row of the data."""
        table: pd.DataFrame = vars(self)["covariates"]
        seen = vars(self).get("_seen")
        if seen is None or seen.table is not table:
            self._keep_covariates(table)
        elif table.index is not seen.labels:  # sorted or filtered with inplace=True
            self._keep_covariates(in_row_order(table, seen.contents, self._source))
        return vars(self)["covariates"]

    @covariates.setter
    def covariates(self, value: Tabular) -> None:
        table = as_frame(value)
        if table.shape[1] == 0:
            table = pd.DataFrame(index=pd.RangeIndex(self._n_rows))
        _check_length(table, self._n_rows)
        try:
            old = self.covariates
        except DataError:  # the new table mends one that was spoilt in place
            old = vars(self)["_seen"].contents
        if len(old) == len(table):
            table = in_row_order(table, old, self._source)
        table = table.reset_index(drop=True)
        _trim_changes(table, old)
        self._keep_covariates(table)

    def _keep_covariates(self, table: pd.DataFrame) -> None:
        """Take a table whose rows are known to be in place."""
        vars(self).update(covariates=table, _seen=_Seen(table, table.index, table.copy(deep=False)))

    def __getstate__(self) -> dict[str, object]:
        state = vars(self) | {"covariates": self.covariates}
        return {name: value for name, value in state.items() if name != "_seen"}


def source_of(data: RowCovariates) -> Source:
    """Return what a container knows of where its rows came from."""
    return data._source


def accept_edits(data: RowCovariates) -> None:
    """Check a container that may have been edited in place, and trim any text that was put into its covariates."""
    data._check()
    _trim_changes(data.covariates, vars(data)["_seen"].contents)


def restore(data: RowCovariates, covariates: pd.DataFrame, source: Source) -> None:
    """Give a container the covariates and the source that it was saved with, without tidying them again."""
    data._keep_covariates(covariates)
    data._source = source


def _trim_changes(table: pd.DataFrame, old: pd.DataFrame) -> None:
    """Trim the columns that are new or changed. The others may come from a saved file, whose levels must stay."""
    for name, column in table.items():
        if name in old and column.equals(old[name]):
            continue
        tidy = trimmed(column)
        if tidy is not column:
            table[name] = tidy


def _check_length(table: pd.DataFrame, n_rows: int) -> None:
    if len(table) != n_rows:
        raise DataError(f"covariates has {len(table):,} rows, and the data have {n_rows:,}. {NEW_DATA}")


def in_row_order(table: pd.DataFrame, old: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Return a new table of covariates with its rows in the order of the old one, going by the ids or the index."""
    _check_length(table, len(old))
    shared = [name for name in table.columns if name in old]
    id_column = source.id_column
    if id_column in shared and old[id_column].is_unique:
        rows = _places(old[id_column], table[id_column])
        if rows is not None:
            return table.iloc[rows].reset_index(drop=True)

    def n_unchanged(candidate: pd.DataFrame) -> int:
        return sum(_same(candidate[name], old[name]) for name in shared)

    as_given = table.reset_index(drop=True)
    origin = source.origin
    indexed = isinstance(origin.places, pd.Index) and origin.unit == "index"
    as_read = indexed and table.index.equals(origin.places)
    rows = _places(pd.RangeIndex(len(old)), table.index)
    if rows is not None and not table.index.is_monotonic_increasing:
        by_index = table.iloc[rows].reset_index(drop=True)
        lead = n_unchanged(by_index) - n_unchanged(as_given)
        if lead > 0:
            return by_index
        if lead == 0 and not as_read and not by_index.equals(as_given):
            raise DataError(
                "The index of the new covariates is out of order, so their rows could be matched to the data in two "
                "ways. Add .sort_index() to match them by index, or .reset_index(drop=True) to take them as they stand."
            )
    for name in shared:
        if _is_rearranged(as_given[name], old[name]):
            raise DataError(
                f"The new covariates hold the values of {quote(name)} in another order, so rows would get each "
                f"other's values. {NEW_DATA} If you do mean to shuffle it, assign data.covariates[{name!r}] alone."
            )
    return as_given


def _places(wanted: ArrayLike, found: ArrayLike) -> Array | None:
    """Return where each wanted key is among those found, if they are the same keys."""
    keys = pd.Index(found)
    if not keys.is_unique or keys.nlevels > 1:
        return None
    rows = keys.get_indexer(pd.Index(wanted))
    return rows if (rows >= 0).all() else None


def _numbered(new: pd.Series, old: pd.Series) -> tuple[Array, Array]:
    """Return a number for each value of two columns, equal where the values are."""
    both = pd.concat([new.astype(object), old.astype(object)])
    try:
        numbers = pd.factorize(both)[0]
    except TypeError:
        numbers = pd.factorize(both.map(str))[0]
    return numbers[: len(new)], numbers[len(new) :]


def _same(new: pd.Series, old: pd.Series) -> bool:
    return new.equals(old) or np.array_equal(*_numbered(new, old))


def _is_rearranged(new: pd.Series, old: pd.Series) -> bool:
    if new.equals(old):
        return False
    ours, theirs = _numbered(new, old)
    return not np.array_equal(ours, theirs) and np.array_equal(np.sort(ours), np.sort(theirs))


def refuse_rearranged_rows(name: str, new: Array, old: Array) -> None:
    """Refuse a matrix that holds the old rows in another order, which would part them from their covariates."""
    if new.shape != old.shape or np.array_equal(new, old):
        return
    if np.array_equal(new[np.lexsort(new.T)], old[np.lexsort(old.T)]):
        raise DataError(f"The new {name} hold the old rows in another order. {NEW_DATA}")


def shaped(
    name: str, values: ArrayLike | Sequence[Hashable], shape: tuple[int, ...], dtype: type | None = None
) -> Array:
    """Return a copy of an attribute's values, which must have this shape."""
    out = np.array(values, dtype=dtype, order="C")
    check_size(name, out, shape)
    return out


def check_size(name: str, values: ArrayLike, shape: tuple[int, ...]) -> None:
    """Refuse an attribute that does not fit the others."""
    if np.shape(values) != shape:
        raise DataError(f"{name} has shape {np.shape(values)}, and the data need {shape}.")


def by_position(name: str, values: _Values) -> _Values:
    """Return the values for an attribute, refusing a pandas object whose index says that it has been sorted."""
    if not isinstance(values, pd.Series | pd.DataFrame) or values.index.is_monotonic_increasing:
        return values
    if _places(range(len(values.index)), values.index) is not None:
        raise DataError(
            f"The index of the new {name} is out of order. Add .sort_index() to match its rows to the data by index, "
            "or .to_numpy() to take them as they stand."
        )
    return values


def checked_labels(labels: Iterable[Hashable], n_occasions: int) -> list[Hashable]:
    """Return the labels of the occasions as a list."""
    found = labels.tolist() if hasattr(labels, "tolist") and np.asarray(labels).dtype.kind != "M" else list(labels)
    if len(found) != n_occasions or len(set(found)) != n_occasions:
        raise DataError(f"labels must name {n_occasions} distinct occasions, and there are {len(set(found))}.")
    return found


def checked_varying(varying: object, shape: tuple[int, ...]) -> dict[str, Array]:
    """Return time-varying covariates as arrays of floats, or of objects if they hold text."""
    if not isinstance(varying, Mapping):
        raise DataError("varying must be a dict with an array of rows x occasions for each covariate.")
    checked = {}
    for name, values in varying.items():
        kind = float if np.asarray(values).dtype.kind in "biuf" else object
        checked[name] = shaped(f"varying[{name!r}]", values, shape, kind)
    return checked
