"""Prices and demands by the hour, at one location or at each, from any set of exports."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from diffmarket.errors import InputError, listed, unknown
from diffmarket.formats.stamps import HOUR
from diffmarket.formats.tables import key
from diffmarket.io.operators.clock import known_zone, offsets
from diffmarket.io.operators.export import PRICES, Location
from diffmarket.io.operators.files import exports
from diffmarket.io.operators.merge import Merger, Origin, Rows, joined
from diffmarket.io.operators.pool import Pool


class Hours(NamedTuple):
    location: str
    clock: str
    """The time zone of `local_time`, or words that say where its times come from."""
    start: np.ndarray
    """Each hour's start: in UTC if `is_utc`, and otherwise on a clock of no known zone."""
    is_utc: bool
    local_time: np.ndarray
    values: dict[str, np.ndarray]
    """Each quantity that the files hold, with NaN where they lack it or cover part of the hour."""
    partial: dict[str, np.ndarray]
    """Which values are NaN because only part of the hour is covered."""
    currency: str | None
    others: list[str]
    """The locations in files that do not hold this one."""


def read_hours(
    files: Any, location: object = None, timezone: str | None = None
) -> tuple[Hours, Counter[str]]:
    """One location's hours, and the counts for notes. Files of one location need not be told it."""
    zone = None if timezone is None else known_zone(timezone)
    name = None if location is None else str(location).strip()
    pool = Pool(exports(files, zone), _first_name() if name is None else partial(_is_called, name))
    if name is None and len(pool.held) > 1:
        raise InputError(
            f"choose a location: the files hold {len(pool.held):,}. They are "
            f"{listed(pool.held.values())}. To compare them all, use --rank or rank_locations."
        )
    if not pool.locations:
        raise unknown("location", name, pool.held.values())
    everyone = range(len(pool.locations))
    named = [n for n in everyone if name is None or key(pool.locations[n].name) == key(name)]
    numbers = named or list(everyone)
    name = pool.locations[numbers[0]].name
    if len(ids := _ids(pool, numbers)) > 1:
        raise InputError(
            f"{name!r} is the name of {len(ids)} nodes in the files. "
            f"Give one's id as the location: {listed(ids)}."
        )
    return _hours(pool, zone, name, numbers), pool.counts


def read_each(
    files: Any, timezone: str | None = None
) -> tuple[dict[str, Callable[[], Hours]], Counter[str]]:
    """What gives each location's hours, and the counts for notes, to which that adds.

    Nodes that share a name have their ids after it.
    """
    zone = None if timezone is None else known_zone(timezone)
    pool = Pool(exports(files, zone), lambda _: True)
    alike: dict[str, list[int]] = {}
    for number, location in enumerate(pool.locations):
        alike.setdefault(pool.held[key(location.name)], []).append(number)
    groups: dict[str, list[int]] = {}
    for name, numbers in alike.items():
        if len(_ids(pool, numbers)) > 1:
            groups |= {f"{name} ({pool.locations[n].id or 'no id'})": [n] for n in numbers}
        else:
            groups[name] = numbers
    return {name: partial(_hours, pool, zone, name, x) for name, x in groups.items()}, pool.counts


def notes_of(counts: Counter[str]) -> list[str]:
    return [f"{what}: {count:,}" for what, count in counts.items() if count]


def _is_called(name: str, location: Location) -> bool:
    return key(location.name) == key(name) or (name.isdigit() and location.id == name)


def _first_name() -> Callable[[Location], bool]:
    """Wants the first location that it is shown."""
    first: dict[None, str] = {}
    return lambda location: first.setdefault(None, key(location.name)) == key(location.name)


def _ids(pool: Pool, numbers: list[int]) -> list[str]:
    return list(dict.fromkeys(filter(None, (pool.locations[n].id for n in numbers))))


def _hours(pool: Pool, zone: str | None, name: str, numbers: list[int]) -> Hours:
    rows = pool.rows(numbers)
    if not rows:
        raise InputError(f"the files hold no price for {name} ({'; '.join(notes_of(pool.counts))})")
    used = {q: [pool.files[file] for file in np.unique(x.file)] for q, x in rows.items()}
    origins = [origin for files in used.values() for origin in files]
    zone, first = _one_zone(origins, name, zone), next(iter(rows.values()))
    ahead = offsets(first.end[:1], zone) if zone else first.offset
    merger = Merger(pool.files, name, zone, int(-ahead[0] % HOUR), pool.counts)
    hourly = {quantity: merger.hourly(quantity, x) for quantity, x in rows.items()}

    start = np.unique(np.concatenate([hours for hours, _ in hourly.values()]))
    values = {quantity: np.full(len(start), np.nan) for quantity in hourly}
    incomplete = {quantity: np.zeros(len(start), bool) for quantity in hourly}
    for quantity, (hours, found) in hourly.items():
        places = np.searchsorted(start, hours)
        values[quantity][places], incomplete[quantity][places] = found, np.isnan(found)

    is_utc = bool(zone) or origins[0].has_offsets
    if zone:
        clock, offset = zone, offsets(start, zone)
    else:
        offset = _stated_offsets(joined(list(rows.values())), start)
        clock = "UTC" if is_utc and not offset.any() else "as written"
    currency = _one_currency([origin for price in PRICES for origin in used.get(price, [])])
    times = start.astype("M8[s]"), is_utc, (start + offset).astype("M8[s]")
    return Hours(name, clock, *times, values, incomplete, currency, list(pool.elsewhere))


def _one_zone(origins: list[Origin], location: str, given: str | None) -> str | None:
    sources = {origin.zone: origin.source for origin in origins if origin.zone}
    if given and sources.keys() - {given}:
        zone = min(sources.keys() - {given})
        raise InputError(f"{sources[zone]} keeps the time of {zone}, not {given}")
    if len(sources) > 1:
        where = " and ".join(f"{source} ({zone})" for zone, source in sources.items())
        raise InputError(f"{location} is in markets of different time zones: {where}")
    clock_only = [origin for origin in origins if not (origin.zone or origin.has_offsets)]
    if clock_only and len(clock_only) < len(origins):
        raise InputError(
            f"{clock_only[0].source} has times with no offset from UTC, so its hours cannot be "
            "matched with those of the other files. Give the time zone."
        )
    return next(iter(sources), None)


def _one_currency(origins: list[Origin]) -> str | None:
    sources = {origin.currency: origin.source for origin in origins if origin.currency}
    if len(sources) > 1:
        where = " and ".join(f"{source} ({currency})" for currency, source in sources.items())
        raise InputError(f"the prices are in different currencies: {where}")
    return next(iter(sources), None)


def _stated_offsets(rows: Rows, start: np.ndarray) -> np.ndarray:
    """The local clock's offset from UTC in each hour, by the nearest row that states it."""
    # Files in UTC say nothing about the local clock, so any other file speaks for it.
    rows = rows.take(np.isin(rows.file, rows.file[rows.offset != 0]))
    if not rows.start.size:
        return np.zeros_like(start)
    rows = rows.take(np.argsort(rows.start))
    if np.any((np.diff(rows.start) == 0) & (np.diff(rows.offset) != 0)):
        raise InputError("the files give one hour different offsets from UTC. Give the time zone.")
    return rows.offset[np.searchsorted((rows.start[1:] + rows.start[:-1]) / 2, start, "right")]
