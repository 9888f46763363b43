"""Fitting candidates, each once, and keeping what was found in compact arrays."""

from __future__ import annotations

import copy
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.design.units import distinct
from mrstats.estimate import fit as estimator
from mrstats.estimate.optimise import WarmStart
from mrstats.estimate.parallel import parallel_map
from mrstats.models.base import Model
from mrstats.selection.space import Choice, ModelSpace

if TYPE_CHECKING:
    from mrstats.selection.checkpoint import Checkpoint

WORSE = 1e-4  # a log-likelihood this far below that of a nested model is not the maximum
FAR_WORSE = 0.01  # and this far, after a refit, is more than the error of a numerical integral


class Outcome(NamedTuple):
    """What is kept of one fit."""

    llf: float
    edf: float
    values: Sequence[float]  # the user's coefficients, then the smoothing
    regular: bool = False  # whether nothing is confounded or on a boundary
    failure: str | None = None
    refitted_from: float = -np.inf  # the log-likelihood of the nested model that it was last started from


@dataclass
class Fitter:
    """The task that fits one candidate, from its own start values or from given ones."""

    space: ModelSpace
    smoothing: Any
    max_steps: int

    def __call__(self, job: tuple[Choice, Array | None]) -> Outcome:
        """Return the outcome. A failure is an outcome too."""
        choice, start = job
        try:
            model = self.space.model(choice)
            found = model._estimate(self.smoothing, start, self.max_steps)
        except (DataError, ArithmeticError, np.linalg.LinAlgError) as error:
            return Outcome(np.nan, np.nan, (), failure=str(error) or type(error).__name__)
        information = found.information
        values = (model._coefficients.transform @ found.optimum.theta).tolist() + found.smoothing.tolist()
        regular = not (information.flat.size or information.null.size)
        failure = None if found.converged else "The fit did not converge."
        return Outcome(found.optimum.llf, information.edf, values, regular, failure)


