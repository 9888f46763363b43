"""The coefficients that give the values a planner has in mind."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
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


def _wanted(problem: Problem, key: str, given: Any) -> tuple[Quantity, Array]:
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
    quantity, design = problem.quantity(name), problem.designs[name]
    if callable(given) and (numbers := [v for v in design.variables if v in design.cells.continuous]):
        values = pd.DataFrame(design.cells.observed(numbers)[0])
        table = quantity.labels.drop(columns=numbers).merge(values.iloc[:: len(values) // 500 + 1], how="cross")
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


def true_coefficients(problem: Problem, truth: Mapping[str, Any]) -> Array:
    """Return the working coefficients that `truth` describes, refusing one that is incomplete or out of reach."""
    if not isinstance(truth, Mapping | pd.Series) or not len(truth):
        raise FormulaError(f"truth must be a dict of values, such as {{'phi': 0.7, 'p': 0.4}}, not {truth!r}.")
    coefficients, targets = problem.coefficients, {}
    for key, given in truth.items():
        quantity, values = _wanted(problem, str(key), given)
        rows = ~np.isnan(values) & np.isnan(quantity.fixed)
        targets[key] = quantity, rows, quantity.link(values)[rows]
        inside = (values >= quantity.link.low) & (values <= quantity.link.high)
        if not (inside[rows].all() and np.isfinite(targets[key][2]).all()):
            raise FormulaError(f"The truth for {key} must lie inside its range. For a value on the edge, use fixed=.")
    theta, settled = coefficients.start.copy(), np.zeros(coefficients.size, bool)
    for name in set(problem.population_parameters) & coefficients.designs.keys():
        theta[coefficients.slices[name]] = coefficients.designs[name].level(np.log(NOBODY))
        settled[coefficients.slices[name]] = True
    # A whisper of the penalty settles whatever the truth leaves open in a spline or a random effect.
    penalised = coefficients.penalties.any(axis=0)
    ridge = 1e-6 * np.eye(len(theta))[penalised]
    for _ in range(100):
        misses = {key: wanted - quantity.eta(theta)[rows] for key, (quantity, rows, wanted) in targets.items()}
        jacobian = np.vstack([*(quantity.jacobian(theta)[rows] for quantity, rows, _ in targets.values()), ridge])
        step = np.linalg.lstsq(jacobian, np.concatenate([*misses.values(), -ridge @ theta]), rcond=1e-10)[0]
        theta += step / max(1.0, np.abs(step).max(initial=0.0) / 3)
        if np.abs(step).max(initial=0.0) < 1e-10:
            break
    curved = {curve.label.partition(":")[0] for curve in coefficients.curves}
    for key, miss in misses.items():
        smooth = callable(truth[key]) and problem.parameter(key) in curved
        if np.abs(miss).max(initial=0.0) > 1e-6 and not smooth:
            raise FormulaError(
                f"The model {problem.formula} cannot give {key} the values in truth. Add the terms that they vary by, "
                "or give fewer of them."
            )
    unset = leans(coefficients.transform, linalg.null_space(jacobian, rcond=1e-10), 1e-6) & ~settled
    if unset.any():
        raise FormulaError(
            f"truth does not settle {listing(list(np.array(problem.coefficients.names)[unset]))}. Give values for "
            "their parameters, or the coefficients themselves by those names."
        )
    return theta
