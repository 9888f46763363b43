"""The number of animals that a fitted model expects to have each history."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ZERO, decode
from mrstats.design.units import distinct
from mrstats.problem.family import FIRST_CAPTURE
from mrstats.selection.checking.possible import count_possible
from mrstats.selection.checking.setting import MOST_CELLS, Counts, MadeUp, Setting


class HistoryTable:
    """Tabulates the histories that were seen, with what the model expects."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    @cached_property
    def _cohorts(self) -> Array | None:
        """The multinomial of each row, if the probabilities of histories are known and its animals share an effort."""
        setting = self.setting
        problem = setting.problem
        data = setting.data
        first = setting.records.first
        if problem.given is None:
            return None
        keys = setting.keys(setting.groups)
        matters = np.ones(data.codes.shape, bool)
        if problem.given == FIRST_CAPTURE:
            keys += [first, data.codes[np.arange(len(first)), first]]
            matters = np.arange(data.n_occasions) > first[:, None]
        cohort = distinct(keys, len(first))[0]
        gaps = [setting.dots] if setting.again else []
        if setting.dead is not None:
            gaps.append(~setting.searched)
        effort = [column for gap in gaps if gap.any() for column in (gap & matters).T]
        return cohort if self._alike(cohort, effort) else None

    @property
    def may_be_exact(self) -> bool:
        """Whether the probabilities of histories are known, and the animals of each multinomial share an effort."""
        return self._cohorts is not None

    def _alike(self, cohort: Array, keys: list[Array]) -> bool:
        """Whether the animals of each cohort agree in `keys`."""
        rows = np.flatnonzero(self.setting.data.freq)
        _, kinds = distinct([key[rows] for key in (cohort, *keys)], len(rows))
        return len(kinds) == len(np.unique(cohort[rows]))

    @cached_property
    def plain(self) -> bool:
        """Whether the animals of each multinomial are alike, so that the histories' expected counts cost nothing."""
        if self._cohorts is None or self.setting.problem.from_arrays:
            return False
        return self._alike(self._cohorts, [self.setting.kind])

    def counts(self, n: int, rng: np.random.Generator) -> Counts:
        """Return the histories that were seen. `n` data sets are simulated, if any need be."""
        setting = self.setting
        data = setting.data
        rows = np.flatnonzero(data.freq)
        lost = self._lost(data)
        cell = distinct([*setting.keys(setting.groups), *np.maximum(data.codes, ZERO).T, lost], len(data.freq))[0]
        leaders = rows[distinct([cell[rows]], len(rows))[1]]
        table = data.covariates[setting.groups].iloc[leaders].reset_index(drop=True)
        table["ch"] = decode(data.codes[leaders])
        table["lost"] = lost[leaders]
        table["observed"] = np.bincount(cell, data.freq)[cell[leaders]].astype(np.int64)
        if (expected := self._exact(leaders)) is not None:
            return Counts(table.assign(expected=expected), True)
        index = self._labels(data, leaders)
        total = np.zeros(len(table))
        for drawn in setting.simulated(n, rng):
            place = index.get_indexer(self._labels(drawn, np.arange(len(drawn.freq))))
            total += np.bincount(place + 1, drawn.freq, len(total) + 1)[1:]
        return Counts(table.assign(expected=np.maximum(total, 0.5) / n), False)

    def size(self) -> tuple[float, float]:
        """Return the number of histories that were possible, and that less the totals and the rates of loss."""
        assert self._cohorts is not None
        rows = np.flatnonzero(self.setting.data.freq)
        cohort, leaders = distinct([self._cohorts[rows]], len(rows))
        n_cells = count_possible(self.setting, rows, cohort)
        return n_cells, n_cells - len(leaders) - self.setting.problem.loss_rates.n_estimated

    def _lost(self, data: CaptureHistories) -> Array:
        """Return whether each row was lost on capture. One found dead was not, whatever the sign of its frequency."""
        if self.setting.dead is None:
            return data.lost
        return np.asarray(data.lost & ~(data.codes == self.setting.dead).any(axis=1))

    def _labels(self, data: CaptureHistories, rows: Array) -> pd.MultiIndex:
        groups = [data.covariates[name].iloc[rows] for name in self.setting.groups]
        return pd.MultiIndex.from_arrays([*groups, decode(np.maximum(data.codes[rows], ZERO)), self._lost(data)[rows]])

    def _exact(self, leaders: Array) -> Array | None:
        setting = self.setting
        cohort = self._cohorts
        problem = setting.problem
        data = setting.data
        if cohort is None:
            return None
        if self.plain:
            probability = np.exp(problem.log_probabilities(setting.theta)[problem.units.of_row[leaders]])
            animals = np.bincount(cohort, data.freq)[cohort[leaders]]
            return np.asarray(animals * probability * self._handled(leaders, leaders))
        rows = np.flatnonzero(data.freq)
        kind, first = distinct([cohort[rows], setting.kind[rows]], len(rows))
        examples = rows[first]
        animals = np.bincount(kind, data.freq[rows])
        start = np.searchsorted(cohort[examples], cohort[leaders])
        sizes = np.bincount(cohort[examples])[cohort[leaders]]
        if sizes.sum() * data.n_occasions > MOST_CELLS:
            return None
        history = np.repeat(np.arange(len(leaders)), sizes)
        kind = start[history] + np.arange(len(history)) - (sizes.cumsum() - sizes)[history]
        source = leaders[history]
        like = examples[kind]
        try:
            logs = MadeUp(problem, like, data.codes[source], data.lost[source]).log_probabilities(setting.theta)
        except DataError:  # some animal lacks a covariate where another's history needs it
            return None
        return np.asarray(np.bincount(history, animals[kind] * np.exp(logs) * self._handled(source, like)))

    def _handled(self, rows: Array, like: Array) -> Array | float:
        """Return the probability of the losses and releases of each of `rows`, for an animal like the row `like`."""
        data = self.setting.data
        last = self.setting.records.last
        if not data.lost.any():
            return 1.0
        rates = self.setting.problem.loss_rates.like(like).along(data.codes[rows], self.setting.dead)
        ends = (np.arange(data.n_occasions) == last[rows, None]) & self._lost(data)[rows, None]
        return np.asarray(np.where(ends, rates, 1 - rates).prod(axis=1))
