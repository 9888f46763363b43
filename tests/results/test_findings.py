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
