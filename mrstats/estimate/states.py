"""What the histories say about the hidden states, at given coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mrstats._ext import HMMKernel
from mrstats.common.typing import Array


class States(ABC):
    """The hidden states of a model's units.

    Attributes
    ----------
    names : list of str
        The states.
    clock : mapping of ndarray, shape (n_times,)
        The columns that label a time for the reader, such as ``time``.
    start, stop : ndarray, shape (n_units,)
        A unit has a state at the times with ``start <= t < stop``. What the methods return elsewhere means nothing.
    """

    def __init__(self, names: Sequence[str], clock: Mapping[str, Array], start: Array, stop: Array) -> None:
        self.names, self.clock, self.start, self.stop = list(names), dict(clock), start, stop

    @abstractmethod
    def probabilities(self) -> Array:
        """Return the probability of each state given the unit's history, shape (n_units, n_times, n_states)."""

    @abstractmethod
    def most_likely(self) -> Array:
        """Return the most likely sequence of states, shape (n_units, n_times)."""

    @abstractmethod
    def draw(self, units: Array, rng: np.random.Generator) -> Array:
        """Return a sequence drawn given the history for each of `units`, which may repeat: (len(units), n_times)."""


class Nodes(NamedTuple):
    """An individual effect: what each node adds to each parameter's predictor, and its probability for each unit."""

    shifts: Mapping[str, Array]  # (n_nodes,)
    posterior: Array  # (n_nodes, n_units)


# From units (m,) and a shift (m,) of some parameters' predictors to the kernel's values, each of shape (n_slots, m).
Values = Callable[[Array, Mapping[str, Array]], Sequence[Array]]


class KernelStates(States):
    """The states of an HMMKernel with a row for each unit, whose start is also the unit's first time.

    `layers` says which of the kernel's layers are the times, if not all.
    """

    def __init__(
        self,
        names: Sequence[str],
        clock: Mapping[str, Array],
        start: Array,
        stop: Array,
        kernel: HMMKernel,
        values: Values,
        nodes: Nodes | None = None,
        layers: Array | slice = slice(None),
    ) -> None:
        super().__init__(names, clock, start, stop)
        self.kernel, self.values, self.layers = kernel, values, layers
        self.nodes = nodes or Nodes({}, np.ones((1, len(start))))

    def _lanes(self, units: Array, node: Array | int) -> tuple[Array, Array, Sequence[Array]]:
        return units, self.start[units], self.values(units, {k: v[node] for k, v in self.nodes.shifts.items()})

    def probabilities(self) -> Array:
        """Return the probability of each state, averaged over any individual effect."""
        units = np.arange(len(self.start))
        total = np.zeros((len(units), self.kernel.n_layers, self.kernel.n_states))
        for node, mass in enumerate(self.nodes.posterior):
            total += mass[:, None, None] * self.kernel.posterior(*self._lanes(units, node))
        return np.minimum(total[:, self.layers], 1.0)

    def most_likely(self) -> Array:
        """Return the most likely path.

        With an individual effect no recursion gives it. Of the paths that are the best at some node, this is the most
        likely once the effect is integrated out.
        """
        units, masses = np.arange(len(self.start)), self.nodes.posterior
        best = [self.kernel.most_likely(*self._lanes(units, node)) for node in range(len(masses))]
        if len(best) == 1:
            return best[0][:, self.layers]
        rivals = np.unique(np.column_stack([np.tile(units, len(best)), np.vstack(best)]), axis=0)
        owner, paths, total = rivals[:, 0], rivals[:, 1:], np.zeros(len(rivals))
        for node, mass in enumerate(masses):
            lanes = self._lanes(owner, node)
            joint, marginal = (self.kernel.path_loglike(*lanes, p) for p in (paths, np.full_like(paths, -1)))
            total += mass[owner] * np.exp(joint - np.maximum(marginal, -1e300))
        order = np.lexsort([-total * (paths[:, -1] >= 0), owner])
        return paths[order[np.searchsorted(owner, units)]][:, self.layers]

    def draw_nodes(self, units: Array, rng: np.random.Generator) -> Array:
        """Return a node of the individual effect for each of `units`, drawn given its history."""
        below = self.nodes.posterior.cumsum(axis=0)[:, units]
        return (below[:-1] < rng.random(len(units)) * below[-1]).sum(axis=0)

    def draw(self, units: Array, rng: np.random.Generator, nodes: Array | None = None) -> Array:
        """Filter forwards and sample backwards, given each animal's node if `nodes` has them."""
        lanes = self._lanes(units, self.draw_nodes(units, rng) if nodes is None else nodes)
        return self.kernel.draw(*lanes, rng.random((len(units), self.kernel.n_layers + 1)))[:, self.layers]
