"""The rule for stopping, and what debias keeps."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mrstats as mr
from mrstats.design.formulas.formula import parse
from mrstats.design.terms.kept import kept_formula
from mrstats.results.running.boosting import make_booster


@pytest.fixture(scope="module")
def table():
    """Live histories whose survival rises along a line with time."""
    rng, n = np.random.default_rng(4), 700
    first = rng.integers(0, 7, n)
    alive = np.ones(n, bool)
    codes = (np.arange(8) == first[:, None]).astype(int)
    for t in range(7):
        alive &= (first > t) | (rng.random(n) < expit(-0.8 + 0.4 * t))
        codes[(first <= t) & alive & (rng.random(n) < 0.7), t + 1] = 1
    histories = ["".join(map(str, row)) for row in codes]
    covariates = {"x": rng.normal(5, 1, n), "z": rng.normal(3, 1, n), "g": rng.choice(["a", "b"], n)}
    return pd.DataFrame({"ch": histories, **covariates})


@pytest.mark.parametrize(
    "side",
    [
        "bs(cohort)",
        "bs(time)",
        "g * bs(age)",
        "te(x, time, k=4)",
        "te(x, z, k=4, penalty_order=(1, 2))",
        "0 + bs(x):g",
        "bs(x):x",
        "bs(center(x), k=6):z",
        "bs(x, bounds=(4, 6))",
    ],
)
def test_the_linear_parts_are_the_model_with_infinite_smoothing(table, side):
    engine = "formulaic" if "age" in side else "patsy"
    model = mr.CJS.from_formula(f"phi ~ {side}", table, engine=engine)
    part = make_booster(model.problem)[1].components["phi"]
    straight = [label for label in part.labels if "non-linear" not in label]
    text = kept_formula(model.problem.designs["phi"], part.learners.terms, part.terms[1:], straight, True)
    assert not any(code.startswith(("bs(", "te(")) for code in parse(text, engine).factors)
    found = mr.CJS.from_formula(f"phi ~ {text}", table, engine=engine).fit()
    expected = model.fit(smoothing=1e10)
    assert found.llf == pytest.approx(expected.llf, abs=1e-3)
    assert len(found.params) == pytest.approx(expected.edf, abs=1e-2)


def test_debias_makes_a_line_of_a_straight_trend(table):
    boosted = mr.CJS.from_formula("phi ~ bs(time) + x", table).boost(mstop=20, nu=0.1, validation=5, seed=1)
    inclusion = boosted.inclusion(parts=True)
    assert inclusion.idxmax() == "bs(time) linear"
    refit = boosted.debias(inclusion.nlargest(2).mean())
    assert refit.llf == pytest.approx(mr.CJS.from_formula("phi ~ Time", table).fit().llf, abs=1e-6)
    assert len(refit.params) == 3


def test_the_median_rule_stops_at_the_median_of_the_resamples_best(table, tmp_path):
    model = mr.CJS.from_formula("phi ~ time + x + z + g", table)
    boosted = model.boost(nu=0.5, validation=9, stopping="median", seed=3)
    risk = boosted.risk * len(table)
    best = (risk <= risk.min() + 1e-3).idxmax()
    assert best.nunique() > 3
    assert boosted.mstop == best.median()
    assert risk.index[-1] >= 1.5 * boosted.mstop
    boosted.save(tmp_path / "median.mrs")
    loaded = mr.load(tmp_path / "median.mrs")
    assert "median" in str(loaded.summary())
    assert loaded.mstop == boosted.mstop
