"""Survival and movement between states, given first capture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrstats._ext import HMMKernel, ShareKernel
from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ONE, TWO, searched_dead
from mrstats.data.simulate import animal_rows
from mrstats.design.calendar.occasions import AGE_VARIABLES, TIME_VARIABLES, Occasions
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.formulas.expression import plain_columns
from mrstats.design.formulas.formula import Formula
from mrstats.design.links import MULTINOMIAL
from mrstats.design.quantity import Quantity
from mrstats.design.share_design import order_free
from mrstats.design.shares import ShareCells, ShareQuantity, known_odds, shares
from mrstats.design.terms.factors import locate
from mrstats.design.units import Units, Variable
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.estimate.states import KernelStates, States
from mrstats.models.base import Model
from mrstats.models.multistate.codes import StateCodes
from mrstats.models.multistate.simulate import draw_state_histories
from mrstats.models.parts.chains import SEEN, UNKNOWN, event_codes, multistate_kernel
from mrstats.models.structure import FIRST_CAPTURE, prediction_table
from mrstats.problem.fieldwork.effort import with_reports_by_group
from mrstats.problem.fieldwork.records import Gaps, Records
from mrstats.problem.identity import Subject
from mrstats.problem.possible import Outcomes
from mrstats.problem.specification import Parameter

VARIABLES = (*TIME_VARIABLES, *AGE_VARIABLES, "state")
PARAMETERS = {
    "phi": Parameter("Survival", ("Phi", "S"), variables=VARIABLES),
    "p": Parameter("Capture probability", variables=VARIABLES),
    "psi": Parameter("Transition probability", ("Psi",), MULTINOMIAL, relinkable=False),
    "r": Parameter("Recovery probability", ("lambda",), variables=VARIABLES),
    "delta": Parameter("Probability that the state is recorded", ("Delta",), variables=VARIABLES),
    "pi": Parameter("Share of first captures", (), MULTINOMIAL, "state", VARIABLES, relinkable=False),
}


class MultiState(Model):
    """The Arnason-Schwarz model: survival ``phi``, capture ``p`` and transitions ``psi`` between states.

    An animal survives an interval according to the ``state`` that it is in, then moves to ``to_state``, and is caught
    according to the state that it has reached. ``psi`` is a multinomial logit whose reference is staying. Every code
    but ``0`` and ``.`` is a state, unless `dead` or `unknown` says otherwise.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    unobservable : list of str, optional
        Further states, in which no animal can be caught.
    dead : str, optional
        The code for found dead since the previous occasion. It adds the recovery probability ``r``.
    unknown : str, optional
        The code for caught in an unknown state. It adds ``delta``, the probability that a captured animal's state is
        recorded and, if a first capture has this code, ``pi``, the share of first captures in each state.
    intervals, occasions, age_classes, initial_age, links, engine, eval_env
        As for `CJS`. Only ``phi`` is raised to the length of the interval.
    fixed : dict, optional
        As for `CJS`. A condition on ``psi`` sets moves, as ``{"psi": {"to_state == 'A'": 0}}`` does; it sets staying
        only if it picks nothing else.

    Examples
    --------
    >>> import mrstats as mr
    >>> model = mr.MultiState.from_formula("phi ~ state; p ~ state; psi ~ state:to_state", mr.datasets.terns())
    >>> model.fit().estimates("psi").shape
    (9, 7)
    """

    _design_variables = (*VARIABLES, "to_state")
    _codes: StateCodes

    def _read(self, dataset: Any) -> CaptureHistories:
        if not isinstance(dataset, CaptureHistories):
            raise DataError("MultiState needs capture histories: an m-array or a d-array does not keep the states.")
        if not hasattr(self, "_codes"):  # new data for the same coefficients keep the states
            self._codes = StateCodes.of(dataset, *map(self._options.get, ("unobservable", "dead", "unknown")))
        self._codes.check(dataset)
        dead = ord(self._codes.dead) if self._codes.dead else None
        records = self._records = Records.of(dataset, dead)
        if not dataset.freq[records.stop > records.first].any():
            raise DataError("No animal was released before the last occasion, so the data say nothing about survival.")
        self._unsurveyed = Gaps.of_dots(dataset, records.first, records.stop - records.found)
        self._searched = np.ones((1, dataset.n_occasions), bool)
        if dead is not None:
            plain = np.where(dataset.codes == dead, np.uint8(TWO), np.minimum(dataset.codes, ONE))
            searched = searched_dead(plain) if dataset._searched_dead is None else dataset.searched_dead
            self._searched = with_reports_by_group(dataset, records, searched, self._legacy)
        self._unsearched = Gaps.of(~self._searched, records.first, records.stop, dataset.freq > 0)
        return dataset

    def _configure(  # type: ignore[override]
        self,
        formula: str | Sequence[str],
        *,
        unobservable: Sequence[str] | None = None,
        dead: str | None = None,
        unknown: str | None = None,
        intervals: Any = None,
        occasions: Any = None,
        age_classes: Any = None,
        initial_age: float | str = 0,
    ) -> Mapping[str, Parameter]:
        data, codes = self._histories, self._codes
        self._occasions = Occasions(
            data.n_occasions,
            labels=data.labels,
            intervals=intervals,
            occasions=occasions,
            age_classes=age_classes,
            initial_age=initial_age,
            legacy=self._legacy,
        )
        has = {"r": codes.dead, "delta": codes.unknown, "pi": self._first_unknown().any()}
        return {name: parameter for name, parameter in PARAMETERS.items() if has.get(name, True)}

    def _first_unknown(self) -> Array:
        """Return whether each row holds animals whose state was not recorded at first capture."""
        data = self._histories
        first = data.codes[np.arange(len(data.codes)), self._records.first]
        return np.asarray((first == ord(self._codes.unknown or "0")) & (data.freq > 0))

    @property
    def _needs_deaths(self) -> bool:
        return self._options.get("dead") is not None

    @property
    def _default_starts(self) -> int:
        return 5 if self._codes.unobservable or self._codes.unknown else 1

    def _make_units(self) -> Units:
        spec, data, records = self._spec, self._histories, self._records
        if "pi" not in self._parameters and self._first_unknown().any():
            raise DataError("These data have first captures in an unknown state, and the model has no pi for them.")
        keys = self._occasions.keys(data, records.first, spec.variables) + self._unsurveyed.keys + self._unsearched.keys
        units = Units(data, records.first, spec.covariates, spec.categorical, keys, records.last, spec.by_row)
        self._unit_records = records.take(units.source)
        return units

    def _make_cells(self, name: str) -> Cells:
        records = self._unit_records
        return self._cells_until(name, records.stop - records.found * (name not in ("phi", "r")), records.last)

    def _cells_until(self, name: str, stop: Array, last: Array) -> Cells:
        """Return the cells of animals followed until the occasion `stop`, and caught until `last`."""
        units, occasions, codes = self._units, self._occasions, self._codes
        states = np.array(codes.observable if name in ("delta", "pi") else codes.states, object)
        k = len(states) ** (2 if name == "psi" else 1)
        start, n = units.start, occasions.n - 1
        if name in ("delta", "pi"):
            first = start if "pi" in self._parameters else start + 1
            start, stop, n = first, (start if name == "pi" else last) + 1, n + 1
        step, place = np.divmod(np.arange(n * k), k)
        discrete = {"state": Variable(place[None, :] // (k // len(states)), states, True)}
        if name == "psi":
            discrete["to_state"] = Variable(place[None, :] % len(states), states, True)
        kind: Any = Cells
        if self._parameters[name].link == MULTINOMIAL:
            reference = np.tile(np.arange(len(states)), n) if name == "psi" else -1
            kind = partial(ShareCells, n_outcomes=len(states), reference=reference)
        gaps = {"p": self._unsurveyed, "r": self._unsearched}.get(name)
        cells: Cells = kind(
            name,
            units,
            occasions,
            step + (name == "p"),
            start * k,
            stop.astype(np.int32) * k,
            discrete,
            absent=None if gaps is None else gaps.by_stratum(units.leaders, step + 1),
            power=occasions.intervals[step] if name == "phi" else None,
        )
        cells.add_standard_variables(self._records.first, self._spec.variables)
        cells.rules = codes.rules(cells, self._spec.rules[name])
        return cells

    def _design(self, name: str, formula: Formula) -> Design:
        return order_free(super()._design(name, formula), self._legacy)

    @property
    def _events(self) -> Array:
        """The codes of the kernel."""
        if "events" not in self._shared:
            captures = self._codes.events()[self._histories.codes.take(self._units.source, axis=0)]
            self._shared["events"] = event_codes(captures, self._unit_records)
        return self._shared["events"]

    def _captures(self) -> Array:
        """Return how often each unit was caught alive."""
        return (self._events >= UNKNOWN).sum(axis=0, dtype=np.int16)

    def _start_value(self, name: str) -> float:
        if "start" not in self._shared:
            weights, events, captures = self._units.weights, self._events, self._captures()
            start = self._unit_records.start_values(weights, captures - 1, self._occasions.intervals)
            pairs = (events[1:] >= SEEN) & (events[:-1] >= SEEN)
            changed = events[1:] != events[:-1]
            moved, stayed = ((pairs & kind).sum(axis=0) @ weights + 2 for kind in (changed, ~changed))
            start["psi"] = float(np.clip(moved / stayed, 0.05, 2)) / max(len(self._codes.states) - 1, 1)
            start["delta"] = ((events >= SEEN).sum(axis=0) @ weights + 1) / (captures @ weights + 2)
            self._shared["start"] = start | {"pi": 1.0}
        return float(self._shared["start"][name])

    @property
    def nobs(self) -> int:
        """The number of releases before the last occasion, first or repeated."""
        records = self._unit_records
        return round(self._units.weights @ (self._captures() - (records.stop == records.last)))

    @property
    def _chain(self) -> HMMKernel:
        if "chain" not in self._shared:
            sizes = len(self._codes.states), len(self._codes.observable)
            self._shared["chain"] = multistate_kernel(self._events, sizes[0], list(self._parameters), sizes[1])
        return self._shared["chain"]

    def _make_likelihood(self) -> Likelihood:
        shared, names = self._shared, list(self._parameters)
        if "kernel" not in shared:
            shared["kernel"] = ShareKernel(self._chain, [getattr(self._cells[k], "n_outcomes", 0) for k in names])
            # Each edge of the trellis is a short loop of its own, so longer blocks pay though they leave the cache.
            shared["blocks"] = self._units.blocks(sum(shared["kernel"].n_slots) // 2)
        found = KernelLikelihood(self._coefficients, self._units.weights, shared["kernel"], names, shared["blocks"])
        found.cell_information = 0.06 / len(self._codes.states)  # an animal has a cell in every state, and is in one
        return found

    def _quantity(self, name: str | None, exog: Any = None) -> Quantity:
        name = self._parameter(name)
        design = self._designs[name]
        if exog is not None:  # the states 1, 2, ... are text, but users will write them as numbers
            exog = prediction_table(exog)
            exog = exog.astype({key: str for key in ("state", "to_state") if key in exog})
        if not isinstance(design.cells, ShareCells):
            return super()._quantity(name, exog)
        keys = ["state", "to_state"] if name == "psi" else ["state"]
        states = pd.Index(design.cells.discrete["state"].levels)
        if exog is None:
            rest = design.distinct_cells().drop(columns=keys, errors="ignore")
            table = pd.MultiIndex.from_product([states] * len(keys), names=keys).to_frame(index=False)
            table = table.merge(rest.drop_duplicates(), how="cross") if len(rest.columns) else table
        else:
            table = exog
        frame, n, k = plain_columns(table), len(table), len(states)
        place = {}
        for key in keys:
            place[key] = locate(states, frame[key]) if key in frame else np.full(1, -1)
            if (place[key] < 0).any():
                raise DataError(f"To predict {name}, the table needs a column {key!r} of {', '.join(states)}.")
            frame[key] = states.to_numpy(object)[place[key]]
        outcomes = {key: column.repeat(k) for key, column in frame.items()} | {keys[-1]: np.tile(states, n)}
        outcomes = design.cells.complete(outcomes)
        given = design.cells.fixed_at(outcomes, n * k).reshape(n, k)
        odds = known_odds(given, place["state"] if name == "psi" else -1, name, design.cells.stand_in)
        free, matrix = np.isnan(odds).ravel(), np.zeros((n * k, design.size))
        uninformed = np.zeros(n * k, bool)
        if free.any():
            estimated = {key: column[free] for key, column in outcomes.items()}
            matrix[free] = design.rows(estimated, int(free.sum()))[0]
            uninformed[free] = design.uninformed(estimated, int(free.sum()))
        log_odds = self._coefficients.embed(name, matrix).reshape(n, k, self._coefficients.size)
        quantity = ShareQuantity(table, log_odds, odds, np.arange(n), place[keys[-1]])
        quantity.uninformed = uninformed.reshape(n, k).any(axis=1) & np.isnan(quantity.fixed)
        return quantity

    def _probabilities(
        self, designs: Mapping[str, Design], theta: Array, units: Array, shifts: Mapping[str, Array]
    ) -> list[Array]:
        """Return each parameter's probabilities, shape (n_slots, len(units))."""
        found = []
        for name, design in designs.items():
            values = design.values(theta[self._coefficients.slices[name]], shifts.get(name, 0.0), units)
            if isinstance(design.cells, ShareCells):
                values = shares(values.T.reshape(len(units), -1, design.cells.n_outcomes)).reshape(len(units), -1).T
            found.append(values)
        return found

    def _states(self, theta: Array) -> States:
        values = partial(self._probabilities, self._designs, theta)
        stop = self._unit_records.known_until(self._occasions.n)
        names, clock = [*self._codes.states, "dead"], {"time": self._occasions.labels}
        return KernelStates(names, clock, self._units.start, stop, self._chain, values)

    def _simulate(self, theta: Array, rng: np.random.Generator) -> CaptureHistories:
        data, n_units, records = self._histories, len(self._units), self._records
        end = np.full(n_units, self._occasions.n - 1)
        try:
            designs = {name: design.on(self._cells_until(name, end, end)) for name, design in self._designs.items()}
        except DataError as error:
            raise DataError(f"Simulation needs the covariates at every occasion after first capture. {error}") from None
        values = dict(zip(designs, self._probabilities(designs, theta, np.arange(n_units), {}), strict=True))
        rows = animal_rows(data.freq, data.n_occasions)
        first = records.first[rows]
        state = self._codes.events()[data.codes[rows, first]].astype(int) - SEEN
        dots, searched = self._effort().take(rows)
        unit, losses = self._units.of_row[rows], self._loss_rates().like(rows)
        codes, lost = draw_state_histories(self._codes, first, state, unit, values, rng, dots, searched, losses)
        return self._like_rows(rows, codes, lost=lost, coding=data.coding, searched_dead=searched)

    @property
    def _given(self) -> str | None:
        return None if self._codes.unknown else FIRST_CAPTURE

    def _death_coding(self) -> tuple[int | None, Array]:
        return ord(self._codes.dead) if self._codes.dead else None, self._searched

    def _subject(self) -> Subject:
        plain = super()._subject()
        if "pi" not in self._parameters:
            return plain
        return Subject(f"{plain.kind} together with what was recorded at first capture", given=plain.given)

    def _outcomes(self) -> Outcomes:
        return Outcomes(True, *self._death_coding(), first_state="pi" in self._parameters)

    def _facts(self) -> list[tuple[str, object]]:
        return [*super()._facts(), ("States", len(self._codes.states))]
