"""Capture histories, m- and d-arrays, and the files that hold them."""

from mrstats.data.arrays import DArray, MArray
from mrstats.data.convert import as_data
from mrstats.data.histories import CaptureHistories
from mrstats.data.readers.read import read

__all__ = ["CaptureHistories", "DArray", "MArray", "as_data", "read"]
