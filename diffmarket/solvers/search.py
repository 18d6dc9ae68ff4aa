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
) -> tuple[Array, Array]:
    """The best point and its value: scan a sorted grid, then zoom in on its highest local peaks.

    `value` maps many points at once; NaN counts as minus infinity. Each round samples `points`
    (even) new points around each peak and narrows its bracket by `points / 2 + 1`, so kinks and
    jumps do no harm.
    """

    def finite(x: Array) -> Array:
        y = value(x)
        return jnp.where(jnp.isnan(y), -jnp.inf, y)

    values = finite(grid)
    padded = jnp.pad(values, 1, constant_values=-jnp.inf)
    height = jnp.where((values > padded[:-2]) & (values >= padded[2:]), values, -jnp.inf)
    # Repeated argmax: `top_k` sorts, which is several times slower on CPU.
    chosen = []
    for _ in range(peaks):
        chosen.append(jnp.argmax(height))
        height = jnp.where(jnp.arange(len(grid)) == chosen[-1], -jnp.inf, height)
    top = jnp.stack(chosen)
    # A repeated grid point must not close the bracket on that side.
    above = jnp.where(grid > grid[top][:, None], grid, grid[-1]).min(axis=1)
    left, right = grid[top] - grid[jnp.maximum(top - 1, 0)], above - grid[top]

    half = points // 2
    steps = jnp.concatenate([jnp.arange(-half, 0), jnp.arange(1, half + 1)])

    def zoom(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, best, left, right = state
        left, right = left / (half + 1), right / (half + 1)
        trials = centre[:, None] + steps * jnp.where(steps < 0, left[:, None], right[:, None])
        found = finite(trials.ravel()).reshape(trials.shape)
        step, improved = steps[found.argmax(axis=1)], found.max(axis=1) > best
        spacing = jnp.where(step < 0, left, right)
        return (
            jnp.where(improved, centre + step * spacing, centre),
            jnp.maximum(best, found.max(axis=1)),
            jnp.where(improved, spacing, left),
            jnp.where(improved, spacing, right),
        )

    centre, best, _, _ = jax.lax.fori_loop(0, rounds, zoom, (grid[top], values[top], left, right))
    return centre[jnp.argmax(best)], best.max()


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
