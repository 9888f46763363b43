"""A search whose process is really killed."""

import subprocess
import sys

SEARCH = """
import os, sys
import mrstats as mr
from mrstats.selection.searching import ledger

fits, estimate = 0, ledger.estimate

def counted(*arguments):
    global fits
    fits += 1
    if fits == int(sys.argv[2]):
        os._exit(9)  # as abrupt as a kill: nothing is flushed or closed
    return estimate(*arguments)

ledger.estimate = counted
terms = mr.subsets("sex + Time + weight")
found = mr.search(mr.CJS, mr.datasets.pups(300), phi=terms, p=terms, checkpoint=sys.argv[1])
print(len(found.table), found.table.converged.sum(), fits)
"""


def test_resumes_with_nothing_lost_and_nothing_refitted(tmp_path):
    def run(last_fit):
        command = [sys.executable, "-c", SEARCH, tmp_path / "checkpoint", str(last_fit)]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    assert run(41).returncode == 9
    assert run(0).stdout.split() == ["64", "64", "24"]
