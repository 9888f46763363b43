"""Tables of histories: which layout a table has, and what each of its columns is."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.data._codes import ZERO, check_shape, encode
from mrstats.data._columns import as_list, find, require, whole_numbers
from mrstats.data._long import from_long
from mrstats.data._options import Options
from mrstats.data._origin import quote
from mrstats.data._records import Records, Table
from mrstats.data._values import as_text, typed
from mrstats.data._wide import cell_codes, find_occasions, labels_of

HISTORY_NAME = re.compile(r"ch|(?:(?:capture|encounter)[ _.]?)?histor(?:y|ies)", re.I)
_COUNT_NAME = re.compile(r"n|counts?|frequency|frequencies|freqs|n[ _.]?(?:animals|individuals)", re.I)


def from_table(table: Table, options: Options) -> Records:
    """Return the records of a table with a `ch` column, a column per occasion, or a row per capture."""
    check_shape(len(table.frame), 1)
    names = list(table.frame.columns)
    id_column = find(names, "id") if options.id is None else require(names, options.id, "id")
    if id_column is not None:
        if table.raw:
            table.frame[id_column] = as_text(table.frame[id_column], options)
        table.origin = replace(table.origin, ids=table.frame[id_column].array.copy())
    declared = [require(names, name, "covariates") for name in as_list(options.covariates)]
    freq_column = _freq_column(names, declared, options)
    if options.occasion is None:
        records = _by_animal(table, id_column, freq_column, declared, options)
    elif id_column is None:
        raise DataError("A table with a row per capture needs id= as well as occasion=.")
    else:
        records = from_long(table, id_column, freq_column, options)
    records.left_out = table.left_out
    for name in ("ch", "freq"):
        if name in records.covariates and name + "_" not in records.covariates:
            records.covariates = records.covariates.rename(columns={name: name + "_"})
            records.notes.append(f"The covariate {name!r} was renamed '{name}_'.")
    return records


def _freq_column(names: list[str], declared: list[str], options: Options) -> str | None:
    if options.freq is not None:
        return None if options.freq is False else require(names, options.freq, "freq")
    undeclared = [name for name in names if name not in declared]
    found = find(undeclared, "freq")
    if found is None and options.occasion is None:
        for name in undeclared:
            if _COUNT_NAME.fullmatch(name) and name not in (options.id, *as_list(options.histories)):
                raise DataError(
                    f"There is no freq column, but column {quote(name)} looks like one. Pass freq={name!r} if it "
                    f"counts animals, or covariates=[{name!r}] if it does not."
                )
    return found


def _history_columns(table: Table, names: list[str], options: Options) -> str | list[str]:
    """Return the column of histories, or a list of the columns of occasions."""
    if options.histories is not None:
        columns = [require(table.frame.columns, name, "histories") for name in as_list(options.histories)]
        if len(set(columns)) < len(columns) or not columns:
            raise DataError("histories= must name at least one column, and none twice.")
        return columns[0] if len(columns) == 1 else columns
    if ch := find(names, "ch"):
        return ch
    if len(likely := [name for name in names if HISTORY_NAME.fullmatch(name)]) == 1:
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
    if len(codes) > 1 and len(last) > 2 and last.isalpha() and not last.isupper() and codes[:-1].max() <= ord("9"):
        raise DataError(f"The last row, {table.origin.describe(len(codes) - 1)}, holds the word {last!r}. Remove it.")
    if last.endswith(".0") and (codes[:, -2:] == codes[-1, -2:]).all() and (codes[:, 0] > ZERO).all():
        table.notes.warn(
            f"Every history ends in '.0', like {last!r}, and none starts with 0. If they were once stored as numbers, "
            "their leading zeros are lost and '.0' is not two occasions."
        )


def _by_animal(
    table: Table, id_column: str | None, freq_column: str | None, declared: list[str], options: Options
) -> Records:
    options.forbid({"state", "dayfirst"}, "a table with a row per history (for a row per capture, pass occasion=)")
    names = list(table.frame.columns)
    source = _history_columns(table, [n for n in names if n not in (id_column, freq_column, *declared)], options)
    if isinstance(source, str):
        options.forbid({"blank"}, "a column of whole histories")
        codes, labels = encode(table.frame[source], table.origin, pad=options.pad, length=options.history_length), None
        _check_column(codes, table)
    else:
        options.forbid({"pad"}, "a table with a column per occasion")
        codes, labels = cell_codes(table, source, options), labels_of(source)
    used = set(as_list(source))
    if freq_column in used:
        raise DataError(f"Column {quote(freq_column)} cannot be both the frequency and part of the histories.")
    rest = [name for name in names if name not in used]
    others = typed(table, [name for name in rest if name != id_column], options)
    if id_column in rest:
        others.insert(rest.index(id_column), id_column, table.frame[id_column])
    freq = np.ones(len(codes), np.int64)
    if freq_column is not None:
        freq = whole_numbers(others.pop(freq_column), f"the frequency {quote(freq_column)}", table.origin, signed=True)
    return Records(codes, freq, others, table.origin, id_column, labels, notes=table.notes)
