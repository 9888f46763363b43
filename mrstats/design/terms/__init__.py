"""From the terms of a formula to columns."""
