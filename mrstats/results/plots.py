"""Plots of a parameter against one of its variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrstats._errors import FormulaError, suggest
from mrstats.results import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrstats.design.design import Design
    from mrstats.results.base import Reporting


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
    if x is None:
        x = next(iter([*(v for v in numeric if v != "Time"), *cells.clock[::-1], *table, "time"]))
        x = x if x in table or not len(table.columns) else table.columns[0]
    if x not in table and x in cells.clock:  # a parameter that does not vary with time can still be drawn against it
        table = table.merge(pd.DataFrame(cells.tabulate([x], cells.animals > 0)[1]), how="cross")
    # The occasion settles its covariates: they follow time on the axis, and otherwise stand in for it.
    timed = [v for v in table if v in (*cells.clock, "time", "Time", *cells.occasions.table)]
    following = [v for v in timed if v not in cells.clock] if x in cells.clock else []
    if x not in cells.clock:
        ruled = {variable for rule in cells.rules for variable in rule.variables}
        if ruled - set(design.variables) - {x}:
            table = table[np.isnan(results.model._quantity(name).fixed)]
        table = table[[v for v in table if v in design.variables or v not in (*timed, *ruled) or v == x]]
    others = [v for v in table if v != x and v not in following]
    groups = [v for v in others if v not in numeric and v not in at and v not in timed] if by is None else by
    groups = [groups] if isinstance(groups, str) else list(groups)
    for variable in (x, *groups, *at):
        if variable not in table:
            raise FormulaError(f"{name} does not depend on {variable!r}. {suggest(variable, table.columns)}")
    held = dict(at)
    for variable in (v for v in others if v not in groups and v not in at):
        held[variable] = _typical(design, variable) if variable in numeric else table[variable].iloc[0]
    table = table.assign(**held).drop_duplicates()

    ax = style.axes(ax, x, f"{results.model._parameters[name].meaning} ({name})")
    series = list(table.groupby(groups, sort=False, observed=True)) if groups else [((), table)]
    places = pd.Index(cells.discrete[x].levels if x in cells.discrete else []).intersection(table[x], sort=False)
    for i, (key, rows) in enumerate(series):
        colour, marker, line = style.look(i)
        label = ", ".join(f"{style.text(g)} = {style.text(level)}" for g, level in zip(groups, key, strict=True))
        if x in numeric:
            grid = np.linspace(*span(design, x, dict(zip(groups, key, strict=True))), 200)
            rows = rows.iloc[np.zeros(len(grid), int)].assign(**{x: grid})
        found = results.get_prediction(rows, which=name).summary_frame(alpha, simultaneous=simultaneous)
        if x in numeric:
            ax.fill_between(rows[x], found["lower"], found["upper"], color=colour, alpha=0.18, linewidth=0)
            ax.plot(rows[x], found["estimate"], color=colour, linestyle=line, label=label)
        else:
            where = places.get_indexer(rows[x]) + 0.4 * ((i + 0.5) / len(series) - 0.5)
            draw_points(ax, where, found, colour, marker, label, joined=x in (*timed, "age", "cohort"))
    if x not in numeric:
        label_places(ax, places)
    if held:
        ax.set_title(", ".join(f"{style.text(k)} = {style.text(v)}" for k, v in held.items()), fontsize="medium")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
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
        shape = {"confounded": "X", "fixed": "s"}.get(status, "o")
        ax.plot(
            where[chosen], found["estimate"][chosen], shape, color=colour, mfc="white", label="" if known else status
        )


def label_places(ax: Axes, places: Sequence[Any] | pd.Index) -> None:
    """Label the positions 0, 1, ... of the horizontal axis, thinning the labels so that they do not overlap."""
    labels = [style.text(place) for place in places]
    step = -(-len(labels) * (max(map(len, labels)) + 2) // 64)
    ax.set_xticks(range(0, len(labels), step), labels[::step])
    ax.set_xlim(-0.5, len(labels) - 0.5)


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
