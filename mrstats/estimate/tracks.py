"""Scores by row and exact second derivatives, from one pass of an engine.

A *track* follows some columns of one predictor's table along the slots: its level, all its row columns, or one column
that varies with the slot. In ``time + weight`` the level has other coefficients at every slot, but the slope has the
same throughout, so its derivatives are summed over the slots before anything is multiplied out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mrstats._ext import ChainCollector, Collector, Engine, Kernel, Predictor, ScoreCollector
from mrstats.common.threads import share_out
from mrstats.common.typing import Array

KNOWN_LINKS = ("logit", "cloglog", "loglog", "log")  # whose derivatives follow from their values
MOST_SCORES = 2**18  # in one batch of rows: 2 MB, which the cache holds
MOST_PARTS = 8  # of an information matrix, for threads to share
PART_CELLS = 200_000  # a part is some milliseconds of work
PART_ENTRIES = 2**22  # and all the parts' matrices take 32 MB at most
MOST_FEATURES = 3000  # in one stratum, whose matrix then takes 72 MB
# Costs, in multiplications along the lanes.
CELL_COST = 20  # of the gradient, for a slot of one parameter
MEETING_COST = 8  # of the information, for a slot of a pair of tracks
SCALAR_COST = 4  # of a multiplication that is not along the lanes

# Runs an engine at the point in question, showing its blocks to a collector.
Run = Callable[[Engine, Collector], object]


class _Track(NamedTuple):
    parameter: int
    column: int
    n_columns: int
    cells: Array  # (n_strata, n_slots): a cell with the slot's coefficients, or -1 where it is fixed


def _tracks_of(parameter: int, predictor: Predictor) -> Iterator[_Track]:
    _, index, fixed, _, row_columns, cell_columns, _, n_coefficients, family = predictor.arguments
    if not n_coefficients:
        return
    is_free = np.isnan(fixed)
    own = np.where(is_free, np.arange(len(fixed)), -1).astype(np.int32)
    yield _Track(parameter, 0, 1, own[index])
    if family is not None:
        _, first, member = np.unique(family[is_free], return_index=True, return_inverse=True)
        own[is_free] = own[is_free][first][member]
    shared = own[index]
    if len(row_columns):
        yield _Track(parameter, 1, len(row_columns), shared)
    for j in range(len(cell_columns)):
        yield _Track(parameter, 1 + len(row_columns) + j, 1, shared)


def _runs(cells: Array) -> Array:
    """Return the number of runs in each stratum. A fixed slot does not end one."""
    is_free = cells >= 0
    stratum = is_free.nonzero()[0]
    cell = cells[is_free]
    begins = np.ones(len(cell), bool)
    begins[1:] = (cell[1:] != cell[:-1]) | (stratum[1:] != stratum[:-1])
    return np.bincount(stratum[begins], minlength=len(cells))


def _width(predictor: Predictor) -> int:
    _, _, _, _, row_columns, cell_columns, *_ = predictor.arguments
    return 1 + len(row_columns) + len(cell_columns)


def _sparse(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    """Return a sparse matrix from its entries, without the conversion that costs SciPy more than a small matrix."""
    order = np.argsort(rows, kind="stable")
    starts = rows[order].searchsorted(np.arange(shape[0] + 1))
    return csr_array((values[order], columns[order], starts), shape=shape)


class Tracks:
    """The tracks of an engine's predictors, whose coefficients begin at `starts` among all `size`.

    Attributes
    ----------
    has_scores : bool
        Whether the collectors know the links.
    table, cells, entries, most_features
        What the collectors read.
    """

    def __init__(self, predictors: Sequence[Predictor], starts: Sequence[int], size: int) -> None:
        self.predictors = list(predictors)
        self.size = size
        tracks = [track for k, predictor in enumerate(predictors) for track in _tracks_of(k, predictor)]
        links = {predictors[track.parameter].arguments[0] for track in tracks}
        self.has_scores = bool(links) and links.issubset(KNOWN_LINKS)
        if not self.has_scores:
            return
        table_at = np.cumsum([0, *(len(p.arguments[2]) * _width(p) for p in predictors)])
        cell_at = np.cumsum([0, *(track.cells.size for track in tracks)])
        rows = zip(tracks, cell_at[:-1], strict=True)
        self.table = np.array([(*track[:3], table_at[track.parameter], at) for track, at in rows])
        self.cells = np.concatenate([track.cells.ravel() for track in tracks])
        values, coefficients, weights = zip(*(predictor.arguments[6] for predictor in predictors), strict=True)
        position = np.concatenate([own + at for own, at in zip(values, table_at[:-1], strict=True)])
        coefficient = np.concatenate([own + at for own, at in zip(coefficients, starts, strict=True)])
        self.entries = _sparse(np.concatenate(weights), position, coefficient, (table_at[-1], size))
        self._features: Array = np.sum([_runs(track.cells) * track.n_columns for track in tracks], axis=0)
        self.most_features = int(np.max(self._features))

    def information_pays(self, kernel: Kernel, blocks: Array) -> bool:
        """Return whether a kernel's exact information can be had, and for less than a gradient by each coefficient."""
        if not (kernel.is_chain and self.has_scores and len(blocks)) or self.most_features > MOST_FEATURES:
            return False
        _, rows, stratum, start = blocks.T
        slots = kernel.n_slots[0] - start
        features = self._features[stratum] * slots / max(kernel.n_slots[0], 1)
        by_row = MEETING_COST * len(self.table) ** 2 * slots + features**2 / 2
        first_of_stratum = np.diff(stratum, prepend=-1) != 0
        entries = features[first_of_stratum] * self.entries.nnz / self.entries.shape[0]
        exact = rows @ by_row + entries @ (SCALAR_COST * features[first_of_stratum] + self.size)
        gradient = rows @ (CELL_COST * len(self.predictors) * slots + 2 * features)
        return bool(exact < self.size * gradient)


