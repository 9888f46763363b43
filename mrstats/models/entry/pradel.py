"""Survival with seniority, recruitment or population growth (Pradel 1996)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Unpack

import numpy as np
import pandas as pd

from mrstats._ext import Kernel
from mrstats.common.errors import FormulaError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.simulate import animal_rows
from mrstats.design.computed import Computed
from mrstats.design.design import Design
from mrstats.design.links import LOGIT, POSITIVE, REAL
from mrstats.design.quantity import Quantity
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.sampling.distributions import Distribution, lognormal
from mrstats.models.base import Model
from mrstats.models.entry.likelihoods import EntryLikelihood
from mrstats.models.entry.shared import EntryLayout, Events, JollySeber
from mrstats.models.parts.marked import PHI, P
from mrstats.priors import HalfT
from mrstats.problem.effects import Event, probability
from mrstats.problem.fieldwork.groups import groups_in_use
from mrstats.problem.identity import Subject
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Calendar, Setup
from mrstats.problem.simulation import StandIns
from mrstats.problem.specification import Parameter, Specification, name_table
from mrstats.results.display.notes import cell_names
from mrstats.results.display.summary import listing
from mrstats.results.findings import Findings
from mrstats.results.remarks import Doubts

FORMS = {
    "seniority": Parameter("Seniority", ("Gamma", "gamma"), LOGIT),
    "recruitment": Parameter("Recruits for each animal", ("f",), POSITIVE),
    "growth": Parameter("Population growth", ("Lambda", "lambda"), POSITIVE),
}
SUGGESTIVE = 0.05  # the level at which the losses of groups that a formula names are taken to differ
POOLED_LOSSES = (
    "It pools the rate of loss on capture over groups that differ in it, which can bias the growth of each. Build "
    "the model again, with groups=, to give each group its own rate."
)


def convert(source: str, target: str, phi: Array, value: Array) -> Array:
    """Return one of the three forms from survival and another, all per unit of time."""
    with np.errstate(all="ignore"):
        growth = {"seniority": phi / value, "recruitment": phi + value, "growth": value}[source]
        return {"seniority": phi / growth, "recruitment": growth - phi, "growth": growth}[target]


class PradelLayout(EntryLayout):
    """Histories whose losses on capture change the size of the population, and so are part of the likelihood."""

    @cached_property
    def loss_groups(self) -> list[str]:
        """The covariates laid out between whose levels the share lost on capture clearly differs."""
        laid_out = (*self.spec.covariates, *self.stated_groups)
        return [name for name in self.losses.clear_differences if name in laid_out]

    @cached_property
    def events_by_groups(self) -> dict[tuple[str, ...], Events]:
        """The kernels made so far, by their `removal_groups`."""
        return {}

    def groups_in_use(self, designs: Iterable[Design]) -> list[str]:
        """Add the `loss_groups`. A search lays out all its candidates' covariates, so that they share their rates."""
        return sorted({*super().groups_in_use(designs), *self.loss_groups})


def removal_groups(problem: Problem[PradelLayout]) -> list[str]:
    """Return the covariates whose levels have their own rates of loss in the likelihood.

    Rates that differ by chance alone would add noise to a test of the covariate, and could put a model below one
    nested in it. So a formula's groups share their rates, unless the losses differ or they share no parameter.
    """
    layout = problem.layout
    if not layout.losses.exist:
        return []
    designs = [design for name, design in problem.designs.items() if name in ("phi", "p", *FORMS)]
    by_formula = [set(groups_in_use(layout.data, [design])) for design in designs]
    settled = {*layout.stated_groups, *layout.loss_groups, *set.intersection(*by_formula)}
    return [name for name in problem.groups if name in settled or layout.losses.pvalue(name) < SUGGESTIVE]


def share_removed(problem: Problem[PradelLayout]) -> Array:
    """Return the share of the animals caught that were not released, by (unit, occasion), or by occasion for all.

    New and marked animals count alike, since it is the size of the whole population that the losses change.
    """
    data = problem.histories
    losses = problem.layout.losses
    if isinstance(data, StandIns):  # whose own losses are not real
        real = data.real
        by_unit = np.broadcast_to(share_removed(real), (len(real.units), data.n_occasions))
        return by_unit[real.units.of_row[data.rows[problem.units.source]]]
    if not losses.exist:
        return np.zeros(data.n_occasions)
    pooled = losses.share_removed([])[0]
    groups = problem.groups if problem.legacy.active else removal_groups(problem)
    own = losses.share_removed(groups)[problem.units.source]
    if (own == pooled)[:, :-1].all() or problem.legacy.keeps(POOLED_LOSSES):
        return pooled
    return own


