"""Profile-likelihood intervals for any function of the coefficients.

Each limit is a root of the profile, whose points come from `tether.py`. It is found by Newton's method on
the root of the deviance, which is nearly straight, and accepted only if a search from inside the boundaries finds no
better point there.
"""

from __future__ import annotations

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common.errors import warn
from mrstats.common.typing import Array
from mrstats.design.computed import Computed
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.estimate.fitting.fit import Fit
from mrstats.estimate.fitting.information import OK
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.profiling.tether import Rest, Spring, Start, Surface

STIFFNESS = 200.0  # twice the energy of a spring that has not moved, in log-likelihood: far more than a limit costs
LONGEST = 4.0  # the longest step along a profile, in natural units
REACH = 25.0  # coefficients that move by so many of those have taken any link to its edge
AT_EDGE = 1e-7  # a value whose distance from an end of its range has shrunk by this factor is at that end
AT_WALL = 10 * AT_EDGE  # the same on the scale of a link that has a wall, which a spring stops just short of
NEAR_EDGE = 1e-3  # an argument this near an end of its range is tried there; differences fail not much nearer
LEVEL = 0.3  # a profile is level if doubling the value uses no more than this share of what may still be lost
CLOSE = 5e-4  # the relative miss in the root of the deviance, after which one more Newton step needs no search
BETTER = 1e-4  # a gain in log-likelihood that is more than the searches' own error
HIGHER = 0.01  # a gain on the fit itself that would move a limit visibly
STALLED = 1e-6  # a function that moves by less than this share of what was asked has reached its own extreme
DOUBTED = 3  # a point outside the interval is tried again after so many in a row have fallen short of it
MOST_POINTS = 80  # on one side of one profile; most need three to ten


