"""What the speed benchmarks share.

Each module has `run()`, which returns rows made by `row`, and prints them when run as
`python -m benchmarks.<name>`. A module checks that both sides computed the same thing before it times them.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

# Set before NumPy or JAX is imported, so that every peer runs on one thread too.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
os.environ["JAX_ENABLE_X64"] = "1"

ROOT = Path(__file__).resolve().parent.parent
SPEED_HEADER = ["work", "against", "mrstats", "other", "ratio", "target"]


def row(work, peer, ours_s, peer_s, target=None, unit="s"):
    """One comparison. `target` is the least acceptable `peer_s / ours_s`; `unit` is "s" or "MB"."""
    measured = {"ours_s": ours_s, "peer_s": peer_s, "ratio": peer_s / ours_s}
    return {"work": work, "peer": peer, **measured, "target": target, "unit": unit}


def one_core():
    """Pin this process, and the threads and programs that it starts, to one core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def best_times(*functions, seconds=3.0, least=3, clock=time.process_time):
    """Return the best time of each function. They take turns, so that a slow spell of the machine hits all alike."""
    best, rounds, end = [float("inf")] * len(functions), 0, time.perf_counter() + seconds
    while rounds < least or time.perf_counter() < end:
        for i, function in enumerate(functions):
            start = clock()
            function()
            best[i] = min(best[i], clock() - start)
        rounds += 1
    return best


def last_json(command, **environment):
    """Run a command from the project's root, and return the JSON on the last line that it prints."""
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.strip().splitlines()[-1])


def in_fresh_process(module, call, **environment):
    """Return the value of `call`, such as "measure(1000)", in a new interpreter that has imported `module`."""
    code = f"import json, benchmarks.{module} as m; print(json.dumps(m.{call}))"
    return last_json([sys.executable, "-c", code], **environment)


def peak_megabytes():
    """Return the most memory that this process has held (Linux)."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def amount(value, unit="s"):
    if unit != "s":
        return f"{value:,.0f} {unit}"
    scale, name = (1e6, "µs") if value < 1e-3 else (1e3, "ms") if value < 1 else (1, "s")
    return f"{float(f'{value * scale:.3g}'):g} {name}"


def markdown(header, rows):
    """Return a Markdown table."""
    return "\n".join("| " + " | ".join(map(str, cells)) + " |" for cells in [header, ["---"] * len(header), *rows])


def times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def speed_cells(r):
    """Return a comparison's cells, in the order of `SPEED_HEADER`."""
    target = "" if r["target"] is None else times(r["target"]) + ("" if r["ratio"] >= r["target"] else " (missed)")
    both = [amount(r[side], r["unit"]) for side in ("ours_s", "peer_s")]
    return [r["work"], r["peer"], *both, times(r["ratio"]), target]


def speed_table(rows):
    return markdown(SPEED_HEADER, map(speed_cells, rows))
