"""Bias and coverage under ``heterogeneity=``, in populations whose animals keep their effects for life.

The populations are simulated here, animal by animal, and not by the package.
"""

from benchmarks import common  # isort: skip

import argparse
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

import mrstats as mr

OCCASIONS = 8
PRIMARIES = [4] * 5
LEAVE = 0.2
STAY_OUT = 0.4
NODES, MASS = np.polynomial.hermite_e.hermegauss(60)
MASS = MASS / MASS.sum()


def around(median, sigma, z):
    """Return the probabilities of animals with the standard normal effects `z`."""
    return expit(logit(median) + sigma * z)


def lives(arrival, phi, n_occasions, rng):
    """Return whether each animal is alive at each occasion."""
    age = np.arange(n_occasions) - arrival[:, None]
    return (age >= 0) & (age < rng.geometric(1 - phi, len(arrival))[:, None])


def happens(chance, shape, rng):
    return rng.random(shape) < np.reshape(chance, (-1, 1))


def histories(codes):
    """Return the animals that were ever seen."""
    seen = codes[codes.any(axis=1)].astype(int)
    return mr.CaptureHistories(["".join(map(str, row)) for row in seen])


def scored(table, truth):
    """Return the estimate, the limits and the truth of each row."""
    return table[["estimate", "lower", "upper"]].assign(truth=truth).to_numpy()


def both_fits(model, formula, data, heterogeneity, **options):
    """Return the fits with the effect and without it."""
    mixed = model.from_formula(formula, data, heterogeneity=heterogeneity, **options)
    return {"with the effect": mixed.fit(), "without": model.from_formula(formula, data, **options).fit()}


def popan(rng, sigma_p=0.0, sigma_phi=0.0, size=1500, formula="phi ~ 1"):
    entering = np.append(0.3, np.full(OCCASIONS - 1, 0.1))
    arrival = rng.choice(OCCASIONS, size, p=entering)
    alive = lives(arrival, around(0.8, sigma_phi, rng.normal(size=size)), OCCASIONS, rng)
    caught = alive & happens(around(0.4, sigma_p, rng.normal(size=size)), alive.shape, rng)
    surviving = MASS @ around(0.8, sigma_phi, NODES)[:, None] ** np.arange(OCCASIONS)
    expected = size * np.convolve(entering, surviving)[:OCCASIONS]
    effect = {"p" if sigma_p else "phi": "normal"}
    for name, fit in both_fits(mr.POPAN, formula, histories(caught), effect).items():
        yield "`N`", name, scored(fit.estimates("N"), size)
        yield "numbers alive", name, scored(fit.abundance(), expected)


def pradel(rng, phi=0.8, growth=1.05, at_start=400):
    new = np.append(1.0, (growth - phi) * growth ** np.arange(OCCASIONS - 1))
    arrival = np.repeat(np.arange(OCCASIONS), rng.poisson(at_start * new))
    alive = lives(arrival, phi, OCCASIONS, rng)
    caught = alive & happens(around(0.4, 0.8, rng.normal(size=len(alive))), alive.shape, rng)
    for name, fit in both_fits(mr.Pradel, "growth ~ 1", histories(caught), "normal").items():
        yield "`growth`", name, scored(fit.estimates("growth"), growth)


def multistate(rng, sigma_p=0.0, sigma_phi=0.0, size=1000):
    marked = np.arange(size) % (OCCASIONS - 1)
    alive = lives(marked, around(0.8, sigma_phi, rng.normal(size=size)), OCCASIONS, rng)
    moves = happens(0.25, alive.shape, rng).cumsum(axis=1)
    state = 1 + (rng.integers(2, size=(size, 1)) + moves) % 2
    z = rng.normal(size=(size, 1))
    caught = alive & (rng.random(alive.shape) < around(np.where(state == 1, 0.6, 0.4), sigma_p, z))
    caught[np.arange(size), marked] = True
    effect = {"p" if sigma_p else "phi": "normal"}
    for name, fit in both_fits(mr.MultiState, "p ~ state", histories(caught * state), effect).items():
        yield "`phi`", name, scored(fit.estimates("phi"), 0.8)


def known_fate(rng, size=500):
    alive = lives(np.zeros(size, int), around(0.8, 1.0, rng.normal(size=size)), OCCASIONS, rng)
    codes = alive.astype(int)
    codes[:, 1:][alive[:, :-1] & ~alive[:, 1:]] = 2
    for name, fit in both_fits(mr.KnownFate, "phi ~ 1", histories(codes), "normal").items():
        yield "`phi`", name, scored(fit.estimates("phi"), 0.8)