class _Side:
    """The profile of one row of a quantity on the link scale, below (-1) or above (1) the estimate."""

    def __init__(self, surface: Surface, quantity: Quantity, row: int, side: int, drop: float, se: float) -> None:
        self.surface = surface
        self.quantity = quantity
        self.row = row
        self.side = side
        self.drop = drop  # the log-likelihood lost at the limit
        self.se = se  # the delta method's error, or 0 if there is none
        self.top = Rest(surface.top, self._value(surface.top.theta), 0.0, 0.0)
        self.anchor = self._value(surface.inside.theta)
        self.length = self._length(surface.inside.theta) or abs(self.anchor - self.top.value)
        link = quantity.link
        end = link.high if side > 0 else link.low
        self.end = self._of_row(end)
        self.edge = self._of_row(link(end))
        if link.name == "sin":  # the estimate may be on any branch
            self.edge += np.pi * round(self.top.value / np.pi)

    def _of_row(self, values: Array | float) -> float:
        return float(np.broadcast_to(values, len(self.quantity.fixed))[self.row])

    def _value(self, theta: Array) -> float:
        return float(self.quantity.eta(theta)[self.row])

    def _length(self, theta: Array) -> float:
        """Return how far the function moves when the coefficients move by one natural unit."""
        return float(np.linalg.norm(self.quantity.jacobian(theta)[self.row] * self.surface.ruler.units))

    def _at_edge(self, point: Rest) -> bool:
        """Whether a point has taken the quantity to the end of its range."""
        link = self.quantity.link
        if np.isfinite(self.edge):
            return self.side * (self.edge - point.value) <= AT_WALL * abs(self.edge - self.anchor)
        value = self._of_row(link.inverse(point.value))
        anchor = self._of_row(link.inverse(self.anchor))
        if np.isfinite(self.end):
            return abs(self.end - value) <= AT_EDGE * abs(self.end - anchor)
        if point is self.top and self.se > 0:
            return False
        # The function is infinite on a boundary nearby, and the likelihood has stopped falling on the way there.
        doubling = 1.0 if link.name == "log" else abs(value) + abs(anchor)
        level = abs(point.slope) * doubling < LEVEL * (self.drop - point.loss)
        return bool(level) and self._ends_nearby(point)

    def _ends_nearby(self, point: Rest) -> bool:
        return bool(_on_boundaries(self.quantity, point.start.theta)[self.row] == self.end)

    def _reach_for(self, target: float, start: Start, slope: float = 0.0) -> Rest:
        """Return a point near `target`. The `slope` that is expected there tells how far the spring will stretch."""
        natural = min(self._length(start.theta), self.drop / abs(slope) if slope else np.inf)
        distance = abs(target - self._value(start.theta))
        unit = min(max(natural, distance), abs(target - self.top.value)) or self.length
        stiffness = STIFFNESS * max(1.0, self.drop / 2) / unit**2
        stretch = float(np.clip(slope / stiffness, -unit, unit))
        return Spring(self.surface, self.quantity, self.row, target + stretch, stiffness).release(start)

    def _newton_step(self, point: Rest) -> float:
        """Return how much further out the limit would be if the root of the deviance were straight."""
        slope = self.side * point.slope
        if point.loss <= BETTER * self.drop or slope <= 0:
            return np.inf
        return 2 * (np.sqrt(self.drop * point.loss) - point.loss) / slope

    def _miss(self, point: Rest) -> float:
        return abs(np.sqrt(max(point.loss, 0.0) / self.drop) - 1)

    def _start_near(self, point: Rest) -> Start:
        """Return where to search from; not from a point that has lost nothing, which may be deep in a tail."""
        return self.surface.inside if point is self.top else point.start

    def _improved(self, point: Rest) -> Rest | None:
        """Return a point with about the same value and less loss, if estimates leaving a boundary give one."""
        surface = self.surface
        theta = point.start.theta
        near_top = (np.abs(theta - surface.top.theta) < surface.ruler.units).all()
        if surface.inside is surface.top and near_top:
            return None
        start = surface.drawn_back(theta)
        if start is None:
            return None
        other = self._reach_for(point.value, start, point.slope)
        expected = point.loss + 0.5 * (point.slope + other.slope) * (other.value - point.value)
        return other if other.loss < expected - BETTER * self.drop else None

    def _freed(self, point: Rest, target: float) -> Rest | None:
        """Return a point nearer to a `target` that was out of reach, if estimates leaving a boundary give one."""
        start = self.surface.drawn_back(point.start.theta)
        if start is None:
            return None
        other = self._reach_for(target, start)
        advance = self.side * (other.value - point.value)
        return other if advance > 2 * STALLED * abs(target - point.value) else None

    def _stride(self, point: Rest) -> float:
        return max(self.length, self._length(point.start.theta))

    def _outward(self, inner: Rest, longest: float) -> tuple[float, Start, float]:
        """Return the next value to try beyond `inner`, where to search from, and the slope to expect."""
        start = inner.start
        slope = inner.slope
        if inner is not self.top:
            step = min(self._newton_step(inner), longest * self._stride(inner))
        elif self.se > 0:
            step = np.sqrt(2 * self.drop) * min(self.se, self.length)
            slope = self.side * step / self.se**2
        else:
            start = self.surface.inside
            if self.side * (self.anchor - inner.value) > self.length / 2:
                return self.anchor, start, 0.0
            step = self.length / 2
        target = self.side * min(self.side * inner.value + step, self.side * self.edge)
        return target, start, slope

    def _between(self, inner: Rest, outer: Rest) -> tuple[float, Start, float]:
        """Return the next value to try between two points, where to search from, and the slope to expect."""
        low, high = sorted([inner.value, outer.value])
        for point in sorted([inner, outer], key=self._miss):
            target = point.value + self.side * self._newton_step(point)
            if low < target < high:  # a point far outside may have left other estimates deep in a tail
                start = point.start if self._miss(point) < 1 else self._start_near(inner)
                return target, start, point.slope * np.sqrt(self.drop / point.loss)
        # Halfway in the coefficients, which does not depend on the function's scale.
        middle = (inner.start.theta + outer.start.theta) / 2
        if low < self._value(middle) < high and np.isfinite(self.surface.loss(middle)):
            return self._value(middle), self.surface.start_at(middle), 0.0
        return (low + high) / 2, self._start_near(inner), 0.0

    def _is_constant(self) -> bool:
        """Whether a function with no slope also keeps its value as each coefficient moves either way."""
        theta = self.surface.inside.theta
        steps = np.diag(self.surface.ruler.units)
        return np.allclose(self.quantity.etas(np.vstack([theta + steps, theta - steps]))[:, self.row], self.anchor)

    def _finished(self, point: Rest) -> float:
        """Return the limit from a point that is `CLOSE` to it, or NaN if the search there had not settled."""
        if not point.promised < CLOSE:
            return np.nan
        step = self._newton_step(point)
        return point.value + self.side * step if np.isfinite(step) else point.value

    def limit(self) -> float:
        """Return the limit, or NaN if it cannot be found."""
        if not self.length:
            return self.top.value if self._is_constant() else np.nan
        inner = self.top  # the furthest point known to be inside the interval
        outer = None  # the nearest that seems to be outside it
        travelled = 0.0
        short = 0
        for _ in range(MOST_POINTS):
            if self._at_edge(inner) or travelled > REACH:
                return self.edge
            if outer is not None:
                point = self._reach_for(*self._between(inner, outer))
            else:
                target, start, slope = self._outward(inner, min(1 + travelled, LONGEST))
                point = self._reach_for(target, start, slope)
                asked = abs(target - inner.value)
                advance = self.side * (point.value - inner.value)
                if point.loss < self.drop and advance <= STALLED * asked:
                    freed = self._freed(point, target)
                    if freed is None:
                        return self.edge if self._ends_nearby(inner) else inner.value
                    point = freed
                elif advance > asked / 2 and inner is not self.top:
                    travelled += advance / self._stride(inner)
            if self._miss(point) < CLOSE:
                better = self._improved(point)
                if better is None:
                    return self._finished(point)
                point = better
                outer = None  # it may have been held back too
            if point.loss >= self.drop:
                outer = point
                travelled = 0.0
                short = 0
            else:
                inner = max(point, inner, key=lambda rest: self.side * rest.value)
                short += 1
            overtaken = outer is not None and self.side * (outer.value - inner.value) <= 0
            if overtaken or short >= DOUBTED:
                outer = None
        return np.nan


