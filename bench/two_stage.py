"""Slope bids, everyone strategic, subgame perfect: `sweep` beside `scipy.optimize.root`."""

from bench import harness  # isort: skip

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import diffmarket as dm
from bench.baselines import two_stage as baseline

DEMAND = [0.2, 25.6, 106.6, 199.6]
EVERY_PARAMETER = ["cost", "demand", "spot_charge", "cost_error"]


def market(firms=8):
    return dm.TwoStage(np.linspace(0.08, 0.15, firms), DEMAND, spot_charge=0.05)


def grid(rows, columns=None):
    charges, costs = np.linspace(0.03, 0.12, rows), np.linspace(0.06, 0.1, columns or rows)
    return {"spot_charge": charges, "cost[0]": costs}


def timed(axes, firms=8, repeats=3, **options):
    """Microseconds a point, seconds of compiling, and the spreads."""
    options = {"outputs": ["spread"], "verify": False} | options
    spent, compiling, swept = harness.warm(
        lambda: dm.sweep(market(firms), axes, **options), repeats
    )
    if not (swept.status == ("solved" if options["verify"] else "unverified")).all():
        raise SystemExit("a point has no answer")
    return 1e6 * spent / swept.status.size, compiling, swept.spread.values


def with_scipy(axes, rows, verify):
    """The spreads in some rows. Each row starts from the first root of the one before."""
    cost, spreads = np.linspace(0.08, 0.15, 8).tolist(), []
    costs, start = (
        [[x, *cost[1:]] for x in axes["cost[0]"].tolist()],
        baseline.guess(cost, sum(DEMAND)),
    )
    for charge in axes["spot_charge"][rows].tolist():
        roots = baseline.along_row(start, costs, sum(DEMAND), 4, charge)
        start = roots[0]
        for own, found in zip(costs, roots, strict=True):
            price = baseline.evaluate(found.tolist(), own, sum(DEMAND), 4, charge)[1]
            if verify and not baseline.stands(found, price, own, DEMAND, charge):
                raise SystemExit("the baseline's search found a second peak")
            spreads.append(price - found[-1])
    return np.reshape(spreads, (len(rows), -1))


def against_scipy():
    table = []
    for side, verify in (1000, True), (1000, False), (256, True), (256, False):
        axes, rows = grid(side), np.linspace(0, side - 1, 2048 // side).astype(int)
        each, compiling, spreads = timed(axes, verify=verify, repeats=1 if verify else 3)
        spent, _, expected = harness.warm(lambda: with_scipy(axes, rows, verify), 1)  # noqa: B023
        if not (gap := abs(spreads[rows] - expected).max()) < 1e-6:
            raise SystemExit(f"the spreads differ from SciPy's by {gap:.1e}")
        scipy = 1e6 * spent / expected.size
        figures = f"{each:.3g}", f"{scipy:.0f}", f"{scipy / each:.3g}×", f"{compiling:.1f}"
        table.append([f"{side} × {side}", "on" if verify else "off", *figures, f"{gap:.0e}"])
    header = ["grid", "search", "µs a point", "SciPy, µs", "ratio", "compiling, s", "largest gap"]
    harness.print_table(header, table)


def scaling():
    alone = timed(grid(400, 250))[0]
    rows = [
        ["with the gradient in all parameters", timed(grid(400, 250), wrt=EVERY_PARAMETER)[0]],
        ["80 firms", timed(grid(400, 250), firms=80)[0]],
        ["ten times the points", 10 * timed(grid(4000, 250))[0]],
    ]
    header = ["100,000 points, 8 firms, but", "time, as a multiple"]
    harness.print_table(header, [[name, f"{each / alone:.1f}×"] for name, each in rows])


def million():
    """Run in a process of its own, on every core."""
    scalars = [name for name, quantity in market().outputs().items() if not quantity.dims]

    def work():
        dm.sweep(market(), grid(1000), outputs=scalars, verify=False)

    work()
    start = time.perf_counter()
    busy = harness.seconds(work)[0] / (time.perf_counter() - start)
    print(f"A million points with every scalar output: {harness.peak_gigabytes():.2f} GB at most,")
    print(f"{busy:.2f} of {len(harness.CORES)} cores busy.\n")


def command_line():
    """`diffmarket solve two-stage`, twice with one new cache."""
    with tempfile.TemporaryDirectory() as folder:
        for run in "first", "second":
            start = time.perf_counter()
            on_all_cores(["diffmarket", "solve", "two-stage"], subprocess.DEVNULL, folder)
            print(f"The command line's {run} solve: {time.perf_counter() - start:.1f} s.")


def on_all_cores(arguments, output=None, cache=""):
    if harness.CORES:
        os.sched_setaffinity(0, harness.CORES)
    environment = os.environ | {"BENCH_ALL_CORES": "1", "JAX_COMPILATION_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-m", *arguments], env=environment, stdout=output, check=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["million"]:
        million()
    else:
        harness.print_machine()
        against_scipy()
        scaling()
        on_all_cores(["bench.two_stage", "million"])
        command_line()
