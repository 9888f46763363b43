"""Fitting the replicates of a planned study, and summing them up."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.design.computed import Computed
from mrstats.design.quantity import Quantity
from mrstats.design.terms.contrasts import plain_terms, term_contrasts
from mrstats.estimate.abundance import Abundance, NumberMissed
from mrstats.estimate.fitting.information import CONFOUNDED, OK
from mrstats.models.robust.augmented import HiddenCount
from mrstats.problem.problem import Problem
from mrstats.problem.simulation import simulate_population
from mrstats.problem.solving import Request, estimate, refuse_boost_only
from mrstats.results.display.notes import cell_names
from mrstats.results.findings import Findings
from mrstats.results.prediction import Inferred
from mrstats.results.quantities.derived import Values, derived_quantity


def abundances(problem: Problem) -> dict[str, Quantity]:
    """Return what a model says of the size of the population, if anything."""
    found = {"N": problem.quantity("N")} if "N" in problem.designs else {}
    with suppress(TypeError):
        found["abundance"] = problem.abundance([])
    return found


def testable_terms(problem: Problem) -> list[str]:
    """Return the labels of the tests of terms, but for intercepts and for terms that only repeat others."""
    own = problem.heterogeneity.parameters if problem.heterogeneity else ()
    labels = []
    for name, design in problem.designs.items():
        if name in (*problem.population_parameters, *own):
            continue
        terms = [term for term in plain_terms(design) if term.factors and len(term_contrasts(design, [term]))]
        labels += [f"{name}:{term.label}" for term in terms]
        labels += [f"{name}:{curve.label}" for curve in design.curves]
    return labels


def _free_parameters(problem: Problem) -> dict[str, Quantity]:
    """Return each parameter at its cells that are not fixed, but for those that count the animals never seen."""
    found = {}
    for name in problem.designs:
        if name in problem.population_parameters:
            continue
        quantity = problem.quantity(name)
        free = np.isnan(quantity.fixed)
        if free.any():
            found[name] = problem.quantity(name, quantity.labels[free])
    return found


def _derived_names(labels: pd.DataFrame) -> list[str]:
    if not len(labels.columns) and len(labels) > 1:
        return [f"derived[{label}]" for label in labels.index]
    return list(map(str, labels["name"])) if "name" in labels else cell_names("derived", labels)


def _untracked(quantity: Quantity) -> str | None:
    """Return the name of a count whose true value varies between replicates, unless it is abundance itself."""
    if isinstance(quantity, HiddenCount):
        return next((event.name for event in quantity.events if event.name != "N"), None)
    return "f0" if isinstance(quantity, NumberMissed) else None


class Replicate(NamedTuple):
    """One simulated study: the true values, what its fit says of them, and whether each test found its term."""

    truth: Array
    inferred: Inferred
    detected: Array


class Trial:
    """A task that simulates one study of a given size from a seed and fits it; it returns why, if that fails.

    The data of each problem in `sized` are all the animals of a study of that size.
    """

    def __init__(
        self,
        pilot: Problem,
        theta: Array,
        sized: dict[int, Problem],
        derive: Callable[[Values], object] | None,
        alpha: float,
    ) -> None:
        self.theta = theta
        self.sized = sized
        self.derive = derive
        self.alpha = alpha
        self.terms = testable_terms(pilot)
        # Every replicate has the pilot's coefficients, so these quantities serve them all.
        self.parameters = _free_parameters(pilot)
        self.planned: dict[int, dict[str, Quantity]] = {}
        self.names: dict[int, list[str]] = {}
        self.derived: list[str] = []
        for n, problem in sized.items():
            quantities = self._quantities(problem, self._true)
            if derive is not None:
                self.derived = _derived_names(quantities["derived"].labels)
            named = (cell_names(name, q.labels) for name, q in quantities.items() if name != "derived")
            self.planned[n] = quantities
            self.names[n] = [*self.derived, *(cell for cells in named for cell in cells)]

    def _quantities(self, problem: Problem, point: Callable[[Quantity], Array]) -> dict[str, Quantity]:
        """Return all that is reported: any derived values first, and abundance last."""
        derived = {} if self.derive is None else {"derived": derived_quantity(problem, point, self.derive, "identity")}
        return derived | self.parameters | abundances(problem)

    def _true(self, quantity: Quantity, abundance: Array | None = None) -> Array:
        """Return the true values. Abundance is the number of animals, unless the replicate has drawn its own."""
        if name := _untracked(quantity):
            raise ValueError(f"A study keeps no record of the true {name!r}. In derive=, use v.abundance().")
        if isinstance(quantity, Abundance):
            if abundance is not None and len(abundance) != len(quantity.labels):
                raise ValueError("This study knows only the true total, so derive= cannot split abundance with by=.")
            return np.asarray(quantity.seen if abundance is None else abundance, float)
        if isinstance(quantity, Computed):
            return np.ravel(quantity.function(*(self._true(part, abundance) for part in quantity.parts)))
        return quantity.value_at(quantity.eta(self.theta))

    def __call__(self, item: tuple[int, np.random.SeedSequence]) -> Replicate | str:
        """Return one replicate."""
        n, seed = item
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                data, abundance = simulate_population(self.sized[n], self.theta, np.random.default_rng(seed))
                problem = self.sized[n].with_data(data)
                refuse_boost_only(problem)
                # Not fit(), which spends refits on warnings that nobody would read.
                findings = Findings(problem, estimate(problem, Request()))
            if not findings.converged:
                return "The fit did not converge."
            quantities = self._quantities(problem, findings.point).values()
        except DataError as error:
            return str(error)
        tables = [findings.infer(quantity, self.alpha) for quantity in quantities]
        found = Inferred(*map(np.concatenate, zip(*tables, strict=True)))
        truth = np.concatenate([self._true(quantity, abundance) for quantity in self.planned[n].values()])
        if len(found.estimate) != len(truth):
            return "No animal was caught in some group or period."
        tests = findings.term_tests()
        detected = [label in tests and tests[label].pvalue < self.alpha for label in self.terms]
        k = len(self.derived)
        leaves_out_zero = (found.lower[:k] > 0) | (found.upper[:k] < 0)
        return Replicate(truth, found, np.array([*detected, *leaves_out_zero], bool))

    def tabulate(self, n: int, found: Sequence[Replicate | str]) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """Return the rows of `StudyResults` for one size."""
        causes = Counter(item for item in found if isinstance(item, str)).most_common()
        fits = [item for item in found if not isinstance(item, str)]
        if not fits:
            raise DataError(f"With {n:,} animals, every replicate failed. {causes[0][0]}")
        truth = np.array([fit.truth for fit in fits])
        estimate, se, lower, upper, status = map(np.array, zip(*(fit.inferred for fit in fits), strict=True))
        error = pd.DataFrame(estimate - truth).where(status != CONFOUNDED)
        covered = (lower <= truth) & (truth <= upper)
        se, covered, width = (pd.DataFrame(x, dtype=float).where(status == OK) for x in (se, covered, upper - lower))
        estimates = pd.DataFrame({"n_animals": n, "quantity": self.names[n], "truth": truth.mean(axis=0)})
        estimates = estimates.assign(bias=error.mean(), sd=error.std(), rmse=(error**2).mean() ** 0.5)
        estimates = estimates.assign(cv=estimates["sd"] / estimates["truth"].abs(), se=se.mean())
        estimates = estimates.assign(coverage=covered.mean(), width=width.median(), usable=se.count() / len(found))
        rate = np.sum([fit.detected for fit in fits], axis=0) / len(found)
        terms = [*self.terms, *self.derived]
        rate_se = (rate * (1 - rate) / len(found)) ** 0.5
        power = pd.DataFrame({"n_animals": n, "term": terms, "power": rate, "se": rate_se})
        failures = pd.DataFrame([(n, *cause) for cause in causes], columns=["n_animals", "cause", "count"])
        return estimates, power, failures
