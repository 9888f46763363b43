"""Choosing how smooth curves are, and allowing for that choice."""
