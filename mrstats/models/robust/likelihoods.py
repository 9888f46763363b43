"""The likelihoods of a robust design that are more than its kernel on the units."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mrstats._ext import Callback, Engine, GroupedKernel, Kernel, Objective, PeriodCollector, Predictor
from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.design.design import constant_predictor
from mrstats.design.links import Link
from mrstats.design.units import Units, distinct
from mrstats.estimate.abundance import log_rising, log_rising_curvature
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood, single_blocks
from mrstats.estimate.mixed import MixedLikelihood
from mrstats.estimate.tracks import Tracks
from mrstats.models.parts.unseen import NEARLY_CERTAIN, number_missed
from mrstats.models.robust.chain import Chain
from mrstats.models.robust.pieces import Pieces
from mrstats.problem.fieldwork.groups import Groups

MOST_GROUPED_PRIMARIES = 50  # a GroupedKernel does not rescale
LEAST_SEEN = 1e-150  # a floor on the chance of being seen, which keeps the gradient finite
INTERIOR_LINKS = ("logit", "cloglog", "loglog")  # a PeriodCollector knows their slopes, and they never reach 0 or 1
SLOPE_STEP = 1e-5  # of a linear predictor: a central difference of a link's slope is then good to about ten digits


class ConditionalLikelihood(KernelLikelihood):
    """The likelihood of a PeriodKernel, with its exact information. With `pieces` its cost is that of their number."""

    def __init__(self, plain: KernelLikelihood, pieces: Pieces | None) -> None:
        super().__init__(plain.coefficients, plain.weights, plain.kernel, plain.names, plain.blocks)
        self.pieces = pieces
        links = [self.coefficients.designs[name].link.name for name in self.names if isinstance(name, str)]
        # Asked here, so that all the reweighted copies share the tracks.
        self._has_information = self.tracks.has_scores and all(link in INTERIOR_LINKS for link in links)

    def compile(self) -> Objective:
        """Return the engine, on the pieces if there are any."""
        pieces = self.pieces
        rows = self.kernel, self.blocks, self.weights
        if pieces is not None:
            rows = pieces.kernel, pieces.blocks, pieces.counts(self.weights)
        engine = self.engine_for(*rows)
        if self._has_information:
            engine.information = _PeriodInformation(self.engine_for(*rows), self.tracks)
        return engine

    def compile_by_unit(self) -> Objective:
        """Return the engine on the histories."""
        return self.engine()


@dataclass(frozen=True)
class _PeriodInformation:
    engine: Engine
    tracks: Tracks

    def __call__(self, theta: Array) -> Array:
        kernel, predictors, _, _, blocks, *_ = self.engine.arguments
        collector = PeriodCollector(kernel, predictors, self.tracks.entries, blocks[:, 1].max())
        self.engine.detail(theta, collector=collector)
        return collector.information()


class Patterns:
    """The units in the groups of a GroupedKernel; `wrap` is whatever stands between that and the engine."""

    def __init__(self, chain: Chain, units: Units, caught: Array, wrap: Callable[[Kernel], Kernel] | None) -> None:
        self.chain = chain
        self.wrap = wrap
        self.unit, occasion = np.nonzero(caught)
        self.cell = units.stratum[self.unit] * np.int64(caught.shape[1]) + occasion
        self.shape = (-1, caught.shape[1])
        seen = chain.periods.any_in_primary(caught)
        detections = caught.sum(axis=1)
        pattern, leaders = distinct([units.stratum, *seen.T], len(units))
        self.group, members = distinct([pattern, detections], len(units))
        self.seen = seen[leaders]
        self.detections = detections[members]
        strata = np.arange(units.n_strata)
        self.pattern_at = np.searchsorted(units.stratum[leaders], np.arange(units.n_strata + 1))
        self.group_at = np.searchsorted(pattern[members], np.arange(len(leaders) + 1))
        self.blocks = single_blocks(strata, strata)

    def kernel(self, weights: Array, n_nodes: int) -> Kernel:
        """Return the kernel for these weights of the units."""
        caught = np.bincount(self.cell, weights[self.unit], len(self.blocks) * self.shape[1]).reshape(self.shape)
        groups = np.column_stack([self.detections, np.bincount(self.group, weights)])
        n_slots = [*self.chain.n_slots.values(), n_nodes, n_nodes]
        edges = self.chain.periods.edges
        kernel = GroupedKernel(n_slots, edges, caught, self.pattern_at, self.seen, self.group_at, groups)
        return self.wrap(kernel) if self.wrap else kernel

    def engine(self, likelihood: KernelLikelihood, n_nodes: int | None) -> Engine:
        """Return the engine. With `n_nodes`, its coefficients go on with the nodes and then their log-masses."""
        coefficients = likelihood.coefficients
        n_strata = len(self.blocks)
        predictors, starts = likelihood.predictors()
        extra = constant_predictor(0.0, (n_strata, 1)) if n_nodes is None else _given_values(n_strata, n_nodes)
        n = n_nodes or 0
        kernel = self.kernel(likelihood.weights, n_nodes or 1)
        starts += [coefficients.size, coefficients.size + n]
        predictors = [*predictors, extra, extra]
        size = coefficients.size + 2 * n
        return Engine(kernel, predictors, starts, size, self.blocks, np.ones(n_strata), likelihood.n_threads)


def _given_values(n_strata: int, n: int) -> Predictor:
    """Return a predictor whose slots are its coefficients."""
    slots = np.arange(n)
    ones = np.ones(n)
    columns = np.zeros((0, 0)), np.zeros((0, n, 0))
    return Predictor("identity", np.tile(slots, (n_strata, 1)), np.nan * ones, ones, *columns, (slots, slots, ones), n)


class GroupedLikelihood(KernelLikelihood):
    """A full-capture likelihood whose cost does not depend on the number of animals."""

    def __init__(self, plain: KernelLikelihood, patterns: Patterns) -> None:
        vars(self).update(plain.__getstate__())
        self.patterns = patterns

    def compile(self) -> Objective:
        """Return the engine on the groups."""
        return self.patterns.engine(self, None)

    def compile_by_unit(self) -> Objective:
        """Return the objective from the trellis."""
        return super().compile()


class GroupedMixture(GroupedLikelihood, MixedLikelihood):
    """The same with an individual effect on p."""

    def compile(self) -> Objective:
        """Return the objective."""
        return Callback(_Integral(self), self.coefficients.size)


@dataclass
class _Integral:
    likelihood: GroupedMixture
    engines: dict[int, Engine] = field(default_factory=dict)  # by their number of nodes

    def __call__(self, theta: Array) -> tuple[float, Array]:
        (effect,) = self.likelihood.effects
        size = len(theta)
        rule = effect.rule(theta)
        n = len(rule.log_mass)
        if n not in self.engines:
            self.engines[n] = self.likelihood.patterns.engine(self.likelihood, n)
        value, gradient = self.engines[n](np.concatenate([theta, rule.nodes[:, 0], rule.log_mass]))
        by_value = gradient[size : size + n] @ rule.nodes_slope[:, 0]
        if rule.mass_slope is not None:
            by_value += gradient[size + n :] @ rule.mass_slope
        return value, gradient[:size] + by_value @ effect.matrix


@dataclass
class Sizes:
    """What the full likelihood knows about each group in each primary period, by (group, period) in that order.

    The number missed is `fixed`, or ``exp(matrix @ theta)``. `p_matrix` and `p_fixed` give in the same way the
    probabilities of first capture by (group, occasion), and `edges` says where each group's periods begin in them.
    """

    groups: Groups  # of the units
    seen: Array  # (n_units, n_primaries)
    matrix: Array
    fixed: Array
    link: Link
    p_matrix: Array
    p_fixed: Array
    edges: Array

    def n_seen(self, weights: Array) -> Array:
        """Return the number of animals seen."""
        return self.groups.total(weights[:, None] * self.seen).ravel()

    def missed(self, theta: Array) -> Array:
        """Return the number of animals inside that were not seen."""
        return number_missed(self.matrix @ theta, self.fixed)

    def log_q(self, theta: Array) -> tuple[Array, Array]:
        """Return the log of the chance of being missed, and its derivatives."""
        eta = self.p_matrix @ theta
        free = np.isnan(self.p_fixed)
        p = np.minimum(np.where(free, self.link.inverse(eta), self.p_fixed), NEARLY_CERTAIN)
        slopes = (free * self.link.slope(eta) / (p - 1))[:, None] * self.p_matrix
        return np.minimum(np.add.reduceat(np.log1p(-p), self.edges), -TINY), np.add.reduceat(slopes, self.edges)

    def log_q_curvature(self, theta: Array, weights: Array) -> Array:
        """Return the Hessian of ``weights @ log_q``."""
        eta = self.p_matrix @ theta
        missed = 1 - np.minimum(self.link.inverse(eta), NEARLY_CERTAIN)
        bend = (self.link.slope(eta + SLOPE_STEP) - self.link.slope(eta - SLOPE_STEP)) / (2 * SLOPE_STEP)
        by_eta = np.where(np.isnan(self.p_fixed), -bend / missed - (self.link.slope(eta) / missed) ** 2, 0.0)
        by_eta *= np.repeat(weights, np.diff(self.edges, append=len(eta)))
        return np.asarray(self.p_matrix.T * by_eta @ self.p_matrix)


class FullLikelihood(KernelLikelihood):
    """The conditional likelihood times the binomial probability of the number seen in each primary period."""

    def __init__(self, conditional: KernelLikelihood, sizes: Sizes) -> None:
        own = conditional
        super().__init__(own.coefficients, own.weights, own.kernel, own.names, own.blocks)
        self.conditional = conditional
        self.sizes = sizes

    def _conditional(self) -> Likelihood:
        return self.conditional.reweighted(self.weights).threaded(self.n_threads)

    @property
    def _share(self) -> float:
        """A share of the animals, as in cross-validation, goes with that share of the number missed."""
        return float(self.weights.sum() / self.conditional.weights.sum())

    def _with_binomials(self, conditional: Objective) -> Objective:
        terms = _Binomials(conditional, self.sizes, self.sizes.n_seen(self.weights), self._share)
        information = None if conditional.information is None else terms.information
        return Callback(terms, self.coefficients.size, information)

    def compile(self) -> Objective:
        """Return the objective."""
        return self._with_binomials(self._conditional().objective)

    def compile_by_unit(self) -> Objective:
        """Return the objective from the histories."""
        return self._with_binomials(self.engine())

    def counts(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return by group and period the number seen, the number missed if fixed, and the chance of being seen."""
        return self.sizes.n_seen(self.weights), self.sizes.fixed, -np.expm1(self.sizes.log_q(theta)[0])

    def with_missed(self, fixed: Array) -> Likelihood:
        """Return the likelihood with other fixed numbers missed."""
        other = copy.copy(self)
        other.sizes = replace(self.sizes, fixed=fixed / self._share)
        return other

    def of_histories(self) -> Likelihood:
        """Return the conditional likelihood."""
        return self.conditional

    def score_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return random combinations of the conditional scores and the gradients of the numbers expected to be seen."""
        missed = self.sizes.missed(theta)
        log_q, slopes = self.sizes.log_q(theta)
        size = np.maximum(missed + self.sizes.n_seen(self.weights), TINY)
        expected = np.exp(log_q)[:, None] * slopes + (np.expm1(log_q) * missed / size)[:, None] * self.sizes.matrix
        return self._conditional().score_span(theta, n, rng) + rng.normal(size=(n, len(size))) @ expected


@dataclass
class _Binomials:
    conditional: Objective
    sizes: Sizes
    n: Array
    share: float

    def __call__(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.conditional(theta)
        missed = self.share * self.sizes.missed(theta)
        log_q, slopes = self.sizes.log_q(theta)
        ways, by_missed = log_rising(missed + 1, self.n)
        seen = -np.expm1(log_q)
        value += float(ways.sum() + self.n @ np.log(seen) + missed @ log_q)
        by_log_q = missed - self.n * (1 - seen) / np.maximum(seen, LEAST_SEEN)
        return value, gradient + by_log_q @ slopes + (missed * (by_missed + log_q)) @ self.sizes.matrix

    def information(self, theta: Array) -> Array:
        """Return minus the Hessian, if the conditional likelihood has its own."""
        assert self.conditional.information is not None
        sizes = self.sizes
        missed = self.share * sizes.missed(theta)
        log_q, slopes = sizes.log_q(theta)
        seen = np.maximum(-np.expm1(log_q), LEAST_SEEN)
        odds = np.exp(log_q) / seen
        by_log_missed = missed * (log_rising(missed + 1, self.n)[1] + log_q)
        twice = by_log_missed + missed**2 * log_rising_curvature(missed + 1, self.n)
        across = sizes.matrix.T * missed @ slopes
        hessian = sizes.matrix.T * twice @ sizes.matrix + across + across.T
        hessian -= slopes.T * (self.n * odds / seen) @ slopes
        hessian += sizes.log_q_curvature(theta, missed - self.n * odds)
        return np.asarray(self.conditional.information(theta) - hessian)
