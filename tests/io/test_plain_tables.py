"""Whatever a plain table's header says is honoured, noted or refused, in gridstatus's too."""

from datetime import date, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import diffmarket as dm
from tests import operator_files as files
from tests.operator_files import (
    AUTUMN,
    CENTRAL,
    EASTERN,
    HOUR,
    ORDINARY,
    SPRING,
    any_day,
    assert_holds,
    hours_of,
)

FAULTS = Path(__file__).parents[1] / "cases/faults"
NEW_YORK = "America/New_York"


def table(headers, *cells, day=ORDINARY):
    """A day's prices after columns of times, each made from the hour's start in New York."""
    hours = hours_of(day)
    columns = {x: [cell(h) for h in hours] for x, cell in zip(headers, cells, strict=True)}
    prices = {"da": map(files.day_ahead, hours), "rt": map(files.real_time, hours)}
    return pd.DataFrame(columns | {name: list(values) for name, values in prices.items()})


def local(hour, spelling="%Y-%m-%d %H:%M"):
    return hour.astimezone(EASTERN).strftime(spelling)


def utc(hour):
    return f"{hour:%Y-%m-%d %H:%M}"


def priced(day_ahead, real_time, values=(50.0, 40.0), step="h"):
    time = pd.date_range("2024-01-15", "2024-01-15 23:59", freq=step)
    return pd.DataFrame({"time": time, day_ahead: values[0], real_time: values[1]})


@any_day
@pytest.mark.parametrize(
    ("stamp", "timezone"),
    [
        (lambda h: h.astimezone(EASTERN).isoformat(), None),
        (lambda h: f"{h.astimezone(EASTERN):%Y-%m-%d %H:%M}", "america/new_york"),
        (lambda h: f"{h:%Y-%m-%dT%H:%MZ}", "America/New_York"),
    ],
)
def test_plain_tables(tmp_path, day, stamp, timezone):
    path = files.plain(tmp_path, hours_of(day), stamp)
    assert_holds(dm.spreads(path, timezone=timezone), hours_of(day))


@pytest.mark.parametrize(
    "header", ["Timestamp,Zone,DA Price ($/MWh),RT Price ($/MWh)", "time,node,day_ahead,real_time"]
)
def test_plain_headers_and_hours_that_begin_at_half_past_utc(tmp_path, header):
    india = ZoneInfo("Asia/Kolkata")
    hours = hours_of(ORDINARY, india)
    path = files.plain(tmp_path, hours, lambda h: h.astimezone(india).isoformat(), header)
    assert_holds(dm.spreads(path), hours, india)


def test_clock_times_without_a_zone(tmp_path):
    def stamp(hour):
        return f"{hour.astimezone(EASTERN):%Y-%m-%d %H:%M}"

    result = dm.spreads(files.plain(tmp_path, hours_of(ORDINARY), stamp))
    assert (result.clock, result.hourly.index.tz, result.hours) == ("as written", None, 24)
    assert result.by_hour.tolist() == result.hourly.spread.tolist()
    with pytest.raises(dm.InputError, match=r"conflicting duplicates.*give the time zone"):
        dm.spreads(files.plain(tmp_path, hours_of(AUTUMN), stamp))
    with pytest.raises(dm.InputError, match="the clock skips 2024-03-31 02:00"):
        dm.spreads(
            files.plain(tmp_path, hours_of(date(2024, 3, 31)), stamp), timezone="Europe/Rome"
        )


def test_quarter_hours_and_a_file_a_market(tmp_path):
    quarters = pd.date_range("2024-01-01", periods=11, freq="15min")
    real_time = pd.DataFrame({"rt_price": np.arange(11.0)}, quarters)
    day_ahead = pd.DataFrame({"time": quarters[::4], "da_price": 10.0})
    result = dm.spreads([real_time, day_ahead])
    assert result.hourly.spread.tolist() == [8.5, 4.5]
    assert result.unmatched["incomplete"] == 1


@pytest.mark.parametrize(
    ("names", "hours", "mean"),
    [
        ("resolution-change.csv", 264, 7.0909),
        ("gridstatus-*.csv", 73, 16.356164),
        ("hour-ending.csv", 48, 11.5),
        ("short_year.csv", 96, -1),
    ],
)
def test_known_answers(names, hours, mean):
    result = dm.spreads(sorted(FAULTS.glob(names)))
    assert (result.hours, result.unmatched_hours) == (hours, 0)
    assert result.mean_spread == pytest.approx(mean, abs=1e-5)


