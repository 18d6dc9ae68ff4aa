"""Why an auction has no answer."""

from typing import Any, NamedTuple

import numpy as np

from diffmarket.engine.status import Code
from diffmarket.grid import Network
from diffmarket.solvers.arrays import namespace, pick
from diffmarket.solvers.qp import Outcome, Program
from diffmarket.solvers.qp.certificates import infeasibility
from diffmarket.solvers.qp.program import FEASIBLE, PIVOT

#: Filled with MW, and a bus id or a line's row.
CAUSES = (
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
_CODES = {
    Outcome.OPTIMAL: Code.UNVERIFIED,
    Outcome.INFEASIBLE: Code.INFEASIBLE,
    Outcome.UNBOUNDED: Code.NO_EQUILIBRIUM,
}


class Diagnosis(NamedTuple):
    """`reason` is counted from 1 in `CAUSES`."""

    reason: Any
    megawatts: Any
    place: Any


def code_of(network: Network, outcome: Any) -> Any:
    xp = namespace(outcome, network.entries)
    codes = xp.array([_CODES.get(each, Code.NOT_CONVERGED) for each in Outcome], np.int8)
    return xp.where(network.is_regular(), codes[outcome], Code.NOT_CONVERGED).astype(np.int8)


def diagnose(network: Network, program: Program, outcome: Any, ray: Any) -> Diagnosis:
    """The cause in each lane. `ray`, by row, is the proof of a lane that is infeasible."""
    layout, xp = network.layout, namespace(program)
    balance, needed = program.matrix[: layout.balances], -program.offset[: layout.balances]

    def supply(rising: Any, falling: Any) -> Any:
        ends = xp.where(
            balance[..., None] > 0, rising, xp.where(balance[..., None] < 0, falling, 0)
        )
        return (balance[..., None] * ends).sum(axis=1)

    short = needed - supply(program.upper, program.lower)
    spare = supply(program.lower, program.upper) - needed
    crossed = program.row_lower - program.row_upper
    ids = xp.asarray(layout.bus_ids[layout.topology.references], float)
    # A MW of load closes the ray's gap by at most the ray's largest price.
    least = infeasibility(program, ray) / abs(network.prices(ray)).max(axis=0)
    weights = xp.where(np.arange(len(ray))[:, None] < layout.first_line, 0.0, abs(ray))

    def worst(by_place: Any, places: Any, above: Any) -> tuple[Any, Any, Any]:
        most = by_place.max(axis=0)
        return (outcome == Outcome.INFEASIBLE) & (most > above), most, places[by_place.argmax(0)]

    size, lines = (
        0.01 * FEASIBLE * abs(needed).max(axis=0),
        xp.arange(len(ray)) + 1.0 - layout.first_line,
    )
    by_line, _, line = worst(weights, lines, PIVOT)
    cases = (
        (~network.is_regular(), 0.0, 0.0),
        worst(short, ids, size),
        worst(spare, ids, size),
        worst(crossed, lines, 0.0),
        (by_line, least, line),
        (outcome == Outcome.INFEASIBLE, least, 0.0),
        (outcome == Outcome.UNBOUNDED, 0.0, 0.0),
        (outcome == Outcome.WORKING_SET_FULL, 0.0, 0.0),
        (True, 0.0, 0.0),
    )
    applies, megawatts, place = (
        xp.stack([xp.broadcast_to(x, outcome.shape) for x in column])
        for column in zip(*cases, strict=True)
    )
    first = applies.argmax(axis=0)
    return Diagnosis(first + 1, pick(megawatts, first), pick(place, first))
