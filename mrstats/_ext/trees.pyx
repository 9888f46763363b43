"""Conditional-inference trees (Hothorn, Hornik and Zeileis 2006) as a learner.

Each node picks its variable by a permutation test, in its large-sample form, so that a variable gains nothing by
having many possible splits; only then does it look for the split.
"""

cimport cython
from libc.math cimport INFINITY, M_PI, erfc, exp, lgamma, log, log1p, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy

from mrstats._ext.boosting cimport Learner
from mrstats._ext.vector cimport fill

import numpy as np

from mrstats._ext.base import check_range, checked


cdef double log_tail(double statistic, Py_ssize_t df) noexcept:
    # The logarithm of a chi-squared tail probability, as a finite sum that cannot underflow.
    cdef double x = 0.5 * statistic, shape = 0.5 if df % 2 else 1.0, result, term
    if not x > 0.0:
        return 0.0
    if df % 2 == 0:
        result = -x
    elif x < 600.0:
        result = log(erfc(sqrt(x)))
    else:
        result = -x - 0.5 * log(M_PI * x) + log1p(-0.5 / x)
    term = shape * log(x) - x - lgamma(shape + 1.0)
    while 2.0 * shape < df:
        result = max(result, term) + log1p(exp(min(result, term) - max(result, term)))
        shape += 1.0
        term += log(x / shape)
    return min(result, 0.0)


ctypedef struct Totals:
    double weight, gradient, squares


