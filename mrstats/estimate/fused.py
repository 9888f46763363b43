"""The fused lasso over all pairs of some coefficients, with ties that are exact.

While the classes of equal coefficients and their order stay the same, the penalty is linear, so a quasi-Newton search
works on one value for each class. Two classes that meet are merged. At a stationary point, a minimum cut finds whether
the likelihood pulls some part of a class away harder than the penalty holds it; if none, the point is optimal.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.bootstrap.resample import Replicate
from mrstats.estimate.fitting.curvature import finite, observed_information
from mrstats.estimate.fitting.optimise import ROUNDING
from mrstats.estimate.likelihood import Likelihood

# Twice the gain that another Newton step predicts.
LEVEL = 1e-12  # with less, the point is stationary
NEARLY_LEVEL = 1e-7  # or with less than this, if no step gains: the gradient of a quadrature is only so exact

MOST_STEPS = 500  # for one set of classes, and two more for each fused coefficient, since a merger ends a step
MOST_SPLITS = 50  # at one rho, and ten more for each fused coefficient; each is a gain, so this only bounds the time
LONGEST = 2.0  # the most that one step moves a coefficient, as the quadratic model holds only nearby
HALVINGS = 40  # of a step, which leave a millionth of a millionth of it
SUFFICIENT = 1e-4  # the share of its predicted gain that a step must bring (Armijo's rule)
LEAST_CURVATURE = 1e-7  # keeps a step along a flat direction finite
# BFGS divides by the curvature along a step, both as measured and as expected. It passes over a step unless the first
# is more than this share of the second, which keeps the matrix positive definite.
LEAST_BEND = 1e-3
NO_BEND = 1e-18  # and unless that share is more than this, so that it divides by no rounding error
SAME_RATIO = 1e-9  # two ratios of pull to hold whose relative difference is less differ only by rounding
REFRESH = 25  # steps between exact second derivatives
HOLDS = 1e-4  # a smaller excess of pull over hold splits nothing
FAR = 4.0  # a coefficient further than this from its usual start may have run to a boundary
STILL = 1e-7  # and it has, if its gradient is smaller than this
FEW = 11  # up to this many members, trying every part costs less than setting up a flow
FULL_CAPACITY = 2**29  # the flow solver takes 32-bit integers, which must also hold the sum of two capacities


class Solution(NamedTuple):
    """A point, whose first entries are the fused coefficients, and whether it is optimal."""

    x: Array
    converged: bool


class Place(NamedTuple):
    """Where a path has got to: its last point that converged, and the information about it, if that is known."""

    x: Array
    curvature: Array | None = None


@cache
def _every_part(k: int) -> Array:
    """Return a row of 0 and 1 for each subset of `k` members, the empty one first."""
    return (np.arange(2**k)[:, None] >> np.arange(k) & 1).astype(float)


def strongest_part(pull: Array, hold: Array) -> Array:
    """Return the members that maximise their total `pull` less the `hold` (k, k) between them and the rest."""
    k = len(pull)
    # If each pair can carry its share of the difference in pull, the class holds.
    if (np.abs(pull - pull[:, None]) <= k * hold).all():
        return np.zeros(k, bool)
    if k > FEW:
        return _minimum_cut(pull, hold)
    parts = _every_part(k)
    excess = parts @ pull - (parts @ hold * (1 - parts)).sum(axis=1)
    return parts[excess[:-1].argmax()] > 0  # the whole class is no part


def _minimum_cut(pull: Array, hold: Array) -> Array:
    """Return `strongest_part` as the members that a source can still reach after the greatest flow to a sink."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    k = len(pull)
    source = k
    sink = k + 1
    graph = np.zeros((k + 2, k + 2))
    graph[:k, :k] = hold
    graph[source, :k] = np.maximum(pull, 0.0)
    graph[:k, sink] = np.maximum(-pull, 0.0)
    shares = np.minimum(graph / np.abs(pull).sum(), 1.0)
    capacity = np.rint(shares * FULL_CAPACITY).astype(np.int32)
    spare = capacity - maximum_flow(csr_array(capacity), source, sink).flow.toarray()
    reached = breadth_first_order(csr_array(spare > 0), source, return_predecessors=False)
    return np.isin(np.arange(k), reached)


def _update_curvature(curvature: Array, change: Array, fall: Array) -> None:
    """Make the BFGS update in place, given a `change` in the point and the `fall` in the gradient."""
    expected = curvature @ change
    if fall @ change > LEAST_BEND * expected @ change > NO_BEND:
        curvature += np.outer(fall, fall / (fall @ change)) - np.outer(expected, expected / (expected @ change))


