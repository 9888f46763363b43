/* Several dot products with one vector, which is loaded once for four of them. */
#ifndef MRSTATS_DOTS_H
#define MRSTATS_DOTS_H

#include "vector.h"

/* to[at[f]] += x . rows[f], for the m rows of n numbers that lie end to end. */
static void mr_add_dots(double *to, const ptrdiff_t *at, const double *x, const double *rows, ptrdiff_t m, ptrdiff_t n) {
    ptrdiff_t f = 0;
#if defined(__GNUC__)
    for (; f + 4 <= m; f += 4) {
        const double *y = rows + f * n;
        mr_pack part[4] = {{0}, {0}, {0}, {0}};
        ptrdiff_t base = 0;
        for (; base + MR_WIDTH <= n; base += MR_WIDTH)
            for (int k = 0; k < 4; k++) part[k] += MR_AT(x, base) * MR_AT(y + k * n, base);
        for (int k = 0; k < 4; k++) {
            double total = 0.0;
            for (int j = 0; j < MR_WIDTH; j++) total += part[k][j];
            for (int j = 0; j < n % MR_WIDTH; j++) total += x[base + j] * y[k * n + base + j];
            to[at[f + k]] += total;
        }
    }
#endif
    for (; f < m; f++) to[at[f]] += mr_dot(x, rows + f * n, n);
}

#endif
