"""Information criteria, for one fit or for a table of them."""

from __future__ import annotations

from numbers import Real

import numpy as np

from mrstats.common.errors import warn
from mrstats.common.floats import TINY
from mrstats.common.typing import Array

CRITERIA = {
    "aic": "AIC",
    "aicc": "AICc",
    "aicp": "AICp",
    "bic": "BIC",
    "qaic": "QAIC",
    "qaicc": "QAICc",
    "qbic": "QBIC",
}


def information_criterion(name: str, llf: Array | float, edf: Array | float, nobs: int, c_hat: float = 1.0) -> Array:
    """Return one of `CRITERIA`. As in MARK, c-hat divides the deviance of a Q form but is not counted in `edf`."""
    dispersion = c_hat if name.startswith("q") else 1.0
    deviance = -2 * np.asarray(llf) / dispersion
    edf = np.asarray(edf)
    if name.endswith("bic"):
        return np.asarray(deviance + edf * np.log(nobs))
    if not name.endswith("aicc"):
        return np.asarray(deviance + 2 * edf)
    room = nobs - edf - 1
    return np.where(room <= 0, np.inf, deviance + 2 * edf + 2 * edf * (edf + 1) / np.maximum(room, TINY))


def check_c_hat(c_hat: object) -> float:
    """Return the variance inflation factor to use."""
    if isinstance(c_hat, bool) or not isinstance(c_hat, Real) or not 0 < float(c_hat) < np.inf:
        raise ValueError(f"c_hat must be a positive number, such as mr.gof(data).c_hat, not {c_hat!r}.")
    if c_hat < 1:
        warn(f"c_hat={float(c_hat):.3g} would shrink the standard errors, so 1 is used in its place.")
    return max(float(c_hat), 1.0)
