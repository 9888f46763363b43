"""Copies of the containers that no later edit can reach."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

Container = TypeVar("Container")

# By the id of a container, the latest snapshot of it that some model still holds. The contents are compared before
# one is used again, so an id that has passed to another object does no harm.
_LATEST: WeakValueDictionary[int, object] = WeakValueDictionary()


def snapshot(data: Container) -> Container:
    """Return a copy of a container, or of a pair of arrays, that nobody may change.

    Models of one unchanged container get the same copy, so that many fits cost its memory once, and a file holds it
    once.
    """
    if isinstance(data, tuple):
        return cast(Container, tuple(map(snapshot, data)))
    earlier = _LATEST.get(id(data))
    if earlier is data or (earlier is not None and _same_contents(earlier, data)):
        return cast(Container, earlier)
    frozen = _duplicate(data)
    _LATEST[id(data)] = frozen
    _LATEST[id(frozen)] = frozen
    return frozen


def editable(frozen: Container) -> Container:
    """Return a copy of a snapshot for a user to keep."""
    if isinstance(frozen, tuple):
        return cast(Container, tuple(map(editable, frozen)))
    data = _duplicate(frozen)
    _LATEST[id(data)] = frozen
    return data


def _duplicate(data: Container) -> Container:
    other = copy.copy(data)
    vars(other).update({name: _copied(value) for name, value in vars(other).items()})
    return other


def _copied(value: object) -> object:
    """Return a deep copy. Unlike `copy.deepcopy`, this does not visit each string of a column."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | pd.DataFrame):
        return value.copy()
    return copy.copy(value) if isinstance(value, list) else value


def _same_contents(first: Any, second: Any) -> bool:
    names = {*first.__getstate__(), *second.__getstate__()}  # only one may have worked out a cached property
    return type(first) is type(second) and all(
        _equal(getattr(first, name, None), getattr(second, name, None)) for name in names
    )


def _equal(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, dict):
        return list(first) == list(second) and all(_equal(first[key], second[key]) for key in first)
    if isinstance(first, pd.DataFrame):
        return first.equals(second) and _levels(first) == _levels(second)
    if isinstance(first, np.ndarray):
        return first.shape == second.shape and pd.Series(first.ravel()).equals(pd.Series(second.ravel()))
    return isinstance(first, list | str | int) and bool(first == second)


def _levels(table: pd.DataFrame) -> list[list[Hashable]]:
    """Return the order of each factor's levels, which `DataFrame.equals` overlooks."""
    return [list(dtype.categories) for dtype in table.dtypes if isinstance(dtype, pd.CategoricalDtype)]
