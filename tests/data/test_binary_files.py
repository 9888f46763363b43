import datetime
import gzip
import io
import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mrstats as mr
from mrstats import DataError

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("python_calamine")
pytest.importorskip("rdata")

FILES = Path(__file__).parent / "files"
TABLE = [["id", "ch", "mass"], [7, "0101", 1.125], ["007", 1100, "2,5"]]


def test_a_sheet_is_found_among_notes(read, workbook):
    table = [["Dippers"], [], *([None, *row] for row in TABLE)]
    data = read(workbook(notes=[["ch", "the capture history"], ["mass", "in grams"]], birds=table))
    assert data.to_frame().to_numpy().tolist() == [["0101", 1, "7", 1.125], ["1100", 1, "007", 2.5]]
    assert data.describe_row(1) == "row 2 (sheet row 5, id 007)"


def test_choosing_a_sheet(read, workbook):
    book = workbook(north=TABLE, south=TABLE[:2])
    with pytest.raises(DataError, match=r"'north', 'south'.*sheet="):
        read(book)
    assert read(book, sheet="South").n_animals == read(book, sheet=2).n_animals == 1
    with pytest.raises(DataError, match="Did you mean 'south'"):
        read(book, sheet="sout")


def test_dates_in_sheets(read, workbook):
    days = [datetime.date(2021, 5, 3), datetime.datetime(2021, 6, 1)]
    wide = read(workbook(a=[["id", *days], ["x", 1, 0], ["y", 1, True]]))
    long = read(workbook(a=[["id", "day"], ["x", days[0]], ["y", days[1]], ["y", days[0]]]), occasion="day")
    assert wide.labels == long.labels == ["2021-05-03", "2021-06-01"]
    pd.testing.assert_frame_equal(wide.to_frame(), long.to_frame())


def test_histories_stored_as_numbers(read, workbook):
    book = workbook(a=[["ch"], [101], [110]])
    with pytest.raises(DataError, match=r"sheet row 2\) is the number 101"):
        read(book)
    assert read(book, pad="left", occasions=4).codes.tobytes() == b"01010110"
    with pytest.raises(DataError, match="digits may be lost"):
        read(workbook(a=[["ch"], [1.0101010101010101e19]]), pad="left")


def test_damaged_and_oversized_workbooks(read, monkeypatch, workbook):
    with pytest.raises(DataError, match="damaged, cut off"):
        read(workbook(a=TABLE)[:-100])
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "ch", 1
    book.save(out := io.BytesIO())
    with pytest.raises(DataError, match="Too many cells spanned"):
        read(out.getvalue())
    monkeypatch.setattr("mrstats.common.limits.MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(DataError, match="Too many bytes once unpacked"):
        read(workbook(a=TABLE))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["study.rda", "processed.rds"])
def test_files_that_r_wrote(name):
    expected = {
        "ch": ["0101", "1100", "0011"],
        "freq": [2, -1, 5],
        "sex": pd.Categorical(["M", None, "F"], ["M", "F"]),
        "site": ["Île", "Bay", None],
        "wing": [95, np.nan, 88],
        "adult": [True, False, True],
    }
    pd.testing.assert_frame_equal(mr.read(FILES / name).to_frame(), pd.DataFrame(expected))


def test_other_r_objects():
    long = mr.read(FILES / "study.rda", occasion="date")
    assert (long.codes.tobytes(), long.ids.tolist()) == (b"1101", ["7", "100000"])
    assert long.labels == ["2021-05-03", "2021-06-01"]
    wide = mr.read(FILES / "study.rda", object="grid")
    assert (wide.codes.tobytes(), wide.labels) == (b"101011", [2019, 2020, 2021])
    with pytest.raises(DataError, match="Did you mean 'grid'"):
        mr.read(FILES / "study.rda", object="grids")


def test_damaged_and_oversized_r_files(read, monkeypatch):
    content = gzip.decompress((FILES / "processed.rds").read_bytes())
    with pytest.raises(DataError, match="damaged, cut off"):
        read(content[:200])

    def symbol(name):
        return struct.pack(">4i", 2, 1, 0x40009, len(name)) + name

    # The few bytes in which R stores 1:1e9.
    sequence = content[:23] + struct.pack(">i", 238) + symbol(b"compact_intseq") + symbol(b"base")
    sequence += struct.pack(">7i3di", 2, 13, 1, 13, 254, 14, 3, 1e9, 1, 1, 254)
    with pytest.raises(DataError, match="Too many bytes once unpacked"):
        read(sequence)


def test_a_missing_library_gives_the_install_command(read, monkeypatch, workbook):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[io\]"'):
        read(workbook(a=TABLE))
