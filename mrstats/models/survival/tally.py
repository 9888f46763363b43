"""The m- and d-arrays as the sufficient statistics of histories."""

from __future__ import annotations

import numpy as np

from mrstats._ext import ArrayKernel, Objective
from mrstats.common.typing import Array
from mrstats.design.units import Units
from mrstats.estimate.likelihood import KernelLikelihood
from mrstats.problem.fieldwork.records import Records


class Tally:
    """Sums weighted histories into the counts of an `ArrayKernel`, one array for each stratum."""

    def __init__(self, recovery: str | None, units: Units, records: Records, sign: Array) -> None:
        self.recovery = recovery
        self.shape = (units.n_strata, len(sign), 4)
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
        self._own_weights = units.weights
        self._own_kernel = self._count(units.weights)

    def _count(self, weights: Array) -> ArrayKernel:
        counts = np.bincount(self.cell, weights[self.unit], np.prod(self.shape))
        return ArrayKernel(self.recovery, counts.reshape(self.shape))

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
