"""Writing MARK files."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from mrstats.common.errors import DataError, warn
from mrstats.common.limits import MAX_GROUPS, check_limit
from mrstats.common.typing import Array
from mrstats.data.aliases import Level, Runs
from mrstats.data.codes import DOT, ONE, TWO, ZERO, decode, is_implied, present
from mrstats.data.memo import Memo
from mrstats.data.origin import quote
from mrstats.data.readers.files.mark import OPTIONS_LINE
from mrstats.data.readers.tables.columns import as_list, require
from mrstats.data.tabulate import death_code
from mrstats.data.writers.delimited import id_covariate, plain_labels, plain_levels, varying_memo
from mrstats.data.writers.whole import Target, write_whole

if TYPE_CHECKING:
    from mrstats.data.arrays import DArray
    from mrstats.data.histories import CaptureHistories

KNOWN_FATE = "known-fate"
_BREAKS_COMMENT = re.compile(r"[;*\x00-\x1f\x7f]")  # other programs split a file at its semicolons
_FEW_GAPS = 10  # sightings in a row, past which histories with no gap look like known fates


def _crossed(
    covariates: pd.DataFrame, names: list[str], describe_row: Callable[[int], str]
) -> tuple[Array, dict[str, list[Level]]]:
    """Return each row's column among all crossed levels, the first factor varying fastest, and the levels."""
    group = np.zeros(len(covariates), np.int64)
    levels = {}
    step = 1
    for name in names:
        factor = pd.Categorical(covariates[name])
        if (factor.codes < 0).any():
            raise DataError(
                f"The group {quote(name)} is missing in {describe_row(int(np.argmax(factor.codes < 0)))}, and MARK has "
                "no missing values. Fill it in, or choose other columns with groups=."
            )
        group += step * factor.codes.astype(np.int64)
        step *= len(factor.categories)
        check_limit(step, MAX_GROUPS, "groups", "Choose the columns that form groups with groups=.")
        levels[name] = plain_levels(factor.categories.tolist())
    return group, levels


def _opening(facts: str, memo: Memo) -> list[str]:
    """Return a first comment, which tells a MARK user what to enter and `read` what the columns are."""
    return [f"/* {facts}", f"   {OPTIONS_LINE}{memo.for_comment()}", "*/"]


def _type_memo(table: pd.DataFrame, levels: dict[str, list[Level]]) -> Memo:
    """Return a memo of the groups, and of the columns of a table that become something else in a MARK file."""
    flags = [name for name, column in table.items() if is_bool_dtype(column)]
    numbers = [name for name in levels if name not in flags and is_numeric_dtype(table[name])]
    return Memo(groups=levels, numbers=numbers, flags=flags)


def _runs(data: CaptureHistories, names: list[str]) -> Runs:
    """Return the column of each time-varying covariate at each occasion at which it has any value."""
    runs: Runs = {}
    for name in names:
        if name in data.varying:
            unused = pd.isna(data.varying[name]).all(axis=0)
            runs[name] = [None if empty else f"{name}_{t + 1}" for t, empty in enumerate(unused)]
    return runs


def _numbers(data: CaptureHistories, names: list[str]) -> dict[str, Array]:
    """Return the columns of the covariates, refusing what MARK cannot hold."""
    columns: dict[str, pd.Series] = {}
    runs = _runs(data, names)
    for name in names:
        if name in runs:
            new = {column: pd.Series(data.varying[name][:, t]) for t, column in enumerate(runs[name]) if column}
        else:
            new = {name: data.covariates[name]}
        if taken := new.keys() & columns.keys():
            raise DataError(f"Two columns of the file would be called {quote(min(taken))}. Rename one covariate.")
        columns |= new
    for name, column in columns.items():
        if not is_numeric_dtype(column):
            raise DataError(f"A MARK covariate is a number, and {quote(name)} is not. Leave it out of covariates=.")
        bad = ~np.isfinite(column.to_numpy(float, na_value=np.nan))
        if bad.any():
            raise DataError(
                f"The covariate {quote(name)} is missing or infinite in {data.describe_row(int(bad.argmax()))}, and "
                "MARK has no missing values. Fill it in, or choose the covariates to write with covariates=."
            )
    return {name: c.to_numpy(np.int64 if c.dtype.kind in "biu" else float) for name, c in columns.items()}


def _is_paired(data: CaptureHistories) -> bool:
    """Return whether histories were pairs. A table made from pairs shows it by the dots in its last column alone."""
    if data.coding is not None:
        return True
    last = data.codes[:, -1]
    no_live_survey = (last == DOT).any() and np.isin(last, [DOT, TWO]).all()
    return bool(no_live_survey and data.codes[:, :-1].min(initial=ZERO) > DOT)


