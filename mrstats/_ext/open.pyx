"""Open populations beyond survival: the arrival of unmarked animals, and permanent emigration."""

from libc.math cimport INFINITY, log, log1p, pow
from libc.stdint cimport int8_t, int16_t, uint64_t

from mrstats._ext.base cimport Block, Kernel
from mrstats._ext.draws cimport binomial, count_draws
from mrstats._ext.vector cimport fill

import numpy as np

cdef enum:
    PENT, SENIORITY, RECRUITMENT, GROWTH

FORMS = {"pent": PENT, "seniority": SENIORITY, "recruitment": RECRUITMENT, "growth": GROWTH}


cdef inline double stirling(double x) noexcept nogil:
    cdef double s = 1.0 / (x * x)
    return (1.0 / 12.0 - s * (1.0 / 360.0 - s * (1.0 / 1260.0 - s / 1680.0))) / x


cdef inline double stirling_slope(double x) noexcept nogil:
    cdef double s = 1.0 / (x * x)
    return -s * (1.0 / 12.0 - s * (1.0 / 120.0 - s * (1.0 / 252.0 - s / 240.0)))


cdef double log_rising(double a, double n, double* slope_out) noexcept nogil:
    # lgamma(a + n) - lgamma(a) and its derivative by a, without the cancellation that a large a would bring.
    cdef double value = 0.0, slope = 0.0
    while a < 15.0:
        value -= log1p(n / a)
        slope += n / (a * (a + n))
        a += 1.0
    slope_out[0] = slope + log1p(n / a) + 0.5 * n / (a * (a + n)) + stirling_slope(a + n) - stirling_slope(a)
    return value + (a - 0.5) * log1p(n / a) + n * (log(a + n) - 1.0) + stirling(a + n) - stirling(a)


