"""Time and peak memory of a whole CJS fit, as the animals and the occasions grow."""

from benchmarks import common  # isort: skip

import mrstats as mr
from benchmarks.cjs_data import FORMULA, simulate


def whole_fit(data):
    results = mr.CJS.from_formula(FORMULA, data).fit()
    assert results.converged
    assert abs(results.params["phi:weight"] - 0.5) < 5 * results.bse["phi:weight"]
    return results.summary().as_text()


def measure(n_animals, n_occasions=10):
    """Return the seconds of a fit, from formula to summary, and the peak MB of the whole process."""
    common.one_core()
    whole_fit(simulate(500, 5))
    data = simulate(n_animals, n_occasions)
    (seconds,) = common.best_times(
        lambda: whole_fit(data), seconds=2.0, least=1 if n_animals * n_occasions > 10**7 or n_occasions > 50 else 2
    )
    return seconds, common.peak_megabytes()


def run():
    small, _ = common.in_fresh_process("scaling", "measure(100_000)")
    large, memory = common.in_fresh_process("scaling", "measure(1_000_000)")
    return [
        common.row("CJS, 1,000,000 animals: whole fit", "12 fits of 100,000", large, 12 * small, 1),
        common.row("the same: peak memory", "1 GB", memory, 1000, 1, unit="MB"),
    ]


def growth():
    """Return the animals, occasions, seconds and peak MB of fits of many sizes."""
    sizes = [(10**power, 10) for power in range(3, 8)] + [(100_000, t) for t in (5, 20, 50, 100, 200)]
    rows = []
    for n, t in sizes:
        seconds, megabytes = common.in_fresh_process("scaling", f"measure({n}, {t})")
        rows.append({"animals": n, "occasions": t, "seconds": seconds, "megabytes": megabytes})
    return rows


if __name__ == "__main__":
    print(common.speed_table(run()))
