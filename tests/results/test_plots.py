"""What a plot holds, and what it draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")
RAIN = {"rain": [3.0, 1.0, 4.0, 1.5, 9.0, 2.0]}


@pytest.fixture(scope="module")
def table():
    """Six occasions. The effect of w on survival depends on the brood, and site b was studied from the third on."""
    rng, n = np.random.default_rng(2), 900
    w, brood, site = rng.normal(size=n), rng.integers(1, 4, n), rng.choice(["a", "b"], n)
    first = np.where(site == "a", rng.integers(0, 5, n), rng.integers(2, 5, n))
    alive = np.ones(n, bool)
    codes = (np.arange(6) == first[:, None]).astype(int)
    for t in range(5):
        alive &= (first > t) | (rng.random(n) < expit(0.6 + 0.5 * w * brood))
        codes[(first <= t) & alive & (rng.random(n) < 0.7), t + 1] = 1
    return pd.DataFrame({"ch": ["".join(map(str, row)) for row in codes], "w": w, "brood": brood, "site": site})


def fit(table, formula, **options):
    return mr.CJS.from_formula(formula, table, **options).fit()


def assert_curve(line, results, x="w", which="phi", **held):
    along, drawn = line.get_data()
    assert_allclose(drawn, results.predict({x: along, **held}, which=which), equal_nan=False)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


@pytest.mark.parametrize("kind", ["fit", "bootstrap", "boosted", "average"])
def test_a_curve_is_held_at_the_first_occasion_that_is_estimated(table, kind):
    model = mr.CJS.from_formula("phi ~ w + time", table, fixed={"phi": {"time <= 2": 0.6}})
    results = {
        "fit": model.fit,
        "bootstrap": lambda: model.fit().bootstrap(5, seed=1),
        "boosted": lambda: model.boost(mstop=30, nu=0.5, validation=0),
        "average": lambda: mr.search(mr.CJS, table, phi=["w + time", "w"], fixed={"phi": {"time <= 2": 0.6}}),
    }[kind]()
    ax = results.plot("phi", x="w")
    assert ax.get_title() == "time = 3"
    assert_curve(ax.lines[0], results, time=3)


def test_groups_are_held_at_an_occasion_that_they_all_have(table):
    results = fit(table, "phi ~ w + site * time")
    ax = results.plot("phi", x="w")
    assert ax.get_title() == "time = 3"
    assert_curve(ax.lines[1], results, time=3, site="b")


def test_groups_with_no_occasion_in_common_say_their_own(table):
    results = fit(table, "phi ~ w + site + time", fixed={"phi": {"site == 'a' and time > 2": 0.6}})
    ax = results.plot("phi", x="w")
    assert legend(ax) == ["site = a, time = 1", "site = b, time = 3"]
    assert_curve(ax.lines[1], results, time=3, site="b")


def test_a_curve_is_not_held_at_an_occasion_that_nobody_surveyed(table):
    kept = table[~table.ch.str.startswith("01")]
    results = fit(kept.assign(ch=kept.ch.str[0] + "." + kept.ch.str[2:]), "p ~ w + time")
    ax = results.plot("p", x="w")
    assert ax.get_title() == "time = 3"
    assert_curve(ax.lines[0], results, which="p", time=3)


def test_a_mean_that_is_a_fixed_occasion_does_not_fix_the_curve(table):
    results = fit(table, "phi ~ w + Time", fixed={"phi": {"time == 3": 0.6}})
    ax = results.plot("phi", x="w")
    along, drawn = ax.lines[0].get_data()
    assert ax.get_title() == "Time = 2"
    assert_allclose(drawn, expit(results.params.iloc[:3] @ [np.ones(200), along, np.full(200, 2)]))


def test_a_number_in_a_condition_is_held_at_a_value_that_is_estimated(table):
    results = fit(table, "phi ~ w + Time", fixed={"phi": {"Time % 2 == 0": 0.6}})
    ax = results.plot("phi", x="w")
    assert ax.get_title() == "Time = 1"
    assert_curve(ax.lines[0], results, Time=1)


def test_an_occasion_brings_its_covariates(table):
    results = fit(table, "phi ~ w * rain + re(time)", occasions=RAIN)
    assert results.plot("phi", x="w").get_title() == "rain = 3, time = 1"
    assert_curve(results.plot("phi", x="w", at={"time": 5}).lines[0], results, time=5, rain=9.0)
    assert_curve(results.plot("phi", x="w", by="time").lines[2], results, time=3, rain=4.0)


def test_a_fixed_curve_that_was_asked_for_is_marked_as_fixed(table):
    results = fit(table, "phi ~ w + time", fixed={"phi": {"time == 1": 0.6}})
    ax = results.plot("phi", x="w", at={"time": 1})
    assert legend(ax) == ["fixed"]
    assert np.isnan(ax.lines[0].get_ydata()).all()
    assert_allclose(ax.lines[1].get_ydata(), 0.6)


def test_by_a_number_draws_each_of_few_values_and_three_of_many(table):
    results = fit(table.assign(freq=np.where(table.w > 0, 3, 1)), "phi ~ w * brood")
    ax = results.plot("phi", x="w", by="brood")
    assert legend(ax) == ["brood = 1", "brood = 2", "brood = 3"]
    for brood, line in enumerate(ax.lines, 1):
        assert_curve(line, results, brood=brood)
        assert line.get_xdata().max() == table.w[table.brood == brood].max()
    quantiles = np.quantile(np.repeat(table.w, np.where(table.w > 0, 3, 1)), [0.1, 0.5, 0.9], method="inverted_cdf")
    for w, line in zip(quantiles, results.plot("phi", x="brood", by="w").lines, strict=True):
        assert_curve(line, results, x="brood", w=w)


def test_a_partial_effect_is_drawn_by_a_number(table):
    boosted = mr.CJS.from_formula("phi ~ w * brood + Time + time", table).boost(mstop=60, nu=0.5, validation=0)
    ax = boosted.plot_partial("phi", x="w", by="brood")
    for brood, line in enumerate(ax.lines, 1):
        slope = np.nanmean(np.diff(line.get_ydata()) / np.diff(line.get_xdata()))
        assert slope == pytest.approx(boosted.params["phi:w"] + brood * boosted.params["phi:w:brood"])
    assert len(ax.lines) == 3
    assert np.isfinite(boosted.plot_partial("phi", x="Time").lines[0].get_ydata()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"by": "w"}, "horizontal axis"), ({"at": {"w": 1}}, "horizontal axis"), ({"at": {"brood": [1, 2]}}, "one value")],
)
def test_a_variable_cannot_be_held_and_vary(table, options, message):
    with pytest.raises(mr.FormulaError, match=message):
        fit(table, "phi ~ w + brood").plot("phi", x="w", **options)
