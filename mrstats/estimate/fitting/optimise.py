"""Maximising a penalised log-likelihood."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mrstats._ext import ascend
from mrstats.common.typing import Array
from mrstats.design.links import MULTINOMIAL
from mrstats.estimate.fitting.constraints import is_constrained, maximise_in_range
from mrstats.estimate.fitting.curvature import (
    DOUBTFUL,
    FLAT,
    Spectrum,
    finite,
    observed_information,
    sharpened,
)
from mrstats.estimate.fitting.ruler import Axes, ruler_of
from mrstats.estimate.fitting.steps import STOP, approach, down_tails, has_short_rounds, round_length
from mrstats.estimate.likelihood import Likelihood

MAX_STEPS = 3000
CONFIRM = 1e-7  # the gain, as in `STOP`, that the observed information may still predict where a search has stopped
IDLE = 10 * STOP  # a round that gains less has got no further than where a search may stop
GAIN = 1e-6  # a rise in log-likelihood that is more than two converged searches can differ by
ROUNDING = 1e-13  # of a log-likelihood, as a share of its size
CLEAR_FALL = 1e-3  # a fall smaller than this is on the tail of a link, so no rise lies between it and the edge
IDLE_ROUNDS = 3  # a search is given up after this many rounds without a gain
MOST_ESCAPES = 50  # from false boundaries; each one is a gain, so this only bounds the time

# Amounts of information, per squared natural unit.
FIRM = 1e-2  # with more, a Newton step stays where the likelihood is quadratic
SADDLE = -1e-3  # with less, the point is no maximum
LEAST_MEASURED = 1e-6  # the least that a measurement counts as, which keeps a step along a flat direction finite

# Distances, in natural units.
DRIFT = 4.0  # a refit that moves no cell so far has not run onto the tail of a link
FINEST = 0.02  # a rise that is narrower than this is too small to matter
OFF_SADDLE = 0.5  # the longest step off a saddle, whose curvature was measured only at the point itself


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
    root: Array | None = None  # that of the model's `Ruler`; set once `information` is sharp in its weak directions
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
        if penalty is not None:
            return Spectrum.of(self.information, penalty, self.subspace, self.root)
        if self._spectrum is None:
            self._spectrum = Spectrum.of(self.information, self.penalty, self.subspace, self.root)
        return self._spectrum

    def sharpen(self, likelihood: Likelihood) -> None:
        """Measure the information again where there is so little that it may be none."""
        assert self.information is not None
        ruler = ruler_of(likelihood.coefficients)
        if self.root is None:
            self.root = ruler.root
            self._spectrum = None
        if self.spectrum().weakest < DOUBTFUL:
            spectrum = self.spectrum()
            self.information = sharpened(likelihood.objective, self.theta, self.information, spectrum, ruler.units)
            self._spectrum = None

    def warm_start(self, likelihood: Likelihood, penalty: Array | None = None) -> WarmStart:
        """Return a start for a similar problem.

        Estimates on a boundary are drawn back, since the gradient there is too small to tell if they should leave it.
        """
        spectrum = self.spectrum(penalty)
        axes = ruler_of(likelihood.coefficients).axes(spectrum.flat, self.theta)
        theta = self.theta + axes.directions @ axes.way_in
        if self.subspace is not None:
            return WarmStart(theta)
        values = np.where(np.abs(spectrum.values) < FIRM, 1.0, spectrum.values)
        return WarmStart(theta, Spectrum(values, spectrum.vectors).inverse(0.0))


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
    is trusted when it ends by itself near its start, which suits a refit from a `WarmStart`.
    """
    start = start or WarmStart(likelihood.coefficients.start)
    search = _Search(likelihood, penalty, max_steps)
    optimum = search.run(start, confirm)
    if optimum.converged and optimum.information is None:
        moved = search.ruler.cells(optimum.theta - start.theta)
        if np.abs(moved).max(initial=0) < DRIFT:
            return optimum
        optimum = search.run(WarmStart(optimum.theta, start.inverse))
    if not max_steps:
        return optimum
    for _ in range(MOST_ESCAPES):
        better = search.off_boundary(optimum) if optimum.converged else None
        if better is None:
            break
        better.steps += optimum.steps
        optimum = better
    return optimum


