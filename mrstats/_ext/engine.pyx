# vectorised
"""Coefficients -> predictors -> kernel -> gradient, fused over blocks of rows that fit in the cache."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, isfinite, isnan
from libc.stdint cimport int8_t, int16_t, int64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy

from mrstats._ext.base cimport Block, Collector, Kernel, Objective, Plan, Predictor, address
from mrstats._ext.links cimport invert_link
from mrstats._ext.mixture cimport multiply, normalise, relative_to, to_relative
from mrstats._ext.parameters cimport Parameter, fold, gather, scatter, width
from mrstats._ext.recaptures cimport Recaptures, run_recaptures, suits
from mrstats._ext.vector cimport add_scaled, dot, fill, total

import numpy as np

from mrstats._ext.base import checked
from mrstats.common.threads import run_in_threads

cdef enum:
    MAX_PARAMETERS = 12
    CHUNK_CELLS = 60000   # about 0.1 ms of work: the least that is worth giving to a thread
    MAX_CHUNKS = 128
    MOST_KEPT = 1000000   # nodes times the lanes or chunks for which their gradients are kept: 8 MB a parameter

cdef double NEGLIGIBLE = 1e-18  # a node with less posterior probability in a whole block changes no digit


cdef inline double weighted_total(const double* weight, const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double result = dot(weight, x, n)
    if isnan(result):  # an impossible history with no weight must add nothing
        result = 0.0
        for i in range(n):
            if weight[i] != 0.0:
                result += weight[i] * x[i]
    return result


@cython.final
cdef class Engine(Objective):
    """The log-likelihood of a kernel under a design.

    `predictors` has one Predictor for each parameter of `kernel`, and `starts` says where its coefficients begin
    among all `size`. Each row of `blocks` is (first row, number of rows, stratum, start). Blocks are summed in fixed
    chunks, so the result is the same for any `n_threads`.
    """

    cdef Kernel kernel
    cdef Plan plans[MAX_PARAMETERS]
    cdef Py_ssize_t starts[MAX_PARAMETERS]
    cdef Py_ssize_t table_at[MAX_PARAMETERS + 1]
    cdef Py_ssize_t slot_at[MAX_PARAMETERS + 1]
    cdef Py_ssize_t chunk_at[MAX_CHUNKS + 1]
    cdef Py_ssize_t n_parameters, n_rows, n_blocks, n_chunks, total_work, max_lanes, n_threads
    cdef const int64_t* blocks
    cdef const int64_t* first_slot
    cdef const double* weights
    cdef Recaptures recaptures
    cdef public object information  # see Objective; whoever builds the engine may supply it

    def __init__(self, Kernel kernel not None, predictors, starts, size, blocks, weights, n_threads=1):
        cdef Py_ssize_t k, b, n_blocks = len(blocks), n_starts = len(kernel.first_slot), n_strata = -1
        cdef Plan* p
        predictors = tuple(predictors)
        self.arguments = (kernel, predictors, starts, size, blocks, weights, n_threads)
        self.kernel, self.size, self.n_rows, self.n_threads = kernel, size, kernel.n_rows, n_threads
        self.n_parameters = len(predictors)
        if not 0 < self.n_parameters == len(kernel.n_slots) <= MAX_PARAMETERS:
            raise ValueError(f"the kernel takes {len(kernel.n_slots)} parameters, got {self.n_parameters}")
        self.blocks = <int64_t*> self.hold(blocks, np.int64, (n_blocks, 4))
        self.first_slot = <int64_t*> self.hold(kernel.first_slot, np.int64, (n_starts, self.n_parameters))
        self.weights = <double*> self.hold(weights, float, (self.n_rows,))
        histories = kernel.live_histories()
        if histories is not None:
            self.recaptures.sign = <int8_t*> self.hold(histories[0], np.int8, (kernel.n_slots[0], self.n_rows))
            self.recaptures.last = <int16_t*> self.hold(histories[1], np.int16, (self.n_rows,))
            self.recaptures.stop = <int16_t*> self.hold(histories[2], np.int16, (self.n_rows,))
        for k in range(self.n_parameters):
            self.plans[k] = (<Predictor?> predictors[k]).plan
            self.starts[k] = starts[k]
            p = &self.plans[k]
            if p.n_slots != kernel.n_slots[k] or (width(p) > 1 and p.n_rows != self.n_rows):
                raise ValueError(f"predictor {k} does not have the kernel's rows and slots")
            if not 0 <= self.starts[k] <= self.size - p.n_coefficients:
                raise ValueError(f"the coefficients of predictor {k} lie outside the {size} given")
            if min([self.first_slot[b * self.n_parameters + k] for b in range(n_starts)]) < 0:
                raise ValueError("a first slot is negative")
            n_strata = p.n_strata if k == 0 else min(n_strata, p.n_strata)
            self.table_at[k + 1] = self.table_at[k] + p.n_cells * width(p)
            self.slot_at[k + 1] = self.slot_at[k] + p.n_slots
        self.n_blocks = n_blocks
        self.check_blocks(n_strata, n_starts)
        self.n_chunks = self.split(self.chunk_at, getattr(kernel, "cost", 1), MAX_CHUNKS)

    cdef int check_blocks(self, Py_ssize_t n_strata, Py_ssize_t n_starts) except -1:
        cdef Py_ssize_t b
        cdef const int64_t* block
        for b in range(self.n_blocks):
            block = self.blocks + 4 * b
            if not (0 <= block[0] <= self.n_rows and 0 < block[1] <= self.n_rows - block[0]
                    and 0 <= block[2] < n_strata and 0 <= block[3] < n_starts):
                raise ValueError(f"block {b} lies outside the data")
            self.max_lanes = max(self.max_lanes, block[1])
            self.total_work += self.work(b)
        return 0

    cdef Py_ssize_t split(self, Py_ssize_t* chunk_at_out, Py_ssize_t cost, Py_ssize_t most) noexcept:
        # Shares the blocks between chunks of about equal work, and returns how many. A cell is run `cost` times.
        cdef Py_ssize_t b, c = 1, done = 0
        cdef Py_ssize_t least_work = max(<Py_ssize_t> CHUNK_CELLS, 16 * self.table_at[self.n_parameters])
        cdef Py_ssize_t n_chunks = max(1, min(most, self.n_blocks, self.total_work * cost // least_work))
        for b in range(self.n_blocks if n_chunks > 1 else 0):
            done += self.work(b)
            while c < n_chunks and done >= self.total_work // n_chunks * c:
                chunk_at_out[c] = b + 1
                c += 1
        chunk_at_out[n_chunks] = self.n_blocks
        return n_chunks

    cdef inline Py_ssize_t work(self, Py_ssize_t b) noexcept:
        cdef const int64_t* block = self.blocks + 4 * b
        cdef Py_ssize_t k, slots = 1
        for k in range(self.n_parameters):
            slots += max(0, self.plans[k].n_slots - self.first_slot[block[3] * self.n_parameters + k])
        return slots * (block[1] + 4)

    cdef double evaluate(self, const double* theta, double* gradient_out) except? -1.0:
        return Pass(self).run(theta, gradient_out)

    def detail(self, theta, *, gradient=True, nodes=None, log_mass=None, targets=None, offsets=None, by_row_out=None,
               posterior_out=None, cell_gradients_out=None, node_scores=None, Collector collector=None):
        """Evaluate with the optional inputs and outputs; return (value, gradient, d nodes, d log_mass).

        With `nodes` (n_nodes, n_parameters) and `log_mass` (n_nodes), each row's probability is a mixture: node q
        adds `nodes[q, k]` to every linear predictor of parameter k. Only the positions k in `targets` count, by
        default all. `offsets` maps a parameter's position to an array (n_slots, n_rows) that is added to its linear
        predictor; `cell_gradients_out` maps it to an array of that shape, to which the weighted gradient by linear
        predictor is added. `by_row_out` (n_rows) receives the unweighted log-probabilities, and `posterior_out`
        (n_nodes, n_rows) each row's probability of each node.
        `node_scores` is (slopes, out). `slopes` (m, n_nodes, n_parameters + 1) are the derivatives of the nodes and
        their log-masses by m numbers, and each row's weighted score by those is added to `out` (m, n_rows).
        A `collector` sees the blocks in order, on one thread.
        """
        cdef Pass job = Pass(self)
        cdef Py_ssize_t k
        theta, result = checked(theta, float, (self.size,)), np.zeros(self.size)
        job.differentiate, job.collector = gradient, collector
        if nodes is not None:
            job.n_nodes = len(nodes)
            if not 0 < job.n_nodes < 2**20:
                raise ValueError(f"there must be from 1 to {2**20 - 1} nodes, got {job.n_nodes}")
            nodes = checked(nodes, float, (job.n_nodes, self.n_parameters))
            log_mass = checked(log_mass, float, (job.n_nodes,))
            job.nodes, job.log_mass = <double*> address(nodes), <double*> address(log_mass)
            for k in range(self.n_parameters):
                job.is_target[k] = targets is None or k in targets
        if node_scores is not None:
            job.n_own = len(node_scores[0])
            slopes = checked(node_scores[0], float, (job.n_own, job.n_nodes, self.n_parameters + 1))
            job.own_slopes = <double*> address(slopes)
            job.own_scores_out = writable(node_scores[1], (job.n_own, self.n_rows))
        node_gradient = np.zeros((job.n_nodes, self.n_parameters + 1))
        job.node_gradient_out = <double*> address(node_gradient)
        job.by_row_out = writable(by_row_out, (self.n_rows,))
        job.posterior_out = writable(posterior_out, (job.n_nodes, self.n_rows))
        offsets, cell_gradients_out = dict(offsets or {}), cell_gradients_out or {}
        for k in range(self.n_parameters):
            shape = (self.plans[k].n_slots, self.n_rows)
            job.cell_gradient_out[k] = writable(cell_gradients_out.get(k), shape)
            if k in offsets:
                offsets[k] = checked(offsets[k], float, shape)
                job.offset[k] = <double*> address(offsets[k])
        value = job.run(<double*> address(theta), <double*> address(result))
        return value, result, node_gradient[:, :self.n_parameters], node_gradient[:, self.n_parameters]


cdef double* writable(array, tuple shape) except? NULL:
    if array is None:
        return NULL
    if checked(array, float, shape) is not array or not array.flags.writeable:
        raise ValueError("an output must be a writable, contiguous array of float64")
    return <double*> address(array)


# One thread's memory.
ctypedef struct Workspace:
    Block block
    Parameter parameters[MAX_PARAMETERS]
    double** values[MAX_PARAMETERS]
    double* gradients[MAX_PARAMETERS]
    # The rest is for a mixture.
    double* by_node    # [node][lane]: posterior probabilities, or what leads to them
    double* by_shift   # [node][parameter][lane]: the gradient by a target's shift
    double* scale      # [lane]: what makes them sum to 1
    double* reference  # [lane]: the log of the probability that they are multiples of


@cython.final
cdef class Pass:
    """One evaluation. The engine itself never changes, so any number of passes may run at once."""

    cdef Engine engine
    cdef Collector collector
    cdef bint differentiate, sweeps
    cdef bint is_target[MAX_PARAMETERS]
    cdef Py_ssize_t n_nodes, n_own, heaviest, table_size, sums_size, n_chunks, chunks_taken
    cdef Py_ssize_t chunk_at[MAX_CHUNKS + 1]
    cdef const double* nodes
    cdef const double* log_mass
    cdef const double* offset[MAX_PARAMETERS]
    cdef double* cell_gradient_out[MAX_PARAMETERS]
    cdef double* by_row_out
    cdef double* posterior_out
    cdef double* node_gradient_out
    cdef const double* own_slopes
    cdef double* own_scores_out
    cdef double* table        # b of every predictor
    cdef double* shared       # [value, slope][cell]: the link of predictors that all lanes share
    cdef double* sums         # [chunk][gradient by b, gradient by node, value]

    def __cinit__(self, Engine engine not None):
        self.engine, self.differentiate, self.n_nodes = engine, True, 1
        self.table_size = engine.table_at[engine.n_parameters]

    def __dealloc__(self):
        free(self.table)

    cdef double run(self, const double* theta, double* gradient_out) except? -1.0:
        cdef Engine e = self.engine
        cdef Py_ssize_t k, c, i, node_size = self.n_nodes * (e.n_parameters + 1)
        cdef const Plan* p
        self.sums_size = (self.table_size + node_size + 8) // 8 * 8
        if self.nodes == NULL:
            self.n_chunks = e.n_chunks
            memcpy(self.chunk_at, e.chunk_at, (e.n_chunks + 1) * sizeof(Py_ssize_t))
        else:
            self.plan_mixture()
        self.table = <double*> calloc(3 * self.table_size + self.n_chunks * self.sums_size, 8)
        if self.table == NULL:
            raise MemoryError
        self.shared = self.table + self.table_size
        self.sums = self.shared + 2 * self.table_size
        for k in range(e.n_parameters):
            self.tabulate(k, theta + e.starts[k])
        if e.n_threads > 1 and self.n_chunks > 1 and self.collector is None:
            run_in_threads(self.take_chunks, min(e.n_threads, self.n_chunks))
        else:
            self.take_chunks()
        for c in range(1, self.n_chunks):
            add_scaled(self.sums, 1.0, self.sums + c * self.sums_size, self.sums_size)
        fill(gradient_out, 0.0, e.size)
        for k in range(e.n_parameters):
            p = &e.plans[k]
            for i in range(p.n_entries):
                gradient_out[e.starts[k] + p.entry_coefficient[i]] += (
                    p.entry_weight[i] * self.sums[e.table_at[k] + p.entry_value[i]])
        if self.node_gradient_out != NULL:
            memcpy(self.node_gradient_out, self.sums + self.table_size, node_size * sizeof(double))
        return self.sums[self.sums_size - 1] if not isnan(self.sums[self.sums_size - 1]) else -INFINITY

    cdef void plan_mixture(self) noexcept:
        cdef Py_ssize_t q, most_chunks = min(<Py_ssize_t> MAX_CHUNKS, MOST_KEPT // self.n_nodes)
        self.n_chunks = self.engine.split(self.chunk_at, self.n_nodes, most_chunks)
        self.sweeps = (self.differentiate and self.collector is None and self.n_own == 0
                       and self.n_nodes * self.engine.max_lanes <= MOST_KEPT)
        for q in range(self.n_nodes):
            if self.log_mass[q] > self.log_mass[self.heaviest]:
                self.heaviest = q

    cdef inline bint is_shared(self, Py_ssize_t k) noexcept nogil:
        return width(&self.engine.plans[k]) == 1 and self.offset[k] == NULL and self.cell_gradient_out[k] == NULL

    cdef void tabulate(self, Py_ssize_t k, const double* theta) noexcept:
        cdef const Plan* p = &self.engine.plans[k]
        cdef double* b = self.table + self.engine.table_at[k]
        cdef double* value = self.shared + self.engine.table_at[k]
        cdef Py_ssize_t i
        for i in range(p.n_entries):
            b[p.entry_value[i]] += p.entry_weight[i] * theta[p.entry_coefficient[i]]
        if self.is_shared(k):
            memcpy(value, b, p.n_cells * sizeof(double))
            invert_link(p.link, value, value + self.table_size, p.n_cells)

    cdef void describe(self, Parameter* x, Py_ssize_t k) noexcept:
        x.plan, x.n_rows = &self.engine.plans[k], self.engine.n_rows
        x.table = self.table + self.engine.table_at[k]
        x.shared = self.shared + self.engine.table_at[k]
        x.shared_slope = x.shared + self.table_size
        x.offset, x.cell_gradient_out = self.offset[k], self.cell_gradient_out[k]
        x.is_shared, x.is_target = self.is_shared(k), self.is_target[k]
        x.varies_by_cell = x.plan.n_cell_columns > 0 or x.offset != NULL or x.cell_gradient_out != NULL

    cpdef take_chunks(self):
        """Evaluate chunks until none is left. The GIL makes taking one atomic."""
        cdef Engine e = self.engine
        cdef Workspace w
        cdef Parameter* x
        cdef Py_ssize_t k, b, c, lanes = e.max_lanes, slots = e.slot_at[e.n_parameters]
        cdef Py_ssize_t kept = (self.n_nodes if self.sweeps else 1) * e.n_parameters
        cdef Py_ssize_t plain = lanes * (3 * slots + 2 + e.kernel.scratch_per_lane) + e.kernel.scratch_per_block
        plain = (plain + 7) // 8 * 8
        cdef Py_ssize_t size = plain
        if self.nodes != NULL:
            size += lanes * (slots + self.n_nodes + kept + 2) + 2 * slots
        cdef char* memory = <char*> malloc(8 * (size + slots) + 64)
        if memory == NULL:
            raise MemoryError
        cdef double* start = <double*> (memory + 64 - <size_t> memory % 64)
        w.block.value, w.block.gradient, w.block.loglike = w.values, w.gradients, start + 3 * lanes * slots
        w.block.scratch = w.block.loglike + 2 * lanes
        if self.nodes != NULL:
            w.by_node = start + plain + lanes * slots
            w.by_shift = w.by_node + lanes * self.n_nodes
            w.scale = w.by_shift + lanes * kept
            w.reference = w.scale + lanes
        for k in range(e.n_parameters):
            x = &w.parameters[k]
            self.describe(x, k)
            x.values = w.values[k] = <double**> (start + size) + e.slot_at[k]
            x.buffer = start + lanes * e.slot_at[k]
            x.slopes = x.buffer + lanes * slots
            x.gradient = w.gradients[k] = x.slopes + lanes * slots
            x.by_row = w.block.loglike + lanes
            x.folded = x.levels = NULL
            if self.nodes != NULL:
                x.folded, x.levels = start + plain + lanes * e.slot_at[k], w.reference + lanes
        try:
            while self.chunks_taken < self.n_chunks:
                c = self.chunks_taken
                self.chunks_taken += 1
                with nogil:
                    for b in range(self.chunk_at[c], self.chunk_at[c + 1]):
                        self.run_block(&w, self.engine.blocks + 4 * b, self.sums + c * self.sums_size)
                        if self.collector is not None:
                            w.block.weight = self.engine.weights + w.block.row
                            self.collector.close(&w.block)
                PyErr_CheckSignals()
        finally:
            self.chunks_taken = self.n_chunks
            free(memory)

    cdef void run_block(self, Workspace* w, const int64_t* where, double* sums) noexcept nogil:
        cdef Block* block = &w.block
        block.row, block.n, block.stratum, block.start = where[0], where[1], where[2], where[3]
        cdef const double* weight = self.engine.weights + block.row
        cdef Py_ssize_t k, n_parameters = self.engine.n_parameters
        cdef Parameter* x
        block.weight = weight
        if self.takes_shortcut(w, sums):
            self.report(w, sums)
            return
        for k in range(n_parameters):
            x = &w.parameters[k]
            x.first = self.engine.first_slot[block.start * n_parameters + k]
            x.shift = self.nodes[self.heaviest * n_parameters + k] if x.is_target else 0.0
            gather(x, block)
        if self.nodes == NULL:
            self.run_kernel(w, self.differentiate)
            self.report(w, sums)
        elif not (self.sweeps and self.sweep(w, sums)):
            self.weigh(w, sums)
            if self.differentiate:
                self.revisit(w, sums)
        if self.differentiate:
            for k in range(n_parameters):
                scatter(&w.parameters[k], block, sums + self.engine.table_at[k])

    cdef inline bint takes_shortcut(self, Workspace* w, double* sums) noexcept nogil:
        if self.engine.recaptures.sign == NULL or self.nodes != NULL or self.collector is not None:
            return False
        w.block.differentiate = self.differentiate
        return suits(&w.parameters[0], &w.parameters[1]) and run_recaptures(
            &self.engine.recaptures, &w.parameters[0], &w.parameters[1], &w.block, sums, sums + self.engine.table_at[1])

    cdef inline void run_kernel(self, Workspace* w, bint differentiate) noexcept nogil:
        w.block.differentiate = differentiate
        self.engine.kernel.run(&w.block)
        if differentiate and self.collector is not None:
            self.collector.add(&w.block)

    cdef void report(self, Workspace* w, double* sums) noexcept nogil:
        # Hands on the block's log-probabilities, and any posterior probabilities.
        cdef Py_ssize_t q, n = w.block.n, row = w.block.row
        sums[self.sums_size - 1] += weighted_total(self.engine.weights + row, w.block.loglike, n)
        if self.by_row_out != NULL:
            memcpy(self.by_row_out + row, w.block.loglike, n * sizeof(double))
        if self.posterior_out != NULL and self.nodes != NULL:
            for q in range(self.n_nodes):
                memcpy(self.posterior_out + q * self.engine.n_rows + row, w.by_node + q * n, n * sizeof(double))

    cdef void run_node(self, Workspace* w, Py_ssize_t q, bint differentiate) noexcept nogil:
        # Only a parameter whose shift differs from that at the node before is worked out again.
        cdef const double* node = self.nodes + q * self.engine.n_parameters
        cdef Py_ssize_t k
        for k in range(self.engine.n_parameters):
            if self.is_target[k] and node[k] != w.parameters[k].shift:
                w.parameters[k].shift = node[k]
                gather(&w.parameters[k], &w.block)
        self.run_kernel(w, differentiate)

    cdef bint sweep(self, Workspace* w, double* sums) noexcept nogil:
        # A mixture's gradient is that of each node, weighted by the node's posterior probability. To run each node
        # once, weigh it against the heaviest node and divide at the end. Returns False, having added nothing to
        # `sums`, if a weight or a gradient is not finite, as where a history is impossible at some nodes.
        cdef Py_ssize_t j, q, k, s, n = w.block.n, n_parameters = self.engine.n_parameters
        cdef double* by_node = sums + self.table_size
        cdef double* posterior
        cdef double check = 0.0
        self.clear(w)
        for j in range(self.n_nodes):
            q = self.heaviest if j == 0 else j - (j <= self.heaviest)
            self.run_node(w, q, True)
            if j == 0:
                fill(w.reference, self.log_mass[q], n)
                add_scaled(w.reference, 1.0, w.block.loglike, n)
            if not relative_to(w.by_node + q * n, w.block.loglike, self.log_mass[q], w.reference, n):
                return False
            for k in range(n_parameters):
                fold(&w.parameters[k], &w.block, w.by_node + q * n, w.by_shift + (q * n_parameters + k) * n)
        for k in range(n_parameters):
            s = w.parameters[k].first
            check += total(w.parameters[k].folded + s * n, (self.engine.plans[k].n_slots - s) * n)
        if not isfinite(check):
            return False
        normalise(w.by_node, w.reference, w.block.loglike, w.scale, self.n_nodes, n)
        self.report(w, sums)
        for k in range(n_parameters):
            for s in range(w.parameters[k].first, self.engine.plans[k].n_slots):
                multiply(w.parameters[k].folded + s * n, w.scale, n)
        for q in range(self.n_nodes):
            posterior = w.by_node + q * n
            by_node[q * (n_parameters + 1) + n_parameters] += dot(posterior, w.block.weight, n)
            for k in range(n_parameters):
                if self.is_target[k]:
                    by_node[q * (n_parameters + 1) + k] += dot(posterior, w.by_shift + (q * n_parameters + k) * n, n)
        return True

    cdef void weigh(self, Workspace* w, double* sums) noexcept nogil:
        # Leaves the mixture's log-probability in the block, and the nodes' posterior probabilities in `by_node`.
        cdef Py_ssize_t q, n = w.block.n
        for q in range(self.n_nodes):
            self.run_node(w, q, False)
            fill(w.by_node + q * n, self.log_mass[q], n)
            add_scaled(w.by_node + q * n, 1.0, w.block.loglike, n)
        to_relative(w.by_node, w.reference, self.n_nodes, n)
        normalise(w.by_node, w.reference, w.block.loglike, w.scale, self.n_nodes, n)
        self.report(w, sums)

    cdef void revisit(self, Workspace* w, double* sums) noexcept nogil:
        # After `weigh`, runs each node that counts for its gradient, with the weights times its posterior probability.
        cdef Py_ssize_t q, k, n = w.block.n, n_parameters = self.engine.n_parameters
        cdef double* ones = w.reference
        self.clear(w)
        fill(ones, 1.0, n)
        for q in range(self.n_nodes):
            if not total(w.by_node + q * n, n) > NEGLIGIBLE:
                continue
            multiply(w.by_node + q * n, self.engine.weights + w.block.row, n)
            w.block.weight = w.by_node + q * n
            self.add_by_node(w, q * (n_parameters + 1) + n_parameters, w.block.weight, sums)
            self.run_node(w, q, True)
            for k in range(n_parameters):
                fold(&w.parameters[k], &w.block, ones, w.by_shift)
                if self.is_target[k]:
                    self.add_by_node(w, q * (n_parameters + 1) + k, w.by_shift, sums)

    cdef void add_by_node(self, Workspace* w, Py_ssize_t at, const double* gradient, double* sums) noexcept nogil:
        # Takes the lanes' gradient by one shift or log-mass.
        cdef Py_ssize_t j, size = self.n_nodes * (self.engine.n_parameters + 1)
        cdef double* out = self.own_scores_out + w.block.row
        sums[self.table_size + at] += total(gradient, w.block.n)
        for j in range(self.n_own):
            add_scaled(out + j * self.engine.n_rows, self.own_slopes[j * size + at], gradient, w.block.n)

    cdef void clear(self, Workspace* w) noexcept nogil:
        cdef Py_ssize_t k, first, n = w.block.n
        for k in range(self.engine.n_parameters):
            first = w.parameters[k].first
            fill(w.parameters[k].folded + first * n, 0.0, (self.engine.plans[k].n_slots - first) * n)
