"""Kim, Welfare Impacts of Optimal Virtual Bidding in a Multi-Settlement Electricity Market with
Transmission Line Congestion (2018): chapters 3, 5 and 6, published beside recomputed."""

import matplotlib.pyplot as plt
import numpy as np

import diffmarket as dm
from experiments import kim_new_england
from experiments.common import print_table, run

CHANGES = {
    "consumers": "consumer_surplus_change",
    "producers": "producer_surplus_change",
    "trader": "trader_profit",
    "rent": "congestion_rent_change",
    "welfare": "welfare_change",
}
#: Table 5.19, and the uncongested row of Table 5.17: consumers, producers, trader.
PUBLISHED = {
    "two buses, uncongested": (-1147, 400, 5),
    "two buses": (-2103, 439, 15),
    "generation divide": (-2123, 444, 15),
    "load divide": (-2256, 503, 13),
    "generation and load divide": (-2123, 473, 14),
}
#: Tables 5.6 and 5.9: lines 1-2, 1-3 and 2-3.
LOAD_DIVIDE, GENERATION_DIVIDE = [0.1, 0.0465, 0.1], [0.005, 0.1, 2.0]


def solved(market, table):
    """One sweep over a table given as rows of changes."""
    columns = {key: np.array([row[key] for row in table], float) for key in table[0]}
    return dm.sweep(market, scenarios=columns)


def one_bus(out, small):
    """Chapter 3: the bid changes sign at a mean deviation of δ, and Theorems 2 and 3 run out."""
    market = dm.VirtualBidding(
        buses={"id": [1], "load": [200]},
        generators={"bus": [1], "cost_quadratic": [0.5]},
        scenarios={"half_width": [20], "points": 200 if small else 1000},
        bid_limit=20,
    )
    means = np.linspace(-12, 6, 10 if small else 37)
    factors = np.append(2, np.linspace(5, 70, 14 if small else 66))
    table = [{"scenarios.mean.1": mean, "real_time_slope_factor": 2} for mean in means]
    table += [{"scenarios.mean.1": 0, "real_time_slope_factor": k} for k in factors]
    both = solved(market, table)
    by_mean = both.isel(scenario=slice(len(means)))
    by_factor = both.isel(scenario=slice(len(means), None))

    u, v = 20 + means, 20 - means
    a, b, c = 0.5, u + 0.5 * v, u**2 - 0.5 * v**2
    formula = (np.sqrt(4 * b**2 - 3 * a * c) - 2 * b) / (3 * a)
    threshold = -20 * (1 - 0.5**0.5) / (1 + 0.5**0.5)

    def crossing(x, y):
        i = np.flatnonzero(np.diff(np.sign(y)))[-1]
        return float(x[i] - y[i] * (x[i + 1] - x[i]) / (y[i + 1] - y[i]))

    bids = by_mean.virtual_bid.values
    consumers, producers = (by_factor[CHANGES[who]].values for who in ("consumers", "producers"))
    print("Chapter 3: one bus, load 200 ± 20 MW\n")
    print_table(
        ["result", "dissertation", "recomputed"],
        [
            ["bid at mean 0, k = 2", np.interp(0, means, formula), float(by_factor.virtual_bid[0])],
            ["largest gap from the formula for V*", 0, abs(bids - formula).max()],
            ["mean at which the bid changes sign", threshold, crossing(means, bids)],
            ["consumers lose for k up to", 37, crossing(factors, consumers)],
            ["producers gain for k up to", 45, crossing(factors, producers)],
        ],
    )
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(means, formula, label="Kim's V*")
    left.plot(means, bids, ".", label="global search")
    left.axvline(threshold, color="grey", linestyle=":", label="δ")
    left.set(xlabel="mean deviation of load (MW)", ylabel="optimal bid (MW)")
    for who in "consumers", "producers", "trader", "welfare":
        right.plot(factors, by_factor[CHANGES[who]], label=who)
    right.set(xlabel="real-time slope factor k", ylabel="change from no bids ($/h)")
    for axes in left, right:
        axes.axhline(0, color="black", linewidth=0.5)
        axes.legend()
    figure.savefig(out / "kim-one-bus.png", dpi=150)


def two_buses(points):
    return dm.VirtualBidding(
        buses={"id": [1, 2], "load": [200, 200]},
        lines={"from": [1], "to": [2], "reactance": [0.1]},
        generators={"bus": [1, 2], "cost_quadratic": [0.5, 1.25]},
        real_time_slope_factor=2,
        scenarios={"half_width": [10, 10], "points": points},
        bid_limit=15,
    )


def three_buses():
    return dm.VirtualBidding(
        buses={"id": [1, 2, 3], "load": [160, 200, 40]},
        lines={"from": [1, 1, 2], "to": [2, 3, 3], "reactance": LOAD_DIVIDE},
        generators={"bus": [1, 2, 3], "cost_quadratic": [0.5, 1.25, 10]},
        real_time_slope_factor=2,
        scenarios={"half_width": [8, 10, 2], "points": 3},
        bid_limit=15,
    )


