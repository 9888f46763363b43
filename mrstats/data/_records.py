"""What passes from a reader to a container: a table of cells, then the records found in it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from mrstats._typing import Array
from mrstats.data._options import Notes
from mrstats.data._origin import Origin


@dataclass
class Table:
    """Named columns. If `raw`, their text is as a file had it, and may stand for numbers or missing values."""

    frame: pd.DataFrame
    origin: Origin
    notes: Notes = field(default_factory=Notes)
    raw: bool = False
    left_out: dict[str, str] = field(default_factory=dict)


@dataclass
class Records:
    """Histories as their source gave them: codes not yet recoded, and frequencies with their signs."""

    codes: Array
    freq: Array
    covariates: pd.DataFrame
    origin: Origin
    id_column: str | None = None
    labels: list[Any] | None = None
    varying: dict[str, Array] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    left_out: dict[str, str] = field(default_factory=dict)

    def take(self, rows: Array) -> Records:
        """Return the records that an index or a mask selects."""
        return replace(
            self,
            codes=self.codes[rows],
            freq=self.freq[rows],
            covariates=self.covariates.iloc[rows].reset_index(drop=True),
            origin=self.origin.take(rows),
            varying={name: values[rows] for name, values in self.varying.items()},
        )
