"""The counts that a fitted model expects: of each history, and in each cell of the m-array.

Where a model's likelihood is the probability of each history they are exact, and come from evaluating it on histories
made up for the purpose. Otherwise they are means over data simulated from the fit. Neither way knows the model.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.data import CaptureHistories
from mrstats.data._codes import DOT, ZERO, decode, present
from mrstats.design.units import Variable, columns_of, distinct
from mrstats.models.arrays import ArrayHistories
from mrstats.models.base import Model
from mrstats.models.losses import Captures, share_removed
from mrstats.models.records import Gaps, Records
from mrstats.models.structure import FIRST_CAPTURE

MOST_CELLS = 3 * 10**7  # in the histories made up for an exact answer; past this it is simulated
JOINED_ROWS = 20_000


class Counts(NamedTuple):
    """Cells of several multinomials. `n_free` is the number of cells that could be filled, less the totals."""

    table: pd.DataFrame  # labels, then "observed" and "expected"
    exact: bool
    n_cells: float = np.nan
    n_free: float = np.nan


class Expectations:
    """Tabulates a model's data by `groups`, with what it expects at the working coefficients `theta`."""

    def __init__(self, model: Model, theta: Array, groups: list[str]) -> None:
        data, (dead, searched) = model._histories, model._death_coding()
        self.model, self.theta, self.groups, self.dead, self.data = model, theta, groups, dead, data
        self.records = records = Records.of(data, dead)
        since = records.first if model._given == FIRST_CAPTURE else np.full(len(data.freq), -1)
        self.gaps = Gaps.of_dots(data, since, records.stop - records.found)
        self.searched = np.broadcast_to(searched, data.codes.shape)
        self.live = [code for code in present(data.codes).lstrip(".0").encode() if code != dead]
        self.again = self.live if "p" in model._parameters else []  # the codes that a marked animal can have

    def _keys(self, names: list[str]) -> list[Array]:
        data = self.data
        values = (data.varying[name] if name in data.varying else data.covariates[name] for name in names)
        return [column for value in values for column in columns_of(Variable.of(value).codes)]

    @cached_property
    def _kind(self) -> Array:
        """The rows that agree in every covariate that the model or the groups use."""
        age = self.model._occasions.initial_age
        names = [*self.groups, *self.model._spec.covariates, *([str(age)] if age in self.data.covariates else [])]
        return distinct(self._keys(names), len(self.data.freq))[0]

    def _log_probabilities(self, rows: Array, codes: Array, lost: Array, searched: Array) -> Array:
        """Return those of made-up histories, for animals with the covariates of the data's `rows`."""
        made = self.model._with_data(self.model._like_rows(rows, codes, lost=lost, searched_dead=searched))
        return made._log_probabilities(self.theta)[made._units.of_row]

    def _simulated(self, n: int, rng: np.random.Generator) -> Iterator[CaptureHistories]:
        """Yield `n` simulated data sets, with small ones joined so that they are tabulated together."""
        step = max(1, JOINED_ROWS // len(self.data.freq))
        for done in range(0, n, step):
            drawn = [self.model._simulate(self.theta, rng) for _ in range(min(step, n - done))]
            if self.model._from_arrays:
                drawn = [ArrayHistories.of(arrays if isinstance(arrays, tuple) else (arrays,)) for arrays in drawn]
            codes, freq, lost = (
                np.concatenate([getattr(d, name) for d in drawn]) for name in ("codes", "freq", "lost")
            )
            groups = pd.concat([d.covariates for d in drawn])[self.groups]
            yield CaptureHistories.from_arrays(codes, freq, lost, groups)

    # Histories.

    @cached_property
    def _cohorts(self) -> Array | None:
        """The multinomial of each row, if the probabilities of histories are known."""
        model, data, first = self.model, self.data, self.records.first
        uneven = self.gaps.own is not None or (self.dead is not None and (self.searched != self.searched[0]).any())
        if model._given is None or uneven or (data.lost.any() and model._given != FIRST_CAPTURE):
            return None
        keys = [first, data.codes[np.arange(len(first)), first]] if model._given == FIRST_CAPTURE else []
        return distinct([*self._keys(self.groups), *keys], len(first))[0]

    @property
    def plain(self) -> bool:
        """Whether the animals of each multinomial are alike, so that the histories' expected counts cost nothing."""
        if self._cohorts is None or self.model._from_arrays:
            return False
        return len(distinct([self._cohorts, self._kind], len(self._kind))[1]) == self._cohorts.max() + 1

    def histories(self, n: int, rng: np.random.Generator) -> Counts:
        """Return the histories that were seen. `n` data sets are simulated, if any need be."""
        data, rows = self.data, np.flatnonzero(self.data.freq)
        cell, leaders = distinct([*self._keys(self.groups), *np.maximum(data.codes, ZERO).T, data.lost], len(data.freq))
        observed = np.bincount(cell, data.freq)
        leaders = rows[distinct([cell[rows]], len(rows))[1]]
        table = data.covariates[self.groups].iloc[leaders].reset_index(drop=True)
        table["ch"], table["lost"] = decode(data.codes[leaders]), data.lost[leaders]
        table["observed"] = observed[cell[leaders]].astype(np.int64)
        if (expected := self._exact_histories(leaders)) is not None:
            assert self._cohorts is not None
            cohorts = leaders[distinct([self._cohorts[leaders]], len(leaders))[1]]
            n_cells = float(self._possible(self.records.first[cohorts]).sum())
            return Counts(table.assign(expected=expected), True, n_cells, n_cells - len(cohorts))
        index, total = self._history_labels(data, leaders), np.zeros(len(table))
        for drawn in self._simulated(n, rng):
            place = index.get_indexer(self._history_labels(drawn, np.arange(len(drawn.freq))))
            total += np.bincount(place + 1, drawn.freq, len(total) + 1)[1:]
        return Counts(table.assign(expected=np.maximum(total, 0.5) / n), False)

    def _history_labels(self, data: CaptureHistories, rows: Array) -> pd.MultiIndex:
        histories = decode(np.maximum(data.codes[rows], ZERO))
        return pd.MultiIndex.from_arrays(
            [*(data.covariates[g].iloc[rows] for g in self.groups), histories, data.lost[rows]]
        )

    def _exact_histories(self, leaders: Array) -> Array | None:
        model, data, cohort = self.model, self.data, self._cohorts
        if cohort is None:
            return None
        if self.plain:
            probability = np.exp(model._log_probabilities(self.theta)[model._units.of_row[leaders]])
            return np.asarray(np.bincount(cohort, data.freq)[cohort[leaders]] * probability * self._kept(leaders))
        rows = np.flatnonzero(data.freq)
        kind, first = distinct([cohort[rows], self._kind[rows]], len(rows))
        examples, animals = rows[first], np.bincount(kind, data.freq[rows])
        start, sizes = (
            np.searchsorted(cohort[examples], cohort[leaders]),
            np.bincount(cohort[examples])[cohort[leaders]],
        )
        if sizes.sum() * data.n_occasions > MOST_CELLS:
            return None
        history = np.repeat(np.arange(len(leaders)), sizes)
        kind = start[history] + np.arange(len(history)) - (sizes.cumsum() - sizes)[history]
        source = leaders[history]
        try:
            logs = self._log_probabilities(examples[kind], data.codes[source], data.lost[source], self.searched[source])
        except DataError:  # some animal lacks a covariate where another's history needs it
            return None
        return np.asarray(np.bincount(history, animals[kind] * np.exp(logs)) * self._kept(leaders))

    def _kept(self, rows: Array) -> Array | float:
        """Return the probability of each row's losses and releases, at the rates seen at each occasion."""
        data, records = self.data, self.records
        if not data.lost.any():
            return 1.0
        rates, alive = share_removed(Captures.with_losses(data, records), [])[0], np.isin(data.codes[rows], self.live)
        ends = (np.arange(data.n_occasions) == records.last[rows, None]) & (data.lost & ~records.found)[rows, None]
        return np.asarray(np.where(ends, rates, np.where(alive, 1 - rates, 1.0)).prod(axis=1))

    def _possible(self, first: Array) -> Array:
        """Return the number of histories that an animal first caught at each of `first` could have."""
        ways = np.ones(self.data.n_occasions)
        for t in range(len(ways) - 1, 0, -1):
            found = self.dead is not None and self.searched[0, t]
            ways[t - 1] = min(ways[t] * (1 + len(self.again) * (not self.gaps.common[t])) + found, 1e100)
        if self.model._given == FIRST_CAPTURE:
            return np.asarray(ways[first])
        return np.full(len(first), len(self.live) * ways[~self.gaps.common].sum())

    # The array.

    def _releases(self, data: CaptureHistories) -> tuple[Array, Array, Array, Array]:
        """Return the row and occasion of each release, and the occasion and code of the next encounter, or 0."""
        row, t = np.nonzero((data.codes > ZERO) & (data.freq > 0)[:, None])
        code, again = data.codes[row, t], np.append(row[1:] == row[:-1], False)
        kept = (code != self.dead) & (again | ~data.lost[row]) & (t < data.n_occasions - 1)
        return row[kept], t[kept], (np.roll(t, -1) * again)[kept], (np.roll(code, -1) * again)[kept]

    def _tally(self, data: CaptureHistories, known: pd.MultiIndex) -> Array:
        """Return the releases of `data` by row of `known`, next occasion (0 for never) and next code."""
        row, t, then, code = self._releases(data)
        place = known.get_indexer(self._release_labels(data, row, t))
        column = np.where(then > 0, np.searchsorted(self._outcomes, code), 0).clip(max=len(self._outcomes) - 1)
        counts = np.zeros((len(known) + 1, data.n_occasions, len(self._outcomes)))
        np.add.at(counts, (place, then, column), data.freq[row])
        return counts[:-1]

    @property
    def _outcomes(self) -> list[int]:
        return sorted([*self.live, *([self.dead] if self.dead else [])])

    def _release_labels(self, data: CaptureHistories, row: Array, t: Array) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([*(data.covariates[g].iloc[row] for g in self.groups), t, data.codes[row, t]])

    def array(self, n: int, rng: np.random.Generator) -> Counts:
        """Return what became of each release. `n` data sets are simulated, if any need be."""
        data, codes = self.data, np.array(self._outcomes)
        row, t, _, _ = self._releases(data)
        place, leaders = distinct([*(key[row] for key in self._keys(self.groups)), t, data.codes[row, t]], len(row))
        known = self._release_labels(data, row[leaders], t[leaders])
        observed = self._tally(data, known)
        released = observed.sum(axis=(1, 2), keepdims=True)
        expected = self._exact_array(row, t, place, observed.shape)
        if exact := expected is not None:
            assert expected is not None
            expected[:, 0, 0] = np.maximum(released.ravel() - expected.sum(axis=(1, 2)), 0.0)
        else:
            drawn = sum(self._tally(simulated, known) for simulated in self._simulated(n, rng))
            drawn = np.maximum(drawn, 0.5 * (observed > 0))
            expected = released * drawn / drawn.sum(axis=(1, 2), keepdims=True)
        order = np.roll(np.arange(data.n_occasions), -1)  # never seen again comes last
        line, then, column = np.nonzero(((expected > 0) | (observed > 0))[:, order])
        then, source, labels = order[then], leaders[line], self.labels
        table = data.covariates[self.groups].iloc[row[source]].reset_index(drop=True)
        table["released"] = labels[t[source]]
        if len(self.live) > 1:
            table["state"] = decode(data.codes[row[source], t[source]][:, None])
        table["next"] = np.where(then > 0, labels.astype(object)[then], "never")
        if len(codes) > 1:
            names = ["dead" if c == self.dead else chr(c) if len(self.live) > 1 else "alive" for c in codes]
            table["found"] = np.where(then > 0, np.array(names)[column], "")
        table["observed"], table["expected"] = (
            observed[line, then, column].astype(np.int64),
            expected[line, then, column],
        )
        return Counts(table, exact, len(table), len(table) - len(leaders))

    @property
    def labels(self) -> Array:
        """The label of each position of a history."""
        own, n = self.model._occasions.labels, self.data.n_occasions
        return own if len(own) == n else np.arange(1, n + 1)

    def _exact_array(self, row: Array, t: Array, place: Array, shape: tuple[int, ...]) -> Array | None:
        """Return the expected encounters, from histories that end with a loss at the release and at the encounter."""
        data, occasion = self.data, np.arange(self.data.n_occasions)
        if self.model._given != FIRST_CAPTURE or len(row) * data.n_occasions > 10 * MOST_CELLS:
            return None
        blank = np.where((data.codes[row] == DOT) | self.gaps.common, np.uint8(DOT), np.uint8(ZERO))
        past = np.where(occasion <= t[:, None], data.codes[row], blank)
        kind, first = distinct([self._kind[row], *past.T, *self.searched[row].T], len(row))
        animals, row, t, place, past = (
            np.bincount(kind, data.freq[row]),
            row[first],
            t[first],
            place[first],
            past[first],
        )
        can = [
            self.searched[row] if code == self.dead else (past != DOT) & (code in self.again) for code in self._outcomes
        ]
        release, then, column = np.nonzero(np.stack(can, axis=2) & (occasion > t[:, None])[:, :, None])
        if len(release) * data.n_occasions > MOST_CELLS:
            return None
        every, code = np.append(release, np.arange(len(row))), np.array(self._outcomes)[column]
        codes = past[every]
        codes[np.arange(len(release)), then] = code
        lost = np.append(code != self.dead, np.ones(len(row), bool))
        try:
            logs = self._log_probabilities(row[every], codes, lost, self.searched[row[every]])
        except DataError:
            return None
        expected = np.zeros(shape)
        share = np.exp(logs[: len(release)] - logs[len(release) :][release])
        np.add.at(expected, (place[release], then, column), animals[release] * share)
        return expected
