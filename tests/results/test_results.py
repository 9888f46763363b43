import csv
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plain_survival import awkward_study
from scipy.special import expit
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import mrstats as mr

FRAME = awkward_study(n=600)
OCCASIONS = {"time": [2001, 2002, 2004, 2005, 2006, 2008], "rain": [3.0, 1, 4, 1, 5, None]}


@pytest.fixture(scope="module")
def results():
    options = {"intervals": [1, 2, 0.5, 1, 1.5], "occasions": OCCASIONS, "fixed": {"p": {"time == 2004": 0.55}}}
    return mr.CJS.from_formula("phi ~ sex + x + rain; p ~ Time", FRAME, **options).fit()


def test_statistics(results):
    assert isinstance(results, LikelihoodModelResults)
    assert isinstance(results.model, LikelihoodModel)
    releases = sum(
        abs(f) * (ch[:-1].count("1") - (f < 0 and ch[-1] != "1")) for ch, f in zip(FRAME.ch, FRAME.freq, strict=True)
    )
    assert (results.nobs, results.edf) == (releases, 6)
    deviance = -2 * results.model.loglike(results.params)
    expected = [deviance + 12, deviance + 12 + 84 / (releases - 7), deviance + 6 * np.log(releases)]
    assert_allclose([results.aic, results.aicc, results.bic], expected, rtol=1e-12)
    assert_allclose(results.model.score(results.params), 0, atol=1e-6)
    assert_allclose(results.cov_params(), np.linalg.inv(-results.model.hessian(results.params)), rtol=1e-4, atol=1e-8)


def test_estimates_by_the_delta_method(results):
    table = results.estimates("phi", alpha=0.1)
    assert list(table) == ["sex", "x", "rain", "time", "estimate", "se", "lower", "upper", "status"]
    assert table.time.tolist() == OCCASIONS["time"][:5] * 2
    assert_allclose(table.x, np.average(FRAME.x, weights=FRAME.freq.abs()))
    design = np.column_stack([np.ones(10), table.sex == "M", table.x, table.rain])
    eta, se = design @ results.params[:4], np.sqrt(np.diag(design @ results.cov_params().iloc[:4, :4] @ design.T))
    expected = [expit(eta), se * expit(eta) * expit(-eta), expit(eta - 1.6448536 * se), expit(eta + 1.6448536 * se)]
    assert_allclose(table[["estimate", "se", "lower", "upper"]].T, expected, rtol=1e-6)


def test_fixed_cells_in_tables_and_predictions(results):
    table = results.estimates("p")
    assert table.Time.tolist() == [0, 2, 2.5, 3.5, 5]
    assert table.iloc[1].tolist() == [2, 2004, 0.55, 0, 0.55, 0.55, "fixed"]
    for given in ({"time": table.time}, {"Time": table.Time}):
        assert_allclose(results.predict(given, which="p"), table.estimate)


def test_predict(results):
    new = pd.DataFrame({"sex": ["M", "F"], "x": [1.0, -2.0], "time": [2004, 2001]}, index=["a", "b"])
    found = results.predict(new, which="Phi")
    assert found.index.tolist() == ["a", "b"]
    assert_allclose(found, expit(np.array([[1, 1, 1, 4], [1, 0, -2, 3]]) @ results.params[:4]))
    prediction = results.get_prediction(new, which="phi")
    assert_allclose(prediction.predicted_mean, found)
    assert (prediction.conf_int(simultaneous=True).upper > prediction.conf_int().upper).all()
    for bad, message in [
        (new.drop(columns="x"), "needs a column 'x'"),
        (new.assign(sex="X"), "no level 'X'.*F, M"),
        (new.assign(x=[1, None]), "'x' is missing in row 2"),
    ]:
        with pytest.raises(mr.DataError, match=message):
            results.predict(bad, which="phi")


def test_statsmodels_tools(results):
    z = results.params["phi:x"] / results.bse["phi:x"]
    assert_allclose(results.t_test("phi:x = 0").tvalue, z)
    assert_allclose(results.t_test(np.eye(6)).pvalue, results.pvalues)
    pair = ["phi:sex[T.M]", "phi:x"]
    expected = results.params[pair] @ np.linalg.solve(results.cov_params().loc[pair, pair], results.params[pair])
    assert_allclose(results.wald_test("phi:sex[T.M] = 0, phi:x = 0").statistic, expected)
    assert f"({results.bse['phi:x']:.4f})" in str(summary_col([results, results], stars=True))


def test_summary_has_a_line_for_each_curve():
    results = mr.CJS.from_formula("phi ~ bs(x) * sex; p ~ time", FRAME).fit()
    text = results.summary().as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("phi:bs(x)") == 2
    assert f"{results.aicp:.3f}" in text
    assert len(results.summary().tables) == 3


def test_labels_stay_text():
    level = "=1+1 <b>&_$x$"
    summary = mr.CJS.from_formula("phi ~ sex", FRAME.assign(sex=FRAME.sex.replace("M", "z" + level))).fit().summary()
    assert "<b>" not in summary.as_html()
    assert "&lt;b&gt;&amp;" in summary.as_html()
    assert r"\&\_\$x\$" in summary.as_latex()
    summary.add_extra_txt([level])
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert f"phi:sex[T.z{level}]" in cells
    assert not any(cell.startswith("=") for cell in cells)


def test_plot_of_a_curve(results):
    ax = results.plot("phi", x="x", by="sex", at={"rain": 2})
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "Survival (phi)", "rain = 2")
    x, y = ax.lines[1].get_data()
    assert_allclose(y, results.predict({"x": x, "sex": "M", "rain": 2}))
    assert len(ax.collections) == 2


def test_plot_over_time(results):
    _, ax = plt.subplots()
    assert results.plot("p", ax=ax) is ax
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2002", "2004", "2005", "2006", "2008"]
    assert_allclose(ax.lines[0].get_ydata(), results.estimates("p").estimate)
    assert_allclose(results.plot("phi", x="time").lines[0].get_ydata(), results.estimates("phi").estimate[:5])
    with pytest.raises(mr.FormulaError, match="does not depend on 'sex'"):
        results.plot("p", x="sex")


def test_no_abundance(results):
    with pytest.raises(TypeError, match="does not estimate abundance"):
        results.abundance()
