"""The other columns of a table of captures: constant covariates, values at first capture, and values by occasion."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.origin import listing, quote
from mrstats.data.readers.cells.values import Converted, convert, is_named
from mrstats.data.readers.options import Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.columns import as_list, find, require, stack

RULES = ("first", "last", "mean", "median", "min", "max")
_IN_TIME = RULES[:2]


@dataclass
class Captures:
    """Each row's animal and occasion, and its `moment`, which puts the rows of one occasion in time order."""

    table: Table
    animal: Array
    occasion: Array
    moment: Array
    n_animals: int
    n_occasions: int

    @cached_property
    def cell(self) -> Array:
        """Each row's place in the flattened matrix of animals by occasions."""
        return self.animal * self.n_occasions + self.occasion

    @property
    def n_cells(self) -> int:
        """The size of that matrix."""
        return self.n_animals * self.n_occasions

    def pick(self, column: pd.Series, options: Options, what: str) -> Array:
        """Return the row that gives a column's value in each cell, or -1; of several, the one that `repeats=` says."""
        name = str(column.name)
        rule = _rule(column, options)
        if rule is None:
            rules = RULES if is_numeric_dtype(column) else _IN_TIME
            advice = f"Keep one, or choose with repeats={{{name!r}: rule}}, where the rule is one of {listing(rules)}."
            return one_per_group(column, self.cell, self.n_cells, self.table, f"{what} at one occasion", advice)
        rows = np.flatnonzero(column.notna().to_numpy())
        if rule not in (*_IN_TIME, "min", "max"):
            raise DataError(f"repeats= asks for the {rule} of {quote(name)}, which is not a column of numbers.")
        key = self.moment[rows] if rule in _IN_TIME else pd.factorize(column.iloc[rows], sort=True)[0]
        rows = rows[np.argsort(key, kind="stable")]
        if rule in ("last", "max"):
            rows = rows[::-1]
        cells, leaders = np.unique(self.cell[rows], return_index=True)
        chosen = np.full(self.n_cells, -1)
        chosen[cells] = rows[leaders]
        return chosen

    def by_cell(self, column: pd.Series, options: Options) -> tuple[pd.Series, Array]:
        """Return a column, averaged within cells if `repeats=` says so, and the row that speaks for each cell."""
        rule = _rule(column, options)
        if rule in ("mean", "median") and is_numeric_dtype(column):
            column = column.astype(float).groupby(self.cell).transform(rule)
            return column, some_row(self.cell, np.flatnonzero(column.notna().to_numpy()), self.n_cells)
        return column, self.pick(column, options, quote(column.name))


def _rule(column: pd.Series, options: Options) -> str | None:
    """Return the rule for several values of a column. One given for all columns does no arithmetic on text."""
    if isinstance(options.repeats, Mapping):
        key = find(map(str, options.repeats), column.name)
        return None if key is None else str(options.repeats[key])
    return options.repeats if options.repeats in _IN_TIME or is_numeric_dtype(column) else None


def _check_rules(used: list[str], options: Options) -> None:
    if options.repeats is None:
        return
    if isinstance(options.repeats, Mapping):
        rules = list(options.repeats.values())
        unused = [name for name in options.repeats if not is_named(str(name), used)]
    else:
        rules = [options.repeats]
        unused = []
    for rule in rules:
        if not isinstance(rule, str) or rule not in RULES:
            raise DataError(f"The rule in repeats= must be one of {listing(RULES)}, not {rule!r}.")
    if unused or not used:
        subject = quote(unused[0]) if unused else "a column"
        raise DataError(f"repeats= applies to the columns in varying=, at_first= and state=. Name {subject} there.")


def some_row(group: Array, rows: Array, n_groups: int) -> Array:
    """Return the first of `rows` in each group, or -1."""
    first = np.full(n_groups, len(group))
    np.minimum.at(first, group[rows], rows)
    return np.where(first < len(group), first, -1)


def agreement(column: pd.Series, group: Array, n_groups: int) -> tuple[Array, int | None]:
    """Return each group's first row with a value (or -1), and the first row whose value differs from that."""
    value = pd.factorize(column)[0]
    rows = some_row(group, np.flatnonzero(value >= 0), n_groups)
    differs = (value >= 0) & (value != value[rows[group]])
    return rows, int(differs.argmax()) if differs.any() else None


def one_per_group(column: pd.Series, group: Array, n_groups: int, table: Table, what: str, advice: str) -> Array:
    """Return each group's first row with a value (or -1), refusing a group with two values."""
    rows, odd = agreement(column, group, n_groups)
    if odd is not None:
        raise DataError(
            f"One animal has two values of {what}: in {table.origin.describe(rows[group[odd]])} and "
            f"{table.origin.describe(odd)}. {advice}"
        )
    return rows


def changes_within(name: str) -> str:
    """Return why a column is not a covariate, and the ways to keep it."""
    return (
        f"it changes within an animal; mr.read(..., varying=[{name!r}]) keeps it by occasion, and at_first=[{name!r}] "
        "keeps its value at first capture"
    )


