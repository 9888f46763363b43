"""Abundance as a quantity: the number seen, plus an estimate of the number missed on the log scale."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from mrstats._typing import Array
from mrstats.design.links import POSITIVE
from mrstats.design.quantity import Quantity
from mrstats.estimate.likelihood import Likelihood

TINY = 1e-300


def log_normal_spread(cv: Array) -> Array:
    """Return the SD of the log of a log-normal variable with the coefficient of variation `cv`."""
    return np.sqrt(2 * np.log(np.hypot(1.0, cv)))


def log_rising(start: Array, n: Array) -> tuple[Array, Array]:
    """Return ``lgamma(start + n) - lgamma(start)`` and its derivative by `start`, without cancellation."""
    large, end = start > 1e4, start + n
    log_ratio = np.log1p(n / start)
    stirling = (start - 0.5) * log_ratio + n * (np.log(end) - 1) - n / (12 * start * end)
    slope = log_ratio + n / (2 * start * end) + (start**-2 - end**-2) / 12
    return (
        np.where(large, stirling, special.gammaln(end) - special.gammaln(start)),
        np.where(large, slope, special.digamma(end) - special.digamma(start)),
    )


class Abundance(Quantity):
    """The number `seen` plus ``exp(eta)``, with the log-normal interval of Chao (1987), which stays above `seen`."""

    def __init__(self, labels: pd.DataFrame, seen: Array) -> None:
        super().__init__(labels, POSITIVE, floor=seen)

    def link_interval(self, eta: Array, se: Array, z: float) -> tuple[Array, Array]:
        """Return the interval of a log-normal whose coefficient of variation is `se`."""
        half = z * log_normal_spread(se)
        return eta - half, eta + half


def draw_missed(mean: Array, squares: Array, rng: np.random.Generator, scale: float = 1.0) -> Array:
    """Draw the number of animals missed, given the probabilities pi with which those seen were caught.

    With the odds ``f = (1 - pi) / pi`` of each animal seen, `mean` is the sum of f and `squares` that of its square.
    The draw is negative binomial with the variance ``mean + squares``, the sum of ``(1 - pi) / pi**2``, times `scale`.
    """
    beyond_poisson = scale * squares + (scale - 1) * mean
    spread = np.maximum(beyond_poisson, TINY) / np.maximum(mean, 1e-150)
    rate = rng.gamma(mean / spread, spread)
    return np.where(rate < 1e12, rng.poisson(np.minimum(rate, 1e12)), rate)


class HorvitzThompson(Abundance):
    """The sum of ``1 / pi`` over the animals seen, where pi is an animal's probability of being seen.

    Parameters
    ----------
    labels : DataFrame
    terms : sequence of (Likelihood, ndarray)
        For each row: a likelihood whose `by_unit` is log pi, and the number of each unit's animals that count.
    """

    def __init__(self, labels: pd.DataFrame, terms: Sequence[tuple[Likelihood, Array]]) -> None:
        super().__init__(labels, np.array([weights.sum() for _, weights in terms]))
        self.terms = list(terms)
        self._latest: tuple[bytes, list[Array]] | None = None  # one table asks for the same odds several times

    def _odds(self, theta: Array) -> list[Array]:
        """Return the odds against each unit being seen, for each row."""
        if self._latest is None or self._latest[0] != theta.tobytes():
            sources = {id(seen): seen for seen, _ in self.terms}
            odds = {key: np.expm1(np.clip(-seen.by_unit(theta), 0.0, 150.0)) for key, seen in sources.items()}
            self._latest = theta.tobytes(), [odds[id(seen)] for seen, _ in self.terms]
        return self._latest[1]

    def moments(self, theta: Array) -> tuple[Array, Array]:
        """Return the arguments of `draw_missed` for each row."""
        sums = [(w @ odds, w @ odds**2) for (_, w), odds in zip(self.terms, self._odds(theta), strict=True)]
        mean, squares = np.transpose(sums)
        return np.maximum(mean, 1e-100), squares

    def eta(self, theta: Array) -> Array:
        """Return the log of the number missed."""
        return np.log(self.moments(theta)[0])

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`."""
        rows = [
            seen.reweighted(weights * (1 + odds) / -max(float(weights @ odds), 1e-100)).objective(theta)[1]
            for (seen, weights), odds in zip(self.terms, self._odds(theta), strict=True)
        ]
        return np.array(rows)

    def extra_variance(self, theta: Array) -> Array:
        """Return the variance that comes from which animals happened to be seen."""
        mean, squares = self.moments(theta)
        return (1 + squares / mean) / mean

    def resampled(self, thetas: Array, rng: np.random.Generator, scale: float = 1.0) -> Array:
        """Return a draw of the log of the number missed for each refit, evaluated on the original animals.

        The refits carry the uncertainty in pi, and the draw that in the number seen. A sum over a replicate's own
        animals would count the differences between their pi twice.
        """
        mean, squares = np.moveaxis(np.array([self.moments(theta) for theta in thetas]), 1, 0)
        return np.log(np.maximum(draw_missed(mean, squares, rng, scale), TINY))

    def posterior_etas(self, thetas: Array, rng: np.random.Generator) -> Array:
        """Return the same draws. If all share one pi, they are exact for a prior of 1 / N on the total."""
        return self.resampled(thetas, rng)


class FittedAbundance(Abundance):
    """Abundance in a full likelihood, where the log of the number missed in each group is ``matrix @ theta``.

    Parameters
    ----------
    counted : HorvitzThompson
        The same rows, which supply the labels, the numbers seen and the bootstrap.
    matrix : ndarray, shape (n_groups, size)
    member : ndarray of bool, shape (n_rows, n_groups)
        The groups that each row adds up.
    fixed : ndarray, shape (n_groups,), optional
        The number missed where it is not estimated, and NaN elsewhere.
    """

    def __init__(self, counted: HorvitzThompson, matrix: Array, member: Array, fixed: Array | None = None) -> None:
        super().__init__(counted.labels, np.asarray(counted.floor))
        self.counted, self.matrix, self.member = counted, matrix, member
        self.given = np.full(len(matrix), np.nan) if fixed is None else fixed
        self.fixed = self.floor + np.where(member, self.given, 0.0).sum(axis=1)

    def _missed(self, theta: Array) -> Array:
        missed = np.where(np.isnan(self.given), np.exp(np.clip(self.matrix @ theta, -600.0, 600.0)), self.given)
        return self.member * np.maximum(missed, TINY)

    def eta(self, theta: Array) -> Array:
        """Return the log of the number missed."""
        return np.log(self._missed(theta).sum(axis=1))

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`."""
        missed = self._missed(theta)
        return missed / missed.sum(axis=1, keepdims=True) @ self.matrix

    def resampled(self, thetas: Array, rng: np.random.Generator, scale: float = 1.0) -> Array:
        """Return draws from each refit's pi; its own number missed goes with the number that it saw, not with ours."""
        return self.counted.resampled(thetas, rng, scale)