def test_known_answers_of_brackets():
    ending = dm.spreads(FAULTS / "ending-in-brackets.csv")
    assert (ending.by_hour.tolist(), ending.days) == (list(range(24)), 2)
    assert dm.spreads(FAULTS / "zone-in-brackets.csv", timezone=NEW_YORK).by_hour[0] == 4
    demand = dm.spreads(FAULTS / "mw.csv")
    assert np.isnan(demand.mean_spread)
    assert demand.day_ahead_share == pytest.approx(1000 / 1100)


@any_day
@pytest.mark.parametrize(
    ("header", "ahead"),
    [
        *((f"Time ({zone})", 0) for zone in ("GMT", "UTC", "Z", "in UTC", "hour beginning, UTC")),
        ("time_gmt", 0),
        ("UTC Time", 0),
        ("Time (EST)", -5),
        ("Time EST", -5),
        ("Time (Pacific Standard Time)", -8),
        ("Time [UTC+1]", 1),
        ("Time (UTC+01:00)", 1),
        ("Time (GMT−3)", -3),
        ("Time (-0500)", -5),
        ("Time (UTC+5:30)", 5.5),
        ("Time (CET)", 1),
        ("Time (hour ending, UTC-6)", -5),
        ("Hour Ending (UTC)", 1),
        ("Interval End [EST]", -4),
    ],
)
def test_a_headers_clock_is_honoured(day, header, ahead):
    frame = table([header], lambda h: utc(h + timedelta(hours=ahead)), day=day)
    assert_holds(dm.spreads(frame, timezone=NEW_YORK), hours_of(day))


@any_day
@pytest.mark.parametrize("zone", ["ET", "EPT", "Eastern Time", "EST/EDT", NEW_YORK])
def test_a_headers_zone_is_honoured(day, zone):
    frame = table([f"Time ({zone})"], local, day=day)
    assert_holds(dm.spreads(frame), hours_of(day))
    assert_holds(dm.spreads(frame, timezone="America/Chicago"), hours_of(day), CENTRAL)


@any_day
@pytest.mark.parametrize(
    "columns",
    [
        {"Time (hour ending)": lambda h: local(h + HOUR)},
        {"Time (HE)": lambda h: f"{local(h, '%Y-%m-%d')} {int(local(h, '%H')) + 1}:00"},
        {"Time": lambda h: f"{local(h, '%Y-%m-%d')} {int(local(h, '%H')) + 1}:00"},
        {"Date": lambda h: local(h, "%Y-%m-%d"), "Hour Ending": lambda h: int(local(h, "%H")) + 1},
        {"Date": lambda h: local(h, "%d %b %Y"), "HE": lambda h: f"HE{int(local(h, '%H')) + 1}"},
        {"Date": lambda h: local(h, "%Y-%m-%d"), "Hour": lambda h: int(local(h, "%H")) + 1},
        {"Date": lambda h: local(h, "%Y-%m-%d"), "Hour": lambda h: int(local(h, "%H"))},
        {"Date": lambda h: local(h, "%d-%b-%y"), "Time": lambda h: local(h, "%I:%M %p")},
        {"Time (dd/mm/yyyy hh:mm)": lambda h: local(h, "%d/%m/%Y %H:%M")},
        {"Time (mm.dd.yy)": lambda h: local(h, "%m.%d.%y %H:%M")},
        {"Time (yy/mm/dd)": lambda h: local(h, "%y/%m/%d %H:%M")},
        {"Start Time": local, "End Time": lambda h: local(h + HOUR)},
        {"Start Time": local, "End Time": lambda h: local(h, "%Y-%m-%d %H:59")},
        {"Time": lambda h: local(h + HOUR), "Interval End": lambda h: local(h + HOUR)},
        {"Time": local, "Hour Ending": lambda h: int(local(h, "%H")) + 1},
        {"Date": local, "Hour": lambda h: 7},
    ],
    ids=" and ".join,
)
def test_ways_to_say_which_hour(day, columns):
    frame = table(columns, *columns.values(), day=day)
    assert_holds(dm.spreads(frame, timezone=NEW_YORK), hours_of(day))


