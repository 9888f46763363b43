"""The simulation of Michelot, Langrock, Kneib and King (2016, section 4): two survival curves in a latent weight."""

from benchmarks import common  # isort: skip

import argparse
import warnings
from functools import partial

import numpy as np
from scipy.special import expit

import mrstats as mr
from benchmarks.studies.curves import both_bootstraps
from mrstats.estimate.parallel import parallel_map, spawn_seeds

N_ANIMALS, N_OCCASIONS = 600, 10
TRUTH = {
    "weight_mu0": [-1.4],
    "weight_mu": [1.0, 1.3],
    "weight_sigma0": [0.4],
    "weight_sigma": [0.5, 0.4],
    "weight_eta": [0.5, 0.8],
    "p": [0.6],
    "r": [0.4],
}
AGES = (0, 2)
CENTRAL = ((-2.35, 1.05), (-0.8, 2.25))  # where about 99% of the weights of the living lie, in each age class
GRID = 2.0 ** np.arange(-2, 11, 2)
BANDS = ("plain", "wide")
METHODS = {"CV": {"smoothing": "cv", "grid": GRID}, "AICp": {"smoothing": "aicp"}, "REML": {"smoothing": "reml"}}


def survival(adult, w):
    young = 2 - 0.3 * np.minimum(w - 0.5, 0) ** 2
    return expit(np.where(adult, np.sin(2.5 * (w + 0.8) + 0.45) + 1.3 + 0.7 * w, young))


def simulate(rng):
    """Return the data, and whether each animal is in the second age class at each occasion."""
    first = rng.integers(N_OCCASIONS - 1, size=N_ANIMALS)
    age = np.arange(N_OCCASIONS) - first[:, None]
    w = np.tile(rng.normal(TRUTH["weight_mu0"], TRUTH["weight_sigma0"], (N_ANIMALS, 1)), N_OCCASIONS)
    for t in range(N_OCCASIONS - 1):
        mu, eta, sigma = (np.take(TRUTH[f"weight_{name}"], age[:, t] >= 2) for name in ("mu", "eta", "sigma"))
        w[:, t + 1] = w[:, t] + (age[:, t] >= 0) * (eta * (mu - w[:, t]) + sigma * rng.normal(size=N_ANIMALS))
    phi = survival(age >= 2, w)[:, :-1]
    codes = mr.datasets.simulate_survival(first + 1, N_OCCASIONS, phi=phi, p=TRUTH["p"], r=TRUTH["r"], seed=rng).codes
    return mr.CaptureHistories.from_arrays(codes, varying={"weight": np.where(codes == ord("1"), w, np.nan)}), age >= 2


def squared_error(results, age, low, high):
    w = np.linspace(low, high, 201)
    return np.trapezoid((results.predict({"weight": w, "Age": age}) - survival(age, w)) ** 2, w)


def coverage(results):
    """Return by curve the share inside the pointwise band, whether the other band holds it all, and the mean width."""
    found = []
    for age, span in zip(AGES, CENTRAL, strict=True):
        w = np.linspace(*span, 50)
        prediction, truth = results.get_prediction({"weight": w, "Age": age}), survival(age, w)
        bands = [prediction.conf_int(simultaneous=whole) for whole in (False, True)]
        each, whole = ((band.lower <= truth) & (truth <= band.upper) for band in bands)
        found.append([each.mean(), whole.all(), (bands[0].upper - bands[0].lower).mean()])
    return np.transpose(found).ravel()


def replicate(methods, n_bootstrap, seed):
    rng = np.random.default_rng(seed)
    data, adult = simulate(rng)
    w, adult = data.varying["weight"][:, :-1], adult[:, :-1]
    by_class = [(np.nanmin(w[mine]), np.nanmax(w[mine])) for mine in (~adult, adult)]
    latent = {"weight": mr.AR1(by="age", bins=50)}
    model = mr.MRR.from_formula("phi ~ bs(weight, k=15) * age", data, age_classes=AGES, latent=latent)
    found = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for method in methods:
            before = len(caught)
            results = model.fit(seed=rng, **METHODS[method])
            warned = len(caught) > before
            spans = (*by_class, *CENTRAL, *[(np.nanmin(w), np.nanmax(w))] * 2)
            found[method] = {
                "error": [squared_error(results, age, *span) for age, span in zip(AGES * 3, spans, strict=True)],
                "wide": coverage(results),
                "plain": coverage(model.fit(results.params, smoothing=results.smoothing)),
                "estimates": np.concatenate([results.predict(which=name) for name in TRUTH]),
                "trouble": [not results.converged, warned],
            }
        if n_bootstrap:
            both = both_bootstraps(results, rng, n=n_bootstrap)
            found[f"{method}, bootstrap"] = dict(zip(BANDS, map(coverage, both), strict=True))
    return found


def report(runs, methods):
    def gather(method, key):
        return np.array([run[method][key] for run in runs], float)

    def means(values, digits):
        errors = values.std(axis=0, ddof=1) / np.sqrt(len(runs))
        return [f"{m:.{digits}f} ({e:.{digits}f})" for m, e in zip(values.mean(axis=0), errors, strict=True)]

    ranges = [f"{span}, curve {j}" for span in ("class", "central", "all") for j in (1, 2)]
    print(common.markdown(["MISE", *ranges], [[m, *means(gather(m, "error"), 4)] for m in methods]), end="\n\n")
    bands = [f"{band}, curve {j}" for band in ("pointwise", "simultaneous") for j in (1, 2)]
    rows = []
    for method in runs[0]:
        plain = gather(method, "plain")[:, 4:].mean(axis=0)
        for kind in BANDS:
            found = gather(method, kind)
            widths = [f"{ratio:.2f}" for ratio in found[:, 4:].mean(axis=0) / plain]
            rows.append([f"{method}, {kind}", *means(found[:, :4], 2), *widths])
    print(common.markdown(["coverage", *bands, "width, curve 1", "width, curve 2"], rows), end="\n\n")
    truth = np.concatenate(list(TRUTH.values()))
    names = [name + f", class {j + 1}" * (len(v) > 1) for name, v in TRUTH.items() for j in range(len(v))]
    columns = [means(100 * (gather(m, "estimates") / truth - 1), 2) for m in methods]
    print(
        common.markdown(["relative bias, %", "truth", *methods], zip(names, truth, *columns, strict=True)), end="\n\n"
    )
    for method in methods:
        failed, warned = gather(method, "trouble").sum(axis=0)
        print(f"{method}: {failed:.0f} of {len(runs)} fits did not converge, and {warned:.0f} gave a warning.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--bootstrap", type=int, default=0, help="resamples for bands around the last method's fit")
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    seeds = spawn_seeds(2016, arguments.replicates)
    task = partial(replicate, arguments.methods, arguments.bootstrap)
    report(list(parallel_map(task, seeds, n_jobs=arguments.n_jobs, progress=True)), arguments.methods)
