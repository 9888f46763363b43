"""A saved result is a list of records: its data, its model, and so on. Each may refer to those before it."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mrstats.common.typing import Array
from mrstats.storage.archive import Packer, Unpacker
from mrstats.storage.options import decode_option, encode_option
from mrstats.storage.values import Decoder, Encoder, UnsaveableError

Fields: TypeAlias = dict[str, Any]


class Kind(NamedTuple):
    """One kind of record. Its name and its fields are part of the format; the class and its attributes are not."""

    name: str
    holds: type
    write: Callable[[Any], Fields]
    read: Callable[[Fields, Loading], object]
    claims: Callable[[Fields], bool] = lambda _: True  # whether a record is its own, if an earlier kind has its name


KINDS: list[Kind] = []


def register(kind: Kind) -> None:
    """Add a kind of record. The module of its class does this when it is imported."""
    KINDS.append(kind)


@dataclass(frozen=True)
class Loading:
    """What the caller of `load` gave, and what to warn the caller of."""

    trusted: bool
    namespace: Mapping[str, object]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Outside:
    """Something that a formula took from the user's namespace and that cannot be saved, such as a function."""

    value: object = None  # known only while saving


class Writer:
    """Collects the records of a result, keeping equal ones once."""

    def __init__(self) -> None:
        self.kinds = {kind.holds: kind for kind in KINDS}
        self.packer = Packer()
        self.records: list[Fields] = []
        self.outside: list[object] = []
        self._encode = Encoder(self.packer, self._other)
        self._by_identity: dict[int, tuple[object, int]] = {}
        self._by_content: dict[str, int] = {}

    def add(self, value: object) -> int:
        """Return the number of the record that holds `value`."""
        if id(value) not in self._by_identity:
            kind = next((self.kinds[base] for base in type(value).__mro__ if base in self.kinds), None)
            if kind is None:
                raise UnsaveableError(f"A value of type {type(value).__name__} cannot be saved.")
            record = {"kind": kind.name} | {key: self._encode(item) for key, item in kind.write(value).items()}
            number = self._by_content.setdefault(json.dumps(record), len(self.records))
            if number == len(self.records):
                self.records.append(record)
            self._by_identity[id(value)] = value, number
        return self._by_identity[id(value)][1]

    def _other(self, value: object) -> Fields:
        if isinstance(value, Outside):
            if not any(value.value is known for known in self.outside):
                self.outside.append(value.value)
            return {"type": "outside", "number": [value.value is known for known in self.outside].index(True)}
        if (option := encode_option(value)) is not None:
            return {key: self._encode(item) for key, item in option.items()}
        return {"type": "record", "number": self.add(value)}


def read_records(records: list[Fields], unpacker: Unpacker, loading: Loading, outside: list[object] | None) -> object:
    """Build each record in turn, and return the last. `outside` is the writer's, when a save checks its own file."""
    built: list[object] = []

    def other(name: str, fields: Fields) -> object:
        if name == "record":
            return built[fields["number"]]
        if name == "outside":
            return Outside() if outside is None else Outside(outside[fields["number"]])
        return decode_option(name, fields)

    decode = Decoder(unpacker, other)
    for record in records:
        kinds = _kinds_named(record["kind"])
        fields = {key: decode(item) for key, item in record.items()}
        kind = next(kind for kind in reversed(kinds) if kind.claims(fields))
        built.append(kind.read(fields, loading))
    return built[-1]


def _kinds_named(name: str) -> list[Kind]:
    kinds = [kind for kind in KINDS if kind.name == name]
    if not kinds:
        raise KeyError(name)
    return kinds


def referred(fields: Fields, name: str) -> Any:
    """Return a field that must hold an earlier record, of the kind with the same name, such as "model" or "fit"."""
    return typed(fields, name, _kinds_named(name)[0].holds)


def typed(fields: Fields, name: str, kind: type) -> Any:
    """Return a field, refusing one that is not of the class `kind`."""
    value = fields[name]
    if kind is float and type(value) is int:
        value = float(value)
    if not isinstance(value, kind):
        raise ValueError(f"its field {name!r} is not of type {kind.__name__}")
    return value


def numbers(fields: Fields, name: str, *shape: int | None, finite: bool = True, dtype: type | None = float) -> Array:
    """Return a field that is an array of the given shape, in which None stands for any length or dtype."""
    value = typed(fields, name, np.ndarray)
    if value.ndim != len(shape) or any(n not in (None, found) for n, found in zip(shape, value.shape, strict=True)):
        raise ValueError(f"its field {name!r} has the shape {value.shape}, which does not fit the rest")
    value = value.astype(dtype or value.dtype, casting="same_kind", copy=False)
    if finite and not np.isfinite(value).all():
        raise ValueError(f"its field {name!r} has values that are not finite")
    return value
