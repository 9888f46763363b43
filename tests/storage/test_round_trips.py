"""A loaded result does all that the original did."""

import dataclasses
import datetime as dt
import decimal
import inspect
import io
import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from saved_results import RESULTS, awkward_pups, fit, readings, simple_fit, spline_fit

import mrstats as mr
from mrstats.design.terms import columns, splines
from mrstats.estimate.boosting.booster import Path
from mrstats.estimate.boosting.validation import Validation
from mrstats.estimate.fitting.fit import Fit
from mrstats.estimate.fitting.information import Information
from mrstats.estimate.fitting.optimise import Optimum
from mrstats.estimate.sampling.chains import Draws
from mrstats.estimate.smoothing.crossval import Scores
from mrstats.models.wrappers.latent.covariate import Covariate
from mrstats.results.records.boosting import Record
from mrstats.selection.searching.ledger import Outcome
from mrstats.storage.records import KINDS
from mrstats.storage.saveable import Saveable

pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")


def content(result):
    stream = io.BytesIO()
    result.save(stream)
    return stream.getvalue()


def reloaded(result, **options):
    return mr.load(io.BytesIO(content(result)), **options)


def assert_same(found, expected, rtol=1e-9):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(found[name], value, rtol=rtol, atol=1e-12, obj=name)
        elif isinstance(value, pd.Series):
            pd.testing.assert_series_equal(found[name], value, rtol=rtol, atol=1e-12, obj=name)
        else:
            assert found[name] == pytest.approx(value, rel=rtol, nan_ok=True), name


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_every_kind_of_result(name):
    result = RESULTS[name]()
    loaded = reloaded(result)
    assert type(loaded) is type(result)
    assert loaded.summary().as_text() == result.summary().as_text()
    assert_same(readings(loaded), readings(result))
    assert content(loaded) == content(result)


def test_every_class_with_a_save_method_has_a_record():
    def concrete(base):
        for kind in base.__subclasses__():
            yield from concrete(kind)
            if not getattr(kind, "__abstractmethods__", None) and kind.__module__.startswith("mrstats"):
                yield kind

    held = tuple(kind.holds for kind in KINDS)
    assert [kind for kind in concrete(Saveable) if not issubclass(kind, held)] == []


def test_no_part_of_a_result_is_left_out():
    """A field with a default would be lost in silence. Give a new one a place in its record, then list it here.

    `root` and `ruler` follow from the model.
    """
    written = {
        Fit: "optimum information smoothing criterion smoothing_settled starts scores c_hat bands",
        Optimum: "theta penalty llf score information converged steps subspace root",
        Information: "covariance flat generic null shrinkage rivals ruler",
        Draws: "thetas hyperparameters hyperparameter_names statistics priors tune target_accept seed",
        Record: "method draws nu menus path validation",
        Path: "params llf chosen forests",
        Validation: "iterations risk criterion first stopping mstop trials",
        Outcome: "llf edf values regular failure refitted_from c_hat",
        Scores: "smoothing by_fold grid folds",
    }
    assert {kind: " ".join(inspect.signature(kind).parameters) for kind in written} == written


def test_a_loaded_fit_resamples_simulates_plots_and_pickles():
    result = spline_fit()
    loaded = pickle.loads(pickle.dumps(reloaded(result)))
    pd.testing.assert_frame_equal(loaded.simulate(seed=1).to_frame(), result.simulate(seed=1).to_frame())
    pd.testing.assert_frame_equal(loaded.bootstrap(3, seed=1).replicates, result.bootstrap(3, seed=1).replicates)
    ours, theirs = ([line.get_ydata() for line in r.plot("phi", x="weight").lines] for r in (loaded, result))
    np.testing.assert_array_equal(ours, theirs)
    assert loaded.model.dataset.summary() == result.model.dataset.summary()
    assert loaded.model.dataset.describe_row(3) == result.model.dataset.describe_row(3)


def test_a_loaded_search_can_be_extended_and_a_boosted_fit_refitted():
    search, boosted = RESULTS["search"](), RESULTS["boosted"]()
    pd.testing.assert_frame_equal(reloaded(search).update(strategy="all").table, search.update(strategy="all").table)
    assert reloaded(search.best).llf == search.best.llf
    assert reloaded(boosted).debias(0.5).llf == boosted.debias(0.5).llf
    assert reloaded(boosted.at(3)).llf == boosted.at(3).llf


def test_columns_keep_their_types():
    frame = mr.datasets.pups(60).to_frame()
    n, days = np.arange(60), pd.date_range("2020-03-28", periods=60)
    frame = frame.assign(
        size=pd.cut(frame["weight"], 3),
        rank=pd.Categorical(n % 3, [2, 1, 0, 7], ordered=True),
        count=pd.array([None, *n[1:]], "Int16"),
        flag=pd.array([None, *(n[1:] % 2 == 0)], "boolean"),
        note=pd.array([None, *map(str, n[1:])], "string"),
        small=n.astype(np.float32) / 7,
        day=days,
        local=days.tz_localize("Europe/Paris"),
        month=days.to_period("M"),
        wait=days - days[0],
        mixed=pd.Series(
            [1, 1.0, True, "1", None, np.nan, dt.date(2020, 1, 2), decimal.Decimal("1.10"), "é\0", (1, 2)] * 6
        ),
    )
    labels = [dt.date(2000 + t, 5, 1) for t in range(10)]
    result = fit(mr.CJS, "phi ~ size + rank; p ~ time", frame, occasions={"time": labels})
    loaded = reloaded(result)
    before, after = result.model.dataset.covariates, loaded.model.dataset.covariates
    pd.testing.assert_frame_equal(after, before, check_exact=True)
    assert list(map(repr, after["mixed"])) == list(map(repr, before["mixed"]))
    assert_same(readings(loaded), readings(result))


