"""Plots of a parameter against one of its variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrstats import _style as style
from mrstats._errors import FormulaError, suggest
from mrstats.results.prediction import RESULT_COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrstats.design.design import Design
    from mrstats.models.base import Model
    from mrstats.results.base import Reporting

MOST_SERIES = 10  # a factor with more levels is held at its first, unless `by` names it
_HOLLOW = {"confounded": "X", "fixed": "s", "boundary": "o"}


def plot_parameter(
    results: Reporting,
    name: str,
    x: str | None,
    by: str | Sequence[str] | None,
    at: Mapping[str, Any],
    alpha: float,
    simultaneous: bool,
    ax: Axes | None,
) -> Axes:
    """Draw what `Reporting.plot` describes."""
    design, table = results.model._designs[name], results.model._quantity(name).labels
    cells = design.cells
    numeric = [v for v in design.variables if is_numeric(design, v)]
    x = x or [*axis_choices(results.model, name), cells.clock[0]][0]
    if x not in table and x in cells.clock:  # a parameter that does not vary with time can still be drawn against it
        table = table.merge(pd.DataFrame(cells.tabulate([x], cells.animals > 0)[1]), how="cross")
    # The occasion settles its covariates: they follow time on the axis, and otherwise stand in for it.
    timed = [v for v in table if v in (*cells.clock, "time", "Time", *cells.occasions.table)]
    finer = _finer_clocks(design, table, x) if x in cells.clock else []
    following = [v for v in timed if v != x and v not in finer[:-1]] if x in cells.clock else []
    if x in cells.clock and not finer:
        table = table.drop_duplicates([v for v in table if v not in following])
    if x not in cells.clock:
        ruled = {variable for rule in cells.rules for variable in rule.variables}
        if ruled - set(design.variables) - {x}:
            table = table[np.isnan(results.model._quantity(name).fixed)]
        table = table[[v for v in table if v in design.variables or v not in (*timed, *ruled) or v == x]]
    others = [v for v in table if v != x and v not in following]
    factors = [v for v in others if v not in numeric and v not in at and (v not in timed or x in cells.clock)]
    groups = [v for v in factors if table[v].nunique() <= MOST_SERIES] if by is None else by
    groups = [groups] if isinstance(groups, str) else list(groups)
    for variable in (x, *groups, *at):
        if variable not in table:
            raise FormulaError(f"{name} does not depend on {variable!r}. {suggest(variable, table.columns)}")
    held = dict(at)
    for variable in (v for v in others if v not in groups and v not in at):
        held[variable] = _typical(design, variable) if variable in numeric else table[variable].iloc[0]
    table = table.assign(**held).drop_duplicates()

    ax = style.axes(ax, x, f"{results.model._parameters[name].meaning} ({name})")
    series = _series(table, groups)
    order = cells.discrete[x].levels if x in cells.discrete else table[x].unique()  # latent classes are not cells
    places = pd.Index(order).intersection(table[x], sort=False)
    for i, (label, levels, rows) in enumerate(series):
        colour, marker, line = style.look(i)
        if x in numeric:
            grid = np.linspace(*span(design, x, levels), 200)
            rows = rows.iloc[np.zeros(len(grid), int)].assign(**{x: grid})
        found = results.get_prediction(rows, which=name).summary_frame(alpha, simultaneous=simultaneous)
        if x in numeric:
            ax.fill_between(rows[x], found["lower"], found["upper"], color=colour, alpha=0.18, linewidth=0)
            ax.plot(rows[x], found["estimate"], color=colour, linestyle=line, label=label)
        else:
            where = places.get_indexer(rows[x]) + _dodge(i, len(series))
            draw_points(ax, where, found, colour, marker, label, joined=x in (*timed, "age", "cohort"))
    if x not in numeric:
        style.label_places(ax, places)
    if held:
        ax.set_title(_describe(held), fontsize="medium", wrap=True)
    _legend(ax)
    return ax


def draw_points(ax: Axes, where: Any, found: pd.DataFrame, colour: str, marker: str, label: str, joined: bool) -> None:
    """Draw estimates with their intervals. Those that are fixed, on a boundary or confounded are hollow."""
    ok = (found["status"] == "ok").to_numpy()
    if joined:
        ax.plot(where, found["estimate"].where(found["status"] != "confounded"), color=colour, linewidth=0.8)
    ax.vlines(where, found["lower"], found["upper"], color=colour, linewidth=1.4)
    ax.plot(where[ok], found["estimate"][ok], marker, color=colour, label=label)
    for status in found["status"][~ok].unique():
        chosen = (found["status"] == status).to_numpy()
        known = status in ax.get_legend_handles_labels()[1]
        shape = _HOLLOW.get(status, "o")
        ax.plot(
            where[chosen], found["estimate"][chosen], shape, color=colour, mfc="white", label="" if known else status
        )


def plot_abundance(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw a table of abundance against time, or against its groups if it has no time."""
    labels = [name for name in table if name not in RESULT_COLUMNS]
    x = next((name for name in ("primary", "time", *labels) if name in labels), None)
    places = pd.Index(pd.unique(table[x]) if x else ["all animals"])
    groups = [name for name in labels if name not in (x, "time")]
    ax = style.axes(ax, x or "", "Abundance")
    for i, (label, _, rows) in enumerate(series := _series(table, groups)):
        where = (places.get_indexer(rows[x]) if x else np.zeros(len(rows))) + _dodge(i, len(series))
        draw_points(ax, where, rows, *style.look(i)[:2], label, joined=x in ("primary", "time"))
    style.label_places(ax, places)
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    _legend(ax)
    return ax


