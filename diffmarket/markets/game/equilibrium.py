"""Finding a point where a game's conditions hold, and its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from diffmarket.markets.game import starts
from diffmarket.markets.game.conditions import Problem, Vector, charged, conditions, corner_widths
from diffmarket.markets.game.layout import Layout
from diffmarket.markets.game.starts import Restart
from diffmarket.solvers import complementarity
from diffmarket.solvers.arrays import either
from diffmarket.solvers.box import Box
from diffmarket.solvers.complementarity import Solution, is_degenerate, on_bounds, semismooth_newton
from diffmarket.solvers.constraints import dependence
from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.linalg import diagonal, gauss_jordan
from diffmarket.solvers.loops import iterate, multistart

_RUNAWAY = 1e7  # times a variable's typical size
_NUDGE = 0.05  # of a variable's size: how far from a singular point Newton is tried again
_SAME = 1e-3  # of that size: how close it must come back, or stay, to be at the same point


class StationaryPoint(NamedTuple):
    """`unknowns` are the variables and then the multipliers, which have the typical sizes `unit`.

    `side` tells which bound holds each unknown, and `width` is positive at a corner. Of the
    `dependent` constraints, those that are `dropped` leave the others independent. A `singular`
    point has no derivatives, and may or may not lie in a `continuum`.
    """

    unknowns: Array
    side: Array
    width: Vector
    unit: Array
    dependent: Array
    dropped: Array
    singular: Array
    continuum: Array
    degenerate: Array


def find(problem: Problem, restart: Restart) -> tuple[StationaryPoint, Array]:
    """A point, and whether the conditions hold at it."""
    size, count = problem.layout.size, problem.constraints.size
    seeds, rounds = starts.plan(problem, restart)
    none, no = jnp.zeros(count), jnp.array(False)
    first = jnp.concatenate([seeds[0], none])
    blank = StationaryPoint(
        first, 0 * first, 0 * seeds[0], none + 1, none > 0, none > 0, no, no, no
    )

    def attempt(index: Array) -> tuple[StationaryPoint, Array]:
        """Four passes through one body, which compiles once. The first solves. In a restart the
        second plays a round from its point; if that is singular, the others start beside it."""

        def next_pass(state: Any) -> Any:
            number, point, direction, score = state
            span = jnp.maximum(abs(x := point.unknowns[:size]), problem.box.unit)
            nudge = jnp.where(number > 1, jnp.where(number == 2, _NUDGE, -_NUDGE) * direction, 0.0)
            seed = point.unknowns.at[:size].set(problem.box.clip(x + nudge))
            turns = jnp.where(number == 0, rounds[index], number == 1)
            played, found, loosest, height = _from_seed(problem, seed, turns)
            reached = jnp.where(number == 1, played, found.unknowns)[:size]
            is_same = jnp.all(abs(reached - x) <= _SAME * span)
            score = jnp.where((number == 1) & ~is_same, score / 2, score)
            continuum = point.continuum | ((number > 1) & ~is_same)
            later = point._replace(continuum=continuum), direction, score
            point, direction, score = either(number == 0, (found, loosest, height), later)
            following = jnp.where((number == 0) & (restart.number == 0), 2, number + 1)
            ends = (score < 0) | ((following > 1) & (~point.singular | point.continuum))
            return jnp.where(ends, 4, following), point, direction, score

        seeded = blank._replace(unknowns=jnp.concatenate([seeds[index], none]))
        state = jnp.array(0), seeded, 0 * seeds[0], jnp.zeros(())
        _, point, _, score = iterate(next_pass, lambda state: state[0] < 4, state, 4)
        return point, score

    point, score = multistart(attempt, len(seeds), blank)
    return point, score >= 0


def _from_seed(
    problem: Problem, seed: Array, rounds: Array
) -> tuple[Array, StationaryPoint, Vector, Array]:
    """Where rounds of play lead, Newton's point from there, its loosest direction, and its score.

    That is 1 at a peak, and 0 at another stationary point, which is kept in case nothing better
    turns up.
    """
    size, count = problem.layout.size, problem.constraints.size
    played, converged, box = starts.play(problem, seed, rounds)
    x, lagrangian = played[:size], charged(problem, played[size:])
    # A loop of one pass or none: under vmap that skips work, which `cond` does not.
    width = iterate(lambda _: corner_widths(lagrangian, x), lambda _: converged, 0 * x, 1)
    josephy = count > 0 or problem.layout.is_table
    found = semismooth_newton(partial(conditions, problem, width=width), played, box, josephy)
    dropped, dependent = _dependence(found, box, size)
    independent = found._replace(side=_held(found.side, dropped))
    singular = complementarity.is_singular(independent, box)
    loosest = complementarity.null_direction(independent, box)[:size]
    holds = found.converged & jnp.all((width == 0) | (abs(found.x[:size] - x) < width))
    # Players who chase each other without end get so far that the gap looks like rounding.
    holds &= ~(singular & jnp.any((found.side == 0) & (abs(found.x) > _RUNAWAY * box.unit)))
    # Likewise, dependent multipliers can cancel at a size that drowns the payoffs.
    holds &= ~jnp.any(dependent & (abs(found.x) > _RUNAWAY / 100 * box.unit)[size:])
    if size > problem.layout.players:
        # Two variables on one ridge repeat a condition, and miss the one along it.
        holds &= ~(singular & jnp.any(width > 0))
    degenerate = is_degenerate(found, box) | dependent.any()
    marks = dependent, dropped, singular, jnp.array(False), degenerate
    point = StationaryPoint(found.x, found.side, width, box.unit[size:], *marks)
    is_peak = _curves_down(problem.layout, found, box, width)
    return played, point, loosest, jnp.where(holds, is_peak, -jnp.inf).astype(float)


def refine(
    linearized: Callable[[Array], tuple[Array, Array]], guess: Array, box: Box, layout: Layout
) -> tuple[StationaryPoint, Array]:
    """Points with lanes from good guesses, and which are regular peaks. `find` takes the rest."""
    size, count = layout.size, len(guess) - layout.size
    found = complementarity.semismooth_newton_in_lanes(linearized, guess, box, count)
    x, free = found.x[:size], found.side[:size] == 0
    own = (layout.owner[:, None] == layout.owner)[..., None] & free[:, None] & free
    blocks = jnp.where(own, found.jacobian[:size, :size], np.eye(size)[..., None])
    curvature = diagonal(blocks) if size == layout.players else gauss_jordan(blocks, x)[1]
    degenerate = is_degenerate(found, box)
    holds = found.converged & jnp.all(curvature > 0, axis=0)
    if count:
        # A constraint that is tight at no price may repeat another.
        holds &= ~degenerate
    no, none = jnp.zeros_like(holds), jnp.zeros_like(guess[size:], bool)
    marks = none, none, no, no, degenerate
    return StationaryPoint(found.x, found.side, jnp.zeros_like(x), box.unit[size:], *marks), holds


def differentiable(
    problem_of: Callable[[PyTree], Problem], game: PyTree, point: StationaryPoint
) -> Array:
    """The point's unknowns, with the derivatives that its active conditions imply."""

    def residual(unknowns: Array, given: Any) -> Array:
        game, point = given
        problem = problem_of(game)
        box = whole_box(problem, point.unit)
        active = conditions(problem, box.inside(unknowns), point.width)
        bound = on_bounds(jax.lax.stop_gradient(unknowns), point.side, box)
        return jnp.where(_held(point.side, point.dropped) == 0, active, unknowns - bound)

    def step(unknowns: Array, given: Any, change: Array) -> Array:
        game, point = given
        _, jacobian = complementarity.linearize(lambda y: residual(y, given), unknowns)
        size = whole_box(problem_of(game), point.unit).size(unknowns)
        return complementarity.active_step(jacobian, change, _held(point.side, point.dropped), size)

    unknowns = implicit(residual, point.unknowns, (game, point), step)
    return on_bounds(unknowns, point.side, whole_box(problem_of(game), point.unit))


