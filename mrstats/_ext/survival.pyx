# vectorised
"""The likelihood of live recaptures and dead recoveries, given first capture (Michelot et al. 2016, section 2).

Slot t is the interval from occasion t to t + 1. The parameters are phi, p (at the end of the interval) and, with
recoveries, Seber's r or Brownie's f.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int8_t, int16_t, uint64_t

from mrstats._ext.base cimport Block, Kernel
from mrstats._ext.draws cimport binomial, count_draws
from mrstats._ext.recaptures cimport widen_bytes, widen_shorts
from mrstats._ext.vector cimport Input, Output, fill, vlog

import numpy as np

cdef enum:
    LIVE, SEBER, BROWNIE
    RESCALE_EVERY = 12  # intervals; a product of this many cannot underflow unless each factor is below 1e-25

RECOVERY_CODES = {None: LIVE, "r": SEBER, "f": BROWNIE}


cdef inline double dying(int kind, double phi, double r, double found) noexcept nogil:
    # The probability of dying in the interval and then being found (found = 1) or not (0).
    if kind == LIVE:
        return 1.0 - phi
    if kind == SEBER:
        return (1.0 - phi) * (found * r + (1.0 - found) * (1.0 - r))
    return found * r + (1.0 - found) * (1.0 - phi - r)


cdef inline double dying_by_phi(int kind, double r, double found) noexcept nogil:
    if kind == LIVE:
        return -1.0
    if kind == SEBER:
        return -(found * r + (1.0 - found) * (1.0 - r))
    return found - 1.0


cdef inline double dying_by_r(int kind, double phi, double found) noexcept nogil:
    return (2.0 * found - 1.0) * (1.0 - phi if kind == SEBER else 1.0)


cdef inline double outcome(double sign, double p) noexcept nogil:
    # p, 1 - p or 0, for a sign of 1, -1 or 0.
    return sign * p + (1.0 if sign < 0.0 else 0.0)


cdef inline double quotient(double top, double probability) noexcept nogil:
    cdef double result = top / probability
    return result if probability > 1e-300 else 0.0


cdef inline void step_back(int kind, double t, Input phi, Input p, Input r, Input sign, Input last, Input stop,
                           Input found, Input after, Output before, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double live, dead
    for i in range(n):
        live = phi[i] * outcome(sign[i], p[i]) * after[i]
        dead = dying(kind, phi[i], r[i], found[i])
        live += dead if t >= last[i] else 0.0
        before[i] = live if t < stop[i] else 1.0


cdef inline void step_forward(int kind, double t, Input phi, Input p, Input r, Input sign, Input last, Input stop,
                              Input found, Input after, Output reach, Output by_phi, Output by_p,
                              Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double a, may_die, seen
    for i in range(n):
        a = reach[i]
        a = a if t < stop[i] else 0.0
        may_die = a if t >= last[i] else 0.0
        seen = a * outcome(sign[i], p[i])
        by_phi[i] = seen * after[i] + may_die * dying_by_phi(kind, r[i], found[i])
        by_p[i] = a * phi[i] * sign[i] * after[i]
        reach[i] = seen * phi[i]


# The same two steps where every animal of the block is known to survive the interval, and where none is ever
# encountered again. Rows are sorted by their last capture, so most steps of a large study are of these kinds.

cdef inline void alive_back(Input phi, Input p, Input sign, Input after, Output before, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        before[i] = phi[i] * outcome(sign[i], p[i]) * after[i]


cdef inline void alive_forward(Input phi, Input p, Input sign, Input after, Output reach, Output by_phi, Output by_p,
                               Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double seen, survived
    for i in range(n):
        seen, survived = outcome(sign[i], p[i]), reach[i] * phi[i]
        by_phi[i] = reach[i] * seen * after[i]
        by_p[i] = survived * sign[i] * after[i]
        reach[i] = survived * seen


cdef inline void unseen_back(int kind, Input phi, Input p, Input r, Input after, Output before,
                             Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        before[i] = dying(kind, phi[i], r[i], 0.0) + phi[i] * (1.0 - p[i]) * after[i]


cdef inline void unseen_forward(int kind, Input phi, Input p, Input r, Input after, Output reach, Output by_phi,
                                Output by_p, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double survived
    for i in range(n):
        survived = reach[i] * phi[i]
        by_phi[i] = reach[i] * ((1.0 - p[i]) * after[i] + dying_by_phi(kind, r[i], 0.0))
        by_p[i] = -survived * after[i]
        reach[i] = survived * (1.0 - p[i])


cdef inline void recovery_gradient(int kind, double t, Input phi, Input last, Input stop, Input found, Input reach,
                                   Output by_r, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double gradient
    for i in range(n):
        gradient = reach[i] * dying_by_r(kind, phi[i], found[i])
        by_r[i] = gradient if (t >= last[i]) & (t < stop[i]) else 0.0


cdef inline void rescale(Output x, Output scale_out, Output loglike, double t, Input last, Py_ssize_t n) noexcept nogil:
    # Only where the animal is known to be alive: there the recursion is a pure product.
    cdef Py_ssize_t i
    cdef double size
    for i in range(n):
        size = x[i]
        size = size if (t <= last[i]) & (size > 1e-300) else 1.0
        loglike[i] += vlog(size)
        scale_out[i] = 1.0 / size
        x[i] /= size


cdef inline void finish(Input probability, Input weight, Output loglike, Output reach, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double ratio
    for i in range(n):
        loglike[i] += vlog(probability[i])
    for i in range(n):
        ratio = weight[i] / probability[i]
        reach[i] = ratio if probability[i] > 1e-300 else 0.0


cdef class SurvivalKernel(Kernel):
    cdef int kind
    cdef Py_ssize_t n_intervals

    cdef int describe(self, recovery, Py_ssize_t n_intervals, Py_ssize_t n_rows) except -1:
        self.kind, self.n_intervals, self.n_rows = RECOVERY_CODES[recovery], n_intervals, n_rows
        self.n_slots = (n_intervals,) * (2 if self.kind == LIVE else 3)
        self.first_slot = np.repeat(np.arange(n_intervals + 1)[:, None], len(self.n_slots), axis=1)
        return 0


cdef class HistoryKernel(SurvivalKernel):
    """One row for each history; a block's start is the occasion of first capture.

    `sign` (n_intervals, n_rows) is 1 if the animal was seen alive at the end of the interval, -1 if it was not, and
    0 once it has been removed and in the interval of its recovery. `last` is the last occasion at which it is known
    to be alive, `stop` the occasion at which its record ends, and `found` whether it was recovered dead.

    A backward pass gives the probability of the rest of the history, given that the animal is alive; one forward
    pass then gives the whole gradient, with no division inside either loop.
    """

    cdef const int8_t* sign
    cdef const int8_t* found
    cdef const int16_t* last
    cdef const int16_t* stop

    def __init__(self, recovery, sign, last, stop, found):
        self.arguments = (recovery, sign, last, stop, found)
        self.describe(recovery, sign.shape[0], sign.shape[1])
        self.sign = <int8_t*> self.hold(sign, np.int8, (self.n_intervals, self.n_rows))
        self.found = <int8_t*> self.hold(found, np.int8, (self.n_rows,))
        self.last = <int16_t*> self.hold(last, np.int16, (self.n_rows,))
        self.stop = <int16_t*> self.hold(stop, np.int16, (self.n_rows,))
        self.scratch_per_lane = 6 + 2 * self.n_intervals + self.n_intervals // RESCALE_EVERY
        self.is_chain = True

    def live_histories(self):
        """Return `sign`, `last` and `stop`, unless there are recoveries or the deaths are drawn."""
        return self.arguments[1:4] if self.kind == LIVE and self.is_chain else None

    def sampler(self, seed):
        """Return the kernel that draws when each animal died."""
        cdef DeathSampler other = DeathSampler(*self.arguments)
        other.state, other.is_chain = seed, False
        return other

    cdef void ratios(self, Block* block, double** carry_out, double** pair_out) noexcept nogil:
        # The rest of a history is multiplied by phi times the outcome, and a recovery by 1 - phi if r is Seber's.
        cdef Py_ssize_t i, t = block.start, n = block.n
        cdef const double* phi = block.value[0][t]
        cdef const double* p = block.value[1][t]
        cdef double* of_phi = carry_out[0]
        cdef double* of_p = carry_out[1]
        cdef double* with_phi = pair_out[1]
        widen_bytes(self.sign + t * self.n_rows + block.row, of_p, n)
        for i in range(n):
            of_p[i] = quotient(of_p[i], outcome(of_p[i], p[i]))
        for i in range(n):
            of_phi[i] = quotient(1.0, phi[i])
            with_phi[i] = of_phi[i]
        if self.kind == LIVE:
            return
        fill(carry_out[2], 0.0, n)
        with_phi = pair_out[2]
        for i in range(n):
            with_phi[i] = quotient(-1.0 if self.kind == SEBER else 0.0, 1.0 - phi[i])

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t t, i, n = block.n, end = self.n_intervals, third = 1 if self.kind == LIVE else 2
        cdef double* last = block.scratch
        cdef double* stop = last + n
        cdef double* found = stop + n
        cdef double* reach = found + n            # weight * P(history so far, alive) / P(history)
        cdef double* sign = reach + n
        cdef double* rest = sign + end * n        # P(rest of the history | alive), for each occasion
        cdef double* scale = rest + (end + 1) * n
        cdef double** phi = block.value[0]
        cdef double** p = block.value[1]
        cdef double** r = block.value[third]
        cdef double* after
        cdef double* by_phi
        cdef double* by_p
        # Every animal is alive in the intervals before `alive`, and at large but unseen in those from `unseen` on.
        cdef int16_t alive = <int16_t> end, unseen = 0, ends = <int16_t> end, recovered = 0
        for i in range(block.row, block.row + n):
            alive, unseen = min(alive, self.last[i]), max(unseen, self.last[i])
            ends, recovered = min(ends, self.stop[i]), max(recovered, <int16_t> self.found[i])
        cdef Py_ssize_t rescaled = min(<Py_ssize_t> unseen, end - 1)  # no later occasion finds any animal known alive
        if ends < end or recovered:
            unseen = <int16_t> end
        if alive < unseen or self.kind != LIVE or end - block.start > RESCALE_EVERY:
            widen_shorts(self.last + block.row, last, n)
            widen_shorts(self.stop + block.row, stop, n)
            widen_bytes(self.found + block.row, found, n)
        fill(block.loglike, 0.0, n)
        fill(rest + end * n, 1.0, n)
        for t in range(end - 1, block.start - 1, -1):
            after = rest + (t + 1) * n
            if t < rescaled and (end - 1 - t) % RESCALE_EVERY == 0:
                rescale(after, scale + t // RESCALE_EVERY * n, block.loglike, t + 1, last, n)
            if t >= unseen:
                unseen_back(self.kind, phi[t], p[t], r[t], after, after - n, n)
                continue
            widen_bytes(self.sign + t * self.n_rows + block.row, sign + t * n, n)
            if t < alive:
                alive_back(phi[t], p[t], sign + t * n, after, after - n, n)
            else:
                step_back(self.kind, t, phi[t], p[t], r[t], sign + t * n, last, stop, found, after, after - n, n)
        finish(rest + block.start * n, block.weight, block.loglike, reach, n)
        if not block.differentiate:
            return
        for t in range(block.start, end):
            after, by_phi, by_p = rest + (t + 1) * n, block.gradient[0] + t * n, block.gradient[1] + t * n
            if self.kind != LIVE:
                recovery_gradient(self.kind, t, phi[t], last, stop, found, reach, block.gradient[2] + t * n, n)
            if t >= unseen:
                unseen_forward(self.kind, phi[t], p[t], r[t], after, reach, by_phi, by_p, n)
            elif t < alive:
                alive_forward(phi[t], p[t], sign + t * n, after, reach, by_phi, by_p, n)
            else:
                step_forward(self.kind, t, phi[t], p[t], r[t], sign + t * n, last, stop, found, after, reach, by_phi,
                             by_p, n)
            if t < rescaled and (end - 1 - t) % RESCALE_EVERY == 0:
                for i in range(n):
                    reach[i] *= scale[t // RESCALE_EVERY * n + i]


cdef class DeathSampler(HistoryKernel):
    """Draws each animal's time of death given its history, and gives the gradient of the complete data.

    The kernel's own pass filters from the end, so the draws run forward; they have the distribution of the usual
    forward-filter, backward-sample.
    """

    cdef uint64_t state

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t i, k, n = block.n
        cdef bint differentiate = block.differentiate
        block.differentiate = False
        HistoryKernel.run(self, block)
        block.differentiate = differentiate
        if not differentiate:
            return
        for k in range(2 if self.kind == LIVE else 3):
            fill(block.gradient[k] + block.start * n, 0.0, (self.n_intervals - block.start) * n)
        for i in range(n):
            if block.weight[i] != 0.0 and block.loglike[i] > -INFINITY:
                self.draw(block, i)

    cdef void draw(self, Block* block, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t t, at, n = block.n, row = block.row + i, third = 1 if self.kind == LIVE else 2
        cdef const double* rest = block.scratch + (4 + self.n_intervals) * n
        cdef double alive = count_draws(block.weight[i]), each = block.weight[i] / alive, found = self.found[row]
        cdef double phi, p, r, sign, dead, deaths
        for t in range(block.start, min(<Py_ssize_t> self.stop[row], self.n_intervals)):
            phi, p, r = block.value[0][t][i], block.value[1][t][i], block.value[third][t][i]
            at, sign = t * n + i, self.sign[t * self.n_rows + row]
            dead = dying(self.kind, phi, r, found) if t >= self.last[row] else 0.0
            if dead > 0.0:
                deaths = binomial(&self.state, alive, dead / (dead + phi * outcome(sign, p) * rest[at + n]))
                alive -= deaths
                block.gradient[0][at] = each * deaths * dying_by_phi(self.kind, r, found) / dead
                if self.kind != LIVE:
                    block.gradient[2][at] = each * deaths * dying_by_r(self.kind, phi, found) / dead
            if alive == 0.0:
                return
            block.gradient[0][at] += each * alive / phi
            block.gradient[1][at] = each * alive * sign / outcome(sign, p)


cdef inline double tally(double count, double probability, double* loglike) noexcept nogil:
    # Adds count * log(probability), and returns its derivative.
    if count == 0.0:
        return 0.0
    if not probability > 1e-300:
        loglike[0] = -INFINITY
        return 0.0
    loglike[0] += count * vlog(probability)
    return count / probability


cdef class ArrayKernel(SurvivalKernel):
    """The multinomial likelihood of m- and d-arrays (equation 1): one row for each array, in blocks of one.

    A cell's log-probability is a sum over intervals, so the arrays enter only through `counts`
    (n_rows, n_intervals, 4): the animals known to survive the interval that were seen at its end, and that were not;
    those found dead in it; and those released at its start and never encountered again.
    """

    cdef const double* counts

    def __init__(self, recovery, counts):
        self.arguments = (recovery, counts)
        self.describe(recovery, counts.shape[1], counts.shape[0])
        self.counts = <double*> self.hold(counts, float, (self.n_rows, self.n_intervals, 4))
        self.scratch_per_block = self.n_intervals + 1

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(block.n):
            self.run_lane(block, i)

    cdef void run_lane(self, Block* block, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t t, at, end = self.n_intervals, third = 1 if self.kind == LIVE else 2
        cdef double* chi = block.scratch  # P(never encountered again | alive)
        cdef const double* count
        cdef double phi, p, r, by_phi, by_p, by_found, loglike = 0.0, reach = 0.0, weight = block.weight[i]
        chi[end] = 1.0
        for t in range(end - 1, block.start - 1, -1):
            phi, p, r = block.value[0][t][i], block.value[1][t][i], block.value[third][t][i]
            chi[t] = dying(self.kind, phi, r, 0.0) + phi * (1.0 - p) * chi[t + 1]
        for t in range(block.start, end):
            phi, p, r = block.value[0][t][i], block.value[1][t][i], block.value[third][t][i]
            count, at = self.counts + 4 * ((block.row + i) * end + t), t * block.n + i
            by_phi = tally(count[0] + count[1], phi, &loglike)
            by_p = tally(count[0], p, &loglike) - tally(count[1], 1.0 - p, &loglike)
            by_found = tally(count[2], dying(self.kind, phi, r, 1.0), &loglike)
            reach += tally(count[3], chi[t], &loglike)
            by_phi += by_found * dying_by_phi(self.kind, r, 1.0)
            by_phi += reach * ((1.0 - p) * chi[t + 1] + dying_by_phi(self.kind, r, 0.0))
            block.gradient[0][at] = weight * by_phi
            block.gradient[1][at] = weight * (by_p - reach * phi * chi[t + 1])
            if self.kind != LIVE:
                block.gradient[2][at] = weight * (by_found - reach) * dying_by_r(self.kind, phi, 1.0)
            reach *= phi * (1.0 - p)
        block.loglike[i] = loglike
