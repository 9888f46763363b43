# vectorised
"""Each row's scores, and the exact information of a chain, from one pass of an engine.

Both work on the *tracks* of `mrstats.estimate.tracks`. Along a track, adjacent slots that share their coefficients
make a *run*, and a run times one of the track's individual columns is a *feature*: one entry of a predictor's table.
"""

cimport cython
from libc.math cimport isnan
from libc.stdint cimport int32_t, int64_t

from mrstats._ext.base cimport Block, Collector, Kernel, Plan, Predictor
from mrstats._ext.slopes cimport link_slopes
from mrstats._ext.vector cimport Input, Output, add_scaled, dot, fill, total

import numpy as np

from mrstats._ext.base import check_range

cdef extern from "dots.h" nogil:
    void add_dots "mr_add_dots"(double* to, const Py_ssize_t* at, const double* x, const double* rows, Py_ssize_t m,
                                Py_ssize_t n) noexcept

cdef enum:
    MAX_PARAMETERS = 12  # as in the engine

# The square of a derivative for one animal that counts as none. That is below the error of a central difference.
cdef double NEGLIGIBLE = 1e-22

ctypedef struct Track:
    Py_ssize_t parameter
    Py_ssize_t column     # its first in the predictor's table
    Py_ssize_t n_columns
    Py_ssize_t table_at   # where that table starts among those of all the predictors
    Py_ssize_t cell_at    # where its cells [stratum, slot] start in `cells`


cdef inline void product(double* out, const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i] * y[i]


