"""A size past its limit is refused before the memory is allocated."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hard_data import CASES, ordinary

import mrstats as mr
from mrstats.common import limits

pytestmark = pytest.mark.filterwarnings("ignore")
each_model = pytest.mark.parametrize("name", CASES)


def assert_refused(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()


@each_model
def test_occasions(name):
    frame = pd.DataFrame({"ch": ["10" * 1001] * 3})
    assert_refused(lambda: CASES[name].build("1", frame), "Too many occasions: 2,002, and the limit is 2,000")


@each_model
def test_an_id_as_a_factor(name):
    frame = ordinary(CASES[name], n=4000)
    frame["tag"] = [f"A{i}" for i in frame.index]
    assert_refused(lambda: CASES[name].build("tag", frame), "Is it an id|animals that were (missed|never seen)")


@each_model
def test_animals_to_simulate(name):
    model = CASES[name].build("1", ordinary(CASES[name]).assign(freq=10**9))
    assert_refused(model.simulate, "Too many animals times occasions to simulate")


def cjs(formula="phi ~ 1", **options):
    return mr.CJS.from_formula(formula, mr.datasets.pups(100), **options)


def many_states():
    letters = np.array(list("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"))
    mr.MultiState.from_formula("phi ~ 1", pd.DataFrame({"ch": np.char.multiply(letters, 3)}))


CALLS = {
    "states": (many_states, "Too many states: 52"),
    "bins": (lambda: mr.AR1(bins=10**6), "Too many bins"),
    "spline": (lambda: cjs("phi ~ bs(weight, k=10**9)"), "Too many coefficients"),
    "surface": (lambda: cjs("phi ~ te(weight, Age, Time, k=20)"), "Too many coefficients"),
    "interaction": (lambda: cjs("phi ~ bs(weight, k=50) * time * age"), "Too many coefficients"),
    "classes": (lambda: cjs(heterogeneity=10**6), "from 2 to 20"),
    "nodes": (lambda: mr.mixing.Normal(nodes=10**9), "from 3 to 10001"),
    "sub-models": (lambda: list(mr.subsets(" + ".join(f"x{i}" for i in range(60)))), "Too many sub-models"),
    "replicates": (lambda: cjs().fit().bootstrap(10**10), "Too many replicates"),
    "starts": (lambda: cjs().fit(starts=10**10), "Too many starts"),
    "folds": (lambda: cjs("phi ~ bs(weight)").fit(smoothing="cv", folds=10**10), "fewer folds"),
    "iterations": (lambda: cjs("phi ~ sex").boost(mstop=10**10, validation=0), "Too many"),
    "resamples": (lambda: cjs("phi ~ sex").boost(validation=10**10), "Too many"),
    "study": (lambda: mr.Study(mr.CJS, "phi ~ 1", {"phi": 0.7, "p": 0.4}, n_occasions=10**7), "Too many occasions"),
    "study size": (
        lambda: mr.Study(mr.CJS, "phi ~ 1", {"phi": 0.7, "p": 0.4}, n_occasions=4).simulate(10**12),
        "Too many",
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_sizes(name):
    assert_refused(*CALLS[name])


def test_models_in_a_search(monkeypatch):
    monkeypatch.setattr("mrstats.selection.searching.strategies.MAX_MODELS", 3)
    monkeypatch.setattr("mrstats.selection.searching.ledger.estimate", pytest.fail)
    with pytest.raises(mr.DataError, match=r"Too many models in the search: 4.*plausible"):
        mr.search(mr.CJS, mr.datasets.pups(60), phi=["1", "sex"], p=["1", "sex"])


def test_draws():
    pytest.importorskip("nutpie")
    assert_refused(lambda: cjs().sample(10**10), "Too many numbers in the draws")


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text("utf-8")
    stated = {name: int(value.replace(",", "")) for value, name in re.findall(r"([\d,]+) \| `(MAX_\w+)`", page)}
    assert stated == {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}
