"""Writing CSV and MARK files."""

from __future__ import annotations

import json
import math
import os
import re
import secrets
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from mrstats._errors import DataError
from mrstats._limits import MAX_GROUPS, check_limit
from mrstats._typing import Array
from mrstats.data._codes import DOT, ONE, TWO, decode, present, to_ldld
from mrstats.data._columns import as_list, require
from mrstats.data._mark import OPTIONS_LINE
from mrstats.data._origin import quote
from mrstats.data._tabulate import death_code
from mrstats.data._values import FORMULA_START

if TYPE_CHECKING:
    from mrstats.data._arrays import DArray
    from mrstats.data._histories import CaptureHistories

Target = str | os.PathLike[str]


def write_whole(content: str | bytes, path: Any) -> None:
    """Write a whole file or none: a failure leaves what was there."""
    if hasattr(path, "write"):
        path.write(content)
        return
    data = content.encode() if isinstance(content, str) else content
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        target.write_bytes(data)
        return
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("wb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from error  # not the draft's name
    finally:
        draft.unlink(missing_ok=True)


def guard(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    risky = isinstance(value, str) and FORMULA_START.match(value) and not re.fullmatch(r"-[0-9.]+", value)
    return "'" + value if risky else value


def write_csv(frame: pd.DataFrame, path: Target) -> None:
    """Write a table as UTF-8, with its text guarded."""
    frame = frame.copy(deep=False)
    for name, column in frame.items():
        if name != "ch" and not is_numeric_dtype(column) and column.dtype.kind not in "mM":
            index, distinct = pd.factorize(column)
            frame[name] = np.array([*map(guard, distinct), None], dtype=object)[index]
    # With CRLF line ends the writer also quotes a cell that holds a bare CR.
    write_whole(frame.rename(columns=guard).to_csv(index=False, lineterminator="\r\n"), path)


def _crossed(covariates: pd.DataFrame, names: list[str], describe_row: Any) -> tuple[Array, dict[str, list[Any]]]:
    """Return each row's column among all crossed levels, the first factor varying fastest, and the levels."""
    group, levels, step = np.zeros(len(covariates), np.int64), {}, 1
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
        levels[name] = [v if isinstance(v, str | int | float) else str(v) for v in factor.categories.tolist()]
    return group, levels


def _opening(facts: str, options: dict[str, Any]) -> list[str]:
    """Return a first comment, which tells a MARK user what to enter and `read` what the columns are."""
    given = json.dumps({name: value for name, value in options.items() if value})
    return [f"/* {facts}", f"   {OPTIONS_LINE}{given.replace('*', chr(92) + 'u002a')}", "*/"]


def _numbers(data: CaptureHistories, names: list[str]) -> dict[str, Array]:
    """Return the columns of the covariates, refusing what MARK cannot hold."""
    columns = {}
    for name in names:
        if name in data.varying:
            used = np.flatnonzero(~pd.isna(data.varying[name]).all(axis=0))
            # Only a run that lacks at most one occasion is read back as one covariate.
            used = used if len(used) >= max(2, data.n_occasions - 1) else np.arange(data.n_occasions)
            columns.update({f"{name}_{t + 1}": pd.Series(data.varying[name][:, t]) for t in used})
        else:
            columns[name] = data.covariates[name]
    for name, column in columns.items():
        if not is_numeric_dtype(column):
            raise DataError(f"A MARK covariate is a number, and {quote(name)} is not. Leave it out of covariates=.")
        if (bad := ~np.isfinite(column.to_numpy(float, na_value=np.nan))).any():
            raise DataError(
                f"The covariate {quote(name)} is missing or infinite in {data.describe_row(int(bad.argmax()))}, and "
                "MARK has no missing values. Fill it in, or choose the covariates to write with covariates=."
            )
    return {name: c.to_numpy(np.int64 if c.dtype.kind in "biu" else float) for name, c in columns.items()}


def _pairs(data: CaptureHistories) -> Array:
    """Return the histories as live-dead pairs."""
    death_code(data, "2")
    codes = data.codes
    searched = np.broadcast_to(data.searched_dead, codes.shape)
    recoveries_only = set(present(codes)) <= set(".012") and ((codes == ONE).sum(axis=1) == 1).all()
    if not (np.isin(codes[:, -1], [DOT, TWO]).all() or (recoveries_only and (codes[:, -1] != ONE).all())):
        # The last live occasion needs a pair of its own, after which nobody searched for the dead.
        codes = np.column_stack([codes, np.full(len(codes), DOT, np.uint8)])
        searched = np.column_stack([searched, np.zeros(len(codes), bool)])
    return to_ldld(codes, searched)


def write_histories(
    data: CaptureHistories, path: Target, groups: Sequence[str] | None, covariates: Sequence[str] | None, ldld: bool
) -> None:
    """Write a record for each row."""
    table = data.covariates
    chosen = [require([*table.columns, *data.varying], name, "covariates") for name in as_list(covariates)]
    free = [name for name in table.columns if name != data._id_column and name not in chosen]
    factors = [name for name in free if not is_numeric_dtype(table[name])]
    if groups is not None:
        factors = [require(table.columns, name, "groups") for name in as_list(groups)]
    if covariates is None:
        chosen = [name for name in free if name not in factors and is_numeric_dtype(table[name])] + list(data.varying)
    if both := set(factors) & set(chosen):
        raise DataError(f"{quote(min(both))} is in both groups= and covariates=.")
    group, levels = _crossed(table, list(dict.fromkeys(factors)), data.describe_row)
    n_groups = math.prod(map(len, levels.values()))
    numbers = _numbers(data, chosen)
    codes = _pairs(data) if ldld else data.codes

    signed = np.where(data.lost, -data.freq, data.freq).tolist()
    fields = [
        decode(codes),
        ["0 " * g + str(f) + " 0" * (n_groups - g - 1) for g, f in zip(group.tolist(), signed, strict=True)],
    ]
    fields += [list(map(repr, values.tolist())) for values in numbers.values()]
    if (ids := data.ids) is not None:
        fields.insert(0, ["/* */" if pd.isna(i) else f"/* {_comment(i)} */" for i in ids])
    facts = (
        f"Encounter occasions={codes.shape[1] // 2 if ldld else codes.shape[1]}, groups={n_groups}, "
        f"individual covariates={len(numbers)}"
    )
    opening = _opening(facts, {"groups": levels, "covariates": list(numbers), "coding": "LDLD" if ldld else None})
    write_whole("\r\n".join([*opening, *(" ".join(row) + ";" for row in zip(*fields, strict=True)), ""]), path)


def _comment(value: Any) -> str:
    """Return an id as text that cannot end its comment, or open another."""
    return " ".join(str(value).replace("\0", " ").split()).replace("*/", "* /").replace("/*", "/ *")


def write_recoveries(array: DArray, path: Target) -> None:
    """Write a recovery matrix for each group."""
    if array.joint or not array.surveyed.all():
        cause = "live recaptures" if array.joint else "occasions when nobody looked"
        raise DataError(f"A recovery matrix cannot hold {cause}. Write the histories with to_inp(coding='LDLD').")
    group, levels = _crossed(array.covariates, list(array.covariates.columns), array.describe_row)
    n_groups, n_cohorts = math.prod(map(len, levels.values())), int(array.cohort.max()) + 1
    lines = _opening(f"Encounter occasions={array.n_occasions - 1}, groups={n_groups}", {"groups": levels})
    for g in range(n_groups):
        rows = group == g
        counts, released = np.zeros((n_cohorts, array.n_occasions - 1), np.int64), np.zeros(n_cohorts, np.int64)
        np.add.at(counts, array.cohort[rows], array.counts[rows])
        np.add.at(released, array.cohort[rows], array.released[rows])
        lines.append(f"recovery matrix group={g + 1};")
        lines += [" ".join(map(str, row)) + ";" for row in (*(counts[i, i:] for i in range(n_cohorts)), released)]
    write_whole("\r\n".join([*lines, ""]), path)
