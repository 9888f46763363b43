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

RIVALS = ["Darroch Mth", "Huggins", "Chao", "Turing", "generalised Chao", "generalised Zelterman"]


class Scenario(NamedTuple):
    size: int
    sigma: float
    gamma: float
    chain: int  # 0 is a constant log-odds of -1.1, with no covariate
    n_occasions: int
    audit: float  # the median error that an independent implementation found
    table1: tuple = ()  # the paper's figures for RIVALS, the true partition and the lasso
    table3: tuple = ()

    def __str__(self):
        return ", ".join(f"{value:g}" for value in self[:5])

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

    def simulate(self, rng, heavy):
        x = rng.normal(size=self.size)
        effect = self.sigma * (rng.standard_t(3, self.size) if heavy else rng.normal(size=self.size))
        caught = np.zeros((self.size, 1 + self.n_occasions), bool)
        for t in range(self.n_occasions):
            caught[:, t + 1] = rng.random(self.size) < expit(self.log_odds(t, caught[:, t]) + self.gamma * x + effect)
        seen = caught.any(axis=1)
        return mr.CaptureHistories.from_arrays(caught[seen, 1:], covariates={"x": x[seen]})


# fmt: off
SCENARIOS = [
    Scenario(250, 0.25, 0.25, 1, 4, 1.23, (27.69, 21.16, 38.01, 54.09, 40.82, 8.21, 1.42, 1.74),
             (51.10, 2.84, 28.81, 27.94, 29.64, 10.04, 15.07, 15.36)),
    Scenario(250, 0.5, -1, 1, 4, 3.64, (49.71, 8.13, 34.41, 38.11, 54.21, 31.60, 5.59, 6.70),
             (49.11, 8.41, 35.13, 38.89, 55.75, 35.12, 3.45, 4.21)),
    Scenario(250, 0.5, -1, 2, 4, 6.69, (25.11, 2.70, 18.71, 22.85, 35.99, 18.69, 6.69, 7.91),
             (23.77, 3.22, 18.84, 23.22, 38.77, 19.08, 4.72, 5.60)),
    Scenario(250, 0.25, -1, 2, 6, 3.25, (13.72, 1.91, 10.61, 8.99, 18.96, 9.68, 3.61, 4.57),
             (14.08, 2.07, 10.37, 9.23, 18.66, 9.44, 2.22, 3.06)),
    Scenario(50, 0.5, -1, 1, 4, 1.63, (9.05, 2.13, 7.14, 7.82, 12.62, 7.08, 1.39, 1.51),
             (9.38, 2.10, 7.49, 7.88, 12.80, 6.92, 1.60, 1.62)),
    Scenario(250, 1, 0, 0, 6, 14.9),
]
# fmt: on


def outcome(results, size):
    """Return the error in abundance, whether the interval holds the truth once rounded outwards, and if all is well."""
    row = results.abundance().iloc[0]
    return (
        row.estimate - size,
        np.floor(row.lower) <= size <= np.ceil(row.upper),
        results.converged and row.status == "ok",
    )


def true_partition(scenario, data, likelihood="conditional"):
    formula = "p ~ x" if scenario.chain else "p ~ 1"
    options = {"partition": scenario.partition(), "heterogeneity": "normal", "likelihood": likelihood}
    return outcome(mr.Closed.from_formula(formula, data, **options).fit(), scenario.size)


def lasso(scenario, data):
    return outcome(mr.Closed.from_formula("p ~ x", data, heterogeneity="normal").fit_lasso(), scenario.size)


def rivals(scenario, data):
    estimates = mr.count_estimators(data, "x")["estimate"]
    estimates["Huggins"] = mr.Closed.from_formula("p ~ b + x", data).fit().abundance().estimate[0]
    return estimates[RIVALS].to_numpy() - scenario.size


def replicate(method, scenario, heavy, seed):
    with warnings.catch_warnings(action="ignore"):
        return method(scenario, scenario.simulate(np.random.default_rng(seed), heavy))


