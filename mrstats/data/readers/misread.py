"""Signs that histories in a saved file were misread by a reader that lacked today's checks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.data.codes import ZERO
from mrstats.data.origin import Origin, quote
from mrstats.data.readers.cells.number_dates import number_dates
from mrstats.data.readers.cells.values import cell_text, distinct_values, trimmed
from mrstats.data.readers.options import HeldNotes
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.frequencies import question_counts
from mrstats.data.readers.tables.ids import read_ids, warn_of_repeats

if TYPE_CHECKING:
    from mrstats.data.histories import CaptureHistories


def misreadings(data: CaptureHistories, table: pd.DataFrame, id_column: str | None) -> Iterator[str]:
    """Yield a sentence for each fault that histories and their table of covariates still show."""
    if id_column is not None and id_column in table:
        yield from _of_ids(data, table[id_column])
    yield from _of_labels(data.labels or [])
    columns = dict(table.items()) | {name: pd.Series(values.ravel()) for name, values in data.varying.items()}
    for name, column in columns.items():
        tidy = trimmed(column)
        if name != id_column and tidy is not column and len(distinct_values(tidy)) < len(distinct_values(column)):
            yield f"Some levels of {quote(name)} differ only in spaces, and count as different levels."
    if (data.freq == 1).all():
        try:
            question_counts(table, id_column, data.codes, HeldNotes())
        except DataError as error:
            yield f"Each row counts as one animal. {error}"


def _of_ids(data: CaptureHistories, ids: pd.Series) -> Iterator[str]:
    notes = HeldNotes()
    warn_of_repeats(ids, data.freq, Origin(), notes)
    yield from notes.warnings
    if data.labels is None or ids.isna().any() or not ids.is_unique:  # not from a table of captures
        return
    merged = "so different animals were taken for one if the source had a row for each capture"
    try:
        animal, _ = read_ids(Table(ids.to_frame(), Origin()), str(ids.name))
    except DataError:
        yield f"The ids in {quote(ids.name)} are numbers that a spreadsheet has rounded, {merged}."
        return
    odd = (animal < 0) & ((data.codes > ZERO).sum(axis=1) > 1)
    if odd.any():
        yield f"The id {quote(ids.iloc[int(np.argmax(odd))])} stands for no id, {merged}."


def _of_labels(labels: list[object]) -> Iterator[str]:
    if not labels or not all(isinstance(label, int | float) for label in labels):
        return
    try:
        dates = number_dates([cell_text(label) for label in labels], str, None, dated=False)
    except DataError:
        return
    if dates is not None and not dates.days.is_monotonic_increasing:
        yield f"The occasions, such as {labels[0]}, are dates that were sorted as numbers, and are not in time order."
