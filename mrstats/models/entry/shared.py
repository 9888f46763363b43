"""What POPAN and Pradel share: they model first captures too, so every cell matters to every animal."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from mrstats._ext import EntryKernel, HistoryKernel, Kernel
from mrstats.common.errors import DataError, suggest
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ZERO
from mrstats.data.simulate import draw_histories
from mrstats.design.calendar.occasions import TIME_VARIABLES
from mrstats.design.cells import Cells
from mrstats.design.coefficients import Coefficients
from mrstats.design.units import Units
from mrstats.estimate.bootstrap.resample import PoissonWeights, Resampler
from mrstats.estimate.likelihood import KernelLikelihood
from mrstats.models.survival.model import SurvivalModel
from mrstats.problem.fieldwork.effort import leading_dots
from mrstats.problem.fieldwork.losses import remove_losses
from mrstats.problem.fieldwork.records import refuse_rows
from mrstats.problem.possible import Outcomes
from mrstats.problem.specification import Parameter


class EntryLikelihood(KernelLikelihood):
    """A likelihood in which an occasion with no new animal says something: that few or none were there to be caught.

    `first_only` is the kernel for histories that end at first capture.
    """

    def __init__(
        self, coefficients: Coefficients, units: Units, kernel: Kernel, first_only: Kernel, blocks: Array
    ) -> None:
        super().__init__(coefficients, units.weights, kernel, list(coefficients.designs), blocks)
        self.first_only, self.group, self.start = first_only, units.stratum, units.start

    def _observed_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        return super().score_span(theta, n, rng)

    def score_span(self, theta: Array, n: int, rng: np.random.Generator) -> Array:
        """Return combinations of the histories' scores, and of those of the first captures that never happened."""
        span, present = self._observed_span(theta, n, rng), np.flatnonzero(self.weights)
        never = np.ones((self.group[-1] + 1, len(self.kernel.first_slot)), bool)
        never[self.group[present], self.start[present]] = False
        ones = np.ones(len(self.weights))
        for group, first in zip(*np.unique(self.group[present], return_index=True), strict=True):
            for start in np.flatnonzero(never[group]):
                # Set against a real history of the group, so that the terms which they share cancel.
                (value, score), (_, real) = (
                    self.engine_for(kernel, np.array([[present[first], 1, group, t]]), ones)(theta)
                    for kernel, t in ((self.first_only, start), (self.kernel, self.start[present[first]]))
                )
                if np.isfinite(value):
                    span += np.outer(rng.normal(size=n), score - real)
        return span


