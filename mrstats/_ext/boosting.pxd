from mrstats._ext.base cimport Compiled


cdef class Learner(Compiled):
    cdef readonly Py_ssize_t reach  # one past the last coefficient that it reads or moves
    cdef double fit(self, const double* gradient) noexcept
    cdef int add_fit(self, double size, double* step) except -1
