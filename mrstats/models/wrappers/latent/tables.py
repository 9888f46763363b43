"""The values that a design takes at the recorded values of a latent covariate and over its bins."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrstats._ext import LINK_CODES, link_values
from mrstats.common.errors import DataError, FormulaError
from mrstats.common.limits import MAX_LATENT_ENTRIES, check_limit
from mrstats.common.threads import share_out
from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.design.units import Variable, distinct

ADVICE = "Use fewer bins, or round the other continuous covariates so that animals share their values."
ENTRIES_AT_ONCE = 2_000_000  # of a dense block of the design, before it is made sparse
VALUES_AT_ONCE = 30_000  # some tenths of a millisecond for a thread, in arrays that stay in the cache


class Table:
    """One design at its distinct *places*: each is a recorded value, or a run over `grid`.

    Parameters
    ----------
    design : Design
    name : str
        The latent covariate.
    recorded : ndarray, shape (n_occasions, n_units)
        The covariate, with NaN where it is missing.
    grid : ndarray
    needed : ndarray of bool, shape (n_slots, n_units), optional
        The cells to keep, if not all that the design has.

    Attributes
    ----------
    place : ndarray, shape (n_slots, n_units)
        The first entry of each cell.
    matrix : sparse array, shape (n_entries, design.size)
    fixed, power : ndarray, shape (n_entries,)
    """

    def __init__(self, design: Design, name: str, recorded: Array, grid: Array, needed: Array | None = None) -> None:
        cells = design.cells
        slots = np.arange(cells.n_slots)[:, None]
        kept = (slots >= cells.start) & (slots < cells.stop)
        if needed is not None:
            kept &= needed
        slot, unit = np.nonzero(kept)
        cell = design.index[cells.units.stratum[unit], slot]
        free = cell < design.n_cells
        power = np.ones(cells.n_slots) if cells.power is None else cells.power
        x = np.where(free & (name in design.variables), recorded[cells.occasion[slot], unit], np.nan)
        others = cells.values([v for v in design.variables if v in cells.continuous and v != name], unit, slot)
        keys = [Variable.of(column).codes for column in (x, power[slot], *(z * free for z in others.values()))]
        place, leaders = distinct([cell, *keys], len(cell))
        lengths = np.where(np.isnan(x[leaders]), len(grid), 1)
        check_limit(lengths.sum(), MAX_LATENT_ENTRIES, f"values of {cells.parameter} over the bins", ADVICE)
        starts = np.cumsum(lengths) - lengths
        self.place = np.zeros((cells.n_slots, len(cells.units)), np.int32)
        self.place[slot, unit] = starts[place]
        source = np.repeat(leaders, lengths)
        self.link = design.link
        self.fixed = design.held[cell[source]]
        self.power = power[slot[source]]
        x = np.where(np.isnan(x[source]), grid[np.arange(len(source)) - np.repeat(starts, lengths)], x[source])
        blocks = [sparse.csr_array((0, design.size))]
        entries = 0
        step = 1 + ENTRIES_AT_ONCE // (1 + design.size)
        for first in range(0, len(source), step):
            rows = source[first : first + step]
            block = np.zeros((len(rows), design.size))
            estimated = free[rows]
            if design.size and estimated.any():
                frame = cells.values(design.variables, unit[rows[estimated]], slot[rows[estimated]])
                block[estimated] = _rows_at(design, frame, name, x[first : first + step][estimated])
            blocks.append(sparse.csr_array(block))
            entries += blocks[-1].nnz
            check_limit(entries, MAX_LATENT_ENTRIES, f"entries in the design of {cells.parameter}", ADVICE)
        self.matrix = sparse.vstack(blocks, format="csr")


def _rows_at(design: Design, frame: dict[str, Array], name: str, x: Array) -> Array:
    """Return the working columns at `x`.

    If some bin leaves a term undefined, as it can log(weight), the design is held level below the recorded values, and
    if need be above them.
    """
    with suppress(DataError, FormulaError):
        return design.rows(frame | {name: x}, len(x))[0]
    recorded = design.cells.observed([name])[0][name]
    x = np.maximum(x, recorded.min())
    with suppress(DataError, FormulaError):
        return design.rows(frame | {name: x}, len(x))[0]
    return design.rows(frame | {name: np.minimum(x, recorded.max())}, len(x))[0]


class _Stretch(NamedTuple):
    """Some adjacent values, with the arguments of `link_values` for them."""

    span: slice
    matrix: sparse.csr_array
    transpose: sparse.csc_array
    runs: Array
    fixed: Array
    power: Array


class Tables:
    """Several tables end to end, as one function of all the working coefficients.

    Attributes
    ----------
    places : list of ndarray
        Each table's `place`, among all the values.
    size : int
        The number of values.
    """

    def __init__(self, tables: Sequence[Table]) -> None:
        edges = np.cumsum([0, *(len(table.fixed) for table in tables)])
        self.size = int(edges[-1])
        self.places = [t.place + edge for t, edge in zip(tables, edges[:-1], strict=True)]
        matrix = sparse.block_diag([table.matrix for table in tables], format="csr")
        links = [LINK_CODES[table.link.name] for table in tables]
        fixed = np.concatenate([table.fixed for table in tables])
        power = np.concatenate([table.power for table in tables])
        n_stretches = max(1, self.size // VALUES_AT_ONCE)
        self._stretches = []
        for first, stop in pairwise(self.size * np.arange(n_stretches + 1) // n_stretches):
            span = slice(first, stop)
            rows = matrix[span]
            runs = np.column_stack([np.diff(edges.clip(first, stop)), links])
            self._stretches.append(_Stretch(span, rows, rows.T, runs, fixed[span], power[span]))

    def evaluate(self, theta: Array, values_out: Array, n_threads: int) -> list[Array]:
        """Fill the start of `values_out`, and return the slopes by the linear predictors, for `pull_back`."""

        def slopes_of(i: int) -> Array:
            own = self._stretches[i]
            values_out[own.span], slopes = link_values(own.matrix @ theta, own.runs, own.fixed, own.power)
            return slopes

        return share_out(slopes_of, len(self._stretches), n_threads)

    def pull_back(self, by_value: Array, slopes: Sequence[Array], n_threads: int) -> Array:
        """Return the gradient by working coefficient, given that by the values."""

        def gradient_of(i: int) -> Array:
            own = self._stretches[i]
            return np.asarray(own.transpose @ (by_value[own.span] * slopes[i]))

        first, *others = share_out(gradient_of, len(self._stretches), n_threads)
        return sum(others, first)