def axis_choices(model: Model, name: str) -> list[str]:
    """Return the variables worth plotting a parameter against, the best first."""
    design, table = model._designs[name], model._quantity(name).labels
    numeric = [v for v in design.variables if is_numeric(design, v) and v != "Time"]
    clock = [v for v in design.cells.clock if v in table and not _finer_clocks(design, table, v)][:1]
    return [*numeric, *clock] or list(table.columns[:1])


def _finer_clocks(design: Design, table: pd.DataFrame, x: str) -> list[str]:
    """Return the clocks that run within one value of the clock `x`, if the parameter changes with them."""
    cells = design.cells
    timed = [v for v in table if v != x and v in (*cells.clock, "Time", *cells.occasions.table)]
    running = [v for v in timed if x in table and table.groupby(x)[v].nunique().max() > 1]
    return [v for v in cells.clock if v in running] if set(running) & set(design.used_variables) else []


def _series(table: pd.DataFrame, groups: list[str]) -> list[tuple[str, dict[str, Any], pd.DataFrame]]:
    """Return the legend's label, the levels and the rows of each group."""
    found = []
    for key, rows in table.groupby(groups, sort=False, observed=True) if groups else [((), table)]:
        levels = dict(zip(groups, key, strict=True))
        found.append((_describe(levels), levels, rows))
    return found


def _describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{style.text(name)} = {style.text(value)}" for name, value in values.items())


def _dodge(i: int, n: int) -> float:
    return 0.4 * ((i + 0.5) / n - 0.5)


def _legend(ax: Axes) -> None:
    handles = ax.get_legend_handles_labels()[0]
    style.legend_beside(ax, sorted(handles, key=lambda handle: handle.get_label() in _HOLLOW))


def is_numeric(design: Design, name: str) -> bool:
    """Whether a variable enters the formula as a number with values between those seen."""
    factors = [factor for factor in design.basis.encoding.factors.values() if name in factor.variables]
    if name in design.cells.continuous:
        return True
    levels = design.cells.discrete[name].levels
    return levels.dtype.kind in "iuf" and len(levels) > 2 and all(factor.levels is None for factor in factors)


def _typical(design: Design, name: str) -> float:
    frame, weights = design.cells.observed([name])
    return float(np.average(frame[name], weights=weights))


def span(design: Design, x: str, group: Mapping[str, Any]) -> tuple[float, float]:
    """Return the range of `x` among the animals of one group, so that no curve is drawn where it has no data."""
    cells = design.cells
    group = {name: level for name, level in group.items() if name in cells.discrete}
    frame, _ = cells.observed([x, *group])
    values = frame[x][np.all([np.ones(len(frame[x]), bool), *(frame[k] == v for k, v in group.items())], axis=0)]
    values = values if len(values) else frame[x]
    return float(values.min()), float(values.max())
