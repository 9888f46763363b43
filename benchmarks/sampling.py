"""Sampling the dolphins' posteriors: against JAGS with latent states, and the time of the hierarchical model."""

from benchmarks import common  # isort: skip

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mrstats as mr
from benchmarks.dolphin_priors import DOLPHINS, PRIMARIES, fixed_effects, hierarchical
from mrstats.estimate.sampling.diagnostics import diagnose
from mrstats.estimate.sampling.nuts import library

JAGS_ITERATIONS = 10_000  # for each of two chains


def by_jags(data):
    """Return the draws of JAGS, and the CPU seconds that they took."""
    with tempfile.TemporaryDirectory() as scratch:
        given, found = Path(scratch, "data.csv"), Path(scratch, "draws.csv")
        pd.DataFrame(map(list, data.to_frame().ch.repeat(data.freq))).to_csv(given, index=False)
        script, sizes = Path(__file__).with_name("first_capture.R"), ",".join(map(str, PRIMARIES))
        seconds = common.last_json(["Rscript", script, given, sizes, str(JAGS_ITERATIONS), found])
        return pd.read_csv(found), seconds


def by_us(build, data):
    """Return the posterior at the defaults, and the CPU seconds from the formula to the diagnostics."""
    start = time.process_time()
    model, priors = build(data)
    return model.sample(priors=priors, seed=1, n_jobs=1), time.process_time() - start


def least_ess(draws, chains):
    return diagnose(draws.to_numpy().reshape(chains, -1, draws.shape[1]))[:, 1].min()


def run():
    if not DOLPHINS.exists():
        print(f"Skipped sampling: the dolphins' histories are not at {DOLPHINS}.")
        return []
    common.one_core()
    library("nutpie")
    data = mr.read(DOLPHINS)
    theirs, their_seconds = by_jags(data)
    post, seconds = by_us(fixed_effects, data)
    names = ["phi", "gamma1", "gamma2", "p"]
    theirs = pd.concat([theirs.filter(regex=rf"^{name}(\[|$)") for name in (*names, "a", "b")], axis=1)
    ours = pd.concat([*map(post.draws, names), *(post.draws().filter(like=f"p:{name}[") for name in "ab")], axis=1)
    our_ess, their_ess = least_ess(ours, 4), least_ess(theirs, 2)
    gaps = np.abs(ours.mean().to_numpy() - theirs.mean().to_numpy()) / ours.std().to_numpy()
    np.testing.assert_array_less(gaps, 4 * np.sqrt(1 / our_ess + 1 / their_ess))

    post, whole = by_us(hierarchical, data)
    assert post.converged
    work = "the hierarchical robust design: 400 effective draws of every parameter"
    return [
        common.row(
            "first-capture robust design: 1,000 effective draws",
            "JAGS",
            1000 * seconds / our_ess,
            1000 * their_seconds / their_ess,
            300,
        ),
        common.row(work, "one minute", whole * max(1, 400 / post.diagnostics.ess_bulk.min()), 60, 1),
    ]


if __name__ == "__main__":
    print(common.speed_table(run()))
