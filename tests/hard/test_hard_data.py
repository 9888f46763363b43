"""Each hard data set, in each model, gives a right answer or a message that names the cause."""

import functools
import io
import warnings

import numpy as np
import pytest
from hard_data import CASES, DEGENERATE, EQUIVALENTS, always_seen, empty_occasion, long_study, no_recaptures, ordinary

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("ignore", "error::RuntimeWarning")
each_model = pytest.mark.parametrize("name", CASES)
# These describe the animals never seen as well, so they take groups, by options of their own, and no covariates.
GROUPS_ONLY = ("POPAN", "Closed-full", "RobustDesign-full-capture")
REFUSED = [("CJS-latent", "no_recaptures"), ("Closed-full", "separation"), ("RobustDesign-full-capture", "separation")]
REFUSALS = "for the animals (that were )?(never seen|missed)|cannot show how 'w' changes"


def assert_no_stray_nan(result):
    """Every estimate is a number, and one that is "ok" has an error and an interval too, if the method gives any."""
    model = result.model
    tables = [result.estimates(name) for name in model.problem.designs]
    if isinstance(model, mr.Closed | mr.POPAN | mr.RobustDesign):
        tables.append(result.abundance())
    for table in tables:
        assert table["estimate"].notna().all()
        columns = ["estimate"] if hasattr(result, "mstop") else ["estimate", "se", "lower", "upper"]
        assert np.isfinite(table.loc[table["status"] == "ok", columns].to_numpy()).all()
    assert " nan" not in result.summary().as_text()


@each_model
@pytest.mark.parametrize("make", DEGENERATE, ids=lambda make: make.__name__)
def test_degenerate_data(name, make):
    if (name, make.__name__) in REFUSED:
        with pytest.raises((mr.DataError, mr.FormulaError), match=REFUSALS):
            make(CASES[name]).fit()
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = make(CASES[name]).fit()
    assert np.isfinite([result.llf, result.edf, *result.params]).all()
    assert_no_stray_nan(result)
    notes = " ".join(result.summary().notes)
    if not result.converged:
        assert caught
        unbounded = (name, make.__name__) == ("CJS-latent", "one_animal")  # the SD of one first value runs to 0
        assert ("did not converge" if unbounded else "growth falls to survival") in notes
    elif (name, make.__name__) not in [("KnownFate", "one_animal"), ("Closed", "one_animal")]:  # plain binomials
        assert any(cause in notes for cause in ("boundary", "Confounded", "caught twice"))
    if make is no_recaptures and name != "KnownFate":
        assert any(warning.category is mr.IdentifiabilityWarning for warning in caught)


@pytest.mark.parametrize("name", ["CJS", "MRR", "KnownFate", "MultiState", "POPAN", "RobustDesign", "Closed"])
def test_everyone_always_seen_is_certain(name):
    result = always_seen(CASES[name]).fit()
    for parameter in {"phi", "p"} & set(result.model.problem.designs):
        assert result.estimates(parameter)["estimate"].tolist() == pytest.approx([1.0], abs=1e-5)
    if name in ("POPAN", "RobustDesign", "Closed"):
        np.testing.assert_allclose(result.abundance()["estimate"], 40, atol=1e-3)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("DeadRecovery", "KnownFate")])
def test_nobody_is_caught_on_an_empty_occasion(name):
    table = empty_occasion(CASES[name]).fit().estimates("p")
    assert set(table.loc[table["time"] == 4, "status"]) == {"boundary"}
    assert ((table["estimate"] < 1e-6) == (table["time"] == 4)).all()


@each_model
def test_a_fit_with_nothing_estimable_can_be_plotted(name):
    result = always_seen(CASES[name]).fit()
    for parameter in result.model.problem.designs:
        assert result.plot(parameter).lines


@functools.cache
def plain_fit(name, terms):
    return CASES[name].build(terms, ordinary(CASES[name])).fit()


@each_model
@pytest.mark.parametrize("change", EQUIVALENTS)
def test_awkward_covariates_change_no_fit(name, change):
    case, (plain, terms, alter) = CASES[name], EQUIVALENTS[change]
    frame = alter(ordinary(case))
    if name in GROUPS_ONLY and (name != "POPAN" or plain == "x"):
        with pytest.raises((mr.DataError, mr.FormulaError), match=REFUSALS):
            case.build(terms, frame).fit()
        return
    result, expected = case.build(terms, frame).fit(), plain_fit(name, plain)
    assert result.converged
    assert (result.llf, result.edf) == (pytest.approx(expected.llf, abs=1e-6), expected.edf)
    found, wanted = (r.estimates(case.lead)[["estimate", "se"]] for r in (result, expected))
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-5)
    assert ("Aliased columns were dropped" in " ".join(result.summary().notes)) == (terms != plain)


@pytest.mark.parametrize(
    "name", [name for name in CASES if name not in ("RobustDesign-full-capture", "Closed-classes")]
)
def test_500_occasions(name):
    result = long_study(CASES[name]).fit()
    assert result.converged
    assert_no_stray_nan(result)
    if "p" in result.model.problem.designs:
        p = result.estimates("p").iloc[0]
        assert abs(p["estimate"] - 0.3) < 3 * p["se"] < 0.03
    else:
        assert 0.95 < result.estimates("phi")["estimate"][0] < 0.99


def sample(model):
    pytest.importorskip("nutpie")
    return model.sample(draws=20, tune=20, chains=1, max_depth=4, seed=1, n_jobs=1)


METHODS = {
    "bootstrap": lambda model: model.fit().bootstrap(3, seed=1),
    "parametric": lambda model: model.fit().bootstrap(3, kind="parametric", seed=1),
    "boost": lambda model: model.boost(mstop=5, validation=0),
    "sample": sample,
    "search": lambda model: mr.search(
        type(model), model.dataset, p=["1", "Time"], criterion="aic", **model.problem.options
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["CJS", "Closed"])
@pytest.mark.parametrize("make", DEGENERATE, ids=lambda make: make.__name__)
def test_other_methods_on_degenerate_data(name, make, method):
    result, file = METHODS[method](make(CASES[name])), io.BytesIO()
    assert_no_stray_nan(result)
    result.save(file)
    assert str(mr.load(io.BytesIO(file.getvalue()))) == str(result)