def whole_box(problem: Problem, unit: Array) -> Box:
    """The box of the variables and the multipliers."""
    return problem.constraints.with_multipliers(problem.box, unit)


def _held(side: Array, dropped: Array) -> Array:
    """`side`, with the multipliers of dropped constraints held where they are."""
    return jnp.where(jnp.pad(dropped, (len(side) - len(dropped), 0)), -1.0, side)


def _dependence(found: Solution, box: Box, size: int) -> tuple[Array, Array]:
    """Among the tight constraints, as functions of the variables that are off their bounds."""
    if len(found.x) == size:
        return jnp.zeros(0, bool), jnp.zeros(0, bool)
    gradients, scale = found.jacobian[size:, :size], box.size(found.x)[:size]
    tight = abs(found.value[size:]) <= 1e-9 * abs(gradients) @ scale
    free = jnp.minimum(found.x - box.lower, box.upper - found.x)[:size] > 1e-9 * scale
    span = jnp.maximum(abs(found.x), box.unit)[:size]
    rows = jnp.where(tight[:, None] & free, gradients * span, 0.0)
    dropped, dependent = dependence(rows, found.side[size:] == 0)
    return dropped & tight, dependent & tight


def _curves_down(layout: Layout, found: Solution, box: Box, width: Vector) -> Array:
    """Whether no player's payoff curves upward along its own free variables and the constraints."""
    n, free = layout.size, found.side == 0
    size = jnp.where(free[:n] & (width == 0), box.size(found.x)[:n], 0.0)
    scaled = jnp.where(size[:, None] * size > 0, found.jacobian[:n, :n], 0.0)
    scaled = scaled * size[:, None] * size
    slack = 1e-9 * abs(scaled).sum(axis=1) + 1e-290
    if len(free) > n:
        across = jnp.where(free[n:, None] & (size > 0), found.jacobian[n:, :n], 0.0) * size
        across /= jnp.linalg.norm(across, axis=1, keepdims=True) + 1e-150
        weight = 1e4 * abs(scaled).max()
        scaled, slack = scaled + weight * across.T @ across, slack + 1e-13 * weight
    padded = jnp.pad(scaled, (0, 1))[layout.slots[:, :, None], layout.slots[:, None]]
    own = padded + layout.rows(slack, 1.0)[:, None] * jnp.eye(layout.slots.shape[1])
    return jnp.all(own > 0) if n == layout.players else jnp.isfinite(jnp.linalg.cholesky(own)).all()
