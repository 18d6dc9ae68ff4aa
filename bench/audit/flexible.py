"""Seeded random flexible markets, judged by an independent search and multi-start SciPy.

Run as `python -m bench.audit.flexible [STUDIES]`, with the number of studies in each row.
"""

from bench import harness  # isort: skip

import sys
from collections import Counter

import numpy as np

import diffmarket as dm
from bench.baselines.flexible_oracle import Oracle

#: Inflexible firms, flexible firms, samples (0 for a normal law), and the policy.
FAMILIES = {
    "normal, 4 + 4 firms": (4, 4, 0, "economic-curtailment"),
    "normal, 1 + 2 firms": (1, 2, 0, "priority-dispatch"),
    "normal, 3 + 1 firms": (3, 1, 0, "economic-curtailment"),
    "6 samples, 2 + 3 firms": (2, 3, 6, "economic-curtailment"),
    "30 samples, 2 + 2 firms": (2, 2, 30, "priority-dispatch"),
}
STATUSES = "solved", "deviation", "no-equilibrium", "not-converged"
# Twice the tolerance, so that rounding at the threshold is not counted as a disagreement.
WRONG = 2 * dm.Flexible.tolerance


def random_study(random, family, extreme):
    inflexible, flexible, samples, policy = family

    def spread(low, high, size=None):
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    load = spread(1e-3, 1e7) if extreme else spread(500, 50_000)
    price = spread(1e-3, 1e6) if extreme else spread(20, 200)
    unit, width = price / load, 100 if extreme else 2
    load_std = load * (spread(1e-4, 1) if extreme else spread(0.03, 0.25))
    wind = load * random.uniform(0, 1.2 if extreme else 0.6)
    study = {
        "policy": policy,
        "inflexible_cost": 4 * unit * spread(1 / width, width, inflexible),
        "flexible_cost": 10 * unit * spread(1 / width, width, flexible),
        "oversupply_penalty": 5 * unit * spread(1 / width**1.5, width**1.5),
        "oversupply_penalty_linear": price
        * spread(0.01, 10 if extreme else 0.5)
        * random.integers(2),
        "subsidy": price * spread(0.01, 10 if extreme else 0.5) * random.integers(2),
    }
    if not samples:
        wind_std = wind * (spread(1e-4, 0.5) if extreme else spread(0.1, 0.35))
        return study | {
            "demand": {"distribution": "normal", "mean": load, "std": load_std},
            "wind": {"distribution": "normal", "mean": wind, "std": wind_std},
            "correlation": random.uniform(-1, 1) * (0.999 if extreme else 0.6),
        }
    smoothing = load_std * spread(1e-3 if extreme else 0.1, 1) * random.integers(2)
    return study | {
        "demand": {"distribution": "sample", "values": random.normal(load, load_std, samples)},
        "wind": {"distribution": "sample", "values": wind * 2 * random.beta(2, 2, samples)},
        "weights": random.uniform(0.2, 1, samples),
        "smoothing": smoothing,
        "oversupply_penalty_linear": study["oversupply_penalty_linear"] * (smoothing > 0),
    }


def judge(study, random):
    """The status, and "wrong" or "missed" if the oracle disagrees with it."""
    result, oracle = dm.solve(dm.Flexible(**study)), Oracle(study)
    status = str(result.status)
    if status != "solved":
        return [status] if oracle.equilibrium(random) is None else [status, "missed"]
    slopes = 1 / np.concatenate([result.inflexible_offer, result.flexible_offer])
    cleared = oracle.commitment(slopes @ ~oracle.is_flexible, slopes @ oracle.is_flexible)
    right = np.isclose(float(result.commitment), cleared, 1e-8, 0) and oracle.regret(slopes) < WRONG
    return [status] if right else [status, "wrong"]


def main(studies=300):
    harness.print_machine()
    rows, total = [], Counter()
    for number, (name, family) in enumerate(FAMILIES.items()):
        for extreme in False, True:
            counts = Counter()
            for seed in range(studies):
                random = np.random.default_rng([number, extreme, seed])
                with np.errstate(all="ignore"):
                    verdict = judge(random_study(random, family, extreme), random)
                counts.update(verdict)
                if len(verdict) > 1:
                    print(
                        f"{name}, seed {[number, int(extreme), seed]}:", *verdict, file=sys.stderr
                    )
            total += counts
            tally = [counts[key] for key in (*STATUSES, "wrong", "missed")]
            rows.append([name, "extreme" if extreme else "realistic", *tally])
    harness.print_table(["Market", "Scales", *STATUSES, "Solved wrongly", "Missed"], rows)
    return int(total["wrong"] > 0 or total["missed"] >= 0.01 * (total["solved"] + total["missed"]))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
