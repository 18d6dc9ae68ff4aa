"""Tables that say in their headers what they hold: a user's own, and the frames of gridstatus."""

from functools import partial

from diffmarket.errors import InputError
from diffmarket.formats.headers import stem
from diffmarket.formats.tables import Table
from diffmarket.io.operators.export import Export, Part, Readings, by_location, single_location
from diffmarket.io.operators.plain.quantities import Quantities, quantities_of
from diffmarket.io.operators.plain.time_headers import TimeColumn, time_columns
from diffmarket.io.operators.plain.times import read_intervals

UNNAMED = "(unnamed)"
_LOCATIONS = ("location",), ("locationname",), ("zone", "node")
"""What may head the column of locations. The first of these that a table has stands."""


def recognise(table: Table, zone: str | None) -> Export | None:
    times = time_columns(table)
    quantities = quantities_of(table) if times else None
    if not quantities:
        return None
    read = partial(_read, times, quantities, zone)
    for stems in _LOCATIONS:
        names = [name for name in table.columns if stem(name) in stems]
        if len(names) > 1:
            raise InputError(f"{table.source}: the location could be in any of the columns {names}")
        if names:
            return by_location(table, names[0], read, ids="Location Id")
    return single_location(UNNAMED, lambda: table, read)


def _read(
    times: list[TimeColumn], quantities: Quantities, zone: str | None, part: Part
) -> Readings:
    counts = dict.fromkeys(quantities.notes, len(part.table))
    part, series = quantities.by_market(part)
    intervals = read_intervals(times, zone, series, counts)
    values, currency = quantities.read(part.table, intervals, counts)
    return Readings(
        part.table.source,
        part.table.row_numbers,
        part.place,
        intervals.start,
        intervals.end,
        values,
        intervals.zone,
        intervals.offset,
        counts,
        currency,
    )
