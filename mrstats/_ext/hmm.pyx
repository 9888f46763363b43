# vectorised
"""Hidden Markov models: scaled forward-backward on a trellis, and the paths through it.

A *layer* has a node for each state. A *segment* is a list of edges from one layer to the next, through any number of
nodes of its own, so survival, movement and detection each take one edge and no transition matrix is ever formed. An
edge has the weight ``v * (code in yes) + (1 - v) * (code in no)``, where `v` is one slot of one parameter (or 1) and
`code` is what one column of the data says about the row. `mrstats.models.parts.trellis` writes these tables.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memset

from mrstats._ext.base cimport Block, Kernel, address
from mrstats._ext.draws cimport binomial, count_draws
from mrstats._ext.vector cimport Input, Output, add_scaled, clip, fill, vlog

import numpy as np

from mrstats._ext.base import check_range, checked

cdef enum:
    CLOSED, VALUE, COMPLEMENT, MASKED  # what an edge's weight is for all the lanes of a block

cdef enum:
    POSTERIOR, BEST, DRAW, SCORE

ctypedef struct Edge:
    int64_t source, target, parameter, slot, column
    uint64_t yes, no

ctypedef struct Segment:
    int64_t first, stop  # its edges
    int64_t width        # its nodes, without the layer that it ends in
    int64_t layer        # that layer
    int64_t rescale      # whether that layer is then made to sum to 1

# One block's memory. A node that no lane can reach is never written, and `live` says which are.
ctypedef struct Sweep:
    Block* block
    Py_ssize_t column
    uint64_t present     # the codes that the lanes have in that column, as bits
    uint64_t* bits       # [lane]: each lane's own
    double* ones
    double* spare
    double* total
    double* scale        # [layer][lane]
    double* alpha        # [node][lane]
    double* beta         # [node of one segment][lane]
    char* live
    char* live_back
    bint maximise        # keep the best path into each node, not the sum of all
    const int64_t* path  # if not NULL, the only state allowed in each layer, or -1
    double* posterior    # if not NULL, OUT [layer][state] of lane 0


cdef inline double edge_weight(int kind, double v, uint64_t bit, uint64_t yes, uint64_t no) noexcept nogil:
    if kind == VALUE:
        return v
    if kind == COMPLEMENT:
        return 1.0 - v
    return (v if bit & yes else 0.0) + (1.0 - v if bit & no else 0.0)


cdef inline void push(int kind, bint add, Input alpha, Input v, const uint64_t* bits, uint64_t yes, uint64_t no,
                      Output out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    if add:
        for i in range(n):
            out[i] += alpha[i] * edge_weight(kind, v[i], bits[i], yes, no)
    else:
        for i in range(n):
            out[i] = alpha[i] * edge_weight(kind, v[i], bits[i], yes, no)


cdef inline void pull(int kind, bint add, Input alpha, Input beta, Input v, const uint64_t* bits, uint64_t yes,
                      uint64_t no, Output out, Output gradient, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double flow, rest
    for i in range(n):
        flow, rest = alpha[i] * beta[i], beta[i] * edge_weight(kind, v[i], bits[i], yes, no)
        if kind == MASKED:
            flow = (flow if bits[i] & yes else 0.0) - (flow if bits[i] & no else 0.0)
        gradient[i] += -flow if kind == COMPLEMENT else flow
        out[i] = out[i] + rest if add else rest


cdef inline uint64_t widen(const uint8_t* codes, uint64_t* bits_out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint64_t present = 0
    for i in range(n):
        bits_out[i] = codes[i]
    for i in range(n):
        bits_out[i] = <uint64_t> 1 << bits_out[i]
        present |= bits_out[i]
    return present


cdef inline void take_log(double sign, Input total, Output loglike, Output inverse_out, Py_ssize_t n) noexcept nogil:
    # An impossible history stays at -infinity whatever it is divided by, and adds nothing to the gradient.
    cdef Py_ssize_t i
    cdef double term
    for i in range(n):
        term = vlog(total[i])
        loglike[i] += sign * term if total[i] > 1e-300 else vlog(0.0)
    for i in range(n):
        term = 1.0 / total[i]
        inverse_out[i] = term if total[i] > 1e-300 else 0.0


cdef class HMMKernel(Kernel):
    """The probability of each row's codes, summed over the paths through a trellis.

    `codes` (n_columns, n_rows) are below 64. Each row of `edges` is (source, target, parameter or -1, slot, column or
    -1), and of `masks` the codes (yes, no) as bits. Nodes count from the start of their segment: the layer before, the
    segment's own, then the layer after; the edges into a node come before those out of it. Each row of `segments` is
    (first edge, stop, width, layer, rescale). The first `n_steps` lead from layer to layer. Then comes an *entry* for
    each of `n_starts`, which leads from its node 0 into the layer where such a block starts. Any more are one for each
    start, and give the probability of the event that its rows are conditioned on.
    """

    cdef readonly Py_ssize_t n_states, n_layers
    cdef Py_ssize_t n_parameters, n_starts, n_nodes, max_width
    cdef bint conditional
    cdef const uint8_t* codes
    cdef const Edge* edges
    cdef const Segment* segments
    cdef const int64_t* layer_at
    cdef const int64_t* counts
    cdef const int64_t* first

    def __init__(self, n_states, n_slots, codes, edges, masks, segments, n_steps, n_starts):
        self.arguments = (n_states, n_slots, codes, edges, masks, segments, n_steps, n_starts)
        self.n_states, self.n_slots, self.n_layers, self.n_starts = n_states, tuple(n_slots), n_steps + 1, n_starts
        self.n_rows, self.conditional = codes.shape[1], len(segments) == n_steps + 2 * n_starts
        check_range(np.array([n_states, n_starts, n_steps + 1]), 1, 2**20)
        edges = checked(edges, np.int64, (len(edges), 5))
        segments = checked(segments, np.int64, (n_steps + n_starts * (1 + self.conditional), 5))
        first, stop, width, layer = segments.T[:4]
        if not (np.array_equal(np.append(0, stop), np.append(first, len(edges))) and (stop >= first).all()
                and np.array_equal(layer[:n_steps], np.arange(1, n_steps + 1))):
            raise ValueError("the segments must share out the edges, and the steps follow each other")
        check_range(codes, 0, 64)
        check_range(width, n_states, 2**24)
        check_range(layer, 0, self.n_layers)
        source, target, parameter, slot, column = edges.T
        segment = np.repeat(np.arange(len(segments)), stop - first)
        check_range(parameter, -1, len(n_slots))
        check_range(column, -1, len(codes))
        if ((source < 0) | (source >= np.minimum(target, width[segment])) | (target >= width[segment] + n_states)
                | (target < n_states) | (slot < 0) | (slot >= np.append(n_slots, 1)[parameter])).any():
            raise ValueError("an edge lies outside its segment or its parameter")
        lowest = np.tile(np.append(n_slots, 0), (len(segments), 1))
        np.minimum.at(lowest, (segment, parameter), slot)
        later = np.minimum.accumulate(np.vstack([lowest[:n_steps], np.append(n_slots, 0)])[::-1])[::-1]
        own = lowest[n_steps:].reshape(-1, n_starts, len(n_slots) + 1).min(axis=0)
        self.first_slot = np.minimum(own, later[layer[n_steps:n_steps + n_starts]])[:, :len(n_slots)].copy()
        self.n_parameters = len(n_slots)
        self.first = <int64_t*> self.hold(self.first_slot, np.int64, (n_starts, self.n_parameters))
        self.counts = <int64_t*> self.hold(n_slots, np.int64, (self.n_parameters,))
        table = np.column_stack([edges, checked(masks, np.uint64, (len(edges), 2)).view(np.int64)])
        self.edges = <Edge*> self.hold(np.vstack([table, np.zeros(7, np.int64)]), np.int64, (len(edges) + 1, 7))
        self.segments = <Segment*> self.hold(segments, np.int64, segments.shape)
        self.codes = <uint8_t*> self.hold(codes, np.uint8, codes.shape)
        # A segment's nodes lie just before the layer that it ends in, so an entry borrows those of a skipped step.
        self.max_width = width.max()
        layer_at = self.max_width + np.append(0, np.cumsum(width[:n_steps]))
        self.layer_at = <int64_t*> self.hold(layer_at, np.int64, (self.n_layers,))
        self.n_nodes = layer_at[n_steps] + n_states
        self.scratch_per_lane = 4 + self.n_layers + self.n_nodes + self.max_width + n_states
        self.scratch_per_block = (self.n_nodes + self.max_width + n_states) // 8 + 1

    def sampler(self, seed):
        """Return the kernel that draws each animal's path."""
        cdef PathSampler other = PathSampler(*self.arguments)
        other.state = seed
        return other

    cdef void lay_out(self, Sweep* w, Block* block) noexcept nogil:
        cdef Py_ssize_t n = block.n
        memset(w, 0, sizeof(Sweep))
        w.block, w.column = block, -1
        w.bits, w.ones, w.spare = <uint64_t*> block.scratch, block.scratch + n, block.scratch + 2 * n
        w.total, w.scale = block.scratch + 3 * n, block.scratch + 4 * n
        w.alpha = w.scale + self.n_layers * n
        w.beta = w.alpha + self.n_nodes * n
        w.live = <char*> (block.scratch + self.scratch_per_lane * n)
        w.live_back = w.live + self.n_nodes
        fill(w.ones, 1.0, n)
        fill(w.spare, 0.0, n)
        fill(block.loglike, 0.0, n)

    cdef void run(self, Block* block) noexcept nogil:
        cdef Sweep w
        cdef Py_ssize_t k, first
        cdef const Segment* entry = self.segments + self.n_layers - 1 + block.start
        self.lay_out(&w, block)
        for k in range(self.n_parameters if block.differentiate else 0):
            first = self.first[block.start * self.n_parameters + k]
            fill(block.gradient[k] + first * block.n, 0.0, (self.counts[k] - first) * block.n)
        self.forward(&w, entry, self.n_layers - 1, 1.0)
        if block.differentiate:
            self.backward(&w, entry, self.n_layers - 1, 1.0)
        if self.conditional:
            entry += self.n_starts
            self.forward(&w, entry, entry.layer, -1.0)
            if block.differentiate:
                self.backward(&w, entry, entry.layer, -1.0)

    cdef inline int classify(self, Sweep* w, const Edge* edge) noexcept nogil:
        cdef uint64_t present = 1
        if edge.column >= 0:
            if edge.column != w.column:
                w.column = edge.column
                w.present = widen(self.codes + edge.column * self.n_rows + w.block.row, w.bits, w.block.n)
            present = w.present
        cdef uint64_t yes = edge.yes & present, no = edge.no & present
        if edge.column < 0:
            return VALUE if yes else COMPLEMENT if no else CLOSED
        if no == 0:
            return CLOSED if yes == 0 else VALUE if yes == present else MASKED
        return COMPLEMENT if yes == 0 and no == present else MASKED

    cdef inline const double* value_of(self, Sweep* w, const Edge* edge) noexcept nogil:
        return w.block.value[edge.parameter][edge.slot] if edge.parameter >= 0 else w.ones

    cdef inline double weight_of(self, Sweep* w, const Edge* edge) noexcept nogil:
        cdef int kind = self.classify(w, edge)
        return 0.0 if kind == CLOSED else edge_weight(kind, self.value_of(w, edge)[0], w.bits[0], edge.yes, edge.no)

    cdef inline const Segment* ending_in(self, const Segment* entry, Py_ssize_t layer) noexcept nogil:
        return entry if layer == entry.layer else self.segments + layer - 1

    cdef void forward(self, Sweep* w, const Segment* entry, Py_ssize_t last, double sign) noexcept nogil:
        # Adds `sign` times the log-probability to the block, and leaves one over the last layer's sum in its `scale`.
        cdef Py_ssize_t layer, s, i, at, n = w.block.n
        cdef const Segment* segment
        cdef double* node
        at = self.layer_at[entry.layer] - entry.width
        memset(w.live + at, 0, self.n_nodes - at)
        w.live[at] = True
        fill(w.alpha + at * n, 1.0, n)
        for layer in range(entry.layer, last + 1):
            segment, at = self.ending_in(entry, layer), self.layer_at[layer]
            self.push_segment(w, segment)
            if w.path != NULL and w.path[layer] >= 0:
                for s in range(self.n_states):
                    w.live[at + s] &= s == w.path[layer]
            if not (segment.rescale or layer == last):
                continue
            fill(w.total, 0.0, n)
            for s in range(self.n_states):
                if w.live[at + s]:
                    add_scaled(w.total, 1.0, w.alpha + (at + s) * n, n)
            take_log(sign, w.total, w.block.loglike, w.scale + layer * n, n)
            for s in range(self.n_states if layer < last else 0):
                node = w.alpha + (at + s) * n
                for i in range(n if w.live[at + s] else 0):
                    node[i] *= w.scale[layer * n + i]

    cdef void push_segment(self, Sweep* w, const Segment* segment) noexcept nogil:
        cdef Py_ssize_t e, n = w.block.n, at = self.layer_at[segment.layer] - segment.width
        cdef char* live = w.live + at
        cdef const Edge* edge
        cdef const double* v
        cdef double* source
        cdef double* target
        cdef int kind
        for e in range(segment.first, segment.stop):
            edge = self.edges + e
            kind = self.classify(w, edge) if live[edge.source] else CLOSED
            if kind == CLOSED:
                continue
            source, target = w.alpha + (at + edge.source) * n, w.alpha + (at + edge.target) * n
            v = self.value_of(w, edge)
            if w.maximise and live[edge.target]:
                target[0] = max(target[0], source[0] * self.weight_of(w, edge))
            elif kind == VALUE:
                push(VALUE, live[edge.target], source, v, w.bits, 0, 0, target, n)
            elif kind == COMPLEMENT:
                push(COMPLEMENT, live[edge.target], source, v, w.bits, 0, 0, target, n)
            else:
                push(MASKED, live[edge.target], source, v, w.bits, edge.yes, edge.no, target, n)
            live[edge.target] = True

    cdef void backward(self, Sweep* w, const Segment* entry, Py_ssize_t last, double sign) noexcept nogil:
        # Beta is weight * P(the rest of the codes | node) / P(all of them), so alpha * beta is a posterior probability.
        cdef Py_ssize_t layer, s, i, at, n = w.block.n
        cdef const Segment* segment
        cdef const double* scale
        cdef double* before
        cdef double* after
        for layer in range(last, entry.layer - 1, -1):
            segment, at, scale = self.ending_in(entry, layer), self.layer_at[layer], w.scale + layer * n
            for s in range(self.n_states):
                before, after = w.beta + s * n, w.beta + (segment.width + s) * n
                w.live_back[segment.width + s] = w.live[at + s] and (layer == last or w.live_back[s])
                if not w.live_back[segment.width + s]:
                    continue
                if layer == last:
                    for i in range(n):
                        after[i] = sign * w.block.weight[i] * scale[i]
                elif segment.rescale:
                    # A state that a lane cannot be in may explain its future so much better that beta would overflow.
                    for i in range(n):
                        after[i] = clip(before[i] * scale[i], -1e290, 1e290)
                else:
                    for i in range(n):
                        after[i] = before[i]
                if w.posterior != NULL:
                    w.posterior[layer * self.n_states + s] = w.alpha[(at + s) * n] * (
                        after[0] if layer == last else before[0])
            memset(w.live_back, 0, segment.width)
            self.pull_segment(w, segment)

    cdef void pull_segment(self, Sweep* w, const Segment* segment) noexcept nogil:
        cdef Py_ssize_t e, n = w.block.n, at = self.layer_at[segment.layer] - segment.width
        cdef const Edge* edge
        cdef const double* v
        cdef double* alpha
        cdef double* source
        cdef double* target
        cdef double* gradient
        cdef int kind
        cdef bint add
        for e in range(segment.stop - 1, segment.first - 1, -1):
            edge = self.edges + e
            kind = self.classify(w, edge) if w.live[at + edge.source] and w.live_back[edge.target] else CLOSED
            if kind == CLOSED:
                continue
            alpha, v, add = w.alpha + (at + edge.source) * n, self.value_of(w, edge), w.live_back[edge.source]
            source, target, gradient = w.beta + edge.source * n, w.beta + edge.target * n, w.spare
            if edge.parameter >= 0 and w.block.differentiate:
                gradient = w.block.gradient[edge.parameter] + edge.slot * n
            if kind == VALUE:
                pull(VALUE, add, alpha, target, v, w.bits, 0, 0, source, gradient, n)
            elif kind == COMPLEMENT:
                pull(COMPLEMENT, add, alpha, target, v, w.bits, 0, 0, source, gradient, n)
            else:
                pull(MASKED, add, alpha, target, v, w.bits, edge.yes, edge.no, source, gradient, n)
            w.live_back[edge.source] = True

    cdef void trace(self, Sweep* w, const Segment* entry, const double* uniform, int64_t* path_out) noexcept nogil:
        # Walks back from the last layer along the best edges, or along edges drawn with one uniform for each segment.
        cdef Py_ssize_t layer, at = self.layer_at[self.n_layers - 1], node, e, k, s
        cdef const Segment* segment
        cdef const Edge* edge
        cdef Choice choice
        begin(&choice, uniform[self.n_layers])
        for k in range(2):
            for s in range(self.n_states):
                offer(&choice, k, w.maximise, s, w.alpha[at + s] if w.live[at + s] else 0.0)
        node = choice.chosen
        for layer in range(self.n_layers - 1, entry.layer - 1, -1):
            if node < 0:
                return
            segment, path_out[layer], choice.rest = self.ending_in(entry, layer), node, uniform[layer]
            at, node = self.layer_at[layer] - segment.width, segment.width + node
            while node >= self.n_states:
                begin(&choice, choice.rest)
                for k in range(2):
                    for e in range(segment.first, segment.stop):
                        edge = self.edges + e
                        if edge.target == node and w.live[at + edge.source]:
                            offer(&choice, k, w.maximise, edge.source,
                                  w.alpha[at + edge.source] * self.weight_of(w, edge))
                node = choice.chosen

    cdef tuple decode(self, int task, rows, starts, values, uniforms, paths):
        # One lane at a time, since the lanes may differ in stratum and start.
        cdef Py_ssize_t i, k, s, m = len(rows), n_parameters = self.n_parameters, n_values = sum(self.n_slots)
        cdef Block block
        cdef Sweep w
        cdef const Segment* entry
        cdef double one = 1.0
        rows, starts = checked(rows, np.int64, (m,)), checked(starts, np.int64, (m,))
        check_range(rows, 0, self.n_rows)
        check_range(starts, 0, self.n_starts)
        table = np.vstack([checked(v, float, (size, m)) for v, size in zip(values, self.n_slots, strict=True)]).T.copy()
        uniforms = checked(np.zeros((m, self.n_layers + 1)) if uniforms is None else uniforms, float,
                           (m, self.n_layers + 1))
        paths = checked(np.full((m, self.n_layers), -1) if paths is None else paths, np.int64, (m, self.n_layers))
        posterior = np.zeros((m if task == POSTERIOR else 1, self.n_layers, self.n_states))
        loglike, scratch = np.zeros(m), np.zeros(self.scratch_per_lane + self.scratch_per_block)
        pointers = np.zeros(n_parameters + n_values, np.uintp)
        if m == 0:
            return posterior, paths, loglike
        cdef double** slots = <double**> address(pointers) + n_parameters
        cdef double* lanes = <double*> address(table)
        cdef const int64_t* row = <int64_t*> address(rows)
        cdef const int64_t* start = <int64_t*> address(starts)
        cdef const double* uniform = <double*> address(uniforms)
        cdef int64_t* path = <int64_t*> address(paths)
        cdef double* posterior_out = <double*> address(posterior)
        cdef double* loglike_out = <double*> address(loglike)
        block.n, block.differentiate, block.weight = 1, False, &one
        block.value, block.scratch, s = <double***> address(pointers), <double*> address(scratch), 0
        for k in range(n_parameters):
            block.value[k] = slots + s
            s += self.counts[k]
        for i in range(m):
            with nogil:
                for s in range(n_values):
                    slots[s] = lanes + i * n_values + s
                block.row, block.loglike, entry = row[i], loglike_out + i, self.segments + self.n_layers - 1 + start[i]
                self.lay_out(&w, &block)
                w.maximise, w.path = task == BEST, path + i * self.n_layers if task == SCORE else NULL
                self.forward(&w, entry, self.n_layers - 1, 1.0)
                if task == POSTERIOR:
                    w.posterior = posterior_out + i * self.n_layers * self.n_states
                    self.backward(&w, entry, self.n_layers - 1, 1.0)
                elif task != SCORE:
                    self.trace(&w, entry, uniform + i * (self.n_layers + 1), path + i * self.n_layers)
            PyErr_CheckSignals()
        return posterior, paths, loglike

    def posterior(self, rows, starts, values):
        """Return the probability of each state given the codes, shape (m, n_layers, n_states); 0 before the start.

        Here and below there are m lanes, each with a row, a start and its own `values`: an array (n_slots, m) for each
        parameter.
        """
        return self.decode(POSTERIOR, rows, starts, values, None, None)[0]

    def most_likely(self, rows, starts, values):
        """Return the most likely path (Viterbi), shape (m, n_layers); -1 before the start, or if there is none."""
        return self.decode(BEST, rows, starts, values, None, None)[1]

    def draw(self, rows, starts, values, uniforms):
        """Return paths drawn given the codes, from `uniforms` of shape (m, n_layers + 1)."""
        return self.decode(DRAW, rows, starts, values, uniforms, None)[1]

    def path_loglike(self, rows, starts, values, paths):
        """Return the log-probability of the codes together with `paths`, in which -1 stands for any state."""
        return self.decode(SCORE, rows, starts, values, None, paths)[2]


