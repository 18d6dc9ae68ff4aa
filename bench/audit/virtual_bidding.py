"""Seeded random virtual-bidding studies, each checked against HiGHS.

Every answer is cleared again and tried against nearby and distant deviations, and every tenth
against a mesh with Nelder-Mead. Half the studies are solved in units up to 1000 times too large or
too small, while HiGHS always sees MW and $/MWh. With `--outages` the scenarios also switch lines
and a unit out and move units' limits, and every auction may shed and spill.
"""

from bench import harness  # isort: skip

import argparse
from collections import Counter

import numpy as np

import diffmarket as dm
from bench.baselines.own_grids import changed, with_relief
from bench.baselines.virtual_bidding import SolverFailure, TwoSettlements, brute_force, case_of

RELIEF = "shortage_price", "surplus_price"
KINDS = {
    "one trader": {"bid_buses": [2, 4]},
    "CVaR, with a path": {"bid_buses": [2], "bid_paths": [[1, 4]]},
    "three traders": {"bid_buses": [2, 4], "virtual_bidders": 3},
    "competitive": {"bid_buses": [2, 4], "virtual_bidders": "competitive"},
}


def draw(random, kind):
    """Four meshed buses and five units, some flat and some capped, under six scenarios."""
    load = random.uniform(20, 150, 4)
    flat = random.random(5) < random.choice([0, 0.4, 1], p=[0.5, 0.4, 0.1])
    study = {
        "buses": {"id": [1, 2, 3, 4], "load": load},
        "lines": {
            "from": [1, 2, 3, 4, 1],
            "to": [2, 3, 4, 1, 3],
            "reactance": random.uniform(0.03, 0.3, 5),
            "limit": np.where(random.random(5) < 0.5, random.uniform(15, 90, 5), np.inf),
        },
        "generators": {
            "bus": [1, 1, 2, 3, 4],
            "cost_linear": random.uniform(0, 60, 5),
            "cost_quadratic": np.where(flat, 0, 10 ** random.uniform(-2.5, 0, 5)),
            "min": np.where(random.random(5) < 0.2, random.uniform(0, 20, 5), 0),
            "max": np.where(random.random(5) < 0.7, random.uniform(60, 220, 5), np.inf),
        },
        "real_time_slope_factor": 1 + random.exponential(2, 5) * (random.random() < 0.9),
        "scenarios": {
            "load": load * (1 + random.uniform(0.02, 0.2) * random.normal(size=(6, 4))),
            "weight": random.uniform(0.1, 1, 6),
        },
        "bid_limit": 10 ** random.uniform(0.5, 2.3),
        **KINDS[kind],
    }
    if "CVaR" in kind:
        study["risk"] = {"weight": random.uniform(0, 0.6), "level": random.uniform(0, 0.9)}
    return study


def with_outages(study, random):
    """Bus 2, which has a unit of its own, is cut off when its two lines are out."""
    units, size = study["generators"], 6
    most = np.minimum(units["max"], 250)
    columns = {f"lines.status[{row}]": 1.0 * (random.random(size) > 0.25) for row in (0, 1, 4)}
    columns["generators.status[1]"] = 1.0 * (random.random(size) > 0.25)
    for row in 0, 3:
        columns[f"generators.max[{row}]"] = random.uniform(units["min"][row], 1.2 * most[row], size)
    columns["generators.min[4]"] = random.uniform(0, most[4], size) * (random.random(size) < 0.3)
    table = {"columns": list(columns), "data": np.column_stack(list(columns.values()))}
    prices = {"shortage_price": random.uniform(80, 500), "surplus_price": random.uniform(1, 30)}
    return study | prices | {"scenarios": study["scenarios"] | table}


def oracle_of(study):
    table, case, cases = study["scenarios"], case_of(study), None
    factor = study["real_time_slope_factor"]
    if prices := {key: study[key] for key in RELIEF if key in study}:
        rows = (dict(zip(table["columns"], row, strict=True)) for row in table["data"])
        rows = (row | {"buses.load": load} for row, load in zip(rows, table["load"], strict=True))
        cases = [with_relief(changed(case, row), **prices) for row in rows]
        case, factor = with_relief(case, **prices), np.append(factor, np.ones(8))
    return TwoSettlements(case, table["load"], factor, weights=table["weight"], cases=cases)