cdef class EntryKernel(Kernel):
    """Whole histories: the chance of being first caught at the block's start, times the kernel `after` that.

    The parameters are phi, p (one slot for each occasion) and the entry parameter that `form` names.

    For Pradel's (1996) three forms the probability is conditional on being caught at all. `lost` is the share of the
    animals caught that is removed: (n_occasions) for all rows, or (n_rows, n_occasions). `intervals` turns recruitment
    per unit of time into growth.

    For "pent" (Schwarz and Arnason 1996) the values are odds against being present at the start, except where `given`
    (n_rows, n_intervals) says that they are fixed probabilities. A fourth parameter is the number never seen. Each row
    takes an equal share of the terms for those, so `seen` (n_rows) is the number of animals seen in its group.

    If `after` is None, the kernel gives the probability of being caught at all instead. With `joint`, it gives that of
    the history alone: not divided by that chance, and without the terms for the animals never seen.

    With `firsts` (n_rows, n_occasions), a row is the sum over the animals of a stratum. It has the number that were
    first caught at each occasion, `after` is the kernel of their m-array, and the blocks start at 0.
    """

    cdef Kernel after
    cdef bint whole, joint
    cdef int form
    cdef Py_ssize_t n_occasions
    cdef Py_ssize_t lost_stride
    cdef const double* lost
    cdef const double* intervals
    cdef const double* seen
    cdef const double* firsts
    cdef const int8_t* given

    def __init__(self, form, Kernel after, lost, intervals, seen=None, given=None, joint=False, firsts=None):
        self.arguments = (form, after, lost, intervals, seen, given, joint, firsts)
        self.joint = joint
        cdef Py_ssize_t end = len(intervals)
        if after is not None and after.n_slots != (end, end):
            raise ValueError(f"the inner kernel must take phi and p for {end} intervals")
        self.form, self.after, self.n_occasions, self.whole = FORMS[form], after, end + 1, after is not None
        self.n_rows = after.n_rows if self.whole else len(seen)
        self.lost_stride = end + 1 if np.ndim(lost) == 2 else 0
        self.lost = <double*> self.hold(lost, float, tuple([self.n_rows, end + 1] if self.lost_stride else [end + 1]))
        self.intervals = <double*> self.hold(intervals, float, (end,))
        if firsts is not None:
            self.firsts = <double*> self.hold(firsts, float, (self.n_rows, end + 1))
        self.n_slots = (end, end + 1, end)
        if self.form == PENT:
            self.seen = <double*> self.hold(seen, float, (self.n_rows,))
            self.given = <int8_t*> self.hold(given, np.int8, (self.n_rows, end))
            self.n_slots += (1,)
        self.first_slot = np.zeros((end + 1, len(self.n_slots)), np.int64)
        self.scratch_per_lane = after.scratch_per_lane if self.whole else 0
        self.scratch_per_block = (after.scratch_per_block if self.whole else 0) + 6 * self.n_occasions

    cdef void run(self, Block* block) noexcept nogil:
        cdef Block inner = block[0]
        cdef double** values[2]
        cdef double* gradients[2]
        cdef Py_ssize_t n = block.n, before = block.start if self.whole else self.n_occasions - 1, i
        values[0], values[1] = block.value[0], block.value[1] + 1
        gradients[0], gradients[1] = block.gradient[0], block.gradient[1] + n
        inner.value, inner.gradient = values, gradients
        if self.whole:
            self.after.run(&inner)
        if block.differentiate:
            fill(block.gradient[0], 0.0, before * n)
            fill(block.gradient[1], 0.0, (before + 1) * n)
            for i in range(2, 4 if self.form == PENT else 3):
                fill(block.gradient[i], 0.0, (self.n_occasions - 1 if i == 2 else 1) * n)
        for i in range(n):
            self.run_lane(block, i)

    cdef void run_lane(self, Block* block, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t t, n = block.n, end = self.n_occasions - 1
        cdef double* unmarked = block.scratch                 # alive and not yet caught, at each occasion
        cdef double* by_unmarked = unmarked + self.n_occasions
        cdef double* work = by_unmarked + self.n_occasions
        cdef const double* firsts = self.firsts + (block.row + i) * self.n_occasions if self.firsts else NULL
        cdef double phi, p, later, caught = 0.0, missed = 0.0, by_caught = 0.0, by_missed = 0.0
        cdef double unseen, seen, share, log_missed, by_unseen = 0.0, weight = block.weight[i]
        cdef double count, first, log_first = 0.0, animals = 0.0
        cdef bint possible = True, catchable = True
        if self.form == PENT:
            self.share_out(block, i, unmarked, work)
        else:
            self.recruit(block, i, unmarked, work)
        for t in range(end + 1):
            phi, p = block.value[0][t][i] if t < end else 0.0, block.value[1][t][i]
            possible = possible and unmarked[t] >= 0.0
            caught += unmarked[t] * p
            missed += unmarked[t] * (1.0 - p) * (1.0 - phi)
            if t < end:
                unmarked[t + 1] += unmarked[t] * (1.0 - p) * phi
            count = firsts[t] if firsts else self.whole and t == block.start
            if count != 0.0:
                first = unmarked[t] * p
                catchable = catchable and first > 1e-300
                log_first += count * log(first)
                animals += count
        if not (possible and catchable and 1e-300 < caught < 1e300):
            # Pradel's likelihood divides by the chance of being caught. If that is infinite for one kind of animal, no
            # mixture of kinds can pass over a population with negative numbers.
            block.loglike[i] = INFINITY if not (possible or self.whole or self.form == PENT) else -INFINITY
            return
        if not self.whole:
            block.loglike[i], by_caught = log(caught), weight / caught
        elif self.joint:
            block.loglike[i] += log_first
        elif self.form == PENT:
            unseen, seen, missed = block.value[3][0][i], self.seen[block.row + i], max(missed, 1e-100)
            log_missed = log1p(-caught) if caught < 0.5 else log(missed)
            share = animals / seen
            block.loglike[i] += log_first + share * (unseen * log_missed + log_rising(unseen + 1.0, seen, &by_unseen))
            if caught < 0.5:  # the smaller share keeps its digits, which a large number unseen would multiply
                by_caught = -weight * share * unseen / (1.0 - caught)
            elif missed > 1e-100:
                by_missed = weight * share * unseen / missed
            if block.differentiate:
                block.gradient[3][i] = weight * share * (log_missed + by_unseen)
        else:
            block.loglike[i] += log_first - animals * log(caught)
            by_caught = -weight * animals / caught
        if not block.differentiate:
            return
        later = 0.0
        for t in range(end, -1, -1):
            phi, p = block.value[0][t][i] if t < end else 0.0, block.value[1][t][i]
            if t < end:
                block.gradient[0][t * n + i] += unmarked[t] * (1.0 - p) * (later - by_missed)
            later = later * phi + by_missed * (1.0 - phi)  # the derivative by those missed at t
            block.gradient[1][t * n + i] += unmarked[t] * (by_caught - later)
            later = later * (1.0 - p) + by_caught * p
            count = firsts[t] if firsts else self.whole and t == block.start
            if count != 0.0:
                block.gradient[1][t * n + i] += weight * count / p
                later += weight * count / unmarked[t]
            by_unmarked[t] = later
        if self.form == PENT:
            self.share_back(block, i, by_unmarked, work)
        else:
            self.recruit_back(block, i, by_unmarked, work)

    cdef void share_out(self, Block* block, Py_ssize_t i, double* entering_out, double* work) noexcept nogil:
        # The share that is new at each occasion. Leaves the sum of the odds in `work`, and the share that they divide.
        cdef Py_ssize_t t, end = self.n_occasions - 1
        cdef const int8_t* given = self.given + (block.row + i) * end
        work[0] = work[1] = 1.0
        for t in range(end):
            if given[t]:
                work[1] -= block.value[2][t][i]
            else:
                work[0] += block.value[2][t][i]
        entering_out[0] = work[1] / work[0]
        for t in range(end):
            entering_out[t + 1] = block.value[2][t][i] * (1.0 if given[t] else entering_out[0])

    cdef void share_back(self, Block* block, Py_ssize_t i, const double* by_entering, double* work) noexcept nogil:
        cdef Py_ssize_t t, end = self.n_occasions - 1
        cdef const int8_t* given = self.given + (block.row + i) * end
        cdef double mean = by_entering[0]
        for t in range(end):
            if not given[t]:
                mean += block.value[2][t][i] * by_entering[t + 1]
        for t in range(end):
            block.gradient[2][t * block.n + i] = (by_entering[t + 1] - mean / work[0]) * work[1] / work[0]

    cdef void recruit(self, Block* block, Py_ssize_t i, double* entering_out, double* work) noexcept nogil:
        # The number that is new at each occasion, for one animal at the start. Leaves four numbers for each interval in
        # `work`: the population before it, its growth, and the derivatives of that by phi and by the entry parameter.
        cdef Py_ssize_t t
        cdef double phi, x, length, unit, growth, by_phi, by_x, released, size = 1.0
        cdef const double* lost = self.lost + (block.row + i) * self.lost_stride
        entering_out[0] = 1.0
        for t in range(self.n_occasions - 1):
            phi, x, length = block.value[0][t][i], block.value[2][t][i], self.intervals[t]
            if self.form == GROWTH:
                growth, by_phi, by_x = x, 0.0, 1.0
            elif self.form == SENIORITY:
                growth, by_phi, by_x = phi / x, 1.0 / x, -phi / (x * x)
            elif length == 1.0:
                growth, by_phi, by_x = phi + x, 1.0, 1.0
            else:
                unit = pow(phi, 1.0 / length)
                growth = pow(unit + x, length) if x > 0.0 else phi
                by_x = length * growth / (unit + x)
                by_phi = by_x * unit / (length * phi) if phi > 0.0 else 0.0
            work[4 * t], work[4 * t + 1], work[4 * t + 2], work[4 * t + 3] = size, growth, by_phi, by_x
            released = size * (1.0 - lost[t] * block.value[1][t][i])
            entering_out[t + 1], size = released * (growth - phi), released * growth

    cdef void recruit_back(self, Block* block, Py_ssize_t i, const double* by_entering, double* work) noexcept nogil:
        cdef Py_ssize_t t, at
        cdef double kept, size, growth, by_growth, by_released, by_size = 0.0
        cdef const double* lost = self.lost + (block.row + i) * self.lost_stride
        for t in range(self.n_occasions - 2, -1, -1):
            size, growth, at = work[4 * t], work[4 * t + 1], t * block.n + i
            kept = 1.0 - lost[t] * block.value[1][t][i]
            by_growth = size * kept * (by_size + by_entering[t + 1])
            by_released = by_size * growth + by_entering[t + 1] * (growth - block.value[0][t][i])
            block.gradient[0][at] += by_growth * work[4 * t + 2] - by_entering[t + 1] * size * kept
            block.gradient[1][at] -= by_released * size * lost[t]
            block.gradient[2][at] = by_growth * work[4 * t + 3]
            by_size = by_released * kept


cdef class FidelityKernel(Kernel):
    """Burnham's (1993) joint model: an animal that has left for good is never recaptured, but may be found dead.

    The parameters are phi, p, r and the fidelity F, and the arguments are those of a HistoryKernel.
    """

    cdef Py_ssize_t n_intervals
    cdef const int8_t* sign
    cdef const int8_t* found
    cdef const int16_t* last
    cdef const int16_t* stop

    def __init__(self, sign, last, stop, found):
        self.arguments = (sign, last, stop, found)
        self.n_intervals, self.n_rows = sign.shape
        self.sign = <int8_t*> self.hold(sign, np.int8, (self.n_intervals, self.n_rows))
        self.found = <int8_t*> self.hold(found, np.int8, (self.n_rows,))
        self.last = <int16_t*> self.hold(last, np.int16, (self.n_rows,))
        self.stop = <int16_t*> self.hold(stop, np.int16, (self.n_rows,))
        self.n_slots = (self.n_intervals,) * 4
        self.first_slot = np.repeat(np.arange(self.n_intervals + 1)[:, None], 4, axis=1)
        self.scratch_per_block = 3 * (self.n_intervals + 1)

    def sampler(self, seed):
        """Return the kernel that draws when each animal left and when it died."""
        cdef FidelitySampler other = FidelitySampler(*self.arguments)
        other.state = seed
        return other

    cdef void run(self, Block* block) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(block.n):
            self.run_lane(block, i)

    cdef void run_lane(self, Block* block, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t t, k, at, row = block.row + i, last = self.last[row]
        cdef Py_ssize_t stop = max(block.start, min(<Py_ssize_t> self.stop[row], self.n_intervals))
        cdef double* inside = block.scratch  # P(rest of the history | alive in the study area), and outside it
        cdef double* outside = inside + self.n_intervals + 1
        cdef double* scale = outside + self.n_intervals + 1
        cdef double phi, p, r, stays, sign, unseen, emitted, reported, here, away, dying, loglike = 0.0
        cdef double found = self.found[row]
        inside[stop] = outside[stop] = 1.0
        for t in range(stop - 1, block.start - 1, -1):
            phi, p, r, stays = block.value[0][t][i], block.value[1][t][i], block.value[2][t][i], block.value[3][t][i]
            sign = self.sign[t * self.n_rows + row]
            unseen = sign < 0.0
            dying = (1.0 - phi) * (r if found else 1.0 - r) if t >= last else 0.0
            here, away = (sign * p + unseen) * inside[t + 1], unseen * outside[t + 1]
            inside[t], outside[t], scale[t] = phi * (stays * here + (1.0 - stays) * away) + dying, phi * away + dying, 1
            if t <= last and 1e-300 < inside[t] + outside[t] < 1e-100:  # known to be alive, so this is a pure product
                scale[t] = 1e100
                inside[t] *= 1e100
                outside[t] *= 1e100
                loglike -= log(1e100)
        block.loglike[i] = loglike + log(inside[block.start]) if inside[block.start] > 1e-300 else -INFINITY
        if not block.differentiate:
            return
        here, away = block.weight[i] / inside[block.start] if inside[block.start] > 1e-300 else 0.0, 0.0
        for t in range(block.start, self.n_intervals):
            at = t * block.n + i
            if t >= stop:
                for k in range(4):
                    block.gradient[k][at] = 0.0
                continue
            phi, p, r, stays = block.value[0][t][i], block.value[1][t][i], block.value[2][t][i], block.value[3][t][i]
            sign, here, away = self.sign[t * self.n_rows + row], here * scale[t], away * scale[t]
            unseen = sign < 0.0
            emitted, reported, dying = sign * p + unseen, r if found else 1.0 - r, here + away if t >= last else 0.0
            block.gradient[1][at] = here * phi * stays * sign * inside[t + 1]
            block.gradient[2][at] = dying * (1.0 - phi) * (2.0 * found - 1.0)
            block.gradient[3][at] = here * phi * (emitted * inside[t + 1] - unseen * outside[t + 1])
            here, away = here * stays * emitted, (away + here * (1.0 - stays)) * unseen
            block.gradient[0][at] = here * inside[t + 1] + away * outside[t + 1] - dying * reported
            here, away = here * phi, away * phi


cdef class FidelitySampler(FidelityKernel):
    """Draws each animal's emigration and death given its history, and gives the gradient of the complete data."""

    cdef uint64_t state

    cdef void run_lane(self, Block* block, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t t, k, at, row = block.row + i
        cdef Block quiet = block[0]
        cdef const double* inside = block.scratch
        cdef const double* outside = inside + self.n_intervals + 1
        cdef double phi, p, r, stays, sign, reported, dying, to_stay, to_leave, gone, dead, dead_away, left
        cdef double here = count_draws(block.weight[i]), away = 0.0, each = block.weight[i] / max(here, 1.0)
        quiet.differentiate = False
        FidelityKernel.run_lane(self, &quiet, i)
        for t in range(block.start, self.n_intervals if block.differentiate else 0):
            at = t * block.n + i
            for k in range(4):
                block.gradient[k][at] = 0.0
            if t >= self.stop[row] or block.loglike[i] == -INFINITY:
                continue
            phi, p, r, stays = block.value[0][t][i], block.value[1][t][i], block.value[2][t][i], block.value[3][t][i]
            sign, reported = self.sign[t * self.n_rows + row], r if self.found[row] else 1.0 - r
            dying = (1.0 - phi) * reported if t >= self.last[row] else 0.0
            gone = phi * outside[t + 1] if sign < 0.0 else 0.0
            to_stay, to_leave = phi * stays * (sign * p + (sign < 0.0)) * inside[t + 1], (1.0 - stays) * gone
            dead = binomial(&self.state, here, dying / (dying + to_stay + to_leave))
            dead_away = binomial(&self.state, away, dying / (dying + gone))
            left = binomial(&self.state, here - dead, to_leave / (to_stay + to_leave))
            here, away, dead = here - dead - left, away - dead_away + left, dead + dead_away
            block.gradient[0][at] = each * (per(here + away, phi) - per(dead, 1.0 - phi))
            block.gradient[1][at] = each * sign * per(here, sign * p + (sign < 0.0))
            block.gradient[2][at] = each * (2.0 * self.found[row] - 1.0) * per(dead, reported)
            block.gradient[3][at] = each * (per(here, stays) - per(left, 1.0 - stays))


cdef inline double per(double count, double probability) noexcept nogil:
    return count / probability if count > 0.0 else 0.0
