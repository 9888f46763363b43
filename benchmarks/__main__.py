"""Run the speed benchmarks, and write the tables and plots of docs/performance.md.

    python -m benchmarks            all of them; leave the machine idle meanwhile
    python -m benchmarks GROUP...   only these; the others' rows stay, with the machine that they were measured on
    python -m benchmarks --page     none; write the page from benchmarks/results

The peers are JAX and Dask from PyPI, and R with TMB, VGAM, mgcv, rjags and jsonlite.
"""

import contextlib
import os
import platform
import re
import subprocess
import sys
import time
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from benchmarks import common, page

COMPARISONS = "gradient fitting scaling latent multistate known_fate closed search boosting sampling reading importing"
GROUPS = {  # the table, the module, and the call that returns its rows
    "workloads": ("workloads", "workloads.timing", "run()"),
    **{job: ("tmb", "workloads.peer", f"run({job!r})") for job in ("seabirds", "shy", "sites")},
    **{name: ("ratios", name, "run()") for name in [*COMPARISONS.split(), "parallel"]},
    "tallied": ("ratios", "workloads.tallied", "run()"),
    "growth": ("growth", "scaling", "growth()"),
    "cluster": ("cluster", "parallel", "cluster_costs()"),
}
TABLE_OF = {group: table for group, (table, _, _) in GROUPS.items()}


def libraries():
    for name in ("numpy", "scipy", "pandas", "jax", "nutpie"):
        with contextlib.suppress(PackageNotFoundError):
            yield f"{name} {version(name)}"


def machine():
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    processor = names[0] if names else platform.processor()
    system = f"{os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {system}, {', '.join(libraries())}."


def measure(group):
    """Run a group and keep its rows. Return whether it succeeded."""
    table, module, call = GROUPS[group]
    start = time.perf_counter()
    try:
        rows = common.in_fresh_process(module, call)
    except subprocess.CalledProcessError:
        return False
    page.record(group, machine(), rows)
    header, cells = page.TABLES[table]
    print(f"{group}, in {time.perf_counter() - start:.0f} s:")
    print(common.markdown(header, map(cells, rows)), end="\n\n", flush=True)
    return True


def main(arguments):
    groups = [] if arguments == ["--page"] else arguments or list(GROUPS)
    if unknown := set(groups) - GROUPS.keys():
        sys.exit(f"Unknown group {min(unknown)!r}. Choose from: {', '.join(GROUPS)}")
    failed = [group for group in groups if not measure(group)]
    page.write(TABLE_OF)
    if failed:
        sys.exit(f"These failed, and keep their last rows: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
