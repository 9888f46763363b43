"""A look at a criterion by refits alone, for data so sparse that no one fit shows its shape."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.estimate.smoothing.anchor import Anchor
from mrstats.estimate.smoothing.local import Goal, Local

FEW_ANIMALS = 60  # for each coefficient: with fewer, the likelihood is far from quadratic over the range of smoothing
SMALL_MODEL = 60  # in coefficients: a refit costs up to a gradient for each

# Gains in a criterion.
HIGH_RIDGE = 2.0  # a walk that has climbed this far above its start turns back
NEAR_DIP = 0.5  # between two points of a walk, the criterion falls no further than this below them
VISIBLE = 1e-4  # a smaller difference changes no estimate visibly

# Steps in log smoothing.
STRIDE = 2.0  # a dip is wider than this
PLATEAU = 6.0  # this far above the middle of its range, a penalty leaves the data so little that no dip lies beyond
NUDGES = (0.5, 0.15, 0.05)
MOST_NUDGES = 4  # rounds of each length, which only bounds the time


def is_sparse(likelihood: Likelihood, c_hat: float) -> bool:
    """Whether there are too few animals for what one fit shows to hold at another."""
    return bool(likelihood.weights.sum() / c_hat < FEW_ANIMALS * likelihood.coefficients.size)


def is_small(likelihood: Likelihood) -> bool:
    """Whether some dozens of refits cost little. With a latent covariate, they do not."""
    return isinstance(likelihood, KernelLikelihood) and likelihood.coefficients.size <= SMALL_MODEL


class Point(NamedTuple):
    """A log smoothing, the fit there, the criterion near that fit, and its value."""

    rho: Array
    anchor: Anchor
    local: Local
    value: float

    @classmethod
    def at(cls, goal: Goal, rho: Array, anchor: Anchor) -> Point:
        """Return the point of the fit `anchor`, whose log smoothing is `rho`."""
        local = anchor.local(goal)
        return cls(rho, anchor, local, local(rho).value)


def _is_looser(point: Point, start: Point) -> bool:
    """Whether some estimate has come loose on the way from `start`. Beyond that a criterion has little meaning."""
    return start.anchor.regular and not point.anchor.regular


class Survey:
    """Refits of one likelihood along the axes of the log smoothing."""

    def __init__(self, likelihood: Likelihood, goal: Goal, max_steps: int) -> None:
        self.likelihood = likelihood
        self.goal = goal
        self.max_steps = max_steps

    def _moved(self, point: Point, axis: int, place: float) -> Point | None:
        """Return the point with `place` on one axis, or None if the refit fails."""
        rho = point.rho.copy()
        rho[axis] = place
        theta = point.local.estimates(rho)
        anchor = point.anchor.refit(self.likelihood, theta, self.goal.penalty(rho), self.max_steps)
        return None if anchor is None else Point.at(self.goal, rho, anchor)

    def _walk(self, start: Point, axis: int, places: Array) -> list[Point]:
        """Return the points at `places` in turn, as far as a high ridge or the first fit that is irregular."""
        points = [start]
        for place in places:
            point = self._moved(points[-1], axis, place)
            if point is None:
                break
            points.append(point)
            if point.value > start.value + HIGH_RIDGE or _is_looser(point, start):
                break
        return points[1:]

    def dips(self, start: Point, axis: int) -> Iterator[Point]:
        """Yield a point in each other dip along an axis that may be lower than the one at `start`."""
        goal = self.goal
        high = goal.high[axis]
        places = np.append(np.arange(goal.low[axis], min(goal.middle[axis] + PLATEAU, high), STRIDE), high)
        offsets = places - start.rho[axis]
        for side in (places[offsets < -STRIDE / 2][::-1], places[offsets > STRIDE / 2]):
            points = self._walk(start, axis, side)
            values = np.array([start.value, *(point.value for point in points), np.inf])
            for point, before, after in zip(points, values, values[2:], strict=False):
                is_dip = point.value < min(before - VISIBLE, after + VISIBLE, start.value + NEAR_DIP)
                if is_dip and not _is_looser(point, start):
                    yield point

    def polished(self, point: Point) -> tuple[Point, bool]:
        """Return the point that short steps along the axes reach, and whether the shortest find none lower.

        They need no slope, so they get past the kinks at which negative curvature begins to be left out.
        """
        is_lowest = False
        for length in NUDGES:
            for _ in range(MOST_NUDGES):
                before = point
                refitted = True
                for axis in range(len(point.rho)):
                    point, sound = self._nudged(point, axis, length)
                    refitted &= sound
                is_lowest = point is before and refitted  # refits that fail are no sign of a minimum
                if point is before:
                    break
        return point, is_lowest

    def _nudged(self, point: Point, axis: int, length: float) -> tuple[Point, bool]:
        """Return the point a step up or down one axis if it is lower, else `point`; and whether no refit failed."""
        sound = True
        for place in (point.rho[axis] - length, point.rho[axis] + length):
            if self.goal.low[axis] <= place <= min(self.goal.middle[axis] + PLATEAU, self.goal.high[axis]):
                other = self._moved(point, axis, place)
                if other is None:
                    sound = False
                elif other.value < point.value - VISIBLE:
                    return other, sound
        return point, sound
