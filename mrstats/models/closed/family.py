"""The family of Closed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning, suggest
from mrstats.common.typing import Array, Seed
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ONE, ZERO
from mrstats.data.simulate import animal_rows
from mrstats.design.calendar.occasions import TIME_VARIABLES, Intervals, OccasionTable
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula, Term
from mrstats.design.links import POSITIVE
from mrstats.design.quantity import Quantity
from mrstats.estimate.abundance import FittedAbundance, HorvitzThompson, Missed, NumberMissed
from mrstats.estimate.bootstrap.resample import Resampler
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.estimate.mixed import MixedLikelihood
from mrstats.models.closed.lasso import bootstrap_lasso
from mrstats.models.closed.layout import ClosedLayout
from mrstats.models.closed.likelihoods import CountLikelihood, FullLikelihood, PluggedIn, Unseen
from mrstats.models.closed.partition import ClassRows, Partition
from mrstats.models.closed.past import PARTITION, PastCells, past_variables
from mrstats.models.closed.simulate import NumberSeenVaries, draw_captures, draw_seen
from mrstats.models.closed.size import doubt_about
from mrstats.models.parts.reports import abundance_table
from mrstats.problem.counting.variants import Outcomes
from mrstats.problem.effects import draw_animals, probability
from mrstats.problem.family import BEING_SEEN, Family
from mrstats.problem.fieldwork.effort import refuse_uneven_dots
from mrstats.problem.fieldwork.groups import Groups, animals_by
from mrstats.problem.fieldwork.records import check_codes, never_recaptured
from mrstats.problem.identity import Subject
from mrstats.problem.problem import Problem
from mrstats.problem.screen import Holds
from mrstats.problem.setup import Dataset, Setup, histories_only
from mrstats.problem.simulation import like_rows
from mrstats.problem.specification import Parameter, Specification
from mrstats.results.display.summary import Table
from mrstats.results.findings import Findings
from mrstats.results.lasso import LassoResults
from mrstats.results.lasso_bootstrap import LassoBootstrap
from mrstats.results.remarks import Doubts

LIKELIHOODS = ("conditional", "full", "plug-in")
P = Parameter("Capture probability", bears_on_abundance=True)
F0 = Parameter(
    "Animals missed",
    link=POSITIVE,
    variables=(),
    relinkable=False,
    nuisance=True,
    stands_for="N",
    counts_unseen=True,
    bears_on_abundance=True,
)
LEAST_LOG_SEEN = -300.0  # so that each animal seen stands for a finite number

ClosedProblem = Problem[ClosedLayout]


class ClosedPopulation(Family[ClosedLayout]):
    """Captures given the earlier ones, under the likelihood `kind`, with any `partition` of the partial histories."""

    given = BEING_SEEN

    def __init__(
        self,
        setup: Setup,
        *,
        likelihood: str = "conditional",
        partition: Sequence[Sequence[str]] | Mapping[str, Sequence[str]] | None = None,
        constraints: ArrayLike | None = None,
        occasions: OccasionTable = None,
        intervals: Intervals = None,
    ) -> None:
        n_occasions = self.read(setup.dataset).n_occasions
        if likelihood not in LIKELIHOODS:
            raise FormulaError(f"Unknown likelihood={likelihood!r}. {suggest(str(likelihood), LIKELIHOODS)}")
        if partition is not None and constraints is not None:
            raise FormulaError("partition= and constraints= are two ways to say one thing. Give one of them.")
        parameters = {"p": P, "f0": F0} if likelihood == "full" else {"p": P}
        super().__init__(setup.name, parameters, setup.occasions(intervals=intervals, occasions=occasions))
        nothing_to_plug_in = likelihood == "plug-in" and setup.options.get("heterogeneity") is None
        self.kind = "conditional" if nothing_to_plug_in else likelihood
        self.partition = None if partition is None else Partition.of_lists(partition, n_occasions)
        if constraints is not None:
            self.partition = Partition.of_constraints(constraints, n_occasions)
        self.past = past_variables(n_occasions)
        if self.partition is not None:
            self.past += (PARTITION,)
            self.always_uses = {PARTITION: "the model"}
        self.variables = (*TIME_VARIABLES, *self.past)
        self.variables_hold = {name: Holds.NUMBERS for name in self.past if name not in ("history", PARTITION)}

    def read(self, dataset: Dataset) -> CaptureHistories:
        """Return the histories."""
        refusal = "Closed needs capture histories. An m- or d-array does not say which animals were new."
        data = histories_only(dataset, refusal)
        check_codes(data, "Closed", "1")
        if data.n_occasions < 2:
            raise DataError("Closed needs at least two occasions. For counts of captures, use mr.count_estimators.")
        return data

    def lay_out(self, data: CaptureHistories, spec: Specification) -> ClosedLayout:
        """Return units that all start at the first occasion."""
        return ClosedLayout(data, spec, self.occasions, self.past, self.partition)

    def cells(self, layout: ClosedLayout, name: str) -> Cells:
        """Return the cells of p or of f0."""
        return layout.f0_cells() if name == "f0" else layout.p_cells()

    def start_value(self, layout: ClosedLayout, name: str) -> float:
        """Return a rough estimate."""
        return layout.start_values[name]

    def design(self, problem: ClosedProblem, name: str, formula: Formula) -> Design:
        """Let any partition take the place of the intercept of p."""
        partition = self.partition
        if name != "p" or partition is None:
            return super().design(problem, name, formula)
        first = [Term((PARTITION,))]
        if partition.basis is not None:
            problem.spec.scope["beta"] = ClassRows(partition.basis)
            first = [Term((f"beta({PARTITION})",))]
            if partition.has_constant:
                first.insert(0, Term(()))
        terms = (*first, *(term for term in formula.terms if term.factors and term not in first))
        design = super().design(problem, name, replace(formula, terms=terms))
        if not partition.has_constant and len(terms) > 1 and design.spans_constant:
            raise FormulaError(
                "These constraints fix the level of beta, but a factor or a spline in the formula would bring back a "
                "free intercept. Write it as numeric columns."
            )
        return design

    def nobs(self, layout: ClosedLayout) -> int:
        """Return the number of animals seen times the number of occasions."""
        return layout.data.n_animals * layout.data.n_occasions

    # The likelihood.

    def likelihood(self, problem: ClosedProblem) -> Likelihood:
        """Return the conditional likelihood, or the full one."""
        conditional = self._conditional(problem)
        if self.kind != "full":
            return conditional
        layout = problem.layout
        histories = _counted(problem, probability(problem, layout.event("history")), conditional=False)
        missed = probability(problem, layout.event("missed"))
        seen = probability(problem, layout.event("seen"))
        return FullLikelihood(histories, missed, seen, conditional, _unseen(problem))

    def _conditional(self, problem: ClosedProblem) -> KernelLikelihood:
        """Return the likelihood given being seen. The plug-in one divides before it integrates."""
        event = problem.layout.event("conditional")
        if self.kind != "plug-in":
            event = replace(event, ratio=problem.layout.undivided)
        return _counted(problem, probability(problem, event), conditional=True)

    def log_probabilities(self, problem: ClosedProblem, theta: Array) -> Array:
        """Return the log-probability of each history, given that it was seen."""
        return self._conditional(problem).by_unit(theta)

    def subject(self, problem: ClosedProblem) -> Subject:
        """Return the histories, given that they were seen or with the number missed in each group."""
        if self.kind != "full":
            return Subject("a Closed model, given that each animal was seen")
        groups = tuple(sorted(v for v in problem.designs["f0"].used_variables if v in problem.histories.covariates))
        detail = f" and f0 by {', '.join(groups)}" if groups else ""
        return Subject("a Closed model with likelihood='full'", groups, detail)

    def outcomes(self, layout: ClosedLayout) -> Outcomes:
        """Let a first capture be at any occasion."""
        return Outcomes(period=np.zeros(self.occasions.n, int))

    # Abundance.

    def _seen(self, problem: ClosedProblem) -> Likelihood:
        """Return a likelihood whose `by_unit` is the log of the chance of being seen."""
        seen = probability(problem, problem.layout.event("seen"))
        if self.kind != "plug-in":
            return seen
        assert isinstance(seen, MixedLikelihood)
        assert isinstance(problem.likelihood, MixedLikelihood)
        return PluggedIn(problem.likelihood, seen)

    def _missed(self, problem: ClosedProblem) -> Missed:
        assert isinstance(problem.likelihood, FullLikelihood)
        unseen = problem.likelihood.unseen
        seen = self._seen(problem)
        terms = [(seen, weights) for weights in unseen.groups.split(problem.units.weights)]
        return Missed(terms, unseen.matrix, unseen.fixed)

    def abundance(self, problem: ClosedProblem, by: list[str]) -> Quantity:
        """Return the Horvitz-Thompson estimate or, under the full likelihood, the number seen plus f0."""
        labels, weights = animals_by(problem.units, by)
        if not isinstance(problem.likelihood, FullLikelihood):
            seen = self._seen(problem)
            return HorvitzThompson(labels, [(seen, own) for own in weights])
        if outside := [name for name in by if name not in problem.designs["f0"].used_variables]:
            raise FormulaError(f"For abundance by {outside[0]!r} under the full likelihood, add 'f0 ~ {outside[0]}'.")
        groups = problem.likelihood.unseen.groups
        return FittedAbundance(labels, self._missed(problem), np.array([groups.any(own) for own in weights]))

    def quantity(self, problem: ClosedProblem, name: str, table: pd.DataFrame | None) -> Quantity:
        """Return N too, and f0 with the interval of the abundance that it is part of."""
        if name == "N" and table is None:
            return self.abundance(problem, problem.designs["f0"].used_variables if self.kind == "full" else [])
        quantity = super().quantity(problem, name, table)
        return NumberMissed(quantity, self._missed(problem)) if problem.parameter(name) == "f0" else quantity

    # Simulation and resampling.

    def resampler(self, problem: ClosedProblem, theta: Array | None = None) -> Resampler:
        """Resample a fit's whole population, so that the number seen varies."""
        if theta is None:
            return super().resampler(problem)
        total = self.abundance(problem, [])
        return NumberSeenVaries(problem.units.weights, float(total.value_at(total.eta(theta))[0]))

    def simulate(self, problem: ClosedProblem, theta: Array, rng: np.random.Generator) -> CaptureHistories:
        """Return the animals seen out of the estimated population."""
        return self._simulate(problem, theta, rng, everyone=False)

    def simulate_population(
        self, problem: ClosedProblem, theta: Array, rng: np.random.Generator
    ) -> tuple[CaptureHistories, None]:
        """Return the animals seen out of those in the data."""
        return self._simulate(problem, theta, rng, everyone=True), None

    def _simulate(
        self, problem: ClosedProblem, theta: Array, rng: np.random.Generator, everyone: bool
    ) -> CaptureHistories:
        data = problem.histories
        of_row = problem.units.of_row
        seen = self._seen(problem)
        pi = np.exp(np.maximum(seen.by_unit(theta), LEAST_LOG_SEEN))
        stands_for = np.ones_like(pi) if everyone else 1 / pi
        if isinstance(problem.likelihood, FullLikelihood):
            unseen = problem.likelihood.unseen
            stands_for = 1 + (unseen.missed(theta) / unseen.groups.total(problem.units.weights))[unseen.groups.index]
        rows = animal_rows(draw_seen(data.freq * stands_for[of_row], pi[of_row], rng), data.n_occasions)
        unit = of_row[rows]
        effect = draw_animals(problem, theta, unit, rng, seen).shifts.get("p", np.zeros(len(rows)))
        own = theta[problem.coefficients.slices["p"]]
        caught, lost = draw_captures(problem.designs["p"], own, unit, effect, problem.loss_rates.like(rows), rng)
        codes = np.where(caught.T, ONE, np.where(problem.effort.dots[rows], DOT, ZERO))
        return like_rows(data, rows, codes, lost=lost)

    def bootstrap_lasso(
        self, results: LassoResults, n: int, seed: Seed, n_jobs: int | None, progress: bool | None
    ) -> LassoBootstrap:
        """Resample the animals, and solve the lasso again for each resample."""
        return bootstrap_lasso(results.problem, results, n, seed, n_jobs=n_jobs, progress=progress)

    # The summary.

    def lines(self, problem: ClosedProblem, usual: list[str]) -> list[str]:
        """Add the partition and the likelihood."""
        lines = list(usual)
        if self.partition is not None:
            lines.append(f"Intercepts: {len(self.partition.labels)} classes of partial histories")
        return [*lines, f"Likelihood: {self.kind}"]

    def tables(self, findings: Findings, alpha: float) -> list[Table]:
        """Return the abundance."""
        total = self.abundance(findings.problem, [])
        return [abundance_table("Abundance", ["N"], findings.infer(total, alpha), alpha)]

    def warnings(self, findings: Findings, usual: Doubts) -> Doubts:
        """Warn first if the abundance cannot be trusted."""
        problem = findings.problem
        doubt = never_recaptured(problem.histories) or doubt_about(self.abundance(problem, []), findings)
        return [(doubt, IdentifiabilityWarning), *usual] if doubt else usual

    def notes(self, findings: Findings, usual: list[str]) -> list[str]:
        """Say first that the plug-in abundance is biased."""
        if self.kind != "plug-in":
            return usual
        return ["The plug-in abundance is too low when many animals are missed. Prefer the default likelihood.", *usual]


