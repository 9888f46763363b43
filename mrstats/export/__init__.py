"""Saving results, and loading them without running code from the file."""

from mrstats.export.files import load, save

__all__ = ["load", "save"]
