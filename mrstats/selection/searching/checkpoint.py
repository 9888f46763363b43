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
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, warn
from mrstats.data import CaptureHistories
from mrstats.estimate.parallel import parallel_map
from mrstats.selection.searching.ledger import Counter, Ledger, Outcome, one_of_each, reproduces
from mrstats.selection.searching.space import Choice

FORMAT = "mrstats search checkpoint"
VERSION = 1
ADVICE = "Delete it, or give another checkpoint=."
LONGEST_HEADER = 2**24
FIRST_MAX_STEPS = 3000  # the default maxiter of the files that have no "identity"


class Header(TypedDict, total=False):
    """The first line. That of an earlier release has no `identity` and no `occasions`."""

    format: str
    version: int
    data: str
    model: str
    parameters: list[str]
    options: str
    identity: str
    occasions: dict[str, dict[str, object]]


def _plain(value: object) -> Any:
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
    if isinstance(value, int | float):
        return float(value)
    return getattr(value, "__qualname__", None) or str(value)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(_plain(value)).encode()).hexdigest()


def _table_digest(data: CaptureHistories) -> str:
    """Return a digest of the data exactly as they stand, row by row and with every column."""
    digest = hashlib.sha256(str(data.codes.shape).encode())
    for values in (data.codes, data.freq, data.lost, data.searched_dead):
        digest.update(np.ascontiguousarray(values).tobytes())
    for name, column in [*data.covariates.items(), *data.varying.items()]:
        digest.update(str(name).encode())
        digest.update(pd.util.hash_pandas_object(pd.Series(np.ravel(column)), index=False).to_numpy().tobytes())
    return digest.hexdigest()


def _header(ledger: Ledger) -> Header:
    problem = ledger.space.base
    options = sorted(item for item in problem.options.items() if item[0] != "occasions")
    known = {name: column.dropna() for name, column in problem.occasions.table.items()}
    return {
        "format": FORMAT,
        "version": VERSION,
        "data": _table_digest(problem.histories),
        "model": problem.name,
        "parameters": ledger.space.names,
        "options": _digest([options, ledger.fitter.smoothing]),
        "identity": problem.identity.digest,
        "occasions": {name: dict(zip(map(str, own.index), _plain(own), strict=True)) for name, own in known.items()},
    }


