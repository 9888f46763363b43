"""Fidelity, trap dependence and transience."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plain_open import burnham_probability, by_time, nudged
from plain_survival import all_histories, awkward_study, finite_differences, history_probability

import mrstats as mr

INTERVALS = np.array([1, 0.5, 2, 1, 1.5])


def test_burnham_likelihood_and_gradient():
    frame = awkward_study("MRR", n=50)
    model = mr.MRR.from_formula("phi ~ x; p ~ Time; r ~ sex; F ~ Time + x", frame, intervals=INTERVALS)
    params, expected = nudged(model), []
    for row in frame.itertuples():
        phi, r, stays = (by_time(model, params, k, range(1, 6), x=row.x, sex=row.sex) for k in ("phi", "r", "F"))
        p = by_time(model, params, "p", range(2, 7))
        expected.append(burnham_probability(row.ch, phi**INTERVALS, p, r, stays**INTERVALS, row.freq < 0))
    assert_allclose(model.loglikeobs(params), np.log(expected), atol=1e-12)
    assert_allclose(model.score(params), finite_differences(model.loglike, params), atol=1e-6)


def test_long_histories_do_not_underflow():
    data = mr.CaptureHistories(["10" * 500 + "02", "1" * 1000 + "00"])
    model = mr.MRR.from_formula("F ~ 1", data)
    params = pd.Series([1.0, -1.0, 0.0, 2.0], index=model.exog_names)
    assert -3000 < model.loglikeobs(params).max() < -1000
    assert_allclose(model.score(params), finite_differences(model.loglike, params), rtol=1e-6)


@pytest.mark.parametrize("formula", ["F ~ time", "phi ~ new; p ~ prev + time", "p ~ prev; F ~ new"])
def test_histories_sum_to_one(formula):
    model = mr.MRR.from_formula(formula, mr.CaptureHistories(all_histories(5, "012")))
    assert_allclose(np.exp(model.loglikeobs(nudged(model))).sum(), 1, rtol=1e-12)


def test_fidelity_fixed_at_one_is_the_plain_model():
    frame = awkward_study("MRR")
    fits = [mr.MRR.from_formula("phi ~ sex; p ~ time", frame, fixed=fixed).fit() for fixed in (None, {"F": 1})]
    assert_allclose(fits[0].llf, fits[1].llf, atol=1e-8)
    assert fits[0].edf == fits[1].edf


@pytest.mark.parametrize("arrays", [False, True])
def test_fidelity_is_recovered(arrays):
    data = mr.datasets.ducks(20_000)
    given = (data.marray(), data.darray()) if arrays else data
    model = mr.MRR.from_formula("F ~ sex", given)
    params = pd.Series([1.0, 0.0, -0.5, 1.0, 0.5], index=model.exog_names)
    assert_allclose(model.loglike(params), mr.MRR.from_formula("F ~ sex", data).loglike(params), rtol=1e-12)
    results = mr.MRR.from_formula("F ~ sex", model.simulate(params, seed=1)).fit()
    assert (np.abs(results.params - params) < 3.5 * results.bse).all()


def test_prev_and_new_against_the_plain_likelihood():
    frame = awkward_study(n=50)
    model = mr.CJS.from_formula("phi ~ new + x; p ~ prev * sex", frame, intervals=INTERVALS)
    params, expected = nudged(model, size=0.8), []
    for row in frame.itertuples():
        phi = by_time(model, params, "phi", range(1, 6), x=row.x, new=1 * (np.arange(5) == row.ch.index("1")))
        p = by_time(model, params, "p", range(2, 7), sex=row.sex, prev=[1 * (code == "1") for code in row.ch[:-1]])
        expected.append(history_probability(row.ch, phi**INTERVALS, p, np.zeros(5), row.freq < 0))
    assert_allclose(model.loglikeobs(params), np.log(expected), atol=1e-12)


def test_simulated_histories_have_their_probabilities():
    frame = pd.DataFrame({"ch": all_histories(4, "01"), "freq": 5000})
    model = mr.CJS.from_formula("phi ~ new; p ~ prev", frame, fixed={"p": {"prev == 1 and time == 4": 0.2}})
    params = [2.0, -1.0, -1.0, 2.0]
    counts = model.simulate(params, seed=1).to_frame().ch.value_counts()[frame.ch]
    expected = 40_000 * np.exp(model.loglikeobs(params))
    assert ((counts - expected) ** 2 / expected).sum() < 24.3  # the 0.999 quantile with 7 df


def test_the_share_of_transients_is_recovered_with_unequal_intervals():
    first = 1 + np.arange(30_000) % 5
    phi = 0.8**INTERVALS * np.where(np.arange(1, 6) == first[:, None], 0.7, 1)
    data = mr.datasets.simulate_survival(first, 6, phi=phi, p=0.6, seed=1)
    table = mr.CJS.from_formula("phi ~ new * time", data, intervals=INTERVALS).fit().transients()
    assert list(table.time) == [2, 3, 4, 5]
    assert (np.abs(table.estimate - 0.3) < 3 * table.se).all()
    assert table.se.max() < 0.03


def test_refusals():
    with pytest.raises(mr.FormulaError, match="m-array does not keep"):
        mr.CJS.from_formula("p ~ prev", mr.datasets.dipper())
    with pytest.raises(mr.FormulaError, match="Unknown variable 'prev'"):
        mr.CJS.from_formula("phi ~ prev", awkward_study())
    with pytest.raises(mr.FormulaError, match="new in the formula"):
        mr.CJS.from_formula("phi ~ 1", awkward_study()).fit().transients()
