# vectorised
"""An individual effect on one parameter of a chain, integrated out slot by slot.

Given that the animal is alive, a history's factors in that parameter are a product over the slots. The mean of such a
product over the effect is the product of its predictive means: each slot's mean value, given the outcomes before it.
So the chain runs once, on those means, and independent effects cost the sum of their nodes, not the product.
"""

cimport cython
from libc.math cimport fabs, isnan, pow
from libc.stdint cimport int8_t, int32_t
from libc.string cimport memcpy

from mrstats._ext.base cimport LOGIT, Block, Kernel, Plan, Predictor
from mrstats._ext.links cimport invert_link, invert_odds, logit_slope, raise_to
from mrstats._ext.mixture cimport multiply
from mrstats._ext.vector cimport Input, Output, add_scaled, clip, fill, vexp, vlog

import numpy as np

cdef enum:
    MAX_PARAMETERS = 12  # as in the engine
    TILE = 16            # lanes at a time, so that their beliefs at every slot and node stay in the cache
    GROUP = 4            # nodes at a time, between which the sums stay in registers

cdef double LEAST_BELIEF = 1e-150  # which changes no digit, and keeps every product normal and every total above 0


# One tile's memory. A *belief* is a node's probability given the outcomes so far, up to a factor for each lane.
ctypedef struct Tile:
    Block block                        # the rows that the chain sees
    Py_ssize_t n_lanes                 # in use: one for each pattern among those rows
    Py_ssize_t leader[TILE]            # [lane]: the first row with its pattern, counted from the tile's first
    Py_ssize_t* lane_of                # [row]
    double* by_row                     # [slot][row]: `mean`, for the chain
    double** values[MAX_PARAMETERS]
    double* gradients[MAX_PARAMETERS]
    Py_ssize_t* table_at               # [slot]: its place in `value` and `slope`, which slots may share
    double* value                      # [slot][node][lane], or [slot][node] if all lanes are alike
    double* slope
    double* belief                     # [slot][node][lane]
    double* by_belief                  # [node][lane]
    double* by_shift
    double* mean                       # [slot][lane]
    double* scale                      # 1 / the total of the beliefs
    double* gain                       # an outcome's probability times `scale` is gain * value + base
    double* base


