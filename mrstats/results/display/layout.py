"""What a plot of a parameter shows: its axis, its series, and the values at which it holds the other variables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.errors import FormulaError, suggest
from mrstats.common.typing import Array
from mrstats.design.terms.factors import locate
from mrstats.estimate.fitting.information import BOUNDARY, CONFOUNDED, FIXED, OK
from mrstats.problem.problem import Problem
from mrstats.problem.quantities import timed_columns

if TYPE_CHECKING:
    from mrstats.design.cells import Cells
    from mrstats.design.design import Design
    from mrstats.results.base import Reporting

MOST_SERIES = 10  # a factor with more levels is held at one, unless `by` names it
QUANTILES = (0.1, 0.5, 0.9)  # those at which `by` draws a number that has more values than that
CURVE_POINTS = 200
_BEST_FIRST = (OK, BOUNDARY, CONFOUNDED, FIXED)


class Series(NamedTuple):
    """One line or set of points."""

    levels: dict[str, Hashable]  # what sets it apart from the others
    rows: pd.DataFrame  # to predict at
    carried: Array  # whether each row was moved to held levels at which the data have no such cell


@dataclass
class Layout:
    """The series of a plot, and what is `held` in all of them. `places` labels the axis, unless that is numeric."""

    x: str
    series: list[Series]
    held: dict[str, Hashable]
    places: pd.Index | None
    ordered: bool  # whether the places follow each other, as occasions do


def lay_out(
    results: Reporting, name: str, x: str | None, by: str | Sequence[str] | None, at: Mapping[str, Hashable]
) -> Layout:
    """Return the layout of what `Reporting.plot` describes."""
    design = results.model.problem.designs[name]
    cells = design.cells
    x = x or [*axis_choices(results.model.problem, name), cells.clock[0]][0]
    asked = [by] if isinstance(by, str) else list(by or ())
    table, following = _cells_to_draw(results.model.problem, name, x, [*asked, *at])
    _check_variables(name, table, x, asked, at)
    numeric = [v for v in design.variables if is_numeric(design, v)]
    timed = timed_columns(design, table)
    others = [v for v in table if v != x and v not in following and v not in at]
    groups = asked
    if by is None:
        factors = [v for v in others if v not in numeric and (v not in timed or x in cells.clock)]
        groups = [v for v in factors if table[v].nunique() <= MOST_SERIES]
    others = [v for v in others if v not in groups]

    # A number is held at its mean, unless that could be a fixed value or belongs to no occasion that is drawn.
    has_occasion = x not in timed and any(v in cells.clock for v in (*others, *groups, *at))
    with_a_level = {*_ruled(cells), *(timed if has_occasion else ())}
    means = {v: _mean(cells, v) for v in others if v in numeric and v not in with_a_level}
    levelled = [v for v in others if v not in means]
    # Other levels are chosen to go with those given. Points are kept at every place on the axis, though.
    narrowing = [v for v in at if v not in numeric and (x in numeric or (has_occasion and v in cells.clock))]
    table = _nearest(table, {v: at[v] for v in narrowing})
    table = table.assign(**at, **means).drop_duplicates().reset_index(drop=True)
    for variable in groups:
        if variable in cells.continuous and variable not in at:
            values = pd.DataFrame({variable: values_to_compare(cells, variable)})
            table = table.drop(columns=variable).merge(values, how="cross")
    # Conditions on the occasion are not to apply to a number that happens to be one's.
    unused = dict.fromkeys(v for v in (*cells.clock, *_ruled(cells)) if v not in table and cells.follows_time(v))

    parts = split(table, groups)
    worth = _worth(results, name, table.assign(**unused)) if levelled else None
    chosen = _levels_to_hold([rows for _, rows in parts], levelled, worth, None if x in numeric else x)
    shared = {v: chosen[0][v] for v in levelled if all(own[v] == chosen[0][v] for own in chosen)}
    series = []
    for (levels, rows), own in zip(parts, chosen, strict=True):
        rows, carried = _moved(rows, own)
        if x in numeric:
            grid = np.linspace(*span(design, x, levels), CURVE_POINTS)
            rows = rows.iloc[np.zeros(len(grid), int)].assign(**{x: grid})
            carried = np.zeros(len(grid), bool)
        apart = {v: value for v, value in own.items() if v not in shared}
        series.append(Series(levels | apart, rows.assign(**unused), carried))

    order = cells.discrete[x].levels if x in cells.discrete else table[x].unique()  # latent classes are not cells
    places = None if x in numeric else pd.Index(order).intersection(table[x], sort=False)
    return Layout(x, series, {**at, **shared, **means}, places, x in (*timed, "age", "cohort"))


def _cells_to_draw(problem: Problem, name: str, x: str, named: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Return the rows of the estimates with the variables that matter to the plot, and those that follow from `x`."""
    design = problem.designs[name]
    cells = design.cells
    quantity = problem.quantity(name)
    table = quantity.labels
    if x not in cells.clock:
        wanted = {x, *named, *design.variables}
        estimated = np.isnan(quantity.fixed)
        if _ruled(cells) - wanted and estimated.any():
            table = table[estimated]
        # The occasion's covariates stand in for it.
        idle = {*timed_columns(design, table), *_ruled(cells)} - wanted
        return table[[v for v in table if v not in idle]], []
    if x not in table:  # a parameter that does not vary with time can still be drawn against it
        table = table.merge(pd.DataFrame(cells.tabulate([x], cells.animals > 0)[1]), how="cross")
    finer = _finer_clocks(design, table, x)
    following = [v for v in timed_columns(design, table) if v != x and v not in finer[:-1]]
    if not finer:
        table = table.drop_duplicates([v for v in table if v not in following])
    return table, following