def _counted(problem: ClosedProblem, likelihood: KernelLikelihood, conditional: bool) -> KernelLikelihood:
    """Return the likelihood of the histories, from their counts if the animals of a stratum share their p."""
    if problem.effects or problem.designs["p"].columns.width > 1:
        return likelihood
    cells = problem.cells["p"]
    assert isinstance(cells, PastCells)
    return CountLikelihood(likelihood, cells, conditional)


def _unseen(problem: ClosedProblem) -> Unseen:
    """Return the groups that the formula for f0 names, refusing any other difference between animals."""
    units = problem.units
    design = problem.designs["f0"]
    names = design.used_variables
    for name in [*names, *(v for v in problem.designs["p"].used_variables if v in problem.spec.covariates)]:
        grouping = name in units.discrete and name not in problem.histories.varying
        if not (grouping and name in names):
            remedy = f"add the formula 'f0 ~ {name}'" if grouping else f"write C({name}) if it is a group"
            raise FormulaError(
                f"The full likelihood needs {name!r} for the animals that were missed. Use the conditional "
                f"likelihood, or {remedy}."
            )
    groups = Groups.of_units(units, names)
    refuse_uneven_dots(problem.effort.live, units, groups)
    matrix, fixed = design.rows(design.cells.values(names, groups.leaders), len(groups))
    return Unseen(groups, problem.coefficients.embed("f0", matrix), fixed)
