"""The 2 x K tables of tests 3.SR, 3.SM, 2.CT and 2.CL, and their statistics."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.data.codes import blocks

TESTS = ("3.SR", "3.SM", "2.CT", "2.CL")
SIGNED = ("3.SR", "2.CT")
SPARSE = 2  # an expected count below this is pooled


class Component(NamedTuple):
    """One table's share of a test. `sign` is positive if its first row leans to its first column."""

    statistic: float
    df: int
    sign: float
    method: str


def fates(seen: Array, freq: Array, lost: Array) -> Array:
    """Return the released animals by (old, new), occasion, and next capture; the last column is never."""
    n = seen.shape[1]
    counts = np.zeros(2 * n * (n + 1))
    for rows in blocks(seen.shape):
        row, t = np.nonzero(seen[rows])
        again = np.append(row[1:] == row[:-1], False)
        new = ~np.roll(again, 1)
        following = np.where(again, np.roll(t, -1), n)
        weight = freq[rows][row] * (again | ~lost[rows][row])
        counts += np.bincount((new * n + t) * (n + 1) + following, weight, len(counts))
    return counts.reshape(2, n, n + 1)


def tables(counts: Array) -> Iterator[tuple[str, int, Array]]:
    """Yield the test, the occasion (from 0) and the table, given `fates`."""
    n = counts.shape[1]
    caught = counts.sum(axis=0)[:, :n]
    missed = caught.cumsum(axis=0) - caught  # last caught before the occasion
    for i in range(1, n - 1):
        yield "3.SR", i, np.column_stack([counts[:, i, :n].sum(axis=1), counts[:, i, n]])
        yield "3.SM", i, counts[:, i, i + 1 : n]
        later = np.array([missed[i, i + 1 :], caught[i, i + 1 :]])
        if i < n - 2:
            yield "2.CT", i, np.column_stack([later[:, 0], later[:, 1:].sum(axis=1)])
        if i < n - 3:
            yield "2.CL", i, later[:, 1:]


def _expected(table: Array) -> Array:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()


def component(table: Array) -> Component:
    """Test a table for independence, pooling sparse columns as U-CARE does."""
    if not table.sum(axis=1).all():
        return Component(0.0, 0, 0.0, "none")
    while table.shape[1] > 2 and (_expected(table) < SPARSE).any():
        table = np.column_stack([table[:, :-2], table[:, -2:].sum(axis=1)])
        if table[:, 0].sum() < table[:, -1].sum():
            table = table[:, ::-1]
    table = table[:, table.any(axis=0)]
    if table.shape[1] < 2:
        return Component(0.0, 0, 0.0, "none")
    expected = _expected(table)
    sign = float(np.sign(table[0, 0] * table[1, 1] - table[0, 1] * table[1, 0]))
    if (expected < SPARSE).any():
        tail = np.clip(stats.fisher_exact(table.astype(np.int64)).pvalue, TINY, 1.0)
        return Component(float(special.chdtri(1, tail)), 1, sign, "Fisher")
    return Component(float(((table - expected) ** 2 / expected).sum()), table.shape[1] - 1, sign, "Pearson")
