"""Histories as a matrix of ASCII codes: what the codes are, their checks, and what a matrix of them shows."""

from __future__ import annotations

import string
from collections.abc import Iterator

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_HISTORY_CELLS, MAX_OCCASIONS, check_limit
from mrstats.common.typing import Array
from mrstats.data.origin import Origin

# Every code for a detection sorts after ZERO, and the dot before it.
DOT, ZERO, ONE, TWO = b".012"
ALLOWED = ("." + string.digits + string.ascii_letters).encode()

_BLOCK_CELLS = 2**20  # so that temporary arrays stay small


def blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Yield slices of rows of about a million cells."""
    step = max(1, _BLOCK_CELLS // max(1, shape[1]))
    for start in range(0, shape[0], step):
        yield slice(start, start + step)


def check_shape(n_rows: int, n_occasions: int) -> None:
    """Refuse a matrix of histories that is empty or past the limits."""
    if n_rows == 0 or n_occasions == 0:
        raise DataError("The data hold no capture histories.")
    check_limit(n_occasions, MAX_OCCASIONS, "occasions", "Pool them into longer occasions.")
    check_limit(n_rows * n_occasions, MAX_HISTORY_CELLS, "cells (rows x occasions)", "Merge equal rows with freq.")


def unknown_code(code: str, occasion: int, where: str) -> DataError:
    """Return the error for a character that is not a code, at a 0-based occasion."""
    return DataError(
        f"Unknown code {code!r} at occasion {occasion + 1} in {where}. A code is one character: 0 (not seen), "
        "a dot (nobody looked), or a digit or letter (seen)."
    )


def first_bad_code(codes: Array) -> tuple[int, int] | None:
    """Return the row and the occasion of the first character that is not a code."""
    for rows in blocks(codes.shape):
        block = codes[rows]
        if block.min() >= ZERO and block.max() <= ord("9"):
            continue
        if bad := block.tobytes().translate(None, ALLOWED):
            row, occasion = np.argwhere(block == bad[0])[0]
            return rows.start + int(row), int(occasion)
    return None


def check_codes(codes: Array, origin: Origin) -> None:
    """Refuse any character that is not a code."""
    if (bad := first_bad_code(codes)) is not None:
        row, occasion = bad
        raise unknown_code(chr(codes[bad]), occasion, origin.describe(row))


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
    searched = codes != DOT
    dead = codes == TWO
    only_deaths = dead.any(axis=0) & (dead == searched).all(axis=0)
    searched[:, only_deaths] = True
    return searched[:1].copy() if (searched == searched[0]).all() else searched


def is_implied(searched: Array, codes: Array) -> bool:
    """Return whether the codes alone show that the dead were searched for where they were."""
    return bool((searched_dead(codes) == searched)[:, 1:].all())
