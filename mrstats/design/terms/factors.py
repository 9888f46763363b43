"""The factors of a term: numbers, categories, penalised splines and random effects.

Each penalised factor is rotated so that its penalties are diagonal. A spline's columns are then a polynomial, which
is not penalised, and wiggly columns, each with its own weight in the penalty.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
import patsy.contrasts

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.limits import MAX_COEFFICIENTS, check_limit
from mrstats.common.typing import Array
from mrstats.design.formulas.advice import MOST_LEVELS_SHOWN
from mrstats.design.formulas.expression import Evaluated, Expression, Frame
from mrstats.design.formulas.formula import outer_call, syntax
from mrstats.design.formulas.rfunctions import Categorical, bind, with_reference
from mrstats.design.formulas.scope import PENALISED, Scope, engine_names
from mrstats.design.terms.splines import PSpline

FEW_VALUES = 2000  # a dict finds so many values in less time than pandas takes to index them


class Source(Protocol):
    """What a factor needs to know about the data that it learns from."""

    @property
    def orders(self) -> Mapping[str, Array]:
        """The levels of each variable that is a factor, in order."""

    def sample(self, names: tuple[str, ...]) -> Frame:
        """Return the values of `names` as the user thinks of them: one for each animal, or for each occasion."""


class Factor:
    """A numeric factor, and the interface of all."""

    penalties: Array | None = None  # (n_penalties, n_columns): the diagonal of each

    def __init__(self, code: str, expressions: Sequence[Expression]) -> None:
        self.code = code
        self.expressions = expressions
        self.variables = tuple(dict.fromkeys(name for e in expressions for name in e.variables))
        self.levels: pd.Index | None = None  # set once a factor turns out to be categorical
        self._contrasts: dict[bool, tuple[Array, list[str]]] = {}  # reduced and full, if not the default
        self._width = 1

    def learn(self, frame: Frame, weights: Array, source: Source) -> Array:
        """Fix levels, knots and transforms from the cells in `frame`, and return `evaluate(frame)`."""
        results = []
        for expression in self.expressions:
            expression.learn(source.sample)
            results.append(expression(frame))
            expression.check_by_row(frame, results[-1])
        return self._learn(results, frame, weights, source.orders)

    def evaluate(self, frame: Frame) -> Array:
        """Return level numbers (n,), or numbers (n, k)."""
        return self._encode([expression(frame) for expression in self.expressions], frame)

    def _learn(self, results: list[Evaluated], frame: Frame, weights: Array, orders: Mapping[str, Array]) -> Array:
        (result,) = results
        if self.expressions[0].is_variable and self.variables[0] in orders and not isinstance(result, Categorical):
            result = Categorical(frame[self.variables[0]])
        if isinstance(result, Categorical):
            self._set_levels(result, orders)
        else:
            self._width = result.shape[1]
        return self._encode([result], frame)

    def _set_levels(self, result: Categorical, orders: Mapping[str, Array]) -> None:
        own = [orders[name] for name in self.variables if name in orders]
        ordered = _few_in_order(result.values, own[0]) if own and result.levels is None else None
        found = pd.Index(pd.unique(result.values)).dropna() if ordered is None else ordered
        check_limit(len(found), MAX_COEFFICIENTS, f"levels of {self.code}", "Is it an id? Pool its levels.")
        if result.levels is None:
            self.levels = _in_order(found, own) if ordered is None else ordered
        else:
            given = pd.Index(result.levels)
            self.levels = given[given.isin(found)]
        if result.reference is not None:
            self.levels = with_reference(self.levels, result.reference, self.code)
        if result.contrast is not None and len(self.levels) > 1:
            levels = self.levels.tolist()
            try:
                self._contrasts = {full: _contrast_matrix(result.contrast, levels, full) for full in (False, True)}
            except Exception as error:
                raise FormulaError(f"Cannot code {self.code}, whose levels are {levels}: {error}") from error

    def _encode(self, results: list[Evaluated], frame: Frame) -> Array:
        (result,) = results
        if self.levels is None:
            return self._numbers(result, frame)
        values = _first_column(result)
        codes = locate(self.levels, values)
        if (codes < 0).any():
            shown = ", ".join(map(str, self.levels[:MOST_LEVELS_SHOWN]))
            if len(self.levels) > MOST_LEVELS_SHOWN:
                shown += ", ..."
            raise DataError(
                f"{self.code} has no level {values.tolist()[np.argmin(codes)]!r} in the cells that the model "
                f"estimates. Its levels are {shown}."
            )
        return codes

    def _numbers(self, result: Evaluated, frame: Frame) -> Array:
        if isinstance(result, Categorical):
            if result.values.dtype != bool:
                raise FormulaError(f"{self.code} needs numbers, but got values such as {result.values.tolist()[0]!r}.")
            return result.values[:, None].astype(float)
        if not np.isfinite(result).all():
            row = int(np.argmin(np.isfinite(result).all(axis=1)))
            where = ", ".join(f"{name} = {frame[name][row]}" for name in self.variables)
            raise DataError(f"The term {self.code} is not a finite number where {where}.")
        return result

    def coding(self, full: bool) -> tuple[Array | None, list[str]]:
        """Return the matrix from levels to columns (None for numbers) and the columns' suffixes."""
        if self.levels is None:
            suffixes = [""] if self._width == 1 else [f"[{j}]" for j in range(self._width)]
            return None, suffixes
        if self._contrasts:
            return self._contrasts[full]
        levels = self.levels.tolist()
        indicators = np.eye(len(levels))
        if full:
            return indicators, [f"[{level}]" for level in levels]
        return indicators[:, 1:], [f"[T.{level}]" for level in levels[1:]]

    @property
    def full_width(self) -> int:
        """The number of columns when no level is left out."""
        return len(self.coding(True)[1])


