"""MARK .inp files of encounter histories."""

from __future__ import annotations

import json
import re

import numpy as np
import pandas as pd

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.data._bytes import line_at
from mrstats.data._codes import encode
from mrstats.data._columns import as_list, whole_numbers
from mrstats.data._delimited import NUMBERS, expected_dtype, parse_regular
from mrstats.data._groups import group_table, spread
from mrstats.data._options import Notes, Options
from mrstats.data._origin import Origin, quote
from mrstats.data._records import Records, Table
from mrstats.data._values import NUMBER, is_text, typed

OPTIONS_LINE = "Options for mrstats.read: "
_RECORD = re.compile(rb"(\s*)[^\s,;\"]+(\s+)[-+]?[0-9.][^;\"]*")
_ONE_RECORD_PER_LINE = bytes(ord("\n") if b == ord(";") else ord(" ") if b <= 32 else b for b in range(256))


def looks_like_histories(head: bytes) -> bool:
    """Return whether the start of a file, without its comments, is mostly records that end in a semicolon."""
    pieces = [piece for piece in head.split(b";", 200)[:200] if piece.strip()]
    if b";" not in head:
        return re.fullmatch(rb"\s*[0-9A-Za-z.]{2,}(?:[ \t]+[-+.0-9]+)+\s*", head) is not None
    records = 0
    for i, piece in enumerate(pieces):
        # In a table split at semicolons, the last cell of one line and the first of the next make such a piece too.
        if match := _RECORD.fullmatch(piece):
            records += b"\n" not in match[2] or b"\n" in match[1] or i == 0
    return 2 * records > len(pieces) or (2 * records == len(pieces) and head.rstrip().endswith(b";"))


def adopt_written_options(text: bytes, options: Options) -> None:
    """Take the options that `to_inp` left in the first comment, where the caller gave none."""
    match = re.search(re.escape(OPTIONS_LINE.encode()) + rb"(\{.*\})", text[: max(0, text.find(b"*/", 0, 2**20))])
    if match is None:
        return
    try:
        written = json.loads(match[1])
        groups, covariates = written.get("groups", {}), written.get("covariates", [])
        valid = all(
            isinstance(values, list) and all(isinstance(value, str | int | float) for value in values)
            for values in (*groups.values(), covariates)
        )
    except (ValueError, AttributeError, RecursionError):
        valid = False
    if not valid or written.get("coding") not in (None, "LDLD"):
        raise DataError(f"The options in line {line_at(text, match.start())} are damaged. Correct or delete the line.")
    if options.groups is None and options.covariates is None:
        options.groups, options.covariates = groups or None, covariates or None
    options.coding = options.coding or written.get("coding")


def read_histories(text: bytes, bare: bytes, comments: tuple[Array, Array], options: Options, notes: Notes) -> Records:
    """Read the records of a MARK file, given its text with and without comments, and where those start and end."""
    first = re.search(rb"[^\0- ;][^;]*", bare)
    if first is None:
        raise DataError("The file holds comments but no capture histories.")
    fields = first[0].translate(_ONE_RECORD_PER_LINE).split()
    n_numbers = len(fields) - 1
    groups, names = group_table(options.groups), [str(name) for name in as_list(options.covariates)]
    origin = _locate(text, bare, comments, len(fields))
    _check_count(n_numbers, len(groups), names, first[0], line_at(bare, first.start()), options)
    if (at := bare.find(b'"')) >= 0:
        raise DataError(f"There is a quotation mark in line {line_at(bare, at)}. A MARK record has none.")
    dtypes = [expected_dtype("history", [fields[0].decode()]), *[NUMBERS] * n_numbers]
    lines, cells = bare.translate(_ONE_RECORD_PER_LINE), None
    if isinstance(origin.places, pd.RangeIndex) and not first[0][-1:].isspace():
        # pandas splits at a space much faster than at any blanks, but fails on a blank before a semicolon.
        cells = parse_regular(lines, " ", dtypes, options, start=first.start(), n_rows=len(origin.places))
    if cells is None:
        cells = parse_regular(lines, r"\s+", dtypes, options)
    if cells is None or len(cells) != len(origin.places):
        _locate(text, bare, comments, None)
        raise DataError("The records cannot be split into a history and numbers.")
    codes = encode(cells.pop(0), origin, pad=options.pad, length=options.history_length)
    columns = [f"frequency {g + 1}" for g in range(len(groups))]
    if len({*columns, *names}) < n_numbers:
        raise DataError("covariates= gives one name twice.")
    cells.columns = [*columns, *names]
    _refuse_words(cells, origin, options)
    numbers = typed(Table(cells, origin, notes, raw=True), cells.columns, options)
    what = ["the frequency"] if len(groups) == 1 else columns
    freq = np.column_stack(
        [whole_numbers(numbers[c], w, origin, signed=True) for c, w in zip(columns, what, strict=True)]
    )
    return spread(Records(codes, freq[:, 0], numbers[names], origin, notes=notes), freq, groups)


