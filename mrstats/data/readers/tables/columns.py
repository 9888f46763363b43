"""The columns of a table: finding them by name, and reading counts and time-varying covariates from them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from mrstats.common.errors import DataError, suggest
from mrstats.common.limits import MAX_ANIMALS, check_limit
from mrstats.common.typing import Array
from mrstats.data.aliases import Runs, Varying
from mrstats.data.origin import Origin, listing, quote

_BEYOND_ANY_LIMIT = 1e30  # caps a count of animals, so that their sum cannot overflow


def as_frame(obj: object) -> pd.DataFrame:
    """Return a pandas frame with text column names for a pandas, polars or Arrow table, a dict, or a list."""
    library = type(obj).__module__.partition(".")[0]
    if isinstance(obj, pd.DataFrame):
        frame = obj
    elif library in ("polars", "pyarrow"):
        frame = _from_foreign(obj)
    elif isinstance(obj, Mapping) or (isinstance(obj, np.ndarray | list | tuple) and _is_matrix(obj)):
        try:
            frame = pd.DataFrame(obj)
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}.") from None
    elif isinstance(obj, pd.Series | pd.Index | list | tuple) or (isinstance(obj, np.ndarray) and obj.ndim == 1):
        frame = pd.DataFrame({"ch": obj})
    else:
        advice = " To read a file, use mr.read." if isinstance(obj, str) or hasattr(obj, "__fspath__") else ""
        raise DataError(f"Expected a DataFrame or a list of histories, not {type(obj).__name__}.{advice}")
    names = [str(name).strip() for name in frame.columns]
    if len(set(names)) < len(names):
        twice = pd.Index(names)[pd.Index(names).duplicated()][0]
        raise DataError(f"Two columns are both named {quote(twice)}. Rename or remove one.")
    return frame if names == list(frame.columns) else frame.set_axis(names, axis=1)


def _is_matrix(rows: Array | Sequence[ArrayLike]) -> bool:
    if isinstance(rows, np.ndarray):
        return rows.ndim == 2
    return len(rows) > 0 and np.ndim(rows[0]) == 1


def _from_foreign(table: Any) -> pd.DataFrame:
    """Convert a polars or Arrow table or column. polars' own `to_pandas` needs pyarrow, which may be absent."""
    if hasattr(table, "collect"):
        table = table.collect()
    if not hasattr(table, "get_columns"):
        return as_frame(table.to_pandas() if hasattr(table, "num_rows") else pd.Series(np.asarray(table)))
    columns = {}
    for column in table.get_columns():
        values = column.to_numpy()
        is_enum = type(column.dtype).__name__ == "Enum"
        columns[column.name] = pd.Categorical(values, list(column.dtype.categories)) if is_enum else values
    return pd.DataFrame(columns)


def find(columns: Iterable[str], name: object) -> str | None:
    """Return the column called `name`; the letter case matters only to choose between two."""
    names = list(columns)
    wanted = str(name).strip()
    if wanted in names:
        return wanted
    matches = [column for column in names if column.casefold() == wanted.casefold()]
    if len(matches) > 1:
        raise DataError(f"The columns {listing(matches)} could each be {quote(wanted)}. Rename all but one.")
    return matches[0] if matches else None


def require(columns: Iterable[str], name: object, option: str) -> str:
    """Return the column that an option names."""
    names = list(columns)
    found = find(names, name)
    if found is None:
        raise DataError(f"{option}= names {quote(name)}, but there is no such column. {suggest(str(name), names)}")
    return found