def study(method, scenario, replicates, n_jobs, heavy=False):
    """Return a row for each replicate. Every method sees the same data sets."""
    seeds = spawn_seeds(2016 + SCENARIOS.index(scenario), replicates)
    return np.array(list(parallel_map(partial(replicate, method, scenario, heavy), seeds, n_jobs=n_jobs)), float)


def show(title, header, rows):
    print(f"\n{title}\n\n{common.markdown(['N, sigma, gamma, chain, T', *header], rows)}", flush=True)


def accuracy(replicates, n_jobs):
    rows = []
    for scenario in SCENARIOS:
        error, covered, sound = study(true_partition, scenario, replicates, n_jobs).T
        median = np.median(np.abs(error))
        met = median <= 1.2 * scenario.audit and covered.mean() >= 0.92
        met &= scenario.size < 250 or abs(error.mean()) <= 0.02 * scenario.size
        figures = [f"{value:.2f}" for value in (error.mean(), np.sqrt(np.mean(error**2)), median, scenario.audit)]
        paper = f"{scenario.table1[6]:.2f}" if scenario.table1 else ""
        rows.append(
            [scenario, *figures, paper, f"{covered.mean():.3f}", int((sound == 0).sum()), "yes" if met else "NO"]
        )
    header = ["mean bias", "RMSE", "median error", "independent", "Table 1", "coverage", "flagged", "meets the bar"]
    show(f"The true partition, {replicates} replicates", header, rows)


def plug_in(replicates, n_jobs):
    rows = []
    for scenario in SCENARIOS[2], SCENARIOS[-1]:
        error, covered, _ = study(partial(true_partition, likelihood="plug-in"), scenario, replicates, n_jobs).T
        rows.append([scenario, f"{error.mean():.1f}", f"{np.sqrt(np.mean(error**2)):.1f}", f"{covered.mean():.3f}"])
    show(f"likelihood='plug-in', {replicates} replicates", ["mean bias", "RMSE", "coverage"], rows)


def comparison(replicates, n_jobs, heavy):
    rows = []
    for scenario in SCENARIOS[:-1]:
        errors = [*study(rivals, scenario, replicates, n_jobs, heavy).T]
        errors.append(study(true_partition, scenario, replicates, n_jobs, heavy)[:, 0])
        papers = (scenario.table3 if heavy else scenario.table1)[:-1]
        cells = [f"{np.median(np.abs(error)):.1f} ({paper:.1f})" for error, paper in zip(errors, papers, strict=True)]
        rows.append([scenario, *cells])
    title = f"{'t' if heavy else 'Normal'} effects: median error (the paper's Table {3 if heavy else 1})"
    show(f"{title}, {replicates} replicates", [*RIVALS, "true partition"], rows)


def with_lasso(replicates, n_jobs, cases):
    rows = []
    for scenario, heavy in cases:
        error, covered, _ = study(lasso, scenario, replicates, n_jobs, heavy).T
        known = study(true_partition, scenario, replicates, n_jobs, heavy)[:, 0]
        figures = error.mean(), np.median(np.abs(error)), (scenario.table3 if heavy else scenario.table1)[-1]
        figures += np.median(np.abs(known)), covered.mean()
        rows.append([scenario, "t" if heavy else "normal", *(f"{value:.2f}" for value in figures)])
    header = ["effects", "mean bias", "median error", "paper", "true partition, same data", "coverage"]
    show(f"The lasso, {replicates} replicates", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000, help="the plug-in likelihood gets a fifth as many")
    parser.add_argument("--rival-replicates", type=int, default=50)
    parser.add_argument("--lasso-replicates", type=int, default=10)
    parser.add_argument("--lasso-everywhere", action="store_true", help="every scenario, and not only the second")
    parser.add_argument("--n-jobs", type=int, default=None)
    options = parser.parse_args()
    accuracy(options.replicates, options.n_jobs)
    plug_in(max(options.replicates // 5, 2), options.n_jobs)
    for heavy in (False, True):
        comparison(options.rival_replicates, options.n_jobs, heavy)
    cases = itertools.product(SCENARIOS[:-1], (False, True)) if options.lasso_everywhere else [(SCENARIOS[1], False)]
    with_lasso(options.lasso_replicates, options.n_jobs, cases)
