"""What every kind of result can report, written once in terms of how it treats a Quantity."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from mrstats.common.typing import Array
from mrstats.design.computed import OutsideLinkError
from mrstats.design.quantity import Quantity
from mrstats.problem.problem import Owner, Problem
from mrstats.problem.quantities import Exog
from mrstats.results.display.summary import Summary
from mrstats.results.inference.uninformed import warn_of_uninformed
from mrstats.results.prediction import Inferred, Prediction
from mrstats.results.quantities import lifetime
from mrstats.results.quantities.derived import Derived, Values, derived_quantity
from mrstats.results.quantities.process import process_variance
from mrstats.storage.saveable import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Presentable(Saveable, ABC):
    """What single models and averages over models both draw and write from their tables."""

    model: Owner

    @property
    def _problem(self) -> Problem:
        return self.model.problem

    @abstractmethod
    def abundance(self, *, by: str | Sequence[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the size of the population."""

    def plot_abundance(
        self, *, by: str | Sequence[str] | None = None, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Plot the size of the population over time, with its intervals.

        Parameters
        ----------
        by, alpha
            As for `abundance`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from mrstats.results.display.plots import plot_abundance

        return plot_abundance(self.abundance(by=by, alpha=alpha), ax)

    def report(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write one self-contained HTML page: warnings, data, model, estimates, plots, fit tests and references.

        Parameters
        ----------
        path : str or path
        title : str, optional
        """
        from mrstats.export.report import write_report

        write_report(self, path, title)


class Reporting(Presentable):
    """Tables, predictions and plots of a fitted model's parameters."""

    @abstractmethod
    def _infer(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        """Return the estimates of `quantity` with their uncertainty."""

    def _shown(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        """Return `_infer` with any intervals that are slow to find. Call it only if the user will see them."""
        return self._infer(quantity, alpha, simultaneous)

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
        return self._shown(quantity, alpha, False).beside(quantity.labels)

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
            ``"fixed"``, ``"boundary"`` or ``"confounded"``; the last two have no error. In a fit or its bootstrap, an
            estimate on a boundary has its profile-likelihood interval. Where that would be slow a warning says so,
            and ``results.profile().estimates(name)`` gives it.
        """
        return self._table(self._problem.quantity(name), alpha)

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
        return self._table(self._problem.abundance([by] if isinstance(by, str) else list(by or ())), alpha)

    def predict(self, exog: Exog = None, *, which: str | None = None) -> pd.Series:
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
        quantity = self._problem.quantity(which, exog)
        name = self._problem.quantity_name(which)
        warn_of_uninformed(name, quantity, self._problem.coefficients.start)
        return pd.Series(self._point(quantity), index=quantity.labels.index, name=name)

    def get_prediction(self, exog: Exog = None, *, which: str | None = None) -> Prediction:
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
        quantity = self._problem.quantity(which, exog)
        return Prediction(partial(self._infer, quantity), quantity.labels.index, partial(self._shown, quantity))

    def derive(
        self, function: Callable[[Values], Derived], *, link: str = "identity", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return any function of the parameters, with its error and interval.

        Parameters
        ----------
        function : callable
            Takes the values ``v`` and returns a number, a list, a Series or a dict. ``v["phi"]`` holds the estimates
            of a parameter: a Series indexed by its variables, or a number if it has one cell. There are also
            ``v.predict(exog, which=)``, ``v.abundance(by=)``, ``v.params`` and ``v["phi:Intercept"]``.
        link : {"identity", "log", "logit"}
            The scale on which a delta-method interval is symmetric: the log for a positive quantity, and the logit for
            a probability.
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            As for `estimates`. A function that the data identify is ``"ok"`` even if its arguments are confounded.
        """
        try:
            return self._table(derived_quantity(self._problem, self._point, function, link), alpha)
        except OutsideLinkError:  # the percentiles of draws are the same on any scale
            return self._table(derived_quantity(self._problem, self._point, function, "identity"), alpha)

    def cumulative_survival(
        self, *, start: Hashable | None = None, at: Mapping[str, Hashable] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the probability of surviving from one occasion to each later one.

        With ``heterogeneity=`` on ``phi`` it is for the median animal or for each class, and is not a cohort's mean.

        Parameters
        ----------
        start : optional
            The label of the occasion at which the animal is marked; by default the first.
        at : dict, optional
            Values of its covariates, and its ``Age`` at the start. By default there are rows for each group, a
            continuous covariate is at its mean, and the animal is as young as any in the data.
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            As for `estimates`; ``time`` is the occasion reached.
        """
        return self._table(lifetime.cumulative_survival(self._problem, start, at), alpha)

    def life_expectancy(self, *, at: Mapping[str, Hashable] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the expected time left to live: ``-1 / log(phi)`` if survival does not change with age.

        The hazard is constant within an age class, and the oldest class lasts for life. If survival varies with time,
        each row supposes that the rates of its interval go on. With ``heterogeneity=`` on ``phi`` it is for the median
        animal or for each class.

        Parameters
        ----------
        at : dict, optional
            Values of covariates; by default as in `estimates`.
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            As for `estimates`, in the unit of ``intervals``. A cell is left out if survival is unknown at a later age.
        """
        return self._table(lifetime.life_expectancy(self._problem, at), alpha)

    def transients(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the share of newly marked animals that leave at once, for a model with ``new`` in phi or F.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            As for `estimates`. A value below 0 means that new animals stay longer than old ones.
        """
        return self._table(lifetime.transients(self._problem), alpha)

    def process_variance(self, name: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the variance of a parameter over time, less the part that is due to sampling.

        This is the moment estimator of Burnham and White (2002). Only estimates whose status is ``"ok"`` are used.

        Parameters
        ----------
        name : str
            A parameter whose formula has ``time``.
        alpha : float
            One minus the coverage of the interval.

        Returns
        -------
        DataFrame
            For each group: ``n_times``, ``mean``, ``mean_se``, the variance as ``estimate``, ``lower`` and ``upper``,
            and its root ``sd``, all on the parameter's own scale. They are NaN with fewer than three estimates.
        """
        return process_variance(self._problem, self._infer, name, alpha)

    def plot(
        self,
        name: str | None = None,
        *,
        x: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Hashable] | None = None,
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
            Draw a line for each level of these; by default, of every other factor in the formula. A number gets a line
            for each value if it has up to 10, and otherwise for its 10th, 50th and 90th percentiles.
        at : dict, optional
            Values for the remaining variables. Numbers default to their mean, and factors to the first level at which
            the most is estimated, not fixed or without data. The title says so.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Whether each band is to hold its whole curve.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from mrstats.results.display.plots import plot_parameter

        return plot_parameter(self, self._problem.parameter(name), x, by, at or {}, alpha, simultaneous, ax)
