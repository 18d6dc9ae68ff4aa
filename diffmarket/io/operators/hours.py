"""One location's prices and demands, a row an hour, from any set of exports."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffmarket.errors import InputError, listed, unknown
from diffmarket.formats.stamps import HOUR
from diffmarket.formats.tables import key
from diffmarket.io.operators.clock import known_zone, offsets
from diffmarket.io.operators.export import WORDS, Readings
from diffmarket.io.operators.files import exports
from diffmarket.io.operators.merge import Merger


class Hours(NamedTuple):
    location: str
    clock: str
    """The time zone of `local_time`, or words that say where its times come from."""
    table: pd.DataFrame
    """`local_time` and a column for each quantity that the files hold, by the hour's start.

    The index is in UTC, unless the files give clock times of no known zone. A value is NaN
    where the files lack it or cover only part of the hour.
    """
    partial: pd.DataFrame
    """Which values are NaN because only part of the hour is covered."""
    notes: list[str]
    others: list[str]
    """The locations in files that do not hold this one."""


def read_hours(files: Any, location: object = None, timezone: str | None = None) -> Hours:
    """Read `files` for one location, which may be left out if they hold no other."""
    zone = None if timezone is None else known_zone(timezone)
    name, readings, others = _read(files, None if location is None else str(location).strip(), zone)
    counts: Counter[str] = Counter()
    for reading in readings:
        counts.update(reading.counts)
    readings = [reading for reading in readings if reading.values]
    if not readings:
        raise InputError(f"the files hold no price for {name} ({'; '.join(_notes(counts))})")

    zone = _one_zone(readings, name, zone)
    first = readings[0]
    ahead = offsets(first.end[:1], zone) if zone else first.offset
    merger = Merger(readings, name, zone, 0 if ahead is None else int(-ahead[0] % HOUR), counts)
    columns = {q: merger.hourly(q) for q in WORDS if any(q in r.values for r in readings)}
    table = pd.DataFrame(columns).sort_index()
    start = table.index.to_numpy()
    partial = table.isna() & pd.DataFrame(
        {q: np.isin(start, x.index) for q, x in columns.items()}, start
    )

    clock, offset = _local_clock(readings, zone, start)
    table.insert(0, "local_time", (start + (0 if offset is None else offset)).astype("M8[s]"))
    table.index = partial.index = pd.DatetimeIndex(
        start.astype("M8[s]"), tz=None if offset is None else "UTC", name="hour_beginning"
    )
    return Hours(name, clock, table, partial, _notes(counts), others)


def _read(
    files: Any, location: str | None, zone: str | None
) -> tuple[str, list[Readings], list[str]]:
    """The location as the files spell it, its readings, and what the other files hold."""
    held: dict[str, str] = {}
    others: dict[str, None] = {}
    found: list[tuple[str, Readings]] = []
    for export in exports(files, zone):
        for name in export.locations:
            held.setdefault(key(name), name)
        if location is None and len(held) > 1:
            continue
        if one := export.read(export.locations[0] if location is None else location):
            found.append(one)
        else:
            others.update(dict.fromkeys(export.locations))
    if location is None and len(held) > 1:
        raise InputError(
            f"choose a location: the files hold {len(held):,}. They are {listed(held.values())}."
        )
    if not found:
        raise unknown("location", location, held.values())
    return found[0][0], [readings for _, readings in found], list(others)


def _one_zone(readings: list[Readings], location: str, given: str | None) -> str | None:
    sources = {r.zone: r.source for r in readings if r.zone}
    if given and sources.keys() - {given}:
        zone = min(sources.keys() - {given})
        raise InputError(f"{sources[zone]} keeps the time of {zone}, not {given}")
    if len(sources) > 1:
        where = " and ".join(f"{source} ({zone})" for zone, source in sources.items())
        raise InputError(f"{location} is in markets of different time zones: {where}")
    clock_only = [r for r in readings if not r.zone and r.offset is None]
    if clock_only and len(clock_only) < len(readings):
        raise InputError(
            f"{clock_only[0].source} has times with no offset from UTC, so its hours cannot be "
            "matched with those of the other files. Give the time zone."
        )
    return next(iter(sources), None)


def _local_clock(
    readings: list[Readings], zone: str | None, start: np.ndarray
) -> tuple[str, np.ndarray | None]:
    """What the local clock is called, and its offset from UTC in each hour if that is known."""
    if zone:
        return zone, offsets(start, zone)
    if readings[0].offset is None:
        return "as written", None
    # Files in UTC say nothing about the local clock, so any other file speaks for it.
    local = [r for r in readings if np.any(r.offset)]
    if not local:
        return "UTC", np.zeros_like(start)
    stated = pd.concat([pd.Series(r.offset, r.start) for r in local])
    stated = stated.groupby(level=0).agg(["min", "max"])
    if (stated["min"] != stated["max"]).any():
        raise InputError("the files give one hour different offsets from UTC. Give the time zone.")
    return "as written", stated["min"].reindex(start, method="nearest").to_numpy()


def _notes(counts: Counter[str]) -> list[str]:
    return [f"{what}: {count:,}" for what, count in counts.items() if count]
