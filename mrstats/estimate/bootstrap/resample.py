"""Refitting to resampled or simulated data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.estimate.fitting.fit import Choosing, Fit, find_optimum
from mrstats.estimate.fitting.optimise import Optimum
from mrstats.estimate.fitting.ruler import unpenalised_columns
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.smoothing.criteria import Reselection
from mrstats.estimate.smoothing.local import Goal

Replicator = Callable[[np.random.Generator], Likelihood]  # makes the likelihood of one replicate
PLENTY = 30  # a cell with more animals than this is as good as never empty in a resample
SINGULAR = 1e-12  # relative to the largest entry of X'WX, an eigenvalue that is rounding error


class Resampler(Protocol):
    """Draws new weights for the units."""

    def __call__(self, rng: np.random.Generator) -> Array:
        """Return one draw."""


class Stratified:
    """Draws animals with replacement, keeping the number in each stratum."""

    def __init__(self, weights: Array, strata: Array) -> None:
        self.weights = weights
        order = np.argsort(strata, kind="stable")
        self.groups = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
        self.sizes = [round(float(weights[units].sum())) for units in self.groups]

    def __call__(self, rng: np.random.Generator) -> Array:
        """Return the number of times that each unit's animals were drawn."""
        out = np.empty(len(self.weights))
        for units, n in zip(self.groups, self.sizes, strict=True):
            if n == len(units):
                out[units] = np.bincount(rng.integers(n, size=n), minlength=n)
            else:
                weights = self.weights[units]
                out[units] = rng.multinomial(n, weights / weights.sum())
        return out


@dataclass
class PoissonWeights:
    """Draws animals with replacement, in a number that varies as the number caught would."""

    weights: Array

    def __call__(self, rng: np.random.Generator) -> Array:
        """Return the number of times that each unit's animals were drawn."""
        return rng.poisson(self.weights).astype(float)


@dataclass
class Reweighting:
    """Makes a replicate by drawing new weights."""

    likelihood: Likelihood
    resampler: Resampler

    def __call__(self, rng: np.random.Generator) -> Likelihood:
        """Return the likelihood of one resample."""
        return self.likelihood.reweighted(self.resampler(rng))


@runtime_checkable
class Counting(Protocol):
    """A likelihood in which the number of animals missed is a parameter, which the user may have fixed."""

    def counts(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return for each group the number seen, the number missed (NaN unless fixed) and the chance of being seen."""

    def with_missed(self, fixed: Array) -> Likelihood:
        """Return the likelihood with other fixed numbers missed."""


class KnownSizes:
    """Makes replicates in which a group of known size keeps that size, and not its number missed.

    The share of the group that is seen is what tells about capture, so each replicate draws that share: from the fitted
    chance if its data are `simulated`, and otherwise from the share that was seen.
    """

    def __init__(self, replicate: Replicator, original: Counting, theta: Array, simulated: bool) -> None:
        seen, fixed, chance = original.counts(theta)
        self.replicate = replicate
        self.theta = theta
        self.known = ~np.isnan(fixed)
        self.sizes = np.round(seen + fixed)[self.known].astype(np.int64)
        self.chance = chance[self.known] if simulated else seen[self.known] / np.maximum(self.sizes, 1)

    def __call__(self, rng: np.random.Generator) -> Likelihood:
        """Return the likelihood of one replicate."""
        likelihood = self.replicate(rng)
        assert isinstance(likelihood, Counting)
        seen, fixed, _ = likelihood.counts(self.theta)
        if not np.array_equal(~np.isnan(fixed), self.known):
            raise DataError("no animal of some group was seen in the replicate")
        drawn = rng.binomial(self.sizes, self.chance)
        missed = fixed.copy()
        missed[self.known] = (self.sizes - drawn) * np.maximum(seen[self.known], 1) / np.maximum(drawn, 1)
        return likelihood.with_missed(missed)


def keeping_sizes(replicate: Replicator, original: Likelihood, theta: Array, simulated: bool) -> Replicator:
    """Return `replicate`, made to keep any group sizes that the user fixed."""
    if isinstance(original, Counting) and not np.isnan(original.counts(theta)[1]).all():
        return KnownSizes(replicate, original, theta, simulated)
    return replicate


class Replicate(NamedTuple):
    """One refit: its working coefficients, or why there are none."""

    theta: Array | None
    llf: float = np.nan
    failure: str | None = None


class Refit:
    """A task that makes one replicate from a seed and refits it, starting from the original fit.

    The smoothing is held, unless `choosing` says how to choose it again.
    """

    def __init__(self, likelihood: Likelihood, fit: Fit, replicate: Replicator, choosing: Choosing | None) -> None:
        self.replicate = replicate
        self.start = fit.optimum.warm_start(likelihood)
        self.smoothing = fit.smoothing
        self.choosing = choosing
        self.reselection = None
        if choosing is not None and choosing.criterion != "cv" and len(fit.smoothing):
            goal = Goal(likelihood.coefficients, choosing.criterion, choosing.c_hat)
            self.reselection = Reselection(likelihood, goal, fit.smoothing, fit.optimum)

    def __call__(self, seed: np.random.SeedSequence) -> Replicate:
        """Return the refit of the replicate that `seed` gives."""
        rng = np.random.default_rng(seed)
        try:
            likelihood = self.replicate(rng)
        except DataError as error:
            return Replicate(None, failure=str(error))
        if not _informs_every_column(likelihood):
            return Replicate(None, failure="no animal in the replicate informs some coefficient")
        _, optimum, settled = self._optimum(likelihood, rng)
        if not (optimum.converged and settled):
            return Replicate(None, failure="the fit did not converge")
        return Replicate(optimum.theta, optimum.llf)

    def _optimum(self, likelihood: Likelihood, rng: np.random.Generator) -> tuple[Array, Optimum, bool]:
        if self.reselection is not None:
            return self.reselection(likelihood)
        smoothing: Array | Choosing = self.smoothing
        if self.choosing is not None:
            smoothing = replace(self.choosing, plan=replace(self.choosing.plan, seed=rng))
        return find_optimum(likelihood, smoothing, self.start, confirm=False, initial=self.smoothing)


def _informs_every_column(likelihood: Likelihood) -> bool:
    """Whether the replicate still has the animals for each coefficient, which would otherwise keep its start value."""
    for design in likelihood.coefficients.designs.values():
        own = design.cells.units.weights
        if not design.size or len(own) != len(likelihood.weights):
            continue
        if likelihood.weights is not own:
            if design.cells.animals[design.cells.free].min() > PLENTY:
                continue
            counts = np.bincount(design.index.ravel(), design.cells.count(likelihood.weights).ravel())
            if counts[: design.n_cells].all():
                continue
        plain = unpenalised_columns(design)
        gram = design.cross_products(likelihood.weights)[0][np.ix_(plain, plain)]
        if len(plain) and np.linalg.eigvalsh(gram)[0] < SINGULAR * gram.max(initial=1.0):
            return False
    return True
