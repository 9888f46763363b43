"""What became of each release, and what a fitted model expects: the m-array, with any states and recoveries."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, TWO, ZERO, decode
from mrstats.design.units import distinct
from mrstats.problem.abilities import HasLatentCovariate
from mrstats.problem.family import BEING_SEEN, FIRST_CAPTURE
from mrstats.problem.fieldwork.records import Trials
from mrstats.selection.checking.setting import MOST_CELLS, Counts, MadeUp, Setting

NEW, STAYED, MOVED = range(3)  # before a release: never caught, last caught in the same state, or in another
ROUNDING = 1e-12  # of the chance of no encounter, which is found by subtraction


class Releases(NamedTuple):
    """For each release: its row and occasion, its past, and the occasion and code of the next encounter, or 0."""

    row: Array
    occasion: Array
    past: Array
    then: Array
    code: Array

    @classmethod
    def of(cls, data: CaptureHistories, dead: int | None) -> Releases:
        """List the releases before the last occasion."""
        row, t = np.nonzero((data.codes > ZERO) & (data.freq > 0)[:, None])
        code = data.codes[row, t]
        again = np.append(row[1:] == row[:-1], False)
        past = np.select([~np.roll(again, 1), np.roll(code, 1) == code], [NEW, STAYED], MOVED)
        released = (code != dead) & (again | ~data.lost[row])
        kept = released & (t < data.n_occasions - 1)
        then = np.roll(t, -1) * again
        next_code = np.roll(code, -1) * again
        return cls(row, t, past, then, next_code).take(kept)

    @classmethod
    def of_trials(cls, data: CaptureHistories, trials: Trials, live: int) -> Releases:
        """List the releases that a likelihood follows for one interval."""
        marked = trials.slot > (data.codes > ZERO).argmax(axis=1)[trials.row]
        then = (trials.slot + 1) * (trials.outcome > 0)
        code = np.array([0, live, TWO])[trials.outcome]
        return cls(trials.row, trials.slot, np.where(marked, STAYED, NEW), then, code)

    def take(self, chosen: Array) -> Releases:
        """Return some of the releases."""
        return Releases(*(column[chosen] for column in self))


class Forecast(NamedTuple):
    """The chance of each fate of each kind of release, given all that was known of its animals by then.

    Each entry has a `release` that stands for its kind, the `animals` of that kind, and a fate, as in `Releases`.
    `chances` gives their probabilities at any working coefficients, at a `cost` in cells of histories.
    """

    release: Array
    animals: Array
    then: Array
    code: Array
    chances: Callable[[Array], Array]
    cost: int


class Lines(NamedTuple):
    """The releases in lines that each have a group, a state and an occasion, and perhaps a past."""

    of_release: Array
    leaders: Array  # a release of each line
    by_past: bool


def first_capture_forecast(setting: Setting, rows: Array) -> Forecast | None:
    """Return the chances of each occasion of first capture for the data's `rows`, if the model gives them."""
    if setting.problem.given != BEING_SEEN:
        return None
    kind, first = distinct([setting.kind[rows], *setting.dots[rows].T], len(rows))
    animals = np.bincount(kind, setting.data.freq[rows])
    dots = setting.dots[rows[first]]
    if dots.size * dots.shape[1] > MOST_CELLS:
        return None
    kind, occasion = np.nonzero(~dots)
    codes = np.where(dots, np.uint8(DOT), np.uint8(ZERO))[kind]
    codes[np.arange(len(kind)), occasion] = setting.live[0]
    # One real history, of an animal that was released, makes these data that the model can be built on.
    real = rows[np.argmax(setting.records.stop[rows] - setting.records.first[rows])]
    lost = np.append(np.ones(len(kind), bool), setting.data.lost[real])
    like = np.append(rows[first[kind]], real)
    made = MadeUp(setting.problem, like, np.vstack([codes, setting.data.codes[real]]), lost)

    def chances(theta: Array) -> Array:
        return np.exp(made.log_probabilities(theta)[:-1])

    return Forecast(first[kind], animals[kind], occasion, np.zeros_like(kind), chances, codes.size)


