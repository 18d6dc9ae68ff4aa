"""Best replies, from payoffs alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.markets.game.conditions import Problem, Vector
from diffmarket.solvers.box import scattered
from diffmarket.solvers.box_search import Effort, maximize_in_box

THOROUGH = Effort(points=256, peaks=3, cloud=2048, starts=4, sweeps=40)
QUICK = Effort(points=48, peaks=1, cloud=0, starts=0, sweeps=3)


def best_reply(problem: Problem, x: Vector, player: Any, effort: Effort) -> tuple[Array, Array]:
    """One player's best variables against the others' in `x`, and its payoff with them."""

    def own(flat: Vector) -> Array:
        return flat.reshape(problem.players, -1)[player]

    def payoff(choice: Array) -> Array:
        return problem.payoffs(_with_choice(problem, x, player, choice))[player]

    return maximize_in_box(payoff, own(x), jax.tree.map(own, problem.box), effort)


def all_best_replies(problem: Problem, x: Vector) -> tuple[Array, Array]:
    """Every player's best reply to `x`, and the payoff it brings."""
    players = jnp.arange(problem.players)
    return jax.lax.map(lambda player: best_reply(problem, x, player, THOROUGH), players)


def reply_in_turn(problem: Problem, x: Vector) -> Vector:
    """One round of play in which each player answers the latest choices of the others."""

    def move(player: Array, x: Vector) -> Vector:
        choice, payoff = best_reply(problem, x, player, QUICK)
        return jnp.where(payoff > -jnp.inf, _with_choice(problem, x, player, choice), x)

    return jax.lax.fori_loop(0, problem.players, move, x)


def payoffs_and_scale(problem: Problem, x: Vector) -> tuple[Array, Float[Array, " players"]]:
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
    return payoff, scale + 1e-290


def limit_on_bounds(exact: Array, inside: Array) -> Array:
    """The payoff, or its limit from inside where a bound makes it 0 × ∞, as in x log x."""
    return jnp.where(jnp.isnan(exact), inside, exact)


def _with_choice(problem: Problem, x: Vector, player: Any, choice: Array) -> Vector:
    mine = jnp.arange(problem.players)[:, None] == player
    return jnp.where(mine, choice, x.reshape(problem.players, -1)).ravel()