def test_a_column_of_other_objects_is_saved_as_text_with_a_warning():
    frame = mr.datasets.pups(60).to_frame().assign(place=[complex(i, 1) for i in range(60)])
    result = fit(mr.CJS, "phi ~ 1", frame.astype({"place": object}))
    with pytest.warns(UserWarning, match="'place' is saved as text"):
        assert reloaded(result).model.dataset.covariates["place"][2] == "(2+1j)"


def test_a_latent_covariate_may_have_an_awkward_name():
    frame = mr.datasets.sheep(80, n_occasions=6).to_frame().rename(columns=lambda c: c.replace("weight", "mass (kg)"))
    result = fit(mr.MRR, 'phi ~ Q("mass (kg)")', frame, latent={"mass (kg)": mr.RandomWalk(by="cohort")})
    assert_same(readings(reloaded(result)), readings(result))


def test_files_outlive_a_change_of_working_coordinates(monkeypatch):
    result = spline_fit().bootstrap(4, seed=1)
    saved, own = content(result), columns.Columns.coordinates

    def rescaled(self, moments, penalised):
        kept, transform = own(self, moments, penalised)
        return kept, transform * np.linspace(0.5, -3, len(kept))

    monkeypatch.setattr(columns.Columns, "coordinates", rescaled)
    loaded = mr.load(io.BytesIO(saved))
    assert_same(readings(loaded) | readings(loaded.results), readings(result) | readings(result.results))


def test_files_outlive_a_change_in_the_default_bins(monkeypatch):
    result = RESULTS["latent"]()
    saved, own = content(result), Covariate._bins

    def coarser(self, process, *arguments):
        return own(self, dataclasses.replace(process, bins=process.bins or 8), *arguments)

    monkeypatch.setattr(Covariate, "_bins", coarser)
    assert_same(readings(mr.load(io.BytesIO(saved))), readings(result))


@pytest.mark.parametrize("name", ["fit", "search", "boosted"])
def test_a_changed_spline_basis_is_an_error(name, monkeypatch):
    saved = content(RESULTS[name]())
    monkeypatch.setattr(splines, "_PIECES", splines._PIECES[::-1] * [1, -1, 1, 1.5])
    with pytest.raises(mr.DataError, match="not the one that was fitted"):
        mr.load(io.BytesIO(saved))


def test_a_function_of_the_user_needs_trust_and_must_be_unchanged():
    def bend(x):
        return np.tanh((x - 18) / 3)

    result = mr.CJS.from_formula("phi ~ bend(weight)", mr.datasets.pups(200)).fit()
    saved = content(result)
    with pytest.raises(mr.DataError, match=r"uses bend.*trusted=True"):
        mr.load(io.BytesIO(saved))
    assert_same(readings(mr.load(io.BytesIO(saved), trusted=True)), readings(result))
    with pytest.raises(mr.DataError, match="Define or import bend"):
        mr.load(io.BytesIO(saved), trusted=True, eval_env={})
    # At the optimum this changes the log-likelihood by less than 1e-7.
    with pytest.raises(mr.DataError, match="not the one that was fitted"):
        mr.load(io.BytesIO(saved), trusted=True, eval_env={"bend": lambda x: 1.0001 * bend(x)})


def test_constants_come_from_the_file_and_not_from_the_caller():
    result = RESULTS["constants"]()
    assert reloaded(result, trusted=True, eval_env={"cut": 0, "center": abs}).llf == result.llf


def test_data_changed_since_the_fit_are_caught_when_saving(tmp_path):
    result = fit(mr.CJS, "phi ~ weight", mr.CaptureHistories(awkward_pups()))
    result.model.dataset.covariates["weight"] *= 2
    with pytest.raises(mr.DataError, match=r"Nothing was saved.*must have changed"):
        result.save(tmp_path / "fit.mrs")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path, result = tmp_path / "fit.mrs", simple_fit()
    result.save(str(path))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*fit\.mrs"):
        spline_fit().save(path)
    assert mr.load(path).llf == result.llf
    assert list(tmp_path.iterdir()) == [path]


def test_equal_data_are_stored_once(take_apart):
    kinds = [record["kind"] for record in take_apart(RESULTS["comparison"]()).manifest["records"]]
    assert kinds == ["histories", "model", "fit", "model", "fit", "comparison"]


def test_nothing_of_statsmodels_pickling_is_reachable(tmp_path):
    result, path = simple_fit(), tmp_path / "fit.pickle"
    result.save(path)
    assert zipfile.is_zipfile(path)
    assert type(result).load(path).llf == result.llf
    path.write_bytes(pickle.dumps(result))
    with pytest.raises(mr.DataError, match="not a result saved by mrstats"):
        result.load(path)
    with pytest.raises(NotImplementedError, match="needs its data"):
        result.remove_data()


def test_a_model_class_of_the_user_is_refused():
    class Mine(mr.CJS):
        pass

    with pytest.raises(TypeError, match="Mine is not one of mrstats' own"):
        content(fit(Mine, "phi ~ 1", mr.datasets.pups(60)))
