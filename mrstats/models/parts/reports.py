"""A table of estimates for a model's summary."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mrstats.results.display.summary import Table, number
from mrstats.results.prediction import Inferred


def estimate_header(title: str, alpha: float) -> list[str]:
    """Return the headings of a table of estimates with their errors and intervals."""
    return [title, "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def abundance_table(title: str, labels: Iterable[str], found: Inferred, alpha: float) -> Table:
    """Return numbers of animals. One that has no error shows its status instead."""
    rows = []
    for label, estimate, se, lower, upper, status in zip(labels, *found, strict=True):
        rest = [status, "", ""] if np.isnan(se) else [number(value, 2) for value in (se, lower, upper)]
        rows.append([label, number(estimate, 2), *rest])
    return Table(estimate_header(title, alpha), rows)
