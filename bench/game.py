"""Five-firm oligopolies with capacities: `Game` beside SciPy, and beside nashopt if installed."""

from bench import harness  # isort: skip

import contextlib
import io

import jax.numpy as jnp
import numpy as np

import diffmarket as dm
from bench.baselines import oligopoly as baseline
from bench.baselines.oligopoly import COST, DEMAND_ELASTICITY, SUPPLY_ELASTICITY

SIDE = 256
AXES = {"upper": np.linspace(35, 50, SIDE), "cost[0]": np.linspace(5, 15, SIDE)}
PEER_POINTS = 2
#: SciPy takes these rows of the grid.
ROWS = slice(None, None, 16)


def payoffs(output, given):
    price = (5000 / output.sum()) ** (1 / DEMAND_ELASTICITY)
    power = 1 + 1 / SUPPLY_ELASTICITY
    return (price - given["cost"]) * output - 5 / power * (output / 5) ** power


def scipy_rows():
    """The costs and capacities at each point of SciPy's rows."""
    costs = np.tile(COST, (SIDE, 1))
    costs[:, 0] = AXES["cost[0]"]
    return [(costs, np.full((SIDE, 5), upper)) for upper in AXES["upper"][ROWS]]


def with_scipy(verify):
    found = [np.full((1, 5), 30.0)]
    for row in scipy_rows():
        found.append(baseline.along_row(*row, found[-1][0]))
        if verify and not all(map(baseline.stands, found[-1], *row)):
            raise SystemExit("the baseline's search found a gain")
    return np.array(found[1:])


def with_nashopt(costs, capacities):
    from nashopt import GNEP

    def solve(cost, capacity):
        losses = [lambda x, i=i: -payoffs(x, {"cost": jnp.asarray(cost)})[i] for i in range(5)]
        game = GNEP([1] * 5, f=losses, lb=np.zeros(5), ub=capacity)
        with contextlib.redirect_stdout(io.StringIO()):
            return np.asarray(game.solve(np.full(5, 30.0), verbose=0).x)

    return np.array([solve(*given) for given in zip(costs, capacities, strict=True)])


def main():
    harness.print_machine()
    game = dm.Game(payoffs, np.full(5, 30.0), lower=0.0, upper=50.0, parameters={"cost": COST})
    rows, theirs = [], {}

    def report(name, each, verify, compiling, found, wanted):
        gap = abs(found / wanted - 1).max()
        if not gap < 1e-6:
            raise SystemExit(f"{name}: the answers differ from SciPy's by {gap:.1e}")
        times = f"{1e6 * each:,.1f}", f"{1e6 * theirs[verify]:.0f}", f"{theirs[verify] / each:.3g}×"
        rows.append([name, *times, compiling, f"{gap:.0e}"])

    for verify in False, True:
        spent, _, expected = harness.warm(lambda v=verify: with_scipy(v), 2)
        theirs[verify] = spent / expected[..., 0].size
        spent, first, swept = harness.warm(lambda v=verify: dm.sweep(game, AXES, verify=v))
        name, found = f"`sweep`, `verify={verify}`", swept.strategy.values[ROWS]
        report(name, spent / SIDE**2, verify, f"{first:.1f}", found, expected)

    costs, capacities = (x[:PEER_POINTS] for x in scipy_rows()[0])
    try:
        spent, _, found = harness.warm(lambda: with_nashopt(costs, capacities), 1)
        report("nashopt", spent / PEER_POINTS, False, "", found, expected[0, :PEER_POINTS])
    except ImportError as error:
        print(f"nashopt is skipped ({error}): pip install nashopt qpsolvers\n")
    header = ["solver", "µs a point", "SciPy", "speed-up", "compiling, s", "largest difference"]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
