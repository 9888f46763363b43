"""Ids that would merge or double animals: placeholders, tags rounded by a spreadsheet, and repeats."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.origin import Origin, listing, quote
from mrstats.data.readers.cells.strings import surely_distinct, surely_trimmed
from mrstats.data.readers.cells.values import cell_text, warn_of_case
from mrstats.data.readers.files.encodings import plain
from mrstats.data.readers.options import Notes
from mrstats.data.readers.records import Table

_MARKED = r"(?:mark|tagg?|band|ring|collar)"
_PLACEHOLDER = re.compile(
    r"[\W_]*(?:|n[ /.]?a|nan|nat|null|nil|none|no|n[/.]d|tbd|x{3,}|unk|unkn|unknown|missing|escaped?|illegible"
    rf"|unread(?:able)?|unid(?:entified)?|(?:un|not)[ _-]?{_MARKED}ed|(?:no|lost)[ _-]?(?:{_MARKED}|id|pit|read)"
    r"|not[ _-]?(?:read|recorded|known|available|applicable)|blank|#(?:div/0|value|ref|name|num))[\W_]*",
    re.I,
)
_FILLER = re.compile(r"0+|-1|-?9{3,}|.*\?.*")  # what people type for an animal whose tag they did not read
_SCIENTIFIC = re.compile(r"([1-9])(?:[.,]([0-9]+))?([eE])(\+?)([0-9]{1,2})")
_INCIDENTAL = re.compile(r"(?<=[A-Za-z])[ -](?=[0-9])|\.0$|(\.[0-9]{6,}?)0+$", re.M)  # A-101, 101.0, 982.1260500
_LONG = 12  # digits, from which a spreadsheet shows a number in scientific form
_SHOWN = 6  # the digits that it then shows, and saves in a text file
_HELD = 15  # the digits that it holds at all
_BATCH = 1000  # a round tag is real if another is this near, since tags are made in runs
_NEAR = 10  # animals that are simply numbered leave no larger gap
_FEW = 3  # ids that end in zero by chance
_MOSTLY = 0.8  # the share of ids that shows what a column's ids are like
_SAMPLE = 200  # ids that are enough to show it
_RECOVER = (
    "Its last digits are lost, so different animals may share it. Go back to the original file, and keep the column "
    "as text."
)


def read_ids(table: Table, name: str) -> tuple[Array, list[str]]:
    """Return the place of each row's id among the distinct ids, and those as text. A row with no real id gets -1."""
    index, distinct = pd.factorize(table.frame[name])
    written = distinct.tolist()
    texts = written if surely_trimmed(pd.Series(distinct)) else [plain(cell_text(value)).strip() for value in written]
    if (k := _rounded(texts, distinct.dtype)) is not None:
        where = table.origin.describe(int(np.argmax(index == k)))
        raise DataError(
            f"The id {quote(texts[k])} in column {quote(name)}, {where}, is a number that has been rounded, probably "
            f"by a spreadsheet. {_RECOVER}"
        )
    absent = placeholders(texts)
    if texts is written and not absent:
        return index, texts
    merged, ids = pd.factorize(pd.Series([None if text in absent else text for text in texts], dtype=object))
    return np.append(merged, -1)[index], ids.tolist()


def placeholders(texts: Sequence[str]) -> set[str]:
    """Return the ids that stand for "no id". NA among other codes of two letters is a code."""
    found = {text for text in texts if not text[-1:].isdigit() and _PLACEHOLDER.fullmatch(text)}
    if not found:
        return found
    others = [text for text in texts[:_SAMPLE] if text not in found]
    lengths = Counter(len(text) for text in others if text.isalpha() and text.isupper())
    codes = {text for text in found if text.isalpha() and text.isupper()}
    return found - {text for text in codes if len(others) > _SHOWN and lengths[len(text)] > _MOSTLY * len(others)}


def _rounded(texts: Sequence[str], dtype: object) -> int | None:
    """Return the position of an id that has lost digits."""
    joined = "\n".join(texts)
    if "+" in joined or "." in joined:
        for k, text in enumerate(texts):
            if (match := _SCIENTIFIC.fullmatch(text)) and _lost_digits(match):
                return k
    exact = 2 ** (np.finfo(dtype).nmant + 1) if isinstance(dtype, np.dtype) and dtype.kind == "f" else None
    has_round_end = "0" * (_LONG - _SHOWN) + "\n" in joined + "\n"
    if exact is None and max(map(len, texts), default=0) <= _HELD and not has_round_end:
        return None
    tags = {k: text for k, text in enumerate(texts) if text.isdecimal() and text[0] != "0"}
    if exact is not None and (beyond := [k for k, tag in tags.items() if int(tag) > exact]):
        return beyond[0]
    return _rounded_tag({k: tag for k, tag in tags.items() if len(tag) >= _LONG})


def _rounded_tag(tags: dict[int, str]) -> int | None:
    """Return the position of a long number that ends in the zeros which a spreadsheet puts for digits that it drops."""
    cut = [k for k, tag in tags.items() if len(tag) > _HELD]
    if len(cut) > _FEW and all(len(tags[k].rstrip("0")) <= _HELD for k in cut):
        return cut[0]
    round_tags = [k for k, tag in tags.items() if len(tag.rstrip("0")) <= _SHOWN]
    if not round_tags:
        return None
    numbers = np.sort([float(tag) for tag in tags.values()])
    values = np.array([float(tags[k]) for k in round_tags])
    near = np.searchsorted(numbers, values + _BATCH) - np.searchsorted(numbers, values - _BATCH)
    return round_tags[int(near.argmin())] if near.min() <= 1 else None


