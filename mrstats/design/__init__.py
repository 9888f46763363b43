"""From formulas and data to linear predictors."""
