"""With p fixed at 1, survival is a binomial GAM, so mgcv gives outside answers for every penalised term.

To make them again, write `trials(FRAME).to_csv("d.csv")` and `AT.to_csv("at.csv")`, and run for each case, in R:

    library(mgcv)
    d <- read.csv("d.csv", stringsAsFactors = TRUE); at <- read.csv("at.csv")
    even <- function(k) seq(-3, k) / (k - 3)
    m <- gam(FORMULA, binomial, d, method = METHOD, knots = list(x = even(K), z = even(K)))
    logLik(m); sum(m$edf); predict(m, at, type = "response", se.fit = TRUE)

For a binomial model mgcv's "GCV.Cp" minimises the UBRE score, which is AICp rescaled.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mrstats as mr


def simulate(n=900):
    rng = np.random.default_rng(3)
    x, z, herd, sex = rng.random(n), rng.random(n), rng.integers(12, size=n), rng.choice(["F", "M"], n)
    x[:2] = z[:2] = 0.0, 1.0
    level, slope = rng.normal(0, 0.6, 12), rng.normal(0, 0.8, 12)
    eta = 0.8 + np.sin(6 * x) * (0.3 + 1.5 * z) + 0.8 * np.cos(5 * z) + level[herd] + slope[herd] * x
    lifetime = (rng.random((n, 3)) < expit(eta)[:, None]).cumprod(axis=1).sum(axis=1)
    ch = [("1" * (k + 1)).ljust(4, "0") for k in lifetime]
    return pd.DataFrame({"ch": ch, "x": x, "z": z, "herd": [f"h{h:02}" for h in herd], "sex": sex})


def trials(frame):
    parts = [frame[frame.ch.str[t] == "1"].assign(y=lambda d, t=t: d.ch.str[t + 1].astype(int)) for t in range(3)]
    return pd.concat(parts).drop(columns="ch")


FRAME = simulate()
AT = pd.DataFrame({"x": [0.05, 0.3, 0.6, 0.9], "z": [0.9, 0.2, 0.5, 0.7], "herd": ["h00", "h03", "h07", "h11"]})
AT["sex"] = ["F", "M", "M", "F"]
CASES = json.loads(Path(__file__).with_name("mgcv.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['ours']}-{case['smoothing']}")
def test_equals_mgcv(case):
    model = mr.CJS.from_formula(f"phi ~ {case['ours']}", FRAME, fixed={"p": 1})
    results = model.fit(smoothing=case["smoothing"], bands="plain")  # mgcv's errors take the smoothing as known
    found = results.get_prediction(AT).summary_frame()
    assert results.converged
    assert_allclose([results.llf, results.edf], [case["llf"], case["edf"]], atol=0.05)
    assert_allclose(found.estimate, case["estimate"], atol=5e-4)
    assert_allclose(found.se, case["se"], rtol=0.01)
