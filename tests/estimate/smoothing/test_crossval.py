import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import mrstats as mr
from mrstats.estimate.smoothing.crossval import split

PUPS = mr.datasets.pups(600)
GRID = [0.01, 1, 100]


def pups(formula="phi ~ bs(weight, k=6) * age", data=PUPS):
    return mr.CJS.from_formula(formula, data, age_classes=[0, 1])


def test_scores_equal_refitting_by_hand():
    model = pups()
    table = model.fit(smoothing="cv", grid=GRID, folds=3, seed=5).cv_scores
    folds, units = split(model.problem.likelihood, 3, np.random.default_rng(5)), model.problem.units
    assert_array_equal(folds.sum(axis=0), units.weights)
    scores = np.zeros((3, 3))
    for left_out in folds:
        freq = (units.weights - left_out).astype(int)
        rows = mr.CaptureHistories.from_arrays(PUPS.codes[units.source], freq, None, PUPS.covariates.iloc[units.source])
        training = model.problem.with_data(rows).as_model()
        for i, j in itertools.product(range(3), repeat=2):
            params = training.fit(smoothing=[GRID[i], GRID[j]]).params
            scores[i, j] += left_out @ model.loglikeobs(params)[units.source] / 3
    tried = tuple(np.searchsorted(GRID, table.iloc[:, :2].to_numpy().T))
    assert_allclose(table.score, scores[tried], atol=0.02)  # the animals left out keep a trace of weight
    assert scores[tried][0] == scores.max()
    assert table.delta.iloc[0] == 0
    assert table.delta.is_monotonic_increasing


def test_an_array_leaves_out_each_row():
    rng = np.random.default_rng(1)
    frost = rng.normal(size=12)
    first = 1 + np.arange(3300) % 11
    array = mr.datasets.simulate_survival(first, 12, phi=expit(1 - frost[:11] ** 2), r=0.3, seed=rng).darray()
    model = mr.DeadRecovery.from_formula("phi ~ bs(frost, k=6)", array, occasions={"frost": frost})
    results, expected = model.fit(smoothing="cv", grid=[2.0]), []
    for row in range(11):
        keep = np.arange(11) != row
        training = mr.DArray(array.counts * keep[:, None], array.released * keep, cohort=array.cohort)
        expected.append(model.loglikeobs(model.problem.with_data(training).as_model().fit(smoothing=2.0).params)[row])
    assert_allclose(results.cv_scores.score, np.mean(expected), atol=0.01)
    chosen = model.fit(smoothing="cv")
    assert chosen.smooth_edf.iloc[0] > 2
    assert chosen.bootstrap(3, reselect=True, seed=1).n_failed == 0


def test_the_seed_decides_and_the_workers_do_not():
    model = pups("phi ~ bs(weight, k=6)")
    options = [{"seed": 1}, {"seed": 1, "n_jobs": 2}, {"seed": 2}]
    one, two, other = (model.fit(smoothing="cv", grid=GRID, folds=3, **o).cv_scores for o in options)
    pd.testing.assert_frame_equal(one, two)
    assert not np.allclose(one.score, other.score, rtol=1e-6)


def test_the_fit_is_that_at_the_chosen_smoothing():
    model = pups()
    results = model.fit(smoothing="cv", grid={"phi:bs(weight, k=6):age[0]": [1e3, 1e4]})
    assert_allclose(results.smoothing, results.cv_scores.iloc[0, :2])
    assert_allclose(results.bse, model.fit(smoothing=results.smoothing).bse, rtol=1e-4)
    assert "cross-validation" in results.summary().as_text()
    assert "smallest smoothing on the grid" in model.fit(smoothing="cv", grid=[[10, 1e4], [1]]).summary().extra_txt
    assert pups("phi ~ weight").fit(smoothing="cv").cv_scores is None


def test_copies_of_an_animal_stay_in_one_fold():
    model, rng = pups(), np.random.default_rng(0)
    weights = model.problem.family.resampler(model.problem)(rng)
    folds = split(model.problem.likelihood.reweighted(weights), 5, rng)
    assert_array_equal(folds.sum(axis=0), weights)
    assert ((folds > 0).sum(axis=0) <= model.problem.units.weights).all()


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_the_bootstrap_can_cross_validate_again(kind):
    results = pups("phi ~ bs(weight, k=6)").fit(smoothing="cv", grid=GRID, folds=3)
    held, again = (results.bootstrap(6, kind=kind, reselect=reselect, seed=1) for reselect in (False, True))
    assert again.n_failed == 0
    assert not np.allclose(held.replicates, again.replicates, atol=1e-3)


def test_abundance_as_a_parameter_scores_like_the_conditional_likelihood():
    data, scores = mr.datasets.voles(400), []
    for likelihood in ("conditional", "full"):
        model = mr.Closed.from_formula("p ~ bs(Time, k=5) + b", data, likelihood=likelihood)
        table = model.fit(smoothing="cv", grid=GRID, folds=5).cv_scores
        scores.append(table.sort_values(table.columns[0]).delta)
    assert_allclose(*scores, atol=0.1 * scores[0].max())


@pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: mr.POPAN.from_formula("pent ~ bs(Time, k=5)", mr.datasets.frogs(400)),
        lambda: mr.Pradel.from_formula("p ~ bs(Time, k=5)", mr.datasets.frogs(400)),
        lambda: mr.MultiState.from_formula("p ~ bs(Time, k=4)", mr.datasets.terns(300)),
        lambda: mr.CJS.from_formula("phi ~ re(time)", PUPS, heterogeneity="normal"),
        lambda: mr.MRR.from_formula(
            "phi ~ bs(weight, k=5)", mr.datasets.sheep(200, n_occasions=6), latent={"weight": mr.AR1()}
        ),
    ],
)
def test_other_models(make):
    results = make().fit(smoothing="cv", grid=GRID, folds=3)
    assert results.converged
    assert (len(results.cv_scores), results.cv_scores.score.notna().all()) == (3, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": [-1, 2]}, "numbers from 0 up"),
        ({"grid": []}, "numbers from 0 up"),
        ({"grid": "wide"}, "numbers from 0 up"),
        ({"grid": [[1], [2], [3]]}, "3 lists, but the model takes 2"),
        ({"grid": {"weight": [1]}}, "keys of grid"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 601}, "at least 601 animals"),
        ({"folds": 5, "smoothing": "reml"}, "options of smoothing='cv'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        pups().fit(**{"smoothing": "cv"} | options)
