"""Whether a candidate is the only peak of a continuous function, by walking away from it.

Where the function falls at every trial, a scan of those trials has no other peak to refine, and a
parabola says how much higher the candidate's own can be. Many walks go side by side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.solvers.loops import iterate

S = TypeVar("S")

#: The first trials of a walk may be far apart, since each is held to a parabola.
NEAREST = 4
_ROUNDING = 1e-14


class Step(NamedTuple):
    """A trial: how far `away` it is, and the function's `drop` there, known to within `error`."""

    away: Any
    drop: Array
    error: Any = 0.0
    #: Whether the walk has covered its range with this trial.
    last: Any = False


def gain_at_lone_peak(
    trial: Callable[[Array, S, Step], tuple[S, Step]], state: S, size: Array, most_trials: int
) -> Array:
    """How far the function rises above the candidate along each walk; NaN if that is not shown.

    Args:
        trial: From the trial's number, the caller's state and the last step, the next of both.
        size: Of the function's values, for telling rounding. It has an entry for each walk.
        most_trials: A walk that has not ended by then shows nothing.
    """
    zero, noise = jnp.zeros_like(size), _ROUNDING * size

    def advance(walk: Any) -> Any:
        number, state, before, falling, nearest = walk
        state, step = trial(number, state, before)
        step = Step(step.away + zero, step.drop, step.error + zero, before.last | step.last)
        falls = step.drop - before.drop >= step.error + before.error - noise
        falling &= falls | (number == 0) | (before.last & (number >= NEAREST))
        nearest = jax.lax.dynamic_update_index_in_dim(
            nearest, jnp.stack(step[:2]), jnp.minimum(number, NEAREST), 0
        )
        return number + 1, state, step, falling, nearest

    def unfinished(walk: Any) -> Array:
        number, _, step, falling, _ = walk
        return (number < NEAREST) | (falling & ~step.last)

    nearest = jnp.zeros((NEAREST + 1, 2, *size.shape))
    start = jnp.array(0), state, Step(zero, zero, zero, zero > 0), zero == 0, nearest
    _, _, step, falling, nearest = iterate(advance, unfinished, start, most_trials)
    gain = gain_on_parabola(nearest[:NEAREST, 0], nearest[:NEAREST, 1], size)
    return jnp.where(falling & step.last, gain, jnp.nan)


def gain_on_parabola(away: Any, drop: Array, size: Array) -> Array:
    """The gain between a candidate and some trials on one side, which run along the first axis.

    It is NaN unless the candidate and any two trials in a row foretell the next, to within half of
    the drop so far. A kink that could lift the function above the candidate fails that.
    """
    slope = drop / away
    curvature = (slope[1:] - slope[:-1]) / (away[1:] - away[:-1])
    misfit = abs(curvature[1:] - curvature[:-1]) * (away[2:] * (away[2:] - away[1:-1]))
    smooth = (misfit <= drop[1:-1] / 2 + 100 * _ROUNDING * size).all(axis=0)
    bend = curvature[0]
    rise = bend * away[0] - slope[0]
    vertex = jnp.clip(jnp.where(bend > 0, rise / (2 * bend), 0.0), 0.0, away[1])
    gain = jnp.maximum(vertex * (rise - bend * vertex), -drop[0])
    return jnp.where(smooth, jnp.where(gain > _ROUNDING * size, gain, 0.0), jnp.nan)