def _first_column(result: Evaluated) -> Array:
    return result.values if isinstance(result, Categorical) else result[:, 0]


def _few_in_order(values: Array, order: Array) -> pd.Index | None:
    """Return the levels among a few numbers or texts, as `_in_order` would; None unless `order` has them all."""
    if values.ndim != 1 or values.dtype != order.dtype or max(len(values), len(order)) > FEW_VALUES:
        return None
    given = values.tolist()
    levels = order.tolist()
    if order.dtype.kind not in "iuf" and not all(isinstance(value, str) for value in (*given, *levels)):
        return None
    found = set(given)
    if not found or not found.issubset(levels):
        return None
    return pd.Index(order[[level in found for level in levels]])


def _in_order(found: pd.Index, orders: Sequence[Array]) -> pd.Index:
    """Return the levels `found` in the first of the variables' `orders` that has them all, or else sorted."""
    if found.dtype != bool:
        for order in map(pd.Index, orders):
            if found.isin(order).all():
                return order[order.isin(found)]
    if found.dtype == object:
        return found.sort_values(key=lambda levels: levels.map(str))
    return found.sort_values()


def _contrast_matrix(contrast: Any, levels: list[Hashable], full: bool) -> tuple[Array, list[str]]:
    """Return the coding and the suffixes that a contrast of either engine gives."""
    contrast = contrast() if isinstance(contrast, type) else contrast
    if hasattr(contrast, "get_coding_matrix"):
        table = contrast.get_coding_matrix(levels, reduced_rank=not full)
        pattern = contrast.get_factor_format(levels, reduced_rank=not full)
        return table.to_numpy(float), [pattern.format(name="", field=field) for field in table.columns]
    coded = patsy.contrasts.code_contrast_matrix(full, levels, contrast)
    return coded.matrix, coded.column_suffixes


