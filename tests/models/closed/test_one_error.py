"""The number missed, the size of each group and the total have one error and one interval by every route."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr
from mrstats.results.coefficients import findings_of

COLUMNS = ["estimate", "se", "lower", "upper"]


def closed(**options):
    return mr.Closed.from_formula("p ~ sex; f0 ~ sex", mr.datasets.voles(), likelihood="full", **options).fit()


def robust(formula="p ~ 1", likelihood="full"):
    return mr.RobustDesign.from_formula(
        formula, mr.datasets.porpoises(), primaries=[4] * 5, likelihood=likelihood
    ).fit()


@pytest.mark.parametrize("make", [closed, robust, lambda: robust("f0 ~ 1")], ids=["closed", "robust", "tied"])
def test_abundance_is_the_number_seen_plus_the_number_missed(make):
    results = make()
    seen = results.estimates("N").estimate.to_numpy() - results.estimates("f0").estimate.to_numpy()
    assert_allclose(seen, seen.round(), atol=1e-8)
    bootstrap = results.bootstrap(60, seed=1)
    for route in (results, bootstrap):
        missed = route.estimates("f0")[COLUMNS].to_numpy()
        assert_allclose(route.estimates("N")[COLUMNS], missed + np.outer(seen, [1, 0, 1, 1]), rtol=1e-6)
    drawn = bootstrap.estimates("f0")
    assert_allclose(drawn.se, results.estimates("f0").se, rtol=0.3)  # three errors of an SD from 60 draws
    assert ((drawn.lower < drawn.estimate) & (drawn.estimate < drawn.upper)).all()


def test_profiles_and_averages_of_the_number_missed_are_those_of_abundance():
    results = closed()
    for route in (results.profile(), mr.compare([results])):
        size, missed = route.abundance(by="sex"), route.estimates("f0")
        assert_allclose(size.upper - size.estimate, missed.upper - missed.estimate, rtol=1e-4)
        assert_allclose(size.estimate - size.lower, missed.estimate - missed.lower, rtol=1e-4)


def test_a_known_group_size_only_shifts_the_total():
    results = closed(fixed={"f0": {"sex == 'F'": 50}})
    for route in (results, results.profile(), results.bootstrap(20, seed=1)):
        sexes = route.abundance(by="sex").set_index("sex")
        assert (sexes.status["F"], sexes.se["F"]) == ("fixed", 0)
        expected = sexes.loc["M", COLUMNS].to_numpy(float) + sexes.estimate["F"] * np.array([1, 0, 1, 1])
        assert_allclose(route.abundance()[COLUMNS].iloc[0], expected, rtol=1e-6)


def test_a_share_of_the_total_has_the_error_of_a_binomial_sample():
    """With one p, the share is that among the animals seen: a sample without replacement of a fraction pi."""
    rng = np.random.default_rng(1)
    caught = rng.random((600, 3)) < 0.3
    data = pd.DataFrame({"ch": ["".join(map(str, row)) for row in caught.astype(int)]})
    data = data.assign(sex=rng.choice(["F", "M"], 600), site=rng.choice(list("ABC"), 600))[caught.any(axis=1)]
    results = mr.Closed.from_formula("p ~ 1", data).fit()
    share, pi = (data.sex == "F").mean(), 1 - (1 - results.estimates("p").estimate[0]) ** 3

    def shares(v):
        sexes = v.abundance(by="sex")
        return sexes["F"] / np.array([v.abundance(), v["N"], sexes.sum(), v.abundance(by="site").sum()])

    expected = np.sqrt(share * (1 - share) * (1 - pi) / len(data))
    assert_allclose(results.derive(shares).se, expected, rtol=1e-5)
    for route in (results.bootstrap(150, seed=1), results.model.sample(200, tune=100, chains=1, seed=1)):
        table = route.derive(shares)
        assert_allclose(table[COLUMNS], table[COLUMNS].iloc[[0] * 4], rtol=1e-9)
        assert_allclose(table.se, expected, rtol=0.2)


def test_the_luck_of_capture_is_drawn_with_c_hat():
    model = mr.Closed.from_formula("p ~ 1", mr.datasets.voles(), fixed={"p": {"time > 1": 0.3}})
    total, theta = model.problem.abundance([]), findings_of(model.fit()).theta
    for c_hat in (1, 3):
        drawn = total.value_at(total.resampled(np.tile(theta, (4000, 1)), np.random.default_rng(0), c_hat))
        assert_allclose(drawn.var(), c_hat * total.extra_variance(theta) * np.exp(2 * total.eta(theta)), rtol=0.1)


def test_hidden_counts_covary_as_whole_paths_do():
    results = robust(likelihood="full-capture")
    counts = [results.model.problem.quantity(name) for name in ("N", "alive", "recruits")]
    theta = findings_of(results).theta
    means = np.concatenate([np.exp(count.eta(theta)) for count in counts])
    exact = np.block([[a.extra_covariance(b, theta) for b in counts] for a in counts]) * np.outer(means, means)
    thetas = np.tile(theta, (1500, 1))
    drawn = np.hstack([count.value_at(count.resampled(thetas, np.random.default_rng(0))) for count in counts])
    sd = np.sqrt(np.diag(exact))
    assert np.abs(exact / np.outer(sd, sd) - np.eye(15)).max() > 0.4
    assert_allclose(np.cov(drawn.T) / np.outer(sd, sd), exact / np.outer(sd, sd), atol=0.15)  # four errors


@pytest.mark.parametrize(("formula", "likelihood"), [("p ~ g", "conditional"), ("p ~ g; f0 ~ g", "full")])
def test_a_total_less_its_parts_is_zero_with_no_error(formula, likelihood):
    data = pd.DataFrame({"ch": ["11", "10", "01"] * 2, "freq": [9, 14, 11, 20, 12, 15], "g": list("aaabbb")})
    results = mr.Closed.from_formula(formula, data, likelihood=likelihood).fit()

    def function(v):
        return [v.abundance() - v.abundance(by="g").sum(), 1.0 * (v["p"]["a"] > 0.4)]

    for found in (results, results.bootstrap(10, seed=1)):
        table = found.derive(function)
        assert table.status[0] == "ok"
        assert_allclose(table.iloc[0, :4].astype(float), 0, atol=1e-9)
        assert np.isnan(table.se[1])  # a step has no slope either, but it is not certain
