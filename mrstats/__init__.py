"""Mark-recapture analysis with formulas and compiled likelihoods."""

from mrstats._errors import DataError, FormulaError, IdentifiabilityWarning
from mrstats._version import __version__
from mrstats.data import CaptureHistories, DArray, MArray, read

__all__ = [
    "CaptureHistories",
    "DArray",
    "DataError",
    "FormulaError",
    "IdentifiabilityWarning",
    "MArray",
    "__version__",
    "read",
]
