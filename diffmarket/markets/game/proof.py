"""A proof that a player with one variable cannot gain, from bounds on its payoff's derivatives.

The range on each side of the candidate is cut into cells. If in each the payoff is concave, or
falls away from the candidate throughout, no point of the range is higher. Under constraints
the payoff is the Lagrangian, which no feasible point's payoff exceeds.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.markets.game.conditions import Problem, Vector
from diffmarket.solvers.box_search import FAR
from diffmarket.solvers.intervals import Interval, NotSmoothError, slope_and_curvature

# Where the cells end, in sizes of the variable from the candidate.
_EDGES = np.array([0.0, 0.3, 1.5, np.inf])
_DIRECTION = np.array([[-1.0], [1.0]])


def gain_bounds(problem: Problem, x: Vector) -> Float[Array, " players"]:
    """The most that each player can gain, or NaN where that is not proved."""
    box = problem.box
    ends = jnp.stack(box.window(x, FAR))
    distances = _DIRECTION * _EDGES * jnp.maximum(abs(x), box.unit)[:, None, None]
    edges = jnp.clip(x + jnp.moveaxis(distances, 0, -1), *ends)
    # Just inside a bound, where a slope may be infinite.
    edges = jnp.moveaxis(box.inside(edges), -1, 0)

    def bound(player: Array) -> Array:
        def payoff(choice: Array) -> Array:
            return problem.payoffs(jnp.where(jnp.arange(len(x)) == player, choice, x))[player]

        near, far = edges[player, :, :-1], edges[player, :, 1:]
        cells = Interval(jnp.minimum(near, far), jnp.maximum(near, far))
        slope, curvature = jax.vmap(jax.vmap(lambda own: slope_and_curvature(payoff, own)))(cells)
        falls = jnp.where(_DIRECTION > 0, slope.high <= 0, slope.low >= 0)
        is_proved = (falls | (curvature.high <= 0) | (near == far)).all()

        # What is left of the slope at the candidate is rounding, unless a bound holds it.
        rise = _DIRECTION[:, 0] * jax.jvp(payoff, (near[0, 0],), (jnp.ones(()),))[1]
        rise, bend = jnp.maximum(rise, 0.0), -curvature.high[:, 0]
        turns = bend * abs(far - near)[:, 0] > rise
        gain = rise * jnp.where(turns, rise / (2 * bend), abs(ends[:, player] - x[player]))
        return jnp.where(is_proved, gain.max(), jnp.nan)

    try:
        return jax.lax.map(bound, jnp.arange(len(x)))
    except NotSmoothError:
        return jnp.full_like(x, jnp.nan)
