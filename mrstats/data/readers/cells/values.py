"""Turning the text of cells into numbers, truth values and missing values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.aliases import Level
from mrstats.data.origin import listing, quote
from mrstats.data.readers.cells.strings import surely_trimmed
from mrstats.data.readers.files.encodings import plain
from mrstats.data.readers.options import HeldNotes, Notes, Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.columns import as_list


def _number_pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)", re.I)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
LONG_TAG = re.compile(r"[0-9]{16,}")
FORMULA_START = re.compile(r"'*\s*[-=+@]|'*[\t\r]")

# Among numbers these can only mean "missing"; among words they may be levels.
_NO_NUMBER = re.compile(r"n/a|na|nan|null|none|<na>|[-.?–]|#(?:n/a|div/0!|value!|ref!|name\?|num!|null!)", re.I)
_TRUTH = {"true": True, "false": False}
_MOST_CLASSES = 10  # whole numbers kept as text may be codes, as of sites, until there are more than this
_MOST_LEVELS = 2000  # text with more distinct values cannot be a factor, so its spellings do not matter
_SAMPLE = 200  # distinct values, enough to show whether a column holds numbers
_EXACT_BELOW = 1e15  # a float holds every digit of a smaller whole number
_WRITTEN_IN_FULL = 1e16  # Python writes a larger float with an exponent
_INT64_DIGITS = 18  # any number with no more digits fits


def missing_words(options: Options) -> set[str]:
    """Return the cells that stand for a missing value in any column."""
    return {"", *(["NA", "#N/A"] if options.na_values is None else map(str, as_list(options.na_values)))}


def cell_text(value: object) -> str:
    """Return a cell as its user sees it: 12 for 12.0, and a date without its midnight."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace").strip()
    if isinstance(value, float | np.floating) and abs(float(value)) < _WRITTEN_IN_FULL and value == int(value):
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


def plain_label(label: object) -> Level:
    """Return a label as a Python number or as text."""
    label = pd.Timestamp(label) if isinstance(label, np.datetime64) else label
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float) else cell_text(label)


def is_exactly_whole(number: Any) -> bool:
    """Return whether a number is whole, and small enough that a float has lost none of its digits."""
    return bool(abs(number) < _EXACT_BELOW and number == int(number))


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


def _expand(values: Sequence[object], index: Array, dtype: type | None = None) -> pd.Series:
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

    def row_of(self, cell: object) -> int:
        return int(np.argmax(self.index == self.cells.index(cell)))


class Converted(NamedTuple):
    """A column as values, with what there is to say about it; or, with an `error`, as it was."""

    column: pd.Series
    notes: HeldNotes
    error: DataError | None = None

    def require(self) -> pd.Series:
        """Return the values, or raise the error."""
        if self.error is not None:
            raise self.error
        return self.column

    def accept(self, notes: Notes) -> pd.Series:
        """Return the values, and tell the user of any doubts."""
        column = self.require()
        self.notes.pass_to(notes)
        return column


def typed(table: Table, names: Sequence[str], options: Options) -> pd.DataFrame:
    """Return columns of a table, with the text of a file turned into numbers where all of a column is numbers."""
    columns = {name: converted.accept(table.notes) for name, converted in convert(table, names, options).items()}
    return pd.DataFrame(columns, index=table.frame.index, copy=False)


def convert(table: Table, names: Sequence[str], options: Options) -> dict[str, Converted]:
    """Return what `typed` does, with each column's error and warnings held back."""
    missing = missing_words(options)
    sources = {name: table.frame[name] for name in names}
    texts = {name: _Column(c, missing) for name, c in sources.items() if table.raw and is_text(c)}
    evidence = {mark for column in texts.values() if len(column.marks) == 1 for mark in column.marks}
    converted = {}
    for name, source in sources.items():
        notes = HeldNotes()
        own = replace(table, notes=notes)
        try:
            if name in table.settled:
                values = source
            elif name in texts:
                values = _from_text(texts[name], evidence, own, options)
            else:
                values = _tidy(source, own, options)
        except DataError as error:
            converted[name] = Converted(source, notes, error)
            continue
        if values is not source:
            values = values.set_axis(source.index).rename(name)
        converted[name] = Converted(values, notes)
    return converted


