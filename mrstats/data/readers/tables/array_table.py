"""Tables that hold an m- or d-array: `cohort`, `released`, a column per later occasion, and groups."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.data.origin import listing, quote
from mrstats.data.readers.cells.values import cell_text, typed
from mrstats.data.readers.options import Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.columns import find
from mrstats.data.readers.tables.wide import in_time_order, labels_of, name_families

_LAYOUT = "An array has the columns cohort, released, one per later occasion (named by its label), and any groups."


def _label(value: Any) -> Any:
    """Return a label as a number if it is one. R puts an X before a column name that starts with a digit."""
    text = cell_text(value)
    if match := re.fullmatch(r"X?(-?[0-9]{1,15}(?:\.[0-9]+)?(?:[eE]\+?0?[0-9])?)", text):
        number = float(match[1])
        return int(number) if number.is_integer() else number
    return text


def array_parts(table: Table, options: Options) -> tuple[Any, ...]:
    """Return the counts, releases, cohorts, labels, groups and surveyed cells of a table."""
    frame, origin = table.frame, table.origin
    cohort_column, released_column = find(frame.columns, "cohort"), find(frame.columns, "released")
    if cohort_column is None or released_column is None:
        missing = "cohort" if cohort_column is None else "released"
        raise DataError(f"There is no column {missing!r} among {listing(frame.columns)}. {_LAYOUT}")
    if len(frame) == 0:
        raise DataError("The array has no rows.")
    if (blank := frame[cohort_column].isna().to_numpy()).any():
        raise DataError(f"The cohort is missing in {origin.describe(int(blank.argmax()))}.")
    cohorts = [_label(value) for value in frame[cohort_column]]
    others = [name for name in frame.columns if name not in (cohort_column, released_column)]
    columns, labels = _written(others, table.memo.occasions) or _occasions(others, cohorts)
    place = {_label(label): t for t, label in enumerate(labels)}
    for row, label in enumerate(cohorts):
        if place.get(label, len(columns)) >= len(columns):
            raise DataError(
                f"The cohort {quote(label)} in {origin.describe(row)} is not an occasion before the last, "
                f"{quote(labels[-1])}. Remove any row of totals or of releases at the last occasion. {_LAYOUT}"
            )
    cohort = np.array([place[label] for label in cohorts])
    values = typed(table, [released_column, *others], options)
    cells = values[columns].to_numpy(object, na_value=None, copy=True)
    early = np.arange(len(columns)) < cohort[:, None]
    written = frame[columns].to_numpy(object, na_value=None)
    blank = pd.isna(cells) | np.isin(written, ["-", ""])
    dots = (written == ".") | (blank & ~early & (options.blank == "."))
    cells[dots | (blank & (early | (options.blank == "0")))] = 0
    if (unclear := pd.isna(cells)).any():
        row, j = np.argwhere(unclear)[0]
        raise DataError(
            f"The count in column {quote(columns[j])} is missing in {origin.describe(row)}. Write 0, or a dot if "
            "nobody looked; mr.read does that for every blank with blank='0' or blank='.'."
        )
    groups = values[[name for name in others if name not in columns]]
    for name in groups.columns:
        if re.fullmatch(r"total|sum|never.*|not.?(seen|re).*", name, re.IGNORECASE):
            raise DataError(f"Column {quote(name)} looks like a total, not a group. Remove it. {_LAYOUT}")
        # Labels that are words cannot tell a further occasion from a group, but a group is the same for a whole block.
        if isinstance(labels[-1], str) and not table.memo.occasions and groups[name].dtype.kind in "iuf":
            block = np.cumsum(np.diff(cohort, prepend=0) < 0)
            if groups[name].groupby(block).nunique().max() > 1:
                raise DataError(
                    f"Column {quote(name)} could be an occasion or a group. Number the occasions. {_LAYOUT}"
                )
    return cells, values[released_column], cohort, labels, groups, ~dots | (early & ~dots.all(axis=0))


def _written(names: list[str], labels: list[Any]) -> tuple[list[str], list[Any]] | None:
    """Return the columns of the labels that `to_csv` recorded, and those labels, if the table still has them all."""
    named = {_label(name): name for name in names}
    columns = [named[_label(label)] for label in labels[1:] if _label(label) in named]
    return (columns, labels) if columns and len(columns) == len(labels) - 1 else None


def _occasions(names: list[str], cohorts: list[Any]) -> tuple[list[str], list[Any]]:
    """Return the columns of counts in order, and the labels of all occasions, the first of which has no column."""
    numbers = None
    if any(not isinstance(label, str) for label in cohorts):
        columns = sorted((name for name in names if not isinstance(_label(name), str)), key=_label)
        if not columns and len(families := name_families(names)) == 1:
            columns = in_time_order([names[j] for j in families[0]]) or []  # y1956, y1957, ...
            numbers = labels_of(columns)
    else:
        # With words for labels, the columns run from the first that names a cohort to the one after the last.
        named = [j for j, name in enumerate(names) if _label(name) in set(cohorts)]
        columns = names[named[0] : named[-1] + 2] if named else names[:1]
    if not columns:
        raise DataError(f"None of the columns {listing(names)} is named by an occasion. {_LAYOUT}")
    later = numbers or [_label(name) for name in columns]
    if isinstance(later[0], str):
        return columns, [next((label for label in cohorts if label not in later), "start"), *later]
    earlier = [label for label in cohorts if not isinstance(label, str) and label < later[0]]
    step = later[1] - later[0] if len(later) > 1 else 1
    return columns, [min(earlier, default=later[0] - step), *later]
