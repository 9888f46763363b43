"""E-SURGE's headed format."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.origin import Origin, quote
from mrstats.data.readers.cells.histories import encode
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
_HEADER_LINES = 20  # the header is among the first so many
_HEADER_BYTES = 2**16
_Column: TypeAlias = tuple[str, str]  # its number, and the name after the colon in its heading


def looks_like_esurge(head: bytes) -> bool:
    """Return whether one of the first lines is a header of H:, S: and $COV: columns."""
    lines = head.lstrip().split(b"\n", _HEADER_LINES)[:_HEADER_LINES]
    return _HEADER.search(b"\n".join(lines)) is not None


def read_esurge(bare: bytes, options: Options, notes: Notes) -> Records:
    """Read a headed file whose comments have been blanked."""
    whole = len(re.findall(rb"(?<![A-Za-z])H:", bare.lstrip()[:_HEADER_BYTES], re.I)) == 1

    def role_of(name: str) -> Role:
        if whole and name.upper().startswith("H:"):
            return "history"
        return "text" if name.upper().endswith(":ID") else "value"

    header, cells, origin = read_delimited(bare, options, notes, role_of)
    cells.columns = [f"{j + 1}" for j in range(cells.shape[1])]
    table = Table(cells, origin, notes, raw=True)
    roles = _roles(cells, header.names)
    occasions, given = zip(*roles["H"], strict=True)
    if len(occasions) == 1:
        codes = encode(cells[occasions[0]], origin, pad=options.pad, length=options.history_length)
    else:
        codes = cell_codes(table, occasions, options)
    labels = labels_of(list(given)) if len(given) > 1 and _are_names(given) else None

    values = typed(table, [column for role in ("S", "RC", "COV") for column, _ in roles[role]], options)
    freq = _frequencies(values, roles, origin)
    names = [name or f"cov{column}" for column, name in roles["COV"]]
    covariates = as_frame(values[[column for column, _ in roles["COV"]]].set_axis(names, axis=1).copy())
    records = Records(codes, freq[:, 0], covariates, origin, labels=labels, notes=notes)
    for column, name in roles["COV"]:
        if name.upper() == "ID":
            covariates[name] = as_text(cells[column], options)
            records.id_column = name
            records.origin = replace(origin, ids=covariates[name].array)
    return spread(records, freq, _groups([name for _, name in roles["S"]], options))


def _roles(cells: pd.DataFrame, headings: list[str]) -> dict[str, list[_Column]]:
    """Return the columns of histories (H), of frequencies (S), of censoring (RC) and of covariates (COV)."""
    roles: dict[str, list[_Column]] = {"H": [], "S": [], "RC": [], "COV": []}
    for column, name in zip(cells.columns, headings, strict=False):
        if match := _HEADING.fullmatch(name):
            roles[match[1].upper().lstrip("$")].append((column, match[2].strip()))
        elif name or cells[column].notna().any():
            raise DataError(f"Column {column} is headed {quote(name)}. E-SURGE has H:, S:, RC: and $COV:name.")
    if not roles["H"] or len(roles["RC"]) > 1:
        raise DataError("An E-SURGE header needs at least one H: column, and has at most one RC: column.")
    return roles


def _frequencies(values: pd.DataFrame, roles: dict[str, list[_Column]], origin: Origin) -> Array:
    """Return the animals of each row in each group, negative if they were removed."""
    counts = [whole_numbers(values[c], f"the frequency in column {c}", origin, signed=True) for c, _ in roles["S"]]
    freq = np.column_stack(counts or [np.ones(len(values), np.int64)])
    for column, _ in roles["RC"]:
        censored = whole_numbers(values[column], "the censoring flag RC:", origin, signed=True)
        if (odd := np.abs(censored) > 1).any():
            raise DataError(f"In {origin.describe(int(odd.argmax()))}, RC: is not 0 (released), or -1 or 1 (removed).")
        freq = np.where(censored[:, None] != 0, -np.abs(freq), freq)
    return freq


def _are_names(headings: Sequence[str]) -> bool:
    return all(headings) and len(set(headings)) == len(headings)


def _groups(headings: list[str], options: Options) -> pd.DataFrame:
    """Return the groups of the S: columns: as `groups=` says, or as they are labelled, or numbered."""
    described = options.groups
    if described is None and len(headings) > 1:
        described = headings if _are_names(headings) else len(headings)
    groups = group_table(described)
    if len(groups) != max(1, len(headings)):
        raise DataError(f"groups= describes {len(groups)} groups, and the file has {len(headings)} S: columns.")
    return groups
