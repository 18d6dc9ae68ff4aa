"""How often the 95% interval of the mean spread holds the true mean, on seeded simulations."""

from bench import harness  # isort: skip

import numpy as np
from scipy.signal import lfilter

from diffmarket.analysis.spreads.bootstrap import ratio_of_sums

RUNS = 500
SHOCKS = {
    "normal, independent": lambda random, days: random.normal(size=days),
    "rare spikes (lognormal), independent": lambda random, days: (
        np.exp(0.5) - random.lognormal(size=days)
    ),
    "normal, correlated 0.5 with the day before": lambda random, days: lfilter(
        [1], [1, -0.5], random.normal(size=days + 50)
    )[50:],
}


def coverage(shocks, days, random):
    """The true mean is 0. Each hour has its day's shock and noise of its own."""
    time = np.arange(24 * days).astype("M8[h]")
    held = 0
    for _ in range(RUNS):
        spread = np.repeat(shocks(random, days), 24) + random.normal(size=time.size)
        low, high = ratio_of_sums(spread, np.ones(time.size), time, random).intervals()[-1]
        held += low <= 0 <= high
    return f"{held / RUNS:.0%}"


def main():
    random = np.random.default_rng(0)
    rows = [
        [name, *(coverage(x, days, random) for days in (30, 180))] for name, x in SHOCKS.items()
    ]
    harness.print_table(["daily shocks", "30 days", "180 days"], rows)


if __name__ == "__main__":
    main()
