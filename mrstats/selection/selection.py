"""A ranked set of models, with weights and averages."""

from __future__ import annotations

import keyword
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common.errors import DataError, IdentifiabilityWarning, suggest, warn
from mrstats.common.typing import Array
from mrstats.design.formulas.formula import Formula, parse
from mrstats.estimate.parallel import check_count, one_blas_thread
from mrstats.models.entry.pradel import FORMS
from mrstats.problem.description import option_lines, study_facts
from mrstats.problem.problem import Owner, Problem
from mrstats.problem.quantities import Exog, prediction_table
from mrstats.results.base import Presentable, Reporting
from mrstats.results.coefficients import findings_of
from mrstats.results.display.summary import Summary, Table, facts, listing
from mrstats.results.findings import Findings
from mrstats.results.fitted import Results
from mrstats.results.prediction import Inferred, Prediction
from mrstats.selection.averaging import weights
from mrstats.selection.averaging.average import Average
from mrstats.selection.averaging.edges import CONFIDENCE_SET, MOST_MODELS, lacks_interval, with_spanning_intervals
from mrstats.selection.averaging.ranking import Criterion
from mrstats.selection.averaging.rows import CountRows, ParameterRows, Rows, Solution
from mrstats.selection.comparing.reading import Reading
from mrstats.storage.records import Fields, typed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NEGLIGIBLE = 1e-8  # the worst models, which together hold less weight than this, do not enter an average


