"""Histories as a matrix of ASCII codes: conversion from and to text, checks, and the LDLD coding."""

from __future__ import annotations

import re
import string
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_HISTORY_CELLS, MAX_OCCASIONS, check_limit
from mrstats.common.typing import Array
from mrstats.data.origin import Origin, quote

# Every code for a detection sorts after ZERO, and the dot before it.
DOT, ZERO, ONE, TWO = b".012"
ALLOWED = ("." + string.digits + string.ascii_letters).encode()

_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE][+-]\d+")
_SEPARATED = re.compile(r"[^,\s](?:(?:\s*,\s*|\s+)[^,\s])+")
_AS_TEXT = "Keep the column as text: use mr.read, or read_csv(..., dtype={'ch': str}), or format the cells as text."
_PAD = "mr.read(..., pad='left', occasions=<their number>)"


def blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Yield slices of rows of about a million cells, so that temporary arrays stay small."""
    step = max(1, 2**20 // max(1, shape[1]))
    for start in range(0, shape[0], step):
        yield slice(start, start + step)


def check_shape(n_rows: int, n_occasions: int) -> None:
    """Refuse a matrix of histories that is empty or past the limits."""
    if n_rows == 0 or n_occasions == 0:
        raise DataError("The data hold no capture histories.")
    check_limit(n_occasions, MAX_OCCASIONS, "occasions", "Pool them into longer occasions.")
    check_limit(n_rows * n_occasions, MAX_HISTORY_CELLS, "cells (rows x occasions)", "Merge equal rows with freq.")


def encode(column: pd.Series, origin: Origin, *, pad: str | None = None, length: int | None = None) -> Array:
    """Return the codes, shape (n_rows, T), of a column of histories; `pad` fills short ones with zeros to `length`."""
    check_shape(len(column), length or 1)
    codes = None if pad else _encode_regular(column)
    if codes is not None and _first_bad_code(codes) is None:
        return codes

    # Something needs tidying or refusing. Each distinct history is looked at once.
    try:
        index, distinct = pd.factorize(column.astype(object) if column.dtype.kind == "S" else column)
    except TypeError:
        raise DataError("The histories are lists, not text. Join each into a string, such as '0101'.") from None
    if (index < 0).any():
        raise DataError(f"The history is missing in {origin.describe(int(np.argmax(index < 0)))}.")
    first_row = np.flatnonzero(np.diff(np.maximum.accumulate(index), prepend=-1))
    # Beside histories that are text, a number that lost its zeros shows by its length.
    numbers = pad == "left" or (pad is None and any(isinstance(value, str) for value in distinct))
    texts = [_tidy(value, numbers, origin, int(row)) for value, row in zip(distinct, first_row, strict=True)]
    lengths = np.array([len(text) for text in texts])
    width = max(int(lengths.max()), length or 0) if pad else int(lengths.max())
    check_shape(len(column), width)
    if pad:
        texts = [text.rjust(width, "0") if pad == "left" else text.ljust(width, "0") for text in texts]
    elif lengths.min() != width:
        usual = int(np.bincount(lengths[index]).argmax())
        odd = int(np.argmax(lengths != usual))
        raise DataError(
            f"The histories differ in length ({lengths.min()} to {width} characters): {quote(texts[odd])} in "
            f"{origin.describe(int(first_row[odd]))} has {lengths[odd]}, and most have {usual}. Correct them, or, if a "
            f"spreadsheet dropped leading zeros, use {_PAD} (pad='right' adds trailing zeros)."
        )
    return np.frombuffer("".join(texts).encode("ascii"), np.uint8).reshape(-1, width)[index]


def _encode_regular(column: pd.Series) -> Array | None:
    """Return the bytes of a column of equally long strings without visiting its rows; None for any other column."""
    n = len(column)
    if column.dtype.kind == "S":
        cells = np.ascontiguousarray(column.to_numpy())
        check_shape(n, len(cells[0]))
        padded = cells.view(np.uint8).reshape(n, -1)
        return None if padded[:, len(cells[0]) :].any() else padded[:, : len(cells[0])].copy()
    first = column.iloc[0]
    if not isinstance(first, str) or not 0 < len(first) <= MAX_OCCASIONS:
        return None
    width = len(first)
    check_shape(n, width)
    if hasattr(column.array, "__arrow_array__") and getattr(column.dtype, "storage", None) == "pyarrow":
        chunked = column.array.__arrow_array__()
        if str(chunked.type) in ("string", "large_string"):
            return _encode_arrow(chunked, width)
    try:
        joined = ("\n".join(np.asarray(column, dtype=object).tolist()) + "\n").encode("ascii")
    except (TypeError, UnicodeError):
        return None
    if len(joined) != n * (width + 1):
        return None
    # A line end anywhere but in the last column is found later as a bad code.
    return np.frombuffer(joined, np.uint8).reshape(n, width + 1)[:, :width].copy()


def _encode_arrow(chunked: Any, width: int) -> Array | None:
    pieces = []
    for chunk in filter(len, chunked.chunks):
        _, offsets, text = chunk.buffers()
        kind = np.dtype(np.int32 if str(chunk.type) == "string" else np.int64)
        ends = np.frombuffer(offsets, kind, len(chunk) + 1, chunk.offset * kind.itemsize)
        if chunk.null_count or (np.diff(ends) != width).any():
            return None
        pieces.append(np.frombuffer(text, np.uint8)[ends[0] : ends[-1]])
    return np.concatenate(pieces).reshape(-1, width)


def _tidy(value: Any, numbers: bool, origin: Origin, row: int) -> str:
    """Return one history as plain text, or say why it is not one."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if isinstance(value, int | float | np.number):
        exact = value >= 0 and (isinstance(value, int | np.integer) or (value < 1e15 and value == int(value)))
        if not (exact and numbers):
            cell = int(value) if exact else value
            raise DataError(
                f"The history in {origin.describe(row)} is the number {cell}, not text, so leading zeros or digits "
                f"may be lost. {_AS_TEXT}" + (f" Or restore the leading zeros with {_PAD}." if exact else "")
            )
        value = str(int(value))
    if not isinstance(value, str):
        raise DataError(f"The history in {origin.describe(row)} is not text: {quote(value)}. {_AS_TEXT}")
    text = value.strip().removeprefix('="').strip("'\"")  # '0101 and ="0101" make a spreadsheet keep zeros
    if not text:
        raise DataError(f"The history is missing in {origin.describe(row)}.")
    if _SCIENTIFIC.fullmatch(text):
        raise DataError(
            f"The history {quote(text)} in {origin.describe(row)} was turned into a number, probably by a spreadsheet, "
            f"and its digits are lost. Go back to the original file. {_AS_TEXT}"
        )
    if _SEPARATED.fullmatch(text):
        text = re.sub(r"[,\s]", "", text)
    if bad := re.search(r"[^0-9A-Za-z.]", text):
        raise _unknown_code(bad.group(), bad.start(), origin.describe(row))
    return text


