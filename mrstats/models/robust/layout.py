"""A robust design's options, parameters and cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import stats

from mrstats.common.errors import DataError, FormulaError, suggest
from mrstats.common.limits import MAX_ANIMALS
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ZERO
from mrstats.design.calendar.occasions import AGE_VARIABLES, TIME_VARIABLES
from mrstats.design.cells import Cells
from mrstats.design.links import POSITIVE
from mrstats.design.units import Units, Variable
from mrstats.models.base import Model
from mrstats.models.robust.augmented import AugmentedUnits
from mrstats.models.robust.chain import Chain
from mrstats.models.robust.periods import Periods
from mrstats.problem.fieldwork.effort import leading_dots, unsurveyed
from mrstats.problem.fieldwork.records import Gaps, Records, check_codes, first_and_last
from mrstats.problem.specification import Parameter

BY_PRIMARY = (*TIME_VARIABLES, *AGE_VARIABLES, "primary", "session")
PHI = Parameter("Survival", ("Phi", "S"), variables=BY_PRIMARY)
MOVEMENT = {
    "markov": {
        "gamma2": Parameter("Probability of leaving", ("GammaDoublePrime",), variables=BY_PRIMARY),
        "gamma1": Parameter("Probability of staying outside", ("GammaPrime",), variables=BY_PRIMARY),
    },
    "random": {"gamma": Parameter("Probability of being outside", ("Gamma", "GammaDoublePrime"), variables=BY_PRIMARY)},
    "none": {},
}
F0 = Parameter("Animals missed", (), POSITIVE, "0 + time", BY_PRIMARY, relinkable=False, stands_for="N", nuisance=True)
ENTRY = Parameter("Entry probability", ("psi",), default="0 + time", variables=BY_PRIMARY, nuisance=True)
INSIDE = Parameter(
    "Share of recruits inside", ("lambda",), default="0 + time", variables=BY_PRIMARY, prior=stats.beta(4, 4)
)
LIKELIHOODS = {"conditional": {}, "first-capture": {}, "full": {"f0": F0}, "full-capture": {"entry": ENTRY}}
RECRUITMENT = ("eigenvector", "one-step-back", "random")
DOTS_AFTER_A_LOSS = (
    "It ignores the dots that follow a loss on capture in the same primary period, so those animals count for too few "
    "in the abundance. Build the model again from its formula."
)


def _choice(option: str, value: Any, known: Any) -> str:
    if not isinstance(value, str) or value.lower() not in known:
        raise FormulaError(f"Unknown {option}={value!r}. {suggest(str(value), known)}")
    return value.lower()


class RobustLayout(Model):
    """How a robust design reads its data. The records count secondary occasions, and a unit starts at a primary."""

    _design_variables = (*BY_PRIMARY, "secondary", "b")
    _occasions: Periods

    def _read(self, dataset: Any) -> CaptureHistories:
        if not isinstance(dataset, CaptureHistories):
            raise DataError("RobustDesign needs capture histories, with a position for each secondary occasion.")
        check_codes(dataset, "RobustDesign", "1")
        self._records = Records.of(dataset, None)
        return dataset

    def _configure(  # type: ignore[override]
        self,
        formula: str | Sequence[str],
        *,
        primaries: Sequence[int] | None = None,
        movement: str = "markov",
        likelihood: str = "conditional",
        recruitment: str | None = None,
        M: int | None = None,
        heterogeneity: Any = None,
        intervals: Any = None,
        occasions: Any = None,
        age_classes: Any = None,
        initial_age: float | str = 0,
    ) -> Mapping[str, Parameter]:
        data = self._original = self._histories
        ages = {"age_classes": age_classes, "initial_age": initial_age}
        self._occasions = Periods(data.n_occasions, data.labels, primaries, intervals, occasions, self._legacy, **ages)
        if "session" not in (*data.covariates, *data.varying):
            self._occasions.add_session()
        self._movement = _choice("movement", movement, MOVEMENT)
        self._kind = _choice("likelihood", likelihood, LIKELIHOODS).replace("first-capture", "conditional")
        for option, value in {"recruitment": recruitment, "M": M, "heterogeneity": heterogeneity}.items():
            if value is not None and self._kind != "full-capture":
                raise FormulaError(
                    f"{option}= needs likelihood='full-capture', which models the animals that were never seen."
                )
        self._recruitment = _choice("recruitment", "eigenvector" if recruitment is None else recruitment, RECRUITMENT)
        self._size = 3 * data.n_animals if M is None else M
        if not isinstance(self._size, Integral) or not data.n_animals < self._size <= MAX_ANIMALS:
            raise DataError(f"M must be a whole number above the {data.n_animals:,} animals seen, not {M!r}.")
        parameters = {"phi": PHI, **MOVEMENT[self._movement], "p": Parameter("Capture probability")}
        parameters |= LIKELIHOODS[self._kind]
        if self._recruitment == "random" and self._movement != "none":
            parameters["inside"] = INSIDE
        for name in parameters if self._kind == "full-capture" else parameters.keys() & {"f0"}:
            own = parameters[name].variables or self._design_variables  # an animal never seen has no age or cohort
            parameters[name] = replace(parameters[name], variables=tuple(v for v in own if v not in AGE_VARIABLES))
        return self._mix(heterogeneity, parameters, ("p",))

    def _make_units(self) -> Units:
        spec, data, periods, records = self._spec, self._histories, self._occasions, self._records
        first, entry = periods.primary[records.first], self._kind == "full-capture"
        if not data.freq[periods.primary[records.stop] > first].any():
            raise DataError("No animal was released before the last primary period, so nothing tells of survival.")
        self._gaps = self._find_gaps()
        if self._gaps.own is not None and entry:
            row = int(self._gaps.own.any(axis=1).argmax())
            raise DataError(
                f"The dots of the history in {data.describe_row(row)} are not those of "
                "all the others, and the effort for animals never seen is unknown. Use likelihood='conditional'."
            )
        if entry:
            units: Units = AugmentedUnits(data, self._original, self._size, spec.covariates, spec.categorical)
        else:
            keys = periods.keys(data, first, spec.variables) + self._gaps.keys
            units = Units(data, first, spec.covariates, spec.categorical, keys, periods.primary[records.last])
        self._caught = units.data.codes.take(units.source, axis=0) > ZERO
        self._stop = np.where(units.data.lost[units.source], first_and_last(self._caught)[1], periods.n - 1)
        lead_in = entry and "inside" not in self._parameters
        self._chain = Chain(periods, self._movement != "none", "b" in spec.variables, entry, lead_in)
        return units

    def _find_gaps(self) -> Gaps:
        """Return where nobody looked. The rest of its period matters to an animal that is lost, through its p*."""
        data, periods, records = self._histories, self._occasions, self._records
        if data.codes.min() > DOT:
            return Gaps(np.zeros(periods.n, bool), None)
        first, counted = periods.primary[records.first], data.freq > 0
        begin = periods.edges[first] if self._kind == "conditional" else np.zeros_like(first)
        until_lost = Gaps.of(data.codes == DOT, begin - 1, records.stop, counted)
        if self._kind == "full-capture" or (self._kind == "full" and until_lost.own is None):
            return until_lost
        dots = unsurveyed(data, records, begin) | until_lost.common
        gaps = Gaps.of(dots, begin - 1, np.full_like(begin, periods.n), counted)
        changed = gaps.by_row(len(first)) != until_lost.by_row(len(first))
        in_likelihood = counted[:, None] & (periods.primary == first[:, None])
        if (changed & in_likelihood).any() and self._legacy.keeps(DOTS_AFTER_A_LOSS):
            return until_lost
        return gaps

    def _dots(self) -> Array:
        data, periods = self._histories, self._occasions
        dots = self._gaps.by_row(len(data.freq))
        if self._kind != "conditional":
            return dots
        return np.asarray(dots | leading_dots(data, periods.edges[periods.primary[self._records.first]]))

    def _out_of_reach(self) -> Array:
        """Return where each row could not have been caught: at its dots, and where `fixed=` sets its p to 0."""
        cells, units = self._cells["p"], self._units
        if any(name in AGE_VARIABLES for rule in cells.rules for name in rule.variables):
            return self._effort().dots  # an animal has no age before its first capture
        never = cells.fixed[:, self._chain.p_slot[:-1]] == 0
        return np.asarray(self._effort().dots | never[units.stratum[units.of_row]])

    def _make_cells(self, name: str) -> Cells:
        return self._cells_until(name, self._occasions.primary[self._stop])

    def _cells_until(self, name: str, last: Array) -> Cells:
        """Return the cells of animals that are followed up to the primary period `last`."""
        units, periods, chain, rules = self._units, self._occasions, self._chain, self._spec.rules[name]
        start, k = units.start, periods.n_primaries
        if name == "f0" or (name == "p" and self._kind == "full"):  # these are needed for the animals missed, too
            start, last = np.zeros_like(start), np.full_like(last, k - 1)
        if name == "p":
            occasion, slot = chain.p_occasion, chain.p_slot[periods.edges].astype(np.int32)
            own = periods.secondary_variables(occasion)
            own["b"] = Variable(np.append(0, np.diff(occasion) == 0)[None], np.arange(2), False)
            cells = Cells(name, units, periods, occasion, slot[start], slot[last + 1], own, rules=rules)
            absent = self._gaps.by_stratum(units.leaders, occasion)
            cells = replace(cells, absent=absent, clock=("primary", "secondary", "time"))
        else:
            lead = chain.lead_in and name.startswith("gamma")
            late = name == "gamma1" and not chain.entry  # no marked animal is outside at its first capture
            by_period = name in ("f0", "entry", "inside")
            primary = np.arange(-int(lead), k - 1 + by_period)
            own = periods.primary_variables(primary, int(late) - int(lead))
            start, stop = np.minimum(start + late, len(primary)), (last + lead + by_period).astype(np.int32)
            cells = Cells(name, units, periods, periods.edges[np.maximum(primary, 0)], start, stop, own)
            power = periods.intervals if name == "phi" else None
            cells = replace(cells, rules=rules, power=power, clock=("primary", "time"))
        first = periods.edges[periods.primary[(units.data.codes > ZERO).argmax(axis=1)]] if self._aged else start
        cells.add_standard_variables(first, self._spec.variables)
        if name != "p" and "session" in cells.discrete and "session" in periods.built_in:
            cells.discrete["session"] = cells.discrete["time"]  # which has a level for the interval before the study
        if "cohort" in cells.discrete:
            cells.discrete["cohort"] = Variable(
                periods.primary[first[units.leaders, None]], periods.primary_labels, True
            )
        return cells

    @property
    def _aged(self) -> bool:
        return bool(self._spec.variables & set(AGE_VARIABLES))

    def _start_value(self, name: str) -> float:
        if "start" not in self._shared:
            periods, weights = self._occasions, self._units.weights
            seen = weights @ periods.any_in_primary(self._caught)
            again = (self.nobs - seen.sum() + 1) / (seen @ (np.diff(periods.edges) - 1) + 2)
            p = float(np.clip(0.8 * again, 0.02, 0.8))
            missed = (1 - p) ** np.diff(periods.edges).mean()
            self._shared["start"] = {
                "phi": float(np.clip(0.85 ** (1 / periods.intervals.mean()), 1e-6, 1 - 1e-9)),
                "p": p,
                "f0": max(seen.mean() / self._units.n_strata * missed / (1 - missed), 0.5),
                "entry": min(1.3 * self._original.n_animals / self._size, 0.9) / periods.n_primaries,
                "inside": 0.6,
            }
        return float(self._shared["start"].get(name, 0.3))

    @property
    def nobs(self) -> int:
        """The number of detections."""
        return round(self._units.weights @ self._caught.sum(axis=1))

    def _bears_on_abundance(self, name: str) -> bool:
        return name in ("p", "f0") or self._kind == "full-capture"

    def _refuse_unknowable(self, size: str, names: Sequence[str]) -> list[str]:
        """Return the groups in the formula for `size`, refusing any other difference between animals in `names`."""
        data, spec, designs = self._histories, self._spec, self._designs
        individual = {*spec.covariates, *AGE_VARIABLES}
        groups = [v for v in designs[size].used_variables if v in individual]
        for name in (size, *names):
            for v in (v for v in designs[name].used_variables if v in individual):
                problem = f"{name} depends on {v!r}, which is not known for the animals that were never seen."
                if v not in self._units.discrete or v in data.varying:
                    group = f", or write C({v}) if it is a group" * (v in data.covariates)
                    raise FormulaError(f"{problem} Use likelihood='conditional'{group}.")
                if v not in groups:
                    raise FormulaError(f"{problem} Give each group its own numbers with '{size} ~ 0 + time:C({v})'.")
        return groups
