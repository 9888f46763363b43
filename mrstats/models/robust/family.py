"""The family of RobustDesign."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import stats

from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning, suggest, warn
from mrstats.common.limits import MAX_ANIMALS
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ONE, ZERO
from mrstats.data.simulate import animal_rows
from mrstats.design.calendar.occasions import AGE_VARIABLES
from mrstats.design.cells import Cells
from mrstats.design.links import POSITIVE
from mrstats.design.quantity import Quantity
from mrstats.design.units import Units
from mrstats.estimate.abundance import NumberMissed
from mrstats.estimate.bootstrap.resample import PoissonWeights, Resampler, Stratified
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.mixed import MixedLikelihood
from mrstats.estimate.states import KernelStates
from mrstats.models.parts.reports import abundance_table
from mrstats.models.robust.augmented import CROWDED, share_entering
from mrstats.models.robust.census import COUNTS
from mrstats.models.robust.chain import STATES
from mrstats.models.robust.layout import CONDITIONAL, FULL, FULL_CAPTURE, Choices, RobustLayout
from mrstats.models.robust.likelihoods import (
    MOST_GROUPED_PRIMARIES,
    ConditionalLikelihood,
    FullLikelihood,
    GroupedLikelihood,
    GroupedMixture,
    Sizes,
)
from mrstats.models.robust.periods import Periods
from mrstats.models.robust.pieces import Pieces
from mrstats.models.robust.predictive import robust_tables
from mrstats.models.robust.simulate import draw_captures
from mrstats.models.robust.sizes import Numbers, runaway_periods, size_groups
from mrstats.models.robust.values import designs_beyond_losses, trellis_values
from mrstats.problem.counting.variants import Outcomes
from mrstats.problem.effects import Shifts, draw_animals, nodes_given, probability
from mrstats.problem.family import STANDARD_VARIABLES, Family
from mrstats.problem.fieldwork.effort import refuse_uneven_dots
from mrstats.problem.fieldwork.groups import Groups
from mrstats.problem.fieldwork.losses import Rates
from mrstats.problem.fieldwork.records import check_codes, never_recaptured
from mrstats.problem.identity import Subject
from mrstats.problem.problem import Problem
from mrstats.problem.screen import Holds
from mrstats.problem.setup import Calendar, Dataset, Setup, histories_only
from mrstats.problem.simulation import like_rows
from mrstats.problem.specification import Parameter, Specification
from mrstats.results.checks import Counts
from mrstats.results.display.summary import Table
from mrstats.results.findings import Findings
from mrstats.results.remarks import Doubts

BY_PRIMARY = (*STANDARD_VARIABLES, "primary", "session")
VARIABLES = (*BY_PRIMARY, "secondary", "b")
VARIABLES_HOLD = {"primary": Holds.NUMBERS, "secondary": Holds.NUMBERS, "b": Holds.NUMBERS, "session": Holds.LABELS}
PHI = Parameter("Survival", ("Phi", "S"), variables=BY_PRIMARY)
P = Parameter("Capture probability", bears_on_abundance=True)
MOVEMENT = {
    "markov": {
        "gamma2": Parameter("Probability of leaving", ("GammaDoublePrime",), variables=BY_PRIMARY),
        "gamma1": Parameter("Probability of staying outside", ("GammaPrime",), variables=BY_PRIMARY),
    },
    "random": {"gamma": Parameter("Probability of being outside", ("Gamma", "GammaDoublePrime"), variables=BY_PRIMARY)},
    "none": {},
}
ENTRY = Parameter("Entry probability", ("psi",), default="0 + time", nuisance=True, counts_unseen=True)
F0 = replace(ENTRY, meaning="Animals missed", aliases=(), link=POSITIVE, relinkable=False, stands_for="N")
INSIDE = Parameter("Share of recruits inside", ("lambda",), default="0 + time", prior=stats.beta(4, 4))
LIKELIHOODS = (CONDITIONAL, "first-capture", FULL, FULL_CAPTURE)
RECRUITMENT = ("eigenvector", "one-step-back", "random")
DRAWS_CHECKED = 400  # of a posterior, for whether M holds it down

RobustProblem = Problem[RobustLayout]


def _choice(option: str, value: object, known: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in known:
        raise FormulaError(f"Unknown {option}={value!r}. {suggest(str(value), known)}")
    return value.lower()


def _for_the_unseen(parameter: Parameter, variables: Sequence[str]) -> Parameter:
    """Return a parameter that applies to animals never seen, which have no age or cohort."""
    ageless = tuple(name for name in variables if name not in AGE_VARIABLES)
    return replace(parameter, variables=ageless, bears_on_abundance=True)


def _parameters(choices: Choices) -> dict[str, Parameter]:
    parameters = {"phi": PHI, **MOVEMENT[choices.movement], "p": P}
    if choices.kind == FULL:
        parameters["f0"] = _for_the_unseen(F0, BY_PRIMARY)
    if choices.kind != FULL_CAPTURE:
        return parameters
    parameters["entry"] = ENTRY
    if choices.recruitment == "random" and choices.movement != "none":
        parameters["inside"] = INSIDE
    return {name: _for_the_unseen(own, VARIABLES if name == "p" else BY_PRIMARY) for name, own in parameters.items()}


class Robust(Family[RobustLayout]):
    """Closed secondary occasions within open primary periods."""

    variables = VARIABLES
    variables_hold = VARIABLES_HOLD
    occasions: Periods
    choices: Choices
    kind: str

    def __init__(
        self,
        setup: Setup,
        *,
        primaries: Sequence[int] | None = None,
        movement: str = "markov",
        likelihood: str = CONDITIONAL,
        recruitment: str | None = None,
        M: int | None = None,
        **calendar: Unpack[Calendar],
    ) -> None:
        data = self.read(setup.dataset)
        periods = Periods(data.n_occasions, data.labels, primaries, legacy=setup.legacy, **calendar)
        if "session" not in (*data.covariates, *data.varying):
            periods.add_session()
        movement = _choice("movement", movement, MOVEMENT)
        kind = _choice("likelihood", likelihood, LIKELIHOODS).replace("first-capture", CONDITIONAL)
        for option, value in {"recruitment": recruitment, "M": M}.items():
            if value is not None and kind != FULL_CAPTURE:
                raise FormulaError(
                    f"{option}= needs likelihood='full-capture', which models the animals that were never seen."
                )
        recruitment = _choice("recruitment", "eigenvector" if recruitment is None else recruitment, RECRUITMENT)
        size = 3 * data.n_animals if M is None else M
        if not isinstance(size, Integral) or not data.n_animals < size <= MAX_ANIMALS:
            raise DataError(f"M must be a whole number above the {data.n_animals:,} animals seen, not {M!r}.")
        self.choices = Choices(kind, movement, recruitment, int(size), data)
        self.kind = kind
        super().__init__(setup.name, _parameters(self.choices), periods)

    def read(self, dataset: Dataset) -> CaptureHistories:
        """Return the histories."""
        refusal = "RobustDesign needs capture histories, with a position for each secondary occasion."
        data = histories_only(dataset, refusal)
        check_codes(data, "RobustDesign", "1")
        return data

    def lay_out(self, data: CaptureHistories, spec: Specification) -> RobustLayout:
        """Return units that start at the period of first capture or, if entry is modelled, at the first."""
        return RobustLayout(data, spec, self.occasions, self.choices)

    def cells(self, layout: RobustLayout, name: str) -> Cells:
        """Return the cells up to the period in which each record ends."""
        return layout.cells_until(name, self.occasions.primary[layout.stop])

    def start_value(self, layout: RobustLayout, name: str) -> float:
        """Return a rough estimate."""
        return layout.start_values[name]

    def nobs(self, layout: RobustLayout) -> int:
        """Return the number of detections."""
        return layout.n_detections

    def effect_targets(self) -> Sequence[str]:
        """Refuse effects where each period has its own count, which would have to follow an animal between periods."""
        if self.kind == FULL:
            raise FormulaError(
                "heterogeneity= needs likelihood='full-capture' or 'conditional', which follow an animal from one "
                "primary period to the next."
            )
        return ("p",) if self.kind == FULL_CAPTURE else ("p", "phi")

    # The likelihood.

    def likelihood(self, problem: RobustProblem) -> Likelihood:
        """Return the likelihood of the histories, from their sufficient statistics where that is possible."""
        layout = problem.layout
        if self.kind == FULL_CAPTURE:
            size_groups(problem, list(problem.designs))
        likelihood = probability(problem, layout.histories)
        if _is_groupable(problem):
            grouped = GroupedMixture if isinstance(likelihood, MixedLikelihood) else GroupedLikelihood
            return grouped(likelihood, layout.patterns)
        if self.kind == FULL_CAPTURE or problem.effects:
            return likelihood
        conditional = ConditionalLikelihood(likelihood, _pieces(problem, likelihood.blocks))
        return FullLikelihood(conditional, _sizes(problem)) if self.kind == FULL else conditional

    def subject(self, problem: RobustProblem) -> Subject:
        """Return the histories under one of the three likelihoods."""
        primaries = np.diff(self.occasions.edges).tolist()
        kind = f"a RobustDesign model with primaries={primaries} and the {self.kind} likelihood"
        if self.kind == FULL_CAPTURE:
            return Subject(f"{kind} with M={self.choices.size}")
        groups = tuple(sorted(size_groups(problem))) if self.kind == FULL else ()
        return Subject(kind, groups, f" with f0 by {', '.join(groups)}" if groups else "")

    def outcomes(self, layout: RobustLayout) -> Outcomes:
        """Let a first capture be at any occasion of its primary period, or of the study if entry is modelled."""
        primary = self.occasions.primary
        return Outcomes(period=np.zeros_like(primary) if self.kind == FULL_CAPTURE else primary)

    def resampler(self, problem: RobustProblem, theta: Array | None = None) -> Resampler:
        """Keep what the likelihood conditions on: each group's M, nothing, or the first captures."""
        units = problem.units
        if self.kind == FULL_CAPTURE:
            return Stratified(units.weights, Groups.of_units(units, size_groups(problem)).index)
        return PoissonWeights(units.weights) if self.kind == FULL else super().resampler(problem)

    # Numbers of animals.

    def abundance(self, problem: RobustProblem, by: list[str]) -> Quantity:
        """Return the number inside in each primary period, with a warning for any that has none."""
        numbers = Numbers(problem)
        if note := numbers.coverage(by).note:
            warn(note)
        return numbers.inside(by)

    def quantity(self, problem: RobustProblem, name: str, table: pd.DataFrame | None) -> Quantity:
        """Return the counts too, and f0 with the interval of the abundance that it is part of."""
        if name not in COUNTS or table is not None:
            quantity = super().quantity(problem, name, table)
            return NumberMissed(quantity, Numbers(problem).missed()) if problem.parameter(name) == "f0" else quantity
        if name != "N" and self.kind != FULL_CAPTURE:
            what = {"alive": "The numbers alive", "recruits": "Recruits"}[name]
            raise FormulaError(f"{what} are estimated only with likelihood='full-capture'.")
        by = [] if self.kind == CONDITIONAL else size_groups(problem)
        return self.abundance(problem, by) if name == "N" else Numbers(problem).hidden(by, name)

    # Hidden states and simulation.

    def states(self, problem: RobustProblem, theta: Array) -> KernelStates:
        """Return whether each unit was inside, outside, dead or yet to enter."""
        layout = problem.layout
        kernel = layout.trellis_kernel
        stop = self.occasions.primary[layout.stop] + 1
        values = partial(_listed_values, problem, theta)
        nodes = nodes_given(problem, layout.histories, theta)
        names = STATES[: kernel.n_states]
        start = layout.units.start
        return KernelStates(names, self.occasions.clock, start, stop, kernel, values, nodes, layout.chain.layers)

    def simulate(self, problem: RobustProblem, theta: Array, rng: np.random.Generator) -> CaptureHistories:
        """Return new histories for the same first captures or, if entry is modelled, for the same M."""
        layout = problem.layout
        data = layout.data
        designs = designs_beyond_losses(problem)
        rows = animal_rows(rng.poisson(data.freq) if self.kind == FULL else data.freq, data.n_occasions)
        first = None
        given = None
        if self.kind == FULL_CAPTURE:
            rows = _rows_for_everyone(layout.units, rows, rng)
        else:
            first = layout.units.start[layout.units.of_row[rows]]
            given = probability(problem, layout.seen_at_start)
        animals = draw_animals(problem, theta, layout.units.of_row[rows], rng, given)
        values = trellis_values(problem, designs, theta, animals.units, animals.shifts)
        caught, lost = draw_captures(layout.chain, values, animals.column, first, problem.loss_rates.like(rows), rng)
        seen = caught.any(axis=1)
        if not seen.any():
            raise DataError("No animal was caught in the simulation.")
        codes = np.where(caught, ONE, np.where(layout.effort.dots[rows], DOT, ZERO))
        return like_rows(data, rows[seen], codes[seen], lost=lost[seen])

    def simulate_population(
        self, problem: RobustProblem, theta: Array, rng: np.random.Generator
    ) -> tuple[CaptureHistories, Array]:
        """Let each animal arrive in the period of its first capture: inside, unless the model says otherwise."""
        layout = problem.layout
        if layout.aged:
            raise FormulaError("A planned robust design cannot use age or cohort, which count from first capture.")
        data = layout.data
        periods = self.occasions
        rows = animal_rows(data.freq, data.n_occasions)
        unit = layout.units.of_row[rows]
        own = trellis_values(problem, problem.designs, theta, unit, draw_animals(problem, theta, unit, rng).shifts)
        entry = np.arange(periods.n_primaries)[:, None] == periods.primary[layout.records.first[rows]]
        values = {"inside": np.ones(entry.shape), **own, "entry": entry}
        inside = np.zeros(periods.n_primaries)
        no_losses = Rates.never(len(rows), periods.n)
        caught, _ = draw_captures(layout.chain, values, np.arange(len(rows)), None, no_losses, rng, inside)
        seen = caught.any(axis=1)
        return like_rows(data, rows[seen], caught[seen]), inside

    def predictive_tables(
        self, problem: RobustProblem, thetas: Array, rng: np.random.Generator, progress: bool | None
    ) -> list[Counts]:
        """Return the tables between primary periods, and within them."""
        return robust_tables(problem, thetas, rng, progress)

    # The summary.

    def facts(self, problem: RobustProblem) -> list[tuple[str, object]]:
        """Return the number of primary periods, and any M."""
        found: list[tuple[str, object]] = [("Primary periods", self.occasions.n_primaries)]
        if self.kind == FULL_CAPTURE:
            found.append(("Augmented to (M)", f"{self.choices.size:,}"))
        return found

    def lines(self, problem: RobustProblem, usual: list[str]) -> list[str]:
        """Add the likelihood and the movement."""
        line = f"Likelihood: {self.kind}; movement: {self.choices.movement}"
        if self.kind == FULL_CAPTURE and self.choices.movement != "none":
            line += f"; recruitment: {self.choices.recruitment}"
        return [*usual, line]

    def tables(self, findings: Findings, alpha: float) -> list[Table]:
        """Return the abundance."""
        total = Numbers(findings.problem).totals()
        if total is None:
            return []
        labels = [f"primary {primary}" for primary in total.labels["primary"]]
        return [abundance_table("Animals inside", labels, findings.infer(total, alpha), alpha)]

    def posterior_doubts(self, problem: RobustProblem, thetas: Array) -> list[str]:
        """Warn if nearly all of the M animals enter, in more than a few of `thetas`."""
        if self.kind != FULL_CAPTURE:
            return []
        some = thetas[:: -(-len(thetas) // DRAWS_CHECKED)]
        share = np.quantile([share_entering(problem.coefficients, theta) for theta in some], 0.975)
        if share < CROWDED:
            return []
        size = self.choices.size
        return [
            f"Up to {share:.0%} of the M={size:,} animals enter the population, so M may be holding the estimates "
            f"down. Try M={2 * size}; if that fills up too, the data do not bound the population."
        ]

    def warnings(self, findings: Findings, usual: Doubts) -> Doubts:
        """Warn first if the abundance cannot be trusted."""
        problem = findings.problem
        theta = findings.theta
        numbers = Numbers(problem)
        found: Doubts = [(doubt, UserWarning) for doubt in self.posterior_doubts(problem, theta[None])]
        total = numbers.totals() if findings.fit.information.flat.size else None
        doubts = [never_recaptured(problem.histories)]
        if total is not None and self.kind != FULL_CAPTURE:  # there it is M that fills up
            doubts = [doubts[0] or runaway_periods(total, theta)]
        if total is not None and self.kind == CONDITIONAL:
            doubts.append(numbers.uncatchable(theta))
        return [*found, *((doubt, IdentifiabilityWarning) for doubt in doubts if doubt), *usual]

    def notes(self, findings: Findings, usual: list[str]) -> list[str]:
        """Say first which primary periods have no abundance."""
        problem = findings.problem
        notes = []
        empty = np.flatnonzero(~problem.layout.seen.any(axis=0)) + 1
        if self.kind == CONDITIONAL and len(empty):
            periods = ", ".join(map(str, empty))
            notes.append(f"No animal was seen in primary period {periods}, which therefore has no abundance.")
        if self.kind == CONDITIONAL and problem.effects:
            notes.append(
                "With heterogeneity=, the conditional likelihood makes abundance a few per cent too high in the first "
                "periods and too low in the last. For a trend, use likelihood='full-capture'."
            )
        if skipped := Numbers(problem).coverage([]).note:
            notes.append(skipped)
        return [*notes, *usual]


def _is_groupable(problem: RobustProblem) -> bool:
    """Whether a GroupedKernel gives the likelihood."""
    layout = problem.layout
    if not layout.chain.entry:
        return False
    if layout.chain.behaviour or layout.losses.exist or layout.occasions.n_primaries > MOST_GROUPED_PRIMARIES:
        return False
    p = problem.designs["p"]
    no_covariates = all(design.columns.width == 1 for design in problem.designs.values())
    return no_covariates and p.link.name == "logit" and not (p.cells.fixed > 0).any()


def _pieces(problem: RobustProblem, blocks: Array) -> Pieces | None:
    """Return the pieces of the histories, if they give the likelihood and cost less than the histories' `blocks`."""
    if not problem.alike:
        return None
    pieces = problem.layout.pieces(problem.designs["p"])
    return pieces if pieces.cost_less_than(blocks) else None


def _sizes(problem: RobustProblem) -> Sizes:
    layout = problem.layout
    periods = layout.occasions
    groups = Groups.of_units(layout.units, size_groups(problem, ["p"]))
    refuse_uneven_dots(layout.effort.live, layout.units, groups)

    def rows(name: str, slots: Array) -> tuple[Array, Array]:
        design = problem.designs[name]
        cell = design.index[layout.units.stratum[groups.leaders, None], slots].ravel()
        return problem.coefficients.embed(name, design.cell_rows()[cell]), design.held[cell]

    edges = (np.arange(len(groups))[:, None] * periods.n + periods.edges[:-1]).ravel()
    missed = rows("f0", np.arange(periods.n_primaries))
    p = rows("p", layout.chain.p_slot[:-1])
    return Sizes(groups, layout.seen, *missed, problem.designs["p"].link, *p, edges)


def _listed_values(problem: RobustProblem, theta: Array, units: Array, shifts: Shifts) -> list[Array]:
    return list(trellis_values(problem, problem.designs, theta, units, shifts).values())


def _rows_for_everyone(units: Units, rows: Array, rng: np.random.Generator) -> Array:
    """Return a row for each of the M animals: that of a real one of its stratum, out of those at `rows`."""
    of_real = units.stratum[units.of_row[rows]]
    order = np.argsort(of_real, kind="stable")
    n_real = np.bincount(of_real)
    stratum = np.repeat(units.stratum, units.weights.astype(np.int64))
    return np.asarray(rows[order[(np.cumsum(n_real) - n_real)[stratum] + rng.integers(n_real[stratum])]])
