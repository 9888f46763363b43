"""Writing a calculation on vectors over the states as the tables of a TapeKernel."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mrstats._ext import merged_steps
from mrstats.common.typing import Array

ROW_STEP = 4  # the kernel's rows are a multiple of this wide
ZEROS, ONES, MINUS_ONES, FIRST_UNIT = range(4)  # constant rows; the vector that is 1 in a state is FIRST_UNIT + state


class Matrices(NamedTuple):
    """The rows at which some matrices begin, and those at which their transposes do."""

    plain: Array
    transposed: Array

    def at(self, stratum: Array, interval: Array) -> Matrices:
        """Return some of a table of matrices."""
        return Matrices(self.plain[stratum, interval], self.transposed[stratum, interval])


NO_MATRIX = Matrices(np.array(-1), np.array(-1))


class Tables(NamedTuple):
    """The arguments of a TapeKernel that have these names."""

    inputs: Array
    loads: Array
    steps: Array


class Tape:
    """A table of vectors, each known by its row. All the inputs are loaded before the first step is added.

    Attributes
    ----------
    summing : Matrices
        The matrix of ones, which puts a vector's sum in each entry.
    """

    def __init__(self, n_states: int) -> None:
        self.n_states = n_states
        self.width = math.ceil(n_states / ROW_STEP) * ROW_STEP
        ones = np.ones((n_states, n_states))
        self._constants = np.vstack([0 * ones[0], ones[0], -ones[0], np.eye(n_states), ones])
        ones_at = np.array(FIRST_UNIT + n_states)
        self.summing = Matrices(ones_at, ones_at)
        self._n_inputs = len(self._constants)
        self._n_rows = self._n_inputs
        self._loads: list[Array] = []
        self._steps: list[Array] = []

    def vectors(self, parameter: int, slots: Array) -> Array:
        """Load a vector for each row of `slots` (n, k), with zeros for any further states, and return their rows."""
        rows = self._n_inputs + np.arange(len(slots))
        places = rows[:, None] * self.width + np.arange(slots.shape[1])
        self._loads.append(np.column_stack([np.full(slots.size, parameter), slots.ravel(), places.ravel()]))
        self._n_inputs += len(slots)
        self._n_rows = self._n_inputs
        return rows

    def matrices(self, parameter: int, slots: Array, which: Array) -> Matrices:
        """Load a matrix for each row of `slots` (n, n_states**2), and return those numbered `which`."""
        k = self.n_states
        square = slots.reshape(-1, k, k)
        plain = self.vectors(parameter, square.reshape(-1, k))[::k]
        transposed = self.vectors(parameter, square.transpose(0, 2, 1).reshape(-1, k))[::k]
        return Matrices(plain[which], transposed[which])

    def upcoming(self, n: int) -> Array:
        """Return the rows that the next `n` products will have, so that each can build on those before it."""
        return np.arange(self._n_rows, self._n_rows + n)

    def product(self, a: Array, b: Array | int, plus: Array | int = ZEROS, by: Matrices = NO_MATRIX) -> Array:
        """Return the rows of ``(a * b + plus) @ by``, in the shape of `a`."""
        steps = np.empty((*a.shape, 5), np.int32)
        for column, operand in enumerate((a, b, plus, *by)):
            steps[..., column] = operand
        self._steps.append(steps.reshape(-1, 5))
        rows = self.upcoming(a.size).reshape(a.shape)
        self._n_rows += a.size
        return rows

    def complement(self, rows: Array) -> Array:
        """Return the rows of 1 less each vector."""
        return self.product(rows, MINUS_ONES, ONES)

    def tables(self, rows: Array, states: Array) -> tuple[Tables, Array]:
        """Return the tables, in which equal steps are taken once, and the places there of some entries."""
        inputs = np.zeros((self._n_inputs, self.width))
        inputs[: len(self._constants), : self.n_states] = self._constants
        steps, moved = merged_steps(np.concatenate(self._steps), self._n_inputs)
        return Tables(inputs, np.concatenate(self._loads), steps), moved[rows] * np.int64(self.width) + states
