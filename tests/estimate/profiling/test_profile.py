"""Profile-likelihood intervals, and c-hat in a single fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mrstats as mr

DROP = stats.chi2.ppf(0.95, 1) / 2


def fit(formula, data=None, c_hat=1.0, **options):
    return mr.CJS.from_formula(formula, mr.datasets.dipper() if data is None else data, **options).fit(c_hat=c_hat)


@pytest.mark.parametrize("link", ["logit", "cloglog", "sin", "identity"])
@pytest.mark.parametrize("c_hat", [1.0, 2.5])
def test_fixing_a_parameter_at_its_limit_costs_the_critical_deviance(link, c_hat):
    results = fit("phi ~ 1; p ~ 1", c_hat=c_hat, links={"p": link})
    row = results.profile().estimates("p").iloc[0]
    assert row.lower < row.estimate < row.upper
    for limit in (row.lower, row.upper):
        assert_allclose(results.llf - fit("phi ~ 1", fixed={"p": limit}).llf, c_hat * DROP, atol=1e-4)


def test_coefficient_limits_agree_with_a_plain_profile():
    results = fit("phi ~ weight; p ~ 1", mr.datasets.pups(300))
    for limit in results.profile().conf_int().loc["phi:weight"]:
        found = optimize.minimize(
            lambda x, b=limit: -results.model.loglike([x[0], b, x[1]]), results.params.iloc[[0, 2]]
        )
        assert_allclose(results.llf + found.fun, DROP, atol=1e-4)


def test_an_estimate_on_a_boundary_has_an_interval():
    data = mr.datasets.simulate_survival(np.ones(60, int), 5, phi=0.7, p=1.0, seed=1)
    results = fit("phi ~ 1; p ~ 1", data)
    row = results.profile().estimates("p").iloc[0]
    assert (row.status, row.upper) == ("boundary", 1.0)
    assert_allclose(results.llf - fit("phi ~ 1", data, fixed={"p": row.lower}).llf, DROP, atol=1e-4)
    assert results.profile().conf_int().loc["p:Intercept", 1] == np.inf


def test_a_confounded_estimate_spans_its_ridge_and_a_fixed_one_does_not_move():
    with pytest.warns(mr.IdentifiabilityWarning):
        results = fit("phi ~ time; p ~ time", fixed={"p": {"time == 1983": 0.9}})
    p = results.profile().estimates("p").set_index("time")
    assert p.loc[1983, ["lower", "upper"]].tolist() == [0.9, 0.9]
    assert (p.status[1987], p.upper[1987]) == ("confounded", 1.0)
    held = fit("phi ~ time; p ~ time", fixed={"p": {"time == 1983": 0.9, "time == 1987": p.lower[1987]}})
    assert_allclose(results.llf - held.llf, DROP, atol=1e-3)
    assert "profile" in str(fit("phi ~ 1").profile())


def test_c_hat_inflates_errors_and_gives_qaicc():
    plain, inflated = fit("phi ~ sex"), fit("phi ~ sex", c_hat=4)
    assert_allclose(inflated.bse, 2 * plain.bse, rtol=1e-12)
    assert_allclose(inflated.estimates("phi").se, 2 * plain.estimates("phi").se, rtol=1e-12)
    assert_allclose(inflated.qaicc, -plain.llf / 2 + 6 + 24 / (426 - 4), rtol=1e-12)
    assert "QAICc" in str(inflated)
    assert "QAICc" not in str(plain)
    with pytest.warns(UserWarning, match="1 is used"):
        assert fit("phi ~ 1", c_hat=0.8).c_hat == 1
    with pytest.raises(ValueError, match="positive number"):
        fit("phi ~ 1", c_hat=np.nan)
