"""Running many independent tasks, with results that do not depend on how many workers there are."""

from __future__ import annotations

import math
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from mrstats.common.limits import MAX_REPLICATES, check_limit
from mrstats.common.typing import Array, Seed
from mrstats.estimate.orphans import end_with
from mrstats.estimate.progress import progress_bar

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

BATCHES_PER_WORKER = 16  # enough to even out the load
LARGEST_BATCH = 250  # results come back, and the progress bar moves, only a batch at a time


def spawn_seeds(seed: Seed, n: int) -> list[np.random.SeedSequence]:
    """Return an independent seed for each of `n` tasks."""
    check_limit(n, MAX_REPLICATES, "replicates")
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    root = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    return [np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, i)) for i in range(n)]


def count_threads(n_threads: int | None) -> int:
    """Return the threads that `n_threads` asks for: -1 is one for each core, and None is one."""
    if n_threads == -1:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    return check_count("n_threads", 1 if n_threads is None else n_threads)


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value`, refusing anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


@cache
def _controller() -> ThreadpoolController:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread. Our matrices are too small for more to pay, and its sums then never change order."""
    return _controller().limit(limits=1, user_api="blas")


class _Batch(Generic[Item]):
    """Items, wrapped so that Dask neither scatters them nor looks inside them for its own tasks."""

    __slots__ = ("items",)

    def __init__(self, items: Sequence[Item]) -> None:
        self.items = items


_unpacked: dict[str, Callable[[Any], object]] = {}  # in a worker: the task of the latest call


def _pack(task: Callable[[Item], Result]) -> object:
    """Return `task` in a form that reaches each worker once, however many batches refer to it."""
    import cloudpickle
    from joblib.parallel import get_active_backend

    package = np.frombuffer(cloudpickle.dumps(task), np.uint8)
    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        return package  # joblib writes a large array to shared memory once
    # The result of a Dask task, unlike scattered data, is made again if the workers that hold it die.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(np.asarray, package, pure=False)


def _run_batch(caller: int, key: str, package: Array, batch: _Batch[Item]) -> list[object]:
    # Not as joblib's initializer, which would replace the pool that the user's own calls of joblib share.
    end_with(caller)
    task = _unpacked.get(key)
    if task is None:
        _unpacked.clear()
        task = _unpacked[key] = pickle.loads(package.data)
    with one_blas_thread():
        return [task(item) for item in batch.items]


def _count_workers(n_jobs: int | None) -> int:
    if n_jobs in (None, 1) and "joblib" not in sys.modules:  # it is slow to import, and cannot have been configured
        return 1
    import joblib

    return int(joblib.effective_n_jobs(n_jobs))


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
    workers = _count_workers(n_jobs) if len(items) > 1 else 1
    with progress_bar(len(items), label, progress) as bar:
        if workers == 1:
            with one_blas_thread():
                for item in items:
                    yield task(item)
                    bar.update()
            return
        import joblib

        size = min(math.ceil(len(items) / (BATCHES_PER_WORKER * workers)), LARGEST_BATCH)
        run = partial(joblib.delayed(_run_batch), os.getpid(), uuid.uuid4().hex, _pack(task))
        batches = (run(_Batch(items[i : i + size])) for i in range(0, len(items), size))
        for results in joblib.Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)(batches):
            yield from results
            bar.update(len(results))
