"""Finding the header among the first rows of a text file or a sheet, and naming the columns by it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

import pandas as pd

from mrstats.common.errors import DataError
from mrstats.data.origin import Origin, quote
from mrstats.data.readers.cells.dates import date_readings
from mrstats.data.readers.cells.values import cell_text, is_number, unguard
from mrstats.data.readers.options import Notes, Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.columns import as_frame, as_list
from mrstats.data.readers.tables.layout import HISTORY_NAME, n_asked_for, names_captures, without_twins
from mrstats.data.readers.tables.wide import in_time_order, name_families

SAMPLE_ROWS = 200
UNSURE, BY_SHAPE, BY_NAME = range(3)  # how a header was recognised, from the weakest evidence up
_MOST_TITLES = 30  # rows that are searched for a header that no option names
_LAST_ROWS = 5  # that are searched for totals
_TOTAL = re.compile(r"(?:grand |sub-?)?(?:totals?(?:[ :].*)?|sums?:?)", re.I)
_BARE_HISTORY = re.compile(r"[0-9.]{2,}")
_SHORT = re.compile(r".|[0-9][.,]0+|true|false|yes|no|na", re.I)
Role = Literal["history", "text", "value"]
Rows = Sequence[Sequence[str]]


class Header(NamedTuple):
    """The names of the columns, the first row of data, the rows of titles, and how the header was recognised."""

    names: list[str]
    start: int
    titles: int
    confidence: int


def _filled(row: Sequence[str]) -> int:
    """Return the length of a row up to its last cell that is not blank."""
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def _is_data(row: Sequence[str]) -> bool:
    """Return whether a row has side-by-side digits or starts with a history, which no title does."""
    if "dd" in "".join("d" if len(cell) == 1 and cell in "0123456789." else " " for cell in row):
        return True
    first = next(cell for cell in row if cell)
    return re.fullmatch(r"[012.]{2,}", first) is not None and not re.fullmatch(r"20\d\d", first)


def names_wanted(row: Sequence[str], options: Options) -> bool:
    """Return whether a row holds the names that the options, or their defaults, call for."""
    cells = {cell.casefold() for cell in row}
    named = as_list(options.histories) + as_list(options.occasion)
    if named:
        return sum(str(name).strip().casefold() in cells for name in named) >= min(2, len(named))
    return {"cohort", "released"} <= cells or any(HISTORY_NAME.fullmatch(c) or c.startswith("h:") for c in cells)


def _width(row: Sequence[str]) -> int:
    return len(row) - row.count("")


def _is_names(row: Sequence[str]) -> bool:
    """Return whether most cells of a row are words, and none is a number or a date."""
    cells = [cell for cell in row if cell]
    return not any(is_number(cell) or date_readings([cell]) for cell in cells) and 2 * len(set(cells)) > len(cells)


def _over_codes(family: list[int], below: Rows) -> bool:
    """Return whether the cells below some columns are mostly short, as codes are."""
    cells = [row[j] for row in below for j in family if j < len(row) and row[j]]
    return 2 * sum(_SHORT.fullmatch(cell) is not None for cell in cells) > len(cells)


def _run_length(row: Sequence[str], above: Rows, below: Rows) -> int:
    """Return the number of cells of a row that are named like a run of occasions."""
    best = 0
    headed = any(2 * _width(earlier) > _width(row) and _is_names(earlier) for earlier in above)
    for family in name_families(row):
        # Under a row of names, two dates or two sample numbers are data. So are a day, a month and a year.
        if headed and (not _over_codes(family, below) or any(_same_form(row, family, other) for other in below)):
            continue
        names = [row[j] for j in family]
        if all(map(is_number, names)) and not _number_occasions(names, family, below):
            continue
        best = max(best, len(family))
    return best


def _number_occasions(names: list[str], family: list[int], below: Rows) -> bool:
    """Return whether bare numbers are names and not data: they are in order, and the cells below are not like them."""
    if in_time_order(names) is None:
        return False
    cells = {row[j] for row in below for j in family if j < len(row)}
    are_years = all(len(name) >= 4 for name in names) and any(len(cell) <= 1 for cell in cells)
    if are_years or len(names) > 3:
        return True
    over_codes = cells <= {"0", "1", ".", ""} and (any(cells) or not below)
    return max(names) > "1" and over_codes


def _same_form(row: Sequence[str], family: list[int], other: Sequence[str]) -> bool:
    """Return whether another row has, in these columns, longer cells that differ from this row's only in digits."""
    forms = [[re.sub("[0-9]", "#", r[j]) if j < len(r) else "" for j in family] for r in (row, other)]
    return forms[0] == forms[1] and max(map(len, forms[0])) > 1


