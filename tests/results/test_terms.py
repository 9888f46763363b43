"""The tests that results take over from statsmodels."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import mrstats as mr


@pytest.fixture(scope="module")
def fates():
    """One interval of known fates, which is a logistic regression."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"site": rng.choice(list("ABCD"), 900), "sex": rng.choice(["F", "M"], 900)})
    frame["w"] = rng.normal(20, 3, 900)
    frame["lived"] = 1 * (rng.random(900) < special.expit(0.1 * (frame.w - 17) + 0.5 * (frame.site == "B")))
    return frame.assign(ch=np.where(frame.lived, "11", "12"))


def fit(terms, frame, **options):
    return mr.KnownFate.from_formula(f"phi ~ {terms}", frame).fit(**options)


def glm(terms, frame):
    return smf.glm(f"lived ~ {terms}", frame, family=sm.families.Binomial()).fit()


def test_terms_agree_with_logistic_regression(fates):
    ours = fit("site * sex + w", fates).wald_test_terms(combine_terms=["sex"]).table
    theirs = glm("site * sex + w", fates).wald_test_terms(combine_terms=["sex"], scalar=True).table
    ours.index = ours.index.str.removeprefix("phi:")
    assert_allclose(
        ours.loc["site":"w"].sort_index(),
        theirs.iloc[1:-1].drop(index="site:sex").sort_index().astype(float),
        rtol=1e-4,
    )
    assert_allclose(ours.loc["site:sex"], theirs.loc["site:sex"].astype(float), rtol=1e-4)
    assert_allclose(ours.iloc[-1], theirs.iloc[-1].astype(float), rtol=1e-4)


def test_pairs_agree_with_logistic_regression(fates):
    theirs = glm("site + w", fates).t_test_pairwise("site", ["hs", "bonferroni"]).result_frame
    for term in ("site", "0 + site", "C(site, Sum)"):
        ours = fit(f"{term} + w", fates).t_test_pairwise(term.removeprefix("0 + "), ["hs", "bonferroni"]).result_frame
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)


@pytest.mark.parametrize(("unit", "origin"), [(1e3, 0), (1e-6, 0), (1e3, 1e7)])
def test_no_test_depends_on_units(fates, unit, origin):
    expected = glm("sex + w + I(w**2)", fates).wald_test(np.eye(4)[1:], scalar=True)
    results = fit("sex + w + I(w**2)", fates.assign(w=origin + unit * fates.w))
    found = results.wald_test(np.eye(4)[1:])
    assert (found.statistic, found.df_denom) == pytest.approx((expected.statistic, 3), rel=1e-4)
    assert results.f_test(np.eye(4)[1:]).statistic == pytest.approx(expected.statistic / 3, rel=1e-4)


def test_hypotheses_in_words(fates):
    ours, theirs = fit("sex + w", fates, c_hat=2), glm("sex + w", fates)
    expected = theirs.wald_test("w = 0.05, sex[T.M] = 0.1", scalar=True).statistic / 2
    hypotheses = "phi:w = 0.05, phi:sex[T.M] = 0.1"
    assert ours.wald_test(hypotheses).statistic == pytest.approx(expected, rel=1e-4)
    repeated = ours.wald_test(hypotheses + ", 2 * phi:w = 0.1")
    assert (repeated.statistic, repeated.df_denom) == pytest.approx((expected, 2), rel=1e-4)
    assert ours.wald_test(hypotheses, ours.cov_params() * 4).statistic == pytest.approx(expected / 4, rel=1e-4)
    assert_allclose(ours.t_test("phi:w = 0.05").tvalue, theirs.t_test("w = 0.05").tvalue / 2**0.5, rtol=1e-4)
    assert ours.t_test(hypotheses).summary_frame().shape == (2, 6)
    with pytest.raises(ValueError, match="contradict"):
        ours.wald_test("phi:w = 0, phi:w = 1")
    with pytest.raises(patsy.PatsyError, match=r"'phi:sex\[T.M\] = 0'"):
        ours.t_test("sex[T.M] = 0")


