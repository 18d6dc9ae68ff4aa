"""Dates and times as people write them, as seconds since 1970 on the clock they were read from."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from diffmarket.formats.tables import Table

HOUR = 3600
DAY = 24 * HOUR

_EPOCH = date(1970, 1, 1).toordinal()
_YEARS = range(1900, 2200)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_STAMP = re.compile(r"(.*?)(?:(?:T|,?\s+)(\d\d?:.*))?", re.DOTALL)
_DATE = re.compile(r"(\w+)([-/.]|\.?\s+)(\w+)(?:[-/.]|[.,]?\s+)(\d+)", re.ASCII)
_TIME = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt|[ecmp][sd]t)?(?:([+-])([01]\d):?([0-5]\d)?)?"
)
_ZONE_HOURS = {"e": -5, "c": -6, "m": -7, "p": -8}


class Stamps(NamedTuple):
    clock: np.ndarray
    """Seconds since 1970 as the clock showed them."""
    offset: np.ndarray | None
    """Seconds by which that clock is ahead of UTC, where the cells say so."""


def read_stamps(table: Table, column: str, *, american: bool = False) -> Stamps:
    """A column of dates with or without times.

    The order in 01/02/2024 is the one that other cells prove. Where none does it is an error,
    unless the file is known to be `american`.
    """
    codes, texts = table.categories(column)

    def fail(place: int, cause: str) -> Exception:
        return table.error(int(np.argmax(codes == place)), column, f"{texts[place][:60]!r} {cause}")

    halves = [_halves(text) for text in texts]
    dates = [_date(day, american) for day, _ in halves]
    times = [_time(time) for _, time in halves]
    for place, (day, time) in enumerate(zip(dates, times, strict=True)):
        if time is None or day == (None, None):
            raise fail(place, "is not a date and time such as 2024-11-03 14:00")

    month_first, day_first = zip(*dates, strict=True)
    if None in month_first and None in day_first:
        first, second = sorted([month_first.index(None), day_first.index(None)])
        raise fail(second, f"has day and month in another order than {texts[first]!r}")
    if not (american or None in month_first or None in day_first or month_first == day_first):
        place = next(i for i, (one, other) in enumerate(dates) if one != other)
        raise fail(place, "is ambiguous: day or month could come first. Write dates as 2024-11-03.")
    days = np.array(day_first if None in month_first else month_first, np.int64)

    seconds, offsets = zip(*filter(None, times), strict=True)
    clock = (days * DAY + np.array(seconds, np.int64))[codes]
    if None not in offsets:
        return Stamps(clock, np.array(offsets, np.int64)[codes])
    if offsets.count(None) < len(offsets):
        raise fail(offsets.index(None), "has no offset from UTC, though other rows have one")
    return Stamps(clock, None)


def zone_offset(name: str) -> int | None:
    """The seconds by which UTC or a North American zone such as EDT is ahead of UTC."""
    name = name.lower()
    if name in ("z", "utc", "gmt"):
        return 0
    if re.fullmatch("[ecmp][sd]t", name):
        return (_ZONE_HOURS[name[0]] + (name[1] == "d")) * HOUR
    return None


def spelled(clock: int) -> str:
    """A reading of a clock, for messages."""
    return str(np.datetime64(int(clock), "s")).replace("T", " ").removesuffix(":00")


def _halves(text: str) -> tuple[str, str]:
    if text[10:11] in (" ", "T") and text[13:14] == ":" and text[9].isdigit():
        return text[:10], text[11:]  # most stamps, at a fifth of the pattern's cost
    match = _STAMP.fullmatch(text)
    assert match, "the pattern matches any text"
    return match[1], match[2] or "0:00"


@lru_cache(maxsize=4096)
def _date(text: str, american: bool) -> tuple[int | None, int | None]:
    """Days since 1970 if the month comes before the day, and if after. Equal if the text tells."""
    match = _DATE.fullmatch(text)
    if not match:
        return None, None
    first, mark, second, year = match.groups()
    if len(first) == 4 and first.isdigit():
        return (_day(first, second, year),) * 2
    if len(year) == 2 and american:
        year = f"20{year}"
    month_first, day_first = _day(year, first, second), _day(year, second, first)
    if not first.isdigit():
        return month_first, month_first
    if not second.isdigit() or mark == ".":
        return day_first, day_first
    return month_first, day_first


def _day(year: str, month: str, day: str) -> int | None:
    named = [n for n, name in enumerate(_MONTHS, 1) if month[2:] and name.startswith(month.lower())]
    try:
        found = date(int(year), named[0] if named else int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return found.toordinal() - _EPOCH if found.year in _YEARS else None


@lru_cache(maxsize=4096)
def _time(text: str) -> tuple[int, int | None] | None:
    """Seconds since midnight, and the offset from UTC if one is written."""
    match = _TIME.fullmatch(text.lower())
    if not match:
        return None
    hours, minutes, seconds, half, zone, sign, offset_hours, offset_minutes = match.groups()
    hour = int(hours)
    if half:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (half == "p")
    # Spreadsheets keep times as fractions of a day, which can fall just short of a second.
    total = hour * HOUR + int(minutes) * 60 + round(float(seconds or 0))
    offset = zone_offset(zone) if zone else None
    if sign:
        offset = int(f"{sign}1") * (int(offset_hours) * HOUR + int(offset_minutes or 0) * 60)
    return (total, offset) if total <= DAY else None
