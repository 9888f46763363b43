"""The covariance behind real-scale errors, which allows for the smoothing having been chosen from the data.

A criterion often smooths a gentle bend to a line, and ``V = (H + S)⁻¹`` is then that of a line. So each smoothing
parameter in turn is lowered until its curve has one more degree of freedom. That would give the covariance `V_j`, and
move the estimates by `d_j`. The estimates stay, and their covariance is ``V + sum(V_j - V + d_j d_j')``. The rule is
empirical: it matches an integral over the smoothing, and docs/splines.md has its coverage.

Lowering one penalty is an update of low rank, so all of this follows from `V` with no refit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.terms.encoding import Curve
from mrstats.estimate.fitting.fit import WIDE, Fit
from mrstats.estimate.smoothing.local import smoothing_range

# A curve takes at most this share of the edf that it has left. The last of them would need no penalty at all, and give
# an infinite variance wherever there are no data.
MOST_OF_ROOM = 0.75
NO_ROOM = 1e-6  # less edf than this is rounding error
FEWEST_LEVELS = 0.2  # with fewer effective levels, Student's quantile is too large to set a limit
QUANTILE = 0.975  # at which Student's interval and the normal one are compared: the end of the usual 95%


@dataclass(frozen=True)
class Loosening:
    """What dividing one diagonal penalty `P` by a factor does to a fit.

    Attributes
    ----------
    directions : ndarray, shape (size, k)
        ``V sqrt(P) Q``, where `Q` holds the eigenvectors of ``sqrt(P) V sqrt(P)``.
    shrinkage : ndarray, shape (k,)
        The eigenvalues: the share of each direction that the penalty takes.
    informed : ndarray, shape (k,)
        The information that the data have along each of `directions`.
    pull : ndarray, shape (k,)
        ``Q' sqrt(P) theta``.
    """

    directions: Array
    shrinkage: Array
    informed: Array
    pull: Array

    @classmethod
    def of(cls, fit: Fit, part: Array, curve: Curve) -> Loosening:
        """Analyse `part`, shape (size,), which is one of the penalties of `curve` times its smoothing."""
        on = np.flatnonzero(part)
        root = np.sqrt(part[on])
        spread = fit.information.covariance[:, on] * root
        shrinkage, vectors = np.linalg.eigh(root[:, None] * spread[on])
        # A share above 1 is negative curvature in the data, which counts as none.
        directions = spread @ vectors / np.maximum(shrinkage, 1.0)
        shrinkage = np.clip(shrinkage, 0.0, 1.0)
        others = (fit.optimum.penalty - part)[curve.columns]
        informed = shrinkage * (1 - shrinkage) - others @ directions[curve.columns] ** 2
        pull = (root * fit.optimum.theta[on]) @ vectors
        return cls(directions, shrinkage, np.maximum(informed, 0.0), pull)

    def _weights(self, factor: float) -> Array:
        return (factor - 1) / (factor * (1 - self.shrinkage) + self.shrinkage)

    def gain(self, factor: float) -> float:
        """Return the rise in the curve's edf."""
        return float(self._weights(factor) @ self.informed)

    def covariance(self, factor: float) -> Array:
        """Return the rise in the covariance."""
        return self.directions * self._weights(factor) @ self.directions.T

    def move(self, factor: float) -> Array:
        """Return the change in the estimates."""
        return self.directions @ (self._weights(factor) * self.pull)

    def one_more_edf(self, most: float, random: bool) -> float:
        """Return the factor, up to `most`, that gives the curve one more degree of freedom.

        One is about half the standard error of a straight curve's edf. The edf of a random effect is less certain,
        as all its levels can gain at once, so it takes half of its own error. But where the levels are well
        measured, they gain little at the price of a huge variance. So the variance rises by no more than turns a normal
        interval into Student's, for the effective number of levels.
        """
        room = self.gain(most) if most > 1 else 0.0
        if room < NO_ROOM:
            return 1.0
        edf = 1 - self.shrinkage
        error = float(edf @ self.shrinkage * np.sqrt(2 / (edf @ edf)))
        step = max(1.0, error / 2) if random else 1.0
        target = min(step, MOST_OF_ROOM * room)
        log_factor = optimize.brentq(lambda x: self.gain(np.exp(x)) - target, 0.0, np.log(most))
        factor = float(np.exp(log_factor))
        levels = float(edf.sum())
        if random and levels > FEWEST_LEVELS:
            widening = float(special.stdtrit(levels, QUANTILE) / special.ndtri(QUANTILE))
            factor = min(factor, widening**2)
        return factor


def loosenings(fit: Fit, coefficients: Coefficients) -> list[tuple[Loosening, float]]:
    """Return, for each smoothing parameter, what lowering it does and the factor by which the bands lower it."""
    curves = [curve for curve in coefficients.curves for _ in curve.penalty_labels]
    lowest = np.exp(smoothing_range(coefficients, fit.c_hat)[0])
    found = []
    for curve, penalty, h, least in zip(curves, coefficients.penalties, fit.smoothing, lowest, strict=True):
        loosening = Loosening.of(fit, h * penalty, curve)
        found.append((loosening, loosening.one_more_edf(h / least, curve.random)))
    return found


def choice_covariance(fit: Fit, coefficients: Coefficients, c_hat: float) -> Array:
    """Return what the choice of smoothing adds to the covariance, before that is multiplied by `c_hat`."""
    added = np.zeros((coefficients.size, coefficients.size))
    if not fit.criterion:
        return added
    for loosening, factor in loosenings(fit, coefficients):
        move = loosening.move(factor)
        added += loosening.covariance(factor) + np.outer(move, move) / c_hat
    return added


def band_covariance(fit: Fit, coefficients: Coefficients, c_hat: float) -> Array:
    """Return the covariance of the working coefficients for real-scale errors, before it is multiplied by `c_hat`."""
    if fit.criterion is None or fit.bands != WIDE:
        return fit.information.covariance
    return fit.information.covariance + choice_covariance(fit, coefficients, c_hat)
