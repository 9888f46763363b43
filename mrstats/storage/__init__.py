"""Saved files: writing them, and reading them without running code from them."""

from mrstats.storage import containers  # noqa: F401 (it registers the records of data, which lie below this layer)
