"""Counting parameters: the directions in which the coefficients can move without changing any history's probability.

These are what the histories' scores fail to span. The scores are taken at a generic point, since estimates that happen
to lie on a boundary or to be equal would lower the rank.
"""

from __future__ import annotations

import numpy as np

from mrstats.common.typing import Array
from mrstats.estimate.fitting.constraints import scattered
from mrstats.estimate.fitting.ruler import ruler_of
from mrstats.estimate.likelihood import Likelihood

GENERIC_SPREAD = 0.8  # natural units: far from any coincidence, and yet far from the edges
SPARE = 4  # random combinations beyond the rank, which make it all but certain that none is nearly lost by chance
SINGULAR = 1e-11  # of the largest score: well above its rounding error, which is all that a confounded direction has


def confounded_directions(likelihood: Likelihood, unpenalised: Array) -> tuple[Array, Array]:
    """Return a generic point, and the unpenalised directions there that no possible history's score has.

    The directions are orthonormal in the sense of the model's `Ruler`.
    """
    rng = np.random.default_rng(0)
    size = likelihood.coefficients.size
    ruler = ruler_of(likelihood.coefficients)
    generic = scattered(likelihood, rng.uniform(-GENERIC_SPREAD, GENERIC_SPREAD, size))
    basis = np.diag(ruler.units)[:, unpenalised]
    if not basis.size:
        return generic, basis
    span = _scaled(likelihood.score_span(generic, basis.shape[1] + SPARE, rng) * ruler.units)
    lost = _null_space(span[:, unpenalised])
    if lost.size and likelihood.possible_scores is not None:
        # The observed histories usually span all that any could. In sparse data they may not.
        more = likelihood.possible_scores(generic, lost.shape[1] + SPARE, rng)
        span = np.vstack([span, _scaled(more * ruler.units)])
        lost = _null_space(span[:, unpenalised])
    return generic, ruler.orthonormal(basis @ lost)


def _scaled(span: Array) -> Array:
    largest = np.abs(span).max(initial=0.0)
    return span / largest if largest else span


def _null_space(span: Array) -> Array:
    _, singular, directions = np.linalg.svd(span, full_matrices=False)
    return directions[singular <= SINGULAR * np.sqrt(len(span))].T
