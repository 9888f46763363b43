from libc.stdint cimport int32_t, int64_t

# What a kernel sees: `n` adjacent rows ("lanes") of one stratum that all start at one occasion.
ctypedef struct Block:
    Py_ssize_t row        # the first row, for finding the block in the kernel's own arrays
    Py_ssize_t n
    Py_ssize_t stratum
    Py_ssize_t start
    bint differentiate    # False when only `loglike` is wanted
    const double* weight  # IN  [lane]; may be zero or negative
    double*** value       # IN  [parameter][slot][lane], after the link; slots may share their memory
    double** gradient     # OUT [parameter][slot * n + lane]: weight * d loglike / d value, from the first slot on
    double* loglike       # OUT [lane], unweighted; -infinity for an impossible history
    double* scratch       # Kernel.scratch_per_lane * n + Kernel.scratch_per_block numbers


# The arrays of a Predictor, in a form that needs no GIL.
ctypedef struct Plan:
    Py_ssize_t n_rows, n_strata, n_slots, n_cells, n_coefficients, n_entries
    Py_ssize_t n_row_columns, n_cell_columns
    int link
    const int32_t* index
    const int32_t* family  # NULL if there is none
    const double* fixed
    const double* power
    const double* row_columns
    const double* cell_columns
    const int64_t* entry_value
    const int64_t* entry_coefficient
    const double* entry_weight


cdef enum:
    LOGIT, PROBIT, CLOGLOG, LOGLOG, LOG, SIN, IDENTITY


cdef class Compiled:
    cdef readonly tuple arguments
    cdef list held
    cdef void* hold(self, array, dtype, tuple shape) except NULL


cdef class Predictor(Compiled):
    cdef Plan plan


cdef class Kernel(Compiled):
    cdef readonly Py_ssize_t n_rows, scratch_per_lane, scratch_per_block
    cdef readonly tuple n_slots
    cdef readonly object first_slot
    cdef readonly bint is_chain
    cdef void run(self, Block* block) noexcept nogil
    cdef void ratios(self, Block* block, double** carry_out, double** pair_out) noexcept nogil


cdef class Collector(Compiled):
    cdef void add(self, Block* block) noexcept nogil
    cdef void close(self, Block* block) noexcept nogil


cdef class Objective(Compiled):
    cdef public Py_ssize_t size
    cdef double evaluate(self, const double* theta, double* gradient_out) except? -1.0


cdef void* address(array) except NULL
