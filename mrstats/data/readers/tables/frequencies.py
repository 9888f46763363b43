"""Finding the column of frequencies, and asking about one such as `Number` or `total` that may be it."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.codes import ZERO, decode
from mrstats.data.origin import quote
from mrstats.data.readers.options import Notes, Options
from mrstats.data.readers.tables.columns import as_list, find, require
from mrstats.data.readers.tables.layout import name_words

_COUNT_NAME = re.compile(r"n|counts?|frequency|frequencies|freqs|n[ _.]?(?:animals|individuals)", re.I)
_HOW_MANY = r"(?:n|no|nr|nb|num|number|numbers|total|totals|tot|sum|count|cnt|tally|f|fr|frq|freq|frequency|abundance)"
_OF_WHAT = r"(?:animals?|individuals?|indiv|inds?|birds|fish|obs|observed|cases|histories|ch)"
_NAME = re.compile(
    rf"(?:total)?{_HOW_MANY}(?:(?:of)?{_OF_WHAT})?|{_OF_WHAT}{_HOW_MANY}|animals|individuals|effectifs?|anzahl"
)
_DISTINCT = 0.8  # the share of rows that differ, above which a table has a row for each kind of history
_FEWEST_IN_A_RUN = 4  # three counts may well be 1, 2 and 3


def find_freq(names: list[str], declared: list[str], options: Options) -> str | None:
    """Return the column of frequencies, refusing one such as `n` that the options do not account for."""
    if options.freq is not None:
        return None if options.freq is False else require(names, options.freq, "freq")
    undeclared = [name for name in names if name not in declared]
    found = find(undeclared, "freq")
    if found is None and options.occasion is None:
        for name in undeclared:
            if _COUNT_NAME.fullmatch(name) and name not in (*as_list(options.id), *as_list(options.histories)):
                raise DataError(question_of(name))
    return found


def question_of(name: str) -> str:
    """Return what to ask about a column that may hold frequencies."""
    return (
        f"There is no freq column, but column {quote(name)} looks like one. Pass freq={name!r} if it counts animals, "
        f"or covariates=[{name!r}] if it does not."
    )


def question_counts(covariates: pd.DataFrame, id_column: str | None, codes: Array, notes: Notes) -> None:
    """Ask about a column of a table with no `freq` that is named like frequencies and holds what could be those.

    It is refused if the table has a row for each kind of history. If it has a row for each animal, a warning does.
    """
    for name, column in covariates.items():
        if not _is_named_as_count(name) or name == id_column or not _could_count(column, codes):
            continue
        kinds = covariates.drop(columns=[name]).map(str).set_axis(range(covariates.shape[1] - 1), axis=1)
        kinds[-1] = decode(codes)
        if id_column is None and len(kinds.drop_duplicates()) > _DISTINCT * len(kinds):
            raise DataError(question_of(name))
        notes.warn(f"{question_of(name)} Each row was read as one animal.")


def _is_named_as_count(name: str) -> bool:
    if re.search("[0-9]", name):
        return False
    return name == "#" or _NAME.fullmatch("".join(name_words(name))) is not None


def _could_count(column: pd.Series, codes: Array) -> bool:
    """Return whether a column holds whole numbers that are not all 1, row numbers, or each animal's captures."""
    if column.dtype.kind not in "iuf":
        return False
    values = column.to_numpy(float, na_value=np.nan)
    known = values[np.isfinite(values)]
    if not len(known) or (known % 1 != 0).any() or np.isin(known, [0, 1]).all():
        return False
    if len(known) >= _FEWEST_IN_A_RUN and (np.diff(known) == 1).all():
        return False
    captures = (codes > ZERO).sum(axis=1)
    return len(known) < _FEWEST_IN_A_RUN or not any(np.array_equal(values, captures - k) for k in (0, 1))