class Ledger:
    """Every fit made so far, one to a row."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self.space = fitter, fitter.space
        self.rows: dict[Choice, int] = {}
        self.llf, self.edf, self.refitted_from, self.values = (array("d") for _ in range(4))
        self.start, self.stop, self.regular = array("q"), array("q"), array("b")
        self.failures: dict[int, str] = {}

    def copy(self) -> Ledger:
        """Return a ledger that can grow without changing this one."""
        other = copy.copy(self)
        vars(other).update({k: copy.copy(v) for k, v in vars(self).items() if isinstance(v, array | dict)})
        return other

    def enter(self, choice: Choice, outcome: Outcome) -> None:
        """Add a fit, or replace an earlier one of the same model."""
        row = self.rows.setdefault(choice, len(self.rows))
        start = len(self.values)
        self.values.extend(outcome.values)
        columns: tuple[Any, ...] = (self.llf, self.edf, self.refitted_from, self.regular, self.start, self.stop)
        entries = (outcome.llf, outcome.edf, outcome.refitted_from, outcome.regular, start, len(self.values))
        for column, entry in zip(columns, entries, strict=True):
            if row == len(column):
                column.append(entry)
            else:
                column[row] = entry
        self.failures.pop(row, None)
        if outcome.failure:
            self.failures[row] = outcome.failure

    def columns(self, choices: Sequence[Choice]) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, the edf and the success of some fits."""
        rows = np.fromiter(map(self.rows.__getitem__, choices), np.int64, len(choices))
        return np.array(self.llf)[rows], np.array(self.edf)[rows], ~np.isin(rows, list(self.failures))

    def solution(self, choice: Choice) -> tuple[Model, Array, Array]:
        """Return a fitted model with its working coefficients and its smoothing."""
        model, row = self.space.model(choice), self.rows[choice]
        values, size = np.array(self.values[self.start[row] : self.stop[row]]), model._coefficients.size
        return model, model._coefficients.working(values[:size]), values[size:]

    def first_changed(self) -> Choice | None:
        """Return a fit whose estimates no longer give its log-likelihood, trying one of each sub-model.

        For fits read from a file, since a function or constant in a formula may have changed.
        """
        seen: set[tuple[int, int]] = set()
        for choice, row in self.rows.items():
            if row in self.failures or seen.issuperset(enumerate(choice)):
                continue
            seen.update(enumerate(choice))
            try:
                model, theta, _ = self.solution(choice)
                llf = model._likelihood.objective(theta)[0]
            except ValueError:
                llf = np.nan
            if not abs(llf - self.llf[row]) < 1e-4 + 1e-9 * abs(llf):
                return choice
        return None

    def restore(self, model: Model, theta: Array, smoothing: Array) -> estimator.Fit:
        """Return a whole fit again. The search starts at its optimum, so this costs only the information."""
        found = estimator.fit(model._likelihood, smoothing, WarmStart(theta), self.fitter.max_steps)
        found.criterion = estimator.criterion_of(self.fitter.smoothing) if len(smoothing) else None
        return found

    def fit(self, choices: Sequence[Choice], checkpoint: Checkpoint | None, **running: Any) -> None:
        """Fit those of `choices` that are new, and refit any that fall below a model nested in them."""
        jobs: list[tuple[Choice, Array | None]] = [(choice, None) for choice in choices if choice not in self.rows]
        floors: dict[Choice, float] = {}
        while True:
            for outcome, (choice, _) in zip(parallel_map(self.fitter, jobs, **running), jobs, strict=True):
                if choice in floors:
                    outcome = outcome._replace(refitted_from=floors[choice])
                    if not (outcome.failure or outcome.llf > floors[choice] - FAR_WORSE or self._penalised(choice)):
                        outcome = outcome._replace(failure="It fits worse than a model nested in it.")
                self.enter(choice, outcome)
                if checkpoint is not None:
                    checkpoint.write(choice, outcome)
            if not (sources := self._outdone(choices)):
                return
            floors = {choice: self.llf[self.rows[source]] for choice, source in sources.items()}
            jobs = [(c, self.space.carry(self.solution(source)[1], source, c)) for c, source in sources.items()]
            running = running | {"label": "Refitting"}

    def _penalised(self, choice: Choice) -> bool:
        """Whether a model has a penalty, which can rightly hold it below a model nested in it."""
        return any(i in side.penalised for side, i in zip(self.space.sides, choice, strict=True))

    def _outdone(self, choices: Sequence[Choice]) -> dict[Choice, Choice]:
        """Return the models that failed or fit worse than one nested in them, with the best such one.

        Only models that differ in one sub-model are compared. Refits carry the order along chains of those.
        """
        table, (llf, _, sound) = np.array(choices), self.columns(choices)
        llf = np.where(sound, llf, -np.inf)
        best, source = np.full(len(llf), -np.inf), np.zeros(len(llf), int)
        for k, side in enumerate(self.space.sides):
            used, place = np.unique(table[:, k], return_inverse=True)
            if len(used) == 1:
                continue
            group = distinct(np.delete(table, k, axis=1).T, len(table))[0]
            rows = np.flatnonzero(np.bincount(group)[group] > 1)
            group = distinct([group[rows]], len(rows))[0]
            grid = np.full((len(used), group.max(initial=0) + 1), -1)
            grid[place[rows], group] = rows
            values, places = np.where(grid >= 0, llf[grid], -np.inf), np.full(len(side.formulas), -1)
            places[used] = np.arange(len(used))
            for at, i in enumerate(used):
                inner, there = places[side.nested[i]], np.flatnonzero(grid[at] >= 0)
                inner = inner[inner >= 0]
                top = inner[values[inner[:, None], there].argmax(axis=0)]
                better = values[top, there] > best[grid[at, there]]
                mine = grid[at, there[better]]
                best[mine], source[mine] = values[top, there][better], grid[top, there][better]
        suspects = ((choices[row], row) for row in np.flatnonzero(best > llf + WORSE).tolist())
        untried = ((c, row) for c, row in suspects if best[row] > self.refitted_from[self.rows[c]] + WORSE)
        return {c: choices[source[row]] for c, row in untried if not (sound[row] and self._penalised(c))}
