import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mrstats as mr
from mrstats import CaptureHistories, DataError


def ch(data):
    return data.to_frame()["ch"].tolist()


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "ch": ["0101", "1.10", "00A1"],
            "freq": [2, -1, 0],
            "id": ["A7", "B1", "C2"],
            "sex": pd.Categorical(["M", "F", "M"], ["M", "F"]),
            **{f"weight_{t}": [t, np.nan, 10.0 * t] for t in (1, 2, 3, 4)},
        },
        index=[10, 20, 30],
    )


def test_attributes(frame):
    data = CaptureHistories(frame)
    assert data.codes.tobytes() == b"01011.1000A1"
    assert data.codes.dtype == np.uint8
    assert data.codes.flags.c_contiguous
    assert (data.freq.tolist(), data.lost.tolist()) == ([2, 1, 0], [False, True, False])
    assert (data.n_animals, data.n_occasions, data.labels, data.coding) == (3, 4, None, None)
    assert data.covariates.index.equals(pd.RangeIndex(3))
    assert list(data.covariates["sex"].cat.categories) == ["M", "F"]
    assert_array_equal(data.varying["weight"], [[1, 2, 3, 4], [np.nan] * 4, [10, 20, 30, 40]])
    assert data.ids.tolist() == ["A7", "B1", "C2"]
    assert data.describe_row(1) == "row 2 (index 20, id B1)"
    pd.testing.assert_frame_equal(data.to_frame(), frame.reset_index(drop=True), check_dtype=False)


def test_pickles_and_shares_nothing_with_the_frame(frame):
    frame["size"] = np.arange(3.0)
    original = frame.copy()
    data = CaptureHistories(frame)
    pd.testing.assert_frame_equal(frame, original)
    before = data.to_frame()
    frame.loc[10, ["ch", "freq", "id", "sex", "weight_1", "size"]] = ["1111", 9, "Z", "F", 0.0, 5.0]
    copy = pickle.loads(pickle.dumps(data))
    pd.testing.assert_frame_equal(copy.to_frame(), before)
    assert copy.describe_row(0) == "row 1 (index 10, id A7)"


@pytest.mark.parametrize("dtype", [object, "string", "string[python]", "category", "S3"])
def test_every_kind_of_string_column(dtype):
    column = pd.Series(["111", "011", "100", "0A."]).astype(dtype)
    assert ch(CaptureHistories(column.iloc[1:])) == ["011", "100", "0A."]


def test_lists_matrices_and_other_spellings():
    assert ch(CaptureHistories([" 011", "1,0,1", "1 1 0", "'010", '="001"'])) == ["011", "101", "110", "010", "001"]
    assert ch(CaptureHistories(np.array([[0, 1], [1, 1]]))) == ["01", "11"]
    assert ch(CaptureHistories({"Capture history": ["01"]})) == ["01"]


