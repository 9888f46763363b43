"""Abundance in closed populations: its errors and intervals, simulation, EM, and fits that go wrong."""

import numpy as np
import pandas as pd
import pytest
from plain_closed import all_histories
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr

VOLES = mr.datasets.voles()
COUNTS = pd.DataFrame({"ch": ["10", "01", "11"], "freq": [60, 40, 20]})


def fit(formula, data=VOLES, **options):
    return mr.Closed.from_formula(formula, data, **options).fit()


def test_two_lists_give_petersen_and_a_log_normal_interval():
    results = fit("p ~ time", COUNTS)
    row = results.abundance(alpha=0.1).iloc[0]
    variance = 80 * 60 * 60 * 40 / 20**3
    c = np.exp(stats.norm.ppf(0.95) * np.sqrt(np.log1p(variance / 120**2)))
    assert list(row[:4]) == pytest.approx([240, np.sqrt(variance), 120 + 120 / c, 120 + 120 * c], rel=1e-5)
    assert results.nobs == 240
    assert "240.00" in results.summary().as_text()
    assert max(map(len, results.summary().as_text().splitlines())) <= 80


def test_the_truth_is_recovered():
    results = fit("p ~ b + center(mass)", mr.datasets.voles(4000), heterogeneity="normal")
    truth = pd.Series({"p:b": 0.7, "p:center(mass)": 0.1, "sigma_p:Intercept": np.log(0.6)})
    assert (abs(results.params - truth) / results.bse).max() < 3
    assert abs(results.abundance().estimate[0] - 4000) < 3 * results.abundance().se[0]


@pytest.mark.parametrize("likelihood", ["conditional", "full"])
def test_groups_are_separate_fits(likelihood):
    table = VOLES.to_frame()
    together = fit("p ~ sex * b" + "; f0 ~ sex" * (likelihood == "full"), likelihood=likelihood)
    apart = [fit("p ~ b", part, likelihood=likelihood) for _, part in table.groupby("sex")]
    expected = pd.concat([results.abundance() for results in apart], ignore_index=True)
    pd.testing.assert_frame_equal(together.abundance(by="sex").drop(columns="sex"), expected, rtol=1e-4)
    assert together.llf == pytest.approx(sum(results.llf for results in apart), abs=1e-6)
    assert together.abundance().se[0] == pytest.approx(np.hypot(*expected.se), rel=1e-4)


def test_by_a_covariate_that_the_model_does_not_use():
    results = fit("p ~ time")
    table, seen = results.abundance(by="sex"), VOLES.to_frame().groupby("sex").freq.sum()
    np.testing.assert_allclose(table.estimate, seen / seen.sum() * results.abundance().estimate[0])
    with pytest.raises(mr.FormulaError, match="Did you mean 'sex'"):
        results.abundance(by="Sex")


def test_the_profile_interval_of_the_full_likelihood():
    def profile(size):  # M0, whose p has a closed form
        p = 140 / (2 * size)
        return (
            special.gammaln(size + 1) - special.gammaln(size - 119) + 140 * np.log(p) + (2 * size - 140) * np.log1p(-p)
        )

    results = fit("p ~ 1", COUNTS, likelihood="full")
    row = results.profile().abundance().iloc[0]
    drop = results.llf - stats.chi2.ppf(0.95, 1) / 2
    limits = [
        optimize.brentq(lambda n: profile(n) - drop, *ends) for ends in ((121, row.estimate), (row.estimate, 1e4))
    ]
    assert [row.lower, row.upper] == pytest.approx(limits, rel=1e-4)
    assert results.estimates("N").estimate[0] == pytest.approx(120 + results.estimates("f0").estimate[0])


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
@pytest.mark.parametrize(("formula", "likelihood"), [("p ~ mass", "conditional"), ("p ~ 1", "full")])
def test_the_bootstrap_has_both_parts_of_the_variance(kind, formula, likelihood):
    results = fit(formula, likelihood=likelihood)
    row, wald = results.bootstrap(200, kind=kind, seed=1).abundance().iloc[0], results.abundance().iloc[0]
    assert row.se / wald.se == pytest.approx(1, abs=0.17)
    assert VOLES.n_animals <= row.lower < row.estimate == wald.estimate < row.upper


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"likelihood": "full"},
        {"heterogeneity": "normal"},
        {"heterogeneity": 2},
        {"heterogeneity": "normal", "likelihood": "plug-in"},
    ],
)
def test_simulated_histories_have_the_probabilities_of_the_likelihood(options):
    table = all_histories(4, freq=2000)
    model = mr.Closed.from_formula("p ~ Time + prev + count", table, fixed={"p": {"time == 2": 0.1}}, **options)
    params = model.start_params.to_numpy() + 0.3
    params[:4] = -1.2, 0.2, -0.7, 0.4
    drawn = model.simulate(params, seed=4).to_frame().groupby("ch").freq.sum().reindex(table.ch, fill_value=0)
    assert stats.chisquare(drawn, np.exp(model.loglikeobs(params)) * drawn.sum()).pvalue > 1e-3


