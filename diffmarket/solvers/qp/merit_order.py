"""A first pass over a batch with one balance and flat costs that all lanes share. NumPy only.

Where no other row binds, segments simply run in the order of their cost. That answer is proved like
any other, and breaks ties as the search would.
"""

import numpy as np

from diffmarket.solvers.arrays import pick, with_lanes
from diffmarket.solvers.qp.certificates import is_optimal
from diffmarket.solvers.qp.program import (
    ACCEPTED,
    FEASIBLE,
    ActiveSet,
    Outcome,
    Program,
    Solution,
    generic,
)
from diffmarket.solvers.qp.screening import Inputs, overload
from diffmarket.solvers.qp.steps import Perturbed, Scales

# Segments × lanes in a block, which then stays in the processor's cache.
_ENTRIES = 2**17
# A lane is left to the search unless it is this share of the quantities inside every bound.
_CLEAR = 100 * FEASIBLE


def has_merit_order(program: Program, balances: int) -> bool:
    shared = program.linear.shape[1] == 1 and not program.quadratic.any()
    return (
        balances == 1 and shared and (program.matrix[0] == 1).all() and (program.lower >= 0).all()
    )


def by_merit_order(program: Program, inputs: Inputs, wanted: np.ndarray) -> Solution:
    """Each `wanted` lane's solution, or else `RUNNING`."""
    count, one = len(program.linear), np.ones(1)
    first = program.in_lanes(np.array([wanted.argmax()])).with_rows(slice(1))
    ranked = Perturbed.of(first, Scales(one, 0 * one, generic(count), generic(1)))
    order = np.argsort(ranked.linear[:count, 0])
    found = Solution.at(ActiveSet.empty(count, 1), len(wanted), np)
    for which in np.array_split(np.arange(len(wanted)), -(-len(wanted) * count // _ENTRIES)):
        if len(which):
            own = program.in_lanes(which), inputs.in_lanes(which), wanted[which]
            found = with_lanes(found, which, _block(*own, order, ranked.price))
    return found


def _block(
    program: Program, inputs: Inputs, wanted: np.ndarray, order: np.ndarray, scale: np.ndarray
) -> Solution:
    (linear, _, lower, upper), lanes = program[:4], len(wanted)
    balance = program.with_rows(slice(1))
    balance = balance._replace(offset=balance.offset + inputs.offsets(slice(1)))
    span, size = upper - lower, balance.size(1)
    needed = (balance.row_lower - balance.offset)[0] - lower.sum(axis=0)
    supplied = np.cumsum(span[order], axis=0)
    place = np.minimum((supplied < needed).sum(axis=0), len(order) - 1) + np.zeros(lanes, int)
    marginal = order[place]
    rest = needed - np.where(place > 0, pick(supplied, place - 1), 0.0)

    side = np.sign(place - np.argsort(order)[:, None]).astype(np.int8)
    x, at_margin = np.where(side > 0, upper, lower), (marginal, np.arange(lanes))
    x[at_margin] += rest
    price = linear[marginal].T
    holds = wanted & (np.minimum(rest, pick(span, marginal) - rest) > _CLEAR * size)
    holds &= is_optimal(balance, x, price)
    others = np.arange(len(program.matrix)) > 0
    holds &= overload(program, inputs, 1, x, size, holds, others)[1] < -_CLEAR

    level = 0.1 * ACCEPTED * np.maximum(abs(linear), 1e-2 * scale).T
    ties = np.take(abs(linear - linear.T) <= level, marginal, axis=1) & (side != 0) & (span > 0)
    freedom = ties * generic(len(order))
    freedom[at_margin] = -freedom.sum(axis=0)
    rows, row_side = np.zeros((1, 1), np.int32), np.where(price < 0, 1, -1).astype(np.int8)
    active = ActiveSet(side, marginal[None].astype(np.int32), rows, row_side, price)
    outcome = np.where(holds, Outcome.OPTIMAL, Outcome.RUNNING).astype(np.int8)
    no = np.zeros(1, bool)
    return Solution(outcome, active, x, no, ties.any(axis=0), freedom, 0.0 * price)
