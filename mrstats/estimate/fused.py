"""The fused lasso over all pairs of some coefficients, with ties that are exact.

While the classes of equal coefficients and their order stay the same, the penalty is linear, so a quasi-Newton search
works on one value for each class. Two classes that meet are merged. At a stationary point, a minimum cut finds whether
the likelihood pulls some part of a class away harder than the penalty holds it; if none, the point is optimal.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mrstats._ext import FusedSearch, strongest_part
from mrstats.common.typing import Array
from mrstats.estimate.bootstrap.resample import Replicate
from mrstats.estimate.fitting.curvature import finite, observed_information
from mrstats.estimate.fitting.optimise import ROUNDING
from mrstats.estimate.likelihood import Likelihood

LEAST_CURVATURE = 1e-7  # keeps a step along a flat direction finite
SAME_RATIO = 1e-9  # two ratios of pull to hold whose relative difference is less differ only by rounding
FAR = 4.0  # a coefficient further than this from its usual start may have run to a boundary


class Solution(NamedTuple):
    """A point, whose first entries are the fused coefficients, and whether it is optimal."""

    x: Array
    converged: bool


class Place(NamedTuple):
    """Where a path has got to: its last point that converged, and the information about it, if that is known."""

    x: Array
    curvature: Array | None = None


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

    def reweighted(self, weights: Array) -> FusedLasso:
        """Return the problem for other weights of the units."""
        return replace(self, likelihood=self.likelihood.reweighted(weights))

    def penalty(self, x: Array) -> float:
        """Return the weighted sum of differences."""
        fused = x[: len(self.weights)]
        return float((self.weights * np.abs(fused - fused[:, None])).sum() / 2)

    def _search(self) -> FusedSearch:
        rows, columns = np.nonzero(self.to_working)
        entries = rows, columns, self.to_working[rows, columns]
        usual = self.likelihood.coefficients.start
        return FusedSearch(self.likelihood.objective, entries, self.weights, self.ridge, usual, FAR, ROUNDING)

    def _curvature(self, x: Array) -> Array:
        """Return the information about x, made positive definite."""
        basis = self.to_working
        theta = basis @ x
        objective = self.likelihood.objective
        information = finite(observed_information(objective, theta, objective(theta)[1]))
        values, vectors = np.linalg.eigh(basis.T @ (information + np.diag(self.ridge)) @ basis)
        return vectors * np.maximum(np.abs(values), LEAST_CURVATURE) @ vectors.T

    def _revived(self, search: FusedSearch, x: Array) -> Array:
        """Return `x` with any other coefficient that has run to a boundary drawn back, if it would now move inwards.

        On the boundary itself, as for an SD that has vanished, there is no gradient to bring it back.
        """
        m = len(self.weights)
        nearer = x.copy()
        usual = self.likelihood.coefficients.start[m:]
        nearer[m:] = np.clip(x[m:], usual - FAR, usual + FAR)
        if (nearer == x).all():
            return nearer
        inwards = search.slope(nearer) * (nearer - x) > 0
        return np.where(inwards, nearer, x)

    def path(self, rhos: Sequence[float], start: Array) -> list[Solution]:
        """Return the optimum for each of the falling `rhos`, each from the last one that converged."""
        return self.follow(rhos, Place(start))[0]

    def follow(self, rhos: Sequence[float], place: Place) -> tuple[list[Solution], Place]:
        """Return the path onwards from `place`, and the place at which it ends."""
        start = place.x
        curvature = self._curvature(start) if place.curvature is None else place.curvature.copy()
        search = self._search()
        found = []
        for rho in rhos:
            rank = np.unique(start[: len(self.weights)], return_inverse=True)[1]
            solution = Solution(*search.solve(rho, self._revived(search, start), rank, curvature, self._curvature))
            found.append(solution)
            if solution.converged:
                start = solution.x
        return found, Place(start, curvature)

    def fusing_rho(self, x: Array) -> float:
        """Return the least rho at which `x`, the best point with all the coefficients equal, is optimal."""
        pull = self._search().slope(x)[: len(self.weights)]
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
