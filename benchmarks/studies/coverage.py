"""The coverage of 95% intervals for each model class, in simulated studies of about 1,000 animals."""

from benchmarks import common  # isort: skip

import argparse
import warnings
from functools import partial

import numpy as np
from scipy import stats

import mrstats as mr
from mrstats.estimate.parallel import parallel_map, spawn_seeds

SEXES = {"sex": ["F", "M"]}
MOVES = {"state == 'A' and to_state == 'B'": 0.2, "state == 'B' and to_state == 'A'": 0.3}
BY_TIME = [0.55, 0.7, 0.6, 0.75, 0.65]
ROBUST = {"n_occasions": 20, "primaries": [4] * 5, "marking": [4, 1, 1, 1, 1]}
MARKOV = {"phi": 0.8, "gamma1": 0.5, "gamma2": 0.25, "p": 0.3}
# For each: the class, the formula, the truth, the options, and the size at which about 1,000 animals are seen.
PLANS = {
    "CJS": (mr.CJS, "phi ~ time; p ~ sex", {"phi": BY_TIME, "p": [0.5, 0.6]}, {"covariates": SEXES}, 1000),
    "CJS, covariate": (
        mr.CJS,
        "phi ~ age + mass",
        {"phi": [0.5, 0.75], "phi:mass": 0.4, "p": 0.5},
        {"covariates": {"mass": stats.norm()}, "age_classes": [0, 1], "intervals": [1, 0.5, 2, 1, 1]},
        1000,
    ),
    "CJS, prev and new": (
        mr.CJS,
        "phi ~ new; p ~ prev",
        {"phi": [0.8, 0.6], "p": [0.4, 0.6]},
        {"n_occasions": 8},
        1000,
    ),
    "MRR": (mr.MRR, "phi ~ time", {"phi": BY_TIME, "p": 0.5, "r": 0.3}, {}, 1000),
    "MRR, fidelity": (mr.MRR, "F ~ 1", {"phi": 0.7, "p": 0.5, "r": 0.4, "F": 0.75}, {}, 1000),
    "DeadRecovery, Seber": (mr.DeadRecovery, "phi ~ sex", {"phi": [0.5, 0.6], "r": 0.3}, {"covariates": SEXES}, 1000),
    "DeadRecovery, Brownie": (mr.DeadRecovery, "f ~ 1", {"phi": 0.6, "f": 0.12}, {}, 1000),
    "KnownFate": (mr.KnownFate, "phi ~ time", {"phi": BY_TIME}, {}, 1000),
    "MultiState": (
        mr.MultiState,
        "phi ~ state; p ~ state; psi ~ state:to_state",
        {"phi": [0.7, 0.8], "p": [0.5, 0.6], "psi": MOVES},
        {"states": ["A", "B"]},
        1000,
    ),
    "POPAN": (mr.POPAN, "pent ~ time", {"phi": 0.7, "p": 0.5, "pent": [0.1, 0.2, 0.15, 0.1, 0.15]}, {}, 1450),
    "Pradel, seniority": (mr.Pradel, "seniority ~ 1", {"phi": 0.7, "p": 0.5, "seniority": 0.65}, {}, 1000),
    "Pradel, recruitment": (mr.Pradel, "recruitment ~ 1", {"phi": 0.7, "p": 0.5, "recruitment": 0.35}, {}, 1000),
    "Pradel, growth": (mr.Pradel, "growth ~ time", {"phi": 0.6, "p": 0.5, "growth": [1.1, 0.9, 1, 1.2, 1]}, {}, 1000),
    "Closed, conditional": (
        mr.Closed,
        "p ~ b + mass",
        {"p": [0.25, 0.35], "p:mass": 0.4},
        {"covariates": {"mass": stats.norm()}},
        1250,
    ),
    "Closed, full": (mr.Closed, "p ~ Time", {"p": {"time == 1": 0.15}, "p:Time": 0.1}, {"likelihood": "full"}, 1400),
    "Closed, heterogeneity": (mr.Closed, "p ~ 1", {"p": 0.3, "sigma_p": 0.8}, {"heterogeneity": "normal"}, 1200),
    "RobustDesign, conditional": (mr.RobustDesign, "p ~ 1", MARKOV, ROBUST, 1150),
    "RobustDesign, full": (mr.RobustDesign, "p ~ 1", MARKOV, ROBUST | {"likelihood": "full"}, 1150),
    "RobustDesign, full-capture": (mr.RobustDesign, "p ~ 1", MARKOV, ROBUST | {"likelihood": "full-capture"}, 1150),
}


