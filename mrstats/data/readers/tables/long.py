"""Long tables: a row per capture."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.codes import ONE, ZERO, check_shape
from mrstats.data.origin import listing, quote
from mrstats.data.readers.cells.occasions import missing_occasions, place_captures
from mrstats.data.readers.cells.values import cell_text, distinct_values, typed
from mrstats.data.readers.options import Options
from mrstats.data.readers.records import Records, Table
from mrstats.data.readers.tables.columns import as_list, require, whole_numbers
from mrstats.data.readers.tables.ids import read_ids, warn_of_doubtful_ids
from mrstats.data.readers.tables.layout import asked_for
from mrstats.data.readers.tables.measurements import Captures, agreement, covariates_of, one_per_group, some_row
from mrstats.data.readers.tables.recode import code_changes, letter_states, loss_column, losses, question_yes_and_no
from mrstats.data.readers.tables.wide import cell_codes

_DETECTION = re.compile(r"detect(ed|ion)?|det|seen|caught|captured?|observed|obs|present|presence|sighted", re.I)
_RADIO = 100  # MHz; a column `freq` that is never below this may tell the transmitters apart


def from_long(table: Table, id_column: str, freq_column: str | None, options: Options) -> Records:
    """Return a record for each animal, in the order in which they first appear."""
    options.forbid({"histories", "coding", "pad"}, "a table with a row per capture")
    names = list(table.frame.columns)
    occasion_columns = [require(names, name, "occasion") for name in as_list(options.occasion)]
    state_column = None if options.state is None else require(names, options.state, "state")
    lost_column = loss_column(table, options)
    if id_column in occasion_columns:
        raise DataError(f"id= and occasion= both name {quote(id_column)}.")
    if not occasion_columns or len(set(occasion_columns)) < len(occasion_columns):
        raise DataError("occasion= must name at least one column, and none twice.")

    table, animal, ids = _complete_rows(table, id_column, occasion_columns, options)
    occasion, labels, moment = place_captures(table, occasion_columns, options)
    check_shape(len(ids), len(labels))
    captures = Captures(table, animal, occasion, moment, len(ids), len(labels))
    others = [name for name in names if name not in (id_column, *occasion_columns, state_column, lost_column)]
    if state_column is None:
        _refuse_detection_column(captures, [name for name in others if name != freq_column], options)
    codes, seen = _codes(captures, state_column, options)
    if repeats := len(animal) - len(pd.unique(captures.cell)):
        table.notes.append(f"Repeat captures within an occasion, counted once: {repeats:,}.")

    freq = None if freq_column is None else _frequencies(captures, freq_column, options)
    if freq is None:
        freq = np.ones(len(ids), np.int64)
    else:
        others = [name for name in others if name != freq_column]
    if lost_column is not None:
        freq = np.where(_lost(captures, seen, lost_column, options), -np.abs(freq), freq)

    spare = [name for name in (*occasion_columns, state_column, lost_column) if name is not None]
    constants, varying = covariates_of(captures, seen, others, spare, options)
    if id_column in constants:
        raise DataError(f"at_first= gives a covariate the name of the ids, {quote(id_column)}.")
    id_series = pd.Series(ids)
    first = some_row(animal, np.arange(len(animal)), len(ids))
    origin = replace(table.origin.take(first), ids=id_series.array)
    covariates = pd.DataFrame({id_column: id_series} | constants)
    return Records(codes, freq, covariates, origin, id_column, labels, varying, table.notes)


def _complete_rows(
    table: Table, id_column: str, occasion_columns: list[str], options: Options
) -> tuple[Table, Array, list[str]]:
    """Return the rows that have an id and an occasion, the animal of each, and the animals' ids."""
    animal, ids = read_ids(table, id_column)
    gaps = {id_column: animal < 0} | {name: missing_occasions(table, name, options) for name in occasion_columns}
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if incomplete.any():
        if not options.drop_missing:
            raise _missing_error(table, gaps, id_column)
        if incomplete.all():
            raise DataError(f"No row has a value in each of the columns {listing(gaps)}.")
        counts = ", ".join(f"{gap.sum():,} in {quote(name)}" for name, gap in gaps.items() if gap.any())
        table.notes.append(f"Rows left out for having no id or no occasion: {incomplete.sum():,} ({counts}).")
        table = table.take(np.flatnonzero(~incomplete))
        animal, kept = pd.factorize(animal[~incomplete])
        ids = [ids[k] for k in kept]
    warn_of_doubtful_ids(table, id_column, animal, ids)
    return table, animal, ids


