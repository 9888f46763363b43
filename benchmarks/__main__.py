"""Run the speed benchmarks, and write the tables and plots of docs/performance.md.

    python -m benchmarks            all of them; leave the machine idle meanwhile
    python -m benchmarks NAME...    only these, keeping the others' last results from build/benchmarks

The peers are JAX and Dask from PyPI, and R with TMB, VGAM, mgcv, rjags and jsonlite.
"""

import json
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks import common

ROOT = Path(__file__).resolve().parent.parent
PAGE, RESULTS = ROOT / "docs" / "performance.md", ROOT / "build" / "benchmarks"
COMPARISONS = "gradient fitting scaling latent multistate known_fate closed search boosting sampling reading importing"
JOBS = {name: (name, "run()") for name in [*COMPARISONS.split(), "parallel"]}
JOBS |= {"growth": ("scaling", "growth()"), "cluster": ("parallel", "cluster_costs()")}


def machine():
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "jax", "nutpie"))
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}, {libraries}."


def growth_table(growth):
    rows = [[f"{n:,}", t, common.amount(seconds), common.amount(memory, "MB")] for n, t, seconds, memory in growth]
    return common.markdown(["animals", "occasions", "time", "peak memory"], rows)


def cluster_table(costs):
    rows = []
    for work, (seconds, n_tasks) in costs["tasks"].items():
        serial = costs["per_batch"]
        # With B batches for each of W workers, the client spends B W serial, and each worker n seconds / W.
        workers = (n_tasks * seconds / (costs["batches_per_worker"] * serial)) ** 0.5
        rows.append([work, f"{n_tasks:,}", common.amount(seconds), common.amount(serial), f"{workers:.0f}"])
    return common.markdown(["work", "tasks", "a task", "a batch", "workers at which scaling stops"], rows)


def draw(rows, growth):
    import matplotlib.pyplot as plt

    from mrstats.common import style as _style

    rows = [r for r in rows if r["target"] and r["target"] > 1 and r.get("unit", "s") == "s"]
    ax = _style.axes(plt.subplots(figsize=(9, 0.42 * len(rows) + 1), layout="constrained")[1], "times faster", "")
    places = range(len(rows), 0, -1)
    ax.plot([r["peer_s"] / r["ours_s"] for r in rows], places, "o", color=_style.COLOURS[0], label="measured")
    ax.plot([r["target"] for r in rows], places, "|", color=_style.COLOURS[1], markersize=14, mew=2, label="target")
    ax.set_yticks(places, [f"{r['work']}\nagainst {r['peer']}".replace("`", "") for r in rows], fontsize=8)
    ax.set(xscale="log", xlim=(1, None))
    ax.legend(frameon=False, loc="lower right")
    ax.figure.savefig(PAGE.with_name("performance-ratios.png"), dpi=100)

    figure, panes = plt.subplots(2, 2, figsize=(8, 5.5), sharex="col", layout="constrained")
    series = (sorted(g for g in growth if g[1] == 10), sorted(g for g in growth if g[0] == 100_000))
    for column, (label, points) in enumerate(
        zip(("animals (10 occasions)", "occasions (100,000 animals)"), series, strict=True)
    ):
        for row, measure in enumerate(("seconds", "peak memory (MB)")):
            ax = _style.axes(panes[row, column], label * row, measure)
            ax.loglog([p[column] for p in points], [p[2 + row] for p in points], "o-", color=_style.COLOURS[0])
    figure.savefig(PAGE.with_name("performance-growth.png"), dpi=100)


def main(names):
    if unknown := set(names) - JOBS.keys():
        sys.exit(f"Unknown benchmark {min(unknown)!r}. Choose from: {', '.join(JOBS)}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    for name in JOBS:
        if name in (names or JOBS) or not (RESULTS / f"{name}.json").exists():
            print(name, flush=True)
            (RESULTS / f"{name}.json").write_text(json.dumps(common.in_fresh_process(*JOBS[name])))
    found = {name: json.loads((RESULTS / f"{name}.json").read_text()) for name in JOBS}
    growth, cluster = found.pop("growth"), found.pop("cluster")
    rows = [row for rows in found.values() for row in rows]
    parts = {
        "machine": machine(),
        "ratios": common.speed_table(rows),
        "growth": growth_table(growth),
        "cluster": cluster_table(cluster),
    }
    page = PAGE.read_text(encoding="utf-8")
    for name, text in parts.items():
        start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
        page = page[: page.index(start)] + f"{start}\n{text}\n\n" + page[page.index(end) :]
        print(text, end="\n\n")
    PAGE.write_text(page, encoding="utf-8")
    draw(rows, growth)


if __name__ == "__main__":
    main(sys.argv[1:])
