"""A user's own table: a time, a location, and the two markets' prices or demands."""

import re
from functools import partial

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.stamps import DAY, HOUR, read_stamps
from diffmarket.formats.tables import Table
from diffmarket.io.operators.clock import interval_length, offsets, to_utc
from diffmarket.io.operators.export import (
    DAY_AHEAD_DEMAND,
    DAY_AHEAD_PRICE,
    REAL_TIME_DEMAND,
    REAL_TIME_PRICE,
    WORDS,
    Export,
    Readings,
    by_location,
    single_location,
)

UNNAMED = "(unnamed)"

_DAY_AHEAD, _REAL_TIME = "(dayahead|dam?)", "(realtime|rtm?)"
_PRICE, _DEMAND = "(price|lb?mp)s?(usd|eur|gbp)?(per)?(mwh)?", "(demand|load)(mwh?)?"
_HEADERS = {
    "time": "(utc|local)?(time|timestamp|datetime|(hour|interval)(start|beginning))(utc|local)?",
    "date": "date",
    "location": "location|zone|node",
    DAY_AHEAD_PRICE: f"{_DAY_AHEAD}({_PRICE})?|{_PRICE}{_DAY_AHEAD}",
    REAL_TIME_PRICE: f"{_REAL_TIME}({_PRICE})?|{_PRICE}{_REAL_TIME}",
    DAY_AHEAD_DEMAND: f"{_DAY_AHEAD}{_DEMAND}|{_DEMAND}{_DAY_AHEAD}",
    REAL_TIME_DEMAND: f"{_REAL_TIME}{_DEMAND}|{_DEMAND}{_REAL_TIME}",
}
"""What may head each column, once all but its letters and any unit in brackets are gone."""


def recognise(table: Table, zone: str | None) -> Export | None:
    columns = {role: name for role in _HEADERS if (name := _column(table, role))}
    time = columns.get("time") or columns.get("date")
    quantities = {role: name for role, name in columns.items() if role in WORDS}
    if not time or not quantities:
        return None
    read = partial(_read, time, quantities, zone)
    if "location" in columns:
        return by_location(table, columns["location"], read)
    return single_location(UNNAMED, partial(read, table))


def _column(table: Table, role: str) -> str | None:
    names = [
        name
        for name in table.columns
        if re.fullmatch(_HEADERS[role], re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.lower()))
    ]
    if len(names) > 1:
        what = WORDS.get(role, role)
        raise InputError(f"{table.source}: the {what} could be in any of the columns {names}")
    return names[0] if names else None


def _read(time: str, quantities: dict[str, str], zone: str | None, table: Table) -> Readings:
    stamps = read_stamps(table, time)
    if len(table) > 1 and not (stamps.clock % DAY).any():
        raise InputError(
            f"{table.source}, column {time!r}: the dates have no time of day. "
            "Write both in one column, as 2024-11-03 14:00."
        )
    if stamps.offset is None and "utc" in time.lower():
        stamps = stamps._replace(offset=np.zeros_like(stamps.clock))
    start = to_utc(stamps, zone or "UTC", table, time)
    length = interval_length(start)
    local = start + offsets(start, zone) if zone else stamps.clock
    if length == HOUR and (local % HOUR).any():
        index = int(np.argmax(local % HOUR > 0))
        raise table.error(index, time, "the rows are hourly, so each time must begin an hour")
    # An interval stops early where the next begins.
    distinct = np.unique(start)
    following = np.append(distinct[1:], distinct[-1] + length)[np.searchsorted(distinct, start)]
    end = np.minimum(start + length, following)
    values = {role: table.numbers(name) for role, name in quantities.items()}
    return Readings(table.source, table.row_numbers, start, end, values, zone, stamps.offset)
