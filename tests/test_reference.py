"""Every outside answer in ../shared/reference, through its own checker."""

import importlib.util
import json
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
FILES = [*sorted(SHARED.glob("reference/*.json")), *SHARED.glob("reference/further/mark.json")]
CASES = [case for file in FILES for case in json.loads(file.read_text())]


@pytest.fixture(scope="module")
def checker(shared):
    spec = importlib.util.spec_from_file_location("check_reference", shared / "tools" / "check_reference.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")
@pytest.mark.parametrize("case", CASES or [None], ids=lambda case: case["id"] if case else "absent")
def test_agrees_with_outside_answer(case, checker, shared):
    assert list(checker.faults(case, checker.run(case, [shared / "data"]))) == []
