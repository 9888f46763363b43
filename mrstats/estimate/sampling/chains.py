"""Sampling a posterior: choose coordinates in which it is nearly standard normal, and run chains in them."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mrstats._ext import LINK_CODES, Density, ascend
from mrstats.common.errors import FormulaError
from mrstats.common.limits import MAX_POSTERIOR_ENTRIES, check_limit
from mrstats.common.typing import Array, Seed
from mrstats.estimate.fitting.curvature import Spectrum, observed_information
from mrstats.estimate.fitting.fit import ImpossibleStartError
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.parallel import check_count, one_blas_thread, parallel_map, spawn_seeds
from mrstats.estimate.progress import progress_bar
from mrstats.estimate.sampling.nuts import library, run_chain
from mrstats.estimate.sampling.prior import JointPrior

LEAST_CURVATURE = 0.02  # of a free number: no prior is taken to be wider than an SD of 7, until the sampler adapts
VAGUE_LOGIT = 0.3  # the SD above which the logit of a probability is far from linear
LEAST_SCALED = 1e-12  # with a unit diagonal, an eigenvalue that is rounding error
LEAST_INVERTED = 1e-8  # the least that an eigenvalue counts as, which keeps an inverse finite
LEAST_SD = 1e-8  # of a probability, which is divided by; the delta method gives 0 at an edge
SCALE_CURVATURE = 4.0  # assumed for the log of a scale, an SD of one half, until the sampler adapts
DEEPEST = 20  # a tree of this depth takes a million gradients for one draw

# The search for the middle of the posterior, which need only be good to a small part of an SD.
TURNS = 14  # of moving the rest and then the scales
TURNS_WITHOUT_SCALES = 2  # the second has the information near the mode
MEASURED_AT = (0, 1, 6)  # the turns that work out the information afresh, which costs two gradients for each element
NEAR_MODE = 1e-3  # twice the gain in log-density that another step may still promise
SCALE_STEP = 1e-5  # of the forward difference that gives the slope of the precisions
SCALES_SETTLED = 0.02  # a step in the log of a scale that is too short to matter

# A chain starts at most this many SDs from the middle, and nearer by a factor after each impossible point.
START_SPREAD = 2.0
START_SHRINKAGE = 0.8
MOST_STARTS = 100  # the last is as good as the middle itself

GRADIENTS_PER_DRAW = 12  # a guess, for a forecast of the time
SECONDS_WORTH_PROCESSES = 12.0  # with less work than this, starting them does not repay


@dataclass
class Draws:
    """What the sampler found. The arrays start with the axes (chain, draw)."""

    thetas: Array
    hyperparameters: Array
    hyperparameter_names: list[str]
    statistics: dict[str, Array]  # by ArviZ's names
    priors: list[str]  # in words
    tune: int
    target_accept: float
    seed: int  # for what is drawn later, given these draws


@dataclass(frozen=True)
class Settings:
    """The options of `Model.sample` that every chain shares."""

    draws: int
    tune: int
    target_accept: float
    max_depth: int

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 10)
        check_count("tune", self.tune, 10)
        if check_count("max_depth", self.max_depth) > DEEPEST:
            raise ValueError(f"max_depth must be {DEEPEST} or less, not {self.max_depth}.")
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


def _precision(density: Density, y: Array) -> Array:
    return density.expand(y[None])[2][0]


def _data_information(density: Density, y: Array) -> Array:
    """Return the curvature at `y` without the penalties, made positive definite, for all but the scales."""
    m = density.n_scales
    information = observed_information(density, y) - np.diag(_precision(density, y))
    information = information[m:, m:]
    size = np.sqrt(np.maximum(np.abs(np.diag(information)), LEAST_CURVATURE))
    values, vectors = np.linalg.eigh(information / size / size[:, None])
    information = (vectors * np.maximum(np.abs(values), LEAST_SCALED)) @ vectors.T * size * size[:, None]
    unpenalised = np.arange(len(size)) >= density.n_penalised
    return information + LEAST_CURVATURE * np.diag(unpenalised)


def _scale_steps(density: Density, y: Array, gradient: Array, precision: Array, variance: Array) -> Array:
    """Return a damped step of each scale up its marginal posterior, given the `variance` of the other elements."""
    steps = np.zeros(density.size)
    explained = 1 / np.where(precision > 0, precision, 1.0) - variance
    for j in range(density.n_scales):
        nudged = y.copy()
        nudged[j] += SCALE_STEP
        slope = (_precision(density, nudged) - precision) / SCALE_STEP
        informed = float(np.abs(slope) @ explained)
        rise = gradient[j] - 0.5 * slope @ variance
        steps[j] = np.clip(rise / (2 + max(informed, 0.0)), -1, 1)
    return steps


def _centre(density: Density, y: Array) -> tuple[Array, Array]:
    """Return a point in the middle of the posterior, and `_data_information` there.

    The joint mode has every scale at zero. So the scales climb their marginal posterior, by Laplace's approximation,
    and the rest go to their mode given the scales. This need not be exact: it affects only the sampler's speed.
    """
    m = density.n_scales
    n = density.size
    inverse = np.zeros((n, n))
    for turn in range(TURNS if m else TURNS_WITHOUT_SCALES):
        if turn in MEASURED_AT:
            information = _data_information(density, y)
        precision = _precision(density, y)
        inverse[m:, m:] = Spectrum.of(information, precision[m:]).inverse(LEAST_INVERTED)
        y, _, gradient, _, _ = ascend(density, y, np.zeros(n), inverse, NEAR_MODE, 40 + 2 * n)
        steps = _scale_steps(density, y, gradient, precision, np.diag(inverse))
        if turn and np.abs(steps).max() < SCALES_SETTLED:
            break
        y = y + steps
    return y, _data_information(density, y)


def _straightened(density: Density, y: Array, covariance: Array) -> tuple[Density, Array]:
    """Return the density with each poorly known probability on its own scale instead of the logit, and the new `y`.

    Such a probability often trades off against others along a line that runs into 0 or 1. The logit bends that line
    and stretches its end into a long tail, along which chains mix slowly.
    """
    likelihood, elements, *rest = density.arguments
    elements = elements.copy()
    sd = np.append(np.zeros(density.n_scales), np.sqrt(np.diag(covariance)))
    between_bounds = elements["n_bounds"] == 2
    plain_logit = (elements["n_bounds"] == 0) & (elements["link"] == LINK_CODES["logit"])
    chosen = (between_bounds | plain_logit) & (sd > VAGUE_LOGIT)
    share = special.expit(y)
    elements["span"][chosen] = 1 / np.maximum(share * (1 - share) * sd, LEAST_SD)[chosen]
    return Density(likelihood, elements, *rest), np.where(chosen, share * elements["span"], y)


def whitened(density: Density, start: Array) -> Density:
    """Return the density in coordinates where it is about standard normal, and stays so as the scales change."""
    m = density.n_scales
    n = density.size
    if not np.isfinite(density(start)[0]):
        raise FormulaError(
            "The middle of the priors puts a parameter out of its range, or makes the data impossible. Check that each "
            "prior for a coefficient is on the scale of its link."
        )
    y, information = _centre(density, start)
    covariance = Spectrum.of(information, _precision(density, y)[m:]).inverse(LEAST_INVERTED)
    other, moved = _straightened(density, y, covariance)
    if (moved != y).any() and np.isfinite(other(moved)[0]):
        density = other
        y, information = _centre(density, moved)
    precision = _precision(density, y)
    curvature = np.eye(n) * SCALE_CURVATURE
    curvature[m:, m:] = information + np.diag(precision[m:])
    # The Cholesky factor from the last element up gives each element's distribution, given those before it.
    root = np.linalg.cholesky(curvature[::-1, ::-1])[::-1, ::-1].T
    coupling = np.diag(root)[:, None] * root
    own = np.maximum(np.diag(coupling) - precision, 0.0)
    likelihood, elements, penalties, entries, walls, _ = density.arguments
    return Density(likelihood, elements, penalties, entries, walls, (coupling @ y, own, np.tril(coupling, -1)))


@dataclass
class Chain:
    """Runs one chain from its seed."""

    likelihood: Likelihood
    arguments: tuple[Any, ...]  # the rest of a Density's
    settings: Settings

    def density(self) -> Density:
        """Return a density for one thread to use."""
        return Density(self.likelihood.objective, *self.arguments)

    def __call__(
        self, seed: np.random.SeedSequence, advance: Callable[[int], object] | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """Return the draws and their statistics."""
        density = self.density()
        rng = np.random.default_rng(seed)
        for spread in START_SPREAD * START_SHRINKAGE ** np.arange(MOST_STARTS):
            start = rng.uniform(-spread, spread, density.size)
            if np.isfinite(density(start)[0]):
                break
        return run_chain(density, start, int(rng.integers(2**63)), **vars(self.settings), advance=advance)

    def seconds(self) -> float:
        """Return a rough forecast of the time that the chain will take."""
        density = self.density()
        times = []
        for _ in range(3):
            start = time.perf_counter()
            density(np.zeros(density.size))
            times.append(time.perf_counter() - start)
        return min(times) * GRADIENTS_PER_DRAW * (self.settings.draws + self.settings.tune)


def _count_jobs(n_jobs: int | None, chain: Chain, chains: int) -> int:
    """Return the number of processes. Unless told, use the cores only if that repays starting them."""
    import joblib

    ours_to_choose = n_jobs is None and joblib.effective_n_jobs(None) == 1
    if ours_to_choose and chains * chain.seconds() > SECONDS_WORTH_PROCESSES:
        n_jobs = -1
    return min(joblib.effective_n_jobs(n_jobs), chains)


def sample(
    likelihood: Likelihood,
    prior: JointPrior,
    settings: Settings,
    chains: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Draws:
    """Draw from the posterior. The result depends on `seed`, and not on `n_jobs`."""
    library("nutpie")
    steps = check_count("chains", chains) * (settings.draws + settings.tune)
    check_limit(steps * (len(prior.coordinates) + 20), MAX_POSTERIOR_ENTRIES, "numbers in the draws", "Take fewer.")
    if not np.isfinite(likelihood.objective(likelihood.coefficients.start)[0]):
        raise ImpossibleStartError
    later, *seeds = spawn_seeds(seed, chains + 1)
    with one_blas_thread():
        density = whitened(prior.density(likelihood.objective), prior.start())
    chain = Chain(likelihood, density.arguments[1:], settings)
    n_jobs = _count_jobs(n_jobs, chain, chains)
    if n_jobs > 1:
        found = list(parallel_map(chain, seeds, n_jobs=n_jobs, progress=progress, label="Chains"))
    else:
        with one_blas_thread(), progress_bar(steps, "Sampling", progress) as bar:
            found = [chain(own, bar.update) for own in seeds]
    expanded = [density.expand(points)[:2] for points, _ in found]
    thetas, values = map(np.array, zip(*expanded, strict=True))
    return Draws(
        thetas,
        values[:, :, list(prior.hyperparameters.values())],
        list(prior.hyperparameters),
        {name: np.array([statistics[name] for _, statistics in found]) for name in found[0][1]},
        prior.lines,
        settings.tune,
        settings.target_accept,
        int(later.generate_state(1)[0]),
    )
