"""Two threads against one on the large kernels, two workers against one on repeated fits, and a cluster's overhead."""

from benchmarks import common  # isort: skip

import time

import joblib
import numpy as np
import pandas as pd

import mrstats as mr
from benchmarks.cjs_data import FORMULA, simulate
from mrstats.estimate.parallel import BATCHES_PER_WORKER, parallel_map


def threads(work, model):
    theta = model.problem.coefficients.start + 0.01
    one, two = (model.problem.likelihood.threaded(n).objective for n in (1, 2))
    np.testing.assert_array_equal(np.hstack(one(theta)), np.hstack(two(theta)))
    ours, peer = common.best_times(lambda: two(theta), lambda: one(theta), seconds=2, clock=time.perf_counter)
    return common.row(f"{work}: gradient on two threads", "one thread", ours, peer, 1.7)


def repeated_work():
    """Return, for work of several seconds, its number of tasks and a function of `n_jobs` that returns a table."""
    data = simulate(50_000)
    data.covariates["wing"] = np.random.default_rng(2).normal(size=50_000)
    results, terms = mr.CJS.from_formula(FORMULA, data).fit(), mr.subsets("weight + wing + time + I(weight**2)")
    formula = "phi ~ bs(weight) + sex + age; p ~ time + sex"
    booster = mr.CJS.from_formula(formula, mr.datasets.pups(3000), age_classes=[0, 1])
    return {
        "bootstrap of 50,000 animals": (1000, lambda n: results.bootstrap(1000, seed=1, n_jobs=n).replicates),
        "search with 50,000 animals": (256, lambda n: mr.search(mr.CJS, data, phi=terms, p=terms, n_jobs=n).table),
        "boosting with 3,000 animals": (70, lambda n: booster.boost(mstop=200, nu=0.1, seed=1, n_jobs=n).risk),
    }


def run():
    rows = [
        threads("CJS, 1,000,000 animals", mr.CJS.from_formula(FORMULA, simulate(1_000_000))),
        threads(
            "multistate, 100,000 animals",
            mr.MultiState.from_formula("phi ~ state + mass; psi ~ state:to_state", mr.datasets.terns(100_000)),
        ),
        threads("closed, 1,000,000 animals", mr.Closed.from_formula("p ~ time + b + weight", simulate(1_000_000))),
    ]
    for work, (_, do) in repeated_work().items():
        pd.testing.assert_frame_equal(do(1), do(2), check_exact=True)  # which also starts the workers
        ours, peer = common.best_times(lambda do=do: do(2), lambda do=do: do(1), least=1, clock=time.perf_counter)
        rows.append(common.row(f"{work}: two workers", "one worker", ours, peer, 1.7))
    return rows


def cluster_costs():
    """Return the seconds that a task takes, and those that a batch costs the client and scheduler of a Dask cluster."""
    import distributed

    tasks = {
        work: (common.best_times(lambda do=do: do(1), least=1, seconds=0)[0] / n, n)
        for work, (n, do) in repeated_work().items()
    }
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    n_batches = 2 * BATCHES_PER_WORKER
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster), joblib.parallel_config("dask"):
        # The scheduler runs in this process, so this clock counts exactly the work that more workers cannot share.
        (seconds,) = common.best_times(lambda: list(parallel_map(abs, range(n_batches))))
    batch_s = seconds / n_batches
    rows = []
    for work, (task_s, n) in tasks.items():
        # With B batches for each of W workers, the client spends B W batch_s, and each worker n task_s / W.
        workers = round((n * task_s / (BATCHES_PER_WORKER * batch_s)) ** 0.5)
        rows.append({"work": work, "tasks": n, "task_s": task_s, "batch_s": batch_s, "workers": workers})
    return rows


if __name__ == "__main__":
    print(common.speed_table(run()))
