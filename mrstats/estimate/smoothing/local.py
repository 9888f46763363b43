"""REML and AICp as functions of the log smoothing, where the log-likelihood is taken to be quadratic.

Both are to be minimised, and are on the scale of the log-likelihood. With overdispersion they divide the penalised
log-likelihood by `c_hat`. The smoothing still multiplies a penalty on the log-likelihood itself, so the variance of a
random effect is `c_hat` over it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.estimate.fitting.curvature import LEAST_GUESSED, eigh

# The range of smoothing, from the balance at which a penalty equals a guess at the information.
CELL_INFORMATION = 0.1  # that guess, for one animal's cell
WEAKEST = 1e-3  # a penalty this small allows an SD of 30, which is as good as none
ABOVE_BALANCE = 12.0  # in logs: this far above it, the data keep less than 1e-5 of any column
BELOW_BALANCE = 1.0  # and the search starts this far below it, where the median column is mostly free

# What keeps the information positive definite, as an amount and as a share of its diagonal: rounding error.
JITTER = 1e-9
RELATIVE_JITTER = 1e-13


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


def plus_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    """Return a copy of `matrix` with more on its diagonal."""
    total = matrix.copy()
    total.ravel()[:: len(total) + 1] += diagonal
    return total


def solve_definite(matrix: Array, right: Array) -> tuple[Array, float]:
    """Return the solution of a positive definite system, and half the log of its determinant."""
    if not len(matrix):
        return right, 0.0
    # LAPACK directly: for matrices this small, scipy's checks cost more than the solve.
    factor, solution, failed = lapack.dposv(matrix.T, right, lower=1)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return solution, np.log(factor.diagonal()).sum()


class Goal:
    """A criterion, with the penalties whose smoothing it is to choose.

    Attributes
    ----------
    on, off : ndarray
        The positions of the coefficients that some penalty touches, and of the others.
    rows : ndarray, shape (n_smoothing, len(on))
        The diagonal of each penalty.
    low, middle, high : ndarray, shape (n_smoothing,)
        The `smoothing_range`.
    """

    def __init__(self, coefficients: Coefficients, criterion: str, c_hat: float) -> None:
        self.coefficients = coefficients
        self.criterion = criterion
        self.reml = criterion == "reml"
        self.c_hat = c_hat
        penalised = coefficients.penalties.any(axis=0)
        self.on = np.flatnonzero(penalised)
        self.off = np.flatnonzero(~penalised)
        self.rows = coefficients.penalties[:, self.on]
        self.identity = np.eye(len(self.on))
        self.low, self.middle, self.high = smoothing_range(coefficients, c_hat)

    def penalty(self, rho: Array) -> Array:
        """Return the penalty on every coefficient at the log smoothing `rho`."""
        return np.exp(rho) @ self.coefficients.penalties

    def log_of(self, smoothing: Array) -> Array:
        """Return the log smoothing in the range that is nearest to `smoothing`."""
        return np.clip(np.log(np.maximum(smoothing, TINY)), self.low, self.high)


class Height(NamedTuple):
    """A criterion at one log smoothing, with its first and second derivatives."""

    value: float
    slope: Array
    curvature: Array


class Local:
    """A criterion near one point, at which the log-likelihood has the given value, score and information.

    The unpenalised coefficients are eliminated once, by keeping them at their best for any value of the others. So a
    *move* is a change in the penalised coefficients alone, which `whole` completes.

    Attributes
    ----------
    information : ndarray
        What the data tell about a move.
    tilt : ndarray
        The gradient by a move of the part of the criterion that holds the information; zero until it is set.
    """

    def __init__(self, goal: Goal, theta: Array, llf: float, score: Array, information: Array) -> None:
        self.goal = goal
        on = goal.on
        off = goal.off
        information = plus_diagonal(information, JITTER + RELATIVE_JITTER * information.diagonal())
        free = information.take(off, axis=0)
        cross = free.take(on, axis=1)
        free_score = score[off]
        right = np.concatenate([cross, free_score[:, None]], axis=1)
        self._free = free.take(off, axis=1)
        solution, self._half_log_det = solve_definite(self._free, right)
        self._follow = -solution[:, :-1]
        self._catch_up = solution[:, -1]
        self._origin = theta
        self._theta = theta[on]
        self._llf = llf + 0.5 * free_score @ self._catch_up
        self._score = self.reduced(score)
        self.information = information.take(on, axis=0).take(on, axis=1) + cross.T @ self._follow
        self.tilt = np.zeros(len(on))

    def reduced(self, gradient: Array) -> Array:
        """Return a gradient by all the coefficients as one by a move."""
        return gradient[self.goal.on] + gradient[self.goal.off] @ self._follow

    def whole(self, move: Array) -> Array:
        """Return the change in all the coefficients that goes with a move, or with each column of moves."""
        change = np.empty((len(self._origin), *move.shape[1:]))
        change[self.goal.on] = move
        change[self.goal.off] = self._follow @ move
        return change

    def _solved(self, penalty: Array, right: Array) -> tuple[Array, float]:
        return solve_definite(plus_diagonal(self.information, penalty), right)

    def covariance(self, penalty: Array) -> Array:
        """Return the inverse of the information on all the coefficients, with a `penalty` on each."""
        goal = self.goal
        wholes = self.whole(goal.identity)
        covariance = wholes @ self._solved(penalty[goal.on], wholes.T)[0]
        covariance[np.ix_(goal.off, goal.off)] += solve_definite(self._free, np.eye(len(goal.off)))[0]
        return np.asarray(covariance)

    def move(self, rho: Array) -> Array:
        """Return the move to the estimates at `rho`."""
        penalty = np.exp(rho) @ self.goal.rows
        return self._solved(penalty, self._score - penalty * self._theta)[0]

    def estimates(self, rho: Array) -> Array:
        """Return all the coefficients that are predicted at `rho`."""
        theta = self._origin + self.whole(self.move(rho))
        theta[self.goal.off] += self._catch_up
        return theta

    def headings(self, rho: Array) -> Array:
        """Return the derivative of the move by each log smoothing, one to a row."""
        parts = np.exp(rho)[:, None] * self.goal.rows
        theta = self._theta + self.move(rho)
        return -self._solved(parts.sum(axis=0), (parts * theta).T)[0].T

    def _misfit(self, move: Array, penalty: Array) -> Array:
        """Return the terms of the criterion that need no determinant or trace, for one move or for each row."""
        c_hat = self.goal.c_hat
        terms = move * (self.tilt + (0.5 * move @ self.information - self._score) / c_hat)
        if self.goal.reml:
            terms += 0.5 * (penalty * (self._theta + move) ** 2 / c_hat - np.log(penalty))
        return terms.sum(axis=-1)

    def __call__(self, rho: Array) -> Height:
        """Return the criterion and its derivatives."""
        goal = self.goal
        parts = np.exp(rho)[:, None] * goal.rows
        penalty = parts.sum(axis=0)
        covariance, half_log_det = self._solved(penalty, goal.identity)
        move = covariance @ (self._score - penalty * self._theta)
        theta = self._theta + move
        value = self._misfit(move, penalty) - self._llf / goal.c_hat
        # The derivatives are first taken by the penalty on each coefficient.
        if goal.reml:
            value += self._half_log_det + half_log_det
            pull = 0.5 * theta / goal.c_hat - covariance @ self.tilt
            slope = theta * pull + 0.5 * (covariance.diagonal() - 1 / penalty)
            shared = theta[:, None] * pull
            curvature = plus_diagonal(-covariance * (shared + shared.T + 0.5 * covariance), 0.5 / penalty**2)
        else:
            value -= covariance.diagonal() @ penalty
            scatter = covariance @ self.information @ covariance
            pull = covariance @ (penalty * theta / goal.c_hat - self.tilt)
            slope = theta * pull - scatter.diagonal()
            shared = theta[:, None] * pull
            curvature = scatter * (theta[:, None] * theta / goal.c_hat + 2 * covariance)
            curvature -= covariance * (shared + shared.T)
        slope = parts @ slope
        return Height(float(value), slope, plus_diagonal(parts @ curvature @ parts.T, slope))

    def along(self, rho: Array, axis: int, places: Array) -> Array:
        """Return the criterion, less a constant, with `rho[axis]` at each of `places`.

        Scaling one penalty is an update of low rank, so one eigendecomposition serves for all. It is made in the middle
        of the range, where neither the data nor the penalty is lost to rounding.
        """
        goal = self.goal
        smoothing = np.exp(rho)
        smoothing[axis] = 0.0
        others = smoothing @ goal.rows
        part = np.exp(goal.middle[axis]) * goal.rows[axis]
        penalty = others + part
        own = part.nonzero()[0]
        roots = goal.identity[own] * np.sqrt(part)
        gradient = self._score - penalty * self._theta
        solution = self._solved(penalty, np.concatenate([gradient[None], roots]).T)[0]
        move = solution[:, 0]
        shrinkage, vectors = eigh(roots @ solution[:, 1:])
        shrinkage = np.minimum(np.maximum(shrinkage, 0.0), 1.0)
        directions = solution[:, 1:] @ vectors
        pull = roots @ (self._theta + move) @ vectors

        factors = np.exp(places - goal.middle[axis])[:, None]
        growth = factors * shrinkage + (1 - shrinkage)
        weights = (factors - 1) / growth
        values = self._misfit(move - weights * pull @ directions.T, others + factors * part)
        if goal.reml:
            return values + 0.5 * np.log(growth).sum(axis=1)
        return values - weights @ (directions * (self.information @ directions)).sum(axis=0)
