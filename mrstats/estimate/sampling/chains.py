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
from mrstats.estimate.parallel import check_count, one_blas_thread, parallel_map, progress_bar, spawn_seeds
from mrstats.estimate.sampling.nuts import library, run_chain
from mrstats.estimate.sampling.prior import JointPrior

LEAST_CURVATURE = 0.02  # of a free number: no prior is taken to be wider than an SD of 7, until the sampler adapts
VAGUE_LOGIT = 0.3  # the SD above which the logit of a probability is far from linear
SECONDS_WORTH_PROCESSES = 12.0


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
        if check_count("max_depth", self.max_depth) > 20:
            raise ValueError(f"max_depth must be 20 or less, not {self.max_depth}.")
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
    information = (vectors * np.maximum(np.abs(values), 1e-12)) @ vectors.T * size * size[:, None]
    return information + LEAST_CURVATURE * np.diag(np.arange(len(size)) >= density.n_penalised)


def _centre(density: Density, y: Array) -> tuple[Array, Array]:
    """Return a point in the middle of the posterior, and `_data_information` there.

    The joint mode has every scale at zero. So the scales climb their marginal posterior, by Laplace's approximation,
    and the rest go to their mode given the scales. This need not be exact: it affects only the sampler's speed.
    """
    m, n = density.n_scales, density.size
    inverse = np.zeros((n, n))
    for turn in range(14 if m else 2):
        if turn < 2 or turn == 6:
            information = _data_information(density, y)
        precision = _precision(density, y)
        inverse[m:, m:] = Spectrum.of(information, precision[m:]).inverse(1e-8)
        y, _, gradient, _, _ = ascend(density, y, np.zeros(n), inverse, 1e-3, 40 + 2 * n)
        steps = np.zeros(n)
        for j in range(m):
            slope = (_precision(density, y + 1e-5 * (np.arange(n) == j)) - precision) / 1e-5
            informed = float(np.abs(slope) @ (1 / np.where(precision > 0, precision, 1.0) - np.diag(inverse)))
            steps[j] = np.clip((gradient[j] - 0.5 * slope @ np.diag(inverse)) / (2 + max(informed, 0.0)), -1, 1)
        if turn and np.abs(steps).max() < 0.02:
            break
        y = y + steps
    return y, _data_information(density, y)


def _straightened(density: Density, y: Array, covariance: Array) -> tuple[Density, Array]:
    """Return the density with each poorly known probability on its own scale instead of the logit, and the new `y`.

    Such a probability often trades off against others along a line that runs into 0 or 1. The logit bends that line
    and stretches its end into a long tail, along which chains mix slowly.
    """
    likelihood, elements, *rest = density.arguments
    m, elements = density.n_scales, elements.copy()
    sd = np.append(np.zeros(m), np.sqrt(np.diag(covariance)))
    logits = (elements["n_bounds"] == 2) | ((elements["n_bounds"] == 0) & (elements["link"] == LINK_CODES["logit"]))
    chosen, share = logits & (sd > VAGUE_LOGIT), special.expit(y)
    elements["span"][chosen] = 1 / np.maximum(share * (1 - share) * sd, 1e-8)[chosen]
    return Density(likelihood, elements, *rest), np.where(chosen, share * elements["span"], y)


def whitened(density: Density, start: Array) -> Density:
    """Return the density in coordinates where it is about standard normal, and stays so as the scales change."""
    m, n = density.n_scales, density.size
    if not np.isfinite(density(start)[0]):
        raise FormulaError(
            "The middle of the priors puts a parameter out of its range, or makes the data impossible. Check that each "
            "prior for a coefficient is on the scale of its link."
        )
    y, information = _centre(density, start)
    other, moved = _straightened(density, y, Spectrum.of(information, _precision(density, y)[m:]).inverse(1e-8))
    if (moved != y).any() and np.isfinite(other(moved)[0]):
        density, (y, information) = other, _centre(other, moved)
    precision = _precision(density, y)
    curvature = np.eye(n) * 4.0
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
        self, seed: np.random.SeedSequence, advance: Callable[[int], Any] | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """Return the draws and their statistics."""
        density, rng = self.density(), np.random.default_rng(seed)
        for spread in 2.0 * 0.8 ** np.arange(100):
            start = rng.uniform(-spread, spread, density.size)
            if np.isfinite(density(start)[0]):
                break
        return run_chain(density, start, int(rng.integers(2**63)), **vars(self.settings), advance=advance)

    def seconds(self) -> float:
        """Return a rough forecast of the time that the chain will take."""
        density, times = self.density(), []
        for _ in range(3):
            start = time.perf_counter()
            density(np.zeros(density.size))
            times.append(time.perf_counter() - start)
        return min(times) * 12 * (self.settings.draws + self.settings.tune)


def _count_jobs(n_jobs: int | None, chain: Chain, chains: int) -> int:
    """Return the number of processes. Unless told, use the cores only if that repays starting them."""
    import joblib

    if n_jobs is None and joblib.effective_n_jobs(None) == 1 and chains * chain.seconds() > SECONDS_WORTH_PROCESSES:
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
    if (n_jobs := _count_jobs(n_jobs, chain, chains)) > 1:
        found = list(parallel_map(chain, seeds, n_jobs=n_jobs, progress=progress, label="Chains"))
    else:
        with one_blas_thread(), progress_bar(steps, "Sampling", progress) as bar:
            found = [chain(own, bar.update) for own in seeds]
    thetas, values = map(np.array, zip(*(density.expand(points)[:2] for points, _ in found), strict=True))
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
