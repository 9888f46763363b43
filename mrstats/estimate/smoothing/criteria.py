"""Choosing all smoothing parameters together, by REML or AICp.

Near a fit the log-likelihood is almost quadratic, so either criterion can be minimised over the smoothing with linear
algebra alone. The model is then refitted at that choice, and the two steps alternate until they agree. The criteria
also depend on how the information changes as the estimates move; that third-derivative term is added once the search is
close, which makes the answer that of the exact Laplace criterion (Wood 2011).

With overdispersion, the criteria divide the penalised log-likelihood by `c_hat`. The smoothing still multiplies a
penalty on the log-likelihood itself, so the variance of a random effect is `c_hat` over it.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from mrstats._ext import gradients_around
from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.estimate.fitting.curvature import LEAST_GUESSED, finite
from mrstats.estimate.fitting.optimise import FIRM, Optimum, WarmStart, maximise
from mrstats.estimate.likelihood import Likelihood

STIFFEST = 1e14  # stands in for infinite smoothing

# The range of smoothing, from the balance at which a penalty equals a guess at the information.
CELL_INFORMATION = 0.1  # that guess, for one animal's cell
WEAKEST = 1e-3  # a penalty this small allows an SD of 30, which is as good as none
ABOVE_BALANCE = 12.0  # in logs: this far above it, the data keep less than 1e-5 of any column
BELOW_BALANCE = 1.0  # and the search starts this far below it, where the median column is mostly free

# Gains in a criterion, on the scale of the log-likelihood.
CLOSE = 0.3  # with less than this left, the third-derivative term matters
SETTLED = 1e-4  # and with less than this, no estimate would change visibly
NO_WORSE = 1e-5  # a refit may lose this much, which is the error of a criterion from numerical derivatives
NEAR_RIVAL = 1.0  # a dip on a coarse scan that is less than this above the best may hide a lower minimum
STOPS = {"ftol": 1e-8, "gtol": 1e-5}  # of L-BFGS-B: well below SETTLED, which is judged from its result

# Steps in log smoothing.
FIRST_REACH = 6.0  # how far down the quadratic likelihood is trusted at first
FURTHER_UP = 4  # it is trusted this many times as far up, where the estimates only shrink
RETREAT = 5  # the reach is cut to one part in this many of a step that failed
SHORTEST = 0.02  # too short to matter
OTHER_DIP = 2.0  # a dip nearer than this is the one that the search is in

MOST_ATTEMPTS = 40  # at a better smoothing; a search that needs more has not settled
SCANS = 3  # the first attempts, in which each axis is scanned, as the fit may be far from its last
SCAN_POINTS = 12
RIVAL_POINTS = 20  # in the one scan of the whole range

# What keeps the information positive definite, as an amount and as a share of its diagonal: rounding error.
JITTER = 1e-9
RELATIVE_JITTER = 1e-13
PINNED = 1e3  # a direction that a wall blocks gets this many times the most information, so it hardly moves
TILT_STEP = 2e-3  # the most that a second difference moves a coefficient; it loses more to rounding than a first one
NO_COLUMN = 1e-12  # the least size that a column counts as, so that one of zeros gets a finite step


def smoothing_range(coefficients: Coefficients, c_hat: float = 1.0) -> tuple[Array, Array, Array]:
    """Return the lowest, a middling and the highest useful log smoothing for each penalty."""
    penalties = coefficients.penalties
    information = np.maximum(CELL_INFORMATION * np.diag(coefficients.gram), LEAST_GUESSED)
    with np.errstate(divide="ignore"):
        balance = np.log(information) - np.log(penalties)
    low = np.log(WEAKEST * c_hat / penalties.max(axis=1))
    high = np.where(penalties > 0, balance, -np.inf).max(axis=1) + ABOVE_BALANCE
    high = np.maximum(low, high)
    middle = np.array([np.median(row[np.isfinite(row)]) for row in balance]) - BELOW_BALANCE
    return low, np.clip(middle, low, high), high


def _solve(factor: Array, right: Array) -> Array:
    # LAPACK directly: for matrices this small, scipy's checks cost more than the solve.
    return linalg.lapack.dpotrs(factor, right, lower=True)[0]


class _Local:
    """A criterion (to minimise, on the scale of the log-likelihood) as a function of log smoothing, near one fit."""

    def __init__(self, criterion: str, penalties: Array, optimum: Optimum, c_hat: float) -> None:
        assert optimum.information is not None
        self.reml = criterion == "reml"
        self.penalties = penalties
        self.optimum = optimum
        self.c_hat = c_hat
        self.penalised = penalties.any(axis=0)
        # Negative curvature would let the determinant run to zero. Flat directions get a constant in its place, and
        # so drop out.
        values, vectors = np.linalg.eigh(optimum.information)
        flat = optimum.spectrum().flat
        self.information = vectors * np.maximum(values, 0.0) @ vectors.T + flat @ flat.T
        if optimum.subspace is not None:
            blocked = np.eye(len(values)) - optimum.subspace @ optimum.subspace.T
            self.information += PINNED * values[-1] * blocked
        self.score = optimum.penalty * optimum.theta
        self.tilt = np.zeros(len(values))

    def _factor(self, penalty: Array) -> Array:
        ridge = penalty + JITTER + RELATIVE_JITTER * self.information.diagonal()
        return np.linalg.cholesky(self.information + np.diag(ridge))

    def move(self, rho: Array) -> Array:
        """Return the predicted change in the estimates."""
        penalty = np.exp(rho) @ self.penalties
        return _solve(self._factor(penalty), self.score - penalty * self.optimum.theta)

    def __call__(self, rho: Array, gradient: bool = True) -> tuple[float, Array]:
        parts = np.exp(rho)[:, None] * self.penalties
        penalty = parts.sum(axis=0)
        on = self.penalised
        factor = self._factor(penalty)
        move = _solve(factor, self.score - penalty * self.optimum.theta)
        theta = self.optimum.theta + move
        llf = self.optimum.llf + move @ (self.score - 0.5 * self.information @ move)
        value = move @ self.tilt - llf / self.c_hat
        if self.reml:
            value += 0.5 * penalty @ theta**2 / self.c_hat
            value += np.log(np.diag(factor)).sum() - 0.5 * np.log(penalty[on]).sum()
            if not gradient:
                return value, rho
        columns = _solve(factor, np.eye(len(theta))[:, on])
        covariance = columns[on]
        if self.reml:
            slope = 0.5 * (theta[on] ** 2 / self.c_hat + np.diag(covariance) - 1 / penalty[on])
            slope -= theta[on] * (self.tilt @ columns)
        else:
            value -= np.diag(covariance) @ penalty[on]
            slope = covariance**2 @ penalty[on] - np.diag(covariance)
            slope += theta[on] * ((penalty * theta / self.c_hat - self.tilt) @ columns)
        return value, parts[:, on] @ slope

    def value(self, rho: Array) -> float:
        """Return the criterion alone, which for REML costs less."""
        return self(rho, gradient=False)[0]

    def measure_tilt(self, likelihood: Likelihood) -> Array:
        """Return the gradient, by the estimates, of the part of the criterion that holds the information.

        That is tr(W dH) for a known W. Second differences of the score along the columns of a root of W give it in
        2 * size gradients, however many smoothing parameters there are.
        """
        optimum = self.optimum
        spectrum = optimum.spectrum()
        firm = spectrum.values > FIRM
        root = spectrum.vectors[:, firm] / np.sqrt(spectrum.values[firm])
        if self.reml:
            root /= np.sqrt(2)
        else:
            root = root @ (root.T * np.sqrt(optimum.penalty))[:, self.penalised]
        step = TILT_STEP / np.maximum(np.abs(root).max(axis=0), NO_COLUMN)
        steps = (root * step).T
        ahead = gradients_around(likelihood.objective, optimum.theta, steps)
        behind = gradients_around(likelihood.objective, optimum.theta, -steps)
        return finite(-(step**-2) @ (ahead + behind - 2 * optimum.score))

    def _scanned(self, rho: Array, low: Array, high: Array) -> Array:
        """Return the best point that a scan of each axis in turn reaches."""
        for j in range(len(rho)):
            trials = np.tile(rho, (1 + SCAN_POINTS, 1))
            trials[1:, j] = np.linspace(low[j], high[j], SCAN_POINTS)
            rho = trials[np.argmin([self.value(trial) for trial in trials])]
        return rho

    def minimise(self, rho: Array, low: Array, high: Array, scan: bool) -> tuple[Array, float]:
        """Return the best log smoothing between the bounds. A scan of each axis escapes plateaus and local minima."""
        rho = self._scanned(rho, low, high) if scan else rho.copy()
        base = self.value(rho)

        def shifted(x: Array) -> tuple[float, Array]:
            value, slope = self(x)
            return value - base, slope

        found = optimize.minimize(shifted, rho, jac=True, method="L-BFGS-B", bounds=np.c_[low, high], options=STOPS)
        return found.x, found.fun + base

    def rival(self, rho: Array, low: Array, high: Array) -> tuple[Array, float]:
        """Return the best minimum, counting those that lie beyond a ridge along some axis from the one at `rho`."""
        best = rho
        least = self.value(rho)
        for j in range(len(rho)):
            trials = np.tile(rho, (RIVAL_POINTS, 1))
            trials[:, j] = np.linspace(low[j], high[j], RIVAL_POINTS)
            values = np.array([self.value(trial) for trial in trials])
            inner = trials[1:-1]
            dips = values[1:-1] < np.minimum(values[:-2], values[2:])
            promising = values[1:-1] < least + NEAR_RIVAL
            elsewhere = np.abs(inner[:, j] - rho[j]) > OTHER_DIP
            for trial in inner[dips & promising & elsewhere]:
                found, value = self.minimise(trial, low, high, scan=False)
                if value < least:
                    best = found
                    least = value
        return best, least

    def refit(self, likelihood: Likelihood, rho: Array, max_steps: int) -> Optimum:
        """Return the fit at `rho`, starting from the predicted estimates if every history is possible there."""
        penalty = np.exp(rho) @ self.penalties
        theta = self.optimum.theta + self.move(rho)
        inverse = self.optimum.warm_start(likelihood, penalty).inverse
        if not np.isfinite(likelihood.objective(theta)[0]):
            theta = self.optimum.theta
        return maximise(likelihood, penalty, WarmStart(theta, inverse), max_steps=max_steps)


def select_smoothing(
    likelihood: Likelihood,
    criterion: str,
    start: WarmStart | None,
    max_steps: int,
    initial: Array | None = None,
    c_hat: float = 1.0,
) -> tuple[Array, Optimum, bool]:
    """Return the smoothing that "reml" or "aicp" chooses, the fit there, and whether the search settled."""
    penalties = likelihood.coefficients.penalties
    low, rho, high = smoothing_range(likelihood.coefficients, c_hat)
    if initial is not None:
        rho = np.clip(np.log(np.maximum(initial, TINY)), low, high)
    optimum = maximise(likelihood, np.exp(rho) @ penalties, start, max_steps=max_steps)
    if optimum.information is None:
        return np.exp(rho), optimum, False
    local = _Local(criterion, penalties, optimum, c_hat)
    reach = FIRST_REACH
    tilted_at = None  # the criterion where the tilt was last measured
    looked_afar = False
    blocked = False  # whether the last refit failed
    for attempt in range(MOST_ATTEMPTS):
        value = local.value(rho)
        bounds = np.maximum(low, rho - reach), np.minimum(high, rho + FURTHER_UP * reach)
        proposal, predicted = local.minimise(rho, *bounds, scan=attempt < SCANS)
        stale = tilted_at is None or tilted_at - value > CLOSE
        if stale and value - predicted < CLOSE:
            local.tilt = local.measure_tilt(likelihood)
            tilted_at = value
            proposal, predicted = local.minimise(rho, *bounds, scan=False)
        if value - predicted < SETTLED and not looked_afar:
            proposal, predicted = local.rival(rho, low, high)
            looked_afar = True
        if value - predicted < SETTLED or reach < SHORTEST:
            settled = value - predicted < SETTLED or not blocked  # refits that fail are no sign of a minimum
            return np.exp(rho), optimum, settled

        trial = local.refit(likelihood, proposal, max_steps)
        blocked = not trial.converged
        if not blocked:
            better = _Local(criterion, penalties, trial, c_hat)
            if better.value(proposal) < value + NO_WORSE or not optimum.converged:
                better.tilt = local.tilt
                rho = proposal
                optimum = trial
                local = better
                continue
        if tilted_at != value:
            local.tilt = local.measure_tilt(likelihood)
            tilted_at = value
        else:
            reach = min(reach, np.abs(proposal - rho).max()) / RETREAT
    return np.exp(rho), optimum, False
