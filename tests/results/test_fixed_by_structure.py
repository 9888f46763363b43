"""A derived value is "fixed" only if no estimate can change it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mrstats as mr


@pytest.fixture(scope="module")
def results():
    fixed = {"p": {"time == 1986": 0.8, "time == 1987": 0.85}}
    return mr.CJS.from_formula("phi ~ 1; p ~ time", mr.datasets.dipper(), fixed=fixed).fit()


@pytest.mark.parametrize(
    "function",
    [
        lambda phi, p: p.max(),
        lambda phi, p: max(p),
        lambda phi, p: np.nanmax(p.astype(float)),
        lambda phi, p: p[1986] if p[1984] < 0.75 else p[1984],
        lambda phi, p: p[1986] + np.maximum(p[1984] - 0.75, 0),
        lambda phi, p: p[1986] + phi**2000 + 1e-3 * special.logit(p[1984]),
        lambda phi, p: p.clip(lower=0.8).mean(),
    ],
)
def test_a_function_that_ignores_the_estimates_only_somewhere_is_not_fixed(results, function):
    row = results.derive(lambda v: function(v["phi"], v["p"])).iloc[0]
    p = results.estimates("p").set_index("time").estimate
    assert_allclose(row.estimate, function(results.estimates("phi").estimate[0], p), rtol=1e-12)
    assert row.status == "ok"


def test_arithmetic_on_fixed_cells_is_fixed_beside_values_that_are_not(results):
    def function(v):
        p, late = v["p"], v["p"].loc[1986:]
        fixed = [1 - p[1986], np.log(p)[1987], late.mean(), late.max(), late.prod(), (p[1986] - 0.8) * v["phi"]]
        return [*fixed, p.mean(), p.max(), (p * v["phi"])[1986], v["phi"] ** p[1986], p.sum()]

    table = results.derive(function)
    assert table.status.tolist() == ["fixed"] * 6 + ["ok"] * 5
    assert_allclose(table.estimate[:6], [0.2, np.log(0.85), 0.825, 0.85, 0.68, 0], atol=1e-15)
    assert table.se[:6].tolist() == [0] * 6


def test_lifetime_quantities_are_fixed_only_where_every_cell_that_they_need_is():
    data = pd.DataFrame({"ch": ["1111", "1112", "1200", "1120"], "freq": [50, 3, 2, 4]})
    options = {"fixed": {"phi": {"Age != 1": 0.9}}, "intervals": [1, 1, 1]}
    results = mr.KnownFate.from_formula("phi ~ age", data, **options).fit()
    assert results.cumulative_survival().status.tolist() == ["fixed", "ok", "ok"]
    life = results.life_expectancy()
    assert life.status.tolist() == ["ok", "ok", "fixed"]
    assert_allclose(life.estimate[2], -1 / np.log(0.9), rtol=1e-12)


def test_a_long_interval_does_not_fix_survival_at_zero():
    data = pd.DataFrame({"ch": ["111", "112", "120"], "freq": [30, 10, 10]})
    options = {"fixed": {"phi": {"time == 1": 0.9999}}, "intervals": [3000, 3000]}
    table = mr.KnownFate.from_formula("phi ~ 1", data, **options).fit().cumulative_survival()
    assert table.status.tolist() == ["fixed", "ok"]
    assert_allclose(table.estimate, 0.9999**3000 * np.array([1, 0.75]), rtol=1e-5)


def test_draws_need_not_stay_in_the_range_of_the_link(results):
    bootstrap = results.bootstrap(30, seed=1)
    just_below = results.estimates("phi").estimate[0] - 1e-3
    found = bootstrap.derive(lambda v: v["phi"] - just_below, link="log")
    phi = special.expit(bootstrap.replicates["phi:Intercept"])
    assert_allclose(found[["lower", "upper"]], [phi.quantile([0.025, 0.975]) - just_below])
    with pytest.warns(UserWarning, match=r"NaN in \d+ of 30 draws"):
        bootstrap.derive(lambda v: np.log(v["phi"] - just_below))


def test_a_prediction_at_an_estimated_point_is_not_taken_as_one_at_a_known_point():
    results = mr.CJS.from_formula("phi ~ weight; p ~ 1", mr.datasets.pups(300)).fit()

    def moving(v):
        return v.predict({"weight": [30 * v["p"]]})

    def by_hand(v):
        return special.expit(v["phi:Intercept"] + v["phi:weight"] * 30 * v["p"])

    for found in (results, results.bootstrap(10, seed=1)):
        pd.testing.assert_frame_equal(found.derive(moving), found.derive(by_hand), rtol=1e-5)
    table = pd.DataFrame({"weight": [15.0, 20.0]})
    assert_allclose(results.derive(lambda v: v.predict(table)).se, results.get_prediction(table).se_mean, rtol=1e-6)
