"""Component-wise boosting of any likelihood (Rankin 2016)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrstats._ext import Callback, LinearLearner, Objective, TreeLearner, ascend, boost
from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_BOOST_RECORDS, check_limit
from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.design.terms.learners import INTERCEPT, Learners, root
from mrstats.design.terms.trees import Forest, Tree
from mrstats.design.units import distinct
from mrstats.estimate.boosting.lockstep import Abreast, Progress, Teams
from mrstats.estimate.boosting.objectives import Narrower, Objectives, narrowed, reweighted
from mrstats.estimate.fitting.curvature import LOGIT_CURVATURE, finite
from mrstats.estimate.fitting.fit import ImpossibleStartError
from mrstats.estimate.fitting.optimise import MAX_STEPS, STOP
from mrstats.estimate.likelihood import Likelihood

BEND_STEP = 1e-4  # of the central difference that measures a bend, which only sizes the steps
SAME_DF = 1e-12  # a share of a learner's degrees of freedom that is rounding error
MOST_NEWTON_STEPS = 200  # towards those degrees of freedom; each one gains, so this only bounds the time
# Directions are of size about 1 on the whole data. So one with less than this share of 1, or of the largest eigenvalue,
# is one that a resample does not inform.
UNINFORMED = 1e-12


def ridge_shrinkage(values: Array, df: Array) -> Array:
    """Return how much of the fit along each direction a ridge penalty keeps, when each row is held to its `df`.

    `values` (n, k) are the eigenvalues of the cross-products, with zeros for absent directions. The degrees of freedom
    are ``trace(2 S - S S)``, for the hat matrix S: the fall in the sum of squares that noise alone would give, so that
    learners with equal df are equally favoured by it (Hofner, Hothorn, Kneib and Schmid 2011).
    """
    shrinkage = (values > 0).astype(float)
    held = shrinkage.sum(axis=1) > df
    values = values[held] / values[held].max(axis=1, keepdims=True, initial=0.0)
    df = df[held]
    ease = np.zeros(len(df))  # one over the penalty; df is concave in it, so Newton's method climbs steadily
    for _ in range(MOST_NEWTON_STEPS):
        rest = 1 / (1 + ease[:, None] * values)
        short = df - ((1 - rest) * (1 + rest)).sum(axis=1)
        going = short > SAME_DF * df  # each row stops by itself, so that it does not depend on the others
        if not going.any():
            break
        ease += going * short / (2 * values * rest**3).sum(axis=1)
    shrinkage[held] = 1 - rest
    return shrinkage


def _by_kind(codes: Array, starts: Array, values: Array) -> tuple[tuple[Array, Array, Array], Array]:
    """Return a tree's variables with a column of `codes` for each kind of cell, and the kind of each cell."""
    kinds, leaders = distinct(codes, codes.shape[1])
    return (codes[:, leaders], starts, values), kinds


