"""The number of animals never seen, where it is a parameter."""

from __future__ import annotations

import numpy as np

from mrstats.common.typing import Array

MOST_LOG_MISSED = 200.0  # beyond any estimate, and small enough that no product overflows
NEARLY_CERTAIN = 1 - 1e-16  # the largest p for which the log of the chance of a miss is finite


def number_missed(eta: Array, fixed: Array | float = np.nan) -> Array:
    """Return the numbers `fixed`, and where those are NaN the ones whose logs are `eta`."""
    return np.where(np.isnan(fixed), np.exp(np.minimum(eta, MOST_LOG_MISSED)), fixed)