class ArrayTable:
    """Tabulates the releases. An array of counts has the shape (line, next occasion or 0 for never, next code)."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.trials = setting.problem.trials(setting.theta)
        self._drawn: list[Array] = []
        self.outcomes = sorted([*setting.live, setting.dead] if setting.dead else setting.live)
        if self.trials is None:
            self.releases = Releases.of(setting.data, setting.dead)
        else:
            self.releases = Releases.of_trials(setting.data, self.trials, setting.live[0])

    def lines(self, by_past: bool) -> Lines:
        """Return the lines: by group, then by any past, by occasion and by state."""
        setting = self.setting
        row, t, past, _, _ = self.releases
        keys = [key[row] for key in setting.keys(setting.groups)]
        return Lines(*distinct([*keys, past * by_past, t, setting.data.codes[row, t]], len(row)), by_past)

    def column(self, code: Array) -> Array:
        """Return the position of each next code; no encounter has the first."""
        return np.asarray(np.searchsorted(self.outcomes, code).clip(max=len(self.outcomes) - 1))

    def _tally(self, lines: Lines, line: Array, then: Array, code: Array, animals: Array) -> Array:
        counts = np.zeros((len(lines.leaders) + 1, self.setting.data.n_occasions, len(self.outcomes)))
        np.add.at(counts, (line, then, self.column(code)), animals)
        return counts[:-1]

    def observed(self, lines: Lines) -> Array:
        """Return the counts of the data."""
        row, _, _, then, code = self.releases
        return self._tally(lines, lines.of_release, then, code, self.setting.data.freq[row])

    def forecast_counts(self, lines: Lines, forecast: Forecast) -> Array:
        """Return the expected counts."""
        animals = forecast.animals * forecast.chances(self.setting.theta)
        return self._tally(lines, lines.of_release[forecast.release], forecast.then, forecast.code, animals)

    def simulated_counts(self, lines: Lines, n: int, rng: np.random.Generator) -> Array:
        """Return the counts of `n` simulated data sets together. The first call draws them, for both kinds of line."""
        if not len(lines.leaders):
            return self.observed(lines)
        if not self._drawn:
            both = [self.lines(by_past) for by_past in (False, True)]
            known = [self._labels(self.setting.data, self.releases.take(own.leaders), own.by_past) for own in both]
            totals = [np.zeros(1), np.zeros(1)]
            for drawn in self.setting.simulated(n, rng):
                found = Releases.of(drawn, self.setting.dead)
                for i, own in enumerate(both):
                    line = known[i].get_indexer(self._labels(drawn, found, own.by_past))
                    totals[i] = totals[i] + self._tally(own, line, found.then, found.code, drawn.freq[found.row])
            self._drawn = totals
        return self._drawn[lines.by_past]

    def _labels(self, data: CaptureHistories, releases: Releases, by_past: bool) -> pd.MultiIndex:
        row = releases.row
        t = releases.occasion
        groups = [data.covariates[name].iloc[row] for name in self.setting.groups]
        return pd.MultiIndex.from_arrays([*groups, releases.past * by_past, t, data.codes[row, t]])

    def counts(self, n: int, rng: np.random.Generator) -> Counts:
        """Return what became of each release. `n` data sets are simulated, if any need be."""
        setting = self.setting
        lines = self.lines(by_past=False)
        data = setting.data
        labels = setting.labels
        observed = self.observed(lines)
        follows_releases = self.trials is not None or setting.problem.given == FIRST_CAPTURE
        forecast = self.forecast if follows_releases else None
        if forecast is not None:
            expected = self.forecast_counts(lines, forecast)
        else:
            drawn = np.maximum(self.simulated_counts(lines, n, rng), 0.5 * (observed > 0))
            expected = drawn * (observed.sum(axis=(1, 2)) / drawn.sum(axis=(1, 2)))[:, None, None]
        order = np.roll(np.arange(data.n_occasions), -1)  # never seen again comes last
        line, then, column = np.nonzero(((expected > 0) | (observed > 0))[:, order])
        then = order[then]
        source = lines.leaders[line]
        row = self.releases.row[source]
        t = self.releases.occasion[source]
        table = data.covariates[setting.groups].iloc[row].reset_index(drop=True)
        table["released"] = labels[t]
        if len(setting.live) > 1:
            table["state"] = decode(data.codes[row, t][:, None])
        table["next"] = np.where(then > 0, labels.astype(object)[then], "never")
        if len(self.outcomes) > 1:
            table["found"] = np.where(then > 0, np.array([self._name(code) for code in self.outcomes])[column], "")
        table["observed"] = observed[line, then, column].astype(np.int64)
        table["expected"] = expected[line, then, column]
        return Counts(table, forecast is not None, len(table), len(table) - len(lines.leaders))

    def _name(self, code: int) -> str:
        if code == self.setting.dead:
            return "dead"
        return chr(code) if len(self.setting.live) > 1 else "alive"

    @cached_property
    def forecast(self) -> Forecast | None:
        """The exact chances, if the model gives them at a bearable cost."""
        if self.trials is not None:
            return self._trial_forecast(self.trials)
        if self.setting.problem.family.ability(HasLatentCovariate):  # whose density is in each history's probability
            return None
        try:
            found = self._history_forecast()
        except DataError:  # some animal lacks a covariate where it could have been caught
            return None
        if found is None or not np.isfinite(found.chances(self.setting.theta)).all():
            return None
        return found

    def _trial_forecast(self, trials: Trials) -> Forecast:
        setting = self.setting
        release, outcome = np.nonzero(trials.chances > 0)

        def chances(theta: Array) -> Array:
            again = setting.problem.trials(theta)
            assert again is not None
            return np.asarray(again.chances[release, outcome])

        then = (trials.slot[release] + 1) * (outcome > 0)
        code = np.array([0, setting.live[0], TWO])[outcome]
        return Forecast(release, setting.data.freq[trials.row[release]], then, code, chances, setting.data.codes.size)

    def _history_forecast(self) -> Forecast | None:
        """Divide the probability of a history that ends in a loss at the encounter by that of one at the release."""
        setting = self.setting
        data = setting.data
        row = self.releases.row
        t = self.releases.occasion
        occasion = np.arange(data.n_occasions)
        if len(row) * data.n_occasions > 10 * MOST_CELLS:
            return None
        blank = np.where(setting.dots[row], np.uint8(DOT), np.uint8(ZERO))
        past = np.where(occasion <= t[:, None], data.codes[row], blank)
        kind, first = distinct([setting.kind[row], *past.T, *setting.searched[row].T], len(row))
        animals = np.bincount(kind, data.freq[row])
        row = row[first]
        past = past[first]
        n_kinds = len(first)
        can = [
            setting.searched[row] if code == setting.dead else (past != DOT) & (code in setting.again)
            for code in self.outcomes
        ]
        kind, then, column = np.nonzero(np.stack(can, axis=2) & (occasion > t[first, None])[:, :, None])
        if len(kind) * data.n_occasions > MOST_CELLS:
            return None
        every = np.append(kind, np.arange(n_kinds))
        code = np.array(self.outcomes)[column]
        codes = past[every]
        codes[np.arange(len(kind)), then] = code
        made = MadeUp(setting.problem, row[every], codes, np.append(code != setting.dead, np.ones(n_kinds, bool)))

        def chances(theta: Array) -> Array:
            logs = made.log_probabilities(theta)
            with np.errstate(invalid="ignore"):
                shares = np.exp(logs[: len(kind)] - logs[len(kind) :][kind])
            never = 1 - np.bincount(kind, shares, n_kinds)
            return np.append(shares, np.where(never < ROUNDING, 0.0, never))

        none = np.zeros(n_kinds, int)
        return Forecast(first[every], animals[every], np.append(then, none), np.append(code, none), chances, codes.size)
