"""The high-dimensional simulation of Rankin (2016, section 2.7): 21 correlated covariates, of which 3 matter."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import mrstats as mr

N_OCCASIONS = 10
NAMES = [f"x{k}" for k in range(1, 19)] + ["g1", "g2", "g3"]
TERMS = " + ".join([*NAMES, "time"])  # with the intercept, 23 learners
FORMULA = f"phi ~ {TERMS}; p ~ {TERMS}"


class Study(NamedTuple):
    data: mr.CaptureHistories
    covariates: pd.DataFrame
    first: np.ndarray  # counting from 1
    eta: dict  # each animal's true logit, by parameter
    true: dict  # the covariates that matter, by parameter


def simulate(rng, n_animals=None):
    """Return one data set.

    The paper does not give the correlations: ours are those of a Wishart matrix with 25 df, typically 0.2 in size. Its
    Table 1 shows factors with two levels, whose effects here are opposite and have a Euclidean norm of 3.
    """
    n = n_animals or int(rng.integers(200, 301))
    loadings = rng.normal(size=(25, len(NAMES)))
    x = rng.normal(size=(n, 25)) @ (loadings / np.linalg.norm(loadings, axis=0))
    covariates = pd.DataFrame(x, columns=NAMES)
    covariates[NAMES[18:]] = np.where(x[:, 18:] > 0, "high", "low")
    x[:, 18:] = np.sign(x[:, 18:]) * 3 / np.sqrt(2)
    eta, true = {}, {}
    for name, (low, high) in {"phi": (0.55, 0.8), "p": (0.4, 0.6)}.items():
        chosen = rng.choice(len(NAMES), 3, replace=False)
        eta[name] = logit(rng.uniform(low, high)) + x[:, chosen] @ rng.choice([-1.0, 1.0], 3)
        true[name] = [NAMES[k] for k in chosen]
    first = rng.integers(1, N_OCCASIONS, n)
    values = {name: expit(value)[:, None] for name, value in eta.items()}
    data = mr.datasets.simulate_survival(first, N_OCCASIONS, **values, covariates=covariates, seed=rng)
    return Study(data, covariates, first, eta, true)
