"""Likelihoods whose resamples can be boosted several at a time.

They are products of trials on the logit scale, times the chance of not being seen again or over that of being seen at
all. Their curvature along a step is at most a known multiple of the weighted sum of squares that its learner fitted
(the bound of the EM algorithm), so a short step is certain to gain and the loop needs only gradients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrstats._ext import (
    LOCKSTEP_LANES,
    LOCKSTEP_ROWS,
    ArrayKernel,
    ClosedCountKernel,
    ClosedKernel,
    Engine,
    FateKernel,
    HistoryKernel,
    Kernel,
    Learner,
    Lockstep,
    Objective,
    Predictor,
)
from mrstats.common.typing import Array
from mrstats.estimate.fitting.curvature import LOGIT_CURVATURE

NOT_SEEN_AGAIN = "not seen again"
SEEN_AT_ALL = "seen at all"
SUCCESS = 1
FAILURE = 2
CONSTANT_OUTCOMES = np.array([FAILURE] + [SUCCESS] * LOCKSTEP_ROWS, np.int8)  # for terms whose rows all agree
SPARE_ROWS = 3  # the compiled loops read four rows at a time
# Bounds on minus the second derivative by the logit, for one animal in one cell.
RAISED_CURVATURE = 0.6  # of log(1 - phi**k), for any k
SEEN_CURVATURE = 1.0  # of minus the log of the chance of being seen at all

Teams = tuple[tuple[Learner, ...], ...]  # the learners of each parameter


class Progress(NamedTuple):
    """What a stretch of iterations gave for one resample; see `mrstats._ext.boost`."""

    theta: Array
    chosen: Array
    held: Array


class Trials(NamedTuple):
    """A kernel with a row for each history.

    `outcomes` (n_parameters * n_slots, n_rows) has SUCCESS, FAILURE or 0. A row's ending is one of `n_endings`, and
    `ends_at` says which; `n_endings` itself stands for none.
    """

    outcomes: Array
    ends_at: Array
    n_endings: int
    ending: str | None
    n_occasions: int = 0


class Counts(NamedTuple):
    """A kernel whose rows count animals, in arrays with a row for each and a column for each slot or ending."""

    successes: Array
    failures: Array
    endings: Array
    ending: str
    n_occasions: int = 0


def _coded(succeeds: Array, fails: Array) -> Array:
    return succeeds * np.int8(SUCCESS) + fails * np.int8(FAILURE)


def _survival_trials(recovery: str | None, sign: Array, last: Array, stop: Array, found: Array) -> Trials | None:
    n_slots = len(sign)
    slots = np.arange(n_slots)[:, None]
    found = found.astype(bool)
    at_large = ~found & (stop > last)
    if recovery == "f" or (stop[at_large] < n_slots).any() or (stop[found] != last[found] + 1).any():
        return None
    alive = slots < last
    dies = found & (slots == last)
    outcomes = [_coded(alive, dies), _coded(alive & (sign > 0), alive & (sign < 0))]
    if recovery:
        outcomes.append(dies * np.int8(SUCCESS))
    return Trials(np.vstack(outcomes), np.where(at_large, last, n_slots), n_slots, NOT_SEEN_AGAIN)


def _survival_counts(recovery: str | None, counts: Array) -> Counts | None:
    if recovery == "f":
        return None
    seen, missed, found, never = counts.transpose(2, 0, 1)
    successes = [seen + missed, seen, found] if recovery else [seen + missed, seen]
    failures = [found, missed, np.zeros_like(found)] if recovery else [found, missed]
    return Counts(np.hstack(successes), np.hstack(failures), never, NOT_SEEN_AGAIN)


def _closed_trials(event: str, path: Array, n_slots: int) -> Trials | None:
    if event != "conditional":
        return None
    outcomes = np.zeros((n_slots, path.shape[1]), np.int8)
    for step in path:
        rows = np.flatnonzero(step >= 0)
        outcomes[step[rows] // 2, rows] = np.where(step[rows] % 2, SUCCESS, FAILURE)
    return Trials(outcomes, np.zeros(path.shape[1], int), 1, SEEN_AT_ALL, len(path))


def _read(kernel: Kernel) -> Trials | Counts | None:
    """Return a kernel's data as trials and endings, if that is what they are."""
    kind = type(kernel)
    if kind is HistoryKernel:
        return _survival_trials(*kernel.arguments)
    if kind is ArrayKernel:
        return _survival_counts(*kernel.arguments)
    if kind is ClosedKernel:
        return _closed_trials(*kernel.arguments)
    if kind is ClosedCountKernel:
        counts, seen, n_occasions = kernel.arguments
        return Counts(counts[:, :, 1], counts[:, :, 0], seen[:, None], SEEN_AT_ALL, n_occasions)
    if kind is FateKernel:
        (fate,) = kernel.arguments
        return Trials(_coded(fate > 0, fate < 0), np.zeros(kernel.n_rows, int), 0, None)
    return None


