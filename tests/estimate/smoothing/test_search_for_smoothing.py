"""The search for the smoothing: its linear algebra against plain formulas, and its shortcuts against the long way."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mrstats as mr
from mrstats._ext import Callback
from mrstats.estimate.fitting.curvature import observed_information
from mrstats.estimate.fitting.optimise import MAX_STEPS, WarmStart, maximise
from mrstats.estimate.smoothing.anchor import Anchor
from mrstats.estimate.smoothing.criteria import Reselection, select_smoothing
from mrstats.estimate.smoothing.local import Goal, Local
from mrstats.estimate.smoothing.minima import descend, rivals, scanned
from mrstats.estimate.smoothing.survey import Point, Survey
from mrstats.estimate.smoothing.tilt import Tilt

CRITERIA = ["reml", "aicp"]
FORMULA = "phi ~ bs(x, k=7) * g; p ~ re(time)"


def study(n=1500, k=6):
    rng = np.random.default_rng(4)
    x = rng.uniform(-2, 2, n)
    first = rng.integers(k, size=n)
    phi = expit(1 + np.sin(2 * x))
    seen = np.arange(k + 1) == first[:, None]
    alive = np.ones(n, bool)
    for t, p in enumerate(np.resize([0.4, 0.7, 0.55], k)):
        alive &= (first > t) | (rng.random(n) < phi)
        seen[:, t + 1] |= (first <= t) & alive & (rng.random(n) < p)
    ch = ["".join(map(str, row)) for row in seen.astype(int)]
    return pd.DataFrame({"ch": ch, "x": x, "g": rng.choice(["a", "b"], n), "freq": rng.integers(1, 3, n)})


def likelihood_of(formula, n=1500):
    return mr.CJS.from_formula(formula, study(n)).problem.likelihood


def by_differences(likelihood):
    """Return the likelihood without its own information."""
    other = likelihood.reweighted(likelihood.weights)
    other.objective = Callback(likelihood.objective, likelihood.coefficients.size)
    return other


def plain_criterion(goal, rho, theta, llf, information):
    penalty = goal.penalty(rho)
    total = information + np.diag(penalty)
    if not goal.reml:
        return -llf / goal.c_hat - np.linalg.inv(total).diagonal() @ penalty
    determinants = np.linalg.slogdet(total)[1] - np.log(penalty[penalty > 0]).sum()
    return (penalty @ theta**2 / 2 - llf) / goal.c_hat + determinants / 2


def exact_criterion(likelihood, goal, smoothing, theta):
    rho = np.log(smoothing)
    optimum = maximise(likelihood, goal.penalty(rho), WarmStart(theta))
    information = observed_information(likelihood.objective, optimum.theta)
    return plain_criterion(goal, rho, optimum.theta, optimum.llf, information)


@pytest.fixture(scope="module")
def likelihood():
    found = likelihood_of(FORMULA)
    assert found.objective.information is not None
    return found


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("formula", ["phi ~ te(x, Time, k=4); p ~ re(time)", "phi ~ 0 + re(g); p ~ 0 + re(time)"])
def test_local_criterion_is_that_of_the_quadratic(formula, criterion):
    goal = Goal(likelihood_of(formula).coefficients, criterion, 1.7)
    size = goal.coefficients.size
    rng = np.random.default_rng(0)
    root = rng.normal(size=(3 * size, size))
    information = root.T @ root
    theta, score = rng.normal(size=(2, size))
    local = Local(goal, theta, -50.0, score, information)
    local.tilt = rng.normal(size=len(goal.on))

    def plain(rho):
        penalty = goal.penalty(rho)
        move = np.linalg.solve(information + np.diag(penalty), score - penalty * theta)
        assert_allclose(local.estimates(rho), theta + move, atol=1e-8)
        llf = -50.0 + move @ (score - information @ move / 2)
        return plain_criterion(goal, rho, theta + move, llf, information) + local.tilt @ move[goal.on]

    rho = goal.middle - 1
    height = local(rho)
    assert_allclose(height.value, plain(rho), atol=1e-6)
    for axis, step in enumerate(1e-4 * np.eye(len(rho))):
        above, below = local(rho + step), local(rho - step)
        assert_allclose(height.slope[axis], (above.value - below.value) / 2e-4, atol=1e-6)
        assert_allclose(height.curvature[axis], (above.slope - below.slope) / 2e-4, atol=1e-6)
        assert_allclose(local.headings(rho)[axis], (local.move(rho + step) - local.move(rho - step)) / 2e-4, atol=1e-7)
        places = np.linspace(goal.low[axis], goal.high[axis], 7)
        values = [plain(np.where(step > 0, place, rho)) for place in places]
        assert_allclose(np.diff(local.along(rho, axis, places)), np.diff(values), atol=1e-6)


def test_a_dip_beyond_a_ridge_is_found():
    goal = Goal(likelihood_of("phi ~ bs(x)").coefficients, "reml", 1.0)
    size = goal.coefficients.size
    information = np.full(size, 100.0)
    estimates = np.zeros(size)
    estimates[goal.on[-1]] = 0.7  # only the most penalised column has any signal
    local = Local(goal, estimates, 0.0, np.zeros(size), np.diag(information))
    grid = np.linspace(goal.low, goal.high, 400)
    least = min(local(rho).value for rho in grid)
    stuck, value = descend(local, goal.high, goal.low, goal.high)
    assert value > least + 1
    (trial,) = rivals(local, stuck)
    for start in (trial, scanned(local, stuck, goal.low, goal.high)):
        assert least - 1e-2 < descend(local, start, goal.low, goal.high)[1] < least + 1e-5


@pytest.mark.parametrize("criterion", CRITERIA)
def test_tilt_along_a_move_equals_that_from_gradients(likelihood, criterion):
    goal = Goal(likelihood.coefficients, criterion, 1.0)
    anchor = Anchor.at(likelihood, maximise(likelihood, goal.penalty(goal.middle)))
    local = anchor.local(goal)
    headings = local.headings(goal.middle)
    tilt = Tilt(likelihood, anchor, local)
    assert tilt.cover(headings)
    assert tilt.is_cheap
    assert not tilt.cover(headings)
    whole = Tilt(by_differences(likelihood), anchor, local)
    assert_allclose(headings @ tilt.vector, headings @ whole.vector, rtol=0.02, atol=1e-4)


def test_a_regular_refit_is_the_maximum_and_a_boundary_is_refused(likelihood):
    goal = Goal(likelihood.coefficients, "reml", 1.0)
    anchor = Anchor.at(likelihood, maximise(likelihood, goal.penalty(goal.middle)))
    penalty = goal.penalty(goal.middle - 2)
    quick = anchor.regular_refit(likelihood, anchor.optimum.theta, penalty, MAX_STEPS).optimum
    slow = maximise(likelihood, penalty)
    assert_allclose(quick.theta, slow.theta, atol=1e-7)
    assert_allclose(quick.llf, likelihood.objective(quick.theta)[0], rtol=1e-13)
    assert_allclose(quick.information, slow.information, atol=1e-2)

    problem = mr.CJS.from_formula(FORMULA, study()).problem
    never_missed = np.array([b"0" not in row.tobytes().lstrip(b"0") for row in problem.histories.codes])
    edge = problem.likelihood.reweighted(problem.units.weights * never_missed[problem.units.source])
    assert anchor.regular_refit(edge, anchor.optimum.theta, penalty, MAX_STEPS) is None
    assert not Anchor.at(edge, maximise(edge, penalty)).regular


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("route", [lambda found: found, by_differences], ids=["exact", "differences"])
def test_the_choice_is_a_minimum_of_the_exact_criterion(likelihood, route, criterion):
    goal = Goal(likelihood.coefficients, criterion, 1.0)
    smoothing, optimum, settled = select_smoothing(route(likelihood), criterion, None, MAX_STEPS)
    assert settled
    least = exact_criterion(likelihood, goal, smoothing, optimum.theta)
    for step in 0.1 * np.vstack([np.eye(3), -np.eye(3)]):
        assert exact_criterion(likelihood, goal, smoothing * np.exp(step), optimum.theta) > least - 1e-4


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_resample_chooses_as_a_fit_of_its_own_would(likelihood, criterion):
    goal = Goal(likelihood.coefficients, criterion, 1.5)
    smoothing, optimum, _ = select_smoothing(likelihood, criterion, None, MAX_STEPS, c_hat=1.5)
    reselection = Reselection(likelihood, goal, smoothing, optimum)
    for seed in range(4):
        replicate = likelihood.reweighted(np.random.default_rng(seed).poisson(likelihood.weights))
        quick, there, settled = reselection(replicate)
        slow, other, _ = select_smoothing(replicate, criterion, None, MAX_STEPS, c_hat=1.5)
        assert settled
        assert_allclose(there.theta, maximise(replicate, there.penalty, WarmStart(there.theta)).theta, atol=1e-4)
        least = exact_criterion(replicate, goal, slow, other.theta)
        assert exact_criterion(replicate, goal, quick, there.theta) < least + 1e-3


def point_at(likelihood, goal, rho, start=None):
    return Point.at(goal, rho, Anchor.at(likelihood, maximise(likelihood, goal.penalty(rho), start)))


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("route", [lambda found: found, by_differences], ids=["exact", "differences"])
def test_the_slope_allows_for_the_negative_curvature_that_is_left_out(route, criterion):
    likelihood = likelihood_of("phi ~ bs(x); p ~ bs(x)", 150)
    goal = Goal(likelihood.coefficients, criterion, 1.0)
    rho, anchor, local, _ = point_at(likelihood, goal, goal.middle)
    assert anchor.is_clipped
    tilt = Tilt(route(likelihood), anchor, local)
    tilt.cover(local.headings(rho))
    local.tilt = tilt.vector
    for slope, step in zip(local(rho).slope, 1e-2 * np.eye(2), strict=True):
        above, below = (point_at(likelihood, goal, place).value for place in (rho + step, rho - step))
        assert_allclose(slope, (above - below) / 2e-2, atol=1e-3)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_in_sparse_data_no_dip_among_regular_fits_beats_the_choice(criterion):
    likelihood = likelihood_of("phi ~ bs(x); p ~ 1", 60)
    goal = Goal(likelihood.coefficients, criterion, 1.0)
    reselection = Reselection(likelihood, goal, *select_smoothing(likelihood, criterion, None, MAX_STEPS)[:2])
    for seed in range(8):
        replicate = likelihood.reweighted(np.random.default_rng(seed).poisson(likelihood.weights))
        grid = [point_at(replicate, goal, rho, reselection.start) for rho in np.linspace(goal.low, goal.high, 20)]
        least = min(point.value for below, point in pairwise(grid) if below.anchor.regular and point.anchor.regular)
        for smoothing, optimum, settled in (
            reselection(replicate),
            select_smoothing(replicate, criterion, None, MAX_STEPS),
        ):
            assert settled
            assert point_at(replicate, goal, np.log(smoothing), WarmStart(optimum.theta)).value < least + 1e-3


def test_short_steps_reach_the_minimum_or_say_that_they_have_not():
    likelihood = likelihood_of("phi ~ bs(x)")
    goal = Goal(likelihood.coefficients, "reml", 1.0)
    rho = np.log(select_smoothing(likelihood, "reml", None, MAX_STEPS)[0])
    survey = Survey(likelihood, goal, MAX_STEPS)
    near, is_lowest = survey.polished(point_at(likelihood, goal, rho + 0.8))
    assert is_lowest
    assert_allclose(near.rho, rho, atol=0.05)
    assert not survey.polished(point_at(likelihood, goal, rho + 4))[1]


def test_refits_that_all_fail_show_no_minimum(monkeypatch):
    likelihood = likelihood_of("phi ~ bs(x)")
    goal = Goal(likelihood.coefficients, "reml", 1.0)
    point = point_at(likelihood, goal, goal.middle)
    monkeypatch.setattr(Anchor, "refit", lambda *arguments: None)
    assert Survey(likelihood, goal, MAX_STEPS).polished(point) == (point, False)


@pytest.mark.parametrize("n", [150, 1500])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_information_of_a_choice_is_that_at_its_estimates(criterion, n):
    likelihood = likelihood_of(FORMULA, n)
    smoothing, optimum, _ = select_smoothing(likelihood, criterion, None, MAX_STEPS)
    assert_allclose(optimum.penalty, smoothing @ likelihood.coefficients.penalties)
    llf, score = likelihood.objective(optimum.theta)
    assert_allclose(optimum.llf, llf, rtol=1e-12)
    assert_allclose(optimum.score, score, atol=1e-6)
    measured = observed_information(likelihood.objective, optimum.theta)
    assert_allclose(optimum.information, measured, atol=1e-4 * np.abs(measured).max())
