"""The likelihood of single histories, if each animal has the same transition probabilities in every interval.

Those are most of a multistate model's slots, and working them out for each interval costs more than the sweeps do.
"""

from __future__ import annotations

from collections.abc import Iterator

from mrstats._ext import Objective, Predictor
from mrstats.common.typing import Array
from mrstats.estimate.likelihood import KernelLikelihood
from mrstats.problem.effects import Event


class _OneInterval(KernelLikelihood):
    """A likelihood whose kernel takes the predictor `psi` in place of that of the design."""

    def __init__(self, plain: KernelLikelihood, histories: Event, psi: Predictor) -> None:
        super().__init__(plain.coefficients, plain.weights, histories.kernel, plain.names, histories.blocks)
        self.psi = psi

    def predictors(self) -> tuple[list[Predictor], list[int]]:
        predictors, starts = super().predictors()
        predictors[self.names.index("psi")] = self.psi
        return predictors, starts


class SteadyLikelihood(KernelLikelihood):
    """Sums by the kernel of `histories`, which takes `psi`. Its `engine` keeps a slot for each cell of the design."""

    def __init__(self, plain: KernelLikelihood, histories: Event, psi: Predictor) -> None:
        super().__init__(plain.coefficients, plain.weights, plain.kernel, plain.names, plain.blocks)
        self._short = _OneInterval(plain, histories, psi)

    def _current(self) -> KernelLikelihood:
        return self._short.reweighted(self.weights).threaded(self.n_threads)

    def compile(self) -> Objective:
        """Return the engine with one interval of psi."""
        return self._current().compile()

    def compile_by_unit(self) -> Objective:
        """Return the engine with all the slots."""
        return self.engine()

    def scores(self, theta: Array, weights: Array) -> Iterator[tuple[slice, Array]] | None:
        """Return stretches of the units, each with their scores times `weights`."""
        return self._current().scores(theta, weights)

    def by_unit(self, theta: Array) -> Array:
        """Return the unweighted log-probability of each unit's history."""
        return self._current().by_unit(theta)
