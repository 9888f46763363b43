"""The warning for predictions that come with no status, though no data inform them."""

from __future__ import annotations

from mrstats._errors import IdentifiabilityWarning, warn
from mrstats._typing import Array
from mrstats.design.quantity import Quantity
from mrstats.results.notes import cell_names, listing


def warn_of_uninformed(name: str, quantity: Quantity, theta: Array) -> None:
    """Warn if some rows of the parameter `name` need a column that the data could not inform."""
    rows = quantity.uninformed_at(theta)
    if rows.any():
        warn(
            f"The data have no such combination of values as {listing(cell_names(name, quantity.labels[rows]), 3)}, and "
            "the formula cannot reach it from those that they have. The prediction there depends on how the formula "
            "is written; get_prediction calls it confounded. Leave out those rows, or simplify the formula.",
            IdentifiabilityWarning,
        )
