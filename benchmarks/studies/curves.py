"""The coverage of bands around curves and random effects, and the size and power of their tests."""

from benchmarks import common  # isort: skip

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import mrstats as mr
from mrstats.estimate.parallel import parallel_map, spawn_seeds
from mrstats.results.bootstrap import Bootstrap, draws_from
from mrstats.results.coefficients import findings_of

CURVES = {
    "gentle": lambda x: 1 + 0.3 * x - 0.08 * x**2,
    "line": lambda x: 0.8 + 0.4 * x,
    "threshold": lambda x: 1.5 - 0.25 * np.minimum(x - 0.5, 0) ** 2,
    "wavy": lambda x: 0.8 + 0.6 * np.sin(2.5 * x) + 0.3 * x,
    "flat": lambda x: 0.8 + 0 * x,
    "quadratic": lambda x: 1.1 - 0.15 * x**2,
    "rapid": lambda x: 0.8 + np.sin(5 * x),
}
X = np.linspace(-2.4, 2.4, 50)
SQUARE = pd.DataFrame(
    [(x, z) for x in np.linspace(-1.8, 1.8, 9) for z in np.linspace(-1.8, 1.8, 9)], columns=["x", "z"]
)


def surface(x, z):
    return 1 + 0.3 * x - 0.08 * x**2 + 0.2 * z - 0.08 * z**2 + 0.1 * x * z


def histories(rng, logit, n_occasions=8, **covariates):
    """Return CJS histories with p = 0.6, given the logit of survival by animal, or by animal and interval."""
    n = len(logit)
    first = rng.integers(n_occasions - 1, size=n)
    phi = expit(logit.reshape(n, -1)) * np.ones(n_occasions - 1)
    codes = mr.datasets.simulate_survival(first + 1, n_occasions, phi=phi, p=0.6, seed=rng).codes
    return mr.CaptureHistories.from_arrays(codes, covariates=pd.DataFrame(covariates, index=range(n)))


def cjs(formula, data, **options):
    return mr.CJS.from_formula(formula, data).fit(**options)


def band(results, table, truth):
    """Return the share of the truth inside the pointwise band, whether the other holds it all, and the mean width."""
    prediction = results.get_prediction(table, which="phi")
    each, whole = prediction.conf_int(), prediction.conf_int(simultaneous=True)
    inside = [(limits.lower <= truth) & (truth <= limits.upper) for limits in (each, whole)]
    return [inside[0].mean(), inside[1].all(), (each.upper - each.lower).mean()]


def both_bands(results, table, truth):
    plain = results.model.fit(results.params, smoothing=results.smoothing)
    return band(plain, table, truth) + band(results, table, truth)


def curve_bands(name, smoothing, rng):
    x = rng.normal(size=600)
    results = cjs("phi ~ bs(x)", histories(rng, CURVES[name](x), x=x), smoothing=smoothing)
    return both_bands(results, {"x": X}, expit(CURVES[name](X)))


def surface_bands(rng):
    x, z = rng.normal(size=(2, 600))
    results = cjs("phi ~ te(x, z)", histories(rng, surface(x, z), x=x, z=z))
    return both_bands(results, SQUARE, expit(surface(SQUARE.x, SQUARE.z)))


def random_years(sd, rng):
    logit = rng.normal(0.8, sd, 9)
    results = cjs("phi ~ re(time)", histories(rng, np.tile(logit, (600, 1)), 10))
    return results, {"time": np.arange(1, 10)}, expit(logit)


def random_sites(sd, rng):
    """Half of 16 sites are treated, to no effect. The band is for the average site with and without treatment."""
    site = np.repeat(np.arange(16), 60)
    data = histories(rng, rng.normal(0.8, sd, 16)[site], site=site, treated=site % 2)
    return cjs("phi ~ treated + re(site)", data), {"treated": [0, 1], "site": [None, None]}, expit(0.8)


