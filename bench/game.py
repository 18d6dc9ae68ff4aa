"""Five-firm oligopolies with capacities: `Game` beside SciPy, and beside nashopt if installed."""

from bench import harness  # isort: skip

import contextlib
import io

import jax.numpy as jnp
import numpy as np

import diffmarket as dm
from bench.baselines.oligopoly import COST, DEMAND_ELASTICITY, SUPPLY_ELASTICITY, solve_in_turn

SIDE = 256
AXES = {"upper": np.linspace(35, 50, SIDE), "cost[0]": np.linspace(5, 15, SIDE)}
PEER_POINTS = 2


def payoffs(output, given):
    price = (5000 / output.sum()) ** (1 / DEMAND_ELASTICITY)
    power = 1 + 1 / SUPPLY_ELASTICITY
    return (price - given["cost"]) * output - 5 / power * (output / 5) ** power


def grid_in_turn():
    """Every point's costs and capacities, in an order that moves one grid step at a time."""
    order = np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
    order[1::2] = order[1::2, ::-1]
    row, column = np.divmod(order.ravel(), SIDE)
    costs = np.tile(COST, (order.size, 1))
    costs[:, 0] = AXES["cost[0]"][column]
    return order.ravel(), costs, np.tile(AXES["upper"][row, None], 5)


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
    order, costs, capacities = grid_in_turn()
    spent, expected = harness.seconds(lambda: solve_in_turn(costs, capacities))
    baseline, rows = spent / len(order), []

    def report(name, points, each, compiling, found, wanted):
        gap = abs(found / wanted - 1).max()
        if not gap < 1e-6:
            raise SystemExit(f"{name}: the answers differ from SciPy's by {gap:.1e}")
        figures = f"{1e6 * each:,.1f}", f"{baseline / each:.3g}×", compiling, f"{gap:.0e}"
        rows.append([name, f"{points:,}", *figures])

    report("`scipy.optimize.root`", len(order), baseline, "", expected, expected)
    on_grid = expected[np.argsort(order)].reshape(SIDE, SIDE, 5)
    for verify, every in (False, 1), (True, 8):
        axes = {name: values[::every] for name, values in AXES.items()}
        spent, first, swept = harness.warm(lambda a=axes, v=verify: dm.sweep(game, a, verify=v))
        found, points = swept.strategy.values, swept.status.size
        name = f"`sweep`, `verify={verify}`"
        report(name, points, spent / points, f"{first:.1f}", found, on_grid[::every, ::every])

    few = np.linspace(0, len(order) - 1, PEER_POINTS).astype(int)
    try:
        spent, _, found = harness.warm(lambda: with_nashopt(costs[few], capacities[few]), 1)
        report("nashopt", len(few), spent / len(few), "", found, expected[few])
    except ImportError as error:
        print(f"nashopt is skipped ({error}): pip install nashopt qpsolvers\n")
    header = ["solver", "points", "µs a point", "speed-up", "compiling, s", "largest difference"]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
