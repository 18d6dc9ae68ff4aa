"""ISO New England's yearly workbook of hourly zonal data, or one of its sheets by itself."""

from collections.abc import Iterator
from functools import partial
from pathlib import PurePath

import numpy as np

from diffmarket.formats.stamps import DAY, HOUR, read_stamps
from diffmarket.formats.tables import Table, header_key, sheet_table
from diffmarket.formats.workbook import Workbook
from diffmarket.io.operators.clock import EASTERN, NEVER, hours_ending, instants
from diffmarket.io.operators.export import (
    DEMANDS,
    PRICES,
    Export,
    Part,
    Readings,
    column_of,
    has_columns,
    readings,
    single_location,
)

_DATE, _HOUR = "Date", "Hr_End or Hour"
_VALUES = "DA_LMP", "RT_LMP", "DA_Demand or DA_DEMD", "RT_Demand or DEMAND"
_COLUMNS = dict(zip(_VALUES, PRICES + DEMANDS, strict=True))
COLUMNS = _DATE, "Hr_End", "DA_LMP", "RT_LMP"
_LAYOUTS = (_DATE, "Hr_End"), (_DATE, "Hour", "DA_DEMD")  # since 2016, and before


def recognise_workbook(book: Workbook) -> Iterator[Export]:
    """A sheet is a zone. Only those asked for are read to their end."""
    for name in book.names:
        rows = [set(map(header_key, row)) for row in book.first_rows(name)]
        if any(set(map(header_key, layout)) <= row for layout in _LAYOUTS for row in rows):
            yield single_location(name, partial(sheet_table, book, name), _read)


def recognise(table: Table) -> Export | None:
    """A sheet saved by itself has lost its zone's name, so it takes the file's."""
    laid_out = any(has_columns(table, *layout) for layout in _LAYOUTS)
    if laid_out and any(column_of(table, names) for names in _VALUES):
        return single_location(PurePath(table.source).stem, lambda: table, _read)
    return None


def _read(part: Part) -> Readings:
    table, hour = part.table, column_of(part.table, _HOUR)
    # The workbook has date cells, which become text in the order of whoever saves the sheet.
    midnight = read_stamps(table, _DATE).clock // DAY * DAY
    ending, repeat = hours_ending(table, hour)
    clock = midnight + (ending - 1) * HOUR
    first, last = instants(clock, EASTERN)

    # In spring the hour that begins at 01:00 ends at 03:00. A row that ends at 02:00 is made up.
    leaps = first == NEVER
    first[leaps] = last[leaps] = instants(clock[leaps] - HOUR, EASTERN)[0]
    made_up = np.isin(first, first[leaps]) & ~leaps

    # In autumn one row is the mean of both passes of 01:00, unless a row 02X holds the second.
    twice = first != last
    if (repeat & ~twice).any():
        raise table.error(int(np.argmax(repeat & ~twice)), hour, "this hour does not come twice")
    averaged = np.flatnonzero(twice & ~np.isin(clock, clock[repeat]))
    kept = np.flatnonzero(~made_up)
    start = np.concatenate([np.where(repeat, last, first)[kept], last[averaged]])

    part = part.take(np.concatenate([kept, averaged]))
    columns = {what: column_of(table, names) for names, what in _COLUMNS.items()}
    values = {what: part.table.numbers(name) for what, name in columns.items() if name}
    counts = {
        "rows left out that ISO New England makes up for the hour skipped in spring": made_up.sum(),
        "rows that average autumn's two repeated hours, each counted for both": averaged.size,
    }
    return readings(part, start, start + HOUR, values, EASTERN, counts)
