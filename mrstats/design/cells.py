"""The table of one parameter's cells: every (row, slot), without ever listing them all."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_DESIGN_ENTRIES, check_limit
from mrstats.common.typing import Array
from mrstats.design.calendar.occasions import Occasions, age_class
from mrstats.design.formulas.expression import Frame
from mrstats.design.formulas.fixed import Rule, apply_rules
from mrstats.design.terms.factors import locate
from mrstats.design.units import Units, Variable, distinct

MISSING_ADVICE = "Fill it in, or leave out those animals or the term."
LARGEST_SAMPLE = 2e7  # values from which a term learns its knots or centre; beyond it, weights are scaled down to fit


@dataclass
class Cells:
    """Where a parameter is needed, and the value of each variable there.

    A slot is one value of the parameter in an animal's likelihood: an occasion, or an occasion and a state, and so on.

    Attributes
    ----------
    parameter : str
    units : Units
    occasions : Occasions
    occasion : ndarray, shape (n_slots,)
        The occasion that each slot carries.
    start, stop : ndarray, shape (n,)
        A unit needs the slots with ``start <= slot < stop``.
    discrete : dict of Variable
        Codes that broadcast to (n_strata, n_slots). `add_standard_variables` adds the usual ones.
    continuous : dict of ndarray
        Values of shape (n,) or (n_slots, n).
    rules : sequence of Rule
        The user's fixed cells.
    unsurveyed : ndarray of bool or None
        Broadcasts to (n_strata, n_slots): where nobody looked, so that the parameter is 0.
    unfollowed : ndarray of bool or None
        Broadcasts likewise: cells between `start` and `stop` that the likelihood leaves out, and that have no value.
    power : ndarray or None, shape (n_slots,)
        The kernel gets each value raised to this.
    clock : tuple of str
        The variables that label a slot for the reader. They join an estimate table that varies with any slot.
    missing_advice : str
        What to tell a user whose time-varying covariate is missing.
    """

    parameter: str
    units: Units
    occasions: Occasions
    occasion: Array
    start: Array
    stop: Array
    discrete: dict[str, Variable] = field(default_factory=dict)
    continuous: dict[str, Array] = field(default_factory=dict)
    rules: Sequence[Rule] = ()
    unsurveyed: Array | None = None
    unfollowed: Array | None = None
    power: Array | None = None
    clock: tuple[str, ...] = ("time",)
    missing_advice: str = MISSING_ADVICE

    def add_standard_variables(self, first: Array, names: Collection[str]) -> Cells:
        """Add the covariates and the calendar's variables among `names`; `first` is each data row's first capture."""
        check_limit(self.units.n_strata * self.n_slots, MAX_DESIGN_ENTRIES, "distinct cells", "Use fewer factors.")
        found = {
            name: v._replace(codes=v.codes[:, self.occasion]) if name in self.units.data.varying else v
            for name, v in self.units.discrete.items()
        }
        self.discrete = found | self.occasions.variables(self.units, first, self.occasion, names) | self.discrete
        numbers = {name: v if v.ndim == 1 else v[self.occasion] for name, v in self.units.continuous.items()}
        self.continuous = numbers | self.continuous
        return self

    @property
    def n_slots(self) -> int:
        """The number of slots."""
        return len(self.occasion)

    @property
    def shape(self) -> tuple[int, int]:
        """(n_strata, n_slots)."""
        return self.units.n_strata, self.n_slots

    @property
    def orders(self) -> dict[str, Array]:
        """The levels of each variable that is a factor."""
        return {name: v.levels for name, v in self.discrete.items() if v.is_factor}

    def count(self, weights: Array) -> Array:
        """Return the total weight of the units that need each (stratum, slot)."""
        n_strata = self.units.n_strata
        width = self.n_slots + 1
        base = self.units.stratum * np.int64(width)
        steps = np.bincount(base + self.start, weights, n_strata * width)
        steps -= np.bincount(base + np.maximum(self.start, self.stop), weights, n_strata * width)
        return steps.reshape(n_strata, width).cumsum(axis=1)[:, :-1]

    @cached_property
    def animals(self) -> Array:
        """The number of animals that need each (stratum, slot)."""
        counts = self.count(self.units.weights)
        return counts if self.unfollowed is None else counts * ~self.unfollowed

    @property
    def exist(self) -> Array:
        """Whether the animals of each (stratum, slot) were followed and looked for."""
        found = np.ones(self.shape, bool)
        for gaps in (self.unsurveyed, self.unfollowed):
            if gaps is not None:
                found &= ~gaps
        return found

    @cached_property
    def fixed(self) -> Array:
        """The known value of each (stratum, slot), on the parameter's own scale, and NaN for the rest."""
        return self.stated()

    def stated(self) -> Array:
        """Return the value that `rules` or the effort give each (stratum, slot), or NaN."""
        values = np.full(self.shape, np.nan)
        if self.rules:
            names = [name for rule in self.rules for name in rule.variables]
            index, frame, n = self.tabulate(names, np.ones(self.shape, bool))
            values = apply_rules(self.rules, frame, n, self.parameter)[index].reshape(self.shape)
        if self.unsurveyed is not None:
            values[np.broadcast_to(self.unsurveyed, self.shape)] = 0.0
        return values

    @property
    def held(self) -> Array:
        """What the kernel gets in each (stratum, slot) that has no coefficient, and NaN in the rest."""
        return self.fixed

    @cached_property
    def free(self) -> Array:
        """Whether each (stratum, slot) is needed and estimated."""
        return (self.animals > 0) & np.isnan(self.held)

    @cached_property
    def free_rows(self) -> Array | slice:
        """The units that need some estimated cell."""
        before = np.pad(self.free.cumsum(axis=1), ((0, 0), (1, 0))).ravel()
        base = self.units.stratum * np.int64(self.n_slots + 1)
        needs = before[base + self.stop] > before[base + self.start]
        return slice(None) if needs.all() else np.flatnonzero(needs)

    def free_cells(self) -> tuple[Array, Array]:
        """Return the slot and the unit of every estimated cell that a unit needs."""
        slots = np.arange(self.n_slots)[:, None]
        slot, row = np.nonzero(self.free.T[:, self.units.stratum] & (slots >= self.start) & (slots < self.stop))
        return slot, row

    def tabulate(self, names: Iterable[str], where: Array) -> tuple[Array, dict[str, Array], int]:
        """Return, for the (stratum, slot) in `where`: their distinct row by `names`, those rows, and their number."""
        codes = {name: np.broadcast_to(self.discrete[name].codes, self.shape)[where] for name in names}
        index, leaders = distinct(codes.values(), int(where.sum()))
        return index, {name: self.discrete[name].levels[c[leaders]] for name, c in codes.items()}, len(leaders)

    def by_row(self, name: str) -> bool:
        """Whether a variable is the same in all of a unit's slots."""
        if name in self.continuous:
            return self.continuous[name].ndim == 1
        return name not in (*self.clock, "time", "Time") and self.discrete[name].codes.shape[1] == 1

    def by_slot(self, name: str) -> bool:
        """Whether a variable describes the slot, whoever the animal is."""
        if name in self.continuous or name in self.units.discrete or name in ("age", "Age", "cohort"):
            return False
        return self.discrete[name].codes.shape[0] == 1 and not self.by_row(name)

    def values(self, names: Iterable[str], row: Array | slice, slot: Array | int = 0) -> dict[str, Array]:
        """Return the variables `names` at the given cells."""
        frame = {}
        for name in names:
            if name in self.continuous:
                values = self.continuous[name]
                frame[name] = values[row] if values.ndim == 1 else values[slot, row]
            else:
                codes, levels, _ = self.discrete[name]
                frame[name] = levels[np.broadcast_to(codes, self.shape)[self.units.stratum[row], slot]]
        return frame

    def needed(self) -> tuple[Array, Array]:
        """Return the unit and the slot of every cell that a unit needs."""
        slots = np.arange(self.n_slots)
        row, slot = np.nonzero((slots >= self.start[:, None]) & (slots < self.stop[:, None]))
        return row, slot

    def listed(self) -> tuple[Array, Array]:
        """Return the unit and the slot of every cell that users see in `to_frame`."""
        return self.needed()

    def to_frame(self) -> pd.DataFrame:
        """Return each distinct cell with its variables, its animals `n` and `fixed`, which is 0 in a gap."""
        row, slot = self.listed()
        names = [*self.discrete, *self.continuous]
        frame = pd.DataFrame(self.values(names, row, slot)).rename(columns={"n": "n_", "fixed": "fixed_"})
        frame["fixed"] = np.where(self.exist, self.fixed, 0.0)[self.units.stratum[row], slot]
        frame["n"] = self.units.weights[row].astype(np.int64)
        return frame.groupby(list(frame.columns[:-1]), dropna=False, sort=False, as_index=False).sum()

    def observed(self, names: Sequence[str]) -> tuple[dict[str, Array], Array]:
        """Return the complete values of `names` and their weights: by animal, by slot, or else by animal and slot."""
        if all(map(self.by_row, names)):
            frame = self.values(names, slice(None))
            weights = self.units.weights
        elif all(map(self.by_slot, names)):
            slots = np.flatnonzero(self.free.any(axis=0))
            frame = self.values(names, np.zeros_like(slots), slots)
            weights = np.ones(len(slots))
        else:
            slots, rows = self.free_cells()
            frame = self.values(names, rows, slots)
            weights = self.units.weights[rows]
        complete = ~np.any([pd.isna(column) for column in frame.values()], axis=0)
        return {name: column[complete] for name, column in frame.items()}, weights[complete]

    def sample(self, names: tuple[str, ...]) -> Frame:
        """Return the observed values of `names`, repeated by their weights."""
        frame, weights = self.observed(names)
        repeats = np.ceil(weights * min(1.0, LARGEST_SAMPLE / weights.sum())).astype(int)
        return {name: np.repeat(column, repeats) for name, column in frame.items()}

    def refuse_missing(self, frame: Frame) -> None:
        """Raise an error that names the first estimated cell at which a variable of `frame` is missing."""
        for name, column in frame.items():
            if pd.isna(column).any():
                raise DataError(self._where_missing(name))

    def _where_missing(self, name: str) -> str:
        slots, rows = self.free_cells()
        gaps = np.flatnonzero(pd.isna(self.values([name], rows, slots)[name]))
        first = gaps[np.argmin(self.units.source[rows[gaps]])]
        when = f"occasion {self.occasions.labels[self.occasion[slots[first]]]}"
        if name in self.occasions.table:
            return f"{self.parameter} needs {name!r} at {when}, and it is missing in occasions=."
        where = self.units.data.describe_row(self.units.source[rows[first]])
        advice = MISSING_ADVICE
        if not self.by_row(name):
            where += f" at {when}"
            advice = self.missing_advice
        count = int(self.units.weights[np.unique(rows[gaps])].sum())
        return f"{self.parameter} needs {name!r}, which is missing in {where} (animals affected: {count:,}). {advice}"

    def complete(self, frame: Frame) -> dict[str, Array]:
        """Return a user's table with the variables that follow from its `Age`, its `cohort` and its time.

        They are missing in a row whose time is no occasion, and absent if no row's is.
        """
        out = dict(frame)
        slots = {name: v.levels[v.codes[0]] for name, v in self.discrete.items() if self.by_slot(name)}
        for clock in (self.clock, self.clock[:-1] or self.clock, self.clock[:1], ("time",), ("Time",)):
            if all(name in out and name in slots for name in clock):
                out |= self._told_by(clock, out, slots)
        if "Age" in out and "age" not in out and "age" in self.discrete:
            known = ~pd.isna(out["Age"])
            out["age"] = _spread(age_class(out["Age"][known], self.occasions.age_classes), known)
        is_built_in = "Cohort" in self.discrete and "Cohort" not in (*self.units.discrete, *self.occasions.table)
        if is_built_in and "cohort" in out and "Cohort" not in out:
            out["Cohort"] = self._cohort_times(out["cohort"])
        return out

    def _told_by(self, clock: tuple[str, ...], frame: Frame, slots: Frame) -> dict[str, Array]:
        """Return the variables of the `slots` that `frame` lacks, and that follow from its columns `clock`."""
        keys = []  # of the slots and then of the rows, with 0 for a label that no slot has
        for name in clock:
            codes, levels, _ = self.discrete[name]
            keys.append(np.concatenate([codes[0], locate(pd.Index(levels), frame[name])]) + 1)
        group, leaders = distinct(keys, len(keys[0]))
        first_alike, slot = np.split(leaders[group], [self.n_slots])
        known = slot < self.n_slots
        if len(known) and not known.any():
            return {}
        return {
            name: _spread(values[slot[known]], known)
            for name, values in slots.items()
            if name not in frame and pd.Series(values).equals(pd.Series(values[first_alike]))
        }

    def _cohort_times(self, cohorts: Array) -> Array:
        """Return the `Cohort` of each label of a cohort, or NaN if no animal is of that cohort."""
        labels = self.discrete["cohort"]
        elapsed = self.discrete["Cohort"]
        times = np.full(len(labels.levels) + 1, np.nan)  # the last is for a label that is not found
        times[labels.codes] = elapsed.levels[elapsed.codes]
        return times[locate(pd.Index(labels.levels), cohorts)]

    def follows_time(self, name: str) -> bool:
        """Whether `complete` would work out a variable from the time or the `Age` of a row."""
        return name == "age" or (name in self.discrete and self.by_slot(name))

    def fixed_at(self, frame: Frame, n: int) -> Array:
        """Return the value that `fixed=` gives each row of a completed table, or NaN.

        A condition on the occasion or the age does not apply to a row that has none.
        """
        used = dict.fromkeys(name for rule in self.rules for name in rule.variables if name in frame)
        timed = [name for name in used if self.follows_time(name)]
        missing = {name: pd.isna(frame[name]) for name in timed}
        pattern, leaders = distinct(missing.values(), n)
        values = np.full(n, np.nan)
        for number, leader in enumerate(leaders):
            rows = pattern == number
            known = {name: frame[name][rows] for name in used if name not in missing or not missing[name][leader]}
            values[rows] = apply_rules(self.rules, known, int(rows.sum()))
        return values


def _spread(values: Array, known: Array) -> Array:
    """Return a column that has `values` in the rows `known`, and is missing in the others."""
    if known.all():
        return values
    return pd.Series(values, index=np.flatnonzero(known)).reindex(np.arange(len(known))).to_numpy()
