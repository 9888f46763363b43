"""The option ``latent=``, as a wrapper of a family of survival."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, FormulaError, warn
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import TWO, ZERO
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula
from mrstats.design.links import REAL
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.sampling.distributions import normal
from mrstats.estimate.states import States
from mrstats.models.survival.layout import SurvivalLayout
from mrstats.models.wrappers.latent import report, simulate
from mrstats.models.wrappers.latent.covariate import Bins, Covariate, at_captures
from mrstats.models.wrappers.latent.layout import LatentLayout
from mrstats.models.wrappers.latent.likelihood import LatentLikelihood
from mrstats.models.wrappers.latent.options import Process, Role, Trinomial
from mrstats.models.wrappers.latent.states import Lifetimes, value_table
from mrstats.problem.counting.variants import Outcomes
from mrstats.problem.family import STANDARD_VARIABLES, Family, Wrapper
from mrstats.problem.fieldwork.records import Records, Trials
from mrstats.problem.identity import Subject
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Setup
from mrstats.problem.specification import Parameter, Specification
from mrstats.results.display.summary import Table
from mrstats.results.findings import Findings
from mrstats.results.remarks import Doubts

NOT_COMBINED = "latent= cannot be combined with heterogeneity= or with the fidelity F. Leave one out."
PRIOR_WIDTH = 4.0  # the SD of the prior of a parameter in the covariate's units, in large changes of it
STALLED_PULL = 1e-3  # an AR1's eta that is this near 0 has run mu off towards infinity
SECOND_PULL = 0.02  # far enough across 0 that the next search does not fall back

LatentProblem = Problem[LatentLayout]


def with_latent(inner: Family[SurvivalLayout], setup: Setup, given: Mapping[str, Process | Trinomial]) -> Family:
    """Return the family with the latent covariate that `given` names, if it names one."""
    if given == {}:
        return inner
    if not isinstance(setup.dataset, CaptureHistories):
        raise DataError("latent= needs each animal's history and values, which an array does not keep.")
    if "F" in inner.parameters or setup.options.get("heterogeneity") is not None:
        raise FormulaError(NOT_COMBINED)
    data = inner.read(setup.dataset)
    covariate = Covariate(given, data, Records.of(data), inner.occasions)
    if covariate.n_unused:
        warn(report.unused_note(covariate))
    return WithLatent(inner, covariate)


def _parameter(role: Role) -> Parameter:
    prior = normal(role.start, PRIOR_WIDTH * role.unit) if role.link == REAL else None
    return Parameter(
        role.meaning, (), role.link, role.formula, STANDARD_VARIABLES, relinkable=False, nuisance=True, prior=prior
    )


class WithLatent(Wrapper[LatentLayout]):
    """A family of survival whose `covariate` is known only at some captures."""

    def __init__(self, inner: Family, covariate: Covariate) -> None:
        super().__init__(inner, {name: _parameter(role) for name, role in covariate.roles.items()})
        self.covariate = covariate
        self.given = None
        self.always_uses = {covariate.name: "latent="}  # its density is part of llf, whatever the formulas

    @property
    def bins(self) -> Bins | None:
        """The bins of a process; the trinomial likelihood has none."""
        return None if self.covariate.process is None else self.covariate.bins

    def lay_out(self, data: CaptureHistories, spec: Specification) -> LatentLayout:
        """Return the inner family's layout, with the recorded values."""
        name = self.covariate.name
        if name in spec.categorical:
            raise FormulaError(
                f"The latent covariate {name!r} is continuous, so it cannot be in C(), re(), by= or a condition of "
                "fixed=."
            )
        return LatentLayout(self.inner.lay_out(data, spec), self.covariate)

    def cells(self, layout: LatentLayout, name: str) -> Cells:
        """Return the cells of any parameter; a move is needed for each interval that is survived."""
        if name in self.covariate.moves:
            return layout.cells_until(name, layout.known_stop - layout.unit_records.found)
        return self.inner.cells(layout, name)

    def start_value(self, layout: LatentLayout, name: str) -> float:
        """Start the process at what the recorded values show."""
        roles = self.covariate.roles
        return roles[name].start if name in roles else self.inner.start_value(layout, name)

    def design(self, problem: LatentProblem, name: str, formula: Formula) -> Design:
        """Refuse a use of the covariate that cannot be integrated over, and put the process in its units."""
        covariate = self.covariate
        if covariate.name in formula.names(only=("tree",)):
            raise FormulaError(
                f"A tree cannot split on {covariate.name!r}, which is often missing. Write bs({covariate.name}) beside "
                "a tree of the other variables."
            )
        if covariate.name in formula.names():
            _check_use(covariate, name, problem.parameters[name])
        design = self.inner.design(problem, name, formula)
        return design.in_units_of(covariate.roles[name].unit) if name in covariate.roles else design

    def likelihood(self, problem: LatentProblem) -> Likelihood:
        """Return the likelihood of the histories and the recorded values, or the trinomial one."""
        covariate = self.covariate
        record = problem.layout.record
        return LatentLikelihood(problem.coefficients, problem.units.weights, covariate, record, covariate.bins)

    def nobs(self, layout: LatentLayout) -> int:
        """Return the number of releases; with `Trinomial`, of those with a recorded value."""
        if self.covariate.process is not None:
            return self.inner.nobs(layout)
        return round(layout.record.trials.sum(axis=0) @ layout.units.weights)

    def simulate(self, problem: LatentProblem, theta: Array, rng: np.random.Generator) -> CaptureHistories:
        """Return new histories and values, or new outcomes of the same trials."""
        if self.covariate.process is None:
            return simulate.trials(problem, theta, rng)
        return simulate.histories(problem, self.inner, theta, rng)

    def subject(self, problem: LatentProblem) -> Subject:
        """Return the histories together with the recorded values, or given where there are any."""
        plain = self.inner.subject(problem)
        name = self.covariate.name
        detail = f" of {name!r}"
        values = at_captures(name, problem.histories, problem.records)
        if self.covariate.process is not None:
            kind = f"{plain.kind} together with the recorded values"
            return Subject(kind, detail=detail, given=plain.given, measured=values)
        recorded = ~np.isnan(values)
        given = recorded if plain.given is None else np.hstack([recorded, plain.given])
        return Subject(f"{plain.kind} given the captures with a recorded value", detail=detail, given=given)

    def outcomes(self, layout: LatentLayout) -> Outcomes:
        """Let each capture record a value, if those have a density."""
        plain = self.inner.outcomes(layout)
        return plain if self.covariate.process is None else replace(plain, measured=self.covariate.name)

    def second_start(self, problem: LatentProblem, theta: Array) -> Array | None:
        """Return a start on the other side of eta = 0, for an AR1 whose search stalled there.

        Only ``eta * mu`` matters near 0, so a search cannot cross it: mu would have to pass through infinity.
        """
        covariate = self.covariate
        if f"{covariate.name}_eta" not in covariate.roles:
            return None
        mu, eta = (problem.quantity(name) for name in covariate.moves[:2])
        if eta.link != REAL or not eta.labels.equals(mu.labels):
            return None
        pull = eta.eta(theta)
        level = mu.eta(theta)
        stalled = (np.abs(pull) < STALLED_PULL) & np.isnan(eta.fixed) & np.isnan(mu.fixed)
        if not stalled.any():
            return None
        new_pull = np.where(stalled, -np.copysign(SECOND_PULL, pull), pull)
        new_level = np.where(stalled, covariate.mean + (level - covariate.mean) * -np.abs(pull) / SECOND_PULL, level)
        rows = np.vstack([eta.jacobian(theta), mu.jacobian(theta)])
        change = np.concatenate([new_pull - pull, new_level - level])
        return theta + np.linalg.lstsq(rows, change, rcond=None)[0]

    def trials(self, problem: LatentProblem, theta: Array, shifts: Mapping[str, float]) -> Trials | None:
        """Return the releases of the trinomial likelihood."""
        if self.covariate.process is not None:
            return None
        data = problem.histories
        row, slot = np.nonzero(problem.layout.record.trials.T[problem.units.of_row] & (data.freq > 0)[:, None])
        code = data.codes[row, slot + 1]
        outcome = np.select([code == TWO, code > ZERO], [2, 1], 0)
        return Trials(row, slot, outcome, simulate.trial_chances(problem, theta, row, slot))

    def _posterior(self, problem: LatentProblem, theta: Array) -> tuple[Array, Array, Array]:
        assert isinstance(problem.likelihood, LatentLikelihood)
        if self.covariate.process is None:
            raise TypeError(
                "mr.Trinomial() says nothing about an animal while its covariate is missing. Use mr.AR1() or "
                "mr.RandomWalk()."
            )
        return problem.likelihood.posterior(theta)

    def states(self, problem: LatentProblem, theta: Array) -> States:
        """Return whether each unit was alive, with the covariate integrated out."""
        stop = problem.layout.unit_records.known_until(self.occasions.n)
        return Lifetimes(self._posterior(problem, theta)[0].T, self.occasions.labels, problem.units.start, stop)

    def latent_values(self, problem: LatentProblem, theta: Array) -> pd.DataFrame:
        """Return the covariate of each animal at each occasion."""
        posterior = self._posterior(problem, theta)
        recorded = problem.layout.recorded
        return value_table(problem.histories, problem.units.of_row, self.occasions.labels, recorded, *posterior)

    def lines(self, problem: LatentProblem, usual: list[str]) -> list[str]:
        """Describe the covariate, in place of its usual formulas."""
        return report.formula_lines(problem, self.covariate, usual)

    def tables(self, findings: Findings, alpha: float) -> list[Table]:
        """Return the parameters of the process."""
        return [report.process_table(findings, self.covariate, alpha)]

    def warnings(self, findings: Findings, usual: Doubts) -> Doubts:
        """Warn also if the bins are too coarse or too narrow."""
        return [*usual, *report.doubts(findings, self.covariate)]

    def notes(self, findings: Findings, usual: list[str]) -> list[str]:
        """Say also what the log-likelihood is of."""
        return [*usual, *report.notes(self.covariate)]

    def posterior_doubts(self, problem: LatentProblem, thetas: Array) -> list[str]:
        """Check the bins at the posterior mean."""
        if self.covariate.process is None:
            return []
        assert isinstance(problem.likelihood, LatentLikelihood)
        return report.bin_doubts(problem.likelihood, thetas.mean(axis=0), np.atleast_2d(np.cov(thetas.T)))


def _check_use(covariate: Covariate, name: str, parameter: Parameter) -> None:
    """Refuse a parameter that cannot depend on the latent covariate."""
    if name in covariate.roles:
        raise FormulaError(f"{name} describes how {covariate.name!r} changes, so its formula cannot use it.")
    if covariate.process is None and name == "p":
        raise FormulaError(
            f"With mr.Trinomial(), p cannot depend on {covariate.name!r}, which is unknown when an animal is missed. "
            "Use mr.AR1() or mr.RandomWalk()."
        )
    if covariate.process is not None and parameter.link.constrained:
        raise FormulaError(
            f"With the {parameter.link.name} link, {name} would leave the range 0 to 1 at some of the values that a "
            f"missing {covariate.name!r} may have. Use another link."
        )


def latent_covariate(problem: Problem) -> Covariate | None:
    """Return the latent covariate of a problem, if it has one."""
    family = problem.family.ability(WithLatent)
    return None if family is None else family.covariate
