import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from plain_survival import awkward_study

import mrstats as mr

FRAME = awkward_study(n=400, dots=False)
DIPPER = mr.datasets.dipper()


def cjs(formula, data=FRAME, **options):
    return mr.CJS.from_formula(formula, data, **options)


@pytest.mark.parametrize(
    "formula",
    ["Phi ~ sex; p ~ time", "p ~ time\nS ~ sex\n", ["phi ~ sex", "p ~ time"], "phi ~ 1 +\n sex;; p ~ (1 +\n time)"],
)
def test_ways_to_write_a_model(formula):
    assert cjs(formula).exog_names == cjs("phi ~ sex; p ~ time").exog_names


@pytest.mark.parametrize(
    "terms", ["sex * time", "0 + sex:time", "sex:x", "sex:time + x", "C(sex, Sum) * x", "time / x"]
)
def test_columns_are_those_of_patsy(terms):
    model = cjs(f"phi ~ {terms}")
    table = model.design_table("phi").astype({"time": "category"})
    matrix = patsy.dmatrix(terms, table, return_type="dataframe")
    params = pd.Series(np.random.default_rng(0).normal(size=len(model.exog_names)), model.exog_names)
    assert {f"phi:{column}" for column in matrix} == set(model.exog_names) - {"p:Intercept"}
    expected = 1 / (1 + np.exp(-matrix @ params[[f"phi:{column}" for column in matrix]].to_numpy()))
    assert_allclose(model.predict(params, table, which="phi"), expected, rtol=1e-10)


def test_design_variables():
    frame = pd.DataFrame({"ch": ["1011", "0110"], "freq": [3, 2], "age": [0.5, 2]})
    options = {"intervals": [1, 2, 0.5], "initial_age": "age", "age_classes": [0, 1, 3]}
    model = cjs("phi ~ age", frame, occasions={"time": [2001, 2002, 2004, 2005]}, **options)
    columns = ["cohort", "time", "Time", "Age", "age", "n"]
    assert model.design_table("phi")[columns].to_numpy().tolist() == [
        [2001, 2001, 0, 0.5, 0, 3],
        [2001, 2002, 1, 1.5, 1, 3],
        [2001, 2004, 3, 3.5, 3, 3],
        [2002, 2002, 1, 2, 1, 2],
        [2002, 2004, 3, 4, 3, 2],
    ]
    assert model.design_table("p")[columns].to_numpy().tolist()[:3] == [
        [2001, 2002, 0, 1.5, 1, 3],
        [2001, 2004, 2, 3.5, 3, 3],
        [2001, 2005, 2.5, 4, 3, 3],
    ]


def test_summed_intervals_reach_an_age_class_exactly():
    table = cjs("phi ~ age", ["1" * 12], intervals=[0.1] * 11, age_classes=[0, 1]).design_table("phi")
    assert table.age.tolist() == [0] * 10 + [1]


def halved(x):
    return x / 2


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_callers_functions_and_constants(engine):
    cut, C = 0.3, np.eye(2)  # noqa: F841 (a matrix called C must not hide the function)
    results = mr.CJS.from_formula("phi ~ halved(x) + I(x > cut) + C(sex)", FRAME, engine=engine).fit()
    plain = cjs("phi ~ x + big + sex", FRAME.assign(big=FRAME.x > cut)).fit()
    assert_allclose(results.params["phi:halved(x)"], 2 * plain.params["phi:x"], rtol=1e-6)
    assert_allclose(results.llf, plain.llf, rtol=1e-12)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_stateful_transforms_learn_from_the_animals_and_survive_pickling(engine):
    results = pickle.loads(pickle.dumps(cjs("phi ~ center(x); p ~ bs(x, df=4)", engine=engine).fit()))
    mean = np.average(FRAME.x, weights=FRAME.freq.abs())
    assert_allclose(results.predict({"x": mean}), 1 / (1 + np.exp(-results.params["phi:Intercept"])), rtol=1e-12)
    assert results.edf == 7
    assert_allclose(results.predict({"x": [0.0, 1.0]}, which="p")[1], results.predict({"x": 1.0}, which="p")[0])


