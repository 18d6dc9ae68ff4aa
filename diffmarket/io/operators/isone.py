"""ISO New England's yearly workbook of hourly zonal data, or one of its sheets by itself."""

import re
from pathlib import PurePath

import numpy as np

from diffmarket.formats.stamps import DAY, HOUR, read_stamps
from diffmarket.formats.tables import Table, header_key, key
from diffmarket.formats.workbook import Workbook
from diffmarket.io.operators.clock import EASTERN, NEVER, instants
from diffmarket.io.operators.export import (
    DEMANDS,
    PRICES,
    Export,
    Readings,
    has_columns,
    single_location,
)

_DATE, _HOUR = "Date", "Hr_End"
_COLUMNS = dict(zip(("DA_LMP", "RT_LMP", "DA_Demand", "RT_Demand"), PRICES + DEMANDS, strict=True))
COLUMNS = _DATE, _HOUR, "DA_LMP", "RT_LMP"


def recognise_workbook(book: Workbook) -> Export | None:
    """A sheet is a zone. Only the one asked for is read to its end."""
    header = {header_key(_DATE), header_key(_HOUR)}
    zones = [
        name
        for name in book.names
        if any(header <= set(map(header_key, row)) for row in book.first_rows(name))
    ]

    def read(location: str) -> tuple[str, Readings] | None:
        for zone in zones:
            if key(zone) == key(location):
                return zone, _read(Table(book.cells(zone), f"{book.source}, sheet {zone!r}"))
        return None

    return Export(zones, read) if zones else None


def recognise(table: Table) -> Export | None:
    """A sheet saved by itself has lost its zone's name, so it takes the file's."""
    if has_columns(table, _DATE, _HOUR) and any(map(table.find, _COLUMNS)):
        return single_location(PurePath(table.source).stem, lambda: _read(table))
    return None


def _read(table: Table) -> Readings:
    # The workbook has date cells, which become text in the order of whoever saves the sheet.
    midnight = read_stamps(table, _DATE, short_years=True).clock // DAY * DAY
    ending, repeat = _hours_ending(table)
    clock = midnight + (ending - 1) * HOUR
    first, last = instants(clock, EASTERN)

    # In spring the hour that begins at 01:00 ends at 03:00. A row that ends at 02:00 is made up.
    leaps = first == NEVER
    first[leaps] = last[leaps] = instants(clock[leaps] - HOUR, EASTERN)[0]
    made_up = np.isin(first, first[leaps]) & ~leaps

    # In autumn one row is the mean of both passes of 01:00, unless a row 02X holds the second.
    twice = first != last
    if (repeat & ~twice).any():
        raise table.error(int(np.argmax(repeat & ~twice)), _HOUR, "this hour does not come twice")
    averaged = np.flatnonzero(twice & ~np.isin(clock, clock[repeat]))
    kept = np.flatnonzero(~made_up)
    start = np.concatenate([np.where(repeat, last, first)[kept], last[averaged]])

    table = table.take(np.concatenate([kept, averaged]))
    values = {what: table.numbers(name) for name, what in _COLUMNS.items() if table.find(name)}
    counts = {
        "rows left out that ISO New England makes up for the hour skipped in spring": made_up.sum(),
        "rows that average autumn's two repeated hours, each counted for both": averaged.size,
    }
    rows = table.row_numbers
    return Readings(table.source, rows, start, start + HOUR, values, EASTERN, counts=counts)


def _hours_ending(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's hour from 1 to 24, and whether it is marked as the second of that name."""
    codes, texts = table.categories(_HOUR)
    hours = []
    for place, text in enumerate(texts):
        match = re.fullmatch(r"0?([1-9]|1[0-9]|2[0-4])(?:[.,]0+)?(x?)", text.lower())
        if not match:
            index = int(np.argmax(codes == place))
            raise table.error(index, _HOUR, f"{text[:60]!r} is not an hour from 1 to 24")
        hours.append((int(match[1]), bool(match[2])))
    ending, repeat = np.array(hours)[codes].T
    return ending, repeat.astype(bool)
