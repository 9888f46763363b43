"""Arrays as data, and arrays as the sufficient statistics of histories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mrstats._ext import ArrayKernel, Kernel, Objective, Predictor
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories, DArray, MArray
from mrstats.data.codes import DOT, ONE, TWO, ZERO
from mrstats.design.coefficients import Coefficients
from mrstats.design.units import Units
from mrstats.estimate.likelihood import KernelLikelihood
from mrstats.problem.fieldwork.records import Records


class ArrayHistories(CaptureHistories):
    """The cells of m- and d-arrays as histories: released once, and followed only until the next encounter.

    These have the arrays' likelihood, so every method that works on histories works on arrays.
    """

    arrays: tuple[MArray | DArray, ...]
    array_row: Array

    @classmethod
    def of(cls, arrays: tuple[MArray | DArray, ...]) -> ArrayHistories:
        """Convert an m-array, a d-array, or the pair."""
        head, width = arrays[0], arrays[0].counts.shape[1]
        never = head.released - sum(array.counts.sum(axis=1) for array in arrays)
        counts = np.column_stack([*(array.counts for array in arrays), never])
        row, column = np.nonzero(counts)
        which, occasion = column // width, column % width + 1
        codes, searched = np.full((len(row), width + 1), ZERO, np.uint8), np.ones((len(row), width + 1), bool)
        lost = np.zeros(len(row), bool)
        for k, array in enumerate(arrays):
            if isinstance(array, MArray):
                codes[:, 1:][~array.surveyed[row]] = DOT
                lost = which == k
            else:
                searched[:, 1:] = array.surveyed[row]
        for k, array in enumerate(arrays):
            codes[which == k, occasion[which == k]] = ONE if isinstance(array, MArray) else TWO
        codes[np.arange(len(row)), head.cohort[row]] = ONE
        groups = head.covariates.iloc[row]
        self = cls.from_arrays(codes, counts[row, column], lost, groups, labels=head.labels, searched_dead=searched)
        assert isinstance(self, cls)
        self.arrays, self.array_row = arrays, row
        return self

    def describe_row(self, i: int) -> str:
        """Name the row of the array."""
        return self.arrays[0].describe_row(self.array_row[i])

    def by_array_row(self, values: Array) -> Array:
        """Sum a value for each animal over each row of the array."""
        return np.bincount(self.array_row, self.freq * values, len(self.arrays[0].released))

    def redrawn(self, phi: Array, p: Array, found: Array, fidelity: Array, rng: np.random.Generator) -> Any:
        """Return arrays with the same releases and new encounters.

        The arguments, shape (n_intervals, n_histories), are the probabilities of surviving, of then being seen, of
        dying and being found, and of staying in the study area.
        """
        head = self.arrays[0]
        rows, example = np.unique(self.array_row, return_index=True)
        phi, p, found, fidelity = (values[:, example].T for values in (phi, p, found, fidelity))
        for array in self.arrays:  # the example of a row may have been encountered before its occasions with no survey
            if isinstance(array, MArray):
                p = p * array.surveyed[rows]
            else:
                found = found * array.surveyed[rows]
        live, dead, inside, outside = np.zeros_like(phi), np.zeros_like(phi), np.zeros(len(rows)), np.zeros(len(rows))
        for t in range(phi.shape[1]):
            inside = inside + (head.cohort[rows] == t)
            stays = inside * phi[:, t] * fidelity[:, t]
            live[:, t], dead[:, t] = stays * p[:, t], (inside + outside) * found[:, t]
            inside, outside = stays - live[:, t], outside * phi[:, t] + (inside * phi[:, t] - stays)
        cells = np.hstack([live if isinstance(array, MArray) else dead for array in self.arrays])
        cells /= np.maximum(cells.sum(axis=1, keepdims=True), 1.0) * (1 + 1e-15)
        counts = np.zeros((len(head.released), cells.shape[1]), np.int64)
        counts[rows] = rng.multinomial(head.released[rows], np.column_stack([cells, np.zeros(len(rows))]))[:, :-1]
        new = []
        for array, part in zip(self.arrays, np.hsplit(counts, len(self.arrays)), strict=True):
            options = {"cohort": array.cohort, "labels": array.labels, "covariates": array.covariates}
            new.append(type(array)(part, array.released, surveyed=array.surveyed, **options))
            new[-1].joint = array.joint
        return new[0] if len(new) == 1 else tuple(new)


class Tally:
    """Sums weighted histories into the counts of an `ArrayKernel`, one array for each stratum."""

    def __init__(self, recovery: str | None, units: Units, records: Records, sign: Array) -> None:
        self.recovery, self.shape = recovery, (units.n_strata, len(sign), 4)
        slots = np.arange(len(sign))[:, None]
        slot, alive = np.nonzero((slots >= records.first) & (slots < records.last))
        ended = np.flatnonzero(records.stop > records.last)
        self.unit = np.concatenate([alive, ended])
        kind = np.concatenate([sign[slot, alive] < 0, 3 - records.found[ended]])
        place = units.stratum[self.unit], np.concatenate([slot, records.last[ended]]), kind
        self.cell = np.ravel_multi_index(place, self.shape)
        strata = np.arange(units.n_strata)
        start = units.start[np.searchsorted(units.stratum, strata)]
        self.blocks = np.column_stack([strata, np.ones_like(strata), strata, start])
        self.ones = np.ones(units.n_strata)
        self._own = units.weights, self._count(units.weights)

    def _count(self, weights: Array) -> ArrayKernel:
        counts = np.bincount(self.cell, weights[self.unit], np.prod(self.shape))
        return ArrayKernel(self.recovery, counts.reshape(self.shape))

    def kernel(self, weights: Array) -> ArrayKernel:
        """Return the kernel for these weights of the units."""
        return self._own[1] if weights is self._own[0] else self._count(weights)


class ArrayLikelihood(KernelLikelihood):
    """A likelihood with no continuous individual covariate, whose cost does not depend on the number of animals."""

    def __init__(
        self,
        coefficients: Coefficients,
        weights: Array,
        kernel: Kernel,
        names: Sequence[str | Predictor],
        blocks: Array,
        tally: Tally,
    ) -> None:
        super().__init__(coefficients, weights, kernel, names, blocks)
        self.tally = tally

    def compile(self) -> Objective:
        """Return the engine on the arrays."""
        return self.engine_for(self.tally.kernel(self.weights), self.tally.blocks, self.tally.ones)

    def compile_by_unit(self) -> Objective:
        """Return the engine on the histories."""
        return self.engine()
