"""Simulating the animals that are seen in a closed population.

The number seen is drawn first, and then each history given that it has a capture, so the cost does not depend on the
number missed, however large its estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.design.units import distinct
from mrstats.models.closed.past import Past, PastCells
from mrstats.problem.fieldwork.losses import Rates

RAREST = 1e-9  # a smaller share seen gives the same, Poisson, number


def draw_seen(population: Array, pi: Array, rng: np.random.Generator) -> Array:
    """Return how many are seen of each row's `population`, which is rounded so as to keep the total."""
    population = population * np.minimum(1.0, pi / RAREST)
    whole = np.diff(np.floor(np.cumsum(population) + rng.random()), prepend=0.0)
    return rng.binomial(np.minimum(whole, 2.0**62).astype(np.int64), np.clip(pi, RAREST, 1.0))


@dataclass
class NumberSeenVaries:
    """Resamples a population that includes the animals missed, and returns the weights of those seen."""

    weights: Array
    population: float

    def __call__(self, rng: np.random.Generator) -> Array:
        """Return one draw."""
        n = self.weights.sum()
        seen = draw_seen(np.array([self.population]), np.array([n / self.population]), rng)[0]
        return rng.multinomial(seen, self.weights / n).astype(float)


def _capture_probability(
    design: Design, theta: Array, t: int, unit: Array, effect: Array, past: Past, lost: Array
) -> Array:
    """Return p at occasion `t` for animals like the units `unit`, whose past need not occur in the data."""
    cells = design.cells
    p = np.zeros(len(unit))
    stratum = cells.units.stratum[unit]
    animals = np.flatnonzero(~lost)
    if cells.unsurveyed is not None:
        animals = animals[cells.exist[stratum[animals], t]]
    if not len(animals):
        return p
    kind = unit if cells.continuous else stratum
    group, leaders = distinct([kind[animals], *past.codes(animals)], len(animals))
    names = [name for name in design.used_variables if name not in past.names]
    frame = cells.values(names, unit[animals[leaders]], np.full(len(leaders), t)) | past.frame(animals[leaders])
    matrix, fixed = design.rows(frame, len(leaders))
    free = design.link.inverse((matrix @ theta)[group] + effect[animals])
    p[animals] = np.where(np.isnan(fixed[group]), free, fixed[group])
    return p


def draw_captures(
    design: Design, theta: Array, unit: Array, effect: Array, losses: Rates, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the captures (n_occasions, n) of animals that are seen at least once, and whether each was removed.

    `losses` has a row for each animal.
    """
    cells = design.cells
    n = len(unit)
    assert isinstance(cells, PastCells)
    names = cells.slots.variables.keys() & set(design.used_variables)
    n_occasions = cells.occasions.n
    never = Past(names, n, cells.partition)
    ahead = np.zeros((n_occasions + 1, n))
    lost = np.zeros(n, bool)
    for t in range(n_occasions):
        ahead[t] = _capture_probability(design, theta, t, unit, effect, never, lost)
        never.advance(np.zeros(n, bool))
    for t in reversed(range(n_occasions)):  # the chance of a first capture at t or later
        ahead[t] += (1 - ahead[t]) * ahead[t + 1]
    past = Past(names, n, cells.partition)
    for t in range(n_occasions):
        try:
            p = _capture_probability(design, theta, t, unit, effect, past, lost)
        except (DataError, FormulaError) as error:
            raise DataError(f"A simulated animal has a past for which the model has no estimate. {error}") from None
        caught = rng.random(n) * np.where(past.count > 0, 1.0, ahead[t]) < p
        chance = losses.at(t, np.arange(n), past.count > 0)
        if chance.any():
            lost |= caught & (rng.random(n) < chance)
        past.advance(caught)
    return np.array(past.caught), lost
