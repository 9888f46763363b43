"""Applying the memo that `to_csv` or `to_inp` left in a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.data.aliases import Level
from mrstats.data.memo import COLUMN, FILLER, SEARCHED_COLUMN, Memo
from mrstats.data.readers.cells.values import cell_text, is_number, unguard
from mrstats.data.readers.options import Options
from mrstats.data.readers.records import Records, Table

_DAMAGED = f"The column {COLUMN!r}, which to_csv wrote, is damaged or does not fit the table. Delete it."
_NOT_WRITTEN = "it was left out of the data that this file was written from; read their source again to keep it"


def take_memo(table: Table, options: Options) -> None:
    """Remove a table's column of facts, if it has one, and apply them unless the options say otherwise."""
    if COLUMN not in table.frame:
        return
    cells = {cell_text(cell) for cell in table.frame[COLUMN].dropna().tolist()} - {"", "NA", FILLER}
    if not all(cell.startswith('{"') for cell in cells):
        return
    table.frame = table.frame.drop(columns=COLUMN)
    if len(cells) != 1:
        table.notes.warn(
            f"The column {COLUMN!r}, which to_csv wrote, is {'not the same throughout' if cells else 'empty'} and was "
            "passed over. It held such things as the labels of the occasions and the order of levels: check those."
        )
        return
    memo = Memo.parse(cells.pop().replace("|", ","), _DAMAGED)
    table.memo = memo
    _restore_levels(table)
    if memo.kind is not None and options.kind not in (None, memo.kind):
        raise DataError(f"The table was written from {memo.kind!r} data, and cannot be read as {options.kind!r}.")
    options.kind = options.kind or memo.kind
    if memo.kind is None and options.id is None and memo.id in table.frame:
        options.id = memo.id
    if memo.kind is None and options.varying is None:
        options.varying = memo.varying


def _restore_levels(table: Table) -> None:
    """Give the columns that the memo describes the text or the levels that they were written with."""
    memo = table.memo
    written: dict[str, Sequence[Level]] = {**memo.text, **memo.levels}
    for name, levels in written.items():
        if name in table.frame:
            column = _as_levels(table.frame[name], levels)
            table.set_column(name, column if name in memo.levels else column.astype(object).infer_objects())
            table.settled.add(name)


def _as_levels(column: pd.Series, levels: Sequence[Level]) -> pd.Series:
    """Return a column as a Categorical. Its cells may have become numbers; any that is new is a further level."""
    levels = list(dict.fromkeys(levels))
    places = {str(level): k for k, level in enumerate(levels)}
    by_trimmed = {text.strip(): k for text, k in places.items()}
    by_number = {float(text): k for text, k in places.items() if is_number(text) and text.strip("+-.0123456789") == ""}
    index, distinct = pd.factorize(column)
    codes = []
    for cell in distinct.tolist():
        text = unguard(cell_text(cell))
        place = places.get(cell if isinstance(cell, str) else text, by_trimmed.get(text))
        if place is None and isinstance(cell, int | float):
            place = by_number.get(float(cell))
        if place is None and text not in ("", "NA"):
            place = len(levels)
            by_trimmed[text] = place
            levels.append(text)
        codes.append(-1 if place is None else place)
    return pd.Series(pd.Categorical.from_codes(np.array([*codes, -1])[index], levels))


def restore_types(table: pd.DataFrame, memo: Memo) -> pd.DataFrame:
    """Return covariates of a MARK file with the types that they had before they became groups and numbers."""
    table = table.copy(deep=False)
    for name in table.columns:
        if name in memo.numbers:
            table[name] = table[name].astype(object).infer_objects()
        if name in memo.flags:
            table[name] = table[name].astype(object) == 1
    return table


def restore_ids(records: Records, memo: Memo) -> None:
    """Give the comments of a MARK file back the characters, and the column, that they had as ids."""
    if records.origin.ids is None or not (memo.escaped_ids or memo.id):
        return
    ids = np.asarray(records.origin.ids, dtype=object)
    if memo.escaped_ids:
        ids = np.array([None if text is None else unquote(text) for text in ids], object)
    records.origin = replace(records.origin, ids=ids)
    if memo.id is not None and memo.id not in records.covariates:
        records.covariates.insert(0, memo.id, pd.Series(ids, records.covariates.index).infer_objects())
        records.id_column = memo.id


def restore_coding(records: Records) -> None:
    """Give 0/1/2 histories the coding that the memo states, and its record of where the dead were searched for."""
    records.coding = records.memo.coding
    if records.memo.searched is None:
        return
    rows = [records.memo.searched]
    if records.memo.searched == SEARCHED_COLUMN and SEARCHED_COLUMN in records.covariates:
        rows = [str(row) for row in records.covariates[SEARCHED_COLUMN]]
        records.covariates = records.covariates.drop(columns=SEARCHED_COLUMN)
    if any(len(row) != records.codes.shape[1] or row.strip("yn") for row in rows):
        raise DataError(_DAMAGED)
    records.searched_dead = np.frombuffer("".join(rows).encode(), np.uint8).reshape(len(rows), -1) == ord("y")


def written_labels(records: Records) -> list[Level] | None:
    """Return the labels in the memo, unless the histories have since gained or lost occasions."""
    labels = records.memo.occasions
    if labels and not len(labels) == len(set(labels)) == records.codes.shape[1]:
        records.notes.warn(
            f"The file was written with {len(labels)} labelled occasions and has {records.codes.shape[1]}, so the "
            "labels were passed over. Give them with occasions=."
        )
        return None
    return labels or None


def written_left_out(memo: Memo) -> dict[str, str]:
    """Return the columns that the data lacked when they were written, each with a reason."""
    return dict.fromkeys(memo.left_out, _NOT_WRITTEN)
