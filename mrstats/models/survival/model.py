"""Survival from live recaptures, dead recoveries or both, given first capture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mrstats._ext import FidelityKernel, HistoryKernel, Predictor
from mrstats.common.errors import DataError, FormulaError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories, DArray, MArray
from mrstats.data.codes import DOT, TWO, ZERO
from mrstats.data.simulate import animal_rows, draw_histories
from mrstats.design.calendar.occasions import AGE_VARIABLES, Occasions
from mrstats.design.cells import Cells
from mrstats.design.design import Design, constant_predictor
from mrstats.design.formulas.formula import split_formulas
from mrstats.design.units import Units
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.states import States
from mrstats.models.base import Model
from mrstats.models.latent.model import WithLatent
from mrstats.models.structure import FIRST_CAPTURE
from mrstats.models.survival.marking import (
    MARKING_VARIABLES,
    either_way,
    marking_keys,
    marking_variables,
    with_marking_variables,
)
from mrstats.models.survival.states import survival_states
from mrstats.problem.fieldwork.arrays import ArrayHistories, ArrayLikelihood, Tally
from mrstats.problem.fieldwork.effort import with_reports_by_group
from mrstats.problem.fieldwork.losses import remove_losses
from mrstats.problem.fieldwork.records import Gaps, Records, check_codes, refuse_rows
from mrstats.problem.possible import Outcomes
from mrstats.problem.specification import Parameter, name_table

PHI = Parameter("Survival", ("Phi", "S"))
P = Parameter("Capture probability")
R = Parameter("Recovery probability", ("lambda",))
F = Parameter("Recovery rate")
FIDELITY = Parameter("Fidelity")


class SurvivalModel(Model):
    """What CJS, MRR and DeadRecovery share. Slot t of each parameter is the interval from occasion t to t + 1."""

    _codes: ClassVar[str]
    _arrays: ClassVar[tuple[type, ...]]
    _design_variables: ClassVar[tuple[str, ...]] = (*Model._design_variables, *MARKING_VARIABLES)

    def _read(self, dataset: Any) -> CaptureHistories:
        name = type(self).__name__
        if isinstance(dataset, CaptureHistories):
            check_codes(dataset, name, self._codes)
            histories = dataset
        else:
            arrays = dataset if isinstance(dataset, tuple) else (dataset,)
            if tuple(map(type, arrays)) != self._arrays or (len(arrays) == 1 and arrays[0].joint):
                raise DataError(
                    f"{name} cannot use these arrays. CJS takes an m-array, and DeadRecovery a d-array of animals that "
                    "were never recaptured alive; data with both kinds of encounter need MRR and (marray, darray)."
                )
            histories = ArrayHistories.of(arrays)
        records = self._records = Records.of(histories)
        if not histories.freq[records.stop > records.first].any():
            raise DataError("No animal was released before the last occasion, so the data say nothing about survival.")
        self._unsurveyed = Gaps.of_dots(histories, records.first, records.stop - records.found)
        self._searched = with_reports_by_group(histories, records, histories.searched_dead, self._legacy)
        self._unsearched = Gaps.of(~self._searched, records.first, records.stop, histories.freq > 0)
        return histories

    def _configure(  # type: ignore[override]
        self,
        formula: str | Sequence[str],
        *,
        intervals: Any = None,
        occasions: Any = None,
        age_classes: Any = None,
        initial_age: float | str = 0,
        heterogeneity: Any = None,
    ) -> Mapping[str, Parameter]:
        data = self._histories
        self._occasions = Occasions(
            data.n_occasions,
            labels=data.labels,
            intervals=intervals,
            occasions=occasions,
            age_classes=age_classes,
            initial_age=initial_age,
            legacy=self._legacy,
        )
        parameters = with_marking_variables(self._own_parameters(formula), self._design_variables)
        if heterogeneity is not None and "p" not in parameters:
            raise FormulaError(f"{type(self).__name__} takes no heterogeneity=, which needs live recaptures.")
        return self._mix(heterogeneity, parameters, ("p", "phi"))

    def _own_parameters(self, formula: str | Sequence[str]) -> Mapping[str, Parameter]:
        raise NotImplementedError

    def _named(self, formula: str | Sequence[str], parameters: Mapping[str, Parameter]) -> set[str]:
        """Return those of `parameters` that have a formula, a link or a fixed value."""
        names, options = name_table(parameters), [self._options[option] for option in ("links", "fixed")]
        named = {names[name] for given in options if isinstance(given, Mapping) for name in given if name in names}
        return named | split_formulas(formula, names, strict=False).keys()

    @property
    def _recovery(self) -> str | None:
        return next((name for name in ("r", "f") if name in self._parameters), None)

    @property
    def _needs_deaths(self) -> bool:
        return "2" in self._codes

    @property
    def _marking(self) -> set[str]:
        """Those of `prev` and `new` that are in use."""
        return self._spec.variables & {*MARKING_VARIABLES} & {*self._design_variables}

    def _make_units(self) -> Units:
        spec, data, first = self._spec, self._histories, self._records.first
        aged = sorted(spec.variables & set(spec.design_variables) & {*AGE_VARIABLES, *self._marking})
        if aged and self._from_arrays and MArray in self._arrays:
            raise FormulaError(
                f"{aged[0]!r} needs each animal's earlier captures, which an m-array does not keep: its "
                "rows are the latest releases. Fit the histories instead."
            )
        keys = self._occasions.keys(data, first, spec.variables) + marking_keys(data.codes, first, self._marking)
        keys += self._unsurveyed.keys * ("p" in self._parameters) + self._unsearched.keys * bool(self._recovery)
        units = Units(data, first, spec.covariates, spec.categorical, keys, self._records.last, spec.by_row)
        self._unit_records = self._records.take(units.source)
        return units

    def _make_cells(self, name: str) -> Cells:
        stop = self._known_stop()
        return self._cells_until(name, stop - self._unit_records.found if name == "p" else stop)

    def _cells_until(self, name: str, stop: Array) -> Cells:
        units, occasions = self._units, self._occasions
        end = np.arange(1, occasions.n)
        gaps = {"p": self._unsurveyed, "r": self._unsearched, "f": self._unsearched}.get(name)
        cells = Cells(
            name,
            units,
            occasions,
            end if name == "p" else end - 1,
            units.start,
            stop.astype(np.int32),
            discrete=marking_variables(units, self._records.first, self._marking & {*self._spec.available(name)}),
            rules=self._spec.rules.get(name, ()),
            absent=None if gaps is None else gaps.by_stratum(units.leaders, end),
            power=occasions.intervals if name in ("phi", "F") else None,
        )
        return cells.add_standard_variables(self._records.first, self._spec.variables)

    def _known_stop(self) -> Array:
        """Return where each unit's record ends. An animal missed where p is fixed at 1 is dead from then on."""
        records = self._unit_records
        if "F" in self._parameters or not any(rule.value == 1 for rule in self._spec.rules.get("p", ())):
            return records.stop
        certain = self._cells_until("p", records.stop).fixed == 1
        n_slots = certain.shape[1]
        ends = np.where(np.pad(certain, ((0, 0), (0, 1))), np.arange(1, n_slots + 2), n_slots)
        ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
        return np.minimum(records.stop, ends[self._units.stratum, records.last])

    @property
    def _sign(self) -> Array:
        """The `sign` of a HistoryKernel."""
        if "sign" not in self._shared:
            records, codes = self._unit_records, self._histories.codes.take(self._units.source, axis=0)
            sign = np.ascontiguousarray((codes[:, 1:] > ZERO).T).view(np.int8) * np.int8(2) - np.int8(1)
            sign *= np.arange(len(sign), dtype=np.int16)[:, None] < records.stop - records.found
            self._shared["sign"] = sign
        return self._shared["sign"]

    def _start_value(self, name: str) -> float:
        if "start" not in self._shared:
            intervals = self._occasions.intervals
            self._shared["start"] = self._unit_records.start_values(self._units.weights, self._recaptures(), intervals)
            self._shared["start"]["F"] = 0.85 ** (1 / intervals.mean())
        return float(self._shared["start"][name])

    def _recaptures(self) -> Array:
        """Return how often each unit was seen alive after its first capture."""
        return (self._sign > 0).sum(axis=0, dtype=np.int16) - (self._units.start > 0)

    @property
    def nobs(self) -> int:
        """The number of releases before the last occasion, first or repeated."""
        if "nobs" not in self._shared:
            records = self._unit_records
            self._shared["nobs"] = round(self._units.weights @ (self._recaptures() + (records.stop > records.last)))
        return self._shared["nobs"]

    def _kernel_designs(self) -> list[str | Predictor]:
        live = "p" if "p" in self._parameters else constant_predictor(0.0, self._cells["phi"].shape)
        return ["phi", live, *filter(None, [self._recovery]), *({"F"} & self._parameters.keys())]

    def _make_likelihood(self) -> Likelihood:
        units, records, shared = self._units, self._unit_records, self._shared
        if "kernel" not in shared:
            kernel = FidelityKernel if "F" in self._parameters else partial(HistoryKernel, self._recovery)
            shared["kernel"] = kernel(self._sign, records.last, records.stop, records.found)
            shared["blocks"] = units.blocks(sum(shared["kernel"].n_slots))
        parts = self._coefficients, units.weights, shared["kernel"], self._kernel_designs(), shared["blocks"]
        individual = self._heterogeneity or any(design.columns.width > 1 for design in self._designs.values())
        if individual or "F" in self._parameters:
            return self._kernel_likelihood(*parts[2:])
        if "tally" not in shared:
            shared["tally"] = Tally(self._recovery, units, records, self._sign)
        return ArrayLikelihood(*parts, shared["tally"])

    def _lifelong_designs(self) -> dict[str, Design]:
        """Return the designs on every cell after first capture, since a simulated animal may outlive the real one."""
        end = np.full(len(self._units), self._occasions.n - 1)
        cells = {name: self._cells_until(name, end) for name in self._kernel_designs() if isinstance(name, str)}
        if "prev" in self._marking:
            cells["p"] = either_way(cells["p"])
        try:
            return {name: self._designs[name].on(own) for name, own in cells.items()}
        except DataError as error:
            raise DataError(f"Simulation needs the covariates at every occasion after first capture. {error}") from None

    def _simulate(self, theta: Array, rng: np.random.Generator) -> Any:
        data, unit = self._histories, self._units.of_row
        designs = self._lifelong_designs()
        rows = np.zeros(0, int) if self._from_arrays else animal_rows(data.freq, data.n_occasions)
        column, effects, chosen = unit[rows], {}, np.arange(len(self._units))
        if self._heterogeneity:  # each animal then has a column of its own
            effects = self._heterogeneity.draw(self._coefficients, theta, len(rows), rng)
            column, chosen = np.arange(len(rows)), column
        where = self._coefficients.slices
        values = {name: d.values(theta[where[name]], effects.get(name, 0.0), chosen) for name, d in designs.items()}
        phi = values["phi"]
        p, p_again, fidelity = values.get("p", np.zeros_like(phi)), None, values.get("F")
        if "prev" in self._marking:
            p, p_again = p[0::2], p[1::2]
        found = values["f"] if "f" in values else (1 - phi) * values.get("r", 0.0)
        if isinstance(data, ArrayHistories):
            stays = np.ones_like(phi) if fidelity is None else fidelity
            return data.redrawn(phi[:, unit], p[:, unit], found[:, unit], stays[:, unit], rng)
        dots, searched = self._effort().take(rows)
        first = self._records.first[rows]
        codes = draw_histories(first, column, phi, p, found, rng, dots, searched, p_again, fidelity)
        lost = remove_losses(codes, np.where(dots, DOT, ZERO), self._loss_rates().like(rows), rng, TWO)
        return self._like_rows(rows, codes, lost=lost, coding=data.coding, searched_dead=searched)

    @property
    def _given(self) -> str | None:
        return FIRST_CAPTURE

    def _death_coding(self) -> tuple[int | None, Array]:
        return TWO if self._recovery else None, self._searched

    def _outcomes(self) -> Outcomes:
        return replace(super()._outcomes(), stop=self._known_stop())

    def _states(self, theta: Array) -> States:
        return survival_states(self, theta)

    def _notes(self, results: Any) -> list[str]:
        records = self._unit_records
        if (records.last > records.first).any() or records.found.any():
            return super()._notes(results)
        return [
            "No animal was ever encountered again, so survival cannot be told from detection.",
            *super()._notes(results),
        ]


