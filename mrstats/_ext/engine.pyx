# vectorised
"""Coefficients -> predictors -> kernel -> gradient, fused over blocks of rows that fit in the cache."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, isnan, pow
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy

from mrstats._ext.base cimport Block, Collector, Kernel, Objective, Plan, Predictor, address
from mrstats._ext.links cimport invert_link, invert_odds, logit_slope, odds_against, raise_to
from mrstats._ext.vector cimport Input, Output, add_logit_chain, add_scaled, dot, fill, total, vexp, vlog

import numpy as np

from mrstats._ext.base import check_range, checked
from mrstats.common.threads import run_in_threads

cdef enum:
    MAX_PARAMETERS = 12
    CHUNK_CELLS = 60000   # about 0.1 ms of work: the least that is worth giving to a thread
    MAX_CHUNKS = 128


cdef inline Py_ssize_t width(const Plan* p) noexcept nogil:
    return 1 + p.n_row_columns + p.n_cell_columns


cdef inline const double* cell_column(const Plan* p, Py_ssize_t j, Py_ssize_t slot, Py_ssize_t row) noexcept nogil:
    return p.cell_columns + (j * p.n_slots + slot) * p.n_rows + row


cdef inline void combine(Output out, double b0, const double* b, Input z, Py_ssize_t k, Py_ssize_t stride,
                         Py_ssize_t n) noexcept nogil:
    # out = b0 + sum_j b[1 + j] * z[j * stride + lane], four columns to a pass.
    cdef Py_ssize_t i, j = k % 2
    cdef double b1, b2, b3
    if j:
        b1 = b[1]
        for i in range(n):
            out[i] = b0 + b1 * z[i]
    else:
        fill(out, b0, n)
    while j + 4 <= k:
        b0, b1, b2, b3 = b[j + 1], b[j + 2], b[j + 3], b[j + 4]
        for i in range(n):
            out[i] += (b0 * z[j * stride + i] + b1 * z[(j + 1) * stride + i]
                       + b2 * z[(j + 2) * stride + i] + b3 * z[(j + 3) * stride + i])
        j += 4
    while j < k:
        add_scaled(out, b[j + 1], z + j * stride, n)
        j += 1


cdef inline void add_row_columns(const Plan* p, double* sums, Py_ssize_t u, const double* gradient, Py_ssize_t row,
                                 Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(p.n_row_columns if u >= 0 else 0):
        sums[u * width(p) + 1 + j] += dot(gradient, p.row_columns + j * p.n_rows + row, n)


cdef inline void multiply(Output out, Input x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] *= x[i]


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
    cdef Py_ssize_t n_parameters, n_rows, n_chunks, max_lanes, n_threads
    cdef const int64_t* blocks
    cdef const int64_t* first_slot
    cdef const double* weights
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
        self.split(n_blocks, n_strata, n_starts)

    cdef int split(self, Py_ssize_t n_blocks, Py_ssize_t n_strata, Py_ssize_t n_starts) except -1:
        # Checks the blocks and shares them between chunks of about equal work.
        cdef Py_ssize_t b, c = 1, work = 0, done = 0
        cdef const int64_t* block
        for b in range(n_blocks):
            block = self.blocks + 4 * b
            if not (0 <= block[0] <= self.n_rows and 0 < block[1] <= self.n_rows - block[0]
                    and 0 <= block[2] < n_strata and 0 <= block[3] < n_starts):
                raise ValueError(f"block {b} lies outside the data")
            self.max_lanes = max(self.max_lanes, block[1])
            work += self.work(b)
        self.n_chunks = max(1, min(<Py_ssize_t> MAX_CHUNKS,
                                   work // max(<Py_ssize_t> CHUNK_CELLS, 16 * self.table_at[self.n_parameters])))
        for b in range(n_blocks):
            done += self.work(b)
            while c < self.n_chunks and done >= work // self.n_chunks * c:
                self.chunk_at[c] = b + 1
                c += 1
        self.chunk_at[self.n_chunks] = n_blocks
        return 0

    cdef inline Py_ssize_t work(self, Py_ssize_t b) noexcept:
        cdef const int64_t* block = self.blocks + 4 * b
        cdef Py_ssize_t k, slots = 1
        for k in range(self.n_parameters):
            slots += max(0, self.plans[k].n_slots - self.first_slot[block[3] * self.n_parameters + k])
        return slots * (block[1] + 4)

    cdef double evaluate(self, const double* theta, double* gradient_out) except? -1.0:
        return Pass(self).run(theta, gradient_out)

    def detail(self, theta, *, gradient=True, nodes=None, log_mass=None, offsets=None, by_row_out=None,
               posterior_out=None, cell_gradients_out=None, Collector collector=None):
        """Evaluate with the optional inputs and outputs; return (value, gradient, d nodes, d log_mass).

        With `nodes` (n_nodes, n_parameters) and `log_mass` (n_nodes), each row's probability is a mixture: node q
        adds `nodes[q, k]` to every linear predictor of parameter k. `offsets` maps a parameter's position to an
        array (n_slots, n_rows) that is added to its linear predictor; `cell_gradients_out` maps it to an array of
        that shape, to which the weighted gradient by linear predictor is added. `by_row_out` (n_rows) receives the
        unweighted log-probabilities, and `posterior_out` (n_nodes, n_rows) each row's probability of each node.
        A `collector` sees the blocks in order, on one thread.
        """
        cdef Pass job = Pass(self)
        cdef Py_ssize_t k
        theta, result = checked(theta, float, (self.size,)), np.zeros(self.size)
        job.differentiate, job.collector = gradient, collector
        if nodes is not None:
            job.n_nodes = len(nodes)
            check_range(np.array(job.n_nodes), 1, 2**20)
            nodes = checked(nodes, float, (job.n_nodes, self.n_parameters))
            log_mass = checked(log_mass, float, (job.n_nodes,))
            job.nodes, job.log_mass = <double*> address(nodes), <double*> address(log_mass)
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
    double** values[MAX_PARAMETERS]
    double* gradients[MAX_PARAMETERS]
    double* buffers[MAX_PARAMETERS]
    double* slopes[MAX_PARAMETERS]
    double* by_node
    double* node_weight
    double* by_row


@cython.final
cdef class Pass:
    """One evaluation. The engine itself never changes, so any number of passes may run at once."""

    cdef Engine engine
    cdef Collector collector
    cdef bint differentiate
    cdef Py_ssize_t n_nodes, table_size, sums_size, chunks_taken
    cdef const double* nodes
    cdef const double* log_mass
    cdef const double* offset[MAX_PARAMETERS]
    cdef double* cell_gradient_out[MAX_PARAMETERS]
    cdef double* by_row_out
    cdef double* posterior_out
    cdef double* node_gradient_out
    cdef double* table        # b of every predictor
    cdef double* shared       # [node][value, slope][cell]: the link of predictors that all lanes share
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
        self.table = <double*> calloc(self.table_size * (1 + 2 * self.n_nodes) + e.n_chunks * self.sums_size, 8)
        if self.table == NULL:
            raise MemoryError
        self.shared = self.table + self.table_size
        self.sums = self.shared + 2 * self.n_nodes * self.table_size
        for k in range(e.n_parameters):
            self.tabulate(k, theta + e.starts[k])
        if e.n_threads > 1 and e.n_chunks > 1 and self.collector is None:
            run_in_threads(self.take_chunks, min(e.n_threads, e.n_chunks))
        else:
            self.take_chunks()
        for c in range(1, e.n_chunks):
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

    cdef inline bint is_shared(self, Py_ssize_t k) noexcept nogil:
        return width(&self.engine.plans[k]) == 1 and self.offset[k] == NULL and self.cell_gradient_out[k] == NULL

    cdef inline double shift(self, Py_ssize_t q, Py_ssize_t k) noexcept nogil:
        return self.nodes[q * self.engine.n_parameters + k] if self.nodes != NULL else 0.0

    cdef void tabulate(self, Py_ssize_t k, const double* theta) noexcept:
        cdef const Plan* p = &self.engine.plans[k]
        cdef double* b = self.table + self.engine.table_at[k]
        cdef double* value
        cdef Py_ssize_t i, q
        for i in range(p.n_entries):
            b[p.entry_value[i]] += p.entry_weight[i] * theta[p.entry_coefficient[i]]
        if self.is_shared(k):
            for q in range(self.n_nodes):
                value = self.shared + 2 * q * self.table_size + self.engine.table_at[k]
                fill(value, self.shift(q, k), p.n_cells)
                add_scaled(value, 1.0, b, p.n_cells)
                invert_link(p.link, value, value + self.table_size, p.n_cells)

    cpdef take_chunks(self):
        """Evaluate chunks until none is left. The GIL makes taking one atomic."""
        cdef Engine e = self.engine
        cdef Workspace w
        cdef Py_ssize_t k, b, c, lanes = e.max_lanes, slots = e.slot_at[e.n_parameters]
        cdef Py_ssize_t size = (lanes * (3 * slots + self.n_nodes + 3 + e.kernel.scratch_per_lane)
                                + e.kernel.scratch_per_block)
        cdef char* memory = <char*> malloc(8 * (size + slots) + 64)
        if memory == NULL:
            raise MemoryError
        cdef double* start = <double*> (memory + 64 - <size_t> memory % 64)
        for k in range(e.n_parameters):
            w.buffers[k] = start + lanes * e.slot_at[k]
            w.slopes[k] = w.buffers[k] + lanes * slots
            w.gradients[k] = w.slopes[k] + lanes * slots
            w.values[k] = <double**> (start + size) + e.slot_at[k]
        w.block.value, w.block.gradient, w.block.loglike = w.values, w.gradients, start + 3 * lanes * slots
        w.node_weight = w.block.loglike + lanes
        w.by_row = w.node_weight + lanes
        w.by_node = w.by_row + lanes
        w.block.scratch = w.by_node + lanes * self.n_nodes
        try:
            while self.chunks_taken < e.n_chunks:
                c = self.chunks_taken
                self.chunks_taken += 1
                with nogil:
                    for b in range(self.engine.chunk_at[c], self.engine.chunk_at[c + 1]):
                        self.run_block(&w, self.engine.blocks + 4 * b, self.sums + c * self.sums_size)
                        if self.collector is not None:
                            w.block.weight = self.engine.weights + w.block.row
                            self.collector.close(&w.block)
                PyErr_CheckSignals()
        finally:
            self.chunks_taken = e.n_chunks
            free(memory)

    cdef void run_block(self, Workspace* w, const int64_t* where, double* sums) noexcept nogil:
        cdef Block* block = &w.block
        block.row, block.n, block.stratum, block.start = where[0], where[1], where[2], where[3]
        cdef const double* weight = self.engine.weights + block.row
        cdef Py_ssize_t q, i, n = block.n
        cdef double* posterior
        block.weight = weight
        if self.nodes == NULL:
            self.run_node(w, 0, self.differentiate, sums)
        else:
            self.mix(w, sums)
        sums[self.sums_size - 1] += weighted_total(weight, block.loglike, n)
        if self.by_row_out != NULL:
            memcpy(self.by_row_out + block.row, block.loglike, n * sizeof(double))
        if self.nodes == NULL:
            return
        # A mixture's gradient is that of each node, weighted by the node's posterior probability.
        block.weight = w.node_weight
        for q in range(self.n_nodes):
            posterior = w.by_node + q * n
            if self.posterior_out != NULL:
                memcpy(self.posterior_out + q * self.engine.n_rows + block.row, posterior, n * sizeof(double))
            if self.differentiate and total(posterior, n) > 1e-18:
                for i in range(n):
                    w.node_weight[i] = weight[i] * posterior[i]
                sums[self.table_size + (q + 1) * (self.engine.n_parameters + 1) - 1] += total(w.node_weight, n)
                self.run_node(w, q, True, sums)

    cdef void mix(self, Workspace* w, double* sums) noexcept nogil:
        # Leaves the mixture's log-probability in the block, and the nodes' posterior probabilities in `by_node`.
        cdef Py_ssize_t q, i, n = w.block.n
        cdef double* loglike = w.block.loglike
        cdef double* largest = w.node_weight
        cdef double* node
        cdef double log_mass
        fill(largest, -1e300, n)
        for q in range(self.n_nodes):
            self.run_node(w, q, False, sums)
            node, log_mass = w.by_node + q * n, self.log_mass[q]
            for i in range(n):
                node[i] = loglike[i] + log_mass
                largest[i] = node[i] if node[i] > largest[i] else largest[i]
        fill(loglike, 0.0, n)
        for q in range(self.n_nodes):
            node = w.by_node + q * n
            for i in range(n):
                node[i] = vexp(node[i] - largest[i]) if node[i] - largest[i] > -300.0 else 0.0
                loglike[i] += node[i]
        for i in range(n):
            loglike[i], largest[i] = largest[i] + vlog(loglike[i]), 1.0 / loglike[i] if loglike[i] > 0.0 else 0.0
        for q in range(self.n_nodes):
            multiply(w.by_node + q * n, largest, n)

    cdef inline void run_node(self, Workspace* w, Py_ssize_t q, bint differentiate, double* sums) noexcept nogil:
        cdef Py_ssize_t k, n_parameters = self.engine.n_parameters
        cdef const int64_t* first = self.engine.first_slot + w.block.start * n_parameters
        for k in range(n_parameters):
            self.gather(w, k, first[k], q)
        w.block.differentiate = differentiate
        self.engine.kernel.run(&w.block)
        if differentiate:
            if self.collector is not None:
                self.collector.add(&w.block)
            for k in range(n_parameters):
                sums[self.table_size + q * (n_parameters + 1) + k] += self.scatter(
                    w, k, first[k], sums + self.engine.table_at[k])

    cdef inline bint varies_by_cell(self, Py_ssize_t k) noexcept nogil:
        return self.engine.plans[k].n_cell_columns > 0 or self.offset[k] != NULL or self.cell_gradient_out[k] != NULL

    cdef void gather(self, Workspace* w, Py_ssize_t k, Py_ssize_t first, Py_ssize_t q) noexcept nogil:
        # Computes one parameter's values for the block, and their slopes by the linear predictor.
        cdef const Plan* p = &self.engine.plans[k]
        cdef const int32_t* index = p.index + w.block.stratum * p.n_slots
        cdef const double* shared = self.shared + 2 * q * self.table_size + self.engine.table_at[k]
        cdef const double* b
        cdef double* out
        cdef double* slope
        cdef Py_ssize_t s, u, j, n = w.block.n, row = w.block.row, family = -1
        cdef bint is_shared = self.is_shared(k), repeats = not self.varies_by_cell(k)
        cdef double level, shift = self.shift(q, k)
        for s in range(first, p.n_slots):
            u = index[s]
            if repeats and s > first and u == index[s - 1] and p.power[s] == p.power[s - 1]:
                w.values[k][s] = w.values[k][s - 1]
                continue
            out, slope = w.buffers[k] + s * n, w.slopes[k] + s * n
            w.values[k][s] = out
            if not isnan(p.fixed[u]):
                fill(out, p.fixed[u] if p.power[s] == 1.0 else pow(p.fixed[u], p.power[s]), n)
                continue
            if is_shared:
                out[0], slope[0] = shared[u], shared[self.table_size + u]
                if p.power[s] != 1.0:
                    raise_to(p.power[s], out, slope, 1)
                fill(out, out[0], n)
                continue
            b = self.table + self.engine.table_at[k] + u * width(p)
            level = b[0] + shift
            if repeats and p.family != NULL and fabs(level) < 300.0:
                if family < 0 or p.family[u] != family:
                    family = p.family[u]
                    combine(w.by_row, 0.0, b, p.row_columns + row, p.n_row_columns, p.n_rows, n)
                    odds_against(w.by_row, n)
                invert_odds(out, vexp(-level), w.by_row, n)
                if p.power[s] != 1.0:  # otherwise `scatter` needs no slope
                    logit_slope(slope, out, n)
            else:
                combine(out, level, b, p.row_columns + row, p.n_row_columns, p.n_rows, n)
                for j in range(p.n_cell_columns):
                    add_scaled(out, b[1 + p.n_row_columns + j], cell_column(p, j, s, row), n)
                if self.offset[k] != NULL:
                    add_scaled(out, 1.0, self.offset[k] + s * self.engine.n_rows + row, n)
                invert_link(p.link, out, slope, n)
            if p.power[s] != 1.0:
                raise_to(p.power[s], out, slope, n)

    cdef double scatter(self, Workspace* w, Py_ssize_t k, Py_ssize_t first, double* sums) noexcept nogil:
        # Adds the block's gradient to `sums`, and returns the gradient by a shift of all the linear predictors.
        cdef const Plan* p = &self.engine.plans[k]
        cdef const int32_t* index = p.index + w.block.stratum * p.n_slots
        cdef double* g
        cdef Py_ssize_t s, u, j, n = w.block.n, row = w.block.row, pending = -1  # the cell that `by_row` is for
        cdef bint is_shared = self.is_shared(k), families = p.family != NULL and not self.varies_by_cell(k)
        cdef double level, overall = 0.0
        for s in range(p.n_slots - 1, first - 1, -1):
            u, g = index[s], w.gradients[k] + s * n
            if not isnan(p.fixed[u]):
                continue
            if s > first and w.values[k][s] == w.values[k][s - 1]:
                add_scaled(g - n, 1.0, g, n)
                continue
            if is_shared:
                level = total(g, n) * w.slopes[k][s * n]
            elif families:
                if pending < 0 or p.family[u] != p.family[pending]:
                    add_row_columns(p, sums, pending, w.by_row, row, n)
                    fill(w.by_row, 0.0, n)
                    pending = u
                if p.power[s] == 1.0:
                    level = add_logit_chain(w.by_row, g, w.values[k][s], n)
                else:
                    multiply(g, w.slopes[k] + s * n, n)
                    add_scaled(w.by_row, 1.0, g, n)
                    level = total(g, n)
            else:
                multiply(g, w.slopes[k] + s * n, n)
                level = total(g, n)
                add_row_columns(p, sums, u, g, row, n)
                for j in range(p.n_cell_columns):
                    sums[u * width(p) + 1 + p.n_row_columns + j] += dot(g, cell_column(p, j, s, row), n)
                if self.cell_gradient_out[k] != NULL:
                    add_scaled(self.cell_gradient_out[k] + s * self.engine.n_rows + row, 1.0, g, n)
            sums[u * width(p)] += level
            overall += level
        add_row_columns(p, sums, pending, w.by_row, row, n)
        return overall
