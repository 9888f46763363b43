# vectorised
"""The likelihood of known fates: a Bernoulli trial for each interval in which an animal was followed."""

from libc.stdint cimport int8_t

from mrstats._ext.base cimport Block, Kernel
from mrstats._ext.vector cimport Input, Output, fill, vlog

import numpy as np

cdef enum:
    LOG_EVERY = 12  # intervals; a product of this many cannot underflow unless each factor is below 1e-25


cdef inline void trial(Input fate, Input phi, Input weight, Output product, Output by_phi, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double chance, slope
    for i in range(n):
        chance = fate[i] * phi[i] + (0.0 if fate[i] > 0.0 else 1.0)
        product[i] *= chance
        slope = weight[i] * fate[i] / chance
        by_phi[i] = slope if chance > 1e-300 else 0.0


cdef inline void add_logs(Output loglike, Input product, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        loglike[i] += vlog(product[i])


cdef class FateKernel(Kernel):
    """`fate` (n_intervals, n_rows) is 1 for an interval survived, -1 for a death, and 0 if it was not followed."""

    cdef Py_ssize_t n_intervals
    cdef const int8_t* fate

    def __init__(self, fate):
        self.arguments = (fate,)
        self.n_intervals, self.n_rows = fate.shape
        self.fate = <int8_t*> self.hold(fate, np.int8, (self.n_intervals, self.n_rows))
        self.n_slots, self.first_slot = (self.n_intervals,), np.arange(self.n_intervals + 1)[:, None]
        self.scratch_per_lane, self.is_chain = 2, True

    cdef void ratios(self, Block* block, double** carry_out, double** pair_out) noexcept nogil:
        cdef const int8_t* fate = self.fate + block.start * self.n_rows + block.row
        cdef const double* phi = block.value[0][block.start]
        cdef double* carry = carry_out[0]
        cdef Py_ssize_t i
        cdef double chance, slope
        for i in range(block.n):
            carry[i] = fate[i]
        for i in range(block.n):
            chance = carry[i] * phi[i] + (0.0 if carry[i] > 0.0 else 1.0)
            slope = carry[i] / chance
            carry[i] = slope if chance > 1e-300 else 0.0

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t t, i, n = block.n
        cdef double* product = block.scratch
        cdef double* fate = product + n
        cdef const int8_t* codes
        cdef int8_t followed
        fill(block.loglike, 0.0, n)
        fill(product, 1.0, n)
        for t in range(block.start, self.n_intervals):
            codes, followed = self.fate + t * self.n_rows + block.row, 0
            for i in range(n):
                followed |= codes[i]
            if followed:
                for i in range(n):
                    fate[i] = codes[i]
                trial(fate, block.value[0][t], block.weight, product, block.gradient[0] + t * n, n)
            else:
                fill(block.gradient[0] + t * n, 0.0, n)
            if (self.n_intervals - 1 - t) % LOG_EVERY == 0:
                add_logs(block.loglike, product, n)
                fill(product, 1.0, n)
