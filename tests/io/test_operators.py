"""Each operator's layout gives every hour its own prices, on both clock-change days."""

import re
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import diffmarket as dm
from tests import operator_files as files
from tests.operator_files import (
    AUTUMN,
    CENTRAL,
    EASTERN,
    EST,
    ORDINARY,
    PACIFIC,
    SPRING,
    any_day,
    assert_holds,
    edit,
    hours_of,
)

FAULTS = Path(__file__).parents[1] / "cases/faults"
MARKETS = "da", "rt"


def without(path, *starts):
    return edit(path, lambda lines: [x for x in lines if not any(s in x for s in starts)])


def nyiso_pair(folder, day, report="rtlbmp"):
    return [files.nyiso(folder, day, name) for name in ("damlbmp", report)]


@any_day
@pytest.mark.parametrize("report", ["rtlbmp", "realtime"])
def test_nyiso(tmp_path, day, report):
    result = dm.spreads(nyiso_pair(tmp_path, day, report), "n.y.c.")
    assert_holds(result, hours_of(day))
    assert (result.location, result.unmatched_hours, result.notes) == ("N.Y.C.", 0, [])


def test_archives_folders_and_repeats_in_any_order(tmp_path):
    days = [AUTUMN + timedelta(n) for n in (1, -1, 0)]
    (folder := tmp_path / "daily").mkdir()
    (junk := folder / ".DS_Store").write_bytes(b"\0")
    hourly = [files.nyiso(folder, day, "rtlbmp") for day in days[:2]]
    archives = [
        files.zipped(
            tmp_path / f"{report}.zip", [junk, *(files.nyiso(tmp_path, d, report) for d in days)]
        )
        for report in ("realtime", "damlbmp")
    ]
    result = dm.spreads([*archives, folder, hourly[0]], 61761)
    assert_holds(result, hours_of(days[1], days=3))
    assert result.notes == ["real-time prices given twice and counted once: 24"]


def test_nyiso_with_a_time_zone_column_needs_no_order(tmp_path):
    paths = []
    for report, price in ("damlbmp", files.day_ahead), ("rtlbmp", files.real_time):
        local = [(h.astimezone(EASTERN), price(h)) for h in reversed(hours_of(AUTUMN))]
        rows = [(f"{t:%m/%d/%Y %H:%M}", "WEST", 1, p, 0, t.tzname()) for t, p in local]
        paths.append(files.write(tmp_path / report, files.NYISO_HEADER + ",Time Zone", rows))
    assert_holds(dm.spreads(paths), hours_of(AUTUMN))


@pytest.mark.parametrize("change", [lambda x: x[:1] + x[:0:-1], lambda x: x[:3] + x[5:]])
def test_a_repeated_hour_that_the_rows_leave_open_is_refused(tmp_path, change):
    paths = nyiso_pair(tmp_path, AUTUMN)
    edit(paths[0], change)
    with pytest.raises(dm.InputError, match=r"row \d+.*2024-11-03 01:00 comes twice"):
        dm.spreads(paths, "WEST")


def test_missing_intervals_are_not_filled_in(tmp_path):
    paths = nyiso_pair(tmp_path, ORDINARY, "realtime")
    without(paths[1], " 05:", " 06:", "07/05/")
    result = dm.spreads(paths, "N.Y.C.")
    # The stamp 05:00 ended hour 4, 07:00 is all that is left of hour 6, and midnight ended hour 23.
    assert_holds(result, [h for n, h in enumerate(hours_of(ORDINARY)) if n not in (4, 5, 6, 23)])
    assert result.unmatched == {"day_ahead_only": 1, "real_time_only": 0, "incomplete": 3}


def test_an_interval_across_the_hour_counts_in_both(tmp_path):
    paths = nyiso_pair(tmp_path, ORDINARY, "realtime")
    prices = ("00:58", 10), ("01:04", 70), ("02:00", 40)
    files.write(
        paths[1], files.NYISO_HEADER, [(f"07/04/2024 {t}", "WEST", 61752, p, 0) for t, p in prices]
    )
    result = dm.spreads(paths, "WEST")
    assert result.hourly.real_time_price.tolist() == [
        (58 * 10 + 2 * 70) / 60,
        (4 * 70 + 56 * 40) / 60,
    ]
    assert result.notes == ["intervals longer than 15 minutes, where rows may be missing: 2"]


