"""Global search over a box of one or several variables, from function values alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.solvers.box import Box, scattered
from diffmarket.solvers.loops import iterate
from diffmarket.solvers.maximize import maximize_on_grid

Point = Float[Array, " variables"]
Value = Callable[[Point], Float[Array, ""]]

#: Past an infinite bound, even steps cover NEAR sizes of a variable, and growing steps FAR sizes.
NEAR, FAR = 10.0, 1e4
_RESOLUTION = 1e-9


class Effort(NamedTuple):
    """How hard to look."""

    points: int  # in each of a line's two grids
    peaks: int  # refined on each grid
    cloud: int  # in each of the two clouds, with several variables
    starts: int  # taken from the even cloud
    sweeps: int  # over all variables from each start, at most


def maximize_in_box(value: Value, x: Point, box: Box, effort: Effort) -> tuple[Point, Array]:
    """The best point found and its value, looking around `x` and across the box. NaN loses."""
    x = box.clip(x)
    if len(x) == 1:
        return _along(value, x, jnp.ones(1), box, _reach(box, x), effort)
    starts = starts_for(value, x, box, effort) if effort.cloud else x[None]
    points, values = jax.vmap(lambda start: climb(value, start, x, box, effort))(starts)
    return points[jnp.argmax(values)], values.max()


def _reach(box: Box, x: Point) -> Box:
    return Box(*box.window(x, FAR), box.unit)


def _along(
    value: Value, x: Point, direction: Point, box: Box, reach: Box, effort: Effort
) -> tuple[Point, Array]:
    """The best point on a line through `x`, which bends along any bound that it meets."""
    moves = direction != 0
    rate = jnp.where(moves, direction, 1.0)

    def steps_to(lower: Point, upper: Point) -> tuple[Array, Array]:
        ends = jnp.where(moves, (jnp.stack([lower, upper]) - x) / rate, 0.0)
        return jnp.maximum(-ends.min(), 0.0), jnp.maximum(ends.max(), 0.0)

    back, forth = steps_to(*box.window(x, NEAR))
    share = np.linspace(0, 1, effort.points + 1)
    even = forth * share - back * (1 - share)

    least = jnp.min(jnp.where(moves, 1e-3 * box.size(x) / abs(rate), jnp.inf))
    growth = np.linspace(1, 0, effort.points // 2)
    back, forth = (
        end * jnp.exp(growth * jnp.log(jnp.clip(least / (end + 1e-300), 1e-30, 1e-3)))
        for end in steps_to(reach.lower, reach.upper)
    )
    growing = jnp.concatenate([-back[::-1], jnp.zeros(1), forth])

    def at(step: Array) -> Point:
        return reach.clip(x + step * direction)

    def search(grid: Array) -> tuple[Array, Array]:
        return maximize_on_grid(
            jax.vmap(lambda t: value(at(t))), grid, effort.peaks, resolution=_RESOLUTION
        )

    steps, values = jax.vmap(search)(jnp.stack([growing, even]))
    return at(steps[jnp.argmax(values)]), values.max()


def climb(
    value: Value, start: Point, centre: Point, box: Box, effort: Effort
) -> tuple[Point, Array]:
    """Search along each variable in turn, then along the last one and two sweeps' whole moves.

    Those two lines, the method of parallel tangents, follow a ridge that no variable runs along.
    The search's range is that around `centre`.
    """
    size, reach = len(start), _reach(box, centre)

    def sweep(state: Any) -> Any:
        x, best, before, _ = state

        def line(k: Array, found: Any) -> Any:
            y = found[0]
            direction = jnp.where(
                k < size, jnp.arange(size) == k, y - jnp.where(k == size, x, before)
            )
            return _along(value, y, direction, box, reach, effort)

        y, height = jax.lax.fori_loop(0, size + 2, line, (x, best))
        return y, height, x, height - best > 1e-14 * abs(height)

    first = start, jnp.full((), -jnp.inf, float), start, jnp.array(True)
    return iterate(sweep, lambda state: state[-1], first, effort.sweeps)[:2]


def starts_for(value: Value, x: Point, box: Box, effort: Effort) -> Array:
    """`x`, the best of a cloud at all distances from it, and an even cloud's best, well apart."""
    cube, reach = scattered(effort.cloud, len(x) + 1), _reach(box, x)
    cube, distance = cube[:, 1:], 1e-3 * (FAR / 1e-3) ** cube[:, :1]
    around = reach.clip(x + (2 * cube - 1) * distance * jnp.maximum(abs(x), box.unit))
    lower, upper = box.window(x, NEAR)
    # A margin puts some points on the faces and corners of the box.
    even = reach.clip(lower + (1.1 * cube - 0.05) * (upper - lower))
    heights = jax.vmap(jax.vmap(value))(jnp.stack([around, even]))
    heights = jnp.where(jnp.isnan(heights), -jnp.inf, heights)

    def apart(carry: Any, _: None) -> Any:
        heights, last = carry
        near = jnp.all(abs(even - last) <= 0.1 * (upper - lower), axis=1)
        heights = jnp.where(near, -jnp.inf, heights)
        return (heights, chosen := even[jnp.argmax(heights)]), chosen

    _, distant = jax.lax.scan(apart, (heights[1], x), length=effort.starts)
    return jnp.concatenate([jnp.stack([x, around[jnp.argmax(heights[0])]]), distant])
