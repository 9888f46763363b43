"""Turning the records of each earlier format into those of the next.

A migration sees the records as they are in the manifest: arrays, tables and references are still encoded.
"""

from __future__ import annotations

from collections.abc import Callable

from mrstats.storage.records import Fields

# The fields that each kind of record gained in version 2, with the values that they have in a file of version 1.
ADDED_IN_2: dict[str, Fields] = {
    "bootstrap": {"bands": "wide", "bare_refits": True, "wide_thetas": None},
    "darray": {"left_out": None},
    "fit": {"bands": "wide", "smoothing_c_hat": 1.0},
    "histories": {"left_out": None},
    "marray": {"left_out": None},
    "model": {"legacy": True},
    "search": {"counted": False, "smoothing_c_hat": None},
}


def _to_version_2(records: list[Fields]) -> list[Fields]:
    return [record | ADDED_IN_2.get(record["kind"], {}) for record in records]


MIGRATIONS: dict[int, Callable[[list[Fields]], list[Fields]]] = {1: _to_version_2}
