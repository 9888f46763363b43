"""Capture histories, m- and d-arrays, and the files that hold them."""

from mrstats.data._arrays import DArray, MArray
from mrstats.data._convert import as_data
from mrstats.data._histories import CaptureHistories
from mrstats.data._read import read

__all__ = ["CaptureHistories", "DArray", "MArray", "as_data", "read"]
