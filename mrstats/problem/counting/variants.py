"""Histories that the animals of a study could have had, for counting parameters.

There are too many to list, and few are needed. The probability of a history that is cut short is a sum over whole ones,
so its score lies in their span; and a history is cut short by marking the animal as lost. So each *variant* here
follows a real animal up to some occasion, has something else happen, and ends soon afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ZERO
from mrstats.design.units import distinct
from mrstats.problem.counting.census import MOST_CODES, Animals, Census
from mrstats.problem.fieldwork.records import first_and_last

# Beyond this or MOST_CODES the variants are a sample. Each cell is still reached by many, as they are long or alike.
MOST_VARIANTS = 20_000
GAPS = (1, 2)  # the occasions until the next encounter, after a release that did not happen
LEAST_RANDOM = 200  # the variants with random endings, which hidden states need
GOING_ON = 0.8  # the chance that such an ending lasts another occasion


@dataclass(frozen=True)
class Outcomes:
    """What a family allows to happen to an animal, besides being found dead where its effort says so.

    Attributes
    ----------
    recaptures : bool
        Whether it can be caught alive again.
    searched : ndarray of bool, optional
        Broadcasts to (n_rows, n_occasions): where it can be found dead, if that is not `Effort.reported`.
    period : ndarray of int, shape (n_occasions,), optional
        Its first capture could have been at any occasion of the same period. By default that is given.
    first_state : bool
        Whether the code of its first capture is an outcome too.
    by_first : bool
        Whether only variants with the same first capture are to be compared.
    stop : ndarray, shape (n_units,), optional
        The last occasion for which it has cells, if that is not where its history ends.
    measured : str, optional
        A time-varying covariate that would have been recorded at each capture.
    """

    recaptures: bool = True
    searched: Array | None = None
    period: Array | None = None
    first_state: bool = False
    by_first: bool = False
    stop: Array | None = None
    measured: str | None = None


class Reach(NamedTuple):
    """How far variants may stray from the cells that their real animals have."""

    outlive: bool  # whether they go on after the real animal was lost or found dead
    branch: bool  # whether they go on after a capture that did not happen


class PossibleHistories(CaptureHistories):
    """Histories that are no sample, and are many more than the real animals."""


class Variants(NamedTuple):
    """Possible histories. Those of one `family` differ only in what happened to one animal."""

    data: CaptureHistories
    family: Array


class _Builder:
    """Makes the codes of the variants."""

    def __init__(self, animals: Animals, events: Array, dead: int | None, released: Array, marked: Array) -> None:
        self.animals = animals
        self.events = events
        self.dead = dead or 0
        self.released = released  # (n, n_occasions): whether a recapture is let go
        self.marked = marked  # and a first capture
        self.rng = np.random.default_rng(0)
        self.occasion = np.arange(released.shape[1])
        self.most = min(MOST_VARIANTS, MOST_CODES // len(self.occasion)) // 6  # of each kind
        everyone = np.arange(len(animals.rows))
        # The real history, and the one that ends at first capture, against which the others have their whole scores.
        self.parts = [(everyone, np.where(animals.real > ZERO, animals.real, animals.blank)), (everyone, animals.once)]

    def add_all(self, outcomes: Outcomes, branch: bool) -> None:
        """Add every kind of variant; with `branch`, those that need the cells of a past which the animal lacks."""
        animals = self.animals
        first = animals.first[:, None]
        after = self.at_large()
        ends = [self.cut(animals.past, after)]
        if outcomes.period is not None:
            ends.append(self.cut(animals.blank, outcomes.period == outcomes.period[first]))
        elif outcomes.first_state:
            ends.append(self.cut(animals.blank, self.occasion == first))
        if not (branch and outcomes.recaptures):
            return
        self.cut(animals.once, after & (animals.last > animals.first)[:, None])
        always, possible = self.always_caught()
        ends.append(self.cut(always, after & possible & animals.leads[:, None]))
        animal, at, codes = map(np.concatenate, zip(*ends, strict=True))
        leads = animals.leads[animal]
        self.add_next(animal[leads], at[leads], codes[leads])
        self.add_random(animal, at, codes)

    def at_large(self) -> Array:
        """Return when each animal could be encountered again. One that was kept goes on if others were let go."""
        animals = self.animals
        others_let_go = self.released[np.arange(len(animals.last)), animals.last] & (animals.last > animals.first)
        kept = animals.lost & (animals.last == animals.final) & ~others_let_go
        end = np.where(kept, animals.last, self.occasion[-1])
        return np.asarray((self.occasion > animals.first[:, None]) & (self.occasion <= end[:, None]))

    def sample(self, n: int) -> Array:
        """Return the positions to keep, out of `n`."""
        return np.arange(n) if n <= self.most else self.rng.choice(n, self.most, replace=False)

    def allowed(self, animal: Array, at: Array, event: Array) -> Array:
        """Return whether each animal can have its event at its occasion."""
        animals = self.animals
        return np.where(event == self.dead, animals.may_be_found[animal, at], animals.may_be_caught[animal, at])

    def cut(self, past: Array, where: Array) -> tuple[Array, Array, Array]:
        """Add the variants that follow `past` and end in each possible event, at each (animal, occasion) of `where`."""
        animal, at = (np.repeat(index, len(self.events)) for index in np.nonzero(where))
        event = np.resize(self.events, len(animal))
        is_first = ~np.asarray((past > ZERO).any(axis=1))[animal]
        kept = np.flatnonzero(self.allowed(animal, at, event) & ~(is_first & (event == self.dead)))
        kept = kept[self.sample(len(kept))]
        animal = animal[kept]
        at = at[kept]
        codes = np.where(self.occasion < at[:, None], past[animal], self.animals.blank[animal])
        codes[np.arange(len(at)), at] = event[kept]
        self.parts.append((animal, codes))
        let_go = np.where(is_first[kept], self.marked[animal, at], self.released[animal, at])
        goes_on = let_go & (event[kept] != self.dead) & (at < self.occasion[-1])
        return animal[goes_on], at[goes_on], codes[goes_on]

    def add_next(self, animal: Array, at: Array, codes: Array) -> None:
        """Add the variants with one more event, soon after `at`."""
        source, gap, event = (grid.ravel() for grid in np.meshgrid(np.arange(len(at)), GAPS, self.events))
        then = np.minimum(at[source] + gap, self.occasion[-1])
        kept = np.flatnonzero(self.allowed(animal[source], then, event))
        kept = kept[self.sample(len(kept))]
        longer = codes[source[kept]]
        longer[np.arange(len(kept)), then[kept]] = event[kept]
        self.parts.append((animal[source[kept]], longer))

    def add_random(self, animal: Array, at: Array, codes: Array) -> None:
        """Add variants with random events after `at`."""
        if not len(at):
            return
        source = np.resize(self.sample(len(at)), min(max(len(at), LEAST_RANDOM), self.most))
        animal = animal[source]
        codes = codes[source]
        event = self.rng.choice(self.events, codes.shape)
        end = at[source] + self.rng.geometric(1 - GOING_ON, len(source))
        happens = (self.occasion > at[source, None]) & (self.occasion <= end[:, None])
        happens &= self.rng.random(codes.shape) < 0.5
        happens &= self.allowed(animal[:, None], self.occasion, event)
        ends = happens & ((event == self.dead) | ~self.released[animal])
        happens &= ends.cumsum(axis=1) - ends == 0
        self.parts.append((animal, np.where(happens, event, codes)))

    def always_caught(self) -> tuple[Array, Array]:
        """Return each animal's history if it is never missed after its last capture, and how far that can go."""
        animals = self.animals
        later = self.occasion > animals.last[:, None]
        caught = later & animals.may_be_caught
        state = animals.real[np.arange(len(animals.last)), animals.last]
        kept = caught & ~self.released
        return np.where(caught, state[:, None], animals.past), later & (kept.cumsum(axis=1) - kept == 0)


