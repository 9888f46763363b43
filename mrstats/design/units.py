"""The rows that a kernel sees: equal histories merged, then sorted into strata that share a design."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories

APART = "_apart"  # among the covariates, gives each unit a stratum of its own; this must change no likelihood
MOST_IDS = 2**62  # that keys may combine to, which leaves room in an int64
# A table of all possible ids is quicker than hashing those that occur, up to this many for each row and a few more.
IDS_PER_ROW = 4
SPARE_IDS = 1024
MERGE_SAMPLE = 4000  # rows that show whether merging would repay its cost; with fewer it costs next to nothing
BLOCK_VALUES = 8192  # rows x slots of a block that stay in the cache
LANE_STEP = 32  # the rows of a full block are a multiple of this, to fill the processor's vectors
MOST_LANES = 256  # rows of a block


class Variable(NamedTuple):
    """A variable with few values: `levels[codes]`. A missing value is one of the levels."""

    codes: Array
    levels: Array
    is_factor: bool  # whether its bare name in a formula means categories, though its levels may be numbers

    @classmethod
    def of(cls, values: Array | pd.Series, is_factor: bool | None = None) -> Variable:
        """Code `values`. The levels are sorted, unless a pandas Categorical gives their order."""
        flat = values if isinstance(values, pd.Series) else np.ravel(values)
        try:
            codes, found = pd.factorize(flat, sort=True)
        except TypeError:
            codes, found = pd.factorize(pd.Series(flat).map(str, na_action="ignore"), sort=True)
        levels = np.asarray(found)
        if is_factor is None:
            is_factor = levels.dtype.kind not in "iuf" or isinstance(flat.dtype, pd.CategoricalDtype)
        if (codes < 0).any():
            codes = np.where(codes < 0, len(levels), codes)
            levels = np.append(levels.astype(object if is_factor else float), np.nan)
        return cls(codes.reshape(np.shape(values)), levels, is_factor)


def distinct(keys: Iterable[Array], n: int) -> tuple[Array, Array]:
    """Group `n` rows by keys from 0 up; return each row's group, in sorted order, and each group's first row."""
    ids = np.zeros(n, np.int64)
    size = 1
    for key in keys:
        span = int(key.max(initial=0)) + 1
        if size * span >= MOST_IDS:
            ids, leaders = _compress(ids, size)
            size = len(leaders)
        ids *= span
        ids += key
        size *= span
    return _compress(ids, size)


def _compress(ids: Array, size: int) -> tuple[Array, Array]:
    if size > IDS_PER_ROW * len(ids) + SPARE_IDS:
        ids, found = pd.factorize(ids, sort=True)
        size = len(found)
    leaders = np.full(size, -1)
    leaders[ids[::-1]] = np.arange(len(ids) - 1, -1, -1)
    used = leaders >= 0
    if not used.all():
        ids = (np.cumsum(used) - 1)[ids]
    return ids, leaders[used]


def columns_of(array: Array) -> Iterable[Array]:
    """Return the columns of a matrix, or a vector as the only one."""
    return array.T if array.ndim == 2 else [array]


class Units:
    """The distinct rows of the data, sorted by stratum and start.

    A stratum is a set of rows that agree in every discrete covariate in use, and in `keys`. Only continuous
    covariates differ inside it, so the rest of the design is stored once for each stratum.

    Parameters
    ----------
    data : CaptureHistories
    start : array of int
        For each row of `data`, the occasion at which the kernel starts.
    covariates : collection of str
        The individual covariates that the model uses.
    categorical : collection of str
        Those to keep discrete however many values they have.
    keys : sequence of arrays of non-negative int, shape (n_rows,) or (n_rows, k)
        Whatever else must be equal within a stratum.
    rank : array of non-negative int, optional
        How to order the rows that have the same stratum and start, if the kernel is faster on runs of like rows.
    by_row : collection of str
        Constant covariates to store with the continuous ones however few values they have, so that they split no
        stratum. Such units serve a likelihood, but not a table of estimates.

    Attributes
    ----------
    source, weights, stratum, start : ndarray, shape (n,)
        For each unit: a row of `data` that it stands for, its animals, its stratum and its start.
    leaders : ndarray, shape (n_strata,)
        A row of `data` from each stratum.
    discrete : dict of Variable
        Codes of shape (n_strata, 1), or (n_strata, n_occasions) if time-varying.
    continuous : dict of ndarray
        Values of shape (n,), or (n_occasions, n) if time-varying.
    """

    def __init__(
        self,
        data: CaptureHistories,
        start: Array,
        covariates: Collection[str] = (),
        categorical: Collection[str] = (),
        keys: Sequence[Array] = (),
        rank: Array | None = None,
        by_row: Collection[str] = (),
    ) -> None:
        self.data = data
        if not data.freq.any():
            raise DataError("Every history has frequency zero, so the data hold no animals.")
        self._rows = slice(None) if data.freq.all() else np.flatnonzero(data.freq)
        n = len(data.freq[self._rows])
        discrete, continuous = _covariates(data, self._rows, {*covariates} - {APART}, categorical)
        unmerged = _mostly_distinct(continuous.values(), n)
        for name in sorted(by_row):
            codes, levels, _ = discrete.pop(name)
            continuous[name] = levels[codes]
        splits = [variable.codes for variable in discrete.values()]
        splits += [key[self._rows] for key in keys]
        stratum, leaders = distinct((column for split in splits for column in columns_of(split)), n)
        start = start[self._rows]
        place = stratum * (data.n_occasions + 1) + start
        if rank is not None:
            place = place * (int(rank.max()) + 1) + rank[self._rows]
        if unmerged:
            self._unit = None
            order = np.argsort(place.astype(np.min_scalar_type(place.max())), kind="stable")
            self.weights = data.freq[self._rows][order].astype(float)
        else:
            histories = data.codes[self._rows]
            parts = [place, *((histories - histories.min()).T), data.lost[self._rows]]
            parts += [Variable.of(column).codes for values in continuous.values() for column in columns_of(values)]
            self._unit, order = distinct(parts, n)
            self.weights = np.bincount(self._unit, data.freq[self._rows])
        if APART in covariates:
            stratum[order] = np.arange(len(order))
            leaders = order
        rows = np.arange(len(data.freq))[self._rows]
        self.source = rows[order]
        self.leaders = rows[leaders]
        self.stratum = stratum[order].astype(np.int32)
        self.start = start[order].astype(np.int32)
        self.discrete = {k: v._replace(codes=v.codes[leaders].reshape(len(leaders), -1)) for k, v in discrete.items()}
        self.continuous = {k: np.ascontiguousarray(v.take(order, axis=0).T) for k, v in continuous.items()}

    def __len__(self) -> int:
        return len(self.source)

    @property
    def n_strata(self) -> int:
        """The number of strata."""
        return len(self.leaders)

    @property
    def of_row(self) -> Array:
        """The unit of each row of the data; -1 for a row with frequency zero."""
        unit = np.full(len(self.data.freq), -1)
        if self._unit is None:
            unit[self.source] = np.arange(len(self))
        else:
            unit[self._rows] = self._unit
        return unit

    def blocks(self, n_slots: int) -> Array:
        """Return the engine's blocks, sized so that `n_slots` slots for each row stay in the cache."""
        fitting = BLOCK_VALUES // max(n_slots, 1)
        lanes = int(np.clip(fitting // LANE_STEP * LANE_STEP, LANE_STEP, MOST_LANES))
        changes = (self.stratum[1:] != self.stratum[:-1]) | (self.start[1:] != self.start[:-1])
        edges = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(self)]])
        n_blocks = (np.diff(edges) + lanes - 1) // lanes  # of each run of units with one stratum and start
        run = np.repeat(np.arange(len(n_blocks)), n_blocks)
        first_block = np.cumsum(n_blocks) - n_blocks
        place_in_run = np.arange(len(run)) - first_block[run]
        row = edges[run] + lanes * place_in_run
        n_rows = np.minimum(lanes, edges[run + 1] - row)
        return np.column_stack([row, n_rows, self.stratum[row], self.start[row]])