def test_a_term_is_tested_alike_however_it_is_coded(fates):
    expected = fit("site + w", fates).wald_test_terms().table.loc["phi:site"]
    assert_allclose(fit("0 + site + w", fates).wald_test_terms().table.loc["phi:site"], expected, rtol=1e-4)


def test_a_term_that_another_absorbs_has_no_test(fates):
    frame = fates.assign(north=1 * fates.site.isin(["A", "B"]))
    first, second = (fit(terms, frame).wald_test_terms().table for terms in ("north + site", "site + north"))
    assert_allclose(first.loc[["phi:north", "phi:site"]], second.loc[["phi:north", "phi:site"]], rtol=1e-4)
    assert first.df_constraint[["phi:north", "phi:site"]].tolist() == [0, 2]
    assert np.isnan(first.pvalue["phi:north"])
    pairs = fit("north + site", frame).t_test_pairwise("site").result_frame
    assert pairs.coef.dropna().index.tolist() == ["B-A", "D-C"]
    assert_allclose(pairs["pvalue-hs"].min(), 1 - (1 - pairs["P>|z|"].min()) ** 2)


@pytest.mark.filterwarnings("ignore:Confounded")
def test_a_confounded_level_is_left_out_of_its_term():
    results = mr.CJS.from_formula("phi ~ time; p ~ time", mr.datasets.dipper()).fit()
    with pytest.warns(mr.IdentifiabilityWarning, match=r"phi:time \(4 of 5 df\)"):
        found = results.wald_test_terms().table.loc["phi:time"]
    assert found.statistic == pytest.approx(results.wald_test(np.eye(12)[1:5]).statistic, rel=1e-3)
    with pytest.raises(ValueError, match="confounded or on a boundary"):
        results.wald_test(np.eye(12)[1:6])
    pairs = results.t_test_pairwise("phi:time").result_frame
    assert pairs["pvalue-hs"].notna().sum() == 10
    with pytest.raises(mr.FormulaError, match="'phi:time' or 'p:time'"):
        results.t_test_pairwise("time")


def test_a_curve_is_one_term(fates):
    results = fit("sex + bs(w)", fates)
    table = results.wald_test_terms().table
    assert table.index.tolist() == ["phi:Intercept", "phi:sex", "phi:bs(w)"]
    assert table.pvalue["phi:bs(w)"] == pytest.approx(results.smooth_tests.pvalue["phi:bs(w)"])


def test_use_t_reaches_every_table(fates):
    results = fit("sex", fates.head(30))
    results.use_t = True
    assert_allclose(results.pvalues, 2 * stats.t.sf(results.tvalues.abs(), 28))
    assert_allclose(results.conf_int(), results.t_test(np.eye(2)).conf_int())
    assert_allclose(results.wald_test_terms().table.pvalue, results.pvalues)
    with pytest.raises(NotImplementedError, match="start_params"):
        results.initialize(results.model, results.params * 2)


def test_a_planned_test_of_time_has_its_size_beside_a_confounded_level():
    study = mr.Study(mr.CJS, "phi ~ 0 + time; p ~ time", {"phi": 0.7, "p": 0.6}, n_occasions=5)
    power = study.run(1500, replicates=150, seed=1).power.set_index("term").power
    assert 0 < power["phi:time"] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 150)


def test_a_hypothesis_with_labels_is_read_by_them(fates):
    results = fit("sex + w", fates)
    backwards = pd.Series([1, 0, 0], results.params.index[::-1])
    assert_allclose(results.t_test(backwards).effect, results.params["phi:w"])


@pytest.mark.filterwarnings("ignore:Confounded")
def test_a_given_covariance_may_lack_the_other_coefficients():
    results = mr.CJS.from_formula("phi ~ time; p ~ time", mr.datasets.dipper()).fit()
    assert_allclose(np.ravel(results.t_test(np.eye(12), cov_p=4 * results.cov_params()).sd), 2 * results.bse)