def variants(data: CaptureHistories, census: Census, reach: Reach) -> Variants:
    """Return histories whose scores span those of all that are possible, given the `census` of the `data`."""
    outcomes = census.outcomes
    animals = census.animals if reach.outlive else census.animals.within_records()
    dead = animals.dead
    events = np.union1d(animals.encounters, [dead] if dead else []).astype(np.uint8)
    builder = _Builder(animals, events, dead, census.released, census.marked)
    builder.add_all(outcomes, reach.branch)

    animal, codes = map(np.concatenate, zip(*builder.parts, strict=True))
    begins, ends = first_and_last(codes > ZERO)
    lost = (ends < data.n_occasions - 1) & (codes[np.arange(len(codes)), ends] != builder.dead)
    lost[: len(animals.rows)] = animals.lost
    rows = animals.rows[animal]
    varying = {name: values[rows] for name, values in data.varying.items()}
    if outcomes.measured is not None:
        values = varying[outcomes.measured]
        recorded = data.varying[outcomes.measured]
        unrecorded = np.isnan(values) & (codes > ZERO) & (codes != builder.dead) & (codes != animals.real[animal])
        values[unrecorded] = builder.rng.choice(recorded[~np.isnan(recorded)], unrecorded.sum())
    histories = PossibleHistories.from_arrays(
        codes,
        lost=lost,
        covariates=data.covariates.iloc[rows],
        varying=varying,
        labels=data.labels,
        coding=data.coding,
        searched_dead=animals.searched[animal] if dead else None,
    )
    return Variants(histories, distinct([animal, begins] if outcomes.by_first else [animal], len(animal))[0])