def test_awkward_names():
    frame = FRAME.rename(columns={"x": "body mass", "sex": "estimate"})
    expected = cjs("phi ~ x + sex").fit().llf
    results = cjs("phi ~ Q('body mass') + estimate", frame).fit()
    assert_allclose([results.llf, cjs("phi ~ `body mass` + estimate", frame, engine="formulaic").fit().llf], expected)
    assert list(results.estimates("phi").columns[:3]) == ["body mass", "estimate_", "estimate"]


def test_a_covariate_as_a_factor_has_a_row_for_each_level():
    frame = FRAME.assign(site=np.arange(len(FRAME)) % 4)
    assert cjs("phi ~ C(site)", frame).fit().estimates("phi").site.tolist() == [0, 1, 2, 3]
    assert len(cjs("phi ~ site", frame).fit().estimates("phi")) == 1


def test_time_varying_factor():
    labelled = FRAME.assign(**{f"z_{t}": np.where(FRAME[f"z_{t}"] > 0, "high", "low") for t in range(1, 7)})
    assert_allclose(
        cjs("phi ~ z; p ~ z", labelled).fit().llf, cjs("phi ~ I(z > 0); p ~ C(z > 0)").fit().llf, rtol=1e-11
    )


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("phi ~ sexx", {}, mr.FormulaError, "Unknown variable 'sexx'.*Did you mean 'sex'"),
        ("phi ~ TIME", {}, mr.FormulaError, "Did you mean '[tT]ime'"),
        ("phi ~ FRAME", {}, mr.FormulaError, "Unknown variable 'FRAME'"),
        ("ph ~ 1", {}, mr.FormulaError, "Unknown parameter 'ph'.*Did you mean 'phi'"),
        ("r ~ 1", {}, mr.FormulaError, "this model has phi, p"),
        ("phi ~ 1; Phi ~ sex", {}, mr.FormulaError, "phi has two formulas"),
        ("~ sex", {}, mr.FormulaError, "not a formula"),
        ("phi ~ (sex", {}, mr.FormulaError, "Cannot parse"),
        ("phi ~ lg(x)", {}, mr.FormulaError, "Unknown function 'lg'"),
        ("phi ~ I(x - x.mean())", {}, mr.FormulaError, "from that row alone"),
        ("phi ~ I(Time / Time.max())", {}, mr.FormulaError, "from that row alone"),
        ("phi ~ np.log(x)", {}, mr.DataError, r"np.log\(x\) is not a finite number where x = -"),
        ("phi ~ bs(sex)", {}, mr.FormulaError, "needs numbers"),
        ("phi ~ bs(x, k=3)", {}, mr.FormulaError, "k >= 4"),
        ("phi ~ bs(x, bounds=(1, 0))", {}, mr.FormulaError, "the smaller first"),
        ("phi ~ bs(x, by=sex)", {}, mr.FormulaError, r"bs\(x\) \* g"),
        ("phi ~ bs(x):bs(z)", {}, mr.FormulaError, r"te\(x, z\)"),
        ("phi ~ 1", {"intervals": [1, 1]}, mr.DataError, "intervals has 2 entries, but 6 occasions need 5"),
        ("phi ~ 1", {"intervals": [1, 0, 1, 1, 1]}, mr.DataError, "number 2"),
        ("phi ~ 1", {"occasions": {"rain": [1, 2]}}, mr.DataError, "occasions has 2 rows"),
        ("p ~ rain", {"occasions": {"rain": [1, 2, 3, 4, 5, None]}}, mr.DataError, "p needs 'rain' at occasion 6"),
        ("phi ~ x", {"occasions": {"x": range(6)}}, mr.FormulaError, "both a column of the data and a column of occ"),
        ("phi ~ age", {"age_classes": [1, 2]}, mr.DataError, "below the first of age_classes"),
        ("phi ~ age", {"age_classes": [2, 0]}, mr.DataError, "rising order"),
        ("phi ~ age", {"initial_age": "sex"}, mr.DataError, "must be a number.*row 1"),
        ("phi ~ 1", {"links": {"phi": "logist"}}, mr.FormulaError, "Did you mean 'logit'"),
        ("phi ~ 1", {"fixed": {"p": 2}}, mr.FormulaError, "between 0 and 1"),
        ("phi ~ 1", {"fixed": {"p": {"time == 1": 0}}}, mr.FormulaError, "matches no cell of p: time is 2, 3"),
        ("phi ~ 1", {"fixed": {"p": {"tim == 2": 0}}}, mr.FormulaError, "Did you mean 'time'"),
        ("phi ~ 1", {"fixed": {"p": {"time > 2": 0.1, "time == 4": 0.2}}}, mr.FormulaError, "another sets differently"),
        ("phi ~ 1", {"fixed": {"p": {"time == 3": 0}}}, mr.DataError, r"in row \d+.*is impossible"),
        ("phi ~ tree(x)", {}, mr.FormulaError, "only with boost"),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        cjs(formula, **options).fit()


