"""Speed comparisons with peers, and simulation studies."""
