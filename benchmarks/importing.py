"""The time that `import mrstats` takes in a new interpreter."""

import compileall
import sys
from pathlib import Path

from benchmarks import common


def seconds(module):
    return common.last_json(
        [sys.executable, "-c", f"from time import time; t = time(); import {module}; print(time() - t)"]
    )


def run():
    common.one_core()
    compileall.compile_dir(Path(__file__).resolve().parent.parent / "mrstats", quiet=1)  # as pip does on installing
    ours, peer = map(min, zip(*((seconds("mrstats"), seconds("statsmodels.api")) for _ in range(7)), strict=True))
    return [common.row("`import mrstats`", "`import statsmodels.api`", ours, peer, 1)]


if __name__ == "__main__":
    print(common.speed_table(run()))
