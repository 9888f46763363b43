"""Options that take a family and give a family."""
