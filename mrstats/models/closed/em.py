"""The EM algorithm of Farcomeni (2016, section 3.1) for the conditional likelihood.

The E step gives each animal its probability of each node, and adds the animals that it stands for but that were never
caught. The M step is one Aitchison-Silvey step of a weighted logistic regression on both. The design spans only the
betas that meet the constraints, so that step is a plain scoring step and needs no Lagrange multipliers. The spread of
the effects is one more coefficient of that regression, whose column holds the nodes.

Apart from the value that guards each step, nothing here uses the compiled kernel, which makes it a check on it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from mrstats.common.floats import TINY
from mrstats.common.limits import MAX_EM_CELLS, check_limit
from mrstats.common.typing import Array
from mrstats.estimate.fitting.curvature import Spectrum
from mrstats.estimate.fitting.fit import Fit, fit
from mrstats.estimate.fitting.optimise import WarmStart
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.mixed import MixedLikelihood
from mrstats.models.closed.past import PastCells
from mrstats.models.parts.unseen import NEARLY_CERTAIN
from mrstats.problem.problem import Problem
from mrstats.problem.solving import Request, estimate, starting_points

# The gain that the M step predicts falls short of what remains by the share of the information that is missing.
STOP = 1e-13
TIED_DIGITS = 4  # runs whose values agree to this many decimals found one optimum, and the first of them is kept
LEAST_CURVATURE = 1e-10  # keeps a step along a flat direction finite
HALVINGS = 30  # of a step that lowers the value, before it is given up
STEP_SLACK = 1e-10  # the share of the value that a step may lose to rounding
LEAP_SLACK = 1e-13  # and a leap, which must do as well as the plain steps
LONG_LEAP = 4.0  # in steps: the first limit on a leap, which grows by this factor with each success


class ExpectationMaximisation:
    """Maximises a conditional likelihood of a closed model, less ``penalty @ theta**2 / 2``."""

    def __init__(self, likelihood: Likelihood, penalty: Array) -> None:
        coefficients = likelihood.coefficients
        design = coefficients.designs["p"]
        self.likelihood = likelihood
        self.penalty = penalty
        cells = design.cells
        assert isinstance(cells, PastCells)
        self.effect = likelihood.effects[0] if isinstance(likelihood, MixedLikelihood) else None
        self.divides_inside = isinstance(likelihood, MixedLikelihood) and likelihood.given is None
        path = cells.slots.path
        unit = np.arange(len(cells.units))
        n_nodes = 1 if self.effect is None else len(self.effect.rule(coefficients.start).log_mass)
        check_limit(2 * path.size * (n_nodes + design.size), MAX_EM_CELLS, "cells for EM", "Use method='direct'.")
        # Each array runs over (the animal's own history, the all-zero one), occasions and units.
        slot = np.array([np.maximum(path, 0) // 2, np.broadcast_to(np.arange(len(path))[:, None], path.shape)])
        self.present = np.array([path >= 0, np.ones(path.shape, bool)])
        self.caught = np.array([(path >= 0) & (path % 2 == 1), np.zeros(path.shape, bool)])
        self.fixed = cells.fixed[cells.units.stratum, slot]
        self.link = design.link
        self.columns = np.zeros((slot.size, coefficients.size))
        for j, column in enumerate(np.eye(design.size), coefficients.slices["p"].start):
            self.columns[:, j] = design.linear_predictor(column)[slot, unit].ravel()

    def _value(self, theta: Array) -> float:
        return self.likelihood.objective(theta)[0] - 0.5 * float(self.penalty @ theta**2)

    def _expect(self, log_p: Array, log_mass: Array) -> Array:
        """Return the expected numbers of animals, given the log-probabilities (n_nodes, 2, n_units) of both paths."""
        own = log_p[:, 0] + log_mass[:, None]
        zero = log_p[:, 1]
        seen = np.maximum(-np.expm1(zero), TINY)
        if self.divides_inside:
            posterior = special.softmax(own - np.log(seen), axis=0)
            missed = posterior * np.exp(zero) / seen
        else:
            posterior = special.softmax(own, axis=0)
            missed = np.exp(zero + log_mass[:, None]) / (np.exp(log_mass) @ seen)
        return np.stack([posterior, missed], axis=1) * self.likelihood.weights

    def _score_and_information(self, theta: Array) -> tuple[Array, Array]:
        """Return the gradient and the information of the expected complete-data log-likelihood."""
        nodes = np.zeros(1)
        log_mass = np.zeros(1)
        by_node, by_mass = np.zeros((2, 1, len(theta)))
        if self.effect is not None:
            rule = self.effect.rule(theta)
            nodes = rule.nodes[:, 0]
            log_mass = rule.log_mass
            by_node = rule.nodes_slope[:, 0] @ self.effect.matrix
            by_mass = 0 * by_node if rule.mass_slope is None else rule.mass_slope @ self.effect.matrix
        eta = (self.columns @ theta).reshape(self.fixed.shape)
        free = np.isnan(self.fixed)
        eta = eta + nodes[:, None, None, None]
        p = np.clip(np.where(free, self.link.inverse(eta), self.fixed), TINY, NEARLY_CERTAIN)
        log_p = np.where(self.caught, np.log(p), np.log1p(-p)) * self.present
        animals = self._expect(log_p.sum(axis=2), log_mass)
        slope = self.link.slope(eta)
        scaled = animals[:, :, None] * (self.present & free) * (slope / (p * (1 - p)))
        residual, weight = ((scaled * factor).reshape(len(nodes), -1) for factor in (self.caught - p, slope))
        at_node = animals[:, 0].sum(axis=1) if self.divides_inside else animals.sum(axis=(1, 2))
        score = residual.sum(axis=0) @ self.columns + residual.sum(axis=1) @ by_node + at_node @ by_mass
        cross = by_node.T @ (weight @ self.columns)
        information = self.columns.T * weight.sum(axis=0) @ self.columns + cross + cross.T
        information += by_node.T * weight.sum(axis=1) @ by_node
        return score, information + by_mass.T * (at_node.sum() * np.exp(log_mass)) @ by_mass

    def step(self, theta: Array) -> tuple[Array, float, float]:
        """Return the next point, its value, and twice the gain that the M step predicted."""
        score, information = self._score_and_information(theta)
        score -= self.penalty * theta
        move = Spectrum.of(information, self.penalty).inverse(LEAST_CURVATURE) @ score
        gain = float(move @ score)
        value = self._value(theta)
        move /= max(1.0, np.abs(move).max(initial=0.0))
        for _ in range(HALVINGS):
            new = self._value(theta + move)
            if new >= value - STEP_SLACK * (1 + abs(value)):
                return theta + move, new, gain
            move /= 2
        return theta, value, 0.0

    def run(self, theta: Array, max_steps: int) -> tuple[Array, float, int]:
        """Return the point where the steps end, its value, and their number.

        After every two steps, it leaps along their path if that pays (Varadhan and Roland's SQUAREM).
        """
        steps = 0
        value = self._value(theta)
        longest = LONG_LEAP
        while steps + 3 <= max_steps and np.isfinite(value):
            first = self.step(theta)[0]
            second, value, gain = self.step(first)
            if gain < STOP:
                return second, value, steps + 2
            move = first - theta
            bend = second - 2 * first + theta
            length = min(longest, float(np.linalg.norm(move) / (np.linalg.norm(bend) + TINY)))
            leap = theta + 2 * length * move + length**2 * bend
            theta = second
            steps = steps + 2
            if length > 1 and np.abs(leap - second).max() < 2 and np.isfinite(self._value(leap)):
                leap, better, _ = self.step(leap)
                steps += 1
                if better >= value - LEAP_SLACK * (1 + abs(value)):
                    theta = leap
                    value = better
                    longest = max(longest, LONG_LEAP * length)
                    continue
            longest = max(LONG_LEAP, length / 2)
        return theta, value, steps


def estimate_by_em(problem: Problem, request: Request) -> Fit:
    """Return the fit that EM reaches from the best of the starts. The direct method chooses any smoothing."""
    likelihood = problem.likelihood
    # With no curve there is nothing to choose, and no step is taken.
    max_steps = request.max_steps if likelihood.coefficients.curves else 0
    chosen = estimate(problem, replace(request, max_steps=max_steps, starts=1))
    algorithm = ExpectationMaximisation(likelihood, chosen.optimum.penalty)
    runs = [algorithm.run(point, request.max_steps) for point in starting_points(problem, request)]
    theta, _, steps = max(runs, key=lambda run: round(run[1], TIED_DIGITS))
    # This takes no step either: it computes the information, and judges convergence as for any fit.
    found = fit(likelihood, chosen.smoothing, WarmStart(theta), 0)
    found.optimum.steps = steps
    return replace(chosen, optimum=found.optimum, information=found.information)
