"""Finding a point where a game's conditions hold, and its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from diffmarket.markets.game.conditions import (
    Problem,
    Vector,
    corner_widths,
    loss_or_corner,
)
from diffmarket.markets.game.replies import reply_in_turn
from diffmarket.solvers import complementarity
from diffmarket.solvers.box import Box, scattered
from diffmarket.solvers.complementarity import Solution, is_degenerate, on_bounds, semismooth_newton
from diffmarket.solvers.fixed_point import accelerated_fixed_point
from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.linalg import diagonal, gauss_jordan
from diffmarket.solvers.loops import iterate, multistart

# Each attempt plays so many rounds of best replies and hands the result to Newton. The first three
# begin at the user's start, the rest at points scattered around it.
_ROUNDS = (0, 3, 40, 0, 0, 0, 0, 12)
_FROM_START = 3
_RUNAWAY = 1e7  # times a variable's typical size
_CONVERGED = 1e-7  # comparing values cannot place a smooth peak much more finely


class StationaryPoint(NamedTuple):
    """`side` tells which bound holds each variable, and `width` is positive at a corner."""

    x: Vector
    side: Vector
    width: Vector
    singular: Array
    degenerate: Array


def find(problem: Problem) -> tuple[StationaryPoint, Array]:
    """A point, and whether the conditions hold at it."""
    box, seeds = problem.box, _seeds(problem)
    zero, no = jnp.zeros_like(problem.start), jnp.array(False)

    def attempt(index: Array) -> tuple[StationaryPoint, Array]:
        rounds = jnp.asarray(_ROUNDS)[index]
        play = partial(reply_in_turn, problem)
        x, converged = accelerated_fixed_point(play, seeds[index], box, rounds, _CONVERGED)
        # A loop of one pass or none: under vmap that skips work, which `cond` does not.
        width = iterate(lambda _: corner_widths(problem, x), lambda _: converged, zero, 1)
        found = semismooth_newton(partial(loss_or_corner, problem, width=width), x, box)
        singular = complementarity.is_singular(found, box)
        holds = found.converged & jnp.all((width == 0) | (abs(found.x - x) < width))
        # Players who chase each other without end get so far that the gap looks like rounding.
        holds &= ~(singular & jnp.any((found.side == 0) & (abs(found.x) > _RUNAWAY * box.unit)))
        if problem.variables > 1:
            # Two variables on one ridge repeat a condition, and miss the one along it.
            holds &= ~(singular & jnp.any(width > 0))
        point = StationaryPoint(found.x, found.side, width, singular, is_degenerate(found, box))
        # A stationary point that is no peak is kept in case nothing better turns up.
        return point, jnp.where(holds, _curves_down(problem, found, width), -jnp.inf)

    point, score = multistart(attempt, len(_ROUNDS), StationaryPoint(seeds[0], zero, zero, no, no))
    return point, score >= 0


def refine(
    linearized: Callable[[Array], tuple[Array, Array]], guess: Array, box: Box, players: int
) -> tuple[StationaryPoint, Array]:
    """Points with lanes from good guesses, and which are regular peaks. `find` takes the rest."""
    found = complementarity.semismooth_newton_in_lanes(linearized, guess, box)
    free = found.side == 0
    owner = np.arange(len(guess)) // (len(guess) // players)
    own = (owner[:, None] == owner)[..., None] & free[:, None] & free
    blocks = jnp.where(own, found.jacobian, np.eye(len(guess))[..., None])
    curvature = diagonal(blocks) if len(guess) == players else gauss_jordan(blocks, guess)[1]
    holds = found.converged & jnp.all(curvature > 0, axis=0)
    width, singular = jnp.zeros_like(guess), jnp.zeros_like(holds)
    return StationaryPoint(found.x, found.side, width, singular, is_degenerate(found, box)), holds


def differentiable(
    problem_of: Callable[[PyTree], Problem], game: PyTree, point: StationaryPoint
) -> Vector:
    """The point's variables, with the derivatives that its active conditions imply."""

    def conditions(x: Vector, given: Any) -> Vector:
        game, point = given
        problem = problem_of(game)
        at = problem.box.inside(x)
        loss = loss_or_corner(problem, at, point.width)
        return jnp.where(point.side == 0, loss, x - on_bounds(x, point.side, problem.box))

    def step(x: Vector, given: Any, change: Vector) -> Vector:
        game, point = given
        _, jacobian = complementarity.linearize(lambda y: conditions(y, given), x)
        size = problem_of(game).box.size(x)
        return complementarity.active_step(jacobian, change, point.side, size)

    x = implicit(conditions, point.x, (game, point), step)
    return on_bounds(x, point.side, problem_of(game).box)


def _seeds(problem: Problem) -> Array:
    start = problem.box.clip(problem.start)
    lower, upper = problem.box.window(start, 3.0)
    others = lower + scattered(len(_ROUNDS) - _FROM_START, len(start)) * (upper - lower)
    return jnp.concatenate([jnp.tile(start, (_FROM_START, 1)), others])


def _curves_down(problem: Problem, found: Solution, width: Vector) -> Array:
    """Whether no player's payoff curves upward in any direction of its own free variables."""
    players, variables = problem.players, problem.variables
    size = jnp.where((found.side == 0) & (width == 0), problem.box.size(found.x), 0.0)
    scaled = jnp.where(size[:, None] * size > 0, found.jacobian, 0.0)
    scaled = scaled * size[:, None] * size
    slack = 1e-9 * abs(scaled).sum(axis=1) + 1e-290
    blocks = (scaled + jnp.diag(slack)).reshape(players, variables, players, variables)
    own = jnp.einsum("iaib->iab", blocks)
    return jnp.all(own > 0) if variables == 1 else jnp.all(jnp.isfinite(jnp.linalg.cholesky(own)))
