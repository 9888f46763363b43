"""Arrays as histories."""

from __future__ import annotations

from typing import Any

import numpy as np

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories, DArray, MArray
from mrstats.data.codes import DOT, ONE, TWO, ZERO

ROUNDING = 1e-15  # keeps the sum of a row's chances below 1, as a multinomial draw demands


class ArrayHistories(CaptureHistories):
    """The cells of m- and d-arrays as histories: released once, and followed only until the next encounter.

    These have the arrays' likelihood, so every method that works on histories works on arrays.
    """

    arrays: tuple[MArray | DArray, ...]
    array_row: Array

    @classmethod
    def of(cls, given: MArray | DArray | tuple[MArray, DArray]) -> ArrayHistories:
        """Convert an m-array, a d-array, or the pair."""
        arrays: tuple[MArray | DArray, ...] = given if isinstance(given, tuple) else (given,)
        head = arrays[0]
        width = head.counts.shape[1]
        never = head.released - sum(array.counts.sum(axis=1) for array in arrays)
        counts = np.column_stack([*(array.counts for array in arrays), never])
        row, column = np.nonzero(counts)
        which = column // width
        occasion = column % width + 1
        codes = np.full((len(row), width + 1), ZERO, np.uint8)
        searched = np.ones(codes.shape, bool)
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
        self.arrays = arrays
        self.array_row = row
        return self

    def describe_row(self, i: int) -> str:
        """Name the row of the array."""
        return self.arrays[0].describe_row(self.array_row[i])

    def by_array_row(self, values: Array) -> Array:
        """Sum a value for each animal over each row of the array."""
        return np.bincount(self.array_row, self.freq * values, len(self.arrays[0].released))

    def redrawn(
        self, phi: Array, p: Array, found: Array, fidelity: Array, rng: np.random.Generator
    ) -> MArray | DArray | tuple[MArray, DArray]:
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
        live, dead = np.zeros((2, *phi.shape))
        inside, outside = np.zeros((2, len(rows)))
        for t in range(phi.shape[1]):
            inside = inside + (head.cohort[rows] == t)
            stays = inside * phi[:, t] * fidelity[:, t]
            live[:, t] = stays * p[:, t]
            dead[:, t] = (inside + outside) * found[:, t]
            outside = outside * phi[:, t] + (inside * phi[:, t] - stays)
            inside = stays - live[:, t]
        cells = np.hstack([live if isinstance(array, MArray) else dead for array in self.arrays])
        cells /= np.maximum(cells.sum(axis=1, keepdims=True), 1.0) * (1 + ROUNDING)
        counts = np.zeros((len(head.released), cells.shape[1]), np.int64)
        counts[rows] = rng.multinomial(head.released[rows], np.column_stack([cells, np.zeros(len(rows))]))[:, :-1]
        new: list[Any] = []
        for array, part in zip(self.arrays, np.hsplit(counts, len(self.arrays)), strict=True):
            options = {"cohort": array.cohort, "labels": array.labels, "covariates": array.covariates}
            new.append(type(array)(part, array.released, surveyed=array.surveyed, **options))
            new[-1].joint = array.joint
        return new[0] if len(new) == 1 else (new[0], new[1])


def as_histories(dataset: CaptureHistories | MArray | DArray | tuple[MArray, DArray]) -> CaptureHistories:
    """Return histories as they are, and arrays as `ArrayHistories`."""
    return dataset if isinstance(dataset, CaptureHistories) else ArrayHistories.of(dataset)
