"""The tables that count_estimators reads."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

import mrstats as mr

CAPTURES, ANIMALS = [1, 2, 3, 4], [120, 41, 12, 3]
CHAO = 176 + 120**2 / (2 * 41)


def chao(data, formula=None, **options):
    return mr.count_estimators(data, formula, **options).loc["Chao", "estimate"]


def test_the_case_of_the_names_does_not_matter():
    assert chao({"Captures": CAPTURES, " FREQ": ANIMALS}) == pytest.approx(CHAO)


@pytest.mark.parametrize("name", ["frequency", "n", "Number of animals", "f_k", "weight", "aantal"])
def test_frequencies_of_any_name_get_a_question_whose_answer_works(name):
    table = {"captures": CAPTURES, name: ANIMALS}
    with pytest.raises(mr.DataError, match=f"Pass freq='{name}'"):
        chao(table)
    assert chao(table, freq=name) == pytest.approx(CHAO)
    assert chao(table, covariates=[name]) == pytest.approx(4.5)


@pytest.mark.parametrize("groups", [["F", "M"], [1, 2]])
@pytest.mark.parametrize("formula", [None, "sex"])
def test_so_do_frequencies_by_group(groups, formula):
    table = pd.DataFrame({"captures": CAPTURES * 2, "sex": np.repeat(groups, 4), "voles": [70, 20, 8, 2, 50, 21, 4, 1]})
    with pytest.raises(mr.DataError, match="Pass freq='voles'"):
        chao(table, formula)
    assert chao(table, formula, freq="voles") == pytest.approx(CHAO)


def test_whole_numbers_about_each_animal_are_covariates():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"captures": np.repeat(CAPTURES, ANIMALS), "mass": rng.integers(20, 900, 176)})
    table = table.assign(n=rng.integers(1, 5, 176), length=rng.normal(size=176))
    assert chao(table, "n") == pytest.approx(CHAO)
    with pytest.warns(UserWarning, match="more than one row"):
        chao(table.assign(id=np.arange(176) // 2), "n")


def test_files_of_every_kind_are_read_as_by_read(tmp_path):
    table = pd.DataFrame({"captures": CAPTURES, "Freq": ANIMALS})
    text = "Voles in the meadow\n" + table.to_csv(sep=";", index=False)
    (tmp_path / "counts.csv.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    table.to_excel(tmp_path / "counts.xlsx", index=False)
    for source in tmp_path / "counts.csv.gz", tmp_path / "counts.xlsx", io.StringIO(text):
        assert chao(source) == pytest.approx(CHAO)
    assert chao(io.StringIO("captures\n" + "\n".join(map(str, np.repeat(CAPTURES, ANIMALS))))) == pytest.approx(CHAO)
    with pytest.raises(mr.DataError, match="totals"):
        chao(io.StringIO(text + "Total;176\n"))


def test_histories_take_the_options_of_read_and_arrays_are_refused():
    table = pd.DataFrame({"ch": ["100", "010", "001", "110", "011", "111"], "n": [50, 40, 30, 21, 20, 15]})
    with pytest.raises(mr.DataError, match="Pass freq='n'"):
        chao(table)
    assert chao(table, freq="n") == pytest.approx(CHAO)
    data = mr.read(table, freq="n")
    with pytest.raises(mr.DataError, match="does not apply"):
        chao(data, freq="n")
    with pytest.raises(mr.DataError, match="capture histories"):
        chao(data.marray())
