"""Files saved by every release give the values that they gave then."""

import json
import re
import warnings
import zipfile
from pathlib import Path

import pytest
from saved_results import FILES, RESULTS, plain_readings

import mrstats as mr
from mrstats.storage import files
from mrstats.storage.records import KINDS

SAVED = sorted(FILES.glob("v*/*.mrs"))

# Readings that rest on a rule which has since been corrected, as a pattern for each file. All others must be as saved.
INTERVALS = r"estimates of \w+: (se|lower|upper)"
CORRECTED = {
    "v1-bootstrap": rf"{INTERVALS}|bse: value",  # they left out c_hat and the choice of smoothing
    "v1-closed": r"estimates of sigma_p: (lower|upper)",  # a boundary had no interval
    "v1-closed_classes": r"estimates of f0: (lower|upper)",  # it was not that of abundance
    "v1-closed_constraints": r"estimates of p: (lower|upper)",  # a boundary had no interval
    "v1-cross_validation": INTERVALS,  # they left out the choice of smoothing, as did those of the next three
    "v1-debiased": INTERVALS,
    "v1-fit": INTERVALS,
    "v1-search": INTERVALS,
    "v1-robust_design": r"bse: value|estimates of (phi|gamma1): (se|lower)",  # weak curvature, by forward differences
}


def name_of(path):
    return f"{path.parent.name}-{path.stem}"


def saved_readings(path):
    return json.loads(path.with_suffix(".json").read_text("utf-8"))


@pytest.mark.filterwarnings("ignore:.*c.hat")
@pytest.mark.parametrize("path", SAVED, ids=name_of)
def test_a_saved_file_gives_its_values(path):
    result = mr.load(path)
    found = plain_readings(result)
    # A later release may add readings and columns, and reword a summary.
    for name, expected in saved_readings(path).items():
        if re.fullmatch(CORRECTED.get(name_of(path), ""), name):
            assert len(found[name]) == len(expected), name
            continue
        if all(isinstance(value, float) for value in expected):
            expected = pytest.approx(expected, rel=1e-5, abs=1e-7, nan_ok=True)
        assert found[name] == expected, name
    assert result.summary().as_text()


@pytest.mark.filterwarnings("ignore:.*c.hat")
@pytest.mark.parametrize("stem", ["cross_validation", "debiased", "fit"])
def test_an_old_fit_with_a_curve_gains_only_the_choice_of_smoothing(stem):
    path = FILES / "v1" / f"{stem}.mrs"
    results, saved = mr.load(path), saved_readings(path)["estimates of phi: se"]
    assert all(new > old for new, old in zip(plain_readings(results)["estimates of phi: se"], saved, strict=True))
    plain = results.model.fit(results.params, smoothing=results.smoothing, c_hat=results.c_hat)
    assert plain_readings(plain)["estimates of phi: se"] == pytest.approx(saved, rel=1e-5)


def test_the_errors_of_an_old_fit_with_weak_curvature_hardly_move():
    path = FILES / "v1" / "robust_design.mrs"
    assert mr.load(path).bse.tolist() == pytest.approx(saved_readings(path)["bse: value"], rel=1e-4, nan_ok=True)


def test_files_that_the_first_release_saved_from_public_data(shared):
    folder = shared / "released" / "files" / "c06145a"
    for name, expected in json.loads((folder / "readings.json").read_text()).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = mr.load(folder / f"{name}.mrs")
        assert bool(caught) == (name in ("caret", "newest_first", "pooled_losses")), name
        assert result.estimates("p").estimate.tolist() == pytest.approx(expected["p"], rel=1e-6), name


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
    assert fields.keys() == {kind.name for kind in KINDS}
    rows = page.split("### Records")[1].splitlines()
    for kind, own in fields.items():
        (row,) = (row for row in rows if row.startswith("|") and f"`{kind}`" in row.split("|")[1])
        assert own - {"kind"} <= set(re.findall(r"`(\w+)`", row)), kind
