"""POPAN and Pradel on their tallies, against the same models on each history."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plain_open import awkward_frogs, nudged
from plain_survival import finite_differences

import mrstats as mr
from mrstats.estimate.fitting.curvature import observed_information
from mrstats.estimate.fitting.rank import confounded_directions
from mrstats.models.entry.likelihoods import EntryLikelihood, SuperpopulationLikelihood
from mrstats.models.entry.tallied import TalliedLikelihood
from mrstats.models.parts.tally import Counter
from mrstats.problem.counting.scores import PossibleScores
from mrstats.problem.effects import probability
from mrstats.problem.fieldwork.records import Records

pytestmark = pytest.mark.filterwarnings("ignore")

FORMS = ["pent", "seniority", "recruitment", "growth"]
INTERVALS = np.array([1, 0.5, 2, 1, 1.5, 1])


def build(form, phi, p, own, frame, **options):
    if form == "pent":
        return mr.POPAN.from_formula(f"phi ~ {phi}; p ~ {p}; pent ~ {own}; N ~ sex", frame, **options)
    return mr.Pradel.from_formula(f"phi ~ {phi}; p ~ {p}; {form} ~ {own}", frame, groups="sex", **options)


def on_histories(problem):
    """The likelihood that takes no shortcut."""
    events = problem.family.events(problem)
    parts = [probability(problem, event) for event in (events.whole, events.history, events.first_capture)]
    if "N" in problem.designs:
        likelihood = SuperpopulationLikelihood(*parts, probability(problem, events.seen), problem.units)
    else:
        likelihood = EntryLikelihood(*parts, problem.units)
    likelihood.possible_scores = PossibleScores(problem)
    return likelihood


@pytest.mark.parametrize("form", FORMS)
def test_value_and_gradient_under_any_weights(form):
    fixed = {"p": {"time == 1": 0.6}} | ({"pent": {"time == 2": 0.1, "time == 5": 0}} if form == "pent" else {})
    model = build(form, "sex + Time", "time", "sex * Time", awkward_frogs(), intervals=INTERVALS, fixed=fixed)
    problem = model.problem
    assert isinstance(problem.likelihood, TalliedLikelihood)
    theta = model._working(nudged(model, size=0.03))
    rng = np.random.default_rng(0)
    own = problem.units.weights
    one_group = own * problem.units.stratum
    for weights in (own, rng.poisson(own), rng.normal(size=len(own)), one_group, 0 * own):
        value, gradient = problem.likelihood.reweighted(weights).objective(theta)
        expected, slopes = on_histories(problem).reweighted(weights).objective(theta)
        assert_allclose(value, expected, rtol=1e-11)
        assert_allclose(gradient, slopes, rtol=1e-9, atol=1e-9)
    objective = pickle.loads(pickle.dumps(problem.likelihood.objective))
    assert_allclose(objective(theta)[1], finite_differences(lambda x: objective(x)[0], theta), rtol=1e-5, atol=1e-5)


def test_only_a_group_with_weight_can_make_the_coefficients_impossible():
    model = build("growth", "1", "1", "0 + sex", awkward_frogs())
    likelihood = model.problem.likelihood
    theta = model._working([2.0, 0.0, -3.0, 0.0])  # the females would be fewer than those that survive
    males = likelihood.weights * model.problem.units.stratum
    assert likelihood.objective(theta)[0] == -np.inf
    expected = on_histories(model.problem).reweighted(males).objective(theta)[0]
    assert np.isfinite(expected)
    assert_allclose(likelihood.reweighted(males).objective(theta)[0], expected, rtol=1e-12)


def sparse_study(rng, kept):
    """A few animals that fit the cells of `AWKWARD_CELLS`. Those first caught at the occasion `kept` are not let go."""
    codes = (rng.random((rng.choice([12, 60]), 6)) < 0.35).astype(int)
    codes[:, 2] |= codes[:, :2].any(axis=1) & codes[:, 3:].any(axis=1)
    codes[codes[:, :4].any(axis=1), 4:] = 0
    codes = codes[codes.any(axis=1)]
    lost = codes.argmax(axis=1) == kept
    codes[lost, kept + 1 :] = 0
    histories = ["".join(map(str, row)) for row in codes]
    return pd.DataFrame({"ch": histories, "freq": np.where(lost, -1, 2), "sex": np.resize(["F", "M"], len(codes))})


AWKWARD_CELLS = [{}, {"p": {"time == 3": 1}}, {"phi": {"time == 4": 0}, "p": {"time == 3": 1}}]


@pytest.mark.parametrize("kept", [-1, 1])
@pytest.mark.parametrize("fixed", AWKWARD_CELLS)
@pytest.mark.parametrize("form", ["pent", "recruitment"])
def test_the_same_directions_are_confounded(form, fixed, kept):
    rng = np.random.default_rng(0)
    for terms in (["time * sex"] * 3, ["time", "sex", "time + sex"], ["sex", "time", "time * sex"]):
        problem = build(form, *terms, sparse_study(rng, kept), fixed=fixed).problem
        every = np.ones(problem.coefficients.size, bool)
        ours = confounded_directions(problem.likelihood, every)[1]
        expected = confounded_directions(on_histories(problem), every)[1]
        assert_allclose(ours @ ours.T, expected @ expected.T, atol=1e-6)


def test_rates_of_loss_that_differ_within_a_stratum_need_the_histories():
    frame = mr.datasets.frogs(3000).to_frame()
    frame["pond"] = np.arange(len(frame)) % 3
    frame["freq"] = np.where((frame.pond == 0) & (np.arange(len(frame)) % 2 == 0), -1, 1)
    problem = mr.Pradel.from_formula("phi ~ 1", frame).problem.with_variables(["pond"])
    assert problem.alike
    assert problem.layout.loss_groups == ["pond"]
    assert not isinstance(problem.likelihood, TalliedLikelihood)
    grouped = mr.Pradel.from_formula("phi ~ 1", frame, groups="pond").problem
    theta = problem.coefficients.start
    assert isinstance(grouped.likelihood, TalliedLikelihood)
    assert_allclose(grouped.likelihood.objective(theta)[0], problem.likelihood.objective(theta)[0], rtol=1e-12)


def test_jacobians_of_derived_values():
    frame = awkward_frogs()
    model = build(
        "pent", "sex + Time", "1", "sex * Time", frame, intervals=INTERVALS, fixed={"pent": {"time == 2": 0.1}}
    )
    problem = model.problem
    theta = model._working(nudged(model))
    moved = pd.DataFrame({"sex": ["F", "F", "M"], "time": [1, 3, 3], "Time": [0.0, 9.0, 1.5]})
    quantities = [problem.abundance(["sex"]), problem.abundance([]), problem.quantity("births")]
    for quantity in (*quantities, problem.quantity("pent"), problem.quantity("pent", moved)):
        steps = 1e-5 * np.eye(len(theta))
        slopes = [(quantity.eta(theta + step) - quantity.eta(theta - step)) / 2e-5 for step in steps]
        assert_allclose(quantity.jacobian(theta), np.transpose(slopes), atol=1e-8)
        assert_allclose(quantity.etas(theta + steps), [quantity.eta(theta + step) for step in steps], rtol=1e-12)
    together = problem.quantity("pent", moved).eta(theta)
    assert_allclose(together, [problem.quantity("pent", moved.iloc[[row]]).eta(theta).item() for row in range(3)])


@pytest.mark.parametrize(("form", "own"), [*((form, "Time") for form in FORMS), ("growth", "x")])
def test_rows_of_a_block_get_what_each_would_alone(form, own):
    model = build(form, "sex", "Time", own, awkward_frogs(), intervals=INTERVALS)
    units = model.problem.units
    whole = on_histories(model.problem).whole
    params = nudged(model, size=0.03)
    if own == "x":
        params.iloc[-1] = 0.5  # growth falls below survival for some of the animals
    theta = model._working(params)
    blocks = np.column_stack([np.arange(len(units)), np.ones(len(units), int), units.stratum, units.start])
    expected = whole.on_blocks(blocks).by_unit(theta)
    assert np.isfinite(expected).all() == (own != "x")
    assert_allclose(whole.by_unit(theta), expected, rtol=1e-12)
    whole = whole.reweighted(np.random.default_rng(0).normal(size=len(units)) * np.isfinite(expected))
    gradient = whole.objective(theta)[1]
    assert np.isfinite(gradient).all()
    assert_allclose(gradient, whole.on_blocks(blocks).objective(theta)[1], rtol=1e-9, atol=1e-9)


def test_rough_information_is_that_of_a_maximum_and_is_never_negative(monkeypatch):
    model = build("recruitment", "sex", "Time", "time", awkward_frogs(), intervals=INTERVALS)
    likelihood = model.problem.likelihood
    theta = model._working(model.fit().params)
    assert likelihood.rough_information(theta) is None
    monkeypatch.setattr("mrstats.models.parts.tally.MANY_COEFFICIENTS", 0)
    assert_allclose(likelihood.rough_information(theta), observed_information(likelihood.objective, theta), atol=1e-2)
    assert np.linalg.eigvalsh(observed_information(likelihood.objective, theta + 2))[0] < 0
    assert np.linalg.eigvalsh(likelihood.rough_information(theta + 2))[0] > 0


def test_counts_are_those_of_each_history_in_each_interval():
    histories = ["10110", "01002", "00001", "12000", "00100", "11000", "01010"]
    data = mr.CaptureHistories(pd.DataFrame({"ch": histories, "freq": [1, 1, 1, 1, -1, -1, 1]}))
    records = Records.of(data)
    sign = np.where(data.codes[:, 1:] == ord("1"), 1, -1).T.astype(np.int8)
    stratum = np.array([0, 0, 0, 1, 1, 2, 2], np.int32)
    weights = np.array([2.0, -0.5, 3.0, 1.0, 4.0, 0.25, 0.0])
    expected = np.zeros((3, 4, 4))
    for row, (first, last, stop, found) in enumerate(zip(*records, strict=True)):
        for t in range(first, last):
            expected[stratum[row], t, int(sign[t, row] < 0)] += weights[row]
        if stop > last:
            expected[stratum[row], last, 2 if found else 3] += weights[row]
    assert_allclose(Counter(stratum, 3, records, sign)(weights), expected, rtol=0, atol=0)


def many_frogs(times):
    frame = awkward_frogs()
    return frame.assign(freq=frame.freq * times)


def test_lots_change_only_the_binomial_coefficient():
    model = build("pent", "time", "time", "time", many_frogs(1000), intervals=INTERVALS)
    exact = model.problem.likelihood
    coarse = exact.coarse()
    theta = model._working(nudged(model, size=0.03))
    gradient = coarse.objective(theta)[1]
    assert_allclose(gradient, finite_differences(lambda x: coarse.objective(x)[0], theta), rtol=1e-5, atol=0.05)
    of_size = np.isin(np.arange(len(theta)), np.arange(len(theta))[model.problem.coefficients.slices["N"]])
    assert ((gradient != exact.objective(theta)[1]) == of_size).all()
    assert exact.reweighted(exact.weights / 2).coarse() is None


@pytest.mark.parametrize(("own", "times"), [("1", 1000), ("re(time)", 1000), ("I(time == 3)", 1000), ("time", 1)])
def test_lots_are_only_for_many_animals_on_a_ridge(own, times):
    assert build("pent", "time", "time", own, many_frogs(times)).problem.likelihood.coarse() is None


def test_lots_reach_the_same_optimum_in_fewer_steps(monkeypatch):
    model = build("pent", "time * sex", "time * sex", "time * sex", many_frogs(1000), intervals=INTERVALS)
    ours = model.fit()
    monkeypatch.setattr(TalliedLikelihood, "coarse", lambda self: None)
    plain = model.fit()
    assert ours.converged
    assert_allclose(ours.llf, plain.llf, rtol=0, atol=1e-5)
    assert ours.edf == plain.edf
    assert ours._findings.troubled == plain._findings.troubled
    assert ours._findings.fit.optimum.steps < plain._findings.fit.optimum.steps / 2


@pytest.mark.parametrize("kept", [-1, 1])
def test_a_built_model_has_made_its_passes_over_the_animals(monkeypatch, kept):
    frame = sparse_study(np.random.default_rng(0), kept)
    frame.loc[frame.sex == "M", "ch"] = frame.ch.str[:-1] + "."
    frame = frame[frame.ch.str.contains("1")]
    expected = build("pent", "time", "time", "time", frame).fit()
    model = build("pent", "time", "time", "time", frame)
    layout = model.problem.layout
    monkeypatch.setattr("mrstats.problem.counting.census.Census.of", None)
    monkeypatch.setattr(layout.after, "sign", None)
    monkeypatch.setattr(layout.after, "recaptures", None)
    assert model.fit().llf == expected.llf
