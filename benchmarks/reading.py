"""Reading 1,000,000 histories, against `pandas.read_csv` with no options on the same rows as CSV."""

from benchmarks import common  # isort: skip

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mrstats as mr


def run(n=1_000_000, n_occasions=10) -> list[dict]:
    rng = np.random.default_rng(1)
    seen = rng.random((n, n_occasions)) < 0.3
    seen[np.arange(n), rng.integers(n_occasions, size=n)] = True
    covariates = pd.DataFrame({"sex": rng.choice(["Female", "Male"], n), "weight": rng.normal(20, 3, n).round(2)})
    data = mr.CaptureHistories.from_arrays(seen, covariates=covariates)
    tagged = mr.CaptureHistories.from_arrays(seen, covariates=covariates, ids=[f"A{i}" for i in range(n)])
    wide = pd.DataFrame(seen.astype(int), columns=[f"t{t + 1}" for t in range(n_occasions)]).join(covariates)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        ours, peer = Path(folder, "ours"), Path(folder, "peer")
        for layout, write_ours, write_peer in [
            ("CSV", data.to_csv, None),
            ("CSV with ids", tagged.to_csv, None),
            ("wide CSV", partial(wide.to_csv, index=False), None),
            ("MARK", data.to_inp, data.to_csv),
            ("MARK with an id comment on each", tagged.to_inp, tagged.to_csv),
        ]:
            write_ours(ours)
            if write_peer:
                write_peer(peer)
            assert np.array_equal(mr.read(ours).codes, data.codes)
            times = common.best_times(partial(mr.read, ours), partial(pd.read_csv, peer if write_peer else ours))
            rows.append(common.row(f"Read {n:,} histories: {layout}", "pandas.read_csv", *times, target=1 / 3))
    return rows


if __name__ == "__main__":
    print(common.speed_table(run()))
