"""A dual active-set method with long steps, on a program's working rows.

The multipliers climb the dual function, which is concave and piecewise quadratic. A step follows
Newton's direction among the open ones, after opening that of a variable that is beyond its
bound. It ends at the top along that line, past any number of segments that start or
stop on the way. With linear costs this is the dual simplex method with bound flipping.
"""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import (
    branch,
    filled,
    in_lanes,
    joined,
    least,
    namespace,
    pick,
    put,
    shared_if_equal,
    spread,
    until_done,
    with_lanes,
)
from diffmarket.solvers.qp.basis import (
    Basis,
    Curved,
    SharedRows,
    combined,
    direction_of,
    lengths_of,
    times,
)
from diffmarket.solvers.qp.line_search import line_search
from diffmarket.solvers.qp.program import ActiveSet, Outcome, Program, on_side

T = TypeVar("T")

# Shares of the prices: what is added to a flat cost, and what counts as the same ratio.
_NUDGE, _TIE = 1e-11, 1e-13
# Where a segment has no bound, the search gives it one this many times the largest quantity.
_FAR = 1e6
# Shares of the quantities: rounding in a variable, and in an equality or a gradient.
_ROUNDING, _SETTLED = 1e-14, 1e-12
# A ray is followed from this slope on, well before it would keep a lane from the top.
_LEANING = 0.1 * _SETTLED
# After so many steps a block may leave this share of its lanes running.
_PATIENCE, _STRAGGLERS = 8, 1 / 16


class Scales(NamedTuple):
    """What a program's perturbation takes from the whole, of which it may be only a part: the size
    of the quantities, the most that a bound is widened, and a fixed weight from 0.1 to 1 for each
    segment and each row."""

    size: Any
    widening: Any
    segments: Any
    rows: Any


class Start(NamedTuple):
    """Active sets on the working rows, and the one for each lane if they are not one a lane."""

    active: ActiveSet
    choice: Any = None


class Perturbed(NamedTuple):
    """The program that is searched, by variable. `slope` and `response` are None if all is flat.

    Flat costs are nudged and bounds are widened, each by its own tiny amount. Nothing ties then,
    so no active set comes twice, and every start leads to the same x and the same multipliers.
    """

    linear: Any
    #: The slope of the marginal cost, and its inverse; both 0 where it is flat.
    slope: Any
    response: Any
    lower: Any
    upper: Any
    offset: Any
    size: Any
    price: Any

    @classmethod
    def of(cls, program: Program, scales: Scales) -> "Perturbed":
        xp, (linear, quadratic, lower, upper) = namespace(program), program[:4]
        (size, widening, weights, row_weights), zero = scales, np.zeros(len(program.offset))
        flat, price = program.is_flat(size), abs(linear).mean(axis=0)
        price = xp.where(price > 0, price, quadratic.mean(axis=0) * size)
        flat, price = shared_if_equal(flat), shared_if_equal(xp.where(price > 0, price, 1.0))
        # A segment that could rest anywhere rests at its bound nearer to zero.
        nudge = xp.where(abs(upper) < abs(lower), -_NUDGE, _NUDGE) * weights * flat
        linear = joined(linear + nudge * (abs(linear) + price), zero)
        slope = response = None
        if xp is jnp or not flat.all():
            slope = joined(xp.where(flat, 0.0, 2 * quadratic), zero)
            response = 1 / xp.where(slope > 0, slope, np.inf)

        # All segments together give less than one row, so a row binds only if it must.
        own = 0.5 * weights[::-1] / len(weights)
        if xp is jnp or np.isinf(lower).any() or np.isinf(upper).any():
            # But a demand curve that is cut off from all supply must give enough to set its price.
            own = xp.where(xp.isinf(lower) & ~flat, 0.25, own)
            ends = abs(joined(lower, upper))
            far = _FAR * (xp.where(ends < np.inf, ends, 0.0).max(axis=0) + size)
            lower, upper = xp.maximum(lower, -far), xp.minimum(upper, far)
        lower, upper = joined(lower, program.row_lower), joined(upper, program.row_upper)
        room = (lower < upper) * (joined(own, 0.5 + row_weights / 2) * widening)
        return cls(linear, slope, response, lower - room, upper + room, program.offset, size, price)


