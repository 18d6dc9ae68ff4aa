"""Auctions that share a network, cleared side by side: one a lane, in NumPy or in JAX."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.grid import Network, dispatching
from diffmarket.grid.topology import matrix
from diffmarket.markets.network.auction import Auction, Matrix, Segments
from diffmarket.markets.network.recourse import resumed, with_recourse
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import as_run, joined, namespace

# The rows that a compiled block of lanes works on: this many lines, and one for every few buses.
_SHARED_LINES, _BUSES_A_LINE, _FEWEST_LINES = 16, 96, 4


def clear(auction: Auction, network: Network, slots: int, start: Any = None) -> qp.Solution:
    """One auction, from the active set `start` of a similar one if there is one."""
    plain, whole = _plain(auction, network)
    program = plain.program(whole, Matrix.of(plain, whole).dense())
    if start is not None:
        count = len(program.linear)
        marginal = namespace(start).where(start.marginal < count, start.marginal, -1)
        start = start._replace(side=start.side[:count], marginal=marginal)
    found = qp.solve(program, network.layout.balances, slots, start)
    return with_recourse(auction, network, found, slots, np.ones(1, bool))


def clear_apart(auction: Auction, network: Network, slots: int, wanted: Any) -> qp.Solution:
    """Each of the `wanted` lanes from nothing. This compiles sooner than `clear_batch`."""
    segments = auction.first_switch + len(network.switched) + auction.reliefs * len(auction.load)
    blank = qp.Solution.at(qp.ActiveSet.empty(segments, slots), len(wanted), namespace(auction))
    return resumed(auction, network, blank, slots, wanted)


def clear_batch(auction: Auction, network: Network, most: int, wanted: Any) -> qp.Solution:
    """The auctions in the `wanted` lanes, in at `most` so many slots."""
    layout, (fixed, spread, values) = network.layout, _as_inputs(auction, wanted)
    plain, whole = _plain(auction, network)
    kept = _prepared(Matrix.of(plain, whole), spread, auction.offers is None)
    program = plain.program(whole, kept.shift_factors, fixed)
    inputs, slots = qp.Inputs.of(kept.screen, values, wanted), (few_slots(auction, most), most)
    found, kept.start = qp.solve_batch(program, inputs, layout.balances, slots, wanted, kept.start)
    return with_recourse(auction, network, found, most, wanted)


def few_slots(auction: Auction, slots: int) -> int:
    """The slots that most auctions on this grid make do with."""
    lines = _SHARED_LINES + len(auction.load) // _BUSES_A_LINE
    if auction.curves is not None:
        # Demand that gives way eases congestion, and on a small grid spare slots double the time.
        lines = min(lines, max(_FEWEST_LINES, len(auction.grid.layout.tap) // 3))
    return min(slots, auction.grid.layout.equalities + auction.firm_count + lines)


def constant_matrix(auction: Auction, network: Network) -> Any:
    """The program's dense matrix, without derivatives."""
    fixed = network if namespace(network.entries) is np else jax.lax.stop_gradient(network)
    return Matrix.of(auction, fixed).dense()


def conditions_of(auction: Auction, network: Network, active: qp.ActiveSet) -> qp.Conditions:
    """What the derivatives of an auction's solution go through."""
    program = auction.program(network, constant_matrix(auction, network))
    return qp.Conditions(program, Matrix.of(auction, network), active)


def follow(auction: Auction, network: Network, found: qp.Solution) -> tuple[Any, Any, Any]:
    """The segments, the multipliers by slot and the whole objective, with their derivatives.

    The auction has neither demand curves nor firms.
    """
    grid, (x, active) = auction.grid, (found.x, found.active)
    segments = Segments(auction, network, x)
    cost = dispatching.objective(*auction.costs, segments.units)
    at_rest = 0.0 if auction.offers else dispatching.cost_at_rest(grid)
    cost = cost + segments.relief_cost.sum(axis=0)
    if namespace(auction, found) is np:
        return x, active.dual, cost + at_rest
    conditions = conditions_of(auction, network, active)
    x, dual = qp.follow(conditions, x, few_slots(auction, len(active.rows)))
    return x, dual, qp.optimal_cost(conditions, x, dual, cost) + at_rest


def _plain(auction: Auction, network: Network) -> tuple[Auction, Network]:
    """Without relief, and with the switched lines in service."""
    plain = auction.without_relief._replace(islands=network.islands)
    return plain, dataclasses.replace(network, switched=())


def _as_inputs(auction: Auction, wanted: Any) -> tuple[Any, Any, Any]:
    """The loads as `fixed + spread @ values.T`, with as few inputs as are known to do."""
    load, scale, buses = auction.load, auction.scale, len(auction.load)
    if load.shape[-1] == 1:
        return np.zeros((buses, 1)), load, scale[:, None]
    if namespace(auction) is jnp:
        return (
            np.zeros((buses, 1)),
            matrix(np.arange(buses), np.arange(buses), 1, buses, buses),
            load.T * scale[:, None],
        )
    load = load if (scale == 1).all() else load * scale
    first = load[:, wanted.argmax(), None]
    varies = (load != first).any(axis=1)
    varies[0] |= not varies.any()
    which = np.flatnonzero(varies)
    spread = matrix(which, np.arange(len(which)), 1, buses, len(which))
    return np.where(varies[:, None], 0.0, first), spread, load[as_run(which)].T


@dataclass
class _Prepared:
    """The shift factors of the segments, a screen with those of the inputs, and a warm start."""

    shift_factors: Any
    screen: qp.Screen
    start: qp.ActiveSet | None = None


def _prepared(factors: Matrix, spread: Any, own_costs: bool) -> _Prepared:
    network, layout = factors.network, factors.network.layout

    def computed() -> _Prepared:
        segments, effects = factors.dense(), network.shift_factors(-spread)
        if firms := len(segments) - len(effects):
            effects = joined(effects, np.zeros(firms))
        return _Prepared(segments, qp.Screen.of(segments, effects, layout.balances))

    if namespace(network.entries) is jnp:
        return computed()
    pattern = spread if isinstance(spread, np.ndarray) else spread.indptr
    key = pattern.dtype, pattern.tobytes(), factors.curves, factors.owners, own_costs
    return network.kept(key, computed)
