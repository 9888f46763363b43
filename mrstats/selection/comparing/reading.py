"""Reading one model at the real cells that the rows of another model's table stand for.

Two fits to the same animals may call an occasion, a level or a state by other names, measure a covariate or time in
other units, and cut ages or partial histories into other classes.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.design.calendar.occasions import tidy
from mrstats.design.terms.factors import locate
from mrstats.models.closed.family import ClosedPopulation
from mrstats.models.closed.past import PARTITION
from mrstats.models.entry.pradel import FORMS
from mrstats.models.multistate.family import state_codes
from mrstats.models.wrappers.latent.family import latent_covariate
from mrstats.problem.identity import ordered_codes
from mrstats.problem.problem import Problem
from mrstats.selection.comparing.recoding import Column, Recoding, between_partitions

STATES = ("state", "to_state")
LABELLED = ("time", "cohort")
COMPOUNDED = ("phi", "F", "seniority", "growth")  # per unit of time, and raised to the length of an interval
SAME_RATIO = 1e-9  # intervals in two units of time keep their ratio this well

Source = tuple[str, Recoding | None]  # a variable of the host, and what turns it into the model's; None if nothing need


class UnmatchedError(DataError):
    """A model has no value at the cells of a table, or none that can be found."""


class Reading:
    """Turns rows of variables in the terms of `host` into the terms of `problem`, which has the same identity."""

    def __init__(self, host: Problem, problem: Problem) -> None:
        self.host = host
        self.problem = problem
        self._sources: dict[str, Source | None] = {}

    @property
    def covariates(self) -> list[str]:
        """The columns of the data that the model uses, one for the initial ages included."""
        spec = self.problem.spec
        initial = self.problem.occasions.initial_age
        aged = isinstance(initial, str) and {"age", "Age"} & spec.variables
        return [*spec.covariates, str(initial)] if aged else spec.covariates

    def variables(self, name: str) -> list[str]:
        """Return the model's variables that a parameter depends on, or those that it follows from do."""
        designs = self.problem.designs
        own = stand_in(self.problem, name)
        parts = ("phi", *FORMS) if own is None and name in FORMS else (own,)
        return list(dict.fromkeys(v for part in designs if part in parts for v in designs[part].used_variables))

    def needs(self, variables: Iterable[str]) -> list[str]:
        """Return the host's variables that settle some of the model's, leaving out those that nothing does."""
        return list(dict.fromkeys(needed for variable in variables for needed in self._needs(variable)))

    def _needs(self, variable: str) -> list[str]:
        spec = self.problem.spec
        if variable in spec.covariates:
            source = self.source(variable)
            return [] if source is None else [source[0]]
        if variable in spec.occasion_columns:
            recoding = self._by_occasion(variable)
            return [variable if recoding is not None and recoding.same else "time"]
        if variable in ("age", "Age"):
            return self._age_needs(variable)
        if variable == PARTITION and self._partitions is None:
            return ["history"]
        return [variable]

    def rows(self, name: str, table: pd.DataFrame, variables: Iterable[str] | None = None) -> pd.DataFrame:
        """Return the host's table for the parameter `name` as the model's."""
        variables = self.variables(name) if variables is None else list(variables)
        host = self.host.spec
        converted = {*host.columns, *host.occasion_columns, *LABELLED, *STATES, "Time", "age", "Age", PARTITION}
        columns = {str(v): np.asarray(table[v]) for v in table if v not in converted}
        placing = ("time", *STATES) if state_codes(self.problem) else ("time",)
        for variable in [*(v for v in placing if v in table), *variables]:
            if variable not in columns:
                columns |= self._column(name, variable, table)
        return pd.DataFrame(columns, index=table.index)

    def _column(self, name: str, variable: str, table: pd.DataFrame) -> dict[str, Array]:
        """Return one variable of the model, or nothing if the model is to work it out, or to ask for it."""
        spec = self.problem.spec
        if variable in spec.columns and variable not in spec.design_variables:
            return self._covariate(variable, table)
        if variable in ("age", "Age"):
            return self._ages(name, variable, table)
        if variable not in table:
            return {}
        values = np.asarray(table[variable])
        if variable in STATES and state_codes(self.problem):
            return {variable: self._state_column(variable, values.astype(str).astype(object), name)}
        if variable in LABELLED:
            return {variable: _recoded(self._labels(name, variable), values, variable)}
        if variable == PARTITION:
            return {} if "history" in table else {variable: _recoded(self._partitions, values, variable)}
        if variable != "Time" and variable not in spec.occasion_columns:
            return {variable: values}
        recoding = self._elapsed(name) if variable == "Time" else self._by_occasion(variable)
        if "time" in table and (recoding is None or not recoding.same):
            return {}
        return {variable: _recoded(recoding, values, variable, "Give 'time' in its place.")}

    def check_meaning(self, name: str) -> None:
        """Refuse to average a parameter that stands for something else in the model, whatever the cell."""
        effects = self.host.heterogeneity
        of_classes = effects is not None and name == effects.share
        if name in ("psi", "pi") and not of_classes and not self.same_states:
            raise UnmatchedError(f"{name} has no average, since the fits do not all have the same states.")
        ours = latent_covariate(self.host)
        theirs = latent_covariate(self.problem)
        if ours is None or theirs is None or name not in ours.roles:
            return
        if self.source(theirs.name) != (ours.name, None):
            raise UnmatchedError(f"{name} has no average, since the fits measure {ours.name!r} from different origins.")
        if name in ours.moves and type(ours.process) is not type(theirs.process):
            raise UnmatchedError(f"{name} has no average, since {ours.name!r} follows different processes in the fits.")

    def changes(self, name: str, columns: Iterable[str]) -> list[str]:
        """Return those of the host's `columns` whose numbers the model measures on another scale."""
        sources = [self.source(v) for v in self.variables(name) if v in self.problem.spec.covariates]
        sources += [(v, self._by_occasion(v)) for v in self.variables(name) if v in self.problem.spec.occasion_columns]
        changed = {s[0] for s in sources if s is not None and s[1] is not None and not s[1].same}
        if not self._same_ages and {"age", "Age"} & set(self.variables(name)):
            changed |= {"age", "Age"}
        if self._time_unit != 1 and "Time" in self.variables(name):
            changed.add("Time")
        return [column for column in columns if column in changed]

    # Covariates of the animals.

    def source(self, variable: str) -> Source | None:
        """Return the host's covariate that sorts the animals as the model's does: that of the same name if it will."""
        if variable not in self._sources:
            self._sources[variable] = self._find(variable)
        return self._sources[variable]

    def _find(self, variable: str) -> Source | None:
        ours = self.host.histories
        if ours is self.problem.histories:
            return variable, None
        theirs = Column.of(self.problem.histories, variable)
        names = list(ours.varying if variable in self.problem.histories.varying else ours.covariates.columns)
        for name in sorted(names, key=lambda name: name != variable):
            if (recoding := Column.of(ours, name).recoding(theirs)) is not None:
                return name, None if recoding.same else recoding
        return None

    def _covariate(self, variable: str, table: pd.DataFrame) -> dict[str, Array]:
        source = self.source(variable)
        if source is None and variable in self.host.spec.columns:
            raise UnmatchedError(
                f"{variable!r} has other values in the data of some fits, which are not the same ones renamed or "
                "rescaled. Give each version a name of its own in one table, and fit every model to that."
            )
        if source is None:
            raise UnmatchedError(
                f"The fits' data do not all have the covariate {variable!r}. Fit every model to the same table."
            )
        own, recoding = source
        if own not in table:
            return {}
        values = np.asarray(table[own])
        advice = "Give each version a name of its own in one table, and fit every model to that."
        return {variable: values if recoding is None else _recoded(recoding, values, own, advice)}

    # The calendar.

    def _labels(self, name: str, variable: str) -> Recoding | None:
        """Match occasions by position. Only one model may have an interval that leads into the study."""
        ours = _time_labels(self.host, name, variable)
        theirs = _time_labels(self.problem, name, variable)
        n = min(len(ours), len(theirs))
        return Recoding.of(ours[-n:], theirs[-n:])

    def _elapsed(self, name: str) -> Recoding | None:
        if name.startswith("gamma") and name not in self.problem.cells:  # each counts from its own first interval
            return None
        if name not in self.host.cells or name not in self.problem.cells:
            return Recoding.of(self.host.occasions.elapsed, self.problem.occasions.elapsed)
        ours, theirs = (problem.cells[name].discrete["Time"].levels for problem in (self.host, self.problem))
        return Recoding.of(ours, theirs)

    def _by_occasion(self, variable: str) -> Recoding | None:
        ours = self.host.occasions.table
        return Recoding.of(ours[variable], self.problem.occasions.table[variable]) if variable in ours else None

    @cached_property
    def _ratios(self) -> Array:
        return np.asarray(self.problem.occasions.intervals / self.host.occasions.intervals)

    @cached_property
    def _time_unit(self) -> float | None:
        """The model's units of time in one of the host's; None if the intervals are not in proportion."""
        if np.allclose(self._ratios, 1, rtol=SAME_RATIO, atol=0):
            return 1.0
        return float(self._ratios[0]) if np.allclose(self._ratios, self._ratios[0], rtol=SAME_RATIO, atol=0) else None

    @property
    def same_intervals(self) -> bool:
        """Whether the two give each interval the same length."""
        return self._time_unit == 1

    def needs_time(self, name: str) -> bool:
        """Whether the model's value of a parameter, in the host's unit of time, changes from interval to interval."""
        return name in COMPOUNDED and self._time_unit is None

    def power(self, name: str, table: pd.DataFrame) -> Array | float:
        """Return the power of the model's value that gives the same over each interval in the host's unit of time."""
        if self.same_intervals:
            return 1.0
        latent = latent_covariate(self.problem)
        if name == "recruitment" or (latent is not None and name in latent.moves):
            raise UnmatchedError(
                f"{name} is per unit of time, and the fits have different intervals. Give them all the same intervals=."
            )
        if name not in COMPOUNDED:
            return 1.0
        if self._time_unit is not None:
            return self._time_unit
        if "time" not in table:
            raise UnmatchedError(f"The fits have different intervals, so the table for {name} needs a column 'time'.")
        return self._ratios[_positions(self.host, name, "time", table).clip(max=len(self._ratios) - 1)]

    # Ages.

    @cached_property
    def _same_ages(self) -> bool:
        ours = self.host.occasions.initial_age
        theirs = self.problem.occasions.initial_age
        if isinstance(theirs, str):
            return self.same_intervals and self.source(theirs) == (ours, None)
        return self.same_intervals and ours == theirs

    @property
    def _ages_in_line(self) -> bool:
        initial = (self.host.occasions.initial_age, self.problem.occasions.initial_age)
        return self._time_unit is not None and not any(isinstance(age, str) for age in initial)

    def _age_needs(self, variable: str) -> list[str]:
        classes = (self.host.occasions.age_classes, self.problem.occasions.age_classes)
        if self._same_ages and np.array_equal(*classes):  # type: ignore[arg-type]
            return [variable]
        if self._same_ages or self._ages_in_line:
            return ["Age"]
        initial = self.problem.occasions.initial_age
        source = self.source(initial) if isinstance(initial, str) else None
        return ["cohort", "time", *([] if source is None else [source[0]])]

    def _ages(self, name: str, variable: str, table: pd.DataFrame) -> dict[str, Array]:
        needed = self._age_needs(variable)
        if needed == ["age"]:
            return {v: np.asarray(table[v]) for v in ("age", "Age") if v in table}
        if missing := [v for v in needed if v not in table]:
            raise UnmatchedError(f"The table needs a column {missing[0]!r} to give every fit its {variable}.")
        initial = self.problem.occasions.initial_age
        if self._same_ages:
            return {"Age": np.asarray(table["Age"])}
        if self._ages_in_line:
            since = np.asarray(table["Age"], float) - self.host.occasions.initial_age
            return {"Age": tidy(initial + since * self._time_unit)}
        start = self._covariate(initial, table)[initial].astype(float) if isinstance(initial, str) else initial
        now, then = (_elapsed_at(self.problem, _positions(self.host, name, v, table), name, v) for v in LABELLED)
        return {"Age": tidy(start + np.maximum(now - then, 0))}

    # States and classes.

    @cached_property
    def states(self) -> Recoding:
        """The model's name for each state that the two share."""
        ours = state_codes(self.host)
        theirs = state_codes(self.problem)
        assert ours is not None
        assert theirs is not None
        codes = zip(ordered_codes(self.host.histories), ordered_codes(self.problem.histories), strict=True)
        pairs = [(own, other) for own, other in codes if own in ours.observable and other in theirs.observable]
        pairs += [(state, state) for state in ours.unobservable if state in theirs.unobservable]
        own_rest = [state for state in ours.unobservable if state not in theirs.unobservable]
        other_rest = [state for state in theirs.unobservable if state not in ours.unobservable]
        pairs += zip(own_rest, other_rest, strict=False)
        return Recoding(*np.array(pairs, object).T)

    def _state_column(self, variable: str, values: Array, name: str) -> Array:
        """Return the model's states. One that it lacks does not matter to a parameter that does not use them."""
        if variable not in self.variables(name) and name not in ("psi", "pi"):
            values = np.where(np.isin(values, self.states.ours), values, self.states.ours[0])
        if len(lacking := set(values) - set(self.states.ours)):
            raise UnmatchedError(f"Not all the fits have the state {min(lacking)!r}, so {name} has no average there.")
        return _recoded(self.states, values, variable)

    @property
    def same_states(self) -> bool:
        """Whether each has a state for every state of the other."""
        ours = state_codes(self.host)
        theirs = state_codes(self.problem)
        if ours is None or theirs is None:
            return True
        return len(self.states.ours) == len(ours.states) == len(theirs.states)

    @cached_property
    def _partitions(self) -> Recoding | None:
        ours = self.host.family.ability(ClosedPopulation)
        theirs = self.problem.family.ability(ClosedPopulation)
        if ours is None or theirs is None or ours.partition is None or theirs.partition is None:
            return None
        return between_partitions(ours.partition, theirs.partition, self.host.occasions.n)


