"""PJM Data Miner's feeds of day-ahead and real-time LMPs."""

import numpy as np

from diffmarket.formats.stamps import read_stamps
from diffmarket.formats.tables import Table
from diffmarket.io.operators.clock import EASTERN, interval_lengths, stamps_in_utc
from diffmarket.io.operators.export import (
    DAY_AHEAD_PRICE,
    REAL_TIME_PRICE,
    Export,
    Part,
    Readings,
    by_location,
    no_readings,
    readings,
)

_UTC, _LOCAL, _CURRENT = "datetime_beginning_utc", "datetime_beginning_ept", "row_is_current"
_PRICES = {"total_lmp_da": DAY_AHEAD_PRICE, "total_lmp_rt": REAL_TIME_PRICE}
COLUMNS = _UTC, "pnode_id", "pnode_name", " or ".join(_PRICES)


def recognise(table: Table) -> Export | None:
    names = table.find("pnode_name") or table.find("pnode_id")
    if names and (table.find(_UTC) or table.find(_LOCAL)) and any(map(table.find, _PRICES)):
        return by_location(table, names, _read, ids="pnode_id")
    return None


def _read(part: Part) -> Readings:
    table = part.table
    current = table.truth_values(_CURRENT) if table.find(_CURRENT) else np.ones(len(table), bool)
    counts = {"superseded rows left out": int(np.sum(~current))}
    if not current.any():
        return no_readings(table.source, counts)
    part = part.where(current)
    table = part.table
    column, zone = (_UTC, "UTC") if table.find(_UTC) else (_LOCAL, EASTERN)
    start = stamps_in_utc(read_stamps(table, column, american=True), zone, part, column)
    values = {what: table.numbers(name) for name, what in _PRICES.items() if table.find(name)}
    end = start + interval_lengths(start, part.place)
    return readings(part, start, end, values, EASTERN, counts)
