"""Seeded random renewables markets, judged by brute-force payoffs and multi-start SciPy.

Run as `python -m bench.audit.renewables [PART ...] [--times FACTOR]`.
"""

import argparse
import sys
from collections import Counter

import numpy as np

import diffmarket as dm
from bench.baselines import renewables_oracle as oracle
from bench.baselines import renewables_search as search
from experiments.common import print_table

#: Studies at each scale, and the families: the law of demand and the traders.
PARTS = {
    "conventional": (300, [("normal", 0), ("normal", 3), ("uniform", "competitive")]),
    "real-time": (150, [("normal", 0)]),
    "two": (10, [("normal", 0), ("normal", 3), ("normal", "competitive")]),
    "three": (10, [("normal", 3)]),
    "six": (8, [("normal", "competitive")]),
    "twelve": (4, [("normal", 0)]),
}
SUPPLIERS = {"two": 2, "three": 3, "six": 6, "twelve": 12}
# The oracle's own sampling cannot tell a smaller gain or error, as a share of the payment.
SAMPLING = 2e-3
STATUSES = "solved", "deviation", "not-converged"
TOLERANCE = dm.Renewables.tolerance


def random_study(random, part, law, traders, extreme):
    def spread(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    load = spread(1e-3, 1e7) if extreme else spread(500, 50_000)
    price = spread(1e-3, 1e6) if extreme else spread(20, 200)
    exponent = 1.0
    if part == "conventional" and random.integers(2):
        exponent = spread(0.1 if extreme else 0.4, 1)
    rivalry = spread(1e-3, 1e3) if extreme else spread(0.05, 2)
    may_slope = part == "conventional" or traders != "competitive"
    least_price = spread(0.01, 100) if extreme else random.uniform(0, 1)
    study = {
        "conventional_slope": load / price**exponent,
        "conventional_exponent": exponent,
        "conventional_min_price": price * least_price * (random.integers(4) > 0),
        "demand": {
            "distribution": law,
            "mean": load,
            "std": load * (spread(0.005, 2) if extreme else spread(0.08, 0.4)),
        },
        "virtual_bidders": traders,
        "virtual_slope": load / price * rivalry * random.integers(2) * may_slope,
    }
    if part == "conventional":
        return study
    high = load * (spread(0.01, 3) if extreme else random.uniform(0.1, 0.7))
    if part in SUPPLIERS:
        high *= 2 / SUPPLIERS[part]
        low = high * random.uniform(0, 0.95 if extreme else 0.5) * random.integers(2)
        return study | {
            "renewable_suppliers": SUPPLIERS[part],
            "capacity_nodes": 16 if part == "three" else None,
            "capacity": {"distribution": "uniform", "low": low, "high": high},
            "bid_exponent": spread(0.2, 5) if extreme else spread(0.5, 2),
        }
    # Whole twelfths make ties in residual capacity, and suppliers with none, common.
    values, sold = random.integers(0, [[13], [7]], (2, 5)) if extreme else random.random((2, 5))
    scale = high / (12 if extreme else 1)
    return study | {
        "renewable_suppliers": 5,
        "capacity": {"distribution": "fixed", "values": scale * values},
        "day_ahead": {
            "price": price * (spread(1e-3, 2) if extreme else spread(0.1, 1)),
            "commitment": scale * sold / 2,
            "load": load * random.uniform(0, 1),
        },
        "net_demand": load * np.linspace(0.1, 2, 6),
    }


def error(study, result, chords=16):
    """How far m, the payment and the profits are from the oracle's, relative to their size."""
    price, load = float(result.price_day_ahead), float(result.load_day_ahead)
    if "capacity" not in study:
        cleared = float(result.cleared_day_ahead)
        expected = *oracle.conventional_payoffs(study, price, cleared, load), 0.0
        if cleared and not np.isclose(price, oracle.conventional_price(study, cleared), 1e-9, 0):
            return np.inf
    else:
        fixed = study["capacity"].get("values")
        given = fixed is not None
        rule = (
            {"capacities": fixed[:, None], "chords": 400} if given else search.fine(study, chords)
        )
        expected = oracle.payoffs(study, price, np.asarray(result.commitment), load, **rule)
    real_time, payment, profit = expected
    money = max(abs(result.payment - payment), abs(result.profit - profit).max(initial=0))
    size = max(payment, (price + real_time) * study["demand"]["mean"] / 2)
    return float(max(abs(result.price_real_time - real_time) / (price + real_time), money / size))


def judge(study, random):
    """The status, "wrong" or "missed" if the oracle disagrees with it, and the outputs' error."""
    market = dm.Renewables(**study)
    result = dm.solve(market)
    status = str(result.status)
    count = study.get("renewable_suppliers", 0) * ("day_ahead" not in study)
    if status == "not-converged":
        if count > 3:  # SciPy cannot differentiate sampled jumps
            return [status], 0.0
        exists = "capacity" not in study or search.equilibrium(study, random) is not None
        return [status, *["missed"] * exists], 0.0
    point = result if status == "solved" else dm.solve(market, verify=False)
    price, load, regret = float(point.price_day_ahead), float(point.load_day_ahead), 0.0
    if "capacity" not in study:
        regret = search.conventional_regret(study, price, float(point.cleared_day_ahead), load)
    elif "day_ahead" not in study:
        # A deviation may be a narrow peak, so the scan that must confirm one is denser.
        points = (200 if count == 2 else 60) if status == "deviation" else 20
        regret = search.regret(study, price, float(point.commitment[0]), load, points)
    # A factor of 2 either way keeps rounding at the threshold from counting as a disagreement.
    if status == "deviation":
        visible = count <= 3 or result.regret > SAMPLING
        return [status, *["missed"] * bool(visible and regret < TOLERANCE / 2)], 0.0
    off, warned = error(study, point), any("capacity_nodes" in x for x in result.notes)
    if count > 3:
        own = max(point.payment_error / point.payment, point.price_real_time_error / price)
        return [status, *["wrong"] * bool(regret > SAMPLING or off > SAMPLING + 5 * own)], off
    if off > 1e-7:  # this much may be the oracle's own error
        off = error(study, point, chords=96)
    right = regret < 2 * TOLERANCE and off < (1e-3 if warned else 1e-4 if count == 3 else 1e-6)
    return [status, *["wrong"] * (not right)], off


def row(part, law, traders, extreme, studies):
    counts, worst = Counter(), 0.0
    for seed in range(studies):
        random = np.random.default_rng([*f"{part} {law} {traders}".encode(), extreme, seed])
        with np.errstate(all="ignore"):
            verdict, off = judge(random_study(random, part, law, traders, extreme), random)
        counts.update(verdict)
        worst = max(worst, off)
        if len(verdict) > 1:
            print(part, law, traders, extreme, f"seed {seed}:", *verdict, off, file=sys.stderr)
    return counts, worst


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--times", type=float, default=1.0, help="multiplies the number of studies")
    options, total = parser.parse_args(), Counter()

    def rows():
        for part in options.parts:
            studies, families = PARTS[part]
            for family in families:
                for extreme in False, True:
                    counts, worst = row(part, *family, extreme, round(studies * options.times))
                    total.update(counts)
                    tally = [counts[key] for key in (*STATUSES, "wrong", "missed")]
                    scales = "extreme" if extreme else "realistic"
                    yield part, *family, scales, *tally, f"{worst:.0e}"

    columns = "Part", "Demand", "Traders", "Scales", *STATUSES, "Solved wrongly", "Missed", "Error"
    print_table(columns, rows())
    return int(total["wrong"] > 0 or total["missed"] >= 0.01 * (total["solved"] + total["missed"]))


if __name__ == "__main__":
    sys.exit(main())
