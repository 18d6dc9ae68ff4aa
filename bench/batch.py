"""The batch path under a user's own `vmap`, with gradients, and with costs that change.

    python -m bench.batch [games] [networks] [rts] [memory]

The networks are read from the folder that DIFFMARKET_DATA names (docs/data.md). `memory` reports
the peak of the whole process, so run it alone.
"""

from bench import harness  # isort: skip

import os
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import diffmarket as dm
from bench.baselines.dcopf import DcOpf
from bench.nodal import by_bus, each, gaps
from bench.nodal_inputs import OUTPUTS, read, scenarios
from diffmarket.formats.matpower import read_matpower

ROWS, HOURS = 16_000, 4_000
GRIDS = os.environ.get("BENCH_GRIDS", "118_ieee 300_ieee 1354_pegase").split()
NORMAL = {"distribution": "normal"}
RENEWABLES = {
    "conventional_slope": 2.0,
    "conventional_min_price": 10.0,
    "demand": NORMAL | {"mean": 100.0, "std": 30.0},
}


def game_studies():
    """A label, a market, an output, and the range of each parameter that changes by row."""
    market = dm.TwoStage(np.linspace(0.08, 0.15, 8), [0.2, 25.6, 106.6, 199.6], spot_charge=0.05)
    ranges = {"spot_charge": (0.03, 0.12), "cost[0]": (0.06, 0.1), "demand[3]": (150, 250)}
    yield "`TwoStage`, 8 firms", market, "welfare", ranges
    market = dm.Flexible(
        inflexible_cost=[1 / 3] * 4,
        flexible_cost=[2 / 3] * 4,
        oversupply_penalty=1.0,
        demand=NORMAL | {"mean": 1200.0, "std": 180.0},
        wind=NORMAL | {"mean": 250.0, "std": 75.0},
    )
    ranges = {"demand.mean": (1000, 1400), "wind.mean": (100, 400), "subsidy": (0, 30)}
    yield "`Flexible`, 8 firms", market, "production_cost", ranges
    market = dm.Renewables(**RENEWABLES, virtual_bidders=3)
    ranges = {"demand.std": (25, 40), "virtual_slope": (0, 2)}
    yield "`Renewables`, no suppliers", market, "welfare", ranges
    capacity = {"distribution": "uniform", "low": 0.0, "high": 60.0}
    market = dm.Renewables(
        **RENEWABLES, virtual_bidders="competitive", renewable_suppliers=2, capacity=capacity
    )
    ranges = {"demand.std": (25, 35), "capacity.high": (50, 70)}
    yield "`Renewables`, 2 suppliers", market, "welfare", ranges


def games():
    """Unordered rows, without the deviation search."""
    table = []
    for label, market, output, ranges in game_studies():
        if os.environ.get("BENCH_GAMES", "") not in label:
            continue
        rng = np.random.default_rng(0)
        rows = {name: rng.uniform(*ends, ROWS) for name, ends in ranges.items()}

        def one(row, market=market, output=output):
            return dm.solve(market.replace(row), verify=False).outputs[output]

        sweep = partial(dm.sweep, market, scenarios=rows, outputs=[output], verify=False)
        swept, _, expected = harness.warm(sweep)
        mapped, compiling, values = harness.warm(partial(jax.jit(jax.vmap(one)), rows))
        both = jax.jit(jax.vmap(jax.value_and_grad(one)))
        with_gradient, longer, (_, gradient) = harness.warm(partial(both, rows))
        np.testing.assert_allclose(values, expected[output], 1e-7)
        slopes = sweep(scenarios={name: x[:64] for name, x in rows.items()}, wrt=list(rows))
        for name, slope in gradient.items():
            np.testing.assert_allclose(slope[:64], slopes[f"d_{output}_d_{name}"], 1e-5, 1e-7)
        times = (f"{x / ROWS * 1e6:.3g} µs" for x in (swept, mapped, with_gradient))
        shares = (f"{swept / x:.2f}×" for x in (mapped, with_gradient))
        table.append([label, *times, *shares, f"{compiling:.0f} s, {longer:.0f} s"])
    header = ["market", "`sweep`", "`vmap`", "with gradient", "speed of `vmap`", "with gradient"]
    harness.print_table([*header, "compiling"], table)


def mapped_solve(market):
    def one(load):
        result = dm.solve(market.replace({"buses.load": load}))
        return result.status, result.production_cost, result.price

    return jax.jit(jax.vmap(one))


def with_fuel_prices(case, table):
    """Each unit burns one of three fuels, whose prices move by ±20% from hour to hour."""
    cost = case["gencost"][:, 5]
    factors = np.random.default_rng(1).uniform(0.8, 1.2, (len(table), 3))
    costs = cost * factors[:, np.arange(len(cost)) % 3]
    columns = {f"generators.cost_linear.{i + 1}": costs[:, i] for i in np.flatnonzero(cost)}
    return pd.concat([table, pd.DataFrame(columns)], axis=1), costs


def highs_with_costs(case):
    model = DcOpf(case)
    model.solve()

    def solve(hour):
        load, cost = hour
        model.highs.changeColsCost(len(cost), model.output.astype(np.int32), cost)
        return model.solve(load, flows=False)

    return solve


