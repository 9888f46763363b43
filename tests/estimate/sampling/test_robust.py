"""The Bayesian robust design: counts from paths, predictive checks, and the dolphins."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mrstats as mr
from mrstats.priors import BetaGamma, HalfT, OnProbability

pytest.importorskip("nutpie")
short = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")


def porpoises(formula="p ~ C(primary)", data=None, **options):
    data = mr.datasets.porpoises() if data is None else data
    return mr.RobustDesign.from_formula(formula, data, **{"primaries": [4] * 5, "likelihood": "full-capture"} | options)


def with_losses():
    frame = mr.datasets.porpoises(100).to_frame()
    return frame.assign(freq=np.resize([1, 3, -2, 1], len(frame)))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("p ~ b + sex; entry ~ 0 + time:C(sex)", {"intervals": [1, 2, 0.5, 1], "fixed": {"p": {"time == 6": 0.3}}}),
        ("gamma2 ~ time", {"heterogeneity": "normal", "recruitment": "one-step-back"}),
        ("gamma ~ time", {"movement": "random", "recruitment": "random", "heterogeneity": 2}),
        ("p ~ 1", {"movement": "none"}),
    ],
)
def test_counts_from_paths_have_the_moments_that_the_trellis_gives(formula, options):
    model = porpoises(formula, with_losses(), **options)
    rng = np.random.default_rng(1)
    theta = model.problem.coefficients.start + rng.normal(scale=0.3, size=model.problem.coefficients.size)
    for name in ("N", "alive", "recruits"):
        quantity = model.problem.quantity(name)
        draws = quantity.value_at(quantity.posterior_etas(np.tile(theta, (400, 1)), np.random.default_rng(2)))
        eta = quantity.eta(theta)
        sd = np.sqrt(quantity.extra_variance(theta)) * np.exp(eta)
        np.testing.assert_array_less(np.abs(draws.mean(axis=0) - quantity.value_at(eta)), 4 * sd / 20 + 1e-6)
        np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.2, atol=0.05)


@short
def test_the_counts_of_one_draw_agree():
    post = porpoises().sample(100, chains=1, seed=1)
    inside, alive, recruits = (post.draws(name).to_numpy().round() for name in ("abundance", "alive", "recruits"))
    assert (inside <= alive).all()
    np.testing.assert_array_equal(alive[:, 0], recruits[:, 0])
    assert (np.diff(alive) <= recruits[:, 1:]).all()
    total = post.derive(lambda values: values["recruits"].sum())
    assert total.se.item() == pytest.approx(recruits.sum(axis=1).std(ddof=1), rel=1e-6)
    assert abs(total.estimate.item() - 400) < 3 * total.se.item()


@short
@pytest.mark.parametrize("likelihood", ["conditional", "full", "full-capture"])
def test_checks_find_a_missing_effect_of_time_on_p(likelihood):
    right, wrong = (
        porpoises(formula, mr.datasets.porpoises(2000), likelihood=likelihood)
        .sample(60, tune=60, chains=1, seed=1)
        .ppc(60, seed=1)
        for formula in ("p ~ C(primary)", "p ~ 1")
    )
    assert wrong.p_values["within"] < 0.05 < right.p_values.min()
    assert right.residuals.residual.abs().max() < 3


@short
@pytest.mark.parametrize("likelihood", ["conditional", "full-capture"])
def test_expected_counts_follow_behaviour_and_losses(likelihood):
    frame = with_losses()
    check = porpoises("p ~ b", frame, likelihood=likelihood).sample(40, chains=1, seed=1).ppc(40, seed=1).residuals
    first = check[(check.check == "between") & check.cell.str.startswith("1 to")]
    released = frame[frame.ch.str[:4].str.contains("1") & (frame.ch.str[4:].str.contains("1") | (frame.freq > 0))]
    assert first.observed.sum() == released.freq.abs().sum() == pytest.approx(first.expected.sum(), rel=1e-9)
    within = check[check.check == "within"]
    assert within.expected.sum() == pytest.approx(within.observed.sum(), rel=0.05)


@short
def test_a_small_m_is_flagged():
    data = mr.datasets.porpoises()
    with pytest.warns(UserWarning, match="M may be holding"):
        porpoises(M=data.n_animals + 5).sample(100, chains=1, seed=1)


def dolphins(shared, formula, **options):
    data = mr.read(shared / "data/robust/dolphins.csv")
    return mr.RobustDesign.from_formula(formula, data, primaries=[5, 5, 10, 5, 3], **options)


def test_dolphins_with_fixed_effects(shared):
    model = dolphins(shared, "gamma2 ~ time; p ~ time", likelihood="full-capture")
    post = model.sample(priors={"phi": stats.beta(2, 1), "p": BetaGamma(3, 2, by="primary")}, seed=1, n_jobs=1)
    assert post.converged
    found = pd.concat([post.estimates("phi"), post.estimates("gamma1"), post.estimates("gamma2")[1:]]).estimate
    np.testing.assert_allclose(found, [0.943, 0.329, 0.658, 0.343, 0.266, 0.530], atol=0.005)
    np.testing.assert_allclose(post.abundance().estimate, [113.1, 108.7, 192.7, 202.2, 163.7], rtol=0.01)


@short
def test_dolphins_with_the_hierarchical_model(shared):
    formula = "phi ~ re(time); gamma1 ~ re(time); gamma2 ~ re(time); p ~ re(primary) + re(time)"
    model = dolphins(shared, formula, likelihood="full-capture", heterogeneity="normal")
    priors = {
        "phi:Intercept": OnProbability(stats.uniform(0.8, 0.2)),
        "phi:re(time):sd": HalfT(0.2, 13),
        "gamma1:Intercept": stats.norm(0, 1.1),
        "gamma1:re(time):sd": HalfT(0.175, 4),
        "p:re(time):sd": HalfT(0.11, 2),
        "sigma": HalfT(0.11, 2),
    }
    priors |= dict.fromkeys(["gamma2:Intercept", "p:Intercept"], stats.norm(0, 2.41**0.5))
    priors |= dict.fromkeys(["gamma2:re(time):sd", "p:re(primary):sd"], HalfT(0.3, 2))
    post = model.sample(500, tune=200, chains=1, priors=priors, seed=1)
    found = pd.concat([post.abundance(), post.estimates("sigma")])
    error = np.abs(found.estimate - [130.9, 124.5, 208.1, 223.8, 198.9, 0.62])
    np.testing.assert_array_less(error, 4 * found.se / np.sqrt(post.diagnostics.ess_bulk.min()))
