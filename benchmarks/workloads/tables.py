"""Simulated studies, as tables with a column `ch`.

They use NumPy alone, so that every checkout of the package is given the same data.
"""

import numpy as np
import pandas as pd
from scipy.special import expit


def table(codes, symbols="01", **covariates):
    """Return the animals that were ever seen, with each row of `codes` spelt in `symbols`."""
    letters = np.frombuffer(symbols.encode(), np.uint8)[codes]
    histories = letters.view(f"S{codes.shape[1]}")[:, 0].astype(str)
    return pd.DataFrame({"ch": histories, **covariates})[codes.any(axis=1)].reset_index(drop=True)


def happens(rng, chance, n):
    return rng.random(n) < chance


def ringed_birds(rng, n, n_occasions, sigma_p=0.0):
    """Survival is lower at first, levels off with mass, and varies by sex and year. Capture varies by year."""
    ringed = rng.integers(n_occasions - 1, size=n)
    mass = rng.normal(size=n)
    male = happens(rng, 0.5, n)
    boldness = rng.normal(0, sigma_p, n)
    adult_level = 1.8 + 0.5 * np.tanh(mass) + 0.2 * male
    codes = np.zeros((n, n_occasions), np.uint8)
    alive = np.zeros(n, bool)
    for year in range(n_occasions):
        new = ringed == year
        codes[:, year] = new | (alive & happens(rng, expit(rng.normal(0, 0.4) + boldness), n))
        phi = expit(adult_level - 1.2 * new + rng.normal(0, 0.3))
        alive = (alive | new) & happens(rng, phi, n)
    return table(codes, mass=mass, sex=np.where(male, "M", "F"))


def colonies(rng, n, n_occasions, names="ABCDEFGHIJKL"):
    """Each colony has its own survival and capture, and loses 1% to 4% of its birds a year to each of the others."""
    n_states = len(names)
    phi = rng.uniform(0.75, 0.9, n_states)
    p = rng.uniform(0.3, 0.7, n_states)
    psi = rng.uniform(0.01, 0.04, (n_states, n_states))
    np.fill_diagonal(psi, 0)
    np.fill_diagonal(psi, 1 - psi.sum(axis=1))
    ringed = rng.integers(n_occasions - 1, size=n)
    state = rng.integers(n_states, size=n)
    codes = np.zeros((n, n_occasions), np.uint8)
    alive = np.zeros(n, bool)
    for year in range(n_occasions):
        new = ringed == year
        seen = new | (alive & happens(rng, p[state], n))
        codes[seen, year] = state[seen] + 1
        alive = (alive | new) & happens(rng, phi[state], n)
        residents = [np.flatnonzero(alive & (state == colony)) for colony in range(n_states)]
        for rows, chances in zip(residents, psi, strict=True):
            state[rows] = rng.choice(n_states, len(rows), p=chances)
    return table(codes, "0" + names)


def spawners(rng, n, n_occasions):
    """A superpopulation of `n` in four runs, which arrives evenly over the surveys."""
    arrival = rng.integers(n_occasions, size=n)
    codes = np.zeros((n, n_occasions), np.uint8)
    present = np.zeros(n, bool)
    for survey in range(n_occasions):
        present |= arrival == survey
        codes[:, survey] = present & happens(rng, rng.uniform(0.2, 0.4), n)
        present &= happens(rng, 0.85, n)
    return table(codes, run=rng.choice(["a", "b", "c", "d"], n))


def trapped_voles(rng, n, n_sessions, n_nights):
    """A superpopulation of `n`, with Markovian emigration between sessions. Heavier voles are caught more often."""
    arrival = rng.integers(n_sessions, size=n)
    mass = rng.normal(size=n)
    codes = np.zeros((n, n_sessions, n_nights), np.uint8)
    alive = np.zeros(n, bool)
    away = np.zeros(n, bool)
    for session in range(n_sessions):
        alive |= arrival == session
        for night in range(n_nights):
            p = expit(rng.normal(-0.5, 0.3) + 0.3 * mass)
            codes[:, session, night] = alive & ~away & happens(rng, p, n)
        alive &= happens(rng, 0.8, n)
        away = alive & happens(rng, np.where(away, 0.5, 0.2), n)
    return table(codes.reshape(n, -1), mass=mass)
