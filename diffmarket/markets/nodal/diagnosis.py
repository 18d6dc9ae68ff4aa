"""Why a scenario has no answer, and which outputs of an answer are one choice among several."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from diffmarket.engine.status import Code
from diffmarket.grid import Network
from diffmarket.grid.topology import apply
from diffmarket.solvers import dispatch
from diffmarket.solvers.arrays import namespace
from diffmarket.solvers.dispatch.piece import by_row
from diffmarket.solvers.dispatch.program import ACCEPTED, FEASIBLE, PIVOT

#: Filled with MW, a bus id or a line's row, and the scenario's row.
_REASONS = (
    "The network's matrix is singular: reactances cancel around a loop, so flows are undefined.",
    "The load cannot be served: the island of bus {1:.0f} is short of supply by {0:.6g} MW.",
    "The generators' minimum output exceeds the load in the island of bus {1:.0f} by {0:.6g} MW.",
    "The angle limits and the rating of line {1:.0f} contradict each other by {0:.6g} MW.",
    "The load cannot be served within the limits of the lines, line {1:.0f} most of all: "
    "the shortfall is at least {0:.6g} MW.",
    "The load cannot be served with the reference buses at their angles and the DC lines within "
    "their limits: the shortfall is at least {0:.6g} MW.",
    "The cost has no minimum: units without limits can trade with each other for ever.",
    "More lines bind at once than there is room for. Raise binding_limit.",
    "The solver could not prove an answer. Look for costs or reactances of extreme size.",
)
REASONS = (*_REASONS, *(f"Scenario {{2:.0f}}: {reason}" for reason in _REASONS))

# How many degenerate constraints of each kind are tried for an alternative answer.
_TRIED = 8
_MOVED = 100 * PIVOT


class Diagnosis(NamedTuple):
    code: Array
    #: Counted from 1 in `REASONS`.
    reason: Array
    megawatts: Array
    place: Array


class Marks(NamedTuple):
    """Whether the answer is on a kink, and whether each kind of output has other values."""

    kink: Array
    price: Array
    shadow_price: Array
    dispatch: Array
    flow: Array


def diagnose(network: Network, program: dispatch.Program, found: dispatch.Found) -> Diagnosis:
    layout, xp = network.layout, namespace(program)
    balance, needed = program.matrix[: layout.balances], -program.offset[: layout.balances]

    def supply(rising: Array, falling: Array) -> Array:
        chosen = xp.where(balance > 0, rising, xp.where(balance < 0, falling, 0.0))
        return (balance * chosen).sum(axis=1)

    short = needed - supply(program.upper, program.lower)
    spare = supply(program.lower, program.upper) - needed
    ids = xp.asarray(layout.bus_ids[layout.topology.references], float)
    # A MW of load closes the ray's gap by at most the ray's largest price.
    worth = xp.abs(network.prices(found.ray)).max()
    weights = xp.append(0.0, xp.abs(found.ray[layout.first_line :]))
    line, least = weights.argmax(), found.gap / worth

    size = FEASIBLE * xp.abs(program.offset).max()
    infeasible = found.outcome == dispatch.INFEASIBLE
    crossed = (program.row_lower > program.row_upper).any()
    cases = (
        (~network.is_regular(), Code.NOT_CONVERGED, 0.0, 0.0),
        (infeasible & (short.max() > size), Code.INFEASIBLE, short.max(), ids[short.argmax()]),
        (infeasible & (spare.max() > size), Code.INFEASIBLE, spare.max(), ids[spare.argmax()]),
        (infeasible & crossed, Code.INFEASIBLE, found.gap, line),
        (infeasible & (weights.max() > PIVOT), Code.INFEASIBLE, least, line),
        (infeasible, Code.INFEASIBLE, least, 0.0),
        (found.outcome == dispatch.UNBOUNDED, Code.NO_EQUILIBRIUM, 0.0, 0.0),
        (found.outcome == dispatch.CROWDED, Code.NOT_CONVERGED, 0.0, 0.0),
        (found.outcome != dispatch.OPTIMAL, Code.NOT_CONVERGED, 0.0, 0.0),
        (True, Code.UNVERIFIED, 0.0, 0.0),
    )
    applies, code, megawatts, place = (xp.array(column) for column in zip(*cases, strict=True))
    first = applies.argmax()
    return Diagnosis(code[first], first + 1, megawatts[first], place[first])


def marks(
    network: Network, program: dispatch.Program, active: dispatch.ActiveSet, x: Array, dual: Array
) -> Marks:
    """Prices can move if a loose constraint is at its bound, and dispatch can if an active one
    has no price, provided that the move meets no rising marginal cost."""
    layout, count, xp = network.layout, len(x), namespace(program)
    system = dispatch.System.of(program.quadratic, program.matrix[active.rows], active)
    slack, multiplier = dispatch.margins(program, active, x, dual)
    idle = (xp.arange(len(dual)) < layout.balances) & ~program.matrix.any(axis=1)
    size = xp.maximum(xp.abs(x).max(), xp.abs(program.offset).max())
    tight = (slack <= FEASIBLE * size) & ~xp.append(xp.zeros(count, bool), idle)
    unpriced = multiplier <= 0.1 * ACCEPTED * xp.abs(dual).max()

    def tried(flags: Array) -> tuple[Array, Array]:
        """One-hot segments and rows of the first few constraints that are flagged."""
        chosen = flags & (xp.cumsum(flags) == xp.arange(1, _TRIED + 1)[:, None])
        return chosen[:, :count].astype(float), chosen[:, count:].astype(float)

    def unless(curved: Array, moves: Array) -> Array:
        return (moves * (xp.abs(curved) <= _MOVED).all(axis=1, keepdims=True)).T

    segment, row = tried(tight)
    force = segment + row @ program.matrix
    _, change = system.solve(force, np.zeros(len(active.rows)))
    pressure = (system.response > 0) * (force + change @ system.binding)
    rays = unless(pressure, by_row(active, change, len(dual)) + row)

    segment, row = tried(unpriced)
    change, _ = system.solve(0 * segment, row[:, active.rows] - segment @ system.binding.T)
    shifts = unless((program.quadratic > 0) * (change + segment), change + segment)
    units = apply(layout.topology.segments, shifts)
    return Marks(
        kink=tight.any() | unpriced.any(),
        price=_moves(network.prices(rays) * layout.topology.priced[:, None]),
        shadow_price=_moves(rays[layout.first_line :]),
        dispatch=_moves(units[: layout.generators]),
        flow=_moves(program.matrix[layout.first_line :] @ shifts)
        | _moves(units[layout.generators :]),
    )


def _moves(change: Array) -> Array:
    return (abs(change) > _MOVED).any()
