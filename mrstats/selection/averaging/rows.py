"""The rows of a table of averages, and each model's values at them."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.design.design import Basis
from mrstats.design.formulas.formula import Formula
from mrstats.design.links import LOGIT
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.estimate.abundance import Abundance, NumberMissed
from mrstats.estimate.fitting.fit import Fit
from mrstats.estimate.fitting.information import FIXED, OK
from mrstats.estimate.smoothing.bands import band_covariance
from mrstats.mixing import Classes
from mrstats.models.entry.pradel import FORMS
from mrstats.problem.heterogeneity import CLASS, Heterogeneity
from mrstats.problem.problem import Problem
from mrstats.results.prediction import by_delta_method
from mrstats.selection.averaging.average import Share
from mrstats.selection.comparing.reading import Reading, UnmatchedError, stand_in

ReadingOf = Callable[[Problem], Reading | None]  # None if the model is in the terms of the table already


class Solution(NamedTuple):
    """A fitted model, with its whole fit on demand. It is `regular` if nothing is confounded or on a boundary."""

    problem: Problem
    theta: Array
    fit: Callable[[], Fit]
    regular: bool


class Values(NamedTuple):
    """A model's values at the rows of a table: ``sign * quantity[pick] ** power``."""

    quantity: Quantity
    pick: Array | slice = slice(None)
    power: Array | float = 1.0
    sign: float = 1.0


class Rows(ABC):
    """The rows `table` of an average."""

    table: pd.DataFrame

    @abstractmethod
    def values(self, solution: Solution) -> Values:
        """Return a model's values at the rows."""

    def share(self, solution: Solution, weight: float, c_hat: float, errors: bool) -> Share:
        """Return a model's part in the average. Without `errors`, a regular model needs only its coefficients."""
        quantity, pick, power, sign = self.values(solution)
        uninformed = quantity.uninformed_at(solution.theta)
        if solution.regular and not errors and not uninformed.any():
            estimate = quantity.value_at(quantity.eta(solution.theta))
            se = np.zeros(len(estimate))
            status = np.where(np.isnan(quantity.fixed), OK, FIXED)
        else:
            fit = solution.fit()
            covariance = band_covariance(fit, solution.problem.coefficients, c_hat)
            found = by_delta_method(quantity, fit.optimum.theta, fit.information, 0.05, False, c_hat, covariance)
            estimate = found.estimate
            se = found.se
            status = found.status
        floor = np.broadcast_to(quantity.floor, len(estimate))[pick]
        link = quantity.link
        if np.ndim(link.high):
            link = replace(link, high=np.asarray(link.high)[pick])  # type: ignore[arg-type]
        estimate = estimate[pick]
        se = se[pick]
        if np.any(power != 1):
            with np.errstate(all="ignore"):
                se = np.where(se > 0, se * power * estimate ** (power - 1), se)
            estimate = estimate**power
        counted = isinstance(quantity, Abundance | NumberMissed)
        return Share(weight, sign * estimate, se, status[pick], link, floor, counted, uninformed[pick])


class CountRows(Rows):
    """Numbers of animals, which each model lists in its own order and under its own labels."""

    def __init__(self, host: Problem, name: str, count: Callable[[Problem], Quantity], reading_of: ReadingOf) -> None:
        self.table = count(host).labels
        self.name = name
        self.count = count
        self.reading_of = reading_of

    def values(self, solution: Solution) -> Values:
        """Return the model's rows in the order of the table."""
        quantity = self.count(solution.problem)
        own = quantity.labels
        wanted = self.table
        if (reading := self.reading_of(solution.problem)) is not None:
            wanted = reading.rows(self.name, wanted, own.columns)
        place = {row: i for i, row in enumerate(_as_tuples(own))}
        pick = [place.get(row) for row in _as_tuples(wanted[own.columns])] if set(wanted) >= set(own) else [None]
        if None in pick or len(own) != len(self.table):
            raise UnmatchedError("The models split the population in different ways. Use abundance(by=...).")
        return Values(quantity, np.array(pick, int))


def _as_tuples(table: pd.DataFrame) -> list[tuple[object, ...]]:
    return [tuple(row) for row in table.astype(object).where(table.notna(), None).to_numpy().tolist()]


