"""Likelihoods that are integrated over an individual effect."""

from dataclasses import replace

import numpy as np
import pytest
from plain_survival import awkward_study
from scenarios import PRIMARIES, histories
from scipy import special

import mrstats as mr
from mrstats._ext import Callback, Collector
from mrstats.estimate import mixed
from mrstats.estimate.fitting.curvature import observed_information
from mrstats.estimate.quadrature import Grade, Resolution, rule_of
from mrstats.problem.heterogeneity import TRIAL_INFORMATION

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BOTH = {"phi": "normal", "p": "normal"}
LOG_INVERSE = {"logit": special.log_expit, "probit": special.log_ndtr}


def likelihood_of(model, formula, heterogeneity, **options):
    frame = histories(model, np.random.default_rng(0), 80, "a")
    return getattr(mr, model).from_formula(formula, frame, heterogeneity=heterogeneity, **options).problem.likelihood


def somewhere(likelihood, spread=0.3):
    start = likelihood.coefficients.start
    return start + np.random.default_rng(0).uniform(-spread, spread, len(start))


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(mixed, "LARGE", 1)
    monkeypatch.setattr(mixed, "TIER_COST", 1)


def test_no_history_is_possible_where_the_chance_of_being_seen_is_undefined():
    data = ["1101", "1010", "0110", "0011", "1000", "0101"]
    model = mr.Pradel.from_formula("growth ~ 1", data, heterogeneity={"p": "normal"})
    params = np.where(np.array(model.exog_names) == "growth:Intercept", -3.0, 0.0)  # far below survival
    assert model.loglike(params) == -np.inf
    assert np.isneginf(model.loglikeobs(params)).all()


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("trials", [1, 4, 12, 30])
def test_a_lean_rule_has_eight_digits_of_any_history_that_is_not_a_freak(link, trials):
    captures = np.unique(np.linspace(0, trials, 7).round())[:, None]
    sharpness = np.sqrt(trials * TRIAL_INFORMATION[link])

    def log_probability(effects, log_mass):
        eta = np.array([0.0, 0.4, 0.9, 1.5])[:, None, None] + effects
        by_node = captures * LOG_INVERSE[link](eta) + (trials - captures) * LOG_INVERSE[link](-eta)
        return special.logsumexp(by_node + log_mass, axis=-1) + np.log(special.comb(trials, captures[:, 0]))

    z, step = np.linspace(-10, 10, 1501, retstep=True)
    for sigma in (1e-4, 0.05, 0.3, 0.6, 1.0, 2.0, 3.5):
        rule = rule_of(mr.mixing.Normal(), np.log([sigma]), Resolution(sharpness, lean=True))
        expected = log_probability(sigma * z, np.log(step / np.sqrt(2 * np.pi)) - z * z / 2)
        error = log_probability(rule.nodes[:, 0], rule.log_mass) - expected
        assert np.abs(error[expected > np.log(1e-6)]).max() < 1e-8


@pytest.mark.parametrize(
    ("model", "formula", "heterogeneity"),
    [("CJS", "phi ~ x", BOTH), ("MultiState", "phi ~ x", "normal"), ("Closed", "p ~ b + x", "normal")],
)
def test_tiers_give_what_many_even_nodes_do(model, formula, heterogeneity, as_if_large):
    even = mr.mixing.Normal(nodes=61)
    lean = likelihood_of(model, formula, heterogeneity)
    full = likelihood_of(model, formula, dict.fromkeys(BOTH, even) if heterogeneity is BOTH else even)
    assert all(effect.resolution.lean for tier in lean.tiers() for effect in tier.effects)
    assert sorted(np.concatenate([tier.blocks[:, 0] for tier in lean.tiers()])) == sorted(lean.blocks[:, 0])
    theta = somewhere(lean, 0.1)
    np.testing.assert_allclose(lean.by_unit(theta), full.by_unit(theta), rtol=0, atol=1e-8)
    np.testing.assert_allclose(lean.objective(theta)[1], full.objective(theta)[1], rtol=0, atol=1e-6)
    np.testing.assert_allclose(lean.posterior(theta)[1].sum(axis=0), 1)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_size_of_a_study_changes_no_probability_where_intervals_are_long(link, monkeypatch):
    likelihood = likelihood_of("CJS", "phi ~ x", {"phi": "normal"}, intervals=[30] * 4, links={"phi": link})
    theta = likelihood.coefficients.start
    expected = likelihood.by_unit(theta)
    monkeypatch.setattr(mixed, "LARGE", 1)
    monkeypatch.setattr(mixed, "TIER_COST", 1)
    np.testing.assert_allclose(likelihood.by_unit(theta), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "options"),
    [("CJS", {}), ("POPAN", {}), ("RobustDesign", {"primaries": PRIMARIES, "likelihood": "full-capture"})],
)
def test_the_histories_are_on_the_rule_of_their_sum(model, options, as_if_large):
    likelihood = likelihood_of(model, "p ~ 1", "normal", **options)
    theta = somewhere(likelihood)
    theta[-1] = 1.0
    assert likelihood.weights @ likelihood.by_unit(theta) == pytest.approx(likelihood.objective(theta)[0], abs=1e-10)


