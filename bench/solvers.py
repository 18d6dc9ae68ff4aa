"""The general-purpose solvers beside optimistix and lineax, and their plain and batched forms.

Run as `python -m bench.solvers [root] [system] [fixed_point] [linear] [bounded] [maximum]`.
"""

from bench import harness  # isort: skip

import sys
from functools import partial

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx

from diffmarket.solvers import complementarity, linalg, maximize, newton
from diffmarket.solvers.box import Box
from diffmarket.solvers.fixed_point import accelerated_fixed_point

BLOCK, BLOCKS = 256, 16
COUNT = BLOCK * BLOCKS
HEADER = "problem", "solver", "alone, µs", "batched, µs", "compiling, s", "solved", "differ by"


def timed(solve, given):
    """Microseconds an instance, seconds of compiling, and the answers, from blocks in turn."""
    blocks = jax.tree.map(lambda x: jnp.asarray(x).reshape(-1, BLOCK, *x.shape[1:]), given)
    run = jax.jit(partial(jax.lax.map, lambda block: solve(*block)))
    spent, compiling, found = harness.warm(lambda: run(blocks), 5)
    count = len(given[0])
    return 1e6 * spent / count, compiling, np.reshape(found, (count, -1))


def compare(problem, given, solvers, in_lanes=None, tolerance=1e-8):
    """A row for each solver, which gives NaN where it fails. The first sets the expected answers.

    `solvers` take one instance, and run one at a time and under `vmap`. `in_lanes` take a block.
    """
    forms = {
        name: (lambda *block, f=f: jax.lax.map(lambda one: f(*one), block), jax.vmap(f))
        for name, f in solvers.items()
    }
    for name, f in (in_lanes or {}).items():
        forms[name] = None, lambda *block, f=f: f(*(jnp.moveaxis(x, 0, -1) for x in block)).T
    expected = None
    for name, pair in forms.items():
        runs = [timed(form, given) if form else None for form in pair]
        answers = [run[2] for run in runs if run]
        expected = answers[0] if expected is None else expected
        gap = max(np.nanmax(abs(x - expected) / (1 + abs(expected))) for x in answers)
        if not gap < tolerance:
            raise SystemExit(f"{problem}: the answers of {name} differ by {gap:.1e}")
        times = (
            f"{run[0]:.3g}" if run and run[0] < 999 else f"{run[0]:,.0f}" if run else ""
            for run in runs
        )
        compiling = " / ".join(f"{run[1]:.2f}" for run in runs if run)
        solved = np.isfinite(answers[-1]).all(axis=1).mean()
        yield problem, name, *times, compiling, f"{solved:.1%}", f"{gap:.0e}"
        problem = ""


def answer(x, converged):
    return jnp.where(converged, x, jnp.nan)


def library_answer(solution):
    return answer(solution.value, solution.result == optx.RESULTS.successful)


def root(random):
    """The price at which eight suppliers, each nearing its capacity, meet demand.

    Supply is steepest at `middle`, so it is concave if that is zero, and S-shaped if not.
    """

    def excess(price, given):
        slope, demand, middle = given
        margin = slope * (price - middle)
        return (margin / jnp.sqrt(1 + margin**2)).sum() - demand

    def ours(start, *given):
        def equation(price):
            return jax.jvp(partial(excess, given=given), (price,), (1.0,))

        return newton.increasing_root(equation, 0.0, 20.0, start, 1e-12)

    def theirs(solver, start, *given):
        options = {"lower": 0.0, "upper": 20.0}
        return library_answer(optx.root_find(excess, solver, start, given, options, throw=False))

    scalar = lx.Diagonal(well_posed=True)
    solvers = {
        "`increasing_root`": ours,
        "optimistix `Newton`": partial(theirs, optx.Newton(1e-12, 1e-12, linear_solver=scalar)),
        "optimistix `Bisection`": partial(theirs, optx.Bisection(1e-12, 1e-12, flip=False)),
    }
    given = np.full(COUNT, 0.5), random.uniform(0.5, 2, (COUNT, 8)), random.uniform(1, 7, COUNT)
    yield from compare("1 unknown, concave", (*given, np.zeros(COUNT)), solvers)
    yield from compare("1 unknown, S-shaped", (*given, random.uniform(0, 5, COUNT)), solvers)


def marginal_loss(output, cost):
    """Cournot firms with rising marginal costs, under the price 10 / √(total output)."""
    total = output.sum(axis=0)
    return cost + output - 10 * jax.lax.rsqrt(total) * (1 - output / (2 * total))


def in_lanes_linearized(output, cost):
    def column(direction):
        seed = jnp.broadcast_to(direction[:, None], output.shape)
        return jax.jvp(partial(marginal_loss, cost=cost), (output,), (seed,))

    return jax.vmap(column, out_axes=(None, 1))(jnp.eye(len(output)))


