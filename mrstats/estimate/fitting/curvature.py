"""Second derivatives, exact or by differencing the gradient, and the linear algebra on them.

Amounts of information are per squared natural unit: see `mrstats.estimate.fitting.ruler`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mrstats._ext import Objective, gradients_around
from mrstats.common.typing import Array

# The steps that balance rounding against the next derivative, in natural units.
FORWARD_STEP = 5e-7
CENTRAL_STEP = 2e-5
FLAT = 1e-4  # less information than this is a standard error above 100 on the logit scale
NOISE = 1e-9  # more than a central difference can be wrong by, for each animal in each cell that it moves
DOUBTFUL = 0.1  # less may be the error of a forward difference, or the bend of a ridge just beside its crest
LEAST_GUESSED = 1e-3  # the least assumed before anything has been measured
TRUSTED = 2.0  # natural units: how far a likelihood is taken to be quadratic
LOGIT_CURVATURE = 0.25  # the most that one animal's cell can tell: p (1 - p) at one half


def observed_information(
    objective: Objective, theta: Array, gradient: Array | None = None, units: Array | None = None
) -> Array:
    """Return minus the Hessian: the objective's own, or by forward differences from `gradient`, or by central ones.

    `units` has the natural unit of each coefficient, by default 1.
    """
    if objective.information is not None:
        return objective.information(theta)
    units = np.ones(len(theta)) if units is None else units
    if gradient is None:
        slopes = _central_slopes(objective, theta, np.eye(len(theta)), units)
    else:
        steps = FORWARD_STEP * units
        slopes = (gradients_around(objective, theta, np.diag(steps)) - gradient) / steps[:, None]
    return -0.5 * (slopes + slopes.T)


def _central_slopes(objective: Objective, theta: Array, directions: Array, units: Array) -> Array:
    """Return the derivative of the gradient along each row of `directions`."""
    lengths = CENTRAL_STEP / np.abs(directions / units).max(axis=1, keepdims=True, initial=0.0)
    above = gradients_around(objective, theta, lengths * directions)
    below = gradients_around(objective, theta, -lengths * directions)
    return (above - below) / (2 * lengths)


def sharpened(objective: Objective, theta: Array, information: Array, spectrum: Spectrum, units: Array) -> Array:
    """Return `information` with the doubtful directions of its `spectrum` measured again, at `theta` itself."""
    if objective.information is not None:
        return finite(objective.information(theta))
    doubtful = spectrum.values < DOUBTFUL
    vectors = spectrum.vectors
    weak = vectors[:, doubtful]
    error = -_central_slopes(objective, theta, np.ascontiguousarray(weak.T), units).T - information @ weak
    error[:, ~np.isfinite(error).all(axis=0)] = 0.0  # a step left the range, so the first measurement stands
    invert = np.linalg.inv if vectors.shape[1] == len(theta) else np.linalg.pinv
    dual = invert(vectors)[doubtful]
    change = error @ dual - 0.5 * dual.T @ (weak.T @ error) @ dual
    return information + change + change.T


def finite(matrix: Array) -> Array:
    """Return `matrix` with zeros where a difference stepped onto an impossible point."""
    return matrix if np.isfinite(matrix).all() else np.nan_to_num(matrix, posinf=0.0, neginf=0.0)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Do what `numpy.linalg.eigh` does, without the checks that cost more than a small matrix."""
    if len(matrix):
        values, vectors, failed = lapack.dsyevd(matrix, lower=1)
        if not failed:
            return values, vectors
    return np.linalg.eigh(matrix)


class Spectrum(NamedTuple):
    """The penalised information, diagonalised: its inverse is ``vectors / values @ vectors.T``."""

    values: Array
    vectors: Array

    @classmethod
    def of(
        cls, information: Array, penalty: Array, subspace: Array | None = None, root: Array | None = None
    ) -> Spectrum:
        """Diagonalise within the span of `subspace`, taking the columns of `root` as orthonormal."""
        basis = np.eye(len(information)) if root is None else root
        if np.count_nonzero(penalty):
            basis = basis / np.sqrt(1 + penalty @ basis**2)  # so that a huge penalty does not swamp the data
            information = information + np.diag(penalty)
        if subspace is not None:
            basis = basis @ np.linalg.qr(np.linalg.solve(basis, subspace))[0]
        values, vectors = eigh(basis.T @ information @ basis)
        return cls(values, basis @ vectors)

    def inverse(self, floor: float) -> Array:
        """Return a positive definite inverse, taking each eigenvalue as at least `floor` in size."""
        return self.vectors / np.maximum(np.abs(self.values), floor) @ self.vectors.T

    def damped(self, gradient: Array, floor: float) -> Array:
        """Return `inverse`, stiffened in each direction in which a step along `gradient` would be too long to trust."""
        values = np.maximum(np.abs(self.values), np.abs(gradient @ self.vectors) / TRUSTED)
        return Spectrum(values, self.vectors).inverse(floor)

    @property
    def weakest(self) -> float:
        """The least information in any direction."""
        return float(self.values[0]) if len(self.values) else np.inf

    @property
    def flat(self) -> Array:
        """The directions in which the likelihood hardly changes."""
        return self.vectors[:, np.abs(self.values) < FLAT]
