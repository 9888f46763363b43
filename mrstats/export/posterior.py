"""The records of a posterior and of its predictive check."""

from __future__ import annotations

import pandas as pd

from mrstats.estimate.sampling.chains import Draws
from mrstats.export.records import Fields, Kind, Loading, numbers, typed
from mrstats.models.base import Model
from mrstats.results.checks import PredictiveCheck
from mrstats.results.posterior import Posterior


def _write_posterior(posterior: Posterior) -> Fields:
    draws = posterior._draws
    return {
        "model": posterior.model,
        "thetas": draws.thetas,
        "hyperparameters": draws.hyperparameters,
        "hyperparameter_names": draws.hyperparameter_names,
        "sampler_statistics": draws.statistics,
        "priors": draws.priors,
        "tune": draws.tune,
        "target_accept": draws.target_accept,
        "seed": draws.seed,
        "diagnostics": posterior._diagnostics,
        "doubts": posterior._doubts,
        "unidentified": posterior._unidentified,
    }


def _read_posterior(fields: Fields, _: Loading) -> Posterior:
    model, names = typed(fields, "model", Model).problem, typed(fields, "hyperparameter_names", list)
    size, statistics = model.coefficients.size, typed(fields, "sampler_statistics", dict)
    thetas = numbers(fields, "thetas", None, None, size)
    shape = thetas.shape[:2]
    draws = Draws(
        thetas=thetas,
        hyperparameters=numbers(fields, "hyperparameters", *shape, len(names), finite=False),
        hyperparameter_names=names,
        statistics={name: numbers(statistics, name, *shape, finite=False, dtype=None) for name in statistics},
        priors=typed(fields, "priors", list),
        tune=typed(fields, "tune", int),
        target_accept=typed(fields, "target_accept", float),
        seed=typed(fields, "seed", int),
    )
    diagnostics = numbers(fields, "diagnostics", size + len(names), 3, finite=False)
    return Posterior(model, draws, diagnostics, typed(fields, "doubts", list), typed(fields, "unidentified", list))


def _write_check(check: PredictiveCheck) -> Fields:
    return {
        "title": check._title,
        "meanings": check._meanings,
        "discrepancies": check._discrepancies,
        "residuals": check.residuals,
        "p_values": check.p_values,
    }


def _read_check(fields: Fields, _: Loading) -> PredictiveCheck:
    check, pairs = PredictiveCheck.__new__(PredictiveCheck), typed(fields, "discrepancies", dict)
    check._title, check._meanings = typed(fields, "title", str), typed(fields, "meanings", dict)
    check._discrepancies = {name: numbers(pairs, name, 2, None, finite=False) for name in pairs}
    check.residuals, check.p_values = typed(fields, "residuals", pd.DataFrame), typed(fields, "p_values", pd.Series)
    return check


KINDS = [
    Kind("posterior", Posterior, _write_posterior, _read_posterior),
    Kind("predictive_check", PredictiveCheck, _write_check, _read_check),
]
