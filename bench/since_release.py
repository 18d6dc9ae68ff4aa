"""Sweeps and the wait for a first answer, beside an earlier commit of this repository.

Run in a clone as `python -m bench.since_release [commit] [work ...]`. Each side runs in processes
of its own, in turn, on one core, and the time is theirs on the CPU. The works `grids` and
`fixed-bids` read the folder that DIFFMARKET_DATA names (docs/data.md).
"""

from bench import harness  # isort: skip

import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
RELEASE, ROUNDS = "66e6e2c", int(os.environ.get("BENCH_ROUNDS", 2))

SWEEP = """
import json, time, numpy as np, diffmarket as dm
{}
times = []
while len(times) < 3 or sum(times[1:]) < 2:
    start = time.process_time()
    swept = dm.sweep(market, axes)
    times.append(time.process_time() - start)
assert (swept.status == "solved").all()
print(json.dumps([min(times[1:]), swept[output].values.ravel().tolist()]))
"""
SWEEPS = {
    "two-stage": """
market = dm.TwoStage(np.linspace(0.08, 0.15, 8), [0.2, 25.6, 106.6, 199.6], spot_charge=0.05)
axes = {"spot_charge": np.linspace(0.03, 0.12, 256), "cost[0]": np.linspace(0.06, 0.1, 256)}
output = "spread"
""",
    "game": """
def payoffs(output, given):
    price = (5000 / output.sum()) ** (1 / 1.1)
    power = 1 + 1 / np.array([1.2, 1.1, 1.0, 0.9, 0.8])
    return (price - given["cost"]) * output - 5 / power * (output / 5) ** power
cost = np.array([10.0, 8, 6, 4, 2])
market = dm.Game(payoffs, np.full(5, 30.0), lower=0.0, upper=50.0, parameters={"cost": cost})
axes = {"upper": np.linspace(35, 50, 128), "cost[0]": np.linspace(5, 15, 128)}
output = "strategy"
""",
    "flexible": """
market = dm.read_study("flexible").market
axes = {"wind.mean": np.linspace(0, 600, 256), "demand.std": np.linspace(60, 300, 256)}
output = "commitment"
""",
    "fixed-bids": """
import os, pathlib
from experiments.kim_new_england import evening_loads
data = pathlib.Path(os.environ["DIFFMARKET_DATA"])
market = dm.VirtualBidding(
    data / "isone" / "case8_isone_19_1.m",
    scenarios={"load": evening_loads(data)},
    real_time_slope_factor=2,
    day_ahead_load="scenario-mean",
    fixed_bid={},
)
axes, output = {"fixed_bid.6": np.linspace(-600, 600, 256)}, "trader_profit"
""",
}
GRIDS = """
import json, time, numpy as np, diffmarket as dm
from bench.nodal_inputs import HARD, OUTPUTS, SCENARIOS, USUAL, read, scenarios
seconds, answers = {}, []
for name in *USUAL, *HARD:
    market, times = dm.Nodal(case := read(name)), []
    table = scenarios(case, SCENARIOS, 0.2 if name in HARD else 0.03)
    while len(times) < 2 or sum(times) < 3:
        start = time.process_time()
        swept = dm.sweep(market, scenarios=table, outputs=OUTPUTS)
        times.append(time.process_time() - start)
    seconds[f"10,000 loads: {name}"] = min(times[1:])
    answers += swept.production_cost.values.tolist()
print(json.dumps([seconds, answers]))
"""
SESSION = """
import diffmarket as dm
market = dm.TwoStage([0.08, 0.1, 0.12, 0.15], [0.2, 25.6, 106.6, 199.6], spot_charge=0.1)
assert dm.solve(market).status == "solved"
dm.sensitivity(market, of="spread", wrt="cost")
swept = dm.sweep(market, {"spot_charge": [0.05, 0.1, 0.2], "cost[0]": [0.06, 0.08]})
assert (swept.status == "solved").all()
"""
SOLVE = "-m", "diffmarket", "solve", "two-stage"
REPORT = "-m", "diffmarket", "report", "virtual-bidding", "--out", "report.html"


def run(tree, arguments, folder):
    """The CPU time and the output of Python with the package in `tree`, caching in `folder`."""
    settings = {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}", "XDG_CACHE_HOME": folder}
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | settings
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, *arguments]
    ended = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    if ended.returncode:
        raise SystemExit(ended.stderr)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, ended.stdout


def measure(work, tree):
    """Seconds by row of the table, and the numbers that both sides must agree on."""
    with tempfile.TemporaryDirectory() as folder:
        if work in SWEEPS:
            seconds, answers = json.loads(run(tree, ["-c", SWEEP.format(SWEEPS[work])], folder)[1])
            return {f"a verified sweep: {work}": seconds}, answers
        if work == "grids":
            return json.loads(run(tree, ["-c", GRIDS], folder)[1])
        if work == "solve":
            return {f"solve, {x}": run(tree, SOLVE, folder)[0] for x in ("first", "cached")}, 0
        return {work: run(tree, REPORT if work == "report" else ["-c", SESSION], folder)[0]}, 0


def main(commit=RELEASE, *works):
    harness.print_machine()
    archive = subprocess.check_output(["git", "archive", commit, "diffmarket"], cwd=ROOT)
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(earlier, filter="data")
        for tree in earlier, ROOT:
            subprocess.run([sys.executable, "-m", "compileall", "-q", f"{tree}/diffmarket"])
        for work in works or ["two-stage", "game", "flexible", "solve", "session", "report"]:
            rounds = 1 if work in SWEEPS else ROUNDS
            runs = [[measure(work, tree) for tree in (earlier, ROOT)] for _ in range(rounds)]
            np.testing.assert_allclose(runs[0][1][1], runs[0][0][1], rtol=1e-7, atol=1e-9)
            for name in runs[0][0][0]:
                then, now = np.min([[side[0][name] for side in both] for both in runs], axis=0)
                rows.append([name, f"{then:.3g}", f"{now:.3g}", f"{then / now:.1f}×"])
    harness.print_table(["work", f"{commit} (s)", "now (s)", "speed-up"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
