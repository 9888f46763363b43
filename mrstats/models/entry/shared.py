"""What POPAN and Pradel share: they model first captures too, so every cell matters to every animal.

Slot t of p is occasion t; for the other parameters it is the interval that starts there.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from mrstats._ext import HistoryKernel
from mrstats.common.errors import DataError, suggest
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ZERO
from mrstats.data.simulate import draw_histories
from mrstats.design.calendar.occasions import TIME_VARIABLES, Occasions
from mrstats.design.cells import Cells
from mrstats.design.units import Units
from mrstats.estimate.bootstrap.resample import PoissonWeights, Resampler
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.states import States
from mrstats.models.entry.tallied import TalliedLikelihood
from mrstats.models.entry.tally import EntryTally, Form
from mrstats.models.parts.lifetimes import survival_states
from mrstats.models.parts.marked import AfterCapture
from mrstats.problem.counting.variants import Outcomes
from mrstats.problem.effects import Event, draw_animals, probability, values_at
from mrstats.problem.family import BEING_SEEN, Family
from mrstats.problem.fieldwork.effort import Effort, Gaps, leading_dots
from mrstats.problem.fieldwork.losses import remove_losses
from mrstats.problem.fieldwork.records import NO_RELEASES, Records, check_codes, refuse_rows
from mrstats.problem.layout import Layout
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Calendar, Dataset, Setup, histories_only
from mrstats.problem.simulation import like_rows
from mrstats.problem.specification import Parameter, Specification
from mrstats.results.findings import Findings
from mrstats.results.remarks import Doubts


class Events(NamedTuple):
    """What an EntryKernel can give the probability of."""

    whole: Event  # the likelihood's own term for each history
    history: Event  # the history alone
    first_capture: Event  # the history up to its first capture
    seen: Event
    by_stratum: Form | None  # for kernels on the tallies; None if the units of a stratum differ in their rates of loss


class EntryLayout(Layout):
    """Histories whose strata are groups: the unmarked animals of each share its dots.

    Attributes
    ----------
    after : AfterCapture
    n_captures : int
    ignored_dot : (int, int) or None
        The row and the occasion of the first dot before a first capture that the animal's group does not share.
    """

    def __init__(
        self, name: str, data: CaptureHistories, spec: Specification, occasions: Occasions, groups: Sequence[str]
    ) -> None:
        records = Records.of(data)
        records.refuse_no_releases(data)
        units = Units(data, records.first, {*spec.covariates, *groups}, {*spec.categorical, *groups}, (), records.last)
        effort = Effort.throughout(data, records, _gaps_by_stratum(name, units, records))
        super().__init__(spec, occasions, effort, units, groups)
        self.after = AfterCapture(units, self.unit_records, occasions.intervals)
        self.n_captures = round(units.weights @ (self.after.recaptures + 1))
        self.ignored_dot = _ignored_dot(effort)

    @cached_property
    def blocks(self) -> Array:
        """The engine's blocks."""
        return self.units.blocks(3 * self.occasions.n)

    @cached_property
    def first_units(self) -> Array:
        """The first unit of each stratum."""
        return np.searchsorted(self.units.stratum, np.arange(self.units.n_strata))

    @cached_property
    def tally(self) -> EntryTally:
        """What sums the histories into their sufficient statistics."""
        return EntryTally(self.units, self.unit_records, self.after.sign)

    def events(self, names: Sequence[str], lost: Array, seen: Array, given: Array | None = None) -> Events:
        """Return the events of the parameters `names`, whose third is the form; the rest are as for an EntryKernel."""
        records = self.unit_records
        after = self.after.kernel()
        nothing = HistoryKernel(None, 0 * self.after.sign, 0 * records.last, 0 * records.stop, records.found)
        form = Form(names[2], lost, self.occasions.intervals, seen, given)

        def event(later: HistoryKernel | None, joint: bool) -> Event:
            return Event(form.kernel(later, joint), names, self.blocks)

        uniform = lost.ndim == 1 or (lost == lost[self.first_units][self.units.stratum]).all()
        by_stratum = form.take(self.first_units) if uniform else None
        return Events(event(after, False), event(after, True), event(nothing, True), event(None, False), by_stratum)


def _ignored_dot(effort: Effort) -> tuple[int, int] | None:
    if effort.live.own is None:
        return None
    ignored = leading_dots(effort.data, effort.records.first) & ~effort.dots
    return divmod(int(ignored.argmax()), ignored.shape[1]) if ignored.any() else None


def _gaps_by_stratum(name: str, units: Units, records: Records) -> Gaps:
    """Return where nobody looked for each row's stratum, refusing a marked animal's dot that its stratum lacks."""
    data = units.data
    if data.codes.min() > DOT:
        return Gaps.none(data.n_occasions)
    rows = units.source
    codes = data.codes[rows]
    occasion = np.arange(data.n_occasions)
    at_large = (occasion >= records.first[rows, None]) & (occasion <= records.stop[rows, None])
    starts = np.searchsorted(units.stratum, np.arange(units.n_strata))
    dots = np.logical_or.reduceat(codes == DOT, starts)
    looked = np.logical_or.reduceat(at_large & (codes >= ZERO), starts)
    bad = np.zeros(len(data.codes), bool)
    bad[rows] = (at_large & (codes == DOT) & looked[units.stratum]).any(axis=1)
    refuse_rows(
        data,
        bad,
        f"has a dot at an occasion when others of its group were looked for. {name} must know where the unmarked "
        "animals were looked for too: name the covariate that says so in groups=, or fit CJS.",
    )
    skipped = dots & ~looked
    return Gaps(np.zeros(data.n_occasions, bool), skipped[units.stratum[units.of_row]])


L = TypeVar("L", bound=EntryLayout)


