"""The family of MultiState."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ONE, TWO, ZERO, searched_dead
from mrstats.data.histories import stated_search
from mrstats.data.simulate import animal_rows
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.formulas.expression import plain_columns
from mrstats.design.formulas.formula import Formula
from mrstats.design.links import MULTINOMIAL
from mrstats.design.quantity import Quantity
from mrstats.design.share_design import order_free
from mrstats.design.shares import ShareCells, ShareQuantity, known_odds
from mrstats.design.terms.factors import locate
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.states import KernelStates, States
from mrstats.models.multistate.codes import StateCodes
from mrstats.models.multistate.condense import for_one_interval
from mrstats.models.multistate.layout import StateLayout
from mrstats.models.multistate.simulate import draw_state_histories
from mrstats.models.multistate.steady import SteadyLikelihood
from mrstats.models.multistate.tally import TalliedLikelihood, Tally
from mrstats.models.parts.chains import SEEN
from mrstats.problem.counting.variants import Outcomes
from mrstats.problem.effects import Shifts, draw_animals, nodes_given, probability, values_at
from mrstats.problem.family import FIRST_CAPTURE, STANDARD_VARIABLES, Family
from mrstats.problem.fieldwork.effort import Effort
from mrstats.problem.fieldwork.records import Records
from mrstats.problem.identity import Subject
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Calendar, Dataset, Setup, histories_only
from mrstats.problem.simulation import lifelong_designs, like_rows
from mrstats.problem.specification import Parameter, Specification

BY_STATE = (*STANDARD_VARIABLES, "state")
PARAMETERS = {
    "phi": Parameter("Survival", ("Phi", "S"), variables=BY_STATE),
    "p": Parameter("Capture probability", variables=BY_STATE),
    "psi": Parameter("Transition probability", ("Psi",), MULTINOMIAL, relinkable=False),
    "r": Parameter("Recovery probability", ("lambda",), variables=BY_STATE),
    "delta": Parameter("Probability that the state is recorded", ("Delta",), variables=BY_STATE),
    "pi": Parameter("Share of first captures", (), MULTINOMIAL, "state", BY_STATE, relinkable=False),
}
NO_ARRAYS = "MultiState needs capture histories: an m-array or a d-array does not keep the states."
STARTS_IF_HIDDEN = 5  # states that are never seen, or not always told apart, give local optima
CELL_INFORMATION = 0.06  # over the number of states: an animal has a cell in every state, and is in one


class Movements(Family[StateLayout]):
    """The Arnason-Schwarz model. It keeps the states of the data that it was made for."""

    variables = (*BY_STATE, "to_state")

    def __init__(
        self,
        setup: Setup,
        *,
        unobservable: Sequence[str] | None = None,
        dead: str | None = None,
        unknown: str | None = None,
        **calendar: Unpack[Calendar],
    ) -> None:
        data = histories_only(setup.dataset, NO_ARRAYS)
        self.codes = codes = StateCodes.of(data, unobservable, dead, unknown)
        has = {"r": codes.dead, "delta": codes.unknown, "pi": self._starts_unknown(data)}
        parameters = {name: parameter for name, parameter in PARAMETERS.items() if has.get(name, True)}
        super().__init__(setup.name, parameters, setup.occasions(**calendar))
        self.given = None if codes.unknown else FIRST_CAPTURE
        self.n_starts = STARTS_IF_HIDDEN if codes.unobservable or codes.unknown else 1

    @classmethod
    def needs_deaths(cls, options: Mapping[str, object]) -> bool:
        """Return whether the user named a code for found dead."""
        return options.get("dead") is not None

    def _starts_unknown(self, data: CaptureHistories) -> bool:
        """Whether the state of some animal was not recorded at its first capture."""
        if self.codes.unknown is None:
            return False
        first = data.codes[np.arange(len(data.codes)), (data.codes > ZERO).argmax(axis=1)]
        return bool(data.freq[first == ord(self.codes.unknown)].any())

    def read(self, dataset: Dataset) -> CaptureHistories:
        """Return the histories."""
        data = histories_only(dataset, NO_ARRAYS)
        self.codes.check(data)
        return data

    def lay_out(self, data: CaptureHistories, spec: Specification) -> StateLayout:
        """Return units whose strata share their effort."""
        dead = ord(self.codes.dead) if self.codes.dead else None
        records = Records.of(data, dead)
        records.refuse_no_releases(data)
        if "pi" not in self.parameters and self._starts_unknown(data):
            raise DataError("These data have first captures in an unknown state, and the model has no pi for them.")
        effort = Effort.after_first_capture(data, records)
        if dead is None:
            effort = replace(effort, stated=np.ones((1, data.n_occasions), bool))
        else:
            effort = effort.with_recoveries(dead, _searched(data, dead), spec.legacy)
        return StateLayout(spec, self.occasions, effort, self.codes, list(self.parameters))

    def cells(self, layout: StateLayout, name: str) -> Cells:
        """Return the cells up to where each record ends; only phi and r have one in the interval of a death."""
        records = layout.unit_records
        stop = records.stop if name in ("phi", "r") else records.stop - records.found
        return layout.cells_until(name, stop, records.last)

    def start_value(self, layout: StateLayout, name: str) -> float:
        """Return a rough estimate."""
        return layout.start_values[name]

    def design(self, problem: Problem[StateLayout], name: str, formula: Formula) -> Design:
        """Return a design that does not depend on the order of the states."""
        return order_free(super().design(problem, name, formula), problem.legacy)

    def likelihood(self, problem: Problem[StateLayout]) -> Likelihood:
        """Return the likelihood of the histories."""
        likelihood = _quickest(problem)
        likelihood.cell_information = CELL_INFORMATION / len(self.codes.states)
        return likelihood

    def is_tallied(self, problem: Problem[StateLayout]) -> bool:
        """Return whether the likelihood runs on counts of the animals."""
        return isinstance(problem.likelihood, TalliedLikelihood)

    def nobs(self, layout: StateLayout) -> int:
        """Return the number of releases before the last occasion, first or repeated."""
        return layout.n_releases

    def simulate(self, problem: Problem[StateLayout], theta: Array, rng: np.random.Generator) -> CaptureHistories:
        """Return new histories for the same first captures."""
        layout = problem.layout
        data = layout.data
        end = layout.study_end
        designs = lifelong_designs(problem, {name: layout.cells_until(name, end, end) for name in self.parameters})
        rows = animal_rows(data.freq, data.n_occasions)
        animals = draw_animals(problem, theta, layout.units.of_row[rows], rng)
        values = layout.probabilities(values_at(problem, designs, theta, animals.units, animals.shifts))
        first = layout.records.first[rows]
        state = self.codes.events()[data.codes[rows, first]].astype(int) - SEEN
        dots = layout.effort.dots[rows]
        searched = layout.effort.searched[rows]
        losses = problem.loss_rates.like(rows)
        codes, lost = draw_state_histories(
            self.codes, first, state, animals.column, values, rng, dots, searched, losses
        )
        return like_rows(data, rows, codes, lost=lost, coding=data.coding, searched_dead=searched)

    def quantity(self, problem: Problem[StateLayout], name: str, table: pd.DataFrame | None) -> Quantity:
        """Return a parameter; psi and pi have a row for the reference too."""
        name = problem.parameter(name)
        if table is not None:  # the states 1, 2, ... are text, but users will write them as numbers
            table = table.astype({key: str for key in ("state", "to_state") if key in table})
        cells = problem.designs[name].cells
        if isinstance(cells, ShareCells):
            return _shares(problem, cells, table)
        return super().quantity(problem, name, table)

    def subject(self, problem: Problem[StateLayout]) -> Subject:
        """Return the histories, with the code of their first captures if pi gives that a probability."""
        plain = super().subject(problem)
        if "pi" not in self.parameters:
            return plain
        return Subject(f"{plain.kind} together with what was recorded at first capture", given=plain.given)

    def outcomes(self, layout: StateLayout) -> Outcomes:
        """Let the code of a first capture be an outcome, if pi gives it a probability."""
        return Outcomes(first_state="pi" in self.parameters)

    def states(self, problem: Problem[StateLayout], theta: Array) -> States:
        """Return the state of each unit."""
        layout = problem.layout
        stop = layout.unit_records.known_until(self.occasions.n)
        clock = {"time": self.occasions.labels}
        values = partial(_probabilities, problem, theta)
        nodes = nodes_given(problem, layout.histories, theta)
        return KernelStates([*self.codes.states, "dead"], clock, layout.units.start, stop, layout.chain, values, nodes)

    def facts(self, problem: Problem[StateLayout]) -> list[tuple[str, object]]:
        """Return the number of states."""
        return [("States", len(self.codes.states))]


def _quickest(problem: Problem[StateLayout]) -> Likelihood:
    """Return the likelihood by the shortest route that the formulas allow."""
    layout = problem.layout
    plain = probability(problem, layout.histories)
    if problem.effects:
        return plain
    tally = Tally.of(layout, problem.coefficients) if problem.alike else None
    if tally is not None:
        return TalliedLikelihood(plain, tally)
    psi = for_one_interval(problem.designs["psi"], layout.occasions.n - 1)
    return plain if psi is None else SteadyLikelihood(plain, layout.steady_histories, psi)


def _searched(data: CaptureHistories, dead: int) -> Array:
    """Return where the data say that the dead were searched for, whatever their code for a death."""
    if stated_search(data) is not None:
        return data.searched_dead
    return searched_dead(np.where(data.codes == dead, np.uint8(TWO), np.minimum(data.codes, ONE)))


def _probabilities(problem: Problem[StateLayout], theta: Array, units: Array, shifts: Shifts) -> list[Array]:
    designs = {name: problem.designs[name] for name in problem.layout.names}
    return list(problem.layout.probabilities(values_at(problem, designs, theta, units, shifts)).values())


def _shares(problem: Problem[StateLayout], cells: ShareCells, table: pd.DataFrame | None) -> Quantity:
    """Return psi or pi at the rows of a table, each of which needs the odds of all its rival states."""
    name = cells.parameter
    design = problem.designs[name]
    keys = ["state", "to_state"] if name == "psi" else ["state"]
    states = pd.Index(cells.discrete["state"].levels)
    if table is None:
        rest = design.distinct_cells().drop(columns=keys, errors="ignore")
        table = pd.MultiIndex.from_product([states] * len(keys), names=keys).to_frame(index=False)
        if len(rest.columns):
            table = table.merge(rest.drop_duplicates(), how="cross")
    frame = plain_columns(table)
    n = len(table)
    k = len(states)
    place = {}
    for key in keys:
        place[key] = locate(states, frame[key]) if key in frame else np.full(1, -1)
        if (place[key] < 0).any():
            raise DataError(f"To predict {name}, the table needs a column {key!r} of {', '.join(states)}.")
        frame[key] = states.to_numpy(object)[place[key]]
    outcomes = cells.complete({key: column.repeat(k) for key, column in frame.items()} | {keys[-1]: np.tile(states, n)})
    given = cells.fixed_at(outcomes, n * k).reshape(n, k)
    odds = known_odds(given, place["state"] if name == "psi" else -1, name, cells.stand_in)
    free = np.isnan(odds).ravel()
    matrix = np.zeros((n * k, design.size))
    uninformed = np.zeros(n * k, bool)
    if free.any():
        estimated = {key: column[free] for key, column in outcomes.items()}
        matrix[free] = design.rows(estimated, int(free.sum()))[0]
        uninformed[free] = design.uninformed(estimated, int(free.sum()))
    log_odds = problem.coefficients.embed(name, matrix).reshape(n, k, problem.coefficients.size)
    quantity = ShareQuantity(table, log_odds, odds, np.arange(n), place[keys[-1]])
    quantity.uninformed = uninformed.reshape(n, k).any(axis=1) & np.isnan(quantity.fixed)
    return quantity


def state_codes(problem: Problem) -> StateCodes | None:
    """Return the states of a problem, if it is a multistate one."""
    family = problem.family.ability(Movements)
    return None if family is None else family.codes
