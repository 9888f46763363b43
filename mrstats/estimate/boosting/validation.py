"""Bootstrap validation of boosting: when to stop, and the step for each parameter (Rankin 2016, appendix B)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrstats._ext import LOCKSTEP_LANES
from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_BOOST_ITERATIONS
from mrstats.common.typing import Array
from mrstats.estimate.boosting.booster import Booster, Leg, Path, Sample
from mrstats.estimate.bootstrap.resample import Resampler
from mrstats.estimate.parallel import parallel_map, spawn_seeds

FIRST_LENGTH = 100  # iterations, before the first look at the held-out risk
BEYOND = 1.5  # validation runs at least this many times as far as mstop, and inclusion is averaged that far
STOPPING = (".632", "held-out", "median")
# The weight of the risk on all the data, beside the held-out risk, in the first rule. A resample has only 63% of the
# animals, so its held-out risk turns upward too soon; Efron (1983) corrects for that.
APPARENT = 0.368
# The correction fails for a learner that memorises animals, such as re(id), which the held-out risk never feels. So it
# may run only this many times as far as that risk falls.
FURTHEST = 3
NEGLIGIBLE = 1e-3  # a gain in the held-out log-likelihood of a whole sample that is not worth more iterations
SPACING = 50  # the held-out risk is measured at every iteration up to this, and from there at that many to an e-fold
TRIALS = 8  # of the step sizes; the paper finds seven to ten enough
WIDEST = 128.0  # the largest ratio of two steps that is worth trying
SAME_STEPS = 0.025  # steps that balancing would change by a smaller share are not worth another trial
LEAST_GROWTH = 1.1  # of the iterations in one extension, each of which sets every resample going again
FEWEST_COUNTED = 10  # the steps that helped are counted as if the best iteration were at least this, so some are
MOST_REDRAWS = 100  # of a resample that leaves no animal out, or none in
PREPARED_AT_ONCE = 12  # resamples, whose small matrices then share NumPy's calls
NEVER = 2**31 - 1  # later than any iteration


def checkpoints(length: int) -> Array:
    """Return the iterations at which the held-out risk is measured, up to the first that reaches `length`."""
    found = [0]
    while found[-1] < length:
        found.append(found[-1] + max(1, found[-1] // SPACING))
    return np.array(found)


def out_of_bag(weights: Array, drawn: Array) -> Array:
    """Return how many of each unit's animals are expected to be left out, given how many draws fell on the unit."""
    several = weights > 1
    log_missed_once = np.log1p(-1 / np.where(several, weights, 2.0))
    always_missed = np.where(several, np.exp(drawn * log_missed_once), drawn == 0)
    return weights * always_missed


@dataclass
class Validation:
    """What the resamples showed for the chosen steps, as plain values and arrays."""

    iterations: Array  # (n_checkpoints,)
    risk: Array  # (n_resamples, n_checkpoints): minus the held-out log-likelihood, for each animal
    criterion: Array  # (n_checkpoints,): what `mstop` minimises; for the median rule, the mean of `risk`
    first: Array  # (n_resamples, n_parameters, most learners): the iteration that first chose each learner, or NEVER
    stopping: str
    mstop: int
    trials: Array  # for each choice of steps: the steps, and the iteration and value of its least held-out risk

    @property
    def settled(self) -> bool:
        """Whether the risk stopped falling within the limit on iterations."""
        return bool(BEYOND * self.mstop <= self.iterations[-1])


def _draw(whole: Array, resampler: Resampler, seed: np.random.SeedSequence) -> tuple[Array, Array]:
    """Return the weights of a resample, and those that it holds out."""
    rng = np.random.default_rng(seed)
    for _ in range(MOST_REDRAWS):
        weights = resampler(rng)
        left = out_of_bag(whole, weights)
        if left.any() and weights.any():
            # As many animals as were trained on, so that an abundance means the same in both.
            return weights, left * (weights.sum() / left.sum())
    raise DataError("There are too few animals to hold any out. Give mstop and validation=0.")


def _prepare(booster: Booster, resampler: Resampler, seeds: Sequence[np.random.SeedSequence]) -> list[Sample]:
    return booster.prepare([_draw(booster.likelihood.weights, resampler, seed) for seed in seeds])