def _undivided(events: Events) -> tuple[Event, Kernel]:
    return events.history, events.seen.kernel


class Growth(JollySeber[PradelLayout]):
    """Histories given that they were seen, in a population whose size is known only up to a factor."""

    derived_names = name_table(FORMS)

    def __init__(self, setup: Setup, *, groups: str | Sequence[str] = (), **calendar: Unpack[Calendar]) -> None:
        named = sorted(setup.named({"phi": PHI, "p": P, **FORMS}) & FORMS.keys())
        if len(named) > 1:
            raise FormulaError(
                f"Pradel takes one of seniority, recruitment and growth, not {' and '.join(named)}. Each follows from "
                "phi and another, and estimates() gives all three."
            )
        self.form = named[0] if named else "growth"
        super().__init__(setup, {"phi": PHI, "p": P}, groups, calendar)
        per_interval = 1 / float(np.median(self.occasions.intervals))
        priors: dict[str, HalfT | Distribution] = {
            "recruitment": HalfT(per_interval, 3),
            "growth": lognormal(1.0, per_interval),
        }
        self.parameters[self.form] = replace(FORMS[self.form], prior=priors.get(self.form))

    def lay_out(self, data: CaptureHistories, spec: Specification) -> PradelLayout:
        """Return units whose strata share their dots."""
        return PradelLayout(self.name, data, spec, self.occasions, self.groups)

    def start_value(self, layout: PradelLayout, name: str) -> float:
        """Return a rough estimate, for a population that does not grow."""
        rough = layout.after.start_values
        if name != self.form:
            return rough[name]
        return float(convert("growth", name, np.array(rough["phi"]), np.array(1.0)))

    def events(self, problem: Problem[PradelLayout]) -> Events:
        """Return the kernels, in which the likelihood's term is a history over the chance of being seen."""
        layout = problem.layout
        key = tuple(removal_groups(problem))
        if key not in layout.events_by_groups:
            events = layout.events(list(self.parameters), share_removed(problem), layout.units.weights)
            whole = replace(events.whole, ratio=partial(_undivided, events))
            layout.events_by_groups[key] = events._replace(whole=whole)
        return layout.events_by_groups[key]

    def likelihood(self, problem: Problem[PradelLayout]) -> Likelihood:
        """Return the probability of the histories, given that they were seen."""
        if tallied := self.tallied(problem):
            return tallied
        events = self.events(problem)
        whole = probability(problem, events.whole)
        history = probability(problem, events.history)
        first_capture = probability(problem, events.first_capture)
        return EntryLikelihood(whole, history, first_capture, problem.units)

    def entering(self, problem: Problem[PradelLayout], values: Mapping[str, Array], units: Array) -> Array:
        """Return the number that are new at each occasion, for one animal at the start."""
        phi = values["phi"]
        length = self.occasions.intervals[:, None]
        if self.form == "recruitment":
            growth = (phi ** (1 / length) + values[self.form]) ** length
        else:
            growth = convert(self.form, "growth", phi, values[self.form])
        removed = np.broadcast_to(share_removed(problem), (len(problem.units), self.occasions.n))[units]
        kept = 1 - removed.T[:-1] * values["p"][:-1]
        size = np.cumprod(np.vstack([np.ones(len(units)), (kept * growth)[:-1]]), axis=0)
        return np.vstack([size[0], size * kept * (growth - phi)])

    def draw_rows(self, problem: Problem[PradelLayout], theta: Array, rng: np.random.Generator) -> Array:
        """Draw a Poisson number of animals like each row."""
        return animal_rows(rng.poisson(problem.histories.freq), self.occasions.n)

    def quantity(self, problem: Problem[PradelLayout], name: str, table: pd.DataFrame | None) -> Quantity:
        """Return any of the three forms, whichever has the formula."""
        form = self.derived_names.get(name, self.form)
        if form == self.form:
            return super().quantity(problem, name, table)
        if table is None:
            phi = problem.designs["phi"].distinct_cells()
            own = problem.designs[self.form].distinct_cells()
            shared = [column for column in phi if column in own]
            table = phi.merge(own, on=shared) if shared else phi.merge(own, how="cross")
        link = FORMS[form].link
        if self.form == "growth":  # with growth free, nothing keeps recruitment positive or seniority below 1
            link = POSITIVE if form == "seniority" else REAL
        parts = [problem.quantity(part, table) for part in ("phi", self.form)]
        return Computed(table, link, parts, partial(convert, self.form, form), stacked=True)

    def subject(self, problem: Problem[PradelLayout]) -> Subject:
        """Return the histories, given the rates of loss and the dots that their groups share."""
        groups = [] if problem.legacy.active else problem.layout.loss_groups
        subject = Subject("a Pradel model")
        if groups:
            options = {"groups": sorted({*self.groups, *groups})}
            subject = Subject(subject.kind, tuple(groups), f" with rates of loss by groups={groups}", options=options)
        if problem.effort.live.own is None:
            return subject
        # A dot before first capture counts only if the animal's group shares it, and so depends on the groups.
        dots = problem.effort.dots
        skipped = f" in which groups skipped {int(problem.histories.freq @ dots.sum(axis=1)):,} animal-occasions"
        return replace(subject, detail=subject.detail + skipped, given=dots)

    def effect_targets(self) -> Sequence[str]:
        """Allow p alone: animals that differ in survival have no one rate of growth, seniority and recruitment."""
        return ("p",)

    def warnings(self, findings: Findings, usual: Doubts) -> Doubts:
        """Warn also of a covariate that changes the losses, and that the model does not use."""
        found = super().warnings(findings, usual)
        problem = findings.problem
        overlooked = [name for name in problem.loss_rates.groups if name not in problem.groups]
        if not overlooked:
            return found
        message = (
            f"The share of the animals that are lost on capture differs with {listing(overlooked)}, which this model "
            f"does not use. Give groups={[*self.groups, *overlooked]}, so that each group has its own rate; without "
            "it, a comparison with a model that does use it mistakes the losses for an effect."
        )
        return [*found, (message, UserWarning)]

    def notes(self, findings: Findings, usual: list[str]) -> list[str]:
        """Say also where growth meets survival, and what it means with losses."""
        notes = super().notes(findings, usual)
        problem = findings.problem
        if self.form == "growth":
            notes += _growth_notes(findings)
        if problem.layout.losses.exist:
            groups = removal_groups(problem) if share_removed(problem).ndim > 1 else []
            rates = f"rates by {listing(groups)}" if groups else "rates"
            notes.append(f"Growth is what it would be without the losses on capture, whose {rates} are taken as known.")
        return notes


