"""The multistate likelihood from the counts of the pieces of histories, whatever the number of animals."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from mrstats._ext import Callback, Engine, Objective, Predictor, ShareKernel, TapeKernel
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.design import Design
from mrstats.design.units import distinct
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.models.multistate.layout import AT_CAPTURES, StateLayout
from mrstats.models.multistate.recursions import Kinds, Recursions
from mrstats.models.multistate.tape import Tape

# The costs of following the histories, in steps of a tape: of an interval for each block, and for each of its units.
BLOCK_COST = 8.0
UNIT_COST = 0.5
LEAST_COST = 300  # below this, a whole fit saves less than writing the tape takes
MOST_WRITTEN = 10**7  # steps and loads before the equal steps are merged, which take some 100 bytes each
MOST_ENTRIES = 25 * 10**6  # of the kernel's table: 400 MB with its gradient
ONE_BLOCK = np.array([[0, 1, 0, 0]])


def _condensed(design: Design, n_times: int) -> tuple[Predictor, Kinds]:
    """Return a design's predictor for one stratum, whose slots are its distinct sets of cells over the states."""
    cells = design.index.reshape(len(design.index) * n_times, -1)
    power = np.ones(design.cells.n_slots) if design.cells.power is None else design.cells.power
    power = power.reshape(n_times, -1)
    period = np.resize(np.unique(power[:, 0], return_inverse=True)[1], len(cells))
    keys = np.ascontiguousarray(np.column_stack([cells, period]), np.int32)
    _, leaders, which = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    index = cells[leaders].reshape(1, -1)
    no_columns = np.zeros((0, 0)), np.zeros((0, index.size, 0))
    own_power = power[leaders % n_times].ravel()
    predictor = Predictor(design.link.name, index, design.held, own_power, *no_columns, design.entries, design.size)
    return predictor, Kinds(np.arange(index.size).reshape(len(leaders), -1), which.reshape(-1, n_times))


class Tally:
    """The probabilities of a layout's pieces, given the `_condensed` design of each of its parameters."""

    def __init__(
        self, layout: StateLayout, coefficients: Coefficients, predictors: list[Predictor], kinds: dict[str, Kinds]
    ) -> None:
        self.pieces = layout.pieces
        self.share_sizes = layout.share_sizes
        self.n_states = len(layout.codes.states)
        self.n_slots = [own.slots.size for own in kinds.values()]
        self.predictors = predictors
        self.starts = [coefficients.slices[name].start for name in kinds]
        self.size = coefficients.size
        tape = Tape(self.n_states)
        self.tables, places = tape.tables(*Recursions(tape, kinds, self.pieces).factors())
        self.leaf, leaders = distinct([places.ravel()], places.size)
        self.leaves = places.ravel()[leaders]

    @classmethod
    def of(cls, layout: StateLayout, coefficients: Coefficients) -> Tally | None:
        """Return the tally, or None if following the histories costs less, or the tape would take too much memory."""
        _, n_units, _, start = layout.histories.blocks.T
        cost = (BLOCK_COST + UNIT_COST * n_units) @ (layout.occasions.n - 1 - start)
        if cost < LEAST_COST:
            return None
        predictors = []
        kinds = {}
        for name in layout.names:
            n_times = layout.occasions.n - (name not in AT_CAPTURES)
            predictor, kinds[name] = _condensed(coefficients.designs[name], n_times)
            predictors.append(predictor)
        pieces = layout.pieces
        intervals = (pieces.end - pieces.begin).sum() + len(kinds) * kinds["phi"].which.size
        if 2 * (intervals + kinds["psi"].slots.size) > MOST_WRITTEN:
            return None
        tally = cls(layout, coefficients, predictors, kinds)
        inputs, _, steps = tally.tables
        n_entries = (len(inputs) + len(steps)) * inputs.shape[1]
        return tally if len(steps) < cost and n_entries <= MOST_ENTRIES else None

    def engine(self, counts: Array) -> Engine:
        """Return the log-likelihood of these `counts` of the pieces, which is -infinity where one is too unlikely."""
        by_leaf = np.bincount(self.leaf, np.tile(counts, 2), len(self.leaves))
        kernel = ShareKernel(
            TapeKernel(self.n_states, self.n_slots, *self.tables, self.leaves, by_leaf), self.share_sizes
        )
        return Engine(kernel, self.predictors, self.starts, self.size, ONE_BLOCK, np.ones(1))


def _first_finite(tallied: Objective, histories: Likelihood, theta: Array) -> tuple[float, Array]:
    """Evaluate the tally; where a piece is impossible, or has underflowed, follow the histories, which rescale."""
    value, gradient = tallied(theta)
    return (value, gradient) if math.isfinite(value) else histories.objective(theta)


class TalliedLikelihood(KernelLikelihood):
    """A multistate likelihood in which the animals of each stratum are alike."""

    def __init__(self, plain: KernelLikelihood, tally: Tally) -> None:
        super().__init__(plain.coefficients, plain.weights, plain.kernel, plain.names, plain.blocks)
        self.plain = plain
        self.tally = tally

    def compile(self) -> Objective:
        """Return the objective on the counts of the pieces."""
        tallied = self.tally.engine(self.tally.pieces.counts(self.weights))
        return Callback(partial(_first_finite, tallied, self.plain.following(self)), self.coefficients.size)

    def compile_by_unit(self) -> Objective:
        """Return the engine on the histories."""
        return self.engine()

    def rough_information(self, theta: Array) -> Array | None:
        """Return None: the scores of the histories cost more than all the gradients of a search."""
        return None

    def score_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return random combinations of the scores of the observed pieces.

        These may span more than the observed histories' do, but not more than the possible ones: a piece's score is
        the difference between those of two histories that are cut short.
        """
        occur = self.tally.pieces.occur(self.weights)
        scores = np.zeros((n, len(theta)))
        for row in scores:
            value, row[:] = self.tally.engine(rng.normal(size=len(occur)) * occur)(theta)
            if not math.isfinite(value):
                return self.plain.following(self).score_span(theta, n, rng)
        return scores
