"""RobustDesign against a plain recursion, and against the populations that it simulates."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.special import expit, gammaln, logit

import mrstats as mr
from mrstats.problem.abilities import HasStates

SIZES, INTERVALS = [2, 1, 3], np.array([0.5, 2.0])
EVERY = ["".join(codes) for codes in itertools.product("01", repeat=6)][1:]
FREQ = np.random.default_rng(0).integers(1, 4, len(EVERY))
FIVE = {"primaries": [4] * 5}
CASES = [
    ("conditional", "markov", {}),
    ("conditional", "random", {}),
    ("conditional", "none", {}),
    ("full", "markov", {}),
    ("full-capture", "markov", {}),
    ("full-capture", "markov", {"recruitment": "one-step-back", "heterogeneity": "normal"}),
    ("full-capture", "markov", {"recruitment": "random", "heterogeneity": 2}),
    ("full-capture", "random", {"heterogeneity": "normal"}),
    ("full-capture", "none", {"M": 500}),
]


def build(likelihood, movement, options, p="time", freq=FREQ):
    gammas = {"markov": "gamma2 ~ time; gamma1 ~ time;", "random": "gamma ~ time;", "none": ""}[movement]
    model = mr.RobustDesign.from_formula(
        f"phi ~ time; {gammas} p ~ {p}",
        pd.DataFrame({"ch": EVERY, "freq": freq}),
        primaries=SIZES,
        intervals=INTERVALS,
        likelihood=likelihood,
        movement=movement,
        **options,
    )
    return model, model.start_params + np.random.default_rng(1).normal(0, 0.4, len(model.exog_names))


class Plain:
    """The recursion of Rankin et al., one history at a time."""

    def __init__(self, model, params, likelihood, movement, options):
        def values(name, exog=None):
            return model.predict(params, exog, which=name).to_numpy()

        self.whole, self.phi = likelihood == "full-capture", values("phi") ** INTERVALS
        names = {"markov": ("gamma2", "gamma1"), "random": ("gamma", "gamma"), "none": ()}[movement]
        self.leave, self.stay = [np.append([0, 0], values(name))[-3:] for name in names] or np.zeros((2, 3))
        cells = {"time": np.tile(np.arange(1, 7), 2), "b": np.repeat([0, 1], 6), "mixture": 1}
        self.eta, self.nodes, self.mass = logit(values("p", cells)).reshape(2, 6), [0.0], [1.0]
        if options.get("heterogeneity") == 2:
            self.nodes, self.mass = [0, values("shift_p")[0]], values("pi")
        elif options.get("heterogeneity"):
            z, weights = np.polynomial.hermite_e.hermegauss(30)
            self.nodes, self.mass = z * values("sigma_p"), weights / weights.sum()
        if self.whole:
            self.entry, self.inside = values("entry"), (1 - self.stay) / (1 - self.stay + self.leave)
            if options.get("recruitment") == "random":
                self.inside = values("inside")
            for t in (1, 2) if options.get("recruitment") == "one-step-back" else ():
                self.inside[t] = self.inside[t - 1] * (1 - self.leave[t]) + (1 - self.inside[t - 1]) * (
                    1 - self.stay[t]
                )
        self.q = np.multiply.reduceat(1 - expit(self.eta[0]), [0, 2, 3])

    def chance(self, history, inside_at=None):
        shift, state, y = np.array(self.nodes), None, np.array(list(history), int)
        zero = np.zeros(len(shift))
        for t, own in enumerate(np.split(np.arange(6), [2, 3])):
            before = (np.cumsum(y[own]) - y[own] > 0).astype(int)
            p = expit(self.eta[before, own][:, None] + shift)
            e, u = np.where(y[own, None], p, 1 - p).prod(axis=0), not (y[own].any() or t == inside_at)
            if state is None and not self.whole:
                state = None if u else (e / (1 - self.q[t]), zero, zero, zero)
                continue
            a, b, dead, waiting = state or (zero, zero, zero, 1 + zero)
            phi, (entry, share) = self.phi[t - 1], (self.entry[t], self.inside[t]) if self.whole else (0, 0)
            inside = phi * (a * (1 - self.leave[t]) + b * (1 - self.stay[t])) + waiting * entry * share
            outside = phi * (a * self.leave[t] + b * self.stay[t]) + waiting * entry * (1 - share)
            state = inside * e, outside * u, (dead + (1 - phi) * (a + b)) * u, waiting * (1 - entry) * u
        return sum(state) @ self.mass


@pytest.mark.parametrize("p", ["time", "time + b"])  # histories in groups, and on the trellis
@pytest.mark.parametrize("case", CASES, ids=str)
def test_likelihood_and_gradient(case, p):
    model, params = build(*case, p)
    plain = Plain(model, params, *case)
    each = np.array([plain.chance(history) for history in EVERY])
    np.testing.assert_allclose(model.loglikeobs(params), np.log(each), rtol=1e-7)
    expected = FREQ @ np.log(each)
    if plain.whole:
        assert each.sum() + plain.chance("000000") == pytest.approx(1)
        expected += (case[2].get("M", 3 * FREQ.sum()) - FREQ.sum()) * np.log(1 - each.sum())
    else:
        assert each.sum() == pytest.approx(3)  # 1 for each period of first capture
    if case[0] == "full":
        n = FREQ @ np.logical_or.reduceat(np.array([list(h) for h in EVERY]) == "1", [0, 2, 3], axis=1)
        f0 = model.predict(params, which="f0").to_numpy()
        expected += (gammaln(n + f0 + 1) - gammaln(f0 + 1) + n * np.log(1 - plain.q) + f0 * np.log(plain.q)).sum()
    assert model.loglike(params) == pytest.approx(expected, rel=1e-8)
    np.testing.assert_allclose(model.score(params), approx_fprime(params.to_numpy(), model.loglike, 1e-7), atol=1e-4)


@pytest.mark.parametrize("case", [CASES[0], *CASES[4:8]], ids=str)
def test_simulation_follows_the_likelihood(case):
    model, params = build(*case, "time + b", 100)
    mean = np.exp(model.loglikeobs(params)) * 100
    first = np.array([np.searchsorted([2, 3], history.index("1"), "right") for history in EVERY])
    mean *= 3 * len(EVERY) if case[0] == "full-capture" else np.bincount(first)[first]
    counts = model.simulate(params, seed=2).to_frame().ch.value_counts().reindex(EVERY, fill_value=0)
    assert ((counts - mean) ** 2 / mean).sum() < 63 + 4 * np.sqrt(2 * 63)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES[4:7], ids=str)
def test_hidden_counts_states_and_draws_agree(case):
    model, params = build(*case)
    plain, theta, results = Plain(model, params, *case), model._working(params), model.fit(params, maxiter=0, starts=1)
    histories, freq = [*EVERY, "000000"], np.append(FREQ, 2 * FREQ.sum())
    inside = np.array([[plain.chance(h, t) / plain.chance(h) for t in range(3)] for h in histories])
    np.testing.assert_allclose(results.abundance().estimate, freq @ inside, rtol=1e-7)
    states = results.states()
    np.testing.assert_allclose(states.probability[states.state == "inside"], inside[:-1].ravel(), atol=1e-7)
    best = results.most_likely_path()
    assert (best.state[inside[:-1].ravel() > 1 - 1e-12] == "inside").all()
    units = np.repeat(np.arange(len(model.problem.units)), 50 * model.problem.units.weights.astype(int))
    paths = model.problem.family.ability(HasStates).states(model.problem, theta).draw(units, np.random.default_rng(0))
    np.testing.assert_allclose((paths == 0).sum(axis=0) / 50, freq @ inside, atol=4)
    entered = np.diff((paths != 3).sum(axis=0), prepend=0) / 50
    np.testing.assert_allclose(entered, results.estimates("recruits").estimate, atol=4)
    for quantity in (model.problem.quantity("N"), model.problem.quantity("recruits")):
        np.testing.assert_allclose(quantity.jacobian(theta), approx_fprime(theta, quantity.eta, 1e-7), atol=1e-5)


@pytest.mark.parametrize("case", [CASES[0], CASES[3], CASES[5]], ids=str)
def test_gradients_from_drawn_paths_average_to_the_exact_one(case):
    model, params = build(*case)
    theta, sampler = model._working(params), model.problem.likelihood.imputed(1)
    draws = np.array([sampler(theta)[1] for _ in range(150)])
    assert draws.std(axis=0).max() > 0.1
    error = draws.mean(axis=0) - model.problem.likelihood.objective(theta)[1]
    assert (np.abs(error) <= 4.5 * draws.std(axis=0) / np.sqrt(150) + 1e-8).all()


@pytest.mark.parametrize("likelihood", ["first-capture", "full", "full-capture"])
def test_recovers_the_truth(likelihood):
    data = mr.datasets.porpoises(4000)
    results = mr.RobustDesign.from_formula("p ~ C(primary)", data, likelihood=likelihood, **FIVE).fit()
    for name, truth in {"phi": 0.9, "gamma2": 0.3, "gamma1": 0.5}.items():
        found = results.estimates(name).iloc[0]
        assert abs(found.estimate - truth) < 3 * found.se
    alive = list(itertools.accumulate([2400, 400, 400, 400, 400], lambda before, new: 0.9 * before + new))
    size = results.abundance()
    np.testing.assert_allclose(size.estimate, 0.625 * np.array(alive), rtol=0.07)
    np.testing.assert_allclose(results.bootstrap(100, seed=1).abundance().se, size.se, rtol=0.3)
    assert max(map(len, str(results.summary()).splitlines())) <= 80
    assert pickle.loads(pickle.dumps(results)).abundance().equals(size)


def test_heterogeneity_is_recovered_and_raises_abundance():
    data, options = mr.datasets.porpoises(3000, sigma=0.8), {"likelihood": "full-capture", **FIVE}
    plain, mixed = (
        mr.RobustDesign.from_formula("p ~ C(primary)", data, heterogeneity=h, **options).fit() for h in (None, "normal")
    )
    sigma = mixed.estimates("sigma_p").iloc[0]
    assert abs(sigma.estimate - 0.8) < 3 * sigma.se
    assert (mixed.abundance().estimate > 1.05 * plain.abundance().estimate).all()


@pytest.mark.parametrize(
    ("movement", "gammas", "lost"), [("random", "gamma ~ time", 1), ("markov", "gamma2 ~ time; gamma1 ~ time", 2)]
)
@pytest.mark.parametrize("likelihood", ["conditional", "full"])
def test_confounding_is_named(likelihood, movement, gammas, lost):
    options = {"movement": movement, "likelihood": likelihood, **FIVE}
    model = mr.RobustDesign.from_formula(f"phi ~ time; {gammas}", mr.datasets.porpoises(4000), **options)
    with pytest.warns(mr.IdentifiabilityWarning, match="primary=4"):
        results = model.fit()
    assert results.edf == len(results.params) - lost
    assert results.estimates("phi").status.iloc[-1] == "confounded"
    assert (results.abundance().status == "ok").all()


@pytest.mark.parametrize(("likelihood", "size"), [("conditional", ""), ("full", "f0"), ("full-capture", "entry")])
def test_groups_are_separate_fits(likelihood, size):
    frame, options = mr.datasets.porpoises().to_frame(), {"likelihood": likelihood, "movement": "random", **FIVE}
    formula = "phi ~ sex; gamma ~ sex; p ~ sex"
    together = mr.RobustDesign.from_formula(formula + f"; {size} ~ 0 + time:sex" * bool(size), frame, **options).fit()
    apart = [mr.RobustDesign.from_formula("p ~ 1", own, **options).fit() for _, own in frame.groupby("sex")]
    assert together.llf == pytest.approx(sum(fit.llf for fit in apart), abs=1e-5)
    sizes = pd.concat([fit.abundance() for fit in apart])[["estimate", "se"]]
    np.testing.assert_allclose(together.abundance(by="sex")[["estimate", "se"]], sizes, rtol=1e-3)
    assert together.bootstrap(3, kind="parametric", seed=1).n_failed == 0
    if size:
        with pytest.raises(mr.FormulaError, match=f"{size} ~ 0 \\+ time:C\\(sex\\)"):
            mr.RobustDesign.from_formula(formula, frame, **options).fit()


def test_a_skipped_survey_is_one_that_never_was():
    frame = mr.datasets.porpoises().to_frame()
    short = frame.assign(ch=frame.ch.str[:4] + frame.ch.str[5:])
    short = short[short.ch.str.contains("1")]
    dotted = short.assign(ch=short.ch.str[:4] + "." + short.ch.str[4:])
    for likelihood in ("conditional", "full", "full-capture"):
        a = mr.RobustDesign.from_formula("p ~ 1", dotted, likelihood=likelihood, **FIVE).fit()
        b = mr.RobustDesign.from_formula("p ~ 1", short, likelihood=likelihood, primaries=[4, 3, 4, 4, 4]).fit()
        assert a.llf == pytest.approx(b.llf, abs=1e-6)
        np.testing.assert_allclose(a.abundance().se, b.abundance().se, rtol=1e-4)


def test_a_loss_on_capture_ends_the_record():
    data = pd.DataFrame({"ch": ["101000", "100001"], "freq": [-1, 1]})
    fixed = {"phi": 0.9, "gamma2": 0.2, "gamma1": 0.4}
    model = mr.RobustDesign.from_formula("p ~ 1", data, primaries=[2, 2, 2], fixed=fixed)
    assert np.exp(model.loglikeobs([0.0])[0]) == pytest.approx(0.25 / 0.75 * 0.9 * 0.8 * 0.5)


def test_long_primary_periods_do_not_underflow():
    data = mr.CaptureHistories(["10" * 900, "1" + "0" * 1199 + "01" * 300])
    model = mr.RobustDesign.from_formula("p ~ b", data, primaries=[1200, 600], movement="none", fixed={"phi": 0.5})
    np.testing.assert_allclose(model.loglikeobs([0.0, 0.0]), 1801 * np.log(0.5), rtol=1e-12)


def test_covariates_of_both_kinds_of_occasion_and_of_animals():
    frame = mr.datasets.porpoises().to_frame()
    frame["x"] = np.random.default_rng(0).normal(size=len(frame))
    years = {"time": range(2001, 2006), "rain": [3, 1, 4, 1, 5]}
    fits = [
        mr.RobustDesign.from_formula("phi ~ rain + age; p ~ rain + bs(x)", frame, occasions=table, **options).fit()
        for options in [{"age_classes": [0, 1], **FIVE}]
        for table in (years, {"rain": np.repeat(years["rain"], 4)})
    ]
    assert fits[0].llf == pytest.approx(fits[1].llf)
    assert fits[0].abundance().time.tolist() == list(years["time"])
    line = fits[0].plot("phi", x="time", by="age").lines[0].get_ydata()
    np.testing.assert_allclose(line, fits[0].estimates("phi").query("age == 0").estimate)
    at = {"primary": 3, "Age": 1}
    assert fits[0].predict(at)[0] == pytest.approx(fits[0].predict({"rain": 4, "Age": 1})[0])


@given(st.integers(0, 100), st.sampled_from(["conditional", "full", "full-capture"]))
def test_row_order_and_merged_rows_change_nothing(seed, likelihood):
    frame = mr.datasets.porpoises(150).to_frame()[["ch", "freq"]]
    merged = frame.groupby("ch", as_index=False).sum().sample(frac=1, random_state=seed)
    models = [mr.RobustDesign.from_formula("p ~ b", data, likelihood=likelihood, **FIVE) for data in (frame, merged)]
    assert models[0].loglike(models[0].start_params) == pytest.approx(models[1].loglike(models[0].start_params))


@pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")
def test_a_small_m_is_reported():
    data = mr.datasets.porpoises()
    with pytest.warns(UserWarning, match="M may be holding"):
        mr.RobustDesign.from_formula("p ~ 1", data, likelihood="full-capture", M=data.n_animals + 20, **FIVE).fit()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("likelihood", ["conditional", "full", "full-capture"])
def test_search_and_boosting(likelihood):
    data, options = mr.datasets.porpoises(1000), {"likelihood": likelihood, **FIVE}
    found = mr.search(mr.RobustDesign, data, phi=["1", "Time"], p=["1", "C(primary)", "C(primary) + b"], **options)
    best = mr.RobustDesign.from_formula("p ~ C(primary)", data, **options).fit()
    assert found.table.query("phi == '1' and p == 'C(primary)'").llf.item() == pytest.approx(best.llf, abs=1e-5)
    np.testing.assert_allclose(found.abundance().estimate, best.abundance().estimate, rtol=0.05)
    boosted = best.model.boost(validation=0, mstop=1500, df=None, seed=1)
    np.testing.assert_allclose(boosted.estimates("p").estimate, best.estimates("p").estimate, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"primaries": None}, "needs the number of secondary"),
        ({"primaries": [4, 4]}, "adds up to 8"),
        ({"primaries": [20]}, "at least two"),
        ({"primaries": [10.5, 9.5]}, "not \\[10.5"),
        ({"movement": "markovian"}, "Did you mean 'markov'"),
        ({"heterogeneity": "normal", "likelihood": "full"}, "needs likelihood='full-capture'"),
        ({"likelihood": "full-capture", "M": 10}, "above the"),
        ({"intervals": [1] * 19}, "5 primary periods need 4"),
        ({"occasions": {"x": [1, 2]}}, "has 2 rows"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        mr.RobustDesign.from_formula("p ~ 1", mr.datasets.porpoises(50), **FIVE | options)


@pytest.mark.parametrize(("formula", "x", "n_points"), [("time", "time", 20), ("C(primary)", "primary", 5)])
def test_p_is_plotted_against_the_clock_that_it_follows(formula, x, n_points):
    results = mr.RobustDesign.from_formula(f"p ~ {formula}", mr.datasets.porpoises(), **FIVE).fit()
    ax = results.plot("p")
    assert ax.get_xlabel() == x
    np.testing.assert_allclose(ax.lines[0].get_ydata(), results.estimates("p").estimate[:: 20 // n_points])


@pytest.mark.parametrize(("likelihood", "size"), [("conditional", ""), ("full", "f0"), ("full-capture", "entry")])
def test_trees_find_the_capture_probabilities(likelihood, size):
    data, options = mr.datasets.porpoises(600), {"likelihood": likelihood, **FIVE}
    groups = f"; {size} ~ 0 + time:sex" * bool(size)
    best = mr.RobustDesign.from_formula("p ~ C(primary)" + groups, data, **options).fit()
    model = mr.RobustDesign.from_formula("p ~ tree(primary, sex)" + groups, data, **options)
    at = {"primary": [1, 2, 3, 4, 5], "sex": "F"}
    # The zeros treble the cells of the full-capture likelihood, and so shorten each step.
    boosted = model.boost(validation=0, mstop=600 if size == "entry" else 200, seed=1)
    np.testing.assert_allclose(boosted.predict(at, which="p"), best.predict(at, which="p"), atol=0.05)


@pytest.mark.parametrize(("effect", "spread"), [("normal", 1.2), ("t", 0.5), ("laplace", 0.5), ("beta", 0.0), (3, 0.0)])
def test_groups_agree_with_the_trellis_for_any_effect(effect, spread):
    options = {"likelihood": "full-capture", "heterogeneity": effect, **FIVE}
    model = mr.RobustDesign.from_formula("p ~ time", mr.datasets.porpoises(100), **options)
    theta = model.problem.coefficients.start + np.random.default_rng(0).normal(0, 0.3, len(model.exog_names))
    theta[-1] += spread + 0.5
    grouped, each = model.problem.likelihood.objective(theta), model.problem.likelihood.compile_by_unit()(theta)
    assert grouped[0] == pytest.approx(each[0], rel=1e-11)
    np.testing.assert_allclose(grouped[1], each[1], rtol=1e-8, atol=1e-8)


def test_zeros_that_cannot_happen_are_refused():
    data, fixed = mr.CaptureHistories(["1111", "1100"]), {"p": 1, "entry": 1}
    options = {"primaries": [2, 2], "movement": "none", "likelihood": "full-capture", "fixed": fixed}
    with pytest.raises(mr.DataError, match="no histories of zeros"):
        mr.RobustDesign.from_formula("phi ~ 1", data, **options).fit()
