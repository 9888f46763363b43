"""Spreadsheets: xlsx, xls and ods."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from mrstats.common import limits
from mrstats.common.errors import DataError, suggest
from mrstats.data.aliases import Level
from mrstats.data.origin import Origin, listing, quote
from mrstats.data.readers.cells.values import cell_text
from mrstats.data.readers.files.encodings import CHUNK_BYTES, check_unpacked, optional, plain
from mrstats.data.readers.files.header import BY_SHAPE, SAMPLE_ROWS, UNSURE, Header, find_header, name_columns
from mrstats.data.readers.options import Notes, Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.layout import n_asked_for, names_captures

MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*\s)?r=["']([A-Za-z]{1,7})([0-9]{1,10})["'][^<>]*(?<!/)>""")
_ADVICE = "Delete stray cells far from the table, or save the table alone as CSV."
_TAG_BYTES = 1000  # kept from one chunk for the next, so that no cell's tag is missed where they meet


class _Sheet(NamedTuple):
    name: str
    header: Header
    numbers: list[int]
    rows: list[list[Level | None]]


@contextmanager
def library_errors(what: str) -> Iterator[None]:
    """Turn the many errors that a library has for a damaged file into a DataError."""
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        raise DataError(
            f"The file looks like {what} but cannot be opened ({type(error).__name__}: {str(error)[:200]}). It may be "
            "damaged, cut off or protected by a password."
        ) from None


def _check_size(data: bytes) -> None:
    """Refuse a workbook that is too large unpacked, or whose cells lie so far apart that their rectangle is."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.bin" in archive.namelist():
            raise DataError("A binary workbook (xlsb) cannot be read. Save it as xlsx or CSV.")
        if not {"xl/workbook.xml", "content.xml"} & {name.lower().replace("\\", "/") for name in archive.namelist()}:
            raise DataError("The file is a zip archive, not a spreadsheet. Unpack it, and read the file inside.")
        for member in archive.infolist():
            with archive.open(member) as stream:  # reading to the end also checks the size that was declared
                n_cells = _cells_spanned(stream)
            limits.check_limit(n_cells, limits.MAX_SHEET_CELLS, "cells spanned by one sheet", _ADVICE)


def _cells_spanned(stream: IO[bytes]) -> int:
    """Return the size of the rectangle that holds all the cells in the XML of a sheet."""
    height = 0
    width = 0
    tail = b""
    while chunk := stream.read(CHUNK_BYTES):
        if cells := _CELL.findall(tail + chunk):
            letters, numbers = map(set, zip(*cells, strict=True))
            height = max(height, *map(int, numbers))
            width = max(width, *map(_column_number, letters))
        tail = chunk[-_TAG_BYTES:]
    return height * width


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(letters.upper()[::-1]))


def _cell(value: Any) -> Level | None:
    """Return a cell as a number, as text, or as None if it is blank."""
    if type(value) in (int, float):
        return value
    return plain(cell_text(value)).strip() or None


def _load(book: Any, name: str, options: Options) -> _Sheet | None:
    with library_errors("a spreadsheet"):
        sheet = book.get_sheet_by_name(name)
        limits.check_limit(sheet.height * sheet.width, limits.MAX_SHEET_CELLS, "cells spanned by one sheet", _ADVICE)
        grid = sheet.to_python()
    numbers = []
    rows = []
    for i, row in enumerate(grid):
        cells = [_cell(value) for value in row]
        if cells.count(None) < len(cells):
            numbers.append(sheet.start[0] + i + 1)
            rows.append(cells)
    if not rows:
        return None
    sample = [["" if cell is None else cell_text(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    header = find_header(sample, options)
    return _Sheet(name, header, numbers[header.start :], rows[header.start :])


def _sheet_names(book: Any, wanted: str | int | None) -> list[str]:
    names = list(book.sheet_names)
    if wanted is None:
        return [sheet.name for sheet in book.sheets_metadata if str(sheet.typ).endswith("WorkSheet")]
    if not isinstance(wanted, int):
        for name in names:
            if name.strip().casefold() == str(wanted).strip().casefold():
                return [name]
    elif 0 <= wanted < len(names):
        return [names[wanted]]
    raise DataError(f"There is no sheet {wanted!r} (numbers count from 0). {suggest(str(wanted), names)}")


def read_spreadsheet(data: bytes, options: Options, notes: Notes) -> Table:
    """Return the table on the sheet that `sheet=` names, or on the only one that holds capture data."""
    calamine = optional("python_calamine", "a spreadsheet")
    with library_errors("a spreadsheet"):
        if data.startswith(b"PK"):
            _check_size(data)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    loaded = (_load(book, name, options) for name in _sheet_names(book, options.sheet))
    sheets = [sheet for sheet in loaded if sheet is not None and sheet.rows]
    if not sheets:
        raise DataError("The spreadsheet holds no rows of data.")
    likely = _likely(sheets, options)
    if len(likely) > 1:
        raise DataError(
            f"The data could be on any of the sheets {listing(s.name for s in likely)}. Choose with sheet=."
        )
    name, header, numbers, rows = likely[0]
    if len(sheets) > 1:
        notes.append(f"Read the sheet {quote(name)}, and not {listing(s.name for s in sheets if s.name != name)}.")
    captures = [sheet.name for sheet in sheets if sheet.name != name and names_captures(sheet.header.names)]
    if captures and header.confidence == BY_SHAPE and not n_asked_for(header.names, options):
        notes.warn(
            f"Read the sheet {quote(name)}, but {quote(captures[0])} may hold a row for each capture. To read that, "
            "pass id= and occasion=; sheet= settles it."
        )
    cells = pd.DataFrame(np.array(rows, dtype=object), dtype=object)
    if options.names is not None and len(header.names) != cells.shape[1]:
        raise DataError(f"names= gives {len(header.names)} names, and the sheet has {cells.shape[1]} columns.")
    return name_columns(header, cells, Origin(np.array(numbers), "sheet row"), notes, options)


def _likely(sheets: list[_Sheet], options: Options) -> list[_Sheet]:
    """Return the sheets with the most columns that the options name and, of those, the ones that look like data."""
    counts = [n_asked_for(sheet.header.names, options) for sheet in sheets]
    if len(sheets) > 1 and options.occasion is not None and not max(counts):
        raise DataError(
            f"None of the sheets {listing(sheet.name for sheet in sheets)} has the columns that id= and occasion= name."
        )
    named = [sheet for sheet, count in zip(sheets, counts, strict=True) if count == max(counts)]
    if options.occasion is None:  # a list of the animals or of their captures may have the ids too
        named = [sheet for sheet in named if _holds_data(sheet)] or [s for s in sheets if _holds_data(s)] or named
    captures = [sheet for sheet in named if names_captures(sheet.header.names)]
    return [sheet for sheet in named if _holds_data(sheet)] or captures or named


def _holds_data(sheet: _Sheet) -> bool:
    """Return whether a sheet has a header of capture data and digits below it; a sheet of notes may have the first."""
    cells = (cell_text(cell) for row in sheet.rows[:SAMPLE_ROWS] for cell in row if cell is not None)
    return sheet.header.confidence > UNSURE and any(re.fullmatch(r"\S*[0-9]\S*(?: [0-9:]+)?", cell) for cell in cells)
