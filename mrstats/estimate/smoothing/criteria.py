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
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.estimate.fitting.optimise import Optimum, WarmStart, maximise
from mrstats.estimate.likelihood import Likelihood

STIFFEST = 1e14  # stands in for infinite smoothing
# Gains in a criterion, on the scale of the log-likelihood.
CLOSE = 0.3  # with less than this left, the third-derivative term matters
SETTLED = 1e-4  # and with less than this, no estimate would change visibly
SHORTEST = 0.02  # a step in log smoothing that is too short to matter


def smoothing_range(coefficients: Coefficients, c_hat: float = 1.0) -> tuple[Array, Array, Array]:
    """Return the lowest, a middling and the highest useful log smoothing for each penalty."""
    penalties, information = coefficients.penalties, np.maximum(0.1 * np.diag(coefficients.gram), 1e-3)
    with np.errstate(divide="ignore"):
        balance = np.log(information) - np.log(penalties)
    low = np.log(1e-3 * c_hat / penalties.max(axis=1))
    high = np.where(penalties > 0, balance, -np.inf).max(axis=1) + 12.0
    middle = np.array([np.median(row[np.isfinite(row)]) for row in balance]) - 1.0
    return low, np.clip(middle, low, np.maximum(low, high)), np.maximum(low, high)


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
            self.information += 1e3 * values[-1] * (np.eye(len(values)) - optimum.subspace @ optimum.subspace.T)
        self.score = optimum.penalty * optimum.theta
        self.tilt = np.zeros(len(values))

    def _factor(self, penalty: Array) -> Array:
        return np.linalg.cholesky(self.information + np.diag(penalty + 1e-9 + 1e-13 * np.diag(self.information)))

    def move(self, rho: Array) -> Array:
        """Return the predicted change in the estimates."""
        penalty = np.exp(rho) @ self.penalties
        return _solve(self._factor(penalty), self.score - penalty * self.optimum.theta)

    def __call__(self, rho: Array, gradient: bool = True) -> tuple[float, Array]:
        parts = np.exp(rho)[:, None] * self.penalties
        penalty, on = parts.sum(axis=0), self.penalised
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

    def measure_tilt(self, likelihood: Likelihood) -> Array:
        """Return the gradient, by the estimates, of the part of the criterion that holds the information.

        That is tr(W dH) for a known W. Second differences of the score along the columns of a root of W give it in
        2 * size gradients, however many smoothing parameters there are.
        """
        optimum = self.optimum
        spectrum = optimum.spectrum()
        firm = spectrum.values > 1e-2
        root = spectrum.vectors[:, firm] / np.sqrt(spectrum.values[firm])
        root = root / np.sqrt(2) if self.reml else root @ (root.T * np.sqrt(optimum.penalty))[:, self.penalised]
        step = 2e-3 / np.maximum(np.abs(root).max(axis=0), 1e-12)
        steps = (root * step).T
        ahead, behind = (gradients_around(likelihood.objective, optimum.theta, s) for s in (steps, -steps))
        return np.nan_to_num(-(step**-2) @ (ahead + behind - 2 * optimum.score), posinf=0.0, neginf=0.0)

    def minimise(self, rho: Array, low: Array, high: Array, scan: bool) -> tuple[Array, float]:
        """Return the best log smoothing between the bounds. A scan of each axis escapes plateaus and local minima."""
        rho = rho.copy()
        for j in range(len(rho)) if scan else ():
            trials = np.tile(rho, (13, 1))
            trials[1:, j] = np.linspace(low[j], high[j], 12)
            rho = trials[np.argmin([self(trial, gradient=False)[0] for trial in trials])]
        base = self(rho, gradient=False)[0]

        def shifted(x: Array) -> tuple[float, Array]:
            value, slope = self(x)
            return value - base, slope

        options = {"ftol": 1e-8, "gtol": 1e-5}
        found = optimize.minimize(shifted, rho, jac=True, method="L-BFGS-B", bounds=np.c_[low, high], options=options)
        return found.x, found.fun + base

    def rival(self, rho: Array, low: Array, high: Array) -> tuple[Array, float]:
        """Return the best minimum, counting those that lie beyond a ridge along some axis from the one at `rho`."""
        best = rho, self(rho, gradient=False)[0]
        for j in range(len(rho)):
            trials = np.tile(rho, (20, 1))
            trials[:, j] = np.linspace(low[j], high[j], 20)
            values = np.array([self(trial, gradient=False)[0] for trial in trials])
            dips = 1 + np.flatnonzero(
                (values[1:-1] < np.minimum(values[:-2], values[2:])) & (values[1:-1] < best[1] + 1)
            )
            for trial in trials[dips][np.abs(trials[dips, j] - rho[j]) > 2]:
                best = min(best, self.minimise(trial, low, high, scan=False), key=lambda found: found[1])
        return best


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
        rho = np.clip(np.log(np.maximum(initial, 1e-300)), low, high)
    optimum = maximise(likelihood, np.exp(rho) @ penalties, start, max_steps=max_steps)
    if optimum.information is None:
        return np.exp(rho), optimum, False
    local = _Local(criterion, penalties, optimum, c_hat)
    reach = 6.0
    tilted_at = None
    settled = looked_afar = blocked = False
    for attempt in range(40):
        value = local(rho, gradient=False)[0]
        bounds = np.maximum(low, rho - reach), np.minimum(high, rho + 4 * reach)
        proposal, predicted = local.minimise(rho, *bounds, scan=attempt < 3)
        if value - predicted < CLOSE and (tilted_at is None or tilted_at - value > CLOSE):
            local.tilt, tilted_at = local.measure_tilt(likelihood), value
            proposal, predicted = local.minimise(rho, *bounds, scan=False)
        if value - predicted < SETTLED and not looked_afar:
            proposal, predicted = local.rival(rho, low, high)
            looked_afar = True
        if value - predicted < SETTLED or reach < SHORTEST:
            settled = value - predicted < SETTLED or not blocked  # refits that fail are no sign of a minimum
            break
        penalty = np.exp(proposal) @ penalties
        warm = WarmStart(optimum.theta + local.move(proposal), optimum.warm_start(likelihood, penalty).inverse)
        if not np.isfinite(likelihood.objective(warm.theta)[0]):
            warm = warm._replace(theta=optimum.theta)
        trial = maximise(likelihood, penalty, warm, max_steps=max_steps)
        blocked = not trial.converged
        better = None if blocked else _Local(criterion, penalties, trial, c_hat)
        if better is not None and (better(proposal, gradient=False)[0] < value + 1e-5 or not optimum.converged):
            better.tilt = local.tilt
            rho, optimum, local = proposal, trial, better
        elif tilted_at != value:
            local.tilt, tilted_at = local.measure_tilt(likelihood), value
        else:
            reach = min(reach, np.abs(proposal - rho).max()) / 5
    return np.exp(rho), optimum, settled
