"""Individual covariates that change with time and are known only at some captures."""
