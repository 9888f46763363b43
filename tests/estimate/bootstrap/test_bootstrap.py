import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plain_survival import awkward_study
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr

OPTIONS = {"intervals": [1, 2, 0.5, 1, 1.5], "fixed": {"p": {"time == 3": 0.5}}}


@pytest.fixture(scope="module")
def curve():
    return mr.CJS.from_formula("phi ~ bs(weight); p ~ 1", mr.datasets.pups(800)).fit()


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_errors_agree_with_the_delta_method(kind):
    frame = awkward_study("MRR", n=500, dots=False)
    model = mr.MRR.from_formula("phi ~ sex; p ~ 1; r ~ 1", frame[["ch", "freq", "sex"]], **OPTIONS)
    results = mr.MRR.from_formula(model.formula, model.simulate(model.fit().params, seed=0), **OPTIONS).fit()
    bootstrap = results.bootstrap(300, kind=kind, seed=1)
    assert bootstrap.n_failed == 0
    assert_allclose(bootstrap.bse, results.bse, rtol=0.17)  # four standard errors of an SD from 300 draws
    table, plain = bootstrap.estimates("p"), results.estimates("p")
    assert table.status.tolist() == plain.status.tolist()
    assert_allclose(table[["estimate", "lower", "upper"]], plain[["estimate", "lower", "upper"]], atol=0.02)
    assert_allclose(bootstrap.conf_int(0.5)[0], bootstrap.replicates.quantile(0.25))


def test_resamples_animals_within_first_capture():
    frame = awkward_study(n=200)
    model = mr.CJS.from_formula("phi ~ x", frame)
    draws = np.array(
        [model.problem.family.resampler(model.problem)(np.random.default_rng(seed)) for seed in range(400)]
    )
    first = frame.ch.str.index("1")
    assert all(
        (np.bincount(model.problem.units.start, draw) == np.bincount(first, frame.freq.abs())).all() for draw in draws
    )
    # A row of three animals is three draws, not one draw of three.
    assert_allclose(draws[:, model.problem.units.weights == 3].var(axis=0).mean(), 3, rtol=0.15)


def test_a_refit_equals_a_fresh_fit_even_from_a_boundary():
    histories = ["1110"] * 20 + ["1000"] * 15 + ["1111"] * 10 + ["1100"] * 10
    frame = pd.DataFrame({"ch": [*histories, "1011"]})
    results = mr.CJS.from_formula("phi ~ 1; p ~ time", frame).fit()
    assert (results.estimates("p").status == "boundary").any()
    bootstrap = results.bootstrap(10, kind="parametric", seed=3)
    for i, seed in enumerate(np.random.SeedSequence(3).spawn(10)):
        fresh = mr.CJS.from_formula("phi ~ 1; p ~ time", results.simulate(seed=seed))
        assert_allclose(fresh.loglike(bootstrap.replicates.iloc[i]), fresh.fit().llf, atol=1e-5)


def test_default_follows_the_data_given():
    data = mr.datasets.ducks(500)
    arrays = mr.MRR.from_formula("phi ~ sex", (data.marray(), data.darray())).fit()
    assert arrays.bootstrap(5, seed=1).kind == "parametric"
    assert mr.MRR.from_formula("phi ~ sex", data).fit().bootstrap(5, seed=1).kind == "nonparametric"
    marray, darray = arrays.simulate(seed=1)
    assert (marray.released == data.marray().released).all()
    assert darray.counts.sum() > 0


def test_same_for_any_number_of_workers(curve):
    one, two = (curve.bootstrap(12, seed=5, n_jobs=n).replicates for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert not one.equals(curve.bootstrap(12, seed=6).replicates)


def test_simultaneous_band_holds_whole_curves(curve):
    bootstrap = curve.bootstrap(200, bands="plain", seed=1)  # the band of `replicates` themselves
    new = {"weight": np.linspace(10, 26, 30)}
    draws = np.array([curve.model.predict(params, new) for params in bootstrap.replicates.to_numpy()])

    def share_inside(simultaneous):
        band = bootstrap.get_prediction(new, which="phi").summary_frame(simultaneous=simultaneous)
        return ((draws >= band.lower.to_numpy() - 1e-12) & (draws <= band.upper.to_numpy() + 1e-12)).all(axis=1).mean()

    assert share_inside(False) < 0.9
    assert 0.95 <= share_inside(True) <= 0.96


def test_reselect(curve):
    held, again = (curve.bootstrap(8, seed=1, reselect=flag) for flag in (False, True))
    assert again.n_failed == 0
    assert np.abs(held.replicates - again.replicates).to_numpy().max() > 0.01
    assert "chosen again" in str(again.summary())


@pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")
def test_no_interval_for_what_the_data_cannot_estimate():
    bootstrap = (
        mr.CJS.from_formula("phi ~ sex * time; p ~ sex * time", mr.datasets.dipper()).fit().bootstrap(20, seed=1)
    )
    table = bootstrap.estimates("p")
    assert table.se.isna().tolist() == (table.status != "ok").tolist()
    assert table.lower.isna().tolist() == (table.status == "confounded").tolist()
    assert bootstrap.conf_int().loc["phi:time[T.1986]"].isna().all()


def test_failures_are_counted_and_reported():
    frame = awkward_study(n=200, dots=False)[["ch"]].assign(site="common")
    frame = pd.concat([frame, pd.DataFrame({"ch": ["111000"], "site": "rare"})], ignore_index=True)
    results = mr.CJS.from_formula("phi ~ site", frame).fit()
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 40 bootstrap replicates failed"):
        bootstrap = results.bootstrap(40, seed=1)
    assert bootstrap.n_failed == 40 - len(bootstrap.replicates) > 5
    assert "replicates failed" in str(bootstrap.summary())


def test_progress_bar(curve, capsys):
    curve.bootstrap(3, seed=1, progress=True)
    assert "3/3" in capsys.readouterr().err
