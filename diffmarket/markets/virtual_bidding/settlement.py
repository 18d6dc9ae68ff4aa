"""Who pays and earns what. Day-ahead quantities settle day-ahead, and deviations in real time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffmarket.engine.records import Quantity
from diffmarket.grid import Network, dispatching
from diffmarket.markets.network.auction import Auction
from diffmarket.markets.network.settlement import Prices, Quantities
from diffmarket.markets.virtual_bidding.auctions import Auctions
from diffmarket.markets.virtual_bidding.risk import Preferences

_SHARES = {
    "consumer_surplus": "value of the load at the reservation price, less what it pays and loses",
    "producer_surplus": "generators' revenue less their cost",
    "congestion_rent": "what the lines earn from price differences",
    "welfare": "value of the load less the cost of production, shedding and spilling",
}
OUTPUTS = {
    "virtual_bid": Quantity("MW", (), "sum of the bids; positive is virtual supply"),
    "trader_profit": Quantity("$/h", (), "expected profit of all traders"),
    "trader_cvar": Quantity("$/h", (), "mean profit over the worst scenarios"),
    "trader_objective": Quantity("$/h", (), "the mix of expected profit and CVaR"),
    **{f"{name}_change": Quantity("$/h", (), "change from no bids") for name in _SHARES},
    **{name: Quantity("$/h", (), meaning) for name, meaning in _SHARES.items()},
    "production_cost": Quantity("$/h", (), "expected real-time cost, without constant terms"),
    "bid": Quantity("MW", ("bus",), "net virtual supply, paths included"),
    "price_day_ahead": Quantity("$/MWh", ("bus",), "day-ahead price"),
    "price_real_time": Quantity("$/MWh", ("bus",), "expected real-time price"),
    "spread": Quantity("$/MWh", ("bus",), "day-ahead less expected real-time price"),
    "spread_without_bids": Quantity("$/MWh", ("bus",), "the spread if nobody bids"),
    "consumer_surplus_change_by_bus": Quantity("$/h", ("bus",), "change from no bids"),
    "producer_surplus_change_by_bus": Quantity("$/h", ("bus",), "change from no bids"),
    "path_bid": Quantity("MW", ("path",), "up-to-congestion bid"),
    "generation_day_ahead": Quantity("MW", ("generator",), "day-ahead schedule"),
    "flow_day_ahead": Quantity("MW", ("line",), "flow from the first bus to the second"),
    "shadow_price_day_ahead": Quantity("$/MWh", ("line",), "saving per MW of limit, signed"),
    "shadow_price_real_time": Quantity("$/MWh", ("line",), "the same in real time, expected"),
    "shed": Quantity("MW", (), "expected load that is not served in real time"),
    "spill": Quantity("MW", (), "expected supply that is not used in real time"),
}


class Accounts(NamedTuple):
    """The settlement of all auctions at one bid. Money is expected over the scenarios."""

    price: Float[Array, "buses auctions"]
    #: What loads pay, and what shedding and spilling cost them.
    payment: Float[Array, " buses"]
    producer_surplus: Float[Array, " buses"]
    congestion_rent: Float[Array, ""]
    production_cost: Float[Array, ""]
    relief_cost: Float[Array, ""]
    shed: Float[Array, ""]
    spill: Float[Array, ""]
    schedule: Float[Array, " generators"]
    flow: Float[Array, " lines"]
    shadow_price: Float[Array, "lines auctions"]


class TwoSettlement(NamedTuple):
    """What a settlement needs besides the solution. `auction` has a lane for each."""

    auction: Auction
    network: Network
    preferences: Preferences
    reservation_price: Float[Array, ""]

    @property
    def demand(self) -> Array:
        """Loads that are in service, with the shunts."""
        layout = self.network.layout
        return (self.auction.load + layout.shunt[:, None]) * layout.bus_on[:, None]

    def settled(self, price: Array, quantity: Array) -> Array:
        """p q + E P (Q - q), for each row."""
        quantity = jnp.broadcast_to(quantity, price.shape)
        deviation = price[:, 1:] * (quantity[:, 1:] - quantity[:, :1])
        return price[:, 0] * quantity[:, 0] + deviation @ self.preferences.probability

    def expected(self, values: Array) -> Array:
        """The mean over the scenarios, for each row."""
        probability = self.preferences.probability
        return jnp.broadcast_to(values, (len(values), len(probability) + 1))[:, 1:] @ probability

    def with_bid(self, bid: Array) -> Auction:
        """The auctions with a net virtual supply by bus taken off the day-ahead load."""
        return self.auction._replace(load=self.auction.load.at[:, 0].add(-bid))

    @jax.jit
    def accounts(self, auctions: Auctions, bid: Array, x: Array, dual: Array) -> Accounts:
        """The settlement of a solution, with a net virtual `bid` by bus."""
        grid, layout = self.auction.grid, self.network.layout
        segments, count = len(layout.segment_unit), layout.generators
        prices = Prices(self.auction, self.network, dual)
        quantities = Quantities(self.with_bid(bid), self.network, x)
        x, shed, spill = x[:segments], quantities.shed_by_bus, quantities.spill_by_bus
        relief_cost = self.expected(quantities.segments.relief_cost)
        price, output, flow = prices.by_bus, quantities.by_unit, quantities.flow

        haste = auctions.steepening[:segments] * jnp.maximum(x - x[:, :1], 0.0) ** 2
        cost = dispatching.unit_costs(grid, x) + dispatching.by_unit(layout, haste)
        cost = self.expected(cost)
        revenue = self.settled(price[layout.unit_bus], output)

        start, end = layout.line_start[: len(flow)], layout.line_end[: len(flow)]
        rent = self.settled(price[end] - price[start], flow).sum()
        if links := layout.dc_lines:
            taken = slice(count, count + links)
            delivered = layout.link_efficiency[:links, None] * output[taken]
            rent += self.settled(price[layout.link_end[:links]], delivered).sum()
            rent -= (revenue + cost)[taken].sum() + self.settled(
                price, dispatching.fixed_loss(grid)
            ).sum()
        return Accounts(
            price=price,
            payment=self.settled(price, self.demand - shed + spill) + relief_cost,
            producer_surplus=quantities.at_buses((revenue - cost)[:count]),
            congestion_rent=rent,
            production_cost=cost.sum(),
            relief_cost=relief_cost.sum(),
            shed=self.expected(shed).sum(),
            spill=self.expected(spill).sum(),
            schedule=output[:count, 0],
            flow=flow[:, 0],
            shadow_price=prices.shadow_price,
        )

    def outputs(self, bid: Array, now: Accounts, before: Accounts) -> dict[str, Array]:
        """The outputs at a net bid by bus, given the accounts with it and without."""
        preferences, priced = self.preferences, self.auction.priced()
        probability = preferences.probability
        value = self.reservation_price * self.demand[:, 1:].sum(axis=0) @ probability
        profits = bid @ (now.price[:, :1] - now.price[:, 1:])
        prices = {
            "price_day_ahead": now.price[:, 0],
            "price_real_time": now.price[:, 1:] @ probability,
            "spread": now.price[:, 0] - now.price[:, 1:] @ probability,
            "spread_without_bids": before.price[:, 0] - before.price[:, 1:] @ probability,
        }
        consumers = before.payment - now.payment
        producers = now.producer_surplus - before.producer_surplus
        known = dict.fromkeys(prices, priced.all(axis=1)) | {"price_day_ahead": priced[:, 0]}
        cost, earlier_cost = (x.production_cost + x.relief_cost for x in (now, before))
        outputs = {name: jnp.where(known[name], x, jnp.nan) for name, x in prices.items()} | {
            "bid": bid,
            "virtual_bid": bid.sum(),
            "trader_profit": profits @ probability,
            "consumer_surplus": value - now.payment.sum(),
            "producer_surplus": now.producer_surplus.sum(),
            "congestion_rent": now.congestion_rent,
            "welfare": value - cost,
            "production_cost": now.production_cost,
            "consumer_surplus_change": consumers.sum(),
            "producer_surplus_change": producers.sum(),
            "congestion_rent_change": now.congestion_rent - before.congestion_rent,
            "welfare_change": earlier_cost - cost,
            "consumer_surplus_change_by_bus": consumers,
            "producer_surplus_change_by_bus": producers,
            "shed": now.shed,
            "spill": now.spill,
            "generation_day_ahead": now.schedule,
            "flow_day_ahead": now.flow,
            "shadow_price_day_ahead": now.shadow_price[:, 0],
            "shadow_price_real_time": now.shadow_price[:, 1:] @ probability,
        }
        if preferences.risk is not None:
            ranks = preferences.ranks(profits)
            outputs["trader_cvar"] = profits @ preferences.tail(ranks)
            outputs["trader_objective"] = profits @ preferences.weights(ranks)
        return outputs
