"""From a model and the options of `Model.boost` to its results."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mrstats.common.errors import DataError, FormulaError, suggest, warn
from mrstats.common.limits import MAX_BOOST_ITERATIONS
from mrstats.common.typing import Array, Seed
from mrstats.data import CaptureHistories
from mrstats.design.formulas.formula import Term
from mrstats.design.terms.learners import INTERCEPT, Learners, Linear, unreduced
from mrstats.design.terms.trees import CELL, Saturated, trees_of
from mrstats.design.units import Variable, distinct
from mrstats.estimate.boosting.booster import Booster, Component
from mrstats.estimate.boosting.validation import STOPPING, TUNERS, Validator
from mrstats.estimate.fitting.fit import ImpossibleStartError
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.parallel import check_count, one_blas_thread, spawn_seeds
from mrstats.problem.abilities import HasLatentCovariate
from mrstats.problem.problem import Problem
from mrstats.problem.solving import impossible
from mrstats.results.boosted import Boosted
from mrstats.results.records.boosting import Menu, Record

METHODS = ("em", "mc")
DEFAULT_NU = 0.25
LARGEST_NU = 4.0
SAME_LLF = 1e-9  # log-likelihoods that differ by this share differ only by rounding
FEW_LEVELS = 12  # a factor with no more than this can be stored by animal
LARGE_STRATUM = 200  # with more units than this in the average stratum, the strata are worth keeping
LARGE_COHORT = 60  # or with more than this in the average cohort of a stratum, which fills a block
# A resample has a layout of its own if it has enough cells to repay the cost, and few enough numbers to keep.
FEWEST_NARROWED = 5_000
MOST_NARROWED = 500_000
NODES = 10  # about how many cells of a plain model cost as much as one with an individual effect
Steps = float | Mapping[str, float | Sequence[float]] | Sequence["Steps"]
Flexibility = float | Mapping[str, float | None] | None  # the df of every learner, or by term; None is least squares


def run_boost(
    problem: Problem,
    mstop: int | None,
    nu: Steps | None,
    validation: int,
    tuning: str | None,
    stopping: str,
    df: Flexibility,
    method: str,
    draws: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Boosted:
    """Do what `Model.boost` describes."""
    choices = ("method", method, METHODS), ("tuning", tuning, (None, *TUNERS)), ("stopping", stopping, (*STOPPING,))
    for option, value, known in choices:
        if value not in known:
            raise ValueError(f"Unknown {option}={value!r}. {suggest(str(value), filter(None, known))}")
    draws = check_count("draws", draws)
    validation = check_count("validation", validation, 0)
    if mstop is not None and check_count("mstop", mstop, 0) > MAX_BOOST_ITERATIONS and validation:
        raise ValueError(f"Validation runs at most {MAX_BOOST_ITERATIONS:,} iterations. Lower mstop and raise nu.")
    with one_blas_thread():
        working, booster = make_booster(problem, df, draws if method == "mc" else None)
    parts = booster.components
    grid = step_grid(problem, list(parts), DEFAULT_NU if nu is None else nu)
    tuned = np.flatnonzero([part.selects for part in parts.values()])
    can_tune = len(tuned) == 2 if tuning == "search" else len(tuned) >= 2
    if tuning and (len(grid) > 1 or not can_tune):
        raise ValueError(
            f"tuning={tuning!r} starts from one nu, and needs {'two' if tuning == 'search' else 'two or more'} "
            f"parameters with terms to choose from; this model has {len(tuned)}."
        )
    if tuning is None and nu is None and validation and len(tuned) > 1:
        tuning = "search" if len(tuned) == 2 else "balance"
    for_resamples, for_fit = spawn_seeds(seed, 2)
    if validation:
        resampler = working.family.resampler(working)
        slopes = tuning == "balance"
        validator = Validator(booster, resampler, validation, mstop, for_resamples, n_jobs, progress, slopes)
        trial = TUNERS[tuning](validator, grid[0], tuned) if tuning else validator.best(grid)
        found, path = validator.finish(trial, stopping, for_fit)
        steps = trial.nu
        mstop = found.mstop
    elif mstop is None or tuning or len(grid) > 1:
        raise ValueError("With validation=0 nothing can be tuned. Give mstop, and one nu for each parameter.")
    else:
        found = None
        steps = grid[0]
        path = booster.fit(steps, mstop, for_fit)
    menus = {
        name: Menu(part.design.names, part.labels, part.terms, part.learners.terms, part.learners.empty)
        for name, part in parts.items()
    }
    record = Record(method, booster.draws, steps, menus, path, found)
    if record.unsettled_note:
        warn(record.unsettled_note, ConvergenceWarning)
    return Boosted(problem, record, mstop)


def _refuse_what_cannot_be_boosted(problem: Problem) -> None:
    for name, design in problem.designs.items():
        if design.link.constrained and design.n_cells:
            raise FormulaError(
                f"The {design.link.name} link does not keep {name} between 0 and 1, and neither would boosting. Use "
                "the logit link, or another that does."
            )
        if problem.parameters[name].nuisance and (design.boost_only or design.curves):
            raise FormulaError(
                f"Boosting fits {name} in full and chooses none of its terms, so its formula cannot have a tree, a "
                "learner(), a penalised spline or a random effect. Use plain terms."
            )


def make_booster(problem: Problem, df: Flexibility = 1, draws: int | None = None) -> tuple[Problem, Booster]:
    """Return the model as the loop works with it, and what runs the loop."""
    _refuse_what_cannot_be_boosted(problem)
    trees = {name: trees_of(design) for name, design in problem.designs.items()}
    # A tree must see the gradient in every cell, and so needs a stratum for each distinct history.
    working = problem.with_spec(problem.spec.with_units_apart()) if any(trees.values()) else _pooled(problem)
    designs = {}
    learners = {}
    for name, design in working.designs.items():
        if trees[name]:
            cells = design.cells
            n = int(np.prod(cells.shape))
            cells.discrete[CELL] = Variable(np.arange(n).reshape(cells.shape), np.arange(n), False)
        design = unreduced(design, extra=[Term((f"tree({CELL})",))] if trees[name] else [])
        learners[name] = Learners(design, whole=problem.parameters[name].nuisance)
        designs[name] = Saturated(design) if trees[name] else design
    working = working.with_designs(designs)
    slices = working.coefficients.slices
    start = np.zeros(working.coefficients.size)
    flexibility = _degrees_of_freedom(learners, df)
    components = {}
    for name, design in designs.items():
        own = problem.designs[name]
        given = own.basis.transform @ problem.coefficients.start[problem.coefficients.slices[name]]
        start[[slices[name].start + design.names.index(column) for column in own.names]] = given
        if learners[name].linear or trees[name]:
            components[name] = Component(design, slices[name], learners[name], trees[name], flexibility[name])
    if not components:
        raise FormulaError("Every parameter is fixed, so there is nothing to boost.")
    if any(trees.values()):
        before, _ = problem.likelihood.objective(problem.coefficients.start)
        after, _ = working.likelihood.objective(start)
        if not np.isclose(before, after, rtol=SAME_LLF):
            raise FormulaError(
                "This likelihood cannot be shared out between the animals, as a tree needs. Use linear learners and "
                "splines."
            )
    if draws and working.likelihood.imputed(0) is None:
        draws = None
    narrow = partial(_narrowed, working) if not any(trees.values()) and _narrowing_pays(working) else None
    try:
        return working, Booster(working.likelihood, components, start, draws, narrow)
    except ImpossibleStartError:
        raise impossible(working, start) from None


def _narrowing_pays(problem: Problem) -> bool:
    """Return whether the likelihood's time goes with its units, and they are neither too few nor too many."""
    if problem.alike or problem.from_arrays:
        return False
    if problem.family.ability(HasLatentCovariate):  # its units share their work, and keep some 20 numbers for a cell
        return False
    n_cells = len(problem.units) * problem.histories.n_occasions
    columns = [design.columns for design in problem.designs.values()]
    n_numbers = n_cells + sum(own.row_columns.size + own.cell_columns.size for own in columns)
    n_numbers += sum(design.index.size for design in problem.designs.values())
    return n_cells * (NODES if problem.effects else 1) >= FEWEST_NARROWED and n_numbers <= MOST_NARROWED


