"""Simulating capture histories from probabilities."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_SIMULATED_CELLS, check_limit
from mrstats.common.typing import Array, Seed
from mrstats.data.codes import DOT, ONE, TWO, ZERO, check_shape
from mrstats.data.histories import CaptureHistories


def animal_rows(counts: Array, n_occasions: int) -> Array:
    """Return the row of the data that each simulated animal is like, given how many there are of each."""
    size = counts.sum(dtype=float) * n_occasions
    advice = "Simulation draws each animal's history; arrays avoid that."
    check_limit(size, MAX_SIMULATED_CELLS, "animals times occasions to simulate", advice)
    if not size:
        raise DataError("No animal was caught in the simulated study.")
    return np.repeat(np.arange(len(counts)), counts)


def draw_histories(
    first: Array,
    column: Array,
    phi: Array,
    p: Array,
    found: Array,
    rng: np.random.Generator,
    dots: Array | None = None,
    searched: Array | None = None,
    p_again: Array | None = None,
    fidelity: Array | None = None,
) -> Array:
    """Return the codes of animals first caught at `first`, all of which are released after every capture.

    `phi`, `p` and `found` (n_intervals, k) are the probabilities of surviving an interval, of then being seen, and of
    dying in it and being found; `column` says which of the k each animal has. `dots` and `searched`
    (n_animals, n_occasions) say where nobody looked for the living, and where somebody looked for the dead. `p_again`
    replaces `p` for an animal caught at the occasion before, and `fidelity` is the chance that a survivor has not left
    the study area for good.
    """
    n = len(first)
    n_occasions = len(phi) + 1
    codes = np.full((n, n_occasions), ZERO, np.uint8)
    if dots is not None:
        codes[dots] = DOT
    alive = np.zeros(0, np.intp)
    left = np.zeros(n, bool)
    for t in range(n_occasions):
        new = np.flatnonzero(first == t)
        if t:
            fate = rng.random(len(alive))
            survival = phi[t - 1, column[alive]]
            dead = alive[(fate >= survival) & (fate < survival + found[t - 1, column[alive]])]
            if searched is not None:
                dead = dead[searched[dead, t]]
            codes[dead, t] = TWO
            capture = p[t - 1, column[alive]]
            if p_again is not None:
                capture = np.where(codes[alive, t - 1] == ONE, p_again[t - 1, column[alive]], capture)
            if fidelity is not None:
                left[alive] |= rng.random(len(alive)) >= fidelity[t - 1, column[alive]]
            seen = alive[(fate < survival * capture) & ~left[alive]]
            if dots is not None:
                seen = seen[~dots[seen, t]]
            codes[seen, t] = ONE
            alive = alive[fate < survival]
        codes[new, t] = ONE
        alive = np.concatenate([alive, new])
    return codes


def simulate_survival(
    first: ArrayLike,
    n_occasions: int,
    *,
    phi: ArrayLike,
    p: ArrayLike = 0.0,
    r: ArrayLike = 0.0,
    covariates: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
    varying: Mapping[str, ArrayLike] | None = None,
    seed: Seed = None,
) -> CaptureHistories:
    """Simulate live recaptures, dead recoveries or both.

    Parameters
    ----------
    first : array_like of int, shape (n_animals,)
        The occasion at which each animal is marked, counting from 1.
    n_occasions : int
    phi, p, r : float or array_like
        The probabilities of surviving each interval, of being seen at its end if alive, and of being found if dead.
        Each broadcasts to (n_animals, n_occasions - 1).
    covariates : DataFrame or dict, optional
        Constant covariates to attach, with a row for each animal.
    varying : dict of array_like, optional
        Time-varying covariates to attach, each of shape (n_animals, n_occasions).
    seed : int, optional

    Returns
    -------
    CaptureHistories
    """
    first = np.asarray(first)
    if first.ndim != 1 or first.dtype.kind not in "iu" or ((first < 1) | (first > n_occasions)).any():
        raise DataError(f"first must give each animal's occasion of marking, from 1 to {n_occasions}.")
    check_shape(len(first), n_occasions)
    shape = (len(first), n_occasions - 1)
    survival = _probabilities("phi", phi, shape)
    capture = _probabilities("p", p, shape)
    recovery = _probabilities("r", r, shape)
    found = (1 - survival) * recovery if np.any(r) else recovery
    codes = draw_histories(first - 1, np.arange(len(first)), survival, capture, found, np.random.default_rng(seed))
    table = None if covariates is None else pd.DataFrame(covariates)
    return CaptureHistories.from_arrays(codes, covariates=table, varying=varying)


def _probabilities(name: str, values: ArrayLike, shape: tuple[int, int]) -> Array:
    """Return probabilities that broadcast to (n_animals, n_intervals), with a row for each interval."""
    given = np.asarray(values, float)
    if not ((given >= 0) & (given <= 1)).all():
        raise DataError(f"{name} must hold probabilities, between 0 and 1.")
    try:
        return np.broadcast_to(given, shape).T
    except ValueError:
        raise DataError(
            f"{name} has shape {given.shape}, which does not broadcast to (n_animals, n_intervals) = {shape}."
        ) from None
