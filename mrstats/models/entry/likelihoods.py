"""The likelihoods of the Jolly-Seber models that are more than one kernel on the units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mrstats._ext import Callback, Engine, Objective
from mrstats.common.typing import Array
from mrstats.design.units import Units
from mrstats.estimate.abundance import log_rising
from mrstats.estimate.likelihood import KernelLikelihood, single_blocks
from mrstats.models.parts.unseen import number_missed


class EntryLikelihood(KernelLikelihood):
    """A likelihood in which an occasion with no new animal says something: that few or none were there to be caught.

    Parameters
    ----------
    whole : KernelLikelihood
        The likelihood itself.
    history, first_capture : KernelLikelihood
        The undivided probability of each history, and of its part up to first capture.
    units : Units
    """

    def __init__(
        self, whole: KernelLikelihood, history: KernelLikelihood, first_capture: KernelLikelihood, units: Units
    ) -> None:
        super().__init__(whole.coefficients, whole.weights, whole.kernel, whole.names, whole.blocks)
        self.whole = whole
        self.history = history
        self.first_capture = first_capture
        self.group = units.stratum
        self.start = units.start

    def engine(self) -> Engine:
        """Return the engine."""
        return self.whole.following(self).engine()

    def compile(self) -> Objective:
        """Return the objective."""
        return self.whole.following(self).compile()

    def observed_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return `n` combinations of the scores of the histories that were seen."""
        return super().score_span(theta, n, rng)

    def score_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return combinations of the histories' scores, and of those of the first captures that never happened."""
        span = self.observed_span(theta, n, rng)
        present = np.flatnonzero(self.weights)
        never = np.ones((self.group[-1] + 1, len(self.kernel.first_slot)), bool)
        never[self.group[present], self.start[present]] = False
        for group, first in zip(*np.unique(self.group[present], return_index=True), strict=True):
            unit = present[first]
            # Each is set against a real history of the group, so that the terms which they share cancel.
            real = self._one(self.history, unit, self.start[unit], theta)[1] if never[group].any() else 0.0
            for start in np.flatnonzero(never[group]):
                value, score = self._one(self.first_capture, unit, int(start), theta)
                if np.isfinite(value):
                    span += np.outer(rng.normal(size=n), score - real)
        return span

    def _one(self, likelihood: KernelLikelihood, unit: int, start: int, theta: Array) -> tuple[float, Array]:
        """Return the value and the gradient for one animal like `unit` that is first caught at `start`."""
        block = single_blocks(np.array([unit]), self.group[[unit]], start)
        return likelihood.on_blocks(block).reweighted(np.ones(len(self.weights))).objective(theta)


class SuperpopulationLikelihood(EntryLikelihood):
    """POPAN's likelihood. Other weights scale each group's number never seen as they do its number seen.

    So the coefficients mean the same in a resample, and in a training set as in the animals held out from it. `seen` is
    the probability of being caught at all.
    """

    def __init__(
        self,
        whole: KernelLikelihood,
        history: KernelLikelihood,
        first_capture: KernelLikelihood,
        seen: KernelLikelihood,
        units: Units,
    ) -> None:
        super().__init__(whole, history, first_capture, units)
        self.seen = seen

    def observed_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return combinations of the scores of the expected counts of the histories.

        The binomial for the number seen says a little about N and the chance of being seen apart from their product.
        That is no basis for an estimate, so it is not counted.
        """
        design = self.coefficients.designs["N"]
        where = self.coefficients.slices["N"]
        missed = design.values(theta[where])[0]
        seen = np.bincount(self.group, self.seen.weights)[self.group]
        present = self.weights != 0
        span = np.zeros((n, len(theta)))
        for row in span:
            weights = rng.normal(size=len(present)) * present
            means = np.bincount(self.group, weights) / np.maximum(np.bincount(self.group, present), 1)
            level = means[self.group] * present
            row += self.reweighted(weights - level).objective(theta)[1]
            row += self.seen.reweighted(level).objective(theta)[1]
            by_cell = np.bincount(design.index[self.group, 0], level * missed / (seen + missed), design.n_cells)
            row[where] += design.pull_back(by_cell)
        return span


class WithUnseen(KernelLikelihood):
    """The probabilities of the histories, each with an equal share of its group's terms for the animals never seen.

    This is what an EntryKernel gives in one pass where the animals of a group are alike. `n_seen` is by unit.
    """

    def __init__(self, history: KernelLikelihood, seen: KernelLikelihood, units: Units, n_seen: Array) -> None:
        super().__init__(history.coefficients, history.weights, history.kernel, history.names, history.blocks)
        strata = np.arange(units.n_strata)
        design = self.coefficients.designs["N"]
        self.history = history
        self.stratum = units.stratum
        self.leaders = np.searchsorted(units.stratum, strata)
        self.seen = seen.on_blocks(single_blocks(self.leaders, strata))
        self.n_seen = n_seen[self.leaders]
        self.log_missed = self.coefficients.embed("N", design.cell_rows()[design.index[:, 0]])

    def engine(self) -> UnseenEngine:  # type: ignore[override]
        """Return the engine."""
        return UnseenEngine(self, self.history.following(self).engine())

    def compile(self) -> Objective:
        """Return the objective."""
        return Callback(self.engine(), self.coefficients.size)


@dataclass
class UnseenEngine:
    """Adds the terms for the animals never seen to the engine of the histories."""

    likelihood: WithUnseen
    histories: Engine

    def detail(
        self, theta: Array, *, by_row_out: Array | None = None, **options: Any
    ) -> tuple[float, Array, Array, Array]:
        """Do as `Engine.detail`. A stratum's unseen animals count towards the gradient by cell of its first unit."""
        own = self.likelihood
        value, gradient, by_node, by_mass = self.histories.detail(theta, by_row_out=by_row_out, **options)
        missed = number_missed(own.log_missed @ theta)
        pi = np.minimum(np.exp(own.seen.by_unit(theta)[own.leaders]), np.nextafter(1, 0))
        log_q = np.log1p(-pi)
        ways, by_missed = log_rising(missed + 1, own.n_seen)
        terms = missed * log_q + ways
        if by_row_out is not None:
            by_row_out += (terms / own.n_seen)[own.stratum]
        share = np.bincount(own.stratum, own.weights) / own.n_seen
        by_log_pi = np.bincount(own.leaders, -share * missed * pi / (1 - pi), len(own.weights))
        gradient = gradient + own.seen.reweighted(by_log_pi).engine().detail(theta, **options)[1]
        gradient += (share * missed * (log_q + by_missed)) @ own.log_missed
        return value + float(share @ terms), gradient, by_node, by_mass

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""
        return self.detail(theta)[:2]
