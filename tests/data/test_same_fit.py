"""What `to_csv` and `to_inp` write gives the same data, and so the same fit, when it is read."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrstats as mr
from mrstats import DataError

pytestmark = pytest.mark.filterwarnings("error")
YEARS = [2001, 2002, 2003, 2004, 2005, 2006]
N = 40


def trip(data, writer, **options):
    getattr(data, writer)(out := io.StringIO(), **options)
    kind = {mr.MArray: "marray", mr.DArray: "darray"}.get(type(data))
    return mr.read(io.StringIO(out.getvalue()), kind=kind)


def study(kind, *, dots=False, losses=False):
    """Random histories with frequencies, labels, ids, and covariates of every type that a file could lose."""
    rng = np.random.default_rng(3)
    histories, lost = [], []
    for i in range(N):
        first = i % 4
        last = int(rng.integers(first, 6))
        codes = ["0"] * 6
        for t in range(first, last + 1):
            if t in (first, last) or kind == "fates" or rng.random() < 0.6:
                codes[t] = rng.choice(["A", "B"]) if kind == "states" else "1"
        if kind == "recoveries":
            codes[first + 1 :] = ["0"] * (5 - first)
        if dots:
            codes[4] = "."
        dies = kind in ("joint", "recoveries", "fates") and last < 5 and rng.random() < 0.5 and not (dots and last == 3)
        if dies:
            codes[last + 1] = "2"
        histories.append("".join(codes))
        lost.append(losses and not dies and i % 7 == 0)
    table = pd.DataFrame({"ch": histories, "freq": np.where(lost, -1, 1) * rng.integers(1, 6, N)})
    table["ring"] = [f"{i:03};*/%3B" for i in range(N)]
    table["site"] = pd.Categorical(rng.choice([1, 2, 3], N), [3, 1, 2])
    table["plot"] = rng.choice(["10", "9"], N)
    table["big"] = rng.random(N) < 0.5
    table["x"] = rng.normal(size=N)
    table[[f"w_{t + 1}" for t in range(6)]] = rng.normal(size=(N, 6))
    return mr.read(table, id="ring", occasions=YEARS, covariates=["plot"])


def assert_same_likelihood(build, data, copy):
    first, second = build(data), build(copy)
    params = first.start_params + np.linspace(-0.3, 0.3, len(first.start_params))
    assert list(second.start_params.index) == list(first.start_params.index)
    assert_allclose(second.loglike(params), first.loglike(params), rtol=1e-12)
    assert second.nobs == first.nobs


EVERY = "site + plot + big + x + w + time"
CASES = [
    (mr.CJS, f"phi ~ {EVERY}", "live", {"dots": True, "losses": True}, {}),
    (mr.MRR, f"phi ~ {EVERY}", "joint", {"dots": True, "losses": True}, {}),
    (mr.DeadRecovery, f"phi ~ {EVERY}", "recoveries", {"dots": True}, {}),
    (mr.DeadRecovery, f"phi ~ {EVERY}", "recoveries", {}, {}),
    (mr.KnownFate, f"phi ~ {EVERY}", "fates", {}, {}),
    (mr.MultiState, f"phi ~ state + {EVERY}", "states", {"dots": True, "losses": True}, {}),
    (mr.POPAN, "phi ~ site + plot + time", "live", {"dots": True, "losses": True}, {}),
    (mr.Pradel, "phi ~ site + plot + time", "live", {"losses": True}, {}),
    (mr.Closed, f"p ~ {EVERY}", "live", {"dots": True}, {}),
    (mr.RobustDesign, "p ~ site + plot + x", "live", {}, {"primaries": [2, 2, 2]}),
]


@pytest.mark.parametrize(("model", "formula", "kind", "features", "options"), CASES)
def test_every_model_has_the_same_likelihood(model, formula, kind, features, options):
    def build(data):
        return model.from_formula(formula, data, **options)

    data = study(kind, **features)
    for copy in (trip(data, "to_csv"), trip(data, "to_inp")):
        assert_same_likelihood(build, data, copy)
        assert_array_equal(copy.ids, data.ids)
    if kind == "fates":
        with pytest.warns(UserWarning, match="coding='known-fate'"):
            assert_same_likelihood(build, data, trip(data, "to_inp", coding="LDLD"))
    else:
        assert_same_likelihood(build, data, trip(data, "to_inp", coding="LDLD"))


def test_known_fates_for_mark():
    data = mr.read(["11100", "12000", "11111", "01100", "11011", "00010"])
    data.to_inp(out := io.StringIO(), coding="known-fate")
    records = ["10100000 1;", "11000000 1;", "10101010 1;", "00100000 1;", "10000010 1;", "00000000 0;"]
    assert out.getvalue().splitlines()[3:] == records
    results = mr.KnownFate.from_formula("phi ~ 1", mr.read(io.StringIO(out.getvalue()))).fit()
    assert results.estimates("phi")["estimate"].iloc[0] == pytest.approx(9 / 10, abs=1e-6)
    with pytest.raises(DataError, match="not being followed"):
        mr.read(["102"]).to_inp(out, coding="known-fate")


@pytest.mark.parametrize("pairs", [["101011", "100000", "001010"], ["1.1011", "10..00", "001010"], ["101010"]])
def test_pairs_stay_pairs_in_a_csv_file(pairs):
    data = mr.read(pairs, coding="LDLD")
    copy = trip(data, "to_csv")
    assert copy.coding == "LDLD"
    assert_array_equal(copy.codes, data.codes)
    assert_array_equal(*np.broadcast_arrays(copy.searched_dead, data.searched_dead))
    assert copy.covariates.shape[1] == 0


@pytest.mark.parametrize("labels", [YEARS, [3, 2, 1, 4, 5, 6], ["May", "June", "July", "a,b", "c|d", "=e"]])
def test_arrays_have_the_same_likelihood(labels):
    def pair(data):
        data.labels = labels
        data.covariates["dose"] = np.arange(N) % 3
        return data.marray(["site", "plot", "big", "dose"]), data.darray(["site", "plot", "big", "dose"])

    def builder(model):
        return lambda data: model.from_formula("phi ~ site + plot + big + dose + time", data)

    joint = pair(study("joint", dots=True, losses=True))
    copies = tuple(trip(array, "to_csv") for array in joint)
    assert_same_likelihood(builder(mr.MRR), joint, copies)
    with pytest.raises(DataError, match="not marking cohorts"):
        builder(mr.DeadRecovery)(copies[1])
    live = pair(study("live"))[0]
    assert_same_likelihood(builder(mr.CJS), live, trip(live, "to_csv"))
    dead = pair(study("recoveries"))[1]
    for writer in ("to_csv", "to_inp"):
        assert_same_likelihood(builder(mr.DeadRecovery), dead, trip(dead, writer))


def test_other_programs_see_an_ordinary_table():
    mr.read({"ch": ["01", "11"], "sex": ["F", "M"]}).to_csv(out := io.StringIO())
    assert out.getvalue().split() == ["ch,freq,sex", "01,1,F", "11,1,M"]
    data = study("live")
    data.to_csv(out := io.StringIO())
    frame = pd.read_csv(io.StringIO(out.getvalue()), dtype={"ch": str})
    assert list(frame) == [*data.to_frame(), "mrstats"]
    assert mr.CaptureHistories(frame[::-1]).labels == YEARS
    assert mr.read(frame[1:]).labels == YEARS
    assert frame["mrstats"].notna().all()
    with pytest.warns(UserWarning, match="'mrstats'.* is empty"):
        mr.read(frame.assign(mrstats=None))


def test_no_comment_holds_a_semicolon():
    data = study("live")
    data.covariates["plot"] = data.covariates["plot"] + ";"
    data.to_inp(out := io.StringIO())
    assert not any(";" in comment for comment in re.findall(r"/\*.*?\*/", out.getvalue(), re.DOTALL))
    assert out.getvalue().count(";") == N


@pytest.mark.parametrize("writer", ["to_csv", "to_inp"])
def test_runs_of_columns_keep_their_meaning(writer):
    table = {"ch": ["1101", "0111"], "a_1": [1, 2], "a_2": [3, 4], "a_3": [5, 6], "a_4": [7, 8], "b": [1.5, 2.5]}
    data = mr.read(table, varying={"w": [None, "b", None, None]})
    copy = trip(data, writer)
    assert list(copy.covariates) == ["a_1", "a_2", "a_3", "a_4"]
    assert_array_equal(copy.varying["w"], data.varying["w"])


def test_group_labels_of_a_mark_file(read):
    text = "/* glabel(3)=no; */\nglabel(1)=Adult males;\nGLABEL( 2 ) = Females;\n110 3 1 12.5;\n011 0 2 11.0;\n"
    data = read(text, covariates=["mass"])
    assert data.covariates["group"].tolist() == ["Adult males", "Females", "Females"]
    assert data.describe_row(2).startswith("row 3 (line 5")
    assert read(text, groups={"sex": ["M", "F"]}, covariates=["mass"]).covariates["sex"].tolist() == list("MFF")
    with pytest.raises(DataError, match="glabel for group 2"):
        read(text, groups=1, covariates=["a", "mass"])
    blocks = "glabel(1)=young;\nrecovery matrix group=1;\n3;\n9;\nglabel(2)=old;\nrecovery matrix group=2;\n1;\n8;\n"
    assert read(blocks).covariates["group"].tolist() == ["young", "old"]
