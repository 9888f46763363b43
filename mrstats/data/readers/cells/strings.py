"""Quick proofs about a column of text that Arrow holds, which spare making a Python string of each cell."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrstats.common.typing import Array

_KEY = 8  # the bytes at the end of a cell that fit in one integer


def _bytes(column: pd.Series) -> tuple[Array, Array] | None:
    """Return the bytes of all cells end to end, and the bounds of each; None unless Arrow holds them."""
    if getattr(column.dtype, "storage", None) != "pyarrow" or not len(column):
        return None
    cells = column.array.__arrow_array__().combine_chunks()
    if str(cells.type) not in ("string", "large_string") or cells.buffers()[2] is None:
        return None
    _, offsets, text = cells.buffers()
    kind = np.dtype(np.int32 if str(cells.type) == "string" else np.int64)
    bounds = np.frombuffer(offsets, kind, len(cells) + 1, cells.offset * kind.itemsize)
    return np.frombuffer(text, np.uint8)[bounds[0] : bounds[-1]], bounds - bounds[0]


def surely_trimmed(column: pd.Series) -> bool:
    """Return True only if all of a column is ASCII, with no blank at either end of a cell."""
    found = _bytes(column)
    if found is None:
        return False
    data, bounds = found
    if not len(data) or data.max() > 127:
        return False
    if data.min() > ord(" "):
        return True
    ends = np.concatenate([data.take(bounds[:-1], mode="clip"), data.take(bounds[1:] - 1, mode="clip")])
    return bool(ends.min() > ord(" "))


def surely_distinct(column: pd.Series) -> bool:
    """Return True only if no two cells are equal, going by their last bytes, which is where tags differ."""
    found = _bytes(column)
    if found is None:
        return False
    data, bounds = found
    padded = np.concatenate([np.zeros(_KEY, np.uint8), data])
    windows = np.ndarray(len(data) + 1, "<u8", padded, strides=(1,))
    lengths = np.diff(bounds).clip(max=_KEY)
    filled = lengths > 0
    keys = windows[bounds[1:][filled]] >> (8 * (_KEY - lengths[filled])).astype(np.uint64)
    keys.sort()
    return bool((keys[1:] != keys[:-1]).all())