def random_curve(name, rng):
    x = rng.normal(size=600)
    return cjs("phi ~ bs(x)", histories(rng, CURVES[name](x), x=x)), {"x": X}, expit(CURVES[name](X))


def random_bands(study, sd, rng):
    return both_bands(*study(sd, rng))


def both_bootstraps(results, rng, **options):
    """Return the plain and the wide bootstrap. With no random effect the first is the bare refits, which serve both."""
    plain = results.bootstrap(seed=rng, bands="plain", **options)
    if any(label.count("re(") for label in results.smoothing.index):
        return plain, results.bootstrap(seed=rng, **options)
    draws = draws_from(findings_of(results), plain._draws.plain, plain.kind, "wide", rng)
    return plain, Bootstrap(results, draws, plain.failures, plain.kind, plain.reselect)


def bootstrap_bands(study, setting, options, rng):
    results, table, truth = study(setting, rng)
    plain, wide = both_bootstraps(results, rng, **options)
    return band(plain, table, truth) + band(wide, table, truth)


def pvalues(small, large):
    return [large.smooth_tests.pvalue.iloc[-1], mr.lr_test(small, large)["pvalue"]]


def curve_tests(name, smaller, rng):
    x = rng.normal(size=600)
    data = histories(rng, CURVES[name](x), x=x)
    own, ratio = pvalues(cjs(f"phi ~ {smaller}", data), cjs("phi ~ bs(x)", data))
    return [own if smaller == "1" else np.nan, ratio]


def surface_tests(size, rng):
    x, z = rng.normal(size=(2, 600))
    data = histories(rng, 0.8 + size * x * z, x=x, z=z)
    return pvalues(cjs("phi ~ 1", data), cjs("phi ~ te(x, z)", data))


def year_tests(sd, rng):
    results = random_years(sd, rng)[0]
    return pvalues(cjs("phi ~ 1", results.model.dataset), results)


def site_tests(sd, rng):
    results = random_sites(sd, rng)[0]
    return [np.nan, mr.lr_test(cjs("phi ~ re(site)", results.model.dataset), results)["pvalue"]]


def added_tests(larger, rng):
    x, z = rng.normal(size=(2, 600))
    data = histories(rng, CURVES["wavy"](x), x=x, z=z, g=rng.choice(["a", "b"], 600))
    own, ratio = pvalues(cjs("phi ~ bs(x)", data), cjs(f"phi ~ {larger}", data))
    return [own if "bs(z)" in larger else np.nan, ratio]


def anodev_tests(bend, sd, rng):
    """Survival over 20 years depends on rain by `bend`, and varies besides with the SD `sd`."""
    rain = rng.normal(size=21)
    logit = rng.normal(0.8 - bend * rain[:-1] ** 2, sd)
    data = histories(rng, np.tile(logit, (2000, 1)), 21)
    models = [mr.CJS.from_formula(f"phi ~ {s}", data, occasions={"rain": rain}) for s in ("1", "bs(rain)", "time")]
    return [np.nan, mr.anodev(*(model.fit() for model in models)).loc["covariate", "pvalue"]]


def basis_check(name, n, rng):
    x = rng.normal(size=n)
    return ["Raise k" in str(cjs("phi ~ bs(x)", histories(rng, CURVES[name](x), x=x)).summary().extra_txt)]


