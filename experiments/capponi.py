"""Capponi, Iyengar, Yang and Bienstock: numerical examples of the propositions."""

import numpy as np
from matplotlib import pyplot as plt

import diffmarket as dm
from experiments.common import print_table, run

MARKET = {
    "conventional_slope": 2.0,
    "conventional_min_price": 10.0,
    "demand": {"distribution": "normal", "mean": 100.0, "std": 30.0},
}


def alignment(out, traders):
    print("Propositions 4 and 5: traders align prices, but not quantities. Mean demand is 100.\n")
    results = [
        dm.solve(dm.Renewables(**MARKET, virtual_bidders=n, virtual_slope=1)) for n in traders
    ]
    names = "spread", "load_day_ahead", "cleared_day_ahead"
    values = {name: [round(float(r.outputs[name]), 4) + 0.0 for r in results] for name in names}
    rows = [[name, *row] for name, row in values.items()]
    print_table(["virtual_bidders", *traders], [*rows, ["status", *(r.status for r in results)]])

    figure, (prices, quantities) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    labels = list(map(str, traders))
    prices.plot(labels, values["spread"], "o-")
    prices.set(xlabel="virtual traders", ylabel="day-ahead minus real-time price ($/MWh)")
    quantities.axhline(100, color="grey", linestyle=":", label="mean demand")
    quantities.plot(labels, values["cleared_day_ahead"], "o-", label="cleared day-ahead")
    quantities.plot(labels, values["load_day_ahead"], "o-", label="bought by the load")
    quantities.set(xlabel="virtual traders", ylabel="MW", ylim=(0, 105))
    quantities.legend(loc="lower left")
    save(figure, out / "capponi-alignment.png")


def stitched_curve(out):
    print("Propositions 1 and 2: suppliers follow one curve until each runs out of room.\n")
    capacities = np.array([50.0, 6.0, 22.0, 70.0, 38.0])
    market = dm.Renewables(
        conventional_slope=1.0,
        conventional_min_price=4.0,
        demand={"distribution": "normal", "mean": 130.0, "std": 45.0},
        renewable_suppliers=5,
        capacity={"distribution": "fixed", "values": capacities},
        day_ahead={"price": 12.0, "commitment": 10.0},
        net_demand=np.linspace(0, 220, 441),
    )
    result, rooms = dm.solve(market), np.maximum(capacities - 10, 0)
    rows = sorted(zip(rooms.tolist(), result.capacity_price.tolist(), strict=True))
    print_table(["room (MW)", "runs out at ($/MWh)"], rows)

    figure, (offers, clearing) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for i in np.argsort(-rooms):
        offers.plot(result.curve_price, result.curve_supply[:, i], label=f"room {rooms[i]:g} MW")
    offers.axvline(12, color="grey", linestyle=":", label="day-ahead price")
    offers.set(xlabel="real-time price ($/MWh)", ylabel="offer (MW)")
    offers.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    clearing.plot(market.net_demand, result.curve_price)
    clearing.set(xlabel="net demand (MW)", ylabel="real-time price ($/MWh)")
    save(figure, out / "capponi-curve.png")


def renewables_and_the_gap(verify):
    print("Propositions 6 to 8: renewables leave the gap open, and traders close it.\n")
    capacity = {"distribution": "uniform", "low": 0.0, "high": 60.0}
    market = dm.Renewables(**MARKET, renewable_suppliers=2, capacity=capacity)
    names = "price_day_ahead", "spread", "load_day_ahead", "bid_coefficient", "payment", "welfare"
    rows = []
    for traders in 0, "competitive":
        result = dm.solve(market.replace(virtual_bidders=traders), verify=verify)
        values = [round(float(result.outputs[name].mean()), 4) + 0.0 for name in names]
        rows.append([traders, result.status, *values])
    print_table(["virtual_bidders", "status", *names], rows)


def existence(out, traders, stds):
    print("Propositions 5, 7 and 8 assume an equilibrium. With narrow demand there is none.\n")
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    rows = []
    for count in traders:
        market = dm.Renewables(**MARKET | {"conventional_min_price": 0.0}, virtual_bidders=count)
        results = [dm.solve(market.replace({"demand.std": std})) for std in stds]
        failed = [i for i, result in enumerate(results) if result.status != "solved"]
        who = ", ".join(sorted({results[i].deviation.player for i in failed}))
        rows.append([count, stds[failed[-1] + 1], who, 100 * float(results[0].regret)])
        axes.plot(stds, [100 * result.regret for result in results], label=str(count))
    header = "virtual_bidders", "solved from demand.std", "who deviates", f"gain at {stds[0]:g} (%)"
    print_table(header, rows)
    axes.set(xlabel="standard deviation of demand (MW)", ylabel="best gain (% of the payment)")
    axes.legend(title="virtual traders")
    save(figure, out / "capponi-existence.png")


def save(figure, path):
    figure.savefig(path, dpi=130)
    plt.close(figure)


def main(out, small, data):
    few = [0, "competitive"]
    alignment(out, few if small else [0, 1, 2, 5, 10, 100, "competitive"])
    stitched_curve(out)
    renewables_and_the_gap(verify=not small)
    stds = np.linspace(5, 30, 11 if small else 51).tolist()
    existence(out, few[1:] if small else [1, 2, 5, "competitive"], stds)


if __name__ == "__main__":
    run(main)
