"""Comparisons beside sweeps, and a page of each kind from the public data (docs/data.md).

The pages go into the folder that is given as the argument, or else into a temporary one.
"""

from bench import harness  # isort: skip

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import diffmarket as dm
from experiments import market_power, rts_gmlc
from experiments.kim_new_england import evening_loads

# With the collector set as the command line sets it.
_IMPORTS = "import gc; gc.set_threshold(50_000); import diffmarket.cli, diffmarket.report.contents"


def more_wind(data):
    """RTS-GMLC without and with a new 50 MW farm, which has the winds of its neighbour."""
    tables, hours = rts_gmlc.system(data)
    units = tables["generators"]
    like = units[units.name == "122_WIND_1"].iloc[0]
    larger = units.copy()
    larger.loc[len(units)] = {**like, "name": "New wind", "max": 50.0}
    hours["generators.max.New wind"] = hours["generators.max.122_WIND_1"] * 50 / like["max"]
    markets = [dm.Nodal(**tables | {"generators": x}, **rts_gmlc.RELIEF) for x in (units, larger)]
    return *markets, hours


def comparisons(data):
    """Each as a name, two markets and a table that both take."""
    before, _, hours = more_wind(data)
    hours = hours.drop(columns="generators.max.New wind")
    yield "RTS-GMLC's year, a larger line", before, before.replace({"lines.limit.C6": 250}), hours
    firms = market_power.hourly_market(data)
    merged = market_power.merged(firms, "Alder", "Birch")
    yield "New England, a merger, 2,160 hours", firms, merged, market_power.loads(data)[::4]
    auctions = dm.read_study("two-stage").market
    loads = {"demand.City": np.linspace(150, 250, 20_000)}
    yield "`TwoStage`, a charge, 20,000 rows", auctions, auctions.replace(spot_charge=0.1), loads


def compare(data):
    rows = []
    for name, before, after, table in comparisons(data):
        works = [
            lambda t=table, both=(before, after): [dm.sweep(x, scenarios=t) for x in both],
            lambda t=table, both=(before, after): dm.compare(*both, t),
        ]
        for work in works:
            work()
        (apart, _), (together, _) = harness.in_turn(works)
        rows.append([name, f"{apart:.2f}", f"{together:.2f}", f"{together / apart:.2f}"])
    harness.print_table(["comparison", "two sweeps, s", "`compare`, s", "ratio"], rows)


def seconds_of(*arguments):
    """The CPU time of a fresh process."""
    start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start


def saved_years(data, folder):
    before, after, hours = more_wind(data)
    own = hours.drop(columns="generators.max.New wind")
    dm.sweep(before.replace(load_scale=1.15), scenarios=own, out=folder / "year.parquet")
    dm.compare(before, after, hours, out=folder / "more-wind.nc")
    firms, loads = market_power.hourly_market(data), market_power.loads(data)
    dm.sweep(firms, scenarios=loads, out=folder / "market-power.nc")
    merged = market_power.merged(firms, "Alder", "Birch")
    dm.compare(firms, merged, loads, out=folder / "merger.parquet")
    imports, rows = seconds_of("-c", _IMPORTS), []
    for name in "year.parquet", "more-wind.nc", "market-power.nc", "merger.parquet":
        page = (folder / name).with_suffix(".html")
        spent = seconds_of("-m", "diffmarket", "report", folder / name, "--out", page)
        rows.append([name, f"{spent:.1f}", f"{imports:.1f}", f"{page.stat().st_size / 1e6:.2f}"])
    harness.print_table(["saved year", "its page, s", "of which imports, s", "page, MB"], rows)


def other_pages(data, folder):
    trader = dm.VirtualBidding(
        data / market_power.GRID,
        scenarios={"load": evening_loads(data)},
        real_time_slope_factor=2,
        day_ahead_load="scenario-mean",
        bid_limit=600,
    )
    files = sorted(data.glob("iso/pjm/hubs-2025*"))
    works = {
        "New England's virtual bids at 8 zones: the first `solve`": lambda: dm.solve(trader),
        "the second": lambda: dm.solve(trader),
        "then its page": lambda: dm.write_report(trader, folder / "virtual-bids.html"),
        "PJM's spreads at one hub, read and drawn": lambda: dm.write_report(
            dm.spreads(files, "WESTERN HUB", split="2025-06-15"), folder / "spreads.html"
        ),
        "at all": lambda: dm.write_report(dm.rank_locations(files), folder / "ranking.html"),
    }
    rows = [[name, f"{harness.seconds(work)[0]:.1f}"] for name, work in works.items()]
    harness.print_table(["work", "s"], rows)


if __name__ == "__main__":
    harness.print_machine()
    public = Path(os.environ["DIFFMARKET_DATA"])
    with tempfile.TemporaryDirectory() as scratch:
        pages = Path([*sys.argv[1:], scratch][0])
        pages.mkdir(exist_ok=True)
        compare(public)
        saved_years(public, pages)
        other_pages(public, pages)
