"""Writing a hidden Markov model as the tables of an HMMKernel.

A model with two states (alive, dead) and the codes SEEN and MISSED in column t::

    trellis = Trellis(2, {"phi": n - 1, "p": n - 1})
    for t in range(n - 1):
        trellis.entry().edge(0, after(0))  # where an animal first caught at t starts
        step = trellis.step()
        survivor = step.node()
        step.edge(0, survivor, ("phi", t))
        step.edge(0, after(1), ("phi", t), column=t + 1, no=[MISSED])
        step.edge(survivor, after(0), ("p", t), column=t + 1, yes=[SEEN], no=[MISSED])
        step.edge(1, after(1), column=t + 1, yes=[MISSED])

The sum over the states is rescaled, but not each state. So that a long study cannot underflow, the codes should close
the dead state to an animal that is seen later, as those of `mrstats.models.parts.chains` do.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, product

import numpy as np

from mrstats._ext import HMMKernel
from mrstats.common.typing import Array

ANY = range(64)
RESCALE_AFTER = 16  # factors; a product of about this many underflows only if each is below 1e-15


def after(state: int) -> int:
    """Return the node of a state in the layer that a segment ends in. In the layer before, it is the state itself."""
    return -1 - state


class Segment:
    """Edges from one layer to the next. Add all the edges into a node before any out of it."""

    def __init__(self, n_states: int, names: list[str], layer: int) -> None:
        self.names = names
        self.layer = layer
        self.width = n_states
        self.edges: list[tuple[int, ...]] = []
        self.masks: list[tuple[int, int]] = []
        self.depth: dict[int, int] = {}

    def node(self) -> int:
        """Return a new node, for an event between the layers."""
        self.width += 1
        return self.width - 1

    def edge(
        self,
        source: int,
        target: int,
        value: tuple[str, int] | None = None,
        *,
        column: int = -1,
        yes: Iterable[int] | None = None,
        no: Iterable[int] = (),
    ) -> int:
        """Add an edge with the weight ``v * (code in yes) + (1 - v) * (code in no)``, and return its target.

        `v` is the (parameter, slot) `value`, or 1. With neither set of codes the weight is `v`; ``no=ANY`` gives 1 - v.
        """
        parameter, slot = (-1, 0) if value is None else (self.names.index(value[0]), value[1])
        self.edges.append((source, target, parameter, slot, column))
        if yes is None:
            yes = () if no else ANY
        self.masks.append((_bits(yes), _bits(no)))
        self.depth[target] = max(self.depth.get(target, 0), self.depth.get(source, 0) + (value is not None))
        return target

    def join(self, sources: Sequence[int], targets: Sequence[int], first: tuple[str, int]) -> None:
        """Add an edge from each source to each target, whose weights are the slots from `first` on, by source."""
        parameter = self.names.index(first[0])
        pairs = enumerate(product(sources, targets), first[1])
        self.edges += [(source, target, parameter, slot, -1) for slot, (source, target) in pairs]
        self.masks += [(_bits(ANY), 0)] * (len(sources) * len(targets))
        depth = 1 + max(self.depth.get(source, 0) for source in sources)
        self.depth |= {target: max(self.depth.get(target, 0), depth) for target in targets}


def _bits(codes: Iterable[int]) -> int:
    if codes is ANY:
        return 2**64 - 1
    bits = 0
    for code in codes:
        bits |= 1 << code
    return bits


def _table(rows: Iterable[tuple[int, ...]], dtype: type) -> Array:
    return np.fromiter(chain.from_iterable(rows), dtype)


class Trellis:
    """The layers of a model with `n_states` states, whose parameters have `n_slots` slots each."""

    def __init__(self, n_states: int, n_slots: Mapping[str, int]) -> None:
        self.n_states = n_states
        self.n_slots = dict(n_slots)
        self.steps: list[Segment] = []
        self.entries: list[Segment] = []
        self.conditions: list[Segment] = []

    def _add(self, segments: list[Segment], layer: int) -> Segment:
        segments.append(Segment(self.n_states, list(self.n_slots), layer))
        return segments[-1]

    def step(self) -> Segment:
        """Add a layer, and return the segment that leads to it."""
        return self._add(self.steps, len(self.steps) + 1)

    def entry(self) -> Segment:
        """Add a start, and return the segment that leads from its node 0 into the latest layer."""
        return self._add(self.entries, len(self.steps))

    def condition(self) -> Segment:
        """Return a segment like an entry, whose total divides the probability of the latest start's rows."""
        return self._add(self.conditions, len(self.steps))

    def kernel(self, codes: Array) -> HMMKernel:
        """Return the kernel for `codes`, shape (n_columns, n_rows)."""
        segments = [*self.steps, *self.entries, *self.conditions]
        counts = np.array([len(segment.edges) for segment in segments])
        widths = np.array([segment.width for segment in segments])
        edges = _table([edge for segment in segments for edge in segment.edges], np.int64).reshape(-1, 5)
        edges[:, 1] = np.where(edges[:, 1] < 0, np.repeat(widths, counts) - 1 - edges[:, 1], edges[:, 1])
        masks = _table([mask for segment in segments for mask in segment.masks], np.uint64).reshape(-1, 2)
        factors = np.cumsum([0, *(max(step.depth.values(), default=0) for step in self.steps)])
        rescale = np.zeros(len(segments), int)
        rescale[: len(self.steps)] = np.diff(factors // RESCALE_AFTER) > 0
        stops = np.cumsum(counts)
        layers = [segment.layer for segment in segments]
        table = np.column_stack([stops - counts, stops, widths, layers, rescale])
        n_slots = list(self.n_slots.values())
        return HMMKernel(self.n_states, n_slots, codes, edges, masks, table, len(self.steps), len(self.entries))
