"""Rankin (2016): the dippers beside the average of 64 models, and the high-dimensional simulation."""

from benchmarks import common  # isort: skip

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit

import mrstats as mr
from benchmarks.boosting_data import FORMULA, N_OCCASIONS, NAMES, simulate
from mrstats.estimate.parallel import parallel_map, spawn_seeds

DIPPERS = Path(__file__).resolve().parents[3] / "shared/data/open/dipper.csv"
# The paper's Figure 2.
MODELS = ["1", "time", "sex", "flood", "time + sex", "time * sex", "flood + sex", "flood * sex"]
LEARNERS = (
    "time + sex + flood + learner(time + sex) + time:sex + learner(flood + sex) + flood:sex"
    " + bs(Time, k=5) + bs(Time, k=5):sex"
)
N_SEEDS = 5
THRESHOLDS = (0.55, 0.65, 0.75, 0.8, 0.85, 0.9, 0.95, 0.99)
PAPER = {  # for phi and p
    "correlation with the truth, mean": ("0.979", "0.961"),
    "correlation with the truth, least": ("0.955", "0.708"),
    "slope on the truth, mean": ("0.778", "0.782"),
    "slope on the truth, least": ("0.618", "0.404"),
    "root mean squared error of the logit": ("", ""),
    "correlation, stopped by the held-out risk alone": ("0.979", "0.961"),
    "slope, stopped by the held-out risk alone": ("0.778", "0.782"),
    "root mean squared error, stopped by the held-out risk alone": ("", ""),
    "inclusion, true covariates": ("0.98", "0.96"),
    "inclusion, noise": ("0.32", "0.38"),
    "inclusion, `time` (no effect)": ("0.49", "0.75"),
    "inclusion up to `mstop` only, true covariates": ("", ""),
    "inclusion up to `mstop` only, noise": ("", ""),
    "true covariates in every resample by `mstop`": ("1.00", "0.946"),
    "noise in 95% of resamples by `mstop`": ("0.012", "0.012"),
}
PAPER_RATES = [(0.342, 0), (0.237, 0), (0.053, 0), (0.026, 0), (0, 0), (0, 0), (0, 0), (0, 0), (0, 0.167)]


def by_held_out(boosted):
    """Return the fit that stopping="held-out" would give."""
    return boosted.at(int(boosted.tuning["iteration"][boosted.tuning["risk"].idxmin()]))


def by_each_rule(model, seed, n_jobs):
    """Return the fit of each stopping rule. The steps are tuned once, since the rule has no part in that."""
    first = model.boost(stopping="median", seed=seed, n_jobs=n_jobs)
    others = {rule: model.boost(nu=first.nu, stopping=rule, seed=seed, n_jobs=n_jobs) for rule in ("held-out", ".632")}
    return {"median": first} | others


def flood_survival(boosted):
    """Return survival in each of the two flood years, averaged over the sexes."""
    return np.mean([boosted.predict({"time": [2, 3], "sex": sex}, which="phi") for sex in ("Female", "Male")], axis=0)


def dippers(n_jobs):
    data = mr.read(DIPPERS) if DIPPERS.exists() else mr.datasets.dipper()
    # The flood of p is that of the interval which ends at its occasion, as in the paper.
    occasions = {"time": range(1, 8), "flood": [0, 1, 1, 0, 0, 0, 0], "flooded": [0, 0, 1, 1, 0, 0, 0]}
    for_p = [side.replace("flood", "flooded") for side in MODELS]
    warnings.simplefilter("ignore", mr.IdentifiabilityWarning)  # a few of the 64 confound the last phi and p
    fits = {"average of 64": mr.search(mr.CJS, data, phi=MODELS, p=for_p, strategy="all", occasions=occasions)}
    floods = []
    for label, side in (("linear learners", LEARNERS), ("trees", "tree(time, sex, flood)")):
        model = mr.CJS.from_formula(f"phi ~ {side}; p ~ {side.replace('flood', 'flooded')}", data, occasions=occasions)
        runs = [by_each_rule(model, seed, n_jobs) for seed in range(1, N_SEEDS + 1)]
        fits[label] = runs[0]["median"]
        for rule in runs[0]:
            survival = np.array([flood_survival(run[rule]) for run in runs])
            cells = [f"{year.mean():.3f} ({year.min():.3f}-{year.max():.3f})" for year in survival.T]
            floods.append([label, f'`"{rule}"`', *cells])
    print(common.markdown(["learners", "`stopping`", "first flood year", "second flood year"], floods))
    for name, times in (("phi", range(1, 7)), ("p", range(2, 8))):
        rows = [
            [label, sex, *(f"{value:.3f}" for value in fit.predict({"time": times, "sex": sex}, which=name))]
            for label, fit in fits.items()
            for sex in ("Female", "Male")
        ]
        print(f"\n{common.markdown([f'`{name}`', 'sex', *times], rows)}")


