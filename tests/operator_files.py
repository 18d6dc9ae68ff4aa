"""Writes prices in each operator's layout, clock changes included.

Prices are a known function of the instant, so a test can tell which hour a value came from.
"""

import zipfile
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

EASTERN, PACIFIC = ZoneInfo("America/New_York"), ZoneInfo("America/Los_Angeles")
CENTRAL, EST = ZoneInfo("America/Chicago"), ZoneInfo("Etc/GMT+5")
HOUR = timedelta(hours=1)
ORDINARY, SPRING, AUTUMN = date(2024, 7, 4), date(2024, 3, 10), date(2024, 11, 3)
any_day = pytest.mark.parametrize("day", [ORDINARY, SPRING, AUTUMN], ids=str)
NYISO_HEADER = "Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)"
ERCOT_HEADERS = {
    "da": "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
    "rt": "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointType,"
    "SettlementPointPrice,DSTFlag",
}
SPP_HEADERS = {
    "da": "Interval,GMTIntervalEnd,Settlement Location,Pnode,LMP",
    "rt": "Interval,GMT Interval,Settlement Location Name,PNODE Name,LMP",
}


def day_ahead(instant):
    return 20 + int(instant.timestamp()) // 3600 * 37 % 101 / 4


def real_time(instant):
    return -5 + int(instant.timestamp()) // 3600 * 53 % 211 / 4


def hours_of(day, zone=EASTERN, days=1):
    """The UTC start of each hour of some local days."""
    first, last = (
        datetime.combine(day + timedelta(n), datetime.min.time(), zone).astimezone(UTC)
        for n in (0, days)
    )
    return [first + n * HOUR for n in range((last - first) // HOUR)]


def assert_holds(result, hours, zone=EASTERN):
    table = result.hourly
    assert table.index.to_pydatetime().tolist() == hours
    assert table.local_time.tolist() == [h.astimezone(zone).replace(tzinfo=None) for h in hours]
    np.testing.assert_allclose(table.day_ahead_price, list(map(day_ahead, hours)), atol=1e-12)
    np.testing.assert_allclose(table.real_time_price, list(map(real_time, hours)), atol=1e-12)


def edit(path, change):
    path.write_text("".join(change(path.read_text().splitlines(keepends=True))))
    return path


def intervals(hour):
    """Uneven intervals whose mean is `real_time(hour)` only when weighted by their lengths."""
    ends_and_extras = (120, 40), (600, -10), *((end, 0) for end in range(900, 3601, 300))
    return [(hour + timedelta(seconds=end), real_time(hour) + x) for end, x in ends_and_extras]


def write(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows), ""]))
    return path


def nyiso(folder, day, report):
    if report == "realtime":
        prices, spelling = [x for h in hours_of(day) for x in intervals(h)], "%m/%d/%Y %H:%M:%S"
    else:
        price = day_ahead if report == "damlbmp" else real_time
        prices, spelling = [(h, price(h)) for h in hours_of(day)], "%m/%d/%Y %H:%M"
    rows = [
        (f'"{instant.astimezone(EASTERN):{spelling}}"', name, ptid, price * factor, 0.5)
        for instant, price in prices
        for name, ptid, factor in (("N.Y.C.", 61761, 1), ("WEST", 61752, 2))
    ]
    return write(folder / f"{day:%Y%m%d}{report}_zone.csv", NYISO_HEADER, rows)


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, file.name)
    return path


def pjm_row(hour, price, node=(51288, "WESTERN HUB"), current=True, version=1):
    def spelled(t):
        return f"{t.month}/{t.day}/{t.year} {t.hour % 12 or 12}:{t:%M}:00 {'AP'[t.hour // 12]}M"

    return spelled(hour), spelled(hour.astimezone(EASTERN)), *node, "", price, current, version


def pjm(folder, day, market, more=()):
    header = (
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,voltage,"
        f"total_lmp_{market},row_is_current,version_nbr"
    )
    price = day_ahead if market == "da" else real_time
    rows = [pjm_row(hour, price(hour)) for hour in hours_of(day)]
    return write(folder / f"{market}_hrl_lmps.csv", header, [*rows, *more])


def caiso(folder, day, run):
    hours, step = hours_of(day, PACIFIC), timedelta(minutes=5)
    if run == "DAM":
        prices = [(h, h + HOUR, day_ahead(h)) for h in hours]
    else:
        prices = [
            (h + n * step, h + (n + 1) * step, real_time(h) + n - 5.5)
            for h in hours
            for n in range(12)
        ]
    rows = [
        (*(f"{t:%Y-%m-%dT%H:%M:%S}-00:00" for t in ends), "NP15", run, kind, price + extra)
        for *ends, price in reversed(prices)
        for kind, extra in (("MCE", 7), ("LMP", 0))
    ]
    header = "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,NODE,MARKET_RUN_ID,LMP_TYPE,"
    return write(folder / f"{run}.csv", header + ("MW" if run == "DAM" else "VALUE"), rows)


