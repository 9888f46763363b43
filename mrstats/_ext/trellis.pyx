"""The tables of a hidden Markov model, checked and laid out for the sweeps of hmm.pyx.

A *layer* has a node for each state. A *segment* is a list of edges from one layer to the next, through any number of
nodes of its own, so survival, movement and detection each take one edge and no transition matrix is ever formed. An
edge has the weight ``v * (code in yes) + (1 - v) * (code in no)``, where `v` is one slot of one parameter (or 1) and
`code` is what one column of the data says about the row. `mrstats.models.parts.trellis` writes these tables.
"""

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memset

from mrstats._ext.base cimport Block, Kernel
from mrstats._ext.vector cimport fill

import numpy as np

from mrstats._ext.base import check_range, checked


cdef check_segments(segments, n_edges, n_states, n_steps):
    first, stop, width, layer = segments.T[:4]
    shared_out = np.array_equal(np.append(0, stop), np.append(first, n_edges)) and (stop >= first).all()
    in_order = np.array_equal(layer[:n_steps], np.arange(1, n_steps + 1))
    if not (shared_out and in_order):
        raise ValueError("the segments must share out the edges, and the steps follow each other")
    check_range(width, n_states, 2**24)
    check_range(layer, 0, n_steps + 1)


cdef check_edges(edges, width, n_states, n_slots, n_columns):
    # `width` is that of each edge's segment.
    source, target, parameter, slot, column = edges.T
    check_range(parameter, -1, len(n_slots))
    check_range(column, -1, n_columns)
    bad_source = (source < 0) | (source >= np.minimum(target, width))
    bad_target = (target < n_states) | (target >= width + n_states)
    bad_slot = (slot < 0) | (slot >= np.append(n_slots, 1)[parameter])
    if (bad_source | bad_target | bad_slot).any():
        raise ValueError("an edge lies outside its segment or its parameter")


cdef first_slots(edges, segment, layer, n_slots, n_steps, n_starts):
    # The lowest slot of each parameter that each start uses, in its own segments or in the steps after them.
    # `segment` is that of each edge, and `layer` that of each segment. The edges with no parameter get a last column.
    unused = np.append(n_slots, 0)
    lowest = np.tile(unused, (len(layer), 1))
    np.minimum.at(lowest, (segment, edges[:, 2]), edges[:, 3])
    later = np.minimum.accumulate(np.vstack([lowest[:n_steps], unused])[::-1])[::-1]
    own = lowest[n_steps:].reshape(-1, n_starts, len(unused)).min(axis=0)
    return np.minimum(own, later[layer[n_steps:n_steps + n_starts]])[:, :len(n_slots)].copy()


