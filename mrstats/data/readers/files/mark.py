"""MARK .inp files of encounter histories."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mrstats._ext import split_records
from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_MARK_BYTES, check_limit
from mrstats.common.typing import Array
from mrstats.data.memo import Memo
from mrstats.data.origin import Origin, quote
from mrstats.data.readers.cells.histories import encode
from mrstats.data.readers.cells.values import is_number, is_text, typed
from mrstats.data.readers.files.comments import COMMENT, CommentTexts, strip_comments
from mrstats.data.readers.files.delimited import NUMBERS, expected_dtype, parse_regular
from mrstats.data.readers.files.encodings import line_at
from mrstats.data.readers.options import Notes, Options
from mrstats.data.readers.read_back import restore_ids, restore_types
from mrstats.data.readers.records import Records, Table
from mrstats.data.readers.tables.columns import as_list, whole_numbers
from mrstats.data.readers.tables.groups import group_table, spread

OPTIONS_LINE = "Options for mrstats.read: "
_GROUP_LABEL = re.compile(  # or a comment, which may hold one
    rb"/\*.*?(?:\*/|\Z)|\bglabel\s*\(\s*(?P<group>[0-9]{1,6})\s*\)\s*=(?P<label>[^;\n]{0,500});", re.I | re.DOTALL
)
_ENDS = 2**16  # bytes at each end of a file, which is where its group labels stand
_MOST_COMMENTS = 20_000  # that are compared, since making a string of each takes longer than reading the file
_DISTINCT = 0.6  # the share of comments that differ, above which they are ids
_SAMPLE = 200  # records, enough to tell a MARK file from a table
_OPTIONS_BYTES = 2**20  # the first comment ends within so many, if `to_inp` wrote it
_RECORD = re.compile(rb"(\s*)[^\s,;\"]+(\s+)[-+]?[0-9.][^;\"]*")


def looks_like_histories(head: bytes) -> bool:
    """Return whether the start of a file, without its comments, is mostly records that end in a semicolon."""
    pieces = [piece for piece in head.split(b";", _SAMPLE)[:_SAMPLE] if piece.strip()]
    if b";" not in head:
        return re.fullmatch(rb"\s*[0-9A-Za-z.]{2,}(?:[ \t]+[-+.0-9]+)+\s*", head) is not None
    records = 0
    for i, piece in enumerate(pieces):
        # In a table split at semicolons, the last cell of one line and the first of the next make such a piece too.
        if match := _RECORD.fullmatch(piece):
            records += b"\n" not in match[2] or b"\n" in match[1] or i == 0
    return 2 * records > len(pieces) or (2 * records == len(pieces) and head.rstrip().endswith(b";"))


def adopt_written_options(text: bytes, options: Options) -> Memo:
    """Take the options that `to_inp` left in the first comment, where the caller gave none, and return all it says."""
    first_comment = text[: max(0, text.find(b"*/", 0, _OPTIONS_BYTES))]
    match = re.search(re.escape(OPTIONS_LINE.encode()) + rb"(\{.*\})", first_comment)
    if match is None:
        return Memo()
    damaged = f"The options in line {line_at(text, match.start())} are damaged. Correct or delete the line."
    memo = Memo.parse(match[1].decode(), damaged)
    options.coding = options.coding or memo.coding
    if options.groups is not None or options.covariates is not None:  # the columns may have other names
        return replace(memo, coding=None, numbers=[], flags=[])
    options.groups = memo.groups or None
    options.covariates = memo.covariates or None
    if options.varying is None:
        options.varying = memo.varying
    return replace(memo, coding=None)


def take_group_labels(text: bytes) -> tuple[bytes, dict[int, str]]:
    """Return the text with statements such as "glabel(1)=Males;" blanked, and their labels by group."""
    if b"glabel" not in (text[:_ENDS] + text[-_ENDS:]).lower():
        return text, {}
    labels: dict[int, str] = {}

    def blank(match: re.Match[bytes]) -> bytes:
        if match["group"] is None:
            return match[0]
        label = " ".join(COMMENT.sub(b" ", match["label"]).decode().split()).strip("'\"")
        if labels.setdefault(int(match["group"]), label) != label:
            raise DataError(f"The glabel in line {line_at(text, match.start())} gives its group a second label.")
        return re.sub(rb"[^\n]", b" ", match[0])

    return _GROUP_LABEL.sub(blank, text), labels


def adopt_group_labels(labels: dict[int, str], options: Options) -> None:
    """Make the labels of a file's groups the levels of one factor, unless `groups=` describes them."""
    if not labels:
        return
    if options.groups is not None:
        n_groups = len(group_table(options.groups))
        if max(labels) > n_groups:
            raise DataError(f"groups= describes {n_groups} groups, and the file has a glabel for group {max(labels)}.")
        return
    levels = [labels.get(g + 1, "") for g in range(len(labels))]
    if not all(levels) or len(set(levels)) < len(levels):
        raise DataError(
            f"The glabel statements, for the groups {sorted(labels)}, do not give each group from 1 up a label of its "
            "own. Correct them, or name the groups with groups=."
        )
    if len(levels) > 1:
        options.groups = levels


