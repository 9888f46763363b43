"""Predictors with fewer slots than their designs, so that values which repeat are worked out once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mrstats._ext import Predictor
from mrstats.common.typing import Array
from mrstats.design.design import Design


class Kinds(NamedTuple):
    """A parameter's distinct sets of values over the states: their `slots` (n, k), and `which` (n_strata, n_times)."""

    slots: Array
    which: Array


def by_kind(design: Design, n_times: int) -> tuple[Predictor, Kinds]:
    """Return a predictor for one stratum, whose slots are the distinct sets of cells of a design with no covariate."""
    cells = design.index.reshape(len(design.index) * n_times, -1)
    power = np.ones(design.cells.n_slots) if design.cells.power is None else design.cells.power
    power = power.reshape(n_times, -1)
    period = np.resize(np.unique(power[:, 0], return_inverse=True)[1], len(cells))
    keys = np.ascontiguousarray(np.column_stack([cells, period]), np.int32)
    _, leaders, which = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    index = cells[leaders].reshape(1, -1)
    kinds = Kinds(np.arange(index.size).reshape(len(leaders), -1), which.reshape(-1, n_times))
    return _on_slots(design, index, power[leaders % n_times].ravel()), kinds


def for_one_interval(design: Design, n_intervals: int) -> Predictor | None:
    """Return the predictor of psi with the slots of one interval; None if some animal's values change with time."""
    if len(design.columns.cell_columns):
        return None
    n_strata = len(design.index)
    cells = design.index.reshape(n_strata, n_intervals, -1)
    needed = design.cells.animals.reshape(cells.shape)[:, :, 0] > 0
    index = cells[np.arange(n_strata), needed.argmax(axis=1)]
    if (needed & (cells != index[:, None]).any(axis=2)).any():
        return None
    return _on_slots(design, index, np.ones(index.shape[1]))


def _on_slots(design: Design, index: Array, power: Array) -> Predictor:
    link, _, held, _, row_columns, _, *rest = design.predictor.arguments
    cell_columns = np.zeros((0, len(power), row_columns.shape[1]))
    return Predictor(link, index, held, power, row_columns, cell_columns, *rest)