def over_mean_chance(fit, n_seen):
    """Return n / E[p*] for each period, with an interval made as that of `abundance` is."""

    def log_odds(level, log_sigma):
        chance = MASS @ (1 - expit(-level - np.exp(log_sigma) * NODES) ** PRIMARIES[0])
        return -logit(chance)

    names = ["p:Intercept", "sigma_p:Intercept"]
    at = fit.params[names].to_numpy()
    slope = np.array([log_odds(*(at + step)) - log_odds(*(at - step)) for step in 1e-5 * np.eye(2)]) / 2e-5
    odds = np.exp(log_odds(*at))
    missed = n_seen * odds
    squared_cv = slope @ fit.cov_params().loc[names, names].to_numpy() @ slope + (1 + odds) / missed
    factor = np.exp(stats.norm.ppf(0.975) * np.sqrt(np.log1p(squared_cv)))
    missing = pd.DataFrame({"estimate": missed, "lower": missed / factor, "upper": missed * factor})
    return missing.add(n_seen, axis=0)


def robust(rng, phi, at_start, size):
    n = len(PRIMARIES)
    arrival = rng.choice(n, size, p=np.append(at_start, np.full(n - 1, (1 - at_start) / (n - 1))))
    outside = np.zeros((size, n), bool)
    outside[:, 0] = rng.random(size) < LEAVE / (LEAVE + 1 - STAY_OUT)
    for t in range(1, n):
        outside[:, t] = rng.random(size) < np.where(outside[:, t - 1], STAY_OUT, LEAVE)
    inside = lives(arrival, phi, n, rng) & ~outside
    caught = inside.repeat(PRIMARIES, axis=1)
    caught &= happens(around(0.3, 0.8, rng.normal(size=size)), caught.shape, rng)
    build = partial(mr.RobustDesign.from_formula, "phi ~ 1", histories(caught), primaries=PRIMARIES)
    fits = {
        "conditional": build(heterogeneity="normal").fit(),
        "full-capture": build(heterogeneity="normal", likelihood="full-capture").fit(),
        "without": build().fit(),
    }
    truth = inside.sum(axis=0)
    n_seen = caught.reshape(size, n, -1).any(axis=2).sum(axis=0)
    yield "abundance", "conditional, `n / E[p*]`", scored(over_mean_chance(fits["conditional"], n_seen), truth)
    for name, fit in fits.items():
        yield "abundance", name, scored(fit.abundance(), truth)
        yield "`phi`", name, scored(fit.estimates("phi"), phi)
        if name != "without":
            yield "`sigma_p`", name, scored(fit.estimates("sigma_p"), 0.8)


STUDIES = {
    "POPAN, p": partial(popan, sigma_p=0.8),
    "POPAN, p, all by time": partial(popan, sigma_p=0.8, formula="phi ~ time; p ~ time; pent ~ time"),
    "POPAN, phi": partial(popan, sigma_phi=1.0),
    "Pradel, p": pradel,
    "MultiState, p": partial(multistate, sigma_p=0.8),
    "MultiState, phi": partial(multistate, sigma_phi=1.0),
    "KnownFate, phi": known_fate,
    "RobustDesign, short lives": partial(robust, phi=0.7, at_start=0.45, size=900),
    "RobustDesign, long lives": partial(robust, phi=0.95, at_start=0.83, size=500),
}


def span(values, form):
    """Return the range of some values, or the one value."""
    return " to ".join(dict.fromkeys(format(value, form) for value in (values.min(), values.max())))


def summarise(study, replicates):
    """Return a row for each quantity and fit. A replicate with no interval counts as a miss."""
    found = defaultdict(list)
    for seed in range(replicates):
        for quantity, fit, scores in STUDIES[study](np.random.default_rng(seed)):
            found[quantity, fit].append(scores)
    rows = []
    for key, scores in sorted(found.items()):
        estimate, lower, upper, truth = np.transpose(scores)
        error = 100 * (estimate / truth - 1)
        rmse = np.sqrt((error**2).mean(axis=1))
        coverage = 100 * ((lower <= truth) & (truth <= upper)).mean(axis=1)
        rows.append([study, *key, span(error.mean(axis=1), "+.1f"), span(rmse, ".1f"), span(coverage, ".0f")])
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = [row for study in arguments.only for row in summarise(study, arguments.replicates)]
    print(common.markdown(["study", "quantity", "fit", "bias, %", "RMSE, %", "coverage, %"], rows))


if __name__ == "__main__":
    main()
