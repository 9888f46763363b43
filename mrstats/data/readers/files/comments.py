"""The /* comments */ of MARK and E-SURGE files."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import DTypeLike

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.readers.files.encodings import line_at

COMMENT = re.compile(rb"/\*.*?(?:\*/|\Z)", re.DOTALL)
_RECORD_END = re.compile(rb"[0-9A-Za-z.]{2}\s+-?[0-9][-0-9.\s]{0,2000};")


def _spans(text: bytes) -> tuple[Array, Array]:
    data = np.frombuffer(text, np.uint8)
    stars = np.flatnonzero(data[: text.rfind(b"*") + 1] == ord("*"))
    starts = stars[data[np.maximum(stars - 1, 0)] == ord("/")] - 1
    ends = stars[data[np.minimum(stars + 1, len(data) - 1)] == ord("/")] + 2
    if len(starts) == len(ends) and (ends - starts >= len(b"/**/")).all() and (starts[1:] >= ends[:-1]).all():
        return starts, ends

    spans = []
    for comment in COMMENT.finditer(text):
        inner = comment[0].find(b"/*", 2)
        closed = len(comment[0]) >= len(b"/**/") and comment[0].endswith(b"*/")
        # A comment that holds a record and then another opening has run on into the next comment.
        runs_on = 0 < inner < len(comment[0]) - 3 and _RECORD_END.search(comment[0], 0, inner)
        if not closed or runs_on:
            raise DataError(f"The comment that opens in line {line_at(text, comment.start())} is never closed by */.")
        spans.append(comment.span())
    starts, ends = np.array(spans, np.int64).reshape(-1, 2).T
    return starts, ends


def strip_comments(text: bytes) -> bytes:
    """Return the text with its comments blanked, keeping every position and line."""
    if b"*" not in text:
        return text
    starts, ends = _spans(text)
    end = int(ends[-1]) if len(ends) else 0
    data = np.frombuffer(text, np.uint8, end).copy()
    lengths = np.diff(np.column_stack([starts, ends]).ravel(), prepend=0)
    inside = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
    np.putmask(data, inside & (data != ord("\n")), ord(" "))
    bare = b"".join([data.data, memoryview(text)[end:]])
    if b"*" in bare and (stray := bare.find(b"*/")) >= 0:
        raise DataError(f"The */ in line {line_at(text, stray)} closes no comment. Comments cannot be nested.")
    return bare


class CommentTexts:
    """An array of the comments at some `spans`, shape (2, n), of a text; None where one is blank.

    Making a string for each costs more than reading the rest of the file, so it waits until they are wanted.
    """

    def __init__(self, text: bytes, spans: Array) -> None:
        self._text = text
        self._spans = spans

    def _between(self, start: int, stop: int) -> str | None:
        found = self._text[start:stop].decode()
        text = " ".join(found.split()) if "\t" in found else found.strip()
        return text or None

    def __len__(self) -> int:
        return int(self._spans.shape[1])

    def __getitem__(self, rows: int | slice | Array) -> str | CommentTexts | None:
        spans = self._spans[:, rows]
        return self._between(*spans) if spans.ndim == 1 else CommentTexts(self._text, spans)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.fromiter(map(self._between, *self._spans.tolist()), object, len(self))
