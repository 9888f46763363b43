# A quicker way through a block of live recaptures whose animals differ in survival alone; see recaptures.h.

from libc.math cimport fabs, isnan
from libc.stdint cimport int8_t, int16_t, int32_t

from mrstats._ext.base cimport LOGIT, Block, Plan
from mrstats._ext.links cimport odds_against
from mrstats._ext.parameters cimport Parameter, add_row_columns, combine, width
from mrstats._ext.vector cimport Output, fill, vexp, vlog

cdef extern from "recaptures.h" nogil:
    ctypedef struct Interval "mr_interval":
        double scale, p, by_level, by_p
        const double* odds
        const double* sign
        double* by_row

    enum:
        RECAPTURE_WORK "MR_RECAPTURE_WORK"

    bint sweep_recaptures "mr_recaptures"(Interval* x, Py_ssize_t start, Py_ssize_t end, const double* last,
                                          const int16_t* last_at, bint is_even, const double* weight, Py_ssize_t n,
                                          bint differentiate, double* probability_out) noexcept

# The arrays of a HistoryKernel. `sign` is NULL for any other kernel.
ctypedef struct Recaptures:
    const int8_t* sign
    const int16_t* last
    const int16_t* stop


cdef inline void widen_bytes(const int8_t* x, Output out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i]


cdef inline void widen_shorts(const int16_t* x, Output out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i]


cdef inline bint suits(const Parameter* phi, const Parameter* p) noexcept nogil:
    return p.is_shared and not phi.is_shared and not phi.varies_by_cell and phi.plan.link == LOGIT


cdef inline bint describe_intervals(Interval* x, const Parameter* phi, const Parameter* p,
                                    const Block* block) noexcept nogil:
    # Adjacent slots with the same slopes share their odds, and a row for their gradient. False if some slot is unfit.
    cdef const Plan* plan = phi.plan
    cdef const double* b
    cdef Py_ssize_t t, u, cell, family, current = -1, first = 0, n = block.n
    for t in range(block.start, plan.n_slots):
        u = plan.index[block.stratum * plan.n_slots + t]
        if not isnan(plan.fixed[u]) or plan.power[t] != 1.0 or p.plan.power[t] != 1.0:
            return False
        b = phi.table + u * width(plan)
        if not fabs(b[0]) < 300.0:
            return False
        family = u if plan.family == NULL else plan.family[u]
        if family != current:
            current, first = family, t
            combine(phi.buffer + t * n, 0.0, b, plan.row_columns + block.row, plan.n_row_columns, plan.n_rows, n)
            odds_against(phi.buffer + t * n, n)
            fill(phi.gradient + t * n, 0.0, n)
        x[t].scale, x[t].odds, x[t].by_row = vexp(-b[0]), phi.buffer + first * n, phi.gradient + first * n
        cell = p.plan.index[block.stratum * plan.n_slots + t]
        x[t].p = p.shared[cell] if isnan(p.plan.fixed[cell]) else p.plan.fixed[cell]
        x[t].sign = p.buffer + t * n
    return True


cdef inline bint run_recaptures(const Recaptures* data, const Parameter* phi, const Parameter* p, Block* block,
                                double* phi_sums, double* p_sums) noexcept nogil:
    # Does the work of `gather`, the kernel and `scatter`, in their memory. False, with nothing added, if it cannot.
    cdef Py_ssize_t i, t, u, cell, n = block.n, row = block.row, end = phi.plan.n_slots
    cdef const int32_t* index = phi.plan.index + block.stratum * end
    cdef Interval* x = <Interval*> block.scratch  # which has two numbers for each lane and interval
    cdef double* loglike = block.loglike
    cdef int16_t unseen = 0, alive = <int16_t> end, stop = <int16_t> end
    for i in range(row, row + n):
        unseen, alive, stop = max(unseen, data.last[i]), min(alive, data.last[i]), min(stop, data.stop[i])
    if 2 * n < RECAPTURE_WORK or stop < end or unseen > end or not describe_intervals(x, phi, p, block):
        return False
    for t in range(block.start, unseen):
        widen_bytes(data.sign + t * phi.n_rows + row, p.buffer + t * n, n)
    if unseen > block.start:
        widen_shorts(data.last + row, p.by_row, n)
    if not sweep_recaptures(x, block.start, end, p.by_row, data.last + row, alive == unseen, block.weight, n,
                            block.differentiate, loglike):
        return False
    for i in range(n):
        loglike[i] = vlog(loglike[i])
    for t in range(block.start, end if block.differentiate else 0):
        u, cell = index[t], p.plan.index[block.stratum * end + t]
        phi_sums[u * width(phi.plan)] += x[t].by_level
        if x[t].by_row == phi.gradient + t * n:
            add_row_columns(phi.plan, phi_sums, u, x[t].by_row, row, n)
        if isnan(p.plan.fixed[cell]):
            p_sums[cell] += x[t].by_p * p.shared_slope[cell]
    return True
