"""What must change no fit, and that fits recover the truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plain_survival import awkward_study
from scipy.special import expit

import mrstats as mr

FRAME = awkward_study("MRR", n=500)
OPTIONS = {"intervals": [1, 2, 0.5, 1, 1.5], "fixed": {"r": {"time == 3": 0.4}}, "age_classes": [0, 1]}
FORMULAS = ["phi ~ sex * x + age; p ~ time + z; r ~ 1", "phi ~ bs(x, k=6) * sex; p ~ re(time); r ~ sex"]
NEW = pd.DataFrame({"x": [-1.0, 0.5], "sex": ["F", "M"], "Age": [0, 2]})


def fit(formula, frame=FRAME, **options):
    return mr.MRR.from_formula(formula, frame, **OPTIONS | options).fit()


@pytest.fixture(scope="module", params=FORMULAS)
def original(request):
    return fit(request.param)


def assert_same_fit(results, original, new=NEW):
    assert results.converged
    assert_allclose([results.llf, results.edf, results.nobs], [original.llf, original.edf, original.nobs], atol=2e-3)
    got, expected = results.get_prediction(new, which="phi"), original.get_prediction(NEW, which="phi")
    assert_allclose(got.summary_frame().iloc[:, :4], expected.summary_frame().iloc[:, :4], atol=1e-4)


@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_row_order(original, seed):
    assert_same_fit(fit(original.model.formula, FRAME.sample(frac=1, random_state=seed)), original)


@settings(max_examples=8)
@given(power=st.integers(-9, 9), sign=st.sampled_from([1, -1]), shift=st.sampled_from([0, 10, 1e4, 1e8]))
def test_units(original, power, sign, shift):
    def convert(frame):
        return frame.assign(x=sign * 10.0**power * (frame.x + shift))

    assert_same_fit(fit(original.model.formula, convert(FRAME)), original, convert(NEW))


def test_reference_level(original):
    results = fit(original.model.formula, FRAME.assign(sex=pd.Categorical(FRAME.sex, ["M", "F"])))
    assert "phi:sex[T.F]" in results.params
    assert_same_fit(results, original)


def test_frequency_equals_repeated_rows(original):
    repeated = FRAME.loc[FRAME.index.repeat(FRAME.freq.abs())]
    results = fit(original.model.formula, repeated.assign(freq=np.sign(repeated.freq)))
    assert_same_fit(results, original)
    assert_allclose(results.estimates("phi").estimate, original.estimates("phi").estimate, atol=1e-5)


def test_animals_that_carry_no_information(original):
    extra = pd.DataFrame({"ch": ["000001", "110000"], "freq": [50, 0], "sex": ["F", "unseen level"], "x": [np.nan, 99]})
    frame = pd.concat([FRAME, extra], ignore_index=True)
    results = fit(original.model.formula, frame)
    assert_same_fit(results, original)
    by_row = results.model.loglikeobs(results.params)
    assert len(by_row) == len(frame)
    assert by_row[-2] == 0
    assert_allclose(np.nansum(by_row * frame.freq.abs()), results.llf, rtol=1e-12)


def test_engines(original):
    results = fit(original.model.formula, engine="formulaic")
    assert_same_fit(results, original)
    assert set(results.params.index) == set(original.params.index)


def test_units_of_time():
    years = mr.CJS.from_formula("phi ~ sex", mr.datasets.dipper()).fit()
    for unit in (365, 0.25):
        other = mr.CJS.from_formula("phi ~ sex", mr.datasets.dipper(), intervals=[unit] * 6).fit()
        assert_allclose(other.estimates("phi").estimate ** unit, years.estimates("phi").estimate, rtol=1e-6)


@pytest.mark.parametrize("name", ["CJS", "MRR", "DeadRecovery"])
def test_arrays_give_the_fit_of_their_histories(name):
    data = mr.CaptureHistories(awkward_study(name, n=600, dots=False)[["ch", "freq", "sex"]])
    arrays = {"CJS": data.marray, "MRR": lambda: (data.marray(), data.darray()), "DeadRecovery": data.darray}[name]()
    formula = "phi ~ sex + age" if name == "DeadRecovery" else "phi ~ sex + Time; p ~ sex"
    a, b = (
        getattr(mr, name).from_formula(formula, d, age_classes=[0, 1], intervals=OPTIONS["intervals"]).fit()
        for d in (data, arrays)
    )
    assert_allclose([a.llf, a.nobs, *a.params, *a.bse], [b.llf, b.nobs, *b.params, *b.bse], rtol=1e-5, atol=1e-6)
    assert_allclose(b.model.loglikeobs(b.params).sum(), b.llf, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "formula", "truth"),
    [
        ("CJS", "phi ~ x + age; p ~ z", [0.3, 0.8, 0.5, 0.2, -0.4]),
        ("MRR", "phi ~ x; p ~ sex; r ~ z", [0.8, 0.5, 0.0, 0.4, -0.5, 0.3]),
        ("DeadRecovery", "phi ~ sex; r ~ x", [0.2, 0.5, -0.3, 0.4]),
        ("DeadRecovery", "phi ~ sex; f ~ Time", [0.1, 0.3, -2.0, -0.1]),
    ],
)
def test_recovers_the_truth_from_its_own_simulation(name, formula, truth):
    frame = awkward_study(name, n=2000)
    options = {"intervals": OPTIONS["intervals"], "age_classes": [0, 1]}
    data = (
        getattr(mr, name).from_formula(formula, frame.assign(freq=10 * frame.freq), **options).simulate(truth, seed=1)
    )
    assert data.n_animals == 10 * frame.freq.abs().sum()
    assert data.lost.any()
    results = getattr(mr, name).from_formula(formula, data, **options).fit()
    assert (results.bse < 0.1).all()
    assert (np.abs(results.params - truth) < 4 * results.bse).all()


def test_recovers_curves():
    results = mr.CJS.from_formula(
        "phi ~ bs(weight) * age; p ~ time", mr.datasets.pups(40_000), age_classes=[0, 1]
    ).fit()
    z = np.linspace(-2, 2, 9)
    for age, logit in ((0, 0.6 + 0.7 * z - 0.35 * z**2), (1, 1.7 + 0.15 * z)):
        assert_allclose(results.predict({"weight": 18 + 3 * z, "Age": age}), expit(logit), atol=0.02)
    assert results.smooth_edf.iloc[0] > 3 > results.smooth_edf.iloc[1]
