"""Capponi, Iyengar, Yang and Bienstock, Figures 3 and 4, on the public samples of docs/data.md.

The paper's own prices (NYISO 2001-2002, CAISO 2009-2013) are not among the samples, so these are
the same statistics for other markets and years, all of which already had virtual trading.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import diffmarket as dm
from experiments.common import print_table, run

PAPERS_COMMANDS = """\
The paper's own prices are not among the samples. With the operators' files for its periods in two
folders (the paper does not name its zones or nodes), these commands draw its Figure 3:

  diffmarket spreads nyiso-2001-09-to-2002-01/ --location ZONE --split 2001-11-01 --plot nyiso.png
  diffmarket spreads caiso-2009-04-to-2013-03/ --location NODE --split 2011-02-01 --plot caiso.png
"""
PRICE_SAMPLES = {
    "NYISO, N.Y.C.": ("nyiso/*lbmp_zone_csv.zip", "N.Y.C."),
    "PJM, WESTERN HUB": ("pjm/hubs-2025_*.csv", "WESTERN HUB"),
    "ISO New England, system": ("isone/*.xlsx", "ISO NE CA"),
}
HOURS = np.arange(24)


def nyiso_forecast_and_load(folder):
    """NYISO's forecast for each day as a stand-in for day-ahead demand, and the metered load."""
    days = [pd.read_csv(path) for path in sorted(folder.glob("isolf/*.csv"))]
    forecast = pd.concat(day[day["Time Stamp"].str[:10] == day.iloc[0, 0][:10]] for day in days)
    clock = pd.DatetimeIndex(pd.to_datetime(forecast["Time Stamp"], format="%m/%d/%Y %H:%M"))
    time = clock.tz_localize("America/New_York", ambiguous=~clock.duplicated())
    day_ahead = pd.DataFrame({"time": time, "day_ahead_demand": forecast["NYISO"].to_numpy()})

    days = map(pd.read_csv, sorted(folder.glob("palIntegrated/*.csv")))
    load = pd.concat(days, ignore_index=True).drop_duplicates()
    load["time"] = load["Time Stamp"] + " " + load["Time Zone"]
    # Two hours give NORTH about twenty times its usual load.
    usual = load.groupby("Name")["Integrated Load"].transform("median")
    load = load[load["Integrated Load"] < 5 * usual]
    hours = load.groupby("time").agg(
        real_time_demand=("Integrated Load", "sum"),
        loads=("Integrated Load", "count"),
        zones=("Name", "nunique"),
    )
    # Some zones have two loads for an hour, and nothing says which stands.
    sound = (hours.loads == hours.zones) & (hours.zones == load.Name.nunique())
    print(f"NYISO 2001: {np.sum(~sound)} hours with a missing, double or absurd load left out.\n")
    return [day_ahead, hours.loc[sound, ["real_time_demand"]]]


def draw(axes, values, intervals, label=None):
    (line,) = axes.plot(HOURS, values, marker="o", markersize=3, label=label)
    axes.fill_between(HOURS, *intervals.T, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set(xlabel="local hour beginning", xticks=HOURS[::3])


def figure_3(results, out):
    """The paper's price gap is real-time minus day-ahead: minus the spread."""
    figure, panels = plt.subplots(1, len(results), figsize=(13, 3.8), layout="constrained")
    rows = []
    for axes, (name, result) in zip(panels, results.items(), strict=True):
        axes.axhline(0, color="0.4", linewidth=0.8)
        draw(axes, -result.by_hour, -result.by_hour_interval)
        axes.set(title=name, ylabel="real-time minus day-ahead ($/MWh)")
        high, low = -result.mean_spread_interval
        apart = np.sum(result.by_hour_interval.prod(axis=1) > 0)
        gap = f"{-result.mean_spread:.2f} [{low:.2f}, {high:.2f}]"
        rows.append([name, result.hours, gap, f"{np.abs(result.by_hour).mean():.2f}", apart])
    header = ["mean gap, 95% interval", "mean size of the 24 hourly gaps", "intervals without 0"]
    print_table(["market", "hours", *header], rows)
    figure.savefig(out / "capponi_figure_3.png", dpi=150)


def figure_4(periods, out):
    figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
    axes.axhline(1, color="0.4", linewidth=0.8)
    rows = []
    for name, period in periods.items():
        draw(axes, period.share_by_hour, period.share_by_hour_interval, name)
        low, high = period.day_ahead_share_interval
        share = f"{period.day_ahead_share:.3f} [{low:.3f}, {high:.3f}]"
        ends = f"{period.share_by_hour.min():.3f} to {period.share_by_hour.max():.3f}"
        rows.append([name, period.hours, share, ends])
    axes.set(ylabel="day-ahead over real-time demand")
    figure.legend(loc="outside upper left", frameon=False)
    print_table(["series", "hours", "ratio, 95% interval", "by hour of the day"], rows)
    figure.savefig(out / "capponi_figure_4.png", dpi=150)


def main(out, small, data):
    """The samples take seconds, so `small` changes nothing."""
    print(PAPERS_COMMANDS)
    patterns = [pattern for pattern, _ in PRICE_SAMPLES.values()] + ["nyiso-2001/*/*.csv"]
    if not data or not all(any((data / "iso").glob(pattern)) for pattern in patterns):
        print("Skipped: the figures need the files under iso/ that docs/data.md lists.")
        return
    results = {
        name: dm.spreads(sorted((data / "iso").glob(pattern)), location)
        for name, (pattern, location) in PRICE_SAMPLES.items()
    }
    figure_3(results, out)
    loads = nyiso_forecast_and_load(data / "iso/nyiso-2001")
    nyiso = dm.spreads(loads, split="2001-11-01", timezone="America/New_York")
    periods = {
        "ISO New England 2017, cleared day-ahead over metered": results["ISO New England, system"],
        "NYISO forecast over metered, before November 2001": nyiso.before,
        "NYISO forecast over metered, from November 2001": nyiso.after,
    }
    figure_4(periods, out)


if __name__ == "__main__":
    run(main)
