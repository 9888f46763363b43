"""The simulation of Bromaghin, McDonald and Amstrup (2013): four ways to search 256 CJS models.

It needs the paper's Table 1 as a CSV file, with the columns set, time, true_phi, x1phi ... x4phi, true_p, x1p ... x4p.
"""

from benchmarks import common  # isort: skip

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mrstats as mr
from mrstats.estimate.parallel import parallel_map, spawn_seeds

TABLE_1 = Path(__file__).resolve().parents[3] / "shared/data/papers/bromaghin_table1.csv"
STRATEGIES = {"p-first": "p-first", "phi-first": "phi-first", "PC": "plausible", "AC": "all"}
TERMS = {name: [f"x{j}{name}" for j in range(1, 5)] for name in ("phi", "p")}
CANDIDATES = {name: mr.subsets(terms) for name, terms in TERMS.items()}
FIRST = np.repeat(np.arange(1, 15), [100] + [20] * 13)
COMPARED = 13  # the last phi and p are confounded in the time-varying model

# The paper's means. Table 2: RSS of phi and of p, and the number of parameters, for sets 1, 2 and 3.
TABLE_2 = {
    "min. RSS": [(0.078, 0.204, 8.0), (0.051, 0.123, 7.9), (0.025, 0.066, 7.7)],
    "time-varying": [(0.192, 0.329, 27.0), (0.100, 0.197, 27.0), (0.088, 0.152, 27.0)],
    "p-first, best": [(0.113, 0.255, 6.5), (0.072, 0.149, 7.0), (0.037, 0.084, 6.6)],
    "p-first, average": [(0.105, 0.252), (0.064, 0.147), (0.032, 0.082)],
    "phi-first, best": [(0.114, 0.256, 6.5), (0.072, 0.149, 7.0), (0.037, 0.084, 6.6)],
    "phi-first, average": [(0.110, 0.257), (0.069, 0.146), (0.035, 0.082)],
    "PC, best": [(0.114, 0.255, 6.5), (0.072, 0.149, 7.0), (0.037, 0.084, 6.6)],
    "PC, average": [(0.106, 0.251), (0.067, 0.145), (0.032, 0.080)],
    "AC, best": [(0.114, 0.255, 6.5), (0.072, 0.149, 7.0), (0.037, 0.084, 6.6)],
    "AC, average": [(0.106, 0.252), (0.064, 0.145), (0.032, 0.080)],
}
# Tables 3 and 4, in thousandths: the cumulative weight under p-first, phi-first, PC and AC.
TABLE_3 = [
    "823 817 808 805, 719 647 681 680, 601 525 559 556, 490 312 432 432, "
    "1000 1000 1000 1000, 989 975 969 966, 195 508 367 367, 199 509 370 370",
    "1000 1000 1000 1000, 753 737 708 706, 694 641 641 639, 531 293 420 420, "
    "1000 1000 1000 1000, 914 900 891 899, 248 484 380 379, 282 499 396 396",
    "986 993 986 984, 722 704 693 692, 452 236 376 376, 521 381 463 462, "
    "1000 1000 1000 1000, 972 962 953 950, 257 535 408 408, 260 532 406 405",
]
TABLE_4 = (
    "1 1 1 1, 62 94 68 69, 56 87 61 61, 1 0 1 1, 1 0 1 1, 110 152 122 121, 96 120 102 102, 38 26 42 43, 36 26 39 39, "
    "53 56 58 59, 1 0 0 1, 153 209 175 174, 78 61 89 88, 87 112 104 103, 29 13 32 32, 204 45 107 106, "
    "0 0 0 0, 5 10 12 13, 0 0 0 0, 0 0 0 0, 0 0 0 0, 655 304 389 388, 1 6 7 8, 3 6 7 8, 0 0 0 0, "
    "0 0 0 0, 0 0 0 0, 139 172 222 221, 141 172 225 224, 2 4 5 5, 0 0 0 0, 53 327 133 133"
)
PC_MODELS = [1.50 * 31, 1.41 * 31, 1.26 * 31]


def each_model(found):
    """Return phi and p of every model in the table, shape (256, 2, 13). One call of `predict` would average them."""
    values = []
    for i in found._order:
        problem, theta, *_ = found._solution(i)
        designs, slices = problem.designs, problem.coefficients.slices
        values.append(
            [designs[k].link.inverse(designs[k].push(theta[slices[k]]))[designs[k].index[0], 0] for k in TERMS]
        )
    return np.array(values)[:, :, :COMPARED]


