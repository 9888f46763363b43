"""Tables of histories: which layout a table has, and what each of its columns is."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.aliases import Level
from mrstats.data.codes import ZERO, check_shape
from mrstats.data.origin import quote
from mrstats.data.readers.cells.histories import encode
from mrstats.data.readers.cells.values import as_text, trimmed, typed
from mrstats.data.readers.options import Options
from mrstats.data.readers.records import Records, Table
from mrstats.data.readers.tables.columns import as_list, find, require, whole_numbers
from mrstats.data.readers.tables.frequencies import find_freq, question_counts
from mrstats.data.readers.tables.ids import joined_ids, warn_of_repeats
from mrstats.data.readers.tables.layout import HISTORY_NAME, captures_advice, is_id_name
from mrstats.data.readers.tables.long import from_long
from mrstats.data.readers.tables.recode import (
    loss_column,
    losses,
    question_yes_and_no,
    recode_columns,
    recode_histories,
)
from mrstats.data.readers.tables.wide import cell_codes, find_occasions, labels_of

_MOST_KINDS = 20  # a column with an id's name and more values than this holds ids, not kinds or colours of tag


def from_table(table: Table, options: Options) -> Records:
    """Return the records of a table with a `ch` column, a column per occasion, or a row per capture."""
    check_shape(len(table.frame), 1)
    recode_columns(table, options)
    id_column = take_ids(table, options)
    names = list(table.frame.columns)
    declared = [require(names, name, "covariates") for name in as_list(options.covariates)]
    if options.occasion is None:
        try:
            records = _by_animal(table, id_column, find_freq(names, declared, options), declared, options)
        except DataError as error:
            raise _explained(error, table, options) from None
    elif id_column is None:
        likely = [name for name in names if is_id_name(name)]
        example = f", such as id={likely[0]!r}" if likely else ""
        raise DataError(f"A table with a row per capture needs id= as well as occasion={example}.")
    else:
        records = from_long(table, id_column, find_freq(names, declared, options), options)
    records.left_out = table.left_out
    records.memo = table.memo
    for name in ("ch", "freq"):
        if name in records.covariates and name + "_" not in records.covariates:
            records.covariates = records.covariates.rename(columns={name: name + "_"})
            records.notes.append(f"The covariate {name!r} was renamed '{name}_'.")
    return records


def _explained(error: DataError, table: Table, options: Options) -> DataError:
    """Return an error in reading a row as an animal, or the better one that the rows are captures."""
    if options.histories is not None or find(table.frame.columns, "ch") is not None:
        return error
    advice = captures_advice(table.frame, options)
    if advice is None:
        return error
    if str(error).startswith("Found no"):
        return DataError(advice)
    return DataError(f"{advice} Read with a row for each animal: {error}")


def take_ids(table: Table, options: Options) -> str | None:
    """Return the column of ids, having made it text, or having made it from the several that `id=` names."""
    names = list(table.frame.columns)
    if options.id is None:
        parts = as_list(find(names, "id"))
    else:
        parts = [require(names, name, "id") for name in as_list(options.id)]
    if not parts:
        return None
    for name in parts:
        ids = as_text(table.frame[name], options) if table.raw else _ids_in_memory(table, name, options)
        table.set_column(name, ids)
    id_column = parts[0]
    if len(parts) > 1:
        id_column = "id" if find(names, "id") is None else "_".join(parts)
        if id_column in names:
            raise DataError(f"The id made of several columns would be called {quote(id_column)}, as a column is.")
        table.set_column(id_column, joined_ids(table, parts))
    table.origin = replace(table.origin, ids=table.frame[id_column].array.copy())
    return id_column


def _ids_in_memory(table: Table, name: str, options: Options) -> pd.Series:
    column = table.frame[name]
    if options.occasion is None:  # the ids of captures are trimmed as they are matched
        column = trimmed(column)
    return column if options.na_values is None else column.mask(as_text(column, options).isna().to_numpy())


def _history_columns(table: Table, names: list[str], options: Options) -> str | list[str]:
    """Return the column of histories, or a list of the columns of occasions."""
    if options.histories is not None:
        columns = [require(table.frame.columns, name, "histories") for name in as_list(options.histories)]
        if len(set(columns)) < len(columns) or not columns:
            raise DataError("histories= must name at least one column, and none twice.")
        return columns[0] if len(columns) == 1 else columns
    if ch := find(names, "ch"):
        return ch
    likely = [name for name in names if HISTORY_NAME.fullmatch(name)]
    if len(likely) == 1:
        return likely[0]
    if find(names, "cohort") and find(names, "released"):
        raise DataError(
            "With the columns cohort and released this is an array, not histories. Read it with kind='marray' (live "
            "recaptures) or kind='darray' (dead recoveries), or pass the table to mr.MArray or mr.DArray."
        )
    return find_occasions(table, names, options)


def _check_column(codes: Array, table: Table) -> None:
    """Catch two things that pass for histories: a word below them, and numbers written with a decimal point."""
    last = codes[-1].tobytes().decode()
    is_word = len(last) > 2 and last.isalpha() and not last.isupper()
    if is_word and len(codes) > 1 and codes[:-1].max() <= ord("9"):
        raise DataError(f"The last row, {table.origin.describe(len(codes) - 1)}, holds the word {last!r}. Remove it.")
    if last.endswith(".0") and (codes[:, -2:] == codes[-1, -2:]).all() and (codes[:, 0] > ZERO).all():
        table.notes.warn(
            f"Every history ends in '.0', like {last!r}, and none starts with 0. If they were once stored as numbers, "
            "their leading zeros are lost and '.0' is not two occasions."
        )


def _histories(table: Table, source: str | list[str], options: Options) -> tuple[Array, list[Level] | None]:
    """Return the codes in a column of histories or in the columns of occasions, and any labels of those."""
    if not isinstance(source, str):
        options.forbid({"pad"}, "a table with a column per occasion")
        return cell_codes(table, source, options), labels_of(source)
    options.forbid({"blank"}, "a column of whole histories")
    codes = encode(table.frame[source], table.origin, pad=options.pad, length=options.history_length)
    codes = recode_histories(codes, options)
    _check_column(codes, table)
    return codes, None


def _by_animal(
    table: Table, id_column: str | None, freq_column: str | None, declared: list[str], options: Options
) -> Records:
    options.forbid(
        {"state", "dayfirst", "drop_missing", "at_first", "repeats"},
        "a table with a row per history (for a row per capture, pass id= and occasion=)",
    )
    names = list(table.frame.columns)
    lost_column = loss_column(table, options)
    spoken_for = (id_column, freq_column, lost_column, *declared, *as_list(options.id))
    source = _history_columns(table, [name for name in names if name not in spoken_for], options)
    codes, labels = _histories(table, source, options)
    question_yes_and_no(codes, options, table.notes)
    used = {*as_list(source), *as_list(lost_column)}
    if freq_column in used:
        raise DataError(f"Column {quote(freq_column)} cannot be both the frequency and part of the histories.")
    rest = [name for name in names if name not in used]
    others = typed(table, [name for name in rest if name != id_column], options)
    if id_column in rest:
        others.insert(rest.index(id_column), id_column, table.frame[id_column])
    freq = np.ones(len(codes), np.int64)
    if freq_column is not None:
        freq = whole_numbers(others.pop(freq_column), f"the frequency {quote(freq_column)}", table.origin, signed=True)
    elif options.freq is None:
        question_counts(others[[name for name in others if name not in declared]], id_column, codes, table.notes)
    if lost_column is not None:
        freq = np.where(losses(table, lost_column, options), -np.abs(freq), freq)
    tags = id_column or likely_ids(others)
    if tags in others and tags not in declared and not table.memo.repeated_ids:
        warn_of_repeats(others[tags], freq, table.origin, table.notes)
    return Records(codes, freq, others, table.origin, id_column, labels, notes=table.notes)


def likely_ids(covariates: pd.DataFrame) -> str | None:
    """Return a column that nobody named in `id=`, but that has an id's name and a value for most animals."""
    for name, column in covariates.items():
        if is_id_name(name) and not re.search("[0-9]", name):
            sample = column.dropna().head(5 * _MOST_KINDS).map(str)
            if sample.nunique() > min(_MOST_KINDS, len(sample) / 2):
                return str(name)
    return None
