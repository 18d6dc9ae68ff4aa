"""NYISO's LBMP files: day-ahead, hourly real-time and the dispatch intervals behind it."""

import re
from functools import partial
from pathlib import PurePath

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.stamps import HOUR, Stamps, read_stamps, zone_offset
from diffmarket.formats.tables import Table
from diffmarket.io.operators.clock import EASTERN, to_utc
from diffmarket.io.operators.export import (
    DAY_AHEAD_PRICE,
    REAL_TIME_PRICE,
    Export,
    Readings,
    by_location,
    has_columns,
)

_TIME, _ZONE, _PRICE = "Time Stamp", "Time Zone", "LBMP ($/MWHr)"
COLUMNS = _TIME, "Name", "PTID", _PRICE
_REPORTS = {"damlbmp": DAY_AHEAD_PRICE, "rtlbmp": REAL_TIME_PRICE, "realtime": REAL_TIME_PRICE}


def recognise(table: Table) -> Export | None:
    if has_columns(table, _TIME, "Name", _PRICE):
        return by_location(table, "Name", partial(_read, _report(table.source)), ids="PTID")
    if has_columns(table, _TIME, "Integrated Load") or has_columns(table, _TIME, "Hud Vl", "NYISO"):
        raise InputError(
            f"{table.source} is NYISO's metered or forecast load, and neither is the demand "
            "cleared day-ahead. To compare the two all the same, put them in a plain table."
        )
    return None


def _report(source: str) -> str:
    """All three reports have the same columns: the file's name tells, or else its archive's."""
    for name in PurePath(source).parts[:-3:-1]:
        reports = set(re.findall("|".join(_REPORTS), name.lower()))
        if len(reports) == 1:
            return reports.pop()
    raise InputError(
        f"{source} holds NYISO prices, and only a file's name says of which market. Keep NYISO's "
        "word in the name: damlbmp (day-ahead), rtlbmp (hourly real-time) or realtime "
        "(five-minute)."
    )


def _read(report: str, table: Table) -> Readings:
    times = to_utc(_stamps(table), EASTERN, table, _TIME)
    values = {_REPORTS[report]: table.numbers(_PRICE)}
    off_the_hour = times % HOUR != 0
    if report == "realtime":
        if len(table) > 1 and not off_the_hour.any():
            raise InputError(
                f"{table.source} is named realtime, whose stamps end five-minute intervals, but "
                "its stamps are hourly. NYISO's name for hourly real-time prices is rtlbmp."
            )
        return Readings(table.source, table.row_numbers, None, times, values, EASTERN)
    if off_the_hour.any():
        cause = (
            f"a {report} file has hourly stamps. NYISO's name for five-minute prices is realtime."
        )
        raise table.error(int(off_the_hour.argmax()), _TIME, cause)
    return Readings(table.source, table.row_numbers, times, times + HOUR, values, EASTERN)


def _stamps(table: Table) -> Stamps:
    stamps = read_stamps(table, _TIME, american=True)
    if not table.find(_ZONE):
        return stamps
    codes, names = table.categories(_ZONE)
    found = [zone_offset(name) for name in names]
    if None in found:
        place = found.index(None)
        index = int(np.argmax(codes == place))
        raise table.error(index, _ZONE, f"{names[place]!r} is neither EDT nor EST")
    return Stamps(stamps.clock, np.array(found)[codes])
