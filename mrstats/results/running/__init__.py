"""Long computations that lead from a problem to a result."""
