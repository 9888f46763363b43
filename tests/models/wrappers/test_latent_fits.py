import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr
from mrstats.results.coefficients import findings_of

SMALL = mr.datasets.sheep(200, n_occasions=6)


def build(formula="phi ~ weight * age", data=SMALL, option=None, model=mr.MRR, **options):
    latent = {"weight": option or mr.AR1(by="age")}
    return model.from_formula(formula, data, latent=latent, age_classes=[0, 1], **options)


def changed(data=SMALL, rows=slice(None), freq=None, **varying):
    varying = {name: values[rows] for name, values in (data.varying | varying).items()}
    return mr.CaptureHistories.from_arrays(data.codes[rows], freq, varying=varying)


@pytest.fixture(scope="module")
def fit():
    return build().fit()


def test_recovers_the_truth():
    results = build("phi ~ bs(weight) * age", mr.datasets.sheep(2000, n_occasions=8)).fit()
    truth = {"weight_mu": 24, "weight_eta": [0.4, 0.5], "weight_sigma": 1.7, "weight_mu0": 13, "weight_sigma0": 2}
    for name, value in (truth | {"p": 0.7, "r": 0.6}).items():
        found = results.estimates(name)
        assert (abs(found.estimate - value) < 3.3 * found.se).all(), name
    curve = results.get_prediction({"weight": [11, 15, 17, 20, 25], "Age": [0, 0, 1, 1, 1]}).summary_frame()
    assert (abs(curve.estimate - 1 / (1 + np.exp(-np.array([0.1, 1.5, 0.7, 1.96, 2.2])))) < 3.3 * curve.se).all()


@pytest.mark.parametrize("option", [mr.AR1(by="age"), mr.RandomWalk(by="age"), mr.Trinomial()], ids=type)
def test_refitting_simulated_data_recovers_the_fit(option):
    options = {"option": option, "intervals": [1, 0.5, 2, 1, 1]}
    results = build(**options).fit()
    large = results.model.problem.with_data(changed(freq=np.full(200, 10))).as_model()
    again = large.problem.with_data(large.simulate(results.params, seed=1)).as_model().fit()
    assert (abs(again.params - results.params) < 3.5 * again.bse).all()
    for kind in ("parametric", "nonparametric"):
        bootstrap = results.bootstrap(4, kind=kind, seed=1)
        assert (bootstrap.n_failed, bootstrap.bse.notna().all()) == (0, True)


def test_simulated_values_are_missing_as_often_as_the_real_ones(fit):
    new = fit.model.problem.with_data(changed(freq=np.full(200, 10))).as_model().simulate(fit.params, seed=1)
    shares = [np.isfinite(d.varying["weight"][d.codes == ord("1")]).mean() for d in (SMALL, new)]
    assert_allclose(*shares, atol=0.02)
    assert np.isnan(new.varying["weight"][new.codes != ord("1")]).all()


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.sampled_from([1e-3, 1e3, -1.0]), st.sampled_from([0.0, 500.0]), st.integers(0, 99))
def test_units_origin_and_row_order_change_no_fit(fit, scale, shift, seed):
    weight = (SMALL.varying["weight"] + shift) * scale
    other = build(data=changed(rows=np.random.default_rng(seed).permutation(200), weight=weight)).fit()
    assert_allclose(other.llf + np.isfinite(weight).sum() * np.log(abs(scale)), fit.llf, atol=1e-6)
    for name in ("phi", "weight_eta"):
        assert_allclose(*(r.estimates(name)[["estimate", "se"]] for r in (other, fit)), rtol=2e-3)


def test_the_unit_of_time_changes_no_fit(fit):
    latent = {"weight": mr.AR1(by="age")}
    days = mr.MRR.from_formula("phi ~ age", SMALL, latent=latent, age_classes=[0, 365], intervals=[365] * 5).fit()
    years = build("phi ~ age").fit()
    assert_allclose(days.llf, years.llf, atol=1e-5)
    assert_allclose((1 - days.predict(which="weight_eta")) ** 365, 1 - years.predict(which="weight_eta"), rtol=1e-4)


