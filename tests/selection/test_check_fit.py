"""The pooled test of `check_fit`, and Fletcher's c-hat with losses and fixed cells."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr

simulate = mr.datasets.simulate_survival


def test_the_statistic_and_its_df_against_a_plain_calculation():
    data = simulate(np.arange(3000) % 3 + 1, 4, phi=0.8, p=0.5, seed=1)
    results = mr.CJS.from_formula("phi ~ 1; p ~ 1", data).fit()
    phi, p, seen = results.predict()[0], results.predict(which="p")[0], data.codes > ord("0")
    statistic, free = 0.0, 0
    for t, old in itertools.product(range(3), [False, True]):
        later = seen[seen[:, t] & (seen[:, :t].any(axis=1) == old), t + 1 :]
        if len(later):
            observed = np.bincount(np.column_stack([later, np.ones(len(later))]).argmax(axis=1))
            chances = [phi ** (lag + 1) * (1 - p) ** lag * p for lag in range(3 - t)]
            expected = len(later) * np.array([*chances, 1 - sum(chances)])
            statistic += ((observed - expected) ** 2 / expected).sum()
            free += len(chances)
    # The array is sufficient, so it holds all the information about both parameters, but for sampling error.
    assert_allclose(mr.check_fit(results).c_hat, statistic / (free - 2), rtol=0.01)


def test_it_agrees_with_the_standard_tests_on_the_time_dependent_model():
    data = mr.datasets.pups()
    with pytest.warns(mr.IdentifiabilityWarning):
        check = mr.check_fit(mr.CJS.from_formula("phi ~ time; p ~ time", data).fit())
    tests = mr.gof(data)
    # They pool into different numbers of cells, but find the same excess over their degrees of freedom.
    overall = tests.total.iloc[-1]
    assert_allclose(check._test.statistic - check._test.df, overall.statistic - overall.df, rtol=0.1)
    assert "change the model" in check.failure
    assert "transients" in tests.failure
    with pytest.warns(UserWarning, match="misses a lack of fit"):
        assert check.fletcher < 1.5
    with pytest.warns(UserWarning, match="bootstrap's estimate .* misses a lack of fit"):
        check.bootstrap(2, seed=1)
    assert pickle.loads(pickle.dumps(check)).c_hat == check.c_hat


def test_the_geese_and_the_wolves_fail(shared):
    geese = mr.read(shared / "data/open/geese.csv")
    check = mr.check_fit(mr.MultiState.from_formula("phi ~ state; p ~ state; psi ~ state:to_state", geese).fit())
    assert 4 < check.c_hat < 8  # R2ucare's test 3G gives 5.9
    assert mr.check_fit(mr.CJS.from_formula("phi ~ 1", mr.read(shared / "data/open/wolf.csv")).fit()).pvalue < 0.01


def test_a_true_model_has_a_c_hat_of_one_in_sparse_data():
    model = mr.CJS.from_formula("phi ~ 1", simulate(np.arange(150) % 15 + 1, 16, phi=0.8, p=0.3, seed=1))
    fits = (mr.CJS.from_formula("phi ~ 1", model.simulate([1.4, -0.8], seed=seed)).fit() for seed in range(30))
    found = [mr.check_fit(fit).c_hat for fit in fits]
    assert abs(np.mean(found) - 1) < 3 * np.std(found) / np.sqrt(30)


@pytest.mark.parametrize(("kind", "name"), [(mr.POPAN, "pent"), (mr.Pradel, "recruitment")])
def test_first_captures_are_tested_where_they_are_modelled(kind, name):
    frame = mr.datasets.frogs().to_frame()
    frame["freq"] *= np.where(np.arange(len(frame)) % 4, 1, -1)
    truth = kind.from_formula(f"{name} ~ C(time == 3)", frame)
    data = truth.simulate(truth.start_params + np.where(truth.start_params.index.str.contains("=="), 2, 0), seed=1)
    right, wrong = (kind.from_formula(f"{name} ~ {terms}", data).fit() for terms in ("C(time == 3)", "1"))
    assert mr.check_fit(wrong).pvalue < 1e-6 < 1e-3 < mr.check_fit(right).pvalue


def test_a_removal_study_gets_pearsons_test_of_its_catches():
    catches = np.array([80, 38, 39, 17])
    data = pd.DataFrame({"ch": ["1000", "0100", "0010", "0001"], "freq": -catches})
    results = mr.Closed.from_formula("p ~ 1", data).fit()
    shares = (1 - results.predict()[0]) ** np.arange(4)
    expected = catches.sum() * shares / shares.sum()
    check = mr.check_fit(results)
    assert_allclose(check.c_hat, ((catches - expected) ** 2 / expected).sum() / 2, rtol=1e-3)
    assert f"{check.c_hat:.3f}" in str(check)


def test_a_saturated_model_gives_no_reassurance():
    data = pd.DataFrame({"ch": ["111", "120", "112"], "freq": [50, 20, 15]})
    check = mr.check_fit(mr.KnownFate.from_formula("phi ~ time", data).fit())
    assert np.isnan([check.c_hat, check.pvalue]).all()
    assert check.failure is None
    assert "no evidence of fit" in " ".join(str(check).split())


def test_known_fates_give_pearsons_test_of_the_intervals():
    data = pd.DataFrame({"ch": ["111", "120", "112", "110"], "freq": [50, 30, 10, 10]})
    expected = np.outer([100, 60], [0.75, 0.25])
    statistic = ((np.array([[70, 30], [50, 10]]) - expected) ** 2 / expected).sum()
    assert_allclose(mr.check_fit(mr.KnownFate.from_formula("phi ~ 1", data).fit()).c_hat, statistic, rtol=1e-3)


def test_fletcher_with_losses_of_recaptures_against_a_plain_calculation():
    counts = {"100": 200, "110": 60, "101": 30, "111": 35, "010": 150, "011": 90}
    losses = {"110": 25, "101": 8, "111": 10, "011": 20}
    frame = pd.DataFrame({"ch": [*counts, *losses], "freq": [*counts.values(), *(-n for n in losses.values())]})
    results = mr.CJS.from_formula("phi ~ 1; p ~ 1", frame).fit()
    second, third = 25 / 130, 38 / 193
    handling = [1, 1 - second, 1 - third, (1 - second) * (1 - third), 1, 1 - third]
    handling += [second, third, (1 - second) * third, third]
    observed = frame.freq.abs()
    expected = observed.groupby(frame.ch.str[0]).transform("sum") * np.exp(results.model.loglikeobs(results.params))
    expected *= handling
    pearson, df = ((observed - expected) ** 2 / expected).sum(), 10 - 2 - 2 - 2  # cohorts, rates of loss, parameters
    assert_allclose(mr.check_fit(results).fletcher, pearson / df / (observed / expected).mean(), rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "data", "fixed", "n_possible"),
    [
        (mr.CJS, ["1111", "1100", "1000", "0110", "0100"], {"p": 1}, 4 + 3),
        (mr.CJS, ["1011", "1000", "1010", "1001"], {"p": {"time == 2": 0}}, 4),
        (mr.MultiState, ["AAB", "A0A", "AB0", "A00"], {"psi": {"state == 'B'": 0}}, 9 - 1),
        (mr.Closed, ["100", "100", "100", "010", "010", "001"], {"p": {"b == 1": 0}}, 3),
        (mr.MRR, ["111", "120", "102", "100", "110"], {"r": {"time == 1": 0.3}}, 4 + 3),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_histories_that_fixed_rules_out_are_not_counted(kind, data, fixed, n_possible):
    check = mr.check_fit(kind.from_formula("p ~ 1", mr.CaptureHistories(data), fixed=fixed).fit())
    assert check._history_table.size()[0] == n_possible


def test_fletcher_is_exact_for_groups_with_their_own_dots():
    frame = simulate(np.arange(1200) % 2 + 1, 5, phi=0.8, p=0.5, seed=2).to_frame().assign(site=["A", "A", "B"] * 400)
    frame["ch"] = frame.ch.where(frame.site == "A", frame.ch.str[:3] + "." + frame.ch.str[4:])
    check = mr.check_fit(mr.CJS.from_formula("phi ~ site", frame).fit())
    assert check.histories.attrs["exact"]
    assert check._history_table.size()[0] == (16 + 8) + (8 + 4)


def test_the_trinomial_likelihood_is_checked_on_its_intervals():
    results = mr.MRR.from_formula("phi ~ weight", mr.datasets.sheep(300), latent={"weight": mr.Trinomial()}).fit()
    check = mr.check_fit(results)
    assert check.array.observed.sum() == results.nobs
    assert check.array.residual.abs().max() < 3.5