def as_list(names: object) -> list[Any]:
    """Return no name, one, or several as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def whole_numbers(values: ArrayLike, what: str, origin: Origin, *, signed: bool = False) -> Array:
    """Return counts as a new int64 array, refusing any that is missing, fractional or, unless `signed`, negative."""
    given = np.asarray(values)
    numbers = given
    if given.dtype.kind not in "iuf":
        numbers = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce").to_numpy(float, na_value=np.nan)
    if numbers.dtype.kind == "f":
        bad = ~np.isfinite(numbers) | (numbers != np.floor(numbers))
        if bad.any():
            row = int(np.argmax(bad))
            missing = pd.isna(given[row]) or not str(given[row]).strip()
            cause = "missing" if missing else f"{quote(given[row])}, which is not a whole number"
            raise DataError(f"In {origin.describe(row)}, {what} is {cause}. It must be a count of animals.")
    if not signed and (numbers < 0).any():
        row = int(np.argmax(numbers < 0))
        raise DataError(f"In {origin.describe(row)}, {what} is negative ({given[row]}). It must be a count of animals.")
    total = np.abs(numbers, dtype=float).clip(max=_BEYOND_ANY_LIMIT).sum()
    check_limit(min(total, _BEYOND_ANY_LIMIT), MAX_ANIMALS, f"animals in {what}")
    return numbers.astype(np.int64)


def varying_columns(
    columns: Sequence[str], n_occasions: int, labels: Sequence[Hashable] | None, varying: Varying
) -> tuple[Runs, list[str]]:
    """Return the column that holds each time-varying covariate at each occasion, and warnings about doubtful runs."""
    if isinstance(varying, Mapping):
        return _listed_runs(columns, n_occasions, varying), []
    texts = [str(label) for label in labels] if labels is not None else []
    if varying is None:
        runs = _numbered_runs(columns, texts)
    else:
        runs = {stem: _run_of(stem, columns, texts) for stem in as_list(varying)}
    found = {}
    doubts = []
    for stem, suffixes in runs.items():
        places = _align(list(suffixes.values()), n_occasions, texts)
        explicit = f"varying={{{stem!r}: [a column or None for each occasion]}}"
        if places is not None and stem not in columns:
            at = dict(zip(places, suffixes, strict=True))
            found[stem] = [at.get(t) for t in range(n_occasions)]
        elif varying is not None:
            raise DataError(
                f"varying= names {quote(stem)}, but its columns ({listing(suffixes) or 'none'}) do not match the "
                f"{n_occasions} occasions, or another column has that name. Use {explicit}."
            )
        elif len(suffixes) > max(1, n_occasions // 2):
            cause = f"another column is called {quote(stem)}" if places else f"there are {n_occasions} occasions"
            doubts.append(
                f"The {len(suffixes)} columns {listing(suffixes, 3)} are kept as separate constant covariates, because "
                f"{cause}. For one time-varying covariate pass {explicit}; varying=[] keeps them as they are."
            )
    return found, doubts


def _listed_runs(columns: Sequence[str], n_occasions: int, varying: Mapping[str, Sequence[str | None]]) -> Runs:
    for name, sources in varying.items():
        if len(sources) != n_occasions:
            raise DataError(
                f"varying= gives {len(sources)} columns for {quote(name)}, and there are {n_occasions} occasions. "
                "Put None where an occasion has no column."
            )
    return {
        name: [None if source is None else require(columns, source, "varying") for source in sources]
        for name, sources in varying.items()
    }


def _numbered_runs(columns: Sequence[str], labels: list[str]) -> dict[str, dict[str, str]]:
    """Return, by stem, the columns whose names end in a number or a label, each with that ending."""
    runs: dict[str, dict[str, str]] = {}
    for column in columns:
        stem, _, suffix = column.rpartition("_")
        if suffix not in labels and (match := re.fullmatch(r"(.+)[_. ]([0-9]{1,9})", column)):
            stem, suffix = match.groups()
        if stem and (suffix in labels or re.fullmatch(r"[0-9]{1,9}", suffix)):
            runs.setdefault(stem, {})[column] = suffix
    return runs


def _run_of(stem: str, columns: Sequence[str], labels: list[str]) -> dict[str, str]:
    """Return the columns named by a stem and then a number or a label, each with that ending."""
    endings = "|".join(["[0-9]{1,9}", *map(re.escape, labels)])
    pattern = re.compile(rf"{re.escape(stem)}[_. ]?({endings})")
    return {column: match[1] for column in columns if (match := pattern.fullmatch(column))}


def _align(suffixes: list[str], n_occasions: int, labels: list[str]) -> list[int] | None:
    """Return the 0-based occasion of each suffix, if the run leaves no doubt about it."""
    if len(suffixes) < max(2, n_occasions - 1):
        return None
    if all(suffix in labels for suffix in suffixes):
        places = [labels.index(suffix) for suffix in suffixes]
    elif all(suffix.isdecimal() for suffix in suffixes):
        numbers = [int(suffix) for suffix in suffixes]
        years_or_from_zero = min(numbers) > 1 or max(numbers) == n_occasions - 1
        if min(numbers) >= 1 and max(numbers) <= n_occasions:
            places = [number - 1 for number in numbers]
        elif len(numbers) == n_occasions and not labels and years_or_from_zero:
            places = np.searchsorted(sorted(numbers), numbers).tolist()
        else:
            return None
    else:
        return None
    return places if len(set(places)) == len(places) else None


def stack(frame: pd.DataFrame, columns: Sequence[str | None], origin: Origin) -> Array:
    """Return columns side by side: floats with NaN if they hold numbers, else objects with None."""
    filled = {t: frame[c] for t, c in enumerate(columns) if c is not None and frame[c].notna().any()}
    filled = {t: column.infer_objects() for t, column in filled.items()}
    numeric = [is_numeric_dtype(column) or is_bool_dtype(column) for column in filled.values()]
    out = np.full((len(frame), len(columns)), np.nan if all(numeric) else None)
    for (t, column), is_number in zip(filled.items(), numeric, strict=True):
        if any(numeric) and not is_number:
            words = (pd.to_numeric(column.astype(object), errors="coerce").isna() & column.notna()).to_numpy()
            row = int(np.argmax(words if words.any() else column.notna().to_numpy()))
            raise DataError(
                f"Column {quote(column.name)} holds the text {quote(column.iloc[row])} in {origin.describe(row)}, but "
                "other columns of this time-varying covariate hold numbers. Correct it, name it in na_values= if it "
                "stands for a missing value, or keep the columns apart with varying=[]."
            )
        out[:, t] = column.to_numpy(float, na_value=np.nan) if is_number else column.to_numpy(object, na_value=None)
    return out
