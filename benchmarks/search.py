"""A search of 256 CJS models, against a loop of scipy fits with a NumPy likelihood."""

from benchmarks import common  # isort: skip

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special

import mrstats as mr

N_OCCASIONS = 15
PHI, P = ([f"x{j}{name}" for j in range(1, 5)] for name in ("phi", "p"))


def simulate():
    """Return data of the size and kind that Bromaghin et al. (2013) simulated."""
    rng = np.random.default_rng(1)
    occasions = pd.DataFrame(rng.normal(4, 1, (N_OCCASIONS, 8)), columns=PHI + P)
    phi, p = (
        special.expit(mean + (occasions[names] - 4) @ [0.6, 0.3, 0.1, 0] + rng.normal(0, 0.2, N_OCCASIONS)).to_numpy()
        for mean, names in ((1.5, PHI), (0.2, P))
    )
    first = np.repeat(np.arange(1, N_OCCASIONS), [100] + [20] * 13)
    return mr.datasets.simulate_survival(first, N_OCCASIONS, phi=phi[:-1], p=p[1:], seed=rng), occasions


def ours(data, occasions):
    return mr.search(mr.CJS, data, phi=mr.subsets(PHI), p=mr.subsets(P), occasions=occasions).table


def scipy_loop(array, occasions):
    """Fit each model by BFGS, with standardised covariates and the m-array's likelihood in whole-array operations."""
    row, column = np.nonzero(array.counts)
    counts, never = array.counts[row, column], array.released - array.counts.sum(axis=1)
    upper = np.triu(np.ones(array.counts.shape))
    z = (occasions - occasions.mean()) / occasions.std()

    def loss(beta, x_phi, x_p):
        phi, p = special.expit(x_phi @ beta[: x_phi.shape[1]]), special.expit(x_p @ beta[x_phi.shape[1] :])
        missed = np.cumprod(np.append(1.0, (phi * (1 - p))[:-1]))
        cells = upper * np.outer(1 / missed, missed * phi * p)
        return -(counts @ np.log(cells[row, column]) + never @ np.log(1 - cells.sum(axis=1)))

    def designs(names, rows):
        chosen = (list(c) for k in range(5) for c in itertools.combinations(names, k))
        return {" + ".join(c) or "1": np.column_stack([np.ones(N_OCCASIONS), z[c]])[rows] for c in chosen}

    pairs = itertools.product(designs(PHI, slice(None, -1)).items(), designs(P, slice(1, None)).items())
    with np.errstate(all="ignore"):
        return {
            (phi, p): -optimize.minimize(loss, np.zeros(a.shape[1] + b.shape[1]), (a, b), "BFGS", tol=1e-3).fun
            for (phi, a), (p, b) in pairs
        }


def run():
    common.one_core()
    data, occasions = simulate()
    array = data.marray()
    table, peer = ours(data, occasions), scipy_loop(array, occasions)
    assert len(table) == len(peer) == 256
    np.testing.assert_allclose(table.llf, [peer[key] for key in zip(table.phi, table.p, strict=True)], atol=1e-4)
    mine, theirs = common.best_times(lambda: ours(data, occasions), lambda: scipy_loop(array, occasions))
    work = "Search of 256 CJS models, 15 occasions: time for each model, all overhead included"
    return [common.row(work, "scipy loop, NumPy likelihood", mine / 256, theirs / 256, 20)]


if __name__ == "__main__":
    print(common.speed_table(run()))
