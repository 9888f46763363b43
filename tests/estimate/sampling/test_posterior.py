"""Sampling, and what a posterior reports."""

import _thread
import pickle
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr
from mrstats._ext import Callback
from mrstats.estimate.sampling.diagnostics import diagnose
from mrstats.estimate.sampling.nuts import run_chain

arviz = pytest.importorskip("arviz")
pytest.importorskip("nutpie")
short = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")

SMALL = pd.DataFrame(
    {"ch": ["1110", "1010", "1000", "0111", "0100", "0011", "0001", "1100"], "freq": [3, 2, 6, 2, 4, 3, 5, -2]}
)


@pytest.fixture(scope="module")
def dipper():
    return mr.CJS.from_formula("phi ~ time; p ~ 1", mr.datasets.dipper()).sample(seed=1)


@short
@pytest.mark.parametrize("link", ["logit", "log"])
def test_posterior_equals_quadrature(link):
    model = mr.CJS.from_formula("phi ~ 1; p ~ 1", SMALL, intervals=[1, 2, 0.5], links={"phi": link, "p": link})
    post = model.sample(2500, priors={"Phi": stats.beta(2, 4)}, seed=1)
    grid, to_eta = np.linspace(0.01, 0.99, 50), model.problem.designs["phi"].link
    weight = np.exp([[model.problem.likelihood.objective(to_eta([phi, p]))[0] for p in grid] for phi in grid])
    weight *= stats.beta(2, 4).pdf(grid)[:, None]
    for name, marginal in (("phi", weight.sum(axis=1)), ("p", weight.sum(axis=0))):
        mean = np.average(grid, weights=marginal)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=marginal))
        row = post.estimates(name).iloc[0]
        assert row.estimate == pytest.approx(mean, abs=4 * sd / np.sqrt(post.diagnostics.ess_bulk.min()))
        assert row.se == pytest.approx(sd, rel=0.05)


def test_tables_summarise_the_draws(dipper):
    draws, table = dipper.draws("phi"), dipper.estimates("phi", alpha=0.2)
    assert draws.shape == (4000, 6)
    np.testing.assert_allclose(table.estimate, draws.mean(), rtol=1e-12)
    np.testing.assert_allclose(table.se, draws.std(), rtol=1e-9)
    np.testing.assert_allclose(table[["lower", "upper"]].T, draws.quantile([0.1, 0.9]), rtol=1e-5)
    assert dipper.predict({"time": 1983}, which="phi")[0] == pytest.approx(table.estimate[2], rel=1e-12)
    pd.testing.assert_series_equal(dipper.params, dipper.draws().mean())
    np.testing.assert_allclose(np.diag(dipper.cov_params()), dipper.bse**2, rtol=1e-9)
    assert (dipper.conf_int()[0] < dipper.params).all()
    assert dipper.converged


def test_long_predictions_are_made_in_pieces(dipper):
    found = dipper.get_prediction({"time": [1981, 1982, 1983] * 1000}, which="phi").summary_frame()
    np.testing.assert_allclose(found.upper[-3:], dipper.estimates("phi").upper[:3], rtol=1e-12)


def test_summary_shows_priors_and_diagnostics(dipper):
    text = str(dipper.summary())
    assert "each of the 6 values of phi ~ Uniform(0, 1) (default)" in text
    assert all(word in text for word in ("R-hat", "ESS", "Divergences"))
    assert max(map(len, text.splitlines())) <= 80
    assert pickle.loads(pickle.dumps(dipper))._repr_html_() == dipper._repr_html_()


@short
def test_fixed_and_confounded_cells_are_marked():
    post = mr.CJS.from_formula("phi ~ time; p ~ time", SMALL, fixed={"p": {"time == 2": 0.7}}).sample(50, seed=1)
    assert post.estimates("p").iloc[0].tolist() == [2, 0.7, 0.0, 0.7, 0.7, "fixed"]
    assert any("phi[time=3], p[time=4]" in note for note in post.summary().notes)


@short
def test_draws_depend_on_the_seed_and_not_on_the_jobs():
    model = mr.CJS.from_formula("phi ~ re(time)", SMALL)
    one, two, other = (model.sample(30, chains=2, seed=s, n_jobs=j).draws() for s, j in ((1, 1), (1, 2), (2, 1)))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert not np.allclose(one, other)
    assert not np.allclose(one.loc[0], one.loc[1])


