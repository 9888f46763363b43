"""Second derivatives, by differencing the exact gradient, and the linear algebra on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mrstats._ext import Objective, gradients_around
from mrstats._typing import Array

# Less information than this, in working coordinates, is a standard error above 100 on the link scale.
FLAT = 1e-4


def observed_information(objective: Objective, theta: Array, gradient: Array | None = None) -> Array:
    """Return minus the Hessian: by forward differences from `gradient` if given, else by central ones."""
    identity = np.eye(len(theta))
    if gradient is None:
        slopes = gradients_around(objective, theta, 2e-5 * identity) - gradients_around(
            objective, theta, -2e-5 * identity
        )
        slopes /= 4e-5
    else:
        slopes = (gradients_around(objective, theta, 5e-7 * identity) - gradient) / 5e-7
    return -0.5 * (slopes + slopes.T)


def finite(matrix: Array) -> Array:
    """Return `matrix` with zeros where a difference stepped onto an impossible point."""
    return matrix if np.isfinite(matrix).all() else np.nan_to_num(matrix, posinf=0.0, neginf=0.0)


def _eigh(matrix: Array) -> tuple[Array, Array]:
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
    def of(cls, information: Array, penalty: Array, subspace: Array | None = None) -> Spectrum:
        """Diagonalise within the span of `subspace`, scaling so that a huge penalty does not swamp the data."""
        if subspace is None and not np.count_nonzero(penalty):
            return cls(*_eigh(information))
        scale = 1 / np.sqrt(1 + penalty)
        matrix = (information + np.diag(penalty)) * scale * scale[:, None]
        if subspace is None:
            values, vectors = _eigh(matrix)
        else:
            basis = np.linalg.qr(subspace / scale[:, None])[0]
            values, vectors = _eigh(basis.T @ matrix @ basis)
            vectors = basis @ vectors
        return cls(values, vectors * scale[:, None])

    def inverse(self, floor: float) -> Array:
        """Return a positive definite inverse, taking each eigenvalue as at least `floor` in size."""
        return self.vectors / np.maximum(np.abs(self.values), floor) @ self.vectors.T

    @property
    def flat(self) -> Array:
        """The directions in which the likelihood hardly changes."""
        return self.vectors[:, np.abs(self.values) < FLAT]
