"""The threads that share one evaluation of a large likelihood."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # One for each process, because threads do not survive a fork.
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="mrstats")


def run_in_threads(work: Callable[[], None], n_threads: int) -> None:
    """Call `work` in this thread and `n_threads - 1` others, and wait for them all."""
    others = [_pool(os.getpid()).submit(work) for _ in range(n_threads - 1)]
    try:
        work()
    finally:
        wait(others)
    for other in others:
        other.result()
