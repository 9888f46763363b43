"""The simulated study that the large CJS benchmarks share."""

import numpy as np
import pandas as pd
from scipy.special import expit

import mrstats as mr

FORMULA = "phi ~ time + weight; p ~ time"


def simulate(n_animals=100_000, n_occasions=10):
    """Animals are marked evenly over all occasions but the last, and each has its own weight."""
    rng = np.random.default_rng(1)
    by_time, p = rng.normal(1.0, 0.3, n_occasions - 1), expit(rng.normal(0.2, 0.3, n_occasions - 1))
    codes, weight = np.empty((n_animals, n_occasions), np.uint8), rng.normal(size=n_animals)
    for start in range(0, n_animals, 50_000):  # in pieces, so that the simulation's memory does not hide the fit's
        w = weight[start : start + 50_000]
        first, phi = rng.integers(1, n_occasions, len(w)), expit(by_time + 0.5 * w[:, None])
        codes[start : start + len(w)] = mr.datasets.simulate_survival(first, n_occasions, phi=phi, p=p, seed=rng).codes
    return mr.CaptureHistories.from_arrays(codes, covariates=pd.DataFrame({"weight": weight}))


def plain_arrays(data):
    """Return what a hand-written likelihood takes: detections, first and last captures, and the covariate."""
    y = (data.codes == ord("1")).astype(float)
    return y, y.argmax(axis=1), y.shape[1] - 1 - y[:, ::-1].argmax(axis=1), data.covariates["weight"].to_numpy()
