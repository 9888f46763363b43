"""Things to report, as functions of the coefficients.

Estimates, predictions and abundance are all quantities, so the delta method, the bootstrap, a posterior and a model
average each need to be written only once.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.design.links import Link


class Quantity(ABC):
    """Values ``floor + link.inverse(eta(theta))``, or `fixed` where that is a number, one for each row of `labels`."""

    composite = False  # whether it is a function of several estimates, and so shares their boundaries
    may_run_away = False  # whether it rests on a number of animals that were never seen

    def __init__(self, labels: pd.DataFrame, link: Link, fixed: Array | None = None, floor: Array | float = 0.0):
        self.labels = labels
        self.link = link
        self.floor = floor
        self.fixed = np.full(len(labels), np.nan) if fixed is None else fixed
        self.uninformed = np.zeros(len(labels), bool)  # the rows that need a column which no cell of the data has

    @abstractmethod
    def eta(self, theta: Array) -> Array:
        """Return the values on the link scale, shape (n,), at the working coefficients `theta`."""

    @abstractmethod
    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`, shape (n, size)."""

    def etas(self, thetas: Array) -> Array:
        """Return `eta` for each row of `thetas`, shape (n_draws, n)."""
        return np.array([self.eta(theta) for theta in thetas]).reshape(len(thetas), len(self.labels))

    def resampled(self, thetas: Array, rng: np.random.Generator, scale: float = 1.0) -> Array:
        """Return `eta` for bootstrap refits, with a draw of any variation that the coefficients do not carry.

        The variance of that draw is multiplied by `scale`, the fit's c-hat.
        """
        return self.etas(thetas)

    def needs_identified(self, theta: Array, generic: Array) -> Array:
        """Return the Jacobian, at a generic point, of what the data must identify for the values at `theta` to hold."""
        return self.jacobian(generic)

    def uninformed_at(self, theta: Array) -> Array:
        """Return whether each value rests on a prediction that no data inform. Every kind of result must say so."""
        return self.uninformed

    def runs_away(self, theta: Array) -> Array:
        """Return whether each value is larger than any data could show, however curved the likelihood seems there."""
        return np.zeros(len(self.fixed), bool)

    def extra_variance(self, theta: Array) -> Array | float:
        """Return the variance on the link scale that would remain if the coefficients were known."""
        return 0.0

    def extra_covariance(self, other: Quantity, theta: Array) -> Array:
        """Return the covariance of that variation with `other`'s, shape (n, m). By default all rows are independent."""
        if other is self:
            return np.diag(np.broadcast_to(self.extra_variance(theta), len(self.fixed)))
        return np.zeros((len(self.fixed), len(other.fixed)))

    def posterior_etas(self, thetas: Array, rng: np.random.Generator) -> Array:
        """Return `eta` for posterior draws. A quantity with `extra_variance` adds a draw of that variation."""
        return self.etas(thetas)

    def pieces(self, most: int) -> list[Quantity]:
        """Return the quantity in runs of at most `most` rows, if it can be split, so that its draws fit in memory."""
        return [self]

    def value_at(self, eta: Array) -> Array:
        """Return the values, given `eta` for one draw or many."""
        return np.where(np.isnan(self.fixed), self.floor + self.link.inverse(eta), self.fixed)

    def limit_at(self, eta: Array) -> Array:
        """Return the values at one end of an interval on the link scale."""
        return np.where(np.isnan(self.fixed), self.floor + self.link.limit(eta), self.fixed)

    def link_interval(self, eta: Array, se: Array, z: float) -> tuple[Array, Array]:
        """Return an interval on the link scale, given the delta method's standard error and a normal quantile."""
        eta = self.link.principal(eta)
        return eta - z * se, eta + z * se


class LinearQuantity(Quantity):
    """Values whose link is linear in the coefficients."""

    def __init__(self, labels: pd.DataFrame, link: Link, matrix: Array, fixed: Array | None = None) -> None:
        super().__init__(labels, link, fixed)
        self.matrix = matrix

    def eta(self, theta: Array) -> Array:
        """Return the linear predictors."""
        return self.matrix @ theta

    def jacobian(self, theta: Array) -> Array:
        """Return the rows of the design."""
        return self.matrix

    def etas(self, thetas: Array) -> Array:
        """Return the linear predictors of each draw."""
        return thetas @ self.matrix.T

    def pieces(self, most: int) -> list[Quantity]:
        """Return runs of rows."""
        if len(self.matrix) <= most or type(self) is not LinearQuantity:
            return [self]
        n_runs = math.ceil(len(self.matrix) / max(most, 1))
        runs = np.array_split(np.arange(len(self.matrix)), n_runs)
        return [LinearQuantity(self.labels.iloc[run], self.link, self.matrix[run], self.fixed[run]) for run in runs]
