"""The two objectives of a resample that is boosted alone: of the animals drawn, and of those held out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrstats._ext import Callback, Objective
from mrstats.common.typing import Array
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.mixed import MixedLikelihood, runs_on_units

MOST_KEPT = 0.8  # the share of the units in a resample, above which leaving out the others does not repay its cost
SAME = 1e-10  # values and gradients that differ by this share of the log-likelihood differ only by rounding

Narrower = Callable[[Array], Likelihood | None]  # gives the likelihood for some weights, on only the units with any


class Objectives(NamedTuple):
    """What the loop climbs, and what it watches."""

    drawn: Objective
    held_out: Objective


def narrowed(whole: Likelihood, narrow: Narrower, drawn: Array, held_out: Array, theta: Array) -> Objectives | None:
    """Return objectives that spend nothing on units with no weight, if they agree with the plain ones at `theta`."""
    if np.count_nonzero(drawn) > MOST_KEPT * len(drawn):
        return None
    found = []
    for weights in drawn, held_out:
        own = narrow(weights)
        if own is None or own.coefficients.size != len(theta):
            return None
        expected = np.append(*whole.reweighted(weights).objective(theta))
        if not np.allclose(np.append(*own.objective(theta)), expected, rtol=SAME, atol=SAME * abs(expected[0])):
            return None
        found.append(own.objective)
    return Objectives(*found)


class _SharedPass:
    """Keeps each unit's log-probability from the latest pass, which is at the point that the loop watches."""

    def __init__(self, drawn: MixedLikelihood, held_out: Array) -> None:
        self.engine = drawn.engine()
        self.units = np.flatnonzero(held_out)
        self.weights = held_out[self.units]
        self.by_unit = np.zeros(len(held_out))

    def drawn(self, theta: Array) -> tuple[float, Array]:
        return self.engine.detail(theta, by_row_out=self.by_unit)[:2]

    def held_out(self, theta: Array) -> tuple[float, Array]:
        return float(self.weights @ self.by_unit[self.units]), np.zeros(len(theta))


def reweighted(whole: Likelihood, drawn: Array, held_out: Array, slopes: bool) -> Objectives:
    """Return the objectives on all the units. Without `slopes`, the second may have no gradient."""
    trained = whole.reweighted(drawn)
    if slopes or not runs_on_units(trained):
        return Objectives(trained.objective, whole.reweighted(held_out).objective)
    shared = _SharedPass(trained, held_out)
    size = whole.coefficients.size
    return Objectives(Callback(shared.drawn, size), Callback(shared.held_out, size))