@cython.final
cdef class TreeLearner(Learner):
    """A regression tree on cells that each have a coefficient of their own, from `first` on.

    Cells that agree in every variable are of one kind, which no tree can divide; by default each cell is a kind.
    `codes` (n_variables, n_kinds) says which value of each variable a kind has. The values of variable v are
    `values[starts[v]:starts[v + 1]]`, in increasing order; those of a factor (`is_factor`) are not used. A node is
    split if its least p-value, after Bonferroni's correction, is at most `alpha`, into parts of at least `min_leaf`
    weight.

    With `keep`, each fit that is added to a step is appended to `trees` as three arrays by node: the variable (-1 in
    a leaf), the number (a leaf's step, or the largest value that goes left), and whether each level of a factor goes
    left. The children of node j are 2 j + 1 and 2 j + 2.
    """

    cdef readonly list trees
    cdef readonly tuple tree
    cdef Py_ssize_t first, n_cells, n_kinds, n_variables, n_nodes, max_levels
    cdef double alpha, min_leaf
    cdef bint keep
    cdef const double* reciprocals  # of the cells' weights, or 0
    cdef const int64_t* kinds
    cdef const int32_t* places      # (n_kinds, n_variables): where a kind's values are among all the values
    cdef const int64_t* starts
    cdef const double* values
    cdef const uint8_t* is_factor
    cdef Totals* totals             # of each kind
    # The last fit. The kinds of node j are order[spans[2 j]:spans[2 j + 1]].
    cdef int32_t* variable
    cdef double* number
    cdef uint8_t* left
    cdef int64_t* spans
    cdef int64_t* order
    # For the node in hand: the weight and the centred gradient at each value of each variable, and so on.
    cdef double* counts
    cdef double* sums
    cdef double* log_p
    cdef int64_t* ranked

    def __init__(self, first, weights, codes, starts, values, is_factor, depth, alpha, min_leaf, keep=False,
                 kinds=None):
        self.arguments = (first, weights, codes, starts, values, is_factor, depth, alpha, min_leaf, keep, kinds)
        self.n_variables, self.n_kinds = codes.shape
        kinds = np.arange(self.n_kinds) if kinds is None else kinds
        self.n_cells = len(kinds)
        check_range(kinds, 0, self.n_kinds)
        sizes, n_values = np.diff(starts), len(values)
        if first < 0 or not 1 <= depth <= 20 or starts[0] != 0 or sizes.sum() != n_values or not min_leaf > 0:
            raise ValueError("the tree's options or values are out of range")
        self.starts = <int64_t*> self.hold(starts, np.int64, (self.n_variables + 1,))
        check_range(sizes, 1, n_values + 1)
        for row, size in zip(codes, sizes):
            check_range(row, 0, size)
        self.first, self.reach, self.n_nodes = first, first + self.n_cells, (2 << depth) - 1
        self.alpha, self.min_leaf, self.keep, self.trees = alpha, min_leaf, keep, []
        weights = checked(weights, float, (self.n_cells,))
        self.reciprocals = <double*> self.hold(1.0 / np.where(weights > 0, weights, np.inf), float, (self.n_cells,))
        self.kinds = <int64_t*> self.hold(kinds, np.int64, (self.n_cells,))
        self.places = <int32_t*> self.hold(codes.T + starts[:self.n_variables], np.int32, codes.T.shape)
        totals = np.outer(np.bincount(kinds, weights, self.n_kinds), np.ones(3))
        self.totals = <Totals*> self.hold(totals, float, (self.n_kinds, 3))
        self.values = <double*> self.hold(values, float, (n_values,))
        self.is_factor = <uint8_t*> self.hold(is_factor, bool, (self.n_variables,))
        self.max_levels = sizes[np.asarray(is_factor, bool)].max(initial=1)
        self.variable = <int32_t*> self.zeros(np.int32, (self.n_nodes,))
        self.number = <double*> self.zeros(float, (self.n_nodes,))
        self.left = <uint8_t*> self.zeros(bool, (self.n_nodes // 2, self.max_levels))
        self.tree = tuple(self.held[len(self.held) - 3:])
        self.spans = <int64_t*> self.zeros(np.int64, (self.n_nodes, 2))
        self.order = <int64_t*> self.zeros(np.int64, (2, self.n_kinds))  # the second row is for any use
        self.counts = <double*> self.zeros(float, (n_values,))
        self.sums = <double*> self.zeros(float, (n_values,))
        self.log_p = <double*> self.zeros(float, (self.n_variables,))
        self.ranked = <int64_t*> self.zeros(np.int64, (n_values,))

    cdef void* zeros(self, dtype, tuple shape) except NULL:
        return self.hold(np.zeros(shape, dtype), dtype, shape)

    cdef double fit(self, const double* gradient) noexcept:
        cdef Py_ssize_t i
        cdef Totals* own
        gradient += self.first
        for i in range(self.n_kinds):
            self.order[i], self.totals[i].gradient, self.totals[i].squares = i, 0.0, 0.0
        for i in range(self.n_cells):
            own = self.totals + self.kinds[i]
            own.gradient += gradient[i]
            own.squares += gradient[i] * gradient[i] * self.reciprocals[i]
        for i in range(self.n_nodes):
            self.variable[i], self.number[i], self.spans[2 * i], self.spans[2 * i + 1] = -1, 0.0, 0, 0
        return self.grow(0, 0, self.n_kinds)

    cdef double grow(self, Py_ssize_t node, Py_ssize_t low, Py_ssize_t high) noexcept:
        # Returns the sum of squares that the node's leaves explain.
        cdef Py_ssize_t i, v, middle
        cdef const Totals* own
        cdef double n = 0.0, total = 0.0, squares = 0.0, mean, variance
        for i in range(low, high):
            own = self.totals + self.order[i]
            n += own.weight
            total += own.gradient
            squares += own.squares
        mean = total / n if n > 0.0 else 0.0
        variance = (squares - mean * total) / (n - 1.0) if n > 1.0 else 0.0
        if 2 * node + 2 < self.n_nodes and n >= 2.0 * self.min_leaf and variance * n > 1e-12 * squares:
            self.tally(low, high, mean)
            for v in range(self.n_variables):
                self.log_p[v] = self.test(v, n, variance)
            v = self.next_variable()
            while v >= 0 and not self.split(node, v, n):
                v = self.next_variable()
            if v >= 0:
                self.variable[node] = <int32_t> v
                middle = self.partition(node, v, low, high)
                return self.grow(2 * node + 1, low, middle) + self.grow(2 * node + 2, middle, high)
        self.number[node], self.spans[2 * node], self.spans[2 * node + 1] = mean, low, high
        return mean * total

    cdef void tally(self, Py_ssize_t low, Py_ssize_t high, double mean) noexcept:
        # All the variables go in one pass, as the additions to any one must wait for each other.
        cdef Py_ssize_t i, v, n_variables = self.n_variables
        cdef const int32_t* place
        cdef double weight, excess
        fill(self.counts, 0.0, self.starts[n_variables])
        fill(self.sums, 0.0, self.starts[n_variables])
        for i in range(low, high):
            place, weight = self.places + self.order[i] * n_variables, self.totals[self.order[i]].weight
            excess = self.totals[self.order[i]].gradient - mean * weight
            for v in range(n_variables if weight != 0.0 else 0):
                self.counts[place[v]] += weight
                self.sums[place[v]] += excess

    cdef double test(self, Py_ssize_t v, double n, double variance) noexcept:
        # Returns the log p-value of one variable's independence from the gradient, in the node that was tallied.
        cdef Py_ssize_t i, present = 0, size = self.starts[v + 1] - self.starts[v]
        cdef const double* x = self.values + self.starts[v]
        cdef const double* count = self.counts + self.starts[v]
        cdef const double* excess = self.sums + self.starts[v]
        cdef double between = 0.0, centre = 0.0, spread = 0.0, product = 0.0
        for i in range(size):
            present += count[i] > 0.0
            centre += count[i] * x[i]
        if present < 2:
            return INFINITY
        if self.is_factor[v]:
            for i in range(size):
                between += excess[i] * excess[i] / count[i] if count[i] > 0.0 else 0.0
            return log_tail(between / variance, present - 1)
        centre /= n
        for i in range(size):
            spread += count[i] * (x[i] - centre) * (x[i] - centre)
            product += excess[i] * (x[i] - centre)
        return log_tail(product * product / (spread * variance), 1)

    cdef Py_ssize_t next_variable(self) noexcept:
        # Takes the variable with the least p-value out of the running; -1 if none is significant.
        cdef Py_ssize_t v, best = 0
        for v in range(1, self.n_variables):
            if self.log_p[v] < self.log_p[best] - 1e-9:
                best = v
        if not self.log_p[best] <= (0.0 if self.alpha >= 1.0 else log(self.alpha / self.n_variables)):
            return -1
        self.log_p[best] = INFINITY
        return best

    cdef bint split(self, Py_ssize_t node, Py_ssize_t v, double n) noexcept:
        # Finds the split with the largest two-sample statistic. For a factor it lies along the order of the means.
        cdef Py_ssize_t i, j, present = 0, best = -1, size = self.starts[v + 1] - self.starts[v]
        cdef const double* count = self.counts + self.starts[v]
        cdef const double* excess = self.sums + self.starts[v]
        cdef int64_t* ranked = self.ranked
        cdef uint8_t* left = self.left + node * self.max_levels
        cdef double below = 0.0, running = 0.0, statistic, largest = 0.0, n_left = 0.0
        for i in range(size):
            if count[i] > 0.0:
                j = present
                while self.is_factor[v] and j and excess[ranked[j - 1]] * count[i] > excess[i] * count[ranked[j - 1]]:
                    ranked[j] = ranked[j - 1]
                    j -= 1
                ranked[j] = i
                present += 1
        for j in range(present - 1):
            below += count[ranked[j]]
            running += excess[ranked[j]]
            if below >= self.min_leaf and n - below >= self.min_leaf:
                statistic = running * running / (below * (n - below))
                if statistic > largest * (1.0 + 1e-9):
                    best, largest, n_left = j, statistic, below
        if best < 0:
            return False
        if not self.is_factor[v]:
            self.number[node] = self.values[self.starts[v] + ranked[best]]
            return True
        for i in range(size):  # levels that the node has not seen go with the majority
            left[i] = 2.0 * n_left >= n
        for j in range(present):
            left[ranked[j]] = j <= best
        return True

    cdef Py_ssize_t partition(self, Py_ssize_t node, Py_ssize_t v, Py_ssize_t low, Py_ssize_t high) noexcept:
        # Moves the kinds that go left to the front, and returns where the others begin.
        cdef const uint8_t* left = self.left + node * self.max_levels
        cdef int64_t* order = self.order
        cdef int64_t* right = order + self.n_kinds
        cdef Py_ssize_t i, kind, place, middle = low, start = self.starts[v], n_variables = self.n_variables
        cdef double largest = self.number[node]
        cdef bint is_factor = self.is_factor[v]
        for i in range(low, high):
            kind = order[i]
            place = self.places[kind * n_variables + v]
            order[middle] = right[i - middle] = kind
            middle += <Py_ssize_t> left[place - start] if is_factor else <Py_ssize_t> (self.values[place] <= largest)
        memcpy(order + middle, right, (high - middle) * sizeof(int64_t))
        return middle

    cdef int add_fit(self, double size, double* step) except -1:
        cdef Py_ssize_t node, i
        cdef int64_t* leaf = self.order + self.n_kinds
        for node in range(self.n_nodes):
            if self.variable[node] < 0:
                self.number[node] *= size
                for i in range(self.spans[2 * node], self.spans[2 * node + 1]):
                    leaf[self.order[i]] = node
        for i in range(self.n_cells):
            step[self.first + i] += self.number[leaf[self.kinds[i]]]
        if self.keep:
            self.trees.append(tuple([array.copy() for array in self.tree]))
        return 0
