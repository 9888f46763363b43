"""Counting parameters over the histories that a study could have given."""
