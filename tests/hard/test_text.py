"""Names, levels and ids are text in every output of every model, and are never evaluated."""

import csv
import io
import re

import numpy as np
import pytest
from hard_data import CASES, ordinary

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("ignore")

MARKUP = "<img src=x>\\input{x}$\\oops$&%_"
NAME = "=1+1 " + MARKUP
LEVELS = ["@SUM(A1)" + MARKUP, "-2+3" + MARKUP]
CODE = "` + print('evaluated') + `"
TERM = 'Q("=1+1 <img src=x>$_$&%")'


def hostile(case):
    frame = ordinary(case, n=80)
    levels = np.array(LEVELS)[frame.index % 2]
    return frame.assign(g=levels, id=[f"={i}{MARKUP}" for i in frame.index], **{NAME: levels, TERM[3:-2]: levels})


def assert_inert(summary):
    assert "<img" in summary.as_text()
    assert "<img" not in summary.as_html()
    # Once the escapes are taken out, none of LaTeX's special characters is left from a label.
    latex = re.sub(r"\\text\w+\{\}|\\[&%$#_{}]", "", summary.as_latex())
    assert not re.search(r"\\input|\\oops|[$%_<>]|\S&", latex)
    for cell in (cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row):
        assert not re.match(r"\s*([=+@]|-[\d.]*[-+*/(A-Z])", cell), cell


def assert_draws(ax):
    ax.figure.canvas.draw()  # matplotlib would fail on the unknown command in $\oops$


@pytest.mark.parametrize("name", [name for name in CASES if "full" not in name and not re.search("normal|class", name)])
def test_every_model(name):
    case = CASES[name]
    result = case.build("g", hostile(case)).fit()
    assert_inert(result.summary())
    assert "<img" not in result._repr_html_() + result.model.dataset._repr_html_()
    assert set(result.estimates(case.lead)["g"]) == set(LEVELS)
    assert_draws(result.plot(case.lead))


def cjs(terms=TERM):
    labels = {"time": [f"+{t}{MARKUP}" for t in range(6)]}
    return mr.CJS.from_formula(f"phi ~ {terms}; p ~ time", hostile(CASES["CJS"]), occasions=labels)


def posterior():
    pytest.importorskip("nutpie")
    return cjs().sample(draws=20, tune=20, chains=1, max_depth=4, seed=1, n_jobs=1)


RESULTS = {
    "fit": lambda: cjs().fit(),
    "bootstrap": lambda: cjs().fit().bootstrap(3, seed=1),
    "search": lambda: mr.search(mr.CJS, hostile(CASES["CJS"]), phi=["1", TERM]),
    "comparison": lambda: mr.compare({NAME: cjs().fit(), LEVELS[0]: cjs("1").fit()}),
    "boosted": lambda: cjs().boost(mstop=5, validation=2, seed=1),
    "posterior": posterior,
    "goodness of fit": lambda: mr.gof(hostile(CASES["CJS"]), by=NAME),
    "fit check": lambda: mr.check_fit(cjs().fit(), by=NAME),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_kind_of_result(name):
    result = RESULTS[name]()
    assert_inert(result.summary())
    assert "<img" not in result._repr_html_()
    for method in ("plot", "plot_weights", "plot_importance", "plot_stability"):
        if hasattr(result, method):
            assert_draws(getattr(result, method)())


def test_the_report():
    page = io.StringIO()
    cjs("g").fit().report(page)
    assert "&lt;img src=x&gt;" in page.getvalue()
    assert "<img src=x>" not in page.getvalue()


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_names_and_levels_are_never_evaluated(engine, capsys):
    case = CASES["CJS-latent"]
    frame = ordinary(case, n=80)
    frame[CODE] = frame["g"] = frame["g"].map({"a": "print('evaluated')", "b": "') + print('evaluated') + ('"})
    model = mr.CJS.from_formula("phi ~ g", frame, engine=engine, latent={"w": mr.AR1(by=CODE, bins=10)})
    result = model.fit()
    assert len(result.estimates("w_mu")) == len(result.predict(frame[:2])) == 2
    assert len(mr.search(mr.CJS, frame, phi=["1", "g"], engine=engine).estimates("phi")) == 2
    assert not capsys.readouterr().out
