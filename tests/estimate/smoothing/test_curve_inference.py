"""Bands around penalised terms, their tests, overdispersion in their smoothing, and the check of k."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("error")
GRID = {"x": np.linspace(-2, 2, 5)}


def fates(curve, n=800, seed=0):
    """Return known fates over one interval, for which a fit is a penalised logistic regression."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-2, 2, (2, n))
    return pd.DataFrame({"ch": np.where(rng.random(n) < expit(curve(x)), "11", "12"), "x": x, "z": z})


def sites(lived, size):
    lived = np.asarray(lived)
    site = np.tile(np.arange(len(lived)), 2)
    ch = np.repeat(["11", "12"], len(lived))
    return pd.DataFrame({"ch": ch, "freq": [*lived, *(size - lived)], "site": site, "treated": site % 2})


def fit(terms, data, **options):
    return mr.KnownFate.from_formula(f"phi ~ {terms}", data).fit(**options)


def link_se(results, table=GRID):
    found = results.get_prediction(table).summary_frame()
    return (found.se / (found.estimate * (1 - found.estimate))).to_numpy()


def design_rows(results, table=GRID):
    return np.transpose([logit(results.model.predict(row, table)) for row in np.eye(len(results.params))])


@pytest.fixture(scope="module")
def bent():
    return fates(lambda x: 0.5 + np.sin(1.5 * x))


@pytest.mark.parametrize("terms", ["bs(x)", "te(x, z)"])
def test_the_wide_band_is_that_of_one_more_edf(bent, terms):
    results = fit(terms, bent)
    model, theta, table = results.model, results.params.to_numpy(), GRID | {"z": 1.0}
    information, plain = model.information(theta), results.cov_params().to_numpy()
    scale = np.diag(model.problem.coefficients.transform) ** 2
    parts = results.smoothing.to_numpy()[:, None] * model.problem.coefficients.penalties / scale
    wide = plain.copy()
    for part in parts:

        def loosened(log_factor, part=part):
            return np.linalg.inv(information + np.diag(parts.sum(axis=0) - part + part * np.exp(-log_factor)))

        root = optimize.brentq(lambda t: np.trace(loosened(t) @ information) - results.edf - 1, 0, 25)
        move = loosened(root) @ (part * -np.expm1(-root) * theta)
        wide += loosened(root) - plain + np.outer(move, move)
    rows = design_rows(results, table)
    assert_allclose(link_se(results, table), np.sqrt(np.diag(rows @ wide @ rows.T)), rtol=1e-3)
    for known in (fit(terms, bent, bands="plain"), fit(terms, bent, smoothing=results.smoothing)):
        assert_allclose(link_se(known, table), np.sqrt(np.diag(rows @ plain @ rows.T)), rtol=1e-3)
        assert_allclose(known.bse, results.bse, rtol=1e-3)


@pytest.mark.parametrize("bands", ["wide", "plain"])
def test_every_route_has_the_same_band(bent, bands):
    results = fit("bs(x)", bent, bands=bands)
    se = results.get_prediction(GRID).se_mean
    file = io.BytesIO()
    results.save(file)
    assert_allclose(mr.load(io.BytesIO(file.getvalue())).get_prediction(GRID).se_mean, se, rtol=1e-8)
    assert_allclose(results.derive(lambda v: v.predict(GRID)).se, se, rtol=1e-4)
    average = mr.compare([results, fit("1", bent)])  # the constant has no weight to speak of
    assert_allclose(average.get_prediction(GRID).se_mean, se, rtol=1e-4)


def test_well_measured_levels_give_students_interval():
    lived = [300, 420, 510, 560, 650, 700, 480, 380]
    results = fit("re(site)", sites(lived, 1000))
    odds = logit(np.array(lived) / 1000)
    half = stats.t(7).ppf(0.975) * stats.sem(odds)
    found = results.get_prediction({"site": [None]}).conf_int()
    assert_allclose(logit(found.to_numpy()[0]), odds.mean() + np.array([-half, half]), atol=0.01)


def test_unknown_bands_are_refused(bent):
    with pytest.raises(ValueError, match="Did you mean 'plain'"):
        fit("bs(x)", bent, bands="plane")


@pytest.mark.parametrize("smoothing", ["reml", "aicp", "cv"])
def test_tripled_data_with_c_hat_are_the_data_once(bent, smoothing):
    once = fit("bs(x)", bent, smoothing=smoothing)
    thrice = fit("bs(x)", bent.assign(freq=3), smoothing=smoothing, c_hat=3)
    assert once.edf > 3
    assert thrice.edf == pytest.approx(once.edf, abs=0.02)
    assert_allclose(thrice.predict(GRID), once.predict(GRID), atol=1e-3)
    assert_allclose(link_se(thrice), link_se(once), rtol=0.01)
    assert_allclose(thrice.smooth_tests.statistic, once.smooth_tests.statistic, rtol=0.01)


def test_cross_validation_allows_for_animals_that_share_a_fate(bent):
    families = pd.concat([bent.assign(x=bent.x + 1e-3 * i) for i in range(4)])
    once = fit("bs(x)", bent, smoothing="cv")
    assert fit("bs(x)", families, smoothing="cv", c_hat=4).edf == pytest.approx(once.edf, abs=1.2)


