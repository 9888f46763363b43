"""The package's errors and warnings."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class DataError(ValueError):
    """The data, or an option that describes them, cannot be used as given."""


class FormulaError(ValueError):
    """A formula, or an option that refers to its variables, cannot be used as given."""


class IdentifiabilityWarning(UserWarning):
    """The data cannot estimate something that the model asks for."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to `name`, or else lists them."""
    names = [str(k) for k in known]
    folded = {k.lower(): k for k in names}
    near = difflib.get_close_matches(str(name).lower(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return "Choose from: " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else ".")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the first line outside the package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
