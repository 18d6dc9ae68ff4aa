"""Outages and relief, for the lanes that need them.

Most auctions shed nothing, and a batch has one network. So every lane is first cleared without
relief and with its switched lines in service, and only those that this does not settle go on,
each from its own active set, in the larger program.
"""

import dataclasses
from itertools import compress
from typing import Any

import jax.numpy as jnp
import numpy as np

from diffmarket.grid import Network
from diffmarket.markets.network.auction import Auction, Matrix
from diffmarket.markets.network.settlement import Prices
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import (
    distinct,
    either,
    in_lanes,
    joined,
    namespace,
    repeat,
    with_lanes,
)
from diffmarket.solvers.qp.pairs import Pairs, with_pairs
from diffmarket.solvers.xla import device

# The lanes in a block: for NumPy, which also takes few networks at a time, and for XLA on a CPU.
_HOST_LANES, _HOST_NETWORKS, _LANES = 1024, 8, 8
# A price within this share of a relief's may be set by it.
_NEAR = 1e-6


def with_recourse(
    auction: Auction, network: Network, found: qp.Solution, slots: int, wanted: Any
) -> qp.Solution:
    """The solutions of `auction`, from those `found` without its outages and its relief."""
    if network.switched:
        found = _with_segments(found, np.full(len(network.switched), -1))
        out = ~auction.islands.on[np.array(network.switched)]
        if namespace(left := wanted & out.any(axis=0)) is jnp or left.any():
            found = resumed(auction.without_relief, network, found, slots, left)
    if auction.reliefs:
        left = wanted & ~_needs_no_relief(auction, network, found)
        if namespace(left) is jnp or left.any():
            found = with_relief(found, auction.relief_prices, len(auction.load))
            found = resumed(auction, network, found, slots, left)
    return found


def with_relief(found: qp.Solution, prices: tuple[Any, ...], buses: int) -> qp.Solution:
    """A solution without relief, as one that sheds and spills nothing."""
    sides = [side for side, price in zip((-1, 1), prices, strict=True) if price is not None]
    return _with_segments(found, np.repeat(sides, buses))


def _needs_no_relief(auction: Auction, network: Network, found: qp.Solution) -> Any:
    """Lanes whose prices are unique and lie between those of spilling and of shedding."""
    price = Prices(auction, network, found.active.dual, found.active.rows).by_bus
    holds = (found.outcome == qp.Outcome.OPTIMAL) & ~found.dual_freedom.any(axis=0)
    if (shortage := auction.shortage_price) is not None:
        holds &= price.max(axis=0) < shortage * (1 - _NEAR)
    if (surplus := auction.surplus_price) is not None:
        holds &= price.min(axis=0) > -surplus * (1 - _NEAR)
    return holds


def resumed(
    auction: Auction, network: Network, found: qp.Solution, slots: int, wanted: Any
) -> qp.Solution:
    """`found` with the `wanted` lanes solved again, a block at a time."""
    factors = Matrix.of(auction, network).dense()
    if namespace(auction, found, wanted) is np:
        blocks = _host_blocks(auction, wanted)
        parts = [_on_host(*in_lanes((auction, found), x), network, factors, slots) for x in blocks]
        found = found.widened(max(len(part.dual_freedom) for part in (found, *parts)))
        for which, part in zip(blocks, parts, strict=True):
            found = with_lanes(found, which, part.widened(len(found.dual_freedom)))
        return found
    count, positions = wanted.sum(), jnp.flatnonzero(wanted, size=len(wanted))
    lanes = min(device.block_width(_LANES), len(wanted))

    def step(state: tuple[Any, qp.Solution]) -> tuple[Any, qp.Solution]:
        done, found = state
        which = positions[jnp.minimum(done + np.arange(lanes), count - 1)]
        own, (outcome, start) = in_lanes((auction, found[:2]), which)
        program, balances = own.program(network, factors), network.layout.balances
        new = _solved(program, balances, slots, outcome, start, auction.switch_pairs(network))
        return done + lanes, with_lanes(found, which, new)

    return repeat(lambda state: state[0] < count, step, (0, found.widened(slots)), True)[1]


