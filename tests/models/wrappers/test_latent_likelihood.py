import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plain_latent import forward
from scipy.special import expit
from scipy.stats import norm

import mrstats as mr
from mrstats._ext import LatentKernel

GRID = np.linspace(-6, 6, 24, endpoint=False) + 0.25
BINS = {"bins": 24, "bounds": (-6, 6)}


def awkward(n=40, n_occasions=6, recoveries=True):
    """Histories with frequencies, dots, losses, late first captures and other covariates."""
    rng = np.random.default_rng(0)
    first = 1 + np.arange(n) % n_occasions
    codes = mr.datasets.simulate_survival(first, n_occasions, phi=0.8, p=0.5, r=0.5 * recoveries, seed=rng).codes
    codes[(codes == ord("0")) & (rng.random(codes.shape) < 0.1)] = ord(".")
    w = np.where((codes == ord("1")) & (rng.random(codes.shape) < 0.7), rng.normal(size=codes.shape), np.nan)
    lost = (rng.random(n) < 0.15) & ~(codes == ord("2")).any(axis=1)
    covariates = pd.DataFrame({"sex": rng.choice(["F", "M"], n), "size": rng.normal(size=n)})
    varying = {"w": w, "food": rng.normal(size=codes.shape)}
    return mr.CaptureHistories.from_arrays(codes, rng.integers(1, 4, n), lost, covariates, varying)


def somewhere(model, seed=1):
    return model.start_params + np.random.default_rng(seed).normal(0, 0.15, len(model.exog_names))


def check_gradient(model, b):
    steps = 1e-5 * np.eye(len(b))
    differences = [(model.loglike(b + step) - model.loglike(b - step)) / 2e-5 for step in steps]
    assert_allclose(model.score(b), differences, rtol=1e-6, atol=1e-6)


def rows(data):
    return enumerate(zip(data.to_frame().ch, data.varying["w"], data.lost, strict=True))


@pytest.mark.parametrize("intervals", [[1, 1, 1, 1, 1], [0.5, 1, 2, 1, 1.5]], ids=["equal", "unequal"])
@pytest.mark.parametrize("process", [mr.AR1, mr.RandomWalk])
def test_equals_the_forward_algorithm(process, intervals):
    data = awkward()
    formula = "phi ~ w + w:size + food; p ~ w + sex; r ~ I(w**2); w_mu0 ~ sex"
    options = {"intervals": intervals, "fixed": {"phi": {"time == 2": 0.9}}, "links": {"p": "cloglog"}}
    model = mr.MRR.from_formula(formula, data, latent={"w": process(by="sex", **BINS)}, **options)
    b, expected = somewhere(model), []
    for i, row in rows(data):
        sex, size = data.covariates.iloc[i]

        def phi(t, x, i=i, size=size):
            eta = b["phi:Intercept"] + x * (b["phi:w"] + b["phi:w:size"] * size)
            return (0.9 + 0 * x if t == 1 else expit(eta + b["phi:food"] * data.varying["food"][i, t])) ** intervals[t]

        def p(t, x, male=sex == "M"):
            return -np.expm1(-np.exp(b["p:Intercept"] + b["p:w"] * x + b["p:sex[T.M]"] * male))

        def move(t, x, sex=sex):
            sigma, d = np.exp(b[f"w_sigma:C(sex)[{sex}]"]), intervals[t]
            if process is mr.RandomWalk:
                drift = b[f"w_drift:time[{t + 1}]"] + b["w_drift:C(sex)[T.M]"] * (sex == "M")
                return x + drift * d, sigma * d**0.5
            mu, eta = b[f"w_mu:C(sex)[{sex}]"], b[f"w_eta:C(sex)[{sex}]"]
            keep = 1 - (eta if set(intervals) == {1} else expit(eta))
            return mu + keep**d * (x - mu), sigma * np.sqrt((1 - keep ** (2 * d)) / (1 - keep**2))

        def r(t, x):
            return expit(b["r:Intercept"] + b["r:I(w ** 2)"] * x**2)

        first = b["w_mu0:Intercept"] + b["w_mu0:sex[T.M]"] * (sex == "M"), np.exp(b["w_sigma0:Intercept"])
        expected.append(forward(*row, GRID, phi=phi, p=p, r=r, move=move, first=first))
    assert_allclose(model.loglikeobs(b), expected, rtol=1e-10, atol=1e-12)
    assert_allclose(model.loglike(b), data.freq @ expected, rtol=1e-11)
    assert pickle.loads(pickle.dumps(model.problem.likelihood)).objective(model._working(b))[0] == model.loglike(b)
    check_gradient(model, b)


