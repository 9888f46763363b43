"""Placing each capture of a long table at an occasion, from its number, date or label."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mrstats._errors import DataError
from mrstats._limits import MAX_OCCASIONS, check_limit
from mrstats._typing import Array
from mrstats.data._dates import date_readings, has_time
from mrstats.data._options import Options
from mrstats.data._origin import listing, quote
from mrstats.data._records import Table
from mrstats.data._values import cell_text, missing_words
from mrstats.data._wide import warn_of_gaps

_PERIODS = {"year": "Y", "month": "M", "week": "W", "day": "D"}
_NUMBER = re.compile(r"[-+]?[0-9]{1,15}(?:[.,][0-9]+)?")
Locate = Callable[[int], str]


def place_captures(table: Table, name: str, options: Options) -> tuple[Array, list[Any]]:
    """Return the 0-based occasion of each row, and the labels of all occasions."""
    column = table.frame[name]
    index, distinct = pd.factorize(column)
    texts = [cell_text(value) for value in distinct]
    missing = missing_words(options)
    if (blank := np.array([*(text in missing for text in texts), True])[index]).any():
        raise DataError(f"The occasion ({quote(name)}) is missing in {table.origin.describe(int(blank.argmax()))}.")

    def locate(k: int) -> str:
        return f"{quote(texts[k])} in column {quote(name)}, {table.origin.describe(int(np.argmax(index == k)))}"

    declared = options.occasions
    if declared is None and isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        declared = list(column.dtype.categories)
    if declared is None:
        places, labels = _sorted(texts, locate, options)
        warn_of_gaps(labels, table.notes, "list all of them in occasions=")
    else:
        places, labels = _declared(texts, declared, locate, options)
        if (places < 0).any():
            raise DataError(
                f"{locate(int(np.argmax(places < 0)))}, is outside occasions= ({listing(labels)}). Add its occasion, "
                "or remove the row."
            )
    check_limit(len(labels), MAX_OCCASIONS, "occasions", "Pool them with occasions=, such as occasions='month'.")
    if len(set(labels)) < len(labels):
        raise DataError(f"occasions= names an occasion twice: {listing(labels)}.")
    if any(map(has_time, texts)) and not set(texts) <= set(labels):
        table.notes.append(f"The times of day in {quote(name)} were ignored.")
    return places[index], labels


def _numbers(texts: list[str]) -> Array | None:
    if all(_NUMBER.fullmatch(text) for text in texts):
        return np.array([float(text.replace(",", ".")) for text in texts])
    return None


def _days(texts: list[str], locate: Locate, dayfirst: bool | None) -> pd.DatetimeIndex | None:
    """Return the texts as days, or None if they are not dates."""
    readings = date_readings(texts)
    if (
        dayfirst is not None
        and readings.keys() & {"dmy", "mdy"}
        and not any(re.search("[a-z]{3}", t.lower()) for t in texts)
    ):
        order = "dmy" if dayfirst else "mdy"
        if order not in readings:
            odd = next(k for k, text in enumerate(texts) if order not in date_readings([text]))
            raise DataError(f"{locate(odd)}, is not a date with dayfirst={dayfirst}.")
        return readings[order]
    days = list(readings.values())
    for other in days[1:]:
        if not other.equals(days[0]):
            k = int(np.argmax(other != days[0]))
            raise DataError(
                f"The date {locate(k)}, could be {days[0][k]:%Y-%m-%d} or {other[k]:%Y-%m-%d}. Pass dayfirst=True for "
                "day-first dates or dayfirst=False for month-first, or write them as year-month-day in full."
            )
    return days[0] if days else None


def _sorted(texts: list[str], locate: Locate, options: Options) -> tuple[Array, list[Any]]:
    """Make an occasion of each distinct number or day."""
    if (numbers := _numbers(texts)) is not None:
        for k, text in enumerate(texts):
            # 010520 is a date, and 1.10 beside 1.1 is a tenth visit: neither sorts as a number.
            if re.fullmatch(r"0\d{5}(\d\d)?", text) or (re.fullmatch(r"\d+\.[1-9]0", text) and text[:-1] in texts):
                raise DataError(f"{locate(k)}, may not sort as a number. List the occasions in order with occasions=.")
        values, places = np.unique(numbers, return_inverse=True)
        return places, (values.astype(np.int64) if (values % 1 == 0).all() else values).tolist()
    if (days := _days(texts, locate, options.dayfirst)) is not None:
        places, values = pd.factorize(days, sort=True)
        return places, list(values.strftime("%Y-%m-%d"))
    raise DataError(
        f"The occasion labels are words with no order, or not all numbers or dates of one form: see "
        f"{locate(_odd_one(texts))}. Correct it, or list the labels in order with occasions=[...]."
    )


def _odd_one(texts: list[str]) -> int:
    """Return the first label that is not a number or a date as the first one is."""
    if _NUMBER.fullmatch(texts[0]):
        return next((k for k, text in enumerate(texts) if not _NUMBER.fullmatch(text)), 0)
    orders = set(date_readings(texts[:1]))
    for k, text in enumerate(texts):
        orders &= set(date_readings([text]))
        if not orders:
            return k
    return 0


def _declared(texts: list[str], declared: Any, locate: Locate, options: Options) -> tuple[Array, list[Any]]:
    """Return the place of each text among the declared occasions (-1 if it has none), and their labels."""
    if isinstance(declared, str):
        if declared not in _PERIODS:
            raise DataError(f"occasions must be a list or one of {listing(_PERIODS)}, not {declared!r}.")
        periods = _require_days(texts, locate, options).to_period(_PERIODS[declared])
        declared = pd.period_range(periods.min(), periods.max())
    elif isinstance(declared, Integral):
        declared = range(1, int(declared) + 1)
    elif isinstance(declared, set | frozenset):
        raise DataError("occasions must be in order: give a list, not a set.")
    items = list(declared.values() if isinstance(declared, Mapping) else declared)
    if all(isinstance(item, pd.Period) for item in items):
        labels = [p.year if str(p) == str(p.year) else str(p).partition("/")[0] for p in items]
        return _binned(texts, [(p.start_time, p.end_time) for p in items], locate, options), labels
    if all(isinstance(item, tuple | list | pd.Interval) for item in items):
        labels = [plain_label(item.left if isinstance(item, pd.Interval) else next(iter(item), None)) for item in items]
        return _binned(texts, items, locate, options), list(declared) if isinstance(declared, Mapping) else labels
    labels = [plain_label(item) for item in items]
    places = _matched(texts, labels, locate, options)
    return places, list(declared) if isinstance(declared, Mapping) else labels


def plain_label(label: Any) -> Any:
    """Return a label as a Python number or as text."""
    label = pd.Timestamp(label) if isinstance(label, np.datetime64) else label
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float) else cell_text(label)


def _require_days(texts: list[str], locate: Locate, options: Options) -> pd.DatetimeIndex:
    days = _days(texts, locate, options.dayfirst)
    if days is None:
        raise DataError(f"occasions= is given in dates, but {locate(_odd_one(texts))}, is not a date like the others.")
    return days


def _declared_days(values: list[Any], options: Options) -> pd.DatetimeIndex | None:
    texts = [cell_text(plain_label(value)) for value in values]
    return _days(texts, lambda k: f"{quote(texts[k])} in occasions=", options.dayfirst)


def _matched(texts: list[str], labels: list[Any], locate: Locate, options: Options) -> Array:
    """Match each text to a label: as it is written, as a number, as a day, or by its year."""
    names = [cell_text(label) for label in labels]

    def match(values: Any, keys: Any) -> Array:
        place = {key: t for t, key in enumerate(keys)}
        return np.array([place.get(value, -1) for value in values])

    places = match(texts, names)
    if (places >= 0).all():
        return places
    numbers, values = _numbers(names), _numbers(texts)
    if numbers is not None and values is not None:
        return match(values, numbers)
    if (days := _days(texts, locate, options.dayfirst)) is not None:
        if numbers is not None:
            return match(days.year, numbers)
        if (declared := _declared_days(labels, options)) is not None:
            by_month = all(re.fullmatch(r"\d{4}-\d\d", name) for name in names)
            return match(days.to_period("M"), declared.to_period("M")) if by_month else match(days, declared)
    return np.where(places >= 0, places, match(map(str.casefold, texts), map(str.casefold, names)))


def _binned(texts: list[str], spans: list[Any], locate: Locate, options: Options) -> Array:
    """Place numbers or days in spans. A pair includes both its ends; an Interval says which it includes."""
    ends: list[Any] = []
    for span in spans:
        pair = [span.left, span.right] if isinstance(span, pd.Interval) else span
        if len(pair) != 2:
            raise DataError(f"Each span in occasions= is a pair (first, last), not {span!r}.")
        ends += pair
    bounds, values = _numbers([cell_text(end) for end in ends]), _numbers(texts)
    if bounds is None:
        declared = _declared_days(ends, options)
        if declared is None:
            raise DataError("The spans in occasions= must be all numbers or all dates, such as '2021-05-31'.")
        bounds, values = (
            d.to_numpy("datetime64[D]").astype(float) for d in (declared, _require_days(texts, locate, options))
        )
    elif values is None:
        values = _require_days(texts, locate, options).year.to_numpy(float)
    first, last = bounds[0::2], bounds[1::2]
    first = np.where([getattr(span, "open_left", False) for span in spans], np.nextafter(first, np.inf), first)
    last = np.where([getattr(span, "open_right", False) for span in spans], np.nextafter(last, -np.inf), last)
    if (bad := (first > last) | np.append(False, first[1:] <= last[:-1])).any():
        raise DataError(
            f"The spans in occasions= must be in order and must not overlap, but number {bad.argmax() + 1} does not "
            "fit. A pair includes both its ends."
        )
    places = np.searchsorted(first, values, side="right") - 1
    return np.where(values <= last[places], places, -1)
