"""Weights of models, and averages over them."""
