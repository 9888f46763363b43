"""A parameter at the rows of a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import DataError
from mrstats.design.design import Design
from mrstats.design.formulas.expression import plain_columns
from mrstats.design.quantity import LinearQuantity

if TYPE_CHECKING:
    from mrstats.problem.problem import Problem


class ForeignTable(Protocol):
    """A table of polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame:
        """Convert it."""


Table: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, ArrayLike] | ForeignTable
Exog: TypeAlias = Table | None


def prediction_table(exog: Table) -> pd.DataFrame:
    """Return the table to predict at; single values in a dict are repeated."""
    if isinstance(exog, pd.Series):
        is_row = exog.name is None or exog.index.dtype.kind == "O"
        exog = exog.to_dict() if is_row else exog.to_frame()
    if isinstance(exog, str):
        raise TypeError(f"The first argument is a table of values. For a parameter, write which={exog!r}.")
    if isinstance(exog, Mapping):
        if all(np.ndim(value) == 0 for value in exog.values()):
            return pd.DataFrame(exog, index=[0])
        _check_lengths(exog)
    return pd.DataFrame(exog.to_pandas() if hasattr(exog, "to_pandas") else exog)


def _check_lengths(columns: Mapping[str, ArrayLike]) -> None:
    lists = {name: values for name, values in columns.items() if np.ndim(values) and not isinstance(values, pd.Series)}
    sizes = {name: np.shape(values)[0] for name, values in lists.items()}
    if len(set(sizes.values())) > 1:
        lengths = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise DataError(
            f"The lists to predict at are the columns of a table, so they must be equally long, but {lengths}. For "
            "every combination of the lists in a dict, pass pd.MultiIndex.from_product(values.values(), "
            "names=list(values)).to_frame(index=False)."
        )


def linear_quantity(problem: Problem, name: str, table: pd.DataFrame | None) -> LinearQuantity:
    """Return a parameter just as its design gives it, at the rows of a table or else at its distinct cells."""
    name = problem.parameter(name)
    design = problem.designs[name]
    if table is None:
        table = design.distinct_cells()
    frame = plain_columns(table)
    matrix, fixed = design.rows(frame, len(table))
    quantity = LinearQuantity(table, design.link, problem.coefficients.embed(name, matrix), fixed)
    quantity.uninformed = design.uninformed(frame, len(table))
    return quantity


def timed_columns(design: Design, table: pd.DataFrame) -> list[str]:
    """Return the columns of a table of cells that the occasion settles."""
    timed = ("time", "Time", *design.cells.clock, *design.cells.occasions.table)
    return [name for name in table if name in timed]