class CJS(WithLatent, SurvivalModel):
    """The Cormack-Jolly-Seber model: apparent survival ``phi`` and capture probability ``p`` from live recaptures.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories, DataFrame or MArray
    intervals : sequence of float or {"years", "months", "weeks", "days"}, optional
        The time between each pair of occasions, from the earliest; by default 1. A unit takes it from the occasions'
        years or dates. ``phi`` is per unit of time.
    occasions : DataFrame, dict or list, optional
        Labels, or a row for each occasion with covariates and, in a column ``time``, labels. Rows are matched to the
        data's labels, and otherwise years and dates are put in order.
    age_classes : sequence of float, optional
        The lower bounds of the levels of ``age``.
    initial_age : float or str
        The age at first capture, or the column that holds it.
    latent : dict, optional
        For a time-varying covariate that is known only at some captures, `AR1`, `RandomWalk` or `Trinomial`:
        ``{"weight": mr.AR1(by="age")}``.
    heterogeneity : str, int, an object from `mrstats.mixing`, or dict, optional
        An individual effect on ``p``: ``"normal"``, a number of latent classes, and so on. A dict puts it on ``phi``
        or on both: ``{"phi": "normal", "p": "normal"}`` are independent, and ``{"phi": 2, "p": 2}`` share the classes.
    links, fixed, engine, eval_env
        See `from_formula`.

    Examples
    --------
    >>> import mrstats as mr
    >>> results = mr.CJS.from_formula("phi ~ 1; p ~ 1", mr.datasets.dipper()).fit()
    >>> round(float(results.estimates("phi").estimate[0]), 3)
    0.56
    """

    _codes, _arrays = "1", (MArray,)

    def _own_parameters(self, formula: str | Sequence[str]) -> Mapping[str, Parameter]:
        return {"phi": PHI, "p": P}


