"""ERCOT's settlement point prices: the daily reports, and the sheets of the yearly workbooks."""

from collections.abc import Iterator

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.cells import as_id
from diffmarket.formats.stamps import DAY, HOUR, read_stamps
from diffmarket.formats.tables import Table, header_key, sheet_table
from diffmarket.formats.workbook import Workbook
from diffmarket.io.operators.clock import CENTRAL, hours_ending, instants, require_shown, to_utc
from diffmarket.io.operators.export import (
    DAY_AHEAD_PRICE,
    REAL_TIME_PRICE,
    Export,
    Part,
    Readings,
    by_location,
    column_of,
    has_columns,
    no_readings,
    readings,
)

_DATE, _HOUR, _QUARTER = "DeliveryDate", "HourEnding or DeliveryHour", "DeliveryInterval"
_NAME, _TYPE = "SettlementPoint or SettlementPointName", "SettlementPointType"
_PRICE, _REPEAT = "SettlementPointPrice", "DSTFlag or RepeatedHourFlag"
COLUMNS = _DATE, _HOUR, _NAME, _PRICE
_FLAGS = {"y": True, "true": True, "n": False, "false": False}
_QUARTERS = {str(number + 1): number for number in range(4)}


def recognise_workbook(book: Workbook) -> Iterator[Export]:
    """A sheet is a month. Those of months still to come have a header alone."""
    for name in book.names:
        rows = book.first_rows(name)[:-1]
        priced = any(header_key(_PRICE) in map(header_key, row) for row in rows)
        if priced and (found := recognise(sheet_table(book, name))):
            yield found


def recognise(table: Table) -> Export | None:
    if not has_columns(table, *COLUMNS):
        return None
    if not has_columns(table, f"HourEnding or {_QUARTER}"):
        raise InputError(f"{table.source} has ERCOT's real-time prices but no column {_QUARTER}")
    return by_location(table, column_of(table, _NAME), _read)


def _read(part: Part) -> Readings:
    counts = {}
    if part.table.find(_TYPE):
        weighted = part.table.mapped(_TYPE, lambda kind: kind.upper().endswith("EW"))
        counts["energy-weighted prices of load zones left out (type LZEW)"] = int(weighted.sum())
        if weighted.all():
            return no_readings(part.table.source, counts)
        part = part.where(~weighted)
    table, hour = part.table, column_of(part.table, _HOUR)
    clock = read_stamps(table, _DATE, american=True).clock // DAY * DAY
    clock += (hours_ending(table, hour)[0] - 1) * HOUR
    quantity, length = DAY_AHEAD_PRICE, HOUR
    if table.find(_QUARTER):
        quantity, length = REAL_TIME_PRICE, HOUR // 4
        clock += table.mapped(_QUARTER, _quarter, "not an interval from 1 to 4") * length
    flag = column_of(table, _REPEAT)
    start = _flagged(clock, table, hour, flag) if flag else to_utc(clock, CENTRAL, part, hour)
    return readings(part, start, start + length, {quantity: table.numbers(_PRICE)}, CENTRAL, counts)


def _quarter(text: str) -> int | None:
    return _QUARTERS.get(as_id(text) or "")


def _flagged(clock: np.ndarray, table: Table, hour: str, flag: str) -> np.ndarray:
    """The instants, where a flag marks the second pass of autumn's repeated hour."""
    repeat = table.mapped(flag, lambda text: _FLAGS.get(text.lower()), "neither Y nor N")
    first, last = instants(clock, CENTRAL)
    require_shown(first, clock, CENTRAL, table, hour)
    for index in np.flatnonzero(repeat & (first == last))[:1]:
        raise table.error(index, flag, "this hour does not come twice")
    return np.where(repeat, last, first)
