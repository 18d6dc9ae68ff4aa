"""Where the search for a game's equilibrium begins, and the rounds of play before Newton."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.markets.game.conditions import Problem, Vector
from diffmarket.markets.game.replies import reply_in_turn
from diffmarket.solvers.box import Box, scattered
from diffmarket.solvers.constraints import swing
from diffmarket.solvers.fixed_point import accelerated_fixed_point

RESTARTS = 6

# Each attempt plays so many rounds of best replies and hands the result to Newton. The first few
# begin at the start, or in a restart at the better reply, and the rest at scattered points.
_ROUNDS, _FROM_START = np.array([0, 3, 40, 0, 0, 0, 0, 12]), 3
_ROUNDS_AGAIN, _FROM_REPLY = np.array([4, 40, 0, 0, 0, 0, 0, 0]), 2
_STIFFNESS = 10.0  # of the augmented Lagrangian, beside the payoffs
_CONVERGED = 1e-7  # comparing values cannot place a smooth peak much more finely


class Restart(NamedTuple):
    """`origin` is the last candidate with one player's better reply. Number 0 is no restart."""

    number: Array
    origin: Vector


def plan(problem: Problem, restart: Restart) -> tuple[Array, Array]:
    """The seed of each attempt, and its rounds of play."""
    start, attempts = problem.box.clip(problem.start), np.arange(len(_ROUNDS))[:, None]
    number, size = restart.number.astype(int), len(start)
    first = np.pad(scattered(len(attempts) - _FROM_START, size), ((_FROM_START, 0), (0, 0)))
    later = scattered(RESTARTS * len(attempts), size).reshape(RESTARTS, -1, size)
    lower, upper = problem.box.window(start, 3.0 * 2.0**number)
    spread = lower + jnp.asarray(np.concatenate([first[None], later]))[number] * (upper - lower)
    # Replies can go round in a circle, so every other late restart does without them.
    follows = (number < 3) | (number % 2 == 0)
    again = jnp.where((attempts < _FROM_REPLY) & follows, restart.origin, spread)
    seeds = jnp.where(number == 0, jnp.where(attempts < _FROM_START, start, spread), again)
    return seeds, jnp.where(number == 0, _ROUNDS, _ROUNDS_AGAIN)


def play(problem: Problem, seed: Array, rounds: Array) -> tuple[Array, Array, Box]:
    """The variables and multipliers after rounds of best replies, whether they have stopped moving,
    and their box.

    Replies that kept to shared constraints would stop at any generalised equilibrium. So the
    players answer an augmented Lagrangian, and after each round its multipliers move.
    """
    constraints, size = problem.constraints, problem.layout.size
    if not constraints.size:
        box, one_round = problem.box, lambda x: reply_in_turn(problem, x)
        return *accelerated_fixed_point(one_round, seed, box, rounds, _CONVERGED), box
    scale = swing(constraints.values, seed[:size], problem.box)
    unit = swing(lambda x: abs(problem.payoffs(x)).sum(), seed[:size], problem.box) / scale
    box, weight = constraints.with_multipliers(problem.box, unit), _STIFFNESS * unit / scale

    def with_multipliers(unknowns: Array) -> Array:
        def moved(x: Vector) -> Array:
            return constraints.excess(unknowns[size:] + weight * constraints.values(x))

        def augmented(x: Vector) -> Array:
            return problem.payoffs(x) - (moved(x) ** 2 / (2 * weight)).sum()

        x = reply_in_turn(problem._replace(payoffs=augmented), unknowns[:size])
        return jnp.concatenate([x, moved(x)])

    return *accelerated_fixed_point(with_multipliers, seed, box, rounds, _CONVERGED), box