@dataclass
class FusedLasso:
    """Maximises ``llf - ridge @ theta**2 / 2 - rho * sum(weights[a, b] * abs(x[a] - x[b]) for a < b)``.

    The working coefficients are ``theta = to_working @ x``, and `weights` covers the first entries of x. The others
    are working coefficients themselves.
    """

    likelihood: Likelihood
    to_working: Array
    weights: Array
    ridge: Array
    _latest: tuple[bytes, float, Array] | None = field(default=None, init=False, repr=False)

    def reweighted(self, weights: Array) -> FusedLasso:
        """Return the problem for other weights of the units."""
        return replace(self, likelihood=self.likelihood.reweighted(weights))

    def penalty(self, x: Array) -> float:
        """Return the weighted sum of differences."""
        fused = x[: len(self.weights)]
        return float((self.weights * np.abs(fused - fused[:, None])).sum() / 2)

    def _smooth(self, x: Array) -> tuple[float, Array]:
        """Return the objective without the lasso's penalty, and its gradient. Each search starts where one ended."""
        if self._latest is None or self._latest[0] != x.tobytes():
            theta = self.to_working @ x
            value, gradient = self.likelihood.objective(theta)
            value = value - 0.5 * self.ridge @ theta**2
            self._latest = x.tobytes(), value, (gradient - self.ridge * theta) @ self.to_working
        return self._latest[1:]

    def _resistance(self, rank: Array) -> Array:
        """Return the gradient of `penalty` from the pairs in different classes."""
        return (self.weights * np.sign(rank[:, None] - rank)).sum(axis=1)

    def _curvature(self, x: Array) -> Array:
        """Return the information about x, made positive definite."""
        basis = self.to_working
        theta = basis @ x
        objective = self.likelihood.objective
        information = finite(observed_information(objective, theta, objective(theta)[1]))
        values, vectors = np.linalg.eigh(basis.T @ (information + np.diag(self.ridge)) @ basis)
        return vectors * np.maximum(np.abs(values), LEAST_CURVATURE) @ vectors.T

    def _stranded(self, x: Array, gradient: Array) -> Array:
        """Return which of the other coefficients are on a boundary. Their long, idle moves would shorten every step."""
        m = len(self.weights)
        far = np.abs(x[m:] - self.likelihood.coefficients.start[m:]) > FAR
        return far & (np.abs(gradient[m:]) < STILL)

    def _spread(self, x: Array, rank: Array, gradient: Array) -> Array:
        """Return the matrix that gives the move of x from those of each class and of each other that is free."""
        k = int(rank.max()) + 1
        size = k + len(x) - len(rank)
        owner = np.append(rank, np.arange(k, size))
        free = np.append(np.ones(k, bool), ~self._stranded(x, gradient))
        return np.eye(size)[owner][:, free]

    def _settle(self, x: Array, rank: Array, rho: float, curvature: Array) -> tuple[Array, Array, bool]:
        """Return the best point with these classes in this order, or with some merged, and its classes.

        `curvature` is updated in place, by BFGS and now and then exactly. It covers all of x, so it outlives a merger.
        """
        m = len(rank)
        value, gradient = self._smooth(x)
        for step in range(1, MOST_STEPS + 2 * m):
            if step % REFRESH == 0:
                curvature[:] = self._curvature(x)
            spread = self._spread(x, rank, gradient)
            linear = rho * self._resistance(rank) @ spread[:m]
            slope = gradient @ spread - linear
            move = np.linalg.solve(spread.T @ curvature @ spread, slope)
            gain = move @ slope
            if not gain > LEVEL:
                return x, rank, bool(gain > -LEVEL and np.isfinite(value))

            # Go no further than where two classes meet.
            k = int(rank.max()) + 1
            levels = np.zeros(k)
            levels[rank] = x[:m]
            closing = -np.diff(move[:k])
            meets = np.divide(np.diff(levels), closing, out=np.full(k - 1, np.inf), where=closing > 0)
            size = min(1.0, LONGEST / np.abs(move).max(), meets.min(initial=np.inf))
            for _ in range(HALVINGS):
                change = size * spread @ move
                new_value, new_gradient = self._smooth(x + change)
                rise = new_value - value - size * linear @ move
                if rise >= SUFFICIENT * size * gain - ROUNDING * (1 + abs(value)):
                    break
                size /= 2
            else:
                return x, rank, bool(gain < NEARLY_LEVEL)
            _update_curvature(curvature, change, gradient - new_gradient)
            x = x + change
            value = new_value
            gradient = new_gradient

            # Merge the classes that met.
            levels = levels + size * move[:k]
            short_of_meeting = (meets > size) & (np.diff(levels) > 0)
            apart = np.append(True, short_of_meeting | (closing <= 0))
            rank = (np.cumsum(apart) - 1)[rank]
            x[:m] = levels[apart][rank]
        return x, rank, False

    def _split(self, x: Array, rank: Array, rho: float) -> Array | None:
        """Return the part of one class that gains most by rising above the rest of it, if any gains."""
        pull = self._smooth(x)[1][: len(rank)] - rho * self._resistance(rank)
        best = None
        most = HOLDS
        for shared in np.flatnonzero(np.bincount(rank) > 1):
            members = np.flatnonzero(rank == shared)
            own = pull[members] - pull[members].mean()
            hold = rho * self.weights[np.ix_(members, members)]
            part = strongest_part(own, hold)
            excess = own[part].sum() - hold[np.ix_(part, ~part)].sum()
            if excess > most:
                best = members[part]
                most = excess
        return best

    def _revived(self, x: Array) -> Array:
        """Return `x` with any other coefficient that has run to a boundary drawn back, if it would now move inwards.

        On the boundary itself, as for an SD that has vanished, there is no gradient to bring it back.
        """
        m = len(self.weights)
        nearer = x.copy()
        usual = self.likelihood.coefficients.start[m:]
        nearer[m:] = np.clip(x[m:], usual - FAR, usual + FAR)
        if (nearer == x).all():
            return nearer
        inwards = self._smooth(nearer)[1] * (nearer - x) > 0
        return np.where(inwards, nearer, x)

    def _solve(self, rho: float, start: Array, curvature: Array) -> Solution:
        """Return the optimum that is reached from `start`."""
        x = self._revived(start)
        rank = np.unique(start[: len(self.weights)], return_inverse=True)[1]
        for _ in range(MOST_SPLITS + 10 * len(rank)):
            x, rank, settled = self._settle(x, rank, rho, curvature)
            part = self._split(x, rank, rho) if settled else None
            if part is None:
                return Solution(x, settled)
            rank = rank + (rank > rank[part[0]])
            rank[part] += 1
        return Solution(x, False)

    def path(self, rhos: Sequence[float], start: Array) -> list[Solution]:
        """Return the optimum for each of the falling `rhos`, each from the last one that converged."""
        return self.follow(rhos, Place(start))[0]

    def follow(self, rhos: Sequence[float], place: Place) -> tuple[list[Solution], Place]:
        """Return the path onwards from `place`, and the place at which it ends."""
        start = place.x
        curvature = self._curvature(start) if place.curvature is None else place.curvature.copy()
        found = []
        for rho in rhos:
            solution = self._solve(rho, start, curvature)
            found.append(solution)
            if solution.converged:
                start = solution.x
        return found, Place(start, curvature)

    def fusing_rho(self, x: Array) -> float:
        """Return the least rho at which `x`, the best point with all the coefficients equal, is optimal."""
        pull = self._smooth(x)[1][: len(self.weights)]
        pull = pull - pull.mean()
        part = pull > 0
        rho = 0.0
        while part.any() and not part.all():  # Dinkelbach's method for the largest ratio of pull to hold
            ratio = float(pull[part].sum() / self.weights[np.ix_(part, ~part)].sum())
            if ratio <= rho * (1 + SAME_RATIO):
                break
            rho = ratio
            part = strongest_part(pull, rho * self.weights)
        return rho


