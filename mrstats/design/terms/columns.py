"""A design matrix in factored form, and the working coordinates in which it is well conditioned.

Each column is a discrete part, stored once for each distinct cell, times an individual part `z`, stored once for each
row (or each row and slot, if it varies with time). The product is never formed.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg

from mrstats._ext import cell_moments
from mrstats.common.limits import MAX_DESIGN_ENTRIES, check_limit
from mrstats.common.typing import Array
from mrstats.design.cells import Cells
from mrstats.design.terms.encoding import Encoding

ALIASED = 1e-11  # a column is dropped if less than this share of it is new
COLLINEAR = 0.05  # and is replaced by its new part, in working coordinates, if less than this is
CLEARLY_NEW = 1e-6  # if at least this share of every column is new, none needs a closer look
NEARLY_SPANNED = 1e-4  # with less than this share new, a column may be large ones that nearly cancel
CANCELLED = 1e-3  # and its new part is then judged against this share of their summed sizes, if that exceeds its own
CONSTANT = 1e-15  # an individual part that varies by less than this share of its mean varies only by rounding
EIGEN_ROUNDING = 1e-13  # an eigenvalue below this share of the largest is rounding error
RUN_ENTRIES = 4_000_000  # in the roots of one run of cells: 32 MB


class _Share(NamedTuple):
    """The column of an individual factor that is multiplied into an individual part."""

    code: str
    coding: int  # the `id` of the matrix that codes its levels, or 0 for numbers
    pick: int


_Recipe: TypeAlias = tuple[_Share, ...]  # of an individual part; that of the constant is empty


def _recipes(encoding: Encoding, discrete: Collection[str]) -> tuple[list[_Recipe], dict[int, Array | None]]:
    """Return the recipe for each column's individual part, and the codings that the recipes refer to."""
    recipes: list[_Recipe] = [()] * len(encoding.names)
    codings = {}
    for run, parts in encoding.runs:
        for part in parts:
            if part.code in discrete:
                continue
            key = 0 if part.coding is None else id(part.coding)
            codings[key] = part.coding
            for column, pick in zip(range(run.start, run.stop), part.pick, strict=True):
                share = _Share(part.code, key, int(pick))
                recipes[column] = tuple(sorted([*recipes[column], share]))
    return recipes, codings


def _standardised(z: Array) -> tuple[Array, float, float]:
    """Return `z` centred and of size 1 where it is largest, with its mean and spread. A constant has no spread."""
    mean = z.mean()
    z = z - mean
    largest = np.abs(z).max()
    spread = largest if largest > CONSTANT * abs(mean) else 0.0
    z *= 1 / spread if spread else 0.0
    return z, mean, spread


def _centred(moments: Array) -> tuple[Array, Array]:
    """Return the mean of each stored `z` in each cell, and their sums of products about those means."""
    counts = moments[:, 0, :1]
    means = np.divide(moments[:, 0], counts, out=np.zeros_like(moments[:, 0]), where=counts > 0)
    scatter = moments - moments[:, 0, :, None] * means[:, None]
    varies = scatter.diagonal(axis1=1, axis2=2) > EIGEN_ROUNDING * moments.diagonal(axis1=1, axis2=2)
    return means, scatter * (varies[:, :, None] & varies[:, None])


def _times(columns: Array, mixing: Array) -> Array:
    """Return ``columns @ mixing``, which as a rule only rescales each."""
    is_diagonal = len(mixing) == mixing.shape[1] and np.count_nonzero(mixing) == np.count_nonzero(mixing.diagonal())
    return columns * mixing.diagonal() if is_diagonal else columns @ mixing


