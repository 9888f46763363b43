"""Maximum likelihood: the optimum, its curvature, and what the data can estimate."""
