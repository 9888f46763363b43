"""The steps of a `LatentKernel` in chunks, which threads share out.

Steps form trees: each leads to at most one node. A chunk is a stretch of a depth-first walk through those trees, so
only the path on which it starts is computed twice. The data alone decide the chunks, and so the order of every sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mrstats.common.typing import Array
from mrstats.design.units import distinct

PHI, P, R, SEEN, FOUND, PROCESS, NEXT, UNIT = range(8)  # the columns of the kernel's steps

# Work is counted in entries of a transition matrix, of which a step from bins to bins uses each once in each direction.
STEP_WORK = 150  # of any step
BIN_WORK = 20  # of each bin at either of its ends
LEAST_WORK = 2_000_000  # of a chunk: most of a millisecond, beside which handing it to a thread costs little
MOST_WORK = 200_000_000  # its nodes then take at most about 150 MB, and an interrupt waits a fraction of a second
ENOUGH_CHUNKS = 64  # more would keep no more threads busy
WORK_PER_COPY = 20  # a chunk is at least this many times the path that it can expect to repeat


class Chunks(NamedTuple):
    """Steps in the kernel's order.

    Attributes
    ----------
    source : ndarray, shape (n_steps,)
        The step of which each is a copy.
    steps, edges, outlets : ndarray
        The kernel's `steps`, `chunks` and `outlets`.
    targets : ndarray, shape (n_sums,)
        What each of the kernel's sums is a gradient by: the values, and then three entries for each move.
    """

    source: Array
    steps: Array
    edges: Array
    outlets: Array
    targets: Array


def in_chunks(steps: Array, is_root: Array, layers: Sequence[int], n_bins: int, n_values: int) -> Chunks:
    """Return the chunks of `steps`, whose NEXT counts from the first of them all.

    `layers` has the edges of stretches of the steps, each of which leads only to those before it.
    """
    after = steps[:, NEXT]
    work = _work(is_root, after >= 0, n_bins)
    spans = [slice(*edges) for edges in pairwise(layers)]
    repeated = _along_paths(np.append(work, 0)[after], after, spans) @ (work / max(work.sum(), 1))
    enough = max(LEAST_WORK, work.sum() // ENOUGH_CHUNKS, int(WORK_PER_COPY * repeated))
    roots = np.flatnonzero(is_root)
    of_root, leaders = distinct([_work_before(after, work, spans)[roots] // min(enough, MOST_WORK)], len(roots))
    chunk, source = _with_their_nodes(of_root, roots, after)

    # A copy's key rises with its chunk, then from nodes to roots, and then with its source.
    n = len(steps)
    keys = np.sort((2 * chunk + is_root[source]) * n + source)
    section, source = np.divmod(keys, max(n, 1))
    chunk = section // 2
    edges = section.searchsorted(np.arange(2 * len(leaders) + 1))
    copies = steps[source]
    linked = np.flatnonzero(copies[:, NEXT] >= 0)
    nodes = 2 * chunk[linked]
    copies[linked, NEXT] = keys.searchsorted(nodes * n + copies[linked, NEXT]) - edges[nodes]

    outlets, targets, sums_at = _outlets(copies, is_root[source], chunk, n_bins, n_values)
    table = np.column_stack([edges[:-1:2], edges[1::2], edges[2::2], sums_at[:-1], sums_at[1:]])
    return Chunks(source, copies, table, outlets, targets)


def _work(is_root: Array, ends_on_bins: Array, n_bins: int) -> Array:
    on_bins = (~is_root).astype(np.int64) + ends_on_bins
    return np.asarray(STEP_WORK + BIN_WORK * n_bins * on_bins + n_bins**2 * (on_bins == 2))


def _along_paths(amounts: Array, after: Array, spans: Sequence[slice]) -> Array:
    """Return the total of `amounts` over each step and the nodes that it leads to."""
    totals = np.append(amounts, 0)  # the last stands for the end of every path
    for span in spans:
        totals[span] += totals[after[span]]
    return totals[:-1]


def _work_before(after: Array, work: Array, spans: Sequence[slice]) -> Array:
    """Return the work that a depth-first walk has done when it comes to each step."""
    own = np.append(work, 0)
    whole = own.copy()  # of a step and all that lead to it
    for span in reversed(spans):
        np.add.at(whole, after[span], whole[span].copy())
    order = np.argsort(after, kind="stable")
    earlier = np.cumsum(whole[order]) - whole[order]
    eldest = after[order].searchsorted(after[order])
    siblings = np.zeros_like(work)  # the earlier steps that lead to the same node
    siblings[order] = earlier - earlier[eldest]
    return _along_paths(siblings + own[after], after, spans)


def _with_their_nodes(chunk: Array, step: Array, after: Array) -> tuple[Array, Array]:
    """Return the distinct pairs of a chunk and a step that these pairs are, or lead to."""
    n = max(len(after), 1)
    found = [chunk * n + step]
    while len(step):
        goes_on = after[step] >= 0
        found.append(np.unique(chunk[goes_on] * n + after[step[goes_on]]))
        chunk, step = np.divmod(found[-1], n)
    return np.divmod(np.unique(np.concatenate(found)), n)


def _outlets(steps: Array, is_root: Array, chunk: Array, n_bins: int, n_values: int) -> tuple[Array, Array, Array]:
    """Give each chunk its own sum for all that its steps use; return the outlets, targets and each chunk's first."""
    move = n_values + 3 * np.maximum(steps[:, PROCESS], 0).astype(np.int64)
    place = np.column_stack([steps[:, [PHI, P, R]], move]).ravel()
    at_start = np.where(is_root, 1, n_bins)
    at_end = np.where(steps[:, NEXT] < 0, 1, n_bins)
    length = np.column_stack([at_start, at_end, at_start, np.full(len(steps), 3)]).ravel()
    chunk = np.repeat(chunk, 4)
    outlet, leaders = distinct([chunk, place, length > 1], len(place))
    lengths = length[leaders]
    starts = np.append(0, np.cumsum(lengths))
    targets = np.arange(starts[-1]) + np.repeat(place[leaders] - starts[:-1], lengths)
    firsts = chunk[leaders].searchsorted(np.arange(chunk.max(initial=-1) + 2))
    return starts[outlet].reshape(-1, 4), targets, starts[firsts]