def _to_ldld(codes: Array, searched_dead: Array) -> Array:
    """Return 0/1/2 histories as live-dead pairs, one for each occasion but the last."""
    pairs = np.empty((len(codes), 2 * (codes.shape[1] - 1)), np.uint8)
    pairs[:, 0::2] = np.where(codes[:, :-1] == TWO, ZERO, codes[:, :-1])
    pairs[:, 1::2] = np.where(codes[:, 1:] == TWO, ONE, np.where(searched_dead[:, 1:], ZERO, DOT))
    return pairs


def _pairs(data: CaptureHistories) -> tuple[Array, str]:
    """Return the histories as pairs of recaptures and recoveries, and how their last occasion was dealt with."""
    death_code(data, "2")
    codes = data.codes
    searched = np.broadcast_to(data.searched_dead, codes.shape)
    if np.isin(codes[:, -1], [DOT, TWO]).all():
        return _to_ldld(codes, searched), "dots"
    recoveries_only = set(present(codes)) <= set(".012") and ((codes == ONE).sum(axis=1) == 1).all()
    if recoveries_only and (codes[:, -1] != ONE).all():
        return _to_ldld(codes, searched), "zeros"
    # The last live occasion needs a pair of its own, after which nobody searched for the dead.
    codes = np.column_stack([codes, np.full(len(codes), DOT, np.uint8)])
    searched = np.column_stack([searched, np.zeros(len(codes), bool)])
    return _to_ldld(codes, searched), "extra"


def _fates(data: CaptureHistories) -> Array:
    """Return a pair for each interval: 10 if it was survived, 11 for a death, and 00 unless both ends are known."""
    death_code(data, "2")
    codes = data.codes
    if data.n_occasions < 2 or not set(present(codes)) <= set(".012"):
        raise DataError("Known fates need at least two occasions, and only the codes 1 (alive), 2 (dead) and 0.")
    followed = (codes[:, :-1] == ONE) & (codes[:, 1:] > ZERO)
    died = codes[:, 1:] == TWO
    unseen = (died & ~followed).any(axis=1)
    if unseen.any():
        raise DataError(
            f"The animal in {data.describe_row(int(unseen.argmax()))} dies in an interval in which it was not being "
            "followed, so its fate is not known. For recaptures and recoveries, pass coding='LDLD'."
        )
    pairs = np.full((len(codes), 2 * followed.shape[1]), ZERO, np.uint8)
    pairs[:, 0::2][followed] = ONE
    pairs[:, 1::2][died] = ONE
    return pairs


def _look_like_fates(data: CaptureHistories) -> bool:
    """Return whether no animal was ever missed, in histories that are long enough for that to show."""
    seen = data.codes > ZERO
    n_spells = (seen[:, 1:] & ~seen[:, :-1]).sum(axis=1) + seen[:, 0]
    if (n_spells != 1).any():
        return False
    n_sightings = data.freq @ (data.codes == ONE).sum(axis=1)
    return bool(n_sightings - data.n_animals > _FEW_GAPS)


def _histories(data: CaptureHistories, coding: str | None, memo: Memo) -> Array:
    """Return the histories to write, and note in the memo how to read them back."""
    chosen = None if coding is None else re.sub(r"[ _]", "-", str(coding).lower())
    if chosen not in (None, "ldld", KNOWN_FATE):
        raise DataError(f"coding must be 'LDLD' or {KNOWN_FATE!r}, not {coding!r}.")
    if chosen is None and data.coding is None:
        if not is_implied(data.searched_dead, data.codes):
            warn("0/1/2 histories cannot say where these dead animals were searched for. coding='LDLD' keeps that.")
        return data.codes
    memo.coding = "LDLD"
    if chosen == KNOWN_FATE and not _is_paired(data):
        return _fates(data)
    pairs, last = _pairs(data)
    if data.coding is None:
        memo.unpaired = last
    if not _is_paired(data) and _look_like_fates(data):
        warn(
            "No animal was ever missed, as with known fates, but coding='LDLD' writes recaptures and recoveries. For "
            f"MARK's known-fate model, write them with coding={KNOWN_FATE!r}."
        )
    return pairs


