"""The gradient of a hidden Markov model along paths that are drawn for its animals, for Monte Carlo boosting."""

from libc.math cimport INFINITY
from libc.stdint cimport uint64_t

from mrstats._ext.base cimport Block, Kernel
from mrstats._ext.draws cimport binomial, count_draws
from mrstats._ext.trellis cimport MASKED, Edge, Segment, Sweep, TrellisKernel, edge_weight, ending_in, value_of
from mrstats._ext.vector cimport fill


cdef class PathSampler(Kernel):
    """Forward-filter, backward-sample: the gradient is that of a path drawn for each animal, given its codes.

    The animals of a row go back through the trellis together, and split between the edges into each node.
    """

    cdef TrellisKernel kernel
    cdef uint64_t state

    def __init__(self, TrellisKernel kernel not None, seed):
        self.arguments = (kernel, seed)
        self.kernel = kernel
        self.state = seed
        self.n_rows = kernel.n_rows
        self.n_slots = kernel.n_slots
        self.first_slot = kernel.first_slot
        self.scratch_per_lane = kernel.scratch_per_lane
        self.scratch_per_block = kernel.scratch_per_block

    def sampler(self, seed):
        """Return another sampler of the same kernel."""
        return PathSampler(self.kernel, seed)

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t i
        cdef Sweep w
        cdef const Segment* entry = self.kernel.begin(&w, block)
        self.kernel.forward(&w, entry, self.kernel.n_layers - 1, 1.0)
        if block.differentiate:
            for i in range(block.n):
                if block.weight[i] != 0.0 and block.loglike[i] > -INFINITY:
                    self.walk(&w, entry, i)
        self.kernel.condition(&w, entry)  # that event has no states to draw

    cdef void walk(self, Sweep* w, const Segment* entry, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t layer, s, n_states = self.kernel.n_states
        cdef const Segment* segment
        cdef double animals = count_draws(w.block.weight[i])
        cdef double each = w.block.weight[i] / animals
        cdef double* count = w.beta  # the number of the row's animals at each node of one segment
        self.end_in_states(w, i, animals)
        for layer in range(self.kernel.n_layers - 1, entry.layer - 1, -1):
            segment = ending_in(self.kernel.segments, entry, layer)
            for s in range(n_states):
                count[segment.width + s] = count[s]
            fill(count, 0.0, segment.width)
            for s in range(segment.width + n_states - 1, n_states - 1, -1):
                if count[s] > 0.0:
                    self.step_back(w, segment, s, i, each)

    cdef void end_in_states(self, Sweep* w, Py_ssize_t i, double left) noexcept nogil:
        # Shares `left` animals between the states of the last layer.
        cdef Py_ssize_t s, later, n = w.block.n
        cdef Py_ssize_t at = self.kernel.layer_at[self.kernel.n_layers - 1]
        cdef double rest
        for s in range(self.kernel.n_states):
            w.beta[s] = 0.0
            if not w.live[at + s]:
                continue
            rest = 0.0
            for later in range(s, self.kernel.n_states):
                if w.live[at + later]:
                    rest += w.alpha[(at + later) * n + i]
            w.beta[s] = binomial(&self.state, left, w.alpha[(at + s) * n + i] / rest)
            left -= w.beta[s]

    cdef void step_back(self, Sweep* w, const Segment* segment, Py_ssize_t node, Py_ssize_t i,
                        double each) noexcept nogil:
        # Shares the animals at `node` between the edges into it, and adds the gradient of the edges that they take.
        # The first round adds up the mass of those edges.
        cdef Py_ssize_t e, second, final = -1, n = w.block.n
        cdef Py_ssize_t at = self.kernel.layer_at[segment.layer] - segment.width
        cdef const Edge* edges = self.kernel.edges
        cdef const Edge* edge
        cdef uint64_t bit
        cdef double weight, mass, taken, slope
        cdef double rest = 0.0
        cdef double left = w.beta[node]
        for second in range(2):
            for e in range(segment.first, segment.stop):
                edge = edges + e
                if edge.target != node or not w.live[at + edge.source]:
                    continue
                bit = 1
                if edge.column >= 0:
                    bit <<= w.codes[edge.column * w.n_rows + i]
                weight = edge_weight(MASKED, value_of(w, edge)[i], bit, edge.yes, edge.no)
                mass = w.alpha[(at + edge.source) * n + i] * weight
                if not mass > 0.0:
                    continue
                if not second:
                    rest += mass
                    final = e
                    continue
                taken = left if e == final or mass >= rest else binomial(&self.state, left, mass / rest)
                left -= taken
                rest -= mass
                w.beta[edge.source] += taken
                if edge.parameter >= 0:
                    slope = (1.0 if bit & edge.yes else 0.0) - (1.0 if bit & edge.no else 0.0)
                    w.block.gradient[edge.parameter][edge.slot * n + i] += each * taken / weight * slope
