"""Plots of a parameter against one of its variables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrstats.common import style
from mrstats.common.typing import Array
from mrstats.estimate.fitting.information import BOUNDARY, CONFOUNDED, FIXED, OK
from mrstats.results.display.layout import lay_out, split
from mrstats.results.prediction import RESULT_COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrstats.results.base import Reporting

_HOLLOW = {CONFOUNDED: "X", FIXED: "s", BOUNDARY: "o"}
MARK_EVERY = 0.06  # the distance between the marks on a stretch of curve that is not estimated, as a share of the plot


def plot_parameter(
    results: Reporting,
    name: str,
    x: str | None,
    by: str | Sequence[str] | None,
    at: Mapping[str, Hashable],
    alpha: float,
    simultaneous: bool,
    ax: Axes | None,
) -> Axes:
    """Draw what `Reporting.plot` describes."""
    problem = results.model.problem
    layout = lay_out(results, name, x, by, at)
    ax = style.axes(ax, layout.x, f"{problem.parameters[name].meaning} ({name})")
    for i, (levels, rows, carried) in enumerate(layout.series):
        colour, marker, line = style.look(i)
        found = results.get_prediction(rows, which=name).summary_frame(alpha, simultaneous=simultaneous)
        along = rows[layout.x].to_numpy()
        if layout.places is None:
            draw_curve(ax, along, found, colour, line, _describe(levels))
            continue
        shown = ~carried | (found["status"] == OK).to_numpy()
        where = layout.places.get_indexer(along[shown]) + _dodge(i, len(layout.series))
        order = np.argsort(where, kind="stable")
        draw_points(ax, where[order], found[shown].iloc[order], colour, marker, _describe(levels), layout.ordered)
    if layout.places is not None:
        style.label_places(ax, layout.places)
    held = layout.held
    effects = problem.heterogeneity
    if effects and not effects.classed and name in effects.distributions:
        held = held | {"individual effect": 0}
    if held:
        ax.set_title(_describe(held), fontsize="medium", wrap=True)
    _legend(ax)
    return ax


def _arbitrary(found: pd.DataFrame) -> Array:
    """Return which estimates could be anything. An average has an interval if little of its weight is confounded."""
    return ((found["status"] == CONFOUNDED) & found["lower"].isna()).to_numpy()


def draw_curve(ax: Axes, x: Array, found: pd.DataFrame, colour: str, line: str, label: str) -> None:
    """Draw a curve with its band. Where it is fixed or confounded, there are hollow marks in its place."""
    marked = {FIXED: (found["status"] == FIXED).to_numpy(), CONFOUNDED: _arbitrary(found)}
    estimated = ~(marked[FIXED] | marked[CONFOUNDED])
    estimate = found["estimate"].to_numpy()
    lower, upper = (np.where(estimated, found[end], np.nan) for end in ("lower", "upper"))
    ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
    ax.plot(x, np.where(estimated, estimate, np.nan), color=colour, linestyle=line, label=label)
    for status, chosen in marked.items():
        if chosen.any():
            _draw_hollow(ax, x[chosen], estimate[chosen], colour, status, markevery=MARK_EVERY)


def draw_points(
    ax: Axes, where: Array, found: pd.DataFrame, colour: str, marker: str, label: str, joined: bool
) -> None:
    """Draw estimates with their intervals. Those that are fixed, on a boundary or confounded are hollow."""
    ok = (found["status"] == OK).to_numpy()
    estimate = found["estimate"].to_numpy()
    if joined:
        ax.plot(where, np.where(_arbitrary(found), np.nan, estimate), color=colour, linewidth=0.8)
    ax.vlines(where, found["lower"], found["upper"], color=colour, linewidth=1.4)
    ax.plot(where[ok], estimate[ok], marker, color=colour, label=label)
    for status in found["status"][~ok].unique():
        chosen = (found["status"] == status).to_numpy()
        _draw_hollow(ax, where[chosen], estimate[chosen], colour, status)


def _draw_hollow(ax: Axes, x: Array, y: Array, colour: str, status: str, markevery: float | None = None) -> None:
    label = "" if status in ax.get_legend_handles_labels()[1] else status
    spacing = markevery if len(x) > 1 else None
    ax.plot(x, y, _HOLLOW.get(status, "o"), color=colour, mfc="white", label=label, markevery=spacing)


def plot_abundance(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw a table of abundance against time, or against its groups if it has no time."""
    labels = [name for name in table if name not in RESULT_COLUMNS]
    x = next((name for name in ("primary", "time", *labels) if name in labels), None)
    places = pd.Index(pd.unique(table[x]) if x else ["all animals"])
    series = split(table, [name for name in labels if name not in (x, "time")])
    ax = style.axes(ax, x or "", "Abundance")
    for i, (levels, rows) in enumerate(series):
        where = (places.get_indexer(rows[x]) if x else np.zeros(len(rows))) + _dodge(i, len(series))
        draw_points(ax, where, rows, *style.look(i)[:2], _describe(levels), joined=x in ("primary", "time"))
    style.label_places(ax, places)
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    _legend(ax)
    return ax


def _describe(values: Mapping[str, Hashable]) -> str:
    return ", ".join(f"{style.text(name)} = {style.text(value)}" for name, value in values.items())


def _dodge(i: int, n: int) -> float:
    return 0.4 * ((i + 0.5) / n - 0.5)


def _legend(ax: Axes) -> None:
    handles = ax.get_legend_handles_labels()[0]
    style.legend_beside(ax, sorted(handles, key=lambda handle: handle.get_label() in _HOLLOW))
