"""A known-fate spline for 100,000 animals, smoothed by REML, against mgcv's bam."""

from benchmarks import common  # isort: skip

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import mrstats as mr

FORMULA = "phi ~ bs(mass)"


def simulate():
    """Return animals that enter at the first five of ten occasions."""
    truth = {"phi": lambda cells: special.expit(1.8 + np.sin(1.5 * cells.mass))}
    study = mr.Study(mr.KnownFate, FORMULA, truth, n_occasions=10, covariates={"mass": stats.norm()}, marking=[1] * 5)
    return study.simulate(100_000, seed=1).to_frame()


def whole_fit(frame):
    results = mr.KnownFate.from_formula(FORMULA, frame).fit()
    results.summary().as_text()
    assert results.converged
    return results


def run():
    common.one_core()
    frame = simulate()
    counts = pd.DataFrame(
        {"mass": frame.mass, "survived": frame.ch.str.count("1") - 1, "died": frame.ch.str.count("2")}
    )
    with tempfile.TemporaryDirectory() as scratch:
        counts.to_csv(Path(scratch, "data.csv"), index=False)
        peer = common.last_json(["Rscript", Path(__file__).with_suffix(".R"), Path(scratch, "data.csv")])
    curve = whole_fit(frame).get_prediction({"mass": np.arange(-2, 2.1, 0.5)}).summary_frame()
    np.testing.assert_allclose(curve.estimate, peer["estimate"], atol=1e-3)
    np.testing.assert_allclose(curve.se, peer["se"], rtol=0.05)
    (ours,) = common.best_times(lambda: whole_fit(frame))
    return [common.row("known fate, 100,000 animals: spline by REML", "mgcv's `bam`", ours, peer["seconds"], 1)]


if __name__ == "__main__":
    print(common.speed_table(run()))
