"""Auctions that share a network, cleared side by side: one a lane, in NumPy or in JAX."""

import dataclasses
import hashlib
import threading
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.grid import Layout, Network, dispatching
from diffmarket.grid.topology import matrix
from diffmarket.markets.network.auction import Auction, Matrix, Segments
from diffmarket.markets.network.recourse import with_recourse
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import namespace

# The rows that a compiled block of lanes works on: this many lines, and one for every few buses.
_SHARED_LINES, _BUSES_A_LINE = 16, 96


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


def clear_batch(auction: Auction, network: Network, most: int, wanted: Any) -> qp.Solution:
    """The auctions in the `wanted` lanes, in at `most` so many slots."""
    layout, (fixed, spread, values) = network.layout, _as_inputs(auction, wanted)
    (plain, whole), kept = _plain(auction, network), _prepared(network, spread)
    program = plain.program(whole, kept.shift_factors, fixed)
    inputs, slots = qp.Inputs.of(kept.screen, values, wanted), (few_slots(layout, most), most)
    found, kept.start = qp.solve_batch(program, inputs, layout.balances, slots, wanted, kept.start)
    return with_recourse(auction, network, found, most, wanted)


def few_slots(layout: Layout, slots: int) -> int:
    """The slots that most auctions on this grid make do with."""
    return min(slots, layout.equalities + _SHARED_LINES + len(layout.bus_ids) // _BUSES_A_LINE)


def follow(auction: Auction, network: Network, found: qp.Solution) -> tuple[Any, Any, Any]:
    """The segments, the multipliers by slot and the whole objective, with their derivatives."""
    grid, layout, (x, active) = auction.grid, network.layout, (found.x, found.active)
    segments = Segments(auction, network, x)
    cost = dispatching.objective(*dispatching.costs(grid), segments.units)
    cost = cost + segments.relief_cost.sum(axis=0)
    if namespace(auction, found) is np:
        return x, active.dual, cost + dispatching.cost_at_rest(grid)
    factors = Matrix.of(auction, jax.lax.stop_gradient(network)).dense()
    conditions = qp.Conditions(
        auction.program(network, factors), Matrix.of(auction, network), active
    )
    x, dual = qp.follow(conditions, x, few_slots(layout, len(active.rows)))
    return x, dual, qp.optimal_cost(conditions, x, dual, cost) + dispatching.cost_at_rest(grid)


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
    return np.where(varies[:, None], 0.0, first), spread, load[which].T


@dataclass
class _Prepared:
    """The shift factors of the segments, a screen with those of the inputs, and a warm start."""

    shift_factors: Any
    screen: qp.Screen
    start: qp.ActiveSet | None = None


_latest: dict[Any, _Prepared] = {}
_lock = threading.Lock()


def _prepared(network: Network, spread: Any) -> _Prepared:
    """NumPy keeps the latest, since it takes longer to compute than a chunk of a sweep."""
    layout = network.layout

    def computed() -> _Prepared:
        segments = network.shift_factors(layout.topology.injection)
        effects = network.shift_factors(-spread)
        return _Prepared(segments, qp.Screen.of(segments, effects, layout.balances))

    if namespace(network.entries) is jnp:
        return computed()
    pattern = spread if isinstance(spread, np.ndarray) else spread.indptr
    numbers = (network.entries, network.susceptance, pattern)
    key = layout, hashlib.sha256(b"".join(part.tobytes() for part in numbers)).digest()
    with _lock:
        if key not in _latest:
            _latest.clear()
            _latest[key] = computed()
        return _latest[key]
