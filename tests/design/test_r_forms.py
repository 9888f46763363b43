"""R's forms in formulas, conditions and candidates, against columns that are computed here."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import mrstats as mr
from mrstats.design.formulas.formula import parse
from mrstats.design.formulas.screening import Screen

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both_engines = pytest.mark.parametrize("engine", ["patsy", "formulaic"])
FRAME = mr.datasets.voles().to_frame().iloc[:80]
FRAME = FRAME.assign(
    freq=1 + np.arange(80) % 3, site=np.arange(80) % 4 + 1, male=FRAME.sex == "M", heavy=FRAME.mass > FRAME.mass.mean()
)
FRAME["body mass"] = FRAME.mass
AT = FRAME.iloc[:10].assign(time=[1, 2, 3, 4, 5] * 2, Time=[0, 1, 2, 3, 4] * 2).reset_index(drop=True)


def cjs(terms, data=FRAME, **options):
    return mr.CJS.from_formula(f"phi ~ {terms}", data, **{"eval_env": {"k": 2}} | options)


def columns(model, at=AT):
    """Return the columns of phi but for the intercept, as its predictions show them."""
    steps = 1e-3 * np.eye(len(model.exog_names))[1:-1]
    return np.column_stack([logit(model.predict(step, at)) / 1e-3 for step in steps])


def reloaded(results):
    stream = io.BytesIO()
    results.save(stream)
    return mr.load(io.BytesIO(stream.getvalue()))


T, MASS = AT.Time, AT.mass
FORMS = {
    "I(2 * Time^2 + 1)": [2 * T**2 + 1],
    "I(-Time^2)": [-(T**2)],
    "I((Time + 1)^-1)": [1 / (T + 1)],
    "I(2^Time^0.5)": [2 ** np.sqrt(T)],
    "I(3 * Time^k - 1)": [3 * T**2 - 1],
    "I((Time + 2000)^6 / 1e19)": [(T + 2000.0) ** 6 / 1e19],
    "I(mass^2 / 100)": [MASS**2 / 100],
    "I(male ^ heavy)": [AT.male != AT.heavy],
    "I((Time > 1) ^ (sex == 'M'))": [(T > 1) != AT.male],
    "I(Time > 1 & sex == 'M' | Time == 0)": [((T > 1) & AT.male) | (T == 0)],
    "I(heavy & Time > 1)": [AT.heavy & (T > 1)],
    "I(Time & 1 == 0)": [T % 2 == 0],
    "I((Time > 1) & (site > 2) == False)": [~((T > 1) & (AT.site > 2))],
    "I(time %in% c(2, 4:5))": [AT.time.isin([2, 4, 5])],
    "I(!time %in% 2:3)": [~AT.time.isin([2, 3])],
    "I(factor(site) %in% c('1', '3'))": [AT.site.isin([1, 3])],
    "I((Time > 0) + (Time > 2) + male)": [1 * (T > 0) + (T > 2) + AT.male],
    "I((Time == 0) + (Time == 2))": [T.isin([0, 2])],
    "I((Time > 2) - heavy)": [1 * (T > 2) - AT.heavy],
    "I(heavy == TRUE)": [AT.heavy],
    "ifelse(no=0, test=site == 2L, yes=mass)": [(AT.site == 2) * MASS],
    "ifelse(sex == 'M', mass, 0)": [AT.male * MASS],
    "ifelse(factor(site) == '2', 'b', 'a')": [AT.site == 2],
    "factor(site)": [AT.site == level for level in (2, 3, 4)],
    "as.factor(site)": [AT.site == level for level in (2, 3, 4)],
    "factor(site, levels=c(4, 3, 2, 1))": [AT.site == level for level in (3, 2, 1)],
    "relevel(factor(site), ref='3')": [AT.site == level for level in (1, 2, 4)],
    "relevel(sex, 2)": [~AT.male],
    "log(mass, 10) + sqrt(mass) + exp(Time)": [np.log10(MASS), np.sqrt(MASS), np.exp(T)],
    "log(`body mass`)": [np.log(MASS)],
    "mass %in% sex": [MASS * ~AT.male, MASS * AT.male],
    "(sex + Time)^2": [AT.male, T, AT.male * T],
    "poly(Time, 2, raw=TRUE)": [T, T**2],
    "(1 | sex)": [~AT.male, AT.male],
}


@both_engines
@pytest.mark.parametrize("terms", FORMS)
def test_a_form_has_its_meaning_in_r_and_loads_without_trust(terms, engine):
    model = cjs(terms, engine=engine)
    assert_allclose(columns(model), np.column_stack(FORMS[terms]).astype(float), atol=1e-8)
    numeric = {"mass", "body mass", "site", "male", "heavy", "Time", "time"}
    Screen(engine, {*FRAME, "time"}, numeric, {"k": 2}).formula(terms)


@both_engines
def test_a_fit_with_r_forms_is_saved_and_pickled(engine):
    terms = "poly(`body mass`, 2) + I(Time^k) + relevel(sex, 'M'); p ~ (1 | time) + Cohort"
    options = {"fixed": {"p": {"time %in% c(2, 3) & !male": 0.4}}, "occasions": range(1, 7), "engine": engine}
    results = cjs(terms, **options).fit()
    for other in (reloaded(results), pickle.loads(pickle.dumps(results))):
        assert_allclose(other.predict(AT), results.predict(AT), rtol=1e-10)


@both_engines
def test_poly_is_orthonormal_over_the_animals_or_the_occasions(engine):
    printed_by_r = [[-0.6324555, 0.5345225], [-0.3162278, -0.2672612], [0, -0.5345225]]  # poly(1:5, 2)[1:3, ]
    assert_allclose(columns(cjs("poly(Time, 2)", engine=engine))[:3], printed_by_r, atol=1e-7)
    x = np.repeat(FRAME.mass.to_numpy(), FRAME.freq)
    triangle = np.linalg.qr(np.vander(x - x.mean(), 4, increasing=True), mode="r")
    new = np.array([5.0, 30.0, 70.0])
    expected = np.vander(new - x.mean(), 4, increasing=True) @ np.linalg.inv(triangle) * np.sign(np.diag(triangle))
    assert_allclose(columns(cjs("poly(mass, 3)", engine=engine), {"mass": new}), expected[:, 1:], rtol=1e-7)
    with pytest.raises(mr.FormulaError, match="less than the number of distinct values, 4"):
        cjs("poly(site, 4)", engine=engine)


@both_engines
def test_bars_and_learners_become_our_terms(engine):
    assert parse("sex + (1 | site/time)", engine).terms == parse("sex + re(site) + re(site, time)", engine).terms
    boosted = parse("learner(mass %in% sex + I(Time^2)) + tree(mass^2, factor(site))", engine)
    assert boosted.factors == ["I(Time ** 2)", "tree(mass ** 2, factor(site))", "mass", "sex"]
    model = cjs("learner(sex:Time + I(Time^2)) + tree(mass^2, as.factor(site))", engine=engine)
    plain = cjs("learner(sex:Time + I(Time * Time)) + tree(mass * mass, C(site))", engine=engine)
    assert_allclose(model.boost(mstop=5, validation=0).llf, plain.boost(mstop=5, validation=0).llf)


@pytest.mark.parametrize(
    ("condition", "query"),
    [
        ("time %in% c(2, 4) & sex == 'M'", "time in [2, 4] and sex == 'M'"),
        ("!(time %in% 3:5) || heavy == TRUE", "time < 3 or time > 5 or heavy"),
        ("not (Time^2 > 1 & male)", "Time <= 1 or not male"),
        ("(time %in% c(2, 3) | male) and heavy", "(time < 4 or male) and heavy"),
        ("-Time^2 < -4", "Time > 2"),
        ("(time > 3) ^ male", "(time > 3) != male"),
        ("ifelse(sex == 'M', time == 2, time == 3)", "(male and time == 2) or (not male and time == 3)"),
        ("factor(site) == 3 & log(`body mass`, 10) > 1.5", "site == 3 and mass > 31.6228"),
    ],
)
def test_conditions(condition, query):
    model = cjs("1; p ~ sex + male + heavy + site + mass", fixed={"p": {condition: 0.5}})
    table = model.design_table("p")
    assert table.fixed.notna().tolist() == table.eval(query).tolist()
    Screen("patsy", {*FRAME, "time"}, {"body mass", "site", "male", "heavy", "time", "Time"}, {}).condition(condition)


@both_engines
def test_python_within_a_term_is_left_alone(engine):
    assert_allclose(columns(cjs("mass.map(lambda v: v**2 / 100 - v)", engine=engine))[:, 0], MASS**2 / 100 - MASS)


def test_a_missing_value_does_not_make_a_power_of_two_conditions():
    occasions = {"wet": [0, 1, 1, 0, 1, None], "cold": [0, 0, 1, 1, 0, None]}
    assert_allclose(columns(cjs("I(wet ^ cold)", occasions=occasions))[:5, 0], [0, 1, 0, 1, 1], atol=1e-9)


def test_a_factor_in_a_condition_is_compared_by_its_values():
    table = cjs("1", fixed={"p": {"as.factor(time) == 3": 0.5}}).design_table("p")
    assert table.fixed.notna().equals(table.time == 3)
    with pytest.warns(UserWarning, match="compares text with a number"):
        cjs("1", fixed={"p": {"factor(time) != '3'": 0.5}})


def test_ranges_are_bounded():
    with pytest.raises(mr.FormulaError, match="a range takes figures"):
        cjs("I(Time %in% 1:k)")
    with pytest.raises(mr.FormulaError, match="too many values"):
        cjs("1", fixed={"p": {f"time %in% c({', '.join(['1:1999'] * 50)})": 0.5}})


def test_predictions_work_out_rmarks_variables():
    model = cjs("Cohort", occasions=[2001, 2003, 2004, 2007, 2008, 2009], intervals="years")
    assert_allclose(columns(model, {"cohort": [2001, 2004, 2007]})[:, 0], [0, 3, 6], atol=1e-9)
    robust = mr.RobustDesign.from_formula("p ~ session", FRAME, primaries=[2, 2, 2])
    params = {name: 1.0 * (name == "p:session[T.3]") for name in robust.exog_names}
    assert_allclose(robust.predict(params, {"primary": [3, 1]}, which="p"), expit([1, 0]))


def test_a_comparison_repeats_the_cautions_of_its_fits():
    with pytest.warns(UserWarning, match="is just mass"):
        idle = cjs("mass + mass^2").fit()
    assert "is just mass" in " ".join(mr.compare([cjs("1").fit(), idle]).summary().notes)


def test_candidates():
    assert mr.subsets("Time + I(Time^2)") == ["1", "Time", "Time + I(Time ** 2)"]
    assert mr.product(["(1|time)"], ["`body mass`"]) == ["re(time) + Q('body mass')"]
    found = reloaded(mr.search(mr.CJS, FRAME, p=["factor(site)", "poly(Time, 2)"], phi=mr.subsets("I(Time^2)")))
    direct = cjs("I(Time * Time); p ~ Time + I(Time * Time)").fit()
    assert_allclose(found.table.query("p == 'poly(Time, 2)' and phi != '1'").llf, direct.llf, atol=1e-5)
    with pytest.warns(UserWarning, match=r"write I\(mass\^2\)"):
        mr.subsets("mass + mass^2")
    with pytest.warns(UserWarning, match="compares text with a number") as caught:
        found = mr.search(mr.CJS, FRAME, p=["1", "I(sex == 1)"])
    assert len(caught) == 1
    assert "compares text" in found.summary().as_text()


def test_latent_classes_and_count_estimators_take_r_forms():
    frame = FRAME.assign(**{f"w_{t + 1}": FRAME.mass.where(FRAME.ch.str[t] == "1") + t % 2 for t in range(6)})
    frame = frame.assign(w_3=frame.w_3 + np.sin(np.arange(80)))
    named, called = (cjs("w", frame, latent={"w": mr.AR1(by=by, bins=10)}) for by in ("site", "factor(site)"))
    assert_allclose(called.loglike(called.start_params), named.loglike(named.start_params))
    data = mr.read(FRAME)
    ours = mr.count_estimators(data, "mass + I(mass * mass) + C(site)")
    rs = mr.count_estimators(data, "poly(`body mass`, 2) + factor(site)")
    pd.testing.assert_frame_equal(ours, rs, rtol=1e-6)


@both_engines
def test_the_users_names_win(engine):
    own = {"factor": np.negative, "poly": lambda x, n: x / n, "TRUE": 5, "c": 2, "Cohort": 3}
    model = cjs("factor(site) + poly(mass, 2) + I(Time * TRUE + c) + I(Time > Cohort)", engine=engine, eval_env=own)
    expected = [-AT.site, MASS / 2, 5 * T + 2, T > 3]
    assert_allclose(columns(model), np.column_stack(expected), atol=1e-8)
    names = {"mass": "Cohort", "site": "c", "heavy": "TRUE", "sex": "factor"}
    model = cjs("Cohort + I(c %in% c(1, 2)) + I(1 * TRUE) + factor", FRAME.rename(columns=names), engine=engine)
    expected = [MASS, AT.site < 3, AT.heavy, AT.male]
    assert_allclose(columns(model, AT.rename(columns=names)), np.column_stack(expected), atol=1e-8)


@pytest.mark.parametrize("kind", [mr.Closed, mr.POPAN])
@pytest.mark.parametrize("name", ["age", "cohort", "Cohort"])
def test_a_column_named_for_age_is_the_users_in_a_model_without_ages(kind, name):
    named, plain = (kind.from_formula(f"p ~ {x}", FRAME.rename(columns={"sex": x})) for x in (name, "sex"))
    assert named.exog_names == [text.replace("sex", name) for text in plain.exog_names]
    assert_allclose(named.loglike(plain.start_params.to_numpy() + 0.1), plain.loglike(plain.start_params + 0.1))


def test_cohort_is_the_time_of_first_capture():
    intervals = [1, 2, 0.5, 1, 1]
    first = np.append(0, np.cumsum(intervals))[FRAME.ch.str.index("1")]
    ours = cjs("Cohort; p ~ Cohort", intervals=intervals).fit()
    theirs = cjs("marked; p ~ marked", FRAME.assign(marked=first), intervals=intervals).fit()
    assert_allclose(ours.params, theirs.params, atol=1e-5)
    phi = expit(ours.params.iloc[0] + 3 * ours.params.iloc[1])
    assert_allclose(ours.cumulative_survival(start=3).estimate, phi ** np.array([0.5, 1.5, 2.5]))


@pytest.mark.parametrize("likelihood", ["conditional", "full-capture"])
def test_session_is_the_primary_period_as_a_factor(likelihood):
    options = {"primaries": [2, 2, 2], "movement": "random", "likelihood": likelihood, "occasions": [2001, 2002, 2003]}
    ours, theirs = (
        mr.RobustDesign.from_formula(f"p ~ {x}; gamma ~ {x}", FRAME, **options) for x in ("session", "C(primary)")
    )
    at = np.linspace(-0.5, 0.5, len(theirs.exog_names))
    assert_allclose(ours.loglike(at), theirs.loglike(at))
    assert "p:session[T.2002]" in ours.exog_names
    own = mr.RobustDesign.from_formula("p ~ session", FRAME.rename(columns={"sex": "session"}), **options)
    assert "p:session[T.M]" in own.exog_names


@both_engines
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("mass + mass**2", r"mass\*\*2 is just mass"),
        ("mass + mass^2", r"write I\(mass\^2\)"),
        ("mass * mass", r"mass\*mass is just mass"),
        ("mass - Time", "'- Time' has no effect"),
        ("mass + ifelse(sex == 1, 0, mass)", "sex == 1 compares text with a number.*sex is 'F', 'M'"),
        ("I(time %in% c('2', '3') | heavy)", "compares text with a number"),
    ],
)
def test_a_term_that_vanishes_is_reported(terms, message, engine):
    with pytest.warns(UserWarning, match=message) as caught:
        model = cjs(terms, engine=engine)
    assert str(caught[0].message) in model.fit().summary().notes


def test_a_condition_that_is_always_true_of_text_is_reported():
    with pytest.warns(UserWarning, match="In fixed=, sex != 1 compares text with a number"):
        cjs("1", fixed={"p": {"sex != 1 and time == 2": 0.5}})


@both_engines
def test_the_number_of_terms_is_limited(engine):
    names = [f"x{i}" for i in range(30)]
    for text in (f"({' + '.join(names)})^30", " * ".join(names), f"learner(({' + '.join(names)})**9)"):
        with pytest.raises(mr.FormulaError, match="too many terms, and the limit is 5,000"):
            parse(text, engine)
    assert parse(f"({' + '.join(names[:8])})^30", engine).terms == parse(f"({' + '.join(names[:8])})**8").terms


@pytest.mark.parametrize(
    "text",
    [
        "I(mass + 9^9^9)",
        "I(mass + c(1, 2) * 10^12)",
        "I(ifelse(mass > 1, 'a', 'b') * 10^12)",
        "I(factor(sex) * 10^12)",
        "I(mass + (TRUE + 9)^10^10)",
        "I(sex^mass * 10^12)",
        "factor(sex, print(1))",
        "log(mass, mass)",
        "np.log(mass, 10)",
        "poly(mass, 10^9)",
        "(1 | print(sex))",
        "I(mass %in% print(1))",
    ],
)
def test_the_screen_sees_through_r_forms(text):
    with pytest.raises(mr.DataError, match="trusted=True"):
        Screen("patsy", {"mass", "sex"}, {"mass"}, {}).formula(text)


def test_a_saved_constant_does_not_disguise_a_function_in_a_condition():
    with pytest.raises(mr.DataError, match="trusted=True"):
        Screen("patsy", {"time"}, {"time"}, {"c": np.add}).condition("time %in% c(c(1, 2) * 10**12)")


def weights(word, digits=0):
    text = FRAME.mass.round(digits).map("{:g}".format)
    return FRAME.assign(mass=text.mask(text.index == 3, word))


@pytest.mark.parametrize("terms", ["mass", "sex:mass", "I(2 * mass)", "bs(mass)", "tree(mass, factor(site))"])
def test_a_stray_word_makes_no_factor_of_a_measurement(terms):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the reader warns too
        data = mr.read(weights("lost"))
    with pytest.raises(mr.DataError, match="mass holds numbers stored as text, and 'lost'"):
        cjs(terms, data)
    assert "phi:factor(mass)[T.lost]" in cjs("factor(mass)", data).exog_names


def test_numbered_sites_with_a_class_for_the_unknown_are_fitted_with_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the reader warns too
        data = mr.read(FRAME.assign(site=FRAME.site.astype(str).replace("4", "unknown")))
    with pytest.warns(UserWarning, match=r"write C\(site\)"):
        assert "phi:site[T.unknown]" in cjs("site", data).exog_names


def test_words_and_spaces_in_occasions():
    with pytest.raises(mr.DataError, match=r"rain holds numbers stored as text, and 'unk'"):
        cjs("rain", occasions={"rain": [3, 9, "unk", 1, 4, 5]})
    assert len(cjs("visit", occasions={"visit": ["1", "2", "3", "3+", "3+", "3+"]}).exog_names) == 5
    for kind in (list, pd.Categorical):
        model = cjs("rain", occasions={"rain": kind(["wet", "dry ", "wet ", " dry", "dry", "wet"])})
        assert len(model.exog_names) == 3


def test_a_column_that_was_left_out_is_not_replaced():
    rows = [(i, t + 1, t) for i, ch in enumerate(FRAME.ch) for t in range(6) if ch[t] == "1"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = mr.read(pd.DataFrame(rows, columns=["tag", "visit", "Age"]), id="tag", occasion="visit")
    for terms, options in [("Age", {}), ("1", {"fixed": {"p": {"Age == 1": 0.5}}})]:
        with pytest.raises(mr.FormulaError, match=r"'Age' in .* was left out when the data were read"):
            cjs(terms, data, **options)
    assert "Age" in cjs("time", data).design_table("phi")
    with pytest.raises(mr.DataError, match="initial_age='Age' was left out"):
        cjs("age", data, initial_age="Age")
    with pytest.raises(mr.FormulaError, match=r"del data.left_out\['Age'\]"):
        cjs("Age", data)
    del data.left_out["Age"]
    assert reloaded(cjs("Age", data).fit()).llf == pytest.approx(cjs("Age", FRAME.assign(freq=1)).fit().llf)


def notes(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return " ".join(model.fit(smoothing=1.0).summary().notes)


def test_notes_on_what_may_not_be_meant():
    assert "write factor(site)" in notes(cjs("site"))
    assert "slope" not in notes(cjs("mass + site + I(site^2)"))
    assert "write session" in notes(mr.RobustDesign.from_formula("p ~ primary", FRAME, primaries=[2, 2, 2]))
    pups = mr.datasets.pups(200)
    assert "a curve for each of 9 ages" in notes(cjs("bs(weight, k=4) * age", pups))
    assert "age_classes=" not in notes(cjs("bs(weight, k=4) * age", pups, age_classes=[0, 1]))


def test_staying_in_a_state_is_not_noted_as_aliased():
    frame = pd.DataFrame({"ch": ["ABC", "ACB", "BAC", "BCA", "CAB", "CBA", "AAB", "BB0", "CC0", "A0A"], "one": 1.0})
    assert "Aliased" not in notes(mr.MultiState.from_formula("psi ~ state:to_state", frame))
    assert "psi:one" in notes(mr.MultiState.from_formula("psi ~ state:to_state + one", frame))
