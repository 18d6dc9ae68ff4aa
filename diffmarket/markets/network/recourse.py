"""Outages and relief, for the lanes that need them.

Most auctions shed nothing, and a batch has one network. So every lane is first cleared without
relief and with its switched lines in service, and only those that this does not settle go on,
each from its own active set, in the larger program.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from diffmarket.grid import Network
from diffmarket.markets.network.auction import Auction, Matrix
from diffmarket.markets.network.settlement import Prices
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import either, in_lanes, joined, namespace, repeat, with_lanes
from diffmarket.solvers.qp.program import generic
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
        found = _resumed(auction.without_relief, network, found, slots, wanted & out.any(axis=0))
    if auction.reliefs:
        left = wanted & ~_needs_no_relief(auction, network, found)
        if namespace(left) is jnp or left.any():
            found = _resumed(auction, network, with_relief(auction, found), slots, left)
    return found


def with_relief(auction: Auction, found: qp.Solution) -> qp.Solution:
    """A solution without relief, as one that sheds and spills nothing."""
    sides = [side for side, price in zip((-1, 1), auction[-2:], strict=True) if price is not None]
    return _with_segments(found, np.repeat(sides, len(auction.load)))


def opened(active: qp.ActiveSet, auction: Auction, network: Network) -> qp.ActiveSet:
    """A start in which each open switch sets its line's flow to zero. Left to rest on a bound
    that is infinitely far, it would first overload every other line."""
    xp, layout, is_open = namespace(active, auction), network.layout, auction.open_switches(network)
    rows = layout.first_line + np.array(network.switched, np.int32)[:, None]
    segments = len(layout.segment_unit) + np.arange(len(rows), dtype=np.int32)[:, None]
    if xp is np:
        used = is_open.any(axis=1)
        rows, segments, is_open = rows[used], segments[used], is_open[used]

    def among(own: Any, new: Any) -> Any:
        return ((own[:, None] == new) & is_open).any(axis=1)

    more = qp.ActiveSet(
        active.side,
        joined(
            xp.where(among(active.marginal, segments), -1, active.marginal),
            xp.where(is_open, segments, -1),
        ),
        joined(active.rows, rows),
        joined(xp.where(among(active.rows, rows), 0, active.row_side), is_open.astype(np.int8)),
        joined(active.dual, np.zeros(len(rows))),
    ).packed()
    return more if xp is np else more.first(len(active.rows))


def _needs_no_relief(auction: Auction, network: Network, found: qp.Solution) -> Any:
    """Lanes whose prices are unique and lie between those of spilling and of shedding."""
    price = Prices(auction, network, found.active.dual, found.active.rows).by_bus
    holds = (found.outcome == qp.Outcome.OPTIMAL) & ~found.dual_freedom.any(axis=0)
    if (shortage := auction.shortage_price) is not None:
        holds &= price.max(axis=0) < shortage * (1 - _NEAR)
    if (surplus := auction.surplus_price) is not None:
        holds &= price.min(axis=0) > -surplus * (1 - _NEAR)
    return holds


def _resumed(
    auction: Auction, network: Network, found: qp.Solution, slots: int, wanted: Any
) -> qp.Solution:
    """`found` with the `wanted` lanes solved again, a block at a time."""
    xp, balances = namespace(auction, found, wanted), network.layout.balances
    factors = Matrix.of(auction, network).dense()

    def solved(found: qp.Solution, which: Any) -> qp.Solution:
        own, (outcome, start) = in_lanes((auction, found[:2]), which)
        nothing = qp.ActiveSet.empty(len(start.side), len(start.rows))
        start = either(outcome <= qp.Outcome.UNBOUNDED, start, nothing)
        start = opened(start, own, network) if network.switched else start
        solve = qp.solve if xp is jnp else _solve_without_idle
        new = solve(
            own.program(network, factors), balances, slots, start, np.ones(len(which), bool)
        )
        width = max(len(found.dual_freedom), len(new.dual_freedom))
        return with_lanes(found.widened(width), which, new.widened(width))

    if xp is np:
        for which in _host_blocks(auction, network, wanted):
            found = solved(found, which)
        return found
    count, positions = wanted.sum(), jnp.flatnonzero(wanted, size=len(wanted))
    lanes = min(device.block_width(_LANES), len(wanted))

    def step(state: tuple[Any, qp.Solution]) -> tuple[Any, qp.Solution]:
        which = positions[jnp.minimum(state[0] + np.arange(lanes), count - 1)]
        return state[0] + lanes, solved(state[1], which)

    return repeat(lambda state: state[0] < count, step, (0, found.widened(slots)), True)[1]


def _host_blocks(auction: Auction, network: Network, wanted: np.ndarray) -> list[np.ndarray]:
    """Lanes with the same outages go together, since each outage takes a row of its block."""
    which = np.flatnonzero(wanted)
    kind = np.zeros(len(which), int)
    if network.switched and auction.islands.on.shape[1] > 1:
        kind = generic(len(auction.islands.on))[:, 0] @ ~auction.islands.on[:, which]
        kind = np.unique(kind, return_inverse=True)[1]
    order = np.argsort(kind, kind="stable")
    groups = np.split(which[order], np.flatnonzero(np.diff(kind[order] // _HOST_NETWORKS)) + 1)
    return [
        x for own in groups if len(own) for x in np.array_split(own, -(-len(own) // _HOST_LANES))
    ]


def _solve_without_idle(
    program: qp.Program, balances: int, slots: int, start: qp.ActiveSet, wanted: Any
) -> qp.Solution:
    """`qp.solve` without the segments that are 0 in every lane, as most switches are."""
    costless = (program.linear == 0).all(axis=1)
    idle = costless & ((program.lower == 0) & (program.upper == 0)).all(axis=1)
    idle[0] = False
    kept, place = np.flatnonzero(~idle), np.append(np.where(idle, -1, np.cumsum(~idle) - 1), -1)
    few = qp.Program._make([*(x[kept] for x in program[:4]), program.matrix[:, kept], *program[5:]])
    start = start._replace(side=start.side[kept], marginal=place[start.marginal].astype(np.int32))
    found = qp.solve(few, balances, slots, start, wanted)

    def whole(own: np.ndarray) -> np.ndarray:
        values = np.zeros((len(idle), own.shape[1]), own.dtype)
        values[kept] = own
        return values

    side = whole(found.active.side)
    side[idle] = np.where(program.matrix.T[idle] @ _by_row(found, program) > 0, 1, -1)
    marginal = np.append(kept, -1).astype(np.int32)[found.active.marginal]
    active = found.active._replace(side=side, marginal=marginal)
    return found._replace(active=active, x=whole(found.x), x_freedom=whole(found.x_freedom))


def _by_row(found: qp.Solution, program: qp.Program) -> np.ndarray:
    return found.active.by_row(found.active.dual, len(program.matrix))


def _with_segments(found: qp.Solution, sides: np.ndarray) -> qp.Solution:
    """With more segments, which are 0 and on these sides."""
    active = found.active._replace(side=joined(found.active.side, sides.astype(np.int8)))
    x, freedom = (joined(part, np.zeros(len(sides))) for part in (found.x, found.x_freedom))
    return found._replace(active=active, x=x, x_freedom=freedom)
