"""Data that the first release misread open as they were saved, with a warning."""

import io
from pathlib import Path

import pytest

import mrstats as mr


def test_misread_data_keep_their_fit_and_are_warned_of():
    source = Path(__file__).parents[1] / "export/files/legacy/misread.mrs"
    for _ in range(2):  # and again, once saved in today's format
        with pytest.warns(UserWarning, match="earlier release") as caught:
            results = mr.load(source)
        told = " ".join(str(warning.message) for warning in caught)
        assert "'?' stands for no id" in told
        assert "dates that were sorted as numbers" in told
        assert "levels of 'sex' differ only in spaces" in told
        data = results.model.dataset
        assert data.labels == [1.202, 2.202, 11.2019, 12.2019]
        assert list(data.left_out) == ["mass"]
        assert "phi:sex[T.M ]" in results.params.index
        assert results.model.loglike(results.params) == pytest.approx(-7.057587092456313, abs=1e-9)
        results.save(source := io.BytesIO())
        source.seek(0)
