"""Stage 6 for columns of clock times and of dates.

A cell alone often does not say what it means: 12:30 is hours and minutes or minutes and seconds,
00:01 may be on the next day, and 01/02/2024 has the day or the month first. Each question is
settled once for the whole column, by an option or by the other cells.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..support.types import Array
from .cells import MONTHS, is_missing, match_clock, match_date
from .records import Column

# Times are counted in nanoseconds.
_FRACTION_DIGITS = 9
_SECOND = 10**_FRACTION_DIGITS
_MINUTE = 60 * _SECOND
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR
_HALF_DAY = 12 * _HOUR
# A step across midnight may be so many times as long as the longest other step.
_MIDNIGHT_STEP_FACTOR = 3
# Hours of the day.
_NOON = 12
_MIDNIGHT = 24
# A field of a date that is larger than this is the day.
_MONTHS_IN_YEAR = 12
# By the rule of POSIX, later years of two digits are in the 20th century.
_LAST_SHORT_YEAR = 68
_MONTH_NUMBERS = {name[:3]: number for number, name in enumerate(MONTHS, 1)}

# A time of day with points, such as 09.15.00.
_DOTTED_TIME = re.compile(r"(?:[01]?\d|2[0-3])\.[0-5]\d\.[0-5]\d")
# The points that stand for its colons.
_POINT_BEFORE_DIGIT = r"\.(?=\d)"
# The start of such a time that is no date with the day first.
_NOT_DAY_AND_MONTH = re.compile(
    r"""(?x)
        0+\.                            # There is no day 0,
      | \d+\. (?!0[1-9]|1[0-2])         # and no month outside 01 to 12.
    """
)
# A year written in full.
_FULL_YEAR = re.compile(r"\d{4}")
# A format in a column's name or unit, such as hh:mm or min:s, with the unit after the colon.
_CLOCK_FORMAT = r"(?:h|m|min):(?P<last_unit>m|s)"
# One of the three fields of a date: a number, or a month's name.
_DATE_FIELD = re.compile(r"\d+|[a-z]+")
# Only in a date such as 24-02-01 may a year of two digits come first.
_SHORT_DASHED_DATE = r"\d\d-\d\d-\d\d"

# A cell that `match_clock` or `match_date` has taken apart. A group that it lacks is None.
_Time: TypeAlias = re.Match[str]


class _Date(NamedTuple):
    """A date, its three fields in the order written, and the first cell that has it."""

    text: str
    cell_index: int
    first: str
    second: str
    third: str


def respell_dotted_times(columns: list[Column]) -> None:
    """Write 09.15.00 as 09:15:00, if it is no date or if another column has the date."""
    first_cells = [column.cells[0] for column in columns]
    has_dates = any(match_date(cell) and _FULL_YEAR.search(cell) for cell in first_cells)
    for column in columns:
        is_dotted = all(_DOTTED_TIME.fullmatch(cell) or is_missing(cell) for cell in column.cells)
        if is_dotted and not column.stays_text and (has_dates or _cannot_be_dates(column)):
            column.cells = [re.sub(_POINT_BEFORE_DIGIT, ":", cell) for cell in column.cells]


def _cannot_be_dates(column: Column) -> bool:
    # Dates with points have the day first, unless the caller says otherwise. A column that is
    # called "date" or "Datum" is taken at its word.
    if column.options.dayfirst is False or "dat" in str(column.label).lower():
        return False
    return any(map(_NOT_DAY_AND_MONTH.match, column.cells))


def read_clock_times(column: Column, notes: list[str], *, has_dates: bool) -> Array:
    """Return clock times as timedeltas. `has_dates` says that another column gives the day."""
    clock = column.options.clock
    times = _parse(column, match_clock)
    two_fields = {index: time for index, time in times.items() if _has_two_fields(time)}
    in_minutes = False
    if two_fields:
        in_minutes = _are_minutes_and_seconds(column, two_fields, has_dates)
        notes.append(f"Column {column.label!r} is read as {'mm:ss' if in_minutes else 'h:mm'}.")

    indices = list(times)
    nanoseconds = np.array(
        [_to_nanoseconds(column, index, time, in_minutes) for index, time in times.items()],
        dtype=np.int64,
    )
    are_times_of_day = not in_minutes and nanoseconds.min() >= 0 and nanoseconds.max() <= _DAY
    if clock == "day" or (clock is None and are_times_of_day and not has_dates):
        nanoseconds += _DAY * _count_midnights(column, indices, nanoseconds, notes)

    values = np.full(len(column.cells), "NaT", dtype="timedelta64[ns]")
    values[indices] = nanoseconds
    return values


def _parse(column: Column, match_cell: Callable[[str], _Time | None]) -> dict[int, _Time]:
    """Take apart the cells that are not missing, and return them by their index."""
    matches = map(match_cell, column.cells)
    return {index: match for index, match in enumerate(matches) if match}


def _has_two_fields(time: _Time) -> bool:
    """Whether what was taken for its hours and minutes may be minutes and seconds."""
    return not any(time.group("days", "seconds", "meridiem"))


def _are_minutes_and_seconds(column: Column, times: dict[int, _Time], has_dates: bool) -> bool:
    """Whether times with one colon are minutes and seconds, and not hours and minutes."""
    if column.options.clock:
        return column.options.clock == "mm:ss"
    stated_format = re.search(_CLOCK_FORMAT, f"{column.label} {column.unit}".lower())
    if stated_format:
        return stated_format["last_unit"] == "s"
    if any(time["fraction"] for time in times.values()):
        return True

    hours = [int(time["hours"]) for time in times.values()]
    latest = max(hours)
    # A stopwatch starts at 0, but so does the log of a whole day.
    reaches_midnight = latest >= _MIDNIGHT - 1
    may_be_stopwatch = hours[0] == 0 and not (reaches_midnight or has_dates)
    if may_be_stopwatch or latest > _MIDNIGHT:
        raise column.error(
            list(times)[hours.index(latest)],
            "is hours and minutes, or minutes and seconds. Pass clock='h:mm' or clock='mm:ss'.",
        )
    return False


def _to_nanoseconds(column: Column, index: int, time: _Time, in_minutes: bool) -> int:
    days, hours, minutes, seconds, fraction = time.group(
        "days", "hours", "minutes", "seconds", "fraction"
    )
    if in_minutes and _has_two_fields(time):
        total = int(hours) * _MINUTE + int(minutes) * _SECOND
    elif fraction and not seconds:
        raise column.error(index, "has a fraction but no seconds. Pass clock='mm:ss'.")
    else:
        total = (
            int(days or 0) * _DAY
            + _hour_of(column, index, time) * _HOUR
            + int(minutes) * _MINUTE
            + int(seconds or 0) * _SECOND
        )
    if fraction:
        total += int(fraction[:_FRACTION_DIGITS].ljust(_FRACTION_DIGITS, "0"))
    return -total if time["minus"] else total


def _hour_of(column: Column, index: int, time: _Time) -> int:
    """Return the hour on a 24-hour clock."""
    hour = int(time["hours"] or 0)
    meridiem = time["meridiem"]
    if not meridiem:
        return hour
    if hour > _NOON:
        raise column.error(index, "is not a time on a 12-hour clock. List it in na_values=.")
    hour %= _NOON
    return hour + _NOON if meridiem in ("p", "P") else hour


def _count_midnights(
    column: Column, indices: list[int], times: Array, notes: list[str]
) -> Array | int:
    """Return how many midnights have passed before each time of day, or 0 for all of them."""
    steps = np.diff(times, prepend=times[0])
    goes_back = steps < 0
    if not goes_back.any():
        return 0
    line = column.lines[indices[goes_back.argmax()]]

    # Across midnight, the readings go on at about their usual pace.
    longest_step = np.clip(_MIDNIGHT_STEP_FACTOR * steps.max(), _HOUR, _HALF_DAY)
    keeps_pace = steps[goes_back].max() + _DAY <= longest_step
    if keeps_pace or column.options.clock == "day":
        notes.append(f"Column {column.label!r} passes midnight in line {line}.")
        return goes_back.cumsum()
    if steps.min() < -_HALF_DAY:
        raise column.error(
            indices[steps.argmin()],
            "is earlier than the time before it. Pass clock='day' if a new day has begun, or "
            "clock='h:mm' to take the times as written.",
        )
    notes.append(
        f"Column {column.label!r} steps back in line {line} and is kept as written; "
        "clock='day' would start a new day there."
    )
    return 0


def read_dates(column: Column, notes: list[str]) -> pd.DatetimeIndex:
    """Return dates, with their times of day, as datetimes: in UTC if they name a zone."""
    times = _parse(column, match_date)
    iso_dates = _iso_dates(column, times, notes)
    has_zones = any(time["zone"] for time in times.values())
    stamps: list[str | None] = [None] * len(column.cells)
    for index, time in times.items():
        if has_zones and not time["zone"]:
            raise column.error(
                index,
                "has no time zone, unlike others in its column. Add one, or pass "
                f"{column.text_advice}.",
            )
        stamps[index] = f"{iso_dates[time['date']]}T{_iso_time(column, index, time)}"

    values = pd.to_datetime(stamps, format="ISO8601", errors="coerce", utc=has_zones)
    for index in np.flatnonzero(values.isna()).tolist():
        if index in times:
            raise column.error(
                index,
                "is not a date on the calendar. Check dayfirst=, list it in na_values=, or pass "
                f"{column.text_advice}.",
            )
    return values


def _iso_dates(column: Column, times: dict[int, _Time], notes: list[str]) -> dict[str, str]:
    """Return each distinct date in the form of ISO 8601, by its text. A log repeats them often."""
    first_cells = {time["date"]: index for index, time in reversed(times.items())}
    dates = [
        _Date(text, index, *_DATE_FIELD.findall(text.lower()))
        for text, index in first_cells.items()
    ]
    # Neither a month's name nor a leading year shows the order of these.
    unordered = [date for date in dates if len(date.first) <= 2 and date.second.isdigit()]
    dayfirst = column.options.dayfirst
    if unordered:
        if dayfirst is None:
            dayfirst = _is_day_first(column, unordered)
        notes.append(f"Column {column.label!r} has the {'day' if dayfirst else 'month'} first.")
    return {date.text: _iso_date(date, dayfirst) for date in dates}


def _is_day_first(column: Column, dates: list[_Date]) -> bool:
    for date in dates:
        if re.fullmatch(_SHORT_DASHED_DATE, date.text):
            raise column.error(
                date.cell_index,
                "may start with the year, the day or the month. Pass dayfirst=True or "
                f"dayfirst=False if it ends with the year, or else {column.text_advice}.",
            )
    if any(int(date.first) > _MONTHS_IN_YEAR for date in dates):
        return True
    if any(int(date.second) > _MONTHS_IN_YEAR for date in dates):
        return False
    # Where dates are written with points, the day comes first.
    unclear = [
        date.cell_index
        for date in dates
        if int(date.first) != int(date.second) and "." not in date.text
    ]
    if unclear:
        raise column.error(
            min(unclear),
            "may have the day or the month first. Pass dayfirst=True or dayfirst=False.",
        )
    return True


def _iso_date(date: _Date, dayfirst: bool | None) -> str:
    fields = (date.first, date.second, date.third)
    if _FULL_YEAR.fullmatch(date.first):
        year, month, day = fields
    elif date.second.isalpha() or (dayfirst and date.first.isdigit()):
        day, month, year = fields
    else:
        month, day, year = fields
    if len(year) == 2:
        year = f"19{year}" if int(year) > _LAST_SHORT_YEAR else f"20{year}"
    month_number = _MONTH_NUMBERS.get(month[:3], month)
    return f"{year}-{month_number:0>2}-{day:0>2}"


def _iso_time(column: Column, index: int, time: _Time) -> str:
    minutes, seconds, fraction, zone = time.group("minutes", "seconds", "fraction", "zone")
    text = f"{_hour_of(column, index, time):02}:{minutes or '00'}"
    if seconds:
        text += f":{seconds}"
    if fraction:
        text += f".{fraction[:_FRACTION_DIGITS]}"
    if zone:
        text += zone.upper().replace("UTC", "Z")
    return text
