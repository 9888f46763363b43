"""What the names of a table's columns say about it, and which columns the options ask for."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from mrstats.common.errors import DataError
from mrstats.data.origin import listing, quote
from mrstats.data.readers.cells.dates import date_readings
from mrstats.data.readers.cells.values import cell_text
from mrstats.data.readers.options import Options
from mrstats.data.readers.tables.columns import as_list

HISTORY_NAME = re.compile(r"ch|(?:(?:capture|encounter)[ _.]?)?histor(?:y|ies)", re.I)
_ANIMAL = r"(?:animal|individual|indiv|ind|bird|fish|pit|ear|metal)"
_TAG = r"(?:id|tag|ring|band|pit|microchip|transponder)"
_ID_NAME = re.compile(rf"(?:{_ANIMAL}{_TAG}?|{_TAG})(?:id|no|nr|num|number|code)?")
_WHEN = "date datetime datum fecha timestamp occasion occ session visit survey year season month week day night time"
_SAMPLE = 20  # cells, enough to show that a column holds dates
_REPEATED = 0.9  # distinct ids per row, below which rows are captures, not animals of which a few were typed twice


def name_words(name: str) -> list[str]:
    """Return the words of a name such as "CaptureDate" or "capture_date", in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_id_name(name: str) -> bool:
    """Return whether a column is named as ids are."""
    return _ID_NAME.fullmatch("".join(name_words(name))) is not None


def is_date_name(name: str) -> bool:
    """Return whether a column is named as dates are."""
    return not {"date", "datum", "fecha"}.isdisjoint(name_words(name))


def _time_names(names: Iterable[str]) -> list[str]:
    """Return the columns that are named as occasions are, the likeliest first. A numbered one is a single occasion."""
    words = {name: name_words(name) for name in names if not re.search("[0-9]", name)}
    return list(dict.fromkeys(name for word in _WHEN.split() for name in words if word in words[name]))


def names_captures(names: Sequence[str]) -> bool:
    """Return whether a header has names like those of an id and of an occasion."""
    return any(map(is_id_name, names)) and bool(_time_names(names))


def captures_advice(frame: pd.DataFrame, options: Options) -> str | None:
    """Return how to read a table whose ids repeat beside a column of dates or occasions; None for any other."""
    names = [str(name) for name in frame.columns]
    columns = {name: frame.iloc[:, j].dropna() for j, name in enumerate(names)}
    given = [str(name) for name in as_list(options.id)]
    ids = [name for name in given if name in columns] or list(filter(is_id_name, names))
    ids = [name for name in ids if 1 < columns[name].map(str).nunique() < _REPEATED * len(columns[name])]
    dates = [name for name in names if date_readings(list(map(cell_text, columns[name].head(_SAMPLE))))]
    times = [name for name in (*_time_names(dates), *_time_names(names), *dates) if name not in ids]
    if not ids or not times:
        return None
    return (
        "This looks like a table with a row for each capture, which needs id= and occasion=, such as "
        f"mr.read(..., id={ids[0]!r}, occasion={times[0]!r}). Its columns are {listing(names, 20)}."
    )


def asked_for(options: Options) -> list[str]:
    """Return the names, in lower case, of the columns that the options mention."""
    mentions: list[object] = [
        options.id,
        options.occasion,
        options.state,
        options.lost,
        options.covariates,
        options.histories,
    ]
    if options.freq is not False:
        mentions.append(options.freq)
    mentions.append(options.at_first.values() if isinstance(options.at_first, Mapping) else options.at_first)
    mentions.append([name for name, changes in (options.recode or {}).items() if isinstance(changes, Mapping)])
    if options.occasion is not None:
        mentions.append(options.varying)
    return list(dict.fromkeys(str(name).strip().casefold() for option in mentions for name in as_list(option)))


def n_asked_for(names: Iterable[str], options: Options) -> int:
    """Return how many of the columns that the options mention are among these."""
    return len({name.strip().casefold() for name in names} & set(asked_for(options)))


def without_twins(frame: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return a table of captures without the columns that share a name and were not asked for, and why each went."""
    names = [str(name).strip() for name in frame.columns]
    twins = [name for name, count in Counter(names).items() if count > 1]
    if not twins:
        return frame, {}
    if options.occasion is None:
        plain = options.histories is None and not any(HISTORY_NAME.fullmatch(name) for name in names)
        if plain and (advice := captures_advice(frame, options)):
            raise DataError(f"{advice} If it has a row for each animal, rename one of the columns {quote(twins[0])}.")
        return frame, {}
    needed = set(asked_for(options)) - {""}
    if options.id is None:
        needed.add("id")
    if options.freq is None:
        needed.add("freq")
    twins = [name for name in twins if name.casefold() not in needed]
    kept = frame.iloc[:, [j for j, name in enumerate(names) if name not in twins]]
    return kept, dict.fromkeys(twins, "several columns have that name; rename all but one")
