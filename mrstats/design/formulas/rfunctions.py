"""R's functions and operators as an expression evaluates them, under either engine."""

from __future__ import annotations

import ast
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from mrstats.common.errors import FormulaError
from mrstats.common.legacy import Legacy
from mrstats.common.limits import MAX_COEFFICIENTS
from mrstats.common.typing import Array
from mrstats.design.formulas.advice import BAR_WAS, CARET_WAS, MOST_LEVELS_SHOWN, SUM_WAS, random_slope
from mrstats.design.formulas.formula import syntax

Column: TypeAlias = pd.Series | Array  # a value for each row
Operand: TypeAlias = Column | float  # one side of an arithmetic operator
Levels: TypeAlias = Sequence[Hashable] | Column
Function: TypeAlias = Callable[..., object]  # that an expression calls

LARGEST_WHOLE = 2.0**53  # up to here a float holds every whole number
OVERFLOW = 2.0**63  # from here an int64 wraps round
COLLINEAR = 1e-10  # the share of a power that must be left once the lower powers are taken out


@dataclass(eq=False)
class Categorical:
    """The result of `C(values, contrast, levels)`, `factor` or `relevel`. `reference` is the level to put first."""

    values: Column
    contrast: object = None  # whatever either engine takes for one
    levels: Levels | None = None
    reference: Hashable = None

    def __eq__(self, level: object) -> pd.Series:
        """Return whether each value is a level. As in R, the number 3 and the text "3" name the same one."""
        return pd.Series(self.values).map(_as_text) == _as_text(level)

    def __ne__(self, level: object) -> pd.Series:
        return ~(self == level)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.values, dtype)


def as_categorical(values: Categorical | Column) -> Categorical:
    """Return `values` as categories, unless they are already."""
    return values if isinstance(values, Categorical) else Categorical(values)


def categorical(
    data: Categorical | Column, contrast: object = None, levels: Levels | None = None, *, contrasts: object = None
) -> Categorical:
    """Return `data` as categories: the function `C` of a formula."""
    box = as_categorical(data)
    if contrast is None:
        contrast = contrasts
    if levels is None:
        levels = box.levels
    return replace(box, contrast=contrast, levels=levels)


def _factor(
    x: Categorical | Column, levels: Levels | None = None, labels: Levels | None = None, ordered: bool = False
) -> Categorical:
    if ordered:
        raise FormulaError("for the polynomial contrasts of an ordered factor, write C(x, Poly).")
    box = categorical(x, levels=levels)
    if levels is None and labels is None:
        return box
    if levels is None:
        raise ValueError("give levels= too, to say which value gets which label")
    if labels is None:
        labels = levels
    names = dict(zip(map(_as_text, levels), labels, strict=True))
    values = pd.Series(box.values).map(lambda value: names.get(_as_text(value), value))
    return Categorical(values, levels=list(dict.fromkeys(names.values())))


def _as_text(value: object) -> str:
    return str(value).removesuffix(".0")


def _is_in(x: Categorical | Column, levels: ArrayLike, **options: Any) -> Array:
    """Return `np.isin`, but match the levels of a factor as ``==`` does."""
    if not isinstance(x, Categorical):
        return np.isin(x, levels, **options)
    return np.isin([*map(_as_text, x.values)], [*map(_as_text, np.ravel(levels))], **options)


def _relevel(x: Categorical | Column, ref: Hashable) -> Categorical:
    return replace(as_categorical(x), reference=ref)


def with_reference(levels: pd.Index, reference: Hashable, code: str) -> pd.Index:
    """Return the levels with one moved to the front. As in R, text names a level and a small number counts them."""
    texts = [_as_text(level) for level in levels]
    if isinstance(reference, Integral) and not isinstance(reference, bool) and 1 <= int(reference) <= len(levels):
        place = int(reference) - 1
    elif _as_text(reference) in texts:
        place = texts.index(_as_text(reference))
    else:
        shown = ", ".join(texts[:MOST_LEVELS_SHOWN])
        raise FormulaError(f"In {code}, {reference!r} is not one of the levels, which are {shown}.")
    others = [i for i in range(len(levels)) if i != place]
    return levels[[place, *others]]