def simple(b, recovery=0.0):
    return {
        "phi": lambda t, x: expit(b["phi:Intercept"] + b["phi:w"] * x),
        "p": lambda t, x: expit(b["p:Intercept"]) + 0 * x,
        "r": lambda t, x: recovery,
        "move": lambda t, x: (x + b["w_eta:Intercept"] * (b["w_mu:Intercept"] - x), np.exp(b["w_sigma:Intercept"])),
        "first": (b["w_mu0:Intercept"], np.exp(b["w_sigma0:Intercept"])),
    }


def test_two_hundred_occasions_do_not_underflow():
    ch = ["1" + "0" * 198 + "1", "1" * 200, "1" + "0" * 199, "11" * 5 + "0" * 190]
    w = np.full((4, 200), np.nan)
    w[0, -1], w[1, 0], w[3, :10] = 0.3, -0.5, np.random.default_rng(0).normal(size=10)
    data = mr.CaptureHistories.from_arrays([list(map(int, h)) for h in ch], varying={"w": w})
    model = mr.CJS.from_formula("phi ~ w", data, latent={"w": mr.AR1(**BINS)})
    b = somewhere(model)
    b[["phi:Intercept", "p:Intercept"]] = -4.0, -1.0
    expected = [forward(*row, GRID, **simple(b)) for _, row in rows(data)]
    assert max(expected[:2]) < -750
    assert_allclose(model.loglikeobs(b), expected, rtol=1e-10)
    check_gradient(model, b)


def test_a_wild_value_has_a_finite_likelihood():
    w = np.array([[0.1, np.nan, 0.4], [0.2, 0.3, 0.1], [0.0, 0.2, 80.0], [0.1, np.nan, 90.0]])
    data = mr.CaptureHistories.from_arrays(np.ones((4, 3), int), varying={"w": w})
    model = mr.CJS.from_formula("phi ~ 1", data, latent={"w": mr.AR1()})
    b = model.start_params
    b[["w_sigma:Intercept", "w_mu:Intercept"]] = 0.0
    assert np.isfinite(model.loglikeobs(b)).all()
    assert np.isfinite(model.score(b)).all()


def test_the_probabilities_of_all_histories_sum_to_one():
    tails = ["".join(t) for t in itertools.product("012", repeat=3)]
    ch = ["1" + t for t in tails if "2" not in t or set(t[t.index("2") + 1 :]) <= {"0"}]
    w = np.full((len(ch) + 1, 4), np.nan)
    w[-1] = 0.1, -0.4, 0.6, 0.2  # only so that there is a process to model
    data = mr.CaptureHistories.from_arrays([list(map(int, h)) for h in [*ch, "1111"]], varying={"w": w})
    latent = {"w": mr.AR1(bins=100, bounds=(-8, 8))}
    model = mr.MRR.from_formula("phi ~ w; p ~ w + prev; r ~ w", data, latent=latent, intervals=[1, 2, 0.5])
    assert_allclose(np.exp(model.loglikeobs(somewhere(model))[:-1]).sum(), 1, rtol=1e-9)


def test_with_nothing_missing_it_is_a_logistic_and_a_linear_regression():
    rng = np.random.default_rng(2)
    w = rng.normal(size=(300, 4)).cumsum(axis=1)
    codes = mr.datasets.simulate_survival(np.ones(300, int), 4, phi=expit(1 + w[:, :3]), p=1.0, seed=rng).codes
    data = mr.CaptureHistories.from_arrays(codes, varying={"w": np.where(codes == ord("1"), w, np.nan)})
    plain = mr.CJS.from_formula("phi ~ bs(w, k=6)", data, fixed={"p": 1}).fit()
    x, y = (part[codes[:, 1:] == ord("1")] for part in (w[:, :-1], w[:, 1:]))
    errors = y - np.polyval(np.polyfit(x, y, 1), x)
    density = sum(norm.logpdf(e, e.mean(), e.std()).sum() for e in (errors, w[:, 0]))
    for option, extra in ((mr.AR1(), density), (mr.Trinomial(), 0.0)):
        found = mr.CJS.from_formula("phi ~ bs(w, k=6)", data, fixed={"p": 1}, latent={"w": option}).fit()
        assert_allclose(found.llf, plain.llf + extra, atol=2e-3)
        assert_allclose(found.estimates("phi").iloc[:, :5], plain.estimates("phi").iloc[:, :5], atol=2e-4)


