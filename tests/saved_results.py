"""A result of each kind, from simulated data, and everything that a user can read from one.

Run as a script, it writes the fixtures that the current version of the format does not have yet.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mrstats as mr
from mrstats.storage.files import FORMAT_VERSION

FILES = Path(__file__).parent / "export" / "files"
SETS = mr.datasets
AGES = {"age_classes": [0, 1]}


def fit(model, formula, data, **options):
    return model.from_formula(formula, data, **options).fit()


def awkward_pups():
    """Losses, frequencies, ids, a level order that is not alphabetical, and a covariate near 1e9."""
    frame = SETS.pups(200).to_frame()
    frame["freq"] = np.where(frame.index % 17 == 0, -1, 1 + frame.index % 2)
    frame["sex"] = pd.Categorical(frame["sex"], ["M", "F"])
    return frame.assign(id=[f"A{i}" for i in frame.index], stamp=1e9 + frame["weight"])


def spline_fit():
    occasions = {"time": range(2001, 2011), "ice": [1.5, 0.2, 0.7, 0.1, 1.1, 0.4, 0.9, 0.3, 1.2, 0.6]}
    formula, fixed = "phi ~ bs(weight, k=6) + age + sex; p ~ ice + stamp", {"p": {"time == 2004": 0.5}}
    options = {"occasions": occasions, "intervals": [1, 1, 2, 1, 1, 0.5, 1, 1, 1], "fixed": fixed, **AGES}
    return mr.CJS.from_formula(formula, awkward_pups(), **options).fit(c_hat=1.3)


def simple_fit():
    return fit(mr.CJS, "phi ~ sex; p ~ 1", SETS.pups(200))


def joint_arrays():
    data = SETS.ducks(400)
    return fit(mr.MRR, "phi ~ sex", (data.marray(), data.darray()))


def constants():
    names = {"cut": 18.5, "knots": np.array([16.0, 20.0]), "log": np.log1p}
    formula = "phi ~ bs(weight, knots=knots, degree=1) + C(sex, Treatment('M')); p ~ I(weight > cut) + center(log(Age))"
    return fit(mr.CJS, formula, SETS.pups(300), eval_env=names)


def constrained():
    """The intercept after two captures is the mean of those after one."""
    data = mr.CaptureHistories(SETS.voles(150).to_frame().assign(ch=lambda t: t.ch.str[:3]), drop_unseen=True)
    return fit(
        mr.Closed,
        "p ~ 1",
        data,
        constraints=[[1, 1, 0], [-1, 0, 0], [0, 0, 0], [0, -1, 0], [0, 0, 1], [0, 0, 1], [0, 0, -2]],
    )


def search():
    phi = [*mr.subsets("sex + weight"), "weight + sex", "bs(weight, k=5)"]
    options = {"strategy": "plausible", "general": {"p": "time"}, "c_hat": 1.2}
    return mr.search(mr.CJS, SETS.pups(200), phi=phi, p=["1", "Time"], **options)


def comparison():
    data = SETS.pups(200).to_frame()
    return mr.compare({"plain": fit(mr.CJS, "phi ~ 1", data), "heavy": fit(mr.CJS, "phi ~ weight", data)})


def boosted(formula="phi ~ bs(weight, k=6) + sex + age; p ~ time"):
    return mr.CJS.from_formula(formula, SETS.pups(200), **AGES).boost(mstop=30, nu=0.5, validation=4, seed=1)


def posterior():
    pytest.importorskip("nutpie")
    model = mr.CJS.from_formula("phi ~ sex; p ~ re(time)", SETS.pups(200))
    return model.sample(draws=30, tune=40, chains=2, priors={"p:re(time):sd": mr.priors.HalfT(1, 3)}, seed=1)


RESULTS = {
    "fit": spline_fit,
    "constants": constants,
    "formulaic": lambda: fit(
        mr.CJS, "phi ~ poly(weight, 2) + `sex`; p ~ {Time**2}", SETS.pups(200), engine="formulaic"
    ),
    "confounded": lambda: fit(mr.CJS, "phi ~ time; p ~ time", SETS.pups(200).marray([])),
    "identity_link": lambda: fit(mr.CJS, "phi ~ time", SETS.pups(60), links={"phi": "identity"}),
    "cross_validation": lambda: mr.CJS.from_formula("phi ~ bs(weight, k=5)", SETS.pups(200)).fit(
        smoothing="cv", grid=[1, 100], folds=3
    ),
    "joint_arrays": joint_arrays,
    "dead_recovery": lambda: fit(mr.DeadRecovery, "phi ~ sex; f ~ 1", SETS.ducks(500, live=False).darray()),
    "known_fate": lambda: fit(mr.KnownFate, "phi ~ Time", SETS.hares(80)),
    "pradel": lambda: fit(mr.Pradel, "growth ~ 1", SETS.frogs(200)),
    "multistate": lambda: mr.MultiState.from_formula("phi ~ state", SETS.terns(200)).fit(starts=3),
    "latent": lambda: fit(mr.MRR, "phi ~ weight", SETS.sheep(80, n_occasions=6), latent={"weight": mr.AR1()}),
    "trinomial": lambda: fit(mr.MRR, "phi ~ weight", SETS.sheep(150), latent={"weight": mr.Trinomial()}),
    "closed": lambda: fit(mr.Closed, "p ~ b + mass", SETS.voles(150), heterogeneity=mr.mixing.StudentT(df=5)),
    "closed_classes": lambda: fit(mr.Closed, "p ~ 1", SETS.voles(150), heterogeneity=2, likelihood="full"),
    "popan": lambda: fit(mr.POPAN, "phi ~ 1", SETS.frogs(200)),
    "robust_design": lambda: fit(mr.RobustDesign, "p ~ I(primary**2) + b", SETS.porpoises(), primaries=[4] * 5),
    "closed_constraints": constrained,
    "lasso": lambda: mr.Closed.from_formula("p ~ 1", SETS.voles(150)).fit_lasso([1.0, 10.0], folds=3),
    "lasso_bootstrap": lambda: RESULTS["lasso"]().bootstrap(5, seed=1),
    "study": lambda: mr.Study(mr.CJS, "phi ~ 1", {"phi": 0.7, "p": 0.4}, n_occasions=4).run(100, replicates=5, seed=1),
    "bootstrap": lambda: spline_fit().bootstrap(8, seed=1),
    "profile": lambda: simple_fit().profile(),
    "search": search,
    "comparison": comparison,
    "boosted": boosted,
    "boosted_trees": lambda: boosted("phi ~ tree(weight, sex) + learner(age + Time)"),
    "debiased": lambda: boosted().debias(0.5),
    "posterior": posterior,
    "predictive_check": lambda: posterior().ppc(20, seed=1),
    "goodness_of_fit": lambda: mr.gof(SETS.pups(200), by="sex"),
    "fit_check": lambda: mr.check_fit(simple_fit()),
}

ATTRIBUTES = (
    "params bse llf edf nobs aicc c_hat converged smoothing smooth_edf cv_scores starts replicates table screening "
    "mstop nu path risk tuning diagnostics p_values residuals components array betas power"
)


def readings(result):
    """Return, by name, the tables and numbers that a result gives."""
    found = {name: getattr(result, name) for name in ATTRIBUTES.split() if name in dir(result)}
    if hasattr(result, "predict"):
        model = result.model
        for name in model.problem.designs:
            found[f"estimates of {name}"] = result.estimates(name)
        at = result.estimates(first := model.problem.parameter(None)).drop(
            columns=["estimate", "se", "lower", "upper", "status"]
        )
        at = at.assign(weight=at["weight"] + 2.0) if "weight" in at else at
        found["prediction"] = result.predict(at, which=first)
        if type(model).__name__ in ("Closed", "POPAN", "RobustDesign"):
            found["abundance"] = result.abundance()
    if hasattr(result, "best"):
        found |= {"best": result.best.params, "importance": result.importance("phi")}
    if hasattr(result, "inclusion"):
        found["inclusion"] = result.inclusion("phi")
    return {name: value for name, value in found.items() if value is not None}


def plain_readings(result):
    """Return the readings as lists of numbers and text, by reading and column. Long ones are thinned."""
    found = {}
    for name, value in readings(result).items():
        table = value if isinstance(value, pd.DataFrame) else pd.Series(value).rename("value").to_frame()
        table = table.iloc[:: -(-len(table) // 12) or 1, :12]
        found[f"{name}: rows"] = list(map(str, table.index))
        for key, column in table.items():
            is_number = column.dtype.kind in "iuf"
            found[f"{name}: {key}"] = [float(f"{v:.10g}") if is_number else str(v) for v in column]
    return found


def write_fixtures():
    folder = FILES / f"v{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, make in RESULTS.items():
        if not (folder / f"{name}.mrs").exists():
            result = make()
            result.save(folder / f"{name}.mrs")
            (folder / f"{name}.json").write_text(json.dumps(plain_readings(result)) + "\n", "utf-8")


if __name__ == "__main__":
    write_fixtures()
