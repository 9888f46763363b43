"""All 138,240 models of a set shaped like the polar-bear example of Bromaghin et al. (2013), on simulated data.

The paper gives the shape alone: 24, 10, 1 and 6 sub-models for the survival of four age classes, and 96 for capture,
with age classes and uneven effort. The covariates and the truth here are ours.
"""

from benchmarks import common  # isort: skip

import argparse
import time

import numpy as np
import pandas as pd
from scipy.special import expit

import mrstats as mr

N_OCCASIONS, N_ANIMALS = 10, 1500
CLASSES = [0, 1, 2, 5]  # cubs, yearlings, subadults and adults

PHI = mr.product(
    {
        0: mr.product(["1", "ice", "melt", "Time"], ["1", "seals", "snow"], ["1", "sex"]),
        1: mr.product(["1", "ice", "melt", "Time", "seals"], ["1", "sex"]),
        2: ["1"],
        5: mr.product(["1", "ice", "Time"], ["1", "sex"]),
    },
    by="age",
)
P = mr.product(
    ["1", "I(age == 1)", "I(age == 5)", "age"],
    ["1", "hours", "hours + I(hours**2)"],
    ["1", "sex"],
    ["1", "region"],
    ["1", "fog"],
)


def simulate(seed):
    """Return histories with sex, region and the age class at marking, and a table of the occasions."""
    rng = np.random.default_rng(seed)
    years = pd.DataFrame(rng.normal(size=(N_OCCASIONS, 6)), columns=["ice", "melt", "seals", "snow", "hours", "fog"])
    years["melt"] = 0.8 * years["melt"] - 0.6 * years["ice"]
    first, marked_at = rng.integers(1, N_OCCASIONS, N_ANIMALS), rng.choice(CLASSES, N_ANIMALS, p=[0.3, 0.15, 0.2, 0.35])
    male, east = rng.random((2, N_ANIMALS, 1)) < 0.5
    age = marked_at[:, None] + np.arange(1, N_OCCASIONS) - first[:, None]
    start, end = ({name: column.to_numpy()[rows] for name, column in years.items()} for rows in (np.s_[:-1], np.s_[1:]))
    by_class = [0.3 + 0.5 * start["ice"] + 0.25 * start["seals"], 1.0 + 0.3 * start["ice"], 1.6]
    phi = expit(np.select([age < 1, age < 2, age < 5], by_class, 2.2 - 0.4 * male))
    p = expit(-0.5 + 0.4 * end["hours"] + 0.3 * (age + 1 >= 5) - 0.25 * east)
    covariates = {"sex": np.where(male, "M", "F")[:, 0], "region": np.where(east, "east", "west")[:, 0]}
    covariates["marked_at"] = marked_at
    return mr.datasets.simulate_survival(first, N_OCCASIONS, phi=phi, p=p, covariates=covariates, seed=rng), years


def timed(data, years, strategy, n_jobs):
    options = {"occasions": years, "age_classes": CLASSES, "initial_age": "marked_at"}
    wall, cpu = time.perf_counter(), time.process_time()
    found = mr.search(mr.CJS, data, phi=PHI, p=P, strategy=strategy, n_jobs=n_jobs, **options)
    return found, time.process_time() - cpu if n_jobs == 1 else time.perf_counter() - wall


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1)
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    for seed in range(1, arguments.replicates + 1):
        data, years = simulate(seed)
        every, seconds = timed(data, years, "all", arguments.n_jobs)
        assert len(every) == 138_240
        searches = {"all": (every, seconds)}
        searches |= {name: timed(data, years, name, arguments.n_jobs) for name in ("plausible", "p-first", "phi-first")}
        ranked, rows = every.table.set_index(["phi", "p"]), []
        for name, (found, seconds) in searches.items():
            own = ranked.loc[pd.MultiIndex.from_frame(found.table[["phi", "p"]])]
            counts = [f"{n:,}" for n in (len(found), len(found.screening), len(found.failures))]
            rows.append([f"`{name}`", *counts, f"{own.weight.sum():.3f}", f"{own.delta.min():.2f}", f"{seconds:.0f} s"])
        header = ["strategy", "models", "only screened", "failed", "share of the weight", "ΔAICc of its best", "time"]
        print(common.markdown(header, rows), end="\n\n")
        gap = (every.importance("phi") - searches["plausible"][0].importance("phi")).abs()
        print(f"Largest difference in a term's weight on phi, plausible against all: {gap.max():.3f} ({gap.idxmax()})")
        print(f"Coefficients: {every.table.edf.min():.0f} to {every.table.edf.max():.0f}")
        print(f"Peak memory of this process: {common.peak_megabytes():,.0f} MB")


if __name__ == "__main__":
    main()
