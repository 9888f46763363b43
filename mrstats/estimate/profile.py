"""Profile-likelihood intervals for any function of the coefficients.

A stiff spring ties the function to a target value. Wherever the spring comes to rest, the point is the best of all
that give the function that value, so it lies exactly on the profile. No constraint has to be solved, and the one
optimiser serves, whether the function is a coefficient, a probability or an abundance.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats._errors import warn
from mrstats._ext import Callback, Objective
from mrstats._typing import Array
from mrstats.design.quantity import Quantity
from mrstats.estimate.curvature import Spectrum
from mrstats.estimate.fit import Fit
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.optimise import WarmStart, maximise

STIFFNESS = 100.0  # of the spring, as a multiple of the likelihood's own curvature
REACH = 25.0  # working coefficients that move this far have taken any link to its edge


class _Tethered(Likelihood):
    """A likelihood less the energy of a spring between one row of a quantity and `target`."""

    def __init__(self, inner: Likelihood, quantity: Quantity, row: int, target: float, stiffness: float) -> None:
        super().__init__(inner.coefficients, inner.weights)
        self.inner, self.quantity, self.row, self.target, self.stiffness = inner, quantity, row, target, stiffness

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.inner.objective(theta)
        if not np.isfinite(value):
            return value, gradient
        stretch = self.quantity.eta(theta)[self.row] - self.target
        pull = self.stiffness * stretch
        return value - 0.5 * pull * stretch, gradient - pull * self.quantity.jacobian(theta)[self.row]

    def compile(self) -> Objective:
        return Callback(self._evaluate, self.coefficients.size)

    def by_unit(self, theta: Array) -> Array:
        return self.inner.by_unit(theta)


class _Profile:
    """The profile of one row of a quantity, on the link scale."""

    def __init__(self, likelihood: Likelihood, fit: Fit, quantity: Quantity, row: int, scale: float) -> None:
        optimum, information = fit.optimum, fit.information
        assert optimum.information is not None
        self.likelihood, self.optimum, self.quantity, self.row, self.scale = likelihood, optimum, quantity, row, scale
        self.centre, slope = float(quantity.eta(optimum.theta)[row]), quantity.jacobian(optimum.theta)[row]
        self.length = float(np.linalg.norm(slope))
        se = float(np.sqrt(max(slope @ information.covariance @ slope, 0.0)))
        regular = se > 1e-7 * self.length and not information.is_flat(slope[None])[0]
        self.unit = min(se, self.length) if regular else self.length
        self.stiffness = STIFFNESS * (1 if regular else 100) / max(self.unit, 1e-150) ** 2
        curvature = optimum.information + self.stiffness * np.outer(slope, slope)
        self.inverse = Spectrum.of(curvature, optimum.penalty).inverse(1e-1)
        self.points = {self.centre: (0.0, self.centre, optimum.theta, True)}

    def at(self, target: float) -> tuple[float, float, Array, bool]:
        """Return the root of the deviance, the value reached, the point, and whether the fit converged."""
        if target not in self.points:
            inner = [t for t in self.points if (t - self.centre) * (target - t) >= 0]
            start = WarmStart(self.points[min(inner, key=lambda t: abs(t - target))][2], self.inverse)
            tethered = _Tethered(self.likelihood, self.quantity, self.row, target, self.stiffness)
            found = maximise(tethered, self.optimum.penalty, start, confirm=False)
            reached = float(self.quantity.eta(found.theta)[self.row])
            loss = self.optimum.value - found.value - 0.5 * self.stiffness * (reached - target) ** 2
            root = np.sqrt(2 * max(loss, 0.0) / self.scale)
            self.points[target] = (min(float(root), 1e3), reached, found.theta, found.converged)
        return self.points[target]

    def limit(self, side: int, z: float) -> float:
        """Return where the root of the deviance reaches `z` below (-1) or above (1) the estimate; NaN on failure."""
        link = self.quantity.link
        edge = float(np.broadcast_to(link(link.high if side > 0 else link.low), len(self.quantity.labels))[self.row])
        if link.name == "sin":
            edge += np.pi * round(self.centre / np.pi)
        furthest = side * min(side * edge, max(side * self.centre, 0.0) + REACH * self.length)
        inside, step = self.centre, z * self.unit * np.sqrt(self.scale)
        while side * (furthest - inside) > 0:
            outside = side * min(side * inside + step, side * furthest)
            if self.at(outside)[0] >= z:
                target = optimize.brentq(lambda t: self.at(t)[0] - z, inside, outside, xtol=1e-6 * self.unit)
                root, reached, _, converged = self.at(target)
                return reached if converged and abs(root - z) < 0.02 else np.nan
            inside, step = outside, min(2 * step, 2 * self.length)
        return edge


def profile_interval(
    likelihood: Likelihood, fit: Fit, quantity: Quantity, alpha: float, scale: float = 1.0
) -> tuple[Array, Array]:
    """Return the lower and upper profile limits of each row of `quantity`, on its own scale.

    A limit is the edge of the range if the likelihood never falls far enough, and NaN, with a warning, if it could not
    be found. The deviance is divided by `scale`, and any smoothing is held.
    """
    if np.any(quantity.extra_variance(fit.optimum.theta)):
        raise ValueError(
            "This quantity depends on the number of animals seen as well as on the coefficients, so a profile of the "
            "conditional likelihood would be too narrow. Fit with likelihood='full', or use bootstrap()."
        )
    z = float(-special.ndtri(alpha / 2))
    limits = np.tile(quantity.eta(fit.optimum.theta), (2, 1))
    for row in np.flatnonzero(np.isnan(quantity.fixed)):
        profile = _Profile(likelihood, fit, quantity, int(row), scale)
        if profile.length:
            limits[:, row] = profile.limit(-1, z), profile.limit(1, z)
    if failed := int(np.isnan(limits).sum()):
        warn(f"{failed} profile limits could not be found, and are NaN. Try bootstrap().", ConvergenceWarning)
    first, second = quantity.value_at(limits)
    return np.where(second < first, second, first), np.where(second < first, first, second)
