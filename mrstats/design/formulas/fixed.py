"""Cells that are set to a value instead of being estimated."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from mrstats.common.errors import FormulaError
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array
from mrstats.design.formulas.advice import MOST_LEVELS_SHOWN, R_FUNCTIONS, unknown_variable
from mrstats.design.formulas.expression import Frame
from mrstats.design.formulas.formula import names_in
from mrstats.design.formulas.gate import admit_condition
from mrstats.design.formulas.pieces import pieces, respelt
from mrstats.design.formulas.rfunctions import Categorical, bind
from mrstats.design.formulas.rsyntax import as_python
from mrstats.design.formulas.scope import TRUTH
from mrstats.design.links import Link

# One entry of ``fixed=``: the value of every cell, or values by condition.
Fixed: TypeAlias = float | Mapping[str, float]

# What a condition may use besides its variables and the functions of `DataFrame.query`.
_NAMES = {"np": np, "I": pd.Series, "C": pd.Series, **TRUTH}


@dataclass(frozen=True)
class Rule:
    """Sets the cells that meet a condition, written as in R or for `DataFrame.query`; with none, all of them."""

    condition: str | None
    variables: tuple[str, ...]
    value: float

    def __post_init__(self) -> None:
        if self.condition is not None:
            admit_condition(str(self.condition))

    def matches(self, frame: Frame, n: int) -> Array:
        """Return whether each of the `n` rows of `frame` meets the condition."""
        if self.condition is None:
            return np.ones(n, bool)
        table = pd.DataFrame({name: frame[name] for name in self.variables})
        try:
            # pandas reads & as `and`, so they must be one before any brackets are dropped as needless.
            code = respelt(condition_code(self.condition), {"&": " and ", "|": " or "})
            python, bound = bind(code, {}, Legacy())
            offered = _NAMES | {"Q": table.get}
            names = {name: value for name, value in offered.items() if name not in table}
            names |= {name: partial(_plain, function) for name, function in bound.items()}
            result = np.asarray(table.eval(python, engine="python", local_dict={}, global_dict={}, resolvers=[names]))
        except Exception as error:
            raise FormulaError(f"Cannot evaluate the condition '{self.condition}' in fixed=: {error}") from error
        if result.dtype != bool or result.shape != (n,):
            raise FormulaError(f"'{self.condition}' in fixed= must be true or false for each cell, as 'time == 4' is.")
        return result


@dataclass(frozen=True)
class NarrowedRule(Rule):
    """The rule `inner`, kept to the cells that `keeps` picks. Its `condition` is only shown, and never evaluated."""

    inner: Rule
    keeps: Callable[[Frame], Array]

    def __post_init__(self) -> None:
        pass

    @classmethod
    def of(cls, inner: Rule, words: str, variables: tuple[str, ...], keeps: Callable[[Frame], Array]) -> NarrowedRule:
        """Narrow a rule by a function of `variables`, which a summary shows as `words`."""
        shown = words if inner.condition is None else f"({inner.condition}) and {words}"
        return cls(shown, tuple(dict.fromkeys(inner.variables + variables)), inner.value, inner, keeps)

    def matches(self, frame: Frame, n: int) -> Array:
        """Return whether each row meets both conditions."""
        return np.asarray(self.inner.matches(frame, n) & self.keeps(frame))


def _plain(function: Callable[..., object], *arguments: object, **options: object) -> object:
    """Call one of R's functions in a condition, where a factor is compared by its values."""
    result = function(*arguments, **options)
    return result.values if isinstance(result, Categorical) else result


@lru_cache(maxsize=4096)
def condition_code(condition: str) -> str:
    """Return a condition as the Python expression that is evaluated."""
    try:
        if "=" in pieces(condition):
            equal = " ".join("==" if piece == "=" else piece for piece in pieces(condition))
            raise FormulaError(f"a test of equality takes two signs, as in {equal!r}.")
        return as_python(condition)
    except FormulaError as error:
        raise FormulaError(f"Cannot parse the condition '{condition}' in fixed=: {error}") from None


def _variables_of(condition: str, variables: Collection[str]) -> tuple[str, ...]:
    names = names_in(condition_code(condition))
    for name in names.functions:
        if name in R_FUNCTIONS and not hasattr(np, name):
            raise FormulaError(f"Unknown function {name!r} in the condition '{condition}'. {R_FUNCTIONS[name]}")
    for name in names.values:
        if name not in variables and name not in ("np", *TRUTH):
            hint = unknown_variable(name, condition, variables)
            raise FormulaError(f"Unknown variable {name!r} in the condition '{condition}'. {hint}")
    return tuple(name for name in names.values if name in variables)


def _is_in_range(value: object, link: Link) -> bool:
    if not isinstance(value, Real):
        return False
    number = float(value)
    return link.low <= number <= link.high and math.isfinite(number)


def parse_rules(parameter: str, given: Fixed, link: Link, variables: Collection[str]) -> list[Rule]:
    """Return the rules for one entry of `fixed=`: a value, or values by condition."""
    entries: Iterable[tuple[str | None, float]] = given.items() if isinstance(given, Mapping) else [(None, given)]
    rules = []
    for condition, value in entries:
        if not _is_in_range(value, link):
            raise FormulaError(f"fixed= must set {parameter} between {link.low:g} and {link.high:g}, not to {value!r}.")
        names = () if condition is None else _variables_of(str(condition), variables)
        if condition is not None and not names:
            raise FormulaError(
                f"The keys of fixed[{parameter!r}] are conditions such as 'time == 4', not {condition!r}."
            )
        rules.append(Rule(condition, names, float(value)))
    return rules


def apply_rules(rules: Collection[Rule], frame: Frame, n: int, must_match: str | None = None) -> Array:
    """Return the fixed value of each row, or NaN. A rule whose variables `frame` lacks is skipped.

    With `must_match`, the parameter's name, a rule that sets no row is an error.
    """
    values = np.full(n, np.nan)
    for rule in rules:
        if not all(name in frame for name in rule.variables):
            continue
        chosen = rule.matches(frame, n)
        if must_match and not chosen.any():
            seen = "; ".join(f"{name} is {_some_values(frame[name])}" for name in rule.variables)
            raise FormulaError(f"The condition '{rule.condition}' in fixed= matches no cell of {must_match}: {seen}.")
        if (np.abs(values[chosen] - rule.value) > 0).any():
            raise FormulaError(f"The condition '{rule.condition}' in fixed= sets cells that another sets differently.")
        values[chosen] = rule.value
    return values


def _some_values(column: Array) -> str:
    return ", ".join(map(str, pd.unique(column)[:MOST_LEVELS_SHOWN]))
