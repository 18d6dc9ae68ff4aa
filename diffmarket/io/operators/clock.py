"""Between a market's wall clock and UTC, on the days when the clock changes too."""

import zoneinfo
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from diffmarket.errors import InputError, unknown
from diffmarket.formats.stamps import DAY, HOUR, Stamps, spelled
from diffmarket.formats.tables import Table

EASTERN = "America/New_York"
PACIFIC = "America/Los_Angeles"
NEVER = np.iinfo(np.int64).min
"""The instant of a time that the clock skips."""
_EPOCH = datetime(1970, 1, 1)


def known_zone(name: object) -> str:
    """A time zone's name as the IANA database spells it."""
    zones = {zone.lower(): zone for zone in sorted(zoneinfo.available_timezones())}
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


def to_utc(stamps: Stamps, zone: str, table: Table, column: str) -> np.ndarray:
    """The instants of one location's rows. Row order tells the two passes of a repeated hour."""
    clock = stamps.clock
    if stamps.offset is not None:
        return clock - stamps.offset
    first, last = instants(clock, zone)
    if (first == NEVER).any():
        index = int(np.argmax(first == NEVER))
        raise table.error(index, column, f"the clock skips {spelled(clock[index])} in {zone}")
    repeated = np.flatnonzero(first != last)
    if not repeated.size:
        return first
    breaks = (np.diff(repeated) > 1) | (np.abs(np.diff(clock[repeated])) > DAY)
    for run in np.split(repeated, np.flatnonzero(breaks) + 1):
        second_pass = _second_pass(clock, run)
        if second_pass is None:
            raise table.error(
                run[0],
                column,
                f"{spelled(clock[run[0]])} comes twice in {zone}, and the rows do not show which "
                "is meant. Keep both passes of that hour in time order, or remove its rows.",
            )
        first[second_pass] = last[second_pass]
    return first


def interval_length(starts: np.ndarray) -> int:
    """The usual step between stamps, where some are off the hour. Otherwise an hour."""
    steps, counts = np.unique(np.diff(np.unique(starts)), return_counts=True)
    short = steps < HOUR
    return int(steps[short][counts[short].argmax()]) if short.any() else HOUR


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