class ParameterRows(Rows):
    """A parameter at the rows of a user's `table`, or else at the cells of `host`.

    `mixed` are the models in the average that have individual effects, the best first.
    """

    def __init__(
        self, host: Problem, name: str, table: pd.DataFrame | None, reading_of: ReadingOf, mixed: Sequence[Solution]
    ) -> None:
        self.name = name
        self.reading_of = reading_of
        self.table = host.quantity(name).labels if table is None else table
        self._known: dict[tuple[int, Formula], tuple[Basis, LinearQuantity, Array]] = {}
        self._class_ranks: Array | None = None
        meanings = [_meaning(solution.problem.heterogeneity, name) for solution in mixed]
        classed = [solution for solution, meaning in zip(mixed, meanings, strict=True) if isinstance(meaning, tuple)]
        if len(set(meanings) - {None}) > 1:
            self._without_classes(host, table is None)
        elif classed:
            self._class_ranks = np.argsort(_class_order(classed[0]))

    def _without_classes(self, host: Problem, listed: bool) -> None:
        """Fall back on each model's mean over its classes, since those of the models do not correspond."""
        if host.heterogeneity is not None and self.name in host.heterogeneity.parameters:
            raise UnmatchedError(f"{self.name} has no average, since the fits differ in their heterogeneity=.")
        if CLASS in self.table and CLASS not in host.spec.columns:
            if not listed:
                raise UnmatchedError(
                    f"The fits differ in their heterogeneity=, so their latent classes do not correspond. Leave out "
                    f"the column {CLASS!r} for the mean over the classes."
                )
            self.table = self.table.drop(columns=CLASS)
            self.table = self.table.drop_duplicates(ignore_index=True) if len(self.table.columns) else self.table[:1]

    def values(self, solution: Solution) -> Values:
        """Return the model's values, in the host's unit of time."""
        problem = solution.problem
        rows = self.table
        name = self.name
        power: Array | float = 1.0
        if (reading := self.reading_of(problem)) is not None:
            own = name if name in FORMS else stand_in(problem, name)
            if own is None:
                raise UnmatchedError(f"{name} has no average, since {problem.formula!r} has no such parameter.")
            if isinstance(own, float):
                zeros = np.zeros((len(rows), problem.coefficients.size))
                return Values(LinearQuantity(rows, LOGIT, zeros, np.full(len(rows), own)))
            reading.check_meaning(name)
            power = reading.power(name, rows)
            rows = reading.rows(name, rows, problem.subject.groups if name == "N" else None)
            name = own
        if self._class_ranks is not None and isinstance(_meaning(problem.heterogeneity, name), tuple):
            return self._in_classes(solution, rows)._replace(power=power)
        return Values(self._quantity(problem, name, rows), power=power)

    def _in_classes(self, solution: Solution, rows: pd.DataFrame) -> Values:
        """Match latent classes by their rank: their numbers depend on where a fit happened to start."""
        problem = solution.problem
        name = self.name
        own = _class_order(solution)[self._class_ranks] + 1
        if CLASS not in rows or (np.diff(own) == 1).all():
            return Values(problem.quantity(name, rows))
        assert problem.heterogeneity is not None
        if not name.startswith("shift"):
            return Values(problem.quantity(name, rows.assign(**{CLASS: own[problem.heterogeneity.class_of(rows)]})))
        if len(own) > 2:
            raise UnmatchedError(f"{name} has no average, since the models have their classes in different orders.")
        return Values(problem.quantity(name, rows), sign=-1.0)

    def _quantity(self, problem: Problem, name: str, rows: pd.DataFrame) -> Quantity:
        """Return a parameter at some rows. Those of a sub-model's design serve every model that has it."""
        design = problem.designs.get(name)
        coefficients = problem.coefficients
        if design is None:
            return problem.quantity(name, rows)
        key = (id(design.basis), design.formula)
        if key in self._known:
            _, quantity, matrix = self._known[key]
            quantity = copy.copy(quantity)
            quantity.matrix = coefficients.embed(name, matrix)
            return quantity
        found = problem.quantity(name, rows)
        if type(found) is LinearQuantity:
            own = found.matrix[:, coefficients.slices[name]]
            if np.count_nonzero(own) == np.count_nonzero(found.matrix):
                self._known[key] = design.basis, found, own
        return found


def _meaning(effects: Heterogeneity | None, name: str) -> object:
    """Return what a model's individual effects make of a parameter: a tuple for classes, and None for nothing."""
    if effects is None:
        return None
    target = name.partition("_")[2] if name in effects.parameters else name
    distribution = effects.distributions.get(target)
    if isinstance(distribution, Classes) or name == effects.share:
        return effects.n_classes, effects.classed[0]
    return None if distribution is None else replace(distribution, nodes=None)  # type: ignore[type-var]


def _class_order(solution: Solution) -> Array:
    """Return a model's latent classes, from the lowest to the highest in the first parameter that has them."""
    effects = solution.problem.heterogeneity
    assert effects is not None
    nodes = effects.effects(solution.problem.coefficients)[-1].rule(solution.theta).nodes
    return np.argsort(nodes[:, 0], kind="stable")