def _on_boundaries(quantity: Quantity, theta: Array) -> Array:
    """Return the values of a quantity with the estimates behind it that are near an end of their range put there."""
    if isinstance(quantity, Computed):
        with np.errstate(all="ignore"):
            return np.ravel(quantity.function(*(_on_boundaries(part, theta) for part in quantity.parts)))
    link = quantity.link
    value = link.inverse(quantity.eta(theta))
    value = np.select([value < link.low + NEAR_EDGE, value > link.high - NEAR_EDGE], [link.low, link.high], value)
    return np.where(np.isnan(quantity.fixed), quantity.floor + value, quantity.fixed)


def has_profile(quantity: Quantity, theta: Array) -> Array:
    """Return whether each row is a function of the coefficients alone, with no variation of its own."""
    return np.broadcast_to(quantity.extra_variance(theta), len(quantity.fixed)) == 0


def distinct_rows(quantity: Quantity, rows: Array) -> tuple[Array, Array]:
    """Return those of `rows` that are different functions, and which of these each row is."""
    if type(quantity) is not LinearQuantity:
        return rows, np.arange(len(rows))
    _, first, which = np.unique(quantity.matrix[rows], axis=0, return_index=True, return_inverse=True)
    return rows[first], which.ravel()


class Limits:
    """The profile limits of a quantity's rows, with any smoothing held."""

    def __init__(self, likelihood: Likelihood, fit: Fit, quantity: Quantity) -> None:
        self.surface = Surface(likelihood, fit.optimum)
        self.quantity = quantity
        theta = fit.optimum.theta
        jacobian = quantity.jacobian(theta)
        variance = (jacobian @ fit.information.covariance * jacobian).sum(axis=1)
        regular = fit.information.status(quantity, theta, jacobian) == OK
        self.se = np.sqrt(np.maximum(variance, 0.0)) * regular

    def of(self, rows: Array, alpha: float, scale: Array | float) -> tuple[Array, Array]:
        """Return the lower and upper limits of `rows` on the quantity's own scale, with the deviance over `scale`.

        A limit is the edge of the range if the likelihood never falls far enough, and NaN, with a warning, if it could
        not be found.
        """
        drop = np.broadcast_to(scale * special.ndtri(alpha / 2) ** 2 / 2, len(self.se))
        limits = np.zeros((2, len(self.se)))
        distinct, which = distinct_rows(self.quantity, rows)
        for row in distinct:
            for end, side in enumerate((-1, 1)):
                limits[end, row] = _Side(self.surface, self.quantity, row, side, drop[row], self.se[row]).limit()
        limits[:, rows] = limits[:, distinct[which]]
        if failed := int(np.isnan(limits).sum()):
            message = f"{failed} profile limits could not be found, and are NaN. Try bootstrap() or sample()."
            warn(message, ConvergenceWarning)
        if self.surface.least_loss < -HIGHER:
            warn(
                f"Profiling found a log-likelihood {-self.surface.least_loss:.3g} above the fit's, so the fit is a "
                "local optimum and these limits are too wide. Fit again with more starts, as in fit(starts=20).",
                ConvergenceWarning,
            )
        first, second = self.quantity.value_at(limits)[:, rows]
        falling = second < first
        return np.where(falling, second, first), np.where(falling, first, second)
