"""The warning for predictions that come with no status, though no data inform them."""

from __future__ import annotations

from mrstats.common.errors import IdentifiabilityWarning, warn
from mrstats.common.typing import Array
from mrstats.design.quantity import Quantity
from mrstats.results.display.notes import cell_names
from mrstats.results.display.summary import listing


def warn_of_uninformed(name: str, quantity: Quantity, theta: Array) -> None:
    """Warn if some rows of the parameter `name` need a column that the data could not inform."""
    rows = quantity.uninformed_at(theta)
    if rows.any():
        cells = listing(cell_names(name, quantity.labels[rows]), 3)
        warn(
            f"No data inform {cells}: the formula cannot reach that combination of values from those that occur. The "
            "prediction depends on how the formula is written, and get_prediction calls it confounded. Leave out "
            "those rows, or simplify the formula.",
            IdentifiabilityWarning,
        )
