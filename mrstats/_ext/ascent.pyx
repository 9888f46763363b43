"""The inner loops of maximum likelihood, which stay out of Python however small the model is."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memcpy

from mrstats._ext.base cimport Objective, address
from mrstats._ext.vector cimport Input, Output, add_scaled, dot, fill

import numpy as np

from mrstats._ext.base import checked
from mrstats.common.pulse import PULSE

# No coefficient moves further in one step. A longer one could land on the flat tail of a link and look converged.
cdef double LONGEST_STEP = 2.0


cdef double penalised(Objective objective, const double* theta, const double* penalty,
                      double* gradient_out) except? -1.0:
    cdef double value = objective.evaluate(theta, gradient_out)
    cdef Py_ssize_t i
    PyErr_CheckSignals()
    for i in range(objective.size):
        value -= 0.5 * penalty[i] * theta[i] * theta[i]
        gradient_out[i] -= penalty[i] * theta[i]
        if not isfinite(gradient_out[i]):
            return -INFINITY
    return value if isfinite(value) else -INFINITY


cdef inline void update_row(Output row, Py_ssize_t i, Input step, Input twist, Py_ssize_t n) noexcept nogil:
    # BFGS changes the inverse by the outer products of `step` and `twist`, both ways round.
    cdef Py_ssize_t j
    cdef double of_step = twist[i], of_twist = step[i]
    for j in range(n):
        row[j] += of_step * step[j] + of_twist * twist[j]


def ascend(Objective objective not None, theta, penalty, inverse, double tolerance, Py_ssize_t max_steps,
           inverse_out=None):
    """Maximise `objective(theta) - sum(penalty * theta**2) / 2` by BFGS with a weak Wolfe line search.

    `inverse` approximates the inverse of minus the Hessian; if it is singular, the search stays in its span. The
    search ends when twice the predicted gain is below `tolerance`. Returns the point, the penalised value and
    gradient there, the number of steps, and that last predicted figure. `inverse_out` receives what the search has
    made of `inverse`.
    """
    cdef Py_ssize_t i, _attempt, steps = 0, n = objective.size
    theta, inverse = checked(theta, float, (n,)).copy(), checked(inverse, float, (n, n)).copy()
    penalty, gradient, work = checked(penalty, float, (n,)), np.empty(n), np.zeros((6, n))
    cdef double* x = <double*> address(theta)
    cdef double* g = <double*> address(gradient)
    cdef double* v = <double*> address(inverse)
    cdef const double* s = <double*> address(penalty)
    cdef double* direction = <double*> address(work)
    cdef double* trial = direction + n
    cdef double* trial_g = trial + n
    cdef double* image = trial_g + n  # of the new gradient, under the inverse before its update
    cdef double* step = image + n     # the latest update, which reaches `v` in the next pass over it
    cdef double* twist = step + n
    cdef double value = penalised(objective, x, s, g), slope = INFINITY
    cdef double trial_value, trial_slope, size, longest, low, high, noise, bend, stretch
    pulse = PULSE.get()
    for i in range(n):
        direction[i] = dot(v + i * n, g, n)
    while value > -INFINITY:
        longest = INFINITY
        for i in range(n):
            if fabs(direction[i]) * longest > LONGEST_STEP:
                longest = LONGEST_STEP / fabs(direction[i])
        slope = dot(direction, g, n)
        if not slope >= tolerance or steps == max_steps:
            break
        size, low, high, noise = min(1.0, longest), 0.0, INFINITY, 1e-14 * (1.0 + fabs(value))
        for _attempt in range(40):
            for i in range(n):
                trial[i] = x[i] + size * direction[i]
            trial_value = penalised(objective, trial, s, trial_g)
            trial_slope = dot(direction, trial_g, n)
            if trial_value < value + 1e-4 * size * slope - noise:
                high = size
                # The top of the parabola through both values, kept well inside the bracket.
                size = 0.5 * slope * size * size / (value + slope * size - trial_value)
                size = min(max(size, low + 0.1 * (high - low)), low + 0.6 * (high - low))
            elif trial_slope > 0.9 * slope and size < longest and high == INFINITY:
                low, size = size, min(4.0 * size, longest)
            else:
                break
        else:
            break
        steps += 1
        if pulse is not None:
            pulse(trial_value)
        value, bend = trial_value, size * (slope - trial_slope)
        for i in range(n):
            update_row(v + i * n, i, step, twist, n)
            image[i] = dot(v + i * n, trial_g, n)
        fill(twist, 0.0, n)
        if bend > 1e-8 * size * slope:
            add_scaled(g, -1.0, trial_g, n)
            for i in range(n):
                step[i] = size * direction[i]
                twist[i] = (image[i] - direction[i]) / bend
            stretch = (1.0 - dot(twist, g, n)) / bend
            add_scaled(twist, 0.5 * stretch, step, n)
            add_scaled(image, dot(twist, trial_g, n), step, n)
            add_scaled(image, dot(step, trial_g, n), twist, n)
        memcpy(direction, image, n * sizeof(double))
        memcpy(x, trial, n * sizeof(double))
        memcpy(g, trial_g, n * sizeof(double))
    if inverse_out is not None:
        for i in range(n):
            update_row(v + i * n, i, step, twist, n)
        inverse_out[:] = inverse
    return theta, value, gradient, steps, slope


def gradients_around(Objective objective not None, theta, steps):
    """Return the gradient at `theta + step` for each row of `steps`."""
    cdef Py_ssize_t i, m = len(steps), n = objective.size
    points = checked(checked(theta, float, (n,)) + steps, float, (m, n))
    result = np.empty((m, n))
    cdef const double* x = <double*> address(points)
    cdef double* out = <double*> address(result)
    pulse = PULSE.get()
    for i in range(m):
        objective.evaluate(x + i * n, out + i * n)
        if pulse is not None:
            pulse(None)
        PyErr_CheckSignals()
    return result