def _solved(
    program: qp.Program, balances: int, slots: int, outcome: Any, start: qp.ActiveSet, pairs: Pairs
) -> qp.Solution:
    """From `start` if its `outcome` was proved. A lane that this does not settle starts afresh:
    prices far beyond a relief's send its segments so far off that rounding can spoil the answer."""
    xp, nothing = namespace(start), qp.ActiveSet.empty(len(start.side), len(start.rows))

    def attempt(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        count, left, found = state
        first = either((count == 0) & (outcome <= qp.Outcome.UNBOUNDED), start, nothing)
        new = qp.solve(program, balances, slots, with_pairs(first, program, pairs), left)
        if xp is jnp or count:
            width = max(len(x.dual_freedom) for x in (new, found))
            new = either(left, new.widened(width), found.widened(width))
        return count + 1, left & (new.outcome > qp.Outcome.UNBOUNDED), new

    blank: Any = qp.Solution.at(start, len(outcome), xp) if xp is jnp else None
    state = 0, xp.ones(len(outcome), bool), blank
    return repeat(lambda state: (state[0] < 2) & state[1].any(), attempt, state, xp is jnp)[2]


def _on_host(
    auction: Auction, found: qp.Solution, network: Network, factors: Any, slots: int
) -> qp.Solution:
    """A block, without the switches and units that are 0 in all its lanes."""
    layout, used = network.layout, auction.open_switches(network).any(axis=1)
    units, few = auction.first_switch, tuple(compress(network.switched, used))
    network = dataclasses.replace(network, switched=few)
    program = auction.program(network, None)
    idle = np.zeros(len(program.linear), bool)
    idle[1:units] = ~(program.lower[1:units].any(axis=1) | program.upper[1:units].any(axis=1))
    present = np.concatenate([np.ones(units), used, np.ones(len(found.x) - units - len(used))])
    kept, off = np.flatnonzero(present)[~idle], np.flatnonzero(idle)
    place = np.full(len(present) + 1, -1, np.int32)
    place[kept] = np.arange(len(kept))

    smaller = qp.Program._make([*(x[~idle] for x in program[:4]), factors[:, kept], *program[5:]])
    start = found.active._replace(
        side=found.active.side[kept], marginal=place[found.active.marginal]
    )
    rows, segments = auction.switch_pairs(network)
    pairs = rows, tuple(segment - len(off) for segment in segments)
    new = _solved(smaller, layout.balances, slots, found.outcome, start, pairs)

    def whole(own: np.ndarray, rest: int) -> np.ndarray:
        values = np.full((len(present), own.shape[1]), rest, own.dtype)
        values[kept] = own
        return values

    # A unit without range is on the side that its price says, which decides derivatives.
    side, dual = whole(new.active.side, -1), new.active.by_row(new.active.dual, len(factors))
    side[off] = np.where(factors.T[off] @ dual > program.linear[off], 1, -1)
    marginal = np.append(kept, -1).astype(np.int32)[new.active.marginal]
    active = new.active._replace(side=side, marginal=marginal)
    return new._replace(active=active, x=whole(new.x, 0), x_freedom=whole(new.x_freedom, 0))


def _host_blocks(auction: Auction, wanted: np.ndarray) -> list[np.ndarray]:
    """Lanes with the same outages go together, since each outage takes a row of its block."""
    which, on = np.flatnonzero(wanted), auction.islands.on
    kind = distinct(on[:, which])[1] if on.shape[1] > 1 else np.zeros(len(which), int)
    order = np.argsort(kind, kind="stable")
    groups = np.split(which[order], np.flatnonzero(np.diff(kind[order] // _HOST_NETWORKS)) + 1)
    return [
        x for own in groups if len(own) for x in np.array_split(own, -(-len(own) // _HOST_LANES))
    ]


def _with_segments(found: qp.Solution, sides: np.ndarray) -> qp.Solution:
    """With more segments, which are 0 and on these sides."""
    active = found.active._replace(side=joined(found.active.side, sides.astype(np.int8)))
    x, freedom = (joined(part, np.zeros(len(sides))) for part in (found.x, found.x_freedom))
    return found._replace(active=active, x=x, x_freedom=freedom)
