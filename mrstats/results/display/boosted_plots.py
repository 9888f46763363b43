"""The plots of a boosted model."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrstats.common import style
from mrstats.common.errors import FormulaError, suggest
from mrstats.common.typing import Array
from mrstats.results.display.layout import is_numeric, span, values_to_compare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrstats.design.design import Design
    from mrstats.problem.problem import Problem
    from mrstats.results.boosted import Boosted
    from mrstats.results.records.boosting import Menu, Record

NAMED = 7  # the lines that get a colour and a place in the legend
AVERAGED = 100  # the most cells that a partial effect is averaged over
BATCH = 200  # rows of its grid at a time, so that their cells fit in memory
GREY = "0.78"


def _finish(results: Boosted, ax: Axes, **legend: Any) -> Axes:
    ax.axvline(results.mstop, color="0.3", linestyle=":", linewidth=1.2, label=f"mstop = {results.mstop}")
    ax.margins(x=0)
    ax.legend(frameon=False, **legend)
    return ax


def plot_risk(results: Boosted, record: Record, n_animals: float, ax: Axes | None) -> Axes:
    """Draw what `Boosted.plot_risk` describes, as changes from the intercept model so that the resamples line up."""
    ax = style.axes(ax, "Iteration", "Change in risk, per animal")
    llf = record.path.llf
    validation = record.validation
    if validation is not None:
        risk = results.risk - results.risk.iloc[0]
        ax.plot(risk, color=GREY, linewidth=0.5)[0].set_label("held out, each resample")
        ax.plot(risk.mean(axis=1), color=style.COLOURS[0], linewidth=2.2, label="held out, mean")
        if validation.stopping == ".632":
            blend = validation.criterion - validation.criterion[0]
            ax.plot(risk.index, blend, color=style.COLOURS[2], linestyle="-.", label=f"{validation.stopping} estimate")
    fitted = (llf[0] - llf) / n_animals
    ax.plot(fitted, color=style.COLOURS[1], linestyle="--", label="fitted to all the data")
    return _finish(results, ax)


def _draw_leaders(results: Boosted, lines: pd.DataFrame, rank: pd.Series, ax: Axes) -> Axes:
    """Draw each column against the iteration, naming those with the highest rank."""
    leaders = rank[rank > 0].sort_values(ascending=False, kind="stable").index[:NAMED]
    rest = lines.columns.difference(leaders)
    if len(rest):
        label = "1 other" if len(rest) == 1 else f"{len(rest)} others"
        ax.plot(lines[rest], color=GREY, linewidth=0.7)[0].set_label(label)
    for i, column in enumerate(leaders):
        colour, _, line = style.look(i)
        ax.plot(lines[column], color=colour, linestyle=line, label=style.text(column))
    return _finish(results, ax, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def plot_stability(results: Boosted, name: str, ax: Axes | None) -> Axes:
    """Draw what `Boosted.plot_stability` describes."""
    stability = results.stability(name)
    ax = style.axes(ax, "Iteration", f"Share of resamples with the term in {name}")
    ax.set_ylim(-0.02, 1.02)
    return _draw_leaders(results, stability, stability.mean(), ax)


def plot_coefficients(results: Boosted, menu: Menu | None, name: str, ax: Axes | None) -> Axes:
    """Draw a parameter's coefficients, but for the intercept, against the iteration."""
    columns = [column for column in (menu.columns if menu else ()) if column != "Intercept"]
    if not columns:
        raise FormulaError(f"{name} has no coefficients to draw but an intercept. Leave out coefficients=True.")
    path = results.path[[f"{name}:{column}" for column in columns]].set_axis(columns, axis=1)
    # The leaders are those that move the linear predictor most, whatever the units of their columns.
    design = results.model.problem.designs[name]
    gram, sums, total = design.cross_products()
    spread = pd.Series(np.sqrt(np.abs(gram.diagonal() / total - (sums / total) ** 2)), index=design.names)
    effect = path.iloc[results.mstop].abs() * spread.reindex(columns)
    return _draw_leaders(results, path, effect, style.axes(ax, "Iteration", f"Coefficients of {name}"))


