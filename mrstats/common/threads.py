"""The threads that share one evaluation of a large likelihood."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

import numpy as np

Result = TypeVar("Result")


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


def share_out(task: Callable[[int], Result], n_tasks: int, n_threads: int) -> list[Result]:
    """Return ``task(i)`` for each i below `n_tasks`, in that order whichever threads ran them."""
    if min(n_tasks, n_threads) <= 1:
        return [task(i) for i in range(n_tasks)]
    waiting = deque(range(n_tasks))
    results: dict[int, Result] = {}
    errors = np.geterr()  # each thread has its own

    def take_tasks() -> None:
        try:
            with np.errstate(**errors):
                while (i := _next_of(waiting)) is not None:
                    results[i] = task(i)
        finally:
            waiting.clear()  # so that an error or an interrupt stops the others

    run_in_threads(take_tasks, min(n_tasks, n_threads))
    return [results[i] for i in range(n_tasks)]


def _next_of(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
