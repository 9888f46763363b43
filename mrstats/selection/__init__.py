"""Model search, averaging and goodness of fit."""
