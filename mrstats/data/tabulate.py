"""Reducing histories to m- and d-arrays."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable, is_numeric_dtype

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_ARRAY_CELLS, check_limit
from mrstats.common.typing import Array
from mrstats.data.aliases import Names
from mrstats.data.attributes import source_of
from mrstats.data.codes import DOT, TWO, ZERO, blocks, present
from mrstats.data.origin import Source, quote
from mrstats.data.readers.records import ArrayParts
from mrstats.data.readers.tables.columns import as_list, require

if TYPE_CHECKING:
    from mrstats.data.histories import CaptureHistories


def factors(data: CaptureHistories) -> list[str]:
    """Return the covariates that form groups by default: all but the id that are not numeric, or are 0/1."""
    id_column = source_of(data).id_column
    return [name for name, column in data.covariates.items() if name != id_column and _is_factor(column)]


def _is_factor(column: pd.Series) -> bool:
    if is_numeric_dtype(column):
        return bool(column.notna().any() and column.dropna().isin([0, 1]).all())
    return all(map(is_hashable, column.dropna().head(1)))


def group_rows(covariates: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """Return each row's group and a table of the groups, in level order. A missing value is a level, the last."""
    group = np.zeros(len(covariates), np.int64)
    for _, column in covariates.items():
        level, levels = pd.factorize(column, sort=True)
        level = np.where(level < 0, len(levels), level)
        group = pd.factorize(group * (len(levels) + 1) + level, sort=True)[0]
    first = np.empty(group.max() + 1, np.int64)
    first[group[::-1]] = np.arange(len(group))[::-1]
    return group, covariates.iloc[first].reset_index(drop=True)


def impossible_death(codes: Array, dead: int) -> tuple[int, str] | None:
    """Return the first row in which the code `dead` cannot be a death, and why."""
    for rows in blocks(codes.shape):
        died = codes[rows] == dead
        seen = codes[rows] > ZERO
        unmarked = died[np.arange(len(died)), seen.argmax(axis=1)]
        if unmarked.any():
            return rows.start + int(unmarked.argmax()), "a death with no live capture before it"
        dead_by = np.logical_or.accumulate(died, axis=1)
        revived = (dead_by[:, :-1] & seen[:, 1:]).any(axis=1)
        if revived.any():
            return rows.start + int(revived.argmax()), "an encounter after a death"
    return None


def death_code(data: CaptureHistories, dead: str | None) -> int | None:
    """Return the ASCII code of a dead recovery, having checked that the histories can mean that by it."""
    if dead is None:
        return None
    if dead == "auto":
        fits = present(data.codes).lstrip(".0") == "12" and impossible_death(data.codes, TWO) is None
        return TWO if data.coding or fits else None
    if not (isinstance(dead, str) and re.fullmatch("[1-9A-Za-z]", dead)):
        raise DataError(f"dead must be one letter or digit other than 0, not {dead!r}.")
    if fault := impossible_death(data.codes, ord(dead)):
        row, cause = fault
        raise DataError(f"With {dead!r} as the code for found dead (dead=), {data.describe_row(row)} has {cause}.")
    return ord(dead)


def count_releases(data: CaptureHistories, group: Array, dead: int | None) -> tuple[Array, Array, Array]:
    """Return the releases (G, T-1), and their next live captures and recoveries (G, T-1, T-1)."""
    n_groups = int(group.max()) + 1
    T = data.n_occasions
    check_limit(n_groups * (T - 1) ** 2, MAX_ARRAY_CELLS, "cells in the array", "Choose fewer groups with by=.")
    released = np.zeros(n_groups * T, np.int64)
    found = np.zeros((2, n_groups, T - 1, T - 1), np.int64)
    for rows in blocks(data.codes.shape):
        codes = data.codes[rows]
        row, t = np.nonzero(codes > ZERO)
        weight = data.freq[rows][row]
        g = group[rows][row]
        died = codes[row, t] == dead
        again = np.append(row[1:] == row[:-1], False)
        let_go = ~died & (again | ~data.lost[rows][row])
        np.add.at(released, g * T + t, weight * let_go)
        i = np.flatnonzero(again)
        # The place of found[died at the next encounter, group, release, next encounter - 1] in the flat array.
        cell = ((died[i + 1] * n_groups + g[i]) * (T - 1) + t[i]) * (T - 1) + t[i + 1] - 1
        np.add.at(found.reshape(-1), cell, weight[i])
    return released.reshape(n_groups, T)[:, :-1], found[0], found[1]


def _surveyed(data: CaptureHistories, group: Array, dead: int | None, recoveries: bool) -> Array:
    """Return whether each group was looked for at each later occasion, refusing dots that differ within a group."""
    n_groups = int(group.max()) + 1
    T = data.n_occasions
    looked = np.broadcast_to(data.searched_dead, data.codes.shape) if recoveries else data.codes != DOT
    if looked.all():
        return np.ones((n_groups, T - 1), bool)
    # Only animals at large matter: those marked earlier and not yet lost or known to be dead.
    seen = data.codes > ZERO
    first = seen.argmax(axis=1)
    last = T - 1 - seen[:, ::-1].argmax(axis=1)
    died = data.codes[np.arange(len(last)), last] == dead
    end = np.where(data.lost | died, last if recoveries else last - died, T)
    surveyed = np.ones((n_groups, T - 1), bool)
    for t in range(1, T):
        at_large = (first < t) & (t <= end) & (data.freq > 0)
        surveyed[group[at_large & ~looked[:, t]], t - 1] = False
        odd = at_large & looked[:, t] & ~surveyed[group, t - 1]
        if odd.any():
            other = int(odd.argmax())
            skipped = int((at_large & ~looked[:, t] & (group == group[other])).argmax())
            raise DataError(
                f"An array cannot hold dots that differ between animals of one group: at occasion {t + 1} nobody "
                f"looked for {data.describe_row(skipped)}, but somebody did for {data.describe_row(other)}. Use the "
                "histories themselves, or separate these animals with by=."
            )
    return surveyed


def tabulate(data: CaptureHistories, by: Names | None, dead: str | None, *, recoveries: bool) -> ArrayParts:
    """Return the parts of the m- or d-array, a row per group and release occasion."""
    T = data.n_occasions
    if T < 2:
        raise DataError("An array needs at least two occasions, and the histories have one.")
    for name in as_list(by):
        if name in data.varying:
            raise DataError(f"by= names {quote(name)}, which varies with time. An array needs constant groups.")
    names = factors(data) if by is None else [require(data.covariates.columns, name, "by") for name in as_list(by)]
    group, groups = group_rows(data.covariates[list(dict.fromkeys(names))])
    code = death_code(data, dead)
    released, alive, recovered = count_releases(data, group, code)
    return ArrayParts(
        counts=(recovered if recoveries else alive).reshape(-1, T - 1),
        released=released.ravel(),
        cohort=np.tile(np.arange(T - 1), len(groups)),
        labels=data.labels,
        covariates=groups.iloc[np.repeat(np.arange(len(groups)), T - 1)],
        surveyed=np.repeat(_surveyed(data, group, code, recoveries), T - 1, axis=0),
        source=Source(n_animals=data.n_animals),
        joint=bool(alive.any() and (recoveries or recovered.any())),
        left_out=dict(data.left_out),
    )