def plot_descent(
    results: Boosted,
    path_llf: Array,
    name: str,
    x: str | None,
    by: str | Sequence[str] | None,
    at: Mapping[str, Hashable] | None,
    ax: Axes | None,
) -> Axes:
    """Draw the estimates at each tenth of the fall in risk, and those at `mstop` on top."""
    from matplotlib import cm, colors

    llf = path_llf[: results.mstop + 1]
    gained = np.maximum.accumulate(llf - llf[0])
    shades = cm.ScalarMappable(colors.Normalize(0, 100), "viridis_r")
    ax = results.plot(name, x=x, by=by, at=at, ax=ax)
    legend = ax.get_legend_handles_labels()
    for percent in range(0, 100, 10):
        before = len(ax.lines)
        results.at(int(np.searchsorted(gained, gained[-1] * percent / 100))).plot(name, x=x, by=by, at=at, ax=ax)
        for line in ax.lines[before:]:
            line.set(color=shades.to_rgba(np.array(percent)), linewidth=0.9, marker="", zorder=1.5, label="_")
    if legend[0]:
        ax.legend(*legend, frameon=False)
    ax.figure.colorbar(shades, ax=ax, label="Share of the fall in risk (%)")
    return ax


def partial_effect(design: Design, theta: Array, grid: pd.DataFrame) -> Array:
    """Return the linear predictor at each row of `grid`, averaged over an even sample of the animals' cells."""
    cells = design.cells
    encoding = design.basis.encoding
    given = {str(key): column.to_numpy() for key, column in grid.items()}
    # The occasion brings its covariates with it, but a number that only passes through the occasions does not.
    given = {key: values for key, values in cells.complete(given).items() if not pd.isna(values).any()}
    slots, rows = cells.free_cells()
    total = np.cumsum(cells.units.weights[rows])
    picks = np.searchsorted(total, total[-1] * (np.arange(AVERAGED) + 0.5) / AVERAGED)
    others = cells.values([v for v in design.variables if v not in given], rows[picks], slots[picks])
    effect = np.zeros(len(grid))
    for i in range(0, len(grid), BATCH):
        n = min(BATCH, len(grid) - i)
        frame = {key: np.repeat(values[i : i + n], AVERAGED) for key, values in given.items()}
        frame |= {key: np.tile(values, n) for key, values in others.items()}
        matrix = encoding.matrix({code: f.evaluate(frame) for code, f in encoding.factors.items()}, n * AVERAGED)
        effect[i : i + n] = (matrix @ theta).reshape(n, AVERAGED).mean(axis=1)
    return effect - effect.mean()


def _values(design: Design, variable: str, n: int) -> Array:
    if is_numeric(design, variable):
        return np.linspace(*span(design, variable, {}), n)
    return design.cells.tabulate([variable], design.cells.free)[1][variable]


def plot_partial(problem: Problem, theta: Array, name: str, x: Sequence[str], by: str | None, ax: Axes | None) -> Axes:
    """Draw what `Boosted.plot_partial` describes."""
    design = problem.designs[name]
    variables = [*x, by] if by else list(x)
    for variable in variables:
        if variable not in design.variables:
            raise FormulaError(f"{name} does not depend on {variable!r}. {suggest(variable, design.variables)}")
    numeric = [is_numeric(design, variable) for variable in variables]
    if len(set(variables)) < len(variables) or (len(x) != 1 and numeric != [True, True]):
        raise FormulaError("Give x one variable, and another as by if you like; or two numeric ones, and no by.")
    axes = [_values(design, variable, 120 if len(x) == 1 else 30) for variable in x]
    if by:
        axes.append(values_to_compare(design.cells, by) if numeric[-1] else _values(design, by, 0))
    grid = pd.MultiIndex.from_product(axes, names=variables).to_frame(index=False)
    own = theta[problem.coefficients.slices[name]]
    effect = partial_effect(design, own, grid).reshape(len(axes[0]), -1)
    label = f"Partial effect on {name} ({design.link.name} scale)"
    ax = style.axes(ax, x[0], label if len(x) == 1 else x[1])
    if len(x) == 2:
        limit = float(np.abs(effect).max()) or 1.0
        surface = ax.contourf(*axes, effect.T, np.linspace(-limit, limit, 21), cmap="RdBu")
        ax.figure.colorbar(surface, ax=ax, label=style.text(label), format="%.2g")
        return ax
    for i, column in enumerate(effect.T):
        colour, marker, line = style.look(i)
        if by and numeric[0]:  # a level has a curve only where it has data
            low, high = span(design, x[0], {by: axes[1][i]})
            column = np.where((low <= axes[0]) & (axes[0] <= high), column, np.nan)
        level = f"{style.text(by)} = {style.text(axes[1][i])}" if by else None
        if numeric[0]:
            ax.plot(axes[0], column, color=colour, label=level, linestyle=line)
        else:
            ax.plot(range(len(column)), column, color=colour, label=level, marker=marker, linestyle="")
    if not numeric[0]:
        style.label_places(ax, list(axes[0]))
    if by:
        ax.legend(frameon=False)
    return ax
