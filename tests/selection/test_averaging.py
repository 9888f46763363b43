"""Averages, cumulative weights, and comparisons and tests of fits made by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mrstats as mr

DIPPER, FLOOD = mr.datasets.dipper(), {"flood": [0, 1, 1, 0, 0, 0, 0]}
pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")


def fit(formula, data=DIPPER, c_hat=1.0, **options):
    return mr.CJS.from_formula(formula, data, **options).fit(c_hat=c_hat)


def test_a_confounded_estimate_is_flagged_and_left_out():
    found = mr.search(mr.CJS, DIPPER, phi=["1", "time"], p=["1", "time"])
    table = found.estimates("phi")
    assert table.status.tolist() == ["ok"] * 5 + ["confounded"]
    others = found.table.query("phi == '1' or p == '1'")
    last = [found.results(row).predict({"time": 1986})[0] for row in others.index]
    assert_allclose(table.estimate[5], np.average(last, weights=others.weight), rtol=1e-8)
    with pytest.warns(mr.IdentifiabilityWarning, match="confounded in rows 5"):
        assert_allclose(found.predict(which="phi"), table.estimate, rtol=1e-8)
    alone = mr.search(mr.CJS, DIPPER, phi="time", p="time").estimates("p").iloc[-1]
    assert alone.status == "confounded"
    assert np.isnan([alone.se, alone.lower, alone.upper]).all()


def test_one_model_averages_to_itself_with_its_fixed_and_boundary_cells():
    data = mr.datasets.simulate_survival(np.arange(90) % 3 + 1, 5, phi=0.8, p=[0.6, 1, 0, 0.6], seed=1)
    options = {"fixed": {"p": {"time == 4": 0}}, "intervals": [1, 2, 1, 1]}
    table, own = (
        mr.search(mr.CJS, data, p="time", **options).estimates("p"),
        fit("p ~ time", data, **options).estimates("p"),
    )
    assert table.status.tolist() == own.status.tolist() == ["ok", "boundary", "fixed", "ok"]
    assert_allclose(table.iloc[:, 1:5], own.iloc[:, 1:5], atol=1e-5)


def test_an_averaged_abundance_stays_above_the_number_seen():
    data = mr.datasets.voles()
    found = mr.search(mr.Closed, data, p=["1", "b", "time * b"])
    row = found.abundance().iloc[0]
    assert data.n_animals < row.lower < row.estimate < row.upper
    assert row.status == "confounded"
    assert_allclose(found.abundance(by="sex").estimate.sum(), row.estimate, rtol=1e-9)


def test_cumulative_weights():
    found = mr.search(mr.CJS, DIPPER, phi=mr.subsets("sex + flood"), p=mr.subsets("sex * Time"), occasions=FLOOD)
    table, phi, p = found.table, found.importance("Phi"), found.importance("p")
    assert list(phi.index) == ["flood", "sex"]
    assert_allclose(phi["flood"], table.weight[table.phi.str.contains("flood")].sum(), rtol=1e-12)
    assert_allclose(found.importance("p", by="submodel").sort_index(), table.groupby("p").weight.sum(), rtol=1e-12)
    assert "note" not in phi.attrs
    assert "between 4 and 12 of the 20" in p.attrs["note"]
    assert "unbalanced" in str(p)
    assert "unbalanced" in found._repr_html_()
    bars = [bar.get_width() for bar in found.plot_weights(top=3).patches]
    assert_allclose(bars, [*table.weight[:3], table.weight[3:].sum()], rtol=1e-12)
    assert found.plot("phi").get_ylabel() == "Survival (phi)"


def test_compare_averages_fits_with_their_own_occasions_and_age_classes():
    data, wet = mr.datasets.pups(300), np.arange(10) % 2
    fits = {
        "odd": fit("phi ~ wet", data, occasions={"wet": wet}),
        "thirds": fit("phi ~ wet + rain", data, occasions={"wet": np.arange(10) % 3, "rain": np.arange(10)}),
        "young": fit("phi ~ age", data, age_classes=[0, 1]),
        "older": fit("phi ~ age", data.to_frame().iloc[::-1], age_classes=[0, 2]),
    }
    found = mr.compare(fits, c_hat=30)
    table = found.estimates("phi")
    each = [fits[name].predict(table[["time", "Age"]]) for name in found.table.model]
    assert found.table.weight.min() > 0.02
    assert_allclose(table.estimate, found.table.weight @ np.array(each), rtol=1e-9)
    assert (found.best.c_hat, fits["young"].c_hat) == (30, 1)


def test_compare_refuses_what_cannot_be_compared():
    frogs, sheep = mr.datasets.frogs(300), mr.datasets.sheep(60, n_occasions=4)
    closed = [mr.Closed.from_formula("p ~ 1", frogs, likelihood=kind).fit() for kind in ("conditional", "full")]
    latent = [mr.MRR.from_formula("phi ~ 1", sheep, latent=kind).fit() for kind in (None, {"weight": mr.AR1(bins=15)})]
    for fits, message in [
        ([fit("phi ~ 1", frogs), fit("phi ~ 1", frogs.to_frame()[1:])], "different data"),
        ([fit("phi ~ 1", frogs), mr.Pradel.from_formula("phi ~ 1", frogs).fit()], "likelihoods cannot be compared"),
        (closed, "likelihoods cannot be compared"),
        (latent, "recorded values of 'weight'"),
        ([fit("phi ~ 1"), fit("phi ~ sex", c_hat=2)], "different values of c_hat"),
    ]:
        with pytest.raises(ValueError, match=message):
            mr.compare(fits)
    with pytest.raises(TypeError, match="results of fit"):
        mr.compare([closed[0], closed[0].model])
    assert mr.compare([fit("phi ~ 1", c_hat=2), fit("phi ~ sex", c_hat=2)]).criterion == "qaicc"


def test_likelihood_ratio_and_analysis_of_deviance():
    constant, flood, time = fit("phi ~ 1"), fit("phi ~ flood", occasions=FLOOD), fit("phi ~ time")
    explained, left = 2 * (flood.llf - constant.llf), 2 * (time.llf - flood.llf)
    assert_allclose(mr.lr_test(flood, constant), [explained, 1, stats.chi2.sf(explained, 1)], rtol=1e-9)
    assert_allclose(mr.lr_test(flood, time, c_hat=2), [left / 2, 4, stats.chi2.sf(left / 2, 4)], rtol=1e-9)
    assert mr.lr_test(fit("phi ~ 1", fixed={"p": 0.8}), constant).df == 1
    ratio = explained / (left / 4)
    expected = [ratio, stats.f.sf(ratio, 1, 4), explained / (explained + left)]
    assert_allclose(mr.anodev(constant, flood, time).loc["covariate", ["F", "pvalue", "r2"]], expected, rtol=1e-9)
    for pair in ((fit("phi ~ sex"), time), (fit("phi ~ Time", links={"phi": "cloglog"}), fit("phi ~ Time + sex"))):
        with pytest.raises(ValueError, match="not nested"):
            mr.lr_test(*pair)
    with pytest.raises(ValueError, match="not nested"):
        mr.anodev(constant, time, flood)