cdef class PathSampler(HMMKernel):
    """Forward-filter, backward-sample: the gradient is that of a path drawn for each animal, given its codes.

    The animals of a row go back through the trellis together, and split between the edges into each node.
    """

    cdef uint64_t state

    cdef void backward(self, Sweep* w, const Segment* entry, Py_ssize_t last, double sign) noexcept nogil:
        cdef Py_ssize_t i
        if sign < 0.0:  # the event that the rows are conditioned on has no states to draw
            HMMKernel.backward(self, w, entry, last, sign)
            return
        for i in range(w.block.n):
            if w.block.weight[i] != 0.0 and w.block.loglike[i] > -1e300:
                self.walk(w, entry, last, i)

    cdef void walk(self, Sweep* w, const Segment* entry, Py_ssize_t last, Py_ssize_t i) noexcept nogil:
        # `beta` holds the number of the row's animals at each node of one segment.
        cdef Py_ssize_t layer, s, later, n = w.block.n, at = self.layer_at[last]
        cdef const Segment* segment = self.ending_in(entry, last)
        cdef double rest, left = count_draws(w.block.weight[i]), each = w.block.weight[i] / left
        cdef double* count = w.beta
        for s in range(self.n_states):
            rest = 0.0
            for later in range(s, self.n_states):
                rest += w.alpha[(at + later) * n + i] if w.live[at + later] else 0.0
            count[s] = binomial(&self.state, left, w.alpha[(at + s) * n + i] / rest) if w.live[at + s] else 0.0
            left -= count[s]
        for layer in range(last, entry.layer - 1, -1):
            segment = self.ending_in(entry, layer)
            for s in range(self.n_states):
                count[segment.width + s] = count[s]
            fill(count, 0.0, segment.width)
            for s in range(segment.width + self.n_states - 1, self.n_states - 1, -1):
                if count[s] > 0.0:
                    self.step_back(w, segment, s, i, each)

    cdef void step_back(self, Sweep* w, const Segment* segment, Py_ssize_t node, Py_ssize_t i,
                        double each) noexcept nogil:
        # Shares the animals at `node` between the edges into it, and adds the gradient of the edges that they take.
        cdef Py_ssize_t e, second, final = -1, n = w.block.n, at = self.layer_at[segment.layer] - segment.width
        cdef const Edge* edge
        cdef uint64_t bit
        cdef double weight, mass, taken, rest = 0.0, left = w.beta[node]
        for second in range(2):
            for e in range(segment.first, segment.stop):
                edge = self.edges + e
                if edge.target != node or not w.live[at + edge.source]:
                    continue
                bit = 1
                if edge.column >= 0:
                    bit <<= self.codes[edge.column * self.n_rows + w.block.row + i]
                weight = edge_weight(MASKED, self.value_of(w, edge)[i], bit, edge.yes, edge.no)
                mass = w.alpha[(at + edge.source) * n + i] * weight
                if not mass > 0.0:
                    continue
                if not second:
                    rest, final = rest + mass, e
                    continue
                taken = left if e == final or mass >= rest else binomial(&self.state, left, mass / rest)
                left, rest = left - taken, rest - mass
                w.beta[edge.source] += taken
                if edge.parameter >= 0:
                    w.block.gradient[edge.parameter][edge.slot * n + i] += each * taken / weight * (
                        (1.0 if bit & edge.yes else 0.0) - (1.0 if bit & edge.no else 0.0))


# Picks one of several options in two rounds of offers: the first adds up their weights.
ctypedef struct Choice:
    Py_ssize_t chosen
    double total, best, uniform, below
    double rest  # where the uniform fell within the chosen option, which is again uniform


cdef inline void begin(Choice* choice, double uniform) noexcept nogil:
    choice.chosen, choice.total, choice.best, choice.below, choice.uniform = -1, 0.0, 0.0, 0.0, uniform


cdef inline void offer(Choice* choice, bint second, bint maximise, Py_ssize_t option, double weight) noexcept nogil:
    if not second:
        choice.total += weight
    elif maximise:
        if weight > choice.best:
            choice.chosen, choice.best = option, weight
    elif weight > 0.0 and choice.below <= choice.uniform * choice.total:
        choice.chosen, choice.rest = option, min(1.0, (choice.uniform * choice.total - choice.below) / weight)
        choice.below += weight