class Columns:
    """The columns of `encoding` on `cells`.

    Parameters
    ----------
    index : ndarray, shape (n_strata, n_slots)
        The distinct cell of each; those from `n_cells` on are not estimated.
    discrete : mapping
        What each discrete factor evaluates to on the distinct cells.
    by_row, by_cell : mapping
        What the other factors evaluate to on ``cells.free_rows`` and ``cells.free_cells()``.
    """

    def __init__(
        self,
        encoding: Encoding,
        cells: Cells,
        index: Array,
        n_cells: int,
        discrete: Mapping[str, Array],
        by_row: Mapping[str, Array],
        by_cell: Mapping[str, Array],
    ) -> None:
        self.cells = cells
        self.index = index
        self.n_cells = n_cells
        check_limit(n_cells * len(encoding.names), MAX_DESIGN_ENTRIES, "entries in the design", "Use fewer levels.")
        self.table = encoding.matrix(discrete, n_cells)
        recipes, codings = _recipes(encoding, discrete)
        varies = {recipe: any(share.code in by_cell for share in recipe) for recipe in [(), *recipes]}
        order = sorted(varies, key=varies.__getitem__)
        position = {recipe: j for j, recipe in enumerate(order)}
        self.z_of = np.array([position[recipe] for recipe in recipes], int)
        n = len(cells.units)
        n_varying = sum(varies.values())
        size = n * (len(order) + n_varying * cells.n_slots) + n_cells * len(order) ** 2
        check_limit(size, MAX_DESIGN_ENTRIES, "entries in the design", "Use fewer terms with individual covariates.")
        self.row_columns = np.zeros((len(order) - 1 - n_varying, n))
        self.cell_columns = np.zeros((n_varying, cells.n_slots, n))
        self.mean = np.zeros(len(order))
        self.spread = np.ones(len(order))
        slots, rows = cells.free_cells() if n_varying else (None, None)
        for j, recipe in enumerate(order[1:], 1):
            z = None
            for code, key, pick in recipe:
                values = by_cell[code] if code in by_cell else by_row[code]
                coding = codings[key]
                share = values[:, pick] if coding is None else coding[values, pick]
                if varies[recipe] and code in by_row:
                    whole = np.zeros(n)
                    whole[cells.free_rows] = share
                    share = whole[rows]
                z = share if z is None else z * share
            assert z is not None
            z, self.mean[j], self.spread[j] = _standardised(z)
            if varies[recipe]:
                self.cell_columns[j - 1 - len(self.row_columns)][slots, rows] = z
            else:
                self.row_columns[j - 1][cells.free_rows] = z

    @property
    def width(self) -> int:
        """The number of individual parts, the constant included."""
        return len(self.mean)

    def moments(self, weights: Array) -> Array:
        """Return the weighted cross-products of the stored `z` in each estimated cell."""
        return self.own_moments if weights is self.cells.units.weights else self._moments_with(weights)

    @cached_property
    def own_moments(self) -> Array:
        """The `moments` for the units' own weights."""
        return self._moments_with(self.cells.units.weights)

    def _moments_with(self, weights: Array) -> Array:
        cells = self.cells
        n_all = int(self.index.max(initial=0)) + 1
        if self.width == 1:
            counts = cells.animals if weights is cells.units.weights else cells.count(weights)
            return np.bincount(self.index.ravel(), counts.ravel(), n_all)[: self.n_cells, None, None]
        moments = cell_moments(
            self.index,
            n_all,
            cells.units.stratum,
            cells.start,
            cells.stop,
            weights,
            self.row_columns,
            self.cell_columns,
        )
        return moments[: self.n_cells]

    def roots(self, moments: Array, columns: Array) -> Iterator[tuple[slice, Array]]:
        """Yield runs of cells, with arrays (cells, k, len(columns)) that have the columns' weighted cross-products."""
        used = np.array(sorted({0, *self.z_of[columns].tolist()}))
        where = used.searchsorted(self.z_of[columns])
        unscale = np.diag(self.spread[used])
        unscale[0, 1:] = self.mean[used[1:]]
        per_cell = len(used) * max(len(used), len(columns))
        step = max(1, RUN_ENTRIES // per_cell)
        for start in range(0, self.n_cells, step):
            run = slice(start, start + step)
            if len(used) == 1:
                root = np.sqrt(np.maximum(moments[run, :1, :1], 0.0))
            else:
                values, vectors = np.linalg.eigh(moments[run][:, used[:, None], used])
                # Rounding error must not become a square root of it, or a duplicated covariate would look new.
                values[values < EIGEN_ROUNDING * values[:, -1:]] = 0.0
                root = (np.sqrt(values)[:, :, None] * vectors.transpose(0, 2, 1)) @ unscale
            yield run, root[:, :, where] * self.table[run, None, columns]

    def triangle(self, moments: Array, columns: Array) -> Array:
        """Return a triangular matrix that has the weighted cross-products of some columns."""
        triangle = np.zeros((0, len(columns)))
        if not len(columns):
            return triangle
        for _, root in self.roots(moments, columns):
            stacked = np.vstack([triangle, root.reshape(-1, len(columns))])
            triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        return triangle

    def coordinates(self, moments: Array, penalised: Array) -> tuple[Array, Array]:
        """Return the columns that are not aliased with earlier ones, and a triangular matrix that mixes them.

        The mixed columns are far from collinear, and of size 1 in the cells where they are largest. Penalised columns
        are always kept and only rescaled, so that the penalty stays diagonal.
        """
        plain = np.flatnonzero(~penalised)
        independent, triangle = independent_columns(self.triangle(moments, plain))
        kept = np.sort(np.concatenate([plain[independent], np.flatnonzero(penalised)]))
        transform = np.eye(len(kept))
        place = np.searchsorted(kept, plain[independent])
        collinear = np.abs(np.diag(triangle)) < COLLINEAR * np.linalg.norm(triangle, axis=0)
        for c in np.flatnonzero(collinear):
            transform[place[:c], place[c]] = -linalg.solve_triangular(triangle[:c, :c], triangle[:c, c])
        means, scatter = _centred(moments)
        squares = np.square(self._cell_means(means, kept, transform))
        for reached, block, image in self._within_cells(scatter / moments[:, :1, :1], kept, transform):
            squares[:, reached] += block * image[:, reached]
        largest = squares.max(axis=0, initial=0.0)
        return kept, transform / np.sqrt(np.where(largest > 0, largest, 1.0))

    def gram(self, moments: Array, kept: Array, transform: Array) -> Array:
        """Return the weighted cross-products of the working columns: those between the cells, and those within."""
        means, scatter = _centred(moments)
        between = self._cell_means(means, kept, transform) * np.sqrt(np.maximum(moments[:, 0, :1], 0.0))
        gram = between.T @ between
        for reached, block, image in self._within_cells(scatter, kept, transform):
            gram[reached] += block.T @ image
        return np.asarray((gram + gram.T) / 2)

    def _cell_means(self, means: Array, kept: Array, transform: Array) -> Array:
        """Return the mean of each working column in each cell, given the `means` of the stored `z`."""
        columns = self.table[:, kept]
        if self.width > 1:
            columns *= (self.mean + self.spread * means)[:, self.z_of[kept]]
        return _times(columns, transform)

    def _within_cells(self, scatter: Array, kept: Array, transform: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the `_block` of each stored `z`, and the `scatter` of that `z` with each working column, by cell."""
        blocks = [self._block(j, kept, transform) for j in range(1, self.width)]
        if not blocks:
            return
        coefficient = np.concatenate([reached for reached, _ in blocks])
        order = np.argsort(coefficient, kind="stable")
        z_of = np.repeat(np.arange(1, self.width), [len(reached) for reached, _ in blocks])[order]
        slopes = np.hstack([block for _, block in blocks])[:, order]
        present, starts = np.unique(coefficient[order], return_index=True)
        image = np.zeros((self.n_cells, len(kept)))
        for j, (reached, block) in enumerate(blocks, 1):
            if len(reached):
                products = slopes * scatter[:, j, z_of]
                image[:, present] = products if len(present) == len(order) else np.add.reduceat(products, starts, 1)
                yield reached, block, image

    def _block(self, j: int, kept: Array, transform: Array) -> tuple[Array, Array]:
        """Return the working coefficients that multiply the stored `z` number `j`, and their weights in each cell."""
        z_of = self.z_of[kept]
        of_others = self.mean[z_of] if j == 0 else 0.0  # the constant carries the mean of every other part
        share = np.where(z_of == j, self.spread[j], of_others)
        mine = np.flatnonzero(share)
        mixed = transform[mine] * share[mine, None]
        reached = np.flatnonzero(mixed.any(axis=0))
        return reached, _times(self.table[:, kept[mine]], mixed[:, reached])

    def families(self, n_all: int) -> Array | None:
        """Return the `family` of a Predictor with `n_all` cells, or None if too few cells share their slopes."""
        if self.width == 1:
            return None
        slopes = np.ascontiguousarray(self.table[:, self.z_of > 0])
        found, family = np.unique(slopes.view(f"V{slopes[0].nbytes}"), return_inverse=True)
        return np.resize(family, n_all) if 2 * len(found) <= self.n_cells else None

    def entries(self, kept: Array, transform: Array) -> tuple[Array, Array, Array]:
        """Return the sparse map from working coefficients to the table `b` of a Predictor."""
        found = []
        for j in range(self.width):
            reached, block = self._block(j, kept, transform)
            cell, column = np.nonzero(block)
            found.append((cell * self.width + j, reached[column], block[cell, column]))
        value, coefficient, weight = map(np.concatenate, zip(*found, strict=True))
        return value, coefficient, weight


def independent_columns(triangle: Array) -> tuple[Array, Array]:
    """Return the columns of a QR factor that earlier ones do not span, and their own square factor."""
    norms = np.linalg.norm(triangle, axis=0)
    n = len(norms)
    if len(triangle) == n and (np.abs(np.diag(triangle)) > CLEARLY_NEW * norms).all():
        return np.arange(n), triangle
    basis = np.zeros((n, len(triangle)))
    factor = np.zeros((n, n))
    kept: list[int] = []
    for c in range(n):
        k = len(kept)
        rest = triangle[:, c].copy()
        shares = np.zeros(k)
        for _ in range(2):  # the second pass removes the rounding error of the first
            more = basis[:k] @ rest
            rest -= more @ basis[:k]
            shares += more
        new = np.linalg.norm(rest)
        size = norms[c]
        if k and new < NEARLY_SPANNED * size:
            # A column made from large ones that nearly cancel has their rounding error, not its own.
            multiples = linalg.solve_triangular(factor[:k, :k], shares)
            size = max(size, CANCELLED * (np.abs(multiples) @ norms[kept]))
        if new > ALIASED * size:
            basis[k] = rest / new
            factor[:k, k] = shares
            factor[k, k] = new
            kept.append(c)
    return np.array(kept, int), factor[: len(kept), : len(kept)]
