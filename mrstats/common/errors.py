"""The package's errors and warnings."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
MOST_OFFERED = 20  # names that a message lists to choose from


class DataError(ValueError):
    """The data, or an option that describes them, cannot be used as given."""


class FormulaError(ValueError):
    """A formula, or an option that refers to its variables, cannot be used as given."""


class IdentifiabilityWarning(UserWarning):
    """The data cannot estimate something that the model asks for."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to `name`, or else lists them."""
    names = [str(k) for k in known]
    folded = {k.lower(): k for k in reversed(names)}
    folded |= {k: k for k in names if k.islower() == str(name).islower()}
    near = difflib.get_close_matches(str(name).lower(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    ending = ", ..." if len(names) > MOST_OFFERED else "."
    return f"Choose from: {', '.join(names[:MOST_OFFERED])}{ending}"


def caller() -> tuple[FrameType, int]:
    """Return the innermost frame outside the package, and how many frames up from the function that asks it is."""
    frame = sys._getframe(1)
    depth = 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth += 1
    return frame, depth


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the first line outside the package."""
    warnings.warn(message, category, stacklevel=caller()[1] + 1)
