"""Bootstrap validation of boosting: when to stop, and the step for each parameter (Rankin 2016, appendix B)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mrstats._errors import DataError
from mrstats._limits import MAX_BOOST_ITERATIONS
from mrstats._typing import Array
from mrstats.estimate.boosting import Booster, Sample
from mrstats.estimate.parallel import parallel_map, spawn_seeds
from mrstats.estimate.resample import Resampler

FIRST_LENGTH = 100  # iterations, before the first look at the held-out risk
BEYOND = 1.5  # validation runs at least this many times as far as mstop, and inclusion is averaged that far
NEGLIGIBLE = 1e-3  # a gain in the held-out log-likelihood of a whole sample that is not worth more iterations
SPACING = 50  # the held-out risk is measured at every iteration up to this, and from there at that many to an e-fold
TRIALS = 8  # of the step sizes; the paper finds seven to ten enough
NEVER = np.iinfo(np.int32).max


def checkpoints(length: int) -> Array:
    """Return the iterations at which the held-out risk is measured, up to the first that reaches `length`."""
    found = [0]
    while found[-1] < length:
        found.append(found[-1] + max(1, found[-1] // SPACING))
    return np.array(found)


def out_of_bag(weights: Array, drawn: Array) -> Array:
    """Return how many of each unit's animals are expected to be left out, given how many draws fell on the unit."""
    several = weights > 1
    return weights * np.where(several, np.exp(drawn * np.log1p(-1 / np.where(several, weights, 2.0))), drawn == 0)


@dataclass
class Validation:
    """What the resamples showed for one choice of steps, as plain arrays."""

    nu: Array  # (n_parameters,)
    iterations: Array  # (n_checkpoints,)
    risk: Array  # (n_resamples, n_checkpoints): minus the held-out log-likelihood, for each animal
    first: Array  # (n_resamples, n_parameters, most learners): the iteration that first chose each learner, or NEVER
    helped: Array  # (n_resamples, n_parameters): how many steps lowered the held-out risk
    mstop: int
    settled: bool  # whether the risk stopped falling within the limit on iterations

    @property
    def least(self) -> float:
        """The mean held-out risk at `mstop`."""
        return float(self.risk[:, np.searchsorted(self.iterations, self.mstop)].mean())


class _Leg(NamedTuple):
    """A stretch of iterations for one resample."""

    sample: Sample
    nu: Array
    theta: Array
    watched: Array
    seed: np.random.SeedSequence


def _prepare(booster: Booster, resampler: Resampler, seed: np.random.SeedSequence) -> Sample:
    rng = np.random.default_rng(seed)
    for _ in range(100):
        weights = resampler(rng)
        left = out_of_bag(booster.likelihood.weights, weights)
        if left.any() and weights.any():
            # As many animals as were trained on, so that an abundance means the same in both.
            return booster.prepare(weights, left * (weights.sum() / left.sum()))
    raise DataError("There are too few animals to hold any out. Give mstop and validation=0.")


def _travel(booster: Booster, leg: _Leg) -> tuple[Array, Array, Array]:
    """Return the coefficients at the end, the held-out figures, and the first iteration that chose each learner."""
    run = booster.advance(*leg)
    first = np.full((run.chosen.shape[2], max(map(len, (p.labels for p in booster.components.values()))) + 1), NEVER)
    latest_first = np.arange(len(run.chosen), 0, -1).repeat(run.chosen.shape[1])
    for k, row in enumerate(first):
        np.minimum.at(row, run.chosen[::-1, :, k].ravel(), latest_first)
    return run.theta, run.held, first[:, :-1]


