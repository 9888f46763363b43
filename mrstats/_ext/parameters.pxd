# From a predictor's table to a block's values, and from their gradient back, compiled into each build of the engine.

from libc.math cimport fabs, isnan, pow
from libc.stdint cimport int32_t

from mrstats._ext.base cimport Block, Plan
from mrstats._ext.links cimport invert_link, invert_odds, logit_slope, odds_against, raise_to
from mrstats._ext.mixture cimport add_product, fold_logit, fold_scaled, fold_sloped, multiply
from mrstats._ext.vector cimport Input, Output, add_logit_chain, add_scaled, dot, fill, total, vexp

# One of a kernel's parameters, as one thread has it during one pass.
ctypedef struct Parameter:
    const Plan* plan
    Py_ssize_t n_rows
    const double* table         # b of the predictor
    const double* shared        # [cell]: the inverse link of `table`, if `is_shared`
    const double* shared_slope
    const double* offset        # [slot][row], or NULL
    double* cell_gradient_out   # [slot][row], or NULL
    bint is_shared              # whether all the lanes of a block have the same values
    bint varies_by_cell         # whether two slots of one cell may differ
    bint is_target              # whether a mixture's nodes shift it
    # For the block at hand:
    Py_ssize_t first            # slot
    double shift                # at which `values` stand
    double** values             # [slot], which point into `buffer`
    double* buffer              # [slot][lane]
    double* slopes
    double* gradient            # as the kernel leaves it
    double* folded              # that summed over a mixture's nodes; NULL if there is no mixture
    double* by_row              # [lane], spare
    double* levels              # [value, slope][slot] of a target that `is_shared`


cdef inline Py_ssize_t width(const Plan* p) noexcept nogil:
    return 1 + p.n_row_columns + p.n_cell_columns


cdef inline const double* cell_column(const Plan* p, Py_ssize_t j, Py_ssize_t slot, Py_ssize_t row) noexcept nogil:
    return p.cell_columns + (j * p.n_slots + slot) * p.n_rows + row


cdef inline void combine(Output out, double b0, const double* b, Input z, Py_ssize_t k, Py_ssize_t stride,
                         Py_ssize_t n) noexcept nogil:
    # out = b0 + sum_j b[1 + j] * z[j * stride + lane], four columns to a pass.
    cdef Py_ssize_t i, j = k % 2
    cdef double b1, b2, b3
    if j:
        b1 = b[1]
        for i in range(n):
            out[i] = b0 + b1 * z[i]
    else:
        fill(out, b0, n)
    while j + 4 <= k:
        b0, b1, b2, b3 = b[j + 1], b[j + 2], b[j + 3], b[j + 4]
        for i in range(n):
            out[i] += (b0 * z[j * stride + i] + b1 * z[(j + 1) * stride + i]
                       + b2 * z[(j + 2) * stride + i] + b3 * z[(j + 3) * stride + i])
        j += 4
    while j < k:
        add_scaled(out, b[j + 1], z + j * stride, n)
        j += 1


