"""A design's cross-products and sketch, against its columns written out in every cell."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr
from mrstats.selection.searching.spans import Sketch


def design_of(formula, n=400):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"ch": rng.choice(["11010", "10100", "01101", "00110", "10000"], n)})
    frame["freq"] = rng.integers(1, 4, n)
    frame["g"] = rng.choice(["a", "b"], n)
    frame["x"] = rng.normal(size=n)
    frame["year"] = 2000 + frame.x
    frame["rare"] = np.where(np.arange(n) == 7, 0.5, 0.0)
    frame["only_a"] = frame.x.where(frame.g == "a", 3.0)
    return mr.CJS.from_formula(f"phi ~ {formula}", frame).problem.designs["phi"]


def written_out(design):
    slot, unit = design.cells.free_cells()
    return np.column_stack([design.linear_predictor(theta)[slot, unit] for theta in np.eye(design.size)]), slot, unit


FORMULAS = ["time * g", "x * time + rare", "year + I(year**2)", "bs(x) * g + re(time)", "I(x * Time) + only_a:g"]


@pytest.mark.parametrize("formula", FORMULAS)
def test_cross_products_and_sizes(formula):
    design = design_of(formula)
    columns, slot, unit = written_out(design)
    own = design.cells.units.weights
    resampled = np.random.default_rng(0).poisson(own) * (design.cells.start > 0)
    for weights in (own, resampled.astype(float)):
        assert_allclose(design.cross_products(weights)[0], columns.T * weights[unit] @ columns, rtol=1e-6, atol=1e-4)
    cell = design.index[design.cells.units.stratum[unit], slot]
    squares = [np.average(columns[cell == c] ** 2, 0, own[unit][cell == c]) for c in range(design.n_cells)]
    assert_allclose(np.max(squares, axis=0), 1, rtol=1e-6)


@pytest.mark.parametrize("spare", [0, 1000], ids=["pooled", "cell by cell"])
@pytest.mark.parametrize("formula", ["x * time + I(x > 2.5)", "I(x * Time) + x:g + I(1.0 * (x > 2.5))"])
def test_a_sketch_keeps_the_rank(formula, spare):
    design = design_of(formula, 1500)
    sketch = Sketch(design.cells, design.size, design.columns.width + spare)
    assert (sketch.pooling is None) == bool(spare)
    assert np.linalg.matrix_rank(sketch(design)) == np.linalg.matrix_rank(written_out(design)[0]) == design.size
