# vectorised
"""The full-capture likelihood (Rankin et al. 2016) beyond its trellis: where recruits start, and histories in groups.

The parameters are phi, gamma2, gamma1, p, entry and the recruitment ratio.
A gamma's slots are the intervals, or those and one before them that leads into the first primary period.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint8_t

from mrstats._ext.base cimport Block, Kernel
from mrstats._ext.vector cimport Input, Output, add_scaled, dot, fill, total, vexp, vlog

import numpy as np

from mrstats._ext.base import check_range, checked

cdef enum:
    PHI, LEAVE, STAY_OUT, P, ENTRY, INSIDE, NODES, LOG_MASSES


cdef class RecruitKernel(Kernel):
    """Gives `inner` the share of the recruits that start inside, in place of its sixth parameter.

    The share is the stationary one of the gammas that lead into the period. With `one_step`, that holds in the first
    period only, and later recruits start as the animals already there are expected to be.
    """

    cdef Kernel inner
    cdef Py_ssize_t n_primaries, n_parameters
    cdef bint one_step

    def __init__(self, Kernel inner not None, one_step):
        self.arguments, self.inner, self.one_step = (inner, one_step), inner, one_step
        self.n_rows, self.n_slots, self.n_parameters = inner.n_rows, inner.n_slots, len(inner.n_slots)
        self.n_primaries = self.n_slots[INSIDE]
        if not self.n_slots[LEAVE] == self.n_slots[STAY_OUT] == self.n_primaries:
            raise ValueError("the gammas need a slot for each primary period")
        self.first_slot = inner.first_slot.copy()
        self.first_slot[:, [LEAVE, STAY_OUT, INSIDE]] = 0
        self.scratch_per_lane = inner.scratch_per_lane + self.n_primaries
        self.scratch_per_block = inner.scratch_per_block + self.n_parameters + self.n_primaries

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t k, t, i, n = block.n
        cdef Block inner = block[0]
        cdef double* share = block.scratch
        cdef double** shares = <double**> (share + self.n_primaries * n)
        cdef double** leave = block.value[LEAVE]
        cdef double** stay_out = block.value[STAY_OUT]
        cdef double* by_share = block.gradient[INSIDE]
        cdef double back, by, rate
        inner.value = <double***> (shares + self.n_primaries)
        inner.scratch = <double*> (inner.value + self.n_parameters)
        for k in range(self.n_parameters):
            inner.value[k] = shares if k == INSIDE else block.value[k]
            if block.differentiate and k in (LEAVE, STAY_OUT, INSIDE):  # the inner kernel may not use all their slots
                fill(block.gradient[k], 0.0, n * self.n_primaries)
        for t in range(self.n_primaries):
            shares[t] = share + t * n
            for i in range(n):
                back = 1.0 - stay_out[t][i]
                if t and self.one_step:
                    shares[t][i] = back + shares[t - 1][i] * (1.0 - leave[t][i] - back)
                else:
                    shares[t][i] = back / (back + leave[t][i] + 1e-300)
        self.inner.run(&inner)
        for t in range(self.n_primaries - 1 if block.differentiate else -1, -1, -1):
            for i in range(n):
                back, by = 1.0 - stay_out[t][i], by_share[t * n + i]
                if t and self.one_step:
                    block.gradient[LEAVE][t * n + i] -= by * shares[t - 1][i]
                    block.gradient[STAY_OUT][t * n + i] -= by * (1.0 - shares[t - 1][i])
                    by_share[(t - 1) * n + i] += by * (1.0 - leave[t][i] - back)
                else:
                    rate = by / (back + leave[t][i] + 1e-150)
                    block.gradient[LEAVE][t * n + i] -= rate * shares[t][i]
                    block.gradient[STAY_OUT][t * n + i] -= rate * (1.0 - shares[t][i])


# One primary period, for one lane. `enter` and `outside` are the chances of first being inside or outside there.
ctypedef struct Period:
    double phi, leave, stay_out, waiting, enter, outside
    double by_enter, by_outside

# Arrays over the nodes; those marked so are also by period.
ctypedef struct Memory:
    Period* period
    double never, by_never  # the chance of never entering
    double* node
    double* odds        # exp(node)
    double* by_node
    double* by_mass
    double* base
    double* term
    double* chance      # P(this pattern), leaving out the detections of the periods in which it was seen
    double* by_base
    double* reach_in
    double* reach_out
    double* ones
    double* log_q       # [period]: of being missed throughout
    double* q           # [period]
    double* by_log_q    # [period]
    double* rest_in     # [period]: P(the pattern from here on | inside)
    double* rest_out    # [period]
    double* by_phi      # [period]
    double* by_leave    # [period]
    double* by_stay     # [period]


cdef inline void look_back(const Period* now, double dead, double outside, Input q, Input next_in, Input next_out,
                           Output rest_in, Output rest_out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    cdef double phi = now.phi, leave = now.leave, stay = now.stay_out, died = (1.0 - now.phi) * dead
    for j in range(n):
        rest_in[j] = q[j] * (phi * (next_in[j] + leave * (next_out[j] - next_in[j])) + died)
        rest_out[j] = outside * (phi * (next_in[j] + stay * (next_out[j] - next_in[j])) + died)


cdef inline void look_ahead(const Period* now, double dead, double outside, Input q, Input next_in, Input next_out,
                            Output reach_in, Output reach_out, Output by_phi, Output by_leave, Output by_stay,
                            Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    cdef double phi = now.phi, leave = now.leave, stay = now.stay_out, a, b, gap
    for j in range(n):
        a, b, gap = reach_in[j] * q[j], reach_out[j] * outside, next_out[j] - next_in[j]
        by_phi[j] += (a + b) * (next_in[j] - dead) + (a * leave + b * stay) * gap
        by_leave[j] += a * gap
        by_stay[j] += b * gap
        reach_in[j] = phi * (a * (1.0 - leave) + b * (1.0 - stay))
        reach_out[j] = phi * (a * leave + b * stay)


cdef class GroupedKernel(Kernel):
    """All the histories of a stratum as one row, where nothing but an effect on logit p tells its animals apart.

    Given the effect e, a history with k detections has the probability ``prod(odds of p where seen) * exp(k e) * F``,
    and F depends only on its *pattern*: the primary periods in which it was seen. So the recursion runs once for each
    pattern, and the integral once for each pattern and k. The last two parameters are the nodes and their log-masses.

    Row i has `caught[i]` (n_secondaries) and the patterns from `pattern_at[i]` to `pattern_at[i + 1]`, which are rows
    of `seen` (n_patterns, n_primaries). In the same way `group_at` gives each pattern's rows of `groups`: (k, animals).
    """

    cdef Py_ssize_t n_primaries, n_secondaries, n_nodes, skip
    cdef const int64_t* edges
    cdef const int64_t* pattern_at
    cdef const int64_t* group_at
    cdef const uint8_t* seen
    cdef const double* caught
    cdef const double* groups

    def __init__(self, n_slots, edges, caught, pattern_at, seen, group_at, groups):
        self.arguments = (n_slots, edges, caught, pattern_at, seen, group_at, groups)
        self.n_slots, self.n_primaries, self.n_nodes = tuple(n_slots), len(edges) - 1, n_slots[len(n_slots) - 1]
        self.n_rows, self.n_secondaries = caught.shape
        self.skip = n_slots[LEAVE] - n_slots[PHI]
        k = self.n_primaries
        wanted = (k - 1, *[k - 1 + self.skip] * 2, self.n_secondaries, k, k)
        if self.n_slots != (*wanted, self.n_nodes, self.n_nodes) or not 0 <= self.skip <= 1 or min(n_slots) < 1:
            raise ValueError(f"the parameters cannot have the slots {n_slots}")
        for at, size in ((edges, self.n_secondaries), (pattern_at, len(seen)), (group_at, len(groups))):
            check_range(checked(at, np.int64, (len(at),)), 0, size + 1)
        self.edges = <int64_t*> self.hold(edges, np.int64, (k + 1,))
        self.pattern_at = <int64_t*> self.hold(pattern_at, np.int64, (self.n_rows + 1,))
        self.group_at = <int64_t*> self.hold(group_at, np.int64, (len(seen) + 1,))
        self.seen = <uint8_t*> self.hold(seen, np.uint8, (len(seen), k))
        self.caught = <double*> self.hold(caught, float, caught.shape)
        self.groups = <double*> self.hold(groups, float, (len(groups), 2))
        self.first_slot = np.zeros((1, len(n_slots)), np.int64)
        self.scratch_per_block = 8 * k + self.n_nodes * (11 + 8 * k)

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t i, at, n = self.n_nodes, k = self.n_primaries
        cdef Memory m
        cdef double* x = block.scratch + 8 * k
        m.period, m.node, m.odds, m.by_node, m.by_mass = <Period*> block.scratch, x, x + n, x + 2 * n, x + 3 * n
        m.base, m.term, m.chance, m.by_base = x + 4 * n, x + 5 * n, x + 6 * n, x + 7 * n
        m.reach_in, m.reach_out, m.ones = x + 8 * n, x + 9 * n, x + 10 * n
        x, n = x + 11 * n, k * n
        m.log_q, m.q, m.by_log_q, m.rest_in, m.rest_out = x, x + n, x + 2 * n, x + 3 * n, x + 4 * n
        m.by_phi, m.by_leave, m.by_stay = x + 5 * n, x + 6 * n, x + 7 * n
        for i in range(block.n):
            fill(block.scratch, 0.0, self.scratch_per_block)
            block.loglike[i] = self.prepare(&m, block, i)
            for at in range(self.pattern_at[block.row + i], self.pattern_at[block.row + i + 1]):
                block.loglike[i] += self.add_pattern(&m, block, i, at)
            if block.differentiate:
                self.finish(&m, block, i)

    cdef double prepare(self, Memory* m, Block* block, Py_ssize_t i) noexcept nogil:
        # Reads the lane's values, and returns the part of the log-likelihood that no node changes.
        cdef Py_ssize_t t, s, j, n = self.n_nodes
        cdef const double* caught = self.caught + (block.row + i) * self.n_secondaries
        cdef double odds, inside, waiting = 1.0, loglike = 0.0
        cdef Period* now
        cdef double* log_q
        fill(m.ones, 1.0, n)
        for j in range(n):
            m.node[j] = min(block.value[NODES][j][i], 300.0)  # capture is certain long before this
            m.odds[j] = vexp(m.node[j])
        for t in range(self.n_primaries):
            now, log_q = m.period + t, m.log_q + t * n
            if t + 1 < self.n_primaries:
                now.phi, now.leave = block.value[PHI][t][i], block.value[LEAVE][t + self.skip][i]
                now.stay_out = block.value[STAY_OUT][t + self.skip][i]
            inside, now.waiting = block.value[INSIDE][t][i], waiting
            now.enter = waiting * block.value[ENTRY][t][i] * inside
            now.outside = waiting * block.value[ENTRY][t][i] * (1.0 - inside)
            waiting *= 1.0 - block.value[ENTRY][t][i]
            for s in range(self.edges[t], self.edges[t + 1]):
                odds = block.value[P][s][i] / (1.0 - block.value[P][s][i])
                loglike += caught[s] * vlog(odds) if caught[s] != 0.0 else 0.0
                for j in range(n):
                    log_q[j] -= log_one_plus(odds * m.odds[j])
            for j in range(n):
                m.q[t * n + j] = vexp(log_q[j])
        m.never, m.by_never = waiting, 0.0
        return loglike

    cdef double add_pattern(self, Memory* m, Block* block, Py_ssize_t i, Py_ssize_t pattern) noexcept nogil:
        cdef Py_ssize_t t, j, g, n = self.n_nodes, end = self.n_primaries - 1, first = end + 1, last = -1
        cdef const uint8_t* seen = self.seen + pattern * self.n_primaries
        cdef const double* q
        cdef double k, animals, largest, size, loglike = 0.0
        for j in range(n):
            m.base[j] = block.value[LOG_MASSES][j][i]
        for t in range(end + 1):
            if seen[t]:
                first, last = min(first, t), t
                add_scaled(m.base, 1.0, m.log_q + t * n, n)
        for t in range(end, -1, -1):
            q = m.ones if seen[t] else m.q + t * n
            if t == end:
                for j in range(n):
                    m.rest_in[t * n + j], m.rest_out[t * n + j] = q[j], 1.0 - seen[t]
            else:
                look_back(m.period + t, t >= last, 1.0 - seen[t], q, m.rest_in + (t + 1) * n, m.rest_out + (t + 1) * n,
                          m.rest_in + t * n, m.rest_out + t * n, n)
        fill(m.chance, m.never if last < 0 else 0.0, n)
        for t in range(min(first, end) + 1):
            add_scaled(m.chance, m.period[t].enter, m.rest_in + t * n, n)
            add_scaled(m.chance, m.period[t].outside, m.rest_out + t * n, n)
        for j in range(n):
            m.base[j] += vlog(m.chance[j])
        fill(m.by_base, 0.0, n)
        for g in range(self.group_at[pattern], self.group_at[pattern + 1]):
            k, animals, largest = self.groups[2 * g], self.groups[2 * g + 1], -1e300
            if animals == 0.0:
                continue
            for j in range(n):
                m.term[j] = m.base[j] + k * m.node[j]
            for j in range(n):
                largest = max(largest, m.term[j])
            if largest == -1e300:
                return -INFINITY
            for j in range(n):
                m.term[j] = vexp(m.term[j] - largest) if m.term[j] > largest - 200.0 else 0.0
            size = total(m.term, n)
            loglike += animals * (largest + vlog(size))
            add_scaled(m.by_base, animals / size, m.term, n)
            add_scaled(m.by_node, k * animals / size, m.term, n)
        if block.differentiate:
            self.pull_pattern(m, seen, first, last)
        return loglike

    cdef void pull_pattern(self, Memory* m, const uint8_t* seen, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        cdef Py_ssize_t t, j, n = self.n_nodes, end = self.n_primaries - 1
        cdef double* by_chance = m.term
        cdef Period* now
        add_scaled(m.by_mass, 1.0, m.by_base, n)
        for j in range(n):
            by_chance[j] = m.by_base[j] / max(m.chance[j], 1e-300)
            m.reach_in[j], m.reach_out[j] = 0.0, 0.0
        if last < 0:
            m.by_never += total(by_chance, n)
        for t in range(end + 1):
            now = m.period + t
            if t <= first:
                now.by_enter += dot(by_chance, m.rest_in + t * n, n)
                now.by_outside += dot(by_chance, m.rest_out + t * n, n)
                add_scaled(m.reach_in, now.enter, by_chance, n)
                add_scaled(m.reach_out, now.outside, by_chance, n)
            if seen[t]:
                add_scaled(m.by_log_q + t * n, 1.0, m.by_base, n)
            else:
                for j in range(n):
                    m.by_log_q[t * n + j] += m.reach_in[j] * m.rest_in[t * n + j]
            if t < end:
                look_ahead(now, t >= last, 1.0 - seen[t], m.ones if seen[t] else m.q + t * n, m.rest_in + (t + 1) * n,
                           m.rest_out + (t + 1) * n, m.reach_in, m.reach_out, m.by_phi + t * n, m.by_leave + t * n,
                           m.by_stay + t * n, n)

    cdef void finish(self, Memory* m, Block* block, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t t, s, j, n = self.n_nodes, end = self.n_primaries - 1, lanes = block.n
        cdef const double* caught = self.caught + (block.row + i) * self.n_secondaries
        cdef double** out = block.gradient
        cdef double p, entry, inside, by_entering, weight = block.weight[i]
        cdef double by_waiting = m.by_never
        cdef Period* now
        out[LEAVE][i], out[STAY_OUT][i] = 0.0, 0.0
        for t in range(end + 1):
            now = m.period + t
            if t < end:
                out[PHI][t * lanes + i] = weight * total(m.by_phi + t * n, n)
                out[LEAVE][(t + self.skip) * lanes + i] = weight * now.phi * total(m.by_leave + t * n, n)
                out[STAY_OUT][(t + self.skip) * lanes + i] = weight * now.phi * total(m.by_stay + t * n, n)
            for s in range(self.edges[t], self.edges[t + 1]):
                p = block.value[P][s][i]
                for j in range(n):  # the gradient by log q, times the capture probability at the node
                    m.term[j] = m.by_log_q[t * n + j] * p * m.odds[j] / (1.0 - p + p * m.odds[j])
                add_scaled(m.by_node, -1.0, m.term, n)
                out[P][s * lanes + i] = weight * (caught[s] - total(m.term, n)) / max(p * (1.0 - p), 1e-300)
        for t in range(end, -1, -1):
            now, entry, inside = m.period + t, block.value[ENTRY][t][i], block.value[INSIDE][t][i]
            by_entering = inside * now.by_enter + (1.0 - inside) * now.by_outside
            out[INSIDE][t * lanes + i] = weight * now.waiting * entry * (now.by_enter - now.by_outside)
            out[ENTRY][t * lanes + i] = weight * now.waiting * (by_entering - by_waiting)
            by_waiting += entry * (by_entering - by_waiting)
        for j in range(n):
            out[NODES][j * lanes + i] = weight * m.by_node[j]
            out[LOG_MASSES][j * lanes + i] = weight * m.by_mass[j]


cdef inline double log_one_plus(double x) noexcept nogil:
    # The second term puts back what rounding took from 1 + x.
    cdef double y = 1.0 + x
    return vlog(y) + ((x - (y - 1.0)) if x < 1e-3 else 0.0)