def system(random):
    """Three firms' conditions, from starts up to 30 times off a typical root, or within 5%."""

    def damped(cost, start):
        def propose(x):
            value, jacobian = complementarity.linearize(partial(marginal_loss, cost=cost), x)
            step = -linalg.solve_dense(jacobian, value)
            return newton.Proposal(step, abs(step / x).max() / 0.9, value @ value)

        return answer(*newton.damped_newton(propose, lambda x, s, t: x + t * s, start, 1e-7))

    def undamped(cost, start):
        def advance(firms):
            value, jacobian = in_lanes_linearized(x := jnp.stack(firms), cost)
            step = -linalg.solve_dense(jacobian, value)
            return tuple(x + step), abs(step / x).max(axis=0)

        firms, converged = newton.undamped_newton(advance, tuple(start), 1e-7)
        return answer(jnp.stack(firms), converged)

    def theirs(solver, cost, start):
        return library_answer(optx.root_find(marginal_loss, solver, start, cost, throw=False))

    cost, lu = random.uniform(0.8, 1.2, (COUNT, 3)), lx.LU()
    solvers = {
        "`damped_newton`": damped,
        "optimistix `Newton`": partial(theirs, optx.Newton(1e-7, 1e-7, linear_solver=lu)),
    }
    dogleg = {"optimistix `Dogleg`": partial(theirs, optx.Dogleg(1e-7, 1e-7, linear_solver=lu))}
    far, near = (2.2 * spread ** random.uniform(-1, 1, cost.shape) for spread in (30, 1.05))
    yield from compare("3 unknowns, far start", (cost, far), solvers | dogleg)
    lanes = {"`undamped_newton`": undamped}
    yield from compare("3 unknowns, near start", (cost, near), solvers, lanes)
    mixed = np.where(random.random((COUNT, 1)) < 0.02, far, near)
    yield from compare("the same, 2% far", (cost, mixed), {"`damped_newton`": damped}, lanes)


def fixed_point(random):
    """Eight firms reply in turn, each by a search of its profit, as `Game` has them do."""
    box, start = Box(jnp.zeros(8), jnp.full(8, 10.0), jnp.ones(8)), jnp.ones(8)

    def play(output, cost):
        def reply(firm, output):
            margin = 10 - cost[firm] - (output.sum() - output[firm])
            best = maximize.maximize_on_grid(lambda x: (margin - x) * x, jnp.linspace(0, 10, 49))
            return output.at[firm].set(best.at)

        return jax.lax.fori_loop(0, 8, reply, output)

    def ours(cost):
        return answer(*accelerated_fixed_point(partial(play, cost=cost), start, box, 40, 1e-7))

    def theirs(cost):
        solver = optx.FixedPointIteration(1e-7, 1e-12)
        return library_answer(optx.fixed_point(play, solver, start, cost, throw=False))

    solvers = {"`accelerated_fixed_point`": ours, "optimistix `FixedPointIteration`": theirs}
    given = (random.uniform(0.8, 1.2, (BLOCK, 8)),)
    return compare("best replies, 8 players", given, solvers, tolerance=1e-6)


def linear(random):
    def lineax(matrix, rhs):
        return lx.linear_solve(lx.MatrixLinearOperator(matrix), rhs, lx.LU(), throw=False).value

    for size in 3, 6, 32:
        matrix = random.normal(size=(COUNT, size, size)) + 3 * size * np.eye(size)
        solvers = {"`solve`": linalg.solve, "lineax `LU`": lineax}
        if size <= 6:
            solvers["`solve_small`"] = linalg.solve_dense
        lanes = {"`gauss_jordan`": lambda *given: linalg.gauss_jordan(*given)[0]}
        given = matrix, random.normal(size=(COUNT, size))
        yield from compare(f"linear, {size} × {size}", given, solvers, lanes)


def bounded(random):
    """Five firms with capacities, about half of which bind."""

    def plain(cost, capacity, start):
        box = Box.around(start, 0 * capacity, capacity)
        found = complementarity.semismooth_newton(partial(marginal_loss, cost=cost), start, box)
        return answer(found.x, found.converged)

    def lanes(cost, capacity, start):
        box, linearized = (
            Box.around(start, 0 * capacity, capacity),
            partial(in_lanes_linearized, cost=cost),
        )
        found = complementarity.semismooth_newton_in_lanes(linearized, start, box)
        return answer(found.x, found.converged)

    given = random.uniform(0.8, 1.2, (COUNT, 5)), random.uniform(1.5, 2.5, (COUNT, 5))
    return compare(
        "complementarity, 5 unknowns",
        (*given, np.full((COUNT, 5), 1.9)),
        {"`semismooth_newton`": plain},
        {"`semismooth_newton_in_lanes`": lanes},
    )


def maximum(random):
    """A function with three or four peaks on a grid of 64 points: cheap, then a mean of 512."""
    grid = jnp.linspace(0, 1, 64)
    for problem, terms, count in ("cheap", 1, COUNT), ("costly", 512, BLOCK):

        def value(phase, x, terms=terms):
            return jnp.sin(20 * x + phase + np.linspace(0, 1, terms)).mean() - 4 * (x - 0.5) ** 2

        def brent(phase, value=value, **options):
            return maximize.maximize_on_grid(jax.vmap(partial(value, phase)), grid, **options).value

        def bisect(phase, value=value):
            return maximize.scan_and_bisect(partial(value, phase), grid, 1e-10)[1].max()

        solvers = {"`maximize_on_grid`": brent, "the same, `samples=0`": partial(brent, samples=0)}
        given = (random.uniform(0, 2 * np.pi, count),)
        yield from compare(f"{problem} maximum", given, solvers | {"`scan_and_bisect`": bisect})


if __name__ == "__main__":
    harness.print_machine()
    parts = {f.__name__: f for f in (root, system, fixed_point, linear, bounded, maximum)}
    chosen = [parts[name] for name in sys.argv[1:] or parts]
    harness.print_table(HEADER, [row for part in chosen for row in part(np.random.default_rng(0))])
