"""Reading a file: which format it has, by its content."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from mrstats.common.errors import DataError
from mrstats.data.aliases import Groups, Readable, Tabular, Varying
from mrstats.data.arrays import DArray, MArray, array_of
from mrstats.data.histories import CaptureHistories, histories_of
from mrstats.data.readers.files import esurge, mark, mark_blocks, rdata, spreadsheet
from mrstats.data.readers.files.comments import COMMENT, strip_comments
from mrstats.data.readers.files.delimited import read_delimited
from mrstats.data.readers.files.encodings import clean_text, decompress, one_final_newline
from mrstats.data.readers.files.header import column_role, frame_table, name_columns
from mrstats.data.readers.finish import finished
from mrstats.data.readers.options import CELLS, HISTORIES, LAYOUT, TEXT, Notes, Options
from mrstats.data.readers.read_back import take_memo
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.array_table import array_parts
from mrstats.data.readers.tables.table import from_table

_HEAD_BYTES = 2**15  # of text outside comments, which are enough to tell a file's format


def read(
    source: str | os.PathLike[str] | Readable | Tabular,
    *,
    kind: Literal["histories", "marray", "darray"] | None = None,
    groups: Groups | None = None,
    covariates: Sequence[str] | None = None,
    coding: Literal["LDLD"] | None = None,
    drop_unseen: bool = False,
    histories: str | Sequence[str] | None = None,
    freq: str | Literal[False] | None = None,
    id: str | Sequence[str] | None = None,
    occasion: str | Sequence[str] | None = None,
    occasions: Any = None,
    state: str | None = None,
    varying: Varying = None,
    at_first: Sequence[str] | Mapping[str, str] | None = None,
    repeats: str | Mapping[str, str] | None = None,
    lost: str | Mapping[str, Sequence[Hashable]] | None = None,
    recode: Mapping[Any, Any] | None = None,
    drop_missing: bool = False,
    blank: Literal["0", "."] | None = None,
    pad: Literal["left", "right"] | None = None,
    dayfirst: bool | None = None,
    names: Sequence[str] | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    na_values: Sequence[Hashable] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    object: str | None = None,
) -> Any:
    """Read capture data from a file or a table, telling the format by its content.

    The formats are MARK, E-SURGE, text tables, spreadsheets and R files. A table may have a ``ch`` column, a column
    per occasion, or a row per capture. Most need no options, and an error names the option that settles a doubt.

    Parameters
    ----------
    source : path, open file or DataFrame
        A file may be compressed with gzip, bzip2 or xz. A table may be from pandas, polars or Arrow.
    kind : {"histories", "marray", "darray"}, optional
        What a table holds; by default, histories.
    groups : dict, list or int, optional
        The frequency columns of a MARK or E-SURGE file, as the levels of each factor; the first factor varies fastest.
        A list of levels, or their number, makes one factor called ``group``.
    covariates : list of str, optional
        For MARK, the names of the numbers after the frequencies. For a table, columns to take as covariates, as they
        are spelt, although they look like a frequency or an occasion.
    coding : {"LDLD"}, optional
        The histories are MARK's live-dead pairs.
    drop_unseen : bool
        Drop histories with no detection, which are otherwise refused.
    histories : str or list of str, optional
        The column of histories, or the column of each occasion in order.
    freq : str or False, optional
        The column of frequencies (default ``freq``), or False if there is none.
    id : str or list of str, optional
        The column of ids (default ``id``), or the columns that together tell the animals apart.
    occasion : str or list of str, optional
        The column of occasions or dates, in a table with a row per capture. Several columns are the fields of a
        date, or else nested, as ``["session", "night"]``.
    occasions : int, list, dict or str, optional
        The number of occasions, or their labels in order. For a row per capture, also a ``(first, last)`` pair of
        dates or numbers for each, a dict of those by label, or ``"year"``, ``"month"``, ``"week"`` or ``"day"``.
    state : str, optional
        The column of codes, in a table with a row per capture; without it every row is a 1. Words get letters.
    varying : list of str or dict, optional
        The time-varying covariates: their stems, or for each a column (or None) per occasion. By default, each run
        of columns like ``weight_1 ... weight_T``. For a row per capture, the columns to keep by occasion.
    at_first : list of str or dict, optional
        For a row per capture, the columns whose value at an animal's first capture is a covariate; or a dict of
        those by the name to give the covariate.
    repeats : {"first", "last", "mean", "median", "min", "max"} or dict, optional
        Which value to keep where an animal has several at one occasion, for the columns in `varying`, `at_first`
        and `state`; or a dict with a rule for each column. Without it such values are refused.
    lost : str or dict, optional
        A column that says yes (1, Y, true) where the animal was not released, or ``{column: [values]}``.
    recode : dict, optional
        New values for cells: ``{"Y": 1, "N": 0}`` for the codes of the histories, or ``{"sex": {"m": "M"}}`` for a
        column. None stands for a missing value.
    drop_missing : bool
        For a row per capture, leave out the rows with no id or no occasion, which are otherwise refused.
    blank : {"0", "."}, optional
        What an empty cell in an occasion column means: not seen, or nobody looked.
    pad : {"left", "right"}, optional
        Fill short histories with zeros on that side, to the length that `occasions` gives or else to the longest.
    dayfirst : bool, optional
        Whether 03/04/2021 is in April.
    names : list of str, optional
        The column names of a file that has no header.
    sep, decimal, encoding : str, optional
        The separator (``" "`` for any blanks), the decimal mark and the text encoding.
    na_values : list, optional
        The cells that mean "missing", in place of ``NA`` and ``#N/A``.
    sheet : str or int, optional
        The sheet of a spreadsheet, by name or 0-based position.
    object : str, optional
        The object in an R file.

    Returns
    -------
    CaptureHistories, MArray or DArray
        A MARK recovery matrix gives a `DArray`.

    Raises
    ------
    DataError
        If the data are faulty or could be read in two ways.
    """
    options = Options.of({name: value for name, value in locals().items() if name != "source"})
    found = contents(source, options)
    return from_cells(found, options) if isinstance(found, Table) else found


def contents(source: Any, options: Options) -> Table | CaptureHistories | MArray | DArray:
    """Return the table of cells in a source, or the data themselves if it is a MARK or E-SURGE file."""
    if isinstance(source, str | os.PathLike):
        data = Path(source).expanduser().read_bytes()
    elif callable(getattr(type(source), "read", None)):
        data = source.read()
        if isinstance(data, str):
            data = data.encode("utf-8", "replace")
            options.encoding = None
    else:
        options.allow(LAYOUT, "a table in memory")
        return frame_table(source, options)
    return _from_bytes(decompress(data), options)


def _from_bytes(data: bytes, options: Options) -> Table | CaptureHistories | MArray | DArray:
    notes = Notes()
    if data.startswith(spreadsheet.MAGIC):
        options.allow(LAYOUT | CELLS | {"sheet", "names"}, "a spreadsheet")
        return spreadsheet.read_spreadsheet(data, options, notes)
    if rdata.MAGIC.match(data):
        options.allow(LAYOUT | {"object", "encoding"}, "an R file")
        return rdata.read_r(data, options, notes)

    text = clean_text(data, options.encoding, notes)
    text, group_labels = mark.take_group_labels(text)
    head = _head(text)
    if esurge.looks_like_esurge(head):
        allowed = (HISTORIES - {"covariates"}) | (TEXT - {"names"}) | {"groups", "blank"}
        options.allow(allowed, "an E-SURGE file")
        records = esurge.read_esurge(one_final_newline(strip_comments(text)), options, notes)
    elif options.sep is None and options.names is None and _is_mark(head):
        memo = mark.adopt_written_options(text, options)
        mark.adopt_group_labels(group_labels, options)
        if mark_blocks.starts_with_block(head):
            return array_of(DArray, mark_blocks.read_blocks(strip_comments(text), options, memo))
        options.allow(HISTORIES | CELLS | {"groups", "encoding"}, "a MARK file")
        records = mark.read_histories(text, options, notes, memo)
    else:
        options.allow(LAYOUT | TEXT, "a text table (this is not a MARK file, whose records end in semicolons)")
        if re.match(rb"\s*/\*", text):
            text = one_final_newline(strip_comments(text))
        parts = read_delimited(text, options, notes, lambda name: column_role(name, options))
        return name_columns(*parts, notes, options)
    if options.kind not in (None, "histories"):
        raise DataError(f"The file holds histories. Read it without kind=, and call .{options.kind}() on the result.")
    return histories_of(finished(records, options))


def _head(text: bytes) -> bytes:
    """Return the start of the text without its comments, however long they are."""
    size = 2 * _HEAD_BYTES
    while True:
        head = COMMENT.sub(b" ", text[:size])
        if len(head) >= _HEAD_BYTES or size >= len(text):
            return head
        size *= 4


def _is_mark(head: bytes) -> bool:
    return not head.strip() or mark_blocks.starts_with_block(head) or mark.looks_like_histories(head)


def from_cells(table: Table, options: Options) -> CaptureHistories | MArray | DArray:
    """Return the histories or the array that a table holds."""
    take_memo(table, options)
    if options.kind in (None, "histories"):
        return histories_of(finished(from_table(table, options), options))
    options.forbid(LAYOUT - {"kind", "blank", "na_values"}, "an array")
    parts = array_parts(table, options)
    return array_of(MArray, parts) if options.kind == "marray" else array_of(DArray, parts)