def replicate(inputs, seed):
    """Return everything that the tables average, for one simulated data set."""
    truth = np.array([inputs.true_phi[:-1], inputs.true_p[1:]])
    data = mr.datasets.simulate_survival(FIRST, 15, phi=truth[0], p=truth[1], seed=np.random.default_rng(seed))
    every = mr.search(mr.CJS, data, **CANDIDATES, occasions=inputs.filter(like="x"), progress=False)
    values, edf = each_model(every), every.table.edf.to_numpy()
    row = {pair: i for i, pair in enumerate(zip(every.table.phi, every.table.p, strict=True))}
    if seed.spawn_key[-1] == 0:  # the averages below are the package's own
        for k, name in enumerate(TERMS):
            own = every.estimates(name).estimate[:COMPARED]
            np.testing.assert_allclose(every.table.weight.to_numpy() @ values[:, k], own, atol=1e-6)

    def rss(estimates):
        return ((estimates / truth[:, :COMPARED] - 1) ** 2).sum(axis=-1)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.IdentifiabilityWarning)
        varying = mr.CJS.from_formula("phi ~ time; p ~ time", data).fit()
    closest = rss(values).sum(axis=1).argmin()
    out = {
        "min. RSS": [*rss(values[closest]), edf[closest]],
        "time-varying": [*rss(np.array([varying.predict(which=k)[:COMPARED] for k in TERMS])), varying.edf],
        "failed": len(every.failures) + (not varying.converged),
    }
    for label, strategy in STRATEGIES.items():
        found = every if strategy == "all" else every.update(strategy=strategy, progress=False)
        rows = [row[pair] for pair in zip(found.table.phi, found.table.p, strict=True)]
        out[f"{label}, best"] = [*rss(values[rows[0]]), edf[rows[0]]]
        out[f"{label}, average"] = rss(np.tensordot(found.table.weight.to_numpy(), values[rows], 1))
        terms, sides = ({k: found.importance(k, by=by).to_dict() for k in TERMS} for by in ("term", "submodel"))
        out[f"{label}, terms"] = [terms[k][term] for k in TERMS for term in TERMS[k]]
        out[f"{label}, sub-models"] = [sides[k][side] for k in TERMS for side in CANDIDATES[k]]
        out[f"{label}, models"] = len(found)
    return out


class Beside:
    """Sets a mean beside the paper's, and counts those that differ by more than simulation error."""

    def __init__(self):
        self.cells = self.outside = 0

    def __call__(self, draws, paper, digits=3):
        error = draws.std(ddof=1) * np.sqrt(1 / len(draws) + 1 / 1000)
        outside = abs(draws.mean() - paper) > 3 * error + 0.5 * 10.0**-digits
        self.cells, self.outside = self.cells + 1, self.outside + outside
        return f"{draws.mean():.{digits}f} ({paper:.{digits}f}){' †' * int(outside)}"


def weight_rows(found, kind, names, paper, beside):
    paper = np.array([row.split() for row in paper.split(",")], float) / 1000
    return [
        [name, *(beside(found[f"{label}, {kind}"][:, i], paper[i, j]) for j, label in enumerate(STRATEGIES))]
        for i, name in enumerate(names)
    ]


def report(sets):
    beside, rows = Beside(), []
    for s, found in enumerate(sets):
        for name, paper in TABLE_2.items():
            cells = [beside(found[name][:, j], value, 1 if j == 2 else 3) for j, value in enumerate(paper[s])]
            rows.append([s + 1, name, *cells, *[""] * (3 - len(cells))])
    print(common.markdown(["set", "estimates", "RSS of phi", "RSS of p", "parameters"], rows), end="\n\n")
    terms = [*TERMS["phi"], *TERMS["p"]]
    rows = [[s + 1, *row] for s, f in enumerate(sets) for row in weight_rows(f, "terms", terms, TABLE_3[s], beside)]
    print(common.markdown(["set", "covariate", *STRATEGIES], rows), end="\n\n")
    sides = [
        f"{k} ~ {side}".replace(f"{k} +", " +").removesuffix(k).replace("  ", " ")
        for k in TERMS
        for side in CANDIDATES[k]
    ]
    print(common.markdown(["sub-model", *STRATEGIES], weight_rows(sets[0], "sub-models", sides, TABLE_4, beside)))
    rows = [
        [s + 1, beside(n, PC_MODELS[s], 1), f"{(n < 31).mean():.0%}", n.max()]
        for s, n in enumerate(found["PC, models"] for found in sets)
    ]
    print("\n" + common.markdown(["set", "mean models under PC", "fewer than 31", "most"], rows))
    print(f"\nMarked †: {beside.outside} of {beside.cells}. Failed fits: {sum(f['failed'].sum() for f in sets)}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--inputs", type=Path, default=TABLE_1)
    arguments = parser.parse_args()
    if not arguments.inputs.exists():
        print(f"Skipped: the paper's Table 1 is not at {arguments.inputs}. Give it with --inputs.")
        return
    sets, wall, cpu = [], time.perf_counter(), time.process_time()
    for number, inputs in pd.read_csv(arguments.inputs).groupby("set"):
        task, seeds = partial(replicate, inputs), spawn_seeds(int(number), arguments.replicates)
        found = list(parallel_map(task, seeds, n_jobs=arguments.n_jobs, label=f"Set {number}"))
        sets.append({key: np.array([one[key] for one in found]) for key in found[0]})
    seconds = time.process_time() - cpu if arguments.n_jobs == 1 else time.perf_counter() - wall
    report(sets)
    print(f"Time: {seconds:.0f} s for {len(sets) * arguments.replicates * 256:,} models and the rest of the study.")


if __name__ == "__main__":
    main()
