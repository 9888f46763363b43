"""The quick routes to a factor's levels and a design's marks give what the general ones do."""

import numpy as np
import pandas as pd
import pytest

import mrstats as mr
from mrstats.design.terms.factors import _few_in_order, _in_order
from mrstats.estimate.fitting.ruler import _marks_of, _measure


@pytest.mark.parametrize("order", [np.array([3, 1, 2]), np.array([0.5, 2.0, np.nan]), np.array(list("mfu"), object)])
def test_few_levels_keep_their_order_and_type(order):
    values = order[[1, 0, 1]]
    pd.testing.assert_index_equal(_few_in_order(values, order), _in_order(pd.Index(pd.unique(values)), [order]))


@pytest.mark.parametrize("values", [np.array([1.0, np.nan]), np.array([7.0]), np.array([True]), np.zeros(0)])
def test_other_values_take_the_general_route(values):
    assert _few_in_order(values, np.array([1.0, np.nan])) is None


def test_marks_are_shared_only_between_designs_on_the_same_cells():
    table = pd.DataFrame({"ch": ["1101", "1010", "0111", "1001", "0110"], "sex": list("mfmff")})
    problem = mr.CJS.from_formula("phi ~ time; p ~ 1", table).problem
    first = _marks_of(problem.designs["phi"])
    assert _marks_of(problem.with_variables(["sex"]).designs["phi"]) is first

    more = mr.CJS.from_formula("phi ~ time; p ~ 1", table.assign(freq=10**6)).problem
    design = problem.with_data(more.dataset).designs["phi"]
    np.testing.assert_array_equal(_marks_of(design).root, _measure(design).root)
    assert not np.allclose(_marks_of(design).root, first.root)
