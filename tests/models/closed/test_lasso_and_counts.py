"""The fused lasso, and the estimators from counts of captures."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from plain_closed import all_histories
from scipy import optimize

import mrstats as mr
from mrstats.estimate.fused import strongest_part
from mrstats.models.closed.lasso import Lasso

VOLES = mr.datasets.voles()
THREE = all_histories(3, freq=[40, 45, 25, 60, 12, 35, 22])


def test_the_minimum_cut_finds_the_strongest_part():
    rng = np.random.default_rng(1)
    for _ in range(30):
        pull, hold = rng.normal(size=7), rng.uniform(0, 0.2, (7, 7))
        pull, hold = pull - pull.mean(), hold + hold.T
        parts = [strongest_part(pull, hold), *map(np.array, itertools.product([False, True], repeat=7))]
        excess = [pull[part].sum() - hold[np.ix_(part, ~part)].sum() for part in parts]
        assert excess[0] == pytest.approx(max(excess), abs=1e-7)


@pytest.mark.parametrize("rho", [0.02, 0.1])
def test_the_lasso_against_a_constrained_solver(rho):
    histories = ["", "0", "1", "00", "01", "10", "11"]
    saturated = mr.Closed.from_formula("p ~ 1", THREE, partition=[[h] for h in histories])
    n = np.array([THREE.freq[THREE.ch.str.startswith(h)].sum() for h in histories])
    a, b = np.triu_indices(7, 1)
    cost, differences = rho * np.sqrt(n[a] + n[b]) / 2, np.eye(7)[a] - np.eye(7)[b]
    bounds = optimize.LinearConstraint(np.block([[differences, np.eye(21)], [-differences, np.eye(21)]]), lb=0)
    expected = optimize.minimize(
        lambda x: (cost @ x[7:] - saturated.loglike(x[:7]), np.append(-saturated.score(x[:7]), cost)),
        np.zeros(28),
        jac=True,
        constraints=bounds,
        method="SLSQP",
        options={"ftol": 1e-11, "maxiter": 500},
    )
    lasso = mr.Closed.from_formula("p ~ 1", THREE).fit_lasso(rho)
    assert lasso.path.objective[0] == pytest.approx(expected.fun, abs=1e-6)
    np.testing.assert_allclose(lasso.betas.iloc[0], expected.x[:7], atol=1e-4)
    assert len(lasso.partition) == len(np.unique(expected.x[:7].round(6))) < 7


@pytest.mark.parametrize(
    ("name", "rho", "figures", "classes"),
    [
        ("hiv", 0.02, (3025.1838, -3010.5796, 730.21, 12159.5), 8),
        ("hiv", 0.1, (3060.5787, -3032.4302, 281.49, 13651.8), 6),
        ("hare", 0.02, (259.0463, -256.9684, 103.89, 75.39), 4),
    ],
)
def test_the_lasso_on_the_papers_data(shared, name, rho, figures, classes):
    lasso = mr.Closed.from_formula("p ~ 1", mr.read(shared / f"data/closed/{name}.csv")).fit_lasso(rho)
    row = lasso.path.iloc[0]
    assert [row.objective, row.llf] == pytest.approx(figures[:2], abs=1e-4)
    assert [row.penalty, row.N] == pytest.approx(figures[2:], rel=5e-5)
    assert row.classes == len(lasso.partition) == classes
    assert [lasso.llf, lasso.abundance().estimate[0]] == pytest.approx([row.llf, row.N], rel=1e-9)
    if classes == 8:
        expected = ["000", "001 010 100", " 101 110 111", "10", "0 11 011", "00", "01", "1"]
        assert sorted(map(" ".join, lasso.partition)) == sorted(expected)


@pytest.mark.parametrize(("name", "rho"), [("hiv", 1.280), ("hare", 0.0358)])
def test_the_path_starts_where_all_is_fused(shared, name, rho):
    path = mr.Closed.from_formula("p ~ 1", mr.read(shared / f"data/closed/{name}.csv")).fit_lasso(folds=2).path
    assert path.rho[0] == pytest.approx(rho, rel=1e-3)
    assert path.classes[0] == 1 < path.classes[1]


def test_cross_validation_finds_a_markov_chain():
    table = all_histories(4, freq=150)
    data = mr.Closed.from_formula("p ~ prev", table).simulate([0.5, -1.5], seed=1)
    lasso = pickle.loads(pickle.dumps(mr.Closed.from_formula("p ~ 1", data).fit_lasso(folds=4)))
    assert lasso.rho == lasso.path.rho[lasso.path.cv.idxmax()] < lasso.path.rho[0]
    recaptures = lasso.betas.loc[lasso.rho].filter(like="1")  # the data say little about the all-zero histories
    np.testing.assert_allclose(recaptures, np.where(recaptures.index.str.endswith("1"), -1.0, 0.5), atol=0.3)
    again = mr.Closed.from_formula("p ~ 1", data, partition=lasso.partition).fit()
    assert lasso.refit().llf == pytest.approx(again.llf)
    assert again.llf > lasso.llf
    assert max(map(len, lasso.summary().as_text().splitlines())) <= 80
    assert len(lasso.plot().lines) == 15 + 1
    np.testing.assert_array_equal(lasso.plot("N").lines[0].get_ydata(), lasso.path.N)
    assert lasso.plot("cv").get_ylabel() == "Held-out log-likelihood"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("p ~ sex + mass", {"heterogeneity": "normal"}),
        ("p ~ bs(mass, k=5)", {}),
        ("p ~ 1", {"likelihood": "full"}),
        ("p ~ 1", {"fixed": {"p": {"time == 2": 0.25}}}),
    ],
)
def test_a_large_penalty_leaves_the_formula_and_a_smaller_one_gains(formula, options):
    model = mr.Closed.from_formula(
        formula, VOLES.to_frame().assign(ch=lambda t: t.ch.str[:4]).query("ch != '0000'"), **options
    )
    plain, fused, looser = model.fit(), model.fit_lasso(100), model.fit_lasso(0.02)
    assert fused.path.classes[0] == 1 < looser.path.classes[0]
    pd.testing.assert_frame_equal(fused.abundance(), plain.abundance(), rtol=1e-3)
    assert looser.converged
    assert looser.path.objective[0] < fused.path.objective[0]
    assert looser.llf == pytest.approx(looser.path.llf[0], abs=1e-8)


def test_what_the_lasso_refuses():
    with pytest.raises(mr.FormulaError, match="already covers time"):
        mr.Closed.from_formula("p ~ time", THREE).fit_lasso()
    with pytest.raises(mr.FormulaError, match="finds the partition"):
        mr.Closed.from_formula("p ~ 1", THREE, partition=[["*"]]).fit_lasso()
    with pytest.raises(mr.FormulaError, match="positive number"):
        mr.Closed.from_formula("p ~ 1", THREE).fit_lasso(0)


@pytest.mark.parametrize(
    ("name", "expected", "se"),
    [
        ("hiv", {"Chao": 15578.94, "Chao (T occasions)": 12158.20, "Zelterman": 15592.41, "Turing": 15296.41}, 1436.61),
        ("hare", {"Chao": 82.205, "Chao (T occasions)": 79.837, "Zelterman": 82.130, "Turing": 82.167}, 7.460),
        ("netherlands_immigrants", {"Chao": 9273.51, "Zelterman": 9424.56, "Turing": 7607.04}, 662.59),
    ],
)
def test_counts_of_the_published_data(shared, name, expected, se):
    table = mr.count_estimators(shared / f"data/closed/{name}.csv")
    assert dict(table.estimate[list(expected)]) == pytest.approx(expected, rel=1e-5)
    assert table.se["Chao"] == pytest.approx(se, rel=1e-4)


def test_generalised_estimators_of_the_netherlands(shared):
    path = shared / "data/closed/netherlands_immigrants.csv"
    table = mr.count_estimators(pd.read_csv(path), "gender + age_group + nation")
    found = table.estimate[["generalised Zelterman", "generalised Chao"]]
    assert list(found) == pytest.approx([16129.39, 15983.83], abs=0.01)
    with pytest.raises(mr.DataError, match="count_estimators"):
        mr.read(path)


def test_a_factor_gives_the_sum_of_its_levels():
    table = VOLES.to_frame()
    apart = [mr.count_estimators(part) for _, part in table.groupby("sex")]
    together = mr.count_estimators(table, "~ sex")
    for name in ("Chao", "Zelterman"):
        assert together.estimate[f"generalised {name}"] == pytest.approx(sum(t.estimate[name] for t in apart))
        assert together.se[f"generalised {name}"] == pytest.approx(np.hypot(*(t.se[name] for t in apart)), rel=1e-5)
    counts = mr.count_estimators(
        table.assign(captures=table.ch.str.count("1")).drop(columns="ch"), "sex", n_occasions=6
    )
    pd.testing.assert_frame_equal(counts, together.drop("Darroch Mth"))


def test_darroch_is_a_poisson_regression():
    freq = VOLES.to_frame().groupby("ch").freq.sum().reindex(all_histories(6).ch, fill_value=0)
    y = np.array([list(map(int, ch)) for ch in freq.index])
    glm = sm.GLM(freq.to_numpy(), np.column_stack([np.ones(63), y, y.sum(axis=1) ** 2]), sm.families.Poisson()).fit()
    missed, row = np.exp(glm.params[0]), mr.count_estimators(VOLES).loc["Darroch Mth"]
    assert row.estimate == pytest.approx(VOLES.n_animals + missed, rel=1e-6)
    assert row.se == pytest.approx(np.sqrt(missed + (missed * glm.bse[0]) ** 2), rel=1e-4)


def test_counts_that_give_no_estimate():
    with pytest.warns(mr.IdentifiabilityWarning, match="no finite estimate from Chao, Zelterman:"):
        table = mr.count_estimators({"captures": [1, 1, 3]})
    assert list(table.estimate) == [np.inf, np.inf, 5]
    levels = {"captures": [1, 2, 1], "freq": [9, 4, 5], "site": ["a", "a", "b"]}
    with pytest.warns(mr.IdentifiabilityWarning, match="from generalised Chao, generalised Zelterman:"):
        mr.count_estimators(levels, "site")
    assert list(mr.count_estimators({"captures": [2, 3]}).status) == ["boundary"] * 3
    with pytest.raises(mr.DataError, match="row 2, captures is 0"):
        mr.count_estimators({"captures": [1, 0]})
    with pytest.raises(mr.FormulaError, match="Did you mean 'site'"):
        mr.count_estimators(levels, "sit")
    with pytest.warns(UserWarning, match="1 animals could not be caught at every occasion"):
        mr.count_estimators(["1.", "11", "01", "10"])


def test_strata_cut_by_history_keep_the_units_and_the_likelihood():
    frame = mr.datasets.voles(900).to_frame()
    frame = frame.assign(ch=frame.ch.str[:4], freq=np.arange(len(frame)) % 3).query("ch != '0000'")
    lasso = Lasso(mr.Closed.from_formula("p ~ mass + sex", frame).problem, "reml")
    plain, cut = lasso.saturated, lasso.searched
    assert cut.units.n_strata > plain.units.n_strata
    np.testing.assert_array_equal(cut.units.source, plain.units.source)
    theta = np.random.default_rng(0).normal(0, 0.3, plain.coefficients.size)
    np.testing.assert_allclose(cut.likelihood.by_unit(theta), plain.likelihood.by_unit(theta), rtol=1e-12)
    np.testing.assert_allclose(cut.likelihood.objective(theta)[1], plain.likelihood.objective(theta)[1], atol=1e-9)


@pytest.mark.parametrize("k", [1, 2, 40])
def test_the_minimum_cut_agrees_with_a_linear_programme(k):
    rng = np.random.default_rng(k)
    pull, hold = rng.normal(size=k), rng.uniform(0, 0.1, (k, k)) * (rng.random((k, k)) < 0.2)
    pull, hold = pull - pull.mean(), hold + hold.T
    a, b = np.nonzero(hold)
    differences = np.hstack([np.eye(k)[a] - np.eye(k)[b], -np.eye(len(a))])
    best = optimize.linprog(np.append(-pull, hold[a, b]), differences, np.zeros(len(a)), bounds=(0, 1))
    part = strongest_part(pull, hold)
    assert pull[part].sum() - hold[np.ix_(part, ~part)].sum() == pytest.approx(-best.fun, abs=1e-9)
