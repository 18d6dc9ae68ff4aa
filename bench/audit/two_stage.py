"""Random two-stage studies against a brute-force check: `python -m bench.audit.two_stage`."""

import sys
from collections import Counter

from bench import harness  # isort: skip

import numpy as np
from scipy.optimize import brentq

import diffmarket as dm
from bench.baselines import two_stage as baseline
from bench.baselines.two_stage_oracle import Oracle

#: A player who gains this share of the total payment shows that an answer is wrong.
WRONG = 1e-8
INTERCEPT = {"bidding": "intercept"}
# Firms, loads, and the other choices.
SETTINGS = [
    (3, 2, {}),
    (5, 3, {"virtual_bidders": 4}),
    (10, 1, {}),
    (6, 2, {"concept": "mirror"}),
    (8, 2, {"mitigation": "day-ahead"}),
    (5, 2, {"strategic": "generators"}),
    (4, 3, {"bidding": "uniform"}),
    (3, 2, INTERCEPT),
    (4, 2, INTERCEPT | {"mitigation": "day-ahead"}),
    (4, 2, INTERCEPT | {"mitigation": "real-time"}),
]


def draw(rng, firms, loads, choices, extreme):
    """Costs within a factor of 4 in $ and MW; or within 300, in units up to a million times off."""
    money, power = 10 ** rng.uniform(-6, 6, 2) if extreme else (1.0, 1.0)
    spread = np.log(300 if extreme else 4) * rng.uniform()
    cost = 0.1 * money * np.exp(rng.uniform(-0.5, 0.5, firms) * spread)
    typical, decades = firms / (1 / cost).sum(), 3 if extreme else 1
    study = {"cost": cost, "demand": 300 * power * rng.dirichlet(np.ones(loads))}
    if choices.get("bidding") == "intercept":
        slopes = 10 ** rng.uniform(-decades, decades, 2) / typical
        study |= {"slope_day_ahead": slopes[0], "slope_real_time": slopes[1]}
    if "mitigation" in choices:
        study["cost_error"] = cost * rng.uniform(-0.2, 0.3, firms)
    elif "bidding" not in choices:
        study["spot_charge"] = typical * 10 ** rng.uniform(-1.5, decades - 0.5)
    return study


def is_wrong(study, row):
    virtual = study.get("virtual_bidders", 0)
    purchases = np.append(row["load_day_ahead"], [-row["virtual_bid"] / max(virtual, 1)] * virtual)
    gains = Oracle(**study).gains(row.get("bid_day_ahead"), row.get("bid_real_time"), purchases)
    return not gains.max() <= WRONG * abs(row["payment"]).sum()


def scipy_roots(oracle, rng):
    """Day-ahead sales and price at each root that SciPy finds from 16 starts."""
    cost, buyers, starts = oracle.c[:, 0].tolist(), len(oracle.needs), rng.uniform(0.01, 1, 16)
    if oracle.mitigation == "day-ahead":

        def at(bought):
            price, sold = oracle.day_ahead(None, np.array([bought]))
            later, _ = oracle.real_time(None, None, sold, 1 - bought, True)
            return sold[:, 0], price[0], later[0]

        def gap(bought):
            sold, price, later = at(bought)
            return baseline.evaluate([*sold, later], cost, 1.0, buyers, 0.0)[1] - price

        grid = np.sort([*starts, 1 - 1e-9])
        for i in np.flatnonzero(np.diff(np.sign([gap(x) for x in grid]))):
            yield at(brentq(gap, grid[i], grid[i + 1], xtol=1e-14))[:2]
        return
    for early in starts:
        start = baseline.guess(cost, 1.0, early) * np.exp(rng.normal(0, 0.1, len(cost) + 1))
        mirror = oracle.concept == "mirror"
        found, price, _ = baseline.solve(start, cost, 1.0, buyers, oracle.spot_charge, mirror)
        if found[:-1].min() > 0 and found[:-1].sum() < 1 and price > 0:
            yield found[:-1], price


def scipy_finds_an_equilibrium(study, rng):
    # Scaled, so that the units do not beat SciPy.
    unit, keys = (1 / study["cost"]).sum(), {"cost", "spot_charge", "cost_error"} & study.keys()
    scaled = {key: study[key] * unit for key in keys}
    oracle = Oracle(**study | scaled | {"demand": study["demand"] / study["demand"].sum()})
    buyers = len(oracle.needs)
    for sold, price in {round(root[1], 6): root for root in scipy_roots(oracle, rng)}.values():
        bought = sold.sum()
        later, added = oracle.real_time(None, None, sold[:, None], 1 - bought, True)
        gross = later[0] + oracle.spot_charge * (1 - bought) / 2
        relief = (buyers * (gross - price) - price) / (1 - bought)
        purchases = (gross - price - relief * oracle.needs) / (price / bought - relief)
        if oracle.gains(sold / price, added[:, 0] / later, purchases).max() <= 1e-10 * price:
            return True
    return False


def audit(firms, loads, choices, size, rng):
    studies = [draw(rng, firms, loads, choices, extreme=i % 2) for i in range(size)]
    table = {key: np.array([study[key] for study in studies]) for key in studies[0]}
    swept = dm.sweep(dm.TwoStage(**studies[0], **choices), scenarios=table)
    columns = {name: values.values for name, values in swept.items()}
    counts = Counter(columns["status"])
    for i, study in enumerate(studies):
        if columns["status"][i] == "solved":
            row = {name: values[i] for name, values in columns.items()}
            counts["wrong"] += is_wrong(study | choices, row)
        elif "bidding" not in choices and scipy_finds_an_equilibrium(study | choices, rng):
            counts["missed"] += 1
            print(f"missed ({columns['status'][i]}): {study | choices}", file=sys.stderr)
    return counts


def main(size=200):
    names = ["solved", "no-equilibrium", "deviation", "not-converged", "wrong", "missed"]
    rows, total = [], Counter()
    for seed, (firms, loads, choices) in enumerate(SETTINGS):
        with np.errstate(all="ignore"):
            counts = audit(firms, loads, choices, size, np.random.default_rng(seed))
        total += counts
        label = ", ".join(f"{key} = {value}" for key, value in choices.items()) or "the defaults"
        rows.append([f"{firms} firms, {label}", *(counts[name] for name in names)])
        print(*rows[-1], file=sys.stderr)
    harness.print_table(["setting", *names], [*rows, ["all", *(total[name] for name in names)]])
    return total["wrong"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
