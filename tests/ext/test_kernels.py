import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plain_survival import all_histories, awkward_study, finite_differences, history_probability
from scipy import special

import mrstats as mr
from mrstats import _ext
from mrstats._ext.locate import has_baseline
from mrstats.models.parts.tally import ArrayLikelihood

INTERVALS = np.array([1, 2, 0.5, 1, 1.5])
FORMS = [("CJS", None), ("MRR", "r"), ("DeadRecovery", "r"), ("DeadRecovery", "f")]
INVERSES = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda x: 1 - np.exp(-np.exp(x)),
    "loglog": lambda x: np.exp(-np.exp(-x)),
    "log": np.exp,
    "sin": lambda x: (1 + np.sin(x)) / 2,
    "identity": lambda x: x,
}


def formula_for(model, recovery, terms):
    names = ["phi", *(["p"] if model != "DeadRecovery" else []), *([recovery] if recovery else [])]
    return "; ".join(f"{name} ~ {terms}" for name in names)


def near_start(model, scale=0.1):
    return model.start_params + scale * np.random.default_rng(1).uniform(-1, 1, len(model.exog_names))


def plain_loglikeobs(frame, params, recovery, inverse=special.expit):
    def value(name, row, shift):
        if f"{name}:Intercept" not in params:
            return np.zeros(5)
        z = row[[f"z_{t + 1 + shift}" for t in range(5)]].to_numpy(float)
        parts = {
            "Intercept": 1,
            "sex[T.M]": row.sex == "M",
            "x": row.x,
            "z": z,
            "Time": np.cumsum([0, *INTERVALS[shift : 4 + shift]]),
        }
        return inverse(sum(params.get(f"{name}:{term}", 0) * part for term, part in parts.items()))

    out = []
    for _, row in frame.iterrows():
        phi = value("phi", row, 0) ** INTERVALS
        found = value("f", row, 0) if recovery == "f" else (1 - phi) * value("r", row, 0)
        out.append(np.log(history_probability(row.ch, phi, value("p", row, 1), found, row.freq < 0)))
    return np.array(out)


@pytest.mark.parametrize(("name", "recovery"), FORMS)
@pytest.mark.parametrize("terms", ["sex + Time", "sex + Time + x + z"])
def test_equals_plain_numpy(name, recovery, terms):
    frame = awkward_study(name, n=120)
    model = getattr(mr, name).from_formula(formula_for(name, recovery, terms), frame, intervals=INTERVALS)
    assert isinstance(model.problem.likelihood, ArrayLikelihood) == (terms == "sex + Time")
    params = near_start(model, 0.05)
    expected = plain_loglikeobs(frame, params, recovery)
    assert_allclose(model.loglikeobs(params), expected, rtol=1e-12, atol=1e-13)
    assert_allclose(model.loglike(params), expected @ frame.freq.abs(), rtol=1e-12)
    assert_allclose(model.score(params), finite_differences(model.loglike, params), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("link", INVERSES)
@pytest.mark.parametrize("terms", ["sex + Time", "x + z"])
def test_links(link, terms):
    frame = awkward_study(n=60)
    links = {"phi": link, "p": link}
    model = mr.CJS.from_formula(formula_for("CJS", None, terms), frame, intervals=INTERVALS, links=links)
    params = near_start(model, 0.01)
    assert_allclose(model.loglikeobs(params), plain_loglikeobs(frame, params, None, INVERSES[link]), atol=1e-12)
    assert_allclose(model.score(params), finite_differences(model.loglike, params), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize(("name", "recovery"), FORMS)
def test_probabilities_sum_to_one(name, recovery):
    histories = all_histories(6, {"CJS": "01", "MRR": "012", "DeadRecovery": "02"}[name])
    model = getattr(mr, name).from_formula(formula_for(name, recovery, "time"), histories, intervals=INTERVALS)
    assert_allclose(np.exp(model.loglikeobs(near_start(model))).sum(), 1, rtol=1e-13)


def test_hessian_equals_differences_of_the_score():
    model = mr.MRR.from_formula("phi ~ sex * x; p ~ z; r ~ Time", awkward_study("MRR"), intervals=INTERVALS)
    params = near_start(model)
    assert_allclose(model.hessian(params), finite_differences(model.score, params), rtol=1e-6, atol=1e-5)


def test_long_histories_do_not_underflow():
    rng = np.random.default_rng(0)
    y = rng.random((40, 1500)) < 0.5
    y[:, [0, -1]] = True
    data = mr.CaptureHistories.from_arrays(y, covariates=pd.DataFrame({"x": rng.normal(size=40)}))
    model = mr.CJS.from_formula("phi ~ x; p ~ 1", data)
    seen = y[:, 1:].sum(axis=1)
    expected = 1499 * np.log(0.5) + seen * np.log(special.expit(-2)) + (1499 - seen) * np.log(special.expit(2))
    assert expected.max() < -2000
    assert_allclose(model.loglikeobs([0, 0, -2]), expected, rtol=1e-12)
    assert_allclose(model.score([0, 0, -2]), finite_differences(model.loglike, [0, 0, -2]), rtol=1e-6, atol=1e-3)


@pytest.fixture(scope="module")
def large():
    return mr.CJS.from_formula("phi ~ bs(weight) * age; p ~ time", mr.datasets.pups(60_000), age_classes=[0, 1])


def test_threads_change_no_digit():
    rng = np.random.default_rng(0)
    data = mr.datasets.simulate_survival(
        rng.integers(1, 9, 40_000), 9, phi=0.7, p=0.5, covariates={"x": rng.random(40_000)}
    )
    model = mr.CJS.from_formula("phi ~ x + time; p ~ 1", data)
    one, three = model.fit(), model.fit(n_threads=3)
    assert one.llf == three.llf
    assert (one.params == three.params).all()


@pytest.mark.skipif(not has_baseline(), reason="only the AVX2 kernels are built; MRSTATS_BASELINE=1 builds both")
def test_baseline_build_agrees(large, tmp_path):
    (tmp_path / "model.pickle").write_bytes(pickle.dumps((large, near_start(large))))
    code = (
        "import pickle, sys, mrstats._ext as e; m, b = pickle.load(open(sys.argv[1], 'rb'));"
        "print(int(e.SIMD), m.loglike(b), *m.score(b))"
    )
    environment = os.environ | {"MRSTATS_SIMD": "0"}
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "model.pickle"], env=environment)
    simd, *numbers = map(float, output.split())
    assert not simd
    assert_allclose(numbers, [large.loglike(near_start(large)), *large.score(near_start(large))], rtol=1e-10, atol=1e-8)


