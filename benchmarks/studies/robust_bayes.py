"""The Bayesian robust design of Rankin et al. (2016): the dolphins, the 100 simulations, and calibration."""

from benchmarks import common  # isort: skip

import argparse
import itertools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

import mrstats as mr
from benchmarks.dolphin_priors import DOLPHINS, fixed_effects, hierarchical
from mrstats.estimate.parallel import parallel_map, spawn_seeds

# Posterior means from a separate implementation of the marginal likelihoods, by the rows of `dolphin_rows`.
OUTSIDE = {
    "first-capture": [0.941, 0.318, 0.655, 0.342, 0.262, 0.530, 0.383, 113.2, 108.3, 193.0, 198.2, 161.7],
    "full-capture": [
        *(0.943, 0.329, 0.658, 0.343, 0.266, 0.530, 0.382, 113.1, 108.7, 192.7, 202.2, 163.7),
        *(179, 64, 66, 17, 39),
    ],
    "hierarchical": [
        *(0.965, 0.293, 0.623, 0.334, 0.256, 0.464, 0.292, 130.9, 124.5, 208.1, 223.8, 198.9),
        *(206, 59, 51, 20, 42, 0.17, 0.71, 0.17, 0.32, 0.45, 0.62),
    ],
}
MODEL_AVERAGE = np.array([112.5, 107.4, 192.5, 195.4, 159.6])  # of the paper's 36 models, by maximum likelihood
TABLE_3 = [0.05, 0.67, 0.10, -0.98, -0.51, 0.01, -1.13, 1.34, 0.32, 0.09, -0.10, -0.02]
NAMES = ["p", "phi", "gamma1", "gamma2"]
TABLE_1 = {  # MSE, bias and coverage; each for Bayes and then for maximum likelihood
    "p": [0.0005, 0.0005, 0.0028, 0.0071, 0.94, 0.92],
    "phi": [0.0039, 0.0080, -0.0297, 0.0056, 0.92, 0.82],
    "gamma1": [0.049, 0.070, -0.161, -0.043, 0.73, 0.88],
    "gamma2": [0.017, 0.013, -0.055, 0.021, 0.88, 0.92],
    "N1": [192.7, 211.6, -4.61, -2.18, 0.90, 0.93],
    "N5": [93.8, 107.4, -2.38, -1.28, 0.93, 0.94],
}


def show(header, rows):
    print(common.markdown(header, rows), end="\n\n", flush=True)


def dolphin_rows(post, full):
    """Return the estimates that are compared, by label."""
    gamma1, gamma2 = post.estimates("gamma1"), post.estimates("gamma2").query("primary >= 1")
    rows = {"phi": post.estimates("phi").iloc[0]}
    rows["gamma1"] = (gamma1.query("primary == 2") if "primary" in gamma1 else gamma1).iloc[0]
    rows |= {f"gamma2, {t + 1} to {t + 2}": gamma2.iloc[t] for t in range(4)}
    rows["first p"] = post.estimates("p").iloc[0]
    for name in ("N", "recruits")[: 1 + full]:
        rows |= {f"{name} {t + 1}": row for t, row in post.estimates(name).iterrows()}
    draws = post.draws().filter(like=":sd")
    if "sigma_p:Intercept" in post.params:
        draws = draws.join(post.draws("sigma_p"))
    for name, column in draws.items():
        rows[name] = pd.Series([column.mean(), *column.quantile([0.025, 0.975])], ["estimate", "lower", "upper"])
    return rows


def dolphins(path):
    data = mr.read(path)
    models = {
        "first-capture": fixed_effects(data),
        "full-capture": fixed_effects(data, likelihood="full-capture"),
        "full-capture, random": fixed_effects(data, likelihood="full-capture", recruitment="random"),
        "full-capture, one-step-back": fixed_effects(data, likelihood="full-capture", recruitment="one-step-back"),
        "hierarchical": hierarchical(data),
        "hierarchical, homogeneous": hierarchical(data, heterogeneous=False),
    }
    posts, rows, health = {}, {}, []
    for name, (model, priors) in models.items():
        post = posts[name] = model.sample(priors=priors, seed=1, n_jobs=1)
        rows[name], table = dolphin_rows(post, name != "first-capture"), post.diagnostics
        health.append([name, f"{table.r_hat.max():.3f}", f"{table.ess_bulk.min():.0f}", post.n_divergent])
    show(["model", "largest R-hat", "least bulk ESS", "divergences in 4,000"], health)

    def cell(row):
        digits = 3 if row.upper < 2 else 1
        return f"{row.estimate:.{digits}f} ({row.lower:.{digits}f}, {row.upper:.{digits}f})"

    lines = {label: [f"`{label}`" if ":" in label else label] for label in rows["hierarchical"]}
    for name, means in OUTSIDE.items():
        given = dict(zip(rows[name], means, strict=True))
        for label, line in lines.items():
            line += [cell(rows[name][label]), f"{given[label]:g}"] if label in given else ["", ""]
    show(["", *(text for name in OUTSIDE for text in (name, "other"))], lines.values())

    lines = []
    for name, own in rows.items():
        sizes = np.array([own[f"N {t}"].estimate for t in range(1, 6)])
        above = [f"{n:.1f} ({n / m - 1:+.1%})" for n, m in zip(sizes, MODEL_AVERAGE, strict=True)]
        lines.append([name, *above, cell(own["recruits 5"]) if "recruits 5" in own else ""])
    show(["model", *(f"N {t}" for t in range(1, 6)), "recruits 5"], lines)

    check = posts["full-capture"].ppc(4000, seed=1)
    between = check.residuals.query("check == 'between'")
    pairs = zip(between.itertuples(), TABLE_3, strict=False)
    show(["cell", "residual", "paper"], [[row.cell, f"{row.residual:.2f}", f"{paper:.2f}"] for row, paper in pairs])
    show(check.p_values.index, [check.p_values.round(3)])


