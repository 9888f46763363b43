"""Each message for a habit from R leads to a call that works."""

import re

import numpy as np
import pandas as pd
import pytest

import mrstats as mr

FRAME = mr.datasets.voles().to_frame().iloc[:80].rename(columns={"mass": "x"})
FRAME["body.mass"] = FRAME.x


def advice(call, pattern):
    """Return the part of a refusal that `pattern` picks out."""
    with pytest.raises((mr.FormulaError, mr.DataError, TypeError), match=pattern) as caught:
        call()
    return re.search(pattern, str(caught.value))[1]


def cjs(formula="phi ~ 1", data=FRAME, **options):
    return mr.CJS.from_formula(formula, data, **options)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize(
    ("terms", "pattern", "n_columns"),
    [
        ("ns(x, df=3)", r"write (cr\(.*?\)),", 4),
        ("s(time, bs='re')", r"Write (re\(time\))", 6),
        ("(1 + x | time)", r"write (re\(time\) \+ x:re\(time\))", 11),
        ("(x || time)", r"write (re\(time\) \+ x:re\(time\))", 11),
        (".", r"write (1) for a constant", 1),
        ("x^0.5", r"write (I\(.*\))", 2),
        ("x / 2", r"as in (I\(.*\))", 2),
        ("pmax(x, 3)", r"Write (np.*\))", 2),
        ("sin(x)", r"Write (np.*\))", 2),
        ("I(Time %% 2)", r"as in (I\(.*\))", 2),
        ("log(body.mass)", r"backticks: (`.*`)", 2),
    ],
)
def test_our_form_of_a_term(terms, pattern, n_columns, engine):
    ours = advice(lambda: cjs(f"phi ~ {terms}", engine=engine), pattern)
    assert len(cjs(f"phi ~ {ours}", engine=engine).exog_names) == n_columns + 1


def test_there_are_no_offsets():
    assert advice(lambda: cjs("phi ~ offset(x)"), "(There are no offsets)")


@pytest.mark.parametrize("formula", ["Phi(~time)p(~1)", "Phi(~time) p(~1)", "phi ~ time, p ~ 1"])
def test_the_form_of_formulas(formula):
    assert cjs(advice(lambda: cjs(formula), "as in '(.*)'")).formula == "phi ~ time; p ~ 1"


def test_the_formula_comes_first():
    call = advice(lambda: mr.CJS.from_formula(FRAME, "phi ~ sex"), r"The formula comes first: (.*)\.")
    assert eval(f"mr.{call}", {"mr": mr, "data": FRAME}).formula == "phi ~ sex; p ~ 1"


def test_candidates_are_right_hand_sides():
    side = advice(lambda: mr.search(mr.CJS, FRAME, phi=["phi ~ sex"]), "right-hand sides only, as '(.*?)'")
    assert mr.search(mr.CJS, FRAME, phi=[side]).best.model.formula == "phi ~ sex; p ~ 1"


def test_equality_in_a_condition():
    condition = advice(lambda: cjs(fixed={"p": {"time = 4": 0.5}}), "as in '(.*)'")
    assert cjs(fixed={"p": {condition: 0.5}}).design_table("p").dropna().time.unique().tolist() == [4]


def test_options_of_rmark():
    for call in (lambda: cjs(begin_time=1990), lambda: mr.search(mr.CJS, FRAME, p=["1"], begin_time=1990)):
        labels = eval(advice(call, r"occasions=(range\(.*?\))"), {"n": 6})
        assert cjs(occasions=labels).design_table("phi").time.min() == 1990
    assert "p:sex[T.M]" in cjs(advice(lambda: cjs(groups="sex"), "not needed.*as in '(.*)'")).exog_names


def test_lost_zeros_are_restored_by_the_reader():
    numbers = FRAME.assign(ch=FRAME.ch.astype(int))
    call = advice(lambda: cjs(data=numbers), r"(mr\.read\(\.\.\., pad='left'.*?\))")
    data = eval(call.replace("...", "table").replace("<their number>", "6"), {"mr": mr, "table": numbers})
    assert cjs(data=data).loglike([0.5, 0.1]) == pytest.approx(cjs().loglike([0.5, 0.1]))
    unseen = pd.concat([FRAME, FRAME.iloc[:1].assign(ch="000000")])
    call = advice(lambda: cjs(data=unseen, drop_unseen=True), r"(mr\.read\(table, drop_unseen=True)")
    assert eval(f"{call})", {"mr": mr, "table": unseen}).n_animals == FRAME.freq.sum()


def test_recapture_and_the_number_missed_in_a_closed_model():
    def closed(formula, **options):
        return mr.Closed.from_formula(formula, FRAME, **options)

    assert "p:b:sex[T.M]" in closed(advice(lambda: closed("c ~ sex"), "or '(p ~ .*?)'")).exog_names
    results = closed(advice(lambda: closed("p ~ c"), "as in '(.*)'")).fit()
    assert results.estimates(advice(lambda: results.estimates("c"), r"estimates\('(\w+)'\)")).b.tolist() == [0, 1]
    kind = advice(lambda: closed("f0 ~ sex"), "likelihood='(.*)'")
    assert "f0:sex[T.M]" in closed("f0 ~ sex", likelihood=kind).exog_names


def test_gof_takes_the_data_of_a_fit():
    pd.testing.assert_frame_equal(mr.gof(cjs().fit(), by="sex").total, mr.gof(FRAME, by="sex").total)


def test_a_grid_to_predict_at():
    results = cjs("phi ~ x + sex").fit()
    values = {"x": [20, 30, 40], "sex": ["F", "M"]}
    grid = eval(
        advice(lambda: results.predict(values), r"x has 3, sex has 2.*pass (.*)\.$"), {"pd": pd, "values": values}
    )
    assert np.unique(results.predict(grid)).size == 6