def _curvature(predictors: Sequence[Predictor], ending: str | None) -> float:
    """Return the most that one animal's cell can bend the log-likelihood; infinite if the predictors do not suit."""
    most = LOGIT_CURVATURE
    for k, predictor in enumerate(predictors):
        link, _, fixed, power = predictor.arguments[:4]
        if not np.isnan(fixed).any():
            continue
        raised = (power != 1).any()
        if link != "logit" or (raised and (k > 0 or ending == SEEN_AT_ALL)):
            return np.inf
        if raised:
            most = max(RAISED_CURVATURE, LOGIT_CURVATURE * power.max())
    return most + SEEN_CURVATURE if ending == SEEN_AT_ALL else most


def _on_rows(predictor: Predictor, rows: Array) -> Predictor:
    """Return a predictor for some of its rows, followed by the spare ones."""
    link, index, fixed, power, row_columns, cell_columns, *rest = predictor.arguments
    if not len(row_columns) + len(cell_columns):
        return predictor
    rows = np.pad(rows, (0, SPARE_ROWS), "edge")
    return Predictor(link, index, fixed, power, row_columns[:, rows], cell_columns[:, :, rows], *rest)


class Layout(NamedTuple):
    """The kernel's `rows` in order, and the blocks (first, n, stratum, start) of that order.

    `terms` (n_blocks, n_terms, 5) are those of a `Lockstep`, but with one for every slot, and the endings last.
    `weighed` says where each of its weights is among the kernel's rows or, if those count animals, among their counts.
    """

    rows: Array
    weighed: Array
    blocks: Array
    terms: Array
    outcomes: Array


def _rows_of(blocks: Array) -> tuple[Array, Array, Array]:
    """Return the rows in an engine's blocks, the block of each, and its place there."""
    block = np.repeat(np.arange(len(blocks)), blocks[:, 1])
    place = np.arange(len(block)) - (np.cumsum(blocks[:, 1]) - blocks[:, 1])[block]
    return blocks[block, 0] + place, block, place


def _lay_out_trials(trials: Trials, given: Array) -> Layout:
    """Cut an engine's blocks into short ones, whose rows come in the order of their endings."""
    rows, outer, place = _rows_of(given)
    rows = rows[np.lexsort([trials.ends_at[rows], outer])]
    place %= LOCKSTEP_ROWS
    first = np.flatnonzero(place == 0)
    block = np.cumsum(place == 0) - 1
    outcomes = trials.outcomes[:, rows]
    n_slots = len(outcomes)
    terms = np.zeros((len(first), n_slots + trials.n_endings, 5), np.int64)
    slot, low, high, outcome, weight = terms.transpose(2, 0, 1)
    slot[:] = np.arange(terms.shape[1])
    for s, own in enumerate(outcomes):
        high[:, s] = np.maximum.reduceat(np.where(own, place + 1, 0), first)
        low[:, s] = np.minimum(np.minimum.reduceat(np.where(own, place, LOCKSTEP_ROWS), first), high[:, s])
    ending = np.zeros((len(first), trials.n_endings + 1), np.int64)
    np.add.at(ending, (block, trials.ends_at[rows]), 1)
    high[:, n_slots:] = ending[:, :-1].cumsum(axis=1)
    low[:, n_slots:] = high[:, n_slots:] - ending[:, :-1]
    outcome[:, :n_slots] = len(CONSTANT_OUTCOMES) + len(rows) * np.arange(n_slots) + first[:, None]
    outcome[:, n_slots:] = CONSTANT_OUTCOMES.argmin()
    weight[:] = first[:, None]
    blocks = np.column_stack([first, np.bincount(block), given[outer[first], 2:]])
    return Layout(rows, rows, blocks, terms, np.append(CONSTANT_OUTCOMES, outcomes))


