"""CAISO OASIS price reports in CSV: PRC_LMP, PRC_INTVL_LMP and PRC_RTPD_LMP."""

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.stamps import HOUR, read_stamps
from diffmarket.formats.tables import Table
from diffmarket.io.operators.clock import PACIFIC, to_utc
from diffmarket.io.operators.export import (
    DAY_AHEAD_PRICE,
    REAL_TIME_PRICE,
    Export,
    Readings,
    by_location,
    has_columns,
)

_START, _END, _RUN = "INTERVALSTARTTIME_GMT", "INTERVALENDTIME_GMT", "MARKET_RUN_ID"
_RUNS = {"DAM": DAY_AHEAD_PRICE, "RTM": REAL_TIME_PRICE, "RTPD": REAL_TIME_PRICE}
_PRICE_COLUMNS = "MW", "VALUE", "PRC"  # the name depends on the report and its version
COLUMNS = _START, _END, _RUN, "NODE", "LMP_TYPE", " or ".join(_PRICE_COLUMNS)


def recognise(table: Table) -> Export | None:
    names = table.find("NODE") or table.find("NODE_ID")
    priced = any(map(table.find, _PRICE_COLUMNS))
    if names and priced and has_columns(table, _START, _END, _RUN, "LMP_TYPE"):
        return by_location(table, names, _read)
    return None


def _read(table: Table) -> Readings:
    codes, kinds = table.categories("LMP_TYPE")
    whole = np.flatnonzero(np.array([kind.upper() == "LMP" for kind in kinds])[codes])
    if not whole.size:  # a download of all nodes has a file for each component of the price
        counts = {"files passed over that hold only components of the price": 1}
        return Readings(table.source, whole, whole, whole, {}, PACIFIC, counts=counts)
    table = table.take(whole)
    start, end = (
        to_utc(read_stamps(table, column, american=True), "UTC", table, column)
        for column in (_START, _END)
    )
    wrong = (end <= start) | (end > start + HOUR)
    if wrong.any():
        raise table.error(int(wrong.argmax()), _END, "an interval ends within an hour of its start")
    column = next(filter(table.find, _PRICE_COLUMNS))
    quantities = _quantities(table)
    prices = table.numbers(column)
    values = {str(q): np.where(quantities == q, prices, np.nan) for q in np.unique(quantities)}
    counts = {
        "CAISO real-time rows read, a layout that is untested on a real file": int(
            np.sum(quantities == REAL_TIME_PRICE)
        )
    }
    return Readings(table.source, table.row_numbers, start, end, values, PACIFIC, counts=counts)


def _quantities(table: Table) -> np.ndarray:
    codes, runs = table.categories(_RUN)
    for run in runs:
        if run.upper() not in _RUNS:
            raise InputError(
                f"{table.source} holds prices of the market run {run!r}. "
                "Day-ahead is DAM, and real-time is RTM (five-minute) or RTPD (fifteen-minute)."
            )
    return np.array([_RUNS[run.upper()] for run in runs])[codes]