PARAMETRIC = {"n": 100, "kind": "parametric"}
# Each part lists its rows: a label, the number of runs, and one run.
PARTS = {
    "bands": [
        *((f"{name}, REML", 80, partial(curve_bands, name, "reml")) for name in list(CURVES)[:4]),
        ("gentle, AICp", 80, partial(curve_bands, "gentle", "aicp")),
        ("gentle, CV", 40, partial(curve_bands, "gentle", "cv")),
        ("te(x, z)", 40, surface_bands),
        *((f"re(time), SD {sd}", 100, partial(random_bands, random_years, sd)) for sd in (0.2, 0.6)),
        *((f"re(site), SD {sd}", 100, partial(random_bands, random_sites, sd)) for sd in (0.2, 0.8)),
    ],
    "bootstrap": [
        ("gentle", 100, partial(bootstrap_bands, random_curve, "gentle", {"n": 200})),
        ("wavy", 30, partial(bootstrap_bands, random_curve, "wavy", {"n": 200})),
        ("gentle, parametric", 20, partial(bootstrap_bands, random_curve, "gentle", PARAMETRIC)),
        ("gentle, reselect", 15, partial(bootstrap_bands, random_curve, "gentle", {"n": 100, "reselect": True})),
        ("re(time), SD 0.2", 40, partial(bootstrap_bands, random_years, 0.2, {"n": 200})),
        ("re(site), SD 0.8", 40, partial(bootstrap_bands, random_sites, 0.8, {"n": 200})),
    ],
    "tests": [
        ("size: flat, 1 against bs(x)", 200, partial(curve_tests, "flat", "1")),
        ("size: line, x against bs(x)", 200, partial(curve_tests, "line", "x")),
        ("size: flat, 1 against te(x, z)", 100, partial(surface_tests, 0)),
        ("size: SD 0, 1 against re(time)", 200, partial(year_tests, 0)),
        ("size: SD 0.8, treated beside re(site)", 100, partial(site_tests, 0.8)),
        ("size: wavy, bs(z) beside bs(x)", 60, partial(added_tests, "bs(x) + bs(z)")),
        ("size: wavy, bs(x) against bs(x) * g", 60, partial(added_tests, "bs(x) * g")),
        ("size: anodev of bs(rain), SD 0.4", 300, partial(anodev_tests, 0, 0.4)),
        ("power: quadratic, 1 against bs(x)", 100, partial(curve_tests, "quadratic", "1")),
        ("power: quadratic, x against bs(x)", 100, partial(curve_tests, "quadratic", "x")),
        ("power: 0.25 x z, 1 against te(x, z)", 30, partial(surface_tests, 0.25)),
        ("power: SD 0.4, 1 against re(time)", 50, partial(year_tests, 0.4)),
        ("power: anodev of bs(rain), SD 0.4", 30, partial(anodev_tests, 0.3, 0.4)),
    ],
    "basis": [
        *((f"{name}, 600 animals", 100, partial(basis_check, name, 600)) for name in ("line", "gentle", "wavy")),
        *((f"rapid, {n:,} animals", 20, partial(basis_check, "rapid", n)) for n in (600, 3000)),
    ],
}


def run(task, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return task(np.random.default_rng(seed))


def band_cells(found):
    mean = found.mean(axis=0)
    return [f"{mean[0]:.2f} / {mean[1]:.2f}", f"{mean[3]:.2f} / {mean[4]:.2f}", f"{mean[5] / mean[2]:.2f}"]


def rejection_cells(found):
    return ["" if np.isnan(column).all() else f"{(column < 0.05).mean():.3f}" for column in found.T]


COLUMNS = {
    "bands": (["plain", "wide", "width"], band_cells),
    "bootstrap": (["plain", "wide", "width"], band_cells),
    "tests": (["smooth_tests", "lr_test or anodev"], rejection_cells),
    "basis": (["warned"], lambda found: [f"{found.mean():.3f}"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--only", default="", help="run only the rows whose label has this text")
    parser.add_argument("--share", type=float, default=1.0, help="of each row's runs")
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    for part in arguments.parts:
        header, cells = COLUMNS[part]
        print(common.markdown([part, "runs", *header], []))
        for label, n, task in (row for row in PARTS[part] if arguments.only in row[0]):
            seeds = spawn_seeds(2013, round(n * arguments.share))
            found = np.array(list(parallel_map(partial(run, task), seeds, n_jobs=arguments.n_jobs)), float)
            print("| " + " | ".join([label, str(len(seeds)), *cells(found)]) + " |", flush=True)
        print(f"\n{time.process_time():.0f} CPU seconds so far\n")
