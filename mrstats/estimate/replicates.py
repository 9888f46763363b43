"""Adding to a bootstrap's refits the variation that new animals alone do not give.

With `V` the inverse of the penalised information, `H` the information and `S` the penalty, refits vary by about
``V H V``. Three things are missing from that.

- Overdispersion. Each refit's distance from the fit is stretched, as in the rescaled bootstrap.
- The levels of a random effect, which a new study would draw anew. Levels `u` put the error ``V S u`` into the
  estimates, so each replicate draws its own and gets that error. Together this makes ``V H V + V S V = V``, and each
  level still varies around its own estimate. The same draw for a curve's wiggles stands for the bias of smoothing.
- The choice of smoothing; see `mrstats.estimate.bands`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mrstats._typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.estimate.bands import choice_covariance
from mrstats.estimate.constraints import in_range, is_constrained
from mrstats.estimate.fit import WIDE, Fit
from mrstats.estimate.likelihood import Likelihood

RESAMPLES = 400  # for the overdispersion that resampling shows: an error of 5% with two parameters, and less with more
HALVINGS = 10  # of a step that leaves the range of a log or identity link


def dispersion_shown(fit: Fit, resample: Callable[[np.random.Generator], Likelihood]) -> float:
    """Return how many times more the score varies between resamples than the model says, and at least 1.

    Resampling animals shows the overdispersion that comes from their differing, but not that from their sharing fates.
    """
    optimum, covariance = fit.optimum, fit.information.covariance
    assert optimum.information is not None
    rng = np.random.default_rng(0)  # this is a property of the data, and not of one bootstrap
    scores = np.array([resample(rng).objective(optimum.theta)[1] for _ in range(RESAMPLES)])
    scores = scores[np.isfinite(scores).all(axis=1)]
    expected = float(np.sum(covariance * optimum.information))
    if expected <= 0 or len(scores) < 2:
        return 1.0
    return max(float(np.sum(covariance * np.cov(scores.T))) / expected, 1.0)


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
    optimum, covariance = fit.optimum, fit.information.covariance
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
        values, vectors = np.linalg.eigh(c_hat * choice_covariance(fit, coefficients, c_hat))
        thetas += rng.normal(size=thetas.shape) @ (vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T)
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
