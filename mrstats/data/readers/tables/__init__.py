"""From a table of cells, in each of its layouts, to histories and their covariates."""
