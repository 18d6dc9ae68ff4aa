"""The global maxima of many cheap functions of one variable, side by side.

`search.maximize_on_grid` does a fixed amount of work on one function. This refines only the peaks
that exist, by parabolas, with the functions on the last axis, where they vectorise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffmarket.solvers.xla.fusion import stored

MOST_PEAKS = 8
_GOLDEN = 0.381966
_RESOLUTION = 2e-6  # as a fraction of the two grid cells around a peak
_MOST_STEPS = 60


class Probe(NamedTuple):
    """Where a function was evaluated, and its value there."""

    at: Array
    value: Array


def highest_points(value: Callable[[Array], Array], grid: Float[Array, "points n"]) -> Probe:
    """Scan each function on its sorted column of `grid`, then climb its highest local peaks.

    `value` maps arrays whose last axis has length n, and gives -inf, never NaN, where undefined.
    """
    values = value(grid)
    padded = jnp.pad(values, ((1, 1), (0, 0)), constant_values=-jnp.inf)
    heights = jnp.where((values > padded[:-2]) & (values >= padded[2:]), values, -jnp.inf)
    rows = jnp.arange(len(grid))[:, None]

    def probe(row: Array) -> Probe:
        row = jnp.clip(row, 0, len(grid) - 1)[None]
        return Probe(*(jnp.take_along_axis(x, row, 0, mode="clip")[0] for x in (grid, values)))

    def climb_next(state: tuple[Array, Array, Probe]) -> tuple[Array, Array, Probe]:
        count, heights, best = state
        row = jnp.argmax(heights, axis=0)
        peak = probe(row)
        # A repeated grid point must not close the bracket on that side.
        after = (grid <= peak.at).sum(axis=0)
        found = _climb(value, probe(row - 1), peak, probe(after), heights.max(axis=0) > -jnp.inf)
        best = _choose(found.value > best.value, found, best)
        return count + 1, jnp.where(rows == row, -jnp.inf, heights), best

    def unfinished(state: tuple[Array, Array, Probe]) -> Array:
        return (state[0] < MOST_PEAKS) & (state[1].max() > -jnp.inf)

    state = jnp.array(0), heights, Probe(grid[0], values[0])
    return jax.lax.while_loop(unfinished, climb_next, state)[2]


def _climb(
    value: Callable[[Array], Array], left: Probe, top: Probe, right: Probe, wanted: Array
) -> Probe:
    """Brent's safeguard: a parabola's vertex while steps keep shrinking, else a golden section."""
    width = right.at - left.at
    least = jnp.maximum(_RESOLUTION * width, 4e-16 * abs(top.at))

    def is_open(left: Probe, right: Probe) -> Array:
        return wanted & (right.at - left.at > 3 * least)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, left, top, right, last, before = state
        below, above = top.at - left.at, right.at - top.at
        rise, fall = (top.value - left.value) * above, (top.value - right.value) * below
        vertex = (rise * above - fall * below) / (2 * (rise + fall))
        room = jnp.where(above > below, above, -below)
        move = jnp.where(2 * abs(vertex) < before, vertex, _GOLDEN * room)
        move = stored(jnp.where(abs(move) < least, jnp.sign(room) * least, move))
        new = Probe(top.at + move, stored(value(top.at + move)))
        better = is_open(left, right) & (new.value > top.value)
        edge, on_left = _choose(better, top, new), better == (move > 0)
        return (
            count + 1,
            _choose(is_open(left, right) & on_left, edge, left),
            _choose(better, new, top),
            _choose(is_open(left, right) & ~on_left, edge, right),
            abs(move),
            last,
        )

    def unfinished(state: tuple[Any, ...]) -> Array:
        return (state[0] < _MOST_STEPS) & is_open(state[1], state[3]).any()

    return jax.lax.while_loop(unfinished, step, (jnp.array(0), left, top, right, width, width))[2]


def _choose(which: Array, first: Probe, second: Probe) -> Probe:
    return Probe(*(jnp.where(which, *pair) for pair in zip(first, second, strict=True)))
