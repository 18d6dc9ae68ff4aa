"""Each player's payoff as its own bid moves, from the clearing rules alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.group import Group
from diffmarket.markets.two_stage import clearing, real_time
from diffmarket.markets.two_stage.accounts import payment, profit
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
    """The market cleared at given bids. Arrays have a last axis, along which trials run."""

    def __init__(self, market: Parameters, bids: Group) -> None:
        self.market, self.bids = jax.tree.map(lambda x: x[..., None], (market, bids))
        self.trades = clearing.clear(self.market, self.bids)
        self.first, self.second = clearing.auctions(self.market, self.bids)
        self.demand = self.market.total_demand
        self.bought = self.trades.purchases.sum(0) + self.trades.virtual_purchase
        self.charge = self.market.charge(self.trades.shortfall)
        self.totals = self.first.bids.sum(0), self.second.bids.sum(0)

    def day_ahead(self, firm: Array, conjecture: str) -> Choice:
        """A firm's day-ahead bid. `conjecture` is its concept, or `idle` if real time is empty."""
        market, trades = self.market, self.trades
        cost, rivals = market.cost[firm], self.totals[0] - self.first.bids[firm]

        def payoff(bid: Array) -> Array:
            if market.strategic_firms:
                price, output_day_ahead = self.first.clear(bid, rivals + bid, self.bought)
            else:
                price, output_day_ahead = (
                    trades.price_day_ahead,
                    self.first.supply(bid, trades.price_day_ahead),
                )
            price_real_time, output_real_time = (
                trades.price_real_time,
                trades.output_real_time[firm],
            )
            if market.bidding == "uniform":
                if market.strategic_firms:
                    price_real_time, _ = self.second.clear(bid, rivals + bid, self.demand)
                output_real_time = self.second.supply(bid, price_real_time) - output_day_ahead
            elif self.second.gross:
                output_real_time = (
                    output_real_time + trades.output_day_ahead[firm] - output_day_ahead
                )
            elif market.strategic_firms and conjecture == "mirror":
                share = self.second.bids[firm] / self.totals[1]
                price_real_time = (
                    self.charge + cost * (output_day_ahead + output_real_time)
                ) / real_time.discount(share)
                price_real_time = jnp.where(share < 0.5, price_real_time, jnp.nan)
            elif market.strategic_firms and conjecture == "subgame-perfect":
                own = jnp.arange(market.firms)[:, None] == firm
                positions = jnp.where(
                    own, output_day_ahead, self.first.supply(self.first.bids, price)
                )
                price_real_time, sales = real_time.equilibrium(
                    market, positions, trades.shortfall, trades
                )
                output_real_time = sales[firm]
            return profit(
                cost, output_day_ahead, price, output_real_time, price_real_time - self.charge
            )

        quadratic = market.bidding != "slope" or not market.strategic_firms or conjecture == "idle"
        return self._of_firm(self.first, firm, rivals, payoff)._replace(quadratic=quadratic)

    def real_time(self, firm: Array) -> Choice:
        """A firm's real-time bid, with the day-ahead stage closed."""
        market, trades = self.market, self.trades
        first, rivals = trades.price_day_ahead, self.totals[1] - self.second.bids[firm]

        def payoff(bid: Array) -> Array:
            if market.strategic_firms:
                price_real_time, output_real_time = self.second.clear(
                    bid, rivals + bid, trades.shortfall, first
                )
            else:
                price_real_time, output_real_time = (
                    trades.price_real_time,
                    self.second.supply(bid, trades.price_real_time),
                )
            output_day_ahead = trades.output_day_ahead[firm]
            return profit(
                market.cost[firm],
                output_day_ahead,
                first,
                output_real_time,
                price_real_time - self.charge,
            )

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
            price, output_day_ahead = self.first.clear(self.first.bids, self.totals[0], bought)
            if market.strategic_firms and not self.second.gross:
                price_real_time, _ = real_time.equilibrium(
                    market, output_day_ahead, shortfall, trades
                )
            else:
                price_real_time, _ = clearing.clear_real_time(
                    market, self.second, output_day_ahead, shortfall, price
                )
            return -payment(demand, purchase, price, price_real_time + market.charge(shortfall))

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
