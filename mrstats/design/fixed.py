"""Cells that are set to a value instead of being estimated."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrstats._errors import FormulaError, suggest
from mrstats._typing import Array
from mrstats.design.expression import Frame
from mrstats.design.formula import names_in, quote_backticks
from mrstats.design.links import Link


class Rule(NamedTuple):
    """Sets the cells that meet a condition, written as for `DataFrame.query`; with no condition, all of them."""

    condition: str | None
    variables: tuple[str, ...]
    value: float

    def matches(self, frame: Frame, n: int) -> Array:
        """Return whether each of the `n` rows of `frame` meets the condition."""
        if self.condition is None:
            return np.ones(n, bool)
        table = pd.DataFrame({name: frame[name] for name in self.variables})
        try:
            result = np.asarray(table.eval(self.condition, engine="python", local_dict={}, global_dict={}))
        except Exception as error:
            raise FormulaError(f"Cannot evaluate the condition '{self.condition}' in fixed=: {error}") from error
        if result.dtype != bool or result.shape != (n,):
            raise FormulaError(f"'{self.condition}' in fixed= must be true or false for each cell, as 'time == 4' is.")
        return result


def parse_rules(parameter: str, given: Any, link: Link, variables: Collection[str]) -> list[Rule]:
    """Return the rules for one entry of `fixed=`: a value, or values by condition."""
    rules = []
    for condition, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if not (isinstance(value, Real) and link.low <= float(value) <= link.high and np.isfinite(float(value))):
            raise FormulaError(f"fixed= must set {parameter} between {link.low:g} and {link.high:g}, not to {value!r}.")
        names = () if condition is None else names_in(quote_backticks(str(condition))).values
        if condition is not None and not names:
            raise FormulaError(
                f"The keys of fixed[{parameter!r}] are conditions such as 'time == 4', not {condition!r}."
            )
        for name in names:
            if name not in variables:
                raise FormulaError(
                    f"Unknown variable {name!r} in the condition '{condition}'. {suggest(name, variables)}"
                )
        rules.append(Rule(condition, names, float(value)))
    return rules


def apply_rules(rules: Collection[Rule], frame: Frame, n: int, must_match: str | None = None) -> Array:
    """Return the fixed value of each row, or NaN. A rule whose variables `frame` lacks is skipped.

    With `must_match`, the parameter's name, a rule that sets no row is an error.
    """
    values = np.full(n, np.nan)
    for rule in rules:
        if all(name in frame for name in rule.variables):
            chosen = rule.matches(frame, n)
            if must_match and not chosen.any():
                seen = "; ".join(
                    f"{name} is {', '.join(map(str, pd.unique(frame[name])[:12]))}" for name in rule.variables
                )
                raise FormulaError(
                    f"The condition '{rule.condition}' in fixed= matches no cell of {must_match}: {seen}."
                )
            if (np.abs(values[chosen] - rule.value) > 0).any():
                raise FormulaError(
                    f"The condition '{rule.condition}' in fixed= sets cells that another sets differently."
                )
            values[chosen] = rule.value
    return values
