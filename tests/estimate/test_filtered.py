"""Effects that are integrated one at a time, against running the kernel at every node of their grid."""

import numpy as np
import pytest
from plain_survival import awkward_study, finite_differences
from scenarios import histories

import mrstats as mr
from mrstats._ext import FilterKernel
from mrstats.estimate import filtered

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BOTH = {"phi": "normal", "p": "normal"}
UNEQUAL = {"intervals": [0.5, 1.0, 2.0, 2.0, 3.0]}
FIXED = {"fixed": {"phi": {"time == 2": 1.0}, "p": {"time == 3": 1.0, "time == 4": 0.6}}}
CASES = [
    ("CJS", "phi ~ time + x; p ~ time", "normal", {}),
    ("CJS", "phi ~ 1; p ~ x", {"phi": "laplace"}, UNEQUAL),
    ("CJS", "phi ~ x; p ~ sex + z", BOTH, UNEQUAL),
    ("CJS", "phi ~ time + x; p ~ time", BOTH, FIXED),
    ("CJS", "phi ~ z; p ~ x", BOTH, {"links": {"phi": "cloglog", "p": "probit"}}),
    ("CJS", "phi ~ x; p ~ sex", {"phi": 2, "p": "beta"}, {}),
    ("CJS", "phi ~ x; p ~ x", mr.mixing.StudentT(df=1), {}),
    ("MRR", "phi ~ time; p ~ sex; r ~ x", BOTH, UNEQUAL),
    ("KnownFate", "phi ~ time + x", "normal", {}),
]


def likelihood_of(model, formula, heterogeneity, **options):
    if model == "KnownFate":
        frame = histories(model, np.random.default_rng(0), 150, "a")
    else:
        frame = awkward_study(model, n=400, dots="fixed" not in options)
    return getattr(mr, model).from_formula(formula, frame, heterogeneity=heterogeneity, **options).problem.likelihood


def somewhere(likelihood):
    start = likelihood.coefficients.start
    return start + np.random.default_rng(0).uniform(-0.4, 0.4, len(start))


def assert_same_as_grid(likelihood, theta):
    quick, general = likelihood.engine(), likelihood.engine()
    assert quick.filter is not None
    general.filter = None
    by_row = np.zeros((2, len(likelihood.weights)))
    value, gradient, *_ = quick.detail(theta, by_row_out=by_row[0])
    expected, expected_gradient, *_ = general.detail(theta, by_row_out=by_row[1])
    np.testing.assert_allclose(*by_row, rtol=1e-11, atol=1e-13)
    assert value == pytest.approx(expected, rel=1e-11)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(("model", "formula", "heterogeneity", "options"), CASES)
def test_the_filter_gives_what_the_grid_does(model, formula, heterogeneity, options):
    likelihood = likelihood_of(model, formula, heterogeneity, **options)
    theta = somewhere(likelihood)
    assert_same_as_grid(likelihood, theta)
    assert_same_as_grid(likelihood.reweighted(np.random.default_rng(1).integers(-1, 3, len(likelihood.weights))), theta)


def test_its_gradient_is_the_slope_of_its_value():
    likelihood = likelihood_of("MRR", "phi ~ x; p ~ time; r ~ 1", BOTH, **UNEQUAL)
    theta = somewhere(likelihood)
    expected = finite_differences(lambda point: likelihood.objective(point)[0], theta)
    np.testing.assert_allclose(likelihood.objective(theta)[1], expected, atol=1e-5)


@pytest.mark.parametrize(("level", "log_sigma"), [(0.0, -25.0), (0.0, 2.5), (0.0, 5.0), (12.0, 0.0), (-30.0, 0.0)])
@pytest.mark.parametrize("target", ["phi", "p"])
def test_and_so_at_the_edges(target, level, log_sigma):
    likelihood = likelihood_of("CJS", "phi ~ x; p ~ 1", {target: "normal"})
    theta = likelihood.coefficients.start.copy()
    theta[likelihood.coefficients.slices[target].start] += level
    theta[-1] = log_sigma
    quick, general = likelihood.engine(), likelihood.engine()
    general.filter = None
    assert quick(theta)[0] == pytest.approx(general(theta)[0], rel=1e-9)
    np.testing.assert_allclose(quick(theta)[1], general(theta)[1], rtol=1e-7, atol=1e-9)


def test_histories_too_long_for_a_plain_product_and_many_patterns_in_a_block():
    rng = np.random.default_rng(2)
    seen = rng.random((40, 1200)) < rng.uniform(0.3, 0.7, (40, 1))
    seen[:, 0] = True
    model = mr.CJS.from_formula("phi ~ 1", ["".join(row) for row in np.where(seen, "1", "0")], heterogeneity="normal")
    likelihood = model.problem.likelihood
    theta = likelihood.coefficients.start.copy()
    theta[-1] = -1.5
    assert likelihood.by_unit(theta).max() < -750
    assert_same_as_grid(likelihood, theta)


def test_the_probabilities_of_all_histories_sum_to_one():
    every = [f"1{number:05b}" for number in range(32)]
    model = mr.CJS.from_formula("phi ~ time; p ~ time", every, heterogeneity=BOTH)
    params = np.random.default_rng(3).normal(size=len(model.exog_names))
    assert np.exp(model.loglikeobs(params)).sum() == pytest.approx(1, abs=1e-12)


def test_threads_change_no_bit():
    likelihood = mr.CJS.from_formula("phi ~ x", awkward_study(n=5000), heterogeneity=BOTH).problem.likelihood
    theta = somewhere(likelihood)
    for one, several in zip(likelihood.objective(theta), likelihood.threaded(3).objective(theta), strict=True):
        np.testing.assert_array_equal(one, several)


def test_what_cannot_be_filtered_is_left_to_the_grid(monkeypatch):
    assert likelihood_of("CJS", "phi ~ x", {"phi": 8, "p": 8}).filter is None
    likelihood = likelihood_of("CJS", "phi ~ x", "normal")
    theta = somewhere(likelihood)
    expected = likelihood.objective(theta)[0]
    monkeypatch.setattr(filtered, "MOST_BELIEFS", 10)
    plain = likelihood.engine_for(likelihood.kernel, likelihood.blocks, likelihood.weights)
    assert likelihood.filter.engine(plain, likelihood.effects, theta, pooled=True) is None
    assert likelihood.objective(theta)[0] == pytest.approx(expected, rel=1e-12)


def test_the_kernel_refuses_a_parameter_that_the_chain_lacks():
    likelihood = likelihood_of("CJS", "phi ~ x", "normal")
    rule = np.zeros(1), np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1))
    with pytest.raises(ValueError, match="one of the chain's parameters"):
        FilterKernel(likelihood.kernel, 2, likelihood.predictors()[0][0], None, None, *rule)