def test_simulation_keeps_dots_and_losses_and_varies_the_number_seen():
    table = pd.DataFrame({"ch": ["1.00", "1.10", "0.11", "0.01", "0.10"], "freq": [-40, 30, 30, 50, 50]})
    results = fit("p ~ 1", table)
    drawn = [results.simulate(seed=seed).to_frame() for seed in range(60)]
    assert set(pd.concat(drawn).ch.str[1]) == {"."}
    assert set(pd.concat(drawn).query("freq < 0").ch) == {"1.00"}
    size = results.abundance().estimate[0]
    seen = np.array([frame.freq.abs().sum() for frame in drawn])
    sd = np.sqrt(200 * (1 - 200 / size))
    assert abs(seen.mean() - 200) < 3 * sd / np.sqrt(60)
    assert seen.std() == pytest.approx(sd, rel=0.3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("p ~ time + b", {"fixed": {"p": {"time == 3": 0.3}}, "links": {"p": "cloglog"}}),
        ("p ~ mass", {"heterogeneity": "normal", "partition": [["", "0", "1"], ["*"]]}),
        ("p ~ time", {"heterogeneity": "normal", "likelihood": "plug-in"}),
        ("p ~ 1", {"heterogeneity": "beta"}),
        ("p ~ 1", {"heterogeneity": "laplace"}),
        ("p ~ 1", {"heterogeneity": 2}),
        ("p ~ bs(mass, k=6)", {}),
    ],
)
def test_em_reaches_the_same_optimum(formula, options):
    model = mr.Closed.from_formula(formula, VOLES, **options)
    direct, by_em = model.fit(starts=1), model.fit(method="em", starts=1)
    assert by_em.converged
    assert by_em.model is model
    assert by_em.llf == pytest.approx(direct.llf, abs=1e-6)
    pd.testing.assert_frame_equal(by_em.abundance(), direct.abundance(), rtol=1e-3)


def test_em_that_stops_early_says_so():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        mr.Closed.from_formula("p ~ b", VOLES, heterogeneity="normal").fit(method="em", maxiter=3)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("p ~ time * b", VOLES, {}, "not identified"),
        ("p ~ time * b", VOLES, {"likelihood": "full"}, "not identified"),
        ("p ~ history", all_histories(3, freq=[9, 7, 5, 8, 4, 6, 3]), {}, "not identified"),
        ("p ~ time", COUNTS, {"heterogeneity": "normal"}, "not identified"),
        ("p ~ b", pd.DataFrame({"ch": ["101", "110", "010", "011", "001"], "freq": [3, 2, 5, 3, 12]}), {}, "runs away"),
        ("p ~ 1", ["100", "010", "001", "010"], {}, "No animal was caught twice"),
    ],
)
def test_abundance_that_cannot_be_estimated(formula, data, options, message):
    with pytest.warns(mr.IdentifiabilityWarning) as caught:
        results = fit(formula, data, **options)
    assert any(message in str(warning.message) for warning in caught)
    assert message in " ".join(results.summary().notes)
    row = results.abundance().iloc[0]
    assert row.status == "confounded"
    assert np.isnan([row.se, row.lower, row.upper]).all()


def test_a_list_that_holds_everyone():
    results = fit("p ~ time", pd.DataFrame({"ch": ["100", "110", "101", "111"], "freq": [5, 3, 4, 2]}))
    assert results.abundance().estimate[0] == pytest.approx(14)
    assert results.abundance().status[0] == "boundary"


def test_figures_for_the_hares(shared):
    hares = mr.read(shared / "data/closed/hare.csv")
    for formula, options, llf, size in [
        ("p ~ time", {"heterogeneity": "normal", "likelihood": "plug-in"}, -250.7976, 82.31),
        ("p ~ 1", {"heterogeneity": mr.mixing.StudentT(df=3)}, -255.2634, 88.24),
    ]:
        results = fit(formula, hares, **options)
        assert results.llf == pytest.approx(llf, abs=1e-4)
        assert results.abundance().estimate[0] == pytest.approx(size, abs=0.01)
    assert fit("p ~ 1", hares, heterogeneity=2).abundance().estimate[0] == pytest.approx(77.5, abs=0.05)