def measure(name, replicates, seed, n_jobs, scale=1):
    """Return the table of one plan, with a row for each quantity."""
    model, formula, truth, options, n_animals = PLANS[name]
    study = mr.Study(model, formula, truth, **{"n_occasions": 6} | options)
    seed = np.random.SeedSequence([seed, list(PLANS).index(name)])
    return study.run(n_animals * scale, replicates=replicates, seed=seed, n_jobs=n_jobs).estimates


def one_profile(study, name, n_animals, seed):
    """Return whether each parameter of a robust design is on a boundary, and covered by each kind of interval."""
    model, formula, truth, options, _ = PLANS[name]
    options = {key: options[key] for key in ("primaries", "likelihood") if key in options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model.from_formula(formula, study.simulate(n_animals, seed=seed), **options).fit()
        if not fit.converged:
            return np.zeros((len(truth), 3), bool)
        found = []
        for parameter, value in truth.items():
            rows = [route.estimates(parameter).iloc[0] for route in (fit, fit.profile())]
            found.append([rows[0].status == "boundary", *(row.lower <= value <= row.upper for row in rows)])
    return np.array(found)


def profiles(names, replicates, seed, n_jobs, scale):
    """Print the coverage of the default and the profile intervals in the robust designs."""
    rows = []
    for name in names:
        model, formula, truth, options, n_animals = PLANS[name]
        task = partial(one_profile, mr.Study(model, formula, truth, **options), name, n_animals * scale)
        seeds = spawn_seeds(np.random.SeedSequence([seed, list(PLANS).index(name)]), replicates)
        shares = np.mean(list(parallel_map(task, seeds, n_jobs=n_jobs)), axis=0)
        for i, (parameter, own) in enumerate(zip(truth, shares, strict=True)):
            rows.append(["" if i else name, f"`{parameter}`", *(f"{100 * share:.1f}" for share in own)])
    print(common.markdown(["model", "parameter", "on a boundary, %", "default, %", "profile, %"], rows))


def span(values, digits):
    low, high = (f"{value:.{digits}f}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def main(names, replicates, seed, n_jobs, scale):
    rows, outside, n_cells = [], [], 0
    for name in names:
        table = measure(name, replicates, seed, n_jobs, scale)
        n_cells += len(table)
        parameters = table.quantity.str.partition("[")[0]
        for i, (parameter, cells) in enumerate(table.groupby(parameters, sort=False)):
            figures = span(100 * cells.coverage, 1), span(cells.bias / cells.sd, 2), span(cells.se / cells.sd, 2)
            rows.append([name * (i == 0), f"`{parameter}`", len(cells), *figures, f"{100 * cells.usable.min():.1f}"])
        counts = parameters.isin(["N", "abundance"])
        missed = np.where(counts, table.coverage < 0.92, (table.coverage - 0.95).abs() > 0.02 + 1e-9)
        outside += [f"- {name}: `{row.quantity}`, {100 * row.coverage:.1f}%" for row in table[missed].itertuples()]
    header = ["model", "parameter", "cells", "coverage, %", "bias / SD", "mean se / SD", "with an interval, %"]
    print(common.markdown(header, rows))
    print(f"\nOutside the expected range: {len(outside)} of {n_cells} cells.", *outside, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=None)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scale", type=int, default=1, help="multiplies the number of animals")
    parser.add_argument("--only", nargs="+", choices=PLANS, default=list(PLANS), metavar="MODEL")
    parser.add_argument("--profile", action="store_true", help="compare profile intervals, in the robust designs")
    options = parser.parse_args()
    settings = options.replicates, options.seed, options.n_jobs, options.scale
    if options.profile:
        profiles([name for name in options.only if PLANS[name][0] is mr.RobustDesign], *settings)
    else:
        main(options.only, *settings)