@any_day
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("clock", [local, lambda h: h.astimezone(EASTERN).isoformat()])
def test_utc_beside_local_time(day, order, clock):
    frame = table(["time_utc", "time_local"][::order], *[utc, clock][::order], day=day)
    assert_holds(dm.spreads(frame[::-1]), hours_of(day))
    frame.loc[5, "time_local"] = frame.time_local[9]
    with pytest.raises(dm.InputError, match=r"row 6.*another time than"):
        dm.spreads(frame)


def test_an_unknown_remark_is_noted():
    result = dm.spreads(priced("da (settled)", "rt").rename(columns={"time": "Time (IST)"}))
    assert [("'settled'" in x, "'ist'" in x) for x in result.notes] == [
        (True, False),
        (False, True),
    ]


@pytest.mark.parametrize(
    ("day_ahead", "real_time", "values", "unit"),
    [
        ("DA ($/MWh)", "RT ($/kWh)", (50, 0.04), "$"),
        ("DA price [ct/kWh]", "RT price [EUR/MWh]", (5, 40), "€"),
        ("da_price_gbp_per_mwh", "RT (p/kWh)", (50, 4), "£"),
        ("Price (DA)", "Price (real-time, $/MWh)", (50, 40), "$"),
        ("DA price (MWh)", "RT", (50, 40), "$"),
        ("DA", "RT", ("€50.00", "40.00 €"), "€"),
        ("DA (AUD/MWh)", "RT (AUD/MWh)", ("$50", "$40"), "AUD"),
    ],
)
def test_prices_are_converted(day_ahead, real_time, values, unit):
    result = dm.spreads(priced(day_ahead, real_time, values))
    assert (result.mean_spread, result.unit) == (pytest.approx(10), f"{unit}/MWh")


def test_demands_are_converted():
    frame = priced("Day-ahead (GW)", "RT load (MWh)", (0.9, 250), "15min")
    assert dm.spreads(frame).hourly.iloc[0].tolist()[1:] == [900, 1000]


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ([priced("DA ($/MWh)", "RT (€/MWh)")], "different currencies"),
        ([priced("DA", "RT", ("€50", "£40"))], "different currencies"),
        ([priced("DA ($/MWh)", "x"), priced("RT (EUR/MWh)", "x")], "different currencies"),
        ([priced("DA (ct/kWh)", "RT")], "Give both their units"),
        ([priced("DA (k$/MWh)", "RT")], "the unit 'k\\$/mwh' is not known"),
        ([priced("DA load ($/MWh)", "RT load")], "a demand has a price's unit"),
        ([priced("DA", "RT (forecast)")], "(?s)no real-time prices.*passed over.*'forecast'"),
        ([priced("DA", "RT LMP (congestion)")], "no real-time prices"),
        ([priced("price", "x")], "nothing says of which market"),
        ([table(["Time (UTC, EST)"], utc)], "two time zones"),
        ([table(["Hour Beginning (HE)"], utc)], "both the start and the end"),
        ([table(["Date", "HE"], lambda h: "2024-07-04", lambda h: h.hour)], "from 1 to 24"),
        ([table(["Date", "HE"], lambda h: "2024-07-04", lambda h: h.hour + 2)], "no day has"),
        ([table(["time", "timestamp"], utc, local)], "could be in any of the columns"),
    ],
)
def test_refusals(frames, message):
    with pytest.raises(dm.InputError, match=message):
        dm.spreads(frames)


@pytest.mark.parametrize("minutes", [(60, 15), (15, 60), (15, 5), (5, 30, 60)], ids=str)
@pytest.mark.parametrize("edge", ["start", "end"])
def test_a_change_of_resolution_loses_no_hour(minutes, edge):
    days = [ORDINARY + timedelta(n) for n in range(len(minutes))]
    frames = [files.gridstatus(day, "REAL_TIME", x) for day, x in zip(days, minutes, strict=True)]
    real_time = pd.concat(frames).rename(columns={"LMP": "rt"})
    day_ahead = pd.concat(files.gridstatus(day, "DAY_AHEAD") for day in days)
    result = dm.spreads([real_time[[f"Interval {edge.title()}", "Location", "rt"]], day_ahead])
    assert_holds(result, hours_of(ORDINARY, days=len(days)))


