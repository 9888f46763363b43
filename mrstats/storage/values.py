"""Values as JSON: plain ones as they are, and any other as an object whose "type" says how to read it."""

from __future__ import annotations

import datetime as dt
import decimal
import fractions
import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mrstats.common.errors import warn
from mrstats.common.typing import Array
from mrstats.storage.archive import KINDS, Packer, Unpacker

_ZONE = r"UTC([+-]\d\d:\d\d)?|[A-Z][\w+-]*(/[A-Z][\w+-]*){0,2}"
# The pandas dtypes that are kept. A column of any other is saved as objects.
_DTYPES = re.compile(
    rf"str|string|boolean|U?Int\d+|Float\d+|period\[[\w-]+\]|datetime64\[\w+, ({_ZONE})\]"
    r"|interval\[(u?int\d+|float\d+|datetime64\[\w+\]), \w+\]|\w+(\[\w+\])?\[pyarrow\]"
)

Json: TypeAlias = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None
Column: TypeAlias = Array | pd.api.extensions.ExtensionArray


class UnsaveableError(TypeError):
    """A value has no place in the format."""


class Encoder:
    """Turns values into JSON, and puts their arrays in `packer`. `other` encodes what this class does not know."""

    def __init__(self, packer: Packer, other: Callable[[object], Json]) -> None:
        self.packer = packer
        self.other = other

    def __call__(self, value: object) -> Json:
        """Return `value` as JSON."""
        match value:
            case None | bool():
                return value
            case str():
                return str.__str__(value)
            case np.datetime64() | np.timedelta64():
                return self(pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value))
            case np.bool_():
                return bool(value)
            case int() | np.integer():
                return int(value)
            case float() | np.floating():
                return float(value) if math.isfinite(value) else _tag("float", text=str(float(value)))
            case list():
                return [self(item) for item in value]
            case tuple() | set() | frozenset():
                items = [self(item) for item in value]
                return _tag("tuple", items=items) if isinstance(value, tuple) else _tag("set", items=items)
            case Mapping():
                return _tag("dict", items=[[self(key), self(item)] for key, item in value.items()])
            case range():
                return self(list(value))
            case np.ndarray():
                return self._array(value)
            case pd.DataFrame():
                columns = [self._column(column) for _, column in value.items()]
                return _tag("table", names=self(value.columns), index=self(value.index), columns=columns)
            case pd.Series():
                return _tag("series", name=self(value.name), index=self(value.index), values=self._column(value))
            case pd.RangeIndex():
                return _tag("rows", start=value.start, stop=value.stop, step=value.step, name=self(value.name))
            case pd.MultiIndex():
                return _tag("levels", levels=[self(value.get_level_values(i)) for i in range(value.nlevels)])
            case pd.Index():
                return _tag("index", name=self(value.name), values=self._column(value))
            case pd.api.extensions.ExtensionArray():
                return self._column(pd.Series(value))
        if hasattr(value, "to_pandas") and not isinstance(value, type):
            return self(value.to_pandas())
        return self._label(value) or self.other(value)

    def _label(self, value: object) -> dict[str, Json] | None:
        """Encode the rarer things that cells and levels hold."""
        if value is pd.NA or value is pd.NaT:
            return _tag("missing", text="NA" if value is pd.NA else "NaT")
        match value:
            case dt.datetime():
                zone = str(value.tzinfo) if value.tzinfo and re.fullmatch(_ZONE, str(value.tzinfo)) else None
                unit = value.unit if isinstance(value, pd.Timestamp) else None
                return _tag("datetime", text=value.isoformat(), zone=zone, unit=unit)
            case dt.date() | dt.time():
                return _tag("date" if isinstance(value, dt.date) else "time", text=value.isoformat())
            case dt.timedelta():
                return _tag("duration", text=pd.Timedelta(value).isoformat())
            case pd.Period():
                return _tag("period", ordinal=value.ordinal, frequency=value.freqstr)
            case pd.Interval():
                return _tag("interval", left=self(value.left), right=self(value.right), closed=value.closed)
            case decimal.Decimal():
                return _tag("decimal", text=str(value))
            case fractions.Fraction():
                return _tag("fraction", numerator=value.numerator, denominator=value.denominator)
            case bytes():
                return _tag("bytes", text=value.hex())
        return None

    def _array(self, array: Array, column: Hashable = None) -> dict[str, Json]:
        if array.dtype.kind in KINDS:
            return _tag("array", file=self.packer.add(array))
        cells = array.ravel().tolist()
        found: dict[str | tuple[type, str], int] = {}
        # By type and text, since 1, 1.0 and True are equal, and NaN is not equal to itself.
        keys = (cell if type(cell) is str else (type(cell), repr(cell)) for cell in cells)
        codes = np.array([found.setdefault(key, len(found)) for key in keys], np.min_scalar_type(len(cells)))
        distinct = [cells[i] for i in np.unique(codes, return_index=True)[1]]
        try:
            values = self(distinct)
        except UnsaveableError as error:
            if column is None:
                raise
            warn(f"The column {column!r} is saved as text. {error}")
            values = list(map(str, distinct))
        return _tag("objects", values=values, codes=self._array(codes.reshape(array.shape)))

    def _column(self, column: pd.Series | pd.Index) -> dict[str, Json]:
        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            codes = self._array(pd.Categorical(column).codes)
            return _tag("categorical", codes=codes, levels=self(dtype.categories), ordered=bool(dtype.ordered))
        if isinstance(dtype, np.dtype):
            return self._array(column.to_numpy(), column.name)
        values = self._array(column.to_numpy(object), column.name)
        return _tag("column", dtype=str(dtype), values=values) if _DTYPES.fullmatch(str(dtype)) else values


