"""Handing a problem to the estimators: its fit, its replicates, and why it cannot be fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.limits import MAX_REPLICATES, check_limit
from mrstats.common.typing import Array, Seed
from mrstats.estimate.bootstrap.resample import Replicator, Reweighting
from mrstats.estimate.fitting.fit import Fit, ImpossibleStartError, Smoothing
from mrstats.estimate.fitting.optimise import MAX_STEPS, WarmStart
from mrstats.estimate.fitting.starts import fit_from, random_starts
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.parallel import check_count
from mrstats.problem.abilities import HasSecondStart, HasTally
from mrstats.problem.counting.scores import PossibleScores
from mrstats.problem.problem import Problem


@dataclass(frozen=True)
class Request:
    """How to search for the maximum: the options of `Model.fit`, with `start` in working coefficients."""

    smoothing: Smoothing = "reml"
    start: Array | None = None
    max_steps: int = MAX_STEPS
    n_threads: int = 1
    starts: int | None = None
    seed: Seed = 0


def tally_up(problem: Problem) -> None:
    """Make every pass over the animals that a fit needs, if their counts will serve it."""
    family = problem.family.ability(HasTally)
    if family is None or not problem.alike or not family.is_tallied(problem):
        return
    problem.family.nobs(problem.layout)
    scores = problem.likelihood.possible_scores
    if isinstance(scores, PossibleScores):
        scores.census()


def estimate(problem: Problem, request: Request) -> Fit:
    """Return the penalised maximum-likelihood fit."""
    found = _best_of_starts(problem, request)
    family = None if found.converged else problem.family.ability(HasSecondStart)
    second = None if family is None else family.second_start(problem, found.optimum.theta)
    if second is None:
        return found
    other = _best_of_starts(problem, replace(request, start=second))
    return other if other.converged else found


def starting_points(problem: Problem, request: Request) -> list[Array]:
    """Return the start that was asked for, or else the problem's own, followed by any random ones."""
    first = problem.coefficients.start if request.start is None else request.start
    n = problem.family.n_starts if request.starts is None else check_count("starts", request.starts)
    check_limit(n, MAX_REPLICATES, "starts")
    if n == 1:
        return [first]
    return [first, *random_starts(problem.likelihood, n - 1, np.random.default_rng(request.seed))]


def _best_of_starts(problem: Problem, request: Request) -> Fit:
    first, *others = starting_points(problem, request)
    likelihood = problem.likelihood.threaded(request.n_threads)
    try:
        return fit_from(likelihood, request.smoothing, WarmStart(first), others, request.max_steps)
    except ImpossibleStartError:
        raise impossible(problem, first) from None


def replicator(problem: Problem, kind: str, theta: Array) -> Replicator:
    """Return what makes the likelihood of one bootstrap replicate of the fit `theta`."""
    if kind == "parametric":
        return partial(_simulated_likelihood, problem, theta)
    return Reweighting(problem.likelihood, problem.family.resampler(problem, theta))


def _simulated_likelihood(problem: Problem, theta: Array, rng: np.random.Generator) -> Likelihood:
    return problem.with_data(problem.simulate(theta, rng)).likelihood


def refuse_boost_only(problem: Problem) -> None:
    """Refuse a term that only boosting can fit."""
    for name, design in problem.designs.items():
        if terms := design.boost_only:
            label = terms[0].learner or terms[0].label
            raise FormulaError(f"{label} in the formula for {name} works only with boost().")


def impossible(problem: Problem, theta: Array) -> DataError:
    """Return the error for data that have probability zero at `theta`."""
    data = problem.histories
    rows = problem.units.source[~np.isfinite(problem.likelihood.by_unit(theta))]
    if not len(rows):
        return DataError("The likelihood is not finite at the start values. Try other start_params.")
    row = rows.min()
    if row >= len(data.freq):  # a unit that was added for the animals never seen
        return DataError("fixed= makes it certain that every animal is seen, so there can be no histories of zeros.")
    return DataError(
        f"The history {data.codes[row].tobytes().decode()} in {data.describe_row(row)} is impossible under this model "
        "at its start values. Check that fixed= does not rule it out (an animal seen where p is 0, or missed where it "
        "is 1), or give other start_params."
    )
