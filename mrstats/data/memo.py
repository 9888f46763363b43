"""What a CSV or MARK file cannot say in its own terms, which the writers add so that it reads back as it was.

A CSV file gets a last column for it, only if it needs one. A MARK file has it in its first comment.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field, fields
from types import UnionType
from typing import TypeAlias

from mrstats.common.errors import DataError
from mrstats.data.aliases import Level, Runs

COLUMN = "mrstats"
FILLER = "same"  # in that column, where a large table does not repeat the facts
SEARCHED_COLUMN = "mrstats searched"  # y or n for each occasion, where that differs between animals

_CHOICES = {"kind": ("marray", "darray"), "coding": ("LDLD",), "unpaired": ("extra", "zeros", "dots")}
_Type: TypeAlias = type | UnionType
_ENTRIES: dict[str, _Type] = {"occasions": Level, "covariates": Level, "numbers": str, "flags": str, "left_out": str}
_LISTS: dict[str, _Type] = {"groups": Level, "levels": Level, "text": str, "varying": str | None}


@dataclass
class Memo:
    """Facts about the data in a file. Each is left out of the file while it has its default.

    Attributes
    ----------
    groups, covariates, coding, occasions, id, varying, kind
        As the options of `mrstats.read`; but a CSV file's histories are 0/1/2 already, whatever its `coding`.
    levels, text : dict of list
        The levels of the columns that are Categorical, and the values of text that would pass for something else.
    numbers, flags : list of str
        The groups that were numbers, and the columns that were True and False.
    unpaired : {None, "extra", "zeros", "dots"}
        For pairs made from plain histories: the last pair was added, or what the last occasion held besides deaths.
    searched : str or None
        Whether the dead were searched for at each occasion, as y or n.
    escaped_ids, repeated_ids : bool
        Whether the ids are percent-encoded, and whether they are known to repeat.
    joint, left_out
        As the attributes of the data.
    """

    groups: dict[str, list[Level]] = field(default_factory=dict)
    covariates: list[str] = field(default_factory=list)
    coding: str | None = None
    occasions: list[Level] = field(default_factory=list)
    id: str | None = None
    varying: Runs | None = None
    kind: str | None = None
    levels: dict[str, list[Level]] = field(default_factory=dict)
    text: dict[str, list[str]] = field(default_factory=dict)
    numbers: list[str] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)
    unpaired: str | None = None
    searched: str | None = None
    escaped_ids: bool = False
    repeated_ids: bool = False
    joint: bool = False
    left_out: list[str] = field(default_factory=list)

    def _facts(self) -> dict[str, object]:
        defaults = vars(Memo())
        return {name: value for name, value in vars(self).items() if value != defaults[name]}

    def __bool__(self) -> bool:
        return bool(self._facts())

    def for_comment(self) -> str:
        """Return JSON with nothing that ends a comment or a record."""
        return json.dumps(self._facts()).replace("*", r"\u002a").replace(";", r"\u003b")

    def for_cell(self) -> str:
        """Return JSON with bars for its commas, since a comma in a cell makes a table slow to read."""
        text = json.dumps(self._facts(), separators=("\0", ":"))
        return text.replace(",", r"\u002c").replace("|", r"\u007c").replace("\0", "|")

    @classmethod
    def parse(cls, text: str, damaged: str) -> Memo:
        """Return the facts in JSON text; `damaged` is the error for any that no writer would give."""
        try:
            facts = json.loads(text)
            known = {name: facts[name] for name in (f.name for f in fields(cls)) if facts.get(name) is not None}
        except (ValueError, AttributeError, RecursionError):
            raise DataError(damaged) from None
        if not all(_is_valid(name, value) for name, value in known.items()):
            raise DataError(damaged)
        return cls(**known)


def _is_list(values: object, kind: _Type) -> bool:
    return isinstance(values, list) and all(isinstance(value, kind) for value in values)


def _is_valid(name: str, value: object) -> bool:
    if name in _CHOICES:
        return value in _CHOICES[name]
    if name in _ENTRIES:
        return _is_list(value, _ENTRIES[name])
    if name in _LISTS:
        return isinstance(value, dict) and all(_is_list(values, _LISTS[name]) for values in value.values())
    return isinstance(value, str if name in ("id", "searched") else bool)
