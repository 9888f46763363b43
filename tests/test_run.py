"""What run.py asks of pip."""

import importlib.util
from pathlib import Path

import pytest


@pytest.fixture
def script(tmp_path):
    spec = importlib.util.spec_from_file_location("run", Path(__file__).parents[1] / "run.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.VENV = tmp_path
    module.is_installed = lambda: True
    return module


def test_the_test_tools_are_added_once_and_never_by_the_packages_name(script):
    calls = []
    script.pip_install = lambda *arguments: calls.append(arguments)
    for extras in ("", "[test]", "", "[test]"):
        script.install(extras)
    built, added = calls
    assert built == ("--editable", ".")
    names = {requirement.partition(">")[0] for requirement in added}
    assert names >= {"numpy", "pytest", "nutpie", "distributed", "rdata"}
    assert not any(name.startswith(("mrstats", ".")) for name in names)


@pytest.mark.parametrize(
    ("features", "environment", "needed"),
    [
        ("flags : sse2 fma avx2", {}, False),
        ("flags : sse2 fma avx2", {"MRSTATS_BASELINE": "1"}, True),
        ("flags : sse2 fma avx2", {"MRSTATS_SIMD": "0"}, True),
        ("flags : sse2 fma avx2", {"MRSTATS_SIMD": "0", "MRSTATS_BASELINE": "0"}, True),
        ("flags : sse2 fma4 avx2", {}, True),
        ("flags : sse2 fma avx", {}, True),
        ("Features : fp asimd", {}, True),
        (None, {}, True),
    ],
)
def test_the_baseline_is_left_out_only_where_avx2_will_run(script, monkeypatch, features, environment, needed):
    script.CPU_INFO = script.VENV / "cpuinfo"
    if features:
        script.CPU_INFO.write_text(features)
    monkeypatch.setattr("os.environ", environment)
    assert script.needs_baseline() == needed