def test_the_check_after_a_fit_doubles_the_rule_of_each_tier(as_if_large):
    frame = histories("CJS", np.random.default_rng(0), 80, "a")
    problem = mr.CJS.from_formula("phi ~ x", frame, heterogeneity=BOTH).problem
    theta = somewhere(problem.likelihood)
    used = np.array(problem.likelihood.engine().counts(theta))
    finer = replace(problem, family=problem.family.refined()).likelihood.engine().counts(theta)
    assert len(used) > len(BOTH)
    assert np.isin(2 * used - finer, [0, 1]).all()


def test_short_histories_get_fewer_nodes(as_if_large):
    likelihood = likelihood_of("CJS", "phi ~ x", "normal")
    counts = likelihood.engine().counts(likelihood.coefficients.start)
    assert counts == sorted(counts, reverse=True)
    assert counts[-1] < counts[0]


def test_a_coarse_likelihood_is_near_the_true_one_and_only_where_it_saves_time(as_if_large):
    likelihood = likelihood_of("MultiState", "phi ~ x", BOTH)
    coarse = likelihood.coarse()
    theta = somewhere(likelihood)
    assert coarse.effects[0].resolution.grade is Grade.COARSE
    assert coarse.coarse() is None
    assert 2 * sum(coarse.engine().counts(theta)) < sum(likelihood.engine().counts(theta))
    np.testing.assert_allclose(coarse.by_unit(theta), likelihood.by_unit(theta), rtol=0, atol=1e-2)
    assert likelihood_of("CJS", "phi ~ x", 2).coarse() is None
    assert likelihood_of("CJS", "phi ~ x", "beta").coarse() is None


@pytest.mark.parametrize(
    ("model", "formula", "heterogeneity"),
    [
        ("CJS", "phi ~ x; p ~ time", BOTH),
        ("CJS", "phi ~ x; p ~ time", {"phi": 3, "p": 3}),
        ("CJS", "phi ~ 1; p ~ x", "beta"),
        ("Closed", "p ~ b + x", "beta"),
        ("Closed", "p ~ time + x", "laplace"),
    ],
)
def test_each_score_is_the_gradient_of_one_history(model, formula, heterogeneity):
    likelihood = likelihood_of(model, formula, heterogeneity)
    theta = somewhere(likelihood)
    weights, probe = np.random.default_rng(1).normal(size=(2, len(likelihood.weights)))
    found = sum(scores @ probe[rows] for rows, scores in likelihood.scores(theta, weights))
    np.testing.assert_allclose(found, likelihood.reweighted(weights * probe).objective(theta)[1], rtol=0, atol=1e-11)


@pytest.mark.parametrize("heterogeneity", ["normal", "t", BOTH, {"phi": 2, "p": 2}, {"phi": "beta"}])
def test_the_information_is_the_slope_of_the_gradient(heterogeneity, as_if_large, monkeypatch):
    monkeypatch.setattr(mixed.MixedLikelihood, "_information_pays", lambda self: True)
    likelihood = likelihood_of("MRR", "phi ~ x; p ~ time; r ~ 1", heterogeneity, intervals=[0.5, 1, 2, 1])
    likelihood = likelihood.reweighted(np.random.default_rng(1).integers(-1, 4, len(likelihood.weights)))
    theta = somewhere(likelihood)
    expected = observed_information(Callback(likelihood.objective, len(theta)), theta)
    np.testing.assert_allclose(likelihood.objective.information(theta), expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("far", [0.5, -700.0])
@pytest.mark.parametrize("formula", ["phi ~ time + x; p ~ sex", "phi ~ x; p ~ z"])
def test_running_each_node_once_gives_what_running_it_twice_does(formula, far):
    likelihood = mr.CJS.from_formula(formula, awkward_study(n=80), intervals=[1, 2, 2, 1, 0.5]).problem.likelihood
    theta = somewhere(likelihood)
    # At the heaviest node, a shift of -700 makes most histories impossible.
    mixture = {"nodes": np.array([[0.3, -1.0], [0.3, far], [-0.2, far], [1.0, 2.0]]), "log_mass": np.log([1, 4, 2, 3])}
    once = likelihood.engine().detail(theta, **mixture)
    twice = likelihood.engine().detail(theta, collector=Collector(), **mixture)
    assert np.isfinite(once[0])
    for found, expected in zip(once, twice, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-11)
