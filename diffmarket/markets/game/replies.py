"""Best replies, from payoffs alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.markets.game.conditions import Problem, Vector
from diffmarket.solvers import sqp
from diffmarket.solvers.box import Box, scattered
from diffmarket.solvers.box_search import Effort, maximize_in_box
from diffmarket.solvers.constrained_search import maximize_subject_to
from diffmarket.solvers.constraints import Constraints, variation

THOROUGH = Effort(points=256, peaks=3, cloud=2048, starts=4, sweeps=40)
QUICK = Effort(points=48, peaks=1, cloud=0, starts=0, sweeps=3)

# A row that is broken by less than this share of its terms counts as met.
_MET = 1e-8


def all_best_replies(problem: Problem, x: Vector) -> tuple[Array, Array]:
    """Every player's best feasible reply to `x`, as its row, and the payoff it brings."""
    reply = _feasible_reply if problem.constraints.size else _reply
    players = jnp.arange(problem.layout.players)
    return jax.lax.map(lambda player: reply(problem, x, player, THOROUGH), players)


def reply_in_turn(problem: Problem, x: Vector) -> Vector:
    """One round of play in which each player answers the latest choices of the others.

    It keeps to the bounds alone.
    """

    def move(player: Array, x: Vector) -> Vector:
        choice, payoff = _reply(problem, x, player, QUICK)
        return jnp.where(payoff > -jnp.inf, problem.layout.with_choice(x, player, choice), x)

    return jax.lax.fori_loop(0, problem.layout.players, move, x)


def along_one_variable(problem: Problem, x: Vector, variable: Any, choices: Array) -> Array:
    """The payoffs as one variable takes each choice. NaN where that breaks an inequality."""
    constraints = problem.constraints
    slack = jnp.where(constraints.equal, jnp.inf, _MET * terms(problem, x))

    def at(choice: Array) -> Array:
        y = x.at[variable].set(choice)
        return jnp.where((constraints.values(y) <= slack).all(), problem.payoffs(y), jnp.nan)

    return jax.vmap(at)(choices)


def terms(problem: Problem, x: Vector) -> Array:
    """The size of what adds up to each constraint, against which its rounding is judged."""
    gradients = problem.constraints.gradients(problem.box.inside(x))
    return abs(gradients) @ problem.box.size(x)


def _reply(problem: Problem, x: Vector, player: Any, effort: Effort) -> tuple[Array, Array]:
    return maximize_in_box(*_own_problem(problem, x, player), effort)


def _feasible_reply(
    problem: Problem, x: Vector, player: Any, effort: Effort
) -> tuple[Array, Array]:
    payoff, own, box = _own_problem(problem, x, player)
    shared, size = problem.constraints, terms(problem, x)

    def values(choice: Array) -> Array:
        return shared.values(problem.layout.with_choice(x, player, choice))

    # A player need not mend rounding, nor a row in which it has no part.
    excess = shared.excess(shared.values(x))
    excused = jnp.where(
        (abs(excess) <= _MET * size) | (variation(values, own, box) == 0), excess, 0
    )
    constraints = Constraints(lambda choice: values(choice) - excused, shared.equal)
    return maximize_subject_to(payoff, constraints, own, box, sqp.ROUNDING * size, effort)


def _own_problem(problem: Problem, x: Vector, player: Any) -> tuple[Any, Array, Box]:
    """A player's payoff as a function of its row, that row, and its box. Padding is held at 0."""
    layout, (lower, upper, unit) = problem.layout, problem.box

    def payoff(choice: Array) -> Array:
        return problem.payoffs(layout.with_choice(x, player, choice))[player]

    own, *box = (
        layout.rows(flat, fill)[player]
        for flat, fill in ((x, 0.0), (lower, 0.0), (upper, 0.0), (unit, 1.0))
    )
    return payoff, own, Box(*box)


def payoffs_and_scale(
    problem: Problem, x: Vector, multiplier: Array
) -> tuple[Array, Float[Array, " players"]]:
    """The payoffs, and the size against which each player's gain is judged.

    That is the payoff itself, held within reach of how much it swings as the variables move by
    0.1%: a payoff of zero must not magnify rounding, nor a large constant hide a real gain.
    """
    box = problem.box
    radius = 1e-3 * jnp.where(abs(x) > 1e-12 * box.unit, abs(x), box.unit)
    moves = 2 * scattered(4, len(x)) - 1
    nearby = box.clip(x + radius * np.concatenate([moves, -moves]))
    payoffs = jax.vmap(problem.payoffs)(jnp.concatenate([x[None], box.inside(x)[None], nearby]))
    payoff = limit_on_bounds(payoffs[0], payoffs[1])
    change = abs(payoffs[2:] - payoff)
    swing = jnp.where(jnp.isfinite(change), change, 0.0).max(axis=0)
    scale = jnp.maximum(jnp.clip(abs(payoff), swing, 1e6 * swing), 1e-5 * abs(payoff))
    if problem.constraints.size:
        # What the constraints' rounding is worth to a player must not look like a gain.
        scale += 1e-4 * abs(multiplier) @ terms(problem, x)
    return payoff, scale + 1e-290


def yardstick(scale: Array, gain: Array) -> Array:
    """The scale, or the gain where the payoff is nothing beside it: the regret is then 1."""
    return jnp.where((scale < 1e-3 * gain) & jnp.isfinite(gain), gain, scale)


def limit_on_bounds(exact: Array, inside: Array) -> Array:
    """The payoff, or its limit from inside where a bound makes it 0 × ∞, as in x log x."""
    return jnp.where(jnp.isnan(exact), inside, exact)
