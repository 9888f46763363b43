"""Three of the jobs beside TMB, at the largest size that TMB fits within a limit of time and of memory."""

from benchmarks import common  # isort: skip

import math
import sys

import numpy as np
import pandas as pd

from benchmarks.tmb import run_tmb
from benchmarks.workloads.jobs import JOBS
from benchmarks.workloads.timing import timed

MOST_SECONDS = 240
MOST_MEGABYTES = 18_000
FIRST_SHARE = 4  # the first size tried is the job's own, divided by this
EFFECTS = {"seabirds": "phi:mass", "shy": "phi:mass", "sites": "phi:state[T.B]"}  # `effect` in models.cpp


def for_tmb(table):
    """Return a column for each occasion. With no covariate, equal histories are merged."""
    if list(table) == ["ch"]:
        table = table.value_counts().rename("freq").reset_index()
    letters = table["ch"].to_numpy().astype(bytes)[:, None].view(np.uint8)
    codes = np.searchsorted(np.unique(letters), letters)
    return table.drop(columns="ch").join(pd.DataFrame(codes).add_prefix("y"))


def by_tmb(name, n_animals):
    table = for_tmb(JOBS[name].table(n_animals))
    seconds, megabytes, llf, *effect = run_tmb("workloads/models", table, name, framework="TMBad")
    return {"animals": n_animals, "seconds": seconds, "megabytes": megabytes, "llf": llf, "effect": effect}


def largest(name):
    """Double the animals, as often as the last fit leaves room for, until twice as many would pass a limit."""
    n_animals = JOBS[name].n_animals // FIRST_SHARE
    while True:
        found = by_tmb(name, n_animals)
        print(name, "by TMB:", found, file=sys.stderr, flush=True)
        room = min(MOST_SECONDS / found["seconds"], MOST_MEGABYTES / found["megabytes"])
        if room < 2:
            return found
        n_animals *= 2 ** math.floor(math.log2(room))


def beside(name, peer):
    """Fit the same table as TMB did, check the answers, and return both costs."""
    ours = timed(name, n_animals=peer["animals"], coefficient=EFFECTS[name])
    (estimate, error), (peer_estimate, peer_error) = ours["effect"], peer["effect"]
    # TMB's quadrature is coarser than ours, and nlminb stops at a relative change: both err in proportion to llf.
    np.testing.assert_allclose(ours["llf"], peer["llf"], rtol=1e-5)
    np.testing.assert_allclose(estimate, peer_estimate, rtol=0, atol=0.05 * error)
    np.testing.assert_allclose(error, peer_error, rtol=0.01)
    return {
        "job": name,
        "animals": peer["animals"],
        "ours_s": ours["seconds"],
        "peer_s": peer["seconds"],
        "ours_mb": ours["megabytes"],
        "peer_mb": peer["megabytes"],
    }


def run(name):
    common.one_core()
    return [beside(name, largest(name))]
