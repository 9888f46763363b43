"""Mark-recapture analysis with formulas and compiled likelihoods."""

from mrstats._errors import DataError, FormulaError, IdentifiabilityWarning
from mrstats._version import __version__

__all__ = [
    "DataError",
    "FormulaError",
    "IdentifiabilityWarning",
    "__version__",
]
