"""The likelihoods of a closed population that are more than one kernel on the units."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mrstats._ext import Callback, ClosedCountKernel, Engine, Objective
from mrstats.common.floats import HUGE
from mrstats.common.typing import Array
from mrstats.estimate.abundance import log_rising
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood, single_blocks
from mrstats.estimate.mixed import MixedEngine, MixedLikelihood
from mrstats.models.closed.past import PastCells
from mrstats.models.parts.unseen import number_missed
from mrstats.problem.fieldwork.groups import Groups

# With this many missed for each one seen, their number times the rounding error of log(1 - pi) would hide a runaway.
MOSTLY_MISSED = 100.0
STEP = 1e-5  # of a central difference: about the cube root of the rounding error


class CountLikelihood(KernelLikelihood):
    """A likelihood in which the animals of a stratum are alike, so that its cost does not depend on their number."""

    def __init__(self, plain: KernelLikelihood, cells: PastCells, conditional: bool) -> None:
        super().__init__(plain.coefficients, plain.weights, plain.kernel, plain.names, plain.blocks)
        self.cells = cells
        self.conditional = conditional

    def compile(self) -> Objective:
        """Return the engine on the counts of captures and misses."""
        units = self.cells.units
        seen = np.bincount(units.stratum, self.weights) * self.conditional
        kernel = ClosedCountKernel(self.cells.outcomes(self.weights), seen, self.cells.occasions.n)
        strata = np.arange(units.n_strata)
        return self.engine_for(kernel, single_blocks(strata, strata), np.ones(len(strata)))


@dataclass
class Unseen:
    """The groups of units whose sizes a full likelihood estimates. Each misses `fixed`, or ``exp(matrix @ theta)``."""

    groups: Groups
    matrix: Array
    fixed: Array

    def missed(self, theta: Array) -> Array:
        """Return the number missed in each group."""
        return number_missed(self.matrix @ theta, self.fixed)


class FullEngine:
    """Adds the animals that were missed to the engine or the objective `seen`."""

    def __init__(self, likelihood: FullLikelihood, seen: Objective | MixedEngine) -> None:
        self.seen = seen
        self.unseen = likelihood.unseen
        self.missed = likelihood.missed.threaded(likelihood.n_threads)
        self.n = self.unseen.groups.total(likelihood.weights)
        self.likelihood = likelihood

    def _add_missed(self, theta: Array, value: float, gradient: Array, **options: Any) -> tuple[float, Array]:
        groups = self.unseen.groups
        missed = self.unseen.missed(theta)
        rare = missed > MOSTLY_MISSED * np.maximum(self.n, 1)
        by_row = np.zeros(len(groups.index))
        engine = self.missed.reweighted(groups.on_leaders(missed * ~rare)).engine()
        more, more_gradient = engine.detail(theta, by_row_out=by_row, **options)[:2]
        log_q = by_row[groups.leaders]
        if rare.any():  # work from the chance of being seen, which keeps its digits however small it is
            being_seen = self.likelihood.being_seen
            pi = np.minimum(np.exp(being_seen.by_unit(theta)[groups.leaders]), np.nextafter(1, 0))
            log_q = np.where(rare, np.log1p(-pi), log_q)
            by_log_pi = groups.on_leaders(-missed * rare * pi / (1 - pi))
            more += float(missed[rare] @ log_q[rare])
            more_gradient += being_seen.reweighted(by_log_pi).engine().detail(theta, **options)[1]
        ways, slope = log_rising(missed + 1, self.n)
        by_log = missed * (slope + np.maximum(log_q, -HUGE))
        return value + more + float(ways.sum()), gradient + more_gradient + by_log @ self.unseen.matrix

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""
        return self._add_missed(theta, *self.seen(theta))

    def detail(
        self, theta: Array, *, by_row_out: Array | None = None, posterior_out: Array | None = None, **options: Any
    ) -> tuple[float, Array, Array, Array]:
        """Do as `Engine.detail`. A group's missed animals count towards the gradient by cell of its first unit."""
        assert isinstance(self.seen, Engine | MixedEngine)
        found = self.seen.detail(theta, by_row_out=by_row_out, posterior_out=posterior_out, **options)
        value, gradient = self._add_missed(theta, found[0], found[1], **options)
        return value, gradient, found[2], found[3]


