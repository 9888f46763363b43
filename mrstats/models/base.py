"""What all model classes share. A subclass supplies its parameters, its cells and its likelihood."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats._errors import DataError, FormulaError, warn
from mrstats._ext import Kernel, Predictor
from mrstats._limits import MAX_REPLICATES, check_limit
from mrstats._typing import Array, Seed
from mrstats.data import CaptureHistories, as_data
from mrstats.design.cells import Cells
from mrstats.design.coefficients import Coefficients
from mrstats.design.design import Design
from mrstats.design.formula import Formula, parameter_named
from mrstats.design.occasions import AGE_VARIABLES, TIME_VARIABLES, Occasions
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.design.scope import caller_namespace
from mrstats.design.units import Units, distinct
from mrstats.estimate import fit as estimator
from mrstats.estimate.constraints import in_range
from mrstats.estimate.crossval import Plan
from mrstats.estimate.curvature import observed_information
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.estimate.mixed import MixedLikelihood
from mrstats.estimate.optimise import MAX_STEPS, WarmStart
from mrstats.estimate.parallel import check_count, count_threads, one_blas_thread
from mrstats.estimate.prior import weak_prior
from mrstats.estimate.resample import Resampler, Reweighting, Stratified
from mrstats.estimate.sampling import Settings
from mrstats.estimate.starts import fit_from, random_starts, starts_note
from mrstats.estimate.states import Nodes, States
from mrstats.models.boosting import run_boost
from mrstats.models.heterogeneity import Heterogeneity
from mrstats.models.predictive import simulated_tables
from mrstats.models.specification import Parameter, Specification
from mrstats.results.boosted import Boosted
from mrstats.results.checks import Counts
from mrstats.results.criteria import check_c_hat
from mrstats.results.fitted import Results
from mrstats.results.notes import listing
from mrstats.results.posterior import Posterior, run_sampling
from mrstats.results.summary import Table

FIRST_CAPTURE, BEING_SEEN = "first capture", "being seen"


class Model(LikelihoodModel, ABC):
    """A mark-recapture model: data, a formula for each parameter, and a likelihood.

    Build one with `from_formula`. Coefficients are on the link scale, in the order of `exog_names`. The likelihood and
    its derivatives leave out the penalty of any splines.

    Attributes
    ----------
    dataset : CaptureHistories, MArray, DArray or a pair of arrays
        The data as they were given.
    """

    _design_variables: ClassVar[tuple[str, ...]] = (*TIME_VARIABLES, *AGE_VARIABLES)
    _results_class: ClassVar[type[Results]] = Results
    _later_codes: ClassVar[str] = "01"  # what may follow a first capture in the stand-in data of a planned study
    _population_parameters: ClassVar[tuple[str, ...]] = ()  # those that count the animals never seen
    _occasions: Occasions
    _heterogeneity: Heterogeneity | None = None
    exog = None

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        *,
        links: Mapping[str, str] | None = None,
        fixed: Mapping[str, Any] | None = None,
        engine: str = "patsy",
        eval_env: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self._options = copy.deepcopy({"links": links, "fixed": fixed, "engine": engine, **options})
        self._take(as_data(data))
        parameters = self._configure(formula, **options)
        self._spec = Specification(parameters, self._design_variables, self._histories, self._occasions, engine)
        self._spec.read(formula, links, fixed, caller_namespace() if eval_env is None else eval_env)
        self._lay_out()
        self._designs = {name: self._design(name, parsed) for name, parsed in self._spec.formulas.items()}

    @classmethod
    def from_formula(cls, formula: str | Sequence[str], data: Any, **options: Any) -> Self:
        """Build a model.

        Parameters
        ----------
        formula : str or list of str
            A formula for each parameter, separated by ``;`` or line breaks: ``"phi ~ bs(weight) * age; p ~ time"``.
            A parameter left out is constant.
        data : CaptureHistories, DataFrame, or arrays
            The class says which it takes.
        **options
            Those that the class lists, and for every model:

            links : dict
                By parameter, one of ``"logit"`` (the default), ``"probit"``, ``"cloglog"``, ``"loglog"``, ``"log"``,
                ``"sin"`` and ``"identity"``.
            fixed : dict
                By parameter, a value for all cells or values by condition: ``{"p": {"time == 4": 0}}``.
            engine : {"patsy", "formulaic"}
                The library that reads the formulas.
            eval_env : dict
                Functions and constants for the formulas, in place of the caller's namespace.

        Returns
        -------
        Model
        """
        return cls(formula, data, **options)

    # What a subclass supplies, in the order in which it is called.

    @abstractmethod
    def _read(self, dataset: Any) -> CaptureHistories:
        """Return the data as histories, refusing what the model cannot use."""

    @abstractmethod
    def _configure(self, formula: str | Sequence[str], **options: Any) -> Mapping[str, Parameter]:
        """Take the class's own options, set `_occasions`, and return the parameters."""

    @abstractmethod
    def _make_units(self) -> Units:
        """Merge and sort the histories for the variables in `_spec`."""

    @abstractmethod
    def _make_cells(self, name: str) -> Cells:
        """Return the cells of a parameter."""

    @abstractmethod
    def _start_value(self, name: str) -> float:
        """Return a value of a parameter at which every history is possible."""

    @abstractmethod
    def _make_likelihood(self) -> Likelihood:
        """Join `_coefficients` to the kernel. What does not depend on the formulas belongs in `_shared`."""

    @property
    @abstractmethod
    def nobs(self) -> int:
        """The sample size for AICc and BIC."""

    @abstractmethod
    def _simulate(self, theta: Array, rng: np.random.Generator) -> Any:
        """Return new data of the kind that the user gave."""

    def _simulate_population(self, theta: Array, rng: np.random.Generator) -> tuple[Any, Array | None]:
        """Return new data, as if the data's animals were all that there are, and the abundance if it is random."""
        return self._simulate(theta, rng), None

    def _resampler(self) -> Resampler:
        """Return what draws the weights of a nonparametric bootstrap."""
        units = self._units
        keys = [units.start, units.stratum] if self._from_arrays else [units.start]
        return Stratified(units.weights, distinct(keys, len(units))[0])

    def _abundance(self, by: list[str]) -> Quantity:
        raise TypeError(f"{type(self).__name__} conditions on first capture, so it does not estimate abundance.")

    def _likelihood_of(self) -> str:
        """Return, for messages, what `llf` is the probability of. Fits can be compared only if they agree in this."""
        kind = self._options.get("likelihood")
        return f"a {type(self).__name__} model" + (f" with likelihood={kind!r}" if kind else "")

    def _states(self, theta: Array) -> States:
        """Return what the histories say about the hidden states of the units."""
        raise TypeError(f"{type(self).__name__} has no hidden states.")

    def _latent_values(self, theta: Array) -> pd.DataFrame:
        raise TypeError("This model has no latent covariate. Give CJS or MRR one with latent=.")

    @property
    def _default_starts(self) -> int:
        """The number of starts that `fit` tries unless it is told: more than 1 where local optima are common."""
        return 4 * self._heterogeneity.n_classes if self._heterogeneity and self._heterogeneity.classed else 1

    def _other_starts(self, n: int, rng: np.random.Generator) -> list[Array]:
        """Return `n` further points to start from."""
        return random_starts(self._likelihood, n, rng)

    def _comparable_options(self) -> dict[str, Any]:
        """Return the options that give any formulas this `_likelihood_of`, where it depends on the variables in use."""
        return {}

    @property
    def _given(self) -> str | None:
        """What `_log_probabilities` is conditional on; None if the histories have no such probabilities.

        FIRST_CAPTURE includes the state at it, and promises that a loss on capture just ends a history.
        """
        return None

    def _log_probabilities(self, theta: Array) -> Array:
        """Return the log-probability of each unit's history, given `_given`."""
        return self._likelihood.by_unit(theta)

    def _death_coding(self) -> tuple[int | None, Array]:
        """Return the code for found dead, if there is one, and where the dead were searched for."""
        return None, self._histories.searched_dead

    def _summary_tables(self, results: Results, alpha: float) -> list[Table]:
        """Return further tables for a fit's summary."""
        return []

    def _notes(self, results: Results) -> list[str]:
        """Return further notes for a fit's summary."""
        dropped = [f"{name}:{column}" for name, design in self._designs.items() for column in design.dropped]
        reason = "no cell has them, or they repeat earlier columns"
        return [f"Aliased columns were dropped ({reason}): {listing(dropped)}."] if dropped else []

    def _default_prior(self, name: str) -> Any:
        """Return the default prior of the inverse link of a parameter: a HalfT, or from `estimate.distributions`."""
        return self._parameters[name].prior or weak_prior(self._designs[name])

    def _posterior_notes(self, thetas: Array) -> list[str]:
        """Return warnings about a posterior that the sampler's diagnostics cannot give."""
        return (
            [] if self._heterogeneity is None else self._heterogeneity.warnings(self._likelihood, thetas.mean(axis=0))
        )

    def _predictive_tables(self, thetas: Array, rng: np.random.Generator, progress: bool | None) -> list[Counts]:
        """Return the tables of a posterior predictive check."""
        return simulated_tables(self, thetas, rng, progress)

    def _warnings(self, results: Results) -> list[tuple[str, type[Warning]]]:
        """Return what is wrong with a fit that converged, to warn of and to repeat in its summary."""
        if self._heterogeneity is None:
            return []
        return [(note, ConvergenceWarning) for note in self._heterogeneity.warnings(self._likelihood, results._theta)]

    # What a subclass calls to offer `heterogeneity=`.

    def _mix(self, given: Any, parameters: Mapping[str, Parameter], targets: Sequence[str]) -> dict[str, Parameter]:
        """Take the option, which may apply to `targets`; return `parameters` with those of its distributions."""
        if given is None:
            return dict(parameters)
        if self._from_arrays:
            raise DataError("heterogeneity= needs each animal's whole history, which arrays do not keep.")
        self._heterogeneity = Heterogeneity(given, parameters, targets)
        return {**parameters, **self._heterogeneity.parameters}

    def _kernel_likelihood(
        self, kernel: Kernel, names: Sequence[str | Predictor], blocks: Array, given: Kernel | None = None
    ) -> KernelLikelihood:
        """Return a kernel's likelihood, integrated over any individual effects; `given` is for `MixedLikelihood`."""
        parts = self._coefficients, self._units.weights, kernel, names, blocks
        if self._heterogeneity is None:
            return KernelLikelihood(*parts)
        return MixedLikelihood(*parts, self._heterogeneity.effects(self._coefficients), given)

    # Building and rebuilding.

    def _take(self, dataset: Any) -> None:
        self.dataset = dataset
        self._from_arrays = not isinstance(dataset, CaptureHistories)
        self._histories = self._read(dataset)

    def _lay_out(self) -> None:
        self._shared: dict[str, Any] = {}  # what models that differ only in their designs have in common
        self._units = self._make_units()
        self._cells: dict[str, Cells] = {}
        for name in self._spec.parameters:
            if self._heterogeneity and name in self._heterogeneity.parameters:
                self._cells[name] = self._heterogeneity.cells(self, name)
            else:
                self._cells[name] = self._make_cells(name)

    def _design(self, name: str, formula: Formula) -> Design:
        """Return the design of a formula whose variables are among those laid out."""
        if self._heterogeneity and name in self._heterogeneity.parameters:
            return self._heterogeneity.design(self, name, formula)
        link = self._spec.parameters[name].link
        return Design(formula, self._cells[name], link, self._spec.scope, self._start_value(name))

    def _with_designs(self, designs: Mapping[str, Design]) -> Self:
        """Return the model with other designs on the same cells. This is cheap."""
        other = copy.copy(self)
        other._designs = self._designs | dict(designs)
        return other

    def _with_data(self, dataset: Any) -> Self:
        """Return the model on other data, with coefficients that mean the same."""
        other = self._with_designs({})
        other._take(dataset)
        other._lay_out()
        other._designs = {name: design.on(other._cells[name]) for name, design in self._designs.items()}
        return other

    def _with_variables(self, variables: Sequence[str], categorical: Sequence[str] = ()) -> Self:
        """Return the model laid out for further variables."""
        other = self._with_designs({})
        other._spec = copy.copy(self._spec)
        other._spec.variables, other._spec.categorical = set(self._spec.variables), set(self._spec.categorical)
        other._spec.use(variables, categorical)
        return other._with_data(self.dataset)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_coefficients", "_likelihood")}

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._designs)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self._make_likelihood()

    @property
    def _parameters(self) -> dict[str, Parameter]:
        return self._spec.parameters

    def _parameter(self, name: str | None) -> str:
        return next(iter(self._designs)) if name is None else parameter_named(name, self._spec.names)

    def _reported(self) -> list[str]:
        """Return the parameters that have a table of estimates."""
        return list(self._designs)

    def _quantity(self, name: str | None, exog: Any = None) -> Quantity:
        """Return a parameter at the rows of a user's table, or else at its distinct cells."""
        name = self._parameter(name)
        design = self._designs[name]
        table = design.distinct_cells() if exog is None else prediction_table(exog)
        if self._heterogeneity and self._heterogeneity.classed and name == "pi":  # its design has no row for class 1
            return self._heterogeneity.shares(None if exog is None else table, self._coefficients)
        matrix, fixed = design.rows(plain_columns(table), len(table))
        quantity = LinearQuantity(table, design.link, self._coefficients.embed(name, matrix), fixed)
        if self._heterogeneity is None:
            return quantity
        return self._heterogeneity.reported(name, quantity, self._coefficients, exog is None)

    def _like_rows(self, rows: Array, codes: Array, **attributes: Any) -> CaptureHistories:
        """Return new histories for animals with the covariates of the data's `rows`."""
        data = self._histories
        return CaptureHistories.from_arrays(
            codes,
            covariates=data.covariates.iloc[rows],
            varying={name: column[rows] for name, column in data.varying.items()},
            labels=data.labels,
            **attributes,
        )

    def _nodes(self, theta: Array) -> Nodes | None:
        """Return the nodes of the individual effects, if there are any, with each unit's probability of each."""
        likelihood = self._likelihood
        if self._heterogeneity is None or not isinstance(likelihood, MixedLikelihood):
            return None
        nodes, posterior = likelihood.posterior(theta)
        shifts = {name: nodes[:, likelihood.names.index(name)] for name in self._heterogeneity.distributions}
        return Nodes(shifts, posterior)

    def _replicator(self, kind: str, theta: Array) -> Callable[[np.random.Generator], Likelihood]:
        """Return what makes the likelihood of one bootstrap replicate."""
        if kind == "parametric":
            return partial(self._simulated_likelihood, theta)
        return Reweighting(self._likelihood, self._resampler())

    def _simulated_likelihood(self, theta: Array, rng: np.random.Generator) -> Likelihood:
        return self._with_data(self._simulate(theta, rng))._likelihood

    # The public interface.

    @property
    def formula(self) -> str:
        """The formulas of all the parameters."""
        own = self._heterogeneity.parameters if self._heterogeneity else ()
        return "; ".join(f"{name} ~ {design.formula.text}" for name, design in self._designs.items() if name not in own)

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return self._coefficients.names

    @property
    def endog_names(self) -> str:
        """The class's name, which heads the model's column in statsmodels' `summary_col`."""
        return type(self).__name__

    @property
    def endog(self) -> Array:
        """The ASCII codes of the histories."""
        return self._histories.codes

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels looks for; the data are in `dataset`."""
        names = self.exog_names
        return SimpleNamespace(param_names=names, cov_names=names, xnames=names, ynames=self.endog_names)

    @property
    def start_params(self) -> pd.Series:
        """The coefficients at which `fit` starts."""
        return pd.Series(self._coefficients.transform @ self._coefficients.start, index=self.exog_names)

    def _working(self, params: Any) -> Array:
        """Return the working coefficients for an array, or for a Series or dict by name."""
        names = self.exog_names
        if isinstance(params, Mapping) or (isinstance(params, pd.Series) and params.index.dtype.kind == "O"):
            if odd := set(params.keys()) ^ set(names):
                raise ValueError(f"The coefficients must be those of exog_names; these differ: {listing(sorted(odd))}.")
            params = [params[name] for name in names]
        values = np.asarray(params, float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"The model needs {len(names)} finite coefficients ({listing(names)}), got {values}.")
        return self._coefficients.working(values)

    def _by_working(self, derivatives: Array) -> Array:
        """Convert derivatives by working coefficient, along the first axis, to the user's."""
        from scipy.linalg import solve_triangular

        if not len(derivatives):
            return derivatives
        return solve_triangular(self._coefficients.transform, derivatives, trans="T", check_finite=False)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at the coefficients `params`."""
        theta = self._working(params)
        return self._likelihood.objective(theta)[0] if in_range(self._coefficients, theta) else -np.inf

    def score(self, params: Any) -> Array:
        """Return the exact gradient of `loglike`."""
        return self._by_working(self._likelihood.objective(self._working(params))[1])

    def hessian(self, params: Any) -> Array:
        """Return the second derivatives of `loglike`, by differencing `score`."""
        information = observed_information(self._likelihood.objective, self._working(params))
        return -self._by_working(self._by_working(information).T)

    def information(self, params: Any) -> Array:
        """Return the observed information: minus `hessian`."""
        return -self.hessian(params)

    def loglikeobs(self, params: Any) -> Array:
        """Return a log-likelihood for each row of the data.

        For histories it is that of one animal, whatever the row's frequency. For an array it is that of the whole row.
        """
        theta, unit = self._working(params), self._units.of_row
        values = self._likelihood.by_unit(theta)[unit]
        if self._from_arrays:
            return self._histories.by_array_row(values)  # type: ignore[attr-defined]
        if (empty := unit < 0).any():
            everyone = copy.copy(self._histories)
            everyone.freq = np.maximum(everyone.freq, 1)
            try:
                values[empty] = self._with_data(everyone).loglikeobs(params)[empty]
            except DataError:  # a row with no animals may have a level or a gap that the model knows nothing of
                values[empty] = np.nan
        return values

    def predict(self, params: Any, exog: Any = None, *, which: str | None = None) -> pd.Series:
        """Return a parameter at the coefficients `params`; `exog` and `which` are as for the results' `predict`."""
        quantity = self._quantity(which, exog)
        values = quantity.value_at(quantity.eta(self._working(params)))
        return pd.Series(values, index=quantity.labels.index, name=self._parameter(which))

    def simulate(self, params: Any = None, *, seed: Seed = None) -> Any:
        """Return new data of the kind that the model was given.

        Parameters
        ----------
        params : array_like or Series, optional
            The coefficients; by default `start_params`.
        seed : int, optional

        Returns
        -------
        CaptureHistories, or arrays
        """
        theta = self._coefficients.start if params is None else self._working(params)
        return self._simulate(theta, np.random.default_rng(seed))

    def design_table(self, name: str) -> pd.DataFrame:
        """Return the cells of a parameter, for checking what a formula or `fixed=` sees.

        Parameters
        ----------
        name : str
            A parameter.

        Returns
        -------
        DataFrame
            A row for each distinct cell, with the design variables, the covariates in use, ``n`` (the animals that
            reach the cell) and ``fixed`` (its value, or NaN if it is estimated).
        """
        name, spec = self._parameter(name), self._spec
        clashing = {*spec.columns, *spec.occasion_columns, *(AGE_VARIABLES if self._from_arrays else ())}
        extra = [v for v in AGE_VARIABLES if v in spec.available(name) and v not in clashing]
        return self._with_variables(extra)._cells[name].to_frame()

    def fit(
        self,
        start_params: Any = None,
        *,
        smoothing: Any = "reml",
        grid: Any = None,
        folds: int | None = None,
        c_hat: float = 1.0,
        starts: int | None = None,
        seed: Seed = 0,
        maxiter: int = MAX_STEPS,
        n_threads: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Results:
        """Maximise the likelihood, less the penalty of any splines and random effects.

        Parameters
        ----------
        start_params : array_like or Series, optional
            Coefficients to start from.
        smoothing : {"reml", "aicp", "cv"}, float, list or dict
            How to choose the smoothing parameters, all together; or their values: one for all, or one for each curve
            in the order of the summary.
        grid : list or dict, optional
            The values that ``"cv"`` tries: one list for all the curves, or a list for each. By default, the powers
            of 4 from very wiggly to straight.
        folds : int, optional
            The number of random parts that ``"cv"`` leaves out in turn. By default histories have 10, and an array
            has one for each row.
        c_hat : float
            The overdispersion, from `mrstats.gof` or `mrstats.check_fit`. It multiplies the variances, and the summary
            gives QAICc. It changes no estimate.
        starts : int, optional
            Search from this many points, the usual one and others at random, and keep the best fit. The default is 1,
            but more for models that often have local optima. See the results' `starts`.
        seed : int, optional
            For the random starts and folds.
        maxiter : int
            The most steps that the optimiser may take.
        n_threads : int, optional
            Threads for a large likelihood; -1 uses every core. The result does not depend on it.
        n_jobs : int, optional
            Worker processes for the folds, as in joblib. The result does not depend on it.
        progress : bool, optional
            Whether cross-validation shows a progress bar; by default only in a terminal or a notebook.

        Returns
        -------
        Results

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge, or the starts disagree.
        IdentifiabilityWarning
            If the data cannot estimate some parameter.
        """
        self._refuse_boost_only()
        scale = check_c_hat(c_hat)
        if estimator.criterion_of(smoothing) == "cv":
            smoothing = Plan(grid, folds, seed, n_jobs, progress)
        elif grid is not None or folds is not None:
            raise FormulaError(f"grid and folds are options of smoothing='cv', not of smoothing={smoothing!r}.")
        start = None if start_params is None else self._working(start_params)
        with one_blas_thread():
            steps, threads = check_count("maxiter", maxiter, 0), count_threads(n_threads)
            found = self._estimate(smoothing, start, steps, threads, starts, seed)
        results = self._results_class(self, found)
        results.scale = scale
        results._warn()
        note, agreeing = starts_note(found.starts)
        if note and (starts is not None or agreeing == 1):  # otherwise the summary has it
            warn(note, ConvergenceWarning)
        return results

    def sample(
        self,
        draws: int = 1000,
        *,
        priors: Mapping[str, Any] | None = None,
        chains: int = 4,
        tune: int = 500,
        target_accept: float | None = None,
        max_depth: int = 10,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Draw from the posterior distribution with the No-U-Turn sampler. This needs the extra ``bayes``.

        Parameters
        ----------
        draws : int
            The draws to keep from each chain.
        priors : dict, optional
            Distributions of `scipy.stats` or `mrstats.priors`. A key is a parameter (``"phi"``), for each of its
            values; a coefficient (``"phi:Intercept"``); or the scale of a spline or random effect
            (``"p:re(time):sd"``). The rest get weak defaults, which the summary prints.
        chains : int
        tune : int
            The steps of each chain that adapt the sampler, and are thrown away.
        target_accept : float, optional
            Nearer 1, steps are smaller and divergences fewer. By default 0.9, or 0.95 with splines or random effects.
        max_depth : int
            A trajectory has at most ``2**max_depth`` steps.
        seed : int, optional
        n_jobs : int, optional
            Processes for the chains; -1 uses every core. By default the cores are used if the run is long enough to
            repay starting them. The draws do not depend on it.
        progress : bool, optional
            Whether to show a progress bar; by default, if the work is slow and someone is watching.

        Returns
        -------
        Posterior

        Warns
        -----
        ConvergenceWarning
            For an R-hat above 1.01, an effective sample size below 400, and any divergence.
        """
        self._refuse_boost_only()
        if target_accept is None:
            target_accept = 0.95 if self._coefficients.curves else 0.9
        try:
            return run_sampling(
                self, priors, Settings(draws, tune, target_accept, max_depth), chains, seed, n_jobs, progress
            )
        except estimator.ImpossibleStartError:
            raise self._impossible(self._coefficients.start) from None

    def _estimate(
        self,
        smoothing: Any,
        start: Array | None,
        max_steps: int,
        n_threads: int = 1,
        starts: int | None = None,
        seed: Seed = 0,
    ) -> estimator.Fit:
        """Return the fit from working coefficients, or from the model's own start. Searches call this too."""
        theta = self._coefficients.start if start is None else start
        n = self._default_starts if starts is None else check_count("starts", starts)
        check_limit(n, MAX_REPLICATES, "starts")
        others = self._other_starts(n - 1, np.random.default_rng(seed)) if n > 1 else []
        try:
            return fit_from(self._likelihood.threaded(n_threads), smoothing, WarmStart(theta), others, max_steps)
        except estimator.ImpossibleStartError:
            raise self._impossible(theta) from None

    def boost(
        self,
        *,
        mstop: int | None = None,
        nu: Any = None,
        validation: int = 70,
        tuning: str | None = None,
        stopping: str = ".632",
        df: float | Mapping[str, float | None] | None = 1,
        method: str = "em",
        draws: int = 10,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Boosted:
        """Choose among the terms and shrink them, by component-wise boosting (Rankin 2016).

        Each term, `learner(...)` group or `tree(...)` is a learner. An iteration fits them all to the gradient, and
        moves each parameter a small step along its best one.

        Parameters
        ----------
        mstop : int, optional
            With ``validation=0``, the number of iterations. Otherwise the least that validation runs: it goes on
            while the held-out risk falls, and chooses where to stop.
        nu : float, dict or list, optional
            The step size: one for all, or a dict by parameter. A list of either, or lists in the dict, is a grid for
            validation to choose from. By default the steps have a mean of 0.25, and their ratios are tuned.
        validation : int
            The number of bootstrap resamples, each of which is judged on the animals that it left out.
        tuning : {"search", "balance"}, optional
            How to tune the ratios of the steps, starting from `nu`: by the paper's algorithm 1, for two parameters,
            or its algorithm 2, for any number. Without `nu`, the first is used where it applies and else the second.
        stopping : {".632", "held-out"}
            What `mstop` minimises: the .632 bootstrap estimate of the risk, or the paper's mean held-out risk, which
            stops sooner because each resample learns from fewer animals than the final fit.
        df : float, None or dict
            The degrees of freedom to which a ridge penalty holds each learner; None is least squares. A dict sets
            them by term, as in ``{"time": 3, "phi:bs(weight)": 2}``, and leaves the rest at 1.
        method : {"em", "mc"}
            Whether the gradient is the exact expectation over the latent states, or comes from draws of them.
        draws : int
            The draws in each iteration of ``"mc"``, each with that share of the step.
        seed : int, optional
        n_jobs : int, optional
            Processes for the resamples; -1 uses every core. The result does not depend on it.
        progress : bool, optional
            Whether to show progress bars; by default, if the work is slow and someone is watching.

        Returns
        -------
        Boosted

        Warns
        -----
        ConvergenceWarning
            If the risk was still falling at the limit on iterations.
        """
        return run_boost(self, mstop, nu, validation, tuning, stopping, df, method, draws, seed, n_jobs, progress)

    def _refuse_boost_only(self) -> None:
        for name, design in self._designs.items():
            for term in design.boost_only:
                raise FormulaError(f"{term.learner or term.label} in the formula for {name} works only with boost().")

    def _impossible(self, theta: Array) -> DataError:
        """Return the error for data that have probability zero."""
        rows = self._units.source[~np.isfinite(self._likelihood.by_unit(theta))]
        if not len(rows):
            return DataError("The likelihood is not finite at the start values. Try other start_params.")
        row = rows.min()
        return DataError(
            f"The history {self._histories.codes[row].tobytes().decode()} in {self._histories.describe_row(row)} is "
            "impossible under this model at its start values. Check that fixed= does not rule it out (an animal seen "
            "where p is 0, or missed where it is 1), or give other start_params."
        )

    def _facts(self) -> list[tuple[str, object]]:
        data = self.dataset[0] if isinstance(self.dataset, tuple) else self.dataset
        return [("Animals", f"{data.n_animals:,}"), ("Occasions", data.n_occasions)]

    def _formula_lines(self) -> list[str]:
        lines = []
        for name, design in self._designs.items():
            rules = design.cells.rules
            if self._heterogeneity and name in self._heterogeneity.parameters and not rules:
                continue
            remarks = [f"{design.link.label or design.link.name} link"] if design.link.name != "logit" else []
            remarks += [f"fixed at {r.value:g}" + (f" where {r.condition}" if r.condition else "") for r in rules]
            lines.append(f"{name} ~ {design.formula.text}" + (f"  ({'; '.join(remarks)})" if remarks else ""))
        return lines + (self._heterogeneity.describe() if self._heterogeneity else [])

    def __repr__(self) -> str:
        about = ", ".join(f"{value} {label.lower()}" for label, value in self._facts()[:2])
        head = f"{type(self).__name__} model: {about}, {self._coefficients.size} coefficients"
        return "\n  ".join([head, *self._formula_lines()])


def prediction_table(exog: Any) -> pd.DataFrame:
    """Return the table to predict at; single values in a dict are repeated."""
    if isinstance(exog, pd.Series):
        exog = exog.to_dict() if exog.name is None or exog.index.dtype.kind == "O" else exog.to_frame()
    if isinstance(exog, Mapping) and all(np.ndim(value) == 0 for value in exog.values()):
        return pd.DataFrame(exog, index=[0])
    if isinstance(exog, str):
        raise TypeError(f"The first argument is a table of values. For a parameter, write which={exog!r}.")
    return pd.DataFrame(exog.to_pandas() if hasattr(exog, "to_pandas") else exog)


def plain_columns(table: pd.DataFrame) -> dict[str, Array]:
    """Return a table's columns as NumPy arrays."""
    return {str(name): np.asarray(column) for name, column in table.items()}