def write_histories(
    data: CaptureHistories,
    path: Target,
    groups: Sequence[str] | None,
    covariates: Sequence[str] | None,
    coding: str | None,
) -> None:
    """Write a record for each row."""
    table = data.covariates
    factors, chosen = _choose_columns(data, groups, covariates)
    group, levels = _crossed(table, list(dict.fromkeys(factors)), data.describe_row)
    n_groups = math.prod(map(len, levels.values()))
    numbers = _numbers(data, chosen)
    memo = _type_memo(table[[name for name in table.columns if name in (*levels, *chosen)]], levels)
    codes = _histories(data, coding, memo)
    memo.covariates = list(numbers)
    memo.occasions = plain_labels(data.labels)
    memo.varying = varying_memo([*levels, *numbers], _runs(data, chosen), data)
    memo.left_out = list(data.left_out)

    freq = np.where((codes > ZERO).any(axis=1), data.freq, 0)  # a known fate with no whole interval adds nothing
    signed = np.where(data.lost, -freq, freq).tolist()
    by_group = ["0 " * g + str(f) + " 0" * (n_groups - g - 1) for g, f in zip(group.tolist(), signed, strict=True)]
    fields = [decode(codes), by_group]
    fields += [list(map(repr, values.tolist())) for values in numbers.values()]
    if (ids := data.ids) is not None:
        fields.insert(0, _id_comments(ids, memo))
        memo.id = id_covariate(data)
    n_occasions = codes.shape[1] // 2 if memo.coding else codes.shape[1]
    facts = f"Encounter occasions={n_occasions}, groups={n_groups}, individual covariates={len(numbers)}"
    records = (" ".join(row) + ";" for row in zip(*fields, strict=True))
    write_whole("\r\n".join([*_opening(facts, memo), *records, ""]), path)


def _choose_columns(
    data: CaptureHistories, groups: Sequence[str] | None, covariates: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """Return the covariates that form groups, and those to write as numbers."""
    table = data.covariates
    chosen = [require([*table.columns, *data.varying], name, "covariates") for name in as_list(covariates)]
    id_column = id_covariate(data)
    free = [name for name in table.columns if name != id_column and name not in chosen]
    factors = [name for name in free if not is_numeric_dtype(table[name])]
    if groups is not None:
        factors = [require(table.columns, name, "groups") for name in as_list(groups)]
    if covariates is None:
        chosen = [name for name in free if name not in factors and is_numeric_dtype(table[name])] + list(data.varying)
    if both := set(factors) & set(chosen):
        raise DataError(f"{quote(min(both))} is in both groups= and covariates=.")
    return factors, chosen


def _id_comments(ids: Array, memo: Memo) -> list[str]:
    """Return a comment for each id, and note in the memo how to read them back."""
    texts = ["" if pd.isna(value) else str(value) for value in ids]
    memo.escaped_ids = _BREAKS_COMMENT.search("".join(texts)) is not None
    memo.repeated_ids = not pd.Series(ids).dropna().is_unique
    if memo.escaped_ids:
        texts = [_escaped(text) for text in texts]
    return [f"/* {text} */" if text else "/* */" for text in texts]


def _escaped(text: str) -> str:
    """Return an id with what could end its comment or its record written as in a web address: %3B for a semicolon."""
    return _BREAKS_COMMENT.sub(lambda match: f"%{ord(match[0]):02X}", text.replace("%", "%25"))


def write_recoveries(array: DArray, path: Target) -> None:
    """Write a recovery matrix for each group."""
    if array.joint or not array.surveyed.all():
        cause = "live recaptures" if array.joint else "occasions when nobody looked"
        raise DataError(f"A recovery matrix cannot hold {cause}. Write the histories with to_inp(coding='LDLD').")
    group, levels = _crossed(array.covariates, list(array.covariates.columns), array.describe_row)
    n_groups = math.prod(map(len, levels.values()))
    n_cohorts = int(array.cohort.max()) + 1
    memo = _type_memo(array.covariates, levels)
    memo.occasions = plain_labels(array.labels)
    memo.left_out = list(array.left_out)
    lines = _opening(f"Encounter occasions={array.n_occasions - 1}, groups={n_groups}", memo)
    for g in range(n_groups):
        rows = group == g
        counts = np.zeros((n_cohorts, array.n_occasions - 1), np.int64)
        released = np.zeros(n_cohorts, np.int64)
        np.add.at(counts, array.cohort[rows], array.counts[rows])
        np.add.at(released, array.cohort[rows], array.released[rows])
        lines.append(f"recovery matrix group={g + 1};")
        triangle = [counts[i, i:] for i in range(n_cohorts)]
        lines += [" ".join(map(str, row)) + ";" for row in (*triangle, released)]
    write_whole("\r\n".join([*lines, ""]), path)