@pytest.mark.parametrize(
    ("model", "histories", "message"),
    [
        ("CJS", ["110", "1A0"], "1A0 in row 2.*code 'A'"),
        ("CJS", ["110", "120"], "row 2.*Use MRR"),
        ("MRR", ["120", "110", "121"], "121 in row 3.*after its death"),
        ("MRR", ["110", "020"], "row 2.*before it was ever caught"),
        ("DeadRecovery", ["120", "110"], "row 2.*live recapture"),
        ("CJS", ["001", "001"], "No animal was released"),
    ],
)
def test_bad_histories(model, histories, message):
    with pytest.raises(mr.DataError, match=message):
        getattr(mr, model).from_formula("phi ~ 1", histories)


def test_a_missing_value_matters_only_where_it_is_needed():
    frame = pd.DataFrame({"ch": ["110", "012", "101"], "w_1": [1, None, 2], "w_2": [2, 3, 4], "w_3": [5, None, 1]})
    assert mr.MRR.from_formula("phi ~ w; p ~ w", frame).exog_names[1] == "phi:w"
    with pytest.raises(mr.DataError, match=r"phi needs 'w', which is missing in row 3.* at occasion 2"):
        mr.MRR.from_formula("phi ~ w", frame.assign(w_2=[2, 3, None]))
    with pytest.raises(mr.DataError, match="p needs 'sex', which is missing in row 2"):
        mr.MRR.from_formula("p ~ sex", frame.assign(ch="110", sex=["F", None, "M"]))


def test_clash_with_a_design_variable():
    with pytest.raises(mr.FormulaError, match=r"both a column of the data and a built-in.*initial_age='age'"):
        cjs("phi ~ age", FRAME.assign(age=1))


def test_arrays_that_a_model_cannot_use():
    with pytest.raises(mr.FormulaError, match="an m-array does not keep"):
        cjs("phi ~ age", DIPPER)
    with pytest.raises(mr.DataError, match="cannot use these arrays"):
        mr.DeadRecovery.from_formula("phi ~ 1", DIPPER)
    with pytest.raises(mr.DataError, match="need MRR"):
        cjs("phi ~ 1", mr.datasets.ducks().marray())


def test_an_id_as_a_factor_is_refused_at_once():
    with pytest.raises(mr.DataError, match=r"levels of C.ring.*id"):
        cjs("phi ~ C(ring)", pd.DataFrame({"ch": "110", "ring": range(5000)}))


def test_an_unknown_option_gets_the_nearest_name():
    with pytest.raises(TypeError, match=r"CJS has no option 'age_class'\. Did you mean 'age_classes'"):
        cjs("phi ~ age", age_class=[0, 1])


def test_a_measurement_stored_as_text_is_not_taken_for_a_factor():
    frame = FRAME.assign(x=[*FRAME.x[:-1].round(1).astype(str), "lost"]).assign(ch=lambda f: "1" + f.ch)
    with pytest.raises(mr.DataError, match=r"x holds numbers stored as text, and 'lost'.*C\(x\)"):
        cjs("phi ~ x", frame)
    assert "phi:C(x)[T.lost]" in cjs("phi ~ C(x)", frame).exog_names
