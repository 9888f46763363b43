# vectorised
"""The likelihood of survival with a covariate that follows a Gaussian Markov process and is often missing.

A history falls into independent pieces at its recorded values. Each piece is a backward recursion over the bins of the
covariate, written as *steps*, one for each interval:

    beta(x) = phi(x) * integral of density(y | x) * capture(y) * beta_next(y) dy + (1 - phi(x)) * recovery(x)

Either end of a step is a recorded value, used as it is, or all the bins. A step that starts on the bins is a *node*: it
does not depend on the animal's past, so animals with the same future share it. A step that starts at a recorded value
is a *root*, and its beta is one factor of an animal's likelihood. One reverse pass gives the whole gradient.

The steps come in *chunks*. Each has all the nodes that its roots lead to, and writes to a stretch of the results that
is its own, so any number of threads may each run one.
"""

cimport cython
from libc.math cimport INFINITY, exp, isnan, log, pow
from libc.stdint cimport int32_t, int64_t

from mrstats._ext.base cimport Compiled, address
from mrstats._ext.links cimport invert_link, raise_to
from mrstats._ext.vector cimport Input, Output, add_scaled, dot, exp_in_range, fill, total

import numpy as np

from mrstats._ext.base import checked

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

# Where a step adds its gradient among the sums: by its values, and by the intercept, slope and log SD of its move.
ctypedef struct Outlets:
    int64_t phi, p, r, move

ctypedef struct Chunk:
    int64_t first_node, first_root, end  # among the steps
    int64_t first_sum, end_sum

# Weighted sums over some moves from x to y.
ctypedef struct Moments:
    double one, x, xx, y, yy, xy

# The arrays of one chunk's evaluation.
ctypedef struct Work:
    const double* value
    const double* move      # [process][intercept, slope, 1 / SD]
    const double* matrices  # [matrix][from x to, to x from]
    const double* weight    # [unit]
    double* log_beta        # [step], for the roots
    double* sums
    double* posterior       # [step][1, x, x^2], or NULL
    double* nodes           # [node][beta, carried, gradient by beta, 4 scalars]; the last is for each root in turn
    double* ahead           # capture * beta_next
    double* density         # from a recorded value to the bins
    double* left
    double* right
    double* right_x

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


cdef inline void combine_rows_twice(Output out, Output out_x, Input weight, Input x, Input rows,
                                    Py_ssize_t m) noexcept nogil:
    # Also out_x = (weight * x) @ rows, while the rows are at hand.
    cdef Py_ssize_t j, i = 0
    cdef double a, b, c, d, ax, bx, cx, dx, one, two, three, four
    fill(out, 0.0, m)
    fill(out_x, 0.0, m)
    while i + 4 <= m:
        a, b, c, d = weight[i], weight[i + 1], weight[i + 2], weight[i + 3]
        ax, bx, cx, dx = a * x[i], b * x[i + 1], c * x[i + 2], d * x[i + 3]
        for j in range(m):
            one, two = rows[i * m + j], rows[(i + 1) * m + j]
            three, four = rows[(i + 2) * m + j], rows[(i + 3) * m + j]
            out[j] = out[j] + a * one + b * two + c * three + d * four
            out_x[j] = out_x[j] + ax * one + bx * two + cx * three + dx * four
        i += 4
    while i < m:
        add_scaled(out, weight[i], rows + i * m, m)
        add_scaled(out_x, weight[i] * x[i], rows + i * m, m)
        i += 1


cdef inline void add_score(double* out, const double* move, const Moments* sums) noexcept nogil:
    # Of the normal density of y given x, by the intercept, the slope and the log SD.
    cdef double precision = move[2] * move[2]
    cdef double error = sums.y - move[0] * sums.one - move[1] * sums.x
    cdef double error_x = sums.xy - move[0] * sums.x - move[1] * sums.xx
    cdef double error_y = sums.yy - move[0] * sums.y - move[1] * sums.xy
    out[0] += precision * error
    out[1] += precision * error_x
    out[2] += precision * (error_y - move[0] * error - move[1] * error_x) - sums.one


