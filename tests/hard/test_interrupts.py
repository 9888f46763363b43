"""Ctrl-C stops a long call, leaves no workers, and leaves the package usable."""

import contextlib
import json
import os
import select
import signal
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c():
    calls = ["latent", "threads", "cv", "search", "boost", "bootstrap:2", *["sample"] * bool(find_spec("nutpie"))]
    command = [sys.executable, str(Path(__file__).with_name("long_calls.py")), *calls]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as child:
        try:
            for call in calls:
                assert child.stdout.readline() == "started\n", call
                time.sleep(1.5 if call in ("bootstrap:2", "sample") else 0.4)  # any moment must do; this is mid-call
                # Python drops an interrupt that lands in a destructor, so press again rather than wait for ever.
                for _ in range(3):
                    child.send_signal(signal.SIGINT)
                    if select.select([child.stdout], [], [], 60)[0]:
                        break
                else:
                    pytest.fail(f"{call} did not stop")
                report = json.loads(child.stdout.readline())
                assert report["workers"] == 0, call
                assert report["llf"] < 0, call
            assert child.wait() == 0
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)
