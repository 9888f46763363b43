"""The last steps in reading histories, whatever their source: live-dead pairs, labels and time-varying covariates."""

from __future__ import annotations

import numpy as np

from mrstats.common.errors import DataError
from mrstats.data.aliases import Level, Tabular, Varying
from mrstats.data.codes import detected
from mrstats.data.readers.cells.values import plain_label
from mrstats.data.readers.files.header import frame_table
from mrstats.data.readers.options import LAYOUT, Options
from mrstats.data.readers.pairs import decode_pairs
from mrstats.data.readers.read_back import restore_coding, take_memo, written_labels, written_left_out
from mrstats.data.readers.records import Records
from mrstats.data.readers.tables.columns import stack, varying_columns
from mrstats.data.readers.tables.table import from_table


def histories_in_memory(frame: Tabular, options: Options) -> Records:
    """Return the finished records of a table that was given in place of a file."""
    options.allow(LAYOUT - {"kind"}, "a table of histories in memory")
    table = frame_table(frame, options)
    take_memo(table, options)
    return finished(from_table(table, options), options)


def finished(records: Records, options: Options) -> Records:
    """Recode and check what a reader found, so that a container can take it."""
    records = _without_unseen(records, bool(options.drop_unseen))
    if records.memo.coding is None and options.coding is not None:
        decode_pairs(records, options.coding)
    else:  # a CSV file holds the 0/1/2 histories themselves
        restore_coding(records)
    records.left_out |= written_left_out(records.memo)
    if options.occasion is None:
        declared = _declared_labels(options, records.codes.shape[1])
        records.labels = declared or records.labels or written_labels(records)
        _gather_varying(records, options.varying)
    return records


def _without_unseen(records: Records, drop: bool) -> Records:
    """Refuse or drop histories with no detection. One with frequency zero holds no animal, so it is just dropped."""
    seen = detected(records.codes)
    if seen.all():
        return records
    animals = ~seen & (records.freq != 0)
    if animals.any() and not drop:
        raise DataError(
            f"Histories with no detection (all zeros): {animals.sum()}, the first in "
            f"{records.origin.describe(int(np.argmax(animals)))}. They may be occupancy data, padding for data "
            "augmentation or an entry error. drop_unseen=True drops them."
        )
    if not seen.any():
        raise DataError("No history has a detection.")
    records.notes.append(f"Rows dropped for having no detection: {(~seen).sum():,}.")
    return records.take(seen)


def _declared_labels(options: Options, n_occasions: int) -> list[Level] | None:
    """Return the labels in `occasions=`, if it has any, having checked their number."""
    if options.occasions is None:
        return None
    if options.n_occasions != n_occasions:
        raise DataError(
            f"occasions= must be the number of occasions or their labels, and the histories have {n_occasions}"
            f"{' (the LDLD pairs and one more)' if options.coding else ''}. If leading zeros were lost, add pad='left'."
        )
    if not hasattr(options.occasions, "__len__"):
        return None
    labels = [plain_label(label) for label in options.occasions]
    if len(set(labels)) < len(labels):
        raise DataError("occasions= names an occasion twice.")
    return labels


def _gather_varying(records: Records, varying: Varying) -> None:
    """Move each run of columns that is one time-varying covariate out of the constant ones."""
    table = records.covariates
    runs, doubts = varying_columns(list(table.columns), records.codes.shape[1], records.labels, varying)
    for doubt in doubts:
        records.notes.warn(doubt)
    records.varying |= {name: stack(table, columns, records.origin) for name, columns in runs.items()}
    if runs:
        used = [column for columns in runs.values() for column in columns if column is not None]
        records.covariates = table.drop(columns=used)
