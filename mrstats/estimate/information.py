"""What the data can and cannot estimate, and the covariance of what they can.

Two things make the information singular. *Confounded* parameters enter the likelihood only in combination, whatever
their values; that shows in the rank of the Jacobian of the histories' log-probabilities at a generic point, and lowers
the parameter count. An estimate on a *boundary* is identified and counts, but the likelihood is flat there on the link
scale; that shows only in the information at the optimum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mrstats._typing import Array
from mrstats.design.quantity import Quantity
from mrstats.estimate.constraints import in_range
from mrstats.estimate.curvature import FLAT
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.optimise import Optimum

OK, BOUNDARY, CONFOUNDED, FIXED = "ok", "boundary", "confounded", "fixed"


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
        A generic point, and the directions there that change the probability of no history and no penalty.
    shrinkage : ndarray, shape (size,)
        The share of a parameter that the penalty takes from each coefficient.
    rivals : ndarray, shape (m, size)
        Points that fit as well as the optimum, though some estimate has left its boundary.
    """

    covariance: Array
    flat: Array
    generic: Array
    null: Array
    shrinkage: Array
    rivals: Array

    @classmethod
    def at(cls, likelihood: Likelihood, optimum: Optimum) -> Information:
        """Analyse an optimum that has its observed information."""
        values, vectors = optimum.spectrum()
        size, largest = len(optimum.theta), max(values[-1], 0.0) if len(values) else 0.0
        weakest, plain = values[0] if len(values) else np.inf, optimum.penalty == 0
        if weakest >= 1e-2 and not plain.all():  # only the unpenalised coefficients can be confounded
            assert optimum.information is not None
            weakest = np.linalg.eigvalsh(optimum.information[np.ix_(plain, plain)]).min(initial=np.inf)
        if len(values) == size and weakest >= max(1e-2, 1e-5 * largest):
            covariance, none = vectors / values @ vectors.T, np.zeros((size, 0))
            return cls(covariance, none, optimum.theta, none, covariance.diagonal() * optimum.penalty, none.T)
        generic, null = confounded_directions(likelihood, plain)
        flat = values < FLAT
        # The search stops a little short, which leaves a ridge with a trace of curvature.
        flat[: null.shape[1] + flat.sum()] |= values[: null.shape[1] + flat.sum()] < 1e-6 * largest * null.any()
        covariance = vectors[:, ~flat] / values[~flat] @ vectors[:, ~flat].T
        rivals = _rivals(likelihood, optimum, vectors[:, flat]) if flat.sum() > 1 else np.zeros((0, size))
        return cls(covariance, vectors[:, flat], generic, null, np.diag(covariance) * optimum.penalty, rivals)

    @property
    def edf(self) -> float:
        """The number of identifiable parameters, less what the penalty takes."""
        return float(self.null.shape[0] - self.null.shape[1] - self.shrinkage.sum())

    def is_confounded(self, jacobian: Array) -> Array:
        """Return whether each function, with this Jacobian at the generic point, is not identified."""
        return leans(jacobian, self.null, 1e-7)

    def is_flat(self, jacobian: Array) -> Array:
        """Return whether each function, with this Jacobian at the optimum, moves where the likelihood is flat."""
        return leans(jacobian, self.flat, 1e-3)

    def status(self, quantity: Quantity, theta: Array, jacobian: Array) -> Array:
        """Return "ok", "boundary", "confounded" or "fixed" for each value; `jacobian` is that at the optimum."""
        link = quantity.link
        value, flat = link.inverse(quantity.eta(theta)), self.is_flat(jacobian)
        edge = flat & link.near_edge(value, 1e-3)
        if finite_edge := link.constrained or link.name == "sin":  # these reach it at a finite linear predictor
            edge |= link.near_edge(value, 1e-6)
        pinned = edge & (value > 0.5)  # a product of probabilities that is 1 pins each of them; one that is 0 does not
        if self.null.size and not finite_edge:  # and the product is 1 only if all the others ran to their edges too
            partners = np.abs(quantity.jacobian(self.generic) @ self.null @ self.null.T) > 1e-6
            pinned &= ~(partners & (np.abs(theta - self.generic) < 4)).any(axis=1)
        if quantity.composite:  # it runs away, or stops moving, where its parts reach their edges
            se = np.sqrt(np.abs((jacobian @ self.covariance * jacobian).sum(axis=1)) + quantity.extra_variance(theta))
            edge = flat | (se * link.slope(link(value)) <= 1e-7 * np.abs(value)) | np.isinf(value)
        confounded = flat & ~edge
        if self.null.size:
            confounded |= self.is_confounded(quantity.needs_identified(theta, self.generic)) & ~pinned
        for rival in self.rivals:
            other = link.inverse(quantity.eta(rival))
            kept = np.isclose(other, value, rtol=1e-2, atol=1e-2) if quantity.composite else link.near_edge(other, 1e-2)
            confounded |= edge & ~kept
        conditions = [~np.isnan(quantity.fixed), confounded, edge]
        return np.select(conditions, [FIXED, CONFOUNDED, BOUNDARY], OK).astype(object)


def leans(jacobian: Array, directions: Array, tolerance: float) -> Array:
    """Return whether each row of `jacobian` has more than `tolerance` of its length along `directions`."""
    return np.linalg.norm(jacobian @ directions, axis=1) > tolerance * np.linalg.norm(jacobian, axis=1)


def _rivals(likelihood: Likelihood, optimum: Optimum, flat: Array) -> Array:
    """Return points as good as the optimum in which one flat direction is brought back from its boundary.

    If nobody is seen again, phi and p both run to 0, yet either could be anything as long as the other is 0.
    """
    pivots = linalg.qr(flat.T, mode="r", pivoting=True)[1][: flat.shape[1]]
    sparse = flat @ np.linalg.inv(flat[pivots])
    drift = (optimum.theta - likelihood.coefficients.start)[pivots]
    drift[np.abs(drift) < 5] = 0.0
    rivals = []
    for j in np.flatnonzero(drift) if np.count_nonzero(drift) > 1 else ():
        rival = optimum.theta + sparse @ np.where(np.arange(len(drift)) == j, -drift, drift)
        if likelihood.objective(rival)[0] > optimum.llf - 1e-5:
            rivals.append(rival)
    return np.array(rivals).reshape(len(rivals), len(flat))


def confounded_directions(likelihood: Likelihood, unpenalised: Array) -> tuple[Array, Array]:
    """Return a generic interior point, and the unpenalised directions there that no history's score has."""
    rng = np.random.default_rng(0)
    coefficients = likelihood.coefficients
    noise = rng.uniform(-1, 1, coefficients.size)
    for design, where in zip(coefficients.designs.values(), coefficients.slices.values(), strict=True):
        noise[where] *= 0.8 / np.sqrt(max(1, len(set(design.terms))))
    for _ in range(30):
        generic = coefficients.start + noise
        if np.isfinite(likelihood.objective(generic)[0]) and in_range(coefficients, generic):
            break
        noise /= 2
    k = int(unpenalised.sum())
    null = np.zeros((coefficients.size, 0))
    if k:
        span = likelihood.score_span(generic, k + 4, rng)
        _, singular, directions = np.linalg.svd(span[:, unpenalised], full_matrices=False)
        lost = directions[singular <= 1e-11 * np.abs(span).max() * np.sqrt(k + 4)]
        null = np.zeros((coefficients.size, len(lost)))
        null[unpenalised] = lost.T
    return generic, null
