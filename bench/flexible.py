"""The flexible market through `sweep`, beside `scipy.optimize.root` on the same three equations.

Run as `python -m bench.flexible [grid] [growth]`.
"""

from bench import harness  # isort: skip

import sys
from functools import partial

import numpy as np

import diffmarket as dm
from bench.baselines import flexible as baseline
from bench.baselines.continuation import along

STUDY = baseline.Study(
    inflexible_cost=(0.28, 0.32, 0.35, 0.4),
    flexible_cost=(0.8, 0.95, 1.1, 1.3),
    oversupply_penalty=1 / 3,
    demand_mean=1200.0,
    demand_std=180.0,
    wind_mean=360.0,
    wind_std=80.0,
    subsidy=20.0,
)
WIND, STD = np.linspace(0, 600, 1000), np.linspace(60, 300, 1000)
THREE = ["commitment", "price_real_time", "system_cost"]
#: SciPy takes every 250th row of the grid, and the sweep with the search every 10th.
ROWS, SEARCHED = slice(None, None, 250), "all outputs, with the search"
ROUNDS = 3


def scipy_roots(studies, verify=False):
    """Each row starts from the first root of the row before."""
    roots, start = [], baseline.cold_start(studies[0][0])
    for row in studies:
        found = along(map(baseline.equations, row), start)
        if verify and not all(map(baseline.stands, row, found.tolist())):
            raise SystemExit("the baseline's search found a second peak")
        roots, start = [*roots, *found], found[0]
    return roots


def grid():
    rows = []
    for policy, curtails in ("priority dispatch", False), ("economic curtailment", True):
        study = STUDY._replace(curtails=curtails)
        studies = [
            [study._replace(wind_mean=wind, demand_std=std) for std in STD.tolist()]
            for wind in WIND[ROWS].tolist()
        ]
        market = dm.Flexible(**study.keywords())
        whole = partial(dm.sweep, market, {"wind.mean": WIND, "demand.std": STD}, verify=False)
        runs = {
            "three outputs": partial(whole, outputs=THREE),
            "all outputs": whole,
            SEARCHED: partial(dm.sweep, market, {"wind.mean": WIND[::10], "demand.std": STD}),
        }
        roots = scipy_roots(studies)
        flat = [study for row in studies for study in row]
        expected = [baseline.outputs(*pair) for pair in zip(flat, roots, strict=True)]
        first, sizes, errors = {}, {}, {}
        for name, run in runs.items():
            first[name], swept = harness.seconds(run)
            sizes[name], errors[name] = swept.status.size, disagreement(swept, expected)

        # In turn, so that a busy machine slows both sides alike.
        scipy = {verify: partial(scipy_roots, studies, verify) for verify in (False, True)}
        best = dict.fromkeys([*runs, *scipy], np.inf)
        for _ in range(ROUNDS):
            for name, run in (runs | scipy).items():
                best[name] = min(best[name], harness.seconds(run)[0])
        for name in runs:
            ours, theirs = best[name] / sizes[name], best[name == SEARCHED] / len(roots)
            times = f"{ours * 1e6:.3g} µs", f"{theirs * 1e6:.0f} µs", f"{theirs / ours:.3g}×"
            compiling = f"{first[name] - best[name]:.0f} s"
            rows.append([policy, name, *times, compiling, f"{errors[name]:.0e}"])
    header = "Policy", "Sweep", "A point", "SciPy", "Speed-up", "Compiling", "Largest difference"
    harness.print_table(header, rows)


def disagreement(swept, expected):
    assert np.isin(swept.status.values[:, ::7].astype(str), ["solved", "unverified"]).all()
    swept = swept.sel({"wind.mean": WIND[ROWS]})
    worst = 0.0
    for name in set(swept) & set(expected[0]) - {"wind_profit"}:
        theirs = np.reshape([point[name] for point in expected], swept[name].shape)
        worst = np.maximum(worst, abs(swept[name].values / theirs - 1).max())
    assert worst < 1e-7, worst
    return worst


def growth():
    rows, keywords = [], STUDY._replace(curtails=True).keywords()
    for firms in 8, 128, 2048:
        costs = np.linspace(0.8, 1.2, firms // 2) * firms / 8
        market = dm.Flexible(**keywords | {"inflexible_cost": costs / 3, "flexible_cost": costs})
        rows.append([f"{firms:,} firms", *timings(market, firms, 2**21 // firms)])
    random = np.random.default_rng(0)
    for hours in 876, 8760, 87_600:
        samples = {
            "demand": {"distribution": "sample", "values": random.normal(1200, 180, hours)},
            "wind": {"distribution": "sample", "values": 900 * random.beta(2, 3, hours)},
        }
        market = dm.Flexible(**keywords | samples, smoothing=10.0)
        rows.append([f"{hours:,} hours", *timings(market, hours, 128)])
    header = "Size", "A point of a sweep", "per firm or hour", "`solve`, with the search"
    harness.print_table([*header, "per firm or hour"], rows)


def timings(market, size, points):
    axes = {"subsidy": np.linspace(10, 30, points)}
    swept, _, found = harness.warm(lambda: dm.sweep(market, axes, outputs=THREE, verify=False), 2)
    solved, _, result = harness.warm(lambda: dm.solve(market), 1)
    assert (found.status == "unverified").all()
    assert result.status == "solved"
    return [
        f"{swept / points * 1e6:,.1f} µs",
        f"{swept / points / size * 1e9:.0f} ns",
        f"{solved * 1e3:,.1f} ms",
        f"{solved / size * 1e6:.0f} µs",
    ]


if __name__ == "__main__":
    harness.print_machine()
    for part in sys.argv[1:] or ["grid", "growth"]:
        {"grid": grid, "growth": growth}[part]()