def read_histories(text: bytes, options: Options, notes: Notes, memo: Memo) -> Records:
    """Read the records of a MARK file."""
    check_limit(len(text), MAX_MARK_BYTES, "bytes in the MARK file", "Give equal histories one record.")
    fields, (widths, lines, last_lines), comments, doubtful = split_records(text)
    if doubtful:
        strip_comments(text)  # which says what is wrong with the comments, if anything is
    if not fields:
        raise DataError("The file holds comments but no capture histories.")
    _check_widths(fields, widths, lines)
    n_numbers = int(widths[0]) - 1
    groups = group_table(options.groups)
    names = [str(name) for name in as_list(options.covariates)]
    _check_count(n_numbers, len(groups), names, lines[0], last_lines[0] > lines[0], options)
    if (at := fields.find(b'"')) >= 0:
        raise DataError(f"There is a quotation mark in line {lines[line_at(fields, at) - 1]}. A MARK record has none.")
    origin = Origin(lines, ids=_ids(text, comments, lines, last_lines))
    first_history = fields[: fields.index(b" ")].decode()
    cells = parse_regular(fields, " ", [expected_dtype("history", [first_history]), *[NUMBERS] * n_numbers], options)
    if cells is None or len(cells) != len(lines):
        raise DataError("The records cannot be split into a history and numbers.")
    codes = encode(cells.pop(0), origin, pad=options.pad, length=options.history_length)
    freq, covariates = _split_numbers(Table(cells, origin, notes, raw=True), len(groups), names, options)
    if not memo.repeated_ids:
        _warn_of_repeated_comments(origin, freq, notes)
    records = spread(Records(codes, freq[:, 0], covariates, origin, notes=notes, memo=memo), freq, groups)
    records.covariates = restore_types(records.covariates, memo)
    restore_ids(records, memo)
    return records


def _split_numbers(table: Table, n_groups: int, names: list[str], options: Options) -> tuple[Array, pd.DataFrame]:
    """Return the numbers after the histories as frequencies, shape (n_records, n_groups), and as covariates."""
    cells = table.frame
    columns = [f"frequency {g + 1}" for g in range(n_groups)]
    if len({*columns, *names}) < cells.shape[1]:
        raise DataError("covariates= gives one name twice.")
    cells.columns = [*columns, *names]
    _refuse_words(cells, table.origin, options)
    numbers = typed(table, cells.columns, options)
    what = ["the frequency"] if n_groups == 1 else columns
    counts = [whole_numbers(numbers[c], w, table.origin, signed=True) for c, w in zip(columns, what, strict=True)]
    return np.column_stack(counts), numbers[names]


def _warn_of_repeated_comments(origin: Origin, freq: Array, notes: Notes) -> None:
    """Warn if a comment is on two records of one animal each, where the comments are ids and not remarks."""
    if origin.ids is None:
        return
    comments = pd.Series(np.asarray(origin.ids[:_MOST_COMMENTS]))
    if comments.nunique() <= _DISTINCT * comments.count():
        return
    single = np.abs(freq[: len(comments)]).sum(axis=1) == 1
    tags = comments[single & comments.str.contains("[0-9]", na=False)]
    repeated = tags[tags.duplicated()]
    if len(repeated):
        first = tags.index[tags == repeated.iloc[0]][0]
        notes.warn(
            f"Records with the id of an earlier one: {len(repeated):,}, such as {origin.describe(first)} and "
            f"{origin.describe(repeated.index[0])}. Each counts as an animal. If they are one animal, merge them."
        )


def _check_widths(fields: bytes, widths: Array, lines: Array) -> None:
    if widths.min() < widths.max():
        usual = int(np.bincount(widths).argmax())
        row = int(np.argmax(widths != usual))
        record = fields.split(b"\n", row + 1)[row][:200].decode("utf-8", "replace")
        raise DataError(
            f"The record in line {lines[row]}, {quote(record)}, has {widths[row]} fields, and most have "
            f"{usual}. Look for a lost semicolon or number, or text outside /* */."
        )


def _check_count(found: int, n_groups: int, names: list[str], line: int, runs_on: bool, options: Options) -> None:
    if found == n_groups + len(names):
        return
    where = f"(see line {line})"
    lost = " If that record runs over several histories, their semicolons are missing." if runs_on else ""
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
        if not is_text(column):
            continue
        for cell in column.dropna().unique():
            if cell not in missing and not is_number(cell):
                where = origin.describe(int(np.argmax(column.isin([cell]))))
                raise DataError(
                    f"In {where}, {quote(name)} is {quote(cell)}, and a MARK record holds only numbers after its "
                    "history. Correct it, or name it in na_values= if it stands for a missing value."
                )


def _ids(text: bytes, comments: Array, lines: Array, last_lines: Array) -> CommentTexts | None:
    """Return the one-line comment that shares a line with each record or, if every record has one, stands above it."""
    starts, stops, following, line = comments
    n = len(lines)
    if not len(line):
        return None
    if n > 1 and following[-1] == 0 and line[-1] < lines[0]:  # all stand above the first record
        return None
    one_on_each = np.array_equal(line[-n:], lines) and (np.diff(line[-n - 1 :]) > 0).all()
    if one_on_each and np.array_equal(lines, last_lines):
        ids = CommentTexts(text, comments[:2, -n:])  # the usual file: each record has a line, and a comment on it
        return ids if any(ids[row] for row in range(n)) else None
    usable = line > 0
    before = usable & (lines.take(following, mode="clip") <= line) & (following < n)
    after = usable & (last_lines.take(following - 1, mode="clip") == line) & (following > 0)
    # Between two records on one line, a comment goes the way that the file's other comments do.
    before_is_usual = np.count_nonzero(before & ~after) > np.count_nonzero(after & ~before)
    before &= ~after | before_is_usual
    if (before | after).any():
        usable = before | after
        record = following - ~before
    else:
        usable &= np.append(np.diff(following) > 0, True) & (following < n)
        record = following
        if np.count_nonzero(usable) < max(2, n):
            return None
    chosen = np.flatnonzero(usable)[::-1]  # backwards, so that a record's first comment is the one that stays
    record = record[chosen]
    spans = np.zeros((2, n), starts.dtype)
    spans[0, record] = starts[chosen]
    spans[1, record] = stops[chosen]
    ids = CommentTexts(text, spans)
    return ids if any(ids[row] for row in record) else None
