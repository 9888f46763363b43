"""An objective as C functions, for a sampler that runs in a thread of its own."""

cimport cython
from cpython.pythread cimport PyThread_get_thread_ident
from libc.math cimport isfinite
from libc.string cimport memcpy

from mrstats._ext.base cimport Objective
from mrstats._ext.vector cimport add_scaled, dot, fill

cdef extern from "Python.h":
    ctypedef enum PyGILState_STATE:
        PyGILState_LOCKED
    PyGILState_STATE PyGILState_Ensure()
    void PyGILState_Release(PyGILState_STATE state)


@cython.final
cdef class Target:
    """The density of a chain that is to take `length` draws.

    `addresses` has those of the density, of the function that records a draw, and of the last argument of both. They
    return 0, or 1 where the density is zero. The sampler panics on a fatal error; so once `stopped` is set, or the
    objective has raised `error`, a standard normal takes its place at no cost until the caller ends the chain.
    """

    cdef Objective objective
    cdef Py_ssize_t length
    cdef long thread
    cdef public bint stopped
    cdef readonly Py_ssize_t n_draws
    cdef readonly object error

    def __init__(self, Objective objective not None, length):
        self.objective, self.length = objective, length

    cdef void keep_thread(self) noexcept:
        # Python builds and destroys its state for a foreign thread each time that the thread takes the GIL, which costs
        # more than most likelihoods. An extra claim keeps that state until the chain ends.
        cdef long thread = PyThread_get_thread_ident()
        cdef bint running = not self.stopped and self.n_draws < self.length
        if running and not self.thread:
            PyGILState_Ensure()
            self.thread = thread
        elif not running and self.thread == thread:
            PyGILState_Release(PyGILState_LOCKED)
            self.thread = 0

    @property
    def addresses(self):
        return <size_t> &target_density, <size_t> &target_record, <size_t> <void*> self


cdef int target_density(size_t n, const double* z, double* gradient_out, double* value_out,
                        void* owner) noexcept with gil:
    cdef Target target = <Target> owner
    if n != <size_t> target.objective.size:
        return -1
    target.keep_thread()
    if not target.stopped:
        try:
            value_out[0] = target.objective.evaluate(z, gradient_out)
        except BaseException as error:
            target.error, target.stopped = error, True
    if target.stopped:
        fill(gradient_out, 0.0, n)
        add_scaled(gradient_out, -1.0, z, n)
        value_out[0] = -0.5 * dot(z, z, n)
    return 0 if isfinite(value_out[0]) else 1


cdef int target_record(size_t n, size_t n_out, const double* z, double* out, void* owner) noexcept with gil:
    if n != n_out:
        return -1
    memcpy(out, z, n * sizeof(double))
    (<Target> owner).n_draws += 1
    (<Target> owner).keep_thread()
    return 0
