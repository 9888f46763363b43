"""R's .rda and .rds files."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

from mrstats.common.errors import DataError, suggest
from mrstats.data.origin import Origin, listing, quote
from mrstats.data.readers.files.encodings import check_unpacked, optional, plain
from mrstats.data.readers.files.header import SAMPLE_ROWS, names_wanted, table_of
from mrstats.data.readers.files.spreadsheet import library_errors
from mrstats.data.readers.options import Notes, Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.layout import n_asked_for

MAGIC = re.compile(rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]|A\r?\n[23]\r?\n[0-9]{6}\r?\n")

_CODE = {"CLO", "ENV", "PROM", "LANG", "SPECIAL", "BUILTIN", "DOT", "EXPR", "BCODE", "EXTPTR", "WEAKREF", "S4"}
_DEEPEST = 3  # lists within lists that are searched for tables


def _date(days: ArrayLike, attributes: Mapping[str, object]) -> ExtensionArray:
    return pd.to_datetime(np.ma.filled(np.ma.asarray(days, float), np.nan), unit="D").array


def _time(seconds: ArrayLike, attributes: Mapping[str, Sequence[str]]) -> ExtensionArray:
    times = pd.to_datetime(np.ma.filled(np.ma.asarray(seconds, float), np.nan), unit="s", utc=True)
    return times.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").array


def _blank_code(root: Any, types: Any) -> None:
    """Turn the functions, formulas and environments in a parsed file into NULL. They hold no tables."""
    pending = [root]
    while pending:
        node = pending.pop()
        refers_to_code = node.referenced_object and node.referenced_object.info.type.name != "SYM"
        if node.info.type.name in _CODE or refers_to_code:
            node.info = replace(node.info, type=types.NILVALUE, object=False)
            node.attributes = None
        if node.attributes is not None:
            pending.append(node.attributes)
        if node.info.type.name in ("LIST", "VEC"):
            pending.extend(node.value)


def _workspace(node: Any, convert: Callable[[object], object], notes: Notes) -> dict[str, object]:
    """Convert the objects of a workspace one by one, so that one of a strange class does not hide the others."""
    objects = {}
    failures = {}
    while node.info.type.name == "LIST":
        name = str(convert(node.tag))
        try:
            objects[name] = convert(node.value[0])
        except Exception as error:
            failures[name] = error
        node = node.value[1]
    if failures and not objects:
        raise next(iter(failures.values()))
    if failures:
        notes.warn(f"These objects in the R file could not be read, and were passed over: {listing(failures)}.")
    return objects


def _load(data: bytes, encoding: str | None, notes: Notes) -> object:
    rdata = optional("rdata", "an R file")
    expanded = 0.0

    def bounded(expand: Callable[[object], object]) -> Callable[[object], object]:
        """R stores 1:n as three numbers, so its size has to be checked before it is expanded."""

        def checked(state: Any) -> object:
            nonlocal expanded
            expanded += 8 * abs(float(state.value[0]))
            check_unpacked(expanded)
            return expand(state)

        return checked

    altrep = {k: bounded(v) if k.startswith(b"compact_") else v for k, v in rdata.parser.DEFAULT_ALTREP_MAP.items()}
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _date, "POSIXct": _time}
    with library_errors("an R file"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # most are about classes, such as tibbles, that a data frame also has
        parsed = rdata.parser.parse_data(data, altrep_constructor_dict=altrep)
        converter = rdata.conversion.SimpleConverter(
            classes, default_encoding=encoding or "utf-8", force_default_encoding=encoding is not None
        )
        _blank_code(parsed.object, rdata.parser.RObjectType)
        try:
            if not data.startswith(b"RD"):
                return converter.convert(parsed)
            return _workspace(parsed.object, converter.convert, notes)
        finally:
            if any("decod" in str(warning.message) for warning in caught):
                raise DataError("The text in this R file is not UTF-8. Name its encoding, such as encoding='cp1252'.")


def _tables(value: Any, path: str, depth: int = 0) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the data frames, matrices and vectors of text in an object, with names such as "processed$data"."""
    if isinstance(value, pd.DataFrame):
        yield path, value
    elif isinstance(value, Mapping | list) and depth < _DEEPEST:
        items = value.items() if isinstance(value, Mapping) else enumerate(value, 1)
        for name, item in items:
            yield from _tables(item, f"{path}${name}" if path else str(name), depth + 1)
    elif getattr(value, "ndim", 0) == 2 and hasattr(value, "coords"):  # a matrix with names, as xarray holds it
        across = value.dims[1]
        columns = value.coords[across].to_numpy() if across in value.coords else None
        yield path, pd.DataFrame(value.data, columns=columns)
    elif getattr(value, "ndim", 0) == 2:
        yield path, pd.DataFrame(value)
    elif getattr(value, "ndim", 0) == 1 and str(value.dtype.kind) in "UO" and depth <= 1:
        yield path, pd.DataFrame({"ch": np.asarray(value, dtype=object)})


def _plain_column(column: pd.Series) -> pd.Series:
    """Return a column in the types that a text file would give; a factor keeps its levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [plain(str(level)) for level in column.cat.categories]
        return column.cat.rename_categories(levels) if len(set(levels)) == len(levels) else column
    if isinstance(column.dtype, pd.StringDtype):
        return pd.Series([None if pd.isna(text) else plain(str(text)) for text in column])
    if isinstance(column.dtype, pd.Int32Dtype | pd.BooleanDtype):
        whole = np.int64 if isinstance(column.dtype, pd.Int32Dtype) else bool
        return pd.Series(column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy(whole))
    return column


def read_r(data: bytes, options: Options, notes: Notes) -> Table:
    """Return the table that `object=` names, or the only one that holds capture data."""
    loaded = _load(data, options.encoding, notes)
    with library_errors("an R file"):
        tables = dict(_tables(loaded, ""))
    if not tables:
        raise DataError("The R file holds no data frame, matrix or vector of histories.")
    name = _choose(tables, options)
    if len(tables) > 1:
        notes.append(f"Read the R object {quote(name)}, and nothing else in the file.")
    table = table_of(tables[name].reset_index(drop=True), Origin(), notes, options)
    table.frame = pd.DataFrame({name: _plain_column(column) for name, column in table.frame.items()})
    return table


def _choose(tables: dict[str, pd.DataFrame], options: Options) -> str:
    likely = [name for name in tables if options.object in (None, name, name.partition("$")[0])]
    if not likely:
        raise DataError(f"The R file has no table {options.object!r}. {suggest(str(options.object), tables)}")
    if options.object in tables:
        likely = [options.object]
    counts = {name: n_asked_for(map(str, tables[name].columns), options) for name in likely}
    if options.occasion is not None:
        likely = [name for name in likely if counts[name] == max(counts.values())]
    named = [n for n in likely if names_wanted([str(c) for c in tables[n].columns], options) and _is_data(tables[n])]
    likely = named or likely
    if len(likely) > 1:
        raise DataError(f"The data could be any of the R objects {listing(likely)}. Choose with object=.")
    return likely[0]


def _is_data(frame: pd.DataFrame) -> bool:
    """Return whether a table is more than a vector of words, such as the names of sites."""
    return frame.shape[1] > 1 or any("0" in str(cell) or "1" in str(cell) for cell in frame.iloc[:SAMPLE_ROWS, 0])
