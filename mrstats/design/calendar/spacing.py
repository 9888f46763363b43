"""The time between occasions that are labelled with years or dates."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data.readers.cells.dates import date_readings
from mrstats.data.times import DAYS_IN, Times, label_times
from mrstats.design.formulas.advice import Caution

# Ratios of the longest interval to the shortest.
EVEN = 1.003  # years of 365 and 366 days
NEARLY_EVEN = 1.05  # a yearly visit that slips by a week moves a survival of 0.5 by about 0.01 in that year

WHOLE = 1e-9  # relative: a span this near a whole number of years or months misses it only by rounding
_DAY_AND_MONTH = re.compile(r"\d\d[./-]\d\d\.?|\d\d?\.?[ -]?[a-z]{3,9}|[a-z]{3,9}\.?[ -]?\d\d?", re.I)


def _readings(dates: Sequence[Hashable]) -> list[Times]:
    return label_times(dates) or _without_years(dates)


def _without_years(labels: Sequence[Hashable]) -> list[Times]:
    """Return the readings of labels such as "28.05" or "28 May", as given and within one year."""
    labels = _padded(labels)
    if not all(isinstance(label, str) and _DAY_AND_MONTH.fullmatch(label) for label in labels):
        return []
    found = date_readings([f"{label} 2001" for label in labels])
    if not found:  # 29 February needs a leap year
        found = date_readings([f"{label} 2000" for label in labels])
    readings = []
    for dates in found.values():
        days = dates.day_of_year.to_numpy(float)
        new_years = np.append(0, np.cumsum(np.diff(days) < 0))
        days = days + 365 * new_years
        months = None
        if dates.day.nunique() == 1:
            months = 12 * (days > 365) + dates.month.to_numpy(float)
        if days[-1] - days[0] < 365:
            readings.append(Times(days, months))
    return readings


def _padded(labels: Sequence[Hashable]) -> Sequence[Hashable]:
    """Return days such as 28.05 and 4.06 as "28.05" and "04.06", if they can hardly be other numbers."""
    texts = [str(label) for label in labels]
    if not all(re.fullmatch(r"\d\d?\.(0[1-9]|1[012]?)", text) for text in texts):
        return labels
    numbers = [float(text) for text in texts]
    is_a_count = max(numbers) < 13 or all(text.endswith(".1") for text in texts)  # as of sessions and visits
    return labels if is_a_count else [f"{number:05.2f}" for number in numbers]


def intervals_in(unit: str, dates: Sequence[Hashable], noun: str) -> Array:
    """Return the time from each of `dates` to the next, in years, months, weeks or days."""
    units = unit.lower().removesuffix("s") + "s"
    if units not in DAYS_IN:
        raise DataError(
            f"intervals must be a list of numbers, or one of {', '.join(map(repr, DAYS_IN))}, not {unit!r}."
        )
    readings = _readings(dates)
    if not readings:
        raise DataError(
            f"intervals={unit!r} needs a calendar year or a date for each {noun}, and the first label is {dates[0]!r}. "
            "Give them as in occasions=[1981, 1982, 1984], or give intervals= as numbers."
        )
    found = [np.diff(times.elapsed(units)) for times in readings if times.rising]
    if not found:
        raise DataError(f"intervals={unit!r} needs each {noun} to be later than the last, but {_setback(dates)}.")
    if not all(np.allclose(intervals, found[0]) for intervals in found):
        raise DataError(
            f"intervals={unit!r} cannot tell the day from the month in labels such as {dates[0]!r}. Write them as "
            "year-month-day."
        )
    return found[0]


def _setback(dates: Sequence[Hashable]) -> str:
    k = int(np.argmin(np.diff(_readings(dates)[0].days) > 0))
    return f"{_shown(dates[k + 1])} follows {_shown(dates[k])}"


def _shown(date: Hashable) -> str:
    return str(date).removesuffix(" 00:00:00")


def unevenness(dates: Sequence[Hashable], noun: str) -> Caution | None:
    """Return what is wrong with taking `dates` as equally spaced, or None if nothing is."""
    readings = _readings(dates)
    if not readings or len(dates) < 2 or len(set(dates)) < len(dates):  # a year that repeats dates no occasion
        return None
    steps = [np.diff(times.elapsed("years")) for times in readings if times.rising]
    if not steps:
        message = (
            f"The {noun}s are not in order of time: {_setback(dates)}. They were fitted in the order of the histories, "
            "one unit of time apart. Put the histories or the rows of occasions= in order, or give intervals= if that "
            "is meant."
        )
        return Caution(message, True)
    years = min(steps, key=lambda step: step.max() / step.min())
    ratio = years.max() / years.min()
    if ratio <= EVEN:
        return None
    spans = [
        f"{_length(years[k])} from {_shown(dates[k])} to {_shown(dates[k + 1])}" for k in np.argsort(years)[[0, -1]]
    ]
    message = (
        f"The {noun}s are unevenly spaced ({spans[0]}, but {spans[1]}), and were taken as one unit of time apart. Give "
        "intervals='years' (or 'months', 'weeks', 'days') to take the intervals from the labels, or "
        f"intervals=[1] * {len(years)} to count them as equal."
    )
    return Caution(message, ratio > NEARLY_EVEN)


def _length(years: float) -> str:
    for unit in ("years", "months"):
        number = years * DAYS_IN["years"] / DAYS_IN[unit]
        if np.isclose(number, round(number), rtol=WHOLE):
            break
    else:
        unit = "days"
        number = years * DAYS_IN["years"]
    shown = f"{number:.6g}"
    if shown == "1":
        unit = unit.removesuffix("s")
    return f"{shown} {unit}"


def refuse_intervals_of_rows(intervals: Array, given: Times) -> None:
    """Refuse intervals that were evidently listed in the order of a table, which has since been put in order."""
    years = given.elapsed("years")
    down_the_rows = np.abs(np.diff(years))
    in_order = np.diff(np.sort(years))
    if _in_proportion(intervals, down_the_rows) and not _in_proportion(intervals, in_order):
        raise DataError(
            "intervals= follows the rows of occasions=, which are not in order of time, but it must run from the first "
            "occasion of the histories to the last. List it from the earliest, or give intervals='years'. If the "
            "labels are not calendar years, write them as text, such as '1900 BP'."
        )


def _in_proportion(intervals: Array, steps: Array) -> bool:
    ratios = intervals / steps
    return bool(ratios.max() / ratios.min() < NEARLY_EVEN)
