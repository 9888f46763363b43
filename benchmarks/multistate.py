"""A whole multistate fit with an individual covariate, from the formula to the summary."""

from benchmarks import common  # isort: skip

import numpy as np
import pandas as pd

import mrstats as mr
from benchmarks.tmb import run_tmb

FORMULA = "phi ~ state + mass; p ~ state; psi ~ state:to_state"


def whole_fit(frame):
    results = mr.MultiState.from_formula(FORMULA, frame).fit()
    results.summary().as_text()
    assert results.converged
    return results


def run():
    common.one_core()
    data = mr.datasets.terns(10_000)
    frame = data.to_frame()
    states = np.searchsorted(np.frombuffer(b"0ABC", np.uint8), data.codes)
    tmb_seconds, *answer = run_tmb("multistate", frame[["mass"]].join(pd.DataFrame(states)))
    results = whole_fit(frame)
    np.testing.assert_allclose(results.llf, answer[0], atol=1e-3)
    np.testing.assert_allclose([results.params["phi:mass"], results.bse["phi:mass"]], answer[1:], rtol=1e-3)
    (ours,) = common.best_times(lambda: whole_fit(frame))
    return [common.row("multistate, 3 states, 10,000 animals: whole fit with errors", "TMB", ours, tmb_seconds, 10)]


if __name__ == "__main__":
    print(common.speed_table(run()))
