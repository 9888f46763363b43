# vectorised
"""The multinomial logit, between the engine and any kernel."""

from libc.stdint cimport int64_t

from mrstats._ext.base cimport Block, Kernel
from mrstats._ext.vector cimport Input, Output, add_scaled, fill

import numpy as np

from mrstats._ext.base import checked


cdef class ShareKernel(Kernel):
    """Gives `inner` multinomial-logit probabilities where the engine has odds.

    Each run of `sizes[k]` slots of parameter k is one distribution; 0 leaves the parameter alone. A positive value is
    an odds, and any other is minus a fixed probability. The odds share what the fixed ones leave.
    """

    cdef Kernel inner
    cdef Py_ssize_t n_parameters
    cdef const int64_t* sizes
    cdef const int64_t* counts
    cdef const int64_t* first

    def __init__(self, Kernel inner not None, sizes):
        self.arguments, self.inner, self.n_parameters = (inner, sizes), inner, len(inner.n_slots)
        self.n_rows, self.n_slots = inner.n_rows, inner.n_slots
        sizes, counts = checked(sizes, np.int64, (self.n_parameters,)), np.array(self.n_slots)
        runs = np.maximum(sizes, 1)
        if (sizes < 0).any() or (counts % runs).any() or (inner.first_slot % runs).any():
            raise ValueError("the slots in use must be whole distributions")
        self.first_slot = inner.first_slot
        self.sizes = <int64_t*> self.hold(sizes, np.int64, sizes.shape)
        self.counts = <int64_t*> self.hold(counts, np.int64, sizes.shape)
        self.first = <int64_t*> self.hold(self.first_slot, np.int64, (len(self.first_slot), self.n_parameters))
        self.scratch_per_lane = inner.scratch_per_lane + 1 + (counts + counts // runs)[sizes > 0].sum()
        self.scratch_per_block = inner.scratch_per_block + self.n_parameters + counts[sizes > 0].sum()

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t k, s, n = block.n
        cdef Block inner = block[0]
        cdef double* mean = block.scratch
        cdef double* memory = mean + n
        # The pointers come last, so that the numbers stay aligned as the scratch is.
        cdef double** pointers = <double**> (block.scratch + self.scratch_per_lane * n + self.inner.scratch_per_block)
        inner.value = <double***> pointers
        pointers += self.n_parameters
        for k in range(self.n_parameters):
            inner.value[k] = block.value[k]
            if self.sizes[k]:
                inner.value[k], s = pointers, self.first[block.start * self.n_parameters + k]
                pointers += self.counts[k]
                while s < self.counts[k]:
                    share(block.value[k] + s, self.sizes[k], inner.value[k] + s, memory, n)
                    memory, s = memory + (self.sizes[k] + 1) * n, s + self.sizes[k]
        inner.scratch = memory
        self.inner.run(&inner)
        for k in range(self.n_parameters if block.differentiate else 0):
            s = self.first[block.start * self.n_parameters + k]
            while self.sizes[k] and s < self.counts[k]:
                unshare(block.value[k] + s, self.sizes[k], inner.value[k] + s, block.gradient[k] + s * n, mean, n)
                s += self.sizes[k]


cdef inline double left_over(double** odds, Py_ssize_t size) noexcept nogil:
    # Cells are fixed for a whole stratum, so the first lane speaks for all.
    cdef Py_ssize_t j
    cdef double rest = 1.0
    for j in range(size):
        rest += min(odds[j][0], 0.0)
    return max(rest, 0.0)


cdef inline void multiply_into(Output out, Input x, Input y, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i] * y[i]


cdef void share(double** odds, Py_ssize_t size, double** shares_out, double* memory, Py_ssize_t n) noexcept nogil:
    # `memory` gets the probability for each unit of odds, and then the probabilities.
    cdef Py_ssize_t i, j
    cdef double rest = left_over(odds, size)
    fill(memory, 1e-300, n)
    for j in range(size):
        if odds[j][0] > 0.0:
            add_scaled(memory, 1.0, odds[j], n)
    for i in range(n):
        memory[i] = rest / memory[i]
    for j in range(size):
        shares_out[j] = memory + (j + 1) * n
        if odds[j][0] > 0.0:
            multiply_into(shares_out[j], odds[j], memory, n)
        else:
            fill(shares_out[j], -odds[j][0], n)


cdef void unshare(double** odds, Py_ssize_t size, double** shares, Output gradient, Output mean,
                  Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double rest = left_over(odds, size), inverse = 1.0 / rest if rest > 0.0 else 0.0
    cdef const double* unit = shares[0] - n
    cdef const double* own
    fill(mean, 0.0, n)
    for j in range(size):
        own = shares[j]
        for i in range(n if odds[j][0] > 0.0 else 0):
            mean[i] += gradient[j * n + i] * own[i]
    for j in range(size):
        for i in range(n):
            gradient[j * n + i] = (gradient[j * n + i] - inverse * mean[i]) * unit[i]
