"""The user's object: the options and the methods that all model classes share."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common.errors import DataError, FormulaError, warn
from mrstats.common.legacy import OPTION as LEGACY_OPTION
from mrstats.common.legacy import Legacy
from mrstats.common.typing import Array, Seed
from mrstats.data import as_data
from mrstats.data.snapshot import editable, snapshot
from mrstats.design.calendar.occasions import AGE_VARIABLES
from mrstats.design.cautions import cautions_of, warn_of
from mrstats.design.formulas.advice import unknown_option
from mrstats.design.formulas.fixed import Fixed
from mrstats.design.formulas.scope import caller_namespace
from mrstats.estimate.fitting import fit as estimator
from mrstats.estimate.fitting.constraints import in_range
from mrstats.estimate.fitting.curvature import observed_information
from mrstats.estimate.fitting.fit import Smoothing
from mrstats.estimate.fitting.optimise import MAX_STEPS
from mrstats.estimate.fitting.starts import starts_note
from mrstats.estimate.parallel import check_count, count_threads, one_blas_thread
from mrstats.estimate.progress import watching_search
from mrstats.estimate.sampling.chains import Settings
from mrstats.estimate.sampling.distributions import Prior
from mrstats.estimate.smoothing.crossval import Grid, Plan
from mrstats.models.record import read_model, write_model
from mrstats.models.wrappers.heterogeneous import Heterogeneous
from mrstats.problem.description import formula_lines, study_facts
from mrstats.problem.family import Family
from mrstats.problem.fieldwork.arrays import ArrayHistories
from mrstats.problem.fieldwork.pairs import check_for_pairs
from mrstats.problem.problem import Problem
from mrstats.problem.quantities import Exog
from mrstats.problem.screen import screen_family
from mrstats.problem.setup import Calendar, Dataset, Setup, first_part
from mrstats.problem.solving import Request, estimate, impossible, refuse_boost_only, tally_up
from mrstats.problem.specification import Specification
from mrstats.results.boosted import Boosted
from mrstats.results.display.summary import listing
from mrstats.results.findings import Findings
from mrstats.results.fitted import Results
from mrstats.results.inference.criteria import check_c_hat
from mrstats.results.inference.uninformed import warn_of_uninformed
from mrstats.results.posterior import Posterior, run_sampling
from mrstats.results.running.boosting import Steps, run_boost
from mrstats.storage.records import Kind, register

COMMON_OPTIONS = ("links", "fixed", "engine", "eval_env")
# By option, what takes a family, the setup and that option's value, and gives a family.
Wrappers: TypeAlias = Mapping[str, Callable[..., Family]]
Params: TypeAlias = ArrayLike | pd.Series | Mapping[str, float]


def option_names(model: type[Model]) -> list[str]:
    """Return the options of a model class: those of every model, of its family and of its wrappers."""
    names = list(COMMON_OPTIONS)
    for parameter in inspect.signature(model._family).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY:
            names.append(parameter.name)
        elif parameter.kind is parameter.VAR_KEYWORD:
            names += Calendar.__annotations__
    return [*names, *model._wrappers]


def later_codes(model: type[Model]) -> str:
    """Return what may follow a first capture in the stand-in data of a planned study of a model class."""
    return model._family.later_codes


def _check_options(model: type[Model], options: Mapping[str, object]) -> None:
    known = option_names(model)
    for name, value in options.items():
        if name not in known:
            raise TypeError(f"{model.__name__} has no option {name!r}. {unknown_option(name, value, known)}")


def _wrapped_family(model: type[Model], setup: Setup, options: Mapping[str, object]) -> Family:
    """Return the family of a model class under some options, inside each wrapper whose option is among them."""
    make: Callable[..., Family] = model._family
    family = make(setup, **{name: value for name, value in options.items() if name not in model._wrappers})
    for name, wrap in model._wrappers.items():
        if options.get(name) is not None:
            family = wrap(family, setup, options[name])
    return family


class Model(LikelihoodModel):
    """A mark-recapture model: data, a formula for each parameter, and a likelihood.

    Build one with `from_formula`. Coefficients are on the link scale, in the order of `exog_names`. The likelihood and
    its derivatives leave out the penalty of any splines.

    Attributes
    ----------
    dataset : CaptureHistories, MArray, DArray or a pair of arrays
        A copy of the data as they were given. No later edit, of this or of the original, changes an estimate.
    """

    _family: ClassVar[type[Family]]
    _wrappers: ClassVar[Wrappers] = {"heterogeneity": Heterogeneous}
    _own_attributes: ClassVar[tuple[str, ...]] = ("_problem", "dataset")  # any others are the user's
    exog = None

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Dataset | pd.DataFrame,
        *,
        links: Mapping[str, str] | None = None,
        fixed: Mapping[str, Fixed] | None = None,
        engine: str = "patsy",
        eval_env: Mapping[str, object] | None = None,
        **options: object,
    ) -> None:
        kind = type(self)
        options = copy.deepcopy(options)  # as with the data, no later edit of the user's may reach the model
        recorded = copy.deepcopy({"links": links, "fixed": fixed, "engine": engine, **options})
        legacy = Legacy(bool(options.pop(LEGACY_OPTION, False)))
        _check_options(kind, options)
        if isinstance(data, str) and "~" in data:
            raise FormulaError(f"The formula comes first: {kind.__name__}.from_formula({data!r}, data).")
        dataset = snapshot(as_data(data))
        # Before the options are read, since pairs have twice the occasions that those describe.
        check_for_pairs(dataset, kind._family.needs_deaths(options), legacy, has_fixed=bool(fixed))
        namespace = eval_env if isinstance(eval_env, Mapping) else caller_namespace()
        setup = Setup(kind.__name__, dataset, formula, recorded, legacy)
        family = _wrapped_family(kind, setup, options)
        screen_family(family, setup, namespace)
        histories = family.read(dataset)
        left_out = first_part(dataset).left_out
        spec = Specification(family.parameters, family.variables, histories, family.occasions, engine, legacy, left_out)
        spec.read(formula, links, fixed, namespace)
        for variable, where in family.always_uses.items():
            spec.use([variable], where=where)
        self.problem = Problem.of(kind, recorded, family, dataset, family.lay_out(histories, spec))
        warn_of(cautions_of(self.problem.designs.values()), legacy)
        tally_up(self.problem)

    def __getstate__(self) -> dict[str, object]:
        state = {key: value for key, value in vars(self).items() if key != "dataset"}
        state["_problem"] = self.problem  # without any attribute that has since been deleted
        return state

    @property
    def problem(self) -> Problem:
        """What every method works on. It is for the package's own use, and may change in any release."""
        users = {name: value for name, value in vars(self).items() if name not in self._own_attributes}
        self._problem: Problem = self._problem.with_attributes(users)
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def dataset(self) -> Dataset:
        """A copy of the data as they were when the model was built."""
        return editable(self.problem.dataset)

    @property
    def nobs(self) -> int:
        """The sample size for AICc and BIC. The page of each model in the manual says what it counts."""
        return self.problem.family.nobs(self.problem.layout)

    @classmethod
    def from_formula(cls, formula: str | Sequence[str], data: Dataset | pd.DataFrame, **options: Any) -> Self:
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

    @property
    def formula(self) -> str:
        """The formulas of all the parameters."""
        return self.problem.formula

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return self.problem.coefficients.names

    @property
    def endog_names(self) -> str:
        """The class's name, which heads the model's column in statsmodels' `summary_col`."""
        return type(self).__name__

    @property
    def endog(self) -> Array:
        """The ASCII codes of the histories."""
        return self.problem.histories.codes.copy()

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels looks for; the data are in `dataset`."""
        names = self.exog_names
        return SimpleNamespace(param_names=names, cov_names=names, xnames=names, ynames=self.endog_names)

    @property
    def start_params(self) -> pd.Series:
        """The coefficients at which `fit` starts."""
        return pd.Series(self.problem.coefficients.transform @ self.problem.coefficients.start, index=self.exog_names)

    def _working(self, params: Params) -> Array:
        """Return the working coefficients for an array, or for a Series or dict by name."""
        names = self.exog_names
        if isinstance(params, Mapping) or (isinstance(params, pd.Series) and params.index.dtype.kind == "O"):
            if odd := set(params.keys()) ^ set(names):
                raise ValueError(f"The coefficients must be those of exog_names; these differ: {listing(sorted(odd))}.")
            params = [params[name] for name in names]
        values = np.asarray(params, float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"The model needs {len(names)} finite coefficients ({listing(names)}), got {values}.")
        return self.problem.coefficients.working(values)

    def loglike(self, params: Params) -> float:
        """Return the log-likelihood at the coefficients `params`."""
        theta = self._working(params)
        return self.problem.likelihood.objective(theta)[0] if in_range(self.problem.coefficients, theta) else -np.inf

    def score(self, params: Params) -> Array:
        """Return the exact gradient of `loglike`."""
        problem = self.problem
        return problem.coefficients.by_params(problem.likelihood.objective(self._working(params))[1])

    def hessian(self, params: Params) -> Array:
        """Return the second derivatives of `loglike`: exact where the model has them, or by differencing `score`."""
        information = observed_information(self.problem.likelihood.objective, self._working(params))
        by_params = self.problem.coefficients.by_params
        return -by_params(by_params(information).T)

    def information(self, params: Params) -> Array:
        """Return the observed information: minus `hessian`."""
        return -self.hessian(params)

    def loglikeobs(self, params: Params) -> Array:
        """Return a log-likelihood for each row of the data.

        For histories it is that of one animal, whatever the row's frequency. For an array it is that of the whole row.
        """
        theta = self._working(params)
        problem = self.problem
        data = problem.histories
        unit = problem.units.of_row
        values = problem.likelihood.by_unit(theta)[unit]
        if isinstance(data, ArrayHistories):
            return data.by_array_row(values)
        empty = unit < 0
        if empty.any():
            everyone = copy.copy(data)
            everyone.freq = np.maximum(everyone.freq, 1)
            try:
                whole = problem.with_data(everyone)
                values[empty] = whole.likelihood.by_unit(theta)[whole.units.of_row[empty]]
            except DataError:  # a row with no animals may have a level or a gap that the model knows nothing of
                values[empty] = np.nan
        return values

    def predict(self, params: Params, exog: Exog = None, *, which: str | None = None) -> pd.Series:
        """Return a parameter at the coefficients `params`; `exog` and `which` are as for the results' `predict`."""
        quantity = self.problem.quantity(which, exog)
        name = self.problem.quantity_name(which)
        values = quantity.value_at(quantity.eta(self._working(params)))
        warn_of_uninformed(name, quantity, self.problem.coefficients.start)
        return pd.Series(values, index=quantity.labels.index, name=name)

    def simulate(self, params: Params | None = None, *, seed: Seed = None) -> Dataset:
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
        theta = self.problem.coefficients.start if params is None else self._working(params)
        return self.problem.simulate(theta, np.random.default_rng(seed))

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
        problem = self.problem
        name = problem.parameter(name)
        clashing = {*problem.spec.columns, *problem.spec.occasion_columns}
        ages = () if problem.from_arrays else AGE_VARIABLES
        extra = [v for v in ages if v in problem.spec.available(name) and v not in clashing]
        return problem.with_variables(extra).designs[name].cells.to_frame()

    def fit(
        self,
        start_params: Params | None = None,
        *,
        smoothing: Smoothing = "reml",
        grid: Grid | None = None,
        folds: int | None = None,
        c_hat: float = 1.0,
        bands: str = "wide",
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
            gives QAICc. It also weakens the data in the choice of smoothing, so curves come out smoother and random
            effects smaller. With no smoothing to choose, it changes no estimate.
        bands : {"wide", "plain"}
            Whether real-scale errors and intervals allow for the smoothing having been chosen from the data, or take
            it as known. Smoothing that you give is always taken as known.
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
            Whether to show the progress of the search, or of the folds; by default only in a terminal or a notebook,
            once it has taken a second.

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
        refuse_boost_only(self.problem)
        scale = check_c_hat(c_hat)
        estimator.check_bands(bands)
        by_folds = estimator.criterion_of(smoothing) == "cv"
        if not by_folds and (grid is not None or folds is not None):
            raise FormulaError(f"grid and folds are options of smoothing='cv', not of smoothing={smoothing!r}.")
        choosing = estimator.choosing(smoothing, scale, Plan(grid, folds, seed, n_jobs, progress))
        start = None if start_params is None else self._working(start_params)
        request = Request(choosing, start, check_count("maxiter", maxiter, 0), count_threads(n_threads), starts, seed)
        with one_blas_thread(), watching_search(False if by_folds else progress):
            found = self._estimate(request)
        found.bands = bands
        findings = Findings(self.problem, found, scale)
        results = Results(findings)
        results.model = self
        findings.warn()
        note, agreeing = starts_note(found.starts)
        if note and (starts is not None or agreeing == 1):  # otherwise the summary has it
            warn(note, ConvergenceWarning)
        return results

    def _estimate(self, request: Request) -> estimator.Fit:
        return estimate(self.problem, request)

    def sample(
        self,
        draws: int = 1000,
        *,
        priors: Mapping[str, Prior] | None = None,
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
        problem = self.problem
        refuse_boost_only(problem)
        if target_accept is None:
            target_accept = 0.95 if problem.coefficients.curves else 0.9
        settings = Settings(draws, tune, target_accept, max_depth)
        try:
            posterior = run_sampling(problem, priors, settings, chains, seed, n_jobs, progress)
        except estimator.ImpossibleStartError:
            raise impossible(problem, problem.coefficients.start) from None
        posterior.model = self
        return posterior

    def boost(
        self,
        *,
        mstop: int | None = None,
        nu: Steps | None = None,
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
        stopping : {".632", "held-out", "median"}
            Where to stop: at the least .632 bootstrap estimate of the risk; at the least mean held-out risk, as the
            paper says; or at the median of the resamples' own best iterations, as its author's code does. The last
            two stop sooner, because each resample learns from fewer animals than the final fit.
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
        return run_boost(
            self.problem, mstop, nu, validation, tuning, stopping, df, method, draws, seed, n_jobs, progress
        )

    def __repr__(self) -> str:
        about = ", ".join(f"{value} {label.lower()}" for label, value in study_facts(self.problem)[:2])
        head = f"{type(self).__name__} model: {about}, {self.problem.coefficients.size} coefficients"
        return "\n  ".join([head, *formula_lines(self.problem)])


register(Kind("model", Model, write_model, partial(read_model, Model)))
