"""Turning the text of cells into numbers, truth values and missing values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mrstats._errors import DataError
from mrstats._typing import Array
from mrstats.data._columns import as_list
from mrstats.data._options import Options
from mrstats.data._origin import listing, quote
from mrstats.data._records import Table


def _number_pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)", re.I)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
LONG_TAG = re.compile(r"[0-9]{16,}")
FORMULA_START = re.compile(r"'*\s*[-=+@]|'*[\t\r]")

# Among numbers these can only mean "missing"; among words they may be levels.
_NO_NUMBER = re.compile(r"n/a|na|nan|null|none|<na>|[-.?–]|#(?:n/a|div/0!|value!|ref!|name\?|num!|null!)", re.I)
_TRUTH = {"true": True, "false": False}


def missing_words(options: Options) -> set[str]:
    """Return the cells that stand for a missing value in any column."""
    return {"", *(["NA", "#N/A"] if options.na_values is None else map(str, as_list(options.na_values)))}


def cell_text(value: Any) -> str:
    """Return a cell as its user sees it: 12 for 12.0, and a date without its midnight."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace").strip()
    if isinstance(value, float | np.floating) and abs(float(value)) < 1e16 and value == int(value):
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


def unguard(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from taking text for a formula."""
    return text[1:] if text.startswith("'") and FORMULA_START.match(text) else text


def is_text(column: pd.Series) -> bool:
    """Return whether a column of a file has still to be turned into values."""
    return column.dtype.kind not in "biuf"


def as_text(column: pd.Series, options: Options) -> pd.Series:
    """Return a column of a file as trimmed text, missing where it is blank."""
    missing = missing_words(options)
    if infer_dtype(column) == "string" and not column.iloc[:1].str.endswith(".0").any():
        trimmed = column.str.strip()
        if not trimmed.str.startswith("'").any():
            return trimmed.mask(trimmed.isin(missing)).infer_objects()
    index, distinct = pd.factorize(column)
    texts = [unguard(cell_text(value)) for value in distinct.tolist()]
    if all(text in missing or re.fullmatch(r"[0-9]+\.0", text) for text in texts):
        texts = [text.removesuffix(".0") for text in texts]  # whole numbers that passed through a float column
    return _expand([None if text in missing else text for text in texts], index)


def _expand(values: list[Any], index: Array, dtype: Any = None) -> pd.Series:
    """Return the column whose rows take these distinct values; the index -1 is missing."""
    distinct = pd.Series([*values, None] if (index < 0).any() else values, dtype=dtype)
    return pd.Series(distinct.array.take(index), dtype=distinct.dtype, copy=False)


class _Column:
    """The distinct cells of a column of text, and the decimal marks under which all of them are numbers."""

    def __init__(self, column: pd.Series, missing: set[str]) -> None:
        self.name = str(column.name)
        self.source = column
        self.index, distinct = pd.factorize(column)
        self.written = distinct.tolist()
        cells = [value.strip() if isinstance(value, str) else value for value in self.written]
        self.cells = [None if cell_text(cell) in missing else cell for cell in cells]
        self.filled = [c for c in self.cells if c is not None and not (isinstance(c, str) and _NO_NUMBER.fullmatch(c))]
        texts = [cell for cell in self.filled if type(cell) not in (int, float)]
        self.marks = {
            mark for mark, number in NUMBER.items() if all(isinstance(t, str) and number.fullmatch(t) for t in texts)
        }
        # A tag of 16 digits or more would be rounded as a float.
        self.tags = any(isinstance(t, str) and LONG_TAG.fullmatch(t) for t in texts)
        self.punctuated = next((t for t in texts if "," in t or "." in t), None) if self.marks else None

    def row_of(self, cell: Any) -> int:
        return int(np.argmax(self.index == self.cells.index(cell)))


def typed(table: Table, names: Sequence[str], options: Options) -> pd.DataFrame:
    """Return columns of a table, with the text of a file turned into numbers where all of a column is numbers."""
    frame = table.frame[list(names)]
    if not table.raw:
        return frame
    missing = missing_words(options)
    columns = [_Column(column, missing) for _, column in frame.items() if is_text(column)]
    evidence = {mark for column in columns if len(column.marks) == 1 for mark in column.marks}
    converted = {}
    for column in columns:
        if column.marks and not column.tags and (column.filled or not any(column.cells)):
            converted[column.name] = _numbers(column, _decimal_mark(column, evidence, table, options))
        else:
            converted[column.name] = _words(column, table, options)
    return pd.DataFrame({name: converted.get(name, frame[name]) for name in names}, index=frame.index, copy=False)


def _decimal_mark(column: _Column, evidence: set[str], table: Table, options: Options) -> str:
    cell = column.punctuated
    if cell is None:
        return "."
    if options.decimal is not None:
        if options.decimal in column.marks:
            return options.decimal
        cell = next(c for c in column.filled if isinstance(c, str) and not NUMBER[options.decimal].fullmatch(c))
        cause = f"which is not a number with decimal={options.decimal!r}."
    elif len(column.marks) == 1 or len(evidence) == 1:
        return min(column.marks if len(column.marks) == 1 else evidence)
    elif not evidence and not any("," in c for c in column.filled if isinstance(c, str)):
        return "."
    else:
        cause = "which may have a decimal mark or a thousands separator. Say which with decimal=',' or decimal='.'."
    where = table.origin.describe(column.row_of(cell))
    raise DataError(f"Column {quote(column.name)} holds {quote(cell)} in {where}, {cause}")


def _numbers(column: _Column, mark: str) -> pd.Series:
    spelling = str.maketrans({mark: ".", **dict.fromkeys("., '’".replace(mark, ""))})
    values: list[Any] = []
    for cell in column.cells:
        if isinstance(cell, str):
            text = cell.translate(spelling)
            whole = len(text) <= 18 and text.lstrip("+-").isdecimal()
            values.append(None if _NO_NUMBER.fullmatch(cell) else int(text) if whole else float(text))
        else:
            values.append(int(cell) if cell is not None and abs(cell) < 1e15 and cell == int(cell) else cell)
    all_whole = all(type(value) is int for value in values) and (column.index >= 0).all()
    return _expand(values, column.index, np.int64 if all_whole else float)


def _words(column: _Column, table: Table, options: Options) -> pd.Series:
    texts = [None if cell is None else unguard(cell_text(cell)) for cell in column.cells]
    levels = {text for text in texts if text is not None}
    if all(level.lower() in _TRUTH for level in levels):
        return _expand([None if text is None else _TRUTH[text.lower()] for text in texts], column.index)
    words = [cell for cell in column.filled if not any(n.fullmatch(cell_text(cell)) for n in NUMBER.values())]
    if len(column.filled) > 2 * len(words) and not column.tags:
        odd = words[0] if words else next(c for c in column.filled if not NUMBER["."].fullmatch(cell_text(c)))
        table.notes.warn(
            f"Column {quote(column.name)} is mostly numbers but was read as text, because "
            f"{table.origin.describe(column.row_of(odd))} holds {quote(odd)}. Correct that, or name it in na_values= "
            "if it stands for a missing value."
        )
    if column.name.casefold() not in [str(name).casefold() for name in as_list(options.covariates)]:
        texts = _one_spelling(texts, column, table)
    if texts == column.written and column.source.dtype != object:
        return column.source
    return _expand(texts, column.index)


def _one_spelling(texts: list[str | None], column: _Column, table: Table) -> list[str | None]:
    """Give "Male", "MALE" and "male." their commonest spelling. Codes such as Aa, where case may matter, are kept."""
    sexes = {text.casefold() for text in texts if text} <= set("fmu?")
    keys = [
        word.casefold() if (word := text.removesuffix(".")) and (sexes or _is_word(word)) else text
        for text in (text or "" for text in texts)
    ]
    if len(set(keys)) < len(set(texts)):
        uses: Counter[str | None] = Counter()
        for text, n in zip(texts, np.bincount(column.index[column.index >= 0]), strict=True):
            uses[text] += n
        usual = dict(sorted(zip(keys, texts, strict=True), key=lambda pair: uses[pair[1]]))
        k = next(k for k, key in enumerate(keys) if usual[key] != texts[k])
        table.notes.warn(
            f"In column {quote(column.name)}, values that differ only in case or a final point were taken as one, such "
            f"as {quote(texts[k])} in {table.origin.describe(int(np.argmax(column.index == k)))} and "
            f"{quote(usual[keys[k]])}. covariates=[{column.name!r}] keeps them apart."
        )
        texts = [usual[key] for key in keys]
    warn_of_case({text for text in texts if text}, column.name, table)
    return texts


def _is_word(text: str) -> bool:
    cased = text.islower() or text.isupper() or text.istitle() or text == text.capitalize()
    return len(text) > 2 and text.replace(" ", "").isalpha() and cased


def warn_of_case(levels: set[str], name: str, table: Table) -> None:
    """Warn if two values of a column differ only in letter case."""
    if len({level.casefold() for level in levels}) < len(levels):
        spellings: dict[str, list[str]] = {}
        for level in sorted(levels):
            spellings.setdefault(level.casefold(), []).append(level)
        alike = next(group for group in spellings.values() if len(group) > 1)
        table.notes.warn(f"Column {quote(name)} holds {listing(alike)}, which differ only in case and are kept apart.")
