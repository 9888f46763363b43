"""All that the variants need to know of the real animals. Nothing else in the count passes over every one of them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ZERO
from mrstats.design.units import Units, distinct
from mrstats.problem.fieldwork.effort import Effort
from mrstats.problem.fieldwork.groups import Groups
from mrstats.problem.fieldwork.records import first_and_last

if TYPE_CHECKING:
    from mrstats.problem.counting.variants import Outcomes
    from mrstats.problem.problem import Problem

MOST_CODES = 2_000_000  # in all the variants together
ALIKE = 3  # the animals followed from each release, if they differ in continuous covariates


class Animals:
    """Some animals from each release, with what could happen to them at each occasion: arrays (n, n_occasions)."""

    def __init__(self, data: CaptureHistories, units: Units, outcomes: Outcomes, effort: Effort) -> None:
        real = np.flatnonzero(units.source < len(data.freq))
        rows = units.source[real]
        stratum = units.stratum[real]
        codes = data.codes.take(rows, axis=0)
        text = codes.tobytes()  # in which looking for each code is quicker than counting them all
        self.encounters = [code for code in range(ZERO + 1, int(codes.max()) + 1) if code in text]
        occasion = np.arange(data.n_occasions)
        first, final = first_and_last(codes > ZERO)
        found = codes[np.arange(len(rows)), final] == (effort.dead or 0)
        stop = np.where(found | data.lost[rows], final, occasion[-1])
        if outcomes.stop is not None:
            stop = outcomes.stop[real]

        # The longest lived of each release come first, since they have the most cells.
        state = codes[np.arange(len(rows)), first]
        release = distinct([stratum, state, first], len(rows))[0]
        rank = (release * data.n_occasions + occasion[-1] - stop) * 2 + found
        order = np.argsort(rank.astype(np.min_scalar_type(rank.max())), kind="stable")
        sizes = np.bincount(release)
        place = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        chosen = order[place < (ALIKE if units.continuous else 1)]
        most = max(1, MOST_CODES // data.n_occasions // 10)  # leaving room for their variants
        if len(chosen) > most:
            chosen = chosen[np.linspace(0, len(chosen) - 1, most).astype(int)]

        self.dead = effort.dead
        self.unit_rows = rows  # a row of the data for each distinct history, among which these are the `chosen`
        self.chosen = chosen
        self.rows = rows[chosen]
        self.first = first[chosen]
        self.final = final[chosen]
        self.lost = data.lost[self.rows]
        self.real = codes[chosen]
        self.last = self.final - found[chosen]
        # Later releases of a stratum have the cells of its earliest, so one animal can stand for them when it branches.
        kind = distinct([stratum[chosen], state[chosen]], len(chosen))
        self.leads = self.first == self.first[kind[1]][kind[0]]
        dots = effort.dots[self.rows]
        self.blank = np.where(dots, np.uint8(DOT), np.uint8(ZERO))
        self.past = np.where((self.real > ZERO) & (occasion <= self.last[:, None]), self.real, self.blank)
        self.once = np.where(occasion == self.first[:, None], self.real, self.blank)
        reported = effort.reported if outcomes.searched is None else outcomes.searched
        self.searched = np.broadcast_to(reported, data.codes.shape)[self.rows] & effort.searched[self.rows]
        self.may_be_caught = ~dots & outcomes.recaptures
        self.may_be_found = self.searched & (effort.dead is not None)
        self._followed = occasion <= stop[chosen, None]
        self._followed_alive = occasion <= (stop - found)[chosen, None]

    def within_records(self) -> Self:
        """Return the same animals, to which nothing can happen after the real one was lost or found dead."""
        other = copy.copy(self)
        other.may_be_caught = self.may_be_caught & self._followed_alive
        other.may_be_found = self.may_be_found & self._followed
        return other


class Census(NamedTuple):
    """The `animals` to follow. By (animal, occasion): whether a recapture is `released`, and a new animal `marked`."""

    outcomes: Outcomes
    animals: Animals
    released: Array
    marked: Array

    @classmethod
    def of(cls, problem: Problem, groups: Sequence[str]) -> Census:
        """Look through the histories. Animals that agree in `groups` are released, or not, under the same rule."""
        data = problem.histories
        outcomes = problem.family.outcomes(problem.layout)
        animals = Animals(data, problem.units, outcomes, problem.effort)
        if not problem.layout.losses.exist:
            always = np.ones(animals.real.shape, bool)
            return cls(outcomes, animals, always, always)
        rows = animals.unit_rows
        group = Groups.of_rows(data, groups, rows)
        released, marked = _release_rules(data.codes[rows], data.lost[rows], animals.dead, group, problem.from_arrays)
        own = group.index[animals.chosen]
        return cls(outcomes, animals, released[own], marked[own])


def _releases(caught: Array, lost: Array) -> Array:
    """Return whether an animal caught at each occasion would be released, from counts by (group, occasion).

    It would not if all that were caught then were kept; nor, if none was caught, in a group that has such occasions.
    """
    any_caught = caught > 0
    any_released = caught > lost
    removes = (any_caught & ~any_released)[:, :-1].any(axis=1, keepdims=True)
    return np.asarray(any_released | ~(any_caught | removes))


def _release_rules(
    codes: Array, lost: Array, dead: int | None, groups: Groups, from_arrays: bool
) -> tuple[Array, Array]:
    """Return whether a recaptured animal would be let go, and whether a new one would, by (group, occasion)."""
    shape = len(groups), codes.shape[1]
    caught = (codes > ZERO) & (codes != (dead or 0))
    first, final = first_and_last(codes > ZERO)

    def count(rows: Array, at: Array) -> Array:
        """Count those of some rows that were caught at their occasion `at`, by group and occasion."""
        rows = rows[caught[rows, at[rows]]]
        return np.bincount(groups.index[rows] * shape[1] + at[rows], minlength=shape[0] * shape[1]).reshape(shape)

    n_caught = groups.total(caught)
    n_lost = count(np.flatnonzero(lost), final)
    if from_arrays:  # there a recapture ends one history, and its release starts another
        either = _releases(n_caught, n_lost)
        return either, either
    n_new = count(np.arange(len(first)), first)
    n_lost_new = count(np.flatnonzero(lost & (first == final)), final)
    return _releases(n_caught - n_new, n_lost - n_lost_new), _releases(n_new, n_lost_new)