def _on_blocks(engine: Engine, blocks: Array, weights: Array) -> Engine:
    kernel, predictors, starts, size, *_ = engine.arguments
    return Engine(kernel, predictors, starts, size, blocks, weights)


def _split(blocks: Array, work: Array, n: int) -> list[Array]:
    """Return up to `n` stretches of the blocks, with about equal shares of the `work`."""
    if n <= 1:
        return [blocks]
    done = np.cumsum(work)
    cuts = done.searchsorted(done[-1] * np.arange(1, n) / n, "right")
    return [part for part in np.split(blocks, cuts) if len(part)]


def scores_by_row(engine: Engine, tracks: Tracks, weights: Array, run: Run) -> Iterator[tuple[slice, Array]]:
    """Yield stretches of an engine's rows, and the score of each times its entry in `weights`, shape (size, rows)."""
    kernel, _, _, size, blocks, *_ = engine.arguments
    if not len(blocks):
        return
    n_batches = 1 + int(blocks[:, 1].sum()) * size // MOST_SCORES
    for part in _split(blocks, blocks[:, 1], n_batches):
        first, n_rows = part[:, :2].T
        rows = slice(first.min(), (first + n_rows).max())
        collector = ScoreCollector(kernel, tracks, n_rows.max(), rows.start, rows.stop - rows.start)
        run(_on_blocks(engine, part, weights), collector)
        yield rows, collector.scores


def chain_information(engine: Engine, tracks: Tracks, run: Run, *, mixed: bool = False) -> Array:
    """Return minus the Hessian of an engine whose kernel is a chain; with `mixed`, at the nodes that `run` gives.

    The blocks are summed in fixed parts, so the engine's threads change nothing.
    """
    kernel, _, _, size, blocks, weights, n_threads = engine.arguments
    cells = blocks[:, 1] * (kernel.n_slots[0] - blocks[:, 3])
    n_parts = min(MOST_PARTS, cells.sum() // PART_CELLS, PART_ENTRIES // size**2)
    parts = _split(blocks, cells, n_parts)

    def of_part(j: int) -> Array:
        collector = ChainCollector(kernel, tracks, parts[j][:, 1].max(), mixed)
        run(_on_blocks(engine, parts[j], weights), collector)
        return collector.information()

    return sum(share_out(of_part, len(parts), n_threads), np.zeros((size, size)))


def plain_run(theta: Array) -> Run:
    """Return the `Run` of an engine with no nodes."""
    return lambda engine, collector: engine.detail(theta, collector=collector)


@dataclass(frozen=True)
class ChainInformation:
    """The `information` of an objective that is one engine."""

    engine: Engine
    tracks: Tracks

    def __call__(self, theta: Array) -> Array:
        """Return minus the Hessian."""
        return chain_information(self.engine, self.tracks, plain_run(theta))
