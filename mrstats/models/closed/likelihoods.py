"""The likelihoods of a closed population that are more than one kernel on the units."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mrstats._ext import Callback, ClosedCountKernel, ClosedKernel, Objective
from mrstats.common.typing import Array
from mrstats.estimate.abundance import log_rising
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.estimate.mixed import MixedLikelihood
from mrstats.models.closed.past import PastCells

# With this many missed for each one seen, their number times the rounding error of log(1 - pi) would hide a runaway.
MOSTLY_MISSED = 100.0


class CountLikelihood(KernelLikelihood):
    """A likelihood in which the animals of a stratum are alike, so that its cost does not depend on their number."""

    def __init__(self, plain: KernelLikelihood, cells: PastCells, conditional: bool) -> None:
        super().__init__(plain.coefficients, plain.weights, plain.kernel, plain.names, plain.blocks)
        self.cells, self.conditional = cells, conditional

    def compile(self) -> Objective:
        """Return the engine on the counts of captures and misses."""
        units = self.cells.units
        seen = np.bincount(units.stratum, self.weights) * self.conditional
        kernel = ClosedCountKernel(self.cells.outcomes(self.weights), seen, self.cells.occasions.n)
        strata = np.arange(units.n_strata)
        blocks = np.column_stack([strata, np.ones_like(strata), strata, np.zeros_like(strata)])
        return self.engine_for(kernel, blocks, np.ones(len(strata)))


@dataclass
class Groups:
    """The groups whose sizes a full likelihood estimates. The number missed is `fixed`, or ``exp(matrix @ theta)``."""

    of_unit: Array
    leaders: Array  # a unit of each group
    matrix: Array
    fixed: Array

    def missed(self, theta: Array) -> Array:
        """Return the number missed in each group."""
        return np.where(np.isnan(self.fixed), np.exp(np.minimum(self.matrix @ theta, 200.0)), self.fixed)

    def on_leaders(self, values: Array) -> Array:
        """Return weights for the units that put each group's value on its leader."""
        return np.bincount(self.leaders, values, len(self.of_unit))


class FullEngine:
    """Adds the animals that were missed to the engine or the objective `seen`."""

    def __init__(self, likelihood: FullLikelihood, seen: Any) -> None:
        self.seen, self.groups = seen, likelihood.groups
        self.missed = likelihood.missed.threaded(likelihood.n_threads)
        self.n = np.bincount(self.groups.of_unit, likelihood.weights)
        self.likelihood = likelihood

    def _add_missed(self, theta: Array, value: float, gradient: Array, **options: Any) -> tuple[float, Array]:
        groups = self.groups
        missed = groups.missed(theta)
        rare = missed > MOSTLY_MISSED * np.maximum(self.n, 1)
        by_row = np.zeros(len(groups.of_unit))
        engine = self.missed.reweighted(groups.on_leaders(missed * ~rare)).engine()
        more, more_gradient = engine.detail(theta, by_row_out=by_row, **options)[:2]
        log_q = by_row[groups.leaders]
        if rare.any():  # work from the chance of being seen, which keeps its digits however small it is
            being_seen = self.likelihood.being_seen()
            pi = np.minimum(np.exp(being_seen.by_unit(theta)[groups.leaders]), np.nextafter(1, 0))
            log_q = np.where(rare, np.log1p(-pi), log_q)
            by_log_pi = groups.on_leaders(-missed * rare * pi / (1 - pi))
            more += float(missed[rare] @ log_q[rare])
            more_gradient += being_seen.reweighted(by_log_pi).engine().detail(theta, **options)[1]
        ways, slope = log_rising(missed + 1, self.n)
        by_log = missed * (slope + np.maximum(log_q, -1e300))
        return value + more + float(ways.sum()), gradient + more_gradient + by_log @ groups.matrix

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""
        return self._add_missed(theta, *self.seen(theta))

    def detail(
        self, theta: Array, *, by_row_out: Array | None = None, posterior_out: Array | None = None, **options: Any
    ) -> tuple[float, Array, Array, Array]:
        """Do as `Engine.detail`. A group's missed animals count towards the gradient by cell of its first unit."""
        found = self.seen.detail(theta, by_row_out=by_row_out, posterior_out=posterior_out, **options)
        value, gradient = self._add_missed(theta, found[0], found[1], **options)
        return value, gradient, found[2], found[3]