class State(NamedTuple):
    """By variable: the value (0 if it is pinned), the price less the marginal cost, the side."""

    value: Any
    excess: Any
    side: Any
    basis: Basis
    #: The dual function's gradient in the multipliers; for an infeasible lane, its ray.
    gradient: Any
    outcome: Any
    steps: Any
    #: Whether to open a direction short of the top. That saves a fifth of the steps where costs
    #: rise. It can be undone at once, so a step that pins a variable is followed by a plain one.
    hasty: Any


def run(rows: SharedRows, problem: Perturbed, start: Start, wanted: Any) -> State:
    """Step the `wanted` lanes to an outcome. One that takes long is left running, to be started
    again from its active set, so that rounding does not build up in the basis."""
    xp, most = namespace(problem), 40 + 3 * len(problem.offset)
    first = filled(_started(rows, problem, start), len(wanted), xp, copy=False)
    outcome = xp.where(wanted, Outcome.RUNNING, Outcome.UNPROVED).astype(np.int8)
    zeros = xp.zeros(problem.offset.shape[:1] + wanted.shape)
    hasty = wanted & (problem.slope is not None and problem.slope.any(axis=0))
    state = State._make([*first, zeros, outcome, xp.zeros(len(wanted), int), hasty])

    def advance(problem: Perturbed, state: State) -> State:
        moved = branch(state.steps[0] > 0, lambda: _step(rows, problem, state), lambda: state)
        return _examined(rows, problem, moved)._replace(steps=state.steps + 1)

    def running(state: State) -> Any:
        live = (state.outcome == Outcome.RUNNING) & (state.steps < most)
        # A step costs NumPy nearly as much for a few lanes as for hundreds, so a batch leaves its
        # stragglers to a later block, which has those of all the others.
        if xp is np and start.choice is not None and state.steps[0] > _PATIENCE:
            live &= np.count_nonzero(live) > _STRAGGLERS * len(wanted)
        return live

    return until_done(running, advance, problem, state)


def _started(rows: SharedRows, problem: Perturbed, start: Start) -> tuple[Any, Any, Any, Basis]:
    """The first four fields of a `State`."""
    (basis, excess), shared = _dual_feasible(rows, problem, start)
    curved = None
    if namespace(problem) is np and shared is not None and problem.slope is not None:
        free = joined(start.active.side == 0, np.zeros(len(problem.offset), bool))
        curved = in_lanes(basis.curved(rows, problem.response * free), shared)
    (basis, excess), choice = _apart((basis, excess), shared, problem.lower, problem.upper)
    point = _at_prices(problem, basis, excess)
    if choice is not None:
        point, basis = in_lanes((point, basis), choice)
    return *(point if curved is None else _leapt(rows, problem, curved, *point)), basis


def _apart(tree: T, choice: Any, *data: Any) -> tuple[T, Any]:
    """Lanes share the work on their `choice` of start, until it needs `data` that they do not."""
    if choice is None or all(part.shape[-1] == 1 for part in data):
        return tree, choice
    return in_lanes(tree, choice), None


def _dual_feasible(rows: SharedRows, problem: Perturbed, start: Start) -> tuple[Any, Any]:
    """The start's basis at these costs, less any row whose multiplier takes the wrong sign, with
    each variable's price less its linear cost there; and the choice, if lanes still share them."""
    xp, (active, choice), size = namespace(problem), start, len(problem.offset)
    segments = len(problem.linear) - size
    if problem.slope is not None:
        active, choice = _apart(active, choice, problem.slope)
        curved = pick(problem.slope, active.marginal) > 0
        active = active._replace(marginal=xp.where(curved, -1, active.marginal))
    basis = Basis.of(rows, segments, active.row_side != 0, active.marginal)
    lower, upper = problem.lower[segments:], problem.upper[segments:]
    data = problem.linear, *map(shared_if_equal, (lower < upper, xp.isinf(lower), xp.isinf(upper)))
    (basis, dual, row_side), choice = _apart((basis, active.dual, active.row_side), choice, *data)

    def priced(given: Any, basis: Basis, dual: Any) -> tuple[Basis, Any, Any]:
        row_side, linear, ranged, no_lower, no_upper = given
        gap = pick(linear - rows.prices(dual), basis.pinned)
        dual = dual + combined(basis.directions, xp.where(basis.is_open, 0.0, gap))
        row = xp.maximum(basis.pinned - segments + 1, 0)
        loose = spread(1.0 * ~basis.is_open, row, size + 1)[1:] > 0
        wrong = ~loose & ranged & ((row_side * dual >= 0) | xp.where(dual < 0, no_upper, no_lower))
        return basis, xp.where(loose, 0.0, dual), wrong

    def release(given: Any, state: tuple[Basis, Any, Any, Any]) -> tuple[Basis, Any, Any, Any]:
        basis, dual, wrong, count = state
        row, worst = least(xp.where(wrong, -1 - abs(dual), 0.0))
        column = rows.column(segments + row)
        basis = basis.pin(column, segments + row, worst < 0, basis.pinned < segments)[0]
        return *priced(given, basis, dual), count + 1

    state = *priced(given := (row_side, *data), basis, dual), xp.zeros(1, int)
    state = filled(state, state[2].shape[-1], xp, copy=False)
    basis, dual, *_ = until_done(lambda s: s[2].any(axis=0) & (s[3] < size), release, given, state)
    return (basis, rows.prices(dual) - problem.linear), choice


