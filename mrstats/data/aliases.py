"""The types of what the containers and the readers accept."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol, TypeAlias

import pandas as pd

from mrstats.common.typing import Array


class ArrowTable(Protocol):
    """A table or a column of Arrow or polars."""

    def __arrow_c_stream__(self) -> object: ...


class LazyTable(Protocol):
    """A query of polars that gives a table."""

    def collect(self) -> object:
        """Run the query."""


class Readable(Protocol):
    """An open file."""

    def read(self) -> str | bytes:
        """Return all that is left."""


Tabular: TypeAlias = pd.DataFrame | pd.Series | ArrowTable | LazyTable | Mapping[str, object] | Sequence[object] | Array
Level: TypeAlias = str | int | float  # a label or a level as a file can hold it
Names: TypeAlias = str | Sequence[str]
Groups: TypeAlias = Mapping[str, Sequence[Hashable] | int] | Sequence[Hashable] | int
Varying: TypeAlias = Sequence[str] | Mapping[str, Sequence[str | None]] | None
Runs: TypeAlias = dict[str, list[str | None]]  # each time-varying covariate's column, if any, at each occasion
