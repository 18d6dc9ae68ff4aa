"""SPP's LMPs by settlement location: DA-LMP-SL, and RTBM-LMP-SL by day or by interval."""

from functools import partial

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.stamps import HOUR, read_stamps
from diffmarket.formats.tables import Table
from diffmarket.io.operators.clock import CENTRAL, stamps_in_utc
from diffmarket.io.operators.export import (
    DAY_AHEAD_PRICE,
    REAL_TIME_PRICE,
    Export,
    Part,
    Readings,
    by_location,
    column_of,
    has_columns,
    market_in_name,
    readings,
)

_END, _DAILY_END = "GMTIntervalEnd", "GMT Interval"
_NAME = "Settlement Location or Settlement Location Name"
COLUMNS = f"{_END} or {_DAILY_END}", _NAME, "LMP"
_LENGTHS = {DAY_AHEAD_PRICE: HOUR, REAL_TIME_PRICE: 300}


def recognise(table: Table) -> Export | None:
    if not has_columns(table, *COLUMNS):
        return None
    return by_location(table, column_of(table, _NAME), partial(_read, column_of(table, COLUMNS[0])))


def _read(column: str, part: Part) -> Readings:
    end = stamps_in_utc(read_stamps(part.table, column, american=True), "UTC", part, column)
    quantity = _market(part.table, end)
    length = _LENGTHS[quantity]
    for index in np.flatnonzero(end % length)[:1]:
        raise part.table.error(
            index, column, f"this market's intervals last {length // 60} minutes"
        )
    return readings(part, end - length, end, {quantity: part.table.numbers("LMP")}, CENTRAL, {})


def _market(table: Table, end: np.ndarray) -> str:
    """No column names it. The file of one real-time interval has the day-ahead file's header."""
    if table.find(_DAILY_END):
        return REAL_TIME_PRICE
    if named := market_in_name(table.source):
        return named
    if (end % HOUR).any():
        return REAL_TIME_PRICE
    if np.ptp(end):
        return DAY_AHEAD_PRICE
    raise InputError(
        f"{table.source} holds SPP's prices of one interval, which could be of either market. "
        "Keep SPP's word in the file's name: DA or RTBM."
    )
