"""The fused lasso over the intercepts of a closed model's partial histories (Farcomeni 2016, section 4)."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common.errors import DataError, FormulaError, warn
from mrstats.common.limits import MAX_FUSED_HISTORIES, check_limit
from mrstats.common.typing import Array, Seed
from mrstats.estimate.fitting.curvature import observed_information
from mrstats.estimate.fitting.fit import Fit, Smoothing
from mrstats.estimate.fitting.information import Information
from mrstats.estimate.fitting.optimise import Optimum
from mrstats.estimate.fused import FusedLasso, HeldOut, Place, Resolve, Solution
from mrstats.estimate.parallel import check_count, one_blas_thread, parallel_map, spawn_seeds
from mrstats.estimate.smoothing.crossval import TIE, split
from mrstats.models.closed.layout import RUN, ClosedLayout
from mrstats.models.closed.past import PARTITION, PastCells
from mrstats.problem.problem import Problem
from mrstats.problem.solving import Request, estimate, refuse_boost_only, replicator
from mrstats.results.bootstrap import Draws, draws_from, failure_note
from mrstats.results.coefficients import findings_of
from mrstats.results.findings import Findings
from mrstats.results.fitted import Results
from mrstats.results.lasso import LassoResults, partition_of, penalised_fit
from mrstats.results.lasso_bootstrap import LassoBootstrap

PATH = np.geomspace(1, 1 / 200, 24)  # the default values of rho, as shares of the least that fuses everything
STRETCH = 4  # values of rho between looks at the held-out likelihood
LEAST_RHO = 1e-8  # keeps the path positive where the intercepts agree with no penalty


def _with_partition(problem: Problem, classes: list[list[str]] | dict[str, list[str]] | None) -> Problem:
    return problem.rebuilt(problem.formula, partition=classes).with_attributes(problem.attributes)


def _by_history(problem: Problem[ClosedLayout]) -> Problem:
    """Return a problem with the same likelihood and units, which is faster where both units and slots are many."""
    old = problem.layout
    if problem.alike or len(old.units) < 2 * RUN * old.units.n_strata:
        return problem
    layout = ClosedLayout(old.data, old.spec, old.occasions, old.past, old.partition, by_history=True)
    return problem.on(layout, problem.dataset).with_designs_moved()


def _to_params(problem: Problem, k: int) -> Array:
    """Return the matrix from the intercepts of `k` classes to the first coefficients, which may be contrasts."""
    matrix = np.eye(k)
    if problem.designs["p"].names[0] == "Intercept":
        matrix[1:, 0] = -1.0
    return matrix


def _histories(problem: Problem) -> tuple[list[str], Array, list[str]]:
    """Return the partial histories that have an estimated cell, the animals seen that have each, and the others."""
    cells = problem.with_variables(["history"]).cells["p"]
    assert isinstance(cells, PastCells)
    variable = cells.slots.variables["history"]
    order = np.argsort(variable.codes[0])
    names = variable.levels[variable.codes[0, order]]
    free = np.asarray(cells.free.any(axis=0))[order]
    advice = "The lasso penalises every pair of them. Pool occasions, or compare formulas with mr.search."
    check_limit(free.sum(), MAX_FUSED_HISTORIES, "partial histories", advice)
    animals = cells.outcomes(cells.units.weights).sum(axis=(0, 2))[order]
    return list(names[free]), animals[free], list(names[~free])


def _given_rhos(rho: ArrayLike) -> Array:
    try:
        values = np.unique(np.array(rho, float))[::-1]
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not (len(values) and (values > 0).all() and np.isfinite(values).all()):
        raise FormulaError(f"rho must be a positive number or a list of them, not {rho!r}.")
    return values


class Lasso:
    """The lasso for one problem, which starts from its fit with a single intercept."""

    def __init__(self, problem: Problem, smoothing: Smoothing) -> None:
        refuse_boost_only(problem)
        design = problem.designs["p"]
        if problem.layout.partition is not None:
            raise FormulaError("fit_lasso finds the partition, so the model must have no partition= or constraints=.")
        if design.link.constrained or design.link.name == "sin":
            raise FormulaError(f"fit_lasso needs a link with no bounds, such as logit, and not {design.link.name}.")
        self.problem = problem
        self.histories, counts, self.unused = _histories(problem)
        m = len(self.histories)
        if m < 2:
            raise DataError("Fewer than two partial histories have a capture probability to estimate.")
        named = {history or '""': [history] for history in self.histories}
        if self.unused:
            named["others"] = self.unused
        self.saturated = saturated = _with_partition(problem, named)
        coefficients = saturated.coefficients
        own = saturated.designs["p"]
        kept = {name for name, term in zip(own.names, own.terms, strict=True) if term.factors != (PARTITION,)}
        kept.add("Intercept")
        lost = [term.label for name, term in zip(design.names, design.terms, strict=True) if name not in kept]
        if lost:
            raise FormulaError(
                f"Under the lasso each partial history has its own intercept, which already covers {lost[0]}. Leave "
                "only individual covariates in the formula, and keep its intercept."
            )
        upper = coefficients.transform[:m]
        self.to_working = np.eye(coefficients.size)
        self.to_working[:m] = linalg.solve_triangular(
            upper[:, :m], np.hstack([_to_params(saturated, m), -upper[:, m:]])
        )

        pooled = self._problem([self.histories])
        self.pooled = estimate(pooled, Request(smoothing))
        params = pooled.coefficients.transform @ self.pooled.optimum.theta
        self.start = np.append(np.full(m, params[0]), coefficients.working(np.append(np.zeros(m), params[1:]))[m:])
        weights = np.sqrt(counts + counts[:, None]) / 2 * (1 - np.eye(m))
        ridge = self.pooled.smoothing @ coefficients.penalties
        self.searched = _by_history(saturated)
        self.fused = FusedLasso(self.searched.likelihood, self.to_working, weights, ridge)

    def _problem(self, classes: list[list[str]]) -> Problem:
        return _with_partition(self.problem, [*classes, self.unused] if self.unused else classes)

    def scores(
        self, rhos: Array, held_out: list[Array], stop_early: bool, n_jobs: int | None, progress: bool | None
    ) -> Array:
        """Return the log-likelihood of each set of animals held out (rows) at each rho, or at the first few.

        With `stop_early` it ends once a whole stretch scores below the best, since the smaller values of rho are the
        slow ones. Stopping at the first fall, as the paper does, would miss a rise after a dip.
        """
        starts = [Place(self.start)] * len(held_out)
        scores = np.zeros((len(held_out), 0))
        stretches = np.split(rhos, range(STRETCH, len(rhos), STRETCH)) if stop_early else [rhos]
        for stretch in stretches:
            folds = list(zip(held_out, starts, strict=True))
            task = HeldOut(self.fused, stretch)
            found = list(parallel_map(task, folds, n_jobs=n_jobs, progress=progress, label="Cross-validation"))
            starts = [last for _, last in found]
            scores = np.hstack([scores, [own for own, _ in found]])
            mean = np.nan_to_num(scores.mean(axis=0), nan=-np.inf)
            if mean[-len(stretch) :].max() < mean.max() - TIE:
                break
        return scores

    def table(self, rhos: Array, path: list[Solution]) -> pd.DataFrame:
        """Return the columns of `LassoResults.path` that need no cross-validation."""
        total = self.saturated.abundance([])
        fused = self.fused
        rows = []
        for rho, (x, converged) in zip(rhos, path, strict=True):
            theta = self.to_working @ x
            penalty = fused.penalty(x)
            llf = fused.likelihood.objective(theta)[0]
            size = total.value_at(total.eta(theta))[0]
            objective = rho * penalty + 0.5 * fused.ridge @ theta**2 - llf
            rows.append((rho, objective, llf, penalty, size, len(np.unique(x[: len(self.histories)])), converged))
        return pd.DataFrame(rows, columns=["rho", "objective", "llf", "penalty", "N", "classes", "converged"])

    def spread(self, classed: Problem) -> Array:
        """Return the matrix from the working coefficients of a model with classes to those with none pooled."""
        classes = [members for members in partition_of(classed) if list(members) != self.unused]
        member = np.array([[history in members for members in classes] for history in self.histories], float)
        k = len(classes)
        levels = np.linalg.solve(_to_params(classed, k), classed.coefficients.transform[:k])
        intercepts = _to_params(self.saturated, len(self.histories)) @ member @ levels
        params = np.vstack([intercepts, classed.coefficients.transform[k:]])
        return np.column_stack([self.saturated.coefficients.working(column) for column in params.T])

    def at(self, solution: Solution) -> tuple[Problem, Fit]:
        """Return the model with a solution's classes, and the solution as a fit of it."""
        m = len(self.histories)
        x = solution.x
        member, levels = pd.factorize(x[:m])
        problem = self._problem([[self.histories[a] for a in np.flatnonzero(member == c)] for c in range(len(levels))])
        rest = (self.saturated.coefficients.transform @ self.to_working @ x)[m:]
        theta = problem.coefficients.working(np.concatenate([_to_params(problem, len(levels)) @ levels, rest]))
        likelihood = problem.likelihood
        smoothing = self.pooled.smoothing
        llf, score = likelihood.objective(theta)
        information = observed_information(likelihood.objective, theta)
        optimum = Optimum(
            theta, smoothing @ problem.coefficients.penalties, llf, score, information, solution.converged, 0
        )
        return problem, Fit(optimum, Information.at(likelihood, optimum), smoothing, self.pooled.criterion)


