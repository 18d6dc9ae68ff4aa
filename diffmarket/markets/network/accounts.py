"""The outputs of auctions with a single settlement, and which of them are not unique."""

from typing import Any

import numpy as np

from diffmarket.grid import Network, dispatching
from diffmarket.markets.network import clearing
from diffmarket.markets.network.auction import Auction
from diffmarket.markets.network.settlement import Prices, Quantities, moves
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import namespace

_PRICES = "price", "price_energy", "price_congestion", "shadow_price"
_QUANTITIES = "dispatch", "flow", "dc_flow", "shed", "spill", "shed_by_bus", "spill_by_bus"


class Accounts:
    """Each output, by its name in `Nodal`, with a lane an auction, computed when asked for."""

    def __init__(self, auction: Auction, network: Network, found: qp.Solution) -> None:
        self._auction, self._network, self._found = auction, network, found
        x, dual, self._objective = clearing.follow(auction, network, found)
        self._prices = Prices(auction, network, dual, found.active.rows)
        self._quantities = Quantities(auction, network, x)
        self._other_prices = Prices(auction, network, found.dual_freedom, found.active.rows)
        self._other_quantities = Quantities(auction, network, found.x_freedom, change=True)

    def value(self, name: str) -> Any:
        quantities, grid = self._quantities, self._auction.grid
        if name == "welfare":
            return -self._objective
        if name == "production_cost":
            return self._objective - quantities.segments.relief_cost.sum(axis=0)
        if name in _PRICES or name in _QUANTITIES:
            return getattr(self._prices if name in _PRICES else quantities, name)
        money = self._money(name, self._prices, quantities)
        if name != "generator_profit":
            return money
        cost = dispatching.unit_costs(grid, quantities.segments.units)
        return money - (cost + dispatching.constant_costs(grid))[: len(money)]

    def is_free(self, name: str) -> Any:
        found, others, free = self._found, self._other_quantities, np.zeros(1, bool)
        tied, kink = (
            namespace(found) is not np or flags.any() for flags in (found.tied, found.kink)
        )
        if name in _QUANTITIES:
            return moves(getattr(others, name)) if tied else free
        if name in _PRICES:
            return moves(getattr(self._other_prices, name)) if kink else free
        if name in ("welfare", "production_cost"):
            ties_with_relief = tied and name != "welfare" and self._auction.reliefs
            return moves(others.shed) | moves(others.spill) if ties_with_relief else free
        if kink:
            own = self._quantities
            size = abs(own.withdrawal).max(axis=0) + abs(own.served).max(axis=0)
            free = moves(self._money(name, self._other_prices, own) / (size + 1e-300))
        if tied and name == "payment" and self._auction.reliefs:
            return free | moves(others.served)
        return free

    def _money(self, name: str, prices: Prices, quantities: Quantities) -> Any:
        """The part of an output that is prices times quantities."""
        price, layout = prices.by_bus, self._network.layout
        if name == "congestion_rent":
            return (price * quantities.withdrawal).sum(axis=0)
        if name == "payment":
            return price * quantities.served
        return price[layout.unit_bus[: layout.generators]] * quantities.dispatch
