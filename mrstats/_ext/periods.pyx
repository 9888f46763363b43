# vectorised
"""The robust design without entry, one primary period at a time, and its exact information.

The secondary occasions enter the chain of (inside, outside, dead) only as one factor for an animal that is inside: the
probability of what was recorded in the period. A *stage* is a period, or a part of one so long that the factor could
underflow. The parameters are phi, gamma2, gamma1 and p.
"""

cimport cython
from libc.math cimport INFINITY, isnan
from libc.stdint cimport int8_t, int64_t, uint8_t

from mrstats._ext.base cimport Block, Collector, Kernel, Plan, Predictor
from mrstats._ext.slopes cimport link_slopes
from mrstats._ext.vector cimport Input, Output, dot, fill, vlog

import numpy as np

from mrstats._ext.base import check_range

cdef extern from "dots.h" nogil:
    void add_dots "mr_add_dots"(double* to, const Py_ssize_t* at, const double* x, const double* rows, Py_ssize_t m,
                                Py_ssize_t n) noexcept

cdef extern from *:
    # Macros, so that the loops see constants.
    const double IMPOSSIBLE "1e-300"  # a probability that counts as 0, since its inverse would be close to overflow
    # A state that a lane cannot be in may explain its future so much better that beta would overflow.
    const double LARGEST_BETA "1e290"
    ctypedef const int8_t* Codes "const int8_t* __restrict"

cdef enum:
    PHI, LEAVE, STAY_OUT, P, N_PARAMETERS

# What is known of an animal in a period.
cdef enum:
    NOTHING, ALIVE, SEEN

# A stage's rows of lanes. The KEEP rows take the chances of the states from before its records to after them, where
# they sum to 1 and are INSIDE and OUTSIDE. REACH is INSIDE without the factor. The BETA rows are the probability of the
# records from this stage on, given each state before it, over that given the earlier records.
cdef enum:
    KEEP_IN, KEEP_OUT, KEEP_DEAD, INSIDE, OUTSIDE, REACH, BETA_IN, BETA_OUT, BETA_DEAD, STAGE_ROWS

# A block's other rows of lanes. The last is the first of one for each slot of the period in which it starts.
cdef enum:
    ONES, ZEROS, NOW_IN, NOW_OUT, NOW_DEAD, FACTOR, SPARE, UNSEEN, PER_SEEN, EARLIER

# What follows a stage. Within a period that is certain survival and no movement.
ctypedef struct Move:
    const double* value[3]
    double* gradient[3]


cdef inline void multiply_up(Input p, Codes outcome, Output factor, Output before_out, Py_ssize_t n) noexcept nogil:
    # The derivative of a product needs the factors before each one, and then those after it.
    cdef Py_ssize_t i
    cdef double sign
    for i in range(n):
        sign = outcome[i]
        before_out[i] = sign * factor[i]
        factor[i] *= (0.0 if sign > 0.0 else 1.0) + sign * p[i]


