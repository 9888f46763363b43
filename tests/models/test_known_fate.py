"""Known fate is a binomial GLM."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

import mrstats as mr


def awkward_hares():
    """Frequencies above 1, and animals that go missing for two checks and come back."""
    frame = mr.datasets.hares().to_frame()
    frame["ch"] = [ch.replace("111111", "110011", i % 3 == 0) for i, ch in enumerate(frame.ch)]
    return frame.assign(freq=1 + np.arange(len(frame)) % 3)


def trials(frame):
    rows = [
        (t + 1, t - row.ch.index("1"), row.habitat, row.mass, row.ch[t + 1] == "1")
        for row in frame.itertuples()
        for t in range(len(row.ch) - 1)
        for _ in range(row.freq)
        if row.ch[t : t + 2] in ("11", "12")
    ]
    return pd.DataFrame(rows, columns=["time", "Age", "habitat", "mass", "alive"]).astype({"alive": float})


@pytest.mark.parametrize("terms", ["habitat + C(time)", "habitat * mass + Age"])
def test_equals_a_binomial_glm(terms):
    frame = awkward_hares()
    results = mr.KnownFate.from_formula(f"phi ~ {terms}", frame).fit()
    glm = GLM.from_formula(f"alive ~ {terms}", trials(frame), family=families.Binomial()).fit()
    assert_allclose(results.llf, glm.llf, rtol=1e-10)
    assert_allclose(np.sort(results.params), np.sort(glm.params), atol=1e-6)
    assert_allclose(np.sort(results.bse), np.sort(glm.bse), rtol=1e-4)
    assert results.nobs == glm.nobs
    assert "went missing and came back" in str(results.summary())


def test_unequal_intervals_are_an_offset_under_the_loglog_link():
    frame, intervals = awkward_hares(), np.linspace(0.5, 3, 11)
    results = mr.KnownFate.from_formula("phi ~ mass", frame, intervals=intervals, links={"phi": "loglog"}).fit()
    table = trials(frame)
    family, offset = families.Binomial(families.links.LogLog()), -np.log(intervals[table.time - 1])
    assert_allclose(
        results.params, GLM.from_formula("alive ~ mass", table, family=family, offset=offset).fit().params, atol=1e-5
    )


def test_cumulative_survival_is_kaplan_meier_with_greenwood_errors():
    frame = awkward_hares()
    found = mr.KnownFate.from_formula("phi ~ time", frame).fit().cumulative_survival()
    counts = trials(frame).groupby("time").alive.agg(["sum", "size"])
    survival = (counts["sum"] / counts["size"]).cumprod()
    assert_allclose(found.estimate, survival, rtol=1e-7)
    assert_allclose(found.se, survival * np.sqrt((1 / counts["sum"] - 1 / counts["size"]).cumsum()), rtol=1e-4)


def test_pairs_count_each_interval_that_starts_with_a_one(shared):
    path, names = shared / "inputs/blckduck.inp", ["adult", "weight", "wing", "condition"]
    data = mr.read(path, coding="LDLD", covariates=names)
    for given in (data, data.to_frame()):
        results = mr.KnownFate.from_formula("S ~ 1", given).fit()
        assert results.nobs == 284
        assert_allclose(results.predict(), 1 - 18 / 284, rtol=1e-8)
    with pytest.raises(mr.DataError, match="coding='LDLD'"):
        mr.KnownFate.from_formula("S ~ 1", mr.read(path, covariates=names))


def test_an_interval_in_which_nobody_was_followed_has_no_estimate():
    data = mr.CaptureHistories(["100010", "100011", "110000", "000010"], coding="LDLD")
    results = mr.KnownFate.from_formula("phi ~ time", data).fit()
    assert list(results.estimates("phi").time) == [1, 3]
    assert_allclose(results.estimates("phi").estimate, 2 / 3, rtol=1e-7)
    constant = mr.KnownFate.from_formula("phi ~ 1", data).fit()
    assert_allclose(constant.cumulative_survival().estimate, (2 / 3) ** np.arange(1, 4), rtol=1e-7)


@pytest.mark.parametrize("pairs", [False, True])
def test_simulation_keeps_the_design_and_recovers_the_truth(pairs):
    frame = awkward_hares().assign(freq=40)
    if pairs:
        codes = {"11": "10", "12": "11"}
        frame["ch"] = ["".join(codes.get(ch[t : t + 2], "00") for t in range(11)) for ch in frame.ch]
    data = mr.CaptureHistories(frame, coding="LDLD" if pairs else None)
    results = mr.KnownFate.from_formula("phi ~ mass + habitat", data).fit()
    refit = mr.KnownFate.from_formula(results.model.formula, results.simulate(seed=1)).fit()
    assert refit.model.dataset.coding == data.coding
    assert (np.abs(refit.params - results.params) < 3.5 * refit.bse).all()
    assert_allclose(refit.nobs, results.nobs, rtol=0.03)


@pytest.mark.parametrize(
    ("histories", "message"),
    [
        (["1102", "1110"], "not being followed"),
        (["100", "010"], "No animal was followed"),
        (["1210"], "after its death"),
    ],
)
def test_refusals(histories, message):
    with pytest.raises(mr.DataError, match=message):
        mr.KnownFate.from_formula("phi ~ 1", mr.CaptureHistories(histories))
