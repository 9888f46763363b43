# Inverse links over a run of numbers, compiled into each build of the engine.

from libc.math cimport cos, erfc, sin

from mrstats._ext.base cimport CLOGLOG, LOG, LOGIT, LOGLOG, PROBIT, SIN
from mrstats._ext.vector cimport Input, Output, clip, exp_in_range, fill, logistic, vexp, vlog


cdef inline void invert_link(int link, Output x, Output slope_out, Py_ssize_t n) noexcept nogil:
    # Replaces each linear predictor in `x` by its value. The sigmoid links stop just short of 0 and 1.
    cdef Py_ssize_t i
    cdef double e
    if link == LOGIT:
        for i in range(n):
            e = logistic(x[i])
            x[i] = e
            slope_out[i] = e * (1.0 - e)
    elif link == CLOGLOG:
        for i in range(n):
            e = vexp(clip(x[i], -700.0, 3.55))
            x[i] = 1.0 - vexp(-e) if e > 1e-3 else e * (1.0 - e * (0.5 - e * (1.0 / 6.0 - e / 24.0)))
            slope_out[i] = e * (1.0 - x[i])
    elif link == LOGLOG:
        for i in range(n):
            e = vexp(clip(-x[i], -35.0, 6.5))
            x[i] = vexp(-e)
            slope_out[i] = e * x[i]
    elif link == PROBIT:
        for i in range(n):
            e = clip(x[i], -37.0, 7.9)
            x[i] = 0.5 * erfc(-0.7071067811865476 * e)
            slope_out[i] = 0.3989422804014327 * vexp(-0.5 * e * e)
    elif link == LOG:
        for i in range(n):
            x[i] = vexp(x[i])
            slope_out[i] = x[i]
    elif link == SIN:
        for i in range(n):
            slope_out[i] = 0.5 * cos(x[i])
            x[i] = 0.5 + 0.5 * sin(x[i])
    else:
        fill(slope_out, 1.0, n)


cdef inline void odds_against(Output x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        x[i] = clip(-x[i], -400.0, 400.0)
    for i in range(n):  # a loop of its own, as one long chain of dependent operations would stall
        x[i] = exp_in_range(x[i])


cdef inline void invert_odds(Output out, double scale, Input odds, Py_ssize_t n) noexcept nogil:
    # The inverse logit of a sum, from the odds against each of its two parts. The constant keeps it below 1.
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = 1.0 / (1.0000000000000002 + scale * odds[i])


cdef inline void logit_slope(Output slope_out, Input value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        slope_out[i] = value[i] * (1.0 - value[i])


cdef inline void raise_to(double power, Output x, Output slope, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double base
    for i in range(n):
        base = x[i] if x[i] > 1e-300 else 1e-300
        x[i] = vexp(power * vlog(base))
        # A short interval must not round a value just below 1 up to 1.
        x[i] = 0.9999999999999999 if (x[i] == 1.0) & (base < 1.0) else x[i]
        slope[i] *= power * x[i] / base
