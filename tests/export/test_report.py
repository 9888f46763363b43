import base64
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")


def report_of(result, folder, **options):
    result.report(folder / "report.html", **options)
    return (folder / "report.html").read_text("utf-8")


def test_report_is_whole_and_self_contained(tmp_path):
    frame = mr.datasets.pups(400).to_frame()
    frame["sex"] = frame.sex.replace("M", "<script>$x^$</script>")
    results = mr.CJS.from_formula("phi ~ bs(weight) + sex; p ~ time", frame).fit()
    page = report_of(results, tmp_path, title="Seals & <pups>")
    assert not plt.get_fignums()
    assert "<script" not in page
    assert "<h1>Seals &amp; &lt;pups&gt;</h1>" in page
    assert re.findall("<h2>(.*?)</h2>", page)[1:] == ["Data", "Model", "Estimates", "Fit", "Versions", "References"]
    assert all(target.startswith(("#", "data:")) for target in re.findall('(?:href|src)="(.*?)"', page))
    images = re.findall('src="data:image/png;base64,(.*?)"', page)
    assert [base64.b64decode(image)[1:4] for image in images] == [b"PNG"] * 4
    for expected in (
        f"{results.aicp:.3f}",
        f"{results.estimates('p').estimate[3]:.4f}",
        "3.SR",
        "Michelot",
        mr.__version__,
    ):
        assert expected in page


def test_warnings_head_the_report(tmp_path):
    page = report_of(mr.CJS.from_formula("phi ~ time; p ~ time", mr.datasets.dipper()).fit(), tmp_path)
    assert page.index("phi[time=1986]") < page.index("<h2>Data")


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: mr.Closed.from_formula("p ~ time", mr.datasets.voles()).fit().bootstrap(5, seed=1), "<h3>Abundance"),
        (lambda: mr.search(mr.CJS, mr.datasets.dipper(), phi=["1", "sex"], p=["1"], strategy="plausible"), "Bromaghin"),
        (lambda: mr.CJS.from_formula("phi ~ sex", mr.datasets.dipper()).boost(mstop=9, validation=0), "052266"),
    ],
)
def test_reports_of_other_results(make, expected, tmp_path):
    assert expected in report_of(make(), tmp_path)


def test_plot_of_histories_has_a_line_for_each_animal():
    data = mr.CaptureHistories(pd.DataFrame({"ch": ["0A.", "AB."], "freq": [3, -2]}))
    ax = data.plot()
    image = ax.images[0].get_array()
    assert (image[:, :, 0] == 1).tolist() == [[False] * 3] * 2 + [[True, False, False]] * 3
    assert [text.get_text() for text in ax.get_legend().texts] == ["not surveyed", "code A", "code B"]


def test_plot_of_an_array():
    ax = mr.datasets.dipper().plot()
    assert_allclose(ax.images[0].get_array()[0, :2], [100 * 11 / 22, 100 * 2 / 22])
    assert [text.get_text() for text in ax.texts[:2]] == ["11", "2"]
    assert ax.get_xticklabels()[0].get_text() == "1982"


def test_plot_of_abundance():
    results = mr.POPAN.from_formula("pent ~ time", mr.datasets.frogs()).fit()
    table, ax = results.abundance(), results.plot_abundance()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "Abundance")
    assert_allclose(ax.lines[0].get_ydata(), table.estimate)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], table[["lower", "upper"]])
    closed = mr.Closed.from_formula("p ~ 1", mr.datasets.voles()).fit()
    assert_allclose(closed.plot_abundance().lines[0].get_ydata(), closed.abundance().estimate)


def first_warning(page):
    return re.search("<h2>Warnings and notes</h2>.*?>([^<]+)<", page)[1]


@pytest.mark.parametrize("kind", ["fit", "profile", "bootstrap", "search", "posterior"])
def test_a_failed_fit_test_heads_the_warnings(tmp_path, kind):
    data = mr.datasets.pups(1500)  # their survival rises with age
    model = mr.CJS.from_formula("phi ~ 1; p ~ 1", data)
    make = {
        "fit": model.fit,
        "profile": lambda: model.fit().profile(),
        "bootstrap": lambda: model.fit().bootstrap(10, seed=1),
        "search": lambda: mr.search(mr.CJS, data, phi=["1", "sex"]),
        "posterior": lambda: model.sample(500, chains=4, tune=100, seed=1, n_jobs=1),
    }
    page = report_of(make[kind](), tmp_path)
    assert re.match("The model (does not fit|fails its posterior)", first_warning(page))
    assert "Not checked" not in page


def test_a_model_that_fits_has_no_warning(tmp_path):
    data = mr.datasets.simulate_survival(np.repeat([1, 2, 3, 4], 200), 5, phi=0.7, p=0.6, seed=1)
    assert first_warning(report_of(mr.CJS.from_formula("phi ~ 1", data).fit(), tmp_path)) == "None."


def test_every_option_that_gives_a_number_its_meaning_is_recorded(tmp_path):
    data = mr.datasets.pups(300)
    options = {
        "intervals": [1] * 8 + [13.25],
        "age_classes": [0, 2],
        "initial_age": 0.5,
        "occasions": {"rain": np.arange(10) ** 2, "unused": np.arange(10)},
        "fixed": {"p": {"time == 3": 0.4}},
        "eval_env": {"cut": 17.5},
    }
    terms = "age + rain + I(weight > cut)"
    results = mr.CJS.from_formula(f"phi ~ {terms}", data, **options).fit()
    plain = mr.CJS.from_formula("phi ~ 1", data, intervals=options["intervals"]).fit()
    expected = [
        "Intervals: 1 (8 times), 13.25",
        "age_classes=[0, 2], initial_age=0.5",
        "rain by occasion: 0, 1, 4, 9",
        "fixed at 0.4 where time == 3",
        "cut=17.5",
    ]
    for result in (results, mr.search(mr.CJS, data, phi=[terms], **options), mr.compare([results, plain])):
        text = str(result.summary())
        assert [line for line in expected if line not in text] == []
        assert "unused" not in text
    assert [line for line in expected if line not in report_of(results, tmp_path)] == []


@pytest.mark.parametrize("name", ["fit.pdf", "fit.DOCX"])
def test_a_report_is_not_html_under_another_name(tmp_path, name):
    with pytest.raises(ValueError, match=r"Write 'fit\.html'"):
        mr.CJS.from_formula("phi ~ 1", mr.datasets.dipper()).fit().report(tmp_path / name)
    assert not list(tmp_path.iterdir())
