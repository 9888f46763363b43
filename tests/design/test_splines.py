import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.interpolate import BSpline
from scipy.special import expit, logit

import mrstats as mr

DATA = mr.datasets.pups(1500)


@pytest.fixture(scope="module")
def model():
    return mr.CJS.from_formula("phi ~ bs(weight) * age; p ~ time", DATA, age_classes=[0, 1])


@pytest.mark.parametrize("order", [1, 2, 3])
def test_equals_a_plain_penalised_logistic_regression(order):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 500)
    y = rng.random(500) < expit(np.sin(x))
    frame = pd.DataFrame({"ch": np.where(y, "11", "10"), "x": x})
    formula = f"phi ~ bs(x, k=8, bounds=(0, 10), penalty_order={order})"
    results = mr.CJS.from_formula(formula, frame, fixed={"p": 1}).fit(smoothing=3.0)
    basis = BSpline.design_matrix(x, 2.0 * np.arange(-3, 9), 3).toarray()
    differences = np.diff(np.eye(8), order, axis=0)
    penalty, gamma = 3.0 * differences.T @ differences, np.zeros(8)
    for _ in range(20):
        mu = expit(basis @ gamma)
        information = basis.T * (mu * (1 - mu)) @ basis
        gamma += np.linalg.solve(information + penalty, basis.T @ (y - mu) - penalty @ gamma)
    covariance = np.linalg.inv(information + penalty)
    found = results.get_prediction(frame).summary_frame()
    assert_allclose(found.estimate, mu, atol=1e-8)
    assert_allclose(found.se, mu * (1 - mu) * np.sqrt(((basis @ covariance) * basis).sum(axis=1)), rtol=1e-4)
    assert_allclose(results.edf, np.trace(covariance @ information), rtol=1e-5)
    assert_allclose(results.llf, np.log(np.where(y, mu, 1 - mu)).sum(), rtol=1e-9)
    assert_allclose(results.smooth_edf.sum(), results.edf - 1)


def test_infinite_smoothing_is_the_linear_model(model):
    linear = mr.CJS.from_formula("phi ~ weight * age; p ~ time", DATA, age_classes=[0, 1]).fit()
    stiff = model.fit(smoothing=np.inf)
    assert_allclose([stiff.llf, stiff.edf], [linear.llf, linear.edf], atol=1e-6)
    assert_allclose(stiff.smooth_edf, 1, atol=1e-6)


def test_straight_outside_the_bounds(model):
    top = DATA.covariates.weight.max()
    eta = logit(model.fit(smoothing=0.1).predict({"weight": top + np.array([-1e-5, 0, 1, 2]), "Age": 0}).to_numpy())
    assert_allclose(np.diff(eta) / [1e-5, 1, 1], eta[3] - eta[2], rtol=1e-3)


def test_one_smoothing_for_each_level_in_level_order(model):
    results = model.fit(smoothing=[0.1, 1e12])
    assert list(results.smoothing.index) == ["phi:bs(weight):age[0]", "phi:bs(weight):age[1]"]
    assert results.smooth_edf.iloc[0] > 4
    assert_allclose(results.smooth_edf.iloc[1], 1, atol=1e-5)
    assert model.fit(smoothing=results.smoothing[::-1]).llf == results.llf
    with pytest.raises(mr.FormulaError, match="3 values, but the model takes 2"):
        model.fit(smoothing=[1, 2, 3])
    with pytest.raises(mr.FormulaError, match="Did you mean 'reml'"):
        model.fit(smoothing="remel")


def test_aicp_choice_beats_a_grid(model):
    chosen = model.fit(smoothing="aicp")
    grid = 4.0 ** np.arange(-2, 9, 2)
    assert chosen.converged
    assert chosen.aicp <= min(model.fit(smoothing=[a, b]).aicp for a in grid for b in grid) + 1e-3


def test_reml_choice_maximises_the_laplace_criterion():
    model = mr.CJS.from_formula("phi ~ bs(weight, k=8); p ~ 1", DATA)
    differences = np.diff(np.eye(8), 2, axis=0)
    weights = np.concatenate([[0, 0], np.linalg.eigvalsh(differences.T @ differences)[2:], [0]])

    def criterion(rho):
        results, penalty = model.fit(smoothing=np.exp(rho)), np.exp(rho) * weights
        spread = np.linalg.slogdet(np.diag(penalty) - model.hessian(results.params))[1]
        return -results.llf + penalty @ results.params**2 / 2 + spread / 2 - 6 * rho / 2

    best = optimize.minimize_scalar(criterion, bounds=(-6, 8), method="bounded")
    assert criterion(np.log(model.fit().smoothing.iloc[0])) < best.fun + 2e-4


def test_additive_curves_on_several_parameters():
    occasions = {"rain": [3, 9, 4, 1, 7, 5, 8, 2, 6, 0]}
    formula = "phi ~ bs(weight) + s(rain, k=5) + age; p ~ bs(Time, k=6)"
    results = mr.CJS.from_formula(formula, DATA, age_classes=[0, 1], occasions=occasions).fit()
    assert results.converged
    assert results.bse.notna().all()
    assert_allclose(results.edf, 3 + results.smooth_edf.sum())


def test_a_linear_term_beside_its_curve_is_not_counted_twice():
    a, b = (mr.CJS.from_formula(f, DATA).fit(smoothing=2) for f in ("phi ~ bs(weight)", "phi ~ weight + bs(weight)"))
    assert_allclose([a.llf, a.edf], [b.llf, b.edf], atol=1e-5)


def test_smoothing_with_a_singular_information_matrix():
    model = mr.CJS.from_formula("phi ~ time; p ~ time + bs(weight):I(1.0 * (time < 10))", DATA)
    for criterion in ("reml", "aicp"):
        with pytest.warns(mr.IdentifiabilityWarning, match=r"phi\[time=9\]"):
            results = model.fit(smoothing=criterion)
        assert results.converged
        assert_allclose(results.edf, 17 + results.smooth_edf.sum())
