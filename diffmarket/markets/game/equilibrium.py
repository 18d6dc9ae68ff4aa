"""Finding a point where a game's conditions hold, and its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from diffmarket.markets.game.conditions import (
    Problem,
    Vector,
    corner_widths,
    loss_or_corner,
    marginal_loss,
)
from diffmarket.markets.game.replies import reply_in_turn
from diffmarket.solvers import complementarity
from diffmarket.solvers.box import scattered
from diffmarket.solvers.complementarity import Solution, on_bounds, semismooth_newton
from diffmarket.solvers.fixed_point import accelerated_fixed_point
from diffmarket.solvers.implicit import implicit

# Each attempt plays so many rounds of best replies and hands the result to Newton. The first three
# begin at the user's start, the rest at points scattered around it.
_ROUNDS = (0, 3, 40, 0, 0, 0, 0, 12)
_FROM_START = 3
_SETTLED = 1e-7  # comparing values cannot place a smooth peak much more finely


class Point(NamedTuple):
    """`side` tells which bound holds each variable, and `width` is positive at a corner."""

    x: Vector
    side: Vector
    width: Vector
    singular: Array
    degenerate: Array


def find(problem: Problem) -> tuple[Point, Array]:
    """A point, and whether the conditions hold at it."""
    box, size = problem.box, len(problem.start)
    seeds = _seeds(problem)

    def attempt(state: Any) -> Any:
        count, kept, _, _, _ = state
        rounds = jnp.asarray(_ROUNDS)[count]
        play = partial(reply_in_turn, problem)
        x, settled = accelerated_fixed_point(play, seeds[count], box, rounds, _SETTLED)
        found = semismooth_newton(partial(marginal_loss, problem), x, box)
        peak = found.converged & _curves_down(problem, found)
        # A stationary point that is no peak is kept in case nothing better turns up.
        kept = _either(peak | (found.converged & ~kept.converged), found, kept)
        cornered = settled & ~peak & (problem.variables == 1)
        return count + 1, kept, x, peak, cornered

    def unfinished(state: Any) -> Array:
        count, _, _, peak, cornered = state
        return (count < len(_ROUNDS)) & ~peak & ~cornered

    zero, no = jnp.zeros(size), jnp.array(False)
    nothing = Solution(seeds[0], zero, no, zero, jnp.diag(zero))
    _, found, x, _, cornered = jax.lax.while_loop(unfinished, attempt, (0, nothing, zero, no, no))
    width = zero
    if problem.variables == 1:
        found, width = _on_corners(problem, x, cornered, found)
    marks = complementarity.is_singular(found, box), complementarity.is_degenerate(found, box)
    return Point(found.x, found.side, width, *marks), found.converged


def differentiable(problem_of: Callable[[PyTree], Problem], game: PyTree, point: Point) -> Vector:
    """The point's variables, with the derivatives that its active conditions imply."""

    def conditions(x: Vector, given: Any) -> Vector:
        game, point = given
        problem = problem_of(game)
        at = problem.box.inside(x)
        corners = problem.variables == 1
        loss = loss_or_corner(problem, at, point.width) if corners else marginal_loss(problem, at)
        return jnp.where(point.side == 0, loss, x - on_bounds(x, point.side, problem.box))

    def step(x: Vector, given: Any, change: Vector) -> Vector:
        game, point = given
        _, jacobian = complementarity.linearize(lambda y: conditions(y, given), x)
        size = problem_of(game).box.size(x)
        # Written-out elimination would swell each time an outer game differentiates it.
        return jnp.linalg.solve(*complementarity.active_system(jacobian, change, point.side, size))

    x = implicit(conditions, point.x, (game, point), step)
    return on_bounds(x, point.side, problem_of(game).box)


def _seeds(problem: Problem) -> Array:
    start = problem.box.clip(problem.start)
    lower, upper = problem.box.window(start, 3.0)
    others = lower + scattered(len(_ROUNDS) - _FROM_START, len(start)) * (upper - lower)
    return jnp.concatenate([jnp.tile(start, (_FROM_START, 1)), others])


def _curves_down(problem: Problem, found: Solution) -> Array:
    """Whether no player's payoff curves upward in any direction of its own free variables."""
    players, variables = problem.players, problem.variables
    size = jnp.where(found.side == 0, problem.box.size(found.x), 0.0)
    scaled = jnp.where(size[:, None] * size > 0, found.jacobian, 0.0)
    scaled = scaled * size[:, None] * size
    slack = 1e-9 * abs(scaled).sum(axis=1) + 1e-290
    blocks = (scaled + jnp.diag(slack)).reshape(players, variables, players, variables)
    own = jnp.einsum("iaib->iab", blocks)
    return jnp.all(own > 0) if variables == 1 else jnp.all(jnp.isfinite(jnp.linalg.cholesky(own)))


def _on_corners(problem: Problem, x: Vector, wanted: Array, other: Solution) -> tuple[Any, Vector]:
    """Polish a point where best replies settled but Newton did not, as some payoff has a corner."""
    _, width = jax.lax.while_loop(
        lambda state: state[0],
        lambda _: (jnp.array(False), corner_widths(problem, x)),
        (wanted, jnp.zeros_like(x)),
    )
    conditions = partial(loss_or_corner, problem, width=width)
    found = semismooth_newton(conditions, x, problem.box, jnp.any(width > 0))
    holds = found.converged & jnp.all((width == 0) | (abs(found.x - x) < width))
    return _either(holds, found, other), jnp.where(holds, width, 0.0)


def _either(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(partial(jnp.where, condition), first, second)
