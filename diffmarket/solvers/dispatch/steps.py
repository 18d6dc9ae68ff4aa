"""A dual active-set method, after Goldfarb and Idnani, that allows flat marginal costs.

Multipliers keep their signs throughout. Each step moves them until a violated constraint holds,
or until an active one lets go. With linear costs this is the dual simplex method. Every step
factorises its small system afresh, so rounding does not build up.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.solvers.dispatch import start as starts
from diffmarket.solvers.dispatch.piece import System, at_bounds, by_row
from diffmarket.solvers.dispatch.program import (
    FEASIBLE,
    PIVOT,
    SIGN,
    TIE,
    ActiveSet,
    Found,
    Outcome,
    Program,
    regularised,
)
from diffmarket.solvers.dispatch.proof import infeasibility, is_optimal

# A cold search uses this many slots beyond the balance rows until it needs more.
_FIRST_SLOTS = 32


class _State(NamedTuple):
    active: ActiveSet
    outcome: Array
    steps: Array
    x: Array
    #: The last direction of the slots' multipliers, and the constraint that it was to satisfy.
    direction: Array
    entering: Array
    entering_side: Array


@partial(jax.jit, static_argnums=(1, 2))
def search(program: Program, capacity: int, balances: int, start: ActiveSet | None = None) -> Found:
    """The optimal active set, with the optimality conditions checked on every row.

    At most `capacity` rows can bind at once. The first `balances` rows are equalities that each
    sum their own segments. `start` is the active set of a similar program, with as many slots.
    """
    program = jax.lax.stop_gradient(program)
    searched = regularised(program)
    if start is None:
        few = balances + _FIRST_SLOTS
        slots = few if capacity > 2 * few else capacity
        state = _run(searched, starts.merit_order(searched, slots, balances), 0, True)
        if slots < capacity:
            crowded = state.outcome == Outcome.CROWDED
            state = state._replace(
                active=state.active.widened(capacity),
                direction=jnp.pad(state.direction, (0, capacity - slots)),
            )
            wide = _run(searched, state.active, state.steps, crowded)
            state = jax.tree.map(partial(jnp.where, crowded), wide, state)
    else:
        start = jax.lax.stop_gradient(start)
        state = _run(searched, starts.resumed(searched, start, balances), 0, True)
    return _judged(program, searched, state)


def _run(program: Program, active: ActiveSet, steps: Any, wanted: Any) -> _State:
    most = 200 + 20 * len(program.linear) + 50 * len(active.rows)
    outcome = jnp.where(wanted, Outcome.RUNNING, Outcome.STALLED).astype(jnp.int32)
    zero = jnp.zeros((), jnp.int32)
    x, direction = jnp.zeros_like(program.linear), jnp.zeros_like(active.dual)
    return jax.lax.while_loop(
        lambda state: (state.outcome == Outcome.RUNNING) & (state.steps < most),
        partial(_step, program),
        _State(active, outcome, zero + steps, x, direction, zero, zero),
    )


def _step(program: Program, state: _State) -> _State:
    active, count = state.active, len(program.linear)
    system = System.of(program.quadratic, program.matrix[active.rows], active)
    fixed = at_bounds(program, active)
    excess = active.dual @ system.binding - program.linear - 2 * program.quadratic * fixed
    x, dual = system.improve(program, fixed + system.response * excess, active.dual)

    # Multipliers of the segments and then the slots, positive with the right sign.
    ranged = program.row_lower[active.rows] < program.row_upper[active.rows]
    sign = jnp.concatenate(
        [active.side * (program.lower < program.upper), active.row_side * ranged]
    )
    now = sign * jnp.concatenate([excess, -active.dual])
    shift = dual - active.dual
    target = now + sign * jnp.concatenate([shift @ system.binding, -shift])
    prices = jnp.abs(dual).max() + jnp.abs(active.dual).max()

    # At a vertex the multipliers have not moved, and freeing a flat segment would be singular.
    vertex = (active.marginal >= 0).sum() == (active.row_side != 0).sum()
    curved = jnp.concatenate([program.quadratic > 0, jnp.zeros(len(dual), bool)])
    allowed = jnp.where(curved, TIE, jnp.where(vertex, jnp.inf, SIGN)) * prices
    wrong = (target < -allowed) & (curved | (now - target > allowed))
    blocked = wrong.any()

    entering, side, violation = _most_violated(program, x)
    own = jnp.arange(count) == entering
    force = -side * jnp.where(entering < count, own, program.matrix[entering - count])
    _, direction = system.solve(force, jnp.zeros_like(dual))
    noise = PIVOT * jnp.maximum(jnp.abs(direction).max(), 1.0)
    rates = jnp.concatenate([force + direction @ system.binding, -direction])
    rates = jnp.where(jnp.abs(rates) > noise, rates, 0.0)
    curvature = system.response @ rates[:count] ** 2
    enough = jnp.where(curvature > 0, violation / curvature, jnp.inf)

    leaving, length = _first_to_vanish(
        jnp.where(blocked, now, target),
        jnp.where(blocked, jnp.where(wrong, now - target, 0.0), -sign * rates),
        TIE * prices,
    )
    enters = ~blocked & (violation > 0)
    leaves = blocked | (enters & (length < enough))
    length = jnp.where(leaves, length, jnp.where(enters, enough, 0.0))
    dual_after = jnp.where(blocked, active.dual + length * shift, dual + length * direction)
    moved = _release(program, active._replace(dual=dual_after), jnp.where(leaves, leaving, -1))
    moved, room = _hold(moved, jnp.where(enters, entering, -1), side, -side * length)

    outcome = jnp.select(
        [~jnp.isfinite(x.sum() + prices), blocked, ~enters, length == jnp.inf, ~room],
        [Outcome.STALLED, Outcome.RUNNING, Outcome.OPTIMAL, Outcome.INFEASIBLE, Outcome.CROWDED],
        Outcome.RUNNING,
    ).astype(jnp.int32)
    active = jax.tree.map(
        partial(jnp.where, outcome == Outcome.RUNNING), moved, active._replace(dual=dual)
    )
    return _State(active, outcome, state.steps + 1, x, direction, entering, side)


def _most_violated(program: Program, x: Array) -> tuple[Array, Array, Array]:
    """Its number (segments first, then rows), its side, and by how much: 0 if none is."""
    values = jnp.concatenate([x, program.matrix @ x + program.offset])
    under = jnp.concatenate([program.lower, program.row_lower]) - values
    over = values - jnp.concatenate([program.upper, program.row_upper])
    worst = jnp.argmax(jnp.maximum(under, over)).astype(jnp.int32)
    violation = jnp.maximum(under[worst], over[worst])
    size = jnp.maximum(jnp.abs(x).max(), jnp.abs(program.offset).max())
    side = jnp.where(over[worst] > 0, 1, -1).astype(jnp.int32)
    return worst, side, jnp.where(violation > FEASIBLE * size, violation, 0.0)


def _first_to_vanish(values: Array, falls: Array, tie: Array) -> tuple[Array, Array]:
    """Harris's ratio test: which value reaches zero first as they fall, and after what length."""
    values = jnp.maximum(values, 0.0)
    reach = jnp.where(falls > 0, (values + tie) / falls, jnp.inf).min()
    first = jnp.argmax(jnp.where((falls > 0) & (values / falls <= reach), falls, 0.0))
    return first.astype(jnp.int32), jnp.where(reach < jnp.inf, values[first] / falls[first], reach)


