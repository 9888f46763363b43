"""The kernel by periods, its pieces and its information, against the trellis and against differences."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr
from mrstats._ext import Callback, PeriodKernel
from mrstats.estimate.abundance import STIRLING_FROM, HorvitzThompson, log_rising, log_rising_curvature
from mrstats.estimate.fitting.curvature import observed_information
from mrstats.models.robust.likelihoods import ConditionalLikelihood
from mrstats.problem.effects import probability

SIZES = [3, 1, 2, 4, 2, 2]
UNEQUAL = {"intervals": [0.5, 1, 2, 1, 1.5]}
BY_TIME = "phi ~ time; gamma2 ~ time; gamma1 ~ time; p ~ time"
CASES = {
    "time": (BY_TIME, UNEQUAL),
    "covariates": ("phi ~ time + x + food; gamma2 ~ x; gamma1 ~ g; p ~ time + x * g + food", UNEQUAL),
    "curves": ("phi ~ bs(x, k=5); p ~ re(time) + x:b", {}),
    "behaviour": ("phi ~ g; p ~ time + b", {}),
    "age": ("phi ~ age; gamma ~ Time; p ~ age + b", {"movement": "random", "age_classes": [0, 1]}),
    "no movement": ("phi ~ time; p ~ C(primary) + x", {"movement": "none"}),
    "fixed": (BY_TIME, {"fixed": {"phi": {"primary == 2": 1}, "gamma2": {"primary == 3": 0}, "p": {"time == 6": 0.4}}}),
    "links": ("phi ~ time; gamma2 ~ g; p ~ x", {"links": {"phi": "loglog", "gamma2": "cloglog", "p": "cloglog"}}),
    "long periods": ("phi ~ g; p ~ Time + b", {"primaries": [2, 35, 17]}),
    "full": ("phi ~ time; p ~ time + g + b; f0 ~ time + g", {"likelihood": "full", **UNEQUAL}),
    "full, fixed": (
        "p ~ C(primary) + g; f0 ~ g",
        {"likelihood": "full", "links": {"p": "loglog"}, "fixed": {"f0": {"primary == 2": 9}, "p": {"time == 6": 0.4}}},
    ),
}


def study(sizes, n=150):
    """Histories with frequencies, losses, a survey that one group missed, and covariates of both kinds."""
    rng = np.random.default_rng(0)
    primary = np.repeat(np.arange(len(sizes)), sizes)
    first = rng.integers(len(sizes), size=(n, 1))
    periods = np.arange(len(sizes))
    inside = (periods >= first) & (periods < first + rng.geometric(0.25, (n, 1))) & (rng.random((n, len(sizes))) < 0.8)
    codes = np.where(inside[:, primary] & (rng.random((n, len(primary))) < 0.4), ord("1"), ord("0")).astype(np.uint8)
    group = rng.choice(["a", "b"], n)
    codes[group == "b", 7] = ord(".")
    kept = (codes == ord("1")).any(axis=1)
    n = kept.sum()
    covariates = pd.DataFrame({"g": group[kept], "x": rng.normal(size=n)})
    food = {"food": rng.normal(size=(n, len(primary)))}
    return mr.CaptureHistories.from_arrays(codes[kept], rng.integers(1, 4, n), rng.random(n) < 0.1, covariates, food)


def build(name, **more):
    formula, options = CASES[name]
    options = {"primaries": SIZES, **options, **more}
    data = study(options["primaries"])
    problem = mr.RobustDesign.from_formula(formula, data, **options).problem
    coefficients = problem.coefficients
    return problem, coefficients.start + np.random.default_rng(1).normal(0, 0.3, coefficients.size)


def weightings(problem):
    return problem.units.weights, np.random.default_rng(2).integers(-1, 3, len(problem.units)).astype(float)


def on_trellis(problem):
    return probability(problem, problem.layout.event(problem.layout.trellis_kernel))


def by_differences(objective, theta):
    return observed_information(Callback(objective, len(theta)), theta)


@pytest.mark.parametrize("name", CASES)
def test_periods_and_pieces_agree_with_the_trellis(name):
    problem, theta = build(name)
    own = problem.likelihood.of_histories()
    trellis = on_trellis(problem)
    assert isinstance(own.kernel, PeriodKernel)
    assert_allclose(own.by_unit(theta), trellis.by_unit(theta), rtol=1e-12, atol=1e-13)
    for weights in weightings(problem):
        value, gradient = trellis.reweighted(weights).objective(theta)
        information = by_differences(trellis.reweighted(weights).objective, theta)
        for pieces in (None, problem.layout.pieces(problem.designs["p"])) if problem.alike else (None,):
            likelihood = pickle.loads(pickle.dumps(ConditionalLikelihood(own, pieces))).reweighted(weights)
            assert_allclose(likelihood.objective(theta)[0], value, rtol=1e-12)
            assert_allclose(likelihood.objective(theta)[1], gradient, rtol=1e-9, atol=1e-10)
            assert_allclose(likelihood.objective.information(theta), information, rtol=1e-6, atol=2e-6)


@pytest.mark.parametrize("name", ["full", "full, fixed"])
def test_the_full_likelihood_has_its_exact_information(name):
    problem, theta = build(name)
    some = np.random.default_rng(2).integers(3, size=len(problem.units))
    for likelihood in (problem.likelihood, problem.likelihood.reweighted(some)):
        objective = likelihood.objective
        assert_allclose(objective.information(theta), by_differences(objective, theta), rtol=1e-6, atol=2e-6)


def test_reweighted_copies_of_a_full_likelihood_share_its_tracks():
    likelihood = build("full")[0].likelihood
    one, other = (likelihood.of_histories().reweighted(k * likelihood.weights) for k in (2, 3))
    assert one.objective.information.tracks is other.objective.information.tracks


@pytest.mark.parametrize("name", ["phi", "gamma1", "gamma2", "p"])
@pytest.mark.parametrize("edge", [-40.0, -12.0, 12.0, 40.0])
def test_the_information_holds_near_a_boundary(name, edge):
    problem, theta = build("time")
    own = problem.coefficients.slices[name]
    k = own.start + 2
    theta[k] = edge / problem.designs[name].basis.transform[2, 2]
    objective = problem.likelihood.objective
    assert_allclose(objective.information(theta), by_differences(objective, theta), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("link", ["probit", "sin", "identity", "log"])
def test_other_links_are_left_to_differences(link):
    problem, _ = build("behaviour", links={"p": link})
    theta = problem.coefficients.start
    assert problem.likelihood.objective.information is None
    assert_allclose(problem.likelihood.objective(theta)[1], on_trellis(problem).objective(theta)[1], atol=1e-10)


def test_a_mixture_agrees_with_the_trellis():
    problem, theta = build("behaviour", heterogeneity={"p": "normal", "phi": 2})
    likelihood = problem.likelihood
    trellis = likelihood.reweighted(likelihood.weights)
    trellis.kernel = likelihood.kernel.arguments[-1]()
    assert_allclose(likelihood.objective(theta)[0], trellis.objective(theta)[0], rtol=1e-12)
    assert_allclose(likelihood.objective(theta)[1], trellis.objective(theta)[1], rtol=1e-9, atol=1e-9)


def test_pieces_are_used_where_they_cost_less_and_do_not_grow_with_the_animals():
    every = ["".join(codes) for codes in itertools.product("01", repeat=9)][1:]

    def pieces(formula, histories):
        model = mr.RobustDesign.from_formula(formula, mr.CaptureHistories(histories), primaries=[3] * 3)
        return model.problem.likelihood.pieces

    assert pieces("p ~ time + b", every).kernel.n_rows == 5 + 3 * 9 + 3  # gaps, the outcomes of a period seen, divisors
    assert pieces("p ~ b", every).kernel.n_rows == 5 + 2 * 2 + 3  # outcomes with the same p are one
    assert pieces("p ~ b", every[::100]) is None


def test_designs_on_one_layout_each_have_their_own_pieces():
    options = {"primaries": SIZES, "fixed": {"p": {"time == 6": 0.4, "time == 9": 0.7}}}
    rich = mr.RobustDesign.from_formula("phi ~ g; p ~ time * g", study(SIZES, 600), **options).problem
    plain = mr.RobustDesign.from_formula("phi ~ g; p ~ 1", study(SIZES, 600), **options).problem
    simpler = rich.with_designs({"p": plain.designs["p"].on(rich.cells["p"])})
    assert simpler.likelihood.pieces.kernel.n_rows < rich.likelihood.pieces.kernel.n_rows
    for problem in (simpler, rich):
        theta = np.random.default_rng(1).normal(0, 0.3, problem.coefficients.size)
        value, gradient = on_trellis(problem).objective(theta)
        assert_allclose(problem.likelihood.objective(theta)[0], value, rtol=1e-12)
        assert_allclose(problem.likelihood.objective(theta)[1], gradient, rtol=1e-9, atol=1e-9)


def test_an_impossible_history_counts_only_with_a_weight():
    data = mr.CaptureHistories(["100010", "101011", "111000", "110000"])
    options = {"primaries": [2, 2, 2], "fixed": {"gamma2": 0, "p": {"time == 3": 1}}}
    problem = mr.RobustDesign.from_formula("p ~ 1", data, **options).problem
    theta = problem.coefficients.start
    possible = np.isfinite(on_trellis(problem).by_unit(theta))
    expected = on_trellis(problem).reweighted(possible).objective
    assert possible.sum() == 3
    for pieces in (None, problem.layout.pieces(problem.designs["p"])):
        likelihood = ConditionalLikelihood(problem.likelihood, pieces)
        assert likelihood.objective(theta)[0] == -np.inf
        objective = likelihood.reweighted(possible).objective
        assert_allclose(objective(theta)[0], expected(theta)[0], rtol=1e-12)
        assert_allclose(objective.information(theta), by_differences(expected, theta), atol=1e-7)


def test_three_hundred_periods_do_not_underflow():
    data = mr.CaptureHistories(["11" + "00" * 298 + "01", "10" + "00" * 299, "11" * 300])
    for fixed in ({}, {"phi": 1, "gamma2": 0, "gamma1": 1}):
        problem = mr.RobustDesign.from_formula("p ~ 1", data, primaries=[2] * 300, fixed=fixed).problem
        theta = np.full(problem.coefficients.size, -3.0)
        theta[-1] = 3.0
        trellis = on_trellis(problem)
        assert trellis.by_unit(theta).min() < -750
        assert_allclose(problem.likelihood.by_unit(theta), trellis.by_unit(theta), rtol=1e-12)
        assert_allclose(problem.likelihood.objective(theta)[1], trellis.objective(theta)[1], rtol=1e-10)
        information = problem.likelihood.objective.information(theta)
        assert_allclose(information, by_differences(trellis.objective, theta), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("name", ["covariates", "age", "fixed", "long periods"])
def test_abundance_from_each_periods_own_slots_is_that_from_all(name):
    problem, theta = build(name)
    found = problem.abundance(["g"] if name == "covariates" else [])
    periods = found.labels["primary"] - 1
    chances = [probability(problem, problem.layout.seen_in(t)) for t in periods]
    expected = HorvitzThompson(found.labels, list(zip(chances, (own for _, own in found.terms), strict=True)))
    assert_allclose(found.eta(theta), expected.eta(theta), rtol=1e-12)
    assert_allclose(found.jacobian(theta), expected.jacobian(theta), rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("start", [1.0, 40.5, 0.9 * STIRLING_FROM, 1.1 * STIRLING_FROM, 1e13])
def test_the_curvature_of_a_rising_factorial(start):
    n = np.array([0, 1, 7, 300])
    expected = [-np.sum((start + np.arange(k)) ** -2.0) for k in n]
    assert_allclose(log_rising_curvature(np.full(4, start), n), expected, rtol=1e-9)
    assert_allclose(log_rising(np.full(4, start), n)[1], [np.sum(1 / (start + np.arange(k))) for k in n], rtol=1e-9)


@pytest.mark.parametrize(("position", "edges"), [(0, [0, 3, 3, 6, 10, 12, 14]), (1, [0, 1, 2, 3, 4, 5, 7])])
def test_the_kernel_checks_its_stages(position, edges):
    arguments = list(build("time")[0].likelihood.kernel.arguments)
    arguments[position] = np.array(edges)
    with pytest.raises(ValueError, match="stages must cover"):
        PeriodKernel(*arguments)