class FullLikelihood(KernelLikelihood):
    """The probability of the histories and of the number of animals missed, which is a parameter.

    `histories`, `missed`, `seen` and `conditional` are the likelihoods of those events of a ClosedKernel.
    """

    def __init__(
        self,
        histories: KernelLikelihood,
        missed: KernelLikelihood,
        seen: KernelLikelihood,
        conditional: KernelLikelihood,
        unseen: Unseen,
    ) -> None:
        super().__init__(histories.coefficients, histories.weights, histories.kernel, histories.names, histories.blocks)
        leaders = unseen.groups.leaders
        blocks = single_blocks(leaders, self.coefficients.designs["p"].cells.units.stratum[leaders])
        self.histories = histories
        self.missed = missed.on_blocks(blocks)
        self.being_seen = seen.on_blocks(blocks)
        self.conditional = conditional
        self.unseen = unseen

    def engine(self) -> FullEngine:  # type: ignore[override]
        """Return the engine."""
        return FullEngine(self, self.histories.following(self).engine())

    def compile(self) -> Objective:
        """Return the objective."""
        return Callback(FullEngine(self, self.histories.following(self).objective), self.coefficients.size)

    def by_unit(self, theta: Array) -> Array:
        """Return the log-probability of each history given that it was seen, since no animal owns the other terms."""
        return self.conditional.by_unit(theta)

    def counts(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return for each group the number seen, the number missed if it is fixed, and the chance of being seen."""
        chance = -np.expm1(self.missed.by_unit(theta)[self.unseen.groups.leaders])
        return self.unseen.groups.total(self.weights), self.unseen.fixed, chance

    def with_missed(self, fixed: Array) -> Self:
        """Return the likelihood with other fixed numbers missed."""
        other = copy.copy(self)
        other.unseen = replace(self.unseen, fixed=fixed)
        return other

    def of_histories(self) -> Likelihood:
        """Return the conditional likelihood."""
        return self.conditional

    def score_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return random combinations of the conditional scores and the gradients of the numbers expected to be seen."""
        groups = self.unseen.groups
        missed = self.unseen.missed(theta)
        size = missed + groups.total(self.weights)
        odds = 1 / np.expm1(-self.missed.by_unit(theta)[groups.leaders])
        span = self.conditional.reweighted(self.weights).score_span(theta, n, rng)
        for row, weights in zip(span, rng.normal(size=(n, len(size))), strict=True):
            row += self.missed.reweighted(groups.on_leaders(-weights * odds)).objective(theta)[1]
            row += (weights * missed / size) @ self.unseen.matrix
        return span


class PluggedIn(Likelihood):
    """The log of pi at each animal's posterior mean effect: equation 9 of Farcomeni (2016)."""

    def __init__(self, fitted: MixedLikelihood, seen: MixedLikelihood) -> None:
        super().__init__(fitted.coefficients, fitted.weights)
        self.fitted = fitted
        self.engine = KernelLikelihood.engine(seen)
        self.n_slots = seen.kernel.n_slots[0]

    def by_unit(self, theta: Array) -> Array:
        """Return the log of each unit's pi."""
        nodes, posterior = self.fitted.posterior(theta)
        out = np.zeros(len(self.weights))
        means = np.tile(nodes[:, 0] @ posterior, (self.n_slots, 1))
        self.engine.detail(theta, gradient=False, offsets={0: means}, by_row_out=out)
        return out

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        # The exact gradient would need each animal's score at each node, and this is called once for a table.
        steps = STEP * np.eye(len(theta))
        changes = [self.weights @ (self.by_unit(theta + step) - self.by_unit(theta - step)) for step in steps]
        return float(self.weights @ self.by_unit(theta)), np.array(changes) / (2 * STEP)

    def compile(self) -> Objective:
        """Return the weighted sum of `by_unit`."""
        return Callback(self._evaluate, self.coefficients.size)
