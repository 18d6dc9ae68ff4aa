"""The best virtual bids for a day on RTS-GMLC, when real time differs by the wind's forecast error.

The system is that of Barrows et al., "The IEEE Reliability Test System: A Proposed 2019 Update".
It needs the public data (docs/data.md).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import diffmarket as dm
from experiments.common import print_table, run

DAY = "2020-04-10"
RELIEF = {"shortage_price": 5000.0, "surplus_price": 30.0}
BID_LIMIT = 200.0
GAINS = {
    "trader": "trader_profit",
    "consumers": "consumer_surplus_change",
    "generators": "producer_surplus_change",
    "congestion rent": "congestion_rent_change",
    "welfare": "welfare_change",
}


def series(path):
    """Hourly means of a file with one or twelve periods an hour."""
    table = pd.read_csv(path)
    days = pd.to_datetime(table[["Year", "Month", "Day"]])
    hours = (table.Period - 1) * 24 // table.Period.max()
    time = (days + pd.to_timedelta(hours, "h")).rename("time")
    return table.drop(columns=["Year", "Month", "Day", "Period"]).groupby(time).mean()


def system(data):
    """The three tables, and a table of the day-ahead loads and outputs in each hour of 2020.

    A unit offers its average cost at full output. Coal and nuclear units keep their minimum, and
    rooftop solar and hydro must be taken. Storage, solar thermal and the DC line are left out.
    """
    folder = data / "rts-gmlc"
    bus, line, unit = (pd.read_csv(folder / f"{name}.csv") for name in ("bus", "branch", "gen"))
    names = bus.set_index("Bus ID")["Bus Name"]
    unit = unit[~unit["Unit Type"].isin(["CSP", "STORAGE", "SYNC_COND"])].reset_index(drop=True)
    shares = np.diff(unit.filter(like="Output_pct_"), prepend=0)
    heat = np.nansum(shares * unit.filter(like="HR_").to_numpy(), axis=1) / 1000
    columns = {
        "buses": {"id": bus["Bus Name"], "load": bus["MW Load"]},
        "lines": {
            "name": line.UID,
            "from": line["From Bus"].map(names),
            "to": line["To Bus"].map(names),
            "reactance": line.X * line["Tr Ratio"].replace(0, 1),
            "limit": line["Cont Rating"],
        },
        "generators": {
            "name": unit["GEN UID"],
            "bus": unit["Bus ID"].map(names),
            "cost_linear": (heat * unit["Fuel Price $/MMBTU"] + unit.VOM).round(3),
            "min": unit["PMin MW"].where(unit.Category.isin(["Coal", "Nuclear"]), 0),
            "max": unit["PMax MW"],
        },
    }
    regions, loaded = series(folder / "DAY_AHEAD_regional_Load.csv"), bus[bus["MW Load"] > 0]
    share = loaded["MW Load"] / loaded.groupby("Area")["MW Load"].transform("sum")
    loads = regions[loaded.Area.astype(str)].set_axis(loaded["Bus Name"], axis=1) * share.values
    parts = [loads.round(2)]
    for kind in "wind", "pv", "rtpv", "hydro":
        output = series(folder / f"DAY_AHEAD_{kind}.csv")
        ends = ["max", "min"] if kind in ("rtpv", "hydro") else ["max"]
        parts += [output.add_prefix(f"generators.{end}.") for end in ends]
    tables = {name: pd.DataFrame(table) for name, table in columns.items()}
    return tables, pd.concat(parts, axis=1).copy()


def wind_scenarios(data, times, count):
    """For each time, its forecast plus the errors of the `count` hours, each from another day of
    the year, whose forecasts were most like it. The farms' errors stay together."""
    forecast, actual = (series(data / f"rts-gmlc/{x}_wind.csv") for x in ("DAY_AHEAD", "REAL_TIME"))
    for time in times:
        others = forecast[forecast.index.normalize() != time.normalize()]
        distance = ((others - forecast.loc[time]) ** 2).sum(axis=1).sort_values(kind="stable")
        like = distance.index[~distance.index.normalize().duplicated()][:count]
        wind = (actual - forecast).loc[like] + forecast.loc[time]
        yield wind.clip(0, actual.max(), axis=1).add_prefix("generators.max.")


def main(out, small, data):
    if data is None:
        print("Skipped: this study needs the public data (docs/data.md).\n")
        return
    tables, hours = system(data)
    day = hours.loc[DAY][:: 12 if small else 1]
    winds = list(wind_scenarios(data, day.index, 4 if small else 20))
    farms = tables["generators"][tables["generators"].name.str.contains("WIND")]
    market = dm.VirtualBidding(
        **tables,
        **RELIEF,
        scenarios=winds[0],
        bid_buses=farms.bus[: 1 if small else None],
        bid_limit=BID_LIMIT,
    )
    columns = {name: column.to_numpy() for name, column in day.reset_index().items()}
    found = dm.sweep(market, scenarios=columns | {"scenarios.data": np.stack(winds)})
    assert (found.status == "solved").all(), found.status.values
    bids = found.bid.sel(bus=list(market.bid_buses)).to_pandas()
    gains = pd.DataFrame({who: found[name].to_pandas() for who, name in GAINS.items()})
    surprise = [
        (wind.mean() - day.loc[t, wind.columns]).sum()
        for t, wind in zip(day.index, winds, strict=True)
    ]

    print(f"{DAY}: bids in MW, positive for virtual supply; gains over no bids in $\n")
    rows = np.column_stack([surprise, bids, gains]).round().astype(int)
    print_table(
        ["hour", "expected wind less forecast", *bids, *gains],
        [[f"{time:%H:%M}", *row] for time, row in zip(day.index, rows.tolist(), strict=True)]
        + [["the day", *[""] * (1 + bids.shape[1]), *gains.sum().round().astype(int)]],
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(day.index.hour, surprise, color="black", ls="--", label="expected wind less forecast")
    left.plot(day.index.hour, bids.sum(axis=1), marker="o", label="net virtual supply")
    left.axhline(0, color="black", linewidth=0.5)
    left.set(xlabel=f"hour of {DAY}", ylabel="MW")
    left.legend()
    right.bar_label(
        right.barh(gains.columns, (gains.sum() / 1000).round(3) + 0), fmt="%.1f", padding=3
    )
    right.axvline(0, color="black", linewidth=0.5)
    right.margins(x=0.2)
    right.invert_yaxis()
    right.set(xlabel="expected gain over the day, against no bids ($1,000)")
    figure.savefig(out / "rts-gmlc.png", dpi=150)


if __name__ == "__main__":
    run(main)
