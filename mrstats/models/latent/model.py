"""The option ``latent=``, as a layer over a survival model."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, FormulaError, warn
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import TWO, ZERO
from mrstats.design.calendar.occasions import AGE_VARIABLES, TIME_VARIABLES
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula
from mrstats.design.links import REAL
from mrstats.design.units import Units
from mrstats.estimate.fitting.fit import Fit
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.sampling.distributions import normal
from mrstats.estimate.states import States
from mrstats.models.latent import report, simulate
from mrstats.models.latent.covariate import Covariate, LatentCells, at_captures
from mrstats.models.latent.likelihood import Histories, LatentLikelihood
from mrstats.models.latent.states import Lifetimes, value_table
from mrstats.problem.fieldwork.records import Trials
from mrstats.problem.identity import Subject
from mrstats.problem.possible import Outcomes
from mrstats.problem.specification import Parameter
from mrstats.results.display.summary import Table
from mrstats.results.fitted import Results

if TYPE_CHECKING:
    from mrstats.models.survival.model import SurvivalModel
else:
    from mrstats.models.base import Model as SurvivalModel

MISSING_ADVICE = (
    "If it is known only when an animal is caught, name it in latent= with a process, mr.AR1() or mr.RandomWalk(), "
    "or with the conditional likelihood, mr.Trinomial(). Otherwise fill it in, or leave out the term."
)


class WithLatent(SurvivalModel):
    """Adds ``latent=`` to the `SurvivalModel` that follows it among a class's bases. Without it nothing changes."""

    _latent: Covariate | None = None

    def _configure(
        self, formula: str | Sequence[str], *, latent: Any = None, **options: Any
    ) -> Mapping[str, Parameter]:
        parameters = dict(super()._configure(formula, **options))
        if latent is None or latent == {}:
            return parameters
        if self._from_arrays:
            raise DataError("latent= needs each animal's history and values, which an array does not keep.")
        if parameters.keys() - {"phi", "p", "r"}:
            raise FormulaError("latent= cannot be combined with heterogeneity= or with the fidelity F. Leave one out.")
        covariate = self._latent = Covariate(latent, self._histories, self._records, self._occasions)
        if covariate.n_unused:
            warn(report.unused_note(covariate))
        variables = (*TIME_VARIABLES, *AGE_VARIABLES)
        for name, role in covariate.roles.items():
            parameters[name] = Parameter(
                role.meaning, (), role.link, role.formula, variables, relinkable=False, nuisance=True
            )
        return parameters

    def _make_units(self) -> Units:
        if self._latent is not None:
            name = self._latent.name
            if name in self._spec.categorical:
                raise FormulaError(
                    f"The latent covariate {name!r} is continuous, so it cannot be in C(), re(), by= or a condition of "
                    "fixed=."
                )
            self._spec.use([name], where="latent=")  # its density is part of llf, whatever the formulas
        return super()._make_units()

    def _recorded(self) -> Array:
        """Return the latent covariate by (occasion, unit)."""
        if "recorded" not in self._shared:
            assert self._latent is not None
            values = at_captures(self._latent.name, self._histories, self._records)
            self._shared["recorded"] = np.ascontiguousarray(values[self._units.source].T)
        return self._shared["recorded"]

    def _make_cells(self, name: str) -> Cells:
        if self._latent is not None and name in self._latent.moves:
            return self._cells_until(name, self._known_stop() - self._unit_records.found)
        return super()._make_cells(name)

    def _cells_until(self, name: str, stop: Array) -> Cells:
        covariate, units = self._latent, self._units
        if covariate is None:
            cells = super()._cells_until(name, stop)
            cells.missing_advice = MISSING_ADVICE
            return cells
        if name in covariate.initial:
            occasion, rules = np.arange(self._occasions.n), self._spec.rules[name]
            cells = Cells(name, units, self._occasions, occasion, units.start, units.start + 1, rules=rules)
            return cells.add_standard_variables(self._records.first, self._spec.variables)
        return LatentCells.of(super()._cells_until(name, stop), covariate, self._recorded())

    def _start_value(self, name: str) -> float:
        if self._latent is not None and name in self._latent.roles:
            return self._latent.roles[name].start
        return super()._start_value(name)

    def _design(self, name: str, formula: Formula) -> Design:
        covariate = self._latent
        if covariate is None:
            return super()._design(name, formula)
        if covariate.name in formula.names(only=("tree",)):
            raise FormulaError(
                f"A tree cannot split on {covariate.name!r}, which is often missing. Write bs({covariate.name}) beside "
                "a tree of the other variables."
            )
        if covariate.name in formula.names():
            _check_use(covariate, name, self._parameters[name])
        design = super()._design(name, formula)
        return design.in_units_of(covariate.roles[name].unit) if name in covariate.roles else design

    def _latent_histories(self) -> Histories:
        records, seen = self._unit_records, self._histories.codes[self._units.source].T > ZERO
        return Histories(records.first, records.last, self._known_stop(), records.found, seen, self._recorded())

    def _make_likelihood(self) -> Likelihood:
        if self._latent is None:
            return super()._make_likelihood()
        parts = self._coefficients, self._units.weights, self._latent, self._latent_histories()
        return LatentLikelihood(*parts, self._latent.bins)

    def _estimate(self, smoothing: Any, start: Array | None, *limits: Any, **options: Any) -> Fit:
        found = super()._estimate(smoothing, start, *limits, **options)
        across = None if found.converged else self._across_zero(found.optimum.theta)
        if across is None:
            return found
        other = super()._estimate(smoothing, across, *limits, **options)
        return other if other.converged else found

    def _across_zero(self, theta: Array) -> Array | None:
        """Return a start on the other side of eta = 0, for an AR1 whose search stalled there; otherwise None.

        Only ``eta * mu`` matters near 0, so a search cannot cross it: mu would have to pass through infinity.
        """
        covariate = self._latent
        if covariate is None or f"{covariate.name}_eta" not in covariate.roles:
            return None
        mu, eta = (self._quantity(name) for name in covariate.moves[:2])
        pull, level = eta.eta(theta), mu.eta(theta)
        if eta.link != REAL or not eta.labels.equals(mu.labels):
            return None
        stalled = (np.abs(pull) < 1e-3) & np.isnan(eta.fixed) & np.isnan(mu.fixed)
        if not stalled.any():
            return None
        new_pull = np.where(stalled, -np.copysign(0.02, pull), pull)
        new_level = np.where(stalled, covariate.mean + (level - covariate.mean) * -np.abs(pull) / 0.02, level)
        rows, change = np.vstack([eta.jacobian(theta), mu.jacobian(theta)]), np.r_[new_pull - pull, new_level - level]
        return theta + np.linalg.lstsq(rows, change, rcond=None)[0]

    @property
    def nobs(self) -> int:
        """The number of releases before the last occasion; with `Trinomial`, of those with a recorded value."""
        if self._latent is None or self._latent.process is not None:
            return super().nobs
        return round(self._latent_histories().trials.sum(axis=0) @ self._units.weights)

    def _known_covariate(self, data: CaptureHistories) -> SurvivalModel:
        """Return the model without ``latent=``, on data in which the covariate is never missing."""
        assert self._latent is not None
        plain, roles = self._with_designs({}), self._latent.roles
        plain._latent, plain._spec = None, copy.copy(self._spec)
        plain._spec.parameters = {name: p for name, p in self._parameters.items() if name not in roles}
        plain._designs = {name: self._designs[name] for name in plain._spec.parameters}
        return plain._with_data(data)

    def _simulate(self, theta: Array, rng: np.random.Generator) -> Any:
        if self._latent is None:
            return super()._simulate(theta, rng)
        draw = simulate.trials if self._latent.process is None else simulate.histories
        return draw(self, self._latent, theta, rng)

    def _trials(self, theta: Array) -> Trials | None:
        if self._latent is None or self._latent.process is not None:
            return None
        data, unit = self._histories, self._units.of_row
        row, slot = np.nonzero(self._latent_histories().trials.T[unit] & (data.freq > 0)[:, None])
        code = data.codes[row, slot + 1]
        outcome = np.select([code == TWO, code > ZERO], [2, 1], 0)
        return Trials(row, slot, outcome, simulate.trial_chances(self, theta, row, slot))

    @property
    def _forecasts(self) -> bool:
        return self._latent is None

    def _posterior(self, theta: Array) -> tuple[Array, Array, Array]:
        likelihood = self._likelihood
        assert isinstance(likelihood, LatentLikelihood)
        if likelihood.covariate.process is None:
            raise TypeError(
                "mr.Trinomial() says nothing about an animal while its covariate is missing. Use mr.AR1() or "
                "mr.RandomWalk()."
            )
        return likelihood.posterior(theta)

    def _states(self, theta: Array) -> States:
        if self._latent is None:
            return super()._states(theta)
        stop = self._unit_records.known_until(self._occasions.n)
        return Lifetimes(self._posterior(theta)[0].T, self._occasions.labels, self._units.start, stop)

    def _latent_values(self, theta: Array) -> pd.DataFrame:
        if self._latent is None:
            return super()._latent_values(theta)
        where = self._histories, self._units.of_row, self._occasions.labels
        return value_table(*where, self._recorded(), *self._posterior(theta))

    def _default_prior(self, name: str) -> Any:
        role = None if self._latent is None else self._latent.roles.get(name)
        return normal(role.start, 4 * role.unit) if role and role.link == REAL else super()._default_prior(name)

    def _subject(self) -> Subject:
        plain = super()._subject()
        if self._latent is None:
            return plain
        name = self._latent.name
        values = at_captures(name, self._histories, self._records)
        if self._latent.process is None:
            kind = f"{plain.kind} given the captures with a recorded value"
            return Subject(
                kind,
                detail=f" of {name!r}",
                given=np.hstack([~np.isnan(values), *([] if plain.given is None else [plain.given])]),
            )
        return Subject(
            f"{plain.kind} together with the recorded values",
            detail=f" of {name!r}",
            given=plain.given,
            measured=values,
        )

    @property
    def _given(self) -> str | None:
        return super()._given if self._latent is None else None

    def _outcomes(self) -> Outcomes:
        if self._latent is None or self._latent.process is None:
            return super()._outcomes()
        return replace(super()._outcomes(), measured=self._latent.name)

    def _posterior_notes(self, thetas: Array) -> list[str]:
        notes, likelihood = super()._posterior_notes(thetas), self._likelihood
        if isinstance(likelihood, LatentLikelihood) and likelihood.covariate.process is not None:
            notes += report.bin_doubts(likelihood, thetas.mean(axis=0), np.atleast_2d(np.cov(thetas.T)))
        return notes

    def _formula_lines(self) -> list[str]:
        lines = super()._formula_lines()
        return lines if self._latent is None else report.formula_lines(self, self._latent, lines)

    def _summary_tables(self, results: Results, alpha: float) -> list[Table]:
        own = [] if self._latent is None else [report.process_table(results, self._latent, alpha)]
        return [*super()._summary_tables(results, alpha), *own]

    def _warnings(self, results: Results) -> list[tuple[str, type[Warning]]]:
        own = [] if self._latent is None else report.doubts(results, self._latent)
        return [*super()._warnings(results), *own]

    def _notes(self, results: Results) -> list[str]:
        own = [] if self._latent is None else report.notes(self._latent)
        return [*super()._notes(results), *own]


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
