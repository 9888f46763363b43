import pandas as pd
import pytest

import mrstats as mr
from mrstats.common.pulse import PULSE

FRAME = pd.DataFrame({"ch": ["1110", "1010", "1001", "1000", "0111", "0100", "0011"], "freq": [9, 7, 4, 20, 8, 15, 9]})


def test_a_fit_shows_its_progress_only_when_asked_or_watched_and_is_the_same(capsys):
    model = mr.CJS.from_formula("phi ~ 1; p ~ time", FRAME)
    quiet = model.fit()
    assert not capsys.readouterr().err
    shown = model.fit(progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "Fit: " in last
    assert f"llf {shown.llf:.3f}" in last
    assert shown.params.tolist() == quiet.params.tolist()


def test_a_fit_that_fails_leaves_no_bar_behind():
    model = mr.CJS.from_formula("phi ~ 1", FRAME, fixed={"p": {"time == 2": 0.0}})
    with pytest.raises(mr.DataError, match="impossible"):
        model.fit(progress=True)
    assert PULSE.get() is None