def _covariates(
    data: CaptureHistories, rows: Array | slice, names: Collection[str], categorical: Collection[str]
) -> tuple[dict[str, Variable], dict[str, Array]]:
    """Sort covariates into discrete ones and continuous ones: numbers with more than two values."""
    discrete = {}
    continuous = {}
    for name in sorted(names):
        values = data.varying[name][rows] if name in data.varying else data.covariates[name].iloc[rows]
        if values.dtype.kind in "iuf" and name not in categorical:
            numbers = values.to_numpy(float, na_value=np.nan) if isinstance(values, pd.Series) else values
            low = np.fmin.reduce(numbers, axis=None)
            high = np.fmax.reduce(numbers, axis=None)
            if ((numbers > low) & (numbers < high)).any():
                continuous[name] = numbers.astype(float, copy=False)
                continue
        discrete[name] = Variable.of(values)
    return discrete, continuous


def _mostly_distinct(covariates: Iterable[Array], n: int) -> bool:
    """Whether a sample of rows shows that merging equal ones would not repay its cost."""
    if n < MERGE_SAMPLE:
        return False
    sample = np.linspace(0, n - 1, MERGE_SAMPLE).astype(int)
    columns = (column for values in covariates for column in columns_of(values[sample]))
    return any(len(np.unique(column)) > MERGE_SAMPLE // 2 for column in columns)
