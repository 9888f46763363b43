"""The numbers of animals in each primary period of a robust design."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from mrstats._ext import Predictor
from mrstats.common.errors import DataError, FormulaError
from mrstats.common.typing import Array
from mrstats.data.codes import DOT
from mrstats.design.calendar.occasions import AGE_VARIABLES
from mrstats.design.quantity import Quantity
from mrstats.estimate.abundance import FittedAbundance, HorvitzThompson, Missed
from mrstats.estimate.likelihood import Likelihood
from mrstats.models.robust.augmented import HiddenCount, Pin
from mrstats.models.robust.census import Census
from mrstats.models.robust.chain import seen_once_kernel
from mrstats.models.robust.coverage import NEVER_CAUGHT, Coverage
from mrstats.models.robust.layout import CONDITIONAL, FULL, RobustLayout
from mrstats.models.robust.likelihoods import FullLikelihood
from mrstats.problem.effects import Event, probability
from mrstats.problem.fieldwork.groups import Groups, animals_by
from mrstats.problem.problem import Problem

Rows = list[tuple[int, Array]]  # of a table: the primary period of each, and its animals in each unit


def size_groups(problem: Problem[RobustLayout], others: Sequence[str] = ()) -> list[str]:
    """Return the groups in the formula for f0 or entry, refusing any other difference between animals in `others`."""
    data = problem.histories
    size = _size_parameter(problem)
    individual = {*problem.spec.covariates, *AGE_VARIABLES}
    groups = [v for v in problem.designs[size].used_variables if v in individual]
    for name in (size, *others):
        for v in (v for v in problem.designs[name].used_variables if v in individual):
            fault = f"{name} depends on {v!r}, which is not known for the animals that were never seen."
            if v not in problem.units.discrete or v in data.varying:
                as_group = f", or write C({v}) if it is a group" if v in data.covariates else ""
                raise FormulaError(f"{fault} Use likelihood='conditional'{as_group}.")
            if v not in groups:
                raise FormulaError(f"{fault} Give each group its own numbers with '{size} ~ 0 + time:C({v})'.")
    return groups


def _size_parameter(problem: Problem[RobustLayout]) -> str:
    return "f0" if problem.layout.choices.kind == FULL else "entry"


class Numbers:
    """Makes the counts of one robust design."""

    def __init__(self, problem: Problem[RobustLayout]) -> None:
        self.problem = problem
        self.layout = problem.layout
        self.periods = problem.layout.occasions
        self.units = problem.units

    def _by_period(self, by: list[str]) -> tuple[pd.DataFrame, Rows]:
        """Return a row for each group and primary period."""
        if self.layout.choices.kind == CONDITIONAL:
            labels, weights = animals_by(self.units, by)
        else:
            size = _size_parameter(self.problem)
            for name in by:
                if name not in size_groups(self.problem):
                    raise FormulaError(f"For numbers by {name!r}, add the formula '{size} ~ 0 + time:C({name})'.")
            groups = Groups.of_units(self.units, by)
            labels = pd.DataFrame(self.problem.cells[size].values(by, groups.leaders), index=range(len(groups)))
            weights = groups.split(self.units.weights)
        clock = self.periods.clock
        labels = labels.rename(columns=lambda name: f"{name}_" if name in clock else name)
        return labels.merge(pd.DataFrame(clock), how="cross"), self._in_each_period(weights)

    def _in_each_period(self, weights: Sequence[Array]) -> Rows:
        return [(t, own) for own in weights for t in range(self.periods.n_primaries)]

    def hidden(self, by: list[str], name: str) -> HiddenCount:
        """Return one of the counts of the full-capture likelihood."""
        labels, rows = self._by_period(by)
        known = self.layout.seen.copy()
        if name == "recruits":
            known[:, 1:] = False
        in_doubt = (self.periods.edges[:-1] <= self.layout.stop[:, None]) & ~known
        terms = [(Pin(name, t), own * in_doubt[:, t], float(own @ known[:, t])) for t, own in rows]
        strata = np.array([np.bincount(self.units.stratum, own) > 0 for _, own in rows])
        draw = partial(Census(self.problem).draw, name, strata, np.array([t for t, _ in rows]))
        return HiddenCount(labels, self.problem.likelihood, terms, self._pinned, draw)

    def _pinned(self, *pins: Pin) -> Likelihood:
        """Return the likelihood of the histories together with some things that happened to the animal."""
        chain = self.layout.chain
        setters = {"N": chain.inside_at, "alive": chain.alive_at, "recruits": chain.entering_at}
        codes = self.layout.codes
        for pin in pins:
            codes = setters[pin.name](codes, pin.period)
        return probability(self.problem, self.layout.event(chain.trellis.kernel(codes)))

    def inside(self, by: list[str]) -> Quantity:
        """Return the number of animals inside, by group and primary period."""
        if self.layout.chain.entry:
            return self.hidden(by, "N")
        labels, rows = self._by_period(by)
        likelihood = self.problem.likelihood
        if isinstance(likelihood, FullLikelihood):
            period = np.arange(self.periods.n_primaries)
            member = np.array([np.outer(likelihood.sizes.groups.any(own), period == t).ravel() for t, own in rows])
            return FittedAbundance(labels, self.missed(), member)
        terms = self._seen_in(rows)
        some = np.array([weights.any() for _, weights in terms])  # the estimator needs an animal to count from
        some[self.coverage(by).withheld] = False
        if not some.any():
            raise DataError("In every primary period some animals were not looked for. Use abundance(by=...).")
        return HorvitzThompson(labels[some].reset_index(drop=True), [terms[row] for row in np.flatnonzero(some)])

    def totals(self) -> Quantity | None:
        """Return the abundance in the periods that have one; None if none has."""
        try:
            return self.inside([])
        except DataError:
            return None

    def _seen_in(self, rows: Rows) -> list[tuple[Likelihood, Array]]:
        """Return the terms of a `HorvitzThompson`."""
        if self.problem.effects:
            events = [self.layout.seen_in(t) for t in range(self.periods.n_primaries)]
        else:
            events = self._seen_by_p_alone()
        chances = [probability(self.problem, event) for event in events]
        return [(chances[t], own * self.layout.seen[:, t]) for t, own in rows]

    def _seen_by_p_alone(self) -> list[Event]:
        """Return being seen in each period, for animals without effects.

        Each event evaluates only its own slots, and only the blocks with an animal that was seen then.
        """
        slots = [self.layout.chain.first_slots(t) for t in range(self.periods.n_primaries)]
        kernels = {n: seen_once_kernel(n, len(self.units)) for n in set(map(len, slots))}
        blocks = self.layout.blocks.copy()
        blocks[:, 3] = 0
        has_seen = np.logical_or.reduceat(self.layout.seen, blocks[:, 0], axis=0).T
        return [
            Event(kernels[len(own)], [_p_at(self.problem, own)], blocks[needed])
            for own, needed in zip(slots, has_seen, strict=True)
        ]

    def missed(self) -> Missed:
        """Return the numbers missed under the full likelihood."""
        assert isinstance(self.problem.likelihood, FullLikelihood)
        sizes = self.problem.likelihood.sizes
        rows = self._in_each_period(sizes.groups.split(self.units.weights))
        return Missed(self._seen_in(rows), sizes.matrix, sizes.fixed)

    def coverage(self, by: list[str]) -> Coverage:
        """Return how far the surveys of each primary period reached the animals of each group of `by`."""
        data = self.layout.data
        all_in_reach = data.codes.min() > DOT and not self.problem.spec.rules["p"]
        if self.layout.choices.kind != CONDITIONAL or all_in_reach:
            return Coverage()
        animals_by(self.units, by)  # which refuses what is no covariate
        return Coverage.of(data, self.periods, self._out_of_reach(), self.layout.records, by)

    def _out_of_reach(self) -> Array:
        """Return where each row could not have been caught: at its dots, and where `fixed=` sets its p to 0."""
        cells = self.problem.cells["p"]
        dots = self.layout.effort.dots
        if any(name in AGE_VARIABLES for rule in cells.rules for name in rule.variables):
            return dots  # an animal has no age before its first capture
        never = cells.fixed[:, self.layout.chain.p_slot[:-1]] == 0
        return np.asarray(dots | never[self.units.stratum[self.units.of_row]])

    def uncatchable(self, theta: Array) -> str | None:
        """Return a warning if a total is given for a period in which some animals have an estimated p of 0."""
        problem = self.problem
        cells = problem.cells["p"]
        slots = self.layout.chain.p_slot[:-1]
        at_large = (slots >= cells.start[:, None]) & (slots < cells.stop[:, None])
        p = problem.designs["p"].values(theta[problem.coefficients.slices["p"]])
        never = at_large & (p[slots].T < NEVER_CAUGHT)
        coverage = Coverage.of(problem.histories, self.periods, never[self.units.of_row], problem.records, [])
        periods = np.setdiff1d(coverage.withheld, self.coverage([]).withheld) + 1
        if not len(periods):
            return None
        return (
            f"In primary period {', '.join(map(str, periods))} some of the animals have an estimated p of 0, so the "
            "total leaves out all those like them. If nobody looked for them, write dots in their histories."
        )


def _p_at(problem: Problem[RobustLayout], slots: Array) -> Predictor:
    """Return the predictor of p at some of its slots, as a function of all the coefficients."""
    own = problem.coefficients.slices["p"]
    link, index, fixed, power, by_row, by_cell, entries, _, family = problem.designs["p"].predictor.arguments
    value, coefficient, weight = entries
    entries = value, own.start + coefficient, weight
    return Predictor(link, index[:, slots], fixed, power[slots], by_row, by_cell[:, slots], entries, own.stop, family)


def runaway_periods(abundance: Quantity, theta: Array) -> str | None:
    """Return a warning if the abundance of some primary periods runs away."""
    periods = abundance.labels["primary"][abundance.runs_away(theta)]
    if periods.empty:
        return None
    return (
        f"Abundance runs away in primary period {', '.join(map(str, periods))}: the likelihood keeps rising as the "
        "capture probability goes to 0, so the estimate means nothing. Let p be shared with periods that have "
        "recaptures, or leave out the behavioural effect."
    )
