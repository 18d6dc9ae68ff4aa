"""Many complementarity problems side by side, on the last axis, each from a good guess.

Steps are full and elimination does not pivot, so that all lanes do the same few operations. A lane
that needs more care is reported as not converged, for `semismooth_newton` to take.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffmarket.solvers.box import Box
from diffmarket.solvers.complementarity import Solution, is_degenerate, is_leaving_pole

Vectors = Float[Array, "n lanes"]
Matrices = Float[Array, "n n lanes"]

_MOST_STEPS = 12
_NEGLIGIBLE = 1e-12  # a relative step that ends the iteration by itself
_LAST = 1e-7  # one that ends it under quadratic convergence, which squares the error
_LEAST_PIVOT = 1e-4  # as a share of its diagonal entry


def newton_by_lane(
    linearized: Callable[[Vectors], tuple[Vectors, Matrices]], guess: Vectors, box: Box
) -> Solution:
    """Semismooth Newton. `linearized` gives the values and Jacobians. Not differentiable."""
    identity = jnp.eye(len(guess))[..., None]

    def advance(state: Any) -> Any:
        count, last, last_step, found = state
        value, jacobian = linearized(x := box.inside(found.x))
        target = x - value / abs(diagonal(jacobian))
        side = jnp.where(target <= box.lower, -1.0, jnp.where(target >= box.upper, 1.0, 0.0))
        matrix = jnp.where(side[:, None] == 0, jacobian, identity)
        step, pivots = eliminate(matrix, jnp.where(side == 0, -value, box.clip(target) - x))
        regular = abs(pivots) > _LEAST_PIVOT * abs(diagonal(matrix))
        length = jnp.where(regular & jnp.isfinite(step), abs(step) / box.size(x), jnp.inf).max(0)
        moved = box.clip(jnp.where(side == 0, x + step, target))
        found = Solution(moved, side, jnp.array(False), value, jacobian)
        # Beside a bound, even a short step can change which bounds hold.
        quadratic = (length <= _LAST) & (length <= 1e-3 * last)
        done = (length <= _NEGLIGIBLE) | (quadratic & ~is_degenerate(found, box, 10 * _LAST))
        done &= ~is_leaving_pole(x, side, step, last_step, box)
        return count + 1, length, step, found._replace(converged=done)

    def unfinished(state: Any) -> Array:
        count, length, _, found = state
        return (count < _MOST_STEPS) & jnp.any(~found.converged & (length < jnp.inf))

    zero, length = jnp.zeros_like(guess), jnp.zeros(guess.shape[-1])
    first = Solution(box.clip(guess), zero, length > 0, zero, identity * zero)
    return jax.lax.while_loop(unfinished, advance, (0, length, zero, first))[-1]


def diagonal(matrix: Matrices) -> Vectors:
    size = len(matrix)
    return matrix.reshape(size * size, -1)[:: size + 1]


def eliminate(matrix: Matrices, rhs: Vectors) -> tuple[Vectors, Vectors]:
    """The solution by Gauss-Jordan elimination in the order given, and the pivots."""
    rows = jnp.arange(len(rhs))[:, None]

    def clear_column(k: Array, system: Array) -> Array:
        factor = jnp.where(rows == k, 0.0, system[:, k] / system[k, k])
        return system - factor[:, None] * system[k]

    system = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    system = jax.lax.fori_loop(0, len(rhs), clear_column, system)
    pivots = diagonal(system[:, :-1])
    return system[:, -1] / pivots, pivots