class Selection(Presentable):
    """Models ranked by an information criterion, as `mrstats.search` and `mrstats.compare` return them.

    Attributes
    ----------
    table : DataFrame
        A row for each model, the best first: the right-hand side of each parameter, ``llf``, ``edf``, the criterion
        under its own name, ``delta``, ``weight`` and ``converged``. A model that failed comes last, with no weight.
        The right-hand sides of a parameter called ``delta`` are in ``delta_``.
    criterion : str
    c_hat : float
    nobs : int
    """

    def __init__(
        self,
        formulas: Mapping[str, Sequence[Formula | None]],
        choices: Array,
        fits: tuple[Array, Array, Array],
        criterion: Criterion,
        nobs: int,
    ) -> None:
        self._formulas = dict(formulas)
        self._criterion = criterion
        self.nobs = nobs
        self.criterion = criterion.name
        self.c_hat = criterion.c_hat
        values, delta, weight = criterion.rank(*fits, nobs)
        self._order = np.argsort(values, kind="stable")
        self._choices = choices[self._order]
        self._weight = weight[self._order]
        llf, edf, sound = fits
        numbers = {"llf": llf, "edf": edf, criterion.name: values, "delta": delta, "weight": weight, "converged": sound}
        self._numbers = {name: column[self._order] for name, column in numbers.items()}

    @abstractmethod
    def _solution(self, i: int) -> Solution:
        """Return the `i`-th model as given, with its estimates."""

    @abstractmethod
    def _results(self, i: int) -> Results:
        """Return the full results of the `i`-th model as given."""

    @abstractmethod
    def _failure(self, i: int) -> str:
        """Return why the `i`-th model as given failed."""

    @abstractmethod
    def _host(self) -> Problem:
        """Return a model in which each parameter has the variables of all the models that converged."""

    def _reading(self, problem: Problem) -> Reading | None:
        """Return how to read one of the models at the rows of `model`'s tables; None if they are in its own terms."""
        return None

    def _warn_of_units(self, name: str, columns: Iterable[str]) -> None:
        """Say whose units an average has, if the models differ in those of the parameter or of its `columns`."""

    def _about(self) -> list[tuple[str, object]]:
        return []

    def _lines(self, n_shown: int) -> list[str]:
        """Return the options of the `n_shown` best models."""
        return option_lines(self._problem)

    def _notes(self) -> list[str]:
        notes = []
        if failures := self.failures:
            causes = listing([f"{name} ({cause.rstrip('.')})" for name, cause in failures.items()], 3)
            notes.append(f"{len(failures)} of {len(self)} models failed and have no weight: {causes}.")
        return notes

    def _warn(self) -> None:
        if not self._weight.any():
            too_large = f"Every model has too many parameters for {self._criterion.label}."
            cause = next(iter(self.failures.values()), too_large)
            raise DataError(f"No model could be ranked. {cause}")
        if self.failures:
            warn(Selection._notes(self)[0], ConvergenceWarning)

    def __len__(self) -> int:
        return len(self._order)

    def _sides(self, choices: Array) -> dict[str, Array]:
        """Return the columns of right-hand sides. A parameter named like another column gets a trailing underscore."""
        columns = {}
        for (name, own), chosen in zip(self._formulas.items(), choices.T, strict=True):
            texts = np.array([formula.text if formula else "" for formula in own], object)
            columns[f"{name}_" if name in self._numbers else name] = texts[chosen]
        return columns

    def _label(self, row: int) -> str:
        chosen = ((name, own[i]) for (name, own), i in zip(self._formulas.items(), self._choices[row], strict=True))
        return "; ".join(f"{name} ~ {formula.text}" for name, formula in chosen if formula)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The ranked models."""
        return pd.DataFrame(self._sides(self._choices) | self._numbers)

    @cached_property
    def failures(self) -> dict[str, str]:
        """Why each model that failed did so."""
        rows = np.flatnonzero(~self._numbers["converged"]).tolist()
        return {self._label(row): self._failure(self._order[row]) for row in rows}

    def results(self, row: int) -> Results:
        """Return the full results of one model.

        Parameters
        ----------
        row : int
            Its row in `table`.

        Returns
        -------
        Results
        """
        if check_count("row", row, 0) >= len(self):
            raise IndexError(f"The table has {len(self)} rows, so there is no row {row}.")
        results = self._results(self._order[row])
        if results.scale != self.c_hat:
            model = results.model
            results = Results(Findings(results.problem, findings_of(results).fit, self.c_hat))
            results.model = model
        return results

    @cached_property
    def best(self) -> Results:
        """The full results of the first model in `table`."""
        return self.results(0)

    # Averages.

    @cached_property
    def model(self) -> Owner:  # type: ignore[override]
        """An unfitted model with every variable that the candidates use, which lays out the tables of averages."""
        return self._host().as_model()

    @cached_property
    def _entering(self) -> dict[int, float]:
        """The weight in an average of each model that has one, the best first."""
        rest = np.cumsum(self._weight[::-1])[::-1]
        weights = self._weight[rest > NEGLIGIBLE]
        return dict(zip(self._order.tolist(), (weights / weights.sum()).tolist(), strict=False))

    def _mixed(self) -> list[Solution]:
        """Return enough of the models with individual effects to show every kind of them, the best first."""
        best = self._solution(self._order[0])
        return [best] if best.problem.heterogeneity else []

    def _average(self, rows: Rows, errors: bool = True) -> Average:
        with one_blas_thread():
            solutions = ((self._solution(i), weight) for i, weight in self._entering.items())
            return Average(rows.share(solution, weight, self.c_hat, errors) for solution, weight in solutions)

    def _infer(self, rows: Rows, average: Average, alpha: float, simultaneous: bool = False) -> Inferred:
        found = average.infer(alpha, simultaneous)
        n_best = int(np.searchsorted(np.cumsum(self._weight), CONFIDENCE_SET)) + 1
        if n_best > MOST_MODELS or not lacks_interval(found):
            return found
        with one_blas_thread():
            best = [self._solution(i) for i in self._order[:n_best]]
            return with_spanning_intervals(found, rows, best, self.c_hat, alpha)

    def _rows(self, name: str, exog: Exog) -> Rows:
        """Return the rows of an average: those of a user's table, or else every cell that some model tells apart."""
        has_formula = name in self._problem.designs or name in FORMS
        if name in self._formulas and not has_formula:
            raise DataError(f"{name} has no average, since not all the fits have that parameter.")
        if exog is None and (name == "N" or not has_formula):
            return CountRows(self._problem, name, lambda problem: problem.quantity(name), self._reading)
        if not has_formula:
            self._problem.parameter(name)  # which says what the parameters are
        table = None if exog is None else prediction_table(exog)
        rows = ParameterRows(self._problem, name, table, self._reading, self._mixed())
        self._warn_of_units(name, rows.table.columns)
        return rows

    def estimates(self, name: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return a parameter averaged over the models, on its own scale, with unconditional errors.

        Parameters
        ----------
        name : str
            A parameter, such as ``"phi"``.
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            A row for each cell that any of the models tells apart, with ``estimate``, ``se``, ``lower``, ``upper`` and
            ``status``. Models in which a value is confounded are left out of that row, whose status says so unless it
            is a probability and they hold under 1% of the weight. A row has no error if most of the weight is in
            models that give it none, or if it is confounded for want of any data.
        """
        rows = self._rows(self._problem.quantity_name(name), None)
        return self._infer(rows, self._average(rows), alpha).beside(rows.table)

    def abundance(self, *, by: str | Sequence[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the size of the population averaged over the models, for models that estimate it.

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
        groups = [by] if isinstance(by, str) else list(by or ())
        rows = CountRows(self._problem, "N", lambda problem: problem.abundance(groups), self._reading)
        return self._infer(rows, self._average(rows), alpha).beside(rows.table)

    def predict(self, exog: Exog = None, *, which: str | None = None) -> pd.Series:
        """Return a parameter averaged over the models, at given values of its variables.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The variables that any of the models uses; by default, the rows of `estimates`.
        which : str, optional
            The parameter; by default the model's first.

        Returns
        -------
        Series

        Warns
        -----
        IdentifiabilityWarning
            If a value is confounded, or informed by no data, in models that matter to it.
        """
        name = self._problem.quantity_name(which)
        rows = self._rows(name, exog)
        average = self._average(rows, errors=False)
        if average.doubtful.any():
            where = listing(list(map(str, rows.table.index[average.doubtful])))
            warn(
                f"{name} is confounded in rows {where}, or no data inform it there, in models with up to "
                f"{100 * average.confounded.max():.3g}% of the weight. Those are left out of the average wherever "
                "others remain.",
                IdentifiabilityWarning,
            )
        return pd.Series(average.estimate, index=rows.table.index, name=name)

    def get_prediction(self, exog: Exog = None, *, which: str | None = None) -> Prediction:
        """Return averaged predictions with their unconditional errors.

        Parameters
        ----------
        exog, which
            As for `predict`.

        Returns
        -------
        Prediction
        """
        rows = self._rows(self._problem.quantity_name(which), exog)
        average = self._average(rows)
        return Prediction(average.infer, rows.table.index, partial(self._infer, rows, average))

    def plot(self, name: str | None = None, **options: Any) -> Axes:
        """Plot an averaged parameter against one variable.

        Parameters
        ----------
        name : str, optional
            The parameter; by default the model's first.
        **options
            ``x``, ``by``, ``at``, ``alpha`` and ``ax``, as for the `plot` of a fit.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return Reporting.plot(cast(Reporting, self), name, **options)

    # Weights.

    def importance(self, name: str, *, by: str = "term") -> pd.Series:
        """Return the summed weight of the models that have each term, or each sub-model, of a parameter.

        Parameters
        ----------
        name : str
            A parameter.
        by : {"term", "submodel"}

        Returns
        -------
        Series
            The largest first. If some are in more models than others, which favours them, the Series' name says so
            and ``attrs["note"]`` has the counts.
        """
        if by not in ("term", "submodel"):
            raise ValueError(f"Unknown by={by!r}. {suggest(by, ('term', 'submodel'))}")
        name = name if name in self._formulas else self._problem.parameter(name)
        sound = self._numbers["converged"]
        chosen = self._choices[sound, list(self._formulas).index(name)]
        return weights.cumulative(name, self._formulas[name], chosen, self._weight[sound], by)

    def plot_weights(self, *, top: int = 10, ax: Axes | None = None) -> Axes:
        """Plot the weights of the best models as bars.

        Parameters
        ----------
        top : int
            The number of models to show. The rest share one bar.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        labels = [self._label(row) for row in range(min(check_count("top", top), len(self)))]
        return weights.plot(labels, self._weight, self._criterion.label, ax)

    def summary(self, *, top: int = 10) -> Summary:
        """Return the best models, the weight of each term, and notes.

        Parameters
        ----------
        top : int
            The number of models to list.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        label = self._criterion.label
        numbers = self._numbers
        best = self._solution(self._order[0]).problem
        about = [*study_facts(best)[:2], ("Sample size", f"{self.nobs:,}"), ("Models", f"{len(self):,}")]
        about += self._about()
        if label.startswith("Q"):
            about.append(("c-hat", f"{self.c_hat:.3f}"))
        rows = []
        for row in range(min(check_count("top", top), len(self))):
            llf, edf, value, delta, weight, sound = (column[row] for column in numbers.values())
            cells = [f"{round(edf, 2):g}", f"{llf:.2f}", f"{value:.2f}", f"{delta:.2f}", f"{weight:.3f}"]
            rows.append([self._label(row), *(cells if sound else ["", "", "", "", "failed"])])
        notes = self._notes()
        if len(self) > top:
            rows.append([f"{len(self) - top:,} more", "", "", "", "", f"{self._weight[top:].sum():.3f}"])
        found = {name: self.importance(name) for name, own in self._formulas.items() if sum(map(bool, own)) > 1}
        terms = [[f"{name}: {term}", f"{w:.3f}"] for name, series in found.items() for term, w in series.items()]
        notes += [series.attrs["note"] for series in found.values() if "note" in series.attrs]
        tables = [facts(about), Table(["", "edf", "llf", label, "delta", "weight"], rows)]
        tables.append(Table(["Cumulative weight by term", "weight"], terms))
        return Summary(f"{best.name} model selection", self._lines(min(top, len(self))), tables, notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def write_criterion(selection: Selection) -> Fields:
    """Return the fields of a record that say how its models are ranked."""
    return {"criterion": selection.criterion, "c_hat": selection.c_hat}


def read_criterion(fields: Fields) -> Criterion:
    """Undo `write_criterion`."""
    name = typed(fields, "criterion", str)
    return Criterion.of(name, typed(fields, "c_hat", float) if name.startswith("q") else None)


def with_variables_of(problem: Problem, variables: Mapping[str, Sequence[str]]) -> Problem:
    """Return `problem`, which is laid out for them, with the main effects of some variables for each parameter."""
    designs = {}
    for name in variables.keys() & problem.designs.keys():
        known = [v for v in dict.fromkeys(variables[name]) if v in problem.spec.available(name)]
        if known == problem.designs[name].variables:
            continue
        codes = [v if v.isidentifier() and not keyword.iskeyword(v) else f"Q({v!r})" for v in known]
        codes = [f"C({code})" if v in problem.spec.categorical else code for v, code in zip(known, codes, strict=True)]
        designs[name] = problem.design(name, parse(" + ".join(["1", *codes])))
    return problem.with_designs(designs)
