# vectorised
"""A likelihood written as a list of steps on short vectors, with its gradient by running the list backwards."""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from mrstats._ext.base cimport Block, Kernel, address
from mrstats._ext.vector cimport Input, Output, dot, vlog

import numpy as np

from mrstats._ext.base import check_range, checked

cdef extern from *:
    """
    #include "vector.h"
    #ifndef MR_WIDTH
    #define MR_WIDTH 1
    typedef double mr_pack;
    #endif
    """
    # A register of numbers. The rows are too short for the loops that a compiler vectorises by itself.
    ctypedef double Pack "mr_pack"
    enum:
        PACKED "MR_WIDTH"
    # What has underflowed on the way to a larger probability is far below its rounding, and no inverse overflows.
    const double LEAST "1e-250"

cdef enum:
    ROW_STEP = 4  # the width of a row is a multiple of this, so that it is whole registers in every build
    GROUP = 3     # the registers of a row that are worked on together

ctypedef struct Step:
    int32_t a, b, c, matrix, transposed

ctypedef struct Load:
    int64_t parameter, slot, place


cdef inline void multiply_add(Pack* out, const Pack* a, const Pack* b, const Pack* c, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        out[j] = a[j] * b[j] + c[j]


cdef inline void push(Pack* out, const double* x, const Pack* matrix, Py_ssize_t n_states, Py_ssize_t n,
                      Py_ssize_t m) noexcept nogil:
    # Gives `m` of the `n` registers of x @ matrix. With a constant `m`, the sums never leave the registers.
    cdef Py_ssize_t i, j
    cdef Pack total[GROUP]
    for j in range(m):
        total[j] = matrix[j] * x[0]
    for i in range(1, n_states):
        for j in range(m):
            total[j] += matrix[i * n + j] * x[i]
    for j in range(m):
        out[j] = total[j]


cdef inline void spread(Pack* matrix, const double* x, const Pack* y, Py_ssize_t n_states, Py_ssize_t n,
                        Py_ssize_t m) noexcept nogil:
    # Likewise adds the outer product of x and y.
    cdef Py_ssize_t i, j
    cdef Pack own[GROUP]
    cdef double scale
    for j in range(m):
        own[j] = y[j]
    for i in range(n_states):
        scale = x[i]
        for j in range(m):
            matrix[i * n + j] += own[j] * scale


cdef inline void times_matrix(Pack* out, const double* x, const Pack* matrix, Py_ssize_t n_states,
                              Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j = 0
    while n - j >= GROUP:
        push(out + j, x, matrix + j, n_states, n, GROUP)
        j += GROUP
    if n - j == 2:
        push(out + j, x, matrix + j, n_states, n, 2)
    elif n - j == 1:
        push(out + j, x, matrix + j, n_states, n, 1)


cdef inline void add_outer(Pack* matrix, const double* x, const Pack* y, Py_ssize_t n_states,
                           Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j = 0
    while n - j >= GROUP:
        spread(matrix + j, x, y + j, n_states, n, GROUP)
        j += GROUP
    if n - j == 2:
        spread(matrix + j, x, y + j, n_states, n, 2)
    elif n - j == 1:
        spread(matrix + j, x, y + j, n_states, n, 1)


cdef inline void take_logs(Output value, Input counts, Output slope_out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        value[i] = value[i] if counts[i] != 0.0 else 1.0
    for i in range(n):
        slope_out[i] = counts[i] / value[i]
        value[i] = vlog(value[i] if value[i] > LEAST else 0.0)


cdef inline bint has_earlier_operands(const Step* step, Py_ssize_t row) noexcept:
    return min(step.a, step.b, step.c) >= 0 and max(step.a, step.b, step.c) < row


cdef inline uint64_t hashed(const Step* step) noexcept:
    cdef uint64_t key = 0, odd = 0x9E3779B97F4A7C15ULL  # 2**64 over the golden ratio (Knuth), which spreads the bits
    key = (key + step.a) * odd
    key = (key + step.b) * odd
    key = (key + step.c) * odd
    return (key + step.matrix) * odd >> 32


def merged_steps(steps, Py_ssize_t n_inputs):
    """Return the steps of a TapeKernel without any that repeats another, and the row that each row has become."""
    cdef Py_ssize_t s, n = len(steps), n_kept = 0
    cdef uint64_t at, mask = (2 << len(steps).bit_length()) - 1
    merged = checked(steps, np.int32, (n, 5)).copy()
    rows = np.arange(n_inputs + n, dtype=np.int32)
    table = np.full(mask + 1, -1, np.int32)
    cdef Step* kept = <Step*> address(merged)
    cdef int32_t* row = <int32_t*> address(rows)
    cdef int32_t* found = <int32_t*> address(table)
    cdef Step step
    for s in range(n):
        step = kept[s]
        if not has_earlier_operands(&step, n_inputs + s):
            raise ValueError("a step may use only the rows before it")
        step.a, step.b, step.c = row[step.a], row[step.b], row[step.c]
        at = hashed(&step) & mask
        while found[at] >= 0 and memcmp(kept + found[at], &step, sizeof(Step)):
            at = (at + 1) & mask
        if found[at] < 0:
            found[at] = n_kept
            kept[n_kept] = step
            n_kept += 1
        row[n_inputs + s] = n_inputs + found[at]
    return merged[:n_kept].copy(), rows


cdef class TapeKernel(Kernel):
    """The sum of `counts` times the logs of some entries of a table, for one row of weight 1.

    The table begins with `inputs` (n_inputs, width), into which each row of `loads`, (parameter, slot, place), puts one
    value. A place counts along the flattened table. Each row of `steps`, (a, b, c, matrix, transposed), then adds the
    row ``table[a] * table[b] + table[c]``. Unless `matrix` is -1, that is multiplied by the `n_states` inputs from the
    row `matrix` on, whose transpose must begin at the row `transposed`. `leaves` has the place of each count.
    Contiguous `counts` of float64 are not copied, so a caller may change them between runs.

    Nothing is rescaled. If a counted entry is so small that underflow could have spoilt it, the result is -infinity.
    """

    cdef Py_ssize_t n_parameters, n_states, width, n_inputs, n_loads, n_steps, n_leaves
    cdef const int64_t* sizes  # `n_slots`
    cdef const double* inputs
    cdef const Load* loads
    cdef const Step* steps
    cdef const int64_t* leaves
    cdef const double* counts

    def __init__(self, n_states, n_slots, inputs, loads, steps, leaves, counts):
        self.arguments = (n_states, n_slots, inputs, loads, steps, leaves, counts)
        self.n_states, self.n_slots, self.n_rows = n_states, tuple(n_slots), 1
        self.n_inputs, self.width = inputs.shape
        self.n_loads, self.n_steps, self.n_leaves = len(loads), len(steps), len(leaves)
        self.n_parameters = len(n_slots)
        self.first_slot = np.zeros((1, self.n_parameters), int)
        self.sizes = <int64_t*> self.hold(n_slots, np.int64, (self.n_parameters,))
        self.inputs = <double*> self.hold(inputs, float, inputs.shape)
        self.loads = <Load*> self.hold(loads, np.int64, (self.n_loads, 3))
        self.steps = <Step*> self.hold(steps, np.int32, (self.n_steps, 5))
        self.leaves = <int64_t*> self.hold(leaves, np.int64, (self.n_leaves,))
        self.counts = <double*> self.hold(counts, float, (self.n_leaves,))
        if self.width % ROW_STEP or not 0 < self.n_states <= self.width or not self.is_in_order():
            raise ValueError("a row must hold the states in whole registers, and a step use only the rows before it")
        cdef Py_ssize_t size = (self.n_inputs + self.n_steps) * self.width
        check_range(loads[:, 0], 0, len(n_slots))
        check_range(loads, 0, 2**62)
        check_range(np.take(n_slots, loads[:, 0]) - loads[:, 1], 1, 2**62)
        check_range(loads[:, 2], 0, inputs.size)
        check_range(leaves, 0, size)
        self.scratch_per_block = ROW_STEP + 2 * (size + self.width + self.n_leaves)

    cdef bint is_in_order(self) noexcept:
        cdef Py_ssize_t s, last = self.n_inputs - self.n_states
        cdef const Step* step
        for s in range(self.n_steps):
            step = self.steps + s
            if not has_earlier_operands(step, self.n_inputs + s):
                return False
            if step.matrix != -1 and not (0 <= step.matrix <= last and 0 <= step.transposed <= last):
                return False
        return True

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t i, size = (self.n_inputs + self.n_steps) * self.width
        cdef double* table = block.scratch + ROW_STEP - <size_t> block.scratch // 8 % ROW_STEP
        cdef double* by_table = table + size
        cdef double* spare = by_table + size
        cdef double* logs = spare + 2 * self.width
        cdef double* slopes = logs + self.n_leaves
        cdef const Load* loads = self.loads
        memcpy(table, self.inputs, self.n_inputs * self.width * sizeof(double))
        for i in range(self.n_loads):
            table[loads[i].place] = block.value[loads[i].parameter][loads[i].slot][0]
        self.forward(<Pack*> table, <Pack*> spare)
        for i in range(self.n_leaves):
            logs[i] = table[self.leaves[i]]
        take_logs(logs, self.counts, slopes, self.n_leaves)
        block.loglike[0] = dot(self.counts, logs, self.n_leaves)
        if not block.loglike[0] < INFINITY:
            block.loglike[0] = -INFINITY
        if not block.differentiate:
            return
        memset(by_table, 0, size * sizeof(double))
        for i in range(self.n_leaves):
            by_table[self.leaves[i]] += slopes[i]
        self.backward(<Pack*> table, <Pack*> by_table, <Pack*> spare)
        for i in range(self.n_parameters):
            memset(block.gradient[i], 0, self.sizes[i] * sizeof(double))
        for i in range(self.n_loads):
            block.gradient[loads[i].parameter][loads[i].slot] += block.weight[0] * by_table[loads[i].place]

    cdef void forward(self, Pack* table, Pack* x) noexcept nogil:
        cdef Py_ssize_t s, n = self.width // PACKED, n_states = self.n_states
        cdef Pack* out = table + self.n_inputs * n
        cdef Step step
        for s in range(self.n_steps):
            step = self.steps[s]
            multiply_add(out if step.matrix < 0 else x, table + step.a * n, table + step.b * n, table + step.c * n, n)
            if step.matrix >= 0:
                times_matrix(out, <double*> x, table + step.matrix * n, n_states, n)
            out += n

    cdef void backward(self, const Pack* table, Pack* by_table, Pack* x) noexcept nogil:
        cdef Py_ssize_t s, j, n = self.width // PACKED, n_states = self.n_states
        cdef Pack* by_out = by_table + (self.n_inputs + self.n_steps) * n
        cdef Pack* by_x
        cdef Step step
        for s in range(self.n_steps - 1, -1, -1):
            step = self.steps[s]
            by_out -= n
            by_x = by_out
            if step.matrix >= 0:
                by_x = x + n
                multiply_add(x, table + step.a * n, table + step.b * n, table + step.c * n, n)
                add_outer(by_table + step.matrix * n, <double*> x, by_out, n_states, n)
                times_matrix(by_x, <double*> by_out, table + step.transposed * n, n_states, n)
            for j in range(n):
                by_table[step.a * n + j] += by_x[j] * table[step.b * n + j]
                by_table[step.b * n + j] += by_x[j] * table[step.a * n + j]
                by_table[step.c * n + j] += by_x[j]
