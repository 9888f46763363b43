"""Tables that hold an m- or d-array: `cohort`, `released`, a column per later occasion, and groups."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.aliases import Level, Tabular
from mrstats.data.origin import Origin, Source, listing, quote
from mrstats.data.readers.cells.values import cell_text, typed
from mrstats.data.readers.options import Options
from mrstats.data.readers.read_back import take_memo, written_left_out
from mrstats.data.readers.records import ArrayParts, Table
from mrstats.data.readers.tables.columns import as_frame, find
from mrstats.data.readers.tables.wide import in_time_order, labels_of, name_families

_LAYOUT = "An array has the columns cohort, released, one per later occasion (named by its label), and any groups."


def _label(value: object) -> Level:
    """Return a label as a number if it is one. R puts an X before a column name that starts with a digit."""
    text = cell_text(value)
    if match := re.fullmatch(r"X?(-?[0-9]{1,15}(?:\.[0-9]+)?(?:[eE]\+?0?[0-9])?)", text):
        number = float(match[1])
        return int(number) if number.is_integer() else number
    return text


def array_in_memory(given: Tabular, kind: str) -> ArrayParts:
    """Return the parts of the "marray" or "darray" in a table that was given in place of a file."""
    frame = as_frame(given)
    table = Table(frame, Origin(frame.index, "index"))
    take_memo(table, Options(kind=kind))
    return array_parts(table, Options())


def array_parts(table: Table, options: Options) -> ArrayParts:
    """Return the parts of the array in a table."""
    frame = table.frame
    cohort_column = find(frame.columns, "cohort")
    released_column = find(frame.columns, "released")
    if cohort_column is None or released_column is None:
        missing = "cohort" if cohort_column is None else "released"
        raise DataError(f"There is no column {missing!r} among {listing(frame.columns)}. {_LAYOUT}")
    if len(frame) == 0:
        raise DataError("The array has no rows.")
    blank = frame[cohort_column].isna().to_numpy()
    if blank.any():
        raise DataError(f"The cohort is missing in {table.origin.describe(int(blank.argmax()))}.")
    cohorts = [_label(value) for value in frame[cohort_column]]
    others = [name for name in frame.columns if name not in (cohort_column, released_column)]
    columns, labels = _written(others, table.memo.occasions) or _occasions(others, cohorts)
    cohort = _places(cohorts, labels, table.origin)
    values = typed(table, [released_column, *others], options)
    counts, surveyed = _counts(table, values[columns], cohort, options)
    groups = values[[name for name in others if name not in columns]]
    # Labels that are words cannot tell a further occasion from a group.
    _check_groups(groups, cohort, may_be_occasions=isinstance(labels[-1], str) and not table.memo.occasions)
    return ArrayParts(
        counts,
        values[released_column],
        cohort,
        labels,
        groups,
        surveyed,
        source=Source(table.origin),
        joint=table.memo.joint,
        left_out=written_left_out(table.memo),
    )


def _places(cohorts: list[Level], labels: list[Level], origin: Origin) -> Array:
    """Return the 0-based occasion of each row's release."""
    last = len(labels) - 1
    place = {_label(label): t for t, label in enumerate(labels)}
    for row, label in enumerate(cohorts):
        if place.get(label, last) >= last:
            raise DataError(
                f"The cohort {quote(label)} in {origin.describe(row)} is not an occasion before the last, "
                f"{quote(labels[-1])}. Remove any row of totals or of releases at the last occasion. {_LAYOUT}"
            )
    return np.array([place[label] for label in cohorts])


def _counts(table: Table, values: pd.DataFrame, cohort: Array, options: Options) -> tuple[Array, Array]:
    """Return the columns of counts with zeros for their dots and blanks, and where somebody looked."""
    columns = list(values.columns)
    cells = values.to_numpy(object, na_value=None, copy=True)
    early = np.arange(len(columns)) < cohort[:, None]
    written = table.frame[columns].to_numpy(object, na_value=None)
    blank = pd.isna(cells) | np.isin(written, ["-", ""])
    dots = written == "."
    if options.blank == ".":
        dots |= blank & ~early
    zeros = blank if options.blank == "0" else blank & early
    cells[dots | zeros] = 0
    unclear = pd.isna(cells)
    if unclear.any():
        row, j = np.argwhere(unclear)[0]
        raise DataError(
            f"The count in column {quote(columns[j])} is missing in {table.origin.describe(row)}. Write 0, or a dot if "
            "nobody looked; mr.read does that for every blank with blank='0' or blank='.'."
        )
    padding = early & ~dots.all(axis=0)  # a dot before the release means nothing, unless its column has only dots
    return cells, ~dots | padding


def _check_groups(groups: pd.DataFrame, cohort: Array, *, may_be_occasions: bool) -> None:
    """Refuse a column of totals, and one that changes within a block of rising cohorts, as no group does."""
    for name in groups.columns:
        if re.fullmatch(r"total|sum|never.*|not.?(seen|re).*", name, re.IGNORECASE):
            raise DataError(f"Column {quote(name)} looks like a total, not a group. Remove it. {_LAYOUT}")
        if may_be_occasions and groups[name].dtype.kind in "iuf":
            block = np.cumsum(np.diff(cohort, prepend=0) < 0)
            if groups[name].groupby(block).nunique().max() > 1:
                raise DataError(
                    f"Column {quote(name)} could be an occasion or a group. Number the occasions. {_LAYOUT}"
                )


def _written(names: list[str], labels: list[Level]) -> tuple[list[str], list[Level]] | None:
    """Return the columns of the labels that `to_csv` recorded, and those labels, if the table still has them all."""
    named = {_label(name): name for name in names}
    columns = [named[_label(label)] for label in labels[1:] if _label(label) in named]
    return (columns, labels) if columns and len(columns) == len(labels) - 1 else None


def _occasions(names: list[str], cohorts: list[Any]) -> tuple[list[str], list[Any]]:
    """Return the columns of counts in order, and the labels of all occasions, the first of which has no column."""
    numbers = None
    if any(not isinstance(label, str) for label in cohorts):
        columns = sorted((name for name in names if not isinstance(_label(name), str)), key=_label)
        families = [] if columns else name_families(names)
        if len(families) == 1:
            columns = in_time_order([names[j] for j in families[0]]) or []  # y1956, y1957, ...
            numbers = labels_of(columns)
    else:
        # With words for labels, the columns run from the first that names a cohort to the one after the last.
        named = [j for j, name in enumerate(names) if _label(name) in set(cohorts)]
        columns = names[named[0] : named[-1] + 2] if named else names[:1]
    if not columns:
        raise DataError(f"None of the columns {listing(names)} is named by an occasion. {_LAYOUT}")
    later: list[Any] = numbers or [_label(name) for name in columns]
    if isinstance(later[0], str):
        return columns, [next((label for label in cohorts if label not in later), "start"), *later]
    earlier = [label for label in cohorts if not isinstance(label, str) and label < later[0]]
    step = later[1] - later[0] if len(later) > 1 else 1
    return columns, [min(earlier, default=later[0] - step), *later]
