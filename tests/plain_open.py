"""Plain likelihoods of the open models, which sum over when each animal arrived, left and died."""

import itertools

import numpy as np
import pandas as pd

import mrstats as mr


def stay_probability(ch, entering, phi, p, lost=False):
    """P(history) up to a constant: a sum over the first and last occasions at which the animal was there."""
    n, total = len(ch), 0.0
    end = ch.rindex("1") if lost else n - 1
    for a, d in itertools.combinations_with_replacement(range(end + 1), 2):
        if "1" not in ch[:a] + ch[d + 1 :]:
            seen = [{"1": p[t], "0": 1 - p[t], ".": 1.0}[ch[t]] for t in range(a, d + 1)]
            total += entering[a] * np.prod(phi[a:d]) * (1 - phi[d] if d < end else 1) * np.prod(seen)
    return total


def pradel_probability(ch, phi, p, gamma, mu, lost=False):
    """Equation 2 of Pradel (1996), without its terms for the chance of release `mu`; gamma[t] looks back from t + 1."""
    n = len(ch)
    xi, chi = np.ones(n), np.ones(n)
    kept = 1 - p * (1 - mu)
    for t in range(1, n):
        xi[t] = 1 - gamma[t - 1] + gamma[t - 1] * (1 - p[t - 1]) / kept[t - 1] * xi[t - 1]
        chi[n - 1 - t] = 1 - phi[n - 1 - t] + phi[n - 1 - t] * (1 - p[n - t]) * chi[n - t]
    new = xi * p * np.cumprod([1, *(phi * kept[:-1] / gamma)])
    first, last = ch.index("1"), ch.rindex("1")
    between = [phi[t - 1] * (p[t] if ch[t] == "1" else 1 - p[t]) for t in range(first + 1, last + 1)]
    return new[first] / new.sum() * np.prod(between) * (1 if lost else chi[last])


def burnham_probability(ch, phi, p, r, fidelity, lost=False):
    """The forward algorithm over inside, outside, newly found dead and gone."""
    state = np.array([1.0, 0, 0, 0])
    for t in range(ch.index("1"), ch.rindex("1") if lost else len(ch) - 1):
        seen, found = (0.0, 0.0) if ch[t + 1] == "." else (p[t], (1 - phi[t]) * r[t])
        dead = [found, 1 - phi[t] - found]
        inside = [phi[t] * fidelity[t], phi[t] * (1 - fidelity[t]), *dead]
        state = state @ np.array([inside, [0, phi[t], *dead], [0, 0, 0, 1], [0, 0, 0, 1]])
        state *= {"1": [seen, 0, 0, 0], "2": [0, 0, 1, 0]}.get(ch[t + 1], [1 - seen, 1, 0, 1])
    return state.sum()


def seen_histories(n):
    return ["".join(ch) for ch in itertools.product("01", repeat=n) if "1" in ch]


def awkward_frogs(seed=0):
    """Frequencies above 1, losses, a covariate, and an occasion at which nobody looked for the males."""
    rng = np.random.default_rng(seed)
    frame = mr.datasets.frogs(250, seed=seed).to_frame()
    frame["ch"] = [ch[:3] + "." + ch[4:] if sex == "M" else ch for ch, sex in zip(frame.ch, frame.sex, strict=True)]
    frame = frame[frame.ch.str.contains("1")].reset_index(drop=True)
    sign = np.where(rng.random(len(frame)) < 0.1, -1, 1)
    return frame.assign(freq=rng.integers(1, 4, len(frame)) * sign, x=rng.normal(size=len(frame)))


def nudged(model, seed=0, size=0.2):
    """Coefficients near the start, with no special values."""
    return model.start_params + size * np.random.default_rng(seed).uniform(-1, 1, len(model.exog_names))


def by_time(model, params, name, times, **covariates):
    return model.predict(params, pd.DataFrame({"time": times, **covariates}), which=name).to_numpy()
