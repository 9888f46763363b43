"""Whether chains can be trusted."""

from __future__ import annotations

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.sampling.nuts import library

# The thresholds of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), for four chains.
LARGEST_R_HAT = 1.01
LEAST_ESS = 400
DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail")


def diagnose(draws: Array) -> Array:
    """Return the rank-normalised split R-hat and the bulk and tail effective sample sizes, shape (n, 3).

    `draws` has shape (chains, draws, n). A single chain is compared with itself, half against half.
    """
    arviz = library("arviz")
    half = draws.shape[1] // 2
    found = np.empty((draws.shape[2], 3))
    for j, x in enumerate(np.moveaxis(draws, 2, 0)):
        chains = x if len(x) > 1 else x[0, : 2 * half].reshape(2, half)
        with np.errstate(all="ignore"):
            found[j] = arviz.rhat(chains), arviz.ess(x, method="bulk"), arviz.ess(x, method="tail")
    # A chain that never moved gives NaN, which no threshold would catch.
    stuck = (np.ptp(draws, axis=1) == 0).any(axis=0)
    found[stuck | np.isnan(found).any(axis=1)] = np.inf, 1.0, 1.0
    return found