def test_an_ar1_fit_reaches_a_negative_pull():
    rng = np.random.default_rng(2)
    w = 10 + rng.normal(1, 1, (300, 6)).cumsum(axis=1)
    codes = mr.datasets.simulate_survival(np.ones(300, int), 6, phi=0.85, p=0.7, seed=rng).codes
    data = mr.CaptureHistories.from_arrays(codes, varying={"w": np.where(codes == ord("1"), w, np.nan)})
    results = mr.CJS.from_formula("phi ~ w", data, latent={"w": mr.AR1()}).fit()
    assert results.converged
    assert results.params["w_eta:Intercept"] < -0.01


def test_frequencies_equal_repeated_rows():
    freq = 1 + np.arange(200) % 3
    a, b = (build(data=d).fit() for d in (changed(freq=freq), changed(rows=np.repeat(np.arange(200), freq))))
    assert_allclose([a.llf, a.nobs, *a.bse], [b.llf, b.nobs, *b.bse], rtol=1e-5)


def test_reports_use_only_the_recorded_values(fit):
    weight = SMALL.varying["weight"][:, :-1]
    assert_allclose(fit.estimates("phi").weight, np.nanmean(weight))
    assert fit.model.design_table("phi").weight.isna().any()
    lambs = weight[np.arange(200), np.arange(200) % 5]
    line = fit.plot("phi", x="weight", by="age").lines[0].get_xdata()
    assert_allclose([line.min(), line.max()], [np.nanmin(lambs), np.nanmax(lambs)])
    text = pickle.loads(pickle.dumps(fit)).summary().as_text()
    assert "weight_sigma[age=1]" in text
    assert max(map(len, text.splitlines())) <= 80


def test_the_process_takes_formulas_and_fixed_values(fit):
    results = build("phi ~ weight * age; weight_sigma ~ 1", fixed={"weight_mu": {"age == 0": 24}}).fit()
    assert results.edf == fit.edf - 2
    assert results.estimates("weight_mu").status.tolist() == ["fixed", "ok"]
    assert 0 < fit.llf - results.llf < 5


def test_a_term_that_some_bins_leave_undefined():
    model = build("phi ~ log(weight)", option=mr.AR1(by="age", bins=60, bounds=(-10, 40)))
    assert_allclose(model.fit().llf, build("phi ~ log(weight)").fit().llf, atol=1e-3)
    assert build("phi ~ bs(weight, df=4)").fit().llf > build("phi ~ weight").fit().llf


def test_boosting_and_sampling_approach_the_fit(fit):
    pytest.importorskip("nutpie")
    boosted = fit.model.boost(mstop=300, nu=0.8, validation=0, df=None)
    with pytest.warns(ConvergenceWarning):  # the chain is short
        posterior = fit.model.sample(100, chains=1, tune=150, seed=1)
    for other, name in itertools.product((boosted, posterior), ("phi", "weight_mu", "weight_sigma")):
        expected = fit.estimates(name)
        assert (abs(other.estimates(name).estimate - expected.estimate) < expected.se).all()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (mr.AR1(by="age", bins=8), "Doubling the 8 bins"),
        (mr.RandomWalk(bounds=(np.nanmin(SMALL.varying["weight"]), np.nanmax(SMALL.varying["weight"]))), "Widening"),
    ],
)
def test_poor_bins_are_reported(option, message):
    with pytest.warns(ConvergenceWarning) as caught:
        results = build(option=option).fit()
    assert any(message in str(warning.message) for warning in caught)
    assert message in results.summary().extra_txt


def test_smoothing_with_a_singular_information_matrix():
    codes = np.where(SMALL.codes == ord("2"), ord("0"), SMALL.codes)
    data = mr.CaptureHistories.from_arrays(codes, varying=SMALL.varying)
    model = build("phi ~ time + bs(weight, k=5):I(1.0 * (time < 5)); p ~ time", data, model=mr.CJS)
    for smoothing in ("reml", "aicp"):
        with pytest.warns(mr.IdentifiabilityWarning, match=r"p\[time=6\]"):
            results = model.fit(smoothing=smoothing)
        assert results.converged
        assert_allclose(results.edf, 5 + 5 + 8 - 1 + results.smooth_edf.sum())


