"""The results of boosting."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from mrstats.common.errors import FormulaError
from mrstats.common.typing import Array
from mrstats.design.cautions import notes_of
from mrstats.design.formulas.formula import parse
from mrstats.design.quantity import Quantity
from mrstats.design.terms.factors import Factor
from mrstats.design.terms.kept import kept_formula
from mrstats.design.terms.learners import INTERCEPT, unreduced
from mrstats.design.terms.trees import trees_of
from mrstats.estimate.boosting.validation import BEYOND, Validation
from mrstats.estimate.fitting.information import BOUNDARY, CONFOUNDED, FIXED, OK
from mrstats.estimate.parallel import check_count
from mrstats.problem.description import formula_lines, study_facts
from mrstats.problem.problem import Owner, Problem
from mrstats.results.base import Reporting
from mrstats.results.display import boosted_plots
from mrstats.results.display.notes import cell_names
from mrstats.results.display.summary import Summary, Table, facts, listing, number
from mrstats.results.inference.identified import Identified
from mrstats.results.prediction import Inferred
from mrstats.results.records.boosting import Record, read_run, write_run
from mrstats.storage.checks import USER_SCALE_ROUNDING, check_llf
from mrstats.storage.records import Fields, Loading, referred, typed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrstats.results.fitted import Results


FAR = 7.0  # an intercept that runs to a boundary gets well beyond this; nearer ones need no closer look


class Boosted(Reporting, kind="boosted"):
    """A boosted model, at one iteration.

    Its estimates are shrunk towards the intercept model, and have no standard errors or intervals: `inclusion` says
    how sure each term is, and `debias` refits the sure ones by maximum likelihood.

    Attributes
    ----------
    mstop : int
        The iteration that the estimates are for. `at` gives any other.
    method : {"em", "mc"}
    """

    def __init__(self, problem: Problem, record: Record, mstop: int) -> None:
        self.mstop = int(mstop)
        self.method = record.method
        self._source = problem
        self._record = record
        self._identified = Identified(problem)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "model"}

    def _write_record(self) -> Fields:
        return {"model": self._source.as_model(), "mstop": self.mstop} | write_run(self._record)

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        problem = referred(fields, "model").problem
        mstop = typed(fields, "mstop", int)
        boosted = cls(problem, read_run(fields, problem), mstop)
        llf, _ = boosted.model.problem.likelihood.objective(boosted._theta)
        check_llf(llf, boosted.llf, USER_SCALE_ROUNDING)
        return boosted

    @cached_property
    def model(self) -> Owner:  # type: ignore[override]
        """The model, with every learner's own columns and one for the sum of each term's trees."""
        designs = {}
        for name, design in self._source.designs.items():
            more: dict[str, Factor] = {}
            for tree in trees_of(design):
                more |= {argument.code: argument for argument in tree.arguments}
                more[tree.code] = tree.grown(self._record.path.forests[name][tree.code].until(self.mstop))
            designs[name] = unreduced(design, more)
        return self._source.with_designs(designs).as_model()

    @cached_property
    def _theta(self) -> Array:
        trees = {f"{name}:{code}": 1.0 for name, forests in self._record.path.forests.items() for code in forests}
        known = dict(self.params) | trees
        return np.array([known.get(name, 0.0) for name in self._problem.coefficients.names])

    @property
    def _names(self) -> list[str]:
        return [f"{name}:{column}" for name, menu in self._record.menus.items() for column in menu.columns]

    @property
    def params(self) -> pd.Series:
        """The coefficients on the link scale, in the user's units. Trees have none."""
        return pd.Series(self._record.path.params[self.mstop], index=self._names, copy=True)

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self._record.path.llf[self.mstop])

    @property
    def nu(self) -> pd.Series:
        """The step size of each parameter."""
        return pd.Series(self._record.nu, index=list(self._record.menus), name="nu", copy=True)

    @property
    def path(self) -> pd.DataFrame:
        """The coefficients, and ``llf``, at every iteration that was run."""
        path = self._record.path
        table = pd.DataFrame(np.column_stack([path.params, path.llf]), columns=[*self._names, "llf"])
        return table.rename_axis("iteration")

    @property
    def _validation(self) -> Validation:
        if self._record.validation is None:
            raise ValueError("This needs the resamples of bootstrap validation. Run boost() without validation=0.")
        return self._record.validation

    @property
    def risk(self) -> pd.DataFrame:
        """Minus the held-out log-likelihood for each animal, by iteration, with a column for each resample."""
        index = pd.Index(self._validation.iterations, name="iteration")
        return pd.DataFrame(self._validation.risk.T, index=index, copy=True).rename_axis(columns="resample")

    @property
    def tuning(self) -> pd.DataFrame:
        """Each choice of steps that was tried, with its least mean held-out ``risk`` and the ``iteration`` of that."""
        columns = [*(f"nu_{name}" for name in self._record.menus), "iteration", "risk"]
        return pd.DataFrame(self._validation.trials, columns=columns, copy=True).astype({"iteration": int})

    def at(self, iteration: int) -> Boosted:
        """Return the results at another iteration, from 0 (the intercept model) to the last that was run.

        Parameters
        ----------
        iteration : int

        Returns
        -------
        Boosted
        """
        last = len(self._record.path.chosen)
        if check_count("iteration", iteration, 0) > last:
            raise ValueError(f"Only {last} iterations were run. For more, boost with mstop={iteration}.")
        other = Boosted(self._source, self._record, iteration)
        other._identified = self._identified
        return other

    def _point(self, quantity: Quantity) -> Array:
        return quantity.value_at(quantity.eta(self._theta))

    def _infer(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        confounded = self._identified.confounded(quantity, self._theta, self._embedding)
        confounded |= quantity.uninformed_at(self._theta) | quantity.runs_away(self._theta)
        conditions = [~np.isnan(quantity.fixed), confounded, self._on_boundary(quantity)]
        status = np.select(conditions, [FIXED, CONFOUNDED, BOUNDARY], OK).astype(object)
        return Inferred(self._point(quantity), quantity.fixed, quantity.fixed, quantity.fixed, status).honest()

    @property
    def _embedding(self) -> Array:
        """The matrix from the working coefficients of the model as it was given to those of `model`."""
        rows = pd.DataFrame(self._source.coefficients.transform, index=self._source.coefficients.names)
        return rows.reindex(self._problem.coefficients.names, fill_value=0.0).to_numpy()

    def _on_boundary(self, quantity: Quantity) -> Array:
        """Return which values rest only on parameters that start on a boundary, where no gradient can move them."""
        if np.abs(self._record.path.params[0]).max(initial=0.0) < FAR:
            return np.zeros(len(quantity.fixed), bool)
        stranded = np.zeros(len(self._theta), bool)
        for name in self._identified.stranded:
            stranded[self._problem.coefficients.slices[name]] = True
        moves = quantity.jacobian(self._embedding @ self._source.coefficients.start) != 0
        return np.asarray(moves.any(axis=1) & ~moves[:, ~stranded].any(axis=1))

    def _status_notes(self) -> list[str]:
        """Return a note on the estimates that are confounded, and one on those on a boundary."""
        found: dict[str, list[str]] = {CONFOUNDED: [], BOUNDARY: []}
        for name in self._problem.designs:
            quantity = self._problem.quantity(name)
            status = self._infer(quantity, 0.05, False).status
            for kind, names in found.items():
                names += cell_names(name, quantity.labels[status == kind])
        notes = []
        if found[CONFOUNDED]:
            notes.append(f"Confounded, so that only the shrinkage decides them: {listing(found[CONFOUNDED])}.")
        if found[BOUNDARY]:
            notes.append(f"On a boundary from the start, where boosting cannot move them: {listing(found[BOUNDARY])}.")
        return notes

    def _first_chosen(self, name: str | None, parts: bool) -> pd.DataFrame:
        """Return the iteration at which each resample (row) first chose each term or learner (column)."""
        first = self._validation.first
        name = self._source.parameter(name)
        menus = self._record.menus
        if name not in menus:
            raise FormulaError(f"{name} is not estimated anywhere, so it has no learners.")
        menu = menus[name]
        by_learner = pd.DataFrame(first[:, list(menus).index(name), : len(menu.learners)].T)
        table = by_learner.groupby(np.array(menu.learners if parts else menu.terms), sort=False).min()
        return table.drop(index=INTERCEPT, errors="ignore").T.rename_axis(columns="term")

    def stability(self, name: str | None = None, *, parts: bool = False) -> pd.DataFrame:
        """Return the share of the resamples that have chosen each term, by each iteration.

        Parameters
        ----------
        name : str, optional
            The parameter; by default the model's first.
        parts : bool
            Whether to keep the linear and non-linear parts of a curve apart.

        Returns
        -------
        DataFrame
            A row for each iteration of the validation, and a column for each term.
        """
        first = self._first_chosen(name, parts)
        index = pd.RangeIndex(self._validation.iterations[-1] + 1, name="iteration")
        shares = {term: np.searchsorted(np.sort(at), index, side="right") / len(at) for term, at in first.items()}
        return pd.DataFrame(shares, index=index).rename_axis(columns="term")

    def inclusion(self, name: str | None = None, *, iterations: int | None = None, parts: bool = False) -> pd.Series:
        """Return each term's inclusion probability: its `stability`, averaged over the iterations.

        It ranks a parameter's terms against each other. A term with no rivals is always chosen, effect or none.

        Parameters
        ----------
        name, parts
            As for `stability`.
        iterations : int, optional
            How many to average over; by default 1.5 times the number that validation chose.

        Returns
        -------
        Series
        """
        stability = self.stability(name, parts=parts)
        if iterations is None:
            iterations = min(int(BEYOND * self._validation.mstop), len(stability) - 1)
        elif check_count("iterations", iterations) >= len(stability):
            raise ValueError(f"Validation ran only {len(stability) - 1} iterations. Boost with mstop={iterations}.")
        return (stability.iloc[1 : iterations + 1].sum() / max(iterations, 1)).astype(float).rename("inclusion")

    def debias(self, threshold: float = 0.8, **options: Any) -> Results:
        """Refit by maximum likelihood, with the terms whose inclusion probability is at least `threshold`.

        An interaction keeps the terms within it, and a curve whose non-linear part falls short becomes a line:
        ``bs(cohort)`` becomes ``I(cohort)``, and ``te(x, z)`` becomes ``x * z``. The refit's errors and intervals do
        not allow for the choice of terms.

        Parameters
        ----------
        threshold : float
            Between 0 and 1.
        **options
            For the model's `fit`.

        Returns
        -------
        Results
        """
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold must be an inclusion probability, from 0 to 1, not {threshold!r}.")
        if self._record.path.forests:
            name, forests = next(iter(self._record.path.forests.items()))
            raise FormulaError(
                f"debias cannot refit {next(iter(forests))} for {name}: trees have no coefficients to estimate. "
                "Use the boosted estimates, or boost with linear learners and splines."
            )
        problem = self._source
        designs = {}
        for name, design in problem.designs.items():
            menu = self._record.menus.get(name)
            text = "1" if design.boost_only else None
            if menu and set(menu.learners) - {INTERCEPT}:
                terms = self.inclusion(name) >= threshold
                parts = self.inclusion(name, parts=True) >= threshold
                constant = INTERCEPT in menu.learners
                text = kept_formula(design, menu.factors, terms.index[terms], parts.index[parts], constant)
            if text:
                designs[name] = problem.design(name, parse(text, design.formula.engine, design.scope.legacy))
        return problem.with_designs(designs).as_model().fit(**options)

    def _learner_table(self) -> Table:
        validated = is_validated(self)
        header = ["learner", "share of steps"]
        if validated:
            header.append("inclusion")
        rows = []
        for k, (name, menu) in enumerate(self._record.menus.items()):
            chosen = self._record.path.chosen[: self.mstop, :, k].ravel()
            shares = np.bincount(chosen + 1, minlength=len(menu.learners) + 1)[1:] / max(len(chosen), 1)
            inclusion = self.inclusion(name, parts=True) if validated else pd.Series()
            for learner, share in zip(menu.learners, shares, strict=True):
                included = f"{inclusion[learner]:.2f}" if learner in inclusion else ""
                row = [f"{name}:{learner}", f"{share:.1%}", included]
                rows.append(row[: len(header)])
        return Table(header, rows)

    def _notes(self) -> list[str]:
        record = self._record
        validated = is_validated(self)
        notes = [record.unsettled_note] if record.unsettled_note else []
        notes += self._status_notes()
        shrunk = "Boosted estimates are shrunk and have no standard errors."
        if validated and not record.path.forests:
            shrunk += " debias() refits the terms that were chosen."
        notes.append(shrunk)
        few = [name for name, menu in record.menus.items() if len(set(menu.terms) - {INTERCEPT}) in (1, 2)]
        if validated and few:
            notes.append(
                f"Every iteration chooses some learner, so with only one or two terms ({listing(few)}) a high "
                "inclusion probability is no evidence of an effect."
            )
        n_zero = (self.params == 0).sum()
        if n_zero:
            notes.append(f"Coefficients that are still zero are not shown ({n_zero}).")
        empty = [f"{name}:{term}" for name, menu in record.menus.items() for term in menu.empty]
        if empty:
            notes.append(f"These terms add nothing to those within them, and have no learner: {listing(empty)}.")
        if self.method == "mc" and not record.draws:
            notes.append("This model has no latent states to draw, so method='mc' is the same as 'em'.")
        return notes + notes_of(self._source.designs.values())

    def summary(self) -> Summary:
        """Return the tuning, how often each learner was chosen, and the coefficients that are not zero.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        record = self._record
        problem = self._source
        params = self.params
        method = f"Monte Carlo, {record.draws} draws" if record.draws else "EM"
        about = [
            *study_facts(problem),
            ("Method", method),
            ("Log-likelihood", number(self.llf, 3)),
            ("Iterations", self.mstop),
        ]
        about += [(f"Step for {name}", f"{step:.4g}") for name, step in self.nu.items()]
        if (validation := record.validation) is not None:
            risk = np.interp(self.mstop, validation.iterations, validation.risk.mean(axis=0))
            about += [("Resamples", len(validation.risk)), ("Stopping rule", validation.stopping)]
            about += [("Held-out risk", number(risk))]
        coefficients = Table(["", "coef"], [[name, number(value)] for name, value in params[params != 0].items()])
        tables = [facts(about), self._learner_table(), coefficients]
        return Summary(f"{problem.name} boosting", formula_lines(problem), tables, self._notes())

    def plot_risk(self, *, ax: Axes | None = None) -> Axes:
        """Plot the held-out risk of each resample and their mean, the risk on all the data, and their blend.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        return boosted_plots.plot_risk(self, self._record, self._source.likelihood.weights.sum(), ax)

    def plot_path(
        self,
        name: str | None = None,
        *,
        x: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Hashable] | None = None,
        coefficients: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the regularisation path: a parameter's estimates, from the intercept model to `mstop`.

        Parameters
        ----------
        name, x, by, at, ax
            As for `plot`.
        coefficients : bool
            Whether to draw the coefficients against the iteration instead.

        Returns
        -------
        matplotlib.axes.Axes
        """
        name = self._source.parameter(name)
        if coefficients:
            return boosted_plots.plot_coefficients(self, self._record.menus.get(name), name, ax)
        return boosted_plots.plot_descent(self, self._record.path.llf, name, x, by, at, ax)

    def plot_stability(self, name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the `stability` of each term against the iteration, naming the leading terms.

        Parameters
        ----------
        name, ax
            As for `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return boosted_plots.plot_stability(self, self._source.parameter(name), ax)

    def plot_partial(
        self, name: str | None = None, *, x: str | Sequence[str], by: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the partial effect of a variable: the linear predictor, averaged over the other variables and centred.

        Parameters
        ----------
        name, ax
            As for `plot`.
        x : str or pair of str
            A variable; or two numeric ones, for a map.
        by : str, optional
            Draw a line for each level or value of this, as in `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        variables = [x] if isinstance(x, str) else list(x)
        return boosted_plots.plot_partial(self._problem, self._theta, self._source.parameter(name), variables, by, ax)


def is_validated(boosted: Boosted) -> bool:
    """Return whether a boosted fit has resamples, and so a held-out risk."""
    return boosted._record.validation is not None