def replicate(seed):
    """Return the figures of one simulated study, by parameter, and the inclusion of every term."""
    rng = np.random.default_rng(seed)
    study = simulate(rng)
    boosted = mr.CJS.from_formula(FORMULA, study.data).boost(nu=1.0, tuning="search", seed=rng, progress=False)
    animal, interval = np.nonzero(np.arange(1, N_OCCASIONS) >= study.first[:, None])
    figures, terms = {}, []
    for name, shift in (("phi", 1), ("p", 2)):
        cells = study.covariates.iloc[animal].assign(time=interval + shift)
        truth = study.eta[name][animal]
        (correlation, slope, error), sooner = (
            (np.corrcoef(truth, fitted)[0, 1], np.polyfit(truth, fitted, 1)[0], np.sqrt(np.mean((fitted - truth) ** 2)))
            for fitted in (logit(fit.predict(cells, which=name)) for fit in (boosted, by_held_out(boosted)))
        )
        true, noise = study.true[name], [term for term in NAMES if term not in study.true[name]]
        inclusion, early = boosted.inclusion(name), boosted.inclusion(name, iterations=boosted.mstop)
        stable = boosted.stability(name).loc[boosted.mstop]
        figures[name] = [
            *(correlation, correlation, slope, slope, error, *sooner),
            *(inclusion[true].mean(), inclusion[noise].mean(), inclusion["time"]),
            *(early[true].mean(), early[noise].mean(), (stable[true] == 1).mean(), (stable[noise] >= 0.95).mean()),
        ]
        moved = boosted.params.index[boosted.params != 0].str.split("[").str[0]
        terms += [(term in true, f"{name}:{term}" in moved, value) for term, value in inclusion.items()]
    return pd.DataFrame(figures, index=list(PAPER)), pd.DataFrame(terms, columns=["true", "chosen", "inclusion"])


def high_dimensional(replicates, n_jobs):
    figures, terms = zip(*parallel_map(replicate, spawn_seeds(2016, replicates), n_jobs=n_jobs), strict=True)
    rows = []
    for label, paper in PAPER.items():
        values, cells = np.array([table.loc[label] for table in figures]), []
        for column, theirs in zip(values.T, paper, strict=True):
            mean = f"{column.mean():.3f} ({column.std() / np.sqrt(max(replicates - 1, 1)):.3f})"
            cells += [f"{column.min():.3f}" if label.endswith("least") else mean, theirs]
        rows.append([label, *cells])
    print(f"\n{common.markdown(['', '`phi`', 'paper', '`p`', 'paper'], rows)}")
    true, rows = np.array([table["true"] for table in terms]), []
    inclusion = np.array([table["inclusion"] for table in terms])
    rules = {"none (the fit at `mstop`)": np.array([table["chosen"] for table in terms])}
    rules |= {threshold: inclusion >= threshold for threshold in THRESHOLDS}
    for (label, kept), paper in zip(rules.items(), PAPER_RATES, strict=True):
        rates = f"{kept[~true].mean():.3f}", paper[0], f"{1 - kept[true].mean():.3f}", paper[1]
        rows.append([label, *rates, f"{(kept == true).all(axis=1).sum()} of {replicates}"])
    header = ["threshold", "false discovery", "paper", "false rejection", "paper", "exactly the true model"]
    print(f"\n{common.markdown(header, rows)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--n-jobs", type=int, default=None)
    parser.add_argument("--part", choices=["dippers", "simulation"], help="by default, both")
    options = parser.parse_args()
    if options.part != "simulation":
        dippers(options.n_jobs)
    if options.part != "dippers":
        high_dimensional(options.replicates, options.n_jobs)