@short
@pytest.mark.filterwarnings("ignore:For one or more samples")
def test_arviz_gets_the_log_likelihood_of_each_animal():
    model = mr.CJS.from_formula("phi ~ re(time)", SMALL)
    post = model.sample(100, chains=2, seed=1)
    found = post.to_arviz()
    expected = np.repeat(model.loglikeobs(found.posterior.params.values[1, 7]), SMALL.freq.abs())
    np.testing.assert_allclose(found.log_likelihood.history[1, 7], expected, rtol=1e-9, atol=1e-12)
    assert arviz.waic(found).n_data_points == 27
    assert float(arviz.rhat(found)["phi:re(time):sd"]) == pytest.approx(post.diagnostics.r_hat.iloc[-1], rel=1e-12)


def test_each_fault_gets_a_warning():
    model = mr.CJS.from_formula("phi ~ re(time); p ~ re(time)", SMALL)
    with pytest.warns(ConvergenceWarning) as caught:
        post = model.sample(40, tune=30, target_accept=0.1, seed=1)
    for fault in ("R-hat", "effective sample size", "divergent"):
        assert any(fault in str(warning.message) for warning in caught)
        assert any(fault in note for note in post.summary().notes)
    assert not post.converged


def test_a_stuck_chain_is_not_converged():
    assert diagnose(np.ones((2, 50, 1)))[0, 0] == np.inf


@short
def test_identity_link_stays_in_range():
    post = mr.CJS.from_formula("phi ~ Time; p ~ Time", SMALL, links={"phi": "identity", "p": "sin"}).sample(200, seed=1)
    etas = post.model.problem.quantity("phi").etas(post._thetas)
    assert 0 <= etas.min() < 0.3
    assert 0.98 < etas.max() <= 1


@short
def test_splines_and_random_effects_find_the_truth():
    model = mr.MRR.from_formula("phi ~ re(time); p ~ 1; r ~ 1", mr.datasets.ducks(4000))
    truth = pd.Series(0.0, model.exog_names)
    effects = truth.index.str.contains("re(", regex=False)
    truth[effects] = np.resize([0.8, -0.8], effects.sum())
    post = mr.MRR.from_formula(model.formula, model.simulate(truth, seed=1)).sample(300, seed=1)
    assert (np.abs(post.params - truth) < 3.5 * post.bse).all()
    assert 0.6 < post.draws()["phi:re(time):sd"].mean() < 1.3


def standard_normal(calls, then):
    def density(z):
        calls.append(1)
        if len(calls) == 200:
            then()
        return -0.5 * z @ z, -z

    return Callback(density, 2)


def endless(density):
    return run_chain(density, np.ones(2), 1, draws=10**6, tune=100, target_accept=0.9, max_depth=10)


def test_ctrl_c_raises_and_stops_the_chain():
    calls = []
    with pytest.raises(KeyboardInterrupt):
        endless(standard_normal(calls, _thread.interrupt_main))
    count = len(calls)
    threading.Event().wait(0.05)
    assert len(calls) == count < 10**6


def test_an_error_in_the_likelihood_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        endless(standard_normal([], lambda: 1 / 0))


def test_a_missing_library_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(ImportError, match=r'pip install "mrstats\[bayes\]"'):
        mr.CJS.from_formula("phi ~ 1", SMALL).sample()


def test_priors_that_leave_the_range_are_refused():
    with pytest.raises(mr.FormulaError, match="middle of the priors"):
        mr.CJS.from_formula("phi ~ 1", SMALL, links={"phi": "log"}).sample(
            priors={"phi:Intercept": stats.uniform(1, 2)}
        )


def test_impossible_data_are_named():
    with pytest.raises(mr.DataError, match="1010"):
        mr.CJS.from_formula("phi ~ 1", SMALL, fixed={"p": {"time == 2": 1}}).sample()


@short
def test_predictive_check_tells_a_wrong_model_from_the_right_one():
    data = mr.datasets.pups(1500)
    right = mr.CJS.from_formula("phi ~ age; p ~ time", data, age_classes=[0, 1]).sample(100, seed=1).ppc(60, seed=1)
    wrong = mr.CJS.from_formula("phi ~ 1; p ~ 1", data).sample(100, seed=1).ppc(60, seed=1)
    assert wrong.p_values.max() < 0.02 < right.p_values.min()
    counts = right.residuals.query("check == 'm-array' and cell == '1 to 3'").observed
    assert counts.item() == data.to_frame().query("ch.str.startswith('101')").freq.sum()
    assert len(right.plot().collections) == 2
