"""Refusing terms that give single animals values of their own, in a model that counts the animals never caught.

Such a term has no level for an animal that was missed, so it takes the hard-to-catch animals to be like those caught.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mrstats.common.errors import FormulaError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import detected
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula, outer_call
from mrstats.design.formulas.rfunctions import Categorical
from mrstats.design.terms.factors import RandomEffect, make_factor
from mrstats.design.units import Units, Variable, distinct
from mrstats.problem.specification import Specification

FEW_ANIMALS = 3  # a level with no more than this was nearly missed altogether, as others like it must have been
MANY_LEVELS = 10  # fewer such levels are a few rare groups
LARGE_SHARE = 0.25  # of the animals, in such levels, at which abundance is clearly too low
FEWEST_ANIMALS = 4  # for a level of each to be more than two or three groups that happen to be small
SMALL_GROUP = 10  # animals caught: shrinking the effects of such groups biases abundance by a standard error or more
REAL_EFFECT = 0.25  # edf for each level, which a random effect with no variance seldom reaches


def are_animals(level: Array, weights: Array) -> bool:
    """Whether the levels of rows with `weights` animals are single animals, or nearly."""
    rows = np.bincount(level[weights > 0])
    rows = rows[rows > 0]
    if (rows == 1).all() and len(rows) >= (FEWEST_ANIMALS if weights.max() == 1 else MANY_LEVELS):
        return True
    return _mostly_small(level, weights, FEW_ANIMALS)


def _mostly_small(level: Array, weights: Array, limit: int) -> bool:
    """Whether many levels, with a large share of the animals, have no more than `limit` each."""
    sizes = np.bincount(level, weights)
    small = sizes[(sizes > 0) & (sizes <= limit)]
    return bool(len(small) >= MANY_LEVELS and small.sum() >= LARGE_SHARE * sizes.sum())


def _seen(units: Units) -> Array:
    """Return the animals of each unit, or 0 for a history of zeros."""
    return np.asarray(units.weights * detected(units.data.codes)[units.source])


def _levels(code: str, formula: Formula, cells: Cells, spec: Specification, data: CaptureHistories) -> list[Array]:
    """Return each unit's level in each part of a factor that sorts the animals into categories."""
    known = cells.discrete.keys() | cells.continuous.keys()
    own = [name for name in known if name in spec.covariates and name in data.covariates]
    if outer_call(code) == "tree":  # it splits the levels into a few sets
        return []
    factor = make_factor(code, formula.engine, spec.scope, known)
    found = []
    for expression in factor.expressions:
        names = list(expression.variables)
        if not names or not set(names) <= set(own):
            continue
        frame = cells.values(names, slice(None))
        complete = ~np.any([pd.isna(column) for column in frame.values()], axis=0)
        if not complete.any():
            continue
        expression.learn(cells.sample)
        result = expression({name: column[complete] for name, column in frame.items()})
        bare_factor = expression.is_variable and names[0] in cells.orders
        if isinstance(result, Categorical) or bare_factor or isinstance(factor, RandomEffect):
            level = np.zeros(len(complete), int)
            level[complete] = 1 + Variable.of(result.values if isinstance(result, Categorical) else result[:, 0]).codes
            found.append(level)
    return found


def _term_levels(formula: Formula, cells: Cells, spec: Specification) -> Iterator[tuple[str, Array]]:
    """Yield the label of each term that sorts the animals into categories, and each unit's category."""
    for term in formula.terms:
        levels = [level for code in term.factors for level in _levels(code, formula, cells, spec, cells.units.data)]
        if levels:
            yield term.label, distinct(levels, len(cells.units))[0]


def refuse_animal_terms(formula: Formula, cells: Cells, spec: Specification) -> None:
    """Refuse a term of the formula whose levels are single animals, or nearly."""
    units = cells.units
    if units.n_strata < FEWEST_ANIMALS:  # no term has finer levels than the strata
        return
    seen = _seen(units)
    if not are_animals(units.stratum, seen):
        return
    for label, level in _term_levels(formula, cells, spec):
        if are_animals(level, seen):
            refuse(f"The term {label} in the formula for {cells.parameter}", spec)


def small_group_doubts(design: Design, spec: Specification, edf: pd.Series) -> list[str]:
    """Return a warning for each random effect whose levels have few animals and differ, given the fit's `edf`."""
    cells = design.cells
    random = {curve.term: curve for curve in design.curves if curve.random}
    if not random:
        return []
    found = []
    for label, level in _term_levels(design.formula, cells, spec):
        curve = random.get(label)
        if curve is None or edf[f"{cells.parameter}:{curve.label}"] < REAL_EFFECT * len(curve.columns):
            continue
        if _mostly_small(level, _seen(cells.units), SMALL_GROUP):
            found.append(
                f"Many levels of {label} in the formula for {cells.parameter} have {SMALL_GROUP} animals or fewer. The "
                "hardest to catch are missed or shrunk towards the rest, so abundance tends to be too low. Compare "
                "it with heterogeneity='normal', or pool the levels."
            )
    return found


def refuse(what: str, spec: Specification) -> None:
    """Refuse `what`, whose levels are animals, unless the model was saved with it."""
    message = (
        f"{what} has a level for each animal, or nearly. The animals that were missed have none, so abundance "
        "would be too low and its interval too narrow. For differences between animals, use heterogeneity='normal'. "
        "Otherwise pool the levels."
    )
    if not spec.legacy.keeps(message):
        raise FormulaError(message)
