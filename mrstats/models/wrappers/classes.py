"""What is reported of latent classes: their shares, and a parameter in each class or on average."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from mrstats.common.floats import LARGEST_EXPONENT, TINY
from mrstats.common.typing import Array
from mrstats.design.links import LOGIT
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.estimate.quadrature import Effect

NEARLY_ONE = 1 - 1e-15  # whose link is finite


class Shares(Quantity):
    """The shares of the animals that are in the classes `chosen`."""

    def __init__(self, labels: pd.DataFrame, effect: Effect, chosen: Array) -> None:
        self.effect = effect
        self.chosen = chosen
        given = np.exp(effect.rule(np.zeros(effect.matrix.shape[1])).log_mass[chosen])
        super().__init__(labels, LOGIT, None if effect.matrix[-1].any() else given)

    def _others(self, log_mass: Array) -> Array:
        return np.where(np.arange(len(log_mass)) == self.chosen[:, None], -np.inf, log_mass)

    def eta(self, theta: Array) -> Array:
        """Return the logits of the shares."""
        log_mass = self.effect.rule(theta).log_mass
        return log_mass[self.chosen] - special.logsumexp(self._others(log_mass), axis=1)

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`."""
        _, log_mass, _, slope = self.effect.rule(theta)
        assert slope is not None
        return (slope[self.chosen] - special.softmax(self._others(log_mass), axis=1) @ slope) @ self.effect.matrix


class InClass(LinearQuantity):
    """The rows `row` of a parameter, each for an animal of the class `chosen`."""

    def __init__(
        self, labels: pd.DataFrame, plain: LinearQuantity, row: Array, effect: Effect, target: int, chosen: Array
    ) -> None:
        steps = effect.rule(np.zeros(effect.matrix.shape[1])).nodes_slope[chosen, target]
        super().__init__(labels, plain.link, plain.matrix[row] + steps @ effect.matrix, plain.fixed[row])
        self.uninformed = plain.uninformed[row]
        self.constant = steps @ np.clip(effect.constant, -LARGEST_EXPONENT, LARGEST_EXPONENT)

    def eta(self, theta: Array) -> Array:
        """Return the linear predictors."""
        return super().eta(theta) + self.constant

    def etas(self, thetas: Array) -> Array:
        """Return the linear predictors of each draw."""
        return super().etas(thetas) + self.constant


class ClassMean(Quantity):
    """A parameter averaged over the latent classes."""

    def __init__(self, plain: LinearQuantity, effect: Effect, target: int) -> None:
        super().__init__(plain.labels, plain.link, plain.fixed)
        self.matrix = plain.matrix
        self.effect = effect
        self.target = target
        self.uninformed = plain.uninformed

    def eta(self, theta: Array) -> Array:
        """Return the link of the mean."""
        rule = self.effect.rule(theta)
        mean = self.link.inverse((self.matrix @ theta)[:, None] + rule.nodes[:, self.target]) @ np.exp(rule.log_mass)
        return self.link(np.clip(mean, TINY, NEARLY_ONE))

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `eta`."""
        rule = self.effect.rule(theta)
        each = (self.matrix @ theta)[:, None] + rule.nodes[:, self.target]
        mass = np.exp(rule.log_mass)
        slopes = self.link.slope(each) * mass
        own = slopes @ rule.nodes_slope[:, self.target] + self.link.inverse(each) * mass @ rule.mass_slope
        by_theta = slopes.sum(axis=1)[:, None] * self.matrix + own @ self.effect.matrix
        return by_theta / self.link.slope(self.eta(theta))[:, None]
