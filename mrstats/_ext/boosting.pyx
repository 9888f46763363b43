"""The inner loop of component-wise boosting (Rankin 2016, section 2.3).

A learner regresses the gradient by cell on its own columns. The sums that this needs are the gradient by coefficient,
so the loop serves any Objective.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, isfinite
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy

from mrstats._ext.base cimport Compiled, Objective, address
from mrstats._ext.vector cimport add_scaled, dot, fill

import numpy as np

from mrstats._ext.base import check_range, checked

cdef double TIE = 1e-9  # of two learners whose fits differ by no more than rounding, the first wins
cdef int MAX_HALVINGS = 40


cdef class Learner(Compiled):
    """Something that fits the gradient. It remembers its last fit, so it belongs to one thread."""

    cdef double fit(self, const double* gradient) noexcept:
        # Returns the fall in the residual sum of squares.
        return 0.0

    cdef int add_fit(self, double size, double* step) except -1:
        # Adds `size` times the last fit to the coefficients `step`.
        return 0


cdef class LinearLearner(Learner):
    """Penalised least squares, diagonalised.

    Each row of `directions` (k, len(support)) moves the coefficients `support`. Their columns are orthonormal over the
    weighted cells, and the penalty multiplies the fit along each by its `shrinkage`.
    """

    cdef Py_ssize_t k, width
    cdef const int64_t* support
    cdef const double* directions
    cdef const double* shrinkage
    cdef double* fitted

    def __init__(self, support, directions, shrinkage):
        self.arguments = (support, directions, shrinkage)
        self.k, self.width = len(shrinkage), len(support)
        check_range(support, 0, 2**62)
        self.reach = support.max(initial=-1) + 1
        self.support = <int64_t*> self.hold(support, np.int64, (self.width,))
        self.directions = <double*> self.hold(directions, float, (self.k, self.width))
        self.shrinkage = <double*> self.hold(shrinkage, float, (self.k,))
        self.fitted = <double*> self.hold(np.zeros(self.k), float, (self.k,))

    cdef double fit(self, const double* gradient) noexcept:
        cdef Py_ssize_t i, j
        cdef double along, gain = 0.0
        for j in range(self.k):
            along = 0.0
            for i in range(self.width):
                along += self.directions[j * self.width + i] * gradient[self.support[i]]
            self.fitted[j] = self.shrinkage[j] * along
            gain += self.fitted[j] * (2.0 * along - self.fitted[j])
        return gain

    cdef int add_fit(self, double size, double* step) except -1:
        cdef Py_ssize_t i, j
        for j in range(self.k):
            for i in range(self.width):
                step[self.support[i]] += size * self.fitted[j] * self.directions[j * self.width + i]
        return 0


cdef int choose(tuple learners, const double* gradient, double size, double* step) except -2:
    # Adds the best learner's fit to `step`, and returns its position; -1 if none fits at all.
    cdef Py_ssize_t i, best = -1
    cdef double gain, most = 0.0
    for i in range(len(learners)):
        gain = (<Learner> learners[i]).fit(gradient)
        if gain > most * (1.0 + TIE):
            best, most = i, gain
    if best >= 0:
        (<Learner> learners[best]).add_fit(size, step)
    return best


cdef int check_teams(tuple teams, Py_ssize_t n_groups, Py_ssize_t size) except -1:
    # Refuses anything but a tuple of learners for each group, all within `size` coefficients.
    if len(teams) != n_groups:
        raise ValueError(f"there must be {n_groups} groups of learners")
    for team in teams:
        for learner in <tuple?> team:
            if learner is None or (<Learner?> learner).reach > size:
                raise ValueError(f"a learner lies outside the {size} coefficients")
    return 0


def boost(Objective objective not None, groups, bounds, nu, theta, watched, Objective held_out=None,
          Objective sampler=None, Py_ssize_t draws=1, recorded=()):
    """Run one iteration for each element of `watched`, starting from `theta`.

    `groups` holds the learners of each parameter, whose coefficients lie within its row of `bounds` and whose step is
    its `nu`. With a `sampler`, an iteration fits `draws` of its gradients, each with that share of the step. A step
    that makes the data impossible is halved, as is one of exact gradients that lowers the likelihood.

    Returns
    -------
    theta : the coefficients at the end
    llf : shape (n + 1,), the objective before each iteration and after the last
    chosen : shape (n, draws, n_groups), the position of each chosen learner in its group, or -1
    taken : shape (n,), the share of each step that was taken
    held : for each watched iteration, `held_out` before it and then its slope along each parameter's step
    path : shape (n + 1, len(recorded)), the coefficients `recorded`
    """
    cdef tuple teams = tuple([tuple(group) for group in groups])
    cdef Py_ssize_t m, _draw, k, i, size = objective.size, n = len(watched), n_groups = len(teams)
    cdef Py_ssize_t n_recorded = len(recorded)
    bounds, nu = checked(bounds, np.int64, (n_groups, 2)), checked(nu, float, (n_groups,))
    watched, recorded = checked(watched, bool, (n,)), checked(recorded, np.int64, (n_recorded,))
    check_range(bounds, 0, size + 1)
    check_range(recorded, 0, size)
    check_teams(teams, n_groups, size)
    if any([other is not None and other.size != size for other in (held_out, sampler)]):
        raise ValueError("the objectives differ in size")
    if draws < 1 or (held_out is None and watched.any()):
        raise ValueError("there must be a draw, and held-out data to watch")
    theta, work = checked(theta, float, (size,)).copy(), np.zeros((4, size))
    llf, chosen, taken = np.zeros(n + 1), np.zeros((n, draws, n_groups), np.int32), np.zeros(n)
    held, path = np.zeros((watched.sum(), 1 + n_groups)), np.zeros((n + 1, n_recorded))
    cdef const int64_t* span = <int64_t*> address(bounds)
    cdef const int64_t* kept = <int64_t*> address(recorded)
    cdef const uint8_t* watch = <uint8_t*> address(watched)
    cdef const double* rate = <double*> address(nu)
    cdef double* x = <double*> address(theta)
    cdef double* gradient = <double*> address(work)
    cdef double* step = gradient + size
    cdef double* trial = step + size
    cdef double* spare = trial + size
    cdef double* value = <double*> address(llf)
    cdef double* taken_out = <double*> address(taken)
    cdef double* held_row = <double*> address(held)
    cdef double* path_row = <double*> address(path)
    cdef int32_t* chosen_out = <int32_t*> address(chosen)
    cdef double share, least
    value[0] = objective.evaluate(x, gradient)
    for m in range(n + 1):
        for i in range(n_recorded):
            path_row[m * n_recorded + i] = x[kept[i]]
        if m == n:
            break
        fill(step, 0.0, size)
        for _draw in range(draws):
            if sampler is not None:
                sampler.evaluate(x, gradient)
            for k in range(n_groups):
                chosen_out[k] = choose(<tuple> teams[k], gradient, rate[k] / draws, step)
            chosen_out += n_groups
        if watch[m]:
            held_row[0] = held_out.evaluate(x, spare)
            for k in range(n_groups):
                held_row[1 + k] = dot(spare + span[2 * k], step + span[2 * k], span[2 * k + 1] - span[2 * k])
            held_row += 1 + n_groups
        share, least = 1.0, value[m] - 1e-11 * (1.0 + fabs(value[m]))
        for i in range(MAX_HALVINGS + 1):
            memcpy(trial, x, size * sizeof(double))
            if i < MAX_HALVINGS:
                add_scaled(trial, share, step, size)
                taken_out[m] = share
            else:
                taken_out[m] = 0.0
            value[m + 1] = objective.evaluate(trial, gradient)
            if isfinite(value[m + 1]) and (sampler is not None or value[m + 1] >= least):
                break
            share *= 0.5
        memcpy(x, trial, size * sizeof(double))
        PyErr_CheckSignals()
    return theta, llf, chosen, taken, held, path