def _ifelse(test: ArrayLike, yes: ArrayLike, no: ArrayLike) -> pd.Series:
    return pd.Series(np.where(test, yes, no))


def _combine(*values: object) -> list[object]:
    combined: list[object] = []
    for value in values:
        if isinstance(value, list | tuple):
            combined += value
        else:
            combined.append(value)
    return combined


def _log(x: Operand, base: Operand) -> Operand:
    return np.log(x) / np.log(base)


class Polynomial:
    """R's `poly`: polynomials that are orthonormal, and orthogonal to the constant, on the values that it first sees.

    They follow the three-term recurrence of Kennedy and Gentle (1980, Statistical Computing), as R's do.
    """

    def __init__(self) -> None:
        self._centres: list[float] = []
        self._norms: list[float] = []  # the ratio of each monic polynomial's length to the last one's

    def __call__(self, x: Column, degree: float = 1, raw: bool = False) -> Array:
        """Return a column for each degree from 1, or with `raw` the plain powers."""
        if np.ndim(degree):
            raise ValueError("poly takes one variable; for two, write poly(x, 2) * poly(z, 2) or te(x, z)")
        if not (1 <= degree <= MAX_COEFFICIENTS and degree == int(degree)):
            raise ValueError("the degree must be a whole number, 1 or more")
        x = np.asarray(x, float)
        if raw:
            return x[:, None] ** np.arange(1, int(degree) + 1)
        learning = not self._norms
        if learning:
            if degree >= len(np.unique(x)):
                raise ValueError(f"the degree must be less than the number of distinct values, {len(np.unique(x))}")
            self._norms.append(np.sqrt(len(x)))
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self._norms[0])]
        for k in range(int(degree)):
            if learning:
                self._centres.append(x @ columns[-1] ** 2)
            raised = (x - self._centres[k]) * columns[-1]
            column = raised - self._norms[k] * columns[-2]
            if learning:
                self._norms.append(float(np.linalg.norm(column)))
                if self._norms[-1] < COLLINEAR * np.linalg.norm(raised):
                    raise ValueError("the values are too close together for this degree")
            columns.append(column / self._norms[k + 1])
        return np.column_stack(columns[2:])


def _kinds(*values: Operand) -> set[str]:
    return {np.asarray(value).dtype.kind for value in values}


def _is_condition(value: Operand) -> bool:
    """Return whether a value is true or false in each row, as a truth value or as the number 0 or 1."""
    values = np.asarray(value)
    if values.dtype.kind in "iufO" and values.ndim:
        return bool(((values == 0) | (values == 1)).all())
    return values.dtype == bool


@dataclass
class _Power:
    """``**``, in floats where whole numbers would overflow or have a negative exponent."""

    code: str
    legacy: Legacy

    def __call__(self, base: Operand, exponent: Operand) -> Operand:
        if not _kinds(base, exponent) <= set("biu"):
            return base**exponent
        floats = np.power(base * 1.0, exponent * 1.0)
        if np.any(exponent < 0):
            return floats
        if np.all(np.abs(floats) < LARGEST_WHOLE):
            return np.rint(floats).astype(np.int64)
        wraps = np.any(np.abs(floats) >= OVERFLOW)
        if wraps and self.legacy.keeps(f"The whole numbers in {self.code} overflowed. Fit the model again."):
            return base**exponent
        return floats


@dataclass
class _Caret:
    """``^``: exclusive or if both sides are conditions when it first sees them, and otherwise a power."""

    legacy: Legacy
    is_xor: bool | None = None

    def __call__(self, left: Operand, right: Operand) -> Operand:
        if self.is_xor is None:
            joins_conditions = _is_condition(left) and _is_condition(right)
            self.is_xor = joins_conditions or self.legacy.keeps(CARET_WAS)
        if self.is_xor:
            return _whole(left) ^ _whole(right)
        if not _kinds(left, right) <= set("biuf"):
            raise TypeError("^ needs numbers on both sides, or conditions on both")
        return np.power(left * 1.0, right * 1.0)


def _whole(value: Any) -> Any:
    """Return a column of floats, such as a condition with a missing value elsewhere, as whole numbers."""
    return value.astype(np.int64) if np.ndim(value) and value.dtype.kind == "f" else value


