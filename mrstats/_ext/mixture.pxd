# The arithmetic of a mixture over nodes, on a block's lanes, compiled into each build of the engine.

from mrstats._ext.vector cimport Input, Output, add_scaled, fill, total, vexp, vlog


cdef inline void multiply(Output out, Input x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] *= x[i]


cdef inline void add_product(Output out, Input x, Input y, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += x[i] * y[i]


cdef inline double ratio_of(double log_ratio) noexcept nogil:
    # A ratio that can change no digit is 0, as products of tiny numbers would be subnormal, and slow.
    cdef double ratio = vexp(log_ratio)
    return 0.0 if log_ratio <= -300.0 else ratio


cdef inline bint relative_to(Output out, Input loglike, double log_mass, Input reference, Py_ssize_t n) noexcept nogil:
    # One node's joint probabilities as multiples of exp(reference). Returns whether all are far from overflowing.
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = ratio_of(loglike[i] + log_mass - reference[i])
    return total(out, n) < 1e200


cdef inline void to_relative(Output by_node, Output largest_out, Py_ssize_t n_nodes, Py_ssize_t n) noexcept nogil:
    # Replaces the logs of joint probabilities [node][lane] by the probabilities as multiples of each lane's largest.
    cdef Py_ssize_t q, i
    cdef double x
    fill(largest_out, -1e300, n)
    for q in range(n_nodes):
        for i in range(n):
            x = by_node[q * n + i]
            largest_out[i] = x if x > largest_out[i] else largest_out[i]
    for q in range(n_nodes):
        for i in range(n):
            x = by_node[q * n + i] - largest_out[i]
            by_node[q * n + i] = ratio_of(x if x == x else -1e300)


cdef inline void normalise(Output by_node, Input reference, Output loglike_out, Output scale_out, Py_ssize_t n_nodes,
                           Py_ssize_t n) noexcept nogil:
    # Multiplies joint probabilities, which are multiples of exp(reference), by the scale that makes them sum to 1.
    cdef Py_ssize_t q, i
    fill(scale_out, 0.0, n)
    for q in range(n_nodes):
        add_scaled(scale_out, 1.0, by_node + q * n, n)
    for i in range(n):
        loglike_out[i] = reference[i] + vlog(scale_out[i])
        scale_out[i] = 1.0 / scale_out[i] if scale_out[i] > 0.0 else 0.0
    for q in range(n_nodes):
        multiply(by_node + q * n, scale_out, n)


# Each of these turns a gradient by value into one by linear predictor. It adds that to `by_shift`, and `share` of it
# to `out`. They differ in how the link's slope is known.

cdef inline void fold_scaled(Output out, Output by_shift, Input share, Input gradient, double slope,
                             Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double x
    for i in range(n):
        x = gradient[i] * slope
        by_shift[i] += x
        out[i] += share[i] * x


cdef inline void fold_sloped(Output out, Output by_shift, Input share, Input gradient, Input slope,
                             Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double x
    for i in range(n):
        x = gradient[i] * slope[i]
        by_shift[i] += x
        out[i] += share[i] * x


cdef inline void fold_logit(Output out, Output by_shift, Input share, Input gradient, Input value,
                            Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double x
    for i in range(n):
        x = gradient[i] * value[i] * (1.0 - value[i])
        by_shift[i] += x
        out[i] += share[i] * x
