"""The search of the fused lasso at one penalty; `mrstats.estimate.fused` describes it."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcmp, memcpy

from mrstats._ext.base cimport Compiled, Objective, address
from mrstats._ext.vector cimport add_scaled, dot, fill, total

import numpy as np

from mrstats._ext.base import check_range, checked

# Twice the gain that another Newton step predicts.
cdef double LEVEL = 1e-12        # with less, the point is stationary
cdef double NEARLY_LEVEL = 1e-7  # or with less than this, if no step gains: a quadrature's gradient is only so exact
cdef double ROUGHLY_LEVEL = 1e-4  # with less, it is worth seeing whether a class is clearly about to split
cdef double CLEARLY = 3.0        # times the most that the remaining steps are expected to change its pull

cdef int MOST_STEPS = 500  # for one set of classes, and two more for each fused coefficient, since a merger ends a step
cdef int MOST_SPLITS = 50  # and ten more for each fused coefficient; each is a gain, so this only bounds the time
cdef int HALVINGS = 40     # of a step, which leave a millionth of a millionth of it
cdef int REFRESH = 25      # steps between exact second derivatives
cdef double LONGEST = 2.0  # the most that one step moves a coefficient, as the quadratic model holds only nearby
cdef double SUFFICIENT = 1e-4  # the share of its predicted gain that a step must bring (Armijo's rule)
# BFGS divides by the curvature along a step, both as measured and as expected. It passes over a step unless the first
# is more than this share of the second, which keeps the matrix positive definite.
cdef double LEAST_BEND = 1e-3
cdef double NO_BEND = 1e-18  # and unless that share is more than this, so that it divides by no rounding error
cdef double HOLDS = 1e-4     # a smaller excess of pull over hold splits nothing
cdef double STILL = 1e-7     # a coefficient that is far out and has a smaller gradient is on a boundary
cdef double DRY = 1e-12      # a flow that is a smaller share of the total pull is rounding error

ctypedef struct Network:
    Py_ssize_t k
    double dry
    double* excess    # the pull that has not yet flowed from each member, or to it
    double* capacity  # (k, k)
    int64_t* depth    # the fewest links from a member with an excess; -1 if there is no way
    int64_t* next     # the first neighbour that may still take some flow


cdef double push(Network* net, Py_ssize_t a, double amount) noexcept:
    # Sends `amount` from a to deeper members that lack some, and returns what is left over.
    cdef Py_ssize_t b
    cdef double offered = min(amount, max(-net.excess[a], 0.0)), refused
    net.excess[a] += offered
    amount -= offered
    while amount > 0.0 and net.next[a] < net.k:
        b = net.next[a]
        if net.depth[b] == net.depth[a] + 1 and net.capacity[a * net.k + b] > net.dry:
            offered = min(amount, net.capacity[a * net.k + b])
            refused = push(net, b, offered)
            net.capacity[a * net.k + b] -= offered - refused
            net.capacity[b * net.k + a] += offered - refused
            amount = (amount - offered) + refused
        net.next[a] += amount > 0.0
    return amount


cdef void cut(Network* net) noexcept:
    # Dinic's greatest flow. The members that then have a depth are the part with the most pull less hold.
    cdef Py_ssize_t a, b, head, n, k = net.k
    cdef int64_t* queue = net.next
    cdef bint lacking = True
    net.dry = 0.0
    for a in range(k):
        net.dry += DRY * fabs(net.excess[a])
    while lacking:
        n, head, lacking = 0, 0, False
        for a in range(k):
            net.depth[a] = 0 if net.excess[a] > net.dry else -1
            queue[n] = a
            n += net.depth[a] + 1
        while head < n < k:
            a = queue[head]
            head += 1
            for b in range(k):
                if net.depth[b] < 0 and net.capacity[a * k + b] > net.dry:
                    net.depth[b], queue[n] = net.depth[a] + 1, b
                    n += 1
                    lacking |= net.excess[b] < -net.dry
        for a in range(k):
            net.next[a] = 0
        for a in range(k if lacking else 0):
            if net.depth[a] == 0:
                net.excess[a] = push(net, a, net.excess[a])


def strongest_part(pull, hold):
    """Return the members that maximise their total `pull` less the `hold` (k, k) between them and the rest."""
    cdef Py_ssize_t k = len(pull)
    pull, hold = checked(pull, float, (k,)).copy(), checked(hold, float, (k, k)).copy()
    marks = np.zeros((2, k), np.int64)
    cdef int64_t* depth = <int64_t*> address(marks)
    cdef Network net = Network(k, 0.0, <double*> address(pull), <double*> address(hold), depth, depth + k)
    cut(&net)
    return marks[0] >= 0


cdef void solve_symmetric(double* a, double* x, double* row, Py_ssize_t n) noexcept:
    # Solves in place by L D L', from the lower triangle of `a`. `row` is for any use.
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            row[j] = a[i * n + j] - dot(row, a + j * n, j)
            a[i * n + j] = row[j] * a[j * n + j]
        a[i * n + i] = 1.0 / (a[i * n + i] - dot(row, a + i * n, i))
        x[i] -= dot(x, a + i * n, i)
    for i in range(n):
        x[i] *= a[i * n + i]
    for i in range(n - 1, 0, -1):
        add_scaled(x, -x[i], a + i * n, i)


@cython.final
cdef class FusedSearch(Compiled):
    """The search for one problem. It remembers where it stands, so it belongs to one thread.

    The coefficients of `objective` are the sparse matrix `to_working` = (row, column, entry) times x, and have the
    penalty `ridge`. `weights` covers the first entries of x. Any other may be on a boundary once it is further than
    `far` from `usual`. A gain of the share `rounding` of the value may be lost to rounding.
    """

    cdef Objective objective
    cdef Py_ssize_t n, m, n_entries, n_classes, steps
    cdef double far, rounding, rho, value, gain
    cdef const int64_t* rows
    cdef const int64_t* columns
    cdef const double* entries
    cdef const double* weights
    cdef const double* ridge
    cdef const double* usual
    cdef int64_t* rank        # of each fused coefficient's class, from the lowest up
    cdef int64_t* marks       # 4 n, for any use
    cdef double* x
    cdef double* gradient     # at x, without the lasso's penalty, as is `value`
    cdef double* resistance   # the gradient of the penalty from the pairs in different classes
    cdef double* theta        # 2 n, for `evaluate`
    cdef double* vectors      # 7 n, for any use
    cdef double* matrix       # n x n, for any use
    cdef double* curvature

    def __init__(self, Objective objective not None, to_working, weights, ridge, usual, far, rounding):
        cdef Py_ssize_t n = objective.size
        self.arguments = (objective, to_working, weights, ridge, usual, far, rounding)
        self.objective, self.n, self.m, self.far, self.rounding = objective, n, len(weights), far, rounding
        rows, columns, entries = to_working
        self.n_entries = len(entries)
        check_range(np.concatenate([rows, columns, [self.m - 1]]), 0, n)
        self.rows = <int64_t*> self.hold(rows, np.int64, (self.n_entries,))
        self.columns = <int64_t*> self.hold(columns, np.int64, (self.n_entries,))
        self.entries = <double*> self.hold(entries, float, (self.n_entries,))
        self.weights = <double*> self.hold(weights, float, (self.m, self.m))
        self.ridge = <double*> self.hold(ridge, float, (n,))
        self.usual = <double*> self.hold(usual, float, (n,))
        self.rank = <int64_t*> self.hold(np.zeros(5 * n, np.int64), np.int64, (5 * n,))
        self.x = <double*> self.hold(np.full(n * (n + 12), np.nan), float, (n * (n + 12),))
        self.marks, self.gradient, self.resistance = self.rank + n, self.x + n, self.x + 2 * n
        self.theta, self.vectors, self.matrix = self.x + 3 * n, self.x + 5 * n, self.x + 12 * n

    cdef double evaluate(self, const double* x, double* gradient_out) except? -1.0:
        cdef Py_ssize_t i
        cdef double* by_theta = self.theta + self.n
        fill(self.theta, 0.0, self.n)
        for i in range(self.n_entries):
            self.theta[self.rows[i]] += self.entries[i] * x[self.columns[i]]
        cdef double value = self.objective.evaluate(self.theta, by_theta)
        for i in range(self.n):
            value -= 0.5 * self.ridge[i] * self.theta[i] * self.theta[i]
            by_theta[i] -= self.ridge[i] * self.theta[i]
        fill(gradient_out, 0.0, self.n)
        for i in range(self.n_entries):
            gradient_out[self.columns[i]] += self.entries[i] * by_theta[self.rows[i]]
        return value

    cdef int go_to(self, x) except -1:
        x = checked(x, float, (self.n,))
        if memcmp(self.x, address(x), self.n * sizeof(double)):
            self.value = self.evaluate(<double*> address(x), self.gradient)
            memcpy(self.x, address(x), self.n * sizeof(double))
        return 0

    cdef object array_of(self, const double* values):
        out = np.empty(self.n)
        memcpy(address(out), values, self.n * sizeof(double))
        return out

    def slope(self, x):
        """Return the gradient at `x`, without the lasso's penalty."""
        self.go_to(x)
        return self.array_of(self.gradient)

    def solve(self, double rho, start, rank, curvature, measure):
        """Return the optimum that is reached from `start`, whose classes are `rank`, and whether it is one.

        `curvature` is updated in place, by BFGS and now and then to `measure(x)`. It covers all of x, so it outlives
        a merger.
        """
        cdef Py_ssize_t _split
        cdef bint settled = False
        rank = checked(rank, np.int64, (self.m,))
        check_range(rank, 0, self.m)
        if checked(curvature, float, (self.n, self.n)) is not curvature or not curvature.flags.writeable:
            raise ValueError("the curvature must be a writable, contiguous array of float64")
        memcpy(self.rank, address(rank), self.m * sizeof(int64_t))
        self.rho, self.n_classes, self.curvature = rho, rank.max() + 1, <double*> address(curvature)
        self.go_to(start)
        self.resist()
        for _split in range(MOST_SPLITS + 10 * self.m):
            self.steps = 1
            settled = self.settle(ROUGHLY_LEVEL, measure)
            if settled and self.gain > LEVEL:
                if self.split(CLEARLY * sqrt(self.gain)):
                    continue
                settled = self.settle(LEVEL, measure)
            if not (settled and self.split(0.0)):
                return self.array_of(self.x), settled
        return self.array_of(self.x), False

    cdef void resist(self) noexcept:
        cdef Py_ssize_t a, b, m = self.m
        cdef double* sign = self.matrix
        for a in range(m):
            for b in range(m):
                sign[b] = (self.rank[a] > self.rank[b]) - (self.rank[a] < self.rank[b])
            self.resistance[a] = self.rho * dot(self.weights + a * m, sign, m)

    cdef Py_ssize_t newton(self, int64_t* owner, double* move) noexcept:
        # Finds the move of each class and of each other coefficient that is free, and returns their number. The idle
        # moves of those on a boundary would shorten every step. `owner` says which moves each entry of x, if any.
        cdef Py_ssize_t i, j, n = self.n, size = self.n_classes
        cdef double* slope = self.vectors + n
        cdef double* sums = self.vectors + 2 * n
        cdef double* row
        memcpy(owner, self.rank, self.m * sizeof(int64_t))
        for i in range(self.m, n):
            owner[i] = -1 if fabs(self.x[i] - self.usual[i]) > self.far and fabs(self.gradient[i]) < STILL else size
            size += owner[i] >= 0
        fill(slope, 0.0, size)
        fill(self.matrix, 0.0, size * n)
        for i in range(n):
            if owner[i] >= 0:
                slope[owner[i]] += self.gradient[i] - (self.resistance[i] if i < self.m else 0.0)
                add_scaled(self.matrix + owner[i] * n, 1.0, self.curvature + i * n, n)
        for i in range(size):
            fill(sums, 0.0, size)
            row = self.matrix + i * n
            for j in range(n):
                if owner[j] >= 0:
                    sums[owner[j]] += row[j]
            memcpy(self.matrix + i * size, sums, size * sizeof(double))
        memcpy(move, slope, size * sizeof(double))
        solve_symmetric(self.matrix, move, sums, size)
        self.gain = dot(move, slope, size)
        return size

    cdef int settle(self, double level, measure) except -1:
        # Goes to the best point with these classes in this order, or with some merged; returns whether it got there.
        cdef Py_ssize_t i, _halving, n = self.n, n_moves
        cdef int64_t* owner = self.marks
        cdef double* move = self.vectors
        cdef double* levels = move + n
        cdef double* meets = move + 2 * n  # the size of step at which each class meets the next
        cdef double* change = move + 3 * n
        cdef double* trial = move + 4 * n
        cdef double* gradient = move + 5 * n
        cdef double size, value, rise
        while self.steps < MOST_STEPS + 2 * self.m:
            if self.steps % REFRESH == 0:
                exact = checked(measure(self.array_of(self.x)), float, (n, n))
                memcpy(self.curvature, address(exact), n * n * sizeof(double))
            n_moves = self.newton(owner, move)
            if not self.gain > level:
                return self.gain > -LEVEL and isfinite(self.value)
            self.steps += 1
            size = 1.0
            for i in range(n_moves):
                size = min(size, LONGEST / fabs(move[i]))
            for i in range(self.m):
                levels[self.rank[i]] = self.x[i]
            for i in range(self.n_classes - 1):
                meets[i] = (levels[i + 1] - levels[i]) / (move[i] - move[i + 1]) if move[i] > move[i + 1] else INFINITY
                size = min(size, meets[i])
            for _halving in range(HALVINGS):
                for i in range(n):
                    change[i] = size * move[owner[i]] if owner[i] >= 0 else 0.0
                    trial[i] = self.x[i] + change[i]
                value = self.evaluate(trial, gradient)
                rise = value - self.value - dot(self.resistance, change, self.m)
                if rise >= SUFFICIENT * size * self.gain - self.rounding * (1.0 + fabs(self.value)):
                    break
                size /= 2.0
            else:
                return self.gain < NEARLY_LEVEL
            self.learn(change, gradient)
            self.value = value
            memcpy(self.x, trial, n * sizeof(double))
            memcpy(self.gradient, gradient, n * sizeof(double))
            add_scaled(levels, size, move, self.n_classes)
            self.merge(levels, meets, size)
            PyErr_CheckSignals()
        return False

    cdef void learn(self, const double* change, const double* gradient) noexcept:
        # Makes the BFGS update, given a change in the point and the gradient after it.
        cdef Py_ssize_t i, j, n = self.n
        cdef double* expected = self.matrix
        cdef double* fall = self.vectors + 6 * n
        cdef double* row
        cdef double by_fall, by_expected
        for i in range(n):
            expected[i], fall[i] = dot(self.curvature + i * n, change, n), self.gradient[i] - gradient[i]
        cdef double measured = dot(fall, change, n), predicted = dot(expected, change, n)
        for i in range(n if measured > LEAST_BEND * predicted > NO_BEND else 0):
            row, by_fall, by_expected = self.curvature + i * n, fall[i] / measured, expected[i] / predicted
            for j in range(n):
                row[j] += by_fall * fall[j] - by_expected * expected[j]

    cdef void merge(self, double* levels, const double* meets, double size) noexcept:
        # Joins the classes that a step of this size has brought together.
        cdef Py_ssize_t i, last = 0
        cdef int64_t* joined = self.marks
        cdef double* kept = self.matrix
        joined[0], kept[0] = 0, levels[0]
        for i in range(1, self.n_classes):
            if meets[i - 1] == INFINITY or (meets[i - 1] > size and levels[i] > levels[i - 1]):
                last += 1
                kept[last] = levels[i]
            joined[i] = last
        if last + 1 < self.n_classes:
            for i in range(self.m):
                self.rank[i] = joined[self.rank[i]]
                self.x[i] = kept[self.rank[i]]
            self.n_classes = last + 1
            self.resist()

    cdef bint split(self, double doubt) noexcept:
        # Raises the part of one class that gains most by rising above the rest of it; returns whether any gains. Its
        # pull must exceed the hold by `doubt` times the square root of the curvature, too.
        cdef Py_ssize_t c, a, b, k, m = self.m, best = -1
        cdef int64_t* members = self.marks
        cdef uint8_t* rises = <uint8_t*> (self.marks + m)
        cdef double* pull = self.vectors
        cdef Network net = Network(0, 0.0, pull + m, self.matrix, self.marks + 2 * m, self.marks + 3 * m)
        cdef double mean, excess, most = HOLDS, bend = 0.0
        for c in range(self.n_classes):
            k = 0
            for a in range(m):
                members[k] = a
                k += self.rank[a] == c
            for a in range(k):
                pull[a] = self.gradient[members[a]] - self.resistance[members[a]]
            mean, net.k, excess = total(pull, k) / k, k, 0.0
            for a in range(k):
                net.excess[a] = pull[a] - mean
                for b in range(k):
                    net.capacity[a * k + b] = self.rho * self.weights[members[a] * m + members[b]]
            cut(&net)
            for a in range(k):  # what could not flow away is the pull less the hold
                rises[members[a]] = net.depth[a] >= 0
                excess += net.excess[a] if net.depth[a] >= 0 else 0.0
            if excess > most:
                best, most = c, excess
        if best < 0:
            return False
        for a in range(m):
            for b in range(m if self.rank[a] == best else 0):
                bend += self.curvature[a * self.n + b] if self.rank[b] == best and rises[a] == rises[b] else 0.0
        if most < HOLDS + doubt * sqrt(fabs(bend)):
            return False
        for a in range(m):
            self.rank[a] += self.rank[a] > best or (self.rank[a] == best and rises[a])
        self.n_classes += 1
        self.resist()
        return True