def isone(folder, day, marked=False):
    """A workbook with 24 rows a day or, if `marked`, a row for each real hour and one named 02X."""
    import openpyxl

    groups = {}
    for hour in hours_of(day):
        local = hour.astimezone(EASTERN)
        name = f"{local.hour + 1:02}" + "X" * (marked and local.fold)
        groups.setdefault("03" if day == SPRING and name == "02" else name, []).append(hour)
    if not marked:
        groups.setdefault("02", groups["01"] + groups["03"])
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    book.active.append(["Hr_End", "The hour ending"])
    for zone, factor in ("ISO NE CA", 2), ("CT", 1):
        sheet = book.create_sheet(zone)
        sheet.append(["Date", "Hr_End", "DA_Demand", "RT_Demand", "DA_LMP", "RT_LMP"])
        for name, hours in sorted(groups.items()):
            prices = (factor * sum(map(f, hours)) / len(hours) for f in (day_ahead, real_time))
            sheet.append([datetime(day.year, day.month, day.day), name, 900, 1000, *prices])
    book.save(path := folder / "2024_smd_hourly.xlsx")
    return path


def plain(folder, hours, stamp, header="time,location,day_ahead_price,real_time_price"):
    rows = [(stamp(hour), "north", day_ahead(hour), real_time(hour)) for hour in hours]
    return write(folder / "plain.csv", header, rows)


def quarters(hour):
    """Four prices whose mean is `real_time(hour)`."""
    return [real_time(hour) + extra for extra in (-3, -1, 1, 3)]


def ercot_rows(day, market):
    for hour in hours_of(day, CENTRAL):
        local = hour.astimezone(CENTRAL)
        date, ending, flag = f"{local:%m/%d/%Y}", local.hour + 1, "NY"[local.fold]
        if market == "da":
            yield date, f"{ending:02}:00", "LZ_WEST", day_ahead(hour), flag
            yield date, f"{ending:02}:00", "HB_WEST", 2 * day_ahead(hour), flag
            continue
        for number, price in enumerate(quarters(hour), 1):
            yield date, ending, number, "LZ_WEST", "LZEW", price + 0.5, flag
            yield date, ending, number, "LZ_WEST", "LZ", price, flag
            yield date, ending, number, "HB_WEST", "HU", 2 * price, flag


def ercot(folder, day, market):
    return write(folder / f"ercot-{market}.csv", ERCOT_HEADERS[market], ercot_rows(day, market))


def miso(folder, day, market):
    title = "Day Ahead Market ExPost LMPs" if market == "da" else "Realtime Market LMPs"
    prices = list(map(day_ahead if market == "da" else real_time, hours_of(day, EST)))
    header = (
        f"{title}\n{day:%m/%d/%Y}\n\n,,,All Hours-Ending are Eastern Standard Time (EST)\n"
        "Node,Type,Value," + ",".join(f"HE {hour}" for hour in range(1, 25))
    )
    rows = [
        (node, "Hub", kind, *(factor * price + extra for price in prices))
        for node, factor in (("ILLINOIS.HUB", 2), ("INDIANA.HUB", 1))
        for kind, extra in (("MCC", 7), ("LMP", 0), ("MLC", 9))
    ]
    name = "da_expost_lmp" if market == "da" else "rt_lmp_final"
    return write(folder / f"{day:%Y%m%d}_{name}.csv", header, rows)


def spp(folder, day, market):
    hours, step = hours_of(day, CENTRAL), timedelta(minutes=5)
    if market == "da":
        prices = [(h + HOUR, day_ahead(h)) for h in hours]
    else:
        prices = [(h + n * step, real_time(h) + n - 6.5) for h in hours for n in range(1, 13)]
    rows = [
        (*(f"{t:%m/%d/%Y %H:%M:%S}" for t in (end.astimezone(CENTRAL), end)), node, "P", f * price)
        for end, price in prices
        for node, f in (("NORTH_HUB", 2), ("SOUTH_HUB", 1))
    ]
    return write(folder / f"spp{len(rows)}.csv", SPP_HEADERS[market], rows)


def gridstatus(day, market, minutes=60, zone=EASTERN, **columns):
    """A frame with the columns of gridstatus's `get_lmp`."""
    count, price = 60 // minutes, day_ahead if "DAY" in market else real_time
    rows = [
        (hour + timedelta(minutes=n * minutes), price(hour) + n - (count - 1) / 2)
        for hour in hours_of(day, zone)
        for n in range(count)
    ]
    start = pd.DatetimeIndex([instant for instant, _ in rows]).tz_convert(zone)
    times = {"Time": start, "Interval Start": start}
    times["Interval End"] = start + pd.Timedelta(minutes=minutes)
    labels = {"Market": market, "Location": "HUB", "Location Type": "Hub"}
    return pd.DataFrame(times | labels | {"LMP": [x for _, x in rows], "Energy": 1.0} | columns)
