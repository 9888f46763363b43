"""Survival and movement between states."""
