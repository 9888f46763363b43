"""Values that no data inform are never reported as sound."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scenarios import MODELS, scenario

import mrstats as mr

EMPTY_CELL = pd.DataFrame({"g": ["a", "b", "a", "b"], "site": ["N", "N", "S", "S"]})


def without_b_in_the_south(model):
    study = scenario(model, 0)
    rng = np.random.default_rng(0)
    frame = study.frame.loc[study.frame.index.repeat(4)].reset_index(drop=True)
    frame["site"] = np.where((frame.g == "a") & (rng.random(len(frame)) < 0.5), "S", "N")
    options = {"primaries": study.options["primaries"], "movement": "none"} if model == "RobustDesign" else {}
    return frame, options


@pytest.mark.filterwarnings("ignore:The formula for N")
@pytest.mark.parametrize("terms", ["g * site", "0 + g:site"])
@pytest.mark.parametrize("model", MODELS)
def test_an_empty_cell_is_confounded(model, terms):
    frame, options = without_b_in_the_south(model)
    names = {"Closed": ["p"], "MultiState": ["phi", "psi"], "POPAN": ["phi", "pent"]}.get(model, ["phi"])
    results = getattr(mr, model).from_formula([f"{name} ~ {terms}" for name in names], frame, **options).fit()
    for name in names:
        rows = EMPTY_CELL.assign(state="A", to_state="B") if name == "psi" else EMPTY_CELL
        table = results.get_prediction(rows, which=name).summary_frame()
        assert table.status.tolist() == ["ok", "ok", "ok", "confounded"]
        assert table.iloc[3][["se", "lower", "upper"]].isna().all()
        with pytest.warns(mr.IdentifiabilityWarning, match="No data inform .*g=b, site=S"):
            results.predict(rows, which=name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["fit", "bootstrap", "profile", "posterior", "boosted", "average"])
def test_every_kind_of_result_says_so(kind):
    frame, _ = without_b_in_the_south("KnownFate")
    model = mr.KnownFate.from_formula("phi ~ g * site", frame)
    make = {
        "fit": model.fit,
        "bootstrap": lambda: model.fit().bootstrap(20, seed=1),
        "profile": lambda: model.fit().profile(),
        "posterior": lambda: model.sample(50, chains=1, tune=50, seed=1),
        "boosted": lambda: model.boost(mstop=20, nu=0.1, validation=0),
        "average": lambda: mr.compare([model.fit(), mr.KnownFate.from_formula("phi ~ g + site", frame).fit()]),
    }
    result = make[kind]()
    table = result.get_prediction(EMPTY_CELL, which="phi").summary_frame()
    assert table.status.tolist() == ["ok", "ok", "ok", "confounded"]
    assert table.iloc[3][["se", "lower", "upper"]].isna().all()
    if kind != "average":
        derived = result.derive(lambda v: [v.predict(EMPTY_CELL)[:3].max(), v.predict(EMPTY_CELL).max()])
        assert derived.status.tolist() == ["ok", "confounded"]


@pytest.mark.parametrize("unit", [1, 1e6])
def test_an_aliased_covariate_predicts_only_what_was_seen(unit):
    flood = unit * np.array([0, 1, 1, 0, 0, 0, 0])
    results = mr.CJS.from_formula("phi ~ flood + time", mr.datasets.dipper(), occasions={"flood": flood}).fit()
    table = results.get_prediction({"time": [1982, 1982, 1984], "flood": [unit, 0, 0]}).summary_frame()
    assert table.status.tolist() == ["ok", "confounded", "ok"]


@pytest.fixture(scope="module")
def chicks_and_adults():
    """Animals marked at age 0 or 5 and followed for three years, so that nobody is seen at ages 3 and 4."""
    marked_at = np.tile([0, 5], 600)
    phi = np.where(marked_at == 0, 0.6, 0.9)[:, None]
    first = np.repeat([1, 2, 3], 400)
    return mr.datasets.simulate_survival(first, 4, phi=phi, p=0.8, covariates={"marked_at": marked_at}, seed=1)


@pytest.mark.parametrize("classes", [[0, 3, 5], None])
def test_life_expectancy_stops_at_an_age_with_no_data(chicks_and_adults, classes):
    results = mr.CJS.from_formula("phi ~ age", chicks_and_adults, initial_age="marked_at", age_classes=classes).fit()
    with pytest.warns(mr.IdentifiabilityWarning, match="No animal informs phi at age 3"):
        assert results.life_expectancy().age.min() == 5


def test_life_expectancy_needs_the_oldest_class(chicks_and_adults):
    results = mr.CJS.from_formula("phi ~ age", chicks_and_adults, initial_age="marked_at", age_classes=[0, 5, 9]).fit()
    with pytest.raises(mr.DataError, match=r"at age 9.*age_classes="):
        results.life_expectancy()


def test_life_expectancy_follows_a_trend_through_ages_with_no_data(chicks_and_adults):
    results = mr.CJS.from_formula("phi ~ Age", chicks_and_adults, initial_age="marked_at").fit()
    phi = results.predict({"Age": np.arange(8)}).to_numpy()
    reached = np.cumprod([1, *phi[:-1]])
    expected = (reached * np.append(1 - phi[:-1], 1) / -np.log(phi)).sum()
    assert_allclose(results.life_expectancy().estimate[0], expected)


def test_process_variance_counts_a_shared_value_once():
    phi = np.random.default_rng(0).uniform(0.4, 0.9, 6)[[0, 1, 2, 3, 4, 5, 5]]
    data = mr.datasets.simulate_survival(np.repeat(np.arange(1, 8), 200), 8, phi=phi, p=0.6, seed=0)
    results = mr.CJS.from_formula("phi ~ C(np.minimum(time, 6))", data).fit()
    assert results.process_variance("phi").n_times[0] == 6
    with pytest.raises(mr.FormulaError, match="ties its values"):
        mr.CJS.from_formula("phi ~ np.log(time)", data).fit().process_variance("phi")


def test_the_model_warns_as_its_results_do():
    model = mr.CJS.from_formula("phi ~ g * site", without_b_in_the_south("CJS")[0])
    with pytest.warns(mr.IdentifiabilityWarning, match=r"No data inform phi\[g=b, site=S\]"):
        model.predict(model.start_params, EMPTY_CELL)
