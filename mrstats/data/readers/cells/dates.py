"""Dates as people write them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array

YEARS = (1700, 2200)  # numbers outside this range are not taken for calendar years
Locate: TypeAlias = Callable[[int], str]  # describes a label by its position, for a message
_TIME = re.compile(r"[T ]+\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$", re.I)
_WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b")
_SEASON = re.compile(r"(\d{4}) ?[-/–_] ?(\d\d|\d{4})")
_SHAPE = re.compile(r"(?:[0-9]{1,4}|[a-z]{3})(?: (?:[0-9]{1,4}|[a-z]{3})){1,2}")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBER = {name[:k]: str(m) for m, name in enumerate(_MONTHS.split(), 1) for k in range(3, 10)}


def month_as_number(text: str) -> str:
    """Return lower-case text with each English month name replaced by its number in angle brackets."""
    return re.sub(r"[a-z]+", lambda word: f"<{m}>" if (m := _MONTH_NUMBER.get(word[0])) else word[0], text.lower())


def has_time(text: str) -> bool:
    """Return whether a date ends in a time of day."""
    return _TIME.search(text) is not None


def season_years(texts: Sequence[str]) -> list[str]:
    """Return the first year of each label if all are seasons such as 2019-20 or 2019/2020, or else nothing."""
    seasons = [found for text in texts if (found := _SEASON.fullmatch(text))]
    if len(seasons) == len(texts) and all(str(int(found[1]) + 1).endswith(found[2]) for found in seasons):
        return [found[1] for found in seasons]
    return []


def date_readings(texts: Sequence[str]) -> dict[str, pd.DatetimeIndex]:
    """Return every way to read all the texts as days, by the order of their fields ("dmy", "mdy", "ymd", ...).

    Weekdays and times of day are dropped. Month names are English, whatever the locale.
    """
    dates = [_WEEKDAY.sub("", _TIME.sub("", text).lower()) for text in texts]
    parts = [_fields(date) for date in dates]
    if not parts or not all(map(_has_shape, parts)):
        return {}
    if len({len(row) for row in parts}) > 1:
        return {}
    orders = ["ym", "my"] if len(parts[0]) == 2 else ["dmy", "mdy", "ymd"]
    readings = {}
    for order in orders:
        fields = [dict(zip(order, row, strict=True)) for row in parts]
        # A two-digit year leads only in the numeric form with dashes, 21-05-13.
        short_year = order in ("dmy", "mdy") or (order == "ymd" and all(re.fullmatch(r"[\d-]+", d) for d in dates))
        days = [_day(field, short_year) for field in fields]
        if None not in days:
            readings[order] = pd.DatetimeIndex(days)
    return readings


def _fields(date: str) -> list[str]:
    """Return the numbers and the words of a date, without the endings of 1st and 2nd."""
    return re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", date))


def _has_shape(fields: list[str]) -> bool:
    shortened = " ".join(field[:3] if field.isalpha() else field for field in fields)
    return _SHAPE.fullmatch(shortened) is not None


def choose_reading(readings: dict[str, pd.DatetimeIndex], locate: Locate, dayfirst: bool | None) -> pd.DatetimeIndex:
    """Return the reading that `dayfirst` asks for, or the only one."""
    if dayfirst is not None and readings.keys() & {"dmy", "mdy"}:
        order = "dmy" if dayfirst else "mdy"
        if order not in readings:
            other = readings["mdy" if dayfirst else "dmy"]
            raise DataError(f"{locate(int(np.argmax(other.day > 12)))}, is not a date with dayfirst={dayfirst}.")
        return readings[order]
    first, *others = readings.values()
    for other in others:
        if not other.equals(first):
            k = int(np.argmax(other != first))
            raise DataError(
                f"The date {locate(k)}, could be {first[k]:%Y-%m-%d} or {other[k]:%Y-%m-%d}. Pass dayfirst=True for "
                "day-first dates or dayfirst=False for month-first, or write them as year-month-day in full."
            )
    return first


def day_numbers(days: pd.DatetimeIndex) -> Array:
    """Return days as floats, counted from 1970."""
    return days.to_numpy("datetime64[D]").astype(float)


def full_year(year: int) -> int:
    """Return the latest year that ends in two digits and is not after next year."""
    return year + (2000 if 2000 + year <= pd.Timestamp.now().year + 1 else 1900)


def _day(field: dict[str, str], short_year: bool) -> pd.Timestamp | None:
    try:
        year = int(field["y"])
        month = int(_MONTH_NUMBER.get(field["m"], field["m"]))
        day = int(field.get("d", 1))
        if short_year and len(field["y"]) == 2:
            year = full_year(year)
        return pd.Timestamp(year, month, day) if YEARS[0] <= year <= YEARS[1] else None
    except ValueError:
        return None
