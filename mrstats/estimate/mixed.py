"""Any kernel's likelihood, integrated over individual effects."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeGuard

import numpy as np

from mrstats._ext import Callback, Collector, Engine, Kernel, Objective, Predictor
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.estimate.filtered import Filter
from mrstats.estimate.fitting.curvature import CENTRAL_STEP
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.estimate.quadrature import Effect, Grade, Grid, Resolution, rule_of
from mrstats.estimate.tracks import Tracks, chain_information, plain_run, scores_by_row

# Costs, in runs of a plain kernel on one slot of one row.
LARGE = 100_000  # of a pass that takes long enough for its number of nodes to matter: most of a millisecond
TIER_COST = 500_000  # of a tier that spares more than it takes to set up
FILTER_COST = 0.15  # of a node in a FilterKernel
INFORMATION_COST = 8.0  # of a node in the exact information

FEWEST_FILTERED = 8  # nodes; with fewer, as of latent classes, it is quicker to run the kernel at each
MOST_TIERS = 4  # more would spare few nodes
COARSE_PAYS = 0.7  # the most that a coarse rule may cost, as a share of the usual one
STEP_TRIALS = 4  # a step is cut by this factor, and at most this often, to keep clear of a change in the rule


class Tier(NamedTuple):
    """Blocks whose histories are about as long, and the effects with the rules that these need."""

    blocks: Array
    effects: list[Effect]


class _Part(NamedTuple):
    """A tier's engines. `given` has the weights negated, so that its value divides."""

    engine: Engine
    given: Engine | None
    effects: list[Effect]


class MixedEngine:
    """An `Engine` that supplies its own nodes."""

    def __init__(self, likelihood: MixedLikelihood, tiers: Sequence[Tier]) -> None:
        self.names = likelihood.names
        self.filter = likelihood.filter
        self.parts = []
        for blocks, effects in tiers:
            engine = likelihood.engine_for(likelihood.kernel, blocks, likelihood.weights)
            given = None
            if likelihood.given is not None:
                given = likelihood.engine_for(likelihood.given, blocks, -likelihood.weights)
            self.parts.append(_Part(engine, given, effects))

    def detail(
        self,
        theta: Array,
        *,
        gradient: bool = True,
        offsets: Mapping[int, Array] | None = None,
        by_row_out: Array | None = None,
        posterior_out: Array | None = None,
        cell_gradients_out: Mapping[int, Array] | None = None,
    ) -> tuple[float, Array, Array, Array]:
        """Do as `Engine.detail`, but fold the gradients by node into that by coefficient, and leave them empty.

        `posterior_out` needs an engine with one tier.
        """
        value = 0.0
        score = np.zeros(len(theta))
        is_plain = not offsets and not cell_gradients_out and posterior_out is None
        for part in self.parts:
            filtered = None
            if self.filter is not None and is_plain:
                filtered = self.filter.engine(part.engine, part.effects, theta, pooled=True)
            if filtered is None:
                found = self._on_grid(part, theta, gradient, offsets, by_row_out, posterior_out, cell_gradients_out)
            else:
                found = filtered.detail(theta, gradient=gradient, by_row_out=by_row_out)[:2]
            value += found[0]
            score += found[1]
        return value, score, np.zeros((0, len(self.names))), np.zeros(0)

    def _on_grid(
        self,
        part: _Part,
        theta: Array,
        gradient: bool,
        offsets: Mapping[int, Array] | None,
        by_row_out: Array | None,
        posterior_out: Array | None,
        cell_gradients_out: Mapping[int, Array] | None,
    ) -> tuple[float, Array]:
        """Return the value and the gradient from running the kernel at every node of the product of the rules."""
        grid = Grid(part.effects, self.names, theta)

        def run(engine: Engine, by_row: Array | None, posterior: Array | None) -> tuple[float, Array, Array, Array]:
            return engine.detail(
                theta,
                gradient=gradient,
                nodes=grid.nodes,
                log_mass=grid.log_mass,
                targets=grid.targets,
                offsets=offsets,
                by_row_out=by_row,
                posterior_out=posterior,
                cell_gradients_out=cell_gradients_out,
            )

        value, score, by_node, by_mass = run(part.engine, by_row_out, posterior_out)
        if part.given is not None:
            divisor = None if by_row_out is None else np.zeros_like(by_row_out)
            more, more_score, more_by_node, more_by_mass = run(part.given, divisor, None)
            value = value + more if math.isfinite(more) else -math.inf
            score = score + more_score
            by_node = by_node + more_by_node
            by_mass = by_mass + more_by_mass
            if by_row_out is not None and divisor is not None:
                by_row_out[~np.isfinite(divisor)] = -np.inf
                np.subtract(by_row_out, divisor, out=by_row_out, where=by_row_out > -np.inf)
        if gradient:
            grid.add_gradient(by_node, by_mass, score)
        return value, score

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""
        return self.detail(theta)[:2]

    def counts(self, theta: Array) -> list[int]:
        """Return the number of nodes in each rule. The value is smooth in theta wherever these stay the same."""
        return [len(effect.rule(theta).log_mass) for part in self.parts for effect in part.effects]


