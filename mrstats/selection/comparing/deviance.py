"""The deviance and the degrees of freedom between nested fits, which may have penalised terms.

A term that the fits share must be treated alike in each, or it would take over what the smaller model lacks: random
sites would absorb a treatment. So it gets one smoothing, and its penalty counts with the log-likelihood. A penalised
term that they do not share counts ``tr(2F - F F)`` parameters, with ``F = V H``: the deviance that it gains by chance.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.estimate.fitting import fit as estimator
from mrstats.estimate.fitting.optimise import WarmStart
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.smoothing.bands import loosenings
from mrstats.estimate.smoothing.local import smoothing_range
from mrstats.results.coefficients import findings_of
from mrstats.results.fitted import Results
from mrstats.selection.comparing.nesting import same_penalties

# Choosing a curve's smoothing is itself a fit to the data, of a variance that is zero half the time under the null. A
# random effect needs no such allowance: its test is cautious without it.
CHOICE = 0.5
MOST_ROUNDS = 10  # of choosing a curve's smoothing and the residual dispersion in turn
AGREED = 0.02  # a relative change in that dispersion that no p-value would show
DF_DECIMALS = 9  # beyond these, a difference of two traces is rounding error


@dataclass(frozen=True)
class Rung:
    """One of a sequence of nested fits, with the `labels` that the largest gives its smoothing parameters."""

    likelihood: Likelihood
    fit: estimator.Fit
    labels: list[str]

    @classmethod
    def of(cls, results: Results, largest: Results) -> Rung:
        """Return the fit as it is."""
        renamed = same_penalties(results.problem, largest.problem)
        labels = [renamed.get(label, label) for label in results.smoothing.index]
        return cls(results.problem.likelihood, findings_of(results).fit, labels)

    @property
    def smoothing(self) -> pd.Series:
        """The smoothing, by label."""
        return pd.Series(self.fit.smoothing, index=self.labels, dtype=float)

    @property
    def _random(self) -> Array:
        """Whether each smoothing parameter is that of a random effect."""
        return np.array([curve.random for curve in self.likelihood.coefficients.curves for _ in curve.penalty_labels])

    def _refit(self, smoothing: estimator.Smoothing) -> estimator.Fit:
        found = estimator.fit(self.likelihood, smoothing, WarmStart(self.fit.optimum.warm_start(self.likelihood).theta))
        if not found.converged:
            raise ValueError("The test refits a model with other smoothing, and that did not converge. Use mr.compare.")
        return found

    def with_smoothing(self, values: pd.Series) -> Rung:
        """Return the fit with these of its smoothing parameters changed."""
        smoothing = values.combine_first(self.smoothing)[self.smoothing.index].to_numpy()
        if np.array_equal(smoothing, self.fit.smoothing):
            return self
        return replace(self, fit=replace(self._refit(smoothing), criterion=self.fit.criterion, c_hat=self.fit.c_hat))

    def with_c_hat(self, c_hat: float) -> Rung:
        """Return the fit with any chosen smoothing chosen for this overdispersion."""
        if self.fit.criterion is None or self.fit.c_hat == c_hat:
            return self
        return replace(self, fit=self._refit(self.fit.choosing(c_hat)))

    def unpenalised(self, but: Collection[str]) -> Rung:
        """Return the fit with next to no smoothing, except for the labels `but`."""
        if not len(self.smoothing):
            return self
        least = pd.Series(np.exp(smoothing_range(self.likelihood.coefficients)[0]), index=self.smoothing.index)
        return replace(self, fit=replace(self.with_smoothing(least.drop(list(but))).fit, criterion=None))

    def cautious_smoothing(self) -> pd.Series:
        """Return the smoothing, with the variance of each random effect raised as for the bands.

        A covariate of the sites or years is judged against that variance, which a few levels estimate poorly.
        """
        coefficients = self.likelihood.coefficients
        if self.fit.criterion is None:
            return self.smoothing
        factors = [factor for _, factor in loosenings(self.fit, coefficients)]
        return self.smoothing / np.where(self._random, factors, 1.0)

    def height(self, shared: Collection[str]) -> tuple[float, float]:
        """Return the log-likelihood less the `shared` penalties, and the number of parameters."""
        optimum = self.fit.optimum
        information = self.fit.information
        if not len(self.fit.smoothing):
            return optimum.llf, information.edf
        common = (self.fit.smoothing * self.smoothing.index.isin(shared)) @ self.likelihood.coefficients.penalties
        taken = information.covariance * (optimum.penalty - common)
        count = information.edf + information.shrinkage.sum() - np.sum(taken * taken.T)
        if self.fit.criterion:
            count += CHOICE * np.count_nonzero(~self._random & ~self.smoothing.index.isin(shared))
        return optimum.llf - 0.5 * float(common @ optimum.theta**2), float(count)


def _shared(rungs: Sequence[Rung]) -> list[str]:
    """Return the smoothing parameters that all the fits have; none if the smoothing is all that they differ in."""
    first, *others = (rung.likelihood.coefficients for rung in rungs)
    if all(set(other.names) == set(first.names) for other in others):
        return []
    return [label for label in rungs[0].labels if all(label in rung.labels for rung in rungs)]


def _step(small: Rung, large: Rung, shared: Collection[str]) -> tuple[float, float]:
    """Return the deviance and the degrees of freedom between two fits with the same `shared` smoothing."""
    low, few = small.height(shared)
    high, many = large.height(shared)
    df = many - few
    if len(small.smoothing) or len(large.smoothing):
        # A term that is smoothed away gains nothing and costs nothing, but it had the chance to.
        df = max(round(df, DF_DECIMALS), 1.0)
    return max(2 * (high - low), 0.0), df


def deviance_between(smaller: Results, larger: Results, c_hat: float) -> tuple[float, float]:
    """Return the deviance, not yet divided by `c_hat`, and its degrees of freedom."""
    small, large = (Rung.of(results, larger).with_c_hat(c_hat) for results in (smaller, larger))
    shared = _shared([small, large])
    if shared:
        common = large.cautious_smoothing()[shared]
        small = small.with_smoothing(common)
        large = large.with_smoothing(common)
    return _step(small, large, shared)


def deviances_in_time(constant: Results, covariate: Results, saturated: Results) -> list[tuple[float, float]]:
    """Return the deviance and the degrees of freedom of the covariate, of the residual, and of the two together.

    The residual is the yardstick, so it must not be shrunk: the saturated model is refitted with no penalty of its
    own. And a curve in the covariate must not chase that residual, so its smoothing is chosen with the residual's
    mean deviance as the overdispersion.
    """
    rungs = [Rung.of(results, saturated) for results in (constant, covariate, saturated)]
    shared = _shared(rungs)
    top = rungs[2].unpenalised(but=shared)
    common = top.smoothing[shared]
    bottom, middle = (rung.with_smoothing(common) for rung in rungs[:2])
    total = _step(bottom, top, shared)
    if middle.fit.criterion and len(middle.smoothing) > len(shared):
        residual = total
        for _ in range(MOST_ROUNDS):
            dispersion = max(residual[0] / residual[1], 1.0)
            middle = rungs[1].with_c_hat(dispersion).with_smoothing(common)
            residual = _step(middle, top, shared)
            if abs(max(residual[0] / residual[1], 1.0) / dispersion - 1) < AGREED:
                break
    return [_step(bottom, middle, shared), _step(middle, top, shared), total]
