"""Workers end with the process that started them, and with no other."""

import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import joblib
import psutil
import pytest

from mrstats.estimate.orphans import SECONDS_BETWEEN_LOOKS, end_with
from mrstats.estimate.parallel import parallel_map

PATIENCE = 120  # seconds; far beyond what a loaded machine needs, and below joblib's own limit on idle workers

# Each task leaves a file named for its process, and waits until both workers have one.
PARENT = """
import os, sys, time
from pathlib import Path
from mrstats.estimate.parallel import parallel_map

def task(item, folder=Path(sys.argv[1]), busy=sys.argv[2] == "busy"):
    (folder / str(os.getpid())).touch()
    while busy or len(list(folder.iterdir())) < 2:
        time.sleep(0.01)

list(parallel_map(task, range(2), n_jobs=2))
Path(sys.argv[1]).with_name("done").touch()
time.sleep(600)
"""


def comes_true(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("state", ["busy", "idle"])
def test_workers_end_when_their_parent_is_killed(tmp_path, state):
    folder = tmp_path / "workers"
    folder.mkdir()
    workers = []
    parent = subprocess.Popen([sys.executable, "-c", PARENT, folder, state], stderr=subprocess.DEVNULL)
    try:
        assert comes_true(lambda: len(list(folder.iterdir())) == 2)
        workers = [psutil.Process(int(path.name)) for path in folder.iterdir()]
        assert state == "busy" or comes_true((tmp_path / "done").exists)
        time.sleep(2 * SECONDS_BETWEEN_LOOKS)
        assert all(map(is_running, workers))
        parent.kill()  # and nobody waits for it yet, so its number stays in use
        assert comes_true(lambda: not any(map(is_running, workers)))
    finally:
        parent.kill()
        parent.wait()
        for worker in filter(is_running, workers):
            worker.kill()


def test_a_users_own_child_process_is_not_watched(monkeypatch):
    monkeypatch.setattr("multiprocessing.parent_process", lambda: SimpleNamespace(pid=os.getppid(), sentinel=None))
    end_with.cache_clear()
    with joblib.parallel_config("threading"):
        assert list(parallel_map(abs, [-1, -2], n_jobs=2)) == [1, 2]
    assert end_with.cache_info().currsize == 1
    assert "mrstats-parent" not in [thread.name for thread in threading.enumerate()]


def test_a_users_own_pool_outlives_our_call():
    with joblib.Parallel(n_jobs=2) as own:
        own(joblib.delayed(os.getpid)() for _ in range(2))
        assert list(parallel_map(abs, [-1, -2], n_jobs=2)) == [1, 2]
        assert own(joblib.delayed(abs)(value) for value in (-3, -4)) == [3, 4]
