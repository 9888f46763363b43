"""Placing each capture of a long table at an occasion, from its number, date or label."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_OCCASIONS, check_limit
from mrstats.common.typing import Array
from mrstats.data.aliases import Level
from mrstats.data.origin import listing, quote
from mrstats.data.readers.cells.dates import Locate, choose_reading, date_readings, day_numbers, has_time, season_years
from mrstats.data.readers.cells.number_dates import NumberDates, are_serial_days, lost_october, number_dates, same_order
from mrstats.data.readers.cells.occasion_parts import join_occasion
from mrstats.data.readers.cells.values import cell_text, missing_words, plain_label
from mrstats.data.readers.options import HeldNotes, Notes, Options
from mrstats.data.readers.records import Table
from mrstats.data.readers.tables.layout import is_date_name
from mrstats.data.readers.tables.wide import warn_of_gaps
from mrstats.data.times import share_of_day

_PERIODS = {"year": "Y", "month": "M", "week": "W", "day": "D"}
_NUMBER = re.compile(r"[-+]?[0-9]{1,15}(?:[.,][0-9]+)?")
_UNKNOWN = re.compile(r"[-.?–]+|n/?a|nan|nat|null|unk|unknown", re.I)
_SPELT_OUT = {"%Y-%m-%d": "%Y-%m-%d", "%Y-%m": "month %m of %Y", "%d.%m": "day %d of month %m"}
_SERIAL = "If it is a spreadsheet's count of days, format the column as dates and save the file again."


def missing_occasions(table: Table, name: str, options: Options) -> Array:
    """Return whether each row lacks a value in a column of occasions."""
    index, distinct = pd.factorize(table.frame[name])
    missing = missing_words(options)
    listed = set(map(cell_text, options.occasions)) if isinstance(options.occasions, list | tuple) else set()
    texts = [cell_text(value) for value in distinct]
    flags = [text in missing or (text not in listed and _UNKNOWN.fullmatch(text) is not None) for text in texts]
    return np.array([*flags, True])[index]


def place_captures(table: Table, names: list[str], options: Options) -> tuple[Array, list[Hashable], Array]:
    """Return the 0-based occasion of each row, the labels of all occasions, and a time to order rows within one."""
    if len(names) == 1:
        return _place(table, table.frame[names[0]], options)

    def rank(name: str, listed: object) -> Array:
        quiet = replace(table, notes=HeldNotes())
        return _place(quiet, table.frame[name], replace(options, occasions=listed))[0]

    joined = join_occasion(table, names, options, rank)
    if joined.labels is not None:
        options = replace(options, occasions=joined.labels)
    occasion, labels, moment = _place(table, joined.column.rename(" + ".join(names)), options)
    if joined.monthly and options.occasions is None:
        labels = [str(label).removesuffix("-01") for label in labels]
    return occasion, labels, moment


def _place(table: Table, column: pd.Series, options: Options) -> tuple[Array, list[Hashable], Array]:
    name = str(column.name)
    index, distinct = pd.factorize(column)
    texts = [cell_text(value) for value in distinct]

    def locate(k: int) -> str:
        return f"{quote(texts[k])} in column {quote(name)}, {table.origin.describe(int(np.argmax(index == k)))}"

    declared = options.occasions
    if declared is None and isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        declared = list(column.dtype.categories)
    if declared is None:
        places, labels = _sorted(texts, locate, options, table.notes, is_date_name(name))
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
        table.notes.append(f"The times of day in {quote(name)} make no occasions of their own.")
    ordered = options.repeats is not None or options.at_first is not None
    moments = _moments(texts, locate, options) if ordered else np.zeros(len(texts))
    return places[index], labels, moments[index]


def _moments(texts: list[str], locate: Locate, options: Options) -> Array:
    """Return each label's time of day as well as its date, or its number; zeros for words."""
    try:
        days = _days(texts, locate, options.dayfirst)
    except DataError:  # each label was listed in occasions=, and so is an occasion of its own
        days = None
    if days is not None:
        return day_numbers(days) + [share_of_day(text) for text in texts]
    numbers = _numbers(texts)
    return np.zeros(len(texts)) if numbers is None else numbers


def _numbers(texts: list[str]) -> Array | None:
    if all(_NUMBER.fullmatch(text) for text in texts):
        return np.array([float(text.replace(",", ".")) for text in texts])
    return None