def find_header(rows: Rows, options: Options) -> Header:
    """Find the header among the first rows of a table, none of which is empty."""
    usual = Counter(_width(row) for row in rows).most_common(1)[0][0]
    first_data = next((i for i, row in enumerate(rows) if _is_data(row)), len(rows) - 1)
    if options.names is not None:
        return Header([str(name).strip() for name in as_list(options.names)], 0, 0, BY_NAME)

    def at(i: int, confidence: int) -> Header:
        return Header([unguard(cell) for cell in rows[i]], i + 1, i, confidence)

    def fullest(candidates: list[int]) -> int:
        return max(candidates, key=lambda i: min(usual, _width(rows[i])))

    # Above a table of captures there may be anything, such as a key to its codes.
    if options.occasion is not None:
        counts = [n_asked_for(row, options) for row in rows]
        if max(counts) > 1:
            best = [i for i, count in enumerate(counts) if count == max(counts)]
            return at(fullest(best), BY_NAME)
        if captures := [i for i, row in enumerate(rows) if counts[i] and names_captures(row)]:
            return at(captures[0], BY_NAME)
    # A title may use the same words, so the fullest of the rows that do is the header.
    if named := [i for i, row in enumerate(rows[: first_data + 1]) if names_wanted(row, options)]:
        return at(fullest(named), BY_NAME)
    runs = [_run_length(rows[i], rows[:i], rows[i + 1 :]) for i in range(min(first_data + 1, _MOST_TITLES))]
    if max(runs) > 1:
        return at(runs.index(max(runs)), BY_SHAPE)
    if captures := [i for i, row in enumerate(rows[:_MOST_TITLES]) if names_captures(row) and _is_names(row)]:
        return at(fullest(captures), UNSURE)
    for i, row in enumerate(rows[: first_data + 1]):
        if "captures" in map(str.casefold, row) and _width(row) >= usual:
            return at(i, BY_SHAPE)  # a table for count_estimators
    i = next(i for i, row in enumerate(rows) if _width(row) >= usual or i == first_data)
    if _is_data(rows[i]) or all(is_number(cell) for cell in rows[i] if cell):
        return _no_header(rows, i)
    return at(i, UNSURE)


def _no_header(rows: Rows, start: int) -> Header:
    """Return names for a table whose first row is data: "ch" for a lone column of histories, or else numbers."""
    data = rows[start:]
    width = max(_filled(row) for row in data)
    columns = [j for j in range(width) if any(j < len(row) and row[j] for row in data)]
    confidence = BY_SHAPE if _is_data(data[0]) else UNSURE
    if len(columns) == 1 and confidence == BY_SHAPE and _BARE_HISTORY.fullmatch(data[0][columns[0]]):
        names = [""] * columns[0] + ["ch"]
    else:
        names = [str(columns.index(j)) if j in columns else "" for j in range(width)]
    return Header(names, start, start, confidence)


def column_role(name: str, options: Options) -> Role:
    """Return whether a column holds the histories, other text that may look like numbers, or any values."""
    histories = as_list(options.histories) or ["ch"]
    if len(histories) == 1 and name.casefold() == str(histories[0]).strip().casefold() and options.occasion is None:
        return "history"
    named = [str(other).strip().casefold() for other in (*as_list(options.id or "id"), *as_list(options.occasion))]
    return "text" if name.casefold() in named or HISTORY_NAME.fullmatch(name) else "value"


def name_columns(header: Header, cells: pd.DataFrame, origin: Origin, notes: Notes, options: Options) -> Table:
    """Return the table of a file, having dealt with nameless columns and refused rows of totals."""
    if header.titles:
        notes.append(f"Rows of text above the table were skipped: {header.titles}.")
    _refuse_totals(cells, origin)
    names = [*header.names, *[""] * (cells.shape[1] - len(header.names))]
    for j, name in enumerate(names):
        if not name:
            names[j] = _name_for(cells.iloc[:, j], j, names, origin, notes, options)
    keep = [j for j, name in enumerate(names) if name]
    frame = cells if len(keep) == len(names) else cells.iloc[:, keep].copy()
    return table_of(frame.set_axis([names[j] for j in keep], axis=1), origin, notes, options, raw=True)


def _refuse_totals(cells: pd.DataFrame, origin: Origin) -> None:
    for row in range(max(0, len(cells) - _LAST_ROWS), len(cells)):
        first = next((cell_text(c.iloc[row]) for _, c in cells.items() if not pd.isna(c.iloc[row])), "")
        if _TOTAL.fullmatch(first):
            raise DataError(f"The table ends in totals: {origin.describe(row)} starts with {quote(first)}. Remove it.")


def _name_for(column: pd.Series, j: int, names: list[str], origin: Origin, notes: Notes, options: Options) -> str:
    """Return a name for the nameless column `j`, or "" to leave it out."""
    if column.isna().all():
        return ""
    if not any(names[:j]) and column.notna().all() and column.is_unique:
        if all(cell_text(cell).isdecimal() for cell in column.head(SAMPLE_ROWS)):
            notes.append("A nameless first column was taken for row numbers and left out.")
            return ""
        return "row name" if "id" in map(str.casefold, names) else "id"
    name = f"unnamed {_letters(j)}"
    if options.occasion is not None and not n_asked_for([name], options):
        notes.append(f"Column {j + 1} has no name, and was left out.")
        return ""
    where = origin.describe(int(column.notna().to_numpy().argmax()))
    notes.warn(f"Column {j + 1} has no name but holds a value in {where}. It is kept as {name!r}.")
    return name


def frame_table(frame: object, options: Options) -> Table:
    """Return a table in memory, whose rows are known by their index if it has one."""
    origin = Origin(frame.index, "index") if isinstance(frame, pd.DataFrame | pd.Series) else Origin()
    return table_of(frame if isinstance(frame, pd.DataFrame) else as_frame(frame), origin, Notes(), options)


def table_of(frame: pd.DataFrame, origin: Origin, notes: Notes, options: Options, *, raw: bool = False) -> Table:
    """Return a table in which no two columns have one name."""
    frame, left_out = without_twins(frame, options)
    table = Table(as_frame(frame), origin, notes, raw)
    for name, reason in left_out.items():
        table.leave_out(name, reason)
    return table


def _letters(j: int) -> str:
    """Return a spreadsheet's name for the 0-based column `j`."""
    return (_letters(j // 26 - 1) if j >= 26 else "") + chr(ord("A") + j % 26)
