"""A second, plain implementation of the survival likelihoods, and small awkward studies to run it on."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import mrstats as mr


def history_probability(ch, phi, p, found, lost=False):
    """The forward algorithm over alive, newly dead and long dead; `found` is P(die and be found) in each interval."""
    first = ch.index("1")
    end = ch.rindex("1") if lost else len(ch) - 1
    state = np.array([1.0, 0.0, 0.0])
    for t in range(first, end):
        code = ch[t + 1]
        seen, recovered = (0.0, 0.0) if code == "." else (p[t], found[t])
        state = state @ np.array([[phi[t], recovered, 1 - phi[t] - recovered], [0, 0, 1], [0, 0, 1]])
        state *= {"1": [seen, 0, 0], "2": [0, 1, 0]}.get(code, [1 - seen, 0, 1])
    return state.sum()


def all_histories(n_occasions, codes):
    """Every possible history that starts at the first occasion."""
    rests = ("".join(rest) for rest in itertools.product(codes, repeat=n_occasions - 1))
    return ["1" + rest for rest in rests if not set(rest.partition("2")[2]) - {"0"}]


def awkward_study(model="CJS", n=300, n_occasions=6, seed=0, dots=True):
    """A frame with frequencies above 1, losses, dots, covariates of each kind, and animals first caught at the end."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.normal(size=(n, n_occasions))
    sex, first = rng.choice(["F", "M"], n), rng.integers(1, n_occasions + 1, n)
    phi = expit(0.9 + 0.5 * x + 0.4 * (sex == "M"))[:, None]
    p, r = {"CJS": (0.6, 0), "MRR": (0.5, 0.4), "DeadRecovery": (0, 0.5)}[model]
    codes = mr.datasets.simulate_survival(first, n_occasions, phi=phi, p=p, r=r, seed=rng).codes
    if dots:
        codes[(codes == ord("0")) & (rng.random(codes.shape) < 0.05)] = ord(".")
    ch = [row.tobytes().decode() for row in codes]
    lost = (rng.random(n) < 0.1) & np.array(["2" not in history for history in ch])
    frame = pd.DataFrame({"ch": ch, "freq": rng.integers(1, 4, n) * np.where(lost, -1, 1), "sex": sex, "x": x})
    return frame.assign(**{f"z_{t + 1}": z[:, t] for t in range(n_occasions)})


def finite_differences(function, point, step=1e-6):
    point = np.asarray(point, float)
    return np.array([(function(point + e) - function(point - e)) / (2 * step) for e in step * np.eye(len(point))])