def in_units(study, power, price):
    factors = {
        "buses": {"load": power},
        "lines": {"limit": power},
        "scenarios": {"load": power},
        "generators": {
            "cost_linear": price,
            "cost_quadratic": price / power,
            "min": power,
            "max": power,
        },
    }
    tables = {
        name: study[name] | {key: study[name][key] * by for key, by in columns.items()}
        for name, columns in factors.items()
    }
    if "columns" in (table := tables["scenarios"]):
        table["data"] = table["data"] * [1 if "status" in x else power for x in table["columns"]]
        tables |= {key: study[key] * price for key in RELIEF}
    return study | tables | {"bid_limit": study["bid_limit"] * power}


def fault(study, result, power, price, random, thorough):
    """What HiGHS finds wrong with a result, or None."""
    oracle, traders = oracle_of(study), study.get("virtual_bidders", 1)
    if (oracle.prices(np.zeros(4)) is None) != (result.status == "infeasible"):
        return "feasibility"
    if result.status != "solved":
        return None
    path = "bid_paths" in study
    injection = np.array([[0, 1, 0, 0], [1, 0, 0, -1] if path else [0, 0, 0, 1]], float).T
    high = np.full(2, study["bid_limit"])
    low, total = -high * [1, not path], np.asarray(result.bids) / power
    turns = np.linspace(0, 2 * np.pi, 8, endpoint=False) + random.random()
    around = np.column_stack([np.cos(turns), np.sin(turns)])

    if traders == "competitive":
        # No small move pays at the prices it meets, which also covers a gap in the merit order.
        for step in np.clip(total + 1e-4 * around, low, high) - total:
            prices = oracle.prices(injection @ (total + step))
            if prices and (prices[0] - oracle.weights @ prices[1]) @ injection @ step > 1e-7:
                return "a spread is left"
        return None

    others = total * (1 - 1 / traders)
    low, high, own = low / traders, high / traders, total / traders

    def objective(position):
        return oracle.objective(injection @ position, injection @ others, study.get("risk"))

    claimed = float(result.trader_objective if path else result.trader_profit)
    claimed /= power * price * traders
    margin = 1e-5 * (1 + abs(claimed))
    if abs(objective(own) - claimed) > margin:
        # HiGHS's tolerance can put a bid that is on a jump on either side of it.
        sides = np.clip(own + 1e-5 * np.vstack([around, -own / np.hypot(*own)]), low, high)
        if not result.jump or min(abs(objective(x) - claimed) for x in sides) > 100 * margin:
            return "payoff"
    near = own + around * high * 10 ** random.uniform(-3, -0.5, (8, 1))
    tried = np.vstack([np.clip(near, low, high), random.uniform(low, high, (8, 2))])
    best = max(map(objective, tried))
    if thorough:
        best = max(best, brute_force(objective, low, high, 15, polished=2, steps=50)[0])
    return f"a better bid: {best:.8g} against {claimed:.8g}" if best > claimed + margin else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500, help="of each kind")
    parser.add_argument("--kind", default="", help="only the kinds whose name contains this")
    parser.add_argument("--outages", action="store_true", help="with outages and relief")
    options, rows = parser.parse_args(), []
    columns = (
        "solved",
        "on a jump",
        "infeasible",
        "deviation",
        "not-converged",
        "unchecked",
        "wrong",
    )
    for number, kind in enumerate(KINDS):
        if options.kind not in kind:
            continue
        counts = Counter()
        for seed in range(options.studies):
            random = np.random.default_rng([number, seed])
            study = draw(random, kind)
            study = with_outages(study, random) if options.outages else study
            power, price = 10 ** random.uniform(-3, 3, 2) if seed % 2 else (1.0, 1.0)
            result = dm.solve(dm.VirtualBidding(**in_units(study, power, price)))
            counts[str(result.status)] += 1
            counts["on a jump"] += bool(result.jump)
            try:
                wrong = fault(study, result, power, price, random, seed % 20 < 2)
            except SolverFailure:
                counts["unchecked"] += 1
                continue
            counts["wrong"] += wrong is not None
            if wrong or str(result.status) not in ("solved", "infeasible"):
                print(
                    f"{kind}, seed {seed}: {result.status}; {wrong or result.message}", flush=True
                )
        rows.append([kind, options.studies, *(counts[name] for name in columns)])
    harness.print_table(["kind", "studies", *columns], rows)
    return any(row[-1] for row in rows)


if __name__ == "__main__":
    raise SystemExit(main())
