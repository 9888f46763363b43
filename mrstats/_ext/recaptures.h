/* Links, recursion and chain rule of live recaptures in one sweep, for a few animals that stay in the registers. */
#ifndef MRSTATS_RECAPTURES_H
#define MRSTATS_RECAPTURES_H

#include "vector.h"

/* One interval of a block. Survival is 1 / (1 + scale * odds[lane]), and all the lanes share p. */
typedef struct {
    double scale, p;
    const double *odds;
    const double *sign;   /* [lane]: 1 if seen at the end, else -1; not read from the block's latest capture on */
    double *by_row;       /* [lane]: has the weighted gradient by the logit of survival added to it */
    double by_level;      /* OUT: the sum of that gradient */
    double by_p;          /* OUT */
} mr_interval;

#define MR_RECAPTURE_WORK 48 /* numbers for each interval, which hold an mr_interval and ten vectors */
#define MR_UNSCALED 1e-250   /* a history that is less likely needs the recursion that rescales */

#if defined(__GNUC__)
#define MR_VECTORS 4 /* of animals in a group, so that some can go on while the others wait */
#define MR_GROUP (MR_VECTORS * MR_WIDTH)
#define MR_EACH for (int v = 0; v < MR_VECTORS; v++)
typedef int64_t mr_mask __attribute__((vector_size(8 * MR_WIDTH)));
typedef struct { mr_pack phi[MR_VECTORS], after[MR_VECTORS], by_level, by_p; } mr_kept;

MR_INLINE mr_pack mr_where(mr_mask mask, mr_pack x) { return (mr_pack)(mask & (mr_mask)x); }
MR_INLINE mr_pack mr_outcome(mr_pack sign, double p) { return (0.5 - 0.5 * sign) + sign * p; }
MR_INLINE double mr_across(mr_pack x) {
    double total = 0.0;
    for (int j = 0; j < MR_WIDTH; j++) total += x[j];
    return total;
}

/* Leaves the probability of each history of the group at `at`. Nobody in it is seen in the intervals from `unseen` on. */
MR_INLINE void mr_group_back(const mr_interval *x, mr_kept *kept, ptrdiff_t start, ptrdiff_t unseen, ptrdiff_t end,
                             const double *last, ptrdiff_t at, mr_pack *rest) {
    MR_EACH rest[v] = 1.0 + (mr_pack){0};
    for (ptrdiff_t t = end - 1; t >= start; t--) {
        const double scale = x[t].scale, p = x[t].p, *odds = x[t].odds + at;
        mr_pack phi[MR_VECTORS];
        MR_EACH phi[v] = 1.0 / (1.0000000000000002 + scale * MR_AT(odds, v * MR_WIDTH)); /* as in invert_odds */
        MR_EACH kept[t].phi[v] = phi[v];
        MR_EACH kept[t].after[v] = rest[v];
        if (t >= unseen) {
            MR_EACH rest[v] = (1.0 - phi[v]) + phi[v] * (1.0 - p) * rest[v];
            continue;
        }
        MR_EACH {
            const ptrdiff_t i = at + v * MR_WIDTH;
            const mr_pack dead = mr_where((mr_mask)(MR_AT(last, i) <= (double)t), 1.0 - phi[v]);
            rest[v] = dead + phi[v] * mr_outcome(MR_AT(x[t].sign, i), p) * rest[v];
        }
    }
}

/* Adds the group's gradient. `reach` starts as each weight over the probability of its history. */
MR_INLINE void mr_group_forward(const mr_interval *x, mr_kept *kept, ptrdiff_t start, ptrdiff_t unseen, ptrdiff_t end,
                                const double *last, ptrdiff_t at, mr_pack *reach) {
    for (ptrdiff_t t = start; t < end; t++) {
        const double p = x[t].p, *signs = x[t].sign + at;
        double *by_row = x[t].by_row + at;
        mr_pack by_level = kept[t].by_level, by_p = kept[t].by_p;
        if (t >= unseen) {
            MR_EACH {
                const mr_pack phi = kept[t].phi[v], survived = reach[v] * phi, whole = survived * kept[t].after[v];
                by_level += mr_add_pack(by_row + v * MR_WIDTH, (whole * (1.0 - p) - survived) * (1.0 - phi));
                by_p -= whole;
                reach[v] = survived * (1.0 - p);
            }
        } else {
            MR_EACH {
                const mr_pack phi = kept[t].phi[v], survived = reach[v] * phi, whole = survived * kept[t].after[v];
                const mr_pack sign = MR_AT(signs, v * MR_WIDTH), outcome = mr_outcome(sign, p);
                const mr_pack at_risk = mr_where((mr_mask)(MR_AT(last, at + v * MR_WIDTH) <= (double)t), survived);
                by_level += mr_add_pack(by_row + v * MR_WIDTH, (whole * outcome - at_risk) * (1.0 - phi));
                by_p += whole * sign;
                reach[v] = survived * outcome;
            }
        }
        kept[t].by_level = by_level;
        kept[t].by_p = by_p;
    }
}

/* Gives the probabilities of n >= 16 histories from `start` to `end`, and their gradient. `last` has the occasions of
 * their last captures, and `last_at` the same as integers, which are all one if `is_even`. Returns 0 if the general
 * route must take the block. */
static int mr_recaptures(mr_interval *x, ptrdiff_t start, ptrdiff_t end, const double *last, const int16_t *last_at,
                         int is_even, const double *weight, ptrdiff_t n, int differentiate, double *probability_out) {
    mr_kept *kept = (mr_kept *)(x + end);
    mr_pack lane;
    mr_mask in_range = ~(mr_mask){0};
    for (int j = 0; j < MR_WIDTH; j++) lane[j] = j;
    for (ptrdiff_t t = start; t < end; t++) kept[t].by_level = kept[t].by_p = (mr_pack){0};
    for (ptrdiff_t next = 0; next < n; next += MR_GROUP) {
        /* The last group may overlap the one before, and gives the animals that they share no weight. */
        const ptrdiff_t at = next + MR_GROUP <= n ? next : n - MR_GROUP;
        int16_t unseen = last_at[at];
        mr_pack rest[MR_VECTORS], reach[MR_VECTORS];
        for (int j = 1; j < MR_GROUP && !is_even; j++) unseen = last_at[at + j] > unseen ? last_at[at + j] : unseen;
        mr_group_back(x, kept, start, unseen, end, last, at, rest);
        MR_EACH {
            const ptrdiff_t i = at + v * MR_WIDTH;
            *(mr_pack *)(probability_out + i) = rest[v];
            in_range &= (mr_mask)(rest[v] > MR_UNSCALED);
            reach[v] = MR_AT(weight, i) / rest[v];
        }
        if (at < next) MR_EACH reach[v] = mr_where((mr_mask)(lane >= (double)(next - at - v * MR_WIDTH)), reach[v]);
        if (differentiate) mr_group_forward(x, kept, start, unseen, end, last, at, reach);
    }
    for (int j = 0; j < MR_WIDTH; j++)
        if (!in_range[j]) return 0;
    for (ptrdiff_t t = start; t < end; t++) {
        x[t].by_level = mr_across(kept[t].by_level);
        x[t].by_p = mr_across(kept[t].by_p);
    }
    return 1;
}
#else
#define mr_recaptures(...) 0 /* without the vector types of gcc and clang */
#endif

#endif
