"""The top of the dual function along a line, found by passing its breakpoints in order."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import joined, least, namespace, pick, put, until_done
from diffmarket.solvers.qp.program import PIVOT

# NumPy sorts the breakpoints, and passes up to so many at once, when few enough lanes are left.
_AT_ONCE, _FEW_LANES = 24, 96


class Top(NamedTuple):
    """`length` is infinite if there is no top, and `stopped_by` is the flat variable whose cost
    it lies at, or -1. The flat variables that were passed have changed their `value` and `side`."""

    length: Any
    stopped_by: Any
    value: Any
    side: Any


class _Walk(NamedTuple):
    length: Any
    slope: Any
    curvature: Any
    #: How many curved segments are moving. Without any, the curvature is exactly zero.
    moving: Any
    stopped_by: Any
    running: Any
    #: Where each variable leaves its bound; then, where each curved one reaches its other bound.
    breakpoints: Any


def line_search(costs: Any, point: Any, rates: Any, slope: Any, tie: Any) -> Top:
    """Climb from `point`, the variables' values, excesses and sides, as prices move at `rates`.

    `costs` holds the variables' cost slopes, responses, and lower and upper bounds. Adding `tie`
    to each excess lets the largest rate win among equal ratios (Harris's rule).
    """
    (cost_slope, response, lower, upper), (value, excess, side) = costs, point
    xp, count = namespace(rates), len(rates)
    # Positive for a variable whose price approaches its cost.
    speed = -side * rates
    gap = abs(excess) + (tie if cost_slope is None else tie * (cost_slope == 0))
    breakpoints = xp.where(speed > PIVOT, gap / speed, np.inf)
    curvature = moving = xp.zeros(slope.shape)
    if cost_slope is not None:
        free = (side == 0) & (cost_slope > 0) & (abs(rates) > PIVOT)
        curvature = xp.where(free, response * rates**2, 0.0).sum(axis=0)
        moving = xp.where(free, 1.0, 0.0).sum(axis=0)
        duration = (xp.where(rates > 0, upper, lower) - value) * cost_slope / rates
        ends = xp.where(free, 0.0, breakpoints) + duration
        breakpoints = joined(breakpoints, xp.where((cost_slope > 0) & (ends >= 0), ends, np.inf))

    def cross(lanes: Any, walk: _Walk) -> _Walk:
        def own(values: Any) -> Any:
            if xp is jnp or values.shape[-1] == 1:
                return pick(values, variable)
            return values[variable, lanes]

        event, at, since = _next_events(walk)
        variable = event % count
        rate = abs(own(rates))
        jump = rate * (own(upper) - own(lower))
        if response is None:
            slope, curvature, moving, to_top = walk.slope - _before(jump), *walk[2:4], np.inf
            reaches = walk.running & (at < np.inf)
        else:
            bend = own(response)
            jump = xp.where(bend > 0, 0.0, jump)
            starts = (bend > 0) * xp.where(event < count, 1.0, -1.0)
            added, moving = starts * bend * rate**2, walk.moving + _before(starts)
            curvature = xp.where(moving > 0, walk.curvature + _before(added), 0.0)
            fall = curvature * (at - since)
            slope = walk.slope - _before(fall + jump)
            to_top = xp.where(curvature > 0, slope / curvature, np.inf)
            reaches = walk.running & (at - since < to_top)
            slope, curvature, moving = slope - fall, curvature + added, moving + starts
        stops = reaches & (jump > 0) & (jump >= slope)
        passes = reaches & ~stops
        length = xp.where(stops, abs(own(excess)) / rate, xp.where(reaches, at, since + to_top))
        length = xp.where(walk.running, length, walk.length)
        stopped_by = xp.where(stops, variable, walk.stopped_by)
        after = length, slope - jump, curvature, moving, stopped_by, passes
        if event.ndim > 1:
            # Each lane takes the first event that it does not pass; later ones are void.
            passes = np.logical_and.accumulate(passes)
            last = passes[:-1].sum(axis=0), np.arange(len(lanes))
            after = tuple(x[last] if x.ndim > 1 else x for x in after)
        return _Walk._make([*after, put(walk.breakpoints, event, np.inf, passes)])

    # NumPy finds the least of each lane ten times sooner if the lane is contiguous.
    breakpoints = np.asfortranarray(breakpoints) if xp is np else breakpoints
    none, lanes = xp.full(slope.shape, -1, int), xp.arange(len(slope))
    walk = _Walk(xp.zeros(slope.shape), slope, curvature, moving, none, slope > 0, breakpoints)
    walk = until_done(lambda walk: walk.running, cross, lanes, walk)

    passed = (speed > PIVOT) & (walk.breakpoints[:count] == np.inf)
    if cost_slope is not None:
        passed &= cost_slope == 0
    if xp is np:
        which = np.divmod(np.flatnonzero(passed), len(slope))
        ends = (np.broadcast_to(end, value.shape)[which] for end in (lower, upper))
        value[which], side[which] = np.where(side[which] > 0, *ends), -side[which]
    else:
        value = jnp.where(passed, jnp.where(side > 0, lower, upper), value)
        side = jnp.where(passed, -side, side)
    return Top(walk.length, walk.stopped_by, value, side)


def _next_events(walk: _Walk) -> tuple[Any, Any, Any]:
    """The next breakpoint of each lane, or several on a first axis: which it is, where it lies,
    and where the one before it lay."""
    if not isinstance(walk.breakpoints, np.ndarray) or len(walk.length) > _FEW_LANES:
        return *least(walk.breakpoints), walk.length
    event = walk.breakpoints.T.argsort(axis=1)[:, :_AT_ONCE].T.copy()
    at = walk.breakpoints[event, np.arange(len(walk.length))]
    return event, at, np.concatenate([walk.length[None], at[:-1]])


def _before(changes: Any) -> Any:
    """The sum of the changes at the earlier events, where there are several."""
    if changes.ndim == 1:
        return 0.0
    sums = np.zeros(changes.shape)
    np.cumsum(changes[:-1], axis=0, out=sums[1:])
    return sums
