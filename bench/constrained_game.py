"""The river basin game beside SciPy and, if it is installed, nashopt; and compiling by size."""

from bench import harness  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np

import diffmarket as dm
from bench.baselines.shared_constraints import LINEAR_COST, POLLUTION, QUADRATIC_COST, river_basins

SIDE = 256
AXES = {"limit[0]": np.linspace(60, 140, SIDE), "cost[0]": np.linspace(0.05, 0.5, SIDE)}
#: SciPy takes these rows of the grid.
ROWS = slice(None, None, 16)
PEER_SOLVES = 5


def profits(output, given):
    return (3 - 0.01 * output.sum() - given["cost"] - QUADRATIC_COST * output) * output


def pollution(output, given):
    return POLLUTION @ output - given["limit"]


def with_scipy():
    costs = np.tile(LINEAR_COST, (SIDE, 1))
    costs[:, 0] = AXES["cost[0]"]
    limits = [np.tile([limit, 100.0], (SIDE, 1)) for limit in AXES["limit[0]"][ROWS]]
    return np.array([river_basins(costs, own) for own in limits])


def with_nashopt(given, near):
    """Its best time from a neighbour's outputs, less the compiling that each solve repeats."""
    from nashopt import GNEP

    losses = [lambda x, i=i: -profits(x, given)[i] for i in range(3)]
    rules = {"g": lambda x: pollution(x, given), "ng": 2, "lb": np.zeros(3), "variational": True}
    game = GNEP([1] * 3, f=losses, **rules)

    runs = [game.solve(near, solver=kind, verbose=0) for kind in ("lm", "trf") * PEER_SOLVES]
    spent = min(run.stats.elapsed_time - run.stats.jax_jit_time for run in runs)
    return spent, np.asarray(runs[0].x)


def river_basin():
    given = {"cost": LINEAR_COST, "limit": np.full(2, 100.0)}
    game = dm.Game(profits, np.full(3, 10.0), lower=0.0, parameters=given, constraints=pollution)
    points = [x.ravel() for x in np.meshgrid(*AXES.values(), indexing="ij")]

    def swept(**options):
        found = dm.sweep(game, AXES, **options)
        return np.concatenate([found.strategy.values, found.multiplier.values], axis=-1)

    @jax.jit
    @jax.vmap
    def mapped(*values):
        result = dm.solve(game.replace(dict(zip(AXES, values, strict=True))), verify=False)
        return jnp.concatenate([result.strategy, result.multiplier])

    works = {
        "`sweep`, `verify=False`": lambda: swept(verify=False),
        "the same, with derivatives in `limit`": lambda: swept(verify=False, wrt=["limit"]),
        "`sweep`, verified": swept,
        "`jit(vmap(solve))`, `verify=False`": lambda: mapped(*points),
    }
    first = [harness.seconds(work)[0] for work in works.values()]
    (theirs, wanted), *runs = harness.in_turn([with_scipy, *works.values()])
    theirs /= wanted[..., 0].size
    table = [["`scipy.optimize.root`", f"{1e6 * theirs:.1f}", "", "", ""]]

    def report(name, each, compiling, gap):
        if not gap < 1e-6:
            raise SystemExit(f"{name}: the answers differ from SciPy's by {gap:.1e}")
        table.append([name, f"{1e6 * each:,.1f}", f"{theirs / each:.3g}×", compiling, f"{gap:.0e}"])

    for name, wait, (spent, found) in zip(works, first, runs, strict=True):
        gap = abs(np.reshape(found, (SIDE, SIDE, 5))[ROWS] - wanted).max()
        report(name, spent / SIDE**2, f"{wait - spent:.0f}", gap)
    try:
        near, own = river_basins(LINEAR_COST + np.array([[0.002], [0]]), np.full((2, 2), 100.0))
        each, found = with_nashopt(given, near[:3])
        report("nashopt", each, "", abs(found - own[:3]).max())
    except ImportError as error:
        print(f"nashopt is skipped ({error}): pip install nashopt qpsolvers\n")
    header = ["solver", "µs a point", "speed-up", "compiling, s", "largest difference"]
    harness.print_table(header, table)


def fleets(size):
    """Two Cournot firms, with 70% and 30% of the units, under a cap on emissions."""
    counts = {"north": 7 * size // 10, "south": 3 * size // 10}
    cost = {name: np.linspace(10, 40, count) for name, count in counts.items()}

    def payoffs(x, p):
        price = 100 - sum(own.sum() for own in x.values())
        return {k: ((price - p["cost"][k] - 0.1 * size * x[k]) * x[k]).sum() for k in x}

    def cap(x, p):
        return sum(x[k] @ (50 - p["cost"][k]) for k in x) - 1000

    start = {name: np.full(count, 50 / size) for name, count in counts.items()}
    return dm.Game(payoffs, start, lower=0.0, parameters={"cost": cost}, constraints=cap)


def compiling():
    """Tracing and compiling a verified `solve` with XLA's optimiser. It is not run."""
    table = []
    for size in 20, 200, 2000:
        games = fleets(size), fleets(size).replace(constraints=None)
        spent = [
            harness.seconds(lambda g=g: jax.jit(dm.solve).lower(g).compile())[0] for g in games
        ]
        table.append([size, *(f"{seconds:.0f}" for seconds in spent)])
    harness.print_table(["variables", "with a cap, s", "without, s"], table)


if __name__ == "__main__":
    harness.print_machine()
    river_basin()
    compiling()
