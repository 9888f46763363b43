"""Sampling on each model class, and priors for parameters that are not plain probabilities."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mrstats as mr

pytest.importorskip("nutpie")
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
DATA = mr.datasets
CLOSED = pd.DataFrame({"ch": ["100", "010", "001", "110", "101", "011", "111"], "freq": [9, 7, 8, 4, 3, 5, 2]})

MODELS = {
    "DeadRecovery": lambda: mr.DeadRecovery.from_formula("phi ~ 1; f ~ 1", DATA.ducks(live=False).darray()),
    "KnownFate": lambda: mr.KnownFate.from_formula("phi ~ Time", DATA.hares()),
    "MultiState": lambda: mr.MultiState.from_formula("psi ~ state:to_state", DATA.terns(600)),
    "Pradel": lambda: mr.Pradel.from_formula("recruitment ~ 1", DATA.frogs()),
    "POPAN": lambda: mr.POPAN.from_formula("p ~ sex; N ~ sex", DATA.frogs()),
    "heterogeneity": lambda: mr.Closed.from_formula("p ~ time", DATA.voles(), heterogeneity="normal"),
    "latent": lambda: mr.MRR.from_formula(
        "phi ~ weight", DATA.sheep(120, n_occasions=5), latent={"weight": mr.RandomWalk(bins=20)}
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_with_enough_data_the_posterior_is_near_the_fit(name):
    model = MODELS[name]()
    post, fit = model.sample(250, tune=120, chains=1, seed=1), model.fit()
    for parameter in model.problem.designs:
        ours, theirs = post.estimates(parameter), fit.estimates(parameter)
        assert (np.abs(ours.estimate - theirs.estimate) < 0.7 * theirs.se).all()
        np.testing.assert_allclose(ours.se, theirs.se, rtol=0.35)
    assert 0 <= post.ppc(20, seed=1).p_values["overall"] <= 1
    assert post.to_arviz().log_likelihood.history.shape[:2] == (1, 250)


def exact_abundance(prior):
    """The mean and SD of N in the model with one p, which has a uniform prior."""
    n, caught = CLOSED.freq.sum(), CLOSED.freq @ CLOSED.ch.str.count("1")
    size = np.arange(n, 2000)
    log = special.gammaln(size + 1) - special.gammaln(size - n + 1) + special.betaln(caught + 1, 3 * size - caught + 1)
    weight = np.exp(log - log.max()) * prior(size)
    mean = np.average(size, weights=weight)
    return mean, np.sqrt(np.average((size - mean) ** 2, weights=weight))


@pytest.mark.parametrize(("likelihood", "prior"), [("conditional", None), ("full", None), ("full", stats.norm(60, 5))])
def test_abundance_has_its_exact_posterior(likelihood, prior):
    model = mr.Closed.from_formula("p ~ 1", CLOSED, likelihood=likelihood)
    post = model.sample(3000, chains=1, priors=prior and {"N": prior}, seed=1)
    mean, sd = exact_abundance(prior.pdf if prior else lambda size: 1 / size)
    found = post.abundance().iloc[0]
    assert found.estimate == pytest.approx(mean, abs=4 * sd / np.sqrt(post.diagnostics.ess_bulk.min()))
    assert found.se == pytest.approx(sd, rel=0.1)
    assert post.draws("abundance").mean().item() == pytest.approx(found.estimate, rel=1e-12)
    assert post.derive(lambda values: 2 * values.abundance()).se.item() == pytest.approx(2 * found.se, rel=1e-9)


def test_one_of_two_shares_takes_a_prior_and_one_of_three_does_not():
    three = DATA.terns(100).to_frame()
    two = mr.MultiState.from_formula("psi ~ state", three.assign(ch=three.ch.str.replace("C", "B")))
    moves = two.sample(50, chains=1, priors={"psi": stats.uniform(0.4, 0.01)}, seed=1).estimates("psi")
    np.testing.assert_allclose(moves.estimate, np.where(moves.state == moves.to_state, 0.595, 0.405), atol=0.005)
    with pytest.raises(mr.FormulaError, match="shares of a whole"):
        mr.MultiState.from_formula("psi ~ state:to_state", three).sample(priors={"psi": stats.beta(1, 1)})


def test_latent_classes_stay_in_order():
    post = mr.Closed.from_formula("p ~ 1", CLOSED, heterogeneity=2).sample(100, tune=60, chains=1, seed=1)
    low, high = post.draws("p").to_numpy().T
    assert (low <= high).all()


def test_a_mean_beyond_the_interval_is_flagged():
    post = mr.Closed.from_formula("p ~ 1", CLOSED.iloc[:3]).sample(1000, seed=1)
    post._draws.thetas[0, 0] = -30.0
    with pytest.warns(mr.IdentifiabilityWarning, match="long a tail"):
        post.abundance()
