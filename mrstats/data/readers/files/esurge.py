"""E-SURGE's headed format."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.data.codes import encode
from mrstats.data.origin import quote
from mrstats.data.readers.cells.values import as_text, typed
from mrstats.data.readers.files.delimited import read_delimited
from mrstats.data.readers.files.header import Role
from mrstats.data.readers.options import Notes, Options
from mrstats.data.readers.records import Records, Table
from mrstats.data.readers.tables.columns import as_frame, whole_numbers
from mrstats.data.readers.tables.groups import group_table, spread
from mrstats.data.readers.tables.wide import cell_codes, labels_of

_HEADING = re.compile(r"(H|S|RC|\$?COV):(.*)", re.I)
_HEADER = re.compile(
    rb'^[ \t"]*(?:(?:S|RC|\$?COV):\S*[ \t]+|(?:S|RC|\$?COV):[^,;\s]*[,;]"?){0,200}H:(?![\\/])', re.I | re.M
)


def looks_like_esurge(head: bytes) -> bool:
    """Return whether one of the first lines is a header of H:, S: and $COV: columns."""
    return _HEADER.search(b"\n".join(head.lstrip().split(b"\n", 20)[:20])) is not None


def read_esurge(bare: bytes, options: Options, notes: Notes) -> Records:
    """Read a headed file whose comments have been blanked."""
    whole = len(re.findall(rb"(?<![A-Za-z])H:", bare.lstrip()[: 2**16], re.I)) == 1

    def role_of(name: str) -> Role:
        return (
            "history"
            if whole and name.upper().startswith("H:")
            else "text"
            if name.upper().endswith(":ID")
            else "value"
        )

    header, cells, origin = read_delimited(bare, options, notes, role_of)
    cells.columns = [f"{j + 1}" for j in range(cells.shape[1])]
    table = Table(cells, origin, notes, raw=True)
    roles: dict[str, list[tuple[str, str]]] = {"H": [], "S": [], "RC": [], "COV": []}
    for column, name in zip(cells.columns, header.names, strict=False):
        if match := _HEADING.fullmatch(name):
            roles[match[1].upper().lstrip("$")].append((column, match[2].strip()))
        elif name or cells[column].notna().any():
            raise DataError(f"Column {column} is headed {quote(name)}. E-SURGE has H:, S:, RC: and $COV:name.")
    if not roles["H"] or len(roles["RC"]) > 1:
        raise DataError("An E-SURGE header needs at least one H: column, and has at most one RC: column.")

    occasions, given = zip(*roles["H"], strict=True)
    if len(occasions) == 1:
        codes = encode(cells[occasions[0]], origin, pad=options.pad, length=options.history_length)
    else:
        codes = cell_codes(table, occasions, options)
    labels = labels_of(list(given)) if len(given) > 1 and all(given) and len(set(given)) == len(given) else None

    values = typed(table, [column for role in ("S", "RC", "COV") for column, _ in roles[role]], options)
    counts = [whole_numbers(values[c], f"the frequency in column {c}", origin, signed=True) for c, _ in roles["S"]]
    freq = np.column_stack(counts or [np.ones(len(cells), np.int64)])
    for column, _ in roles["RC"]:
        censored = whole_numbers(values[column], "the censoring flag RC:", origin, signed=True)
        if (odd := np.abs(censored) > 1).any():
            raise DataError(f"In {origin.describe(int(odd.argmax()))}, RC: is not 0 (released), or -1 or 1 (removed).")
        freq = np.where(censored[:, None] != 0, -np.abs(freq), freq)

    names = [name or f"cov{column}" for column, name in roles["COV"]]
    covariates = as_frame(values[[column for column, _ in roles["COV"]]].set_axis(names, axis=1).copy())
    records = Records(codes, freq[:, 0], covariates, origin, labels=labels, notes=notes)
    for column, name in roles["COV"]:
        if name.upper() == "ID":
            covariates[name] = as_text(cells[column], options)
            records.id_column, records.origin = name, replace(origin, ids=covariates[name].array)
    return spread(records, freq, _groups([name for _, name in roles["S"]], options))


def _groups(headings: list[str], options: Options) -> pd.DataFrame:
    """Return the groups of the S: columns: as `groups=` says, or as they are labelled, or numbered."""
    named = all(headings) and len(set(headings)) == len(headings)
    default = None if len(headings) < 2 else headings if named else len(headings)
    groups = group_table(default if options.groups is None else options.groups)
    if len(groups) != max(1, len(headings)):
        raise DataError(f"groups= describes {len(groups)} groups, and the file has {len(headings)} S: columns.")
    return groups