class MRR(WithLatent, SurvivalModel):
    """Live recaptures and dead recoveries: survival ``phi``, capture ``p``, and recovery ``r`` given death.

    A 2 in a history means found dead since the previous occasion. Fidelity ``F``, the chance of staying in the study
    area for a unit of time (Burnham's joint model), is 1 unless it has a formula.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories, DataFrame, or the pair (MArray, DArray)
    intervals, occasions, age_classes, initial_age, latent, heterogeneity, links, fixed, engine, eval_env
        As for `CJS`.
    """

    _codes, _arrays = "12", (MArray, DArray)

    def _own_parameters(self, formula: str | Sequence[str]) -> Mapping[str, Parameter]:
        parameters = {"phi": PHI, "p": P, "r": R, "F": FIDELITY}
        return parameters if "F" in self._named(formula, parameters) else {"phi": PHI, "p": P, "r": R}


class DeadRecovery(SurvivalModel):
    """Dead recoveries alone: survival ``phi`` with Seber's ``r`` or, if it has a formula, Brownie's ``f``.

    An animal alive at one occasion is found dead before the next with probability ``(1 - phi) * r``, or ``f``.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories, DataFrame or DArray
    intervals, occasions, age_classes, initial_age, links, fixed, engine, eval_env
        As for `CJS`.
    """

    _codes, _arrays = "12", (DArray,)
    _later_codes = "0"

    def _read(self, dataset: Any) -> CaptureHistories:
        data = super()._read(dataset)
        recaptured = ((data.codes > ZERO) & (data.codes != TWO)).sum(axis=1) > 1
        refuse_rows(data, recaptured, "has a live recapture, which DeadRecovery cannot use. Fit MRR instead.")
        return data

    def _own_parameters(self, formula: str | Sequence[str]) -> Mapping[str, Parameter]:
        named = self._named(formula, {"phi": PHI, "r": R, "f": F})
        if {"r", "f"} <= named:
            raise FormulaError("DeadRecovery takes r (Seber's form) or f (Brownie's), not both.")
        return {"phi": PHI, "f": F} if "f" in named else {"phi": PHI, "r": R}
