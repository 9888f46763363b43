"""MultiState against an enumeration of every hidden path."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr

RICH = "phi ~ state + x; p ~ state + time; psi ~ state:to_state + x; r ~ state; delta ~ state"
OPTIONS = {"unobservable": ["X"], "dead": "D", "unknown": "U", "intervals": [1, 0.5, 2]}
FIXED = {"psi": {"state == 'A' and to_state == 'X'": 0.1, "state == 'X' and to_state == 'B'": 0}}
HISTORIES = ["A0B0", "AUBD", "U0A0", "0B00", "B00D", "AB00", "A.0B", "000A", "0UU0", "BD00", "00AB", "B000"]
FREQ = [2, 1, 3, 1, 1, -2, 1, 4, 1, 2, 1, 5]


def build(formula=RICH, histories=HISTORIES, freq=FREQ, **options):
    x = np.random.default_rng(0).normal(size=len(histories))
    data = pd.DataFrame({"ch": histories, "freq": freq, "x": x})
    model = mr.MultiState.from_formula(formula, data, **options)
    return model, data, model.start_params + np.random.default_rng(1).normal(0, 0.5, len(model.exog_names))


def paths_of(model, params, history, x, lost):
    """Return the joint probability of a history and each sequence of states from its first capture on."""
    grid = pd.DataFrame(itertools.product("ABX", "ABX", range(1, 5)), columns=["state", "to_state", "time"])
    grid["x"] = x

    def table(name, rows, keys=("state", "time")):
        values = model.predict(params, grid[rows], which=name)
        return dict(zip(grid.loc[rows, list(keys)].itertuples(index=False, name=None), values, strict=True))

    early, visible = grid.time < 4, grid.state != "X"
    phi, r, p = table("phi", early), table("r", early), table("p", grid.time > 1)
    psi, delta, pi = table("psi", early, ("state", "to_state", "time")), table("delta", visible), table("pi", visible)
    seen = [t for t, code in enumerate(history) if code not in "0."]
    end, found = seen[-1] if lost else 3, {}

    def recorded(state, t):
        return {state: delta[state, t + 1], "U": 1 - delta[state, t + 1]}.get(history[t], 0.0)

    for path in itertools.product("AB", *[["A", "B", "X", "dead"]] * (end - seen[0])):
        chance = pi[path[0], seen[0] + 1] * recorded(path[0], seen[0])
        for t, (a, b) in enumerate(itertools.pairwise(path), seen[0] + 1):
            code = history[t]
            if a == "dead":
                chance *= b == "dead" and code in "0."
                continue
            survival = phi[a, t] ** OPTIONS["intervals"][t - 1]
            if b == "dead":
                chance *= (1 - survival) * {"D": r[a, t], "0": 1 - r[a, t], ".": 1}.get(code, 0)
            else:
                caught = p[b, t + 1] and p[b, t + 1] * recorded(b, t)
                chance *= survival * psi[a, b, t] * {"0": 1 - p[b, t + 1], ".": 1}.get(code, caught)
        found[path] = chance
    return found


@pytest.fixture(scope="module")
def enumerated():
    model, data, params = build(fixed=FIXED, **OPTIONS)
    return model, params, [paths_of(model, params, row.ch, row.x, row.freq < 0) for row in data.itertuples()]


@pytest.fixture(scope="module")
def terns():
    return mr.MultiState.from_formula("phi ~ state + mass; p ~ state; psi ~ state:to_state", mr.datasets.terns()).fit()


def test_likelihood_is_the_sum_over_paths(enumerated):
    model, params, paths = enumerated
    expected = np.log([sum(found.values()) for found in paths])
    np.testing.assert_allclose(model.loglikeobs(params), expected, rtol=1e-11)
    assert model.loglike(params) == pytest.approx(np.abs(FREQ) @ expected, rel=1e-11)


def test_gradient(enumerated):
    model, params, _ = enumerated
    np.testing.assert_allclose(model.score(params), approx_fprime(params.to_numpy(), model.loglike, 1e-7), atol=2e-5)


@pytest.mark.filterwarnings("ignore")
def test_states_and_best_paths(enumerated):
    model, params, paths = enumerated
    results = model.fit(params, maxiter=0, starts=1)
    states, best = results.states(), results.most_likely_path()
    for row, found in enumerate(paths):
        assert tuple(best.state[best.row == row]) == max(found, key=found.get)
        own = states[states.row == row]
        assert len(own) == 4 * len(next(iter(found)))
        for cell in own.itertuples():
            chance = sum(v for path, v in found.items() if path[cell.time - own.time.min()] == cell.state)
            assert cell.probability == pytest.approx(chance / sum(found.values()), abs=1e-11)


def test_drawn_paths_have_their_posterior_probabilities(enumerated):
    model, params, paths = enumerated
    states, n = model.problem.family.states(model.problem, model._working(params)), 20000
    for row in (2, 11):
        drawn = states.draw(np.full(n, model.problem.units.of_row[row]), np.random.default_rng(0))
        counts = pd.Series(list(map(tuple, np.array(states.names)[drawn]))).value_counts().to_dict()
        for path, chance in paths[row].items():
            mean = n * chance / sum(paths[row].values())
            assert abs(counts.get(path, 0) - mean) <= 5 * np.sqrt(mean)


def every_history():
    ends = ["".join(codes) for codes in itertools.product("0ABUD", repeat=3)]
    return [first + end for first in "ABU" for end in ends if not end.partition("D")[2].strip("0")]


def test_histories_sum_to_one_and_simulation_follows_them():
    histories, formula = every_history(), RICH.replace(" + x", "")
    model, _, params = build(formula, histories, 100, fixed=FIXED, **OPTIONS)
    chance = np.exp(model.loglikeobs(params))
    assert chance.sum() == pytest.approx(1, abs=1e-12)
    counts = model.simulate(params, seed=1).to_frame().ch.value_counts().reindex(histories, fill_value=0)
    mean = 100 * len(histories) * chance
    assert counts.sum() == 100 * len(histories)
    assert ((counts - mean) ** 2 / mean).sum() < len(histories) + 5 * np.sqrt(2 * len(histories))


@pytest.mark.parametrize(("name", "options"), [("CJS", {}), ("MRR", {"dead": "2"})])
def test_one_state_is_the_survival_model(name, options):
    data = mr.datasets.ducks(400) if options else mr.datasets.pups(300)
    formula, ages = "phi ~ sex + age; p ~ Time", {"age_classes": [0, 1]}
    one = mr.MultiState.from_formula(formula, data, **options, **ages).fit()
    plain = getattr(mr, name).from_formula(formula, data, **ages).fit()
    assert (one.llf, one.edf, one.nobs) == pytest.approx((plain.llf, plain.edf, plain.nobs), abs=1e-6)
    np.testing.assert_allclose(one.bse, plain.bse, rtol=1e-3)
    np.testing.assert_allclose(one.states().probability, plain.states().probability, atol=1e-6)
    assert one.estimates("psi").status.tolist() == ["fixed"]


def test_a_long_study_does_not_underflow():
    histories = ["A" + "0" * 598 + "B", "AB" * 300, "B" + "0" * 599]
    fixed = {"phi": 0.2, "p": 0.9}
    model = mr.MultiState.from_formula("psi ~ 1", histories_of(histories), fixed=fixed)
    expected = [599 * np.log(0.2) + 598 * np.log(0.1) + np.log(0.45), 599 * np.log(0.09), np.log(0.8 / 0.98)]
    np.testing.assert_allclose(model.loglikeobs([0.0]), expected, rtol=1e-12)
    assert model.score([0.0]) == pytest.approx(599 / 2)
    total = model.problem.family.states(model.problem, np.zeros(1)).probabilities().sum(axis=2)
    np.testing.assert_allclose(total, 1, rtol=1e-10)


def histories_of(histories, freq=1):
    return pd.DataFrame({"ch": histories, "freq": freq})


def test_recovers_the_truth(terns):
    psi = terns.estimates("psi")
    truth = [0.8, 0.15, 0.05, 0.25, 0.65, 0.1, 0.1, 0.2, 0.7]
    assert (abs(psi.estimate - truth) < 3.5 * psi.se).all()
    assert abs(terns.params["phi:mass"] - 0.04) < 3 * terns.bse["phi:mass"]
    np.testing.assert_allclose(psi.groupby("state").estimate.sum(), 1, rtol=1e-12)
    assert "multinomial logit" in str(terns.summary())
    assert pickle.loads(pickle.dumps(terns)).states().equals(terns.states())


def test_errors_of_psi_follow_the_delta_method(terns):
    jacobian = approx_fprime(terns.params.to_numpy(), lambda b: terns.model.predict(b, which="psi").to_numpy(), 1e-7)
    se = np.sqrt(np.diag(jacobian @ terns.cov_params().to_numpy() @ jacobian.T))
    np.testing.assert_allclose(terns.estimates("psi").se, se, rtol=1e-4)
    np.testing.assert_allclose(terns.bootstrap(60, seed=1).estimates("psi").se, se, rtol=0.4)


def moves(counts, **options):
    """Fit two occasions with certain survival and capture, so that psi is a table of proportions."""
    data = histories_of(list(counts), list(counts.values()))
    fixed = {"phi": 1, "p": 1} | options
    return mr.MultiState.from_formula("psi ~ state:to_state", data, fixed=fixed).fit().estimates("psi")


@pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")  # C is seen only to stay: one history, two moves
def test_a_boundary_leaves_the_other_cells_their_errors():
    psi = moves({"AA": 30, "AB": 10, "BA": 5, "BC": 15, "CC": 9})
    assert psi.status.tolist() == ["ok", "ok", "boundary", "ok", "boundary", "ok", *["boundary"] * 3]
    np.testing.assert_allclose(psi.estimate, [0.75, 0.25, 0, 0.25, 0, 0.75, 0, 0, 1], atol=1e-6)
    np.testing.assert_allclose(psi.se[[0, 1, 3, 5]], np.sqrt(0.1875 / np.array([40, 40, 20, 20])), rtol=1e-4)


def test_fixed_moves_and_fixed_staying():
    rules = {"state == 'A' and to_state == 'C'": 0.2, "state == 'B' and to_state == 'B'": 0, "state == 'C'": 0}
    psi = moves({"AA": 30, "AB": 10, "AC": 1, "BA": 5, "BC": 15, "CC": 9}, psi=rules)
    assert psi.status.tolist() == ["ok", "ok", "fixed", "ok", "fixed", "ok", *["fixed"] * 3]
    np.testing.assert_allclose(psi.estimate, [0.6, 0.2, 0.2, 0.25, 0, 0.75, 0, 0, 1], atol=1e-6)
    assert psi.se[0] == pytest.approx(0.8 * np.sqrt(0.1875 / 40), rel=1e-4)
    assert psi.upper[0] < 0.8
    psi = moves({"AB": 10, "AC": 1, "BA": 5, "BC": 15, "CC": 9}, psi=rules)
    assert psi.status[:3].tolist() == ["boundary", "boundary", "fixed"]


def test_the_last_interval_is_confounded():
    data = mr.datasets.terns(3000)
    model = mr.MultiState.from_formula("phi ~ state * time; p ~ state * time; psi ~ state:to_state:time", data)
    with pytest.warns(mr.IdentifiabilityWarning):
        results = model.fit()
    psi = results.estimates("psi")
    assert results.edf == 72 - 3
    assert (psi.status == "confounded").tolist() == (psi.time == 6).tolist()


@given(st.permutations("ABC"), st.integers(0, 100))
def test_labels_and_row_order_change_nothing(letters, seed):
    frame = mr.datasets.terns(150).to_frame()
    other = frame.sample(frac=1, random_state=seed)
    other = other.assign(ch=other.ch.str.translate(str.maketrans("ABC", "".join(letters))), mass=other.mass / 1000)
    fits = [mr.MultiState.from_formula("phi ~ mass; psi ~ to_state", data).fit() for data in (frame, other)]
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=1e-6)


def test_starts_find_the_better_optimum_and_report_the_worse():
    # Animals never seen at the middle occasion either stayed twice or moved twice; the few seen there moved.
    data = histories_of(["A0A", "B0B", "A0B", "B0A", "ABA"], [45, 45, 5, 5, 1])
    model = mr.MultiState.from_formula("psi ~ 1", data, fixed={"phi": 1, "p": {"time == 2": 0.01, "time == 3": 1}})
    local = model.fit([-3.0])
    with pytest.warns(ConvergenceWarning, match="The starts disagree"):
        best = model.fit([-3.0], starts=12, seed=3)
    assert best.llf > local.llf + 1
    assert (len(best.starts), best.starts.llf[0], best.starts.llf.max()) == pytest.approx((12, local.llf, best.llf))
    assert "local optima" in str(best.summary())


def test_starts_that_agree_say_nothing():
    results = mr.CJS.from_formula("phi ~ bs(weight)", mr.datasets.pups(300)).fit(starts=3)
    assert np.ptp(results.starts.llf) < 1e-5
    assert "disagree" not in str(results.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unobservable": ["A"]}, "which unobservable= lists"),
        ({"dead": "B"}, "found dead before|after its death"),
        ({"dead": "DD"}, "one letter or digit"),
        ({"dead": "D", "unknown": "D"}, "its own code"),
        ({"fixed": {"psi": 0.6}}, "must sum to 1"),
        ({"fixed": {"psi": {"state != 1": 0}}}, "States are text"),
        ({"fixed": {"psi": {"to_state == 'B'": 0}}}, "is impossible"),
        ({"links": {"psi": "logit"}}, "cannot be changed"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        mr.MultiState.from_formula("phi ~ 1", histories_of(["AB0", "BAC", "C0A"]), **options).fit()


@pytest.mark.parametrize(
    ("name", "formula"), [("CJS", "p ~ time"), ("MRR", "r ~ 1"), ("MRR", "F ~ 1"), ("DeadRecovery", "f ~ 1")]
)
def test_states_of_survival_models(name, formula):
    data = mr.datasets.ducks(600, live=name != "DeadRecovery")
    if name == "CJS":
        data = mr.CaptureHistories(data.to_frame().ch.str.replace("2", "0").tolist())
    results = getattr(mr, name).from_formula(formula, data).fit()
    states, histories = results.states(), data.to_frame().ch
    np.testing.assert_allclose(states.groupby(["row", "time"]).probability.sum(), 1, rtol=1e-12)
    dead = states[states.state == "dead"].set_index(["row", "time"]).probability
    # Missed since its last capture, an animal died at once, unrecovered, with this share of its history's chance.
    end = data.n_occasions
    row = histories.index[histories == "0" * (end - 3) + "100"][0]
    phi = results.predict()[0]
    unfound = {"CJS": lambda: 1 - phi, "MRR": lambda: (1 - phi) * (1 - results.predict(which="r")[0])}.get(
        name, lambda: 1 - phi - results.predict(which="f")[0]
    )()
    assert dead[row, end - 1] == pytest.approx(unfound / np.exp(results.model.loglikeobs(results.params)[row]))
    assert dead[row, end - 2] == 0


def test_arrays_have_no_states():
    with pytest.raises(mr.DataError, match="Fit the histories"):
        mr.CJS.from_formula("phi ~ 1", mr.datasets.dipper()).fit().states()


def test_digits_as_states_and_rows_without_animals():
    frame = mr.datasets.terns(300).to_frame()
    digits = frame.assign(ch=frame.ch.str.translate(str.maketrans("ABC", "123")))
    digits.loc[len(digits)] = ["9000000", 0, 100.0]
    results = mr.MultiState.from_formula("phi ~ state", digits).fit()
    assert results.estimates("phi").state.tolist() == ["1", "2", "3"]
    np.testing.assert_allclose(results.predict({"state": [1, 2, 3]}), results.estimates("phi").estimate)


def test_profiles_and_averages_stay_within_what_fixed_moves_leave():
    data, fixed = mr.datasets.terns(600), {"psi": {"state == 'A' and to_state == 'B'": 0.15}}
    found = mr.search(mr.MultiState, data, psi=["1", "state:to_state"], fixed=fixed)
    wald = found.best.estimates("psi")
    for table in (found.best.profile().estimates("psi"), found.estimates("psi")):
        np.testing.assert_allclose(table[["lower", "upper"]], wald[["lower", "upper"]], atol=0.02)
        assert table.upper[0] < 0.85


def test_a_fixed_p_holds_in_every_state_that_is_not_unobservable():
    model = mr.MultiState("phi ~ 1", mr.datasets.terns(100), unobservable=["U"], fixed={"p": {"time == 3": 0.9}})
    table = {"state": ["A", "U", "Z"], "time": 3}
    assert model.predict(model.start_params, table, which="p").tolist() == [0.9, 0.0, 0.9]
