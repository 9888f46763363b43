"""Distinct sub-models, resumed checkpoints, and searches from files of format 1."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import mrstats as mr
from mrstats import datasets as sets
from mrstats.selection.searching.ledger import Fitter

pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")

LEGACY = Path(__file__).parents[1] / "export" / "files" / "legacy"
DIPPER = sets.dipper()
YEARS = {"flood": [0, 1, 1, 0, 0, 0, 0]}
PUPS = sets.pups(200).to_frame()


@pytest.fixture
def fitted(monkeypatch):
    """The right-hand sides of the first parameter in the jobs that a search runs."""
    jobs, call = [], Fitter.__call__
    monkeypatch.setattr(
        Fitter, "__call__", lambda self, job: jobs.append(self.space.texts(job[0])[0]) or call(self, job)
    )
    return jobs


def test_sub_models_are_the_same_only_if_their_penalties_are():
    distinct = ["re(time)", "Time + re(time)", "flood + re(time)", "bs(Time, k=6)", "time"]
    again = ["re(time) + flood", "I(2 * Time) + re(time)", "s(Time, k=6)"]
    found = mr.search(mr.CJS, DIPPER, phi=distinct + again, occasions=YEARS, strategy="plausible", max_delta=99)
    assert set(found.table.phi) == set(distinct)
    side = found._ledger.space.sides[0]
    assert (side.formulas[side.general].text, side.general_nests_all) == ("time", True)


def test_a_beta_effect_makes_the_reference_cell_a_part_of_the_model():
    found = mr.search(mr.Closed, sets.voles(100), p=["mass", "I(2 * mass)", "I(mass - 30)"], heterogeneity="beta")
    assert set(found.table.p) == {"mass", "I(mass - 30)"}
    assert found.table.converged.all()


@pytest.mark.filterwarnings("ignore")
def test_terms_of_a_latent_covariate_may_differ_only_where_it_is_missing():
    sheep = sets.sheep(40, n_occasions=4)
    terms = ["weight", "I(weight / 2)", f"np.minimum(weight, {np.nanmax(sheep.varying['weight'])})"]
    assert set(mr.search(mr.MRR, sheep, phi=terms, latent={"weight": mr.AR1(bins=15)}).table.phi) == {
        terms[0],
        terms[2],
    }


def test_c_hat_reaches_the_smoothing_of_a_search(tmp_path, fitted):
    options = {"phi": ["1", "re(time)"], "checkpoint": tmp_path / "run"}
    plain = mr.search(mr.CJS, DIPPER, **options)
    own = mr.CJS.from_formula("phi ~ re(time)", DIPPER).fit(c_hat=1.3)
    for found in (plain.update(c_hat=1.3), mr.search(mr.CJS, DIPPER, c_hat=1.3, **options)):
        row = found.table.phi.tolist().index("re(time)")
        assert_allclose(found.table.qaicc[row], own.qaicc, atol=1e-5)
        pd.testing.assert_frame_equal(found.results(row).estimates("phi"), own.estimates("phi"), rtol=1e-4)
    pd.testing.assert_frame_equal(mr.search(mr.CJS, DIPPER, **options).table, plain.table)
    assert fitted == ["1", "re(time)", "re(time)", "re(time)"]


def test_given_smoothing_may_name_the_curves_of_all_candidates():
    found = mr.search(
        mr.CJS, DIPPER, phi=["1", "re(time)"], p=["1", "re(time)"], smoothing={"phi:re(time)": 2, "p:re(time)": 5}
    )
    assert sorted(found.results(row).smoothing.tolist() for row in range(4)) == [[], [2], [2, 5], [5]]


def test_the_results_of_a_failed_model_are_those_of_its_row():
    with pytest.warns(ConvergenceWarning):
        found = mr.search(mr.CJS, PUPS, phi=["1"], p=["1", "time * weight"], maxiter=6)
    assert (found.results(1).converged, found.results(1).llf) == (False, pytest.approx(found.table.llf[1]))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_mended_data_and_a_higher_maxiter_refit_only_the_failures(tmp_path, fitted):
    options = {"phi": ["sex", "weight", "rain", "time * sex"], "checkpoint": tmp_path / "run"}
    rain = [1.0, 3, 2, 5, 4, 1, 2, 3, 2, 1]
    gap = PUPS.assign(weight=PUPS.weight.mask(PUPS.index == 3))
    first = mr.search(mr.CJS, gap, occasions={"rain": [np.nan, *rain[1:]]}, maxiter=12, **options)
    assert first.table.converged.sum() == 1
    fitted.clear()
    resumed = mr.search(mr.CJS, PUPS.iloc[::-1], occasions={"rain": rain, "wind": rain[::-1]}, **options)
    assert fitted == ["weight", "rain", "time * sex"]
    assert resumed.table.converged.all()


def test_a_change_that_leaves_the_likelihood_at_the_estimates_is_noticed(tmp_path):
    data = pd.concat([PUPS.assign(x=x, y=PUPS.weight) for x in (-1.0, 1.0)], ignore_index=True)
    options = {"phi": ["I(x + k * y)"], "checkpoint": tmp_path / "run"}
    mr.search(mr.CJS, data, eval_env={"k": 0}, **options)  # x has no effect at all
    resumed = mr.search(mr.CJS, data, eval_env={"k": 1}, **options)
    assert_allclose(resumed.table.llf, mr.CJS.from_formula("phi ~ I(x + y)", data).fit().llf, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_checkpoint_keeps_popan_fits_of_each_grouping_apart(tmp_path, fitted):
    frogs = sets.frogs(200)
    runs = [["1"], ["1", "sex"], ["1"], ["sex", "1"]]
    tables = [mr.search(mr.POPAN, frogs, phi=own, checkpoint=tmp_path / "run").table for own in runs]
    assert fitted == ["1", "1", "sex"]
    pd.testing.assert_frame_equal(tables[0], tables[2])
    pd.testing.assert_frame_equal(tables[1], tables[3])


def test_a_resumed_checkpoint_counts_again(tmp_path, fitted):
    path = tmp_path / "run"
    options = {"phi": ["1", "time"], "p": ["1", "time"], "checkpoint": path}
    mr.search(mr.CJS, DIPPER, **options)
    header, *lines = map(json.loads, path.read_text().splitlines())
    path.write_text("".join(json.dumps(line) + "\n" for line in [header, *([*own[:2], 1, *own[3:]] for own in lines)]))
    assert sorted(mr.search(mr.CJS, DIPPER, **options).table.edf) == [2, 7, 7, 11]
    assert len(fitted) == 4


def test_a_released_checkpoint_refits_what_means_something_else(tmp_path, fitted):
    options = {"phi": ["1", "I(Time^2)"], "checkpoint": shutil.copy(LEGACY / "caret.search", tmp_path)}
    with pytest.warns(UserWarning, match=r"1 of the fits.*Time\^2.*fitted again"):
        table = mr.search(mr.CJS, DIPPER, **options).table.set_index("phi")
    assert_allclose(table.llf["I(Time^2)"], mr.CJS.from_formula("phi ~ I(Time**2)", DIPPER).fit().llf, atol=1e-6)
    mr.search(mr.CJS, DIPPER, **options)
    assert fitted == ["I(Time^2)"]


def test_a_released_search_opens_as_it_was_and_says_what_it_lacks():
    with pytest.warns(UserWarning, match="This search") as caught:
        found = mr.load(LEGACY / "search_duplicates.mrs")
    assert ["c-hat" in str(w.message) for w in caught] == [True, False]
    assert set(found.table.phi) == {"1", "Time + re(time)"}
    assert_allclose([found.results(row).llf for row in (0, 1)], found.table.llf, atol=1e-8)
    fresh = mr.search(mr.CJS, DIPPER, phi=["Time + re(time)", "flood + re(time)", "1"], occasions=YEARS, c_hat=1.5)
    pd.testing.assert_frame_equal(found.update().table, fresh.table, atol=1e-5)


def test_a_released_comparison_that_is_refused_today_opens_with_a_warning():
    with pytest.warns(UserWarning, match="weights mean nothing.*different groups"):
        found = mr.load(LEGACY / "comparison_groups.mrs")
    assert len(found.table) == 2


def test_the_released_sample_resumes_whatever_the_order_of_the_rows(shared, tmp_path, fitted):
    path = shutil.copy(shared / "released" / "files" / "c06145a" / "dipper.search", tmp_path)
    data = mr.read(shared / "data" / "open" / "dipper.csv")
    options = {"phi": mr.subsets("sex + Time"), "p": ["1", "sex"], "checkpoint": path}
    for own in (data, data.to_frame()[::-1]):
        assert mr.search(mr.CJS, own, **options).table.llf[0] == pytest.approx(-332.2485676)
    assert not fitted
    with pytest.raises(mr.DataError, match="other data"):
        mr.search(mr.CJS, data.to_frame()[::2], **options)
