"""What a run of boosting found, in memory and in a file. Its coefficients are on the user's scale, matched by name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from mrstats.common.typing import Array
from mrstats.design.terms.trees import Forest
from mrstats.estimate.boosting.booster import Path
from mrstats.estimate.boosting.validation import Validation
from mrstats.problem.problem import Problem
from mrstats.storage.records import Fields, numbers, typed


class Menu(NamedTuple):
    """What boosting could choose from for one parameter."""

    columns: list[str]  # the names of the coefficients
    learners: list[str]
    terms: list[str]  # that of each learner
    factors: dict[str, list[tuple[str, ...]]]  # what each term, or each term of a group, multiplies
    empty: list[str]  # terms that gave no learner


@dataclass
class Record:
    """All that a run of boosting found, as plain values and arrays."""

    method: str
    draws: int | None  # None where the exact gradient was used
    nu: Array
    menus: dict[str, Menu]
    path: Path
    validation: Validation | None

    @property
    def unsettled_note(self) -> str | None:
        """A warning, if validation ended before the risk stopped falling."""
        if self.validation is None or self.validation.settled:
            return None
        return (
            f"The validated risk was still falling after {self.validation.iterations[-1]:,} iterations, where "
            "validation ends, so the estimates are shrunk too far. Try a larger nu or df."
        )


def _write_menu(menu: Menu) -> Fields:
    return {
        "coefficients": menu.columns,
        "learners": menu.learners,
        "terms": menu.terms,
        "factors": menu.factors,
        "empty_terms": menu.empty,
    }


def _read_menu(fields: Fields) -> Menu:
    lists = (typed(fields, name, list) for name in ("coefficients", "learners", "terms", "empty_terms"))
    columns, learners, terms, empty = lists
    return Menu(columns, learners, terms, typed(fields, "factors", dict), empty)


def _write_forest(forest: Forest) -> Fields:
    return {"iteration": forest.iteration, "variable": forest.variable, "number": forest.number, "left": forest.left}


def _read_forest(fields: Fields) -> Forest:
    iteration = numbers(fields, "iteration", None, dtype=None)
    variable = numbers(fields, "variable", len(iteration), None, dtype=None)
    number = numbers(fields, "number", *variable.shape)
    return Forest(iteration, variable, number, numbers(fields, "left", len(iteration), None, None, dtype=None))


def _write_validation(validation: Validation) -> Fields:
    return {
        "iterations": validation.iterations,
        "risk": validation.risk,
        "first_chosen": validation.first,
        "criterion": validation.criterion,
        "stopping": validation.stopping,
        "mstop": validation.mstop,
        "trials": validation.trials,
    }


def _read_validation(fields: Fields, n_parameters: int) -> Validation:
    iterations = numbers(fields, "iterations", None, dtype=int)
    risk = numbers(fields, "risk", None, len(iterations), finite=False)
    return Validation(
        iterations=iterations,
        risk=risk,
        first=numbers(fields, "first_chosen", len(risk), n_parameters, None, dtype=None),
        criterion=numbers(fields, "criterion", len(iterations), finite=False),
        stopping=typed(fields, "stopping", str),
        mstop=typed(fields, "mstop", int),
        trials=numbers(fields, "trials", None, n_parameters + 2, finite=False),
    )


def write_run(record: Record) -> Fields:
    """Return the fields of a run."""
    path = record.path
    return {
        "method": record.method,
        "draws": record.draws,
        "nu": record.nu,
        "learners": {name: _write_menu(menu) for name, menu in record.menus.items()},
        "params": path.params,
        "llf": path.llf,
        "chosen": path.chosen,
        "forests": {name: {term: _write_forest(f) for term, f in own.items()} for name, own in path.forests.items()},
        "validation": None if record.validation is None else _write_validation(record.validation),
    }


def read_run(fields: Fields, problem: Problem) -> Record:
    """Return the run that some fields describe, which must be of `problem`."""
    menus = {name: _read_menu(menu) for name, menu in fields["learners"].items()}
    for name, menu in menus.items():  # debias() writes these into a formula, so they must be the model's own
        codes = {code for terms in menu.factors.values() for term in terms for code in term}
        if not codes.issubset(problem.designs[name].formula.factors):
            raise ValueError(f"the learners of {name} are not those of its formula")
    params = numbers(fields, "params", None, sum(len(menu.columns) for menu in menus.values()))
    path = Path(
        params=params,
        llf=numbers(fields, "llf", len(params), finite=False),
        chosen=numbers(fields, "chosen", len(params) - 1, None, len(menus), dtype=None),
        forests={name: {term: _read_forest(f) for term, f in own.items()} for name, own in fields["forests"].items()},
    )
    return Record(
        method=typed(fields, "method", str),
        draws=None if fields["draws"] is None else typed(fields, "draws", int),
        nu=numbers(fields, "nu", len(menus)),
        menus=menus,
        path=path,
        validation=None if fields["validation"] is None else _read_validation(fields["validation"], len(menus)),
    )
