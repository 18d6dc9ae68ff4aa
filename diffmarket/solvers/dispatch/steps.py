"""A dual active-set method, after Goldfarb and Idnani, that allows flat marginal costs.

Multipliers keep their signs throughout. Each step moves them until a violated constraint holds,
or until an active one lets go. With linear costs this is the dual simplex method. Every step
factorises its small system afresh, so rounding does not build up.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from diffmarket.solvers.arrays import either, namespace, repeat
from diffmarket.solvers.dispatch.piece import System, at_bounds, improved
from diffmarket.solvers.dispatch.program import (
    FEASIBLE,
    PIVOT,
    SIGN,
    TIE,
    ActiveSet,
    Outcome,
    Program,
    precedence,
)


class State(NamedTuple):
    active: ActiveSet
    outcome: Any
    steps: Any
    x: Any
    #: The last direction of the slots' multipliers, and the constraint that it was to satisfy:
    #: a segment, or a row counted after the segments.
    direction: Any
    entering: Any
    entering_side: Any


def run(program: Program, active: ActiveSet, steps: Any = 0, wanted: Any = True) -> State:
    """Step until there is an outcome, if `wanted`. The program must be `regularised`."""
    xp = namespace(program)
    most = 1000 + 40 * len(program.linear)
    outcome = xp.where(wanted, Outcome.RUNNING, Outcome.STALLED).astype(np.int32)
    zero = xp.zeros((), np.int32)
    x, direction = xp.zeros(len(program.linear)), xp.zeros(len(active.dual))
    return repeat(
        lambda state: (state.outcome == Outcome.RUNNING) & (state.steps < most),
        partial(_step, xp, program),
        State(active, outcome, zero + steps, x, direction, zero, zero),
        xp,
    )


def _step(xp: Any, program: Program, state: State) -> State:
    active, count = state.active, len(program.linear)
    system = System.of(program.quadratic, program.matrix[active.rows], active)
    fixed = at_bounds(program, active)
    excess = active.dual @ system.binding - program.linear - 2 * program.quadratic * fixed
    x, dual = improved(system, program, active, fixed + system.response * excess, active.dual)

    # Multipliers of the segments and then the slots, positive with the right sign.
    ranged = program.row_lower[active.rows] < program.row_upper[active.rows]
    sign = xp.concatenate([active.side * (program.lower < program.upper), active.row_side * ranged])
    now = sign * xp.concatenate([excess, -active.dual])
    shift = dual - active.dual
    target = now + sign * xp.concatenate([shift @ system.binding, -shift])
    prices = xp.maximum(xp.abs(dual), xp.abs(active.dual)).max()

    # At a vertex the multipliers have not moved, and freeing a flat segment would be singular.
    vertex = ((active.marginal >= 0) - system.used).sum() == 0
    curved = xp.concatenate([program.quadratic > 0, np.zeros(len(dual), bool)])
    allowed = xp.where(curved, TIE, SIGN) * prices
    wrong = (target < -allowed) & (curved | (~vertex & (now - target > allowed)))
    blocked = wrong.any()

    entering, side, violation = _most_violated(xp, program, x)
    row = program.matrix[xp.maximum(entering - count, 0)]
    force = -side * xp.where(entering < count, xp.arange(count) == entering, row)
    change, direction = system.solve(force, np.zeros(len(dual)))
    # Refined once, as marginal costs of very unequal slopes would leave noise to pivot on.
    direction += system.solve(np.zeros(count), -system.binding @ change)[1]
    noise = PIVOT * xp.maximum(xp.abs(direction).max(), 1.0)
    rates = xp.concatenate([force + direction @ system.binding, -direction])
    rates = xp.where(xp.abs(rates) > noise, rates, 0.0)
    # With as many binding rows as free segments nothing can give way, whatever rounding says.
    rigid = (active.side == 0).sum() == system.used.sum()
    curvature = xp.where(rigid, 0.0, (system.response * rates[:count] ** 2).sum())
    enough = xp.where(curvature > 0, violation / curvature, np.inf)

    leaving, length = _first_to_vanish(
        xp,
        xp.where(blocked, now, target),
        xp.where(blocked, xp.where(wrong, now - target, 0.0), -sign * rates),
        TIE * prices,
    )
    enters = ~blocked & (violation > 0)
    leaves = blocked | (enters & (length < enough))
    length = xp.where(leaves, length, xp.where(enters, enough, 0.0))
    moved = _exchanged(
        xp,
        program,
        active._replace(
            dual=xp.where(blocked, active.dual + length * shift, dual + length * direction)
        ),
        leaving=xp.where(leaves, leaving, -1),
        entering=xp.where(enters, entering, -1),
        side=side,
        multiplier=-side * length,
    )
    crowded = (entering >= count) & system.used.all() & ~(leaves & (leaving >= count))

    outcome = xp.where(crowded, Outcome.CROWDED, Outcome.RUNNING)
    outcome = xp.where(length == np.inf, Outcome.INFEASIBLE, outcome)
    outcome = xp.where(blocked, Outcome.RUNNING, xp.where(enters, outcome, Outcome.OPTIMAL))
    outcome = xp.where(xp.isfinite(x.sum() + prices), outcome, Outcome.STALLED).astype(np.int32)
    active = either(outcome == Outcome.RUNNING, moved, active._replace(dual=dual))
    return State(active, outcome, state.steps + 1, x, direction, entering, side)


def _most_violated(xp: Any, program: Program, x: Any) -> tuple[Any, Any, Any]:
    """Its number (segments first, then rows), its side, and by how much: 0 if none is."""
    values = xp.concatenate([x, program.matrix @ x + program.offset])
    under = xp.concatenate([program.lower, program.row_lower]) - values
    over = values - xp.concatenate([program.upper, program.row_upper])
    worst = (xp.maximum(under, over) * precedence(len(values))).argmax().astype(np.int32)
    violation = xp.maximum(under[worst], over[worst])
    size = xp.maximum(xp.abs(x).max(), xp.abs(program.offset).max())
    side = xp.where(over[worst] > 0, 1, -1).astype(np.int32)
    return worst, side, xp.where(violation > FEASIBLE * size, violation, 0.0)


def _first_to_vanish(xp: Any, values: Any, falls: Any, tie: Any) -> tuple[Any, Any]:
    """Harris's ratio test: which value reaches zero first as they fall, and after what length."""
    values = xp.maximum(values, 0.0)
    reach = xp.where(falls > 0, (values + tie) / falls, np.inf).min()
    first = xp.where((falls > 0) & (values / falls <= reach), falls, 0.0).argmax().astype(np.int32)
    return first, xp.where(reach < np.inf, values[first] / falls[first], reach)


