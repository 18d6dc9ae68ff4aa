"""`VirtualBidding` beside HiGHS and SciPy. Needs DIFFMARKET_DATA; see docs/data.md."""

from bench import harness  # isort: skip

import argparse
import contextlib
import os
from pathlib import Path

import jax
import numpy as np
from scipy import optimize

import diffmarket as dm
from bench.baselines.virtual_bidding import TwoSettlements
from diffmarket.formats.matpower import read_matpower
from diffmarket.markets.virtual_bidding import clearing
from diffmarket.solvers.xla.compiling import QUICK_TO_COMPILE, tuned
from experiments.kim_new_england import evening_loads

#: SciPy has the same profit when it is within this share of it.
SAME = 1e-4
SEARCHES = {
    "DIRECT": lambda f, box, seed: optimize.direct(f, box, maxfun=10**6, maxiter=10**6, len_tol=0),
    "dual annealing": lambda f, box, seed: optimize.dual_annealing(f, box, rng=seed),
    "differential evolution": lambda f, box, seed: optimize.differential_evolution(
        f, box, rng=seed, popsize=5, tol=0, polish=False
    ),
    "Powell": lambda f, box, seed: _restarts(f, box, seed, "Powell"),
    "Nelder-Mead": lambda f, box, seed: _restarts(f, box, seed, "Nelder-Mead"),
}


class System:
    """A grid and its scenarios, as a market and as HiGHS models."""

    def __init__(self, name, path, loads):
        self.name, self.case, self.loads = name, read_matpower(path), loads
        self.ids = self.case["bus"][:, 0].astype(int)

    def market(self, **keys):
        common = {"real_time_slope_factor": 2, "day_ahead_load": "scenario-mean"}
        return dm.VirtualBidding(self.case, scenarios={"load": self.loads}, **common, **keys)

    def highs(self, buses):
        """The trader's expected profit as a function of its bids at `buses`."""
        oracle = TwoSettlements(self.case, self.loads, 2, self.loads.mean(axis=0), hot=True)
        injection = 1.0 * (self.ids[:, None] == np.array(buses))
        return lambda bids: oracle.objective(injection @ bids)

    def quick(self, buses):
        """The same by diffmarket's own clearing, so that SciPy can afford long searches."""
        auctions, books = _model(self.market(fixed_bid={}))
        injection = 1.0 * (self.ids[:, None] == np.array(buses))
        region, probability = clearing.Cleared.blank(auctions).region, books.preferences.probability

        def profit(bids):
            nonlocal region
            value, ok, region = _profit(auctions, probability, injection @ bids, region)
            return float(value) if ok else -np.inf

        return profit


_model = jax.jit(dm.VirtualBidding._model)


@tuned(QUICK_TO_COMPILE)
def _profit(auctions, probability, bid, region):
    found = clearing.clear(auctions.with_positions(bid), region)
    return bid @ auctions.payoffs(found.dual) @ probability, found.ok, found.region


def new_england(data, copies=1):
    loads = np.tile(evening_loads(data), (copies, 1))
    if copies > 1:
        loads *= np.random.default_rng(0).uniform(0.99, 1.01, loads.shape)
    return System("76 units", data / "isone" / "case8_isone_19_1.m", loads)


def reliability_test_system(data):
    """The heavily loaded 73-bus grid, with loads at 95% ± 2% together and ± 2% each."""
    path, random = data / "pglib/api/pglib_opf_case73_ieee_rts__api.m", np.random.default_rng(0)
    factors = 0.95 + random.uniform(-0.02, 0.02, (100, 1)) + random.uniform(-0.02, 0.02, (100, 73))
    return System("73 buses", path, read_matpower(path)["bus"][:, 2] * factors)


def mesh(data, options):
    """Expected profit at 256 bids. HiGHS clears a run of neighbouring bids, starting hot."""
    bids, rows = np.linspace(-600, 600, 256), []
    for copies in 1, 10:
        system = new_england(data, copies)
        market = system.market(fixed_bid={})
        own, compiling, found = harness.warm(
            lambda market=market: dm.sweep(
                market, {"fixed_bid.6": bids}, outputs=["trader_profit"]
            ),
            repeats=3 if copies == 1 else 1,
        )
        row = [len(system.loads), f"{own:.3f} s", f"{compiling:.0f} s"]
        if copies == 1:
            profit, size = system.highs([6]), options.highs_bids // 4
            theirs = 0.0
            for run in np.arange(256).reshape(4, -1)[:, -size:]:
                profit(bids[run[:1] - 1])
                time, values = harness.seconds(lambda r=run, f=profit: [f(bids[[i]]) for i in r])
                np.testing.assert_allclose(found.trader_profit[run], values, rtol=1e-6)
                theirs += time * 64 / size
            row += [f"{theirs:.1f} s", f"{theirs / own:.0f}×"]
        rows.append(row + ["", ""] * (copies > 1))
    harness.print_table(["scenarios", "256 bids", "compiling", "HiGHS", "speed-up"], rows)


class Enough(Exception):
    pass


def _restarts(loss, box, seed, method):
    """Local searches from random points of the box, at random distances from no bid."""
    random, (low, high) = np.random.default_rng(seed), np.transpose(box)
    while True:
        start = random.uniform(low, high) * random.random()
        optimize.minimize(loss, start, method=method, bounds=box)


def _around(start):
    """Nelder-Mead from a given bid."""
    return lambda f, box, seed: optimize.minimize(f, start, method="Nelder-Mead", bounds=box)