class Component:
    """One parameter's learners, on the design that the loop works with.

    Attributes
    ----------
    labels, terms : list of str
        The name of each learner, and of the term that it belongs to. Trees come last.
    df : ndarray
        The degrees of freedom to which each linear learner is held.
    """

    def __init__(self, design: Design, where: slice, learners: Learners, trees: Sequence[Tree], df: Array) -> None:
        self.design = design
        self.where = where
        self.learners = learners
        self.trees = list(trees)
        self.df = df
        self.labels = [learner.label for learner in learners.linear] + [tree.code for tree in trees]
        self.terms = [learner.term for learner in learners.linear] + [tree.code for tree in trees]
        self.n_linear = len(design.names)
        self.coded = []
        self.n_cells = design.cells.animals[design.cells.free].sum()
        if trees:
            slots, units = design.cells.free_cells()
            order = np.argsort(design.index[design.cells.units.stratum[units], slots])
            self.unit = units[order]  # of each cell
            frames = (design.cells.values(tree.variables, self.unit, slots[order]) for tree in trees)
            self.coded = [_by_kind(*tree.coded(frame)) for tree, frame in zip(trees, frames, strict=True)]

    @property
    def selects(self) -> bool:
        """Whether there is anything to choose but the intercept."""
        return any(label != INTERCEPT for label in self.labels)

    def baseline(self, size: int) -> Array:
        """Return the directions that are free in the intercept model, as rows of `size` coefficients."""
        intercept = next((learner for learner in self.learners.linear if learner.label == INTERCEPT), None)
        if intercept is not None:
            rows = np.zeros((intercept.directions.shape[1], size))
            rows[:, self.where.start + intercept.support] = intercept.directions.T * self.design.basis.unit
            return rows
        rows = np.zeros((1 if self.trees else 0, size))
        rows[:, self.where.start + self.n_linear : self.where.stop] = 1.0
        return rows

    def solve(self, weightings: Sequence[Array]) -> list[list[LinearLearner]]:
        """Return the linear learners, diagonalised for each of some weights of the units."""
        linear = self.learners.linear
        solved: list[list[LinearLearner]] = [[] for _ in weightings]
        if not linear:
            return solved
        triangles = np.array([root(self.design, weights) for weights in weightings])
        sizes = np.array([learner.directions.shape[1] for learner in linear])
        values = np.zeros((len(linear), len(weightings), sizes.max()))
        rotations: dict[int, Array] = {}
        for k in np.unique(sizes):
            alike = np.flatnonzero(sizes == k)
            columns = np.array([triangles[:, :, linear[i].support] @ linear[i].directions for i in alike])
            _, singular, rotation = np.linalg.svd(columns, full_matrices=False)
            values[alike, :, : singular.shape[2]] = singular**2
            rotations |= dict(zip(alike, rotation, strict=True))
        values[values < UNINFORMED * np.maximum(values.max(axis=2, keepdims=True), 1.0)] = 0.0
        stacked = values.reshape(len(linear) * len(weightings), -1)
        shrinkage = ridge_shrinkage(stacked, self.df.repeat(len(weightings))).reshape(values.shape)
        ranks = np.count_nonzero(values, axis=2).tolist()
        lengths = np.sqrt(np.where(values > 0, values, 1.0))
        for i, learner in enumerate(linear):
            support = self.where.start + learner.support
            directions = rotations[i] @ learner.directions.T / lengths[i, :, : rotations[i].shape[1], None]
            for j, k in enumerate(ranks[i]):
                solved[j].append(LinearLearner(support, directions[j, :k], shrinkage[i, j, :k]))
        return solved

    def plant(self, weights: Array, keep: bool) -> list[TreeLearner]:
        """Return the tree learners for these weights of the units."""
        first = self.where.start + self.n_linear
        return [
            TreeLearner(first, weights[self.unit], *coded, t.is_factor, t.depth, t.alpha, t.min_leaf, keep, kinds)
            for t, (coded, kinds) in zip(self.trees, self.coded, strict=True)
        ]


class Sample(NamedTuple):
    """What is prepared once for one set of weights, whatever the steps."""

    weights: Array
    held_out: Array | None
    linear: list[list[LinearLearner]]
    offset: Array
    laid_out: tuple[Array, Array] | None = None  # both sets of weights, as `Abreast` takes them
    narrowed: Objectives | None = None


class Leg(NamedTuple):
    """A stretch of iterations for some resamples, which measures their held-out risk before those `watched`."""

    samples: Sequence[Sample]
    thetas: Array
    seeds: Sequence[np.random.SeedSequence]
    nu: Array
    done: int  # the iterations before it
    watched: Array
    slopes: bool  # whether the slope of that risk along each parameter's step is needed


class Run(NamedTuple):
    """What the compiled loop returns; see `mrstats._ext.boost`."""

    theta: Array
    llf: Array
    chosen: Array
    taken: Array
    held: Array
    path: Array


@dataclass
class Path:
    """Every iteration of a fit to all the data, as plain arrays."""

    params: Array  # (n + 1, n_coefficients), on the user's scale
    llf: Array  # (n + 1,)
    chosen: Array  # (n, draws, n_parameters): the position of each chosen learner, or -1
    forests: dict[str, dict[str, Forest]]  # by parameter and term