class EntryModel(SurvivalModel):
    """A Jolly-Seber model. Slot t of p is occasion t; for the other parameters it is the interval that starts there."""

    _codes, _arrays = "1", ()
    # Animals that were never caught have no age and no cohort.
    _design_variables: ClassVar[tuple[str, ...]] = TIME_VARIABLES

    def _read(self, dataset: Any) -> CaptureHistories:
        if not isinstance(dataset, CaptureHistories):
            raise DataError(f"{type(self).__name__} needs histories: an array does not keep first captures apart.")
        return super()._read(dataset)

    def _configure(  # type: ignore[override]
        self,
        formula: str | Sequence[str],
        *,
        groups: str | Sequence[str] = (),
        intervals: Any = None,
        occasions: Any = None,
        age_classes: Any = None,
        initial_age: float | str = 0,
    ) -> Mapping[str, Parameter]:
        self._groups, columns = [groups] if isinstance(groups, str) else list(groups), self._histories.covariates
        for name in (name for name in self._groups if name not in columns):
            raise DataError(f"{name!r} in groups= is not a constant covariate of the data. {suggest(name, columns)}")
        calendar = {"intervals": intervals, "occasions": occasions, "age_classes": age_classes}
        return super()._configure(formula, initial_age=initial_age, **calendar)

    def _make_units(self) -> Units:
        spec, records = self._spec, self._records
        covariates, categorical = {*spec.covariates, *self._groups}, {*spec.categorical, *self._groups}
        units = Units(self._histories, records.first, covariates, categorical, (), records.last)
        self._unit_records, self._skipped = records.take(units.source), self._skipped_occasions(units)
        return units

    def _skipped_occasions(self, units: Units) -> Array | None:
        """Return where nobody looked, by stratum and occasion. Unmarked animals must share their stratum's dots."""
        data, records, rows = self._histories, self._records, units.source
        if data.codes.min() > DOT:
            return None
        codes, occasion = data.codes[rows], np.arange(data.n_occasions)
        at_large = (occasion >= records.first[rows, None]) & (occasion <= records.stop[rows, None])
        starts = np.searchsorted(units.stratum, np.arange(units.n_strata))
        dots, looked = (np.logical_or.reduceat(x, starts) for x in (codes == DOT, at_large & (codes >= ZERO)))
        bad = np.zeros(len(data.codes), bool)
        bad[rows] = (at_large & (codes == DOT) & looked[units.stratum]).any(axis=1)
        refuse_rows(
            data,
            bad,
            f"has a dot at an occasion when others of its group were looked for. {type(self).__name__} must know "
            "where the unmarked animals were looked for too: name the covariate that says so in groups=, or fit CJS.",
        )
        return dots & ~looked

    def _dots(self) -> Array:
        if self._skipped is None:
            return np.zeros(self._histories.codes.shape, bool)
        return np.asarray(self._skipped[self._units.stratum[self._units.of_row]])

    def _groups_in_use(self) -> list[str]:
        return sorted({*super()._groups_in_use(), *self._groups})

    def _warnings(self, results: Any) -> list[tuple[str, type[Warning]]]:
        found, data, units = super()._warnings(results), self._histories, self._units
        if self._skipped is None:
            return found
        ignored = leading_dots(data, self._records.first) & ~self._skipped[units.stratum[units.of_row]]
        if not ignored.any():
            return found
        row, occasion = np.argwhere(ignored)[0]
        message = (
            f"The dot at occasion {self._occasions.labels[occasion]} in {data.describe_row(row)} is read as a 0, since "
            "others of its group were caught then. If nobody looked for this animal, as at a site that joined the "
            "study late, the estimates are wrong: name the covariate that says so in groups=. Otherwise write 0."
        )
        return [*found, (message, UserWarning)]

    def _make_cells(self, name: str) -> Cells:
        occasions, units = self._occasions, self._units
        n_slots = {"p": occasions.n, "N": 1}.get(name, occasions.n - 1)
        cells = Cells(
            name,
            units,
            occasions,
            np.arange(n_slots),
            np.zeros(len(units), np.int32),
            np.full(len(units), n_slots, np.int32),
            rules=self._spec.rules.get(name, ()),
            absent=self._skipped if name == "p" else None,
            power=occasions.intervals if name in ("phi", "seniority", "growth") else None,
            missing_advice=f"{type(self).__name__} needs it at every occasion, before first capture too.",
        )
        return cells.add_standard_variables(self._records.first, self._spec.variables)

    def _kernels(self, form: str, *arguments: Any) -> list[Kernel]:
        """Return the EntryKernels of the whole histories, and of their first captures alone."""
        records, sign = self._unit_records, self._sign
        whole = HistoryKernel(None, sign, records.last, records.stop, records.found)
        nothing = HistoryKernel(None, 0 * sign, 0 * records.last, 0 * records.stop, records.found)
        return [EntryKernel(form, after, *arguments) for after in (whole, nothing)]

    @property
    def nobs(self) -> int:
        """The number of captures, the last occasion included."""
        return round(self._units.weights @ (self._recaptures() + 1))

    @property
    def _given(self) -> str | None:
        return None

    def _outcomes(self) -> Outcomes:
        """Let a first capture be at any occasion. `EntryLikelihood.score_span` compares those with each other."""
        return Outcomes(True, *self._death_coding(), period=np.zeros(self._occasions.n, int), by_first=True)

    def _resampler(self) -> Resampler:
        return PoissonWeights(self._units.weights)

    def _values(self, theta: Array) -> dict[str, Array]:
        """Return what the kernel gets for each parameter, shape (n_slots, n_units)."""
        return {name: design.values(theta[self._coefficients.slices[name]]) for name, design in self._designs.items()}

    @abstractmethod
    def _entering(self, theta: Array, values: Mapping[str, Array]) -> Array:
        """Return the relative number of animals that are new at each occasion, shape (n_occasions, n_units)."""

    @abstractmethod
    def _draw_rows(self, theta: Array, seen: Array, rng: np.random.Generator) -> Array:
        """Return the row of the data that each animal of a new study resembles; `seen` is each unit's chance."""

    def _simulate(self, theta: Array, rng: np.random.Generator) -> CaptureHistories:
        values = self._values(theta)
        phi, p, unmarked = values["phi"], values["p"], self._entering(theta, values)
        for t in range(len(phi)):
            unmarked[t + 1] += unmarked[t] * (1 - p[t]) * phi[t]
        if (unmarked < 0).any():
            raise DataError("Growth is so far below survival that the number of unmarked animals is negative.")
        by_then = np.cumsum(unmarked * p, axis=0)
        rows = self._draw_rows(theta, by_then[-1], rng)
        unit = self._units.of_row[rows]
        first = (rng.random(len(rows)) * by_then[-1, unit] >= by_then[:-1, unit]).sum(axis=0)
        dots = self._effort().dots[rows]
        codes = draw_histories(first, unit, phi, p[1:], 0 * phi, rng, dots)
        lost = remove_losses(codes, np.where(dots, DOT, ZERO), self._loss_rates().like(rows), rng)
        return self._like_rows(rows, codes, lost=lost)
