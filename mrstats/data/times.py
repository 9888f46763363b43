"""The labels of occasions as calendar times: their order, and the time between them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.data.readers.cells.dates import YEARS, date_readings, day_numbers, month_as_number, season_years

DAYS_IN = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0}
_COMMON_YEAR = 2001  # stands in where a day and a month come with no year
_CLOCK = re.compile(r"[T ](\d{1,2}):(\d\d)(?::(\d\d))?\S* ?([AP]M)?", re.I)
_YEAR = re.compile(r"\d{4}(?:\.\d+)?")
_MONTHS = frozenset(map(str, range(1, 13)))


@dataclass(frozen=True)
class Times:
    """One reading of some labels as times.

    Attributes
    ----------
    days : ndarray
        The time of each label, in days.
    months : ndarray or None
        The same in calendar months, if the labels are years or months or all fall on one day of the month. Such steps
        count as equal, whatever their number of days.
    """

    days: Array
    months: Array | None = None

    @property
    def order(self) -> Array:
        """The positions of the labels, from the earliest to the latest."""
        return np.argsort(self.days, kind="stable")

    @property
    def rising(self) -> bool:
        """Whether each label is later than the one before."""
        return bool((np.diff(self.days) > 0).all())

    def elapsed(self, unit: str) -> Array:
        """Return the time from the first label to each, in one of the units of `DAYS_IN`."""
        if self.months is not None and unit in ("years", "months"):
            return (self.months - self.months[0]) / (12 if unit == "years" else 1)
        return (self.days - self.days[0]) / DAYS_IN[unit]


def label_times(labels: Iterable[object]) -> list[Times]:
    """Return each way to read all the labels as years, as months of stated years, or as full dates.

    There is none for other labels, such as "May" or 3, and there are several if days and months could be swapped.
    """
    given = list(labels)
    if all(isinstance(label, int | np.integer) and 0 <= label < YEARS[0] for label in given):
        return []  # occasions that are only numbered, which are too common to try as dates
    texts = _with_whole_years(_one_stem([_text(label) for label in given]))
    if not texts:
        return []
    if (years := _years(texts)) is not None:
        return [Times(DAYS_IN["years"] * years, 12 * years)]
    if (without_year := _without_year(given)) is not None:
        return [Times(without_year)]
    readings: list[pd.DatetimeIndex] = []
    year_last = [re.sub(r"^(\d\d)(\d\d)(\d{4})$", r"\1-\2-\3", text) for text in texts]
    by_order = date_readings([_spaced(text) for text in texts]) or date_readings(year_last)
    for days in by_order.values():
        if not any(days.equals(other) for other in readings):
            readings.append(days)
    return [_of_days(days, texts) for days in readings]


def _text(label: object) -> str:
    if isinstance(label, pd.Period):
        label = label.start_time
    if isinstance(label, np.datetime64 | datetime.date):
        if pd.isna(label):
            return ""
        return str(pd.Timestamp(label).replace(tzinfo=None)).removesuffix(" 00:00:00")
    if isinstance(label, float | np.floating):
        return str(float(label)).removesuffix(".0")
    return str(label).strip()


def _with_whole_years(texts: list[str]) -> list[str]:
    """Return months such as 12.2019 and 1.202, which were stored as numbers, with the zeros that their years lost."""
    parts = [text.partition(".") for text in texts]
    has_year = any(re.fullmatch(r"(19|20)\d\d", year) for _, _, year in parts)
    if not (has_year and all(re.fullmatch(r"\d\d?\.\d{1,4}", text) for text in texts)):
        return texts
    return [f"{month:0>2}.{year:0<4}" for month, _, year in parts]


def _one_stem(texts: list[str]) -> list[str]:
    """Return names of columns, such as X2019.05.01 or visit_2019-05-01, without the word that starts them all."""
    stems = {re.sub(r"[0-9].*", "", text) for text in texts}
    stem = stems.pop() if len(stems) == 1 else ""
    return texts if "<" in month_as_number(stem) else [text.removeprefix(stem) for text in texts]


def _without_year(labels: Sequence[object]) -> Array | None:
    """Return the days of text such as 28.05 in the order given, which may run through one new year."""
    if not all(isinstance(label, str) and re.fullmatch(r"\d\d\.\d\d\.?", label) for label in labels):
        return None
    days = date_readings([f"{str(label)[:5]}.{_COMMON_YEAR}" for label in labels]).get("dmy")
    if days is None:
        return None
    numbers = day_numbers(days)
    numbers += 365 * np.cumsum(np.diff(numbers, prepend=numbers[0]) < 0)
    return numbers if numbers[-1] - numbers[0] < 365 else None


def _years(texts: Sequence[str]) -> Array | None:
    """Return the years that labels such as 1981, 1981.5 or 1981-82 stand for."""
    texts = season_years(texts) or texts
    if not all(_YEAR.fullmatch(text) for text in texts):
        return None
    years = np.array(texts, float)
    hundredths = np.round(100 * (years % 1), 6)
    if years.min() < YEARS[0] or years.max() > YEARS[1]:
        return None
    decimals = {text[5:] for text in texts}
    in_order = len(set(np.sign(np.diff(years)))) < 2
    if decimals <= _MONTHS and "1" in decimals and not in_order:
        return _unpadded_months(texts)
    if np.isin(hundredths, np.arange(1, 13)).all():  # 2019.11 and 2020.01 are a November and a January
        return np.floor(years) + (hundredths - 1) / 12
    if decimals <= _MONTHS and max(map(len, decimals)) == 2:
        return _unpadded_months(texts)
    return years


def _unpadded_months(texts: Sequence[str]) -> Array | None:
    """Return the years of months such as 2019.9 and 2019.10, if they run forwards or backwards.

    As a number, October is 2019.1 too, so only the order of the labels tells it from January.
    """
    for step in (1, -1):
        months: list[int] = []
        for text in texts[::step]:
            month = 12 * int(text[:4]) + int(text[5:]) - 1
            is_october = text[5:] == "1" and bool(months) and month <= months[-1]
            months.append(month + 9 if is_october else month)
        if (np.diff(months) > 0).all():
            return np.array(months[::step]) / 12
    return None


def _spaced(text: str) -> str:
    """Return 20170501 as 2017-05-01 and 201705 as 2017-05, and other labels as they are."""
    found = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)?", text)
    return "-".join(filter(None, found.groups())) if found else text


def _of_days(days: pd.DatetimeIndex, texts: Sequence[str]) -> Times:
    numbers = day_numbers(days)
    if not days.is_unique:  # the time of day counts only where it tells occasions apart
        return Times(numbers + np.array([share_of_day(text) for text in texts]))
    if (days.is_month_end | (days.day == days.day.max())).all():
        return Times(numbers, np.asarray(12 * days.year + days.month, float))
    return Times(numbers)


def share_of_day(text: str) -> float:
    """Return the time of day that follows a date, as a share of the day; 0 if there is none."""
    found = _CLOCK.search(text)
    if found is None:
        return 0.0
    hours = int(found[1])
    if found[4]:
        hours = hours % 12 + (12 if found[4].upper() == "PM" else 0)
    return (hours + int(found[2]) / 60 + int(found[3] or 0) / 3600) / 24
