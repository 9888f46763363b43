"""What a model's formulas and calendar may not mean as its user thinks."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from mrstats.common.errors import warn
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.design.cells import Cells
from mrstats.design.design import Design
from mrstats.design.formulas.advice import Caution
from mrstats.design.formulas.fixed import condition_code
from mrstats.design.formulas.formula import names_in, syntax
from mrstats.design.formulas.scope import TRUTH
from mrstats.design.terms.factors import Factor, Smooth
from mrstats.design.terms.measurements import FEWEST_NUMBERS, FEWEST_PER_CODE, MOST_CODES, column_of, numbers_as_text

ELAPSED_VARIABLES = ("Time", "Age", "age", "Cohort")  # those that are computed from the intervals
MOST_AGES = 5  # with a curve for each; more are seldom all informed, and their plot cannot be read
MOST_EXAMPLES = 3  # values of a variable that a message shows
KIND_SAMPLE = 100  # values of a covariate that are read to tell text from numbers
CODE_SAMPLE = 1000  # rows that settle a measurement without sorting all of it


def cautions_of(designs: Iterable[Design]) -> list[Caution]:
    """Return what to tell the user about some designs of one model, each thing once."""
    found: list[Caution] = []
    for design in designs:
        found += _of_calendar(design)
        found += [Caution(text, True) for text in _idle(design)]
        found += _of_comparisons(design)
        found += _of_variables(design)
        found += _of_curves_by_age(design)
    return list(dict.fromkeys(found))


def warn_of(cautions: Iterable[Caution], legacy: Legacy) -> None:
    """Warn of the urgent cautions. Those of a model from an old file are left for `load` to warn of."""
    for caution in cautions:
        if caution.urgent and not legacy.keeps(caution.text):
            warn(caution.text)


def notes_of(designs: Collection[Design]) -> list[str]:
    """Return the cautions for a summary, but for those that it has already as faults of an old file."""
    known = {fault for design in designs for fault in design.scope.legacy.faults}
    return [caution.text for caution in cautions_of(designs) if caution.text not in known]


def dropped_columns(design: Design) -> list[str]:
    """Return the dropped columns that are news: not those of moves from a state to itself, which never have one."""
    encoding = design.basis.encoding
    expected = set()
    for name, term in zip(encoding.names, encoding.terms, strict=True):
        variables = {variable for code in term.factors for variable in encoding.factors[code].variables}
        if {"state", "to_state"} <= variables and (len(variables) == 2 or term in design.terms):
            expected.add(name)
    return [name for name in design.dropped if name not in expected]


def _built_in(design: Design) -> list[str]:
    """Return the design's variables that are not the user's columns."""
    cells = design.cells
    own = {*cells.units.discrete, *cells.units.continuous, *cells.occasions.table}
    return [name for name in design.used_variables if name not in own]


def _of_calendar(design: Design) -> list[Caution]:
    cells = design.cells
    occasions = cells.occasions
    if occasions.uneven is None:
        return occasions.cautions
    per_unit_of_time = cells.power is not None and not np.isin(cells.fixed[cells.exist], (0, 1)).all()
    if per_unit_of_time or set(_built_in(design)) & set(ELAPSED_VARIABLES):
        return [*occasions.cautions, occasions.uneven]
    return occasions.cautions


def _idle(design: Design) -> list[str]:
    return [f"In the formula for {design.cells.parameter}, {text}" for text in design.formula.translation.idle]


def _of_comparisons(design: Design) -> Iterator[Caution]:
    """Report comparisons of text with a number, which have one answer whatever the values."""
    cells = design.cells
    places: list[tuple[str, str, Mapping[str, object]]]
    places = [(code, f"the formula for {cells.parameter}", design.scope) for code in design.formula.factors]
    places += [(_as_compared(rule.condition), "fixed=", {}) for rule in cells.rules if rule.condition]
    for code, place, constants in places:
        for node in ast.walk(syntax(code)):
            sides = _sides(node)
            if sides is None:
                continue
            values = [_values(side, cells, constants) for side in sides]
            kinds = [_kind(own) for own in values]
            if set(kinds) == {"text", "number"}:
                written = zip(map(ast.unparse, sides), values, strict=True)
                shown = [f"{side} is {_example(own)}" for side, own in written if names_in(side).values]
                message = (
                    f"In {place}, {ast.unparse(node)} compares text with a number, so it tells no values apart "
                    f"({'; '.join(shown)}). Write text in quotes, and numbers without."
                )
                yield Caution(message, True)


def _as_compared(condition: str) -> str:
    """Return the code of a condition, in which a factor is compared by its plain values."""
    return re.sub(r"(?<![\w.])(?:factor|C)\((\w+)\)", r"\1", condition_code(condition))


def _sides(node: ast.AST) -> tuple[ast.expr, ast.expr] | None:
    match node:
        case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], comparators=[right]):
            return left, right
        case ast.Call(func=ast.Attribute(attr="isin"), args=[left, right]):
            return left, right
        case ast.Call(func=ast.Attribute(value=left, attr="isin"), args=[right]):
            return left, right
    return None


def _values(node: ast.expr, cells: Cells, constants: Mapping[str, object]) -> list[object]:
    """Return some of the values of a variable or a constant, and none for any other expression."""
    match node:
        case ast.Constant(value=value):
            return [value]
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(func=ast.Name(id="c"), args=items):
            return [value for item in items for value in _values(item, cells, constants)]
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            if name in cells.discrete:
                return pd.Series(cells.discrete[name].levels).dropna().tolist()
            if name in cells.continuous:
                return pd.Series(cells.continuous[name].ravel()[:KIND_SAMPLE]).dropna().tolist()
            constant = constants.get(name, TRUTH.get(name))
            return list(constant) if isinstance(constant, list | tuple) else [constant]
    return []


def _kind(values: list[object]) -> str | None:
    if not values:
        return None
    if all(isinstance(value, str) for value in values):
        return "text"
    if all(isinstance(value, Real) for value in values):
        return "number"
    return None


def _example(values: list[object]) -> str:
    shown = ", ".join(map(repr, values[:MOST_EXAMPLES]))
    return f"{shown}, ..." if len(values) > MOST_EXAMPLES else shown


def _of_variables(design: Design) -> Iterator[Caution]:
    """Report bare variables that are fitted as a factor though they look like numbers, or the other way round."""
    cells = design.cells
    factors = design.basis.encoding.factors
    built_in = _built_in(design)
    for code, factor in factors.items():
        if not _is_bare_variable(code, factor):
            continue
        (name,) = factor.variables
        only_here = sum(name in other.variables for other in factors.values()) == 1
        if name not in built_in and factor.levels is not None:
            yield from _of_numbers_as_text(cells, name, factor.levels)
        elif name in built_in and name in ("primary", "secondary") and only_here:
            factor_name = "session" if name == "primary" else "C(secondary)"
            yield Caution(
                f"{name} is a number, so it gives {cells.parameter} a trend. For a value at each level, write "
                f"{factor_name}."
            )
        elif name in cells.continuous and only_here:
            yield from _of_codes_as_slope(cells, name, code)


def _is_bare_variable(code: str, factor: Factor) -> bool:
    if not factor.expressions:
        return False
    expression = factor.expressions[0]
    return code == expression.code and expression.is_variable


def _of_numbers_as_text(cells: Cells, name: str, levels: pd.Index) -> Iterator[Caution]:
    n_numbers = sum(str(level).lstrip(" +-.")[:1].isdigit() for level in levels)
    if n_numbers < FEWEST_NUMBERS:
        return
    odd = numbers_as_text(name, column_of(name, cells.units.data, cells.occasions))
    if odd is not None:
        yield Caution(odd.message, odd.has_word)


def _of_codes_as_slope(cells: Cells, name: str, code: str) -> Iterator[Caution]:
    values = _few_codes(cells, name)
    if values is not None:
        listed = ", ".join(f"{value:g}" for value in values)
        yield Caution(
            f"{code} takes only the values {listed}, and is fitted as a slope. "
            f"If they are codes for categories, write factor({code})."
        )


def _of_curves_by_age(design: Design) -> Iterator[Caution]:
    cells = design.cells
    factors = design.basis.encoding.factors
    ages = factors.get("age")
    if ages is None or ages.levels is None:
        return
    if "age" not in _built_in(design) or cells.occasions.age_classes is not None:
        return
    for term in design.formula.terms:
        curves = [code for code in term.factors if isinstance(factors.get(code), Smooth)]
        if curves and "age" in term.factors and len(ages.levels) > MOST_AGES:
            yield Caution(
                f"{term.label} fits {cells.parameter} a curve for each of {len(ages.levels)} ages, and the oldest have "
                "few animals. Pool them with age_classes=, such as age_classes=[0, 1, 2]."
            )


def _few_codes(cells: Cells, name: str) -> Array | None:
    """Return the values of a covariate that look like codes: a few whole numbers, or a run of them from 0 or 1."""
    if name not in cells.units.data.covariates:
        return None
    column = cells.continuous[name]
    if len(np.unique(column[:CODE_SAMPLE])) > MOST_CODES + 1:
        return None
    values = np.unique(column[~np.isnan(column)])
    is_run = values[0] in (0, 1) and (np.diff(values) == 1).all()
    few = len(values) <= (MOST_CODES if is_run else MOST_CODES // 2)
    crowded = cells.units.weights.sum() >= FEWEST_PER_CODE * len(values)
    if not (few and crowded):
        return None
    has_fractions = (values % 1).any()
    return None if has_fractions else values
