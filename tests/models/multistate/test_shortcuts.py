"""The counts of pieces, and one interval of psi, against the likelihood that follows each history in full."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

import mrstats as mr
from mrstats._ext import Engine, Predictor, TapeKernel, merged_steps
from mrstats.models.multistate import tally
from mrstats.models.multistate.pieces import Pieces
from mrstats.models.multistate.steady import SteadyLikelihood
from mrstats.models.multistate.tally import TalliedLikelihood
from mrstats.problem.counting.census import Census
from mrstats.problem.problem import Problem

MOVES = "phi ~ state; p ~ state; psi ~ state:to_state"
FIXED = {
    "phi": {"time == 2 and state == 'B'": 1},
    "p": {"time == 3 and state == 'A'": 0.4},
    "psi": {"state == 'A' and to_state == 'B'": 0.1},
}
OPTIONS = {"dead": "D", "unknown": "U", "unobservable": ["X"], "intervals": [1, 0.5, 2, 0.5, 1]}
# The codes, the formula and the options.
CASES = {
    "constant": ("AB", "phi ~ 1", {}),
    "one state": ("A", "phi ~ time; p ~ sex", {}),
    "five states": ("ABCEF", "phi ~ state + time; p ~ state * sex; psi ~ state:to_state + Time", {}),
    "ages": ("ABC", "phi ~ age + state; p ~ cohort; psi ~ Age", {"age_classes": [0, 1, 3]}),
    "intervals": ("AB", MOVES, {"intervals": [1, 0.5, 2, 0.5, 1]}),
    "fixed": ("ABC", MOVES, {"fixed": FIXED, "intervals": [1, 0.5, 2, 0.5, 1]}),
    "links": ("AB", MOVES, {"links": {"phi": "sin", "p": "probit"}}),
    "unobservable": ("AB", MOVES, {"unobservable": ["X", "Y", "Z"]}),
    "dead": ("ABD", "phi ~ state * sex; r ~ state + time; psi ~ time", {"dead": "D"}),
    "unknown": ("ABU", MOVES + "; delta ~ state + time; pi ~ state * sex", {"unknown": "U"}),
    "known at first": ("ABu", MOVES + "; delta ~ state * sex", {"unknown": "u"}),
    "all": ("ABDU", MOVES + "; r ~ state; delta ~ age", {"dead": "D", "unknown": "U", "unobservable": ["X"]}),
}


def histories(letters, n=300, n_occasions=6):
    """Return any histories at all, with losses, frequencies, and dots for one sex and for some single animals."""
    rng = np.random.default_rng(0)
    sex = rng.choice(["F", "M"], n)
    codes = np.where(rng.random((n, n_occasions)) < 0.5, "0", rng.choice(list(letters), (n, n_occasions)))
    codes[(rng.random(codes.shape) < 0.03) & (codes == "0")] = "."
    codes[sex == "M", 3] = "."
    rows = []
    for row in codes:
        first = rng.choice([0, 1, 2, 4, 5])
        row[:first] = "0"
        row[first] = rng.choice([code for code in letters if code not in "Du"])
        alive, death, _ = "".join(row).partition("D")
        rows.append((alive + death).ljust(n_occasions, "0"))
    is_lost = (rng.random(n) < 0.15) & np.array(["D" not in row for row in rows])
    return pd.DataFrame({"ch": rows, "sex": sex, "freq": rng.integers(1, 4, n) * np.where(is_lost, -1, 1)})


def tallied(formula, data, **options):
    likelihood = mr.MultiState.from_formula(formula, data, **options).problem.likelihood
    assert isinstance(likelihood, TalliedLikelihood)
    return likelihood


def assert_agrees(likelihood, theta):
    """Check the tally by itself, which the objective would cover for if it failed."""
    value, gradient = likelihood.tally.engine(likelihood.tally.pieces.counts(likelihood.weights))(theta)
    expected, slopes = likelihood.engine()(theta)
    assert value == pytest.approx(expected, rel=1e-11)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-9, atol=1e-9)
    assert likelihood.objective(theta)[0] == value


@pytest.fixture
def however_small(monkeypatch):
    monkeypatch.setattr(tally, "BLOCK_COST", 1e6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("n", [12, 300])
@pytest.mark.parametrize("case", CASES)
def test_pieces_agree_with_histories(however_small, case, n):
    letters, formula, options = CASES[case]
    likelihood = tallied(formula, histories(letters, n), **options)
    rng = np.random.default_rng(1)
    start = likelihood.coefficients.start
    theta = start + rng.normal(0, 0.3, len(start))
    assert_agrees(likelihood, theta)
    assert_agrees(likelihood, start + rng.normal(0, 2, len(start)))  # which puts some cells near their edges
    assert_agrees(likelihood.reweighted(rng.integers(-2, 3, len(likelihood.weights))), theta)


@pytest.mark.filterwarnings("ignore")
def test_all_histories_sum_to_one(however_small):
    endings = ["".join(codes) for codes in itertools.product("0ABUD", repeat=2) if codes[0] != "D" or codes[1] == "0"]
    data = pd.DataFrame({"ch": [first + ending for first in "ABU" for ending in endings]})
    likelihood = tallied(MOVES + "; r ~ state; delta ~ state", data, dead="D", unknown="U", unobservable=["X"])
    theta = np.random.default_rng(0).normal(size=likelihood.coefficients.size)
    logs = [likelihood.reweighted(weights).objective(theta)[0] for weights in np.eye(len(data))]
    assert np.exp(logs).sum() == pytest.approx(1, rel=1e-12)


def test_a_piece_that_underflows_is_left_to_the_histories(however_small):
    data = pd.DataFrame({"ch": ["A" + "0" * 298 + "B", "AB" + "0" * 298]})
    likelihood = tallied("phi ~ 1", data, fixed={"p": 0.99})
    theta = likelihood.coefficients.start
    value, gradient = likelihood.objective(theta)
    assert -np.inf < value < -1000
    assert value == likelihood.engine()(theta)[0]
    np.testing.assert_array_equal(gradient, likelihood.engine()(theta)[1])
    assert np.linalg.matrix_rank(likelihood.score_span(theta, 4, np.random.default_rng(0))) == 2


def test_an_impossible_history_counts_only_if_it_has_a_weight(however_small):
    data = pd.DataFrame({"ch": ["AB0", "BA0", "A0A", "BB0"]})
    likelihood = tallied("phi ~ 1", data, fixed={"psi": {"state == 'B' and to_state == 'A'": 0}})
    theta = likelihood.coefficients.start
    assert likelihood.objective(theta)[0] == -np.inf
    assert_agrees(likelihood.reweighted(np.isfinite(likelihood.by_unit(theta))), theta)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("n", [25, 300])
def test_fits_agree(however_small, monkeypatch, n):
    formula = "phi ~ time; p ~ time; psi ~ state"
    data = histories("AB", n).assign(ch=lambda frame: frame.ch.str.replace(".", "0"))
    model = mr.MultiState.from_formula(formula, data)
    assert isinstance(model.problem.likelihood, TalliedLikelihood)
    results = model.fit()
    monkeypatch.setattr(tally, "LEAST_COST", np.inf)
    plain = mr.MultiState.from_formula(formula, data).fit(results.params)
    assert not isinstance(plain.model.problem.likelihood, TalliedLikelihood)
    assert results.llf == pytest.approx(plain.llf, abs=1e-5)
    assert results.edf == plain.edf < len(results.params)
    for name in ("phi", "p", "psi"):
        found, expected = results.estimates(name), plain.estimates(name)
        assert found.status.tolist() == expected.status.tolist()
        np.testing.assert_allclose(found.se[found.status == "ok"], expected.se[found.status == "ok"], rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_built_model_is_fitted_without_the_histories(monkeypatch):
    data = histories("AB", 600).assign(ch=lambda frame: frame.ch.str.replace(".", "0"))
    model = mr.MultiState.from_formula("phi ~ time * sex; p ~ time * sex; psi ~ state", data)
    own = model.problem

    def refuse(owner, name, is_real):
        method = getattr(owner, name)

        def guarded(*args, **options):
            assert not is_real(*args), f"{name} passed over the animals"
            return method(*args, **options)

        monkeypatch.setattr(owner, name, guarded)

    refuse(Census, "of", lambda *_: True)
    refuse(Pieces, "__init__", lambda _, events, *rest: events is own.layout.events)
    refuse(TalliedLikelihood, "engine", lambda likelihood: likelihood.weights is own.units.weights)
    monkeypatch.delattr(Problem, "groups")
    results = model.fit()
    assert results.edf == len(results.params) - 2  # which takes the possible histories
    assert "confounded" in str(results.summary())


def test_cohorts_share_what_the_formulas_make_equal():
    data = histories("AB", 2000, 12).assign(ch=lambda frame: frame.ch.str.replace(".", "0"))
    by_age = tallied("phi ~ age + time", data, age_classes=[0, 1]).tally
    by_cohort = tallied("phi ~ cohort + time", data).tally
    assert len(by_age.pieces) == len(by_cohort.pieces)
    assert len(by_age.tables.steps) < 0.7 * len(by_cohort.tables.steps)


@pytest.mark.parametrize("limit", ["MOST_WRITTEN", "MOST_ENTRIES"])
def test_a_tape_that_is_too_large_is_not_used(monkeypatch, limit):
    tallied(MOVES, histories("AB"))
    monkeypatch.setattr(tally, limit, 10)
    assert not isinstance(mr.MultiState.from_formula(MOVES, histories("AB")).problem.likelihood, TalliedLikelihood)


def test_pickles():
    likelihood = tallied(MOVES, histories("AB"))
    theta = likelihood.coefficients.start
    assert pickle.loads(pickle.dumps(likelihood)).objective(theta)[0] == likelihood.objective(theta)[0]
    assert pickle.loads(pickle.dumps(likelihood.objective))(theta)[0] == likelihood.objective(theta)[0]


def with_covariate(psi, n=60, fixed=None):
    data = histories("ABDU", n).assign(x=np.random.default_rng(0).normal(size=n))
    formula = f"phi ~ x + time; p ~ state; psi ~ {psi}"
    return mr.MultiState.from_formula(formula, data, fixed=fixed, **OPTIONS).problem.likelihood


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("psi", "n", "fixed"),
    [
        ("state:to_state", 60, {"psi": {"state == 'A' and to_state == 'X'": 0.1}}),
        ("state * x + sex", 60, None),
        ("cohort + x", 15, None),
    ],
)
def test_one_interval_serves_for_all(psi, n, fixed):
    own = with_covariate(psi, n, fixed)
    assert isinstance(own, SteadyLikelihood)
    rng = np.random.default_rng(1)
    theta = own.coefficients.start + rng.normal(0, 0.5, own.coefficients.size)
    other = own.reweighted(rng.integers(-2, 3, len(own.weights))).threaded(2)
    for likelihood in (own, other, pickle.loads(pickle.dumps(other))):
        by_unit = np.zeros(len(own.weights))
        value, gradient, *_ = likelihood.engine().detail(theta, by_row_out=by_unit)
        assert likelihood.objective(theta)[0] == pytest.approx(value, rel=1e-12)
        np.testing.assert_allclose(likelihood.objective(theta)[1], gradient, rtol=1e-9, atol=1e-10)
        np.testing.assert_allclose(likelihood.by_unit(theta), by_unit, rtol=1e-12)
        summed = sum(scores.sum(axis=1) for _, scores in likelihood.scores(theta, likelihood.weights))
        np.testing.assert_allclose(summed, gradient, rtol=1e-9, atol=1e-10)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("psi", "fixed"),
    [("time", None), ("Age", None), ("I(x * Time)", None), ("1", {"psi": {"time == 2 and to_state == 'X'": 0}})],
)
def test_psi_that_changes_keeps_all_its_intervals(psi, fixed):
    assert not isinstance(with_covariate(psi, fixed=fixed), SteadyLikelihood)


def random_tape(k, rng):
    """Return the arguments of a kernel whose slots are a matrix and then three vectors."""
    width = 4 * -(-k // 4)
    n_inputs = 2 * k + 3
    i, j = np.divmod(np.arange(k * k + 3 * k), k)
    plain = np.column_stack([0 * i, i * k + j, (k + i) * width + j])
    transposed = np.column_stack([0 * i, i * k + j, j * width + i])[: k * k]
    steps = np.empty((12, 5), int)
    for s, step in enumerate(steps):
        step[:3] = rng.integers(max(2 * k, n_inputs + s - 9), n_inputs + s, 3)
        step[3:] = [(-1, -1), (0, k), (k, 0)][s % 3]
    leaves = (n_inputs + rng.integers(len(steps), size=20)) * width + rng.integers(k, size=20)
    return [
        k,
        [len(i)],
        np.zeros((n_inputs, width)),
        np.vstack([plain, transposed]),
        steps,
        leaves,
        rng.normal(size=20),
    ]


def plain_tape(values, k, n_slots, inputs, loads, steps, leaves, counts):
    table = np.vstack([inputs, np.zeros((len(steps), inputs.shape[1]))])
    table.flat[loads[:, 2]] = values[loads[:, 1]]
    for row, (a, b, c, matrix, _) in enumerate(steps, len(inputs)):
        vector = table[a] * table[b] + table[c]
        table[row] = vector if matrix < 0 else vector[:k] @ table[matrix : matrix + k]
    return counts @ np.log(table.flat[leaves])


@pytest.mark.parametrize("k", [1, 3, 4, 6, 11, 13, 18])
def test_kernel_against_numpy(k):
    rng = np.random.default_rng(k)
    arguments = random_tape(k, rng)
    n = arguments[1][0]
    slots = np.arange(n)
    columns = np.zeros((0, 0)), np.zeros((0, n, 0))
    predictor = Predictor("log", slots[None], np.full(n, np.nan), np.ones(n), *columns, (slots, slots, np.ones(n)), n)
    engine = Engine(TapeKernel(*arguments), [predictor], [0], n, tally.ONE_BLOCK, np.ones(1))
    theta = np.log(rng.uniform(0.2, 1, n) / k)
    value, gradient = engine(theta)
    assert value == pytest.approx(plain_tape(np.exp(theta), *arguments), rel=1e-11)
    slopes = approx_fprime(theta, lambda point: plain_tape(np.exp(point), *arguments), 1e-7)
    np.testing.assert_allclose(gradient, slopes, atol=1e-5)


def test_equal_steps_are_merged():
    steps = np.array([[0, 1, 0, -1, -1], [0, 1, 0, -1, -1], [2, 1, 0, 0, 0], [3, 1, 0, 0, 0], [3, 1, 0, -1, -1]])
    merged, rows = merged_steps(steps, 2)
    assert merged.tolist() == [[0, 1, 0, -1, -1], [2, 1, 0, 0, 0], [2, 1, 0, -1, -1]]
    assert rows.tolist() == [0, 1, 2, 2, 3, 3, 4]
    with pytest.raises(ValueError, match="rows before"):
        merged_steps(steps, 1)


@pytest.mark.parametrize(("argument", "column"), [(3, 0), (3, 1), (3, 2), (4, 0), (4, 2), (4, 3), (4, 4), (5, ...)])
@pytest.mark.parametrize("index", [-2, 10**6])
def test_kernel_refuses_what_lies_outside_its_tables(argument, column, index):
    arguments = random_tape(3, np.random.default_rng(0))
    arguments[argument][1, column] = index
    with pytest.raises(ValueError, match=r"indices must lie|rows before"):
        TapeKernel(*arguments)