def laid_out_for(host: Problem, problems: Iterable[Problem]) -> Problem:
    """Return `host` with cells for every variable that it takes to read `problems`."""
    wanted: set[str] = set()
    categorical: set[str] = set()
    for problem in problems:
        reading = Reading(host, problem)
        wanted.update(reading.needs(sorted(problem.spec.variables)))
        categorical.update(reading.needs(problem.spec.categorical & {*problem.spec.covariates}))
    spec = host.spec
    wanted &= {*spec.columns, *spec.occasion_columns, *spec.design_variables}
    if wanted <= spec.variables and categorical <= spec.categorical:
        return host
    return host.with_variables(sorted(wanted), sorted(categorical))


def stand_in(problem: Problem, name: str) -> str | float | None:
    """Return a parameter's own name if the model has it; else the one that plays its part, or its constant value."""
    if name in problem.designs:
        return name
    if name in ("gamma2", "gamma1") and "gamma" in problem.designs:
        return "gamma"
    if name in ("gamma", "gamma2") and "gamma2" not in problem.designs:
        return 0.0
    return 1.0 if name == "F" else None


def _recoded(recoding: Recoding | None, values: Array, variable: str, advice: str = "") -> Array:
    found = None if recoding is None else recoding(values)
    if found is None:
        raise UnmatchedError(
            f"{variable!r} means something else in some of the fits, and these values of it have no match there. "
            f"{advice}".rstrip()
        )
    return found