def _exchanged(
    xp: Any,
    program: Program,
    active: ActiveSet,
    leaving: Any,
    entering: Any,
    side: Any,
    multiplier: Any,
) -> ActiveSet:
    """The set without one constraint and with another, either of which may be -1 for none.

    Both count the segments first. After them `leaving` counts slots, and `entering` rows.
    """
    count = len(active.side)
    segments, slots = xp.arange(count), xp.arange(len(active.rows))
    marginal = xp.where(active.marginal == entering, -1, active.marginal)
    flat = (leaving < count) & (program.quadratic[xp.clip(leaving, 0, count - 1)] == 0)
    empty = (active.row_side == 0) | (slots == leaving - count)
    taken = (entering >= count) & (slots == empty.argmax())
    sides = xp.where(segments == leaving, 0, active.side)
    return ActiveSet(
        side=xp.where(segments == entering, side, sides),
        marginal=xp.where(
            flat & (marginal < 0) & (slots == marginal.argmin()), leaving, marginal
        ).astype(np.int32),
        rows=xp.where(taken, entering - count, active.rows).astype(np.int32),
        row_side=xp.where(taken, side, xp.where(empty, 0, active.row_side)),
        dual=xp.where(taken, multiplier, xp.where(empty, 0.0, active.dual)),
    )
