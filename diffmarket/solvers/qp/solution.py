"""The answer on the working rows: exact for the program as given, proved, and marked."""

from typing import Any

import numpy as np

from diffmarket.solvers.arrays import branch, filled, joined, least, namespace, pick, repeat, spread
from diffmarket.solvers.qp.basis import (
    Basis,
    KktSystem,
    SharedRows,
    combined,
    direction_of,
    lengths_of,
    times,
)
from diffmarket.solvers.qp.certificates import is_infeasible, is_optimal
from diffmarket.solvers.qp.program import (
    ACCEPTED,
    FEASIBLE,
    PIVOT,
    ActiveSet,
    Outcome,
    Program,
    Solution,
    generic,
    on_side,
)
from diffmarket.solvers.qp.steps import Perturbed, Scales, Start, State, run


def solve_near_margin(
    program: Program,
    working: Any,
    scales: Scales,
    start: Start,
    wanted: Any,
    known: Solution,
    duals: Any,
) -> Solution:
    """`solve_on_rows` in NumPy, where most segments can be left out: those that rest on one bound
    in all of the `known` solutions, whose multipliers are `duals`, and are far from leaving it.

    A lane for which that does not hold, or whose prices are not unique, comes back running.
    """
    linear, quadratic, lower, upper, matrix = program[:5]
    sides = known.active.side[:, known.outcome == Outcome.OPTIMAL]
    side = sides[:, :1] if sides.size else np.zeros((len(linear), 1), np.int8)
    resting = on_side(side, lower, upper, 0.0)
    cost, ranged = linear + 2 * quadratic * resting, (lower < upper).any(axis=1)
    moves = (
        ((sides != side).any(axis=1) & ranged) | (side[:, 0] == 0) | np.isinf(resting).any(axis=1)
    )
    distance = abs(cost[:, :1] - matrix.T @ duals).min(axis=1)
    moves[np.argsort(np.where(moves | ~ranged, np.inf, distance))[: 4 + moves.sum() // 4]] = True
    moves[start.active.marginal[start.active.marginal >= 0]] = True
    if moves.mean() > 0.7:
        return solve_on_rows(program, working, scales, start, wanted)

    kept, left = np.flatnonzero(moves), np.flatnonzero(~moves & ranged)
    resting = np.where(moves[:, None], 0.0, resting)
    by_segment = {name: getattr(program, name)[kept] for name in Program._fields[:4]}
    few = program._replace(
        **by_segment, matrix=matrix[:, kept], offset=program.offset + matrix @ resting
    )
    place = np.append(np.cumsum(moves) - 1, -1)
    start = start._replace(active=start.active._replace(marginal=place[start.active.marginal]))
    found = solve_on_rows(
        few, working, scales._replace(segments=scales.segments[kept]), start, wanted
    )

    dual, outcome = found.active.dual, found.outcome
    margin = (side[left] * matrix.T[left]) @ dual - side[left] * cost[left]
    stays = margin.min(axis=0, initial=np.inf) > ACCEPTED * abs(dual).max(axis=0)
    # Which of several prices comes out depends on how every segment's bounds are perturbed.
    stays &= (
        ~(abs(matrix.T @ found.dual_freedom) > 100 * PIVOT).any(axis=0)
        if found.kink.any()
        else True
    )
    holds = (outcome == Outcome.OPTIMAL) & stays
    if len(claims := np.flatnonzero(outcome == Outcome.INFEASIBLE)):
        holds[claims] = is_infeasible(program.in_lanes(claims), found.dual_freedom[:, claims])

    def whole(rest: Any, own: Any) -> Any:
        values = filled(rest, len(wanted), np)
        values[kept] = own
        return values

    # A segment without range is on the side that its price says, which decides derivatives.
    side, fixed = whole(side, found.active.side), np.flatnonzero(~moves & ~ranged)
    side[fixed] = np.where(matrix.T[fixed] @ dual > cost[fixed], 1, -1)
    marginal = np.append(kept, -1).astype(np.int32)[found.active.marginal]
    still = np.zeros((len(linear), 1))
    return found._replace(
        outcome=np.where(holds, outcome, Outcome.RUNNING).astype(np.int8),
        active=found.active._replace(side=side, marginal=marginal),
        x=whole(resting, found.x),
        x_freedom=whole(still, found.x_freedom) if found.tied.any() else still,
    )


def solve_on_rows(
    program: Program, working: Any, scales: Scales, start: Start, wanted: Any
) -> Solution:
    """Solve `program`, whose rows are those numbered `working` in a larger one."""
    xp, count = namespace(program), len(program.linear)
    rows, problem = SharedRows.of(program.matrix), Perturbed.of(program, scales)
    state = run(rows, problem, start, wanted)

    response = None
    if problem.response is not None:
        response = xp.where(state.side == 0, problem.response, 0.0)
    system = KktSystem.on_basis(rows, state.basis, response)
    bounds = joined(program.lower, program.row_lower), joined(program.upper, program.row_upper)
    value, dual, runs_off = _polished(program, system, state, bounds)
    optimal, infeasible = state.outcome == Outcome.OPTIMAL, state.outcome == Outcome.INFEASIBLE
    dual = xp.where(optimal, dual, -state.excess[count:])
    dual, ray = (xp.where(state.side[count:] != 0, x, 0.0) for x in (dual, state.gradient))

    proved = is_optimal(program, value[:count], dual)
    refuted = branch(infeasible.any(), lambda: is_infeasible(program, ray), lambda: infeasible)
    upheld = xp.where(optimal, proved != runs_off, ~infeasible | refuted)
    outcome = xp.where(optimal & runs_off, Outcome.UNBOUNDED, state.outcome)
    outcome = xp.where(upheld, outcome, Outcome.UNPROVED).astype(np.int8)

    pinned, side = state.basis.pinned, state.side.astype(np.int8)
    active = ActiveSet(
        side=side[:count],
        marginal=xp.where(~state.basis.is_open & (pinned < count), pinned, -1).astype(np.int32),
        rows=xp.broadcast_to(working[:, None], dual.shape).astype(np.int32),
        row_side=side[count:],
        dual=dual,
    )
    kink, tied, x_freedom, freedom = _marks(
        rows, problem, state, value, bounds, response, outcome == Outcome.OPTIMAL
    )
    return Solution(
        outcome, active, value[:count], kink, tied, x_freedom, xp.where(infeasible, ray, freedom)
    )


def _polished(program: Program, system: KktSystem, state: State, bounds: Any) -> tuple[Any, ...]:
    """Values and multipliers without the perturbation, by one Newton step; and whether a segment
    rests on a bound that only the perturbation gave it."""
    xp, count, (directions, pinned, is_open) = namespace(program), len(program.linear), state.basis
    rows, dual = system.rows, -state.excess[count:]
    value, runs_off = (
        on_side(state.side, bounds[0], bounds[1], state.value),
        xp.zeros(dual.shape[1], bool),
    )
    if xp is not np or np.isinf(program.lower).any() or np.isinf(program.upper).any():
        runs_off = xp.isinf(value).any(axis=0)
        value = xp.where(xp.isinf(value), state.value, value)
    slopes = times(directions, -(rows.values(value) + program.offset))
    value += spread(xp.where(is_open, 0.0, slopes), pinned, len(value))

    zero = np.zeros(len(dual))
    excess = rows.prices(dual) - joined(program.linear, zero)
    if xp is not np or program.quadratic.any():
        excess -= joined(2 * program.quadratic, zero) * value
    change, dual_change = system.step(excess, -(rows.values(value) + program.offset))
    return value + change, dual + dual_change, runs_off


def _marks(
    rows: SharedRows,
    problem: Perturbed,
    state: State,
    value: Any,
    bounds: Any,
    response: Any,
    solved: Any,
) -> tuple[Any, Any, Any, Any]:
    """The last four fields of a `Solution`.

    Multipliers can move if a free variable is *tight* on a bound, and x can if one on a bound is
    *unpriced*, provided that the move meets no rising marginal cost.
    """
    xp, side, (lower, upper) = namespace(value), state.side, bounds
    basis, count = state.basis, len(value) - len(problem.offset)
    # The perturbation can leave a variable a few times its own size from the bound.
    near, weights = 4 * FEASIBLE * problem.size, generic(len(value))
    prices = xp.maximum(abs(state.excess[count:]).max(axis=0), 1e-2 * problem.price)
    unpriced = (abs(state.excess) <= 0.1 * ACCEPTED * prices) & (side != 0)
    unpriced &= (lower < upper) & solved

    held = pick(value, basis.pinned)
    above, below = held - pick(lower, basis.pinned), pick(upper, basis.pinned) - held
    # The balance of an island with no segments is tight, but says nothing.
    involved = joined(np.ones(count, bool), rows.whole[:, :count].any(axis=1))[:, None]
    tight = (xp.minimum(above, below) <= near) & ~basis.is_open & pick(involved, basis.pinned)
    way = 1.0 * (below <= near) - (above <= near)
    tight &= solved
    if xp is not np or tight.any():
        tight = _unrelieved(rows, basis, tight, way, unpriced * side)
    kink = tight.any(axis=0)
    if response is not None:
        touching = (response > 0) & (xp.minimum(value - lower, upper - value) <= near) & solved
        kink |= touching.any(axis=0) | (unpriced & (problem.slope > 0)).any(axis=0)
        response, unpriced = xp.where(touching, 0.0, response), unpriced & (problem.slope == 0)

    def dual_freedom() -> Any:
        directions, usable = basis.directions, tight
        if response is not None:
            directions = basis.conjugated(rows, response, kink)[0]
            resisted = times(directions, rows.values(xp.where(response > 0, weights, 0.0)))
            idle = abs(resisted) <= 100 * PIVOT * lengths_of(directions)
            usable = (tight | (basis.is_open & kink)) & idle
        return combined(directions, usable * weights[: len(tight)] / lengths_of(directions))

    def x_freedom() -> tuple[Any, Any, Any]:
        moves = unpriced
        if xp is not np or basis.is_open.any():
            moves &= abs(rows.prices(_along_open(basis))) <= 100 * PIVOT
        shift = moves * weights
        follows = xp.where(basis.is_open, 0.0, -times(basis.directions, rows.values(shift)))
        shift += spread(follows, basis.pinned, len(shift))
        return (unpriced & ~moves).any(axis=0), moves.any(axis=0), shift[:count]

    no = xp.zeros(len(solved), bool)
    still = no, no, xp.broadcast_to(0.0, (count, len(no)))
    resisted, tied, shift = branch(unpriced.any(), x_freedom, lambda: still)
    return kink | resisted, tied, shift, branch(kink.any(), dual_freedom, lambda: 0.0 * tight)


def _unrelieved(rows: SharedRows, basis: Basis, tight: Any, way: Any, tied_sides: Any) -> Any:
    """The tight variables whose price can move its `way` without a tied one taking over."""
    xp, slots = namespace(tight), np.arange(len(tight))[:, None]

    def try_next(state: tuple[Any, Any]) -> tuple[Any, Any]:
        left, tight = state
        slot = least(xp.where(left, 0.0, 1.0))[0]
        rates = rows.prices(direction_of(basis.directions, slot) * pick(way, slot))
        relieved, own = (tied_sides * rates < -100 * PIVOT).any(axis=0), left & (slots == slot)
        return left & ~own, tight & ~(own & relieved)

    state = tight & tied_sides.any(axis=0), tight
    return repeat(lambda state: state[0].any(), try_next, state, xp is not np)[1]


def _along_open(basis: Basis) -> Any:
    """A generic sum of the open directions."""
    weights = basis.is_open * generic(len(basis.pinned)) / lengths_of(basis.directions)
    return combined(basis.directions, weights)
