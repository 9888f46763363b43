"""Resampling the fused lasso."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr
from mrstats.estimate.fused import strongest_part

LISTS = pd.DataFrame({"ch": ["001", "010", "011", "100", "101", "110", "111"], "freq": [210, 180, 42, 160, 38, 95, 21]})


@pytest.fixture(scope="module")
def lasso():
    return mr.Closed.from_formula("p ~ 1", LISTS).fit_lasso(0.1)


@pytest.fixture(scope="module")
def bootstrap(lasso):
    return lasso.bootstrap(30, seed=1)


def test_the_estimates_are_the_lassos_and_each_replicate_has_its_own_classes(lasso, bootstrap):
    assert bootstrap.abundance().estimate[0] == pytest.approx(lasso.abundance().estimate[0])
    assert_allclose(bootstrap.params, lasso.betas.iloc[0])
    assert bootstrap.estimates("p").partition.tolist() == ['""', "0", "1", "00", "01", "10", "11"]
    classes = {tuple(pd.factorize(row.round(9))[0]) for row in bootstrap.replicates.to_numpy()}
    assert len(classes) > 3


def test_with_everything_pooled_the_error_is_that_of_a_constant_p():
    model = mr.Closed.from_formula("p ~ 1", LISTS)
    found = model.fit_lasso(100.0).bootstrap(300, seed=1)
    assert np.ptp(found.replicates.to_numpy(), axis=1).max() < 1e-9
    # An SD from 300 replicates has an error of 4%.
    assert found.abundance().se[0] == pytest.approx(model.fit().abundance().se[0], rel=0.13)


def test_covariates_curves_and_a_vanished_sd_are_carried_over():
    rng = np.random.default_rng(3)
    x = rng.normal(size=200)
    caught = rng.random((200, 3)) < 1 / (1 + np.exp(-x[:, None] - [0.0, 1.0, -1.0]))
    seen = caught.any(axis=1)
    data = mr.CaptureHistories.from_arrays(caught[seen], covariates={"x": x[seen]})
    lasso = mr.Closed.from_formula("p ~ bs(x, k=5)", data, heterogeneity="normal").fit_lasso(0.05)
    found = lasso.bootstrap(4, seed=1)
    assert found.abundance().estimate[0] == pytest.approx(lasso.abundance().estimate[0])
    assert_allclose(found.params.iloc[7:], lasso.params.iloc[len(lasso.partition) :])
    assert found.estimates("sigma_p").status[0] == lasso.estimates("sigma_p").status[0]


def test_saved_lassos_and_their_bootstraps_give_the_same(lasso, bootstrap, tmp_path):
    lasso.save(tmp_path / "lasso.mrs")
    assert_allclose(mr.load(tmp_path / "lasso.mrs").bootstrap(30, seed=1).replicates, bootstrap.replicates, atol=1e-6)
    bootstrap.save(tmp_path / "bootstrap.mrs")
    loaded = mr.load(tmp_path / "bootstrap.mrs")
    pd.testing.assert_frame_equal(loaded.abundance(), bootstrap.abundance())
    assert str(loaded) == str(bootstrap)


def test_a_lasso_and_its_bootstrap_have_reports(lasso, bootstrap, tmp_path):
    for result in lasso, bootstrap:
        result.report(tmp_path / "lasso.html")
        assert "c-hat" in (tmp_path / "lasso.html").read_text(encoding="utf-8")


def test_an_idle_member_does_not_change_the_minimum_cut():
    rng = np.random.default_rng(0)
    pull = rng.normal(size=11)
    pull -= pull.mean()
    hold = rng.uniform(0, 0.06, (11, 11))
    hold = (hold + hold.T) * (1 - np.eye(11))
    with_an_idle_member = strongest_part(np.append(pull, 0.0), np.pad(hold, (0, 1)))
    assert with_an_idle_member.any()
    assert (strongest_part(pull, hold) == with_an_idle_member[:-1]).all()
