"""Market power on the 8-zone test system of New England: a year, rules, a merger and a new line.

The owners, their contracts and the demand curve are made up, so conclude nothing about real
companies or zones. It needs the public data (docs/data.md).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import diffmarket as dm
from experiments.common import print_table, run
from experiments.kim_new_england import ZONES

#: Rows of the grid's generators. Each firm has most of the capacity of one zone.
FIRMS = {
    "Alder": [2, 3, 7, 8, 20, 23, 27, 28, 39],
    "Birch": [1, 5, 15, 16, 24, 37, 38, 48, 56],
    "Cedar": [4, 18, 19, 34, 46, 55, 57],
    "Dogwood": [6, 21, 36, 40, 41, 42, 43, 44, 47],
    "Elm": [11, 17, 22, 32, 33, 35, 45],
}
CONTRACTS = {"Alder": 2400, "Birch": 2000, "Cedar": 1000, "Dogwood": 1500, "Elm": 1200}
GRID = "isone/case8_isone_19_1.m"
RULES = {
    "one settlement": {"settlements": 1},
    "no bidders": {"virtual_bidders": 0},
    "three": {"virtual_bidders": 3},
    "competitive": {"virtual_bidders": "competitive"},
}
CHANGES = "welfare_change", "consumer_surplus_change"


def loads(data, hour=None):
    """MW by bus id in 96 hours of 90 scenarios, or in one hour of each."""
    tables = [pd.read_csv(data / "isone" / "load" / f"{zone}.csv") for zone in ZONES]
    table = pd.DataFrame({bus: own.iloc[:, 2] for bus, own in enumerate(tables, 1)}, dtype=float)
    return table if hour is None else table[tables[0].Hours == hour]


def hourly_market(data):
    keys = {"elasticity": 0.1, "reference_price": 55, "contracts": CONTRACTS}
    return dm.Oligopoly(data / GRID, firms=FIRMS, **keys)


def evening_market(data, scenarios=90, **keys):
    """Two settlements in hour 19, without contracts."""
    keys = {"elasticity": 0.2, "reference_price": 60, "settlements": 2, **keys}
    return dm.Oligopoly(data / GRID, firms=FIRMS, scenarios=loads(data, 19)[:scenarios], **keys)


def merged(market, one, other):
    def joined(by_firm):
        rest = {name: own for name, own in by_firm.items() if name not in (one, other)}
        return rest | {f"{one}+{other}": by_firm[one] + by_firm[other]}

    return market.replace(firms=joined(FIRMS), contracts=joined(CONTRACTS))


def upgraded(market, bus, share):
    """With the ratings of the lines at one bus raised by a share."""
    layout = market.grid.layout
    touches = (layout.bus_ids[layout.line_start] == bus) | (layout.bus_ids[layout.line_end] == bus)
    return market.replace({"lines.limit": market.lines.limit * (1 + share * touches)})


def main(out, small, data):
    if data is None:
        print("Skipped: this study needs the public data (docs/data.md).\n")
        return
    market, hours = hourly_market(data), loads(data)[:: 60 if small else 1]
    markets = {
        "as it is": market,
        "Alder and Birch merge": merged(market, "Alder", "Birch"),
        "lines at bus 2 up by 50%": upgraded(market, 2, 0.5),
    }
    years = {name: dm.sweep(own, scenarios=hours) for name, own in markets.items()}
    assert all((year.status == "solved").all() for year in years.values())
    means = {name: year.drop_vars("status").mean("scenario") for name, year in years.items()}
    year, mean = years["as it is"], means["as it is"]

    print(f"Means over {len(hours):,} hours\n")
    names = "output", "markup", "unilateral_gain", "pivotal_supply"
    rows = [[name, *mean[name].values.round(2).tolist()] for name in names]
    pivotal = (year.pivotal_supply > 1e-6).sum("scenario").values.tolist()
    print_table(["", *FIRMS], [*rows, ["hours pivotal", *pivotal]])

    names = "price_hub", "hhi", *CHANGES
    rows = [
        [
            name,
            *(float(own[x]) for x in names),
            *own.unilateral_gain.sel(firm=["Elm"]).values.tolist(),
            float(own.unilateral_gain.sum()),
        ]
        for name, own in means.items()
    ]
    print_table(["", *names, "Elm's unilateral_gain", "all firms'"], rows)

    print("Hour 19\n")
    evening, rows = evening_market(data, 3 if small else 90, regret_limit=1e-2), []
    for name, keys in RULES.items():
        result = dm.solve(evening.replace(keys))
        assert result.status == "solved", result.message
        numbers = [float(result.outputs[x]) for x in ("price_hub", "spread", *CHANGES)]
        rows.append([name, *numbers, f"{float(result.regret):.1e}"])
    print_table(["rule", "price_hub", "spread", *CHANGES, "regret"], rows)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    total = hours.sum(axis=1).to_numpy() / 1000
    competitive = (year.price_competitive * hours.to_numpy()).sum("bus") / (1000 * total)
    prices = {name: own.price_hub for name, own in list(years.items())[:2]}
    for name, price in (prices | {"competitive": competitive}).items():
        left.plot(total, price, ".", markersize=2, label=name)
    left.set(xlabel="load (GW)", ylabel="hub price ($/MWh)", title="Each hour's price")
    left.legend(markerscale=6)
    change = mean.unilateral_price_change.transpose("firm", "bus")
    right.imshow(change, cmap="Oranges", vmin=0, vmax=1.5 * change.max(), aspect="auto")
    for (row, column), value in np.ndenumerate(change.values):
        right.text(column, row, f"{value:.1f}", ha="center", va="center")
    right.set_xticks(range(change.sizes["bus"]), change.bus.values)
    right.set_yticks(range(len(FIRMS)), FIRMS)
    right.set(xlabel="bus", title="Mean price rise from one firm's best mark-up ($/MWh)")
    figure.savefig(out / "market-power.png", dpi=150)


if __name__ == "__main__":
    run(main)
