"""What joins a family, its data and its formulas into something that estimators can solve."""
