"""The third-derivative term of a criterion: how the part that holds the information changes as the estimates move.

That change is ``tr(W dH)``, for a `W` that the fit gives. With it, the search finds the minimum of the exact Laplace
criterion (Wood 2011).
"""

from __future__ import annotations

import numpy as np

from mrstats._ext import gradients_around
from mrstats.common.typing import Array
from mrstats.estimate.fitting.curvature import eigh, finite
from mrstats.estimate.fitting.optimise import FIRM
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.smoothing.anchor import Anchor
from mrstats.estimate.smoothing.local import CELL_INFORMATION, Local

TILT_STEP = 2e-3  # the most that a difference moves a coefficient; a third derivative loses much to rounding
NO_COLUMN = 1e-12  # the least size that a column counts as, so that one of zeros gets a finite step
UNMEASURED = 0.2  # the share of a move that may go without its tilt, which is itself only a correction
STEEP = 0.2  # for each standard error: with more tilt than this, the share left out could matter too


def _weight(anchor: Anchor, local: Local) -> Array:
    """Return `W`."""
    penalty = anchor.optimum.penalty
    covariance = local.covariance(penalty) if anchor.is_clipped else anchor.covariance
    weight = 0.5 * covariance if local.goal.reml else covariance * penalty @ covariance
    return anchor.by_measured(weight)


class Tilt:
    """The term's gradient by a move, at one fit.

    Where the objective has its own information, each direction costs one difference of that, and only those that the
    search takes are measured. Otherwise, or if one of them is steep, all are measured at once from the gradient.

    Attributes
    ----------
    vector : ndarray
        The gradient, which is zero at right angles to the directions that have been measured.
    """

    def __init__(self, likelihood: Likelihood, anchor: Anchor, local: Local) -> None:
        self._likelihood = likelihood
        self._anchor = anchor
        self._local = local
        optimum = anchor.optimum
        self._measure = likelihood.objective.information
        if self._measure is None or optimum.subspace is not None:
            self._measure_all()
            return
        self.vector = np.zeros(len(local.tilt))
        self._measured = np.zeros((0, len(local.tilt)))  # orthonormal in `_metric`
        # The data's own information would not do, as it can be zero or less along a move that shifts many cells.
        wholes = local.whole(local.goal.identity)
        self._metric = CELL_INFORMATION * wholes.T @ likelihood.coefficients.gram @ wholes
        self._weight = _weight(anchor, local)
        # Weak directions have been measured in another way, whose error would pass for a change.
        self._information = optimum.information if anchor.regular else self._measure(optimum.theta)

    @property
    def is_cheap(self) -> bool:
        """Whether it is measured a direction at a time."""
        return self._measure is not None

    def _measure_all(self) -> None:
        self._measure = None
        self.vector = self._local.reduced(_from_gradients(self._likelihood, self._anchor, self._local))

    def cover(self, moves: Array) -> bool:
        """Measure along whatever is new in each row of `moves`, and return whether anything was."""
        before = self.vector
        for move in moves:
            if self._measure is None:
                break
            image = self._metric @ move
            new = move - (self._measured @ image) @ self._measured
            squared = new @ self._metric @ new
            if not squared > UNMEASURED**2 * abs(move @ image):
                continue
            direction = new / np.sqrt(squared)
            change = self._local.whole(direction)
            step = TILT_STEP / np.abs(change).max()
            difference = self._measure(self._anchor.optimum.theta + step * change) - self._information
            slope = np.vdot(self._weight, difference) / step
            if abs(slope) < STEEP:
                self.vector = self.vector + slope * (self._metric @ direction)
                self._measured = np.concatenate([self._measured, direction[None]])
            else:
                self._measure_all()
        return self.vector is not before


def _from_gradients(likelihood: Likelihood, anchor: Anchor, local: Local) -> Array:
    """Return the term's gradient by all the coefficients.

    Second differences of the score along the columns of a root of `W` give it in 2 * size gradients.
    """
    optimum = anchor.optimum
    signs: Array | float = 1.0
    if anchor.is_clipped:
        values, vectors = eigh(_weight(anchor, local))
        root = vectors * np.sqrt(np.abs(values))
        signs = np.sign(values)
    elif local.goal.reml:
        values, vectors = optimum.spectrum()
        firm = values > FIRM
        root = vectors[:, firm] / np.sqrt(2 * values[firm])
    else:
        root = (anchor.covariance * np.sqrt(optimum.penalty))[:, local.goal.on]
    step = TILT_STEP / np.maximum(np.abs(root).max(axis=0), NO_COLUMN)
    steps = (root * step).T
    ahead = gradients_around(likelihood.objective, optimum.theta, steps)
    behind = gradients_around(likelihood.objective, optimum.theta, -steps)
    here = likelihood.objective(optimum.theta)[1]
    return finite(-(signs / step**2) @ (ahead + behind - 2 * here))
