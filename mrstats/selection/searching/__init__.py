"""The machinery of a search: its candidates, its route and its records."""
