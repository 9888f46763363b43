"""Whole CJS fits, from the formula to the summary: large, with splines, small, and repeated by the bootstrap."""

from benchmarks import common  # isort: skip

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit

import mrstats as mr
from benchmarks.cjs_data import FORMULA, plain_arrays, simulate
from benchmarks.tmb import run_tmb


def whole_fit(formula, data, **options):
    results = mr.CJS.from_formula(formula, data, **options).fit()
    results.summary().as_text()
    assert results.converged
    return results


def large():
    data = simulate()
    frame = data.to_frame()
    y, _, _, weight = plain_arrays(data)
    tmb_seconds, *answer = run_tmb("cjs", pd.DataFrame({"weight": weight}).join(pd.DataFrame(y.astype(int))))
    results = whole_fit(FORMULA, frame)
    np.testing.assert_allclose(results.llf, answer[0], atol=1e-2)
    np.testing.assert_allclose([results.params["phi:weight"], results.bse["phi:weight"]], answer[1:], rtol=1e-3)
    linear, spline = common.best_times(
        lambda: whole_fit(FORMULA, frame),
        lambda: whole_fit("phi ~ time + bs(weight) * age; p ~ time", frame, age_classes=[0, 1]),
    )
    return [
        common.row("CJS, 100,000 animals: whole fit with errors", "TMB", linear, tmb_seconds, 30),
        common.row("the same with `bs(weight) * age`, by REML", "15 of our linear fits", spline, 15 * linear, 1),
    ]


def by_scipy(frame):
    """Fit phi ~ time; p ~ sex as a NumPy user would: distinct histories, BFGS, and its inverse Hessian for errors."""
    table = frame.groupby(["ch", "sex"]).freq.sum().reset_index()
    y = np.array([list(ch) for ch in table.ch]) == "1"
    freq, male, k = table.freq.to_numpy(), (table.sex == "M").to_numpy(), y.shape[1] - 1
    marked, may_die = np.arange(k) >= y.argmax(axis=1)[:, None], np.arange(k) >= k - y[:, ::-1].argmax(axis=1)[:, None]

    def loss(beta):
        phi, p, rest = expit(beta[:k]), expit(beta[k] + beta[k + 1] * male), 1.0
        for t in reversed(range(k)):
            step = phi[t] * np.where(y[:, t + 1], p, 1 - p) * rest + may_die[:, t] * (1 - phi[t])
            rest = np.where(marked[:, t], step, rest)
        return -freq @ np.log(rest)

    found = optimize.minimize(loss, np.zeros(k + 2), method="BFGS")
    str(pd.DataFrame({"coef": found.x, "se": np.sqrt(np.diag(found.hess_inv))}))
    return -found.fun


def small():
    rng = np.random.default_rng(1)
    sex = {"sex": rng.choice(["F", "M"], 294)}
    frame = mr.datasets.simulate_survival(
        1 + np.arange(294) % 7, 7, phi=0.56, p=0.85, covariates=sex, seed=rng
    ).to_frame()
    np.testing.assert_allclose(whole_fit("phi ~ time; p ~ sex", frame).llf, by_scipy(frame), atol=1e-5)
    ours, peer = common.best_times(lambda: whole_fit("phi ~ time; p ~ sex", frame), lambda: by_scipy(frame))
    return [common.row("a dipper-sized fit, from formula to summary", "scipy on NumPy", ours, peer, 1)]


def refits():
    data = simulate(2000)
    results, rng = whole_fit(FORMULA, data), np.random.default_rng(1)
    rows = [rng.integers(2000, size=2000) for _ in range(500)]
    resamples = [mr.CaptureHistories.from_arrays(data.codes[r], covariates=data.covariates.iloc[r]) for r in rows]
    fresh = []
    ours, peer = common.best_times(
        lambda: results.bootstrap(500, seed=1),
        lambda: fresh.extend(mr.CJS.from_formula(FORMULA, d).fit().params["phi:weight"] for d in resamples),
        least=2,
    )
    np.testing.assert_allclose(results.bootstrap(500, seed=1).bse["phi:weight"], np.std(fresh), rtol=0.2)
    return [common.row("500 bootstrap refits, 2,000 animals", "500 fresh fits of ours", ours, peer, 3)]


def run():
    common.one_core()
    return large() + small() + refits()


if __name__ == "__main__":
    print(common.speed_table(run()))
