"""Searching a set of candidate models."""

from __future__ import annotations

import copy
import inspect
import os
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, FormulaError, warn
from mrstats.design.formulas.advice import unknown_option
from mrstats.design.formulas.scope import caller_namespace
from mrstats.estimate.fitting.fit import Smoothing
from mrstats.estimate.fitting.optimise import MAX_STEPS
from mrstats.estimate.parallel import check_count, one_blas_thread
from mrstats.models.base import Model, option_names
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Dataset
from mrstats.results.display.summary import listing
from mrstats.results.findings import Findings
from mrstats.results.fitted import Results
from mrstats.results.inference.criteria import information_criterion
from mrstats.results.remarks import model_warnings
from mrstats.selection.averaging.ranking import Criterion
from mrstats.selection.averaging.rows import Solution
from mrstats.selection.candidates import right_hand_sides
from mrstats.selection.searching.checkpoint import Checkpoint
from mrstats.selection.searching.ledger import Fitter, Ledger
from mrstats.selection.searching.record import read_choices, read_ledger, read_space, write_ledger
from mrstats.selection.searching.space import Choice, ModelSpace
from mrstats.selection.searching.strategies import Strategy
from mrstats.selection.selection import Selection, read_criterion, with_variables_of, write_criterion
from mrstats.storage.records import Fields, Loading, typed

SAME_LLF = 1e-6  # coefficients mean the same in two problems if their log-likelihoods agree this well