def test_a_search_chooses_the_smoothing_with_c_hat(bent):
    best = mr.search(mr.KnownFate, bent.assign(freq=3), phi=["x", "bs(x)"], c_hat=3).best
    once = fit("bs(x)", bent)
    assert best.edf == pytest.approx(once.edf, abs=0.02)
    assert_allclose(link_se(best), link_se(once), rtol=0.01)


def test_the_sd_of_a_random_effect_allows_for_c_hat():
    lived = np.array([30, 42, 51, 56, 65, 70, 48, 38])
    once, thrice = fit("re(site)", sites(lived, 100)), fit("re(site)", sites(3 * lived, 300), c_hat=3)
    assert [row[-1] for row in thrice.summary().parts[2].rows] == [f"{once.smoothing.iloc[0] ** -0.5:.3g}"]


def test_the_test_of_a_straight_curve_is_that_of_its_slope():
    data = fates(lambda x: 0.5 + 0.15 * x)
    line, curve = fit("x", data), fit("bs(x)", data, smoothing=1e12)
    row = curve.smooth_tests.loc["phi:bs(x)"]
    assert_allclose(row, [1, line.tvalues["phi:x"] ** 2, 1, line.pvalues["phi:x"]], rtol=1e-4)
    assert f"{row.pvalue:.3f}" in curve.summary().parts[2].rows[0]
    assert line.smooth_tests.shape == (0, 4)


@pytest.mark.parametrize("smoothing", ["reml", 1e14])
def test_the_test_of_equal_sites_is_pearsons(smoothing):
    lived = np.array([55, 62, 58, 66, 60, 57])
    pearson = stats.chi2_contingency([lived, 100 - lived])
    row = fit("re(site)", sites(lived, 100), smoothing=smoothing).smooth_tests.iloc[0]
    assert_allclose(row.iloc[1:], [pearson.statistic, pearson.dof, pearson.pvalue], rtol=1e-3)


def test_random_sites_do_not_absorb_a_treatment():
    lived = np.array([300, 520, 410, 660, 450, 700, 380, 480, 520, 590])
    data = sites(lived, 1000)
    found = mr.lr_test(fit("re(site)", data), fit("treated + re(site)", data))
    odds = logit(lived / 1000)
    expected = stats.ttest_ind(odds[1::2], odds[::2]).statistic * stats.norm.ppf(0.975) / stats.t(8).ppf(0.975)
    assert_allclose(found[["statistic", "df"]], [expected**2, 1], rtol=0.05)


def test_a_term_that_is_smoothed_away_is_not_significant():
    data = sites([55, 62, 58, 66, 60, 57], 100)
    found = mr.lr_test(fit("re(site)", data), fit("1", data))
    assert found["df"] == 1
    assert found["pvalue"] > 0.95


def test_anodev_does_not_shrink_its_yardstick():
    def dippers(terms):
        flood = {"flood": [0, 1, 1, 0, 0, 0, 0]}
        return mr.CJS.from_formula(f"phi ~ {terms}", mr.datasets.dipper(), occasions=flood).fit()

    constant, flood = dippers("1"), dippers("flood")
    expected = mr.anodev(constant, flood, dippers("time"))
    assert_allclose(mr.anodev(constant, flood, dippers("flood + re(time)")), expected, rtol=1e-3)


def test_a_coarse_basis_is_reported_for_its_own_term():
    data = fates(lambda x: 0.3 + 1.5 * np.sin(9 * x), n=1500)
    with pytest.warns(UserWarning, match=r"bs\(x\) in phi is too coarse.*bs\(x, k=30\) lowers the AIC") as caught:
        coarse = fit("bs(z) + bs(x)", data)
    ample = fit("bs(z) + bs(x, k=30)", data)
    assert len(caught) == 1
    assert f"by {coarse.aic - ample.aic:.0f}." in str(caught[0].message)
    assert "too coarse" in coarse.summary().extra_txt
    fit("bs(z) + bs(x)", data, c_hat=40)  # with this much overdispersion the swings are no evidence
    mr.search(mr.KnownFate, data, phi=["x", "bs(x)"])


def test_the_replicates_of_a_study_do_not_check_k(monkeypatch):
    monkeypatch.setattr("mrstats.results.findings.basis_notes", lambda *_: pytest.fail("k was checked"))
    truth = {"phi": lambda cells: expit(cells["x"])}
    study = mr.Study(mr.KnownFate, "phi ~ bs(x)", truth, n_occasions=3, covariates={"x": stats.norm()})
    assert len(study.run(100, replicates=2, seed=1).power) == 1


def test_a_coarse_basis_is_reported_for_a_latent_covariate():
    rng = np.random.default_rng(0)
    w = rng.normal(size=(1500, 1)) + rng.normal(0, 0.1, (1500, 3)).cumsum(axis=1)
    codes = mr.datasets.simulate_survival(
        np.ones(1500, int), 3, phi=expit(2 * np.sin(4 * w[:, :2])), p=0.9, seed=rng
    ).codes
    data = mr.CaptureHistories.from_arrays(codes, varying={"w": np.where(codes == ord("1"), w, np.nan)})
    with pytest.warns(UserWarning, match=r"bs\(w, k=18\) lowers the AIC"):
        mr.CJS.from_formula("phi ~ bs(w, k=6)", data, latent={"w": mr.AR1(bins=80)}).fit()
