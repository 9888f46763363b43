"""The fits at which a search for the smoothing measures the likelihood, and the way from one to the next."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from mrstats._ext import ascend
from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.estimate.fitting.constraints import is_constrained
from mrstats.estimate.fitting.curvature import DOUBTFUL, Spectrum, eigh, observed_information
from mrstats.estimate.fitting.optimise import CONFIRM, FIRM, STOP, Optimum, WarmStart, maximise
from mrstats.estimate.fitting.ruler import ruler_of
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.smoothing.local import Goal, Local, plus_diagonal, solve_definite

PINNED = 1e3  # a direction that a wall blocks gets this many times the most information, so it hardly moves
NEGATIVE = -1e-6  # a value of the information above this is zero but for rounding
QUICK_STEPS = 30  # a refit that needs more is too far away for the curvature that it started with


def _is_definite(matrix: Array) -> bool:
    factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0)
    return not failed and bool(np.isfinite(factor[-1, -1]))


def _least_regular(likelihood: Likelihood) -> float:
    """Return the information that a regular fit has in every direction: more, if it comes from differences."""
    return DOUBTFUL if likelihood.objective.information is None else FIRM


def _inverse(information: Array, penalty: Array) -> Array:
    return solve_definite(plus_diagonal(information, penalty), np.eye(len(penalty)))[0]


class Anchor:
    """A fit that has its information.

    Attributes
    ----------
    optimum : Optimum
    regular : bool
        Whether it is a maximum with no weak direction, in a model with no walls.
    covariance : ndarray
        The inverse of the penalised information, in its firm directions.
    information : ndarray
        The information as the criteria take it. Negative curvature would let the determinant run to zero, so there is
        none. Flat directions have a constant in its place, and so drop out.
    """

    def __init__(self, optimum: Optimum, regular: bool, covariance: Array) -> None:
        assert optimum.information is not None
        self.optimum = optimum
        self.regular = regular
        self.covariance = covariance
        self.information = optimum.information
        self._clipped: Spectrum | None = None  # the measured information, if it has negative curvature
        if regular and _is_definite(self.information):
            return
        values, vectors = eigh(self.information)
        if values[0] < NEGATIVE:
            self._clipped = Spectrum(values, vectors)
        self.information = vectors * np.maximum(values, 0.0) @ vectors.T
        if not regular:
            flat = optimum.spectrum().flat
            self.information += flat @ flat.T
        if optimum.subspace is not None:
            blocked = np.eye(len(values)) - optimum.subspace @ optimum.subspace.T
            self.information += PINNED * values[-1] * blocked

    @classmethod
    def at(cls, likelihood: Likelihood, optimum: Optimum) -> Anchor:
        """Return the anchor at any optimum that has its information."""
        spectrum = optimum.spectrum()
        is_peak = optimum.converged and spectrum.weakest > _least_regular(likelihood)
        regular = is_peak and not is_constrained(likelihood.coefficients)
        firm = spectrum.values > FIRM
        vectors = spectrum.vectors[:, firm]
        return cls(optimum, regular, vectors / spectrum.values[firm] @ vectors.T)

    def local(self, goal: Goal) -> Local:
        """Return the criterion near this fit."""
        optimum = self.optimum
        return Local(goal, optimum.theta, optimum.llf, optimum.penalty * optimum.theta, self.information)

    @property
    def is_clipped(self) -> bool:
        """Whether `information` leaves out some negative curvature."""
        return self._clipped is not None

    def by_measured(self, gradient: Array) -> Array:
        """Return a gradient by `information` as one by the measured information, whose negative part has no effect."""
        if self._clipped is None:
            return gradient
        values, vectors = self._clipped
        kept = np.maximum(values, 0.0)
        sizes = np.maximum(np.abs(values), TINY)
        shares = (kept[:, None] + kept) / (sizes[:, None] + sizes)  # the divided differences of max(value, 0)
        return np.asarray(vectors @ (vectors.T @ gradient @ vectors * shares) @ vectors.T)

    def climb(self, likelihood: Likelihood, theta: Array, penalty: Array, max_steps: int) -> Optimum | None:
        """Return the level point that this fit's curvature soon leads to from `theta`, without its information.

        None means that there is none, or that this fit is not regular.
        """
        if not self.regular:
            return None
        try:
            inverse = _inverse(self.information, penalty)
        except np.linalg.LinAlgError:
            return None
        budget = min(QUICK_STEPS, max_steps)
        theta, value, gradient, steps, gain = ascend(likelihood.objective, theta, penalty, inverse, STOP, budget)
        if not gain < STOP:
            return None
        pull = penalty * theta
        return Optimum(theta, penalty, value + 0.5 * float(pull @ theta), gradient + pull, None, True, steps)

    def regular_refit(self, likelihood: Likelihood, theta: Array, penalty: Array, max_steps: int) -> Anchor | None:
        """Return the fit that `climb` reaches, if its information shows that it is a regular maximum.

        Such a fit needs none of the care that `maximise` takes over saddles, ridges and boundaries.
        """
        optimum = self.climb(likelihood, theta, penalty, max_steps)
        if optimum is None:
            return None
        ruler = ruler_of(likelihood.coefficients)
        information = observed_information(likelihood.objective, optimum.theta, optimum.score, ruler.units)
        # This is definite just if every value of the optimum's spectrum is above `least`.
        least = _least_regular(likelihood)
        measured = ruler.root.T @ plus_diagonal(information, (1 - least) * penalty) @ ruler.root
        if not _is_definite(plus_diagonal(measured, -least)):
            return None
        covariance = _inverse(information, penalty)
        gradient = optimum.score - penalty * optimum.theta
        step = covariance @ gradient
        if not gradient @ step < CONFIRM:
            return None
        # Over so short a Newton step, the likelihood is quadratic to within rounding.
        score = optimum.score - information @ step
        llf = optimum.llf + 0.5 * float(step @ (optimum.score + score))
        closer = Optimum(optimum.theta + step, penalty, llf, score, information, True, optimum.steps, root=ruler.root)
        return Anchor(closer, True, covariance)

    def refit(self, likelihood: Likelihood, theta: Array, penalty: Array, max_steps: int) -> Anchor | None:
        """Return the fit with another penalty, from `theta` if every history is possible there; None if it fails."""
        found = self.regular_refit(likelihood, theta, penalty, max_steps)
        if found is not None:
            return found
        inverse = self.optimum.warm_start(likelihood, penalty).inverse
        if not np.isfinite(likelihood.objective(theta)[0]):
            theta = self.optimum.theta
        optimum = maximise(likelihood, penalty, WarmStart(theta, inverse), max_steps=max_steps)
        return Anchor.at(likelihood, optimum) if optimum.converged else None
