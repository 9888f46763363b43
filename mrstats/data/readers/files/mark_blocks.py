"""The blocks of MARK files: recovery matrices are read, and the others refused by name."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_ARRAY_CELLS, MAX_OCCASIONS, check_limit
from mrstats.data.memo import Memo
from mrstats.data.origin import Origin, Source, quote
from mrstats.data.readers.files.encodings import line_at
from mrstats.data.readers.options import Options
from mrstats.data.readers.read_back import restore_types, written_left_out
from mrstats.data.readers.records import ArrayParts
from mrstats.data.readers.tables.groups import group_table

_JOB = re.compile(rb"\s*proc\s+(?:title|chmatrix)\b", re.I)
_BLOCK = re.compile(rb"\s*(recovery\s+matrix|nest\s+survival|known\s+fate|[a-z][a-z ]{0,40}?(?=\s+group\s*=))", re.I)
_RECOVERY = re.compile(r"recovery matrix(?: group ?= ?([0-9]{1,6}))?", re.I)
_HEAD_BYTES = 1000  # more than any statement takes


class _Row(NamedTuple):
    line: int
    numbers: list[int]


class _Block(NamedTuple):
    """A recovery matrix: a row for each cohort, and then one of the numbers released."""

    line: int
    rows: list[_Row]


def starts_with_block(head: bytes) -> bool:
    """Return whether a file, without its comments, starts with a statement to MARK rather than with a history."""
    if _JOB.match(head):
        return True
    first = head.partition(b";")[0]
    only_words = re.fullmatch(rb"[a-z\s]*(?:=\s*[0-9]+\s*)?", first[:_HEAD_BYTES].strip(), re.I)
    has_empty_cells = re.search(rb";[ \t]*;", head[:_HEAD_BYTES])
    return bool(only_words and _BLOCK.match(first) and not has_empty_cells)


def read_blocks(bare: bytes, options: Options, memo: Memo) -> ArrayParts:
    """Read one recovery matrix for each group."""
    if job := _JOB.match(bare):
        raise DataError(
            f"This is a job written for MARK ('proc' in line {line_at(bare, job.end())}), not a data file. Read the "
            "data that it was made from, or copy its histories into a file of their own."
        )
    blocks = _split_blocks(bare)
    options.allow({"kind", "groups", "coding", "occasions", "encoding"}, "a recovery matrix")
    if options.kind not in (None, "darray"):
        raise DataError(f"The file holds a recovery matrix, which is a d-array. Leave out kind={options.kind!r}.")
    groups = group_table(options.groups)
    if sorted(blocks) != list(range(1, len(groups) + 1)):
        said = "groups= is not given" if options.groups is None else f"groups= describes {len(groups)}"
        raise DataError(
            f"The file has recovery matrices for the groups {sorted(blocks)} (the last in line "
            f"{max(block.line for block in blocks.values())}), and {said}. Name a level for each, such as "
            "groups={'age': ['adult', 'young']}."
        )
    width = max((len(block.rows[0].numbers) for block in blocks.values() if block.rows), default=0)
    check_limit(width + 1, MAX_OCCASIONS, "occasions")
    check_limit(width * sum(len(block.rows) for block in blocks.values()), MAX_ARRAY_CELLS, "cells in the array")
    rows: list[_Row] = []
    released: list[int] = []
    cohort: list[int] = []
    group: list[int] = []
    for g, block in sorted(blocks.items()):
        _check_block(block, width)
        *recoveries, releases = block.rows
        rows += recoveries
        released += releases.numbers
        cohort += range(len(recoveries))
        group += [g - 1] * len(recoveries)
    if options.occasions is not None and options.n_occasions != width + 1:
        raise DataError(f"occasions= must give {width + 1} occasions: one more than there are years of recovery.")
    labels = list(options.occasions) if hasattr(options.occasions, "__len__") else memo.occasions or None
    return ArrayParts(
        counts=[[0] * (width - len(row.numbers)) + row.numbers for row in rows],
        released=released,
        cohort=cohort,
        labels=labels,
        covariates=restore_types(groups.iloc[group], memo),
        source=Source(Origin(np.array([row.line for row in rows]))),
        left_out=written_left_out(memo),
    )


def _check_block(block: _Block, width: int) -> None:
    """Refuse a recovery matrix that is neither a triangle nor a rectangle, with its releases below it."""
    start, rows = block
    n_cohorts = len(rows) - 1
    if not 1 <= n_cohorts <= width or len(rows[-1].numbers) != n_cohorts:
        raise DataError(
            f"The recovery matrix in line {start} must have a row for each cohort and then a row with the number "
            f"released in each; see line {rows[-1].line if rows else start}. Look for a lost semicolon or row."
        )
    if all(len(row.numbers) == width for row in rows[:-1]):
        return
    for i, (line, values) in enumerate(rows[:-1]):
        if len(values) != width - i:
            raise DataError(
                f"The row of recoveries in line {line} has {len(values)} numbers, not {width - i}. Each row runs "
                "from its own year to the last, so it is one shorter than the row above."
            )


def _split_blocks(bare: bytes) -> dict[int, _Block]:
    """Return the recovery matrix of each group."""
    blocks: dict[int, _Block] = {}
    rows: list[_Row] = []
    next_line = 1
    for piece in bare.split(b";"):
        line = next_line + piece.count(b"\n", 0, len(piece) - len(piece.lstrip()))
        next_line += piece.count(b"\n")
        words = piece.decode().split()
        if match := _RECOVERY.fullmatch(" ".join(words)):
            g = int(match[1] or 1)
            if g in blocks:
                raise DataError(f"Group {g} has two recovery matrices, in lines {blocks[g].line} and {line}.")
            rows = []
            blocks[g] = _Block(line, rows)
        elif block := _BLOCK.match(piece):
            name = "-".join(block[1].decode().lower().split())
            raise DataError(
                f"Line {line} starts a {name} block, not capture histories. Of MARK's blocks only 'recovery matrix "
                "group=g;' can be read; give other data as a history for each animal."
            )
        elif odd := [word for word in words if not re.fullmatch(r"[0-9]{1,15}", word)]:
            raise DataError(f"The recovery matrix holds {quote(odd[0])} in line {line}, which is not a count.")
        elif words:
            rows.append(_Row(line, [int(word) for word in words]))
    return blocks