def covariates_of(
    captures: Captures, seen: Array, names: list[str], spare: list[str], options: Options
) -> tuple[dict[str, pd.Series], dict[str, Array]]:
    """Return the constant and the time-varying covariates in the columns `names`.

    The `spare` columns have another use, such as the occasion, and give a covariate only if an option asks.
    """
    table = captures.table
    if isinstance(options.varying, Mapping):
        raise DataError("For a table with a row per capture, varying= is a list of columns.")
    by_occasion = [require([*names, *spare], name, "varying") for name in as_list(options.varying)]
    at_first = _first_names([*names, *spare], by_occasion, options)
    used = [*by_occasion, *at_first.values()]
    _check_rules([*used, *as_list(options.state)], options)
    columns = convert(table, [*names, *(name for name in spare if name in used)], options)
    values = {name: columns[name].accept(table.notes) for name in dict.fromkeys(used)}

    varying = {name: _by_occasion(captures, values[name], name, options) for name in by_occasion}
    constants = _constants(captures, {name: columns[name] for name in names if name not in used}, options)
    for new, name in at_first.items():
        if new in constants:
            raise DataError(f"at_first= makes a covariate {quote(new)}, and another column has that name.")
        constants[new] = _at_first(captures, seen, values[name], options)
    for name in set(at_first.values()) - {*at_first, *by_occasion, *spare}:
        new = next(new for new, source in at_first.items() if source == name)
        table.left_out[name] = f"its value at first capture was kept as {new!r}"
    return constants, varying


def _by_occasion(captures: Captures, column: pd.Series, name: str, options: Options) -> Array:
    """Return a column's value for each animal at each occasion, missing where it has none."""
    column, rows = captures.by_cell(column, options)
    cells = stack(column.to_frame(), [name], captures.table.origin)[:, 0]
    gap = np.array([np.nan if cells.dtype == float else None], cells.dtype)
    return np.append(cells, gap)[rows].reshape(captures.n_animals, -1)


def _first_names(names: list[str], by_occasion: list[str], options: Options) -> dict[str, str]:
    """Return the name of each covariate that `at_first=` makes, with its column."""
    if isinstance(options.at_first, Mapping):
        return {str(new): require(names, name, "at_first") for new, name in options.at_first.items()}
    columns = [require(names, name, "at_first") for name in as_list(options.at_first)]
    return {f"first_{name}" if name in by_occasion else name: name for name in columns}


def _at_first(captures: Captures, seen: Array, column: pd.Series, options: Options) -> pd.Series:
    """Return each animal's value at its first occasion. A later value would tell that the animal survived."""
    first = np.full(captures.n_animals, captures.n_occasions - 1)
    np.minimum.at(first, captures.animal[seen], captures.occasion[seen])
    candidate = seen & (captures.occasion == first[captures.animal]) & column.notna().to_numpy()
    if _rule(column, options) is None:
        earliest = np.full(captures.n_animals, np.inf)
        np.minimum.at(earliest, captures.animal[candidate], captures.moment[candidate])
        candidate &= captures.moment == earliest[captures.animal]
    kept = column.where(candidate)
    averaged, rows = captures.by_cell(kept, options)
    rows = rows[np.arange(captures.n_animals) * captures.n_occasions + first]
    source = column if averaged is kept else averaged
    values = source.iloc[rows].reset_index(drop=True)
    if (rows >= 0).all():
        return values
    captures.table.notes.append(f"Animals with no {quote(column.name)} at first capture: {(rows < 0).sum():,}.")
    return values.where(rows >= 0)


def _constants(captures: Captures, columns: dict[str, Converted], options: Options) -> dict[str, pd.Series]:
    """Return, by animal, the columns that never change within one. Trouble in a column not asked for leaves it out."""
    table = captures.table
    animal = captures.animal
    first = some_row(animal, np.arange(len(animal)), captures.n_animals)
    constant = {}
    changing = {}
    filled = []
    for name, converted in columns.items():
        if converted.error is not None and not is_named(name, options.covariates):
            table.leave_out(name, f"it could not be read: {str(converted.error).removesuffix('.')}")
            continue
        try:
            rows, odd = agreement(converted.require(), animal, captures.n_animals)
        except TypeError:
            table.leave_out(name, "it holds lists or tables, not single values")
            continue
        if odd is not None:
            changing[name] = odd
            continue
        column = converted.accept(table.notes)
        constant[name] = column.iloc[np.where(rows >= 0, rows, first)].reset_index(drop=True)
        if (column.isna().to_numpy() & (rows[animal] >= 0)).any():
            filled.append(name)
    table.left_out |= {name: changes_within(name) for name in changing}
    if changing:
        example = next((name for name in changing if is_named(name, options.covariates)), next(iter(changing)))
        table.notes.warn(
            f"Left out because they change within an animal: {listing(changing, 20)} (see {quote(example)} in "
            f"{table.origin.describe(changing[example])}). varying=[...] keeps a column by occasion, and "
            "at_first=[...] its value at first capture."
        )
    if filled:
        table.notes.append(f"Missing in some of an animal's rows and taken from its others: {listing(filled, 20)}.")
    return constant
