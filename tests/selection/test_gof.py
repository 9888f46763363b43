"""The four tests, expected counts and c-hat."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mrstats as mr
from mrstats.selection.checking.contingency import component

simulate = mr.datasets.simulate_survival
FIRST = np.arange(1500) % 5 + 1


def by_test(table):
    return table.set_index("test")


def test_the_tables_are_those_counted_animal_by_animal():
    data = simulate(FIRST, 6, phi=0.85, p=0.5, seed=1)
    y, lost = data.codes > 48, np.arange(1500) % 7 == 0
    frame = data.to_frame().assign(freq=np.where(lost, -2, 2))
    found = mr.gof(frame).components.query("time == 3").set_index("test")
    before, now, later = y[:, :2].any(axis=1), y[:, 2], y[:, 3:].any(axis=1)
    following = y[:, 3:].argmax(axis=1)
    for test, animals, rows, columns in [
        ("3.SR", now & (later | ~lost), before, later),
        ("3.SM", now & later, before, following),
        ("2.CT", (before | now) & later, now, following == 0),
        ("2.CL", (before | now) & later & (following > 0), now, following),
    ]:
        expected = stats.chi2_contingency(2 * pd.crosstab(rows[animals], columns[animals]), correction=False)
        assert_allclose(
            found.loc[test, ["statistic", "df"]].astype(float), [expected.statistic, expected.dof], rtol=1e-10
        )


def test_sparse_tables_are_pooled_and_then_tested_exactly():
    assert component(np.array([[0.0, 0], [3, 4]]))[:2] == (0, 0)
    assert component(np.array([[5.0, 0], [3, 0]]))[:2] == (0, 0)
    assert component(np.array([[1.0, 1], [1, 1]]))[:2] == (0, 1)
    assert component(np.array([[20.0, 9, 1], [10, 15, 0]])) == component(np.array([[20.0, 10], [10, 15]]))
    assert_allclose(component(np.array([[3.0, 0], [0, 3]])).statistic, stats.chi2.isf(0.1, 1), rtol=1e-10)


def test_signed_tests_point_to_transience_and_trap_dependence():
    assert "No test shows" in mr.gof(simulate(FIRST, 7, phi=0.8, p=0.5, seed=2)).diagnosis
    transient = mr.gof(simulate(FIRST, 7, phi=np.where(np.arange(1, 7) == FIRST[:, None], 0.5, 0.85), p=0.6, seed=2))
    assert by_test(transient.table).z["3.SR"] > 3
    assert "transients" in transient.diagnosis
    model = mr.CJS.from_formula("p ~ prev", simulate(FIRST, 7, phi=0.8, p=0.5, seed=2))
    for effect, word in ((1.5, "trap-happiness"), (-1.5, "trap-shyness")):
        found = mr.gof(model.simulate([1.5, 0.0, effect], seed=2))
        assert by_test(found.table).z["2.CT"] * np.sign(effect) < -3
        assert word in found.diagnosis


def test_groups_are_tested_apart_and_summed():
    frame = mr.datasets.pups(600).to_frame()
    found, each = mr.gof(frame, by="sex"), {sex: mr.gof(rows).table for sex, rows in frame.groupby("sex")}
    pd.testing.assert_frame_equal(found.table.query("sex == 'M'").drop(columns="sex").reset_index(drop=True), each["M"])
    total = by_test(found.table.query("sex == 'all'"))
    assert_allclose(total[["statistic", "df"]], sum(table[["statistic", "df"]] for table in each.values()), rtol=1e-12)
    assert_allclose(found.c_hat, total.statistic["overall"] / total.df["overall"], rtol=1e-12)
    assert max(map(len, str(found).splitlines())) <= 80


def test_an_occasion_with_no_survey_is_left_out():
    frame = simulate(FIRST, 6, phi=0.8, p=0.5, seed=3).to_frame()
    skipped = frame.assign(ch=frame.ch.str[:3] + "." + frame.ch.str[3:])
    pd.testing.assert_frame_equal(mr.gof(skipped).table, mr.gof(frame).table)
    skipped.loc[0, "ch"] = "1101000"
    with pytest.raises(mr.DataError, match="nobody looked"):
        mr.gof(skipped)


@pytest.mark.parametrize("data", [mr.datasets.dipper(), mr.datasets.ducks(100), mr.datasets.terns(100)])
def test_other_data_are_refused(data):
    with pytest.raises(mr.DataError, match="check_fit"):
        mr.gof(data)


def test_expected_counts_and_fletcher_against_a_plain_calculation():
    data = simulate(FIRST[:300], 5, phi=0.7, p=0.4, seed=4)
    results = mr.CJS.from_formula("phi ~ 1; p ~ 1", data, intervals=[1, 2, 1, 1]).fit()
    check, phi, p = mr.check_fit(results), results.predict()[0] ** np.array([1, 2, 1, 1]), results.predict(which="p")[0]
    array = data.marray()
    for i, j in itertools.combinations(range(5), 2):
        row = check.array.query("released == @i + 1 and next == @j + 1").iloc[0]
        assert row.observed == array.counts[i, j - 1]
        assert_allclose(row.expected, array.released[i] * phi[i:j].prod() * (1 - p) ** (j - i - 1) * p, rtol=1e-9)
    pd.testing.assert_frame_equal(
        mr.check_fit(results.model.from_formula("phi ~ 1", array, intervals=[1, 2, 1, 1]).fit()).array,
        check.array,
        rtol=1e-5,
    )
    every = ["".join(h) for h in itertools.product("01", repeat=5)][1:]
    expected = 60 * np.exp(
        mr.CJS.from_formula("phi ~ 1", mr.CaptureHistories(every), intervals=[1, 2, 1, 1]).loglikeobs(results.params)
    )
    observed = data.to_frame().groupby("ch").freq.sum().reindex(every, fill_value=0).to_numpy()
    assert_allclose(
        check.histories.set_index("ch").expected[np.array(every)[observed > 0]], expected[observed > 0], rtol=1e-9
    )
    assert_allclose(check.histories.expected.sum(), 300, rtol=1e-9)
    pearson = ((observed - expected) ** 2 / expected).sum()
    assert_allclose(check.fletcher, pearson / (31 - 5 - 2) / (observed / expected).mean(), rtol=1e-9)
    assert len(check.plot().lines) == 6
    assert check.plot("histories").get_xscale() == "log"


def test_expected_counts_allow_for_losses_and_skipped_occasions():
    frame = simulate(np.repeat([1, 2, 4], 4000), 5, phi=0.8, p=[0.5, 0, 0.5, 0.5], seed=5).to_frame()
    frame = frame.assign(ch=frame.ch.str[:2] + "." + frame.ch.str[3:], freq=np.where(np.arange(12000) % 5, 1, -1))
    model = mr.CJS.from_formula("phi ~ 1", frame)
    check = mr.check_fit(mr.CJS.from_formula("phi ~ 1", model.simulate([1.4, 0], seed=5)).fit())
    assert check.histories.attrs["exact"]
    assert check.histories.lost.any()
    assert check.histories.residual.abs().max() < 3.5
    assert 3 not in check.array.next.tolist()


@pytest.mark.parametrize("copies", [1, 3])
def test_each_c_hat_finds_animals_that_come_in_identical_groups(copies):
    found = []
    for seed in range(4):
        frame = simulate(FIRST, 6, phi=0.8, p=0.6, seed=seed).to_frame().assign(freq=copies)
        check = mr.check_fit(mr.CJS.from_formula("phi ~ 1; p ~ 1", frame).fit())
        found.append([mr.gof(frame).c_hat, check.fletcher, check.bootstrap(8, seed=seed).c_hat])
    # Three standard errors of a mean of four chi-squares over their df: about 15 for the tests, and 55 for the rest.
    assert (np.abs(np.mean(found, axis=0) / copies - 1) < 3 * np.sqrt(2 / 4 / np.array([15, 55, 45]))).all()
