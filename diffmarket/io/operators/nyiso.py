"""NYISO's LBMP files: day-ahead, hourly real-time and the dispatch intervals behind it."""

import re
from functools import partial
from pathlib import PurePath

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.stamps import HOUR, Stamps, read_stamps, zone_offset
from diffmarket.formats.tables import Table
from diffmarket.io.operators.clock import EASTERN, stamps_in_utc
from diffmarket.io.operators.export import (
    DAY_AHEAD_PRICE,
    REAL_TIME_PRICE,
    Export,
    Part,
    Readings,
    by_location,
    has_columns,
    readings,
)

_TIME, _ZONE, _PRICE = "Time Stamp", "Time Zone", "LBMP ($/MWHr)"
COLUMNS = _TIME, "Name", "PTID", _PRICE
_REPORTS = {"damlbmp": DAY_AHEAD_PRICE, "rtlbmp": REAL_TIME_PRICE, "realtime": REAL_TIME_PRICE}
_QUARTER = HOUR // 4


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


def _read(report: str, part: Part) -> Readings:
    table = part.table
    times = stamps_in_utc(_stamps(table), EASTERN, part, _TIME)
    prices = table.numbers(_PRICE)
    off_the_hour = times % HOUR != 0
    if report == "realtime":
        if np.ptp(times) and not off_the_hour.any():
            raise InputError(
                f"{table.source} is named realtime, whose stamps end five-minute intervals, but "
                "its stamps are hourly. NYISO's name for hourly real-time prices is rtlbmp."
            )
        ahead = _looks_ahead(times, part.place)
        counts = {"look-ahead prices left out, from a file fetched during its day": ahead.sum()}
        values = {REAL_TIME_PRICE: np.where(ahead, np.nan, prices)}
        return readings(part, times, times, values, EASTERN, counts)
    if off_the_hour.any():
        cause = (
            f"a {report} file has hourly stamps. NYISO's name for five-minute prices is realtime."
        )
        raise table.error(int(off_the_hour.argmax()), _TIME, cause)
    return readings(part, times, times + HOUR, {_REPORTS[report]: prices}, EASTERN, {})


def _looks_ahead(times: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Which rows are the quarter-hourly forecasts that follow the last five-minute price so far."""
    order = np.lexsort((times, place))
    times, ahead = times[order], np.zeros(len(times), bool)
    step = np.where(np.diff(place[order], prepend=-1), HOUR, np.diff(times, prepend=0))
    coarse = (times % _QUARTER == 0) & (step > _QUARTER // 3) & (step <= _QUARTER)
    if coarse.any():
        # A run of them counts where it follows shorter steps and no row follows it at once.
        edges = np.flatnonzero(np.diff(coarse, prepend=False, append=False))
        for first, stop in edges.reshape(-1, 2):
            if step[first - 1] < _QUARTER and (stop == len(step) or step[stop] > _QUARTER):
                ahead[order[first:stop]] = True
    return ahead


def _stamps(table: Table) -> Stamps:
    stamps = read_stamps(table, _TIME, american=True)
    if not table.find(_ZONE):
        return stamps
    return Stamps(stamps.clock, table.mapped(_ZONE, zone_offset, "neither EDT nor EST"))
