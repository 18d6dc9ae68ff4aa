"""Linear complementarity in a finite box, by a primal-dual interior-point method.

It needs no guess of which bounds hold, and copes with a singular matrix, as linear costs and
dependent constraints make. It converges if the problem is monotone, and often otherwise.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffmarket.solvers import linalg
from diffmarket.solvers.loops import iterate

Vector = Float[Array, " n"]

_RIDGE = 1e-11
_GAP = 1e-17  # the mean product of a distance to a bound and its dual, at the end
_MOST_STEPS = 80
_TO_BOUNDARY = 0.995


def solve_linear(
    matrix: Float[Array, "n n"], shift: Vector, lower: Vector, upper: Vector, wanted: Array
) -> tuple[Vector, Bool[Array, ""]]:
    """The solution for `F(x) = matrix @ x + shift`, and whether it was reached.

    The box holds 0, and 1 is a typical size of each variable. Unless `wanted`, no step is taken.
    """
    fixed, identity = upper - lower < 1e-14, jnp.eye(len(shift))
    row = abs(shift) + abs(matrix).sum(axis=1) + 1e-290
    matrix = jnp.where(fixed[:, None], identity, matrix / row[:, None] + _RIDGE * identity)
    shift = jnp.where(fixed, 0.0, shift / row)
    lower, upper = jnp.where(fixed, -1.0, lower), jnp.where(fixed, 1.0, upper)
    inward = jnp.array([[1.0], [-1.0]])

    def advance(state: Any) -> Any:
        x, distance, dual, last, left = state
        aim = jnp.clip((1 - last) ** 2, 0.02, 0.7) * jnp.mean(distance * dual)
        system = matrix + jnp.diag((dual / distance).sum(axis=0))
        scale = 1 / abs(system).sum(axis=1)
        rhs = (inward * aim / distance).sum(axis=0) - matrix @ x - shift
        step = linalg.solve(system * scale[:, None], rhs * scale)
        change = (aim - dual * inward * step) / distance - dual
        fall = jnp.maximum(-inward * step / distance, -change / dual).max()
        length = _TO_BOUNDARY / jnp.maximum(fall, _TO_BOUNDARY)
        moved = x + length * step, distance + length * inward * step, dual + length * change
        return *moved, length, left * (1 - length)

    def is_open(state: Any) -> Array:
        _, distance, dual, _, left = state
        return (jnp.mean(distance * dual) > _GAP) | (left > 1e-14)

    margin = jnp.minimum(1.0, (upper - lower) / 2)
    x = jnp.clip(0.0, lower + margin, upper - margin)
    distance, one = jnp.stack([x - lower, upper - x]), jnp.ones(())
    first = x, distance, 10 / distance, one / 2, one
    x, distance, dual, _, left = iterate(advance, lambda s: wanted & is_open(s), first, _MOST_STEPS)
    on_lower, on_upper = (distance < dual) & (distance < 1e-7)
    x = jnp.where(on_lower, lower, jnp.where(on_upper, upper, x))
    reached = (jnp.mean(distance * dual) < 1e-9) & (left < 1e-9) & jnp.isfinite(x).all()
    return jnp.where(fixed, 0.0, x), reached