@dataclass
class HeldOut:
    """A task that follows a stretch of the path without some animals, and scores it on them."""

    problem: FusedLasso
    rhos: Array

    def __call__(self, fold: tuple[Array, Place]) -> tuple[Array, Place]:
        """Given the weights left out and a start, return the scores (NaN where a fit failed) and the last place."""
        held_out, start = fold
        whole = self.problem.likelihood
        # The penalty keeps its size relative to the likelihood of the animals that remain.
        rhos = self.rhos * (1 - held_out.sum() / whole.weights.sum())
        path, last = self.problem.reweighted(whole.weights - held_out).follow(rhos.tolist(), start)
        chosen = held_out > 0
        scores = [held_out[chosen] @ whole.by_unit(self.problem.to_working @ x)[chosen] for x, _ in path]
        return np.where([converged for _, converged in path], scores, np.nan), last


@dataclass
class Resolve:
    """A task that makes one replicate from a seed, and solves it at the original `rho` from the original solution."""

    problem: FusedLasso
    replicate: Callable[[np.random.Generator], Likelihood]
    rho: float
    start: Place

    def __call__(self, seed: np.random.SeedSequence) -> Replicate:
        """Return the working coefficients of the replicate that `seed` gives."""
        problem = replace(self.problem, likelihood=self.replicate(np.random.default_rng(seed)))
        (solution,), _ = problem.follow([self.rho], self.start)
        if not solution.converged:
            return Replicate(None, failure="the fit did not converge")
        return Replicate(problem.to_working @ solution.x)
