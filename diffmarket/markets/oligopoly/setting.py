"""The auctions that a study describes, in NumPy or JAX.

Their lanes are a market's own scenarios, or else the points of a batch. So expectations have one
lane, or else one for each point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.grid import Network, dispatching
from diffmarket.markets.network import clearing
from diffmarket.markets.network.auction import Auction, Firms, ownership
from diffmarket.markets.network.recourse import with_relief
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import either, filled, namespace, side_by_side, tiled
from diffmarket.solvers.xla.mapping import over_lanes

# From so many lanes on, compiled code repays the compilation of the batch method.
_MANY = 256


@dataclass(frozen=True)
class Setting:
    """`auction` is the spot market with no day-ahead sales."""

    auction: Auction
    network: Network
    lanes: int
    #: The most rows that may bind at once.
    slots: int
    probability: Any
    #: The share of the spread that virtual bidders leave: 1 / (N + 1).
    friction: float
    #: Σ (1 + ε) max(L, 0): what loads take at a price of 0.
    satiation: Any
    markup_limit: Any
    #: The units' segments that a unilateral mark-up applies to.
    marked: np.ndarray

    @property
    def firms(self) -> Firms:
        assert self.auction.firms is not None
        return self.auction.firms

    @property
    def contracts(self) -> Any:
        return self.firms.position

    @property
    def owned(self) -> np.ndarray:
        """Firms × the units' segments."""
        return ownership(self.network.layout, self.firms.owners)

    @property
    def generators(self) -> np.ndarray:
        """Firms × generators: 1 for a firm's own."""
        return 1.0 * (np.array(self.firms.owners) == np.arange(self.auction.firm_count)[:, None])

    @property
    def competitive(self) -> Auction:
        return self.auction._replace(firms=None)

    def with_sales(self, sales: Any) -> Auction:
        firms = Firms(self.firms.owners, self.firms.steepness, self.contracts + sales)
        return self.auction._replace(firms=firms)

    def mean(self, values: Any) -> Any:
        return expectation(values, self.probability)

    def anywhere(self, flags: Any) -> Any:
        """Whether a flag is set in any scenario."""
        return flags.any(axis=-1, keepdims=True) if len(self.probability) > 1 else flags

    @cached_property
    def slope(self) -> Any:
        """B: the MW that all loads give up for each $/MWh."""
        curves = self.auction.curves
        return np.zeros(1) if curves is None else curves.slope.sum(axis=0)

    @cached_property
    def spread_per_megawatt(self) -> Any:
        """The spread for each MW that firms hold back for real time."""
        return ratio(self.friction, self.mean(self.slope))

    def capacity(self, owners: np.ndarray) -> tuple[Any, Any]:
        """The MW in service of each row's generators that have a limit, and if any has none."""
        grid, xp = self.auction.grid, namespace(self.auction)
        on = dispatching.in_service(grid)[: owners.shape[1]]
        most = xp.where(on & (grid.generators.max > 0), grid.generators.max, 0.0)
        return owners @ xp.where(most < np.inf, most, 0.0), owners @ xp.isinf(most) > 0

    @cached_property
    def most_sales(self) -> Any:
        xp, (capacity, endless) = namespace(self.auction), self.capacity(self.generators)
        capacity, demand = self.mean(capacity), self.mean(self.satiation)
        most = xp.where((self.mean(1.0 * endless) > 0) | (demand < capacity), demand, capacity)
        return xp.where(most > self.contracts, most - self.contracts, 0.0)

    def per_lane(self, function: Callable[[Network, Any], Any], given: Any, lanes: int) -> Any:
        """`function(network, given)`, without derivatives. Under `vmap` it sees the whole batch."""
        if namespace(self.network.entries, given) is np:
            return function(self.network, given)
        network, given = jax.lax.stop_gradient((self.network, filled(given, lanes, jnp)))
        return over_lanes(function)(network, given)

    def cleared(self, auction: Auction, wanted: Any) -> qp.Solution:
        """The solutions of the `wanted` lanes of an auction on this network."""
        return self.per_lane(
            lambda network, given: solve(given[0], network, self.slots, given[1]),
            (auction, wanted),
            len(wanted),
        )

    def benchmark(self, spot: qp.Solution) -> qp.Solution:
        """Where every firm takes prices it is `spot` itself, so that ties fall the same way."""
        xp, first, firms = namespace(spot), self.auction.first_firm, self.auction.firm_count
        found = self.cleared(self.competitive, spot.outcome == qp.Outcome.OPTIMAL)
        takers = (self.firms.steepness == 0).all(axis=0)
        if xp is np and not takers.any():
            return found
        side, marginal, rows, row_side, dual = spot.active
        side, x, x_freedom = (
            xp.delete(part, slice(first, first + firms), 0)
            for part in (side, spot.x, spot.x_freedom)
        )
        later = xp.where(marginal < first + firms, -1, marginal - firms)
        kept = rows < self.network.layout.rows
        rows, row_side, dual, freedom = (
            x * kept for x in (rows, row_side, dual, spot.dual_freedom)
        )
        active = qp.ActiveSet(
            side, xp.where(marginal < first, marginal, later), rows, row_side, dual
        )
        own = spot._replace(active=active, x=x, x_freedom=x_freedom, dual_freedom=freedom)
        return either(takers, own.packed(), found)

    def cleared_in_plays(self, sales: Any) -> qp.Solution:
        """The spot market after each of several sales, given as firms × plays × points."""
        plays, auction = sales.shape[1], tiled(self.auction, sales.shape[1])
        position = side_by_side(self.contracts[:, None] + sales, plays, self.lanes)
        auction = eqx.tree_at(lambda x: x.firms.position, auction, position)
        return self.cleared(auction, namespace(position).ones(plays * self.lanes, bool))


def solve(auction: Auction, network: Network, slots: int, wanted: Any) -> qp.Solution:
    """Solutions in the shapes that compiled code gives, whatever found them."""
    if namespace(auction, wanted) is jnp and len(wanted) < _MANY:
        return clearing.clear_apart(auction, network, slots, wanted).packed()
    found = clearing.clear_batch(auction, network, slots, wanted).packed()
    if auction.reliefs and len(found.x) == auction.first_switch + len(network.switched):
        found = with_relief(found, auction.relief_prices, len(auction.load))
    return found.with_slots(slots)


def expectation(values: Any, probability: Any) -> Any:
    if len(probability) == 1 or values.shape[-1] == 1:
        return values
    xp = namespace(values, probability)
    values = xp.where((probability == 0) & xp.isnan(values), 0.0, values)
    return (values * probability).sum(axis=-1, keepdims=True)


def positive_loads(auction: Auction) -> Any:
    live = auction.grid.layout.bus_on[:, None]
    return namespace(auction).where(live & (auction.demand > 0), auction.demand, 0.0)


def hub_weights(auction: Auction) -> Any:
    """Each bus's share of the positive loads, or an equal share if there are none."""
    load, live = positive_loads(auction), auction.grid.layout.bus_on[:, None]
    load = namespace(auction).where(load.any(axis=0), load, 1.0 * live)
    return load / load.sum(axis=0)


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Any:
    """A quotient whose derivatives stay finite where `bottom` is 0."""
    xp = namespace(top, bottom)
    return xp.where(bottom != 0, top / xp.where(bottom != 0, bottom, 1.0), otherwise)
