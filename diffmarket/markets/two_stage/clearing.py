"""The rules of the two auctions: from bids to prices and sales."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.group import Group
from diffmarket.markets.two_stage.parameters import Parameters


class Trades(NamedTuple):
    """Who trades what, at which prices, and the firms' bids behind it."""

    price_day_ahead: Array
    price_real_time: Array
    output_day_ahead: Array
    output_real_time: Array
    #: What each load buys day-ahead, and what the virtual bidders buy in total.
    purchases: Array
    virtual_purchase: Array
    #: The demand left for real time.
    shortfall: Array
    #: None in a mitigated stage.
    bid_day_ahead: Array | None
    bid_real_time: Array | None


class Auction(NamedTuple):
    """One stage's supply functions: slopes, or intercepts under the operator's `slope`.

    A `gross` real-time auction sets each firm's whole output, not what it adds to day-ahead.
    """

    bids: Array
    slope: Array | None = None
    gross: bool = False

    def supply(self, bid: Array, price: Array) -> Array:
        return bid * price if self.slope is None else self.slope * price - bid

    def clear(
        self, bid: Array, total: Array, quantity: Array, idle_price: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The price at which bids summing to `total` supply `quantity`, and what `bid` sells.

        Where all slopes are zero the firms serve equal parts for nothing, or, if there is nothing
        to serve, the price is `idle_price`.
        """
        firms = len(self.bids)
        if self.slope is not None:
            price = (quantity + total) / (firms * self.slope)
            return price, self.supply(bid, price)
        none = total == 0
        price = quantity / jnp.where(none, 1.0, total)
        price = jnp.where(none, jnp.where(quantity == 0, idle_price, 0.0), price)
        return price, jnp.where(none, quantity / firms, self.supply(bid, price))


def auctions(market: Parameters, bids: Group) -> tuple[Auction, Auction]:
    """The day-ahead and the real-time auction, with the operator's bids in a mitigated one."""
    intercept = market.bidding == "intercept"
    if market.mitigation == "day-ahead":
        first = Auction(1 / market.estimated_cost)
    else:
        first = Auction(bids.day_ahead, market.slope_day_ahead if intercept else None)
    if market.mitigation == "real-time":
        return first, Auction(1 / market.estimated_cost, gross=True)
    if market.bidding == "uniform":
        return first, Auction(bids.day_ahead, gross=True)
    return first, Auction(bids.real_time, market.slope_real_time if intercept else None)


def clear_real_time(
    market: Parameters,
    auction: Auction,
    output_day_ahead: Array,
    shortfall: Array,
    price_day_ahead: Array,
) -> tuple[Array, Array]:
    """The real-time price and sales, at fixed bids."""
    quantity = market.total_demand if auction.gross else shortfall
    price, sales = auction.clear(auction.bids, auction.bids.sum(0), quantity, price_day_ahead)
    return price, sales - output_day_ahead if auction.gross else sales


def clear(market: Parameters, bids: Group) -> Trades:
    first, second = auctions(market, bids)
    virtual = -bids.virtual.sum(0)
    shortfall = (market.demand - bids.load).sum(0) - virtual
    price, output_day_ahead = first.clear(first.bids, first.bids.sum(0), bids.load.sum(0) + virtual)
    price_real_time, output_real_time = clear_real_time(
        market, second, output_day_ahead, shortfall, price
    )
    day_ahead = bids.get("day_ahead")
    real_time = day_ahead if market.bidding == "uniform" else bids.get("real_time")
    return Trades(
        price,
        price_real_time,
        output_day_ahead,
        output_real_time,
        bids.load,
        virtual,
        shortfall,
        day_ahead,
        real_time,
    )


def bid_names(market: Parameters) -> list[str]:
    """The entries of `result.bids`."""
    absent = {"day-ahead": "day_ahead", "real-time": "real_time"}.get(market.mitigation)
    absent = "real_time" if market.bidding == "uniform" else absent
    return [name for name in ("day_ahead", "real_time", "load", "virtual") if name != absent]


def bids_behind(market: Parameters, trades: Trades) -> Group:
    """The bids of all players. Virtual bidders bid alike, and a purchase is a negative bid."""
    each = -trades.virtual_purchase / max(market.virtual_bidders, 1)
    bids = {
        "day_ahead": trades.bid_day_ahead,
        "real_time": trades.bid_real_time,
        "load": trades.purchases,
        "virtual": jnp.broadcast_to(each, (market.virtual_bidders, *each.shape)),
    }
    return Group({name: bids[name] for name in bid_names(market)})
