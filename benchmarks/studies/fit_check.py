"""The size and the power of `check_fit`'s test, with its c-hat and Fletcher's, in simulated studies."""

from benchmarks import common  # isort: skip

import argparse
import sys
import warnings

import numpy as np

import mrstats as mr
from mrstats import datasets
from mrstats.selection import check

check.SIMULATED_ANIMALS = 5000  # fewer sets behind simulated expectations only make the test harder to calibrate


def marked(n, n_occasions, phi, p, loss=0.0):
    """Return live recaptures in which a share `loss` of the recaptured animals end in a loss."""
    data = datasets.simulate_survival(np.arange(n) % (n_occasions - 1) + 1, n_occasions, phi=phi, p=p, seed=0)
    frame = data.to_frame()
    lost = (frame.ch.str.count("1") > 1) & (np.random.default_rng(0).random(n) < loss)
    return frame.assign(freq=np.where(lost, -1, 1))


def hunted_frogs():
    """Return the frogs, with a third of the males lost at their last capture."""
    frame = datasets.frogs().to_frame()
    return frame.assign(freq=np.where((frame.sex == "M") & (frame.index % 3 == 0), -1, 1))


def weighed_sheep():
    return datasets.sheep(300, n_occasions=6)


ROBUST = {"primaries": [4] * 5}
AGES = {"age_classes": [0, 1]}
# For each: the class, the data and formula whose fit is the truth, their options, and any other formula to check.
CASES = {
    "CJS, 1,000 animals": (mr.CJS, lambda: marked(1000, 7, 0.75, 0.5), "phi ~ time; p ~ time", {}, None),
    "CJS, 150 animals, 30 occasions": (mr.CJS, lambda: marked(150, 30, 0.85, 0.3), "phi ~ 1", {}, None),
    "CJS, recaptures lost": (mr.CJS, lambda: marked(1000, 6, 0.75, 0.55, 0.3), "phi ~ 1", {}, None),
    "CJS, a covariate": (mr.CJS, lambda: datasets.pups(300), "phi ~ age + weight", AGES, None),
    "MRR": (mr.MRR, lambda: datasets.ducks(1000), "phi ~ 1", {}, None),
    "DeadRecovery": (mr.DeadRecovery, lambda: datasets.ducks(2000, live=False), "phi ~ sex", {}, None),
    "KnownFate": (mr.KnownFate, datasets.hares, "phi ~ habitat + mass", {}, None),
    "MultiState": (mr.MultiState, lambda: datasets.terns(500), "p ~ state; psi ~ state:to_state", {}, None),
    "POPAN": (mr.POPAN, datasets.frogs, "pent ~ time", {}, None),
    "Pradel, one sex removed": (mr.Pradel, hunted_frogs, "p ~ sex; recruitment ~ 1", {}, None),
    "Closed": (mr.Closed, datasets.voles, "p ~ b", {}, None),
    "RobustDesign": (mr.RobustDesign, datasets.porpoises, "p ~ 1", ROBUST, None),
    "RobustDesign, simulated counts": (
        mr.RobustDesign,
        datasets.porpoises,
        "p ~ 1",
        {**ROBUST, "likelihood": "full-capture"},
        None,
    ),
    "MRR, a latent process": (mr.MRR, weighed_sheep, "phi ~ weight", {"latent": {"weight": mr.AR1(bins=12)}}, None),
    "MRR, trinomial": (mr.MRR, weighed_sheep, "phi ~ weight", {"latent": {"weight": mr.Trinomial()}}, None),
    "CJS, age left out": (mr.CJS, lambda: datasets.pups(500), "phi ~ age", AGES, "phi ~ 1"),
    "MultiState, state left out": (
        mr.MultiState,
        lambda: datasets.terns(500),
        "p ~ state; psi ~ state:to_state",
        {},
        "psi ~ state:to_state",
    ),
}


def measure(name, replicates):
    """Return the c-hat, whether the test fails, and Fletcher's c-hat, for each replicate that converged."""
    kind, data, formula, options, other = CASES[name]
    truth, found = kind.from_formula(formula, data(), **options).fit(), []
    for seed in range(replicates):
        results = kind.from_formula(other or formula, truth.simulate(seed=seed), **options).fit()
        if not results.converged:
            continue
        fit = mr.check_fit(results)
        exact = name != "CJS, a covariate" and kind not in (mr.RobustDesign, mr.KnownFate) and "latent" not in options
        found.append([fit.c_hat, fit.failure is not None, fit.fletcher if exact else np.nan])
    return np.array(found)


def main(names, replicates):
    warnings.simplefilter("ignore")
    rows = []
    for name in names:
        c_hat, failed, fletcher = measure(name, replicates).T
        other = "" if np.isnan(fletcher).all() else f"{fletcher.mean():.2f}"
        rows.append([name, len(c_hat), f"{100 * failed.mean():.1f}", f"{c_hat.mean():.2f}", other])
        print(rows[-1], file=sys.stderr)
    print(common.markdown(["study", "replicates", "failed, %", "mean `c_hat`", "mean `fletcher`"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="STUDY")
    options = parser.parse_args()
    main(options.only, options.replicates)
