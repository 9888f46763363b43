# vectorised
"""The likelihood of a closed population (Huggins 1989; Farcomeni 2016).

The one parameter is p. A slot is an occasion together with what the model remembers of an animal's earlier captures.
The first `n_occasions` slots are those of an animal that has not been caught, whose product gives pi, the probability
of being caught at all.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t

from mrstats._ext.base cimport Block, Kernel
from mrstats._ext.vector cimport Input, Output, fill, vlog

import numpy as np

from mrstats._ext.base import check_range

cdef enum:
    CONDITIONAL, HISTORY, SEEN, MISSED
    LOG_EVERY = 10  # occasions; a product of this many cannot underflow unless each factor is below 1e-30

EVENT_CODES = {"conditional": CONDITIONAL, "history": HISTORY, "seen": SEEN, "missed": MISSED}


cdef inline void add_occasion(Input p, Output seen, Output missed, Py_ssize_t n) noexcept nogil:
    # Both are kept, since either may be too small to get from the other.
    cdef Py_ssize_t i
    for i in range(n):
        seen[i] += p[i] * missed[i]
        missed[i] *= 1.0 - p[i]


cdef inline Py_ssize_t common_slot(const int32_t* path, Py_ssize_t n) noexcept nogil:
    # The slot that all lanes use, or -1. Rows are sorted by their early captures, so large studies often have one.
    cdef Py_ssize_t i
    cdef int32_t differ = 0
    for i in range(n):
        differ |= path[i] ^ path[0]
    return path[0] >> 1 if 0 <= differ <= 1 and path[0] >= 0 else -1


cdef inline void outcomes_at(Input p, const int32_t* path, Output outcome, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        outcome[i] = p[i] - <double> <int32_t> (~path[i] & 1)


cdef inline void multiply_by_size(Output product, Input x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        product[i] *= fabs(x[i])


cdef inline void divide(Input weight, Input outcome, Output slope, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double ratio
    for i in range(n):
        ratio = weight[i] / outcome[i]
        slope[i] = ratio if fabs(outcome[i]) > 1e-290 else 0.0


cdef inline void take_logs(Output product, Output loglike, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        loglike[i] += vlog(product[i])
        product[i] = 1.0


cdef inline void by_missing(Input factor, Input p, Output gradient, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double ratio
    for i in range(n):
        ratio = factor[i] / (1.0 - p[i])
        gradient[i] += ratio if p[i] < 1.0 else 0.0


cdef inline void add_log_seen(Input seen, Input times, Input weight, Output loglike, Output missed,
                              Py_ssize_t n) noexcept nogil:
    # Leaves in `missed` the factor that `by_missing` takes.
    cdef Py_ssize_t i
    cdef double value
    for i in range(n):
        value = loglike[i] + times[i] * vlog(seen[i])
        loglike[i] = value if seen[i] > 1e-290 else -INFINITY
    for i in range(n):
        value = times[i] * weight[i] * missed[i] / seen[i]
        missed[i] = value if seen[i] > 1e-290 else 0.0


cdef void add_zero_path(Block* block, Py_ssize_t n_occasions, int event, Input times, Output scratch) noexcept nogil:
    # Adds `times` the log of pi, or of 1 - pi for the event MISSED. `scratch` holds two numbers for each lane.
    cdef Py_ssize_t t, i, n = block.n
    cdef double* seen = scratch
    cdef double* factor = scratch + n
    fill(seen, 0.0, n)
    fill(factor, 1.0, n)
    for t in range(n_occasions):
        add_occasion(block.value[0][t], seen, factor, n)
    if event == MISSED:
        for i in range(n):
            block.loglike[i] += times[i] * vlog(factor[i])
            factor[i] = -times[i] * block.weight[i]
    else:
        add_log_seen(seen, times, block.weight, block.loglike, factor, n)
    for t in range(n_occasions if block.differentiate else 0):
        by_missing(factor, block.value[0][t], block.gradient[0] + t * n, n)


cdef class ZeroPathKernel(Kernel):
    cdef int event
    cdef Py_ssize_t n_occasions, width

    cdef int describe(self, event, Py_ssize_t n_occasions, Py_ssize_t n_slots, Py_ssize_t n_rows) except -1:
        if not 0 < n_occasions <= n_slots:
            raise ValueError(f"{n_slots} slots cannot hold {n_occasions} occasions")
        self.event, self.n_occasions, self.width, self.n_rows = EVENT_CODES[event], n_occasions, n_slots, n_rows
        self.n_slots, self.first_slot, self.scratch_per_lane = (n_slots,), np.zeros((1, 1), int), 3
        return 0

    cdef inline void clear(self, Block* block) noexcept nogil:
        fill(block.loglike, 0.0, block.n)
        if block.differentiate:
            fill(block.gradient[0], 0.0, self.width * block.n)


cdef class ClosedKernel(ZeroPathKernel):
    """One row for each history, and the probability of one `event`.

    The events are "history"; "seen", which has probability pi; "missed", its complement; and "conditional", the
    history given that the animal was seen. `path` (n_occasions, n_rows) is twice the slot that a row uses, plus 1 if
    it was caught there; or -1 once the animal has been removed.
    """

    cdef const int32_t* path

    def __init__(self, event, path, n_slots):
        self.arguments = (event, path, n_slots)
        self.describe(event, path.shape[0], n_slots, path.shape[1])
        check_range(path, -1, 2 * n_slots)
        self.path = <int32_t*> self.hold(path, np.int32, (self.n_occasions, self.n_rows))

    cdef void run(self, Block* block) noexcept nogil:
        self.clear(block)
        if self.event == CONDITIONAL or self.event == HISTORY:
            self.add_history(block)
        if self.event != HISTORY:
            fill(block.scratch, -1.0 if self.event == CONDITIONAL else 1.0, block.n)
            add_zero_path(block, self.n_occasions, self.event, block.scratch, block.scratch + block.n)

    cdef void add_history(self, Block* block) noexcept nogil:
        cdef Py_ssize_t t, i, slot, n = block.n
        cdef double** p = block.value[0]
        cdef double* product = block.scratch
        cdef double* outcome = product + n  # p if caught, and p - 1 if not
        cdef double* slope = outcome + n
        cdef const int32_t* path
        fill(product, 1.0, n)
        for t in range(self.n_occasions):
            path = self.path + t * self.n_rows + block.row
            slot = common_slot(path, n)
            if slot >= 0:
                outcomes_at(p[slot], path, outcome, n)
            else:
                for i in range(n):
                    outcome[i] = p[path[i] >> 1][i] - <double> (~path[i] & 1) if path[i] >= 0 else 1.0
            multiply_by_size(product, outcome, n)
            if (t + 1) % LOG_EVERY == 0 or t + 1 == self.n_occasions:
                take_logs(product, block.loglike, n)
            if not block.differentiate:
                continue
            divide(block.weight, outcome, block.gradient[0] + slot * n if slot >= 0 else slope, n)
            for i in range(n if slot < 0 else 0):
                if path[i] >= 0:
                    block.gradient[0][(path[i] >> 1) * n + i] = slope[i]


cdef class ClosedCountKernel(ZeroPathKernel):
    """The same for groups of animals that share every probability: one row for each group.

    `counts` (n_rows, n_slots, 2) holds the misses and the captures in each slot, and `seen` (n_rows) the number of
    animals whose probabilities are divided by pi.
    """

    cdef const double* counts
    cdef const double* seen

    def __init__(self, counts, seen, n_occasions):
        self.arguments = (counts, seen, n_occasions)
        self.describe("conditional", n_occasions, counts.shape[1], counts.shape[0])
        self.counts = <double*> self.hold(counts, float, (self.n_rows, self.width, 2))
        self.seen = <double*> self.hold(seen, float, (self.n_rows,))

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t s, i, caught, n = block.n
        cdef double count, outcome
        self.clear(block)
        for i in range(n):
            block.scratch[i] = -self.seen[block.row + i]
            for s in range(self.width):
                for caught in range(2):
                    count = self.counts[2 * ((block.row + i) * self.width + s) + caught]
                    outcome = block.value[0][s][i] if caught else 1.0 - block.value[0][s][i]
                    if count == 0.0:
                        continue
                    if not outcome > 1e-300:
                        block.loglike[i] = -INFINITY
                        continue
                    block.loglike[i] += count * vlog(outcome)
                    if block.differentiate:
                        block.gradient[0][s * n + i] += (2 * caught - 1) * block.weight[i] * count / outcome
        add_zero_path(block, self.n_occasions, self.event, block.scratch, block.scratch + n)
