"""Abundance as a quantity: the number seen, plus an estimate of the number missed on the log scale."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special

from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.design.links import POSITIVE
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.estimate.likelihood import Likelihood

NOBODY = 1e-10  # stands for a draw of no animals, on the log scale
FEWEST_TIED = 0.25  # the same in a group that is tied to others, whose number a true 0 would take down with it
SCORING_STEPS = 30  # each moves a log by at most 1, from a least-squares start
MOST_MISSED = 1e4  # for each animal seen, unless more than this many were: see `beyond_reach`
STIRLING_FROM = 1e4  # above this, two terms of Stirling's series are exact to rounding, and two lgammas would cancel
LARGEST_POISSON = 1e12  # above this mean a Poisson count is within a millionth of it, so none is drawn

# Floors and caps that keep the arithmetic finite.
LEAST_DIVISOR = 1e-150  # a mean that is divided by; far above TINY, so that the spread vanishes with the mean
LEAST_MISSED = 1e-100  # a number missed, whose log and inverse are taken
LARGEST_LOG_ODDS = 150.0  # against being seen; the squares of the odds are summed
LARGEST_LOG_MISSED = 600.0  # in size, of one group; the groups are summed


def log_normal_spread(cv: Array) -> Array:
    """Return the SD of the log of a log-normal variable with the coefficient of variation `cv`."""
    return np.sqrt(2 * np.log(np.hypot(1.0, cv)))


def log_normal_interval(eta: Array, cv: Array, z: float) -> tuple[Array, Array]:
    """Return the logs of the limits of Chao (1987) for a number missed, given its log and coefficient of variation."""
    half = z * log_normal_spread(cv)
    return eta - half, eta + half


def log_rising(start: Array, n: Array) -> tuple[Array, Array]:
    """Return ``lgamma(start + n) - lgamma(start)`` and its derivative by `start`, without cancellation."""
    large = start > STIRLING_FROM
    end = start + n
    log_ratio = np.log1p(n / start)
    stirling = (start - 0.5) * log_ratio + n * (np.log(end) - 1) - n / (12 * start * end)
    slope = log_ratio + n / (2 * start * end) + (start**-2 - end**-2) / 12
    return (
        np.where(large, stirling, special.gammaln(end) - special.gammaln(start)),
        np.where(large, slope, special.digamma(end) - special.digamma(start)),
    )


def log_rising_curvature(start: Array, n: Array) -> Array:
    """Return the second derivative of `log_rising` by `start`, without cancellation."""
    inverse = 1 / start
    of_end = 1 / (start + n)
    stirling = -n * inverse * of_end * (1 + (inverse + of_end) / 2) - (inverse**3 - of_end**3) / 6
    return np.where(start > STIRLING_FROM, stirling, special.polygamma(1, start + n) - special.polygamma(1, start))


def beyond_reach(log_missed: Array, seen: Array) -> Array:
    """Return whether so many are missed that not one recapture would be expected among those `seen`.

    That takes more than the square of their number. A maximum out there comes from the shape assumed for the
    heterogeneity, or from the error of its integral, and not from the data.
    """
    return np.asarray(log_missed > np.log(np.maximum(seen, 1) * np.maximum(seen, MOST_MISSED)))


class Abundance(Quantity):
    """The number `seen` plus ``exp(eta)``, with the log-normal interval of Chao (1987), which stays above `seen`."""

    may_run_away = True

    def __init__(self, labels: pd.DataFrame, seen: Array) -> None:
        super().__init__(labels, POSITIVE, floor=seen)
        self.seen = seen
        self.unbounded = np.zeros(len(labels), bool)  # the rows that a model knows its data to set no limit to

    def runs_away(self, theta: Array) -> Array:
        """Return whether each number missed is `beyond_reach`, or could as well be."""
        return np.asarray(beyond_reach(self.eta(theta), self.seen) | self.unbounded)

    def link_interval(self, eta: Array, se: Array, z: float) -> tuple[Array, Array]:
        """Return the interval of a log-normal whose coefficient of variation is `se`."""
        return log_normal_interval(eta, se, z)


def draw_missed(mean: Array, squares: Array, rng: np.random.Generator, scale: float = 1.0) -> Array:
    """Draw the number of animals missed, given the probabilities pi with which those seen were caught.

    With the odds ``f = (1 - pi) / pi`` of each animal seen, `mean` is the sum of f and `squares` that of its square.
    The draw is negative binomial with the variance ``mean + squares``, the sum of ``(1 - pi) / pi**2``, times `scale`.
    """
    beyond_poisson = scale * squares + (scale - 1) * mean
    spread = np.maximum(beyond_poisson, TINY) / np.maximum(mean, LEAST_DIVISOR)
    rate = rng.gamma(mean / spread, spread)
    return np.where(rate < LARGEST_POISSON, rng.poisson(np.minimum(rate, LARGEST_POISSON)), rate)


def _odds_against(log_pi: Array) -> Array:
    return np.expm1(np.clip(-log_pi, 0.0, LARGEST_LOG_ODDS))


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
            odds = {key: _odds_against(seen.by_unit(theta)) for key, seen in sources.items()}
            self._latest = theta.tobytes(), [odds[id(seen)] for seen, _ in self.terms]
        return self._latest[1]

    def moments(self, theta: Array) -> tuple[Array, Array]:
        """Return the arguments of `draw_missed` for each row."""
        sums = [(w @ odds, w @ odds**2) for (_, w), odds in zip(self.terms, self._odds(theta), strict=True)]
        mean, squares = np.transpose(sums)
        return np.maximum(mean, LEAST_MISSED), squares

    def eta(self, theta: Array) -> Array:
        """Return the log of the number missed."""
        return np.log(self.moments(theta)[0])

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`."""
        rows = []
        for (seen, weights), odds in zip(self.terms, self._odds(theta), strict=True):
            missed = max(float(weights @ odds), LEAST_MISSED)
            by_log_pi = weights * (1 + odds) / -missed
            rows.append(seen.reweighted(by_log_pi).objective(theta)[1])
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


