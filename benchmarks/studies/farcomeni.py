"""The simulation of Farcomeni (2016): closed populations with Markov dependence, a covariate and heterogeneity."""

from benchmarks import common  # isort: skip

import argparse
import itertools
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import mrstats as mr
from mrstats.estimate.parallel import parallel_map, spawn_seeds


class Scenario(NamedTuple):
    size: int
    sigma: float
    gamma: float
    n_occasions: int
    chain: int  # 0 is a constant log-odds of -1.1, with no covariate

    def __str__(self):
        return ", ".join(f"{value:g}" for value in self)

    def log_odds(self, t, prev):
        if self.chain == 0:
            return -1.1 + 0 * prev
        if self.chain == 1 or t < self.n_occasions // 2:
            return 1.0 - 2.0 * prev
        return prev * (t > self.n_occasions // 2) - 0.5

    def partition(self):
        classes = {}
        for t in range(self.n_occasions):
            for history in map("".join, itertools.product("01", repeat=t)):
                classes.setdefault(self.log_odds(t, history[-1:] == "1"), []).append(history)
        return list(classes.values())

    def simulate(self, rng):
        x = rng.normal(size=self.size)
        effect = self.sigma * rng.normal(size=self.size)
        caught = np.zeros((self.size, 1 + self.n_occasions), bool)
        for t in range(self.n_occasions):
            caught[:, t + 1] = rng.random(self.size) < expit(self.log_odds(t, caught[:, t]) + self.gamma * x + effect)
        seen = caught.any(axis=1)
        return mr.CaptureHistories.from_arrays(caught[seen, 1:], covariates={"x": x[seen]})


PAPER = [Scenario(*values) for values in itertools.product((50, 250), (0.25, 0.5), (0.25, -1), (4, 6), (1, 2))]
MANY_MISSED = Scenario(250, 1, 0, 6, 0)
SCENARIOS = [*PAPER, MANY_MISSED]
# The median errors of the paper's Table 1 for the true partition, in the order of PAPER.
# fmt: off
TABLE_1 = dict(zip(PAPER, [
    0.46, 0.68, 0.03, 0.11, 1.31, 1.78, 0.78, 0.83, 0.55, 0.70, 0.05, 0.14, 1.39, 1.85, 0.74, 0.90,
    1.42, 2.33, 0.50, 0.84, 5.28, 6.52, 2.64, 3.61, 2.46, 3.32, 0.96, 1.27, 5.59, 6.69, 2.95, 4.01,
], strict=True))
# fmt: on
LASSO = Scenario(250, 0.5, -1, 4, 1)
PLUG_IN = [Scenario(250, 0.5, -1, 4, 2), MANY_MISSED]


class Outcome(NamedTuple):
    error: float
    covered: bool  # once the interval is rounded outwards to whole animals
    flagged: bool
    missed: int


def outcome(results, scenario, data):
    row = results.abundance().iloc[0]
    covered = np.floor(row.lower) <= scenario.size <= np.ceil(row.upper)
    flagged = not results.converged or row.status != "ok"
    return Outcome(row.estimate - scenario.size, covered, flagged, scenario.size - data.n_animals)


def true_partition(scenario, data, likelihood="conditional"):
    formula = "p ~ x" if scenario.chain else "p ~ 1"
    options = {"partition": scenario.partition(), "heterogeneity": "normal", "likelihood": likelihood}
    return outcome(mr.Closed.from_formula(formula, data, **options).fit(), scenario, data)


def lasso_and_refit(scenario, data):
    lasso = mr.Closed.from_formula("p ~ x", data, heterogeneity="normal").fit_lasso()
    return outcome(lasso, scenario, data), outcome(lasso.refit(), scenario, data)


def replicate(method, scenario, seed):
    with warnings.catch_warnings(action="ignore"):
        return method(scenario, scenario.simulate(np.random.default_rng(seed)))


def study(method, scenario, replicates, n_jobs):
    """Return what `method` finds in each replicate. Every method sees the same data sets."""
    seeds = spawn_seeds(2016 + SCENARIOS.index(scenario), replicates)
    return list(parallel_map(partial(replicate, method, scenario), seeds, n_jobs=n_jobs))


FIGURES = ["missed", "mean bias", "RMSE", "median error", "coverage", "flagged"]


def figures(outcomes):
    """Return the cells under FIGURES. The Monte Carlo error of the bias is in brackets."""
    error, covered, flagged, missed = np.array(outcomes, float).T
    bias = f"{error.mean():.2f} ({error.std(ddof=1) / np.sqrt(len(error)):.2f})"
    errors = [f"{np.sqrt(np.mean(error**2)):.2f}", f"{np.median(np.abs(error)):.2f}"]
    return [f"{missed.mean():.1f}", bias, *errors, f"{covered.mean():.3f}", int(flagged.sum())]


def show(title, header, rows):
    print(f"\n{title}\n\n{common.markdown(header, rows)}", flush=True)


def accuracy(replicates, n_jobs):
    rows = []
    for scenario in SCENARIOS:
        paper = f"{TABLE_1[scenario]:.2f}" if scenario in TABLE_1 else ""
        rows.append([scenario, *figures(study(true_partition, scenario, replicates, n_jobs)), paper])
    show(f"The true partition, {replicates} replicates", ["N, sigma, gamma, T, chain", *FIGURES, "Table 1"], rows)


def plug_in(replicates, n_jobs):
    method = partial(true_partition, likelihood="plug-in")
    rows = [[scenario, *figures(study(method, scenario, replicates, n_jobs))] for scenario in PLUG_IN]
    show(f"likelihood='plug-in', {replicates} replicates", ["N, sigma, gamma, T, chain", *FIGURES], rows)


def lasso(replicates, n_jobs):
    penalised, refitted = zip(*study(lasso_and_refit, LASSO, replicates, n_jobs), strict=True)
    known = study(true_partition, LASSO, replicates, n_jobs)
    methods = {"`fit_lasso()`": penalised, "`refit()`": refitted, "the true partition": known}
    rows = [[name, *figures(outcomes)] for name, outcomes in methods.items()]
    show(f"The lasso in scenario {LASSO}, {replicates} replicates", ["", *FIGURES], rows)


PARTS = {"partition": (accuracy, 250), "plug-in": (plug_in, 200), "lasso": (lasso, 100)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="run one part")
    parser.add_argument("--replicates", type=int, help="in place of each part's own number")
    parser.add_argument("--n-jobs", type=int, default=None)
    options = parser.parse_args()
    for part in [options.only] if options.only else PARTS:
        run, replicates = PARTS[part]
        run(options.replicates or replicates, options.n_jobs)
