"""Profiles where estimates are on boundaries, against brute force; and the intervals that tables give them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr
from mrstats.estimate.profiling.limits import Limits
from mrstats.results.coefficients import findings_of
from mrstats.results.inference import boundary

DROP = stats.chi2.ppf(0.95, 1) / 2
LINKS = ["logit", "probit", "cloglog", "loglog", "sin", "identity", "log"]
# At risk in the three intervals: 50, 7 and 3. Ten die in the first, and none later.
FATES = pd.DataFrame({"ch": ["1111", "1110", "1100", "1200"], "freq": [3, 4, 33, 10]})
NOBODY_MISSED = pd.DataFrame({"ch": ["111", "110", "100", "011", "010"], "freq": [7, 3, 11, 5, 4]})


def extreme(function, llf, size, side):
    """Return the least (-1) or greatest (1) value of a function of probabilities within the likelihood region."""
    options = {"method": "SLSQP", "bounds": [(1e-6, 1 - 1e-12)] * size, "options": {"ftol": 1e-12}}
    top = optimize.minimize(lambda x: -llf(x), np.full(size, 0.7), **options)
    region = {"type": "ineq", "fun": lambda x: llf(x) + top.fun + DROP}
    found = optimize.minimize(lambda x: -side * function(x), 0.95 * top.x, constraints=region, **options)
    assert abs(region["fun"](found.x)) < 1e-5
    return function(found.x)


def fates_llf(x):
    return np.log(x) @ [40, 7, 3] + 10 * np.log1p(-x[0])


@pytest.mark.parametrize("link", LINKS)
def test_survival_is_profiled_with_capture_free_to_leave_its_boundary(link):
    def llf(x):
        phi, p = x
        gone = 1 - phi * p
        return 22 * np.log(phi * p) + 7 * np.log(gone) + 11 * np.log(1 - phi + phi * (1 - p) * gone)

    results = mr.CJS.from_formula("phi ~ 1; p ~ 1", NOBODY_MISSED, links={"p": link}).fit()
    row = results.profile().estimates("phi").iloc[0]
    assert_allclose([row.lower, row.upper], [extreme(lambda x: x[0], llf, 2, side) for side in (-1, 1)], atol=1e-5)
    row = results.estimates("p").iloc[0]
    assert (row.status, row.upper) == ("boundary", 1)
    assert np.isnan(row.se)
    assert_allclose(row.lower, extreme(lambda x: x[1], llf, 2, -1), atol=1e-5)


@pytest.mark.parametrize("link", LINKS)
def test_functions_of_boundary_estimates_have_their_true_width(link):
    results = mr.KnownFate.from_formula("phi ~ time", FATES, links={"phi": link}).fit()
    row = results.profile().cumulative_survival().iloc[2]
    assert_allclose([row.lower, row.upper], [extreme(np.prod, fates_llf, 3, side) for side in (-1, 1)], atol=1e-5)
    life = results.life_expectancy().iloc[1:]
    assert_allclose(life.lower, np.array([7, 3]) / DROP, rtol=1e-4)
    assert life.upper.tolist() == [np.inf, np.inf]


def test_a_difference_of_two_boundary_estimates_opens_both_ways():
    results = mr.KnownFate.from_formula("phi ~ time", FATES).fit()
    row = results.derive(lambda v: v["phi"][2] - v["phi"][3]).iloc[0]
    assert_allclose([row.lower, row.upper], [np.exp(-DROP / 7) - 1, 1 - np.exp(-DROP / 3)], atol=1e-5)


@pytest.mark.parametrize(("n", "unit", "c_hat"), [(10, 1, 1), (10**6, 1, 1), (40, 365, 2.5), (40, 0.1, 1)])
def test_no_deaths_give_the_closed_form_at_any_size_and_in_any_unit(n, unit, c_hat):
    data = pd.DataFrame({"ch": ["111"], "freq": [n]})
    results = mr.KnownFate.from_formula("phi ~ 1", data, intervals=[unit, unit]).fit(c_hat=c_hat)
    hazard = c_hat * stats.chi2.ppf(0.9, 1) / 2 / (2 * n * unit)
    assert_allclose(-np.log(results.estimates("phi", alpha=0.1).lower), hazard, rtol=1e-4)
    assert_allclose(results.life_expectancy(alpha=0.1).lower, 1 / hazard, rtol=1e-3)


def test_abundance_is_profiled_with_heterogeneity_free_to_leave_zero():
    counts = np.array([34, 33, 14, 3])  # caught once, twice, ... in five occasions: less spread than a binomial's
    data = pd.DataFrame({"ch": ["10000", "01100", "00111", "11011"], "freq": counts})
    results = mr.Closed.from_formula("p ~ 1", data, likelihood="full", heterogeneity="normal").fit()
    assert results.estimates("sigma_p").status[0] == "boundary"
    nodes, mass = special.roots_hermitenorm(60)

    def best(size):
        def llf(x):
            p, k = special.expit(x[0] + x[1] * nodes)[:, None], np.arange(5)
            return np.log(mass @ (p**k * (1 - p) ** (5 - k)) / mass.sum()) @ [size - 84, *counts]

        found = optimize.minimize(lambda x: -llf(x), [-1.0, 0.5], method="Nelder-Mead", options={"fatol": 1e-9})
        return special.gammaln(size + 1) - special.gammaln(size - 83) - found.fun

    row = results.profile().abundance().iloc[0]
    assert_allclose([best(row.lower), best(row.upper)], best(row.estimate) - DROP, atol=1e-3)


def test_every_route_gives_a_boundary_estimate_the_same_interval():
    results = mr.KnownFate.from_formula("phi ~ time", FATES).fit()
    tables = [
        results.estimates("phi"),
        results.profile().estimates("phi"),
        results.get_prediction({"time": [1, 2, 3]}).summary_frame(),
        results.derive(lambda v: v["phi"]),
        results.bootstrap(5, kind="parametric", seed=1).estimates("phi"),
    ]
    for table in tables:
        assert table.status.tolist() == ["ok", "boundary", "boundary"]
        assert_allclose(table.lower[1:], np.exp(-DROP / np.array([7, 3])), atol=1e-5)
        assert_allclose(table.upper[1:], 1, atol=1e-6)
    assert "profile" in str(results.summary())


def test_when_nobody_was_missed_abundance_has_an_interval_only_under_the_full_likelihood():
    data = pd.DataFrame({"ch": ["111", "110", "011", "101", "100"], "freq": [12, 4, 3, 4, 1]})
    results = mr.Closed.from_formula("p ~ 1", data, likelihood="full").fit()
    row = results.abundance().iloc[0]
    assert (row.status, row.lower) == ("boundary", 24)

    def llf(size):
        return (
            special.gammaln(size + 1)
            - special.gammaln(size - 23)
            + stats.bernoulli(59 / size / 3).entropy() * -3 * size
        )

    assert_allclose(llf(row.upper), llf(24) - DROP, atol=1e-4)
    assert_allclose(results.estimates("f0").upper, row.upper - 24, rtol=1e-4)
    certain = mr.Closed.from_formula("p ~ 1", pd.DataFrame({"ch": ["111"], "freq": [9]})).fit()
    assert np.isnan(certain.abundance().upper[0])


def test_only_tables_that_are_shown_pay_for_profiles(monkeypatch):
    monkeypatch.setattr(Limits, "of", lambda *_: pytest.fail("profiled"))
    results = mr.KnownFate.from_formula("phi ~ time", FATES).fit()
    assert "On a boundary" in str(results.summary())
    assert_allclose(results.get_prediction().predicted_mean, [0.8, 1, 1], atol=1e-6)
    assert results.get_prediction().se_mean.isna().tolist() == [False, True, True]
    assert mr.search(mr.KnownFate, FATES, phi=["time", "1"]).estimates("phi").shape[0] == 3


def test_a_large_problem_says_how_to_ask(monkeypatch):
    monkeypatch.setattr(boundary, "MOST_WORK", boundary.CALL)
    results = mr.KnownFate.from_formula("phi ~ time", FATES).fit()
    with pytest.warns(UserWarning, match=r"2 of these estimates are on a boundary.*results\.profile\(\)"):
        assert results.estimates("phi").lower.isna().tolist() == [False, True, True]
    assert results.profile().estimates("phi").lower.notna().all()


def test_a_profile_that_beats_the_fit_says_so():
    results = mr.KnownFate.from_formula("phi ~ 1", FATES).fit()
    optimum = findings_of(results).fit.optimum
    optimum.theta[:] += 0.5
    optimum.llf = results.model.loglike(results.model.problem.coefficients.transform @ optimum.theta)
    with pytest.warns(ConvergenceWarning, match="above the fit's"):
        results.profile().conf_int()


def test_the_summary_of_a_profile_records_c_hat():
    results = mr.KnownFate.from_formula("phi ~ 1", FATES).fit(c_hat=2.5)
    assert "c-hat:,2.500" in results.profile().summary().as_csv()