def _tag(name: str, /, **fields: Json) -> dict[str, Json]:
    return {"type": name, **fields}


class Decoder:
    """The inverse of `Encoder`. `other` gets the type and the decoded fields of what this class does not know."""

    def __init__(self, unpacker: Unpacker, other: Callable[[str, dict[str, Any]], object]) -> None:
        self.unpacker = unpacker
        self.other = other

    def __call__(self, value: Any) -> Any:
        """Return the value that some JSON stands for."""
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        fields = {key: self(item) for key, item in value.items() if key != "type"}
        match value["type"]:
            case "array":
                return self.unpacker.array(fields["file"])
            case "objects":
                self.unpacker.spend(8 * fields["codes"].size)
                return np.fromiter(fields["values"], object, len(fields["values"]))[fields["codes"]]
            case "rows":
                rows = pd.RangeIndex(**fields)
                self.unpacker.spend(len(rows))
                return rows
            case name if name in _READERS:
                return _READERS[name](**fields)
        return self.other(value["type"], fields)


def _datetime(text: str, zone: str | None, unit: str | None) -> dt.datetime:
    stamp = pd.Timestamp(text)
    if zone is not None:
        stamp = stamp.tz_convert(_matching(_ZONE, zone))
    return stamp.to_pydatetime() if unit is None else stamp.as_unit(unit)


def _matching(pattern: str | re.Pattern[str], text: str) -> str:
    if not re.fullmatch(pattern, text):
        raise ValueError(f"{text!r} is not a dtype or time zone that is ever saved")
    return text


def _column(dtype: str, values: Array) -> Column:
    kind = pd.api.types.pandas_dtype(_matching(_DTYPES, dtype))
    return values if isinstance(kind, np.dtype) else pd.array(values, dtype=kind)  # before pandas 3, "str" is object


def _series(name: Hashable, index: pd.Index, values: Column) -> pd.Series:
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _table(names: pd.Index, index: pd.Index, columns: list[Column]) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    table = pd.DataFrame({j: _series(None, rows, values) for j, values in enumerate(columns)}, index=rows)
    return table.set_axis(names, axis=1).set_axis(index)


_READERS: dict[str, Callable[..., object]] = {
    "float": lambda text: float(text),
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "dict": lambda items: dict(items),
    "table": _table,
    "series": _series,
    "index": lambda name, values: pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False),
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "column": _column,
    "missing": lambda text: {"NA": pd.NA, "NaT": pd.NaT}[text],
    "datetime": _datetime,
    "date": lambda text: dt.date.fromisoformat(text),
    "time": lambda text: dt.time.fromisoformat(text),
    "duration": lambda text: pd.Timedelta(text),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "decimal": lambda text: decimal.Decimal(text),
    "fraction": lambda numerator, denominator: fractions.Fraction(int(numerator), int(denominator)),
    "bytes": lambda text: bytes.fromhex(text),
}