class Missed:
    """The number missed in each group of a full likelihood: `fixed`, or else ``exp(matrix @ theta)``.

    Parameters
    ----------
    terms : sequence of (Likelihood, ndarray)
        For each group, as for `HorvitzThompson`.
    matrix : ndarray, shape (n_groups, size)
    fixed : ndarray, shape (n_groups,), optional
        The number missed where it is not estimated, and NaN elsewhere.
    """

    def __init__(self, terms: Sequence[tuple[Likelihood, Array]], matrix: Array, fixed: Array | None = None) -> None:
        self.counted = HorvitzThompson(pd.DataFrame(index=pd.RangeIndex(len(terms))), terms)
        self.seen = self.counted.seen
        self.matrix = matrix
        self.fixed = np.full(len(matrix), np.nan) if fixed is None else fixed
        self.free = np.isnan(self.fixed)

    def redrawn(self, thetas: Array, rng: np.random.Generator, scale: float) -> Array:
        """Return bootstrap refits whose numbers missed are drawn from their pi, given the animals that we saw.

        A refit's own number missed goes with the number that it saw, not with ours. Every quantity takes its draws from
        here, so that the number missed, the groups and their total agree in each replicate.
        """
        if not self.free.any():
            return thetas
        drawn = np.exp(self.counted.resampled(thetas, rng, scale))[:, self.free]
        matrix = self.matrix[self.free]
        if np.linalg.matrix_rank(matrix) < len(matrix):
            return _tied_to(np.maximum(drawn, FEWEST_TIED), self.seen[self.free], matrix, thetas)
        return _moved_to(np.maximum(drawn, NOBODY), matrix, thetas)


