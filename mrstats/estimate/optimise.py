"""Maximising a penalised log-likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mrstats._ext import ascend
from mrstats._typing import Array
from mrstats.estimate.constraints import is_constrained, maximise_in_range
from mrstats.estimate.curvature import FLAT, Spectrum, finite, observed_information
from mrstats.estimate.likelihood import Likelihood

MAX_STEPS = 3000
# Twice the gain in log-likelihood that another step is predicted to bring: where the quasi-Newton search stops, and
# what the observed information must then confirm.
STOP, CONFIRM = 1e-10, 1e-7


class WarmStart(NamedTuple):
    """A point near the optimum, with an estimate of the inverse of the penalised information."""

    theta: Array
    inverse: Array | None = None


@dataclass
class Optimum:
    """Where the search ended. `llf`, `score` and `information` leave out the penalty."""

    theta: Array
    penalty: Array
    llf: float
    score: Array
    information: Array | None
    converged: bool
    steps: int
    subspace: Array | None = None  # the directions left free by cells at the edge of a log or identity link's range
    _spectrum: Spectrum | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self.converged = self.converged and math.isfinite(self.llf)

    @property
    def value(self) -> float:
        """The penalised log-likelihood."""
        return self.llf - 0.5 * float(self.penalty @ self.theta**2)

    def spectrum(self, penalty: Array | None = None) -> Spectrum:
        """Diagonalise the information, with its own penalty or another."""
        assert self.information is not None
        if penalty is None and self._spectrum is not None:
            return self._spectrum
        return Spectrum.of(self.information, self.penalty if penalty is None else penalty, self.subspace)

    def warm_start(self, likelihood: Likelihood, penalty: Array | None = None) -> WarmStart:
        """Return a start for a similar problem.

        Estimates on a boundary are drawn back, since the gradient there is too small to tell if they should leave it.
        """
        spectrum = self.spectrum(penalty)
        flat = spectrum.flat
        drift = flat @ (flat.T @ (self.theta - likelihood.coefficients.start))
        theta = self.theta - drift * max(0.0, 1 - 3 / max(np.abs(drift).max(initial=0), 3))
        values = np.where(np.abs(spectrum.values) < 100 * FLAT, 1.0, spectrum.values)
        return WarmStart(theta, None if self.subspace is not None else spectrum._replace(values=values).inverse(0.0))


def maximise(
    likelihood: Likelihood,
    penalty: Array,
    start: WarmStart | None = None,
    *,
    confirm: bool = True,
    max_steps: int = MAX_STEPS,
) -> Optimum:
    """Maximise ``llf - penalty @ theta**2 / 2``.

    With `confirm`, the observed information is computed and must show a maximum. Without it the quasi-Newton search
    is trusted when it ends by itself, which suits a refit from a `WarmStart`.
    """
    start = start or WarmStart(likelihood.coefficients.start)
    if is_constrained(likelihood.coefficients):
        theta, subspace, feasible = maximise_in_range(likelihood, penalty, start.theta, max_steps)
        optimum = _climb(likelihood, penalty, WarmStart(theta), True, max_steps, subspace)
        optimum.converged &= feasible(optimum.theta)
        return optimum
    optimum = _climb(likelihood, penalty, start, confirm, max_steps)
    if not optimum.converged or np.abs(optimum.theta - (0.0 if confirm else start.theta)).max(initial=0) < 5:
        return optimum
    # A link's tail is flat enough to pass for a maximum, and one estimate on its way there can drag another along.
    # So estimates on a boundary must get there again from inside, starting with the true curvature.
    if optimum.information is None:
        optimum = _climb(likelihood, penalty, WarmStart(optimum.theta, start.inverse), True, max_steps)
    if not optimum.converged or optimum.spectrum().values[0] >= FLAT:
        return optimum
    inside = optimum.warm_start(likelihood).theta
    if np.abs(inside - optimum.theta).max() > 1 and np.isfinite((at := likelihood.objective(inside))[0]):
        information = finite(observed_information(likelihood.objective, inside, at[1]))
        inverse = Spectrum.of(information, penalty).inverse(1e-2)
        other = _climb(likelihood, penalty, WarmStart(inside, inverse), False, max_steps)
        if other.value > optimum.value + 1e-6:
            return _climb(likelihood, penalty, WarmStart(other.theta, inverse), True, max_steps)
    return optimum


def _climb(
    likelihood: Likelihood,
    penalty: Array,
    start: WarmStart,
    confirm: bool,
    max_steps: int,
    subspace: Array | None = None,
) -> Optimum:
    """Alternate quasi-Newton searches with the observed information, which checks one and starts the next."""
    objective, (theta, inverse) = likelihood.objective, start
    if inverse is None:
        guess = likelihood.cell_information * likelihood.coefficients.gram
        inverse = Spectrum.of(guess, penalty, subspace).inverse(1e-3)
    steps, idle, converged, information, best = 0, 0, False, None, -np.inf
    while True:
        budget = min(40 + 2 * len(theta), max_steps - steps)
        theta, value, gradient, taken, gain = ascend(objective, theta, penalty, inverse, STOP, budget)
        steps, idle, best = steps + taken, idle + 1 if value < best + 1e-9 else 0, max(best, value)
        score, llf = gradient + penalty * theta, value + 0.5 * float(penalty @ theta**2)
        if not np.isfinite(value) or (not confirm and gain < STOP):
            return Optimum(theta, penalty, llf, score, None, bool(np.isfinite(value)), steps, subspace)
        information = finite(observed_information(objective, theta, score))
        spectrum = Spectrum.of(information, penalty, subspace)
        inverse = spectrum.inverse(1e-6)
        level = gradient @ inverse @ gradient < CONFIRM
        saddle = len(spectrum.values) > 0 and spectrum.values[0] < -1e-3 - 1e-5 * spectrum.values[-1]
        converged = bool(level and not saddle)
        if converged or steps >= max_steps or idle >= 3:
            break
        if level:
            theta = theta + spectrum.vectors[:, 0] * min(0.5, 1 / np.sqrt(-spectrum.values[0]))
    if converged:  # one Newton step, which costs a single gradient, takes the estimates to full precision
        soft = spectrum.values.searchsorted(1e-2, "right")
        firm = spectrum.vectors[:, soft:]
        closer = theta + firm @ (gradient @ firm / spectrum.values[soft:])
        new_llf, new_score = objective(closer)
        if new_llf - 0.5 * penalty @ closer**2 >= value - 1e-13 * (1 + abs(value)):
            theta, llf, score = closer, new_llf, new_score
    optimum = Optimum(theta, penalty, llf, score, information, converged, steps, subspace)
    optimum._spectrum = spectrum
    return optimum
