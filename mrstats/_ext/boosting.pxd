from mrstats._ext.base cimport Compiled


cdef class Learner(Compiled):
    cdef readonly Py_ssize_t reach  # one past the last coefficient that it reads or moves
    cdef double fit(self, const double* gradient) noexcept
    cdef int add_fit(self, double size, double* step) except -1


cdef int choose(tuple learners, const double* gradient, double size, double* step) except -2
cdef int check_teams(tuple teams, Py_ssize_t n_groups, Py_ssize_t size) except -1