@any_day
def test_pjm_leaves_out_superseded_rows(tmp_path, day):
    old = files.pjm_row(hours_of(day)[2], 999, current="FALSE", version=0)
    result = dm.spreads([files.pjm(tmp_path, day, "rt", [old]), files.pjm(tmp_path, day, "da")])
    assert_holds(result, hours_of(day))
    assert result.notes == ["superseded rows left out: 1"]


def test_pjm_five_minute_rows_are_averaged(tmp_path):
    hours = hours_of(ORDINARY)
    rows = [
        files.pjm_row(h + timedelta(minutes=5 * n), files.real_time(h) + n - 5.5)
        for h in hours
        for n in range(12)
    ]
    real_time = edit(files.pjm(tmp_path, ORDINARY, "rt", rows), lambda x: x[:1] + x[25:])
    assert_holds(dm.spreads([real_time, files.pjm(tmp_path, ORDINARY, "da")]), hours)


def test_nodes_of_one_name_are_told_apart_by_id(tmp_path):
    twin = files.pjm_row(hours_of(ORDINARY)[0], 1, node=(7, "WESTERN HUB"))
    paths = [files.pjm(tmp_path, ORDINARY, market, [twin]) for market in ("da", "rt")]
    with pytest.raises(dm.InputError, match=r"name of 2 nodes.*51288, 7"):
        dm.spreads(paths, "WESTERN HUB")
    assert_holds(dm.spreads(paths, "51288"), hours_of(ORDINARY))


@any_day
def test_caiso(tmp_path, day):
    paths = [files.caiso(tmp_path, day, run) for run in ("RTM", "DAM")]
    result = dm.spreads(files.zipped(tmp_path / "oasis.zip", paths))
    assert_holds(result, hours_of(day, PACIFIC), PACIFIC)
    assert result.notes == []


@pytest.mark.parametrize(
    ("day", "marked"), [(ORDINARY, False), (SPRING, False), (SPRING, True), (AUTUMN, True)]
)
def test_new_england(tmp_path, day, marked):
    result = dm.spreads(files.isone(tmp_path, day, marked), "ct")
    assert_holds(result, hours_of(day))
    assert result.day_ahead_share == pytest.approx(0.9)


def test_new_englands_averaged_hour_gives_the_true_means(tmp_path):
    averaged, true = (dm.spreads(files.isone(tmp_path, AUTUMN, x), "CT") for x in (False, True))
    assert averaged.hours == 25
    assert averaged.mean_spread == pytest.approx(true.mean_spread)
    np.testing.assert_allclose(averaged.by_hour, true.by_hour)


