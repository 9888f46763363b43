"""The coefficients that give the values a planner has in mind."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from mrstats.common.errors import FormulaError, suggest
from mrstats.common.typing import Array
from mrstats.design.formulas.expression import plain_columns
from mrstats.design.formulas.fixed import apply_rules, parse_rules
from mrstats.design.links import REAL
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.estimate.fitting.information import leans
from mrstats.problem.problem import Problem
from mrstats.results.display.summary import listing

NOBODY = 1e-9  # the number of animals that a model's stand-in data leave out of its population
MOST_VALUES = 500  # of the continuous covariates, at which a function in the truth is evaluated
RIDGE = 1e-6  # a whisper of the penalty, which settles whatever the truth leaves open in a spline or a random effect
RANK = 1e-10  # singular values below this share of the largest are rounding error
MOST_STEPS = 100  # far more than any truth within reach needs
LONGEST_STEP = 3  # in any working coefficient, so that a curved quantity does not overshoot
ARRIVED = 1e-10  # a step this short ends the search
MISSED = 1e-6  # a value that is further than this from its truth, on the link scale, is out of the model's reach
LOOSE = 1e-6  # a coefficient with more than this share along directions that the truth leaves open is not settled

# An entry of `truth`: a number, one for each row, numbers by condition, or a function of a table of variables.
TrueValues: TypeAlias = ArrayLike | Mapping[str, float] | Callable[[pd.DataFrame], ArrayLike]


class _Target(NamedTuple):
    """The values `eta` that some `rows` of a quantity are to have on its link scale."""

    quantity: Quantity
    rows: Array
    eta: Array


def _wanted(problem: Problem, key: str, given: TrueValues) -> tuple[Quantity, Array]:
    """Return the quantity that one entry of `truth` is about, and its value in each row, or NaN."""
    if ":" in key:
        names = problem.coefficients.names
        if key not in names:
            raise FormulaError(f"{key!r} in truth is not a coefficient of the model. {suggest(key, names)}")
        row = problem.coefficients.transform[[names.index(key)]]
        return LinearQuantity(pd.DataFrame(index=[0]), REAL, row), np.array([given], float)
    name = problem.parameter(key)
    if name in problem.population_parameters:
        raise FormulaError(f"{name} follows from n_animals, so leave it out of truth.")
    quantity = problem.quantity(name)
    design = problem.designs[name]
    numbers = [v for v in design.variables if v in design.cells.continuous]
    if callable(given) and numbers:
        values = pd.DataFrame(design.cells.observed(numbers)[0])
        sample = values.iloc[:: len(values) // MOST_VALUES + 1]
        table = quantity.labels.drop(columns=numbers).merge(sample, how="cross")
        quantity = problem.quantity(name, table)
    table = quantity.labels
    if isinstance(given, Mapping):
        try:
            rules = parse_rules(name, given, REAL, table.columns)
            return quantity, apply_rules(rules, plain_columns(table), len(table), name)
        except FormulaError as error:
            raise FormulaError(str(error).replace("fixed=", "truth").replace("fixed[", "truth[")) from None
    values = np.asarray(given(table) if callable(given) else given, float)
    if values.ndim and values.shape != (len(table),):
        raise FormulaError(f"truth has {values.size} values for {name}, whose table has {len(table)} rows:\n{table}")
    return quantity, np.broadcast_to(values, len(table))


def _target(problem: Problem, key: str, given: TrueValues) -> _Target:
    """Return what one entry of `truth` asks of the cells that are not fixed."""
    quantity, values = _wanted(problem, key, given)
    rows = ~np.isnan(values) & np.isnan(quantity.fixed)
    eta = quantity.link(values)[rows]
    inside = (values >= quantity.link.low) & (values <= quantity.link.high)
    if not (inside[rows].all() and np.isfinite(eta).all()):
        raise FormulaError(f"The truth for {key} must lie inside its range. For a value on the edge, use fixed=.")
    return _Target(quantity, rows, eta)


def _approach(targets: Sequence[_Target], start: Array, penalised: Array) -> tuple[Array, list[Array], Array]:
    """Return the coefficients nearest to the targets, by Gauss-Newton, with each target's misses and the Jacobian."""
    theta = start.copy()
    ridge = RIDGE * np.eye(len(theta))[penalised]
    for _ in range(MOST_STEPS):
        misses = [eta - quantity.eta(theta)[rows] for quantity, rows, eta in targets]
        jacobian = np.vstack([*(quantity.jacobian(theta)[rows] for quantity, rows, _ in targets), ridge])
        step = np.linalg.lstsq(jacobian, np.concatenate([*misses, -ridge @ theta]), rcond=RANK)[0]
        length = np.abs(step).max(initial=0.0)
        theta += step / max(1.0, length / LONGEST_STEP)
        if length < ARRIVED:
            break
    return theta, misses, jacobian


def true_coefficients(problem: Problem, truth: Mapping[str, TrueValues]) -> Array:
    """Return the working coefficients that `truth` describes, refusing one that is incomplete or out of reach."""
    if not isinstance(truth, Mapping | pd.Series) or not len(truth):
        raise FormulaError(f"truth must be a dict of values, such as {{'phi': 0.7, 'p': 0.4}}, not {truth!r}.")
    coefficients = problem.coefficients
    targets = {key: _target(problem, str(key), given) for key, given in truth.items()}
    start = coefficients.start.copy()
    settled = np.zeros(coefficients.size, bool)
    for name in set(problem.population_parameters) & coefficients.designs.keys():
        start[coefficients.slices[name]] = coefficients.designs[name].level(np.log(NOBODY))
        settled[coefficients.slices[name]] = True
    penalised = np.asarray(coefficients.penalties.any(axis=0))
    theta, misses, jacobian = _approach(list(targets.values()), start, penalised)
    curved = {curve.label.partition(":")[0] for curve in coefficients.curves}
    for key, miss in zip(targets, misses, strict=True):
        smooth = callable(truth[key]) and problem.parameter(key) in curved
        if np.abs(miss).max(initial=0.0) > MISSED and not smooth:
            raise FormulaError(
                f"The model {problem.formula} cannot give {key} the values in truth. Add the terms that they vary by, "
                "or give fewer of them."
            )
    unset = leans(coefficients.transform, linalg.null_space(jacobian, rcond=RANK), LOOSE) & ~settled
    if unset.any():
        raise FormulaError(
            f"truth does not settle {listing(list(np.array(problem.coefficients.names)[unset]))}. Give values for "
            "their parameters, or the coefficients themselves by those names."
        )
    return theta
