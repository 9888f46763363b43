import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest

import mrstats as mr
from mrstats import DataError

CLEAN = "ch,freq,site,mass\n0101,2,Île,12.5\n1100,-1,Bay,NA\n0011,1200,Bay,1003.25\n"
EXPECTED = pd.DataFrame(
    {
        "ch": ["0101", "1100", "0011"],
        "freq": [2, -1, 1200],
        "site": ["Île", "Bay", "Bay"],
        "mass": [12.5, np.nan, 1003.25],
    }
)
SEMICOLONS = CLEAN.replace(",", ";")
SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{library.__name__: library.compress(CLEAN.encode()) for library in (gzip, bz2, lzma)},
    "decomposed accent": CLEAN.replace("Î", "I\u0302"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r", 1).replace("\n", "\r\n", 1),
    "no last line end": CLEAN.strip(),
    "ctrl-z": CLEAN + "\x1a",
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",", "   "),
    "blanks then tabs": CLEAN.replace(",", " ", 3).replace(",", "\t"),
    "padded": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "quoted": "\n".join('"' + line.replace(",", '", "') + '" ' for line in CLEAN.splitlines()),
    "decimal comma": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1200", "1.200").replace("1003", "1.003"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "quoted decimal comma": CLEAN.replace("12.5", '"12,5"').replace("1003.25", '"1\u00a0003,25"'),
    "capitals": CLEAN.replace("ch,freq", "CH,Freq"),
    "title": "Dippers 2019, ch data\n,,,\n" + CLEAN,
    "title and semicolons": "Dippers 2019;;;\n" + SEMICOLONS,
    "comment": "/* ch, freq; 0101 */\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n  \n"),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "write.csv": "".join(f'"{i or ""}",{line}\n' for i, line in enumerate(CLEAN.splitlines())),
    "write.table": "".join(f"{i or ''} {line.replace(',', ' ')}\n" for i, line in enumerate(CLEAN.splitlines())),
    "spreadsheet error": CLEAN.replace("NA", "#DIV/0!"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_clean_result(read, name):
    pd.testing.assert_frame_equal(read(SPELLINGS[name]).to_frame(), EXPECTED, check_exact=True)


def test_code_pages(read):
    with pytest.warns(UserWarning, match="line 2.*Windows-1252.*encoding="):
        data = read(CLEAN.encode("cp1252"))
    pd.testing.assert_frame_equal(data.to_frame(), EXPECTED)
    assert "Windows-1252" in repr(data)
    assert read("ch,site\n01,Обь".encode("cp1251"), encoding="cp1251").covariates["site"][0] == "Обь"
    with pytest.raises(DataError, match="line 2 is not valid utf-8"):
        read(CLEAN.encode("cp1252"), encoding="utf-8")


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "table.INP"
    path.write_text(CLEAN, encoding="utf-8")
    for source in (path, str(path), io.StringIO(CLEAN)):
        pd.testing.assert_frame_equal(mr.read(source).to_frame(), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("ch,freq\n", "no rows of data"),
        ("ch,sex,age\n01,F,1\n10,2\n11,F,1\n", "line 3 has 2 fields"),
        ("ch,sex,age\n01,F,1\n10,2\n11,F,1,5\n", "line 3 has 2 fields"),
        ("ch,mass\n0101,12,5\n0011,13,5\n", "line 2 has 3 fields"),
        ('ch,note\n01,"a\n10,b\n', "line 2.*quotation mark"),
        ('Title\n\nch,note\n01,"a\nb"\n\n00,c\n', r"row 2 \(line 7\)"),
        ("ch,freq\n01010,1\nTotal,1\n", r"totals: row 2 \(line 3\)"),
        ("ch;mass\n01;1,250\n10;2,500\n", "'mass' holds '1,250'.*line 2.*decimal="),
        ("ch\n0101\n0011\n\nNote\n", "line 5.*the word 'Note'"),
        ("ch,x,x\n01,1,2\n", "both named 'x'"),
        ("ch\n101\n1\n", "differ in length"),
        ("ch\n1.1E+11\n1.0E+11\n", "turned into a number"),
        ("0101 1 F\n0011 1 M\n", "no header.*names="),
        ("0000001 1\n0000001 1\n", "no header.*'0000001'"),
        ("ch\n01\0\n10\n", "NUL byte in line 2"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


def test_the_ways_out(read):
    text = "ch;mass\n01;1,250\n10;2,500\n"
    assert read(text, decimal=",").covariates["mass"].tolist() == [1.25, 2.5]
    assert read(text, decimal=".").covariates["mass"].tolist() == [1250, 2500]
    assert read("0101 3 F\n0011 1 M\n", names=["ch", "freq", "sex"]).n_animals == 4
    assert read("ch:freq\n01:3\n", sep=":").n_animals == 3
    covariates = read("ch,mass,area\n01,-99,NA\n10,4,EU\n", na_values=[-99]).covariates
    assert (covariates["mass"].isna().tolist(), covariates["area"].tolist()) == ([True, False], ["NA", "EU"])


def test_text_stays_text_and_numbers_keep_their_digits(read):
    data = read("id,ch,care,x,ok\n007,NA,None,0.00000000123456789012345,TRUE\n7,0A,fed,1e9,false\n")
    assert data.to_frame().to_dict("list") == {
        "ch": ["NA", "0A"],
        "freq": [1, 1],
        "id": ["007", "7"],
        "care": ["None", "fed"],
        "x": [0.00000000123456789012345, 1e9],
        "ok": [True, False],
    }


def test_long_tags_are_not_rounded(read):
    assert read("ch,pit\n01,982000123456789012\n10,\n").covariates["pit"][0] == "982000123456789012"


def test_histories_that_were_floats(read):
    with pytest.warns(UserWarning, match="once stored as numbers"):
        read("ch\n101.0\n110.0\n")


def test_faults_beyond_the_rows_that_are_sampled(read):
    start = "ch,mass\n" + "".join(f"0101,{i}\n" for i in range(500))
    for last in ("01011,1", "010111,1", "010,1"):
        with pytest.raises(DataError, match=rf"'{last[:-2]}' in row 501 \(line 502\)"):
            read(start + last)
    with pytest.warns(UserWarning, match=r"'mass' is mostly numbers.*line 502.*'about 3'"):
        assert read(start + "0101,about 3").covariates["mass"].iloc[-1] == "about 3"
    assert read(start + '0101,"3,5"').covariates["mass"].iloc[-2:].tolist() == [499, 3.5]


def test_spellings_of_a_level(read):
    text = "ch,stage,sex\n01,young,F\n01,YOUNG,f\n10,young.,F\n11,young,M\n"
    with pytest.warns(UserWarning, match="taken as one"):
        assert read(text).covariates.to_dict("list") == {"stage": ["young"] * 4, "sex": ["F", "F", "F", "M"]}
    assert read(text, covariates=["stage", "sex"]).covariates.nunique().tolist() == [3, 3]
    with pytest.warns(UserWarning, match="kept apart"):
        assert read("ch,gene\n01,AA\n01,Aa\n").covariates["gene"].tolist() == ["AA", "Aa"]


def test_stray_quotes_that_swallow_rows_are_reported(read):
    with pytest.warns(UserWarning, match="starts in line 2 and runs over"):
        read('ch,note\n01,"\n10,"\n')


def test_unpacked_size_is_limited(read, monkeypatch):
    monkeypatch.setattr("mrstats.common.limits.MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(DataError, match="Too many bytes once unpacked"):
        read(gzip.compress(b"ch\n" + b"01\n" * 1000))
    with pytest.raises(DataError, match="cut off"):
        read(gzip.compress(CLEAN.encode())[:-10])