def _missing_error(table: Table, gaps: dict[str, Array], id_column: str) -> DataError:
    name = next(name for name, gap in gaps.items() if gap.any())
    row = int(gaps[name].argmax())
    cell = table.frame[name].iloc[row]
    text = "" if pd.isna(cell) else cell_text(cell)
    what = "id" if name == id_column else "occasion"
    holding = f", which holds {quote(text)}" if text else ""
    message = (
        f"The {what} ({quote(name)}) is missing in {table.origin.describe(row)}{holding}. Rows like that: "
        f"{gaps[name].sum():,}. Fill them in, or leave them out with drop_missing=True."
    )
    if text and name == id_column:
        message += f" If {quote(text)} is one animal's id, give it another with recode={{{name!r}: {{{text!r}: ...}}}}."
    return DataError(message)


def _codes(captures: Captures, state_column: str | None, options: Options) -> tuple[Array, Array]:
    """Return the histories, and whether each row is a detection."""
    table = captures.table
    cell = captures.cell
    codes = np.full(captures.n_cells, ZERO, np.uint8)
    if state_column is None:
        if changes := code_changes(options).exact:
            raise DataError(
                "recode= changes the codes of the column in state=, which is not given. For another column, write "
                f"recode={{'its name': {changes!r}}}."
            )
        codes[cell] = ONE
        return codes.reshape(captures.n_animals, -1), np.ones(len(cell), bool)
    letter_states(table, state_column, options)
    given = cell_codes(table, [state_column], options)[:, 0]
    seen = given > ZERO
    if _DETECTION.fullmatch(state_column) and np.isin(given, list(b"Nn")).any() and not (given == ZERO).any():
        raise DataError(
            f"Column {quote(state_column)} holds N, which as a code would mean seen in the state N. If it means not "
            "seen, pass recode={'Y': 1, 'N': 0}."
        )
    codes[cell] = given
    sightings = pd.Series(given.view("S1").astype(object), name=state_column).where(seen)
    rows = captures.pick(sightings, options, f"the state {quote(state_column)}")
    codes[rows >= 0] = given[rows[rows >= 0]]
    histories = codes.reshape(captures.n_animals, -1)
    question_yes_and_no(histories, options, table.notes)
    return histories, seen


def _frequencies(captures: Captures, name: str, options: Options) -> Array | None:
    """Return each animal's frequency; None if a column that is only called `freq` cannot hold any."""
    table = captures.table
    column = typed(table, [name], options)[name]
    if options.freq is None and column.dtype.kind == "f" and (column % 1 > 0).any():
        return None
    what = f"the frequency {quote(name)} (freq=False if it is not one)"
    counts = whole_numbers(column, what, table.origin, signed=True)
    if options.freq is None and counts.min() >= _RADIO:
        table.notes.warn(
            f"Column {quote(name)} was read as the number of animals with each id, and is {counts.min():,} or more. "
            f"Pass freq=False if it is a radio frequency, or freq={name!r} if it does count animals."
        )
    rows = one_per_group(pd.Series(counts), captures.animal, captures.n_animals, table, what, "Keep one.")
    return counts[rows]


def _lost(captures: Captures, seen: Array, name: str, options: Options) -> Array:
    """Return whether each animal was not released after its last capture."""
    table = captures.table
    animal = captures.animal
    flagged = losses(table, name, options)
    lost = np.bincount(animal[flagged], minlength=captures.n_animals) > 0
    last = np.full(captures.n_animals, -1)
    np.maximum.at(last, animal[seen], captures.occasion[seen])
    misplaced = flagged & (captures.occasion != last[animal])
    if misplaced.any():
        if agreement(pd.Series(flagged), animal, captures.n_animals)[1] is None:
            table.notes.append(
                f"{quote(name)} is the same in all of an animal's rows, so it tells of the last capture."
            )
            return lost
        row = int(misplaced.argmax())
        final = np.flatnonzero(seen & (animal == animal[row]) & (captures.occasion == last[animal[row]]))
        where = f", in {table.origin.describe(final[0])}" if len(final) else ""
        raise DataError(
            f"Column {quote(name)} says that the animal in {table.origin.describe(row)} was not released, but its "
            f"last capture is at another occasion{where}. "
            "Correct one of them, or give a new id to a tag that was used again."
        )
    return lost


def _refuse_detection_column(captures: Captures, names: list[str], options: Options) -> None:
    """Refuse a table that also has rows for animals not seen, such as a melted wide table."""
    complete = len(captures.cell) == captures.n_cells == len(pd.unique(captures.cell))
    asked = asked_for(replace(options, recode=None))
    for name in names:
        suspect = complete or _DETECTION.fullmatch(name)
        if not suspect or name.casefold() in asked:
            continue
        values = {cell_text(value).lower() for value in distinct_values(captures.table.frame[name])} - {"na", ""}
        absent = values & {"0", "false", "no", "n"}
        if absent and all(len(value) == 1 for value in values - {"true", "false", "yes", "no"}):
            recoding = " and recode={'Y': 1, 'N': 0}" if "n" in values else ""
            raise DataError(
                f"Every row would count as a capture, but column {quote(name)} looks as if it says whether the "
                f"animal was seen. If it does, pass state={name!r}{recoding}; if not, name it in covariates= or "
                "varying=."
            )