def population(joins, phi, gamma1, gamma2, p, rng):
    """Return histories, and the animals inside in each period. Written apart from the package's own simulator.

    `joins` is the period in which each animal enters, and `p` has shape (periods, secondary occasions).
    """
    alive, inside, caught, sizes = np.zeros(len(joins), bool), np.zeros(len(joins), bool), [], []
    for t, own in enumerate(p):
        stays = np.where(joins == t, (1 - gamma1) / (1 - gamma1 + gamma2), 1 - np.where(inside, gamma2, gamma1))
        alive = (alive & (rng.random(len(joins)) < phi)) | (joins == t)
        inside = alive & (rng.random(len(joins)) < stays)
        caught.append(inside[:, None] & (rng.random((len(joins), len(own))) < own))
        sizes.append(inside.sum())
    caught = np.hstack(caught)
    return caught[caught.any(axis=1)], np.array(sizes)


def one_data_set(rng):
    """Return histories in the paper's design, the true parameters, and the animals inside in each period."""
    while True:
        p, phi, gamma1, gamma2 = truth = rng.uniform([0.05, 0.8, 0.3, 0.2], [0.26, 0.99, 0.8, 0.7])
        size, births = rng.integers(100, 601), rng.uniform(0.001, 0.1)
        joins = np.where(rng.random(size) < 0.5, 0, rng.geometric(births, size))
        caught, sizes = population(joins, phi, gamma1, gamma2, np.full((5, 4), p), rng)
        if 30 <= len(caught) <= 250 and (caught.sum(axis=1) >= 2).sum() >= 25 and caught[:, -4:].any():
            return mr.CaptureHistories.from_arrays(caught), truth, sizes


def one_simulation(seed):
    """Return the truth, and for each method the estimates, intervals and correlations."""
    rng = np.random.default_rng(seed)
    data, truth, sizes = one_data_set(rng)
    order = [f"{name}:Intercept" for name in NAMES]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        post = mr.RobustDesign.from_formula("p ~ 1", data, primaries=[4] * 5).sample(seed=rng, n_jobs=1)
        fit = mr.RobustDesign.from_formula("p ~ 1", data, primaries=[4] * 5, likelihood="full").fit()
    found = {"truth": np.append(truth, sizes[[0, -1]]), "converged": [post.converged, fit.converged]}
    tables = [pd.concat([*map(r.estimates, NAMES), r.abundance().iloc[[0, -1]]]) for r in (post, fit)]
    for column in ("estimate", "lower", "upper", "status"):
        found[column] = [table[column].to_numpy() for table in tables]
    covariance = fit.cov_params().loc[order, order].to_numpy()
    sd = np.where(tables[1].status[:4] == "ok", np.sqrt(np.abs(np.diag(covariance))), np.nan)
    found["correlation"] = [pd.concat(map(post.draws, NAMES), axis=1).corr().to_numpy(), covariance / np.outer(sd, sd)]
    return found


def gather(task, seed, replicates, n_jobs):
    found = list(parallel_map(task, spawn_seeds(seed, replicates), n_jobs=n_jobs))
    return {key: np.array([one[key] for one in found]) for key in found[0]}


def simulations(replicates, n_jobs):
    found = gather(one_simulation, 2016, replicates, n_jobs)
    truth = found["truth"][:, None]
    error, covered = found["estimate"] - truth, (found["lower"] <= truth) & (truth <= found["upper"])
    ours = np.vstack([(error**2).mean(axis=0), error.mean(axis=0), covered.mean(axis=0)]).T
    rows = [
        [name, *(f"{value:.3g} ({paper:g})" for value, paper in zip(own, TABLE_1[name], strict=True))]
        for name, own in zip(TABLE_1, ours, strict=True)
    ]
    show(["", *(f"{what}, {who}" for what in ("MSE", "bias", "coverage") for who in ("Bayes", "ML"))], rows)
    means = np.nanmean(found["correlation"], axis=0)
    pairs = itertools.combinations(range(4), 2)
    show(
        ["mean correlation", "Bayes", "ML"],
        [[f"{NAMES[i]}, {NAMES[j]}", *(f"{mean:.2f}" for mean in means[:, i, j])] for i, j in pairs],
    )
    ml, interior = found["estimate"][:, 1], found["status"][:, 1] == "ok"
    print(f"ML put phi at 1 in {(ml[:, 1] > 0.999).mean():.0%}, and gamma1 at 0 in {(ml[:, 2] < 0.001).mean():.0%}.")
    print("ML coverage off the boundaries:", ((covered[:, 1] & interior).sum(axis=0) / interior.sum(axis=0)).round(2))
    print(f"Converged of {replicates}, Bayes and ML:", found["converged"].sum(axis=0), end="\n\n")


