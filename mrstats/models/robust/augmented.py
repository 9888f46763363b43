"""Data augmentation: histories of zeros for the animals never seen or never there, and counts among them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.floats import HUGE, TINY
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ZERO
from mrstats.design.coefficients import Coefficients
from mrstats.design.quantity import Quantity
from mrstats.design.units import APART, Units, Variable, distinct
from mrstats.estimate.abundance import Abundance
from mrstats.estimate.fitting.fit import find_optimum
from mrstats.estimate.fitting.optimise import WarmStart
from mrstats.estimate.likelihood import Likelihood

CROWDED = 0.9  # the share of M that may enter before M starts to hold the population down
HELD_DOWN = 1.05  # a count that grows by this factor when M is doubled was set by M, and not by the data
FEWEST = 1e-100  # stands in for a count of 0, and can be squared without underflow


class AugmentedUnits(Units):
    """The units of `data`, and a history of zeros for each combination of the discrete covariates in use.

    The zeros bring the animals to `size`, which the groups share in the ratio that they have in `original`.
    """

    def __init__(
        self, data: CaptureHistories, original: CaptureHistories, size: int, names: Collection[str], factors: set[str]
    ) -> None:
        self._n_rows = len(data.freq)
        n = len(data.freq) + len(original.freq)
        constant = [name for name in names if name not in (*original.varying, APART)]
        groups = Units(original, np.zeros(len(original.freq), int), constant, factors).discrete
        both = pd.concat([data.covariates, original.covariates], ignore_index=True)
        group = distinct((Variable.of(both[name]).codes for name in groups), n)[0]
        own = group[: self._n_rows]
        theirs = group[self._n_rows :]
        sizes = np.round(np.bincount(theirs, original.freq, group.max() + 1).cumsum() * size / original.n_animals)
        zeros = np.diff(sizes, prepend=0) - np.bincount(own, data.freq, len(sizes))
        if (zeros < 0).any():
            raise DataError(f"M={size:,} leaves no room for the animals that were seen. Make it larger.")
        present, leaders = np.unique(own[data.freq > 0], return_index=True)
        rows = np.append(np.arange(self._n_rows), np.flatnonzero(data.freq)[leaders])
        padded = copy.copy(data)
        padded.codes = np.vstack([data.codes, np.full((len(present), data.n_occasions), ZERO, np.uint8)])
        padded.freq = np.append(data.freq, zeros[present].astype(np.int64))
        padded.lost = np.append(data.lost, np.zeros(len(present), bool))
        padded.covariates = data.covariates.iloc[rows].reset_index(drop=True)
        padded.varying = {name: values[rows] for name, values in data.varying.items()}
        super().__init__(padded, np.zeros(len(rows), int), names, factors)

    @property
    def of_row(self) -> Array:
        """The unit of each row of the user's data."""
        return super().of_row[: self._n_rows]

    def doubled(self) -> Array:
        """Return the weights with as many more histories of zeros as make each group twice as large."""
        sizes = np.bincount(self.stratum, self.weights)
        return np.asarray(self.weights + np.where(self.source >= self._n_rows, sizes[self.stratum], 0.0))


def share_entering(coefficients: Coefficients, theta: Array) -> float:
    """Return the share of the M animals that ever enter, in the group where it is largest."""
    entry = coefficients.designs["entry"]
    leaders = np.unique(entry.cells.units.stratum, return_index=True)[1]
    chances = entry.values(theta[coefficients.slices["entry"]], 0.0, leaders)
    return float(1 - (1 - chances).prod(axis=0).min())


class Pin(NamedTuple):
    """That an animal was inside ("N"), was "alive", or was among the "recruits", in a primary period."""

    name: str
    period: int

    def rules_out(self, other: Pin) -> bool:
        """Whether an animal that enters at this event would have had to be there already for `other`."""
        return self.name == "recruits" and other.period < self.period


