"""No multistate fit depends on the letters of the states."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrstats as mr

TERNS = mr.datasets.terns(300).to_frame()
STAYS_IN_A = {"psi": {"state == 'A' and to_state == 'A'": 0.5}}


def swapped(frame, letters):
    return frame.assign(ch=frame.ch.str.translate(str.maketrans(letters, letters[::-1])))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fixed", [STAYS_IN_A, {"psi": {"state == to_state": 0.6}}])
@pytest.mark.parametrize("formula", ["1", "to_state", "state:to_state", "to_state + to_state:mass", "to_state:Time"])
def test_fixing_staying(formula, fixed):
    fits = [mr.MultiState.from_formula(f"psi ~ {formula}", f, fixed=fixed).fit() for f in (TERNS, swapped(TERNS, "BC"))]
    assert_allclose(fits[0].llf, fits[1].llf, atol=1e-6)
    assert fits[0].edf == fits[1].edf == len(fits[0].params)


def test_the_likelihood_is_a_softmax_over_the_moves_that_are_left():
    model = mr.MultiState.from_formula("psi ~ 0 + to_state", TERNS, fixed=STAYS_IN_A | {"phi": 0.8, "p": 0.6})
    odds = np.exp([-1.0, -0.5, 0.3])
    psi = np.where(np.eye(3), 1.0, odds)
    psi /= psi.sum(axis=1, keepdims=True)
    psi[0] = [0.5, *(0.5 * odds[1:] / odds[1:].sum())]
    expected = []
    for ch in TERNS.ch.str.lstrip("0"):
        alive, dead = np.array([state == ch[0] for state in "ABC"], float), 0.0
        for code in ch[1:]:
            dead = (dead + 0.2 * alive.sum()) * (code == "0")
            alive = 0.8 * alive @ psi * [0.4 if code == "0" else 0.6 * (state == code) for state in "ABC"]
        expected.append(alive.sum() + dead)
    assert_allclose(model.loglikeobs(np.log(odds)), np.log(expected), rtol=1e-10)
    table = {"state": np.repeat(list("ABC"), 3), "to_state": list("ABC") * 3}
    assert_allclose(model.predict(np.log(odds), table, which="psi"), psi.ravel(), rtol=1e-10)


def test_an_even_split_is_fixed_and_survives_saving_and_searching(tmp_path):
    results = mr.MultiState.from_formula("psi ~ 1", TERNS, fixed=STAYS_IN_A).fit()
    results.save(tmp_path / "fit.mrs")
    from_a = mr.load(tmp_path / "fit.mrs").estimates("psi").query("state == 'A'")
    assert_allclose(from_a.estimate, [0.5, 0.25, 0.25], rtol=1e-12)
    assert set(from_a.status) == {"fixed"}
    found = mr.search(mr.MultiState, TERNS, psi=["1", "state:to_state"], fixed=STAYS_IN_A)
    assert np.isclose(found.table.llf, results.llf, atol=1e-6).sum() == 1


def test_a_term_that_cancels_is_reported():
    with pytest.warns(UserWarning, match="mass changes the odds of all the outcomes alike"):
        mr.MultiState.from_formula("psi ~ to_state + mass", TERNS, fixed={"psi": {"state == to_state": 0.6}})


@pytest.mark.parametrize("formula", ["1", "state"])
def test_the_shares_of_first_captures(formula):
    frame = TERNS.assign(ch=TERNS.ch.where(TERNS.index % 5 > 0, TERNS.ch.str.replace("[ABC]", "U", n=1, regex=True)))
    models = [mr.MultiState.from_formula(f"pi ~ {formula}", f, unknown="U") for f in (frame, swapped(frame, "AC"))]
    assert_allclose(*(model.fit(starts=1).llf for model in models), atol=1e-6)


def test_a_saved_model_that_did_not_depend_on_them_loads_in_silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = mr.load(Path(__file__).parents[2] / "export/files/legacy/state_letters_sound.mrs")
    assert_allclose(results.llf, -345.6234827, atol=1e-6)


def test_the_names_of_unobservable_states_are_never_read_as_code():
    names = ["a\\", "`b", "c`"]
    model = mr.MultiState.from_formula("p ~ state", mr.datasets.terns(200), unobservable=names)
    cells = model.design_table("p")
    assert (cells["fixed"] == 0).equals(cells["state"].isin(names))
