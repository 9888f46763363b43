"""Points on a profile likelihood, for any function of the coefficients.

A stiff spring ties the function to a target value. Wherever the spring comes to rest, the point is the best of all
that give the function that value, so it lies exactly on the profile, and the spring's pull is the profile's slope. No
constraint has to be solved, whether the function is a coefficient, a probability or an abundance.

An estimate on a boundary feels no pull, since its link is flat there. So a search can also start from a point at which
such estimates are drawn back inside, and from which they return only if the likelihood takes them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrstats._ext import Callback, Objective, ascend
from mrstats.common.typing import Array
from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.constraints import has_walls, is_constrained, maximise_in_range
from mrstats.estimate.fitting.curvature import Spectrum, finite, observed_information
from mrstats.estimate.fitting.optimise import Optimum
from mrstats.estimate.fitting.ruler import ruler_of
from mrstats.estimate.likelihood import Likelihood

WEAK = 1e-2  # less information than this is a standard error above 10 natural units: a tail, or a ridge
LEAST_CURVATURE = 0.1  # that a first step assumes, so that it does not leap along a flat direction
OFF_THE_WALL = 0.9  # the share of its way from the start that is kept under a link whose edge is at a finite point
SETTLED = 1e-9  # twice the gain in log-likelihood that another step may still promise
ROUNDS = 6  # of quasi-Newton steps, each from a new curvature
HALVINGS = 10  # of a move inwards that makes some history impossible; a thousandth of it would free nothing


class Start(NamedTuple):
    """Where a search begins, with the likelihood's information at or near that point."""

    theta: Array
    information: Array


@dataclass
class Rest:
    """Where a spring came to rest: the function's `value`, and the log-likelihood lost there, with its slope.

    `promised` is twice the gain that the search still expected when it ended.
    """

    start: Start
    value: float
    loss: float
    slope: float
    promised: float = 0.0


class Surface:
    """A penalised likelihood around its maximum."""

    def __init__(self, likelihood: Likelihood, optimum: Optimum) -> None:
        assert optimum.information is not None
        self.likelihood = likelihood
        self.optimum = optimum
        self.top = Start(optimum.theta, optimum.information)
        self.least_loss = 0.0  # of the points found; below 0, `optimum` is not the highest
        coefficients = likelihood.coefficients
        self.ruler = ruler_of(coefficients)
        self.walled = np.zeros(coefficients.size, bool)
        for name, design in coefficients.designs.items():
            self.walled[coefficients.slices[name]] = has_walls(design.link)

    @cached_property
    def inside(self) -> Start:
        """The maximum with its estimates off their boundaries; `top` itself if none is on one."""
        return self._drawn_back(self.top) or self.top

    def loss(self, theta: Array) -> float:
        """Return how far the penalised log-likelihood is below its maximum."""
        return self.optimum.value - self.likelihood.objective(theta)[0] + 0.5 * float(self.optimum.penalty @ theta**2)

    def start_at(self, theta: Array) -> Start:
        """Return a start with the information at `theta` itself."""
        objective = self.likelihood.objective
        return Start(theta, finite(observed_information(objective, theta, objective(theta)[1], self.ruler.units)))

    def spectrum(self, point: Start) -> Spectrum:
        """Return the penalised information at a point, diagonalised in natural units."""
        return Spectrum.of(point.information, self.optimum.penalty, root=self.ruler.root)

    def drawn_back(self, theta: Array) -> Start | None:
        """Return `theta` with its estimates off their boundaries, or None if none is on one."""
        return self._drawn_back(self.start_at(theta))

    def _drawn_back(self, point: Start) -> Start | None:
        coefficients = self.likelihood.coefficients
        spectrum = self.spectrum(point)
        weak = spectrum.vectors[:, np.abs(spectrum.values) < WEAK]
        if not (weak.size or self.walled.any()):
            return None
        # The move in the weak directions that brings the linear predictors nearest to their start values.
        away = point.theta - coefficients.start
        weighted = weak.T @ coefficients.gram
        drift = weak @ np.linalg.lstsq(weighted @ weak, weighted @ away, rcond=None)[0]
        drift = np.where(self.walled, (1 - OFF_THE_WALL) * away, drift)
        for share in 0.5 ** np.arange(HALVINGS):
            theta = point.theta - share * drift
            if np.isfinite(self.loss(theta)):
                return self.start_at(theta)
        return None


class Spring(Likelihood):
    """A likelihood less the energy of a spring between one row of a quantity and `target`."""

    def __init__(self, surface: Surface, quantity: Quantity, row: int, target: float, stiffness: float) -> None:
        super().__init__(surface.likelihood.coefficients, surface.likelihood.weights)
        self.surface = surface
        self.quantity = quantity
        self.row = row
        self.target = target
        self.stiffness = stiffness

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.surface.likelihood.objective(theta)
        if not np.isfinite(value):
            return value, gradient
        stretch = float(self.quantity.eta(theta)[self.row]) - self.target
        if not np.isfinite(stretch):
            return -np.inf, gradient
        pull = self.stiffness * stretch
        return value - 0.5 * pull * stretch, gradient - pull * self.quantity.jacobian(theta)[self.row]

    def compile(self) -> Objective:
        """Return the objective."""
        return Callback(self._evaluate, self.coefficients.size)

    def by_unit(self, theta: Array) -> Array:
        """Return the likelihood's own values."""
        return self.surface.likelihood.by_unit(theta)

    def _inverse(self, start: Start) -> Array:
        """Return the inverse of the curvature at `start`, with that of the spring."""
        slope = self.quantity.jacobian(start.theta)[self.row]
        inverse = self.surface.spectrum(start).inverse(LEAST_CURVATURE)
        image = inverse @ slope
        return inverse - np.outer(image, image) / (1 / self.stiffness + slope @ image)

    def release(self, start: Start) -> Rest:
        """Let the spring come to rest."""
        surface = self.surface
        penalty = surface.optimum.penalty
        budget = 60 + 3 * len(start.theta)
        gain = 0.0
        if is_constrained(self.coefficients):
            start = Start(maximise_in_range(self, penalty, start.theta, budget)[0], start.information)
        else:
            for _ in range(ROUNDS):
                inverse = self._inverse(start)
                theta, _, _, steps, gain = ascend(self.objective, start.theta, penalty, inverse, SETTLED, budget)
                start = Start(theta, start.information)
                if gain < SETTLED or not steps:
                    break
                start = surface.start_at(theta)
        value = float(self.quantity.eta(start.theta)[self.row])
        loss = surface.loss(start.theta)
        surface.least_loss = min(surface.least_loss, loss)
        return Rest(start, value, loss, self.stiffness * (self.target - value), gain)
