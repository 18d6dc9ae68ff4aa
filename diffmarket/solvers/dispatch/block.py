"""A block of similar programs: walked from one active set, and then proved one by one."""

from typing import NamedTuple

import numpy as np

from diffmarket.solvers.dispatch.program import (
    ActiveSet,
    Outcome,
    Program,
    regularised,
)
from diffmarket.solvers.dispatch.proof import is_infeasible, is_optimal
from diffmarket.solvers.dispatch.tableau import Tableau


class Effort(NamedTuple):
    #: Programs × constraints in a block, and the most pivots that one program may take.
    entries: int
    steps: int
    #: Whether to leave segments far from the margin at their bounds. A program that needs one of
    #: them then fails its proof.
    hopeful: bool = False


def likely_count(start: ActiveSet) -> int:
    """How many segments are expected to move in programs near the one that `start` solves."""
    return max(12 + 2 * int((start.side == 0).sum()), len(start.side) // 4)


def solve_block(
    programs: Program, start: ActiveSet, effort: Effort
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each program's outcome, segments and multipliers. One that is not proved is STALLED."""
    searched, start = regularised(programs.mean()), start.packed()
    lower = np.where(np.isinf(programs.lower), searched.lower, programs.lower)
    upper = np.where(np.isinf(programs.upper), searched.upper, programs.upper)
    resting = np.where(start.side > 0, searched.upper, searched.lower)
    cost = searched.linear + 2 * searched.quadratic * resting
    ranged = np.atleast_2d(lower < upper).any(axis=0)
    moves = np.array(ranged)
    if effort.hopeful:
        distance = np.abs(cost - start.dual @ programs.matrix[start.rows]) * (start.side != 0)
        moves[np.argsort(np.where(ranged, distance, np.inf))[likely_count(start) :]] = False
    given = np.where(start.side > 0, programs.upper, programs.lower)
    varies = np.atleast_2d(given != np.atleast_2d(given)[0]).any(axis=0)
    moves |= (start.side == 0) | varies | np.isinf(np.atleast_2d(given)[0])
    moves[0] |= not moves.any()

    kept, resting = np.flatnonzero(moves), np.where(moves, 0.0, np.atleast_2d(given)[0])
    few = _segments(programs, kept)._replace(offset=programs.offset + programs.matrix @ resting)
    place = np.append(np.cumsum(moves) - 1, -1)
    local = start._replace(side=start.side[kept], marginal=place[start.marginal])
    claim, moved, dual = Tableau(_segments(searched, kept), local, few.linear).walk(
        _joined(lower[..., kept], few.row_lower),
        _joined(upper[..., kept], few.row_upper),
        few.offset,
        effort.steps,
    )

    proved = (claim == Outcome.OPTIMAL) & is_optimal(few, moved, dual)
    if len(left := np.flatnonzero(ranged & ~moves)):
        side = start.side[left, None]
        gains = (side * programs.matrix.T[left]) @ dual.T
        proved &= (gains >= side * cost[left, None]).all(axis=0)
    outcome = np.where(proved, Outcome.OPTIMAL, Outcome.STALLED)
    if len(claims := np.flatnonzero(claim == Outcome.INFEASIBLE)):
        outcome[claims[is_infeasible(programs.taken(claims), dual[claims])]] = Outcome.INFEASIBLE
    x = np.empty((len(claim), len(resting)))
    x[:] = resting
    x[:, kept] = moved
    return outcome, x, np.where(proved[:, None], dual, 0.0)


def _segments(program: Program, kept: np.ndarray) -> Program:
    return Program._make([*(part[..., kept] for part in program[:5]), *program[5:]])


def _joined(segments: np.ndarray, rows: np.ndarray) -> np.ndarray:
    parts = np.atleast_2d(segments, rows)
    total = max(map(len, parts))
    return np.hstack([np.broadcast_to(part, (total, part.shape[1])) for part in parts])
