"""The multistate likelihood from the counts of the pieces of histories, whatever the number of animals."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from mrstats._ext import Callback, Engine, Objective, Predictor, ShareKernel, TapeKernel
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.units import distinct
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.models.multistate.condense import Kinds, by_kind
from mrstats.models.multistate.layout import AT_CAPTURES, StateLayout
from mrstats.models.multistate.recursions import Recursions
from mrstats.models.multistate.tape import Tape

# The costs of following the histories, in steps of a tape: of an interval for each block, and for each of its units.
BLOCK_COST = 8.0
UNIT_COST = 0.5
LEAST_COST = 300  # below this, a whole fit saves less than writing the tape takes
MOST_WRITTEN = 10**7  # steps and loads before the equal steps are merged, which take some 100 bytes each
MOST_ENTRIES = 25 * 10**6  # of the kernel's table: 400 MB with its gradient
ONE_BLOCK = np.array([[0, 1, 0, 0]])


class Tally:
    """The probabilities of a layout's pieces, given the design of each of its parameters `by_kind`."""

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
            predictor, kinds[name] = by_kind(coefficients.designs[name], n_times)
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
        return self._engine(self._by_leaf(counts))

    def random_scores(self, theta: Array, occur: Array, n: int, rng: np.random.Generator) -> Array | None:
        """Return `n` random combinations of the scores of the pieces that `occur`; None if one is too unlikely."""
        by_leaf = np.zeros(len(self.leaves))
        engine = self._engine(by_leaf)  # which reads that array, and no copy
        scores = np.zeros((n, len(theta)))
        for row in scores:
            by_leaf[:] = self._by_leaf(rng.uniform(-1.0, 1.0, len(occur)) * occur)
            value, row[:] = engine(theta)
            if not math.isfinite(value):
                return None
        return scores

    def _by_leaf(self, counts: Array) -> Array:
        return np.bincount(self.leaf, np.concatenate([counts, counts]), len(self.leaves))

    def _engine(self, by_leaf: Array) -> Engine:
        kernel = TapeKernel(self.n_states, self.n_slots, *self.tables, self.leaves, by_leaf)
        of_odds = ShareKernel(kernel, self.share_sizes)
        return Engine(of_odds, self.predictors, self.starts, self.size, ONE_BLOCK, np.ones(1))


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
        scores = self.tally.random_scores(theta, self.tally.pieces.occur(self.weights), n, rng)
        return self.plain.following(self).score_span(theta, n, rng) if scores is None else scores
