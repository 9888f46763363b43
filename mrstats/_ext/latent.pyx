# vectorised
"""The likelihood of survival with a covariate that follows a Gaussian Markov process and is often missing.

A history falls into independent pieces at its recorded values. Each piece is a backward recursion over the bins of the
covariate, written as *steps*, one for each interval:

    beta(x) = phi(x) * integral of density(y | x) * capture(y) * beta_next(y) dy + (1 - phi(x)) * recovery(x)

Either end of a step is a recorded value, used as it is, or all the bins. A step that starts on the bins is a *node*: it
does not depend on the animal's past, so animals with the same future share it. A step that starts at a recorded value
is a *root*, and its beta is one factor of an animal's likelihood. One reverse pass gives the whole gradient.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, isnan, log, pow
from libc.stdint cimport int32_t, int64_t

from mrstats._ext.base cimport Compiled, address
from mrstats._ext.links cimport invert_link, raise_to
from mrstats._ext.vector cimport Input, Output, add_scaled, dot, exp_in_range, fill, total

import numpy as np

from mrstats._ext.base import LINK_CODES, check_range, checked

# A density is never taken as less than exp(FLOOR) of its peak, which keeps slow subnormal numbers out of the sums.
cdef double FLOOR = -150.0
cdef double NORMAL = 0.3989422804014327

ctypedef struct Step:
    int32_t phi, p, r   # where each starts among the values: a run over the bins, or one value at a recorded end
    int32_t seen        # 1 or -1: survives and is seen, or is missed; 0: does not survive
    int32_t found       # 1 or -1: dies and is found, or is not; 0: does not die
    int32_t process     # the row of the moves; -1 if the covariate is not followed further
    int32_t next        # the node at the end, counting from the chunk's first; -1 if the end is not on the bins
    int32_t unit        # of a root

# The arrays of one evaluation.
ctypedef struct Work:
    const double* value
    const double* move      # [process][intercept, slope, 1 / SD]
    double* by_value
    double* by_move         # [process][intercept, slope, log SD]
    double* matrices        # [matrix][from x to, to x from, gradient by the first]
    double* nodes           # [node][beta, carried, gradient by beta, 4 scalars]; the last is for each root in turn
    double* ahead           # capture * beta_next
    double* density         # from a recorded value to the bins
    double* left
    double* right

# A node's scalars: the log of what beta has been divided by; what its survival term, and then the whole, have been
# multiplied by; and whether any root with a weight leads to it.
cdef enum:
    LOG_SCALE, SURVIVAL_SCALE, WHOLE_SCALE, REACHED, N_SCALARS


cdef inline double bell(Output out, double offset, double slope, Input x, Py_ssize_t n) noexcept nogil:
    # exp(-z^2 / 2) at z = offset + slope * x, for sorted x. Returns the log of the factor left out against underflow.
    cdef Py_ssize_t i
    cdef double z, low = offset + slope * x[0], high = offset + slope * x[n - 1]
    cdef double shift = -0.5 * min(low * low, high * high) if low * high > 0.0 else 0.0
    cdef double floor = FLOOR
    shift = shift if shift < -20.0 or n == 1 else 0.0
    if n == 1:
        out[0] = 1.0
        return shift
    for i in range(n):
        z = offset + slope * x[i]
        z = -0.5 * z * z - shift
        out[i] = z if z > floor else floor
    for i in range(n):
        out[i] = exp_in_range(out[i])
    return shift


cdef inline void product(Output out, Input x, Input y, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i] * y[i]


cdef inline void combine_rows(Output out, Input weight, Input rows, Py_ssize_t m) noexcept nogil:
    # out = weight @ rows, four rows to a pass.
    cdef Py_ssize_t j, i = 0
    cdef double a, b, c, d
    fill(out, 0.0, m)
    while i + 4 <= m:
        a, b, c, d = weight[i], weight[i + 1], weight[i + 2], weight[i + 3]
        for j in range(m):
            out[j] += ((a * rows[i * m + j] + b * rows[(i + 1) * m + j])
                       + (c * rows[(i + 2) * m + j] + d * rows[(i + 3) * m + j]))
        i += 4
    while i < m:
        add_scaled(out, weight[i], rows + i * m, m)
        i += 1


cdef inline void add_outer(Output out, Input left, Input right, Py_ssize_t m) noexcept nogil:
    cdef Py_ssize_t j, i = 0
    cdef double a, b, c, d
    cdef double* rows
    while i + 4 <= m:
        a, b, c, d, rows = left[i], left[i + 1], left[i + 2], left[i + 3], out + i * m
        add_to_rows(rows, rows + m, rows + 2 * m, rows + 3 * m, a, b, c, d, right, m)
        i += 4
    for j in range(i, m):
        add_scaled(out + j * m, left[j], right, m)


cdef inline void add_to_rows(Output one, Output two, Output three, Output four, double a, double b, double c, double d,
                             Input x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        one[i] += a * x[i]
        two[i] += b * x[i]
        three[i] += c * x[i]
        four[i] += d * x[i]


cdef inline void pass_back(double seen, Input back, Input p, Input beta, Output by_p, Output by_beta,
                           Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double missed = seen < 0.0
    for i in range(n):
        by_p[i] += seen * back[i] * beta[i]
        by_beta[i] += back[i] * (missed + seen * p[i])


def link_values(eta, runs, fixed, power):
    """Return the values at the linear predictors `eta`, or `fixed` where that is a number, raised to `power`.

    `runs` lists the length and the link of each stretch of `eta`. The second result is the derivative by `eta`.
    """
    cdef Py_ssize_t i, length, first = 0, n = len(eta)
    values, slopes = checked(eta, float, (n,)).copy(), np.zeros(n)
    fixed, power = checked(fixed, float, (n,)), checked(power, float, (n,))
    cdef double* value = <double*> address(values)
    cdef double* slope = <double*> address(slopes)
    cdef const double* given = <double*> address(fixed)
    cdef const double* exponent = <double*> address(power)
    for length, link in runs:
        if not 0 <= length <= n - first:
            raise ValueError("the runs lie outside the predictors")
        invert_link(LINK_CODES[link], value + first, slope + first, length)
        first += length
    for i in range(n):
        if not isnan(given[i]):
            value[i] = given[i] if exponent[i] == 1.0 else pow(given[i], exponent[i])
        elif exponent[i] != 1.0:
            raise_to(exponent[i], value + i, slope + i, 1)
    return values, slopes


@cython.final
cdef class LatentKernel(Compiled):
    """The steps of all histories.

    `steps` (n_steps, 8) has the fields of a Step, and `ends` (n_steps, 2) the recorded values at its start and end.
    Each row of `chunks` is (first node, first root, end) among the steps; a node comes after the one that it leads to.
    `grid` has the rising midpoints of bins of the given `width`.
    """

    cdef const Step* steps
    cdef const double* ends
    cdef const int64_t* chunks
    cdef const double* grid
    cdef const double* squares
    cdef const int32_t* matrix_of
    cdef double width
    cdef Py_ssize_t m, stride, n_steps, n_chunks, most_nodes, n_values, n_processes, n_matrices, n_units

    def __init__(self, steps, ends, chunks, grid, width, n_values, n_processes, n_units):
        self.arguments = (steps, ends, chunks, grid, width, n_values, n_processes, n_units)
        self.m, self.n_steps, self.n_chunks, self.width = len(grid), len(steps), len(chunks), width
        self.n_values, self.n_processes, self.n_units = n_values, n_processes, n_units
        self.stride = 3 * self.m + N_SCALARS
        steps, chunks = checked(steps, np.int32, (self.n_steps, 8)), checked(chunks, np.int64, (self.n_chunks, 3))
        phi, p, r, _, _, process, after, unit = steps.T
        check_range(np.array(self.m), 1, 2**15)
        check_range(chunks, 0, self.n_steps + 1)
        check_range(np.diff(chunks), 0, self.n_steps + 1)
        check_range(process, -1, n_processes)
        check_range(process[after >= 0], 0, n_processes)
        node = np.zeros(self.n_steps, bool)
        check_range(np.append(0, chunks[:, 2]) - np.append(chunks[:, 0], self.n_steps), 0, 1)
        for first, root, end in chunks:
            node[first:root] = True
            check_range(np.minimum(np.arange(end - first), root - first) - after[first:end], 1, 2**31)
            check_range(unit[root:end], 0, n_units)
            self.most_nodes = max(self.most_nodes, root - first)
        for offset, on_bins in ((phi, node), (r, node), (p, after >= 0)):
            check_range(offset, 0, n_values)
            check_range(offset[on_bins], 0, n_values - self.m + 1)
        dense = np.unique(process[node & (after >= 0)])
        matrix_of, self.n_matrices = np.full(n_processes, -1), len(dense)
        matrix_of[dense] = np.arange(len(dense))
        self.matrix_of = <int32_t*> self.hold(matrix_of, np.int32, (n_processes,))
        self.steps = <Step*> self.hold(steps, np.int32, steps.shape)
        self.ends = <double*> self.hold(ends, float, (self.n_steps, 2))
        self.chunks = <int64_t*> self.hold(chunks, np.int64, chunks.shape)
        self.grid = <double*> self.hold(grid, float, (self.m,))
        self.squares = <double*> self.hold(np.square(grid), float, (self.m,))

    def __call__(self, values, moves, weights, moments=False):
        """Return each unit's log-probability, the weighted gradients by `values` and by `moves`, and the moments.

        A row of `moves` is the intercept, the slope and the log SD of the next value given this one. With `moments`,
        each node gets the weighted posterior sums of 1, x and x^2 over its bins; otherwise that result is empty.
        """
        cdef Py_ssize_t c, k, m = self.m
        cdef Work w
        values, weights = checked(values, float, (self.n_values,)), checked(weights, float, (self.n_units,))
        moves = checked(moves, float, (self.n_processes, 3)).copy()
        moves[:, 2] = np.exp(-moves[:, 2].clip(-100, 100))
        by_unit, by_value, by_move = np.zeros(self.n_units), np.zeros(self.n_values), np.zeros((self.n_processes, 3))
        sums = np.zeros((self.n_steps if moments else 0, 3))
        memory = np.empty(4 * m + 3 * m * m * self.n_matrices + (self.most_nodes + 1) * self.stride)
        w.value, w.move = <double*> address(values), <double*> address(moves)
        w.by_value, w.by_move = <double*> address(by_value), <double*> address(by_move)
        w.ahead = <double*> address(memory)
        w.density, w.left, w.right, w.matrices = w.ahead + m, w.ahead + 2 * m, w.ahead + 3 * m, w.ahead + 4 * m
        w.nodes = w.matrices + 3 * m * m * self.n_matrices
        cdef const double* weight = <double*> address(weights)
        cdef double* by_unit_out = <double*> address(by_unit)
        cdef double* sums_out = <double*> address(sums) if moments else NULL
        for k in range(self.n_processes):
            if self.matrix_of[k] >= 0:
                self.build_matrix(&w, k)
                PyErr_CheckSignals()
        for c in range(self.n_chunks):
            with nogil:
                self.run_chunk(&w, self.chunks + 3 * c, weight, by_unit_out, sums_out)
            PyErr_CheckSignals()
        for k in range(self.n_processes):
            if self.matrix_of[k] >= 0:
                self.reduce_matrix(&w, k)
                PyErr_CheckSignals()
        return by_unit, by_value, by_move, sums

    cdef inline double* matrix(self, Work* w, Py_ssize_t process) noexcept nogil:
        return w.matrices + 3 * self.m * self.m * self.matrix_of[process]

    cdef void build_matrix(self, Work* w, Py_ssize_t process) noexcept nogil:
        cdef Py_ssize_t i, j, m = self.m
        cdef const double* move = w.move + 3 * process
        cdef double* matrix = self.matrix(w, process)
        cdef double factor
        for i in range(m):
            factor = bell(w.left, -(move[0] + move[1] * self.grid[i]) * move[2], move[2], self.grid, m)
            factor = exp(max(factor, FLOOR)) * NORMAL * move[2] * self.width
            for j in range(m):
                matrix[i * m + j] = matrix[(m + j) * m + i] = factor * w.left[j]
        fill(matrix + 2 * m * m, 0.0, m * m)

    cdef void reduce_matrix(self, Work* w, Py_ssize_t process) noexcept nogil:
        cdef Py_ssize_t i, m = self.m
        cdef const double* matrix = self.matrix(w, process)
        for i in range(m):
            product(w.left, matrix + i * m, matrix + (2 * m + i) * m, m)
            self.score_to_bins(w, process, self.grid[i], w.left)

    cdef inline void score_to_bins(self, Work* w, Py_ssize_t process, double x, const double* share) noexcept nogil:
        # Adds the score of a move from x to each bin, weighted by `share`.
        cdef const double* move = w.move + 3 * process
        cdef double* out = w.by_move + 3 * process
        cdef double mean = move[0] + move[1] * x, precision = move[2] * move[2]
        cdef double s0 = total(share, self.m), s1 = dot(share, self.grid, self.m), error = s1 - mean * s0
        out[0] += precision * error
        out[1] += precision * error * x
        out[2] += precision * (dot(share, self.squares, self.m) - mean * (s1 + error)) - s0

    cdef inline void score_to_value(self, Work* w, Py_ssize_t process, double y, double s0, double s1,
                                    double s2) noexcept nogil:
        # The same for moves to y, given the weighted sums of 1, x and x^2 over their starts.
        cdef const double* move = w.move + 3 * process
        cdef double* out = w.by_move + 3 * process
        cdef double rest = y - move[0], precision = move[2] * move[2]
        cdef double error = rest * s0 - move[1] * s1, by_slope = rest * s1 - move[1] * s2
        out[0] += precision * error
        out[1] += precision * by_slope
        out[2] += precision * (rest * error - move[1] * by_slope) - s0

    cdef void run_chunk(self, Work* w, const int64_t* chunk, const double* weight, double* by_unit_out,
                        double* sums_out) noexcept nogil:
        cdef Py_ssize_t s, unit, m = self.m
        cdef double* node
        for s in range(chunk[0], chunk[1]):
            node = w.nodes + (s - chunk[0]) * self.stride
            self.evaluate(w, s, node, True)
            fill(node + 2 * m, 0.0, m)
            node[3 * m + REACHED] = False
        node = w.nodes + self.most_nodes * self.stride
        for s in range(chunk[1], chunk[2]):
            self.evaluate(w, s, node, False)
            unit = self.steps[s].unit
            if not node[0] > 0.0 or isnan(node[3 * m + LOG_SCALE]):
                by_unit_out[unit] = -INFINITY
                continue
            by_unit_out[unit] += log(node[0]) + node[3 * m + LOG_SCALE]
            if weight[unit] != 0.0:
                node[2 * m] = weight[unit] / node[0]
                self.differentiate(w, s, node, False)
        for s in range(chunk[1] - 1, chunk[0] - 1, -1):
            node = w.nodes + (s - chunk[0]) * self.stride
            if not node[3 * m + REACHED]:
                continue
            if sums_out != NULL:
                product(w.left, node, node + 2 * m, m)
                sums_out[3 * s], sums_out[3 * s + 1] = total(w.left, m), dot(w.left, self.grid, m)
                sums_out[3 * s + 2] = dot(w.left, self.squares, m)
            if self.steps[s].next >= 0:
                self.look_ahead(w, self.steps + s)
            self.differentiate(w, s, node, True)

    cdef inline double look_ahead(self, Work* w, const Step* step) noexcept nogil:
        # Fills `ahead`, and returns its log scale.
        cdef const double* beta = w.nodes + step.next * self.stride
        cdef const double* p = w.value + step.p
        cdef double* out = w.ahead
        cdef double seen = step.seen, missed = step.seen < 0
        cdef Py_ssize_t j
        for j in range(self.m):
            out[j] = (missed + seen * p[j]) * beta[j]
        return beta[3 * self.m + LOG_SCALE]

    cdef inline double capture(self, Work* w, const Step* step) noexcept nogil:
        # The chance of what was seen at the end of a step, unless that is part of `ahead`.
        return 1.0 if step.next >= 0 else (step.seen < 0) + step.seen * w.value[step.p]

    cdef inline double normaliser(self, Work* w, const Step* step, bint on_bins) noexcept nogil:
        # The constant of the density, unless that is part of a matrix.
        if step.process < 0 or (on_bins and step.next >= 0):
            return 1.0
        return NORMAL * w.move[3 * step.process + 2] * (self.width if step.next >= 0 else 1.0)

    cdef inline void evaluate(self, Work* w, Py_ssize_t s, double* beta, bint on_bins) noexcept nogil:
        cdef const Step* step = self.steps + s
        cdef Py_ssize_t i, m = self.m, n = m if on_bins else 1
        cdef const double* move = w.move + 3 * max(step.process, 0)
        cdef const double* phi = w.value + step.phi
        cdef const double* r = w.value + step.r
        cdef const double* x = self.grid if on_bins else self.ends + 2 * s
        cdef double* carried = beta + m
        cdef double* scalars = beta + 3 * m
        cdef double scale = 0.0, factor = self.normaliser(w, step, on_bins), found = step.found, lost = step.found < 0
        cdef double size
        if step.next >= 0:
            scale = self.look_ahead(w, step)
            if on_bins:
                combine_rows(carried, w.ahead, self.matrix(w, step.process) + m * m, m)
            else:
                scale += bell(w.density, -(move[0] + move[1] * x[0]) * move[2], move[2], self.grid, m)
                carried[0] = dot(w.density, w.ahead, m)
        elif step.process >= 0:
            scale = bell(carried, (self.ends[2 * s + 1] - move[0]) * move[2], -move[1] * move[2], x, n)
        else:
            fill(carried, 1.0, n)
        if step.found and scale != 0.0:  # dying has no small factors, so it sets the scale
            factor, scale = factor * exp(scale), 0.0
        scalars[SURVIVAL_SCALE], scalars[WHOLE_SCALE] = factor, 1.0
        factor *= self.capture(w, step)
        for i in range(n):
            beta[i] = factor * phi[i] * carried[i] + (1.0 - phi[i]) * (lost + found * r[i])
        if on_bins:
            size = total(beta, m)
            if size > 1e30 or 1e-300 < size < 1e-30:
                scalars[WHOLE_SCALE], scale = 1.0 / size, scale + log(size)
                for i in range(m):
                    beta[i] /= size
        scalars[LOG_SCALE] = scale

    cdef inline void differentiate(self, Work* w, Py_ssize_t s, double* node, bint on_bins) noexcept nogil:
        # Needs the `ahead` and `density` of this step.
        cdef const Step* step = self.steps + s
        cdef Py_ssize_t i, m = self.m, n = m if on_bins else 1
        cdef const double* phi = w.value + step.phi
        cdef const double* r = w.value + step.r
        cdef const double* carried = node + m
        cdef const double* by_beta = node + 2 * m
        cdef double* by_phi = w.by_value + step.phi
        cdef double* by_r = w.by_value + step.r
        cdef double* left = w.left
        cdef double* after
        cdef double whole = node[3 * m + WHOLE_SCALE], factor = whole * node[3 * m + SURVIVAL_SCALE]
        cdef double capture = self.capture(w, step), found = whole * step.found, lost = whole * (step.found < 0)
        cdef double share, x = self.ends[2 * s], y = self.ends[2 * s + 1]
        for i in range(n):
            by_phi[i] += by_beta[i] * (factor * capture * carried[i] - (lost + found * r[i]))
        for i in range(n if step.found else 0):
            by_r[i] += by_beta[i] * found * (1.0 - phi[i])
        for i in range(n):
            left[i] = factor * by_beta[i] * phi[i]
        if step.next < 0:
            product(w.right, left, carried, n)
            share = total(w.right, n)
            w.by_value[step.p] += step.seen * share
            share *= capture
            if step.process >= 0 and on_bins:
                self.score_to_value(w, step.process, y, share, capture * dot(w.right, self.grid, m),
                                    capture * dot(w.right, self.squares, m))
            elif step.process >= 0:
                self.score_to_value(w, step.process, y, share, share * x, share * x * x)
            return
        if on_bins:
            combine_rows(w.right, left, self.matrix(w, step.process), m)
            add_outer(self.matrix(w, step.process) + 2 * m * m, left, w.ahead, m)
        else:
            fill(w.right, 0.0, m)
            add_scaled(w.right, left[0], w.density, m)
            product(left, w.right, w.ahead, m)
            self.score_to_bins(w, step.process, x, left)
        after = w.nodes + step.next * self.stride
        after[3 * m + REACHED] = True
        pass_back(step.seen, w.right, w.value + step.p, after, w.by_value + step.p, after + 2 * m, m)
