"""CAISO OASIS price reports in CSV: PRC_LMP, PRC_INTVL_LMP and PRC_RTPD_LMP."""

import numpy as np

from diffmarket.formats.stamps import HOUR, read_stamps
from diffmarket.formats.tables import Table
from diffmarket.io.operators.clock import PACIFIC, stamps_in_utc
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

_START, _END, _RUN = "INTERVALSTARTTIME_GMT", "INTERVALENDTIME_GMT", "MARKET_RUN_ID"
_RUNS = {"DAM": DAY_AHEAD_PRICE, "RTM": REAL_TIME_PRICE, "RTPD": REAL_TIME_PRICE}
_NAME = "NODE or NODE_ID"
_PRICE = "MW or VALUE or PRC"  # the name depends on the report and its version
COLUMNS = _START, _END, _RUN, _NAME, "LMP_TYPE", _PRICE
_OTHER_RUN = (
    "another market run. Day-ahead is DAM, and real-time is RTM (five-minute) or RTPD "
    "(fifteen-minute)."
)


def recognise(table: Table) -> Export | None:
    if has_columns(table, *COLUMNS):
        return by_location(table, column_of(table, _NAME), _read)
    return None


def _read(part: Part) -> Readings:
    whole = part.table.mapped("LMP_TYPE", lambda kind: kind.upper() == "LMP")
    if not whole.any():  # a download of all nodes has a file for each component of the price
        counts = {"files passed over that hold only components of the price": 1}
        return no_readings(part.table.source, counts)
    part = part.where(whole)
    table = part.table
    start, end = (
        stamps_in_utc(read_stamps(table, column, american=True), "UTC", part, column)
        for column in (_START, _END)
    )
    for index in np.flatnonzero((end <= start) | (end > start + HOUR))[:1]:
        raise table.error(index, _END, "an interval ends within an hour of its start")
    quantities = table.mapped(_RUN, lambda run: _RUNS.get(run.upper()), _OTHER_RUN)
    prices = table.numbers(column_of(table, _PRICE))
    values = {str(q): np.where(quantities == q, prices, np.nan) for q in np.unique(quantities)}
    return readings(part, start, end, values, PACIFIC, {})
