# The derivatives of a link, for the collectors, which see values and no linear predictors.

from mrstats._ext.base cimport CLOGLOG, LOGIT, LOGLOG
from mrstats._ext.vector cimport Input, Output, fill, vexp, vlog


cdef inline double complement(double log_v) noexcept nogil:
    # 1 - v, to full precision even for survival through a second.
    cdef double x = log_v
    cdef double series = -x * (1.0 + x * (1.0 / 2.0 + x * (1.0 / 6.0 + x * (1.0 / 24.0 + x / 120.0))))
    cdef double direct = 1.0 - vexp(x)
    return series if x > -2e-3 else direct


cdef inline void link_slopes(int link, double power, Input value, Output slope_out, Output bend_out,
                             Py_ssize_t n) noexcept nogil:
    # From the values alone: their derivative by the linear predictor, and the second derivative divided by the first.
    cdef Py_ssize_t i
    cdef double v, rest, hazard
    if link == LOGIT and power == 1.0:
        for i in range(n):
            slope_out[i] = value[i] * (1.0 - value[i])
            bend_out[i] = 1.0 - 2.0 * value[i]
        return
    # With v the value before the power, `slope_out` holds log(v) and then v' / v, and `bend_out` v'' / v'.
    for i in range(n):
        slope_out[i] = vlog(value[i] if value[i] > 1e-300 else 1e-300) / power
    if link == LOGIT:
        for i in range(n):
            slope_out[i] = complement(slope_out[i])
            bend_out[i] = 2.0 * slope_out[i] - 1.0
    elif link == CLOGLOG:
        for i in range(n):
            v, rest = vexp(slope_out[i]), complement(slope_out[i])
            hazard = -vlog(rest if rest > 1e-300 else 1e-300)
            hazard = hazard if v > 1e-3 else v * (1.0 + v * (1.0 / 2.0 + v * (1.0 / 3.0 + v * (1.0 / 4.0 + v / 5.0))))
            slope_out[i] = hazard * rest / v
            bend_out[i] = 1.0 - hazard
    elif link == LOGLOG:
        for i in range(n):
            slope_out[i] = -slope_out[i]
            bend_out[i] = slope_out[i] - 1.0
    else:  # the log link
        fill(slope_out, 1.0, n)
        fill(bend_out, 1.0, n)
    for i in range(n):
        bend_out[i] += (power - 1.0) * slope_out[i]
        slope_out[i] *= power * value[i]
