"""Dates that look like numbers: 11.2019, 28.05, 20170501 and 28052017."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.readers.cells.dates import Locate, choose_reading, date_readings

LEAP_YEAR = 2000  # stands in where a day and a month come with no year
_EARLIEST_YEAR = 1900  # of a year that stands after a decimal point
_MID_CENTURY = 50  # among numbers from 0 to 99, shows that they are not years
_SERIAL_DAYS = (20_000, 60_000)  # a spreadsheet's numbers for the days of 1954 to 2064
_LONGEST_PAUSE = 62  # days without a capture, beyond which a season with no year may run through the new year
_DECIMAL = re.compile(r"([0-9]{1,4})[.,]([0-9]{1,4})\.?")
_LIST_THEM = "list the occasions in order with occasions=[...]"


class NumberDates(NamedTuple):
    """The day that each label stands for, and how to write it."""

    days: pd.DatetimeIndex
    form: str

    @property
    def has_year(self) -> bool:
        """Whether the labels gave the year."""
        return "%Y" in self.form


def number_dates(texts: Sequence[str], locate: Locate, dayfirst: bool | None, *, dated: bool) -> NumberDates | None:
    """Return labels that look like numbers as dates, if they plainly are; refuse if the order hangs on a guess.

    `dated` says that something else, such as the name of their column, suggests dates.
    """
    if all(text.isdecimal() for text in texts):
        return _whole(texts, locate, dayfirst)
    pairs = [match.groups() for text in texts if (match := _DECIMAL.fullmatch(text))]
    if len(pairs) < len(texts):
        return None
    before = [int(pair[0]) for pair in pairs]
    after = [pair[1] for pair in pairs]
    months = _months(before, after, locate)
    if months is not None:
        return NumberDates(months, "%Y-%m")
    if max(map(len, after)) > 2:
        return None
    _refuse_tenth_visit(before, after, locate, dayfirst)
    if dayfirst is None and _counts_visits(before, after) and not dated:
        return None
    return _day_and_month(before, after, locate, dayfirst, dated or texts[0].endswith("."))


def are_serial_days(numbers: Array) -> bool:
    """Return whether numbers could all be a spreadsheet's count of days."""
    return bool(numbers.min() >= _SERIAL_DAYS[0] and numbers.max() <= _SERIAL_DAYS[1])


def lost_october(texts: Sequence[str]) -> int | None:
    """Return the place of a label such as 2019.1 in a year with 2019.9 and no 2019.2, which may have been 2019.10."""
    if not all(re.fullmatch(r"(?:19|20)[0-9]{2}[.,][1-9]", text) for text in texts):
        return None
    labels = [(text[:4], text[-1]) for text in texts]
    for k, (year, month) in enumerate(labels):
        if month == "1" and (year, "9") in labels and (year, "2") not in labels:
            return k
    return None


def same_order(first: Sequence[float] | Array | pd.Index, second: Sequence[float] | Array | pd.Index) -> bool:
    """Return whether two lists rank their entries alike, ties included."""
    ranks = [np.unique(np.asarray(values), return_inverse=True)[1] for values in (first, second)]
    return np.array_equal(ranks[0], ranks[1])


def _read(order: str, *fields: Sequence[object]) -> pd.DatetimeIndex | None:
    """Return the days that have these fields, if all exist and none is in the future."""
    days = date_readings(["-".join(map(str, row)) for row in zip(*fields, strict=True)]).get(order)
    if days is None or days.year.min() < _EARLIEST_YEAR or days.year.max() > pd.Timestamp.now().year + 1:
        return None
    return days


def _split(order: str, texts: Sequence[str], *widths: int) -> pd.DatetimeIndex | None:
    """Return the days of digits that stand in fields of these widths. A number may have lost one leading zero."""
    total = sum(widths)
    if any(len(text) not in (total - 1, total) for text in texts):
        return None
    ends = np.cumsum(widths)
    padded = [text.zfill(total) for text in texts]
    fields = [[text[end - n : end] for text in padded] for end, n in zip(ends, widths, strict=True)]
    return _read(order, *fields)