def _narrowed(problem: Problem, weights: Array) -> Likelihood | None:
    """Return the likelihood for some weights on only the units that have any; None if the model refuses those."""
    data = copy.copy(problem.dataset)
    assert isinstance(data, CaptureHistories)
    by_row = data.freq * (weights / problem.units.weights)[problem.units.of_row]
    kept = by_row > 0
    data.freq = data.freq * kept
    try:
        part = problem.with_data(data)
        return part.likelihood.reweighted(np.bincount(part.units.of_row[kept], by_row[kept]))
    except (DataError, FormulaError):
        return None


def _pooled(problem: Problem) -> Problem:
    """Return the model with its individual factors stored by animal, if continuous covariates already are.

    Boosting is for many covariates, and every combination of their levels would otherwise be a stratum.
    """
    spec = problem.spec
    units = problem.units
    coded = {
        variable for formula in spec.formulas.values() for variable in formula.names(only=spec.scope.factor_makers)
    }
    needed = spec.categorical - coded
    needed |= {variable for formula in spec.formulas.values() for variable in formula.names(only=("re",))}
    needed |= {variable for rules in spec.rules.values() for rule in rules for variable in rule.variables}
    few = {name for name, v in units.discrete.items() if len(v.levels) <= FEW_LEVELS and name not in units.data.varying}
    n_cohorts = len(distinct([units.stratum, units.start], len(units))[1])
    are_large = len(units) > min(LARGE_STRATUM * units.n_strata, LARGE_COHORT * n_cohorts)
    if are_large or not (units.continuous and few - needed):
        return problem
    return problem.with_spec(spec.with_by_row(few - needed))


