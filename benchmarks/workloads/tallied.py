"""What ten times the animals add to a multistate or POPAN fit with no individual covariate, once they are tallied."""

from benchmarks import common  # isort: skip

import warnings

import numpy as np

from benchmarks.workloads.jobs import JOBS, summarised

ROUNDS = 3


def fitting(job, n_animals):
    """Return a function that fits and summarises a fresh model at each call. Their histories are tallied already."""
    table = job.table(n_animals)
    models = [job.prepare(table) for _ in range(ROUNDS)]
    for model in models:
        model.loglike(np.zeros(len(model.exog_names)))  # in case the tally waits for its first use

    def fit():
        assert summarised(models.pop()).converged

    return fit


def compare(model, name):
    job = JOBS[name]
    few, many = job.n_animals, 10 * job.n_animals
    small, large = common.best_times(fitting(job, few), fitting(job, many), seconds=0, least=ROUNDS)
    work = f"{model} (`{name}`), {many:,} animals: fit with errors, once tallied"
    return common.row(work, f"1.2 fits of {few:,}", large, 1.2 * small, 1)


def run():
    common.one_core()
    warnings.simplefilter("ignore")  # of the confounding that the POPAN formula has
    return [compare("multistate", "sites"), compare("POPAN", "salmon")]


if __name__ == "__main__":
    print(common.speed_table(run()))