cdef inline void filter_step(bint alike, Input value, Input belief, Input gain, Input base, Output next_belief,
                             Output weighted, Output next_total, Py_ssize_t n_nodes) noexcept nogil:
    cdef Py_ssize_t group, q, i, j, at
    cdef double v, x, own_weighted, own_total, least = LEAST_BELIEF
    for group in range(n_nodes // GROUP):
        q = group * GROUP
        for i in range(TILE):
            own_weighted, own_total = weighted[i], next_total[i]
            for j in range(GROUP):
                at = (q + j) * TILE + i
                v = value[q + j] if alike else value[at]
                own_weighted += belief[at] * v
                x = belief[at] * (gain[i] * v + base[i]) + least
                next_belief[at] = x
                own_total += x
            weighted[i], next_total[i] = own_weighted, own_total


cdef inline void adjoint_step(bint alike, Input value, Input slope, Input belief, Input gain, Input base, Input mean,
                              Input by_mean, Output by_belief, Output by_shift, Output by_level,
                              Py_ssize_t n_nodes) noexcept nogil:
    # Takes `by_belief` back by one slot. `by_mean` includes the scale.
    cdef Py_ssize_t group, q, i, j, at
    cdef double v, x, later, own_total
    for group in range(n_nodes // GROUP):
        q = group * GROUP
        for i in range(TILE):
            own_total = by_level[i]
            for j in range(GROUP):
                at = (q + j) * TILE + i
                v = value[q + j] if alike else value[at]
                later = by_belief[at]
                x = belief[at] * (slope[q + j] if alike else slope[at]) * (by_mean[i] + gain[i] * later)
                by_belief[at] = by_mean[i] * (v - mean[i]) + (gain[i] * v + base[i]) * later
                by_shift[at] += x
                own_total += x
            by_level[i] = own_total


cdef inline void prepare(Input sign, Input totals, Output scale, Output gain, Output base) noexcept nogil:
    cdef Py_ssize_t i
    cdef double x
    for i in range(TILE):
        x = 1.0 / totals[i]
        scale[i] = x
        gain[i] = sign[i] * x
        base[i] = 0.0 if sign[i] > 0.0 else x


cdef inline void take_mean(Output out, Input weighted, Input scale) noexcept nogil:
    # Rounding must not take it to 1, which no node reaches.
    cdef Py_ssize_t i
    for i in range(TILE):
        out[i] = clip(weighted[i] * scale[i], 0.0, 0.9999999999999999)


cdef inline void divide(Output out, Input top, Input bottom, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = top[i] / bottom[i]


@cython.final
cdef class FilterKernel(Kernel):
    """The kernel `chain`, averaged over the `nodes` of an effect on its parameter at `position`.

    That parameter arrives as the exponential of its linear predictor; `predictor` gives its link, its fixed cells
    and its powers. `sign` (n_slots, n_rows) is 1 where a history has the value as a factor, -1 where it has one less
    the value, and otherwise 0. None stands for survival, which is a factor at every slot that the animal outlives.

    Where `predictor` has no individual columns, `pattern` (n_rows) may number the rows so that those with one number
    have the same signs. Near neighbours among them are then filtered once, and the first gets the gradient of all.

    A last parameter is added, whose slots are the exponentials of the distribution's own. Their gradient follows from
    `nodes_slope` and `mass_slope` (n_nodes, n_own), the derivatives of `nodes` and `log_mass`. `chain` may itself be
    a FilterKernel, for another parameter.
    """

    cdef Kernel chain
    cdef Plan plan
    cdef Py_ssize_t position, n_chain, n_chained, n_own, n_nodes, padded, chain_slots
    cdef Py_ssize_t slots[MAX_PARAMETERS]
    cdef bint alike    # whether all the lanes of a block have the same values
    cdef bint by_odds  # whether a value follows from the product of two odds, with no exponential
    cdef const int8_t* sign
    cdef const int32_t* pattern
    cdef const double* nodes_slope
    cdef const double* mass_slope
    cdef double* shifts
    cdef double* odds
    cdef double* mass
    cdef readonly Py_ssize_t cost  # in runs of a plain kernel, by which an engine shares the work between threads

    def __init__(self, Kernel chain not None, Py_ssize_t position, Predictor predictor not None, sign, pattern, nodes,
                 log_mass, nodes_slope, mass_slope):
        self.arguments = (chain, position, predictor, sign, pattern, nodes, log_mass, nodes_slope, mass_slope)
        cdef Py_ssize_t k, q, n_slots = predictor.plan.n_slots
        self.chain, self.position, self.plan, self.n_rows = chain, position, predictor.plan, chain.n_rows
        self.n_chain = len(chain.n_slots)
        self.n_nodes, self.n_own = nodes_slope.shape
        if not (0 <= position < self.n_chain < MAX_PARAMETERS and chain.n_slots[position] == n_slots and self.n_nodes):
            raise ValueError("the effect needs nodes, and a predictor with the slots of one of the chain's parameters")
        self.n_chained, self.cost = self.n_chain, 1
        if isinstance(chain, FilterKernel):
            self.n_chained, self.cost = (<FilterKernel> chain).n_chained, (<FilterKernel> chain).cost
        elif not chain.is_chain:
            raise ValueError("the kernel is not a chain")
        for k in range(self.n_chain):
            self.slots[k] = chain.n_slots[k]
            self.chain_slots += self.slots[k]
        self.n_slots = chain.n_slots + (self.n_own,)
        self.first_slot = np.zeros((len(chain.first_slot), self.n_chain + 1), np.int64)
        self.first_slot[:, :self.n_chain] = chain.first_slot
        self.alike = self.plan.n_row_columns + self.plan.n_cell_columns == 0
        if sign is not None:
            self.sign = <int8_t*> self.hold(sign, np.int8, (n_slots, self.n_rows))
        if pattern is not None and self.alike:
            self.pattern = <int32_t*> self.hold(pattern, np.int32, (self.n_rows,))
        self.nodes_slope = <double*> self.hold(nodes_slope, float, (self.n_nodes, self.n_own))
        self.mass_slope = <double*> self.hold(mass_slope, float, (self.n_nodes, self.n_own))
        cdef const double* given_nodes = <double*> self.hold(nodes, float, (self.n_nodes,))
        cdef const double* given_mass = <double*> self.hold(log_mass, float, (self.n_nodes,))
        self.padded = (self.n_nodes + GROUP - 1) // GROUP * GROUP
        self.shifts = <double*> self.hold(np.zeros(3 * self.padded), float, (3 * self.padded,))
        self.odds = self.shifts + self.padded
        self.mass = self.odds + self.padded
        for q in range(self.n_nodes):
            self.shifts[q], self.mass[q] = given_nodes[q], vexp(given_mass[q])
        self.by_odds = self.plan.link == LOGIT
        for q in range(self.padded):
            self.odds[q] = vexp(-self.shifts[q])
            self.by_odds &= fabs(self.shifts[q]) < 300.0
        self.cost += self.padded // GROUP
        self.scratch_per_lane = chain.scratch_per_lane + self.chain_slots + n_slots + 1
        self.scratch_per_block = (TILE * ((3 * n_slots + 3) * self.padded + 4 * n_slots + self.scratch_per_lane)
                                  + chain.scratch_per_block + self.chain_slots + n_slots + 8)

    cdef void lay_out(self, Tile* tile, double* memory, Py_ssize_t n_rows) noexcept nogil:
        cdef Py_ssize_t k, n_slots = self.plan.n_slots, by_node = self.padded * TILE
        tile.by_belief = <double*> ((<size_t> memory + 63) // 64 * 64)
        tile.by_shift = tile.by_belief + by_node
        tile.belief = tile.by_shift + by_node
        tile.value = tile.belief + (n_slots + 1) * by_node
        tile.slope = tile.value + n_slots * by_node
        tile.mean = tile.slope + n_slots * by_node
        tile.scale = tile.mean + n_slots * TILE
        tile.gain = tile.scale + n_slots * TILE
        tile.base = tile.gain + n_slots * TILE
        n_rows = (n_rows + TILE - 1) // TILE * TILE if self.pattern != NULL else TILE
        tile.by_row = tile.base + n_slots * TILE
        tile.lane_of = <Py_ssize_t*> (tile.by_row + n_slots * n_rows)
        memory = tile.by_row + (n_slots + 1) * n_rows
        for k in range(self.n_chain):
            tile.gradients[k] = memory
            memory += self.slots[k] * n_rows
        tile.block.scratch = memory
        memory += self.chain.scratch_per_lane * n_rows + self.chain.scratch_per_block
        for k in range(self.n_chain):
            tile.values[k] = <double**> memory
            memory += self.slots[k]
        tile.table_at = <Py_ssize_t*> memory
        tile.block.value, tile.block.gradient = tile.values, tile.gradients

    cdef inline Py_ssize_t first_of(self, const Block* block, Py_ssize_t k) noexcept nogil:
        # A chain's parameters begin at the block's start, and those of the distributions at 0.
        return block.start if k < self.n_chained else 0

    cdef void run(self, Block* block) noexcept nogil:
        cdef Tile tile
        cdef Py_ssize_t k, s, done = 0
        tile.block = block[0]
        self.lay_out(&tile, block.scratch, block.n)
        while done < block.n:
            tile.block.row = block.row + done
            tile.block.weight, tile.block.loglike = block.weight + done, block.loglike + done
            self.take_rows(&tile, block.n - done)
            for k in range(self.n_chain):
                for s in range(self.first_of(block, k), self.slots[k]):
                    tile.values[k][s] = block.value[k][s] + done
            if done == 0 or not self.alike:
                self.tabulate(&tile)
            self.predict(&tile)
            self.chain.run(&tile.block)
            if block.differentiate:
                self.pass_on(&tile, block)
                self.trace_back(&tile, block)
                self.own_gradient(&tile, block)
            done += tile.block.n

    cdef void take_rows(self, Tile* tile, Py_ssize_t most) noexcept nogil:
        # Gives the tile as many rows as its lanes have room for.
        cdef const int32_t* pattern = self.pattern + tile.block.row
        cdef Py_ssize_t lane, i = 0
        tile.n_lanes = 0
        while i < most:
            lane = tile.n_lanes if self.pattern == NULL else 0
            while lane < tile.n_lanes and pattern[tile.leader[lane]] != pattern[i]:
                lane += 1
            if lane == TILE:
                break
            if lane == tile.n_lanes:
                tile.leader[lane] = i
                tile.n_lanes += 1
            tile.lane_of[i] = lane
            i += 1
        tile.block.n = i

    cdef void pass_on(self, Tile* tile, Block* block) noexcept nogil:
        # Copies the chain's gradient by its other parameters.
        cdef Py_ssize_t k, s, m = tile.block.n, done = tile.block.row - block.row
        for k in range(self.n_chain):
            for s in range(self.first_of(block, k), self.slots[k] if k != self.position else 0):
                memcpy(block.gradient[k] + s * block.n + done, tile.gradients[k] + s * m, m * sizeof(double))

    cdef void hand_back(self, Tile* tile, Block* block, Py_ssize_t k, Py_ssize_t s, double* by_log) noexcept nogil:
        # Gives the lanes' leaders their gradient by one slot, from that by its logarithm.
        cdef Py_ssize_t i, done = tile.block.row - block.row
        cdef double* out = block.gradient[k] + s * block.n + done
        cdef const double* value = block.value[k][s] + done
        if tile.n_lanes == tile.block.n:
            divide(out, by_log, value, tile.n_lanes)
            return
        cdef double slope = 1.0 / value[0]
        fill(out, 0.0, tile.block.n)
        for i in range(tile.n_lanes):
            out[tile.leader[i]] = by_log[i] * slope

    cdef inline double fixed_at(self, const Block* block, Py_ssize_t s) noexcept nogil:
        cdef double fixed = self.plan.fixed[self.plan.index[block.stratum * self.plan.n_slots + s]]
        return fixed if self.plan.power[s] == 1.0 or isnan(fixed) else pow(fixed, self.plan.power[s])

    cdef void tabulate(self, Tile* tile) noexcept nogil:
        # Works out the parameter at each node, and its slope by the linear predictor.
        cdef const int32_t* index = self.plan.index + tile.block.stratum * self.plan.n_slots
        cdef double** given = tile.values[self.position]
        cdef Py_ssize_t s, size = self.padded * (1 if self.alike else TILE), used = 0
        cdef double fixed
        for s in range(tile.block.start, self.plan.n_slots):
            if (s > tile.block.start and given[s] == given[s - 1] and index[s] == index[s - 1]
                    and self.plan.power[s] == self.plan.power[s - 1]):
                tile.table_at[s] = tile.table_at[s - 1]
                continue
            tile.table_at[s], fixed = used, self.fixed_at(&tile.block, s)
            if isnan(fixed):
                self.shift(given[s], tile.block.n, tile.value + used, tile.slope + used)
                if self.plan.power[s] != 1.0:
                    raise_to(self.plan.power[s], tile.value + used, tile.slope + used, size)
            else:
                fill(tile.value + used, fixed, size)
                fill(tile.slope + used, 0.0, size)
            used += size

    cdef void shift(self, const double* given, Py_ssize_t m, double* value_out, double* slope_out) noexcept nogil:
        cdef double lanes[TILE]
        cdef Py_ssize_t q, i
        if self.alike:
            fill(value_out, vlog(given[0]), self.padded)
            add_scaled(value_out, 1.0, self.shifts, self.padded)
            invert_link(self.plan.link, value_out, slope_out, self.padded)
            return
        fill(lanes, 1.0, TILE)
        memcpy(lanes, given, m * sizeof(double))
        if self.by_odds:
            for i in range(TILE):
                lanes[i] = 1.0 / clip(lanes[i], 1e-170, 1e170)
            for q in range(self.padded):
                invert_odds(value_out + q * TILE, self.odds[q], lanes, TILE)
            logit_slope(slope_out, value_out, self.padded * TILE)
            return
        for i in range(TILE):
            lanes[i] = vlog(lanes[i])
        for q in range(self.padded):
            for i in range(TILE):
                value_out[q * TILE + i] = lanes[i] + self.shifts[q]
        invert_link(self.plan.link, value_out, slope_out, self.padded * TILE)

    cdef void predict(self, Tile* tile) noexcept nogil:
        # Gives the chain each slot's mean value, given the outcomes before it.
        cdef double sign[TILE]
        cdef double weighted[TILE]
        cdef double totals[TILE]
        cdef Py_ssize_t s, q, i, at, m = tile.block.n, by_node = self.padded * TILE
        cdef double* by_row
        cdef double* belief = tile.belief
        cdef const double* value
        cdef double fixed
        for q in range(self.padded):
            fill(belief + q * TILE, self.mass[q], TILE)
        fill(totals, 1.0, TILE)
        fill(sign, 1.0, TILE)
        for s in range(tile.block.start, self.plan.n_slots):
            at, value = s * TILE, tile.value + tile.table_at[s]
            for i in range(tile.n_lanes if self.sign != NULL else 0):
                sign[i] = self.sign[s * self.n_rows + tile.block.row + tile.leader[i]]
            prepare(sign, totals, tile.scale + at, tile.gain + at, tile.base + at)
            fill(weighted, 0.0, TILE)
            fill(totals, 0.0, TILE)
            if self.alike:
                filter_step(True, value, belief, tile.gain + at, tile.base + at, belief + by_node, weighted, totals,
                            self.padded)
            else:
                filter_step(False, value, belief, tile.gain + at, tile.base + at, belief + by_node, weighted, totals,
                            self.padded)
            belief += by_node
            fixed = self.fixed_at(&tile.block, s)
            if isnan(fixed):
                take_mean(tile.mean + at, weighted, tile.scale + at)
            else:
                fill(tile.mean + at, fixed, TILE)
            tile.values[self.position][s] = by_row = tile.by_row + s * m
            for i in range(m):
                by_row[i] = tile.mean[at + tile.lane_of[i]]

    cdef void trace_back(self, Tile* tile, Block* block) noexcept nogil:
        # Turns the chain's gradient by the means into that by the parameter, the shifts and the first beliefs.
        cdef double by_mean[TILE]
        cdef double by_level[TILE]
        cdef Py_ssize_t s, i, at, k = self.position, m = tile.block.n, by_node = self.padded * TILE
        cdef const double* belief
        cdef const double* value
        cdef const double* slope
        fill(tile.by_belief, 0.0, by_node)
        fill(tile.by_shift, 0.0, by_node)
        for s in range(self.plan.n_slots - 1, block.start - 1, -1):
            at, belief = s * TILE, tile.belief + (s - block.start) * by_node
            value, slope = tile.value + tile.table_at[s], tile.slope + tile.table_at[s]
            fill(by_mean, 0.0, TILE)
            for i in range(m):
                by_mean[tile.lane_of[i]] += tile.gradients[k][s * m + i]
            multiply(by_mean, tile.scale + at, TILE)
            fill(by_level, 0.0, TILE)
            if self.alike:
                adjoint_step(True, value, slope, belief, tile.gain + at, tile.base + at, tile.mean + at, by_mean,
                             tile.by_belief, tile.by_shift, by_level, self.padded)
            else:
                adjoint_step(False, value, slope, belief, tile.gain + at, tile.base + at, tile.mean + at, by_mean,
                             tile.by_belief, tile.by_shift, by_level, self.padded)
            self.hand_back(tile, block, k, s, by_level)

    cdef void own_gradient(self, Tile* tile, Block* block) noexcept nogil:
        cdef double by_own[TILE]
        cdef Py_ssize_t j, q
        for j in range(self.n_own):
            fill(by_own, 0.0, TILE)
            for q in range(self.n_nodes):
                add_scaled(by_own, self.nodes_slope[q * self.n_own + j], tile.by_shift + q * TILE, TILE)
                add_scaled(by_own, self.mass_slope[q * self.n_own + j] * self.mass[q], tile.by_belief + q * TILE, TILE)
            self.hand_back(tile, block, self.n_chain, j, by_own)
