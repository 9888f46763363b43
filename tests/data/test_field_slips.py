"""Slips in field tables that would put occasions out of order, or merge or double animals."""

import io

import pandas as pd
import pytest

import mrstats as mr
from mrstats import DataError

pytestmark = pytest.mark.filterwarnings("error")
LONG = {"id": "tag", "occasion": "date"}


def ch(data):
    return data.to_frame()["ch"].tolist()


@pytest.mark.parametrize("names", ["28.05,14.06,01.07", "X28.5,X14.6,X1.7", "28052017,14062017,01072017"])
def test_columns_named_by_falling_days_of_rising_months_keep_their_order(read, names):
    assert ch(read(f"tag,{names}\nA,1,0,0\nB,0,1,1\n")) == ["100", "011"]


def test_columns_that_may_be_dates_or_visits_are_refused(read):
    with pytest.raises(DataError, match="not in order"):
        read("tag,d9.5,d6.6,d1.7\nA,1,0,0\nB,0,1,1\n")


@pytest.mark.parametrize(
    ("names", "rows"),
    [
        ("day,month,year", ["28,5,99", "3,10,99", "1,1,00"]),
        ("mo,yr", ["5,18", "10,18", "1,19"]),
        ("day,month", ["28,5", "3,6", "1,7"]),
        ("secondary,primary", ["1,1", "2,1", "1,2"]),
        ("season", ["2009-10", "2010-11", "2011-12"]),
        ("season", ["1998/99", "1999/00", "2000/01"]),
        ("date", ["Fri 31 May 2019", "Monday 3 June 2019", "Tue 2 July 2019"]),
    ],
)
def test_occasions_are_put_in_time_order(read, names, rows):
    data = read(f"tag,{names}\nC,{rows[2]}\nA,{rows[0]}\nB,{rows[1]}\n", id="tag", occasion=names.split(","))
    assert ch(data) == ["001", "100", "010"]
    assert names != "season" or data.labels == rows


def test_the_words_of_one_column_can_be_listed(read):
    text = "tag,year,season\nA,2020,spring\nB,2019,fall\nB,2019,spring\n"
    data = read(text, id="tag", occasion=["year", "season"], occasions=["spring", "fall"])
    assert (ch(data), data.labels) == (["001", "110"], ["2019 spring", "2019 fall", "2020 spring"])


def test_a_year_skipped_among_nested_occasions(read):
    with pytest.warns(UserWarning, match="gap between '2019 visit 2' and '2021 visit 1'"):
        read("tag,year,visit\nA,2019,1\nA,2019,2\nA,2021,1\n", id="tag", occasion=["year", "visit"])


def test_october_stored_as_a_number():
    with pytest.warns(UserWarning, match="October"):
        mr.read(pd.DataFrame({"tag": list("ABC"), "date": [2019.8, 2019.9, 2019.10]}), **LONG)
    mr.read(pd.DataFrame({"tag": list("ABC"), "date": [2019.1, 2019.2, 2020.1]}), **LONG)


def test_yes_and_no_among_blanks_or_captures(read):
    text = "tag,2019,2020,2021\nA,Y,N,Y\nB,N,Y,\n"
    with pytest.raises(DataError, match="recode="):
        read(text, blank="0")
    assert ch(read(text, blank="0", recode={"Y": 1, "N": 0})) == ["101", "010"]
    captures = "tag,date,resighted\nA,1,Y\nA,2,N\nB,2,Y\n"
    with pytest.warns(UserWarning, match="recode="):
        read(captures, state="resighted", **LONG)
    assert ch(read(captures, state="resighted", recode={}, **LONG)) == ["YN", "0Y"]


@pytest.mark.parametrize("ids", [("A 101", "A101"), ("101", "101.0"), ("982.126050000010", "982.12605000001")])
def test_two_spellings_of_an_id(read, ids):
    with pytest.warns(UserWarning, match="nearly alike"):
        read("tag,date\n{},1\n{},2\n".format(*ids), **LONG)


def test_ids_that_only_look_alike(read):
    assert read("tag,date\n1.1,1\n1.10,1\n1-11,1\n11-1,2\n3E12,2\n", **LONG).n_animals == 5


def test_a_word_among_few_tags_and_a_rounded_tag_with_no_sign(read):
    with pytest.warns(UserWarning, match="'NR'.* unlike the others"):
        read("tag,date\n101,1\n102,1\nNR,1\nNR,2\n", **LONG)
    with pytest.raises(DataError, match="rounded"):
        read("tag,date\n9.82126E14,1\n9.82126E14,2\n", **LONG)


def test_an_id_on_two_mark_records(read):
    with pytest.warns(UserWarning, match=r"line 1, id A1\) and row 3"):
        data = read("/* A1 */ 101 1;\n/* A2 */ 110 1;\n/* A1 */ 011 1;\n")
    data.to_inp(out := io.StringIO())
    read(out.getvalue())
    read("/* 1981 */ 101 1;\n/* 1981 */ 110 1;\n/* 1982 */ 011 1;\n/* 1982 */ 010 1;\n")


def test_a_last_column_of_notes_may_be_ragged(read):
    text = "tag,date,mass,notes\nA,1,20\nB,1,21,limp, left leg\nA,2,20,\n"
    with pytest.warns(UserWarning, match="fields: 2, the first being line 2"):
        data = read(text, **LONG)
    assert data.covariates["mass"].tolist() == [20, 21]
    assert data.covariates["notes"][1] == "limp, left leg"
    with pytest.raises(DataError, match="line 3 has 6 fields"):
        read(text.replace("21", "21,5"), **LONG)


def test_a_space_makes_no_level_in_a_column_added_in_place():
    data = mr.read(["101", "011", "110", "111"])
    data.covariates["sex"] = ["M", "M ", "F", "F"]
    assert mr.CJS.from_formula("phi ~ sex", data).exog_names == ["phi:Intercept", "phi:sex[T.M]", "p:Intercept"]
