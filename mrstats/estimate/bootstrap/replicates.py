"""Adding to a bootstrap's refits the variation that new animals alone do not give.

With `V` the inverse of the penalised information, `H` the information and `S` the penalty, refits vary by about
``V H V``. These things are missing from that.

- Overdispersion. Each refit's distance from the fit is stretched, as in the rescaled bootstrap.
- The levels of a random effect, which a new study would draw anew. Levels `u` put the error ``V S u`` into the
  estimates, so each replicate draws its own and gets that error. Together this makes ``V H V + V S V = V``, and each
  level still varies around its own estimate. The same draw for a curve's wiggles stands for the bias of smoothing.
- The choice of smoothing; see `mrstats.estimate.smoothing.bands`.
- Under a full likelihood, most of the variation in the coefficients of the number missed.
"""

from __future__ import annotations

import numpy as np

from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.terms.factors import RandomEffect
from mrstats.estimate.bootstrap.resample import Replicator
from mrstats.estimate.fitting.constraints import in_range, is_constrained
from mrstats.estimate.fitting.fit import WIDE, Fit
from mrstats.estimate.smoothing.bands import choice_covariance

RESAMPLES = 400  # for the overdispersion that resampling shows: an error of 5% with two parameters, and less with more
FEW_MISSED = 1e-2  # the information on the log of the number missed is about that number; with less it is on a boundary
HALVINGS = 10  # of a step that leaves the range of a log or identity link
FEW_ANIMALS = 3  # a level with fewer is missing from more than 5% of resamples


def score_covariance(theta: Array, resample: Replicator) -> Array:
    """Return the covariance of the score between resamples of the animals."""
    rng = np.random.default_rng(0)  # this is a property of the data, and not of one bootstrap
    scores = np.array([resample(rng).objective(theta)[1] for _ in range(RESAMPLES)])
    return np.atleast_2d(np.cov(scores[np.isfinite(scores).all(axis=1)].T))


def dispersion_shown(fit: Fit, scores: Array) -> float:
    """Return how many times larger the `score_covariance` is than the model says, and at least 1.

    Resampling animals shows the overdispersion that comes from their differing, but not that from their sharing fates.
    """
    covariance = fit.information.covariance
    assert fit.optimum.information is not None
    expected = float(np.sum(covariance * fit.optimum.information))
    return max(float(np.sum(covariance * scores)) / expected, 1.0) if expected > 0 else 1.0


def missed_covariance(fit: Fit, scores: Array, columns: Array) -> Array:
    """Return the variation that refits lack in the `columns` for the number missed, given the `score_covariance`.

    A refit estimates the number that it should have missed, and the number that it did miss varies around that.
    """
    assert fit.optimum.information is not None
    block = np.ix_(columns, columns)
    values, vectors = np.linalg.eigh(fit.optimum.information[block] + np.diag(fit.optimum.penalty[columns]))
    firm = values > FEW_MISSED
    inverse = vectors[:, firm] / values[firm] @ vectors[:, firm].T
    lacking = np.zeros_like(scores)
    lacking[block] = inverse @ (fit.optimum.information[block] - scores[block]) @ inverse
    return lacking


def thin_levels(coefficients: Coefficients) -> list[str]:
    """Return each ``re()`` in which most levels have too few animals to be resampled."""
    found = []
    for name, design in coefficients.designs.items():
        cells = design.cells
        for code, factor in design.basis.encoding.factors.items():
            if not (isinstance(factor, RandomEffect) and all(map(cells.by_row, factor.variables))):
                continue
            level = factor.evaluate(cells.values(factor.variables, cells.free_rows))
            known = level >= 0
            animals = np.bincount(level[known], cells.units.weights[cells.free_rows][known])
            if animals.any() and np.median(animals[animals > 0]) < FEW_ANIMALS:
                found.append(f"{code} in {name}")
    return found


def normal_draws(covariance: Array, n: int, rng: np.random.Generator) -> Array:
    """Return `n` draws with mean zero, taking any negative variance as none."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    return rng.normal(size=(n, len(values))) @ root


def complete(
    refits: Array,
    fit: Fit,
    coefficients: Coefficients,
    rng: np.random.Generator,
    *,
    c_hat: float,
    shown: float,
    simulated: bool,
    bands: str,
) -> Array:
    """Return the replicates' working coefficients, shape (n, size).

    Parameters
    ----------
    shown : float
        The overdispersion that the refits already have.
    simulated : bool
        Whether they were fitted to data from the fit, and so have been shrunk a second time.
    bands : {"wide", "plain"}
        Whether to complete the curves too, or only the random effects.
    """
    if c_hat == 1 and not coefficients.curves:
        return refits
    optimum = fit.optimum
    covariance = fit.information.covariance
    assert optimum.information is not None
    redrawn = np.zeros(coefficients.size)
    for curve in coefficients.curves:
        if curve.random or bands == WIDE:
            redrawn[curve.columns] = optimum.penalty[curve.columns]

    thetas = refits.copy()
    if simulated:
        thetas += covariance @ (redrawn * optimum.theta)
    if c_hat > shown:
        centre = optimum.theta
        if simulated:
            centre = centre - covariance @ ((optimum.penalty - redrawn) * optimum.theta)
        # This leaves out the flat directions: an estimate that came back from one edge must not overshoot to the other.
        informed = covariance @ (optimum.information + np.diag(optimum.penalty))
        thetas += (np.sqrt(c_hat / shown) - 1) * (thetas - centre) @ informed.T
    thetas += rng.normal(size=thetas.shape) * np.sqrt(c_hat * redrawn) @ covariance
    if bands == WIDE and fit.criterion:
        thetas += normal_draws(c_hat * choice_covariance(fit, coefficients, c_hat), len(thetas), rng)
    if is_constrained(coefficients):
        thetas = np.array([_within_range(coefficients, *ends) for ends in zip(refits, thetas, strict=True)])
    return thetas


def _within_range(coefficients: Coefficients, inside: Array, target: Array) -> Array:
    """Return the furthest point towards `target` at which every probability is between 0 and 1."""
    if in_range(coefficients, target):
        return target
    for _ in range(HALVINGS):
        middle = (inside + target) / 2
        if in_range(coefficients, middle):
            inside = middle
        else:
            target = middle
    return inside
