"""Files saved by every release give the values that they gave then."""

import json
import re
import zipfile
from pathlib import Path

import pytest
from saved_results import FILES, RESULTS, plain_readings

import mrstats as mr
from mrstats.export import files

SAVED = sorted(FILES.glob("v*/*.mrs"))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_file_gives_its_values(path):
    result = mr.load(path)
    found = plain_readings(result)
    # A later release may add readings and columns, and reword a summary.
    for name, expected in json.loads(path.with_suffix(".json").read_text("utf-8")).items():
        if all(isinstance(value, float) for value in expected):
            expected = pytest.approx(expected, rel=1e-5, abs=1e-7, nan_ok=True)
        assert found[name] == expected, name
    assert result.summary().as_text()


def test_each_version_has_its_fixtures_and_its_migration():
    assert {path.stem for path in SAVED if path.parent.name == f"v{files.FORMAT_VERSION}"} == set(RESULTS)
    assert {path.parent.name for path in SAVED} == {f"v{i + 1}" for i in range(files.FORMAT_VERSION)}
    assert set(files.MIGRATIONS) == set(range(1, files.FORMAT_VERSION))


def test_migrations_run_in_order(saved, monkeypatch):
    def scaled(by, plus):
        return lambda records: [*records[:-1], records[-1] | {"c_hat": records[-1]["c_hat"] * by + plus}]

    monkeypatch.setattr(files, "MIGRATIONS", files.MIGRATIONS | {files.FORMAT_VERSION: scaled(1, 1)})
    files.MIGRATIONS[files.FORMAT_VERSION + 1] = scaled(3, 0)
    monkeypatch.setattr(files, "FORMAT_VERSION", files.FORMAT_VERSION + 2)
    assert mr.load(saved.stream()).c_hat == 6


def test_the_manual_describes_every_record_and_field():
    page, fields = (Path(__file__).parents[2] / "docs" / "saving.md").read_text("utf-8"), {}
    for path in FILES.glob(f"v{files.FORMAT_VERSION}/*.mrs"):
        with zipfile.ZipFile(path) as archive:
            fields |= {record["kind"]: set(record) for record in json.loads(archive.read("manifest.json"))["records"]}
    assert fields.keys() == {kind.name for kind in files.KINDS}
    rows = page.split("### Records")[1].splitlines()
    for kind, own in fields.items():
        (row,) = (row for row in rows if row.startswith("|") and f"`{kind}`" in row.split("|")[1])
        assert own - {"kind"} <= set(re.findall(r"`(\w+)`", row)), kind
