"""Assigning to the attributes of a container."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import mrstats as mr
from mrstats import DataError

TABLE = pd.DataFrame({"ch": ["110", "101", "011", "111"], "sex": list("MFMF"), "mass": [4.0, 3.0, 1.0, 2.0]})


@pytest.fixture
def data():
    return mr.read(TABLE)


def unchanged(data):
    return data.to_frame()[list(TABLE)].equals(TABLE)


def test_columns_can_be_added_and_changed(data):
    data.covariates["big"] = data.covariates["mass"] > 2
    data.covariates = data.covariates.assign(mass=lambda table: 10 * table["mass"], site=["N ", "N", "S", "S"])
    data.covariates["sex"] = list("FMFM")
    for same in (data, copy.copy(data), pickle.loads(pickle.dumps(data))):
        assert same.covariates.iloc[0].tolist() == ["F", 40.0, True, "N"]


def test_a_sorted_copy_is_matched_by_its_index_or_ids(data):
    data.covariates = data.covariates.sort_values("mass").assign(rank=range(4))
    assert unchanged(data)
    assert data.covariates["rank"].tolist() == [3, 2, 0, 1]
    data.covariates.sort_values("sex", inplace=True)
    assert unchanged(data)
    tagged = mr.read(TABLE.assign(id=list("abcd")))
    tagged.covariates = tagged.covariates.sort_values("mass", ignore_index=True)
    assert unchanged(tagged)


def test_the_frame_that_the_data_came_from_is_taken_as_it_stands():
    source = TABLE.assign(wing=[9, 8, 7, 6]).sort_values("mass")
    for columns in (["sex", "mass", "wing"], ["wing"]):
        data = mr.read(source[["ch", "sex", "mass"]])
        data.covariates = source[columns]
        assert data.covariates["wing"].tolist() == source["wing"].tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.sort_values("mass", ignore_index=True), "in another order"),
        (lambda table: table[table["sex"] == "F"], "has 2 rows, and the data have 4"),
        (lambda table: table.sort_values("mass").add_prefix("new_"), r"sort_index\(\)"),
    ],
)
def test_rows_that_cannot_be_matched_are_refused(data, change, message):
    with pytest.raises(DataError, match=message):
        data.covariates = change(data.covariates)
    assert unchanged(data)


def test_changes_in_place_are_refused_by_a_model(data):
    data.covariates.sort_values("mass", ignore_index=True, inplace=True)
    with pytest.raises(DataError, match="in another order"):
        mr.CJS.from_formula("phi ~ sex", data)
    data.covariates = TABLE[["sex", "mass"]]
    data.varying["w"] = np.ones((3, 3))
    with pytest.raises(DataError, match=r"varying\['w'\] has shape \(3, 3\)"):
        mr.CJS.from_formula("phi ~ sex", data)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("freq", [1, 2], "shape"),
        ("freq", [1, -2, 1, 1], "data.lost"),
        ("freq", [1, 0.5, 1, 1], "whole number"),
        ("freq", pd.Series([4, 3, 2, 1]).sort_values(), "out of order"),
        ("lost", ["yes", "no", "no", "no"], "True and False"),
        ("labels", [2001, 2001, 2002], "3 distinct"),
        ("varying", {"w": np.ones((4, 2))}, "shape"),
        ("codes", mr.read(TABLE).codes[::-1], "another order"),
        ("coding", "pairs", "LDLD"),
    ],
)
def test_other_attributes(data, name, value, message):
    with pytest.raises(DataError, match=message):
        setattr(data, name, value)


def test_rows_can_be_dropped_from_every_attribute(data):
    keep = np.array([True, False, True, True])
    data.codes = data.codes[keep]
    with pytest.raises(DataError, match="freq has shape"):
        data.marray()
    for name in ("freq", "lost", "covariates"):
        setattr(data, name, getattr(data, name)[keep])
    assert data.to_frame()[list(TABLE)].equals(TABLE[keep].reset_index(drop=True))


def test_arrays(data):
    array = data.marray()
    before = array.to_frame()
    array.covariates = array.covariates.sort_values("sex", ascending=False)
    assert array.to_frame().equals(before)
    with pytest.raises(DataError, match="another order"):
        array.covariates = array.covariates[::-1].reset_index(drop=True)
    array.released = np.zeros(4, int)
    with pytest.raises(DataError, match="than were released"):
        mr.CJS.from_formula("phi ~ 1", array)