def search(
    model: type[Model],
    data: Dataset | pd.DataFrame,
    *,
    strategy: str = "all",
    criterion: str = "aicc",
    c_hat: float | None = None,
    general: Mapping[str, str] | None = None,
    min_weight: float = 0.01,
    max_delta: float | None = None,
    smoothing: Smoothing = "reml",
    maxiter: int = MAX_STEPS,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Search:
    """Fit combinations of candidate sub-models, and rank them.

    Parameters
    ----------
    model : class
        Such as `mrstats.CJS`.
    data
        As for the class's `from_formula`.
    strategy : {"all", "plausible", "p-first", "phi-first"}
        ``"all"`` fits every combination. ``"plausible"`` screens each parameter's sub-models with the others at their
        most general, and fits every combination of those that pass. ``"p-first"`` (or any parameter's name) chooses
        that parameter's sub-model, and then each other's in turn.
    criterion : {"aicc", "aic", "aicp", "bic", "qaicc", "qaic", "qbic"}
    c_hat : float, optional
        The overdispersion. It inflates the errors, turns the criterion into its Q form, and makes curves smoother.
    general : dict, optional
        By parameter, the sub-model to hold while the others are screened. By default it is the candidate in which all
        the rest are nested, or else the largest.
    min_weight : float
        A sub-model is plausible if its screening weight exceeds this, or its likelihood is no lower than that of one
        whose weight does.
    max_delta : float, optional
        Use this difference in the criterion as the threshold, in place of `min_weight`.
    smoothing, maxiter
        As for `fit`. A dict of smoothing parameters may name the curves of all the candidates.
    checkpoint : str or path, optional
        A file in which each fit is recorded as it ends. The same call resumes from it.
    n_jobs : int, optional
        Worker processes, as in joblib; -1 uses every core. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar; by default only in a terminal or a notebook.
    **keywords
        A keyword that names a parameter gives its candidates: a list of right-hand sides, perhaps from `subsets` or
        `product`. Any other is an option of `from_formula`.

    Returns
    -------
    Search

    Warns
    -----
    ConvergenceWarning
        If any model failed. It stays in the table, with no weight.

    References
    ----------
    Bromaghin, McDonald and Amstrup (2013). Plausible combinations: an improved method to evaluate the covariate
    structure of Cormack-Jolly-Seber mark-recapture models. Open Journal of Ecology 3, 11-22.

    Examples
    --------
    >>> import mrstats as mr
    >>> found = mr.search(mr.CJS, mr.datasets.dipper(), phi=mr.subsets("sex + Time"), p=["1", "time"])
    >>> len(found.table), found.best.model.formula
    (8, 'phi ~ 1; p ~ 1')
    """
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise TypeError(f"The first argument must be a model class, such as mr.CJS, not {type(model).__name__}.")
    if not isinstance(general or {}, Mapping):
        raise FormulaError(f"general must be a dict by parameter, such as {{'p': 'time'}}, not {general!r}.")
    route = Strategy(strategy, min_weight, max_delta)
    ranking = Criterion.of(criterion, c_hat)
    known = _keywords_of(model)
    options = {key: value for key, value in keywords.items() if key in known}
    namespace = options.pop("eval_env", None)
    if namespace is None:
        namespace = caller_namespace()
    given = {key: value for key, value in keywords.items() if key not in known}
    try:
        base = model.from_formula([f"{name} ~ 1" for name in given], data, eval_env=namespace, **options).problem
    except FormulaError as error:
        unknown = [key for key in given if f"Unknown parameter {key!r}" in str(error)]
        if not unknown:
            raise
        hint = unknown_option(unknown[0], given[unknown[0]], [*known, *inspect.signature(search).parameters])
        if hint.startswith("Choose"):
            hint = ""
        raise FormulaError(f"{error} Nor is it an option. {hint}".strip()) from None
    sides = {name: right_hand_sides(texts, f"The candidates for {name}") for name, texts in given.items()}
    if strategy == "all":
        route.check_size(sides.values())
    held = {name: right_hand_sides([text], f"general[{name!r}]")[0] for name, text in (general or {}).items()}
    with one_blas_thread():
        space = ModelSpace(base, sides, held, namespace)
    ledger = Ledger(Fitter(space, copy.deepcopy(smoothing), check_count("maxiter", maxiter, 0), ranking.c_hat))
    return _run(ledger, route, ranking, checkpoint, n_jobs, progress)


def _keywords_of(model: type[Model]) -> list[str]:
    """Return the options of a model class, with those that a user's subclass adds in its constructor."""
    names = option_names(model)
    for kind in model.__mro__:
        constructor = vars(kind).get("__init__")
        if inspect.isfunction(constructor):
            names += inspect.getfullargspec(constructor).kwonlyargs
    return list(dict.fromkeys(names))


def _run(
    ledger: Ledger,
    strategy: Strategy,
    criterion: Criterion,
    path: str | os.PathLike[str] | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Search:
    strategy.check(ledger.space)
    with ExitStack() as stack:
        checkpoint = None if path is None else stack.enter_context(closing(Checkpoint(path, ledger, n_jobs, progress)))
        fit = partial(ledger.fit, checkpoint=checkpoint, n_jobs=n_jobs, progress=progress)
        chosen, screening = strategy.run(ledger, criterion, fit)
        found = Search(ledger, strategy, criterion, chosen, screening)
    found._warn()
    return found


class Search(Selection, kind="search"):
    """The models that `mrstats.search` fitted: a `Selection` that keeps only a table row and coefficients for each.

    Attributes
    ----------
    strategy : str
    screening : DataFrame
        The fits that served only to screen sub-models. They have no part in weights or averages.
    """

    def __init__(
        self, ledger: Ledger, strategy: Strategy, criterion: Criterion, chosen: list[Choice], screening: list[Choice]
    ) -> None:
        self._ledger = ledger
        self._strategy = strategy
        self.strategy = strategy.name
        space = ledger.space
        self._chosen = np.array(chosen, np.int32).reshape(-1, len(space.names))
        self._screened = np.array(screening, np.int32).reshape(-1, len(space.names))
        formulas = {name: side.formulas for name, side in zip(space.names, space.sides, strict=True)}
        super().__init__(formulas, self._chosen, ledger.columns(chosen), criterion, space.base.nobs)

    def _write_record(self) -> Fields:
        rows = {"ranked": self._chosen, "screened": self._screened}
        return write_ledger(self._ledger, self._strategy) | rows | write_criterion(self)

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        space = read_space(fields, loading)
        criterion = read_criterion(fields)
        ledger = read_ledger(fields, space, criterion.c_hat)
        strategy = Strategy(typed(fields, "strategy", str), fields["min_weight"], fields["max_delta"])
        ranked = read_choices(fields, "ranked", space)
        screened = read_choices(fields, "screened", space)
        found = cls(ledger, strategy, criterion, ranked, screened)
        loading.notes.extend([*space.base.legacy.notes, *found._outdated()])
        return found

    @cached_property
    def screening(self) -> pd.DataFrame:
        """The fits made only to screen, with the columns of `table` but for ``weight``."""
        llf, edf, sound = self._ledger.columns(list(map(tuple, self._screened.tolist())))
        values = np.where(sound, information_criterion(self.criterion, llf, edf, self.nobs, self.c_hat), np.nan)
        delta = values - self._numbers[self.criterion][0]
        numbers = {"llf": llf, "edf": edf, self.criterion: values, "delta": delta, "converged": sound}
        table = pd.DataFrame(self._sides(self._screened) | numbers)
        return table.sort_values(self.criterion, kind="stable", ignore_index=True)

    def update(self, *, n_jobs: int | None = None, progress: bool | None = None, **changes: Any) -> Search:
        """Return the search under other settings, fitting only the models that it does not already have.

        Another `c_hat` changes the choice of smoothing, so models with penalised terms are then fitted again.

        Parameters
        ----------
        n_jobs, progress
            As for `mrstats.search`.
        **changes
            New values of ``strategy``, ``criterion``, ``c_hat``, ``min_weight`` or ``max_delta``.

        Returns
        -------
        Search
        """
        quasi = self.criterion.startswith("q")
        name = changes.pop("criterion", self.criterion.removeprefix("q"))
        criterion = Criterion.of(name, changes.pop("c_hat", self.c_hat if quasi else None))
        if refused := changes.keys() - {"strategy", "min_weight", "max_delta"}:
            key = next(iter(refused))
            raise TypeError(f"update() cannot change {key!r}. Search again; a checkpoint= keeps the fits made so far.")
        strategy = replace(self._strategy, name=changes.pop("strategy", self.strategy), **changes)
        return _run(self._ledger.copy(criterion.c_hat), strategy, criterion, None, n_jobs, progress)

    def _warn(self) -> None:
        super()._warn()
        problem, _, restore, _ = self._solution(self._order[0])
        with one_blas_thread():
            for message, category in model_warnings(Findings(problem, restore())):
                warn(f"In the best model: {message}", category)

    def _choice(self, i: int) -> Choice:
        return tuple(self._chosen[i].tolist())

    def _solution(self, i: int) -> Solution:
        ledger = self._ledger
        choice = self._choice(i)
        problem, theta, smoothing = ledger.solution(choice)
        regular = bool(ledger.regular[ledger.rows[choice]])
        return Solution(problem, theta, partial(ledger.restore, choice, problem, theta, smoothing), regular)

    def _failure(self, i: int) -> str:
        return self._ledger.failures[self._ledger.rows[self._choice(i)]]

    def _results(self, i: int) -> Results:
        ledger = self._ledger
        choice = self._choice(i)
        llf = ledger.llf[ledger.rows[choice]]
        if np.isnan(llf):
            raise DataError(f"That model has no results. {self._failure(i)}")
        problem, theta, smoothing = ledger.solution(choice)
        # Build it as the user would have, without the other candidates' variables, if the coefficients mean the same.
        space = ledger.space
        formula = [f"{name} ~ {text}" for name, text in zip(space.names, space.texts(choice), strict=True)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the search gave them when it built its candidates
            own = problem.rebuilt(formula, None, **problem.subject.options)
        if own.coefficients.names == problem.coefficients.names:
            carried = own.coefficients.working(problem.coefficients.transform @ theta)
            if abs(own.likelihood.objective(carried)[0] - llf) < SAME_LLF:
                problem = own
                theta = carried
        with one_blas_thread():
            return Results(Findings(problem, ledger.restore(choice, problem, theta, smoothing)))

    def _host(self) -> Problem:
        sound = self._choices[self._numbers["converged"]]
        space = self._ledger.space
        variables = {
            name: [variable for i in np.unique(chosen) for variable in side.formulas[i].names()]
            for name, side, chosen in zip(space.names, space.sides, sound.T, strict=True)
        }
        return with_variables_of(space.whole, variables)

    def _about(self) -> list[tuple[str, object]]:
        about: list[tuple[str, object]] = [("Strategy", self.strategy)]
        if self.strategy != "all":
            about.append(("Candidates", f"{self._ledger.space.n_candidates:,}"))
        if len(self._screened):
            about.append(("Fitted only to screen", f"{len(self._screened):,}"))
        return about

    def _outdated(self) -> list[str]:
        """Return how a search from a file of format 1 falls short of one made today."""
        ledger = self._ledger
        notes = []
        if self.c_hat != 1 and not all(map(ledger.is_current, map(tuple, self._chosen.tolist()))):
            notes.append("This search chose its smoothing without regard to c-hat. update() chooses it again.")
        missing = ledger.space.n_candidates - len(self)
        if self.strategy == "all" and missing > 0:
            notes.append(
                f"This search took distinct models for duplicates, and left out {missing:,}. update() fits them."
            )
        return notes

    def _notes(self) -> list[str]:
        notes = super()._notes() + self._outdated()
        space = self._ledger.space
        notes += [caution.text for caution in space.cautions]
        if (common := space.whole.subject) != space.base.subject:
            notes.append(f"So that they can be compared, all the models have the likelihood of {common}.")
        for name, side in zip(space.names, space.sides, strict=True):
            texts = [formula.text for formula in side.formulas]
            if side.same:
                pairs = [f"'{texts[i]}' is '{texts[j]}'" for i, j in side.same.items()]
                notes.append(f"Sub-models of {name} that are the same model count once: {listing(pairs, 3)}.")
            if self.strategy != "all" and not side.general_nests_all:
                notes.append(
                    f"No sub-model of {name} contains all the others, so the largest, '{texts[side.general]}', stood "
                    "for the most general. general= gives another."
                )
        return notes
