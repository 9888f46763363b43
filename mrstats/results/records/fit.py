"""The record of a maximum-likelihood fit."""

from __future__ import annotations

from mrstats.estimate.fitting.fit import Fit, check_bands
from mrstats.estimate.fitting.information import Information
from mrstats.estimate.fitting.optimise import Optimum, measure
from mrstats.estimate.fitting.ruler import ruler_of
from mrstats.estimate.smoothing.crossval import Scores
from mrstats.problem.problem import Problem
from mrstats.results.findings import Findings
from mrstats.results.inference.curves import stale_smoothing
from mrstats.storage.checks import check_llf
from mrstats.storage.records import Fields, Loading, numbers, referred, typed


def write_fit(findings: Findings) -> Fields:
    """Return the fields of a fit, but for its model."""
    fit = findings.fit
    optimum = fit.optimum
    information = fit.information
    return {
        "params": findings.params.to_numpy(),  # for other programs; it can have fewer good digits than theta
        "theta": optimum.theta,
        "llf": optimum.llf,
        "score": optimum.score,
        "information": optimum.information,
        "converged": optimum.converged,
        "steps": optimum.steps,
        "free_directions": optimum.subspace,
        "penalty": optimum.penalty,
        "smoothing": fit.smoothing,
        "smoothing_criterion": fit.criterion,
        "smoothing_converged": fit.smoothing_settled,
        "smoothing_c_hat": fit.c_hat,
        "bands": fit.bands,
        "covariance": information.covariance,
        "flat_directions": information.flat,
        "generic_point": information.generic,
        "confounded_directions": information.null,
        "shrinkage": information.shrinkage,
        "rivals": information.rivals,
        "c_hat": findings.c_hat,
        "starts": fit.starts,
        "cross_validation": None if fit.scores is None else _write_scores(fit.scores),
    }


def read_fit(fields: Fields, loading: Loading) -> Findings:
    """Return the fit of a record, having checked it against its model."""
    problem = referred(fields, "model").problem
    n = problem.coefficients.size
    optimum = Optimum(
        theta=numbers(fields, "theta", n),
        penalty=numbers(fields, "penalty", n),
        llf=typed(fields, "llf", float),
        score=numbers(fields, "score", n, finite=False),
        information=numbers(fields, "information", n, n),
        converged=typed(fields, "converged", bool),
        steps=typed(fields, "steps", int),
        subspace=None if fields["free_directions"] is None else numbers(fields, "free_directions", n, None),
    )
    check_llf(problem.likelihood.objective(optimum.theta)[0], optimum.llf)
    information = _read_information(fields, problem, optimum)
    fit = Fit(
        optimum,
        information,
        smoothing=numbers(fields, "smoothing", len(problem.coefficients.penalty_labels)),
        criterion=None if fields["smoothing_criterion"] is None else typed(fields, "smoothing_criterion", str),
        smoothing_settled=typed(fields, "smoothing_converged", bool),
        starts=None if fields["starts"] is None else numbers(fields, "starts", None, 2, finite=False),
        scores=None if fields["cross_validation"] is None else _read_scores(fields["cross_validation"]),
        c_hat=typed(fields, "smoothing_c_hat", float),
        bands=check_bands(typed(fields, "bands", str)),
    )
    c_hat = typed(fields, "c_hat", float)
    if note := stale_smoothing(fit, c_hat):
        loading.notes.append(note)
    return Findings(problem, fit, c_hat)


def _read_information(fields: Fields, problem: Problem, optimum: Optimum) -> Information:
    n = len(optimum.theta)
    ruler = ruler_of(problem.coefficients)
    saved = Information(
        covariance=numbers(fields, "covariance", n, n),
        flat=numbers(fields, "flat_directions", n, None),
        generic=numbers(fields, "generic_point", n),
        null=numbers(fields, "confounded_directions", n, None),
        shrinkage=numbers(fields, "shrinkage", n),
        rivals=numbers(fields, "rivals", None, n),
        ruler=ruler,
    )
    if not problem.legacy.active:
        optimum.root = ruler.root
        return saved
    # Version 1 counted over the observed histories, and judged what is flat by the size of the whole study.
    measure(problem.likelihood, optimum)
    return Information.at(problem.likelihood, optimum)


def _write_scores(scores: Scores) -> Fields:
    return {"smoothing": scores.smoothing, "by_fold": scores.by_fold, "grid": list(scores.grid), "folds": scores.folds}


def _read_scores(fields: Fields) -> Scores:
    smoothing = numbers(fields, "smoothing", None, len(fields["grid"]))
    by_fold = numbers(fields, "by_fold", len(smoothing), None, finite=False)
    return Scores(smoothing, by_fold, typed(fields, "grid", list), fields["folds"])