def _time_labels(problem: Problem, name: str, variable: str) -> Array:
    """Return the labels of `time` or `cohort`: those of the primary periods in a robust design, except for p's time."""
    occasions = problem.occasions
    if variable == "time" and name in problem.cells and "time" in problem.cells[name].discrete:
        return problem.cells[name].discrete["time"].levels
    if variable == "time" and name == "gamma" and "gamma2" in problem.cells:
        return _time_labels(problem, "gamma2", variable)
    if variable == "time" and name in ("gamma2", "gamma1") and "gamma" in problem.cells:
        return _time_labels(problem, "gamma", variable)
    return np.asarray(getattr(occasions, "primary_labels", occasions.labels))


def _positions(problem: Problem, name: str, variable: str, table: pd.DataFrame) -> Array:
    place = locate(pd.Index(_time_labels(problem, name, variable)), np.asarray(table[variable]))
    if (place < 0).any():
        raise DataError(f"{table[variable][place < 0].iloc[0]!r} in the column {variable!r} is not an occasion.")
    return place


def _elapsed_at(problem: Problem, place: Array, name: str, variable: str) -> Array:
    occasions = problem.occasions
    if len(_time_labels(problem, name, variable)) == occasions.n:
        return occasions.elapsed[place]
    return np.append(0.0, np.cumsum(occasions.intervals))[place]