def _moved_to(wanted: Array, matrix: Array, thetas: Array) -> Array:
    """Return the nearest coefficients that give the numbers missed `wanted`, by least squares on the log scale."""
    return thetas + (np.log(wanted) - thetas @ matrix.T) @ np.linalg.pinv(matrix).T


def _tied_to(wanted: Array, seen: Array, matrix: Array, thetas: Array) -> Array:
    """Return the coefficients that best fit each group's own number missed, where a formula ties the groups together.

    This is Fisher scoring on the binomial terms of the likelihood, with the pi at which each group's would be `wanted`.
    """
    basis = linalg.orth(matrix.T)
    columns = matrix @ basis
    thetas = _moved_to(wanted, matrix, thetas)
    for _ in range(SCORING_STEPS):
        missed = np.exp(thetas @ matrix.T)
        score = missed * (np.log1p(seen / missed) - np.log1p(seen / wanted)) @ columns
        weights = missed * seen / (missed + seen) + NOBODY
        information = np.einsum("dg,gi,gj->dij", weights, columns, columns)
        step = np.linalg.solve(information, score[..., None])[..., 0]
        longest = np.abs(step @ columns.T).max(axis=1, keepdims=True)
        thetas = thetas + step / np.maximum(longest, 1.0) @ basis.T
    return thetas


class FittedAbundance(Abundance):
    """Abundance in a full likelihood. Each row adds up the groups that `member`, shape (n_rows, n_groups), marks.

    A number missed that is fixed is as certain as the number seen, so the interval stays above both.
    """

    def __init__(self, labels: pd.DataFrame, missed: Missed, member: Array) -> None:
        super().__init__(labels, member @ missed.seen)
        self.missed = missed
        self.member = member & missed.free
        self.floor = self.seen + member @ np.nan_to_num(missed.fixed)
        self.fixed = np.where(self.member.any(axis=1), np.nan, self.floor)

    def _by_group(self, theta: Array) -> Array:
        return self.member * np.exp(np.clip(self.missed.matrix @ theta, -LARGEST_LOG_MISSED, LARGEST_LOG_MISSED))

    def eta(self, theta: Array) -> Array:
        """Return the log of the number missed, where that is estimated."""
        return np.log(np.maximum(self._by_group(theta).sum(axis=1), TINY))

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`."""
        missed = self._by_group(theta)
        return missed / np.maximum(missed.sum(axis=1, keepdims=True), TINY) @ self.missed.matrix

    def resampled(self, thetas: Array, rng: np.random.Generator, scale: float = 1.0) -> Array:
        """Return `eta` at the draws of `Missed.redrawn`."""
        return self.etas(self.missed.redrawn(thetas, rng, scale))


class NumberMissed(LinearQuantity):
    """The parameter f0 at the rows of `plain`, with the interval and the draws of the abundance that it is part of."""

    may_run_away = True

    def __init__(self, plain: Quantity, missed: Missed) -> None:
        assert isinstance(plain, LinearQuantity)
        super().__init__(plain.labels, plain.link, plain.matrix, plain.fixed)
        self.uninformed = plain.uninformed
        self.missed = missed

    def runs_away(self, theta: Array) -> Array:
        """Return whether each value is that of a group whose number missed is `beyond_reach`."""
        by_group = self.missed.matrix @ theta
        lost = by_group[beyond_reach(by_group, self.missed.seen)]
        return np.asarray(np.isclose(self.eta(theta)[:, None], lost).any(axis=1))

    def link_interval(self, eta: Array, se: Array, z: float) -> tuple[Array, Array]:
        """Return the interval of a log-normal whose coefficient of variation is `se`."""
        return log_normal_interval(eta, se, z)

    def resampled(self, thetas: Array, rng: np.random.Generator, scale: float = 1.0) -> Array:
        """Return `eta` at the draws of `Missed.redrawn`."""
        return self.etas(self.missed.redrawn(thetas, rng, scale))
