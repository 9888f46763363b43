"""The one place that knows nutpie, whose No-U-Turn sampler runs a chain on our compiled density."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from types import ModuleType, SimpleNamespace

import numpy as np

from mrstats._ext import Objective, Target
from mrstats.common.typing import Array

# ArviZ's name for each statistic of a draw, and nutpie's.
STATISTICS = {
    "diverging": "diverging",
    "reached_max_treedepth": "maxdepth_reached",
    "tree_depth": "depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
    "energy": "energy",
    "lp": "logp",
}
POLL = 0.1  # seconds between looks at a running chain, for errors, progress and Ctrl-C


def library(name: str) -> ModuleType:
    """Import nutpie or ArviZ, or say how to install them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
            return import_module(name)
    except ImportError as error:
        raise ImportError(f'Bayesian inference needs {name}. Install it with: pip install "mrstats[bayes]"') from error


def _model(target: Target, size: int, start: Array) -> SimpleNamespace:
    """Return what `nutpie.sample` takes. This is its route for C functions, which it uses for PyMC models."""
    lib = library("nutpie._lib")
    density, record, owner = target.addresses
    sizes: dict[str, int] = {}
    variables = lib.PyVariable.new_variables(["z"], ["float64"], [(size,)], sizes, {})
    functions = lib.LogpFunc(density, owner, target), lib.ExpandFunc(size, size, record, owner, target)
    model = lib.PyMcModel(*functions, variables, size, sizes, {}, lambda seed: start.copy(), None)
    return SimpleNamespace(
        n_dim=size,
        _make_sampler=lambda settings, mean, cores, *rest: lib.PySampler.from_pymc(settings, cores, model, *rest),
    )


def run_chain(
    density: Objective,
    start: Array,
    seed: int,
    *,
    draws: int,
    tune: int,
    target_accept: float,
    max_depth: int,
    advance: Callable[[int], object] | None = None,
) -> tuple[Array, dict[str, Array]]:
    """Return the draws of one chain, shape (draws, size), and their statistics; `advance` is told of new draws."""
    target = Target(density, tune + draws)
    sampler = library("nutpie").sample(
        _model(target, density.size, start),
        draws=draws,
        tune=tune,
        chains=1,
        cores=1,
        seed=seed,
        target_accept=target_accept,
        maxdepth=max_depth,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,  # otherwise Ctrl-C returns the draws so far, as if they were all
    )
    trace = None
    told = 0
    try:
        while trace is None:
            with suppress(TimeoutError):
                trace = sampler.wait(timeout=POLL)
            if target.error is not None:
                raise target.error
            if advance is not None:
                done = target.n_draws
                advance(done - told)
                told = done
    except BaseException:
        target.stopped = True
        with suppress(RuntimeError, ValueError):  # it may have ended already
            sampler.cancel()
        raise
    (points,), (statistics,) = trace.get_arrow_trace()
    if points.num_rows != tune + draws:
        raise RuntimeError(f"A chain stopped after {points.num_rows} of its {tune + draws} steps.")
    found = {ours: np.array(statistics.column(theirs).to_pylist()[tune:]) for ours, theirs in STATISTICS.items()}
    numbers = np.array(library("pyarrow").array(points.column("z")).flatten())
    return numbers.reshape(-1, density.size)[tune:], found
