"""Fitting candidates, each once, and keeping what was found in compact arrays."""

from __future__ import annotations

import copy
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.design.units import distinct
from mrstats.estimate.fitting import fit as estimator
from mrstats.estimate.fitting.optimise import WarmStart
from mrstats.estimate.parallel import parallel_map
from mrstats.problem.problem import Problem
from mrstats.problem.solving import Request, estimate
from mrstats.selection.searching.space import Choice, ModelSpace

if TYPE_CHECKING:
    from mrstats.selection.searching.checkpoint import Checkpoint

WORSE = 1e-4  # a log-likelihood this far below that of a nested model is not the maximum
FAR_WORSE = 0.01  # and this far, after a refit, is more than the error of a numerical integral
ROUNDING = 1e-9  # of a log-likelihood, at coefficients that have been through the user's scale
SAME_EDF = 1e-6  # a count of parameters that moves by less than this is kept as the file has it
NOT_CONVERGED = "The fit did not converge."


class Outcome(NamedTuple):
    """What is kept of one fit."""

    llf: float
    edf: float
    values: Sequence[float]  # the user's coefficients, then the smoothing
    regular: bool = False  # whether nothing is confounded or on a boundary
    failure: str | None = None
    refitted_from: float = -np.inf  # the log-likelihood of the nested model that it was last started from
    c_hat: float = 1.0  # the overdispersion that the choice of its smoothing allowed for


@dataclass
class Fitter:
    """The task that fits one candidate, from its own start values or from given ones."""

    space: ModelSpace
    smoothing: estimator.Smoothing
    max_steps: int
    c_hat: float = 1.0

    def __call__(self, job: tuple[Choice, Array | None]) -> Outcome:
        """Return the outcome. A failure is an outcome too."""
        choice, start = job
        try:
            problem = self.space.problem(choice)
            found = estimate(problem, Request(self._smoothing_of(problem), start, self.max_steps))
        except (DataError, ArithmeticError, np.linalg.LinAlgError) as error:
            return Outcome(np.nan, np.nan, (), failure=str(error) or type(error).__name__)
        values = (problem.coefficients.transform @ found.optimum.theta).tolist() + found.smoothing.tolist()
        failure = None if found.converged else NOT_CONVERGED
        c_hat = self.c_hat_for(choice)
        return Outcome(found.optimum.llf, found.information.edf, values, is_regular(found), failure, c_hat=c_hat)

    def _smoothing_of(self, problem: Problem) -> estimator.Smoothing:
        """Return one candidate's part of `smoothing`: a dict may name the curves of all of them."""
        labels = problem.coefficients.penalty_labels
        if isinstance(self.smoothing, Mapping) and all(label in self.smoothing for label in labels):
            return {label: self.smoothing[label] for label in labels}
        if labels or isinstance(self.smoothing, str):
            return estimator.choosing(self.smoothing, self.c_hat)
        return ()

    def c_hat_for(self, choice: Choice) -> float:
        """Return the overdispersion that a candidate's estimates depend on: 1 unless its smoothing is chosen."""
        return self.c_hat if isinstance(self.smoothing, str) and self.space.penalised(choice) else 1.0


def is_regular(fit: estimator.Fit) -> bool:
    """Return whether nothing in a fit is confounded or on a boundary."""
    return not (fit.information.flat.size or fit.information.null.size)


def solution_of(space: ModelSpace, choice: Choice, values: Sequence[float]) -> tuple[Problem, Array, Array]:
    """Return a fitted model with its working coefficients and its smoothing."""
    problem = space.problem(choice)
    coefficients = problem.coefficients
    if len(values) != coefficients.size + len(coefficients.penalty_labels):
        raise ValueError("the estimates are not those of this model")
    numbers = np.array(values, float)
    return problem, coefficients.working(numbers[: coefficients.size]), numbers[coefficients.size :]


def reproduces(space: ModelSpace, choice: Choice, outcome: Outcome) -> bool:
    """Return whether estimates from a file still give their log-likelihood. A function or constant may have changed."""
    try:
        problem, theta, _ = solution_of(space, choice, outcome.values)
        llf = problem.likelihood.objective(theta)[0]
    except ValueError:
        return False
    return bool(abs(llf - outcome.llf) < WORSE + ROUNDING * abs(outcome.llf))