def _from_text(column: _Column, evidence: set[str], table: Table, options: Options) -> pd.Series:
    has_numbers_or_nothing = column.filled or not any(column.cells)
    if column.marks and not column.tags and has_numbers_or_nothing:
        return _numbers(column, _decimal_mark(column, evidence, table, options))
    return _words(column, table, options)


def _holds_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OU" and infer_dtype(column) in ("string", "categorical", "mixed", "mixed-integer")


def distinct_values(column: pd.Series) -> list[Hashable]:
    """Return the values that a column takes; none if they cannot be compared, as lists cannot."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories.tolist()
    try:
        return [value for value in column.unique().tolist() if isinstance(value, str) or not pd.isna(value)]
    except (TypeError, ValueError):
        return []


def trimmed(column: pd.Series, distinct: list[Hashable] | None = None) -> pd.Series:
    """Return a column with no blanks round its text, and with one spelling of what looks the same."""
    if not _holds_text(column) or (distinct is None and surely_trimmed(column)):
        return column
    if distinct is None:
        distinct = distinct_values(column)
    texts = [value for value in distinct if isinstance(value, str)]
    joined = "\0".join(texts)
    if joined.isascii() and joined == "\0".join(map(str.strip, texts)):
        return column
    changes: dict[Hashable, object] = {text: clean for text in texts if (clean := plain(text).strip()) != text}
    return replaced(column, changes)


def replaced(column: pd.Series, changes: Mapping[Hashable, object]) -> pd.Series:
    """Return a column with some of its values changed. A Categorical keeps the order of its levels."""
    if not changes:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        renamed = pd.Series([changes.get(level, level) for level in column.cat.categories], dtype=object)
        codes, levels = pd.factorize(renamed)
        values = pd.Categorical.from_codes(np.append(codes, -1)[column.cat.codes], list(levels), column.cat.ordered)
        return pd.Series(values, column.index, name=column.name)
    index, distinct = pd.factorize(column)
    changed = _expand([changes.get(value, value) for value in distinct.tolist()], index)
    return changed.set_axis(column.index).rename(column.name)


def stray_words(values: Iterable[object]) -> list[object]:
    """Return the words among the distinct values of a column, if most of its values are numbers."""
    filled = [value for value in values if not pd.isna(value)]
    words = [value for value in filled if not is_number(cell_text(value))]
    return words if len(filled) > 2 * len(words) else []


def is_number(text: str) -> bool:
    """Return whether text is a number, with either decimal mark."""
    return any(number.fullmatch(text) for number in NUMBER.values())


def _tidy(source: pd.Series, table: Table, options: Options) -> pd.Series:
    """Return a column of a DataFrame, trimmed. It becomes numbers if only marks for "missing" kept it text."""
    if source.dtype.kind in "iuf" and options.na_values is not None:
        numbers = [float(text) for text in missing_words(options) if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text)]
        return source.mask(source.isin(numbers))
    if not _holds_text(source):
        return source
    if options.na_values is None and surely_trimmed(source) and _is_free_text(source):
        return source
    distinct = distinct_values(source)
    column = trimmed(source, distinct)
    if column is not source:
        distinct = distinct_values(column)
    absent = []
    if options.na_values is not None:
        declared = missing_words(options)
        absent = [value for value in distinct if cell_text(value) in declared]
        column = replaced(column, dict.fromkeys(absent))
    if len(distinct) <= _MOST_LEVELS:
        warn_of_case({value for value in distinct if isinstance(value, str)}, str(source.name), table)
    sample = [cell_text(value) for value in distinct[:_SAMPLE]]
    if isinstance(column.dtype, pd.CategoricalDtype) or not any(map(is_number, sample)):
        return column
    if not absent and is_named(str(source.name), options.covariates):
        return column
    return _numbers_if_meant(column, table, options, declared_missing=bool(absent))


def _numbers_if_meant(column: pd.Series, table: Table, options: Options, *, declared_missing: bool) -> pd.Series:
    """Return a column of text as numbers if it shows that it is meant as those, and warn if a stray word spoils it."""
    cells = _Column(column, missing_words(options))
    marked = len(cells.filled) < len(cells.written)
    mixed = any(type(cell) in (int, float) for cell in cells.filled)
    measured = len(cells.filled) > _MOST_CLASSES or cells.punctuated is not None
    meant = declared_missing or mixed or (marked and measured)
    if cells.marks and not cells.tags and meant:
        evidence = cells.marks if len(cells.marks) == 1 else set()
        if marked:
            table.notes.append(f"Column {quote(column.name)} was read as numbers, with some missing.")
        return _numbers(cells, _decimal_mark(cells, evidence, table, options))
    if not cells.tags and (words := stray_words(cells.written)):
        _warn_of_word(cells, words[0], table)
    return column


def _is_free_text(column: pd.Series) -> bool:
    """Return whether the first rows show that a column, such as one of ids or notes, is neither factor nor numbers."""
    if len(column) < 2 * _MOST_LEVELS:
        return False
    first = column.iloc[: 2 * _MOST_LEVELS].dropna().unique()
    return len(first) > _MOST_LEVELS and not any(map(is_number, first[:_SAMPLE].tolist()))


def is_named(name: str, option: object) -> bool:
    """Return whether an option lists a column."""
    return name.casefold() in [str(listed).strip().casefold() for listed in as_list(option)]


def _warn_of_word(column: _Column, word: object, table: Table) -> None:
    row = int(np.argmax(column.index == column.written.index(word))) if word in column.written else column.row_of(word)
    table.notes.warn(
        f"Column {quote(column.name)} is mostly numbers but was read as text, because {table.origin.describe(row)} "
        f"holds {quote(word)}. Correct that, or use mr.read(..., na_values=['NA', {cell_text(word)!r}]) if it stands "
        "for a missing value."
    )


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
    values: list[float | None] = []
    for cell in column.cells:
        if cell is None:
            values.append(None)
        elif not isinstance(cell, str):
            values.append(int(cell) if is_exactly_whole(cell) else cell)
        elif _NO_NUMBER.fullmatch(cell):
            values.append(None)
        else:
            text = cell.translate(spelling)
            whole = len(text) <= _INT64_DIGITS and text.lstrip("+-").isdecimal()
            values.append(int(text) if whole else float(text))
    all_whole = all(type(value) is int for value in values) and (column.index >= 0).all()
    return _expand(values, column.index, np.int64 if all_whole else float)


def _words(column: _Column, table: Table, options: Options) -> pd.Series:
    texts = [None if cell is None else unguard(cell_text(cell)) for cell in column.cells]
    levels = {text for text in texts if text is not None}
    if all(level.lower() in _TRUTH for level in levels):
        return _expand([None if text is None else _TRUTH[text.lower()] for text in texts], column.index)
    words = [cell for cell in column.filled if not is_number(cell_text(cell))]
    if len(column.filled) > 2 * len(words) and not column.tags:
        odd = words[0] if words else next(c for c in column.filled if not NUMBER["."].fullmatch(cell_text(c)))
        _warn_of_word(column, odd, table)
    if not is_named(column.name, options.covariates):
        texts = _one_spelling(texts, column, table)
    if texts == column.written and column.source.dtype != object:
        return column.source
    return _expand(texts, column.index)


def _one_spelling(texts: list[str | None], column: _Column, table: Table) -> list[str | None]:
    """Give "Male", "MALE" and "male." their commonest spelling. Codes such as Aa, where case may matter, are kept."""
    sexes = {text.casefold() for text in texts if text} <= set("fmu?")
    keys = [_spelling_key(text or "", sexes) for text in texts]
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


def _spelling_key(text: str, sexes: bool) -> str:
    """Return what all spellings of a word, or of a letter for a sex, share. Other text is its own key."""
    word = text.removesuffix(".")
    if word and (sexes or _is_word(word)):
        return word.casefold()
    return text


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
