"""The time that `import mrstats` takes in a new interpreter."""

import sys

from benchmarks import common


def seconds(module):
    code = f"from time import time; t = time(); import {module}; print(time() - t)"
    return common.last_json([sys.executable, "-c", code], PYTHONDONTWRITEBYTECODE="")  # the first run keeps bytecode


def run():
    common.one_core()
    ours, peer = map(min, zip(*((seconds("mrstats"), seconds("statsmodels.api")) for _ in range(7)), strict=True))
    return [common.row("`import mrstats`", "`import statsmodels.api`", ours, peer, 1)]


if __name__ == "__main__":
    print(common.speed_table(run()))
