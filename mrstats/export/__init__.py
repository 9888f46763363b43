"""Reports, and the package's names for saving and loading."""

from mrstats.storage.files import load, save

__all__ = ["load", "save"]
