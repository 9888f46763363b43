"""What the data can and cannot estimate, and the covariance of what they can.

The information can be singular for three reasons:

- Parameters that enter every possible history's probability only in combination are *confounded* by the structure of
  the model. This lowers the count: see `mrstats.estimate.fitting.rank`.
- An estimate on a *boundary* is identified, but the likelihood is flat there on the link scale.
- These particular data can leave a ridge, as when nobody is caught at one occasion and only the product of the
  survivals around it is known. Such estimates are called confounded too, but they count, as those on a boundary do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.links import Link
from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.constraints import has_walls
from mrstats.estimate.fitting.curvature import DOUBTFUL, FLAT
from mrstats.estimate.fitting.optimise import Optimum
from mrstats.estimate.fitting.rank import confounded_directions
from mrstats.estimate.fitting.ruler import EDGE, Ruler, ruler_of
from mrstats.estimate.likelihood import Likelihood

OK = "ok"
BOUNDARY = "boundary"
CONFOUNDED = "confounded"
FIXED = "fixed"

# The share of a gradient that may lie in the directions left out, through the error with which those are known.
NULL_LEAK = 1e-7  # from exact scores
FLAT_LEAK = 1e-3  # from a numerical Hessian, a little short of the boundary
ON_WALL = 1e-6  # how near its edge a link gets that reaches it at a finite linear predictor
STILL = 1e-7  # a standard error below this share of the value is that of parts which are all on boundaries
AS_GOOD = 1e-5  # a loss in log-likelihood that moving along flat directions can cause
SAME_VALUE = 1e-2  # at two such points, a value that differs by less has stayed where it was


@dataclass
class Information:
    """The covariance of the working coefficients, and the directions that it leaves out.

    Attributes
    ----------
    covariance : ndarray, shape (size, size)
        The inverse of the penalised information, without the flat directions.
    flat : ndarray, shape (size, k)
        The directions in which the penalised likelihood is flat at the optimum.
    generic, null : ndarray, shapes (size,) and (size, n_confounded)
        A generic point, and the directions there that change no penalty and the probability of no possible history.
    shrinkage : ndarray, shape (size,)
        The share of a parameter that the penalty takes from each coefficient.
    rivals : ndarray, shape (m, size)
        Points that fit as well as the optimum, though some estimate has left its boundary.
    ruler : Ruler
        By which `flat` and `null` are orthonormal.
    """

    covariance: Array
    flat: Array
    generic: Array
    null: Array
    shrinkage: Array
    rivals: Array
    ruler: Ruler

    @classmethod
    def at(cls, likelihood: Likelihood, optimum: Optimum) -> Information:
        """Analyse an optimum that has its observed information."""
        ruler = ruler_of(likelihood.coefficients)
        if optimum.root is None:
            optimum.sharpen(likelihood)
        values, vectors = optimum.spectrum()
        is_flat = values < FLAT
        flat = vectors[:, is_flat]
        covariance = vectors[:, ~is_flat] / values[~is_flat] @ vectors[:, ~is_flat].T
        shrinkage = covariance.diagonal() * optimum.penalty
        if _is_regular(likelihood.coefficients, optimum):
            return cls(covariance, flat, optimum.theta, flat, shrinkage, flat.T, ruler)
        generic, null = confounded_directions(likelihood, optimum.penalty == 0)
        return cls(covariance, flat, generic, null, shrinkage, _rivals(likelihood, optimum, flat), ruler)

    @property
    def edf(self) -> float:
        """The number of identifiable parameters, less what the penalty takes."""
        size, n_confounded = self.null.shape
        return float(size - n_confounded - self.shrinkage.sum())

    def is_confounded(self, jacobian: Array) -> Array:
        """Return whether each function, with this Jacobian at the generic point, is not identified."""
        return self.ruler.leans(jacobian, self.null, NULL_LEAK)

    def is_flat(self, jacobian: Array) -> Array:
        """Return whether each function, with this Jacobian at the optimum, moves where the likelihood is flat."""
        return self.ruler.leans(jacobian, self.flat, FLAT_LEAK)

    def status(self, quantity: Quantity, theta: Array, jacobian: Array) -> Array:
        """Return "ok", "boundary", "confounded" or "fixed" for each value; `jacobian` is that at the optimum."""
        link = quantity.link
        value = link.inverse(quantity.eta(theta))
        periods = self._periods(quantity, jacobian)
        flat = self.is_flat(jacobian)
        low, high = _near_edges(link, value, periods, EDGE)
        edge = flat & (low | high)
        if has_walls(link):
            edge |= np.logical_or(*_near_edges(link, value, periods, ON_WALL))
        pinned = edge & high  # a product of probabilities that is 1 pins each of them; one that is 0 does not
        if quantity.composite:
            edge |= self._has_parts_on_edges(quantity, theta, jacobian, value, flat)

        confounded = (flat & ~edge) | quantity.uninformed_at(theta) | quantity.runs_away(theta)
        if self.null.size:
            unidentified = self.is_confounded(quantity.needs_identified(theta, self.generic))
            pinned &= unidentified
            if pinned.any():
                pinned[pinned] = self._partners_at_edges(quantity.jacobian(self.generic)[pinned], theta)
            confounded |= unidentified & ~pinned
        if edge.any():
            confounded |= edge & self._moves_at_rivals(quantity, value, periods)
        conditions = [~np.isnan(quantity.fixed), confounded, edge]
        return np.select(conditions, [FIXED, CONFOUNDED, BOUNDARY], OK).astype(object)

    def _moves_at_rivals(self, quantity: Quantity, value: Array, periods: Array) -> Array:
        """Return whether each value, if it is on a boundary, has left it at some point that fits as well."""
        link = quantity.link
        moves = np.zeros(len(value), bool)
        for rival in self.rivals:
            other = link.inverse(quantity.eta(rival))
            if quantity.composite:
                stayed = np.isclose(other, value, rtol=SAME_VALUE, atol=SAME_VALUE)
            else:
                stayed = np.logical_or(*_near_edges(link, other, periods, SAME_VALUE))
            moves |= ~stayed
        return moves

    def _periods(self, quantity: Quantity, jacobian: Array) -> Array:
        """Return the shortest and the longest interval over which each value applies, or 1 if it is no rate."""
        if quantity.composite or not jacobian.size:
            return np.ones((2, len(jacobian)))
        return self.ruler.periods[np.abs(jacobian).argmax(axis=1)].T

    def _has_parts_on_edges(
        self, quantity: Quantity, theta: Array, jacobian: Array, value: Array, flat: Array
    ) -> Array:
        """Return whether each function of other estimates runs away, or stops moving, as they reach their edges."""
        link = quantity.link
        variance = (jacobian @ self.covariance * jacobian).sum(axis=1) + quantity.extra_variance(theta)
        se = np.sqrt(np.abs(variance)) * link.slope(link(value))
        still = ~flat & (se <= STILL * np.abs(value))
        found = np.isinf(value) | still
        if flat.any():
            axes = self.ruler.axes(self.flat, theta)
            ridges = self.ruler.orthonormal(axes.directions[:, ~axes.at_edge])
            found |= flat & ~self.ruler.leans(jacobian, ridges, FLAT_LEAK)
        return np.asarray(found)

    def _partners_at_edges(self, generic_jacobian: Array, theta: Array) -> Array:
        """Return whether all the cells with which each function is confounded are at their edges."""
        moves = np.abs(self.ruler.cells(self.null @ (generic_jacobian @ self.null).T))
        partners = moves > FLAT_LEAK * moves.max(axis=0)
        return np.asarray(~partners[~self.ruler.at_edge(theta)].any(axis=0))


def _near_edges(link: Link, value: Array, periods: Array, tolerance: float) -> tuple[Array, Array]:
    """Return whether each value is near the bottom of its range, and whether near the top, over a whole interval."""
    shortest, longest = periods
    with np.errstate(over="ignore"):
        return value**longest <= link.low + tolerance, value**shortest >= link.high - tolerance


def _is_regular(coefficients: Coefficients, optimum: Optimum) -> bool:
    """Whether the information is so far from singular that nothing can be confounded or on a boundary."""
    if not optimum.converged or optimum.subspace is not None or optimum.spectrum().weakest < DOUBTFUL:
        return False
    # The sin link folds a ridge that ends on a boundary into a peak.
    return all(design.link.name != "sin" for design in coefficients.designs.values())


def _rivals(likelihood: Likelihood, optimum: Optimum, flat: Array) -> Array:
    """Return points as good as the optimum in which one estimate is brought back from its boundary.

    If nobody is seen again, phi and p both run to 0, yet either could be anything as long as the other is 0.
    """
    axes = ruler_of(likelihood.coefficients).axes(flat, optimum.theta)
    rivals = []
    for j in np.flatnonzero(axes.at_edge):
        moves = -axes.way_in  # the others go as far out again, to make up for it
        moves[j] = axes.way_in[j]
        rival = optimum.theta + axes.directions @ moves
        if likelihood.objective(rival)[0] > optimum.llf - AS_GOOD:
            rivals.append(rival)
    return np.array(rivals).reshape(len(rivals), len(flat))


def leans(jacobian: Array, directions: Array, tolerance: float) -> Array:
    """Return whether each row of `jacobian` has more than `tolerance` of its length along `directions`."""
    return np.linalg.norm(jacobian @ directions, axis=1) > tolerance * np.linalg.norm(jacobian, axis=1)
