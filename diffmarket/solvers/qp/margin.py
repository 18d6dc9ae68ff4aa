"""A block solved on the few segments that are near the margin. NumPy only: shapes vary."""

from typing import Any

import numpy as np

from diffmarket.solvers.arrays import filled, with_rows
from diffmarket.solvers.qp.certificates import is_infeasible
from diffmarket.solvers.qp.program import ACCEPTED, PIVOT, Outcome, Program, Solution
from diffmarket.solvers.qp.solution import solve_on_rows
from diffmarket.solvers.qp.starts import Known
from diffmarket.solvers.qp.steps import Scales


def solve_near_margin(
    program: Program, working: Any, scales: Scales, choice: Any, known: Known
) -> Solution:
    """`solve_on_rows` in NumPy, where most segments can be left out: those that rest on one bound
    in all of the `known` solutions, and are far from leaving it.

    Each lane starts from its `choice` of those solutions. One for which the others do not rest, or
    whose prices are not unique, comes back running.
    """
    linear, quadratic, lower, upper, matrix = program[:5]
    start, wanted = known.start(choice), np.ones(len(choice), bool)
    sides = known.active.side[:, known.outcome == Outcome.OPTIMAL]
    side = sides[:, :1] if sides.size else np.zeros((len(linear), 1), np.int8)
    resting = np.where(side < 0, lower, upper)
    cost = linear + 2 * quadratic * resting if quadratic.any() else linear
    ranged = (lower < upper).any(axis=1)
    moves = (
        ((sides != side).any(axis=1) & ranged) | (side[:, 0] == 0) | np.isinf(resting).any(axis=1)
    )
    distance = abs(cost[:, :1] - matrix.T @ known.active.dual).min(axis=1)
    moves |= ranged & (distance <= ACCEPTED * abs(known.active.dual).max())
    moves[np.argsort(np.where(moves | ~ranged, np.inf, distance))[: 4 + moves.sum() // 4]] = True
    moves[start.active.marginal[start.active.marginal >= 0]] = True
    if moves.mean() > 0.7:
        return solve_on_rows(program, working, scales, start, wanted)

    kept, left = np.flatnonzero(moves), np.flatnonzero(~moves & ranged)
    resting[kept] = 0.0
    by_segment = {name: getattr(program, name)[kept] for name in Program._fields[:4]}
    few = program._replace(
        **by_segment, matrix=matrix[:, kept], offset=program.offset + matrix @ resting
    )
    place = np.append(np.cumsum(moves) - 1, -1)
    active = start.active._replace(side=start.active.side[kept])
    start = start._replace(active=active._replace(marginal=place[active.marginal]))
    found = solve_on_rows(
        few, working, scales._replace(segments=scales.segments[kept]), start, wanted
    )

    dual, outcome = found.active.dual, found.outcome
    gains, costs, level = (
        side[left] * matrix.T[left],
        side[left] * cost[left],
        abs(dual).max(axis=0),
    )
    # Most segments keep their side over the whole range of the multipliers.
    worst = np.where(gains > 0, dual.min(axis=1), dual.max(axis=1))
    close = ~((gains * worst).sum(axis=1) - costs.max(axis=1) > ACCEPTED * level.max())
    stays = (gains[close] @ dual - costs[close]).min(axis=0, initial=np.inf) > ACCEPTED * level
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
    freedom = np.zeros((len(linear), len(wanted) if found.tied.any() else 1))
    return found._replace(
        outcome=np.where(holds, outcome, Outcome.RUNNING).astype(np.int8),
        active=found.active._replace(side=side, marginal=marginal),
        x=whole(resting, found.x),
        x_freedom=with_rows(freedom, kept, found.x_freedom[:, : freedom.shape[1]]),
    )
