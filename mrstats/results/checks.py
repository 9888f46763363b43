"""Posterior predictive checks: tables of counts from the data, against the same from simulated data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from mrstats.common import style
from mrstats.common.errors import suggest
from mrstats.common.typing import Array
from mrstats.results.display.summary import Summary, Table
from mrstats.storage.records import Fields, Loading, numbers, typed
from mrstats.storage.saveable import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OVERALL = "overall"
LEVEL = 0.05  # of the overall check; each table has an equal share of it
LEAST_EXPECTED = 1e-12  # a floor, so that a cell in which nothing is expected has a finite residual
# Discrepancies that differ by no more than this, as a share and besides that, are a tie that rounding has broken.
RELATIVE_TIE = 1e-9
TIE = 1e-12


@dataclass
class Counts:
    """One table of counts, flattened. The arrays broadcast to (n_draws, n_cells)."""

    name: str
    meaning: str
    cells: list[str]
    observed: Array
    expected: Array
    replicated: Array
    replicate_expected: Array

    def residuals(self) -> tuple[Array, Array]:
        """Return the Pearson residuals of the data and of the replicates, shape (n_draws, n_cells)."""
        data = _pearson(self.observed, self.expected)
        replicate = _pearson(self.replicated, self.replicate_expected)
        return np.broadcast_to(data, replicate.shape), replicate


def _pearson(count: Array, expected: Array) -> Array:
    return (count - expected) / np.sqrt(np.maximum(expected, LEAST_EXPECTED))


def _share_larger(data: Array, replicate: Array) -> Array:
    """Return the share of draws in which the replicate is larger. A tie, common in small counts, is half."""
    tied = np.isclose(replicate, data, rtol=RELATIVE_TIE, atol=TIE)
    return np.where(tied, 0.5, replicate > data).mean(axis=0)


class PredictiveCheck(Saveable, kind="predictive_check"):
    """A posterior predictive check, as ``ppc`` returns it.

    For each draw, the discrepancy ``sum((O - E)**2 / E)`` of a table of counts is computed for the data and for data
    simulated from that draw. A p-value is the share of draws in which the simulated data fit worse. One near 0 means
    that the model misses something. These p-values crowd towards 0.5, so 0.1 is already a hint.

    Attributes
    ----------
    p_values : Series
        For each table, and ``"overall"``.
    residuals : DataFrame
        For each ``check`` and ``cell``: the ``observed`` count, and the posterior means of the ``expected`` count and
        of the ``residual``, (O - E) / sqrt(E); and the ``p_value`` of that cell alone.
    """

    def __init__(self, title: str, tables: list[Counts]) -> None:
        self._title = title
        self._meanings = {table.name: table.meaning for table in tables}
        self._discrepancies = {}
        frames = []
        for table in tables:
            data, replicate = table.residuals()
            self._discrepancies[table.name] = np.square([data, replicate]).sum(axis=2)
            columns = {
                "observed": table.observed,
                "expected": np.broadcast_to(table.expected, data.shape).mean(axis=0),
                "residual": data.mean(axis=0),
                "p_value": _share_larger(data**2, replicate**2),
            }
            frames.append(pd.DataFrame({"check": table.name, "cell": table.cells} | columns))
        self._discrepancies[OVERALL] = np.sum(list(self._discrepancies.values()), axis=0)
        self.residuals = pd.concat(frames, ignore_index=True)
        shares = {name: float(_share_larger(*pair)) for name, pair in self._discrepancies.items()}
        self.p_values = pd.Series(shares, name="p_value")

    def _write_record(self) -> Fields:
        return {
            "title": self._title,
            "meanings": self._meanings,
            "discrepancies": self._discrepancies,
            "residuals": self.residuals,
            "p_values": self.p_values,
        }

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        pairs = typed(fields, "discrepancies", dict)
        check = cls.__new__(cls)  # the record keeps what was made from the tables, and not the tables
        check._title = typed(fields, "title", str)
        check._meanings = typed(fields, "meanings", dict)
        check._discrepancies = {name: numbers(pairs, name, 2, None, finite=False) for name in pairs}
        check.residuals = typed(fields, "residuals", pd.DataFrame)
        check.p_values = typed(fields, "p_values", pd.Series)
        return check

    @property
    def failure(self) -> str | None:
        """Which checks the model fails; None if it passes them all."""
        levels = np.where(self.p_values.index == OVERALL, LEVEL, LEVEL / len(self._meanings))
        failed = [f"{name} (p = {p:.3f})" for name, p in self.p_values[self.p_values < levels].items()]
        if not failed:
            return None
        return f"The model fails its posterior predictive check: {', '.join(failed)}. See the cells that fit worst."

    def summary(self) -> Summary:
        """Return the p-values and the cells that fit worst."""
        rows = [
            [name, *(f"{mean:.1f}" for mean in pair.mean(axis=1)), f"{self.p_values[name]:.3f}"]
            for name, pair in self._discrepancies.items()
        ]
        worst = [
            [f"{r.check}: {r.cell}", f"{r.observed:.0f}", f"{r.expected:.1f}", f"{r.residual:.2f}", f"{r.p_value:.3f}"]
            for r in self.residuals.sort_values("residual", key=np.abs, ascending=False).head().itertuples()
        ]
        tables = [
            Table(["Mean discrepancy", "data", "simulated", "p"], rows),
            Table(["Cells that fit worst", "observed", "expected", "residual", "p"], worst),
        ]
        lines = [f"{name}: {meaning}" for name, meaning in self._meanings.items()]
        return Summary(f"{self._title} posterior predictive check", lines, tables)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def plot(self, check: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the discrepancy of the simulated data against that of the data, with a point for each draw.

        The p-value is the share of points above the diagonal.

        Parameters
        ----------
        check : str, optional
            A label of `p_values`; by default each table is drawn in its own colour.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        if check is not None and check not in self._discrepancies:
            raise ValueError(f"There is no check {check!r}. {suggest(check, self._discrepancies)}")
        ax = style.axes(ax, "Discrepancy of the data", "Discrepancy of simulated data")
        for i, name in enumerate([check] if check else self._meanings):
            colour, marker, _ = style.look(i)
            label = f"{name} (p = {self.p_values[name]:.2f})"
            data, replicate = self._discrepancies[name]
            ax.scatter(data, replicate, s=9, color=colour, marker=marker, alpha=0.4, lw=0, label=label)
        ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.legend(frameon=False, markerscale=2)
        return ax
