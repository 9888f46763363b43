"""The compiled interfaces: a design's predictor, a model's kernel, a collector, and the estimators' objective."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.string cimport memcpy

import importlib

import numpy as np

cdef extern from *:
    """
    #if defined(_M_X64)
    #include <intrin.h>
    static int mr_has_avx2(void) {
        int basic[4], extended[4];
        __cpuid(basic, 1);
        __cpuidex(extended, 7, 0);
        return (basic[2] >> 12 & 1) && (basic[2] >> 27 & 1) && (extended[1] >> 5 & 1) && (_xgetbv(0) & 6) == 6;
    }
    #elif defined(__x86_64__)
    static int mr_has_avx2(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
    #else
    static int mr_has_avx2(void) { return 0; }
    #endif
    """
    bint mr_has_avx2()

LINK_CODES = {
    "logit": LOGIT, "probit": PROBIT, "cloglog": CLOGLOG, "loglog": LOGLOG, "log": LOG, "sin": SIN,
    "identity": IDENTITY,
}


def has_avx2():
    """Whether this processor can run the AVX2/FMA build."""
    return mr_has_avx2()


def rebuild(name, arguments):
    """Unpickle a compiled object, with the build that suits the machine it has arrived on."""
    return getattr(importlib.import_module("mrstats._ext"), name)(*arguments)


def checked(array, dtype, tuple shape):
    """Return `array` as a contiguous array of `dtype`, refusing any other shape."""
    array = np.ascontiguousarray(array, dtype=dtype)
    if array.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, got {array.shape}")
    return array


def check_range(array, low, high):
    """Refuse an array of indices with any outside `low <= index < high`."""
    if array.size and (array.min() < low or array.max() >= high):
        raise ValueError(f"indices must lie in [{low}, {high}), got {array.min()} to {array.max()}")


cdef void* address(array) except NULL:
    # Valid for as long as the caller keeps `array` alive.
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* pointer = view.buf
    PyBuffer_Release(&view)
    return pointer


cdef class Compiled:
    """Keeps the arrays behind its pointers alive, and pickles as the `arguments` of its constructor."""

    def __cinit__(self):
        self.held = []

    cdef void* hold(self, array, dtype, tuple shape) except NULL:
        array = checked(array, dtype, shape)
        self.held.append(array)
        return address(array)

    def __reduce__(self):
        return rebuild, (type(self).__name__, self.arguments)


cdef class Predictor(Compiled):
    """One parameter's design, ready for the engine.

    With `u = index[stratum, slot]`, the linear predictor of a row at a slot is

        b[u, 0] + sum_j b[u, j] * z_j[row or (slot, row)]

    where `z` runs over `row_columns` (k, n_rows) and then `cell_columns` (k, n_slots, n_rows), and the flattened
    table `b` is the sparse matrix `entries` = (position in b, coefficient, weight) times the coefficients. The value
    is the inverse link of that, or `fixed[u]` where that is a number, raised to `power[slot]`.

    Cells with the same `family` have the same `b[u, 1:]` whatever the coefficients, as in `time + weight`. Under the
    logit link they then share one exponential for each row, and one gradient by those slopes.
    """

    def __init__(self, link, index, fixed, power, row_columns, cell_columns, entries, n_coefficients, family=None):
        self.arguments = (link, index, fixed, power, row_columns, cell_columns, entries, n_coefficients, family)
        cdef Plan* p = &self.plan
        p.link = LINK_CODES[link]
        p.n_strata, p.n_slots = index.shape
        p.n_row_columns, p.n_rows = row_columns.shape
        p.n_cell_columns, p.n_cells, p.n_entries = len(cell_columns), len(fixed), len(entries[0])
        p.n_coefficients = n_coefficients
        check_range(index, 0, p.n_cells)
        check_range(entries[0], 0, p.n_cells * (1 + p.n_row_columns + p.n_cell_columns))
        check_range(entries[1], 0, n_coefficients)
        p.index = <int32_t*> self.hold(index, np.int32, index.shape)
        if family is not None and p.link == LOGIT and p.n_cell_columns == 0:
            p.family = <int32_t*> self.hold(family, np.int32, (p.n_cells,))
        p.fixed = <double*> self.hold(fixed, float, (p.n_cells,))
        p.power = <double*> self.hold(power, float, (p.n_slots,))
        p.row_columns = <double*> self.hold(row_columns, float, row_columns.shape)
        p.cell_columns = <double*> self.hold(cell_columns, float, (p.n_cell_columns, p.n_slots, p.n_rows))
        p.entry_value = <int64_t*> self.hold(entries[0], np.int64, (p.n_entries,))
        p.entry_coefficient = <int64_t*> self.hold(entries[1], np.int64, (p.n_entries,))
        p.entry_weight = <double*> self.hold(entries[2], float, (p.n_entries,))


cdef class Kernel(Compiled):
    """A likelihood: parameter values in, log-probabilities and their gradient out, one block at a time.

    A subclass sets `arguments`, `n_rows`, `n_slots` (one count for each parameter), `first_slot` (an array
    [start, parameter] of the first slot that a block uses) and the scratch sizes, and implements `run`. Several
    threads may call `run` at once, so it changes nothing but the block.

    A kernel that `is_chain` gets exact second derivatives from its gradient. Its parameters have the same slots, and
    a row's probability L is linear in each value and depends on the later slots only through one product. So each
    second derivative of L is a first one times a ratio, which `ratios` gives by lane for the slot `block.start`:

        d2 L / d x[k, s] d x[l, t] = carry[k, s] * d L / d x[l, t]   for s < t
        d2 L / d x[0, s] d x[l, s] = pair[l, s] * d L / d x[l, s]    for 0 < l; the others do not meet in a slot
    """

    cdef void run(self, Block* block) noexcept nogil:
        pass

    cdef void ratios(self, Block* block, double** carry_out, double** pair_out) noexcept nogil:
        pass

    def live_histories(self):
        """Return `sign`, `last` and `stop` if this is the exact HistoryKernel of phi and p alone; else None.

        An engine then has a quicker way through some blocks.
        """
        return None

    def sampler(self, seed):
        """Return this kernel with the complete-data gradient of latent states drawn anew at each run; None if none.

        A sampler is for one thread, and its log-probabilities stay exact. A kernel with states of its own overrides
        this; one that wraps another among its `arguments` draws the other's.
        """
        drawn = [part.sampler(seed) if isinstance(part, Kernel) else None for part in self.arguments]
        if all([part is None for part in drawn]):
            return None
        return type(self)(*[old if new is None else new for old, new in zip(self.arguments, drawn)])


cdef class Collector(Compiled):
    """Takes from one pass of an engine what the sum over rows would lose. It is for one thread.

    `add` sees each block as the kernel left it, with its values and gradient. In a mixture it does so for each node,
    with the weights times that node's posterior probabilities. `close` follows, with the rows' own weights.
    """

    cdef void add(self, Block* block) noexcept nogil:
        pass

    cdef void close(self, Block* block) noexcept nogil:
        pass


cdef class Objective(Compiled):
    """A log-likelihood of `size` coefficients with its gradient: `value, gradient = objective(theta)`.

    A Cython subclass overrides `evaluate`.
    """

    @property
    def information(self):
        """A function of theta that gives minus the exact Hessian, or None if differences of the gradient must."""
        return None

    cdef double evaluate(self, const double* theta, double* gradient_out) except? -1.0:
        raise NotImplementedError

    def __call__(self, theta):
        theta, gradient = checked(theta, float, (self.size,)), np.empty(self.size)
        return self.evaluate(<double*> address(theta), <double*> address(gradient)), gradient


cdef class Callback(Objective):
    """An objective computed by a Python function, `function(theta) -> (value, gradient)`."""

    def __init__(self, function, size, information=None):
        self.arguments, self.size = (function, size, information), size

    @property
    def information(self):
        """The function that was given for minus the exact Hessian, or None."""
        return self.arguments[2]

    cdef double evaluate(self, const double* theta, double* gradient_out) except? -1.0:
        point = np.empty(self.size)
        memcpy(address(point), theta, self.size * sizeof(double))
        value, gradient = self.arguments[0](point)
        gradient = checked(gradient, float, (self.size,))
        memcpy(gradient_out, address(gradient), self.size * sizeof(double))
        return value
