"""Ending a worker process whose parent is gone. A parent that is killed has no chance to end it."""

from __future__ import annotations

import multiprocessing
import os
import threading
import time
from functools import cache
from multiprocessing.process import BaseProcess

SECONDS_BETWEEN_LOOKS = 0.5  # prompt to a person, and no load on the worker


@cache
def end_with(caller: int) -> None:
    """Make this process end when the process `caller` does, if it is that one's child.

    Any other is left alone: it is the caller itself, or a cluster's worker that may serve others.
    """
    parent = multiprocessing.parent_process()
    if parent is not None and parent.pid == caller:
        threading.Thread(target=_end_after, args=(parent, caller), name="mrstats-parent", daemon=True).start()


def _end_after(parent: BaseProcess, pid: int) -> None:
    if parent.sentinel is None:  # joblib gives its workers one only on Windows
        _wait_until_orphaned(pid)
    else:
        parent.join()
    os._exit(1)  # from a thread, sys.exit would end just the thread


def _wait_until_orphaned(pid: int) -> None:
    """Wait until another process adopts this one, or until `pid` is gone, for it may have been adopted already."""
    first = os.getppid()  # not `pid` if Python is started through a launcher
    while os.getppid() == first and _exists(pid):
        time.sleep(SECONDS_BETWEEN_LOOKS)


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # on POSIX, signal 0 only asks
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    return True