cdef inline void add_row_columns(const Plan* p, double* sums, Py_ssize_t u, const double* gradient, Py_ssize_t row,
                                 Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(p.n_row_columns if u >= 0 else 0):
        sums[u * width(p) + 1 + j] += dot(gradient, p.row_columns + j * p.n_rows + row, n)


cdef inline void gather(const Parameter* x, const Block* block) noexcept nogil:
    # Computes the parameter's values for the block, and their slopes by the linear predictor.
    cdef const Plan* p = x.plan
    cdef const int32_t* index = p.index + block.stratum * p.n_slots
    cdef const double* b
    cdef double* out
    cdef double* slope
    cdef Py_ssize_t s, u, j, n = block.n, row = block.row, first = x.first, family = -1
    cdef bint is_shared = x.is_shared, repeats = not x.varies_by_cell
    cdef double level, shift = x.shift
    cdef bint is_shifted = is_shared and x.is_target
    if is_shifted:
        for s in range(first, p.n_slots):
            x.levels[s] = x.table[index[s]] + shift
        invert_link(p.link, x.levels + first, x.levels + p.n_slots + first, p.n_slots - first)
    for s in range(first, p.n_slots):
        u = index[s]
        if repeats and s > first and u == index[s - 1] and p.power[s] == p.power[s - 1]:
            x.values[s] = x.values[s - 1]
            continue
        out, slope = x.buffer + s * n, x.slopes + s * n
        x.values[s] = out
        if not isnan(p.fixed[u]):
            fill(out, p.fixed[u] if p.power[s] == 1.0 else pow(p.fixed[u], p.power[s]), n)
            continue
        if is_shared:
            if is_shifted:
                out[0], slope[0] = x.levels[s], x.levels[p.n_slots + s]
            else:
                out[0], slope[0] = x.shared[u], x.shared_slope[u]
            if p.power[s] != 1.0:
                raise_to(p.power[s], out, slope, 1)
            fill(out, out[0], n)
            continue
        b = x.table + u * width(p)
        level = b[0] + shift
        if repeats and p.family != NULL and fabs(level) < 300.0:
            if family < 0 or p.family[u] != family:
                family = p.family[u]
                combine(x.by_row, 0.0, b, p.row_columns + row, p.n_row_columns, p.n_rows, n)
                odds_against(x.by_row, n)
            invert_odds(out, vexp(-level), x.by_row, n)
            if p.power[s] != 1.0:  # otherwise `scatter` needs no slope
                logit_slope(slope, out, n)
        else:
            combine(out, level, b, p.row_columns + row, p.n_row_columns, p.n_rows, n)
            for j in range(p.n_cell_columns):
                add_scaled(out, b[1 + p.n_row_columns + j], cell_column(p, j, s, row), n)
            if x.offset != NULL:
                add_scaled(out, 1.0, x.offset + s * x.n_rows + row, n)
            invert_link(p.link, out, slope, n)
        if p.power[s] != 1.0:
            raise_to(p.power[s], out, slope, n)


cdef inline void scatter(const Parameter* x, const Block* block, double* sums) noexcept nogil:
    # Adds the block's gradient to `sums`. In a mixture, `fold` has joined repeats and applied a target's slopes.
    cdef const Plan* p = x.plan
    cdef const int32_t* index = p.index + block.stratum * p.n_slots
    cdef double* gradient = x.gradient if x.folded == NULL else x.folded
    cdef double* g
    cdef Py_ssize_t s, u, j, n = block.n, row = block.row, first = x.first
    cdef Py_ssize_t pending = -1  # the cell that `by_row` is for
    cdef bint is_shared = x.is_shared, families = p.family != NULL and not x.varies_by_cell
    cdef bint by_value = not x.is_target
    cdef double level
    for s in range(p.n_slots - 1, first - 1, -1):
        u, g = index[s], gradient + s * n
        if not isnan(p.fixed[u]):
            continue
        if s > first and x.values[s] == x.values[s - 1]:
            if x.folded == NULL:
                add_scaled(g - n, 1.0, g, n)
            continue
        if is_shared:
            level = total(g, n) * (x.slopes[s * n] if by_value else 1.0)
        elif families:
            if pending < 0 or p.family[u] != p.family[pending]:
                add_row_columns(p, sums, pending, x.by_row, row, n)
                fill(x.by_row, 0.0, n)
                pending = u
            if by_value and p.power[s] == 1.0:
                level = add_logit_chain(x.by_row, g, x.values[s], n)
            else:
                if by_value:
                    multiply(g, x.slopes + s * n, n)
                add_scaled(x.by_row, 1.0, g, n)
                level = total(g, n)
        else:
            if by_value:
                multiply(g, x.slopes + s * n, n)
            level = total(g, n)
            add_row_columns(p, sums, u, g, row, n)
            for j in range(p.n_cell_columns):
                sums[u * width(p) + 1 + p.n_row_columns + j] += dot(g, cell_column(p, j, s, row), n)
            if x.cell_gradient_out != NULL:
                add_scaled(x.cell_gradient_out + s * x.n_rows + row, 1.0, g, n)
        sums[u * width(p)] += level
    add_row_columns(p, sums, pending, x.by_row, row, n)


cdef inline void fold(const Parameter* x, const Block* block, const double* share,
                      double* by_shift_out) noexcept nogil:
    # Adds `share` of one node's gradient to `folded`. A target's slopes differ by node, so they are applied here.
    cdef const Plan* p = x.plan
    cdef const int32_t* index = p.index + block.stratum * p.n_slots
    cdef double* g
    cdef double* out
    cdef Py_ssize_t s, n = block.n, first = x.first
    cdef bint is_shared = x.is_shared, families = p.family != NULL and not x.varies_by_cell
    if x.is_target:
        fill(by_shift_out, 0.0, n)
    for s in range(p.n_slots - 1, first - 1, -1):
        g, out = x.gradient + s * n, x.folded + s * n
        if not isnan(p.fixed[index[s]]):
            continue
        if s > first and x.values[s] == x.values[s - 1]:
            add_scaled(g - n, 1.0, g, n)
        elif not x.is_target:
            add_product(out, share, g, n)
        elif is_shared:
            fold_scaled(out, by_shift_out, share, g, x.slopes[s * n], n)
        elif families and p.power[s] == 1.0:
            fold_logit(out, by_shift_out, share, g, x.values[s], n)
        else:
            fold_sloped(out, by_shift_out, share, g, x.slopes + s * n, n)
