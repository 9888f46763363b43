"""Search, averaging and the fit check on every kind of model, against fits made one by one."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrstats as mr
from mrstats import datasets as sets

AR1 = {"latent": {"weight": mr.AR1(bins=20)}}
CASES = {  # class, data, candidates, options, the parameter to average, and whether expected counts are exact
    "cjs": (
        "CJS",
        lambda: sets.pups(300),
        {"phi": ["1", "weight", "age + sex"], "p": ["1", "prev"]},
        {"age_classes": [0, 1]},
        "phi",
        True,
    ),
    "spline": (
        "CJS",
        lambda: sets.pups(300),
        {"phi": ["weight", "bs(weight, k=6)"], "p": ["1", "re(time)"]},
        {},
        "phi",
        True,
    ),
    "array": (
        "CJS",
        sets.dipper,
        {"phi": ["1", "sex"], "p": ["1", "Time"]},
        {"intervals": [1, 1.2, 1, 1, 0.9, 1]},
        "phi",
        True,
    ),
    "mixed": (
        "CJS",
        lambda: sets.pups(300),
        {"phi": ["1", "sex"], "p": ["1", "Time"]},
        {"heterogeneity": "normal"},
        "p",
        True,
    ),
    "mrr": ("MRR", lambda: sets.ducks(500), {"phi": ["1", "sex"], "r": ["1", "Time"]}, {}, "r", True),
    "brownie": (
        "DeadRecovery",
        lambda: sets.ducks(900, live=False),
        {"S": ["1", "sex"], "f": ["1", "Time"]},
        {},
        "f",
        True,
    ),
    "latent": (
        "MRR",
        lambda: sets.sheep(120, n_occasions=5),
        {"phi": ["1", "weight", "weight + Time"]},
        AR1,
        "phi",
        False,
    ),
    "states": (
        "MultiState",
        lambda: sets.terns(300),
        {"phi": ["1", "state"], "psi": ["1", "state:to_state"]},
        {},
        "psi",
        True,
    ),
    "known": ("KnownFate", sets.hares, {"phi": mr.subsets("mass + habitat")}, {}, "phi", False),
    "pradel": ("Pradel", sets.frogs, {"p": ["1", "sex"], "recruitment": ["1", "Time"]}, {}, "growth", True),
    "popan": ("POPAN", sets.frogs, {"p": ["1", "sex"], "pent": ["1", "Time"], "N": ["sex"]}, {}, "pent", True),
    "closed": ("Closed", sets.voles, {"p": mr.subsets("b + mass + sex")}, {}, "p", True),
    "robust": (
        "RobustDesign",
        lambda: sets.porpoises(200),
        {"phi": ["1", "Time"], "p": ["1", "b"]},
        {"primaries": [4] * 5, "movement": "random"},
        "p",
        False,
    ),
    "full": ("Closed", sets.voles, {"p": ["1", "b", "time"]}, {"likelihood": "full"}, "p", True),
    "classes": ("Closed", sets.voles, {"p": ["1", "Time"]}, {"heterogeneity": 2}, "p", True),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    name, make, candidates, options, parameter, exact = CASES[request.param]
    model, data = getattr(mr, name), make()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = mr.search(model, data, **candidates, **options)
        names = list(found.table.columns[: found.table.columns.get_loc("llf")])
        formulas = ["; ".join(f"{k} ~ {row[k]}" for k in names) for row in found.table.to_dict("records")]
        return found, [model.from_formula(formula, data, **options).fit() for formula in formulas], parameter, exact


def test_a_search_gives_the_fits_made_by_hand(case):
    found, fits, _, _ = case
    assert found.table.converged.all()
    for column in ("llf", "edf", "aicc"):
        assert_allclose(found.table[column], [getattr(fit, column) for fit in fits], atol=2e-4)
    assert found.best.model.formula == fits[0].model.formula
    assert_allclose(found.best.bse, fits[0].bse, rtol=1e-3)
    assert max(map(len, str(found).splitlines())) <= 80


def test_averages_follow_the_textbook_formula(case):
    found, fits, parameter, _ = case
    table, weight = found.estimates(parameter), found.table.weight.to_numpy()
    rows = table.iloc[:, :-5]
    each = [fit.get_prediction(rows, which=parameter).summary_frame() for fit in fits]
    estimate, se = (np.array([frame[column] for frame in each]) for column in ("estimate", "se"))
    mean = weight @ estimate
    assert_allclose(table.estimate, mean, atol=1e-5)
    assert_allclose(table.se, np.sqrt(weight @ (se**2 + (estimate - mean) ** 2)), rtol=1e-3)
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    assert_allclose(found.predict(rows, which=parameter), mean, atol=1e-5)
    pd.testing.assert_frame_equal(mr.compare(fits).estimates(parameter), table, rtol=1e-3, check_like=True)


def test_abundance_is_averaged(case):
    found, fits, _, _ = case
    try:
        each = [fit.abundance() for fit in fits]
    except TypeError:
        with pytest.raises(TypeError):
            found.abundance()
        return
    table, weight = found.abundance(), found.table.weight.to_numpy()
    estimate, se = (np.array([frame[column] for frame in each]) for column in ("estimate", "se"))
    assert_allclose(table.estimate, weight @ estimate, rtol=1e-4)
    assert_allclose(table.se, np.sqrt(weight @ (se**2 + (estimate - weight @ estimate) ** 2)), rtol=2e-3)


def test_expected_counts_are_the_mean_of_simulated_ones(case, monkeypatch):
    found, _, _, exact = case
    monkeypatch.setattr("mrstats.selection.check.SIMULATED_ANIMALS", 5000)
    monkeypatch.setattr("mrstats.selection.check.SIMULATED_SETS", 3)
    check = mr.check_fit(found.best)
    assert_allclose(check.array.expected.sum(), check.array.observed.sum(), rtol=1e-9)
    assert 0.3 < check.bootstrap(2, seed=1).c_hat < 3
    assert ("Fletcher's c-hat:" in str(check)) == exact
    kinds = ["array"] if found.best.model.problem.from_arrays else ["array", "histories"]
    tables = [getattr(check, kind) for kind in kinds]
    assert tables[-1].attrs["exact"] == exact
    monkeypatch.setattr(type(found.best.problem), "given", None)
    other = mr.check_fit(found.best, seed=1)
    for kind, table in zip(kinds, tables, strict=True):
        both = table.merge(getattr(other, kind), on=list(table.columns[:-2])).query("expected_x > 1")
        z = (both.expected_x - both.expected_y) / np.sqrt(both.expected_x / other._n_sets)
        assert len(z) > 4
        assert np.sqrt((z**2).mean()) < (1.6 if table.attrs["exact"] else 2.2)
