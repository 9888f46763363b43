"""The m- and d-arrays as the sufficient statistics of histories."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from mrstats._ext import ArrayKernel, Objective
from mrstats.common.typing import Array
from mrstats.design.units import Units
from mrstats.estimate.fitting.curvature import eigh, finite, observed_information
from mrstats.estimate.fitting.ruler import ruler_of
from mrstats.estimate.likelihood import KernelLikelihood, Likelihood
from mrstats.problem.fieldwork.records import Records

# A gradient from tallies is so cheap that, from this size, it costs less to measure the curvature than to learn it.
MANY_COEFFICIENTS = 150


def stratum_blocks(start: Array) -> Array:
    """Return the blocks of a kernel that has a row for each stratum, given the start of each."""
    strata = np.arange(len(start))
    return np.column_stack([strata, np.ones_like(strata), strata, start])


def unsigned_information(likelihood: Likelihood, theta: Array) -> Array:
    """Return the information by forward differences, with its negative directions turned round."""
    objective = likelihood.objective
    units = ruler_of(likelihood.coefficients).units
    information = finite(observed_information(objective, theta, objective(theta)[1], units))
    values, vectors = eigh(information * units * units[:, None])
    vectors /= units[:, None]
    return np.asarray(vectors * np.abs(values) @ vectors.T)


def information_if_large(likelihood: Likelihood, theta: Array) -> Array | None:
    """Return the `unsigned_information` of a likelihood on tallies, if it has enough coefficients for that to pay."""
    return unsigned_information(likelihood, theta) if len(theta) >= MANY_COEFFICIENTS else None


class Counter:
    """Sums weighted histories into the counts of an `ArrayKernel`. `sign` is that of a `HistoryKernel`."""

    def __init__(self, stratum: Array, n_strata: int, records: Records, sign: Array) -> None:
        self.shape = (n_strata, len(sign), 4)
        ended = records.stop > records.last
        lengths = records.last - records.first + ended  # each history counts once in each of these intervals
        starts = np.concatenate([[0], np.cumsum(lengths)])
        n_cells = math.prod(self.shape)
        index = np.int32 if max(starts[-1], n_cells) <= np.iinfo(np.int32).max else np.int64
        starts = starts.astype(index)
        cell = np.arange(starts[-1], dtype=index)
        cell -= np.repeat(starts[:-1] - records.first, lengths)
        kind = (sign[cell, np.repeat(np.arange(len(lengths), dtype=index), lengths)] < 0).view(np.int8)
        kind[starts[1:][ended] - 1] = 3 - records.found[ended]
        cell += np.repeat(stratum.astype(index) * len(sign), lengths)
        cell *= self.shape[2]
        cell += kind
        self._by_cell = sparse.csc_array((np.ones(len(cell)), cell, starts), (n_cells, len(lengths)))

    def __call__(self, weights: Array) -> Array:
        """Return the counts, shape (n_strata, n_intervals, 4)."""
        return np.asarray(self._by_cell @ weights).reshape(self.shape)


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
        """Return the `information_if_large` of the arrays."""
        return information_if_large(self, theta)
