# Vectorisable arithmetic; see vector.h.

cdef extern from "vector.h" nogil:
    double clip "mr_clip"(double x, double low, double high) noexcept
    double vexp "mr_exp"(double x) noexcept
    double exp_in_range "mr_exp_in_range"(double x) noexcept
    double vlog "mr_log"(double x) noexcept
    double logistic "mr_logistic"(double x) noexcept
    double total "mr_sum"(const double* x, Py_ssize_t n) noexcept
    double dot "mr_dot"(const double* x, const double* y, Py_ssize_t n) noexcept
    double add_logit_chain "mr_add_logit_chain"(double* to, const double* gradient, const double* value,
                                                Py_ssize_t n) noexcept

cdef extern from *:
    # Arguments that do not overlap, which spares a loop its run-time checks.
    ctypedef const double* Input "const double* __restrict"
    ctypedef double* Output "double* __restrict"


cdef inline void fill(Output out, double value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = value


cdef inline void add_scaled(Output out, double scale, Input x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += scale * x[i]