def _at_prices(problem: Perturbed, basis: Basis, excess: Any) -> tuple[Any, Any, Any]:
    """The value, excess and side of each variable, given its price less its linear cost."""
    xp = namespace(problem)
    loose = spread(1.0 * ~basis.is_open, basis.pinned, len(excess)) > 0
    side = xp.where(loose, 0.0, xp.where(excess > 0, 1.0, -1.0))
    value = on_side(side, problem.lower, problem.upper, 0.0)
    if problem.slope is None:
        return value, excess, side
    return _responded(problem, xp.where(problem.slope > 0, 0.0, value), excess, side)


def _leapt(
    rows: SharedRows, problem: Perturbed, curved: Curved, value: Any, excess: Any, side: Any
) -> tuple[Any, Any, Any]:
    """A whole Newton step on the start's own factors, unless it would pass a flat cost.

    A lane that has its start's active set is then done, without a line search.
    """
    rates = rows.prices(curved.step(-(rows.values(value) + problem.offset)))
    flat = problem.slope[:, 0] == 0
    stays = (side[flat] * (excess[flat] + rates[flat]) >= 0).all(axis=0)
    return _responded(problem, value, excess + stays * rates, side)


def _examined(rows: SharedRows, problem: Perturbed, state: State) -> State:
    """The state with its gradient. The pinned variable that is furthest beyond a bound is put on it
    and its direction opened. Without one, a lane at the top of the open directions is done."""
    xp, (value, _, side, (directions, pinned, is_open), *_) = namespace(problem), state
    running = state.outcome == Outcome.RUNNING
    gradient = -(rows.values(value) + problem.offset)
    # Along a pinned direction the slope is its variable's value.
    slopes, lengths = times(directions, gradient), lengths_of(directions)
    size = xp.maximum(problem.size, abs(gradient if problem.slope is None else value).max(axis=0))
    noise = size * lengths
    at_top = ~(is_open & (abs(slopes) > _SETTLED * noise)).any(axis=0)

    lower, upper = pick(problem.lower, pinned), pick(problem.upper, pinned)
    over = xp.maximum(lower - slopes, slopes - upper)
    beyond = ~is_open & (over > xp.where(lower < upper, _ROUNDING, _SETTLED) * noise)
    worst, steepest = least(xp.where(beyond, -over / lengths, 0.0))
    opens = running & (at_top | state.hasty) & (steepest < 0)
    variable, wanted = pick(pinned, worst), pick(slopes, worst)
    bound = xp.where(wanted < (floor := pick(lower, worst)), floor, pick(upper, worst))
    bound = xp.where(opens, bound, 0.0)
    value, side = (
        put(value, variable, bound, opens),
        put(side, variable, xp.sign(wanted - bound), opens),
    )
    is_open = is_open | (opens & (np.arange(len(pinned))[:, None] == worst))

    outcome = xp.where(at_top & ~opens, Outcome.OPTIMAL, Outcome.RUNNING)
    outcome = xp.where(xp.isfinite(slopes.sum(axis=0)), outcome, Outcome.UNPROVED)
    return state._replace(
        value=value,
        side=side,
        basis=Basis(directions, pinned, is_open),
        gradient=xp.where(running, gradient - rows.column(variable) * bound, state.gradient),
        outcome=xp.where(running, outcome, state.outcome).astype(np.int8),
    )


