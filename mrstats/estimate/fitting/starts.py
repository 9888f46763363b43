"""Searching from several starts, for likelihoods with local optima."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.fitting.constraints import scattered
from mrstats.estimate.fitting.fit import Fit, Smoothing, fit
from mrstats.estimate.fitting.optimise import MAX_STEPS, WarmStart, maximise
from mrstats.estimate.likelihood import Likelihood

SAME = 1e-3  # two optima whose log-likelihoods differ by less are one
SPREAD = 1.5  # the SD of a random start, in natural units


def random_starts(likelihood: Likelihood, n: int, rng: np.random.Generator) -> list[Array]:
    """Return `n` points scattered about the default start, at which every history is possible."""
    coefficients = likelihood.coefficients
    spread = np.where(coefficients.penalties.any(axis=0), 0.0, SPREAD)
    return [scattered(likelihood, noise) for noise in spread * rng.normal(size=(n, coefficients.size))]


def fit_from(
    likelihood: Likelihood, smoothing: Smoothing, start: WarmStart, others: Sequence[Array], max_steps: int = MAX_STEPS
) -> Fit:
    """Fit from `start` and from each of `others`, and return the best fit with a record of all.

    The starts are compared at the smoothing that the first one chose; a better one then chooses its own.
    """
    found = fit(likelihood, smoothing, start, max_steps)
    if not len(others):
        return found
    penalty = found.optimum.penalty
    optima = [found.optimum, *(maximise(likelihood, penalty, WarmStart(t), max_steps=max_steps) for t in others)]
    values = np.array([optimum.value for optimum in optima])
    converged = np.array([optimum.converged for optimum in optima])
    as_good = values > values.max() - SAME
    sound = as_good & converged
    best = int(np.argmax(sound if sound.any() else as_good))  # the first, so that the usual start wins a tie
    if best:
        found = fit(likelihood, smoothing, WarmStart(optima[best].theta), max_steps)
    return replace(found, starts=np.column_stack([values, converged]))


def starts_note(starts: Array | None) -> tuple[str | None, int]:
    """Return what to tell the user if the starts ended at different optima, and how many reached the best."""
    if starts is None:
        return None, 1
    values, converged = starts.T
    below = values.max() - values
    agreeing = int((below < SAME).sum())
    lower = below[(below >= SAME) & (converged > 0)]
    if agreeing == len(starts):
        return None, agreeing
    parts = []
    if len(lower):
        parts.append(f"{len(lower)} ended at local optima, the nearest {lower.min():.3f} lower in log-likelihood")
    failed = len(starts) - agreeing - len(lower)
    if failed:
        parts.append(f"{failed} did not converge")
    advice = " A better optimum may exist: try more starts." if agreeing == 1 else ""
    note = (
        f"The starts disagree: {agreeing} of {len(starts)} reached the best fit, which is the one reported, and "
        f"{' and '.join(parts)}.{advice}"
    )
    return note, agreeing
