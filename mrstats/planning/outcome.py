"""The results of simulating a planned study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import pandas as pd

from mrstats.common import style
from mrstats.common.errors import suggest
from mrstats.results.display.summary import Summary, Table, facts
from mrstats.storage.records import Fields, Loading, typed
from mrstats.storage.saveable import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEASURES = {
    "power": "Power",
    "bias": "Bias",
    "sd": "SD of the estimates",
    "rmse": "Root mean squared error",
    "cv": "Coefficient of variation",
    "coverage": "Coverage of the intervals",
    "width": "Median width of the intervals",
}


class StudyResults(Saveable, kind="study"):
    """How well studies of each size would do.

    Attributes
    ----------
    estimates : DataFrame
        A row for each size (``n_animals``) and ``quantity``, with its ``truth``. Over the fits that converged and
        identified it: the ``bias``, ``sd`` and ``rmse`` of the estimates, and ``cv``, which is ``sd / truth``. Over
        those that gave it an error, whose share of all replicates is ``usable``: the mean ``se``, and the intervals'
        ``coverage`` and median ``width``.
    power : DataFrame
        A row for each size and ``term``: the share of all replicates in which `wald_test_terms` finds it, with
        the Monte Carlo error ``se``. For a derived value, the test is whether its interval leaves out 0.
    failures : DataFrame
        The ``count`` of replicates that gave no fit, by size and ``cause``.
    replicates : int
    alpha : float
    """

    def __init__(
        self,
        title: str,
        lines: list[str],
        tables: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame],
        replicates: int,
        alpha: float,
    ) -> None:
        self._title = title
        self._lines = lines
        self.replicates = replicates
        self.alpha = alpha
        self.estimates, self.power, self.failures = tables

    def _write_record(self) -> Fields:
        return {
            "title": self._title,
            "lines": self._lines,
            "estimates": self.estimates,
            "power": self.power,
            "failures": self.failures,
            "replicates": self.replicates,
            "alpha": self.alpha,
        }

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        estimates, power, failures = (typed(fields, name, pd.DataFrame) for name in ("estimates", "power", "failures"))
        return cls(
            title=typed(fields, "title", str),
            lines=typed(fields, "lines", list),
            tables=(estimates, power, failures),
            replicates=typed(fields, "replicates", int),
            alpha=typed(fields, "alpha", float),
        )

    def summary(self) -> Summary:
        """Return the main columns for each size, and the power.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        tables = [facts([("Replicates", f"{self.replicates:,}"), ("Level", f"{100 * (1 - self.alpha):g}%")])]
        columns = ["truth", "bias", "sd", "coverage", "usable"]
        for n, rows in self.estimates.groupby("n_animals"):
            cells = [[row.quantity, *(f"{getattr(row, c):.3f}" for c in columns)] for row in rows.itertuples()]
            tables.append(Table([f"{n:,} animals", *columns], cells))
        tests = [
            [f"{r.term}, {r.n_animals:,} animals", f"{r.power:.3f}", f"{r.se:.3f}"] for r in self.power.itertuples()
        ]
        notes = [
            f"With {r.n_animals:,} animals, {r[3]} replicates failed: {r.cause}" for r in self.failures.itertuples()
        ]
        return Summary(self._title, self._lines, [*tables, Table(["Test of", "power", "se"], tests)], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def plot(self, measure: str | None = None, *, which: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot one measure against the number of animals.

        Parameters
        ----------
        measure : {"power", "bias", "sd", "rmse", "cv", "coverage", "width"}, optional
            By default the power or, if there is nothing to test, ``"cv"``.
        which : str, optional
            Draw only the quantities or terms whose names start with this, such as ``"phi"``.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        measure = measure or ("power" if len(self.power) else "cv")
        if measure not in MEASURES:
            raise ValueError(f"Unknown measure {measure!r}. {suggest(measure, MEASURES)}")
        table = self.power if measure == "power" else self.estimates
        key = "term" if measure == "power" else "quantity"
        chosen = table[[name.startswith(which or "") for name in table[key]]] if len(table) else table
        if not len(chosen):
            raise ValueError(f"There is no {key} to plot. {suggest(which or '', table[key].unique())}")
        ax = style.axes(ax, "Animals", MEASURES[measure])
        for i, (name, rows) in enumerate(chosen.groupby(key, sort=False)):
            colour, marker, line = style.look(i)
            ax.plot(rows["n_animals"], rows[measure], color=colour, marker=marker, ls=line, label=style.text(name))
        if measure not in ("bias", "coverage"):
            ax.set_ylim(0, 1.03 if measure == "power" else None)
        ax.legend(frameon=False)
        return ax
