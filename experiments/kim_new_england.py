"""Chapter 6 of Kim's dissertation: the 8-zone New England test system."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import diffmarket as dm
from experiments.common import print_table

ZONES = "CT", "ME", "NEMASSBOST", "NH", "RI", "SEMASS", "VT", "WCMASS"
#: Tables 6.3 and 6.4: capacity, baseload capacity, then (exponential, a, b) for all units and for
#: peakers. The fits are total costs, a (exp(b g) - 1) or a g + b g². VT has no peakers.
FITS = np.array(
    [
        [5694.6, 2860.4, 1, 5715, 0.0008, 0, 42, 0.0454],
        [5321.4, 311.8, 1, 18294, 0.0007, 1, 22301, 0.0007],
        [2247.6, 1339.4, 1, 5037, 0.0010, 0, 14, 0.0265],
        [5026.1, 1099.5, 1, 5274, 0.0009, 1, 7749, 0.0010],
        [2962.7, 684.7, 1, 13174, 0.0011, 0, 14, 0.0474],
        [620.2, 620.2, 0, 11, 0.0002, 0, 11, 0.0002],
        [1227.7, 144.4, 1, 13061, 0.0025, 1, 22917, 0.0024],
    ]
).T
CAPACITY, BASELOAD, ALL, PEAKERS = FITS[0], FITS[1], FITS[2:5], FITS[5:]
#: MW at each zone. The dissertation states no limit. This one binds in most feasible draws.
BID_LIMIT = 100
#: Table 6.8: consumers, producers, trader.
BY_PLACE = {
    "source": (-523, 930, 7),
    "sink": (-2229, 1680, 67),
    "both": (-888, 346, 18),
    "other": (-765, 730, 15),
}


def evening_loads(data):
    """MW in hour 19 of 90 days, by zone."""
    tables = [pd.read_csv(data / "isone" / "load" / f"{zone}.csv") for zone in ZONES]
    return np.column_stack([table[table.Hours == 19].iloc[:, 2] for table in tables]).astype(float)


def cost(fit, output):
    exponential, a, b = fit
    return jnp.where(
        exponential, a * jnp.expm1(exponential * b * output), (a + b * output) * output
    )


def marginal(fit, output):
    exponential, a, b = fit
    return jnp.where(exponential, a * b * jnp.exp(exponential * b * output), a + 2 * b * output)


def supply(fit, price):
    exponential, a, b = fit
    return jnp.where(
        exponential, jnp.log(jnp.maximum(price, 1e-9) / (a * b)) / b, (price - a) / (2 * b)
    )


def dispatch(ahead, later):
    """The zones' schedules, outputs and costs at two prices, pasted as in Appendix C.3."""
    schedule = jnp.clip(supply(ALL, ahead), 0, CAPACITY)
    running = jnp.maximum(schedule - BASELOAD, 0)
    shift = marginal(ALL, schedule) - marginal(PEAKERS, running)
    raised = schedule + supply(PEAKERS, later - shift) - running
    output = jnp.clip(jnp.where(later > ahead, raised, supply(ALL, later)), 0, CAPACITY)
    extra = jnp.maximum(output - schedule, 0)
    peaking = shift * extra + cost(PEAKERS, running + extra) - cost(PEAKERS, running)
    return schedule, output, cost(ALL, output - extra) + peaking


def imbalances(prices, parameters):
    """Two auctioneers, each of whom wants supply to meet its own market's load."""
    schedule, output, _ = dispatch(*prices)
    ahead = schedule.sum() + parameters["bid"] - parameters["forecast"]
    return -(jnp.stack([ahead, output.sum() - parameters["load"]]) ** 2)


def fitted_costs(out, small, data):
    """Table 6.5, on the dissertation's own costs, which `VirtualBidding` does not offer."""
    loads = evening_loads(data).sum(axis=1)
    forecast, bids = loads.mean(), -np.arange(0.0, 101, 10 if small else 1)
    parameters = {"bid": 0.0, "forecast": forecast, "load": forecast}
    game = dm.Game(imbalances, [90.0, 95.0], lower=20.0, upper=400.0, parameters=parameters)
    found = dm.sweep(game, {"bid": bids, "load": loads}, outputs=["strategy"])
    if not (found.status == "solved").all():
        raise RuntimeError("a market of Table 6.5 did not clear")
    ahead, later = found.strategy.transpose("player", "bid", "load").values
    costs = np.asarray(dispatch(ahead[..., None], later[..., None])[2]).sum(axis=-1).mean(axis=1)
    trader = bids * (ahead - later).mean(axis=1)
    payment = (ahead * forecast + later * (loads - forecast)).mean(axis=1)
    consumers, saved = payment[0] - payment, costs[0] - costs
    producers = saved - consumers - trader

    def row(name, i):
        return [name, bids[i], *(round(x[i], 1) for x in (consumers, producers, trader, saved))]

    print(f"Table 6.5: no congestion. Day-ahead clears at {ahead[0, 0]:.2f} $/MWh without bids\n")
    print_table(
        ["", "bid", "consumers", "producers", "trader", "cost saved"],
        [
            ["dissertation", -10, -2667, 2580, 26, -2667 + 2580 + 26],
            row("recomputed at that bid", list(bids).index(-10)),
            row("recomputed optimum", trader.argmax()),
        ],
    )
    figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
    axes.plot(bids, trader, label="recomputed")
    axes.plot(-10, 26, "o", label="Table 6.5")
    axes.set(xlabel="bid (MW)", ylabel="trader's expected profit ($/h)")
    axes.legend()
    figure.savefig(out / "kim-table-6-5.png", dpi=150)


