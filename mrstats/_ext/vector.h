/* Arithmetic written so that a compiler can vectorise it without -ffast-math.
 *
 * exp and log have no branches or table look-ups, and are accurate to a few units in the last place. Sums keep
 * several partial totals, because a compiler may not reorder additions by itself. */
#ifndef MRSTATS_VECTOR_H
#define MRSTATS_VECTOR_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(_MSC_VER)
#define MR_INLINE static __forceinline
#else
#define MR_INLINE static inline __attribute__((always_inline))
#endif

#define MR_LN2_HIGH 6.93147180369123816490e-01
#define MR_LN2_LOW 1.90821492927058770002e-10
#define MR_ROUNDER 6755399441055744.0 /* 1.5 * 2^52: adding it leaves the nearest integer in the low bits */

MR_INLINE uint64_t mr_bits(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
MR_INLINE double mr_double(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }
MR_INLINE double mr_clip(double x, double low, double high) { x = x < low ? low : x; return x > high ? high : x; }

/* exp(x) = top / bottom for |x| <= 700, by the [6/6] Pade approximant on |r| <= log(2) / 2. */
MR_INLINE void mr_exp_ratio(double x, double *top, double *bottom) {
    double shifted = x * 1.4426950408889634 + MR_ROUNDER, k = shifted - MR_ROUNDER;
    double r = (x - k * MR_LN2_HIGH) - k * MR_LN2_LOW, r2 = r * r;
    double even = 1.0 + r2 * (5.0 / 44 + r2 * (1.0 / 792 + r2 * (1.0 / 665280)));
    double odd = r * (0.5 + r2 * (1.0 / 66 + r2 * (1.0 / 15840)));
    *top = (even + odd) * mr_double((mr_bits(shifted) + 1023) << 52);
    *bottom = even - odd;
}

MR_INLINE double mr_exp_in_range(double x) {
    double top, bottom;
    mr_exp_ratio(x, &top, &bottom);
    return top / bottom;
}

MR_INLINE double mr_exp(double x) { return mr_exp_in_range(mr_clip(x, -700.0, 700.0)); }

/* Stays strictly inside (0, 1), so that neither outcome ever has probability zero. */
MR_INLINE double mr_logistic(double x) {
    double top, bottom;
    mr_exp_ratio(mr_clip(x, -700.0, 35.0), &top, &bottom);
    return top / (top + bottom);
}

/* -infinity for anything that is not a normal positive number. */
MR_INLINE double mr_log(double x) {
    uint64_t moved = mr_bits(x) + (0x3ff0000000000000ULL - 0x3fe6a09e667f3bcdULL); /* mantissa into [0.707, 1.414) */
    double k = mr_double((moved >> 52) | 0x4330000000000000ULL) - (4503599627370496.0 + 1023.0);
    double m = mr_double((moved & 0x000fffffffffffffULL) + 0x3fe6a09e667f3bcdULL);
    double s = (m - 1.0) / (m + 1.0), z = s * s, z2 = z * z;
    double tail = z * (1.0 / 3 + z2 * (1.0 / 7 + z2 * (1.0 / 11 + z2 * (1.0 / 15 + z2 * (1.0 / 19)))))
                + z2 * (1.0 / 5 + z2 * (1.0 / 9 + z2 * (1.0 / 13 + z2 * (1.0 / 17))));
    double result = k * MR_LN2_HIGH + (2.0 * s + (2.0 * s * tail + k * MR_LN2_LOW));
    return x >= 2.2250738585072014e-308 ? result : -INFINITY;
}

/* The body of a function that sums over 0 <= i < n: TERM is one term, and PACKED a register of them. */
#if defined(__GNUC__)
#if defined(__AVX__)
#define MR_WIDTH 4
#else
#define MR_WIDTH 2
#endif
typedef double mr_pack __attribute__((vector_size(8 * MR_WIDTH), aligned(8), may_alias));
#define MR_AT(x, i) (*(const mr_pack *)((x) + (i)))
MR_INLINE mr_pack mr_add_pack(double *to, mr_pack x) { *(mr_pack *)to += x; return x; }
#define MR_PACKED_SUM(PACKED, TERM)                                                                    \
    {                                                                                                  \
        double total = 0.0;                                                                            \
        ptrdiff_t i, base = 0;                                                                         \
        if (n >= 4 * MR_WIDTH) {                                                                       \
            mr_pack part[4] = {{0}, {0}, {0}, {0}};                                                    \
            for (; base + 4 * MR_WIDTH <= n; base += 4 * MR_WIDTH) {                                   \
                i = base; part[0] += (PACKED);                                                         \
                i += MR_WIDTH; part[1] += (PACKED);                                                    \
                i += MR_WIDTH; part[2] += (PACKED);                                                    \
                i += MR_WIDTH; part[3] += (PACKED);                                                    \
            }                                                                                          \
            part[0] = (part[0] + part[1]) + (part[2] + part[3]);                                       \
            for (int j = 0; j < MR_WIDTH; j++) total += part[0][j];                                    \
        }                                                                                              \
        for (i = base; i < n; i++) total += (TERM);                                                    \
        return total;                                                                                  \
    }
#else
#define MR_PACKED_SUM(PACKED, TERM)                                                                    \
    {                                                                                                  \
        double total = 0.0;                                                                            \
        for (ptrdiff_t i = 0; i < n; i++) total += (TERM);                                             \
        return total;                                                                                  \
    }
#endif

MR_INLINE double mr_sum(const double *x, ptrdiff_t n) MR_PACKED_SUM(MR_AT(x, i), x[i])
MR_INLINE double mr_dot(const double *x, const double *y, ptrdiff_t n)
    MR_PACKED_SUM(MR_AT(x, i) * MR_AT(y, i), x[i] * y[i])

/* Adds gradient * value * (1 - value), the chain rule of the logit link, to `to`, and returns the sum of those terms. */
MR_INLINE double mr_add_one(double *to, double x) { *to += x; return x; }
MR_INLINE double mr_add_logit_chain(double *to, const double *gradient, const double *value, ptrdiff_t n)
    MR_PACKED_SUM(mr_add_pack(to + i, MR_AT(gradient, i) * MR_AT(value, i) * (1.0 - MR_AT(value, i))),
                  mr_add_one(to + i, gradient[i] * value[i] * (1.0 - value[i])))

#endif