def search(method, profit, box, seed, budget, target, stop=False):
    """A search's best profit and bid, and the evaluations it took to reach `target`, or all."""
    seen = []

    def loss(bids):
        seen.append((profit(bids), np.array(bids)))
        if (stop and seen[-1][0] >= target) or len(seen) == budget:
            raise Enough
        # Bids that do not clear lead back towards no bid.
        return -seen[-1][0] if np.isfinite(seen[-1][0]) else 1e6 * (1 + np.linalg.norm(bids))

    with contextlib.suppress(Enough):
        SEARCHES.get(method, method)(loss, box, seed)
    needed = next((i + 1 for i, (value, _) in enumerate(seen) if value >= target), len(seen))
    return *max(seen, key=lambda pair: pair[0]), needed


def one_bus(data, options):
    """The whole optimal bid. SciPy is told the answer, and stops as soon as it has it."""
    system, rows = new_england(data), []
    market = system.market(bid_buses=[6], bid_limit=600)
    own, compiling, result = harness.warm(lambda: dm.solve(market))
    target, profit = float(result.trader_profit) * (1 - SAME), system.highs([6])
    np.testing.assert_allclose(profit(result.bids), result.trader_profit, rtol=1e-6)
    quick, box = system.quick([6]), [(-600, 600)]
    runs = {
        name: [search(name, quick, box, seed, 200, target, True)[2] for seed in range(5)]
        for name in SEARCHES
    }
    needs = {name: int(np.median(counts)) for name, counts in runs.items()}
    print("Median evaluations over five seeds, at most 200:", needs, "\n")
    for name in sorted(needs, key=needs.get):
        seed = runs[name].index(needs[name])
        theirs, (_, _, count) = harness.seconds(
            lambda name=name, seed=seed: search(name, profit, box, seed, 200, target, True)
        )
        times = f"{own:.3f} s", f"{compiling:.0f} s", f"{name}, {count} bids, {theirs:.1f} s"
        rows.append([90, f"{result.trader_profit:.2f}", *times, f"{theirs / own:.0f}×"])
    if options.large:
        larger = new_england(data, 10).market(bid_buses=[6], bid_limit=600)
        own, compiling, result = harness.warm(lambda: dm.solve(larger), repeats=1)
        rows.append(
            [900, f"{result.trader_profit:.2f}", f"{own:.3f} s", f"{compiling:.0f} s", "", ""]
        )
    header = ["scenarios", "profit", "solve", "compiling", "SciPy over HiGHS", "speed-up"]
    harness.print_table(header, rows)


def many_buses(system, buses, limit, options):
    """The answer beside the best of 20 seeded SciPy searches. HiGHS confirms both profits."""
    market = system.market(bid_buses=buses, bid_limit=limit)
    own, compiling, result = harness.warm(lambda: dm.solve(market), repeats=1)
    assert result.status == "solved", result.message
    print(f"{system.name}: {result.trader_profit:.2f} in {own:.1f} s at", result.bids, flush=True)
    quick, box, names = system.quick(buses), [(-limit, limit)] * len(buses), list(SEARCHES)
    target = float(result.trader_profit) * (1 + 1e-3)
    chosen = ["DIRECT", *np.resize(names[1:], 19)]
    same = float(result.trader_profit) * (1 - SAME)
    runs = [search(name, quick, box, i, options.budget, same) for i, name in enumerate(chosen)]
    best, bids, _ = max(runs, key=lambda run: run[0])
    # Searches from afar may all fall short, so one more starts at the answer itself.
    near = search(_around(result.bids), quick, box, 0, options.budget, same)[0]

    profit, needs = system.highs(buses), [run[2] for run in runs]
    np.testing.assert_allclose(profit(bids), best, rtol=1e-5)
    each, again = harness.seconds(lambda: profit(np.asarray(result.bids)))
    np.testing.assert_allclose(again, result.trader_profit, rtol=1e-5)
    each = min(each, harness.seconds(lambda: profit(np.asarray(result.bids) * 0.999))[0])
    row = {
        "grid": system.name,
        "bids": len(buses),
        "profit": f"{result.trader_profit:.2f}",
        "solve": f"{own:.1f} s",
        "compiling": f"{compiling:.0f} s",
        "best of 20 searches": f"{best:.2f}",
        "search from the answer": f"{near:.2f}",
        "bids to the same profit, fewest": f"{'' if best >= same else 'over '}{min(needs)}",
        "median": np.median(needs),
        "one bid by HiGHS": f"{each:.3f} s",
    }
    harness.print_table(list(row), [row.values()])
    print(*result.notes, sep="\n")
    assert max(best, near) <= target, "SciPy found a better bid"


def zones(data, options):
    many_buses(new_england(data), list(range(1, 9)), 600, options)


def pglib(data, options):
    system = reliability_test_system(data)
    buses = np.random.default_rng(0).choice(system.ids, 10, replace=False).tolist()
    many_buses(system, buses, 50, options)


def main():
    parts = {part.__name__: part for part in (mesh, one_bus, zones, pglib)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--budget", type=int, default=1000, help="evaluations a SciPy search")
    parser.add_argument("--highs-bids", type=int, default=32, help="mesh bids that HiGHS clears")
    parser.add_argument("--large", action="store_true", help="time one_bus at 900 scenarios too")
    options = parser.parse_args()
    if not os.environ.get("DIFFMARKET_DATA"):
        parser.error("set DIFFMARKET_DATA; see docs/data.md")
    harness.print_machine()
    for name in options.parts or parts:
        parts[name](Path(os.environ["DIFFMARKET_DATA"]), options)
    print(f"Peak memory: {harness.peak_gigabytes():.1f} GB")


if __name__ == "__main__":
    main()