def _travel(booster: Booster, leg: Leg) -> tuple[Array, Array, Array]:
    """Return for each resample the last coefficients, the held-out figures, and when each learner was first chosen."""
    thetas, chosen, held = map(np.array, zip(*booster.advance(leg), strict=True))
    n_resamples, n_iterations, _, n_parameters = chosen.shape
    width = max(len(part.labels) for part in booster.components.values()) + 1  # the first takes the -1 of no choice
    first = np.full((n_resamples, n_parameters, width), NEVER)
    rows = np.arange(0, first.size, width).reshape(n_resamples, 1, 1, n_parameters)
    iteration = np.broadcast_to(leg.done + 1 + np.arange(n_iterations)[:, None, None], chosen.shape)
    np.minimum.at(first.ravel(), (rows + chosen + 1).ravel(), iteration.ravel())
    return thetas, held, first[:, :, 1:]


class Trial:
    """Every resample, boosted with the steps `nu` until their mean held-out risk has stopped falling.

    Attributes
    ----------
    iterations, risk, first
        As for `Validation`.
    best : int
        The iteration with the least mean held-out risk, which is `least`.
    """

    def __init__(self, validator: Validator, nu: Array) -> None:
        self.nu = nu
        self._validator = validator
        self._label = f"Validation {len(validator.trials) + 1}"
        self._thetas = np.array([sample.offset for sample in validator.samples])
        self._done = 0
        self._held: list[Array] = []
        self._sizes = np.array([sample.weights.sum() for sample in validator.samples])
        self.first = np.array(NEVER)
        self._extend(validator.length)
        self.best = self.settle(lambda: self.lowest(self.risk.mean(axis=0)))
        self.least = float(self.risk[:, np.searchsorted(self.iterations, self.best)].mean())

    def _extend(self, length: int) -> None:
        """Take every resample from where it stands to the first checkpoint that reaches `length`."""
        validator = self._validator
        done = self._done
        self.iterations = checkpoints(length)
        self._done = int(self.iterations[-1]) + 1
        watched = np.isin(np.arange(done, self._done), self.iterations)
        legs = [
            Leg(
                validator.samples[own],
                self._thetas[own],
                validator.seeds[own],
                self.nu,
                done,
                watched,
                validator.slopes,
            )
            for own in validator.batches
        ]
        found = validator.map(partial(_travel, validator.booster), legs, label=f"{self._label}, to iteration {length}")
        self._thetas, held, first = map(np.concatenate, zip(*found, strict=True))
        self.first = np.minimum(self.first, first)
        self._held.append(held)
        self.risk = -np.concatenate(self._held, axis=1)[:, :, 0] / self._sizes[:, None]
        if not np.isfinite(self.risk[:, 0]).all():
            raise DataError("Some held-out histories are impossible under the intercept model of their resample.")

    def lowest(self, risk: Array) -> int:
        """Return the iteration at which a risk, with a value for each checkpoint, stops falling."""
        as_low = risk <= np.nanmin(risk) + NEGLIGIBLE / self._sizes.mean()
        return int(self.iterations[np.argmax(as_low)])

    def median(self) -> int:
        """Return the median of the resamples' own best iterations, rounded up."""
        return int(np.ceil(np.median([self.lowest(risk) for risk in self.risk])))

    def settle(self, choose: Callable[[], int]) -> int:
        """Go on until the iterations reach well past the one that `choose()` picks from them, and return that one."""
        while True:
            best = choose()
            last = self.iterations[-1]
            if BEYOND * best <= last or last >= MAX_BOOST_ITERATIONS:
                return best
            length = int(max(BEYOND * best, LEAST_GROWTH * last)) + 1
            self._extend(min(length, MAX_BOOST_ITERATIONS))

    def helped(self) -> Array:
        """Return how many steps lowered the held-out risk, by resample and parameter, up to somewhat past `best`."""
        counted = self.iterations <= BEYOND * max(self.best, FEWEST_COUNTED)
        spans = np.where(counted, np.diff(self.iterations, append=self._done), 0)
        lowered = np.concatenate(self._held, axis=1)[:, :, 1:] > 0
        return spans @ lowered


