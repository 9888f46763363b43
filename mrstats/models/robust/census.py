"""Counts of the animals in each hidden state, drawn for a posterior of the full-capture likelihood."""

from __future__ import annotations

import hashlib
from typing import TYPE_CHECKING

import numpy as np

from mrstats._limits import MAX_STATE_CELLS, check_limit
from mrstats._typing import Array
from mrstats.models.robust.chain import DEAD, INSIDE, WAITING

if TYPE_CHECKING:
    from mrstats.models.robust.model import RobustDesign

COUNTS = ("N", "alive", "recruits")


def each_animal(model: RobustDesign) -> Array:
    """Return the unit of every animal, the histories of zeros included."""
    weights = model._units.weights
    check_limit(weights.sum() * model._occasions.n, MAX_STATE_CELLS, "states to draw (animals x occasions)")
    return np.repeat(np.arange(len(weights)), weights.astype(np.int64))


class Census:
    """Draws one path for each animal and each posterior draw, so that all the counts agree with one another."""

    def __init__(self, model: RobustDesign) -> None:
        self.model = model
        self._latest: tuple[bytes, Array] | None = None

    def _count(self, thetas: Array, rng: np.random.Generator) -> Array:
        """Return the counts, shape (n_draws, len(COUNTS), n_strata, n_primaries)."""
        model, unit = self.model, each_animal(self.model)
        at_large = model._occasions.edges[:-1] <= model._stop[unit, None]
        starts = np.searchsorted(model._units.stratum[unit], np.arange(model._units.n_strata))
        found = []
        for theta in thetas:
            path = model._states(theta).draw(unit, rng)
            flags = [(path == INSIDE) & at_large, (path < DEAD) & at_large, (path != WAITING) | ~at_large]
            found.append(np.add.reduceat(flags, starts, axis=1, dtype=np.int64))
        counts = np.array(found)
        counts[:, -1] = np.diff(counts[:, -1], axis=-1, prepend=0)
        return counts

    def draw(self, name: str, strata: Array, periods: Array, thetas: Array, rng: np.random.Generator) -> Array:
        """Return one of COUNTS, shape (n_draws, n), for rows that each have some `strata` (n, n_strata) and a period.

        The paths are kept until the draws or the random numbers change, since each table of a posterior needs them.
        """
        key = hashlib.sha256(thetas.tobytes() + repr(rng.bit_generator.state).encode()).digest()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._count(thetas, rng)
        return (self._latest[1][:, COUNTS.index(name)][:, :, periods] * strata.T).sum(axis=1)
