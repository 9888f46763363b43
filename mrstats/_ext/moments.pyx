"""Weighted cross-products of a design's individual columns, within each distinct cell."""

from libc.stdint cimport int32_t

from mrstats._ext.base cimport address
from mrstats._ext.vector cimport add_scaled, dot

import numpy as np

from mrstats._ext.base import check_range, checked

cdef enum:
    RUN = 256


def cell_moments(index, Py_ssize_t n_cells, stratum, start, stop, weights, row_columns, cell_columns):
    """Return the sums of `weight * outer(z, z)`, with shape (n_cells, width, width).

    `z` is 1, the row columns and the cell columns, as in `Predictor`. A row counts at the slots from `start` up to
    `stop`, in the cell `index[stratum, slot]`. Adjacent rows that agree in all three are summed together.
    """
    cdef Py_ssize_t n_slots = index.shape[1], n_rows = len(weights), n_row_columns = len(row_columns)
    cdef Py_ssize_t width = 1 + n_row_columns + len(cell_columns), row = 0, n, s, j, k, i
    index = checked(index, np.int32, index.shape)
    spans = checked([stratum, start, stop], np.int32, (3, n_rows))
    weights = checked(weights, float, (n_rows,))
    row_columns = checked(row_columns, float, (n_row_columns, n_rows))
    cell_columns = checked(cell_columns, float, (len(cell_columns), n_slots, n_rows))
    check_range(index, 0, n_cells)
    check_range(spans[0], 0, len(index))
    check_range(spans[1:], 0, n_slots + 1)
    result, run_sums, ones = np.zeros((n_cells, width, width)), np.zeros((width, width)), np.ones(RUN)
    pointers = np.zeros(width, np.uintp)
    cdef const int32_t* cell = <int32_t*> address(index)
    cdef const int32_t* group = <int32_t*> address(spans)
    cdef const int32_t* low = group + n_rows
    cdef const int32_t* high = low + n_rows
    cdef const double* w = <double*> address(weights)
    cdef const double* by_row = <double*> address(row_columns)
    cdef const double* by_cell = <double*> address(cell_columns)
    cdef const double** z = <const double**> address(pointers)
    cdef double* out = <double*> address(result)
    cdef double* sums = <double*> address(run_sums)
    cdef double weighted[RUN]
    z[0] = <double*> address(ones)
    with nogil:
        while row < n_rows:
            n = 1
            while (n < RUN and row + n < n_rows and group[row + n] == group[row] and low[row + n] == low[row]
                   and high[row + n] == high[row]):
                n += 1
            for j in range(n_row_columns):
                z[1 + j] = by_row + j * n_rows + row
            for s in range(low[row], high[row]):
                for j in range(1 + n_row_columns, width):
                    z[j] = by_cell + ((j - 1 - n_row_columns) * n_slots + s) * n_rows + row
                for j in range(0 if s == low[row] else 1 + n_row_columns, width):
                    for i in range(n):
                        weighted[i] = w[row + i] * z[j][i]
                    for k in range(j + 1):
                        sums[j * width + k] = sums[k * width + j] = dot(weighted, z[k], n)
                add_scaled(out + cell[group[row] * n_slots + s] * width * width, 1.0, sums, width * width)
            row += n
    return result