def _days(texts: list[str], locate: Locate, dayfirst: bool | None) -> pd.DatetimeIndex | None:
    """Return the texts as days, or None if they are not dates with a year."""
    if _numbers(texts) is not None:
        dates = number_dates(texts, locate, dayfirst, dated=True)
        return dates.days if dates is not None and dates.has_year else None
    readings = date_readings(texts)
    named_months = any(re.search("[a-z]{3}", text.lower()) for text in texts if not has_time(text))
    return choose_reading(readings, locate, None if named_months else dayfirst) if readings else None


def _sorted(
    texts: list[str], locate: Locate, options: Options, notes: Notes, dated: bool
) -> tuple[Array, list[Hashable]]:
    """Make an occasion of each distinct number or day. `dated` says that the column is named as dates are."""
    years = season_years(texts)
    if len(set(years)) == len(texts) > 1:
        order = np.argsort(years)
        return np.argsort(order), [texts[k] for k in order]
    numbers = _numbers(texts)
    dates = number_dates(texts, locate, options.dayfirst, dated=dated)
    if numbers is not None and (dates is None or _keeps_numbers(dates, numbers)):
        values, places = np.unique(numbers, return_inverse=True)
        labels = (values.astype(np.int64) if (values % 1 == 0).all() else values).tolist()
        if are_serial_days(numbers) and (dated or (values % 1 > 0).any()):
            notes.warn(f"{locate(0)}, was read as a plain number. {_SERIAL}")
        elif dates is None and (k := lost_october(texts)) is not None:
            notes.warn(
                f"{locate(k)}, was read as a decimal year, early in that year. If it is October, stored as a number, "
                "write the months as 2019-10 or list the occasions in order with occasions=[...]."
            )
        elif dates is None:
            warn_of_gaps(labels, notes, "list all of them in occasions=")
        return places, labels
    if dates is not None:
        notes.append(f"The occasions were read as dates: {locate(0)}, is {dates.days[0]:{_SPELT_OUT[dates.form]}}.")
        places, days = pd.factorize(dates.days, sort=True)
        return places, list(days.strftime(dates.form))
    if (found := _days(texts, locate, options.dayfirst)) is not None:
        places, days = pd.factorize(found, sort=True)
        return places, list(days.strftime("%Y-%m-%d"))
    odd = _odd_one(texts)
    beside = f", beside {quote(texts[0])}" if odd else ""
    raise DataError(
        f"The occasion labels are words with no order, or not all numbers or dates of one form: see {locate(odd)}"
        f"{beside}. Correct it, or list the labels in order with occasions=[...]."
    )


def _keeps_numbers(dates: NumberDates, numbers: Array) -> bool:
    """Return whether dates start with their year, as 20170501 does, and so serve as labels as they are."""
    leading = np.array([str(int(number))[:4] for number in numbers], int)
    return dates.has_year and np.array_equal(leading, dates.days.year) and same_order(dates.days, numbers)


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


def _declared(texts: list[str], declared: Any, locate: Locate, options: Options) -> tuple[Array, list[Hashable]]:
    """Return the place of each text among the declared occasions (-1 if it has none), and their labels."""
    if isinstance(declared, str):
        if declared not in _PERIODS:
            raise DataError(f"occasions must be a list or one of {listing(_PERIODS)}, not {declared!r}.")
        if declared == "year" and all(re.fullmatch(r"[12][0-9]{3}", text) for text in texts):
            years = np.array(texts, int)
            return years - years.min(), list(range(years.min(), years.max() + 1))
        periods = _require_days(texts, locate, options).to_period(_PERIODS[declared])
        declared = pd.period_range(periods.min(), periods.max())
    elif isinstance(declared, Integral):
        declared = range(1, int(declared) + 1)
    elif isinstance(declared, set | frozenset):
        raise DataError("occasions must be in order: give a list, not a set.")
    items = list(declared.values() if isinstance(declared, Mapping) else declared)
    labels: list[Hashable]
    if all(isinstance(item, pd.Period) for item in items):
        labels = [_period_label(period) for period in items]
        return _binned(texts, [(p.start_time, p.end_time) for p in items], locate, options), labels
    if all(isinstance(item, tuple | list | pd.Interval) for item in items):
        labels = [plain_label(item.left if isinstance(item, pd.Interval) else next(iter(item), None)) for item in items]
        places = _binned(texts, items, locate, options)
    else:
        labels = [plain_label(item) for item in items]
        places = _matched(texts, labels, locate, options)
    return places, list(declared) if isinstance(declared, Mapping) else labels


