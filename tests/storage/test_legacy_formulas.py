"""Files of format 1 keep the meaning that their formulas and occasions had."""

import io
from pathlib import Path

import pytest

import mrstats as mr

FOLDER = Path(__file__).parents[1] / "export/files/legacy"
# The log-likelihood and the number of coefficients that release 0.1.0 gave, and what must be said of each model.
SAVED = {
    "formula_caret": (-118.514996, 3, "bitwise exclusive or"),
    "formula_caret_of_names": (-119.526214, 3, "bitwise exclusive or"),
    "formula_bar": (-118.717518, 3, "was a bitwise or"),
    "formula_nesting": (-116.379120, 5, "%in%"),
    "formula_sum": (-159.181966, 3, "sum of conditions"),
    "formula_stray_word": (-107.327783, 18, "numbers stored as text"),
    "formula_own_age": (-226.881803, 6, "replaced by a design variable"),
    "formula_left_out": (-119.273316, 3, "left out"),
    "formula_search": (-119.562952, 2, "bitwise exclusive or"),
    "occasions_backwards": (-118.862065, 3, "by position"),
    "occasions_list": (-119.089260, 5, "were ignored"),
    "occasions_spaces": (-118.708485, 4, "Spaces make levels"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_changed_meaning_is_kept_with_one_warning_and_survives_saving(name):
    llf, size, message = SAVED[name]
    content = (FOLDER / f"{name}.mrs").read_bytes()
    for _ in range(2):
        with pytest.warns(UserWarning, match=message) as caught:
            loaded = mr.load(io.BytesIO(content))
        assert len(caught) == 1
        fit = getattr(loaded, "best", loaded)
        assert fit.model.loglike(fit.params) == pytest.approx(llf, abs=1e-6)
        assert len(fit.params) == size
        stream = io.BytesIO()
        loaded.save(stream)
        content = stream.getvalue()


@pytest.mark.filterwarnings("error")
def test_an_unchanged_meaning_opens_without_a_warning():
    fit = mr.load(FOLDER / "formula_unchanged.mrs")
    assert fit.model.loglike(fit.params) == pytest.approx(-115.260269, abs=1e-6)
