"""An average reads each fit at the same real cells, however the fits name and measure them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr
from mrstats import datasets as sets
from mrstats.design.links import LOGIT, POSITIVE
from mrstats.selection.averaging.average import Average, Share

pytestmark = pytest.mark.filterwarnings("ignore")

PUPS = sets.pups(250).to_frame()
FROGS = sets.frogs(250).to_frame()
VOLES = sets.voles(150)
UNCAUGHT = ["0" * t for t in range(6)]


def fit(formula, data=PUPS, kind=mr.CJS, **options):
    return kind.from_formula(formula, data, **options).fit()


def assert_same_average(first, plain, disguised, name, **options):
    """`disguised` is the model `plain` in other terms, so it must give the same average with `first`."""
    expected, found = (mr.compare([first, other], c_hat=5) for other in (plain, disguised))
    assert found.table.weight.min() > 0.01
    tables = [own.estimates(name) if name else own.abundance(**options) for own in (found, expected)]
    pd.testing.assert_frame_equal(*tables, rtol=2e-4)


def test_covariates_may_be_rescaled_renamed_and_reordered():
    other = PUPS.assign(weight=(20 - PUPS.weight) / 3, sex=PUPS.sex.map({"F": "M", "M": "F"})).iloc[::-1]
    first, plain, disguised = fit("phi ~ weight"), fit("phi ~ weight * sex"), fit("phi ~ weight * sex", other)
    assert_same_average(first, plain, disguised, "phi")
    at = {"weight": [11.1, 25.3], "sex": "F"}
    with pytest.warns(UserWarning, match="measure 'sex', 'weight' in different ways.*phi ~ weight;"):
        found = mr.compare([first, disguised]).predict(at)
    assert_allclose(found, mr.compare([first, plain]).predict(at), rtol=1e-5)
    renamed = fit("phi ~ z * sex", other.rename(columns={"weight": "z"}))
    assert_same_average(first, plain, renamed, "phi")


@pytest.mark.parametrize("weight", [np.log(PUPS.weight), PUPS.weight.to_numpy()[::-1]])
def test_another_covariate_of_the_same_name_refuses_only_its_own_table(weight):
    found = mr.compare([fit("phi ~ weight"), fit("phi ~ weight + sex", PUPS.assign(weight=weight))], c_hat=50)
    with pytest.raises(mr.DataError, match=r"'weight' .* name of its own"):
        found.estimates("phi")
    assert found.estimates("p").status.tolist() == ["ok"]
    assert "phi: weight" in str(found)


def test_occasions_are_matched_by_position_and_rates_by_interval():
    first = fit("phi ~ 1")
    disguised = fit("phi ~ time", intervals=[12, 6, 12] * 3, occasions={"time": list("abcdefghij")})
    assert_same_average(fit("p ~ time"), fit("phi ~ time"), disguised, "phi")
    assert_same_average(first, fit("phi ~ sex"), fit("phi ~ sex", intervals=[12] * 9), "phi")
    assert_same_average(first, fit("p ~ Time"), fit("p ~ Time", intervals=[12] * 9), "p")
    assert_same_average(
        fit("p ~ cohort"), fit("phi ~ cohort"), fit("phi ~ cohort", occasions={"time": range(2, 12)}), "phi"
    )
    with pytest.warns(UserWarning, match="measure time in different ways"):
        mr.compare([first, fit("phi ~ sex", intervals=[12] * 9)]).estimates("phi")
    uneven = mr.compare([first, fit("phi ~ 1", intervals=[1.02] + [1] * 8)])
    per_unit = [uneven.results(row).estimates("phi").estimate[0] for row in (0, 1)]
    lengths = [uneven.results(row).model.problem.occasions.intervals[0] for row in (0, 1)]
    assert_allclose(uneven.estimates("phi").estimate[0], uneven.table.weight @ np.power(per_unit, lengths))


def test_ages_count_from_each_fits_own_start():
    first, plain = fit("phi ~ Age"), fit("phi ~ age", age_classes=[0, 2])
    older = fit("phi ~ age", age_classes=[0, 5], initial_age=3)
    assert_same_average(first, plain, older, "phi")
    by_column = fit("phi ~ age", PUPS.assign(start=3), age_classes=[0, 5], initial_age="start")
    table = mr.compare([first, by_column], c_hat=5).estimates("phi")
    expected = mr.compare([first, plain], c_hat=5).predict({"Age": table.time - table.cohort})
    assert_allclose(table.estimate, expected, rtol=1e-5)


def test_states_are_matched_by_the_animals_in_them():
    terns = sets.terns(200).to_frame()
    swapped = terns.assign(ch=terns.ch.str.translate(str.maketrans("ABC", "BCA")))
    formula = "phi ~ state; psi ~ state"
    first = fit("psi ~ to_state", terns, mr.MultiState)
    for name in ("phi", "psi"):
        assert_same_average(first, fit(formula, terns, mr.MultiState), fit(formula, swapped, mr.MultiState), name)


def test_counts_are_matched_by_group():
    swapped = FROGS.assign(sex=FROGS.sex.map({"F": "z", "M": "a"}))
    first = fit("N ~ sex", FROGS, mr.POPAN)
    plain, disguised = (fit("p ~ sex; N ~ sex", data, mr.POPAN) for data in (FROGS, swapped))
    for name in ("N", "births", "pent", None):
        assert_same_average(first, plain, disguised, name, by="sex")


def test_partitions_are_matched_by_their_partial_histories():
    first = fit("p ~ mass", VOLES, mr.Closed, partition=[UNCAUGHT, ["*"]])
    plain, disguised = (fit("p ~ 1", VOLES, mr.Closed, partition=p) for p in ([UNCAUGHT, ["*"]], [["*"], UNCAUGHT]))
    assert_same_average(first, plain, disguised, "p")
    fits = [plain, fit("p ~ 1", VOLES, mr.Closed, partition=[["", "1"], ["*"]]), fit("p ~ prev", VOLES, mr.Closed)]
    found = mr.compare(fits, c_hat=5)
    table = found.estimates("p")
    each = [found.results(row).predict(table[["history"]]) for row in range(3)]
    assert_allclose(table.estimate, found.table.weight @ np.array(each), rtol=1e-9)
    assert_allclose(found.estimates("N").estimate, found.abundance().estimate)


def test_latent_classes_are_matched_by_rank():
    model = mr.Closed.from_formula("p ~ 1", VOLES, heterogeneity=2)
    plain = model.fit()
    level, shift, share = plain.params
    flipped = model.fit([level + shift, -shift, -share], starts=1)
    for name in ("p", "pi", "shift_p"):
        assert_allclose(
            mr.compare([plain, flipped]).estimates(name).estimate, plain.estimates(name).estimate, rtol=1e-3
        )
    found = mr.compare([plain, fit("p ~ 1", VOLES, mr.Closed, heterogeneity="normal")])
    means = [found.results(row).predict({"time": 1})[0] for row in (0, 1)]
    assert_allclose(found.estimates("p").estimate, [found.table.weight @ means], rtol=1e-9)
    with pytest.raises(mr.DataError, match="classes do not correspond"):
        found.predict({"mixture": 2})
    with pytest.raises(mr.DataError, match="pi has no average"):
        found.estimates("pi")


def test_a_parameter_that_a_model_lacks_has_its_implied_value():
    data = sets.porpoises(150)
    fits = [fit("p ~ 1", data, mr.RobustDesign, primaries=[4] * 5, movement=m) for m in ("none", "random", "markov")]
    found = mr.compare(dict(zip("nrm", fits, strict=True)), c_hat=20)
    leaving = {"n": 0, "r": fits[1].estimates("gamma").estimate[0], "m": fits[2].estimates("gamma2").estimate[0]}
    assert_allclose(found.estimates("gamma2").estimate, [found.table.weight @ found.table.model.map(leaving)])
    with pytest.raises(mr.DataError, match="gamma1 has no average"):
        found.estimates("gamma1")
    forms = mr.compare([fit(f, FROGS, mr.Pradel) for f in ("growth ~ 1", "recruitment ~ sex")])
    table = forms.estimates("growth")
    each = [forms.results(row).get_prediction(table[["sex"]], which="growth").predicted_mean for row in (0, 1)]
    assert_allclose(table.estimate, forms.table.weight @ np.array(each))


@pytest.mark.parametrize("options", [{}, {"likelihood": "full"}, {"heterogeneity": "normal"}])
def test_one_model_averages_to_its_own_tables(options):
    own = mr.Closed.from_formula("p ~ b", VOLES, **options).fit(c_hat=2)
    found = mr.compare([own])
    pd.testing.assert_frame_equal(found.abundance(), own.abundance())
    for name in own.model.problem.designs:
        pd.testing.assert_frame_equal(found.estimates(name), own.estimates(name))


def average(link, *parts):
    shares = [Share(w, np.array([x]), np.array([se]), np.array([s]), link, np.zeros(1), False) for w, x, se, s in parts]
    return [column[0] for column in Average(shares).infer(0.05)]


def test_statuses_of_an_average():
    sound = (0.995, 0.6, 0.1, "ok")
    assert average(LOGIT, sound, (0.005, 0.9, np.nan, "confounded")) == average(LOGIT, (1.0, *sound[1:]))
    assert average(LOGIT, (0.9, *sound[1:]), (0.1, 0.9, np.nan, "confounded"))[4] == "confounded"
    runaway = average(POSITIVE, (0.995, 50, 10, "ok"), (0.005, 1e12, np.nan, "boundary"))
    assert (*runaway[:2], runaway[4]) == (50, 10, "boundary")
    assert average(POSITIVE, (0.8, 50, 10, "ok"), (0.2, 0, np.nan, "boundary"))[4] == "ok"
    estimate, se, *_, status = average(LOGIT, (0.5, 0.2, 0, "fixed"), (0.5, 0.4, 0, "fixed"))
    assert (estimate, se, status) == (pytest.approx(0.3), pytest.approx(0.1), "ok")


def test_an_average_on_a_boundary_spans_the_intervals_of_its_models():
    data = sets.simulate_survival(np.arange(90) % 3 + 1, 5, phi=0.8, p=[0.6, 1, 0.5, 0.6], seed=1)
    fits = [fit(formula, data) for formula in ("p ~ time", "p ~ I(time == 3)", "phi ~ Time; p ~ I(time == 3)")]
    found = mr.compare(fits)
    assert found.table.weight.min() > 0.05
    row = found.estimates("p").iloc[1]
    each = pd.concat([own.get_prediction({"time": 3}, which="p").summary_frame() for own in fits])
    assert (row.status, np.isnan(row.se)) == ("boundary", True)
    assert_allclose([row.lower, row.upper], [each.lower.min(), 1], rtol=1e-6)


def test_pradel_predicts_the_forms_that_it_has_no_formula_for():
    results = fit("phi ~ sex; seniority ~ 1", FROGS, mr.Pradel)
    rows = {"sex": ["F", "M"]}
    growth = results.predict(rows, which="phi") / results.predict(rows, which="seniority")
    for predict in (results.predict, mr.compare([results]).predict):
        found = predict(rows, which="lambda")
        assert found.name == "growth"
        assert_allclose(found, growth, rtol=1e-10)
    assert_allclose(results.model.predict(results.params, rows, which="growth"), growth, rtol=1e-10)


def test_counts_without_a_formula_can_be_predicted():
    for results, name in ((fit("phi ~ 1", FROGS, mr.POPAN), "births"), (fit("p ~ 1", VOLES, mr.Closed), "N")):
        assert_allclose(results.predict(which=name), results.estimates(name).estimate)
        with pytest.raises(mr.FormulaError, match=name):
            results.predict({"time": [2]}, which=name)