def _whole(texts: Sequence[str], locate: Locate, dayfirst: bool | None) -> NumberDates | None:
    if max(map(len, texts)) <= 4:
        return _short(texts, locate, dayfirst)
    if max(map(len, texts)) > 8:
        return None
    if (days := _split("ymd", texts, 4, 2, 2)) is not None:
        return NumberDates(days, "%Y-%m-%d")
    readings = {order: days for order in ("dmy", "mdy") if (days := _split(order, texts, 2, 2, 4)) is not None}
    if readings:
        return NumberDates(choose_reading(readings, locate, dayfirst), "%Y-%m-%d")
    if dayfirst is None:
        for order, widths in (("ym", (4, 2)), ("my", (2, 4))):
            if (days := _split(order, texts, *widths)) is not None:
                return NumberDates(days, "%Y-%m")
    return _with_short_year(texts, locate, dayfirst)


def _short(texts: Sequence[str], locate: Locate, dayfirst: bool | None) -> NumberDates | None:
    """Return the days of 2805 and 0406, and refuse the years 99 and 00."""
    numbers = [int(text) for text in texts]
    if min(numbers) == 0 and max(numbers) == 99 and _MID_CENTURY not in numbers:
        raise DataError(
            f"{locate(numbers.index(0))}, may be the year 2000, and then does not sort as a number. Write the years "
            f"in full, or {_LIST_THEM}."
        )
    if dayfirst is None and not any(len(text) == 4 and text[0] == "0" for text in texts):
        return None
    if min(numbers) < 100 or min(numbers) >= _EARLIEST_YEAR:
        return None
    before = [number // 100 for number in numbers]
    after = [f"{number % 100:02}" for number in numbers]
    if dayfirst is None and _counts_visits(before, after):
        return None
    return _day_and_month(before, after, locate, dayfirst, dated=True)


def _with_short_year(texts: Sequence[str], locate: Locate, dayfirst: bool | None) -> NumberDates | None:
    """Return the days of 280517 only if told which field is first, since 170528 sorts as a number."""
    readings = {order: days for order in ("dmy", "mdy", "ymd") if (days := _split(order, texts, 2, 2, 2)) is not None}
    if dayfirst is not None and readings.keys() - {"ymd"}:
        return NumberDates(choose_reading(readings, locate, dayfirst), "%Y-%m-%d")
    numbers = np.array(texts, float)
    if not readings or (are_serial_days(numbers) and max(map(len, texts)) == 5):
        return None
    shortest = min(readings.values(), key=lambda days: days.max() - days.min())
    if not same_order(shortest, numbers):
        raise DataError(
            f"{locate(0)}, looks like a date with a year of two digits, and may not sort as a number. Pass "
            f"dayfirst=True for day-month-year or dayfirst=False for month-day-year, or {_LIST_THEM}."
        )
    return None


def _months(before: list[int], after: list[str], locate: Locate) -> pd.DatetimeIndex | None:
    """Return the months of 11.2019 or 2019.11. As numbers, 1.2020 and 2019.10 have lost their last zero."""
    if max(map(len, after)) > 2:
        return _read("my", before, [digits.ljust(4, "0") for digits in after])
    if min(before) < _EARLIEST_YEAR or max(map(len, after)) < 2:
        return None
    if any(digits[0] == "0" for digits in after):
        return _read("ym", before, [digits.ljust(2, "0") for digits in after])
    months = _read("ym", before, after)
    if months is not None and "10" not in after:
        as_decimals = [float(f"{year}.{digits}") for year, digits in zip(before, after, strict=True)]
        if "1" in after or not same_order(months, as_decimals):
            odd = after.index("1") if "1" in after else 0
            raise DataError(
                f"{locate(odd)}, may be a year and a month, and then may not sort "
                f"as a number: 2019.1 could be January or October. Write months as 2019-10, or {_LIST_THEM}."
            )
    return months


def _counts_visits(before: list[int], after: list[str]) -> bool:
    """Return whether labels number sessions from 1, and the visits of each from 1, as 1.01, 1.02 and 2.01 do."""
    firsts = {session for session, digits in zip(before, after, strict=True) if int(digits) == 1}
    return firsts == set(before) == set(range(1, max(before) + 1))


def _in_a_row(numbers: Collection[int]) -> bool:
    """Return whether numbers, in any order, skip none."""
    return len(set(numbers)) == max(numbers) - min(numbers) + 1


def _refuse_tenth_visit(before: list[int], after: list[str], locate: Locate, dayfirst: bool | None) -> None:
    """Refuse 1.10 beside 1.1, and 1.11 beside 1.8 and 1.9: these count visits, and do not sort as numbers."""
    pairs = set(zip(before, after, strict=True))
    for k, (whole, digits) in enumerate(zip(before, after, strict=True)):
        twin = len(digits) == 2 and digits[1] == "0" and digits != "00" and (whole, digits[0]) in pairs
        eleventh = digits == "11" and {(whole, "8"), (whole, "9")} <= pairs
        if dayfirst is None and (twin or eleventh):
            raise DataError(
                f"{locate(k)}, may not sort as a number. Pass dayfirst=True if it is a day and a month, or "
                f"{_LIST_THEM}."
            )


def _day_and_month(
    before: list[int], after: list[str], locate: Locate, dayfirst: bool | None, dated: bool
) -> NumberDates | None:
    """Return the days of 28.05, 28.5 or 05.28, which have no year."""
    numbers = [float(f"{whole}.{digits}") for whole, digits in zip(before, after, strict=True)]
    padded = any(digits[0] == "0" and len(digits) == 2 for digits in after)
    fields = [digits.ljust(2, "0") for digits in after] if padded else after
    years = [LEAP_YEAR] * len(before)
    readings = {order: days for order in ("dmy", "mdy") if (days := _read(order, before, fields, years)) is not None}
    if dayfirst is None:
        _refuse_month_and_year(before, after, numbers, locate)
    if not readings:
        return None
    if dayfirst is None:
        # 19.05 and 20.05 could be the months of two years, or the visits of two sessions.
        two_digits = padded or "10" in after
        plain = max(before) > 12 and not _in_a_row(before) and (two_digits or dated)
        if not plain:
            months = {int(digits) for digits in after}
            seasonal = max(before) > 12 and min(months) > 1 and _in_a_row(months)
            _refuse_doubtful_order(readings, numbers, locate, hinted=two_digits or dated or seasonal)
            return None
    days = choose_reading(readings, locate, dayfirst)
    if not padded:
        _refuse_lost_zero(after, locate, months=dayfirst is not False)
    _refuse_new_year(days, locate)
    return NumberDates(days, "%d.%m")


def _refuse_doubtful_order(
    readings: dict[str, pd.DatetimeIndex], numbers: list[float], locate: Locate, *, hinted: bool
) -> None:
    """Refuse numbers that would have another order as dates, if their form or the order of the rows suggests dates."""
    days = next(iter(readings.values()))
    if same_order(days, numbers):
        if hinted:
            _refuse_new_year(days, locate)
    elif hinted or days.is_monotonic_increasing:
        raise DataError(
            f"{locate(0)}, could be a number or a date with no year, and the order of the occasions depends on which. "
            f"Pass dayfirst=True for day.month or dayfirst=False for month.day, or {_LIST_THEM}."
        )


def _refuse_lost_zero(after: list[str], locate: Locate, *, months: bool) -> None:
    """Refuse 28.1 among 28.9 and 28.11, which may be 28.10 stored as a number. So may 5.3 among 5.28 be 5.30."""
    if any(len(digits) == 2 and digits.endswith("0") for digits in after):
        return
    if months:
        doubtful = {"1"} if {"9", "11", "12"} & set(after) else set()
    else:
        doubtful = set() if set("456789") & set(after) else set("123")
    if found := [k for k, digits in enumerate(after) if digits in doubtful]:
        raise DataError(
            f"{locate(found[0])}, may have lost a last zero by being stored as a number. Write the dates in full, or "
            f"{_LIST_THEM}."
        )


def _refuse_month_and_year(before: list[int], after: list[str], numbers: list[float], locate: Locate) -> None:
    """Refuse 11.19, 12.19 and 01.20, which may be the months of consecutive years."""
    years = [int(digits.ljust(2, "0")) for digits in after]
    months = [12 * year + month for year, month in zip(years, before, strict=True)]
    could_be_months = min(before) >= 1 and max(before) <= 12 < max(years)
    if could_be_months and _in_a_row(years) and not same_order(months, numbers):
        raise DataError(
            f"{locate(0)}, may be a month and a year, and then does not sort as a number. Write the years in full, "
            f"or {_LIST_THEM}."
        )


def _refuse_new_year(days: pd.DatetimeIndex, locate: Locate) -> None:
    """Refuse days with no year if their longest pause is not the one round the new year."""
    ordered = np.unique(days.day_of_year)
    pauses = np.diff(ordered)
    if len(pauses) and pauses.max() > max(_LONGEST_PAUSE, 366 - ordered[-1] + ordered[0]):
        raise DataError(
            f"{locate(int(days.argmin()))}, is a date with no year, and the study may run through a new year. Add a "
            f"column of years, as in occasion=['year', 'date'], or {_LIST_THEM}."
        )
