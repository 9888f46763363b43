"""Evaluating one Python expression of a formula, by patsy or formulaic."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from mrstats.common.errors import FormulaError
from mrstats.common.typing import Array
from mrstats.design.formulas.formula import names_in, syntax
from mrstats.design.formulas.rfunctions import Categorical, Polynomial, as_categorical, bind
from mrstats.design.formulas.scope import Scope, engine_names

Frame: TypeAlias = Mapping[str, Array]  # equally long columns of plain values
Evaluated: TypeAlias = Categorical | Array  # categories, or numbers of shape (n, k)

# A row's value alone and among others may differ by this much, since vectorised arithmetic rounds differently.
SAME_RELATIVE = 1e-9
SAME_ABSOLUTE = 1e-12


def plain_columns(table: pd.DataFrame) -> dict[str, Array]:
    """Return a table's columns as NumPy arrays."""
    return {str(name): np.asarray(column) for name, column in table.items()}


class Expression:
    """An expression over variables, with what its stateful transforms (`center`, `bs(df=)`, ...) have learnt."""

    def __init__(self, code: str, engine: str, scope: Scope, variables: Collection[str]) -> None:
        self.code = code
        self.engine = engine
        self.scope = scope
        self.variables = tuple(name for name in names_in(code).values if name in variables)
        self.is_variable = _is_variable(code, self.variables)
        self._state: dict[str, object] = {}
        self._python, self._bound = bind(code, scope, scope.legacy, term=True)
        self._compiled = self._python

    def __getstate__(self) -> dict[str, object]:
        # patsy's transforms refuse to be pickled, though they hold only plain values.
        if self.engine != "patsy":
            return vars(self)
        transforms = {name: (type(transform), vars(transform)) for name, transform in self._state.items()}
        return vars(self) | {"_state": transforms}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.engine == "patsy":
            self._state = {name: object.__new__(kind) for name, (kind, _) in state["_state"].items()}
            for name, (_, values) in state["_state"].items():
                vars(self._state[name]).update(values)

    def _environment(self, frame: Frame) -> dict[str, object]:
        data = {name: pd.Series(frame[name], name=name, copy=True) for name in self.variables}
        called = names_in(self._python).functions
        named = {name: column for name, column in data.items() if name not in called}
        return engine_names(self.engine) | self.scope | named | self._bound | {"Q": data.__getitem__}

    def learn(self, sample: Callable[[tuple[str, ...]], Frame]) -> None:
        """Fix the state of any transforms, on the values that `sample(variables)` returns."""
        if self.is_variable:
            return
        known = engine_names(self.engine) | self.scope
        functions = [known.get(name) for name in names_in(self._python).functions]
        marks = ("__patsy_stateful_transform__", "__is_stateful_transform__")
        stateful = any(hasattr(function, mark) for function in functions for mark in marks)
        has_poly = any(isinstance(function, Polynomial) for function in self._bound.values())
        if not (stateful or has_poly):
            return
        frame = sample(self.variables)
        if stateful and self.engine == "patsy":
            self._memorise(frame)
        if has_poly or self.engine == "formulaic":
            self(frame)

    def _memorise(self, frame: Frame) -> None:
        factor = patsy.EvalFactor(self._python)
        state: dict[str, Any] = {}
        try:
            environment = patsy.EvalEnvironment([self._environment(frame)])
            for step in range(factor.memorize_passes_needed(state, environment)):
                factor.memorize_chunk(state, step, {})
                factor.memorize_finish(state, step)
        except Exception as error:
            raise self._failure(error) from error
        self._compiled = state["eval_code"]
        self._state = state["transforms"]

    def __call__(self, frame: Frame) -> Evaluated:
        """Return categories, or numbers of shape (n, k)."""
        n = len(frame[self.variables[0]])
        try:
            with np.errstate(all="ignore"):
                result = _classify(self._evaluate(frame))
        except Exception as error:
            raise self._failure(error) from error
        if isinstance(result, Categorical):
            by_row = result.values.shape == (n,)
        else:
            by_row = result.ndim == 2 and len(result) == n
        if not by_row:
            raise self._not_by_row()
        return result

    def _evaluate(self, frame: Frame) -> object:
        if self.is_variable:
            return frame[self.variables[0]]
        if self.engine == "patsy":
            return eval(self._compiled, self._environment(frame) | self._state)
        from formulaic.utils.stateful_transforms import stateful_eval

        result = stateful_eval(self._python, self._environment(frame), None, self._state, None)
        return getattr(result, "__wrapped__", result)

    def check_by_row(self, frame: Frame, result: Evaluated) -> None:
        """Refuse an expression such as `x - x.mean()`, whose value depends on the other rows.

        Rows are merged before a fit and are different in a prediction, so it would be silently wrong.
        """
        if self.is_variable:
            return
        whole = result.values if isinstance(result, Categorical) else result
        first = pd.Series(frame[self.variables[0]])
        for row in {0, len(whole) - 1, int(first.argmax()), int(first.argmin())}:
            try:
                alone = self({name: frame[name][[row, row]] for name in self.variables})
            except FormulaError:
                raise self._not_by_row() from None
            if isinstance(alone, Categorical):
                same = str(alone.values[0]) == str(whole[row])
            else:
                same = alone.shape[1:] == whole.shape[1:] and _are_close(alone[0], whole[row])
            if not same:
                raise self._not_by_row()

    def _not_by_row(self) -> FormulaError:
        return FormulaError(
            f"The term {self.code} must give one value for each row, from that row alone. Use center(x) or "
            "standardize(x) in place of a mean or SD, write cut points as numbers, or add the column to the data."
        )

    def _failure(self, error: Exception) -> FormulaError:
        cause = error.__cause__ if isinstance(error, patsy.PatsyError) and error.__cause__ else error
        kind = "" if isinstance(cause, FormulaError) else f"{type(cause).__name__}: "
        return FormulaError(f"Cannot evaluate the term {self.code}: {kind}{cause}")


def _is_variable(code: str, variables: tuple[str, ...]) -> bool:
    """Return whether an expression is just one variable: its name, or ``Q("its name")``."""
    if len(variables) != 1:
        return False
    tree = syntax(code)
    if isinstance(tree, ast.Name):
        return True
    return isinstance(tree, ast.Call) and code.startswith("Q(") and names_in(code).quoted == variables


def _are_close(alone: Array, among_others: Array) -> bool:
    return np.allclose(alone, among_others, rtol=SAME_RELATIVE, atol=SAME_ABSOLUTE, equal_nan=True)


def _classify(result: Any) -> Evaluated:
    """Return whatever a user's expression gave as categories or as numbers."""
    if isinstance(result, Mapping):  # formulaic's several columns, beside its own notes on them
        columns = [np.asarray(column) for key, column in result.items() if not str(key).startswith("__")]
        result = np.column_stack(columns)
    box = as_categorical(result)
    dtype = getattr(box.values, "dtype", None)
    if box.levels is None and isinstance(dtype, pd.CategoricalDtype):
        box.levels = list(dtype.categories)
    box.values = np.asarray(box.values)
    is_declared = box is result or box.levels is not None
    if is_declared or box.values.dtype.kind not in "iuf":
        return box
    values = box.values.astype(float, copy=False)
    return values[:, None] if values.ndim == 1 else values
