"""Why an auction has no answer."""

from typing import Any, NamedTuple

import numpy as np

from diffmarket.engine.status import Code
from diffmarket.grid import Network, dispatching
from diffmarket.markets.network.auction import Auction, Matrix
from diffmarket.solvers.arrays import branch, in_lanes, joined, namespace, pick, spread
from diffmarket.solvers.qp import Outcome, Program, Solution
from diffmarket.solvers.qp.certificates import infeasibility
from diffmarket.solvers.qp.program import FEASIBLE, PIVOT

_SHED = (
    " Set shortage_price to shed load at a price; surplus_price does the same for excess supply."
)
_SPILL = " Set surplus_price to spill at a price; shortage_price does the same for unserved load."
#: Filled with MW, and the position of a bus or a line.
CAUSES = (
    "The network's matrix is singular: reactances cancel around a loop, so flows are undefined.",
    "The load cannot be served: the island of bus {1:bus} is short of supply by {0:.6g} MW."
    + _SHED,
    "The generators' minimum output exceeds the load in the island of bus {1:bus} by {0:.6g} MW."
    + _SPILL,
    "The angle limits and the rating of line {1:line} contradict each other by {0:.6g} MW.",
    "The load cannot be served within the limits of the lines, line {1:line} most of all: "
    "the shortfall is at least {0:.6g} MW." + _SHED,
    "The load cannot be served with the reference buses at their angles and the DC lines within "
    "their limits: the shortfall is at least {0:.6g} MW." + _SHED,
    "The cost has no minimum: units without limits can trade with each other for ever.",
    "More lines bind at once than there is room for. Raise binding_limit.",
    "The solver could not prove an answer. Look for costs or reactances of extreme size.",
)
REASONS = (*CAUSES, *(f"Scenario {{2:.0f}}: {cause}" for cause in CAUSES))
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


def diagnosed(auction: Auction, network: Network, found: Solution, wanted: Any = True) -> Diagnosis:
    """The cause in each lane, if any that is `wanted` has no answer."""
    xp, failed = namespace(found), code_of(network, found.outcome) != Code.UNVERIFIED

    def cause() -> Diagnosis:
        # What firms offer has no bearing on whether the load can be served.
        plain, rows = auction._replace(firms=None), network.layout.rows
        program = plain.program(network, Matrix.of(plain, network).dense())
        ray = found.active.by_row(found.dual_freedom, rows + auction.firm_count)[:rows]
        return diagnose(plain, network, program, found.outcome, ray)

    nothing = Diagnosis(*(xp.zeros(len(failed), x) for x in (int, float, float)))
    return branch((wanted & failed).any(), cause, lambda: nothing)


def first_failure(auction: Auction, network: Network, found: Solution) -> tuple[Any, ...]:
    """The code, the reason in `REASONS` and the details of a market's worst scenario."""
    code = code_of(network, found.outcome)
    worst = (2 * (code == Code.INFEASIBLE) + (code != Code.UNVERIFIED)).argmax()
    own, solution = in_lanes((auction, found), worst[None])
    reason, *detail = (x[0] for x in diagnosed(own, network, solution))
    return code[worst], reason + len(CAUSES), (*detail, worst + 1)


def diagnose(
    auction: Auction, network: Network, program: Program, outcome: Any, ray: Any
) -> Diagnosis:
    """The cause in each lane. `ray`, by row, is the proof of a lane that is infeasible."""
    layout, xp, islands = network.layout, namespace(program), auction.islands
    net = dispatching.fixed_injection(auction.grid) - auction.demand
    needed = -islands.total(net * layout.bus_on[:, None])
    short = needed - _supply(auction, network, program.upper, program.lower)
    spare = _supply(auction, network, program.lower, program.upper) - needed
    crossed, ids = program.row_lower - program.row_upper, xp.arange(len(needed))
    # A MW of load closes the ray's gap by at most the ray's largest price.
    least = infeasibility(program, ray) / abs(network.prices(ray)).max(axis=0)
    weights = joined(np.zeros(layout.first_line), abs(ray[layout.first_line :]) * islands.on)

    def worst(by_place: Any, places: Any, above: Any) -> tuple[Any, Any, Any]:
        most = by_place.max(axis=0)
        return (outcome == Outcome.INFEASIBLE) & (most > above), most, places[by_place.argmax(0)]

    size, lines = (
        0.01 * FEASIBLE * abs(needed).max(axis=0),
        xp.asarray(np.append(np.zeros(layout.first_line), layout.line_row)),
    )
    by_line, _, line = worst(weights, lines, PIVOT)
    cases = (
        (~network.is_regular(), 0.0, 0.0),
        worst(short, 1.0 * ids, size),
        worst(spare, 1.0 * ids, size),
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


def _supply(auction: Auction, network: Network, rising: Any, falling: Any) -> Any:
    """Each island's supply, at its reference bus, with what adds to it at `rising`, and what takes
    from it at `falling`. A link within one island counts for its losses alone."""
    layout, xp, reference = network.layout, namespace(rising), auction.islands.reference
    unit, count = layout.segment_unit, layout.generators
    ends = np.append(layout.unit_bus[:count], layout.link_end)[unit]
    arrives = np.append(np.zeros(count), layout.link_efficiency)[unit, None]
    here, there = reference[layout.unit_bus[unit]], reference[ends]
    terms = [
        (0, here, np.where(unit < count, 1.0, -1.0)[:, None] + (here == there) * arrives),
        (0, there, (here != there) * arrives),
    ]
    terms += [(len(unit), reference, 1.0)] * (auction.curves is not None)
    first = auction.first_switch + len(network.switched)
    terms += [(first + i * len(reference), reference, 1.0) for i in range(auction.reliefs)]
    total = 0.0
    for start, island, weight in terms:
        up, down = (x[start:][: len(island)] for x in (rising, falling))
        amount = weight * xp.where(weight > 0, up, xp.where(weight < 0, down, 0.0))
        total = total + spread(amount, island, len(reference))
    return total
