"""Scores by row and the exact information, against differences of the gradient."""

import numpy as np
import pandas as pd
import pytest
from scenarios import MODELS, histories, scenario

import mrstats as mr
from mrstats._ext import Callback
from mrstats.common import threads
from mrstats.estimate import tracks
from mrstats.estimate.fitting.curvature import observed_information

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

UNEQUAL = {"intervals": [0.5, 1.0, 2.0, 3.0]}
CHAINS = [
    ("CJS", "phi ~ x; p ~ 1", {}),
    ("CJS", "phi ~ time + x; p ~ time", {}),
    ("CJS", "phi ~ time * x; p ~ g * x + time", UNEQUAL),
    ("CJS", "phi ~ bs(x, k=6) * age; p ~ time + bs(x, k=5)", {"age_classes": [0, 1]}),
    ("CJS", "phi ~ time + w + x; p ~ w * x", UNEQUAL),
    ("CJS", "phi ~ time + x; p ~ x", {"fixed": {"phi": {"time == 2": 1.0}, "p": {"time == 3": 0.6}}}),
    ("CJS", "phi ~ time + x; p ~ g + x", {"links": {"phi": "cloglog", "p": "loglog"}, **UNEQUAL}),
    ("CJS", "phi ~ time + x; p ~ g + x", {"links": {"phi": "loglog", "p": "cloglog"}, **UNEQUAL}),
    ("CJS", "phi ~ time + x; p ~ g", {"links": {"phi": "log"}, **UNEQUAL}),
    ("MRR", "phi ~ time + x; p ~ g + x; r ~ time + x", UNEQUAL),
    ("DeadRecovery", "phi ~ time + x; f ~ x", {}),
    ("DeadRecovery", "phi ~ time + x; r ~ g * x", {}),
    ("KnownFate", "phi ~ time * g + x + w", UNEQUAL),
]


def study(model, n=150):
    rng = np.random.default_rng(3)
    caught = model in ("CJS", "MRR")
    first = histories(model, rng, n, "a", loss=0.1 * caught, skipped=3 if caught else None)
    frame = pd.concat([first, histories(model, rng, n, "b")], ignore_index=True)
    for occasion in range(1, 6):
        frame[f"w_{occasion}"] = rng.normal(size=len(frame))
    return frame


def likelihood_of(model, formula, **options):
    return getattr(mr, model).from_formula(formula, study(model), **options).problem.likelihood


def near_start(likelihood):
    start = likelihood.coefficients.start
    return start + np.random.default_rng(0).uniform(-0.03, 0.03, len(start))


def by_differences(objective, theta):
    return observed_information(Callback(objective, len(theta)), theta)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * np.abs(expected).max())


def exact(likelihood, theta):
    return tracks.chain_information(likelihood.engine(), likelihood.tracks, tracks.plain_run(theta))


@pytest.mark.parametrize(("model", "formula", "options"), CHAINS)
def test_the_information_of_a_chain_is_the_slope_of_its_gradient(model, formula, options):
    likelihood = likelihood_of(model, formula, **options)
    theta = near_start(likelihood)
    assert_close(exact(likelihood, theta), by_differences(likelihood.objective, theta))
    signed = likelihood.reweighted(np.random.default_rng(1).integers(-1, 4, len(likelihood.weights)))
    assert_close(exact(signed, theta), by_differences(signed.objective, theta))


@pytest.mark.parametrize(("model", "formula", "options"), CHAINS[1::3])
def test_so_is_that_of_a_mixture_over_fixed_nodes(model, formula, options):
    likelihood = likelihood_of(model, formula, **options)
    theta = near_start(likelihood)
    engine = likelihood.engine()
    nodes = np.random.default_rng(2).normal(0, 0.5, (3, len(likelihood.names)))
    mixture = {"nodes": nodes, "log_mass": np.log([0.2, 0.3, 0.5])}

    def run(part, collector):
        part.detail(theta, collector=collector, **mixture)

    found = tracks.chain_information(engine, likelihood.tracks, run, mixed=True)
    assert_close(found, by_differences(lambda point: engine.detail(point, **mixture)[:2], theta))


def long_study(n=4000, occasions=70):
    rng = np.random.default_rng(4)
    first = rng.integers(occasions - 1, size=(n, 1))
    since = np.arange(occasions) - first
    alive = (since >= 0) & (since < rng.geometric(0.25, (n, 1)))
    seen = alive & ((since == 0) | (rng.random(alive.shape) < 0.6))
    return pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen.astype(int)], "x": rng.normal(size=n)})


def test_a_long_study_loses_nothing_where_its_gradient_has_died_away_and_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(tracks, "PART_CELLS", 20_000)
    likelihood = mr.CJS.from_formula("phi ~ time + x; p ~ time", long_study()).problem.likelihood
    theta = near_start(likelihood)
    found = likelihood.objective.information(theta)
    assert_close(found, by_differences(likelihood.objective, theta))
    np.testing.assert_array_equal(likelihood.threaded(3).objective.information(theta), found)


def test_an_interrupt_leaves_the_other_threads_no_more_parts(monkeypatch):
    monkeypatch.setattr(tracks, "PART_CELLS", 100)
    likelihood = likelihood_of("CJS", "phi ~ time + x; p ~ time").threaded(2)
    runs = []

    def interrupt(engine, collector):
        runs.append(engine)
        raise KeyboardInterrupt

    def in_turn(work, n_threads):
        try:
            work()
        finally:
            work()

    monkeypatch.setattr(threads, "run_in_threads", in_turn)
    with pytest.raises(KeyboardInterrupt):
        tracks.chain_information(likelihood.engine(), likelihood.tracks, interrupt)
    assert len(runs) == 1


@pytest.mark.parametrize("link", ["probit", "sin", "identity"])
def test_other_links_are_left_to_differences(link):
    likelihood = likelihood_of("CJS", "phi ~ time + x; p ~ time", links={"p": link})
    assert likelihood.objective.information is None
    assert likelihood.rough_information(likelihood.coefficients.start) is None


def assert_scores_are_those_of_each_unit(likelihood):
    theta = near_start(likelihood)
    n_units = len(likelihood.weights)
    batches = likelihood.scores(theta, np.ones(n_units))
    if batches is None:
        return False
    scores = np.zeros((len(theta), n_units))
    for rows, batch in batches:
        scores[:, rows] += batch
    for weights in np.random.default_rng(5).normal(size=(3, n_units)):
        expected = likelihood.reweighted(weights).objective(theta)[1]
        np.testing.assert_allclose(scores @ weights, expected, rtol=0, atol=1e-11 * np.abs(expected).max())
    return True


@pytest.mark.parametrize(("model", "formula", "options"), CHAINS)
def test_scores_by_row_add_up_to_the_gradient_under_any_weights(model, formula, options, monkeypatch):
    monkeypatch.setattr(tracks, "MOST_SCORES", 500)
    assert assert_scores_are_those_of_each_unit(likelihood_of(model, formula, **options))


def test_so_do_those_of_every_model_that_offers_them():
    offering = set()
    for model in MODELS:
        for seed in range(4):
            case = scenario(model, seed)
            formula = "; ".join(f"{name} ~ {terms}" for name, terms in case.terms.items())
            likelihood = getattr(mr, model).from_formula(formula, case.frame, **case.options).problem.likelihood
            if assert_scores_are_those_of_each_unit(likelihood):
                offering.add(model)
    assert offering >= {"CJS", "KnownFate", "MultiState", "Closed"}