def test_trinomial_by_hand():
    data, intervals = awkward(), [0.5, 1, 2, 1, 1.5]
    model = mr.MRR.from_formula("phi ~ w; r ~ w", data, latent={"w": mr.Trinomial()}, intervals=intervals)
    b, expected, trials = somewhere(model), np.zeros(len(data.freq)), np.zeros(len(data.freq))
    for i, (ch, w, lost) in rows(data):
        for t in (t for t in range(ch.rfind("1") if lost else 5) if not np.isnan(w[t])):
            phi = expit(b["phi:Intercept"] + b["phi:w"] * w[t]) ** intervals[t]
            seen = phi * expit(b["p:Intercept"]) * (ch[t + 1] != ".")
            found = (1 - phi) * expit(b["r:Intercept"] + b["r:w"] * w[t]) * (ch[t + 1] != ".")
            expected[i] += np.log({"1": seen, "2": found}.get(ch[t + 1], 1 - seen - found))
            trials[i] += 1
    assert_allclose(model.loglikeobs(b), expected, atol=1e-12)
    assert model.nobs == data.freq @ trials
    check_gradient(model, b)


@pytest.mark.filterwarnings("ignore:(Doubling|Widening)")
def test_states_and_values_by_bayes_rule():
    data = awkward(recoveries=False)
    results = mr.CJS.from_formula("phi ~ w", data, latent={"w": mr.AR1(**BINS)}).fit()
    parts, values = simple(results.params), results.latent_values().set_index(["row", "time"])
    states, paths = results.states().query("state == 'alive'").set_index(["row", "time"]), results.most_likely_path()
    assert_allclose(states.probability[values.index], values.alive)
    assert (values.recorded.sum(), values.sd[values.recorded].max()) == (np.isfinite(data.varying["w"]).sum(), 0)
    for i, (ch, w, lost) in itertools.islice(rows(data), 8):
        whole, alive = forward(ch, w, lost, GRID, **parts), []
        for t in range(ch.index("1"), ch.rfind("1") + 1 if lost else 6):
            alive.append(1.0)
            if np.isnan(w[t]):  # suppose that it had been measured, and so known to be alive
                unseen = dict(
                    parts, p=lambda s, x, t=t, c=ch[t]: outcome(parts["p"](s, x), c) if s == t - 1 else parts["p"](s, x)
                )
                seen, at = ch[:t] + "1" + ch[t + 1 :], np.arange(6) == t
                joint = np.exp([forward(seen, np.where(at, x, w), lost, GRID, **unseen) - whole for x in GRID]) * 0.5
                mean, alive[-1] = joint @ GRID / joint.sum(), joint.sum()
                expected = mean, np.sqrt(joint @ (GRID - mean) ** 2 / joint.sum()), joint.sum()
                assert_allclose(values.loc[(i, t + 1), ["estimate", "sd", "alive"]].astype(float), expected, atol=1e-8)
        assert (paths.state[paths.row == i] == "alive").sum() == 1 + np.argmax(-np.diff(alive, append=0))


def outcome(p, code):
    return {"1": p, "0": 1 - p, ".": 1.0}[code]


def test_chunks_change_nothing():
    model = mr.MRR.from_formula("phi ~ weight", mr.datasets.sheep(150, n_occasions=6), latent={"weight": mr.AR1()})
    likelihood, theta = model.problem.likelihood, model.problem.coefficients.start
    fine = likelihood.on_bins(likelihood.bins._replace(n=700))
    assert len(fine.kernel.arguments[2]) > 1
    assert_allclose(fine.by_unit(theta), likelihood.by_unit(theta), atol=1e-4)
    assert_allclose(fine.objective(theta)[1], likelihood.objective(theta)[1], atol=2e-2)


@pytest.mark.parametrize(("column", "value"), [(0, 10**6), (1, -1), (5, 99), (6, 10**6), (7, 10**6)])
def test_the_kernel_checks_its_indices(column, value):
    model = mr.MRR.from_formula("phi ~ w", awkward(), latent={"w": mr.AR1(**BINS)})
    steps, *rest = model.problem.likelihood.kernel.arguments
    steps = steps.copy()
    steps[-1, column] = value
    with pytest.raises(ValueError, match="indices must lie"):
        LatentKernel(steps, *rest)
