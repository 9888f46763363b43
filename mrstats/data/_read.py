"""Reading a file."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import pandas as pd

from mrstats._errors import DataError
from mrstats.data._arrays import DArray, MArray
from mrstats.data._histories import CaptureHistories


def read(source: str | Path, *, kind: str = "histories", **options: Any) -> Any:
    """Read histories or an array from a CSV file, or histories with one frequency from a MARK file."""
    if Path(source).suffix.lower() == ".inp":
        text = re.sub(r"/\*.*?\*/", " ", Path(source).read_text(), flags=re.DOTALL)
        records = [record.split() for record in text.split(";") if record.strip()]
        if any(len(record) != 2 for record in records):
            raise DataError("Each record must be a history and one frequency.")
        return CaptureHistories(pd.DataFrame(records, columns=["ch", "freq"]), **options)
    frame = pd.read_csv(source, dtype={"ch": str})
    return {"histories": CaptureHistories, "marray": MArray, "darray": DArray}[kind](frame, **options)
