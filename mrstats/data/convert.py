"""Turning whatever a model is given into a container."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.data.arrays import DArray, MArray, ReleaseArray
from mrstats.data.histories import CaptureHistories
from mrstats.data.readers.options import LAYOUT

_READING_OPTION = re.compile(r"\b(?:" + "|".join(sorted(LAYOUT)) + ")=")


def as_data(obj: Any) -> CaptureHistories | MArray | DArray | tuple[MArray, DArray]:
    """Return a container as it is, a matching pair of arrays as ``(marray, darray)``, and a table as histories."""
    if isinstance(obj, DArray) and obj.joint:
        raise DataError(
            "This d-array comes from histories with live recaptures, so its rows are not marking cohorts. "
            "Give it with its m-array, as (data.marray(), data.darray())."
        )
    if isinstance(obj, CaptureHistories | MArray | DArray):
        obj._check()
        obj._trim_covariates()
        return obj
    if isinstance(obj, tuple | list) and any(isinstance(item, ReleaseArray) for item in obj[:2]):
        if len(obj) != 2 or not (isinstance(obj[0], MArray) and isinstance(obj[1], DArray)):
            raise DataError("Joint arrays are given as a pair, (marray, darray).")
        _check_pair(*obj)
        return obj[0], obj[1]
    try:
        return CaptureHistories(obj)
    except DataError as error:
        if not _READING_OPTION.search(str(error)):
            raise
        advice = "These are options of mr.read, not of a model: pass on mr.read(table, ...) in place of the table."
        raise DataError(f"{error} {advice}") from None


def _check_pair(m: MArray, d: DArray) -> None:
    m._check()
    d._check()
    advice = "The two must have the same rows, with all releases, new or repeated, in both."
    if m.counts.shape != d.counts.shape:
        raise DataError(f"The m-array has shape {m.counts.shape} and the d-array {d.counts.shape}. {advice}")
    if m.labels != d.labels:
        raise DataError("The m-array and the d-array label their occasions differently.")
    if set(m.covariates.columns) != set(d.covariates.columns):
        raise DataError(f"The m-array is grouped by {list(m.covariates)} and the d-array by {list(d.covariates)}.")
    columns = [("cohort", m.cohort, d.cohort), ("released", m.released, d.released)]
    for name in m.covariates.columns:
        columns.append((name, *(pd.Series(a.covariates[name]).to_numpy(object, na_value=None) for a in (m, d))))
    for name, ours, theirs in columns:
        if (differs := ours != theirs).any():
            where = m.describe_row(int(np.argmax(differs)))
            raise DataError(f"The m-array and the d-array differ in {name!r} in {where}. {advice}")
    total = m.counts.sum(axis=1) + d.counts.sum(axis=1)
    if (over := total > m.released).any():
        row = int(over.argmax())
        raise DataError(
            f"In {m.describe_row(row)}, more animals are recaptured or recovered ({total[row]}) than were released "
            f"({m.released[row]})."
        )
