"""Floors and caps that keep arithmetic finite. They lie far beyond any value that could change a result."""

TINY = 1e-300  # stands in for 0 under a logarithm or a division
HUGE = 1e300  # stands in for infinity where 0 times it, or it less itself, must be a number
LARGEST_EXPONENT = 700.0  # whose exponential is still finite