class RandomEffect(Factor):
    """`re(g, ...)`: a coefficient for each level, or combination of levels, with a ridge penalty.

    A missing value stands for the average level.
    """

    def _joint(self, results: list[Evaluated], frame: Frame) -> Array:
        parts = [
            frame[expression.variables[0]] if expression.is_variable else _first_column(result)
            for expression, result in zip(self.expressions, results, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        joint = np.array([":".join(map(str, row)) for row in zip(*parts, strict=True)], object)
        joint[np.any([pd.isna(part) for part in parts], axis=0)] = None
        return joint

    def _learn(self, results: list[Evaluated], frame: Frame, weights: Array, orders: Mapping[str, Array]) -> Array:
        self._set_levels(Categorical(self._joint(results, frame)), orders)
        assert self.levels is not None
        self.penalties = np.ones((1, len(self.levels)))
        return self._encode(results, frame)

    def _encode(self, results: list[Evaluated], frame: Frame) -> Array:
        values = self._joint(results, frame)
        codes = np.full(len(values), -1)
        given = ~pd.isna(values)
        codes[given] = super()._encode([Categorical(values[given])], frame)
        return codes

    def coding(self, full: bool) -> tuple[Array | None, list[str]]:
        """Return an indicator for each level, and a last row of zeros for the average level."""
        matrix, suffixes = super().coding(True)
        assert matrix is not None
        return np.vstack([matrix, np.zeros(len(matrix))]), suffixes


class Smooth(Factor):
    """`bs(x)`, `s(x)` or `te(x, z, ...)`: P-splines or their tensor product, without the constant and centred."""

    def __init__(self, code: str, expressions: Sequence[Expression], options: Mapping[str, object]) -> None:
        super().__init__(code, expressions)
        n = len(expressions)
        if unknown := options.keys() - {"k", "bounds", "penalty_order"}:
            raise FormulaError(
                f"{code} has no option {min(unknown)!r}: it takes k, bounds and penalty_order. For a curve for each "
                "level of g, write bs(x) * g."
            )
        defaults: dict[str, object] = {"k": 10 if n == 1 else 5, "bounds": None, "penalty_order": 2}
        self._options = []
        for key, value in (defaults | dict(options)).items():
            each = list(value) if n > 1 and isinstance(value, list | tuple) else [value] * n
            if len(each) != n:
                raise FormulaError(f"{key} in {code} needs one entry for each of its {n} variables.")
            self._options.append(each)
        self.margins: list[PSpline] = []

    def _learn(self, results: list[Evaluated], frame: Frame, weights: Array, orders: Mapping[str, Array]) -> Array:
        self.margins = [
            PSpline(self._column(result, frame), *options, label=self.code)
            for result, *options in zip(results, *self._options, strict=True)
        ]
        shape = [margin.k for margin in self.margins]
        check_limit(np.prod(shape, dtype=float), MAX_COEFFICIENTS, f"coefficients in {self.code}", "Lower k.")
        picks = np.indices(shape).reshape(len(shape), -1)[:, 1:]
        penalties = np.array([margin.penalty[pick] for margin, pick in zip(self.margins, picks, strict=True)])
        order = np.argsort(penalties.any(axis=0), kind="stable")
        self._picks = picks[:, order]
        self.penalties = penalties[:, order]
        self._width = len(order)
        self._centre = np.zeros(self._width)
        basis = self._encode(results, frame)
        self._centre = weights @ basis / weights.sum()
        basis -= self._centre
        return basis

    def argument(self, j: int, frame: Frame) -> Array:
        """Return the values of the curve's variable number `j`."""
        return self._column(self.expressions[j](frame), frame)

    def _column(self, result: Evaluated, frame: Frame) -> Array:
        numbers = self._numbers(result, frame)
        if numbers.shape[1] != 1:
            raise FormulaError(f"Each argument of {self.code} must be a single column.")
        return numbers[:, 0]

    def _encode(self, results: list[Evaluated], frame: Frame) -> Array:
        basis = None
        for margin, pick, result in zip(self.margins, self._picks, results, strict=True):
            columns = margin.basis(self._column(result, frame), pick)
            basis = columns if basis is None else basis * columns
        assert basis is not None
        basis -= self._centre
        return basis


def make_factor(code: str, engine: str, scope: Scope, variables: Collection[str]) -> Factor:
    """Return the factor that `code` describes."""
    function = outer_call(code)
    call = syntax(code)
    expression = partial(Expression, engine=engine, scope=scope, variables=variables)
    if function not in PENALISED or not isinstance(call, ast.Call):
        return Factor(code, [expression(code)])
    keywords = {str(keyword.arg): ast.unparse(keyword.value) for keyword in call.keywords}
    if function == "s" and keywords.get("bs") == "'re'":
        raise FormulaError(f"{code} is mgcv's random effect. Write re({', '.join(map(ast.unparse, call.args))}).")
    if function == "bs" and (len(call.args) > 1 or keywords.keys() & {"df", "knots"}):
        return Factor(code, [expression(code)])
    if function == "te" and any(outer_call(ast.unparse(argument)) in ("cr", "cc", "bs") for argument in call.args):
        return Factor(code, [expression(code)])  # patsy's own unpenalised tensor product
    arguments = [expression(ast.unparse(argument)) for argument in call.args]
    if not all(argument.variables for argument in arguments) or not arguments:
        raise FormulaError(f"The arguments of {code} must be variables; give options by name, as in bs(x, k=15).")
    if function == "re":
        if keywords:
            raise FormulaError(f"{code} takes no options.")
        return RandomEffect(code, arguments)
    has_several = len(arguments) > 1
    takes_several = function == "te"
    if has_several != takes_several:
        raise FormulaError(f"{code}: bs and s take one variable, and te takes two or more.")
    advice = "For a curve for each level of g, write bs(x) * g."
    return Smooth(code, arguments, constant_options(code, engine, scope, advice))


def constant_options(code: str, engine: str, scope: Scope, advice: str = "") -> dict[str, object]:
    """Return the values of the keyword arguments of the call `code`."""
    call = syntax(code)
    assert isinstance(call, ast.Call)
    try:
        options = {}
        for keyword in call.keywords:
            python, bound = bind(ast.unparse(keyword.value), scope, scope.legacy)
            options[str(keyword.arg)] = eval(python, engine_names(engine) | scope | bound)
        return options
    except Exception as error:
        raise FormulaError(f"The options of {code} must be constants ({error}). {advice}".rstrip()) from error


def locate(levels: pd.Index, values: Array) -> Array:
    """Return the position of each value among `levels`, or -1. The number 3 and the texts "3" and "3 " match."""
    are_numbers = levels.dtype.kind in "iuf" and values.dtype.kind in "iuf"
    if len(values) <= FEW_VALUES and (are_numbers or isinstance(levels.dtype, pd.StringDtype)) and levels.is_unique:
        position = {level: j for j, level in enumerate(levels.tolist())}
        found = [position.get(value, -1) if are_numbers or isinstance(value, str) else -1 for value in values.tolist()]
        if -1 not in found:
            return np.array(found, np.intp)
    codes = levels.get_indexer(values)
    if (codes < 0).any():
        as_text = levels.astype(str)
        if as_text.is_unique:
            texts = pd.Index(values).astype(str).str.strip()
            codes = np.where(codes < 0, as_text.get_indexer(texts), codes)
    return codes