def test_a_new_england_sheet_saved_as_csv(tmp_path):
    sheet = pd.read_excel(files.isone(tmp_path, SPRING), "CT")
    sheet.to_csv(tmp_path / "CT.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    assert_holds(dm.spreads(tmp_path / "CT.csv", "CT"), hours_of(SPRING))


def test_a_saved_new_england_sheet_must_show_the_order_of_its_dates(tmp_path):
    path, late = tmp_path / "CT.csv", date(2024, 7, 14)
    sheet = pd.read_excel(files.isone(tmp_path, late), "CT")
    for spelling in "%d/%m/%Y", "%m/%d/%y":
        sheet.to_csv(path, index=False, date_format=spelling)
        assert_holds(dm.spreads(path), hours_of(late))
    sheet.assign(Date="04/07/2024").to_csv(path, index=False)
    with pytest.raises(dm.InputError, match="row 2, column 'Date': '04/07/2024' is ambiguous"):
        dm.spreads(path)


def test_a_new_england_workbook_with_retyped_headers(tmp_path):
    path = files.isone(tmp_path, ORDINARY)
    sheet = pd.read_excel(path, "CT").rename(columns=lambda name: name.replace("_", " "))
    sheet.to_excel(path, sheet_name="CT", index=False)
    assert_holds(dm.spreads(path, "CT"), hours_of(ORDINARY))


def test_new_englands_layout_before_2016(tmp_path):
    path = files.isone(tmp_path, SPRING)
    names = {"Hr_End": "Hour", "DA_Demand": "DA_DEMD", "RT_Demand": "DEMAND"}
    sheet = pd.read_excel(path, "CT").rename(columns=names)
    sheet.to_excel(path, sheet_name="CT", index=False)
    sheet.to_csv(saved := tmp_path / "CT.csv", index=False)
    for result in dm.spreads(path, "CT"), dm.spreads(saved):
        assert_holds(result, hours_of(SPRING))
        assert result.day_ahead_share == pytest.approx(0.9)


@any_day
@pytest.mark.parametrize("order", [1, -1])
def test_ercot(tmp_path, day, order):
    paths = [edit(files.ercot(tmp_path, day, x), lambda x: x[:1] + x[1:][::order]) for x in MARKETS]
    inner = [files.zipped(path.with_suffix(".zip"), [path]) for path in paths]
    result = dm.spreads(files.zipped(tmp_path / "bundle.zip", inner), "LZ_WEST")
    assert_holds(result, hours_of(day, CENTRAL), CENTRAL)
    assert result.notes == [
        f"energy-weighted prices of load zones left out (type LZEW): {4 * result.hours}"
    ]


def test_ercots_yearly_workbooks(tmp_path):
    for market, header in files.ERCOT_HEADERS.items():
        names = [re.sub("(?<=[a-z])(?=[A-Z])", " ", x) for x in header.split(",")[:-1]]
        with pd.ExcelWriter(tmp_path / f"{market}.xlsx") as book:
            for sheet, day in ("Mar", SPRING), ("Nov", AUTUMN), ("Dec", None):
                rows = files.ercot_rows(day, market) if day else []
                frame = pd.DataFrame(rows, columns=[*names, "Repeated Hour Flag"])
                frame.to_excel(book, sheet_name=sheet, index=False)
    hours = hours_of(SPRING, CENTRAL) + hours_of(AUTUMN, CENTRAL)
    assert_holds(dm.spreads(tmp_path, "LZ_WEST"), hours, CENTRAL)


@any_day
def test_miso_keeps_standard_time(tmp_path, day):
    paths = [files.miso(tmp_path, day, market) for market in MARKETS]
    assert_holds(dm.spreads(paths, "INDIANA.HUB"), hours_of(day, EST), EST)
    renamed = [path.rename(tmp_path / name) for path, name in zip(paths, "ab", strict=True)]
    assert_holds(dm.spreads(renamed, "INDIANA.HUB"), hours_of(day, EST), EST)


def test_a_miso_date_that_a_spreadsheet_turned_round_is_refused(tmp_path):
    path = edit(files.miso(tmp_path, ORDINARY, "da"), lambda x: [x[0], "2024-04-07\n", *x[2:]])
    with pytest.raises(dm.InputError, match=r"dated 2024-04-07 inside.*swapped"):
        dm.spreads(path, "INDIANA.HUB")


@any_day
def test_spp(tmp_path, day):
    paths = [files.spp(tmp_path, day, market) for market in MARKETS]
    assert_holds(dm.spreads(paths, "SOUTH_HUB"), hours_of(day, CENTRAL), CENTRAL)


def test_spps_files_of_one_interval_have_the_day_ahead_header(tmp_path):
    rows = files.spp(tmp_path, ORDINARY, "rt").read_text().splitlines()[2:26:2]
    paths = [
        files.write(tmp_path / f"RTBM-LMP-SL-{n}.csv", files.SPP_HEADERS["da"], [[row]])
        for n, row in enumerate(rows)
    ]
    result = dm.spreads([*paths, files.spp(tmp_path, ORDINARY, "da")], "SOUTH_HUB")
    assert_holds(result, hours_of(ORDINARY, CENTRAL)[:1], CENTRAL)
    with pytest.raises(dm.InputError, match="could be of either market"):
        dm.spreads(paths[-1].rename(tmp_path / "prices.csv"))


def test_look_ahead_prices_are_not_real_time():
    result = dm.spreads(FAULTS / "nyiso-look-ahead")
    assert (result.hours, result.mean_spread) == (2, 10)
    assert result.notes == ["look-ahead prices left out, from a file fetched during its day: 9"]


def test_a_file_fetched_late_looks_ahead_to_midnight(tmp_path):
    paths = nyiso_pair(tmp_path, ORDINARY, "realtime")
    late = re.compile(r" 2(2:(40|5\d)|3:(0[25]|10|2\d|35|40|5\d)):")
    edit(paths[1], lambda lines: [line for line in lines if not late.search(line)])
    assert_holds(dm.spreads(paths, "N.Y.C."), hours_of(ORDINARY)[:22])


def test_nodes_of_one_name_in_two_files_are_not_matched():
    with pytest.raises(dm.InputError, match=r"'OAK' is the name of 2 nodes.*11, 12"):
        dm.spreads(sorted(FAULTS.glob("pjm-*")))


def test_errors_say_what_the_files_hold(tmp_path):
    day_ahead, real_time = nyiso_pair(tmp_path, ORDINARY)
    later, other = files.nyiso(tmp_path, AUTUMN, "rtlbmp"), files.pjm(tmp_path, ORDINARY, "rt")
    for paths, location, message in [
        ([day_ahead, real_time], None, r"choose a location.*N\.Y\.C\., WEST"),
        ([day_ahead, real_time], "NYC", r"Did you mean 'N\.Y\.C\.'\? Known: N\.Y\.C\., WEST"),
        (
            [day_ahead],
            "WEST",
            "no real-time prices for WEST, only day-ahead prices from 2024-07-04",
        ),
        ([day_ahead, other], "WEST", "no real-time prices.*without it hold WESTERN HUB"),
        ([day_ahead, later], "WEST", "no hour has both.*real-time prices from 2024-11-03"),
        ([], None, "no files"),
        ([tmp_path / "absent.csv"], None, "no such file"),
        (3, None, "not int"),
    ]:
        with pytest.raises(dm.InputError, match=message):
            dm.spreads(paths, location)


def test_conflicts_name_both_rows(tmp_path):
    twice = files.pjm(tmp_path, ORDINARY, "da", [files.pjm_row(hours_of(ORDINARY)[3], 999)])
    with pytest.raises(dm.InputError, match=r"2024-07-04 03:00: .*row 5, and 999 in .*row 26"):
        dm.spreads([twice, files.pjm(tmp_path, ORDINARY, "rt")])
    paths = [*nyiso_pair(tmp_path, ORDINARY), files.nyiso(tmp_path, ORDINARY, "realtime")]
    without(paths[2], "03:02:00")
    with pytest.raises(
        dm.InputError, match="conflicting real-time prices for WEST at 2024-07-04 03"
    ):
        dm.spreads(paths, "WEST")


@pytest.mark.parametrize(
    ("report", "name", "message"),
    [
        ("damlbmp", "prices.csv", "only a file's name says of which market"),
        ("rtlbmp", "realtime.csv", "its stamps are hourly"),
        ("realtime", "rtlbmp.csv", "a rtlbmp file has hourly stamps"),
    ],
)
def test_a_renamed_nyiso_file_is_not_misread(tmp_path, report, name, message):
    with pytest.raises(dm.InputError, match=message):
        dm.spreads(files.nyiso(tmp_path, ORDINARY, report).rename(tmp_path / name), "WEST")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n", "not a price export.*'a', 'b'.*A plain table needs"),
        ("Time Stamp,Name,PTID\nx,y,1\n", r"NYISO, but lacks the column LBMP"),
        ("Time Stamp,Name,Integrated Load\nx,y,1\n", "neither is the demand cleared"),
        ('<?xml version="1.0"?>\n<OASISReport/>', "download the report as CSV"),
        ("PK\x03\x04 cut short", "not a readable zip"),
        ("time,da,rt\n2024-01-01 00:00,1,\n", "row 2, column 'rt': the cell is empty"),
        ("time,da,da_lmp,rt\n2024-01-01 00:00,1,1,2\n", "could be in any of the columns"),
        ("date,hour,da,rt\n2024-01-01,1,1,2\n2024-01-01,2,1,2\n", "counted from 0 or from 1"),
        ("date,da,rt\n2024-01-01,1,2\n2024-01-02,1,2\n", "no time of day"),
        ("time,da,rt\n2024-01-01 00:30,1,2\n", "each time must begin an hour"),
    ],
)
def test_other_files_are_refused_with_the_cause(tmp_path, content, message):
    (path := tmp_path / "file.csv").write_text(content)
    with pytest.raises(dm.InputError, match=message):
        dm.spreads(path)


def test_nyisos_intervals_give_its_published_hours(data):
    zips = sorted((data / "iso/nyiso").glob("20241101*"))
    day_ahead, intervals, hourly = zips
    ours, published = (dm.spreads([day_ahead, x], "N.Y.C.").hourly for x in (intervals, hourly))
    assert len(ours) == 721
    np.testing.assert_allclose(ours.real_time_price, published.real_time_price, atol=0.00501)
