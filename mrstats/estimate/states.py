"""What the histories say about the hidden states, at given coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mrstats._ext import Decoder, HMMKernel
from mrstats.common.floats import HUGE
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
        self.names = list(names)
        self.clock = dict(clock)
        self.start = start
        self.stop = stop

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
        self.kernel = kernel
        self.values = values
        self.layers = layers
        self.nodes = nodes or Nodes({}, np.ones((1, len(start))))

    def _decoder(self, units: Array, node: Array | int) -> Decoder:
        shifts = {name: by_node[node] for name, by_node in self.nodes.shifts.items()}
        return Decoder(self.kernel, units, self.start[units], self.values(units, shifts))

    def probabilities(self) -> Array:
        """Return the probability of each state, averaged over any individual effect."""
        units = np.arange(len(self.start))
        total = np.zeros((len(units), self.kernel.n_layers, self.kernel.n_states))
        for node, mass in enumerate(self.nodes.posterior):
            total += mass[:, None, None] * self._decoder(units, node).posterior()
        return np.minimum(total[:, self.layers], 1.0)

    def most_likely(self) -> Array:
        """Return the most likely path.

        With an individual effect no recursion gives it. Of the paths that are the best at some node, this is the most
        likely once the effect is integrated out.
        """
        units = np.arange(len(self.start))
        best = [self._decoder(units, node).most_likely() for node in range(len(self.nodes.posterior))]
        if len(best) == 1:
            return best[0][:, self.layers]
        rivals = np.unique(np.column_stack([np.tile(units, len(best)), np.vstack(best)]), axis=0)
        owner = rivals[:, 0]
        paths = rivals[:, 1:]
        exists = paths[:, -1] >= 0
        order = np.lexsort([-self._path_probabilities(owner, paths) * exists, owner])
        winners = order[np.searchsorted(owner, units)]
        return paths[winners][:, self.layers]

    def _path_probabilities(self, units: Array, paths: Array) -> Array:
        """Return the probability of each path given its unit's history, averaged over the individual effect."""
        total = np.zeros(len(paths))
        for node, mass in enumerate(self.nodes.posterior):
            decoder = self._decoder(units, node)
            joint = decoder.path_loglike(paths)
            marginal = decoder.path_loglike(np.full_like(paths, -1))
            total += mass[units] * np.exp(joint - np.maximum(marginal, -HUGE))
        return total

    def draw_nodes(self, units: Array, rng: np.random.Generator) -> Array:
        """Return a node of the individual effect for each of `units`, drawn given its history."""
        below = self.nodes.posterior.cumsum(axis=0)[:, units]
        return (below[:-1] < rng.random(len(units)) * below[-1]).sum(axis=0)

    def draw(self, units: Array, rng: np.random.Generator, nodes: Array | None = None) -> Array:
        """Filter forwards and sample backwards, given each animal's node if `nodes` has them."""
        if nodes is None:
            nodes = self.draw_nodes(units, rng)
        uniforms = rng.random((len(units), self.kernel.n_layers + 1))
        return self._decoder(units, nodes).draw(uniforms)[:, self.layers]