def _unknown_code(code: str, occasion: int, where: str) -> DataError:
    return DataError(
        f"Unknown code {code!r} at occasion {occasion + 1} in {where}. A code is one character: 0 (not seen), "
        "a dot (nobody looked), or a digit or letter (seen)."
    )


def _first_bad_code(codes: Array) -> tuple[int, int] | None:
    for rows in blocks(codes.shape):
        block = codes[rows]
        if (block.min() < ZERO or block.max() > ord("9")) and (bad := block.tobytes().translate(None, ALLOWED)):
            row, occasion = np.argwhere(block == bad[0])[0]
            return rows.start + int(row), int(occasion)
    return None


def check_codes(codes: Array, origin: Origin) -> None:
    """Refuse any character that is not a code."""
    if (bad := _first_bad_code(codes)) is not None:
        raise _unknown_code(chr(codes[bad]), bad[1], origin.describe(bad[0]))


def decode(codes: Array) -> list[str]:
    """Return each row of codes as a string."""
    lines = np.full((len(codes), codes.shape[1] + 1), ord("\n"), np.uint8)
    lines[:, :-1] = codes
    return lines.tobytes().decode("ascii").splitlines()


def detected(codes: Array) -> Array:
    """Return whether each row holds a detection."""
    out = np.empty(len(codes), bool)
    for rows in blocks(codes.shape):
        # Comparing each row as one string is several times faster than reducing along a short axis.
        out[rows] = np.ascontiguousarray(codes[rows] > ZERO).view(f"S{codes.shape[1]}").ravel() != b""
    return out