def _lay_out_counts(counts: Counts, given: Array) -> Layout:
    """Give each row a block, and each of its counts a term. Only those that count any animal need a weight."""
    rows, outer, _ = _rows_of(given)
    n_slots = counts.successes.shape[1]
    present = np.hstack(counts[:3])[rows] != 0
    terms = np.zeros((*present.shape, 5), np.int64)
    slot, low, high, outcome, weight = terms.transpose(2, 0, 1)
    slot[:] = np.append(np.arange(n_slots), np.arange(present.shape[1] - n_slots))
    high[:] = present
    high[:, 2 * n_slots :] = np.logical_or.accumulate(present[:, 2 * n_slots :], axis=1)
    low[:] = high - present
    outcome[:] = CONSTANT_OUTCOMES.argmin()
    outcome[:, n_slots : 2 * n_slots] = CONSTANT_OUTCOMES.argmax()
    weight[:] = np.maximum(present.cumsum() - 1, 0).reshape(present.shape)
    block, column = np.nonzero(present)
    blocks = np.column_stack([np.arange(len(rows)), np.ones_like(rows), given[outer, 2:]])
    return Layout(rows, rows[block] * present.shape[1] + column, blocks, terms, CONSTANT_OUTCOMES)


def _needed(layout: Layout, n_parameters: int, n_slots: int) -> tuple[Array, Array]:
    """Return the blocks and terms of a `Lockstep`: none from before a block's start, and no trials without rows."""
    slot, low, high = layout.terms.transpose(2, 0, 1)[:3]
    is_ending = slot >= n_parameters * n_slots
    kept = (slot % n_slots >= layout.blocks[:, 3:]) & (is_ending | (low < high))
    n_terms = kept.sum(axis=1)
    ends = n_terms.cumsum()
    return np.column_stack([layout.blocks, ends - n_terms, ends])[n_terms > 0], layout.terms[kept]


@dataclass
class Abreast:
    """A likelihood laid out for a `Lockstep`, with the `weighed` of its `Layout`."""

    lockstep: Lockstep
    weighed: Array
    counted: bool
    curvature: float

    @classmethod
    def of(cls, objective: Objective) -> Abreast | None:
        """Return the layout of the objective for all the data, or None if it is not of the right kind."""
        if not isinstance(objective, Engine):
            return None
        kernel, predictors, starts, size, given = objective.arguments[:5]
        data = _read(kernel)
        curvature = np.inf if data is None else _curvature(predictors, data.ending)
        if data is None or curvature == np.inf or not len(given):
            return None
        layout = _lay_out_counts(data, given) if isinstance(data, Counts) else _lay_out_trials(data, given)
        n_weights = len(layout.weighed)
        if not n_weights:
            return None
        blocks, terms = _needed(layout, len(predictors), kernel.n_slots[0])
        predictors = [_on_rows(predictor, layout.rows) for predictor in predictors]
        lockstep = Lockstep(
            predictors, starts, size, data.ending, data.n_occasions, blocks, terms, layout.outcomes, n_weights
        )
        return cls(lockstep, layout.weighed, isinstance(data, Counts), curvature)

    def always_gains(self, nu: Array) -> bool:
        """Return whether steps of these sizes can never lower the likelihood."""
        return bool(nu.max() * self.curvature < 2)

    def weights(self, objective: Objective) -> Array:
        """Return the weights of the terms, from the objective of a reweighted likelihood."""
        kernel, _, _, _, _, weights = objective.arguments[:6]
        counts = _read(kernel) if self.counted else None
        if isinstance(counts, Counts):
            weights = np.hstack(counts[:3]) * weights[:, None]
        return weights.ravel()[self.weighed]

    def boost(
        self,
        teams: Sequence[Teams],
        bounds: Array,
        nu: Array,
        thetas: Array,
        watched: Array,
        weights: Sequence[tuple[Array, Array]],
        slopes: bool,
    ) -> list[Progress | None]:
        """Continue each resample, given its `weights` and those held out. One that overflows has None."""
        found: list[Progress | None] = []
        for first in range(0, len(teams), LOCKSTEP_LANES):
            own = tuple(teams[first : first + LOCKSTEP_LANES])
            lanes = [first + lane % len(own) for lane in range(LOCKSTEP_LANES)]
            trained, judged = np.array([weights[i] for i in lanes]).transpose(1, 2, 0)
            theta, chosen, held = self.lockstep.boost(
                own, bounds, nu, thetas[lanes].T, watched, trained, judged, slopes
            )
            for i in range(len(own)):
                is_sound = np.isfinite(theta[:, i]).all() and np.isfinite(held[i]).all()
                found.append(Progress(theta[:, i], chosen[i], held[i]) if is_sound else None)
        return found
