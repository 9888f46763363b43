"""Tables of captures as people keep them: their ids, their dates, and the options that they need."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mrstats as mr
from mrstats import DataError

pytestmark = pytest.mark.filterwarnings("error")


def ch(data):
    return data.to_frame()["ch"].tolist()


@pytest.fixture(params=["text", "frame", "workbook"])
def source(request, read):
    """Read CSV text as it is, or after pandas or a spreadsheet has made numbers of what looks like them."""

    def source(text, **options):
        if request.param == "text":
            return read(text, **options)
        frame = pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])
        if request.param == "frame":
            return mr.read(frame, **options)
        rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        workbook = request.getfixturevalue("workbook")
        return read(workbook(captures=[list(frame.columns), *rows]), **options)

    return source


def one_each(labels, name="when"):
    """Animal k is caught at the k-th label, and the rows are out of order."""
    rows = [f"a{k},{label}\n" for k, label in enumerate(labels.split())]
    return f"id,{name}\n" + "".join(rows[1::2] + rows[0::2])


def places(data):
    found = dict(zip(data.ids, data.codes.argmax(axis=1).tolist(), strict=True))
    return [found[key] for key in sorted(found)]


@pytest.mark.parametrize(
    ("written", "options", "labels"),
    [
        ("10.2019 11.2019 01.2020 10.2020", {}, ["2019-10", "2019-11", "2020-01", "2020-10"]),
        ("2805 0406 1106", {"dayfirst": True}, ["28.05", "04.06", "11.06"]),
        ("112019 122019 012020", {}, ["2019-11", "2019-12", "2020-01"]),
        ("28.05 04.06 20.09 02.10", {}, ["28.05", "04.06", "20.09", "02.10"]),
        ("11.05 04.06 02.07", {"dayfirst": True}, ["11.05", "04.06", "02.07"]),
        ("28.5 4.6 11.6", {"dayfirst": True}, ["28.05", "04.06", "11.06"]),
        ("28052017 04062017 01012018", {}, ["2017-05-28", "2017-06-04", "2018-01-01"]),
        ("05282017 06042017 01012018", {}, ["2017-05-28", "2017-06-04", "2018-01-01"]),
        ("280517 040617 010118", {"dayfirst": True}, ["2017-05-28", "2017-06-04", "2018-01-01"]),
        ("20170501 20170508 20180102", {}, [20170501, 20170508, 20180102]),
        ("2019.09 2019.10 2020.01", {}, [2019.09, 2019.1, 2020.01]),
        ("05.28 06.04 06.30", {}, [5.28, 6.04, 6.3]),
        ("1.01 1.02 2.01 2.02", {}, [1.01, 1.02, 2.01, 2.02]),
        ("1.1 1.2 2.1 2.2", {}, [1.1, 1.2, 2.1, 2.2]),
        ("0.5 1.25 2.5 13.75", {}, [0.5, 1.25, 2.5, 13.75]),
        ("1.5 2.2 3.7 14.1", {}, [1.5, 2.2, 3.7, 14.1]),
        ("20170501 20180508 20190102", {"occasions": "year"}, [2017, 2018, 2019]),
        ("11.2019 12.2019 01.2020", {"occasions": "month"}, ["2019-11", "2019-12", "2020-01"]),
        ("20170501 20180508", {"occasions": [2017, 2018]}, [2017, 2018]),
        ("28.12 04.01 11.01", {"occasions": ["28.12", "04.01", "11.01"]}, ["28.12", "04.01", "11.01"]),
    ],
)
def test_dates_that_look_like_numbers_keep_their_order(source, written, options, labels):
    data = source(one_each(written), occasion="when", **options)
    assert data.labels == labels
    assert places(data) == list(range(len(labels)))


@pytest.mark.parametrize(
    ("written", "name", "way_out"),
    [
        ("11.05 04.06 02.07", "when", "dayfirst=True"),
        ("28.11 20.12 04.01", "when", r"new year.*occasion=\['year', 'date'\]"),
        ("11.28 12.05 01.04", "when", "new year"),
        ("11.19 12.19 01.20", "when", "years in full"),
        ("280517 150617 200717", "when", "dayfirst=True"),
        ("01052017 02062017", "when", "dayfirst=True"),
        ("2019.9 2019.11 2020.3", "when", "2019-10"),
        ("19.05 19.06 20.05 20.06", "when", "dayfirst=True"),
        ("28.9 5.1 3.11", "date", "last zero"),
        ("28.5 4.6 11.6", "when", "dayfirst=True"),
        ("98 99 00 01", "when", "year 2000"),
        ("11.5 4.6 2.7", "date", "dayfirst=True"),
    ],
)
def test_number_dates_in_doubt_are_refused(source, written, name, way_out):
    with pytest.raises(DataError, match=way_out):
        source(one_each(written, name), occasion=name)


@pytest.mark.parametrize(
    "tags",
    [
        ["9.82126E+14", "9.85153E+14"],
        ["982126000000000", "985153000000000"],
        ["9.82126E+14", "985153000123456"],
        [f"98212605000{k}1230" for k in range(5)],
    ],
)
def test_rounded_tags_are_refused(source, tags):
    text = "id,t\n" + "".join(f"{tag},{t}\n" for tag in tags for t in (1, 2))
    with pytest.raises(DataError, match="has been rounded"):
        source(text, occasion="t")


def test_whole_tags_are_read(source):
    assert ch(source("id,t\n985153000000000,1\n985153000000001,2\n982126050000123,2\n", occasion="t")) == [
        "10",
        "01",
        "01",
    ]
    assert ch(source("id,t\n1e+05,1\n99999,2\n", occasion="t")) == ["10", "01"]


@pytest.mark.parametrize("blank", ["n/a", "?", "NA", "-", "Unmarked", "no tag", "UNK", "#N/A", ""])
def test_placeholders_are_not_an_animal(source, blank):
    text = f"id,t\n101,1\n{blank},1\n101,2\n{blank},2\n102,?\n103,\n104,2\n"
    with pytest.raises(DataError, match=r"id \('id'\) is missing in row 2.*drop_missing=True"):
        source(text, occasion="t")
    data = source(text, occasion="t", drop_missing=True)
    assert (ch(data), data.ids.tolist()) == (["11", "01"], ["101", "104"])
    assert "no id or no occasion: 4 (2 in 'id', 2 in 't')" in " ".join(repr(data).split())


@pytest.mark.parametrize("odd", ["0", "9999", "new", "10?"])
def test_ids_unlike_the_others_are_warned_of(source, odd):
    text = "id,t\n" + "".join(f"{tag},1\n" for tag in range(101, 109)) + f"{odd},1\n{odd},2\n"
    with pytest.warns(UserWarning, match="unlike the others, and its 2 rows"):
        source(text, occasion="t")
    assert source(text, occasion="t", recode={"id": {odd: None}}, drop_missing=True).n_animals == 8


def test_ids_that_only_resemble_placeholders():
    codes = ["AA", "AB", "BA", "BB", "NB", "AN", "BN", "NA", "NA"]
    assert mr.read({"id": codes, "t": [1] * 8 + [2]}, occasion="t").n_animals == 8
    assert mr.read({"id": [0, 1, 2, 0], "t": [1, 1, 1, 2]}, occasion="t").n_animals == 3


def test_one_id_on_two_rows(source):
    text = "site,ring,y1,y2\nN,A1,1,0\nN,A2,0,1\nS,A1 ,0,1\nS,?,1,1\nS,?,1,1\n"
    for options in ({"id": "ring"}, {}):
        with pytest.warns(UserWarning, match="more than one row: 1, such as 'A1' in row 1.* and row 3"):
            source(text, **options)
    assert source(text, id=["site", "ring"]).ids[:3].tolist() == ["N A1", "N A2", "S A1"]
    assert source(text, covariates=["ring"]).n_animals == 5
    assert source("id,y1,y2,freq\nadults,1,0,12\nadults,1,1,5\n").n_animals == 17


def test_blanks_round_text_make_no_level():
    sex = ["Male", "Male ", "\u00a0Female"]
    frame = pd.DataFrame({"ch": ["11"] * 3, "sex": sex, "s_1": sex, "s_2": sex[::-1]})
    frame["kind"] = pd.Categorical(sex, sex)
    data = mr.read(frame)
    assert data.covariates["sex"].tolist() == ["Male", "Male", "Female"]
    assert data.covariates["kind"].cat.categories.tolist() == ["Male", "Female"]
    assert set(data.varying["s"].ravel()) == {"Male", "Female"}
    assert frame["sex"].tolist() == sex
    long = mr.read({"id": ["a", "a "], "t": [1, 2], "sex": sex[:2]}, occasion="t")
    assert long.covariates.to_dict("list") == {"id": ["a"], "sex": ["Male"]}


def test_a_stray_word_among_measurements(source):
    text = "id,t,mass\na,1,18\nb,1,unk\nc,2,21\nd,2,19\n"
    for options in ({}, {"varying": ["mass"]}, {"at_first": ["mass"]}):
        with pytest.warns(UserWarning, match=r"mostly numbers.*row 2.*na_values=\['NA', 'unk'\]"):
            source(text, occasion="t", **options)
    assert_array_equal(source(text, occasion="t", na_values=["NA", "unk"]).covariates["mass"], [18, np.nan, 21, 19])
    assert_array_equal(source("y1,y2,mass\n1,0,18.5\n1,1,n/a\n").covariates["mass"], [18.5, np.nan])
    assert_array_equal(source("y1,y2,mass\n1,0,18\n1,1,-99\n", na_values=[-99]).covariates["mass"], [18, np.nan])


def test_numbers_kept_as_text_on_purpose_stay_text():
    assert mr.read({"ch": ["11"] * 3, "site": ["1", "2", "3"]}).covariates["site"].tolist() == ["1", "2", "3"]
    assert mr.read({"ch": ["11"] * 3, "mass": [1, 2, "3"]}).covariates["mass"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "Tag,Date,a,b\nT1,2018-05-02,S-041,S-007\nT2,2018-05-02,,\nT1,2018-05-09,S-043,S-009\n",
        "Frog survey\n\nTag;Date;notes\nT1;2018-05-02;toes 2 3 left\nT2;2018-05-02;toes 1 4 left\nT1;2018-05-09;\n",
        "Tag,Date,toe1,toe2,count\nT1,2018-05-02,1,2,1\nT2,2018-05-02,0,0,1\nT1,2018-05-09,1,2,1\n",
        "Tag,Date,lat,lat\nT1,2018-05-02,1,2\nT2,2018-05-02,3,4\nT1,2018-05-09,5,6\n",
        "key,1,2\nTag,Date,n\nT1,2018-05-02,1\nT2,2018-05-02,3\nT1,2018-05-09,5\n",
    ],
)
def test_the_advice_for_a_table_of_captures_works(read, text):
    with pytest.raises(DataError, match="id='Tag', occasion='Date'"):
        read(text)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Left out")
        assert ch(read(text, id="Tag", occasion="Date")) == ["11", "10"]


def test_trouble_in_other_columns_is_passed_over(read):
    text = 'id,t,x,x,,price,sex\na,1,1,2,3,"1,250",F\nb,2,1,2,3,"2,500",M\n'
    data = read(text, occasion="t")
    assert list(data.covariates) == ["id", "sex"]
    assert read("id,t,freq\na,1,150.25\n", occasion="t").covariates["freq_"].tolist() == [150.25]
    assert set(data.left_out) == {"x", "price"}
    with pytest.raises(DataError, match="both named 'x'"):
        read(text, occasion="t", varying=["x"])
    with pytest.raises(DataError, match="decimal="):
        read(text, occasion="t", covariates=["price"])
    assert set(mr.read({"id": ["a"], "t": [1], "photos": [[1, 2]]}, occasion="t").left_out) == {"photos"}


def test_the_sheet_with_the_named_columns_is_read(read, workbook):
    nests = [["ring", "egg1", "egg2"], ["A", 1, 0], ["B", 1, 1]]
    captures = [["Ring", "Year"], ["A", 2019], ["A", 2020]]
    book = workbook(nests=nests, birds=captures)
    assert ch(read(book, id="ring", occasion="year")) == ["11"]
    with pytest.warns(UserWarning, match="'birds' may hold a row for each capture"):
        read(book)
    with pytest.raises(DataError, match=r"'birds', 'more'.*sheet="):
        read(workbook(nests=nests, birds=captures, more=captures), id="ring", occasion="year")
    with pytest.raises(DataError, match="None of the sheets"):
        read(book, id="tag", occasion="date")


FIELD_BOOK = """site,tag,year,month,day,habitat,mass,age,fate
N,1,2020,6,2,Wood,24,A,released
N,1,2019,5,20,Marsh,20,J,released
N,1,2019,5,3,Wood,18,J,released
S,1,2019,5,3,Marsh,,A,released
S,1,2021,5,9,marsh,30,A,died
S,?,2020,6,2,Wood,25,A,released
S,2,,6,2,Wood,25,A,released
S,3,2020,6,2,Wood,22,j,released
"""


@pytest.mark.parametrize(
    ("rule", "mass", "state"), [("first", 18, "W"), ("last", 20, "M"), ("mean", 19, "W"), ("max", 20, "M")]
)
def test_the_options_combine(source, rule, mass, state):
    data = source(
        FIELD_BOOK,
        id=["site", "tag"],
        occasion=["day", "month", "year"],
        occasions="year",
        state="habitat",
        varying=["mass"],
        at_first={"first_mass": "mass", "marked_as": "age"},
        repeats={"mass": rule, "habitat": "first" if state == "W" else "last"},
        lost={"fate": ["died"]},
        recode={"age": {"j": "J"}},
        drop_missing=True,
    )
    assert ch(data) == [f"{state}W0", "M0M", "0W0"]
    assert data.labels == [2019, 2020, 2021]
    assert data.ids.tolist() == ["N 1", "S 1", "S 3"]
    assert data.lost.tolist() == [False, True, False]
    assert data.covariates["marked_as"].tolist() == ["J", "A", "J"]
    assert_array_equal(data.covariates["first_mass"], [mass, np.nan, 22])
    assert_array_equal(data.varying["mass"], [[mass, 24, np.nan], [np.nan, np.nan, 30], [np.nan, 22, np.nan]])
    assert set(data.left_out) == {"age"}


def test_the_value_at_first_capture_goes_by_time_not_by_row():
    table = {"id": list("aaab"), "t": ["2020-05-01", "2019-05-01 14:00", "2019-05-01 09:00", "2020-05-01"]}
    data = mr.read(table | {"mass": [3, 2, 1, 4]}, occasion="t", at_first=["mass", "t"])
    assert data.covariates["mass"].tolist() == [1, 4]
    with pytest.raises(DataError, match=r"two values of 'mass'.*repeats="):
        mr.read({"id": ["a", "a"], "t": [1, 1], "mass": [1, 2]}, occasion="t", at_first=["mass"])


@pytest.mark.parametrize(
    ("text", "options", "labels"),
    [
        ("year,month\n2019,9\n2019,10\n2020,1", {}, ["2019-09", "2019-10", "2020-01"]),
        ("month,year\nSep,2019\nOct,2019\nJan,2020", {}, ["2019-09", "2019-10", "2020-01"]),
        ("year,date\n2019,28.11\n2019,20.12\n2020,04.01", {}, ["2019-11-28", "2019-12-20", "2020-01-04"]),
        ("year,date\n2019,28.09\n2019,20.10\n2020,04.01", {}, ["2019-09-28", "2019-10-20", "2020-01-04"]),
        ("session,night\n1,9\n1,10\n2,1", {}, ["1 night 9", "1 night 10", "2 night 1"]),
        ("visit,year\n1,2019\n2,2019\n1,2020", {}, ["2019 visit 1", "2019 visit 2", "2020 visit 1"]),
        (
            "year,season\n2019,spring\n2019,autumn\n2020,spring",
            {"occasions": [(2019, "spring"), (2019, "autumn"), (2020, "spring")]},
            ["2019 spring", "2019 autumn", "2020 spring"],
        ),
    ],
)
def test_an_occasion_in_two_columns(source, text, options, labels):
    header, *rows = text.split()
    rows = [f"a{k},{row}" for k, row in enumerate(rows)]
    data = source("\n".join([f"id,{header}", *rows[::-1]]), occasion=header.split(","), **options)
    assert (data.labels, places(data)) == (labels, [0, 1, 2])


def test_losses_from_a_column(source):
    assert source("id,t,died\na,1,\na,2,Y\nb,1,N\n", occasion="t", lost="died").lost.tolist() == [True, False]
    assert source("id,t,died\na,1,1\na,2,1\nb,1,0\n", occasion="t", lost="died").lost.tolist() == [True, False]
    assert source("y1,y2,died,freq\n1,1,1,3\n1,0,0,2\n", lost="died").to_frame()["freq"].tolist() == [-3, 2]
    with pytest.raises(DataError, match=r"row 1.*last capture is at another occasion, in row 2"):
        source("id,t,died\na,1,1\na,2,0\n", occasion="t", lost="died")
    with pytest.raises(DataError, match=r"lost=\{'fate': \['dead'\]\}"):
        source("id,t,fate\na,1,dead\n", occasion="t", lost="fate")


def test_yes_and_no(source):
    for text in ("y1,y2\nY,N\nY,y\n", "ch\nYN\nYy\n"):
        with pytest.raises(DataError, match=r"recode=\{'Y': 1, 'N': 0\}"):
            source(text)
        assert ch(source(text, recode={"Y": 1, "N": 0})) == ["10", "11"]
    assert ch(source("y1,y2\nyes,no\nYes,yes\n")) == ["10", "11"]
    text = "id,t,seen\na,1,Y\na,2,N\n"
    with pytest.raises(DataError, match="recode="):
        source(text, occasion="t", state="seen")
    assert ch(source(text, occasion="t", state="seen", recode={"Y": 1, "N": 0})) == ["10"]


def test_words_as_states(source):
    data = source("id,t,site\na,1,Bog\na,2,Bay\nb,2,Bog\n", occasion="t", state="site")
    assert ch(data) == ["BA", "0B"]
    assert "A = Bay, B = Bog" in repr(data)
    text = "id,t,fate\na,1,alive\na,2,found dead\n"
    with pytest.raises(DataError, match="'found dead' may not be a state"):
        source(text, occasion="t", state="fate")
    assert ch(source(text, occasion="t", state="fate", recode={"alive": 1, "found dead": 2})) == ["12"]


@pytest.mark.parametrize("name", ["Number", "total", "No. of animals", "nb"])
def test_a_column_like_frequencies_gets_a_question(source, name):
    text = f"y1,y2,{name}\n1,0,40\n1,1,12\n0,1,33\n"
    with pytest.raises(DataError, match=f"freq={name!r}"):
        source(text)
    assert source(text, freq=name).n_animals == 85
    assert source(text, covariates=[name]).n_animals == source(text, freq=False).n_animals == 3


def test_totals_and_row_numbers_are_not_frequencies(read):
    assert read("Number,y1,y2,total\n1,1,0,1\n2,1,1,2\n3,0,1,1\n4,1,1,2\n").n_animals == 4
    with pytest.warns(UserWarning, match="Each row was read as one animal"):
        read("ch,total\n10,153\n10,160\n11,148\n11,171\n")


def test_a_marking_column_beside_recaptures(source):
    text = "released,r1,r2\n1,0,1\n1,0,0\n0,1,1\n"
    with pytest.raises(DataError, match=r"histories=\['released', 'r1', 'r2'\]"):
        source(text, drop_unseen=True)
    assert ch(source(text, histories=["released", "r1", "r2"])) == ["101", "100", "011"]
    assert ch(source("male,t1,t2\n1,0,1\n0,1,1\n")) == ["01", "11"]


def test_a_model_names_the_call_that_takes_a_reading_option():
    with pytest.raises(DataError, match=r"drop_unseen=True.*mr\.read\(table"):
        mr.CJS.from_formula("phi ~ 1", pd.DataFrame({"ch": ["000", "110"]}))


def test_repeats_and_blanks_are_found_in_long_columns():
    ids = [f"bird {k}" for k in range(5000)]
    table = pd.DataFrame({"ch": "11", "id": ids, "note": ids}).iloc[7:]
    mr.read(table)
    table.loc[4999, ["id", "note"]] = "bird 12 "
    with pytest.warns(UserWarning, match="more than one row: 1, such as 'bird 12'"):
        assert mr.read(table).covariates["note"].iloc[-1] == "bird 12"


def test_an_r_workspace_that_also_holds_a_function(shared):
    pytest.importorskip("rdata")
    assert mr.read(shared / "faults/data/mark_workspace.rda").n_animals == 14
