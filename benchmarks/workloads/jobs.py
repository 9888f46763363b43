"""The jobs. They use only what the first release made public, so that any checkout can run them."""

from benchmarks import common  # isort: skip

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import mrstats as mr
from benchmarks.workloads.tables import colonies, ringed_birds, spawners, trapped_voles

FIRST_YEAR = [0, 1]  # age classes


def summarised(model):
    results = model.fit()
    results.summary().as_text()
    return results


@dataclass(frozen=True)
class Job:
    """A study to simulate, and what its analyst waits for: `analyse(prepare(table))`, which returns a fit."""

    study: str
    n_animals: int
    simulate: Callable
    prepare: Callable
    analyse: Callable = summarised

    def table(self, n_animals=None, seed=1):
        return self.simulate(np.random.default_rng(seed), n_animals or self.n_animals)


def with_abundance(model, **options):
    results = summarised(model)
    results.abundance(**options)
    return results


def best_candidate(table):
    phi = mr.subsets("time + sex + mass + age")
    p = mr.subsets("time + sex")
    return mr.search(mr.CJS, table, phi=phi, p=p, age_classes=FIRST_YEAR, strategy="all").best


def with_bootstrap(model):
    results = model.fit()
    results.bootstrap(200, seed=1, reselect=True).conf_int()
    return results


def cjs(formula, **options):
    return partial(mr.CJS.from_formula, formula, **options)


JOBS = {
    "seabirds": Job(
        "CJS over 50 years, with year effects for each sex",
        30_000,
        partial(ringed_birds, n_occasions=50),
        cjs("phi ~ time * sex + age + mass; p ~ time * sex", age_classes=FIRST_YEAR),
    ),
    "smooth_years": Job(
        "the same years, with three curves and random year effects by REML",
        30_000,
        partial(ringed_birds, n_occasions=50),
        cjs("phi ~ re(time) + bs(Age) + bs(mass) * sex; p ~ re(time)"),
    ),
    "weekly": Job(
        "CJS over 156 weeks, with an effect of each",
        5_000,
        partial(ringed_birds, n_occasions=156),
        cjs("phi ~ time + mass; p ~ time"),
    ),
    "shy": Job(
        "CJS over 25 years, with a normal individual effect on `p`",
        5_000,
        partial(ringed_birds, n_occasions=25, sigma_p=1.0),
        cjs("phi ~ time + age + mass; p ~ time", age_classes=FIRST_YEAR, heterogeneity="normal"),
    ),
    "frail_and_shy": Job(
        "CJS over 15 years, with normal individual effects on `phi` and `p`",
        1_000,
        partial(ringed_birds, n_occasions=15, sigma_p=1.0),
        cjs("phi ~ age + mass; p ~ time", age_classes=FIRST_YEAR, heterogeneity={"phi": "normal", "p": "normal"}),
    ),
    "sites": Job(
        "multistate over 25 years, with movement between each pair of 12 colonies",
        15_000,
        partial(colonies, n_occasions=25),
        partial(mr.MultiState.from_formula, "phi ~ state + time; p ~ state + time; psi ~ 0 + state:to_state"),
    ),
    "salmon": Job(
        "POPAN for four runs over 40 surveys, with abundance",
        20_000,
        partial(spawners, n_occasions=40),
        partial(mr.POPAN.from_formula, "phi ~ run; p ~ time; pent ~ time * run; N ~ run"),
        partial(with_abundance, by="run"),
    ),
    "voles": Job(
        "a robust design of 30 sessions of five nights, with abundance",
        4_000,
        partial(trapped_voles, n_sessions=30, n_nights=5),
        partial(
            mr.RobustDesign.from_formula, "phi ~ time; gamma1 ~ 1; gamma2 ~ 1; p ~ time + mass", primaries=[5] * 30
        ),
        with_abundance,
    ),
    "candidates": Job(
        "a search of 64 CJS models over 25 years",
        5_000,
        partial(ringed_birds, n_occasions=25),
        lambda table: table,
        best_candidate,
    ),
    "bands": Job(
        "CJS curves over 15 years, and 200 resamples that each choose their smoothing",
        3_000,
        partial(ringed_birds, n_occasions=15),
        cjs("phi ~ bs(mass) * age; p ~ time", age_classes=FIRST_YEAR),
        with_bootstrap,
    ),
}


def measure(name, n_animals=None, seed=1, coefficient=None):
    """Run a job once. Return its CPU seconds and what it found, with the estimate and error of any `coefficient`."""
    job = JOBS[name]
    table = job.table(n_animals, seed)
    with warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        results = job.analyse(job.prepare(table))
        seconds = time.process_time() - start
    return {
        "job": name,
        "study": job.study,
        "animals": n_animals or job.n_animals,
        "coefficients": len(results.params),
        "seconds": seconds,
        "megabytes": common.peak_megabytes(),
        "llf": float(results.llf),
        "converged": bool(results.converged),
        "effect": coefficient and [results.params[coefficient], results.bse[coefficient]],
        "package": mr.__file__,
    }
