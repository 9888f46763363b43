"""The minima of a local criterion over the log smoothing: Newton's method, and scans for other dips."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.fitting.curvature import eigh
from mrstats.estimate.smoothing.local import Height, Local

# Gains in a criterion.
LAST_GAIN = 1e-5  # a step that promises less is taken on trust: its error is far below what a search settles for
NEAR_RIVAL = 1.0  # a dip on a scan that is less than this above the best may hide a lower minimum
LEVEL = 1e-6  # a slope below this is that of a plateau, where the curvature is mostly rounding error

# Steps in log smoothing.
LONGEST = 3.0  # a criterion changes its shape over about this distance
OTHER_DIP = 2.0  # a dip nearer than this is the one that the search is in

MOST_STEPS = 100  # of Newton's method, halved ones included; only a plateau takes more than ten
SCAN = np.linspace(0.0, 1.0, 32)  # the places on an axis, which are about 1 apart over its whole range


def _newton_step(height: Height, rho: Array, low: Array, high: Array) -> Array:
    """Return a step downhill along the axes that are neither level nor held by a bound."""
    slope = height.slope
    free = np.where(slope > 0, rho > low, rho < high) & (np.abs(slope) > LEVEL)
    values, vectors = eigh(height.curvature * (free[:, None] & free))
    pull = (slope * free) @ vectors
    least = np.maximum(np.abs(pull) / LONGEST, LEVEL)
    return -free.astype(float) * (vectors @ (pull / np.maximum(np.abs(values), least)))


def descend(local: Local, rho: Array, low: Array, high: Array, height: Height | None = None) -> tuple[Array, float]:
    """Return the minimum between the bounds that lies downhill of `rho`, and its value. `height` is that at `rho`."""
    height = height or local(rho)
    step = _newton_step(height, rho, low, high)
    for _ in range(MOST_STEPS):
        trial = np.minimum(np.maximum(rho + step, low), high)
        if -0.5 * height.slope @ step < LAST_GAIN:
            return trial, height.value + 0.5 * height.slope @ (trial - rho)
        there = local(trial)
        if there.value < height.value:
            rho = trial
            height = there
            step = _newton_step(height, rho, low, high)
        else:
            step = step / 2
    return rho, height.value


def _scan(local: Local, rho: Array, axis: int, low: Array, high: Array) -> tuple[Array, Array]:
    """Return places from one bound of an axis to the other, and how far the criterion at each is above `rho`'s."""
    places = low[axis] + SCAN * (high[axis] - low[axis])
    values = local.along(rho, axis, np.concatenate([places, rho[axis : axis + 1]]))
    return places, values[:-1] - values[-1]


def scanned(local: Local, rho: Array, low: Array, high: Array) -> Array:
    """Return the best point that a scan of each axis in turn reaches. This escapes plateaus and local minima."""
    rho = rho.copy()
    for axis in range(len(rho)):
        places, rises = _scan(local, rho, axis, low, high)
        best = rises.argmin()
        if rises[best] < 0:
            rho[axis] = places[best]
    return rho


def rivals(local: Local, rho: Array) -> Iterator[Array]:
    """Yield a point in each promising dip that lies beyond a ridge, along some axis, from the minimum `rho`.

    The top of the range counts as a dip if the criterion falls towards it.
    """
    for axis in range(len(rho)):
        places, rises = _scan(local, rho, axis, local.goal.low, local.goal.high)
        falls = rises[1:] < rises[:-1]
        dips = falls & (rises[1:] < NEAR_RIVAL) & (np.abs(places[1:] - rho[axis]) > OTHER_DIP)
        dips[:-1] &= ~falls[1:]
        for place in places[1:][dips]:
            trial = rho.copy()
            trial[axis] = place
            yield trial
