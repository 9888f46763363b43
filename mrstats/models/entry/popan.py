"""The Jolly-Seber model with a superpopulation (Schwarz and Arnason 1996)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.simulate import animal_rows
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula
from mrstats.design.links import MULTINOMIAL, POSITIVE
from mrstats.design.quantity import Quantity
from mrstats.design.shares import shares
from mrstats.estimate.likelihood import Likelihood
from mrstats.models.base import Model
from mrstats.models.entry.likelihoods import SuperpopulationLikelihood, WithUnseen
from mrstats.models.entry.shared import Events, JollySeber
from mrstats.models.entry.superpopulation import Superpopulation, SuperpopulationLayout, entry_odds
from mrstats.models.entry.tallied import TalliedLikelihood
from mrstats.models.parts.marked import PHI, P
from mrstats.problem.effects import probability
from mrstats.problem.fieldwork.records import never_recaptured
from mrstats.problem.identity import Subject
from mrstats.problem.individuals import are_animals, refuse
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Calendar, Setup
from mrstats.problem.specification import Parameter, Specification
from mrstats.results.findings import Findings
from mrstats.results.remarks import Doubts

PENT = Parameter("Entry probability", ("b", "entry"), MULTINOMIAL, relinkable=False)
N = Parameter("Superpopulation", (), POSITIVE, variables=(), relinkable=False, nuisance=True, counts_unseen=True)
PARAMETERS = {
    name: replace(parameter, bears_on_abundance=True)
    for name, parameter in {"phi": PHI, "p": P, "pent": PENT, "N": N}.items()
}
LARGEST_POPULATION = 1e15  # that a binomial draw counts exactly


class Entries(JollySeber[SuperpopulationLayout]):
    """Each group is a superpopulation, whose animals arrive in shares."""

    def __init__(self, setup: Setup, *, groups: str | Sequence[str] = (), **calendar: Unpack[Calendar]) -> None:
        super().__init__(setup, PARAMETERS, groups, calendar)

    def lay_out(self, data: CaptureHistories, spec: Specification) -> SuperpopulationLayout:
        """Return units whose strata are the groups."""
        if spec.rules["N"]:
            raise FormulaError("N cannot be fixed in POPAN. For survival alone, fit CJS or Pradel.")
        return SuperpopulationLayout(self.name, data, spec, self.occasions, self.groups)

    def start_value(self, layout: SuperpopulationLayout, name: str) -> float:
        """Return a rough estimate; that of pent is its odds."""
        rough = layout.after.start_values
        if name == "N":
            return float(layout.n_seen[layout.first_units].mean() * 0.6 * (1 / rough["p"] - 1))
        return 0.4 if name == "pent" else rough[name]

    def design(self, problem: Problem[SuperpopulationLayout], name: str, formula: Formula) -> Design:
        """Refuse groups that are single animals too."""
        design = super().design(problem, name, formula)
        if name == "N" and are_animals(problem.units.stratum, problem.units.weights):
            refuse(f"The grouping by {', '.join(problem.layout.table.columns)}", problem.spec)
        return design

    def events(self, problem: Problem[SuperpopulationLayout]) -> Events:
        """Return the kernels."""
        return problem.layout.events_for(problem.cells["pent"])

    def likelihood(self, problem: Problem[SuperpopulationLayout]) -> Likelihood:
        """Return the probability of the histories and of the numbers never seen."""
        if tallied := self.tallied(problem):
            return tallied
        events = self.events(problem)
        history = probability(problem, events.history)
        first_capture = probability(problem, events.first_capture)
        seen = probability(problem, events.seen)
        whole = WithUnseen(history, seen, problem.units, problem.layout.n_seen)
        return SuperpopulationLikelihood(whole, history, first_capture, seen, problem.units)

    def entering(self, problem: Problem[SuperpopulationLayout], values: Mapping[str, Array], units: Array) -> Array:
        """Return the share of the superpopulation that is new at each occasion."""
        known = entry_odds(problem.cells["pent"].fixed)[problem.units.stratum[units]]
        estimated = np.pad(values["pent"].T, ((0, 0), (1, 0)))
        return shares(np.where(np.isnan(known), estimated, known)).T

    def draw_rows(self, problem: Problem[SuperpopulationLayout], theta: Array, rng: np.random.Generator) -> Array:
        """Draw how many of each superpopulation are seen, and share them out between its rows."""
        layout = problem.layout
        freq = layout.data.freq
        seen = np.exp(probability(problem, self.events(problem).seen).by_unit(theta))
        sizes = layout.n_seen + problem.designs["N"].values(theta[problem.coefficients.slices["N"]])[0]
        group = np.where(freq > 0, layout.units.stratum[layout.units.of_row], -1)
        counts = np.zeros_like(freq)
        for g, unit in enumerate(layout.first_units):
            if not sizes[unit] < LARGEST_POPULATION:
                raise DataError("N is without limit at these coefficients, so there is no population to simulate.")
            own = np.flatnonzero(group == g)
            n = rng.binomial(round(sizes[unit]), min(seen[unit], 1.0))
            counts[own] = rng.multinomial(n, freq[own] / freq[own].sum())
        return animal_rows(counts, self.occasions.n)

    def quantity(self, problem: Problem[SuperpopulationLayout], name: str, table: pd.DataFrame | None) -> Quantity:
        """Return N with the animals seen, pent as a share, and also the births."""
        population = Superpopulation(problem)
        if name == "births" and table is None:
            return population.births()
        name = problem.parameter(name)
        if name == "N":
            return population.size(problem.layout.table if table is None else table)
        if name == "pent":
            return population.entry(table)
        return super().quantity(problem, name, table)

    def subject(self, problem: Problem[SuperpopulationLayout]) -> Subject:
        """Return the histories, with a term for the number seen in each group."""
        groups = list(problem.layout.table.columns)
        return Subject("a POPAN model", tuple(groups), f" with groups={groups}", options={"groups": groups})

    def log_probabilities(self, problem: Problem[SuperpopulationLayout], theta: Array) -> Array:
        """Return the log-probability of each history, given that it was seen."""
        events = self.events(problem)
        history = probability(problem, events.history).by_unit(theta)
        return np.asarray(history - probability(problem, events.seen).by_unit(theta))

    def abundance(self, problem: Problem[SuperpopulationLayout], by: list[str]) -> Quantity:
        """Return the population at each occasion."""
        return Superpopulation(problem).alive(by)

    def is_tallied(self, problem: Problem[SuperpopulationLayout]) -> bool:
        """Return whether the likelihood runs on counts of the animals."""
        return isinstance(problem.likelihood, TalliedLikelihood)

    def warnings(self, findings: Findings, usual: Doubts) -> Doubts:
        """Warn also if no animal was caught twice, or if the formula for N ties groups together."""
        found = super().warnings(findings, usual)
        problem = findings.problem
        if not problem.layout.tally.recaptures.any() and (doubt := never_recaptured(problem.histories)):
            return [*found, (doubt, IdentifiabilityWarning)]
        groups = list(problem.layout.table.columns)
        if problem.designs["N"].size >= len(problem.layout.table):
            return found
        message = (
            f"The formula for N ties together the numbers never seen in the groups by {', '.join(groups)}, as it does "
            f"in MARK. To give each group its own, write N ~ {' * '.join(groups)}."
        )
        return [*found, (message, UserWarning)]


class POPAN(Model):
    """The Jolly-Seber model: survival ``phi``, capture ``p``, entry ``pent`` and the superpopulation ``N``.

    ``pent`` is the share of N that arrives in each interval, by a multinomial logit against being there at the start.
    Each combination of the covariates in use is a group with a superpopulation of its own, and the formula for N is
    that of the log of the number never seen. `abundance` gives the population at each occasion, and
    ``estimates("births")`` the arrivals in each interval.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    groups : str or list of str, optional
        Further covariates to form groups by. Fits can be compared only if they have the same groups.
    heterogeneity : str, int, an object from `mrstats.mixing`, or dict, optional
        As for `CJS`. The distribution is that in the superpopulation.
    intervals, occasions, links, fixed, engine, eval_env
        As for `CJS`. There are no age variables and no continuous individual covariates, since neither is known for
        the animals never seen.

    Examples
    --------
    >>> import mrstats as mr
    >>> results = mr.POPAN.from_formula("phi ~ 1; p ~ sex; pent ~ 1; N ~ sex", mr.datasets.frogs()).fit()
    >>> list(results.estimates("N").sex)
    ['F', 'M']
    """

    _family = Entries
