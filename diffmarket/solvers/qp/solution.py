"""The answer on the working rows: exact for the program as given, proved, and marked."""

from typing import Any

import numpy as np

from diffmarket.solvers.arrays import branch, joined, namespace, spread
from diffmarket.solvers.qp.basis import (
    KktSystem,
    SharedRows,
    times,
)
from diffmarket.solvers.qp.certificates import is_infeasible, is_optimal
from diffmarket.solvers.qp.program import (
    ActiveSet,
    Outcome,
    Program,
    Solution,
    on_side,
)
from diffmarket.solvers.qp.steps import Perturbed, Scales, Start, State, run
from diffmarket.solvers.qp.uniqueness import marks


def solve_on_rows(
    program: Program, working: Any, scales: Scales, start: Start, wanted: Any
) -> Solution:
    """Solve `program`, whose rows are those numbered `working` in a larger one."""
    xp, count = namespace(program), len(program.linear)
    rows, problem = SharedRows.of(program.matrix), Perturbed.of(program, scales)
    state = run(rows, problem, start, wanted)

    response = alike = None
    if problem.response is not None:
        response = problem.response * (free := state.side == 0)
        alike = free if problem.response.shape[-1] == 1 else None
    system = KktSystem.on_basis(rows, state.basis, response, alike)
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
    kink, tied, x_freedom, freedom = marks(
        system, problem, state, value, bounds, outcome == Outcome.OPTIMAL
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