def measure(likelihood: Likelihood, optimum: Optimum) -> None:
    """Work out the information afresh at an optimum that another search found, without moving it."""
    units = ruler_of(likelihood.coefficients).units
    score = likelihood.objective(optimum.theta)[1]
    optimum.information = finite(observed_information(likelihood.objective, optimum.theta, score, units))
    optimum.root = None
    optimum.sharpen(likelihood)


class _Search:
    """The searches for the maximum of one penalised likelihood."""

    def __init__(self, likelihood: Likelihood, penalty: Array, max_steps: int) -> None:
        self.likelihood = likelihood
        self.penalty = penalty
        self.max_steps = max_steps
        self.ruler = ruler_of(likelihood.coefficients)

    def value(self, theta: Array) -> float:
        """Return the penalised log-likelihood."""
        return self.likelihood.objective(theta)[0] - 0.5 * float(self.penalty @ theta**2)

    def run(self, start: WarmStart, confirm: bool = True) -> Optimum:
        """Return the nearest point at which the gradient vanishes, within the range of the links."""
        if not is_constrained(self.likelihood.coefficients):
            return self._climb(start, confirm, None)
        theta, subspace, feasible = maximise_in_range(self.likelihood, self.penalty, start.theta, self.max_steps)
        optimum = self._climb(WarmStart(theta), True, subspace)
        optimum.converged &= feasible(optimum.theta)
        return optimum

    def _climb(self, start: WarmStart, confirm: bool, subspace: Array | None) -> Optimum:
        """Alternate quasi-Newton searches with the observed information, which checks one and starts the next."""
        likelihood = self.likelihood
        penalty = self.penalty
        theta, inverse = start
        steps = 0
        n_rounds = 0
        if inverse is None:
            theta, inverse, steps = approach(likelihood, penalty, theta, subspace, self.max_steps)
        idle = 0
        best = -np.inf
        while True:
            budget = min(round_length(likelihood, n_rounds), self.max_steps - steps)
            theta, value, gradient, taken, gain = ascend(likelihood.objective, theta, penalty, inverse, STOP, budget)
            steps += taken
            n_rounds += 1
            idle = 0 if value >= best + IDLE else idle + 1
            best = max(best, value)
            llf = value + 0.5 * float(penalty @ theta**2)
            score = gradient + penalty * theta
            if not np.isfinite(value) or (not confirm and gain < STOP):
                return Optimum(theta, penalty, llf, score, None, True, steps, subspace)

            information = self._information(theta, score)
            optimum = Optimum(theta, penalty, llf, score, information, False, steps, subspace, self.ruler.root)
            inverse = optimum.spectrum().inverse(LEAST_MEASURED)
            level = gradient @ inverse @ gradient < CONFIRM
            if level:
                self._finish(optimum)
            if optimum.converged or steps >= self.max_steps or idle >= IDLE_ROUNDS:
                return optimum
            if level:  # a saddle: step off it, the way that it rises fastest
                spectrum = optimum.spectrum()
                theta = optimum.theta + spectrum.vectors[:, 0] * min(OFF_SADDLE, 1 / np.sqrt(-spectrum.weakest))
            elif has_short_rounds(likelihood):
                inverse = optimum.spectrum().damped(gradient, LEAST_MEASURED)
                theta = self._down_tails(optimum, gradient)

    def _down_tails(self, optimum: Optimum, gradient: Array) -> Array:
        """Return the point to go on from: at the end of any tails that `optimum` is on, if that is better."""
        assert optimum.information is not None
        curvature = optimum.information + np.diag(self.penalty)
        further = down_tails(self.ruler, optimum.spectrum(), curvature, optimum.theta, gradient)
        if further is not None and self.value(further) > optimum.value:
            return further
        return optimum.theta

    def _information(self, theta: Array, score: Array) -> Array:
        return finite(observed_information(self.likelihood.objective, theta, score, self.ruler.units))

    def _finish(self, optimum: Optimum) -> None:
        """Take a level point to full precision, and judge whether it is a maximum."""
        self._newton_step(optimum, DOUBTFUL)
        if optimum.spectrum().weakest < DOUBTFUL:
            optimum.sharpen(self.likelihood)
            self._newton_step(optimum, FIRM)
        optimum.converged = optimum.spectrum().weakest > SADDLE and math.isfinite(optimum.llf)

    def _newton_step(self, optimum: Optimum, least: float) -> None:
        """Move `optimum` by one Newton step in the directions with more than `least` information."""
        values, vectors = optimum.spectrum()
        first = values.searchsorted(least, "right")
        firm = vectors[:, first:]
        gradient = optimum.score - self.penalty * optimum.theta
        closer = optimum.theta + firm @ (gradient @ firm / values[first:])
        llf, score = self.likelihood.objective(closer)
        value = optimum.value
        if llf - 0.5 * self.penalty @ closer**2 >= value - ROUNDING * (1 + abs(value)):
            optimum.theta = closer
            optimum.llf = llf
            optimum.score = score

    def _measured_start(self, theta: Array) -> WarmStart | None:
        """Return a start with the true curvature, or None if `theta` is impossible."""
        llf, score = self.likelihood.objective(theta)
        if not np.isfinite(llf):
            return None
        spectrum = Spectrum.of(self._information(theta, score), self.penalty, root=self.ruler.root)
        return WarmStart(theta, spectrum.inverse(FIRM))

    def off_boundary(self, optimum: Optimum) -> Optimum | None:
        """Return a better optimum, or one as good with fewer estimates at an edge; None if its boundaries are real.

        The tail of a link is flat enough to pass for a maximum, whichever way the likelihood slopes on the scale of
        the probability. So the likelihood must fall as each estimate alone comes inside. And since one estimate can
        drag another along, they must all get to their edges again from inside.
        """
        if optimum.spectrum().weakest >= FLAT:
            return None
        axes = self.ruler.axes(optimum.spectrum().flat, optimum.theta)
        if not axes.at_edge.any():
            return None
        gain = GAIN + ROUNDING * abs(optimum.value)
        at_edge = self.ruler.at_edge(optimum.theta).sum()
        for theta in self._inner_starts(optimum, axes, gain):
            start = self._measured_start(theta)
            if start is None:
                continue
            other = self.run(start, confirm=False)
            freed = self.ruler.at_edge(other.theta).sum() < at_edge
            needed = optimum.value + (-CONFIRM if freed else gain)
            if other.value > needed and other.information is None:
                other = self.run(WarmStart(other.theta, start.inverse))
            if other.value > optimum.value + gain:
                return other
            if other.value > needed and other.converged:
                return other
        return None

    def _inner_starts(self, optimum: Optimum, axes: Axes, gain: float) -> Iterator[Array]:
        """Yield the points with one estimate inside that are better than `optimum`, and then one with all inside."""
        designs = self.likelihood.coefficients.designs.values()
        # A share of a whole can also leave 0 by catching up with odds that have run further out than its own.
        has_shares = any(design.link == MULTINOMIAL for design in designs)
        furthest = np.abs(axes.way_in).max()
        for base in self._equals(optimum, axes, gain):
            for direction, way_in in zip(axes.directions.T[axes.at_edge], axes.way_in[axes.at_edge], strict=True):
                distances = [way_in, furthest + DRIFT] if has_shares else [way_in]
                for distance in distances:
                    point = self._rise_along(base, direction, distance, optimum.value, gain)
                    if point is not None:
                        yield point
        yield optimum.theta + axes.directions @ axes.way_in

    def _equals(self, optimum: Optimum, axes: Axes, gain: float) -> Iterator[Array]:
        """Yield the optimum, and the same with the estimates that make no difference there all low, and all high.

        They can make a difference inside: if phi is 1, any r will do, but phi can gain by falling only at some.
        """
        yield optimum.theta
        if len(axes.at_edge) < 2:
            return
        for moves in axes.ways_out:
            base = optimum.theta
            for direction, move in zip(axes.directions.T, moves, strict=True):
                if move and self.value(base + move * direction) > optimum.value - gain:
                    base = base + move * direction
            if base is not optimum.theta:
                yield base

    def _rise_along(self, base: Array, direction: Array, distance: float, level: float, gain: float) -> Array | None:
        """Return a point on the line from `base` that is above `level`, if the first change along it is a rise."""
        near = 0.0
        far = distance
        trial = distance
        while True:
            point = base + trial * direction
            change = self.value(point) - level
            if change > gain:
                return point
            if -CLEAR_FALL < change < -gain:
                return None
            if change >= -gain:
                near = trial
            else:
                far = trial
            if abs(far - near) < FINEST:
                return None
            trial = (near + far) / 2
