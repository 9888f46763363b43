"""The shortcuts of validation, against boosting each resample alone on all the units."""

import pickle

import numpy as np
import pytest

import mrstats as mr
from mrstats._ext import Lockstep, TreeLearner
from mrstats.estimate.boosting import objectives
from mrstats.estimate.boosting.booster import Leg, ridge_shrinkage
from mrstats.estimate.boosting.validation import Validator
from mrstats.results.running.boosting import _narrowing_pays, make_booster

INTERVALS = [1, 0.5, 3, 1, 2]


def animals(deaths=False, n=90, n_occasions=6):
    """Histories with frequencies, losses, covariates of each kind, and an occasion that one group lacks."""
    rng = np.random.default_rng(5)
    codes = (rng.random((n, n_occasions)) < 0.4).astype(int)
    codes[np.arange(n), rng.integers(0, 2, n)] = 1
    last = n_occasions - 1 - codes[:, ::-1].argmax(axis=1)
    text = codes.astype(str)
    group = rng.choice(["a", "b"], n)
    ends = rng.random(n)
    if deaths:
        found = np.flatnonzero((ends > 0.7) & (last < n_occasions - 1))
        text[found, rng.integers(last[found] + 1, n_occasions)] = "2"
    else:
        text[(group == "b") & (last != 3), 3] = "."
    frame = {"ch": list(map("".join, text)), "g": group, "x": rng.normal(20, 3, n), "y": rng.normal(size=n)}
    data = mr.CaptureHistories(frame | {"freq": rng.integers(1, 3, n) * np.where(ends < 0.1, -1, 1)})
    data.varying = {"z": rng.normal(size=(n, n_occasions))}
    return data


def stretch(model, n=12, nu=0.5, slopes=True):
    """Return a booster, and the first iterations of five resamples."""
    working, booster = make_booster(model.problem)
    validator = Validator(
        booster, working.family.resampler(working), 5, None, np.random.SeedSequence(1), 1, False, True
    )
    thetas = np.array([sample.offset for sample in validator.samples])
    steps = np.full(len(booster.components), nu)
    return booster, Leg(validator.samples, thetas, validator.seeds, steps, 0, np.arange(n) % 3 != 1, slopes)


def plainly(booster, leg):
    booster.abreast = None
    return booster.advance(leg._replace(samples=[one._replace(narrowed=None) for one in leg.samples], slopes=True))


def assert_agree(found, expected, n_figures=None):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one.chosen, other.chosen)
        np.testing.assert_allclose(one.theta, other.theta, rtol=1e-8, atol=1e-9)
        np.testing.assert_allclose(one.held[:, :n_figures], other.held[:, :n_figures], rtol=1e-9, atol=1e-8)


ABREAST = {
    "histories": lambda: mr.CJS.from_formula("phi ~ bs(x, k=5) * g + time; p ~ time + y", animals()),
    "varying": lambda: mr.CJS.from_formula("phi ~ z + x; p ~ time * y", animals(), intervals=INTERVALS),
    "fixed": lambda: mr.CJS.from_formula(
        "phi ~ time + x; p ~ g", animals(), intervals=INTERVALS, fixed={"phi": {"time == 3": 0.9}}
    ),
    "arrays": lambda: mr.CJS.from_formula("phi ~ time + g; p ~ time * g", animals(), intervals=INTERVALS),
    "trees": lambda: mr.CJS.from_formula("phi ~ tree(time, g, x); p ~ time", animals()),
    "tree arrays": lambda: mr.MRR.from_formula("phi ~ tree(time, x); p ~ g; r ~ 1", animals(True), intervals=INTERVALS),
    "long": lambda: mr.CJS.from_formula("phi ~ x + Time; p ~ y", animals(n=40, n_occasions=30)),
    "recoveries": lambda: mr.MRR.from_formula("phi ~ x + time; p ~ g; r ~ y", animals(True), intervals=INTERVALS),
    "recovery arrays": lambda: mr.MRR.from_formula("phi ~ g + time; p ~ g; r ~ time", animals(True)),
    "fixed at 1": lambda: mr.MRR.from_formula(
        "phi ~ x; p ~ y; r ~ 1", animals(True), links={"r": "probit"}, fixed={"r": 1}, intervals=INTERVALS
    ),
    "dead only": lambda: mr.DeadRecovery.from_formula("phi ~ time; r ~ time", mr.datasets.ducks(300, live=False)),
    "closed": lambda: mr.Closed.from_formula("p ~ time + b + prev + x", animals()),
    "closed counts": lambda: mr.Closed.from_formula("p ~ time + b * g", animals()),
    "known fates": lambda: mr.KnownFate.from_formula("phi ~ time", mr.datasets.hares(80)),
}


@pytest.mark.parametrize("name", ABREAST)
def test_resamples_in_lockstep_go_where_they_would_alone(name):
    booster, leg = stretch(ABREAST[name]())
    assert booster.abreast.always_gains(leg.nu)
    booster = pickle.loads(pickle.dumps(booster))
    booster._advance_alone = None  # so that no lane can fall back unnoticed
    found = booster.advance(leg)
    del booster._advance_alone
    assert_agree(found, plainly(booster, leg))


@pytest.mark.parametrize("name", ["varying", "recoveries", "trees", "closed"])
def test_the_longest_step_in_lockstep_is_never_halved_alone(name):
    booster, leg = stretch(ABREAST[name](), n=6)
    longest = leg._replace(nu=np.full_like(leg.nu, 1.99 / booster.abreast.curvature))
    assert booster.abreast.always_gains(longest.nu)
    assert not booster.abreast.always_gains(1.01 * longest.nu)
    assert_agree(booster.advance(longest), plainly(booster, longest))