def test_polars_and_arrow():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    columns = {"ch": ["011", "100"], "freq": [3, -2], "sex": ["F", "M"], "mass": [1.5, None]}
    expected = CaptureHistories(pd.DataFrame(columns)).to_frame()
    chunked = pa.concat_tables([pa.table(columns).slice(0, 1), pa.table(columns).slice(1)])
    for table in (pl.DataFrame(columns), pl.LazyFrame(columns), chunked):
        pd.testing.assert_frame_equal(mr.read(table).to_frame(), expected)
    ordered = pl.DataFrame(columns, schema_overrides={"sex": pl.Enum(["M", "F"])})
    assert list(CaptureHistories(ordered).covariates["sex"].cat.categories) == ["M", "F"]
    assert ch(CaptureHistories(pl.Series(["01"]))) == ch(CaptureHistories(pa.array(["01"]))) == ["01"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (["0101", "011", "1100"], r"differ in length \(3 to 4.*'011' in row 2.*pad="),
        (["011", "01", "0111"], "differ in length"),
        (["0101", "01-1"], "Unknown code '-' at occasion 3 in row 2"),
        (["0101", "01é1"], "Unknown code 'é'"),
        (["0101", "0.00"], "no detection.*row 2.*drop_unseen"),
        (["0101", None], "missing in row 2"),
        ([101, 110], "row 1 is the number 101.*leading zeros"),
        ([1.01e15, 1.1e15], "is the number"),
        (["1.01E+15", "1.10E+15"], "turned into a number"),
        ({"ch": [[0, 1], [1, 0]]}, "lists, not text"),
        ([], "no capture histories"),
        (["1" * 2001], "Too many occasions: 2,001, and the limit is 2,000"),
        ({"ch": ["01", "10"], "freq": [1, 1.5]}, "row 2, the frequency 'freq' is '1.5'"),
        ({"ch": ["01", "10"], "freq": [1, None]}, "row 2, the frequency 'freq' is missing"),
        ({"ch": ["01", "10"], "freq": [2**62, 2**62]}, "Too many animals"),
        ({"ch": ["01"], "Count": [3]}, "'Count' looks like one.*freq=.*covariates="),
        ("birds.csv", "use mr.read"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(DataError, match=message):
        CaptureHistories(table)


def test_the_ways_out():
    assert ch(CaptureHistories([101, 11], pad="left", occasions=4)) == ["0101", "0011"]
    assert ch(CaptureHistories(["B", "AB"], pad="right")) == ["B0", "AB"]
    assert CaptureHistories({"ch": ["00", "01"], "x": [1, 2]}, drop_unseen=True).covariates["x"].tolist() == [2]
    table = {"ch": ["01"], "n": [3], "sex": ["F"]}
    assert CaptureHistories(table, freq="n").n_animals == 3
    assert list(CaptureHistories(table, covariates=["n"]).covariates) == ["n", "sex"]
    assert CaptureHistories({"ch": ["01"], "freq": [150.2]}, freq=False).covariates["freq_"].tolist() == [150.2]


def test_options_are_never_ignored():
    with pytest.raises(TypeError, match="Did you mean 'coding'"):
        CaptureHistories(["01"], codng="LDLD")
    for options in ({"groups": 2}, {"blank": "0"}, {"state": "ch"}):
        with pytest.raises(DataError, match="does not apply"):
            CaptureHistories(["01"], **options)
    with pytest.raises(DataError, match="the histories have 2"):
        CaptureHistories(["01"], occasions=[1, 2, 3])


@pytest.mark.parametrize(
    ("suffixes", "labels", "expected"),
    [
        ([1, 2, 3], None, [1, 2, 3, np.nan]),
        ([2, 3, 4], None, [np.nan, 2, 3, 4]),
        ([4, 1, 2], None, [1, 2, np.nan, 4]),
        ([0, 1, 2, 3], None, [0, 1, 2, 3]),
        ([1984, 1981, 1982, 1983], None, [1981, 1982, 1983, 1984]),
        ([1982, 1983, 1984], [1981, 1982, 1983, 1984], [np.nan, 1982, 1983, 1984]),
    ],
)
def test_varying_columns_are_aligned(suffixes, labels, expected):
    data = CaptureHistories({"ch": ["1011"], **{f"w_{s}": [s] for s in suffixes}}, occasions=labels)
    assert_array_equal(data.varying["w"], [expected])
    assert data.covariates.shape == (1, 0)


@pytest.mark.parametrize("suffixes", [[1981, 1982, 1983], [0, 1, 2], [1, 2, 3, 4, 5]])
def test_a_run_that_could_be_misaligned_stays_constant(suffixes):
    with pytest.warns(UserWarning, match="kept as separate constant covariates"):
        data = CaptureHistories({"ch": ["1011"], **{f"w_{s}": [s] for s in suffixes}})
    assert not data.varying


def test_varying_option():
    table = {"ch": ["101"], "td1": [1], "td2": [2], "site_1": ["a"], "site_2": [None], "site_3": ["b"]}
    assert CaptureHistories(table).varying["site"].tolist() == [["a", None, "b"]]
    assert_array_equal(CaptureHistories(table, varying=["td"]).varying["td"], [[1, 2, np.nan]])
    assert_array_equal(CaptureHistories(table, varying={"x": [None, "td1", "td2"]}).varying["x"], [[np.nan, 1, 2]])
    assert not CaptureHistories(table, varying=[]).varying
    with pytest.raises(DataError, match="'w_2' holds the text 'heavy' in row 1"):
        CaptureHistories({"ch": ["11"], "w_1": [1.0], "w_2": ["heavy"]})


def test_ldld():
    data = CaptureHistories(["101011", "110000", "0010.1", "1...10"], coding="LDLD")
    assert ch(data) == ["1112", "120.", "01.2", "1.1."]
    assert data.searched_dead[:, 1:].tolist() == [[True] * 3] * 3 + [[False, False, True]]
    for history, cause in [
        ("101", "odd length"),
        ("1110", "encounter after a death"),
        ("0100", "no live capture"),
        ("1200", "dead position"),
        ("2000", "a 2 in a live position"),
    ]:
        with pytest.raises(DataError, match=cause):
            CaptureHistories([history], coding="LDLD")


def test_searched_dead():
    assert CaptureHistories(["101"]).searched_dead.tolist() == [[True] * 3]
    assert CaptureHistories(["1.1.", "1.02"]).searched_dead.tolist() == [[True, False, True, True]]
    assert CaptureHistories(["1.", "12", "10"]).searched_dead[:, 1].tolist() == [False, True, True]


def test_from_arrays(frame):
    data = CaptureHistories(frame)
    copy = CaptureHistories.from_arrays(data.codes, data.freq, data.lost, data.covariates, data.varying, ids=data.ids)
    pd.testing.assert_frame_equal(copy.to_frame(), data.to_frame())
    assert not np.shares_memory(copy.codes, data.codes)
    assert ch(CaptureHistories.from_arrays([[0, 1, 2]])) == ["012"]
    for arguments, message in [
        (([[0, 0]],), "no detection"),
        (([[48, 45]],), "Unknown code '-'"),
        (([[0.5, 1]],), "matrix of integers"),
        (([[0, 1]], [1, 2]), "freq has shape"),
        (([[0, 1]], None, None, None, {"w": [1.0]}), "has shape"),
    ]:
        with pytest.raises(DataError, match=message):
            CaptureHistories.from_arrays(*arguments)


def test_summary_shows_what_was_read():
    data = CaptureHistories({"ch": ["110", "101", "011"], "freq": [5, -2, 1], "sex": ["F", "M", "M"]})
    rows = [line.split() for line in data.summary().splitlines()]
    assert "8 animals, 3 occasions" in repr(data)
    assert "F (5), M (3)" in repr(data)
    assert "2 animals not released" in repr(data)
    assert ["3", "3", "0", "2"] in rows  # at occasion 3: caught, new, not released
    assert ["1", "7", "5", "2", "0"] in rows  # the first row of the m-array


def test_display_is_narrow_and_escaped():
    hostile = "<script>\x1b[2J\n" + "x" * 200
    table = {"ch": ["1" * 50, "01" * 25], "id": hostile, hostile: [hostile, "b"], "g": "<b>", "h": "y" * 99}
    data = CaptureHistories(table, occasions=[f"<i>{t}" for t in range(50)])
    for shown in (data, data.summary(), data.marray(), data.marray().summary()):
        assert max(map(len, repr(shown).splitlines())) <= 80
        assert "\x1b" not in repr(shown)
        page = shown._repr_html_()
        assert "&lt;script&gt;" in page
        assert not any(tag in page for tag in ("<script", "<b>", "<i>"))
