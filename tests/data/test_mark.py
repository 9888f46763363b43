import pytest

from mrstats import DArray, DataError


@pytest.mark.parametrize(
    "text",
    [
        "0101 2;\n110.  -1;\n",
        "0101 2;110. -1",
        "\t0101\t2\t;\t\r\n\r\n110.\t-1\t;;",
        "0101\n2;\n110.\n-1;\n",
        "/* two\n 1111 1; lines */\n/*a*/0101 2;\n110. /* b */ -1; /* end */\n\n",
        "/***** title *****/ /**/ /*/ x */\n0101 +2.0;\n110. -1;",
    ],
)
def test_records(read, text):
    assert read(text).to_frame()[["ch", "freq"]].to_dict("list") == {"ch": ["0101", "110."], "freq": [2, -1]}


def test_groups_and_covariates(read):
    groups = {"colony": ["Good", "Poor"], "sex": ["M", "F"]}
    data = read("11 1 0 0 -4 2.5;\n10 0 3 0 0 .;\n01 0 0 0 0 7;", groups=groups, covariates=["mass"])
    assert data.to_frame().fillna({"mass": -1}).to_numpy().tolist() == [
        ["11", 1, "Good", "M", 2.5],
        ["11", -4, "Poor", "F", 2.5],
        ["10", 3, "Poor", "M", -1],
        ["01", 0, "Good", "M", 7],
    ]
    assert list(data.covariates["sex"].cat.categories) == ["M", "F"]
    assert data.describe_row(2) == "row 3 (line 2)"
    assert read("11 0 2;", groups=["a", "b"]).covariates["group"].tolist() == ["b"]


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("/* title */\n/* A 1 */ 01 1;\n/*B*/10 1;", ["A 1", "B"]),
        ("01 1; /* A */\n10 1;\n11 1; /* C */", ["A", None, "C"]),
        ("/* title */\n/* A */\n01 1;\n/* B */\n10 1;", ["A", "B"]),
        ("/* A */ 01 1; /* B */ 10 1;", ["A", "B"]),
        ("01 1; /* A */ 10 1; /* B */", ["A", "B"]),
        ("/* title */\n01 1;\n10 1;", None),
    ],
)
def test_comments_are_ids(read, text, ids):
    found = read(text).ids
    assert (found if found is None else found.tolist()) == ids


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("\n01 1 0;\n10 0 1;", {}, r"2 numbers follow each history \(see line 2\).*groups="),
        ("01 1 0 3;", {"groups": 2}, "account for 2 numbers.*has 3"),
        ("01 1;\n10 1\n11 1;\n01 1;", {}, "line 2.*4 fields.*lost semicolon"),
        ("01 1 2;\n10 1;\n11 1 2 3;\n01 1 2;", {"groups": 2}, "line 2.*2 fields"),
        ("01 1;\n/* open\n10 1;", {}, "line 2 is never closed"),
        ("/* A */ 01 1;\n/* B 10 1;\n/* C */ 11 1;", {}, "line 2 is never closed"),
        ("01 1;\n11 1;\nA */ 10 1;", {}, "line 3 closes no comment"),
        ("01 1;\n10 0.5;", {}, r"line 2\), the frequency is '0.5'"),
        ("01 1 3;\n10 1 F;", {"covariates": ["sex"]}, r"line 2\), 'sex' is 'F'"),
        ("01 1;\n101 1;", {}, "differ in length"),
        ("/* nothing */", {}, "no capture histories"),
        ("01 1;", {"sheet": "a"}, "sheet= does not apply to a MARK file"),
        ("01 1;", {"kind": "marray"}, r"call \.marray\(\)"),
        ("01 1 1;", {"groups": ["a", "a"]}, "distinct levels"),
        ("proc title x;\n01 1;", {}, "job written for MARK"),
        ("/* c */\nNest survival group=1;\n1 9 9 0 1;", {}, "Line 2 starts a nest-survival block"),
        ("known fate group=1;\n20 1;\n19 2;", {}, "known-fate block"),
        ("recovery matrix group=1;\n3 1;\n9;\n10 8;", {}, r"line 3\), more animals are recovered"),
        ("recovery matrix group=1;\n3 1 1;\n2;\n10 8;", {}, "line 3 has 1 numbers, not 2"),
        ("recovery matrix group=1;\n3 1 1;\n2 1;", {}, "number released"),
        ("recovery matrix group=1;3;9;\nrecovery matrix group=2;3;9;", {}, "line 2.*groups= is not given"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


def test_recovery_matrices(read):
    text = "Recovery Matrix Group = 2;\n1 0 0;\n 2 0;\n5 6;\nrecovery matrix group=1;\n03 1 00;\n 04 2;\n10 20"
    array = read(text, groups={"age": ["young", "adult"]}, occasions=range(1990, 1994))
    assert isinstance(array, DArray)
    assert array.to_frame().to_numpy().tolist() == [
        [1990, 10, 3, 1, 0, "young"],
        [1991, 20, 0, 4, 2, "young"],
        [1990, 5, 1, 0, 0, "adult"],
        [1991, 6, 0, 2, 0, "adult"],
    ]


def test_esurge(read):
    data = read("H: S: $COV:sex COV:mass\n/* two birds */\n0101 2 male 1.5\r\n1100 -1 female 2 \n")
    assert data.to_frame().to_numpy().tolist() == [["0101", 2, "male", 1.5], ["1100", -1, "female", 2]]
    assert data.describe_row(1) == "row 2 (line 4)"
    data = read("H:A1984 H:A1985 S:north S:south RC:\n0 2 3 1 0\n1 1 0 2 -1\n")
    assert data.to_frame().to_numpy().tolist() == [["02", 3, "north"], ["02", 1, "south"], ["11", -2, "south"]]
    assert data.labels == [1984, 1985]
    with pytest.raises(DataError, match=r"line 2\) holds '12'"):
        read("H: H: S:\n0 12 1\n")
    with pytest.raises(DataError, match="Column 2 is headed 'n'"):
        read("H: n\n01 1\n")
