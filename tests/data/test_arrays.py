import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mrstats import CaptureHistories, DArray, DataError, MArray
from mrstats.data import as_data

history = st.builds(
    lambda start, middle, died: ("0" * start + "1" + middle + "2" * died).ljust(6, "0")[:6],
    st.integers(0, 5),
    st.text("01", max_size=4),
    st.booleans(),
)


@given(st.lists(st.tuples(history, st.integers(-3, 3), st.sampled_from("ab")), min_size=1, max_size=12))
def test_arrays_agree_with_counting_animal_by_animal(rows):
    groups = sorted({g for *_, g in rows})
    released, found = np.zeros((len(groups), 6), int), np.zeros((3, len(groups), 5, 5), int)
    for text, freq, g in rows:
        events = [t for t, code in enumerate(text) if code != "0"]
        for t, later in zip(events, [*events[1:], None], strict=True):
            if text[t] == "1" and (later is not None or freq > 0):
                released[groups.index(g), t] += abs(freq)
            if later is not None:
                found[int(text[later]), groups.index(g), t, later - 1] += abs(freq)
    data = CaptureHistories(pd.DataFrame(rows, columns=["ch", "freq", "g"]))
    m, d = as_data((data.marray(), data.darray()))
    assert_array_equal(m.released, released[:, :5].ravel())
    assert_array_equal(m.counts, found[1].reshape(-1, 5))
    assert_array_equal(d.counts, found[2].reshape(-1, 5))
    assert m.covariates["g"].tolist() == np.repeat(groups, 5).tolist()


def test_default_groups():
    table = {"ch": ["11", "10"], "id": ["a", "b"], "sex": ["F", None], "adult": [0, 1], "mass": [3.5, 2.0]}
    data = CaptureHistories(table)
    assert list(data.marray().covariates) == ["sex", "adult"]
    assert data.marray(by="sex").released.tolist() == [1, 1]
    assert data.marray(by=[]).released.tolist() == [2]
    with pytest.raises(DataError, match="Did you mean 'sex'"):
        data.marray(by="sexx")


def test_a_two_is_a_state_when_it_cannot_be_a_death():
    data = CaptureHistories(["121", "120"])
    assert data.marray().counts.tolist() == [[2, 0], [0, 1]]
    with pytest.raises(DataError, match="row 1 has an encounter after a death"):
        data.darray()
    assert CaptureHistories(["120"]).marray(dead=None).released.tolist() == [1, 1]


def test_dots_are_carried_or_refused(read):
    array = CaptureHistories(["1.10", "1.01", "0011"]).marray()
    assert array.surveyed.tolist() == [[False, True, True]] * 3
    assert_array_equal(read(array.to_frame().to_csv(index=False), kind="marray").surveyed, array.surveyed)
    mixed = CaptureHistories({"ch": ["1.1", "101"], "site": ["a", "b"]})
    assert mixed.marray().surveyed[:, 0].tolist() == [False, False, True, True]
    with pytest.raises(DataError, match="at occasion 2 nobody looked for row 1, but somebody did for row 2"):
        mixed.marray(by=[])
    pairs = CaptureHistories(["1011", "1100", "1000"], coding="LDLD")
    assert pairs.marray().surveyed[0].tolist() == [True, False]
    assert pairs.darray().surveyed.all()


def test_given_directly():
    array = pickle.loads(pickle.dumps(MArray([[4, 1], [0, 6]], [10, 12], labels=[2001, 2002, 2003])))
    assert (array.n_animals, array.n_occasions, array.cohort.tolist()) == (18, 3, [0, 1])
    assert array.to_frame().to_dict("list") == {
        "cohort": [2001, 2002],
        "released": [10, 12],
        "2002": [4, 0],
        "2003": [1, 6],
    }
    assert DArray(array.to_frame()).n_animals == 22


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 1], [1, 1]], [5, 5]), "row 2.*below the diagonal"),
        (([[4, 2], [0, 1]], [5, 5]), r"row 1, more animals are recaptured \(6\) than were released \(5\)"),
        (([[0.5, 1], [0, 1]], [5, 5]), "not a whole number"),
        (([[-1, 1], [0, 1]], [5, 5]), "negative"),
        (([[1, 1], [0, 1]], [5]), "released has shape"),
        (([[1, 1], [1]], [5, 5]), "differ in length"),
        (([[1], [1]], [5, 5]), "cohort="),
        (([[1, 1], [0, 1]],), "no column 'cohort'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(DataError, match=message):
        MArray(*arguments)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("cohort,released,2,3\n1,9,4,1\n2,8,,3\n", [1, 2, 3]),
        ("Title\n\nCohort;Released;X1956;X1957\n1955;9;4;1\n1956;8;-;3\n", [1955, 1956, 1957]),
        ("y1957,y1956,released,cohort\n1,4,9,1955\n3,NA,8,1956\n", None),
        ("cohort,released,June,July\nMay,9,4,1\nJune,8,0,3\n", ["May", "June", "July"]),
    ],
)
def test_array_files(read, text, labels):
    if labels is None:
        with pytest.raises(DataError, match="named by an occasion"):
            read(text, kind="darray")
        return
    array = read(text, kind="darray")
    assert (array.counts.tolist(), array.released.tolist(), array.labels) == ([[4, 1], [0, 3]], [9, 8], labels)


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("cohort,released,2,3\n1,9,4,1\n", None, "kind='marray'"),
        ("cohort,released,2,3\n1,9,4,\n", "marray", r"'3' is missing in row 1 \(line 2\)"),
        ("cohort,released,2,3,total\n1,9,4,1,5\n", "marray", "looks like a total"),
        ("cohort,released,1955,1956\n1955,9,4,1\n", "darray", "named by the occasion that ends its interval"),
        ("cohort,released,b,c,d\na,9,4,1,1\nb,9,0,1,2\n", "darray", "'d' could be an occasion or a group"),
    ],
)
def test_faulty_array_files(read, text, kind, message):
    with pytest.raises(DataError, match=message):
        read(text, kind=kind)


def test_as_data():
    data = as_data(["110", "102"])
    assert as_data(data) is data
    with pytest.raises(DataError, match="with its m-array"):
        as_data(data.darray())
    m = MArray([[4]], [5])
    for other, message in [
        (DArray([[1]], [6]), "differ in 'released' in row 1"),
        (DArray([[2]], [5]), r"recaptured or recovered \(6\)"),
        (DArray([[1, 0]], [5]), "shape"),
        (m, "as a pair"),
    ]:
        with pytest.raises(DataError, match=message):
            as_data((m, other))


def test_a_subclass_keeps_its_own_default_for_joint():
    class JointRecoveries(DArray):
        joint = True

    with pytest.raises(DataError, match="with its m-array"):
        as_data(JointRecoveries([[1]], [5]))
