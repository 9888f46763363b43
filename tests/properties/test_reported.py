"""What is reported after a fit does not depend on names, units, unrelated groups, or the other rows of a table."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scenarios import MODELS, group, scenario

pytestmark = pytest.mark.filterwarnings("ignore")

NUMBERS = ["estimate", "se", "lower", "upper"]
SATURATED = ("1", "g", "time", "g * time")  # formulas that any link can fit in any unit of time
# Errors come from differences of the gradient, and two searches stop at slightly different points.
CLOSE = {"rtol": 5e-3, "atol": 2e-4}


def for_every_model(test):
    """Run a test on a few seeded studies of each class. A smaller seed is no simpler, so nothing is shrunk."""
    test = given(seed=st.integers(0, 2**31))(test)
    return pytest.mark.parametrize("model", MODELS)(settings(max_examples=5, phases=[Phase.generate])(test))


def fits(first, second):
    """Return both fits. One that says that it did not converge promises nothing."""
    found = first.fit(), second.fit()
    assume(found[0].converged and found[1].converged)
    return found


def tables(results, study, *, by="g", names=None):
    found = {name: results.estimates(name) for name in names or study.terms}
    if "phi" in study.terms:
        with suppress(ValueError):  # a group may have no animals at the first occasion
            found["cumulative"] = results.cumulative_survival()
    if study.model in ("POPAN", "Closed", "RobustDesign"):
        found["abundance"] = results.abundance(by=by)
    return found


def assert_same(first, second, *, renamed=None, ignored=()):
    """Check two sets of tables row by row. A confounded estimate is one choice among many, so it may differ."""
    assert first.keys() == second.keys()
    for name, table in first.items():
        keys = [column for column in table if column not in (*NUMBERS, "status", *ignored)]
        one, two = (t.sort_values(keys, ignore_index=True) for t in (table, second[name].replace(renamed or {})))
        pd.testing.assert_frame_equal(one[keys], two[keys], check_dtype=False, obj=name)
        assert one.status.tolist() == two.status.tolist(), name
        sound = one.status.isin(["ok", "fixed"])
        assert_allclose(one.loc[sound, NUMBERS], two.loc[sound, NUMBERS], err_msg=name, **CLOSE)
        edge = (one.status == "boundary") & (one.estimate <= 1)
        assert_allclose(one.estimate[edge], two.estimate[edge], err_msg=name, atol=2e-3)


def assert_same_fit(one, two):
    assert two.llf == pytest.approx(one.llf, abs=1e-3)
    assert two.edf == pytest.approx(one.edf, abs=1e-2)


def assert_same_tests(one, two):
    """Check the tests of terms that no interaction makes depend on a reference level or an origin."""
    first, second = (results.wald_test_terms().table for results in (one, two))
    interacting = {label.split(":")[0] for label in first.index if label.count(":") > 1}
    labels = [
        label
        for label in first.index
        if "Intercept" not in label
        and "bs(" not in label
        and (label.count(":") > 1 or label.split(":")[0] not in interacting)
    ]
    assert_allclose(second.loc[labels], first.loc[labels], **CLOSE)


@for_every_model
def test_renaming_levels_and_states(model, seed):
    study = scenario(model, seed)
    frame = study.frame.assign(
        g=study.frame.g.map({"a": "z", "b": "y"}), ch=study.frame.ch.str.translate(str.maketrans("ABC", "SQR"))
    )
    one, two = fits(study, replace(study, frame=frame.sample(frac=1, random_state=0)))
    assert_same_fit(one, two)
    back = {"z": "a", "y": "b", "S": "A", "Q": "B", "R": "C"}
    assert_same(tables(one, study), tables(two, study), renamed=dict.fromkeys(["g", "state", "to_state"], back))
    assert_same_tests(one, two)


@for_every_model
def test_the_unit_of_a_covariate(model, seed):
    study = scenario(model, seed, detection=["g + x"])
    unit = [1e-4, 1e3, 1e6][seed % 3]
    one, two = fits(study, replace(study, frame=study.frame.assign(x=unit * (study.frame.x + 20))))
    assert_same_fit(one, two)
    first, second = tables(one, study), tables(two, study)
    for table in (table for table in (*first.values(), *second.values()) if "x" in table):
        table["x"] = table.x.rank(method="dense")
    assert_same(first, second)
    assert_same_tests(one, two)


@for_every_model
def test_the_unit_of_time(model, seed):
    if model == "Closed":
        study = scenario(model, seed, detection=["g + day", "g * day"]).with_options(occasions={"day": [0, 1, 2, 4, 7]})
        one, two = fits(study, study.with_options(occasions={"day": 86400 * np.array([0, 1, 2, 4, 7])}))
        assert_same_fit(one, two)
        assert_same(tables(one, study), tables(two, study), ignored=["day"])
        return
    study = scenario(model, seed, survival=SATURATED, detection=["1", "g", "time"])
    if model == "Pradel":  # unlike recruitment, growth in one unit settles growth in any other
        study = replace(study, terms={"phi": study.terms["phi"], "p": study.terms["p"], "growth": "g"})
    unit = [12, 365, 0.25][seed % 3]
    other = study.with_options(intervals=unit * study.options["intervals"])
    if "fixed" in study.options:
        other = other.with_options(fixed={"phi": {"time == 2": 0.7 ** (1 / unit)}})
    one, two = fits(study, other)
    assert_same_fit(one, two)
    timeless = [name for name in study.terms if name not in ("phi", "growth")]
    first, second = (tables(results, study, names=timeless or ["phi"]) for results in (one, two))
    assert_same(*({name: table for name, table in found.items() if name != "phi"} for found in (first, second)))
    assert one.estimates("phi").status.tolist() == two.estimates("phi").status.tolist()


@for_every_model
def test_an_independent_group(model, seed):
    both = scenario(model, seed, survival=["g", "g * time"], detection=["g", "g * time"], groups=["a"])
    if model == "MultiState":
        both = replace(both, terms=both.terms | {"psi": "g * state"})
    if model == "RobustDesign" and both.options["movement"] == "random":
        both = replace(both, terms=both.terms | {"gamma": "g"})
    alone = replace(
        both, terms={name: terms.replace("g * ", "").replace("g", "1") for name, terms in both.terms.items()}
    )
    other = group(model, np.random.default_rng(seed), 300, "b", dots="likelihood" not in both.options)
    other["freq"] *= [1, 1000][seed % 2]
    one, two = fits(alone, replace(both, frame=pd.concat([both.frame, other], ignore_index=True)))
    own = {name: table[table.g == "a"].drop(columns="g") for name, table in tables(two, both).items()}
    first = tables(one, alone, by=None)
    # An occasion at which nobody looked has a row, fixed at 0, only if that holds for every group.
    assert_same(
        *({name: found[name].query("status != 'fixed' or estimate > 0") for name in own} for found in (first, own))
    )


@for_every_model
def test_the_other_rows_of_a_prediction(model, seed):
    study = scenario(model, seed, survival=["g + Time", "g * Time + x"], detection=["g + Time"])
    if model != "Closed":
        study = study.with_options(fixed={"phi": {"time == 2": 0.7}})
    name = next(iter(study.terms))
    results = study.fit()
    rows = results.estimates(name).drop(columns=[*NUMBERS, "status", "time", "primary"], errors="ignore")
    between = rows.assign(Time=rows.Time + 0.3)
    together = results.get_prediction(pd.concat([rows, between], ignore_index=True), which=name).summary_frame()
    apart = [results.get_prediction(table, which=name).summary_frame() for table in (rows, between, rows.tail(1))]
    pd.testing.assert_frame_equal(together, pd.concat(apart[:2], ignore_index=True), rtol=1e-4)
    pd.testing.assert_frame_equal(apart[0].tail(1), apart[2], rtol=1e-4)
    pd.testing.assert_frame_equal(apart[0], results.estimates(name)[[*NUMBERS, "status"]], rtol=1e-4)
