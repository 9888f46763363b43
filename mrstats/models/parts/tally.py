"""The m- and d-arrays as the sufficient statistics of histories."""

from __future__ import annotations

import math

import numpy as np

from mrstats._ext import ArrayKernel, Objective
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.units import Units
from mrstats.estimate.fitting.curvature import eigh, finite, observed_information
from mrstats.estimate.fitting.ruler import ruler_of
from mrstats.estimate.likelihood import KernelLikelihood
from mrstats.problem.fieldwork.records import Records

# A gradient from tallies is so cheap that, from this size, it costs less to measure the curvature than to learn it.
MANY_COEFFICIENTS = 150


def stratum_blocks(start: Array) -> Array:
    """Return the blocks of a kernel that has a row for each stratum, given the start of each."""
    strata = np.arange(len(start))
    return np.column_stack([strata, np.ones_like(strata), strata, start])


def unsigned_information(objective: Objective, coefficients: Coefficients, theta: Array) -> Array | None:
    """Return the information by forward differences, with its negative directions turned round; None if it is small."""
    if coefficients.size < MANY_COEFFICIENTS:
        return None
    units = ruler_of(coefficients).units
    information = finite(observed_information(objective, theta, objective(theta)[1], units))
    values, vectors = eigh(information * units * units[:, None])
    vectors /= units[:, None]
    return np.asarray(vectors * np.abs(values) @ vectors.T)


class Counter:
    """Sums weighted histories into the counts of an `ArrayKernel`. `sign` is that of a `HistoryKernel`."""

    def __init__(self, stratum: Array, n_strata: int, records: Records, sign: Array) -> None:
        self.shape = (n_strata, len(sign), 4)
        spans = (records.last - records.first).astype(np.intp)
        alive = np.repeat(np.arange(len(spans)), spans)
        slot = np.arange(len(alive)) - (np.cumsum(spans) - spans - records.first)[alive]
        ended = np.flatnonzero(records.stop > records.last)
        self.history = np.concatenate([alive, ended])
        kind = np.concatenate([sign[slot, alive] < 0, 3 - records.found[ended]])
        place = stratum[self.history], np.concatenate([slot, records.last[ended]]), kind
        self.cell = np.ravel_multi_index(place, self.shape)

    def __call__(self, weights: Array) -> Array:
        """Return the counts, shape (n_strata, n_intervals, 4)."""
        return np.bincount(self.cell, weights[self.history], math.prod(self.shape)).reshape(self.shape)


class Tally:
    """The arrays of some units, one for each stratum."""

    def __init__(self, recovery: str | None, units: Units, records: Records, sign: Array) -> None:
        self.recovery = recovery
        self.counter = Counter(units.stratum, units.n_strata, records, sign)
        first_units = np.searchsorted(units.stratum, np.arange(units.n_strata))
        self.blocks = stratum_blocks(units.start[first_units])
        self.ones = np.ones(units.n_strata)
        self._own_weights = units.weights
        self._own_kernel = self._count(units.weights)

    def _count(self, weights: Array) -> ArrayKernel:
        return ArrayKernel(self.recovery, self.counter(weights))

    def kernel(self, weights: Array) -> ArrayKernel:
        """Return the kernel for these weights of the units."""
        return self._own_kernel if weights is self._own_weights else self._count(weights)


class ArrayLikelihood(KernelLikelihood):
    """A likelihood with no continuous individual covariate, whose cost does not depend on the number of animals."""

    def __init__(self, plain: KernelLikelihood, tally: Tally) -> None:
        super().__init__(plain.coefficients, plain.weights, plain.kernel, plain.names, plain.blocks)
        self.tally = tally

    def compile(self) -> Objective:
        """Return the engine on the arrays."""
        return self.engine_for(self.tally.kernel(self.weights), self.tally.blocks, self.tally.ones)

    def compile_by_unit(self) -> Objective:
        """Return the engine on the histories."""
        return self.engine()

    def rough_information(self, theta: Array) -> Array | None:
        """Return the `unsigned_information` of the arrays."""
        return unsigned_information(self.objective, self.coefficients, theta)