def _check_variables(name: str, table: pd.DataFrame, x: str, by: Sequence[str], at: Mapping[str, Any]) -> None:
    for variable in (x, *by, *at):
        if variable not in table:
            raise FormulaError(f"{name} does not depend on {variable!r}. {suggest(variable, table.columns)}")
    if x in by or x in at:
        raise FormulaError(f"{x!r} is on the horizontal axis, so it cannot also be in by= or at=. Give another x.")
    for variable, value in at.items():
        if np.ndim(value):
            raise FormulaError(f"at= takes one value of {variable!r}. For a line at each value, give by={variable!r}.")


def _ruled(cells: Cells) -> set[str]:
    """Return the variables in the conditions of `fixed=`."""
    return {variable for rule in cells.rules for variable in rule.variables}


def _nearest(table: pd.DataFrame, values: Mapping[str, Hashable]) -> pd.DataFrame:
    """Return the rows that have each of `values`, as far as there are any."""
    for variable, value in values.items():
        same = locate(pd.Index([value]), table[variable].to_numpy()) == 0
        if same.any():
            table = table[same]
    return table


def _worth(results: Reporting, name: str, table: pd.DataFrame) -> pd.Series:
    """Return the position of each row's status among `_BEST_FIRST`."""
    status = results.get_prediction(table, which=name).summary_frame()["status"]
    return pd.Series([_BEST_FIRST.index(own) for own in status], index=table.index)


def _levels_to_hold(
    parts: Sequence[pd.DataFrame], names: list[str], worth: pd.Series | None, x: str | None
) -> list[dict[str, Hashable]]:
    """Return, for the rows of each series, the values of `names` at which to draw it.

    They are the first combination in the data at which the most series, and then the most points along `x`, are as
    well estimated as they are anywhere. A series that is not gets a combination of its own.
    """
    if worth is None:
        return [{} for _ in parts]
    points: list[dict[tuple[Hashable, ...], int]] = []
    for rows in parts:
        best = rows[worth[rows.index] == worth[rows.index].min()]
        found = split(best, names)
        points.append({tuple(levels.values()): own[x].nunique() if x else 1 for levels, own in found})

    def reach(key: tuple[Hashable, ...]) -> tuple[int, int]:
        return sum(key in own for own in points), sum(own.get(key, 0) for own in points)

    common = max((key for own in points for key in own), key=reach)
    keys = [common if common in own else max(own, key=own.__getitem__) for own in points]
    return [dict(zip(names, key, strict=True)) for key in keys]