cdef class TrellisKernel(Kernel):
    """All of an HMMKernel but its two sweeps. That class is built twice, so other modules reach it through this one.

    `codes` (n_columns, n_rows) are below 64. Each row of `edges` is (source, target, parameter or -1, slot, column or
    -1), and of `masks` the codes (yes, no) as bits. Nodes count from the start of their segment: the layer before, the
    segment's own, then the layer after; the edges into a node come before those out of it. Each row of `segments` is
    (first edge, stop, width, layer, rescale). The first `n_steps` lead from layer to layer. Then comes an *entry* for
    each of `n_starts`, which leads from its node 0 into the layer where such a block starts. Any more are one for each
    start, and give the probability of the event that its rows are conditioned on.
    """

    def __init__(self, n_states, n_slots, codes, edges, masks, segments, n_steps, n_starts):
        self.arguments = (n_states, n_slots, codes, edges, masks, segments, n_steps, n_starts)
        self.n_states = n_states
        self.n_slots = tuple(n_slots)
        self.n_parameters = len(n_slots)
        self.n_layers = n_steps + 1
        self.n_starts = n_starts
        self.n_rows = codes.shape[1]
        self.conditional = len(segments) == n_steps + 2 * n_starts

        check_range(np.array([n_states, n_starts, n_steps + 1]), 1, 2**20)
        check_range(codes, 0, 64)
        edges = checked(edges, np.int64, (len(edges), 5))
        segments = checked(segments, np.int64, (n_steps + n_starts * (1 + self.conditional), 5))
        check_segments(segments, len(edges), n_states, n_steps)
        first, stop, width, layer = segments.T[:4]
        segment = np.repeat(np.arange(len(segments)), stop - first)
        check_edges(edges, width[segment], n_states, n_slots, len(codes))

        self.first_slot = first_slots(edges, segment, layer, n_slots, n_steps, n_starts)
        self.first = <int64_t*> self.hold(self.first_slot, np.int64, (n_starts, self.n_parameters))
        self.counts = <int64_t*> self.hold(n_slots, np.int64, (self.n_parameters,))
        table = np.column_stack([edges, checked(masks, np.uint64, (len(edges), 2)).view(np.int64)])
        self.edges = <Edge*> self.hold(np.vstack([table, np.zeros(7, np.int64)]), np.int64, (len(edges) + 1, 7))
        self.segments = <Segment*> self.hold(segments, np.int64, segments.shape)
        self.codes = <uint8_t*> self.hold(codes, np.uint8, codes.shape)

        # A segment's nodes lie just before the layer that it ends in, so an entry borrows those of a skipped step.
        cdef Py_ssize_t max_width = width.max()
        layer_at = max_width + np.append(0, np.cumsum(width[:n_steps]))
        self.layer_at = <int64_t*> self.hold(layer_at, np.int64, (self.n_layers,))
        self.n_nodes = layer_at[n_steps] + n_states
        cdef Py_ssize_t both_ways = self.n_nodes + max_width + self.n_states  # the nodes of alpha and of beta
        self.scratch_per_lane = 4 + self.n_layers + both_ways
        self.scratch_per_block = both_ways // 8 + 1

    cdef const Segment* begin(self, Sweep* w, Block* block) noexcept nogil:
        # Lays a sweep out in the block's scratch, clears the block's results, and returns its entry.
        cdef Py_ssize_t k, first, n = block.n
        memset(w, 0, sizeof(Sweep))
        w.block = block
        w.codes = self.codes + block.row
        w.n_rows = self.n_rows
        w.column = -1
        w.bits = <uint64_t*> block.scratch
        w.ones = block.scratch + n
        w.spare = w.ones + n
        w.total = w.spare + n
        w.scale = w.total + n
        w.alpha = w.scale + self.n_layers * n
        w.beta = w.alpha + self.n_nodes * n
        w.live = <char*> (block.scratch + self.scratch_per_lane * n)
        w.live_back = w.live + self.n_nodes
        fill(w.ones, 1.0, n)
        fill(w.spare, 0.0, n)
        fill(block.loglike, 0.0, n)
        if block.differentiate:
            for k in range(self.n_parameters):
                first = self.first[block.start * self.n_parameters + k]
                fill(block.gradient[k] + first * n, 0.0, (self.counts[k] - first) * n)
        return self.segments + self.n_layers - 1 + block.start

    cdef void forward(self, Sweep* w, const Segment* entry, Py_ssize_t last, double sign) noexcept nogil:
        # Adds `sign` times the log-probability to the block, and leaves one over the last layer's sum in its `scale`.
        pass

    cdef void backward(self, Sweep* w, const Segment* entry, Py_ssize_t last, double sign) noexcept nogil:
        # After `forward`, adds `sign` times the gradient to the block.
        pass

    cdef void condition(self, Sweep* w, const Segment* entry) noexcept nogil:
        # Divides by the probability of the event that the rows of `entry` are conditioned on, if there is one.
        if not self.conditional:
            return
        cdef const Segment* event = entry + self.n_starts
        self.forward(w, event, event.layer, -1.0)
        if w.block.differentiate:
            self.backward(w, event, event.layer, -1.0)
