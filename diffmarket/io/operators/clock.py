"""Between a market's wall clock and UTC, on the days when the clock changes too."""

import re
import zoneinfo
from datetime import datetime, timedelta
from functools import cache

import numpy as np
import pandas as pd

from diffmarket.errors import InputError, unknown
from diffmarket.formats.stamps import DAY, HOUR, Stamps, spelled
from diffmarket.formats.tables import Table
from diffmarket.io.operators.export import Part

EASTERN = "America/New_York"
CENTRAL = "America/Chicago"
PACIFIC = "America/Los_Angeles"
NEVER = np.iinfo(np.int64).min
"""The instant of a time that the clock skips."""
_EPOCH = datetime(1970, 1, 1)
_HOUR_ENDING = re.compile(r"(?:he\s*)?0?([1-9]|1[0-9]|2[0-4])(?:[.,]0+|(?::00){1,2})?(x?)")
_REGULAR = 3
"""So many equal steps in a row show a resolution, where fewer may be missing rows."""


@cache
def zone_names() -> dict[str, str]:
    """The zones of the IANA database, by their names in lower case."""
    return {zone.lower(): zone for zone in sorted(zoneinfo.available_timezones())}


def known_zone(name: object) -> str:
    """A time zone's name as the IANA database spells it."""
    zones = zone_names()
    if not zones:
        raise InputError("no time zone is installed: install the package tzdata")
    if str(name).strip().lower() not in zones:
        hint = str(unknown("time zone", name, zones.values())).partition(" Known:")[0]
        raise InputError(f"{hint} Zones have names such as {EASTERN}, Europe/Berlin and UTC.")
    return zones[str(name).strip().lower()]


def offsets(instants: np.ndarray, zone: str) -> np.ndarray:
    """The seconds by which a zone's clock is ahead of UTC at each instant."""
    index = pd.DatetimeIndex(instants.astype("M8[s]"), tz="UTC")
    return index.tz_convert(zone).tz_localize(None).asi8 - instants


def instants(clock: np.ndarray, zone: str) -> tuple[np.ndarray, np.ndarray]:
    """When a zone's clock first and last shows each time. They differ in a repeated hour."""
    if clock.size and np.ptp(clock) <= DAY:  # a daily file, and usually far from any change
        ends = clock.min() - DAY, clock.max() + DAY
        early, late = (_EPOCH + timedelta(seconds=int(end)) for end in ends)
        ahead = zoneinfo.ZoneInfo(zone).utcoffset(early)
        if ahead is not None and ahead == zoneinfo.ZoneInfo(zone).utcoffset(late):
            return clock - int(ahead.total_seconds()), clock - int(ahead.total_seconds())
    index = pd.DatetimeIndex(clock.astype("M8[s]"))
    summer, winter = (
        index.tz_localize(zone, ambiguous=np.full(len(clock), flag), nonexistent="NaT").asi8
        for flag in (True, False)
    )
    return np.minimum(summer, winter), np.maximum(summer, winter)


def stamps_in_utc(stamps: Stamps, zone: str, part: Part, column: str) -> np.ndarray:
    """The instants of stamps, which are in `zone` unless they have an offset of their own."""
    if stamps.offset is not None:
        return stamps.clock - stamps.offset
    return to_utc(stamps.clock, zone, part, column)


def to_utc(clock: np.ndarray, zone: str, part: Part, column: str) -> np.ndarray:
    """The instants of a zone's clock times. Row order tells the two passes of a repeated hour."""
    table, place = part
    first, last = instants(clock, zone)
    require_shown(first, clock, zone, table, column)
    repeated = np.flatnonzero(first != last)
    if not repeated.size:
        return first
    breaks = (np.diff(repeated) > 1) | (np.abs(np.diff(clock[repeated])) > DAY)
    for run in np.split(repeated, np.flatnonzero(breaks | (np.diff(place[repeated]) != 0)) + 1):
        low, high = np.searchsorted(place, [place[run[0]], place[run[0]] + 1])
        second_pass = _second_pass(clock[low:high], run - low)
        if second_pass is None:
            raise table.error(
                run[0],
                column,
                f"{spelled(clock[run[0]])} comes twice in {zone}, and the rows do not show which "
                "is meant. Keep both passes of that hour in time order, or remove its rows.",
            )
        first[low + second_pass] = last[low + second_pass]
    return first


def require_shown(
    first: np.ndarray, clock: np.ndarray, zone: str, table: Table, column: str
) -> None:
    for index in np.flatnonzero(first == NEVER)[:1]:
        raise table.error(index, column, f"the clock skips {spelled(clock[index])} in {zone}")


def hours_ending(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's hour from 1 to 24, and whether an X marks it as the second of that name."""

    def read(text: str) -> tuple[int, bool] | None:
        match = _HOUR_ENDING.fullmatch(text.lower())
        return (int(match[1]), bool(match[2])) if match else None

    ending, repeat = table.mapped(column, read, "not an hour from 1 to 24").T
    return ending, repeat > 0


def interval_lengths(starts: np.ndarray, place: np.ndarray) -> np.ndarray:
    """How long each row's interval lasts, where only the starts are given: an hour at most.

    It is the step of the location's rows around it, so the resolution may change within a file.
    """
    lengths = np.empty_like(starts)
    for rows in np.split(np.arange(len(place)), np.flatnonzero(np.diff(place)) + 1):
        distinct, which = np.unique(starts[rows], return_inverse=True)
        lengths[rows] = _lengths(distinct)[which]
    return lengths


def _lengths(starts: np.ndarray) -> np.ndarray:
    steps = np.append(np.diff(starts), 2 * HOUR)
    _, run, repeats = np.unique(np.cumsum(np.diff(steps, prepend=0) != 0), False, True, True)
    regular = np.flatnonzero((repeats[run] >= _REGULAR) & (steps <= HOUR))
    if not regular.size:
        short, counts = np.unique(steps[steps < HOUR], return_counts=True)
        return np.minimum(steps, short[counts.argmax()] if short.size else HOUR)
    rows = np.arange(len(steps))
    before = regular[np.maximum(np.searchsorted(regular, rows, "right") - 1, 0)]
    after = regular[np.minimum(np.searchsorted(regular, rows), len(regular) - 1)]
    lengths = np.minimum(steps[before], steps[after])
    # Shorter intervals, too few to be regular, may follow hourly ones.
    inside = (lengths == HOUR) & ((starts - starts[before]) % HOUR > 0)
    lengths = np.where(inside & (np.roll(steps, 1) < HOUR), np.roll(steps, 1), lengths)
    return np.minimum(steps, lengths)


def _second_pass(clock: np.ndarray, run: np.ndarray) -> np.ndarray | None:
    """Those of a run of rows in a repeated hour that come after the clock went back."""
    times, before, after = clock[run], clock[: run[0]][-1:], clock[run[-1] + 1 :][:1]
    if (before > times[0]).any() or (after < times[-1]).any():
        return None
    back = np.flatnonzero(np.diff(times) <= 0)
    if back.size == 1:
        return run[back[0] + 1 :]
    if not back.size and before.size and not after.size:  # the file ends within the first pass
        return run[:0]
    return None
