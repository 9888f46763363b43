"""The longer saved records of results. The shorter ones are methods of their classes."""