@pytest.mark.parametrize("name", ["histories", "tree arrays", "closed"])
def test_a_resample_does_not_feel_the_others_in_its_lot_or_its_vector(name):
    booster, leg = stretch(ABREAST[name]())
    for i, together in enumerate(booster.advance(leg)):
        (sample,) = booster.prepare([leg.samples[i][:2]])
        (alone,) = booster.advance(leg._replace(samples=[sample], thetas=sample.offset[None], seeds=[leg.seeds[i]]))
        for one, other in zip(alone, together, strict=True):
            np.testing.assert_array_equal(one, other)


def test_a_learner_is_held_to_its_df_whatever_others_are_solved_with_it():
    values = np.random.default_rng(0).random((20, 5)) ** 8
    df = np.linspace(0.5, 4.5, len(values))
    apart = [ridge_shrinkage(values[[i]], df[[i]])[0] for i in range(len(values))]
    np.testing.assert_array_equal(ridge_shrinkage(values, df), apart)


def test_a_resample_keeps_no_weights_for_counts_of_no_animal():
    booster, leg = stretch(ABREAST["tree arrays"]())
    assert booster.abreast.counted
    drawn, held_out = leg.samples[0].laid_out
    assert (drawn + held_out > 0).all()


def test_a_lane_that_overflows_is_boosted_alone():
    booster, leg = stretch(mr.CJS.from_formula("phi ~ y; p ~ g", animals()))
    leg.thetas[2, 1] = 120.0
    found = booster.advance(leg)
    np.testing.assert_array_equal(found[2].theta, plainly(booster, leg)[2].theta)


@pytest.mark.parametrize("options", [{"links": {"phi": "probit"}}, {"heterogeneity": {"p": 2}}])
def test_other_likelihoods_do_not_go_in_lockstep(options):
    assert make_booster(mr.CJS.from_formula("phi ~ x; p ~ g", animals(), **options).problem)[1].abreast is None


@pytest.mark.parametrize("formula", ["phi ~ x; f ~ 1", "phi ~ g; f ~ 1", "phi ~ x; r ~ 1; F ~ 1"])
def test_recovery_rates_and_fidelity_do_not_go_in_lockstep(formula):
    if "F" in formula:
        model = mr.MRR.from_formula(formula, animals(True))
    else:
        frame = {"ch": ["120", "102", "100", "012", "010"], "x": [1.0, 2.0, 3.0, 4.0, 5.0], "g": list("ababa")}
        model = mr.DeadRecovery.from_formula(formula, mr.CaptureHistories(frame))
    assert make_booster(model.problem)[1].abreast is None


def test_drawn_states_take_no_shortcut():
    assert make_booster(ABREAST["histories"]().problem, draws=2)[1].abreast is None
    model = mr.CJS.from_formula("phi ~ x; p ~ g", animals(n=120), heterogeneity={"p": 2})
    for draws in None, 2:
        booster = make_booster(model.problem, draws=draws)[1]
        drawn = booster.whole.weights * (np.arange(len(booster.whole.weights)) % 2)
        (sample,) = booster.prepare([(drawn, booster.whole.weights - drawn)])
        assert (sample.narrowed is None) == bool(draws)


def test_a_latent_covariate_is_not_laid_out_for_each_resample():
    model = mr.MRR.from_formula("phi ~ weight", mr.datasets.sheep(500), latent={"weight": mr.AR1(bins=8)})
    assert not _narrowing_pays(model.problem)
    assert _narrowing_pays(mr.CJS.from_formula("phi ~ weight", mr.datasets.pups(800)).problem)


def test_lockstep_refuses_terms_outside_its_data():
    arguments = make_booster(ABREAST["histories"]().problem)[1].abreast.lockstep.arguments
    for position, columns in (5, 6), (6, 5):
        for column in range(columns):
            wrong = [*arguments]
            wrong[position] = wrong[position].copy()
            wrong[position][-1, column] = 10**6
            with pytest.raises(ValueError, match="outside the data"):
                Lockstep(*wrong)


@pytest.fixture(scope="module")
def mixed():
    return mr.Closed.from_formula("p ~ time + b + x", animals(n=120), heterogeneity="normal")


def test_a_layout_for_each_resample_changes_nothing(mixed):
    booster, leg = stretch(mixed, n=5)
    assert any(sample.narrowed for sample in leg.samples)
    assert_agree(booster.advance(pickle.loads(pickle.dumps(leg))), plainly(booster, leg))


def test_a_layout_that_gives_another_likelihood_is_not_used(mixed):
    whole = mixed.problem.likelihood
    drawn = whole.weights * (np.arange(len(whole.weights)) % 2)
    arguments = drawn, whole.weights - drawn, whole.coefficients.start
    assert objectives.narrowed(whole, whole.reweighted, *arguments) is not None
    assert objectives.narrowed(whole, lambda weights: whole.reweighted(1.001 * weights), *arguments) is None
    assert objectives.narrowed(whole, lambda weights: None, *arguments) is None


def test_a_mixture_is_judged_from_the_pass_that_trains_it():
    booster, leg = stretch(mr.Closed.from_formula("p ~ time + b", animals(), heterogeneity=2), n=5, slopes=False)
    found = booster.advance(leg)
    assert not found[0].held[:, 1:].any()
    assert_agree(found, plainly(booster, leg), n_figures=1)


def test_a_tree_refuses_kinds_that_it_has_no_codes_for():
    coded = np.array([[0, 1]], np.int32), np.array([0, 2]), np.array([0.0, 1.0]), np.array([False])
    with pytest.raises(ValueError, match="indices must lie"):
        TreeLearner(0, np.ones(3), *coded, 1, 1.0, 1.0, kinds=np.array([0, 1, 2]))
