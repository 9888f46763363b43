"""Which kernels a build has, and what it says when one is missing."""

import os

import pytest

from mrstats._ext import locate


@pytest.mark.skipif(os.environ.get("MRSTATS_BASELINE") != "1", reason="the baseline kernels were not asked for")
def test_the_baseline_is_built_when_asked_for():
    assert locate.has_baseline()


def test_a_missing_baseline_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(locate, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"MRSTATS_BASELINE=1 python3 run\.py"):
        locate.require_baseline()
