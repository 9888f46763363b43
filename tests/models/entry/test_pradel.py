"""Pradel's models against the paper's likelihood, CJS and simulation."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plain_open import awkward_frogs, by_time, nudged, pradel_probability, seen_histories
from plain_survival import finite_differences

import mrstats as mr

FORMS = ["seniority", "recruitment", "growth"]
INTERVALS = np.array([1, 0.5, 2, 1, 1.5, 1])


@pytest.mark.parametrize("groups", [[], ["sex"]])
@pytest.mark.parametrize("form", FORMS)
def test_likelihood_and_gradient(form, groups):
    frame = awkward_frogs().iloc[:60]
    formula = f"phi ~ x; p ~ sex + Time; {form} ~ time + x"
    model = mr.Pradel.from_formula(formula, frame, intervals=INTERVALS, groups=groups)
    params, weights = nudged(model, size=0.03), frame.freq.abs().to_numpy()
    mu = {}
    for sex in "FM":
        own = weights * (frame.sex == sex).to_numpy() if groups else weights
        caught = own @ np.array([[code == "1" for code in ch] for ch in frame.ch])
        mu[sex] = 1 - np.bincount(frame.ch.str.rindex("1"), own * (frame.freq < 0), 7) / np.maximum(caught, 1)
    expected = []
    for row in frame.itertuples():
        phi, own = (by_time(model, params, name, range(1, 7), x=row.x) for name in ("phi", form))
        gamma = {"seniority": own, "recruitment": phi / (phi + own), "growth": phi / own}[form]
        p = by_time(model, params, "p", range(1, 8), sex=row.sex) * [code != "." for code in row.ch]
        expected.append(pradel_probability(row.ch, phi**INTERVALS, p, gamma**INTERVALS, mu[row.sex], row.freq < 0))
    assert_allclose(model.loglikeobs(params), np.log(expected), rtol=1e-10)
    assert_allclose(model.score(params), finite_differences(model.loglike, params), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_histories_sum_to_one(form):
    model = mr.Pradel.from_formula(f"p ~ time; {form} ~ time", mr.CaptureHistories(seen_histories(5)))
    assert_allclose(np.exp(model.loglikeobs(nudged(model, size=0.05))).sum(), 1, rtol=1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("source", ["dippers", "frogs"])
def test_survival_is_that_of_cjs_when_all_vary_with_time(form, source, request):
    data = mr.datasets.frogs()
    if source == "dippers":
        data = mr.read(request.getfixturevalue("shared") / "data/open/dipper.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.IdentifiabilityWarning)
        cjs = mr.CJS.from_formula("phi ~ time; p ~ time", data).fit()
        pradel = mr.Pradel.from_formula(f"phi ~ time; p ~ time; {form} ~ time", data).fit()
    assert pradel.edf == 3 * 7 - 4
    ours, theirs = (fit.estimates("phi")[["estimate", "se"]][:5] for fit in (pradel, cjs))
    assert_allclose(ours, theirs, atol=1e-4)
    assert list(pradel.estimates("growth").status) == ["confounded", *["ok"] * 4, "confounded"]


def test_the_three_forms_are_one_model():
    frame = awkward_frogs()
    fits = [mr.Pradel.from_formula(f"p ~ sex; {form} ~ 1", frame, intervals=INTERVALS).fit() for form in FORMS]
    assert np.ptp([fit.llf for fit in fits]) < 1e-7
    for form in FORMS:
        tables = [fit.estimates(form)[["estimate", "se"]] for fit in fits]
        assert_allclose(tables, [tables[0]] * 3, rtol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_simulation_recovers_the_truth_with_losses_and_dots(form):
    frame = awkward_frogs()
    model = mr.Pradel.from_formula(f"p ~ sex; {form} ~ x", frame.assign(freq=frame.freq * 100), intervals=INTERVALS)
    params = nudged(model, size=0.05)
    data = model.simulate(params, seed=1)
    results = mr.Pradel.from_formula(model.formula, data, intervals=INTERVALS).fit()
    assert data.lost.any()
    assert data.n_animals != model.dataset.n_animals
    assert (np.abs(results.params - params) < 3.5 * results.bse).all()


def test_bootstrap_lets_first_captures_vary():
    results = mr.Pradel.from_formula("growth ~ 1", mr.datasets.frogs()).fit()
    assert_allclose(results.bootstrap(200, seed=1).bse, results.bse, rtol=0.2)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1e-3, 1e3]))
def test_row_order_and_units_change_no_fit(seed, unit):
    frame, formula = awkward_frogs(), "phi ~ x; p ~ sex; recruitment ~ x"
    other = frame.sample(frac=1, random_state=seed).assign(x=lambda f: f.x * unit)
    assert_allclose(*(mr.Pradel.from_formula(formula, data).fit().llf for data in (frame, other)), atol=1e-6)


def test_refusals():
    with pytest.raises(mr.FormulaError, match="not growth and seniority"):
        mr.Pradel.from_formula("growth ~ 1; Gamma ~ 1", mr.datasets.frogs())
    with pytest.raises(mr.DataError, match="needs histories"):
        mr.Pradel.from_formula("phi ~ 1", mr.datasets.dipper())
    with pytest.raises(TypeError, match="Fit POPAN"):
        mr.Pradel.from_formula("phi ~ 1", mr.datasets.frogs()).fit().abundance()


def test_one_occasion_is_refused():
    with pytest.raises(mr.DataError, match="No animal was released"):
        mr.Pradel("phi ~ 1", mr.CaptureHistories(["1", "1"]))
