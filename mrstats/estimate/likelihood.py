"""The one protocol between models and estimators."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from mrstats._ext import Engine, Kernel, Objective, Predictor
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.estimate.tracks import ChainInformation, Tracks, plain_run, scores_by_row


class Likelihood(ABC):
    """A log-likelihood of working coefficients, summed over weighted units (distinct histories).

    Attributes
    ----------
    coefficients : Coefficients
        The designs, with their start values and penalties.
    weights : ndarray, shape (n_units,)
    cell_information : float
        A guess at the information in one animal's cell, which sizes the first steps of a search.
    possible_scores : callable or None
        Like `score_span`, for the histories that the same releases could have given. The model supplies it.
    """

    cell_information = 0.1
    possible_scores: Callable[[Array, int, np.random.Generator], Array] | None = None

    def __init__(self, coefficients: Coefficients, weights: Array) -> None:
        self.coefficients = coefficients
        self.weights = weights
        self.n_threads = 1

    @abstractmethod
    def compile(self) -> Objective:
        """Return the objective for the current `weights` and `n_threads`."""

    @abstractmethod
    def by_unit(self, theta: Array) -> Array:
        """Return the unweighted log-probability of each unit's history."""

    @cached_property
    def objective(self) -> Objective:
        """``value, gradient = objective(theta)``, without the penalty."""
        return self.compile()

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "objective"}

    def reweighted(self, weights: Array) -> Self:
        """Return the likelihood with other weights. The design is shared, not rebuilt."""
        other = copy.copy(self)
        other.weights = np.asarray(weights, float)
        return other

    def held_out(self, training: Likelihood, theta: Array) -> float:
        """Return the score of the animals that `training`, a reweighted copy, leaves out, at its estimates `theta`.

        This is what they add to its log-likelihood. For independent animals that is their log-probability. Where the
        number never seen is a parameter, it is their log-probability given that they were seen, plus a constant.
        """
        return self.objective(theta)[0] - training.objective(theta)[0]

    def threaded(self, n_threads: int) -> Self:
        """Return the likelihood evaluated on `n_threads` threads, which changes no result."""
        if n_threads == self.n_threads:
            return self
        other = copy.copy(self)
        other.n_threads = n_threads
        return other

    def imputed(self, seed: int) -> Objective | None:
        """Return an objective whose gradient is that of the complete data, for a new draw of the latent states.

        None means that there are no latent states. The draws follow from `seed`, and average to the exact gradient.
        """
        raise ValueError("The latent states of this model cannot be drawn. Use method='em', which averages over them.")

    def coarse(self) -> Likelihood | None:
        """Return a much cheaper likelihood whose optimum is near this one's, for a search to begin on."""
        return None

    def of_histories(self) -> Likelihood:
        """Return the part that is a weighted sum over the histories, without any term for the numbers seen."""
        return self

    def scores(self, theta: Array, weights: Array) -> Iterator[tuple[slice, Array]] | None:
        """Return stretches of the units, each with their scores times `weights`, shape (size, units).

        None means that they cannot be had in one pass, or that the likelihood is not their weighted sum.
        """
        return None

    def rough_information(self, theta: Array) -> Array | None:
        """Return a positive semi-definite matrix near the information, if one costs only a few gradients.

        It sizes the steps of a search, and nothing that is reported rests on it.
        """
        batches = self.scores(theta, np.sqrt(np.abs(self.weights)))
        if batches is None:
            return None
        information = np.zeros((len(theta), len(theta)))
        for _, scores in batches:
            information += scores @ scores.T
        return information

    def score_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return `n` random combinations of the observed histories' scores, shape (n, size).

        Their rank is that of the Jacobian of the log-probabilities. A likelihood that is not linear in the weights
        overrides this.
        """
        present = self.weights != 0
        batches = self.scores(theta, present.astype(float))
        if batches is not None:
            span = np.zeros((n, len(theta)))
            for _, scores in batches:
                span += rng.uniform(-1.0, 1.0, (n, scores.shape[1])) @ scores.T
            return span
        weightings = (rng.normal(size=len(present)) * present for _ in range(n))
        return np.array([self.reweighted(weights).objective(theta)[1] for weights in weightings])


def single_blocks(units: Array, strata: Array, start: int = 0) -> Array:
    """Return a block for each of some units, which are in `strata`."""
    return np.column_stack([units, np.ones_like(units), strata, np.full_like(units, start)])


class KernelLikelihood(Likelihood):
    """A kernel with a row for each unit, whose parameters are the designs `names`, or constant predictors."""

    def __init__(
        self,
        coefficients: Coefficients,
        weights: Array,
        kernel: Kernel,
        names: Sequence[str | Predictor],
        blocks: Array,
    ) -> None:
        super().__init__(coefficients, weights)
        self.kernel = kernel
        self.names = list(names)
        self.blocks = blocks

    def predictors(self) -> tuple[list[Predictor], list[int]]:
        """Return the predictor of each of the kernel's parameters, and where its coefficients start."""
        designs = self.coefficients.designs
        slices = self.coefficients.slices
        predictors = [designs[name].predictor if isinstance(name, str) else name for name in self.names]
        starts = [slices[name].start if isinstance(name, str) else 0 for name in self.names]
        return predictors, starts

    def following(self, outer: KernelLikelihood) -> Self:
        """Return a copy with the weights, threads and kernel that a likelihood built round it has come to have."""
        other = copy.copy(self)
        other.weights = outer.weights
        other.n_threads = outer.n_threads
        other.kernel = outer.kernel
        return other

    def on_blocks(self, blocks: Array) -> Self:
        """Return the likelihood of only the units in `blocks`, each from the start that its block has."""
        other = copy.copy(self)
        other.blocks = blocks
        return other

    def engine_for(self, kernel: Kernel, blocks: Array, weights: Array) -> Engine:
        """Return an engine that joins these designs to a kernel."""
        return Engine(kernel, *self.predictors(), self.coefficients.size, blocks, weights, self.n_threads)

    def engine(self) -> Engine:
        """Return the engine with a row for each unit, whose `detail` gives gradients by cell."""
        return self.engine_for(self.kernel, self.blocks, self.weights)

    def compile(self) -> Objective:
        """Return the engine, with its exact information if that costs less than differences."""
        engine = self.engine()
        if self.kernel.is_chain and self.tracks.information_pays(self.kernel, self.blocks):
            engine.information = ChainInformation(self.engine(), self.tracks)
        return engine

    @cached_property
    def tracks(self) -> Tracks:
        """How the designs share their coefficients along the slots."""
        return Tracks(*self.predictors(), self.coefficients.size)

    def scores(self, theta: Array, weights: Array) -> Iterator[tuple[slice, Array]] | None:
        """Return the scores of the units from one pass, if the objective is an engine with a row for each."""
        engine = self.objective
        if not isinstance(engine, Engine) or engine.arguments[5] is not self.weights or not self.tracks.has_scores:
            return None
        return scores_by_row(engine, self.tracks, weights, plain_run(theta))

    def imputed(self, seed: int) -> Objective | None:
        """Return the objective with the kernel's sampler in its place."""
        sampler = self.kernel.sampler(seed)
        if sampler is None:
            return None
        other = copy.copy(self)
        other.kernel = sampler
        other.n_threads = 1
        return other.compile_by_unit()

    def compile_by_unit(self) -> Objective:
        """Return the objective from `kernel`, which a subclass's `compile` may bypass."""
        return self.compile()

    def by_unit(self, theta: Array) -> Array:
        """Return the unweighted log-probability of each unit's history."""
        out = np.zeros(len(self.weights))
        self.engine().detail(theta, gradient=False, by_row_out=out)
        return out
