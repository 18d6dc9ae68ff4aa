"""One scenario: finding its dispatch, and giving that dispatch its derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffmarket.grid import Grid, Network, program
from diffmarket.grid.topology import apply
from diffmarket.markets.nodal.diagnosis import Diagnosis, Marks, diagnose, marks
from diffmarket.solvers import dispatch
from diffmarket.solvers.arrays import namespace
from diffmarket.solvers.dispatch.piece import at_bounds, by_row, targets
from diffmarket.solvers.implicit import implicit


class Solution(NamedTuple):
    """The segments, and the multipliers of the binding rows, by slot."""

    x: Float[Array, " segments"]
    dual: Float[Array, " slots"]


class Point(NamedTuple):
    """A cleared scenario. A market with scenarios has them on the first axis of each leaf."""

    active: dispatch.ActiveSet
    solution: Solution
    marks: Marks


class _Setting(NamedTuple):
    network: Network
    #: Without its matrix: derivatives go through the sparse network instead.
    program: dispatch.Program
    active: dispatch.ActiveSet


def clear(
    network: Network,
    problem: dispatch.Program,
    capacity: int,
    start: dispatch.ActiveSet | None = None,
) -> tuple[Point, Diagnosis]:
    """The dispatch, from NumPy or JAX arrays, and whether it is an answer."""
    xp = namespace(problem)
    found = dispatch.search(problem, capacity, network.layout.balances, start)
    active = found.active
    x, dual = dispatch.evaluate(problem, active)
    # The answer that is reported is the one that is checked.
    disproved = (found.outcome == dispatch.OPTIMAL) & ~dispatch.is_optimal(problem, x, dual)
    found = found._replace(outcome=xp.where(disproved, dispatch.STALLED, found.outcome))
    solution = Solution(x, xp.where(active.row_side != 0, dual[active.rows], 0.0))
    point = Point(active, solution, marks(network, problem, active, x, dual))
    return point, diagnose(network, problem, found)


def differentiable(
    grid: Grid, network: Network, load: Array, active: dispatch.ActiveSet, solution: Solution
) -> tuple[Array, Array, Array]:
    """The segments, the rows' values and their multipliers, moving as the active set dictates."""
    setting = _Setting(network, program(grid, network, load, dense=False), active)
    if namespace(grid, load, solution) is jnp:
        solution = implicit(_conditions, solution, setting, _newton_step)
    x, dual = solution
    rows = _carried(network, x) + setting.program.offset
    return x, rows, by_row(active, dual, len(rows))


def _conditions(solution: Solution, setting: _Setting) -> Solution:
    """Free segments earn their marginal cost; the others, and the binding rows, are at bounds."""
    (x, dual), (network, offers, active) = solution, setting
    earned = _earned(network, by_row(active, dual, len(offers.offset)))
    loss = offers.linear + 2 * offers.quadratic * x - earned
    excess = _carried(network, x)[active.rows] - targets(offers, active)
    return Solution(
        jnp.where(active.side == 0, loss, x - at_bounds(offers, active)),
        jnp.where(active.row_side != 0, excess, dual),
    )


def _newton_step(_: Solution, setting: _Setting, change: Solution) -> Solution:
    network, offers, active = setting
    chosen = jnp.arange(len(offers.offset))[:, None] == active.rows
    system = dispatch.System.of(offers.quadratic, _earned(network, chosen.astype(float)).T, active)
    held = jnp.where(active.side == 0, 0.0, change.x)
    x, dual = system.solve(change.x, change.dual - system.binding @ held)
    return Solution(x + held, jnp.where(active.row_side != 0, dual, change.dual))


def _carried(network: Network, x: Array) -> Array:
    return network.rows(apply(network.layout.topology.injection, x))


def _earned(network: Network, dual: Array) -> Array:
    return apply(network.layout.topology.injection.T, network.prices(dual))