class Booster:
    """Runs the iterations on the data, or on a resample of them.

    Parameters
    ----------
    likelihood : Likelihood
        On the designs of the components.
    components : mapping of Component
        The parameters that have learners.
    start : ndarray
        Coefficients at which every history is possible.
    draws : int or None
        The draws of the latent states in each iteration; None for the exact gradient.
    narrow : callable, optional
        Lays the likelihood out again for a resample, where that pays.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        components: Mapping[str, Component],
        start: Array,
        draws: int | None,
        narrow: Narrower | None = None,
    ) -> None:
        self._narrow = None if draws else narrow
        self.likelihood = likelihood
        self.components = dict(components)
        self.draws = draws
        baselines = [part.baseline(len(start)) for part in components.values()]
        self._constants = np.vstack(baselines)
        self._cells = np.repeat([part.n_cells for part in components.values()], list(map(len, baselines)))
        self._start = self._intercept_model(likelihood.objective, start)
        self._bounds = np.array([(part.where.start, part.where.stop) for part in components.values()])
        self.abreast = None if draws else Abreast.of(likelihood.objective)
        (self.whole,) = self.prepare([(likelihood.weights, None)])
        self._scale = np.array(list(map(self._step_scale, components.values(), baselines)))

    def _intercept_model(self, objective: Objective, start: Array) -> Array:
        """Return the coefficients that maximise the likelihood when only the intercepts move."""

        def restricted(levels: Array) -> tuple[float, Array]:
            value, gradient = objective(start + levels @ self._constants)
            return value, self._constants @ gradient

        n = len(self._constants)
        inverse = np.diag(1 / (LOGIT_CURVATURE * self._cells))
        levels, value, *_ = ascend(Callback(restricted, n), np.zeros(n), np.zeros(n), inverse, STOP, MAX_STEPS)
        if not np.isfinite(value):
            raise ImpossibleStartError
        return start + levels @ self._constants

    def _step_scale(self, part: Component, baseline: Array) -> float:
        """Return what makes a step for an abundance, an SD or the like as cautious as that for a probability."""
        if part.design.link.high == 1 or not len(baseline):
            return 1.0
        objective = self.likelihood.objective
        below = np.array([objective(self._start - BEND_STEP * row)[1] for row in baseline])
        above = np.array([objective(self._start + BEND_STEP * row)[1] for row in baseline])
        bend = finite((below - above) @ baseline.T / (2 * BEND_STEP))
        steepest = max(np.linalg.eigvalsh(bend)[-1], 1.0)
        return float(LOGIT_CURVATURE * part.n_cells * part.design.basis.unit**2 / steepest)

    def prepare(self, weightings: Sequence[tuple[Array, Array | None]]) -> list[Sample]:
        """Solve the learners and fit the intercept model for each of some weights, given with those held out."""
        solved = [part.solve([weights for weights, _ in weightings]) for part in self.components.values()]
        return [self._sample(*both, [own[i] for own in solved]) for i, both in enumerate(weightings)]

    def _sample(self, weights: Array, held_out: Array | None, linear: list[list[LinearLearner]]) -> Sample:
        objective = self.likelihood.reweighted(weights).objective
        sample = Sample(weights, held_out, linear, self._intercept_model(objective, self._start))
        if held_out is not None and self.abreast is not None:
            judge = self.likelihood.reweighted(held_out).objective
            return sample._replace(laid_out=(self.abreast.weights(objective), self.abreast.weights(judge)))
        if held_out is not None and self._narrow is not None:
            return sample._replace(narrowed=narrowed(self.likelihood, self._narrow, weights, held_out, sample.offset))
        return sample

    def _learners(self, sample: Sample, keep: bool) -> tuple[Teams, list[list[TreeLearner]]]:
        """Return all the learners of each parameter, and the trees among them."""
        trees = [part.plant(sample.weights, keep) for part in self.components.values()]
        return tuple((*a, *b) for a, b in zip(sample.linear, trees, strict=True)), trees

    def _run(
        self,
        sample: Sample,
        objectives: tuple[Objective, Objective | None],
        nu: Array,
        theta: Array,
        watched: Array,
        seed: np.random.SeedSequence,
    ) -> tuple[Run, list[list[TreeLearner]]]:
        """Run an iteration for each of `watched`. With nothing held out, record the coefficients and trees of each."""
        objective, held_out = objectives
        keep = held_out is None
        parts = list(self.components.values())
        draws = self.draws or 1
        recorded = np.zeros(0, int)
        if keep:
            recorded = np.concatenate([part.where.start + np.arange(part.n_linear) for part in parts])
        size = len(watched) * (len(recorded) + len(parts) * draws)
        check_limit(size, MAX_BOOST_RECORDS, "numbers in the boosting path", "Use fewer iterations or draws.")
        groups, trees = self._learners(sample, keep)
        sampler = None
        if self.draws:
            sampler = self.likelihood.reweighted(sample.weights).imputed(int(seed.generate_state(1, np.uint64)[0]))
        steps = nu * self._scale
        found = boost(objective, groups, self._bounds, steps, theta, watched, held_out, sampler, draws, recorded)
        return Run(*found), trees

    def advance(self, leg: Leg) -> list[Progress]:
        """Continue some resamples: all at once where that is possible, and otherwise one by one."""
        found: list[Progress | None] = [None] * len(leg.samples)
        steps = leg.nu * self._scale
        if self.abreast is not None and self.abreast.always_gains(steps):
            teams = [self._learners(sample, keep=False)[0] for sample in leg.samples]
            weights = [sample.laid_out for sample in leg.samples if sample.laid_out is not None]
            found = self.abreast.boost(teams, self._bounds, steps, leg.thetas, leg.watched, weights, leg.slopes)
        return [progress or self._advance_alone(leg, i) for i, progress in enumerate(found)]

    def _advance_alone(self, leg: Leg, i: int) -> Progress:
        own = leg.seeds[i]
        seed = np.random.SeedSequence(own.entropy, spawn_key=(*own.spawn_key, leg.done))
        sample = leg.samples[i]
        assert sample.held_out is not None
        objectives = sample.narrowed or reweighted(self.likelihood, sample.weights, sample.held_out, leg.slopes)
        run, _ = self._run(sample, objectives, leg.nu, leg.thetas[i], leg.watched, seed)
        return Progress(run.theta, run.chosen, run.held)

    def fit(self, nu: Array, n: int, seed: np.random.SeedSequence) -> Path:
        """Run `n` iterations on all the data."""
        check_limit(n, MAX_BOOST_RECORDS, "boosting iterations")
        objectives = self.likelihood.objective, None
        run, trees = self._run(self.whole, objectives, nu, self.whole.offset, np.zeros(n, bool), seed)
        if not np.isfinite(run.path).all():
            raise DataError("Boosting met a gradient that is not finite. Try a smaller nu, or a simpler model.")
        forests: dict[str, dict[str, Forest]] = {}
        for k, (name, part) in enumerate(self.components.items()):
            for i, (tree, learner) in enumerate(zip(part.trees, trees[k], strict=True)):
                # A stump at iteration 0 holds the starting level of a formula that has no intercept.
                level = self.whole.offset[part.where.stop - 1] if i == 0 else 0.0
                at = np.nonzero(run.chosen[:, :, k] == len(part.learners.linear) + i)[0]
                forests.setdefault(name, {})[tree.code] = _forest(learner, level, at, run.taken[at])
        return Path(run.path, run.llf, run.chosen, forests)


def _forest(learner: TreeLearner, level: float, at: Array, taken: Array) -> Forest:
    """Return a stump of height `level`, and the share `taken` of the trees that were grown after `at` iterations."""
    variable, number, left = (np.array(arrays) for arrays in zip(learner.tree, *learner.trees, strict=True))
    variable[0] = -1
    number[0] = level
    number *= np.where(variable < 0, np.append(1.0, taken)[:, None], 1.0)
    return Forest(np.append(0, at + 1), variable, number, left)
