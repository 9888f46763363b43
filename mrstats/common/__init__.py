"""What every layer may use: errors, limits, types and the look of plots."""
