"""A ranking says of each location what `spreads` says, and reads the files once."""

import json
from datetime import timedelta

import pandas as pd
import pytest

import diffmarket as dm
from diffmarket import cli
from diffmarket.io.operators import files as reading
from tests import operator_files as files
from tests.operator_files import AUTUMN, ORDINARY

DAYS = [AUTUMN + timedelta(n) for n in (-1, 0, 1)]


def daily(write, markets=("da", "rt")):
    def paths(folder):
        for day in DAYS:
            (own := folder / str(day)).mkdir()
            yield from (write(own, day, market) for market in markets)

    return paths


def plain(_):
    frame = pd.concat(
        files.gridstatus(day, market, minutes, Location=name).assign(LMP=lambda x, n=n: x.LMP * n)
        for n, name in enumerate("abc", 1)
        for day in DAYS
        for market, minutes in (("DAY_AHEAD", 60), ("REAL_TIME", 15))
    )
    time = frame.pop("Time").dt.tz_localize(None).rename("Time (ET)")
    return [pd.concat([time, frame[["Market", "Location", "LMP"]]], axis=1)]


LAYOUTS = {
    "NYISO": daily(files.nyiso, ("damlbmp", "realtime")),
    "PJM": daily(files.pjm),
    "CAISO": daily(files.caiso, ("DAM", "RTM")),
    "ISO New England": daily(files.isone, [True]),
    "ERCOT": daily(files.ercot),
    "MISO": daily(files.miso),
    "SPP": daily(files.spp),
    "plain": plain,
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_each_row_is_what_spreads_gives(layout, tmp_path):
    given = list(layout(tmp_path))
    ranking = dm.rank_locations(given, seed=3)
    assert (ranking.left_out, ranking.table.mean_spread.is_monotonic_decreasing) == ({}, True)
    for name, row in ranking.table.iterrows():
        one = dm.spreads(given, name, seed=3)
        spread = one.hourly.spread
        assert one.hours >= 72
        assert row.tolist() == pytest.approx(
            [
                len(spread),
                0,
                spread.mean(),
                *one.mean_spread_interval,
                spread.median(),
                (spread > 0).mean(),
                spread.min(),
                spread.max(),
            ]
        )


def test_each_file_is_read_once(tmp_path, monkeypatch):
    paths, opened, read = list(LAYOUTS["MISO"](tmp_path)), [], reading.read_bytes
    monkeypatch.setattr(reading, "read_bytes", lambda *x: opened.append(x[0]) or read(*x))
    assert len(dm.rank_locations(paths).table) == 2
    assert opened == paths


def test_namesakes_stand_apart_and_a_bad_location_leaves_the_others(tmp_path, capsys):
    hour = files.hours_of(ORDINARY)[0]
    twin, alone = (files.pjm_row(hour, 1, node) for node in ((7, "WESTERN HUB"), (8, "ALONE")))
    twice = [files.pjm_row(hour, price, (9, "TWICE")) for price in (1, 2)]
    more = {"da": [twin, alone, *twice], "rt": [twin, twice[0]]}
    paths = [str(files.pjm(tmp_path, ORDINARY, *x)) for x in more.items()]
    assert cli.run(["spreads", *paths, "--rank", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    hours = {row["location"]: row["hours"] for row in printed["locations"]}
    assert hours == {"WESTERN HUB (51288)": 24, "WESTERN HUB (7)": 1}
    assert "no real-time prices for ALONE" in printed["left_out"]["ALONE"]
    assert "conflicting duplicates" in printed["left_out"]["TWICE"]

    assert cli.run(["spreads", *paths, "--rank"]) == 0
    assert "Left out: conflicting duplicates" in capsys.readouterr().out
    assert cli.run(["spreads", *paths, "--rank", "--location", "7"]) == 2
    assert cli.run(["spreads", paths[0], "--rank"]) == 2
    assert "no location can be measured" in capsys.readouterr().err


def test_the_sign_turns_the_ranking_round(tmp_path):
    given = plain(tmp_path)
    usual, turned = (dm.rank_locations(given, sign=x).table for x in (None, "rt-da"))
    pd.testing.assert_series_equal(turned.mean_spread, -usual.mean_spread[::-1])


def test_western_hub(data):
    row = dm.rank_locations(sorted((data / "iso/pjm").glob("hubs-*"))).table.loc["WESTERN HUB"]
    found = [row.mean_spread, row.median_spread, round(row.worst_spread)]
    assert found == pytest.approx([-0.84, 2.78, -1477], abs=0.005)
