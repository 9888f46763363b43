"""Survival of animals whose fate is known, as from radio tags."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrstats._ext import FateKernel, Predictor
from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ONE, TWO, ZERO
from mrstats.data.simulate import animal_rows
from mrstats.design.cells import Cells
from mrstats.estimate.likelihood import Likelihood
from mrstats.models.base import Model
from mrstats.models.survival.model import PHI, SurvivalModel
from mrstats.problem.fieldwork.groups import group_of_rows, sum_by_group
from mrstats.problem.fieldwork.records import Gaps, Records, Trials, check_codes, first_and_last, refuse_rows
from mrstats.problem.identity import Subject
from mrstats.problem.possible import Outcomes
from mrstats.problem.specification import Parameter

UNSEARCHED_PAIRS = (
    "It counts the pair '1.', in which a death could not have been seen, as an interval survived. Build the model "
    "again from its formula."
)


def from_pairs(data: CaptureHistories) -> bool:
    """Whether the data were live-dead pairs. A table made from pairs shows it by the dots in its last column alone."""
    last = data.codes[:, -1]
    return data.coding == "LDLD" or bool(
        (last == DOT).any() and ((last == DOT) | (last == TWO)).all() and data.codes[:, :-1].min(initial=ZERO) > DOT
    )


class KnownFate(SurvivalModel):
    """Survival ``phi`` of animals that are followed, with staggered entry and censoring.

    In MARK's pairs (read them with ``coding="LDLD"``), ``10`` is an interval survived, ``11`` a death in it and ``00``
    an interval in which the animal was not followed. In plain histories, ``1`` is known to be alive at the occasion,
    ``2`` died since the one before, and ``0`` or ``.`` not followed; an interval counts if both its ends are known.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    intervals, occasions, age_classes, initial_age, links, fixed, engine, eval_env
        As for `CJS`. Pairs have one more occasion than there are pairs: the end of the last interval.

    Examples
    --------
    >>> import mrstats as mr
    >>> results = mr.KnownFate.from_formula("phi ~ 1", mr.CaptureHistories(["1112", "0110", "1200"])).fit()
    >>> round(float(results.estimates("phi").estimate[0]), 3)
    0.6
    """

    _codes = "12"
    _later_codes = "1"
    _recovery = "r"  # deaths are found, and gaps in the following are gaps in the search for them
    _states = Model._states  # none is hidden

    def _read(self, dataset: Any) -> CaptureHistories:
        if not isinstance(dataset, CaptureHistories):
            raise DataError("KnownFate needs histories: an array does not say when each animal was followed.")
        check_codes(dataset, "KnownFate", self._codes)
        codes, records, self._pairs = dataset.codes, Records.of(dataset), from_pairs(dataset)
        if dataset.n_occasions < 2:
            raise DataError("KnownFate needs at least two occasions: the start and the end of an interval.")
        known = codes > ZERO
        followed = known[:, :-1] & (codes[:, :-1] != TWO)
        refuse_rows(
            dataset,
            records.found & ~followed[np.arange(len(codes)), np.minimum(records.last, dataset.n_occasions - 2)],
            "dies in an interval in which it was not being followed. If it was, mark it as alive at the start of that "
            "interval; if it was found by chance, remove the death, which leaves it censored, or fit MRR.",
        )
        if not self._pairs:
            followed &= known[:, 1:]
        elif dataset.coding:
            unsearched = followed & ~dataset.searched_dead[:, 1:]
            if unsearched.any() and not self._legacy.keeps(UNSEARCHED_PAIRS):
                followed &= ~unsearched
        self._searched = dataset.searched_dead
        self._followed, ever = followed, followed.any(axis=1)
        if not dataset.freq[ever].any():
            raise DataError("No animal was followed through an interval, so the data say nothing about survival.")
        stop = np.where(ever, first_and_last(followed)[1] + 1, records.first).astype(np.int16)
        self._records = Records(records.first, stop - records.found, stop, records.found)
        self._n_followed = followed.sum(axis=1, dtype=np.int16)
        self._unsurveyed = self._unsearched = Gaps(np.zeros(dataset.n_occasions, bool), None)
        if (self._n_followed < stop - records.first).any():
            slots = np.arange(followed.shape[1])
            gaps = ~followed & (slots >= records.first[:, None]) & (slots < stop[:, None])
            self._unsearched = self._unsearched._replace(own=np.pad(gaps, ((0, 0), (1, 0))))
        return dataset

    def _own_parameters(self, formula: str | Sequence[str]) -> Mapping[str, Parameter]:
        return {"phi": PHI}

    def _cells_until(self, name: str, stop: Array) -> Cells:
        """Return the cells, less those in which an animal was missing."""
        cells = super()._cells_until(name, stop)
        gaps = self._unsearched.by_stratum(self._units.leaders, np.arange(1, self._occasions.n))
        unknown = ~self._followed[self._histories.freq > 0].any(axis=0)
        if gaps is None and not unknown.any():
            return cells
        gaps = unknown[None] if gaps is None else gaps | unknown
        cells = replace(cells, absent=gaps)
        # An interval in which nobody was followed has no estimate, and must not be reported as one fixed at 0.
        cells.animals = np.where(unknown & gaps, 0.0, cells.animals)
        return cells

    def _outcomes(self) -> Outcomes:
        """Let an animal die in any interval in which it was followed."""
        return Outcomes(False, TWO, np.pad(self._followed, ((0, 0), (1, 0))))

    def _kernel_designs(self) -> list[str | Predictor]:
        return ["phi"]

    def _make_likelihood(self) -> Likelihood:
        shared, rows = self._shared, self._units.source
        if "kernel" not in shared:
            fate = self._followed.take(rows, axis=0).view(np.int8)
            fate[self._histories.codes.take(rows, axis=0)[:, 1:] == TWO] = -1
            shared["kernel"], shared["blocks"] = FateKernel(fate.T), self._units.blocks(fate.shape[1])
        return self._kernel_likelihood(shared["kernel"], self._kernel_designs(), shared["blocks"])

    @property
    def _deaths(self) -> int:
        return int(self._histories.freq @ self._records.found)

    def _start_value(self, name: str) -> float:
        survived = 1 - (self._deaths + 0.5) / (self.nobs + 1)
        return float(np.clip(survived ** (1 / self._occasions.intervals.mean()), 1e-6, 1 - 1e-9))

    @property
    def nobs(self) -> int:
        """The number of intervals in which an animal was followed, summed over animals."""
        return int(self._histories.freq @ self._n_followed)

    def _schedule(self, rows: Array, rng: np.random.Generator) -> Array:
        """Return when each animal would be followed while alive.

        That is not known beyond a real death, so there it drops out at the rate of the others of its group (the
        conditional bootstrap of Davison and Hinkley 1997, section 3.5), and is followed only when some of them were.
        """
        data, records, n = self._histories, self._records, self._occasions.n
        occasion, freq = np.arange(n), data.freq[:, None]
        group = group_of_rows(data, self._groups_in_use())
        at_large = (occasion > records.first[:, None]) & (occasion <= records.last[:, None])
        censored = at_large & (occasion == records.stop[:, None])
        hazard = sum_by_group(group, freq * censored) / np.maximum(sum_by_group(group, freq * at_large), 1)
        anyone = sum_by_group(group, freq * self._followed) > 0
        none_left = sum_by_group(group, freq * at_large)[:, :-1] == 0  # so that only the other groups can tell
        surveyed = (anyone | (none_left & anyone.any(axis=0)))[group[rows]]
        skipped = self._effort().dots[rows] & (at_large & (data.codes == DOT)).any(axis=0)
        surveyed &= ~skipped[:, :-1] & (self._pairs | ~skipped[:, 1:])
        followed, extra = self._followed[rows], np.zeros(len(rows), bool)
        for t in range(1, n - 1):
            extra |= records.found[rows] & (records.stop[rows] == t)
            extra &= rng.random(len(rows)) >= hazard[group[rows], t]
            followed[:, t] |= extra & surveyed[:, t]
        return followed

    def _simulate(self, theta: Array, rng: np.random.Generator) -> CaptureHistories:
        data = self._histories
        rows = animal_rows(data.freq, data.n_occasions)
        phi = self._lifelong_designs()["phi"].values(theta).T[self._units.of_row[rows]]
        followed = self._schedule(rows, rng)
        dies = followed & (rng.random(followed.shape) >= phi)
        followed &= np.cumsum(dies, axis=1) == dies
        codes = np.where(data.codes[rows] == DOT, DOT, ZERO).astype(np.uint8)
        if self._pairs:
            codes[:, -1] = DOT
        else:
            codes[:, 1:][followed] = ONE
        codes[:, :-1][followed] = codes[np.arange(len(rows)), self._records.first[rows]] = ONE
        codes[:, 1:][dies & followed] = TWO
        if self._pairs:
            searched = np.ones(codes.shape, bool)
            searched[:, 1:] = followed | (codes[:, :-1] != ONE)
            return self._like_rows(rows, codes, coding="LDLD", searched_dead=searched)
        if not (codes[:, -1] == ONE).any() and not (codes[:, :-1] == DOT).any():  # which would pass for pairs
            codes[codes == DOT] = ZERO
        return self._like_rows(rows, codes)

    def _trials(self, theta: Array) -> Trials:
        data = self._histories
        row, slot = np.nonzero(self._followed & (data.freq > 0)[:, None])
        phi = self._designs["phi"].values(theta)[slot, self._units.of_row[row]]
        outcome = np.where(data.codes[row, slot + 1] == TWO, 2, 1)
        return Trials(row, slot, outcome, np.column_stack([0 * phi, phi, 1 - phi]))

    @property
    def _given(self) -> str | None:
        return None  # a history also records when the animal was followed, which is not modelled

    def _subject(self) -> Subject:
        return Subject("a KnownFate model", given=self._followed)

    def _facts(self) -> list[tuple[str, object]]:
        return [*super()._facts(), ("Deaths", f"{self._deaths:,}"), ("Coding", "LDLD" if self._pairs else "0/1/2")]

    def _notes(self, results: Any) -> list[str]:
        records, freq = self._records, self._histories.freq
        counts = {
            "Animals that were never followed through an interval, and add nothing": freq @ (self._n_followed == 0),
            "Animals that went missing and came back, whose intervals in between are left out": freq
            @ (self._n_followed < records.stop - records.first),
        }
        notes = [f"{text}: {count:,}." for text, count in counts.items() if count]
        return notes + super(SurvivalModel, self)._notes(results)
