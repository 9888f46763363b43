"""A user's fit and what it knows stay in step."""

import copy
import pickle

import pytest

import mrstats as mr


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda results: pickle.loads(pickle.dumps(results))])
def test_a_copy_has_a_scale_of_its_own(duplicate):
    results = mr.CJS.from_formula("phi ~ 1; p ~ 1", mr.datasets.dipper()).fit()
    other = duplicate(results)
    other.scale = 4.0
    assert (results.c_hat, other.c_hat) == (1.0, 4.0)
    assert other.bse.tolist() == pytest.approx((2 * results.bse).tolist())
    assert other.estimates("phi").se[0] == pytest.approx(2 * results.estimates("phi").se[0])


@pytest.fixture
def results():
    return mr.CJS.from_formula("phi ~ 1; p ~ 1", mr.datasets.dipper()).fit()


def test_the_summary_follows_what_the_user_assigns(results):
    results.params = results.params * 0 + 7
    results.converged = False
    summary = results.summary()
    assert [row[1] for row in summary.parts[1].rows] == ["7.0000", "7.0000"]
    assert "did not converge" in summary.notes[0]


def test_deleted_errors_are_computed_again(results):
    before = results.bse
    results.scale = 4.0
    del results.bse
    assert results.bse.tolist() == pytest.approx((2 * before).tolist())
