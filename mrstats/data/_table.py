"""Tables of histories: which layout a table has, and what each of its columns is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrstats._errors import DataError
from mrstats.data._codes import encode
from mrstats.data._columns import as_list, find, require, whole_numbers
from mrstats.data._origin import Origin, quote
from mrstats.data._records import Records


def from_table(
    frame: pd.DataFrame,
    origin: Origin,
    *,
    histories: str | Sequence[str] | None = None,
    freq: str | None = None,
    id: str | None = None,
    covariates: Sequence[str] | None = None,
    occasions: int | Sequence[Any] | None = None,
    pad: str | None = None,
) -> Records:
    """Return the records of a table with a row per history."""
    names = list(frame.columns)
    id_column = find(names, "id") if id is None else require(names, id, "id")
    if id_column is not None:
        origin = replace(origin, ids=frame[id_column].array.copy())
    ch = find(names, "ch") if histories is None else require(names, histories, "histories")
    if ch is None:
        raise DataError("There is no column called 'ch'. Name the histories with histories=.")
    codes = encode(frame[ch], origin, pad=pad, length=occasions if isinstance(occasions, int) else None)
    freq_column = find(names, "freq") if freq is None else require(names, freq, "freq")
    counts = np.ones(len(frame), np.int64)
    if freq_column is not None:
        counts = whole_numbers(frame[freq_column], f"the frequency {quote(freq_column)}", origin, signed=True)
    kept = [name for name in names if name not in (ch, freq_column)]
    if covariates is not None:
        kept = [require(kept, name, "covariates") for name in as_list(covariates)]
    return Records(codes, counts, frame[kept], origin, id_column)