cdef inline void add_product(Output out, double sign, Input x, Input y, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += sign * x[i] * y[i]


cdef inline void add_meeting(Output out, Input lead_a, Input trail_b, Input lead_b, Input trail_a, Input within,
                             Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += lead_a[i] * trail_b[i] + lead_b[i] * trail_a[i] + within[i]


cdef class TrackCollector(Collector):
    """Holds the tracks, and finds the columns and the coefficients of their features."""

    cdef Kernel kernel
    cdef Plan plans[MAX_PARAMETERS]
    cdef Py_ssize_t slot_at[MAX_PARAMETERS + 1]
    cdef Py_ssize_t n_parameters, n_tracks, size, lanes
    cdef const Track* tracks
    cdef const int32_t* cells
    cdef const int64_t* first_slot
    cdef const int64_t* entry_at  # by position in the tables, as the rows of a sparse matrix
    cdef const int64_t* entry_coefficient
    cdef const double* entry_weight
    cdef double* mean             # [slot of any parameter][lane]: the block's weighted gradient by linear predictor

    cdef int describe(self, Kernel kernel, tracks, Py_ssize_t lanes) except -1:
        cdef Py_ssize_t k
        entries = tracks.entries
        self.kernel, self.lanes, self.size = kernel, (lanes + 7) // 8 * 8, tracks.size
        self.n_parameters, self.n_tracks = len(tracks.predictors), len(tracks.table)
        if not self.n_parameters == len(kernel.n_slots) <= MAX_PARAMETERS:
            raise ValueError("the tracks are not those of this kernel")
        self.held.append(tracks)
        for k in range(self.n_parameters):
            self.plans[k] = (<Predictor?> tracks.predictors[k]).plan
            self.slot_at[k + 1] = self.slot_at[k] + self.plans[k].n_slots
        check_range(entries.indices, 0, self.size)
        self.first_slot = <int64_t*> self.hold(kernel.first_slot, np.int64, kernel.first_slot.shape)
        self.tracks = <Track*> self.hold(tracks.table, np.intp, (self.n_tracks, 5))
        self.cells = <int32_t*> self.hold(tracks.cells, np.int32, tracks.cells.shape)
        self.entry_at = <int64_t*> self.hold(entries.indptr, np.int64, entries.indptr.shape)
        self.entry_coefficient = <int64_t*> self.hold(entries.indices, np.int64, entries.data.shape)
        self.entry_weight = <double*> self.hold(entries.data, float, entries.data.shape)
        self.mean = self.zeros(self.slot_at[self.n_parameters] * self.lanes)
        return 0

    cdef double* zeros(self, Py_ssize_t n) except NULL:
        # Starts on a cache line, so that no vector lies across two.
        cdef char* memory = <char*> self.hold(np.zeros(n + 8), float, (n + 8,))
        return <double*> (memory + 64 - <size_t> memory % 64)

    cdef inline const int32_t* cells_of(self, Py_ssize_t a, Py_ssize_t stratum) noexcept nogil:
        return self.cells + self.tracks[a].cell_at + stratum * self.plans[self.tracks[a].parameter].n_slots

    cdef inline Py_ssize_t position(self, Py_ssize_t a, Py_ssize_t cell) noexcept nogil:
        cdef const Plan* p = &self.plans[self.tracks[a].parameter]
        return self.tracks[a].table_at + cell * (1 + p.n_row_columns + p.n_cell_columns) + self.tracks[a].column

    cdef inline bint is_fixed(self, const Block* block, Py_ssize_t k, Py_ssize_t s) noexcept nogil:
        cdef const Plan* p = &self.plans[k]
        return not isnan(p.fixed[p.index[block.stratum * p.n_slots + s]])

    cdef inline const double* times_cell_column(self, const Block* block, Py_ssize_t a, Py_ssize_t s, const double* x,
                                                double* spare) noexcept nogil:
        # Returns `x` itself, unless the track is that of a column which varies with the slot.
        cdef const Plan* p = &self.plans[self.tracks[a].parameter]
        cdef Py_ssize_t j = self.tracks[a].column - 1 - p.n_row_columns
        if j < 0:
            return x
        product(spare, x, p.cell_columns + (j * p.n_slots + s) * p.n_rows + block.row, block.n)
        return spare

    cdef inline const double* row_columns(self, const Block* block, Py_ssize_t a) noexcept nogil:
        # NULL unless the track is that of the columns which are the same at every slot.
        cdef const Plan* p = &self.plans[self.tracks[a].parameter]
        return p.row_columns + block.row if 0 < self.tracks[a].column <= p.n_row_columns else NULL

    cdef inline const double* times_row_column(self, const Block* block, Py_ssize_t a, Py_ssize_t j, const double* x,
                                               double* spare) noexcept nogil:
        cdef const double* columns = self.row_columns(block, a)
        if columns == NULL:
            return x
        product(spare, x, columns + j * self.kernel.n_rows, block.n)
        return spare


@cython.final
cdef class ScoreCollector(TrackCollector):
    """Adds the weighted score of each of `n_rows` rows, from `first_row` on, to a column of `scores`.

    No block may have more than `lanes` rows.
    """

    cdef readonly object scores
    cdef Py_ssize_t first_row, n_rows
    cdef double* out
    cdef double* work

    def __init__(self, Kernel kernel not None, tracks, lanes, first_row, n_rows):
        self.describe(kernel, tracks, lanes)
        self.first_row, self.n_rows = first_row, n_rows
        self.scores = np.zeros((self.size, n_rows))
        self.out = <double*> self.hold(self.scores, float, (self.size, n_rows))
        self.work = self.zeros(2 * lanes)

    cdef void add(self, Block* block) noexcept nogil:
        cdef Py_ssize_t k, s, n = block.n
        cdef const Plan* p
        for k in range(self.n_parameters):
            p = &self.plans[k]
            for s in range(self.first_slot[block.start * self.n_parameters + k], p.n_slots):
                if not self.is_fixed(block, k, s):
                    link_slopes(p.link, p.power[s], block.value[k][s], self.work, self.work + n, n)
                    add_product(self.mean + (self.slot_at[k] + s) * n, 1.0, block.gradient[k] + s * n, self.work, n)

    cdef void close(self, Block* block) noexcept nogil:
        cdef Py_ssize_t a, k, s, cell, n = block.n
        cdef const int32_t* cells
        cdef double* summed = self.work + n
        cdef const double* gradient
        for a in range(self.n_tracks):
            k, cells, cell = self.tracks[a].parameter, self.cells_of(a, block.stratum), -1
            for s in range(self.first_slot[block.start * self.n_parameters + k], self.plans[k].n_slots):
                if cells[s] < 0:
                    continue
                if cells[s] != cell:
                    self.end_run(block, a, cell, summed)
                    fill(summed, 0.0, n)
                    cell = cells[s]
                gradient = self.mean + (self.slot_at[k] + s) * n
                add_scaled(summed, 1.0, self.times_cell_column(block, a, s, gradient, self.work), n)
            self.end_run(block, a, cell, summed)
        fill(self.mean, 0.0, self.slot_at[self.n_parameters] * n)

    cdef void end_run(self, Block* block, Py_ssize_t a, Py_ssize_t cell, const double* summed) noexcept nogil:
        cdef Py_ssize_t j, e, at
        cdef double* out = self.out + block.row - self.first_row
        cdef const double* feature
        if cell < 0:
            return
        for j in range(self.tracks[a].n_columns):
            feature, at = self.times_row_column(block, a, j, summed, self.work), self.position(a, cell) + j
            for e in range(self.entry_at[at], self.entry_at[at + 1]):
                add_scaled(out + self.entry_coefficient[e] * self.n_rows, self.entry_weight[e], feature, block.n)


@cython.final
cdef class ChainCollector(TrackCollector):
    """Sums minus the Hessian of a kernel that `is_chain`; with `mixed`, of a mixture over fixed nodes.

    By the linear predictors, a row's second derivative at two slots is a *lead* at the earlier one times the
    gradient, or *trail*, at the later. So two runs that do not overlap need only their totals, and one sweep along
    the slots does the rest. The features of a stratum are summed in a small matrix before they meet the coefficients.

    The Hessian of log L is L'' / L less the square of the score. In a mixture the first part is summed over the
    nodes, and the second is taken once.
    """

    cdef bint mixed
    cdef Py_ssize_t n_slots, stratum, n_features, n_ended, reach
    cdef Py_ssize_t* feature_at   # [track, slot]: the first feature of the stratum's run there, or -1
    cdef Py_ssize_t* positions    # [feature]: its place in the tables
    cdef Py_ssize_t* current      # [track]: the first feature of the open run, or -1
    cdef Py_ssize_t* ended        # the features of the runs that have ended with a lead
    cdef const double** trail_at  # [track]: its trail at this slot
    cdef double* local            # [feature, feature]: with its transpose, the stratum's Hessian
    cdef double* half             # [coefficient, coefficient]: the same for all the strata before
    cdef double* row              # [coefficient]
    # Rows of lanes:
    cdef double* ended_leads      # [place in `ended`]
    cdef double* leads            # [track]: the total of the open run
    cdef double* trails
    cdef double* meetings         # [track, track up to that]: between two open runs
    cdef double* spare            # [track], and two more
    cdef double* slope            # [parameter], at this slot
    cdef double* bend
    cdef double* lead
    cdef double* pair
    cdef double* trail
    cdef double* score
    cdef double* within           # [parameter, parameter up to that]
    cdef double* per_weight
    cdef object result

    def __init__(self, Kernel kernel not None, tracks, Py_ssize_t lanes, bint mixed):
        self.describe(kernel, tracks, lanes)
        if not kernel.is_chain:
            raise ValueError("the kernel is not a chain")
        cdef Py_ssize_t m = tracks.most_features, k = self.n_parameters, t = self.n_tracks
        lanes = self.lanes
        self.mixed, self.stratum, self.n_slots = mixed, -1, kernel.n_slots[0]
        self.feature_at = <Py_ssize_t*> self.zeros(t * self.n_slots)
        self.positions = <Py_ssize_t*> self.zeros(m)
        self.current = <Py_ssize_t*> self.zeros(t)
        self.ended = <Py_ssize_t*> self.zeros(m)
        self.trail_at = <const double**> self.zeros(t)
        self.local = self.zeros(m * m)
        self.result = np.zeros((self.size, self.size))
        self.half = <double*> self.hold(self.result, float, (self.size, self.size))
        self.row = self.zeros(self.size)
        self.ended_leads = self.zeros(m * lanes)
        self.leads = self.zeros(t * lanes)
        self.trails = self.zeros(t * lanes)
        self.meetings = self.zeros(t * t * lanes)
        self.spare = self.zeros((t + 2) * lanes)
        self.slope = self.zeros((6 * k + k * k + 1) * lanes)
        self.bend = self.slope + k * lanes
        self.lead = self.bend + k * lanes
        self.pair = self.lead + k * lanes
        self.trail = self.pair + k * lanes
        self.score = self.trail + k * lanes
        self.within = self.score + k * lanes
        self.per_weight = self.within + k * k * lanes

    def information(self):
        """Return minus the Hessian of all the blocks so far."""
        self.end_stratum()
        return -(self.result + self.result.T)

    cdef void add(self, Block* block) noexcept nogil:
        cdef Py_ssize_t k, n = block.n, end = self.n_slots
        cdef double least = NEGLIGIBLE * dot(block.weight, block.weight, n), size = 0.0
        cdef const double* gradient
        # The gradient dies away after the last encounter, and with it every second derivative.
        while end > block.start:
            for k in range(self.n_parameters):
                gradient = block.gradient[k] + (end - 1) * n
                size = max(size, dot(gradient, gradient, n))
            if size > least:
                break
            end -= 1
        self.reach = max(self.reach, end)
        self.sweep(block, end, True)

    cdef void close(self, Block* block) noexcept nogil:
        cdef Py_ssize_t k, n = block.n
        if self.mixed and self.reach > block.start:
            self.sweep(block, self.reach, False)
            for k in range(self.n_parameters):
                fill(self.mean + (self.slot_at[k] + block.start) * n, 0.0, (self.reach - block.start) * n)
        self.reach = 0

    cdef void sweep(self, Block* block, Py_ssize_t end, bint of_kernel) noexcept nogil:
        cdef Py_ssize_t a, s, i, feature
        if block.stratum != self.stratum:
            self.end_stratum()
            self.start_stratum(block.stratum)
        for i in range(block.n):
            self.per_weight[i] = 1.0 / block.weight[i] if block.weight[i] * block.weight[i] > 1e-300 else 0.0
        for a in range(self.n_tracks):
            self.current[a] = -1
        self.n_ended = 0
        for s in range(block.start, end):
            for a in range(self.n_tracks):
                feature = self.feature_at[a * self.n_slots + s]
                if feature >= 0 and feature != self.current[a]:
                    self.end_run(block, a)
            if of_kernel:
                self.kernel_terms(block, s)
            else:
                self.mean_terms(block, s)
            if not (of_kernel and self.mixed):
                self.take_square(block)
            self.advance(block, s)
        for a in range(self.n_tracks):
            self.end_run(block, a)

    cdef void kernel_terms(self, Block* block, Py_ssize_t s) noexcept nogil:
        # Sets `trail`, `lead` and `within` for L'' / L at one slot.
        cdef Py_ssize_t k, other, i, n = block.n
        cdef double* carries[MAX_PARAMETERS]
        cdef double* pairs[MAX_PARAMETERS]
        cdef double* slope
        cdef double* trail
        cdef double* lead
        cdef double* within
        cdef Block at_slot = block[0]
        at_slot.start = s
        for k in range(self.n_parameters):
            carries[k], pairs[k] = self.lead + k * n, self.pair + k * n
        self.kernel.ratios(&at_slot, carries, pairs)
        for k in range(self.n_parameters):
            slope, trail, lead = self.slope + k * n, self.trail + k * n, self.lead + k * n
            within = self.within + k * self.n_parameters * n
            if self.is_fixed(block, k, s):
                fill(slope, 0.0, n)
                fill(trail, 0.0, n)
                fill(lead, 0.0, n)
                fill(within, 0.0, (k + 1) * n)
                continue
            link_slopes(self.plans[k].link, self.plans[k].power[s], block.value[k][s], slope, self.bend, n)
            product(trail, block.gradient[k] + s * n, slope, n)
            for i in range(n):
                lead[i] = lead[i] * slope[i] if self.per_weight[i] != 0.0 else 0.0
            product(within + k * n, self.bend, trail, n)
            if k:
                product(within, pairs[k], self.slope, n)
                product(within, within, trail, n)
            for other in range(1, k):
                fill(within + other * n, 0.0, n)
            if self.mixed:
                add_scaled(self.mean + (self.slot_at[k] + s) * n, 1.0, trail, n)

    cdef void mean_terms(self, Block* block, Py_ssize_t s) noexcept nogil:
        # Sets them for a mixture's gradient, with no second derivative of its own.
        cdef Py_ssize_t k, n = block.n
        fill(self.trail, 0.0, self.n_parameters * n)
        fill(self.lead, 0.0, self.n_parameters * n)
        fill(self.within, 0.0, self.n_parameters * self.n_parameters * n)
        for k in range(self.n_parameters):
            add_scaled(self.trail + k * n, 1.0, self.mean + (self.slot_at[k] + s) * n, n)

    cdef void take_square(self, Block* block) noexcept nogil:
        # Takes the square of the score from them.
        cdef Py_ssize_t k, other, n = block.n
        for k in range(self.n_parameters):
            product(self.score, self.trail + k * n, self.per_weight, n)
            add_scaled(self.lead + k * n, -1.0, self.score, n)
            for other in range(k + 1):
                add_product(self.within + (k * self.n_parameters + other) * n, -1.0, self.score,
                            self.trail + other * n, n)

    cdef void advance(self, Block* block, Py_ssize_t s) noexcept nogil:
        # Adds one slot to the open runs, and to each pair of them. Tracks are in the order of their parameters.
        cdef Py_ssize_t a, b, k, n = block.n
        cdef double* spare = self.spare + self.n_tracks * n
        cdef const double* within
        for a in range(self.n_tracks):
            if self.feature_at[a * self.n_slots + s] >= 0:
                self.current[a] = self.feature_at[a * self.n_slots + s]
            if self.current[a] < 0:
                continue
            k = self.tracks[a].parameter
            self.trail_at[a] = self.times_cell_column(block, a, s, self.trail + k * n, self.spare + a * n)
            for b in range(a + 1):
                if self.current[b] < 0:
                    continue
                within = self.within + (k * self.n_parameters + self.tracks[b].parameter) * n
                within = self.times_cell_column(block, a, s, within, spare)
                within = self.times_cell_column(block, b, s, within, spare + n)
                add_meeting(self.meetings + (a * self.n_tracks + b) * self.lanes, self.leads + a * self.lanes,
                            self.trail_at[b], self.leads + b * self.lanes, self.trail_at[a], within, n)
        for a in range(self.n_tracks):
            if self.current[a] >= 0:
                k = self.tracks[a].parameter
                add_scaled(self.trails + a * self.lanes, 1.0, self.trail_at[a], n)
                add_scaled(self.leads + a * self.lanes, 1.0,
                           self.times_cell_column(block, a, s, self.lead + k * n, spare), n)

    cdef void end_run(self, Block* block, Py_ssize_t a) noexcept nogil:
        cdef Py_ssize_t b, j, i, n = block.n, feature = self.current[a]
        cdef double* lead = self.leads + a * self.lanes
        cdef double* trail = self.trails + a * self.lanes
        cdef double* kept
        cdef const double* column
        if feature < 0:
            return
        cdef bint has_lead = dot(lead, lead, n) > NEGLIGIBLE
        for b in range(self.n_tracks):
            if self.current[b] >= 0:
                self.end_meeting(block, a, b, has_lead)
        for j in range(self.tracks[a].n_columns if self.n_ended else 0):
            column = self.times_row_column(block, a, j, trail, self.spare)
            add_dots(self.local + (feature + j) * self.n_features, self.ended, column, self.ended_leads,
                     self.n_ended, n)
        for j in range(self.tracks[a].n_columns if has_lead else 0):
            kept = self.ended_leads + self.n_ended * n
            column = self.times_row_column(block, a, j, lead, self.spare)
            for i in range(n):
                kept[i] = column[i]
            self.ended[self.n_ended] = feature + j
            self.n_ended += 1
        fill(lead, 0.0, n)
        fill(trail, 0.0, n)
        self.current[a] = -1

    cdef void end_meeting(self, Block* block, Py_ssize_t a, Py_ssize_t b, bint has_lead) noexcept nogil:
        # Moves what is between the run of `a`, which ends, and the open run of `b` to the stratum's matrix.
        cdef Py_ssize_t j, k, n = block.n
        cdef double* meeting = self.meetings + (max(a, b) * self.n_tracks + min(a, b)) * self.lanes
        cdef const double* others = self.row_columns(block, b)
        cdef const double* column
        cdef double* out
        cdef double share = 0.5 if a == b else 1.0
        if has_lead and a != b:  # when b's run ends, this lead will meet all its trail, the part so far included
            add_product(meeting, -1.0, self.leads + a * self.lanes, self.trails + b * self.lanes, n)
        for j in range(self.tracks[a].n_columns):
            column = self.times_row_column(block, a, j, meeting, self.spare)
            out = self.local + (self.current[a] + j) * self.n_features + self.current[b]
            if others == NULL:
                out[0] += share * total(column, n)
                continue
            for k in range(self.tracks[b].n_columns):
                out[k] += share * dot(column, others + k * self.kernel.n_rows, n)
        fill(meeting, 0.0, n)

    cdef void start_stratum(self, Py_ssize_t stratum) noexcept nogil:
        # Numbers its features.
        cdef Py_ssize_t a, s, j, cell, feature = -1
        cdef const int32_t* cells
        self.stratum, self.n_features = stratum, 0
        for a in range(self.n_tracks):
            cells, cell = self.cells_of(a, stratum), -1
            for s in range(self.n_slots):
                if cells[s] >= 0 and cells[s] != cell:
                    cell, feature = cells[s], self.n_features
                    for j in range(self.tracks[a].n_columns):
                        self.positions[feature + j] = self.position(a, cell) + j
                    self.n_features += self.tracks[a].n_columns
                self.feature_at[a * self.n_slots + s] = feature if cells[s] >= 0 else -1

    cdef void end_stratum(self) noexcept nogil:
        # Carries its matrix over to the coefficients, and clears it.
        cdef Py_ssize_t f, other, e, at
        cdef double* local
        cdef bint is_used
        for f in range(self.n_features):
            local, is_used = self.local + f * self.n_features, False
            for other in range(self.n_features):
                if local[other] == 0.0:
                    continue
                at, is_used = self.positions[other], True
                for e in range(self.entry_at[at], self.entry_at[at + 1]):
                    self.row[self.entry_coefficient[e]] += local[other] * self.entry_weight[e]
                local[other] = 0.0
            if not is_used:
                continue
            at = self.positions[f]
            for e in range(self.entry_at[at], self.entry_at[at + 1]):
                add_scaled(self.half + self.entry_coefficient[e] * self.size, self.entry_weight[e], self.row, self.size)
            fill(self.row, 0.0, self.size)
