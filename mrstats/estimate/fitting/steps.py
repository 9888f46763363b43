"""Sizing the steps of a search: its first curvature, when to measure that again, and the way down a link's tail."""

from __future__ import annotations

import numpy as np

from mrstats._ext import ascend
from mrstats.common.typing import Array
from mrstats.estimate.fitting.curvature import DOUBTFUL, LEAST_GUESSED, Spectrum, finite
from mrstats.estimate.fitting.ruler import Ruler, ruler_of
from mrstats.estimate.likelihood import Likelihood

STOP = 1e-10  # twice the gain in log-likelihood that another step is predicted to bring, where a search stops
FEW_COEFFICIENTS = 12  # with fewer, a quasi-Newton search learns the curvature for less than it costs to measure
# With fewer, a fit is quick anyway, and there are often several peaks, between which Newton's long steps can leap.
FEW_ANIMALS = 500
LITTLE_WORK = 50_000  # and so it is with fewer animals times coefficients
APPROACH = 6  # steps on a guessed curvature, which make nearly all the gain
EXACT_ROUND = 16  # steps that cost about as much as two exact Hessians
SHORT_ROUNDS = 4  # enough to bring estimates to their boundaries
COARSE_STOP = 1e-5  # as `STOP`, on a coarse likelihood, whose optimum is no nearer than this to the true one
COARSE_STEPS = 60  # a search that needs more is on a ridge, where the coarse likelihood may mislead
# On a tail, the loss falls by a factor of e in a natural unit, and so Newton's step is always about one unit long.
TAIL_STEPS = (0.8, 1.25)


def _is_small(likelihood: Likelihood) -> bool:
    animals = np.abs(likelihood.weights).sum()
    return bool(animals < FEW_ANIMALS or animals * likelihood.coefficients.size < LITTLE_WORK)


def has_short_rounds(likelihood: Likelihood) -> bool:
    """Return whether a search is to lean on the exact information, and so measure it often."""
    return likelihood.objective.information is not None and not _is_small(likelihood)


def approach(
    likelihood: Likelihood, penalty: Array, theta: Array, subspace: Array | None, max_steps: int
) -> tuple[Array, Array, int]:
    """Return a point to search from, an inverse of the penalised information there, and the steps taken to it.

    Curvature that comes cheaply is measured after a few steps on a guess, since at the start it would soon be stale.
    """
    coarse = likelihood.coarse() if max_steps > 2 * COARSE_STEPS else None
    if coarse is not None and np.isfinite(coarse.objective(theta)[0]):
        nearer, inverse, steps = approach(coarse, penalty, theta, subspace, max_steps)
        found = ascend(coarse.objective, nearer, penalty, inverse, COARSE_STOP, COARSE_STEPS, inverse_out=inverse)
        if np.isfinite(likelihood.objective(found[0])[0]):
            return found[0], inverse, steps + found[3]
    ruler = ruler_of(likelihood.coefficients)
    guess = likelihood.cell_information * likelihood.coefficients.gram / ruler.units / ruler.units[:, None]
    inverse = Spectrum.of(guess, penalty, subspace, ruler.root).inverse(LEAST_GUESSED)
    if len(theta) < FEW_COEFFICIENTS or max_steps <= APPROACH or _is_small(likelihood):
        return theta, inverse, 0
    found = ascend(likelihood.objective, theta, penalty, inverse, STOP, APPROACH, inverse_out=inverse)
    nearer, value, gradient, steps, gain = found
    measure = likelihood.objective.information or likelihood.rough_information
    information = measure(nearer) if np.isfinite(value) and gain >= STOP else None
    if information is not None:
        inverse = Spectrum.of(finite(information), penalty, subspace, ruler.root).damped(gradient, LEAST_GUESSED)
    return nearer, inverse, steps


def round_length(likelihood: Likelihood, n_rounds: int) -> int:
    """Return the most steps to take before the information is measured, given the rounds so far.

    The first cost about as much as two Hessians. A search that they do not finish is following a curved ridge, where
    the curvature at one point is of little use, so the later ones are longer.
    """
    by_differences = 40 + 2 * likelihood.coefficients.size
    if not has_short_rounds(likelihood):
        return by_differences
    return min(EXACT_ROUND * (1 + n_rounds // SHORT_ROUNDS), by_differences)


def down_tails(ruler: Ruler, spectrum: Spectrum, curvature: Array, theta: Array, gradient: Array) -> Array | None:
    """Return `theta` with each estimate that is on its way to a boundary moved to where a search would leave it.

    That would take twenty steps. `curvature` is the penalised information. None means that there is no such estimate.
    """
    axes = ruler.axes(spectrum.vectors[:, np.abs(spectrum.values) < DOUBTFUL], theta)
    outwards = axes.directions[:, axes.at_edge] * -np.sign(axes.way_in[axes.at_edge])
    slopes = gradient @ outwards
    bends = (curvature @ outwards * outwards).sum(axis=0)
    shortest, longest = TAIL_STEPS
    on_tail = (slopes > STOP) & (slopes > shortest * bends) & (slopes < longest * bends)
    if not on_tail.any():
        return None
    return np.asarray(theta + outwards[:, on_tail] @ np.log(slopes[on_tail] * on_tail.sum() / STOP))