def _release(program: Program, active: ActiveSet, which: Array) -> ActiveSet:
    """Without the bound of a segment, or the row in a slot (counted after the segments)."""
    count, slots = len(active.side), jnp.arange(len(active.rows))
    freed, emptied = jnp.arange(count) == which, slots == which - count
    flat = (which >= 0) & (which < count) & (program.quadratic[which] == 0)
    # With every slot taken, the newcomer's place is that of the marginal segment being held.
    marginal = jnp.append(active.marginal, jnp.where(flat, which, -1))
    return ActiveSet(
        side=jnp.where(freed, 0, active.side),
        marginal=marginal,
        rows=active.rows,
        row_side=jnp.where(emptied, 0, active.row_side),
        dual=jnp.where(emptied, 0.0, active.dual),
    )


def _hold(active: ActiveSet, which: Array, side: Array, dual: Array) -> tuple[ActiveSet, Array]:
    """After `_release`: the set with a segment or a row at its bound, and whether it had room."""
    count, slots = len(active.side), jnp.arange(len(active.rows))
    marginal = jnp.where(active.marginal[:-1] == which, -1, active.marginal[:-1])
    vacant = (marginal < 0) & (slots == jnp.argmin(marginal))
    empty = active.row_side == 0
    taken = (which >= count) & empty & (slots == jnp.argmax(empty))
    held = ActiveSet(
        side=jnp.where(jnp.arange(count) == which, side, active.side),
        marginal=jnp.where(vacant, active.marginal[-1], marginal),
        rows=jnp.where(taken, which - count, active.rows),
        row_side=jnp.where(taken, side, active.row_side),
        dual=jnp.where(taken, dual, active.dual),
    )
    return held, (which < count) | empty.any()


def _judged(program: Program, searched: Program, state: _State) -> Found:
    """The search's claim, upheld only if the proof holds for the program as given."""
    active, x, rows = state.active, state.x, len(program.offset)
    dual = by_row(active, active.dual, rows)
    ray = by_row(active, state.direction, rows)
    ray -= state.entering_side * (jnp.arange(rows) == state.entering - len(x))
    gap = infeasibility(program, ray)
    crossed = program.row_lower - program.row_upper
    empty = crossed.max() > 0
    ray, gap = jnp.where(empty, crossed == crossed.max(), ray), jnp.where(empty, crossed.max(), gap)

    # A bound of zero width is on the side that its multiplier says, which decides derivatives.
    excess = dual @ program.matrix - program.linear - 2 * program.quadratic * x
    pinned = (program.lower == program.upper) & (active.side != 0)
    side = jnp.where(pinned, jnp.where(excess > 0, 1, -1), active.side).astype(jnp.int32)
    level = (program.row_lower == program.row_upper)[active.rows] & (active.row_side != 0)
    row_side = jnp.where(level, jnp.where(active.dual < 0, 1, -1), active.row_side)
    active = active._replace(side=side, row_side=row_side.astype(jnp.int32))
    runs_off = jnp.isinf(at_bounds(program, active)).any()
    claimed = state.outcome == Outcome.OPTIMAL
    proved = is_optimal(program, x, dual)
    outcome = jnp.select(
        [
            claimed & ~runs_off & proved,
            claimed & runs_off & ~proved,
            empty | ((state.outcome == Outcome.INFEASIBLE) & (gap > 0)),
            state.outcome == Outcome.CROWDED,
        ],
        [Outcome.OPTIMAL, Outcome.UNBOUNDED, Outcome.INFEASIBLE, Outcome.CROWDED],
        Outcome.STALLED,
    )
    return Found(outcome, active, x, dual, state.steps, ray, gap)