def beside(label, name, ours, compiling, theirs, count):
    times = f"{ours / count * 1e6:,.1f} µs", f"{theirs * 1e6:,.0f} µs"
    return [label, name, *times, f"{theirs * count / ours:.0f}×", f"{compiling:.0f} s"]


def print_networks(rows):
    harness.print_table(["work", "grid", "diffmarket", "HiGHS", "speed-up", "first call"], rows)


def networks():
    rows = []
    for name in GRIDS:
        case = read(name)
        market, table = dm.Nodal(case), scenarios(case, HOURS)
        loads, sweep = by_bus(case, table), partial(dm.sweep, market, outputs=OUTPUTS)
        theirs, answers = each(partial(DcOpf(case).solve, flows=False), loads)

        ours, first, swept = harness.warm(partial(sweep, scenarios=table))
        gaps(swept, answers)
        rows.append(beside("`sweep` over loads", name, ours, first, theirs, HOURS))

        work = partial(mapped_solve(market), jax.device_put(loads))
        ours, first, (status, cost, price) = harness.warm(work)
        assert np.all(status == "solved")
        np.testing.assert_allclose(cost, swept.production_cost, 1e-9)
        np.testing.assert_allclose(price, swept.price, 1e-7, 1e-7)
        rows.append(beside("`jit(vmap(solve))` over loads", name, ours, first, theirs, HOURS))

        work = partial(sweep, scenarios=table, outputs=["production_cost"], wrt=["lines.limit"])
        ours, first, slopes = harness.warm(work)
        np.testing.assert_allclose(slopes.production_cost, swept.production_cost, 1e-9)
        check_limit_slopes(case, loads[0], slopes["d_production_cost_d_lines.limit"].values[0])
        rows.append(beside("`sweep` with d cost / d limits", name, ours, first, theirs, HOURS))

        table, costs = with_fuel_prices(case, table)
        theirs, answers = each(highs_with_costs(case), list(zip(loads, costs, strict=True)))
        ours, first, swept = harness.warm(partial(sweep, scenarios=table))
        gaps(swept, answers)
        rows.append(beside("`sweep` over loads and fuel prices", name, ours, first, theirs, HOURS))
    print_networks(sorted(rows, key=lambda row: row[0]))


def check_limit_slopes(case, load, slopes):
    """Against a difference of HiGHS's costs, as all limits rise by their own small amounts."""
    change = np.random.default_rng(2).uniform(0, 1e-3, len(slopes))
    wider = case | {"branch": case["branch"] + change[:, None] * (np.arange(13) == 5)}
    difference = DcOpf(wider).solve(load).cost - DcOpf(case).solve(load).cost
    np.testing.assert_allclose(slopes @ change, difference, 1e-4)


def rts():
    """A year of the three regions' loads, each shared among its buses as in the case file."""
    data = Path(os.environ["DIFFMARKET_DATA"])
    case = read_matpower(data / "matpower/case_RTS_GMLC.m")
    regional = pd.read_csv(data / "rts-gmlc/DAY_AHEAD_regional_Load.csv")[["1", "2", "3"]]
    load, region = case["bus"][:, 2], case["bus"][:, 6].astype(int) - 1
    loads = regional.to_numpy()[:8760, region] * load / np.bincount(region, load)[region]
    # The case's units must all run, so the lightest hours are raised to their minimum output.
    least = 1.02 * case["gen"][case["gen"][:, 7] > 0, 9].sum()
    loads *= np.maximum(least / loads.sum(axis=1, keepdims=True), 1)
    table = pd.DataFrame(loads, columns=case["bus"][:, 0].astype(int))
    unit = f"generators.max.{case['gen'][:, 8].argmax() + 1}"
    theirs, answers = each(partial(DcOpf(case).solve, flows=False), loads)
    work = partial(dm.sweep, dm.Nodal(case), scenarios=table, outputs=OUTPUTS)
    swept = work()
    for hour, expected in enumerate(answers):
        np.testing.assert_allclose(swept.production_cost.values[hour], expected.cost, 1e-8)
        if not swept.kink.values[hour]:
            np.testing.assert_allclose(swept.price.values[hour], expected.price, 1e-6, 1e-6)
    ours, first, swept = harness.warm(partial(work, outputs=["price"], wrt=[unit]))
    # With piecewise-linear costs a price is a step function of a unit's size.
    assert (abs(swept[f"d_price_d_{unit}"]) < 1e-9).all()
    print_networks([beside("`sweep` with d price / d max", "RTS_GMLC", ours, first, theirs, 8760)])


def memory():
    case = read("1354_pegase")
    loads = jax.device_put(by_bus(case, scenarios(case, 100_000)))
    seconds, (status, _, price) = harness.seconds(partial(mapped_solve(dm.Nodal(case)), loads))
    assert np.all(status == "solved")
    held, peak = (loads.nbytes + price.nbytes) / 1e9, harness.peak_gigabytes()
    sizes = (f"{size:.2f} GB" for size in (peak, held, peak - held))
    header = ["scenarios", "time, with compiling", "peak memory", "input and output", "the rest"]
    harness.print_table(header, [[f"{len(loads):,}", f"{seconds:.1f} s", *sizes]])


if __name__ == "__main__":
    harness.print_machine()
    parts = {part.__name__: part for part in (games, networks, rts, memory)}
    for part in sys.argv[1:] or ["games", "networks", "rts"]:
        parts[part]()