def test_a_quarter_hour_among_gaps_does_not_pass_for_an_hour():
    result = dm.spreads(priced("da", "rt", step="15min").drop([9, 10, 11, 13, 14, 15]))
    assert (result.hours, result.unmatched["incomplete"]) == (22, 2)


def as_csv(frame, path):
    frame.to_csv(path)
    return path


def as_parquet(frame, path):
    frame.to_parquet(path)
    return path


def as_hosted(frame, _):
    """As the package's hosted service names the columns."""
    times = {
        f"interval_{edge}_{name}": frame[f"Interval {edge.title()}"].dt.tz_convert(zone)
        for name, zone in (("local", EASTERN), ("utc", "UTC"))
        for edge in ("start", "end")
    }
    return pd.DataFrame(times).join(frame.iloc[:, 3:].rename(columns=str.lower))


FORMS = {
    "frame": lambda frame, _: frame,
    "indexed": lambda frame, _: frame.set_index(["Interval Start", "Location"]),
    "categories": lambda frame, _: frame.astype({"Location": "category", "Market": "string"}),
    "ERCOT": lambda frame, _: frame.rename(columns={"LMP": "SPP"}),
    "PJM": lambda frame, _: frame.rename(columns={"Location": "Location Name"}).assign(
        **{"Location Id": 7, "Location Short Name": "H", "Zone": None}
    ),
    "csv": as_csv,
    "parquet": as_parquet,
    "hosted": as_hosted,
}


@any_day
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_gridstatus(tmp_path, day, form):
    frames = files.gridstatus(day, "DAY_AHEAD_HOURLY"), files.gridstatus(day, "REAL_TIME_5_MIN", 5)
    apart = [form(frame, tmp_path / str(len(frame))) for frame in frames]
    together = pd.concat(frames).sample(frac=1, random_state=0).reset_index(drop=True)
    for given in apart, form(together, tmp_path / "both"):
        result = dm.spreads(given, "hub")
        assert_holds(result, hours_of(day))
        assert result.notes == []


def test_gridstatus_frames_that_do_not_name_their_market(tmp_path):
    day_ahead = files.gridstatus(SPRING, "DAY_AHEAD").drop(columns="Market")
    real_time = files.gridstatus(SPRING, "REAL_TIME", 5).drop(columns="Market")
    result = dm.spreads([as_csv(day_ahead, tmp_path / "day_ahead.csv"), real_time])
    assert_holds(result, hours_of(SPRING))
    assert len(result.notes) == 2
    with pytest.raises(dm.InputError, match="'RTD Timestamp', so its prices are forecasts"):
        dm.spreads(real_time.assign(**{"RTD Timestamp": real_time.Time}))


def test_nyisos_quarter_hours_in_gridstatus_are_forecasts():
    zone = {"Location": "WEST", "Location Type": "Zone"}
    markets = ("DAY_AHEAD_HOURLY", 60), ("REAL_TIME_5_MIN", 5), ("REAL_TIME_15_MIN", 15)
    day_ahead, past, ahead = (files.gridstatus(ORDINARY, *x, **zone) for x in markets)
    result = dm.spreads(pd.concat([day_ahead, past[:24], ahead[8:16]]))
    assert_holds(result, hours_of(ORDINARY)[:2])
    assert result.notes == ["NYISO's 15-minute look-ahead prices left out: 8"]


def test_dispatches_within_an_interval_are_weighted_by_time():
    day_ahead, runs = (files.gridstatus(ORDINARY, *x) for x in (["DAY_AHEAD"], ["REAL_TIME", 5]))
    runs = runs[:12].assign(LMP=10.0)
    minute = pd.Timedelta(minutes=1)
    stamped = runs.assign(**{"SCED Timestamp": runs.Time + minute / 4})
    again = runs[3:4].assign(LMP=70.0, **{"SCED Timestamp": runs.Time + 2 * minute})
    early = runs[3:4].assign(LMP=70.0)
    early[["Interval Start", "Interval End"]] -= 2 * minute
    for frames in [stamped, again], [runs, early]:
        result = dm.spreads([day_ahead, pd.concat(frames)])
        assert result.hourly.real_time_price.tolist() == [(57 * 10 + 3 * 70) / 60]