def one_profile(seed):
    """Return whether each estimate is on a boundary, and covered by the default interval and by the profile."""
    data, truth, _ = one_data_set(np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = mr.RobustDesign.from_formula("p ~ 1", data, primaries=[4] * 5).fit()
        default = pd.concat(map(fit.estimates, NAMES))
        profile = pd.concat(map(fit.profile().estimates, NAMES)) if fit.converged else default
    found = {"on a boundary": default.status == "boundary"}
    for name, table in (("default", default), ("profile", profile)):
        found[name] = (table.lower <= truth) & (truth <= table.upper)
    return found


def profiles(replicates, n_jobs):
    found = gather(one_profile, 2016, replicates, n_jobs)
    shares = np.column_stack([column.mean(axis=0) for column in found.values()])
    show(["", *found], [[name, *(f"{share:.3f}" for share in own)] for name, own in zip(NAMES, shares, strict=True)])
    edge = found["on a boundary"]
    print(f"Covered on a boundary: {found['default'][edge].sum()} of {edge.sum()}", end="\n\n")


CALIBRATED = ["phi", "gamma1", "gamma2", "first p", "SD of p", "first entry", "N 2", "recruits 3"]


def one_calibration(seed):
    """Draw parameters from the prior and data from them; return the rank of each true value among 99 draws."""
    rng, size = np.random.default_rng(seed), 80
    while True:  # leaving out data sets by what was seen, and not by the parameters, keeps the ranks uniform
        phi, (gamma1, gamma2, level), entry = rng.beta(4, 2), rng.random(3), rng.beta(2, 5, 3)
        sd = abs(0.5 * rng.standard_t(4))
        p = expit(logit(level) + sd * rng.normal(size=3))
        joins = np.column_stack([rng.random((size, 3)) < entry, np.ones(size, bool)]).argmax(axis=1)
        caught, sizes = population(joins, phi, gamma1, gamma2, np.repeat(p[:, None], 3, axis=1), rng)
        if caught[:, :3].any() and len(caught) < size:
            break
    model = mr.RobustDesign.from_formula(
        "p ~ re(primary)", mr.CaptureHistories.from_arrays(caught), primaries=[3] * 3, likelihood="full-capture", M=size
    )
    priors = {"phi": stats.beta(4, 2), "entry": stats.beta(2, 5), "p:re(primary):sd": mr.priors.HalfT(0.5, 4)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        post = model.sample(495, tune=300, chains=1, priors=priors, seed=rng, n_jobs=1)
    columns = [("phi", 0), ("gamma1", 0), ("gamma2", 0), ("p", 0), (None, -1), ("entry", 0), ("N", 1), ("recruits", 2)]
    draws = np.column_stack([post.draws(name).iloc[4::5, j] for name, j in columns])
    truth = np.array([phi, gamma1, gamma2, p[0], sd, entry[0], sizes[1], (joins == 2).sum()])
    tied = np.isclose(draws, truth, rtol=0, atol=1e-9)
    ranks = ((draws < truth) & ~tied).sum(axis=0) + rng.integers(tied.sum(axis=0) + 1)
    return {"rank": ranks, "divergent": post.n_divergent / 495}


def calibration(replicates, n_jobs):
    found = gather(one_calibration, 2018, replicates, n_jobs)
    rows = []
    for name, ranks in zip(CALIBRATED, found["rank"].T, strict=True):
        counts = np.bincount(ranks // 10, minlength=10)
        rows.append([name, " ".join(map(str, counts)), f"{stats.chisquare(counts).pvalue:.3f}"])
    show(["", "ranks in each tenth", "p of uniformity"], rows)
    print(f"Divergent draws: {found['divergent'].mean():.3%}", end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["dolphins", "simulations", "profiles", "calibration"])
    parser.add_argument(
        "--replicates", type=int, default=100, help="of the simulations; calibration takes 2 times this, and profiles 4"
    )
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--dolphins", type=Path, default=DOLPHINS)
    arguments, start = parser.parse_args(), time.process_time()
    if "dolphins" in arguments.parts and arguments.dolphins.exists():
        dolphins(arguments.dolphins)
    elif "dolphins" in arguments.parts:
        print(f"Skipped the dolphins: their histories are not at {arguments.dolphins}. Give them with --dolphins.")
    if "simulations" in arguments.parts:
        simulations(arguments.replicates, arguments.n_jobs)
    if "profiles" in arguments.parts:
        profiles(4 * arguments.replicates, arguments.n_jobs)
    if "calibration" in arguments.parts:
        calibration(2 * arguments.replicates, arguments.n_jobs)
    print(f"CPU time in this process: {time.process_time() - start:.0f} s")


if __name__ == "__main__":
    main()
