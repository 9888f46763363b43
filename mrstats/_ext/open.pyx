"""Open populations beyond survival: the arrival of unmarked animals, and permanent emigration."""

from libc.math cimport INFINITY, log, log1p, pow
from libc.stdint cimport int8_t, int16_t, uint64_t
from libc.string cimport memcmp

from mrstats._ext.base cimport Block, Kernel
from mrstats._ext.draws cimport binomial, count_draws
from mrstats._ext.vector cimport Input, Output, add_scaled, fill

import numpy as np

cdef enum:
    PENT, SENIORITY, RECRUITMENT, GROWTH

cdef enum:
    SPARE_ROWS = 6  # of an EntryKernel's scratch, besides six for each occasion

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


# An EntryKernel's numbers for each lane, with the derivatives of the weighted log-probability by them.
ctypedef struct Lanes:
    double* unmarked  # [occasion][lane]: alive and not yet caught
    double* by_unmarked
    double* caught    # at some occasion, and at none
    double* missed
    double* by_caught
    double* by_missed
    double* impossible


cdef inline bint repeats(const double* rows, Py_ssize_t width, Py_ssize_t n) noexcept nogil:
    return memcmp(rows, rows + width, (n - 1) * width * sizeof(double)) == 0


cdef inline void catch_some(Input unmarked, Input p, Input phi, Output later, Output caught, Output missed,
                            Output negative, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        negative[i] += 0.0 if unmarked[i] >= 0.0 else 1.0
        caught[i] += unmarked[i] * p[i]
        missed[i] += unmarked[i] * (1.0 - p[i]) * (1.0 - phi[i])
        later[i] += unmarked[i] * (1.0 - p[i]) * phi[i]


cdef inline void catch_back(Input unmarked, Input p, Input phi, Input by_caught, Input by_missed, Input by_later,
                            Output by_unmarked, Output by_p, Output by_phi, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double by_escaped
    for i in range(n):
        by_escaped = by_later[i] * phi[i] + by_missed[i] * (1.0 - phi[i])
        by_phi[i] += unmarked[i] * (1.0 - p[i]) * (by_later[i] - by_missed[i])
        by_p[i] += unmarked[i] * (by_caught[i] - by_escaped)
        by_unmarked[i] += by_escaped * (1.0 - p[i]) + by_caught[i] * p[i]


cdef inline void grow(int form, double length, Input phi, Input x, Output growth, Output by_phi, Output by_x,
                      Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double unit
    if form == SENIORITY:
        for i in range(n):
            growth[i], by_phi[i] = phi[i] / x[i], 1.0 / x[i]
            by_x[i] = -growth[i] * by_phi[i]
    elif form == GROWTH or length == 1.0:
        for i in range(n):
            growth[i], by_phi[i], by_x[i] = x[i] if form == GROWTH else phi[i] + x[i], form != GROWTH, 1.0
    else:
        for i in range(n):
            unit = pow(phi[i], 1.0 / length)
            growth[i] = pow(unit + x[i], length) if x[i] > 0.0 else phi[i]
            by_x[i] = length * growth[i] / (unit + x[i])
            by_phi[i] = by_x[i] * unit / (length * phi[i]) if phi[i] > 0.0 else 0.0


cdef inline void add_recruits(Input size, Input growth, Input phi, Input p, Input lost, Output entering, Output later,
                              Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double released
    for i in range(n):
        released = size[i] * (1.0 - lost[i] * p[i])
        entering[i], later[i] = released * (growth[i] - phi[i]), released * growth[i]


cdef inline void recruits_back(Input work, Input phi, Input p, Input lost, Input by_entering, Output by_size,
                               Output by_phi, Output by_p, Output by_x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double size, growth, kept, by_growth, by_released
    for i in range(n):
        size, growth, kept = work[i], work[n + i], 1.0 - lost[i] * p[i]
        by_growth = size * kept * (by_size[i] + by_entering[i])
        by_released = by_size[i] * growth + by_entering[i] * (growth - phi[i])
        by_phi[i] += by_growth * work[2 * n + i] - by_entering[i] * size * kept
        by_p[i] -= by_released * size * lost[i]
        by_x[i] = by_growth * work[3 * n + i]
        by_size[i] = by_released * kept


cdef class EntryKernel(Kernel):
    """Whole histories: the chance of being first caught at the block's start, times the kernel `after` that.

    The parameters are phi, p (one slot for each occasion) and the entry parameter that `form` names.

    For Pradel's (1996) three forms the probability is conditional on being caught at all. `lost` is the share of the
    animals caught that is removed: (n_occasions) for all rows, or (n_rows, n_occasions). `intervals` turns recruitment
    per unit of time into growth.

    For "pent" (Schwarz and Arnason 1996) the values are odds against being present at the start, except where `given`
    (n_rows, n_intervals) says that they are fixed probabilities, as it must for a whole stratum. A fourth parameter is
    the number never seen. Each animal takes an equal share of the terms for those, so `seen` (n_rows) is the number of
    animals seen in its group.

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
        self.scratch_per_lane = max(after.scratch_per_lane if self.whole else 0, 6 * self.n_occasions + SPARE_ROWS)
        self.scratch_per_block = (after.scratch_per_block if self.whole else 0) + 3 * self.n_occasions

    cdef inline Py_ssize_t slots(self, Py_ssize_t k) noexcept nogil:
        return self.n_occasions - (k != 1) if k < 3 else self.form == PENT

    cdef void run(self, Block* block) noexcept nogil:
        cdef Block inner = block[0]
        cdef double** values[2]
        cdef double* gradients[2]
        cdef Py_ssize_t n = block.n, before = block.start if self.whole else self.n_occasions - 1, k
        values[0], values[1] = block.value[0], block.value[1] + 1
        gradients[0], gradients[1] = block.gradient[0], block.gradient[1] + n
        inner.value, inner.gradient = values, gradients
        if self.whole:
            self.after.run(&inner)
        else:
            fill(block.loglike, 0.0, n)
        if block.differentiate:
            fill(block.gradient[0], 0.0, before * n)
            fill(block.gradient[1], 0.0, (before + 1) * n)
            for k in range(2, 3 + (self.form == PENT)):
                fill(block.gradient[k], 0.0, self.slots(k) * n)
        if n > 1 and self.are_alike(block):
            self.add_shared(block)
        else:
            self.add_entry(block)

    cdef bint are_alike(self, Block* block) noexcept nogil:
        # Whether the lanes differ only after first capture, as they do at a node if no covariate is continuous.
        cdef Py_ssize_t k, t, n = block.n
        if self.firsts or not repeats(self.lost + block.row * self.lost_stride, self.lost_stride, n):
            return False
        if self.form == PENT and not repeats(self.seen + block.row, 1, n):
            return False
        for k in range(4):
            for t in range(self.slots(k)):
                if not repeats(block.value[k][t], 1, n):
                    return False
        return True

    cdef void add_shared(self, Block* block) noexcept nogil:
        # Works out the first lane's part before `after`, and adds it to every lane.
        cdef Block one = block[0]
        cdef double* gradients[4]
        cdef double loglike = 0.0, weight = 1.0
        cdef Py_ssize_t i, k, t, n = block.n
        fill(block.scratch, 0.0, 3 * self.n_occasions)
        for k in range(4):
            gradients[k] = gradients[k - 1] + self.slots(k - 1) if k else block.scratch
        one.n, one.weight, one.loglike, one.gradient = 1, &weight, &loglike, gradients
        one.scratch += 3 * self.n_occasions
        self.add_entry(&one)
        for i in range(n):
            block.loglike[i] += loglike
        for k in range(4 if block.differentiate else 0):
            for t in range(self.slots(k)):
                add_scaled(block.gradient[k] + t * n, gradients[k][t], block.weight, n)

    cdef void add_entry(self, Block* block) noexcept nogil:
        # Adds all but the part of `after` to the log-probabilities and the gradient.
        cdef Py_ssize_t i, k, t, n = block.n, end = self.n_occasions - 1
        cdef Lanes lanes
        lanes.unmarked = block.scratch
        lanes.by_unmarked = lanes.unmarked + (end + 2) * n
        cdef double* zeros = lanes.by_unmarked + (end + 1) * n  # phi and `by_unmarked` after the last occasion
        lanes.caught, lanes.missed, lanes.impossible = zeros + n, zeros + 2 * n, zeros + 3 * n
        lanes.by_caught, lanes.by_missed = zeros + 4 * n, zeros + 5 * n
        cdef double* work = zeros + 6 * n
        cdef double* unmarked
        cdef double* beyond = lanes.by_unmarked - n             # takes what belongs to no interval
        fill(beyond, 0.0, work - beyond)
        if self.form == PENT:
            self.share_out(block, lanes.unmarked, work)
        else:
            self.recruit(block, lanes.unmarked, work)
        for t in range(end + 1):
            unmarked = lanes.unmarked + t * n
            catch_some(unmarked, block.value[1][t], block.value[0][t] if t < end else zeros, unmarked + n,
                       lanes.caught, lanes.missed, lanes.impossible, n)
        for i in range(n):
            self.finish(block, &lanes, i)
        if not block.differentiate:
            return
        for t in range(end, -1, -1):
            catch_back(lanes.unmarked + t * n, block.value[1][t], block.value[0][t] if t < end else zeros,
                       lanes.by_caught, lanes.by_missed, lanes.by_unmarked + (t + 1) * n, lanes.by_unmarked + t * n,
                       block.gradient[1] + t * n, block.gradient[0] + t * n if t < end else beyond, n)
        if self.form == PENT:
            self.share_back(block, lanes.by_unmarked, work)
        else:
            self.recruit_back(block, lanes.by_unmarked, work)
        for i in range(n):
            for k in range(4 if lanes.impossible[i] else 0):  # its numbers may have overflowed
                for t in range(self.slots(k)):
                    block.gradient[k][t * n + i] = 0.0

    cdef void finish(self, Block* block, Lanes* lanes, Py_ssize_t i) noexcept nogil:
        # Adds one lane's log-probability, and starts its derivatives.
        cdef Py_ssize_t t, at, row = block.row + i
        cdef Py_ssize_t stop = self.n_occasions if self.firsts else block.start + self.whole
        cdef double caught = lanes.caught[i], missed = max(lanes.missed[i], 1e-100), weight = block.weight[i]
        cdef double count, first, unseen, share, log_missed, loglike = 0.0, animals = 0.0, by_unseen = 0.0
        cdef bint negative = lanes.impossible[i] > 0.0, possible = not negative and 1e-300 < caught < 1e300
        for t in range(block.start, stop):
            count, at = self.firsts[row * self.n_occasions + t] if self.firsts else 1.0, t * block.n + i
            if count == 0.0:
                continue
            first = lanes.unmarked[at] * block.value[1][t][i]
            possible = possible and first > 1e-300
            loglike += count * log(first)
            animals += count
            if block.differentiate:
                block.gradient[1][at] += weight * count / block.value[1][t][i]
                lanes.by_unmarked[at] = weight * count / lanes.unmarked[at]
        if not possible:
            # Pradel's likelihood divides by the chance of being caught. If that is infinite for one kind of animal, no
            # mixture of kinds can pass over a population with negative numbers.
            block.loglike[i] = INFINITY if negative and not (self.whole or self.form == PENT) else -INFINITY
            lanes.impossible[i] = 1.0
            return
        if not self.whole:
            loglike, lanes.by_caught[i] = log(caught), weight / caught
        elif self.form == PENT and not self.joint:
            unseen, share = block.value[3][0][i], animals / self.seen[row]
            log_missed = log1p(-caught) if caught < 0.5 else log(missed)
            loglike += share * (unseen * log_missed + log_rising(unseen + 1.0, self.seen[row], &by_unseen))
            if caught < 0.5:  # the smaller share keeps its digits, which a large number unseen would multiply
                lanes.by_caught[i] = -weight * share * unseen / (1.0 - caught)
            elif missed > 1e-100:
                lanes.by_missed[i] = weight * share * unseen / missed
            if block.differentiate:
                block.gradient[3][i] = weight * share * (log_missed + by_unseen)
        elif not self.joint:
            loglike -= animals * log(caught)
            lanes.by_caught[i] = -weight * animals / caught
        block.loglike[i] += loglike

    cdef void share_out(self, Block* block, double* entering_out, double* work) noexcept nogil:
        # The share that is new at each occasion. Leaves the sum of the odds in `work`, and the share that they divide.
        cdef Py_ssize_t i, t, n = block.n, end = self.n_occasions - 1
        cdef const int8_t* given = self.given + block.row * end  # cells are fixed for a whole stratum
        cdef const double* x
        fill(work, 1.0, 2 * n)
        for t in range(end):
            add_scaled(work + n * given[t], -1.0 if given[t] else 1.0, block.value[2][t], n)
        for i in range(n):
            entering_out[i] = work[n + i] / work[i]
        for t in range(end):
            x = block.value[2][t]
            for i in range(n):
                entering_out[(t + 1) * n + i] = x[i] * (1.0 if given[t] else entering_out[i])

    cdef void share_back(self, Block* block, double* by_entering, double* work) noexcept nogil:
        cdef Py_ssize_t i, t, n = block.n, end = self.n_occasions - 1
        cdef const int8_t* given = self.given + block.row * end
        cdef double* mean = by_entering
        for t in range(end):
            for i in range(0 if given[t] else n):
                mean[i] += block.value[2][t][i] * by_entering[(t + 1) * n + i]
        for i in range(n):
            mean[i] /= work[i]
            work[n + i] /= work[i]
        for t in range(end):
            for i in range(n):
                block.gradient[2][t * n + i] = (by_entering[(t + 1) * n + i] - mean[i]) * work[n + i]

    cdef inline void rates_of_loss(self, Block* block, Py_ssize_t t, Output out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(block.n):
            out[i] = self.lost[(block.row + i) * self.lost_stride + t]

    cdef void recruit(self, Block* block, double* entering_out, double* work) noexcept nogil:
        # The number that is new at each occasion, for one animal at the start. After two spare rows, `work` gets four
        # for each interval: the population before it, its growth, and the slopes of that by phi and by the third value.
        cdef Py_ssize_t t, n = block.n
        cdef double* size = work + 2 * n
        fill(entering_out, 1.0, n)
        fill(size, 1.0, n)
        for t in range(self.n_occasions - 1):
            grow(self.form, self.intervals[t], block.value[0][t], block.value[2][t], size + n, size + 2 * n,
                 size + 3 * n, n)
            self.rates_of_loss(block, t, work)
            add_recruits(size, size + n, block.value[0][t], block.value[1][t], work, entering_out + (t + 1) * n,
                         size + 4 * n, n)
            size += 4 * n

    cdef void recruit_back(self, Block* block, const double* by_entering, double* work) noexcept nogil:
        cdef Py_ssize_t t, n = block.n
        fill(work + n, 0.0, n)
        for t in range(self.n_occasions - 2, -1, -1):
            self.rates_of_loss(block, t, work)
            recruits_back(work + (2 + 4 * t) * n, block.value[0][t], block.value[1][t], work, by_entering + (t + 1) * n,
                          work + n, block.gradient[0] + t * n, block.gradient[1] + t * n, block.gradient[2] + t * n, n)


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
