"""Damaged files are read or refused with a DataError, and raise nothing else. MRSTATS_FUZZ sets the number of runs."""

import os
import random

import pytest

from mrstats import DataError

SEEDS = [
    (b"/* title */\n/* A */ 0101 1 0 2.5;\n110. 0 -2 3; /* B */\n", {"groups": 2, "covariates": ["x"]}),
    (b'/* Options for mrstats.read: {"groups": {"s": ["a"]}, "coding": "LDLD"}\n*/\n1011 1;\n1000 2;\n', {}),
    (b"recovery matrix group=1;\n3 1;\n2;\n10 8;\n", {}),
    (b"H:a1 H:a2 S: RC: $COV:sex\n/* c */\n0 1 2 0 m\n1 1 1 -1 f\n", {}),
    (b"H: S: $COV:id\n011 2 m\n110 1 f\n", {}),
    (b'Title\nid,ch,freq,sex,w_1,w_2\n1,01,2,"F",1.5,2\n2,12,-1,M,NA,3\n', {}),
    (b"ch;mass\n011;1,5\n11;1.002,5\n", {"pad": "left"}),
    (b"id\t2001\t2002\t2003\tsex\na\t1\t0\t1\tF\nb\t0\t1\t.\tM\n", {}),
    (b"0 1 1\n1 0 1\n", {}),
    (b"id,day,site,mass\na,13/05/2021,A,1\nb,14/05/2021,B,2\na,01/06/2021,B,3\n", {"occasion": "day", "state": "site"}),
    (b"id,day,m\na,2021-05-13,1\nb,2021-07-01 10:00,2\n", {"occasion": "day", "occasions": "month", "varying": ["m"]}),
    (b"id,t,freq\na,1,2\nb,2,1\na,3,2\n", {"occasion": "t"}),
    (b"cohort,released,2,3,sex\n1,9,4,1,F\n2,8,,3,F\n", {"kind": "marray"}),
]
PIECES = [
    *(bytes([b]) for b in b"012.,;\t \n\r\"'-+eE/*:=_AH\0\x0b\x1c\xff"),
    *b"/* */ NA nan inf 1e999 99999999999999999999999 ch freq id Total H: S: TRUE \xef\xbb\xbf \xff\xfe".split(),
    *(text.encode() for text in "é²٣\u2028\x85"),
]


def damaged(content, rng):
    for _ in range(rng.randint(1, 4)):
        i = rng.randrange(len(content) + 1)
        j = rng.choice([i, i, i + 1, i + rng.randrange(12)])
        k = rng.randrange(len(content) + 1)
        content = content[:i] + rng.choice([b"", content[k : k + 8], *rng.sample(PIECES, 3)]) + content[j:]
    return content


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("case", range(len(SEEDS)))
def test_only_data_errors(read, case):
    content, options = SEEDS[case]
    assert read(content, **options).n_animals > 0
    rng = random.Random(case)
    for _ in range(int(os.environ.get("MRSTATS_FUZZ", 60))):
        text = damaged(content, rng)
        try:
            data = read(text, **options)
            assert len(data.to_frame()) > 0
            assert "occasion" in data.summary()
        except DataError:
            pass
        except Exception as error:
            error.add_note(f"reading {text!r} with {options}")
            raise