def present(codes: Array) -> str:
    """Return the distinct codes, in order."""
    found = np.zeros(256, bool)
    for rows in blocks(codes.shape):
        found |= np.bincount(codes[rows].ravel(), minlength=256) > 0
    return bytes(np.flatnonzero(found).tolist()).decode("ascii")


def searched_dead(codes: Array) -> Array:
    """Return where 0/1/2 histories imply that dead animals were searched for, in one row if all rows agree."""
    if codes.min() > DOT:
        return np.ones((1, codes.shape[1]), bool)
    searched, dead = codes != DOT, codes == TWO
    searched[:, dead.any(axis=0) & (dead == searched).all(axis=0)] = True
    return searched[:1].copy() if (searched == searched[0]).all() else searched


def from_ldld(pairs: Array, origin: Origin) -> tuple[Array, Array]:
    """Recode live-dead pairs as 0/1/2 histories, and return with them where dead animals were searched for.

    The result has one more position than there are pairs. Nobody looked for live animals there, so it holds a
    dot or a 2.
    """
    if pairs.shape[1] % 2:
        raise DataError(
            f"coding='LDLD' needs a live and a dead position for each occasion, but the history in "
            f"{origin.describe(0)} has an odd length, {pairs.shape[1]}."
        )
    live, dead = pairs[:, 0::2], pairs[:, 1::2]
    seen, died = live > ZERO, dead == ONE
    dead_by = np.logical_or.accumulate(died, axis=1)
    after_death = np.zeros_like(died)
    after_death[:, 1:] = dead_by[:, :-1] & (seen | died)[:, 1:]
    for fault, cause in (
        (dead > ONE, "a dead position that is not 0, 1 or a dot"),
        (live == TWO, "a 2 in a live position, which would be taken for a death,"),
        (after_death, "an encounter after a death"),
        (died & ~np.logical_or.accumulate(seen, axis=1), "a death with no live capture before it"),
    ):
        if fault.any():
            row, pair = np.argwhere(fault)[0]
            raise DataError(
                f"The history {quote(decode(pairs[[row]])[0])} in {origin.describe(row)} has {cause} in pair "
                f"{pair + 1}. Correct it, or leave out coding='LDLD' if these are not live-dead pairs."
            )
    codes = np.full((len(pairs), live.shape[1] + 1), DOT, np.uint8)
    codes[:, :-1] = live
    codes[:, 1:][died] = TWO
    unsearched = dead == DOT
    if not unsearched.any():
        return codes, np.ones((1, codes.shape[1]), bool)
    return codes, np.column_stack([np.ones(len(codes), bool), ~unsearched])


def to_ldld(codes: Array, searched_dead: Array) -> Array:
    """Undo `from_ldld`."""
    pairs = np.empty((len(codes), 2 * (codes.shape[1] - 1)), np.uint8)
    pairs[:, 0::2] = np.where(codes[:, :-1] == TWO, ZERO, codes[:, :-1])
    pairs[:, 1::2] = np.where(codes[:, 1:] == TWO, ONE, np.where(searched_dead[:, 1:], ZERO, DOT))
    return pairs
