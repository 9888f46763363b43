"""The hidden states of a trellis, given the codes: their probabilities, and paths that are best, drawn or scored."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t

from mrstats._ext.base cimport Block, Compiled, address
from mrstats._ext.trellis cimport Edge, Segment, Sweep, TrellisKernel, ending_in, weight_of

import numpy as np

from mrstats._ext.base import check_range, checked

# Picks one of several options in two rounds of offers: the first adds up their weights.
ctypedef struct Choice:
    Py_ssize_t chosen
    double total, best, uniform, below
    double rest  # where the uniform fell within the chosen option, which is again uniform


cdef inline void open_choice(Choice* choice, double uniform) noexcept nogil:
    choice.chosen = -1
    choice.total = choice.best = choice.below = 0.0
    choice.uniform = uniform


cdef inline void offer(Choice* choice, bint second, bint maximise, Py_ssize_t option, double weight) noexcept nogil:
    if not second:
        choice.total += weight
    elif maximise:
        if weight > choice.best:
            choice.chosen = option
            choice.best = weight
    elif weight > 0.0 and choice.below <= choice.uniform * choice.total:
        choice.chosen = option
        choice.rest = min(1.0, (choice.uniform * choice.total - choice.below) / weight)
        choice.below += weight


@cython.final
cdef class Decoder(Compiled):
    """Decodes m lanes of an HMMKernel, for one thread.

    Each lane has a row, a start and its own `values`: an array (n_slots, m) for each parameter. Since the lanes may
    differ in stratum and start, each is a block of its own.
    """

    cdef TrellisKernel kernel
    cdef Py_ssize_t m, n_values, last
    cdef const int64_t* rows
    cdef const int64_t* starts
    cdef double* values  # [lane][the slots of every parameter]
    cdef double** slots  # where the block finds each of those
    cdef double weight, loglike
    cdef Block block
    cdef Sweep sweep

    def __init__(self, TrellisKernel kernel not None, rows, starts, values):
        cdef Py_ssize_t k, m = len(rows)
        self.arguments = (kernel, rows, starts, values)
        self.kernel = kernel
        self.m = m
        self.n_values = sum(kernel.n_slots)
        self.last = kernel.n_layers - 1
        rows = checked(rows, np.int64, (m,))
        starts = checked(starts, np.int64, (m,))
        check_range(rows, 0, kernel.n_rows)
        check_range(starts, 0, kernel.n_starts)
        self.rows = <int64_t*> self.hold(rows, np.int64, (m,))
        self.starts = <int64_t*> self.hold(starts, np.int64, (m,))
        by_slot = np.vstack([checked(v, float, (size, m)) for v, size in zip(values, kernel.n_slots, strict=True)])
        self.values = <double*> self.hold(by_slot.T, float, (m, self.n_values))

        scratch = np.zeros(kernel.scratch_per_lane + kernel.scratch_per_block)
        pointers = np.zeros(kernel.n_parameters + self.n_values, np.uintp)
        self.weight = 1.0
        self.block.n = 1
        self.block.differentiate = False
        self.block.weight = &self.weight
        self.block.loglike = &self.loglike
        self.block.scratch = <double*> self.hold(scratch, float, scratch.shape)
        self.block.value = <double***> self.hold(pointers, np.uintp, pointers.shape)
        self.slots = <double**> self.block.value + kernel.n_parameters
        cdef double** slots = self.slots
        for k in range(kernel.n_parameters):
            self.block.value[k] = slots
            slots += kernel.counts[k]

    def posterior(self):
        """Return the probability of each state given the codes, shape (m, n_layers, n_states); 0 before the start."""
        cdef Py_ssize_t i, size = self.kernel.n_layers * self.kernel.n_states
        cdef const Segment* entry
        posterior = np.zeros((self.m, self.kernel.n_layers, self.kernel.n_states))
        cdef double* out = <double*> address(posterior)
        for i in range(self.m):
            with nogil:
                entry = self.filter(i, False, NULL)
                self.sweep.posterior = out + i * size
                self.kernel.backward(&self.sweep, entry, self.last, 1.0)
            PyErr_CheckSignals()
        return posterior

    def most_likely(self):
        """Return the most likely path (Viterbi), shape (m, n_layers); -1 before the start, or if there is none."""
        return self.paths(True, np.zeros((self.m, self.kernel.n_layers + 1)))

    def draw(self, uniforms):
        """Return paths drawn given the codes, from `uniforms` of shape (m, n_layers + 1)."""
        return self.paths(False, checked(uniforms, float, (self.m, self.kernel.n_layers + 1)))

    def path_loglike(self, paths):
        """Return the log-probability of the codes together with `paths`, in which -1 stands for any state."""
        cdef Py_ssize_t i, n_layers = self.kernel.n_layers
        paths = checked(paths, np.int64, (self.m, n_layers))
        loglike = np.zeros(self.m)
        cdef const int64_t* path = <int64_t*> address(paths)
        cdef double* out = <double*> address(loglike)
        for i in range(self.m):
            with nogil:
                self.filter(i, False, path + i * n_layers)
                out[i] = self.loglike
            PyErr_CheckSignals()
        return loglike

    cdef paths(self, bint maximise, uniforms):
        cdef Py_ssize_t i, n_layers = self.kernel.n_layers
        cdef const Segment* entry
        paths = np.full((self.m, n_layers), -1, np.int64)
        cdef const double* uniform = <double*> address(uniforms)
        cdef int64_t* out = <int64_t*> address(paths)
        for i in range(self.m):
            with nogil:
                entry = self.filter(i, maximise, NULL)
                self.trace(entry, uniform + i * (n_layers + 1), out + i * n_layers)
            PyErr_CheckSignals()
        return paths

    cdef const Segment* filter(self, Py_ssize_t i, bint maximise, const int64_t* path) noexcept nogil:
        # Sweeps forwards through lane `i`, and returns its entry.
        cdef Py_ssize_t s
        for s in range(self.n_values):
            self.slots[s] = self.values + i * self.n_values + s
        self.block.row = self.rows[i]
        self.block.start = self.starts[i]
        cdef const Segment* entry = self.kernel.begin(&self.sweep, &self.block)
        self.sweep.maximise = maximise
        self.sweep.path = path
        self.kernel.forward(&self.sweep, entry, self.last, 1.0)
        return entry

    cdef void trace(self, const Segment* entry, const double* uniform, int64_t* path_out) noexcept nogil:
        # Walks back from the last layer along the best edges, or along edges drawn with one uniform for each segment.
        cdef Py_ssize_t layer, second, s
        cdef Py_ssize_t at = self.kernel.layer_at[self.last]
        cdef Sweep* w = &self.sweep
        cdef Choice choice
        open_choice(&choice, uniform[self.last + 1])
        for second in range(2):
            for s in range(self.kernel.n_states):
                offer(&choice, second, w.maximise, s, w.alpha[at + s] if w.live[at + s] else 0.0)
        cdef Py_ssize_t state = choice.chosen
        for layer in range(self.last, entry.layer - 1, -1):
            if state < 0:
                return
            path_out[layer] = state
            state = self.state_before(ending_in(self.kernel.segments, entry, layer), state, uniform[layer])

    cdef Py_ssize_t state_before(self, const Segment* segment, Py_ssize_t state, double uniform) noexcept nogil:
        # Walks back through one segment from `state` in its last layer. Returns -1 if no edge leads there.
        cdef Py_ssize_t second, e
        cdef Py_ssize_t at = self.kernel.layer_at[segment.layer] - segment.width
        cdef Py_ssize_t node = segment.width + state
        cdef Sweep* w = &self.sweep
        cdef const Edge* edges = self.kernel.edges
        cdef const Edge* edge
        cdef Choice choice
        choice.rest = uniform
        while node >= self.kernel.n_states:
            open_choice(&choice, choice.rest)
            for second in range(2):
                for e in range(segment.first, segment.stop):
                    edge = edges + e
                    if edge.target == node and w.live[at + edge.source]:
                        offer(&choice, second, w.maximise, edge.source, w.alpha[at + edge.source] * weight_of(w, edge))
            node = choice.chosen
        return node