class HiddenCount(Abundance):
    """The number of animals to which something happened, seen or not: its expectation given all the histories.

    Parameters
    ----------
    labels : DataFrame
    likelihood : Likelihood
        Of the histories.
    terms : sequence of (Pin, ndarray, float)
        For each row: the event, the animals of each unit that count if it happened to them, and the animals to which
        it is known to have happened.
    with_events : callable
        From events to the likelihood of the histories together with them.
    draw : callable
        From posterior draws of the coefficients and a generator to draws of the whole counts.
    """

    def __init__(
        self,
        labels: pd.DataFrame,
        likelihood: Likelihood,
        terms: Sequence[tuple[Pin, Array, float]],
        with_events: Callable[..., Likelihood],
        draw: Callable[[Array, np.random.Generator], Array],
    ) -> None:
        super().__init__(labels, np.array([known for _, _, known in terms]))
        self.likelihood = likelihood
        self.events = [event for event, _, _ in terms]
        self.with_events = with_events
        self.joint = {event: with_events(event) for event in dict.fromkeys(self.events)}
        self.weights = np.array([weights for _, weights, _ in terms])
        self.draw = draw

    def _marginal(self, theta: Array) -> Array:
        return np.maximum(self.likelihood.by_unit(theta), -HUGE)

    def _chances(self, theta: Array) -> Array:
        logs = {event: joint.by_unit(theta) for event, joint in self.joint.items()}
        marginal = self._marginal(theta)
        return np.exp(np.minimum([logs[event] - marginal for event in self.events], 0.0))

    def _mean(self, chances: Array) -> Array:
        return np.maximum((self.weights * chances).sum(axis=1), FEWEST)

    def eta(self, theta: Array) -> Array:
        """Return the log of the number expected beyond those known."""
        return np.log(self._mean(self._chances(theta)))

    def runs_away(self, theta: Array) -> Array:
        """Return also whether each count is held down by M, as a fit with twice as many animals shows."""
        coefficients = self.likelihood.coefficients
        entry = coefficients.designs["entry"]
        size_is_known = (entry.held == 1).any()
        if size_is_known or share_entering(coefficients, theta) < CROWDED:
            return super().runs_away(theta)
        units = entry.cells.units
        assert isinstance(units, AugmentedUnits)
        weights = units.doubled()
        roomy = find_optimum(self.likelihood.reweighted(weights), "reml", WarmStart(theta))[1].theta
        counts = self.seen + self._mean(self._chances(roomy) * weights / units.weights)
        return np.asarray(super().runs_away(theta) | (counts > HELD_DOWN * self.value_at(self.eta(theta))))

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`."""
        chances = self._chances(theta)
        shares = self.weights * chances / self._mean(chances)[:, None]
        return np.array(
            [
                self.joint[event].reweighted(share).objective(theta)[1]
                - self.likelihood.reweighted(share).objective(theta)[1]
                for event, share in zip(self.events, shares, strict=True)
            ]
        )

    def extra_variance(self, theta: Array) -> Array:
        """Return the variance that the histories leave at these coefficients."""
        chances = self._chances(theta)
        return (self.weights * chances * (1 - chances)).sum(axis=1) / self._mean(chances) ** 2

    def extra_covariance(self, other: Quantity, theta: Array) -> Array:
        """Return the covariance that the histories leave between two sets of counts, which are of the same animals."""
        if not isinstance(other, HiddenCount):
            return super().extra_covariance(other, theta)
        marginal = self._marginal(theta)
        own = self._chances(theta)
        theirs = other._chances(theta)
        both: dict[frozenset[Pin], Array] = {}
        covariance = np.zeros((len(own), len(theirs)))
        for i, j in np.ndindex(covariance.shape):
            first = self.events[i]
            second = other.events[j]
            pair = frozenset([first, second])
            if first.rules_out(second) or second.rules_out(first):
                both[pair] = np.zeros_like(marginal)
            elif pair not in both:
                both[pair] = np.exp(np.minimum(self.with_events(first, second).by_unit(theta) - marginal, 0.0))
            covariance[i, j] = np.minimum(self.weights[i], other.weights[j]) @ (both[pair] - own[i] * theirs[j])
        return covariance / np.outer(self._mean(own), other._mean(theirs))

    def resampled(self, thetas: Array, rng: np.random.Generator, scale: float = 1.0) -> Array:
        """Return the log of counts from whole paths drawn given the histories, so that they are right jointly."""
        counts = self.draw(thetas, rng) - self.floor
        if scale != 1:
            means = np.exp(self.etas(thetas))
            counts = means + np.sqrt(scale) * (counts - means)
        return np.log(np.maximum(counts, TINY))

    def posterior_etas(self, thetas: Array, rng: np.random.Generator) -> Array:
        """Return the same draws."""
        return self.resampled(thetas, rng)