def _period_label(period: pd.Period) -> Level:
    """Return a year as a number, and any other period as text; a week by its first day."""
    return period.year if str(period) == str(period.year) else str(period).partition("/")[0]


def _require_days(texts: list[str], locate: Locate, options: Options) -> pd.DatetimeIndex:
    days = _days(texts, locate, options.dayfirst)
    if days is None:
        numbers = _numbers(texts)
        advice = f" {_SERIAL}" if numbers is not None and are_serial_days(numbers) else ""
        raise DataError(
            f"occasions= is given in dates, but {locate(_odd_one(texts))}, is not a date with a year, in the form of "
            f"the others.{advice}"
        )
    return days


def _declared_days(values: Sequence[object], options: Options) -> pd.DatetimeIndex | None:
    texts = [cell_text(plain_label(value)) for value in values]
    return _days(texts, lambda k: f"{quote(texts[k])} in occasions=", options.dayfirst)


def _matched(texts: list[str], labels: list[Hashable], locate: Locate, options: Options) -> Array:
    """Match each text to a label: as it is written, as a number, as a day, or by its year."""
    names = [cell_text(label) for label in labels]

    def match(values: Iterable[Hashable], keys: Iterable[Hashable]) -> Array:
        place = {key: t for t, key in enumerate(keys)}
        return np.array([place.get(value, -1) for value in values])

    places = match(texts, names)
    if (places >= 0).all():
        return places
    numbers = _numbers(names)
    values = _numbers(texts)
    if numbers is not None and values is not None:
        places = match(values, numbers)
        if places.max() >= 0:
            return places
    if (days := _days(texts, locate, options.dayfirst)) is not None:
        if numbers is not None:
            return match(days.year, numbers)
        if (declared := _declared_days(labels, options)) is not None:
            by_month = all(re.fullmatch(r"\d{4}-\d\d", name) for name in names)
            return match(days.to_period("M"), declared.to_period("M")) if by_month else match(days, declared)
    return np.where(places >= 0, places, match(map(str.casefold, texts), map(str.casefold, names)))


def _binned(
    texts: list[str], spans: Sequence[Sequence[object] | pd.Interval], locate: Locate, options: Options
) -> Array:
    """Place numbers or days in spans. A pair includes both its ends; an Interval says which it includes."""
    ends: list[object] = []
    for span in spans:
        pair = [span.left, span.right] if isinstance(span, pd.Interval) else span
        if len(pair) != 2:
            raise DataError(f"Each span in occasions= is a pair (first, last), not {span!r}.")
        ends += pair
    bounds, values = _on_one_scale(ends, texts, locate, options)
    first = bounds[0::2]
    last = bounds[1::2]
    first = np.where([getattr(span, "open_left", False) for span in spans], np.nextafter(first, np.inf), first)
    last = np.where([getattr(span, "open_right", False) for span in spans], np.nextafter(last, -np.inf), last)
    overlaps = np.append(False, first[1:] <= last[:-1])
    bad = (first > last) | overlaps
    if bad.any():
        raise DataError(
            f"The spans in occasions= must be in order and must not overlap, but number {bad.argmax() + 1} does not "
            "fit. A pair includes both its ends."
        )
    places = np.searchsorted(first, values, side="right") - 1
    return np.where(values <= last[places], places, -1)


def _on_one_scale(ends: list[object], texts: list[str], locate: Locate, options: Options) -> tuple[Array, Array]:
    """Return the ends of spans and the texts as numbers: as they stand, as days, or as years if only the ends are."""
    bounds = _numbers([cell_text(end) for end in ends])
    if bounds is None:
        declared = _declared_days(ends, options)
        if declared is None:
            raise DataError("The spans in occasions= must be all numbers or all dates, such as '2021-05-31'.")
        days = _require_days(texts, locate, options)
        return day_numbers(declared), day_numbers(days)
    values = _numbers(texts)
    if values is None or (values.min() > bounds.max() and _days(texts, locate, options.dayfirst) is not None):
        values = _require_days(texts, locate, options).year.to_numpy(float)
    return bounds, values
