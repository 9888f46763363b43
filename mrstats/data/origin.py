"""Where a container and each of its rows came from, for summaries and error messages."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import pandas as pd

from mrstats.common.typing import Array


def quote(value: object, width: int = 40) -> str:
    """Return a value as it should appear in a message: quoted, on one line, and short."""
    text = str(value)
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def listing(values: Iterable[object], most: int = 6) -> str:
    """Return the first few values, quoted and joined by commas."""
    items = list(values)
    return ", ".join(quote(v) for v in items[:most]) + (", ..." if len(items) > most else "")


class ByRow(Protocol):
    """A value for each row, such as an array or an index. One row gives its value, and several give the like."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: int | slice | Array, /) -> Any: ...


@dataclass(frozen=True)
class Origin:
    """The place of each row in its source (a line, a row of a sheet or an index label), and its id."""

    places: ByRow | None = None
    unit: str = "line"
    ids: ByRow | None = None

    def describe(self, i: int) -> str:
        """Return text such as "row 12 (line 14, id A7)" for the 0-based row `i`."""
        details = []
        if self.places is not None:
            details.append(f"{self.unit} {self.places[i]}")
        if self.ids is not None and not pd.isna(self.ids[i]):
            details.append(f"id {quote(self.ids[i])[1:-1]}")
        return f"row {i + 1}" + (f" ({', '.join(details)})" if details else "")

    def take(self, rows: Array) -> Origin:
        """Return the origin of the rows that an index or a mask selects."""
        return replace(
            self,
            places=None if self.places is None else self.places[rows],
            ids=None if self.ids is None else self.ids[rows],
        )


@dataclass(frozen=True)
class Source:
    """What a container knows of where it came from.

    Attributes
    ----------
    origin : Origin
    id_column : str or None
        The covariate that holds the ids.
    notes : tuple of str
        What the reader did that its user should be able to see.
    n_animals : int or None
        For an array that was counted from histories, the animals in those.
    """

    origin: Origin = Origin()
    id_column: str | None = None
    notes: tuple[str, ...] = ()
    n_animals: int | None = None
