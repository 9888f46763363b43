"""Time the jobs, each in a new interpreter, with this checkout or another."""

from benchmarks import common  # isort: skip

import sys
from pathlib import Path

from benchmarks.workloads.jobs import JOBS

# `benchmarks` is imported first, so that the other checkout supplies the package and not its own benchmarks.
PROGRAM = """
import json, sys, benchmarks
sys.path.insert(0, {checkout!r})
from benchmarks.workloads.jobs import measure
print(json.dumps(measure({name!r}, **{options!r})))
"""
SAME_LLF = 0.01  # far below what could change an inference, and above the error of either side's quadrature


def timed(name, checkout=common.ROOT, **options):
    """Return what `jobs.measure` gives with the package of a checkout, which must have been built in place."""
    checkout = Path(checkout).resolve()
    program = PROGRAM.format(checkout=str(checkout), name=name, options=options)
    found = common.last_json([sys.executable, "-c", program])
    if Path(found["package"]).resolve().parents[1] != checkout:
        sys.exit(f"{checkout} has no mrstats. Give the root of a checkout that is built in place.")
    return found


def verdict(ours, other):
    """Say how our optimum compares with the other checkout's."""
    gain = ours["llf"] - other["llf"]
    if other["converged"] and not ours["converged"]:
        return "worse: not converged"
    if abs(gain) <= SAME_LLF:
        return "same"
    return f"better by {gain:.3f}" if gain > 0 else f"worse by {-gain:.3f}"


def run():
    common.one_core()
    found = [timed(name) for name in JOBS]
    assert all(job["converged"] for job in found)
    return [{key: job[key] for key in ("job", "study", "animals", "coefficients", "seconds")} for job in found]
