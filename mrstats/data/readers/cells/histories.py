"""From a column of whole histories to a matrix of codes."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_OCCASIONS
from mrstats.common.typing import Array
from mrstats.data.codes import check_shape, first_bad_code, unknown_code
from mrstats.data.origin import Origin, quote
from mrstats.data.readers.cells.values import is_exactly_whole

_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE][+-]\d+")
_SEPARATED = re.compile(r"[^,\s](?:(?:\s*,\s*|\s+)[^,\s])+")
_AS_TEXT = "Keep the column as text: use mr.read, or read_csv(..., dtype={'ch': str}), or format the cells as text."
_PAD = "mr.read(..., pad='left', occasions=<their number>)"


def encode(column: pd.Series, origin: Origin, *, pad: str | None = None, length: int | None = None) -> Array:
    """Return the codes, shape (n_rows, T), of a column of histories; `pad` fills short ones with zeros to `length`."""
    check_shape(len(column), length or 1)
    codes = None if pad else _encode_regular(column)
    if codes is not None and first_bad_code(codes) is None:
        return codes
    return _encode_untidy(column, origin, pad, length)


def _encode_untidy(column: pd.Series, origin: Origin, pad: str | None, length: int | None) -> Array:
    """Return the codes of a column that needs tidying, or refuse it. Each distinct history is looked at once."""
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


def _digits(number: float | np.number, allowed: bool, origin: Origin, row: int) -> str:
    """Return the digits of a history that was stored as a number, if it has them all and numbers are `allowed`."""
    exact = number >= 0 and (isinstance(number, int | np.integer) or is_exactly_whole(number))
    if exact and allowed:
        return str(int(number))
    cell = int(number) if exact else number
    padding = f" Or restore the leading zeros with {_PAD}." if exact else ""
    raise DataError(
        f"The history in {origin.describe(row)} is the number {cell}, not text, so leading zeros or digits "
        f"may be lost. {_AS_TEXT}{padding}"
    )


def _tidy(value: object, numbers: bool, origin: Origin, row: int) -> str:
    """Return one history as plain text, or say why it is not one."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if isinstance(value, int | float | np.number):
        value = _digits(value, numbers, origin, row)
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
        raise unknown_code(bad.group(), bad.start(), origin.describe(row))
    return text