class FullLikelihood(KernelLikelihood):
    """The probability of the histories and of the number of animals missed, which is a parameter.

    `histories`, `missed` and `conditional` are the likelihoods of those events of a ClosedKernel.
    """

    def __init__(
        self, histories: KernelLikelihood, missed: KernelLikelihood, conditional: KernelLikelihood, groups: Groups
    ) -> None:
        super().__init__(histories.coefficients, histories.weights, histories.kernel, histories.names, histories.blocks)
        self.histories, self.conditional, self.groups = histories, conditional, groups
        self.missed, units = copy.copy(missed), groups.leaders
        strata = self.coefficients.designs["p"].cells.units.stratum[units]
        self.missed.blocks = np.column_stack([units, np.ones_like(units), strata, np.zeros_like(units)])

    def being_seen(self) -> KernelLikelihood:
        """Return the complement of `missed`."""
        other = copy.copy(self.missed)
        other.kernel = ClosedKernel("seen", *self.missed.kernel.arguments[1:])
        return other

    def _seen(self) -> KernelLikelihood:
        return self.histories.reweighted(self.weights).threaded(self.n_threads)

    def engine(self) -> FullEngine:  # type: ignore[override]
        """Return the engine."""
        return FullEngine(self, self._seen().engine())

    def compile(self) -> Objective:
        """Return the objective."""
        return Callback(FullEngine(self, self._seen().objective), self.coefficients.size)

    def by_unit(self, theta: Array) -> Array:
        """Return the log-probability of each history given that it was seen, since no animal owns the other terms."""
        return self.conditional.by_unit(theta)

    def counts(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return for each group the number seen, the number missed if it is fixed, and the chance of being seen."""
        chance = -np.expm1(self.missed.by_unit(theta)[self.groups.leaders])
        return np.bincount(self.groups.of_unit, self.weights), self.groups.fixed, chance

    def with_missed(self, fixed: Array) -> Self:
        """Return the likelihood with other fixed numbers missed."""
        other = copy.copy(self)
        other.groups = replace(self.groups, fixed=fixed)
        return other

    def of_histories(self) -> Likelihood:
        """Return the conditional likelihood."""
        return self.conditional

    def score_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return random combinations of the conditional scores and the gradients of the numbers expected to be seen."""
        groups, missed = self.groups, self.groups.missed(theta)
        size = missed + np.bincount(groups.of_unit, self.weights)
        odds = 1 / np.expm1(-self.missed.by_unit(theta)[groups.leaders])
        span = self.conditional.reweighted(self.weights).score_span(theta, n, rng)
        for row, weights in zip(span, rng.normal(size=(n, len(size))), strict=True):
            row += self.missed.reweighted(groups.on_leaders(-weights * odds)).objective(theta)[1]
            row += (weights * missed / size) @ groups.matrix
        return span

    def refined(self) -> Self:
        """Return the likelihood on a finer rule for the individual effects."""
        other = copy.copy(self)
        assert isinstance(self.histories, MixedLikelihood)
        assert isinstance(self.missed, MixedLikelihood)
        other.histories, other.missed = self.histories.refined(), self.missed.refined()
        return other


class PluggedIn(Likelihood):
    """The log of pi at each animal's posterior mean effect: equation 9 of Farcomeni (2016)."""

    def __init__(self, fitted: MixedLikelihood, seen: MixedLikelihood) -> None:
        super().__init__(fitted.coefficients, fitted.weights)
        self.fitted, self.engine = fitted, KernelLikelihood.engine(seen)
        self.n_slots = seen.kernel.n_slots[0]

    def by_unit(self, theta: Array) -> Array:
        """Return the log of each unit's pi."""
        nodes, posterior = self.fitted.posterior(theta)
        out, means = np.zeros(len(self.weights)), np.tile(nodes[:, 0] @ posterior, (self.n_slots, 1))
        self.engine.detail(theta, gradient=False, offsets={0: means}, by_row_out=out)
        return out

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        # The exact gradient would need each animal's score at each node, and this is called once for a table.
        steps = 1e-5 * np.eye(len(theta))
        slopes = [self.weights @ (self.by_unit(theta + step) - self.by_unit(theta - step)) / 2e-5 for step in steps]
        return float(self.weights @ self.by_unit(theta)), np.array(slopes)

    def compile(self) -> Objective:
        """Return the weighted sum of `by_unit`."""
        return Callback(self._evaluate, self.coefficients.size)
