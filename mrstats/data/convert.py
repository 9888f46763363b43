"""Turning whatever a model is given into a container."""

from __future__ import annotations

import re

from mrstats.common.errors import DataError
from mrstats.data.arrays import DArray, MArray, ReleaseArray, check_pair
from mrstats.data.attributes import accept_edits
from mrstats.data.histories import CaptureHistories
from mrstats.data.readers.options import LAYOUT

_READING_OPTION = re.compile(r"\b(?:" + "|".join(sorted(LAYOUT)) + ")=")


def as_data(obj: object) -> CaptureHistories | MArray | DArray | tuple[MArray, DArray]:
    """Return a container as it is, a matching pair of arrays as ``(marray, darray)``, and a table as histories."""
    if isinstance(obj, DArray) and obj.joint:
        raise DataError(
            "This d-array comes from histories with live recaptures, so its rows are not marking cohorts. "
            "Give it with its m-array, as (data.marray(), data.darray())."
        )
    if isinstance(obj, CaptureHistories | MArray | DArray):
        accept_edits(obj)
        return obj
    if isinstance(obj, tuple | list) and any(isinstance(item, ReleaseArray) for item in obj[:2]):
        if len(obj) != 2 or not (isinstance(obj[0], MArray) and isinstance(obj[1], DArray)):
            raise DataError("Joint arrays are given as a pair, (marray, darray).")
        check_pair(*obj)
        return obj[0], obj[1]
    try:
        return CaptureHistories(obj)
    except DataError as error:
        if not _READING_OPTION.search(str(error)):
            raise
        advice = "These are options of mr.read, not of a model: pass on mr.read(table, ...) in place of the table."
        raise DataError(f"{error} {advice}") from None
