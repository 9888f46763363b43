"""The records of a fit, and of what is made from one fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrstats.estimate.fitting.fit import Fit, check_bands
from mrstats.estimate.fitting.information import Information
from mrstats.estimate.fitting.optimise import Optimum, measure
from mrstats.estimate.fitting.ruler import ruler_of
from mrstats.estimate.smoothing.crossval import Scores
from mrstats.export.models import verify
from mrstats.export.records import Fields, Kind, Loading, numbers, typed
from mrstats.models.base import Model
from mrstats.problem.problem import Problem
from mrstats.results.bootstrap import Bootstrap, Draws, draws_from
from mrstats.results.coefficients import findings_of
from mrstats.results.findings import Findings
from mrstats.results.fitted import Results
from mrstats.results.inference.curves import stale_smoothing
from mrstats.results.lasso import LassoResults
from mrstats.results.lasso_bootstrap import LassoBootstrap
from mrstats.results.profile import Profile


def _write_fit(results: Results) -> Fields:
    fit = findings_of(results).fit
    optimum, information = fit.optimum, fit.information
    return {
        "model": results.model,
        "params": results.params.to_numpy(),  # for other programs; it can have fewer good digits than theta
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
        "c_hat": results.scale,
        "starts": fit.starts,
        "cross_validation": None if fit.scores is None else _write_scores(fit.scores),
    }


def _read_fit(fields: Fields, loading: Loading) -> Results:
    model = typed(fields, "model", Model).problem
    n = model.coefficients.size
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
    verify(model, optimum.theta, optimum.llf)
    information = _read_information(fields, model, optimum)
    fit = Fit(
        optimum,
        information,
        smoothing=numbers(fields, "smoothing", len(model.coefficients.penalty_labels)),
        criterion=None if fields["smoothing_criterion"] is None else typed(fields, "smoothing_criterion", str),
        smoothing_settled=typed(fields, "smoothing_converged", bool),
        starts=None if fields["starts"] is None else numbers(fields, "starts", None, 2, finite=False),
        scores=None if fields["cross_validation"] is None else _read_scores(fields["cross_validation"]),
        c_hat=typed(fields, "smoothing_c_hat", float),
        bands=check_bands(typed(fields, "bands", str)),
    )
    results = Results(Findings(model, fit, typed(fields, "c_hat", float)))
    if note := stale_smoothing(fit, results.c_hat):
        loading.notes.append(note)
    return results


def _read_information(fields: Fields, model: Problem, optimum: Optimum) -> Information:
    n = len(optimum.theta)
    ruler = ruler_of(model.coefficients)
    saved = Information(
        covariance=numbers(fields, "covariance", n, n),
        flat=numbers(fields, "flat_directions", n, None),
        generic=numbers(fields, "generic_point", n),
        null=numbers(fields, "confounded_directions", n, None),
        shrinkage=numbers(fields, "shrinkage", n),
        rivals=numbers(fields, "rivals", None, n),
        ruler=ruler,
    )
    if not model.legacy.active:
        optimum.root = ruler.root
        return saved
    # Version 1 counted over the observed histories, and judged what is flat by the size of the whole study.
    measure(model.likelihood, optimum)
    return Information.at(model.likelihood, optimum)


def _write_scores(scores: Scores) -> Fields:
    return {"smoothing": scores.smoothing, "by_fold": scores.by_fold, "grid": list(scores.grid), "folds": scores.folds}


def _read_scores(fields: Fields) -> Scores:
    smoothing = numbers(fields, "smoothing", None, len(fields["grid"]))
    by_fold = numbers(fields, "by_fold", len(smoothing), None, finite=False)
    return Scores(smoothing, by_fold, typed(fields, "grid", list), fields["folds"])


def _write_bootstrap(bootstrap: Bootstrap) -> Fields:
    draws = bootstrap._draws
    completed = draws.bare is None
    fields: Fields = {
        "fit": bootstrap.results,
        "thetas": draws.plain if completed else draws.bare,
        "wide_thetas": draws.real if completed and not np.array_equal(draws.real, draws.plain) else None,
        "failures": bootstrap.failures,
        "method": bootstrap.kind,
        "reselect": bool(bootstrap.reselect),
        "bands": bootstrap.bands,
        "bare_refits": not completed,
    }
    if isinstance(bootstrap, LassoBootstrap):
        fields |= {"model": bootstrap.model, "theta": bootstrap._theta}
    return fields


def _read_draws(fields: Fields, size: int) -> Draws:
    plain = numbers(fields, "thetas", None, size)
    return Draws(plain if fields["wide_thetas"] is None else numbers(fields, "wide_thetas", *plain.shape), plain)


def _read_bootstrap(fields: Fields, _: Loading) -> Bootstrap:
    failures = {str(cause): int(count) for cause, count in fields["failures"].items()}
    if isinstance(fields["fit"], LassoResults):
        model = typed(fields, "model", Model).problem
        theta = numbers(fields, "theta", model.coefficients.size)
        return LassoBootstrap(fields["fit"], model, theta, _read_draws(fields, len(theta)), failures)
    results = typed(fields, "fit", Results)
    draws = _read_draws(fields, results.problem.coefficients.size)
    kind = typed(fields, "method", str)
    bands = check_bands(typed(fields, "bands", str))
    if typed(fields, "bare_refits", bool):
        refits = draws.plain
        draws = draws_from(findings_of(results), refits, kind, bands, seed=0)._replace(bare=refits)
    return Bootstrap(results, draws, failures, kind, typed(fields, "reselect", bool), bands)


def _write_lasso(lasso: LassoResults) -> Fields:
    return {"fit": lasso._penalised, "path": lasso.path, "betas": lasso.betas, "chosen": lasso._chosen}


def _read_lasso(fields: Fields, _: Loading) -> LassoResults:
    path, betas = (typed(fields, name, pd.DataFrame) for name in ("path", "betas"))
    return LassoResults(typed(fields, "fit", Results), path, betas, typed(fields, "chosen", int))


KINDS = [
    Kind("fit", Results, _write_fit, _read_fit),
    Kind("bootstrap", Bootstrap, _write_bootstrap, _read_bootstrap),
    Kind("lasso", LassoResults, _write_lasso, _read_lasso),
    Kind("profile", Profile, lambda found: {"fit": found.results}, lambda f, _: Profile(typed(f, "fit", Results))),
]
