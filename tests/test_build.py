"""Which kernels a build has, and what it says when one is missing."""

import os

import pytest

from mrstats._ext import locate


@pytest.mark.skipif(os.environ.get("MRSTATS_BASELINE") != "1", reason="the baseline kernels were not asked for")
def test_the_baseline_is_built_when_asked_for():
    assert locate.has_baseline()


@pytest.mark.parametrize(
    ("can_run", "setting", "expected"), [(True, "1", True), (True, "0", False), (False, "1", False)]
)
def test_avx2_is_used_where_it_runs_unless_refused(monkeypatch, can_run, setting, expected):
    monkeypatch.setattr(locate, "find_spec", lambda name: name)
    monkeypatch.setenv("MRSTATS_SIMD", setting)
    assert locate.uses_avx2(can_run) == expected


def test_a_missing_baseline_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(locate, "find_spec", lambda name: name if name.endswith("avx2") else None)
    monkeypatch.setenv("MRSTATS_SIMD", "0")
    with pytest.raises(ImportError, match=r"MRSTATS_BASELINE=1 python3 run\.py"):
        locate.uses_avx2(False)
    with pytest.warns(UserWarning, match=r"is ignored.*MRSTATS_BASELINE=1"):
        assert locate.uses_avx2(True)