def test_reml_and_aicp_are_at_their_optima():
    model = build("phi ~ bs(weight, k=6)", mr.datasets.sheep(400, n_occasions=6))
    penalties = model.problem.coefficients.penalties[0]

    def reml(results):
        optimum = findings_of(results).fit.optimum
        spread = np.linalg.slogdet(optimum.information + np.diag(optimum.penalty))[1]
        return -optimum.value + (spread - np.log(optimum.penalty[penalties > 0]).sum()) / 2

    grid = [model.fit(smoothing=h) for h in 4.0 ** np.arange(-3, 6)]
    assert reml(model.fit()) < min(map(reml, grid)) + 1e-3
    assert model.fit(smoothing="aicp").aicp < min(results.aicp for results in grid) + 1e-3


def test_search_keeps_the_density_in_every_model(fit):
    latent = {"weight": mr.AR1(by="age")}
    found = mr.search(mr.MRR, SMALL, phi=["age", "weight * age"], latent=latent, age_classes=[0, 1])
    assert_allclose(sorted(found.table.llf), [build("phi ~ age").fit().llf, fit.llf], atol=1e-5)


def test_trinomial_without_recoveries_warns():
    data = mr.CaptureHistories.from_arrays(SMALL.codes == ord("1"), varying=SMALL.varying)
    with pytest.warns(mr.IdentifiabilityWarning, match="only the product"):
        results = build("phi ~ weight", data, mr.Trinomial(), mr.CJS).fit()
    with pytest.raises(TypeError, match="says nothing about an animal"):
        results.states()


def test_values_without_a_capture_are_not_used(fit):
    with pytest.warns(UserWarning, match="not caught alive"):
        model = build(data=changed(weight=np.where(SMALL.codes == ord("1"), SMALL.varying["weight"], 0.0)))
    assert model.loglike(fit.params) == fit.model.loglike(fit.params)


ONCE = np.where(np.arange(6) == np.arange(200)[:, None] % 5, SMALL.varying["weight"], np.nan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mr.MRR.from_formula("phi ~ weight", SMALL), r"latent=.*AR1.*RandomWalk.*Trinomial"),
        (lambda: mr.MRR.from_formula("phi ~ 1", SMALL, latent={"weight": "AR1"}), "latent must give"),
        (lambda: mr.MRR.from_formula("phi ~ 1", SMALL, latent={"wieght": mr.AR1()}), "Did you mean 'weight'"),
        (lambda: mr.MRR.from_formula("phi ~ 1", SMALL, latent=dict.fromkeys("ab", mr.AR1())), "one covariate"),
        (lambda: build(data=mr.datasets.pups(100)), "constant for each animal"),
        (lambda: build(data=mr.datasets.dipper(), model=mr.CJS), "an array does not keep"),
        (lambda: build(data=changed(weight=np.sign(SMALL.varying["weight"] - 15.05))), "MultiState"),
        (lambda: build(data=changed(weight=ONCE)), "several values"),
        (lambda: build("phi ~ C(weight)"), "is continuous"),
        (lambda: build("phi ~ 1; F ~ 1"), "fidelity"),
        (lambda: build(heterogeneity="normal"), "heterogeneity"),
        (lambda: build("weight_sigma ~ weight"), "cannot use it"),
        (lambda: build("p ~ weight", option=mr.Trinomial()), "p cannot depend"),
        (lambda: build(links={"phi": "log"}), "another link"),
        (lambda: build(option=mr.AR1(bounds=(15, 20))), "must hold its recorded values"),
        (lambda: build(option=mr.AR1(by="herd")), "Unknown variable 'herd'"),
        (lambda: mr.AR1(bins=1), "at least 2"),
        (lambda: mr.AR1(bins=10**6), "Too many bins"),
        (lambda: mr.AR1(bounds=(3, 1)), "the smaller first"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((mr.DataError, mr.FormulaError), match=message):
        call()
