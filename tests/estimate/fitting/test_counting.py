"""Aliased, confounded and boundary parameters, and other hard data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plain_survival import awkward_study
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr

DIPPER = mr.datasets.dipper()
LINKS = ["logit", "probit", "cloglog", "loglog", "log", "sin", "identity"]
pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")


def statuses(results, name):
    return "".join(status[0] for status in results.estimates(name).status)


def test_last_phi_and_p_are_confounded():
    with pytest.warns(mr.IdentifiabilityWarning, match=r"phi\[time=1986\], p\[time=1987\]") as caught:
        results = mr.CJS.from_formula("phi ~ time; p ~ time", DIPPER).fit()
    assert caught[0].filename == __file__
    assert (results.edf, results.nobs, results.converged) == (11, 426, True)
    assert_allclose(results.aicc, 679.588, atol=1e-3)
    assert statuses(results, "phi") == statuses(results, "p") == "oooooc"
    assert results.estimates("phi")[["se", "lower", "upper"]].iloc[-1].isna().all()
    assert list(results.bse.index[results.bse.isna()]) == ["phi:time[T.1986]", "p:time[T.1987]"]
    assert np.isfinite(results.t_test("phi:time[T.1982] = 0").pvalue)
    assert np.isnan(results.t_test("phi:time[T.1986] = 0").sd).all()
    assert results.summary().as_text().count("  confounded") == 2
    pinned = mr.CJS.from_formula("phi ~ time; p ~ time", DIPPER, fixed={"p": {"time == 1987": 1}}).fit()
    assert (pinned.edf, statuses(pinned, "phi"), statuses(pinned, "p")) == (11, "oooooo", "ooooof")
    assert_allclose(pinned.estimates("phi").se[:5], results.estimates("phi").se[:5], rtol=1e-4)


@pytest.mark.parametrize("link", LINKS)
def test_a_boundary_estimate_counts_under_every_link(link):
    results = mr.CJS.from_formula("phi ~ sex * time; p ~ sex * time", DIPPER, links={"phi": link, "p": link}).fit()
    assert (results.edf, results.converged, statuses(results, "p")) == (22, True, "ooooocoboooc")
    assert_allclose(results.llf, -326.9755, atol=1e-4)
    table = results.estimates("p")
    assert table.se.isna().tolist() == (table.status != "ok").tolist()
    assert_allclose(table.se[[0, 8]], [0.24523, 0.08557], rtol=1e-3)
    assert "On a boundary: p[sex=Male, time=1983]" in results.summary().as_text()


@pytest.mark.parametrize("scale", [1, 1000, 10**6])
def test_the_count_does_not_depend_on_the_sample_size(scale):
    frame = awkward_study(n=600, dots=False)
    results = mr.CJS.from_formula("phi ~ time; p ~ time", frame.assign(freq=frame.freq * scale)).fit()
    assert (results.converged, results.edf, statuses(results, "p")) == (True, 9, "ooooc")


def test_additive_structure_breaks_the_confounding():
    results = mr.CJS.from_formula("phi ~ time + x; p ~ time + sex", awkward_study(n=1500)).fit()
    assert results.edf == 12


def test_aliased_columns_are_dropped_and_named():
    frame = awkward_study().assign(twin=lambda f: 3 * f.x + 1, constant=7.0, site="A")
    plain = mr.CJS.from_formula("phi ~ x + time", frame).fit()
    results = mr.CJS.from_formula("phi ~ x + twin + constant + site + time + Time", frame).fit()
    assert_allclose([results.llf, results.edf], [plain.llf, plain.edf])
    assert all(f"phi:{name}" in results.summary().notes[0] for name in ("twin", "constant", "site", "Time"))
    assert mr.CJS.from_formula("phi ~ time:age", frame, age_classes=[0, 1]).fit().edf == 10


def test_an_occasion_with_no_captures():
    frame = awkward_study(n=800, dots=False)
    frame = frame[frame.ch.str[2] == "0"]
    results = mr.CJS.from_formula("phi ~ 1; p ~ time", frame).fit()
    assert (results.edf, statuses(results, "p")) == (6, "obooo")
    dotted = mr.CJS.from_formula("phi ~ 1; p ~ time", frame.assign(ch=frame.ch.str.slice_replace(2, 3, "."))).fit()
    fixed = mr.CJS.from_formula("phi ~ 1; p ~ time", frame, fixed={"p": {"time == 3": 0}}).fit()
    for other in (dotted, fixed):
        assert (other.edf, statuses(other, "p")) == (5, "ofooo")
        assert_allclose(other.estimates("p").estimate, results.estimates("p").estimate, atol=1e-6)
        assert other.predict({"time": 3}, which="p")[0] == 0
    assert statuses(mr.CJS.from_formula("phi ~ time; p ~ 1", dotted.model.dataset).fit(), "phi") == "occoo"


@pytest.mark.parametrize("histories", [["1111"], ["1111"] * 30 + ["0111"] * 10])
def test_everyone_always_seen(histories):
    results = mr.CJS.from_formula("phi ~ 1; p ~ 1", histories).fit()
    assert results.converged
    assert statuses(results, "phi") == statuses(results, "p") == "b"
    assert_allclose([results.llf, results.predict()[0]], [0, 1], atol=1e-6)


def test_no_recaptures():
    with pytest.warns(mr.IdentifiabilityWarning):
        results = mr.CJS.from_formula("phi ~ 1; p ~ 1", ["1000", "0100"] * 20).fit()
    assert results.bse.isna().all()
    assert statuses(results, "phi") == statuses(results, "p") == "c"
    assert "No animal was ever encountered again" in results.summary().as_text()


def test_separation():
    x = np.linspace(-2, 3, 60)
    frame = pd.DataFrame({"ch": np.where(x > 0, "11", "10"), "x": x})
    results = mr.CJS.from_formula("phi ~ x", frame, fixed={"p": 1}).fit()
    assert results.bse.isna().all()
    assert (results.get_prediction({"x": [-1, 1]}).summary_frame().status == "boundary").all()
    assert "boundary" in results.summary().as_text()


def test_a_start_on_the_flat_tail_is_not_taken_for_the_optimum():
    model = mr.CJS.from_formula("phi ~ 1; p ~ sex", DIPPER)
    assert_allclose(model.fit([0, 2, 30]).params, model.fit().params, atol=1e-5)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_constrained_links_keep_every_animal_in_range(link):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 600)
    phi = np.minimum(0.3 + 1.2 * x, 1)[:, None]
    data = mr.datasets.simulate_survival(np.ones(600, int), 4, phi=phi, p=0.8, covariates={"x": x}, seed=rng)
    results = mr.CJS.from_formula("phi ~ x", data, links={"phi": link}).fit()
    assert results.converged
    assert_allclose(results.params.iloc[:2] @ [1, x.max()], 1 if link == "identity" else 0, atol=1e-7)
    assert results.get_prediction({"x": [0.5, x.max()]}).summary_frame().status.tolist() == ["ok", "boundary"]
    for step in ([1e-3 * x.max(), -1e-3, 0], [-1e-3 * x.max(), 1e-3, 0], [-1e-3, 0, 0], [1e-3, 0, 0], [0, 0, 1e-3]):
        assert results.model.loglike(results.params + step) < results.llf


def test_five_hundred_occasions():
    rng = np.random.default_rng(0)
    data = mr.datasets.simulate_survival(
        rng.integers(1, 400, 300), 500, phi=0.99, p=0.2, covariates={"x": rng.random(300)}, seed=rng
    )
    for formula in ("phi ~ 1", "phi ~ x"):
        results = mr.CJS.from_formula(formula, data).fit()
        assert results.converged
        assert_allclose([results.predict()[0], results.predict(which="p")[0]], [0.99, 0.2], rtol=0.04)


def test_nothing_left_to_estimate():
    results = mr.CJS.from_formula("phi ~ 1", ["110", "101"], fixed={"phi": 0.5, "p": 0.5}).fit()
    assert (results.edf, results.converged, statuses(results, "phi")) == (0, True, "f")
    assert_allclose(results.llf, np.log(0.25 * 0.75 * 0.0625))
    assert "fixed at 0.5" in str(results.summary())


def test_a_fit_that_did_not_converge_says_so():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        results = mr.CJS.from_formula("phi ~ time; p ~ sex", DIPPER).fit(maxiter=1)
    assert not results.converged
    assert "did not converge" in results.summary().as_text()


def test_a_confounded_estimate_that_drifts_to_an_edge_is_still_called_confounded():
    results = mr.POPAN.from_formula("phi ~ time; p ~ time; pent ~ time", mr.datasets.frogs()).fit()
    assert (results.edf, statuses(results, "phi"), statuses(results, "p")) == (18, "oooooc", "coooooc")
