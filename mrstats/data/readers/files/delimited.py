"""Text tables, split by commas, semicolons, tabs, bars or blanks."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_OCCASIONS, MAX_SHEET_CELLS, check_limit
from mrstats.common.typing import Array
from mrstats.data.origin import Origin
from mrstats.data.readers.cells.values import LONG_TAG, NUMBER, is_number
from mrstats.data.readers.files.header import BY_NAME, SAMPLE_ROWS, UNSURE, Header, Role, find_header
from mrstats.data.readers.options import Notes, Options
from mrstats.data.readers.tables.layout import names_captures

BLANKS = " "
# Left for pandas to infer, which is faster than naming a type.
NUMBERS = "numbers"
WORDS = "words"
Dtype: TypeAlias = str | type[str]  # one of those, `str`, or the name of a type of bytes
_SEARCHED_BYTES = 2**20  # a separator that is not in so much of a file is not its separator
_CHUNK_BYTES = 2**18  # few enough for a comparison to stay in the processor's cache
_MOST = 0.5  # the share of rows that must fit a header for it to be believed
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", BLANKS: "blanks"}
_NOTES = re.compile(r"(?:\w+[ _.])?(?:notes?|comments?|remarks?)", re.I)
_SEP_LINE = re.compile(rb'\s*"?sep=(.)"?[,;\t ]*(?=\n)', re.I)


class Row(NamedTuple):
    """The trimmed cells of one row, the line it starts on, and whether it runs over several."""

    line: int
    broken: bool
    cells: list[str]


def _split(text: bytes, sep: str, first_line: int = 1, *, strict: bool = True) -> Iterator[Row]:
    """Yield the rows that are not empty."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="\n")
    if sep == BLANKS:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        after_quote = re.compile(rf'" +(?={re.escape(sep)}|$)')
        lines = (after_quote.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            if any(trimmed := [cell.strip() for cell in cells]):
                yield Row(line, first_line + reader.line_num > line + 1, trimmed)
            line = first_line + reader.line_num
    except csv.Error as error:
        if strict:
            raise DataError(
                f"The row that starts in line {line} cannot be split ({error}). Look for a quotation mark that is "
                "never closed, or name the separator with sep=."
            ) from None


def _fits(cells: list[str], names: list[str]) -> bool:
    """Return whether a row has a cell for each name. Empty cells or empty names at the end do not count."""
    return not any(cells[len(names) :]) and not any(names[len(cells) :])


def _mended(cells: list[str], names: list[str], sep: str) -> list[str] | None:
    """Return a row that lacks only a last column of notes, or whose note holds the separator, with the right length.

    A note that starts with a number or a gap may be another column's value, pushed along, so that row is not mended.
    """
    last = max((j for j, name in enumerate(names) if name), default=0)
    if sep == BLANKS or not last or len(cells) < last or not _NOTES.fullmatch(names[last]):
        return None
    note = cells[last:]
    if note and (not note[0] or is_number(note[0])):
        return None
    return [*cells[:last], f"{sep} ".join(filter(None, note))]


def _has_row_names(names: list[str], rows: list[Row]) -> bool:
    """Return whether the header is one short because R wrote row names, which are distinct and are not histories."""
    if not rows or not names[-1] or any(len(row.cells) != len(names) + 1 for row in rows):
        return False
    first = [row.cells[0] for row in rows]
    like_histories = _one_length(first) and len(first[0]) > 1 and set("".join(first)) <= set("012.ABC")
    return any(row.cells[-1] for row in rows) and len(set(first)) == len(first) and not like_histories


def _one_length(cells: list[str]) -> bool:
    return len(set(map(len, cells))) == 1


def _separators(text: bytes, given: str | None) -> list[str]:
    """Return the separators to try."""
    if given is None:
        return [sep for sep in _SEPARATORS if sep == BLANKS or sep.encode() in text[:_SEARCHED_BYTES]]
    if given == r"\s+":
        return [BLANKS]
    if len(given) == 1 and given.isascii() and given not in '"\r\n\0':
        return [given]
    raise DataError(f"sep must be one character, such as ',' or ';', or ' ' for any blanks, not {given!r}.")


def _rank(sep: str, header: Header, data: list[Row]) -> tuple[float, ...]:
    """Return how well a separator does, as a key by which the best is the greatest."""
    fitting = [_fits(row.cells, header.names) or bool(_mended(row.cells, header.names, sep)) for row in data]
    fit = float(np.mean(fitting)) if data else 0.0
    several = sum(map(bool, header.names)) > 1
    # Split at blanks, the digits in a note can pass for a table, but few rows then fit it.
    shaped = (header.confidence > UNSURE or names_captures(header.names)) and fit > _MOST
    return header.confidence == BY_NAME, shaped, several and fit > _MOST, header.confidence, fit, several


def _choose_layout(text: bytes, options: Options) -> tuple[str, Header, list[Row]]:
    """Return the separator under which a header is found and most rows fit it, that header, and the first data."""
    layouts = []
    for sep in _separators(text, options.sep):
        rows = list(islice(_split(text, sep, strict=False), SAMPLE_ROWS))
        if not rows:
            continue
        header = find_header([row.cells for row in rows], options)
        data = rows[header.start :]
        if header.start > header.titles and _has_row_names(header.names, data):
            header = header._replace(names=["", *header.names])
        layouts.append((sep, header, data))
    if not layouts:
        raise DataError("The file holds no table: its rows are empty, or a quotation mark is never closed.")
    return max(layouts, key=lambda layout: _rank(*layout))


def read_delimited(
    text: bytes, options: Options, notes: Notes, role_of: Callable[[str], Role]
) -> tuple[Header, pd.DataFrame, Origin]:
    """Return the header of a text table, its cells by column number, and their lines.

    A column comes back as text or, if `role_of` its name allows, as numbers or as histories of equal length in bytes.
    """
    if hint := _SEP_LINE.match(text):
        options.sep = options.sep or hint[1].decode("latin-1")
        text = b"\n" * hint[0].count(b"\n") + text[hint.end() :]
    sep, header, sample = _choose_layout(text, options)
    if not sample:
        raise DataError("The file holds a header or a title, but no rows of data.")
    first_line = sample[0].line
    start = 0
    for _ in range(first_line - 1):
        start = text.index(b"\n", start) + 1
    body = np.frombuffer(text, np.uint8)[start:]

    # pandas fills short rows without a word, so it is trusted only when the numbers of fields and lines add up.
    width = len(sample[0].cells)
    n_lines = _count(body, "\n")
    if width >= len(header.names) and _count_fields(_unquoted(text, start), sep, n_lines) == n_lines * width:
        names = [*header.names, *[""] * (width - len(header.names))]
        columns = [[cell for row in sample for cell in row.cells[j : j + 1]] for j in range(width)]
        commas = sep != "," and _has_decimal_commas(columns, options)
        mark = "," if commas and text.find(b".", start) < 0 else "."
        dtypes = [expected_dtype(role_of(name), cells, mark) for name, cells in zip(names, columns, strict=True)]
        cells = parse_regular(text, r"\s+" if sep == BLANKS else sep, dtypes, options, start=start, mark=mark)
        if cells is not None and len(cells) == n_lines and _is_clean(cells, len(header.names)):
            return header, cells, Origin(pd.RangeIndex(first_line, first_line + n_lines))
    return header, *_parse_any(text[start:], sep, first_line, header.names, notes)


def _has_decimal_commas(columns: list[list[str]], options: Options) -> bool:
    if options.decimal is not None:
        return options.decimal == ","
    numeric = (cells for cells in columns if _all_numbers(cells, ","))
    return any(not _all_numbers(cells, ".") for cells in numeric)


def _all_numbers(cells: list[str], mark: str) -> bool:
    return all(cell in ("", "NA") or NUMBER[mark].fullmatch(cell) for cell in cells)


def expected_dtype(role: Role, sample: list[str], mark: str = ".") -> Dtype:
    """Return the type to parse a column as, going by its first cells: bytes, `str`, NUMBERS or WORDS."""
    if role == "history" and _one_length(sample) and 0 < len(sample[0]) <= MAX_OCCASIONS:
        return f"S{len(sample[0]) + 1}"  # makes no Python strings; the spare byte shows any that is longer
    if not _all_numbers(sample, mark):
        return WORDS
    if role != "value" or any(re.match(r"0[0-9]", cell) or LONG_TAG.fullmatch(cell) for cell in sample):
        return str
    return NUMBERS


def _count(data: Array, character: str) -> int:
    starts = range(0, len(data), _CHUNK_BYTES)
    return sum(int(np.count_nonzero(data[i : i + _CHUNK_BYTES] == ord(character))) for i in starts)


def _unquoted(text: bytes, start: int) -> Array:
    """Return the bytes from `start`, with those between quotation marks replaced by a letter."""
    data = np.frombuffer(text, np.uint8)[start:]
    if text.find(b'"', start) < 0:
        return data
    return np.where(np.logical_xor.accumulate(data == ord('"')), np.uint8(ord("x")), data)


def _count_fields(data: Array, sep: str, n_lines: int) -> int:
    if sep != BLANKS:
        return _count(data, sep) + n_lines
    word = (data != ord(" ")) & (data != ord("\t")) & (data != ord("\n"))
    return int(np.count_nonzero(word[1:] > word[:-1]) + word[0])


def _is_clean(cells: pd.DataFrame, n_names: int) -> bool:
    """Return whether no row is empty and nothing stands beyond the header."""
    full = any(dtype.kind in "iS" for dtype in cells.dtypes) or not cells.isna().all(axis=1).any()
    return full and not any(cells[j].notna().any() for j in cells.columns[n_names:])


def parse_regular(
    text: bytes,
    sep: str,
    dtypes: list[Dtype],
    options: Options,
    *,
    start: int = 0,
    mark: str = ".",
) -> pd.DataFrame | None:
    """Parse rows of equal width with pandas; None on failure. A column that is not of its expected type is text."""
    if sep == "," and text.find(b'"', start) >= 0:
        commas = _count(np.frombuffer(text, np.uint8)[start:], ",") > _count(_unquoted(text, start), ",")
    else:
        commas = sep != "," and text.find(b",", start) >= 0
    # Looking out for blanks before a cell slows pandas by half. Where a space separates cells, it is a single one.
    spaced = sep != " " and text.find(b" ", start) >= 0
    stream = io.BytesIO(text)
    stream.seek(start)
    point_in_doubt = mark == "." and (commas or options.decimal == ",")
    if point_in_doubt or options.na_values is not None:
        # The meaning of 1.234 then depends on all the columns.
        dtypes = [str if dtype == NUMBERS else dtype for dtype in dtypes]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            cells = pd.read_csv(
                stream,
                sep=sep,
                header=None,
                dtype={j: dtype for j, dtype in enumerate(dtypes) if dtype not in (NUMBERS, WORDS)},
                keep_default_na=False,
                na_values={j: ["", "NA"] if dtype == NUMBERS else [""] for j, dtype in enumerate(dtypes)},
                skipinitialspace=spaced,
                decimal=mark,
                **_exact_floats(),
            )
    except (ValueError, OverflowError):
        return None
    if cells.shape[1] != len(dtypes):
        return None
    held = [dtype if _has_dtype(cells[j], dtype) else str for j, dtype in enumerate(dtypes)]
    return cells if held == dtypes else parse_regular(text, sep, held, options, start=start, mark=mark)


def _has_dtype(column: pd.Series, dtype: Dtype) -> bool:
    if dtype == NUMBERS:
        return column.dtype.kind in "if"
    if dtype in (str, WORDS):
        return dtype is str or infer_dtype(column) == "string"
    if column.dtype != dtype:
        return False
    data = np.ascontiguousarray(column.to_numpy()).view(np.uint8).reshape(len(column), -1)
    return bool(data[:, -2].min() > ord(" ") and not data[:, -1].any())


@cache
def _exact_floats() -> dict[str, str]:
    """Return the keywords that make pandas keep every digit of a number, which its older versions do not by default."""
    probe = "0.00000000123456789012345"
    exact = pd.read_csv(io.StringIO(probe), header=None).iloc[0, 0] == float(probe)
    return {} if exact else {"float_precision": "round_trip"}


def _parse_any(body: bytes, sep: str, first_line: int, names: list[str], notes: Notes) -> tuple[pd.DataFrame, Origin]:
    """Parse row by row, which copes with empty rows and line breaks in cells, and names the line of any fault."""
    rows: list[list[str]] = []
    lines = []
    doubtful = []
    mended = []
    width = len(names)
    for line, broken, cells in _split(body, sep, first_line):
        if broken and any(cell.count(sep) >= width - 1 for cell in cells):
            doubtful.append(line)
        if len(cells) != width:
            if not _fits(cells, names) and (whole := _mended(cells, names, sep)):
                cells = whole
                mended.append(line)
            if not _fits(cells, names):
                raise DataError(
                    f"Split at {_SEPARATORS.get(sep, repr(sep))}, line {line} has {len(cells)} fields, and the table "
                    f"has {width} columns. Correct or remove the line; put quotation marks round a value that holds "
                    "the separator; or name another separator with sep=."
                )
            cells = (cells + [""] * width)[:width]
            check_limit(len(rows) * width, max(MAX_SHEET_CELLS, len(body)), "cells")
        lines.append(line)
        rows.append(cells)
    grid = np.array(rows, dtype=object).reshape(len(rows), width)
    if doubtful:
        notes.warn(
            f"A quoted value starts in line {doubtful[0]} and runs over lines that look like rows of the table. "
            "If they are rows, remove the stray quotation marks."
        )
    if mended:
        notes.warn(
            f"Lines with too few or too many fields: {len(mended):,}, the first being line {mended[0]}. The cause was "
            "taken to be their notes, in the last column. Check that their other values are in the right columns."
        )
    grid[grid == ""] = None
    return pd.DataFrame(grid, dtype=object), Origin(np.array(lines))
