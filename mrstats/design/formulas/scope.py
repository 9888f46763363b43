"""What the names in a formula mean, other than the design's variables."""

from __future__ import annotations

import builtins
import copy
import importlib
from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Mapping
from types import ModuleType

import numpy as np
import pandas as pd
import patsy.builtins

from mrstats.common.errors import FormulaError, caller
from mrstats.common.legacy import Legacy
from mrstats.design.formulas.advice import unknown_function, unknown_variable
from mrstats.design.formulas.formula import Formula, names_in, outer_call
from mrstats.design.formulas.rfunctions import FUNCTIONS, categorical

PENALISED = ("bs", "s", "te", "re")
BOOST_ONLY = ("tree", "learner")
MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt")
TRUTH = {"TRUE": True, "FALSE": False}


def engine_names(engine: str) -> dict[str, object]:
    """Return the names that need no import in a formula."""
    if engine == "formulaic":
        from formulaic.transforms import TRANSFORMS

        names: dict[str, object] = dict(TRANSFORMS)
    else:
        names = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    maths = {name: getattr(np, name) for name in MATHS}
    return names | maths | TRUTH | {"np": np, "C": categorical}


def caller_namespace() -> Mapping[str, object]:
    """Return the variables of the code that called into the package."""
    frame = caller()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Scope(dict[str, object]):
    """The functions and constants that formulas took from the user's namespace, as they were at the time."""

    def __init__(self, values: Mapping[str, object] | None = None, legacy: Legacy | None = None) -> None:
        super().__init__(values or {})
        self.legacy = legacy or Legacy()

    @property
    def factor_makers(self) -> list[str]:
        """The functions that make categories of their argument."""
        return ["C", *(name for name in ("factor", "relevel") if not callable(self.get(name)))]

    @property
    def text_readers(self) -> list[str]:
        """The functions that may well be meant for text: those for categories, and the user's own."""
        return [*self.factor_makers, "re", *(name for name, value in self.items() if callable(value))]

    def capture(self, formula: Formula, variables: Iterable[str], namespace: Mapping[str, object], where: str) -> None:
        """Take what `formula` needs from `namespace`, and refuse names that mean nothing."""
        variables = list(variables)
        own = engine_names(formula.engine)
        for code in formula.factors:
            self._capture_functions(code, own, namespace, where)
            self._capture_constants(code, variables, own, namespace, where)

    def _capture_functions(
        self, code: str, own: Mapping[str, object], namespace: Mapping[str, object], where: str
    ) -> None:
        functions = names_in(code).functions
        special = outer_call(code) if outer_call(code) in PENALISED + BOOST_ONLY else None
        for name in functions:
            if name not in (special, "C", "I", "Q") and callable(namespace.get(name)):
                self[name] = namespace[name]
            elif name not in (special, *own, *FUNCTIONS) and not hasattr(builtins, name):
                known = [*FUNCTIONS, *MATHS, *PENALISED, *BOOST_ONLY]
                known += [other for other, value in own.items() if callable(value)]
                hint = unknown_function(name, dict.fromkeys(known))
                raise FormulaError(f"Unknown function {name!r} in '{where}'. {hint}")

    def _capture_constants(
        self, code: str, variables: Collection[str], own: Collection[str], namespace: Mapping[str, object], where: str
    ) -> None:
        names = names_in(code)
        uses_data = any(name in variables for name in names.values)
        for name in names.values:
            if name in variables:
                continue
            is_outside = name in namespace or hasattr(builtins, name)
            is_known = name in own or (uses_data and is_outside)  # by itself, it was meant for a variable
            if not is_known or name in names.quoted:
                raise FormulaError(
                    f"Unknown variable {name!r} in '{where}': it is not a covariate, a column of occasions= or a "
                    f"design variable. {unknown_variable(name, code, variables)}"
                )
            if name in namespace:
                self[name] = _detached(namespace[name])
        if not uses_data:
            raise FormulaError(f"The term {code} in '{where}' uses no variable of the data.")

    def __reduce__(self) -> tuple[Callable[..., Scope], tuple[object, ...]]:
        modules = {name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)}
        values = {name: value for name, value in self.items() if name not in modules}
        return _restore, (values, modules, self.legacy)


def _detached(value: object) -> object:
    """Return a constant that no later edit of the user's own can change."""
    if type(value) is dict:
        return {key: _detached(item) for key, item in value.items()}
    if type(value) is list:
        return [_detached(item) for item in value]
    if isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame):
        return copy.deepcopy(value)
    return value


def _restore(values: dict[str, object], modules: dict[str, str], legacy: Legacy | None = None) -> Scope:
    imported = {name: importlib.import_module(module) for name, module in modules.items()}
    return Scope(values | imported, legacy)
