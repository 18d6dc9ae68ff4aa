"""Dates and times as people write them, as seconds since 1970 on the clock they were read from."""

import re
from datetime import date
from functools import lru_cache
from math import nan
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from diffmarket.formats.frames import AnyTable, MemoryTable

HOUR = 3600
DAY = 24 * HOUR
#: The attribute of a coordinate of dates that is "UTC" where they are known to be.
TIME_ZONE = "time_zone"

Order = Literal["month", "day", "year"]
"""What comes first in a date."""

_EPOCH = date(1970, 1, 1).toordinal()
_YEARS = range(1900, 2200)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_TIME_BEGINS = re.compile(r"(T|,?\s+)\d\d?:")
_DATE = re.compile(r"(\w+)([-/.]|\.?\s+)(\w+)(?:[-/.]|[.,]?\s+)(\d+)", re.ASCII)
_TIME = re.compile(
    r"(?:t|,?\s+)(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt|[ecmp][sd]t)?(?:([+-])([01]\d):?([0-5]\d)?)?"
)
_ZONE_HOURS = {"e": -5, "c": -6, "m": -7, "p": -8}


class Stamps(NamedTuple):
    clock: np.ndarray
    """Seconds since 1970 as the clock showed them."""
    offset: np.ndarray | None
    """Seconds by which that clock is ahead of UTC, where the cells say so."""


class Times(NamedTuple):
    """Dates as `datetime64`: in UTC where they came with an offset, and otherwise as written."""

    values: np.ndarray
    is_utc: bool

    @property
    def attrs(self) -> dict[str, str]:
        return {TIME_ZONE: "UTC"} if self.is_utc else {}

    def as_index(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.values, tz="UTC" if self.is_utc else None)


