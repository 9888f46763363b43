"""Survival of animals whose fate is known, as from radio tags."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Unpack

import numpy as np

from mrstats._ext import FateKernel
from mrstats.common.errors import DataError
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ONE, TWO, ZERO
from mrstats.data.simulate import animal_rows
from mrstats.design.calendar.occasions import Occasions
from mrstats.design.cells import Cells
from mrstats.estimate.likelihood import Likelihood
from mrstats.models.base import Model
from mrstats.models.parts.marked import PHI, interval_cells, marked_units, per_unit_of_time
from mrstats.models.parts.marking import MARKING_HOLDS, MARKING_VARIABLES, with_marking_variables
from mrstats.problem.counting.variants import Outcomes
from mrstats.problem.effects import Event, draw_animals, probability, values_at
from mrstats.problem.family import STANDARD_VARIABLES, Family
from mrstats.problem.fieldwork.effort import Effort, Gaps
from mrstats.problem.fieldwork.groups import Groups
from mrstats.problem.fieldwork.records import Records, Trials, check_codes, first_and_last, refuse_rows
from mrstats.problem.identity import Subject
from mrstats.problem.layout import Layout
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Calendar, Dataset, Setup, histories_only
from mrstats.problem.simulation import lifelong_designs, like_rows
from mrstats.problem.specification import Specification
from mrstats.results.findings import Findings
from mrstats.results.remarks import Doubts

UNSEARCHED_PAIRS = (
    "It counts the pair '1.', in which a death could not have been seen, as an interval survived. Build the model "
    "again from its formula."
)


def from_pairs(data: CaptureHistories) -> bool:
    """Whether the data were live-dead pairs. A table made from pairs shows it by the dots in its last column alone."""
    if data.coding == "LDLD":
        return True
    last = data.codes[:, -1]
    ends_in_dots = (last == DOT).any() and ((last == DOT) | (last == TWO)).all()
    return bool(ends_in_dots and data.codes[:, :-1].min(initial=ZERO) > DOT)


def _followed(data: CaptureHistories, records: Records, pairs: bool, legacy: Legacy) -> Array:
    """Return whether each row was followed through each interval."""
    known = data.codes > ZERO
    followed = known[:, :-1] & (data.codes[:, :-1] != TWO)
    until_the_end = followed[np.arange(len(known)), np.minimum(records.last, data.n_occasions - 2)]
    refuse_rows(
        data,
        records.found & ~until_the_end,
        "dies in an interval in which it was not being followed. If it was, mark it as alive at the start of that "
        "interval; if it was found by chance, remove the death, which leaves it censored, or fit MRR.",
    )
    if not pairs:
        followed &= known[:, 1:]
    elif data.coding:
        unsearched = followed & ~data.searched_dead[:, 1:]
        if unsearched.any() and not legacy.keeps(UNSEARCHED_PAIRS):
            followed &= ~unsearched
    return followed


class FateLayout(Layout):
    """Histories whose records end with the last interval in which the animal was `followed`.

    A gap in the following is one in the search for the dead.
    """

    def __init__(self, data: CaptureHistories, spec: Specification, occasions: Occasions) -> None:
        written = Records.of(data)
        self.pairs = from_pairs(data)
        self.followed = _followed(data, written, self.pairs, spec.legacy)
        self.n_followed = self.followed.sum(axis=1, dtype=np.int16)
        if not data.freq[self.n_followed > 0].any():
            raise DataError("No animal was followed through an interval, so the data say nothing about survival.")
        stop = np.where(self.n_followed > 0, first_and_last(self.followed)[1] + 1, written.first).astype(np.int16)
        records = Records(written.first, stop - written.found, stop, written.found)
        self.has_gap = self.n_followed < stop - records.first
        effort = Effort(data, records, Gaps.none(data.n_occasions), self._gaps(data, records), TWO)
        super().__init__(spec, occasions, effort, marked_units(effort, spec, occasions, effort.keys))
        self.n_deaths = int(data.freq @ records.found)

    def _gaps(self, data: CaptureHistories, records: Records) -> Gaps:
        """Return the intervals, by their ends, in which nobody was followed, and those in which one went missing."""
        nobody = np.append(False, ~self.followed[data.freq > 0].any(axis=0))
        if not self.has_gap.any():
            return Gaps(nobody, None)
        slots = np.arange(self.followed.shape[1])
        missing = ~self.followed & (slots >= records.first[:, None]) & (slots < records.stop[:, None])
        return Gaps(nobody, np.pad(missing, ((0, 0), (1, 0))))

    def cells_until(self, stop: Array) -> Cells:
        """Return the cells of phi, for units that are followed until the occasion `stop`."""
        return interval_cells(self, "phi", stop, per_time=True, unfollowed=self.effort.unsearched)

    @cached_property
    def fates(self) -> Event:
        """What became of each unit in the intervals in which it was followed."""
        rows = self.units.source
        fate = self.followed.take(rows, axis=0).view(np.int8)
        fate[self.data.codes.take(rows, axis=0)[:, 1:] == TWO] = -1
        return Event(FateKernel(fate.T), ["phi"], self.units.blocks(fate.shape[1]))

    def schedule(self, rows: Array, groups: Groups, rng: np.random.Generator) -> Array:
        """Return when animals like `rows` would be followed while alive.

        That is not known beyond a real death, so there one drops out at the rate of the others of its group (the
        conditional bootstrap of Davison and Hinkley 1997, section 3.5), and is followed only when some of them were.
        """
        data = self.data
        records = self.records
        occasion = np.arange(data.n_occasions)
        freq = data.freq[:, None]
        group = groups.index[rows]
        at_large = (occasion > records.first[:, None]) & (occasion <= records.last[:, None])
        censored = at_large & (occasion == records.stop[:, None])
        n_at_large = groups.total(freq * at_large)
        hazard = groups.total(freq * censored) / np.maximum(n_at_large, 1)
        anyone = groups.any(freq * self.followed)
        none_left = n_at_large[:, :-1] == 0  # so that only the other groups can tell
        surveyed = (anyone | (none_left & anyone.any(axis=0)))[group]
        skipped = self.effort.dots[rows] & (at_large & (data.codes == DOT)).any(axis=0)
        surveyed &= ~skipped[:, :-1] & (self.pairs | ~skipped[:, 1:])
        followed = self.followed[rows]
        outlives = np.zeros(len(rows), bool)
        for t in range(1, data.n_occasions - 1):
            outlives |= records.found[rows] & (records.stop[rows] == t)
            outlives &= rng.random(len(rows)) >= hazard[group, t]
            followed[:, t] |= outlives & surveyed[:, t]
        return followed

    def written(self, rows: Array, followed: Array, dies: Array) -> CaptureHistories:
        """Return the histories of animals like `rows`, in the coding of the data."""
        codes = np.where(self.data.codes[rows] == DOT, DOT, ZERO).astype(np.uint8)
        if self.pairs:
            codes[:, -1] = DOT
        else:
            codes[:, 1:][followed] = ONE
        codes[:, :-1][followed] = ONE
        codes[np.arange(len(rows)), self.records.first[rows]] = ONE
        codes[:, 1:][dies & followed] = TWO
        if self.pairs:
            searched = np.ones(codes.shape, bool)
            searched[:, 1:] = followed | (codes[:, :-1] != ONE)
            return like_rows(self.data, rows, codes, coding="LDLD", searched_dead=searched)
        if not (codes[:, -1] == ONE).any() and not (codes[:, :-1] == DOT).any():  # which would pass for pairs
            codes[codes == DOT] = ZERO
        return like_rows(self.data, rows, codes)


class Fates(Family[FateLayout]):
    """A trial of survival for each interval in which an animal was followed. When that was is not modelled."""

    variables = (*STANDARD_VARIABLES, *MARKING_VARIABLES)
    variables_hold = MARKING_HOLDS
    later_codes = "1"

    def __init__(self, setup: Setup, **calendar: Unpack[Calendar]) -> None:
        super().__init__(setup.name, with_marking_variables({"phi": PHI}, self.variables), setup.occasions(**calendar))

    @classmethod
    def needs_deaths(cls, options: Mapping[str, object]) -> bool:
        """Return True."""
        return True

    def read(self, dataset: Dataset) -> CaptureHistories:
        """Return the histories."""
        refusal = "KnownFate needs histories: an array does not say when each animal was followed."
        data = histories_only(dataset, refusal)
        check_codes(data, "KnownFate", "12")
        if data.n_occasions < 2:
            raise DataError("KnownFate needs at least two occasions: the start and the end of an interval.")
        return data

    def lay_out(self, data: CaptureHistories, spec: Specification) -> FateLayout:
        """Return units whose strata went missing together."""
        return FateLayout(data, spec, self.occasions)

    def cells(self, layout: FateLayout, name: str) -> Cells:
        """Return the intervals in which the animals were followed."""
        return layout.cells_until(layout.unit_records.stop)

    def start_value(self, layout: FateLayout, name: str) -> float:
        """Return the share of the intervals that were survived."""
        return per_unit_of_time(1 - (layout.n_deaths + 0.5) / (self.nobs(layout) + 1), self.occasions.intervals)

    def likelihood(self, problem: Problem[FateLayout]) -> Likelihood:
        """Return the likelihood of the fates."""
        return probability(problem, problem.layout.fates)

    def nobs(self, layout: FateLayout) -> int:
        """Return the number of intervals in which an animal was followed, summed over animals."""
        return int(layout.data.freq @ layout.n_followed)

    def simulate(self, problem: Problem[FateLayout], theta: Array, rng: np.random.Generator) -> CaptureHistories:
        """Return new fates for animals that are followed as the real ones were."""
        layout = problem.layout
        data = layout.data
        rows = animal_rows(data.freq, data.n_occasions)
        designs = lifelong_designs(problem, {"phi": layout.cells_until(layout.study_end)})
        animals = draw_animals(problem, theta, layout.units.of_row[rows], rng)
        phi = values_at(problem, designs, theta, animals.units, animals.shifts)["phi"].T[animals.column]
        followed = layout.schedule(rows, Groups.of_rows(data, problem.groups), rng)
        dies = followed & (rng.random(followed.shape) >= phi)
        followed &= np.cumsum(dies, axis=1) == dies
        return layout.written(rows, followed, dies)

    def subject(self, problem: Problem[FateLayout]) -> Subject:
        """Return the fates, given when each animal was followed."""
        return Subject("a KnownFate model", given=problem.layout.followed)

    def outcomes(self, layout: FateLayout) -> Outcomes:
        """Let an animal die in any interval in which it was followed."""
        return Outcomes(recaptures=False, searched=np.pad(layout.followed, ((0, 0), (1, 0))))

    def trials(self, problem: Problem[FateLayout], theta: Array, shifts: Mapping[str, float]) -> Trials:
        """Return each interval in which an animal was followed."""
        data = problem.histories
        units = problem.units
        row, slot = np.nonzero(problem.layout.followed & (data.freq > 0)[:, None])
        values = values_at(problem, {"phi": problem.designs["phi"]}, theta, np.arange(len(units)), shifts)
        phi = values["phi"][slot, units.of_row[row]]
        outcome = np.where(data.codes[row, slot + 1] == TWO, 2, 1)
        return Trials(row, slot, outcome, np.column_stack([0 * phi, phi, 1 - phi]))

    def facts(self, problem: Problem[FateLayout]) -> list[tuple[str, object]]:
        """Return the number of deaths and the coding."""
        layout = problem.layout
        return [("Deaths", f"{layout.n_deaths:,}"), ("Coding", "LDLD" if layout.pairs else "0/1/2")]

    def warnings(self, findings: Findings, usual: Doubts) -> Doubts:
        """Warn also of gaps under individual effects, since surviving one tells of an animal's effect."""
        layout = findings.problem.layout
        n_with_gap = layout.data.freq @ layout.has_gap
        if not findings.problem.effects or not n_with_gap:
            return usual
        message = (
            f"{n_with_gap:,} animals went missing and came back. heterogeneity= does not allow for their having "
            "survived the gap, so if they are many, phi and the spread of the effect are too high."
        )
        return [*usual, (message, UserWarning)]

    def notes(self, findings: Findings, usual: list[str]) -> list[str]:
        """Say first which animals or intervals were left out."""
        layout = findings.problem.layout
        rows = {
            "Animals that were never followed through an interval, and add nothing": layout.n_followed == 0,
            "Animals that went missing and came back, whose intervals in between are left out": layout.has_gap,
        }
        counts = {text: layout.data.freq @ chosen for text, chosen in rows.items()}
        return [*(f"{text}: {count:,}." for text, count in counts.items() if count), *usual]


class KnownFate(Model):
    """Survival ``phi`` of animals that are followed, with staggered entry and censoring.

    In MARK's pairs (read them with ``coding="LDLD"``), ``10`` is an interval survived, ``11`` a death in it and ``00``
    an interval in which the animal was not followed. In plain histories, ``1`` is known to be alive at the occasion,
    ``2`` died since the one before, and ``0`` or ``.`` not followed; an interval counts if both its ends are known.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    heterogeneity : str, int, an object from `mrstats.mixing`, or dict, optional
        A lifelong individual effect on ``phi``: ``"normal"``, a number of latent classes, and so on.
    intervals, occasions, age_classes, initial_age, links, fixed, engine, eval_env
        As for `CJS`. Pairs have one more occasion than there are pairs: the end of the last interval.

    Examples
    --------
    >>> import mrstats as mr
    >>> results = mr.KnownFate.from_formula("phi ~ 1", mr.CaptureHistories(["1112", "0110", "1200"])).fit()
    >>> round(float(results.estimates("phi").estimate[0]), 3)
    0.6
    """

    _family = Fates
