"""The performance page and its records, and the comparison of two checkouts."""

import importlib
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def load(monkeypatch):
    """Import from `benchmarks`, whose thread limits must not reach other tests."""
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    return lambda name: importlib.import_module(f"benchmarks.{name}")


def test_the_page_shows_the_records(load):
    page = load("page")
    text = page.PAGE.read_text(encoding="utf-8")
    assert page.filled(text, page.recorded(load("__main__").TABLE_OF)) == text


def test_each_row_names_its_own_machine(load, monkeypatch, tmp_path):
    page = load("page")
    monkeypatch.setattr(page, "RESULTS", tmp_path)
    row = load("common").row
    page.record("kept", "an old machine", [row("walking", "crawling", 1.0, 2.0)])
    page.record("rerun", "an old machine", [row("running", "crawling", 1.0, 3.0)])
    page.record("rerun", "a new machine", [row("running", "crawling", 1.0, 4.0, target=5)])
    tables = page.recorded({"kept": "ratios", "rerun": "ratios", "never run": "growth"})
    text = page.filled(page.PAGE.read_text(encoding="utf-8"), tables)
    assert "- **A**: an old machine\n- **B**: a new machine\n" in text
    assert "| walking | crawling | 1 s | 2 s | 2× |  | A |" in text
    assert "| running | crawling | 1 s | 4 s | 4× | 5× (missed) | B |" in text


@pytest.mark.parametrize(
    ("llf", "converged", "expected"),
    [
        (-100.005, True, "same"),
        (-99.0, True, "better by 1.000"),
        (-100.5, True, "worse by 0.500"),
        (float("nan"), True, "worse by nan"),
        (-100.0, False, "worse: not converged"),
    ],
)
def test_a_lower_optimum_is_called_worse(load, llf, converged, expected):
    verdict = load("workloads.timing").verdict
    assert verdict({"llf": llf, "converged": converged}, {"llf": -100.0, "converged": True}) == expected