cdef inline void pass_back(double seen, Input back, Input p, Input beta, Output by_p, Output by_beta,
                           Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double missed = seen < 0.0
    for i in range(n):
        by_p[i] += seen * back[i] * beta[i]
        by_beta[i] += back[i] * (missed + seen * p[i])


cdef double* pointer(list kept, array, tuple shape) except NULL:
    # Valid for as long as the caller has `kept`.
    array = checked(array, float, shape)
    kept.append(array)
    return <double*> address(array)


def link_values(eta, runs, fixed, power):
    """Return the values at the linear predictors `eta`, or `fixed` where that is a number, raised to `power`.

    Each row of `runs` is the length of a stretch of `eta` and the code of its link. The second result is the derivative
    by `eta`.
    """
    cdef Py_ssize_t i, first = 0, n = len(eta), n_runs = len(runs)
    values, slopes = checked(eta, float, (n,)).copy(), np.zeros(n)
    fixed, power, runs = checked(fixed, float, (n,)), checked(power, float, (n,)), checked(runs, np.int64, (n_runs, 2))
    cdef double* value = <double*> address(values)
    cdef double* slope = <double*> address(slopes)
    cdef const double* given = <double*> address(fixed)
    cdef const double* exponent = <double*> address(power)
    cdef const int64_t* run = <int64_t*> address(runs)
    with nogil:
        for i in range(n_runs):
            if not 0 <= run[2 * i] <= n - first:
                raise ValueError("the runs lie outside the predictors")
            invert_link(run[2 * i + 1], value + first, slope + first, run[2 * i])
            first += run[2 * i]
        for i in range(n):
            if not isnan(given[i]):
                value[i] = given[i] if exponent[i] == 1.0 else pow(given[i], exponent[i])
            elif exponent[i] != 1.0:
                raise_to(exponent[i], value + i, slope + i, 1)
    return values, slopes


@cython.final
cdef class LatentKernel(Compiled):
    """The steps of all histories.

    `steps` (n_steps, 8) has the fields of a Step, `outlets` (n_steps, 4) its Outlets, and `ends` (n_steps, 2) the
    recorded values at its start and end. Each row of `chunks` is a Chunk; a node comes after the one that it leads to.
    `grid` has the rising midpoints of bins of the given `width`.

    A row of `moves` is the intercept, the slope and the inverse SD of the next value given this one. The rows that
    lead from bins to bins each need one of `matrices` (n_matrices, 2, m, m).
    """

    cdef const Step* steps
    cdef const Outlets* outlets
    cdef const double* ends
    cdef const Chunk* chunks
    cdef const double* grid
    cdef const double* squares
    cdef const int32_t* matrix_of
    cdef const int32_t* process_of
    cdef double width
    cdef Py_ssize_t m, stride, n_chunks, n_values, n_processes, n_units
    cdef readonly Py_ssize_t n_steps, n_matrices, n_sums

    def __init__(self, steps, ends, chunks, outlets, grid, width, n_values, n_processes, n_units):
        self.arguments = (steps, ends, chunks, outlets, grid, width, n_values, n_processes, n_units)
        self.m, self.n_steps, self.n_chunks, self.width = len(grid), len(steps), len(chunks), width
        self.n_values, self.n_processes, self.n_units = n_values, n_processes, n_units
        self.stride = 3 * self.m + N_SCALARS
        self.steps = <Step*> self.hold(steps, np.int32, (self.n_steps, 8))
        self.outlets = <Outlets*> self.hold(outlets, np.int64, (self.n_steps, 4))
        self.ends = <double*> self.hold(ends, float, (self.n_steps, 2))
        self.chunks = <Chunk*> self.hold(chunks, np.int64, (self.n_chunks, 5))
        self.grid = <double*> self.hold(grid, float, (self.m,))
        self.squares = <double*> self.hold(np.square(grid), float, (self.m,))
        is_dense = np.zeros(n_processes, np.int32)
        if not (0 < self.m < 2**15 and self.is_sound(<int32_t*> address(is_dense))):
            raise ValueError("the indices must lie within the chunks, values, moves and units")
        dense = np.flatnonzero(is_dense)
        self.n_matrices = len(dense)
        self.process_of = <int32_t*> self.hold(dense, np.int32, dense.shape)
        self.matrix_of = <int32_t*> self.hold(is_dense.cumsum() - 1, np.int32, is_dense.shape)

    cdef bint is_sound(self, int32_t* is_dense_out) noexcept:
        # Checks every index, counts the sums, and marks the moves that need a matrix.
        cdef Py_ssize_t c, s, at_start, at_end, done = 0
        cdef const Chunk* chunk
        cdef const Step* step
        cdef const Outlets* out
        for c in range(self.n_chunks):
            chunk = self.chunks + c
            if not (done == chunk.first_node <= chunk.first_root <= chunk.end <= self.n_steps
                    and self.n_sums == chunk.first_sum <= chunk.end_sum):
                return False
            done, self.n_sums = chunk.end, chunk.end_sum
            for s in range(chunk.first_node, chunk.end):
                step, out = self.steps + s, self.outlets + s
                at_start = self.m if s < chunk.first_root else 1
                at_end = self.m if step.next >= 0 else 1
                if not (0 <= min(step.phi, step.r) and max(step.phi, step.r) <= self.n_values - at_start
                        and 0 <= step.p <= self.n_values - at_end
                        and -(step.next < 0) <= step.process < self.n_processes
                        and step.next < min(s, chunk.first_root) - chunk.first_node
                        and 0 <= step.unit < self.n_units
                        and chunk.first_sum <= min(out.phi, out.p, out.r, out.move)
                        and max(out.phi, out.r) <= chunk.end_sum - at_start
                        and out.p <= chunk.end_sum - at_end and out.move <= chunk.end_sum - 3):
                    return False
                if s < chunk.first_root and step.next >= 0:
                    is_dense_out[step.process] = True
        return done == self.n_steps

    def build(self, Py_ssize_t first, Py_ssize_t stop, moves, matrices_out):
        """Fill the matrices from `first` up to `stop`, or to the last."""
        cdef Py_ssize_t k, m = self.m
        moves = checked(moves, float, (self.n_processes, 3))
        matrices_out = checked(matrices_out, float, (self.n_matrices, 2, m, m))
        cdef const double* move = <double*> address(moves)
        cdef double* out = <double*> address(matrices_out)
        with nogil:
            for k in range(max(first, 0), min(stop, self.n_matrices)):
                self.build_matrix(move + 3 * self.process_of[k], out + 2 * m * m * k)

    def run(self, Py_ssize_t chunk, values, moves, matrices, weights, log_beta_out, sums_out, posterior_out):
        """Return a chunk's weighted log-likelihood, and fill its stretch of each output.

        `log_beta_out` (n_steps) gets the log of each root's beta, and `sums_out` the weighted gradient. Unless
        `posterior_out` (n_steps, 3) is None, each node gets the weighted posterior sums of 1, x and x^2 over its bins.
        """
        cdef Py_ssize_t m = self.m
        cdef Work w
        cdef double loglike
        if not 0 <= chunk < self.n_chunks:
            raise ValueError("there is no such chunk")
        kept = []
        w.value = pointer(kept, values, (self.n_values,))
        w.move = pointer(kept, moves, (self.n_processes, 3))
        w.matrices = pointer(kept, matrices, (self.n_matrices, 2, m, m))
        w.weight = pointer(kept, weights, (self.n_units,))
        w.log_beta = pointer(kept, log_beta_out, (self.n_steps,))
        w.sums = pointer(kept, sums_out, (self.n_sums,))
        w.posterior = NULL if posterior_out is None else pointer(kept, posterior_out, (self.n_steps, 3))
        memory = np.empty(5 * m + (self.chunks[chunk].first_root - self.chunks[chunk].first_node + 1) * self.stride)
        w.ahead = <double*> address(memory)
        w.density, w.left, w.right = w.ahead + m, w.ahead + 2 * m, w.ahead + 3 * m
        w.right_x, w.nodes = w.ahead + 4 * m, w.ahead + 5 * m
        with nogil:
            loglike = self.run_chunk(&w, self.chunks + chunk)
        return loglike

    cdef inline const double* matrix(self, Work* w, Py_ssize_t process) noexcept nogil:
        return w.matrices + 2 * self.m * self.m * self.matrix_of[process]

    cdef void build_matrix(self, const double* move, double* matrix) noexcept nogil:
        cdef Py_ssize_t i, j, m = self.m
        cdef double factor
        for i in range(m):
            factor = bell(matrix + i * m, -(move[0] + move[1] * self.grid[i]) * move[2], move[2], self.grid, m)
            factor = exp(max(factor, FLOOR)) * NORMAL * move[2] * self.width
            for j in range(m):
                matrix[i * m + j] *= factor
                matrix[(m + j) * m + i] = matrix[i * m + j]

    cdef double run_chunk(self, Work* w, const Chunk* chunk) noexcept nogil:
        cdef Py_ssize_t s, m = self.m
        cdef double* node
        cdef double weight, loglike = 0.0
        fill(w.sums + chunk.first_sum, 0.0, chunk.end_sum - chunk.first_sum)
        for s in range(chunk.first_node, chunk.first_root):
            node = w.nodes + (s - chunk.first_node) * self.stride
            self.evaluate(w, s, node, True)
            fill(node + 2 * m, 0.0, m)
            node[3 * m + REACHED] = False
        node = w.nodes + (chunk.first_root - chunk.first_node) * self.stride
        for s in range(chunk.first_root, chunk.end):
            self.evaluate(w, s, node, False)
            weight = w.weight[self.steps[s].unit]
            if not node[0] > 0.0 or isnan(node[3 * m + LOG_SCALE]):
                w.log_beta[s] = -INFINITY
            else:
                w.log_beta[s] = log(node[0]) + node[3 * m + LOG_SCALE]
                if weight != 0.0:
                    node[2 * m] = weight / node[0]
                    self.differentiate(w, s, node, False)
            if weight != 0.0:
                loglike += weight * w.log_beta[s]
        for s in range(chunk.first_root - 1, chunk.first_node - 1, -1):
            node = w.nodes + (s - chunk.first_node) * self.stride
            if not node[3 * m + REACHED]:
                continue
            if w.posterior != NULL:
                product(w.left, node, node + 2 * m, m)
                w.posterior[3 * s] = total(w.left, m)
                w.posterior[3 * s + 1] = dot(w.left, self.grid, m)
                w.posterior[3 * s + 2] = dot(w.left, self.squares, m)
            if self.steps[s].next >= 0:
                self.look_ahead(w, self.steps + s)
            self.differentiate(w, s, node, True)
        return loglike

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
        cdef double* by_phi = w.sums + self.outlets[s].phi
        cdef double* by_p = w.sums + self.outlets[s].p
        cdef double* by_r = w.sums + self.outlets[s].r
        cdef double* left = w.left
        cdef double* after
        cdef double whole = node[3 * m + WHOLE_SCALE], factor = whole * node[3 * m + SURVIVAL_SCALE]
        cdef double capture = self.capture(w, step), found = whole * step.found, lost = whole * (step.found < 0)
        cdef double share, x = self.ends[2 * s], y = self.ends[2 * s + 1]
        cdef Moments sums
        for i in range(n):
            by_phi[i] += by_beta[i] * (factor * capture * carried[i] - (lost + found * r[i]))
        for i in range(n if step.found else 0):
            by_r[i] += by_beta[i] * found * (1.0 - phi[i])
        for i in range(n):
            left[i] = factor * by_beta[i] * phi[i]
        product(w.right, left, carried, n)
        share = total(w.right, n)
        sums.one = capture * share
        sums.x = capture * dot(w.right, self.grid, m) if on_bins else sums.one * x
        sums.xx = capture * dot(w.right, self.squares, m) if on_bins else sums.x * x
        if step.next < 0:
            by_p[0] += step.seen * share
            sums.y, sums.yy, sums.xy = sums.one * y, sums.one * y * y, sums.x * y
        else:
            if on_bins:
                combine_rows_twice(w.right, w.right_x, left, self.grid, self.matrix(w, step.process), m)
            else:
                fill(w.right, 0.0, m)
                add_scaled(w.right, left[0], w.density, m)
            product(left, w.ahead, self.grid, m)
            sums.y = dot(w.right, left, m)
            sums.xy = dot(w.right_x, left, m) if on_bins else sums.y * x
            product(left, w.ahead, self.squares, m)
            sums.yy = dot(w.right, left, m)
            after = w.nodes + step.next * self.stride
            after[3 * m + REACHED] = True
            pass_back(step.seen, w.right, w.value + step.p, after, by_p, after + 2 * m, m)
        if step.process >= 0:
            add_score(w.sums + self.outlets[s].move, w.move + 3 * step.process, &sums)
