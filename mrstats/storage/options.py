"""Option objects, saved as their public name and their constructor's arguments, which no release may change."""

from __future__ import annotations

import dataclasses
from functools import cache
from typing import Any

import numpy as np

from mrstats.design.formulas.screening import NUMPY_FUNCTIONS


@cache
def public_classes() -> dict[str, type]:
    """Return the package's public classes by the name that users know, such as "CJS" or "mixing.StudentT"."""
    import mrstats

    found: dict[str, type] = {}
    for name in mrstats.__all__:
        value = getattr(mrstats, name)
        inner = {f"{name}.{key}": getattr(value, key) for key in getattr(value, "__all__", ())}
        found |= {key: member for key, member in (inner or {name: value}).items() if isinstance(member, type)}
    return found


def public_name(value: object) -> str | None:
    """Return the public name of the class of `value`, if it has one."""
    return next((name for name, kind in public_classes().items() if type(value) is kind), None)


def encode_option(value: object) -> dict[str, object] | None:
    """Return the type and the fields of an option object, of NumPy, or of one of its functions."""
    if value is np:
        return {"type": "numpy", "name": None}
    if name := next((name for name in NUMPY_FUNCTIONS if value is getattr(np, name)), None):
        return {"type": "numpy", "name": name}
    if dataclasses.is_dataclass(value) and (name := public_name(value)):
        arguments = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return {"type": "option", "name": name, "arguments": arguments}
    return None


def decode_option(kind: str, fields: dict[str, Any]) -> object:
    """Undo `encode_option`."""
    name = fields["name"]
    if kind == "numpy" and (name is None or name in NUMPY_FUNCTIONS):
        return np if name is None else getattr(np, name)
    if kind == "option" and dataclasses.is_dataclass(option := public_classes().get(name)):
        return option(**fields["arguments"])
    raise ValueError(f"it holds an unknown {kind}, {name!r}")