class Validator:
    """Resamples that are drawn and prepared once, so that every choice of steps is judged on the same ones.

    With `slopes`, the trials can say which steps `helped`.
    """

    def __init__(
        self,
        booster: Booster,
        resampler: Resampler,
        n: int,
        length: int | None,
        seed: np.random.SeedSequence,
        n_jobs: int | None,
        progress: bool | None,
        slopes: bool,
    ) -> None:
        self.booster = booster
        self.slopes = slopes
        self.seeds = spawn_seeds(seed, n)  # first, as it refuses too many
        at_once = 1 if booster.abreast is None else LOCKSTEP_LANES
        self.batches = [slice(i, i + at_once) for i in range(0, n, at_once)]
        self.length = FIRST_LENGTH if length is None else max(length, 1)
        self.map = partial(parallel_map, n_jobs=n_jobs, progress=progress)
        lots = [self.seeds[i : i + PREPARED_AT_ONCE] for i in range(0, n, PREPARED_AT_ONCE)]
        prepared = self.map(partial(_prepare, booster, resampler), lots, label="Resampling")
        self.samples = [sample for lot in prepared for sample in lot]
        self.trials: list[Trial] = []

    def __call__(self, nu: Array) -> Trial:
        """Try the steps `nu`."""
        self.trials.append(Trial(self, nu))
        return self.trials[-1]

    def best(self, grid: Sequence[Array] = ()) -> Trial:
        """Try the steps in `grid`, and return the trial with the least held-out risk so far."""
        for nu in grid:
            self(nu)
        return min(self.trials, key=lambda trial: trial.least)

    def finish(self, trial: Trial, stopping: str, seed: np.random.SeedSequence) -> tuple[Validation, Path]:
        """Fit all the data with the steps of `trial`, and choose where to stop."""
        paths: list[Path] = []
        share = APPARENT if stopping == ".632" else 0.0
        n = self.booster.likelihood.weights.sum()

        def criterion() -> Array:
            if not paths or len(paths[0].chosen) < trial.iterations[-1]:
                paths[:] = [self.booster.fit(trial.nu, int(trial.iterations[-1]), seed)]
            return (1 - share) * trial.risk.mean(axis=0) - share * paths[0].llf[trial.iterations] / n

        def least() -> int:
            return trial.lowest(np.where(trial.iterations <= FURTHEST * trial.best, criterion(), np.inf))

        mstop = trial.settle(trial.median if stopping == "median" else least)
        tried = np.array([[*one.nu, one.best, one.least] for one in self.trials])
        return Validation(trial.iterations, trial.risk, criterion(), trial.first, stopping, mstop, tried), paths[0]


def _shared_out(nu: Array, tuned: Array, shares: Array) -> Array:
    """Return steps for the parameters `tuned` that are in proportion to `shares` and have the mean that they had."""
    out = nu.copy()
    out[tuned] = shares * nu[tuned].mean() / shares.mean()
    return out


def next_ratio(ratios: Array, risks: Array) -> float:
    """Step out by doubling while the best ratio is at an end; then halve the wider interval beside it."""
    order = np.argsort(ratios)
    ratios = ratios[order]
    best = int(np.flatnonzero(order == np.argmin(risks))[0])
    if best in (0, len(ratios) - 1):
        return float(ratios[best] * (2.0 if best else 0.5))
    wider = best - 1 if ratios[best] - ratios[best - 1] > ratios[best + 1] - ratios[best] else best + 1
    return float(ratios[best] + ratios[wider]) / 2


def search_ratio(validator: Validator, nu: Array, tuned: Array) -> Trial:
    """Search for the ratio of two steps that has the least held-out risk (algorithm 1)."""
    ratios = [nu[tuned[1]] / nu[tuned[0]]]
    risks = [validator(nu).least]
    while len(ratios) < TRIALS:
        ratios.append(next_ratio(np.array(ratios), np.array(risks)))
        risks.append(validator(_shared_out(nu, tuned, np.array([1.0, ratios[-1]]))).least)
    return validator.best()


def balance_steps(validator: Validator, nu: Array, tuned: Array) -> Trial:
    """Adjust the steps until those of every parameter lower the held-out risk equally often (algorithm 2).

    Where no term matters much the counts are noise and the steps can run apart, so the best trial is kept.
    """
    while True:
        counts = np.log(validator(nu).helped()[:, tuned] + 1.0)
        change = np.clip(np.median(counts - counts.mean(axis=1, keepdims=True), axis=0), -1.0, 1.0)
        shares = nu[tuned] * np.exp(change)
        before = nu
        nu = _shared_out(nu, tuned, np.maximum(shares, shares.max() / WIDEST))
        if np.allclose(nu, before, rtol=SAME_STEPS, atol=0.0) or len(validator.trials) >= TRIALS:
            return validator.best()


TUNERS: dict[str, Callable[[Validator, Array, Array], Trial]] = {"search": search_ratio, "balance": balance_steps}
