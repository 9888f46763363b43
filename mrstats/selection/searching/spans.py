"""Which designs on the same cells are nested in which, however their formulas are written."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from mrstats.common.typing import Array
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.units import distinct

OUTSIDE = 1e-9  # a unit vector with less than this share outside a space lies in it
RANK = 1e-10  # singular values below this share of the largest are rounding error
SAME_PENALTY = 1e-7  # of the size of a curve's prior covariance


class Sketch:
    """Sums the cells, with random weights, into a few rows that keep every linear relation between columns.

    It has room for designs of up to `size` columns and `width` individual parts. Within one slot of one stratum, two
    such designs have a rank below ``2 * width``, so its units are first pooled into that many sums if it saves work.
    """

    def __init__(self, cells: Cells, size: int, width: int) -> None:
        rng = np.random.default_rng(0)
        self.slot, self.unit = cells.free_cells()
        stratum = cells.units.stratum[self.unit]
        self.place, first = distinct([stratum, self.slot], len(self.slot))
        self.n_places = len(first)
        n_sums = 2 * width
        pools = n_sums * self.n_places < len(self.slot)
        self.pooling = _random_weights(rng, (len(cells.units), n_sums)) if pools else None
        items = np.repeat(first, n_sums) if pools else slice(None)
        self.where = stratum[items], self.slot[items]
        self._pooled: dict[bytes, Array] = {}
        self.constant = self._items(np.ones(len(self.slot)))
        n = len(self.constant)
        self.n_rows = min(n, 4 * size + 40)
        # Each item goes to several rows, so that two columns that each have a single one cannot land on one row.
        self.rows = np.arange(n)[None] if n == self.n_rows else rng.integers(self.n_rows, size=(4, n))
        self.weights = _random_weights(rng, self.rows.shape)

    def _items(self, z: Array) -> Array:
        """Return the pooled sums of a value in each cell, or else the values themselves."""
        if self.pooling is None:
            return z
        by_unit = coo_array((z, (self.place, self.unit)), shape=(self.n_places, len(self.pooling)))
        return np.ravel(by_unit @ self.pooling)

    def _row_items(self, z: Array) -> Array:
        """Return the `_items` of a value for each unit. Many sub-models have the same covariate, so sums are kept."""
        if self.pooling is None:
            return z[self.unit]
        key = hashlib.sha256(z.tobytes()).digest()
        if key not in self._pooled:
            self._pooled[key] = self._items(z[self.unit])
        return self._pooled[key]

    def __call__(self, design: Design) -> Array:
        """Return the sketch of the working columns, shape (n_rows, design.size)."""
        columns = design.columns
        shape = (self.n_rows, design.n_cells)
        key = (self.rows * design.n_cells + design.index[self.where]).ravel()
        parts = [self.constant, *map(self._row_items, columns.row_columns)]
        parts += [self._items(z[self.slot, self.unit]) for z in columns.cell_columns]
        value, coefficient, weight = design.entries
        out = np.zeros((self.n_rows, design.size))
        for j, z in enumerate(parts):
            mine = value % columns.width == j
            table = np.zeros((design.n_cells, design.size))
            np.add.at(table, (value[mine] // columns.width, coefficient[mine]), weight[mine])
            out += np.bincount(key, (self.weights * z).ravel(), shape[0] * shape[1]).reshape(shape) @ table
        return out


def _random_weights(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Return weights of either sign, none of which is near zero."""
    return rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape)


class Span(NamedTuple):
    """A random unit vector in the span of some columns, two random vectors at right angles to it, and its rank."""

    inside: Array
    outside: Array
    rank: int

    @classmethod
    def of(cls, matrix: Array, rng: np.random.Generator) -> Span:
        """Probe the columns of `matrix`."""
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
        basis = vectors[:, values > RANK * values.max(initial=0.0)]
        inside = basis @ rng.normal(size=basis.shape[1])
        outside = rng.normal(size=(2, len(matrix)))
        return cls(inside / (np.linalg.norm(inside) or 1.0), outside - outside @ basis @ basis.T, basis.shape[1])

    def holds(self, other: Span) -> bool:
        """Return whether `other` lies in this span."""
        return bool((np.abs(self.outside @ other.inside) < OUTSIDE).all())


class Shape(NamedTuple):
    """What a sub-model can fit, and what its penalties make of that.

    Attributes
    ----------
    whole, free : Span
        Those of all its columns, and of those that no penalty shrinks.
    curves : list of ndarray
        For each penalised term, its prior covariance times a vector that all sub-models share.
    kinds : frozenset of bool
        Whether each of those terms is a random effect.
    """

    whole: Span
    free: Span
    curves: list[Array]
    kinds: frozenset[bool]

    @classmethod
    def of(cls, design: Design, matrix: Array, rng: np.random.Generator) -> Shape:
        """Describe a design, given its sketch."""
        whole = Span.of(matrix, rng)
        if not design.curves:
            return cls(whole, whole, [], frozenset())
        free = np.ones(design.size, bool)
        curves = []
        for curve in design.curves:
            penalty = curve.penalties.sum(axis=0)
            shrunk = curve.columns[penalty > 0]
            free[shrunk] = False
            columns = matrix[:, shrunk]
            curves.append(columns / penalty[penalty > 0] @ (np.sin(1.0 + np.arange(len(matrix))) @ columns))
        return cls(whole, Span.of(matrix[:, free], rng), curves, frozenset(curve.random for curve in design.curves))

    def contains(self, other: Shape) -> bool:
        """Return whether `other` is a special case of this. What a penalty shrinks is no stand-in for a free term."""
        if self.free.holds(other.whole):
            return True
        return self.free.holds(other.free) and self.whole.holds(other.whole) and other.kinds <= self.kinds

    def equals(self, other: Shape) -> bool:
        """Return whether the two are one model."""
        if not (self.contains(other) and other.contains(self) and len(self.curves) == len(other.curves)):
            return False
        return all(
            any(np.linalg.norm(own - theirs) <= SAME_PENALTY * np.linalg.norm(own) for theirs in other.curves)
            for own in self.curves
        )


def nested_in_each(spans: Sequence[Span]) -> list[Array]:
    """Return, for each span, those that lie in it, itself included."""
    inside = np.array([span.inside for span in spans]).T
    return [np.flatnonzero((np.abs(span.outside @ inside) < OUTSIDE).all(axis=0)).astype(np.int32) for span in spans]