def zonal_tables(data, load):
    """The 12 lines, and one unit a zone: its capacity, its cheapest offer, its cost when full."""
    number = {zone: i + 1 for i, zone in enumerate(ZONES)}
    lines = pd.read_csv(data / "isone" / "gridDetails.csv")
    units = pd.read_csv(data / "isone" / "generator_data.csv").iloc[:, [1, 2, -2, -1]].dropna()
    units.columns = ["zone", "size", "a", "b"]
    units["full"] = units["size"] * (units.a + units.b * units["size"])
    zones = units.groupby(units.zone.str.strip().map(number))
    size, cheapest = zones["size"].sum(), zones.a.min()
    return {
        "buses": {"id": list(number.values()), "load": load},
        "lines": {
            "from": lines.iloc[:, 1].map(number).values,
            "to": lines.iloc[:, 2].map(number).values,
            "reactance": lines.iloc[:, -1].values,
        },
        "generators": {
            "bus": size.index.values,
            "max": size.values,
            "cost_linear": cheapest.values,
            "cost_quadratic": ((zones.full.sum() / size - cheapest) / size).values,
        },
    }


def simulation(out, small, data):
    """Tables 6.7 and 6.8 in kind: random loads and line limits, with quadratic zonal costs."""
    loads, random, draws = evening_loads(data), np.random.default_rng(0), 30 if small else 1000
    tables = zonal_tables(data, loads.mean(axis=0))
    scaled = loads * random.uniform(0.8, 1.2, (draws, 1, len(ZONES)))
    free = dm.sweep(dm.Nodal(**tables), scenarios={"buses.load": scaled.mean(1)}, outputs=["flow"])
    flows = abs(free.flow.transpose("scenario", "line").values)
    limits = flows * random.uniform(0.5, 2, flows.shape)
    market = dm.VirtualBidding(
        **tables,
        real_time_slope_factor=2,
        scenarios={"load": loads},
        day_ahead_load="scenario-mean",
        bid_limit=BID_LIMIT,
    )
    found = dm.sweep(market, scenarios={"scenarios.load": scaled, "lines.limit": limits})
    counts = pd.Series(np.asarray(found.status.values, str)).value_counts().to_dict()
    found = found.isel(scenario=(found.status == "solved").values).transpose("scenario", ...)

    # A line is congested if it binds in some real-time scenario, in the direction that it binds.
    forward, backward = (sign * found.shadow_price_real_time.values > 1e-9 for sign in (1, -1))
    start, end = (tables["lines"][key][:, None] == tables["buses"]["id"] for key in ("from", "to"))
    source, sink = forward @ start | backward @ end, forward @ end | backward @ start
    congested = (forward | backward).any(axis=1)
    print(f"Section 6.2: {draws} draws, {counts}; {congested.sum()} congested, on", end=" ")
    print(f"{(forward | backward).sum()} lines in all.")
    print("The dissertation has 865 infeasible of 1000, and 130 congested on 326 lines.\n")

    shares = np.stack(
        [
            found.consumer_surplus_change_by_bus,
            found.producer_surplus_change_by_bus,
            found.bid * found.spread,
        ]
    )[:, congested]
    source, sink = source[congested], sink[congested]
    places = source & ~sink, sink & ~source, source & sink, ~source & ~sink
    samples = {"network": shares.sum(axis=2)}
    samples |= {name: shares[:, at] for name, at in zip(BY_PLACE, places, strict=True) if at.any()}
    published = {"network": (-6121, 5108, 123), **BY_PLACE}
    print(
        "Tables 6.7 and 6.8: mean change in $/h for the network or a bus, and how often it rises\n"
    )
    print_table(
        ["place", "cases", "dissertation", "consumers", "producers", "trader"],
        [
            [name, sample.shape[1], ", ".join(map(str, published[name]))]
            + [f"{x.mean():.0f} ({(x > 0).mean():.0%})" for x in sample]
            for name, sample in samples.items()
        ],
    )
    for name in "congestion_rent_change", "welfare_change":
        change = found[name].values[congested]
        print(f"{name}: mean {change.mean():.0f} $/h, positive in {(change > 0).mean():.0%}")

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    names = list(samples)[1:]
    for i, who in enumerate(["consumers", "producers", "trader"]):
        means = [samples[name][i].mean() for name in names]
        axes.bar(np.arange(len(names)) + 0.25 * (i - 1), means, 0.25, label=who)
    axes.set_xticks(range(len(names)), names)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set(xlabel="place beside the congested lines", ylabel="mean change at a bus ($/h)")
    axes.legend()
    figure.savefig(out / "kim-new-england.png", dpi=150)
