"""Writing histories and arrays as CSV files that read back as they were."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_COEFFICIENTS
from mrstats.data.aliases import Level, Runs
from mrstats.data.attributes import source_of
from mrstats.data.codes import decode, is_implied
from mrstats.data.memo import COLUMN, FILLER, SEARCHED_COLUMN, Memo
from mrstats.data.origin import Origin
from mrstats.data.readers.cells.values import FORMULA_START, convert, plain_label
from mrstats.data.readers.options import HeldNotes, Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.columns import find, varying_columns
from mrstats.data.writers.whole import Target, write_whole

if TYPE_CHECKING:
    from mrstats.data.arrays import ReleaseArray
    from mrstats.data.histories import CaptureHistories

_MEMO_BYTES = 2**20  # the most that repeating the memo may add to a file


def guard(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(value, str) and FORMULA_START.match(value) and not re.fullmatch(r"-[0-9.]+", value):
        return "'" + value
    return value


def write_csv(frame: pd.DataFrame, path: Target) -> None:
    """Write a table as UTF-8, with its text guarded."""
    frame = frame.copy(deep=False)
    for name, column in frame.items():
        if name != "ch" and not is_numeric_dtype(column) and column.dtype.kind not in "mM":
            index, distinct = pd.factorize(column)
            frame[name] = np.array([*map(guard, distinct), None], dtype=object)[index]
    # With CRLF line ends the writer also quotes a cell that holds a bare CR.
    write_whole(frame.rename(columns=guard).to_csv(index=False, lineterminator="\r\n"), path)


def plain_labels(labels: Iterable[object] | None) -> list[Level]:
    """Return labels for a memo; none if they only count from 1."""
    found = [] if labels is None else [plain_label(label) for label in labels]
    return [] if found == list(range(1, len(found) + 1)) else found


def plain_levels(levels: Iterable[object]) -> list[Level]:
    """Return the levels of a factor for a memo."""
    return [level if isinstance(level, Level) else str(level) for level in levels]


def id_covariate(data: CaptureHistories) -> str | None:
    """Return the covariate that holds the ids, unless it has been dropped."""
    name = source_of(data).id_column
    return name if name in data.covariates else None


def varying_memo(columns: list[str], runs: Runs, data: CaptureHistories) -> Runs | None:
    """Return the columns of each time-varying covariate, if their names would not be enough."""
    found, doubts = varying_columns(columns, data.n_occasions, data.labels, None)
    return None if found == runs and not doubts else runs


def histories_to_csv(data: CaptureHistories, path: Target) -> None:
    """Write the table of `to_frame`, with a memo of what it leaves unsaid."""
    frame = data.to_frame()
    id_column = id_covariate(data)
    if id_column is None and data.ids is not None and "id" not in data.covariates:
        id_column = "id"
    others = [name for name in frame.columns if name not in ("ch", "freq", id_column)]
    runs: Runs = {name: [f"{name}_{t + 1}" for t in range(data.n_occasions)] for name in data.varying}
    memo = _column_memo(frame[others])
    memo.occasions = plain_labels(data.labels)
    memo.coding = data.coding
    memo.varying = varying_memo(others, runs, data)
    memo.left_out = list(data.left_out)
    if id_column is not None:
        memo.id = None if id_column == find(frame.columns, "id") else id_column
        memo.repeated_ids = not frame[id_column].dropna().is_unique
    if data.coding or not is_implied(data.searched_dead, data.codes):
        rows = decode(np.where(data.searched_dead, ord("y"), ord("n")))
        if len(set(rows)) == 1:
            memo.searched = rows[0]
        else:
            memo.searched = SEARCHED_COLUMN
            frame[SEARCHED_COLUMN] = rows
    write_csv(_with_memo(frame, memo), path)


def array_to_csv(array: ReleaseArray, kind: str, path: Target) -> None:
    """Write the table of `to_frame`."""
    frame = array.to_frame()
    memo = _column_memo(array.covariates)
    memo.joint = array.joint
    memo.left_out = list(array.left_out)
    labels = [plain_label(label) for label in array.labels]
    numbers = [label for label in labels if isinstance(label, int)]
    rising = len(numbers) == len(labels) and all(a < b for a, b in pairwise(numbers))
    numbered_group = any(re.fullmatch(r"X?[-0-9.]+", name) for name in array.covariates.columns)
    if not rising or array.cohort.min() > 0 or numbered_group:
        memo.occasions = labels
    if memo:
        memo.kind = kind
    write_csv(_with_memo(frame, memo), path)


def _with_memo(frame: pd.DataFrame, memo: Memo) -> pd.DataFrame:
    """Add any memo to every row, so that it outlasts a filter or `dropna`; in a large table, to the first rows."""
    if not memo:
        return frame
    if COLUMN in frame:
        raise DataError(f"A covariate cannot be called {COLUMN!r} in a CSV file. Rename it.")
    cells = np.full(len(frame), FILLER, object)
    text = memo.for_cell()
    cells[: 1 + _MEMO_BYTES // len(text)] = text
    return frame.assign(**{COLUMN: cells})


def _column_memo(frame: pd.DataFrame) -> Memo:
    """Return a memo of the columns that a reader would give another type, other levels, or another order."""
    memo = Memo()
    for name, column in frame.items():
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if not categorical and infer_dtype(column) != "string":
            continue
        values = (column.cat.categories if categorical else column.dropna().unique()).tolist()
        if len(values) > MAX_COEFFICIENTS:  # not a factor that a model could use
            continue
        if categorical and (not _reads_back(values) or values != sorted(values)):
            memo.levels[name] = plain_levels(values)
        elif not _reads_back(values):
            memo.text[name] = values
    return memo


def _reads_back(values: list[object]) -> bool:
    """Return whether a reader takes these cells as this text, without a warning."""
    if not all(isinstance(value, str) for value in values):
        return False
    cells = pd.DataFrame({"cells": pd.Series([guard(value) for value in values], dtype=object)})
    (read,) = convert(Table(cells, Origin(), HeldNotes(), raw=True), ["cells"], Options()).values()
    return read.error is None and not read.notes.warnings and read.column.tolist() == values
