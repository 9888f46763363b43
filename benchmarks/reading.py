"""Reading 1,000,000 histories, against `pandas.read_csv` with no options on the same rows as CSV."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mrstats as mr


def best_times(*calls: Callable[[], Any], repeats: int = 3) -> list[float]:
    """Return the least CPU time of each call. They take turns, so that a busy machine slows all alike."""
    times = np.empty((repeats, len(calls)))
    for i, j in np.ndindex(times.shape):
        start = time.process_time()
        calls[j]()
        times[i, j] = time.process_time() - start
    return times.min(axis=0).tolist()


def run(n: int = 1_000_000, n_occasions: int = 10) -> list[dict]:
    rng = np.random.default_rng(1)
    seen = rng.random((n, n_occasions)) < 0.3
    seen[np.arange(n), rng.integers(n_occasions, size=n)] = True
    covariates = pd.DataFrame({"sex": rng.choice(["Female", "Male"], n), "weight": rng.normal(20, 3, n).round(2)})
    data = mr.CaptureHistories.from_arrays(seen, covariates=covariates)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.to_csv(folder / "ch.csv")
        data.to_inp(folder / "ch.inp")
        wide = pd.DataFrame(seen.astype(int), columns=[f"t{t + 1}" for t in range(n_occasions)])
        wide.join(covariates).to_csv(folder / "wide.csv", index=False)
        for layout, ours, peer in [
            ("CSV with ch", "ch.csv", "ch.csv"),
            ("MARK .inp", "ch.inp", "ch.csv"),
            ("wide CSV", "wide.csv", "wide.csv"),
        ]:
            assert np.array_equal(mr.read(folder / ours).codes, data.codes)
            ours_s, peer_s = best_times(partial(mr.read, folder / ours), partial(pd.read_csv, folder / peer))
            rows.append(
                {
                    "work": f"read {n:,} histories, {layout}",
                    "peer": "pandas.read_csv",
                    "ours_s": ours_s,
                    "peer_s": peer_s,
                    "target": "at most 3x the peer's time",
                }
            )
    return rows


if __name__ == "__main__":
    for row in run():
        ratio = row["ours_s"] / row["peer_s"]
        print(
            f"{row['work']}: {row['ours_s']:.3f} s; {row['peer']} {row['peer_s']:.3f} s; {ratio:.1f}x ({row['target']})"
        )