def _locate(text: bytes, bare: bytes, comments: tuple[Array, Array], width: int | None) -> Origin:
    """Return the line and the id of each record, checking their fields: in total if `width` is given, or one by one."""
    data = np.frombuffer(bare, np.uint8)
    semicolon = data == ord(";")
    ends = np.flatnonzero(semicolon)
    line_ends = np.flatnonzero(data == ord("\n"))
    word = np.greater(data > 32, semicolon, out=semicolon)
    begins = np.empty_like(word)
    begins[0] = word[0]
    np.greater(word[1:], word[:-1], out=begins[1:])
    if not len(ends) or begins[ends[-1] :].any():
        ends = np.append(ends, len(data))  # the last semicolon is often missing

    # The common file needs no search: its fields add up, and each line from the first record on ends one.
    first = int(np.searchsorted(line_ends, begins.argmax()))
    later = line_ends[first:]
    regular = len(ends) == len(later) and (later >= ends).all() and (later[:-1] < ends[1:]).all()
    if regular and width is not None and np.count_nonzero(begins) == len(ends) * width:
        return Origin(pd.RangeIndex(first + 1, first + 1 + len(ends)), ids=_ids(text, comments, ends, ends, line_ends))
    words = np.flatnonzero(begins)
    widths = np.diff(np.searchsorted(words, ends), prepend=0)
    ends, widths = ends[widths > 0], widths[widths > 0]
    starts = words[np.cumsum(widths) - widths]
    lines = np.searchsorted(line_ends, starts) + 1
    _check_widths(bare, widths, starts, ends, lines)
    return Origin(lines, ids=_ids(text, comments, starts, ends, line_ends))


def _check_widths(bare: bytes, widths: Array, starts: Array, ends: Array, lines: Array) -> None:
    usual = int(np.bincount(widths).argmax())
    if (odd := widths != usual).any():
        row = int(odd.argmax())
        record = " ".join(bare[starts[row] : ends[row]][:200].decode("utf-8", "replace").split())
        raise DataError(
            f"The record in line {lines[row]}, {quote(record)}, has {widths[row]} fields, and most have "
            f"{usual}. Look for a lost semicolon or number, or text outside /* */."
        )


def _check_count(found: int, n_groups: int, names: list[str], first: bytes, line: int, options: Options) -> None:
    if found == n_groups + len(names):
        return
    where = f"(see line {line})"
    lost = (
        " If that record runs over several histories, their semicolons are missing." if b"\n" in first.strip() else ""
    )
    if found == 0:
        raise DataError(f"No frequency follows the histories {where}. A MARK record is like '1010 1;'.")
    if options.groups is None and options.covariates is None:
        raise DataError(
            f"{found} numbers follow each history {where}, and the file does not say which are the frequencies of "
            "groups and which are covariates. Say so with groups= and covariates=, such as "
            f"groups={{'sex': ['F', 'M']}} for two frequencies, or covariates=['length'].{lost}"
        )
    raise DataError(
        f"The options account for {n_groups + len(names)} numbers after each history (frequencies from groups=: "
        f"{n_groups}; covariates=: {len(names)}), and the file has {found} {where}.{lost}"
    )


def _refuse_words(cells: pd.DataFrame, origin: Origin, options: Options) -> None:
    missing = {".", "NA", "NaN", *map(str, as_list(options.na_values))}
    for name, column in cells.items():
        for cell in column.dropna().unique() if is_text(column) else ():
            if cell not in missing and not any(number.fullmatch(cell) for number in NUMBER.values()):
                where = origin.describe(int(np.argmax(column.isin([cell]))))
                raise DataError(
                    f"In {where}, {quote(name)} is {quote(cell)}, and a MARK record holds only numbers after its "
                    "history. Correct it, or name it in na_values= if it stands for a missing value."
                )


def _ids(text: bytes, comments: tuple[Array, Array], starts: Array, ends: Array, line_ends: Array) -> Array | None:
    """Return the one-line comment that shares a line with each record or, if every record has one, stands above it."""
    opens, closes = comments
    if not len(opens):
        return None
    line = np.searchsorted(line_ends, opens)
    if len(starts) > 1 and line[-1] < np.searchsorted(line_ends, starts[0]):
        return None
    bounds = np.concatenate([[-1], line_ends, [len(text)]])
    line_start, line_end = bounds[line], bounds[line + 1]
    following = np.searchsorted(ends, opens)
    before = np.append(starts, len(text) + 1)[following] < line_end
    after = np.append(-2, ends)[following] > line_start
    # Between two records on one line, a comment goes the way that the file's other comments do.
    before &= ~after | (np.count_nonzero(before & ~after) > np.count_nonzero(after & ~before))
    usable = closes <= line_end
    if (usable & (before | after)).any():
        usable &= before | after
        record = np.where(before, following, following - 1)
    else:
        usable &= np.append(np.diff(following) > 0, True) & (following < len(starts))
        record = following
        if np.count_nonzero(usable) < max(2, len(starts)):
            return None
    chosen = np.flatnonzero(usable)
    chosen = chosen[np.diff(record[chosen], prepend=-1) > 0]
    # Cut all the comments out at once, each with a line end in place of its closing star.
    data = np.frombuffer(text, np.uint8).copy()
    data[closes[chosen] - 2] = ord("\n")
    lengths = np.diff(np.column_stack([opens[chosen] + 2, closes[chosen] - 1]).ravel(), prepend=0, append=len(data))
    joined = data[np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)].tobytes()
    found = list(map(str.strip, joined.decode().split("\n")[:-1]))
    ids = np.full(len(starts), None)
    ids[record[chosen]] = [" ".join(text.split()) for text in found] if b"\t" in joined else found
    if not all(found):
        ids[ids == ""] = None
    return ids if any(found) else None