@dataclass(frozen=True)
class _GridRun:
    """Runs an engine on a grid, for a collector."""

    theta: Array
    grid: Grid
    node_scores: tuple[Array, Array] | None = None

    def __call__(self, engine: Engine, collector: Collector) -> None:
        grid = self.grid
        engine.detail(
            self.theta,
            nodes=grid.nodes,
            log_mass=grid.log_mass,
            targets=grid.targets,
            node_scores=self.node_scores,
            collector=collector,
        )


@dataclass(frozen=True)
class _Information:
    """Minus the Hessian of a mixture of chains."""

    engine: MixedEngine
    tracks: Tracks

    def __call__(self, theta: Array) -> Array:
        information = np.zeros((len(theta), len(theta)))
        for part in self.engine.parts:
            run = _GridRun(theta, Grid(part.effects, self.engine.names, theta))
            information += chain_information(part.engine, self.tracks, run, mixed=True)
        # That holds the nodes still, so the coefficients that move them take differences of the gradient.
        matrices = np.vstack([effect.matrix for effect in self.engine.parts[0].effects])
        own = np.flatnonzero(matrices.any(axis=0))
        rows = np.array([self._row(theta, int(j), np.abs(matrices[:, j]).max()) for j in own]).reshape(-1, len(theta))
        information[own] = rows
        information[:, own] = rows.T
        information[np.ix_(own, own)] = 0.5 * (rows[:, own] + rows[:, own].T)
        return information

    def _row(self, theta: Array, j: int, scale: float) -> Array:
        step = np.zeros(len(theta))
        step[j] = CENTRAL_STEP / scale
        for _ in range(STEP_TRIALS):
            if self.engine.counts(theta - step) == self.engine.counts(theta + step):
                break
            step /= STEP_TRIALS
        return np.asarray((self.engine(theta - step)[1] - self.engine(theta + step)[1]) / (2 * step[j]))


