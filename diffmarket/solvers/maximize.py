"""The global maximum of a function of one variable: scan a grid, then refine its peaks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.solvers.arrays import either
from diffmarket.solvers.elementwise import leading
from diffmarket.solvers.loops import iterate
from diffmarket.solvers.xla.fusion import materialise

_GOLDEN = 0.381966
_ROUNDING = 4e-16
_MOST_STEPS = 100
# A peak that is not concave can rise more than its neighbours suggest.
_CAUTION = 30.0


class Trial(NamedTuple):
    """Where a function was evaluated, and its value there."""

    at: Array
    value: Array


_Bracket = tuple[Trial, Trial, Trial]  # the highest trial is in the middle


def maximize_on_grid(
    value: Callable[[Array], Array],
    grid: Float[Array, "points *lanes"],
    peaks: int = 8,
    samples: int = 4,
    resolution: float = 1e-7,
    flat: Array | float | None = None,
) -> Trial:
    """The best point and its value: scan a sorted grid, then refine its highest local peaks.

    Args:
        value: Maps many points on the first axis at once. NaN counts as minus infinity.
        grid: Further axes hold separate functions, which are searched side by side.
        peaks: How many are refined, at most.
        samples: Even trials on each side of a peak in each step, beside that of Brent's method.
            They narrow the bracket fast at a kink or a jump, and find a second peak within it.
        resolution: How closely a peak is placed, as a share of the two grid cells around it.
        flat: A peak less than this above both its neighbours is taken as it is.
    """

    def tried(x: Array) -> Trial:
        y = value(x)
        return Trial(x, jnp.where(jnp.isnan(y), -jnp.inf, y))

    scan = tried(grid)
    lowest = jnp.full_like(scan.value[:1], -jnp.inf)
    padded = jnp.concatenate([lowest, scan.value, lowest])
    is_peak = (scan.value > padded[:-2]) & (scan.value >= padded[2:])
    best = Trial(grid[0], scan.value[0])
    if flat is not None:
        best = _row(scan, jnp.argmax(scan.value, axis=0))
        is_peak &= ~(scan.value - jnp.minimum(padded[:-2], padded[2:]) < flat)

    def refine_next(state: tuple[Array, Trial]) -> tuple[Array, Trial]:
        heights, best = state
        row = jnp.argmax(heights, axis=0)
        top = _row(scan, row)
        # A repeated grid point must not close the bracket on that side.
        bracket = _row(scan, row - 1), top, _row(scan, (grid <= top.at).sum(axis=0))
        found = _brent(tried, bracket, heights.max(axis=0) > -jnp.inf, samples, resolution)
        heights = jnp.where(leading(np.arange(len(grid)), row.ndim) == row, -jnp.inf, heights)
        return heights, either(found.value > best.value, found, best)

    first = jnp.where(is_peak, scan.value, -jnp.inf), best
    return iterate(refine_next, lambda state: state[0] > -jnp.inf, first, peaks)[1]


def _row(trials: Trial, row: Array) -> Trial:
    if len(trials.at) == 1:
        return Trial(trials.at[0], trials.value[0])
    row = jnp.clip(row, 0, len(trials.at) - 1)[None]
    return Trial(*(jnp.take_along_axis(x, row, 0, mode="clip")[0] for x in trials))


def _brent(
    tried: Callable[[Array], Trial], bracket: _Bracket, wanted: Array, samples: int, share: float
) -> Trial:
    """Brent's method: a parabola's vertex while steps keep shrinking, else a golden section."""
    width = bracket[2].at - bracket[0].at
    least = jnp.maximum(share * width, _ROUNDING * abs(bracket[1].at))
    even = leading(np.arange(1, samples + 1) / (samples + 1), width.ndim)

    def is_open(state: tuple[_Bracket, Array, Array]) -> Array:
        left, top, right = state[0]
        rises = top.value - jnp.minimum(left.value, right.value) > _ROUNDING * abs(top.value)
        return wanted & rises & (right.at - left.at > 3 * least)

    def step(state: tuple[_Bracket, Array, Array]) -> tuple[_Bracket, Array, Array]:
        (left, top, right), last, before = state
        below, above = top.at - left.at, right.at - top.at
        rise, fall = (top.value - left.value) * above, (top.value - right.value) * below
        vertex = (rise * above - fall * below) / (2 * (rise + fall))
        room = jnp.where(above > below, above, -below)
        # Beside a jump, parabolas would creep along by the least step.
        move = jnp.where((2 * abs(vertex) < before) & (before > least), vertex, _GOLDEN * room)
        move = materialise(jnp.where(abs(move) < least, jnp.sign(room) * least, move))
        trials = top.at + jnp.concatenate([move[None], -even * below, even * above])
        narrowed = _narrowed(state[0], materialise(tried(trials)), least / 2)
        return either(is_open(state), narrowed, state[0]), abs(move), last

    return iterate(step, is_open, (bracket, width, width), _MOST_STEPS)[0][1]


def _narrowed(bracket: _Bracket, new: Trial, gap: Array) -> _Bracket:
    """The highest of all trials, between its nearest neighbours that are over `gap` away."""
    left, top, right = bracket
    highest = _row(new, jnp.argmax(new.value, axis=0))
    best = either(highest.value > top.value, highest, top)
    # Two trials can all but coincide, and rounding must not decide on which side the peak is.
    low, high = best.at - gap, best.at + gap
    below = _row(new, jnp.argmax(jnp.where(new.at < low, new.at, -jnp.inf), axis=0))
    above = _row(new, jnp.argmin(jnp.where(new.at > high, new.at, jnp.inf), axis=0))
    for trial in top, below, above:
        left = either((left.at < trial.at) & (trial.at < low), trial, left)
        right = either((high < trial.at) & (trial.at < right.at), trial, right)
    return left, best, right


def scan_and_bisect(
    value: Callable[[Array], Array], grid: Float[Array, " n"], tolerance: float, spare: int = 64
) -> tuple[Array, Array]:
    """Scan a sorted grid, then bisect beside every local peak that could still be the highest.

    For a costly function: it is compiled once and given one point at a time, never the same twice.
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

    empty = jnp.full(len(place), jnp.inf, float)
    start: tuple[Array, ...] = jnp.array(0), empty, -empty, grid[0]
    _, points, values, _ = iterate(advance, lambda state: jnp.isfinite(state[3]), start, len(place))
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