class JollySeber(Family[L]):
    """Survival and capture, with a parameter for the arrival of unmarked animals."""

    variables = TIME_VARIABLES  # animals that were never caught have no age and no cohort
    given = BEING_SEEN

    def __init__(
        self, setup: Setup, parameters: Mapping[str, Parameter], groups: str | Sequence[str], calendar: Calendar
    ) -> None:
        super().__init__(setup.name, parameters, setup.occasions(**calendar))
        self.groups = [groups] if isinstance(groups, str) else list(groups)
        columns = self.read(setup.dataset).covariates
        for name in self.groups:
            if name not in columns:
                hint = suggest(name, columns)
                raise DataError(f"{name!r} in groups= is not a constant covariate of the data. {hint}")

    @abstractmethod
    def events(self, problem: Problem[L]) -> Events:
        """Return the kernels."""

    @abstractmethod
    def entering(self, problem: Problem[L], values: Mapping[str, Array], units: Array) -> Array:
        """Return the relative number that are new at each occasion, shape (n_occasions, len(units))."""

    @abstractmethod
    def draw_rows(self, problem: Problem[L], theta: Array, rng: np.random.Generator) -> Array:
        """Return the row of the data that each animal seen in a new study resembles."""

    def read(self, dataset: Dataset) -> CaptureHistories:
        """Return the histories."""
        data = histories_only(dataset, f"{self.name} needs histories: an array does not keep first captures apart.")
        check_codes(data, self.name, "1")
        if data.n_occasions < 2:  # before Pradel scales its priors by the intervals
            raise DataError(NO_RELEASES)
        return data

    def tallied(self, problem: Problem[L]) -> Likelihood | None:
        """Return the likelihood of the m-arrays and the numbers first caught, if these are sufficient."""
        events = self.events(problem)
        if not problem.alike or events.by_stratum is None:
            return None
        whole = probability(problem, events.whole)
        seen = probability(problem, events.seen)
        return TalliedLikelihood(whole, seen, problem.layout.tally, events.by_stratum)

    def cells(self, layout: L, name: str) -> Cells:
        """Return every slot for every unit."""
        occasions = self.occasions
        units = layout.units
        n_slots = {"p": occasions.n, "N": 1}.get(name, occasions.n - 1)
        slots = np.arange(n_slots)
        cells = Cells(
            name,
            units,
            occasions,
            slots,
            np.zeros(len(units), np.int32),
            np.full(len(units), n_slots, np.int32),
            rules=layout.spec.rules[name],
            unsurveyed=layout.effort.live.by_stratum(units.leaders, slots) if name == "p" else None,
            power=occasions.intervals if name in ("phi", "seniority", "growth") else None,
            missing_advice=f"{self.name} needs it at every occasion, before first capture too.",
        )
        return cells.add_standard_variables(layout.records.first, layout.spec.variables)

    def nobs(self, layout: L) -> int:
        """Return the number of captures, the last occasion included."""
        return layout.n_captures

    def simulate(self, problem: Problem[L], theta: Array, rng: np.random.Generator) -> CaptureHistories:
        """Draw the animals seen, then the first capture of each, and then the rest of its history."""
        rows = self.draw_rows(problem, theta, rng)
        seen = probability(problem, self.events(problem).seen)
        animals = draw_animals(problem, theta, problem.units.of_row[rows], rng, seen)
        designs = {name: problem.designs[name] for name in self.parameters}
        values = values_at(problem, designs, theta, animals.units, animals.shifts)
        phi = values["phi"]
        p = values["p"]
        unmarked = self.entering(problem, values, animals.units)
        for t in range(len(phi)):
            unmarked[t + 1] += unmarked[t] * (1 - p[t]) * phi[t]
        if (unmarked < 0).any():
            raise DataError("Growth is so far below survival that the number of unmarked animals is negative.")
        by_then = np.cumsum(unmarked * p, axis=0)[:, animals.column]
        first = (rng.random(len(rows)) * by_then[-1] >= by_then[:-1]).sum(axis=0)
        dots = problem.effort.dots[rows]
        codes = draw_histories(first, animals.column, phi, p[1:], 0 * phi, rng, dots)
        lost = remove_losses(codes, np.where(dots, DOT, ZERO), problem.loss_rates.like(rows), rng)
        return like_rows(problem.histories, rows, codes, lost=lost)

    def outcomes(self, layout: L) -> Outcomes:
        """Let a first capture be at any occasion. The likelihood's `score_span` compares those with each other."""
        return Outcomes(period=np.zeros(self.occasions.n, int), by_first=True)

    def resampler(self, problem: Problem[L], theta: Array | None = None) -> Resampler:
        """Let the number of animals seen vary."""
        return PoissonWeights(problem.units.weights)

    def states(self, problem: Problem[L], theta: Array) -> States:
        """Return whether each unit was alive, from its first capture on."""
        return survival_states(problem, ["phi", "p"], self.events(problem).history, theta)

    def notes(self, findings: Findings, usual: list[str]) -> list[str]:
        """Say first if no animal was encountered again."""
        return [*findings.problem.layout.after.notes(), *usual]

    def warnings(self, findings: Findings, usual: Doubts) -> Doubts:
        """Warn of a dot before first capture that the animal's group does not share."""
        problem = findings.problem
        data = problem.histories
        if problem.layout.ignored_dot is None:
            return usual
        row, occasion = problem.layout.ignored_dot
        message = (
            f"The dot at occasion {self.occasions.labels[occasion]} in {data.describe_row(row)} is read as a 0, since "
            "others of its group were caught then. If nobody looked for this animal, as at a site that joined the "
            "study late, the estimates are wrong: name the covariate that says so in groups=. Otherwise write 0."
        )
        return [*usual, (message, UserWarning)]
