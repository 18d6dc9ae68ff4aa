"""Each player's payoff as its own bid moves, from the clearing rules alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.group import Group
from diffmarket.markets.two_stage import clearing, real_time
from diffmarket.markets.two_stage.accounts import payment, profit
from diffmarket.markets.two_stage.conditions import discount
from diffmarket.markets.two_stage.parameters import Parameters

# Shares stop this short of the ends, where a slope is infinite or a stage is empty.
MARGIN = 1e-9


class Choice(NamedTuple):
    """One player's choice, in a variable that suits the search: a bid, a share or a purchase.

    `payoff` and `bid` map an array of values of it. A payoff that is not `quadratic` has a share
    for its variable. `span` is the size of an everyday change.
    """

    now: Array
    payoff: Callable[[Array], Array]
    bid: Callable[[Array], Array]
    span: Any
    low: Any = -jnp.inf
    high: Any = jnp.inf
    quadratic: bool = True


class Position:
    """A market with lanes, cleared at given bids. With one lane, trials can run along that axis."""

    def __init__(self, market: Parameters, bids: Group) -> None:
        self.market, self.bids = market, bids
        self.trades = clearing.clear(market, bids)
        self.first, self.second = clearing.auctions(market, bids)
        self.demand = market.total_demand
        self.bought = self.trades.purchases.sum(0) + self.trades.virtual_purchase
        self.charge = market.charge(self.trades.shortfall)
        self.totals = self.first.bids.sum(0), self.second.bids.sum(0)

    @classmethod
    def of_one(cls, market: Parameters, bids: Group) -> "Position":
        return cls(*jax.tree.map(lambda x: x[..., None], (market, bids)))

    def day_ahead(self, firm: Array, conjecture: str) -> Choice:
        """A firm's day-ahead bid. `conjecture` is its concept, or `idle` if real time is empty."""
        market = self.market
        cost, rivals = market.cost[firm], self.totals[0] - self.first.bids[firm]

        def payoff(bid: Array) -> Array:
            price = self.trades.price_day_ahead
            output = self.first.supply(bid, price)
            if market.strategic_firms:
                price, output = self.first.clear(bid, rivals + bid, self.bought)
            price_real_time, output_real_time = self._expected(firm, conjecture, bid, price, output)
            return profit(cost, output, price, output_real_time, price_real_time - self.charge)

        quadratic = market.bidding != "slope" or not market.strategic_firms or conjecture == "idle"
        return self._of_firm(self.first, firm, rivals, payoff)._replace(quadratic=quadratic)

    def _expected(
        self, firm: Array, conjecture: str, bid: Array, price: Array, output: Array
    ) -> tuple[Array, Array]:
        """The real-time price and sale that a firm expects, given its day-ahead bid and result."""
        market, trades = self.market, self.trades
        price_real_time, output_real_time = trades.price_real_time, trades.output_real_time[firm]
        if market.bidding == "uniform":
            if market.strategic_firms:
                total = self.totals[0] - self.first.bids[firm] + bid
                price_real_time, _ = self.second.clear(bid, total, self.demand)
            return price_real_time, self.second.supply(bid, price_real_time) - output
        if self.second.gross:
            return price_real_time, output_real_time + trades.output_day_ahead[firm] - output
        if not market.strategic_firms or conjecture == "idle":
            return price_real_time, output_real_time
        if conjecture == "mirror":
            share = self.second.bids[firm] / self.totals[1]
            needed = self.charge + market.cost[firm] * (output + output_real_time)
            return jnp.where(share < 0.5, needed / discount(share), jnp.nan), output_real_time
        own = jnp.arange(market.firms)[:, None] == firm
        outputs = jnp.where(own, output, self.first.supply(self.first.bids, price))
        price_real_time, sales = real_time.equilibrium(market, outputs, trades.shortfall, trades)
        return price_real_time, sales[firm]

    def real_time(self, firm: Array) -> Choice:
        """A firm's real-time bid, with the day-ahead stage closed."""
        market, trades = self.market, self.trades
        rivals = self.totals[1] - self.second.bids[firm]
        day_ahead = trades.output_day_ahead[firm], trades.price_day_ahead

        def payoff(bid: Array) -> Array:
            price = trades.price_real_time
            output = self.second.supply(bid, price)
            if market.strategic_firms:
                price, output = self.second.clear(bid, rivals + bid, trades.shortfall, day_ahead[1])
            return profit(market.cost[firm], *day_ahead, output, price - self.charge)

        return self._of_firm(self.second, firm, rivals, payoff)

    def purchase(self, demand: Array, now: Array) -> Choice:
        """The day-ahead purchase of a load or a virtual bidder. Its payoff is minus its payment."""
        market, trades, total = self.market, self.trades, self.demand

        def payoff(purchase: Array) -> Array:
            if not market.strategic_loads:
                gross = trades.price_real_time + self.charge
                return -payment(demand, purchase, trades.price_day_ahead, gross)
            shortfall = trades.shortfall - (purchase - now)
            bought = self.bought + (purchase - now)
            price, outputs = self.first.clear(self.first.bids, self.totals[0], bought)
            if market.strategic_firms and not self.second.gross:
                cleared = real_time.equilibrium(market, outputs, shortfall, trades)
            else:
                cleared = clearing.clear_real_time(market, self.second, outputs, shortfall, price)
            return -payment(demand, purchase, price, cleared[0] + market.charge(shortfall))

        if not market.strategic_loads:
            # A price taker's payoff is linear, so it is held to moves of one total demand.
            return Choice(now, payoff, lambda x: x, total / 4, now - total, now + total)
        if market.bidding != "slope" or not market.strategic_firms or self.second.gross:
            return Choice(now, payoff, lambda x: x, total / 4)

        def purchase_at(share: Array) -> Array:
            return now + (share * total - self.bought)

        return Choice(
            *(self.bought / total, lambda share: payoff(purchase_at(share)), purchase_at),
            *(0.25, MARGIN, 1 - MARGIN),
            quadratic=False,
        )

    def _of_firm(
        self,
        auction: clearing.Auction,
        firm: Array,
        rivals: Array,
        payoff: Callable[[Array], Array],
    ) -> Choice:
        now, strategic = auction.bids[firm], self.market.strategic_firms
        if auction.slope is not None:
            reach = jnp.inf if strategic or not self.second.gross else self.demand
            return Choice(now, payoff, lambda x: x, self.demand / 4, now - reach, now + reach)
        if not strategic:
            return Choice(now, payoff, lambda x: x, 1 / self.market.cost[firm], low=0.0)
        # Against rivals that offer nothing, any positive slope takes the whole auction.
        rivals = jnp.where(rivals > 0, rivals, MARGIN * self.market.supply_slope)

        def slope_at(share: Array) -> Array:
            return rivals * share / (1 - share)

        share = now / (rivals + now)
        span = jnp.minimum(share + 0.1 / self.market.firms, 1 - share) / 2
        return Choice(share, lambda x: payoff(slope_at(x)), slope_at, span, 0.0, 1 - MARGIN)
