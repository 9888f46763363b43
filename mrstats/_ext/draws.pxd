# Random numbers for kernels that impute latent states. The state is one 64-bit word.

from libc.math cimport ceil, exp, fabs, floor, lgamma, log, log1p
from libc.stdint cimport uint64_t


cdef inline double uniform(uint64_t* state) noexcept nogil:
    # SplitMix64 (Steele, Lea and Flood 2014), as a number in [0, 1).
    state[0] += 0x9e3779b97f4a7c15ULL
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL
    return <double> ((z ^ (z >> 31)) >> 11) / 9007199254740992.0


cdef inline double binomial(uint64_t* state, double n, double p) noexcept nogil:
    # For many trials, by inversion outwards from the mode, which takes about one standard deviation of steps.
    cdef double count = 0.0, low, high, at_low, at_high, u, odds
    cdef int _trial
    if not 0.0 < p < 1.0:
        return n if p >= 1.0 else 0.0
    if n <= 48.0:
        for _trial in range(<int> n):
            count += uniform(state) < p
        return count
    low = high = count = min(floor((n + 1.0) * p), n)
    at_low = at_high = exp(lgamma(n + 1.0) - lgamma(low + 1.0) - lgamma(n - low + 1.0) + low * log(p)
                           + (n - low) * log1p(-p))
    u, odds = uniform(state) - at_low, p / (1.0 - p)
    while u >= 0.0 and at_low + at_high > 1e-20:
        at_high *= (n - high) / (high + 1.0) * odds
        high += 1.0
        u -= at_high
        if u < 0.0:
            return high
        at_low *= low / ((n - low + 1.0) * odds)
        low -= 1.0
        u -= at_low
        if u < 0.0:
            return low
    return count


cdef inline double count_draws(double weight) noexcept nogil:
    # One draw for each animal. A weight that is not whole, as under a mixture, is shared between that many rounded up.
    return ceil(fabs(weight))
