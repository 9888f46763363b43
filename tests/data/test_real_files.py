import csv
import json

import pandas as pd
import pytest

import mrstats as mr

pytestmark = pytest.mark.filterwarnings("ignore:Left out because")


def test_published_files(shared):
    with (shared / "inputs/EXPECTED.tsv").open(encoding="utf-8", newline="") as lines:
        rows = list(csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE))
    assert rows
    for row in rows:
        path, options = shared / "inputs" / row["file"], json.loads(row["options"])
        if row["outcome"] != "reads":
            with pytest.raises(mr.DataError, match=r"[Ll]ine \d|no freq column"):
                mr.read(path, **options)
            continue
        data = mr.read(path, **options)
        if isinstance(data, mr.DArray):
            detections = data.released.sum() + data.counts.sum()
        else:
            detections = data.freq @ (data.codes > ord("0")).sum(axis=1)
        expected = [int(row[name]) for name in ("n_animals", "n_occasions", "n_detections")]
        assert [data.n_animals, data.n_occasions, detections] == expected, row["file"]


def test_reference_data_need_no_options(shared):
    paths = [path for path in shared.glob("data/*/*.csv") if path.read_text().startswith("ch")]
    assert paths
    for path in paths:
        table = pd.read_csv(path, dtype={"ch": str})
        pd.testing.assert_frame_equal(mr.read(path).to_frame()[table.columns], table, check_dtype=False)


@pytest.mark.parametrize(("name", "kind"), [("dipper", "marray"), ("brownie", "darray")])
def test_histories_give_the_published_arrays(shared, name, kind):
    built = getattr(mr.read(shared / f"data/open/{name}.csv"), kind)()
    pd.testing.assert_frame_equal(
        built.to_frame(), mr.read(shared / f"data/open/{name}_{kind}.csv", kind=kind).to_frame()
    )


def test_one_study_in_three_formats(shared):
    pairs = mr.read(shared / "inputs/brownie.inp", coding="LDLD").darray()
    table = mr.read(shared / "data/open/brownie_darray.csv", kind="darray")
    block = mr.read(shared / "inputs/brownadt.inp")
    assert pairs.counts.tolist() == table.counts.tolist()
    assert block.counts.tolist() == table.counts[:9].tolist()
