"""Writing sets of sub-models."""

import pytest
from numpy.testing import assert_allclose

import mrstats as mr


def test_subsets_respect_marginality():
    assert len(mr.subsets("a + b + c + d")) == 16
    assert len(mr.subsets("a * b * c")) == 19  # the hierarchical models of three factors
    assert mr.subsets(["I(x**2)", "x"]) == ["1", "x", "x + I(x ** 2)"]
    assert mr.subsets("a + a:b") == ["1", "a", "a + a:b"]
    assert mr.subsets("1") == ["1"]


def test_subsets_take_fixed_terms_exclusions_and_a_size():
    assert mr.subsets("a * b", always="a") == ["a", "a + b", "a + b + a:b"]
    assert mr.subsets("a * b + c", always="a:b") == ["a + b + a:b", "a + b + c + a:b"]
    assert mr.subsets("a + b + c", always="z", max_terms=1) == ["z", "z + a", "z + b", "z + c"]
    expected = ["1", "a", "b", "c", "a + c", "b + c"]
    for exclusive in ([["a", "b"]], ["a", "b"], "a + b", ["a + b"]):
        assert mr.subsets("a * b + c", exclusive=exclusive) == expected
    assert mr.subsets("a + b + c", always="a", exclusive=[("a", "b")]) == ["a", "a + c"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mr.subsets("sex + time", exclusive=[["sex", "tme"]]), "Did you mean 'time'"),
        (lambda: mr.subsets("a + b", always="a + b", exclusive="a + b"), "keeps apart"),
        (lambda: mr.subsets("0 + a"), "intercept"),
        (lambda: mr.subsets([f"x{i}" for i in range(60)]), "Too many sub-models"),
        (lambda: mr.product(*[["1", f"x{i}"] for i in range(60)]), "Too many sub-models"),
        (lambda: mr.product({0: ["1"]}), "by="),
        (lambda: mr.product([1, 2]), "right-hand side"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_product_by_class_gives_each_class_its_own_terms():
    sides = mr.product({0: ["1", "weight", "sex"], 1: ["1", "Time"]}, by="age")
    assert len(sides) == 6
    data = mr.datasets.pups(400)
    fit = mr.CJS.from_formula(f"phi ~ {sides[3]}", data, age_classes=[0, 1]).fit()
    cells = {"age": [0, 0, 0, 1, 1, 1], "weight": [15, 20, 15] * 2, "Time": [1, 1, 4] * 2}
    phi = fit.predict(cells).to_numpy()
    assert fit.edf == 5
    assert_allclose(phi[[0, 3]], phi[[2, 4]], rtol=1e-12)
    assert abs(phi[1] - phi[0]) > 0.01
    assert abs(phi[5] - phi[3]) > 1e-4