def _positive(option: str, value: object, largest: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= largest:
        limit = f" and at most {largest:g}" if largest < np.inf else ""
        raise ValueError(f"{option} must be a number above 0{limit}, not {value!r}.")
    return float(value)


def _unspaced(key: object) -> str:
    return str(key).replace(" ", "")


def _degrees_of_freedom(learners: Mapping[str, Learners], df: Flexibility) -> dict[str, Array]:
    """Return the df of each linear learner, from a number or a mapping by term. None is least squares."""
    by_term = df if isinstance(df, Mapping) else {}
    default = 1 if isinstance(df, Mapping) else df
    given = {_unspaced(key): value for key, value in by_term.items()}

    def keys(name: str, learner: Linear) -> list[str]:
        return [f"{prefix}{label}" for label in (learner.label, learner.term) for prefix in (f"{name}:", "")]

    def value(name: str, learner: Linear) -> float:
        named = (given[key] for key in map(_unspaced, keys(name, learner)) if key in given)
        found = next(named, default)
        return np.inf if found is None or learner.label == INTERCEPT else _positive("df", found, np.inf)

    known = [
        key for name, own in learners.items() for one in own.linear if one.label != INTERCEPT for key in keys(name, one)
    ]
    for key in by_term:
        if _unspaced(key) not in map(_unspaced, known):
            hint = "A tree has a depth, not df." if "tree(" in str(key) else suggest(key, dict.fromkeys(known))
            raise FormulaError(f"df names {key!r}, which is not a linear learner of this model. {hint}")
    return {name: np.array([value(name, learner) for learner in own.linear]) for name, own in learners.items()}


def step_grid(problem: Problem, names: Sequence[str], nu: Any) -> list[Array]:
    """Return each choice of steps that `nu` gives: a number, a mapping by parameter, or lists in place of either."""

    def is_list(value: Any) -> bool:
        return not hasattr(value, "keys") and np.ndim(value) == 1

    if is_list(nu):
        grid = [steps for choice in nu for steps in step_grid(problem, names, choice)]
    elif hasattr(nu, "keys"):
        given = {problem.parameter(name): nu[name] for name in nu.keys()}  # noqa: SIM118 (a Series iterates over values)
        choices = [value if is_list(value) else [value] for value in (given.get(name, DEFAULT_NU) for name in names)]
        grid = [
            np.array([_positive("nu", step, LARGEST_NU) for step in steps]) for steps in itertools.product(*choices)
        ]
    else:
        grid = [np.full(len(names), _positive("nu", nu, LARGEST_NU))]
    if not grid:
        raise ValueError("nu has an empty list of steps to try.")
    return grid
