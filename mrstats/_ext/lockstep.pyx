# vectorised
"""Boosting several resamples at once, with one in each lane of the processor's vectors.

The resamples share their rows and differ only in weights and coefficients, so even a block of one row fills a vector.
`mrstats.estimate.boosting.lockstep` says which likelihoods this serves, and lays them out.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport isnan, pow
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t
from libc.string cimport memcpy, memset

from mrstats._ext.base cimport Compiled, Plan, Predictor, address
from mrstats._ext.boosting cimport check_teams, choose
from mrstats._ext.links cimport odds_against
from mrstats._ext.vector cimport Input, Output, clip, exp_in_range, vexp, vlog

import numpy as np

from mrstats._ext.base import check_range, checked

cdef extern from *:
    """
    #ifndef MR_WIDTH
    #define MR_WIDTH 1
    typedef double mr_pack;
    #endif
    static const mr_pack mr_zero = {0};
    static const double mr_hit[3] = {0, 1, 0}, mr_tried[3] = {0, 1, 1};
    static const double mr_sign[3] = {0, 1, -1}, mr_base[3] = {1, 0, 1};
    """
    ctypedef double Pack "mr_pack"  # a number for each lane
    enum: WIDTH "MR_WIDTH"
    Pack ZERO "mr_zero"
    Pack ONE "(mr_zero + 1.0)"
    # By outcome: 0 is no trial, 1 a success and 2 a failure. Its probability is BASE + SIGN * value.
    const double* HIT "mr_hit"
    const double* TRIED "mr_tried"
    const double* SIGN "mr_sign"
    const double* BASE "mr_base"
    # Keeps an inverse logit below 1, whatever the five roundings of `invert_odds` do.
    double ABOVE_ONE "1.0000000000000009"
    double TINY "1e-300"  # lets a weight of zero be divided by a probability of zero
    double OVERFLOWS "1e306"  # times anything above 180

cdef enum:
    NO_ENDING, NOT_SEEN_AGAIN, SEEN_AT_ALL
    ROWS = 24       # of a block, whose values then stay in the first cache; a multiple of 4
    LOG_EVERY = 12  # factors; a product of this many cannot underflow unless each is below 1e-25

ENDING_CODES = {None: NO_ENDING, "not seen again": NOT_SEEN_AGAIN, "seen at all": SEEN_AT_ALL}
LOCKSTEP_LANES = WIDTH
LOCKSTEP_ROWS = ROWS

ctypedef struct Rows:
    int64_t first, n, stratum, start, low, high  # the block's terms are those from `low` to `high`

ctypedef struct Term:
    int64_t slot, low, high, outcome, weight

# One parameter at one slot, for the rows of the block in hand.
ctypedef struct Slot:
    Pack* value
    Pack* slope       # of its logarithm, if it is raised to a power; otherwise NULL, for 1 - value
    Pack* by_level    # where the gradient by its linear predictor goes: summed over the rows
    Pack* by_row      # and for each row, summed over the slots that have the same slopes
    bint leads        # whether it is the first of those slots


cdef inline Py_ssize_t width(const Plan* p) noexcept:
    return 1 + p.n_row_columns + p.n_cell_columns


cdef inline void combine(Pack* out, Pack* b, const double* z, Py_ssize_t k, Py_ssize_t stride,
                         Py_ssize_t n) noexcept:
    cdef Py_ssize_t i, j
    cdef Pack a0, a1, a2, a3, slope
    for i in range(0, n if k else 0, 4):
        a0, a1, a2, a3 = out[i], out[i + 1], out[i + 2], out[i + 3]
        for j in range(k):
            slope = b[j]
            a0 += slope * z[j * stride + i]
            a1 += slope * z[j * stride + i + 1]
            a2 += slope * z[j * stride + i + 2]
            a3 += slope * z[j * stride + i + 3]
        out[i], out[i + 1], out[i + 2], out[i + 3] = a0, a1, a2, a3


cdef inline void add_by_column(Pack* sums, Pack* g, const double* z, Py_ssize_t k, Py_ssize_t stride,
                               Py_ssize_t n) noexcept:
    cdef Py_ssize_t i, j
    cdef Pack g0, g1, g2, g3
    cdef const double* x
    for i in range(0, n if k else 0, 4):
        g0, g1, g2, g3 = g[i], g[i + 1], g[i + 2], g[i + 3]
        for j in range(k):
            x = z + j * stride + i
            sums[j] = sums[j] + g0 * x[0] + g1 * x[1] + g2 * x[2] + g3 * x[3]


cdef inline void exponentiate(Output x, Py_ssize_t n) noexcept:
    # As `odds_against`, but a logit far out of range gives no number, which costs much less than clipping it.
    cdef Py_ssize_t i
    for i in range(n):
        x[i] = exp_in_range(-x[i]) + 0.0 * (OVERFLOWS * x[i])


cdef inline void invert_odds(Pack* out, Pack scale, Pack* odds, Py_ssize_t n) noexcept:
    # Four rows share one division. If their product overflows, the values are not numbers.
    cdef Py_ssize_t i
    cdef Pack x0, x1, x2, x3, left, right, both
    for i in range(0, n, 4):
        x0, x1 = ABOVE_ONE + scale * odds[i], ABOVE_ONE + scale * odds[i + 1]
        x2, x3 = ABOVE_ONE + scale * odds[i + 2], ABOVE_ONE + scale * odds[i + 3]
        left, right = x0 * x1, x2 * x3
        both = left * right
        both = ONE / both + 0.0 * both
        left, right = both * right, both * left
        out[i], out[i + 1], out[i + 2], out[i + 3] = left * x1, left * x0, right * x3, right * x2


cdef inline void repeat(Pack* out, Pack value, Py_ssize_t n) noexcept:
    cdef Py_ssize_t i
    for i in range(0, n, 4):
        out[i], out[i + 1], out[i + 2], out[i + 3] = value, value, value, value


cdef inline void raise_to(double power, Output x, Output slope_out, Py_ssize_t n) noexcept:
    cdef Py_ssize_t i
    for i in range(n):
        slope_out[i] = power * (1.0 - x[i])
        x[i] = clip(vexp(power * vlog(x[i])), 0.0, 0.9999999999999999)


cdef inline void add_trials(Slot* slot, const Term* term, const int8_t* outcome, Pack* weight) noexcept:
    cdef Py_ssize_t i
    cdef Pack g, level = ZERO
    cdef Pack* value = slot.value
    cdef Pack* slope = slot.slope
    cdef Pack* by_row = slot.by_row
    for i in range(term.low, term.high):
        g = weight[i] * (HIT[outcome[i]] - TRIED[outcome[i]] * value[i])
        if slope != NULL:
            g = g * slope[i] / (1.0 - value[i])
        level += g
        by_row[i] += g
    slot.by_level[0] += level


cdef inline void unseen_forward(bint recovers, Slot phi, Slot p, Slot r, Pack* after, Pack* reach,
                                Py_ssize_t n) noexcept:
    # `reach` is the weight times P(alive and not seen so far) / P(not seen again).
    cdef Py_ssize_t i
    cdef Pack survived, missed, ahead, g, by_phi = ZERO, by_p = ZERO, by_r = ZERO
    for i in range(n):
        survived = reach[i] * phi.value[i]
        missed = survived - survived * p.value[i]
        ahead = missed * after[i]
        if recovers:
            g = (survived - reach[i]) * (1.0 - r.value[i]) * r.value[i]
            by_r += g
            r.by_row[i] += g
            survived -= survived * r.value[i]
        reach[i] = missed
        g = ahead * p.value[i]
        by_p -= g
        p.by_row[i] -= g
        g = ahead - survived
        if phi.slope == NULL:
            g -= g * phi.value[i]
        else:
            g *= phi.slope[i]
        by_phi += g
        phi.by_row[i] += g
    phi.by_level[0] += by_phi
    p.by_level[0] += by_p
    r.by_level[0] += by_r


cdef inline void take_logs(Output product, Input weight, Output total, Py_ssize_t n) noexcept:
    cdef Py_ssize_t i
    cdef double term
    for i in range(n):
        term = weight[i] * vlog(product[i])
        total[i] += term if weight[i] != 0.0 else 0.0
        product[i] = 1.0


cdef Pack* new_packs(list held, Py_ssize_t n) except NULL:
    # Zeros that start on a line of the cache, and last as long as `held`.
    held.append(np.zeros(n * WIDTH + 8))
    cdef char* memory = <char*> address(held[len(held) - 1])
    return <Pack*> (memory + 64 - <size_t> memory % 64)


cdef Pack* copied(list held, array, Py_ssize_t n) except NULL:
    cdef Pack* out = new_packs(held, n)
    array = checked(array, float, (n, WIDTH))
    memcpy(out, address(array), n * sizeof(Pack))
    return out


@cython.final
cdef class Lockstep(Compiled):
    """A likelihood that is a product of trials on the logit scale and of an `ending`, for several sets of weights.

    `predictors`, `starts` and `size` are as for an Engine, with three spare rows after the last. Slot `t` of parameter
    `k` has the number ``k * n_slots + t``, and the slots of the ending follow. Each row of `blocks` is a `Rows`, and
    each of `terms` a `Term`: the block's rows `i` from `low` to `high` have the result ``outcomes[outcome + i]`` at
    `slot`, and the weight ``weight + i`` out of `n_weights`.

    A block's last terms are its ending. For "not seen again" the parameters are phi, p and perhaps Seber's r, and each
    slot from the block's start on has a term, for the rows that were last seen there; those come in order.
    "seen at all" has one term, which divides by the chance of a success in the first `n_occasions` slots.
    """

    cdef Plan plans[3]
    cdef Py_ssize_t starts[3]
    cdef Pack* tables[3]
    cdef Pack* sums[3]
    cdef Pack* scales[3]  # the odds against each cell, where the columns are zero
    cdef Py_ssize_t n_parameters, n_slots, n_occasions, n_blocks, n_weights, size
    cdef int ending
    cdef const Rows* blocks
    cdef const Term* terms
    cdef const int8_t* outcomes
    cdef Slot* slots
    cdef Pack* scratch  # ROWS each: for any use, for gradients that nothing reads, and for the log-likelihood
    cdef Pack* spare    # the block in hand has not yet used this, or what follows

    def __init__(self, predictors, starts, size, ending, n_occasions, blocks, terms, outcomes, n_weights):
        cdef Py_ssize_t k, n_all
        cdef Plan* p
        self.arguments = (predictors, starts, size, ending, n_occasions, blocks, terms, outcomes, n_weights)
        self.n_parameters, self.size, self.ending = len(predictors), size, ENDING_CODES[ending]
        self.n_occasions, self.n_blocks, self.n_weights = n_occasions, len(blocks), n_weights
        self.blocks = <Rows*> self.hold(blocks, np.int64, (self.n_blocks, 6))
        self.terms = <Term*> self.hold(terms, np.int64, (len(terms), 5))
        self.outcomes = <int8_t*> self.hold(outcomes, np.int8, (len(outcomes),))
        check_range(outcomes, 0, 3)
        if not (self.ending == NOT_SEEN_AGAIN) < self.n_parameters <= 3:
            raise ValueError(f"there cannot be {self.n_parameters} parameters")
        self.n_slots = (<Predictor?> predictors[0]).plan.n_slots
        for k in range(self.n_parameters):
            p = &self.plans[k]
            p[0], self.starts[k] = (<Predictor?> predictors[k]).plan, starts[k]
            if not (0 <= self.n_occasions <= p.n_slots == self.n_slots
                    and 0 <= self.starts[k] <= self.size - p.n_coefficients):
                raise ValueError(f"predictor {k} does not have the slots, or lies outside the coefficients")
            self.tables[k] = new_packs(self.held, p.n_cells * (2 * width(p) + 1))
            self.sums[k] = self.tables[k] + p.n_cells * width(p)
            self.scales[k] = self.sums[k] + p.n_cells * width(p)
        n_all = (self.n_parameters + 1) * self.n_slots + 1
        self.slots = <Slot*> new_packs(self.held, n_all * sizeof(Slot) // sizeof(Pack) + 1)
        self.scratch = new_packs(self.held, 3 * ROWS * (n_all + 1))
        for k in range(n_all):
            self.slots[k] = Slot(self.scratch, NULL, self.scratch, self.scratch, False)
        for k in range(self.n_blocks):
            if not self.is_inside(self.blocks + k, len(terms), len(outcomes)):
                raise ValueError(f"block {k} lies outside the data")

    cdef bint is_inside(self, const Rows* block, Py_ssize_t n_terms, Py_ssize_t n_outcomes) noexcept:
        cdef Py_ssize_t k
        cdef const Term* term
        cdef bint inside = (0 < block.n <= ROWS and 0 <= block.start <= self.n_slots and 0 <= block.first
                            and 0 <= block.low <= self.first_ending(block) and block.high <= n_terms)
        for k in range(self.n_parameters):
            inside &= 0 <= block.stratum < self.plans[k].n_strata
            inside &= width(&self.plans[k]) == 1 or block.first + block.n + 3 <= self.plans[k].n_rows
        for k in range(block.low, block.high if inside else block.low):
            term = self.terms + k
            inside &= 0 <= term.slot < (self.n_parameters + 1) * self.n_slots and 0 <= term.low <= term.high <= block.n
            inside &= 0 <= term.outcome <= n_outcomes - block.n and 0 <= term.weight <= self.n_weights - block.n
        return inside

    cdef inline Py_ssize_t first_ending(self, const Rows* block) noexcept:
        return block.high - (self.n_slots - block.start if self.ending == NOT_SEEN_AGAIN else self.ending != NO_ENDING)

    cdef inline Pack* take(self, Py_ssize_t n) noexcept:
        self.spare += n
        return self.spare - n

    cdef void evaluate(self, Pack* theta, Pack* weights, Pack* gradient_out, Pack* held_out, Pack* value_out) noexcept:
        # Gives the gradient for `weights`, and from the same pass the value for `held_out`, unless that is NULL.
        cdef Py_ssize_t k, i, b
        cdef const Plan* p
        cdef const Rows* block
        cdef const Term* term
        cdef Pack* by_row = self.scratch + 2 * ROWS
        for k in range(self.n_parameters):
            p = &self.plans[k]
            memset(self.tables[k], 0, 2 * p.n_cells * width(p) * sizeof(Pack))
            for i in range(p.n_entries):
                self.tables[k][p.entry_value[i]] += p.entry_weight[i] * theta[self.starts[k] + p.entry_coefficient[i]]
            for i in range(p.n_cells):
                self.scales[k][i] = self.tables[k][i * width(p)]
            odds_against(<double*> self.scales[k], p.n_cells * WIDTH)
        repeat(self.scratch + ROWS, ZERO, 2 * ROWS)
        for b in range(self.n_blocks):
            block, self.spare = self.blocks + b, self.scratch + 3 * ROWS
            for k in range(self.n_parameters):
                self.gather(block, k)
            for i in range(block.low, self.first_ending(block)):
                term = self.terms + i
                add_trials(self.slots + term.slot, term, self.outcomes + term.outcome, weights + term.weight)
            if self.ending == NOT_SEEN_AGAIN:
                self.add_not_seen_again(block, weights)
            elif self.ending == SEEN_AT_ALL:
                self.add_seen_at_all(block, weights)
            for k in range(self.n_parameters):
                self.scatter(block, k)
            if held_out != NULL:
                self.score(block, held_out, by_row)
        memset(gradient_out, 0, self.size * sizeof(Pack))
        for k in range(self.n_parameters):
            p = &self.plans[k]
            for i in range(p.n_entries):
                gradient_out[self.starts[k] + p.entry_coefficient[i]] += (
                    p.entry_weight[i] * self.sums[k][p.entry_value[i]])
        value_out[0] = ZERO
        for i in range(ROWS):
            value_out[0] += by_row[i]

    cdef void gather(self, const Rows* block, Py_ssize_t k) noexcept:
        # Sets up the slots of one parameter.
        cdef const Plan* p = &self.plans[k]
        cdef const int32_t* index = p.index + block.stratum * p.n_slots
        cdef Py_ssize_t s, u, own, family = -1, n = (block.n + 3) & ~3
        cdef Pack* odds = self.scratch
        cdef Pack* unread = self.scratch + ROWS
        cdef Pack* by_row = unread
        cdef Pack* b
        cdef Slot* slot
        for s in range(block.start, p.n_slots):
            u, slot = index[s], self.slots + k * p.n_slots + s
            if s > block.start and u == index[s - 1] and p.power[s] == p.power[s - 1] and not p.n_cell_columns:
                slot[0] = (slot - 1)[0]
                slot.leads = False
                continue
            slot[0] = Slot(self.take(n), NULL, unread, unread, False)
            if not isnan(p.fixed[u]):
                repeat(slot.value, ZERO + (p.fixed[u] if p.power[s] == 1.0 else pow(p.fixed[u], p.power[s])), n)
                continue
            own = p.family[u] if p.family != NULL else u
            if width(p) > 1 and (own != family or p.n_cell_columns):
                family, slot.leads, by_row, b = own, True, self.take(n), self.tables[k] + u * width(p) + 1
                repeat(by_row, ZERO, n)
                repeat(odds, ZERO, n)
                combine(odds, b, p.row_columns + block.first, p.n_row_columns, p.n_rows, n)
                combine(odds, b + p.n_row_columns, p.cell_columns + s * p.n_rows + block.first, p.n_cell_columns,
                        p.n_slots * p.n_rows, n)
                exponentiate(<double*> odds, n * WIDTH)
            slot.by_level, slot.by_row = self.sums[k] + u * width(p), by_row
            if width(p) > 1:
                invert_odds(slot.value, self.scales[k][u], odds, n)
            else:
                repeat(slot.value, ONE / (ABOVE_ONE + self.scales[k][u]), n)
            if p.power[s] != 1.0:
                slot.slope = self.take(n)
                raise_to(p.power[s], <double*> slot.value, <double*> slot.slope, block.n * WIDTH)

    cdef void scatter(self, const Rows* block, Py_ssize_t k) noexcept:
        # Adds the gradient by the slopes of one parameter.
        cdef const Plan* p = &self.plans[k]
        cdef Py_ssize_t s
        cdef Slot* slot
        for s in range(block.start, p.n_slots if width(p) > 1 else 0):
            slot = self.slots + k * p.n_slots + s
            if slot.leads:
                add_by_column(slot.by_level + 1, slot.by_row, p.row_columns + block.first, p.n_row_columns, p.n_rows,
                              block.n)
                add_by_column(slot.by_level + 1 + p.n_row_columns, slot.by_row,
                              p.cell_columns + s * p.n_rows + block.first, p.n_cell_columns, p.n_slots * p.n_rows,
                              block.n)

    cdef void add_not_seen_again(self, const Rows* block, Pack* weights) noexcept:
        cdef Py_ssize_t t, i, active, end = self.n_slots, n = (block.n + 3) & ~3
        cdef const Term* terms = self.terms + block.high - end
        cdef Slot* phi = self.slots
        cdef Slot* p = phi + end
        cdef Slot* r = phi + (self.n_parameters - 1) * end
        cdef Slot* chi = r + end
        cdef bint recovers = self.n_parameters == 3
        cdef Pack* reach = self.scratch
        cdef Pack* survival
        cdef Pack* capture
        cdef Pack* after
        cdef Pack* before
        cdef Pack dead
        chi[end].value = self.take(n)
        repeat(chi[end].value, ONE, n)
        for t in range(end - 1, block.start - 1, -1):
            survival, capture, after, active = phi[t].value, p[t].value, chi[t + 1].value, terms[t].high
            chi[t].value = before = self.take(active)
            for i in range(active):
                dead = 1.0 - survival[i]
                if recovers:
                    dead -= dead * r[t].value[i]
                before[i] = dead + (survival[i] - survival[i] * capture[i]) * after[i]
        repeat(reach, ZERO, n)
        for t in range(block.start, end):
            before = chi[t].value
            for i in range(terms[t].low, terms[t].high):
                reach[i] += weights[terms[t].weight + i] / (before[i] + TINY)
            if recovers:
                unseen_forward(True, phi[t], p[t], r[t], chi[t + 1].value, reach, terms[t].high)
            else:
                unseen_forward(False, phi[t], p[t], r[t], chi[t + 1].value, reach, terms[t].high)

    cdef void add_seen_at_all(self, const Rows* block, Pack* weights) noexcept:
        cdef Py_ssize_t t, i, n = block.n
        cdef Pack* seen = self.take(ROWS)
        cdef Pack* missed = self.scratch
        cdef Pack g, level
        cdef Slot p
        weights += self.terms[block.high - 1].weight
        repeat(seen, ZERO, n)
        repeat(missed, ONE, n)
        for t in range(self.n_occasions):
            p = self.slots[t]
            for i in range(n):
                seen[i] += p.value[i] * missed[i]
                missed[i] *= 1.0 - p.value[i]
        for i in range(n):
            seen[i] = ONE / seen[i]
            missed[i] *= weights[i] * seen[i]
        self.slots[self.n_parameters * self.n_slots].value = seen
        for t in range(self.n_occasions):
            p, level = self.slots[t], ZERO
            for i in range(n):
                g = missed[i] * p.value[i]
                level -= g
                p.by_row[i] -= g
            p.by_level[0] += level

    cdef void score(self, const Rows* block, Pack* weights, Pack* by_row) noexcept:
        # Adds the weighted log-probabilities. Terms that have the same weights share a logarithm.
        cdef Py_ssize_t j, i, factors = 0
        cdef const Term* term
        cdef const int8_t* outcome
        cdef Pack* product = self.scratch
        cdef Pack* value
        repeat(product, ONE, block.n)
        for j in range(block.low, block.high):
            term = self.terms + j
            value, outcome = self.slots[term.slot].value, self.outcomes + term.outcome
            for i in range(term.low, term.high):
                product[i] *= BASE[outcome[i]] + SIGN[outcome[i]] * value[i]
            factors += term.low < term.high
            if factors and (j + 1 == block.high or term[1].weight != term.weight or factors == LOG_EVERY):
                take_logs(<double*> product, <double*> (weights + term.weight), <double*> by_row, block.n * WIDTH)
                factors = 0

    def boost(self, tuple teams, bounds, nu, theta, watched, weights, held_out, bint slopes):
        """Do as `mrstats._ext.boost` for each of `teams`, the groups of one lane, but take every step in full.

        `theta` (size, lanes), `weights` and `held_out` (n_weights, lanes) have a column for every lane, used or not.
        Returns `theta` at the end, `chosen` (lanes, n, 1, n_groups) and `held` (lanes, n_watched, 1 + n_groups),
        whose slopes are zero unless they are asked for. A lane that overflows has values that are not finite.
        """
        cdef Py_ssize_t m, lane, k, i, size = self.size, n = len(watched), n_groups = len(nu), done = 0
        cdef list held = []
        bounds, nu = checked(bounds, np.int64, (n_groups, 2)), checked(nu, float, (n_groups,))
        watched = checked(watched, bool, (n,))
        check_range(bounds, 0, size + 1)
        check_range(np.array(len(teams)), 0, WIDTH + 1)
        for groups in teams:
            check_teams(<tuple?> groups, n_groups, size)
        cdef Py_ssize_t n_watched = watched.sum()
        chosen, figures = np.zeros((WIDTH, n, 1, n_groups), np.int32), np.zeros((WIDTH, n_watched, 1 + n_groups))
        cdef const int64_t* span = <int64_t*> address(bounds)
        cdef const uint8_t* watch = <uint8_t*> address(watched)
        cdef const double* rate = <double*> address(nu)
        cdef int32_t* chosen_out = <int32_t*> address(chosen)
        cdef double* figures_out = <double*> address(figures)
        cdef Pack* x = copied(held, theta, size)
        cdef Pack* trained = copied(held, weights, self.n_weights)
        cdef Pack* judged = copied(held, held_out, self.n_weights)
        cdef Pack* gradient = new_packs(held, 4 * size + 2)
        cdef Pack* value = gradient + 2 * size
        cdef double* own = <double*> (value + 2)
        cdef double* step = own + size
        cdef double* row
        for m in range(n):
            self.evaluate(x, trained, gradient, judged if watch[m] else NULL, value)
            if slopes and watch[m]:
                self.evaluate(x, judged, gradient + size, NULL, value + 1)
            for lane in range(len(teams)):
                for i in range(size):
                    own[i] = (<double*> (gradient + i))[lane]
                    step[i] = 0.0 * own[i]  # carries an overflow into theta
                for k in range(n_groups):
                    chosen_out[(lane * n + m) * n_groups + k] = choose(<tuple> (<tuple> teams[lane])[k], own, rate[k],
                                                                       step)
                for i in range(size):
                    (<double*> (x + i))[lane] += step[i]
                if not watch[m]:
                    continue
                row = figures_out + (lane * n_watched + done) * (1 + n_groups)
                row[0] = (<double*> value)[lane]
                for k in range(n_groups if slopes else 0):
                    for i in range(span[2 * k], span[2 * k + 1]):
                        row[1 + k] += step[i] * (<double*> (gradient + size + i))[lane]
            done += watch[m]
            PyErr_CheckSignals()
        theta = np.empty((size, WIDTH))
        memcpy(address(theta), x, size * sizeof(Pack))
        return theta, chosen, figures