def _moved(rows: pd.DataFrame, held: Mapping[str, Hashable]) -> tuple[pd.DataFrame, Array]:
    """Return the distinct rows once they have the values `held`, and whether each is new."""
    moved = rows.assign(**held).drop_duplicates()
    present = _nearest(rows, held).drop_duplicates()
    return moved, (moved.merge(present, how="left", indicator=True)["_merge"] != "both").to_numpy()


def split(table: pd.DataFrame, groups: list[str]) -> list[tuple[dict[str, Hashable], pd.DataFrame]]:
    """Return the levels and the rows of each group."""
    if not groups:
        return [({}, table)]
    found = table.groupby(groups, sort=False, observed=True, dropna=False)
    return [(dict(zip(groups, key, strict=True)), rows) for key, rows in found]


def axis_choices(problem: Problem, name: str) -> list[str]:
    """Return the variables worth plotting a parameter against, the best first."""
    design = problem.designs[name]
    table = problem.quantity(name).labels
    numeric = [v for v in design.variables if is_numeric(design, v) and v != "Time"]
    clock = [v for v in design.cells.clock if v in table and not _finer_clocks(design, table, v)][:1]
    return [*numeric, *clock] or list(table.columns[:1])


def _finer_clocks(design: Design, table: pd.DataFrame, x: str) -> list[str]:
    """Return the clocks that run within one value of the clock `x`, if the parameter changes with them."""
    cells = design.cells
    timed = [v for v in table if v != x and v in (*cells.clock, "Time", *cells.occasions.table)]
    running = [v for v in timed if x in table and table.groupby(x)[v].nunique().max() > 1]
    return [v for v in cells.clock if v in running] if set(running) & set(design.used_variables) else []


def is_numeric(design: Design, name: str) -> bool:
    """Whether a variable enters the formula as a number with values between those seen."""
    factors = [factor for factor in design.basis.encoding.factors.values() if name in factor.variables]
    if name in design.cells.continuous:
        return True
    levels = design.cells.discrete[name].levels
    return levels.dtype.kind in "iuf" and len(levels) > 2 and all(factor.levels is None for factor in factors)


def _mean(cells: Cells, name: str) -> float:
    frame, weights = cells.observed([name])
    return float(np.average(frame[name], weights=weights))


def _informing(cells: Cells, names: Sequence[str]) -> tuple[dict[str, Array], Array]:
    """Do as `Cells.observed`, without the animals that have no estimated cell."""
    if not all(map(cells.by_row, names)) or not cells.free.any():
        return cells.observed(names)
    frame = cells.values(names, cells.free_rows)
    weights = cells.units.weights[cells.free_rows]
    complete = (weights > 0) & ~np.any([pd.isna(column) for column in frame.values()], axis=0)
    return {name: column[complete] for name, column in frame.items()}, weights[complete]


def values_to_compare(cells: Cells, name: str) -> Array:
    """Return every value of a number that has few, and otherwise a low, a middling and a high one."""
    frame, weights = _informing(cells, [name])
    values, position = np.unique(frame[name], return_inverse=True)
    if len(values) <= MOST_SERIES:
        return values
    below = np.cumsum(np.bincount(position, weights)) / weights.sum()
    return np.unique(values[np.searchsorted(below, QUANTILES)])


def span(design: Design, x: str, group: Mapping[str, Hashable]) -> tuple[float, float]:
    """Return the range of `x` among the animals of one group, so that no curve is drawn where it has no data."""
    cells = design.cells
    known = [name for name in group if name in cells.discrete or name in cells.continuous]
    frame, _ = _informing(cells, [x, *known])
    values = frame[x]
    member = np.ones(len(values), bool)
    for name in known:
        if name in cells.discrete or len(np.unique(frame[name])) <= MOST_SERIES:
            member &= frame[name] == group[name]
    if len(np.unique(values[member])) > 1:
        values = values[member]
    if not len(values):
        raise FormulaError(f"{cells.parameter} is estimated at no value of {x!r}, so there is no curve to draw.")
    return float(values.min()), float(values.max())
