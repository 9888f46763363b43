"""A formula on an ordinary table, with no occasions and no penalties."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, FormulaError, warn
from mrstats.common.typing import Array
from mrstats.design.formulas.expression import Frame, plain_columns
from mrstats.design.formulas.formula import Formula, outer_call
from mrstats.design.formulas.scope import Scope
from mrstats.design.terms.encoding import Encoding
from mrstats.design.terms.factors import make_factor
from mrstats.design.terms.measurements import numbers_as_text, taken_as_they_are
from mrstats.design.units import Variable


class _Rows:
    """What a factor learns from."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.frame = plain_columns(table)
        variables = {str(name): Variable.of(column) for name, column in table.items()}
        self.orders = {name: variable.levels for name, variable in variables.items() if variable.is_factor}

    def sample(self, names: tuple[str, ...]) -> Frame:
        return {name: self.frame[name] for name in names}


def plain_matrix(formula: Formula, table: pd.DataFrame, namespace: Mapping[str, object]) -> Array:
    """Return the columns of a formula at the rows of a table, which holds just the variables that it uses."""
    rows = _Rows(table)
    scope = Scope()
    scope.capture(formula, rows.frame, namespace, formula.text.strip())
    for text in formula.translation.idle:
        warn(f"In the formula, {text}")
    factors = {}
    values = {}
    for code in formula.factors:
        for name in taken_as_they_are(code, scope.text_readers):
            odd = numbers_as_text(name, table.get(name))
            if odd and odd.is_measurement:
                raise DataError(odd.message)
        if outer_call(code) != "tree":
            factors[code] = make_factor(code, formula.engine, scope, rows.frame)
            values[code] = factors[code].learn(rows.frame, np.ones(len(table)), rows)
        if code not in factors or factors[code].penalties is not None:
            raise FormulaError(f"{code} cannot be fitted here. Write a factor, poly(x, 2) or bs(x, df=4).")
    return Encoding(formula, factors).matrix(values, len(table))
