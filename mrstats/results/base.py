"""What every kind of result can report, written once in terms of how it treats a Quantity."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from mrstats._typing import Array
from mrstats.design.quantity import Quantity
from mrstats.results.prediction import Inferred, Prediction
from mrstats.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrstats.models.base import Model


class Reporting(ABC):
    """Tables, predictions and plots of a fitted model's parameters."""

    model: Model

    @abstractmethod
    def _infer(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        """Return the estimates of `quantity` with their uncertainty."""

    @abstractmethod
    def _point(self, quantity: Quantity) -> Array:
        """Return the estimates alone."""

    @abstractmethod
    def summary(self) -> Summary:
        """Return a summary that prints as text and has ``as_html``, ``as_latex`` and ``as_csv``."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _table(self, quantity: Quantity, alpha: float) -> pd.DataFrame:
        return self._infer(quantity, alpha, False).beside(quantity.labels)

    def estimates(self, name: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return a parameter on its own scale, with a row for each distinct cell.

        A continuous individual covariate is held at its mean; `predict` is for other values.

        Parameters
        ----------
        name : str
            A parameter, such as ``"phi"``.
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            The variables, then ``estimate``, ``se``, ``lower``, ``upper`` and ``status``. The status is ``"ok"``,
            ``"fixed"``, ``"boundary"`` or ``"confounded"``; the last two have no error or interval.
        """
        return self._table(self.model._quantity(name), alpha)

    def abundance(self, *, by: str | Sequence[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the size of the population, for models that estimate it.

        Parameters
        ----------
        by : str or list of str, optional
            Covariates to split the population by.
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            As for `estimates`.
        """
        return self._table(self.model._abundance([by] if isinstance(by, str) else list(by or ())), alpha)

    def predict(self, exog: Any = None, *, which: str | None = None) -> pd.Series:
        """Return a parameter at given values of its variables.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The variables that the formula uses; by default, the rows of `estimates`. ``Age`` will do for ``age``, and
            ``time`` for ``Time`` and the occasions' covariates.
        which : str, optional
            The parameter; by default the model's first.

        Returns
        -------
        Series
        """
        quantity = self.model._quantity(which, exog)
        return pd.Series(self._point(quantity), index=quantity.labels.index, name=self.model._parameter(which))

    def get_prediction(self, exog: Any = None, *, which: str | None = None) -> Prediction:
        """Return predictions with their uncertainty.

        Parameters
        ----------
        exog, which
            As for `predict`.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has the estimates, errors and intervals.
        """
        quantity = self.model._quantity(which, exog)
        return Prediction(partial(self._infer, quantity), quantity.labels.index)

    def plot(
        self,
        name: str | None = None,
        *,
        x: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a parameter against one variable, with its confidence band.

        Parameters
        ----------
        name : str, optional
            The parameter; by default the model's first.
        x : str, optional
            The variable on the horizontal axis; by default a continuous covariate, or else time.
        by : str or list of str, optional
            Draw a line for each level of these; by default, of every other factor in the formula.
        at : dict, optional
            Values for the remaining variables. Numbers default to their mean and factors to their first level, and the
            title says so.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Whether each band is to hold its whole curve.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from mrstats.results.plots import plot_parameter

        return plot_parameter(self, self.model._parameter(name), x, by, at or {}, alpha, simultaneous, ax)
