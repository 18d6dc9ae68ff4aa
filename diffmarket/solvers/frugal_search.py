"""The global maximum of a costly function of one variable, from as few values as will do.

The function is called at one place in the program, so it is compiled once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# A peak that is not concave can rise more than its neighbours suggest.
_CAUTION = 30.0


def frugal_maximum(
    value: Callable[[Array], Array], grid: Float[Array, " n"], tolerance: float, spare: int = 64
) -> tuple[Array, Array]:
    """Scan a sorted grid, then bisect beside every local peak that could still be the highest.

    Gives the sorted points and their values, with minus infinity in unused places. A peak is done
    when it could rise by no more than `tolerance` times the largest absolute value of a peak. At
    most `spare` points are added. A NaN among the values stays there.
    """
    fresh = jnp.concatenate([jnp.ones(1, bool), grid[1:] > grid[:-1]])
    grid, size = jnp.sort(jnp.where(fresh, grid, jnp.inf)), fresh.sum()
    place = jnp.arange(len(grid) + spare)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, points, values, new = state
        slot = (points < new).sum()
        points, values = (
            jnp.where(place < slot, old, jnp.where(place > slot, jnp.roll(old, 1), entry))
            for old, entry in ((points, new), (values, value(new)))
        )
        scanning = count + 1 < size
        following = jnp.where(scanning, grid[count + 1], _bisection(points, values, tolerance))
        return count + 1, points, values, following

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < len(place)) & jnp.isfinite(state[3])

    empty = jnp.full(len(place), jnp.inf, float)
    start: tuple[Array, ...] = jnp.array(0), empty, -empty, grid[0]
    _, points, values, _ = jax.lax.while_loop(unfinished, advance, start)
    return points, values


def _bisection(points: Array, values: Array, tolerance: float) -> Array:
    """The middle of the wider cell beside the most promising peak, or NaN if all are done."""
    known = jnp.isfinite(points[1:])
    width = jnp.pad(jnp.where(known, jnp.diff(points), 0.0), 1)
    change = jnp.pad(jnp.where(known, jnp.diff(values), 0.0), 1)
    left, right, rise, fall = width[:-1], width[1:], change[:-1], -change[1:]
    is_peak = jnp.isfinite(values) & (rise >= 0) & (fall >= 0)
    # A concave function lies below each of its chords, extended. An end has only one.
    inner = jnp.maximum(rise * right / left, fall * left / right)
    headroom = jnp.where((left > 0) & (right > 0), inner, rise + fall)
    hope = values + _CAUTION * headroom
    scale = jnp.where(is_peak, abs(values), 0.0).max()
    divisible = jnp.maximum(left, right) > 1e-14 * abs(points)
    is_open = is_peak & divisible & (headroom > tolerance * scale) & (hope > values.max())
    best = jnp.argmax(jnp.where(is_open, hope, -jnp.inf))
    step = jnp.where(right > left, right, -left) / 2
    return jnp.where(is_open[best], points[best] + step[best], jnp.nan)