def _step(rows: SharedRows, problem: Perturbed, state: State) -> State:
    xp, flat = namespace(problem), problem._replace(slope=None, response=None)
    # Compiled code, which cannot know beforehand that all costs are flat, asks at each step.
    value, excess, side, direction, length, stopped_by = branch(
        problem.slope is not None and (len(state.steps) == 1 or problem.slope.any()),
        lambda: _climbed(rows, problem, state),
        lambda: _climbed(rows, flat, state),
    )
    variable, endless = xp.maximum(stopped_by, 0), length == np.inf
    basis, pins = state.basis, stopped_by >= 0
    if xp is jnp or 4 * np.count_nonzero(pins) > len(pins):
        basis, pins = basis.pin(rows.column(variable), variable, pins)
    elif len(few := np.flatnonzero(pins)):
        found = in_lanes(basis, few).pin(rows.column(variable[few]), variable[few], True)
        basis, pins = with_lanes((basis, pins), few, found)
    value, excess, side = (put(x, variable, 0.0, pins) for x in (value, excess, side))
    outcome = xp.where(endless, Outcome.INFEASIBLE, state.outcome).astype(np.int8)
    gradient = xp.where(endless, direction, state.gradient)
    return State(value, excess, side, basis, gradient, outcome, state.steps, ~pins)


def _climbed(rows: SharedRows, problem: Perturbed, state: State) -> tuple[Any, ...]:
    """The values, excesses and sides at the top of the next line; its direction; and its end."""
    xp, (value, excess, side, _, gradient, outcome, *_) = namespace(problem), state
    running = outcome == Outcome.RUNNING
    direction = xp.where(running, _ascent(rows, problem, state), 0.0)
    direction = direction / xp.maximum(abs(direction).max(axis=0), 1e-300)
    rates = rows.prices(direction)
    slope = xp.where(running, (direction * gradient).sum(axis=0), 0.0)
    tie = _TIE * xp.maximum(problem.price, abs(excess[-len(gradient) :]).max(axis=0))
    length, stopped_by, value, side = line_search(
        problem[1:5], (value, excess, side), rates, slope, tie
    )
    excess = excess + xp.where(length == np.inf, 0.0, length) * rates
    if problem.slope is not None:
        value, excess, side = _responded(problem, value, excess, side)
    return value, excess, side, direction, length, stopped_by


def _ascent(rows: SharedRows, problem: Perturbed, state: State) -> Any:
    """Newton's direction, or the steepest ray if the gradient leans on one."""
    basis, gradient, size = state.basis, state.gradient, problem.size
    # Along a single open direction the line search is all that is needed.
    several = (state.outcome == Outcome.RUNNING) & (basis.is_open.sum(axis=0) > 1)
    on_host = namespace(problem) is np
    if on_host and not several.any():
        direction = direction_of(basis.directions, basis.is_open.argmax(axis=0))
        return direction * (direction * gradient).sum(axis=0)
    response = None if problem.slope is None else problem.response * (state.side == 0)
    if not on_host or response is None:
        return _by_conjugating(rows, basis, response, gradient, size, several)
    direction, trusted = basis.newton(rows, response, gradient, _LEANING * size)
    if len(doubtful := np.flatnonzero(several & ~trusted)):
        basis, response, gradient, size = in_lanes((basis, response, gradient, size), doubtful)
        exact = _by_conjugating(rows, basis.only_open(), response, gradient, size, True)
        direction[:, doubtful] = exact
    return direction


def _by_conjugating(
    rows: SharedRows, basis: Basis, response: Any, gradient: Any, size: Any, wanted: Any
) -> Any:
    xp = namespace(basis, gradient)
    directions, curvature = basis.directions, xp.zeros(basis.pinned.shape)
    if response is not None:
        directions, curvature = basis.conjugated(rows, response, wanted)
    weights = xp.where(basis.is_open, times(directions, gradient), 0.0)
    if xp is jnp or curvature.any():
        leaning = xp.where(curvature > 0, 0.0, abs(weights) / lengths_of(directions))
        ray, most = least(-leaning)
        newton = weights / xp.where(curvature > 0, curvature, np.inf)
        is_ray = (-most > _LEANING * size) | ~newton.any(axis=0)
        weights = xp.where(is_ray, weights * (np.arange(len(weights))[:, None] == ray), newton)
    return combined(directions, weights)


def _responded(problem: Perturbed, value: Any, excess: Any, side: Any) -> tuple[Any, Any, Any]:
    """Each curved segment moved to where its excess is zero, or else to a bound."""
    xp, curved = namespace(value), problem.slope > 0
    wanted = value + excess * problem.response
    moved = xp.where(curved, xp.minimum(xp.maximum(wanted, problem.lower), problem.upper), value)
    beyond = wanted - moved
    excess = xp.where(curved, beyond * problem.slope, excess)
    return moved, excess, xp.where(curved, xp.sign(beyond), side)