def _lost_digits(match: re.Match[str]) -> bool:
    """Return whether a number in scientific form lacks digits. R writes the whole id 100000 as 1e+05."""
    decimals = len(match[2] or "")
    power = int(match[5])
    is_long = power + 1 >= _LONG
    if not match[4] and not (decimals and is_long):  # 3E12 and 1.2E4 may be codes
        return False
    if power >= _HELD:
        return True
    return decimals < power and (is_long or match[3] == "E")


def warn_of_doubtful_ids(table: Table, name: str, animal: Array, ids: list[str]) -> None:
    """Warn of ids in a table of captures that may stand for several animals, or that may be one animal twice."""
    warn_of_case(set(ids), name, table)
    numbers = [text for text in ids if text.isdecimal()]
    _warn_of_zeros(table, name, numbers)
    _warn_of_spellings(table, name, ids)
    sample = ids[:_SAMPLE]
    n_numbered = sum(any(map(str.isdigit, text)) for text in sample)
    numbered = n_numbered > max(1, _MOSTLY * (len(sample) - 1))
    for k in np.flatnonzero(np.bincount(animal, minlength=len(ids)) > 1).tolist():
        text = ids[k]
        if text.isdecimal() and text[0] not in "09":
            continue
        word = numbered and text.replace(" ", "").isalpha() and len(set(text.upper()) - set("ABCDEF")) > 0
        if word or (_FILLER.fullmatch(text) and not _in_sequence(text, numbers)):
            table.notes.warn(
                f"The id {quote(text)} in column {quote(name)} is unlike the others, and its "
                f"{np.count_nonzero(animal == k):,} rows were read as one animal. If it stands for animals with no "
                f"id, pass recode={{{name!r}: {{{text!r}: None}}}} and drop_missing=True."
            )
            return


def _warn_of_zeros(table: Table, name: str, numbers: list[str]) -> None:
    if any(text[0] == "0" for text in numbers) and len(numbers) > len({text.lstrip("0") for text in numbers}):
        uses = Counter(text.lstrip("0") for text in numbers)
        twice = next(value for value, count in uses.items() if count > 1)
        table.notes.warn(
            f"Column {quote(name)} holds {listing(text for text in numbers if text.lstrip('0') == twice)}, which "
            "differ only in leading zeros and are kept apart. Correct them if they are one animal."
        )


def _warn_of_spellings(table: Table, name: str, ids: list[str]) -> None:
    """Warn of ids that differ only in a blank or dash after their letters, or in the zeros that a number drops."""
    joined = "\n".join(ids)
    if not any(mark in joined for mark in " -."):
        return
    keys = _INCIDENTAL.sub(r"\1", joined).split("\n")
    if len(keys) == len(ids) > len(set(keys)):
        twice = Counter(keys).most_common(1)[0][0]
        alike = [text for text, key in zip(ids, keys, strict=True) if key == twice]
        table.notes.warn(
            f"Column {quote(name)} holds {listing(alike)}, which are spelt nearly alike and are kept apart. If they "
            f"are one animal, pass recode={{{name!r}: {{{alike[1]!r}: {alike[0]!r}}}}}."
        )


def _in_sequence(text: str, numbers: list[str]) -> bool:
    """Return whether an id such as 0 or 999 has neighbours, as it does among animals that are simply numbered."""
    return text.isdecimal() and any(0 < abs(float(other) - float(text)) <= _NEAR for other in numbers)


def warn_of_repeats(column: pd.Series, freq: Array, origin: Origin, notes: Notes) -> None:
    """Warn if one id is on two rows of histories. A row of several animals has a label, not an id."""
    single = np.abs(freq) == 1
    ids = column if single.all() else column[single]
    try:
        if surely_distinct(ids) or ids.is_unique:
            return
    except TypeError:
        return
    index, distinct = pd.factorize(ids)
    counts = np.bincount(index[index >= 0], minlength=len(distinct))
    texts = {int(k): cell_text(distinct[k]) for k in np.flatnonzero(counts > 1)}
    absent = placeholders(list(texts.values()))
    repeated = [k for k, text in texts.items() if text not in absent]
    if not repeated:
        return
    name = str(column.name)
    text = texts[repeated[0]]
    first, second = np.flatnonzero(single)[index == repeated[0]][:2]
    advice = (
        "If they are one animal, merge its rows; if each row is a capture, pass id= and occasion=; if ids are used "
        f"again at other sites, pass id=['site', {name!r}]; if the column is not an id, pass covariates=[{name!r}]."
    )
    if (match := _SCIENTIFIC.fullmatch(text)) and _lost_digits(match):
        advice = "The ids are numbers that a spreadsheet has rounded, so they do not tell the animals apart."
    notes.warn(
        f"Ids in column {quote(name)} that are on more than one row: {len(repeated):,}, such as {quote(text)} in "
        f"{origin.describe(first)} and {origin.describe(second)}. Each row counts as an animal. {advice}"
    )


def joined_ids(table: Table, names: Sequence[str]) -> pd.Series:
    """Return an id made of several columns; it is missing where any of them is."""
    parts = []
    for name in names:
        index, texts = read_ids(table, name)
        _warn_of_zeros(table, name, [text for text in texts if text.isdecimal()])
        quoted = [repr(text) if " " in text else text for text in texts]  # or "A B", "C" would equal "A", "B C"
        parts.append(np.array([*quoted, None], object)[index])
    ids = [None if None in row else " ".join(row) for row in zip(*parts, strict=True)]
    return pd.Series(ids, table.frame.index, dtype=object).infer_objects()