class Checkpoint:
    """Enters the fits of an earlier run in `ledger`, and appends new ones to the file.

    The first line must be of the same histories and options. Whether a fit still holds is then judged by its numbers,
    so covariates, constants and functions may change as long as no fit in use depends on them.
    """

    def __init__(self, path: str | os.PathLike[str], ledger: Ledger, n_jobs: int | None, progress: bool | None) -> None:
        self.path = Path(path).expanduser()
        self.ledger = ledger
        self.space = ledger.space
        self.header = _header(ledger)
        # In POPAN the groups follow from the candidates, so one file may hold fits of several groupings.
        identity = self.space.example.identity
        self.groups = f"{identity.groups:x}" if identity.subject.groups else None
        found, outcomes, length = self._read() if self.path.exists() else (Header(), {}, 0)
        if outcomes:
            self._resume(found, outcomes, n_jobs, progress)
        self.file = self.path.open("ab", buffering=0)
        self.file.truncate(length)
        if not length:
            self._append(self.header)

    def _read(self) -> tuple[Header, dict[Choice, Outcome], int]:
        """Return the first line, the latest fit of each of today's candidates, and the length of the whole lines."""
        places = [{formula.text: i for i, formula in reversed(list(enumerate(s.formulas)))} for s in self.space.sides]
        outcomes: dict[Choice, Outcome] = {}
        with self.path.open("rb") as file:
            first = file.readline(LONGEST_HEADER)
            if not first.endswith(b"\n") and json.dumps(self.header).encode().startswith(first):
                return {}, {}, 0
            found = self._check(first)
            length = len(first)
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):
                    break
                length += len(line)
                try:
                    texts, outcome, groups = _parse(line)
                    choice = tuple(place.get(text, -1) for text, place in zip(texts, places, strict=True))
                except (ValueError, TypeError, AttributeError):
                    raise DataError(f"Line {number} of the checkpoint {self.path} is damaged. {ADVICE}") from None
                if -1 in choice or any(i in side.same for side, i in zip(self.space.sides, choice, strict=True)):
                    continue
                same_groups = groups == self.groups or (groups is None and "identity" not in found)
                if outcome.failure:  # its cause may have been mended
                    outcomes.pop(choice, None)
                elif same_groups and outcome.c_hat == self.ledger.fitter.c_hat_for(choice):
                    outcomes[choice] = outcome
        # With no identity, only its fits can show that a table that looks different holds the same data.
        if "identity" not in found and found.get("data") != self.header["data"] and not outcomes:
            raise DataError(f"The checkpoint {self.path} was made from other data. {ADVICE}")
        return found, outcomes, length

    def _check(self, line: bytes) -> Header:
        try:
            found: Header | None = json.loads(line)
        except ValueError:
            found = None
        if not isinstance(found, dict) or found.get("format") != FORMAT:
            raise DataError(f"{self.path} exists and is not a search checkpoint. Give another checkpoint=.")
        if found.get("version") != VERSION:
            raise DataError(
                f"The checkpoint {self.path} has format version {found.get('version')}, and this release of mrstats "
                f"reads version {VERSION}. {ADVICE}"
            )
        if (cause := self._mismatch(found)) is not None:
            raise DataError(f"The checkpoint {self.path} was made {cause}. {ADVICE}")
        return found

    def _mismatch(self, found: Header) -> str | None:
        header = self.header
        same_identity = found.get("identity") == header["identity"]
        if found.get("data") != header["data"] and "identity" in found and not same_identity:
            return "from other data"
        if found.get("model") != header["model"] or found.get("parameters") != header["parameters"]:
            return "for another model"
        if "identity" not in found:  # its digest of the options includes the table of occasions and maxiter
            fitter = self.ledger.fitter
            options = sorted(self.space.base.options.items())
            digests = [_digest([options, fitter.smoothing, steps]) for steps in (fitter.max_steps, FIRST_MAX_STEPS)]
            return None if found.get("options") in digests else "with other options"
        # A column of occasions= may be added or dropped, and a gap in one filled.
        kept = all(
            own.items() <= header["occasions"].get(name, own).items()
            for name, own in found.get("occasions", {}).items()
        )
        return None if same_identity and kept and found.get("options") == header["options"] else "with other options"

    def _resume(
        self, found: Header, outcomes: dict[Choice, Outcome], n_jobs: int | None, progress: bool | None
    ) -> None:
        """Enter the fits that still hold, with their parameters counted again."""
        unchanged = "identity" in found and found.get("data") == self.header["data"]
        # Where the data are as they were, one fit of each sub-model shows whether its formula means what it did. And a
        # fit with full information and no penalty has as many parameters as coefficients.
        plain = {c for c, own in outcomes.items() if unchanged and own.regular and not self.space.penalised(c)}
        plain.difference_update(one_of_each(outcomes))
        doubtful = [choice for choice in outcomes if choice not in plain]
        counted = self._count(found, {choice: outcomes[choice] for choice in doubtful}, n_jobs, progress)
        if len(counted) < len(doubtful):
            counted |= self._count(found, {c: own for c, own in outcomes.items() if c in plain}, n_jobs, progress)
        else:
            counted |= {choice: outcomes[choice]._replace(edf=float(len(outcomes[choice].values))) for choice in plain}
        for choice in outcomes:
            if choice in counted:
                self.ledger.enter(choice, counted[choice])

    def _count(
        self, found: Header, outcomes: dict[Choice, Outcome], n_jobs: int | None, progress: bool | None
    ) -> dict[Choice, Outcome]:
        """Return those of `outcomes` that are still at an optimum."""
        changed = [choice for choice, outcome in outcomes.items() if not reproduces(self.space, choice, outcome)]
        if changed:
            self._report_changed(found, changed)
        left_out = set(changed)
        jobs = [job for job in outcomes.items() if job[0] not in left_out]
        counter = Counter(self.space, self.ledger.fitter.max_steps)
        counted = parallel_map(counter, jobs, n_jobs=n_jobs, progress=progress, label="Resuming")
        return {choice: own for (choice, _), own in zip(jobs, counted, strict=True) if own is not None}

    def _report_changed(self, found: Header, changed: Sequence[Choice]) -> None:
        """Refuse fits that the user has changed under. In an earlier release's file, the rules may have changed."""
        texts = self.space.texts(changed[0])
        if found.get("data") != self.header["data"]:
            raise DataError(
                f"The checkpoint {self.path} was made from other data: the estimates of {texts} no longer give their "
                f"log-likelihood. {ADVICE}"
            )
        if "identity" in found:
            raise DataError(
                f"The checkpoint {self.path} was made when the formulas {texts} meant something else: its estimates no "
                f"longer give its log-likelihood. {ADVICE}"
            )
        warn(
            f"{len(changed):,} of the fits in the checkpoint {self.path}, such as {texts}, were made by an earlier "
            "release when their formulas or options meant something else. They are fitted again."
        )

    def _append(self, value: object) -> None:
        line = memoryview(json.dumps(value).encode() + b"\n")
        while line:
            line = line[self.file.write(line) :]

    def write(self, choice: Choice, outcome: Outcome) -> None:
        """Record one fit."""
        *entries, c_hat = (None if isinstance(own, float) and not math.isfinite(own) else own for own in outcome)
        notes = {"c_hat": None if c_hat == 1 else c_hat, "groups": self.groups}
        notes = {name: note for name, note in notes.items() if note is not None}
        line = [self.space.texts(choice), *entries]
        self._append([*line, notes] if notes else line)

    def close(self) -> None:
        """Close the file."""
        self.file.close()


def _parse(line: bytes) -> tuple[list[str], Outcome, str | None]:
    """Return the right-hand sides of a line, its fit, and the digest of its groups."""
    texts, llf, edf, values, regular, failure, floor, *rest = json.loads(line)
    (notes,) = rest or [{}]
    outcome = Outcome(
        np.nan if llf is None else float(llf),
        np.nan if edf is None else float(edf),
        [float(value) for value in values],
        bool(regular),
        failure and str(failure),
        -np.inf if floor is None else float(floor),
        float(notes.get("c_hat", 1.0)),
    )
    return texts, outcome, notes.get("groups")
