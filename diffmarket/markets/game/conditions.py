"""First-order conditions of a game, on all players' variables laid end to end.

With constraints g(x) <= 0 and their multipliers λ, which all players share, these are the
conditions of a variational equilibrium:

    marginal loss + λ · ∂g/∂x = 0    for each variable between its bounds
    λ >= 0,  g <= 0,  λ g = 0        for each inequality
    g = 0                            for each equality
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.markets.game.layout import Layout
from diffmarket.solvers.box import Box
from diffmarket.solvers.constraints import Constraints

Vector = Float[Array, " n"]

#: How far to either side of a corner its two branches are sampled, relative to the variable.
CORNER_WIDTH = 1e-6


class Problem(NamedTuple):
    """`payoffs` maps the flat variables to one payoff a player."""

    payoffs: Callable[[Vector], Float[Array, " players"]]
    start: Vector
    box: Box
    layout: Layout
    constraints: Constraints


def conditions(problem: Problem, unknowns: Array, width: Vector | None = None) -> Array:
    """What is complementary to each variable, and then to each multiplier.

    `width` is positive for the variables that are at a corner of their owner's payoff.
    """
    x, multiplier = jnp.split(unknowns, [problem.layout.size])
    loss = marginal_loss(problem, x) if width is None else loss_or_corner(problem, x, width)
    if not problem.constraints.size:
        return loss
    charge, values = problem.constraints.priced(x, multiplier)
    charge = charge if width is None else jnp.where(width > 0, 0.0, charge)
    return jnp.concatenate([loss + charge, -values])


def charged(problem: Problem, multiplier: Array) -> Problem:
    """The game without constraints in which everyone pays their multipliers: the Lagrangians."""
    if not problem.constraints.size:
        return problem

    def payoffs(x: Vector) -> Array:
        values = jnp.where(multiplier == 0, 0.0, problem.constraints.function(x))
        return problem.payoffs(x) - (multiplier * values).sum()

    return problem._replace(payoffs=payoffs)


def marginal_loss(problem: Problem, x: Vector) -> Vector:
    """Minus the slope of each variable's owner's payoff in it, or NaN where that payoff is."""
    payoff, slope = _own_payoff_and_slope(problem, x)
    # A logarithm's slope is finite where the logarithm itself is NaN.
    return jnp.where(jnp.isfinite(payoff), -slope, jnp.nan)


def corner_widths(problem: Problem, x: Vector) -> Vector:
    """A small distance for each variable at which its payoff peaks in a corner, else zero."""
    width = CORNER_WIDTH * problem.box.size(x)
    offsets = np.array([-4.0, -1.0, 1.0, 4.0])[:, None] * width
    _, slopes = jax.vmap(lambda offset: _own_payoff_and_slope(problem, x, offset))(offsets)
    far_left, left, right, far_right = slopes
    # Across a smooth peak the slope falls in proportion to the distance; at a corner, all at once.
    corner = (left >= 0) & (right <= 0) & (left - right > 0.9 * (far_left - far_right))
    interior = jnp.minimum(x - problem.box.lower, problem.box.upper - x) > width
    return jnp.where(corner & interior & (left > right), width, 0.0)


def loss_or_corner(problem: Problem, x: Vector, width: Vector) -> Vector:
    """The marginal loss; at a corner, the gap between the payoff's two branches extended to `x`."""
    both = jax.vmap(lambda offset: _own_payoff_and_slope(problem, x, offset))
    (left, right), (left_slope, right_slope) = both(jnp.stack([-width, width]))
    gap = (left + width * left_slope) - (right - width * right_slope)
    return jnp.where(jnp.isfinite(left), jnp.where(width > 0, gap, -left_slope), jnp.nan)


def _own_payoff_and_slope(
    problem: Problem, x: Vector, offset: Vector | None = None
) -> tuple[Vector, Vector]:
    """For each variable, moved alone by its `offset`: its owner's payoff, and the slope in it."""

    def probe(direction: Vector) -> tuple[Array, Array]:
        at = x if offset is None else x + direction * offset
        return jax.jvp(problem.payoffs, (at,), (direction,))

    owns = jnp.equal(problem.layout.owner[:, None], jnp.arange(problem.layout.players))
    payoffs, slopes = jax.vmap(probe)(jnp.eye(len(x)))
    return jnp.where(owns, payoffs, 0.0).sum(axis=1), jnp.where(owns, slopes, 0.0).sum(axis=1)