def fit_lasso(
    problem: Problem,
    rho: ArrayLike | None,
    folds: int,
    repeats: int,
    smoothing: Smoothing,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> LassoResults:
    """Do what `Closed.fit_lasso` describes."""
    given = None if rho is None else _given_rhos(rho)
    repeats = check_count("repeats", repeats)
    lasso = Lasso(problem, smoothing)
    rng = np.random.default_rng(seed)
    rhos = max(lasso.fused.fusing_rho(lasso.start), LEAST_RHO) * PATH
    skipped = 0
    if given is not None:  # the likelihood is not concave, so the path is always followed from its fused end
        approach = rhos[rhos > given[0]][::3]
        rhos = np.append(approach, given)
        skipped = len(approach)
    scores = None
    if len(rhos) - skipped > 1:
        held_out = [weights for _ in range(repeats) for weights in split(lasso.fused.likelihood, folds, rng)]
        scores = lasso.scores(rhos, held_out, given is None, n_jobs, progress)
        rhos = rhos[: scores.shape[1]]
        scores = scores[:, skipped:]
    path = lasso.fused.path(rhos.tolist(), lasso.start)[skipped:]
    rhos = rhos[skipped:]
    table = lasso.table(rhos, path)
    chosen = 0
    if scores is not None:
        total = scores.sum(axis=0) / repeats
        usable = np.where(table["converged"] & np.isfinite(total), total, -np.inf)
        if not np.isfinite(usable.max()):
            raise DataError("No value of rho could be fitted in every fold. Give one rho, or use a simpler model.")
        chosen = int(np.argmax(usable >= usable.max() - TIE))
        behind = (scores[:, [chosen]] - scores).reshape(repeats, -1, len(rhos))
        table = table.assign(cv=total, cv_se=np.sqrt(behind.shape[1] * behind.var(axis=1, ddof=1).mean(axis=0)))
    m = len(lasso.histories)
    betas = pd.DataFrame(
        [x[:m] for x, _ in path], pd.Index(rhos, name="rho"), pd.Index(lasso.histories, name="history")
    )
    classed, fit = lasso.at(path[chosen])
    return LassoResults(Results(Findings(classed, fit)), table, betas, chosen)


def bootstrap_lasso(
    problem: Problem, results: LassoResults, n: int, seed: Seed, n_jobs: int | None, progress: bool | None
) -> LassoBootstrap:
    """Do what `LassoResults.bootstrap` describes."""
    *seeds, last = spawn_seeds(seed, check_count("The number of replicates", n, 2) + 1)
    penalised = findings_of(penalised_fit(results))
    if not results.converged:
        warn("The bootstrap starts from a lasso that did not converge.", ConvergenceWarning)
    with one_blas_thread():
        lasso = Lasso(_with_partition(problem, None), penalised.fit.smoothing)
    spread = lasso.spread(problem)
    theta = spread @ penalised.theta
    start = np.linalg.solve(lasso.to_working, theta)
    start[: len(lasso.histories)] = results.betas.loc[results.rho, lasso.histories]  # its ties must be exact
    replicate = replicator(lasso.searched, "nonparametric", theta)
    task = Resolve(lasso.fused, replicate, results.rho, Place(start))
    replicates = list(parallel_map(task, seeds, n_jobs=n_jobs, progress=progress, label="Bootstrap"))
    thetas = np.array([one.theta for one in replicates if one.theta is not None])
    failures = dict(Counter(one.failure for one in replicates if one.failure))
    if len(thetas) < 2:
        raise DataError(f"The bootstrap failed in {n - len(thetas)} of {n} replicates: {next(iter(failures))}")
    # New animals bring no new levels of a random effect, nor the error of smoothing: those are added as for any fit.
    unmoved = np.tile(penalised.theta, (len(thetas), 1))
    moved = draws_from(penalised, unmoved, "nonparametric", penalised.fit.bands, last)
    draws = Draws(thetas + (moved.real - unmoved) @ spread.T, thetas + (moved.plain - unmoved) @ spread.T)
    if note := failure_note(failures, draws):
        warn(note, ConvergenceWarning)
    return LassoBootstrap(results, lasso.saturated, theta, draws, failures)