class Validator:
    """Resamples that are drawn and prepared once, so that every choice of steps is judged on the same ones."""

    def __init__(
        self,
        booster: Booster,
        resampler: Resampler,
        n: int,
        length: int | None,
        seed: np.random.SeedSequence,
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        self.booster, self.length = booster, FIRST_LENGTH if length is None else max(length, 1)
        self._map = partial(parallel_map, n_jobs=n_jobs, progress=progress)
        self._task = partial(_travel, booster)
        self._seeds = spawn_seeds(seed, n)
        self.samples = list(self._map(partial(_prepare, booster, resampler), self._seeds, label="Resampling"))
        self.trials: list[Validation] = []

    def __call__(self, nu: Array) -> Validation:
        """Boost every resample until the mean held-out risk has stopped falling."""
        thetas, sizes = [s.offset for s in self.samples], np.array([s.weights.sum() for s in self.samples])
        done, length, held, firsts = 0, self.length, [], []
        while True:
            iterations = checkpoints(length)
            watched = np.isin(np.arange(done, iterations[-1] + 1), iterations)
            legs = [
                _Leg(
                    sample, nu, theta, watched, np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, done))
                )
                for sample, theta, seed in zip(self.samples, thetas, self._seeds, strict=True)
            ]
            label = f"Validation {len(self.trials) + 1}, to iteration {iterations[-1]}"
            ends, more, first = map(np.array, zip(*self._map(self._task, legs, label=label), strict=True))
            thetas = list(ends)
            held.append(more)
            firsts.append(np.where(first == NEVER, NEVER, first + done))
            figures, done = np.concatenate(held, axis=1), iterations[-1] + 1
            risk = -figures[:, :, 0] / sizes[:, None]
            mean = risk.mean(axis=0)
            if not np.isfinite(mean[0]):
                raise DataError("Some held-out histories are impossible under the intercept model of their resample.")
            mstop = int(iterations[np.argmax(mean <= np.nanmin(mean) + NEGLIGIBLE / sizes.mean())])
            settled = BEYOND * mstop <= iterations[-1]
            if settled or iterations[-1] >= MAX_BOOST_ITERATIONS:
                break
            length = min(max(int(BEYOND * mstop) + 1, int(1.2 * done)), MAX_BOOST_ITERATIONS)
        spans = np.diff(iterations, append=done) * (iterations <= BEYOND * max(mstop, FIRST_LENGTH // 10))
        helped = spans @ (figures[:, :, 1:] > 0)
        self.trials.append(Validation(nu, iterations, risk, np.min(firsts, axis=0), helped, mstop, bool(settled)))
        return self.trials[-1]

    def best(self, grid: Sequence[Array] = ()) -> Validation:
        """Try the steps in `grid`, and return the trial with the least held-out risk so far."""
        for nu in grid:
            self(nu)
        return min(self.trials, key=lambda trial: trial.least)


def _shared_out(nu: Array, tuned: Array, shares: Array) -> Array:
    """Return steps for the parameters `tuned` that are in proportion to `shares` and have the mean that they had."""
    out = nu.copy()
    out[tuned] = shares * nu[tuned].mean() / shares.mean()
    return out


def next_ratio(ratios: Array, risks: Array) -> float:
    """Step out by doubling while the best ratio is at an end; then halve the wider interval beside it."""
    order = np.argsort(ratios)
    ratios, best = ratios[order], int(np.flatnonzero(order == np.argmin(risks))[0])
    if best in (0, len(ratios) - 1):
        return float(ratios[best] * (2.0 if best else 0.5))
    wider = best - 1 if ratios[best] - ratios[best - 1] > ratios[best + 1] - ratios[best] else best + 1
    return float(ratios[best] + ratios[wider]) / 2


def search_ratio(validator: Validator, nu: Array, tuned: Array) -> Validation:
    """Search for the ratio of two steps that has the least held-out risk (algorithm 1)."""
    ratios, risks = [nu[tuned[1]] / nu[tuned[0]]], [validator(nu).least]
    while len(ratios) < TRIALS:
        ratios.append(next_ratio(np.array(ratios), np.array(risks)))
        risks.append(validator(_shared_out(nu, tuned, np.array([1.0, ratios[-1]]))).least)
    return validator.best()


def balance_steps(validator: Validator, nu: Array, tuned: Array) -> Validation:
    """Adjust the steps until those of every parameter lower the held-out risk equally often (algorithm 2)."""
    while True:
        trial = validator(nu)
        counts = np.log(trial.helped[:, tuned] + 1.0)
        change = np.median(counts - counts.mean(axis=1, keepdims=True), axis=0)
        if np.ptp(change) < 0.05 or len(validator.trials) >= TRIALS:
            return trial
        nu = _shared_out(nu, tuned, nu[tuned] * np.exp(change))


TUNERS: dict[str, Callable[[Validator, Array, Array], Validation]] = {"search": search_ratio, "balance": balance_steps}
