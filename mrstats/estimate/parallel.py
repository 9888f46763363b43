"""Running many independent tasks, with results that do not depend on how many workers there are."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from mrstats._typing import Seed

Item = TypeVar("Item")
Result = TypeVar("Result")


def spawn_seeds(seed: Seed, n: int) -> list[np.random.SeedSequence]:
    """Return an independent seed for each of `n` tasks."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    root = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    return [np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, i)) for i in range(n)]


def count_threads(n_threads: int | None) -> int:
    """Return the threads that `n_threads` asks for: -1 is one for each core, and None is one."""
    if n_threads == -1:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return check_count("n_threads", 1 if n_threads is None else n_threads)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value`, refusing anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread. Our matrices are too small for more to pay, and its sums then never change order."""
    return _controller().limit(limits=1, user_api="blas")


def progress_bar(total: int, label: str, progress: bool | None) -> Any:
    """Return a tqdm bar. By default it appears after a second, in a terminal or a notebook."""
    from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(total=total, desc=label, disable=not shown, delay=1.0 if progress is None else 0, leave=bool(progress))


def _run_batch(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with one_blas_thread():
        return [task(item) for item in items]


def parallel_map(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
) -> Iterator[Result]:
    """Yield `task(item)` for each item, in order.

    `task` holds whatever the items share, and must pickle. `n_jobs` is as in joblib, so None means one process unless
    a `joblib.parallel_config` says otherwise.
    """
    import joblib

    workers = joblib.effective_n_jobs(n_jobs) if len(items) > 1 else 1
    with progress_bar(len(items), label, progress) as bar:
        if workers == 1:
            with one_blas_thread():
                for item in items:
                    yield task(item)
                    bar.update()
            return
        size = min(-(-len(items) // (8 * workers)), 500)
        batches = (joblib.delayed(_run_batch)(task, items[i : i + size]) for i in range(0, len(items), size))
        for results in joblib.Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)(batches):
            yield from results
            bar.update(len(results))
