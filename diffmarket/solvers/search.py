"""Global search along one variable, from function values alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def maximize_on_grid(
    value: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    grid: Float[Array, " points"],
    peaks: int = 3,
    rounds: int = 8,
    points: int = 8,
    flat: Array | float | None = None,
) -> tuple[Array, Array]:
    """The best point and its value: scan a sorted grid, then zoom in on its highest local peaks.

    `value` maps many points at once; NaN counts as minus infinity. Each round samples `points`
    (even) new points around each peak and narrows its bracket by `points / 2 + 1`, so kinks and
    jumps do no harm. A peak less than `flat` above both its neighbours is taken as it is.
    """

    def finite(x: Array) -> Array:
        y = value(x)
        return jnp.where(jnp.isnan(y), -jnp.inf, y)

    values = finite(grid)
    padded = jnp.pad(values, 1, constant_values=-jnp.inf)
    height = jnp.where((values > padded[:-2]) & (values >= padded[2:]), values, -jnp.inf)
    if flat is not None:
        height = jnp.where(values - jnp.minimum(padded[:-2], padded[2:]) < flat, -jnp.inf, height)
    half = points // 2
    steps = jnp.concatenate([jnp.arange(-half, 0), jnp.arange(1, half + 1)])

    def zoom(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, best, left, right = state
        left, right = left / (half + 1), right / (half + 1)
        found = finite(centre + steps * jnp.where(steps < 0, left, right))
        step, improved = steps[found.argmax()], found.max() > best
        spacing = jnp.where(step < 0, left, right)
        return (
            jnp.where(improved, centre + step * spacing, centre),
            jnp.maximum(best, found.max()),
            jnp.where(improved, spacing, left),
            jnp.where(improved, spacing, right),
        )

    def refine_next(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, height, place, best = state
        top = jnp.argmax(height)
        # A repeated grid point must not close the bracket on that side.
        above = jnp.where(grid > grid[top], grid, grid[-1]).min()
        peak = grid[top], values[top], grid[top] - grid[jnp.maximum(top - 1, 0)], above - grid[top]
        centre, found, _, _ = jax.lax.fori_loop(0, rounds, zoom, peak)
        height = jnp.where(jnp.arange(len(grid)) == top, -jnp.inf, height)
        return count + 1, height, jnp.where(found > best, centre, place), jnp.maximum(found, best)

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < peaks) & (state[1].max() > -jnp.inf)

    state: tuple[Array, ...] = jnp.array(0), height, grid[values.argmax()], values.max()
    *_, place, best = jax.lax.while_loop(unfinished, refine_next, state)
    return place, best


def maximize_quadratic(
    value: Callable[[Array], Array], anchor: Array, low: Array | float, high: Array | float
) -> tuple[Array, Array]:
    """The best point in [low, high] and its value, for a function known to be quadratic.

    Its slope and curvature at `anchor` decide. Both answers are infinite if it has no upper bound.
    """

    def slope(x: Array) -> Array:
        return jax.jvp(value, (x,), (jnp.ones_like(x),))[1]

    rise, curvature = jax.jvp(slope, (anchor,), (jnp.ones_like(anchor),))
    middle = jnp.where(jnp.isfinite(low + high), (low + high) / 2, anchor)
    end = jnp.where(rise + curvature * (middle - anchor) >= 0, high, low)
    end = jnp.where((curvature > 0) & jnp.isinf(high), high, end)
    best = jnp.where(curvature < 0, jnp.clip(anchor - rise / curvature, low, high), end)
    best = jnp.where((curvature == 0) & (rise == 0), anchor, best)
    return best, jnp.where(jnp.isinf(best), jnp.inf, value(best))
