"""Results, their summaries and their plots."""