def network(load, slopes, reactance, limit=None):
    """The changes that make one network, and the flow on line 1-2 without limits or bids.

    Supply is `slopes` MW per $/MWh. By default the limit is 80% of that flow.
    """
    load, slopes = np.array(load, float), np.array(slopes, float)
    net = slopes * load.sum() / slopes.sum() - load
    flow = net[0]
    if len(load) == 3:
        flow = (net[0] * (reactance[1] + reactance[2]) + net[2] * reactance[2]) / sum(reactance)
    changes = {
        "buses.load": load,
        "scenarios.half_width": 0.05 * load,
        "generators.cost_quadratic": 0.5 / np.where(slopes > 0, slopes, 1),
        "generators.max": np.where(slopes > 0, np.inf, 0),
        "lines.reactance": reactance,
        "lines.limit": [limit or 0.8 * abs(flow), np.inf, np.inf][: len(reactance)],
    }
    return changes, flow


def fixed_networks(out):
    """Tables 5.3 to 5.14 and 5.20."""
    limits = [75, 80, 84, 86, 88, 90, 92, 94, 95]
    built = [network([200, 200], [1, 0.4], [0.1], limit) for limit in limits]
    two = solved(two_buses(5), [changes for changes, _ in built])
    divided = {
        "load divide": ([160, 200, 40], [1, 0.4, 0], LOAD_DIVIDE, (95, 75, 50)),
        "generation divide": ([200, 200, 0], [0.95, 0.4, 0.05], GENERATION_DIVIDE, (95, 75)),
    }
    cases = [
        (name, limit, *network(*spec[:3], limit))
        for name, spec in divided.items()
        for limit in spec[3]
    ]
    three = solved(three_buses(), [case[2] for case in cases])

    flows = {"two buses": built[0][1]} | {name: flow for name, _, _, flow in cases}
    print("Tables 5.3, 5.6 and 5.9: flow on line 1-2 without a limit, MW\n")
    print_table(["network", "dissertation", "recomputed"], [[k, 86, v] for k, v in flows.items()])

    def row(name, limit, point):
        bids = ", ".join(f"{bid:.2f}" for bid in point.bid.values)
        by_bus = [point[f"{CHANGES[who]}_by_bus"].values[:2] for who in ("consumers", "producers")]
        totals = [round(float(point[output]), 2) for output in CHANGES.values()]
        return [name, limit, bids, *totals, *(f"{a:.0f}, {b:.0f}" for a, b in by_bus)]

    rows = [row("two buses", limit, two.isel(scenario=i)) for i, limit in enumerate(limits)]
    rows += [row(*case[:2], three.isel(scenario=i)) for i, case in enumerate(cases)]
    print("Tables 5.10 to 5.14 and 5.20. The dissertation gives signs: consumers lose, producers")
    print("and the trader gain, their sum falls, and congestion enlarges all of it at the sink.\n")
    sides = ["consumers at source, sink", "producers at source, sink"]
    print_table(["network", "limit", "bids", *CHANGES, *sides], rows)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.plot(limits, two.bid.transpose("scenario", "bus"), ".-", label=["source", "sink"])
    left.set(xlabel="line limit (MW)", ylabel="optimal bid (MW)")
    for who in "consumers", "producers", "rent":
        right.plot(limits, two[CHANGES[who]], ".-", label=who)
    right.set(xlabel="line limit (MW)", ylabel="change from no bids ($/h)")
    for axes in left, right:
        axes.axhline(0, color="black", linewidth=0.5)
        axes.legend()
    figure.savefig(out / "kim-two-buses.png", dpi=150)


def random_networks(small):
    """Tables 5.17 and 5.19, the latter being the loop-flow results of section 5.3.3."""
    random, draws = np.random.default_rng(0), 8 if small else 100
    tables = {name: [] for name in PUBLISHED}
    for first, second in 200 * random.uniform(0.3, 3, (draws, 2)):
        stays, supplies = random.uniform(0.1, 1, 2)
        whole, split = [first, second, 0], [first * stays, second, first * (1 - stays)]
        slopes = [supplies, 0.4, 1 - supplies]
        # No positive reactances give every version the same flow, so each keeps its own table's.
        versions = (
            ([first, second], [1, 0.4], [0.1], np.inf),
            ([first, second], [1, 0.4], [0.1]),
            (whole, slopes, GENERATION_DIVIDE),
            (split, [1, 0.4, 0], LOAD_DIVIDE),
            (split, slopes, GENERATION_DIVIDE),
        )
        for table, version in zip(tables.values(), versions, strict=True):
            table.append(network(*version)[0])
    rows = []
    for name, table in tables.items():
        market = two_buses(5 if small else 10) if name.startswith("two") else three_buses()
        found = solved(market, table)
        found = found.isel(scenario=(found.status == "solved").values)
        samples = [found[output].values for output in CHANGES.values()]
        means = [f"{x.mean():.1f} ± {x.std(ddof=1) / len(x) ** 0.5:.1f}" for x in samples]
        rises = float((found[CHANGES["consumers"]] + found[CHANGES["producers"]] > 0).mean())
        published = ", ".join(map(str, PUBLISHED[name]))
        rows.append([name, len(found.scenario), published, *means, f"{rises:.0%}"])
    print(f"Tables 5.17 and 5.19: means and standard errors over {draws} draws, $/h\n")
    header = ["network", "solved", "dissertation: consumers, producers, trader", *CHANGES]
    print_table([*header, "consumers + producers gain (dissertation: 0%)"], rows)


def main(out, small, data):
    one_bus(out, small)
    fixed_networks(out)
    random_networks(small)
    if data is None:
        print("Chapter 6 is skipped: it needs --data with the isone/ files; see docs/data.md.")
        return
    kim_new_england.fitted_costs(out, small, data)
    kim_new_england.simulation(out, small, data)


if __name__ == "__main__":
    run(main)