@dataclass
class _Sum:
    """``+``, which counts conditions as in R. NumPy takes their sum for "or".

    Conditions that never hold together when it first sees them stay a condition, since the two readings agree.
    """

    legacy: Legacy
    counts: bool | None = None

    def __call__(self, left: Any, right: Any) -> Any:
        if np.asarray(left).dtype != bool or np.asarray(right).dtype != bool:
            return left + right
        if self.counts is None:
            self.counts = bool(np.any(left & right)) and not self.legacy.keeps(SUM_WAS)
        if self.counts:
            left = 1 * left
        return left + right


def _difference(left: Operand, right: Operand) -> Operand:
    """``-``, which takes conditions for 0 and 1."""
    if np.asarray(left).dtype == bool:
        left = 1 * left
    return left - right


@dataclass
class _Bar:
    """A ``|`` that stands as a term, which must join conditions: otherwise it is the random slope of lme4."""

    code: str
    legacy: Legacy
    checked: bool = False

    def __call__(self, left: Operand, right: Operand) -> Operand:
        joins_conditions = self.checked or (_is_condition(left) and _is_condition(right))
        if not joins_conditions and not self.legacy.keeps(BAR_WAS):
            raise FormulaError(random_slope(self.code))
        self.checked = True
        return _whole(left) | _whole(right)


# Each is used only where the user has no function of its name.
FUNCTIONS: dict[str, Callable[[], Function]] = {
    "factor": lambda: _factor,
    "relevel": lambda: _relevel,
    "ifelse": lambda: _ifelse,
    "c": lambda: _combine,
    "poly": Polynomial,
}


def _is_of_r(node: ast.AST) -> bool:
    return isinstance(node, ast.BitXor) or (isinstance(node, ast.Name) and node.id in FUNCTIONS)


class _Binder(ast.NodeTransformer):
    def __init__(self, code: str, own: Mapping[str, object], legacy: Legacy) -> None:
        self.code = code
        self.own = own
        self.legacy = legacy
        self.bound: dict[str, Function] = {}

    def name_for(self, function: Function) -> ast.Name:
        name = f"_formula_{len(self.bound)}"
        self.bound[name] = function
        return ast.Name(name, ast.Load())

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        has_constant = isinstance(node.left, ast.Constant) or isinstance(node.right, ast.Constant)
        operator: Function
        match node.op:
            case ast.Pow():
                operator = _Power(self.code, self.legacy)
            case ast.BitXor():
                operator = _Caret(self.legacy)
            case ast.Add() if not has_constant:
                operator = _Sum(self.legacy)
            case ast.Sub() if not has_constant:
                operator = _difference
            case _:
                return node
        return ast.Call(self.name_for(operator), [node.left, node.right], [])

    def visit(self, node: ast.AST) -> ast.AST:
        is_python = isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.DictComp | ast.SetComp)
        if is_python and not any(map(_is_of_r, ast.walk(node))):
            return node  # formulaic hides the bound names from these
        return super().visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        n_arguments = len(node.args) + len(node.keywords)
        if name in FUNCTIONS and not callable(self.own.get(name)):
            node.func = self.name_for(FUNCTIONS[name]())
        elif name == "log" and n_arguments == 2 and self.own.get(name, np.log) is np.log:
            node.func = self.name_for(_log)
        elif ast.unparse(node.func) == "np.isin" and node.args and isinstance(node.args[0], ast.Call):
            node.func = self.name_for(_is_in)
        return node


def bind(code: str, own: Mapping[str, object], legacy: Legacy, term: bool = False) -> tuple[str, dict[str, Function]]:
    """Return `code` with a name of its own for each use of R's functions and operators, and what those stand for.

    Some of them learn from the first values that they see. `own` has the user's names, and `term` says that the code is
    a whole factor of a formula.
    """
    if isinstance(syntax(code), ast.Name):
        return code, {}
    binder = _Binder(code, own, legacy)
    tree = binder.visit(ast.parse(code.strip(), mode="eval").body)
    if term and isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        tree = ast.Call(binder.name_for(_Bar(code, legacy)), [tree.left, tree.right], [])
    python = ast.unparse(tree) if binder.bound else code
    return python, binder.bound
