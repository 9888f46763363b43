"""An occasion that is given by several columns, such as a year and a month, or a session and a night."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.origin import quote
from mrstats.data.readers.cells.dates import date_readings, full_year, month_as_number
from mrstats.data.readers.cells.values import cell_text
from mrstats.data.readers.options import Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.layout import name_words

_FIELDS = {"y": {"year", "yr", "y", "yyyy"}, "m": {"month", "mon", "mo", "m", "mm"}, "d": {"day", "d", "dd"}}
_YEAR = re.compile(r"(?:1[7-9]|2[01])[0-9]{2}")
_CLOCK = re.compile(r"[0-9]{1,2}:[0-9]{2}.*")
_DAY_AND_MONTH = re.compile(r"[0-9]{1,2}[./-][0-9]{2}\.?|[0-9]{1,2}[ ./-]*<[0-9]+>|<[0-9]+>[ ./-]*[0-9]{1,2}")
_SPANS = (  # the names of spans of time, the longest first; a session may be longer or shorter than a day
    _FIELDS["y"],
    {"primary"},
    _FIELDS["m"],
    {"week"},
    _FIELDS["d"] | {"secondary"},
)
Rank = Callable[[str, object], Array]


class Joined(NamedTuple):
    """One column in place of several, and the labels of its occasions if it does not hold dates."""

    column: pd.Series
    labels: list[str] | None
    monthly: bool = False


def join_occasion(table: Table, names: list[str], options: Options, rank: Rank) -> Joined:
    """Return the columns as dates if they are the fields of one, or else as labels, one nested in another.

    `rank` gives the place of each row among the values of one column, in their own order or in one that is listed.
    """
    index, distinct = pd.MultiIndex.from_frame(table.frame[names].astype(object)).factorize()
    rows = [[cell_text(value) for value in row] for row in distinct]
    parts = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    dates = _dates({name: _in_full(name, texts) for name, texts in parts.items()})
    if dates is not None:
        monthly = "ym" in date_readings(dates)
        return Joined(pd.Series(np.array(dates, object)[index], table.frame.index), None, monthly)
    slowest_first = _slowest_first(parts)
    rows = [[parts[name][k] for name in slowest_first] for k in range(len(rows))]
    labels = [_label(slowest_first, row) for row in rows]
    column = pd.Series(np.array(labels, object)[index], table.frame.index)
    ordered = _column_listed(parts, options.occasions)
    if options.occasions is not None and ordered is None:
        return Joined(column, _listed(names, slowest_first, options.occasions))
    leaders = np.unique(index, return_index=True)[1]
    ranks = [rank(name, options.occasions if name == ordered else None)[leaders] for name in slowest_first]
    order = np.lexsort(ranks[::-1])
    _warn_of_gap([rows[k] for k in order], [labels[k] for k in order], table)
    return Joined(column, list(dict.fromkeys(labels[k] for k in order)))


def _slowest_first(parts: dict[str, list[str]]) -> list[str]:
    """Return the columns as their names nest, if all names tell; or else as given, but for years, which lead."""
    spans = {name: [k for k, words in enumerate(_SPANS) if words & set(name_words(name))] for name in parts}
    names = sorted(parts, key=lambda name: spans[name][-1]) if all(spans.values()) else list(parts)
    return sorted(names, key=lambda name: not _are_years(parts[name]))


def _column_listed(parts: dict[str, list[str]], occasions: object) -> str | None:
    """Return the column whose words `occasions=` puts in order, if it lists those and not whole occasions."""
    if not isinstance(occasions, list | tuple) or not all(isinstance(item, str) for item in occasions):
        return None
    listed = {item.casefold() for item in occasions}
    return next((name for name, texts in parts.items() if listed & {text.casefold() for text in texts}), None)


def _in_full(name: str, texts: list[str]) -> list[str]:
    """Return numbers such as 28.09 and 20.1 with two decimals each, as they were written, and years with a century."""
    if _FIELDS["y"] & set(name_words(name)) and all(re.fullmatch("[0-9]{2}", text) for text in texts):
        return [str(full_year(int(text))) for text in texts]
    padded = any(re.fullmatch(r"[0-9]{1,2}\.0[1-9]", text) for text in texts)
    return [re.sub(r"(?<=\.[0-9])$", "0", text) for text in texts] if padded else texts


def _are_years(texts: Sequence[str]) -> bool:
    return all(_YEAR.fullmatch(text) for text in texts)


def _field(name: str, texts: list[str]) -> str | None:
    """Return which part of a date a column holds: y, m, d, "dm" for a day with its month, or "clock"."""
    numbered = [month_as_number(text) for text in texts]
    if _are_years(texts):
        return "y"
    if all(re.fullmatch(r"<[0-9]+>\.?", text) for text in numbered):
        return "m"
    if all(_CLOCK.fullmatch(text) for text in texts):
        return "clock"
    if all(_DAY_AND_MONTH.fullmatch(text) for text in numbered):
        return "dm"
    words = set(name_words(name))
    return next((field for field in "md" if words & _FIELDS[field] and all(map(str.isdecimal, texts))), None)


def _dates(parts: dict[str, list[str]]) -> list[str] | None:
    """Return a date for each row, if the columns are the fields of one."""
    fields = {name: _field(name, texts) for name, texts in parts.items()}
    clock = next((parts[name] for name, field in fields.items() if field == "clock"), None)
    names = [name for name, field in fields.items() if field != "clock"]
    kinds = [fields[name] for name in names]
    for form in (["y", "m"], ["y", "m", "d"], ["dm", "y"]):
        if sorted(map(str, kinds)) == sorted(form):
            names = [names[kinds.index(field)] for field in form]
            break
    else:
        ends_in_year = len(names) == 3 and kinds[-1] == "y"
        if len(names) != 1 and not ends_in_year:
            return None
    dates = ["-".join(row) for row in zip(*(parts[name] for name in names), strict=True)]
    if len(names) == 1 and not date_readings(dates):
        return None
    return dates if clock is None else [f"{date} {time}" for date, time in zip(dates, clock, strict=True)]


def _label(names: list[str], values: Sequence[str]) -> str:
    """Return a label such as "2019 spring" or "2019 visit 2", which unlike "2019 2" cannot pass for a month."""
    pairs = zip(names[1:], values[1:], strict=True)
    return " ".join([values[0], *(f"{name} {value}" if value.isdecimal() else value for name, value in pairs)])


def _listed(names: list[str], slowest_first: list[str], occasions: object) -> list[str]:
    """Return the labels of the occasions that the user listed, as tuples or as labels."""
    if not isinstance(occasions, list | tuple | pd.Index):
        raise DataError(
            f"The columns {', '.join(map(quote, names))} do not form a date, so occasions= must list the occasions in "
            "order, each as a tuple with a value for each column."
        )
    labels = []
    for item in occasions:
        if not isinstance(item, tuple | list):
            labels.append(cell_text(item))
            continue
        if len(item) != len(names):
            raise DataError(f"Each tuple in occasions= has a value for each column of occasion=, unlike {item!r}.")
        labels.append(_label(slowest_first, [cell_text(item[names.index(name)]) for name in slowest_first]))
    return labels


def _warn_of_gap(rows: list[list[str]], labels: list[str], table: Table) -> None:
    """Warn if the numbers of a column skip one."""
    for k, (first, second) in enumerate(pairwise(rows)):
        before, after = next((pair for pair in zip(first, second, strict=True) if pair[0] != pair[1]), ("", ""))
        if before.isdecimal() and after.isdecimal() and int(after) > int(before) + 1:
            table.notes.warn(
                f"The occasions have a gap between {quote(labels[k])} and {quote(labels[k + 1])}. If occasions with no "
                "captures are missing, list all of them in occasions=, each as a tuple."
            )
            return
