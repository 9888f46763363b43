"""The engine's quicker way through live recaptures, against its general one."""

import numpy as np
import pandas as pd
import pytest
from scenarios import histories

import mrstats as mr


def study(loss=0.0):
    rng = np.random.default_rng(6)
    frame = pd.concat([histories("CJS", rng, 700, "a", loss=loss, skipped=3), histories("CJS", rng, 500, "b")])
    return frame.assign(x=frame.x + rng.normal(0, 0.01, len(frame)))


def assert_same_either_way(likelihood, theta):
    engine = likelihood.engine()
    n_rows = len(likelihood.weights)
    quick_rows, general_rows, undifferentiated = np.zeros((3, n_rows))
    quick = engine.detail(theta, by_row_out=quick_rows)
    offsets = {1: np.zeros((likelihood.kernel.n_slots[1], n_rows))}  # which make p differ by animal
    general = engine.detail(theta, by_row_out=general_rows, offsets=offsets)
    engine.detail(theta, gradient=False, by_row_out=undifferentiated)
    np.testing.assert_allclose(quick_rows, general_rows, rtol=1e-11, atol=1e-13)
    np.testing.assert_array_equal(undifferentiated, quick_rows)
    assert quick[0] == pytest.approx(general[0], rel=1e-11)
    np.testing.assert_allclose(quick[1], general[1], rtol=0, atol=1e-11 * np.abs(general[1]).max())


@pytest.mark.parametrize(
    ("formula", "options", "loss"),
    [
        ("phi ~ x; p ~ 1", {}, 0.0),
        ("phi ~ time + x; p ~ time * g", {}, 0.0),
        ("phi ~ time + x; p ~ time", {}, 0.01),
        ("phi ~ time * x; p ~ time", {"links": {"p": "probit"}}, 0.0),
        ("phi ~ time + bs(x, k=6) * age; p ~ g", {"age_classes": [0, 1]}, 0.0),
        ("phi ~ time + x; p ~ time", {"fixed": {"phi": {"time == 1": 0.8}, "p": {"time == 3": 0.5}}}, 0.0),
        ("phi ~ time + x; p ~ time", {"intervals": [2.0, 1.0, 1.0, 1.0]}, 0.0),
    ],
)
def test_both_ways_agree_under_any_weights(formula, options, loss):
    likelihood = mr.CJS.from_formula(formula, study(loss), **options).problem.likelihood
    rng = np.random.default_rng(7)
    theta = likelihood.coefficients.start + rng.normal(0, 0.5, likelihood.coefficients.size)
    assert_same_either_way(likelihood, theta)
    assert_same_either_way(likelihood.reweighted(rng.integers(-1, 4, len(likelihood.weights))), theta)


def test_a_history_too_unlikely_for_a_plain_product_is_rescaled():
    frame = pd.DataFrame({"ch": ["1" * 200, "1" + "0" * 199] * 20, "x": np.linspace(-1, 1, 40)})
    likelihood = mr.CJS.from_formula("phi ~ x; p ~ 1", frame).problem.likelihood
    theta = np.array([0.0, 0.5, -6.0])
    assert -np.inf < likelihood.by_unit(theta).min() < -1000
    assert_same_either_way(likelihood, theta)


def cohort(n, occasions, first):
    rng = np.random.default_rng(n)
    later = rng.random((n, occasions - first - 1)) < 0.3
    ch = ["0" * first + "1" + "".join(row) for row in np.where(later, "1", "0")]
    return pd.DataFrame({"ch": ch, "x": rng.normal(size=n)})


@pytest.mark.parametrize(("n", "occasions"), [(23, 4), (24, 2), (24, 40), (25, 4), (31, 4), (33, 4), (47, 4)])
def test_both_ways_agree_on_blocks_that_barely_hold_the_work(n, occasions):
    frame = pd.concat([cohort(n, occasions, 0), cohort(n + 1, occasions, occasions - 1)])
    likelihood = mr.CJS.from_formula("phi ~ x; p ~ 1", frame).problem.likelihood
    assert_same_either_way(likelihood, np.array([0.7, -0.4, -0.3]))
