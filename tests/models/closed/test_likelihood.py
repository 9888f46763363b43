"""The likelihood of Closed against a plain version, and the ways to write one model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_closed import all_histories, conditional, probability, seen
from scipy import special, stats

import mrstats as mr
from mrstats._ext import ClosedKernel

VOLES = mr.datasets.voles()
PARTIAL = [format(k, "b")[1:] for k in range(1, 16)]
FOUR = all_histories(4, freq=[30, 25, 9, 28, 11, 8, 6, 35, 7, 12, 5, 16, 4, 9, 3])


def since(h):
    return len(h) - h.rindex("1") if "1" in h else 0


def assert_gradient(model, params):
    steps = 1e-5 * np.eye(len(params))
    numeric = [(model.loglike(params + step) - model.loglike(params - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(model.score(params), numeric, rtol=1e-5, atol=2e-5)


@pytest.mark.parametrize("slope", ["", " + x + z"])
@pytest.mark.parametrize("n_occasions", [5, 23])
def test_every_variable_with_dots_losses_and_frequencies(slope, n_occasions):
    rng = np.random.default_rng(1)
    codes = rng.choice(list("01."), (40, n_occasions), p=[0.65, 0.3, 0.05])
    codes[np.arange(40), rng.integers(n_occasions, size=40)] = "1"
    codes[0] = [*"0" * (n_occasions - 1), "1"]
    z, x, freq = rng.normal(size=codes.shape), rng.normal(size=40), rng.choice([1, 3, -2], 40)
    table = pd.DataFrame({"ch": list(map("".join, codes)), "freq": freq, "x": x})
    table = table.join(pd.DataFrame(z, columns=[f"z_{t + 1}" for t in range(n_occasions)]))
    model = mr.Closed.from_formula(f"p ~ Time + b + prev + prev2 + prev3 + count + since{slope}", table)
    params = np.array([-0.5, 0.02, 0.3, -0.4, 0.2, 0.6, -0.1, 0.07, 0.5, -0.3])[: len(model.exog_names)]

    def log_odds(i):
        def at(h):
            lags = [h[::-1][k : k + 1] == "1" for k in range(3)]
            return np.dot(
                [1, len(h), "1" in h, *lags, h.count("1"), since(h), x[i], z[i, len(h)]][: len(params)], params
            )

        return at

    expected = np.array([conditional(ch, log_odds(i), lost=freq[i] < 0) for i, ch in enumerate(table.ch)])
    np.testing.assert_allclose(model.loglikeobs(params), expected, rtol=1e-10)
    assert model.loglike(params) == pytest.approx(np.abs(freq) @ expected, rel=1e-10)
    assert_gradient(model, params)
    total = model.problem.abundance([])
    size = sum(abs(freq[i]) / seen(ch, log_odds(i)) for i, ch in enumerate(table.ch))
    assert total.value_at(total.eta(model._working(params)))[0] == pytest.approx(size, rel=1e-10)


def logit_beta(e, mean=-0.8, rho=0.25):
    a, b = (1 / rho - 1) * special.expit([mean, -mean])
    return np.exp(a * (e + mean) - (a + b) * np.logaddexp(0, e + mean) - special.betaln(a, b))


@pytest.mark.parametrize(
    ("heterogeneity", "own", "density"),
    [
        ("normal", np.log(1.7), lambda e: np.exp(-0.5 * (e / 1.7) ** 2) / (1.7 * np.sqrt(2 * np.pi))),
        ("laplace", np.log(1.2), lambda e: np.exp(-abs(e) / 1.2) / 2.4),
        (mr.mixing.StudentT(df=1), np.log(0.5), lambda e: 1 / (0.5 * np.pi * (1 + 4 * e * e))),
        ("t", np.log(0.9), lambda e: 2 / (0.9 * np.pi * 3**0.5 * (1 + (e / 0.9) ** 2 / 3) ** 2)),
        ("beta", special.logit(0.25), logit_beta),
    ],
)
def test_quadrature_against_adaptive_integration(heterogeneity, own, density):
    histories = ["000000000001", "101101110111", "010000100000", "111111111111"]
    model = mr.Closed.from_formula("p ~ b", histories, heterogeneity=heterogeneity)
    expected = [conditional(ch, lambda h: -0.8 + 0.5 * ("1" in h), density) for ch in histories]
    np.testing.assert_allclose(model.loglikeobs([-0.8, 0.5, own]), expected, atol=1e-6)
    assert_gradient(model, np.array([-0.8, 0.5, own]))


@pytest.mark.parametrize("heterogeneity", [None, "normal", "t", "laplace", "beta", 3])
@pytest.mark.parametrize("likelihood", ["conditional", "full", "plug-in"])
def test_probabilities_sum_to_one_and_the_gradient_is_exact(heterogeneity, likelihood):
    options = {"heterogeneity": heterogeneity, "likelihood": likelihood, "fixed": {"p": {"time == 3": 0.2}}}
    model = mr.Closed.from_formula("p ~ time + count", FOUR, **options)
    params = model.start_params.to_numpy() + np.random.default_rng(2).normal(0, 0.4, len(model.exog_names))
    assert np.exp(model.loglikeobs(params)).sum() == pytest.approx(1, abs=1e-9)
    assert_gradient(model, params)
    assert pickle.loads(pickle.dumps(model)).loglike(params) == model.loglike(params)


def test_the_beta_is_the_beta_binomial():
    model = mr.Closed.from_formula("p ~ 1", FOUR, heterogeneity="beta")
    k, counts = FOUR.ch.str.count("1"), stats.betabinom(4, 0.3, 2.7)
    expected = np.log(counts.pmf(k) / special.comb(4, k) / counts.sf(0))
    np.testing.assert_allclose(model.loglikeobs(special.logit([0.1, 0.25])), expected, atol=1e-7)


@pytest.mark.parametrize("missed", [0.01, 40.0, 3e7])
def test_the_full_likelihood(missed):
    model, n = mr.Closed.from_formula("p ~ b", FOUR, likelihood="full"), FOUR.freq.sum()

    def log_odds(h):
        return -1 - np.log1p(missed / 100) + 0.4 * ("1" in h)

    expected = FOUR.freq @ np.log([probability(ch, log_odds) for ch in FOUR.ch])
    expected += missed * 4 * special.log_expit(-log_odds("")) + np.log(missed + np.arange(1, n + 1)).sum()
    assert model.loglike([log_odds(""), 0.4, np.log(missed)]) == pytest.approx(expected, abs=1e-6)


def equal_pairs(classes):
    pairs = [(PARTIAL.index(members[0]), PARTIAL.index(h)) for members in classes for h in members[1:]]
    return np.column_stack([np.eye(15)[a] - np.eye(15)[b] for a, b in pairs])


@pytest.mark.parametrize(
    ("formula", "key"),
    [
        ("1", lambda h: 0),
        ("time", len),
        ("b", lambda h: "1" in h),
        ("prev * prev2", lambda h: h.rjust(2, "0")[-2:]),
        ("time * prev", lambda h: (len(h), h[-1:])),
        ("C(count)", lambda h: h.count("1")),
        ("C(prev + prev2)", lambda h: h[-2:].count("1")),
        ("C(since)", since),
        ("I(count >= 2)", lambda h: h.count("1") >= 2),
        ("I(history == '01')", lambda h: h == "01"),
    ],
)
def test_formula_partition_and_constraints_agree(formula, key):
    classes = [[h for h in PARTIAL if key(h) == k] for k in dict.fromkeys(map(key, PARTIAL))]
    written = mr.Closed.from_formula(f"p ~ {formula}", FOUR).fit()
    for options in ({"partition": classes}, {"constraints": equal_pairs(classes)}):
        other = mr.Closed.from_formula("p ~ 1", FOUR, **options).fit()
        assert (other.llf, other.edf) == pytest.approx((written.llf, written.edf), abs=1e-7)
        pd.testing.assert_frame_equal(other.abundance(), written.abundance(), rtol=1e-4)
        at = {"history": PARTIAL}
        np.testing.assert_allclose(other.predict(at), written.predict(at), atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [("count + Time", lambda h: [1, h.count("1"), len(h)]), ("0 + count + Time", lambda h: [h.count("1"), len(h)])],
)
def test_constraints_that_are_not_ties(formula, columns):
    from scipy.linalg import null_space

    constraints = null_space(np.array([columns(h) for h in PARTIAL], float).T)
    fitted = mr.Closed.from_formula("p ~ 1", FOUR, constraints=constraints).fit()
    written = mr.Closed.from_formula(f"p ~ {formula}", FOUR).fit()
    assert (fitted.llf, fitted.edf) == pytest.approx((written.llf, written.edf), abs=1e-7)


def test_fifty_occasions_cost_only_the_histories_that_occur():
    caught = np.random.default_rng(3).random((2000, 50)) < 0.05
    data = mr.CaptureHistories.from_arrays(caught[caught.any(axis=1)])
    named = mr.Closed.from_formula("p ~ 1", data, partition={"new": ["0" * t for t in range(50)], "old": "*"}).fit()
    assert list(named.params.index) == ["p:partition[new]", "p:partition[old]"]
    assert named.llf == pytest.approx(mr.Closed.from_formula("p ~ b", data).fit().llf, abs=1e-6)
    assert abs(named.abundance().estimate[0] - 2000) < 3 * named.abundance().se[0]
    with pytest.raises(mr.FormulaError, match="limited to 10 occasions"):
        mr.Closed.from_formula("p ~ 1", data, constraints=np.eye(3))


@settings(max_examples=5)
@given(st.integers(0, 2**16), st.floats(1e-3, 1e3))
def test_row_order_units_and_reference_level_change_nothing(seed, unit):
    table = VOLES.to_frame()
    other = table.sample(frac=1, random_state=seed).assign(mass=lambda t: t.mass * unit + 7)
    first = mr.Closed.from_formula("p ~ b + sex + mass", table).fit()
    second = mr.Closed.from_formula("p ~ b + C(sex, Treatment('M')) + mass", other).fit()
    pd.testing.assert_frame_equal(first.abundance(by="sex"), second.abundance(by="sex"), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("p ~ 1", {"partition": [["", "0"], ["1"]]}, "no class for the partial history '00'"),
        ("p ~ 1", {"partition": [["", "0"], ["0", "*"]]}, "in two classes"),
        ("p ~ 1", {"partition": [[0, 1]]}, "text made of 0 and 1"),
        ("p ~ 1", {"partition": [["000000", "*"]]}, "too long"),
        ("p ~ 1", {"constraints": np.ones((62, 2))}, "63 rows"),
        ("p ~ 1", {"constraints": np.eye(63)}, "nothing to estimate"),
        ("p ~ sex", {"constraints": np.eye(63)[:, 1:]}, "free intercept"),
        ("p ~ 1", {"partition": [["*"]], "constraints": np.eye(63)}, "Give one of them"),
        ("p ~ 1", {"likelihood": "ful"}, "Did you mean 'full'"),
        ("p ~ mass", {"likelihood": "full"}, "needs 'mass' for the animals that were missed"),
        ("p ~ sex", {"likelihood": "full"}, "add the formula 'f0 ~ sex'"),
        ("p ~ 1", {"heterogeneity": "norml"}, "Did you mean 'normal'"),
        ("p ~ 1", {"heterogeneity": 1}, "from 2 to 20"),
        ("p ~ 1; sigma ~ sex", {"heterogeneity": "normal"}, "takes no formula"),
        ("p ~ 0 + mass", {"heterogeneity": "beta"}, "an intercept"),
        ("p ~ 1", {"heterogeneity": "normal", "links": {"p": "sin"}}, "one of the links"),
        ("p ~ age", {}, "Unknown variable 'age'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(mr.FormulaError, match=message):
        mr.Closed.from_formula(formula, VOLES, **options).fit()


def test_data_that_cannot_be_used():
    with pytest.raises(mr.DataError, match="needs capture histories"):
        mr.Closed.from_formula("p ~ 1", mr.datasets.dipper())
    with pytest.raises(mr.DataError, match="has the code '2'"):
        mr.Closed.from_formula("p ~ 1", ["102", "110"])
    table = pd.DataFrame({"ch": ["011", "110", "101"], "w_1": [np.nan, 2, 3], "w_2": [1, 2, 4], "w_3": [2, 5, 3]})
    with pytest.raises(mr.DataError, match=r"row 1.*occasion 1.*before the first capture"):
        mr.Closed.from_formula("p ~ w", table)
    with pytest.raises(ValueError, match="indices must lie"):
        ClosedKernel("history", np.array([[0], [6]]), 3)