class MixedLikelihood(KernelLikelihood):
    """A kernel's probability of each history, averaged over the `effects`.

    `given` is a kernel with the same rows and slots, for the probability of an event on which the likelihood
    conditions, such as being caught at all. Both are integrated first, and then divided.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        weights: Array,
        kernel: Kernel,
        names: Sequence[str | Predictor],
        blocks: Array,
        effects: Sequence[Effect],
        given: Kernel | None = None,
    ) -> None:
        super().__init__(coefficients, weights, kernel, names, blocks)
        self.effects = list(effects)
        self.given = given
        self.usual_counts = [_usual_count(effect) for effect in effects]
        self._filter: Filter | None = None
        if given is None and math.prod(self.usual_counts) >= FEWEST_FILTERED and Filter.suits(self, effects):
            self._filter = Filter(self, effects)

    def grid(self, theta: Array) -> Grid:
        """Return the nodes, with a column for each of `names`, and their log-masses. Their number depends on theta."""
        return Grid(self.effects, self.names, theta)

    @property
    def filter(self) -> Filter | None:
        """What integrates the effects one at a time; None if nothing can, or if a copy has another kernel."""
        return self._filter if self._filter is not None and self._filter.kernel is self.kernel else None

    def _cost(self, counts: Sequence[int]) -> float:
        """Return the cost of one slot of one row, with these numbers of nodes."""
        return math.prod(counts) if self.filter is None else 1 + FILTER_COST * sum(counts)

    def _first_slots(self, name: str) -> Array:
        """Return the first slot of a parameter that each block uses."""
        kernels = [self.kernel] if self.given is None else [self.kernel, self.given]
        firsts = [kernel.first_slot[self.blocks[:, 3], self.names.index(name)] for kernel in kernels]
        return np.asarray(np.minimum.reduce(firsts))

    def _work(self) -> Array:
        """Return the cost of each block."""
        name = self.effects[0].targets[0]
        slots = self.kernel.n_slots[self.names.index(name)] - self._first_slots(name)
        return np.asarray(self.blocks[:, 1] * np.maximum(slots, 0) * self._cost(self.usual_counts))

    def tiers(self) -> list[Tier]:
        """Return the blocks by the length of their histories: a short one says less, so it needs fewer nodes.

        Small data make one tier, on the effects' own rules. So does a subclass whose objective is on those.
        """
        if not runs_on_units(self) or not any(effect.adapts for effect in self.effects):
            return [Tier(self.blocks, self.effects)]
        work = self._work()
        if work.sum() < LARGE:
            return [Tier(self.blocks, self.effects)]
        n_tiers = min(MOST_TIERS, math.ceil(work.sum() / TIER_COST))
        # Blocks with one start stay together, so that the probabilities of their histories sum to 1 exactly.
        by_start = np.bincount(self.blocks[:, 3], work)
        share_before = (by_start.cumsum() - by_start / 2) / by_start.sum()
        tier_of = np.minimum(n_tiers * share_before, n_tiers - 1).astype(int)[self.blocks[:, 3]]
        chosen = (tier_of == tier for tier in np.unique(tier_of))
        return [Tier(self.blocks[own], [self._lean(effect, own) for effect in self.effects]) for own in chosen]

    def _lean(self, effect: Effect, chosen: Array) -> Effect:
        """Return an effect with no more nodes than the `chosen` blocks need."""
        if not effect.adapts:
            return effect
        (name,) = effect.targets
        occasions = self.coefficients.designs[name].cells.occasion
        trials = len(np.unique(occasions[self._first_slots(name)[chosen].min() :]))
        sharpness = effect.resolution.sharpness * math.sqrt(trials / len(np.unique(occasions)))
        return effect._replace(resolution=Resolution(sharpness, effect.resolution.grade, lean=True))

    def engine(self) -> MixedEngine:  # type: ignore[override]
        """Return the engine, whose `detail` integrates over the effects."""
        return MixedEngine(self, self.tiers())

    def compile(self) -> Objective:
        """Return the objective, with its exact information if that costs less than differences."""
        engine = self.engine()
        information = _Information(engine, self.tracks) if self._information_pays() else None
        return Callback(engine, self.coefficients.size, information)

    def _information_pays(self) -> bool:
        if self.given is not None or not self.kernel.is_chain:
            return False
        if self._is_coarse:  # the scores size a search's steps well enough
            return False
        by_differences = self.coefficients.size * self._cost(self.usual_counts)
        if INFORMATION_COST * math.prod(self.usual_counts) > by_differences:
            return False
        return self.tracks.information_pays(self.kernel, self.blocks)

    @property
    def _is_coarse(self) -> bool:
        return self.effects[0].resolution.grade is Grade.COARSE

    def coarse(self) -> Self | None:
        """Return the likelihood on coarse rules, if that saves time."""
        if self._is_coarse or not runs_on_units(self):
            return None
        other = copy.copy(self)
        other.effects = [effect.graded(Grade.COARSE) for effect in self.effects]
        counts = [_usual_count(effect, Grade.COARSE) for effect in self.effects]
        pays = self._work().sum() >= LARGE and self._cost(counts) < COARSE_PAYS * self._cost(self.usual_counts)
        return other if pays else None

    def scores(self, theta: Array, weights: Array) -> Iterator[tuple[slice, Array]] | None:
        """Return the scores of the units from one pass, if the objective has a row for each."""
        if not runs_on_units(self):
            return None
        engine = self.engine_for(self.kernel, self.blocks, weights)
        if self.filter is not None and self.filter.tracks.has_scores:
            filtered = self.filter.engine(engine, self.effects, theta, pooled=False)
            if filtered is not None:
                return scores_by_row(filtered, self.filter.tracks, weights, plain_run(theta))
        return self._scores_on_grid(engine, theta, weights) if self.tracks.has_scores else None

    def _scores_on_grid(self, engine: Engine, theta: Array, weights: Array) -> Iterator[tuple[slice, Array]]:
        grid = self.grid(theta)
        matrix = np.vstack([effect.matrix for effect in self.effects])
        by_own = np.zeros((len(matrix), len(weights)))
        run = _GridRun(theta, grid, (grid.slopes(), by_own))
        divisors = None
        if self.given is not None:
            divisors = scores_by_row(self.engine_for(self.given, self.blocks, weights), self.tracks, -weights, run)
        for rows, scores in scores_by_row(engine, self.tracks, weights, run):
            if divisors is not None:
                scores += next(divisors)[1]
            scores += matrix.T @ by_own[:, rows]
            by_own[:, rows] = 0.0
            yield rows, scores

    def posterior(self, theta: Array) -> tuple[Array, Array]:
        """Return the nodes (n_nodes, len(names)) and each unit's probability of each (n_nodes, n_units)."""
        nodes = self.grid(theta).nodes
        out = np.zeros((len(nodes), len(self.weights)))
        MixedEngine(self, [Tier(self.blocks, self.effects)]).detail(theta, gradient=False, posterior_out=out)
        return nodes, out


def _usual_count(effect: Effect, grade: Grade = Grade.USUAL) -> int:
    """Return the number of an effect's nodes at a moderate spread, by which costs are judged whatever theta is."""
    resolution = Resolution(effect.resolution.sharpness, grade)
    return len(rule_of(effect.distribution, np.zeros(len(effect.constant)), resolution).log_mass)


def runs_on_units(likelihood: Likelihood) -> TypeGuard[MixedLikelihood]:
    """Return whether a likelihood's objective is a `MixedEngine`, which a subclass may have bypassed."""
    return isinstance(likelihood, MixedLikelihood) and type(likelihood).compile is MixedLikelihood.compile


def value_of(likelihood: Likelihood, theta: Array) -> float:
    """Return the log-likelihood, without working out a mixture's gradient."""
    if runs_on_units(likelihood):
        return likelihood.engine().detail(theta, gradient=False)[0]
    return likelihood.objective(theta)[0]
