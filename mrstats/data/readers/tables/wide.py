"""Wide tables: a column per occasion."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.aliases import Level
from mrstats.data.codes import ALLOWED, ONE, ZERO, check_shape
from mrstats.data.origin import listing, quote
from mrstats.data.readers.cells.dates import date_readings, month_as_number
from mrstats.data.readers.cells.number_dates import LEAP_YEAR
from mrstats.data.readers.cells.values import cell_text, missing_words
from mrstats.data.readers.options import Notes, Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.recode import YES_NO, Recoding, code_changes

_DIGITS = re.compile(r"[0-9]{1,18}")
_BLANK = 0
_BAD = 1
_MARKING = re.compile(r"mark|tagg|ringed|ringing|banded|banding|releas|initial|first|capture|caught", re.I)
_RECAPTURE = re.compile(r"re[-_ .]?(?:cap|sight|cov|trap|encount)", re.I)
_SAMPLE = 2000  # rows, enough to show whether columns hold codes
_NAME_THEM = "Name the occasion columns, in order, with histories=[...]"


def name_families(names: Sequence[str]) -> list[list[int]]:
    """Return the positions of each set of two or more names that are all dates, or differ only in their numbers."""
    families: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        if _DIGITS.search(name):
            stem = "date" if date_readings([name]) else _DIGITS.sub("#", month_as_number(name))
            # "t1", "t_2" and "t 3" belong together, and so do "2019" and "2019b".
            families.setdefault(re.sub(r"[ _.]|(?<=#)[a-z]$", "", stem), []).append(j)
    return [family for family in families.values() if len(family) > 1]


def in_time_order(names: list[str]) -> list[str] | None:
    """Return the names of one family from first to last, if they stand in that order or its reverse."""
    keys: list[Any] = [list(days) for days in date_readings(names).values()]
    if not keys:
        numbered = [month_as_number(name) for name in names]
        keys = [[([int(n) for n in _DIGITS.findall(name)], name) for name in numbered]]
        if "<" in numbered[0]:  # in May-19 and 19-May the number may be a day or a year
            keys.append([(numbers[::-1], name) for numbers, name in keys[0]])
    if any(all(a < b for a, b in pairwise(key)) for key in keys):
        return names
    days = _day_first(names)
    if days is not None and days.is_monotonic_increasing and days.is_unique:
        return names if days.day.max() > 12 else None  # 1.1, 2.1, 1.2 may be sessions and visits
    # Two falling numbers may be y99 and y00.
    if len(names) > 2 and any(all(a > b for a, b in pairwise(key)) for key in keys):
        return names[::-1]
    return None


def _day_first(names: list[str]) -> pd.DatetimeIndex | None:
    """Return the days of names such as 28.05, X28.5, d2805 or 28052017, which do not sort as numbers."""
    dates = []
    for name in names:
        fields = _DIGITS.findall(name)
        if len(fields) == 1 and len(fields[0]) in (4, 6, 8):
            fields = [fields[0][:2], fields[0][2:4], fields[0][4:]]
        dates.append("-".join([*filter(None, fields), str(LEAP_YEAR)][:3]))
    return date_readings(dates).get("dmy")


def _code(value: object, missing: set[str], recoding: Recoding) -> int:
    text = cell_text(value)
    if text in recoding:
        text = "" if recoding[text] is None else cell_text(recoding[text])
    if text in missing:
        return _BLANK
    text = YES_NO.get(text.lower(), re.sub(r"(?<=^\d)[.,]0+$", "", text))
    return ord(text) if len(text) == 1 and text.isascii() and ord(text) in ALLOWED else _BAD


def _column_codes(column: pd.Series, options: Options) -> Array:
    values = column.to_numpy()
    as_written = options.na_values is None and options.recode is None
    if as_written and values.dtype.kind in "biu" and values.min() >= 0 and values.max() <= 9:
        return values.astype(np.uint8) + np.uint8(ord("0"))
    index, distinct = pd.factorize(column)
    missing = missing_words(options)
    recoding = code_changes(options)
    return np.array([_code(value, missing, recoding) for value in (*distinct, "")], np.uint8)[index]


def _holds_codes(frame: pd.DataFrame, options: Options) -> bool:
    """Return whether most cells are codes. A stray total or label must be refused later, not hide the run."""
    codes = np.concatenate([_column_codes(column, options) for _, column in frame.head(_SAMPLE).items()])
    return bool((codes > _BAD).sum() > 2 * (codes == _BAD).sum())


def find_occasions(table: Table, names: list[str], options: Options) -> list[str]:
    """Return the one run of columns, among `names`, that holds the occasions."""
    frame = table.frame
    if _is_bare(names):
        _check_bare(table, options)
        return names
    positions = _only_run(frame, names, options)
    run = [names[j] for j in positions]
    ordered = in_time_order(run)
    if ordered is None or positions[-1] - positions[0] >= len(run):
        fault = "in order" if ordered is None else "side by side"
        raise DataError(f"The columns {listing(run)} look like occasions but are not {fault}. {_NAME_THEM}.")
    for j in (positions[0] - 1, positions[-1] + 1):
        if 0 <= j < len(names) and _DIGITS.search(names[j]) and _holds_codes(frame[[names[j]]], options):
            table.notes.warn(
                f"Column {quote(names[j])} stands beside the occasions and holds codes, but is named differently, so "
                "it was taken as a covariate. Name it in histories= or in covariates=."
            )
    _check_marking(table, [name for name in names if name not in run], ordered, names[positions[0] - 1], options)
    warn_of_gaps(labels_of(ordered) or [], table.notes, "add a column of zeros or dots for each")
    return ordered


def _only_run(frame: pd.DataFrame, names: list[str], options: Options) -> list[int]:
    """Return the positions of the one family of names whose columns hold codes."""
    runs = [run for run in name_families(names) if _holds_codes(frame[[names[j] for j in run]], options)]
    if not runs:
        counts = (
            " For counts of captures, give the file or table to mr.count_estimators." if "captures" in names else ""
        )
        raise DataError(
            f"Found no histories among the columns {listing(names, 12)}. A table with a row for each capture needs id= "
            "and occasion=. With a row for each animal, name the history column or the occasion columns with "
            "histories=: none is called 'ch', and no run of them is named like t1, t2, ..., by years or by dates and "
            f"holds one-character codes (recode= turns words into codes).{counts}"
        )
    if len(runs) > 1:
        spans = " or ".join(f"{quote(names[run[0]])} to {quote(names[run[-1]])}" for run in runs[:3])
        raise DataError(f"More than one run of columns could be the occasions: {spans}. {_NAME_THEM}.")
    return runs[0]


def _check_marking(table: Table, others: list[str], run: list[str], before: str, options: Options) -> None:
    """Catch a run that holds only the recaptures, with the first capture in a column that is named differently."""
    recaptures = _RECAPTURE.search(run[0]) is not None
    named = [name for name in others if _MARKING.search(name)]
    candidates = list(named)
    if before in others and before not in named:
        candidates.append(before)
    unseen = np.arange(len(table.frame) if candidates or recaptures else 0)
    for name in run:
        if len(unseen):
            unseen = unseen[_column_codes(table.frame[name].iloc[unseen], options) <= ZERO]
    for name in candidates:
        if not _holds_codes(table.frame[[name]], options):
            continue
        codes = _column_codes(table.frame[name], options)
        if codes.max() != ONE:
            continue
        explains = len(unseen) > 0 and (codes[unseen] == ONE).all()
        advice = (
            f"Column {quote(name)} holds codes and may be the occasion of marking, before {quote(run[0])}. If it is, "
            f"pass histories={[name, *run]!r}; if not, pass covariates=[{name!r}]."
        )
        if explains and (name in named or recaptures):
            raise DataError(advice)
        if explains or recaptures or (name in named and name == before):
            table.notes.warn(advice)
            return
    if recaptures and len(unseen):
        table.notes.warn(
            f"The columns {listing(run, 3)} are named as recaptures, and some animals have none. If the histories "
            f"lack the occasion of marking, add a column for it. {_NAME_THEM}."
        )


def _is_bare(names: list[str]) -> bool:
    """Return whether the columns have only the numbers that a table without a header is given."""
    return names == [str(j) for j in range(len(names))]


def _check_bare(table: Table, options: Options) -> None:
    for j, (_, column) in enumerate(table.frame.items()):
        other = ~np.isin(_column_codes(column, options), [ZERO, ONE, _BLANK])
        if other.any():
            raise _first_non_code(table, options) or _bare_error(table, j, other, "0 or 1")
    table.notes.append(f"There is no header, so all {table.frame.shape[1]} columns were read as occasions.")


def _first_non_code(table: Table, options: Options) -> DataError | None:
    for j, (_, column) in enumerate(table.frame.items()):
        bad = _column_codes(column, options) == _BAD
        if bad.any():
            return _bare_error(table, j, bad, "a one-character code")
    return None


def _bare_error(table: Table, j: int, odd: Array, expected: str) -> DataError:
    row = int(odd.argmax())
    return DataError(
        f"The table has no header, and column {j + 1} holds {quote(cell_text(table.frame.iloc[:, j].iloc[row]))} in "
        f"{table.origin.describe(row)}, which is not {expected}, so an "
        "occasion cannot be told from a frequency or a covariate. Name the columns, for a file with "
        "names=['t1', 't2', ..., 'freq'] or names=['ch', 'freq']."
    )


def labels_of(names: list[str]) -> list[Level] | None:
    """Return the labels of occasion columns: the numbers in their names, if each has its own, or else the names."""
    if _is_bare(names):
        return None
    numbers = [_DIGITS.findall(name) for name in names]
    if all(len(found) == 1 for found in numbers) and len({_DIGITS.sub("", name.casefold()) for name in names}) == 1:
        labels = [int(found[0]) for found in numbers]
        if all(a < b for a, b in pairwise(labels)):
            return list(labels)
    return list(names)


def warn_of_gaps(labels: Sequence[object], notes: Notes, advice: str) -> None:
    """Warn if whole-number labels skip some."""
    numbers = [label for label in labels if isinstance(label, int)]
    if len(numbers) < len(labels):
        return
    if gaps := [(before, after) for before, after in pairwise(numbers) if after - before > 1]:
        more = f" (one of {len(gaps)} gaps)" if len(gaps) > 1 else ""
        notes.warn(
            f"The occasions have a gap between {gaps[0][0]} and {gaps[0][1]}{more}. If occasions with no captures are "
            f"missing, {advice}; if the spacing is uneven, give the model intervals=."
        )


def cell_codes(table: Table, names: Sequence[str], options: Options) -> Array:
    """Return the codes, shape (n_rows, len(names)), of columns with one code in each cell."""
    check_shape(len(table.frame), len(names))
    codes = np.empty((len(table.frame), len(names)), np.uint8)
    for t, name in enumerate(names):
        column = _column_codes(table.frame[name], options)
        if options.blank is not None:
            column[column == _BLANK] = ord(options.blank)
        if column.min() <= _BAD:
            row = int(np.argmax(column <= _BAD))
            where = f"Column {quote(name)} in {table.origin.describe(row)}"
            if column[row] == _BLANK:
                raise DataError(
                    f"{where} is blank or missing. Pass blank='0' if that means not seen, or blank='.' if nobody "
                    "looked. Remove the row if it is not an animal."
                )
            raise DataError(
                f"{where} holds {quote(cell_text(table.frame[name].iloc[row]))}, which is not a one-character code. "
                "Correct it, give it a code with recode=, or remove the row if it holds totals or labels."
            )
        codes[:, t] = column
    if _ends_in_totals(codes):
        raise DataError(f"The last row, {table.origin.describe(len(codes) - 1)}, holds the column totals. Remove it.")
    return codes


def _ends_in_totals(codes: Array) -> bool:
    """Return whether the last row holds digits above 1, which are the sums of the zeros and ones above them."""
    if min(codes.shape) < 2:
        return False
    last = codes[-1]
    above = codes[:-1]
    stands_out = ONE < last.max() <= ord("9") and above.max() <= ONE
    return bool(stands_out and np.array_equal((above == ONE).sum(axis=0), np.maximum(last, ZERO) - ZERO))
