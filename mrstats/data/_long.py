"""Long tables: a row per capture."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.data._codes import ONE, ZERO, check_shape
from mrstats.data._columns import as_list, require, stack, whole_numbers
from mrstats.data._occasions import place_captures
from mrstats.data._options import Options
from mrstats.data._origin import listing, quote
from mrstats.data._records import Records, Table
from mrstats.data._values import cell_text, typed, warn_of_case
from mrstats.data._wide import cell_codes

_DETECTION = re.compile(r"detect(ed|ion)?|det|seen|caught|captured?|observed|obs|present|presence|sighted", re.I)


def from_long(table: Table, id_column: str, freq_column: str | None, options: Options) -> Records:
    """Return a record for each animal, in the order in which they first appear."""
    options.forbid({"histories", "coding", "pad"}, "a table with a row per capture")
    names = list(table.frame.columns)
    occasion_column = require(names, options.occasion, "occasion")
    state_column = None if options.state is None else require(names, options.state, "state")
    if occasion_column == id_column:
        raise DataError(f"id= and occasion= both name {quote(id_column)}.")
    animal, ids = _animals(table, id_column)
    occasion, labels = place_captures(table, occasion_column, options)
    check_shape(len(ids), len(labels))
    cell = animal * len(labels) + occasion
    first = _some_row(animal, np.arange(len(animal)), len(ids))
    others = typed(table, [n for n in names if n not in (id_column, occasion_column, state_column)], options)

    codes = np.full(len(ids) * len(labels), ZERO, np.uint8)
    if state_column is None:
        _refuse_detection_column(others, len(cell) == len(codes) and len(set(cell)) == len(codes), options)
        codes[cell] = ONE
    else:
        given = cell_codes(table, [state_column], options)[:, 0]
        sighting = pd.Series(given).where(given > ZERO)
        _one_per_group(sighting, cell, len(codes), table, f"the state {quote(state_column)} at one occasion")
        codes[cell] = given
        codes[cell[given > ZERO]] = given[given > ZERO]
    if repeats := len(cell) - len(pd.unique(cell)):
        table.notes.append(f"Repeat captures within an occasion, counted once: {repeats:,}.")

    freq = np.ones(len(ids), np.int64)
    if freq_column is not None:
        what = f"the frequency {quote(freq_column)} (freq=False if it is not one)"
        counts = whole_numbers(others[freq_column], what, table.origin, signed=True)
        freq = counts[_one_per_group(pd.Series(counts), animal, len(ids), table, what)]

    if isinstance(options.varying, Mapping):
        raise DataError("For a table with a row per capture, varying= is a list of columns.")
    varying = {}
    for name in [] if options.varying is None else as_list(options.varying):
        name = require(others.columns, name, "varying")
        rows = _one_per_group(others[name], cell, len(codes), table, f"{quote(name)} at one occasion")
        values = stack(others, [name], table.origin)[:, 0]
        gap = np.nan if values.dtype == float else None
        varying[name] = np.append(values, np.array([gap], values.dtype))[rows].reshape(len(ids), -1)

    constant = [name for name in others.columns if name != freq_column and name not in varying]
    covariates = {id_column: ids} | _constants(others[constant], animal, first, table, options)
    origin = replace(table.origin.take(first), ids=ids.array)
    return Records(
        codes.reshape(len(ids), -1), freq, pd.DataFrame(covariates), origin, id_column, labels, varying, table.notes
    )


def _animals(table: Table, name: str) -> tuple[Array, pd.Series]:
    """Return the animal of each row, and the animals' ids as text."""
    index, distinct = pd.factorize(table.frame[name])
    merged, ids = pd.factorize(pd.Series([cell_text(value) or None for value in distinct], dtype=object))
    animal = np.append(merged, -1)[index]
    if (animal < 0).any():
        where = table.origin.describe(int(np.argmax(animal < 0)))
        raise DataError(f"The id ({quote(name)}) is missing in {where}. Fill it in, or remove the row.")
    warn_of_case(set(ids), name, table)
    return animal, pd.Series(list(ids))


def _some_row(group: Array, rows: Array, n_groups: int) -> Array:
    """Return the first of `rows` in each group, or -1."""
    first = np.full(n_groups, len(group))
    np.minimum.at(first, group[rows], rows)
    return np.where(first < len(group), first, -1)


def _agreement(column: pd.Series, group: Array, n_groups: int) -> tuple[Array, int | None]:
    """Return each group's first row with a value (or -1), and the first row whose value differs from that."""
    value = pd.factorize(column)[0]
    rows = _some_row(group, np.flatnonzero(value >= 0), n_groups)
    differs = (value >= 0) & (value != value[rows[group]])
    return rows, int(differs.argmax()) if differs.any() else None


def _one_per_group(column: pd.Series, group: Array, n_groups: int, table: Table, what: str) -> Array:
    rows, odd = _agreement(column, group, n_groups)
    if odd is not None:
        raise DataError(
            f"One animal has two values of {what}: in {table.origin.describe(rows[group[odd]])} and "
            f"{table.origin.describe(odd)}. Keep one."
        )
    return rows


def _constants(
    frame: pd.DataFrame, animal: Array, first: Array, table: Table, options: Options
) -> dict[str, pd.Series]:
    """Return, by animal, the columns that never change within one."""
    wanted = [] if options.covariates is None else [str(name).casefold() for name in as_list(options.covariates)]
    constant, changing, filled = {}, {}, []
    for name, column in frame.items():
        rows, odd = _agreement(column, animal, len(first))
        if odd is not None:
            changing[name] = odd
            continue
        constant[name] = column.iloc[np.where(rows >= 0, rows, first)].reset_index(drop=True)
        if (column.isna().to_numpy() & (rows[animal] >= 0)).any():
            filled.append(name)
    table.left_out |= {name: changes_within(name) for name in changing}
    if changing:
        example = next((name for name in changing if name.casefold() in wanted), next(iter(changing)))
        table.notes.warn(
            f"Left out because they change within an animal: {listing(changing, 20)} (see {quote(example)} in "
            f"{table.origin.describe(changing[example])}). varying=[...] keeps a column by occasion."
        )
    if filled:
        table.notes.append(f"Missing in some of an animal's rows and taken from its others: {listing(filled, 20)}.")
    return constant


def changes_within(name: str) -> str:
    """Return why a column is not a covariate, and the way to keep it."""
    return f"it changes within an animal; mr.read(..., varying=[{name!r}]) keeps it by occasion"


def _refuse_detection_column(frame: pd.DataFrame, complete: bool, options: Options) -> None:
    """Refuse a table that also has rows for animals not seen, such as a melted wide table."""
    named = [name for names in (options.covariates, options.varying) if names is not None for name in as_list(names)]
    for name, column in frame.items():
        if (complete or _DETECTION.fullmatch(name)) and name.casefold() not in [str(n).casefold() for n in named]:
            values = {cell_text(value).lower() for value in column.dropna().unique()}
            absent = values & {"0", "false", "no", "n"}
            if absent and all(len(value) == 1 for value in values - {"true", "false", "yes", "no"}):
                raise DataError(
                    f"Every row would count as a capture, but column {quote(name)} looks as if it says whether the "
                    f"animal was seen. If it does, pass state={name!r} (with codes such as 0 and 1); if not, name it "
                    "in covariates= or varying=."
                )
