"""Roots of scalar equations, many at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def increasing_root(
    equation: Callable[[Array], tuple[Array, Array]],
    low: Any,
    high: Any,
    start: Any = None,
    tolerance: float = 1e-14,
    most_steps: int = 100,
) -> Array:
    """Where `equation` rises through zero in [low, high], elementwise. Not differentiable.

    `equation(x)` gives the value and its slope. A Newton step is taken when it stays inside the
    bracket and is under half the step before last; otherwise the bracket is halved. `tolerance`
    is relative to the root.
    """
    start = (low + high) / 2 if start is None else jnp.clip(start, low, high)
    shape = jax.eval_shape(equation, start)[0].shape
    low, high, start = (jnp.broadcast_to(x, shape).astype(float) for x in (low, high, start))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, low, high, last, before = state
        value, slope = equation(x)
        low, high = jnp.where(value <= 0, x, low), jnp.where(value >= 0, x, high)
        newton = x - value / slope
        trusted = (newton >= low) & (newton <= high) & (2 * abs(newton - x) <= before)
        moved = jnp.where(trusted, newton, (low + high) / 2)
        moved = jnp.where(last > tolerance * abs(x), moved, x)
        return count + 1, moved, low, high, abs(moved - x), last

    def unfinished(state: tuple[Array, ...]) -> Array:
        count, x, _, _, last, _ = state
        return (count < most_steps) & jnp.any(last > tolerance * abs(x))

    width = 2 * (high - low)
    state: tuple[Array, ...] = jnp.array(0), start, low, high, width, width
    return jax.lax.while_loop(unfinished, step, state)[1]
