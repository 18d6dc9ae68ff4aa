"""Seeded random flexible markets, judged by an independent search and multi-start SciPy.

Run as `python -m bench.audit.flexible [SIZE]`, with the number of studies in each row.
"""

from bench import harness  # isort: skip

import sys
from collections import Counter

import numpy as np

import diffmarket as dm
from bench.baselines.flexible_oracle import Oracle, random_study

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


def judge(study, random):
    """The status, and "wrong" or "missed" if the oracle disagrees with it."""
    result, oracle = dm.solve(dm.Flexible(**study)), Oracle(study)
    status = str(result.status)
    if status != "solved":
        return [status] if oracle.equilibrium(random) is None else [status, "missed"]
    slopes = 1 / np.concatenate([result.inflexible_offer, result.flexible_offer])
    cleared = oracle.commitment(slopes @ ~oracle.is_flexible, slopes @ oracle.is_flexible)
    finite = all(np.isfinite(value).all() for _, value in result.outputs.items())
    clears = np.isclose(float(result.commitment), cleared, 1e-8, 0)
    right = finite and clears and oracle.regret(slopes) < WRONG
    return [status] if right else [status, "wrong"]


def tally(number, name, extreme, size):
    counts = Counter()
    for study in range(size):
        seed = [number, int(extreme), study]
        random = np.random.default_rng(seed)
        with np.errstate(all="ignore"):
            verdict = judge(random_study(random, FAMILIES[name], extreme), random)
        counts.update(verdict)
        if len(verdict) > 1:
            print(f"{name}, seed {seed}:", *verdict, file=sys.stderr)
    return counts


def main(size=300):
    harness.print_machine()
    rows, total = [], Counter()
    for number, name in enumerate(FAMILIES):
        for scales in "realistic", "extreme":
            counts = tally(number, name, scales == "extreme", size)
            print(f"{name}, {scales}: {dict(counts)}", file=sys.stderr)
            total += counts
            rows.append([name, scales, *(counts[key] for key in (*STATUSES, "wrong", "missed"))])
    harness.print_table(["Market", "Scales", *STATUSES, "Solved wrongly", "Missed"], rows)
    return int(total["wrong"] > 0 or total["missed"] >= 0.01 * (total["solved"] + total["missed"]))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
