import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mrstats import CaptureHistories, DataError

LEVELS = ["F", "Île d'Yeu", "a,b", 'say "x"', "a;b", "=1+1", "-x", "'@y", "*/ /*", "two\nlines"]


@st.composite
def tables(draw, codes="01.2A", freq=st.integers(-9, 9).filter(bool)):  # noqa: B008
    n, T = draw(st.integers(1, 6)), draw(st.integers(2, 20))

    def column(values):
        return draw(st.lists(values, min_size=n, max_size=n))

    histories = zip(column(st.text(codes, min_size=T, max_size=T)), column(st.integers(0, T - 1)), strict=True)
    return pd.DataFrame(
        {
            "ch": [text[:t] + "1" + text[t + 1 :] for text, t in histories],
            "freq": column(freq),
            "id": [f"0{i}" for i in range(n)],
            "site": column(st.sampled_from(LEVELS)),
            "mass": column(st.floats(-1e9, 1e9)),
        }
    )


def written(write, **options):
    write(out := io.StringIO(), **options)
    return out.getvalue()


def assert_same(data, table, rtol=0):
    found = data.to_frame()
    assert found.drop(columns="mass").to_dict("list") == table.drop(columns="mass").to_dict("list")
    np.testing.assert_allclose(found["mass"], table["mass"], rtol=rtol, atol=0)


def plain(table):
    """Keep to levels that need no guard against formulas, for files that other programs write."""
    return table.assign(site=table["site"].str.replace(r"^'|^=|\n|\*", "_", regex=True))


@given(tables())
def test_csv(read, table):
    text = written(CaptureHistories(table).to_csv)
    assert_same(read(text), table)
    assert not any(row["site"].startswith(("=", "-", "@")) for row in csv.DictReader(io.StringIO(text)))


@given(tables(), st.sampled_from(",;\t| "), st.booleans(), st.sampled_from(["utf-8", "utf-16"]))
def test_text_tables_with_and_without_empty_rows(read, table, sep, gaps, encoding):
    table = plain(table)
    decimal = "," if sep == ";" else "."
    text = table.to_csv(index=False, sep=sep, decimal=decimal, lineterminator="\n\n" if gaps else "\n")
    assert_same(read(text.encode(encoding), decimal=decimal), table)


@given(tables())
def test_inp(read, table):
    assert_same(read(written(CaptureHistories(table).to_inp)), table)


@given(tables())
def test_esurge(read, table):
    table = plain(table)
    header = ["H:", "S:", "$COV:id", "$COV:site", "COV:mass"]
    assert_same(read(table.to_csv(index=False, sep=" ", header=header)), table)


@given(tables())
def test_wide(read, table):
    table = plain(table)
    cells = pd.DataFrame(map(list, table["ch"])).rename(columns=lambda t: f"t{t + 1}")
    assert_same(read(table.drop(columns="ch").join(cells).to_csv(index=False)), table)


@given(tables())
def test_long(read, table):
    table = plain(table)
    rows = [(*row[1:], t + 1, c) for row in table.itertuples(index=False) for t, c in enumerate(row.ch) if c != "0"]
    text = pd.DataFrame(rows, columns=[*table.columns[1:], "t", "code"]).to_csv(index=False)
    assert_same(read(text, occasion="t", state="code", occasions=len(table["ch"][0])), table)


@settings(max_examples=10)
@given(tables())
def test_xlsx(read, table):
    pytest.importorskip("python_calamine"), pytest.importorskip("openpyxl")
    plain(table).to_excel(out := io.BytesIO(), index=False)
    assert_same(read(out.getvalue()), plain(table), rtol=1e-15)  # openpyxl writes 16 digits


@settings(max_examples=10)
@given(tables())
def test_rds(read, tmp_path_factory, table):
    path = tmp_path_factory.getbasetemp() / "table.rds"
    pytest.importorskip("rdata").write_rds(path, table.astype(dict.fromkeys(["ch", "id", "site"], object)))
    assert_same(read(path.read_bytes()), table)


pair_histories = st.builds(
    lambda start, middle, died: ("00" * start + "10" + "".join(middle) + died).ljust(12, "0"),
    st.integers(0, 1),
    st.lists(st.sampled_from(["00", "10", ".0", "1.", ".."]), max_size=3),
    st.sampled_from(["", "01", "11", ".1"]),
)


@given(st.lists(pair_histories, min_size=1, max_size=5))
def test_ldld(read, histories):
    data = CaptureHistories(histories, coding="LDLD")
    copy = read(written(data.to_inp))
    assert copy.coding == "LDLD"
    assert_array_equal(copy.codes, data.codes)
    assert_array_equal(copy.searched_dead, data.searched_dead)


@given(tables(codes="01"))
def test_arrays(read, table):
    array = CaptureHistories(table).marray()
    copy = read(written(array.to_csv), kind="marray")
    assert copy.to_frame().to_dict("list") == array.to_frame().to_dict("list")


def test_recoveries_for_mark(read):
    data = CaptureHistories({"ch": ["120", "102", "100", "012"], "freq": [3, 1, 6, 2], "age": list("aaab")})
    text = written(data.darray().to_inp)
    assert "recovery matrix group=1;\r\n3 1;\r\n0;\r\n10 0;" in text
    assert read(text).to_frame().to_dict("list") == data.darray().to_frame().to_dict("list")
    assert "\n1100 3 0;\r\n1001 1 0;" in written(data.to_inp, coding="LDLD")
    assert written(CaptureHistories(["120", "101"]).to_inp, coding="LDLD").endswith("11000. 1;\r\n10001. 1;\r\n")


def test_writing_files(tmp_path, read):
    data = CaptureHistories({"ch": ["011", "110"], "=x": [1.5, np.nan], "w_1": [1, 2], "w_2": [3, 4]})
    path = tmp_path / "out"
    data.to_csv(path)
    assert path.read_text().startswith("ch,freq,'=x,w_1")
    pd.testing.assert_frame_equal(read(path.read_bytes()).to_frame(), data.to_frame())
    with pytest.raises(DataError, match=r"'=x' is missing or infinite in row 2.*covariates="):
        data.to_inp(path)
    data.to_inp(path, covariates=["w"])
    assert_array_equal(read(path.read_bytes()).varying["w"], data.varying["w"])
    assert list(tmp_path.iterdir()) == [path]
    CaptureHistories(["1010"], coding="LDLD").to_csv(path)
    assert read(path.read_bytes()).searched_dead.tolist() == [[True, True, True]]
