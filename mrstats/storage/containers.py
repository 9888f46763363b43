"""The records of histories, m-arrays and d-arrays."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mrstats.data import CaptureHistories, DArray, MArray
from mrstats.data.arrays import ReleaseArray
from mrstats.data.attributes import restore, source_of
from mrstats.data.histories import stated_search
from mrstats.data.origin import Origin, Source
from mrstats.data.readers.misread import misreadings
from mrstats.data.readers.tables.measurements import changes_within
from mrstats.storage.records import Fields, Kind, Loading, register, typed

_MISREAD = "These data were read by an earlier release, and are kept as it read them."


def _write_origin(origin: Origin) -> Fields:
    return {"places": origin.places, "place_unit": origin.unit}


def _with_places(origin: Origin, fields: Fields, n: int) -> Origin:
    if fields["places"] is not None and len(fields["places"]) != n:
        raise ValueError("its field 'places' does not have an entry for each row")
    return replace(origin, places=fields["places"], unit=typed(fields, "place_unit", str))


def _write_histories(data: CaptureHistories) -> Fields:
    source = source_of(data)
    return {
        "codes": data.codes,
        "freq": data.freq,
        "lost": data.lost,
        "covariates": data.covariates,
        "varying": data.varying,
        "labels": data.labels,
        "coding": data.coding,
        "searched_dead": stated_search(data),
        "ids": data.ids,
        "id_column": source.id_column,
        "notes": list(source.notes),
        "left_out": data.left_out,
    } | _write_origin(source.origin)


def _read_histories(fields: Fields, loading: Loading) -> CaptureHistories:
    data = CaptureHistories.from_arrays(
        typed(fields, "codes", np.ndarray),
        fields["freq"],
        fields["lost"],
        varying=fields["varying"],
        **{name: fields[name] for name in ("ids", "labels", "coding", "searched_dead")},
    )
    saved = _covariates(fields, len(data.freq))
    covariates = saved.reset_index(drop=True)
    id_column = fields["id_column"]
    origin = _with_places(source_of(data).origin, fields, len(data.freq))
    notes = [str(note) for note in fields["notes"]]
    if fields["left_out"] is None:  # format 1
        data.left_out = _noted_as_left_out(notes)
        faults = list(misreadings(data, covariates, id_column))
        if not saved.index.is_monotonic_increasing and set(saved.index) == set(range(len(saved))):
            faults.append("A sorted table was assigned to their covariates, so animals may have each other's values.")
        notes += [f"{_MISREAD} {fault} Check the source, and read it again." for fault in faults]
    else:
        data.left_out = {str(name): str(reason) for name, reason in typed(fields, "left_out", dict).items()}
    restore(data, covariates, Source(origin, id_column, tuple(notes)))
    loading.notes.extend(note for note in notes if note.startswith(_MISREAD))
    return data


def _noted_as_left_out(notes: list[str]) -> dict[str, str]:
    """Return the columns that a file of format 1 names only in a note."""
    lists = [note.partition(" (see ")[0] for note in notes if note.startswith("Left out because they change")]
    return {name: changes_within(name) for names in lists for name in re.findall(r"'([^']*)'", names)}


def _covariates(fields: Fields, n: int) -> pd.DataFrame:
    """Return the table exactly as it was saved; the constructors would tidy it a second time."""
    table = typed(fields, "covariates", pd.DataFrame)
    if len(table) != n or not table.columns.is_unique:
        raise ValueError("its covariates do not fit its rows")
    return table


def _write_array(array: ReleaseArray) -> Fields:
    source = source_of(array)
    return {
        "counts": array.counts,
        "released": array.released,
        "cohort": array.cohort,
        "labels": array.labels,
        "covariates": array.covariates,
        "surveyed": array.surveyed,
        "joint": array.joint,
        "left_out": array.left_out,
        "n_animals": source.n_animals,
    } | _write_origin(source.origin)


def _read_array(kind: type[ReleaseArray], fields: Fields, _: Loading) -> ReleaseArray:
    options = {name: fields[name] for name in ("cohort", "labels", "surveyed")}
    array = kind(typed(fields, "counts", np.ndarray), typed(fields, "released", np.ndarray), **options)
    covariates = _covariates(fields, len(array.counts)).reset_index(drop=True)
    array.joint = typed(fields, "joint", bool)
    array.left_out = {str(name): str(reason) for name, reason in (fields["left_out"] or {}).items()}
    n_animals = None if fields["n_animals"] is None else typed(fields, "n_animals", int)
    origin = _with_places(Origin(), fields, len(array.counts))
    restore(array, covariates, Source(origin, n_animals=n_animals))
    return array


register(Kind("histories", CaptureHistories, _write_histories, _read_histories))
register(Kind("marray", MArray, _write_array, partial(_read_array, MArray)))
register(Kind("darray", DArray, _write_array, partial(_read_array, DArray)))
