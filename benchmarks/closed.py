"""A closed population with time, behaviour and a covariate, against VGAM's posbernoulli.tb: time and memory."""

from benchmarks import common  # isort: skip

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import mrstats as mr

LEVELS = np.array([-1.2, -0.9, -1.4, -1.0, -1.3, -0.8, -1.1, -1.5])


def simulate(n_seen):
    """Return the covariate and the captures of the first `n_seen` animals that are caught at all."""
    rng = np.random.default_rng(1)
    x, caught = rng.normal(size=2 * n_seen).round(5), np.zeros((2 * n_seen, len(LEVELS)), bool)
    for t, level in enumerate(LEVELS):
        caught[:, t] = rng.random(len(x)) < expit(level + 0.5 * x + 0.6 * caught.any(axis=1))
    seen = np.flatnonzero(caught.any(axis=1))[:n_seen]
    return x[seen], caught[seen]


def measure(n_seen):
    """Return what closed.R prints. The time runs from the formula to abundance, and the memory is the process's."""
    common.one_core()
    x, caught = simulate(n_seen)
    data, found = mr.CaptureHistories.from_arrays(caught, covariates={"x": x}), []

    def whole_fit():
        results = mr.Closed.from_formula("p ~ time + b + x", data).fit()
        found[:] = results.llf, *results.abundance().loc[0, ["estimate", "se"]]

    (seconds,) = common.best_times(whole_fit, seconds=2.0)
    return seconds, common.peak_megabytes(), *found


def run(n_seen=100_000):
    ours = common.in_fresh_process("closed", f"measure({n_seen})")
    x, caught = simulate(n_seen)
    with tempfile.TemporaryDirectory() as scratch:
        pd.DataFrame({"x": x}).join(pd.DataFrame(caught.astype(int))).to_csv(Path(scratch, "data.csv"), index=False)
        vgam = common.last_json(["Rscript", Path(__file__).with_suffix(".R"), Path(scratch, "data.csv")])
    np.testing.assert_allclose(ours[2:4], vgam[2:4], rtol=1e-5)
    np.testing.assert_allclose(ours[4], vgam[4], rtol=0.05)  # VGAM takes the expected information
    work = f"Closed, {n_seen:,} animals, {len(LEVELS)} occasions, time + b + x: fit with N and its error"
    return [
        common.row(work, "VGAM", ours[0], vgam[0], 100),
        common.row("the same: peak memory", "VGAM", ours[1], vgam[1], 5, unit="MB"),
    ]


if __name__ == "__main__":
    print(common.speed_table(run()))
