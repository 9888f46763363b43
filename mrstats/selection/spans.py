"""Which designs on the same cells are nested in which, however their formulas are written."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrstats._typing import Array
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.units import distinct

OUTSIDE = 1e-9  # a unit vector with less than this share outside a space lies in it


class Sketch:
    """Sums the cells, with random weights, into a few rows that keep every linear relation between columns.

    It has room for designs of up to `size` columns.
    """

    def __init__(self, cells: Cells, size: int) -> None:
        self.slot, self.unit = cells.free_cells()
        self.stratum = cells.units.stratum[self.unit]
        if not cells.continuous:
            first = distinct([self.stratum, self.slot], len(self.slot))[1]
            self.slot, self.unit, self.stratum = self.slot[first], self.unit[first], self.stratum[first]
        n, rng = len(self.slot), np.random.default_rng(0)
        self.n_rows = min(n, 4 * size + 40)
        # Each cell goes to several rows, so that two columns that each have a single cell cannot land on one.
        self.rows = np.arange(n)[None] if n == self.n_rows else rng.integers(self.n_rows, size=(4, n), dtype=np.int32)
        self.weights = rng.uniform(0.5, 1.5, self.rows.shape) * rng.choice([-1, 1], self.rows.shape)

    def __call__(self, design: Design) -> Array:
        """Return the sketch of the working columns, shape (n_rows, design.size)."""
        columns, shape = design.columns, (self.n_rows, design.n_cells)
        key = (self.rows * np.int64(design.n_cells) + design.index[self.stratum, self.slot]).ravel()
        parts = [1.0, *(z[self.unit] for z in columns.row_columns)]
        parts += [z[self.slot, self.unit] for z in columns.cell_columns]
        value, coefficient, weight = design.entries
        out = np.zeros((self.n_rows, design.size))
        for j, z in enumerate(parts):
            mine, table = value % columns.width == j, np.zeros((design.n_cells, design.size))
            np.add.at(table, (value[mine] // columns.width, coefficient[mine]), weight[mine])
            out += np.bincount(key, (self.weights * z).ravel(), shape[0] * shape[1]).reshape(shape) @ table
        return out


def probes(matrix: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return a random unit vector in the span of the columns, and two random vectors at right angles to it."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    basis = vectors[:, values > 1e-10 * values.max(initial=0.0)]
    inside, outside = basis @ rng.normal(size=basis.shape[1]), rng.normal(size=(2, len(matrix)))
    return inside / (np.linalg.norm(inside) or 1.0), outside - outside @ basis @ basis.T


def nested_in_each(found: Sequence[tuple[Array, Array]]) -> list[Array]:
    """Return, for each space, those that lie in it (itself included), given their `probes`."""
    inside = np.array([vector for vector, _ in found]).T
    return [np.flatnonzero((np.abs(outside @ inside) < OUTSIDE).all(axis=0)).astype(np.int32) for _, outside in found]
