import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mrstats import CaptureHistories, DataError


def ch(data):
    return data.to_frame()["ch"].tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("t1,t2,t3", [1, 2, 3]),
        ("year_1981,year_1982,year_1983", [1981, 1982, 1983]),
        ("1981,1982,1983", [1981, 1982, 1983]),
        ("1,2,3", [1, 2, 3]),
        ("30-May,31-May,1-Jun", None),
        ("Nov-19,Dec-19,Jan-20", None),
        ("p1s1,p1s2,p2s1", None),
        ("30/05/2021,01/06/2021,02/06/2021", None),
        ("Dec 2020,Jan 2021,Feb 2021", None),
    ],
)
def test_wide_headers(read, header, labels):
    data = read(f"Study 1, site 2\nring,{header},sex\n7,0,1,1,F\n8,1,0,1,M\n")
    assert ch(data) == ["011", "101"]
    assert data.labels == (labels or header.split(","))
    assert list(data.covariates) == ["ring", "sex"]


def test_wide_tables(read):
    data = read("y2003,y2002,y2001,mass_2002,mass_2003\n1,.,A,10.5,11\n0,1.0,0,12,\n")
    assert ch(data) == ["A.1", "010"]
    assert_array_equal(data.varying["mass"], [[np.nan, 10.5, 11], [np.nan, 12, np.nan]])
    assert ch(read("0 1 1\n1 0 0\n")) == ch(read("011\n100\n")) == ch(read("0,1,2\n0,1,1\n1,0,0\n")) == ["011", "100"]
    assert ch(read("b,a\n1,0\n", histories=["a", "b"])) == ["01"]
    assert ch(read("t1,t2,t3\n1,,NA\n", blank=".")) == ["1.."]
    assert ch(CaptureHistories(pd.DataFrame({2001: [True], 2002: [False]}))) == ["10"]
    with pytest.warns(UserWarning, match="'extra3' stands beside the occasions"):
        read("t1,t2,extra3\n1,0,1\n")
    with pytest.warns(UserWarning, match="gap between 2002 and 2004"):
        read("2001,2002,2004\n1,0,1\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t1,t2\n1,0\n1,\n", r"'t2' in row 2 \(line 3\) is blank.*blank='0'"),
        ("t1,t2\n1,0\n1,1\n0,1\n12,11\n", r"line 5\) holds '12'"),
        ("t1,t2\n1,0\n1,1\n0,1\n2,2\n", r"line 5\), holds the column totals"),
        ("first,second\n1,0\n", "Found no histories.*histories="),
        ("t1,t2,x1,x2\n1,0,0,1\n", "More than one run"),
        ("t1,t2,sex,t3\n1,0,F,1\n", "not side by side"),
        ("y98,y99,y00\n1,0,1\n", "not in order"),
        ("0,1,1\n1,0,2\n", "no header, and column 3 holds '2'"),
        ("1,2,0\n1,0,1\n", "no header, and column 2 holds '2'"),
        ("0,1\n1,0,1\n1,1,1\n", "line 1 has 2 fields"),
    ],
)
def test_wide_refusals(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


def captures(*occasions, **columns):
    return {"id": ["a", "b", "a"], "when": list(occasions), **columns}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "occasions",
    [
        (9, 10, 11),
        ("9", "10", "11"),
        ("2021-05-30", "2021-06-01", "2022-01-13"),
        ("30.5.2021", "1.06.2021", "13.1.2022"),
        ("5/30/99", "6/1/99", "1/13/00"),
        ("30 May 2021", "1st June 2021", "13-Jan-2022"),
        pd.to_datetime(["2021-05-30 23:30", "2021-05-31 00:30", "2022-01-13 09:00"]).tz_localize("Asia/Tokyo"),
    ],
)
def test_long_occasions_sort_as_numbers_or_dates(occasions):
    table = pd.DataFrame(captures(*occasions)).iloc[[2, 1, 0, 0]]
    data = CaptureHistories(table, id="id", occasion="when")
    assert (ch(data), data.ids.tolist()) == (["101", "010"], ["a", "b"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("occasions", "labels"),
    [
        ("year", [2019, 2020, 2021]),
        (range(2019, 2022), [2019, 2020, 2021]),
        (pd.period_range("2019", "2021", freq="Y"), [2019, 2020, 2021]),
        (
            {"x": ("2019-05-01", "2019-06-30"), "y": ("2020-05-01", "2020-06-30"), "z": ("2021-05-01", "2021-06-30")},
            None,
        ),
        (
            pd.interval_range(pd.Timestamp("2019-05-01"), periods=3, freq="365D", closed="left"),
            ["2019-05-01", "2020-04-30", "2021-04-30"],
        ),
    ],
)
def test_dates_are_binned_and_an_empty_occasion_is_kept(occasions, labels):
    table = captures("2019-05-01", "2019-06-30 18:00", "2021-06-02")
    data = CaptureHistories(table, occasion="when", occasions=occasions)
    assert (ch(data), data.labels) == (["101", "100"], labels or ["x", "y", "z"])


def test_declared_labels_and_gaps():
    assert ch(CaptureHistories(captures("May", "june", "May"), occasion="when", occasions=["May", "June"])) == [
        "10",
        "01",
    ]
    assert ch(CaptureHistories(captures(1, 1, 3), occasion="when", occasions=4)) == ["1010", "1000"]
    ordered = captures() | {"when": pd.Categorical(["x", "a", "a"], ["x", "m", "a"], ordered=True)}
    assert ch(CaptureHistories(ordered, occasion="when")) == ["101", "001"]
    with pytest.warns(UserWarning, match="gap between 1 and 3.*occasions="):
        assert ch(CaptureHistories(captures(1, 1, 3), occasion="when")) == ["11", "10"]
    either = captures("01/02/2021", "02/01/2021", "01/02/2021")
    assert ch(CaptureHistories(either, occasion="when", dayfirst=True)) == ["01", "10"]
    assert ch(CaptureHistories(either, occasion="when", dayfirst=False)) == ["10", "01"]


def test_long_covariates_and_states():
    table = captures(1, 1, 2, sex=[None, "M", "F"], mass=[10, 20, 11], site=["A", "B", "B"])
    with pytest.warns(UserWarning, match="change within an animal: 'mass', 'site'"):
        data = CaptureHistories(table, occasion="when")
    assert data.covariates.to_dict("list") == {"id": ["a", "b"], "sex": ["F", "M"]}
    data = CaptureHistories(table, occasion="when", state="site", varying=["mass"])
    assert ch(data) == ["AB", "B0"]
    assert_array_equal(data.varying["mass"], [[10, 11], [20, np.nan]])


def test_long_ids_are_text(read):
    assert read("tag,year\n007,1\n7,2\n 7 ,1\n", id="tag", occasion="year").ids.tolist() == ["007", "7"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (captures("first", "second", "third"), {}, "words with no order.*occasions="),
        (captures(1, 2, 5), {"occasions": 4}, "'5' in column 'when', row 3.*outside occasions="),
        (captures(1, None, 2), {}, "occasion .* is missing in row 2"),
        (captures(1, 2, 3, id=["a", " ", "b"]), {}, "id .* is missing in row 2"),
        (captures("01/02/2021", "02/02/2021", "03/02/2021"), {}, "2021-02-01 or 2021-01-02.*dayfirst"),
        (captures("13/02/2021", "02/13/2021", "03/02/2021"), {}, "'02/13/2021'"),
        (captures("13/02/2021", "14/02/2021", "03/02/2021"), {"dayfirst": False}, "not a date with dayfirst=False"),
        (captures("010520", "300420", "020520"), {}, "may not sort as a number"),
        (captures(1, 2, 3), {"occasions": [(1, 2), (2, 3)]}, "must not overlap"),
        (captures(1, 1, 1, site=["A", "A", "B"]), {"state": "site"}, "two values of the state.*row 1.*row 3"),
        (captures(1, 1, 2, seen=[1, 1, 0]), {}, "state='seen'"),
        ({"id": list("aabb"), "when": [1, 2, 1, 2], "value": [1, 0, 1, 1]}, {}, "state='value'"),
        (captures("1990-01-01", "2020-01-01", "2020-01-01"), {"occasions": "day"}, "Too many occasions"),
        ({"ring": ["a"], "when": [1]}, {}, "needs id="),
    ],
)
def test_long_refusals(table, options, message):
    with pytest.raises(DataError, match=message):
        CaptureHistories(table, occasion="when", **options)