def _growth_notes(findings: Findings) -> list[str]:
    """Return what follows from a link that lets growth fall below survival."""
    if not findings.converged:
        return [
            "If few animals are new at some occasion, the fit stops where growth falls to survival: a limit that its "
            "link does not know of. Give recruitment or seniority the formula instead; estimates('growth') still works."
        ]
    recruitment = findings.problem.quantity("recruitment")
    below = cell_names("recruitment", recruitment.labels[findings.point(recruitment) < 0])
    if not below:
        return []
    return [
        f"Growth is below survival, which makes {listing(below)} negative. A formula for recruitment or seniority in "
        "place of growth rules that out."
    ]


class Pradel(Model):
    """Survival ``phi`` and capture ``p``, with one of ``seniority``, ``recruitment`` and ``growth``.

    The formula says which; by default it is ``growth``. All are per unit of time, carry the occasion that starts their
    interval, and are tied by ``growth = phi + recruitment = phi / seniority``. `estimates` gives any of the three.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    groups : str or list of str, optional
        Covariates that say which animals share their dots and their rates of loss on capture, if no formula uses them.
    heterogeneity : str, int, an object from `mrstats.mixing`, or dict, optional
        As for `CJS`, but on ``p`` only. The distribution is that in the whole population.
    intervals, occasions, links, fixed, engine, eval_env
        As for `CJS`. There are no age variables, since age is not known before first capture.

    Examples
    --------
    >>> import mrstats as mr
    >>> results = mr.Pradel.from_formula("phi ~ 1; p ~ 1; growth ~ 1", mr.datasets.frogs()).fit()
    >>> list(results.params.index)
    ['phi:Intercept', 'p:Intercept', 'growth:Intercept']
    """

    _family = Growth