def one_of_each(choices: Iterable[Choice]) -> list[Choice]:
    """Return enough of some candidates to have each of their sub-models once."""
    seen: set[tuple[int, int]] = set()
    found = []
    for choice in choices:
        if not seen.issuperset(enumerate(choice)):
            seen.update(enumerate(choice))
            found.append(choice)
    return found


@dataclass
class Counter:
    """The task that counts the parameters of a fit from a file again, letting it take up to `max_steps` further."""

    space: ModelSpace
    max_steps: int

    def __call__(self, job: tuple[Choice, Outcome]) -> Outcome | None:
        """Return the outcome with today's count; None if its estimates are not an optimum after all."""
        choice, outcome = job
        problem, theta, smoothing = solution_of(self.space, choice, outcome.values)
        found = estimator.fit(problem.likelihood, smoothing, WarmStart(theta), self.max_steps)
        if self.max_steps and abs(found.optimum.llf - outcome.llf) > FAR_WORSE:
            return None
        edf = found.information.edf
        if abs(edf - outcome.edf) < SAME_EDF:
            edf = outcome.edf
        return outcome._replace(edf=edf, regular=is_regular(found))


class Ledger:
    """Every fit made so far, one to a row."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter
        self.space = fitter.space
        self.rows: dict[Choice, int] = {}
        self.llf = array("d")
        self.edf = array("d")
        self.refitted_from = array("d")
        self.c_hat = array("d")
        self.regular = array("b")
        self.values = array("d")  # of all the fits, end to end; a row has those from its `start` to its `stop`
        self.start = array("q")
        self.stop = array("q")
        self.failures: dict[int, str] = {}

    def copy(self, c_hat: float) -> Ledger:
        """Return a ledger that can grow without changing this one, and chooses any smoothing with `c_hat`."""
        other = copy.copy(self)
        vars(other).update({k: copy.copy(v) for k, v in vars(self).items() if isinstance(v, array | dict)})
        other.fitter = replace(self.fitter, c_hat=c_hat)
        return other

    def enter(self, choice: Choice, outcome: Outcome) -> None:
        """Add a fit, or replace an earlier one of the same model."""
        row = self.rows.setdefault(choice, len(self.rows))
        start = len(self.values)
        self.values.extend(outcome.values)
        entries: list[tuple[array[Any], float]] = [
            (self.llf, outcome.llf),
            (self.edf, outcome.edf),
            (self.refitted_from, outcome.refitted_from),
            (self.c_hat, outcome.c_hat),
            (self.regular, outcome.regular),
            (self.start, start),
            (self.stop, len(self.values)),
        ]
        for column, entry in entries:
            if row == len(column):
                column.append(entry)
            else:
                column[row] = entry
        self.failures.pop(row, None)
        if outcome.failure:
            self.failures[row] = outcome.failure

    def outcome(self, choice: Choice) -> Outcome:
        """Return what was entered for a model."""
        row = self.rows[choice]
        values = self.values[self.start[row] : self.stop[row]].tolist()
        rest = self.failures.get(row), self.refitted_from[row], self.c_hat[row]
        return Outcome(self.llf[row], self.edf[row], values, bool(self.regular[row]), *rest)

    def columns(self, choices: Sequence[Choice]) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, the edf and the success of some fits."""
        rows = np.fromiter(map(self.rows.__getitem__, choices), np.int64, len(choices))
        return np.array(self.llf)[rows], np.array(self.edf)[rows], ~np.isin(rows, list(self.failures))

    def solution(self, choice: Choice) -> tuple[Problem, Array, Array]:
        """Return a fitted model with its working coefficients and its smoothing."""
        return solution_of(self.space, choice, self.outcome(choice).values)

    def restore(self, choice: Choice, problem: Problem, theta: Array, smoothing: Array) -> estimator.Fit:
        """Return the whole fit that a row stands for. It takes no step, so this costs only the information."""
        row = self.rows[choice]
        found = estimator.fit(problem.likelihood, smoothing, WarmStart(theta), 0)
        found.optimum.converged = row not in self.failures
        found.criterion = estimator.criterion_of(self.fitter.smoothing) if len(smoothing) else None
        found.c_hat = self.c_hat[row]
        return found

    def is_current(self, choice: Choice) -> bool:
        """Return whether a model has been fitted, with any smoothing chosen for the fitter's c-hat."""
        row = self.rows.get(choice)
        return row is not None and (np.isnan(self.llf[row]) or self.c_hat[row] == self.fitter.c_hat_for(choice))

    def fit(
        self, choices: Sequence[Choice], checkpoint: Checkpoint | None, n_jobs: int | None, progress: bool | None
    ) -> None:
        """Fit those of `choices` that are new, and refit any that fall below a model nested in them."""
        jobs: list[tuple[Choice, Array | None]] = [(choice, None) for choice in choices if not self.is_current(choice)]
        floors: dict[Choice, float] = {}
        label = "Search"
        while True:
            outcomes = parallel_map(self.fitter, jobs, n_jobs=n_jobs, progress=progress, label=label)
            for outcome, (choice, _) in zip(outcomes, jobs, strict=True):
                if choice in floors:
                    outcome = self._after_refit(choice, outcome, floors[choice])
                self.enter(choice, outcome)
                if checkpoint is not None:
                    checkpoint.write(choice, outcome)
            if not (sources := self._outdone(choices)):
                return
            floors = {choice: self.llf[self.rows[source]] for choice, source in sources.items()}
            jobs = [(c, self.space.carry(self.solution(source)[1], source, c)) for c, source in sources.items()]
            label = "Refitting"

    def _after_refit(self, choice: Choice, outcome: Outcome, floor: float) -> Outcome:
        """Return the better of a refit and the fit before it, as a failure if that is still well below `floor`."""
        earlier = self.outcome(choice)
        if not earlier.failure and (outcome.failure or outcome.llf < earlier.llf):
            outcome = earlier
        if not (outcome.failure or outcome.llf > floor - FAR_WORSE or self.space.penalised(choice)):
            outcome = outcome._replace(failure="It fits worse than a model nested in it.")
        return outcome._replace(refitted_from=floor)

    def _outdone(self, choices: Sequence[Choice]) -> dict[Choice, Choice]:
        """Return the models that failed or fit worse than one nested in them, with the best such one.

        Only models that differ in one sub-model are compared. Refits carry the order along chains of those. A
        penalty can rightly hold a model below one nested in it.
        """
        llf, _, sound = self.columns(choices)
        llf = np.where(sound, llf, -np.inf)
        best, source = self._best_nested(np.array(choices), llf)
        outdone = {}
        for row in np.flatnonzero(best > llf + WORSE).tolist():
            choice = choices[row]
            untried = best[row] > self.refitted_from[self.rows[choice]] + WORSE
            if untried and not (sound[row] and self.space.penalised(choice)):
                outdone[choice] = choices[source[row]]
        return outdone

    def _best_nested(self, table: Array, llf: Array) -> tuple[Array, Array]:
        """Return, for each row of choices, the best `llf` of those nested in it by one sub-model, and its row."""
        best = np.full(len(llf), -np.inf)
        source = np.zeros(len(llf), int)
        for k, side in enumerate(self.space.sides):
            used, place = np.unique(table[:, k], return_inverse=True)
            if len(used) == 1:
                continue
            # The grid has the row of each of this parameter's sub-models, by the choice for the others; -1 if none.
            group = distinct(np.delete(table, k, axis=1).T, len(table))[0]
            rows = np.flatnonzero(np.bincount(group)[group] > 1)
            group = distinct([group[rows]], len(rows))[0]
            grid = np.full((len(used), group.max(initial=0) + 1), -1)
            grid[place[rows], group] = rows
            values = np.where(grid >= 0, llf[grid], -np.inf)
            places = np.full(len(side.formulas), -1)
            places[used] = np.arange(len(used))
            for at, i in enumerate(used):
                inner = places[side.nested[i]]
                inner = inner[inner >= 0]
                there = np.flatnonzero(grid[at] >= 0)
                top = inner[values[inner[:, None], there].argmax(axis=0)]
                better = values[top, there] > best[grid[at, there]]
                mine = grid[at, there[better]]
                best[mine] = values[top, there][better]
                source[mine] = grid[top, there][better]
        return best, source
