"""The file in which a search records each fit as it ends.

It is text: a line of JSON that says what was searched, then a line for each fit. Lines are only ever appended, so a
kill can damage nothing but the last.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mrstats._errors import DataError
from mrstats.selection.ledger import Ledger, Outcome
from mrstats.selection.space import Choice

FORMAT, VERSION = "mrstats search checkpoint", 1
ADVICE = "Delete it, or give another checkpoint=."


def _plain(value: Any) -> Any:
    """Return an option as JSON values, which are the same in every run."""
    if isinstance(value, Mapping | pd.DataFrame):
        return [[str(key), _plain(item)] for key, item in value.items()]
    if dataclasses.is_dataclass(value):
        return [type(value).__name__, [_plain(getattr(value, f.name)) for f in dataclasses.fields(value)]]
    if hasattr(value, "to_pandas"):
        return _plain(value.to_pandas())
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return float(value) if isinstance(value, int | float) else getattr(value, "__qualname__", None) or str(value)


def _header(ledger: Ledger) -> dict[str, Any]:
    model, fitter = ledger.space.base, ledger.fitter
    data = model._histories
    digest = hashlib.sha256(str(data.codes.shape).encode())
    for values in (data.codes, data.freq, data.lost, data.searched_dead):
        digest.update(np.ascontiguousarray(values).tobytes())
    for name, column in [*data.covariates.items(), *data.varying.items()]:
        digest.update(str(name).encode())
        digest.update(pd.util.hash_pandas_object(pd.Series(np.ravel(column)), index=False).to_numpy().tobytes())
    options = _plain([sorted(model._options.items()), fitter.smoothing, fitter.max_steps])
    return {
        "format": FORMAT,
        "version": VERSION,
        "data": digest.hexdigest(),
        "model": type(model).__name__,
        "parameters": ledger.space.names,
        "options": hashlib.sha256(json.dumps(options).encode()).hexdigest(),
    }


class Checkpoint:
    """Enters the fits of an earlier run in `ledger`, and appends new ones to the file."""

    def __init__(self, path: str | os.PathLike[str], ledger: Ledger) -> None:
        self.path, self.space = Path(path).expanduser(), ledger.space
        header = _header(ledger)
        length = self._read(header, ledger) if self.path.exists() else 0
        self.file = self.path.open("ab", buffering=0)
        self.file.truncate(length)
        if not length:
            self._append(header)

    def _read(self, header: dict[str, Any], ledger: Ledger) -> int:
        """Return the length of the whole lines."""
        places = [{formula.text: i for i, formula in reversed(list(enumerate(s.formulas)))} for s in self.space.sides]
        with self.path.open("rb") as file:
            first = file.readline(2**16)
            if not first.endswith(b"\n") and json.dumps(header).encode().startswith(first):
                return 0
            self._check(first, header)
            length = len(first)
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):
                    break
                length += len(line)
                try:
                    texts, llf, edf, values, regular, failure, floor = json.loads(line)
                    llf, edf = (np.nan if value is None else float(value) for value in (llf, edf))
                    floor = -np.inf if floor is None else float(floor)
                    if all(text in place for text, place in zip(texts, places, strict=True)):
                        choice = tuple(place[text] for text, place in zip(texts, places, strict=True))
                        ledger.enter(choice, Outcome(llf, edf, values, bool(regular), failure and str(failure), floor))
                except (ValueError, TypeError):
                    raise DataError(f"Line {number} of the checkpoint {self.path} is damaged. {ADVICE}") from None
        if (changed := ledger.first_changed()) is not None:
            raise DataError(
                f"The checkpoint {self.path} was made when the formulas {self.space.texts(changed)} meant something "
                f"else: its estimates no longer give its log-likelihood. {ADVICE}"
            )
        return length

    def _check(self, line: bytes, header: dict[str, Any]) -> None:
        try:
            found = json.loads(line)
        except ValueError:
            found = None
        if not isinstance(found, dict) or found.get("format") != FORMAT:
            raise DataError(f"{self.path} exists and is not a search checkpoint. Give another checkpoint=.")
        if found.get("version") != VERSION:
            raise DataError(
                f"The checkpoint {self.path} has format version {found.get('version')}, and this release of mrstats "
                f"reads version {VERSION}. {ADVICE}"
            )
        causes = {"data": "from other data", "model": "for another model", "parameters": "for another model"}
        for key, cause in (causes | {"options": "with other options"}).items():
            if found.get(key) != header[key]:
                raise DataError(f"The checkpoint {self.path} was made {cause}. {ADVICE}")

    def _append(self, value: Any) -> None:
        line = memoryview(json.dumps(value).encode() + b"\n")
        while line:
            line = line[self.file.write(line) :]

    def write(self, choice: Choice, outcome: Outcome) -> None:
        """Record one fit."""
        entries = (None if isinstance(entry, float) and not math.isfinite(entry) else entry for entry in outcome)
        self._append([self.space.texts(choice), *entries])

    def close(self) -> None:
        """Close the file."""
        self.file.close()