def test_engine_mixes_over_nodes_and_reports_cell_gradients():
    model = mr.CJS.from_formula("phi ~ x; p ~ time", awkward_study(n=80))
    engine, theta, weights = (
        model.problem.likelihood.engine(),
        model.problem.coefficients.start + 0.1,
        model.problem.units.weights,
    )
    nodes, log_mass = np.array([[0.0, -1.0], [0.5, 0.3], [-0.2, 2.0]]), np.log([0.2, 0.5, 0.3])
    intercepts = np.eye(len(theta))[[0, 2]]
    expected = special.logsumexp(
        [model.problem.likelihood.by_unit(theta + n @ intercepts) for n in nodes] + log_mass[:, None], 0
    )
    value, gradient, by_node, by_mass = engine.detail(theta, nodes=nodes, log_mass=log_mass)
    assert_allclose(value, expected @ weights, rtol=1e-12)

    def at(x):
        return engine.detail(x[:-9], nodes=x[-9:-3].reshape(3, 2), log_mass=x[-3:])[0]

    point = np.concatenate([theta, nodes.ravel(), log_mass])
    assert_allclose([*gradient, *by_node.ravel(), *by_mass], finite_differences(at, point), atol=1e-6)
    by_cell, direction = np.zeros((5, len(weights))), np.random.default_rng(0).normal(size=(5, len(weights)))
    engine.detail(theta, cell_gradients_out={1: by_cell})
    slope = finite_differences(lambda t: engine.detail(theta, offsets={1: t * direction})[0], [0.0])
    assert_allclose((by_cell * direction).sum(), slope, rtol=1e-6)


def test_engine_refuses_blocks_and_indices_outside_its_arrays():
    likelihood = mr.CJS.from_formula("phi ~ x", awkward_study(n=50)).problem.likelihood
    for column in range(4):
        blocks = likelihood.blocks.copy()
        blocks[0, column] = 10_000
        with pytest.raises(ValueError, match="outside the data"):
            likelihood.engine_for(likelihood.kernel, blocks, likelihood.weights)
    link, index, *rest = likelihood.coefficients.designs["phi"].predictor.arguments
    with pytest.raises(ValueError, match="indices must lie"):
        _ext.Predictor(link, index + 100, *rest)
    with pytest.raises(ValueError, match="shape"):
        likelihood.objective(np.zeros(1))
