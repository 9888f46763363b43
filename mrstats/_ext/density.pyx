"""A posterior density: priors and a change of coordinates around a likelihood, with no Python in a step."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, M_PI, cos, exp, expm1, fabs, isfinite, lgamma, log, log1p, sqrt, tan, tanh
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from mrstats._ext.base cimport CLOGLOG, LOG, LOGIT, LOGLOG, PROBIT, SIN, Objective, address
from mrstats._ext.links cimport invert_link
from mrstats._ext.vector cimport add_scaled, dot, fill

import numpy as np

from mrstats._ext.base import check_range, checked

cdef enum:
    NORMAL, STUDENT, BETA, GAMMA, INVERSE_GAMMA, LOGNORMAL, LOGUNIFORM, LOGISTIC, LAPLACE, PENALISED

cdef double STIFFNESS = 3.0  # of a wall: its softness is this fraction of a unit of y

FAMILY_CODES = {
    "norm": NORMAL, "t": STUDENT, "beta": BETA, "gamma": GAMMA, "invgamma": INVERSE_GAMMA, "lognorm": LOGNORMAL,
    "loguniform": LOGUNIFORM, "logistic": LOGISTIC, "laplace": LAPLACE, "penalised": PENALISED,
}

# One free number y with its prior. Its coordinate is c = origin + unit * (y, exp(y) or expit(y), by its number of
# bounds), its value is the inverse link of c, and (value - loc) / scale has the family's standard density with shapes
# a and b. A beta's shapes are the values of the elements `shapes` and `shapes + 1`, unless that is negative.
# With a positive `span`, y is first replaced by `unbend(y, span)`.
ctypedef struct Element:
    int64_t family, link, n_bounds, shapes
    double origin, unit, loc, scale, a, b, span

ELEMENT = np.dtype(
    [(name, np.int64) for name in ("family", "link", "n_bounds", "shapes")]
    + [(name, float) for name in ("origin", "unit", "loc", "scale", "a", "b", "span")]
)


cdef inline double digamma(double x) noexcept nogil:
    # The recurrence up to 10, then the asymptotic series (Abramowitz and Stegun 6.3.18).
    cdef double result = 0.0, r
    while x < 10.0:
        result -= 1.0 / x
        x += 1.0
    r = 1.0 / (x * x)
    return result + log(x) - 0.5 / x - r * (1.0 / 12 - r * (1.0 / 120 - r * (1.0 / 252 - r * (1.0 / 240 - r / 132))))


cdef inline double standard_density(int64_t family, double t, double a, double b, double* slope_out) noexcept nogil:
    # The log-density without its constant.
    cdef double u
    if family == NORMAL:
        slope_out[0] = -t
        return -0.5 * t * t
    if family == STUDENT:
        slope_out[0] = -(a + 1.0) * t / (a + t * t)
        return -0.5 * (a + 1.0) * log1p(t * t / a)
    if family == LOGISTIC:
        slope_out[0] = -tanh(0.5 * t)
        return -fabs(t) - 2.0 * log1p(exp(-fabs(t)))
    if family == LAPLACE:
        slope_out[0] = -1.0 if t > 0.0 else 1.0
        return -fabs(t)
    if family == BETA:
        u, slope_out[0] = 0.0, 0.0
        if a != 1.0:
            u, slope_out[0] = (a - 1.0) * log(t), (a - 1.0) / t
        if b != 1.0:
            u += (b - 1.0) * log1p(-t)
            slope_out[0] -= (b - 1.0) / (1.0 - t)
        return u
    u = log(t)
    if family == GAMMA:
        slope_out[0] = (a - 1.0) / t - 1.0
        return (a - 1.0) * u - t
    if family == INVERSE_GAMMA:
        slope_out[0] = (1.0 / t - a - 1.0) / t
        return -(a + 1.0) * u - 1.0 / t
    if family == LOGNORMAL:
        slope_out[0] = -(1.0 + u / (a * a)) / t
        return -u - 0.5 * u * u / (a * a)
    slope_out[0] = -1.0 / t
    return -u


cdef inline double log_expit_slope(double x, double* slope_out) noexcept nogil:
    cdef double e = exp(-fabs(x))
    slope_out[0] = (e - 1.0) / (e + 1.0) if x > 0.0 else (1.0 - e) / (e + 1.0)
    return -fabs(x) - 2.0 * log1p(e)


cdef inline double softplus(double x) noexcept nogil:
    return max(x, 0.0) + log1p(exp(-fabs(x)))


cdef inline double unbend(double y, double span, double* slope_out, double* bend_out) noexcept nogil:
    # The logit of a share that is y / span, but for soft walls at 0 and 1; its slope; and the slope of the log of that.
    cdef double t = STIFFNESS * y, k = STIFFNESS * span, size = log(-expm1(-k))
    cdef double under = softplus(-t), over = softplus(t - k)
    cdef double below = softplus(size + t - over), above = softplus(size + k - t - under)
    cdef double rate = exp(size - under - over)
    slope_out[0] = STIFFNESS * k * (rate / below) / above
    bend_out[0] = STIFFNESS * (exp(-over) - exp(-under) - rate / below + rate / above)
    return log(below / above)


cdef inline double log_link_slope(int64_t link, double c, double* slope_out) noexcept nogil:
    # The Jacobian of an inverse link. Unlike the engine's, it is not clipped, so that every prior stays proper.
    if link == LOGIT:
        return log_expit_slope(c, slope_out)
    if link == PROBIT:
        slope_out[0] = -c
        return -0.5 * c * c - 0.5 * log(2.0 * M_PI)
    if link == CLOGLOG:
        slope_out[0] = 1.0 - exp(c)
        return c - exp(c)
    if link == LOGLOG:
        slope_out[0] = exp(-c) - 1.0
        return -c - exp(-c)
    if link == SIN:
        slope_out[0] = -tan(c)
        return log(0.5 * cos(c))
    slope_out[0] = 1.0 if link == LOG else 0.0
    return slope_out[0] * c


@cython.final
cdef class Density(Objective):
    """The log-posterior, up to a constant, of free numbers with one of `elements` each. One thread may use it.

    The elements are the scales, then the penalised coefficients, then the rest. A penalised coefficient is normal
    with precision `scales**-2 @ penalties`. The likelihood's coefficients are the sparse matrix `entries` =
    (coefficient, element, weight) times the coordinates, and must keep `rows @ theta <= limits` for `walls` = (rows,
    limits).

    With `whitening` = (pull, information, coupling), the argument is z, and the free numbers follow in turn:

        y[j] = s**2 * (pull[j] - coupling[j, :j] @ y[:j]) + s * z[j],   s = (information[j] + precision[j]) ** -0.5

    As a scale falls to zero, its coefficients become scale * z: the non-centred form.
    """

    cdef Objective likelihood
    cdef const Element* elements
    cdef readonly Py_ssize_t n_scales, n_penalised
    cdef Py_ssize_t n_entries, n_walls
    cdef const int64_t* entry_coefficient
    cdef const int64_t* entry_element
    cdef const double* entry_weight
    cdef const double* penalties
    cdef const double* wall_rows
    cdef const double* wall_limits
    cdef const double* pull
    cdef const double* information
    cdef const double* coupling
    # By element: numbers, their derivatives by the one before, and the gradient by each.
    cdef double* y
    cdef double* coordinate
    cdef double* value
    cdef double* precision
    cdef double* spread
    cdef double* target
    cdef double* coordinate_slope
    cdef double* value_slope
    cdef double* by_y
    cdef double* by_coordinate
    cdef double* by_value
    cdef double* by_precision
    cdef double* theta
    cdef double* by_theta

    def __init__(self, Objective likelihood not None, elements, penalties, entries, walls, whitening=None):
        cdef Py_ssize_t n = len(elements), k = likelihood.size
        self.arguments = (likelihood, elements, penalties, entries, walls, whitening)
        self.likelihood, self.size, self.n_entries, self.n_walls = likelihood, n, len(entries[0]), len(walls[1])
        self.n_scales, self.n_penalised = penalties.shape
        check_range(np.array(self.n_scales + self.n_penalised), 0, n + 1)
        check_range(elements["shapes"], -1, max(n - 1, 0))
        check_range(entries[0], 0, k)
        check_range(entries[1], 0, n)
        self.elements = <Element*> self.hold(elements, ELEMENT, (n,))
        self.penalties = <double*> self.hold(penalties, float, penalties.shape)
        self.entry_coefficient = <int64_t*> self.hold(entries[0], np.int64, (self.n_entries,))
        self.entry_element = <int64_t*> self.hold(entries[1], np.int64, (self.n_entries,))
        self.entry_weight = <double*> self.hold(entries[2], float, (self.n_entries,))
        self.wall_rows = <double*> self.hold(walls[0], float, (self.n_walls, k))
        self.wall_limits = <double*> self.hold(walls[1], float, (self.n_walls,))
        if whitening is not None:
            self.pull = <double*> self.hold(whitening[0], float, (n,))
            self.information = <double*> self.hold(whitening[1], float, (n,))
            self.coupling = <double*> self.hold(whitening[2], float, (n, n))
        cdef double* work = <double*> self.hold(np.zeros(12 * n + 2 * k), float, (12 * n + 2 * k,))
        self.y, self.coordinate, self.value, self.precision = work, work + n, work + 2 * n, work + 3 * n
        self.spread, self.target = work + 4 * n, work + 5 * n
        self.coordinate_slope, self.value_slope = work + 6 * n, work + 7 * n
        self.by_y, self.by_coordinate = work + 8 * n, work + 9 * n
        self.by_value, self.by_precision = work + 10 * n, work + 11 * n
        self.theta, self.by_theta = work + 12 * n, work + 12 * n + k

    cdef double forward(self, const double* z) noexcept nogil:
        # Finds every number from z, and returns the log of the Jacobians, whose gradient it starts.
        cdef Py_ssize_t i, j, n = self.size, m = self.n_scales
        cdef double result = 0.0, s
        fill(self.precision, 0.0, n)
        fill(self.by_y, 0.0, 4 * n)
        for j in range(n):
            if self.pull == NULL:
                self.y[j] = z[j]
            else:
                s = self.spread[j] = 1.0 / sqrt(self.information[j] + self.precision[j])
                self.target[j] = self.pull[j] - dot(self.coupling + j * n, self.y, j)
                self.y[j] = s * (s * self.target[j] + z[j])
                if self.elements[j].family == PENALISED:
                    result += log(s)
            result += self.place(j)
            if j < m:
                s = 1.0 / (self.value[j] * self.value[j])
                add_scaled(self.precision + m, s, self.penalties + j * self.n_penalised, self.n_penalised)
        fill(self.theta, 0.0, self.likelihood.size)
        for i in range(self.n_entries):
            self.theta[self.entry_coefficient[i]] += self.entry_weight[i] * self.coordinate[self.entry_element[i]]
        return result

    cdef inline double place(self, Py_ssize_t j) noexcept nogil:
        cdef const Element* e = self.elements + j
        cdef double y = self.y[j], result = 0.0, slope = 1.0, inner = 1.0, bend = 0.0
        if e.span > 0.0:
            y = unbend(y, e.span, &inner, &bend)
        if e.n_bounds == 1:
            result, self.by_y[j] = y, 1.0
            y = slope = exp(y)
        elif e.n_bounds == 2:
            result = log_expit_slope(y, self.by_y + j)
            y, slope = 1.0 / (1.0 + exp(-y)), exp(result)
        if e.span > 0.0:
            result, slope, self.by_y[j] = result + log(inner), slope * inner, self.by_y[j] * inner + bend
        self.value[j] = self.coordinate[j] = e.origin + e.unit * y
        self.coordinate_slope[j] = e.unit * slope
        invert_link(e.link, self.value + j, self.value_slope + j, 1)
        return result + log_link_slope(e.link, self.coordinate[j], self.by_coordinate + j)

    cdef double log_prior(self) noexcept nogil:
        cdef const Element* e
        cdef Py_ssize_t j, known = -1
        cdef double result = 0.0, t, a, b, slope, constant = 0.0, by_a = 0.0, by_b = 0.0
        for j in range(self.size):
            e = self.elements + j
            t, a, b = (self.value[j] - e.loc) / e.scale, e.a, e.b
            if e.family == PENALISED:
                result += 0.5 * (log(self.precision[j]) - self.precision[j] * t * t)
                self.by_value[j] -= self.precision[j] * t
                self.by_precision[j] = 0.5 * (1.0 / self.precision[j] - t * t)
                continue
            if e.shapes >= 0:
                a, b = self.value[e.shapes], self.value[e.shapes + 1]
                if e.shapes != known:
                    known, constant, slope = e.shapes, lgamma(a + b) - lgamma(a) - lgamma(b), digamma(a + b)
                    by_a, by_b = slope - digamma(a), slope - digamma(b)
                result += constant
                self.by_value[known] += by_a + log(t)
                self.by_value[known + 1] += by_b + log1p(-t)
            result += standard_density(e.family, t, a, b, &slope)
            self.by_value[j] += slope / e.scale
        return result

    cdef void backward(self, const double* z, double* gradient_out) noexcept nogil:
        cdef Py_ssize_t i, j, n = self.size, m = self.n_scales
        cdef double g, s
        for i in range(self.n_entries):
            self.by_coordinate[self.entry_element[i]] += self.entry_weight[i] * self.by_theta[self.entry_coefficient[i]]
        for j in range(n - 1, -1, -1):
            if j < m:
                g = dot(self.by_precision + m, self.penalties + j * self.n_penalised, self.n_penalised)
                self.by_value[j] -= 2.0 * g / (self.value[j] * self.value[j] * self.value[j])
            g = self.by_y[j] + self.coordinate_slope[j] * (
                self.by_coordinate[j] + self.value_slope[j] * self.by_value[j])
            if self.pull == NULL:
                gradient_out[j] = g
                continue
            s = self.spread[j]
            gradient_out[j] = g * s
            add_scaled(self.by_y, -g * s * s, self.coupling + j * n, j)
            self.by_precision[j] -= 0.5 * s * s * (1.0 + g * s * (2.0 * s * self.target[j] + z[j]))

    cdef double evaluate(self, const double* z, double* gradient_out) except? -1.0:
        cdef Py_ssize_t i, k = self.likelihood.size
        cdef double result = self.forward(z)
        result += self.log_prior()
        for i in range(k):
            if not isfinite(self.theta[i]):
                result = -INFINITY
        for i in range(self.n_walls):
            if dot(self.wall_rows + i * k, self.theta, k) > self.wall_limits[i]:
                result = -INFINITY
        if isfinite(result):
            result += self.likelihood.evaluate(self.theta, self.by_theta)
            self.backward(z, gradient_out)
            if isfinite(result + dot(gradient_out, gradient_out, self.size)):
                return result
        fill(gradient_out, 0.0, self.size)
        return -INFINITY

    def expand(self, points):
        """Return the likelihood's coefficients, the elements' values and their precisions, for each row of `points`."""
        cdef Py_ssize_t i, rows = len(points), n = self.size, k = self.likelihood.size
        points = checked(points, float, (rows, n))
        thetas, values, precisions = np.empty((rows, k)), np.empty((rows, n)), np.empty((rows, n))
        cdef const double* z = <double*> address(points)
        cdef double* theta_out = <double*> address(thetas)
        cdef double* value_out = <double*> address(values)
        cdef double* precision_out = <double*> address(precisions)
        for i in range(rows):
            self.forward(z + i * n)
            memcpy(theta_out + i * k, self.theta, k * sizeof(double))
            memcpy(value_out + i * n, self.value, n * sizeof(double))
            memcpy(precision_out + i * n, self.precision, n * sizeof(double))
            PyErr_CheckSignals()
        return thetas, values, precisions
