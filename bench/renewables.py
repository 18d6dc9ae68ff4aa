"""The renewables market beside SciPy, and with many suppliers.

Run as `python -m bench.renewables [conventional] [curve] [two] [many]`.
"""

import itertools
import sys

from bench import harness  # isort: skip

import numpy as np
import pandas as pd

import diffmarket as dm
from bench.baselines import renewables as baseline

DEMAND = {"distribution": "normal", "mean": 100.0, "std": 30.0}
COMMON = {"conventional_slope": 2.0, "conventional_min_price": 10.0, "demand": DEMAND}


def compare(label, sweep, outputs, reference, positions, tolerance):
    """One row. `reference()` solves the sweep's points at `positions`, which are neighbours."""
    ours, compiling, found = harness.warm(lambda: sweep(outputs=outputs, verify=False))
    theirs, _, expected = harness.warm(reference, repeats=2)
    assert (found.status == "unverified").all()
    size = found.status.size
    values = np.hstack([found[name].values.reshape(size, -1) for name in outputs])
    difference = np.max(abs(values[positions] - expected) / np.maximum(abs(expected), 1e-3))
    assert difference < tolerance, difference
    ours, theirs = ours / size * 1e6, theirs / len(positions) * 1e6
    times = f"{theirs:,.0f} µs", f"{ours:.3g} µs", f"{theirs / ours:,.0f}×"
    return label, f"{size:,}", *times, f"{compiling:.0f} s", f"{difference:.0e}"


def conventional():
    spreads, slopes = np.linspace(25, 40, 512), np.linspace(0, 2, 512)
    axes = {"demand.std": spreads, "virtual_slope": slopes}
    outputs = ["price_day_ahead", "price_real_time", "load_day_ahead", "cleared_day_ahead"]
    for exponent, slope in (1.0, 2.0), (0.5, 14.0):
        own = {"conventional_exponent": exponent, "conventional_slope": slope}
        market = dm.Renewables(**COMMON | own, virtual_bidders=3)

        def reference(exponent=exponent, slope=slope):
            rows = [(70.0,)]
            for std, beta in itertools.product(spreads[:2].tolist(), slopes.tolist()):
                given = slope, 10.0, exponent, 100.0, std, 3, beta
                rows.append(baseline.without_renewables(*given, near=rows[-1][-1]))
            return np.array(rows[1:])

        def sweep(market=market, **options):
            return dm.sweep(market, axes, **options)

        label = f"no renewables, η = {exponent:g}; `brentq` and `quad`"
        yield compare(label, sweep, outputs, reference, np.arange(1024), 1e-8)


def curve():
    net_demands = [10.0, 45.0, 80.0, 130.0, 170.0, 220.0]
    capacities = np.random.default_rng(0).uniform(12, 80, (65536, 5))
    market = dm.Renewables(
        conventional_slope=1.0,
        demand=DEMAND,
        renewable_suppliers=5,
        capacity={"distribution": "fixed", "values": capacities[0]},
        day_ahead={"price": 12.0, "commitment": 10.0},
        net_demand=net_demands,
    )
    table = pd.DataFrame(capacities, columns=[f"capacity.values[{i}]" for i in range(5)])

    def reference():
        found = (baseline.real_time(row - 10, 1.0, 12.0, net_demands) for row in capacities[:100])
        return np.array([np.concatenate(pair) for pair in found])

    def sweep(**options):
        return dm.sweep(market, scenarios=table, **options)

    label = "real time, 5 suppliers, 6 net demands; `solve_ivp`"
    yield compare(label, sweep, ["curve_price", "capacity_price"], reference, np.arange(100), 1e-5)


def two():
    spreads, highs = np.linspace(25, 35, 64), np.linspace(50, 70, 64)
    market = dm.Renewables(
        **COMMON,
        virtual_bidders="competitive",
        renewable_suppliers=2,
        capacity={"distribution": "uniform", "low": 0.0, "high": 60.0},
    )
    solver = baseline.TwoSuppliers(market.capacity_nodes)

    def reference():
        rows = [(32.0, 11.0, 26.0)]
        for high in highs:
            rows.append(solver.solve(2.0, 10.0, 100.0, spreads[0], high, rows[-1]))
        return np.array(rows[1:])[:, [0, 1, 1, 2]]

    def sweep(**options):
        return dm.sweep(market, {"demand.std": spreads, "capacity.high": highs}, **options)

    outputs = ["price_day_ahead", "commitment", "load_day_ahead"]
    label = "day-ahead, 2 suppliers; NumPy and `root`"
    yield compare(label, sweep, outputs, reference, np.arange(64), 1e-6)


def many():
    """A verified solve of the shipped example, with its 120 MW shared among more suppliers."""
    for count in 10, 20, 40:
        capacity = {"distribution": "uniform", "low": 0.0, "high": 120 / count}
        market = dm.Renewables(
            **COMMON, virtual_bidders="competitive", renewable_suppliers=count, capacity=capacity
        )
        spent, compiling, result = harness.warm(lambda own=market: dm.solve(own), 1)
        assert result.status == "solved"
        first = {name: np.ravel(value)[0] for name, value in result.outputs.items() if value.size}
        estimates = [
            f"{first[x]:.3f} ± {first[x + '_error']:.3f}" for x in ("price_day_ahead", "commitment")
        ]
        yield count, f"{spent:.1f} s", f"{compiling:.0f} s", *estimates


if __name__ == "__main__":
    harness.print_machine()
    asked = sys.argv[1:] or ["conventional", "curve", "two", "many"]
    if parts := [part for part in (conventional, curve, two) if part.__name__ in asked]:
        header = "task; baseline", "points", "baseline", "diffmarket", "speed-up", "compile"
        harness.print_table([*header, "differ by"], (row for part in parts for row in part()))
    if "many" in asked:
        harness.print_table(["suppliers", "a solve", "compiling", "price", "commitment"], many())