def read_stamps(
    table: AnyTable, column: str, *, american: bool = False, order: Order | None = None
) -> Stamps:
    """A column of dates with or without times.

    The order in 01/02/2024 is the stated `order`, or else the one that other cells prove. Where
    none does it is an error, unless the file is known to be `american`.
    """
    codes, texts = table.categories(column)
    # A year has many stamps but few dates and few times of day, so each half is parsed apart.
    cuts = [10 if x[10:14:3] in (" :", "T:") and x[9].isdigit() else _cut(x) for x in texts]
    which_date, dates = _distinct([text[:cut] for text, cut in zip(texts, cuts, strict=True)])
    which_time, times = _distinct([text[cut:] for text, cut in zip(texts, cuts, strict=True)])
    month_first, day_first = np.array([_date(x, order) for x in dates]).T[:, which_date]
    seconds, offsets = np.array([_time(x) for x in times]).T[:, which_time]

    def refuse(wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            place = wrong.argmax()
            raise table.error(
                int(np.argmax(codes == place)), column, f"{texts[place][:60]!r} {cause}"
            )

    not_month_first, not_day_first = np.isnan(month_first), np.isnan(day_first)
    unreadable = np.isnan(seconds) | (not_month_first & not_day_first)
    refuse(unreadable, "is not a date and time such as 2024-11-03 14:00")
    if not_month_first.any() and not_day_first.any():
        earlier, later = sorted([not_month_first, not_day_first], key=lambda x: x.argmax())
        refuse(later, f"has day and month in another order than {texts[earlier.argmax()]!r}")
    if not (american or not_month_first.any() or not_day_first.any()):
        cause = "is ambiguous: day or month could come first. Write dates as 2024-11-03."
        refuse(month_first != day_first, cause)
    days = day_first if not_month_first.any() else month_first
    if not (order or (american and days is month_first)) and _may_begin_with_years(dates, days):
        refuse(days == days, "is ambiguous: its year could come first. Write dates as 2024-11-03.")
    clock = (days * DAY + seconds).astype(np.int64)[codes]
    if np.isnan(offsets).all():
        return Stamps(clock, None)
    refuse(np.isnan(offsets), "has no offset from UTC, though other rows have one")
    return Stamps(clock, offsets.astype(np.int64)[codes])


def time_of_day(text: str) -> int | None:
    """The seconds since midnight in 14:00 or 2:00 PM, up to 24:00."""
    seconds, offset = _time(f" {text}")
    return None if np.isnan(seconds) or not np.isnan(offset) else int(seconds)


def date_of(text: str) -> int | None:
    """Midnight of an American date, in seconds since 1970."""
    days = [x for x in _date(text[: _cut(text)], None) if not np.isnan(x)]
    return int(days[0]) * DAY if days else None


def times_of(table: AnyTable, column: str) -> Times:
    """A column of any table as dates: in UTC where the cells give an offset, else as written.

    A period counts from its start.
    """
    if isinstance(table, MemoryTable) and (held := _held_times(table.cells(column))) is not None:
        for index in np.flatnonzero(held.isna())[:1]:
            raise table.error(index, column, "the cell is empty")
        values = held.to_numpy(f"datetime64[{held.unit}]")
        seconds = values.astype("datetime64[s]")
        return Times(seconds if (seconds == values).all() else values, held.tz is not None)
    clock, offset = read_stamps(table, column)
    seconds = clock if offset is None else clock - offset
    return Times(seconds.astype("datetime64[s]"), offset is not None)


def holds_times(cells: Any) -> bool:
    """Whether values in memory are dates or periods by their type, and not text or numbers."""
    return pd.api.types.infer_dtype(cells) in ("datetime64", "datetime", "date", "period")


def _held_times(cells: np.ndarray) -> pd.DatetimeIndex | None:
    """None unless the cells are dates of one kind. A mixture is read as the text that it prints."""
    if cells.ndim != 1 or not holds_times(cells):
        return None
    try:
        index = pd.Index(cells.tolist() if cells.dtype == object else cells)
        return (
            index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
        )
    except (TypeError, ValueError):
        return None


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


def _cut(text: str) -> int:
    """Where the date ends and the time of day begins."""
    match = _TIME_BEGINS.search(text)
    return match.start() if match else len(text)


def _distinct(texts: list[str]) -> tuple[np.ndarray, list[str]]:
    places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
    return np.array([places[text] for text in texts]), list(places)


def _may_begin_with_years(dates: list[str], days: np.ndarray) -> bool:
    """Whether dates such as 24/01/15 lie closer together with the year first than as `days`."""
    if not all(re.fullmatch(r"\d\d\W\w+\W\d\d", text) for text in dates):
        return False
    span = np.ptp([_date(text, "year")[0] for text in dates])
    return bool(span < np.ptp(days) or (span == np.ptp(days) and re.search(r"-\d+-", dates[0])))


@lru_cache(maxsize=4096)
def _date(text: str, order: Order | None) -> tuple[float, float]:
    """Days since 1970 if the month comes before the day, and if after. Equal if the text tells."""
    match = _DATE.fullmatch(text)
    if not match:
        return nan, nan
    first, mark, second, year = match.groups()
    if order == "year" or (len(first) == 4 and first.isdigit()):
        return (_day(first, second, year),) * 2
    month_first, day_first = _day(year, first, second), _day(year, second, first)
    if not first.isdigit() or (order == "month" and second.isdigit()):
        return month_first, month_first
    if not second.isdigit() or mark == "." or order == "day":
        return day_first, day_first
    return month_first, day_first


def _day(year: str, month: str, day: str) -> float:
    named = [n for n, name in enumerate(_MONTHS, 1) if month[2:] and name.startswith(month.lower())]
    if len(year) == 2:  # as C's strptime has it
        year = ("19" if year >= "69" else "20") + year
    try:
        found = date(int(year), named[0] if named else int(month), int(day))
    except (ValueError, OverflowError):
        return nan
    return found.toordinal() - _EPOCH if found.year in _YEARS else nan


@lru_cache(maxsize=4096)
def _time(text: str) -> tuple[float, float]:
    """Seconds since midnight and the offset from UTC, or NaN for one that is not written."""
    match = _TIME.fullmatch(text.lower() or " 0:00")
    if not match:
        return nan, nan
    hours, minutes, seconds, half, zone, sign, offset_hours, offset_minutes = match.groups()
    hour = int(hours)
    if half:
        if not 1 <= hour <= 12:
            return nan, nan
        hour = hour % 12 + 12 * (half == "p")
    # Spreadsheets keep times as fractions of a day, which can fall just short of a second.
    total = hour * HOUR + int(minutes) * 60 + round(float(seconds or 0))
    offset = zone_offset(zone) if zone else None
    if sign:
        offset = int(f"{sign}1") * (int(offset_hours) * HOUR + int(offset_minutes or 0) * 60)
    return total if total <= DAY else nan, nan if offset is None else offset
