"""What passes from a reader to a container: a table of cells, then the records or the array found in it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.typing import Array
from mrstats.data.aliases import Tabular
from mrstats.data.memo import Memo
from mrstats.data.origin import Origin, Source, quote
from mrstats.data.readers.options import Notes


@dataclass
class Table:
    """Named columns. If `raw`, their text is as a file had it, and may stand for numbers or missing values."""

    frame: pd.DataFrame
    origin: Origin
    notes: Notes = field(default_factory=Notes)
    raw: bool = False
    left_out: dict[str, str] = field(default_factory=dict)
    settled: set[str] = field(default_factory=set)  # columns that hold their final values, even in a raw table
    memo: Memo = field(default_factory=Memo)

    def set_column(self, name: str, column: pd.Series) -> None:
        """Add or replace a column, without changing a frame that the caller gave."""
        self.frame = self.frame.copy(deep=False)
        self.frame[name] = column.set_axis(self.frame.index)

    def leave_out(self, name: str, reason: str) -> None:
        """Record that a column gives no covariate."""
        self.left_out[name] = reason
        self.notes.append(f"Column {quote(name)} was left out, because {reason}.")

    def take(self, rows: Array) -> Table:
        """Return some rows, which messages still name by their place in the source. The notes are shared."""
        origin = self.origin
        if origin.places is None:
            origin = replace(origin, places=pd.RangeIndex(1, len(self.frame) + 1), unit="source row")
        return replace(self, frame=self.frame.iloc[rows].reset_index(drop=True), origin=origin.take(rows))


@dataclass
class Records:
    """Histories and frequencies with their signs. Once they are finished, live-dead pairs are 0/1/2 histories."""

    codes: Array
    freq: Array
    covariates: pd.DataFrame
    origin: Origin
    id_column: str | None = None
    labels: Sequence[Hashable] | None = None
    varying: dict[str, Array] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    left_out: dict[str, str] = field(default_factory=dict)
    memo: Memo = field(default_factory=Memo)
    coding: str | None = None
    searched_dead: Array | None = None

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


@dataclass
class ArrayParts:
    """The attributes of an m- or d-array, not yet checked. None stands for the default that `MArray` describes."""

    counts: Tabular
    released: ArrayLike
    cohort: ArrayLike | None = None
    labels: Sequence[Hashable] | None = None
    covariates: Tabular | None = None
    surveyed: ArrayLike | None = None
    source: Source = field(default_factory=Source)
    joint: bool | None = None
    left_out: dict[str, str] = field(default_factory=dict)