cdef inline void multiply_down(Input p, Codes outcome, Output after, Output gradient, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double sign
    for i in range(n):
        sign = outcome[i]
        gradient[i] *= after[i]
        after[i] *= (0.0 if sign > 0.0 else 1.0) + sign * p[i]


cdef void observe(Input factor, Codes known, Input now_in, Input now_out, Output now_dead, Output keep_in,
                  Output keep_out, Output keep_dead, Output inside, Output outside, Output reach, Output loglike,
                  Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double chance, scale
    for i in range(n):
        keep_out[i] = known[i] != SEEN
        keep_dead[i] = known[i] == NOTHING
    for i in range(n):
        chance = now_in[i] * factor[i] + now_out[i] * keep_out[i] + now_dead[i] * keep_dead[i]
        scale = 1.0 / chance
        scale = scale if chance > IMPOSSIBLE else 0.0
        loglike[i] += vlog(chance if chance > IMPOSSIBLE else 0.0)
        keep_in[i] = factor[i] * scale
        keep_out[i] *= scale
        keep_dead[i] *= scale
        reach[i] = now_in[i] * scale
        inside[i] = now_in[i] * keep_in[i]
        outside[i] = now_out[i] * keep_out[i]
        now_dead[i] *= keep_dead[i]


cdef void move_on(const Move* move, Input inside, Input outside, Output now_in, Output now_out, Output now_dead,
                  Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef const double* phi = move.value[PHI]
    cdef const double* leave = move.value[LEAVE]
    cdef const double* stay = move.value[STAY_OUT]
    for i in range(n):
        now_in[i] = phi[i] * (inside[i] * (1.0 - leave[i]) + outside[i] * (1.0 - stay[i]))
        now_out[i] = phi[i] * (inside[i] * leave[i] + outside[i] * stay[i])
        now_dead[i] += (1.0 - phi[i]) * (inside[i] + outside[i])


cdef void move_back(const Move* move, Input weight, Input stage, Input later, Output beta_in, Output beta_out,
                    Output beta_dead, Output by_factor, Output by_phi, Output by_leave, Output by_stay,
                    Py_ssize_t n) noexcept nogil:
    # `later` has the three BETA rows of the next stage.
    cdef Py_ssize_t i
    cdef const double* phi = move.value[PHI]
    cdef const double* leave = move.value[LEAVE]
    cdef const double* stay = move.value[STAY_OUT]
    cdef double from_in, from_out, dead, gap, inside, outside, rest
    for i in range(n):
        from_in = (1.0 - leave[i]) * later[i] + leave[i] * later[n + i]
        from_out = (1.0 - stay[i]) * later[i] + stay[i] * later[n + i]
        dead = later[2 * n + i]
        gap = phi[i] * (later[n + i] - later[i])
        inside = weight[i] * stage[INSIDE * n + i]
        outside = weight[i] * stage[OUTSIDE * n + i]
        by_phi[i] = inside * (from_in - dead) + outside * (from_out - dead)
        by_leave[i] = inside * gap
        by_stay[i] = outside * gap
        rest = phi[i] * from_in + (1.0 - phi[i]) * dead
        by_factor[i] = weight[i] * stage[REACH * n + i] * rest
        beta_in[i] = min(rest * stage[KEEP_IN * n + i], LARGEST_BETA)
        rest = phi[i] * from_out + (1.0 - phi[i]) * dead
        beta_out[i] = min(rest * stage[KEEP_OUT * n + i], LARGEST_BETA)
        beta_dead[i] = min(dead * stage[KEEP_DEAD * n + i], LARGEST_BETA)


@cython.final
cdef class PeriodKernel(Kernel):
    """The probability of each row's records, for an animal that is inside in the period at which its block starts.

    `outcomes` (slots of p, n_rows) is 1 for a capture, -1 for a miss and 0 where a slot does not apply. `known`
    (n_periods, n_rows) is 2 if the animal was seen in a period, 1 if it was seen later, and otherwise 0. A row that is
    `divided` is over its chance of being seen in its first period, on the slots marked `is_first`.

    Stage j has the slots from `edges[j]` to `edges[j + 1]`, and period t the stages from `stages[t]` to
    `stages[t + 1]`. `trellis` returns the same kernel as a hidden Markov model, whose paths can be drawn.
    """

    cdef Py_ssize_t n_periods, n_stages, longest
    cdef const int64_t* edges
    cdef const int64_t* stages
    cdef const int64_t* period_of
    cdef const uint8_t* is_first
    cdef const int8_t* outcomes
    cdef const int8_t* known
    cdef const uint8_t* divided
    cdef object trellis

    def __init__(self, edges, stages, is_first, outcomes, known, divided, trellis):
        self.arguments, self.trellis = (edges, stages, is_first, outcomes, known, divided, trellis), trellis
        self.n_periods, self.n_stages, self.n_rows = len(stages) - 1, len(edges) - 1, len(divided)
        cdef Py_ssize_t t, k = self.n_periods, n_p = len(is_first)
        self.edges = <int64_t*> self.hold(edges, np.int64, (self.n_stages + 1,))
        self.stages = <int64_t*> self.hold(stages, np.int64, (k + 1,))
        self.is_first = <uint8_t*> self.hold(is_first, np.uint8, (n_p,))
        self.outcomes = <int8_t*> self.hold(outcomes, np.int8, (n_p, self.n_rows))
        self.known = <int8_t*> self.hold(known, np.int8, (k, self.n_rows))
        self.divided = <uint8_t*> self.hold(divided, np.uint8, (self.n_rows,))
        if not (k > 0 and rises_to(self.stages, k, self.n_stages) and rises_to(self.edges, self.n_stages, n_p)):
            raise ValueError("the stages must cover the slots, and the periods the stages")
        self.period_of = <int64_t*> self.hold(np.arange(k).repeat(np.diff(stages)), np.int64, (self.n_stages,))
        self.n_slots, self.first_slot = (k - 1, k - 1, k - 1, n_p), np.empty((k, N_PARAMETERS), np.int64)
        cdef int64_t* first = <int64_t*> self.hold(self.first_slot, np.int64, (k, N_PARAMETERS))
        for t in range(k):
            first[4 * t + PHI] = first[4 * t + LEAVE] = first[4 * t + STAY_OUT] = t
            first[4 * t + P] = self.first_of(t)
            self.longest = max(self.longest, self.first_of(t + 1) - self.first_of(t))
        self.scratch_per_lane = EARLIER + max(self.longest, 3) + STAGE_ROWS * (self.n_stages + 1)

    def sampler(self, seed):
        """Return the kernel that draws each animal's path."""
        return self.trellis().sampler(seed)

    cdef inline Py_ssize_t first_of(self, Py_ssize_t period) noexcept nogil:
        return self.edges[self.stages[period]]

    cdef inline double* stage(self, const Block* block, Py_ssize_t j) noexcept nogil:
        return block.scratch + (self.scratch_per_lane - STAGE_ROWS * (j + 1)) * block.n

    cdef inline const int8_t* outcome(self, const Block* block, Py_ssize_t slot) noexcept nogil:
        return self.outcomes + slot * self.n_rows + block.row

    cdef inline bint ends_period(self, Py_ssize_t j) noexcept nogil:
        # Whether an interval follows the stage.
        return j + 1 < self.n_stages and self.period_of[j + 1] > self.period_of[j]

    cdef Move move_after(self, const Block* block, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t k, n = block.n, t = self.period_of[j]
        cdef Move move
        for k in range(P):
            if self.ends_period(j):
                move.value[k], move.gradient[k] = block.value[k][t], block.gradient[k] + t * n
            else:
                move.value[k] = block.scratch + (ZEROS if k == LEAVE else ONES) * n
                move.gradient[k] = block.scratch + (EARLIER + k) * n
        return move

    cdef void run(self, Block* block) noexcept nogil:
        self.forward(block)
        if block.differentiate:
            self.backward(block)
        self.divide(block)

    cdef void forward(self, Block* block) noexcept nogil:
        cdef Py_ssize_t j, s, n = block.n
        cdef double* x = block.scratch
        cdef double* own
        cdef Move move
        fill(x + ONES * n, 1.0, n)
        fill(x + ZEROS * n, 0.0, n)
        fill(x + NOW_IN * n, 1.0, n)
        fill(x + NOW_OUT * n, 0.0, n)
        fill(x + NOW_DEAD * n, 0.0, n)
        fill(block.loglike, 0.0, n)
        for j in range(self.stages[block.start], self.n_stages):
            fill(x + FACTOR * n, 1.0, n)
            for s in range(self.edges[j], self.edges[j + 1]):
                own = block.gradient[P] + s * n if block.differentiate else x + SPARE * n
                multiply_up(block.value[P][s], self.outcome(block, s), x + FACTOR * n, own, n)
            own, move = self.stage(block, j), self.move_after(block, j)
            observe(x + FACTOR * n, self.known + self.period_of[j] * self.n_rows + block.row, x + NOW_IN * n,
                    x + NOW_OUT * n, x + NOW_DEAD * n, own + KEEP_IN * n, own + KEEP_OUT * n, own + KEEP_DEAD * n,
                    own + INSIDE * n, own + OUTSIDE * n, own + REACH * n, block.loglike, n)
            move_on(&move, own + INSIDE * n, own + OUTSIDE * n, x + NOW_IN * n, x + NOW_OUT * n, x + NOW_DEAD * n, n)

    cdef void backward(self, Block* block) noexcept nogil:
        cdef Py_ssize_t j, s, n = block.n
        cdef double* by_factor = block.scratch + FACTOR * n
        cdef double* own
        cdef Move move
        fill(self.stage(block, self.n_stages) + BETA_IN * n, 1.0, 3 * n)
        for j in range(self.n_stages - 1, self.stages[block.start] - 1, -1):
            own, move = self.stage(block, j), self.move_after(block, j)
            move_back(&move, block.weight, own, self.stage(block, j + 1) + BETA_IN * n, own + BETA_IN * n,
                      own + BETA_OUT * n, own + BETA_DEAD * n, by_factor, move.gradient[PHI], move.gradient[LEAVE],
                      move.gradient[STAY_OUT], n)
            for s in range(self.edges[j + 1] - 1, self.edges[j] - 1, -1):
                multiply_down(block.value[P][s], self.outcome(block, s), by_factor, block.gradient[P] + s * n, n)

    cdef void divide(self, Block* block) noexcept nogil:
        # Leaves the chance of being missed in UNSEEN, and in PER_SEEN the inverse of the divisor, or 0 if none.
        cdef Py_ssize_t s, i, n = block.n, first = self.first_of(block.start), stop = self.first_of(block.start + 1)
        cdef double* unseen = block.scratch + UNSEEN * n
        cdef double* seen = block.scratch + PER_SEEN * n
        cdef double* after = block.scratch + SPARE * n
        cdef double* earlier
        cdef const double* p
        fill(unseen, 1.0, n)
        fill(seen, 0.0, n)
        for s in range(first, stop):
            p, earlier = block.value[P][s], block.scratch + (EARLIER + s - first) * n
            for i in range(n if self.is_first[s] else 0):
                earlier[i] = unseen[i]
                seen[i] += unseen[i] * p[i]
                unseen[i] *= 1.0 - p[i]
        for i in range(n):
            if not self.divided[block.row + i]:
                seen[i] = 0.0
            elif seen[i] > IMPOSSIBLE:
                block.loglike[i] -= vlog(seen[i])
                seen[i] = 1.0 / seen[i]
            else:
                block.loglike[i], seen[i] = -INFINITY, 0.0
            after[i] = block.weight[i] * seen[i] if block.differentiate else 0.0
        for s in range(stop - 1 if block.differentiate else -1, first - 1, -1):
            p, earlier = block.value[P][s], block.scratch + (EARLIER + s - first) * n
            for i in range(n if self.is_first[s] else 0):
                block.gradient[P][s * n + i] -= earlier[i] * after[i]
                after[i] *= 1.0 - p[i]


cdef bint rises_to(const int64_t* edges, Py_ssize_t n, Py_ssize_t last) noexcept:
    cdef Py_ssize_t j
    for j in range(n):
        if edges[j] >= edges[j + 1]:
            return False
    return edges[0] == 0 and edges[n] == last


# Some coefficients, each with a row of lanes.
ctypedef struct Rows:
    Py_ssize_t n
    Py_ssize_t* coefficient  # [row]
    Py_ssize_t* row_of       # [coefficient]: counting from 1, or 0 if it has none
    double* lanes            # [row][lane]

# The collector's rows of lanes.
cdef enum:
    SLOPE, BEND, CURVATURE, PRODUCT, SCORE, LEAD_IN, LEAD_OUT, TRAIL_IN, TRAIL_OUT, WORK_ROWS


cdef double* row_for(Rows* rows, Py_ssize_t coefficient, Py_ssize_t n) noexcept nogil:
    if not rows.row_of[coefficient]:
        fill(rows.lanes + rows.n * n, 0.0, n)
        rows.coefficient[rows.n] = coefficient
        rows.n += 1
        rows.row_of[coefficient] = rows.n
    return rows.lanes + (rows.row_of[coefficient] - 1) * n


cdef void clear(Rows* rows) noexcept nogil:
    while rows.n:
        rows.n -= 1
        rows.row_of[rows.coefficient[rows.n]] = 0


cdef void product(Output out, Input x, Input y, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i] * y[i]


cdef void add_product(Output out, double scale, Input x, Input y, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += scale * x[i] * y[i]


cdef void transform(Output inside, Output outside, Input matrix, Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    # Multiplies m pairs of rows by each lane's 2 x 2 matrix.
    cdef Py_ssize_t j, i
    cdef double a, b
    for j in range(m):
        for i in range(n):
            a, b = inside[j * n + i], outside[j * n + i]
            inside[j * n + i] = a * matrix[i] + b * matrix[n + i]
            outside[j * n + i] = a * matrix[2 * n + i] + b * matrix[3 * n + i]


@cython.final
cdef class PeriodCollector(Collector):
    """Sums minus the Hessian of a PeriodKernel, whose estimated values must lie strictly between 0 and 1.

    A stage has four *variables*: the log of its factor, log phi and the two gammas. With alpha the chances of being
    inside and outside at some point, an earlier variable has the *lead* ``d alpha - alpha * d log L`` there, and a
    later one the *trail* ``d beta / L``. The second derivative of log L by the two is the sum of lead times trail. So
    one sweep carries each coefficient's lead forward, and the rest of the Hessian is diagonal in the slots.

    `entries` is the sparse map from the coefficients to the tables of the `predictors`, end to end. No block may have
    more than `lanes` rows.
    """

    cdef PeriodKernel kernel
    cdef Plan plans[N_PARAMETERS]
    cdef Py_ssize_t table_at[N_PARAMETERS + 1]
    cdef Py_ssize_t size
    cdef const int64_t* entry_at  # by position in the tables, as the rows of a sparse matrix
    cdef const int64_t* entry_coefficient
    cdef const double* entry_weight
    cdef Rows slopes[N_PARAMETERS]  # of each variable, by the coefficients
    cdef Rows lead_in, lead_out     # these have the same coefficients, in the same order
    cdef double* work
    cdef double* half               # [coefficient, coefficient]: with its transpose, the Hessian
    cdef object result

    def __init__(self, PeriodKernel kernel not None, predictors, entries, Py_ssize_t lanes):
        cdef Py_ssize_t k
        cdef Plan* p
        self.kernel, self.size = kernel, entries.shape[1]
        self.held.append(tuple(predictors))
        for k in range(N_PARAMETERS):
            self.plans[k] = (<Predictor?> predictors[k]).plan
            p = &self.plans[k]
            self.table_at[k + 1] = self.table_at[k] + p.n_cells * (1 + p.n_row_columns + p.n_cell_columns)
            self.allocate(&self.slopes[k], lanes)
        self.allocate(&self.lead_in, lanes)
        self.allocate(&self.lead_out, lanes)
        check_range(entries.indices, 0, self.size)
        self.entry_at = <int64_t*> self.hold(entries.indptr, np.int64, (self.table_at[N_PARAMETERS] + 1,))
        self.entry_coefficient = <int64_t*> self.hold(entries.indices, np.int64, entries.data.shape)
        self.entry_weight = <double*> self.hold(entries.data, float, entries.data.shape)
        self.work = self.zeros(WORK_ROWS * lanes)
        self.result = np.zeros((self.size, self.size))
        self.half = <double*> self.hold(self.result, float, (self.size, self.size))

    cdef double* zeros(self, Py_ssize_t n) except NULL:
        # They start on a line of the cache.
        cdef char* memory = <char*> self.hold(np.zeros(n + 8), float, (n + 8,))
        return <double*> (memory + 64 - <size_t> memory % 64)

    cdef int allocate(self, Rows* rows, Py_ssize_t lanes) except -1:
        rows.coefficient = <Py_ssize_t*> self.zeros(self.size)
        rows.row_of = <Py_ssize_t*> self.zeros(self.size)
        rows.lanes = self.zeros(self.size * lanes)
        return 0

    def information(self):
        """Return minus the Hessian of all the blocks so far."""
        return -(self.result + self.result.T)

    cdef void add(self, Block* block) noexcept nogil:
        cdef Py_ssize_t j, k
        self.add_divisor(block)
        for j in range(self.kernel.stages[block.start], self.kernel.n_stages):
            self.add_records(block, j)
            if self.kernel.ends_period(j):
                self.add_survival(block, j)
                self.add_movement(block, j, LEAVE)
                self.add_movement(block, j, STAY_OUT)
            if j + 1 < self.kernel.n_stages:
                self.carry(block, j)
            for k in range(N_PARAMETERS):
                clear(&self.slopes[k])
        clear(&self.lead_in)
        clear(&self.lead_out)

    cdef void add_divisor(self, Block* block) noexcept nogil:
        # Its variable is the log of the chance of being missed, which meets no other.
        cdef Py_ssize_t s, i, n = block.n
        cdef double* w = self.work
        cdef const double* per_seen = block.scratch + PER_SEEN * n
        for i in range(n):
            w[SCORE * n + i] = block.scratch[UNSEEN * n + i] * per_seen[i]
            w[TRAIL_IN * n + i], w[LEAD_IN * n + i], w[LEAD_OUT * n + i] = w[SCORE * n + i], per_seen[i], 0.0
        for s in range(self.kernel.first_of(block.start), self.kernel.first_of(block.start + 1)):
            if self.kernel.is_first[s]:
                self.add_factor(block, P, s, NULL, -1.0)
        self.meet(block, P, True, False)
        clear(&self.slopes[P])
        clear(&self.lead_in)
        clear(&self.lead_out)

    cdef void add_records(self, Block* block, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t s, i, n = block.n
        cdef double* w = self.work
        cdef const double* own = self.kernel.stage(block, j)
        cdef const double* later = self.kernel.stage(block, j + 1) + BETA_IN * n
        cdef Move move = self.kernel.move_after(block, j)
        cdef double phi, leave, rest, score
        for i in range(n):
            phi, leave = move.value[PHI][i], move.value[LEAVE][i]
            rest = phi * ((1.0 - leave) * later[i] + leave * later[n + i]) + (1.0 - phi) * later[2 * n + i]
            score = own[INSIDE * n + i] * rest
            w[SCORE * n + i], w[TRAIL_IN * n + i] = score, rest
            w[LEAD_IN * n + i] = own[INSIDE * n + i] * (1.0 - score)
            w[LEAD_OUT * n + i] = -own[OUTSIDE * n + i] * score
        for s in range(self.kernel.edges[j], self.kernel.edges[j + 1]):
            self.add_factor(block, P, s, self.kernel.outcome(block, s), 0.0)
        self.meet(block, P, True, False)

    cdef void add_survival(self, Block* block, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i, n = block.n
        cdef double* w = self.work
        cdef const double* own = self.kernel.stage(block, j)
        cdef const double* later = self.kernel.stage(block, j + 1) + BETA_IN * n
        cdef Move move = self.kernel.move_after(block, j)
        cdef double phi, leave, stay, from_in, from_out, score
        for i in range(n):
            phi, leave, stay = move.value[PHI][i], move.value[LEAVE][i], move.value[STAY_OUT][i]
            from_in = phi * ((1.0 - leave) * later[i] + leave * later[n + i] - later[2 * n + i])
            from_out = phi * ((1.0 - stay) * later[i] + stay * later[n + i] - later[2 * n + i])
            score = own[INSIDE * n + i] * from_in + own[OUTSIDE * n + i] * from_out
            w[SCORE * n + i], w[TRAIL_IN * n + i], w[TRAIL_OUT * n + i] = score, from_in, from_out
            w[LEAD_IN * n + i] = own[INSIDE * n + i] * (1.0 - score)
            w[LEAD_OUT * n + i] = own[OUTSIDE * n + i] * (1.0 - score)
        self.add_factor(block, PHI, self.kernel.period_of[j], NULL, 1.0)
        self.meet(block, PHI, True, True)

    cdef void add_movement(self, Block* block, Py_ssize_t j, Py_ssize_t k) noexcept nogil:
        # A gamma changes alpha only after the move, so `carry` adds that part of its lead.
        cdef Py_ssize_t i, n = block.n, t = self.kernel.period_of[j]
        cdef double* w = self.work
        cdef const double* own = self.kernel.stage(block, j)
        cdef const double* mover = own + (INSIDE if k == LEAVE else OUTSIDE) * n
        cdef const double* later = self.kernel.stage(block, j + 1) + BETA_IN * n
        cdef double gap, score
        if not self.find_slopes(block, k, t):
            return
        for i in range(n):
            gap = block.value[PHI][t][i] * (later[n + i] - later[i])
            score = mover[i] * gap
            w[TRAIL_IN * n + i], w[TRAIL_OUT * n + i] = gap, gap
            w[LEAD_IN * n + i] = -own[INSIDE * n + i] * score
            w[LEAD_OUT * n + i] = -own[OUTSIDE * n + i] * score
            w[CURVATURE * n + i] = block.weight[i] * score * w[SLOPE * n + i] * w[BEND * n + i]
        self.add_slot(block, k, t)
        self.meet(block, k, k == LEAVE, k == STAY_OUT)

    cdef void carry(self, Block* block, Py_ssize_t j) noexcept nogil:
        # Takes the leads through the move after a stage, and the records of the next.
        cdef Py_ssize_t k, i, n = block.n
        cdef double* w = self.work
        cdef const double* own = self.kernel.stage(block, j)
        cdef const double* later = self.kernel.stage(block, j + 1)
        cdef Move move = self.kernel.move_after(block, j)
        cdef double to_in, to_out, leave, stay, moved
        for i in range(n):
            to_in = move.value[PHI][i] * later[KEEP_IN * n + i]
            to_out = move.value[PHI][i] * later[KEEP_OUT * n + i]
            leave, stay = move.value[LEAVE][i], move.value[STAY_OUT][i]
            w[i], w[n + i] = to_in * (1.0 - leave), to_in * (1.0 - stay)
            w[2 * n + i], w[3 * n + i] = to_out * leave, to_out * stay
        transform(self.lead_in.lanes, self.lead_out.lanes, w, self.lead_in.n, n)
        for k in range(LEAVE, STAY_OUT + 1):
            for i in range(n):
                moved = move.value[PHI][i] * own[(INSIDE if k == LEAVE else OUTSIDE) * n + i]
                w[LEAD_IN * n + i] = -moved * later[KEEP_IN * n + i]
                w[LEAD_OUT * n + i] = moved * later[KEEP_OUT * n + i]
            self.add_lead(k, 1.0, n)

    cdef bint find_slopes(self, Block* block, Py_ssize_t k, Py_ssize_t s) noexcept nogil:
        # Fills SLOPE and BEND, unless the slot is fixed.
        cdef const Plan* p = &self.plans[k]
        cdef Py_ssize_t n = block.n
        if not isnan(p.fixed[p.index[block.stratum * p.n_slots + s]]):
            return False
        link_slopes(p.link, p.power[s], block.value[k][s], self.work + SLOPE * n, self.work + BEND * n, n)
        return True

    cdef void add_factor(self, Block* block, Py_ssize_t k, Py_ssize_t s, const int8_t* outcome,
                         double sign) noexcept nogil:
        # Adds a slot to a variable that is the log of a product, and has the derivative SCORE. Without an `outcome`
        # for each lane, all have `sign`.
        cdef Py_ssize_t i, n = block.n
        cdef double* w = self.work
        cdef double* signs = w + PRODUCT * n
        cdef const double* value = block.value[k][s]
        if not self.find_slopes(block, k, s):
            return
        fill(signs, sign, n)
        for i in range(n if outcome != NULL else 0):
            signs[i] = outcome[i]
        for i in range(n):
            w[SLOPE * n + i] *= signs[i] / ((0.0 if signs[i] > 0.0 else 1.0) + signs[i] * value[i])
        for i in range(n):
            w[CURVATURE * n + i] = (block.weight[i] * w[SCORE * n + i]
                                    * w[SLOPE * n + i] * (w[BEND * n + i] - w[SLOPE * n + i]))
        self.add_slot(block, k, s)

    cdef inline const double* column(self, Block* block, Py_ssize_t k, Py_ssize_t s, Py_ssize_t j) noexcept nogil:
        cdef const Plan* p = &self.plans[k]
        if j == 0:
            return block.scratch + ONES * block.n
        if j <= p.n_row_columns:
            return p.row_columns + (j - 1) * p.n_rows + block.row
        return p.cell_columns + ((j - 1 - p.n_row_columns) * p.n_slots + s) * p.n_rows + block.row

    cdef void add_slot(self, Block* block, Py_ssize_t k, Py_ssize_t s) noexcept nogil:
        # Given the variable's SLOPE by the slot's linear predictor, and the CURVATURE that the slot has by itself.
        cdef const Plan* p = &self.plans[k]
        cdef Py_ssize_t j, other, e, f, n = block.n, width = 1 + p.n_row_columns + p.n_cell_columns
        cdef const int64_t* at = self.entry_at + self.table_at[k] + p.index[block.stratum * p.n_slots + s] * width
        cdef double* weighted = self.work + PRODUCT * n
        cdef double* out
        cdef double moment
        for j in range(width):
            if at[j] == at[j + 1]:
                continue
            for e in range(at[j], at[j + 1]):
                add_product(row_for(&self.slopes[k], self.entry_coefficient[e], n), self.entry_weight[e],
                            self.work + SLOPE * n, self.column(block, k, s, j), n)
            product(weighted, self.work + CURVATURE * n, self.column(block, k, s, j), n)
            for other in range(j + 1):
                moment = dot(weighted, self.column(block, k, s, other), n) * (0.5 if other == j else 1.0)
                for e in range(at[j], at[j + 1]):
                    out = self.half + self.entry_coefficient[e] * self.size
                    for f in range(at[other], at[other + 1]):
                        out[self.entry_coefficient[f]] += moment * self.entry_weight[e] * self.entry_weight[f]

    cdef void add_lead(self, Py_ssize_t k, double share, Py_ssize_t n) noexcept nogil:
        cdef const Rows* slopes = &self.slopes[k]
        cdef Py_ssize_t f
        for f in range(slopes.n):
            add_product(row_for(&self.lead_in, slopes.coefficient[f], n), share, self.work + LEAD_IN * n,
                        slopes.lanes + f * n, n)
            add_product(row_for(&self.lead_out, slopes.coefficient[f], n), share, self.work + LEAD_OUT * n,
                        slopes.lanes + f * n, n)

    cdef void meet(self, Block* block, Py_ssize_t k, bint from_in, bint from_out) noexcept nogil:
        # Adds what a variable has with those before it. With half of its own lead among them, that covers itself.
        self.add_lead(k, 0.5, block.n)
        if from_in:
            self.add_trail(block, k, self.work + TRAIL_IN * block.n, &self.lead_in)
        if from_out:
            self.add_trail(block, k, self.work + TRAIL_OUT * block.n, &self.lead_out)
        self.add_lead(k, 0.5, block.n)

    cdef void add_trail(self, Block* block, Py_ssize_t k, const double* trail, const Rows* leads) noexcept nogil:
        cdef const Rows* slopes = &self.slopes[k]
        cdef Py_ssize_t f, n = block.n
        cdef double* weighted = self.work + CURVATURE * n
        cdef double* own = self.work + PRODUCT * n
        product(weighted, trail, block.weight, n)
        for f in range(slopes.n):
            product(own, weighted, slopes.lanes + f * n, n)
            add_dots(self.half + slopes.coefficient[f] * self.size, leads.coefficient, own, leads.lanes, leads.n, n)
