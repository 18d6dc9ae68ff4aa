"""The search for the optimal active set, from its start to its verdict."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import either, namespace
from diffmarket.solvers.dispatch.piece import at_bounds, by_row
from diffmarket.solvers.dispatch.program import (
    FEASIBLE,
    ActiveSet,
    Found,
    Outcome,
    Program,
    regularised,
)
from diffmarket.solvers.dispatch.proof import infeasibility, is_optimal
from diffmarket.solvers.dispatch.start import merit_order, resumed
from diffmarket.solvers.dispatch.steps import State, run

# A search uses this many slots beyond the balance rows until it needs more.
_FIRST_SLOTS = 32
# On the host, this many of the most violated rows join those that are watched at a time.
_NEWLY_WATCHED = 64


def search(program: Program, capacity: int, balances: int, start: ActiveSet | None = None) -> Found:
    """The optimal active set, with the optimality conditions checked on every row.

    At most `capacity` rows can bind at once. The first `balances` rows are equalities that each
    sum their own segments. `start` is the active set of a similar program, with as many slots.
    JAX arrays are searched in compiled code, and NumPy arrays at once, by the same steps.
    """
    if namespace(program, start) is jnp:
        return _compiled(program, capacity, balances, start)
    with np.errstate(all="ignore"):
        searched = regularised(program)
        if start is None:
            active = merit_order(searched, balances, balances)
        else:
            active = resumed(searched, start.packed(), balances)
        return _judged(program, _on_host(searched, active, capacity))


@partial(jax.jit, static_argnums=(1, 2))
def _compiled(program: Program, capacity: int, balances: int, start: ActiveSet | None) -> Found:
    program, start = jax.lax.stop_gradient((program, start))
    searched = regularised(program)
    if start is not None:
        return _judged(program, run(searched, resumed(searched, start, balances)))
    few = balances + _FIRST_SLOTS
    slots = few if capacity > 2 * few else capacity
    state = _widened(run(searched, merit_order(searched, slots, balances)), capacity)
    if slots < capacity:
        crowded = state.outcome == Outcome.CROWDED
        state = either(crowded, run(searched, state.active, state.steps, crowded), state)
    return _judged(program, state)


def _on_host(program: Program, active: ActiveSet, capacity: int) -> State:
    """Shapes are free here, so only rows that have been violated are carried, in few slots."""
    watched, steps = np.union1d(active.rows, [0]), 0
    active = active.widened(min(capacity, len(active.rows) + _FIRST_SLOTS // 4))
    while True:
        local = active._replace(rows=np.searchsorted(watched, active.rows))
        state = run(program.with_rows(watched), local, steps)
        active, steps = state.active._replace(rows=watched[state.active.rows]), state.steps
        if state.outcome == Outcome.CROWDED and len(active.rows) < capacity:
            active = active.widened(min(capacity, len(active.rows) * 3 // 2))
            continue
        values = program.matrix @ state.x + program.offset
        over = np.maximum(program.row_lower - values, values - program.row_upper)
        over[watched] = 0.0
        size = max(np.abs(state.x).max(), np.abs(program.offset[watched]).max())
        worst = np.argsort(-over)[:_NEWLY_WATCHED]
        worst = worst[over[worst] > FEASIBLE * size]
        if state.outcome != Outcome.OPTIMAL or not len(worst):
            break
        watched = np.union1d(watched, worst)
    count, entering = len(state.x), state.entering
    entering = entering if entering < count else count + watched[entering - count]
    return _widened(state._replace(active=active, entering=entering), capacity)


def _widened(state: State, capacity: int) -> State:
    direction = namespace(state).pad(state.direction, (0, capacity - len(state.direction)))
    return state._replace(active=state.active.widened(capacity), direction=direction)


def _judged(program: Program, state: State) -> Found:
    """The search's claim, upheld only if its proof holds for the program as given."""
    xp, active, x, rows = namespace(program), state.active, state.x, len(program.offset)
    dual, ray = by_row(active, xp.stack([active.dual, state.direction]), rows)
    ray = ray - state.entering_side * (xp.arange(rows) == state.entering - len(x))
    crossed = program.row_lower - program.row_upper
    empty = crossed.max() > 0
    gap = xp.where(empty, crossed.max(), infeasibility(program, ray))
    ray = xp.where(empty, crossed == crossed.max(), ray)

    # A bound of zero width is on the side that its multiplier says, which decides derivatives.
    def signed(side: Any, level: Any, pressure: Any) -> Any:
        return xp.where(level & (side != 0), xp.where(pressure > 0, 1, -1), side).astype(np.int32)

    excess = dual @ program.matrix - program.linear - 2 * program.quadratic * x
    active = active._replace(
        side=signed(active.side, program.lower == program.upper, excess),
        rows=active.rows.astype(np.int32),
        row_side=signed(active.row_side, crossed[active.rows] == 0, -active.dual),
    )
    runs_off, proved = xp.isinf(at_bounds(program, active)).any(), is_optimal(program, x, dual)
    upheld = xp.where(
        state.outcome == Outcome.OPTIMAL,
        proved != runs_off,
        xp.where(state.outcome == Outcome.INFEASIBLE, gap > 0, state.outcome == Outcome.CROWDED),
    )
    claim = xp.where(
        runs_off & (state.outcome == Outcome.OPTIMAL), Outcome.UNBOUNDED, state.outcome
    )
    outcome = xp.where(empty, Outcome.INFEASIBLE, xp.where(upheld, claim, Outcome.STALLED))
    return Found(outcome, active, x, dual, state.steps, ray, gap)
